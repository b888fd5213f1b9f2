"""What a fit that misses its trace would become if the scans could have drifted by any amount.

Large drifts do occur, but a small residual is no proof of one, since a drift also soaks up what a
model lacks. So this only informs a warning, and never changes the fitted values.
"""

import math
from collections.abc import Sequence

import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.checks.priors import RESIDUAL_LEFT, FreedDrift
from thzstack.experiment.changes import positions_varied, varies
from thzstack.experiment.instrument_parameters import DELAY
from thzstack.geometry.reflection import OFFSET
from thzstack.regression.trace_objective import TraceObjective
from thzstack.significance import STRONG
from thzstack.solvers.declarations import Component
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import Role
from thzstack.uncertainty.estimate import Estimate


def with_drift_freed(objectives: Sequence[TraceObjective], estimate: Estimate) -> FreedDrift:
    """Continue a fit without the priors that restrain the drift between the scans.

    Only the traces whose residual in ``estimate`` exceeds the noise are refitted, and the others
    keep their values. The result holds the new values, and each trace's rms residual as a fraction
    of its earlier one. If the largest drift explains the residual alone, the others keep their
    values.
    """
    parameters = estimate.parameters
    # A delay can explain nothing that a fitted offset of the mirror has not.
    displaced = set(positions_varied(parameters, OFFSET))
    drifts = [
        column
        for column, item in enumerate(parameters)
        if item.has_firm_prior
        and varies(item, Component.DRIFT)
        and displaced.isdisjoint(positions_varied([item], DELAY))
    ]
    values, residual_left = estimate.values.copy(), np.ones(len(estimate.values))
    rows = np.flatnonzero(estimate.inflation > 1)

    def refit(freed: Sequence[int], rows: Integers) -> tuple[Floats, Floats]:
        """Return the values and the residual left in some traces, with only these drifts free."""
        changed = parameters.changed(set(drifts) - set(freed), role=Role.HELD)
        objective = total([*objectives]).with_parameters(changed.changed(freed, std=math.inf))
        minima = levenberg_marquardt(objective, rows, estimate.values[rows])
        return minima.values, np.sqrt(minima.chi2 / np.square(estimate.residual[rows]).sum(axis=1))

    if not (drifts and rows.size):
        return FreedDrift(estimate, values, residual_left)
    values[rows], residual_left[rows] = refit(drifts, rows)
    pulls = np.abs(parameters.pulls(values)[:, drifts])
    needs_several = ((pulls > STRONG).sum(axis=1) > 1) & (residual_left < RESIDUAL_LEFT)
    for position in np.unique(pulls[needs_several].argmax(axis=1)):
        rows = np.flatnonzero(needs_several & (pulls.argmax(axis=1) == position))
        alone, left = refit([drifts[position]], rows)
        suffices = left < RESIDUAL_LEFT
        values[rows[suffices]], residual_left[rows[suffices]] = alone[suffices], left[suffices]
    return FreedDrift(estimate, values, residual_left)
