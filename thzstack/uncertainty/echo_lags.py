"""What could explain a matched echo's lag: a thickness, a drift between the scans, or the beam.

One scan cannot tell these apart. A lag L is what a layer thicker by cL/2 gives, or a sample scan
that is early by L/2, or, if L is negative, a beam whose mean sin² is −cL/d.
"""

from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.experiment.changes import address_of, varies
from thzstack.experiment.experiment import Experiment
from thzstack.instrument.drift import drift_stds
from thzstack.instrument.instrument import ASSUMED_SPREAD_STD, spread_std
from thzstack.instrument.mismatch import Mismatch
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.layer import ECHO_LAG, Layer
from thzstack.sample.material_errors import named_in
from thzstack.sample.multilayer import Multilayer, excited_thickness, slabs_of
from thzstack.sample.numeric import band_grid
from thzstack.sample.resizing import slab_keys
from thzstack.significance import PLAUSIBLE
from thzstack.solvers.parameters import Source
from thzstack.uncertainty.estimate import Estimate
from thzstack.units import LIGHT_SPEED

#: In ps. No stage and no gauge is better than this, so no lag within it needs a cause.
MIN_LAG_STD = 0.003


@attrs.frozen(eq=False)
class ExplainedEcho:
    """A matched echo, and how far each cause would move it. Arrays have one entry for each row.

    Attributes
    ----------
    mismatch, layer
        The factor that was fitted to the echo, and the layer whose echo it is.
    lag_per_um, lag_per_spread
        The lag in ps for one um of the layer's thickness, and for a unit of the beam's mean sin².
    per_drift
        The lag for each ps that the sample scan is early, and likewise the size for each gain.
    lag_std, size_std
        The standard deviations of the lag and of ln size, from all but an assumed beam.
    beam_lag
        The size of the lag that the assumed beam would give; zero for a late echo.
    """

    mismatch: Mismatch
    layer: Layer
    lag_per_um: Floats
    lag_per_spread: Floats
    per_drift: float
    lag_std: Floats
    size_std: Floats
    beam_lag: Floats


def explain_echoes(prepared: PreparedScan) -> list[ExplainedEcho]:
    """Return each measured echo that differs from the model, with possible causes.

    Each entry says how far an error in a thickness, a drift between the scans, or the beam's
    convergence would shift the echo in time, and how large a shift their uncertainties allow.
    """
    return [_explain_echo(prepared, mismatch) for mismatch in prepared.inspection.mismatches]


def _explain_echo(prepared: PreparedScan, mismatch: Mismatch) -> ExplainedEcho:
    """Return how far uncertain inputs could shift an echo that differs from the model.

    ``mismatch`` has the echo's lag, which is how much later than modelled it arrives. The result
    gives the lag caused per unit error in the layer's thickness, in the drift between the scans and
    in the beam's convergence. It also gives the standard deviations of the echo's lag and
    amplitude.
    """
    stacks, mode, instrument = prepared.stacks, mismatch.mode, prepared.settings.instrument
    tag = mode.tags[0]
    stack = stacks.both[tag.in_reference]
    position = slab_keys(stack).index((mode.layer, tag.copies[0]))
    layer = slabs_of(stack)[position]
    # For the unknown, this is the index of what it replaces: the pulse's delay fixes the rest.
    group_index = stacks.group_indices[tag.in_reference][position + 1]

    thickness_std, per_drift, per_spread = layer.thickness_std, 0.0, 0.0
    if layer.is_unknown and stacks.through_unknown:
        per_drift = 2 * excited_thickness(Multilayer([layer])) / stacks.path.distance
    elif mode.relative:
        thickness_std = layer.mismatch_std
    else:
        thickness_std = float(np.hypot(thickness_std, layer.mismatch_std))
    if not mode.relative:
        by_material = _optical_thickness_std(layer, stacks.band) / group_index
        thickness_std = float(np.hypot(thickness_std, by_material))
        if prepared.model.terms.one_way:
            per_spread = -layer.thickness / (LIGHT_SPEED * group_index)

    per_um = stacks.transit(2.0, group_index)
    delay_std, gain_std = drift_stds(prepared.pair, prepared.drift, instrument)
    # The unknown takes up a drift as if it were thicker, and other layers' echoes cross it too.
    lag_per_delay = per_drift or 2.0 * (stacks.through_unknown or mode.relative)
    lag_variance = (
        (per_um * thickness_std) ** 2
        + (lag_per_delay * delay_std.total) ** 2
        + (per_drift * _delay_std_from_other_pieces(prepared)) ** 2
        + (per_spread * spread_std(instrument)) ** 2
        + _variance_from_other_layers(prepared, layer)
        + mismatch.lag_std**2
        + MIN_LAG_STD**2
    )
    assumed_spread = ASSUMED_SPREAD_STD if instrument.convergence is None else 0.0
    each_row = np.ones(mismatch.lag.size)
    return ExplainedEcho(
        mismatch,
        layer,
        lag_per_um=per_um * each_row,
        lag_per_spread=per_spread * each_row,
        per_drift=per_drift,
        lag_std=np.sqrt(lag_variance),
        size_std=per_drift * gain_std.total * each_row,
        beam_lag=np.where(mismatch.lag < 0, -per_spread * assumed_spread, 0.0),
    )


def _delay_std_from_other_pieces(prepared: PreparedScan) -> float:
    """Return the standard deviation in ps of the pulse's delay from the layers' ``mismatch_std``.

    The unknown takes up that delay just as it does a drift.
    """
    stacks = prepared.stacks
    layers = zip(slabs_of(stacks.sample), stacks.group_indices[0][1:-1], strict=True)
    paths = [(group_index - 1) * layer.mismatch_std for layer, group_index in layers]
    return float(np.linalg.norm(paths)) / LIGHT_SPEED


def _variance_from_other_layers(prepared: PreparedScan, layer: Layer) -> Floats | float:
    """Return the variance in ps² that other layers' thicknesses give a layer's echo delay.

    Its echoes cross those layers too. The result is zero for the unknown layer.
    """
    stacks = prepared.stacks
    variance: Floats | float = 0.0
    if layer.is_unknown:
        return variance
    for other, index in zip(slabs_of(stacks.sample), stacks.group_indices[0][1:-1], strict=True):
        if other.name != layer.name:
            group_index = prepared.window.group_index if other.is_unknown else index
            variance = variance + stacks.transit(2 * other.thickness_std, group_index) ** 2
    return variance


def _optical_thickness_std(layer: Layer, band: tuple[float, float]) -> float:
    """Return the error in a layer's n d, in um, due to an uncertain published index.

    The published material may make up the layer, or be the one that the layer's unknown replaces.
    Its standard deviation of n is averaged over ``band`` (THz). Of several such materials the most
    uncertain counts, and with none the result is 0.
    """
    index_stds = [material.std(band_grid(band)).real.mean() for material in named_in(layer)]
    return layer.thickness * float(max(index_stds, default=0.0))


class FittedLag(NamedTuple):
    """The lag in ps that a fit of parameters gave the echo of a ``layer``, for each row.

    ``per_um`` is the lag that one um of that layer's thickness would give.
    """

    layer: str
    lag: Floats
    std: Floats
    per_um: Floats


def with_lag_errors(
    estimate: Estimate, experiments: Sequence[Experiment]
) -> tuple[Estimate, list[FittedLag]]:
    """Return the estimate with extra errors for mistimed echoes, and the echoes' lags.

    A lag is how much later than modelled an echo arrives, as fitted. The part of it that the
    existing errors do not explain may be due to a wrong thickness. It is converted to an error in
    that thickness, which is propagated to all parameters.
    """
    lags = []
    for index, parameter in enumerate(estimate.parameters):
        if not varies(parameter, ECHO_LAG):
            continue
        # The catalogue lists the layer's thickness right after its lag.
        thickness = index + 1
        lag, std = estimate.values[:, index], estimate.total_std[:, index]
        per_um = np.maximum(-estimate.response[:, index, thickness], 1 / LIGHT_SPEED)
        micrometres = np.sqrt(np.maximum(lag**2 - (PLAUSIBLE * std) ** 2, 0)) / per_um
        shift = estimate.response[..., thickness] * micrometres[:, None]
        estimate = estimate.adding(Source("echo", stated=False), shift)
        position = address_of(parameter).position
        layer = dict(experiments[position.observation].layers())[position]
        lags.append(FittedLag(layer.name, lag, std, per_um))
    return estimate, lags
