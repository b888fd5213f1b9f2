"""One set of values, fitted to one measurement or to several observations."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import Experiment
from thzstack.geometry.ellipsometry import SIGN_TURNED, SIGN_UNDETERMINED, Ellipsometry
from thzstack.geometry.reflection import OFFSET
from thzstack.preparation.stages import prepare_scan
from thzstack.regression.joint_fit import fit_unknowns
from thzstack.regression.joint_result import joint_result
from thzstack.regression.review import ReviewedFit, input_warnings, offset_notes, review_fit
from thzstack.regression.specification import FitSpecification
from thzstack.regression.thickness_result import result_at_thickness
from thzstack.regression.thickness_search import search
from thzstack.regression.trace_fit import TraceFit
from thzstack.regression.trace_objective import TraceObjective
from thzstack.results.result import Result
from thzstack.sample.layer import THICKNESS
from thzstack.sample.multilayer import has_unknown, unknown_names
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText

_BETTER_SIGN = 1.5  # the factor in χ² by which one sign of an ellipsometer's p trace must win


class Fitted(NamedTuple):
    """``objectives`` are those of the scenes without an unknown, and ``results`` the unknowns."""

    specification: FitSpecification  # with its band chosen
    judged: ReviewedFit
    objectives: Sequence[TraceObjective]
    results: dict[str, Result]
    warnings: list[WarningText]
    notes: list[str]

    @property
    def modelled(self) -> list[Trace]:
        return [
            x.modelled(
                self.judged.estimate.values[0, : len(x.parameters)],
                x.model.experiment.observation.scan.sample,
            )
            for x in self.objectives
        ]


def fit_once(specification: FitSpecification) -> Fitted:
    if any(experiment.has_unknown for experiment in specification.experiments):
        return _with_unknowns(
            attrs.evolve(specification, experiments=tuple(_placed(specification)))
        )
    fitted = fit_study(TraceFit.of(specification))
    for number, experiment in enumerate(specification.experiments):
        if isinstance(own := experiment.observation.geometry, Ellipsometry) and own.sign is None:
            specification, fitted = _with_better_sign(specification, fitted, number)
    return fitted


def _placed(specification: FitSpecification) -> Iterator[Experiment]:
    """A free offset starts from what the traces show, which the stages would otherwise remove."""
    for experiment in specification.experiments:
        own: Any = experiment.observation.geometry
        if (
            experiment.has_unknown
            and experiment.address(OFFSET) in specification.targets
            and not own.offset_std
        ):
            estimating = attrs.evolve(own, offset="estimate", align=False)
            settings = attrs.evolve(
                experiment.settings(specification.settings), geometry=estimating
            )
            (found,) = prepare_scan(
                experiment.observation.scan, experiment.stack, settings
            ).drift.corrections
            yield _with_geometry(experiment, offset=found.offset, align=False)
        else:
            yield experiment


def _with_geometry(experiment: Experiment, **changes: Any) -> Experiment:
    geometry: Any = experiment.observation.geometry
    observation = attrs.evolve(experiment.observation, geometry=attrs.evolve(geometry, **changes))
    return attrs.evolve(experiment, observation=observation)


def _with_better_sign(
    specification: FitSpecification, fitted: Fitted, number: int
) -> tuple[FitSpecification, Fitted]:
    """The fit with that scene's p trace inverted, if that is clearly better."""
    experiments = list(specification.experiments)
    experiments[number] = _with_geometry(experiments[number], sign=-1)
    turned = attrs.evolve(specification, experiments=tuple(experiments))
    other = fit_study(TraceFit.of(turned))
    kept, tried = (max(x.judged.estimate.chi2[0], 1.0) for x in (fitted, other))
    if kept > _BETTER_SIGN * tried:
        return turned, other._replace(notes=[*other.notes, SIGN_TURNED])
    if tried < _BETTER_SIGN * kept:
        fitted = fitted._replace(warnings=[*fitted.warnings, SIGN_UNDETERMINED])
    return specification, fitted


def fit_study(study: TraceFit) -> Fitted:
    specification, objectives = study.specification, study.objectives()
    found = review_fit(
        specification, objectives, study.solve(objectives, specification.settings.fitter)
    )
    warnings = [*input_warnings(specification.experiments), *found.warnings.get(0, [])]
    coarse = "The ranges are too wide to search finely. If the fit is poor, narrow them."
    notes = [coarse] if any(table.coarse for table in study.tables) else []
    notes += offset_notes(specification, found.estimate)
    return Fitted(specification, found, objectives, {}, warnings, notes)


def _with_unknowns(specification: FitSpecification) -> Fitted:
    experiment, notes = specification.experiments[0], []
    names = unknown_names(experiment.stack)
    alone = len(specification.experiments) == len(names) == 1 and not has_unknown(
        experiment.reference
    )
    # One measurement leaves nothing over, unless its unknown is taken to be smooth.
    if alone and any(varies(x, THICKNESS) for x in specification.asked):
        curve = search(specification)
        if curve.estimate:
            result, estimate = result_at_thickness(specification, curve.estimate)
            specification = attrs.evolve(specification, settings=result.settings)
            found = review_fit(specification, (), estimate)._replace(misfit=np.full(1, curve.share))
            note = "The unknown was taken to be too smooth to ripple as an echo does."
            warnings = [*result.warnings, *found.warnings.get(0, [])]
            return Fitted(
                specification, found, (), {names[0]: result}, warnings, [note, *result.notes]
            )
        notes.append(curve.reason)
    solved, trial = fit_unknowns(specification)
    joint, estimate = joint_result(specification, solved, trial, ())
    objectives = [x.with_parameters(estimate.parameters) for x in trial.others]
    specification = attrs.evolve(specification, settings=joint.settings)
    found = review_fit(specification, objectives, estimate)
    found = found._replace(misfit=np.maximum(found.misfit, trial.share))
    known = [x for x in specification.experiments if not x.has_unknown]
    warnings = [*input_warnings(known), *joint.warnings, *found.warnings.get(0, [])]
    results = {name: joint[name] for name in joint}
    return Fitted(specification, found, objectives, results, warnings, [*notes, *joint.notes])
