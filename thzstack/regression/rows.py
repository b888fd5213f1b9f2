"""The work on one chunk of a series: each trace's own parameters, at given shared values."""

from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.batch.mapping import Findings, Rows, pair_of_rows, row_by_row_on_error
from thzstack.checks.registry import recoded
from thzstack.experiment.experiment import Experiment
from thzstack.regression.review import ReviewedFit, review_fit
from thzstack.regression.shared_parameters import reduced_products
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_fit import TraceFit
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.parameters import NOISE
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.pair import TracePair
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget

_BY_PARAMETER = ("values", "noise", "errors", "total_errors")


def blank_findings(rows: int, parameters: int, outer: int = 0) -> Findings:
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_BY_PARAMETER, (parameters,))
    shapes |= {"misfit": (), "chi_square": (), "variance": (), "products": (outer + 1,) * 2}
    return Findings({name: np.full((rows, *shape), np.nan) for name, shape in shapes.items()})


def findings_of(found: ReviewedFit, codes: Mapping[str, str], count: int | None = None) -> Findings:
    estimate = found.estimate
    errors = estimate.budget.only(NOISE.name).std(), estimate.stated_std, estimate.total_std
    arrays = {
        x: y[:, :count] for x, y in zip(_BY_PARAMETER, (estimate.values, *errors), strict=True)
    }
    arrays |= {"misfit": found.misfit, "chi_square": estimate.chi2, "variance": estimate.inflation}
    return Findings(arrays, {row: recoded(texts, codes) for row, texts in found.warnings.items()})


def experiment_of_row(experiment: Experiment, reference: Rows, sample: Rows) -> Experiment:
    first = Trace(reference.time, reference.fields[0], repeats=reference.repeats)
    scan = Measurement(
        first, Trace(sample.time, sample.fields[0]), differential=sample.differential
    )
    return attrs.evolve(
        experiment, observation=attrs.evolve(experiment.observation, scan=scan), pair=pair_of(scan)
    )


@attrs.frozen(eq=False)
class TraceRows:
    """``outer`` are the columns that the rows have in common, and ``held`` their covariances."""

    study: TraceFit
    one_reference: bool
    codes: Mapping[str, str]
    outer: Integers = attrs.field(factory=lambda: np.zeros(0, int))
    held: Budget | None = None

    def __call__(
        self,
        reference: Rows,
        sample: Rows,
        starts: Floats | None = None,
        variance: Floats | None = None,
    ) -> Findings:
        """With each row's ``variance``, it only descends from ``starts``, for the products."""

        def solve(rows: Integers) -> Findings | list[Integers]:
            own, study = (reference.take(rows), sample.take(rows)), self.study
            if not self.one_reference:
                if rows.size > 1:
                    return list(rows[:, None])
                study = study.for_experiments(
                    [experiment_of_row(study.specification.experiments[0], *own)]
                )
            pair = (
                pair_of_rows(*own)
                if self.one_reference
                else study.specification.experiments[0].pair
            )
            return self._solve(
                study, pair, *(None if x is None else x[rows] for x in (starts, variance))
            )

        blank = blank_findings(
            len(sample.fields), len(self.study.parameters.with_tied), self.outer.size
        )
        return row_by_row_on_error(solve, blank, reference, sample)

    def _solve(
        self, study: TraceFit, pair: TracePair, starts: Floats | None, variance: Floats | None
    ) -> Findings:
        (objective,), parameters = study.objectives(pair), study.parameters
        if starts is not None and variance is not None:
            values = levenberg_marquardt(objective, np.arange(len(pair)), starts, variance).values
            found = Findings({"values": parameters.completed(values)})
        else:
            estimate = study.solve([objective], pair=pair, starts=starts, held=self.held)
            found = findings_of(
                review_fit(study.specification, [objective], estimate, pair), self.codes
            )
            values, variance = estimate.values, estimate.inflation
        if self.outer.size:
            found.arrays["products"] = reduced_products(objective, values, variance, self.outer)
        return found


@attrs.frozen(eq=False)
class UnknownRows:
    """A stack with an unknown goes trace by trace. Its arrays hold the parameters in ``names``."""

    specification: FitSpecification
    names: list[str]

    def __call__(self, reference: Rows, sample: Rows) -> Findings:
        def solve(rows: Integers) -> Findings | list[Integers]:
            if rows.size > 1:
                return list(rows[:, None])
            experiment = experiment_of_row(
                self.specification.experiments[0], reference.take(rows), sample.take(rows)
            )
            fitted = fit_once(attrs.evolve(self.specification, experiments=(experiment,)))
            places = [fitted.review.estimate.parameters.names.index(x) for x in self.names]
            arrays = findings_of(fitted.review, {}).arrays
            arrays |= {name: arrays[name][:, places] for name in _BY_PARAMETER}
            return Findings(arrays, {0: fitted.warnings} if fitted.warnings else {})

        return row_by_row_on_error(
            solve, blank_findings(len(sample.fields), len(self.names)), reference, sample
        )
