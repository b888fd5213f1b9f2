"""The errors of fitted parameters, by their sources.

Let J be the Jacobian of the whitened residual r, v the factor by which a misfit inflates the
noise's variance, and A = JᵀJ / v plus the priors' precisions. A change δr then moves the fitted
values by −A⁻¹ Jᵀ δr / v. Noise, the misfit and each held parameter are carried through that, and
each prior moves the values by its own column of A⁻¹.

Throughout, ``vectors`` is (rows, 1 + parameters, points): the residual, then each derivative.
"""

import functools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.significance import SIGNIFICANT, STRONG
from thzstack.solvers.levenberg_marquardt import RIVAL_COST, Minima, inverse, ridge_of
from thzstack.solvers.linear_step import linear_step, unexplained_residual
from thzstack.solvers.objective import Objective, finite_difference_trials, gram
from thzstack.solvers.parameters import NOISE, Parameter, Parameters, Role, Source
from thzstack.solvers.reduced_sum import ReducedSum, at_points, in_bases
from thzstack.uncertainty.budget import Budget, Shifts

#: What the model misses of the data, beyond the noise.
MISFIT = Source("model")
# Stated values that are taken as exact, where the residual shows that they are wrong.
_SHOWN_SUSPECTS = Source("model", stated=False)
# The same where the residual only hints at them. That widens the errors, and is no misfit.
_HINTED_SUSPECTS = Source("material", stated=False)

# Bounds the number of rival minima that are reported.
_MAX_RIVALS = 5
# Differences give a column to about a millionth, so no error grows more than this through others.
_MAX_ERROR_GROWTH = 1e5
# The Bayes factor from which the suspects count as wrong: "strong" on the usual scale.
_STRONG_EVIDENCE = 20.0
# Or χ² must be this many times the most that noise leaves, which no poor estimate of it explains.
_PLAIN_MISFIT = 2.0


@attrs.frozen(eq=False)
class Estimate:
    """The best values of the parameters for each row of data, with their errors.

    Attributes
    ----------
    parameters, values, budget
        The values and their errors are (rows, parameters), and include those not fitted.
    response
        How each value follows a unit change of a held one, as (rows, values, held).
    influence, bases
        Minus how each value follows the residual, as (rows, parameters, points). For a sum of
        measurements, it follows the residual's coordinates in their ``bases``.
        :meth:`shift_by` serves both.
    posterior
        A⁻¹, as (rows, fitted, fitted): the covariance from the data and the priors together.
    step_past_bounds
        The step that each value would still take if it had no bounds.
    collinear
        Whether other parameters act so like it that its error is only the Jacobian's rounding.
    residual
        The whitened residual, as (rows, points).
    chi2
        Each row's reduced χ², less what the held parameters could explain.
    inflation
        The factor on the noise's variance that stands for each row's misfit.
    converged
        Whether each row's search came to rest.
    rivals
        By row, the values at other minima that fit about as well.
    """

    parameters: Parameters
    values: Floats
    budget: Budget
    response: Floats
    influence: Floats
    posterior: Floats
    step_past_bounds: Floats
    collinear: Flags
    residual: Floats
    chi2: Floats
    inflation: Floats
    converged: Flags
    rivals: Mapping[int, Floats] = attrs.field(factory=dict)
    bases: tuple[Floats, ...] = ()

    @functools.cached_property
    def stated_std(self) -> Floats:
        """Each parameter's standard deviation without the assumed uncertainties.

        It comes from noise, from misfit, and from the uncertainties that the user gave.
        """
        return self.budget.stated.std()

    @functools.cached_property
    def total_std(self) -> Floats:
        """The standard deviation of each value from all sources."""
        return self.budget.std()

    @functools.cached_property
    def fitted_std(self) -> Floats:
        """Each value's standard deviation, without the uncertain inputs that are not fitted.

        Those shift every minimum alike, so they do not help to tell two minima apart.
        """
        held = held_sources(self.parameters) | {_HINTED_SUSPECTS}
        return self.budget.where(lambda part: (part.source, part.stated) not in held).std()

    @property
    def pulls(self) -> Floats:
        """Each value's distance from its prior's mean, in standard deviations.

        The prior's variance is increased by that from the uncertain inputs that are not fitted.
        """
        from_held = np.maximum(self.total_std**2 - self.fitted_std**2, 0)
        std = np.sqrt(self.parameters.column("std") ** 2 + from_held)
        return np.asarray((self.values - self.parameters.column("value")) / std)

    def shift_by(self, change: Floats) -> Floats:
        """Return how far a small change of the whitened residual would move each value.

        ``change`` is (rows, points), and the result is (rows, parameters).
        """
        return np.asarray(-self.influence @ in_bases(change, self.bases)[..., None])[..., 0]

    def adding(self, source: Source, shift: Floats) -> "Estimate":
        """Return the estimate with one more term, from ``source``, in its error budget.

        ``shift`` is the signed error that this source causes in each parameter. The parameters'
        values stay as they are.
        """
        return attrs.evolve(self, budget=self.budget.adding(Shifts.of(source, shift)))

    def with_held(self, more: Sequence[Parameter]) -> "Estimate":
        """Return a copy extended by parameters that are uncertain but were not fitted.

        The new parameters, ``more``, are appended to the values and to the error budget. Their
        errors affect no other parameter.
        """
        count, parameters = len(self.parameters), self.parameters.extended(more)
        added = held_budget(parameters.changed(range(count), role=Role.FREE))
        return attrs.evolve(
            self,
            parameters=parameters,
            values=np.c_[self.values, parameters.column("value")[None, count:]],
            budget=self.budget.transformed(np.eye(len(parameters), count)[None]).adding(
                *added.parts
            ),
        )

    def with_tied(self) -> "Estimate":
        """Return the estimate extended by the parameters that are functions of the others.

        These tied parameters are listed last, and their errors are propagated from those of the
        others.
        """
        parameters = self.parameters
        if not parameters.ties:
            return self
        trials, steps = finite_difference_trials(
            parameters, self.values, np.arange(len(parameters))
        )
        completed = np.array([parameters.completed(trial) for trial in trials])
        jacobian = np.moveaxis((completed[1:] - completed[0]) / steps.T[..., None], 0, 2)
        for_ties = (0, 0), (0, len(parameters.ties))
        return attrs.evolve(
            self,
            parameters=Parameters(parameters.with_tied),
            values=completed[0],
            budget=self.budget.transformed(jacobian),
            response=np.pad(jacobian @ self.response, ((0, 0), *for_ties)),
            step_past_bounds=np.pad(self.step_past_bounds, for_ties),
            collinear=np.pad(self.collinear, for_ties),
            rivals={row: parameters.completed(values) for row, values in self.rivals.items()},
        )


def held_sources(parameters: Parameters) -> set[Source]:
    """Return the error sources of the parameters that are uncertain but not fitted."""
    return {parameter.source for parameter in parameters if parameter.role is Role.HELD}


def held_budget(parameters: Parameters) -> Budget:
    """Return the errors of the parameters that are uncertain but not fitted.

    Each shifts only itself, by its prior's standard deviation.
    """
    shifts = np.diag(parameters.column("std"))
    parts = [
        Shifts.of(parameters.items[index].source, shifts[index][None])
        for index in parameters.having(Role.HELD)
    ]
    return Budget((1, len(parameters)), parts)


def estimate_at(
    objective: Objective, best: Minima, vectors: Floats, held: Budget | None = None
) -> Estimate:
    """Return the fitted parameters of each measurement, with errors from every source.

    ``best`` holds each measurement's best minimum of ``objective``. ``vectors`` holds the residual
    there, followed by its derivative by each parameter, with the shape (measurements, 1 +
    parameters, points). ``held`` has the errors of the parameters that are uncertain but not
    fitted. If it is None, they are the standard deviations of their priors.
    """
    parameters, values = objective.parameters, best.values
    fitted, count = parameters.fitted, len(parameters)
    unexplained = unexplained_residual(parameters, values, vectors)
    inflation = objective.inflation(unexplained)
    linear = linear_step(parameters, values, vectors, inflation, fitted)
    # The columns of A⁻¹, with a row of zeros for each parameter that is not fitted.
    covariance = np.zeros((len(values), count, fitted.size))
    step_past_bounds = np.zeros_like(values)
    covariance[:, fitted], step_past_bounds[:, fitted] = linear.covariance, linear.step
    influence = covariance @ vectors[:, 1 + fitted] / inflation[:, None, None]
    response = np.eye(count) - influence @ vectors[:, 1:].swapaxes(1, 2)

    weight = parameters.prior_weights(values)
    white = gram(influence)
    ridge = gram(covariance * np.sqrt(ridge_of(parameters, fitted, weight[:, fitted]))[:, None])
    noise = white + objective.extra_noise(values, best.rows, influence) + ridge
    parts = [Shifts.from_covariance(NOISE, noise)]
    prior_strength = np.sqrt(weight) / parameters.column("std")
    for column, index in enumerate(fitted):
        shift = covariance[..., column] * prior_strength[:, index, None]
        parts.append(Shifts.of(parameters.items[index].source, shift))
    if (inflation > 1).any():
        parts.append(Shifts.from_covariance(MISFIT, (inflation - 1)[:, None, None] * white))
    not_fitted = held_budget(parameters) if held is None else held
    not_fitted = not_fitted.adding(
        *_suspect_errors(objective, best, vectors, unexplained, inflation)
    )
    parts += not_fitted.transformed(response).shifts

    error_growth = np.einsum("rii->ri", white) * np.square(vectors[:, 1:]).sum(axis=2)
    degrees_of_freedom = max(objective.count - fitted.size, objective.count / 2)
    bases = objective.bases if isinstance(objective, ReducedSum) else ()
    return Estimate(
        parameters,
        values,
        Budget(values.shape, [part for part in parts if part.values.any()]),
        response,
        influence,
        linear.covariance,
        step_past_bounds,
        collinear=error_growth > _MAX_ERROR_GROWTH**2,
        residual=at_points(vectors[:, 0], bases),
        chi2=np.square(unexplained).sum(axis=1) / degrees_of_freedom,
        inflation=inflation,
        converged=best.settled,
        bases=bases,
    )


def _suspect_errors(
    objective: Objective, best: Minima, vectors: Floats, unexplained: Floats, inflation: Floats
) -> list[Shifts]:
    """Return errors for inputs that were given as exact but that the residual doubts.

    The fitted parameters absorb most of the effect of a wrong input, so a small residual can go
    with a large error. The evidence is the Savage-Dickey ratio: the prior's density at zero change
    over the posterior's. Inputs shown to be wrong and those with only a hint of it form separate
    error terms.

    ``best`` holds each trace's best minimum of ``objective``, and ``vectors`` the residual there
    followed by its derivative by each parameter. ``unexplained`` is the residual that no uncertain
    parameter could explain, and ``inflation`` each trace's factor on its noise's variance.
    """
    parameters, values = objective.parameters, best.values
    suspects = parameters.having(Role.SUSPECT)
    count = suspects.size
    if not count:
        return []
    columns, prior_std = np.r_[suspects, parameters.fitted], parameters.column("std")[suspects]
    vectors = np.concatenate([unexplained[:, None], vectors[:, 1:]], axis=1)
    linear = linear_step(parameters, values, vectors, inflation, columns)
    step, rows_of_inverse = linear.step[:, :count], linear.covariance[:, :count]
    influence = rows_of_inverse @ vectors[:, 1 + columns] / inflation[:, None, None]
    posterior = rows_of_inverse[..., :count] + objective.extra_noise(values, best.rows, influence)

    chi2 = np.einsum("ri,rij,rj->r", step, inverse(posterior), step)
    narrowing = np.linalg.slogdet(posterior / np.outer(prior_std, prior_std))[1]
    is_shown = (chi2 + np.minimum(narrowing, 0)) / 2 > np.log(_STRONG_EVIDENCE)
    is_shown |= np.square(unexplained).sum(axis=1) > _PLAIN_MISFIT * objective.noise_limit
    is_hinted = ~is_shown & (chi2 > count + SIGNIFICANT * np.sqrt(2 * count))
    second_moments = np.zeros((len(values), len(parameters), len(parameters)))
    second_moments[:, suspects[:, None], suspects] = posterior + gram(step[..., None])
    return [
        Shifts.from_covariance(source, second_moments * rows[:, None, None])
        for source, rows in ((_SHOWN_SUSPECTS, is_shown), (_HINTED_SUSPECTS, is_hinted))
        if rows.any()
    ]


def rival_minima(minima: Minima, estimate: Estimate) -> dict[int, Floats]:
    """Return, by trace, the parameters at other minima that fit almost as well.

    ``minima`` holds all that the search reached, and ``estimate`` the best one with its errors. The
    likeliest come first, and only a few are kept. Two minima are distinct if a free parameter
    differs between them by several standard deviations.
    """
    free, rows = estimate.parameters.having(Role.FREE), minima.rows
    least_distance = STRONG * estimate.fitted_std[:, free]
    distance = np.abs(minima.values - estimate.values[rows])[:, free]
    is_distinct = (distance > least_distance[rows]).any(axis=1)
    contenders = np.flatnonzero(is_distinct & (minima.cost < minima.best().cost[rows] + RIVAL_COST))
    rivals: dict[int, list[Floats]] = {}
    for entry in contenders[np.argsort(minima.cost[contenders], kind="stable")]:
        row, values = int(rows[entry]), minima.values[entry]
        better = rivals.setdefault(row, [])
        if all((np.abs(values - other)[free] > least_distance[row]).any() for other in better):
            better.append(values)
    return {row: np.array(values[:_MAX_RIVALS]) for row, values in rivals.items()}
