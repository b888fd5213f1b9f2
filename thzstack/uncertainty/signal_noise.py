"""Jitter and laser noise, which scale with the pulse and so lie where the fit is sensitive.

Their spectrum is smooth, so they do not average out over frequency as white noise does.
"""

import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.solvers.levenberg_marquardt import gram
from thzstack.traces.fourier import fast_size, grid_field
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans, ramp
from thzstack.traces.side import Side

_PULSE_LEVEL = 0.05  # of the peak; noise that rides on a weaker field is too small to count
# Jitter is strongest where the field is steepest, and that is where a delay is read. It moves a
# value this much more, in variance, than its envelope alone would. All riding noise counts so.
_IN_STEP = 1.5
_ABOVE_BAND = 1.7  # times the frequency at which the pulse has sunk to a hundredth
_WIDEST_BAND = 1 / 3  # of the Nyquist frequency; a pulse is seldom sampled more coarsely
_STEEP = 0.15  # of the pulse's steepest slope; jitter on a lesser one is too small to count
_CHANCE = 4.0  # standard deviations of white noise's energy on the pulse


def riding_variances(pair: TracePair) -> Floats:
    """The variances of the reference's spectrum and of the sample's, as (rows, 2).

    One trace shows its jitter with few degrees of freedom, and may hide it by chance. Jitter
    belongs to the stage, so neither trace is taken to have less than the two show together.
    """
    own, slopes = np.empty((2, len(pair), 2))
    for place, side in enumerate((pair.reference, pair.sample)):
        own[:, place] = np.maximum(np.ravel(pair.noises[place].riding), _in_floor(side))
        own[:, place] += _in_repeats(side.scans)
        strong = side.power > _PULSE_LEVEL**2 * side.peak_power
        slopes[:, place] = (side.power * strong) @ side.frequency**2
    jitter = own.sum(axis=1, keepdims=True) / (slopes.sum(axis=1, keepdims=True) + 1e-300)
    return np.asarray(np.maximum(own, jitter * slopes * ~pair.shares_noise[:, None]))


def riding_covariance(follows: Complexes, spectrum: Complexes, variance: Floats) -> Floats:
    """Of δθ = Re Σ_f conj(``follows``) δE(f), for noise on the pulse that has this ``spectrum``.

    ``follows`` is (rows, parameters, frequencies), on an even grid.
    """
    size = fast_size(2 * spectrum.shape[1])
    power = squared_magnitude(np.fft.fft(spectrum, size))
    power = power * variance[:, None] / (power.sum(axis=1, keepdims=True) + 1e-300)
    shifts = np.fft.fft(follows, size) * np.sqrt(_IN_STEP * power / 2)[:, None]
    return gram(np.ascontiguousarray(shifts).view(float))


def _in_floor(side: Side) -> Floats:
    """The part of the spectrum's floor that lies on the pulse, seen above the pulse's band."""
    scans, size = side.scans, 2 * (side.frequency.size - 1)
    step = 0.5 / side.frequency[-1]
    # Strong jitter passes for more of the pulse's band, so some of the top is always looked at.
    end = np.minimum(side.band_end, _WIDEST_BAND * 0.5 / scans.step)[:, None]
    high = ramp((side.frequency - _ABOVE_BAND * end) / end * 2) * (
        side.frequency * scans.step < 0.5
    )
    count, share = int(scans.duration / step), np.square(high).mean(axis=1)
    if scans.deviations is not None or not share.any():
        return np.zeros(len(scans))
    low = side.spectrum * side.frequency * (side.frequency < end)
    slope = np.abs(np.fft.fft(low, size)[:, :count])
    on_pulse = slope > _STEEP * slope.max(axis=1, keepdims=True)
    power = np.square(grid_field(side.spectrum * high, size)[:, :count])
    points = on_pulse.sum(axis=1)
    usual = points * (power * ~on_pulse).sum(axis=1) / np.maximum(count - points, 1)
    excess = (power * on_pulse).sum(axis=1) - usual
    is_plain = excess * np.sqrt(points * share / 2) > _CHANCE * usual
    whole = side.floor[:, 0] * scans.duration
    return np.asarray(np.minimum(excess / np.maximum(share, 1e-9), whole) * is_plain)


def _in_repeats(scans: Scans) -> float:
    """The part of their spectrum's variance that the repeats gain on the pulse."""
    if scans.deviations is None or len(scans.deviations) < 2:
        return 0.0
    variance = scans.deviations.var(axis=0, ddof=1) / len(scans.deviations)
    on_pulse = np.abs(scans.fields[0]) > _PULSE_LEVEL * np.abs(scans.peak[0])
    if on_pulse.all():
        return 0.0
    return max(float((variance[on_pulse] - variance[~on_pulse].mean()).sum()), 0.0) * scans.step**2
