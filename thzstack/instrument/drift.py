"""Drift in delay and gain between the two scans: its correction, and its uncertainty."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.forward import Distortion
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import spectra_of
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.geometry.alignment import front_echo_drifts
from thzstack.geometry.base import Correction, Recording
from thzstack.instrument.instrument import ASSUMED_DELAY_STD, ASSUMED_GAIN_STD, Instrument
from thzstack.optics.drift import drift_log
from thzstack.optics.terms import EchoTag
from thzstack.sample.numeric import band_grid
from thzstack.traces.band import band_above_noise
from thzstack.traces.sweep import Pair, Sweep

# A correction sees one frequency for each that the scan resolves, but enough for a fit.
_MIN_CORRECTION_FREQUENCIES = 16
# More would only cost time.
_MAX_CORRECTION_FREQUENCIES = 120


@attrs.frozen(eq=False)
class Drift:
    """The delay and gain that the geometry takes out of each row's sample trace, if it does."""

    corrections: tuple[Correction, ...] = ()

    def row(self, number: int) -> "Drift":
        """Return the drift of the measurement with that number alone."""
        return Drift(self.corrections[number : number + 1])

    @property
    def delay(self) -> Floats:
        """The delay in ps that is taken out of each measurement's sample trace."""
        return np.array([item.delay for item in self.corrections or [Correction()]])

    def log(self, frequency: Floats) -> Complexes | float:
        """Return the logarithm of the factor by which drift scales the sample's spectrum.

        It is 2πi f delay + ln gain, with f in THz and the delay in ps, as (measurements,
        frequencies). It is 0.0 if no delay or gain is corrected.
        """
        if not self.corrections:
            return 0.0
        gain = np.array([[item.gain] for item in self.corrections])
        return drift_log(frequency, self.delay[:, None], gain.astype(complex))

    def distortion(self, frequency: Floats, round_trips: Mapping[EchoTag, Complexes]) -> Distortion:
        """Return the corrections to the model for drift, sample position and echoes.

        They are the logarithm of the factor for this drift in delay and gain at ``frequency``
        (THz), the offset in um of each measurement's sample, and ``round_trips``. That maps a
        layer's identifier to the complex factor on each round trip within the layer.
        """
        offsets = np.array([[item.offset] for item in self.corrections or [Correction()]])
        return Distortion(self.log(frequency), round_trips, offsets)


def find_drift(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Drift:
    """Estimate the drift in delay and gain between the reference and each sample scan.

    The measurement's geometry estimates it from the traces in ``pair``, given their ``stacks`` and
    the model of their ``echoes``. The result is empty for a geometry that makes no such correction.
    """
    if not stacks.geometry.corrects:
        return Drift()
    if isinstance(pair, Sweep):
        return Drift((correction_of(pair, stacks, echoes),))
    geometry, (reference, sample) = stacks.geometry, (pair.reference.scans, pair.sample.scans)
    if traits.is_plain_reflection(geometry) and geometry.align and len(reference) == 1:
        # This one needs no spectra, and takes all rows at once.
        chains = echoes.chains(stacks, echoes.window(pair, stacks))
        optics, _ = stacks.optics(band_grid(stacks.band), chains)
        sides = (reference.time, reference.fields[0]), (sample.time, sample.fields)
        return Drift(tuple(front_echo_drifts(optics, geometry.angle, *sides)))
    return Drift(tuple(correction_of(row, stacks, echoes) for row in pair.rows))


def correction_of(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Correction:
    """Return the delay and gain by which to correct a sample trace for drift.

    The measurement's geometry estimates them from the reference and sample in ``pair``, given their
    ``stacks`` and the model of their ``echoes``. The result also holds any offset in um of the
    sample's position. Every frequency above the noise is used, whatever the user's band. InputError
    is raised if there are too few, or if the scans do not overlap in time.
    """
    window = echoes.window(pair, stacks)
    # The longest waves say the most of a slow relaxation, which could pass for a delay.
    low, high = band_above_noise(pair, stacks.span, lowest=0.0) or stacks.band
    if high - low < pair.resolution:
        raise InputError(
            "Too little of the spectrum is clear of the noise to correct the sample trace. "
            "Average more scans, or leave the correction out of the geometry."
        )
    count = int(
        np.clip(
            (high - low) / pair.resolution, _MIN_CORRECTION_FREQUENCIES, _MAX_CORRECTION_FREQUENCIES
        )
    )
    spectra = spectra_of(pair, window, np.linspace(low, high, count))
    if isinstance(pair, Sweep):
        reference = sample = np.zeros(0), np.zeros(0)
    else:
        reference, sample = (
            (side.scans.time, side.scans.fields[0]) for side in (pair.reference, pair.sample)
        )
    recording = Recording(reference, sample, spectra.transfer[0], spectra.noise[0])
    if not np.isfinite([recording.transfer, recording.noise]).all():
        raise InputError("The two scans do not overlap in time. Check the files and the window.")
    optics = stacks.optics(spectra.frequency, echoes.chains(stacks, window))
    correction = stacks.geometry.correction(*optics, recording)
    obliquity = stacks.mean_obliquity if correction.offset else 1
    if obliquity == 1:
        return correction
    # That is a plane wave's offset. The model delays the beam's axis, and each wave by its angle.
    delay, offset = correction.delay / obliquity, correction.offset / obliquity
    note = correction.note
    if note:
        note += f" For the converging beam, that is {offset:+.2f} um."
    return attrs.evolve(correction, delay=delay, offset=offset, note=note)


class DriftStd(NamedTuple):
    """The uncertainty of a delay (ps) or a gain (a fraction) between the scans, for each row."""

    stated: Floats  # by the user, or measured: it enters n_std
    assumed: Floats  # it enters the total alone

    @property
    def total(self) -> Floats:
        return np.hypot(self.stated, self.assumed)


def drift_stds(pair: Pair, drift: Drift, instrument: Instrument) -> tuple[DriftStd, DriftStd]:
    """Return the uncertainties of the delay (ps) and the gain between the two scans.

    They are what the instrument states, or failing that what repeated scans show, or failing that
    the usual values. A pump-induced change has no drift. Where ``drift`` corrects a measurement's
    delay or gain, only the uncertainty of that correction is left.
    """
    corrections = drift.corrections or (Correction(),)
    delay_drifts = np.array([one.delay == 0 for one in corrections]) & ~pair.differential
    gain_drifts = np.array([abs(one.gain) == 1 for one in corrections]) & ~pair.differential
    sides = () if isinstance(pair, Sweep) else (pair.reference, pair.sample)
    repeats = [side.scans.drift for side in sides if side.scans.drift]
    delay_scatter = [(one.delay_std, one.scans) for one in repeats]
    gain_scatter = [(one.gain_std, one.scans) for one in repeats]
    delay = _drift_std(instrument.delay_std, ASSUMED_DELAY_STD, delay_scatter, delay_drifts)
    gain = _drift_std(instrument.gain_std, ASSUMED_GAIN_STD, gain_scatter, gain_drifts)
    of_correction = np.array([one.delay_std for one in corrections])
    return DriftStd(np.hypot(delay.stated, of_correction), delay.assumed), gain


def _drift_std(
    stated: float | None, usual: float, scatter: list[tuple[float, int]], drifts: Flags
) -> DriftStd:
    """Return the uncertainty of a drift in delay or gain: a known and an assumed part.

    If the user gave a standard deviation, ``stated``, that is the known part and nothing is
    assumed. Otherwise ``scatter`` is used, which has (standard deviation, number of repeats) for
    each trace that was scanned repeatedly. The known part is then the error of the difference of
    the means, and the assumed part raises it to that of two single scans. Without repeats, the
    typical value ``usual`` is assumed.

    Both parts have one value for each measurement, which is zero where ``drifts`` is false.
    """
    rows = drifts.astype(np.float64)
    if stated is not None:
        return DriftStd(stated * rows, 0.0 * rows)
    if not scatter:
        return DriftStd(0.0 * rows, usual * rows)
    # Drift is slow, so two means may differ as much as two single scans do.
    between_means = sum(std**2 / count for std, count in scatter)
    between_scans = 2 * float(np.mean([std**2 for std, _ in scatter]))
    rest = math.sqrt(between_scans - between_means)
    return DriftStd(math.sqrt(between_means) * rows, rest * rows)
