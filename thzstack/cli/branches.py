"""``thzstack branches``."""

import argparse
import functools

from thzstack.cli import common, workers
from thzstack.errors import InputError
from thzstack.results.branches import Branches, Exploration
from thzstack.results.saving import check_csv_name
from thzstack.studies.branches.explorer import PhaseBranchExplorer, notes_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of ``thzstack branches``: a job, which branches, and the outputs.

    ``--orders`` gives a range of phase branches, and ``--runs`` a number of unbounded searches.
    """
    common.add_job_arguments(parser)
    group = parser.add_argument_group("the branches")
    which = group.add_mutually_exclusive_group()
    which.add_argument(
        "--orders",
        nargs=2,
        type=int,
        default=(-2, 2),
        metavar=("LOW", "HIGH"),
        help="the m to solve for (default: -2 2)",
    )
    which.add_argument("--runs", type=int, help="search this many times without bounds instead")
    group.add_argument(
        "--n-range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="the n that --runs searches"
    )
    group.add_argument(
        "--cost-map",
        type=float,
        metavar="THZ",
        help="make --plot a map of the cost at this frequency",
    )
    workers.add_arguments(group)
    common.add_outputs(
        parser, "a table of all branches or roots (.csv)", check_csv_name, quantity=False
    )


def run(options: argparse.Namespace) -> None:
    """Solve a job on several phase branches, and print and save the solutions.

    With ``--runs``, it instead searches that often, without bounds, for every complex index that
    fits the measurement.
    """
    if options.runs is None and common.given(options, ("n_range", "workers", "scheduler")):
        raise InputError("--n-range, --workers and --scheduler go with --runs. Add --runs 10.")
    if options.cost_map is not None and not options.plot:
        raise InputError("--cost-map needs a file for its figure. Add --plot cost.png.")
    job = common.load_job(options)
    explorer = PhaseBranchExplorer(job.scan, job.stack, **job.keywords)
    solutions: Branches | Exploration
    if options.runs is None:
        orders = range(options.orders[0], options.orders[1] + 1)
        solutions = explorer.branches(orders)
    else:
        with workers.executor(options) as executor:
            solutions = explorer.explore(
                options.runs,
                getattr(job.settings.fitter, "seed", 0),
                n_range=options.n_range,
                executor=executor,
            )
    print(solutions)
    common.print_notes(job.notes + notes_of(explorer))
    cost_map = functools.partial(explorer.plot_cost, options.cost_map, options.n_range)
    common.write_outputs(
        options, solutions.save, solutions.plot if options.cost_map is None else cost_map
    )
