"""One chunk of a series: many traces through the same steps as a single one, all at once."""

from typing import Any

import numpy as np

from thzstack.arrays import Integers
from thzstack.batch.mapping import Findings, Rows, pair_of_rows, row_by_row_on_error
from thzstack.checks.report import row_warnings
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.inversion.assessment import Assessment, assess
from thzstack.preparation.stages import PreparedScan, prepare
from thzstack.roots.newton import solve_rows
from thzstack.roots.problem import on_branch
from thzstack.sample.stack import Stack

#: The arrays of a chunk's findings, each (rows, frequencies), and what they hold for a bad trace.
BLANKS: dict[str, Any] = {
    "root": complex(np.nan, np.nan),
    "real_std": np.nan,
    "imag_std": np.nan,
    "real_total": np.nan,
    "imag_total": np.nan,
    "cost": np.nan,
    "absorption_limit": np.nan,
    "valid": False,
}


def blank_findings(rows: int, frequencies: int) -> Findings:
    return Findings({name: np.full((rows, frequencies), x) for name, x in BLANKS.items()})


def solve_chunk(stack: Stack, settings: Settings, reference: Rows, sample: Rows) -> Findings:
    """``settings`` has its band and step."""

    def solve(rows: Integers) -> Findings | list[Integers]:
        prepared = prepare(pair_of_rows(reference.take(rows), sample.take(rows)), stack, settings)
        alike = prepared.model.echoes.rows_like_first(prepared.stacks, prepared.window)
        return solved(prepared)[0] if alike.all() else [rows[alike], rows[~alike]]

    blank = blank_findings(len(sample.fields), frequencies_of(settings).size)
    return row_by_row_on_error(solve, blank, reference, sample)


def solved(prepared: PreparedScan) -> tuple[Findings, Assessment]:
    fitter, order = prepared.settings.fitter, prepared.settings.branch
    problem = prepared.problem
    found = assess(prepared, problem, *solve_rows(fitter, problem))
    flags = row_warnings(prepared, found)
    if order:
        problem = on_branch(problem, order, found.root)
        found = assess(prepared, problem, *solve_rows(fitter, problem), order=order)
    arrays = {name: getattr(found, name) for name in BLANKS if name != "cost"}
    # At a root, Eq. 10 is |TF_exp| times the residual of the logarithm, which spares a pass.
    cost, missed = np.abs(problem.transfer) * found.quality.residual_size, ~found.quality.found
    cost[missed] = problem.select(missed).cost(found.root[missed])
    return Findings(arrays | {"cost": cost}, flags), found
