"""The damped Newton method, for many independent points at once.

Each step is z ← z − λ r / r' for one equation r(z) = 0 in one unknown. For M equations in U
unknowns it is the Gauss-Newton step z ← z − λ (JᴴJ)⁻¹ Jᴴ r, which leads to the least |r|². A step
is kept only if it lowers |r|. The damping λ is 1 at first, and falls after each step that fails.

To use it, subclass :class:`ScalarEquation` or :class:`LeastSquares`. Either everything is real, or
the unknowns are complex and the residual is analytic in them.
"""

import abc
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.solvers.progress import count_step

#: Real or complex numbers. The first axes run over the points.
Values = NDArray[Any]

#: Ends the iteration of a point that never converges.
MAX_STEPS = 60
# A point whose step has been shortened to this fraction is stuck, and is given up.
_MIN_DAMPING = 1e-4
# The factor on a point's step after a success, so that it soon takes whole steps again.
_STEP_GROWTH = 2
# The factor after a failure. It takes two successes to undo, so the step does not oscillate.
_STEP_CUT = 0.25
# Finished points are dropped from the arrays once under this fraction is still active. Sooner, the
# copying would cost more than it saves.
_REPACK_FRACTION = 0.6
# A step that leaves more than this fraction of the residual calls for a fresh derivative, since a
# good one would leave far less.
_SECANT_LIMIT = 0.5
# Within this many tolerances of a root, a failed step is put down to rounding.
_NEAR_ROOT = 100
# Gauss-Newton steps end once they would remove under this fraction of |r|. If r is noise, that is
# about a thousandth of a standard deviation. Near an exact root they remove all, and so go on.
_MIN_RELATIVE_PROGRESS = 1e-3
#: This fraction of its diagonal keeps a curvature matrix invertible where two unknowns act alike.
RELATIVE_RIDGE = 1e-14
# An unknown that no equation holds gets a standard deviation of this many times 1 + |z|.
_UNDETERMINED_STD = 1e3


class Iterate(NamedTuple):
    """The state of the iteration at every point."""

    unknowns: Values
    residual: Values
    norm: Floats  # |r|
    slope: Values
    damping: Floats

    def select(self, where: Flags) -> "Iterate":
        return Iterate._make(part[where] for part in self)


class System(abc.ABC):
    """Equations at many points, none of which affects another.

    A problem supplies the first five methods. The others come from :class:`ScalarEquation` or
    :class:`LeastSquares`.
    """

    @abc.abstractmethod
    def residual(self, unknowns: Values) -> Values:
        """Return the residual r at these unknowns, as a new array. The solver drives it to 0."""

    @abc.abstractmethod
    def slope(self, unknowns: Values, residual: Values | None = None) -> Values:
        """Return the derivative of the residual with respect to the unknowns.

        It is taken at the values ``unknowns``. ``residual`` is the residual at those values, or
        None if the caller has not computed it.
        """

    @abc.abstractmethod
    def select(self, where: Any) -> Self:
        """Return a copy that holds only some of the independent problems that are solved.

        ``where`` is a mask or an array of indices over the problems, such as one for each
        frequency.
        """

    @abc.abstractmethod
    def longest_step(self, unknowns: Values) -> Floats | float:
        """Return the most by which one step may change each unknown."""

    @abc.abstractmethod
    def tolerance(self, unknowns: Values) -> Floats | float:
        """Return the threshold below which the iteration has converged, at these unknowns.

        It applies to the residual when an equation is solved, and to the step in a least-squares
        fit.
        """

    @abc.abstractmethod
    def norm(self, residual: Values) -> Floats:
        """Return the Euclidean norm of the residual of each independent problem."""

    @abc.abstractmethod
    def full_step(self, state: Iterate) -> Values:
        """Return the undamped Newton step, which is to be subtracted from the unknowns."""

    @abc.abstractmethod
    def has_converged(self, state: Iterate, full_step: Values) -> Flags:
        """Mark the independent problems for which Newton's iteration has converged.

        ``state`` holds the present unknowns, residual and derivative of each, and ``full_step`` is
        the undamped step that would be taken next.
        """

    @abc.abstractmethod
    def reused_slope(
        self, state: Iterate, step: Values, new_residual: Values, new_norm: Floats
    ) -> tuple[Values, Flags]:
        """Return a cheap estimate of the residual's derivative after ``step`` has been tried.

        The second result is true where that estimate will not do, so that the derivative must be
        computed afresh. ``new_residual`` and its norm ``new_norm`` are those after the step.
        """


class ScalarEquation(System):
    """One equation in one unknown at each point. All arrays have the shape of the points."""

    def norm(self, residual: Values) -> Floats:
        return np.asarray(np.abs(residual))

    def full_step(self, state: Iterate) -> Values:
        return np.asarray(state.residual / state.slope)

    def has_converged(self, state: Iterate, full_step: Values) -> Flags:
        """Mark the independent equations for which Newton's iteration should stop.

        It stops if the residual is within tolerance or is NaN. It also stops if a step has failed
        while the residual is close to the tolerance, which is put down to rounding.
        """
        tolerance = self.tolerance(state.unknowns)
        is_rounding = (state.damping < 1) & (state.norm < _NEAR_ROOT * tolerance)
        return np.asarray(~(state.norm > tolerance) | is_rounding)

    def reused_slope(
        self, state: Iterate, step: Values, new_residual: Values, new_norm: Floats
    ) -> tuple[Values, Flags]:
        """Return a secant estimate of the derivative, and a mask of where it is too poor.

        The secant joins the residual in ``state`` to ``new_residual``, which is that after ``step``
        and has the magnitude ``new_norm``. It saves computing a derivative. The mask is True where
        the step lowered the residual only a little, or where an undamped step failed to lower it.
        """
        succeeded = new_norm < state.norm
        secant = (state.residual - new_residual) / step
        is_stale = np.where(succeeded, new_norm > _SECANT_LIMIT * state.norm, state.damping == 1)
        return secant, is_stale


class LeastSquares(System):
    """M whitened equations in U unknowns at each point, where the residual need not vanish.

    Unknowns are (..., U), residuals (..., M) and slopes (..., M, U). All must be finite.
    """

    def norm(self, residual: Values) -> Floats:
        return np.asarray(np.sqrt(squared_magnitude(residual).sum(axis=-1)))

    def full_step(self, state: Iterate) -> Values:
        gradient = adjoint(state.slope) @ state.residual[..., None]
        return np.linalg.solve(normal_matrix(state.slope, state.unknowns), gradient)[..., 0]

    def has_converged(self, state: Iterate, full_step: Values) -> Flags:
        """Mark the independent least-squares problems that have converged.

        One has converged if its next Gauss-Newton step is within tolerance, or would remove only a
        negligible fraction of its residual.
        """
        removed = self.norm((state.slope @ full_step[..., None])[..., 0])
        is_moving = (np.abs(full_step) > self.tolerance(state.unknowns)).any(axis=-1)
        return np.asarray(~(is_moving & (removed > _MIN_RELATIVE_PROGRESS * state.norm)))

    def reused_slope(
        self, state: Iterate, step: Values, new_residual: Values, new_norm: Floats
    ) -> tuple[Values, Flags]:
        """Return a copy of the Jacobian in ``state``, and a mask of where it is outdated.

        It is outdated wherever the step just tried was accepted, that is, where ``new_norm`` is
        below the residual's norm before the step. ``step`` and ``new_residual`` are not used.
        """
        return state.slope.copy(), new_norm < state.norm


def adjoint(matrices: Complexes) -> Complexes:
    """Return the conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def normal_matrix(slopes: Complexes, unknowns: Complexes) -> Complexes:
    """Return the matrix JᴴJ of the normal equations, as (..., unknowns, unknowns).

    ``slopes`` is J, the Jacobian of the residuals divided by their noise. The inverse of the result
    is the covariance of the unknowns. A small addition to the diagonal keeps it invertible. That is
    scaled by ``unknowns``, their present values, so that an unknown on which no residual depends
    gets an error far larger than its value.
    """
    matrix = adjoint(slopes) @ slopes
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1).real
    ridge = RELATIVE_RIDGE * diagonal + (_UNDETERMINED_STD * (1 + np.abs(unknowns))) ** -2
    return np.asarray(matrix + ridge[..., None] * np.eye(unknowns.shape[-1]))


def damped_newton(system: System, start: Values, max_steps: int = MAX_STEPS) -> Values:
    """Solve many independent problems by damped Newton steps, and return their solutions.

    Each solution is a zero of the system's residual, or its least-squares minimum, reached from
    ``start``. A problem that does not converge in ``max_steps`` steps keeps the best value that it
    has found, so the caller must test the residual. Problems that finish drop out, and none affects
    another.
    """
    solution = np.array(start)
    with np.errstate(all="ignore"):
        state = _first_iterate(system, solution)
        norm = state.norm
        # Where each point of the state belongs in the solution, with its points in one row.
        positions = np.arange(norm.size).reshape(norm.shape)
        points = solution.reshape(norm.size, *solution.shape[norm.ndim :])
        for _ in range(max_steps):
            count_step()
            full_step = system.full_step(state)
            active = ~system.has_converged(state, full_step) & (state.damping >= _MIN_DAMPING)
            if not active.any():
                break
            if np.count_nonzero(active) < _REPACK_FRACTION * active.size:
                points[positions] = state.unknowns
                system, state = system.select(active), state.select(active)
                positions, full_step, active = positions[active], full_step[active], active[active]
            state = _after_step(system, state, _damped_step(system, state, full_step), active)
    points[positions] = state.unknowns
    return points.reshape(solution.shape)


def is_solved(system: System, unknowns: Values) -> Flags:
    """True for each independent problem at which Newton's method would stop at ``unknowns``."""
    with np.errstate(all="ignore"):
        state = _first_iterate(system, unknowns)
        return system.has_converged(state, system.full_step(state))


def _first_iterate(system: System, unknowns: Values) -> Iterate:
    """Return the residual and its derivative at ``unknowns``, with no damping yet."""
    residual = system.residual(unknowns)
    norm = system.norm(residual)
    slope = system.slope(unknowns, residual)
    return Iterate(unknowns.copy(), residual, norm, slope, np.ones(norm.shape))


def _damped_step(system: System, state: Iterate, step: Values) -> Values:
    """Return a full Newton ``step``, cut to the longest that the system allows and then damped."""
    fraction = np.minimum(1, system.longest_step(state.unknowns) / np.abs(step))
    if step.ndim == state.damping.ndim:
        return np.asarray(step * (state.damping * fraction))
    # All the unknowns of a point are cut alike, so that the step keeps its direction.
    return np.asarray(step * (state.damping * fraction.min(axis=-1))[..., None])


def _after_step(system: System, state: Iterate, step: Values, active: Flags) -> Iterate:
    """Try a Newton step, and return the new unknowns, residual, derivative and damping.

    Only the ``active`` problems take the step, and only if it lowers the norm of their residual.
    """
    unknowns = state.unknowns - step
    residual = system.residual(unknowns)
    norm = system.norm(residual)
    succeeded = active & (norm < state.norm)
    slope, is_stale = system.reused_slope(state, step, residual, norm)
    if not succeeded.all():
        stays = ~succeeded
        unknowns[stays] = state.unknowns[stays]
        residual[stays] = state.residual[stays]
        norm[stays] = state.norm[stays]
        slope[stays] = state.slope[stays]
    is_stale &= active
    if is_stale.all():
        slope = system.slope(unknowns, residual)
    elif is_stale.any():
        slope[is_stale] = system.select(is_stale).slope(unknowns[is_stale], residual[is_stale])
    damping = np.minimum(state.damping * np.where(succeeded, _STEP_GROWTH, _STEP_CUT), 1)
    return Iterate(unknowns, residual, norm, slope, damping)
