"""Damped Newton steps on ln(TF_mod / TF_exp), at every point at once."""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.fitting.problem import Problem

_MOST_STEPS = 60
_LEAST_DAMPING = 1e-4


def descend(problem: Problem, start: Complexes, *, tolerance: float = 1e-14) -> Complexes:
    """The root that each start leads to: on the measured branch, if the phase tells which that is.

    ``start`` has the problem's shape. Points that finish drop out, so none affects another.
    """
    root = np.array(start, complex)
    places = np.arange(root.size).reshape(root.shape)
    index, damping = root.copy(), np.ones(root.shape)
    residual = _residual(problem, index)
    size = np.abs(residual)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            active = _unfinished(problem, size, damping, tolerance)
            if active.mean() < 0.5:
                root.flat[places] = index
                if not active.any():
                    return root
                problem, places, index = problem._select(active), places[active], index[active]
                residual, size, damping = residual[active], size[active], damping[active]
                active = active[active]
            step = residual / problem._slope(index, residual)
            # Far from the root, a step may at most double the index or move it half a branch.
            longest = np.minimum(1 + np.abs(index), problem._spacing / 2)
            trial = index - step * (damping * np.minimum(1, longest / np.abs(step)))
            trial_residual = _residual(problem, trial)
            trial_size = np.abs(trial_residual)
            better = active & (trial_size < size)
            for kept, new in ((index, trial), (residual, trial_residual), (size, trial_size)):
                np.copyto(kept, new, where=better)
            damping = np.where(better, np.minimum(2 * damping, 1), damping / 4)
    root.flat[places] = index
    return root


def _residual(problem: Problem, index: Complexes) -> Complexes:
    return problem._mismatch(index) if problem._labels == "phase" else problem.residual(index)


def _unfinished(problem: Problem, size: Floats, damping: Floats, tolerance: float) -> Flags:
    # Rounding grows with the phase. A step that fails this near the root has met rounding too.
    floor = tolerance * (4 + np.abs(problem._target.imag))
    stalled = (damping < _LEAST_DAMPING) | ((damping < 1) & (size < 1e3 * floor))
    return np.asarray((size > floor) & ~stalled)
