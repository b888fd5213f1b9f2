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

from thzstack.arrays import Flags, Floats, Integers
from thzstack.batch.mapping import Findings
from thzstack.checks.parameters import SharedValue, traces_disagree
from thzstack.checks.subjects import MISREAD_CODES
from thzstack.experiment.changes import varies
from thzstack.regression.row_errors import with_shared_errors
from thzstack.regression.rows import (
    BY_PARAMETER,
    SeriesPasses,
    TraceRowsFitter,
    UnknownRowsFitter,
    varying_std,
)
from thzstack.regression.search import solve
from thzstack.regression.usable_rows import errors_hold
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
# A trace with one of these warnings says nothing about a shared value.
_NO_SAMPLE_CODES = MISREAD_CODES | {"no-signal"}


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
        """Return 1 for each residual, as the factor by which to scale the noise variance.

        No more scaling is needed, since each trace's variance was scaled to match its own misfit
        before the traces were summed.
        """
        return np.ones(len(residual))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return a short residual vector and its derivatives that stand for a series.

        Their inner products equal those of the true residuals and derivatives, summed over the
        traces with each trace's own parameters eliminated. That is all that a least-squares step
        needs. ``values`` is (sets, parameters), ``columns`` are the indices of the parameters to
        differentiate by, and ``rows`` is ignored. The result is (sets, 1 + columns, points), with
        the residual first.
        """
        products = np.array([self.products(one_set) for one_set in values])
        size = np.sqrt(np.abs(np.einsum("nii->ni", products)))[..., None] + 1e-150
        eigenvalues, axes = np.linalg.eigh(products / size / size.swapaxes(1, 2))
        vectors = size * axes * np.sqrt(np.maximum(eigenvalues, 0))[:, None]
        return np.asarray(vectors[:, np.r_[0, 1 + columns]])


def fit_with_shared(
    fitter: TraceRowsFitter,
    passes: SeriesPasses,
    shared: Sequence[int],
    separate: Sequence[Estimate],
) -> tuple[Findings, Estimate, list[SharedValue], TraceRowsFitter]:
    """Fit a series of traces in which some parameters have one value for all traces.

    ``shared`` are those parameters' indices. The stacks must hold no unknown index. ``separate``
    are reliable fits of some of the traces, each made alone. If they disagree with a shared value,
    their scatter is added to its error.

    Returns the results and warnings of all traces, the estimate of the common parameters without
    that scatter, for each shared parameter a record of its value and of the separate values, and
    the fitter that holds the shared values.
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
        compared = _beside_separate_values(estimate, shared, separate)
        budget = _with_scatter(estimate.budget, compared)
        bases = fitter.trace_fit.bases.copy()
        bases[:, shared] = values[: len(shared)]
        # A trace's residual is excused only as far as the shared values are uncertain.
        known = with_shared_held
        for column, value, std in zip(shared, values, estimate.total_std[0], strict=False):
            known = known.changed([column], value=value, std=max(std, _MIN_STD))
        fitter = attrs.evolve(
            fitter,
            trace_fit=attrs.evolve(fitter.trace_fit, bases=bases, parameters=known),
            held=budget.transformed(common_to_trace[None]),
        )
        findings = passes.run(fitter, fitter.blank(rows), starts)
        weight_change = np.abs(np.log(findings.arrays["variance"] / old_inflation))
        if not (weight_change > np.log(_SAME_WEIGHT)).any():
            break
    return findings, estimate, compared, fitter


def _beside_separate_values(
    estimate: Estimate, shared: Sequence[int], separate: Sequence[Estimate]
) -> list[SharedValue]:
    """Pair each shared parameter's value with its values in fits of single traces.

    ``estimate`` is the fit of the whole series, in which the shared parameters come first.
    ``separate`` are the fits of single traces, and ``shared`` the parameters' indices in those.
    Each record has the errors of both kinds of value too.
    """
    return [
        SharedValue(
            estimate.parameters.items[index],
            estimate.values[0, index],
            varying_std(estimate)[0, index],
            np.array([alone.values[0, column] for alone in separate]),
            np.array([varying_std(alone)[0, column] for alone in separate]),
        )
        for index, column in enumerate(shared)
    ]


def _scatter_of(shared: SharedValue) -> float:
    """Return the excess rms scatter of a shared parameter between a series' traces.

    It is zero unless the traces disagree enough to cause a warning.
    """
    return sum(finding.details["scatter"] for finding in traces_disagree.findings(shared))


def _with_scatter(budget: Budget, compared: Sequence[SharedValue]) -> Budget:
    """Return the error budget with the traces' scatter added to each shared parameter.

    ``compared`` has each shared parameter's value and its values in fits of single traces. These
    parameters are the first ones in ``budget``. Traces that disagree have no single true value, so
    the scatter is not reduced by averaging over them.
    """
    shifts = np.eye(len(compared), budget.shape[1]) * [[_scatter_of(one)] for one in compared]
    return budget.adding(*(Shifts.of(MISFIT, shift[None]) for shift in shifts if shift.any()))


def _rows_that_count(findings: Findings) -> Flags:
    """Return a mask of the traces of a series that contribute to shared parameters.

    These are the traces whose fit succeeded, except those that hold no pulse or seem to be misread.
    If that leaves none, all whose fit succeeded are marked.
    """
    is_fitted = np.isfinite(findings.arrays["variance"])
    counts = is_fitted.copy()
    for row, warnings in findings.flags.items():
        counts[row] &= all(warning.code not in _NO_SAMPLE_CODES for warning in warnings)
    return np.asarray(counts if counts.any() else is_fitted)


def _common_parameters(
    parameters: Parameters, shared: Sequence[int], uncertain: Integers, one_reference: bool
) -> Parameters:
    """Return the parameters that affect all traces of a series alike.

    ``shared`` has the indices in ``parameters`` of those that are fitted with one value for all
    traces, which come first in the result. ``uncertain`` has the indices of the fixed inputs that
    follow, whose uncertainties only enter the errors. A drift between the scans is common to all
    traces only through their reference. It thus keeps half its variance if ``one_reference`` serves
    all traces, and none if each trace has its own.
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
    """Fit the parameters that all traces of a series have in ``common``.

    ``start`` has their starting values, and ``findings`` the fit of each trace at those values. The
    traces keep the weights that they have there. For every new set of common values, ``passes``
    runs ``fitter`` over the whole series once more.

    Returns the estimate of the common parameters, and each trace's values at that optimum, as
    (traces, parameters).
    """
    trace_fit, shared = fitter.trace_fit, fitter.common[: common.fitted.size]
    is_usable = np.isfinite(findings.arrays["variance"])
    inflation = np.where(is_usable, findings.arrays["variance"], 1.0)
    counts = _rows_that_count(findings)
    products = findings.arrays["products"][counts]
    # By each trial's bytes: the sum of the traces' products, and the traces' values.
    summed = {start.tobytes(): np.nansum(products, axis=0)}
    trace_values = {start.tobytes(): findings.arrays["values"]}

    def starts_at(trial: Floats, earlier_trial: bytes) -> Floats:
        """Return each trace's starting values for new values of the shared parameters.

        ``trial`` has the new values. ``earlier_trial`` is the bytes of an earlier such array, under
        which each trace's fitted values were stored. Those are copied, and the shared ones among
        them are replaced. A trace whose fit failed starts from the default values.
        """
        without_tied = trace_values[earlier_trial][:, : len(trace_fit.parameters)]
        starts = np.where(is_usable[:, None], without_tied, trace_fit.bases[0])
        starts[:, shared] = trial[: shared.size]
        return np.asarray(starts)

    def products_at(trial: Floats) -> Floats:
        """Refit every trace at the common values ``trial``, and sum their Gram matrices.

        Each matrix has the inner products of a trace's residual and its derivatives by the common
        parameters, with the trace's own parameters eliminated. The sum is cached for each
        ``trial``.
        """
        key = trial.tobytes()
        if key not in summed:
            best_so_far = min(summed, key=lambda earlier: summed[earlier][0, 0])
            blank = fitter.blank(is_usable.size)
            arrays = passes.run(fitter, blank, starts_at(trial, best_so_far), inflation).arrays
            summed[key] = np.nansum(arrays["products"][counts], axis=0)
            trace_values[key] = arrays["values"]
        return np.asarray(summed[key])

    independent_values = counts.sum() * trace_fit.objectives()[0].count
    objective = _SummedObjective(common, products_at, independent_values)
    estimate = solve(objective, (np.zeros(1, int), start[None]), held=held_budget(common))
    # Each trace's fraction of what is known, as a mean over the shared values.
    precision = np.abs(np.einsum("rii->ri", products)[:, 1 : 1 + shared.size]) + 1e-300
    weight = (precision / precision.sum(axis=0)).mean(axis=1)
    budget = _with_common_misfit(estimate.budget, inflation[counts], weight)
    best = estimate.values[0]
    return attrs.evolve(estimate, budget=budget), starts_at(best, best.tobytes())


def _with_common_misfit(budget: Budget, inflation: Floats, weight: Floats) -> Budget:
    """Return the error budget with its noise term split into noise and model misfit.

    The budget is that of parameters which all traces of a series share. ``inflation`` is the factor
    by which each trace's noise variance was scaled up to match its residual, and the excess over 1
    counts as misfit. ``weight`` is each trace's fraction of the total information on those
    parameters. A misfit is much the same in every trace, so it is added coherently and does not
    average out.
    """
    misfit_fraction = 1 - 1 / inflation
    variance_factors = {
        NOISE: np.sum(weight * (1 - misfit_fraction)),
        MISFIT: np.sum(np.sqrt(weight * misfit_fraction)) ** 2,
    }
    parts = [
        Shifts(source.name, source.stated, noise.values * factor**0.5)
        for source, factor in variance_factors.items()
        for noise in budget.only(NOISE.name).shifts
    ]
    return budget.without(NOISE.name).adding(*parts)


def average_shared(
    fitter: UnknownRowsFitter, passes: SeriesPasses, shared: Sequence[str]
) -> tuple[Findings, list[SharedValue], UnknownRowsFitter]:
    """Fit a series with an unknown index, averaging the ``shared`` parameters over it.

    Each trace is first fitted alone. A parameter named in ``shared`` then gets one value for all
    traces: their mean, weighted by the inverse variance of their noise. Only the noise in its error
    averages out, and any excess scatter between the traces is added to that error. The other
    parameters are fitted again with the means fixed, but keep their errors from the first fit.

    Returns the results and warnings of all traces, for each shared parameter a record of its mean
    and of the separate values, and the fitter of the last pass.
    """
    specification, rows = fitter.specification, passes.mapped.count
    findings = separate = passes.run(fitter, fitter.blank(rows))
    columns = [fitter.names.index(name) for name in shared]
    is_sound = np.array([errors_hold(separate.flags.get(row, [])) for row in range(rows)])
    is_sound &= np.isfinite(separate.arrays["errors"][:, columns]).all(axis=1)
    counts = is_sound if is_sound.any() else _rows_that_count(separate)
    alone = {name: separate.arrays[name][counts][:, columns] for name in BY_PARAMETER}
    noise = alone["noise"]
    weight = np.nan_to_num(noise**-2.0)
    weight /= weight.sum(axis=0)
    means = np.nansum(weight * alone["values"], axis=0)
    if len(shared) < len(specification.asked):
        fixed = {
            name: {"value": mean, "vary": False} for name, mean in zip(shared, means, strict=True)
        }
        with_fixed = attrs.evolve(specification, tables=specification.tables | fixed)
        fitter = attrs.evolve(fitter, specification=with_fixed)
        findings = passes.run(fitter, fitter.blank(rows))
    findings.arrays["values"][:, columns] = means
    # Only the noise averages out.
    noise_variance = np.nansum((weight * noise) ** 2, axis=0)
    variances = {}
    for name in ("errors", "total_errors"):
        beyond_noise = np.sqrt(np.maximum(alone[name] ** 2 - noise**2, 0))
        variances[name] = noise_variance + np.nansum(weight * beyond_noise, axis=0) ** 2
    compared = [
        SharedValue(
            specification.asked.items[specification.asked.names.index(name)],
            means[index],
            float(np.linalg.norm(weight[:, index] * alone["varying_errors"][:, index])),
            alone["values"][:, index],
            alone["varying_errors"][:, index],
        )
        for index, name in enumerate(shared)
    ]
    scatter = np.array([_scatter_of(one) for one in compared])
    for name, variance in variances.items():
        findings.arrays[name] = separate.arrays[name]
        findings.arrays[name][:, columns] = np.sqrt(variance + scatter**2)
    reported = [list(specification.tables).index(name) for name in shared]
    beyond_noise = variances["total_errors"] - noise_variance
    independent = {NOISE.name: noise_variance, MISFIT.name: scatter**2}
    findings.arrays.update(
        with_shared_errors(separate.arrays, reported, counts, beyond_noise, independent)
    )
    return findings, compared, fitter
