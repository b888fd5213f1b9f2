"""``thzstack inspect``."""

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from thzstack.cli import common
from thzstack.cli.wording import reworded
from thzstack.errors import InputError
from thzstack.files.description import describe
from thzstack.plots.figures import TIME, literal, panels
from thzstack.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A longer legend would hide the traces.
_MAX_LEGEND_ENTRIES = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack inspect``: a file, how to read it, and a figure."""
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--column", type=common.column_key, help="the field's column: a name, or a number from 1"
    )
    common.add_time_options(parser)
    parser.add_argument("--plot", type=Path, metavar="PATH", help="a figure of the traces")


def run(options: argparse.Namespace) -> None:
    """Print what is understood of a file, and draw its traces if asked to."""
    common.check_outputs(options, [options.file])
    names = ("column", "time_column", "name", "time_unit", "reverse_time", "window")
    description = describe(options.file, **common.given(options, names))
    print(reworded(str(description), has_job=False))
    if options.plot and not description.traces:
        raise InputError(f"{options.file} gave no trace to plot. See above for what is missing.")
    common.write_plot(options, lambda: _plot_traces(description.traces))


def _plot_traces(traces: Mapping[str, Trace]) -> "Figure":
    """Return a figure of the traces against time, labelled by their keys."""
    figure, (axes,) = panels(None, 1, 1, height=3.4)
    for label, trace in traces.items():
        axes.plot(trace.time, trace.field, linewidth=0.9, label=literal(label))
    axes.set(xlabel=TIME, ylabel="Field")
    if len(traces) <= _MAX_LEGEND_ENTRIES:
        axes.legend(frameon=False, fontsize="small")
    return figure
