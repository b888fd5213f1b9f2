"""The errors of a minimum, by their sources.

With A = JᵀJ / v + the priors' precisions, a change δr of the residual moves the fitted values by
−A⁻¹ Jᵀ δr / v. Noise, the misfit and each held parameter are carried through that; each prior
moves them by its own column of A⁻¹.
"""

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.solvers.levenberg_marquardt import (
    RIVAL_COST,
    Minima,
    curvature_of,
    gram,
    inverse,
    ridge_of,
)
from thzstack.solvers.objective import Objective, nudged
from thzstack.solvers.parameters import NOISE, Parameters, Role, Source, prior_weight

MISFIT, SUSPECTS = Source("model"), Source("model", stated=False)
#: The suspects, where the residual only hints at them. That widens errors, and is no misfit.
HINTED = Source("material", stated=False)
#: Covariances between all parameters, by their source.
Budget = Mapping[Source, Floats]

# Two minima are apart if a free value differs by this many standard deviations.
_APART = 4.0
_MOST_RIVALS = 5
# Differences give a column to about a millionth, so no error grows more than this through others.
_COLLINEAR = 1e5
# The Bayes factor from which the suspects count as wrong: "strong" on the usual scale.
_STRONG_EVIDENCE = 20.0
# Or χ² must be this many times the most that noise leaves, which no poor estimate of it explains.
_CLEAR_MISFIT = 2.0
_HINT_STDS = 3.0  # by which the suspects' χ² must exceed its mean for a hint


@attrs.frozen(eq=False)
class Estimate:
    """Arrays start with (rows, parameters)."""

    parameters: Parameters
    values: Floats
    budget: Budget
    response: Floats  # (rows, parameters, parameters): how all follow a change of a held one
    influence: Floats  # (rows, parameters, points): minus how they follow the residual
    beyond: Floats  # the step that the bounds keep each value from taking
    collinear: Flags  # whether others act so like it that its error is only the Jacobian's own
    residual: Floats  # (rows, points)
    chi2: Floats  # reduced, and less what the held parameters explain
    inflation: Floats
    settled: Flags
    rivals: Mapping[int, Floats] = attrs.field(factory=dict)

    def covariance(self, chosen: Callable[[Source], bool] = lambda _: True) -> Floats:
        parts = (part for source, part in self.budget.items() if chosen(source))
        return sum(parts, 0 * self.response)

    def std(self, chosen: Callable[[Source], bool] = lambda _: True) -> Floats:
        return np.sqrt(np.abs(self.covariance(chosen).diagonal(0, 1, 2)))

    def correlation(self, chosen: Callable[[Source], bool] = lambda _: True) -> Floats:
        own, std = self.covariance(chosen), np.maximum(self.std(chosen), 1e-150)
        ratio: Floats = (own + own.swapaxes(1, 2)) / (2 * (std[..., None] * std[:, None]))
        return np.clip(ratio, -1, 1)

    @property
    def fitted_std(self) -> Floats:
        """Without the held parameters, which shift every minimum alike."""
        held = {x.source for x in self.parameters if x.role is Role.HELD} | {HINTED}
        return self.std(lambda source: source not in held)

    @property
    def pulls(self) -> Floats:
        """Deviation from each prior, in units of its std widened by the held parameters."""
        added = np.maximum(self.std() ** 2 - self.fitted_std**2, 0)
        leeway = np.sqrt(self.parameters.column("std") ** 2 + added)
        return np.asarray((self.values - self.parameters.column("value")) / leeway)

    def adding(self, source: Source, shifts: Floats) -> "Estimate":
        """With one more error, which moves the values by ``shifts`` (rows, parameters)."""
        part = self.budget.get(source, 0.0) + gram(shifts[..., None])
        return attrs.evolve(self, budget={**self.budget, source: part})

    def with_tied(self) -> "Estimate":
        """With the tied parameters listed after the others."""
        own = self.parameters
        if not own.ties:
            return self
        trials, steps = nudged(own, self.values, np.arange(len(own)))
        full = np.array([own.completed(x) for x in trials])
        slopes = np.moveaxis((full[1:] - full[0]) / steps.T[..., None], 0, 2)
        wider = (0, 0), (0, len(own.ties))
        return attrs.evolve(
            self,
            parameters=Parameters(own.with_tied),
            values=full[0],
            budget={key: slopes @ x @ slopes.swapaxes(1, 2) for key, x in self.budget.items()},
            response=np.pad(slopes @ self.response, ((0, 0), *wider)),
            beyond=np.pad(self.beyond, wider),
            collinear=np.pad(self.collinear, wider),
            rivals={row: own.completed(x) for row, x in self.rivals.items()},
        )


def held_budget(parameters: Parameters) -> Budget:
    """The held parameters' own variances."""
    budget: dict[Source, Floats] = {}
    for place in parameters.having(Role.HELD):
        item = parameters.items[place]
        budget.setdefault(item.source, np.zeros((len(parameters),) * 2))[place, place] = item.std**2
    return budget


def left_by(
    parameters: Parameters, values: Floats, vectors: Floats, variance: Floats, columns: Integers
) -> tuple[Floats, Floats, Floats]:
    """One linear step in ``columns``, past any bound: the residual left, the step, and A⁻¹."""
    slopes, pulls = vectors[:, 1 + columns], parameters.pulls(values)[:, columns]
    weight, variance = prior_weight(pulls), variance[:, None, None]
    covariance = inverse(curvature_of(parameters, columns, gram(slopes) / variance, weight))
    prior = weight * pulls / parameters.column("std")[columns]
    step = -covariance @ (slopes @ vectors[:, 0, :, None] / variance + prior[..., None])
    return vectors[:, 0] + (step.swapaxes(1, 2) @ slopes)[:, 0], step[..., 0], covariance


def unexplained(parameters: Parameters, values: Floats, vectors: Floats) -> Floats:
    """The residual, less the part that the held parameters' uncertainties could explain."""
    uncertain = parameters.having(Role.FREE, Role.NUISANCE, Role.HELD)
    return left_by(parameters, values, vectors, np.ones(len(values)), uncertain)[0]


def estimate_at(
    objective: Objective, best: Minima, vectors: Floats, held: Budget | None = None
) -> Estimate:
    """``vectors`` has the residual and every column. ``held`` replaces the held priors."""
    parameters, values = objective.parameters, best.values
    fitted, count = parameters.fitted, len(parameters)
    left = unexplained(parameters, values, vectors)
    variance = objective.inflation(left)
    _, step, covariance = left_by(parameters, values, vectors, variance, fitted)
    spread, beyond = np.zeros((len(values), count, fitted.size)), np.zeros_like(values)
    spread[:, fitted], beyond[:, fitted] = covariance, step
    influence = spread @ vectors[:, 1 + fitted] / variance[:, None, None]
    white, extra = gram(influence), objective.extra_noise(values, best.rows, influence)
    response = np.eye(count) - influence @ vectors[:, 1:].swapaxes(1, 2)

    weight = prior_weight(parameters.pulls(values))
    ridge = np.sqrt(ridge_of(parameters, fitted, weight[:, fitted]))
    budget = {NOISE: white + extra + gram(spread * ridge[:, None])}
    root_precision = np.sqrt(weight) / parameters.column("std")
    for column, place in enumerate(fitted):
        source = parameters.items[place].source
        shift = spread[..., column, None] * root_precision[:, place, None, None]
        budget[source] = budget.get(source, 0.0) + gram(shift)
    for source, own in (held_budget(parameters) if held is None else held).items():
        budget[source] = budget.get(source, 0.0) + response @ own @ response.swapaxes(1, 2)
    budget[MISFIT] = budget.get(MISFIT, 0.0) + (variance - 1)[:, None, None] * white
    if parameters.having(Role.SUSPECT).size:
        for source, own in _suspected(objective, best, vectors, left, variance).items():
            budget[source] = budget.get(source, 0.0) + response @ own @ response.swapaxes(1, 2)
    collinear = np.einsum("rii->ri", white) * np.square(vectors[:, 1:]).sum(axis=2) > _COLLINEAR**2
    chi2 = np.square(left).sum(axis=1) / max(objective.count - fitted.size, objective.count / 2)
    return Estimate(
        parameters,
        values,
        budget,
        response,
        influence,
        beyond,
        collinear,
        vectors[:, 0],
        chi2,
        variance,
        best.settled,
    )


def _suspected(
    objective: Objective, best: Minima, vectors: Floats, left: Floats, variance: Floats
) -> Budget:
    """The second moments of the suspects' errors, in the rows whose residual points to them.

    Fitted values hide most of a wrong statement, so a small residual can go with a large error.
    The evidence is Savage and Dickey's ratio: the prior's density at zero over the posterior's.
    """
    parameters, values = objective.parameters, best.values
    suspects = parameters.having(Role.SUSPECT)
    columns, std = np.r_[suspects, parameters.fitted], parameters.column("std")[suspects]
    vectors = np.concatenate([left[:, None], vectors[:, 1:]], axis=1)
    _, step, covariance = left_by(parameters, values, vectors, variance, columns)
    step, covariance = step[:, : suspects.size], covariance[:, : suspects.size]
    influence = covariance @ vectors[:, 1 + columns] / variance[:, None, None]
    own = covariance[..., : suspects.size] + objective.extra_noise(values, best.rows, influence)
    distance = np.einsum("ri,rij,rj->r", step, inverse(own), step)
    narrowing = np.linalg.slogdet(own / np.outer(std, std))[1]
    shown = (distance + np.minimum(narrowing, 0)) / 2 > np.log(_STRONG_EVIDENCE)
    shown |= np.square(left).sum(axis=1) > _CLEAR_MISFIT * objective.noise_limit
    own += gram(step[..., None])
    moments = np.zeros((len(values), len(parameters), len(parameters)))
    moments[:, suspects[:, None], suspects] = own
    hinted = ~shown & (distance > suspects.size + _HINT_STDS * np.sqrt(2 * suspects.size))
    return {SUSPECTS: moments * shown[:, None, None], HINTED: moments * hinted[:, None, None]}


def rivals_of(minima: Minima, estimate: Estimate) -> dict[int, Floats]:
    """For the rows that have any: the values at the other minima, the likeliest first."""
    free, rows = estimate.parameters.having(Role.FREE), minima.rows
    least = _APART * estimate.fitted_std[:, free]
    apart = (np.abs(minima.values - estimate.values[rows])[:, free] > least[rows]).any(axis=1)
    close = np.flatnonzero(apart & (minima.cost < minima.best().cost[rows] + RIVAL_COST))
    found: dict[int, list[Floats]] = {}
    for entry in close[np.argsort(minima.cost[close], kind="stable")]:
        row, own = int(rows[entry]), minima.values[entry]
        others = found.setdefault(row, [])
        if all((np.abs(own - other)[free] > least[row]).any() for other in others):
            others.append(own)
    return {row: np.array(others[:_MOST_RIVALS]) for row, others in found.items()}
