"""From starts to an estimate: a pygad search, Levenberg-Marquardt steps, and an lmfit polish."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.errors import InputError
from thzstack.solvers.evolution import Evolution
from thzstack.solvers.levenberg_marquardt import (
    RIVAL_COST,
    Minima,
    cost_of,
    levenberg_marquardt,
    vectors_of,
)
from thzstack.solvers.linear_step import unexplained_residual
from thzstack.solvers.objective import Objective
from thzstack.solvers.parameters import CONTRADICTED, Role, prior_weight
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.estimate import Estimate, estimate_at, held_sources, rival_minima

#: The row of each start, and its values. Rows are numbered from 0, and each has a start.
Starts = tuple[Integers, Floats]

# The population has at least this many members for each parameter.
_MEMBERS_PER_PARAMETER = 6
# Its members start from this share of the searched range away from the start to all of it.
_NEAREST_START = 1e-3
_SEARCH_FACTOR = 3.0  # either way, for a parameter that has no range of its own
_MOST_EVALUATIONS = 100  # of a polish
# A minimum is weighed again if its χ² is within this factor of the best.
_WORTH_WEIGHING = 4.0
_BEYOND_RECALL = 50.0  # standard deviations from a prior, which no misfit explains
# An error this many times its prior is more than rounding and a partly contradicted prior give.
_WORSE_THAN_PRIOR = 1.1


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
) -> Estimate:
    """The best minimum of each row, with its errors and its rivals.

    Each of ``more`` gives further starts for the rows whose best minimum noise does not explain. A
    ``fitter`` that is a :class:`Population`, for a single row, adds its search and lmfit's polish.
    """
    population = fitter if isinstance(fitter, Population) and objective.sets_at_once > 1 else None
    minima = levenberg_marquardt(objective, *starts)
    if population:
        member = _best_member(objective, starts[1][0], population)
        minima = minima.joined(levenberg_marquardt(objective, np.zeros(1, int), member[None]))
    for further in more:
        best = minima.best()
        if (missing := ~(best.chi2 <= objective.noise_limit)).any():
            rows, values = further(best.take(missing))
            minima = (
                minima.joined(levenberg_marquardt(objective, rows, values)) if rows.size else minima
            )
    if not np.isfinite((best := minima.best()).cost).all():
        raise InputError(
            "The model gives no finite trace. Check the indices, thicknesses and formulas, and "
            "that the reference is not opaque."
        )
    estimate = _weighed(objective, minima, held, polish=bool(population))
    # A fitted value is never less certain than its prior. It can be only through a held
    # parameter that acts like it, so those are then fitted too.
    parameters = objective.parameters
    free, std = parameters.having(Role.FREE), parameters.column("std")
    sources = held_sources(parameters)
    from_held = estimate.budget.where(lambda part: (part.source, part.stated) in sources).std()
    if (
        held is None
        and len(best.rows) == 1
        and (from_held > _WORSE_THAN_PRIOR * std)[0, free].any()
    ):
        promoted = parameters.changed(parameters.having(Role.HELD), role=Role.NUISANCE)
        objective = objective.with_parameters(promoted)
        return _weighed(
            objective,
            levenberg_marquardt(objective, best.rows, estimate.values),
            None,
            polish=False,
        )
    return estimate


def _weighed(
    objective: Objective, minima: Minima, held: Budget | None, *, polish: bool
) -> Estimate:
    """A misfit lowers the weight of the data against the priors, so such rows descend again."""
    parameters, best = objective.parameters, minima.best()
    columns = np.arange(len(parameters))
    vectors = np.nan_to_num(vectors_of(objective, best.values, best.rows, columns), copy=False)
    variance = objective.inflation(unexplained_residual(parameters, best.values, vectors))
    again = (variance > 1)[minima.rows]
    again &= minima.chi2 < _WORTH_WEIGHING * best.chi2[minima.rows] + RIVAL_COST
    # Starts that met in one minimum need go on only once.
    again[np.setdiff1d(np.arange(again.size), minima.distinct())] = False
    if again.any():
        # A prior that the data overruled at their full weight may hold after all.
        pulls = np.abs(parameters.pulls(best.values))
        overruled = (pulls > CONTRADICTED) & (pulls < _BEYOND_RECALL)
        kept = np.where(overruled, parameters.column("value"), best.values)
        own = overruled.any(axis=1) & (variance > 1)
        rows, starts = np.r_[minima.rows[again], best.rows[own]], [minima.values[again], kept[own]]
        weighed = levenberg_marquardt(objective, rows, np.vstack(starts), variance[rows])
        minima = minima.take((variance == 1)[minima.rows]).joined(weighed)
    if polish:
        polished = _polished(objective, minima.best().values[0], float(variance[0]))
        minima = minima.joined(levenberg_marquardt(objective, best.rows, polished[None], variance))
    before, best = best, minima.best()
    if (moved := (best.values != before.values).any(axis=1)).any():
        anew = vectors_of(objective, best.values[moved], best.rows[moved], columns)
        vectors[moved] = np.nan_to_num(anew)
    estimate = estimate_at(objective, best, vectors, held)
    return attrs.evolve(estimate, rivals=rival_minima(minima, estimate))


def _best_member(objective: Objective, start: Floats, fitter: Population) -> Floats:
    """The best of a population around the start, in which only the free parameters differ."""
    parameters = objective.parameters
    free = parameters.having(Role.FREE)
    if not free.size:
        return start
    near = np.sort(np.outer(start, [1 / _SEARCH_FACTOR, _SEARCH_FACTOR]))
    ends = np.transpose([x.searched or own for x, own in zip(parameters, near, strict=True)])
    lower, upper = parameters.clipped(ends)[:, free]
    random = np.random.default_rng(fitter.seed)
    count = max(fitter.members, _MEMBERS_PER_PARAMETER * free.size)
    spread = np.geomspace(_NEAREST_START, 1, count)[:, None, None] * (upper - lower)
    members = np.clip(start[free] + spread * random.uniform(-1, 1, spread.shape), lower, upper)

    def values_of(genes: Floats) -> Floats:
        values = np.tile(start, (len(genes), 1))
        values[:, free] = genes.reshape(len(genes), -1)
        return values

    def cost(genes: Floats) -> Floats:
        values = values_of(genes)
        residual = vectors_of(objective, values, np.zeros(len(values), int), free[:0])[:, 0]
        with np.errstate(all="ignore"):
            return cost_of(parameters, values, np.square(residual).sum(axis=1))[:, None]

    evolution = Evolution(cost, members, lower, upper, random, mutation_rate=fitter.mutation_rate)
    return np.asarray(values_of(evolution.run(fitter.generations))[0])


def _polished(objective: Objective, start: Floats, variance: float) -> Floats:
    """lmfit's trust region follows a curved valley, or a bound, further than damping does."""
    import lmfit

    parameters, fitted = objective.parameters, objective.parameters.fitted
    precision = np.sqrt(prior_weight(parameters.pulls(start))) / parameters.column("std")
    trial = lmfit.Parameters()
    for place in fitted:
        item = parameters.items[place]
        trial.add(f"x{place}", start[place], min=item.low, max=item.high)

    def values_of(trial: Any) -> Floats:
        values = start.copy()
        values[fitted] = [x.value for x in trial.values()]
        return values

    def data(trial: Any, columns: Integers) -> Floats:
        vectors = vectors_of(objective, values_of(trial)[None], np.zeros(1, int), columns)[0]
        return np.asarray(np.nan_to_num(vectors, nan=1e30) / np.sqrt(variance))

    def residual(trial: Any) -> Floats:
        priors = (values_of(trial) - parameters.column("value")) * precision
        return np.concatenate([data(trial, fitted[:0])[0], priors[fitted]])

    def jacobian(trial: Any, *_: Any, **__: Any) -> Floats:
        return np.vstack([data(trial, fitted)[1:].T, np.diag(precision[fitted])])

    # lmfit works out errors of its own, with roots of negative numbers.
    with np.errstate(all="ignore"):
        minimizer = lmfit.Minimizer(residual, trial, calc_covar=False)
        found = minimizer.least_squares(jac=jacobian, x_scale="jac", max_nfev=_MOST_EVALUATIONS)
    return values_of(found.params)
