"""One set of values, fitted to one measurement or to several observations."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.extraction.stages import prepare_scan
from thzstack.geometry.ellipsometry import SIGN_TURNED, SIGN_UNDETERMINED, Ellipsometry
from thzstack.results.result import Result
from thzstack.sample.multilayer import has_unknown, unknown_names
from thzstack.studies.joint.assembly import result_of
from thzstack.studies.joint.fit import fit_unknowns
from thzstack.studies.modelling.checks import Judged, found_offsets, judged, of_inputs
from thzstack.studies.modelling.naming import kind_of
from thzstack.studies.modelling.question import Question
from thzstack.studies.modelling.scene import Scene
from thzstack.studies.modelling.study import Study
from thzstack.studies.modelling.traces import TraceObjective
from thzstack.studies.thickness.finding import result_at
from thzstack.studies.thickness.search import search
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText

_BETTER_SIGN = 1.5  # the factor in χ² by which one sign of an ellipsometer's p trace must win


class Fitted(NamedTuple):
    """``objectives`` are those of the scenes without an unknown, and ``results`` the unknowns."""

    question: Question  # with its band chosen
    judged: Judged
    objectives: Sequence[TraceObjective]
    results: dict[str, Result]
    warnings: list[WarningText]
    notes: list[str]

    @property
    def modelled(self) -> list[Trace]:
        return [
            x.modelled(
                self.judged.estimate.values[0, : len(x.parameters)],
                x.model.scene.observation.scan.sample,
            )
            for x in self.objectives
        ]


def fit_once(question: Question) -> Fitted:
    if any(scene.has_unknown for scene in question.scenes):
        return _with_unknowns(attrs.evolve(question, scenes=tuple(_placed(question))))
    fitted = fit_study(Study.of(question))
    for number, scene in enumerate(question.scenes):
        if isinstance(own := scene.observation.geometry, Ellipsometry) and own.sign is None:
            question, fitted = _with_better_sign(question, fitted, number)
    return fitted


def _placed(question: Question) -> Iterator[Scene]:
    """A free offset starts from what the traces show, which the stages would otherwise remove."""
    for scene in question.scenes:
        own: Any = scene.observation.geometry
        if scene.has_unknown and scene.target("offset") in question.targets and not own.offset_std:
            estimating = attrs.evolve(own, offset="estimate", align=False)
            settings = attrs.evolve(scene.settings(question.settings), geometry=estimating)
            (found,) = prepare_scan(scene.observation.scan, scene.stack, settings).drift.corrections
            yield _with_geometry(scene, offset=found.offset, align=False)
        else:
            yield scene


def _with_geometry(scene: Scene, **changes: Any) -> Scene:
    geometry: Any = scene.observation.geometry
    observation = attrs.evolve(scene.observation, geometry=attrs.evolve(geometry, **changes))
    return attrs.evolve(scene, observation=observation)


def _with_better_sign(question: Question, fitted: Fitted, number: int) -> tuple[Question, Fitted]:
    """The fit with that scene's p trace inverted, if that is clearly better."""
    scenes = list(question.scenes)
    scenes[number] = _with_geometry(scenes[number], sign=-1)
    turned = attrs.evolve(question, scenes=tuple(scenes))
    other = fit_study(Study.of(turned))
    kept, tried = (max(x.judged.estimate.chi2[0], 1.0) for x in (fitted, other))
    if kept > _BETTER_SIGN * tried:
        return turned, other._replace(notes=[*other.notes, SIGN_TURNED])
    if tried < _BETTER_SIGN * kept:
        fitted = fitted._replace(warnings=[*fitted.warnings, SIGN_UNDETERMINED])
    return question, fitted


def fit_study(study: Study) -> Fitted:
    question, objectives = study.question, study.objectives()
    found = judged(question, objectives, study.solve(objectives, question.settings.fitter))
    warnings = [*of_inputs(question.scenes), *found.warnings.get(0, [])]
    coarse = "The ranges are too wide to search finely. If the fit is poor, narrow them."
    notes = [coarse] if any(table.coarse for table in study.tables) else []
    notes += found_offsets(question, found.estimate)
    return Fitted(question, found, objectives, {}, warnings, notes)


def _with_unknowns(question: Question) -> Fitted:
    scene, notes = question.scenes[0], []
    names = unknown_names(scene.stack)
    alone = len(question.scenes) == len(names) == 1 and not has_unknown(scene.reference)
    # One measurement leaves nothing over, unless its unknown is taken to be smooth.
    if alone and any(kind_of(x) == "thickness" for x in question.asked):
        curve = search(question)
        if estimate := curve.estimate:
            result = result_at(question, estimate)[0]
            question = attrs.evolve(question, settings=result.settings)
            found = judged(question, (), estimate)._replace(misfit=np.full(1, curve.share))
            note = "The unknown was taken to be too smooth to ripple as an echo does."
            warnings = [*result.warnings, *found.warnings.get(0, [])]
            return Fitted(question, found, (), {names[0]: result}, warnings, [note, *result.notes])
        notes.append(curve.reason)
    solved, trial = fit_unknowns(question)
    joint, estimate = result_of(question, solved, trial, ())
    objectives = [x.with_parameters(estimate.parameters) for x in trial.others]
    question = attrs.evolve(question, settings=joint.settings)
    found = judged(question, objectives, estimate)
    found = found._replace(misfit=np.maximum(found.misfit, trial.share))
    known = [x for x in question.scenes if not x.has_unknown]
    warnings = [*of_inputs(known), *joint.warnings, *found.warnings.get(0, [])]
    results = {name: joint[name] for name in joint}
    return Fitted(question, found, objectives, results, warnings, [*notes, *joint.notes])
