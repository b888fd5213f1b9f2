"""The fit of each trace of a series by itself: the work on one chunk, and passes over them all."""

import contextlib
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.batch.mapping import Findings, Rows, SeriesRun, pair_of_rows, solve_isolating_bad_rows
from thzstack.checks.registry import recoded
from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment
from thzstack.files.checkpoint import Checkpoint
from thzstack.regression.review import ReviewedFit, review_fit
from thzstack.regression.row_errors import error_arrays
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.levenberg_marquardt import cost_of, curvature_of, inverse, levenberg_marquardt
from thzstack.solvers.objective import Objective, gram, residual_and_jacobian
from thzstack.solvers.parameters import NOISE
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.sweep import Pair
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.unbounded import reported_std

#: The names of the arrays that are (rows, parameters): the values, and their standard deviations
#: from noise, from all that differs between traces, from all that is stated, and from everything.
BY_PARAMETER = ("values", "noise", "varying_errors", "errors", "total_errors")


@attrs.define
class SeriesPasses:
    """Runs passes over one series in chunks, and numbers them for the checkpoint."""

    mapped: SeriesRun
    checkpoint: Checkpoint | None
    chunk_size: int
    threaded: bool
    passes_done: int = 0

    def run(self, work: Callable[..., Findings], blank: Findings, *extra: Floats) -> Findings:
        """Call ``work`` on each chunk of a series of traces, and collect the results.

        They are written into the preallocated arrays ``blank``, which are returned. Each array in
        ``extra`` has one entry for each trace, and ``work`` is also given the entries of its chunk.
        InputError is raised if no trace can be fitted.
        """
        chunks = self.mapped.chunks(
            work,
            self.chunk_size,
            self.checkpoint,
            threaded=self.threaded,
            extra=extra,
            stage=self.passes_done,
        )
        self.passes_done += 1
        with contextlib.closing(chunks):
            for rows, part in chunks:
                blank.put(rows, part)
        if np.isnan(blank.arrays["values"]).all():
            source = self.mapped.series.source or "The series"
            raise InputError(f"{source} has no trace to fit. {blank.flags[0][0]}")
        return blank


def blank_findings(rows: int, parameters: int, common: int = 0) -> Findings:
    """Return arrays of NaN to hold the fits of ``rows`` traces.

    ``parameters`` is the number of parameters, and ``common`` the number that all traces share. The
    values and each kind of error are (rows, parameters). Each trace also has a "misfit", a reduced
    "chi_square", a factor on its noise's "variance", and a square matrix "products" of size 1 +
    common, for the quadratic dependence of its least cost on the shared parameters.
    """
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(BY_PARAMETER, (parameters,))
    shapes |= {"misfit": (), "chi_square": (), "variance": (), "products": (common + 1,) * 2}
    return Findings({name: np.full((rows, *shape), np.nan) for name, shape in shapes.items()})


def varying_std(estimate: Estimate) -> Floats:
    """Return the fitted values' errors from the sources that vary between traces.

    Those are noise, model misfit, delay, gain and echoes. Any other source, such as the beam's
    convergence, shifts the values of all traces of a series alike.
    """
    return estimate.budget.only(NOISE.name, "model", "delay", "gain", "echo").std()


def _arrays_of(review: ReviewedFit, specification: FitSpecification) -> dict[str, Floats]:
    """Return a fit's values, errors and measures of misfit as arrays, by name.

    Beside "values", the errors are "noise" (from noise alone), "varying_errors" (from sources that
    differ between traces), "errors" (from noise and the user's uncertainties) and "total_errors".
    The others are "misfit", "chi_square" and "variance", the factor on the noise variance,
    and those of ``error_arrays``.
    """
    estimate = review.estimate
    return {
        **error_arrays(estimate, specification),
        "values": estimate.values,
        "noise": estimate.budget.only(NOISE.name).std(),
        "varying_errors": varying_std(estimate),
        "errors": reported_std(estimate, estimate.stated_std),
        "total_errors": reported_std(estimate, estimate.total_std),
        "misfit": review.misfit,
        "chi_square": estimate.chi2,
        "variance": estimate.inflation,
    }


def _rival_arrays(estimate: Estimate) -> dict[str, Floats]:
    """Return the values at each trace's first rival minimum as "rival 0", and so on.

    Each array is (traces, parameters), with NaN for a trace that has fewer rivals.
    """
    arrays: dict[str, Floats] = {}
    for row, rivals in estimate.rivals.items():
        for rank, values in enumerate(rivals):
            arrays.setdefault(f"rival {rank}", np.full_like(estimate.values, np.nan))[row] = values
    return arrays


def rivals_of_row(arrays: Mapping[str, Floats], row: int) -> list[Floats]:
    """Return the values at each rival minimum of one trace, from the arrays of a series' fit."""
    rivals = (arrays[name][row] for name in sorted(arrays) if name.startswith("rival "))
    return [values for values in rivals if not np.isnan(values).any()]


def experiment_of_row(experiment: Experiment, reference: Rows, sample: Rows) -> Experiment:
    """Return the experiment with its measurement replaced by a new pair of traces.

    They are the first trace in ``reference`` and the first in ``sample``.
    """
    scan = Measurement(
        Trace(reference.time, reference.fields[0], repeats=reference.repeats),
        Trace(sample.time, sample.fields[0]),
        differential=sample.differential,
    )
    observation = attrs.evolve(experiment.observation, scan=scan)
    return attrs.evolve(experiment, observation=observation, pair=pair_of(scan))


def reduced_products(
    objective: Objective, values: Floats, inflation: Floats, common: Integers
) -> Floats:
    """Return each trace's least cost as a quadratic form in the common parameters.

    ``common`` holds the indices of the parameters that all traces share, and the result is (traces,
    1 + common, 1 + common). With the Gram matrix G of the residual and its derivatives, it is the
    Schur complement

      G_cc − G_cf G_ff⁻¹ G_fc,

    where f are the parameters fitted to each trace, and c the residual and the common parameters.
    ``values`` holds each trace's parameters at its minimum, and its χ² is divided by ``inflation``.
    If a common parameter is also fitted to each trace, what is shared is a shift of its prior's
    mean.
    """
    parameters, fitted = objective.parameters, objective.parameters.fitted
    columns = np.union1d(fitted, common)
    vectors = np.nan_to_num(
        residual_and_jacobian(objective, values, np.arange(len(values)), columns)
    )
    vectors /= np.sqrt(inflation)[:, None, None]
    # A value on a bound cannot follow the common ones.
    is_inside = (parameters.column("low") < values) & (values < parameters.column("high"))
    is_inside = is_inside[:, fitted]
    of_fitted = vectors[:, 1 + columns.searchsorted(fitted)] * is_inside[..., None]
    of_common = vectors[:, np.r_[0, 1 + columns.searchsorted(common)]]
    pulls = parameters.pulls(values)[:, fitted]
    weight = parameters.prior_weights(values)[:, fitted]

    products = gram(of_common)
    products[:, 0, 0] = cost_of(parameters, values, products[:, 0, 0])
    cross = of_common @ of_fitted.swapaxes(1, 2)
    cross[:, 0] += weight * pulls / parameters.column("std")[fitted] * is_inside
    covariance = inverse(curvature_of(parameters, fitted, gram(of_fitted), weight))
    return np.asarray(products - cross @ covariance @ cross.swapaxes(1, 2))


@attrs.frozen(eq=False)
class TraceRowsFitter:
    """Fits each row of a chunk as a whole trace, for a stack that holds no unknown.

    Attributes
    ----------
    trace_fit
        The fit as it was set up for a typical trace.
    one_reference
        Whether all rows have that trace's reference, so that they can be fitted together.
    codes
        The codes under which to report warnings, where they differ from the registry's.
    common, held
        The indices of the parameters that the rows have in common, and the errors of those.
    """

    trace_fit: TraceFit
    one_reference: bool
    codes: Mapping[str, str]
    common: Integers = attrs.field(factory=lambda: np.zeros(0, int))
    held: Budget | None = None

    def blank(self, rows: int) -> Findings:
        """Return arrays of NaN to hold the fits of ``rows`` traces."""
        return blank_findings(rows, len(self.trace_fit.parameters.with_tied), self.common.size)

    def __call__(
        self,
        reference: Rows,
        sample: Rows,
        starts: Floats | None = None,
        inflation: Floats | None = None,
    ) -> Findings:
        """Fit each trace of a chunk of a series; return the values, errors and warnings.

        ``starts`` has one set of starting values for each trace; with None, they are searched for.
        ``inflation`` is each trace's factor on its noise variance. If both are given, the fit only
        descends from ``starts``, and gives no errors or warnings.

        If the series has parameters common to all traces, the result also holds "products", the
        quadratic dependence of each trace's least cost on them.
        """

        def fit_rows(rows: Integers) -> Findings | list[Integers]:
            """Fit the traces with these indices together, and return their findings.

            If each has a reference of its own, return their indices singly, to be fitted one at a
            time.
            """
            if rows.size > 1 and not self.one_reference:
                return list(rows[:, None])
            trace_fit, traces = self.trace_fit, (reference.take(rows), sample.take(rows))
            if self.one_reference:
                pair: Pair = pair_of_rows(*traces)
            else:
                experiment = experiment_of_row(trace_fit.specification.experiments[0], *traces)
                trace_fit, pair = trace_fit.for_experiments([experiment]), experiment.pair
            return self._fit_pair(
                trace_fit,
                pair,
                None if starts is None else starts[rows],
                None if inflation is None else inflation[rows],
            )

        return solve_isolating_bad_rows(fit_rows, self.blank(len(sample.fields)), reference, sample)

    def _fit_pair(
        self, trace_fit: TraceFit, pair: Pair, starts: Floats | None, inflation: Floats | None
    ) -> Findings:
        """Fit sample traces that share a reference; return values, errors and warnings.

        ``starts`` has starting values for each trace; with None, they are searched for.
        ``inflation`` is each trace's factor on its noise variance. If both are given, the fit only
        descends from ``starts``, and gives no errors or warnings.

        If the series has parameters common to all traces, the result also holds "products", the
        quadratic dependence of each trace's least cost on them.
        """
        (objective,) = trace_fit.objectives(pair)
        if starts is not None and inflation is not None:
            values = levenberg_marquardt(objective, np.arange(len(pair)), starts, inflation).values
            findings = Findings({"values": trace_fit.parameters.completed(values)})
        else:
            estimate = trace_fit.solve([objective], pair=pair, starts=starts, held=self.held)
            findings = self.reviewed(trace_fit, objective, estimate, pair)
            values, inflation = estimate.values, estimate.inflation
        if self.common.size:
            products = reduced_products(objective, values, inflation, self.common)
            findings.arrays["products"] = products
        return findings

    def reviewed(
        self, trace_fit: TraceFit, objective: TraceObjective, estimate: Estimate, pair: Pair
    ) -> Findings:
        """Run the checks on the fit of some traces, and return its values, errors and warnings."""
        review = review_fit(trace_fit.specification, [objective], estimate, pair)
        flags = {row: recoded(texts, self.codes) for row, texts in review.warnings.items()}
        arrays = _arrays_of(review, trace_fit.specification) | _rival_arrays(review.estimate)
        return Findings(arrays, flags)


@attrs.frozen(eq=False)
class UnknownRowsFitter:
    """Fits the rows of a chunk one at a time, for a stack that holds an unknown.

    The columns of its arrays are the parameters with these ``names``.
    """

    specification: FitSpecification
    names: list[str]

    def blank(self, rows: int) -> Findings:
        """Return arrays of NaN to hold the fits of ``rows`` traces."""
        return blank_findings(rows, len(self.names))

    def __call__(self, reference: Rows, sample: Rows) -> Findings:
        """Fit each trace of a chunk of a series, and return the values, errors and warnings."""

        def fit_rows(rows: Integers) -> Findings | list[Integers]:
            """Fit the one trace with this index, and return its findings.

            Given several indices, return them singly, to be fitted one at a time.
            """
            if rows.size > 1:
                return list(rows[:, None])
            experiment = experiment_of_row(
                self.specification.experiments[0], reference.take(rows), sample.take(rows)
            )
            fit = fit_once(attrs.evolve(self.specification, experiments=(experiment,)))
            columns = [fit.estimate.parameters.names.index(name) for name in self.names]
            arrays = _arrays_of(fit.review, fit.specification)
            arrays |= {name: arrays[name][:, columns] for name in BY_PARAMETER}
            return Findings(arrays, {0: fit.warnings} if fit.warnings else {})

        return solve_isolating_bad_rows(fit_rows, self.blank(len(sample.fields)), reference, sample)
