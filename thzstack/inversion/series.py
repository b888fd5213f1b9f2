"""One chunk of a series: many traces through the same steps as a single one, all at once."""

from collections.abc import Callable

import numpy as np

from thzstack.arrays import Integers
from thzstack.batch.mapping import Findings, Rows, pair_of_rows, solve_isolating_bad_rows
from thzstack.checks.subjects import Assessment
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.inversion.assessment import (
    absorption_limit,
    assess,
    is_usable_inclusion,
    row_warnings,
)
from thzstack.preparation.stages import PreparedScan, prepare
from thzstack.results.series import blank_arrays
from thzstack.roots.newton_fitter import solve_rows
from thzstack.roots.problem import on_branch
from thzstack.sample.dilution import Mixing, mixture_in
from thzstack.sample.stack import Stack
from thzstack.uncertainty.budget import Variance
from thzstack.uncertainty.condensed import condense
from thzstack.uncertainty.inclusions import inclusion_fields


def solve_chunk(stack: Stack, settings: Settings, reference: Rows, sample: Rows) -> Findings:
    """Extract the refractive index of some traces of a series, with any warnings.

    ``settings`` must already give the frequency band and step. A trace that cannot be solved gets a
    warning in place of a result, and does not affect the others.
    """

    def solve(rows: Integers) -> Findings | list[Integers]:
        """Extract the index of the traces numbered ``rows``, with any warnings.

        They can be solved together only if their models include the same echoes. Otherwise their
        numbers are returned in two groups, to be solved apart.
        """
        prepared = prepare(pair_of_rows(reference.take(rows), sample.take(rows)), stack, settings)
        alike = prepared.model.echoes.rows_like_first(prepared.stacks, prepared.window)
        return solve_prepared(prepared)[0] if alike.all() else [rows[alike], rows[~alike]]

    blank = Findings(blank_arrays(stack, len(sample.fields), frequencies_of(settings).size))
    return solve_isolating_bad_rows(solve, blank, reference, sample)


def solve_prepared(prepared: PreparedScan) -> tuple[Findings, Assessment]:
    """Extract the refractive index from prepared traces, and check its quality.

    The first result holds each trace's warnings and its arrays: the index, its valid points and
    errors, the cost function, and the largest measurable absorption. The second is the assessment
    of errors and validity from which those come. The warnings are for the physical 2π branch of the
    phase, even if the settings ask for another.
    """
    fitter, order, problem = prepared.settings.fitter, prepared.settings.branch, prepared.problem
    assessment = assess(prepared, problem, *solve_rows(fitter, problem))
    flags = row_warnings(assessment)
    if order:
        problem = on_branch(problem, order, assessment.root)
        assessment = assess(prepared, problem, *solve_rows(fitter, problem), order=order)
    # At a root, Eq. 10 is |TF_exp| times the residual of the logarithm, which spares a pass.
    cost = np.abs(problem.transfer) * assessment.quality.residual_size
    unsolved = ~assessment.solved
    cost[unsolved] = problem.select(unsolved).cost(assessment.root[unsolved])
    arrays = {
        "root": assessment.root,
        "valid": assessment.valid,
        "cost": cost,
        "absorption_limit": absorption_limit(prepared, assessment.root),
        **condense(
            assessment.budget,
            assessment.stated,
            assessment.total,
            assessment.point_errors,
            prepared.stack,
        ),
    }
    return Findings(arrays, flags), assessment


@np.errstate(invalid="ignore")  # a point without a root is not valid
def solve_for_inclusion(
    solve: Callable[[Rows, Rows], Findings],
    stack: Stack,
    settings: Settings,
    reference: Rows,
    sample: Rows,
) -> Findings:
    """Return what ``solve`` finds for some traces, as the numbers of a mixture's unknown inclusion.

    ``solve`` gives those of the mixture that the ``stack`` holds.
    """
    findings, frequency = solve(reference, sample), frequencies_of(settings)
    arrays = inclusion_fields(findings.arrays, Mixing.of(mixture_in(stack), frequency), frequency)
    stated = Variance(arrays["real_std"] ** 2, arrays["imag_std"] ** 2)
    total = Variance(arrays["real_total"] ** 2, arrays["imag_total"] ** 2)
    # The fast path has not yet looked at the inclusion.
    is_usable = is_usable_inclusion(arrays["root"], stated, total, is_physical=not settings.branch)
    return Findings(arrays | {"valid": arrays["valid"] & is_usable}, findings.flags)
