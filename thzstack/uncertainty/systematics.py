"""Systematic uncertainties, common to all frequencies, and the model's sensitivity to each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, wrapped
from thzstack.echoes.forward import ForwardModel
from thzstack.geometry.base import angle_of
from thzstack.geometry.transmission import Transmission
from thzstack.instrument.drift import drift_stds
from thzstack.instrument.instrument import ASSUMED_AZIMUTH_STD, ASSUMED_SPREAD_STD, spread_std
from thzstack.optics.beam import defocus_rate
from thzstack.optics.drift import drift_log
from thzstack.optics.fresnel import wavenumber
from thzstack.optics.media import focus_shift
from thzstack.preparation.echo_readings import readings_of
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.crystal import splits_pulse
from thzstack.sample.material_errors import named_in, shifted
from thzstack.sample.multilayer import Multilayer, slabs_of
from thzstack.sample.resizing import LayerKey, slab_keys

# A change by this share of a layer, or of a radian, changes the model in proportion.
_LINEAR_SHARE = 0.01
_SPREAD_NUDGE = 1e-4
_MATERIAL_NUDGE = 1e-3  # standard deviations; a whole one can turn a thick plate's phase too far
# So many standard deviations of an echo's lag are attributed to uncertainties already counted.
_EXPLAINED = 2.0


class Systematic(NamedTuple):
    """The change in ln TF_mod for one standard deviation of an input, as (rows, frequencies)."""

    source: str  # its name in the budget, up to any colon
    change: Complexes
    stated: bool  # by the user, so that it enters n_std; otherwise it enters the total alone


def systematics_of(
    prepared: PreparedScan, root: Complexes, model: ForwardModel | None = None
) -> list[Systematic]:
    """For a study that fits the echoes itself, or on another ``model`` of the same traces."""
    model = model or prepared.model
    with np.errstate(all="ignore"):
        systematics = [
            *_from_drift(prepared),
            *_from_beam(prepared, model, root),
            *_from_thickness(model, root),
            *_from_material(model, root),
            *_from_azimuth(model, root),
            *_from_echo(prepared, model, root),
        ]
        if not (tie := prepared.thickness_tie):
            return systematics
        per_um = _per_um(model, root, tie.layer, _shortest_nudge(model))
    shifts = dict(tie.shifts)
    tied = [
        x if x.stated else Systematic(x.source, x.change + per_um * shifts.pop(x.source, 0), False)
        for x in systematics
        if x.source != "echo"
    ]
    return tied + [Systematic(source, per_um * shift, False) for source, shift in shifts.items()]


def _from_drift(prepared: PreparedScan) -> Iterator[Systematic]:
    frequency = prepared.frequency
    delay, gain = drift_stds(prepared.pair, prepared.drift, prepared.settings.instrument)
    for stated, late, strong in zip((True, False), delay, gain, strict=True):
        if late.any():
            yield Systematic("delay", drift_log(frequency, late[:, None]), stated)
        if strong.any():
            yield Systematic(
                "gain", np.full((strong.size, frequency.size), strong[:, None], complex), stated
            )


def _from_beam(
    prepared: PreparedScan, model: ForwardModel, root: Complexes
) -> Iterator[Systematic]:
    """The beam matters where the pulse crosses layers that the reference's pulse does not."""
    instrument, stacks = prepared.settings.instrument, model.stacks
    returns = stacks.sums_plane_waves and not isinstance(stacks.geometry, Transmission)
    has_layers = any(map(slabs_of, stacks.both))
    if returns:
        matters = stacks.spread or (has_layers and getattr(stacks.geometry, "mirror", True))
    else:
        matters = has_layers and model.passes_through
    assumed = ASSUMED_SPREAD_STD if instrument.convergence is None else 0.0
    # Where the beam is not corrected, all of its convergence stays uncertain.
    is_corrected = stacks.sums_plane_waves or not angle_of(stacks.geometry)
    stated = spread_std(instrument) if is_corrected else stacks.spread
    if not (matters and (stated or assumed)):
        return
    if (prepared.fits_echoes or stacks.splits_pulse or returns) and is_corrected:
        wider = model.with_stacks(attrs.evolve(stacks, spread=stacks.spread + _SPREAD_NUDGE))
        per_spread = _change(wider, model, root) / _SPREAD_NUDGE
    else:
        (known, distance), (other, _) = (focus_shift(optics.media) for optics in model.optics)
        shift = known - other + (distance / root if distance else 0)
        passes = stacks.path.distance / distance if distance else 1.0
        per_spread = -passes * defocus_rate(prepared.frequency, 1.0) * shift * np.ones(root.shape)
    yield Systematic("beam", per_spread * (stated or assumed), bool(stated))


def _from_thickness(model: ForwardModel, root: Complexes) -> Iterator[Systematic]:
    sample, reference = model.stacks.both
    # A layer that both stacks hold is one piece, so one uncertainty stands for both.
    names = {part.name for part in sample.layers}
    for stack in (sample, reference):
        for key, layer in zip(slab_keys(stack), slabs_of(stack), strict=True):
            nudge = min(_shortest_nudge(model), _LINEAR_SHARE * layer.thickness)
            if layer.thickness_std and (stack is sample or layer.name not in names):
                per_um = _per_um(model, root, key, min(nudge, layer.thickness_std))
                yield Systematic("thickness", per_um * layer.thickness_std, True)
            if layer.mismatch_std and stack is sample:
                per_um = _per_um(model, root, key, nudge, in_both=False)
                yield Systematic("substrate", per_um * layer.mismatch_std, True)


def _from_material(model: ForwardModel, root: Complexes) -> Iterator[Systematic]:
    """A named material's error is the same wherever it stands, so it may cancel between scans."""
    for material in named_in(*model.stacks.materials):
        for part, direction in (("n", 1 + 0j), ("k", 1j)):
            stacks = shifted(model.stacks, {material: _MATERIAL_NUDGE * direction})
            change = _change(model.with_stacks(stacks), model, root) / _MATERIAL_NUDGE
            yield Systematic(f"material: {part} of {material.name}", change, False)


def _from_azimuth(model: ForwardModel, root: Complexes) -> Iterator[Systematic]:
    """A crystal that both stacks hold is one piece, so its azimuth changes in both."""
    stacks = model.stacks
    for name in {x.name for stack in stacks.both for x in slabs_of(stack) if splits_pulse(x.index)}:
        sample, reference = (_turned(stack, name) for stack in stacks.both)
        turned = model.with_stacks(attrs.evolve(stacks, sample=sample, reference=reference))
        change = _change(turned, model, root) / _LINEAR_SHARE
        yield Systematic(f"azimuth: {name}", change * ASSUMED_AZIMUTH_STD, False)


def _turned(stack: Multilayer, name: str) -> Multilayer:
    parts: list[Any] = list(stack.layers)
    for place, part in enumerate(parts):
        if part.name == name and splits_pulse(crystal := part.index):
            crystal = attrs.evolve(crystal, axis=crystal.axis + _LINEAR_SHARE)
            parts[place] = attrs.evolve(part, index=crystal)
    return attrs.evolve(stack, layers=parts)


def _from_echo(
    prepared: PreparedScan, model: ForwardModel, root: Complexes
) -> Iterator[Systematic]:
    """Attribute an echo's unexplained mismatch to the nuisance parameter of largest effect."""
    for reading in readings_of(prepared):
        mismatch = reading.mismatch
        lag = _beyond(mismatch.lag, _EXPLAINED * reading.lag_std)
        # As far as a usual beam could give it, a wrong thickness is only half as likely.
        lag -= np.minimum(lag, _EXPLAINED * reading.beam_lag) / 2
        if lag.any():
            mode, nudge = mismatch.mode, _shortest_nudge(model)
            per_um = _per_um(model, root, mode.layer, nudge, in_both=not mode.relative)
            yield Systematic("echo", per_um * (lag / reading.lag_per_um)[:, None], False)
        size = _beyond(np.log(mismatch.size), _EXPLAINED * reading.size_std)
        if reading.per_drift and size.any():
            gain = size[:, None] / reading.per_drift
            yield Systematic("echo", np.full(root.shape, gain, complex), False)


def _beyond(value: Floats, allowed: Floats) -> Floats:
    return np.sqrt(np.maximum(value**2 - allowed**2, 0))


def _shortest_nudge(model: ForwardModel) -> float:
    return _LINEAR_SHARE / float(wavenumber(model.spectra.frequency)[-1])


def _per_um(
    model: ForwardModel, root: Complexes, key: LayerKey | str, nudge: float, *, in_both: bool = True
) -> Complexes:
    stacks = model.stacks.thickened({key: nudge})
    if not in_both:
        stacks = attrs.evolve(stacks, reference=model.stacks.reference)
    return _change(model.with_stacks(stacks), model, root) / nudge


def _change(new: ForwardModel, old: ForwardModel, root: Complexes) -> Complexes:
    change = new.transfer.log(root) - old.transfer.log(root)
    return np.asarray(change.real + 1j * wrapped(change.imag))


def first_pass_model(prepared: PreparedScan) -> ForwardModel | None:
    """The model without the matched echoes; None if it would be the same, or of no use.

    A drift or a change of thickness would be matched anew, so it reaches the root through the
    first arrival alone.
    """
    model, mismatches = prepared.model, prepared.inspection.mismatches
    if not (mismatches and model.terms.one_way):
        return None
    factors = dict(model.distortion.round_trips)
    for mismatch in mismatches:
        for tag in factors:
            if tag.layer == mismatch.mode.layer:
                factors[tag] = factors[tag] * ~mismatch.found[:, None]
    distortion = attrs.evolve(model.distortion, round_trips=factors)
    return attrs.evolve(model, distortion=distortion, transfer=model.transfer.with_factors(factors))
