"""Where a modelled trace meets a measured one: a stretch of time, and a band.

The model is the reference trace passed through the stack, on an axis long enough for every echo to
die away. It is then cut off as the sample's scan was, so an echo counts exactly as far as it was
recorded. Nothing here depends on the sample's field, so every row of a series shares one frame.
"""

import functools
import math
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.errors import InputError
from thzstack.traces.fourier import (
    exact_spectrum,
    fast_size,
    grid_field,
    grid_spectrum,
    model_frequencies,
)
from thzstack.traces.scans import Scans, ramp
from thzstack.traces.side import Side

# A reference has died away if its tail is down to its noise or far under its peak. It then goes on
# as zeros.
_TAIL_FRACTION = 0.15  # of the scan, at its end
_TAIL_NOISES = 1.5  # times the noise's level
_TAIL_LEVEL = 1e-4  # of the peak
# The axis samples the highest modelled frequency this much faster than it must, since a cut
# spreads the spectrum.
_OVERSAMPLING = 1.1
_DRIFT_MARGIN = 4.0  # ps on the axis for a delay between the scans
MAX_MODELLED_BINS = 1 << 15  # bounds the work for a stack that rings for very long
_MIN_INDEPENDENT_BINS = 6  # fewer leave nothing over by which to judge a fit


@attrs.frozen(eq=False)
class ComparisonFrame:
    """The window in time, and the frequency bins, on which a model is compared with a trace.

    Times are in ps on the pair's axis, and spectra count time from ``start``.
    """

    start: float  # of the window
    stop: float
    taper: float  # the length of the window's ramp at either end
    period: float  # of the modelled axis
    count: int  # of modelled bins, from zero frequency
    bins: slice  # those that are compared
    cuts: bool = True  # or else the chain alone says which echoes count

    has_phase = True

    @classmethod
    def of(
        cls,
        reference: Side,
        time: Floats,
        band: tuple[float, float],
        top: float,
        lags: tuple[float, float],
        *,
        cuts_sample: bool,
    ) -> Self:
        """Return the time window and frequencies for comparing a model with a trace.

        The sample was scanned at ``time`` in ps, and is compared over ``band`` in THz. ``top`` is
        the highest frequency of the pulse in THz. ``lags`` are the ps by which the earliest arrival
        and the last echo follow the pulse of ``reference``. With ``cuts_sample``, this window is
        applied to the sample's trace too, so it ends before that trace's own taper. InputError is
        raised if the pulse cannot arrive within the scan, or if the band holds too few frequencies.
        """
        scans = reference.scans
        soonest, latest = lags
        start, stop = float(time[0]), float(time[-1]) - cuts_sample * scans.taper
        if not _has_died_away(reference):
            stop = min(stop, scans.end - scans.taper + soonest)
        if stop - start < 2 * scans.taper or stop < scans.onset[0] + soonest:
            raise InputError(
                "The sample's scan holds no time at which the reference's pulse could arrive "
                "through this stack. Check the thicknesses and their unit, the window, and that "
                "the two scans share one time axis."
            )
        duration = stop - start
        # Neither the last echo nor the start of the first arrival may wrap round into the window.
        needed = max(scans.end + latest - start, stop - scans.time[0] - soonest, duration)
        period = min(needed + _DRIFT_MARGIN, MAX_MODELLED_BINS / top)
        period = max(period, duration + _DRIFT_MARGIN)
        stride = int(period / duration)  # closer bins of a cut trace would add nothing
        first = stride * math.ceil(band[0] * period / stride)
        bins = slice(first, math.floor(band[1] * period) + 1, stride)
        frame = cls(start, stop, scans.taper, period, math.floor(top * period) + 2, bins)
        if frame.frequency.size * duration / frame.length < _MIN_INDEPENDENT_BINS:
            raise InputError(
                f"Too little to fit: the band from {band[0]:g} to {band[1]:g} THz holds too few "
                "frequencies of this scan. Widen the band, or record a longer scan."
            )
        return frame

    @functools.cached_property
    def grid(self) -> Floats:
        """The evenly spaced frequencies in THz, from zero, on which the trace is modelled."""
        return np.arange(self.count) / self.period

    @functools.cached_property
    def model_frequency(self) -> Floats:
        """The evenly spaced frequencies in THz at which the layer model is evaluated.

        The first is slightly above zero instead of zero, where a conductor has no index.
        """
        return model_frequencies(self.grid)

    @functools.cached_property
    def frequency(self) -> Floats:
        """The frequencies in THz at which the model is compared with the measured spectrum."""
        return self.grid[self.bins]

    @property
    def length(self) -> float:
        """The time span 1 / Δf in ps, where Δf is the spacing of the fitted frequencies."""
        return float(self.period / self.bins.step)

    @functools.cached_property
    def _window(self) -> Floats:
        """The weights of the time window, sampled evenly over one period of the FFT.

        The first sample is at the time at which the window starts.
        """
        size = fast_size(math.ceil(2 * _OVERSAMPLING * self.count))
        return self.window_at(self.start + np.arange(size) * (self.period / size))

    @functools.cached_property
    def duration(self) -> float:
        """The integral of the squared time window, in ps.

        This is the effective length of time over which noise enters a windowed spectrum.
        """
        return float(np.mean(self._window**2) * self.period)

    def lengthened(self, factor: int) -> Self:
        """Return the same window and compared frequencies, on an axis ``factor`` times as long."""
        start, stop, step = self.bins.start, self.bins.stop, self.bins.step
        bins = slice(factor * start, factor * (stop - 1) + 1, factor * step)
        count = factor * (self.count - 1) + 1
        return attrs.evolve(self, period=factor * self.period, count=count, bins=bins)

    def window_at(self, time: Floats) -> Floats:
        """Return the window at these times: 1 inside, with a ramp to 0 at either end."""
        return ramp((time - self.start) / self.taper) * ramp((self.stop - time) / self.taper)

    def cut(self, spectra: Complexes, *, whole: bool = False) -> Complexes:
        """Return modelled spectra as a scan would record them, cut off by the time window.

        ``spectra`` are given at the frequencies of ``grid``. They are returned at the compared
        frequencies, or if ``whole`` at all those of ``grid``.
        """
        kept = slice(self.count) if whole else self.bins
        if not self.cuts:
            return spectra[..., kept]
        fields = grid_field(spectra, self._window.size)
        fields *= self._window
        return grid_spectrum(fields, self._window.size)[..., kept]

    def uncut(self, scans: Scans) -> Complexes:
        """Return each scan's spectrum, with its ends tapered but no time window applied.

        It is given on the model's evenly spaced frequencies, which begin at zero.
        """
        fields = scans.faded_in * ramp((scans.end - scans.time) / self.taper)
        return exact_spectrum(fields * np.gradient(scans.time), scans.time - self.start, self.grid)

    def recorded(self, scans: Scans) -> Complexes:
        """Return the spectrum of each measured scan after the time window is applied.

        It is given at the frequencies at which the model is compared with the data.
        """
        areas = scans.fields * (self.window_at(scans.time) * np.gradient(scans.time))
        return exact_spectrum(areas, scans.time - self.start, self.frequency)


@attrs.frozen(eq=False)
class SweepFrame:
    """The frequencies in THz at which a model is compared with a sweep, which nothing cuts off.

    It has those attributes of a :class:`ComparisonFrame` that need no time axis. Without a phase,
    powers are compared.
    """

    frequency: Floats
    has_phase: bool

    bins = slice(None)

    @property
    def count(self) -> int:
        return self.frequency.size

    @property
    def length(self) -> float:
        """One over the mean step between the frequencies, in ps."""
        return (self.count - 1) / float(np.ptp(self.frequency))

    @property
    def duration(self) -> float:
        """The same as ``length``, since every point has noise of its own."""
        return self.length

    def cut(self, spectra: Complexes) -> Complexes:
        """Return modelled spectra as the sweep would record them: as they are, or as powers."""
        return spectra if self.has_phase else squared_magnitude(spectra).astype(complex)


def _has_died_away(reference: Side) -> bool:
    """True if the end of the reference's scan holds no more of its pulse."""
    scans = reference.scans
    tail_start = scans.end - _TAIL_FRACTION * scans.duration
    level = scans.level(np.array([[tail_start]]), np.array([[scans.end]]))[0, 0]
    return bool(level < max(_TAIL_NOISES * reference.noise_level[0], _TAIL_LEVEL))
