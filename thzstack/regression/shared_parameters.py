"""Parameters that all traces of a series share, at a cost that is linear in the traces.

A trace's other parameters touch only its residuals, so they are eliminated trace by trace. What is
left is a small Gram matrix for each trace (see ``reduced_products``), and these add up.

The *common* parameters are the shared ones, which are fitted, and then the uncertain inputs that
move all traces alike, such as the reference's drift, which are held.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.batch.mapping import Findings
from thzstack.experiment.changes import varies
from thzstack.regression.rows import SeriesPasses, TraceRowsFitter, UnknownRowsFitter
from thzstack.regression.search import solve
from thzstack.solvers.declarations import Component
from thzstack.solvers.objective import AnalyticObjective
from thzstack.solvers.parameters import NOISE, Parameters, Role
from thzstack.uncertainty.budget import Budget, Shifts
from thzstack.uncertainty.estimate import MISFIT, Estimate, held_budget

# The shared values are fitted at most so many times, each followed by a new search of the traces.
_MAX_ROUNDS = 3
# They are fitted again only if that search has moved some trace's weight by over this factor.
_SAME_WEIGHT = 1.5
# Stands for a standard deviation of zero, which a prior cannot have.
_MIN_STD = 1e-30


@attrs.frozen(eq=False)
class _SummedObjective(AnalyticObjective):
    """The cost of a whole series as a function of the common parameters, as if it were one row.

    ``products`` gives the sum of the traces' reduced products at one set of values.
    """

    products: Callable[[Floats], Floats]
    independent_values: float

    @property
    def count(self) -> float:
        return self.independent_values

    def inflation(self, residual: Floats) -> Floats:
        """Return ones, since each trace's inflation is in its products already."""
        return np.ones(len(residual))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return a residual and derivatives whose Gram matrix is the sum; any such will do."""
        products = np.array([self.products(one_set) for one_set in values])
        size = np.sqrt(np.abs(np.einsum("nii->ni", products)))[..., None] + 1e-150
        eigenvalues, axes = np.linalg.eigh(products / size / size.swapaxes(1, 2))
        vectors = size * axes * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
        return np.asarray(vectors[:, np.r_[0, 1 + columns]])


def fit_with_shared(
    fitter: TraceRowsFitter, passes: SeriesPasses, shared: Sequence[int]
) -> tuple[Findings, Estimate]:
    """Fit a series without unknowns, in which the parameters at the indices ``shared`` are one.

    Return each trace's findings, and the estimate of the common parameters.
    """
    parameters, rows = fitter.trace_fit.parameters, passes.mapped.count
    uncertain = parameters.having(Role.HELD, Role.NUISANCE)
    common = _common_parameters(parameters, shared, uncertain, fitter.one_reference)
    values = np.r_[fitter.trace_fit.bases[0, shared], common.column("value")[len(shared) :]]
    with_shared_held = parameters.changed(shared, role=Role.HELD)
    fitter = attrs.evolve(
        fitter,
        trace_fit=attrs.evolve(fitter.trace_fit, parameters=with_shared_held),
        common=np.r_[shared, uncertain],
        held=Budget((1, len(parameters))),
    )
    # Each trace fits its nuisances itself, so only the rest carries the common errors to it.
    is_carried = [parameters.items[column].role is not Role.NUISANCE for column in fitter.common]
    common_to_trace = np.eye(len(parameters))[:, fitter.common] * is_carried

    findings = passes.run(fitter, fitter.blank(rows))
    for _ in range(_MAX_ROUNDS):
        old_inflation = findings.arrays["variance"]
        estimate, starts = _fit_common_values(fitter, passes, common, values, findings)
        values = estimate.values[0]
        bases = fitter.trace_fit.bases.copy()
        bases[:, shared] = values[: len(shared)]
        fitter = attrs.evolve(
            fitter,
            trace_fit=attrs.evolve(fitter.trace_fit, bases=bases),
            held=estimate.budget.transformed(common_to_trace[None]),
        )
        findings = passes.run(fitter, fitter.blank(rows), starts)
        weight_change = np.abs(np.log(findings.arrays["variance"] / old_inflation))
        if not (weight_change > np.log(_SAME_WEIGHT)).any():
            break
    return findings, estimate


def _common_parameters(
    parameters: Parameters, shared: Sequence[int], uncertain: Integers, one_reference: bool
) -> Parameters:
    """Return the ``shared`` parameters, and then what is common to all traces of the ``uncertain``.

    Both are indices. One reference gives every trace the same half of the drift's variance, and a
    reference for each trace gives them none in common.
    """
    drift_fraction = math.sqrt(0.5) if one_reference else 0.0
    items = [parameters.items[column] for column in shared]
    for column in uncertain:
        item = parameters.items[column]
        std = item.std * (drift_fraction if varies(item, Component.DRIFT) else 1.0)
        items.append(attrs.evolve(item, role=Role.HELD, std=max(std, _MIN_STD)))
    return Parameters(items)


def _fit_common_values(
    fitter: TraceRowsFitter,
    passes: SeriesPasses,
    common: Parameters,
    start: Floats,
    findings: Findings,
) -> tuple[Estimate, Floats]:
    """Return the estimate of the common values, and each trace's values (rows, parameters) there.

    ``findings`` are the traces' at the common values ``start``, and their weights stay as they are.
    Each trial takes one pass over the series.
    """
    trace_fit, shared = fitter.trace_fit, fitter.common[: common.fitted.size]
    is_usable = np.isfinite(findings.arrays["variance"])
    inflation = np.where(is_usable, findings.arrays["variance"], 1.0)
    # By each trial's bytes: the sum of the traces' products, and the traces' values.
    summed = {start.tobytes(): np.nansum(findings.arrays["products"], axis=0)}
    trace_values = {start.tobytes(): findings.arrays["values"]}

    def starts_at(trial: Floats, earlier_trial: bytes) -> Floats:
        """Return the traces' values at an earlier trial, with the shared ones of this trial."""
        without_tied = trace_values[earlier_trial][:, : len(trace_fit.parameters)]
        starts = np.where(is_usable[:, None], without_tied, trace_fit.bases[0])
        starts[:, shared] = trial[: shared.size]
        return np.asarray(starts)

    def products_at(trial: Floats) -> Floats:
        """Return the sum of the traces' reduced products, once each has followed the trial."""
        key = trial.tobytes()
        if key not in summed:
            best_so_far = min(summed, key=lambda earlier: summed[earlier][0, 0])
            blank = fitter.blank(is_usable.size)
            arrays = passes.run(fitter, blank, starts_at(trial, best_so_far), inflation).arrays
            summed[key] = np.nansum(arrays["products"][is_usable], axis=0)
            trace_values[key] = arrays["values"]
        return np.asarray(summed[key])

    independent_values = is_usable.sum() * trace_fit.objectives()[0].count
    objective = _SummedObjective(common, products_at, independent_values)
    estimate = solve(objective, (np.zeros(1, int), start[None]), held=held_budget(common))
    budget = _with_common_misfit(estimate.budget, inflation[is_usable])
    best = estimate.values[0]
    return attrs.evolve(estimate, budget=budget), starts_at(best, best.tobytes())


def _with_common_misfit(budget: Budget, inflation: Floats) -> Budget:
    """Return the budget of shared values, with what passed for noise split into noise and misfit.

    ``inflation`` is each trace's factor on the noise's variance. A misfit is much the same in every
    trace, so its fraction of the error does not average out.
    """
    misfit_fraction = float(np.mean(1 - 1 / inflation))
    variance_factors = {NOISE: 1 - misfit_fraction, MISFIT: misfit_fraction * inflation.size}
    parts = [
        Shifts(source.name, source.stated, noise.values * factor**0.5)
        for source, factor in variance_factors.items()
        for noise in budget.only(NOISE.name).shifts
    ]
    return budget.without(NOISE.name).adding(*parts)


def average_shared(
    fitter: UnknownRowsFitter, passes: SeriesPasses, shared: Sequence[str]
) -> Findings:
    """Fit a series with an unknown, in which the parameters named in ``shared`` are one.

    Such a value is the mean of those that the traces give, weighted by their noise. Any other
    parameters are then fitted again beside it, and keep their first errors.
    """
    specification, rows = fitter.specification, passes.mapped.count
    findings = separate = passes.run(fitter, fitter.blank(rows))
    columns = [fitter.names.index(name) for name in shared]
    noise = separate.arrays["noise"][:, columns]
    weight = np.nan_to_num(noise**-2.0)
    weight /= weight.sum(axis=0)
    means = np.nansum(weight * separate.arrays["values"][:, columns], axis=0)
    if len(shared) < len(specification.asked):
        fixed = {
            name: {"value": mean, "vary": False} for name, mean in zip(shared, means, strict=True)
        }
        with_fixed = attrs.evolve(specification, tables=specification.tables | fixed)
        findings = passes.run(attrs.evolve(fitter, specification=with_fixed), fitter.blank(rows))
    findings.arrays["values"][:, columns] = means
    # Only the noise averages out.
    noise_variance = np.nansum((weight * noise) ** 2, axis=0)
    for name in ("errors", "total_errors"):
        errors = findings.arrays[name] = separate.arrays[name]
        beyond_noise = np.sqrt(np.maximum(errors[:, columns] ** 2 - noise**2, 0))
        systematic = np.nansum(weight * beyond_noise, axis=0)
        errors[:, columns] = np.sqrt(noise_variance + systematic**2)
    return findings
