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
from thzstack.files.tables.table import Column, Table, Unread, spectrum_error
from thzstack.files.tables.time_axis import runs_one_way
from thzstack.limits import MAX_POINTS
from thzstack.traces.trace import MIN_POINTS

#: A material's table has up to three columns (frequency, n, k), and may have even fewer rows.
_MATERIAL_COLUMNS = 3


@attrs.define
class Annotations:
    """What an HDF5 file says of its variables, by their names.

    These are their units, their further names, why some could not be read, and which only duplicate
    others.
    """

    units: dict[str, str] = attrs.Factory(dict)
    aliases: dict[str, str] = attrs.Factory(dict)
    unread: dict[str, Unread] = attrs.Factory(dict)
    duplicates: set[str] = attrs.Factory(set)


def units_of_columns(stated: str, count: int) -> list[str]:
    """Return a unit, or "", for each of a matrix's ``count`` columns.

    ``stated`` is the matrix's attribute of units, with commas or semicolons between them. A single
    unit goes to the first column, which is the axis, unless it is no unit of an axis.
    """
    units = [unit.strip() for unit in re.split("[,;]", stated)]
    if len(units) == 1 and labels.stated_unit(stated) in (None, *labels.UNCONVERTIBLE_UNITS):
        units = []
    return (units + [""] * count)[:count]


def as_floats(array: NDArray[Any]) -> NDArray[Any]:
    """Return real numbers as floats. Single precision stays, since images are large.

    Complex numbers stay as they are.
    """
    is_kept = array.dtype in (np.float32, np.float64) or array.dtype.kind == "c"
    return array if is_kept else array.astype(float)


def tables_of_arrays(
    variables: Mapping[str, Any],
    source: str,
    notes: Annotations | None = None,
    *,
    with_complex: bool = False,
) -> dict[str, Table]:
    """Arrange the named arrays of a data file into tables, and return those by name.

    Vectors share one table with the arrays that have an axis as long as the time axis. Any other
    matrix, and a matrix that holds its own time axis, is a table by itself. Single values become
    the tables' metadata. ``source`` names the file in messages, and ``notes`` has what the file
    says about its variables, such as their units. A file without arrays of real numbers is refused.
    Complex vectors and matrices are read only ``with_complex``.
    """
    notes = notes or Annotations()
    arrays, metadata = _arrays_and_metadata(variables, with_complex=with_complex)
    axes = {
        name: array
        for name, array in arrays.items()
        if array.size >= MIN_POINTS and array.dtype.kind != "c" and runs_one_way(array)
    }
    times = [array.size for name, array in axes.items() if labels.has_word(name, labels.TIME)]
    times = times or sorted((axis.size for axis in axes.values()), reverse=True)
    header = [f"{name}: {value}" for name, value in metadata.items()]
    metadata |= {name: f"not read: {array.reason}" for name, array in notes.unread.items()}
    blank = Table(source, [], metadata, header, unread=notes.unread, aliases=notes.aliases)
    tables, columns = {}, list[Column]()
    for name, array in arrays.items():
        unit, is_duplicate = notes.units.get(name, ""), name in notes.duplicates
        points = next((size for size in times if size in array.shape), None)
        if array.ndim == 2 and (points is None or _holds_time(array)):
            where = f"{source}, variable {name!r}" if name else source
            tables[name] = attrs.evolve(
                blank, source=where, columns=_columns_of(array, unit, is_duplicate=is_duplicate)
            )
            continue
        if points is not None and array.shape[-1] != points:
            array = np.moveaxis(array, array.shape.index(points), -1)
        columns.append(Column(len(columns) + 1, name, array, unit=unit, is_duplicate=is_duplicate))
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
    if not tables and any(text.startswith("not read: complex") for text in metadata.values()):
        raise spectrum_error(source, "it holds no arrays of real numbers, only complex ones")
    if not tables:
        raise InputError(
            f"{source} holds no arrays of real numbers. Save the time and the field as plain "
            "vectors, or as the columns of one matrix."
        )
    return tables


def _arrays_and_metadata(
    variables: Mapping[str, Any], *, with_complex: bool
) -> tuple[dict[str, NDArray[Any]], dict[str, str]]:
    """Return a file's arrays of numbers by name, and a text for each of its other variables."""
    arrays: dict[str, NDArray[Any]] = {}
    metadata = {}
    for name, value in _flattened_variables(variables):
        array = np.squeeze(value)
        if array.size == 1 and array.dtype.kind != "O":
            metadata[name] = str(array.item())
        elif array.size and array.dtype.kind in "fiu":
            arrays[name] = as_floats(array)
        elif array.size and array.dtype.kind == "c" and with_complex:
            arrays[name] = _real_if_possible(array)
        else:
            metadata[name] = f"not read: {array.dtype} values of shape {array.shape}"
    return arrays, metadata


def _real_if_possible(array: NDArray[Any]) -> NDArray[Any]:
    """Return a complex array as a real one if it has no imaginary part, as a frequency has none."""
    return array.real if array.dtype.kind == "c" and not np.nan_to_num(array.imag).any() else array


def _flattened_variables(
    variables: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yield each variable's name and array, with a struct's members as ``struct.member``."""
    for key, value in variables.items():
        name = f"{prefix}.{key}" if prefix else key
        if isinstance(value, Mapping):
            yield from _flattened_variables(value, name)
        elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
            items = value if isinstance(value, list) else value.ravel()
            yield from _flattened_variables(
                {str(number): item for number, item in enumerate(items, 1)}, name
            )
        elif isinstance(value, np.ndarray) and value.dtype.names:
            yield from _flattened_variables(
                {field: value[field] for field in value.dtype.names}, name
            )
        else:
            yield name, value if isinstance(value, DiskArray) else np.asarray(value)


def _holds_time(matrix: NDArray[Any]) -> bool:
    """True if a matrix's first column or first row could be a time axis."""
    return any(
        line.size >= MIN_POINTS and runs_one_way(line) for line in _first_column_and_row(matrix)
    )


def _first_column_and_row(matrix: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a matrix's first column and first row, each cut to a trace's greatest length."""
    return np.asarray(matrix[:MAX_POINTS, 0]).real, np.asarray(matrix[0, :MAX_POINTS]).real


def _columns_of(matrix: NDArray[Any], unit: str, *, is_duplicate: bool) -> list[Column]:
    """Return a matrix's columns, or its rows if time runs along them, as table data.

    ``unit`` is the file's text of units for the matrix, which is split among the columns.
    ``is_duplicate`` marks them as a copy of another variable in the file. A matrix that stays on
    disk gives just two entries: the time, and one block of all traces.
    """
    down, across = (
        (line.size >= MIN_POINTS and runs_one_way(line), line.size)
        for line in _first_column_and_row(matrix)
    )
    lines = matrix if across > down and across[1] > _MATERIAL_COLUMNS else matrix.T
    units = units_of_columns(unit, len(lines))
    if isinstance(lines, DiskArray):  # its traces stay together, as one block beside the time
        time = Column(1, "", lines[0], unit=units[0], is_duplicate=is_duplicate)
        return [time, Column(2, "", lines[1:], is_duplicate=is_duplicate)]
    return [
        Column(index + 1, "", _real_if_possible(line), unit=units[index], is_duplicate=is_duplicate)
        for index, line in enumerate(lines)
    ]


def _leading_axes(columns: list[Column]) -> dict[str, NDArray[Any]]:
    """Return, by name, the coordinates of an array of traces, such as an image's x and y.

    They are the vectors among the ``columns`` that are as long as the array's axes other than time.
    The dict is empty unless, for each length, there are just as many vectors as axes.
    """
    blocks = [column.values for column in columns if column.values.ndim > 1]
    if len({block.shape for block in blocks}) != 1:
        return {}
    *shape, points = blocks[0].shape
    vectors = {
        column.label: column.values
        for column in columns
        if column.values.ndim == 1 and column.values.size != points
    }
    fitting = {}
    for size in shape:
        names = [name for name, values in vectors.items() if values.size == size]
        # Axes of one length are taken as x, y, z if so named, and else in the file's order.
        spatial = sorted(filter(_spatial_direction, names), key=_spatial_direction)
        fitting[size] = spatial if len(spatial) == shape.count(size) > 1 else names
        if len(fitting[size]) != shape.count(size):
            return {}
    return {name: vectors[name] for name in [fitting[size].pop(0) for size in shape]}


def _spatial_direction(name: str) -> str:
    """Return "x", "y" or "z" if that is a word of the name, or else ""."""
    return next((word for word in labels.words(name) if word in ("x", "y", "z")), "")
