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

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.traces.fourier import exact_spectrum, fast_size, grid_field, grid_spectrum
from thzstack.traces.scans import Scans, ramp
from thzstack.traces.side import Side

# A reference has died away if this last share of it is under so many times its noise, or under
# this share of its peak. It then goes on as zeros.
_TAIL_SHARE, _TAIL_NOISES, _TAIL_LEVEL = 0.15, 1.5, 1e-4
# The axis samples the highest modelled frequency this much faster than it must, since a cut
# spreads the spectrum.
_OVERSAMPLING = 1.1
_SPARE_TIME = 4.0  # ps on the axis for a delay between the scans
_MOST_BINS = 1 << 15  # bounds the work for a stack that rings for very long
_LEAST_BINS = 6
# Conductors have no index at zero frequency, so that bin takes the next one's over this.
_ZERO_BIN_DIVISOR = 1000


@attrs.frozen(eq=False)
class Frame:
    """Times are in ps on the pair's axis, and spectra count time from ``start``."""

    start: float
    stop: float
    taper: float
    period: float  # of the modelled axis
    count: int  # of modelled bins, from zero frequency
    bins: slice  # those that are compared
    cuts: bool = True  # or else the chain alone says which echoes count

    @classmethod
    def of(
        cls,
        reference: Side,
        time: Floats,
        band: tuple[float, float],
        top: float,
        lags: tuple[float, float],
        *,
        alike: bool,
    ) -> Self:
        """``time`` is the sample's, ``top`` the highest frequency of the pulse, and ``lags`` those
        of the soonest arrival and of the last echo. With ``alike``, the sample's trace is cut off
        here too, so the frame stops short of that trace's own taper."""
        scans = reference.scans
        start, stop = float(time[0]), float(time[-1]) - alike * scans.taper
        if not _has_died_away(reference):
            stop = min(stop, scans.end - scans.taper + lags[0])
        if stop - start < 2 * scans.taper or stop < scans.onset[0] + lags[0]:
            raise InputError(
                "The sample's scan holds no time at which the reference's pulse could arrive "
                "through this stack. Check the thicknesses and their unit, the window, and that "
                "the two scans share one time axis."
            )
        period = _SPARE_TIME + max(
            scans.end + lags[1] - start, stop - scans.time[0] - lags[0], stop - start
        )
        period = max(min(period, _MOST_BINS / top), stop - start + _SPARE_TIME)
        stride = int(period / (stop - start))
        first = stride * math.ceil(band[0] * period / stride)
        bins = slice(first, math.floor(band[1] * period) + 1, stride)
        frame = cls(start, stop, scans.taper, period, math.floor(top * period) + 2, bins)
        if frame.frequency.size * (stop - start) / frame.length < _LEAST_BINS:
            raise InputError(
                f"Too little to fit: the band from {band[0]:g} to {band[1]:g} THz holds too few "
                "frequencies of this scan. Widen the band, or record a longer scan."
            )
        return frame

    @functools.cached_property
    def grid(self) -> Floats:
        """The frequencies of the modelled bins."""
        return np.arange(self.count) / self.period

    @functools.cached_property
    def model_frequency(self) -> Floats:
        return model_frequencies(self.grid)

    @functools.cached_property
    def frequency(self) -> Floats:
        """The frequencies of the compared bins."""
        return self.grid[self.bins]

    @property
    def length(self) -> float:
        """One over the step between the compared bins."""
        return float(self.period / self.bins.step)

    @functools.cached_property
    def _window(self) -> Floats:
        size = fast_size(math.ceil(2 * _OVERSAMPLING * self.count))
        return self.window_at(self.start + np.arange(size) * (self.period / size))

    @functools.cached_property
    def duration(self) -> float:
        """The ps of noise that the window lets in."""
        return float(np.mean(self._window**2) * self.period)

    def window_at(self, time: Floats) -> Floats:
        return ramp((time - self.start) / self.taper) * ramp((self.stop - time) / self.taper)

    def cut(self, spectra: Complexes, *, whole: bool = False) -> Complexes:
        """From the modelled bins to the compared ones, or the ``whole``, of what a scan records."""
        kept = slice(self.count) if whole else self.bins
        if not self.cuts:
            return spectra[..., kept]
        fields = grid_field(spectra, self._window.size)
        fields *= self._window
        return grid_spectrum(fields, self._window.size)[..., kept]

    def whole(self, scans: Scans) -> Complexes:
        """The modelled bins of each row."""
        fields = scans.faded_in * ramp((scans.end - scans.time) / self.taper)
        return exact_spectrum(fields * np.gradient(scans.time), scans.time - self.start, self.grid)

    def recorded(self, scans: Scans) -> Complexes:
        """The compared bins of each row, within the window."""
        areas = scans.fields * (self.window_at(scans.time) * np.gradient(scans.time))
        return exact_spectrum(areas, scans.time - self.start, self.frequency)


def model_frequencies(grid: Floats) -> Floats:
    return np.asarray(np.maximum(grid, grid[1] / _ZERO_BIN_DIVISOR))


def _has_died_away(reference: Side) -> bool:
    scans = reference.scans
    ends = np.array([[scans.end - _TAIL_SHARE * scans.duration]]), np.array([[scans.end]])
    level = scans.level(*ends)[0, 0]
    return bool(level < max(_TAIL_NOISES * reference.noise_level[0], _TAIL_LEVEL))
