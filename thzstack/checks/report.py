"""The warnings and notes of a result. Each warning names its cause and its remedy."""

from collections.abc import Iterator, Mapping

import numpy as np

from thzstack.checks import fit_checks, trace_checks
from thzstack.checks.crystal_checks import cut_rays, unstated_cuts, weak_rays
from thzstack.checks.graded_checks import hidden_surface
from thzstack.checks.instrument_checks import (
    echo_mismatches,
    instrument_notes,
    large_assumed_errors,
)
from thzstack.checks.refits import second_solution, truncated_ringing
from thzstack.checks.ripple import ripple_notes, ripple_warnings
from thzstack.checks.unit_checks import with_scale_slips
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.materials import Tabulated
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.unknowns import unnamed_unknowns
from thzstack.traces.measurement import Measurement, warnings_of
from thzstack.warning import WarningText, warning_texts

# A file's thickness within this share of a layer's, or of the stack's, counts as used.
_SAME_THICKNESS = 0.01


def row_warnings(prepared: PreparedScan, found: Assessment) -> dict[int, list[WarningText]]:
    """All that the checks find in each row of traces, the root cause first."""
    silent = fit_checks.nothing_clear(prepared)
    misread = {row: text for row, text in found.misread.items() if row not in silent}
    findings = [misread, *trace_checks.cut_pulses(prepared), *cut_rays(prepared), silent]
    # A row that is all noise, or was misread, has no roots worth judging.
    skipped = silent.keys() | misread.keys()
    of_roots = [
        *(check(prepared, found) for check in fit_checks.ROOT_CHECKS),
        *echo_mismatches(prepared, found),
        truncated_ringing(prepared, found),
        second_solution(prepared, found) | hidden_surface(prepared, found),
        ripple_warnings(prepared, found),
        large_assumed_errors(prepared, found),
    ]
    findings += [{row: x for row, x in own.items() if row not in skipped} for own in of_roots]
    warnings: dict[int, list[WarningText]] = {}
    for finding in findings:
        for row, text in finding.items():
            warnings.setdefault(row, []).append(text)
    # A row with no valid point always gets a warning, even if no check found the cause.
    for row, text in fit_checks.nothing_valid(found).items():
        warnings.setdefault(row, [text])
    stack, reference = prepared.stack, prepared.settings.reference
    if of_stack := [*unnamed_unknowns(stack), *unstated_cuts(stack, reference), *weak_rays(stack)]:
        for row in range(len(found.root)):
            warnings.setdefault(row, []).extend(of_stack)
    for row, correction in enumerate(prepared.drift.corrections):
        if correction.warning:
            warnings.setdefault(row, []).insert(0, *warning_texts([correction.warning]))
    return warnings


def with_input_warnings(
    rows: Mapping[int, list[WarningText]],
    scan: Measurement,
    prepared: PreparedScan,
    found: Assessment,
) -> list[WarningText]:
    """The first row's warnings, with those of its files and of any slip in the units."""
    tables = [item for item in prepared.stacks.materials if isinstance(item, Tabulated)]
    warnings = [*warnings_of(scan), *(text for table in tables for text in table.warnings)]
    return with_scale_slips([*warnings, *rows.get(0, [])], prepared, found)


def diagnose(
    scan: Measurement, prepared: PreparedScan, found: Assessment
) -> tuple[list[WarningText], list[str]]:
    """The warnings and the notes, from the physical branch of a single measurement."""
    warnings = with_input_warnings(row_warnings(prepared, found), scan, prepared, found)
    if found.misread or not prepared.problem.clear.any():
        return warnings, []
    return warnings, [*_notes(scan, prepared), *ripple_notes(prepared, found)]


def _notes(scan: Measurement, prepared: PreparedScan) -> Iterator[str]:
    for slip in prepared.phase.slips.get(0, []):
        yield (
            f"Plain unwrapping {'gains' if slip.cycles > 0 else 'loses'} {abs(slip.cycles)} × 2π "
            f"between {slip.low:.3g} and {slip.high:.3g} THz; causality shows this, and it was "
            "corrected."
        )
    if prepared.phase.settled_cycles.get(0, 0.5) % 1 == 0:
        yield "The phase alone did not settle the branch; a causal model of the whole curve did."
    yield from (item.note for item in prepared.drift.corrections if item.note)
    yield from instrument_notes(prepared)
    used = [prepared.stack.thickness, *(layer.thickness for layer in slabs_of(prepared.stack))]
    if scan.thickness and not np.isclose(used, scan.thickness, rtol=_SAME_THICKNESS).any():
        yield f"The file records a thickness of {scan.thickness:g} um; the stack does not use it."
