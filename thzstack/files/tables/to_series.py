"""A series from one table: a column for each trace, or an array of traces."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import ParamSpec

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError, MissingFileError
from thzstack.files.tables import labels, time_axis, to_trace
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.common_axis import on_one_axis
from thzstack.files.tables.numbered_names import AXIS_OF_UNIT
from thzstack.files.tables.rows import sweeps_in
from thzstack.files.tables.table import Column, Table, listed
from thzstack.files.text.dialect import Dialect
from thzstack.limits import MAX_TRACES
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.traces.window import TimeWindow
from thzstack.units import TIME_UNITS
from thzstack.warning import WarningText

#: A scan shorter than this fraction of the median broke off, and must not crop the others.
_MIN_DURATION_FRACTION = 0.5
#: A first row is a heading if it varies this many times more than the baseline below it.
_HEADING_CONTRAST = 10
#: A corner cell is no time if the step after it differs from the next step by this factor.
_CORNER_STEP_RATIO = 2
#: Those two tests look at the first row and the three below it.
_TOP_ROWS = 4
_Arguments = ParamSpec("_Arguments")
_AXIS_OF_UNIT = {"": "pump_delay"} | AXIS_OF_UNIT
_HEADING = re.compile(r"(\D*?)([-+−]?(?:\d*[.,])?\d+(?:[eE][-+]?\d+)?)(\D*)")


def series_of_table(
    table: Table,
    column: object,
    time_column: object,
    time_unit: str | None,
    window: TimeWindow | None,
) -> Series:
    """Return the traces of one table as a series, with time in ps.

    The traces are its columns, an array in it, or scans that follow one under another. ``column``
    selects the traces, ``time_column`` the time axis and ``time_unit`` its unit; each is inferred
    if None. ``window`` is the range of times to read, or None for all. Rows outside it may be
    damaged, and may be left out.
    """
    if table.ordered and table.columns and table.columns[-1].on_disk:
        table = _with_heading_on_disk(table, column)
    chooser = ColumnChooser.of(_with_first_row_as_heading(table), time_column, time_unit)
    fields = _trace_columns(chooser) if column is None else chooser.named(column)
    table, axes = chooser.table, list(dict.fromkeys(map(chooser.time_of, fields)))
    names: list[str] = []
    is_block = any(field.values.ndim > 1 for field in fields)
    if is_block:
        _check_block(table, fields)
        values, coordinates, warnings = fields[0].values, table.coordinates, list[WarningText]()
        if tuple(axis.size for axis in coordinates.values()) != values.shape[:-1]:
            coordinates = {}
        elif table.axes_ambiguous:
            warnings.append(_axis_order_warning(table, fields[0]))
    else:
        coordinates, warnings = _heading_axis(table, axes[0], fields)
        if not coordinates and len(fields) > 1 and all(field.label for field in fields):
            names = [field.label for field in fields]
        if len(axes) > 1:
            traces = [
                trace_or_error(to_trace.trace_of, chooser, [field], window) for field in fields
            ]
            series = series_of_traces(traces, table.source, warnings)
            return attrs.evolve(series, coordinates=coordinates, names=names)
        for field in fields:
            to_trace.check_lengths(table, axes[0], field)
        if len(fields) == 1 and len(sweeps := sweeps_in(axes[0].values)) > 1:
            traces = [
                trace_or_error(to_trace.trace_of_sweep, chooser, fields[0], sweep, window)
                for sweep in sweeps
            ]
            return series_of_traces(traces, table.source)
        values = np.array([field.values for field in fields])
    to_trace.check_lengths(table, axes[0], fields[0])
    rows = to_trace.wanted_rows(chooser, axes[0], values, slice(0, values.shape[-1]), window)
    if not is_block:
        warnings += _blank_out_damage(table, fields, values, rows)
    time, unit = to_trace.checked_time(table, axes[0], rows, time_unit)
    warnings += [*table.warnings, *unit.warnings]
    middle = values[tuple(size // 2 for size in values.shape[:-1])]
    warnings += to_trace.assumed_unit_warnings(table.source, axes[0].values, middle, unit)
    return Series(
        time, values[..., rows], coordinates, names=names, source=table.source, warnings=warnings
    )


def series_of_traces(
    traces: Sequence[Trace | InputError], source: str, warnings: Sequence[WarningText] = ()
) -> Series:
    """Return traces that each have their own time axis as one series.

    An error in the place of a trace, or a scan that broke off early, becomes a row of NaN with a
    warning.
    """
    readable = {index: trace for index, trace in enumerate(traces) if isinstance(trace, Trace)}
    errors = {index: error for index, error in enumerate(traces) if isinstance(error, InputError)}
    if not readable:
        raise errors[0]
    shortest = _MIN_DURATION_FRACTION * np.median(
        [trace.window.duration for trace in readable.values()]
    )
    for index in [index for index, trace in readable.items() if trace.window.duration < shortest]:
        errors[index] = InputError(
            f"{readable.pop(index).source} is less than half as long as the other scans. Check "
            "that it is whole, or fit it on its own."
        )
    time, rows, changes = on_one_axis(list(readable.values()))
    fields = np.full((len(traces), time.size), np.nan)
    fields[list(readable)] = rows
    lost = [_unreadable_trace_warning(index, error) for index, error in sorted(errors.items())]
    of_traces = [warning for trace in readable.values() for warning in trace.warnings]
    return Series(time, fields, source=source, warnings=[*warnings, *lost, *of_traces, *changes])


def trace_or_error(
    read: Callable[_Arguments, Trace], *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> Trace | InputError:
    """Call ``read`` with these arguments, and return its trace or its InputError.

    The error for a missing file is still raised, since a wrong path is not a damaged scan.
    """
    try:
        return read(*args, **kwargs)
    except MissingFileError:
        raise  # A wrong path is a mistake in the call, not a damaged scan.
    except InputError as error:
        return error


def _check_block(table: Table, fields: Sequence[Column]) -> None:
    """Raise InputError unless ``fields`` is a single array with not too many traces.

    ``fields`` are the arrays of ``table`` that were chosen as the measured electric field.
    """
    if len(fields) > 1:
        raise InputError(f"{table.source} holds the arrays {listed(fields)}. Set column to one.")
    if (count := math.prod(fields[0].values.shape[:-1])) > MAX_TRACES:
        raise InputError(
            f"{table.source} is too large: its {count:,} traces are over the limit of "
            f"{MAX_TRACES:,}. Check that it is the right file, or split it."
        )


def _axis_order_warning(table: Table, field: Column) -> WarningText:
    """Return the warning that an array's axes are equally long, so their order was guessed."""
    names = list(table.coordinates)
    return WarningText(
        f"{table.source}: {field.label!r} has equally long axes, which were taken in the order "
        f"{listed(names)}. Confirm that with coordinates={names}, or give the true order, such "
        f"as {names[::-1]}.",
        "axis-order-doubt",
        {"source": table.source, **field.details, "axes": names},
    )


def _unreadable_trace_warning(index: int, error: InputError) -> WarningText:
    """Return the warning that the trace with this index, from 0, was left as NaN, and why."""
    text = f"Trace {index + 1} of the series was left as NaN. {error}"
    return WarningText(text, "unreadable-trace", {"trace": index + 1, "reason": str(error)})


def _trace_columns(chooser: ColumnChooser) -> list[Column]:
    """Return the columns of a table that are the traces of a series.

    Flat or blank traces are kept. Empty spacer columns and summaries, such as a mean, are not.
    """
    likely = chooser.fields
    if blocks := [column for column in likely if column.values.ndim > 1]:
        return blocks
    if not chooser.table.ordered:
        return likely
    summaries = labels.MEAN | labels.NORMALISED | labels.SPREAD | labels.SURROUNDINGS
    named = any(column.label for column in likely)
    others = chooser.non_spectra
    return [
        column
        for column in others
        if (_HEADING.fullmatch(column.label) or not labels.has_word(column.label, summaries))
        and (not column.empty or (column.label if named else column.number > likely[0].number))
    ] or likely


def _blank_out_damage(
    table: Table, fields: Sequence[Column], values: Floats, rows: slice
) -> list[WarningText]:
    """Fill each trace that has a non-finite value with NaN, and return the warnings.

    ``values`` is (traces, time points), and is changed in place. Only the time points in the slice
    ``rows`` are examined. ``fields`` are the columns of ``table`` from which the traces were read.
    """
    warnings = []
    for index in np.flatnonzero(~np.isfinite(values[:, rows]).all(axis=1)).tolist():
        try:
            to_trace.check_numbers(table, fields[index], rows)
        except InputError as error:
            warnings.append(_unreadable_trace_warning(index, error))
        values[index] = np.nan
    return warnings


def _with_first_row_as_heading(table: Table) -> Table:
    """Return the table with its first row as column labels, if that row is a heading.

    This is for a heading of numbers, such as pump delays, that was read as data. Any other table is
    returned unchanged.
    """
    columns = table.columns
    if len(columns) < 3 or not table.ordered or any(column.label for column in columns):
        return table
    if columns[0].values.size < _TOP_ROWS:
        return table
    top = np.array([column.values[:_TOP_ROWS] for column in columns], dtype=float).T
    if not _has_heading(top):
        return table
    headed = [
        Column(
            column.number,
            "" if column is columns[0] else repr(float(column.values[0])),
            column.values[1:],
        )
        for column in columns
    ]
    lines = table.lines and attrs.evolve(
        table.lines,
        line_of_row=table.lines.line_of_row[1:],
        damaged=frozenset(row - 1 for row in table.lines.damaged),
    )
    return attrs.evolve(table, columns=headed, lines=lines)


def _has_heading(top: Floats) -> bool:
    """True if a matrix's first row is a heading of numbers, such as pump delays.

    ``top`` holds the first few rows, with time in the first column. The first row is a heading if
    its values span far more than those below. It is also one if they only rise or only fall, and
    its first cell does not fit the time steps.
    """
    with np.errstate(all="ignore"):
        steps, across = np.diff(top[:, 0]), np.diff(top[0, 1:])
        off_axis = not 1 / _CORNER_STEP_RATIO < steps[0] / steps[1] < _CORNER_STEP_RATIO
        stands_out = np.ptp(top[0, 1:]) > _HEADING_CONTRAST * np.ptp(top[1:, 1:])
    return bool(stands_out or (off_axis and ((across > 0).all() or (across < 0).all())))


def _with_heading_on_disk(table: Table, column: object) -> Table:
    """Return a table of traces with any heading row split off as the series' axis.

    The table is a matrix that is too large to load, and so stays on disk. A heading row holds a
    number for each trace, such as its pump delay. ``column`` is the user's choice of columns. It
    must be None, since the traces stay together as one array.
    """
    time, block = table.columns
    if column is not None:
        raise InputError(
            f"{table.source} is too large to choose among its columns. Leave out column, and "
            "slice the fields of the series."
        )
    _check_block(table, [block])
    top = np.vstack([time.values[:_TOP_ROWS], np.asarray(block.values[:, :_TOP_ROWS])]).T
    if not _has_heading(top.astype(float)):
        return table
    columns = [attrs.evolve(part, values=part.values[..., 1:]) for part in table.columns]
    coordinates = {_AXIS_OF_UNIT[""]: top[0, 1:]} if np.isfinite(top[0, 1:]).all() else {}
    return attrs.evolve(table, columns=columns, coordinates=coordinates)


def _heading_axis(
    table: Table, time: Column, fields: Sequence[Column]
) -> tuple[Mapping[str, Floats], list[WarningText]]:
    """Return a series' axis, as {name: values}, from its columns' headings, and any warnings.

    Headings such as 0.2, 300 K or delay=5 give one. The mapping is empty unless all headings have
    the same form.
    """
    matches = [_HEADING.fullmatch(field.label) for field in fields if field.label]
    forms = {(match[1], match[3]) if match else None for match in matches}
    form = forms.pop() if len(forms) == 1 else None
    if form is None:
        return {}, []
    before, after = form
    texts = [field.label.removeprefix(before).removesuffix(after) for field in fields]
    numbers = [Dialect(None).number(text) for text in texts]
    values = np.array([math.nan if number is None else number for number in numbers])
    unit = "_".join(labels.words(after))
    name = "_".join(labels.words(before)) or _AXIS_OF_UNIT.get(unit, unit)
    # A delay whose name has no unit is taken to be in ps.
    if labels.words(before) and unit in TIME_UNITS and unit != "ps":
        name = f"{name} ({unit})"
    warnings = []
    if blank := [field for field in fields if not field.label]:
        text = (
            f"{table.source}: the columns {listed(blank)} have no heading, so their {name} "
            "is NaN. Give coordinates, or fill in the first row."
        )
        details = {
            "source": table.source,
            "columns": [column.number for column in blank],
            "axis": name,
        }
        warnings.append(WarningText(text, "missing-heading", details))
    if len(fields) > time.values.size and not time.label and time_axis.runs_one_way(values):
        text = (
            f"{table.source} has more columns than rows, and was read with time down its first "
            "column. If time runs along the first row, transpose it; if not, head that "
            "column 'time'."
        )
        warnings.append(WarningText(text, "matrix-orientation-doubt", {"source": table.source}))
    return {name: values}, warnings
