"""From a seeded problem to its result: the roots, their errors and the checks."""

from typing import Any

import attrs
import numpy as np

from thzstack.checks.report import diagnose
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings
from thzstack.inversion.assessment import Assessment, assess
from thzstack.preparation.stages import PreparedScan, prepare_scan
from thzstack.results.base import root_of
from thzstack.results.budget import BudgetPart
from thzstack.results.result import Result
from thzstack.roots.problem import Fitter, Problem, Solution, on_branch
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement


def run(scan: Measurement, stack: Stack, settings: Settings) -> Result:
    """The result of one measurement, with no search for what is wrong with the stack."""
    return result_of(scan, prepare_scan(scan, stack, settings))


def result_of(scan: Measurement, prepared: PreparedScan) -> Result:
    """The result on the branch that the settings ask for."""
    if prepared.settings.branch:
        check_has_branches(prepared)
    physical, _ = physical_result(scan, prepared)
    return result_on_branch(physical, prepared, prepared.settings.branch)


def physical_result(scan: Measurement, prepared: PreparedScan) -> tuple[Result, Assessment]:
    """The stages after the seed, on branch 0. Its warnings hold for every branch."""
    solution = solve(prepared.settings.fitter, prepared.problem)
    found = assess(prepared, prepared.problem, solution.index[np.newaxis])
    warnings, notes = diagnose(scan, prepared, found)

    result = Result(
        **_branch_fields(prepared, solution, found, 0),
        frequency=prepared.frequency,
        measured_transfer=prepared.problem.transfer[0],
        warnings=warnings,
        notes=notes,
        correction=next(iter(prepared.drift.corrections), None),
        chain=prepared.model.chains[0],
        scan=scan,
        stack=prepared.stack,
    )
    return result, found


def result_on_branch(physical: Result, prepared: PreparedScan, order: int) -> Result:
    """The result ``order`` branches from the physical one."""
    if not order:
        return physical
    problem = on_branch(prepared.problem, order, root_of(physical)[np.newaxis])
    solution = solve(prepared.settings.fitter, problem)
    found = assess(prepared, problem, solution.index[np.newaxis], order=order)
    note = f"Branch {order:+d} was asked for; the physical branch is 0."
    fields = _branch_fields(prepared, solution, found, order)
    return attrs.evolve(physical, **fields, notes=(*physical.notes, note))


def check_has_branches(prepared: PreparedScan) -> None:
    if not prepared.model.branch_distance:
        raise InputError(
            "The pulse does not cross the unknown, so there is no branch but 0. "
            "Branches need a layer that is seen through."
        )


def solve(fitter: Fitter, problem: Problem) -> Solution:
    """The fitter's answer for a problem of one row."""
    solution = fitter.solve(problem.select(0))
    if not isinstance(solution, Solution) or solution.index.shape != problem.frequency.shape:
        raise InputError(
            f"{type(fitter).__name__}.solve must return a Solution with one index for each "
            "frequency."
        )
    return solution


def _branch_fields(
    prepared: PreparedScan, solution: Solution, found: Assessment, order: int
) -> dict[str, Any]:
    """The fields of a result that differ from branch to branch."""
    return {
        "root": solution.index,
        "real_std": found.real_std[0],
        "imag_std": found.imag_std[0],
        "real_total": found.real_total[0],
        "imag_total": found.imag_total[0],
        "parts": [
            BudgetPart(name, real[0], imag[0]) for name, (real, imag) in found.budget.items()
        ],
        "valid": found.valid[0],
        "modelled_transfer": prepared.problem.model(found.root)[0],
        "absorption_limit": found.absorption_limit[0],
        "history": solution.history,
        "settings": attrs.evolve(prepared.settings, branch=order),
    }
