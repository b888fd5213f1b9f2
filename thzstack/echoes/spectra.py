"""The measured side of the equation: both spectra at the asked frequencies, and their noise."""

import functools

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.echoes.gates import Gate, OpenGate
from thzstack.echoes.window import EchoWindow
from thzstack.traces.noise import NOISE_MARGIN, Noise
from thzstack.traces.pair import TracePair
from thzstack.traces.sweep import Pair, Sweep

# The variance of ln TF at a frequency of which a sweep says nothing. It is finite, so that it can
# be multiplied by a weight of zero.
_UNMEASURED = 1e12


@attrs.frozen(eq=False)
class GatedSpectra:
    """Both sides' exact spectra at the asked frequencies, each row cut as its window says."""

    pair: TracePair
    reference: Gate
    sample: Gate
    humidity: Noise | None = None  # what a change of humidity adds to the reference's spectrum

    @classmethod
    def of(
        cls, pair: TracePair, window: EchoWindow, frequency: Floats, humidity: Noise | None = None
    ) -> "GatedSpectra":
        """Return the spectra of a reference and a sample trace, at ``frequency`` in THz.

        Each trace is first cut at the time that ``window`` gives. ``humidity`` is extra noise from
        a change of water vapour between the scans, or None for none.
        """
        return cls(
            pair,
            Gate.of(pair.reference.scans, frequency, window.reference_cut, window.reach),
            Gate.of(pair.sample.scans, frequency, window.sample_cut, window.reach),
            humidity,
        )

    @property
    def frequency(self) -> Floats:
        return self.sample.frequency

    @functools.cached_property
    def transfer(self) -> Complexes:
        """The measured transfer function: the sample's spectrum over the reference's.

        It is (measurements, frequencies).
        """
        with np.errstate(all="ignore"):
            return np.asarray(self.sample.spectrum / self.reference.spectrum)

    @functools.cached_property
    def variances(self) -> tuple[Floats, Floats]:
        """The noise variances of the reference and sample spectra, each over its power."""
        reference, sample = self.pair.noises
        return self._relative_variance(self.reference, reference), self._relative_variance(
            self.sample, sample
        )

    @functools.cached_property
    def contributions(self) -> tuple[Floats, Floats]:
        """The variances of ln(transfer function) due to the reference and to the sample.

        The reference's includes any change of humidity between the scans. Noise that both traces
        share cancels, except in so far as the sample changes the pulse.
        """
        reference, sample = self.variances
        if self.humidity:
            added = self.humidity.variance_at(self.frequency, 1.0)
            with np.errstate(all="ignore"):
                reference = reference + added / squared_magnitude(self.reference.spectrum)
        if self.pair.shares_noise.any():
            shared = self.pair.shares_noise[:, None]
            change = self._relative_variance(self.sample, self.pair.change_noise)
            with np.errstate(all="ignore"):
                uncancelled = squared_magnitude(1 - 1 / self.transfer)
            reference = np.where(shared, reference * uncancelled, reference)
            sample = np.where(shared, change, sample)
        return reference, sample

    @functools.cached_property
    def noise(self) -> Floats:
        """The standard deviation of the logarithm of the measured transfer function.

        It is (measurements, frequencies).
        """
        return np.sqrt(np.add(*self.contributions))

    @functools.cached_property
    def clear(self) -> Flags:
        """Marks the (measurements, frequencies) at which both spectra are above the noise."""
        return np.maximum(*self.variances) < NOISE_MARGIN**-2

    @staticmethod
    def _relative_variance(gate: Gate, noise: Noise) -> Floats:
        """Return the noise variance of a spectrum, divided by that spectrum's power.

        ``gate`` holds the spectrum of a trace that was cut in time, and the length that was kept.
        ``noise`` is that trace's noise spectrum.
        """
        with np.errstate(all="ignore"):
            return np.asarray(
                noise.variance_at(gate.frequency, gate.length) / squared_magnitude(gate.spectrum)
            )


@attrs.frozen(eq=False)
class SweptSpectra:
    """A sweep at the asked frequencies, with the attributes of :class:`GatedSpectra`.

    Only the ratio is known, so all its noise is put down to the sample's side.
    """

    frequency: Floats
    transfer: Complexes
    noise: Floats
    reference: OpenGate
    sample: OpenGate
    humidity: None = None

    @classmethod
    def of(cls, sweep: Sweep, frequency: Floats) -> "SweptSpectra":
        """Return a sweep's ratio and the noise of its logarithm, at ``frequency`` in THz."""
        values, noise = sweep.at(frequency)
        with np.errstate(all="ignore"):
            relative = np.fmin(noise / np.abs(values), np.sqrt(_UNMEASURED))
        source = sweep.strength(noise)[None].astype(complex)
        gates = OpenGate(source), OpenGate(source * values)
        return cls(frequency, values[None], relative[None], *gates)

    @property
    def variances(self) -> tuple[Floats, Floats]:
        return np.zeros(self.noise.shape), self.noise**2

    @property
    def contributions(self) -> tuple[Floats, Floats]:
        return self.variances

    @property
    def clear(self) -> Flags:
        return self.noise < 1 / NOISE_MARGIN


#: All that an inversion needs of its data, of either kind.
Spectra = GatedSpectra | SweptSpectra


def spectra_of(
    pair: Pair, window: EchoWindow, frequency: Floats, humidity: Noise | None = None
) -> Spectra:
    """Return the measured transfer function and its noise, at ``frequency`` in THz.

    Traces are first cut as ``window`` says, and ``humidity`` adds to their noise if it is given.
    """
    if isinstance(pair, Sweep):
        return SweptSpectra.of(pair, frequency)
    return GatedSpectra.of(pair, window, frequency, humidity)
