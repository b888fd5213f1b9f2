"""The fast extraction of a series: a few traces are solved in full, and the rest start from those.

``batch/similar.py`` chooses the warm starts and their validation traces.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.batch import similar
from thzstack.batch.mapping import Findings, Rows, SeriesRun, as_slice, pair_of_rows
from thzstack.checks.stray_pulses import NEARLY_RESOLVED
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.geometry import traits
from thzstack.geometry.base import Correction, Geometry
from thzstack.inversion.assessment import scan_warnings
from thzstack.inversion.series import solve_chunk, solve_prepared
from thzstack.inversion.warm_start import FullFits, SmoothChanges
from thzstack.preparation.stages import prepare
from thzstack.results.series import unfilled_arrays
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.sample.stack import Stack
from thzstack.traces.trace import Trace
from thzstack.uncertainty.condensed import STD_NAMES
from thzstack.warning import WarningText, passed_on

# The rms difference of two similar traces, over their size: 0.4 rad at twice the pulse's frequency.
_NEAR_DISTANCE = 0.2
# This fraction of a validation trace's precise roots must be within one error of its full fit's.
_MIN_AGREEING_FRACTION = 0.98
# This fraction of its error bars may be unlike the full fit's.
# A validation trace is an extreme, so a usual one has far fewer.
_MAX_UNLIKE_ERRORS = 0.1
# This fraction of its points may be valid in one fit alone, as at the edge of the noise.
_MAX_VALIDITY_MISMATCH = 0.05
# With fewer precise roots, a defect cannot be told from another index.
_MIN_PRECISE_POINTS = 24
# So many values, rows times points, are fitted together and stay in the processor's cache.
_BLOCK_VALUES = 1 << 19


class _WarmStart(NamedTuple):
    """A validated full fit, in ``row`` of the :class:`FullFits`, that similar traces start from.

    It serves traces up to the distance ``reach`` whose roots differ by the ``allowed`` changes.
    They inherit its ``flags``. ``matches_all`` says if it was right for every validation trace.
    """

    row: int
    reach: float
    allowed: SmoothChanges
    flags: list[WarningText]
    matches_all: bool


@attrs.frozen(eq=False)
class FastChunkSolver:
    """Solves a chunk of traces from warm starts, and leaves the rest to :func:`solve_chunk`.

    The full fits have ``refinement`` frequencies for each one that was asked for. Their first row
    is the series' typical trace, whose warnings are ``warnings``.
    """

    stack: Stack
    settings: Settings
    full_fits: FullFits
    warm_starts: list[_WarmStart]
    refinement: int
    warnings: list[WarningText]

    def __call__(self, reference: Rows, sample: Rows) -> Findings:
        """Extract the refractive index from a block of a series' sample traces.

        Returns the result's arrays, and each trace's warnings. A trace that resembles one solved
        beforehand is fitted quickly, with that solution as its starting value. Any other trace, or
        one whose quick fit is rejected, is solved from scratch by :func:`solve_chunk`.
        """
        row_count, frequency_count = len(sample.fields), frequencies_of(self.settings).size
        findings = Findings(unfilled_arrays(self.stack, row_count, frequency_count))
        start_fields = self.full_fits.fields[[start.row for start in self.warm_starts]]
        reaches = np.array([start.reach for start in self.warm_starts])
        # The rows of one warm start share their cuts, which makes the sums of a block short.
        in_reach, nearest = similar.within_reach(sample.fields, start_fields, reaches)
        row_length = max(sample.time.size, self.full_fits.prepared.frequency.size)
        block_size = max(_BLOCK_VALUES // row_length, 1)

        needs_full_fit = np.ones(row_count, bool)
        for block in similar.blocks(np.arange(in_reach.size), block_size):
            rows, numbers = in_reach[block], nearest[block]
            arrays, accepted = self._fit_block(sample.fields[as_slice(rows)], numbers)
            kept = slice(None) if accepted.all() else accepted  # a slice spares a copy
            as_asked = {
                name: array[kept, :: self.refinement][:, :frequency_count]
                for name, array in arrays.items()
            }
            flags = {
                row: start.flags
                for number, start in enumerate(self.warm_starts)
                if start.flags
                for row in np.flatnonzero(numbers[kept] == number).tolist()
            }
            findings.put(rows[kept], Findings(as_asked, flags))
            needs_full_fit[rows[kept]] = False
        for rows in similar.blocks(np.flatnonzero(needs_full_fit), block_size):
            findings.put(rows, solve_chunk(self.stack, self.settings, reference, sample.take(rows)))
        return findings

    def _fit_block(self, fields: Floats, nearest: Integers) -> tuple[dict[str, Any], Flags]:
        """Fit sample traces quickly, each starting from the solution of a similar trace.

        ``fields`` holds the traces, and ``nearest`` the position of each one's starting solution in
        ``warm_starts``. Returns the result's arrays by name, and a mask of the traces whose fit is
        accepted.
        """
        start_rows = np.array([start.row for start in self.warm_starts])[nearest]
        arrays, accepted = self.full_fits.fit_similar(fields, start_rows)
        for number in np.unique(nearest).tolist():
            rows, start = nearest == number, self.warm_starts[number]
            root = arrays["root"][rows]
            accepted[rows] &= self.full_fits.differs_smoothly(start.row, start.allowed, root)
        return arrays, accepted


def fast_chunk_solver(
    run: SeriesRun, stack: Stack, settings: Settings, typical_row: int
) -> FastChunkSolver | None:
    """Return a solver that fits a series quickly, from the solutions of a few traces.

    Those few traces are chosen and solved from scratch here, and tested as starting values for
    similar traces. Return None if this shortcut cannot be used for the series. ``settings`` must
    already have its frequency band and step. The trace numbered ``typical_row`` is solved too, and
    gives the warnings for the series as a whole.
    """
    if (
        not isinstance(run.reference, Trace)
        or type(settings.fitter) is not NewtonFitter
        or settings.branch
        or not _correction_can_be_shared(settings.geometry)
    ):
        return None
    probes = Rows.of(run.series, similar.probe_rows(run)).fields
    probe_groups = similar.choose_groups(probes, run.count, _NEAR_DISTANCE)
    solver, doubtful = _solver_from_groups(run, stack, settings, typical_row, probe_groups)
    finer = similar.finer_groups(probes, run.count, probe_groups, doubtful)
    if finer:
        refined, _ = _solver_from_groups(run, stack, settings, typical_row, probe_groups + finer)
        return refined or solver
    return solver


def _solver_from_groups(
    run: SeriesRun, stack: Stack, settings: Settings, typical_row: int, probe_groups: list[Integers]
) -> tuple[FastChunkSolver | None, list[int]]:
    """Solve some probes from scratch, and return the solver that starts from those which pass.

    Each of ``probe_groups`` numbers a candidate for a warm start and its validation traces, among
    the series' probes. The second result has the index of each group in which only some of those
    traces got their own answer from the candidate. A smaller group may do better there.
    """
    if not probe_groups:
        return None, []
    chosen = np.unique(np.concatenate(probe_groups))
    rows = np.r_[typical_row, similar.probe_rows(run)[chosen]]
    sample = Rows.of(run.series, rows)
    assert settings.step
    try:
        pair = pair_of_rows(Rows.of(run.reference, rows), sample)
        refinement = math.ceil(settings.step / pair.resolution / NEARLY_RESOLVED)
        prepared = prepare(pair, stack, attrs.evolve(settings, step=settings.step / refinement))
        alike = prepared.model.echoes.rows_like_first(prepared.stacks, prepared.window)
        if prepared.model.transfer.waves or not alike.all():
            return None, []
        findings, assessment = solve_prepared(prepared)
    except InputError:
        return None, []  # the full path names the cause, trace by trace
    full_fits = FullFits.of(assessment, sample.fields)
    all_groups = [(1 + chosen.searchsorted(group)).tolist() for group in probe_groups]
    groups = [group for group in all_groups if _can_be_warm_start(full_fits, group[0])]
    warm_starts = _validated_warm_starts(full_fits, findings, groups) if groups else []
    if not warm_starts:
        return None, []
    partly_right = {start.row for start in warm_starts if not start.matches_all}
    doubtful = [number for number, group in enumerate(all_groups) if group[0] in partly_right]
    as_asked = attrs.evolve(assessment, prepared=attrs.evolve(prepared, settings=settings))
    warnings = scan_warnings(run.scan(typical_row), as_asked)
    return FastChunkSolver(stack, settings, full_fits, warm_starts, refinement, warnings), doubtful


def _correction_can_be_shared(geometry: Geometry) -> bool:
    """True if the geometry lets a series' traces be fitted from one another's results.

    It is False if each trace needs its own correction, such as an estimate of the mirror's offset,
    which only a solution from scratch provides. Alignment on a window's front-face echo is allowed,
    since the quick fit does that itself.
    """
    if traits.is_plain_reflection(geometry):
        return not traits.estimates_offset(geometry)
    return not geometry.corrects


def _can_be_warm_start(full_fits: FullFits, row: int) -> bool:
    """True if one trace's solution can be the starting value for similar traces.

    ``full_fits`` holds the traces that were solved from scratch, and ``row`` is this one's number.
    Its index must be precise at enough frequencies. It must also have needed no correction of its
    own, such as for light that bypasses the sample or for a mirror's offset, since that would
    differ in other traces.
    """
    prepared = full_fits.prepared
    (correction,) = prepared.drift.row(row).corrections or [Correction()]
    precise_points = np.count_nonzero(full_fits.weight[row]) / prepared.oversampling
    return not (
        precise_points < _MIN_PRECISE_POINTS
        or correction.warning
        or correction.offset not in (0, traits.offset_um(prepared.stacks.geometry))
        or np.broadcast_to(prepared.bypass.fraction, len(prepared.pair))[row]
    )


def _validated_warm_starts(
    full_fits: FullFits, findings: Findings, groups: list[list[int]]
) -> list[_WarmStart]:
    """Return the solutions that prove to be safe starting values for similar traces.

    ``full_fits`` holds traces that were solved from scratch, and ``findings`` their warnings. Each
    group numbers a candidate among them, and then its test traces, which are fitted again quickly,
    starting from the candidate's solution. A candidate passes if at least one test reproduces the
    solution from scratch, and no test that fails to do so would be accepted as a valid quick fit.
    """
    starts, rows = np.array([(group[0], row) for group in groups for row in group[1:]]).T
    arrays, accepted = full_fits.fit_similar(full_fits.fields[rows], starts)
    matches = _matches_full_fit(full_fits, arrays, starts, rows)
    for number, pair in enumerate(zip(starts, rows, strict=True)):
        start_codes, codes = ([flag.code for flag in findings.flags.get(row, [])] for row in pair)
        matches[number] &= codes == start_codes

    distance = similar.relative_distances(full_fits.fields, full_fits.fields)
    warm_starts = []
    for start, *tests in groups:
        # Errors jump where an echo begins to be matched, and a fast fit cannot tell where that is.
        mismatches = full_fits.prepared.inspection.mismatches
        if any((echo.is_matched[tests] != echo.is_matched[start]).any() for echo in mismatches):
            continue
        tested = starts == start
        allowed = full_fits.smooth_changes(start, rows[tested & matches].tolist())
        passes = accepted[tested] & full_fits.differs_smoothly(
            start, allowed, arrays["root"][tested]
        )
        if reach := similar.validated_reach(distance[start, tests], matches[tested], passes):
            flags = [passed_on("In a like trace: ", flag) for flag in findings.flags.get(start, [])]
            warm_starts.append(
                _WarmStart(start, reach, allowed, flags, bool(matches[tested].all()))
            )
    return warm_starts


def _matches_full_fit(
    full_fits: FullFits, fast: dict[str, Any], starts: Integers, rows: Integers
) -> Flags:
    """Mark the traces whose quick fit agrees with their solution from scratch.

    A quick fit takes a similar trace's solution as its starting value. ``full_fits`` holds the
    solutions from scratch. In it, ``rows`` numbers the traces to compare, and ``starts`` the trace
    from which each quick fit started. ``fast`` has the quick fits' arrays by name. The index, its
    errors and the set of valid frequencies must all agree.
    """
    full = full_fits.assessment
    with np.errstate(invalid="ignore"):
        within_error = np.abs(fast["root"] - full.root[rows]) < full.stated.real_std[rows]
    precise = full.valid[rows] & (full_fits.weight[starts] > 0)
    agreeing = (within_error & fast["valid"] & precise).sum(axis=1)
    roots_agree = agreeing >= _MIN_AGREEING_FRACTION * precise.sum(axis=1)
    validity_agrees = (full.valid[rows] != fast["valid"]).mean(axis=1) < _MAX_VALIDITY_MISMATCH
    both_valid = full.valid[rows] & fast["valid"]
    is_unlike = np.zeros_like(both_valid)
    for name in STD_NAMES:
        is_unlike |= both_valid & similar.errors_differ(
            fast[name], full_fits.errors.arrays[name][rows]
        )
    errors_agree = is_unlike.sum(axis=1) <= _MAX_UNLIKE_ERRORS * both_valid.sum(axis=1)
    return np.asarray(roots_agree & validity_agrees & errors_agree)
