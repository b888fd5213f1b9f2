"""The stage that looks for the instrument's marks in a trial fit, before the real one."""

from collections.abc import Collection, Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, complex_log, squared_magnitude
from thzstack.echoes.forward import ForwardModel, build_model
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH, EchoWindow
from thzstack.instrument.drift import Drift
from thzstack.instrument.matching import match_echoes
from thzstack.instrument.mismatch import EchoMode, Mismatch, factors_of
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
from thzstack.roots.newton import NewtonFitter, solve_rows
from thzstack.roots.problem import phase_tells_branch, seen_by_echo
from thzstack.roots.quality import CLEAR_GAIN, RootQuality
from thzstack.roots.seeds import seed_problem
from thzstack.sample.multilayer import slabs_of, unknown_slabs
from thzstack.sample.resizing import slab_keys
from thzstack.traces.noise import Noise
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import Phase

_LEAST_POINTS, _MOST_POINTS = 12, 4000
# The trial reaches wherever the pulse has this share of its peak amplitude, down to so many THz.
_STRONG, _LOWEST = 0.1, 0.2
_TRIAL_TOLERANCE, _TRIAL_RESIDUAL = 1e-5, 1e-3
_LEAST_CYCLES = 3.0  # periods of an echo's ripple in the band, which resolve it
_MOST_LAYERS = 4  # the thickest; each one doubles the terms of the model
_MATCHED_STEPS = 3  # of Newton, from the roots without the factors
_VISIBLE_TAIL = 3.0  # times the noise, rms


@attrs.frozen(eq=False)
class Inspection:
    """What the trial fit showed. Arrays have one entry for each row."""

    mismatches: Sequence[Mismatch] = ()
    #: Whether evenly spaced lines ripple as an echo does, which is then left as modelled.
    has_ladder: Flags = attrs.field(factory=lambda: np.zeros(1, bool))
    lowest_good: Floats = attrs.field(factory=lambda: np.zeros(1))  # THz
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
    """Only the gated model fits well enough for what it leaves to be the instrument's doing."""
    low, high = _trial_band(pair, stacks)
    steps = np.arange(np.ceil(low.min() / pair.resolution), high.max() / pair.resolution)
    frequency = pair.resolution * steps[:_MOST_POINTS]
    if not echoes.gated or frequency.size < _LEAST_POINTS:
        return Inspection()
    trips = _resolved_round_trips(stacks, echoes, window, frequency) if matching else {}
    peak = pair.frequency[pair.reference.power.argmax(axis=1)]
    has_low_end = in_low_end(np.array([stacks.band[0]]), peak)[:, 0]
    has_tail = _has_tail(pair, window)
    if not (trips or has_low_end.any() or has_tail.any()):
        return Inspection()

    spectra = GatedSpectra.of(pair, window, frequency)
    blank = {tag: np.ones(1, complex) for tag in trips}
    model = build_model(stacks, echoes, window, spectra, drift.distortion(frequency, blank))
    trial = _trial_fit(
        model, phase, constant, (low[:, None] <= frequency) & (frequency < high[:, None])
    )
    modes = _modes(trips, model.transfer.tags, trial)
    found = Inspection()
    if modes:
        found = Inspection(*match_echoes(trial, modes, passes_through=stacks.through_unknown))
    # The ladder's ripple would pass for a change of the tail.
    has_tail = has_tail & ~found.has_ladder
    if not (has_low_end.any() or has_tail.any()):
        return found

    with np.errstate(all="ignore"):
        ripple = _ripple(trial, found.mismatches)
        lowest = lowest_good_frequency(trial, ripple, peak) * has_low_end
        found = attrs.evolve(found, lowest_good=lowest)
        if not has_tail.any():
            return found
        smoother = Smoother.of(trial.weight, trial.step, np.array([TAIL]))
        tail = tail_of(_incident(model, trial), smoother)
        change = humidity_change(trial, ripple, tail) * has_tail
    humidity = _humidity_noise(spectra, trial, tail, change)
    return attrs.evolve(found, humidity_change=change, humidity=humidity)


def _trial_band(pair: TracePair, stacks: StackPair) -> tuple[Floats, Floats]:
    """For each row, the user's band and all of the pulse's strong part, which shows the most."""
    low, high = np.array(stacks.band)[:, None]
    if not stacks.is_built_in:
        return low, high
    strong = pair.reference.power > _STRONG**2 * pair.reference.peak_power
    places = np.where(
        strong & (pair.frequency <= pair.reference.band_end[:, None]), pair.frequency, np.nan
    )
    lowest, highest = max(stacks.span[0], _LOWEST), min(stacks.span[1], pair.nyquist)
    return (
        np.fmin(low, np.maximum(np.fmin.reduce(places, axis=1), lowest)),
        np.fmax(high, np.minimum(np.fmax.reduce(places, axis=1), highest)),
    )


def _trial_fit(
    model: ForwardModel, phase: Phase, constant: Complexes | None, inside: Flags
) -> Trial:
    problem = seed_problem(model, phase, constant)
    if seen_by_echo(problem) and model.transfer.tags:
        # A stretch of false roots would pass for the ripple of an echo that is to be matched.
        roots = solve_rows(NewtonFitter(), problem)[0]
    else:
        roots = descend(problem, problem.seed, tolerance=_TRIAL_TOLERANCE)
    quality = RootQuality.of(problem, roots, rough=True)
    good = (
        inside & problem.clear & (quality.residual_size < _TRIAL_RESIDUAL) & (quality.cycles == 0)
    )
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
    """Round trips of the layers whose echo some row resolves; NaN in the other rows."""
    shortest = max(PULSE_LENGTH, _LEAST_CYCLES / float(np.ptp(frequency)))
    layers = [layer for stack in stacks.both for layer in slabs_of(stack)]
    if not stacks.through_unknown:
        # In reflection, the unknown's own echo is the very thing that measures it.
        own_names = {layer.name for layer in unknown_slabs(stacks.sample)}
        layers = [layer for layer in layers if layer.name not in own_names]
    by_thickness = [x.name for x in sorted(layers, key=lambda layer: -layer.thickness)]
    names = list(dict.fromkeys(by_thickness))[:_MOST_LAYERS]
    trips = {}
    for in_reference, stack in zip((False, True), stacks.both, strict=True):
        own = echoes.round_trips(stacks, window, of_reference=in_reference)
        keyed = list(zip(slabs_of(stack), slab_keys(stack), strict=True))
        for layer, trip in zip(slabs_of(stack), own, strict=True):
            resolved = (shortest < trip) & (trip < window.reach - PULSE_LENGTH)
            if layer.name in names and layer.echoes is not False and resolved.any():
                like = (layer.name, layer.thickness)
                copies = tuple(copy for x, (_, copy) in keyed if (x.name, x.thickness) == like)
                trips[EchoTag(layer.name, copies, in_reference)] = np.where(resolved, trip, np.nan)
    return trips


def _modes(
    trips: Mapping[EchoTag, Floats], present: Collection[EchoTag], trial: Trial
) -> dict[EchoMode, Floats]:
    """A layer that echoes in both scans has a factor for both, and one for the difference."""
    places = np.where(trial.good, trial.frequency, np.nan)
    width = np.fmax.reduce(places, axis=1) - np.fmin.reduce(places, axis=1)
    enough = trial.good.sum(axis=1) >= _LEAST_POINTS
    usable = {
        tag: np.where(enough & (trip * width >= _LEAST_CYCLES), trip, np.nan)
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
    """Whether the reference still rings well after its pulse, unlike a change to it."""
    scans = pair.reference.scans
    start = scans.time[scans.peak_points] + TAIL / 2
    level = scans.level(start[:, None], np.maximum(window.reference_cut, start)[:, None])[:, 0]
    return np.asarray((level > _VISIBLE_TAIL * pair.reference.noise_level) & ~pair.differential)


def _ripple(trial: Trial, mismatches: Sequence[Mismatch]) -> Complexes:
    """The ripple in the matched roots, at delays from the pulse's tail on, in units of ln TF."""
    root, slope = np.where(trial.good, trial.root, 1), trial.root_slope
    if mismatches:
        factors, matched = factors_of(mismatches, trial.frequency), root
        for _ in range(_MATCHED_STEPS):
            residual = trial.residual(matched, factors)
            own = trial.slope(matched, factors, residual)
            matched = matched - residual / own
        rows = np.any([item.found for item in mismatches], axis=0)[:, None]
        root, slope = np.where(rows, matched, root), np.where(rows, own, slope)
    smoother = trial.smoother(np.array([TAIL]))
    return np.where(trial.good, smoother.ripple(root) * slope, 0)


def _incident(model: ForwardModel, trial: Trial) -> Complexes:
    """The reference's spectrum about its own peak, without the echoes of its stack if it can be."""
    gate = model.spectra.reference
    spectrum = gate.spectrum * np.exp(
        -drift_log(trial.frequency, gate.scans.time[gate.scans.peak_points][:, None])
    )
    if not model.terms.one_way:
        return np.asarray(spectrum * np.ones(trial.good.shape))
    values = model.transfer.symbol_values(np.full(trial.good.shape, 2 + 0j))
    return np.asarray(spectrum * evaluate(model.transfer.numerator, values))


def _humidity_noise(
    spectra: GatedSpectra, trial: Trial, tail: Complexes, change: Floats
) -> Noise | None:
    if not change.any():
        return None
    power = (
        np.nan_to_num(squared_magnitude(tail * spectra.reference.spectrum), posinf=0) * trial.good
    )
    # A line may lie anywhere between two frequencies of this grid.
    padded = np.pad(power, ((0, 0), (1, 1)), "edge")
    around = (padded[:, :-2] + 2 * power + padded[:, 2:]) / 4
    return Noise(trial.frequency, change[:, None] ** 2 * np.maximum(power, around))
