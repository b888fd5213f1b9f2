"""Which rows of a table hold a scan: not its padding, its repeats or what a window leaves out."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Floats
from thzstack.disk_array import DiskArray
from thzstack.files.tables.table import Table
from thzstack.files.tables.time_axis import step_of
from thzstack.traces.trace import MIN_POINTS
from thzstack.traces.window import TimeWindow

#: Repeats start and stop at the same time to this fraction of their span, despite jitter.
_SAME_SPAN = 0.05
#: A window that reaches this many steps past a row holds the next row too, even with jitter.
_NEXT_ROW_STEPS = 1.5


def sweeps_in(axis: Floats) -> list[slice]:
    """Return a slice of rows for each scan in a time column that holds several, end to end.

    Each scan must cover the same times. For any other column, one slice covers all rows.
    """
    whole, step = [slice(0, axis.size)], step_of(axis)
    timed = np.flatnonzero(np.isfinite(axis))
    if not step:
        return whole
    with np.errstate(all="ignore"):
        values = axis[timed] * np.sign(step)
        span = np.ptp(values)
        restarts = np.flatnonzero(np.diff(values) < -span / 2) + 1
        edges = np.r_[0, restarts, timed.size]
        if not restarts.size or np.diff(edges).min() < MIN_POINTS:
            return whole
        if max(np.ptp(values[edges[:-1]]), np.ptp(values[edges[1:] - 1])) > _SAME_SPAN * span:
            return whole
    # Rows without a time between two scans are titles. At the table's ends they may be damage.
    starts, stops = [0, *timed[restarts].tolist()], [*(timed[restarts - 1] + 1).tolist(), axis.size]
    return list(itertools.starmap(slice, zip(starts, stops, strict=True)))


def without_padding(table: Table, axis: Floats, values: NDArray[Any], rows: slice) -> slice:
    """Return the slice ``rows`` of a table without the padding at either end.

    A row is padding if it is blank, or repeats its neighbour in both ``axis``, the time column, and
    ``values``. A row that is blank because its line was damaged is kept. ``values`` holds one
    column or many, with the rows along its last axis. If under two rows would be left, ``rows`` is
    returned whole.
    """
    if isinstance(values, DiskArray):
        values = _stand_in_for_padding(axis, values)
    damaged = table.lines.damaged if table.lines else frozenset()

    def is_padding(row: int, inner: int) -> bool:
        """True if a table's row is blank, or is a copy of its neighbour ``inner``.

        ``inner`` is the next row towards the table's middle. A row that is blank because its line
        in the file was damaged does not count.
        """
        cells = values[..., row]
        if axis[row] == axis[inner] and np.array_equal(cells, values[..., inner], equal_nan=True):
            return True
        return row not in damaged and bool(np.isnan(cells).all())

    first, last = rows.start, rows.stop - 1
    while first < last and is_padding(first, first + 1):
        first += 1
    while first < last and is_padding(last, last - 1):
        last -= 1
    return slice(first, last + 1) if first < last else rows


def _stand_in_for_padding(axis: Floats, values: DiskArray) -> Floats:
    """Return one artificial trace with the same padding as an array of traces on disk.

    Padding is blank or repeated points at either end. The result is NaN where all traces in
    ``values`` are NaN. It repeats its previous value where all traces and the time column ``axis``
    repeat theirs. The traces are read in blocks, not loaded at once, and reading stops as soon as
    neither end can be padding.
    """
    blank, copied = np.ones(axis.size, bool), axis[1:] == axis[:-1]
    for block in values.blocks():
        lost = np.isnan(block)
        blank &= lost.all(axis=0)
        copied &= ((block[:, 1:] == block[:, :-1]) | (lost[:, 1:] & lost[:, :-1])).all(axis=0)
        if not (blank[[0, -1]] | copied[[0, -1]]).any():
            break
    return np.where(blank, np.nan, np.cumsum(np.r_[True, ~copied]))


def in_window(time: Floats, rows: slice, window: TimeWindow) -> slice:
    """Return the slice of a table's ``rows`` whose time, in ps, lies in the window.

    If those are too few for a trace, ``rows`` is returned whole.
    """
    row_times = time[rows]
    inside = np.flatnonzero((row_times >= window.start) & (row_times <= window.stop))
    if inside.size < MIN_POINTS:
        return rows
    first, last = int(inside[0]), int(inside[-1])
    step = step_of(row_times)
    # A row that has lost its time belongs to the window if there is room for it.
    before, after = (window.start, window.stop) if step > 0 else (window.stop, window.start)
    reach = _NEXT_ROW_STEPS * abs(step)
    has_no_time = ~np.isfinite(row_times)
    if first and has_no_time[first - 1] and abs(row_times[first] - before) > reach:
        first -= 1
    if last + 1 < row_times.size and has_no_time[last + 1] and abs(after - row_times[last]) > reach:
        last += 1
    return slice(rows.start + first, rows.start + last + 1)
