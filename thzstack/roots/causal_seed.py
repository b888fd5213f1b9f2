"""A seed for a layer with a sharp line in reflection, from a causal model of the whole curve.

Across such a line the echo fades and its phase turns fast, so continuity cannot tell the true root
from a false one. A sum of oscillators can: the wings and the face's reflection fix the line.
"""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, spread_rows
from thzstack.optics.causal_fit import CausalFit, permittivity_of
from thzstack.optics.fresnel import forward_root
from thzstack.roots.problem import MAX_RELIABLE_NOISE, MODEL_ERROR, Problem, transfer_function
from thzstack.roots.quality import RootQuality
from thzstack.significance import STRONG
from thzstack.solvers.levenberg_marquardt import Minima

# Fewer frequencies say little of the oscillators.
_MIN_FITTED_FREQUENCIES = 24
# More frequencies only cost time.
_MAX_FITTED_FREQUENCIES = 200
# A step between frequencies is steep if it turns the echo by this many radians beyond its noise.
# Newton's steps from a neighbour may then reach another root.
_STEEP_TURN = 0.5
# So many oscillators are fitted to the roots, which brings the echo's phase near.
_FIRST_OSCILLATORS = 2
# So many in all are then fitted to the transfer function, which knows no branches.
_MAX_SEED_OSCILLATORS = 5
# The χ² for each frequency up to which the model is believed.
_MAX_CHI2_PER_POINT = 4.0
# A measurement seldom meets its noise. Another branch is believed if it divides χ² by this much.
_FAR_BETTER = 5.0
# In nepers on a round trip. A drift of the face's reflection then rivals the echo, and a curve
# may slip.
_DARK_LOSS = 2.0
_MIN_BRIGHT_POINTS = 4  # above a line; fewer cannot tell their branch
# These bound the work. More dark stretches are also more than the oscillators could describe.
_MAX_DARK_LINES = 3
# Slips that are undone at once. Each further one multiplies the fits.
_MAX_SLIPS = 2


def is_too_steep(problem: Problem, roots: Complexes) -> Flags:
    """Mark the measurements whose index changes too fast to be followed by continuity.

    ``roots`` is the extracted index, as (measurements, frequencies). One steep step between
    reliable neighbouring frequencies is enough, since it may have crossed to another 2π branch.
    """
    if roots.shape[1] < _MIN_FITTED_FREQUENCIES:
        return np.zeros(len(roots), bool)
    with np.errstate(all="ignore"):
        std = problem.noise / np.abs(RootQuality.of(problem, roots).sure_along_curve())
        step = np.abs(np.diff(roots)) - STRONG * np.hypot(std[:, 1:], std[:, :-1])
    reliable = problem.clear & (problem.noise < MAX_RELIABLE_NOISE)
    steep = step > _STEEP_TURN * problem.scale[:, 1:]
    return np.asarray((steep & reliable[:, 1:] & reliable[:, :-1]).any(axis=1))


@np.errstate(all="ignore")
def causal_seed(problem: Problem, roots: Complexes) -> Complexes:
    """Return the complex index of a sum of oscillators fitted to each measurement.

    The result is (measurements, frequencies). ``roots`` is the index that was extracted frequency
    by frequency, and may be wrong in places. The oscillators are fitted first to it, and then to
    the measured transfer function in ``problem``. A measurement that no such sum fits keeps its
    index from ``roots``.

    A curve that has slipped to another branch within a dark line leads the fit astray. So a poor
    fit is tried again from the curve with such slips undone, and a far better one is taken.
    """
    causal_index, misfit = _fitted_oscillators(problem, roots)
    is_believed = misfit < _MAX_CHI2_PER_POINT
    for row in np.flatnonzero(~is_believed).tolist():
        of_row = problem.select([row])
        for curve in _with_slips_undone(of_row, roots[row]):
            (index,), (new_misfit,) = _fitted_oscillators(of_row, curve[None])
            if new_misfit < max(_MAX_CHI2_PER_POINT, misfit[row] / _FAR_BETTER):
                causal_index[row], misfit[row], is_believed[row] = index, new_misfit, True
            if misfit[row] < _MAX_CHI2_PER_POINT:
                break
    return np.where(is_believed[:, None], causal_index, roots)


def _with_slips_undone(problem: Problem, curve: Complexes) -> Iterator[Complexes]:
    """Yield one measurement's index ``curve``, moved down by whole branches above its dark lines.

    n falls steeply across a line, so a curve that loses its way there comes out too high. Nothing
    is yielded unless the echo fades in a line and returns above it.
    """
    spacing = np.broadcast_to(problem.spacing, (1, curve.size))[0]
    is_dark = 2 * np.pi * curve.imag / spacing > _DARK_LOSS
    is_bright = ~is_dark & problem.clear[0]
    bright_after = np.cumsum(is_bright[::-1])[::-1]
    ends = np.flatnonzero(is_dark[:-1] & is_bright[1:] & (bright_after[1:] >= _MIN_BRIGHT_POINTS))
    if ends.size > _MAX_DARK_LINES:
        return
    for count in range(1, _MAX_SLIPS + 1):
        for slips in itertools.combinations_with_replacement(ends[::-1], count):
            yield curve - spacing * sum(np.arange(curve.size) > end for end in slips)


def _fitted_oscillators(problem: Problem, roots: Complexes) -> tuple[Complexes, Floats]:
    """Return the index of oscillators fitted to each measurement, and its χ² for each frequency.

    They are fitted first to the index ``roots``, and then to the transfer function in ``problem``.
    """
    columns = spread_rows(roots.shape[1], _MAX_FITTED_FREQUENCIES)
    thinned = problem.select((slice(None), columns))
    index = np.nan_to_num(roots[:, columns], nan=1)
    weight = np.nan_to_num(thinned.clear / np.hypot(thinned.noise, MODEL_ERROR))
    # A false root is as far out as the face allows, however steep its echo makes the slope.
    slope_by_permittivity = RootQuality.of(thinned, index).face_slope / (2 * index)
    root_weight = np.nan_to_num(weight * np.abs(slope_by_permittivity))

    def against_roots(permittivity: Complexes, _: Floats, rows: Integers) -> Complexes:
        return (permittivity - index[rows] ** 2) * root_weight[rows]

    frequency = np.broadcast_to(problem.frequency, roots.shape)[0]
    background = np.maximum(np.median(index.real, axis=1), 1) ** 2
    start = np.column_stack([np.zeros_like(background), np.log(background)])
    # A line that is narrower than the step would fit one false root.
    fit = CausalFit(frequency[columns], against_roots, np.ptp(frequency) / columns.size)
    fit, best = _with_more_oscillators(fit, start, _FIRST_OSCILLATORS)
    best = _fit_to_transfer(fit, best.values, thinned, weight)
    causal_index = forward_root(permittivity_of(best.values, frequency))
    return causal_index, best.chi2 / thinned.clear.sum(axis=1)


def _fit_to_transfer(fit: CausalFit, start: Floats, problem: Problem, weight: Floats) -> Minima:
    """Fit oscillators and a drift to each measured transfer function, adding one at a time.

    ``fit`` has the first oscillators, with the values ``start``. ``weight`` is one over each
    point's relative error. The drift in delay and gain between the two scans must be fitted too,
    since it outweighs the echo within a line, and would be taken for it.
    """
    gain = np.ones((len(start), 1))

    def over_measured(permittivity: Complexes, delay: Floats, rows: Integers) -> Complexes:
        modelled = transfer_function(problem).rows(rows).transfer(forward_root(permittivity))
        ratio = modelled * np.exp(2j * np.pi * fit.frequency * delay) / problem.transfer[rows]
        return np.where(weight[rows] > 0, ratio, 0)

    def against_transfer(permittivity: Complexes, delay: Floats, rows: Integers) -> Complexes:
        return (gain[rows] * over_measured(permittivity, delay, rows) - 1) * weight[rows]

    fit = attrs.evolve(fit, compare=against_transfer)
    for _ in range(_MAX_SEED_OSCILLATORS - _FIRST_OSCILLATORS):
        fit, best = _with_more_oscillators(fit, start, 1)
        start = best.values
        ratio = over_measured(permittivity_of(start, fit.frequency), start[:, :1], best.rows)
        # The gain enters linearly, so its least-squares value has a closed form.
        best_gain = (weight**2 * ratio.real).sum(axis=1) / (np.abs(weight * ratio) ** 2).sum(axis=1)
        gain[:, 0] = np.nan_to_num(best_gain, nan=1)
    return _with_more_oscillators(fit, start, 0)[1]


def _with_more_oscillators(fit: CausalFit, start: Floats, count: int) -> tuple[CausalFit, Minima]:
    """Add ``count`` Lorentz oscillators to a permittivity model, and fit it again.

    ``start`` holds the starting values of the parameters that ``fit`` has already. The results are
    the enlarged fit, and its best minimum for each measurement.
    """
    return next(itertools.islice(fit.fits_with_more_oscillators(start), count, None))
