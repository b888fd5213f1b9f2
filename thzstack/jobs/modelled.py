"""A job whose ``[parameters]`` or ``[gauge]`` table names what to fit, to a scan or a series."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from thzstack.errors import InputError, checked_table, located
from thzstack.files.sources import Source
from thzstack.jobs import tables as job_tables
from thzstack.jobs.job import named_files, read_tables
from thzstack.jobs.series import series_from
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series


class ModelledJob(NamedTuple):
    scan: Measurement | Series
    stack: Stack
    keywords: dict[str, Any]  # of fit_model, but for what is free
    tables: dict[str, Any]
    notes: list[str]
    inputs: list[Path]


def modelled_job(
    path: Path,
    traces: Sequence[Source],
    reading: Mapping[str, Any],
    changes: Mapping[str, Any],
    *,
    series: bool = False,
    many_references: bool = False,
) -> ModelledJob:
    """With ``changes`` to its ``[fit]`` table."""
    (tables, notes), folder = read_tables(path), path.parent
    with located(path):
        stack, reference = job_tables.stacks_from(tables, folder)
        keywords = {"reference": reference, **job_tables.keywords_from(tables, folder, changes)}
        scan: Measurement | Series
        sources = list(traces)
        if series or many_references or len(traces) > 2 or ("series" in tables and not traces):
            keywords["reference_trace"], scan, sources = series_from(
                tables, folder, traces, reading, many_references=many_references
            )
            notes += scan.notes
        else:
            with located("[measurement]"):
                table = tables.get("measurement", {})
                scan = job_tables.measurement_from(table, folder, traces, reading)
    inputs = [path, *named_files(sources, Path()), *named_files(tables, folder)]
    return ModelledJob(scan, stack, keywords, tables, notes, inputs)


def parameters_task(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``free`` and ``shared``. A name among the ``changes`` keeps the limits in the table."""
    with located("[parameters]"):
        task = checked_table(tables.get("parameters", {}), ("free", "shared"))
        own = task.get("free")
        if isinstance(own, Mapping):
            task["free"] = own = _dotted(own)
        task |= changes
        if "free" in changes and isinstance(own, Mapping):
            task["free"] = {name: own.get(name, {}) for name in changes["free"]}
        if "free" not in task:
            raise InputError('say what to fit, as in free = ["film.thickness", "film.n"].')
    return task


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads ``film.n = {...}`` without quotes as a table within a table."""
    found: dict[str, Any] = {}
    for name, own in table.items():
        is_nested = isinstance(own, Mapping) and any(isinstance(x, Mapping) for x in own.values())
        found |= _dotted(own, f"{prefix}{name}.") if is_nested else {prefix + name: own}
    return found


def gauge_task(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """``layers`` and ``spans``."""
    with located("[gauge]"):
        task = checked_table(tables.get("gauge", {}), ("layers", "spans"))
        spans = task.get("spans", {})
        if not isinstance(spans, Mapping):
            raise InputError("spans is a table by layer, such as spans = { primer = [10, 40] }.")
        if "layers" in changes:
            task["layers"] = changes["layers"]
            spans = {name: span for name, span in spans.items() if name in task["layers"]}
        if "layers" not in task:
            raise InputError(
                'say whose thicknesses to find: add layers = ["primer", "paint"] to this table, or '
                "give --layer once for each."
            )
    return task | {"spans": {**spans, **changes.get("spans", {})}}
