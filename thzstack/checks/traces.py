"""Checks of the traces themselves: files that were misread, and pulses that a scan cuts off.

The misreadings exclude one another, so a row is told only the likeliest, which comes first.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import Finding, check, findings_where
from thzstack.checks.subjects import MISREAD_CODES, ROOT_CODES, Traces
from thzstack.instrument.bypass import MORE_THAN_AIR
from thzstack.sample.multilayer import has_unknown_sheet, slabs_of
from thzstack.significance import SIGNIFICANT
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT
from thzstack.traces.scans import Scans
from thzstack.traces.side import Side
from thzstack.traces.sweep import Pair, Sweep
from thzstack.units import LIGHT_SPEED
from thzstack.warning import Details

# In ps. A pump-induced change arrives within this of the reference.
_PROMPT = 0.5
# A change is under this fraction of the reference if it is upside down. A stronger trace is more
# likely a whole one with the wrong sign.
_MAX_INVERTED_CHANGE = 0.5
# An upright one is told from a weak whole trace only if it is under this fraction.
_MAX_UPRIGHT_CHANGE = 0.05
# In ps. A pulse's delay is not read better than this from a trace, however steady the stage.
_TIMING_RESOLUTION = 0.02
# In ps. A conductor advances the pulse's peak by up to this much.
_MAX_ADVANCE_BY_CONDUCTOR = 0.3
# In doing so it weakens the pulse to under this fraction.
_CONDUCTOR_TRANSMISSION = 0.9
# A pulse has a polarity only if this fraction of its spectrum is in phase at the peak. Behind a
# lossy plate or a wafer with its echoes, over 0.95 is.
_MIN_IN_PHASE = 0.75
# A wrong thickness excuses this fraction of the time in which light would cross the unknown.
_MAX_THICKNESS_ERROR = 0.1
# In ps. The main pulse is taken to last at most this long after its peak.
_MAX_PULSE_TAIL = 1.0
# In ps. Only a peak within this of the scan's start can be cut off by it.
_NEAR_START = 1.5
# A scan starts on its pulse if its first points all exceed this fraction of the peak, which a
# baseline or a pre-pulse seldom does.
_CUT_START_LEVEL = 0.05
# Ringing is what lies over this many periods of the strongest frequency from the peak.
_RINGING_PERIODS = 1.4
# The least and greatest such distance in ps, for spectra that peak very high or very low.
_RINGING_GAP = 1.0, 3.0
# This many times the noise's energy is taken off, so that noise does not pass for ringing.
_NOISE_ALLOWANCE = 2
# Added to the fraction of energy before the peak, so that a reference without ringing passes.
_ENERGY_FLOOR_BEFORE = 1e-5
# A trace rings before its pulse if over this fraction of its energy comes early.
_MIN_EARLY_ENERGY = 2e-4
# That energy must also be this many times what comes late, as a causal pulse's is not.
_EARLY_OVER_LATE = 8

_MISREAD: dict[str, Any] = {"voids": True, "explains": MISREAD_CODES | ROOT_CODES}
_REVERSE_TIME = "No result can then be right. Set reverse_time = true, or remove it if it is set."
CUT_OFF_TEXT = (
    "The {pulse} is cut off by the {end} of the scan, which distorts its spectrum and the "
    "result. Record a longer scan or, if you set a window, widen it."
)


def amplitude_ratio(pair: Pair) -> Floats:
    """Return the rms amplitude of each sample trace over that of its reference."""
    if isinstance(pair, Sweep):
        return np.array([pair.rms])
    return np.asarray(np.sqrt(pair.sample.power.sum(axis=1) / pair.reference.power.sum(axis=1)))


def _misread_rows(traces: Traces, fails: Flags, **details: Any) -> Iterator[Finding]:
    """Yield a finding of a misread file for each measurement that ``fails`` marks.

    ``details`` are the numbers that the warning quotes. A measurement is skipped if its sample or
    reference trace has no pulse, since it then cannot show a mistake such as swapped files.
    """
    has_pulses = traces.pair.sample.has_pulse & traces.pair.reference.has_pulse
    return findings_where(fails & has_pulses, **details)


def _is_inverted(traces: Traces) -> Flags:
    """Mark the sample pulses that are upside down in a geometry that cannot invert them."""
    through_sheet = has_unknown_sheet(traces.stacks.sample) and traces.one_way
    return np.asarray(traces.pair.inverted & (traces.stacks.through_unknown or through_sheet))


def _fraction_in_phase(pair: TracePair) -> Floats:
    """Return how well each sample pulse keeps its reference's shape, from 0 to 1.

    That is the height of their cross-correlation's peak, over what it would be without dispersion.
    It is 1 for a pulse that is only delayed and weakened. A chirped pulse has many low peaks, and
    the sign of the highest is a matter of chance.
    """
    lag = (pair.delay - pair.start_lag)[:, None]
    aligned = pair.cross_spectrum * np.exp(-2j * np.pi * pair.frequency * lag)
    return np.asarray(np.abs(aligned.real.sum(axis=1)) / np.abs(aligned).sum(axis=1))


def _differential_text(details: Details) -> str:
    """Return the warning that a sample trace looks like a pump-induced change.

    ``details`` has "fraction", the trace's amplitude relative to the reference, and "inverted",
    which is true if the trace is upside down.
    """
    inverted = " and upside down" if details["inverted"] else ""
    return (
        f"The sample looks like a pump-induced change: it is {details['fraction']:.1%} of the "
        f"reference{inverted}, and is not delayed. Read as a whole trace, it gives a false result. "
        "If the file holds the sample minus the reference, set differential = true."
    )


@check("looks-differential", Traces, text=_differential_text, **_MISREAD)
def change_taken_for_trace(traces: Traces) -> Iterator[Finding]:
    """Report sample traces that seem to hold only a pump-induced change of the field.

    Such a trace is much weaker than the reference and has no extra delay. It must also be upside
    down, unless the unknown material replaces something other than air.
    """
    pair, stacks = traces.pair, traces.stacks
    fraction, replaced = amplitude_ratio(pair), stacks.replaced_group_index
    is_prompt = np.abs(pair.delay - stacks.path.arrival(np.array([replaced]))) < _PROMPT
    inverted = _is_inverted(traces) & (fraction < _MAX_INVERTED_CHANGE)
    upright = (replaced > MORE_THAN_AIR) & (fraction < _MAX_UPRIGHT_CHANGE)
    fails = is_prompt & (inverted | upright)
    return _misread_rows(traces, fails, fraction=fraction, inverted=inverted)


@check(
    "time-reversed",
    Traces,
    level=_EARLY_OVER_LATE,
    text="Time seems to run backwards: the traces ring before their pulses, not after. "
    + _REVERSE_TIME,
    **_MISREAD,
)
def ringing_before_pulse(traces: Traces, level: float) -> Iterator[Finding]:
    """Find traces that ring before their pulse, as they do if time runs backwards.

    Their energy well before the peak is over ``level`` times that well after it.
    """
    pair, stacks = traces.pair, traces.stacks
    first_pulse_is_strongest = (
        stacks.through_unknown or has_unknown_sheet(stacks.sample) or not slabs_of(stacks.sample)
    )
    # A crystal's faster ray, or the pulse before a stronger echo, would pass for ringing.
    if stacks.splits_pulse or not first_pulse_is_strongest:
        return
    before, after = _energy_around_peak(pair.sample)
    fails = (before > _MIN_EARLY_ENERGY) & (before > level * after)
    before, after = _energy_around_peak(pair.reference)
    fails &= before + _ENERGY_FLOOR_BEFORE > after
    if stacks.through_unknown:
        # A weaker pulse that comes later shows that time runs forwards; then these are pre-pulses.
        is_late = -_advance(traces) > _TIMING_RESOLUTION
        fails &= ~(is_late & (amplitude_ratio(pair) < 1))
    yield from _misread_rows(traces, fails)


def _energy_around_peak(side: Side) -> tuple[Floats, Floats]:
    """Return the fractions of each trace's energy that come well before and well after its peak."""
    scans = side.scans
    period = 1 / side.frequency[np.maximum(side.power.argmax(axis=1), 2)]
    peak, gap = scans.time[scans.peak_points], np.clip(_RINGING_PERIODS * period, *_RINGING_GAP)
    edges = scans.time.searchsorted(np.column_stack([peak - gap, peak + gap]))
    edges = np.minimum(edges, scans.time.size - 1)
    whole = scans.energy[:, -1]
    before, until_after = np.take_along_axis(scans.energy, edges, axis=1).T / whole
    noise_per_point = _NOISE_ALLOWANCE * (side.noise_level * scans.peak) ** 2 / whole
    return np.maximum(before - noise_per_point * edges[:, 0], 0), 1 - until_after


def _advance(traces: Traces) -> Floats:
    """Return how much sooner, in ps, each sample pulse arrives than light could.

    The comparison is with the same stack of layers, with vacuum in place of the unknown material.
    """
    return np.asarray(traces.stacks.path.arrival(np.ones(1)) - traces.pair.delay)


def _is_faster_than_light(traces: Traces, level: float) -> Flags:
    """Mark the measurements whose pulse crossed the unknown layer faster than light.

    The pulse must be early by ``level`` standard deviations more than a conducting sheet could
    explain, and by more than the timing resolution or a wrong thickness could. Nothing is marked if
    the pulse does not cross that layer, or if a birefringent crystal splits it.
    """
    pair, stacks = traces.pair, traces.stacks
    if stacks.splits_pulse or not stacks.through_unknown:  # a crystal's faster ray does come early
        return np.zeros(len(pair), bool)
    may_conduct = amplitude_ratio(pair) <= _CONDUCTOR_TRANSMISSION
    allowed = np.maximum(
        np.where(may_conduct, _MAX_ADVANCE_BY_CONDUCTOR, _TIMING_RESOLUTION),
        _MAX_THICKNESS_ERROR * stacks.path.distance / LIGHT_SPEED,
    )
    advance = _advance(traces)
    if (advance > allowed).any():
        allowed = np.maximum(allowed, _greatest_lead_by_sheet(pair) + level * traces.arrival_std())
    return np.asarray(advance > allowed)


def _greatest_lead_by_sheet(pair: TracePair) -> Floats:
    """Return the longest time in ps by which a passive sheet could advance each pulse.

    A thin conducting sheet transmits t = 1 / (1 + x) with Re x ≥ 0, so its phase is at most arccos
    |t|. Here |t| is the measured amplitude ratio of sample to reference, and the phase is converted
    to a time at the pulse's mean frequency. An inductive grid reaches that limit, which is a
    quarter of a period if it transmits little.
    """
    weight = np.abs(pair.cross_spectrum)
    mean_frequency = weight @ pair.frequency / weight.sum(axis=1)
    phase = np.arccos(np.minimum(amplitude_ratio(pair), 1))
    return np.asarray(phase / (2 * np.pi * mean_frequency))


@check(
    "layers-too-slow",
    Traces,
    level=SIGNIFICANT,
    text="The pulse is delayed by {delay:.3g} ps, but the known layers alone would take "
    "{expected_delay:.3g} ps, so the unknown would have to be faster than light. A layer is "
    "probably thinner than stated, or has a lower index. Check each layer, and what the "
    "reference's stack holds.",
    **_MISREAD,
)
def known_layers_too_slow(traces: Traces, level: float) -> Iterator[Finding]:
    """Find sample pulses that are delayed, but by less than the known layers imply.

    The delay must exceed 0.3 ps. It must also fall short, by over ``level`` standard deviations, of
    the delay with vacuum in place of the unknown material.
    """
    delay = traces.pair.delay
    fails = _is_faster_than_light(traces, level) & (delay > _MAX_ADVANCE_BY_CONDUCTOR)
    return _misread_rows(traces, fails, delay=delay, expected_delay=delay + _advance(traces))


@check(
    "files-swapped",
    Traces,
    level=SIGNIFICANT,
    text="The sample's pulse arrives before the reference's, {advance:.3g} ps sooner than light "
    "could, so no result can be right. The files may be swapped: exchange reference and sample. "
    "If they are not, time may run backwards (reverse_time = true), or the scans may not share "
    "one time axis.",
    **_MISREAD,
)
def stronger_pulse_comes_first(traces: Traces, level: float) -> Iterator[Finding]:
    """Find sample pulses that arrive sooner than light and exceed the reference pulse.

    That suggests that the two files are swapped. The pulses must be early by over ``level``
    standard deviations of the arrival time.
    """
    fails = _is_faster_than_light(traces, level) & (amplitude_ratio(traces.pair) > 1)
    return _misread_rows(traces, fails, advance=_advance(traces))


@check(
    "time-reversed",
    Traces,
    level=SIGNIFICANT,
    text="Time seems to run backwards: the sample's pulse is the weaker, yet arrives before the "
    f"reference's. {_REVERSE_TIME} If time is right, the files may be swapped.",
    **_MISREAD,
)
def weaker_pulse_comes_first(traces: Traces, level: float) -> Iterator[Finding]:
    """Find sample pulses that arrive sooner than light in vacuum could.

    That happens if a file's time axis runs backwards. A pulse must be early by over ``level``
    standard deviations of its predicted arrival time. The finding is reported only if no earlier
    check, such as that for swapped files, explains it.
    """
    return _misread_rows(traces, _is_faster_than_light(traces, level), advance=_advance(traces))


@check(
    "upside-down",
    Traces,
    level=AMBIGUOUS_INTERCEPT,
    text="The sample's pulse is upside down against the reference's. Transmission cannot do that, "
    "so no result can be right. The lock-in's phase has probably turned by 180 degrees: check it, "
    "and multiply one trace by -1.",
    **_MISREAD,
)
def inverted_pulse(traces: Traces, level: float) -> Iterator[Finding]:
    """Find transmitted sample pulses whose sign is opposite to the reference's.

    The phase difference, extrapolated to zero frequency, must also be more than ``level`` times 2π
    from zero. A strongly chirped pulse, or one that a birefringent crystal splits, is not reported.
    """
    inverted = _is_inverted(traces)
    if traces.stacks.through_unknown and not traces.stacks.splits_pulse and inverted.any():
        inverted &= _fraction_in_phase(traces.pair) > _MIN_IN_PHASE
        yield from _misread_rows(traces, inverted & (np.abs(traces.phase_intercept()) > level))


@check("pulse-cut-off", Traces, text=CUT_OFF_TEXT)
def pulse_at_end_of_scan(traces: Traces) -> Iterator[Finding]:
    """Find the main pulses that the start or the end of their scan cuts into."""
    pair = traces.pair
    for name, side in (("reference", pair.reference), ("sample", pair.sample)):
        for end, is_cut in (("start", _starts_on_pulse), ("end", _ends_on_pulse)):
            fails = np.broadcast_to(is_cut(side.scans) & side.has_pulse, len(pair))
            yield from findings_where(fails, pulse=f"{name}'s pulse", end=end)


def _ends_on_pulse(scans: Scans) -> Flags:
    """Mark the scans whose main pulse runs into the taper at their end.

    The pulse is taken to last as long after its peak as before it, up to a limit.
    """
    peak = scans.time[scans.peak_points]
    pulse_end = peak + np.minimum(peak - scans.onset, _MAX_PULSE_TAIL)
    return np.asarray(pulse_end > scans.end - scans.taper / 2)


def _starts_on_pulse(scans: Scans) -> Flags:
    """Mark the scans whose first points are already on the rising pulse."""
    is_near = np.asarray(scans.time[scans.peak_points] - scans.time[0] < _NEAR_START)
    if not is_near.any():
        return is_near
    baseline = np.median(scans.fields[:, ::8], axis=1, keepdims=True)
    first_level = np.abs(scans.fields[:, :3] - baseline).min(axis=1)
    return np.asarray(is_near & (first_level > _CUT_START_LEVEL * np.abs(scans.peak)))
