"""Part of the beam that passes beside the sample, and so arrives just when the reference does."""

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans
from thzstack.traces.trace import resampled

_HALF_WINDOW = 0.6  # ps about the reference's peak, in which the traces are compared
_ALIKE = 0.8  # the share of the sample's energy there that a copy of the reference must explain
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.95  # of the field
_THINNEST = 50.0  # um; through less, the sample's own pulse may well come as early
_LEAST_LAG = 0.7  # ps, by which the delayed pulse is clear of that window
_PULSE_LIKE = 0.35  # the share of what is left that a delayed copy of the reference must explain
_LEAST_PULSE = 0.02  # of the reference's peak
# With no delayed pulse, only an exact copy that is clearly weaker tells of a leak.
_EXACT, _WEAKER = 0.99, 0.8
_OVER_PRE_PULSE = 2.0  # times what the reference's own pre-pulse would put there


@attrs.frozen(eq=False)
class Bypass:
    """For each row, the share of the field, and whether it was taken out of the sample trace."""

    share: Floats = attrs.field(factory=lambda: np.zeros(1))
    removed: Flags = attrs.field(factory=lambda: np.zeros(1, bool))


def without_bypass(pair: TracePair, stacks: StackPair) -> tuple[TracePair, Bypass]:
    """The pair as if all of the beam had crossed the sample, if the parts can be told apart."""
    # In a pumped or doped layer, the whole pulse rightly comes with the reference's.
    if stacks.path.distance < _THINNEST or stacks.replaced_group_index > 1.01:
        return pair, Bypass()
    reference, sample = pair.reference.scans, pair.sample.scans
    copy = _on_axis(reference, sample.time)
    window = np.abs(sample.time - reference.time[reference.peak_points][:, None]) < _HALF_WINDOW
    columns = window.any(axis=0)
    own, other = (x[:, columns] * window[:, columns] for x in (sample.fields, copy))
    overlap, energies = (
        (own * other).sum(axis=1),
        [(x * x).sum(axis=1) + 1e-300 for x in (own, other)],
    )
    share, alike = overlap / energies[1], (overlap / energies[0]) * (overlap / energies[1])
    suspect = (alike > _ALIKE) & (share > _LEAST_SHARE) & (share < _MOST_SHARE) & ~pair.differential
    removed = np.zeros(len(pair), bool)
    fields = sample.fields.copy() if suspect.any() else sample.fields
    for row in np.flatnonzero(suspect).tolist():
        rest = (sample.fields[row] - share[row] * copy[row % len(copy)]) / (1 - share[row])
        if _is_delayed_pulse(
            reference.row(row), Scans.of(sample.time, rest[None], sample.taper), share[row]
        ):
            removed[row], fields[row] = True, rest
    found = Bypass(share * (removed | (suspect & (alike > _EXACT) & (share < _WEAKER))), removed)
    if not removed.any():
        return pair, found
    fresh = Scans.of(sample.time, fields, sample.taper)
    changed = attrs.evolve(
        sample,
        fields=np.where(removed[:, None], fresh.fields, sample.fields),
        onset_points=np.where(removed, fresh.onset_points, sample.onset_points),
    )
    return TracePair.of(reference, changed), found


def _on_axis(scans: Scans, time: Floats) -> Floats:
    """The fields at other times, and zero outside their scan."""
    if np.array_equal(scans.time, time):
        return scans.fields
    inside = (scans.time[0] <= time) & (time <= scans.end)
    return np.asarray(
        resampled(scans.time, scans.fields, np.clip(time, scans.time[0], scans.end)) * inside
    )


def _is_delayed_pulse(reference: Scans, rest: Scans, share: float) -> bool:
    size = abs(rest.peak[0] / reference.peak[0]) * (1 - share)
    if size < _LEAST_PULSE:
        return False
    pair = TracePair.of(reference, rest)
    lag = float(pair.delay[0])
    pulse, late = _on_axis(reference, rest.time - lag)[0], rest.fields[0]
    pulse_like = (pulse @ late) ** 2 > _PULSE_LIKE * (pulse @ pulse) * (late @ late)
    # What an absorber sends out again, as in a gas's revival, is upside down.
    pulse_like &= pulse @ late > 0
    # A pre-pulse that both traces hold may happen to land on the reference's peak.
    before = np.abs(reference.time - reference.time[reference.peak_points[0]] + lag) < _HALF_WINDOW
    pre_pulse = np.abs(reference.fields[0, before]).max(initial=0) / abs(reference.peak[0])
    return bool(lag > _LEAST_LAG and pulse_like and share > _OVER_PRE_PULSE * pre_pulse * size)
