"""The fast fitter, for series and inner loops."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.roots.choice import STEPS_FROM_NEAR, choose
from thzstack.roots.descent import descend
from thzstack.roots.population_fitter import PopulationFitter, population_search
from thzstack.roots.problem import MAX_RELIABLE_NOISE, Fitter, Problem, Solution, seen_by_echo
from thzstack.roots.quality import RootQuality
from thzstack.significance import DECISIVE
from thzstack.units import whole_number

# Neighbouring roots that differ by over this fraction of 1 + abs(index) may lie on two curves. Only
# a strong line moves a true one so far.
_SUSPECT_JUMP = 0.1
# A slope under this fraction of the row's mean shows that a second root is near.
_SLOPE_DIP = 0.3
# Of the distance to the next root; at half, the two could be confused.
_SAFE_STEP = 0.25
# Of the scale: the finite-difference step that gives the curvature.
_SECOND_DIFFERENCE_STEP = 1e-2


@attrs.frozen
class NewtonFitter(Fitter):
    """Damped Newton steps from the seed.

    Frequencies well above the noise where they fail, or end on an unphysical root, go to a
    :class:`PopulationFitter`.

    Parameters
    ----------
    seed
        The seed of that fitter's random numbers.
    """

    seed: int = 0

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", 0))

    def solve(self, problem: Problem) -> Solution:
        roots, _ = _newton_rows(problem.select(np.newaxis), self.seed)
        return Solution(roots[0])


def solve_rows(fitter: Fitter, problem: Problem) -> tuple[Complexes, RootQuality]:
    """Return the complex index of each trace at each frequency, and its quality.

    ``problem`` sets the modelled transfer function equal to the measured one, as (traces,
    frequencies). A :class:`NewtonFitter` solves all traces at once, and any other fitter one at a
    time.
    """
    if type(fitter) is NewtonFitter:
        return _newton_rows(problem, fitter.seed)
    rows = range(len(problem.seed))
    roots = np.array([fitter.solve(problem.select(row)).index for row in rows])
    return roots, RootQuality.of(problem, roots)


def _newton_rows(problem: Problem, random_seed: int) -> tuple[Complexes, RootQuality]:
    """Return the physical complex index by Newton's method, and its quality.

    The index is (traces, frequencies). An isolated frequency that fails is solved again from its
    neighbours. Where adjacent frequencies fail, a genetic search seeded by ``random_seed`` is
    added. For those traces, and for any that may have reached a false solution, the physical one is
    then chosen among the solutions.
    """
    roots = descend(problem, problem.seed)
    quality = RootQuality.of(problem, roots)
    failed = _has_failed(problem, quality)
    padded = np.pad(failed, ((0, 0), (1, 1)), constant_values=True)
    failed_alone = failed & ~(padded[:, :-2] | padded[:, 2:])
    if failed_alone.any():
        _mend_from_neighbours(problem, roots, failed_alone)
        quality = RootQuality.of(problem, roots)
    failed_together = failed & ~failed_alone
    sound_roots = np.where(_has_failed(problem, quality), np.nan, roots)
    suspect = failed_together.any(axis=1) | _may_stray(problem, sound_roots, quality)
    if not suspect.any():
        return roots, quality
    searched = roots.copy()
    worth_a_search = failed_together & (problem.noise < MAX_RELIABLE_NOISE)
    for row in np.flatnonzero(worth_a_search.any(axis=1)):
        points = worth_a_search[row]
        unsolved = problem.select(row).select(points)
        searched[row, points] = population_search(PopulationFitter(random_seed), unsolved).index
    roots[suspect] = choose(problem.select(suspect), [roots[suspect], searched[suspect]])
    return roots, RootQuality.of(problem, roots)


def _has_failed(problem: Problem, quality: RootQuality) -> Flags:
    """Mark the points at which the signal is clear but no physical index was found.

    A physical index matches the model to the measured transfer function, lies on the wanted 2π
    branch, and shows no clear optical gain.
    """
    return problem.clear & ~(quality.is_root & quality.passive)


def _mend_from_neighbours(problem: Problem, roots: Complexes, failed: Flags) -> None:
    """Solve again at each ``failed`` frequency, starting from its neighbours' mean.

    ``roots`` holds the extracted n + ik as (traces, frequencies), and is changed in place. A point
    keeps its old value unless the new one is a solution on the wanted 2π branch without clear
    optical gain.
    """
    rows, columns = np.nonzero(failed)
    between = (roots[rows, columns - 1] + roots[rows, columns + 1]) / 2
    unsolved = problem.select(failed)
    retried = descend(unsolved, between, steps=STEPS_FROM_NEAR)
    quality = RootQuality.of(unsolved, retried)
    roots[failed] = np.where(quality.is_root & quality.passive, retried, roots[failed])


def _may_stray(problem: Problem, roots: Complexes, quality: RootQuality) -> Flags:
    """Mark the traces whose extracted index ``roots`` may be the wrong solution.

    Such a solution may show no optical gain. The signs are a jump between frequencies, or a dip in
    |d ln TF / dñ|, where two solutions draw close; TF is the transfer function and ñ the complex
    index. For a layer that is measured only by its echo, the nearness of the next solution is
    tested instead of the dip.
    """
    steepness = np.where(problem.clear, np.abs(quality.slope), 0)
    with np.errstate(all="ignore"):
        allowed = _SUSPECT_JUMP * (1 + np.abs(roots)) + DECISIVE * problem.noise / steepness
        steps = np.abs(np.diff(roots))
        jumps = (steps > np.maximum(allowed[:, 1:], allowed[:, :-1])).any(axis=1)
        if seen_by_echo(problem):
            return np.asarray(jumps | _rival_is_near(problem, roots, quality, steps))
        relative = steepness * problem.scale
        typical = relative.sum(axis=1, keepdims=True) / problem.clear.sum(axis=1, keepdims=True)
    # A half-space's roots are single or far apart, whatever the slope.
    dips = problem.clear & (relative < _SLOPE_DIP * typical) & np.isfinite(problem.spacing)
    return np.asarray(jumps | dips.any(axis=1))


def _rival_is_near(
    problem: Problem, roots: Complexes, quality: RootQuality, steps: Floats
) -> Flags:
    """Mark the traces whose extracted index ``roots`` may be the wrong solution.

    This is for a layer that is measured only by its echo, so that its 2π branches can be told apart
    only by continuity over frequency. A trace is marked if its index is far from the initial
    estimate, if its echo is under the noise, or if one of its ``steps`` is not small against the
    distance to the next solution.

    ``steps`` are the sizes of the index's changes between neighbouring frequencies. The distance to
    the next solution is estimated as |r' / (r''/2)|, from the second-order expansion of the
    residual r.
    """
    step = _SECOND_DIFFERENCE_STEP * problem.scale
    half_curvature = (problem.residual(roots + step) - quality.slope * step) / step**2
    to_next_root = np.minimum(np.abs(quality.slope / half_curvature), problem.spacing)
    reliable = problem.clear & (problem.noise < MAX_RELIABLE_NOISE)
    is_long = steps > _SAFE_STEP * np.minimum(to_next_root[:, 1:], to_next_root[:, :-1])
    is_long &= reliable[:, 1:] & reliable[:, :-1]
    is_astray = (np.abs(roots - problem.seed) > _SAFE_STEP * problem.spacing) & problem.clear
    is_faint = quality.faint & reliable
    return np.asarray(is_long.any(axis=1) | (is_astray | is_faint).any(axis=1))
