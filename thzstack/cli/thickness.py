"""``thzstack thickness``."""

import argparse
from pathlib import Path

from thzstack.cli import common
from thzstack.errors import InputError
from thzstack.jobs.job import task_of
from thzstack.results.saving import result_suffix
from thzstack.results.thickness import thickness_summary
from thzstack.studies.thickness import find_thickness


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack thickness``: a job, the layer and span, and the outputs."""
    common.add_job_arguments(parser)
    group = parser.add_argument_group("the thickness")
    group.add_argument("--layer", metavar="NAME", help="(default: the unknown layer)")
    group.add_argument(
        "--span",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the thicknesses to try, in um or with a unit (default: within 20 %%)",
    )
    common.add_outputs(parser, "the scanned curve (.csv), or the whole scan (.json)")
    parser.add_argument(
        "--result",
        type=Path,
        metavar="PATH",
        help="n and k at the thickness found: a table (.csv), or the whole result (.json)",
    )


def run(options: argparse.Namespace) -> None:
    """Find a layer's thickness from its echoes, and print and save it."""
    if options.result:
        result_suffix(options.result)
        if options.output and options.output.resolve() == options.result.resolve():
            raise InputError("-o and --result name the same file. Give each a name of its own.")
    job = common.load_job(options)
    arguments = task_of(job, "thickness") | common.given(options, ("layer", "span"))
    scan = find_thickness(job.scan, job.stack, **arguments, **job.keywords)
    print(f"Layer {scan.layer!r}: {thickness_summary(scan)}")
    print(f"Tried {scan.thicknesses[0]:.6g} to {scan.thicknesses[-1]:.6g} um")
    common.print_notes([*job.notes, *getattr(job.scan, "notes", ())])
    common.write_outputs(options, scan.save, scan.plot)
    if options.result:
        if scan.result is None:
            raise InputError(
                f"No thickness was found, so {options.result} was not written. For n and k at the "
                "stated thickness, run `thzstack extract`."
            )
        scan.result.save(options.result)
        print(f"Wrote {options.result}")
