"""What the library makes of the form before any fit. Each part stands without the others."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from thzstack.app.entries import ROLES, TraceEntry
from thzstack.app.form import Form
from thzstack.app.intake import holds_pair
from thzstack.app.order import NO_FOLDER, reading, reworded
from thzstack.echoes.explanation import Verdict
from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.files.description import describe
from thzstack.files.formats.detection import read_document
from thzstack.files.reading import read_trace
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.table import Column, Document
from thzstack.jobs.job import sample_from
from thzstack.jobs.paths import job_path
from thzstack.jobs.series import series_from
from thzstack.jobs.tables import (
    TIME_KEYS,
    keywords_from,
    measurement_from,
    source_from,
    stacks_from,
)
from thzstack.preparation.planning import check_solvable, stacks_of, with_band_and_step
from thzstack.regression.free_parameters import catalogue, owners_of
from thzstack.sample.multilayer import has_unknown
from thzstack.solvers.parameters import Parameter
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import collecting, distinct

#: A menu's entries, as a value and its label. A wider table is a series, not a trace.
Menu = list[tuple[Any, str]]
_LONGEST_MENU = 500


@attrs.define(eq=False)
class Traces:
    """What was read of the job's ``table`` for the traces, from these ``files``.

    ``menus`` has, by role and then by key, the choices that a file leaves. ``candidates`` are the
    traces to choose from, and ``pairs`` the names of the measurements that hold both. Of a
    ``series``, ``scan`` is one trace with its reference.
    """

    table: dict[str, Any] = attrs.Factory(dict)
    files: dict[str, Path] = attrs.Factory(dict)
    by_role: dict[str, Trace] = attrs.Factory(dict)
    scan: Measurement | None = None
    series: Series | None = None
    references: Trace | Series | None = None
    has_raster: bool = False
    menus: dict[str, dict[str, Menu]] = attrs.Factory(dict)
    candidates: dict[str, Trace] = attrs.Factory(dict)
    pairs: set[str] = attrs.Factory(set)
    descriptions: dict[str, str] = attrs.Factory(dict)
    problems: list[str] = attrs.Factory(list)

    @property
    def warnings(self) -> tuple[str, ...]:
        own = [text for trace in self.by_role.values() for text in trace.warnings]
        wholes = [x for x in (self.scan, self.series, self.references) if x is not None]
        return distinct([*own, *(text for whole in wholes for text in whole.warnings)])

    def scan_at(self, place: tuple[int, ...]) -> Measurement:
        """One trace of the series, with its reference."""
        if self.series is None or (reference := self.references) is None:
            raise InputError("Drop the files of the series first.")
        if isinstance(reference, Series):
            if reference.shape != self.series.shape:
                raise InputError("The references are not as many as the samples. Give one each.")
            reference = reference[place]
        with collecting():
            return Measurement(reference, self.series[place])


@attrs.define(eq=False)
class Preview:
    """``automatic`` has the band and step that blank fields stand for; ``band`` is the one used."""

    traces: Traces
    chain: str = ""
    verdicts: tuple[Verdict, ...] = ()
    automatic: Settings | None = None
    band: tuple[float, float] | None = None
    parameters: dict[str, Parameter] = attrs.Factory(dict)
    stack_problems: list[str] = attrs.Factory(list)
    setting_problems: list[str] = attrs.Factory(list)


def preview_of(form: Form, files: Mapping[str, Path], before: Traces) -> Preview:
    """The traces of ``before`` are kept if they still hold, so that typing reads no file again."""
    preview = Preview(traces_of(form, files, before))
    with reading(files):
        with _noting(preview.stack_problems):
            stack = stacks_from(form.stack(), NO_FOLDER)[0]
            if has_unknown(stack) and not form.free:
                check_solvable(stack)
            preview.chain = "" if preview.traces.scan and has_unknown(stack) else str(stack.chain())
        if not preview.stack_problems:
            with _noting(preview.setting_problems):
                _plan(preview, form.tables())
    return preview


def traces_of(form: Form, files: Mapping[str, Path], before: Traces) -> Traces:
    traces = Traces(files=dict(files))
    with reading(files), _noting(traces.problems):
        table = form.sources()
        if (table, files) == (before.table, before.files):
            return before
        traces.table = copy.deepcopy(table)
        _read(traces, form)
    return traces


def _plan(preview: Preview, tables: dict[str, Any]) -> None:
    stack, reference = stacks_from(tables, NO_FOLDER)
    keywords = keywords_from(tables, NO_FOLDER, {})
    settings = Settings(**keywords)
    if (scan := preview.traces.scan) is None:
        return
    set_up = {key: keywords[key] for key in ("geometry", "instrument")}
    scenes = [Experiment.of(0, Observation(scan, stack, reference=reference, **set_up))]
    preview.parameters = catalogue(scenes, owners_of(scenes))
    try:
        stack, settings = sample_from(tables, NO_FOLDER, {})
    except InputError:
        if has_unknown(stack) and "parameters" not in tables:
            raise
        preview.chain = str(stack.chain())  # only a fit of parameters can take it
        return
    explanation = stack.explain(scan, str(settings.model), settings.geometry)
    preview.chain, preview.verdicts = str(explanation.chain), explanation.layers
    stacks, pair = stacks_of(stack, settings), pair_of(scan)
    with contextlib.suppress(InputError):  # a typed band may do where none is found
        blank = attrs.evolve(settings, band=None, step=None)
        preview.automatic = with_band_and_step(blank, stacks, pair)
    preview.band = with_band_and_step(settings, stacks, pair).band


def _read(traces: Traces, form: Form) -> None:
    table, is_series = traces.table["measurement"], "series" in traces.table
    time = {key: table[key] for key in TIME_KEYS if key in table}
    with _noting(traces.problems):
        if is_series:
            if not {*table, *traces.table["series"]} >= {*ROLES}:
                raise InputError("Drop or choose both the reference and the samples of the series.")
            traces.references, traces.series, _ = series_from(traces.table, NO_FOLDER, (), {})
            traces.scan = _some_scan(traces, traces.series.shape)
        elif "file" in table or table.keys() >= set(ROLES):
            traces.scan = measurement_from(table, NO_FOLDER, (), {})
        if traces.scan is not None:
            traces.by_role = {role: getattr(traces.scan, role) for role in ROLES}
    for role, entry in form.traces.items():
        if not entry.files:
            continue
        if traces.scan is None and "file" not in table and not is_series:
            with _noting(traces.problems):
                traces.by_role[role] = read_trace(source_from(entry.source(), NO_FOLDER), **time)
        with contextlib.suppress(InputError):  # reading it has given the same error
            path = job_path(entry.files[0], NO_FOLDER)
            document = read_document(path)
            traces.pairs |= {name for name, x in document.tables.items() if holds_pair(x)}
            columns = [column for x in document.tables.values() for column in x.columns]
            traces.has_raster |= any(column.values.ndim > 1 for column in columns)
            traces.menus[role] = {}
            with contextlib.suppress(InputError):
                traces.menus[role].update(_menus(document, entry))
            description = describe(path, name=entry.name, time_column=entry.time_column, **time)
            traces.descriptions[entry.files[0]] = str(description)
            if role not in traces.by_role:
                traces.candidates |= description.traces


def _some_scan(traces: Traces, shape: tuple[int, ...]) -> Measurement:
    """The middle one, or another if that is blank."""
    for share in (2, 3, 5):
        with contextlib.suppress(InputError):
            return traces.scan_at(tuple(size // share for size in shape))
    return traces.scan_at((0,) * len(shape))


def _menus(document: Document, entry: TraceEntry) -> Iterator[tuple[str, Menu]]:
    if len(document.tables) > 1:
        yield "name", [(name, name) for name in document.tables][:_LONGEST_MENU]
    table = document.table(entry.name)
    chooser = ColumnChooser.of(table, entry.time_column)
    if len(chooser.non_axes) > 1:
        yield "column", _menu(chooser.non_axes)
    if len(chooser.axes) > 1:
        yield "time_column", _menu(list(chooser.axes))


def _menu(columns: list[Column]) -> Menu:
    return [(column.number, str(column)) for column in columns[:_LONGEST_MENU]]


@contextlib.contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems[:] = distinct([*problems, reworded(error)])
