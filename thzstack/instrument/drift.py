"""The delay and gain between the two scans: what a geometry takes out, and what stays in doubt."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.forward import Distortion
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import StackPair
from thzstack.errors import InputError
from thzstack.geometry.alignment import front_echo_drifts
from thzstack.geometry.base import Correction, Recording
from thzstack.geometry.reflection import Reflection
from thzstack.instrument.instrument import ASSUMED_DELAY_STD, ASSUMED_GAIN_STD, Instrument
from thzstack.optics.drift import drift_log
from thzstack.optics.terms import EchoTag
from thzstack.sample.numeric import band_grid
from thzstack.traces.band import clear_band
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import RepeatDrift

# A correction sees one frequency for each resolved one, within these counts.
_LEAST_FREQUENCIES, _MOST_FREQUENCIES = 16, 120


@attrs.frozen(eq=False)
class Drift:
    """A correction for each row of traces, or none if the geometry makes none."""

    corrections: tuple[Correction, ...] = ()

    def row(self, number: int) -> "Drift":
        return Drift(self.corrections[number : number + 1])

    @property
    def delay(self) -> Floats:
        return np.array([item.delay for item in self.corrections or [Correction()]])

    def log(self, frequency: Floats) -> Complexes | float:
        """The logarithm of the factor on the sample's spectrum, as (rows, frequencies)."""
        if not self.corrections:
            return 0.0
        gain = np.array([[item.gain] for item in self.corrections])
        return drift_log(frequency, self.delay[:, None], gain.astype(complex))

    def distortion(self, frequency: Floats, round_trips: Mapping[EchoTag, Complexes]) -> Distortion:
        offsets = np.array([[item.offset] for item in self.corrections or [Correction()]])
        return Distortion(self.log(frequency), round_trips, offsets)


def find_drift(pair: TracePair, stacks: StackPair, echoes: EchoModel) -> Drift:
    """Ask the geometry for each row's correction."""
    if not stacks.geometry.corrects:
        return Drift()
    geometry, (reference, sample) = stacks.geometry, (pair.reference.scans, pair.sample.scans)
    if type(geometry) is Reflection and geometry.align and len(reference) == 1:
        # This one needs no spectra, and takes all rows at once.
        chains = echoes.chains(stacks, echoes.window(pair, stacks))
        optics, _ = stacks.optics(band_grid(stacks.band), chains)
        sides = (reference.time, reference.fields[0]), (sample.time, sample.fields)
        return Drift(tuple(front_echo_drifts(optics, geometry.angle, *sides)))
    return Drift(tuple(correction_of(row, stacks, echoes) for row in pair.rows))


def correction_of(pair: TracePair, stacks: StackPair, echoes: EchoModel) -> Correction:
    window = echoes.window(pair, stacks)
    # The longest waves say the most of a slow relaxation, which could pass for a delay.
    low, high = clear_band(pair, stacks.span, lowest=0.0) or stacks.band
    if high - low < pair.resolution:
        raise InputError(
            "Too little of the spectrum is clear of the noise to correct the sample trace. "
            "Average more scans, or leave the correction out of the geometry."
        )
    count = int(np.clip((high - low) / pair.resolution, _LEAST_FREQUENCIES, _MOST_FREQUENCIES))
    spectra = GatedSpectra.of(pair, window, np.linspace(low, high, count))
    recording = Recording(
        (pair.reference.scans.time, pair.reference.scans.fields[0]),
        (pair.sample.scans.time, pair.sample.scans.fields[0]),
        spectra.transfer[0],
        spectra.noise[0],
    )
    if not np.isfinite([recording.transfer, recording.noise]).all():
        raise InputError("The two scans do not overlap in time. Check the files and the window.")
    optics = stacks.optics(spectra.frequency, echoes.chains(stacks, window))
    found = stacks.geometry.correction(*optics, recording)
    if not found.offset or (share := stacks.mean_obliquity) == 1:
        return found
    # That is a plane wave's offset. The model delays the beam's axis, and each wave by its angle.
    offset = found.offset / share
    note = found.note and f"{found.note} For the converging beam, that is {offset:+.2f} um."
    return attrs.evolve(found, delay=found.delay / share, offset=offset, note=note)


class DriftStd(NamedTuple):
    """The doubt in a delay (ps) or a gain (a share) between the scans, for each row."""

    stated: Floats  # by the user, or measured: it enters n_std
    assumed: Floats  # it enters the total alone

    @property
    def total(self) -> Floats:
        return np.hypot(self.stated, self.assumed)


def drift_stds(pair: TracePair, drift: Drift, instrument: Instrument) -> tuple[DriftStd, DriftStd]:
    """Of the delay and of the gain, once the geometry's corrections have been made."""
    corrections = drift.corrections or (Correction(),)
    left = np.array([item.delay_std for item in corrections])
    delay_free = np.array([item.delay == 0 for item in corrections]) & ~pair.differential
    gain_free = np.array([abs(item.gain) == 1 for item in corrections]) & ~pair.differential
    repeats = repeat_drifts(pair)

    def std(stated: float | None, assumed: float, scatter: list[float], rows: Flags) -> DriftStd:
        free = rows.astype(np.float64)
        if stated is not None:
            return DriftStd(stated * free, 0.0 * free)
        if not repeats:
            return DriftStd(0.0 * free, assumed * free)
        # Drift is slow, so two means may differ as much as two single scans do.
        of_means = sum(x**2 / own.scans for x, own in zip(scatter, repeats, strict=True))
        of_scans = 2 * float(np.mean(np.square(scatter)))
        return DriftStd(math.sqrt(of_means) * free, math.sqrt(of_scans - of_means) * free)

    delay = std(instrument.delay_std, ASSUMED_DELAY_STD, [x.delay_std for x in repeats], delay_free)
    gain = std(instrument.gain_std, ASSUMED_GAIN_STD, [x.gain_std for x in repeats], gain_free)
    return DriftStd(np.hypot(delay.stated, left), delay.assumed), gain


def repeat_drifts(pair: TracePair) -> list[RepeatDrift]:
    """Of each side that has repeats."""
    return [side.scans.drift for side in (pair.reference, pair.sample) if side.scans.drift]
