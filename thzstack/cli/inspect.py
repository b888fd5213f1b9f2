"""``thzstack inspect``."""

import argparse
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

import thzstack
from thzstack.cli import common
from thzstack.cli.wording import reworded
from thzstack.errors import InputError, located
from thzstack.files.description import Description, describe, report_line
from thzstack.files.formats import saved_json
from thzstack.files.formats.saved_json import is_saved_result
from thzstack.files.own_results import own_result_format
from thzstack.files.spectrum_files import SPECTRUM_KEYS
from thzstack.files.tables.to_sweep import RawSweep
from thzstack.files.text.decoding import opened
from thzstack.jobs.job import is_job_file, read_tables
from thzstack.jobs.joint import read_joint_job
from thzstack.jobs.series import series_from
from thzstack.jobs.tables import measurement_from, stacks_from
from thzstack.plots.figures import FREQUENCY, TIME, literal, panels
from thzstack.results.series import SeriesResult
from thzstack.sample.stack import Stack, rows_of
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_READING_OPTIONS = (
    "column",
    "time_column",
    "name",
    "time_unit",
    "reverse_time",
    "window",
    *SPECTRUM_KEYS,
)
#: The first of these tables that a job has tells which command it is meant for.
_COMMAND_OF_TABLE = {
    "observation": "joint",
    "gauge": "gauge",
    "parameters": "fit",
    "dispersion": "fit",
    "series": "series",
    "thickness": "thickness",
    "layer": "extract",
    "back": "extract",
}
#: A longer legend would hide the traces.
_MAX_LEGEND_ENTRIES = 10
#: What was measured, by its role.
_Data = dict[str, Trace | Series | Spectrum]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack inspect``: a file, how to read it, and a figure."""
    common.add_one_or_more_files(parser, "FILE", "traces, a spectrum, a job or a saved result")
    parser.set_defaults(runs_for="each file")
    parser.add_argument(
        "--column", type=common.column_key, help="the field's column: a name, or a number from 1"
    )
    common.add_time_options(parser)
    common.add_spectrum_options(parser)
    parser.add_argument("--plot", type=Path, metavar="PATH", help="a figure of the data")


def run(options: argparse.Namespace) -> None:
    """Print what is understood of a file of traces, a job or a result, and draw its traces."""
    (path,) = options.files
    common.check_outputs(options)
    reading = common.given(options, _READING_OPTIONS)
    saved_format = own_result_format(path)
    if saved_format is None and not is_job_file(path):
        description = describe(path, **reading)
    elif reading:
        flag = next(iter(reading)).replace("_", "-")
        raise InputError(f"--{flag} goes with a file of traces, and {path} is none. Leave it out.")
    elif saved_format is None and not is_saved_result(path):
        description = _describe_job(path)
    else:
        description = _describe_result(path, saved_format or "JSON")
    print(reworded(str(description), has_job=False))
    if options.plot and not (description.traces or description.sweeps):
        raise InputError(f"{path} gave no trace to plot. See above for what is missing.")
    common.write_plot(options, lambda: _plot(description))


def _describe_job(path: Path) -> Description:
    """Return a report on a job: its tables, the command that runs it, its traces and its layers."""
    tables, notes = read_tables(path, joint=True)
    command = next((_COMMAND_OF_TABLE[key] for key in _COMMAND_OF_TABLE if key in tables), None)
    lines = [
        report_line("File", path),
        report_line("Format", "job" if command else "settings, with no layers to fit"),
        report_line("Tables", ", ".join(tables)),
    ]
    if command is None:
        return Description(lines, {})
    lines.append(report_line("Command", f"thzstack {command}"))
    traces: dict[str, Trace] = {}
    spectra: dict[str, Spectrum] = {}
    for name, scans, stack in _measurements_in_job(path, tables):
        lines += ["", report_line("Name", name)] if name else []
        for role, scan in scans.items():
            lines.append(report_line(role, f"{scan.source}: {repr(scan).strip('<>')}"))
            if isinstance(scan, Trace):
                traces[f"{name} {role}".strip()] = scan
            elif isinstance(scan, Spectrum):
                spectra[name or role] = scan
                lines += [report_line("Note", note) for note in scan.notes]
        lines += _layer_lines(stack)
    return Description([*lines, *(report_line("Note", note) for note in notes)], traces, spectra)


def _measurements_in_job(
    path: Path, tables: Mapping[str, Any]
) -> Iterator[tuple[str, _Data, Stack]]:
    """Yield the name, the traces by their role, and the stack of each measurement in a job."""
    if "observation" in tables:
        for number, observation in enumerate(read_joint_job(path, {}).observations, start=1):
            name = observation.name or f"observation {number}"
            yield name, _by_role(observation.scan), observation.stack
        return
    scans: _Data = {}
    with located(path):
        if "series" in tables:
            scans["Reference"], scans["Sample"], _ = series_from(tables, path.parent, [], {})
        elif "measurement" in tables:
            scans = _by_role(measurement_from(tables["measurement"], path.parent, [], {}))
        stack, _ = stacks_from(tables, path.parent)
    yield "", scans, stack


def _by_role(scan: Measurement | Spectrum) -> _Data:
    """Return a measurement's two traces, or a spectrum, by what the report calls them."""
    if isinstance(scan, Spectrum):
        return {"Ratio": scan}
    return {"Reference": scan.reference, "Sample": scan.sample}


def _describe_result(path: Path, saved_format: str) -> Description:
    """Return a report on a result that was saved as JSON, HDF5 or CSV, as it prints in Python."""
    lines = [report_line("File", path)]
    if saved_format == "CSV":
        with opened(path) as stream:
            headings = stream.readline().decode(errors="replace").strip().split(",")
            rows = sum(1 for _ in stream)
        lines.append(report_line("Format", f"a result's table, as CSV, with {rows} rows"))
        return Description([*lines, report_line("Columns", ", ".join(headings))], {})
    result: Any = SeriesResult.load(path) if saved_format == "HDF5" else _load_json_result(path)
    lines.append(report_line("Format", f"a saved {type(result).__name__}, as {saved_format}"))
    for number, line in enumerate(repr(result).strip("<>").split("\n")):
        lines.append(report_line("" if number else "Holds", line))
    if hasattr(result, "stack"):
        lines += _layer_lines(result.stack)
    lines += [report_line("Warning", text) for text in getattr(result, "warnings", ())]
    scan = getattr(result, "scan", None)
    if isinstance(scan, Spectrum):
        lines.append(report_line("Ratio", repr(scan).strip("<>")))
        return Description(lines, {}, {"Ratio": scan})
    traces = {"Reference": scan.reference, "Sample": scan.sample} if scan else {}
    return Description(lines, traces)


def _load_json_result(path: Path) -> Any:
    """Return the result in a JSON file, of whichever class it holds."""
    content = saved_json.read_document(path)
    kind = content.get("type") if isinstance(content, dict) else None
    return getattr(thzstack, kind if kind in saved_json.FITS else "Result").load(path)


def _layer_lines(stack: Stack) -> list[str]:
    """Return a line of the report for each layer, with its name, thickness and index."""
    return [
        report_line("" if number else "Layers", ", ".join(filter(None, row)))
        for number, row in enumerate(rows_of(stack))
    ]


def _plot(description: Description) -> "Figure":
    """Return a figure of a report's traces against time, above its sweeps' power and phase."""
    traces, sweeps = description.traces, description.sweeps
    values = {label: _values_of(sweep) for label, sweep in sweeps.items()}
    count = bool(traces) + bool(sweeps) + any(map(np.iscomplexobj, values.values()))
    figure, grid = panels(None, count, 1, height=3.4 if count == 1 else 2.4)
    for label, trace in traces.items():
        grid[0].plot(trace.time, trace.field, linewidth=0.9, label=literal(label))
    if traces:
        grid[0].set(xlabel=TIME, ylabel="Field")
    for number, (label, sweep) in enumerate(sweeps.items()):
        of_power, *of_phase = grid[bool(traces) :]
        style: dict[str, Any] = {"linewidth": 0.9, "color": f"C{number}", "label": literal(label)}
        power = values[label]
        if np.iscomplexobj(power):
            of_phase[0].plot(sweep.frequency, np.unwrap(np.angle(values[label])), **style)
            of_phase[0].set(xlabel=FREQUENCY, ylabel="Phase (rad)")
            power = np.abs(values[label]) ** 2
        of_power.plot(sweep.frequency, 10 * np.log10(np.where(power > 0, power, np.nan)), **style)
        of_power.set(xlabel=FREQUENCY, ylabel="Power (dB)")
    for axes in grid[: bool(traces) + bool(sweeps)]:
        if len(axes.lines) <= _MAX_LEGEND_ENTRIES:
            axes.legend(frameon=False, fontsize="small")
    return figure


def _values_of(sweep: RawSweep | Spectrum) -> NDArray[Any]:
    """Return a sweep's complex fields, or its powers if it has no phase."""
    if isinstance(sweep, RawSweep):
        return sweep.values
    return sweep.power if sweep.transfer is None else sweep.transfer
