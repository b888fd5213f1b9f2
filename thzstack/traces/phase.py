"""The unwrapped phase of the measured transfer function, on the pair's fine grid.

A real response has φ(0) = 0. So a line φ = φ0 + 2πfτ is fitted at the lowest strong frequencies
(the anchor), and 2π round(φ0 / 2π) is subtracted. That chooses the branch.
"""

from collections.abc import Callable, Iterable
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Flags, Floats, Integers, interpolate_rows, true_runs, wrapped
from thzstack.traces.causality import Mended, Slip, mend
from thzstack.traces.fine_transfer import FineTransfer
from thzstack.traces.pair import TracePair

#: An intercept this far from an integer, in units of 2π, is about as near to the next branch.
AMBIGUOUS_INTERCEPT = 0.35
# An intercept (in units of 2π) this near to an integer settles the branch.
NEAR_WHOLE = 0.2
# A gap is wide, like a reststrahlen band, if it spans this fraction of its upper frequency.
_WIDE_GAP = 0.15
# It must also span this many bins, or any line at a low frequency would count as wide.
_WIDE_GAP_BINS = 25
# The low end is hidden if the sample is opaque over this fraction of the way down to 0 THz. Its
# phase may then bend unseen by a whole turn.
_HIDDEN_FRACTION = 0.25
# Frequencies with fewer periods than this after the pulse's onset do not anchor the phase.
_MIN_ANCHOR_PERIODS = 3.0
# Nor do those at which the reference is under this fraction of its strongest amplitude.
_MIN_STRENGTH = 0.1
# The rule on periods is dropped if it would leave under this fraction of the weight, as in a scan
# that ends just after the pulse.
_MIN_KEPT_WEIGHT = 0.1
# The anchor is the stretch in which the summed weight reaches this fraction; short ones do not.
_ANCHOR_FRACTION = 0.03
# The anchor's low part, which gives the intercept, runs until this fraction of the weight.
_LOW_FRACTION = 0.1
#: It runs at least to this many times its lowest frequency, so that it has a slope.
LOW_FACTOR = 3
# A stretch whose rms width is under this fraction of its centre is too narrow to give a slope.
_NARROW_STRETCH = 0.03


#: Crops both traces of these rows to equal lengths after their pulses. It gives the rows that this
#: changes, in groups, each with its new pair.
Cutter = Callable[[TracePair, Integers], Iterable[tuple[Integers, TracePair]]]


@attrs.frozen(eq=False)
class Phase:
    """The unwrapped phase of each row, as 2π f ``delay`` + ``remainder``, and how far it is sure.

    Frequencies are in THz and delays in ps. Arrays are (rows, bins), or have one value for each
    row.
    """

    frequency: Floats
    delay: Floats
    remainder: Floats
    blind: Flags  # inside an opaque line, where the spectrum is noise or leakage
    strong: Flags  # above the noise
    sure_below: Floats  # above this frequency the multiple of 2π is not known
    intercept: Floats  # at zero frequency, in units of 2π, less the nearest integer
    slips: dict[int, list[Slip]]
    first: Integers  # the bin from which the phase is unwrapped
    unsettled: Flags  # the phase alone does not tell the branch
    undecided: Flags  # and no other evidence does, unless a causal model decides it later
    # The multiple of 2π to add by both the pulse delay and causality; NaN unless they agree.
    agreed_cycles: Floats
    # By row, the multiples of 2π that a causal model added.
    settled_cycles: dict[int, float] = attrs.field(factory=dict)

    def row(self, number: int) -> "Phase":
        """Return a copy whose arrays hold only the measurement with this index."""
        arrays = attrs.asdict(
            self, recurse=False, filter=lambda _, value: isinstance(value, np.ndarray)
        )
        return attrs.evolve(
            self,
            **{name: value[number, None] for name, value in arrays.items() if name != "frequency"},
        )

    def turned(self, row: int, cycles: float) -> Self:
        """Return a copy with 2π × ``cycles`` added to the phase of measurement ``row``.

        ``row`` is the measurement's index. The copy records ``cycles``, and marks that phase's
        multiple of 2π as decided. A half-integer ``cycles`` stands for a pulse of inverted sign:
        then nothing is added, and the multiple is marked as undecided.
        """
        whole = cycles % 1 == 0
        return attrs.evolve(
            self,
            remainder=_with_row(
                self.remainder, row, self.remainder[row] + 2 * np.pi * cycles * whole
            ),
            intercept=_with_row(self.intercept, row, cycles % 1),
            undecided=_with_row(self.undecided, row, not whole),
            settled_cycles=self.settled_cycles | {row: cycles},
        )

    def bridged(self, row: int, low: float, cycles: int, highest: float) -> "Phase":
        """Return a copy with 2π × ``cycles`` added to one phase above an opaque band.

        The band starts at ``low`` THz, in measurement number ``row``. The correction is recorded,
        and that phase then counts as reliably unwrapped up to ``highest`` THz.
        """
        beyond = self.frequency > low
        remainder = self.remainder[row] + 2 * np.pi * cycles * beyond
        end = float(self.frequency[np.argmax(beyond & ~self.blind[row])])
        others = [slip for slip in self.slips.get(row, []) if slip.high <= low or slip.low > end]
        gained = sum(slip.cycles for slip in self.slips.get(row, []) if slip not in others) - cycles
        return attrs.evolve(
            self,
            remainder=_with_row(self.remainder, row, remainder),
            sure_below=_with_row(self.sure_below, row, highest + self.frequency[1]),
            slips=self.slips | {row: others + [Slip(low, end, gained)] * bool(gained)},
        )

    def at(self, frequency: Floats, transfer: Complexes) -> Floats:
        """Return the angle of ``transfer``, with the multiple of 2π nearest to this phase.

        ``transfer`` and the result, in radians, are (measurements, frequencies), at ``frequency``
        in THz.
        """
        rough = interpolate_rows(frequency, self.frequency, self.remainder)
        rough += 2 * np.pi * self.delay[:, None] * frequency
        return rough + wrapped(np.angle(transfer) - rough)

    def causal_intercept(self, pair: TracePair, cut: Cutter) -> float:
        """Return the first measurement's phase extrapolated to 0 THz, in units of 2π.

        The minimum phase, which Kramers-Kronig gives from the magnitude, is taken out first.
        ``cut`` crops both traces to equal lengths after their pulses.
        """
        return _mend_rows(pair, np.arange(1), self.first, self.remainder, cut)[0].intercept()

    def known_at(self, frequency: Floats) -> Flags:
        """True where the unwrapped phase can be trusted, as (measurements, frequencies)."""
        return np.asarray((frequency <= self.sure_below[:, None]) & ~self.blind_at(frequency))

    def unsure_above(self, row: int) -> float:
        """Return the frequency in THz above which a phase may be off by multiples of 2π.

        ``row`` is the measurement's index. The frequency is the start of the first band in which
        the sample is opaque, and which is either too wide to unwrap across reliably or leaves the
        multiple undecided.
        """
        for start, stop in true_runs(self.blind[row, :-1]).tolist():
            wide = stop - start > max(_WIDE_GAP * stop, _WIDE_GAP_BINS)
            if wide and start > self.first[row] and self.frequency[stop] < self.sure_below[row]:
                return float(self.frequency[start])
        return float(self.sure_below[row])

    def blind_at(self, frequency: Floats) -> Flags:
        """True at each frequency in THz where absorption leaves no measurable phase.

        The result is (measurements, frequencies).
        """
        nearest = np.rint(frequency / self.frequency[1]).astype(int)
        return self.blind[:, np.minimum(nearest, self.frequency.size - 1)]


def _with_row(values: NDArray[Any], row: int, new: Any) -> NDArray[Any]:
    """Return a copy of the array with one row replaced."""
    changed = values.copy()
    changed[row] = new
    return changed


def unwrap(pair: TracePair, highest: float, cut: Cutter | None) -> Phase:
    """Return the unwrapped phase of the transfer function, up to ``highest`` THz.

    The multiple of 2π is chosen so that the phase extrapolates to zero at 0 THz. The result also
    records where the phase is unreliable.

    ``cut`` is a function that crops both traces to equal lengths after their pulses. If it is
    given, the Kramers-Kronig relation is used to correct 2π errors across strong absorption lines,
    and to check a doubtful multiple. With None, both steps are skipped.
    """
    top = max(highest, float(pair.reference.band_end.max()))
    fine = FineTransfer.of(pair, int(pair.frequency.searchsorted(top)) + 3)
    frequency, count = fine.frequency, fine.frequency.size
    low_weight = _anchor_weights(fine, pair)
    intercept, slope = _fit_line(frequency, fine.angle, low_weight)
    first = (low_weight > 0).argmax(axis=1)
    anchored = low_weight.any(axis=1)
    below = np.arange(count) < first[:, None]
    # Below the anchor the spectra are weak, and the line is a better guide than a neighbour.
    line = intercept[:, None] + slope[:, None] * frequency
    phase = np.where(below, line + wrapped(fine.angle - line), fine.angle)
    gaps = ~below & (frequency <= highest + frequency[1])
    sure_below = np.where(anchored, np.inf, 0.0)
    blind = fine.lost & gaps
    slips = {}
    cycles = intercept / (2 * np.pi)
    unsettled = np.zeros(len(pair), bool)
    undecided = np.zeros(len(pair), bool)
    agreed_intercept = np.full(len(pair), np.nan)
    if cut:
        opaque_bins = _opaque_bins_below(fine, pair, first)
        hidden = opaque_bins > _HIDDEN_FRACTION * first
        # Absorption bends the phase, and a line through a bent phase may be off by 2π. Just
        # above an opaque line it is bent so far that it may meet the wrong multiple exactly.
        unsure = anchored & ((opaque_bins > 0) | (_distance_to_integer(cycles) > NEAR_WHOLE))
        suspect = fine.suspect & (gaps | (low_weight > 0))
        rows = np.flatnonzero(unsure | (anchored & suspect.any(axis=1)))
        for row, mended in _mend_rows(pair, rows, first, phase, cut).items():
            phase[row, first[row] :] = mended.phase[first[row] : count]
            blind[row] = mended.blind[:count]
            sure_below[row] = mended.sure_below
            slips[row] = [slip for slip in mended.slips if slip.low <= highest]
            if mended.slips and low_weight[row, frequency > mended.slips[0].low].any():
                # The line was fitted across a slip, so it is fitted again.
                seen = _normalised(low_weight[row, None] * ~blind[row])
                refitted, _ = _fit_line(frequency, phase[row, None], seen)
                cycles[row] = refitted[0] / (2 * np.pi)
                unsure[row] |= _distance_to_integer(cycles[row]) > NEAR_WHOLE
            if unsure[row]:
                # The pulse delay is already taken out, so its branch has a mean phase near 0.
                strength = (fine.strength[row] * np.exp(fine.log_magnitude[row])) * ~fine.lost[row]
                by_delay = float(strength @ phase[row] / (strength.sum() + 1e-300)) / (2 * np.pi)
                causal = mended.intercept()
                cycles[row], unsettled[row], undecided[row] = _likeliest_intercept(
                    cycles[row], causal, by_delay, hidden=hidden[row]
                )
                nearest = np.rint(causal)
                if max(abs(causal - nearest), abs(by_delay - nearest)) < AMBIGUOUS_INTERCEPT:
                    agreed_intercept[row] = nearest
    phase -= 2 * np.pi * np.rint(cycles)[:, None]
    return Phase(
        frequency,
        pair.delay,
        phase,
        blind,
        ~fine.weak,
        sure_below,
        cycles - np.rint(cycles),
        slips,
        first,
        unsettled,
        undecided,
        np.rint(cycles) - agreed_intercept,
    )


def _distance_to_integer(cycles: Floats | float) -> Floats:
    return np.asarray(np.abs(cycles - np.rint(cycles)))


def _likeliest_intercept(
    plain: float, causal: float, by_delay: float, *, hidden: bool
) -> tuple[float, bool, bool]:
    """Choose the phase's intercept at 0 THz from three estimates, all in units of 2π.

    ``plain`` comes from a straight line, ``causal`` from the minimum phase, and ``by_delay`` from
    the pulse's delay. ``hidden`` says that the sample is opaque at low frequencies. Returns the
    intercept and two flags. The first is true if the phase alone leaves the multiple of 2π in
    doubt, and the second if no other evidence decides it either.
    """
    if hidden:
        return causal, True, True
    agree = abs(causal - plain) < 0.5
    if agree and _distance_to_integer(causal) < NEAR_WHOLE:
        return causal, False, False
    if _distance_to_integer(causal) < NEAR_WHOLE and abs(causal - by_delay) < AMBIGUOUS_INTERCEPT:
        return causal, True, False
    # Jitter, or a loss that carries no phase, can shift the causal intercept by any amount.
    likelier = (
        min((plain, causal), key=lambda estimate: float(_distance_to_integer(estimate)))
        if agree
        else plain
    )
    alone = not agree and abs(np.rint(plain) - by_delay) > 1 - AMBIGUOUS_INTERCEPT
    return likelier, True, bool(alone or _distance_to_integer(likelier) > AMBIGUOUS_INTERCEPT)


def _has_enough_periods(fine: FineTransfer, pair: TracePair) -> Flags:
    """True at frequencies with at least three periods between pulse and end of scan.

    The time runs from the start of the sample's pulse to the end of its trace. Lower frequencies
    are distorted when the scan cuts off a slow tail. The result is (measurements, frequencies), at
    the frequencies of the transfer function ``fine``.
    """
    sample = pair.sample.scans
    return np.asarray(fine.frequency * (sample.end - sample.onset)[:, None] >= _MIN_ANCHOR_PERIODS)


def _opaque_bins_below(fine: FineTransfer, pair: TracePair, first: Integers) -> Integers:
    """Return the number of low frequency bins in which each sample's phase may bend unseen.

    ``first`` holds the bin from which each phase is unwrapped. A bin below it counts if the
    reference is strong there, and the phase is lost: in noise, or in the ringing of an opaque line.
    """
    strong = fine.strength > _MIN_STRENGTH**2
    resolved = _has_enough_periods(fine, pair)
    below = np.arange(fine.frequency.size) < first[:, None]
    return np.asarray((strong & resolved & below & fine.lost).sum(axis=1))


def _mend_rows(
    pair: TracePair, rows: Integers, first: Integers, phase: Floats, cut: Cutter
) -> dict[int, Mended]:
    """Correct the phase's slips of 2π by causality, for the measurements numbered ``rows``.

    Returns the corrected phases by those numbers. Each keeps the multiple of 2π that ``phase`` has
    at its frequency bin ``first``. The pulse's whole band is used, so that the multiple does not
    depend on the band asked for. ``cut`` first crops both traces to equal lengths after their
    pulses, since otherwise the lines of humid air would differ between them and look like slips.
    """
    count, groups = phase.shape[1], []
    for group, matched in cut(pair, rows) if rows.size else ():
        fine = FineTransfer.whole(matched, count)
        later = (matched.delay - pair.delay[group])[:, None]
        groups.append(
            (group, attrs.evolve(fine, angle=fine.angle + 2 * np.pi * later * fine.frequency))
        )
        rows = np.setdiff1d(rows, group)
    if rows.size:
        groups.append((rows, FineTransfer.whole(pair, count).take(rows)))
    mended: dict[int, Mended] = {}
    for group, fine in groups:
        apart = (phase[group, first[group]] - fine.angle[np.arange(group.size), first[group]])[
            :, None
        ]
        corrected = mend(
            attrs.evolve(fine, angle=fine.angle + apart - wrapped(apart)), first[group]
        )
        mended.update(zip(group.tolist(), corrected, strict=True))
    return mended


def _anchor_weights(fine: FineTransfer, pair: TracePair) -> Floats:
    """Return the weights for fitting the line that extrapolates the phase to 0 THz.

    They are (measurements, frequencies), on the grid of the transfer function ``fine``. They cover
    the lower part of the lowest range of frequencies in which the signal is strong and never drops
    into the noise. Strength is judged from the reference's spectrum, since absorption may leave the
    sample's strongest at high frequency.
    """
    weight = fine.strength * ((fine.frequency <= pair.reference.band_end[:, None]) & ~fine.lost)
    resolved = weight * _has_enough_periods(fine, pair)
    is_enough = resolved.sum(axis=1) > _MIN_KEPT_WEIGHT * weight.sum(axis=1)
    weight = np.where(is_enough[:, None], resolved, weight)
    weight *= weight > _MIN_STRENGTH**2 * weight.max(axis=1, keepdims=True)
    stretch = fine.lost.cumsum(axis=1)
    cumulative = _normalised(weight).cumsum(axis=1)
    chosen = np.take_along_axis(
        stretch, (cumulative >= _ANCHOR_FRACTION).argmax(axis=1)[:, None], axis=1
    )
    whole = np.sqrt(weight) * (stretch == chosen)
    lowest = fine.frequency[(whole > 0).argmax(axis=1)][:, None]
    lower = (cumulative <= _LOW_FRACTION) | (fine.frequency <= LOW_FACTOR * lowest)
    return _normalised(whole * lower)


def _normalised(weight: Floats) -> Floats:
    """Return a 2-D array with each row divided by its sum; rows of zeros stay zero."""
    return np.asarray(weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300))


def _fit_line(frequency: Floats, values: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Fit a line in frequency to each row of ``values``; return intercepts and slopes.

    The fit is by weighted least squares, and each row of ``weight`` must sum to 1. The slope is
    drawn towards zero if the weights cover only a narrow range of frequencies.
    """
    centre = weight @ frequency
    mean = (weight * values).sum(axis=1)
    offset = frequency - centre[:, None]
    # For a narrow stretch the slope tends to zero, which leaves that of the pulse delay.
    spread = (weight * offset**2).sum(axis=1) + (_NARROW_STRETCH * centre) ** 2 + 1e-300
    slope = (weight * offset * values).sum(axis=1) / spread
    return mean - slope * centre, slope
