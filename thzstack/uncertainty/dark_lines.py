"""The error from a drift within an absorption line that hides a layer's echo, in reflection.

A drift δ of ln TF usually moves the root by δ / (d ln TF / dñ), and the echo makes that slope
steep. But where the true echo is weaker than δ, the root takes the drift for an echo, and its k is
far too low. Only the front face then measures the index, and the error is δ over the face's slope.
"""

import numpy as np

from thzstack.arrays import Flags
from thzstack.roots.problem import Problem
from thzstack.roots.quality import RootQuality
from thzstack.significance import PLAUSIBLE
from thzstack.uncertainty.budget import Budget, Scatter, Variance


def with_drift_in_dark_lines(budget: Budget, quality: RootQuality, problem: Problem) -> Budget:
    """Return the budget with the error that a drift gives where a line hides the unknown's echo.

    ``quality`` has the slopes of the equation ``problem`` at its roots, with the echo and without.
    """
    counted = budget.only("delay", "gain").variance().rms
    drift = counted * np.abs(quality.slope)
    # A change of n by one branch spacing turns the echo by 2π, which gives its size in ln TF.
    echo = np.abs(quality.slope - quality.face_slope) * problem.spacing / (2 * np.pi)
    in_line = _between((echo > PLAUSIBLE * drift) & problem.clear)
    lacking = np.where(in_line, (drift / np.abs(quality.face_slope)) ** 2 - counted**2, 0)
    if not (lacking > 0).any():
        return budget
    in_each_part = np.fmax(lacking, 0) / 2
    return budget.adding(Scatter("echo", False, Variance(in_each_part, in_each_part)))


def _between(marked: Flags) -> Flags:
    """Mark the points that are not ``marked``, but have such a point on each side in their row."""
    count = marked.cumsum(axis=1)
    return np.asarray(~marked & (count > 0) & (count < count[:, -1:]))
