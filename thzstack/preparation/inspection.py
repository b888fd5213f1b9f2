"""The stage that looks for the instrument's marks in a trial fit, before the real one."""

from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, complex_log, squared_magnitude
from thzstack.echoes.forward import ForwardModel, build_model
from thzstack.echoes.gates import Gate
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH, EchoWindow
from thzstack.geometry import traits
from thzstack.instrument.drift import Drift
from thzstack.instrument.matching import match_echoes
from thzstack.instrument.mismatch import EchoMode, Mismatch, factors_of
from thzstack.instrument.pulses import strongest_pulses
from thzstack.instrument.scatter import (
    TAIL,
    humidity_change,
    in_low_end,
    lowest_good_frequency,
    tail_of,
)
from thzstack.instrument.smoothing import Smoother
from thzstack.instrument.trial import Trial
from thzstack.optics.drift import drift_log
from thzstack.optics.terms import EchoTag
from thzstack.optics.transfer import evaluate
from thzstack.roots.descent import descend
from thzstack.roots.newton_fitter import NewtonFitter, solve_rows
from thzstack.roots.problem import Problem, phase_tells_branch, seen_by_echo, with_model
from thzstack.roots.quality import CLEAR_GAIN, ROUGH_TOLERANCE, RootQuality
from thzstack.roots.seeds import seed_problem
from thzstack.sample.multilayer import slabs_of, unknown_slabs
from thzstack.sample.resizing import slab_keys
from thzstack.significance import SIGNIFICANT
from thzstack.traces.noise import Noise
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import Phase

# Fewer frequencies do not tell ripple from the smooth part.
_MIN_TRIAL_FREQUENCIES = 12
# Bounds the time and the memory for a very long scan.
_MAX_TRIAL_FREQUENCIES = 4000
# The trial reaches wherever the pulse has this fraction of its peak amplitude.
_STRONG_AMPLITUDE = 0.1
# In THz: it goes no lower than this unless the user's band does, since diffraction sets in.
_LOWEST_FREQUENCY = 0.2
# Periods of an echo's ripple in the band, which resolve it.
_MIN_RIPPLE_CYCLES = 3.0
# Only the echoes of so many layers, the thickest, are matched; each doubles the model's terms.
_MAX_MATCHED_LAYERS = 4


@attrs.frozen(eq=False)
class Inspection:
    """What the trial fit showed. Arrays have one entry for each row."""

    mismatches: Sequence[Mismatch] = ()
    #: Whether evenly spaced lines ripple as an echo does, which is then left as modelled.
    has_comb: Flags = attrs.field(factory=lambda: np.zeros(1, bool))
    #: In THz: below this, the roots are ragged far beyond the noise.
    lowest_good: Floats = attrs.field(factory=lambda: np.zeros(1))
    #: The fraction by which the ringing of water vapour differs between the scans.
    humidity_change: Floats = attrs.field(factory=lambda: np.zeros(1))
    humidity: Noise | None = None  # what that adds to the reference's spectrum


def inspect(
    pair: TracePair,
    stacks: StackPair,
    echoes: EchoModel,
    window: EchoWindow,
    phase: Phase,
    drift: Drift,
    constant: Complexes | None,
    *,
    matching: bool,
) -> Inspection:
    """Detect flaws of the measurements from a preliminary solution for the index.

    The result holds the echoes that differ from the model, any change of humidity between the two
    scans with the noise that it adds, and the frequency below which the index scatters far beyond
    the noise.

    ``constant`` is the constant index that best fits each measurement, which is the starting value
    where no closed-form estimate exists; it may be None otherwise. Echoes are compared with the
    model only if ``matching`` is true.

    The result is empty unless ``echoes`` weights each echo by the fraction of it that was recorded.
    No other echo model fits well enough for its residual to be attributed to the instrument.
    """
    low, high = _trial_band(pair, stacks)
    steps = np.arange(np.ceil(low.min() / pair.resolution), high.max() / pair.resolution)
    frequency = pair.resolution * steps[:_MAX_TRIAL_FREQUENCIES]
    if not echoes.gated or frequency.size < _MIN_TRIAL_FREQUENCIES:
        return Inspection()
    trips = _resolved_round_trips(stacks, echoes, window, frequency) if matching else {}
    peak = pair.frequency[pair.reference.power.argmax(axis=1)]
    has_low_end = in_low_end(np.array([stacks.band[0]]), peak)[:, 0]
    has_tail = _has_tail(pair, window)
    if not (trips or has_low_end.any() or has_tail.any()):
        return Inspection()

    spectra = GatedSpectra.of(pair, window, frequency)
    unit_factors = {tag: np.ones(1, complex) for tag in trips}
    model = build_model(stacks, echoes, window, spectra, drift.distortion(frequency, unit_factors))
    problem = seed_problem(model, phase, constant)
    in_band = (low[:, None] <= frequency) & (frequency < high[:, None])
    trial = _trial_fit(problem, model, phase, in_band)
    modes = _echo_modes(trips, model.transfer.tags, trial)
    inspection = Inspection()
    if modes:
        inspection = Inspection(*match_echoes(trial, modes, passes_through=stacks.through_unknown))
    # The ripple of a comb of lines would pass for a change of the tail.
    has_tail = has_tail & ~inspection.has_comb
    if traits.is_ellipsometry(stacks.geometry) and not modes:
        # Both traces come from the sample, so an echo that the stack lacks is in both tails.
        pulses = strongest_pulses(trial.step, trial.root, trial.root_slope, trial.noise, trial.good)
        has_tail = has_tail & (pulses.size == 0)
    if not (has_low_end.any() or has_tail.any()):
        return inspection

    with np.errstate(all="ignore"):
        ripple = _matched_ripple(problem, trial, inspection.mismatches)
        lowest = lowest_good_frequency(trial, ripple, peak) * has_low_end
        inspection = attrs.evolve(inspection, lowest_good=lowest)
        if not has_tail.any():
            return inspection
        smoother = Smoother.of(trial.weight, trial.step, np.array([TAIL]))
        tail = tail_of(_incident_spectrum(model, trial), smoother)
        change = humidity_change(trial, ripple, tail) * has_tail
    humidity = _humidity_noise(spectra, trial, tail, change)
    return attrs.evolve(inspection, humidity_change=change, humidity=humidity)


def _trial_band(pair: TracePair, stacks: StackPair) -> tuple[Floats, Floats]:
    """Return the lowest and highest frequency in THz for each measurement's rough fit.

    They span the user's band and the strong part of the reference's spectrum, which shows the
    instrument's flaws best. For a model that is not built in, they are the user's band alone.
    """
    low, high = np.array(stacks.band)[:, None]
    if not stacks.is_built_in:
        return low, high
    strong = pair.reference.power > _STRONG_AMPLITUDE**2 * pair.reference.peak_power
    frequencies = np.where(
        strong & (pair.frequency <= pair.reference.band_end[:, None]), pair.frequency, np.nan
    )
    lowest, highest = max(stacks.span[0], _LOWEST_FREQUENCY), min(stacks.span[1], pair.nyquist)
    return (
        np.fmin(low, np.maximum(np.fmin.reduce(frequencies, axis=1), lowest)),
        np.fmax(high, np.minimum(np.fmax.reduce(frequencies, axis=1), highest)),
    )


def _trial_fit(problem: Problem, model: ForwardModel, phase: Phase, in_band: Flags) -> Trial:
    """Return a preliminary solution for the index, with its reliable points marked.

    A point is reliable if ``in_band`` marks it, its signal is above the noise, and its index solves
    the equation on a known 2π branch without clear optical gain.
    """
    if seen_by_echo(problem) and model.transfer.tags:
        # A stretch of false roots would pass for the ripple of an echo that is to be matched.
        roots = solve_rows(NewtonFitter(), problem)[0]
    else:
        roots = descend(problem, problem.seed, tolerance=ROUGH_TOLERANCE)
    quality = RootQuality.of(problem, roots, rough=True)
    good = in_band & problem.clear & quality.is_rough_root
    # Ripple takes k below zero, but only a false root takes it this far.
    good &= quality.gain < 2 * CLEAR_GAIN
    if phase_tells_branch(problem):
        good &= phase.known_at(problem.frequency)
    with np.errstate(all="ignore"):
        target = complex_log(problem.transfer)
    noise = np.where(good, problem.noise, 1)
    return Trial(
        problem.frequency,
        model.transfer,
        target,
        noise,
        problem.scale,
        roots,
        quality.slope,
        good,
    )


def _resolved_round_trips(
    stacks: StackPair, echoes: EchoModel, window: EchoWindow, frequency: Floats
) -> dict[EchoTag, Floats]:
    """Return the round trip in ps of each layer whose echo is distinct enough to fit.

    In at least one measurement, the echo must stand apart from the main pulse and lie within the
    scan. The other measurements have NaN. Only the four thickest layers of the sample and reference
    stacks are considered. In reflection the unknown layer is left out, since its echo is what
    measures it.
    """
    shortest = max(PULSE_LENGTH, _MIN_RIPPLE_CYCLES / float(np.ptp(frequency)))
    layers = [layer for stack in stacks.both for layer in slabs_of(stack)]
    if not stacks.through_unknown:
        # In reflection, the unknown's own echo is the very thing that measures it.
        unknown_names = {layer.name for layer in unknown_slabs(stacks.sample)}
        layers = [layer for layer in layers if layer.name not in unknown_names]
    by_thickness = [layer.name for layer in sorted(layers, key=lambda layer: -layer.thickness)]
    names = list(dict.fromkeys(by_thickness))[:_MAX_MATCHED_LAYERS]
    trips = {}
    for in_reference, stack in zip((False, True), stacks.both, strict=True):
        round_trips = echoes.round_trips(stacks, window, of_reference=in_reference)
        for layer, trip in zip(slabs_of(stack), round_trips, strict=True):
            resolved = (shortest < trip) & (trip < window.reach - PULSE_LENGTH)
            if layer.name in names and layer.echoes is not False and resolved.any():
                copies = tuple(
                    copy
                    for other, (_, copy) in zip(slabs_of(stack), slab_keys(stack), strict=True)
                    if (other.name, other.thickness) == (layer.name, layer.thickness)
                )
                trips[EchoTag(layer.name, copies, in_reference)] = np.where(resolved, trip, np.nan)
    return trips


def _echo_modes(
    trips: Mapping[EchoTag, Floats], present: Collection[EchoTag], trial: Trial
) -> dict[EchoMode, Floats]:
    """Return which echo correction factors to fit, each with its round trip in ps.

    ``trips`` maps each layer's echo to its round-trip time in every measurement. Only the echoes
    listed in ``present``, which the model contains, are used. A layer that echoes in both the
    sample and the reference scan has one factor for both, and one for the difference.

    The round trip is NaN for a measurement whose preliminary solution ``trial`` has too few
    reliable frequencies, or spans too few periods of the echo's ripple.
    """
    frequencies = np.where(trial.good, trial.frequency, np.nan)
    width = np.fmax.reduce(frequencies, axis=1) - np.fmin.reduce(frequencies, axis=1)
    enough = trial.good.sum(axis=1) >= _MIN_TRIAL_FREQUENCIES
    usable = {
        tag: np.where(enough & (trip * width >= _MIN_RIPPLE_CYCLES), trip, np.nan)
        for tag, trip in trips.items()
        if tag in present
    }
    modes = {}
    for tag, trip in usable.items():
        twin = EchoTag(tag.layer, tag.copies, not tag.in_reference)
        if twin not in usable:
            modes[EchoMode((tag,))] = trip
        elif not tag.in_reference:
            modes[EchoMode((tag, twin))] = modes[EchoMode((tag,), relative=True)] = trip
    return modes


def _has_tail(pair: TracePair, window: EchoWindow) -> Flags:
    """Mark the measurements whose reference rings above the noise well after its pulse.

    A differential measurement, which records only a change to the pulse, is never marked.
    """
    scans = pair.reference.scans
    start = scans.time[scans.peak_points] + TAIL / 2
    level = scans.level(start[:, None], np.maximum(window.reference_cut, start)[:, None])[:, 0]
    return np.asarray((level > SIGNIFICANT * pair.reference.noise_level) & ~pair.differential)


def _matched_ripple(problem: Problem, trial: Trial, mismatches: Sequence[Mismatch]) -> Complexes:
    """Return the ripple that remains in the index spectrum after correcting echoes.

    ``trial`` is a preliminary solution of ``problem``, which is solved again with the echo
    corrections in ``mismatches``. Ripple is the structure fine enough to correspond to delays of
    about 6 ps or more. It is converted to the equivalent change of ln(transfer function), and is
    zero where ``trial`` is unreliable.
    """
    root = np.where(trial.good, trial.root, 1)
    slope = trial.root_slope.copy()
    if mismatches:
        model = trial.transfer.with_factors(factors_of(mismatches, trial.frequency))
        rows = np.any([mismatch.is_matched for mismatch in mismatches], axis=0)
        points = trial.good & rows[:, None]
        matched = with_model(problem, model).select(points)
        root[points] = descend(matched, root[points], tolerance=ROUGH_TOLERANCE)
        slope[points] = matched.slope(root[points])
    smoother = trial.smoother(np.array([TAIL]))
    return np.where(trial.good, smoother.ripple(root) * slope, 0)


def _incident_spectrum(model: ForwardModel, trial: Trial) -> Complexes:
    """Return the spectrum of the reference pulse, shifted to peak at time zero.

    It is (measurements, frequencies), at the frequencies of the preliminary solution ``trial``. In
    transmission, the echoes of the reference's own stack are removed.
    """
    gate = model.spectra.reference
    assert isinstance(gate, Gate)
    peak_time = gate.scans.time[gate.scans.peak_points][:, None]
    spectrum = gate.spectrum * np.exp(-drift_log(trial.frequency, peak_time))
    if not model.terms.one_way:
        return np.asarray(spectrum * np.ones(trial.good.shape))
    # The numerator holds the reference's echoes alone, so any value serves for the unknown.
    values = model.transfer.symbol_values(np.full(trial.good.shape, 2 + 0j))
    return np.asarray(spectrum * evaluate(model.transfer.numerator, values))


def _humidity_noise(
    spectra: GatedSpectra, trial: Trial, tail: Complexes, change: Floats
) -> Noise | None:
    """Return the noise that a change of humidity adds to the reference's spectrum.

    ``tail`` is the fraction of that spectrum that comes from water vapour's ringing after the
    pulse. ``change`` is the fraction by which that ringing differs between each measurement's two
    scans, and the result is None if it is zero for all. Only the frequencies at which the
    preliminary solution ``trial`` is reliable contribute.
    """
    if not change.any():
        return None
    power = (
        np.nan_to_num(squared_magnitude(tail * spectra.reference.spectrum), posinf=0) * trial.good
    )
    # A line may lie anywhere between two frequencies of this grid.
    padded = np.pad(power, ((0, 0), (1, 1)), "edge")
    around = (padded[:, :-2] + 2 * power + padded[:, 2:]) / 4
    return Noise(trial.frequency, change[:, None] ** 2 * np.maximum(power, around))
