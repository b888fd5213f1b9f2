"""Refusals of traces that hold other pulses than a user's geometry describes.

With n and k free at each frequency, such traces would fit as well as the right ones.
"""

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans

# A trace holds another's pulse if it has over this fraction of that pulse's peak at the same time.
# Two parts of one trace have all of it, and the ringing of an earlier pulse has far less.
_SAME_PULSE = 0.5
_NEGLIGIBLE_FIELD = 1e-12  # of a trace's peak
_CUT_IN_TWO = (
    "Cut the trace at a quiet time t between the two pulses, as in "
    "Measurement(trace.cropped((start, t)), trace.cropped((t, stop)))."
)


def check_cut_in_two(pair: TracePair, stacks: StackPair) -> None:
    """Refuse a trace that is to be its own reference, but was not cut between its pulses."""
    if traits.is_plain(stacks.geometry) or stacks.through_unknown:
        return
    reference, sample = pair.reference.scans, pair.sample.scans
    name = type(stacks.geometry).__name__
    if stacks.starts_with_echo:
        least_lag = stacks.path.arrival(np.ones(1))
        # What the reference holds after this time can reach no part of the sample's scan.
        is_used = _peak_times(sample) < sample.end - least_lag
        is_uncut = _holds_pulse_of(sample, reference) | (
            is_used & _holds_pulse_of(reference, sample)
        )
        if (is_uncut & (least_lag > sample.taper)).all():
            raise InputError(
                f"{name} sets a later pulse against the first, but one of the two traces holds "
                f"both. {_CUT_IN_TWO}"
            )
    elif stacks.adds_pulses and _are_one_trace(reference, sample):
        raise InputError(
            f"The reference and the sample are the same trace, so their ratio is 1. {_CUT_IN_TWO} "
            f"{name} must then describe those two parts."
        )


def check_first_arrival_recorded(pair: TracePair, stacks: StackPair, lag: Floats) -> None:
    """Refuse a sample's scan that starts after the first pulse of a user's geometry.

    That pulse is due ``lag`` ps after the reference's. The echoes are removed by means of the
    pulses before them, so those must be in the scan.
    """
    if not stacks.adds_pulses:
        return
    too_late = pair.sample.scans.time[0] - (_peak_times(pair.reference.scans) + lag)
    if (too_late > 0).all():
        raise InputError(
            f"The first pulse that {type(stacks.geometry).__name__} describes comes "
            f"{too_late.min():.3g} ps before the sample's scan starts. Start the scan sooner, or "
            "take that pulse out of the response, as in "
            "sample.reflection() - sample.without_echoes().reflection()."
        )


def _are_one_trace(reference: Scans, sample: Scans) -> bool:
    """True if every sample trace is the reference itself, but for its baseline."""
    if not np.array_equal(reference.time, sample.time):
        return False
    scatter = np.ptp(sample.fields - reference.fields, axis=1)
    return bool((scatter <= _NEGLIGIBLE_FIELD * np.abs(reference.peak)).all())


def _peak_times(scans: Scans) -> Floats:
    return scans.time[scans.peak_points]


def _holds_pulse_of(scans: Scans, other: Scans) -> Flags:
    """Mark the traces of ``scans`` that hold the main pulse of ``other``, at the same time."""
    times = _peak_times(other)
    points = np.minimum(scans.time.searchsorted(times - scans.step / 2), scans.time.size - 1)
    field = scans.fields[np.arange(len(scans)), points]
    is_scanned = (scans.time[0] <= times) & (times <= scans.end)
    return np.asarray(is_scanned & (field / other.peak > _SAME_PULSE))
