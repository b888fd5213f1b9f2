"""Evenly spaced absorption lines, told from a misplaced echo by their harmonics.

Both put a separate pulse into the response, at some delay τ. Lines 1/τ apart add

    δñ(f) = iA (1 + 2ρz + 2ρ²z² + …),    z = exp(2πi (f − f₀) τ),

where ρ = exp(−π · width · τ). So their second pulse is locked to the first, with the sign that
makes k peak upwards, and they absorb on the whole. A misplaced echo does neither.
"""

import numpy as np

from thzstack.arrays import Floats, squared_magnitude
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.instrument.trial import Trial
from thzstack.traces.fourier import fast_size

# Lines with a smaller ρ are two thirds as wide as their spacing, and merge into a plain wave.
_LEAST_RHO = 0.12
_OVER_BACKGROUND = 5.0  # standard deviations; a few scattered lines give up to about three
_DELAYS_PER_CELL = 8  # so that the phase at 2τ is right to a fifth of a radian
_GAIN_DRIFT = 0.03  # of ln TF; drift may hide this much of the absorption


def ladder_delay(trial: Trial) -> Floats:
    """For each row, τ in ps if its strongest separate pulse is that of such lines; else NaN."""
    strength = np.where(trial.good, np.abs(trial.root_slope), 0)
    smoother = trial.smoother(np.array([PULSE_LENGTH]))
    # From the index to ln TF by the smooth slope, since the echoes' share of that has harmonics.
    per_index = smoother.mean(strength).real
    root = np.where(trial.good, trial.root, 1)
    # Tapered towards both ends of the band, so that one pulse does not leak onto the other.
    weight = trial.weight / trial.weight.sum(axis=1, keepdims=True)
    weight = weight * np.sin(np.pi * (weight.cumsum(axis=1) - weight / 2))
    weight *= per_index / weight.sum(axis=1, keepdims=True)
    size = fast_size(_DELAYS_PER_CELL * trial.frequency.size)
    pulses = np.fft.fft(np.nan_to_num(-1j * weight * smoother.ripple(root)), size)
    power, places = squared_magnitude(pulses), np.arange(size)

    at = power[:, : size // 2].argmax(axis=1, keepdims=True)
    first, second = (np.take_along_axis(pulses, x * at, axis=1)[:, 0] for x in (1, 2))
    locked = (first**2 * second.conj()).real / squared_magnitude(first)
    # Scattered lines ring at all delays, and a ladder is silent halfway between its pulses.
    between = np.abs(places - 1.5 * at) <= at / 4
    background = np.sqrt((power * between).sum(axis=1) / between.sum(axis=1) / 2)
    absorbed = (weight * root.imag).sum(axis=1)
    is_ladder = locked > np.maximum(_LEAST_RHO * np.abs(first), _OVER_BACKGROUND * background)
    is_ladder &= absorbed + _GAIN_DRIFT > np.abs(first) / 2
    delay = at[:, 0] / (size * trial.step)
    return np.where(is_ladder & (delay > PULSE_LENGTH), delay, np.nan)
