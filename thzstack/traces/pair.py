"""The reference and the sample together: their spectra on a fine grid, delay and noise."""

import functools
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers
from thzstack.errors import InputError
from thzstack.traces.fourier import fast_size, grid_field
from thzstack.traces.noise import Noise, colour_of, unshared_lead
from thzstack.traces.repeats import aligned
from thzstack.traces.scans import Scans
from thzstack.traces.side import Side
from thzstack.traces.trace import Trace

# A taper takes one part in this many of the shorter scan, so that most of it stays whole.
_TAPERS_PER_SCAN = 12
# In ps: a softer cut wastes scan and blurs which echoes were recorded.
_LONGEST_TAPER = 1.0
# Grid points for each recorded one: a few crowded times must not blow up the grid.
_MAX_GRID_GROWTH = 4
# A reshaped pulse has side lobes as large as its peak; only this much larger means inversion.
_INVERTED_LOBE = 1.4
# The fewest leading points on which the noise of two traces is compared.
_MIN_COMPARED_POINTS = 12
# That comparison takes the first of this many parts of the scan, to stay before the pulse.
_COMPARED_PARTS_PER_SCAN = 16
# Two traces share their noise if their difference keeps under this fraction of its variance.
# Independent noise would double it.
_SHARED_NOISE = 0.1
# Traces whose floors differ by more than this factor of power need not share a colour, since they
# were recorded with other settings.
_UNLIKE_FLOORS = 100
# In ps. A pulse's edges may last longer or shorter than its mean frequency suggests, so pre-pulses
# are also sought as if it had this period, which suits most measured pulses.
_USUAL_PERIOD = 1.0


def taper_for(*times: Floats) -> float:
    """Return the length in ps of the taper that fades out a scan where it is cut off.

    It is 1/12 of the shortest of these time axes, but at most 1 ps.
    """
    shortest = min(float(time[-1] - time[0]) for time in times)
    return min(shortest / _TAPERS_PER_SCAN, _LONGEST_TAPER)


@attrs.frozen(eq=False)
class TracePair:
    """Reference and sample traces with their spectra on one fine grid, their delay and their noise.

    There may be many rows of samples, with one reference for all or one for each.
    """

    reference: Side
    sample: Side
    shares_noise: Flags  # the sample is the reference plus a change, so that noise mostly cancels
    differential: Flags  # recorded as a change, or sharing its noise: so there is no drift

    @classmethod
    def of(cls, reference: Scans, sample: Scans, *, differential: bool = False) -> Self:
        """Pair the scans, align their repeats, and take their spectra on one zero-padded grid.

        ``differential`` says that the sample was recorded as a change to the reference. A flat
        trace is refused.
        """
        longest = max(reference.duration, sample.duration)
        max_points = _MAX_GRID_GROWTH * max(reference.time.size, sample.time.size)
        step = max(min(reference.step, sample.step), longest / max_points)
        size = fast_size(2 * round(longest / step) + 2)
        shared = _shares_noise(reference, sample)
        # A change was added to the plain mean, and cancels only against that.
        if not (differential or shared.all()):
            reference = aligned(reference)
            sample = aligned(sample)
        pulse = Side.of(reference, step, size)
        if shared.any():
            # It cancels only if both baselines and tapers are taken over the same points.
            sample = sample.with_onsets(
                np.where(shared, reference.onset_points, sample.onset_points)
            )
        pair = cls(pulse, Side.of(sample, step, size, pulse), shared, shared | differential)
        for name, side in (("reference", pair.reference), ("sample", pair.sample)):
            if not side.peak_power.all():
                raise InputError(
                    f"The {name} is flat but for the very ends of its scan, so it holds no pulse. "
                    "Check the file, the column and the window."
                )
        return pair

    @classmethod
    def of_traces(cls, reference: Trace, sample: Trace, *, differential: bool = False) -> Self:
        """Pair one reference trace with one sample trace, and take their spectra.

        Time is counted from the reference's first point. ``differential`` says that the sample was
        recorded as a change to the reference.
        """
        origin = float(reference.time[0])
        taper = taper_for(reference.time, sample.time)
        return cls.of(
            Scans.of_trace(reference, origin, taper),
            Scans.of_trace(sample, origin, taper),
            differential=differential,
        )

    def __len__(self) -> int:
        return len(self.sample.scans)

    @functools.cached_property
    def rows(self) -> "list[TracePair]":
        """Each measurement as a pair of its own, for code that cannot take a batch at once."""
        if len(self) == 1:
            return [self]
        pairs = []
        for number in range(len(self)):
            reference = self.reference.row(number)
            sample = self.sample.row(number, reference)
            flags = self.shares_noise[number, None], self.differential[number, None]
            pairs.append(TracePair(reference, sample, *flags))
        return pairs

    def take(self, rows: Integers) -> "TracePair":
        """Return only the measurements with these indices, of a batch that has one reference."""
        whole = self.sample.scans
        scans = Scans(whole.time, whole.fields[rows], whole.onset_points[rows], whole.taper)
        sample = Side(scans, self.frequency, self.sample.spectrum[rows], self.reference)
        return TracePair(self.reference, sample, self.shares_noise[rows], self.differential[rows])

    @property
    def frequency(self) -> Floats:
        return self.reference.frequency

    @property
    def nyquist(self) -> float:
        """The Nyquist frequency in THz of the more coarsely sampled trace."""
        return 0.5 / max(self.reference.scans.step, self.sample.scans.step)

    @property
    def resolution(self) -> float:
        """One over the length of the sample's scan, in THz."""
        return 1 / self.sample.scans.duration

    @property
    def start_lag(self) -> float:
        """How many ps later the sample's scan starts than the reference's."""
        return float(self.sample.scans.time[0] - self.reference.scans.time[0])

    @functools.cached_property
    def cross_spectrum(self) -> Complexes:
        """The sample's spectrum times the complex conjugate of the reference's.

        The shape is (measurements, frequencies).
        """
        return np.asarray(self.sample.spectrum * self.reference.spectrum.conj())

    @property
    def delay(self) -> Floats:
        """How many ps later each sample pulse arrives than its reference.

        It is the lag of greatest cross-correlation, refined between the time steps.
        """
        return self._correlation_peak[0]

    @property
    def inverted(self) -> Flags:
        """Whether the sample's pulse is upside down against the reference's."""
        return self._correlation_peak[1]

    @functools.cached_property
    def _correlation_peak(self) -> tuple[Floats, Flags]:
        """Each sample's delay in ps by cross-correlation, and whether its pulse is inverted."""
        size = 2 * (self.frequency.size - 1)
        rows = np.arange(len(self))
        # Single precision places the peak to a millionth of a step, in half the time.
        scale = np.sqrt(self.reference.peak_power * self.sample.peak_power)
        correlation = grid_field((self.cross_spectrum * (1 / scale)).astype(np.complex64), size)
        best = correlation.argmax(axis=1)
        lowest = correlation.argmin(axis=1)
        inverted = -correlation[rows, lowest] > _INVERTED_LOBE * correlation[rows, best]
        best = np.where(inverted, lowest, best)
        left, top, right = (
            correlation[rows, (best + shift) % size].astype(float) for shift in (-1, 0, 1)
        )
        # A cosine through three points follows an oscillating peak better than a parabola.
        angle = np.arccos(np.clip((left + right) / (2 * top), -1, 1 - 1e-12))
        fraction = np.arctan((right - left) / (2 * top * np.sin(angle))) / angle
        lag = (best + size // 2) % size - size // 2 + np.clip(fraction, -0.5, 0.5)
        return self.start_lag + lag * 0.5 / self.frequency[-1], inverted

    @functools.cached_property
    def peak_delay(self) -> Floats:
        """The delay in ps from the reference pulse's peak to each sample pulse's peak.

        The reference's peak is its field of largest magnitude, and the sample's is its largest
        field of the same sign.
        """
        reference, sample = self.reference.scans, self.sample.scans
        arrival = (sample.fields * np.sign(reference.peak)[:, None]).argmax(axis=1)
        return np.asarray(sample.time[arrival] - reference.time[reference.peak_points])

    @functools.cached_property
    def change(self) -> Side:
        """The difference trace, E_sample − E_reference, with its spectrum."""
        sample = self.sample.scans
        change = attrs.evolve(sample, fields=sample.fields - self.reference.scans.fields)
        size = 2 * (self.frequency.size - 1)
        return Side.of(change, 0.5 / self.frequency[-1], size, self.reference)

    @functools.cached_property
    def change_noise(self) -> Noise:
        """The noise in the difference trace."""
        return self.change.noise(colour_of([self.change.lead.over(self.change.floor)]))

    @functools.cached_property
    def noises(self) -> tuple[Noise, Noise]:
        """The noise spectra of the reference and of the sample.

        Both get the same dependence on frequency, unless the levels of their white noise are too
        unlike. Pre-pulses that both traces hold are not counted as noise.
        """
        reference, sample = self.reference, self.sample
        leads = [side.lead.over(side.floor) for side in (reference, sample)]
        colour = colour_of(leads)
        for row in np.flatnonzero((colour > 1).any(axis=1) & ~self.shares_noise).tolist():
            reference_row = row if len(reference.scans) > 1 else 0
            scans = reference.scans.row(reference_row), sample.scans.row(row)
            floors = reference.floor[reference_row], sample.floor[row]
            # Whatever the prediction misses passes for noise, so the lower estimate is the better.
            for period in (float(reference.period[reference_row]), _USUAL_PERIOD):
                if lead := unshared_lead(*scans, float(self.delay[row]), period, floors):
                    colour[row] = np.minimum(colour[row], colour_of([lead])[0])
        ratio = sample.floor / reference.floor
        unlike = np.maximum(ratio, 1 / ratio) > _UNLIKE_FLOORS
        if not unlike.any():
            return reference.noise(colour), sample.noise(colour)
        reference_colour, sample_colour = (
            np.where(unlike, np.minimum(colour_of([one_lead]), colour), colour)
            for one_lead in leads
        )
        return reference.noise(reference_colour), sample.noise(sample_colour)

    def variances(self, count: int | None = None) -> list[Floats]:
        """Return the noise variance of the reference's and of the sample's spectrum.

        Each is given at the lowest ``count`` frequencies, or at all if ``count`` is None.
        """
        return [
            noise.variance_at(self.frequency[:count], side.scans.duration)
            for noise, side in zip(self.noises, (self.reference, self.sample), strict=True)
        ]


def _shares_noise(reference: Scans, sample: Scans) -> Flags:
    """True for each sample trace that holds the very same noise as its reference.

    That happens if it was made by adding a recorded change to the reference. Second differences
    before the pulse are compared, since they hold noise and little else.
    """
    if not np.array_equal(reference.time, sample.time):
        return np.zeros(len(sample), bool)
    head = max(_MIN_COMPARED_POINTS, reference.time.size // _COMPARED_PARTS_PER_SCAN)
    reference_noise, sample_noise = (
        np.diff(scans.fields[:, :head], 2) for scans in (reference, sample)
    )
    close = np.abs(sample.onset - reference.onset) < reference.taper / 2
    return np.asarray(
        close
        & (
            (sample_noise - reference_noise).var(axis=1)
            < _SHARED_NOISE * reference_noise.var(axis=1)
        )
    )
