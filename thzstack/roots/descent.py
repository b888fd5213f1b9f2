"""Newton's method on a problem's residual r = ln(TF_mod / TF_exp), at every point at once."""

import functools
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.roots.problem import Problem, measured_phase
from thzstack.solvers.newton import MAX_STEPS, ScalarEquation, damped_newton

# The residual at which a descent ends, for each radian of measured phase: just above rounding.
_RELATIVE_TOLERANCE = 1e-13
# Radians added to the phase, so that the tolerance stays above rounding where that is small.
_ROUNDING_PHASE = 4


@attrs.frozen(eq=False)
class ProblemEquation(ScalarEquation):
    """A :class:`Problem` in the form that the solvers take.

    With ``any_branch``, the residual's phase is wrapped, so that it vanishes on every branch.
    """

    problem: Problem
    relative_tolerance: float = _RELATIVE_TOLERANCE
    any_branch: bool = False

    def residual(self, unknowns: Complexes) -> Complexes:
        """Return ln(modelled / measured transfer function) at these refractive indices.

        If ``self.any_branch`` is set, whole multiples of 2π in the phase are ignored.
        """
        if self.any_branch:
            return self.problem.residual(unknowns)
        return self.problem.branch_residual(unknowns)

    def slope(self, unknowns: Complexes, residual: Complexes | None = None) -> Complexes:
        return self.problem.slope(unknowns, residual)

    def select(self, where: Any) -> "ProblemEquation":
        return ProblemEquation(self.problem.select(where), self.relative_tolerance, self.any_branch)

    def longest_step(self, unknowns: Complexes) -> Floats:
        return longest_step(unknowns, self.problem.spacing)

    def tolerance(self, unknowns: Complexes) -> Floats:
        return self._tolerance

    @functools.cached_property
    def _tolerance(self) -> Floats:
        # Rounding error grows with the phase.
        phase = _ROUNDING_PHASE + np.abs(measured_phase(self.problem))
        return np.asarray(self.relative_tolerance * phase)


def longest_step(index: Complexes, spacing: Floats) -> Floats:
    """Return the longest Newton step allowed from a complex refractive ``index``.

    It is the lesser of 1 + |index| and half of ``spacing``, the distance in n between neighbouring
    2π branches of the phase.
    """
    return np.asarray(np.minimum(1 + np.abs(index), spacing / 2))


def descend(
    problem: Problem,
    start: Complexes,
    *,
    tolerance: float = _RELATIVE_TOLERANCE,
    steps: int = MAX_STEPS,
) -> Complexes:
    """Find the index at which the modelled transfer function equals the measured one.

    Up to ``steps`` damped Newton steps are taken from the complex indices ``start``, which have the
    problem's shape. Where they do not converge, the best try is returned. The index lies on the
    measured 2π branch, if the phase tells which that is. ``tolerance`` is the residual that is
    accepted, for each radian of measured phase.
    """
    return damped_newton(ProblemEquation(problem, tolerance), np.asarray(start, complex), steps)
