"""Jitter and laser noise, which scale with the pulse and so lie where the fit is sensitive.

Their spectrum is smooth, so they do not average out over frequency as white noise does.
"""

import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.significance import STRONG
from thzstack.solvers.objective import gram
from thzstack.traces.fourier import fast_size, grid_field
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans, ramp
from thzstack.traces.side import Side

# Noise on a field under this fraction of the peak is too small to count.
_PULSE_LEVEL = 0.05
# Jitter is strongest where the field is steepest, and that is where a delay is read. It moves a
# value this many times more, in variance, than its envelope alone would. Laser noise counts so too.
_IN_STEP_FACTOR = 1.5
# Only noise lies above this many times the frequency at which the pulse has sunk to a hundredth.
_ABOVE_BAND = 1.7
# The pulse's band is taken to end by this fraction of the Nyquist frequency.
_WIDEST_BAND = 1 / 3
# Jitter on less than this fraction of the pulse's steepest slope is too small to count.
_MIN_SLOPE = 0.15


def signal_noise_variances(pair: TracePair, *, of_change: bool = False) -> Floats:
    """Return the variance that jitter and laser noise give each trace's spectrum.

    The result is (measurements, 2), with the reference first. One trace shows its jitter with few
    degrees of freedom, and may hide it by chance. Jitter belongs to the delay stage, so each trace
    is given at least the jitter that the two show together. With ``of_change``, the second column
    is that of the difference trace, for a sample that was recorded as a change to the reference.
    """
    sides = pair.reference, pair.change if of_change else pair.sample
    noises = pair.noises[0], pair.change_noise if of_change else pair.noises[1]
    variance, squared_slope = np.empty((2, len(pair), 2))
    for column, (side, noise) in enumerate(zip(sides, noises, strict=True)):
        from_spectrum = np.maximum(np.ravel(noise.signal_dependent), _variance_in_floor(side))
        variance[:, column] = from_spectrum + _variance_in_repeats(side.scans)
        strong = side.power > _PULSE_LEVEL**2 * side.peak_power
        squared_slope[:, column] = (side.power * strong) @ side.frequency**2
    jitter = variance.sum(axis=1, keepdims=True) / (
        squared_slope.sum(axis=1, keepdims=True) + 1e-300
    )
    are_independent = of_change | ~pair.shares_noise[:, None]
    return np.asarray(np.maximum(variance, jitter * squared_slope * are_independent))


def signal_noise_covariance(influence: Complexes, spectrum: Complexes, variance: Floats) -> Floats:
    """Return the covariance of fitted values from noise proportional to the field.

    A change δE(f) of the pulse's ``spectrum`` moves the values by δθ = Re Σ_f conj(``influence``)
    δE(f). ``influence`` is (measurements, parameters, frequencies) on an even grid. ``variance`` is
    the noise's variance in each measurement's spectrum.
    """
    size = fast_size(2 * spectrum.shape[1])
    envelope = squared_magnitude(np.fft.fft(spectrum, size))
    in_time = envelope * variance[:, None] / (envelope.sum(axis=1, keepdims=True) + 1e-300)
    shifts = np.fft.fft(influence, size) * np.sqrt(_IN_STEP_FACTOR * in_time / 2)[:, None]
    return gram(np.ascontiguousarray(shifts).view(float))


def _variance_in_floor(side: Side) -> Floats:
    """Return the variance in each spectrum from noise that coincides with the pulse.

    ``side`` holds the traces and spectra of either the reference or the sample. The variance is
    read from the noise floor above the pulse's band. It is zero unless it stands out from white
    noise, and also for traces that have repeated scans.
    """
    scans, frequency = side.scans, side.frequency
    size, step = 2 * (frequency.size - 1), 0.5 / frequency[-1]
    # Strong jitter passes for more of the pulse's band, so some of the top is always looked at.
    band_ends, kind = np.unique(
        np.minimum(side.band_end, _WIDEST_BAND * 0.5 / scans.step), return_inverse=True
    )
    # The traces of an image have few different bands, so each band's filters are made only once.
    band_end = band_ends[:, None]
    high_pass = ramp((frequency - _ABOVE_BAND * band_end) / band_end * 2)
    high_pass = high_pass * (frequency * scans.step < 0.5)
    to_slope = frequency * (frequency < band_end)
    count, passed_fraction = int(scans.duration / step), np.square(high_pass).mean(axis=1)[kind]
    if scans.deviations is not None or not passed_fraction.any():
        return np.zeros(len(scans))
    # Single precision is ample for the size of a noise, and takes half the time.
    spectrum = np.empty(side.spectrum.shape, np.complex64)
    np.multiply(side.spectrum, side.peak_power**-0.5, out=spectrum)
    # The slope's envelope holds only the pulse's band, so fewer points describe it.
    points_of_slope = fast_size(int(_WIDEST_BAND * size))
    of_slope = spectrum * to_slope.astype(np.float32)[kind]
    # Its scale does not matter, and numpy stays in single precision only if it has to scale.
    slope = np.abs(np.fft.fft(of_slope, points_of_slope, norm="forward"))
    places = np.rint(np.arange(count) * points_of_slope / size).astype(int)
    slope = slope[:, : places[-1] + 1]
    on_pulse = (slope > _MIN_SLOPE * slope.max(axis=1, keepdims=True)).take(places, axis=1)
    noise = grid_field(spectrum * high_pass.astype(np.float32)[kind], size)[:, :count]
    power, points = np.square(noise), np.count_nonzero(on_pulse, axis=1)
    during, outside = (
        (power * part).sum(axis=1) * side.peak_power[:, 0] for part in (on_pulse, ~on_pulse)
    )
    if_white = points * outside / np.maximum(count - points, 1)
    excess = during - if_white
    stands_out = excess * np.sqrt(points * passed_fraction / 2) > STRONG * if_white
    whole_floor = side.floor[:, 0] * scans.duration
    variance = np.minimum(excess / np.maximum(passed_fraction, 1e-9), whole_floor)
    return np.asarray(variance * stands_out)


def _variance_in_repeats(scans: Scans) -> float:
    """Return the mean spectrum's variance from the repeats' extra scatter on the pulse.

    That is how much more the repeated scans differ during the pulse than outside it. It is zero
    without repeats.
    """
    if scans.deviations is None or len(scans.deviations) < 2:
        return 0.0
    variance = scans.deviations.var(axis=0, ddof=1) / len(scans.deviations)
    on_pulse = np.abs(scans.fields[0]) > _PULSE_LEVEL * np.abs(scans.peak[0])
    if on_pulse.all():
        return 0.0
    excess = float((variance[on_pulse] - variance[~on_pulse].mean()).sum())
    return max(excess, 0.0) * scans.step**2
