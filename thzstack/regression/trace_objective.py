"""The objective of a measurement whose stacks hold no unknown: its whole trace, modelled.

    r(f) = W[t_sample(θ) E_reference − t_reference(θ) E_sample](f) / σ(f)

W cuts a trace off as the scan was, so each echo counts as far as it was recorded. Where the
reference's response has no zeros, both sides are divided by it.

A sweep holds the ratio itself, and W does nothing to it, or takes its power if it has no phase. The
place of E_reference is taken by a weight that falls where the sweep is noisy.
"""

import functools
from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_exp, squared_magnitude
from thzstack.echoes.arrivals import check_cut_in_two
from thzstack.echoes.models import echo_model
from thzstack.echoes.stack_pair import Chains, StackPair
from thzstack.errors import InputError
from thzstack.experiment.changes import Address, Changes, total_change
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import DELAY, GAIN
from thzstack.experiment.settings import Settings
from thzstack.geometry import traits
from thzstack.geometry.base import responses_of
from thzstack.geometry.reflection import OFFSET
from thzstack.optics.drift import drift_log
from thzstack.optics.response import fraction_of
from thzstack.preparation.planning import with_band_and_step
from thzstack.regression.forward import Forward
from thzstack.regression.frame import MAX_MODELLED_BINS, ComparisonFrame, SweepFrame
from thzstack.sample.materials import Constant, checked_index
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.numeric import chain_of
from thzstack.solvers.declarations import Component
from thzstack.solvers.objective import Objective, finite_difference_trials
from thzstack.solvers.parameters import Parameters
from thzstack.traces.band import band_above_noise
from thzstack.traces.fourier import fast_size, grid_field, model_frequencies
from thzstack.traces.pair import TracePair
from thzstack.traces.spectrum import MIN_FREQUENCIES, Spectrum
from thzstack.traces.sweep import Pair, Sweep, scattered_points
from thzstack.traces.trace import Trace
from thzstack.uncertainty.catalogue import round_trips
from thzstack.uncertainty.signal_noise import signal_noise_covariance, signal_noise_variances

# The model runs on to this many times the end of the clear band, where the pulse has died away.
_PAST_BAND = 1.3
# Echoes are followed until they fall under this fraction of the reference's noise. Later ones wrap
# round the axis.
_ECHO_OVER_NOISE = 0.3
_ECHO_LEVELS = 1e-5, 1e-3  # that level is kept within these fractions of the strongest arrival
_ROUND_TRIPS = 40  # the last echo is sought on an axis of so many round trips
_MIN_AXIS = 200.0  # ps, for that axis: a thin layer's lines may ring for long
_PROBE_START = 0.05  # the fraction of that axis that lies before the probing pulse
_CACHED_VALUES = 1 << 17  # sets times bins: fewer leave threads waiting, and more leave the cache
# Of the strongest bin: the model's own rounding and wrapped echoes, for a scan without noise.
_MODEL_NOISE_FLOOR = 1e-6
_FINE_POINTS = 16  # for each modelled bin, from which the modelled trace is interpolated
# Where the reference's response is under this fraction of its largest, the scan says nothing, and
# the modelled trace follows the measured one.
_MIN_RESPONSE = 0.05


def passes_through(experiment: Experiment) -> bool:
    """True if the pulse is transmitted through the layers, and False if reflected.

    A user-defined geometry counts as transmission if making the layers thicker changes the delay of
    the first pulse to arrive.
    """
    geometry = experiment.observation.geometry
    if (crosses := traits.crosses_layers(geometry)) is not None:
        return crosses

    def first_delay(stacks: StackPair) -> float:
        optics = stacks.optics(np.array([experiment.middle]), _chains_with_all_echoes(stacks))
        return fraction_of(responses_of(geometry, *optics)[0]).path.delay

    stated = attrs.evolve(experiment.stacks, band=(experiment.middle, experiment.middle))
    thicker = stated.thickened({layer.name: 1.0 for layer in slabs_of(experiment.stack)})
    return first_delay(thicker) != first_delay(stated)


def _chains_with_all_echoes(stacks: StackPair) -> Chains:
    return chain_of(stacks.sample), chain_of(stacks.reference)


@attrs.frozen(eq=False)
class TraceModel:
    """The part of a trace fit that all sample traces with one reference share.

    That is the reference's pulse, the stacks' response, and the frame in which a modelled trace is
    compared. Nothing here depends on a sample's field.
    """

    experiment: Experiment
    band: tuple[float, float]
    forward: Forward
    frame: ComparisonFrame | SweepFrame
    pulse: Complexes  # the reference trace, on the modelled bins
    one_way: bool  # whether the pulse passes through the stack
    cuts_sample: bool  # whether the sample's trace goes through the frame as the reference's does
    search_delay: float  # the delay in ps around which the search is made

    @classmethod
    def of(cls, experiment: Experiment, settings: Settings, extremes: Sequence[Changes]) -> Self:
        """Build the model that predicts the sample's trace from the reference's trace.

        ``extremes`` are the changes to the stack, within the range that the fit searches, that give
        the earliest arrival and the latest echoes. The model's time axis is made long enough for
        all of them.
        """
        pair = experiment.pair
        if isinstance(pair, Sweep):
            return cls._of_sweep(experiment, pair, settings)
        reference, time = pair.reference.scans, pair.sample.scans.time
        # The reference against itself: what comes before its pulse is in both, and so is no noise.
        alone = attrs.evolve(TracePair.of(reference, reference), shares_noise=np.zeros(1, bool))
        band = _fitted_band(experiment, settings, alone)
        pulse_end = max((band_above_noise(alone) or band)[1], band[1])
        top = min(_PAST_BAND * pulse_end, pair.nyquist)

        stacks = attrs.evolve(experiment.stacks, band=band)
        check_cut_in_two(pair, stacks)
        one_way = passes_through(experiment)
        is_mirror = traits.is_reflection(stacks.geometry) and not slabs_of(experiment.reference)
        crossed = not (one_way or is_mirror)  # a reflection from layers has zeros
        forward = Forward(stacks, _chains(experiment, stacks, settings), np.ones(1), crossed)

        level = np.clip(_ECHO_OVER_NOISE * alone.reference.noise_level[0], *_ECHO_LEVELS)
        lags = [_first_and_last_lag(experiment, forward, trial, top, level) for trial in extremes]
        soonest, latest = np.transpose(lags)
        # A scan that misses the mirror's pulse has followed a sample that lies elsewhere.
        holds_arrival = time[0] <= reference.onset[0] + soonest[0] < time[-1] - reference.taper
        search_delay = 0.0 if one_way or holds_arrival else float(time[0] - reference.time[0])

        cuts_sample = crossed or bool(pair.differential[0])
        ends = soonest.min() + search_delay, latest.max() + search_delay
        frame = ComparisonFrame.of(alone.reference, time, band, top, ends, cuts_sample=cuts_sample)
        frame = attrs.evolve(frame, cuts=settings.model == "gated")
        forward = attrs.evolve(forward, frequency=frame.model_frequency)
        pulse = frame.uncut(reference)[0]
        return cls(experiment, band, forward, frame, pulse, one_way, cuts_sample, search_delay)

    @classmethod
    def _of_sweep(cls, experiment: Experiment, sweep: Sweep, settings: Settings) -> Self:
        """Build the model of a sweep, at its own frequencies in the band, stray points aside."""
        band = with_band_and_step(attrs.evolve(settings, step=None), experiment.stacks, sweep).band
        assert band is not None
        fitted = sweep.take(sweep.within(band) & ~sweep.is_stray)
        if fitted.frequency.size < MIN_FREQUENCIES:
            raise InputError(
                f"Too little to fit: the band from {band[0]:g} to {band[1]:g} THz holds "
                f"{fitted.frequency.size} points of this spectrum. Widen the band."
            )
        stacks = attrs.evolve(experiment.stacks, band=band)
        for material in stacks.materials:
            checked_index(material, np.array(band))
        forward = Forward(stacks, _chains(experiment, stacks, settings), fitted.frequency)
        frame = SweepFrame(fitted.frequency, sweep.has_phase)
        source = sweep.strength(fitted.noise).astype(complex)
        return cls(experiment, band, forward, frame, source, passes_through(experiment), False, 0.0)

    def lengthened(self, factor: int) -> Self:
        """Return the model on a time axis ``factor`` times as long. A sweep has none to change."""
        pair = self.experiment.pair
        if not (isinstance(self.frame, ComparisonFrame) and isinstance(pair, TracePair)):
            return self
        frame = self.frame.lengthened(factor)
        forward = attrs.evolve(self.forward, frequency=frame.model_frequency)
        pulse = frame.uncut(pair.reference.scans)[0]
        return attrs.evolve(self, frame=frame, forward=forward, pulse=pulse)

    @functools.cached_property
    def delay_per_um(self) -> float:
        """The ps by which each um of a mirror's offset delays the beam's axial ray."""
        return self.experiment.delay_per_um

    def changes(self, parameters: Parameters, values: Floats) -> Changes:
        """Convert parameter values to increments on the numbers of this experiment.

        The result maps each number, such as a layer's thickness, to what is added to the value that
        the user gave. ``values`` is (sets, parameters), and each increment has one entry for each
        set.
        """
        return self.experiment.select(parameters.changes(values))

    def sides(self, parameters: Parameters, values: Floats) -> Complexes:
        """Return the modelled factors that multiply the reference and sample spectra.

        ``values`` is (sets, parameters), and the result is (factors, sets, frequencies). As a rule
        the only factor is the transfer function, which multiplies the reference's spectrum. If the
        reference stack's response has zeros there are two: each stack's response multiplies the
        other scan's spectrum.

        Those two are scaled together, so that the reference stack passes as much pulse energy as it
        does with the user's values. Otherwise a fit could remove its residual by making both
        responses vanish, as with an ellipsometer's sample that reflects nothing.
        """
        sides = self.forward.sides(self.changes(parameters, values), len(values))
        if self.forward.crossed:
            with np.errstate(all="ignore"):  # no response at all is undefined, and so no minimum
                sides *= np.sqrt(self._stated_energy / self._passed_energy(sides[1]))[:, None]
        return sides

    def offset_only_delays(self, parameters: Parameters, values: Floats) -> bool:
        """True if a mirror's offset is a plain delay at all these sets of parameter ``values``.

        It is if the beam is one plane wave at the stated angle, in a front medium of the stated and
        constant index. Otherwise the offset also defocuses the pulse, or disperses it.
        """
        stacks = self.forward.stacks
        is_plane = self.forward.ignores_oblique_beam or not stacks.spread
        is_as_stated = not any(map(_alters_incidence, self.changes(parameters, values)))
        return is_plane and is_as_stated and isinstance(stacks.sample.front, Constant)

    def without_drift(self, changes: Changes, sets: int, offset_is_drift: bool) -> Complexes:
        """Return the transfer function for ``sets`` of ``changes``, less the delay and the gain.

        With ``offset_is_drift``, it also lacks the delay that a change of the mirror's offset gives
        the stated axial ray. What the offset does beyond that, to any other beam, is kept.
        """
        kept = {
            address: sizes
            for address, sizes in changes.items()
            if address.quantity.component is not Component.DRIFT
        }
        offset = self.experiment.address(OFFSET)
        if not (offset_is_drift and offset in kept):
            return np.asarray(self.forward.sides(kept, sets)[0])
        is_other_beam = np.zeros(sets, bool)
        for address in filter(_alters_incidence, kept):
            is_other_beam |= kept[address] != 0
        kept[offset] = kept[offset] * is_other_beam
        responses = self.forward.sides(kept, sets)[0]
        delays = kept[offset][is_other_beam, None] * self.delay_per_um
        responses[is_other_beam] *= complex_exp(drift_log(self.forward.frequency, -delays))
        return np.asarray(responses)

    def _passed_energy(self, responses: Complexes) -> Floats:
        """Return the reference pulse's in-band energy after each of ``responses``.

        Those are complex factors on its spectrum, as (responses, frequencies).
        """
        return np.asarray(squared_magnitude((responses * self.pulse)[:, self.frame.bins]).sum(1))

    @functools.cached_property
    def _stated_energy(self) -> Floats:
        """The pulse's energy in the fitted band after the modelled reference stack.

        The stack has the values that the user gave, before any fit. This energy normalises a model
        in which the sample's spectrum is multiplied by the reference stack's response, and the
        reference's spectrum by the sample stack's.
        """
        return self._passed_energy(self.forward.sides({}, 1)[1])


def _alters_incidence(address: Address) -> bool:
    """True if this number of the model may change the rays that meet the sample.

    Those of the beam, the geometry and the front medium do, which all have that medium's position.
    """
    return address.position.medium == 0 and not address.quantity.multiplies_trace


def _fitted_band(
    experiment: Experiment, settings: Settings, reference_alone: TracePair
) -> tuple[float, float]:
    """Return the lowest and the highest frequency to fit, in THz.

    The band is the user's, or else where the reference is above its noise. That is judged from
    ``reference_alone``, a pair of traces made from the reference only, so that all measurements of
    a series get the same band. The band is cut off at the Nyquist frequency. It is refused if it
    starts above that, or leaves the range in which a material's index is known.
    """
    assert isinstance(experiment.pair, TracePair)
    without_step = attrs.evolve(settings, step=None)
    band = with_band_and_step(without_step, experiment.stacks, reference_alone).band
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
    """Return the transfer-matrix products of the sample's and the reference's stack.

    They include only the echoes that the echo model ``settings.model`` keeps. The model "gated"
    keeps all of them here, since its modelled trace is later cut off where the scan ends.
    """
    if settings.model == "gated":
        return _chains_with_all_echoes(stacks)
    echoes = echo_model(settings.model, experiment.stack)
    return echoes.chains(stacks, echoes.window(experiment.pair, stacks))


def _first_and_last_lag(
    experiment: Experiment, forward: Forward, changes: Changes, top: float, level: float
) -> tuple[float, float]:
    """Return the delays in ps of the modelled first pulse and of its last echo.

    Both are counted from the reference pulse. They come from sending a short pulse, whose spectrum
    reaches up to ``top`` THz, through the model ``forward``. ``changes`` has one increment for each
    number of the model that is to be altered, such as a thickness. An echo counts if it is above
    ``level`` times the strongest arrival.
    """
    changes = experiment.select(changes)
    band_ends = np.array(forward.stacks.band)
    sample, reference = attrs.evolve(forward, frequency=band_ends).first_arrivals(changes)
    soonest = float(np.min((sample - reference).imag / (2 * np.pi * band_ends)))

    round_trip = sum(round_trips(experiment.at(changes)).values())
    period = min(max(_ROUND_TRIPS * round_trip, _MIN_AXIS), MAX_MODELLED_BINS / top)
    grid = np.arange(int(top * period) + 1) / period
    # The probe has nothing at either end of the bins, and arrives a little after the axis' start.
    arrival = _PROBE_START * period
    probe = np.sin(np.pi * grid / grid[-1]) ** 2 * np.exp(drift_log(grid, arrival - soonest))
    probe *= np.exp(-np.square(3 * grid / top))
    with np.errstate(all="ignore"):
        sides = attrs.evolve(forward, frequency=model_frequencies(grid)).sides(changes, 1)[:, 0]
    size = fast_size(2 * grid.size)
    field = np.abs(grid_field(probe * np.nan_to_num(sides), size))
    is_strong = (field >= level * field.max(axis=1, keepdims=True)).any(axis=0)
    # The far end of the axis holds what comes before the pulse, as a constant k gives.
    last_point = np.flatnonzero(is_strong[: size * 3 // 4]).max(initial=0)
    return soonest, soonest + max(last_point * period / size - arrival, 0)


def _residual_weight(
    model: TraceModel, pair: TracePair, spectrum: Complexes, passed: Complexes, shares_noise: bool
) -> Floats:
    """Return the least-squares weights 1/σ for the residual of a modelled spectrum.

    σ is the standard deviation of the residual's real or imaginary part, from the noise of both
    traces. The result is (traces, compared frequencies). ``passed`` is the factor by which the
    measured sample spectrum is multiplied: ones, or the reference stack's response. ``spectrum`` is
    that product. With ``shares_noise``, the sample's trace contains the reference's noise, which
    then cancels except for the change that the sample makes to it.
    """
    frame = model.frame

    def noise_density(noise: Any, duration: float) -> Floats:
        return np.asarray(noise.variance_at(frame.frequency, duration) / duration)

    reference_noise, sample_noise = pair.noises
    if shares_noise:
        sample_noise = pair.change_noise
    of_reference = noise_density(reference_noise, pair.reference.scans.duration)
    of_sample = noise_density(sample_noise, pair.sample.scans.duration)
    # The reference's noise passes through the stack as its pulse does.
    power = squared_magnitude(spectrum - frame.cut(model.pulse) * shares_noise)
    pulse_power = squared_magnitude(model.pulse[frame.bins]) + of_reference * frame.duration
    density = of_sample * squared_magnitude(passed[frame.bins]) + of_reference * power / pulse_power
    density += _MODEL_NOISE_FLOOR**2 / frame.duration * power.max(axis=1, keepdims=True) + 1e-300
    return np.asarray(np.sqrt(2 / (frame.length * density)))


@attrs.frozen(eq=False)
class TraceObjective(Objective):
    """The residuals of a modelled trace against measured ones, in frequency and over the noise.

    Arrays have one row for each of the sample's traces.
    """

    model: TraceModel
    spectrum: Complexes  # the measured one on the compared bins, multiplied by ``passed``
    weight: Floats  # one over the standard deviation of either part
    signal_noise: Floats  # (rows, 2): the variance of each trace's signal-dependent noise
    uncut_spectrum: Complexes | None  # the measured one on the modelled bins, if crossed
    passed: Complexes  # the reference's stated response if the model is crossed, or else ones
    # Whether the sample was recorded as a change. The second ``signal_noise`` is then the change's.
    shares_noise: bool = False

    @classmethod
    def of(cls, parameters: Parameters, model: TraceModel, pair: Pair) -> Self:
        """Build the least-squares objective that compares ``model`` with measured traces.

        It holds the spectrum of every sample trace of ``pair``, and weights from their noise.
        ``parameters`` are the numbers that the fit varies.
        """
        if isinstance(pair, Sweep):
            return cls._of_sweep(parameters, model, pair)
        frame, scans, crossed = model.frame, pair.sample.scans, model.forward.crossed
        assert isinstance(frame, ComparisonFrame)
        passed = model.forward.sides({}, 1)[1, 0] if crossed else np.ones(frame.count, complex)
        uncut = frame.uncut(scans) if model.cuts_sample else None
        spectrum = frame.recorded(scans) if uncut is None else frame.cut(uncut * passed)
        shares_noise = bool(model.cuts_sample and not crossed and pair.shares_noise.all())
        if uncut is not None and traits.is_ellipsometry(model.forward.stacks.geometry):
            # The zeros of the s response move with the fit, so those of the start get no weight of
            # their own.
            level = np.full_like(passed, np.sqrt(squared_magnitude(passed[frame.bins]).mean()))
            weight = _residual_weight(model, pair, frame.cut(uncut * level), level, shares_noise)
        else:
            weight = _residual_weight(model, pair, spectrum, passed, shares_noise)
        signal_noise = signal_noise_variances(pair, of_change=shares_noise)
        uncut = uncut if crossed else None
        return cls(parameters, model, spectrum, weight, signal_noise, uncut, passed, shares_noise)

    @classmethod
    def _of_sweep(cls, parameters: Parameters, model: TraceModel, sweep: Sweep) -> Self:
        """Build the objective that compares ``model`` with a sweep's ratio, or with its power."""
        values, noise = sweep.at(model.frame.frequency)
        source = model.frame.cut(model.pulse).real
        std = noise / np.sqrt(2 if sweep.has_phase else 1)
        spectrum, weight = (values * source)[None], 1 / (std * source)[None]
        passed = np.ones(model.frame.count, complex)
        return cls(parameters, model, spectrum, weight, np.zeros((1, 2)), None, passed)

    def thinned(self, most: int) -> Self:
        """Return the objective of a sweep at no more than ``most`` of its frequencies."""
        model, points = self.model, scattered_points(self.model.frame.count, most)
        frame = SweepFrame(model.frame.frequency[points], model.frame.has_phase)
        forward = attrs.evolve(model.forward, frequency=frame.frequency)
        return attrs.evolve(
            self,
            model=attrs.evolve(model, forward=forward, frame=frame, pulse=model.pulse[points]),
            spectrum=self.spectrum[:, points],
            weight=self.weight[:, points],
            passed=self.passed[points],
        )

    @property
    def count(self) -> float:
        """The number of independent real data values in one trace's fitted band.

        It is also the χ² that is expected from noise alone.
        """
        frame = self.model.frame
        return (1 + frame.has_phase) * frame.frequency.size * frame.duration / frame.length

    @property
    def sets_at_once(self) -> int:
        return max(2, _CACHED_VALUES // self.model.frame.count)

    @functools.cached_property
    def addresses(self) -> list[Address]:
        """The keys of those numbers in this measurement's model that the fit changes.

        Each key names a position in the stacks and a quantity there, such as a layer's thickness.
        """
        moved = {address: 0 for item in self.parameters.with_tied for address in item.moves}
        return list(self.model.experiment.select(moved))

    @functools.cached_property
    def depends_on(self) -> Flags:
        return self.parameters.reach(self.addresses)

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        """Return (model − data) / noise for each set of parameter ``values``.

        ``rows`` says which measured trace each set is compared with. The result is (sets, 2 ×
        compared frequencies), with real and imaginary parts in turn.
        """
        sides = self.model.sides(self.parameters, values)
        modelled = sides[0]
        modelled *= self.model.pulse
        if self.uncut_spectrum is not None:
            modelled -= (sides[1] - self.passed) * self.uncut_spectrum[rows]
        difference = self.model.frame.cut(modelled) - self.spectrum[rows]
        return np.asarray(np.multiply(difference, self.weight[rows], order="C").view(float))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the weighted residuals and their derivatives by the fit's parameters.

        ``values`` is (sets, parameters), and ``rows`` says which measured trace each set is
        compared with. ``columns`` holds the indices of the parameters to differentiate by. The
        result is (sets, 1 + columns, points), with the residual first. A delay and a gain only
        multiply the stack's response, so their derivatives can be exact and need no new transfer
        matrices. So does a mirror's offset, as a rule. The others are forward differences.
        """
        model = self.model
        in_chain = {key for key in self.addresses if key.quantity.component is not Component.DRIFT}
        offset = model.experiment.address(OFFSET)
        offset_is_drift = offset in in_chain and model.offset_only_delays(self.parameters, values)
        if offset_is_drift:
            in_chain.remove(offset)
        needs_chain = self.parameters.reach(in_chain)[columns]
        if self.uncut_spectrum is not None or needs_chain.all() or not model.frame.has_phase:
            return super().linearised(values, rows, columns)
        trials, steps = finite_difference_trials(self.parameters, values, columns)
        chain_trials = trials[np.r_[True, needs_chain]].reshape(-1, values.shape[1])
        changes = model.changes(self.parameters, chain_trials)
        responses = model.without_drift(changes, len(chain_trials), offset_is_drift)

        delay, gain = self._drifts(trials, offset_is_drift)
        log_per_ps = drift_log(model.forward.frequency, 1.0)
        drifted_pulse = complex_exp(log_per_ps * delay[:, :1]) * (1 + gain[:, :1]) * model.pulse
        # Each trial of the chain, and last the derivative by the delay.
        spectra = np.empty((2 + needs_chain.sum(), *drifted_pulse.shape), complex)
        np.multiply(responses.reshape(-1, *drifted_pulse.shape), drifted_pulse, out=spectra[:-1])
        np.multiply(spectra[0], log_per_ps, out=spectra[-1])
        weight = self.weight[rows]
        weighted = np.multiply(model.frame.cut(spectra), weight, order="C").view(float)

        # The chain rule: how each column moves the delay and ln(gain), times the slopes by those.
        drift_rates = np.dstack([delay - delay[:, :1], (gain - gain[:, :1]) / (1 + gain[:, :1])])
        drift_rates[:, 1:] /= steps[..., None]
        vectors = drift_rates @ weighted[[-1, 0]].swapaxes(0, 1)
        vectors[:, 0] = weighted[0] - (self.spectrum[rows] * weight).view(float)
        for column, stepped in zip(np.flatnonzero(needs_chain), weighted[1:-1], strict=True):
            vectors[:, 1 + column] += (stepped - weighted[0]) / steps[:, column, None]
        return np.asarray(vectors)

    def _drifts(self, trials: Floats, offset_is_drift: bool) -> tuple[Floats, Floats]:
        """Return the changes in the sample scan's delay (ps) and gain at given parameters.

        ``trials`` holds the parameter values as (variants, sets, parameters): each set of values
        comes in several variants. Each of the two results is (sets, variants). With
        ``offset_is_drift``, the delay includes that from a change of the mirror's offset.
        """
        flat = trials.reshape(-1, trials.shape[2])
        changes, zeros = self.model.changes(self.parameters, flat), np.zeros(len(flat))
        delay = zeros + total_change(changes, DELAY)
        if offset_is_drift:
            delay += total_change(changes, OFFSET) * self.model.delay_per_um
        gain = zeros + total_change(changes, GAIN)
        return delay.reshape(len(trials), -1).T, gain.reshape(len(trials), -1).T

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' covariance from signal-dependent noise, such as jitter.

        Such noise is concentrated on the pulse, where the fit is most sensitive. ``values`` are the
        fitted parameters of the traces numbered ``rows``. A change δr of the residuals moves the
        parameters by ``influence`` · δr. The result is 0.0 if those traces have no such noise.
        """
        has_noise = self.signal_noise[rows].any(axis=1)
        if not has_noise.any():
            return 0.0
        if not has_noise.all():  # in an image, chance gives such noise to a few traces
            covariance = np.zeros((rows.size, influence.shape[1], influence.shape[1]))
            covariance[has_noise] = self.extra_noise(
                values[has_noise], rows[has_noise], influence[has_noise]
            )
            return covariance
        bins = self.model.frame.bins
        by_spectrum = np.ascontiguousarray(influence).view(complex) * self.weight[rows, None]
        transfer = self.model.sides(self.parameters, values)[0][:, bins]
        by_reference = by_spectrum * (transfer - self.shares_noise).conj()[:, None]
        by_sample = by_spectrum * self.passed[bins].conj()
        reference_variance, sample_variance = self.signal_noise[rows].T
        pulse = self.model.pulse[None, bins]
        from_reference = signal_noise_covariance(by_reference, pulse, reference_variance)
        recorded = self.spectrum[rows]
        if self.shares_noise:
            recorded = recorded - self.model.frame.cut(self.model.pulse)
        return from_reference + signal_noise_covariance(by_sample, recorded, sample_variance)

    def modelled_scan(self, values: Floats) -> Trace | Spectrum:
        """Return the modelled sample trace, or the modelled spectrum, for the parameter values."""
        scan, frequency = self.model.experiment.observation.scan, self.model.frame.frequency
        if not isinstance(scan, Spectrum):
            return self.modelled(values, scan.sample)
        ratio = self.model.sides(self.parameters, values[None])[0, 0]
        if scan.transfer is None:
            return Spectrum.from_power(frequency, squared_magnitude(ratio), source="model")
        return Spectrum(frequency, ratio, source="model")

    def modelled(self, values: Floats, sample: Trace) -> Trace:
        """Return the modelled sample trace for the parameter ``values``.

        ``sample`` is the first measured sample trace. The result has its baseline and its times, up
        to the last time that was fitted.
        """
        from scipy.interpolate import CubicSpline

        frame, pair = self.model.frame, self.model.experiment.pair
        assert isinstance(frame, ComparisonFrame)
        assert isinstance(pair, TracePair)
        scans = pair.sample.scans
        sides = self.model.sides(self.parameters, values[None])[:, 0]
        spectrum = sides[0] * self.model.pulse
        if self.uncut_spectrum is not None:
            # Take the residual off the measured trace, undoing the reference's response in it.
            measured, response = self.uncut_spectrum[0], sides[1]
            residual = frame.cut(response * measured - spectrum, whole=True)
            power = squared_magnitude(response)
            power = np.maximum(power, _MIN_RESPONSE**2 * power.max())
            spectrum = measured - residual * response.conj() / power
        size = fast_size(_FINE_POINTS * frame.count)
        step = frame.period / size
        field = CubicSpline(frame.start + step * np.arange(size), grid_field(spectrum, size) / step)
        baseline = np.median(sample.field - scans.fields[0])
        inside = scans.time <= frame.stop
        return Trace(sample.time[inside], field(scans.time[inside]) + baseline, source="model")
