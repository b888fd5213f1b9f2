"""``thzstack gauge``."""

import argparse
from pathlib import Path

from thzstack.cli import common, workers
from thzstack.errors import InputError, located
from thzstack.jobs.gauging import gauge_job
from thzstack.results.gauging import ThicknessFit, fit_rows, fit_summary, map_rows
from thzstack.results.saving import result_suffix
from thzstack.results.series_places import places_summary
from thzstack.studies.gauging import fit_thicknesses
from thzstack.traces.series import Series

_FILES = (
    "a job file in which every index is known; then, in place of its own, the reference and the "
    "sample or samples"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_trace_arguments(parser, _FILES, slab=False)
    group = parser.add_argument_group("the thicknesses")
    group.add_argument(
        "--layer",
        action="append",
        dest="layers",
        metavar="NAME",
        help="a layer whose thickness to find; give it once for each",
    )
    group.add_argument(
        "--span",
        action="append",
        nargs=3,
        metavar=("NAME", "LOW", "HIGH"),
        help="the thicknesses that a layer may have, in um or with a unit; may be repeated",
    )
    common.add_band(group)
    group.add_argument(
        "--instrument", type=Path, metavar="FILE", help="a file that `thzstack calibrate` wrote"
    )
    group = parser.add_argument_group("a map")
    group.add_argument(
        "--series", action="store_true", help="the sample's file holds a matrix or a raster"
    )
    group.add_argument(
        "--many-references", action="store_true", help="the reference file holds one for each trace"
    )
    workers.add_arguments(group)
    common.add_outputs(parser, "the whole result (.json), or a table (.csv)", quantity=False)


def run(options: argparse.Namespace) -> None:
    if options.output:
        result_suffix(options.output)
    path, traces = common.split_files(options)
    if path is None:
        raise InputError(
            f"{options.files[0]} is not a job file. Give first a job that lists the layers and "
            "their indices; `thzstack init` writes one to edit."
        )
    changes = common.given(options, ("layers", "band", "instrument"))
    changes["spans"] = {name: ends for name, *ends in options.span or ()}
    reading = common.given(options, common.READING_OPTIONS)
    job = gauge_job(
        path,
        traces,
        reading,
        changes,
        series=options.series,
        many_references=options.many_references,
    )
    common.check_outputs(options, job.inputs)
    common.accept_stack(options, job.stack)
    if not isinstance(job.scan, Series) and common.given(options, ("workers", "scheduler")):
        raise InputError("--workers and --scheduler go only with a series. Leave them out.")
    with workers.executor(options) as executor, located(path):
        found = (
            fit_thicknesses(job.scan, job.stack, executor=executor, **job.keywords)
            if isinstance(job.scan, Series)
            else fit_thicknesses(job.scan, job.stack, **job.keywords)
        )
    if isinstance(found, ThicknessFit):
        print(f"Found from {fit_summary(found)}:")
        common.print_table(fit_rows(found))
        for rival in found.rivals:
            print("A rival:", ", ".join(f"{name} {value:.4g} um" for name, value in rival.items()))
    else:
        print(f"Found over {places_summary(found)}:")
        common.print_table(map_rows(found))
    common.print_notes(job.notes)
    common.write_outputs(options, found.save, found.plot)
