"""How far a sample's face lies from the mirror's plane, found from the traces.

    TF_exp(f) = g · exp(iωτ) · TF_mod(ñ(f)),    ñ(f) = n + ik + Σ_j a_j / (1 − i f / f_j)

A table of constant indices, each moved to the lag at which it correlates best, gives the starts.
Least squares then fits the delay τ, the gain g, and relaxations that let the index disperse.
"""

import contextlib
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, complex_exp, squared_magnitude
from thzstack.display import with_error
from thzstack.echoes.forward import Distortion, build_model
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import spectra_of
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.errors import InputError
from thzstack.geometry import traits
from thzstack.geometry.base import Correction
from thzstack.geometry.reflection import is_bare, stated_offset
from thzstack.instrument.drift import Drift, correction_of
from thzstack.instrument.instrument import ASSUMED_DELAY_STD, Instrument
from thzstack.optics.drift import drift_log
from thzstack.optics.transfer import TransferFunction
from thzstack.roots.constant_index import (
    constant_index,
    table_frequencies,
    trial_table,
)
from thzstack.sample.multilayer import has_unknown_sheet, slabs_of, unknown_slabs
from thzstack.significance import SIGNIFICANT, STRONG
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.linear_step import fitted_std
from thzstack.solvers.objective import (
    FINE_STEP,
    MANY_SETS_AT_ONCE,
    AnalyticObjective,
    residual_and_jacobian,
)
from thzstack.solvers.parameters import Parameter, Parameters
from thzstack.traces.fourier import fast_size
from thzstack.traces.sweep import Pair, Sweep
from thzstack.warning import WarningText

# An offset is sought if the stated plane misses this fraction of the trace's energy, beyond noise.
_WORTH_SEARCHING = 3e-3
# The traces plainly show an offset only if it takes away this fraction of what was missed.
_MIN_IMPROVEMENT = 0.5
_SUSPECT_DELAY = 0.5  # of a plain one; the quick fit's prior and dispersion hide part of a delay
_ANY_HALF_SPACE = 2 + 0.5j  # a start for the index: without echoes there is one minimum
_PINNED = 1e-6  # in ps: a range of delays that is as good as none
# In um. Beyond this, the phase at 2 THz is too uncertain for its effect on the roots to be linear.
_USEFUL_STD = 5.0
_FEW_FREQUENCIES = 24  # enough to see a misfit, though not to tell one delay from another
_STARTS = 6  # at lags over a period apart, since any echo may pass for the front face's
# A start that misses this many times what the best one does is no rival, whatever it disperses.
_HOPELESS_RATIO = 10.0
_LAGS_PER_PERIOD = 8  # of the top frequency
_TRIALS_AT_ONCE = 64  # whose correlations stay in the processor's cache
_TINY = np.float32(1e-30)  # keeps a trial that reflects nothing from dividing by zero
_RELAXATION_FREQUENCIES = np.array([0.1, 0.4, 1.5])  # the f_j, as fractions of the top frequency
_DISPERSION_STD = 0.5  # of each a_j: about what water shows
_WATER_LIKE = 3.0  # an index above this, such as a metal's, disperses more in proportion
_GAIN_STD = 0.1  # a face out of focus couples less
_MIN_GAIN = 0.3  # in the search; a fainter model would fit anything about equally
_MAX_GAIN = 1.3  # in the search; a face couples little better than the mirror does
_MIN_NOISE = 3e-4  # of the spectrum's peak; no instrument repeats better


class _DelayFit(NamedTuple):
    """Each row's fitted delay in ps, its standard deviation, and the fraction of energy missed."""

    delay: Floats
    delay_std: Floats
    missed: Floats


def may_be_misplaced(pair: Pair, stacks: StackPair) -> bool:
    """True if the offset between the sample's face and the reference should be sought.

    That is so in reflection if the user asked for an estimate. It is also so if the reference is a
    mirror or the user gave an offset, unless the scan is differential, recording only a change of
    the field.
    """
    geometry = stacks.geometry
    if not traits.corrects_as_reflection(geometry):
        return False
    is_replaced = traits.has_mirror(geometry) or traits.states_offset(geometry)
    return traits.estimates_offset(geometry) or (is_replaced and not pair.differential.any())


@np.errstate(all="ignore")
def with_offsets(
    drift: Drift,
    pair: Pair,
    stacks: StackPair,
    echoes: EchoModel,
    constant: Complexes | None,
    instrument: Instrument,
) -> Drift:
    """Return ``drift``, corrected for any offset between sample and reference mirror.

    ``drift`` holds the delay and gain that are taken out of each measurement's sample trace. The
    offset is estimated from each measurement's traces. An offset that the user gave is kept, and
    gets a warning if the traces contradict it. An estimate that is small, not significant and not
    asked for is not used, but widens the errors. If no measurement is changed, the very same object
    is returned.

    ``constant`` is the frequency-independent index that fits each measurement best with the sample
    where the user put it. If it is None, every measurement of a layered sample is searched for an
    offset.
    """
    geometry = stacks.geometry
    is_asked = traits.estimates_offset(geometry)
    is_stated = traits.states_offset(geometry)
    per_um = stacks.delay_per_offset
    usual_drift = max(instrument.delay_std or 0.0, ASSUMED_DELAY_STD)
    leeway = np.hypot(usual_drift / per_um, traits.offset_std_um(geometry))
    # To contradict the user takes more standard deviations.
    level = STRONG if is_stated else SIGNIFICANT
    plain_delay = abs(level * leeway * per_um)
    if is_bare(stacks.first_optics[0]):
        estimates = {} if is_asked else _half_space_offsets(pair, stacks, echoes, plain_delay)
    else:
        estimates = _layered_offsets(pair, stacks, echoes, constant, plain_delay)
    corrections = list(drift.corrections or [Correction()] * len(pair))
    for row, estimate in estimates.items():
        beyond = abs(estimate.offset - traits.offset_um(geometry))
        is_significant = beyond > level * np.hypot(estimate.offset_std, leeway)
        # Left out, such an offset would be more than an error bar can carry.
        is_too_large = not is_stated and beyond > max(_USEFUL_STD, estimate.offset_std)
        if not (is_asked or is_significant or is_too_large):
            if not is_stated:
                corrections[row] = _uncertainty_alone(estimate, leeway, per_um)
        elif is_stated:
            warning = contradiction(estimate.offset, estimate.offset_std)
            corrections[row] = attrs.evolve(corrections[row], warning=warning)
        else:
            corrections[row] = estimate
    is_changed = set(corrections) - {*drift.corrections, Correction()}
    return Drift(tuple(corrections)) if is_changed else drift


def _uncertainty_alone(estimate: Correction, leeway: float, per_um: float) -> Correction:
    """Return a correction that shifts nothing but adds an ignored offset's error.

    ``estimate`` is a mirror's offset that is too uncertain to be used. The error's square is
    offset² + std² − leeway², where ``leeway`` is the uncertainty in um that the error bars already
    include. The correction carries a note, and is empty if that square is not positive. ``per_um``
    is the delay in ps for each um of offset.
    """
    excess_variance = estimate.offset**2 + estimate.offset_std**2 - leeway**2
    if not excess_variance > 0:
        return Correction()
    std = float(np.sqrt(excess_variance))
    note = (
        f"The traces hint at a mirror's offset of {_text(estimate.offset, estimate.offset_std)}. "
        "That is too unsure to be used, but the error bars carry it. State the offset, or set it "
        'to "estimate".'
    )
    return Correction(delay_std=abs(std * per_um), offset_std=std, note=note)


def _text(offset: float, std: float) -> str:
    return with_error(offset, std, "um", signed=True)


def offset_note(offset: float, std: float) -> str:
    """Return the note that the reference mirror's offset was estimated and used.

    ``offset`` is the mirror's displacement from the sample's face as estimated from the traces, and
    ``std`` its standard deviation, both in um.
    """
    return f"The traces put the mirror's offset at {_text(offset, std)}, and that was used."


def contradiction(offset: float, std: float) -> WarningText:
    """Return a warning that the traces contradict the mirror offset the user gave.

    ``offset`` is the reference mirror's displacement from the sample's face as estimated from the
    traces, and ``std`` its standard deviation, both in um.
    """
    return WarningText(
        f"The traces show an offset of {_text(offset, std)}, and not the stated one. It is "
        'positive if the mirror lay behind the sample\'s face. Mend it, or set it to "estimate".',
        "offset-contradicted",
        {"offset": offset, "offset_std": std},
    )


def _may_have_offset(
    pair: Pair, stacks: StackPair, echoes: EchoModel, start: Complexes, plain_delay: float
) -> Flags:
    """Mark the measurements whose sample may lie off the reference mirror's plane.

    A delay and an index are fitted quickly, at a few frequencies, from the first guess ``start`` of
    each measurement's index. A measurement is marked if that fit is poor, or if its delay exceeds
    half of ``plain_delay``. That is the least delay, in ps, that counts as a significant offset.
    """
    low, high = table_frequencies(stacks, pair)[[0, -1]]
    # On an even grid, an echo whose delay is one over the step would pass for the first pulse.
    few = np.geomspace(low + high, 2 * high, _FEW_FREQUENCIES) - high
    quick = _fit_delay(
        pair, attrs.evolve(stacks, spread=0.0), echoes, few, start, np.zeros(len(pair))
    )
    return (quick.missed > _WORTH_SEARCHING) | (np.abs(quick.delay) > _SUSPECT_DELAY * plain_delay)


def _face_is_in_place(pair: Pair, stacks: StackPair, unknown: Floats, plain_delay: float) -> Flags:
    """Mark the measurements whose front-face reflection shows no offset of the sample.

    That pulse must be the strongest, be separate from the first echo, and arrive when expected. It
    then gives the offset from the reference mirror's plane by itself, however badly the echoes are
    modelled. ``unknown`` is each measurement's estimate of n for the unknown material.
    ``plain_delay`` is the least delay, in ps, that counts as a significant offset.
    """
    slabs = slabs_of(stacks.sample)
    if not slabs or isinstance(pair, Sweep):
        return np.zeros(len(pair), bool)
    index = unknown if slabs[0].is_unknown else stacks.group_indices[0][1]
    is_apart = stacks.transit(2 * slabs[0].thickness, index) > PULSE_LENGTH
    reference, sample, due = pair.reference.scans, pair.sample.scans, stacks.path.delay
    is_first = sample.onset > reference.onset + due - reference.taper
    return np.asarray(
        is_apart & is_first & (np.abs(pair.delay - due) < _SUSPECT_DELAY * plain_delay)
    )


def _half_space_offsets(
    pair: Pair, stacks: StackPair, echoes: EchoModel, plain_delay: float
) -> dict[int, Correction]:
    """Estimate from causality how far a half-space lies from the mirror's plane.

    The sample has no layers, and the mirror is its reference. Returns the corrections by the
    measurements' numbers. The estimate is slow, so it is made only where a quick fit is poor or the
    delay is near or above ``plain_delay``, the least delay in ps that counts as a significant
    offset. A measurement that is too noisy for it is left out.
    """
    geometry: Any = stacks.geometry
    start = np.full(len(pair), _ANY_HALF_SPACE)
    moved = _may_have_offset(pair, stacks, echoes, start, plain_delay)
    moved |= (
        np.abs(pair.delay - stacks.path.delay) > plain_delay
    )  # that fit may take a lag for loss
    estimating = attrs.evolve(
        stacks, geometry=attrs.evolve(geometry, offset="estimate", offset_std=0.0)
    )
    estimates = {}
    for row in np.flatnonzero(moved).tolist():
        with contextlib.suppress(InputError):  # too noisy for an estimate that nobody asked for
            estimates[row] = correction_of(pair.rows[row], estimating, echoes)
    return estimates


def _layered_offsets(
    pair: Pair,
    stacks: StackPair,
    echoes: EchoModel,
    constant: Complexes | None,
    plain_delay: float,
) -> dict[int, Correction]:
    """Estimate how far a layered sample lies from the reference mirror's plane.

    A delay is fitted together with an index that varies slowly with frequency. Returns the
    corrections by the measurements' numbers.

    ``constant`` is the frequency-independent index that fits each measurement best with the sample
    where the user put it. A measurement gets a correction only if its delay exceeds ``plain_delay``
    ps and fits far better than no delay. That test is skipped if ``constant`` is None or the user
    asked for an estimate.
    """
    geometry: Any = stacks.geometry
    frequency = table_frequencies(stacks, pair, fine=True)
    suspect = np.ones(len(pair), bool)
    stated = None if geometry.offset == "estimate" else constant
    if stated is not None:
        suspect = ~_face_is_in_place(pair, stacks, stated[:, 0].real, plain_delay)
        suspect &= suspect.any() and _may_have_offset(
            pair, stacks, echoes, stated[:, 0], plain_delay
        )
    estimates = {}
    # A beam is too slow for the search.
    plane = attrs.evolve(stacks, spread=0.0) if stacks.spread else stacks
    for row in np.flatnonzero(suspect).tolist():
        row_pair = pair.rows[row]
        starts = _starts(row_pair, plane, echoes)
        fits = [
            _fit_delay(row_pair, plane, echoes, frequency, start[:1], start[1:], np.inf)
            for start in starts
        ]
        best_start = int(np.argmin([fit.missed[0] for fit in fits]))
        best = fits[best_start]
        if stacks.spread:
            lead = stated_offset(geometry) * stacks.delay_per_offset
            axial = (best.delay + lead) / stacks.mean_obliquity - lead
            best = _fit_delay(
                row_pair, stacks, echoes, frequency, starts[best_start, :1], axial, np.inf
            )
        delay, std, missed = (float(x[0]) for x in best)
        if not np.isfinite([delay, std]).all():
            continue
        if stated is not None:
            if abs(delay) < plain_delay:
                continue
            pinned = _fit_delay(
                row_pair, stacks, echoes, frequency, stated[row], np.zeros(1), _PINNED
            )
            if missed >= (1 - _MIN_IMPROVEMENT) * pinned.missed[0]:
                continue
        estimates[row] = _correction(delay, std, stated_offset(geometry), stacks.delay_per_offset)
    return estimates


def _correction(delay: float, delay_std: float, stated: float, per_um: float) -> Correction:
    """Return the correction for the mirror's offset that a fitted delay in ps implies.

    The offset is stated + delay / per_um, where ``stated`` is the offset in um that the user gave,
    and ``per_um`` the delay in ps for each um of offset. The correction carries a note for the
    user, or a warning if the offset is too uncertain.
    """
    offset = stated + delay / per_um
    std = abs(delay_std / per_um)
    correction = Correction(delay=delay, delay_std=delay_std, offset=offset, offset_std=std)
    if std <= _USEFUL_STD:
        return attrs.evolve(correction, note=offset_note(offset, std))
    warning = WarningText(
        f"The data cannot fix the mirror's offset: they give {_text(offset, std)}, which "
        "was used, and the error bars carry that. Check the stack, or measure the offset and state "
        "it.",
        "offset-undetermined",
        {"offset": offset, "offset_std": std},
    )
    return attrs.evolve(correction, warning=warning)


def _starts(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Complexes:
    """Return starting values for a fit of one measurement's index and delay.

    Each row of the result is (frequency-independent index, delay in ps), the best match first. The
    model for each index of a grid is cross-correlated with the measurement, to try all delays at
    once. Matches that are far worse than the best are left out.
    """
    from scipy.fft import fft

    trials, table, spectra = trial_table(pair, stacks, echoes, 0.0)
    frequency = spectra.frequency
    weight = squared_magnitude(spectra.reference.spectrum[0])
    weight = weight / weight.max()
    table = np.nan_to_num(table, posinf=0, neginf=0)
    step = frequency[1] - frequency[0]
    size = fast_size(round(_LAGS_PER_PERIOD * frequency[-1] / step))
    # Lags repeat with 1 / step. The true one is within an echo's delay of the strongest pulse's.
    lags = np.arange(size) / (size * step)
    centre = pair.delay[0] - stacks.path.delay
    lags -= np.rint((lags - centre) * step) / step
    measured = np.nan_to_num(spectra.transfer[0], posinf=0, neginf=0)
    energy = squared_magnitude(measured) @ weight + 1e-300
    # Single precision is enough to rank the trials, and halves the time.
    cross = (table.conj() * (weight * measured / energy)).astype(np.complex64)
    carrier = np.exp(drift_log(frequency[:1], -lags)).astype(np.complex64)
    power = (squared_magnitude(table) @ weight[:, None] / energy).astype(np.float32) + _TINY
    missed = np.empty((len(trials), size), np.float32)  # the fraction of the measured energy
    for first in range(0, len(trials), _TRIALS_AT_ONCE):
        block = slice(first, first + _TRIALS_AT_ONCE)
        overlap = (fft(cross[block], size) * carrier).real
        gain = np.clip(overlap / power[block], _MIN_GAIN, _MAX_GAIN)
        missed[block] = 1 + gain * (gain * power[block] - 2 * overlap)
    least = np.fmin.reduce(missed, axis=0, initial=np.inf)
    hopeless = _HOPELESS_RATIO * max(least.min(), _WORTH_SEARCHING)
    starts = []
    for _ in range(_STARTS):
        position = least.argmin()
        if least[position] > hopeless:
            break
        starts.append((trials[np.fmin(missed[:, position], np.inf).argmin()], lags[position]))
        least[np.abs(lags - lags[position]) < 1 / frequency[-1]] = np.inf
    return np.array(starts)


def _fit_delay(
    pair: Pair,
    stacks: StackPair,
    echoes: EchoModel,
    frequency: Floats,
    index: Complexes,
    delay: Any,
    leeway: float = ASSUMED_DELAY_STD,
    passive: bool = False,
) -> _DelayFit:
    """Fit a delay, a gain and a weakly dispersive index to each measurement.

    Returns the delay in ps, its standard deviation, and the fraction of the measured energy that
    the fit leaves unexplained. ``index`` and ``delay`` (ps) are the starting values. ``leeway`` is
    the prior's standard deviation for the delay's change, in ps. The delay's error is computed only
    if that is infinite, and is otherwise zero. ``passive`` keeps n at 1 or more and rules out
    amplification.
    """
    delay = delay.real
    rows = np.arange(len(pair))
    group_index = np.abs(index.real) if unknown_slabs(stacks.sample) else None
    window = echoes.window(pair, stacks, delay, group_index)
    spectra = spectra_of(pair, window, frequency)
    defocus = Distortion(offset=delay[:, None] / stacks.delay_per_offset)
    model = build_model(stacks, echoes, window, spectra, defocus).transfer
    pulse = np.abs(spectra.reference.spectrum)
    noise = np.nan_to_num(spectra.noise * np.abs(spectra.sample.spectrum), nan=np.inf)
    weight = pulse / np.hypot(noise, _MIN_NOISE * pulse.max(axis=1, keepdims=True)) * np.sqrt(2)
    measured = np.nan_to_num(spectra.transfer, posinf=0, neginf=0) * complex_exp(
        drift_log(frequency, -delay[:, None])
    )
    parameters = _parameters(leeway, has_unknown_sheet(stacks.sample), passive)
    scale = np.maximum(np.abs(index) / _WATER_LIKE, 1)
    objective = _OffsetObjective(parameters, model, frequency, measured, weight, scale)
    starts = np.tile(parameters.column("value"), (len(pair), 1))
    starts[:, 2], starts[:, 3] = np.maximum(index.real, parameters.items[2].low), index.imag
    energy = squared_magnitude(measured * weight).sum(axis=1) + 1e-300
    # A model that is this rough is weighed as if it missed by what would start a search.
    best = levenberg_marquardt(
        objective, rows, starts, np.maximum(_WORTH_SEARCHING * energy / objective.count, 1)
    )
    missed = np.maximum(best.chi2 - objective.noise_limit, 0) / energy
    std = np.zeros(len(pair))
    if np.isinf(leeway) and np.isfinite(best.cost).all():
        vectors = residual_and_jacobian(objective, best.values, rows, parameters.fitted)
        std = fitted_std(objective, best.values, vectors)[:, 0]
    return _DelayFit(delay + best.values[:, 0], std, np.nan_to_num(missed, nan=1.0))


def _parameters(leeway: float, is_sheet: bool, passive: bool) -> Parameters:
    """Return the parameters for fitting a reflection's delay and the sample's index.

    They are the delay, whose prior's standard deviation is ``leeway`` ps, the gain less 1, n, k,
    and the strengths of the Debye relaxations that let the index vary with frequency. ``passive``
    keeps n at 1 or more and the strengths at 0 or more. That rules out amplification, and an index
    near zero, which could mimic any reflection in p polarization. ``is_sheet`` says that the
    unknown is a conducting sheet, for which n and the strengths have no bounds.
    """
    least = 0.0 if passive and not is_sheet else -np.inf
    reach = _PINNED if leeway <= _PINNED else np.inf  # a prior's heavy tail would let it go
    return Parameters(
        [
            Parameter("delay", std=leeway, low=-reach, high=reach, span=1.0),
            Parameter("gain", std=_GAIN_STD, low=_MIN_GAIN - 1),
            Parameter("n", low=-np.inf if is_sheet else float(passive)),
            Parameter("k", low=0.0),
            *(
                Parameter(f"a_{j}", std=_DISPERSION_STD, low=least)
                for j in range(_RELAXATION_FREQUENCIES.size)
            ),
        ]
    )


@attrs.frozen(eq=False)
class _OffsetObjective(AnalyticObjective):
    """The weighted misfit between the measured transfer function and a delayed, scaled model."""

    model: TransferFunction
    frequency: Floats
    measured: Complexes
    weight: Floats
    scale: Floats  # of each row's a_j

    @property
    def count(self) -> float:
        return 2.0 * self.frequency.size

    @property
    def sets_at_once(self) -> int:
        return MANY_SETS_AT_ONCE

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the weighted residuals of the transfer function, and their derivatives.

        Each set in ``values`` holds a delay in ps, a relative change of gain, and the coefficients
        of a model of the index. ``rows`` gives the measurement that each set is for, and
        ``columns`` the indices of the parameters to differentiate by. The result is (sets, 1 +
        columns, 2 × frequencies), with real and imaginary parts side by side.
        """
        frequency = self.frequency
        model = self.model.rows(rows)
        weight = self.weight[rows]
        # The index is linear in n, k and the a_j, with these shapes: (sets, shapes, frequencies).
        relaxations = 1 / (1 - 1j * frequency / (_RELAXATION_FREQUENCIES[:, None] * frequency[-1]))
        shapes = np.vstack([np.ones((2, frequency.size)) * [[1], [1j]], relaxations])
        shapes = np.repeat(shapes[None], len(rows), axis=0)
        shapes[:, 2:] *= self.scale[rows, None, None]
        index = (values[:, 2:, None] * shapes).sum(axis=1)
        # The model is analytic in the index, so one finite difference serves all the shapes.
        trials = np.array([index, index + FINE_STEP])
        modelled, stepped = np.broadcast_to(model.transfer(trials), trials.shape)
        factor = weight * complex_exp(drift_log(frequency, values[:, :1]))
        gain = 1 + values[:, 1:2]
        weighted = modelled * factor
        vectors = np.empty((len(values), 1 + values.shape[1], frequency.size), complex)
        vectors[:, 0] = gain * weighted - weight * self.measured[rows]
        vectors[:, 1] = gain * weighted * drift_log(frequency, 1.0)  # by the delay
        vectors[:, 2] = weighted  # by the gain
        vectors[:, 3:] = (gain * factor * (stepped - modelled) / FINE_STEP)[:, None] * shapes
        return np.asarray(vectors.view(float)[:, np.r_[0, 1 + columns]])


def misfits_by_sign(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Floats:
    """Return the misfit of a model to the sample's trace as recorded and as inverted.

    The model has a fitted delay, gain and index, which varies slowly with frequency. The misfit is
    the fraction of the measured energy that it leaves unexplained, and tells whether an
    ellipsometer's trace has the wrong sign. The result is (2, measurements): as recorded, and then
    inverted.
    """
    misfits = []
    for sign in (1, -1):
        geometry: Any = stacks.geometry
        signed = attrs.evolve(stacks, geometry=attrs.evolve(geometry, sign=sign), spread=0.0)
        start = constant_index(pair, signed, echoes, Drift())
        assert start is not None
        frequency = table_frequencies(signed, pair)
        no_delay = np.zeros(len(pair))
        misfits.append(
            _fit_delay(pair, signed, echoes, frequency, start[:, 0], no_delay, passive=True).missed
        )
    return np.array(misfits)
