"""Damped Newton steps ñ ← ñ − λ r / r' on r = ln(TF_mod / TF_exp), at every point at once."""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.roots.problem import Problem, measured_phase

# Ends the descent of a point that never converges.
_MOST_STEPS = 60
# A step that leaves more than this share of the residual calls for a fresh derivative.
_SECANT_LIMIT = 0.5
# A point whose step has been shortened to this share is stuck, and is given up.
_LEAST_DAMPING = 1e-4
# Finished points are dropped from the arrays once under this share is still active.
_REPACK_SHARE = 0.6
# The factor on a point's step after a success.
_STEP_GROWTH = 2
# The factor on a point's step after a failure.
_STEP_CUT = 0.25
# Radians added to the phase, so that the tolerance stays above rounding where that is small.
_ROUNDING_PHASE = 4
# Within this many tolerances of a root, a failed step is put down to rounding.
_NEAR_ROOT = 100


def descend(
    problem: Problem, start: Complexes, *, tolerance: float = 1e-13, steps: int = _MOST_STEPS
) -> Complexes:
    """The root that each start leads to: on the measured branch, if the phase tells which that is.

    ``start`` has the problem's shape. Points that finish drop out, so none affects another.
    """
    root = np.array(start, complex)
    places = np.arange(root.size).reshape(root.shape)
    index, damping = root.copy(), np.ones(root.shape)
    residual = problem.branch_residual(index)
    size, slope = np.abs(residual), problem.slope(index, residual)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            active = _unfinished(problem, size, damping, tolerance)
            if np.count_nonzero(active) < _REPACK_SHARE * active.size:
                root.flat[places] = index
                if not active.any():
                    return root
                problem, places, index = problem.select(active), places[active], index[active]
                residual, size, damping = residual[active], size[active], damping[active]
                slope, active = slope[active], active[active]
            step = residual / slope
            # Far from the root, a step may at most double the index or move it half a branch.
            longest = np.minimum(1 + np.abs(index), problem.spacing / 2)
            step *= damping * np.minimum(1, longest / np.abs(step))
            trial = index - step
            trial_residual = problem.branch_residual(trial)
            trial_size = np.abs(trial_residual)
            better = active & (trial_size < size)
            secant = (residual - trial_residual) / step
            # After a good step, the secant's slope is as good as a fresh derivative, and free.
            stale = np.where(better, trial_size > _SECANT_LIMIT * size, active & (damping == 1))
            if not better.all():
                stay = ~better
                trial[stay], trial_residual[stay] = index[stay], residual[stay]
                trial_size[stay], secant[stay] = size[stay], slope[stay]
            index, residual, size, slope = trial, trial_residual, trial_size, secant
            if stale.any():
                slope[stale] = problem.select(stale).slope(index[stale], residual[stale])
            damping = np.minimum(damping * np.where(better, _STEP_GROWTH, _STEP_CUT), 1)
    root.flat[places] = index
    return root


def _unfinished(problem: Problem, size: Floats, damping: Floats, tolerance: float) -> Flags:
    # Rounding error grows with the phase.
    floor = tolerance * (_ROUNDING_PHASE + np.abs(measured_phase(problem)))
    stalled = (damping < _LEAST_DAMPING) | ((damping < 1) & (size < _NEAR_ROOT * floor))
    return np.asarray((size > floor) & ~stalled)
