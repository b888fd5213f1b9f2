"""What was understood of a file, for ``thzstack inspect``."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.errors import InputError, PathLike
from thzstack.files.formats.detection import read_document, with_large_arrays
from thzstack.files.sources import Columns, TimeOptions, TraceLocation, Window
from thzstack.files.spectrum_files import (
    OneSweepError,
    SpectrumOptions,
    load_spectrum,
    open_spectrum,
)
from thzstack.files.tables import labels, time_axis, to_trace
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.frequency_axis import spectrum_axis
from thzstack.files.tables.table import Column, ColumnKey, Document, SpectrumError, Table, listed
from thzstack.files.tables.to_series import series_of_table
from thzstack.files.tables.to_sweep import RawSweep, raw_sweep_of
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace

#: These keep the report on a large file short enough to read.
_MAX_TABLES = 20
_MAX_LISTED_TRACES = 24
_MAX_METADATA = 120


@attrs.frozen
class Description:
    """A printable report on a file. ``traces`` holds the traces that could be read, by label.

    For a spectrum, ``sweeps`` holds what could be read.
    """

    lines: Sequence[str]
    traces: Mapping[str, Trace]
    sweeps: Mapping[str, RawSweep | Spectrum] = attrs.Factory(dict)

    def __str__(self) -> str:
        """Return the report, with every character that cannot be printed as a space."""
        # A file's own text must not be able to steer the terminal.
        return "\n".join(
            "".join(character if character.isprintable() else " " for character in line)
            for line in self.lines
        )


def describe(
    path: PathLike,
    *,
    column: Columns = None,
    time_column: ColumnKey | None = None,
    name: str | None = None,
    time_unit: str | None = None,
    reverse_time: bool = False,
    window: Window = None,
    **spectrum_keys: Any,
) -> Description:
    """Return a report on a data file's format and contents, with the traces read.

    The options are those of ``read_trace``. ``column`` and ``time_column`` select the columns of
    field and of time, and ``name`` one measurement in a file of several. If ``column`` or ``name``
    is None, all are described. ``time_unit`` overrides the file's unit of time, ``reverse_time``
    reverses the time axis, and ``window`` is the span of time to keep. An ambiguous column or unit
    is reported and raises no error. A spectrum is described as ``read_spectrum`` reads it, with any
    of its options in ``spectrum_keys``.
    """
    options = TimeOptions(time_unit, reverse_time, window)
    try:
        document = with_large_arrays(path, _refuse_large_unread_arrays)
        is_spectrum = bool(spectrum_keys)
    except SpectrumError:
        document, is_spectrum = read_document(path, as_spectrum=True), True
    lines = [report_line("File", document.source), report_line("Format", document.format)]
    if document.encoding:
        lines.append(report_line("Encoding", document.encoding))
    if list(document.tables) != [""]:
        lines.append(report_line("Names", listed(map(repr, document.tables), most=200)))
    wanted = document.tables.values() if name is None else [document.table(name)]
    shown = [(key, table) for key, table in document.tables.items() if table in wanted]
    traces: dict[str, Trace] = {}
    sweeps: dict[str, RawSweep | Spectrum] = {}
    for key, table in shown[:_MAX_TABLES]:
        lines += ["", report_line("Name", repr(key))] if key else []
        if is_spectrum or (time_column is None and spectrum_axis(table)):
            location = TraceLocation(path, column, name=key or None)
            report = _spectrum_report(table, location, SpectrumOptions(**spectrum_keys))
        else:
            reporter = _TableReport(ColumnChooser.of(table, time_column, options.unit), options)
            report = Description(reporter.lines(column), reporter.traces)
        lines += report.lines
        prefix = f"{key}: " if len(shown) > 1 else ""
        traces |= {prefix + label: trace for label, trace in report.traces.items()}
        sweeps |= {prefix + label: sweep for label, sweep in report.sweeps.items()}
    if len(shown) > _MAX_TABLES:
        lines += ["", f"{len(shown) - _MAX_TABLES} more are not shown. Choose one with name."]
    return Description(lines, traces, sweeps)


def _spectrum_report(
    table: Table, location: TraceLocation, options: SpectrumOptions
) -> Description:
    """Return the report on a table against frequency: each sweep, and how the file reads alone."""
    lines = [report_line("Columns", listed(table.columns))]
    sweeps: dict[str, RawSweep | Spectrum] = {}
    try:
        file = open_spectrum(location, options)
        channels = file.channels if location.column is None else [file.chosen]
        for channel in channels[:_MAX_LISTED_TRACES]:
            sweep = raw_sweep_of(file.table, channel, options.frequency_unit)
            sweeps[f"{channel.name} (column {channel.columns[0].number})".strip()] = sweep
            summary = (
                f"column {listed(channel.columns)}: {sweep.frequency.size} points, "
                f"{sweep.frequency.min():.6g} to {sweep.frequency.max():.6g} THz, "
                f"{'with a phase' if sweep.has_phase else 'power alone'}"
            )
            lines.append(report_line("Spectrum", summary))
        spectrum = load_spectrum([location], options)
    except OneSweepError:
        lines.append(report_line("Read as", "one sweep, to go with a reference's or a sample's"))
    except InputError as error:
        lines.append(report_line("Open", error))
    else:
        lines.append(report_line("Read as", repr(spectrum).strip("<>")))
        lines += [report_line("Note", note) for note in spectrum.notes]
        lines += [report_line("Warning", text) for text in spectrum.warnings]
    return Description([*lines, *_metadata_lines(table)], {}, sweeps)


def _refuse_large_unread_arrays(document: Document) -> Document:
    """Return the document, or raise ``LargeArrayError`` if an array was too large to load."""
    for table in document.tables.values():
        for array in table.unread.values():
            if array.is_large:
                raise array.error()
    return document


def report_line(key: str, value: object) -> str:
    """Return one line of the report, with the value in a column beside the key."""
    return f"{key + ':' if key else '':<11}{value}"


@attrs.define
class _TableReport:
    """Writes the lines about one table, and collects the traces that it reads for them."""

    chooser: ColumnChooser
    options: TimeOptions
    traces: dict[str, Trace] = attrs.Factory(dict)

    def lines(self, column: Columns) -> list[str]:
        """Return the report on the table's columns, traces, warnings and metadata.

        ``column`` is the user's choice of fields; with None, every field is described.
        """
        table = self.chooser.table
        chosen = None if column is None else self.chooser.named(column)
        lines = [report_line("Columns", listed(table.columns))]
        try:
            lines += self._trace_lines(chosen)
        except InputError as error:
            lines.append(report_line("Open", error))
        lines += [
            report_line("Warning", text)
            for trace in self.traces.values()
            for text in trace.warnings
        ]
        return [*dict.fromkeys(lines), *_metadata_lines(table)]

    def _trace_lines(self, chosen: list[Column] | None) -> Iterator[str]:
        """Yield the lines of a file's report that summarise each column of field values.

        ``chosen`` has the columns to report, or is None for all that may hold a pulse. A column
        that cannot be read gets a summary of its raw time axis, and the error follows. If none was
        chosen and there are several, all readable, a last line says how they are read by default.
        """
        fields = chosen or self.chooser.fields
        problems: dict[Column, InputError] = {}
        for field in fields[:_MAX_LISTED_TRACES]:
            axis = self.chooser.time_of(field)
            try:
                yield report_line(
                    "Trace", f"column {field}: {self._read_and_summarise(field, axis)}"
                )
            except InputError as error:
                problems.setdefault(axis, error)
                yield report_line("Values", f"column {field}: {_summarise_raw_axis(axis)}")
        yield from (report_line("Open", error) for error in problems.values())
        if chosen is None and not problems and len(fields) > 1:
            yield report_line("Read as", self._default_reading())

    def _read_and_summarise(self, field: Column, axis: Column) -> str:
        """Read the column ``field`` as a trace, store it, and return a line about it.

        ``axis`` is its column of times. The line gives the number of points, the time step, the
        span and the unit. The trace is stored in this report's ``traces``. If the column holds an
        array of traces, the middle one is taken.
        """
        table, chooser, window = self.chooser.table, self.chooser, self.options.file_window
        if field.values.ndim > 1:
            time_column = chooser.time and chooser.time.number
            column = None if table.ordered else field.number  # a matrix has but one block
            series = series_of_table(table, column, time_column, chooser.time_unit, window)
            middle = tuple(size // 2 for size in series.shape)
            trace, label = series[middle], f"{field.label}{list(middle)}"
            kind = f"a series over {', '.join(series.coordinates)} of shape {series.shape}, "
        else:
            trace, label, kind = to_trace.trace_of(chooser, [field], window), field.label, ""
        trace = self.options.apply(trace)
        self.traces[label if label and label not in self.traces else f"column {field}"] = trace
        unit = time_axis.unit_of(table, axis, chooser.time_unit)
        where = "its own time" if axis is field.time else f"time from column {axis}"
        return (
            f"{kind}{trace.time.size} points, step {trace.step:.6g} ps, "
            f"span {trace.time[0]:.8g} to {trace.time[-1]:.8g} ps; "
            f"{where}, unit {unit.name} ({unit.reason})"
        )

    def _default_reading(self) -> str:
        """Return, in words, how a table of several traces is read if no column is chosen."""
        try:
            reference, sample = self.chooser.pair()
        except InputError:
            used = self.chooser.one_trace()
            what = "the mean of the columns" if used[1:] else "column"
            return f"one trace, {what} {listed(used)}"
        return f"a measurement, with reference {listed(reference)} and sample {listed(sample)}"


def _summarise_raw_axis(axis: Column) -> str:
    """Return an axis's length, step and span as the file writes them, in no particular unit."""
    values = axis.values[np.isfinite(axis.values)]
    if not values.size:
        return "no axis"
    return (
        f"axis of {values.size} points, step {abs(time_axis.step_of(axis.values)):.6g}, span "
        f"{values.min():.8g} to {values.max():.8g}, as written"
    )


def _metadata_lines(table: Table) -> Iterator[str]:
    """Yield the report's lines on a table's recorded thicknesses and its other metadata."""
    for key, of_reference in (("Thickness", False), ("Reference", True)):
        if thickness := labels.recorded_thickness(table.metadata, of_reference=of_reference):
            yield report_line(key, f"{thickness:g} um" + (" thick" if of_reference else ""))
    for number, (key, value) in enumerate(list(table.metadata.items())[:_MAX_METADATA]):
        yield report_line(
            "" if number else "Metadata", f"{key}: {value}"[:200] if value else key[:200]
        )
    if len(table.metadata) > _MAX_METADATA:
        yield report_line("", f"and {len(table.metadata) - _MAX_METADATA} more")
