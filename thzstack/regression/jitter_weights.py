"""All that a search does about jitter and laser noise, which lie on the pulse.

Weights by frequency treat jitter as white noise, although it lies where a fit is most sensitive.
Let S be the covariance that jitter adds to the whitened residual r. Generalised least squares takes
the residual

    (1 + S)^(−1/2) r.

That is too slow for every trace, and as a rule it is enough to carry S to the errors. But where the
fit has weighed the data against something else, a prior or another minimum, the weights decide the
answer. Each such trace is fitted again with the right ones, whatever others share its chunk.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.levenberg_marquardt import RIVAL_COST, Minima
from thzstack.solvers.objective import Objective, SumObjective, residuals_in_blocks
from thzstack.solvers.parameters import NOISE, Parameters
from thzstack.uncertainty.estimate import Estimate

# Finding the weights costs the cube of the number of residuals, which is a second at this many.
_MAX_JITTER_POINTS = 1500
# Jitter is left out along a direction where it adds less than this to a variance of 1.
_MIN_JITTER_VARIANCE = 1e-3


def with_costs_under_jitter(objective: Objective, minima: Minima, estimate: Estimate) -> Minima:
    """Return the minima with each one's excess of cost over the best reduced for jitter.

    Jitter lies where two minima differ, and can favour the wrong one by chance. So the excess is
    divided by the variance of the noise along the difference of their residuals. ``estimate`` is
    the solution at the best minima.
    """
    least = minima.best().cost[minima.rows]
    excess, entries = minima.cost - least, minima.distinct()
    entries = entries[(excess[entries] >= RIVAL_COST) & np.isfinite(excess[entries])]
    jittery = _with_jitter(objective, estimate, minima.rows[entries])
    entries = entries[np.isin(minima.rows[entries], jittery)]
    if not entries.size:
        return minima
    rows, cost = minima.rows[entries], minima.cost.copy()
    with np.errstate(all="ignore"):
        difference = residuals_in_blocks(objective, minima.values[entries], rows)
        difference -= estimate.residual[rows]
        directions = np.nan_to_num(difference / np.linalg.norm(difference, axis=1, keepdims=True))
    from_jitter = _variance_along(objective, estimate, rows, directions) / estimate.inflation[rows]
    cost[entries] = least[entries] + excess[entries] / (1 + from_jitter)
    return Minima(minima.rows, minima.values, cost, minima.chi2, minima.settled)


def rows_to_weigh(objective: Objective, estimate: Estimate) -> Integers:
    """Return the traces that have jitter, and whose answer may depend on how that is weighed.

    It may if the fit has a rival minimum, or if noise moves a fitted value by as much as its prior
    allows. Noise that is rightly weighed moves it by half of that at most. Several measurements
    together, and very long traces, are never weighed.
    """
    if isinstance(objective, SumObjective) or estimate.residual.shape[1] > _MAX_JITTER_POINTS:
        return np.zeros(0, int)
    parameters = estimate.parameters
    # A prior that has let go weighs nothing against the data.
    prior_strength = np.sqrt(parameters.prior_weights(estimate.values)) / parameters.column("std")
    overrules_prior = estimate.budget.only(NOISE.name).std() * prior_strength > 1
    is_in_doubt = np.asarray(overrules_prior[:, parameters.fitted].any(axis=1))
    is_in_doubt[list(estimate.rivals)] = True
    return _with_jitter(objective, estimate, np.flatnonzero(is_in_doubt))


def _with_jitter(objective: Objective, estimate: Estimate, rows: Integers) -> Integers:
    """Return those of the traces numbered ``rows`` that have jitter or laser noise, each once."""
    rows = np.unique(rows)
    if not rows.size:
        return rows
    return np.asarray(rows[_variance_along(objective, estimate, rows, estimate.residual[rows]) > 0])


def _variance_along(
    objective: Objective, estimate: Estimate, rows: Integers, directions: Floats
) -> Floats:
    """Return the variance that jitter gives the residual of each of ``rows`` along a direction."""
    variance = objective.extra_noise(estimate.values[rows], rows, directions[:, None])
    return np.broadcast_to(variance, (rows.size, 1, 1))[:, 0, 0]


class _Whitening(NamedTuple):
    """(1 + S)^(−1/2) for one trace: the few ``axes`` of S, and the fraction lost along each."""

    axes: Floats  # (points, axes)
    losses: Floats

    def applied(self, vectors: Floats) -> Floats:
        """Return ``vectors``, whose last axis is the points, with their jitter made white."""
        return np.asarray(vectors - (vectors @ self.axes * self.losses) @ self.axes.T)


@attrs.frozen(eq=False)
class JitterWeighted(Objective):
    """An objective in which the signal-dependent noise of some traces is made white.

    ``whitenings`` are those traces', by their numbers. The others are as in ``unweighted``.
    """

    unweighted: Objective
    whitenings: Mapping[int, _Whitening]

    @classmethod
    def around(cls, objective: Objective, estimate: Estimate, rows: Integers) -> Self:
        """Return ``objective`` with these ``rows`` weighed for jitter, at its solution."""
        each_point, whitenings = np.eye(estimate.residual.shape[1])[None], {}
        for row in rows.tolist():
            (covariance,) = objective.extra_noise(
                estimate.values[[row]], np.array([row]), each_point
            )
            variances, axes = np.linalg.eigh(covariance / estimate.inflation[row])
            counts = variances > _MIN_JITTER_VARIANCE
            whitenings[row] = _Whitening(axes[:, counts], 1 - 1 / np.sqrt(1 + variances[counts]))
        return cls(objective.parameters, objective, whitenings)

    def _whitened(self, vectors: Floats, rows: Integers) -> Floats:
        """Weigh ``vectors`` in place and return them. Their first axis belongs to the ``rows``."""
        for row in self.whitenings.keys() & rows.tolist():
            vectors[rows == row] = self.whitenings[row].applied(vectors[rows == row])
        return vectors

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return self._whitened(self.unweighted.residuals(values, rows), rows)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        return self._whitened(self.unweighted.linearised(values, rows, columns), rows)

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the covariance from signal-dependent noise, which is zero for a weighed trace."""
        is_unweighted = ~np.isin(rows, list(self.whitenings))
        return self.unweighted.extra_noise(values, rows, influence) * is_unweighted[:, None, None]

    def with_parameters(self, parameters: Parameters) -> Self:
        unweighted = self.unweighted.with_parameters(parameters)
        return attrs.evolve(self, parameters=parameters, unweighted=unweighted)

    @property
    def count(self) -> float:
        return self.unweighted.count

    @property
    def sets_at_once(self) -> int:
        return self.unweighted.sets_at_once
