"""lmfit's Levenberg-Marquardt, from a search's best points to exact roots."""

from typing import Any

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.fitting.problem import Problem

# One call a root pays lmfit's set-up each time, and one call for all is cubic in their number.
_BLOCK = 16
_MOST_EVALUATIONS = 30


def polish(problem: Problem, start: Complexes) -> Complexes:
    """The root nearest each start; the start itself where lmfit does no better."""
    polished = np.array(start, complex)
    before = np.abs(problem.residual(polished))
    usable = np.flatnonzero(np.isfinite(before))
    # lmfit leaves numpy's error state changed when it gives up.
    with np.errstate(all="ignore"):
        for first in range(0, usable.size, _BLOCK):
            block = usable[first : first + _BLOCK]
            polished[block] = _polish_block(problem._select(block), polished[block])
    return np.where(np.abs(problem.residual(polished)) <= before, polished, start)


def _polish_block(problem: Problem, start: Complexes) -> Complexes:
    import lmfit

    # No bounds: a start on one can stick there, and a negative k must be free to show.
    parameters = lmfit.Parameters()
    for number, value in enumerate(start.view(float)):
        parameters.add(f"{'nk'[number % 2]}{number // 2}", value)

    def index(values: Any) -> Complexes:
        return np.array([parameter.value for parameter in values.values()]).view(complex)

    def residual(values: Any) -> Floats:
        parts = problem.residual(index(values)).view(float)
        return np.asarray(np.nan_to_num(parts, nan=1e3, posinf=1e3, neginf=-1e3))

    def jacobian(values: Any) -> Floats:
        slope = np.nan_to_num(problem.slope(index(values)), posinf=0, neginf=0)
        matrix, n = np.zeros((2 * slope.size,) * 2), np.arange(0, 2 * slope.size, 2)
        matrix[n, n] = matrix[n + 1, n + 1] = slope.real
        matrix[n + 1, n], matrix[n, n + 1] = slope.imag, -slope.imag
        return matrix

    minimizer = lmfit.Minimizer(residual, parameters, calc_covar=False)
    return index(minimizer.leastsq(Dfun=jacobian, max_nfev=_MOST_EVALUATIONS, xtol=1e-12).params)
