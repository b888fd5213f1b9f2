"""``thzstack compare``."""

import argparse
from pathlib import Path

from thzstack.cli import common
from thzstack.cli.runs import expanded
from thzstack.errors import located
from thzstack.plots.comparison import compare, labelled
from thzstack.plots.differences import labels_by_difference
from thzstack.results.result import Result, result_summary
from thzstack.results.series import SeriesResult, is_hdf5_name
from thzstack.warning import announce, passed_on


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack compare``: saved results, their labels and the figure."""
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="a result (.json), or a series' (.h5)"
    )
    parser.add_argument(
        "--label",
        action="append",
        help="once for each curve (default: what differs, or the files' names)",
    )
    common.add_smoothing(parser)
    common.add_figure_options(parser, required=True)
    parser.set_defaults(runs_for="all files")


def run(options: argparse.Namespace) -> None:
    """Load saved results, print a summary of each, and draw them all in one figure."""
    options.files = expanded(options.files)
    common.check_outputs(options, options.files)
    stems_differ = len({path.stem for path in options.files}) == len(options.files)
    results, labels = list[Result](), list[str]()
    for path in options.files:
        name = path.stem if stems_differ else str(path)
        if is_hdf5_name(path):
            series = SeriesResult.load(path)
            with located(path):
                members, coordinates = labelled(series)
            results += [member for member in members if isinstance(member, Result)]
            labels += (
                [f"{name}, {where}" for where in coordinates] if options.files[1:] else coordinates
            )
        else:
            results.append(Result.load(path))
            labels.append(name)
    if options.smooth is not None:
        results = [result.smoothed(options.smooth) for result in results]
    for result, label in zip(results, labels, strict=True):
        print(f"{label}: {result_summary(result)}")
        announce(passed_on(f"{label}: ", text, result=label) for text in result.warnings)
    has_series = any(map(is_hdf5_name, options.files))
    legend = options.label or (not has_series and labels_by_difference(results)) or labels
    common.write_plot(options, lambda: compare(results, legend, quantity=options.quantity))
