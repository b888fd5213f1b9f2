"""``thzstack extract``."""

import argparse

from thzstack.cli import common
from thzstack.display import text_table
from thzstack.results.result import Result, result_summary, shown_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack extract``: a job, a branch and the outputs."""
    common.add_job_arguments(parser)
    parser.add_argument(
        "--branch", type=int, metavar="M", help="force this branch (default: 0, the physical one)"
    )
    common.add_smoothing(parser)
    common.add_outputs(parser, "a table (.csv), or the whole result (.json)")


def run(options: argparse.Namespace) -> None:
    """Find a job's n and k, and print and save them."""
    result = common.load_job(options).run()
    report(result)
    common.write_outputs(options, result.save, result.plot)


def report(result: Result) -> None:
    """Print a summary of a result, its values at a few frequencies, and its notes.

    The first line names the chain of transfer matrices that models the sample. The values, such as
    n and k, have their total errors, and are marked where they are not valid.
    """
    print(f"Chain: {result.chain}")
    print(result_summary(result))
    print(text_table(shown_table(result), ">>>"))
    common.print_notes(result.notes)
