"""The transfer function on the pair's fine grid, and where its phase is uncertain."""

from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, wrapped
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.traces.pair import TracePair

#: In radians. A step between bins this near to π could have had either sign.
AMBIGUOUS_STEP = 2.4
# In a notch of either spectrum, a step of this many radians is ambiguous already.
_STEEP_IN_A_NOTCH = 1.6
# In a dip, ringing that was cut off can turn a step of this many radians into a slip of 2π.
_STEEP_IN_A_DIP = 0.3
#: A dip is where the transmission falls under this fraction of its usual value.
DIP = 0.25
_LEAKAGE = 1e-10  # of the peak power: what the cut ends leave in a trace without noise
# Beyond this many times the end of the pulse's band, no phase is trusted: only leakage is left
# there, even without noise.
_PHASE_PAST_BAND_END = 2
# In a notch, the power lies this many times below that of the bins around it.
_NOTCH_DEPTH = 4
# How many bins on either side of a step are searched for that higher power.
_NOTCH_REACH = 4


@attrs.frozen(eq=False)
class FineTransfer:
    """The measured transfer function as phase and log magnitude, with flags for unwrapping.

    Its arrays are (rows, bins), on the pair's zero-padded grid of frequencies.
    """

    frequency: Floats
    angle: Floats  # less the pulse delay; unwrapped, but up to a multiple of 2π
    log_magnitude: Floats  # with neither spectrum taken below its noise
    strength: Floats  # the reference's power, over its peak
    weak: Flags  # under the noise
    lost: Flags  # weak, or with a phase step too large for unwrapping to be sure of its sign
    suspect: Flags  # lost, or steep in a dip, where ringing that was cut off can add or lose 2π
    reference_above_noise: Flags  # the reference is above its noise

    def take(self, rows: Integers, count: int | None = None) -> Self:
        """Return this transfer function for only the measurements at the indices ``rows``.

        It keeps the first ``count`` frequency bins, or all of them if that is None.
        """
        frequency, *arrays = attrs.astuple(self, recurse=False)
        return type(self)(frequency[:count], *(array[rows, :count] for array in arrays))

    @classmethod
    def whole(cls, pair: TracePair, least: int) -> Self:
        """Return the measured transfer function over all frequencies with a usable phase.

        It reaches well past the end of the reference pulse's band, and to at least ``least``
        frequency bins.
        """
        top = pair.frequency.searchsorted(_PHASE_PAST_BAND_END * pair.reference.band_end.max())
        return cls.of(pair, max(int(top) + 2 * _NOTCH_REACH, least))

    @classmethod
    def of(cls, pair: TracePair, count: int | None = None) -> Self:
        """Return the measured E_sample / E_reference as log magnitude and unwrapped phase.

        The delay between the two pulses is taken out of the phase, and a power below the noise is
        raised to it. Flags mark where the signal is weak or the unwrapping is unreliable. The
        result covers the first ``count`` frequency bins of the pair's spectra; by default all.
        """
        frequency, sides = pair.frequency[:count], (pair.reference, pair.sample)
        lag = (pair.delay - pair.start_lag)[:, None]
        angle = np.angle(pair.cross_spectrum[:, :count]) - 2 * np.pi * lag * frequency
        steps = wrapped(np.diff(angle, prepend=0))
        powers, relative_powers, above_noise = [], [], []
        for side, variance in zip(sides, pair.variances(count), strict=True):
            peak = side.peak_power
            powers.append(np.maximum(side.power[:, :count], variance))
            relative_powers.append(powers[-1] / peak)
            above_noise.append(powers[-1] > np.maximum(NOISE_MARGIN**2 * variance, _LEAKAGE * peak))
        steepness = np.abs(steps)
        # A sharp resonance makes the phase steep too, but only a notch can hide the step's sign.
        ambiguous = (steepness > AMBIGUOUS_STEP) | _in_notch(powers, steepness)
        weak = ~(above_noise[0] & above_noise[1])
        highest = np.minimum(_PHASE_PAST_BAND_END * pair.reference.band_end, pair.nyquist)
        weak |= frequency > highest[:, None]
        weak[:, :2] = True  # these bins hold less than one period of the scan
        lost = weak | _both_ends(ambiguous)
        in_dip = relative_powers[1] < DIP**2 * relative_powers[0]
        return cls(
            frequency=frequency,
            angle=steps.cumsum(axis=1),
            log_magnitude=0.5 * np.log(powers[1] / powers[0]),
            strength=np.broadcast_to(relative_powers[0], lost.shape),
            weak=weak,
            lost=lost,
            suspect=lost | (_both_ends(steepness > _STEEP_IN_A_DIP) & in_dip),
            reference_above_noise=np.broadcast_to(above_noise[0], lost.shape),
        )


def _both_ends(steps: Flags) -> Flags:
    """Flag the bins on either side of the marked steps. Step i leads from bin i − 1 to bin i."""
    bins = steps.copy()
    bins[:, :-1] |= steps[:, 1:]
    return bins


def _in_notch(powers: list[Floats], steepness: Floats) -> Flags:
    """Flag the frequency bins where the phase jumps steeply within a spectral notch.

    The sign of such a jump is unreliable. A notch is where either spectrum falls under half of its
    largest amplitude nearby. ``powers`` holds the reference's and the sample's power spectra, and
    ``steepness`` the size in radians of the phase step from the previous bin to each bin.
    """
    rows, bins = np.nonzero(steepness > _STEEP_IN_A_NOTCH)
    # The neighbours are on the first axis, along which numpy finds a maximum far faster.
    offsets = np.arange(-_NOTCH_REACH, _NOTCH_REACH)[:, None]
    around = np.clip(bins + offsets, 0, steepness.shape[1] - 1)
    notch = np.zeros(steepness.shape, bool)
    for power in powers:
        near = np.broadcast_to(power, steepness.shape)[rows, around]
        at_step = near[_NOTCH_REACH - 1 : _NOTCH_REACH + 1]
        notch[rows, bins] |= at_step.max(axis=0) < near.max(axis=0) / _NOTCH_DEPTH
    return notch
