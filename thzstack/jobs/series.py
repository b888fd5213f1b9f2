"""The traces of a job that describes a series."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from thzstack.errors import InputError, checked_table, located
from thzstack.files.patterns import is_pattern, matching_traces
from thzstack.files.reading import read_series, read_trace
from thzstack.files.sources import (
    Source,
    checked_boolean,
    trace_locations,
)
from thzstack.files.spectrum_files import SPECTRUM_KEYS
from thzstack.files.tables.given_time import NoTimeError
from thzstack.files.trace_files import recorded_time
from thzstack.jobs.tables import MEASUREMENT_KEYS, TIME_KEYS, source_from
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText, collecting

_SERIES_KEYS = ("sample", "reference", "coordinates", "gate_scanned", "fast")
_MANY_REFERENCES_REMEDY = (
    "If each has its own, add --many-references, or give reference in a job's [series]."
)


def _series_source(value: Any, folder: Path, *, keep_order: bool) -> tuple[Any, list[str]]:
    """Return a job's entry for a series' files with full paths, and a note on skipped files.

    A pattern such as "T_*.txt" becomes the list of its files, without saved results and figures.
    They are sorted by the number in which they differ, unless ``keep_order`` is set.
    """
    source = source_from(value, folder)
    path = source["file"] if isinstance(source, Mapping) else source
    if isinstance(source, list) or not is_pattern(path):
        return source, []
    paths, notes = matching_traces(path, keep_order=keep_order)
    if isinstance(source, Mapping):
        return [{**source, "file": file} for file in paths], notes
    return paths, notes


def _read_samples(
    source: Any, reference: Any, coordinates: Any, reading: Mapping[str, Any]
) -> Series:
    """Read the series of sample traces from the file or files ``source``.

    ``coordinates`` and the options in ``reading`` are passed to :func:`read_series`. If the
    samples' file has no time axis, the times are read from the reference's file, which
    ``reference`` names.
    """
    with contextlib.suppress(NoTimeError):
        return read_series(source, coordinates=coordinates, **reading)
    location = trace_locations(reference, name=reading.get("name"))[0]
    time = recorded_time(location, reading.get("time_unit"))
    with located(f"With the times of {location.file}"):
        keys: dict[str, Any] = {**reading, "time_unit": None}
        return read_series(source, coordinates=coordinates, time=time, **keys)


def _one_reference(source: Any, series: Series, reading: Mapping[str, Any]) -> Trace:
    """Read from ``source`` the single reference trace that serves a whole series.

    ``reading`` holds keywords for :func:`read_trace`. If the file holds as many traces as
    ``series`` does, an error or a warning says how to give each sample its own reference.
    """
    count = math.prod(series.shape)
    try:
        trace = read_trace(source, **reading)
    except InputError as error:
        if count > 1 and _trace_count(source, reading) == count:
            raise InputError(
                f"The reference's file holds {count} traces, as the series does. "
                f"{_MANY_REFERENCES_REMEDY} To use one for all, choose its column."
            ) from error
        raise
    if isinstance(source, list) or trace.repeats is None or len(trace.repeats) != count:
        return trace
    text = (
        f"The reference's file holds {count} traces, as the series does, and their mean was used "
        f"for all. {_MANY_REFERENCES_REMEDY}"
    )
    warning = WarningText(text, "references-averaged", {"references": count})
    return attrs.evolve(trace, warnings=[*trace.warnings, warning])


def _trace_count(source: Any, reading: Mapping[str, Any]) -> int:
    """Return how many traces a source holds, or zero if it is no readable series.

    ``reading`` holds keywords for :func:`read_series`.
    """
    with contextlib.suppress(InputError), collecting():
        return math.prod(read_series(source, **reading).shape)
    return 0


def is_fast(tables: Mapping[str, Any]) -> bool:
    """True if a job's ``[series]`` sets ``fast``, by which similar traces share a fit's work."""
    with located("[series]"):
        return checked_boolean(tables.get("series", {}).get("fast", False), "fast")


def series_from(
    tables: Mapping[str, Any],
    folder: Path,
    traces: Sequence[Source],
    changes: Mapping[str, Any],
    *,
    many_references: bool = False,
) -> tuple[Trace | Series, Series, list[Any]]:
    """Read the traces of a series job, and return (reference, samples, their files).

    ``tables`` is the job file's content, whose paths are relative to ``folder``. ``traces``, if not
    empty, names a reference and then the samples in place of the job's files. ``changes`` override
    keys of ``[measurement]``. The reference is a series with one for each sample if
    ``many_references`` is set, or if it is taken from ``[series]``. If the job sets
    ``differential``, the samples' files hold pump-induced changes, which are added to the
    reference.
    """
    with located("[measurement]"):
        # gate_scanned may stand here, beside differential, or in [series].
        allowed = (*MEASUREMENT_KEYS, "gate_scanned")
        keys = checked_table(tables.get("measurement", {}), allowed) | dict(changes)
        for key in keys.keys() & SPECTRUM_KEYS:
            raise InputError(
                f"{key} is for a spectrum, and a series is of traces. Leave it out, or give each "
                "spectrum a job of its own."
            )
    with located("[series]"):
        series_keys = checked_table(tables.get("series", {}), _SERIES_KEYS)
    gate_scanned = keys.get("gate_scanned", series_keys.get("gate_scanned"))
    many_references = many_references or ("reference" in series_keys and not traces)
    if len(traces) > 1:
        first, *rest = traces
        folder = Path()  # Paths on the command line count from the current folder.
        series_keys |= {"reference": first, "sample": rest if len(rest) > 1 else rest[0]}
    series_keys = {key: keys[key] for key in ("reference", "sample") if key in keys} | series_keys
    if len(traces) == 1 or not series_keys.keys() >= {"reference", "sample"}:
        raise InputError(
            "a series needs a reference and its samples. Give them as files, the reference first, "
            "or as reference in [measurement] and sample in [series]."
        )
    reading = {key: keys[key] for key in ("name", *TIME_KEYS) if key in keys}
    coordinates = series_keys.get("coordinates")
    sources, notes = [], []
    for name in ("reference", "sample"):
        source, skipped = _series_source(
            series_keys[name], folder, keep_order=isinstance(coordinates, Mapping)
        )
        sources.append(source)
        notes += skipped
    series = _read_samples(sources[1], sources[0], coordinates, reading)
    series = attrs.evolve(series, notes=[*notes, *series.notes])
    # Given values keep the order of the samples' files, so they must keep the references' too.
    paired = isinstance(sources[0], list) and len(sources[0]) == math.prod(series.shape)
    reference = (
        read_series(sources[0], coordinates=coordinates if paired else None, **reading)
        if many_references
        else _one_reference(sources[0], series, reading)
    )
    if checked_boolean(keys.get("differential", False), "differential"):
        series = Series.from_change(reference, series, gate_scanned=gate_scanned)
    elif gate_scanned is not None and checked_boolean(gate_scanned, "gate_scanned"):
        raise InputError(
            "gate_scanned regrids the changes that the pump induces. If the files hold those, set "
            "differential = true (--differential); if not, subtract the reference from them first."
        )
    return reference, series, sources
