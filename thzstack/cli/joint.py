"""``thzstack joint``."""

import argparse
from pathlib import Path

from thzstack.cli import common
from thzstack.errors import located
from thzstack.jobs.joint import JointJob, read_joint_job
from thzstack.jobs.tables import smoothing_from
from thzstack.results.joint import joint_summary
from thzstack.sample.stack import rows_of
from thzstack.studies.joint import extract_joint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack joint``: a job, what else to fit, and the outputs."""
    common.add_one_or_more_files(parser, "JOB", "a job file with an [[observation]] for each scan")
    parser.set_defaults(runs_for="each file")
    common.add_fit_options(parser)
    group = parser.add_argument_group("values that hold at all frequencies")
    common.add_fit_thickness(group)
    group.add_argument(
        "--fit-drift",
        action="store_true",
        dest="drift",
        default=None,
        help="fit each scan's delay and gain too",
    )
    common.add_smoothing(parser)
    common.add_outputs(parser, "a table (.csv), or the whole result (.json)", quantity=False)


def run(options: argparse.Namespace) -> None:
    """Fit a job's observations together, and print and save the result."""
    (path,) = options.files
    job = load_joint_job(path, options)
    arguments = job.joint | common.given(options, ("thicknesses", "drift"))
    with located(path):
        fit = extract_joint(job.observations, **job.keywords, **arguments)
        if width := smoothing_from(job.tables, common.given(options, ["smooth"])):
            fit = fit.smoothed(width)
    print(joint_summary(fit))
    common.print_notes([*job.notes, *fit.notes])
    common.write_outputs(options, fit.save, fit.plot)


def load_joint_job(path: Path, options: argparse.Namespace) -> JointJob:
    """Return the joint job in a file, after checking its outputs and printing each stack."""
    job = read_joint_job(path, common.given(options, common.FIT_OPTIONS))
    common.check_outputs(options)
    for number, observation in enumerate(job.observations, start=1):
        print(f"Layers of {observation.name or f'observation {number}'}:")
        common.print_table(rows_of(observation.stack))
    return job
