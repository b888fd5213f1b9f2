"""The fast path: which traces are fitted in full, and which may borrow from them.

The pilots are chosen from the whole series before any chunk, so no row depends on its chunk. Each
has witnesses: the least like of the traces near it, which are fitted both ways to test the loan.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.batch.mapping import CHUNK_VALUES, Findings, Mapped, Rows, pair_of_rows
from thzstack.checks.stray_pulses import NEARLY_RESOLVED
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.geometry.base import Correction
from thzstack.geometry.reflection import Reflection, stated_offset
from thzstack.inversion.assessment import scan_warnings
from thzstack.inversion.borrowing import Curves, Lenders
from thzstack.inversion.series import solve_chunk, solve_prepared
from thzstack.preparation.stages import PreparedScan, prepare
from thzstack.results.series import blank_arrays
from thzstack.roots.newton import NewtonFitter
from thzstack.sample.stack import Stack
from thzstack.traces.trace import Trace
from thzstack.warning import WarningText, passed_on

_PROBES = 256  # traces from which the pilots are chosen: enough to meet a region of 2 % thrice
_FEWEST_PROBES = 64  # of long traces, so that they take no more memory than a chunk
_MOST_PILOTS = 32  # more would cost a mid-sized image as much as they save
_LEAST_PROBES, _LEAST_TRACES = 3, 12  # near a pilot; it and its witnesses cost three full fits
# The rms difference of two like traces, over their size: 0.4 rad at twice the pulse's frequency.
_NEAR = 0.2
_BEYOND = 1.5  # times its furthest witness's distance, a pilot still lends: probes leave gaps
_AGREEING = 0.98  # of a witness's sharp roots are within one error of its full fit's
_FLICKER = 0.05  # of its points may be valid in one fit alone, as at the noise's edge
_LEAST_POINTS = 24  # with fewer sharp roots, a defect cannot be told from another index
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps by this share fall in line with no raster
_BLOCK_VALUES = 1 << 19  # rows times points that borrow together, and stay in the cache


class _Pilot(NamedTuple):
    row: int  # among the lenders
    reach: float
    curves: Curves
    flags: list[WarningText]


@attrs.frozen(eq=False)
class FastChunks:
    """Does the work of :func:`solve_chunk`, which gets the rows that cannot borrow."""

    stack: Stack
    settings: Settings
    lenders: Lenders
    pilots: list[_Pilot]
    finer: int  # the lenders' frequencies for each one that was asked for
    warnings: list[WarningText]  # of the typical trace

    def __call__(self, reference: Rows, sample: Rows) -> Findings:
        count, width = len(sample.fields), frequencies_of(self.settings).size
        whole, left = Findings(blank_arrays(self.stack, count, width)), np.ones(count, bool)
        distance = _distances(sample.fields, self.lenders.fields[[x.row for x in self.pilots]])
        nearest = distance.argmin(axis=1)
        near = distance.min(axis=1) < np.array([x.reach for x in self.pilots])[nearest]
        # The rows of one pilot share their cuts, which makes the sums of a block short.
        ranked = np.flatnonzero(near)[np.argsort(nearest[near], kind="stable")]
        size = max(_BLOCK_VALUES // max(sample.time.size, self.lenders.weight.shape[1]), 1)
        for rows in _blocks(ranked, size):
            arrays, sound = self.borrowed(sample.fields[rows], nearest[rows])
            asked = {name: x[sound, :: self.finer][:, :width] for name, x in arrays.items()}
            flags = (self.pilots[at].flags for at in nearest[rows[sound]].tolist())
            whole.put(rows[sound], Findings(asked, {at: x for at, x in enumerate(flags) if x}))
            left[rows[sound]] = False
        for rows in _blocks(np.flatnonzero(left), size):
            whole.put(rows, solve_chunk(self.stack, self.settings, reference, sample.take(rows)))
        return whole

    def borrowed(self, fields: Floats, nearest: Integers) -> tuple[dict[str, Any], Flags]:
        """The arrays of rows that borrow from the pilots ``nearest``, and whether each stands."""
        own = np.array([x.row for x in self.pilots])[nearest]
        arrays, sound = self.lenders.lend(fields, own)
        for at in np.unique(nearest).tolist():
            rows, pilot = nearest == at, self.pilots[at]
            sound[rows] &= self.lenders.is_smooth(pilot.row, pilot.curves, arrays["root"][rows])
        return arrays, sound


def fast_chunks(
    mapped: Mapped, stack: Stack, settings: Settings, typical: int
) -> FastChunks | None:
    """None if no trace can borrow. ``settings`` has its band and step.

    The row ``typical`` is fitted with the pilots, as the first of the lenders.
    """
    if (
        not isinstance(mapped.reference, Trace)
        or type(settings.fitter) is not NewtonFitter
        or settings.branch
        or not _can_share(settings)
    ):
        return None
    count = min(max(CHUNK_VALUES // mapped.series.time.size, _FEWEST_PROBES), _PROBES)
    rows = np.unique((np.arange(count) * _GOLDEN % 1 * mapped.count).astype(np.int64))
    probes = Rows.of(mapped.series, rows).fields
    least = max(_LEAST_PROBES, _LEAST_TRACES * rows.size / mapped.count)
    if not (groups := _groups(_distances(probes, probes), least)):
        return None
    chosen = np.unique(np.concatenate(groups))
    sample = Rows.of(mapped.series, np.r_[typical, rows[chosen]])
    assert settings.step
    try:
        pair = pair_of_rows(Rows.of(mapped.reference, rows), sample)
        finer = math.ceil(settings.step / pair.resolution / NEARLY_RESOLVED)
        prepared = prepare(pair, stack, attrs.evolve(settings, step=settings.step / finer))
        alike = prepared.model.echoes.rows_like_first(prepared.stacks, prepared.window)
        if prepared.model.transfer.waves or not alike.all():
            return None
        full, found = solve_prepared(prepared)
    except InputError:
        return None  # the full path names the cause, trace by trace
    lenders = Lenders.of(prepared, found, sample.fields)
    own = [(1 + chosen.searchsorted(group)).tolist() for group in groups]
    own = [group for group in own if _can_lend(prepared, lenders, group[0])]
    if not (own and (pilots := _witnessed(lenders, full, own))):
        return None
    as_asked = attrs.evolve(found, prepared=attrs.evolve(prepared, settings=settings))
    warnings = scan_warnings(mapped.scan(typical), as_asked)
    return FastChunks(stack, settings, lenders, pilots, finer, warnings)


def _can_share(settings: Settings) -> bool:
    """Of the corrections that are found from each trace, only ``align`` has a short way."""
    geometry = settings.geometry
    if type(geometry) is Reflection:
        return geometry.offset != "estimate"
    return not geometry.corrects


def _can_lend(prepared: PreparedScan, lenders: Lenders, row: int) -> bool:
    """Not if something was found in this trace and taken out, which the next needs of its own."""
    geometry, (correction,) = (
        prepared.stacks.geometry,
        prepared.drift.row(row).corrections or [Correction()],
    )
    stated = stated_offset(geometry) if isinstance(geometry, Reflection) else 0.0
    points = np.count_nonzero(lenders.weight[row]) / prepared.oversampling
    return not (
        points < _LEAST_POINTS
        or correction.warning
        or correction.offset not in (0, stated)
        or np.broadcast_to(prepared.bypass.share, len(prepared.pair))[row]
    )


def _groups(distance: Floats, least: float) -> list[Integers]:
    """Each pilot, then its witnesses. A pilot is the probe near most of those that have none."""
    near, left, pilots = distance < _NEAR, np.ones(len(distance), bool), list[int]()
    common = near.sum(axis=1) >= least
    closeness = np.where(near, 1 - (distance / _NEAR) ** 2 / 2, 0)
    while (left & common).any() and len(pilots) < _MOST_PILOTS:
        pilots.append(int((closeness @ left * (left & common)).argmax()))
        left &= ~near[pilots[-1]]
    groups = []
    for pilot in pilots:
        others = np.setdiff1d(np.flatnonzero(near[pilot]), pilot)
        first = others[distance[pilot, others].argmax()]
        others = others[others != first]
        groups.append(np.array([pilot, first, others[distance[first, others].argmax()]]))
    return groups


def _witnessed(lenders: Lenders, full: Findings, groups: list[list[int]]) -> list[_Pilot]:
    """The pilots that would give no witness a wrong answer, with what the right ones show."""
    found, distance = lenders.found, _distances(lenders.fields, lenders.fields)
    own, rows = np.array([(group[0], row) for group in groups for row in group[1:]]).T
    arrays, sound = lenders.lend(lenders.fields[rows], own)
    with np.errstate(invalid="ignore"):
        close = arrays["valid"] & (
            np.abs(arrays["root"] - found.root[rows]) < found.stated.real_std[rows]
        )
    valid, sharp = found.valid[rows], found.valid[rows] & (lenders.weight[own] > 0)
    agrees = (close & sharp).sum(axis=1) >= _AGREEING * sharp.sum(axis=1)
    agrees &= (valid != arrays["valid"]).mean(axis=1) < _FLICKER
    codes = [[text.code for text in full.flags.get(row, [])] for row in range(len(found.root))]
    agrees &= [codes[pilot] == codes[row] for pilot, row in zip(own, rows, strict=True)]
    pilots = []
    for pilot, *_ in groups:
        right, wrong = (own == pilot) & agrees, (own == pilot) & ~agrees & sound
        curves = lenders.smooth_curves(pilot, rows[right].tolist())
        if right.any() and not lenders.is_smooth(pilot, curves, arrays["root"][wrong]).any():
            flags = [passed_on("In a like trace: ", x) for x in full.flags.get(pilot, [])]
            reach = _BEYOND * float(distance[pilot, rows[right]].max())
            pilots.append(_Pilot(pilot, reach, curves, flags))
    return pilots


def _distances(fields: Floats, others: Floats) -> Floats:
    """The rms of each difference over that of the other, less their means; infinite if unsound."""
    with np.errstate(all="ignore"):
        others = others - others.mean(axis=1, keepdims=True)
        power = np.einsum("rp,rp->r", fields, fields) - fields.sum(axis=1) ** 2 / fields.shape[1]
        square = 1 + (power[:, None] - fields @ (2 * others.T)) / np.square(others).sum(axis=1)
        return np.where(np.isfinite(square), np.sqrt(np.abs(square)), np.inf)


def _blocks(rows: Integers, size: int) -> list[Integers]:
    return np.array_split(rows, -(-rows.size // size)) if rows.size else []
