"""What each of the page's tabs asks of the library."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import attrs
import numpy as np

from thzstack.app.order import Order
from thzstack.app.preview import scan_in_series
from thzstack.errors import InputError
from thzstack.jobs.job import task_of
from thzstack.jobs.modelled import parameters_task
from thzstack.jobs.series import is_fast
from thzstack.jobs.tables import recorded_thickness, smoothing_from
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.model_fit import ModelFit
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult
from thzstack.results.thickness import ThicknessScan
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import Stack
from thzstack.studies.branches.explorer import PhaseBranchExplorer
from thzstack.studies.dispersion.fit import fit_dispersion
from thzstack.studies.model_fit import fit_model
from thzstack.studies.series import extract_series
from thzstack.studies.thickness import find_thickness
from thzstack.traces.series import Series
from thzstack.warning import WarningText, announce, collecting, distinct

AnyResult: TypeAlias = Result | SeriesResult | ModelFit | Branches | ThicknessScan | DispersionFit
#: Takes what is being done, and the fraction that is finished if that is known.
Report: TypeAlias = Callable[[str, float | None], None]
# The same as those of ``thzstack branches``.
_BRANCHES = range(-2, 3)
# A recorded and a stated thickness within this fraction may be a reading and its refinement.
_SAME_THICKNESS = 0.05
# A trace's fit keeps each value within this fraction of the series', which no chart can show.
_PINNED_FRACTION = 1e-5


@attrs.frozen(eq=False)
class Outcome:
    """A study's result and warnings, with the entries that made it."""

    order: Order
    result: AnyResult
    warnings: tuple[str, ...]


def run_study(name: str, order: Order, report: Report) -> Outcome:
    """Run a study, such as "extract", on one sample, and return its result and warnings.

    ``order`` holds that sample's job and files. ``report`` is called with each step's description,
    and with the fraction that is finished if that is known.
    """
    report("Reading the traces", None)
    with collecting() as warnings:
        result = STUDIES[name](order, report)
    return Outcome(order, result, distinct(warnings))


def _extract(order: Order, report: Report) -> Result | SeriesResult:
    """Return the sample's extracted n and k, for one scan or each trace of a series.

    ``order`` holds the job and its files. ``report`` is called with a description of the step under
    way. For one scan, a warning is issued if the thickness given differs from the one that its file
    records.
    """
    if "series" not in order.tables:
        job = order.job()
        announce(_recorded_thickness_warnings(job.stack, recorded_thickness(job.scan)))
        report("Solving at each frequency", None)
        return job.run()
    references, series, stack, settings = order.series()
    keywords = attrs.asdict(settings, recurse=False)
    keywords["reference_stack"] = keywords.pop("reference")
    fast, width = is_fast(order.tables), smoothing_from(order.tables, {})
    report("Solving the series", None)
    result = extract_series(references, series, stack, fast=fast, progress=False, **keywords)
    return result.smoothed(width) if width else result


def _recorded_thickness_warnings(stack: Stack, recorded: float | None) -> list[str]:
    """Return a warning if the stated thickness is over 5 % off the one that the file records.

    ``recorded`` is in um. The list is empty unless the stack has just one layer with a thickness.
    """
    slabs = slabs_of(stack)
    if not recorded or len(slabs) != 1:
        return []
    name, stated = slabs[0].name, slabs[0].thickness
    if abs(stated / recorded - 1) <= _SAME_THICKNESS:
        return []
    text = (
        f"Layer {name!r} is stated as {stated:g} um, but the file records {recorded:g} um. Check "
        "which belongs to this sample."
    )
    details = {"layer": name, "thickness": stated, "recorded": recorded}
    return [WarningText(text, "thickness-recorded", details)]


def _fit_parameters(order: Order, report: Report) -> ModelFit:
    """Fit the parameters that the user ticked on the page, to one scan or a series.

    ``order`` holds the job and its files, and ``report`` is called to show progress.
    """
    if "parameters" not in order.tables:
        raise InputError("Tick the numbers to fit, under Parameters.")
    scan, stack, keywords = order.fit_arguments()
    report("Fitting the parameters", None)
    task = parameters_task(order.tables, {})
    return fit_model(scan, stack, **task, fast=is_fast(order.tables), progress=False, **keywords)


def _explore_branches(order: Order, report: Report) -> Branches:
    """Return the index extracted with each of −2 to 2 times 2π added to the phase.

    The evidence for choosing among these 2π branches comes with it. ``order`` holds the job and its
    files, and ``report`` is called before each branch to show progress.
    """
    job = order.job()
    explorer = PhaseBranchExplorer(job.scan, job.stack, **job.keywords)
    results: dict[int, Result] = {}
    for done, branch in enumerate(_BRANCHES):
        report(f"Solving branch {done + 1} of {len(_BRANCHES)}", done / len(_BRANCHES))
        results |= explorer.branches([branch], progress=False)
    return Branches(results, explorer.evidence)


def _find_thickness(order: Order, report: Report) -> ThicknessScan:
    """Search for the layer thickness that the scan's echoes imply, and return it.

    ``order`` holds the job and its files. ``report`` is called with a description of the step under
    way.
    """
    job = order.job()
    report("Trying thicknesses", None)
    return find_thickness(job.scan, job.stack, **task_of(job, "thickness"), **job.keywords)


def _fit_dispersion(order: Order, report: Report) -> DispersionFit:
    """Fit the job's dispersion model to its traces, in place of the unknown material.

    ``order`` holds the job and its files, and ``report`` is called to show progress.
    """
    job = order.job()
    task = task_of(job, "dispersion")
    if "model" not in task:
        raise InputError("The model has no term. Press Add term.")
    report("Fitting the model", None)
    return fit_dispersion(job.scan, job.stack, task.pop("model"), **task, **job.keywords)


#: A study that has a table of its own in the job bears that table's name.
STUDIES: dict[str, Callable[[Order, Report], AnyResult]] = {
    "extract": _extract,
    "parameters": _fit_parameters,
    "branches": _explore_branches,
    "thickness": _find_thickness,
    "dispersion": _fit_dispersion,
}


def fit_of_trace(order: Order, fit: ModelFit, index: tuple[int, ...]) -> ModelFit:
    """Return the fit of one trace of a series, with the modelled trace for plotting.

    ``fit`` is the whole series' fit, and ``order`` holds the job and the files that made it. That
    fit keeps no traces. So the trace at ``index`` is fitted again, with every parameter pinned to
    its value in ``fit``. The values and errors that are returned are those of ``fit``.
    """
    values = values_at(fit.values, index)
    series, stack, keywords = order.fit_arguments()
    if not isinstance(series, Series) or not np.isfinite(list(values.values())).all():
        raise InputError("This trace was not fitted, so it has no model.")
    scan = scan_in_series(keywords.pop("reference_trace"), series, index)
    pinned = {}
    for name, value in values.items():
        margin = _PINNED_FRACTION * (abs(value) or 1)
        pinned[name] = {"value": value, "min": value - margin, "max": value + margin}
    keywords["band"] = fit.settings.band
    with collecting():
        refit = fit_model(scan, stack, pinned, progress=False, **keywords)
    return attrs.evolve(
        refit,
        errors=values_at(fit.errors, index),
        total_errors=values_at(fit.total_errors, index),
        values=values,
        warnings=[fit.flags[index]] if index in fit.flags else [],
    )


def values_at(by_name: Mapping[str, Any], index: tuple[int, ...]) -> dict[str, float]:
    """Return each parameter's number for the trace at this index of a series.

    ``by_name`` holds an array along the series for each, or one number if all traces share it.
    """
    return {
        name: float(numbers[index] if np.ndim(numbers) else numbers)
        for name, numbers in by_name.items()
    }
