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
from thzstack.echoes.forward import Distortion, build_model
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import GatedSpectra
from thzstack.echoes.stack_pair import StackPair
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.errors import InputError
from thzstack.geometry.base import Correction
from thzstack.geometry.reflection import Reflection, is_bare, is_offset_stated, stated_offset
from thzstack.instrument.drift import Drift, correction_of
from thzstack.instrument.instrument import ASSUMED_DELAY_STD, Instrument
from thzstack.optics.drift import drift_log
from thzstack.optics.transfer import TransferFunction
from thzstack.roots.constant_index import constant_index, table_frequencies, trial_table
from thzstack.sample.multilayer import has_unknown_sheet, slabs_of, unknown_slabs
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt, vectors_of
from thzstack.solvers.linear_step import fitted_std
from thzstack.solvers.objective import FINE_STEP, OwnJacobian
from thzstack.solvers.parameters import Parameter, Parameters
from thzstack.traces.fourier import fast_size
from thzstack.traces.pair import TracePair
from thzstack.warning import WarningText

# An offset is sought if the stated plane leaves this share of the trace's energy, beyond noise.
_WORTH_SEARCHING = 3e-3
# The traces plainly show one that takes away this share of what was left, and that lies so many
# standard deviations from the stated plane. To contradict the user takes more.
_PLAIN_SHARE, _PLAIN_STDS, _CONTRARY_STDS = 0.5, 3.0, 4.0
_SUSPECT_DELAY = 0.5  # of a plain one; the quick fit's prior and dispersion hide part of a delay
_ANY_HALF_SPACE = 2 + 0.5j  # a start for the index: without echoes there is one minimum
_PINNED = 1e-6  # in ps: a range of delays that is as good as none
# In um. Beyond this, the phase at 2 THz is too uncertain for its effect on the roots to be linear.
_USEFUL_STD = 5.0
_FEW_FREQUENCIES = 24  # enough to see a misfit, though not to tell one delay from another
_STARTS = 6  # at lags over a period apart, since any echo may pass for the front face's
_LAGS_PER_PERIOD = 8  # of the top frequency
_RATES = np.array([0.1, 0.4, 1.5])  # the f_j, as shares of the top frequency
_DISPERSION_STD = 0.5  # of each a_j: about what water shows
_WATER_LIKE = 3.0  # an index above this, such as a metal's, disperses more in proportion
_GAIN_STD = 0.1  # a face out of focus couples less
_GAINS = 0.3, 1.3  # the range that the search allows
_LEAST_NOISE = 3e-4  # of the spectrum's peak; no instrument repeats better


class _Found(NamedTuple):
    """For each row: τ in ps with its standard deviation, and the share of energy that is missed."""

    delay: Floats
    delay_std: Floats
    missed: Floats


def may_be_misplaced(pair: TracePair, stacks: StackPair) -> bool:
    """Whether it is asked for, or the reference is a mirror that took the sample's place."""
    geometry = stacks.geometry
    if (
        not isinstance(geometry, Reflection)
        or type(geometry).correction is not Reflection.correction
    ):
        return False
    is_replaced = geometry.mirror is not False or is_offset_stated(geometry)
    return geometry.offset == "estimate" or (is_replaced and not pair.differential.any())


@np.errstate(all="ignore")
def with_offsets(
    drift: Drift,
    pair: TracePair,
    stacks: StackPair,
    echoes: EchoModel,
    constant: Complexes | None,
    instrument: Instrument,
) -> Drift:
    """The same object if no row shows an offset. ``constant`` fits best at the stated plane."""
    geometry = stacks.geometry
    assert isinstance(geometry, Reflection)
    is_asked, per_um = geometry.offset == "estimate", stacks.delay_per_offset
    usual = max(instrument.delay_std or 0.0, ASSUMED_DELAY_STD)
    leeway = np.hypot(usual / per_um, geometry.offset_std)
    stds = _CONTRARY_STDS if is_offset_stated(geometry) else _PLAIN_STDS
    plain = abs(stds * leeway * per_um)
    if is_bare(stacks.first_optics[0]):
        found = {} if is_asked else _of_half_spaces(pair, stacks, echoes, plain)
    else:
        found = _of_layers(pair, stacks, echoes, constant, plain)
    corrections = list(drift.corrections or [Correction()] * len(pair))
    for row, own in found.items():
        beyond = abs(own.offset - stated_offset(geometry))
        if not is_asked and beyond < stds * np.hypot(own.offset_std, leeway):
            continue
        if is_offset_stated(geometry):
            own = attrs.evolve(corrections[row], warning=contradiction(own.offset, own.offset_std))
        corrections[row] = own
    return (
        Drift(tuple(corrections))
        if set(corrections) - {*drift.corrections, Correction()}
        else drift
    )


def offset_note(offset: float, std: float) -> str:
    return f"The traces put the mirror's offset at {offset:+.1f} ± {std:.1f} um, and that was used."


def contradiction(offset: float, std: float) -> WarningText:
    return WarningText(
        f"The traces show an offset of {offset:+.1f} ± {std:.1f} um, and not the stated one. It is "
        'positive if the mirror lay behind the sample\'s face. Mend it, or set it to "estimate".',
        "offset-contradicted",
        {"offset": offset, "offset_std": std},
    )


def _suspects(
    pair: TracePair, stacks: StackPair, echoes: EchoModel, start: Complexes, plain: float
) -> Flags:
    """The rows that a quick fit misses, or for which it needs much of a delay of ``plain`` ps."""
    low, high = table_frequencies(stacks, pair)[[0, -1]]
    # On an even grid, an echo whose delay is one over the step would pass for the first pulse.
    few = np.geomspace(low + high, 2 * high, _FEW_FREQUENCIES) - high
    quick = _refined(
        pair, attrs.evolve(stacks, spread=0.0), echoes, few, start, np.zeros(len(pair))
    )
    return (quick.missed > _WORTH_SEARCHING) | (np.abs(quick.delay) > _SUSPECT_DELAY * plain)


def _face_is_in_place(pair: TracePair, stacks: StackPair, unknown: Floats, plain: float) -> Flags:
    """The rows whose first and strongest pulse stands apart from any echo, and comes on time.

    It then tells the offset by itself, however badly a smooth index fits the echoes.
    """
    if not (slabs := slabs_of(stacks.sample)):
        return np.zeros(len(pair), bool)
    index = unknown if slabs[0].is_unknown else stacks.group_indices[0][1]
    is_apart = stacks.transit(2 * slabs[0].thickness, index) > PULSE_LENGTH
    reference, sample, due = pair.reference.scans, pair.sample.scans, stacks.path.delay
    is_first = sample.onset > reference.onset + due - reference.taper
    return np.asarray(is_apart & is_first & (np.abs(pair.delay - due) < _SUSPECT_DELAY * plain))


def _of_half_spaces(
    pair: TracePair, stacks: StackPair, echoes: EchoModel, plain: float
) -> dict[int, Correction]:
    """Causality's estimate, which is slow, for the rows that may need it."""
    geometry: Any = stacks.geometry
    start = np.full(len(pair), _ANY_HALF_SPACE)
    moved = _suspects(pair, stacks, echoes, start, plain)
    moved |= np.abs(pair.delay - stacks.path.delay) > plain  # that fit may take a lag for loss
    estimating = attrs.evolve(
        stacks, geometry=attrs.evolve(geometry, offset="estimate", offset_std=0.0)
    )
    found = {}
    for row in np.flatnonzero(moved).tolist():
        with contextlib.suppress(InputError):  # too noisy for an estimate that nobody asked for
            found[row] = correction_of(pair.rows[row], estimating, echoes)
    return found


def _of_layers(
    pair: TracePair, stacks: StackPair, echoes: EchoModel, constant: Complexes | None, plain: float
) -> dict[int, Correction]:
    geometry: Any = stacks.geometry
    frequency, suspect = table_frequencies(stacks, pair, fine=True), np.ones(len(pair), bool)
    stated = None if geometry.offset == "estimate" else constant
    if stated is not None:
        suspect = ~_face_is_in_place(pair, stacks, stated[:, 0].real, plain)
        suspect &= suspect.any() and _suspects(pair, stacks, echoes, stated[:, 0], plain)
    found, plane = {}, attrs.evolve(stacks, spread=0.0)  # a beam is too slow for the search
    for row in np.flatnonzero(suspect).tolist():
        own = pair.rows[row]
        starts = _starts(own, plane, echoes, frequency)
        fits = [_refined(own, plane, echoes, frequency, x[:1], x[1:], np.inf) for x in starts]
        best = fits[at := int(np.argmin([x.missed[0] for x in fits]))]
        if stacks.spread:
            lead = stated_offset(geometry) * stacks.delay_per_offset
            axial = (best.delay + lead) / stacks.mean_obliquity - lead
            best = _refined(own, stacks, echoes, frequency, starts[at, :1], axial, np.inf)
        delay, std, missed = (float(x[0]) for x in best)
        if not np.isfinite([delay, std]).all():
            continue
        if stated is not None:
            if abs(delay) < plain:
                continue
            pinned = _refined(own, stacks, echoes, frequency, stated[row], np.zeros(1), _PINNED)
            if missed >= (1 - _PLAIN_SHARE) * pinned.missed[0]:
                continue
        found[row] = _correction(delay, std, stated_offset(geometry), stacks.delay_per_offset)
    return found


def _correction(delay: float, delay_std: float, stated: float, per_um: float) -> Correction:
    offset, std = stated + delay / per_um, abs(delay_std / per_um)
    own = Correction(delay=delay, delay_std=delay_std, offset=offset, offset_std=std)
    if std <= _USEFUL_STD:
        return attrs.evolve(own, note=offset_note(offset, std))
    warning = WarningText(
        f"The data cannot fix the mirror's offset: they give {offset:+.1f} ± {std:.1f} um, which "
        "was used, and the error bars carry that. Check the stack, or measure the offset and state "
        "it.",
        "offset-undetermined",
    )
    return attrs.evolve(own, warning=warning)


def _starts(pair: TracePair, stacks: StackPair, echoes: EchoModel, frequency: Floats) -> Complexes:
    """Pairs of a constant index and a delay, the likeliest first."""
    from scipy.fft import fft

    window = echoes.window(pair, stacks)
    spectra = GatedSpectra.of(pair, window, frequency)
    trials, table = trial_table(stacks, echoes, window, spectra)
    weight = squared_magnitude(spectra.reference.spectrum[0])
    weight, table = weight / weight.max(), np.nan_to_num(table, posinf=0, neginf=0)
    step = frequency[1] - frequency[0]
    size = fast_size(round(_LAGS_PER_PERIOD * frequency[-1] / step))
    # Lags repeat with 1 / step. The true one is within an echo's delay of the strongest pulse's.
    lags, centre = np.arange(size) / (size * step), pair.delay[0] - stacks.path.delay
    lags -= np.rint((lags - centre) * step) / step
    cross = (
        table.conj() * (weight * np.nan_to_num(spectra.transfer[0], posinf=0, neginf=0))
    ).astype(np.complex64)
    overlap = (fft(cross, size) * np.exp(drift_log(frequency[:1], -lags))).real
    power = squared_magnitude(table) @ weight[:, None] + 1e-300
    gain = np.clip(overlap / power, *_GAINS)
    costs = gain * (gain * power - 2 * overlap)
    best, least, starts = costs.argmin(axis=0), costs.min(axis=0), []
    for _ in range(_STARTS):
        at = least.argmin()
        starts.append((trials[best[at]], lags[at]))
        least[np.abs(lags - lags[at]) < 1 / frequency[-1]] = np.inf
    return np.array(starts)


def _refined(
    pair: TracePair,
    stacks: StackPair,
    echoes: EchoModel,
    frequency: Floats,
    index: Complexes,
    delay: Any,
    leeway: float = ASSUMED_DELAY_STD,
    passive: bool = False,
) -> _Found:
    """From one start for each row. ``leeway`` is the prior on the delay's change, in ps."""
    delay, rows = delay.real, np.arange(len(pair))
    group_index = np.abs(index.real) if unknown_slabs(stacks.sample) else None
    window = echoes.window(pair, stacks, delay, group_index)
    spectra = GatedSpectra.of(pair, window, frequency)
    defocus = Distortion(offset=delay[:, None] / stacks.delay_per_offset)
    model = build_model(stacks, echoes, window, spectra, defocus).transfer
    pulse = np.abs(spectra.reference.spectrum)
    noise = np.nan_to_num(spectra.noise * np.abs(spectra.sample.spectrum), nan=np.inf)
    weight = pulse / np.hypot(noise, _LEAST_NOISE * pulse.max(axis=1, keepdims=True)) * np.sqrt(2)
    measured = np.nan_to_num(spectra.transfer, posinf=0, neginf=0) * complex_exp(
        drift_log(frequency, -delay[:, None])
    )
    parameters = _parameters(leeway, has_unknown_sheet(stacks.sample), passive)
    scale = np.maximum(np.abs(index) / _WATER_LIKE, 1)
    objective = _Moved(parameters, model, frequency, measured, weight, scale)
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
        vectors = vectors_of(objective, best.values, rows, parameters.fitted)
        std = fitted_std(objective, best.values, vectors)[:, 0]
    return _Found(delay + best.values[:, 0], std, np.nan_to_num(missed, nan=1.0))


def _parameters(leeway: float, is_sheet: bool, passive: bool) -> Parameters:
    """τ, g − 1, n, k and the a_j.

    A ``passive`` layer has no gain, and no index near zero, which could mimic anything in p.
    """
    least = 0.0 if passive and not is_sheet else -np.inf
    reach = _PINNED if leeway <= _PINNED else np.inf  # a prior's heavy tail would let it go
    return Parameters(
        [
            Parameter("delay", std=leeway, low=-reach, high=reach, span=1.0),
            Parameter("gain", std=_GAIN_STD, low=_GAINS[0] - 1),
            Parameter("n", low=-np.inf if is_sheet else float(passive)),
            Parameter("k", low=0.0),
            *(Parameter(f"a_{j}", std=_DISPERSION_STD, low=least) for j in range(_RATES.size)),
        ]
    )


@attrs.frozen(eq=False)
class _Moved(OwnJacobian):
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
        return 1 << 12

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        frequency, model, weight = self.frequency, self.model.rows(rows), self.weight[rows]
        relaxations = 1 / (1 - 1j * frequency / (_RATES[:, None] * frequency[-1]))
        shapes = np.vstack([np.ones((2, frequency.size)) * [[1], [1j]], relaxations])
        shapes = np.repeat(shapes[None], len(rows), axis=0)
        shapes[:, 2:] *= self.scale[rows, None, None]
        index = (values[:, 2:, None] * shapes).sum(axis=1)
        trials = np.array([index, index + FINE_STEP])
        own, nudged = np.broadcast_to(model.transfer(trials), trials.shape)
        factor = weight * complex_exp(drift_log(frequency, values[:, :1]))
        gain, own_weighted = 1 + values[:, 1:2], own * factor
        vectors = np.empty((len(values), 1 + values.shape[1], frequency.size), complex)
        vectors[:, 0] = gain * own_weighted - weight * self.measured[rows]
        vectors[:, 1], vectors[:, 2] = gain * own_weighted * drift_log(frequency, 1.0), own_weighted
        vectors[:, 3:] = (gain * factor * (nudged - own) / FINE_STEP)[:, None] * shapes
        return np.asarray(vectors.view(float)[:, np.r_[0, 1 + columns]])


def misfits_by_sign(pair: TracePair, stacks: StackPair, echoes: EchoModel) -> Floats:
    """The best smooth index's misfit in each row, as recorded and inverted: (2, rows)."""
    found = []
    for sign in (1, -1):
        geometry: Any = stacks.geometry
        own = attrs.evolve(stacks, geometry=attrs.evolve(geometry, sign=sign), spread=0.0)
        start = constant_index(pair, own, echoes, Drift())
        assert start is not None
        frequency, stays = table_frequencies(own, pair), np.zeros(len(pair))
        found.append(
            _refined(pair, own, echoes, frequency, start[:, 0], stays, passive=True).missed
        )
    return np.array(found)
