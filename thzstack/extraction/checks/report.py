"""The warnings and notes of a result. Each warning names its cause and its remedy."""

from collections.abc import Iterator, Mapping

import numpy as np

from thzstack.extraction.checks import fit_checks, trace_checks
from thzstack.extraction.checks.crystal_checks import cut_rays, unstated_cuts, weak_rays
from thzstack.extraction.checks.graded_checks import hidden_surface
from thzstack.extraction.checks.instrument_checks import (
    echo_mismatches,
    instrument_notes,
    large_assumed_errors,
)
from thzstack.extraction.checks.refits import second_solution, truncated_ringing
from thzstack.extraction.checks.ripple import ripple_notes, ripple_warnings
from thzstack.extraction.checks.unit_checks import with_scale_slips
from thzstack.extraction.stages import Inversion
from thzstack.extraction.uncertainty import Assessment
from thzstack.sample.materials import Tabulated
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.unknowns import unnamed_unknowns
from thzstack.traces.measurement import Measurement, warnings_of
from thzstack.warning import WarningText, warning_texts

# A file's thickness within this share of a layer's, or of the stack's, counts as used.
_SAME_THICKNESS = 0.01


def row_warnings(inversion: Inversion, found: Assessment) -> dict[int, list[WarningText]]:
    """All that the checks find in each row of traces, the root cause first."""
    silent = fit_checks.nothing_clear(inversion)
    misread = {row: text for row, text in found.misread.items() if row not in silent}
    findings = [misread, *trace_checks.cut_pulses(inversion), *cut_rays(inversion), silent]
    # A row that is all noise, or was misread, has no roots worth judging.
    skipped = silent.keys() | misread.keys()
    of_roots = [
        *(check(inversion, found) for check in fit_checks.ROOT_CHECKS),
        *echo_mismatches(inversion, found),
        truncated_ringing(inversion, found),
        second_solution(inversion, found) | hidden_surface(inversion, found),
        ripple_warnings(inversion, found),
        large_assumed_errors(inversion, found),
    ]
    findings += [{row: x for row, x in own.items() if row not in skipped} for own in of_roots]
    warnings: dict[int, list[WarningText]] = {}
    for finding in findings:
        for row, text in finding.items():
            warnings.setdefault(row, []).append(text)
    # A row with no valid point always gets a warning, even if no check found the cause.
    for row, text in fit_checks.nothing_valid(found).items():
        warnings.setdefault(row, [text])
    stack, reference = inversion.stack, inversion.settings.reference
    if of_stack := [*unnamed_unknowns(stack), *unstated_cuts(stack, reference), *weak_rays(stack)]:
        for row in range(len(found.root)):
            warnings.setdefault(row, []).extend(of_stack)
    for row, correction in enumerate(inversion.drift.corrections):
        if correction.warning:
            warnings.setdefault(row, []).insert(0, *warning_texts([correction.warning]))
    return warnings


def with_input_warnings(
    rows: Mapping[int, list[WarningText]],
    scan: Measurement,
    inversion: Inversion,
    found: Assessment,
) -> list[WarningText]:
    """The first row's warnings, with those of its files and of any slip in the units."""
    tables = [item for item in inversion.stacks.materials if isinstance(item, Tabulated)]
    warnings = [*warnings_of(scan), *(text for table in tables for text in table.warnings)]
    return with_scale_slips([*warnings, *rows.get(0, [])], inversion, found)


def diagnose(
    scan: Measurement, inversion: Inversion, found: Assessment
) -> tuple[list[WarningText], list[str]]:
    """The warnings and the notes, from the physical branch of a single measurement."""
    warnings = with_input_warnings(row_warnings(inversion, found), scan, inversion, found)
    if found.misread or not inversion.problem.clear.any():
        return warnings, []
    return warnings, [*_notes(scan, inversion), *ripple_notes(inversion, found)]


def _notes(scan: Measurement, inversion: Inversion) -> Iterator[str]:
    for slip in inversion.phase.slips.get(0, []):
        yield (
            f"Plain unwrapping {'gains' if slip.cycles > 0 else 'loses'} {abs(slip.cycles)} × 2π "
            f"between {slip.low:.3g} and {slip.high:.3g} THz; causality shows this, and it was "
            "corrected."
        )
    if inversion.phase.settled_cycles.get(0, 0.5) % 1 == 0:
        yield "The phase alone did not settle the branch; a causal model of the whole curve did."
    yield from (item.note for item in inversion.drift.corrections if item.note)
    yield from instrument_notes(inversion)
    used = [inversion.stack.thickness, *(layer.thickness for layer in slabs_of(inversion.stack))]
    if scan.thickness and not np.isclose(used, scan.thickness, rtol=_SAME_THICKNESS).any():
        yield f"The file records a thickness of {scan.thickness:g} um; the stack does not use it."
