"""Part of the beam that passes beside the sample, and so arrives just when the reference does."""

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans
from thzstack.traces.trace import resampled

# In ps either side of the reference's peak: where the traces are compared.
_HALF_WINDOW = 0.6
# The fraction of the sample's energy there that a copy of the reference must explain. Light that
# passes beside the sample keeps its shape.
_MIN_LIKENESS = 0.8
# Of the reference's field: a weaker copy, or a weaker delayed pulse, is not told from noise.
_MIN_FRACTION = 0.02
# Of the reference's field: beside a stronger copy, too little is left to be the sample's pulse.
_MAX_FRACTION = 0.95
# In um; through less, the sample's own pulse may well come as early.
_MIN_THICKNESS = 50.0
#: An index above this is more than air's, so an unknown that replaces it may be a pumped material.
MORE_THAN_AIR = 1.01
# In ps: the delay that keeps the sample's own pulse out of that window.
_MIN_LAG = 0.7
# The fraction of the remaining energy that a delayed copy of the reference must explain. It is low,
# since the sample reshapes that pulse.
_MIN_PULSE_LIKENESS = 0.35
# With no delayed pulse, only a copy that explains this fraction of the energy tells of a leak.
_EXACT_LIKENESS = 0.99
# It must also be weaker than this fraction of the reference, or the sample may just be absent.
_CLEARLY_WEAKER = 0.8
# The copy must be this many times what the reference's own pre-pulse would put there.
_OVER_PRE_PULSE = 2.0


@attrs.frozen(eq=False)
class Bypass:
    """The part of the beam that missed the sample, in each row."""

    fraction: Floats = attrs.field(factory=lambda: np.zeros(1))  # as a fraction of the field
    removed: Flags = attrs.field(factory=lambda: np.zeros(1, bool))  # from the sample's trace


def without_bypass(pair: TracePair, stacks: StackPair) -> tuple[TracePair, Bypass]:
    """Remove from the sample's traces the part of the beam that missed the sample.

    That part is a weak copy of the reference pulse at the reference's own time. It is subtracted
    only where the sample's own pulse is separate from it, and the rest is rescaled to the whole
    beam. Returns the traces, and a record of each one's fraction that missed the sample and whether
    it was removed.
    """
    # In a pumped or doped layer, the whole pulse rightly comes with the reference's.
    replaces_material = stacks.replaced_group_index > MORE_THAN_AIR
    if stacks.path.distance < _MIN_THICKNESS or replaces_material:
        return pair, Bypass()
    reference, sample = pair.reference.scans, pair.sample.scans
    copy = _on_axis(reference, sample.time)
    peak_time = reference.time[reference.peak_points][:, None]
    window = np.abs(sample.time - peak_time) < _HALF_WINDOW
    fraction, likeness = _copy_within(sample.fields, copy, window)
    suspect = (likeness > _MIN_LIKENESS) & (fraction > _MIN_FRACTION) & (fraction < _MAX_FRACTION)
    suspect &= ~np.asarray(pair.differential)
    removed = np.zeros(len(pair), bool)
    fields = sample.fields.copy() if suspect.any() else sample.fields
    for row in np.flatnonzero(suspect).tolist():
        rest = (sample.fields[row] - fraction[row] * copy[row % len(copy)]) / (1 - fraction[row])
        rest_scan = Scans.of(sample.time, rest[None], sample.taper)
        if _is_delayed_pulse(reference.row(row), rest_scan, fraction[row]):
            removed[row] = True
            fields[row] = rest
    is_plain_leak = suspect & (likeness > _EXACT_LIKENESS) & (fraction < _CLEARLY_WEAKER)
    bypass = Bypass(fraction * (removed | is_plain_leak), removed)
    if not removed.any():
        return pair, bypass
    corrected = Scans.of(sample.time, fields, sample.taper)
    changed = attrs.evolve(
        sample,
        fields=np.where(removed[:, None], corrected.fields, sample.fields),
        onset_points=np.where(removed, corrected.onset_points, sample.onset_points),
    )
    return TracePair.of(reference, changed), bypass


def _copy_within(fields: Floats, pulse: Floats, window: Flags) -> tuple[Floats, Floats]:
    """Return the multiple of ``pulse`` that best fits each trace within ``window``.

    The traces are the rows of ``fields``. The second result is the fraction of each trace's energy
    in the window that this copy explains.
    """
    columns = window.any(axis=0)
    fields = fields[:, columns] * window[:, columns]
    pulse = pulse[:, columns] * window[:, columns]
    overlap = (fields * pulse).sum(axis=1)
    multiple = overlap / (np.square(pulse).sum(axis=1) + 1e-300)
    return multiple, multiple * (overlap / (np.square(fields).sum(axis=1) + 1e-300))


def _on_axis(scans: Scans, time: Floats) -> Floats:
    """Return the fields resampled at other times, and zero outside their scan."""
    if np.array_equal(scans.time, time):
        return scans.fields
    inside = (scans.time[0] <= time) & (time <= scans.end)
    return np.asarray(
        resampled(scans.time, scans.fields, np.clip(time, scans.time[0], scans.end)) * inside
    )


def _is_delayed_pulse(reference: Scans, rest: Scans, fraction: float) -> bool:
    """True if ``rest`` holds a delayed pulse like the reference's, as a sample gives.

    ``rest`` is one sample trace from which ``fraction`` times the reference has been subtracted, on
    the suspicion that so much of the beam passed beside the sample.
    """
    size = abs(rest.peak[0] / reference.peak[0]) * (1 - fraction)
    if size < _MIN_FRACTION:
        return False
    lag = float(TracePair.of(reference, rest).delay[0])
    pulse = _on_axis(reference, rest.time - lag)[0]
    field = rest.fields[0]
    overlap = pulse @ field
    is_alike = overlap**2 > _MIN_PULSE_LIKENESS * (pulse @ pulse) * (field @ field)
    # What an absorber sends out again, as in a gas's revival, is upside down.
    is_upright = overlap > 0
    # A pre-pulse that both traces hold may happen to land on the reference's peak.
    before = np.abs(reference.time - reference.time[reference.peak_points[0]] + lag) < _HALF_WINDOW
    pre_pulse = np.abs(reference.fields[0, before]).max(initial=0) / abs(reference.peak[0])
    is_over_pre_pulse = fraction > _OVER_PRE_PULSE * pre_pulse * size
    return bool(lag > _MIN_LAG and is_alike and is_upright and is_over_pre_pulse)
