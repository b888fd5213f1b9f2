"""What would explain an echo's mismatch: a thickness, a drift, or the beam."""

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.instrument.drift import drift_stds
from thzstack.instrument.instrument import ASSUMED_SPREAD_STD, spread_std
from thzstack.instrument.mismatch import Mismatch
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.layer import Layer
from thzstack.sample.material_errors import named_in
from thzstack.sample.multilayer import Multilayer, excited_thickness, slabs_of
from thzstack.sample.numeric import band_grid
from thzstack.sample.resizing import slab_keys
from thzstack.units import LIGHT_SPEED

#: In ps. No stage and no gauge is better than this, so no lag within it needs a cause.
LEAST_LAG_STD = 0.003


@attrs.frozen(eq=False)
class EchoReading:
    """A mismatch, and how far each cause would move that echo. Arrays have one entry a row."""

    mismatch: Mismatch
    layer: Layer
    lag_per_um: Floats  # of the layer's thickness
    lag_per_spread: Floats  # of the beam's mean sin²; zero where the beam does not show
    per_drift: float  # the lag for each ps that the sample scan is early, and so for the gain
    lag_std: Floats  # from all the uncertainties but an assumed beam
    size_std: Floats
    beam_lag: Floats  # what the assumed beam would give; zero for a late echo, which none gives


def readings_of(prepared: PreparedScan) -> list[EchoReading]:
    return [_reading(prepared, mismatch) for mismatch in prepared.inspection.mismatches]


def _reading(prepared: PreparedScan, mismatch: Mismatch) -> EchoReading:
    stacks, mode, instrument = prepared.stacks, mismatch.mode, prepared.settings.instrument
    side, key = mode.tags[0].in_reference, (mode.layer, mode.tags[0].copies[0])
    place = slab_keys(stacks.both[side]).index(key)
    layer, index = slabs_of(stacks.both[side])[place], stacks.group_indices[side][place + 1]
    thickness_std, per_spread, per_drift = layer.thickness_std, 0.0, 0.0
    # For the unknown, `index` is that of what it replaces: the pulse's delay fixes the rest.
    if layer.is_unknown and stacks.through_unknown:
        per_drift = 2 * excited_thickness(Multilayer([layer])) / stacks.path.distance
    elif mode.relative:
        thickness_std = layer.mismatch_std
    elif len(mode.tags) == 1:
        thickness_std = float(np.hypot(thickness_std, layer.mismatch_std))
    if not mode.relative:
        thickness_std = float(np.hypot(thickness_std, _optical_std(layer, stacks.band) / index))
    if prepared.model.terms.one_way and not mode.relative:
        per_spread = -layer.thickness / (LIGHT_SPEED * index)
    per_um, rows = stacks.transit(2.0, index), np.ones(mismatch.lag.size)
    delay, gain = drift_stds(prepared.pair, prepared.drift, instrument)
    # The unknown takes up a drift as if it were thicker, and other layers' echoes cross it too.
    by_drift = per_drift or 2.0 * (stacks.through_unknown or mode.relative)
    variance = (per_um * thickness_std) ** 2 + (by_drift * delay.total) ** 2
    variance = variance + (per_spread * spread_std(instrument)) ** 2 + mismatch.lag_std**2
    if not layer.is_unknown:
        variance = variance + _from_other_layers(prepared, layer)
    lag_std = np.sqrt(variance + LEAST_LAG_STD**2)
    size_std = per_drift * gain.total * rows
    assumed = ASSUMED_SPREAD_STD * (instrument.convergence is None)
    beam_lag = np.where(mismatch.lag < 0, -per_spread * assumed, 0.0)
    return EchoReading(
        mismatch, layer, per_um * rows, per_spread * rows, per_drift, lag_std, size_std, beam_lag
    )


def _from_other_layers(prepared: PreparedScan, layer: Layer) -> Floats | float:
    """The variance of a lag from the other layers' thicknesses, which some echoes cross too."""
    stacks = prepared.stacks
    others = zip(slabs_of(stacks.sample), stacks.group_indices[0][1:-1], strict=True)
    return sum(
        stacks.transit(2 * x.thickness_std, prepared.window.group_index if x.is_unknown else n) ** 2
        for x, n in others
        if x.name != layer.name
    )


def _optical_std(layer: Layer, band: tuple[float, float]) -> float:
    """The uncertainty in n d, in um, from a named material in the layer or in its place."""
    stds = [material.std(band_grid(band)).real.mean() for material in named_in(layer)]
    return layer.thickness * float(max(stds, default=0.0))
