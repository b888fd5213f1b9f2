"""A curve of roots, looked at in time: does it hold a separate pulse, and is that the material's?

A material's response starts with the first arrival and decays. A pulse that stands apart, at a
delay τ, is an echo that the model lacks or misplaces. The exception is a ladder of lines 1/τ apart:

    δñ(f) = iA (1 + 2ρz + 2ρ²z² + …),    z = exp(2πi (f − f₀) τ),    ρ = exp(−π · width · τ).

Its second pulse is locked to the first, with the sign that makes k peak upwards, and it absorbs on
the whole. An echo does neither.
"""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_exp, squared_magnitude
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.instrument.smoothing import Smoother
from thzstack.instrument.trial import SYSTEMATIC, weight_of
from thzstack.traces.fourier import fast_size
from thzstack.traces.noise import NOISE_MARGIN

# Rayleigh's statistic: about the number of points that are in step. Noise gives this to one curve
# in a hundred, and then as a ripple far under the error bars.
_IN_STEP = 10.0
# They must span this many periods of the ripple, since a dozen scattered lines can keep in step for
# four. The second number is enough where the curve is not causal or not passive, as lines are.
_LEAST_CYCLES, _LEAST_UNPHYSICAL_CYCLES = 4.5, 2.0
_GAIN_SHARE = 0.05  # of the points; a line that the scan cuts off may give fewer
_DELAYS_PER_CELL = 8  # so that the phase at 2τ is right to a fifth of a radian
# Lines with a smaller ρ are two thirds as wide as their spacing, and merge into a plain wave.
_LEAST_RHO = 0.12
_OVER_BACKGROUND = 5.0  # standard deviations; a few scattered lines give up to about three
_GAIN_DRIFT = 0.03  # of ln TF; drift may hide this much of the absorption


class Pulses(NamedTuple):
    """The strongest separate pulse of each row. Its size is zero if there is none."""

    delay: Floats  # in ps
    size: Floats  # of its ripple, in ln TF
    is_ladder: Flags
    per_index: Floats  # (rows, frequencies): the smooth size of d ln TF / dñ


@np.errstate(all="ignore")
def strongest_pulses(
    step: float,
    root: Complexes,
    slope: Complexes,
    noise: Floats,
    good: Flags,
    matched: Complexes | None = None,
) -> Pulses:
    """Arrays are (rows, frequencies), ``step`` THz apart. ``noise`` is that of ln TF.

    A ladder's second pulse must also be left in the roots whose echoes are ``matched``.
    """
    good = good & np.isfinite(root * slope)
    weight, strength = weight_of(noise, good), np.where(good, np.abs(slope), 0)
    smoother = Smoother.of(weight * strength**2, step, np.array([PULSE_LENGTH]))
    # The echoes' share of the slope has harmonics of its own, so it is smoothed away.
    per_index, root = smoother.mean(strength).real, np.where(good, root, 0)
    roots = np.array([root] if matched is None else [root, matched])
    ripples = np.where(good, -1j * per_index * smoother.ripple(roots), 0)
    ripple = ripples[0]
    # A strong line must count no more than any other point that is clear of the noise.
    floor = SYSTEMATIC**2 + np.where(good, 2 * noise, 0) ** 2
    phases = ripple / np.sqrt(squared_magnitude(ripple) + floor)
    counted = squared_magnitude(phases)
    found = Pulses(np.zeros(len(root)), np.zeros(len(root)), np.zeros(len(root), bool), per_index)
    if not (rows := np.flatnonzero((counted > 0.5).sum(axis=1) > _IN_STEP)).size:
        return found

    size = fast_size(_DELAYS_PER_CELL * root.shape[1])
    delays = np.arange(size) / (size * step)
    # The axis is a circle, so its far end holds what comes just before the first arrival.
    apart = np.minimum(delays, 1 / step - delays)
    power = squared_magnitude(sums := np.fft.fft(phases[rows], size))
    is_peak = (power >= np.roll(power, 1, axis=1)) & (power >= np.roll(power, -1, axis=1))
    at = (power * (is_peak & (apart > PULSE_LENGTH))).argmax(axis=1)
    best, counted = sums[np.arange(rows.size), at], counted[rows]
    in_step = squared_magnitude(best) / counted.sum(axis=1)
    unwound = complex_exp(-2j * np.pi * step * np.outer(delays[at], np.arange(root.shape[1])))
    along = (ripple[rows] * unwound * best.conj()[:, None]).real / np.abs(best)[:, None]
    absorption = per_index[rows] * root[rows].imag
    gain = (-absorption > _GAIN_DRIFT + NOISE_MARGIN * noise[rows]).sum(axis=1)
    may_be_lines = (2 * at < size) & (gain < _GAIN_SHARE * good[rows].sum(axis=1))
    least = np.where(may_be_lines, _LEAST_CYCLES, _LEAST_UNPHYSICAL_CYCLES)
    separate = (in_step > _IN_STEP) & (in_step * step * apart[at] > least)
    found.delay[rows], found.size[rows] = delays[at], _median(along, counted) * separate
    rows, at, absorption = rows[separate], at[separate], absorption[separate]
    found.is_ladder[rows] = _is_ladder(ripples[:, rows], absorption, weight[rows], at, size)
    return found


def _median(values: Floats, weight: Floats) -> Floats:
    order = values.argsort(axis=1)
    below = np.take_along_axis(weight, order, axis=1).cumsum(axis=1)
    middle = (below < below[:, -1:] / 2).sum(axis=1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, axis=1), axis=1)[:, 0]


def _is_ladder(
    ripples: Complexes, absorption: Floats, weight: Floats, at: Integers, size: int
) -> Flags:
    """``at`` is the place of τ among ``size`` delays."""
    # Tapered towards both ends of the band, so that one pulse does not leak onto the other.
    weight = weight / weight.sum(axis=1, keepdims=True)
    weight = weight * np.sin(np.pi * (weight.cumsum(axis=1) - weight / 2))
    weight /= weight.sum(axis=1, keepdims=True)
    pulses, rows = np.fft.fft(weight * ripples, size), np.arange(len(at))
    first, second = pulses[0, rows, at], pulses[:, rows, 2 * at % size]
    locked, left = (first**2 * second[[0, -1]].conj()).real / squared_magnitude(first)
    # An echo explains the second pulse only if it explains the first as well.
    locked = np.where(
        np.abs(pulses[-1, rows, at]) < np.abs(first) / 2, np.fmin(locked, left), locked
    )
    # Scattered lines ring at all delays, and a ladder is silent halfway between its pulses.
    between = np.abs(np.arange(size) / at[:, None] - 1.5) <= 0.25
    background = np.sqrt(
        (squared_magnitude(pulses[0]) * between).sum(axis=1) / between.sum(axis=1) / 2
    )
    # The logarithm of any lone pulse x has a second one of x² / 2, which is no sign of lines.
    rho = locked / np.abs(first)
    is_locked = (rho - np.abs(first) / 2 > _LEAST_RHO) & (locked > _OVER_BACKGROUND * background)
    # A is the first pulse over 2ρ, and the scan's end may have taken a third off ρ.
    absorbs = (weight * absorption).sum(axis=1) + _GAIN_DRIFT > np.abs(first) / (3 * rho)
    return np.asarray(is_locked & absorbs & (2 * at < size))
