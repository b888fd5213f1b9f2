"""From starts to an estimate: a pygad search, Levenberg-Marquardt steps, and an lmfit polish."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.errors import InputError
from thzstack.regression.jitter_weights import (
    JitterWeighted,
    rows_to_weigh,
    with_costs_under_jitter,
)
from thzstack.solvers.evolution import Evolution
from thzstack.solvers.levenberg_marquardt import RIVAL_COST, Minima, cost_of, levenberg_marquardt
from thzstack.solvers.linear_step import unexplained_residual
from thzstack.solvers.objective import Objective, residual_and_jacobian
from thzstack.solvers.parameters import CONTRADICTED, Role
from thzstack.solvers.reduced_sum import linearised_for_errors
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.estimate import Estimate, estimate_at, held_sources, rival_minima
from thzstack.uncertainty.skewed import with_skewed_errors
from thzstack.uncertainty.unbounded import with_spans_beyond

#: The row of each start, and its values. Rows are numbered from 0, and each has a start.
Starts = tuple[Integers, Floats]

# The population has at least this many members for each parameter.
_MEMBERS_PER_PARAMETER = 6
# The population is sized for at most so many free parameters, which is as many as one
# trace can fix (three terms and a layer). More belong to separate observations, whose own starts
# find them, and whose cost would otherwise grow as their number squared.
_MAX_SEARCHED_PARAMETERS = 12
# Its members lie from this fraction of the searched range away from the start, up to all of it.
_NEAREST_START = 1e-3
# A parameter that has no range of its own is searched within this factor of its start.
_SEARCH_FACTOR = 3.0
# Ends a polish that does not converge.
_MAX_EVALUATIONS = 100
# lmfit takes the whole Jacobian, so it is given no more parameters than one trace has. Beside the
# free ones, those are two for each of four echoes, and about ten for drift, beam and thicknesses.
_MAX_POLISHED = _MAX_SEARCHED_PARAMETERS + 2 * 4 + 10
# A minimum may win once a misfit has lowered the data's weight, if its χ² is within this factor of
# the best.
_CONTENDER_FACTOR = 4.0
# No misfit explains a value that lies more standard deviations than this from its prior.
_MAX_RECOVERABLE_PULL = 50.0
# An error this many times its prior is more than rounding and a partly contradicted prior give.
_WORSE_THAN_PRIOR = 1.1
# A value has converged if a Gauss-Newton step would move it by under this fraction of its error.
_LAST_STEP = 0.5


@runtime_checkable
class Population(Protocol):
    """The settings of a pygad search, as ``PopulationFitter`` holds them."""

    seed: int
    members: int
    generations: int
    mutation_rate: float


def solve(
    objective: Objective,
    starts: Starts,
    more: Sequence[Callable[[Minima], Starts]] = (),
    fitter: object = None,
    held: Budget | None = None,
    twins: Callable[[Minima], Starts] | None = None,
) -> Estimate:
    """Fit each measurement, and return its best parameter values with their errors.

    Levenberg-Marquardt steps minimise ``objective`` from each set of starting values in ``starts``.
    The result also lists other minima that fit about as well as the best.

    Each function in ``more`` gives further starting values for the measurements whose χ² is still
    more than noise explains. ``twins`` gives starting values that a symmetry makes about as good as
    the best minimum, and those are always tried. If ``fitter`` is a :class:`Population`, a single
    measurement also gets a genetic search and a refinement by lmfit.

    ``held`` has the errors of the parameters that are not fitted; if it is None, their priors are
    used. In that case a single measurement is fitted again with those parameters varying too, if
    they make a free parameter less certain than its own prior. Any trace whose answer jitter leaves
    in doubt is fitted again with weights for that.
    """
    population = fitter if isinstance(fitter, Population) and objective.sets_at_once > 1 else None
    rows, values = starts
    minima = levenberg_marquardt(objective, rows, values)
    if population:
        # No other values can fit significantly better than those that leave only noise. The best
        # of the first members then serves only as another start, which may lead to a rival.
        generations = 0 if minima.chi2.min() <= objective.noise_limit else population.generations
        member = _best_member(objective, values[0], population, generations)
        minima = minima.joined(levenberg_marquardt(objective, np.zeros(1, int), member[None]))
    for further_starts in more:
        best = minima.best()
        misses = ~(best.chi2 <= objective.noise_limit)
        if misses.any():
            rows, values = further_starts(best.take(misses))
            if rows.size:
                minima = minima.joined(levenberg_marquardt(objective, rows, values))
    if twins:
        rows, values = twins(minima.best())
        if rows.size:
            minima = minima.joined(levenberg_marquardt(objective, rows, values))
    best = minima.best()
    if not np.isfinite(best.cost).all():
        raise InputError(
            "The model gives no finite trace. Check the indices, thicknesses and formulas, and "
            "that the reference is not opaque."
        )
    estimate = final_estimate(objective, minima, held, polish=bool(population))
    if (rows := rows_to_weigh(objective, estimate)).size:
        objective = JitterWeighted.around(objective, estimate, rows)
        contenders = minima.take(minima.distinct())
        contenders = contenders.take(np.isin(contenders.rows, rows))
        weighed = levenberg_marquardt(objective, contenders.rows, contenders.values)
        minima = minima.take(~np.isin(minima.rows, rows)).joined(weighed)
        estimate = final_estimate(objective, minima, held, polish=False)
    if held is None and len(best.rows) == 1 and _is_worse_than_prior(estimate):
        parameters = objective.parameters
        all_fitted = parameters.changed(parameters.having(Role.HELD), role=Role.NUISANCE)
        objective = objective.with_parameters(all_fitted)
        minima = levenberg_marquardt(objective, best.rows, estimate.values)
        return final_estimate(objective, minima, None, polish=False)
    return estimate


def _is_worse_than_prior(estimate: Estimate) -> bool:
    """True if fixed parameters give a free one a larger error than its prior has.

    Only the first trace is looked at. Data cannot make a parameter less certain than it was. So
    this happens only if a fixed parameter has the same effect as the free one, and it must then be
    fitted too.
    """
    parameters = estimate.parameters
    sources = held_sources(parameters)
    from_held = estimate.budget.where(lambda part: (part.source, part.stated) in sources).std()
    is_worse = from_held[0] > _WORSE_THAN_PRIOR * parameters.column("std")
    return bool(is_worse[parameters.having(Role.FREE)].any())


def best_and_rivals(estimate: Estimate) -> Starts:
    """Return each trace's fitted values and those of its rival minima, as starts for a new fit."""
    rivals = [(row, values) for row, of_row in estimate.rivals.items() for values in of_row]
    rows, values = zip(*enumerate(estimate.values), *rivals, strict=True)
    return np.array(rows), np.array(values)


def final_estimate(
    objective: Objective, minima: Minima, held: Budget | None, *, polish: bool
) -> Estimate:
    """Return the parameter values at each trace's lowest minimum, with their errors.

    The result also lists the other ``minima`` that fit about as well. Where the model misses the
    data by more than the noise, the data's weight is lowered first. With ``polish``, lmfit refines
    the minimum of a single trace. ``held`` has the errors of the parameters that are not fitted; if
    it is None, their priors are used.
    """
    parameters, before = objective.parameters, minima.best()
    linear, vectors = linearised_for_errors(objective, before.values, before.rows)
    inflation = linear.inflation(unexplained_residual(parameters, before.values, vectors))
    minima = _minima_under_misfit(objective, minima, inflation)
    if polish:
        polished = _polished(objective, minima.best().values[0], float(inflation[0]))
        descent = levenberg_marquardt(objective, before.rows, polished[None], inflation)
        minima = minima.joined(descent)
    best = minima.best()
    has_moved = (best.values != before.values).any(axis=1)
    if has_moved.any():
        moved = best.take(has_moved)
        linear, vectors[has_moved] = linearised_for_errors(objective, moved.values, moved.rows)
    linear = linear.with_parameters(with_spans_beyond(parameters, best.values))
    estimate = with_skewed_errors(objective, estimate_at(linear, best, vectors, held))
    # A descent may still creep along a valley of nuisances when the free values have come to rest.
    free = parameters.having(Role.FREE)
    is_at_rest = np.abs(estimate.step_past_bounds) < _LAST_STEP * estimate.fitted_std
    converged = estimate.converged | is_at_rest[:, free].all(axis=1)
    rivals = rival_minima(with_costs_under_jitter(objective, minima, estimate), estimate)
    return attrs.evolve(estimate, rivals=rivals, converged=converged)


def _minima_under_misfit(objective: Objective, minima: Minima, inflation: Floats) -> Minima:
    """Return a fit's minima, refitted with each trace's χ² divided by ``inflation``.

    That factor on the noise's variance allows for a misfit of the model, and lowers the data's
    weight against the priors. Where it exceeds 1, the fit restarts from each minimum whose χ² is
    near the best. It also restarts from the best one with any parameter that contradicted its prior
    reset to the prior's value. That is also done without a misfit if the parameter is a free one.
    Other traces keep their minima.
    """
    parameters, best = objective.parameters, minima.best()
    has_misfit = inflation > 1
    is_contender = minima.chi2 < _CONTENDER_FACTOR * best.chi2[minima.rows] + RIVAL_COST
    # Starts that met in one minimum need go on only once.
    is_distinct = np.isin(np.arange(minima.rows.size), minima.distinct())
    descends = has_misfit[minima.rows] & is_contender & is_distinct
    # A prior that the data overruled at their full weight may hold after all. So may one that a
    # descent left behind, since a prior that has let go no longer pulls along a flat valley.
    pulls = np.abs(parameters.pulls(best.values))
    is_overruled = (pulls > CONTRADICTED) & (pulls < _MAX_RECOVERABLE_PULL)
    back_at_priors = np.where(is_overruled, parameters.column("value"), best.values)
    retries = is_overruled.any(axis=1) & has_misfit
    retries |= is_overruled[:, parameters.having(Role.FREE)].any(axis=1)
    if not (descends.any() or retries.any()):
        return minima
    rows = np.r_[minima.rows[descends], best.rows[retries]]
    starts = np.vstack([minima.values[descends], back_at_priors[retries]])
    reweighted = levenberg_marquardt(objective, rows, starts, inflation[rows])
    return minima.take((inflation == 1)[minima.rows]).joined(reweighted)


def _best_member(
    objective: Objective, start: Floats, fitter: Population, generations: int
) -> Floats:
    """Return the best parameter values that a genetic search (pygad) finds near ``start``.

    It fits a single trace. Only the free parameters differ between the members of the population.
    It is bred for ``generations`` generations, and ``fitter`` has the other settings.
    """
    parameters = objective.parameters
    free = parameters.having(Role.FREE)
    if not free.size:
        return start
    around_start = np.sort(np.outer(start, [1 / _SEARCH_FACTOR, _SEARCH_FACTOR]))
    ranges = [item.searched or usual for item, usual in zip(parameters, around_start, strict=True)]
    lower, upper = parameters.clipped(np.transpose(ranges))[:, free]
    random = np.random.default_rng(fitter.seed)
    count = max(fitter.members, _MEMBERS_PER_PARAMETER * min(free.size, _MAX_SEARCHED_PARAMETERS))
    spread = np.geomspace(_NEAREST_START, 1, count)[:, None, None] * (upper - lower)
    members = np.clip(start[free] + spread * random.uniform(-1, 1, spread.shape), lower, upper)

    def values_of(genes: Floats) -> Floats:
        """Return each member's values of all parameters, given those of the free ones."""
        values = np.tile(start, (len(genes), 1))
        values[:, free] = genes.reshape(len(genes), -1)
        return values

    def cost(genes: Floats) -> Floats:
        """Return χ² plus the priors' penalty for each candidate of a genetic search.

        ``genes`` holds the free parameters' values, as (candidates, parameters). The result is
        (candidates, 1).
        """
        values = values_of(genes)
        chi2 = objective.gram_matrix(values, np.zeros(len(values), int), free[:0])[:, 0, 0]
        with np.errstate(all="ignore"):
            return cost_of(parameters, values, chi2)[:, None]

    evolution = Evolution(cost, members, lower, upper, random, mutation_rate=fitter.mutation_rate)
    return np.asarray(values_of(evolution.run(generations))[0])


def _polished(objective: Objective, start: Floats, inflation: float) -> Floats:
    """Return one trace's parameter values, refined from ``start`` by lmfit.

    The data's χ² is divided by ``inflation``, a factor on the noise's variance, before the priors
    are added. lmfit's trust-region method follows a curved valley of χ², or a bound, further than
    Levenberg-Marquardt steps do. Of very many parameters, it varies only the first free ones.
    """
    import lmfit

    parameters, fitted = objective.parameters, objective.parameters.fitted
    if fitted.size > _MAX_POLISHED:
        fitted = parameters.having(Role.FREE)[:_MAX_POLISHED]
    if not fitted.size:
        return start
    prior_strength = np.sqrt(parameters.prior_weights(start)) / parameters.column("std")
    first_trial = lmfit.Parameters()
    for column in fitted:
        item = parameters.items[column]
        first_trial.add(f"x{column}", start[column], min=item.low, max=item.high)

    def values_of(trial: Any) -> Floats:
        """Return all parameters' values, with the fitted ones taken from ``trial``.

        ``trial`` is an lmfit ``Parameters`` object. The other parameters keep their starting
        values.
        """
        values = start.copy()
        values[fitted] = [parameter.value for parameter in trial.values()]
        return values

    def data_vectors(trial: Any, columns: Integers) -> Floats:
        """Return the data's residual and its derivatives at lmfit's parameters ``trial``.

        The first row is the residual, and the others are its derivatives by the parameters with the
        indices ``columns``. All are divided by the square root of the factor that enlarges the
        noise's variance. Undefined entries are made huge.
        """
        vectors = residual_and_jacobian(
            objective, values_of(trial)[None], np.zeros(1, int), columns
        )[0]
        return np.asarray(np.nan_to_num(vectors, nan=1e30) / np.sqrt(inflation))

    def residual(trial: Any) -> Floats:
        of_priors = (values_of(trial) - parameters.column("value")) * prior_strength
        return np.concatenate([data_vectors(trial, fitted[:0])[0], of_priors[fitted]])

    def jacobian(trial: Any, *_: Any, **__: Any) -> Floats:
        return np.vstack([data_vectors(trial, fitted)[1:].T, np.diag(prior_strength[fitted])])

    # lmfit works out errors of its own, with roots of negative numbers.
    with np.errstate(all="ignore"):
        minimizer = lmfit.Minimizer(residual, first_trial, calc_covar=False)
        minimum = minimizer.least_squares(jac=jacobian, x_scale="jac", max_nfev=_MAX_EVALUATIONS)
    return values_of(minimum.params)
