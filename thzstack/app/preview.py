"""What the library makes of the form before any fit. Each part stands without the others."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from thzstack.app.dropped import holds_raster, pair_columns
from thzstack.app.entries import ROLES, TraceEntry
from thzstack.app.form import Form
from thzstack.app.form_to_job import job_tables, stack_tables, trace_tables
from thzstack.app.order import NO_FOLDER, reading
from thzstack.app.parameters import ParameterKey
from thzstack.app.wording import without_job_places
from thzstack.arrays import Floats
from thzstack.echoes.explanation import Verdict
from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.files.description import describe
from thzstack.files.formats.detection import read_document
from thzstack.files.reading import read_trace
from thzstack.files.sources import TraceLocation
from thzstack.files.spectrum_files import (
    SPECTRUM_KEYS,
    SpectrumOptions,
    holds_spectrum,
    open_spectrum,
)
from thzstack.files.tables import labels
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
from thzstack.traces.measurement import Measurement, Scan, pair_of
from thzstack.traces.series import Series, references_for
from thzstack.traces.trace import Trace
from thzstack.warning import collecting, distinct

#: A menu's entries, as a value and its label.
Menu = list[tuple[Any, str]]
# A table with more columns is a series, and nobody picks one trace from it.
_MAX_MENU_ENTRIES = 500


@attrs.define(eq=False)
class Traces:
    """What was read for one sample, from the job's ``tables`` for the traces and these ``files``.

    Attributes
    ----------
    by_role, scan
        The traces that could be read, and both as a measurement. Of a series, they are one pair.
    is_spectrum
        Whether the files are to be read as a spectrum. Then ``scan`` is that, if it can be read.
    series, references, recorded_axes
        Of a series: the samples, the reference or references, and the axes before any regridding.
    menus
        By role and then by key, the choices that a file leaves.
    candidates
        The traces to choose from, in a file that does not say which to use.
    pair_names, pair_columns
        The measurements in the files that hold both traces, and each role's column in the one used.
    empty_beams
        By their number, the labels of the columns in the reference's file that name an empty beam.
    descriptions
        By a file's name, what was understood of it.
    """

    tables: dict[str, Any] = attrs.Factory(dict)
    files: dict[str, Path] = attrs.Factory(dict)
    by_role: dict[str, Trace] = attrs.Factory(dict)
    scan: Scan | None = None
    is_spectrum: bool = False
    series: Series | None = None
    references: Trace | Series | None = None
    recorded_axes: Mapping[str, Floats] = attrs.Factory(dict)
    has_raster: bool = False
    menus: dict[str, dict[str, Menu]] = attrs.Factory(dict)
    candidates: dict[str, Trace] = attrs.Factory(dict)
    pair_names: set[str] = attrs.Factory(set)
    pair_columns: dict[str, Any] = attrs.Factory(dict)
    empty_beams: dict[int, str] = attrs.Factory(dict)
    descriptions: dict[str, str] = attrs.Factory(dict)
    problems: list[str] = attrs.Factory(list)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that arose in reading the trace files, without duplicates."""
        read = [*self.by_role.values(), self.scan, self.series, self.references]
        return distinct(warning for each in read if each is not None for warning in each.warnings)

    def scan_at(self, index: tuple[int, ...]) -> Measurement:
        """Return one trace of the series with its reference."""
        if self.series is None or self.references is None:
            raise InputError("Drop the files of the series first.")
        return scan_in_series(self.references, self.series, index)


def scan_in_series(
    references: Trace | Series, series: Series, index: tuple[int, ...]
) -> Measurement:
    """Return the trace at this index of a series with its reference, and raise no warning."""
    reference = references_for(references, series)
    if isinstance(reference, Series):
        if reference.shape != series.shape:
            raise InputError("The references are not as many as the samples. Give one each.")
        reference = reference[index]
    with collecting():
        return Measurement(reference, series[index], differential=series.differential)


class ListedParameter(NamedTuple):
    """A number that can be fitted: its name, its stated value or NaN, and its unit."""

    name: str
    value: float
    unit: str


@attrs.define(eq=False)
class Preview:
    """What follows from the chosen sample's entries, and what is wrong with them.

    ``chain`` is that of the transfer matrices, and ``verdicts`` say which echoes the scan holds.
    ``automatic`` has the band and step that blank fields stand for, and ``band`` is the one used.
    """

    traces: Traces
    chain: str = ""
    verdicts: tuple[Verdict, ...] = ()
    automatic: Settings | None = None
    band: tuple[float, float] | None = None
    parameters: dict[ParameterKey, ListedParameter] = attrs.Factory(dict)
    stack_problems: list[str] = attrs.Factory(list)
    setting_problems: list[str] = attrs.Factory(list)


def preview_of(form: Form, files: Mapping[str, Path], earlier: Traces) -> Preview:
    """Return what the page shows before any fit, for the form's chosen sample.

    That is its traces, band, parameters and product of transfer matrices, and any problems with the
    entries. The ``earlier`` traces are reused if their files and settings have not changed.
    """
    preview = Preview(traces_of(form, files, earlier))
    has_free_parameters = bool(form.free.by_name(form.parameter_names))
    with reading(files):
        with _noting_problems(preview.stack_problems):
            stack, _ = stacks_from(stack_tables(form), NO_FOLDER)
            if has_unknown(stack) and not has_free_parameters:
                check_solvable(stack)
            if preview.traces.scan is None or not has_unknown(stack):
                preview.chain = str(stack.chain())
        if not preview.stack_problems:
            with _noting_problems(preview.setting_problems):
                _add_plan(preview, form, has_free_parameters=has_free_parameters)
    return preview


def traces_of(form: Form, files: Mapping[str, Path], earlier: Traces) -> Traces:
    """Read the traces of the sample that is selected in the form, and describe them.

    ``files`` maps the form's file names to paths. The ``earlier`` traces are returned if the files
    and the reading options have not changed. Errors in the input are listed in the result, and not
    raised.
    """
    traces = Traces(files=dict(files))
    with reading(files), _noting_problems(traces.problems):
        tables = trace_tables(form)
        if (tables, files) == (earlier.tables, earlier.files):
            return earlier
        traces.tables = copy.deepcopy(tables)
        traces.is_spectrum = "series" not in tables and _is_spectrum(form, tables["measurement"])
        with _noting_problems(traces.problems):
            if "series" in tables:
                _read_series(traces)
            else:
                _read_scan(traces)
        for role, entry in form.traces.items():
            if entry.files and traces.is_spectrum:
                _describe_spectrum(traces, role, entry)
            elif entry.files:
                _describe_file(traces, role, entry)
    return traces


def _add_plan(preview: Preview, form: Form, *, has_free_parameters: bool) -> None:
    """Check the form's settings, and add to the preview what a fit would work with.

    That is the parameters that could be fitted, the product of transfer matrices as text, which
    echoes the scan holds, and the band. A wrong setting raises an InputError.
    """
    tables = job_tables(form, studies=())
    stack, reference = stacks_from(tables, NO_FOLDER)
    keywords = keywords_from(tables, NO_FOLDER, {})
    settings = Settings(**keywords)
    scan = preview.traces.scan
    if scan is None:
        return
    set_up = {key: keywords[key] for key in ("geometry", "instrument")}
    names = form.parameter_names
    for parameter in _parameters_of(Observation(scan, stack, reference=reference, **set_up)):
        preview.parameters[names.keys_of(parameter.name)[0]] = parameter
    try:
        stack, settings = sample_from(tables, NO_FOLDER, {})
    except InputError:
        if has_unknown(stack) and not has_free_parameters:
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


def _parameters_of(observation: Observation) -> list[ListedParameter]:
    """Return every parameter that ``fit_model`` could free in this observation."""
    experiments = [Experiment.of(0, observation)]
    known = catalogue(experiments, owners_of(experiments))
    return [ListedParameter(name, item.origin, item.unit) for name, item in known.items()]


def _is_spectrum(form: Form, measurement: Mapping[str, Any]) -> bool:
    """True if a job's ``[measurement]`` has a spectrum's keys, or a chosen file is a spectrum."""
    for entry in form.traces.values():
        with contextlib.suppress(InputError):  # Reading the scan gives the same error.
            paths = [job_path(file, NO_FOLDER) for file in entry.files[:1]]
            if paths and holds_spectrum(TraceLocation(paths[0], name=entry.name)):
                return True
    return not measurement.keys().isdisjoint(SPECTRUM_KEYS)


def _read_scan(traces: Traces) -> None:
    """Read the measurement that ``traces.tables`` names, and store it in ``traces``.

    Nothing is read until both the reference and the sample have a file, but for a spectrum,
    whose sample may be a ratio.
    """
    table = traces.tables["measurement"]
    if "file" in table or ("sample" in table and ("reference" in table or traces.is_spectrum)):
        traces.scan = measurement_from(table, NO_FOLDER, (), {})
    if isinstance(traces.scan, Measurement):
        traces.by_role = {"reference": traces.scan.reference, "sample": traces.scan.sample}


def _read_series(traces: Traces) -> None:
    """Read the series that ``traces.tables`` names, and store it in ``traces``.

    One typical trace with its reference is stored as ``traces.scan``.
    """
    measurement, table = traces.tables["measurement"], traces.tables["series"]
    if not {*measurement, *table} >= set(ROLES):
        raise InputError("Drop or choose both the reference and the samples of the series.")
    try:
        traces.references, traces.series, _ = series_from(traces.tables, NO_FOLDER, (), {})
    finally:
        # The fields for the axes need them even now, since a slip in those may be the cause.
        if traces.series is None or table.get("gate_scanned"):
            traces.recorded_axes = _recorded_axes(traces.tables)
        else:
            traces.recorded_axes = traces.series.coordinates
    traces.scan = scan = _typical_scan(traces, traces.series.shape)
    traces.by_role = {"reference": scan.reference, "sample": scan.sample}


def _recorded_axes(tables: Mapping[str, Any]) -> Mapping[str, Floats]:
    """Return a series' axes as its files give them, or an empty dict if they are unreadable.

    Regridding a pump-probe map drops its first and last delays, but values that the user types for
    an axis must cover every recorded trace.
    """
    left_out = ("differential", "gate_scanned", "coordinates")
    plain_tables = {
        name: {key: value for key, value in table.items() if key not in left_out}
        for name, table in tables.items()
    }
    try:
        _, series, _ = series_from(plain_tables, NO_FOLDER, (), {})
    except InputError:
        return {}
    return series.coordinates


def _typical_scan(traces: Traces, shape: tuple[int, ...]) -> Measurement:
    """Return the middle trace of a series of this ``shape``, with its reference.

    If that trace is unusable, as when it is blank, those a third and a fifth of the way along are
    tried, and then the first.
    """
    for divisor in (2, 3, 5):
        with contextlib.suppress(InputError):
            return traces.scan_at(tuple(size // divisor for size in shape))
    return traces.scan_at((0,) * len(shape))


def _describe_file(traces: Traces, role: str, entry: TraceEntry) -> None:
    """Add to ``traces`` a description of the first file that ``entry`` names.

    Menus of the measurements and columns that the file offers are added too. ``role`` says whether
    the entry is the "reference" or the "sample". If the two could not be read as a pair, this trace
    is read alone, so that it can still be shown.
    """
    table = traces.tables["measurement"]
    time_keys = {key: table[key] for key in TIME_KEYS if key in table}
    if traces.scan is None and "file" not in table and "series" not in traces.tables:
        with _noting_problems(traces.problems):
            traces.by_role[role] = read_trace(source_from(entry.source(), NO_FOLDER), **time_keys)
    with contextlib.suppress(InputError):  # reading it has given the same error
        path = job_path(entry.files[0], NO_FOLDER)
        document = read_document(path)
        traces.pair_names |= {name for name, each in document.tables.items() if pair_columns(each)}
        traces.has_raster |= holds_raster(document)
        traces.menus[role] = {}
        with contextlib.suppress(InputError):
            _add_choices(traces, role, entry, document)
        description = describe(path, name=entry.name, time_column=entry.time_column, **time_keys)
        traces.descriptions[entry.files[0]] = str(description)
        if role not in traces.by_role:
            traces.candidates |= description.traces


def _describe_spectrum(traces: Traces, role: str, entry: TraceEntry) -> None:
    """Add to ``traces`` the description of a spectrum's file, and menus of its sheets and sweeps.

    ``role`` says whether the entry is the "reference" or the "sample".
    """
    keys = {
        key: value for key, value in traces.tables["measurement"].items() if key in SPECTRUM_KEYS
    }
    menus = traces.menus[role] = {}
    with contextlib.suppress(InputError):  # reading it has given the same error
        path = job_path(entry.files[0], NO_FOLDER)
        traces.descriptions[entry.files[0]] = str(describe(path, name=entry.name, **keys))
        names = list(read_document(path, as_spectrum=True).tables)
        if len(names) > 1:
            menus["name"] = [(name, name) for name in names[:_MAX_MENU_ENTRIES]]
        file = open_spectrum(TraceLocation(path, name=entry.name), SpectrumOptions(**keys))
        if len(file.channels) > 1:
            menus["column"] = _column_menu([channel.columns[0] for channel in file.channels])


def _add_choices(traces: Traces, role: str, entry: TraceEntry, document: Document) -> None:
    """Add to ``traces`` the menus of the measurements and columns that a file offers.

    ``role`` says whether the file is that of the "reference" or of the "sample".
    """
    menus = traces.menus[role]
    if len(document.tables) > 1:
        menus["name"] = [(name, name) for name in document.tables][:_MAX_MENU_ENTRIES]
    table = document.table(entry.name)
    chooser = ColumnChooser.of(table, entry.time_column)
    if len(chooser.non_axes) > 1:
        menus["column"] = _column_menu(chooser.non_axes)
    if len(chooser.axes) > 1:
        menus["time_column"] = _column_menu(list(chooser.axes))
    if role == "reference":
        traces.pair_columns = pair_columns(table)
        for column in chooser.non_axes:
            if labels.has_word(column.label, labels.EMPTY_BEAM) and column.number != entry.column:
                traces.empty_beams[column.number] = column.label


def _column_menu(columns: list[Column]) -> Menu:
    return [(column.number, str(column)) for column in columns[:_MAX_MENU_ENTRIES]]


@contextlib.contextmanager
def _noting_problems(problems: list[str]) -> Iterator[None]:
    """Add any InputError to these problems unless it is there, and go on after the block."""
    try:
        yield
    except InputError as error:
        problems[:] = distinct([*problems, without_job_places(error)])
