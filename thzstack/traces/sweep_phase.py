"""The unwrapped phase of a sweep, which need not start near zero frequency.

Without dispersion the phase is 2πfτ, for the group delay τ. So a line is fitted to the phase, and
the multiple of 2π is taken that puts it nearest to the origin. That is only a first choice, which
``preparation/sweep_branch.py`` tests.
"""

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, wrapped
from thzstack.traces.causality import MIN_STRETCH
from thzstack.traces.fine_transfer import AMBIGUOUS_STEP, DIP
from thzstack.traces.gaps import GAP_OVER_STEP, local_steps
from thzstack.traces.phase import LOW_FACTOR, Phase
from thzstack.traces.sweep import Sweep, nearest_points

# A point's phase is followed if most of so many points around it are above the noise.
_NEIGHBOURHOOD = 9
# In a dip, where an absorption line turns the phase fast, a step of so many radians is ambiguous.
_AMBIGUOUS_IN_A_DIP = 1.0
# It takes at least this fraction of the points, for a sweep that starts next to zero.
_MIN_LOW_POINTS_FRACTION = 0.25


@attrs.frozen(eq=False)
class SweepPhase(Phase):
    """A :class:`Phase` at the frequencies of a sweep, which need not be evenly spaced.

    ``breaks`` are the frequencies in THz above which unwrapping may have slipped by 2π.
    ``misfits`` has a causal model's reduced χ² on each branch that was compared with this one, 0.
    ``cost`` is the −2 ln p of this one, and ``against_sign`` how much less it would be for the
    complex conjugate of the sweep, if that was tried.
    """

    breaks: tuple[float, ...] = ()
    misfits: dict[int, float] = attrs.field(factory=dict)
    cost: float = np.inf
    against_sign: float = -np.inf

    def blind_at(self, frequency: Floats) -> Flags:
        return self.blind[:, nearest_points(self.frequency, frequency)]

    def shifted_above(self, frequency: float, cycles: float) -> "SweepPhase":
        """Return a copy with 2π × ``cycles`` added to the phase above a ``frequency`` in THz."""
        shift = 2 * np.pi * cycles * (self.frequency > frequency)
        return attrs.evolve(self, remainder=self.remainder + shift)


def unwrap_sweep(sweep: Sweep) -> SweepPhase:
    """Return a sweep's unwrapped phase, with the multiple of 2π that its slope suggests.

    Points in the noise are bridged. Where that may have slipped, the result has a break.
    """
    from scipy.ndimage import uniform_filter1d

    frequency = sweep.frequency
    followed = sweep.clear & (uniform_filter1d(sweep.clear * 1.0, _NEIGHBOURHOOD) > 0.5)
    angle = np.angle(sweep.values) - 2 * np.pi * frequency * sweep.delay
    stretch = _stretch_numbers(sweep, angle, followed)
    followed[followed] = np.bincount(stretch)[stretch] >= MIN_STRETCH
    remainder, cycles, breaks = np.zeros(frequency.size), 0.0, np.zeros(0)
    if followed.any():
        known, unwrapped = frequency[followed], np.unwrap(angle[followed])
        stretch = stretch[np.bincount(stretch)[stretch] >= MIN_STRETCH]
        breaks = ((known[1:] + known[:-1]) / 2)[np.diff(stretch) > 0]
        low = low_part(known[stretch == stretch[0]])
        line = np.polynomial.Polynomial.fit(known[low], unwrapped[low], 1)
        cycles = float(line(0.0)) / (2 * np.pi)
        remainder = np.interp(frequency, known, unwrapped) - 2 * np.pi * np.rint(cycles)
    return SweepPhase(
        frequency,
        sweep.delay,
        remainder[None],
        blind=~followed[None],
        strong=sweep.clear[None],
        sure_below=np.full(1, np.inf),
        intercept=np.array([cycles - np.rint(cycles)]),
        slips={},
        first=followed.argmax(keepdims=True),
        unsettled=np.ones(1, bool),
        undecided=np.zeros(1, bool),
        agreed_cycles=np.full(1, np.nan),
        breaks=tuple(breaks.tolist()),
    )


def low_part(frequency: Floats) -> slice:
    """Return the slice of rising frequencies from which to extrapolate a phase to 0 THz."""
    count = int(frequency.searchsorted(LOW_FACTOR * frequency[0]))
    return slice(max(count, int(_MIN_LOW_POINTS_FRACTION * frequency.size), MIN_STRETCH))


def _stretch_numbers(sweep: Sweep, angle: Floats, followed: Flags) -> Integers:
    """Split a sweep into stretches within which its phase can be unwrapped.

    The result has the number of its stretch for each point that ``followed`` marks as above noise.

    ``angle`` is the sweep's phase less its delay. A new stretch starts after a step that is near π,
    after a gap between the frequencies, and where a dip is steep or sinks into the noise.
    """
    points = np.flatnonzero(followed)
    if points.size < 2:
        return np.zeros(points.size, np.int64)
    from scipy.ndimage import median_filter

    steepness, size = np.abs(wrapped(np.diff(angle[points]))), np.abs(sweep.values[points])
    level = median_filter(size, _NEIGHBOURHOOD, mode="nearest")
    before, after = np.maximum.accumulate(level), np.maximum.accumulate(level[::-1])[::-1]
    in_dip = np.minimum(size[1:], size[:-1]) < DIP * np.minimum(before[:-1], after[1:])
    skips_noise = np.diff(np.cumsum(~followed & ~sweep.is_stray)[points]) > 0
    steps = np.diff(sweep.frequency[points])
    # Noise that comes and goes leaves short gaps, over which the phase can hardly stray.
    usual_step = local_steps(sweep.frequency[points])
    is_break = (steepness > AMBIGUOUS_STEP) | (steps > 2 * GAP_OVER_STEP * usual_step)
    is_break |= in_dip & (skips_noise | (steepness > _AMBIGUOUS_IN_A_DIP))
    return np.asarray(np.r_[0, np.cumsum(is_break)])
