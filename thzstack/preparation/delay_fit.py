"""The delay of a reflection against its reference, fitted beside an index that is not known.

    TF_exp(f) = g · exp(iωτ) · TF_mod(ñ(f)),    ñ(f) = n + ik + Σ_j a_j / (1 − i f / f_j)

A table of constant indices, each moved to the lag at which it correlates best, gives the starts.
Least squares then fits the delay τ, the gain g, and relaxations that let the index disperse.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, complex_exp, squared_magnitude
from thzstack.echoes.forward import Distortion, build_model
from thzstack.echoes.models import EchoModel
from thzstack.echoes.spectra import spectra_of
from thzstack.echoes.stack_pair import StackPair
from thzstack.geometry.mirror_offset import BEST_REPEATABILITY
from thzstack.instrument.instrument import ASSUMED_DELAY_STD
from thzstack.optics.drift import drift_log
from thzstack.optics.transfer import TransferFunction
from thzstack.roots.constant_index import trial_table
from thzstack.sample.multilayer import has_unknown_sheet, unknown_slabs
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
from thzstack.traces.sweep import Pair

#: The fraction of a trace's energy, beyond noise, that so rough a model may miss of a true sample.
ROUGH_FIT = 3e-3
#: In ps: a range of delays that is as good as none.
PINNED = 1e-6
_STARTS = 6  # at lags over a period apart, since any echo may pass for the front face's
# A start that misses this many times what the best one does is no rival, whatever it disperses.
_HOPELESS_RATIO = 10.0
# Trial lags in a period of the top frequency, so that the best is within a sixteenth of one.
_LAGS_PER_PERIOD = 8
_CORRELATIONS_AT_ONCE = 64  # whose correlations stay in the processor's cache
_TINY = np.float32(1e-30)  # keeps a trial that reflects nothing from dividing by zero
_RELAXATION_FREQUENCIES = np.array([0.1, 0.4, 1.5])  # the f_j, as fractions of the top frequency
_DISPERSION_STD = 0.5  # of each a_j: about what water shows
_WATER_LIKE = 3.0  # an index above this, such as a metal's, disperses more in proportion
_GAIN_STD = 0.1  # a face out of focus couples less
_MIN_COUPLING = 0.3  # in the search; a fainter model would fit anything about equally
_MAX_COUPLING = 1.3  # in the search; a face couples little better than the mirror does


class DelayFit(NamedTuple):
    """Each row's fitted delay in ps, its standard deviation, and the fraction of energy missed."""

    delay: Floats
    delay_std: Floats
    missed: Floats


def delay_starts(pair: Pair, stacks: StackPair, echoes: EchoModel) -> Complexes:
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
    for first in range(0, len(trials), _CORRELATIONS_AT_ONCE):
        block = slice(first, first + _CORRELATIONS_AT_ONCE)
        overlap = (fft(cross[block], size) * carrier).real
        gain = np.clip(overlap / power[block], _MIN_COUPLING, _MAX_COUPLING)
        missed[block] = 1 + gain * (gain * power[block] - 2 * overlap)
    least = np.fmin.reduce(missed, axis=0, initial=np.inf)
    hopeless = _HOPELESS_RATIO * max(least.min(), ROUGH_FIT)
    starts = []
    for _ in range(_STARTS):
        position = least.argmin()
        if least[position] > hopeless:
            break
        starts.append((trials[np.fmin(missed[:, position], np.inf).argmin()], lags[position]))
        least[np.abs(lags - lags[position]) < 1 / frequency[-1]] = np.inf
    return np.array(starts)


def fit_delay(
    pair: Pair,
    stacks: StackPair,
    echoes: EchoModel,
    frequency: Floats,
    index: Complexes,
    delay: Any,
    leeway: float = ASSUMED_DELAY_STD,
    passive: bool = False,
) -> DelayFit:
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
    weight = (
        pulse / np.hypot(noise, BEST_REPEATABILITY * pulse.max(axis=1, keepdims=True)) * np.sqrt(2)
    )
    measured = np.nan_to_num(spectra.transfer, posinf=0, neginf=0) * complex_exp(
        drift_log(frequency, -delay[:, None])
    )
    parameters = _parameters(leeway, has_unknown_sheet(stacks.sample), passive)
    scale = np.maximum(np.abs(index) / _WATER_LIKE, 1)
    objective = _DelayObjective(parameters, model, frequency, measured, weight, scale)
    starts = np.tile(parameters.column("value"), (len(pair), 1))
    starts[:, 2], starts[:, 3] = np.maximum(index.real, parameters.items[2].low), index.imag
    energy = squared_magnitude(measured * weight).sum(axis=1) + 1e-300
    # A model that is this rough is weighed as if it missed by that much.
    best = levenberg_marquardt(
        objective, rows, starts, np.maximum(ROUGH_FIT * energy / objective.count, 1)
    )
    missed = np.maximum(best.chi2 - objective.noise_limit, 0) / energy
    std = np.zeros(len(pair))
    if np.isinf(leeway) and np.isfinite(best.cost).all():
        vectors = residual_and_jacobian(objective, best.values, rows, parameters.fitted)
        std = fitted_std(objective, best.values, vectors)[:, 0]
    return DelayFit(delay + best.values[:, 0], std, np.nan_to_num(missed, nan=1.0))


def _parameters(leeway: float, is_sheet: bool, passive: bool) -> Parameters:
    """Return the parameters for fitting a reflection's delay and the sample's index.

    They are the delay, whose prior's standard deviation is ``leeway`` ps, the gain less 1, n, k,
    and the strengths of the Debye relaxations that let the index vary with frequency. ``passive``
    keeps n at 1 or more and the strengths at 0 or more. That rules out amplification, and an index
    near zero, which could mimic any reflection in p polarization. ``is_sheet`` says that the
    unknown is a conducting sheet, for which n and the strengths have no bounds.
    """
    least = 0.0 if passive and not is_sheet else -np.inf
    reach = PINNED if leeway <= PINNED else np.inf  # a prior's heavy tail would let it go
    return Parameters(
        [
            Parameter("delay", std=leeway, low=-reach, high=reach, span=1.0),
            Parameter("gain", std=_GAIN_STD, low=_MIN_COUPLING - 1),
            Parameter("n", low=-np.inf if is_sheet else float(passive)),
            Parameter("k", low=0.0),
            *(
                Parameter(f"a_{j}", std=_DISPERSION_STD, low=least)
                for j in range(_RELAXATION_FREQUENCIES.size)
            ),
        ]
    )


@attrs.frozen(eq=False)
class _DelayObjective(AnalyticObjective):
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
