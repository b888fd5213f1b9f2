"""The traces of a job that describes a series."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from thzstack.errors import InputError, checked_table, located
from thzstack.files.reading import read_series, read_trace
from thzstack.files.sources import Source, is_pattern, matching_files, switch, trace_locations
from thzstack.files.tables.given_time import NoTimeError
from thzstack.files.trace_files import recorded_time
from thzstack.jobs.paths import job_path
from thzstack.jobs.tables import MEASUREMENT_KEYS, TIME_KEYS, source_from
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText, collecting

_SERIES_KEYS = ("sample", "reference", "coordinates", "gate_scanned", "fast")
_MANY = "If each has its own, add --many-references, or give reference in a job's [series]."


def _series_source(value: Any, folder: Path) -> Any:
    if isinstance(value, str | Path) and is_pattern(path := job_path(value, folder)):
        return matching_files(path)
    return source_from(value, folder)


def _samples(source: Any, reference: Any, coordinates: Any, reading: Mapping[str, Any]) -> Series:
    """A matrix with no time of its own has the reference's, point for point."""
    with contextlib.suppress(NoTimeError):
        return read_series(source, coordinates=coordinates, **reading)
    location = trace_locations(reference, name=reading.get("name"))[0]
    time = recorded_time(location, reading.get("time_unit"))
    with located(f"With the times of {location.file}"):
        keys: dict[str, Any] = {**reading, "time_unit": None}
        return read_series(source, coordinates=coordinates, time=time, **keys)


def _one_reference(source: Any, series: Series, reading: Mapping[str, Any]) -> Trace:
    """The reference of all, with the remedy if its file seems to hold one for each trace."""
    count = math.prod(series.shape)
    try:
        trace = read_trace(source, **reading)
    except InputError as error:
        if count > 1 and _trace_count(source, reading) == count:
            raise InputError(
                f"The reference's file holds {count} traces, as the series does. {_MANY} To use "
                "one for all, choose its column."
            ) from error
        raise
    if isinstance(source, list) or trace.repeats is None or len(trace.repeats) != count:
        return trace
    text = (
        f"The reference's file holds {count} traces, as the series does, and their mean was used "
        f"for all. {_MANY}"
    )
    warning = WarningText(text, "references-averaged", {"references": count})
    return attrs.evolve(trace, warnings=[*trace.warnings, warning])


def _trace_count(source: Any, reading: Mapping[str, Any]) -> int:
    with contextlib.suppress(InputError), collecting():
        return math.prod(read_series(source, **reading).shape)
    return 0


def is_fast(tables: Mapping[str, Any]) -> bool:
    with located("[series]"):
        return switch(tables.get("series", {}).get("fast", False), "fast")


def series_from(
    tables: Mapping[str, Any],
    folder: Path,
    traces: Sequence[Source],
    changes: Mapping[str, Any],
    *,
    many_references: bool = False,
) -> tuple[Trace | Series, Series, list[Any]]:
    """The reference or references, the samples, and the sources that they were read from.

    ``traces``, a reference and then the samples, and ``changes`` overrule the tables.
    """
    with located("[measurement]"):
        # gate_scanned may stand here, beside differential, or in [series].
        allowed = (*MEASUREMENT_KEYS, "gate_scanned")
        keys = checked_table(tables.get("measurement", {}), allowed) | dict(changes)
    with located("[series]"):
        own = checked_table(tables.get("series", {}), _SERIES_KEYS)
    gate_scanned = keys.get("gate_scanned", own.get("gate_scanned"))
    many_references = many_references or ("reference" in own and not traces)
    if len(traces) > 1:
        (first, *rest), folder = traces, Path()
        own |= {"reference": first, "sample": rest if len(rest) > 1 else rest[0]}
    own = {key: keys[key] for key in ("reference", "sample") if key in keys} | own
    if len(traces) == 1 or not own.keys() >= {"reference", "sample"}:
        raise InputError(
            "a series needs a reference and its samples. Give them as files, the reference first, "
            "or as reference in [measurement] and sample in [series]."
        )
    reading = {key: keys[key] for key in ("name", *TIME_KEYS) if key in keys}
    sources = [_series_source(own[name], folder) for name in ("reference", "sample")]
    series = _samples(sources[1], sources[0], own.get("coordinates"), reading)
    # Given values keep the order of the samples' files, so they must keep the references' too.
    paired = isinstance(sources[0], list) and len(sources[0]) == math.prod(series.shape)
    reference = (
        read_series(sources[0], coordinates=own.get("coordinates") if paired else None, **reading)
        if many_references
        else _one_reference(sources[0], series, reading)
    )
    if switch(keys.get("differential", False), "differential"):
        series = Series.from_change(reference, series, gate_scanned=gate_scanned)
    elif gate_scanned is not None and switch(gate_scanned, "gate_scanned"):
        raise InputError(
            "gate_scanned regrids the changes that the pump induces. If the files hold those, set "
            "differential = true (--differential); if not, subtract the reference from them first."
        )
    return reference, series, sources
