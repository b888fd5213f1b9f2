"""The fast fitter, for series and inner loops."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.roots.choice import STEPS_FROM_NEAR, choose
from thzstack.roots.descent import descend
from thzstack.roots.population import PopulationFitter, population_search
from thzstack.roots.problem import Fitter, Problem, Solution, seen_by_echo
from thzstack.roots.quality import RootQuality
from thzstack.units import whole_number

# Neighbouring roots that differ by over this share of 1 + abs(index) may lie on two curves.
_JUMP_SHARE = 0.1
# A jump must exceed that by this many standard deviations, so that noise is not taken for one.
_JUMP_STDS = 6
# A slope under this share of the row's mean shows that a second root is near.
_SLOPE_DIP = 0.3
_WORTH_A_SEARCH = 0.1  # noise in ln TF; with more, a point that fails is put down to noise
_SAFE_STEP = 0.25  # of the distance to the next root; at half, the two could be confused
_CURVATURE_STEP = 1e-2  # of the scale, for the finite difference that gives the curvature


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
        return Solution(self._solve_rows(problem.select(np.newaxis))[0][0])

    def _solve_rows(self, problem: Problem) -> tuple[Complexes, RootQuality]:
        roots = descend(problem, problem.seed)
        quality = RootQuality.of(problem, roots)
        failed = problem.clear & ~(quality.found & quality.passive)
        beside = np.pad(failed, ((0, 0), (1, 1)), constant_values=True)
        lone = failed & ~(beside[:, :-2] | beside[:, 2:])
        if lone.any():
            _mend_from_neighbours(problem, roots, lone)
            quality = RootQuality.of(problem, roots)
        lost = problem.clear & ~(quality.found & quality.passive)
        failed &= ~lone
        suspect = failed.any(axis=1) | _may_stray(problem, np.where(lost, np.nan, roots), quality)
        if not suspect.any():
            return roots, quality
        searched, hopeful = roots.copy(), failed & (problem.noise < _WORTH_A_SEARCH)
        for row in np.flatnonzero(hopeful.any(axis=1)):
            own = problem.select(row).select(hopeful[row])
            searched[row, hopeful[row]] = population_search(PopulationFitter(self.seed), own).index
        roots[suspect] = choose(problem.select(suspect), [roots[suspect], searched[suspect]])
        return roots, RootQuality.of(problem, roots)


def solve_rows(fitter: Fitter, problem: Problem) -> tuple[Complexes, RootQuality]:
    """The roots of a problem with one row for each trace; Newton's steps take all rows at once."""
    if type(fitter) is NewtonFitter:
        return fitter._solve_rows(problem)
    rows = range(len(problem.seed))
    roots = np.array([fitter.solve(problem.select(row)).index for row in rows])
    return roots, RootQuality.of(problem, roots)


def _mend_from_neighbours(problem: Problem, roots: Complexes, lone: Flags) -> None:
    """Retry lone failures from their neighbours' mean. If that fails, no near root exists."""
    rows, places = np.nonzero(lone)
    own, between = problem.select(lone), (roots[rows, places - 1] + roots[rows, places + 1]) / 2
    tried = descend(own, between, steps=STEPS_FROM_NEAR)
    quality = RootQuality.of(own, tried)
    roots[lone] = np.where(quality.found & quality.passive, tried, roots[lone])


def _may_stray(problem: Problem, roots: Complexes, quality: RootQuality) -> Flags:
    """The rows in which a point may have gone to a second passive root.

    The signs are a jump, or a dip in the slope, where two roots draw close.
    """
    steepness = np.where(problem.clear, np.abs(quality.slope), 0)
    with np.errstate(all="ignore"):
        allowed = _JUMP_SHARE * (1 + np.abs(roots)) + _JUMP_STDS * problem.noise / steepness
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
    """For a layer seen by its echo, where only continuity tells the branches apart.

    A curve is accepted if it keeps near its seed, and its steps are small against the distance to
    the next root. That is |r' / (r''/2)| for the residual r, from its second-order expansion.
    """
    nudge = _CURVATURE_STEP * problem.scale
    bend = (problem.residual(roots + nudge) - quality.slope * nudge) / nudge**2
    rival = np.minimum(np.abs(quality.slope / bend), problem.spacing)
    sure = problem.clear & (problem.noise < _WORTH_A_SEARCH)
    close = (
        (steps > _SAFE_STEP * np.minimum(rival[:, 1:], rival[:, :-1])) & sure[:, 1:] & sure[:, :-1]
    )
    astray = (np.abs(roots - problem.seed) > _SAFE_STEP * problem.spacing) & problem.clear
    return np.asarray(close.any(axis=1) | (astray | (quality.faint & sure)).any(axis=1))
