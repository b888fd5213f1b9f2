"""Diagnosis of a wrong stack: one parameter is freed at a time, beside a smooth index.

A material's response starts with the first arrival and decays. A separate pulse is the stack's, and
shows as a ripple in the roots, or as an echo that had to be matched.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.checks.ripple import ripple_warnings
from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment, observation_of
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.echo_readings import readings_of
from thzstack.preparation.stages import PreparedScan
from thzstack.regression.specification import FitSpecification
from thzstack.regression.thickness_search import Curve, search
from thzstack.results.result import Result
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import Stack
from thzstack.warning import WarningText

# Of ln TF: half the echo of a plastic plate, and more than real plates leave once matched.
_LEAST_PULSE = 0.02
_SPAN, _REACH = (0.5, 1.7), 400.0  # times a stated thickness, and at most so many um from it
_LEAST_TRIP = 1.0  # ps; a sooner echo passes for dispersion
_GAPS = 0.1, 80.0  # um; a wider one would show at a glance
_GAP = "a gap"
_THICKEST_FILM = 3000.0  # um; beside more of the unknown, a gap hardly moves n
_ENOUGH_PERIODS = 12.0  # of an echo's ripple: four times what tells it from dispersion
_MOST_LAYERS = 2  # the thickest
# A parameter is named if it takes the misfit down by this factor. A thickness must also be out by
# this share, which is more than a beam or a drift mimics, and a gap be this many um wide.
_EXPLAINS, _LEAST_SHARE, _LEAST_GAP = 2.0, 0.05, 5.0
_STDS = 4.0  # standard deviations, which chance does not reach


class _Explanation(NamedTuple):
    misfit_ratio: float  # with it freed, over that as stated
    warnings: list[WarningText]  # none for a small error, which other checks judge


def diagnosed(result: Result, found: Assessment) -> Result:
    """With a warning that names what is wrong with the stack, if one thing explains the ripple."""
    prepared = found.prepared
    if not _can_be_diagnosed(result, prepared):
        return result
    # A matched echo has told its own layer's thickness already, but not what else could delay it.
    # A crystal's two echoes cannot be matched as one, so a mere drift leaves a pulse there.
    is_explained = prepared.inspection.mismatches or prepared.stacks.splits_pulse
    is_stray = found.stray_pulses.size[0] > _LEAST_PULSE and (
        not is_explained or bool(ripple_warnings(prepared, found))
    )
    explanations = [*_thicknesses(result, prepared)] if is_stray else []
    if prepared.model.terms.one_way and (is_stray or _has_late_echo(prepared)):
        explanations += _gaps(result)
    best = min(explanations, key=lambda x: x.misfit_ratio, default=None)
    if best and best.misfit_ratio < 1 / _EXPLAINS:
        return attrs.evolve(result, warnings=[*best.warnings, *result.warnings])
    return result


def _can_be_diagnosed(result: Result, prepared: PreparedScan) -> bool:
    is_named = any(text.code == "thickness-unit" for text in result.warnings)
    return prepared.model.echoes.gated and bool(result.valid.any()) and not is_named


def _has_late_echo(prepared: PreparedScan) -> bool:
    return any(x.mismatch.lag[0] > _STDS * x.lag_std[0] for x in readings_of(prepared))


def _thicknesses(result: Result, prepared: PreparedScan) -> Iterator[_Explanation]:
    """Thickness parameters for the layers whose echo the scan may hold."""
    trips = prepared.model.echoes.round_trips(prepared.stacks, prepared.window)
    both = zip(slabs_of(result.stack), trips, strict=True)
    latest = prepared.window.reach[0] / _SPAN[0]
    heard = {x.name: (x, float(trip[0])) for x, trip in both if _LEAST_TRIP < trip[0] < latest}
    least = _LEAST_SHARE + prepared.stacks.spread  # the search leaves out a stated beam
    for layer, trip in sorted(heard.values(), key=lambda x: -x[0].thickness)[:_MOST_LAYERS]:
        stated = layer.thickness
        low, high = np.clip(np.multiply(_SPAN, stated), stated - _REACH, stated + _REACH).tolist()
        band = _low_band(prepared, trip)
        curve = _freed(result, result.stack, layer.name, (low, high), band)
        if not (curve and curve.estimate):
            continue
        found, std = curve.estimate.values[0, 0], curve.estimate.std()[0, 0]
        if abs(found - stated) > max(least * stated, _STDS * np.hypot(std, layer.thickness_std)):
            text = (
                f"Layer {layer.name!r} is {found:.4g} ± {std:.2g} um, not {stated:.4g}: its echo "
                "says so, and that explains the ripple in n. With the stated thickness the result "
                "is off as a whole. Use that value, or measure the layer again."
            )
            yield _Explanation(
                _ratio(curve, stated),
                [
                    WarningText(
                        text,
                        "stated-thickness-off",
                        {
                            "layer": layer.name,
                            "thickness": found,
                            "thickness_std": std,
                            "stated": stated,
                        },
                    )
                ],
            )
        else:
            yield _Explanation(_ratio(curve, stated), [])


def _low_band(prepared: PreparedScan, trip: float) -> tuple[float, float]:
    """The work grows with the echo's phase at the band's top, and a few periods tell enough."""
    (low, high), width = prepared.stacks.band, _ENOUGH_PERIODS / trip
    peak = prepared.pair.frequency[prepared.pair.reference.power[0].argmax()]
    low = max(low, min(float(peak) / 2, high - width))
    return low, min(high, low + width)


def _gaps(result: Result) -> Iterator[_Explanation]:
    """Between the unknown and each layer beside it."""
    parts = list(result.stack)
    for place in range(1, len(parts)):
        before, after = parts[place - 1 : place + 1]
        if not (isinstance(before, Layer) and isinstance(after, Layer)):
            continue
        if before.is_unknown == after.is_unknown or result.settings.reference:
            continue
        if max(x.thickness for x in (before, after) if x.is_unknown) > _THICKEST_FILM:
            continue
        gap = Layer(_GAP, _GAPS[0], result.stack.front)
        stack = attrs.evolve(result.stack, layers=[*parts[:place], gap, *parts[place:]])
        if not (curve := _freed(result, stack, _GAP, _GAPS, result.settings.band)):
            continue
        if _LEAST_GAP < (found := curve.thicknesses[curve.misfit.argmin()]) < _GAPS[1]:
            text = (
                f"A gap of about {found:.0f} um between {before.name!r} and {after.name!r} "
                "explains the echoes, and the stack without it does not. The result is then off as "
                "a whole. Add that layer, or press the two together."
            )
            yield _Explanation(
                _ratio(curve, _GAPS[0]),
                [
                    WarningText(
                        text,
                        "layer-missing",
                        {"thickness": found, "before": before.name, "after": after.name},
                    )
                ],
            )


def _freed(
    result: Result,
    stack: Stack,
    layer: str,
    span: tuple[float, float],
    band: tuple[float, float] | None,
) -> Curve | None:
    """The misfit over that layer's thickness. A prior would hold back what is to be tested."""
    stack = stack.replace(layer, thickness_std=0.0)
    free = {f"{layer}.thickness": {"min": span[0], "max": span[1]}}
    # Plane waves, since a beam is slow to model.
    plane = attrs.evolve(result.settings.instrument, convergence=None, convergence_std=0.0)
    settings = attrs.evolve(result.settings, instrument=plane, band=band, step=None)
    with contextlib.suppress(InputError):  # what cannot be scanned is not named
        experiment = Experiment.of(0, observation_of(result.scan, stack, settings))
        curve = search(FitSpecification.of([experiment], free, settings))
        return curve if np.isfinite(curve.misfit).any() else None
    return None


def _ratio(curve: Curve, stated: float) -> float:
    return float(np.nanmin(curve.misfit) / np.interp(stated, curve.thicknesses, curve.misfit))
