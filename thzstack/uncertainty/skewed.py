"""Errors of time constants that lie beyond the band, where χ² is far from a parabola.

A band above 1/τ measures 1/τ and not τ, so the error σ(τ) that the Jacobian gives grows as τ². A
fit that comes out low then understates its error. Between the fitted τ₀ and another value τ₁, the
number of standard deviations is

    (τ₁ − τ₀) / sqrt(σ(τ₀) σ(τ₁)).

The error is widened to that geometric mean, with τ₁ a few errors above τ₀.
"""

import attrs
import numpy as np

from thzstack.significance import SIGNIFICANT
from thzstack.solvers.levenberg_marquardt import curvature_of, inverse
from thzstack.solvers.objective import Objective
from thzstack.solvers.parameters import NOISE, Role
from thzstack.uncertainty.budget import Shifts
from thzstack.uncertainty.estimate import Estimate

# Relative errors between which the error is probed. Under the first it changes by a tenth at most.
# Over the second the value is plainly undetermined, whatever its error.
_MIN_PROBED_ERROR, _MAX_PROBED_ERROR = 0.04, 0.5


def with_skewed_errors(objective: Objective, estimate: Estimate) -> Estimate:
    """Return the estimate with a wider error for each time constant that could be far longer.

    The values that trade off against it get their part of that. ``estimate`` is at the minimum of
    ``objective``.
    """
    parameters, values, posterior = estimate.parameters, estimate.values, estimate.posterior
    fitted, parts = parameters.fitted, []
    for position, column in enumerate(fitted):
        item, value = parameters.items[column], values[:, column]
        if not (item.role is Role.FREE and item.unit == "ps" and item.low >= 0):
            continue
        std = estimate.fitted_std[:, column]
        rows = np.flatnonzero((std > _MIN_PROBED_ERROR * value) & (std < _MAX_PROBED_ERROR * value))
        if not rows.size:
            continue
        variance = posterior[rows, position, position]
        shift = np.zeros_like(values)
        shift[rows[:, None], fitted] = posterior[rows, position] * (std[rows] / variance)[:, None]
        longer = parameters.clipped(values + SIGNIFICANT * shift)[rows]
        normal = np.nan_to_num(objective.gram_matrix(longer, rows, fitted)[:, 1:, 1:])
        weight = parameters.prior_weights(values[rows])[:, fitted]
        of_data = normal / estimate.inflation[rows, None, None]
        covariance_if_longer = inverse(curvature_of(parameters, fitted, of_data, weight))
        variance_if_longer = covariance_if_longer[:, position, position]
        # The variance is to become σ(τ₀) σ(τ₁), so this part holds only what that adds.
        error_ratio = np.sqrt(np.abs(variance_if_longer / variance))
        shift[rows] *= np.sqrt(np.maximum(error_ratio - 1, 0))[:, None]
        parts.append(Shifts.of(NOISE, shift))
    return attrs.evolve(estimate, budget=estimate.budget.adding(*parts)) if parts else estimate
