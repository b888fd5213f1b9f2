"""The fast fitter, for series and inner loops."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags
from thzstack.fitting.choice import Merits, choose
from thzstack.fitting.descent import descend
from thzstack.fitting.population import PopulationFitter
from thzstack.fitting.problem import Fitter, Problem, Solution
from thzstack.units import whole_number


@attrs.frozen
class NewtonFitter(Fitter):
    """Damped Newton steps from the seed.

    Frequencies above the noise where they fail, or end on an unphysical root, go to a
    :class:`PopulationFitter`.

    Parameters
    ----------
    seed
        Of that fitter's random numbers.
    """

    seed: int = 0

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", 0))

    def solve(self, problem: Problem) -> Solution:
        return Solution(self._solve_rows(problem._select(np.newaxis))[0][0])

    def _solve_rows(self, problem: Problem) -> tuple[Complexes, Merits]:
        roots = descend(problem, problem.seed)
        merits = Merits.of(problem, roots)
        failed = problem._clear & ~(merits.found & merits.passive)
        # Where the phase does not tell branches apart, only continuity does.
        unlabelled = problem._labels != "phase" and np.isfinite(problem._spacing).any()
        doubtful = failed.any(axis=1) | _may_stray(problem, roots, merits) | unlabelled
        for row in np.flatnonzero(doubtful):
            roots[row] = self._rescue(problem._select(row), roots[row], failed[row])
        return roots, Merits.of(problem, roots) if doubtful.any() else merits

    def _rescue(self, problem: Problem, roots: Complexes, failed: Flags) -> Complexes:
        searched = roots.copy()
        if failed.any():
            searched[failed] = PopulationFitter(self.seed)._search(problem._select(failed)).index
        return choose(problem, [roots, searched])


def solve_rows(fitter: Fitter, problem: Problem) -> tuple[Complexes, Merits]:
    """The roots of a problem with one row for each trace; Newton's steps take all rows at once."""
    if type(fitter) is NewtonFitter:
        return fitter._solve_rows(problem)
    rows = range(len(problem.seed))
    roots = np.array([fitter.solve(problem._select(row)).index for row in rows])
    return roots, Merits.of(problem, roots)


def _may_stray(problem: Problem, roots: Complexes, merits: Merits) -> Flags:
    """The rows in which a point may have gone to a second passive root.

    The signs are a jump, or a dip in the slope, where two roots draw close.
    """
    steepness = np.where(problem._clear, np.abs(merits.slope), 0)
    with np.errstate(all="ignore"):
        allowed = 0.1 * (1 + np.abs(roots)) + 6 * problem._noise / steepness
        jumps = np.abs(np.diff(roots)) > np.maximum(allowed[:, 1:], allowed[:, :-1])
        relative = steepness * problem._scale
        typical = relative.sum(axis=1, keepdims=True) / problem._clear.sum(axis=1, keepdims=True)
    return np.asarray(jumps.any(axis=1) | (problem._clear & (relative < 0.3 * typical)).any(axis=1))
