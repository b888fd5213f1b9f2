"""A curve of roots, looked at in time: does it hold a separate pulse, and is that the material's?

A material's response starts with the first arrival and decays. A pulse that stands apart, at a
delay τ, is an echo that the model lacks or misplaces. The exception is a comb of lines 1/τ apart:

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
from thzstack.significance import DECISIVE
from thzstack.traces.fourier import fast_size
from thzstack.traces.noise import NOISE_MARGIN

# Rayleigh's statistic: about the number of points that are in step. Noise gives this to one curve
# in a hundred, and then as a ripple far under the error bars.
_MIN_IN_STEP = 10.0
# They must span this many periods of the ripple: a dozen scattered lines can keep in step for four.
_MIN_CYCLES_IN_STEP = 4.5
# So many are enough where the curve is not causal or not passive, as lines are.
_MIN_UNPHYSICAL_CYCLES = 2.0
# A curve is not passive if this fraction of it has gain. A line that the scan cuts off gives less.
_MAX_ACTIVE_FRACTION = 0.05
# Trial delays in each cell of resolution, so that the phase at 2τ is right to a fifth of a radian.
_DELAYS_PER_CELL = 8
# Lines with a smaller ρ are two thirds as wide as their spacing, and merge into a plain wave.
_MIN_RHO = 0.12
# Of ln TF; drift may hide this much of the absorption.
_GAIN_DRIFT = 0.03


class Pulses(NamedTuple):
    """The strongest separate pulse of each row. Its size is zero if there is none."""

    delay: Floats  # in ps
    size: Floats  # of its ripple, in ln TF
    is_comb: Flags  # whether it is the revival of a comb of evenly spaced lines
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
    """Return the strongest delayed pulse that shows as a periodic ripple in an index.

    ``root`` is the extracted complex index ñ. Arrays are (measurements, frequencies), with
    frequencies ``step`` THz apart. ``slope`` is d ln TF / dñ for the transfer function TF, and
    ``noise`` is the standard deviation of ln TF. Only the points marked ``good`` count.

    The result has each measurement's pulse delay in ps and pulse size, which is zero if there is no
    pulse, and the smoothed |slope|. It also says whether the pulse comes from evenly spaced
    absorption lines, which give a second one at twice the delay. If ``matched``, the index after
    fitting the echoes, is given, that second pulse must remain in it too.
    """
    good = good & np.isfinite(root * slope)
    root = np.where(good, root, 0)
    weight = weight_of(noise, good)
    steepness = np.where(good, np.abs(slope), 0)
    smoother = Smoother.of(weight * steepness**2, step, np.array([PULSE_LENGTH]))
    # The echoes' part of the slope has harmonics of its own, so it is smoothed away.
    per_index = smoother.mean(steepness).real
    curves = np.array([root] if matched is None else [root, matched])
    ripples = np.where(good, -1j * per_index * smoother.ripple(curves), 0)
    ripple = ripples[0]
    # A strong line must count no more than any other point that is above the noise.
    floor = SYSTEMATIC**2 + np.where(good, 2 * noise, 0) ** 2
    phasors = ripple / np.sqrt(squared_magnitude(ripple) + floor)
    votes = squared_magnitude(phasors)
    pulses = Pulses(np.zeros(len(root)), np.zeros(len(root)), np.zeros(len(root), bool), per_index)
    rows = np.flatnonzero((votes > 0.5).sum(axis=1) > _MIN_IN_STEP)
    if not rows.size:
        return pulses

    delay_count = fast_size(_DELAYS_PER_CELL * root.shape[1])
    delays = np.arange(delay_count) / (delay_count * step)
    # The axis is a circle, so its far end holds what comes just before the first arrival.
    from_arrival = np.minimum(delays, 1 / step - delays)
    peak, peak_sum = _highest_peak(phasors[rows], allowed=from_arrival > PULSE_LENGTH)
    in_step = squared_magnitude(peak_sum) / votes[rows].sum(axis=1)

    absorption = per_index[rows] * root[rows].imag
    gain_count = (-absorption > _GAIN_DRIFT + NOISE_MARGIN * noise[rows]).sum(axis=1)
    is_passive = gain_count < _MAX_ACTIVE_FRACTION * good[rows].sum(axis=1)
    is_causal = 2 * peak < delay_count
    min_cycles = np.where(is_causal & is_passive, _MIN_CYCLES_IN_STEP, _MIN_UNPHYSICAL_CYCLES)
    is_separate = (in_step > _MIN_IN_STEP) & (in_step * step * from_arrival[peak] > min_cycles)

    unwinding = complex_exp(-2j * np.pi * step * np.outer(delays[peak], np.arange(root.shape[1])))
    direction = (peak_sum / np.abs(peak_sum))[:, None]
    in_phase = (ripple[rows] * unwinding * direction.conj()).real
    pulses.delay[rows] = delays[peak]
    pulses.size[rows] = _weighted_median(in_phase, votes[rows]) * is_separate
    rows = rows[is_separate]
    pulses.is_comb[rows] = _is_comb_revival(
        ripples[:, rows], absorption[is_separate], weight[rows], peak[is_separate], delay_count
    )
    return pulses


def _highest_peak(phasors: Complexes, allowed: Flags) -> tuple[Integers, Complexes]:
    """Return the position and complex value of each spectrum's strongest delay peak.

    ``phasors`` holds complex spectra, as (measurements, frequencies). Each is Fourier transformed
    from frequency to delay, with as many points as ``allowed``. That mask marks the delays at which
    a peak may lie.
    """
    sums = np.fft.fft(phasors, allowed.size)
    power = squared_magnitude(sums)
    is_peak = (power >= np.roll(power, 1, axis=1)) & (power >= np.roll(power, -1, axis=1))
    peak = (power * (is_peak & allowed)).argmax(axis=1)
    return peak, sums[np.arange(peak.size), peak]


def _weighted_median(values: Floats, weight: Floats) -> Floats:
    """Return the value in each row that has half of the row's weight below it."""
    order = values.argsort(axis=1)
    below = np.take_along_axis(weight, order, axis=1).cumsum(axis=1)
    middle = (below < below[:, -1:] / 2).sum(axis=1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, axis=1), axis=1)[:, 0]


def _is_comb_revival(
    ripples: Complexes, absorption: Floats, weight: Floats, peak: Integers, delay_count: int
) -> Flags:
    """Mark the measurements whose delayed pulse is due to evenly spaced lines.

    Unlike an echo, such a comb of absorption lines absorbs, and gives a second pulse at twice the
    delay that is locked in phase to the first.

    ``ripples`` is (curves, measurements, frequencies). The first curve is the ripple of the
    extracted index. An optional second is what is left of it after fitting the echoes. Both they
    and ``absorption`` are expressed as changes of ln(transfer function). ``weight`` is each
    frequency's weight. ``peak`` is the position of the pulse in a Fourier transform of
    ``delay_count`` points.
    """
    # Tapered towards both ends of the band, so that one pulse does not leak onto the other.
    weight = weight / weight.sum(axis=1, keepdims=True)
    weight = weight * np.sin(np.pi * (weight.cumsum(axis=1) - weight / 2))
    weight /= weight.sum(axis=1, keepdims=True)
    in_time = np.fft.fft(weight * ripples, delay_count)
    rows = np.arange(len(peak))
    first = in_time[0, rows, peak]
    second = in_time[:, rows, 2 * peak % delay_count]
    locked, locked_if_matched = (first**2 * second[[0, -1]].conj()).real / squared_magnitude(first)
    # An echo explains the second pulse only if it explains the first as well.
    echo_explains_first = np.abs(in_time[-1, rows, peak]) < np.abs(first) / 2
    locked = np.where(echo_explains_first, np.fmin(locked, locked_if_matched), locked)
    # Scattered lines ring at all delays, and a comb is silent halfway between its pulses.
    between = np.abs(np.arange(delay_count) / peak[:, None] - 1.5) <= 0.25
    power_between = (squared_magnitude(in_time[0]) * between).sum(axis=1) / between.sum(axis=1)
    background_std = np.sqrt(power_between / 2)
    # The logarithm of any lone pulse x has a second one of x² / 2, which is no sign of lines.
    rho = locked / np.abs(first)
    is_locked = (rho - np.abs(first) / 2 > _MIN_RHO) & (locked > DECISIVE * background_std)
    # A is the first pulse over 2ρ, and the scan's end may have taken a third off ρ.
    absorbs = (weight * absorption).sum(axis=1) + _GAIN_DRIFT > np.abs(first) / (3 * rho)
    return np.asarray(is_locked & absorbs & (2 * peak < delay_count))
