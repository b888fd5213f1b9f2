"""A series from one file or a list of files, with the user's coordinates and window."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.files.formats.detection import with_large_arrays
from thzstack.files.formats.named_arrays import tables_of_arrays
from thzstack.files.patterns import is_pattern, matching_traces
from thzstack.files.sources import (
    TimeOptions,
    TraceLocation,
    is_list,
    trace_locations,
)
from thzstack.files.tables import labels
from thzstack.files.tables.given_time import check_has_time, with_time
from thzstack.files.tables.measurement_axes import order_and_coordinates
from thzstack.files.tables.numbered_names import is_alphabetical, numbered_axis
from thzstack.files.tables.table import Document, listed
from thzstack.files.tables.to_series import series_of_table, series_of_traces, trace_or_error
from thzstack.files.trace_files import load_trace, trace_in
from thzstack.traces.series import Series
from thzstack.traces.trace import MIN_POINTS
from thzstack.warning import WarningText


def load_series(
    source: Any, coordinates: Any, time: Any, options: TimeOptions, **choices: Any
) -> Series:
    """Read a series of traces, without issuing its warnings.

    ``source`` is an array, a file, a list of files or a wildcard pattern. ``coordinates`` labels
    the traces, as by temperature; with None the labels come from the source. ``time`` holds the
    times for a matrix that has none, or is None. ``options`` holds the time's unit, direction and
    window. ``choices`` holds ``column``, ``time_column`` and the table's ``name``.
    """
    keep_order = isinstance(coordinates, Mapping)
    if isinstance(source, np.ndarray) and source.dtype.kind in "fiu":
        location = TraceLocation.of("The array", **choices)
        document = Document("The array", "numpy", tables_of_arrays({"": source}, "The array"))
        series = _series_in_document(document, location, time, options)
    elif is_list(source) or is_pattern(TraceLocation.of(source).file):
        if time is not None:
            raise InputError("time goes with one matrix of traces. Give that, or leave out time.")
        notes: list[str] = []
        if is_list(source):
            # An empty list is passed on whole, to be refused there.
            entries = [trace_locations(entry, **choices) for entry in source or [source]]
        else:
            pattern = TraceLocation.of(source, **choices)
            paths, notes = matching_traces(Path(pattern.file), keep_order=keep_order)
            entries = [[attrs.evolve(pattern, file=path)] for path in paths]
        series = _series_of_files(entries, options, keep_order=keep_order)
        series = attrs.evolve(series, notes=notes)
    else:
        location = TraceLocation.of(source, **choices)
        series = with_large_arrays(
            location.file, lambda document: _series_in_document(document, location, time, options)
        )
    return series if coordinates is None else _with_coordinates(series, coordinates)


def _series_in_document(
    document: Document, location: TraceLocation, time: Any, options: TimeOptions
) -> Series:
    """Return the series in one file: a matrix, a raster, or the measurements of a dotTHz file.

    ``time`` holds the user's times for a matrix that has none, or is None.
    """
    several = document.format == "dotTHz" and len(document.tables) > 1
    if several and location.name is None and time is None:
        return _series_of_measurements(document, location, options)
    table, time_column = document.table(location.name), location.time_column
    if time is not None:
        if time_column is not None:
            raise InputError("time and time_column both say what the time is. Give only one.")
        table = with_time(table, time, options.unit)
        time_column = table.columns[-1].number
    elif time_column is None:
        check_has_time(table)
    series = series_of_table(table, location.column, time_column, options.unit, options.file_window)
    return _reversed_and_cropped(series, options)


def _series_of_files(
    entries: Sequence[Sequence[TraceLocation]], options: TimeOptions, *, keep_order: bool
) -> Series:
    """Return a series with a trace for each entry, which lists one file or its repeats.

    A number in which the names differ becomes the coordinate. Files in a shell's alphabetical order
    are sorted by that number, with a warning, unless ``keep_order`` is set.
    """
    names, warnings = _trace_names(entries), []
    axis = numbered_axis(names)
    are_files = len({os.fspath(entry[0].file) for entry in entries}) == len(entries)
    numbers = next(iter(axis.values()), np.empty(0))
    if axis and are_files and not keep_order and _is_in_shell_order(names, numbers):
        order = np.argsort(numbers)
        entries, names = [entries[index] for index in order], [names[index] for index in order]
        text = (
            f"The files came in alphabetical order, and were sorted by their numbers: "
            f"{listed(names, most=6)}. Check that any references or values that you pair with "
            "them are in this order. To avoid this, list the files by number, or give "
            "coordinates with values, which keeps any order."
        )
        warnings.append(WarningText(text, "series-reordered", {"names": names}))
    # Beside a time stamp or a counter, the number gives the axis but not the order.
    axis = numbered_axis(names, among_others=True)
    traces = [
        trace_or_error(lambda repeats: load_trace(repeats, options).trace, entry)
        for entry in entries
    ]
    label = f"{entries[0][0].file} and {len(entries) - 1} more"
    series = series_of_traces(traces, label, warnings)
    return attrs.evolve(series, coordinates=axis, names=names, numbered=bool(axis))


def _trace_names(entries: Sequence[Sequence[TraceLocation]]) -> list[str]:
    """Return a name for each trace of a series, from the path of its file.

    Each of the ``entries`` lists the files of one trace's repeated scans, and the first file gives
    the name. Folders that all paths share are left out. The table's name and the column are added
    if the traces differ in them.
    """
    firsts = [entry[0] for entry in entries]
    paths = [Path(first.file).parts for first in firsts]
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    shared = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, levels)))
    names = ["/".join(parts[shared:]).replace("//", "/") for parts in paths]
    for option in ("name", "column"):
        values = [getattr(first, option) for first in firsts]
        if len(set(map(str, values))) > 1:
            names = [
                name if value is None else f"{name}, {option} {value}"
                for name, value in zip(names, values, strict=True)
            ]
    return names


def _is_in_shell_order(names: Sequence[str], numbers: Floats) -> bool:
    """True if files seem to be in the order of a shell's wildcard, as in T_10, T_100, T_20.

    That is so if the names are alphabetical while their ``numbers`` neither rise nor fall
    throughout. Any other order is taken to be the user's choice.
    """
    steps = np.diff(numbers)
    return bool(steps.min() < 0 < steps.max()) and is_alphabetical(names)


def _series_of_measurements(
    document: Document, location: TraceLocation, options: TimeOptions
) -> Series:
    """Return a series with a trace from each measurement of a dotTHz file.

    The coordinates come from the measurements' metadata, or else from numbers in their names.
    """
    names, axes = order_and_coordinates(document.tables)
    tables = [document.tables[name] for name in names]
    if any(column.values.ndim > 1 for table in tables for column in table.columns):
        document.table(None)  # Rasters do not join, and this asks for a name.
    traces = [
        trace_or_error(lambda table: trace_in(table, location, options).trace, table)
        for table in tables
    ]
    series = series_of_traces(traces, document.source, list(_thickness_warnings(document)))
    if not axes:
        axis = numbered_axis(names, among_others=True)
        return attrs.evolve(series, coordinates=axis, names=names, numbered=bool(axis))
    fields = series.fields.reshape(*(axis.size for axis in axes.values()), -1)
    return attrs.evolve(series, fields=fields, coordinates=axes, names=names)


def _thickness_warnings(document: Document) -> Iterator[WarningText]:
    """Warn if the measurements of a file record different thicknesses."""
    recorded = (labels.recorded_thickness(table.metadata) for table in document.tables.values())
    thicknesses = set(filter(None, recorded))
    if len(thicknesses) > 1:
        yield WarningText(
            f"{document.source}: its measurements record thicknesses from {min(thicknesses):g} to "
            f"{max(thicknesses):g} um, but a series is fitted with one stack. Fit each on its "
            "own, chosen with name.",
            "thickness-varies",
            {"source": document.source, "thinnest": min(thicknesses), "thickest": max(thicknesses)},
        )


def _reversed_and_cropped(series: Series, options: TimeOptions) -> Series:
    """Return the series with its time reversed and then cropped, as far as the options ask."""
    if options.reverse:
        series = attrs.evolve(series, time=-series.time)
    if (window := options.window) is None:
        return series
    time = series.time
    kept = slice(np.searchsorted(time, window.start), np.searchsorted(time, window.stop, "right"))
    if time[kept].size < MIN_POINTS:
        raise InputError(
            f"{series.source} runs from {time[0]:g} to {time[-1]:g} ps, and has only "
            f"{time[kept].size} points from {window.start:g} to {window.stop:g} ps. "
            "Give the window in the scan's own times, in ps."
        )
    return attrs.evolve(series, time=time[kept], fields=series.fields[..., kept])


def _with_coordinates(series: Series, coordinates: Any) -> Series:
    """Return the series with its axes set from the user's ``coordinates``.

    A mapping gives each axis's name and values, and reshapes a one-dimensional series if it has
    several axes. A list of names only names the existing axes. Earlier warnings about a missing
    heading or the axes' order are dropped if the coordinates answer them. A warning is added if the
    values are the numbers in the traces' names, in another order.
    """
    if isinstance(coordinates, Mapping):
        shape = tuple(np.size(values) for values in coordinates.values())
        fields = series.fields
        if len(series.shape) == 1 < len(shape) and math.prod(shape) == len(fields):
            fields = fields.reshape(*shape, -1)
        # The values given fill any gap in the file's heading, and settle the order of its axes.
        warnings = _warnings_except(series, "missing-heading", "axis-order-doubt")
        given = attrs.evolve(series, fields=fields, coordinates=coordinates, numbered=False)
        return attrs.evolve(given, warnings=[*warnings, *_mismatch_warnings(given)])
    names = list(coordinates) if is_list(coordinates) else [coordinates]
    if len(names) != len(series.shape) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{series.source}: the traces lie along axes of shape {series.shape}. Give coordinates "
            "as a name and values for each axis, like {'temperature': [10, 20]}, or as names alone."
        )
    axes = list(series.coordinates.values())
    warnings = _warnings_except(series, "axis-order-doubt")
    if len(warnings) < len(series.warnings) and set(names) == set(series.coordinates):
        axes = [series.coordinates[name] for name in names]
    else:
        warnings = list(series.warnings)
    return attrs.evolve(series, coordinates=dict(zip(names, axes, strict=True)), warnings=warnings)


def _warnings_except(series: Series, *codes: str) -> list[WarningText]:
    return [warning for warning in series.warnings if warning.code not in codes]


def _mismatch_warnings(series: Series) -> Iterator[WarningText]:
    """Warn if the user's coordinates are the numbers in the traces' names, in another order."""
    for numbers in numbered_axis(series.names, among_others=True).values():
        for axis, values in series.coordinates.items():
            if np.array_equal(np.sort(values), np.sort(numbers)) and (values != numbers).any():
                index = int(np.argmax(values != numbers))
                yield WarningText(
                    f"{series.names[index]} was given {axis} = {values[index]:g}, which is the "
                    "number in another trace's name. List the files in the order of the values, or "
                    f"give coordinates={axis!r} to take the values from the names.",
                    "coordinates-against-names",
                    {"name": series.names[index], "axis": axis, "value": values[index]},
                )
