"""A matrix of traces that holds no time, and the time that the caller gives it."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from thzstack.arrays import Floats, frozen_floats
from thzstack.errors import InputError
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.table import Column, Table, listed
from thzstack.traces.trace import check_time_axis


class NoTimeError(InputError):
    """A table of traces with no time, which a job can take from its reference."""


def check_has_time(table: Table) -> None:
    """Refuse a table in which nothing could be the time."""
    columns, axes = table.columns, time_axis.axis_columns(table)
    if not columns or table.unread or any(column.time for column in columns):
        return
    if _is_matrix(table) and len(columns) > columns[0].values.size:
        # If the rows are the traces, a drift makes many a column run one way.
        edges = (*columns[:2], columns[-1])
        axes = [axis for axis in axes if axis in edges or labels.has_word(axis.label, labels.TIME)]
        if time_axis.runs_one_way(np.array([column.values[0] for column in columns])):
            return
    if not axes and (len(columns) > 2 or columns[-1].values.ndim > 1):
        raise NoTimeError(
            f"{table.source} has no column or row of times. Give the times with time= in Python; "
            "on the command line they are the reference's."
        )


def with_time(table: Table, time: ArrayLike, unit: str | None) -> Table:
    """Return the table with a trace in each column, and the user's ``time`` as a last column.

    ``unit`` is that of the times, by default ps. A matrix whose traces are rows is transposed.
    """
    values = frozen_floats(time)
    check_time_axis(np.sort(values) if values.ndim else values, "time")
    columns = list(table.columns)
    shapes = {column.values.shape for column in columns}
    if table.ordered and not _is_matrix(table):
        raise InputError(
            f"{table.source} is too large to read without a time of its own. Add the time to the "
            "file, as a dataset named 'time'."
        )
    if table.ordered:
        matrix = np.array([column.values for column in columns if not column.empty])
        shapes = {matrix.T.shape}
        if _rows_are_traces(matrix, values.size):
            columns = [Column(number, "", row) for number, row in enumerate(matrix.T, 1)]
            table = attrs.evolve(table, lines=None)
    if not any(column.values.shape[-1] == values.size for column in columns):
        raise InputError(
            f"{table.source} holds values of shape {listed(sorted(shapes))}, but there are "
            f"{values.size} times. Give one time for each point, or add a time column to the file."
        )
    axis = Column(max(column.number for column in columns) + 1, f"time [{unit or 'ps'}]", values)
    return attrs.evolve(table, columns=[*columns, axis])


def _is_matrix(table: Table) -> bool:
    """True if the table is one matrix in memory, and not named variables or an array on disk."""
    return table.ordered and not any(column.on_disk for column in table.columns)


def _rows_are_traces(columns: Floats, points: int) -> bool:
    """True if a matrix has a trace in each row, and False if it has one in each column.

    ``columns`` holds the matrix column by column, and a trace has ``points`` values. A square
    matrix is judged by its two means: averaging over the traces keeps the pulse, and averaging over
    time does not.
    """
    if columns.shape != (points, points):
        return len(columns) == points
    finite = np.nan_to_num(columns)
    return bool(finite.mean(axis=1).var() > finite.mean(axis=0).var())
