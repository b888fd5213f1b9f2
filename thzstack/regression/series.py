"""A fit of each trace of a series, with any parameters that they share."""

import contextlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers, spread_rows
from thzstack.batch.mapping import CHUNK_VALUES, Findings, Mapped, Rows, Tally
from thzstack.checks.registry import warnings_about
from thzstack.errors import InputError
from thzstack.experiment.changes import varies
from thzstack.files.checkpoint import Checkpoint
from thzstack.geometry.ellipsometry import Ellipsometry
from thzstack.regression.review import fitted_values, input_warnings
from thzstack.regression.rows import TraceRows, UnknownRows, blank_findings, experiment_of_row
from thzstack.regression.search import solve
from thzstack.regression.shared_parameters import SharedObjective
from thzstack.regression.single import fit_once
from thzstack.regression.specification import FitSpecification
from thzstack.regression.starts import each_alone, placed
from thzstack.regression.trace_fit import TraceFit
from thzstack.results import saving
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import NOISE, Parameters, Role
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget, Shifts
from thzstack.uncertainty.estimate import MISFIT, Estimate, held_budget
from thzstack.warning import WarningText

# So many traces across the series are fitted first, and the rest start from the nearest of them.
_PILOTS = 5
_ROWS_ALONE = 8  # in a chunk, if they go one by one
# The shared values are fitted again, so many times at most, while a new search of the rows moves
# their weights by over this factor.
_MOST_ROUNDS, _SAME_WEIGHT = 3, 1.5


class SeriesFit(NamedTuple):
    """The arrays' columns are those of ``parameters``, in which the ``shared`` do not vary."""

    specification: FitSpecification
    parameters: Parameters
    shared: list[str]
    arrays: dict[str, Floats]
    flags: dict[tuple[int, ...], WarningText]
    warnings: list[WarningText]


@attrs.define
class _Passes:
    """Runs the passes over one series, and counts them for the checkpoint."""

    mapped: Mapped
    store: Checkpoint | None
    size: int
    threaded: bool
    stage: int = 0

    def run(self, work: Callable[..., Findings], whole: Findings, *extra: Floats) -> Findings:
        chunks = self.mapped.chunks(
            work, self.size, self.store, threaded=self.threaded, extra=extra, stage=self.stage
        )
        self.stage += 1
        with contextlib.closing(chunks):
            for rows, part in chunks:
                whole.put(rows, part)
        if np.isnan(whole.arrays["values"]).all():
            source, cause = self.mapped.series.source or "The series", whole.flags[0][0]
            raise InputError(f"{source} has no trace to fit. {cause}")
        return whole


def fit_series(
    specification: FitSpecification,
    mapped: Mapped,
    shared: Sequence[str] = (),
    codes: Mapping[str, str] | None = None,
) -> SeriesFit:
    """``specification`` is asked of a typical trace. ``codes`` renames warnings."""
    specification = _signed(specification)
    experiment, one_reference = specification.experiments[0], isinstance(mapped.reference, Trace)
    study = None if experiment.has_unknown else _piloted(TraceFit.of(specification), mapped, shared)
    specification = study.specification if study else specification
    settings = attrs.evolve(
        experiment.settings(specification.settings),
        band=specification.settings.band or (experiment.middle,) * 2,
        step=1.0,
    )
    described = json.dumps(saving.encode([experiment.stack, settings], settings))
    store = mapped.store(
        f"{described}{specification.tables}{shared}", study.bases if study else 0.0
    )
    size = CHUNK_VALUES // mapped.series.time.size if study and one_reference else _ROWS_ALONE
    # A user's own class may not be safe to call from several threads.
    passes = _Passes(mapped, store, size, not experiment.stacks.has_users_classes)
    warnings = [*mapped.warnings, *input_warnings([experiment])]
    if study is None:
        parameters = Parameters(specification.asked.with_tied)
        found = _of_unknowns(specification, passes, shared)
    else:
        parameters = Parameters(study.parameters.with_tied)
        work = TraceRows(study, one_reference, codes or {})
        if shared:
            found, estimate = _with_shared(
                work, passes, [parameters.names.index(x) for x in shared]
            )
            warnings += warnings_about(fitted_values(specification, estimate))
        else:
            found = passes.run(work, blank_findings(mapped.count, len(parameters)))
    tally = Tally()
    flags = tally.add(np.arange(mapped.count), found.flags)
    places = {mapped.place_of(row): flags[row] for row in sorted(flags)}
    return SeriesFit(
        specification,
        parameters,
        list(shared),
        found.arrays,
        places,
        [*warnings, *tally.warnings(mapped)],
    )


def _signed(specification: FitSpecification) -> FitSpecification:
    """An ellipsometer's p traces all have the sign that the typical one shows."""
    experiment = specification.experiments[0]
    geometry = experiment.observation.geometry
    if experiment.has_unknown or not isinstance(geometry, Ellipsometry) or geometry.sign:
        return specification
    return attrs.evolve(
        specification, experiments=fit_once(specification).specification.experiments
    )


def _piloted(study: TraceFit, mapped: Mapped, shared: Sequence[str]) -> TraceFit:
    """With the fits of a few traces as its bases, since placing a model's terms is slow."""
    if not (shared or any(study.specification.models())):
        return study
    rows, found = mapped.sound_rows()[0], []
    for row in rows[spread_rows(rows.size, _PILOTS)]:
        own = (Rows.of(x, np.array([row])) for x in (mapped.reference, mapped.series))
        with contextlib.suppress(InputError):  # such a trace is flagged later
            pilot = study.for_experiments(
                [experiment_of_row(study.specification.experiments[0], *own)]
            )
            own_starts = placed(pilot.specification, study.parameters, study.bases[-1], each_alone)
            pilot = attrs.evolve(pilot, bases=np.vstack([own_starts, study.bases[-1]]))
            found.append(pilot.solve(pilot.objectives()))
    if not found:
        return study
    bases = np.vstack([x.values for x in sorted(found, key=lambda x: x.chi2[0])])
    places = [study.parameters.names.index(name) for name in shared]
    # The shared values start from one trace's, the most central of the better half.
    better = bases[: len(bases) // 2 + 1, places]
    spread = np.abs(better[:, None] - better) / (np.ptp(better, axis=0) + 1e-300)
    bases[:, places] = bases[spread.sum(axis=(1, 2)).argmin(), places]
    return attrs.evolve(study, bases=bases)


def _with_shared(work: TraceRows, passes: _Passes, shared: list[int]) -> tuple[Findings, Estimate]:
    study, count = work.study, passes.mapped.count
    own, width = study.parameters, len(study.parameters.with_tied)
    outer = np.r_[shared, own.having(Role.HELD, Role.NUISANCE)]
    # One reference gives every trace the same half of the drift's variance.
    drift = math.sqrt(0.5) * work.one_reference
    shares = [drift if varies(own.items[x], Component.DRIFT) else 1.0 for x in outer[len(shared) :]]
    common = Parameters(
        [
            *(own.items[x] for x in shared),
            *(
                attrs.evolve(own.items[x], role=Role.HELD, std=max(own.items[x].std * share, 1e-30))
                for x, share in zip(outer[len(shared) :], shares, strict=True)
            ),
        ]
    )
    work = attrs.evolve(
        work,
        study=attrs.evolve(study, parameters=own.changed(shared, role=Role.HELD)),
        outer=outer,
        held=Budget((1, len(own))),
    )
    found = passes.run(work, blank_findings(count, width, outer.size))
    values = np.r_[study.bases[0, shared], common.column("value")[len(shared) :]]
    for _ in range(_MOST_ROUNDS):
        before = found.arrays["variance"]
        estimate, starts = _shared_step(work, passes, common, values, found)
        values, size = estimate.values[0], len(own)
        # A row's own nuisances are its own, so only the rest carries the common errors to it.
        kept = np.array([own.items[x].role is not Role.NUISANCE for x in outer])
        into = np.eye(size)[:, outer] * kept
        work = attrs.evolve(work, held=estimate.budget.transformed(into[None]))
        bases = work.study.bases.copy()
        bases[:, shared] = values[: len(shared)]
        work = attrs.evolve(work, study=attrs.evolve(work.study, bases=bases))
        found = passes.run(work, blank_findings(count, width, outer.size), starts)
        if not (np.abs(np.log(found.arrays["variance"] / before)) > np.log(_SAME_WEIGHT)).any():
            break
    return found, estimate


def _shared_step(
    work: TraceRows, passes: _Passes, common: Parameters, values: Floats, found: Findings
) -> tuple[Estimate, Floats]:
    """The shared values' minimum at fixed weights, and the rows' own values there."""
    shared, study = work.outer[: common.fitted.size], work.study
    sound, size = np.isfinite(found.arrays["variance"]), len(study.parameters)
    variance = np.where(sound, found.arrays["variance"], 1.0)
    visited = {
        values.tobytes(): (np.nansum(found.arrays["products"], axis=0), found.arrays["values"])
    }

    def starts_at(trial: Floats, near: Floats) -> Floats:
        starts = np.where(sound[:, None], near[:, :size], study.bases[0])
        starts[:, shared] = trial[: shared.size]
        return starts

    def products(trial: Floats) -> Floats:
        if trial.tobytes() not in visited:
            near = min(visited.values(), key=lambda x: x[0][0, 0])[1]
            blank = blank_findings(sound.size, near.shape[1], work.outer.size)
            arrays = passes.run(work, blank, starts_at(trial, near), variance).arrays
            visited[trial.tobytes()] = (
                np.nansum(arrays["products"][sound], axis=0),
                arrays["values"],
            )
        return np.asarray(visited[trial.tobytes()][0])

    objective = SharedObjective(common, products, sound.sum() * study.objectives()[0].count)
    estimate = solve(objective, (np.zeros(1, int), values[None]), held=held_budget(common))
    # A misfit is much the same in every trace, so its share of the error does not average out.
    share = float(np.mean(1 - 1 / variance[sound]))
    budget = estimate.budget.without(NOISE.name)
    for source, factor in ((NOISE, 1 - share), (MISFIT, share * sound.sum())):
        for noise in estimate.budget.only(NOISE.name).shifts:
            budget = budget.adding(Shifts(source.name, source.stated, noise.values * factor**0.5))
    estimate = attrs.evolve(estimate, budget=budget)
    return estimate, starts_at(estimate.values[0], visited[estimate.values[0].tobytes()][1])


def _of_unknowns(
    specification: FitSpecification, passes: _Passes, shared: Sequence[str]
) -> Findings:
    """A shared value is the weighted mean of the traces' own, which are then fitted beside it."""
    names, count = [x.name for x in specification.asked.with_tied], passes.mapped.count
    found = passes.run(UnknownRows(specification, names), blank_findings(count, len(names)))
    if not shared:
        return found
    places: Integers = np.array([names.index(name) for name in shared])
    own = {name: x[:, places] for name, x in found.arrays.items() if x.ndim == 2}
    weight = np.nan_to_num(own["noise"] ** -2.0)
    weight /= weight.sum(axis=0)
    mean = np.nansum(weight * own["values"], axis=0)
    if len(shared) < len(specification.asked):
        fixed = {name: {"value": x, "vary": False} for name, x in zip(shared, mean, strict=True)}
        work = UnknownRows(attrs.evolve(specification, tables=specification.tables | fixed), names)
        found, before = passes.run(work, blank_findings(count, len(names))), found
        found.arrays.update({x: before.arrays[x] for x in ("errors", "total_errors")})
    # Only the noise averages out.
    noise = np.nansum((weight * own["noise"]) ** 2, axis=0)
    found.arrays["values"][:, places] = mean
    for name in ("errors", "total_errors"):
        common = np.nansum(
            weight * np.sqrt(np.maximum(own[name] ** 2 - own["noise"] ** 2, 0)), axis=0
        )
        found.arrays[name][:, places] = np.sqrt(noise + common**2)
    return found
