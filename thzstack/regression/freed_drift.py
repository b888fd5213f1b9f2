"""What a fit that misses its trace would become if the scans could have drifted by any amount.

Large drifts do occur, but a small residual is no proof of one, since a drift also soaks up what a
model lacks. So this only informs a warning, and never changes the fitted values.
"""

import math
from collections.abc import Sequence

import numpy as np

from thzstack.checks.parameters import FreedDrift
from thzstack.experiment.changes import varies
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.declarations import Component
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.objective import total
from thzstack.uncertainty.estimate import Estimate


def with_drift_freed(objectives: Sequence[TraceObjective], estimate: Estimate) -> FreedDrift:
    """Continue a fit without the priors that restrain the drift between the scans.

    Only the traces whose residual in ``estimate`` exceeds the noise are refitted, and the others
    keep their values. The result holds the new values, and each trace's rms residual as a fraction
    of its earlier one.
    """
    parameters = estimate.parameters
    drifts = [
        column
        for column, item in enumerate(parameters)
        if item.has_firm_prior and varies(item, Component.DRIFT)
    ]
    values, residual_left = estimate.values.copy(), np.ones(len(estimate.values))
    rows = np.flatnonzero(estimate.inflation > 1)
    if drifts and rows.size:
        objective = total([*objectives]).with_parameters(parameters.changed(drifts, std=math.inf))
        minima = levenberg_marquardt(objective, rows, values[rows])
        values[rows] = minima.values
        residual_left[rows] = np.sqrt(minima.chi2 / np.square(estimate.residual[rows]).sum(axis=1))
    return FreedDrift(estimate, values, residual_left)
