"""One set of values, fitted to one measurement or to several observations.

There are three cases. Stacks without an unknown are fitted as whole traces. One measurement with
one unknown gives a thickness by its echo. Any other fit with unknowns is a joint fit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.checks.registry import warnings_about
from thzstack.checks.sweeps import spectrum_notes
from thzstack.checks.thickness import ReportedThickness
from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import Experiment
from thzstack.geometry import traits
from thzstack.geometry.ellipsometry import SIGN_TURNED, SIGN_UNDETERMINED
from thzstack.geometry.reflection import OFFSET
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.joint_fit import fit_unknowns
from thzstack.regression.joint_result import joint_result
from thzstack.regression.nuisances import nuisance_of_one_fit
from thzstack.regression.review import ReviewedFit, input_warnings, offset_notes, review_fit
from thzstack.regression.specification import FitSpecification
from thzstack.regression.thickness_search import (
    ThicknessCurve,
    result_at_thickness,
    scan_thickness,
    sought_thickness,
)
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.trace_objective import TraceObjective
from thzstack.results.result import Result
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import has_unknown, unknown_names
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.estimate import Estimate
from thzstack.warning import WarningText

# The factor in χ² by which one sign of an ellipsometer's p trace must beat the other.
_BETTER_SIGN = 1.5
_COARSE_NOTE = "The ranges are too wide to search finely. If the fit is poor, narrow them."
_SMOOTH_NOTE = "The unknown was taken to be too smooth to ripple as an echo does."


class FinishedFit(NamedTuple):
    """One set of fitted values with all that is reported beside them.

    The ``specification`` has its band chosen. ``objectives`` are those of the experiments without
    an unknown, and ``results`` holds each unknown by its name.
    """

    specification: FitSpecification
    review: ReviewedFit
    objectives: Sequence[TraceObjective]
    results: dict[str, Result]
    warnings: list[WarningText]
    notes: list[str]

    @property
    def estimate(self) -> Estimate:
        """The fitted parameters' values and errors.

        Those that are computed from others by a formula come last.
        """
        return self.review.estimate

    @property
    def nuisance(self) -> dict[str, Floats]:
        """The value and the total error of all that was fitted and not asked for, by name."""
        return nuisance_of_one_fit(self.estimate, self.specification.experiments)

    @property
    def modelled(self) -> list[Trace | Spectrum]:
        """The modelled sample trace at the fitted values, for each fitted measurement.

        Only the measurements whose stacks hold no unknown have one.
        """
        values = self.estimate.values[0]
        return [
            objective.modelled_scan(values[: len(objective.parameters)])
            for objective in self.objectives
        ]


def fit_once(specification: FitSpecification) -> FinishedFit:
    """Fit one set of parameter values to all the experiments together.

    Experiments with an unknown material must be listed first. If there are any, the unknowns'
    spectra are fitted too, and a fitted offset of the reference mirror may be started at an
    estimate from the data. Otherwise the whole traces are fitted. Each ellipsometer's trace whose
    sign was not given is then tried with both signs, and the better fit is kept.
    """
    experiments = specification.experiments
    if any(experiment.has_unknown for experiment in experiments):
        started = tuple(_with_starting_offset(specification, each) for each in experiments)
        return _fit_with_unknowns(attrs.evolve(specification, experiments=started))
    fit = fit_traces(TraceFit.of(specification))
    for number, experiment in enumerate(experiments):
        if traits.leaves_sign_open(experiment.observation.geometry):
            specification, fit = _with_better_sign(specification, fit, number)
    return fit


def _with_starting_offset(specification: FitSpecification, experiment: Experiment) -> Experiment:
    """Return the experiment with its mirror offset started at an estimate from data.

    The offset is the distance between the reference mirror's plane and the sample's surface. It is
    estimated from the traces only if ``specification`` fits it, it has no given uncertainty, and
    the stack holds an unknown. Automatic alignment of the pulses, which would remove the offset, is
    then turned off. Any other experiment is returned as it is.
    """
    geometry: Any = experiment.observation.geometry
    is_free = experiment.address(OFFSET) in specification.targets
    if not (experiment.has_unknown and is_free) or traits.offset_std_um(geometry):
        return experiment
    estimating = attrs.evolve(geometry, offset="estimate", align=False)
    settings = attrs.evolve(experiment.settings(specification.settings), geometry=estimating)
    prepared = prepare_scan(experiment.observation.scan, experiment.stack, settings)
    (correction,) = prepared.drift.corrections
    return _with_geometry(experiment, offset=correction.offset, align=False)


def _with_geometry(experiment: Experiment, **changes: Any) -> Experiment:
    """Return the experiment with these fields of its geometry changed."""
    geometry: Any = experiment.observation.geometry
    observation = attrs.evolve(experiment.observation, geometry=attrs.evolve(geometry, **changes))
    return attrs.evolve(experiment, observation=observation)


def _with_better_sign(
    specification: FitSpecification, fit: FinishedFit, number: int
) -> tuple[FitSpecification, FinishedFit]:
    """Refit with the sign of an ellipsometer's p trace reversed; keep the better fit.

    ``number`` is the experiment's index, and ``fit`` the fit with the original sign. Return the
    specification and the fit for the chosen sign. If neither is clearly better, the original is
    kept, with a warning.
    """
    experiments = list(specification.experiments)
    experiments[number] = _with_geometry(experiments[number], sign=-1)
    inverted = attrs.evolve(specification, experiments=tuple(experiments))
    inverted_fit = fit_traces(TraceFit.of(inverted))
    chi2 = max(fit.estimate.chi2[0], 1.0)
    inverted_chi2 = max(inverted_fit.estimate.chi2[0], 1.0)
    if chi2 > _BETTER_SIGN * inverted_chi2:
        return inverted, inverted_fit._replace(notes=[*inverted_fit.notes, SIGN_TURNED])
    if inverted_chi2 < _BETTER_SIGN * chi2:
        fit = fit._replace(warnings=[*fit.warnings, SIGN_UNDETERMINED])
    return specification, fit


def fit_traces(trace_fit: TraceFit) -> FinishedFit:
    """Fit free parameters to whole traces, and return the fit with warnings and notes.

    Every material in the stacks is known or described by a model, so no index has to be solved for
    frequency by frequency.
    """
    specification, objectives = trace_fit.specification, trace_fit.objectives()
    estimate = trace_fit.solve(objectives, specification.settings.fitter)
    review = review_fit(specification, objectives, estimate)
    warnings = [*input_warnings(specification.experiments), *review.warnings.get(0, [])]
    notes = [_COARSE_NOTE] if any(table.coarse for table in trace_fit.tables) else []
    for experiment in specification.experiments:
        notes += spectrum_notes(experiment.observation.scan)
    notes += offset_notes(specification, review.estimate)
    return FinishedFit(specification, review, objectives, {}, warnings, notes)


def fit_thickness_by_echo(
    specification: FitSpecification,
) -> tuple[ThicknessCurve, FinishedFit | None]:
    """Fit a thickness and an unknown index to one measurement, by means of its echoes.

    The index is assumed to vary smoothly with frequency. Return the curve of misfit against
    thickness, and the fit. If the data do not determine the thickness, the fit is None and the
    curve's ``refusal`` says why.
    """
    curve = scan_thickness(specification)
    if curve.estimate is None:
        return curve, None
    result, estimate = result_at_thickness(specification, curve.estimate)
    column, layer = sought_thickness(specification)
    reported = ReportedThickness(layer, estimate.values[0, column], estimate.stated_std[0, column])
    specification = attrs.evolve(specification, settings=result.settings)
    review = review_fit(specification, (), estimate)
    review = review._replace(misfit=np.full(1, curve.residual_fraction))
    of_thickness, of_values = warnings_about(reported), review.warnings.get(0, [])
    if of_thickness:  # which already says that the echo may fit the model badly
        of_values = [warning for warning in of_values if warning.code != "model-misses"]
    warnings = [*result.warnings, *of_thickness, *of_values]
    results = {unknown_names(specification.experiments[0].stack)[0]: result}
    notes = [_SMOOTH_NOTE, *result.notes]
    return curve, FinishedFit(specification, review, (), results, warnings, notes)


def _fit_with_unknowns(specification: FitSpecification) -> FinishedFit:
    """Fit the model's parameters, and also the spectra of the stacks' unknowns.

    An unknown is an index or a sheet conductance that is solved for at each frequency. One
    measurement with one unknown can determine a thickness only if that unknown is assumed to vary
    smoothly, so it is then fitted that way. If that fails, the parameters keep the values that the
    user gave, with a warning.
    """
    first = specification.experiments[0]
    is_single = len(specification.experiments) == len(unknown_names(first.stack)) == 1
    seeks_thickness = any(varies(parameter, THICKNESS) for parameter in specification.asked)
    if not (is_single and seeks_thickness) or has_unknown(first.reference):
        return _fit_jointly(specification)
    # One measurement leaves no degrees of freedom, unless its unknown is taken to be smooth.
    curve, fit = fit_thickness_by_echo(specification)
    if fit:
        return fit
    # The values then stay as they were stated, with the errors of their priors.
    assert curve.refusal
    fit = _fit_jointly(specification)
    return fit._replace(warnings=[*fit.warnings, curve.refusal])


def _fit_jointly(specification: FitSpecification) -> FinishedFit:
    """Fit the model's parameters together with each unknown's value at each frequency.

    An unknown is an index or a sheet conductance for which no dispersion model is assumed.
    """
    solved, trial = fit_unknowns(specification)
    joint, estimate = joint_result(specification, solved, trial, ())
    objectives = [objective.with_parameters(estimate.parameters) for objective in trial.others]
    specification = attrs.evolve(specification, settings=joint.settings)
    review = review_fit(specification, objectives, estimate)
    review = review._replace(misfit=np.maximum(review.misfit, trial.share))
    known = [experiment for experiment in specification.experiments if not experiment.has_unknown]
    warnings = [*input_warnings(known), *joint.warnings, *review.warnings.get(0, [])]
    results = {name: joint[name] for name in joint}
    return FinishedFit(specification, review, objectives, results, warnings, list(joint.notes))
