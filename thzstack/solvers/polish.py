"""lmfit's Levenberg-Marquardt, from a search's best points to exact roots or minima."""

from typing import Any

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.solvers.newton import System, damped_newton, is_solved
from thzstack.solvers.progress import count_step

#: Stands in for a residual that is not finite, which lmfit refuses.
UNDEFINED_RESIDUAL = 1e3
# Unknowns in each call of lmfit. Fewer pay its set-up more often, and its time goes as their cube.
_POLISHED_AT_ONCE = 20
# Ends the polish of a block in which some point has no root.
_MAX_BLOCK_EVALUATIONS = 30
# A residual or a relative step below this is rounding error.
_ROUNDING_ERROR = 1e-12
# Newton's method converges within these steps from a good start, and a poor one is left to lmfit.
_NEWTON_STEPS = 10


def refine_and_polish(system: System, start: Complexes, where: Flags | bool = True) -> Complexes:
    """Refine approximate solutions by Newton's method and then by lmfit, and return them.

    Newton's steps serve all points at once, whereas lmfit takes a few at a time. So lmfit gets only
    the points at which Newton's method has not converged, and the one with the largest residual.
    ``start`` is (points,) or (points, unknowns), and only the points at which ``where``
    is true are changed.
    """
    refined = np.array(start, complex)
    points = np.flatnonzero(np.broadcast_to(where, len(refined)))
    if not points.size:
        return refined
    chosen = system.select(points)
    refined[points] = damped_newton(chosen, refined[points], _NEWTON_STEPS)
    needs_polish = np.zeros(len(refined), bool)
    needs_polish[points] = ~is_solved(chosen, refined[points])
    with np.errstate(all="ignore"):
        worst = np.argmax(np.nan_to_num(chosen.norm(chosen.residual(refined[points]))))
    needs_polish[points[worst]] = True
    return polish(system, refined, needs_polish)


def polish(system: System, start: Complexes, where: Flags | bool = True) -> Complexes:
    """Refine approximate solutions by lmfit's Levenberg-Marquardt method, and return them.

    Each becomes the nearest zero or least-squares minimum of the system's residual, or stays as it
    is if lmfit does no better. ``start`` is (points,) or (points, unknowns), where each point is an
    independent problem. Only the points at which ``where`` is true are refined, and each of those
    needs at least as many equations as unknowns.
    """
    import lmfit

    polished = np.array(start, complex)
    # Parameters that lmfit changes in place, since its usual copy costs as much as the fit.
    parameters = type("Scratch", (lmfit.Parameters,), {"__deepcopy__": lambda self, _: self})()
    # lmfit leaves numpy's error state changed when it gives up.
    with np.errstate(all="ignore"):
        norm_before = system.norm(system.residual(polished))
        points = np.flatnonzero(where & np.isfinite(norm_before))
        points_at_once = max(_POLISHED_AT_ONCE // polished[0].size, 1)
        for first in range(0, points.size, points_at_once):
            count_step()
            block = points[first : first + points_at_once]
            polished[block] = _polish_block(system.select(block), polished[block], parameters)
        is_no_better = ~(system.norm(system.residual(polished)) <= norm_before)
    polished[is_no_better] = start[is_no_better]
    return polished


def _polish_block(system: System, start: Complexes, parameters: Any) -> Complexes:
    """Return lmfit's minimum for a few points, fitted as one real least-squares problem.

    ``parameters`` is an ``lmfit.Parameters``, which is overwritten.
    """
    import lmfit

    def unknowns_of(values: Any) -> Complexes:
        """Return lmfit's real parameters as complex unknowns, in the shape of ``start``."""
        parts = np.array([parameter.value for parameter in values.values()])
        return parts.view(complex).reshape(start.shape)

    def real_residual(values: Any) -> Floats:
        parts = system.residual(unknowns_of(values)).ravel().view(float)
        return np.where(np.isfinite(parts), parts, UNDEFINED_RESIDUAL)

    def jacobian(values: Any) -> Floats:
        slopes = system.slope(unknowns_of(values))
        return _real_jacobian(slopes.reshape(len(start), -1, start[0].size))

    # Stopping by this callback also skips lmfit's error bars, which mean nothing for an exact root.
    def is_exact(_values: Any, evaluation: int, parts: Floats) -> bool:
        return evaluation > 0 and bool(np.abs(parts).max() < _ROUNDING_ERROR)

    _set_values(parameters, start.ravel().view(float))
    minimizer = lmfit.Minimizer(
        real_residual, parameters, iter_cb=is_exact, calc_covar=False, xtol=_ROUNDING_ERROR
    )
    return unknowns_of(minimizer.leastsq(Dfun=jacobian, max_nfev=_MAX_BLOCK_EVALUATIONS).params)


def _set_values(parameters: Any, values: Floats) -> None:
    """Overwrite the ``lmfit.Parameters`` with ``values``, one parameter for each.

    The existing parameters are reused if their number is right, since they are slow to create. They
    have no bounds, because a fit that starts on a bound can stick there, and a negative extinction
    coefficient k must remain possible.
    """
    if len(parameters) != values.size:
        parameters.clear()
        parameters.add_many(*((f"x{number}", 0.0) for number in range(values.size)))
    for parameter, value in zip(parameters.values(), values, strict=True):
        parameter.value = value


def _real_jacobian(slopes: Complexes) -> Floats:
    """Return the real Jacobian for complex ``slopes`` (points, equations, unknowns).

    It is block-diagonal over the points. By the Cauchy-Riemann equations, each slope a + ib
    becomes [[a, −b], [b, a]].
    """
    count, equations, unknowns = slopes.shape
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    point = np.arange(count)
    matrix = np.zeros((count, equations, 2, count, unknowns, 2))
    matrix[point, :, 0, point, :, 0] = slopes.real
    matrix[point, :, 0, point, :, 1] = -slopes.imag
    matrix[point, :, 1, point, :, 0] = slopes.imag
    matrix[point, :, 1, point, :, 1] = slopes.real
    return matrix.reshape(2 * count * equations, -1)
