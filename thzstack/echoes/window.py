"""The part of each scan that is used, and the time that it leaves for echoes."""

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.echoes.arrivals import check_cut_in_two, check_first_arrival_recorded
from thzstack.echoes.cuts import matched_cuts
from thzstack.echoes.stack_pair import StackPair
from thzstack.traces.sweep import Pair, Sweep

#: In ps. An echo stands apart from another pulse, or from the end of the scan, beyond this.
PULSE_LENGTH = 1.5


@attrs.frozen(eq=False)
class EchoWindow:
    """Where both traces are cut, and how much time that leaves for echoes.

    Each array has one value for each row of traces. Times are in ps, on the pair's axis.
    """

    group_index: Floats  # the unknown's, which times its echoes
    effective_index: Floats  # the same by Eq. 2, for the published rule
    reference_cut: Floats
    sample_cut: Floats
    reach: Floats  # the longest delay after which an echo still starts within the scan
    duration: float  # Δτ of Eq. 1
    horizon: float  # beyond any row's reach, wherever its pulse lies

    def row(self, number: int) -> "EchoWindow":
        """Return the window of the measurement with this index alone.

        It holds the times at which that measurement's traces are cut off, and its echoes' timing.
        """
        arrays = attrs.asdict(
            self, recurse=False, filter=lambda _, array: isinstance(array, np.ndarray)
        )
        return attrs.evolve(
            self, **{name: array[number % array.size, None] for name, array in arrays.items()}
        )

    def cut_sooner(self, time: Floats | float) -> "EchoWindow":
        """Return the window with both traces ending ``time`` ps sooner.

        Its ``reach``, the longest delay of an echo that counts as recorded, stays as it is.
        """
        return attrs.evolve(
            self, reference_cut=self.reference_cut - time, sample_cut=self.sample_cut - time
        )


def whole_window(
    pair: Pair, stacks: StackPair, drift: Floats | float, group_index: Floats | None
) -> EchoWindow:
    """Return the longest window in which both traces run equally long after the pulse.

    It holds the times at which the traces are cut off, and the time that this leaves for echoes. In
    transmission, a sample trace that still rings after the reference has died away is left whole.
    A sweep has no end, and records every echo.

    ``drift`` is a delay in ps of the sample trace that the stack does not cause. ``group_index`` is
    that of the unknown material. With None, it comes from the pulse delay, or is guessed if the
    delay cannot determine it.
    """
    replaced = np.full(len(pair), stacks.replaced_group_index)
    timed = stacks.delay_gives_group_index
    if group_index is None:
        first = np.full(len(pair), stacks.first_group_index)
        group_index = stacks.path.group_index(pair.delay - drift) if timed else first
    if isinstance(pair, Sweep):
        endless = np.full(1, np.inf)
        return EchoWindow(group_index, replaced, endless, endless, endless, np.inf, np.inf)
    lag = pair.delay if timed else stacks.path.arrival(group_index) + drift
    reference, sample = pair.reference.scans, pair.sample.scans
    check_cut_in_two(pair, stacks)
    check_first_arrival_recorded(pair, stacks, lag)
    cuts = matched_cuts(pair, lag, may_ring=stacks.through_unknown or stacks.adds_pulses)
    if stacks.adds_pulses:  # each is a delayed copy of the reference, which must go on as zeros
        cuts = cuts[1] - lag, cuts[1]
    reach = np.maximum(cuts[0] - reference.onset, cuts[1] - sample.onset)
    horizon = max(reference.duration, sample.duration)
    return EchoWindow(group_index, replaced, *cuts, reach, sample.duration, horizon)
