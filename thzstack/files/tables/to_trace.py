"""From chosen columns to a checked trace in ps."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.columns import ColumnChooser, look_alike, numbered_alike
from thzstack.files.tables.rows import in_window, sweeps_in, without_padding
from thzstack.files.tables.table import Column, Table
from thzstack.traces.trace import MIN_POINTS, Trace
from thzstack.traces.window import TimeWindow
from thzstack.warning import WarningText

#: An ordinary scan in mm that is read as ps seems shorter than this, in ps.
_SHORT_SCAN = 5.0
#: Its pulse then seems to have a median frequency above this, in THz.
_FAST_PULSE = 3.0
#: Noise has its median at 0.25 cycles a step in any unit, so a median above this is no pulse.
_NOISE_CYCLES_A_STEP = 0.15
#: The pulse's spectrum is taken from this many points on each side of the peak, for speed.
_POINTS_AROUND_PEAK = 2048
#: A step this many times its neighbours and the median is a gap, not a stage's jitter.
GAP_RATIO = 4.5


def trace_of(
    chooser: ColumnChooser, fields: Sequence[Column], window: TimeWindow | None = None
) -> Trace:
    """Return the trace in a table's column, or the mean of several such ``fields``.

    ``chooser`` supplies the table and the time columns. Only the times within ``window`` are read,
    so that damaged rows outside it do no harm; None reads all times.
    """
    traces = [_trace_of_column(chooser, field, window) for field in fields]
    if len(traces) == 1:
        return traces[0]
    return attrs.evolve(Trace.mean(traces), source=chooser.table.source)


def check_lengths(table: Table, axis: Column, field: Column) -> None:
    """Refuse a field with more or fewer points than its time axis."""
    if axis.values.shape != field.values.shape[-1:]:
        raise InputError(
            f"{table.source}: the time axis has {axis.values.size} points, but each trace of "
            f"{field.label or field.number!r} has {field.values.shape[-1]}. They must be equally "
            "long: export the file again, or choose another time_column."
        )


def wanted_rows(
    chooser: ColumnChooser,
    axis: Column,
    values: NDArray[Any],
    rows: slice,
    window: TimeWindow | None,
) -> slice:
    """Return the part of a table's ``rows`` that a trace should be read from.

    It leaves out blank or duplicated rows at either end, and rows whose time in the column ``axis``
    is outside ``window``; None keeps all times. ``values`` holds the electric field of one or more
    traces, and ``chooser`` supplies the table and the unit of time.
    """
    rows = without_padding(chooser.table, axis.values, values, rows)
    if window is None or not time_axis.step_of(axis.values):
        return rows
    time_axis.refuse_spectrum(chooser.table, axis)
    return in_window(in_picoseconds(chooser, axis), rows, window)


def in_picoseconds(chooser: ColumnChooser, axis: Column) -> Floats:
    """Return the values of a time column in ps, without checking them."""
    unit = time_axis.unit_of(chooser.table, axis, chooser.time_unit)
    with np.errstate(over="ignore"):
        return np.asarray(axis.values.astype(float) * unit.picoseconds)


def checked_time(
    table: Table, axis: Column, rows: slice, time_unit: str | None
) -> tuple[Floats, time_axis.TimeUnit]:
    """Return the times in these rows of a column, in ps, and the unit that they were read in.

    The unit carries the warnings about the axis. An axis that is a frequency, too short, incomplete
    or out of order is refused.
    """
    time_axis.refuse_spectrum(table, axis)
    check_numbers(table, axis, rows)
    values = axis.values[rows].astype(float)
    if values.size < MIN_POINTS:
        raise InputError(
            f"{table.source} holds only {values.size} points, and a trace needs {MIN_POINTS}. "
            "Check that it is the right file, and whole."
        )
    steps = check_order(table, axis, rows, "time")
    unit = time_axis.unit_of(table, axis, time_unit)
    gaps = _gap_warnings(table, steps, rows.start or 0)
    with np.errstate(over="ignore"):
        time = values * unit.picoseconds
    return time, attrs.evolve(unit, warnings=[*unit.warnings, *gaps])


def check_numbers(table: Table, column: Column, rows: slice | Sequence[int] = slice(None)) -> None:
    """Refuse a blank, NaN or unreadable cell in these rows of a column, naming its line."""
    finite = np.isfinite(column.values)
    if finite[..., rows].all():
        return
    indices = np.arange(finite.shape[-1])[rows]
    bad = indices[~finite.reshape(-1, finite.shape[-1]).all(axis=0)[rows]]
    more = f", nor have {bad.size - 1} more" if bad.size > 1 else ""
    remedy = "Mend or remove that point."
    if table.lines is not None:
        remedy = (
            f"Mend or remove that {table.lines.word}: a table is one unbroken block, with the same "
            "cells in each row and no separators between thousands."
        )
    raise InputError(
        f"{table.source}: {table.describe_row(bad[0])} has no usable number in column "
        f"{column}{more}. {remedy}"
    )


def check_order(table: Table, axis: Column, rows: slice | Sequence[int], what: str) -> Floats:
    """Return the sizes of an axis's steps, and refuse a repeated value or a reversal.

    Only these ``rows`` of the table's column ``axis`` are checked, and they may rise or fall.
    ``what`` is the axis's name in the error: "time" or "frequency".
    """
    with np.errstate(over="ignore"):
        steps: Floats = np.diff(axis.values[rows].astype(float))
    mostly_falls = 2 * np.count_nonzero(steps > 0) < np.count_nonzero(steps)
    if mostly_falls:
        steps = -steps
    if (steps <= 0).any():
        row = np.arange(axis.values.size)[rows][np.argmax(steps <= 0) + 1]
        other = ", or choose another time_column" if what == "time" else ""
        raise InputError(
            f"{table.source}: the {what} in column {axis} repeats or turns back at "
            f"{table.describe_row(row)}. Keep one sweep in order, with each {what} once{other}."
        )
    return steps


def assumed_unit_warnings(
    source: str, axis: Floats, field: Floats, unit: time_axis.TimeUnit
) -> list[WarningText]:
    """Return a warning if a guessed time ``unit`` makes the pulse implausibly short.

    The axis is then more likely a delay stage's position. ``source`` is the file's name, ``axis``
    holds its times as written, and ``field`` its electric field. The list is empty if there is no
    such doubt.
    """
    if unit.lookalike is None:
        return []
    usable = np.isfinite(axis) & np.isfinite(field)
    time, field = axis[usable].astype(float) * unit.picoseconds, field[usable]
    if time.size < MIN_POINTS or abs(time[-1] - time[0]) > _SHORT_SCAN:
        return []
    with np.errstate(all="ignore"):
        peak = int(np.argmax(np.abs(field - field.mean())))
        near = slice(max(0, peak - _POINTS_AROUND_PEAK), peak + _POINTS_AROUND_PEAK)
        part, step = field[near], abs(time_axis.step_of(time[near]))
        power = np.cumsum(np.abs(np.fft.rfft(part - part.mean())) ** 2)
        cycles_a_step = np.searchsorted(power, power[-1] / 2) / part.size
    if cycles_a_step > _NOISE_CYCLES_A_STEP or cycles_a_step <= _FAST_PULSE * step:
        return []
    confirm = 'set time_unit = "ps"' if unit.name == "ps" else "name it in the file's heading"
    text = (
        f"{source} names no unit of time and was read as {unit.name}, which puts the pulse at "
        f"{cycles_a_step / step:.3g} THz. If the axis is a stage position, set "
        f'time_unit = "{unit.lookalike}"; if {unit.name} is right, {confirm}.'
    )
    details = {
        "source": source,
        "unit": unit.name,
        "other_unit": unit.lookalike,
        "frequency": cycles_a_step / step,
    }
    return [WarningText(text, "time-unit-doubt", details)]


def _trace_of_column(chooser: ColumnChooser, field: Column, window: TimeWindow | None) -> Trace:
    """Return the trace in the column ``field`` of the table that ``chooser`` holds.

    If the column has several scans one below another, they are averaged, or refused if they differ
    too much. Only the times within ``window`` are read, or all of them if it is None.
    """
    table, axis = chooser.table, chooser.time_of(field)
    check_lengths(table, axis, field)
    if field.values.ndim > 1:
        raise InputError(
            f"{table.source}: {field.label!r} holds traces in an array of shape "
            f"{field.values.shape}. Read it as a series (read_series), or choose another column."
        )
    sweeps = sweeps_in(axis.values)
    scans = [trace_of_sweep(chooser, field, sweep, window) for sweep in sweeps]
    if len(scans) == 1:
        return scans[0]
    mean = Trace.mean(scans)
    if mean.repeats is None or not look_alike(mean.repeats):
        raise InputError(
            f"{table.source}: the time starts again at {table.describe_row(sweeps[1].start)}, and "
            f"the {len(scans)} scans differ too much to be repeats. Read them as a series "
            "(read_series), or save each in a file of its own."
        )
    return attrs.evolve(mean, warnings=[*mean.warnings, *_stacking_warnings(table, sweeps)])


def trace_of_sweep(
    chooser: ColumnChooser, field: Column, sweep: slice, window: TimeWindow | None
) -> Trace:
    """Return one scan from a table's column ``field`` as a trace, with its warnings.

    ``sweep`` is the rows that hold the scan, and ``chooser`` supplies the table and the time
    column. Only the times within ``window`` are read, or all of them if it is None. A faulty time
    axis or an unreadable cell is refused.
    """
    table, axis = chooser.table, chooser.time_of(field)
    rows = wanted_rows(chooser, axis, field.values, sweep, window)
    time, unit = checked_time(table, axis, rows, chooser.time_unit)
    check_numbers(table, field, rows)
    warnings = [*_short_column_warnings(chooser, field, sweep, window)]
    warnings += [*table.warnings, *unit.warnings]
    warnings += assumed_unit_warnings(table.source, axis.values[sweep], field.values[sweep], unit)
    if labels.has_word(field.label, labels.NORMALISED):
        text = (
            f"{table.source}: column {field} is normalised, so k comes out wrong unless "
            "reference and sample share the scale. Use the raw field as column."
        )
        details = {"source": table.source, **field.details}
        warnings.append(WarningText(text, "normalised-field", details))
    several = len(chooser.non_axes) > 1 or field.time is not None
    source = f"{table.source}, column {field}" if several else table.source
    repeats = None if field.repeats is None else field.repeats[:, rows]
    return Trace(time, field.values[rows], repeats=repeats, source=source, warnings=warnings)


def _short_column_warnings(
    chooser: ColumnChooser, field: Column, sweep: slice, window: TimeWindow | None
) -> Iterator[WarningText]:
    """Yield a warning if the column ``field`` is blank where other traces have values.

    ``chooser`` supplies the table, and ``sweep`` is the rows that hold the scan. Only the times
    within ``window`` count, or all of them if it is None.
    """
    table, axis = chooser.table, chooser.time_of(field)
    blank = sweep.start + np.flatnonzero(np.isnan(field.values[sweep]))
    if not blank.size or field.time is not None:
        return
    covered = np.zeros(blank.size, bool)
    for other in chooser.non_spectra:
        if other.values.shape == field.values.shape:
            covered |= np.isfinite(other.values[blank])
    time = in_picoseconds(chooser, axis)[blank]
    covered &= (
        np.isfinite(time) if window is None else (time >= window.start) & (time <= window.stop)
    )
    if covered.any():
        yield WarningText(
            f"{table.source}: column {field} has no value for {covered.sum()} of the times, first "
            f"at {table.describe_row(blank[covered][0])}, so the trace is shorter. Check that the "
            "file is whole.",
            "short-column",
            {**table.row_details(blank[covered][0]), **field.details, "missing": covered.sum()},
        )


def _stacking_warnings(table: Table, sweeps: Sequence[slice]) -> Iterator[WarningText]:
    """Yield a warning that several scans in one column were averaged as repeats.

    ``sweeps`` holds each scan's rows in the table. There is no warning if the text between the
    scans marks them as repeats, as "scan 2" does. Otherwise, similar scans may be a reference and a
    thin sample, or a series of different samples.
    """
    titles = [""]
    if (lines := table.lines) is not None:
        gaps = (
            lines.line_of_row[[upper.stop - 1, lower.start]]
            for upper, lower in itertools.pairwise(sweeps)
        )
        titles = [" ".join(lines.text[last + 1 : first]).strip() for last, first in gaps]
    if not numbered_alike(titles) or (
        len(sweeps) == 2 and not labels.has_word(titles[0], labels.SCAN)
    ):
        yield WarningText(
            f"{table.source}: the time starts again at {table.describe_row(sweeps[1].start)}, and "
            f"the {len(sweeps)} scans were averaged as repeats. If they are, head them '# scan 1', "
            "'# scan 2'; if not, read them as a series (read_series) or save each on its own.",
            "stacked-scans-doubt",
            {**table.row_details(sweeps[1].start), "scans": len(sweeps)},
        )


def _gap_warnings(table: Table, steps: Floats, first_row: int) -> Iterator[WarningText]:
    """Warn of a lone long step in time, which means lost rows or a header line taken for a row.

    The ``steps`` begin at the table's row ``first_row``.
    """
    if steps.max() / GAP_RATIO <= steps.min():
        return
    beside = np.maximum(np.r_[steps[1], steps[:-1]], np.r_[steps[1:], steps[-2]])
    lone = np.flatnonzero(steps / GAP_RATIO > beside)
    if lone.size:
        lone = lone[steps[lone] / GAP_RATIO > np.median(steps)]
    if lone.size:
        yield WarningText(
            f"{table.source}: the time jumps by far more than a step at "
            f"{table.describe_row(first_row + lone[0] + 1)}. Check for lost rows there, or for a "
            "line that is not data; window can leave that part out.",
            "time-gap",
            table.row_details(first_row + lone[0] + 1),
        )
