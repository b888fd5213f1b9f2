"""Levenberg-Marquardt steps from many starts at once. No row's path depends on another row.

The cost is |r(θ)|² / v + Σ prior_cost, where v is the row's variance inflation.
"""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.solvers.objective import LEAST_MISFIT_VALUES, Objective
from thzstack.solvers.parameters import Parameters, prior_cost, prior_weight

#: Another minimum whose cost is within this of the best cannot be ruled out.
RIVAL_COST = 11.0
_MOST_STEPS = 100
# A descent ends once a step promises under this: a thirtieth of a standard deviation, which a
# misfit widens.
_SETTLED = 1e-3
# Far from the data, steps keep little of their promise. It then ends once one gains under this.
_CREEPING = 1e-2
# A start that is no rival stops once a step promises under this share of what it lacks.
_HOPELESS = 1e-2
_FIRST_DAMPING, _DAMPING_FACTOR, _MOST_DAMPING = 1e-6, 10.0, 1e4
_LEAST_RETREAT = 1e-5  # the damping, before that factor, with which a failed step is tried again
_ALIKE = 0.02  # two minima of one cost are the same if their values agree so well
_ROUNDING = 1e-14  # of the diagonal; keeps parameters that act alike from a singular matrix


class Minima(NamedTuple):
    """One entry for each start."""

    rows: Integers
    values: Floats
    cost: Floats
    chi2: Floats
    settled: Flags

    def take(self, chosen: Integers | Flags) -> "Minima":
        return Minima._make(part[chosen] for part in self)

    def joined(self, other: "Minima") -> "Minima":
        return Minima._make(map(np.concatenate, zip(self, other, strict=True)))

    def distinct(self) -> Integers:
        """One entry for each minimum of each row, to the precision with which a descent ends."""
        order = np.lexsort((self.cost, self.rows))
        rows, values, cost, *_ = self.take(order)
        with np.errstate(invalid="ignore"):
            apart = np.diff(cost) > _SETTLED * cost[1:] / LEAST_MISFIT_VALUES
        apart |= (np.diff(rows) > 0) | ~np.isclose(values[1:], values[:-1], _ALIKE, _ALIKE).all(
            axis=1
        )
        return np.asarray(order[np.r_[True, apart]])

    def best(self) -> "Minima":
        """The entry of least cost for each row, in the order of the rows."""
        order = np.lexsort((self.cost, self.rows))
        return self.take(order[np.unique(self.rows[order], return_index=True)[1]])


def cost_of(parameters: Parameters, values: Floats, chi2: Floats) -> Floats:
    cost = chi2 + prior_cost(parameters.pulls(values)[:, parameters.fitted]).sum(axis=1)
    return np.where(np.isfinite(cost), cost, np.inf)


def vectors_of(objective: Objective, values: Floats, rows: Integers, columns: Integers) -> Floats:
    """:meth:`Objective.linearised`, in blocks that stay in the processor's cache."""
    size = max(objective.sets_at_once // (1 + columns.size), 1)
    blocks = (slice(first, first + size) for first in range(0, rows.size, size))
    with np.errstate(all="ignore"):
        return np.concatenate([objective.linearised(values[x], rows[x], columns) for x in blocks])


def gram(vectors: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.asarray(vectors @ vectors.swapaxes(-1, -2))


def ridge_of(parameters: Parameters, columns: Integers, weight: Floats) -> Floats:
    """The precision that bounds the error of a value which no prior holds."""
    std, span = (parameters.column(field)[columns] for field in ("std", "span"))
    return np.asarray((1 - weight * (std < np.inf)) / span**2)


def curvature_of(parameters: Parameters, columns: Integers, data: Floats, weight: Floats) -> Floats:
    """JᵀJ / v with the priors and the ridge."""
    std, matrix = parameters.column("std")[columns], data.copy()
    diagonal = np.einsum("...ii->...i", matrix)
    diagonal += weight / std**2 + ridge_of(parameters, columns, weight) + _ROUNDING * diagonal
    return matrix


def inverse(matrix: Floats) -> Floats:
    """Scaled to a unit diagonal first, since the parameters' units differ by many orders."""
    size = np.sqrt(np.einsum("...ii->...i", matrix))
    sizes = size[..., None] * size[..., None, :]
    return np.asarray(np.linalg.inv(matrix / sizes) / sizes)


def levenberg_marquardt(
    objective: Objective, rows: Integers, starts: Floats, variance: Floats | float = 1.0
) -> Minima:
    """From each of ``starts``, for the row of data that ``rows`` names."""
    parameters, variance = objective.parameters, np.broadcast_to(variance, rows.shape)

    def at(values: Floats, entries: Integers) -> tuple[Floats, Floats]:
        products = gram(vectors_of(objective, values, rows[entries], parameters.fitted))
        products /= variance[entries, None, None]
        broken = np.where(np.isfinite(products).all(axis=(1, 2)), 0, np.inf)
        return products, cost_of(parameters, values, products[:, 0, 0] + broken)

    found = parameters.clipped(starts)
    products, cost = at(found, np.arange(rows.size))
    damping, going = np.full(rows.size, _FIRST_DAMPING), np.flatnonzero(np.isfinite(cost))
    gained = np.full(rows.size, np.inf)
    for _ in range(_MOST_STEPS):
        least = np.full(rows.max() + 1, np.inf)
        np.minimum.at(least, rows, cost)
        own = cost[going]
        excess = np.maximum(products[going, 0, 0] - objective.noise_limit, 0)
        lacking = own - least[rows[going]] - RIVAL_COST
        needed = np.maximum(_SETTLED * (1 + excess / LEAST_MISFIT_VALUES), _HOPELESS * lacking)
        hoped = step_from(parameters, found[going], products[going])[1]
        creeps = gained[going] < _CREEPING * excess / LEAST_MISFIT_VALUES
        going = going[(own - hoped > needed) & (damping[going] < _MOST_DAMPING) & ~creeps]
        if not going.size:
            break
        trial = step_from(parameters, found[going], products[going], damping[going])[0]
        trial = parameters.clipped(_in_proportion(parameters, found[going], trial))
        new, new_cost = at(trial, going)
        better = new_cost < cost[going]
        moved, failed = going[better], going[~better]
        gained[moved] = cost[moved] - new_cost[better]
        found[moved], products[moved], cost[moved] = trial[better], new[better], new_cost[better]
        damping[moved] /= _DAMPING_FACTOR
        damping[failed] = np.maximum(damping[failed], _LEAST_RETREAT) * _DAMPING_FACTOR
    settled = ~np.isin(np.arange(rows.size), going)
    return Minima(rows, parameters.ordered(found), cost, products[:, 0, 0] * variance, settled)


def _in_proportion(parameters: Parameters, old: Floats, new: Floats) -> Floats:
    """A short step of a size is taken in its logarithm, where valleys such as n d are straight.

    No step is longer than the parameter's span, beyond which its slope says nothing.
    """
    new = old + np.clip(new - old, -parameters.column("span"), parameters.column("span"))
    is_short = (parameters.column("low") >= 0) & (np.abs(new - old) < old / 2)
    with np.errstate(all="ignore"):
        return np.where(is_short, old * np.exp(new / old - 1), new)


def step_from(
    parameters: Parameters, values: Floats, products: Floats, damping: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """Where a Gauss-Newton step leads, and the cost that it promises.

    ``products`` is the Gram matrix of the residual and the fitted columns. A prior that has let
    go is tried at full weight too, since the data may not mind where its value lies.
    """
    columns = parameters.fitted
    low, high, std = (parameters.column(field)[columns] for field in ("low", "high", "std"))
    own, pulls = values[:, columns], parameters.pulls(values)[:, columns]
    slope, data = products[:, 0, 1:], products[:, 1:, 1:]

    def stepped(weight: Floats) -> tuple[Floats, Floats]:
        downhill = -slope - weight * pulls / std
        moving = ~((own <= low) & (downhill < 0) | (own >= high) & (downhill > 0))
        matrix = curvature_of(
            parameters, columns, data * moving[..., None] * moving[:, None], weight
        )
        np.einsum("nii->ni", matrix)[:] *= 1 + np.reshape(damping, (-1, 1))
        step = (inverse(matrix) @ (downhill * moving)[..., None])[..., 0]
        change = np.einsum("ni,ni->n", step, 2 * slope + np.einsum("nij,nj->ni", data, step))
        new = values.copy()
        new[:, columns] += step
        return new, cost_of(parameters, new, np.maximum(products[:, 0, 0] + change, 0))

    new, hoped = stepped(weight := prior_weight(pulls))
    if (weight < 0.5).any():
        other, its_cost = stepped(np.ones_like(weight))
        better = (its_cost < hoped) & (weight < 0.5).any(axis=1)
        return np.where(better[:, None], other, new), np.where(better, its_cost, hoped)
    return new, hoped
