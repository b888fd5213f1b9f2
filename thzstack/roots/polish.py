"""lmfit's Levenberg-Marquardt, from a search's best points to exact roots."""

from collections.abc import Callable
from typing import Any

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers
from thzstack.roots.problem import Problem

# Roots in each call of lmfit: fewer pay its set-up more often, and the time is cubic in the number.
_BLOCK = 20
# Ends the polish of a block in which some point has no root.
_MOST_EVALUATIONS = 30
# A residual below this is a root to within rounding.
_POLISHED = 1e-12
# Stands in for a residual that is not finite, which lmfit refuses.
_UNDEFINED_RESIDUAL = 1e3

Function = Callable[[Complexes], Complexes]


def polish(problem: Problem, start: Complexes) -> Complexes:
    """The root nearest each start; the start itself where lmfit does no better."""

    def functions_at(block: Integers) -> tuple[Function, Function]:
        own = problem.select(block)
        return own.residual, lambda index: own.slope(index)[:, None, None]

    # Stopping by this callback also skips lmfit's error bars, which mean nothing for an exact root.
    def is_polished(_values: Any, evaluation: int, parts: Floats) -> bool:
        return evaluation > 0 and bool(np.abs(parts).max() < _POLISHED)

    before = np.abs(problem.residual(np.asarray(start, complex)))
    usable = np.isfinite(before)
    polished = least_squares(functions_at, start, usable, iter_cb=is_polished, xtol=1e-12)
    return np.where(np.abs(problem.residual(polished)) <= before, polished, start)


def least_squares(
    functions_at: Callable[[Integers], tuple[Function, Function]],
    start: Complexes,
    where: Flags,
    **options: Any,
) -> Complexes:
    """lmfit's minimum from ``start``, whose first axis is frequency, at the frequencies ``where``.

    ``functions_at`` gives the residual at some frequencies, and its complex derivative as
    (frequencies, equations, unknowns).
    """
    import lmfit

    roots, places = np.array(start, complex), np.flatnonzero(where)
    size = max(_BLOCK // roots[0].size, 1)
    # Parameters that lmfit changes in place, since its usual copy costs as much as the fit.
    parameters = type("Scratch", (lmfit.Parameters,), {"__deepcopy__": lambda self, _: self})()
    # lmfit leaves numpy's error state changed when it gives up.
    with np.errstate(all="ignore"):
        for first in range(0, places.size, size):
            block = places[first : first + size]
            values = roots[block].ravel().view(float)
            # Parameters are slow to make, so one set serves every block. They have no bounds: a
            # start on one can stick there, and a negative k must be free to show.
            if len(parameters) != values.size:
                parameters.clear()
                parameters.add_many(*((f"x{place}", 0.0) for place in range(values.size)))
            for parameter, value in zip(parameters.values(), values, strict=True):
                parameter.value = value
            shape = roots[block].shape
            roots[block] = _solve_block(*functions_at(block), parameters, shape, options)
    return roots


def _solve_block(
    residual: Function, slopes: Function, parameters: Any, shape: tuple[int, ...], options: Any
) -> Complexes:
    import lmfit

    def roots(values: Any) -> Complexes:
        return np.array([x.value for x in values.values()]).view(complex).reshape(shape)

    def real_residual(values: Any) -> Floats:
        parts = residual(roots(values)).ravel().view(float)
        return np.where(np.isfinite(parts), parts, _UNDEFINED_RESIDUAL)

    def jacobian(values: Any) -> Floats:
        return _real_jacobian(slopes(roots(values)))

    minimizer = lmfit.Minimizer(real_residual, parameters, **options)
    return roots(minimizer.leastsq(Dfun=jacobian, max_nfev=_MOST_EVALUATIONS).params)


def _real_jacobian(slopes: Complexes) -> Floats:
    """Block-diagonal over the frequencies, with each complex slope as a 2 × 2 block."""
    count, equations, unknowns = slopes.shape
    slopes, each = np.where(np.isfinite(slopes), slopes, 0), np.arange(count)
    matrix = np.zeros((count, equations, 2, count, unknowns, 2))
    matrix[each, :, 0, each, :, 0] = matrix[each, :, 1, each, :, 1] = slopes.real
    matrix[each, :, 1, each, :, 0], matrix[each, :, 0, each, :, 1] = slopes.imag, -slopes.imag
    return matrix.reshape(2 * count * equations, -1)
