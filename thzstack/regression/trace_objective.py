"""The objective of a measurement whose stacks hold no unknown: its whole trace, modelled.

    r(f) = W[t_sample(θ) E_reference − t_reference(θ) E_sample](f) / σ(f)

W cuts a trace off as the scan was, so each echo counts as far as it was recorded. Where the
reference's response has no zeros, both sides are divided by it.
"""

import functools
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_exp, squared_magnitude
from thzstack.echoes.models import echo_model
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.errors import InputError
from thzstack.experiment.changes import Address, Changes, total_change
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.settings import Settings
from thzstack.geometry import traits
from thzstack.geometry.base import responses_of
from thzstack.optics.drift import drift_log
from thzstack.optics.response import fraction_of
from thzstack.preparation.planning import with_band_and_step
from thzstack.regression.forward import Forward
from thzstack.regression.frame import Frame, model_frequencies
from thzstack.sample.materials import checked_index
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.numeric import chain_of
from thzstack.solvers.declarations import Component
from thzstack.solvers.objective import Objective, nudged
from thzstack.solvers.parameters import Parameters
from thzstack.traces.band import clear_band
from thzstack.traces.fourier import fast_size, grid_field
from thzstack.traces.pair import TracePair
from thzstack.traces.trace import Trace
from thzstack.uncertainty.catalogue import round_trips
from thzstack.uncertainty.signal_noise import riding_covariance, riding_variances

# The model runs on to this many times the end of the clear band, where the pulse has died away.
_PAST_BAND = 1.3
# Echoes are followed until they fall under this share of the reference's noise, within these
# shares of the strongest. Later ones wrap round the axis.
_ECHO_OVER_NOISE, _ECHO_LEVELS = 0.3, (1e-5, 1e-3)
# They are sought on an axis of this many round trips, but at least so many ps and at most so many
# bins.
_ROUND_TRIPS, _LEAST_AXIS, _MOST_AXIS_BINS = 40, 200.0, 1 << 15
_VALUES_AT_ONCE = 1 << 17  # sets times bins: fewer leave threads waiting, and more leave the cache
# Of the strongest bin: the model's own rounding and wrapped echoes, for a scan without noise.
_LEAST_NOISE = 1e-6
_FINE_POINTS = 16  # for each modelled bin, from which the modelled trace is interpolated
# Where the reference's response is under this share of its largest, the scan says nothing, and the
# modelled trace follows the measured one.
_LEAST_RESPONSE = 0.05


def passes_through(experiment: Experiment) -> bool:
    """Whether the recorded pulse crosses the layers, and is not what returns from them."""
    geometry = experiment.observation.geometry
    if (crosses := traits.crosses_layers(geometry)) is not None:
        return crosses

    def delay(stacks: StackPair) -> float:
        optics = stacks.optics(np.array([experiment.middle]), _all_echoes(stacks))
        return fraction_of(responses_of(geometry, *optics)[0]).path.delay

    stacks = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
    return delay(stacks.thickened({x.name: 1.0 for x in slabs_of(experiment.stack)})) != delay(
        stacks
    )


def _all_echoes(stacks: StackPair) -> Chains:
    sample, reference = (chain_of(x) for x in stacks.both)
    return sample, reference


@attrs.frozen(eq=False)
class TraceModel:
    """All that the rows of one reference trace share. Nothing depends on a sample's field."""

    experiment: Experiment
    band: tuple[float, float]
    forward: Forward
    frame: Frame
    pulse: Complexes  # the reference trace, on the modelled bins
    one_way: bool
    alike: bool  # whether the sample's trace goes through the frame as the reference's does
    shift: float  # the delay in ps around which the search is made

    @classmethod
    def of(cls, experiment: Experiment, settings: Settings, extremes: Sequence[Changes]) -> Self:
        """``extremes`` are trials with the soonest arrivals and the latest echoes."""
        reference, time = experiment.pair.reference.scans, experiment.pair.sample.scans.time
        # The reference against itself: what comes before its pulse is in both, and so is no noise.
        alone = attrs.evolve(TracePair.of(reference, reference), shares_noise=np.zeros(1, bool))
        band = _band(experiment, settings, alone)
        top = min(
            _PAST_BAND * max((clear_band(alone) or band)[1], band[1]), experiment.pair.nyquist
        )
        stacks, one_way = attrs.evolve(experiment.stacks, band=band), passes_through(experiment)
        is_mirror = traits.is_reflection(stacks.geometry) and not slabs_of(experiment.reference)
        forward = Forward(
            stacks, _chains(experiment, stacks, settings), np.ones(1), not (one_way or is_mirror)
        )
        level = np.clip(_ECHO_OVER_NOISE * alone.reference.noise_level[0], *_ECHO_LEVELS)
        lags = np.array([_lags(experiment, forward, x, top, level) for x in extremes])
        # A scan that misses the mirror's pulse has followed a sample that lies elsewhere.
        moved = (
            not one_way
            and not time[0] <= reference.onset[0] + lags[0, 0] < time[-1] - reference.taper
        )
        shift = float(time[0] - reference.time[0]) * moved
        alike = forward.crossed or bool(experiment.pair.differential[0])
        ends = lags[:, 0].min() + shift, lags[:, 1].max() + shift
        frame = Frame.of(alone.reference, time, band, top, ends, alike=alike)
        frame = attrs.evolve(frame, cuts=settings.model == "gated")
        forward = attrs.evolve(forward, frequency=frame.model_frequency)
        return cls(
            experiment, band, forward, frame, frame.whole(reference)[0], one_way, alike, shift
        )

    def sides(self, parameters: Parameters, values: Floats) -> Complexes:
        return self.forward.sides(self.experiment.select(parameters.changes(values)), len(values))


def _band(experiment: Experiment, settings: Settings, alone: TracePair) -> tuple[float, float]:
    """The default is the reference's own, so that it is the same for every row of a series."""
    band = with_band_and_step(attrs.evolve(settings, step=None), experiment.stacks, alone).band
    assert band is not None
    if band[0] >= experiment.pair.nyquist:
        raise InputError(
            f"The sample's time step of {experiment.pair.sample.scans.step:.4g} ps is too coarse "
            f"for a band that starts at {band[0]:g} THz. Check time_unit."
        )
    band = band[0], min(band[1], experiment.pair.nyquist)
    for material in experiment.stacks.materials:
        checked_index(material, np.array(band))
    return band


def _chains(experiment: Experiment, stacks: StackPair, settings: Settings) -> Chains:
    if settings.model == "gated":
        return _all_echoes(stacks)
    echoes = echo_model(settings.model, experiment.stack)
    return echoes.chains(stacks, echoes.window(experiment.pair, stacks))


def _lags(
    experiment: Experiment, forward: Forward, changes: Changes, top: float, level: float
) -> tuple[float, float]:
    """How soon the first arrival follows the reference's pulse, and how late the last echo."""
    ends, changes = np.array(forward.stacks.band), experiment.select(changes)
    sample, reference = attrs.evolve(forward, frequency=ends).first_arrivals(changes)
    soonest = float(np.min((sample - reference).imag / (2 * np.pi * ends)))
    trip = sum(round_trips(experiment.at(changes)).values())
    period = min(max(_ROUND_TRIPS * trip, _LEAST_AXIS), _MOST_AXIS_BINS / top)
    grid = np.arange(int(top * period) + 1) / period
    # A short pulse with nothing at either end of the bins, set a little after the axis' start.
    early = 0.05 * period
    pulse = np.sin(np.pi * grid / grid[-1]) ** 2 * np.exp(drift_log(grid, early - soonest))
    pulse *= np.exp(-np.square(3 * grid / top))
    with np.errstate(all="ignore"):
        sides = attrs.evolve(forward, frequency=model_frequencies(grid)).sides(changes, 1)[:, 0]
    field = np.abs(grid_field(pulse * np.nan_to_num(sides), size := fast_size(2 * grid.size)))
    loud = (field >= level * field.max(axis=1, keepdims=True)).any(axis=0)
    # The far end of the axis holds what comes before the pulse, as a constant k gives.
    last = np.flatnonzero(loud[: size * 3 // 4]).max(initial=0)
    return soonest, soonest + max(last * period / size - early, 0)


@attrs.frozen(eq=False)
class TraceObjective(Objective):
    """Arrays have one row for each trace."""

    model: TraceModel
    spectrum: Complexes  # on the compared bins, passed through ``passed``
    weight: Floats  # one over the standard deviation of either part
    riding: Floats  # (rows, 2): the variance of the reference's and the sample's riding noise
    whole: Complexes | None  # on the modelled bins, where the sides are crossed
    passed: Complexes  # what acts on the sample's trace, as stated

    @classmethod
    def of(cls, parameters: Parameters, model: TraceModel, pair: TracePair) -> Self:
        frame, scans, sides = model.frame, pair.sample.scans, (pair.reference, pair.sample)
        crossed = model.forward.crossed
        passed = model.forward.sides({}, 1)[1, 0] if crossed else np.ones(frame.count, complex)
        whole = frame.whole(scans) if model.alike else None
        spectrum = frame.recorded(scans) if whole is None else frame.cut(whole * passed)
        noises, pulse = list(pair.noises), model.pulse[frame.bins]
        shared = bool(model.alike and not crossed and pair.shares_noise.all())
        if shared:  # the reference's noise cancels, but for the change that the sample makes
            noises[1] = pair.change_noise
        before, after = (
            noise.variance_at(frame.frequency, side.scans.duration) / side.scans.duration
            for noise, side in zip(noises, sides, strict=True)
        )
        # The reference's noise passes through the stack as its pulse does.
        power = squared_magnitude(spectrum - frame.cut(model.pulse) * shared)
        density = after * squared_magnitude(passed[frame.bins])
        density = density + before * power / (squared_magnitude(pulse) + before * frame.duration)
        density += _LEAST_NOISE**2 / frame.duration * power.max(axis=1, keepdims=True) + 1e-300
        weight, riding = np.sqrt(2 / (frame.length * density)), riding_variances(pair)
        riding[:, 0] *= not shared
        return cls(
            parameters,
            model,
            spectrum,
            weight,
            riding,
            whole if crossed else None,
            passed,
        )

    @property
    def count(self) -> float:
        frame = self.model.frame
        return 2 * frame.frequency.size * frame.duration / frame.length

    @property
    def sets_at_once(self) -> int:
        return max(2, _VALUES_AT_ONCE // self.model.frame.count)

    @functools.cached_property
    def targets(self) -> list[Address]:
        return [
            *self.model.experiment.select(
                {t: 0 for x in self.parameters.with_tied for t in x.moves}
            )
        ]

    @functools.cached_property
    def depends_on(self) -> Flags:
        return self.parameters.reach(self.targets)

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        sides = self.model.sides(self.parameters, values)
        modelled = sides[0]
        modelled *= self.model.pulse
        if self.whole is not None:
            modelled -= (sides[1] - self.passed) * self.whole[rows]
        difference = self.model.frame.cut(modelled) - self.spectrum[rows]
        return np.asarray(np.multiply(difference, self.weight[rows], order="C").view(float))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """A delay and a gain only multiply the chain, so their columns need no pass through it."""
        model, drifts = (
            self.model,
            [x for x in self.targets if x.quantity.component is Component.DRIFT],
        )
        chained = self.parameters.reach(set(self.targets) - set(drifts))[columns]
        if self.whole is not None or chained.all():
            return super().linearised(values, rows, columns)
        trials, steps = nudged(self.parameters, values, columns)
        chain = trials[np.r_[True, chained]].reshape(-1, values.shape[1])
        changes = model.experiment.select(self.parameters.changes(chain))
        changes = {target: x for target, x in changes.items() if target not in drifts}
        sides = model.forward.sides(changes, len(chain))[0]
        drift = model.experiment.select(
            self.parameters.changes(trials.reshape(-1, values.shape[1]))
        )
        blank = np.zeros(len(trials) * len(values))
        delay, gain = (
            (total_change(drift, x) + blank).reshape(len(trials), -1).T for x in (DELAY, GAIN)
        )
        turning = drift_log(model.forward.frequency, 1.0)
        factor = complex_exp(turning * delay[:, :1]) * (1 + gain[:, :1]) * model.pulse
        # Each trial of the chain, and last the slope by the delay.
        spectra = np.empty((2 + chained.sum(), *factor.shape), complex)
        np.multiply(sides.reshape(-1, *factor.shape), factor, out=spectra[:-1])
        np.multiply(spectra[0], turning, out=spectra[-1])
        weight = self.weight[rows]
        found = np.multiply(model.frame.cut(spectra), weight, order="C").view(float)
        by_drift = np.dstack([delay - delay[:, :1], (gain - gain[:, :1]) / (1 + gain[:, :1])])
        by_drift[:, 1:] /= steps[..., None]
        vectors = by_drift @ found[[-1, 0]].swapaxes(0, 1)
        vectors[:, 0] = found[0] - (self.spectrum[rows] * weight).view(float)
        for column, own in zip(np.flatnonzero(chained), found[1:-1], strict=True):
            vectors[:, 1 + column] += (own - found[0]) / steps[:, column, None]
        return np.asarray(vectors)

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Jitter and laser noise lie just where the fit looks."""
        if not self.riding[rows].any():
            return 0.0
        frame = self.model.frame
        follows = np.ascontiguousarray(influence).view(complex) * self.weight[rows, None]
        transfer = self.model.sides(self.parameters, values)[0][:, frame.bins]
        sides = (
            (follows * transfer.conj()[:, None], self.model.pulse[None, frame.bins]),
            (follows * self.passed[frame.bins].conj(), self.spectrum[rows]),
        )
        return sum(
            riding_covariance(*side, variance)
            for side, variance in zip(sides, self.riding[rows].T, strict=True)
        )

    def modelled(self, values: Floats, sample: Trace) -> Trace:
        """The model of the first row, on the part of its scan that was fitted."""
        from scipy.interpolate import CubicSpline

        frame, scans = self.model.frame, self.model.experiment.pair.sample.scans
        sides = self.model.sides(self.parameters, values[None])[:, 0]
        spectrum = sides[0] * self.model.pulse
        if self.whole is not None:
            difference = frame.cut(sides[1] * self.whole[0] - spectrum, whole=True)
            power = squared_magnitude(sides[1])
            least = _LEAST_RESPONSE**2 * power.max()
            spectrum = self.whole[0] - difference * sides[1].conj() / np.maximum(power, least)
        size = fast_size(_FINE_POINTS * frame.count)
        step, inside = frame.period / size, scans.time <= frame.stop
        field = CubicSpline(frame.start + step * np.arange(size), grid_field(spectrum, size) / step)
        baseline = np.median(sample.field - scans.fields[0])
        return Trace(sample.time[inside], field(scans.time[inside]) + baseline, source="model")
