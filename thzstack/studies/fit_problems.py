"""The problems that new fits keep, to draw from their posteriors and to show their traces."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.batch.mapping import Rows
from thzstack.batch.parallel import progress_bar
from thzstack.checks.registry import warnings_about
from thzstack.errors import InputError
from thzstack.regression.beam_refit import with_summed_beam
from thzstack.regression.points import material_and_points
from thzstack.regression.posterior import posterior_draws
from thzstack.regression.rows import (
    TraceRowsFitter,
    UnknownRowsFitter,
    experiment_of_row,
    rivals_of_row,
)
from thzstack.regression.series import SeriesFit
from thzstack.regression.single import FinishedFit, fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_objective import TraceObjective
from thzstack.results.draws import Draws
from thzstack.results.fit_problem import FitProblem, FittedModel
from thzstack.results.model_curves import ModelAndPoints
from thzstack.solvers.objective import total
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget

#: By the name under which a value is reported: its parameter's name, the reported unit, and how
#: many of the fitted unit make one of that.
Reported = Mapping[str, tuple[str, str, float]]

_OF_UNKNOWN = FitProblem(
    "A fit that has values at each frequency",
    "Put a model, such as Drude() or a constant index, in the place of every Unknown, and fit that "
    "to the traces.",
)


def reported_as(specification: FitSpecification, names: Sequence[str] = ()) -> Reported:
    """Return (parameter's name, unit, 1) for each value that the user asked a fit for.

    The keys are the ``names`` under which they are shown, or else their own. The 1 is the factor
    from the shown unit to the fitted one.
    """
    units = {item.name: item.unit for item in specification.asked.with_tied}
    pairs = zip(names or specification.tables, specification.tables, strict=True)
    return {shown: (name, units[name], 1.0) for shown, name in pairs}


@attrs.frozen(eq=False, kw_only=True)
class _ProblemOfTraces(FitProblem):
    """The problem of a fit of whole traces, with one objective for each.

    ``minima`` has all parameters' values, but the tied ones, at the best minimum and then at its
    rivals. ``held`` has the errors of those that are not fitted, if they are not their priors.
    ``sums_beam`` says whether the fit took a converging beam as a sum of plane waves.
    """

    specification: FitSpecification
    objectives: Sequence[TraceObjective]
    minima: Floats
    reported: Reported
    held: Budget | None = None
    sums_beam: bool = True

    def _by_name(self, values: Floats) -> dict[str, Floats]:
        """Return the reported ones among ``values`` (sets, parameters and ties), in their units."""
        names = [item.name for item in self.objectives[0].parameters.with_tied]
        return {
            shown: values[:, names.index(name)] / factor
            for shown, (name, _, factor) in self.reported.items()
        }

    def draws(self, count: int, seed: int, steps: int, *, progress: bool) -> Draws:
        """Return ``count`` draws from the posterior, from a chain of at most so many ``steps``."""
        objective = total([*self.objectives])
        if self.sums_beam:
            objective = with_summed_beam(self.objectives, self.minima[0])
        if not (self.reported and objective.parameters.fitted.size):
            raise InputError("No value is fitted to this trace alone, so there is none to draw.")
        with progress_bar(steps, "step", shown=progress) as bar:

            def report(steps_done: int, planned: int) -> None:
                bar.total = planned
                bar.update(steps_done - bar.n)

            values, chain = posterior_draws(
                objective,
                self.minima,
                self.held,
                self.specification,
                count=count,
                max_steps=steps,
                seed=seed,
                report=report,
            )
        shown_as = {name: shown for shown, (name, _, _) in self.reported.items()}
        names = [shown_as.get(name, name) for name in chain.names]
        warnings = warnings_about(attrs.evolve(chain, names=names))
        units = {shown: unit for shown, (_, unit, _) in self.reported.items()}
        return Draws(self._by_name(values), units, warnings)

    def spectra(self, layer: str | None) -> dict[str, ModelAndPoints]:
        return material_and_points(self.specification, self.objectives, self.minima[0], layer)

    def fitted_model(self) -> FittedModel:
        """Return the observations and their modelled traces at the best minimum."""
        specification, best = self.specification, self.minima[0]
        experiments = specification.at(specification.asked, best[: len(specification.asked)])
        modelled = [objective.modelled_scan(best) for objective in self.objectives]
        at_minima = self._by_name(self.objectives[0].parameters.completed(self.minima))
        rivals = [
            {name: float(values[minimum]) for name, values in at_minima.items()}
            for minimum in range(1, len(self.minima))
        ]
        return FittedModel(
            [experiment.described for experiment in experiments],
            modelled,
            {},
            rivals,
            experiments[0].settings(specification.settings),
            self,
        )


def problem_of(fit: FinishedFit, reported: Reported) -> FitProblem:
    """Return what a finished fit must keep in memory, to draw samples and plot its material.

    ``reported`` has the names and the units under which the user sees its values.
    """
    if len(fit.objectives) < len(fit.specification.experiments):
        return _OF_UNKNOWN
    # The search may have fitted parameters that were first to be held.
    stated, estimate = fit.objectives[0].parameters, fit.estimate
    parameters = attrs.evolve(stated, items=estimate.parameters.items[: len(stated)])
    objectives = [objective.with_parameters(parameters) for objective in fit.objectives]
    minima = np.vstack([estimate.values, *estimate.rivals.values()])[:, : len(stated)]
    return _ProblemOfTraces(
        specification=fit.specification, objectives=objectives, minima=minima, reported=reported
    )


@attrs.frozen(eq=False, kw_only=True)
class _ProblemOfSeries(FitProblem):
    """The problem of a series' fit: its traces, the ``fitter`` of those, and what that found.

    ``arrays`` holds each trace's "values", and any "rivals".
    """

    reference: Trace | Series
    series: Series
    fitter: TraceRowsFitter | UnknownRowsFitter
    arrays: Mapping[str, Floats]
    reported: Reported

    def refusal(self, wish: str) -> InputError:
        first = ", ".join("0" * len(self.series.shape))
        return InputError(f"Each trace has its own fit. Pick one to {wish}, as in fit[{first}].")

    def of_trace(self, row: int) -> FittedModel | None:
        """Return the model of the trace with this flat index, or None if it has no fit."""
        values, fitter = self.arrays["values"][row], self.fitter
        if np.isnan(values).any():
            return None
        traces = [Rows.of(side, np.array([row])) for side in (self.reference, self.series)]
        if isinstance(fitter, UnknownRowsFitter):  # whose n and k the series has not kept
            specification = fitter.specification
            experiments = (experiment_of_row(specification.experiments[0], *traces),)
            fit = fit_once(attrs.evolve(specification, experiments=experiments))
            asked = fit.specification.asked
            (fitted,) = fit.specification.at(asked, fit.estimate.values[0, : len(asked)])
            settings = fitted.settings(fit.specification.settings)
            return FittedModel([fitted.described], [None], fit.results, [], settings, _OF_UNKNOWN)
        experiment = experiment_of_row(fitter.trace_fit.specification.experiments[0], *traces)
        trace_fit = fitter.trace_fit.for_experiments([experiment])
        minima = np.vstack([values, *rivals_of_row(self.arrays, row)])
        return _ProblemOfTraces(
            specification=trace_fit.specification,
            objectives=trace_fit.objectives(),
            minima=minima[:, : len(trace_fit.parameters)],
            reported=self.reported,
            held=fitter.held,
            sums_beam=trace_fit.sums_beam,
        ).fitted_model()


def problem_of_series(
    fit: SeriesFit, reference: Trace | Series, series: Series, reported: Reported
) -> FitProblem:
    """Return what a series' fit must keep in memory, to give the fit of any one trace.

    It refers to the traces, and does not copy them. ``reported`` has the names and the units under
    which the user sees the values.
    """
    kept = {
        name: array for name, array in fit.arrays.items() if name.startswith(("values", "rival"))
    }
    return _ProblemOfSeries(
        reference=reference, series=series, fitter=fit.fitter, arrays=kept, reported=reported
    )
