"""The noise and the stray points of a sweep, from the scatter between neighbouring points.

Take a filter e_i = Σ_j w_j t_(i+j) with Σ |w_j|² = 1. It passes white noise unchanged, so the rms
of e is the noise wherever the filter cancels the signal t, and is larger elsewhere. Differences
cancel a smooth signal. Fabry-Perot fringes with a few points to a period need a filter that is
fitted to them, which is a linear prediction of each point from its neighbours.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.significance import DECISIVE, PLAUSIBLE, STRONG

# The orders of the differences that are tried. The lower also sees noise that neighbours share.
_DIFFERENCE_ORDERS = 2, 6
# A prediction takes up to this many neighbours on either side, and cancels twice as many echoes.
_MAX_NEIGHBOURS = 10
# It needs this many points for each of those, or it would fit the noise too.
_POINTS_PER_NEIGHBOUR = 7
# More points than this would not improve its coefficients.
_MAX_PREDICTED_POINTS = 3000
# How often the prediction is fitted, each time with less weight on what the last one missed.
_PREDICTION_PASSES = 3
# A further filter is believed where it leaves less by this factor, which chance seldom gives.
# A short sweep needs more.
_CLEARLY_LESS = 1.4
# The noise is a mean over this fraction of the sweep, since it changes along the band.
_WINDOW_FRACTION = 0.1
# That mean takes enough points to be steady to a tenth, and no more than make it steady to 5 %.
_WINDOW_POINTS = 61, 301
# One over a mean of N squares is too large by about this over N, as neighbours share noise.
_SMALL_SAMPLE_VALUES = 8.0
# In a mean of squares, none counts for more than this many times their median. Noise gets there
# once in a hundred points.
_MAX_OVER_MEDIAN = 14.0
# A stray point is compared with the median of so many, among which three in a row are outvoted.
_MEDIAN_POINTS = 7
# It lies off by this many usual steps between its neighbours. The peak of a line that has two
# points within its width lies off by four.
_STRAY_OVER_STEP = 8.0


def scatter_std(frequency: Floats, values: Complexes, kept: Flags) -> Floats:
    """Return the rms noise of each of the ``values``, from the scatter of those that are ``kept``.

    For complex values it is the rms of both parts together. Their delay must have been taken out,
    so that they vary slowly with ``frequency``.
    """
    position, points = frequency[kept], values[kept]
    filtered = [
        _differences(position, points, order) for order in _DIFFERENCE_ORDERS if order < points.size
    ]
    if points.size >= 2 * _POINTS_PER_NEIGHBOUR:
        filtered.append(_prediction_errors(points))
    std = np.full(frequency.size, np.inf)
    clearly_less = max(_CLEARLY_LESS, 1 + STRONG / np.sqrt(points.size))
    for errors in filtered:
        margin = (points.size - errors.size) // 2
        rms = np.interp(frequency, position[margin:-margin], _running_rms(errors))
        std = np.where(clearly_less * rms < std, rms, std)
    return std


def _differences(frequency: Floats, values: Complexes, order: int) -> Complexes:
    """Return divided differences of that order, scaled so that they pass white noise unchanged.

    They vanish for a polynomial of lower degree, however uneven the frequencies are.
    """
    windows = sliding_window_view(frequency, order + 1)
    position = (windows - windows[:, :1]) / (windows[:, -1:] - windows[:, :1])
    weights = np.ones(position.shape)
    for shift in range(1, order + 1):
        weights /= position - np.roll(position, shift, axis=1)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.asarray((weights * sliding_window_view(values, order + 1)).sum(axis=1))


def _prediction_errors(values: Complexes) -> Complexes:
    """Return by how much each value differs from its best linear prediction by its neighbours.

    One set of coefficients serves the whole sweep. The errors are scaled so that white noise passes
    unchanged.
    """
    reach = min(_MAX_NEIGHBOURS, values.size // _POINTS_PER_NEIGHBOUR)
    windows = sliding_window_view(values, 2 * reach + 1)
    middle, neighbours = windows[:, reach], np.delete(windows, reach, axis=1)
    weight, fitted = (
        np.ones(middle.size),
        slice(None, None, 1 + middle.size // _MAX_PREDICTED_POINTS),
    )
    for _ in range(_PREDICTION_PASSES):
        system = neighbours[fitted] * weight[fitted, None], (middle * weight)[fitted]
        coefficients = np.linalg.lstsq(*system, rcond=None)[0]
        errors = middle - neighbours @ coefficients
        size = np.maximum(_running_rms(errors), np.abs(errors) / DECISIVE)
        weight = 1 / (size + 1e-9 * size.max() + 1e-150)
    free_fraction = 1 - coefficients.size / middle.size
    return np.asarray(errors / np.sqrt((1 + np.linalg.norm(coefficients) ** 2) * free_fraction))


def _running_rms(errors: Complexes) -> Floats:
    """Return the rms of ``errors`` around each point, in which a few large ones count little."""
    from scipy.ndimage import convolve1d, median_filter

    width = min(int(np.clip(_WINDOW_FRACTION * errors.size, *_WINDOW_POINTS)), errors.size)
    squares = squared_magnitude(errors)
    capped = np.minimum(squares, _MAX_OVER_MEDIAN * median_filter(squares, width, mode="reflect"))
    mean = convolve1d(capped, np.full(width, 1 / width), mode="reflect")
    values = width * (2 if errors.imag.any() else 1)
    return np.asarray(np.sqrt(mean * (1 + _SMALL_SAMPLE_VALUES / values)))


def stray_points(values: Complexes, noise: Floats) -> Flags:
    """Mark the spikes: up to three values in a row that lie far from all their neighbours.

    Far means by much more than both the rms ``noise`` and the steps between those neighbours. The
    delay must have been taken out of the ``values``.
    """

    def running_median(row: Floats, width: int) -> Floats:
        """Return the median of the ``width`` nearest points, which at an end lie to one side."""
        width = min(width, row.size)
        medians = np.median(sliding_window_view(row, width), axis=1)
        return np.asarray(
            medians[np.clip(np.arange(values.size) - width // 2, 0, medians.size - 1)]
        )

    real, imag = (running_median(part, _MEDIAN_POINTS) for part in (values.real, values.imag))
    usual_step = running_median(np.abs(np.diff(values)), _MEDIAN_POINTS + 1)
    # A noisy step counts as none, or noise would hide all but the largest spikes.
    usual_step = np.sqrt(np.maximum(usual_step**2 - (PLAUSIBLE * noise) ** 2, 0))
    distance = np.abs(values - (real + 1j * imag))
    return np.asarray(distance > np.maximum(DECISIVE * noise, _STRAY_OVER_STEP * usual_step))
