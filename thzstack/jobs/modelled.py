"""A job whose ``[parameters]`` or ``[gauge]`` table names what to fit, to a scan or a series."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from thzstack.errors import InputError, checked_table, located
from thzstack.files.sources import Source
from thzstack.jobs import tables as job_tables
from thzstack.jobs.job import named_files, read_tables
from thzstack.jobs.series import is_fast, series_from
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Scan
from thzstack.traces.series import Series


class ModelledJob(NamedTuple):
    """A scan or a series with its stack and settings, for ``fit_model`` or for gauging."""

    scan: Scan | Series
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
    """Read a job file for a fit of parameters or thicknesses, to one scan or to a series.

    ``traces`` replace the job's files, ``reading`` overrides keys of ``[measurement]``, and
    ``changes`` those of ``[fit]``. The job holds a series if ``series`` or ``many_references`` is
    set, if there are more than two ``traces``, or if it has a ``[series]`` table and no traces
    replace it.
    """
    tables, notes = read_tables(path)
    folder = path.parent
    with located(path):
        stack, reference = job_tables.stacks_from(tables, folder)
        keywords = {"reference": reference, **job_tables.keywords_from(tables, folder, changes)}
        scan: Scan | Series
        sources = list(traces)
        if series or many_references or len(traces) > 2 or ("series" in tables and not traces):
            keywords["reference_trace"], scan, sources = series_from(
                tables, folder, traces, reading, many_references=many_references
            )
            keywords["fast"] = is_fast(tables)
            notes += scan.notes
        else:
            with located("[measurement]"):
                table = tables.get("measurement", {})
                scan = job_tables.measurement_from(table, folder, traces, reading)
    inputs = [path, *named_files(sources, Path()), *named_files(tables, folder)]
    return ModelledJob(scan, stack, keywords, tables, notes, inputs)


def parameters_task(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return which parameters a job fits, as the keywords ``free`` and ``shared``.

    They are for ``fit_model``, and come from ``[parameters]`` among the job file's ``tables``.
    ``changes`` overrides keys of that table; a parameter that it lists as free keeps any bounds
    that the table gives it. A job with nothing to fit is refused.
    """
    with located("[parameters]"):
        task = checked_table(tables.get("parameters", {}), ("free", "shared"))
        in_table = task.get("free")
        if isinstance(in_table, Mapping):
            task["free"] = in_table = _with_dotted_names(in_table)
        task |= changes
        if "free" in changes and isinstance(in_table, Mapping):
            task["free"] = {name: in_table.get(name, {}) for name in changes["free"]}
        if "free" not in task:
            raise InputError('say what to fit, as in free = ["film.thickness", "film.n"].')
    return task


def _with_dotted_names(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested TOML tables as one table, under dotted names such as "film.n".

    TOML reads ``film.n = {...}`` without quotes as a table within a table. The innermost tables
    stay as values. ``prefix`` is put before every name.
    """
    flat: dict[str, Any] = {}
    for name, entry in table.items():
        is_nested = isinstance(entry, Mapping) and any(
            isinstance(value, Mapping) for value in entry.values()
        )
        flat |= (
            _with_dotted_names(entry, f"{prefix}{name}.") if is_nested else {prefix + name: entry}
        )
    return flat


def gauge_task(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Read from a job's ``[gauge]`` table which layer thicknesses are to be found.

    ``tables`` are the job file's tables, and the entries of ``changes`` override those of
    ``[gauge]``. The result has the layers' names under "layers", and the range of thickness to
    search in each under "spans". A task without "layers" is refused.
    """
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
