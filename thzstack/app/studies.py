"""What each of the page's buttons asks of the library. These run in the tab's worker."""

from collections.abc import Callable
from typing import TypeAlias

import attrs

from thzstack.app.order import Order
from thzstack.app.remedies import against_recorded
from thzstack.errors import InputError
from thzstack.jobs.job import task_of
from thzstack.jobs.modelled import parameters_task
from thzstack.jobs.series import is_fast
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.model_fit import ModelFit
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult
from thzstack.results.thickness import ThicknessScan
from thzstack.studies.branches.explorer import PhaseBranchExplorer
from thzstack.studies.dispersion.fit import fit_dispersion
from thzstack.studies.model_fit import fit_model
from thzstack.studies.series import extract_series
from thzstack.studies.thickness import find_thickness
from thzstack.warning import announce, collecting, distinct

Found: TypeAlias = Result | SeriesResult | ModelFit | Branches | ThicknessScan | DispersionFit
#: Takes what is being done, and the share that is finished if that is known.
Report: TypeAlias = Callable[[str, float | None], None]
#: Those of ``thzstack branches``.
ORDERS = range(-2, 3)


@attrs.frozen(eq=False)
class Outcome:
    order: Order
    found: Found
    warnings: tuple[str, ...]


def _extract(order: Order, report: Report) -> Result | SeriesResult:
    if "series" not in order.tables:
        job = order.job()
        announce(against_recorded(job.stack, job.scan.thickness))
        report("Solving at each frequency", None)
        return job.run()
    reference, series, stack, settings = order.series()
    keywords = attrs.asdict(settings, recurse=False)
    keywords["reference_stack"] = keywords.pop("reference")
    fast = is_fast(order.tables)
    report("Solving the series", None)
    return extract_series(reference, series, stack, fast=fast, progress=False, **keywords)


def _parameters(order: Order, report: Report) -> ModelFit:
    if "parameters" not in order.tables:
        raise InputError("Tick the numbers to fit, under Parameters.")
    scan, stack, keywords = order.modelled()
    report("Fitting the parameters", None)
    return fit_model(scan, stack, **parameters_task(order.tables, {}), progress=False, **keywords)


def _branches(order: Order, report: Report) -> Branches:
    job = order.job()
    explorer = PhaseBranchExplorer(job.scan, job.stack, **job.keywords)
    results: dict[int, Result] = {}
    for done, branch in enumerate(ORDERS):
        report(f"Solving branch {done + 1} of {len(ORDERS)}", done / len(ORDERS))
        results |= explorer.branches([branch], progress=False)
    return Branches(results, explorer.evidence)


def _thickness(order: Order, report: Report) -> ThicknessScan:
    job = order.job()
    report("Trying thicknesses", None)
    return find_thickness(job.scan, job.stack, **task_of(job, "thickness"), **job.keywords)


def _dispersion(order: Order, report: Report) -> DispersionFit:
    job = order.job()
    report("Fitting the model", None)
    table = task_of(job, "dispersion")
    return fit_dispersion(job.scan, job.stack, table.pop("model"), **table, **job.keywords)


#: A study that has a table of its own in the job bears that table's name.
STUDIES: dict[str, Callable[[Order, Report], Found]] = {
    "extract": _extract,
    "parameters": _parameters,
    "branches": _branches,
    "thickness": _thickness,
    "dispersion": _dispersion,
}


def run_study(name: str, order: Order, report: Report) -> Outcome:
    report("Reading the traces", None)
    with collecting() as warnings:
        found = STUDIES[name](order, report)
    return Outcome(order, found, distinct(warnings))
