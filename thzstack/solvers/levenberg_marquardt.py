"""Levenberg-Marquardt steps from many starts at once. No row's path depends on another row.

The cost is |r(θ)|² / v + Σ prior_cost, where v is the row's variance inflation.
"""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.solvers.newton import RELATIVE_RIDGE
from thzstack.solvers.objective import MIN_MISFIT_VALUES, Objective
from thzstack.solvers.parameters import Parameters

#: Another minimum whose cost is within this of the best cannot be ruled out.
RIVAL_COST = 11.0
# Ends a descent that never converges.
_MAX_DESCENT_STEPS = 100
# A descent ends once a step is predicted to lower χ² by less than this: a thirtieth of a standard
# deviation, which a misfit widens.
_MIN_PREDICTED_FALL = 1e-3
# Far from the data, steps achieve little of what is predicted. A descent then ends once a step
# lowers χ² by less than this, in units of the variance that the misfit adds.
_MIN_ACHIEVED_FALL = 1e-2
# Such a step also ends a descent that has under this χ² left to gain: a third of a standard
# deviation, along a valley too flat for the data to tell its points apart.
_FLAT_VALLEY = 0.1
# Abandon a start if its predicted fall in χ² is under this fraction of its gap to the rivals.
_ABANDON_FRACTION = 1e-2
# The first step is all but a Gauss-Newton step.
_FIRST_DAMPING = 1e-6
# The damping falls by this factor after a success, and rises by it after a failure.
_DAMPING_FACTOR = 10.0
# A failed step is tried again with at least this damping, since less would hardly change it.
_MIN_RETRY_DAMPING = 1e-4
# A descent that needs this much damping is stuck.
_MAX_DAMPING = 1e4
# One step leaves a parameter that acts by its square at least this fraction of its value, since at
# zero it would have no slope to return by.
_MIN_SHRINK = 0.1
# Two minima of one cost are the same if their values agree so well, relatively or absolutely.
_SAME_VALUES = 0.02


class Minima(NamedTuple):
    """Where the descents ended. Each array has one entry for each start."""

    rows: Integers  # the row of data that it was fitted to
    values: Floats  # (starts, parameters)
    cost: Floats  # χ² over the row's variance inflation, plus the cost of the priors
    chi2: Floats  # of the data alone, without inflation
    settled: Flags  # whether it ended before the limit on steps

    def take(self, chosen: Integers | Flags) -> "Minima":
        return Minima._make(part[chosen] for part in self)

    def joined(self, other: "Minima") -> "Minima":
        return Minima._make(map(np.concatenate, zip(self, other, strict=True)))

    def distinct(self) -> Integers:
        """Return the index of one entry for each different minimum that the fits reached.

        The indices are sorted by the measurement that was fitted (``rows``), and then by cost.
        Entries count as one if their costs and parameters agree to the precision with which a fit
        ends.
        """
        order = np.lexsort((self.cost, self.rows))
        rows, values, cost, *_ = self.take(order)
        with np.errstate(invalid="ignore"):
            cost_differs = np.diff(cost) > _MIN_PREDICTED_FALL * cost[1:] / MIN_MISFIT_VALUES
        values_agree = np.isclose(values[1:], values[:-1], _SAME_VALUES, _SAME_VALUES).all(axis=1)
        is_new = (np.diff(rows) > 0) | cost_differs | ~values_agree
        return np.asarray(order[np.r_[True, is_new]])

    def best(self) -> "Minima":
        """Return the minimum of least cost for each measurement, in order of their numbers."""
        order = np.lexsort((self.cost, self.rows))
        first_of_each_row = np.unique(self.rows[order], return_index=True)[1]
        return self.take(order[first_of_each_row])


def cost_of(parameters: Parameters, values: Floats, chi2: Floats) -> Floats:
    """Return the cost that a fit minimises: χ² plus −2 ln p of the fitted parameters' priors.

    ``values`` is (sets, parameters), and ``chi2`` and the result have one entry for each set of
    parameter values. A cost that is undefined comes out infinite.
    """
    cost = chi2 + parameters.prior_costs(values)[:, parameters.fitted].sum(axis=1)
    return np.where(np.isfinite(cost), cost, np.inf)


def ridge_of(parameters: Parameters, columns: Integers, weight: Floats) -> Floats:
    """Return the weak inverse variance that keeps an unconstrained parameter's error finite.

    It is 1 / span² for a parameter without a prior, where the span is the error to report if the
    data say nothing. For a parameter with a prior it is (1 − ``weight``) / span², where ``weight``
    is the probability that the prior holds. ``columns`` are the parameters' indices.
    """
    std, span = (parameters.column(field)[columns] for field in ("std", "span"))
    return np.asarray((1 - weight * (std < np.inf)) / span**2)


def curvature_of(parameters: Parameters, columns: Integers, data: Floats, weight: Floats) -> Floats:
    """Return the inverse covariance of some parameters, from the data and the priors.

    ``columns`` are the parameters' indices. ``data`` is JᵀJ / v, with J the Jacobian of the
    whitened residual and v a factor on the noise's variance. ``weight`` is the probability that
    each prior holds. A small addition to the diagonal keeps the result invertible.
    """
    matrix = data.copy()
    diagonal = np.einsum("...ii->...i", matrix)
    from_priors = weight / parameters.column("std")[columns] ** 2
    diagonal += from_priors + ridge_of(parameters, columns, weight) + RELATIVE_RIDGE * diagonal
    return matrix


def inverse(matrix: Floats) -> Floats:
    """Return the inverse of each positive definite matrix.

    It is scaled to a unit diagonal first, since the parameters' units differ by many orders.
    """
    size = np.sqrt(np.einsum("...ii->...i", matrix))
    sizes = size[..., None] * size[..., None, :]
    return np.asarray(np.linalg.inv(matrix / sizes) / sizes)


def levenberg_marquardt(
    objective: Objective, rows: Integers, starts: Floats, variance: Floats | float = 1.0
) -> Minima:
    """Minimise χ² plus the priors' −2 ln p from many sets of starting values at once.

    ``starts`` is (sets, parameters), and the result has one minimum for each set. Set i is fitted
    to measurement number ``rows[i]`` of the objective's data, and its χ² is divided by
    ``variance``. The parameters stay within their bounds. A fit is abandoned early if it cannot
    come near the least cost reached for the same measurement.
    """
    parameters = objective.parameters
    variance = np.broadcast_to(variance, rows.shape)

    def evaluate(values: Floats, entries: Integers) -> tuple[Floats, Floats]:
        """Return the Gram matrix of the residual and its derivatives, and the cost.

        ``values`` has one set of parameter values for each of the simultaneous fits whose indices
        are ``entries``. The cost is χ² plus the priors' −2 ln p.
        """
        products = objective.gram_matrix(values, rows[entries], parameters.fitted)
        products /= variance[entries, None, None]
        chi2 = np.where(np.isfinite(products).all(axis=(1, 2)), products[:, 0, 0], np.inf)
        return products, cost_of(parameters, values, chi2)

    values = parameters.clipped(starts)
    products, cost = evaluate(values, np.arange(rows.size))
    damping = np.full(rows.size, _FIRST_DAMPING)
    last_fall = np.full(rows.size, np.inf)
    active = np.flatnonzero(np.isfinite(cost))
    for _ in range(_MAX_DESCENT_STEPS):
        predicted_cost = step_from(parameters, values[active], products[active])[1]
        is_worthwhile = _is_worth_a_step(
            predicted_fall=cost[active] - predicted_cost,
            last_fall=last_fall[active],
            excess_chi2=np.maximum(products[active, 0, 0] - objective.noise_limit, 0),
            above_best=cost[active] - _least_of_each_row(cost, rows)[rows[active]],
        )
        active = active[is_worthwhile & (damping[active] < _MAX_DAMPING)]
        if not active.size:
            break
        trial = step_from(parameters, values[active], products[active], damping[active])[0]
        trial = parameters.clipped(_restrained(parameters, values[active], trial))
        trial_products, trial_cost = evaluate(trial, active)
        # In a curved valley a long step ends on the wall. A second, damped one leads to the floor.
        overshot = np.flatnonzero(np.isfinite(trial_cost) & (trial_cost >= cost[active]))
        corrected, predicted_cost = step_from(
            parameters, trial[overshot], trial_products[overshot], _MIN_RETRY_DAMPING
        )
        is_promising = predicted_cost < cost[active[overshot]]
        if is_promising.any():
            retried, corrected = overshot[is_promising], corrected[is_promising]
            trial[retried] = parameters.clipped(_restrained(parameters, trial[retried], corrected))
            trial_products[retried], trial_cost[retried] = evaluate(trial[retried], active[retried])
        is_better = trial_cost < cost[active]
        moved, failed = active[is_better], active[~is_better]
        last_fall[moved] = cost[moved] - trial_cost[is_better]
        values[moved] = trial[is_better]
        products[moved] = trial_products[is_better]
        cost[moved] = trial_cost[is_better]
        damping[moved] /= _DAMPING_FACTOR
        damping[failed] = np.maximum(damping[failed] * _DAMPING_FACTOR, _MIN_RETRY_DAMPING)
    settled = ~np.isin(np.arange(rows.size), active)
    return Minima(rows, parameters.ordered(values), cost, products[:, 0, 0] * variance, settled)


def _least_of_each_row(cost: Floats, rows: Integers) -> Floats:
    """Return, for each measurement, the least cost among the fits made to it.

    ``cost`` has one entry per fit, and ``rows`` the number of the measurement that each fit belongs
    to. The result is indexed by that number, and is infinite for a measurement with no fit.
    """
    least = np.full(rows.max() + 1, np.inf)
    np.minimum.at(least, rows, cost)
    return least


def _is_worth_a_step(
    predicted_fall: Floats, last_fall: Floats, excess_chi2: Floats, above_best: Floats
) -> Flags:
    """True for each running fit that has not converged, stalled or fallen hopelessly behind.

    ``predicted_fall`` is by how much the next step should lower the cost, and ``last_fall`` by how
    much the last successful one did. ``excess_chi2`` is the χ² beyond what noise explains.
    ``above_best`` is by how much the cost exceeds that of the best fit to the same measurement.
    """
    added_variance = excess_chi2 / MIN_MISFIT_VALUES
    has_converged = ~(predicted_fall > _MIN_PREDICTED_FALL * (1 + added_variance))
    has_stalled = last_fall < _MIN_ACHIEVED_FALL * added_variance
    has_stalled |= (last_fall < _MIN_ACHIEVED_FALL) & (predicted_fall < _FLAT_VALLEY)
    is_hopeless = predicted_fall <= _ABANDON_FRACTION * (above_best - RIVAL_COST)
    return ~(has_converged | has_stalled | is_hopeless)


def _restrained(parameters: Parameters, old: Floats, new: Floats) -> Floats:
    """Return the parameters after a step of limited length from ``old`` to ``new``.

    No parameter moves by more than its ``span``, the error that it would have if the data said
    nothing, since the linearisation fails that far away. A short step of a positive parameter is
    taken in its logarithm. This straightens valleys of the cost, such as that along which index
    times thickness is constant. A parameter that acts by its square, such as a beam's angle of
    convergence, steps in that square.
    """
    span = parameters.column("span")
    new = old + np.clip(new - old, -span, span)
    is_short = (parameters.column("low") >= 0) & (np.abs(new - old) < old / 2)
    with np.errstate(all="ignore"):
        straightened = np.where(is_short, old * np.exp(new / old - 1), new)
        by_square = np.sqrt(np.maximum(old * (2 * new - old), (_MIN_SHRINK * old) ** 2))
    return np.where((parameters.column("acts_by_square") > 0) & (old > 0), by_square, straightened)


def step_from(
    parameters: Parameters, values: Floats, products: Floats, damping: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Return the parameters after a damped Gauss-Newton step, and the predicted cost.

    The step starts from ``values`` (sets, parameters). ``products`` holds the dot products among
    the residual and its derivatives by the fitted parameters. The diagonal of the normal matrix is
    multiplied by 1 + ``damping``. A prior gets little weight once its parameter lies far from the
    prior's mean. The step is then also tried with all priors at full weight, since the data may not
    constrain that parameter, and the step with the lower predicted cost is returned.
    """
    weight = parameters.prior_weights(values)[:, parameters.fitted]
    new, predicted = _weighted_step(parameters, values, products, damping, weight)
    has_let_go = (weight < 0.5).any(axis=1)
    if not has_let_go.any():
        return new, predicted
    held, held_cost = _weighted_step(parameters, values, products, damping, np.ones_like(weight))
    is_better = has_let_go & (held_cost < predicted)
    return np.where(is_better[:, None], held, new), np.where(is_better, held_cost, predicted)


def _weighted_step(
    parameters: Parameters,
    values: Floats,
    products: Floats,
    damping: Floats | float,
    weight: Floats,
) -> tuple[Floats, Floats]:
    """Return the parameters after a damped Gauss-Newton step, and the predicted cost.

    The step starts from ``values`` (sets, parameters). ``products`` holds the dot products among
    the residual and its derivatives, and the diagonal of the normal matrix is multiplied by 1 +
    ``damping``. Each prior counts with its ``weight``, from 0 to 1. A parameter on a bound stays
    there if the step would push it through.
    """
    columns = parameters.fitted
    low, high, std = (parameters.column(field)[columns] for field in ("low", "high", "std"))
    fitted = values[:, columns]
    chi2, gradient, normal = products[:, 0, 0], products[:, 0, 1:], products[:, 1:, 1:]
    downhill = -gradient - weight * parameters.pulls(values)[:, columns] / std
    is_blocked = ((fitted <= low) & (downhill < 0)) | ((fitted >= high) & (downhill > 0))
    moves = ~is_blocked
    matrix = curvature_of(parameters, columns, normal * moves[..., None] * moves[:, None], weight)
    diagonal = np.einsum("nii->ni", matrix)
    diagonal *= 1 + np.reshape(damping, (-1, 1))
    step = _solved(matrix, downhill * moves)
    # A square cannot go below zero, and the other parameters must not count on that it does.
    shortest = (_MIN_SHRINK**2 - 1) / 2 * fitted
    is_cut = (parameters.column("acts_by_square")[columns] > 0) & (fitted > 0) & (step < shortest)
    if is_cut.any():
        cut_step, goes_on = shortest * is_cut, ~is_cut
        remaining = downhill * moves - np.einsum("nij,nj->ni", matrix, cut_step)
        coupled = (goes_on[..., None] & goes_on[:, None]) | np.eye(columns.size, dtype=bool)
        step = cut_step + _solved(matrix * coupled, remaining * goes_on)
    chi2_change = np.einsum("ni,ni->n", step, 2 * gradient + np.einsum("nij,nj->ni", normal, step))
    new = values.copy()
    new[:, columns] += step
    return new, cost_of(parameters, new, np.maximum(chi2 + chi2_change, 0))


def _solved(matrix: Floats, right_side: Floats) -> Floats:
    """Return x with ``matrix`` x = ``right_side``, for each positive definite matrix.

    It is scaled to a unit diagonal first, since the parameters' units differ by many orders.
    """
    size = np.sqrt(np.einsum("nii->ni", matrix))
    scaled = matrix / (size[:, :, None] * size[:, None, :])
    return np.asarray(np.linalg.solve(scaled, (right_side / size)[..., None])[..., 0] / size)
