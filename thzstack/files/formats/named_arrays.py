"""Tables from the variables of a MATLAB, numpy or HDF5 file."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.disk_array import DiskArray
from thzstack.errors import InputError
from thzstack.files.tables import labels
from thzstack.files.tables.table import Column, Table, Unread
from thzstack.files.tables.time_axis import runs_one_way
from thzstack.limits import MAX_POINTS
from thzstack.traces.trace import MIN_POINTS

#: A material's table has up to three columns (frequency, n, k), and may have even fewer rows.
_MATERIAL_COLUMNS = 3


@attrs.define
class Annotations:
    """What an HDF5 file says of its variables, by their names. See ``Column`` and ``Table``."""

    units: dict[str, str] = attrs.Factory(dict)
    aliases: dict[str, str] = attrs.Factory(dict)
    unread: dict[str, Unread] = attrs.Factory(dict)
    spare: set[str] = attrs.Factory(set)


def units_of_columns(stated: str, count: int) -> list[str]:
    """A matrix's unit for each column. A single one is the first's, unless it suits a field."""
    units = [unit.strip() for unit in re.split("[,;]", stated)]
    if len(units) == 1 and labels.stated_unit(stated) in (None, *labels.UNCONVERTIBLE_UNITS):
        units = []
    return (units + [""] * count)[:count]


def as_floats(array: NDArray[Any]) -> NDArray[Any]:
    """Real numbers as floats. Single precision stays, since images are large."""
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def tables_of_arrays(
    variables: Mapping[str, Any], source: str, notes: Annotations | None = None
) -> dict[str, Table]:
    """The variables as tables.

    Vectors share one table with the arrays that have an axis as long as the time. Any other
    matrix, and a matrix that holds its own time, is a table by itself.
    """
    notes = notes or Annotations()
    arrays: dict[str, NDArray[Any]] = {}
    metadata = {}
    for name, value in _flattened(variables):
        array = np.squeeze(value)
        if array.size == 1 and array.dtype.kind != "O":
            metadata[name] = str(array.item())
        elif array.size and array.dtype.kind in "fiu":
            arrays[name] = as_floats(array)
        else:
            metadata[name] = f"not read: {array.dtype} values of shape {array.shape}"
    axes = {name: a for name, a in arrays.items() if a.size >= MIN_POINTS and runs_one_way(a)}
    times = [a.size for name, a in axes.items() if labels.has_word(name, labels.TIME)]
    times = times or sorted((axis.size for axis in axes.values()), reverse=True)
    header = [f"{name}: {value}" for name, value in metadata.items()]
    metadata |= {name: f"not read: {array.reason}" for name, array in notes.unread.items()}
    blank = Table(source, [], metadata, header, unread=notes.unread, aliases=notes.aliases)
    tables, columns = {}, list[Column]()
    for name, array in arrays.items():
        unit, spare = notes.units.get(name, ""), name in notes.spare
        along = next((size for size in times if size in array.shape), None)
        if array.ndim == 2 and (along is None or _holds_time(array)):
            where = f"{source}, variable {name!r}" if name else source
            tables[name] = attrs.evolve(
                blank, source=where, columns=_columns_of(array, unit, spare=spare)
            )
            continue
        if along is not None and array.shape[-1] != along:
            array = np.moveaxis(array, array.shape.index(along), -1)
        columns.append(Column(len(columns) + 1, name, array, unit=unit, spare=spare))
    if len(columns) > 1 or (columns and not tables):
        coordinates = _leading_axes(columns)
        tables["vectors" if tables else ""] = attrs.evolve(
            blank,
            columns=columns,
            ordered=False,
            coordinates=coordinates,
            axes_ambiguous=len({axis.size for axis in coordinates.values()}) < len(coordinates),
        )
    if not tables and notes.unread:
        raise next(iter(notes.unread.values())).error()
    if not tables:
        raise InputError(
            f"{source} holds no arrays of real numbers. Save the time and the field as plain "
            "vectors, or as the columns of one matrix."
        )
    return tables


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Variables by name, with a struct's members as ``struct.member``."""
    for key, value in variables.items():
        name = f"{prefix}.{key}" if prefix else key
        if isinstance(value, Mapping):
            yield from _flattened(value, name)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            items = value if isinstance(value, list) else value.ravel()
            yield from _flattened({str(at): item for at, item in enumerate(items, 1)}, name)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from _flattened({field: value[field] for field in value.dtype.names}, name)
        else:
            yield name, value if isinstance(value, DiskArray) else np.asarray(value)


def _holds_time(matrix: NDArray[Any]) -> bool:
    return any(line.size >= MIN_POINTS and runs_one_way(line) for line in _edges(matrix))


def _edges(matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The first column and the first row, as far as a trace can be long."""
    return np.asarray(matrix[:MAX_POINTS, 0]), np.asarray(matrix[0, :MAX_POINTS])


def _columns_of(matrix: NDArray[Any], unit: str, *, spare: bool) -> list[Column]:
    """A matrix's columns, or its rows if time runs along them."""
    down, across = (
        (line.size >= MIN_POINTS and runs_one_way(line), line.size) for line in _edges(matrix)
    )
    lines = matrix if across > down and across[1] > _MATERIAL_COLUMNS else matrix.T
    units = units_of_columns(unit, len(lines))
    if isinstance(lines, DiskArray):  # its traces stay together, as one block beside the time
        time = Column(1, "", lines[0], unit=units[0], spare=spare)
        return [time, Column(2, "", lines[1:], spare=spare)]
    return [Column(at + 1, "", x, unit=units[at], spare=spare) for at, x in enumerate(lines)]


def _leading_axes(columns: list[Column]) -> dict[str, NDArray[Any]]:
    """The coordinates of an array of traces, if as many vectors as axes have each length."""
    blocks = [column.values for column in columns if column.values.ndim > 1]
    if len({block.shape for block in blocks}) != 1:
        return {}
    *shape, points = blocks[0].shape
    vectors = {c.label: c.values for c in columns if c.values.ndim == 1 and c.values.size != points}
    fitting = {}
    for size in shape:
        names = [name for name, values in vectors.items() if values.size == size]
        # Axes of one length are taken as x, y, z if so named, and else in the file's order.
        spatial = sorted(filter(_direction, names), key=_direction)
        fitting[size] = spatial if len(spatial) == shape.count(size) > 1 else names
        if len(fitting[size]) != shape.count(size):
            return {}
    return {name: vectors[name] for name in [fitting[size].pop(0) for size in shape]}


def _direction(name: str) -> str:
    return next((word for word in labels.words(name) if word in ("x", "y", "z")), "")
