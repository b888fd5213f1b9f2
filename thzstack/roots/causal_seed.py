"""A seed for a layer with a sharp line in reflection, from a causal model of the whole curve.

Across such a line the echo fades and its phase turns fast, so continuity cannot tell the true root
from a false one. A sum of oscillators can: the wings and the face's reflection fix the line.
"""

import itertools

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, spread_rows
from thzstack.optics.causal_fit import CausalFit, permittivity_of
from thzstack.optics.fresnel import forward_root
from thzstack.roots.problem import Problem, transfer_function
from thzstack.roots.quality import RootQuality

_LEAST_POINTS, _MOST_POINTS = 24, 200  # fewer say little of the oscillators, and more only cost
_SURE = 0.1  # of ln TF; noisier points start no fit
# A step is steep if it turns the echo by this many radians, beyond so many standard deviations.
_STEEP, _NOISE_STDS = 0.5, 4.0
_SYSTEMATIC = 3e-3  # of ln TF: the gates are no better
# So many oscillators are fitted to the roots, which brings the echo's phase near; then all of them
# to the transfer function, which knows no branches.
_FIRST_OSCILLATORS, _MOST_OSCILLATORS = 2, 5
_FITS = 4.0  # the reduced χ² up to which the model is believed


def is_too_steep(problem: Problem, roots: Complexes) -> Flags:
    """The rows whose curve moves too fast, somewhere, for its branch to be followed."""
    if roots.shape[1] < _LEAST_POINTS:
        return np.zeros(len(roots), bool)
    with np.errstate(all="ignore"):
        std = problem.noise / np.abs(RootQuality.of(problem, roots).sure_along_curve())
        step = np.abs(np.diff(roots)) - _NOISE_STDS * np.hypot(std[:, 1:], std[:, :-1])
    sure = problem.clear & (problem.noise < _SURE)
    steep = step > _STEEP * problem.scale[:, 1:]
    return np.asarray((steep & sure[:, 1:] & sure[:, :-1]).any(axis=1))


@np.errstate(all="ignore")
def causal_seed(problem: Problem, roots: Complexes) -> Complexes:
    """The model's index, or the ``roots`` themselves in the rows that it does not fit."""
    some = slice(None), spread_rows(roots.shape[1], _MOST_POINTS)
    own, known = problem.select(some), np.nan_to_num(roots[some], nan=1)
    weight = np.nan_to_num(own.clear / np.hypot(own.noise, _SYSTEMATIC))
    # A false root is as far out as the face allows, however steep its echo makes the slope.
    of_roots = np.nan_to_num(weight * np.abs(RootQuality.of(own, known).face_slope / (2 * known)))

    def to_roots(permittivity: Complexes, _: Floats, rows: Integers) -> Complexes:
        return (permittivity - known[rows] ** 2) * of_roots[rows]

    def to_transfer(permittivity: Complexes, _: Floats, rows: Integers) -> Complexes:
        modelled = transfer_function(own).rows(rows).transfer(forward_root(permittivity))
        return np.where(weight[rows] > 0, (modelled / own.transfer[rows] - 1) * weight[rows], 0)

    frequency = np.broadcast_to(problem.frequency, roots.shape)[0]
    background = np.maximum(np.median(known.real, axis=1), 1) ** 2
    # A line that is narrower than the step would fit one false root.
    fit = CausalFit(frequency[some[1]], to_roots, np.ptp(frequency) / known.shape[1])
    fits = fit.ever_richer(np.c_[0 * background, np.log(background)])
    fit, best = next(itertools.islice(fits, _FIRST_OSCILLATORS, None))
    fits = attrs.evolve(fit, compare=to_transfer).ever_richer(best.values)
    _, best = next(itertools.islice(fits, _MOST_OSCILLATORS - _FIRST_OSCILLATORS, None))
    believed = best.chi2 < _FITS * own.clear.sum(axis=1)
    index = forward_root(permittivity_of(best.values, frequency))
    return np.where(believed[:, None], index, roots)
