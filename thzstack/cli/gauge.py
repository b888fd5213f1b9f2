"""``thzstack gauge``."""

import argparse

from thzstack.cli import common, workers
from thzstack.errors import InputError, located
from thzstack.jobs.modelled import ModelledJob, gauge_task, modelled_job
from thzstack.results.gauging import ThicknessFit, fit_rows, fit_summary, map_rows
from thzstack.results.series_places import places_summary
from thzstack.studies.gauging import fit_thicknesses

_FILES = (
    "a job file in which every index is known; then, in place of its own, the reference and the "
    "sample or samples"
)
_KEYWORDS = ("band", "geometry", "instrument", "reference", "reference_trace", "fast")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack gauge``: a job, the layers and spans, and the outputs."""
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
    common.add_instrument(group)
    workers.add_series_arguments(parser, "a map")
    common.add_outputs(parser, "the whole result (.json), or a table (.csv)", quantity=False)


def run(options: argparse.Namespace) -> None:
    """Find the layers' thicknesses for one scan or for a map, and print and save them."""
    job = load_modelled_job(options)
    changes = common.given(options, ["layers"])
    changes["spans"] = {name: ends for name, *ends in options.span or ()}
    keywords = {key: value for key, value in job.keywords.items() if key in _KEYWORDS}
    if unused := sorted(job.tables.get("fit", {}).keys() - {"band"}):
        job.notes.append(f"Of [fit], only band counts here; {', '.join(unused)} had no effect.")
    with workers.running(options, job.scan) as running:
        with located(options.files[0]):
            keywords |= gauge_task(job.tables, changes)
            fit = fit_thicknesses(job.scan, job.stack, **running, **keywords)
        if isinstance(fit, ThicknessFit):
            print(f"Found from {fit_summary(fit)}:")
            common.print_table(fit_rows(fit))
            for rival in fit.rivals:
                print(
                    "A rival:", ", ".join(f"{name} {value:.4g} um" for name, value in rival.items())
                )
        else:
            print(f"Found over {places_summary(fit)}:")
            common.print_table(map_rows(fit))
        common.print_notes([*job.notes, *getattr(fit, "notes", ())])
        common.write_outputs(options, fit.save, fit.plot)


def load_modelled_job(options: argparse.Namespace) -> ModelledJob:
    """Read the job file named on the command line, with its options applied.

    The job describes its layers by known materials or dispersion models. The output paths are
    checked and the stack is printed before the job is returned.
    """
    path, traces = common.split_files(options)
    if path is None:
        raise InputError(
            f"{options.files[0]} is not a job file. Give first a job that lists the layers and "
            "their indices; `thzstack init` writes one to edit."
        )
    reading = common.given(options, common.READING_OPTIONS)
    fit = common.given(options, common.FIT_OPTIONS)
    job = modelled_job(
        path, traces, reading, fit, series=options.series, many_references=options.many_references
    )
    if options.fast:
        job.keywords["fast"] = True
    common.check_outputs(options)
    common.accept_stack(options, job.stack)
    return job
