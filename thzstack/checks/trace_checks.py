"""Signs of trouble in the traces themselves."""

from collections.abc import Callable, Iterator

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.multilayer import has_unknown_sheet, slabs_of
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT
from thzstack.traces.scans import Scans
from thzstack.traces.side import Side
from thzstack.units import LIGHT_SPEED

_PROMPT = 0.5  # ps; a pump-induced change arrives within this of the reference
# A change is this small a share of the reference: if it is upside down, and if it is not.
_INVERTED_CHANGE, _UPRIGHT_CHANGE = 0.5, 0.05
PUMPED_INDEX = 1.01  # an unknown that replaces more than air may be a pumped material
# How many ps too early a pulse may come: by drift alone, and behind a conductor, which advances
# the peak a little but also weakens the pulse to under this share.
_EARLY_BY_DRIFT, _EARLY_BY_CONDUCTOR, _CONDUCTOR_SHARE = 0.02, 0.3, 0.9
# A wrong thickness excuses this share of the time in which light would cross the unknown.
_EARLY_BY_THICKNESS = 0.1
# The main pulse is taken to last at most this many ps after its peak.
_LONGEST_TAIL = 1.0
# Only a peak within this many ps of the scan's start can be cut off by it.
_NEAR_START = 1.5
# A scan starts on its pulse if its first points all exceed this share of the peak.
_CUT_START_LEVEL = 0.05
# Ringing is what lies over this many periods of the strongest frequency from the peak.
_RINGING_PERIODS = 1.4
# The least and greatest such distance in ps, for spectra that peak very high or very low.
_RINGING_GAP = 1.0, 3.0
# This many times the noise's energy is taken off, so that noise does not pass for ringing.
_NOISE_ALLOWANCE = 2
# Added to the share of energy before the peak, so that with no ringing the ratio is above 1.
_ENERGY_FLOOR_BEFORE = 1e-5
# Added to the share after the peak, to keep the ratio of the two finite.
_ENERGY_FLOOR_AFTER = 1e-6
# A trace rings before its pulse if over this share of its energy comes early.
_LEAST_EARLY_ENERGY = 2e-4
# That energy must also be this many times what comes late, as a causal pulse's is not.
_EARLY_OVER_LATE = 8

_BACKWARDS = (
    "Time seems to run backwards: {why}. Set reverse_time = true, or remove it if it is set."
)


def misreadings(prepared: PreparedScan) -> RowWarnings:
    one_way, phase = prepared.model.terms.one_way, prepared.phase
    return misread_files(prepared.pair, prepared.stacks, lambda: phase.intercept, one_way=one_way)


def misread_files(
    pair: TracePair, stacks: StackPair, intercept: Callable[[], Floats], *, one_way: bool
) -> RowWarnings:
    """Files that do not hold what they were taken for.

    The readings exclude one another, so each row gets the likeliest, which is the first.
    ``intercept`` gives the phase at zero frequency, which is asked for only if it matters.
    """
    has_pulses = pair.sample.has_pulse & pair.reference.has_pulse
    warnings: RowWarnings = {}
    for reading in _readings(pair, stacks, intercept, one_way):
        warnings = {row: text for row, text in reading.items() if has_pulses[row]} | warnings
    return warnings


def _readings(
    pair: TracePair, stacks: StackPair, intercept: Callable[[], Floats], one_way: bool
) -> Iterator[RowWarnings]:
    stack = stacks.sample
    share = np.sqrt(pair.sample.power.sum(axis=1) / pair.reference.power.sum(axis=1))
    through, sheet = stacks.through_unknown, has_unknown_sheet(stack)
    inverted = pair.inverted & (through or (sheet and one_way))
    replaced = stacks.replaced_group_index
    prompt = np.abs(pair.delay - stacks.path.arrival(np.array([replaced]))) < _PROMPT
    upside_down = inverted & (share < _INVERTED_CHANGE)
    yield warn_rows(
        prompt & (upside_down | ((replaced > PUMPED_INDEX) & (share < _UPRIGHT_CHANGE))),
        "looks-differential",
        lambda row: (
            f"The sample looks like a pump-induced change: it is {share[row]:.1%} of the "
            f"reference{' and upside down' if upside_down[row] else ''}, with no delay to match. "
            "If the file holds the sample minus the reference, set differential = true."
        ),
    )
    # A crystal's faster ray would pass for ringing, or for a pulse that comes too soon.
    if stacks.splits_pulse:
        return
    # Otherwise a later echo may be the strongest, and the first would pass for ringing.
    if through or sheet or not slabs_of(stack):
        rings_before = _rings_before(pair.sample) & (_ringing_ratio(pair.reference) > 1)
        # A weaker pulse that comes later shows that time runs forwards; then these are pre-pulses.
        late = pair.delay - stacks.path.arrival(np.ones(1)) > _EARLY_BY_DRIFT
        rings_before &= ~(late & (share < 1) & through)
        why = "the traces ring before their pulses, not after"
        yield warn_rows(rings_before, "time-reversed", _BACKWARDS.format(why=why))
    if not through:
        return
    early = stacks.path.arrival(np.ones(1)) - pair.delay
    allowed = np.where(share > _CONDUCTOR_SHARE, _EARLY_BY_DRIFT, _EARLY_BY_CONDUCTOR)
    too_early = early > np.maximum(
        allowed, _EARLY_BY_THICKNESS * stacks.path.distance / LIGHT_SPEED
    )
    yield warn_rows(
        too_early & (pair.delay > _EARLY_BY_CONDUCTOR),
        "layers-too-slow",
        lambda row: (
            f"The pulse is delayed by {pair.delay[row]:.3g} ps, but the known layers alone would "
            f"take {early[row] + pair.delay[row]:.3g} ps. One of them is thinner than stated, or "
            "has a lower index. Check each layer, and what the reference's stack holds."
        ),
    )
    yield warn_rows(
        too_early & (share > 1),
        "files-swapped",
        lambda row: (
            f"The sample's pulse arrives before the reference's, {early[row]:.3g} ps sooner than "
            "light could. The files may be swapped: exchange reference and sample. If they are "
            "not, time may run backwards (reverse_time = true), or the scans may not share one "
            "time axis."
        ),
    )
    why = "the sample's pulse is the weaker, yet arrives before the reference's"
    text = _BACKWARDS.format(why=why) + " If time is right, the files may be swapped."
    yield warn_rows(too_early, "time-reversed", text)
    yield warn_rows(
        inverted & (inverted.any() and np.abs(intercept()) > AMBIGUOUS_INTERCEPT),
        "upside-down",
        "The sample's pulse is upside down against the reference's, which transmission cannot do. "
        "Check the lock-in's phase, and negate one trace.",
    )


def cut_pulses(prepared: PreparedScan) -> Iterator[RowWarnings]:
    pair = prepared.pair
    yield from cut_off_pulses(pair)
    if (touch := prepared.model.terms.first_touch) > 0:
        late = prepared.window.reach - touch < pair.sample.scans.taper + PULSE_LENGTH
        yield _cut_off(pair, late, "unknown's echo", "end")


def cut_off_pulses(pair: TracePair) -> Iterator[RowWarnings]:
    """A finding for each pulse and each end of its scan."""
    for name, side in (("reference", pair.reference), ("sample", pair.sample)):
        yield _cut_off(pair, _cut_at_start(side.scans) & side.has_pulse, f"{name}'s pulse", "start")
        yield _cut_off(pair, _cut_at_end(side.scans) & side.has_pulse, f"{name}'s pulse", "end")


def _cut_off(pair: TracePair, rows: Flags, what: str, end: str) -> RowWarnings:
    return warn_rows(
        np.broadcast_to(rows, len(pair)),
        "pulse-cut-off",
        f"The {what} is cut off by the {end} of the scan, so its spectrum is distorted. "
        "Record a longer scan, or widen window.",
    )


def _cut_at_end(scans: Scans) -> Flags:
    """The main pulse, taken to last as long after its peak as before, runs into the taper."""
    peak = scans.time[scans.peak_points]
    return np.asarray(
        peak + np.minimum(peak - scans.onset, _LONGEST_TAIL) > scans.end - scans.taper / 2
    )


def _cut_at_start(scans: Scans) -> Flags:
    close = scans.time[scans.peak_points] - scans.time[0] < _NEAR_START
    if not close.any():
        return np.asarray(close)
    start = np.abs(scans.fields[:, :3] - np.median(scans.fields[:, ::8], axis=1, keepdims=True))
    return np.asarray(close & (start.min(axis=1) > _CUT_START_LEVEL * np.abs(scans.peak)))


def _ringing(side: Side) -> tuple[Floats, Floats]:
    """The energy well before and well after the peak, as shares of the whole."""
    scans = side.scans
    period = 1 / side.frequency[np.maximum(side.power.argmax(axis=1), 2)]
    peak, gap = scans.time[scans.peak_points], np.clip(_RINGING_PERIODS * period, *_RINGING_GAP)
    energy = scans.energy
    edges = scans.time.searchsorted(np.column_stack([peak - gap, peak + gap]))
    edges = np.minimum(edges, scans.time.size - 1)
    before, until = (np.take_along_axis(energy, edges, axis=1) / energy[:, -1:]).T
    noise = _NOISE_ALLOWANCE * (side.noise_level * scans.peak) ** 2 / energy[:, -1]
    return np.maximum(before - noise * edges[:, 0], 0), 1 - until


def _ringing_ratio(side: Side) -> Floats:
    before, after = _ringing(side)
    return np.asarray((before + _ENERGY_FLOOR_BEFORE) / (after + _ENERGY_FLOOR_AFTER))


def _rings_before(side: Side) -> Flags:
    before, after = _ringing(side)
    return np.asarray((before > _LEAST_EARLY_ENERGY) & (before > _EARLY_OVER_LATE * after))
