"""From one measurement to its result: the roots, their errors and the checks."""

from typing import Any

import attrs
import numpy as np

from thzstack.checks.notes import notes_of
from thzstack.checks.subjects import Assessment, Curves
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings
from thzstack.inversion.assessment import absorption_limit, assess, scan_warnings
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.results.base import layer_root_of
from thzstack.results.result import Result
from thzstack.roots.problem import Fitter, Problem, Solution, on_branch
from thzstack.sample.dilution import Mixing, mixture_in
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Scan
from thzstack.uncertainty.condensed import point_error_arrays, standard_deviations
from thzstack.uncertainty.estimate import Estimate
from thzstack.uncertainty.inclusions import inclusion_fields


def invert(scan: Scan, stack: Stack, settings: Settings) -> Result:
    """Extract n and k from one measurement, and return them with errors and warnings.

    No further fits are made to find what may be wrong with the stack.
    """
    return result_of(scan, prepare_scan(scan, stack, settings))


def result_of(scan: Scan, prepared: PreparedScan, fitted: Estimate | None = None) -> Result:
    """Extract the index of a prepared measurement, on the 2π branch in its settings.

    ``fitted`` has any parameters, such as a thickness, that were fitted to this scan. Their errors
    are propagated to the index.
    """
    if prepared.settings.branch:
        check_has_branches(prepared)
    physical, _ = physical_result(scan, prepared, fitted)
    return result_on_branch(physical, prepared, prepared.settings.branch, fitted)


def physical_result(
    scan: Scan, prepared: PreparedScan, fitted: Estimate | None = None
) -> tuple[Result, Assessment]:
    """Extract the index of a prepared measurement on the physical 2π branch, number 0.

    Returns the result, and the assessment of its errors and valid points. The result's warnings
    apply to every other branch too. ``fitted`` has any parameters, such as a thickness, that were
    fitted to this scan; their errors are propagated to the index.
    """
    solution = _solve(prepared.settings.fitter, prepared.problem)
    assessment = assess(prepared, prepared.problem, solution.index[np.newaxis], fitted=fitted)
    result = Result(
        **_branch_fields(solution, assessment, order=0),
        frequency=prepared.frequency,
        measured_transfer=prepared.problem.transfer[0],
        warnings=scan_warnings(scan, assessment),
        notes=notes_of(scan, assessment),
        correction=next(iter(prepared.drift.corrections), None),
        chain=prepared.model.chains[0],
        scan=scan,
        stack=prepared.stack,
    )
    return result, assessment


def result_on_branch(
    physical: Result, prepared: PreparedScan, order: int, fitted: Estimate | None = None
) -> Result:
    """Solve a measurement again with its phase shifted by ``order`` multiples of 2π.

    ``physical`` is the result without that shift, and is returned as it is if ``order`` is 0.
    ``fitted`` has any parameters that were fitted to this scan, whose errors are propagated to the
    index.
    """
    if not order:
        return physical
    problem = on_branch(prepared.problem, order, layer_root_of(physical)[np.newaxis])
    solution = _solve(prepared.settings.fitter, problem)
    assessment = assess(prepared, problem, solution.index[np.newaxis], order=order, fitted=fitted)
    note = f"Branch {order:+d} was asked for; the physical branch is 0."
    fields = _branch_fields(solution, assessment, order)
    return attrs.evolve(physical, **fields, notes=(*physical.notes, note))


def check_has_branches(prepared: PreparedScan) -> None:
    """Raise InputError if the unknown index has no 2π phase ambiguity to explore.

    Solutions on other 2π branches exist only if the pulse travels through the unknown material.
    """
    if not prepared.model.branch_distance:
        raise InputError(
            "The pulse does not cross the unknown, so there is no branch but 0. "
            "Branches need a layer that is seen through."
        )


def _solve(fitter: Fitter, problem: Problem) -> Solution:
    """Return the fitter's solution for a single trace, and refuse a malformed one."""
    solution = fitter.solve(problem.select(0))
    if not isinstance(solution, Solution) or solution.index.shape != problem.frequency.shape:
        raise InputError(
            f"{type(fitter).__name__}.solve must return a Solution with one index for each "
            "frequency."
        )
    return solution


def root_fields(curves: Curves, row: int) -> dict[str, Any]:
    """Return the :class:`Result` fields for the extracted index number ``row``.

    They are the complex index over frequency, the mask of its valid points, its error budget and
    its standard deviations.
    """
    stds = standard_deviations(curves.stated, curves.total) | point_error_arrays(
        curves.point_errors
    )
    return {
        "root": curves.root[row].copy(),
        "valid": curves.valid[row],
        "signed_budget": curves.budget.row(row),
        **{name: std[row] for name, std in stds.items()},
    }


def _branch_fields(solution: Solution, assessment: Assessment, order: int) -> dict[str, Any]:
    """Return the fields of a :class:`Result` that depend on the 2π branch of phase.

    They are the index with its errors and valid points, the modelled transfer function, the
    absorption limit, the solver's history, and the settings with ``order`` as the branch's number.
    """
    prepared = assessment.prepared
    fields = root_fields(assessment, 0) | {
        "modelled_transfer": prepared.problem.model(assessment.root)[0],
        "absorption_limit": absorption_limit(prepared, assessment.root)[0],
        "history": solution.history,
        "settings": attrs.evolve(prepared.settings, branch=order),
    }
    mixing = Mixing.of(mixture_in(prepared.stack), prepared.frequency)
    return inclusion_fields(fields, mixing, prepared.frequency)
