"""Traces made ready for analysis. Rows share one time axis, so an image goes through at once."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers
from thzstack.traces.fourier import exact_spectrum
from thzstack.traces.trace import Trace

# A pulse begins where the field passes this fraction of its peak, unless noise asks for more.
_ONSET_LEVEL = 0.02
# Bounds the memory that the tapered ends of the cuts take.
_CUTS_AT_ONCE = 24
_FEW_ROWS = 16  # up to this many, a few long sums are faster than many short ones
# Times within this fraction of a step of an even axis are taken to be rounded from it.
_TIME_ROUNDING = 0.02
# The fewest leading points from which the scatter before the pulse is taken.
_MIN_HEAD_POINTS = 8
# That scatter comes from the first of this many parts of the scan, to stay before the pulse.
_HEADS_PER_SCAN = 32
# The onset's level is this many times that scatter, so that noise does not pass for a pulse.
_ONSET_STDS = 6
# The level never exceeds this fraction of the peak, even in a scan that starts on the pulse.
_HIGHEST_ONSET_LEVEL = 0.2
# Times within this fraction of a step of the grid are used without interpolation.
_ON_GRID = 0.05

_STRIDE = 512  # points between the partial sums of many rows; shorter sums gain less by folding

#: The untapered spectra of the leading points, by their number.
Head = Mapping[int, Complexes]


def ramp(fraction: Floats) -> Floats:
    """Return the smooth step 3x² − 2x³, where x is ``fraction`` clipped to the range 0 to 1."""
    x = np.clip(fraction, 0.0, 1.0)
    rise = -2.0 * x
    rise += 3
    rise *= x
    rise *= x
    return np.asarray(rise)


def _cut_groups(cuts: Floats, taper: float, rows: int) -> Iterator[slice]:
    """Yield groups of nearby cut-off times, whose spectra are best computed together.

    ``cuts`` is (traces, cuts), in ps, and each group is a slice of its second axis. The work for a
    group grows with its whole span of time. So if the number of traces, ``rows``, is large, a group
    spans at most one ``taper``, the ps over which a cut fades out.
    """
    lows = cuts.min(axis=0).tolist()
    highs = cuts.max(axis=0).tolist()
    start = 0
    for column in range(1, len(lows)):
        apart = max(abs(lows[column] - lows[start]), abs(highs[column] - highs[start]))
        if column - start == _CUTS_AT_ONCE or (rows > _FEW_ROWS and apart > taper):
            yield slice(start, column)
            start = column
    yield slice(start, len(lows))


def _even_axis(time: Floats) -> Floats:
    """Return the times made exactly even if they are so but for rounding; otherwise as they are."""
    even = np.linspace(time[0], time[-1], time.size)
    return even if np.abs(time - even).max() < _TIME_ROUNDING * (even[1] - even[0]) else time


def _onsets(fields: Floats) -> Integers:
    """Return the index of the last point before the pulse, for ``fields`` (traces, times)."""
    count = fields.shape[1]
    size = np.abs(fields - np.median(fields[:, :: max(1, count // 64)], axis=1, keepdims=True))
    peak = size.max(axis=1)
    scatter = fields[:, : max(_MIN_HEAD_POINTS, count // _HEADS_PER_SCAN)].std(axis=1)
    level = np.clip(_ONSET_STDS * scatter, _ONSET_LEVEL * peak, _HIGHEST_ONSET_LEVEL * peak)
    return np.asarray(np.maximum((size > level[:, None]).argmax(axis=1) - 1, 0))


def _baselines(fields: Floats, onsets: Integers) -> Floats:
    """Return each trace's mean well before its pulse, or its median if it starts on the pulse.

    ``fields`` is (traces, times), and ``onsets`` the index at which each pulse begins.
    """
    counts = np.maximum(onsets // 2, 1)
    head = fields[:, : counts.max()]
    baseline = np.where(np.arange(head.shape[1]) < counts[:, None], head, 0).sum(axis=1) / counts
    none_before = onsets < 2
    if none_before.any():
        baseline[none_before] = np.median(fields[none_before], axis=1)
    return np.asarray(baseline)


class RepeatDrift(NamedTuple):
    """The scatter among the scans behind a mean: of their delays in ps, and of their relative
    gains.
    """

    scans: int
    delay_std: float
    gain_std: float


@attrs.frozen(eq=False)
class Scans:
    """Rows of fields with their baselines removed. Times are in ps from a pair's own origin."""

    time: Floats
    fields: Floats
    onset_points: Integers
    taper: float
    deviations: Floats | None = None  # of a single row's repeats from their mean
    drift: RepeatDrift | None = None  # set once the repeats have been aligned

    @classmethod
    def of(cls, time: Floats, fields: Floats, taper: float, repeats: Floats | None = None) -> Self:
        """Return ``fields`` (traces, times) with each pulse's start found and baseline removed.

        ``taper`` is the ps over which a trace fades out where it is cut off. If there is one trace,
        ``repeats`` may hold the single scans whose mean it is.
        """
        onsets = _onsets(fields)
        deviations = None
        if repeats is not None:
            deviations = repeats - fields
            deviations -= _baselines(deviations, np.repeat(onsets, len(repeats)))[:, None]
        level = fields - _baselines(fields, onsets)[:, None]
        return cls(_even_axis(time), level, onsets, taper, deviations)

    @classmethod
    def of_trace(cls, trace: Trace, origin: float, taper: float) -> Self:
        """Return one trace as a batch of one, with its time counted from ``origin`` ps.

        ``taper`` is the ps over which it fades out where it is cut off.
        """
        return cls.of(trace.time - origin, trace.field[None], taper, trace.repeats)

    def with_onsets(self, onsets: Integers) -> "Scans":
        """Return a copy whose pulses begin at these indices, with baselines taken before them."""
        level = self.fields - _baselines(self.fields, onsets)[:, None]
        return attrs.evolve(self, fields=level, onset_points=onsets)

    def __len__(self) -> int:
        return len(self.fields)

    @property
    def end(self) -> float:
        return float(self.time[-1])

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    @functools.cached_property
    def step(self) -> float:
        return float(np.median(np.diff(self.time)))

    @property
    def onset(self) -> Floats:
        return self.time[self.onset_points]

    @functools.cached_property
    def peak_points(self) -> Integers:
        return np.asarray(np.abs(self.fields).argmax(axis=1))

    @functools.cached_property
    def peak(self) -> Floats:
        """Each trace's field of largest magnitude, with its sign."""
        return self.fields[np.arange(len(self)), self.peak_points]

    @functools.cached_property
    def faded_in(self) -> Floats:
        """The fields with each trace's start tapered from zero, ending before its pulse."""
        return self._fade_in(self.fields.copy())

    @functools.cached_property
    def _areas(self) -> Floats:
        """E(t) dt at each point, with the start tapered: the summand of a Fourier integral."""
        return self._fade_in(self.fields * np.gradient(self.time))

    def _fade_in(self, fields: Floats) -> Floats:
        """Taper the start of each trace in ``fields`` in place, and return that array.

        The taper rises from zero over ``self.taper`` ps, or less if the pulse begins sooner.
        """
        lengths = np.clip(self.onset - self.time[0], self.step / 2, self.taper)
        head = self.time.searchsorted(self.time[0] + self.taper) + 1
        fields[:, :head] *= ramp((self.time[:head] - self.time[0]) / lengths[:, None])
        return fields

    @functools.cached_property
    def energy(self) -> Floats:
        """The cumulative sum over time of each trace's squared field."""
        return np.cumsum(np.square(self.fields), axis=1)

    def level(self, starts: Floats, stops: Floats) -> Floats:
        """Return the rms field in time intervals, divided by each trace's peak magnitude.

        The intervals run from ``starts`` to ``stops``, in ps. The arguments and the result have the
        shape (traces, intervals).
        """
        ends = [
            np.minimum(self.time.searchsorted(times), self.time.size - 1)
            for times in (starts, stops)
        ]
        before, after = (np.take_along_axis(self.energy, points, axis=1) for points in ends)
        square = (after - before) / np.maximum(ends[1] - ends[0], 1)
        return np.asarray(np.sqrt(square) / np.abs(self.peak)[:, None])

    def spectra(
        self, frequency: Floats, cuts: Floats, head: Head | None = None
    ) -> tuple[Complexes, Head]:
        """Return the traces' spectra for each cut-off time, and reusable partial sums.

        ``cuts`` holds the times in ps at which the traces are cut off, as (traces, cuts). The
        spectra are (traces, cuts, frequencies), at ``frequency`` in THz. A trace fades out over the
        last ``self.taper`` ps before each cut.

        The second result maps a number of points m to the Fourier sums over the first m points of
        each trace. Each spectrum continues from the nearest such sum, so that early points are
        summed only once. Pass it as ``head`` to a later call at the same frequencies to reuse it;
        None starts afresh.
        """
        rows = max(len(self), len(cuts))
        count = cuts.shape[1]
        spectra = np.empty((rows, count, frequency.size), complex)
        sums = dict(head or {0: np.zeros((len(self), frequency.size), complex)})
        stride = _STRIDE if len(self) > _FEW_ROWS else self.time.size
        for columns in _cut_groups(cuts, self.taper, rows):
            group = cuts[:, columns]
            first, last = self.time.searchsorted([group.min() - self.taper, group.max()])
            done = min(sums, key=lambda point: abs(point - first))
            rest = slice(first, last)
            whole = sums[done]
            for end in [*range(done + stride, first, stride), first] if first != done else []:
                between = slice(min(done, end), max(done, end))
                change = exact_spectrum(self._areas[:, between], self.time, frequency, between)
                whole = sums[end] = whole + change if end > done else whole - change
                done = end
            fading = ramp((group[..., None] - self.time[rest]) / self.taper)
            edges = (self._areas[:, None, rest] * fading).reshape(rows * group.shape[1], -1)
            tails = exact_spectrum(edges, self.time, frequency, rest)
            np.add(whole[:, None], tails.reshape(rows, -1, frequency.size), out=spectra[:, columns])
        return spectra, sums

    def on_grid(self, values: Floats, step: float) -> Floats:
        """Return ``values`` faded out at the scan's end, and resampled every ``step`` ps.

        ``values`` is (traces, times), on this object's time axis.
        """
        values = values * ramp((self.end - self.time) / self.taper)
        even = self.time[0] + step * np.arange(round(self.duration / step) + 1)
        if even.size == self.time.size and np.abs(even - self.time).max() < _ON_GRID * step:
            return values
        from scipy.interpolate import CubicSpline

        return np.asarray(CubicSpline(self.time, values, axis=1)(np.minimum(even, self.end)))

    def row(self, number: int) -> "Scans":
        """Return only the trace with this index. A lone trace is returned for any index."""
        if len(self) == 1:
            return self
        rows = slice(number, number + 1)
        return Scans(self.time, self.fields[rows], self.onset_points[rows], self.taper)
