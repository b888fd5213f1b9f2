"""The reference or the sample by itself: its spectrum on a fine grid, and its noise."""

import functools
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.traces.fourier import grid_frequencies, grid_spectrum
from thzstack.traces.noise import (
    KNOTS,
    LeadNoise,
    Noise,
    band_means,
    reference_shelf,
    sample_shelf,
    white_floor,
)
from thzstack.traces.repeats import noise_of_repeats
from thzstack.traces.scans import Scans

# The pulse's band ends at this fraction of its peak power: a hundredth in amplitude.
_BAND_END_POWER = 1e-4
# The spectrum must stay weak up to this many times that frequency, so that no line ends it.
_BAND_END_FACTOR = 1.2
# It must stay weak for this many bins more, which matters at low frequencies.
_BAND_END_BINS = 4
# A trace holds a pulse if its spectrum's peak power is this many times the noise's. The largest bin
# of noise alone reaches about ten.
_PEAK_POWER_OVER_NOISE = 100
# It also holds one if its peak is this many times its median absolute field. Noise alone reaches
# about six.
_PULSE_OVER_MEDIAN = 15
# Of the peak: the rounding error that stands for noise in a simulated trace.
_NOISELESS_LEVEL = 1e-10
# A plateau in the spectrum counts as jitter if it has this many times the additive noise's power. A
# lower one is that noise itself.
_SHELF_OVER_FLOOR = 2.0


@attrs.frozen(eq=False)
class Side:
    """The reference's or the sample's rows, with their whole spectra on the pair's grid."""

    scans: Scans
    frequency: Floats
    spectrum: Complexes  # with time counted from the scan's own start
    _pulse: "Side | None" = None  # the side whose spectrum shows the pulse's band

    @classmethod
    def of(cls, scans: Scans, step: float, size: int, pulse: "Side | None" = None) -> Self:
        """Return an object that holds the scans together with their spectra.

        The spectra come from an FFT of ``size`` points that are ``step`` ps apart. For sample
        scans, ``pulse`` holds the reference scans and their spectra, which show the band of the
        incident pulse. It is None for the reference scans themselves.
        """
        spectrum = grid_spectrum(scans.on_grid(scans.faded_in, step), size)
        spectrum *= step
        return cls(scans, grid_frequencies(size, step), spectrum, pulse)

    def row(self, number: int, pulse: "Side | None" = None) -> "Side":
        """Return a copy that holds only the trace of this ``number``, with its spectrum.

        For a sample trace, ``pulse`` is the same kind of object for its reference; otherwise it is
        None. If there is only one trace, this object itself is returned for any number.
        """
        if len(self.scans) == 1:
            return self
        return Side(self.scans.row(number), self.frequency, self.spectrum[number, None], pulse)

    @functools.cached_property
    def power(self) -> Floats:
        return squared_magnitude(self.spectrum)

    @functools.cached_property
    def peak_power(self) -> Floats:
        return np.asarray(self.power.max(axis=1, keepdims=True))

    @functools.cached_property
    def band_end(self) -> Floats:
        """The frequency in THz above which each spectrum stays under 1 % of its peak.

        The 1 % is in amplitude. Spectral peaks beyond a wide gap are ignored.
        """
        strong = self.power > _BAND_END_POWER * self.peak_power
        # Every band has ended by a margin above the last bin that is strong in any row.
        highest = np.flatnonzero(strong.any(axis=0)).max(initial=0)
        strong = strong[:, : int(_BAND_END_FACTOR * highest) + _BAND_END_BINS + 2]
        bins = np.arange(strong.shape[1])
        last_strong = np.maximum.accumulate(np.where(strong, bins, 0), axis=1)
        stays_weak = bins > _BAND_END_FACTOR * last_strong + _BAND_END_BINS
        past_peak = last_strong >= self.power.argmax(axis=1)[:, None]
        over = stays_weak & past_peak
        over[:, -1] = True
        return np.asarray(self.frequency[last_strong[np.arange(len(over)), over.argmax(axis=1)]])

    @functools.cached_property
    def period(self) -> Floats:
        """One over the mean frequency of each pulse, in ps.

        It is about 1 ps for a photoconductive antenna, and 0.2 ps for an air plasma. Unlike a
        width that is read from the trace, it is not lengthened by echoes or pre-pulses.
        """
        return np.asarray(self.power.sum(axis=1) / (self.power @ self.frequency))

    @functools.cached_property
    def lead(self) -> LeadNoise:
        """The noise spectrum of each trace before its pulse arrives, in half-octave bands."""
        return LeadNoise.of(self.scans.fields, self.scans.step, self.scans.onset_points)

    @functools.cached_property
    def floor(self) -> Floats:
        """The power density of the white noise above the pulse's band, as (traces, 1)."""
        floor, is_noise = white_floor(self._recorded_power)
        floor /= self.scans.duration - self.scans.taper
        # If the spectrum never sinks into noise, only the points before the pulse show the noise.
        before, chance = self.lead.white()
        floor = np.where(~is_noise & (before < floor / chance), before, floor)
        return np.asarray(np.maximum(floor, self._rounding))

    def noise(self, colour: Floats) -> Noise:
        """Return the traces' noise spectrum, from the scatter of any repeated scans.

        Without repeats it is estimated from each trace itself, as additive noise plus noise that
        depends on the signal. ``colour`` is then the factor by which the additive noise exceeds
        white noise, in each of a fixed set of half-octave bands centred on ``KNOTS``.
        """
        scans = self.scans
        if scans.deviations is not None and scans.deviations.any():
            return noise_of_repeats(scans, self.frequency, self.spectrum, self._rounding)
        if self._pulse is None:
            shelf = reference_shelf(self._bands)
        else:
            shelf = sample_shelf(self._bands, self._pulse._bands)
        added = self.floor * scans.duration
        signal_dependent = np.where(shelf > _SHELF_OVER_FLOOR * added, shelf - added, 0)
        return Noise(KNOTS, self.floor * colour, signal_dependent)

    @property
    def _recorded_power(self) -> Floats:
        """The power spectrum, up to the Nyquist frequency at which these traces were recorded."""
        return self.power[:, : self.frequency.searchsorted(0.5001 / self.scans.step)]

    @functools.cached_property
    def _bands(self) -> Floats:
        return band_means(self.power)

    @property
    def _rounding(self) -> Floats:
        """The power spectral density of each trace's rounding error, as (traces, 1).

        It is the least noise that a trace is taken to have.
        """
        return (_NOISELESS_LEVEL * self.scans.peak[:, None]) ** 2 * self.scans.step + 1e-300

    @functools.cached_property
    def noise_level(self) -> Floats:
        """The rms white noise of one point of each trace, as a fraction of its peak field."""
        return np.asarray(np.sqrt(self.floor[:, 0] / self.scans.step) / np.abs(self.scans.peak))

    @functools.cached_property
    def has_pulse(self) -> Flags:
        """True for each trace that holds a pulse above its noise.

        The pulse may stand out in the spectrum or in time. Both are tested, since the spectrum of a
        pulse that is cut off looks like white noise.
        """
        scans = self.scans
        noise = (self.noise_level * scans.peak) ** 2 * scans.step * scans.duration
        usual = np.median(np.abs(scans.fields[:, :: max(1, scans.time.size // 64)]), axis=1)
        return np.asarray(
            (self.peak_power[:, 0] > _PEAK_POWER_OVER_NOISE * noise)
            | (np.abs(scans.peak) > _PULSE_OVER_MEDIAN * usual)
        )
