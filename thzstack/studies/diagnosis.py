"""What would explain the rest: one thing of the stack is freed at a time, beside a smooth index.

A material's response starts with the first arrival and decays. A separate pulse is the stack's, and
shows as a ripple in the roots, or as an echo that had to be matched.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.extraction.checks.fit_checks import DRIFT_GAIN
from thzstack.extraction.echo_readings import readings_of
from thzstack.extraction.stages import Inversion
from thzstack.results.base import root_of
from thzstack.results.result import Result
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import Stack
from thzstack.studies.modelling.question import Question
from thzstack.studies.modelling.scene import Scene, observation_of
from thzstack.studies.thickness.search import Curve, search
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.warning import WarningText

# Of ln TF, at the typical frequency. Real plates leave less once their echoes are matched.
_STRAY_RIPPLE = 0.03
_OVER_NOISE = 4.0
_LEAST_POINTS = 12
_SPAN, _REACH = (0.5, 1.7), 400.0  # times a stated thickness, and at most so many um from it
_LEAST_TRIP = 1.0  # ps; a sooner echo passes for dispersion
_GAPS = 0.1, 80.0  # um; a wider one would show at a glance
_GAP = "a gap"
_THICKEST_FILM = 3000.0  # um; beside more of the unknown, a gap hardly moves n
_MOST_LAYERS = 2  # the thickest
# A cause is named if it takes the misfit down by this factor. A thickness must also be out by
# this share, which is more than a beam or a drift mimics, and a gap be this many um wide.
_EXPLAINS, _LEAST_SHARE, _LEAST_GAP = 4.0, 0.05, 5.0
_STDS = 4.0
_GAIN_SHARE = 0.05  # of the points; a line that the scan cuts off may give fewer
_UNEXPLAINED = WarningText(
    "n ripples as no material's does, so the trace holds a pulse that the stack does not predict. "
    "No single thickness or gap explains it, and the result may be off as a whole. Check the "
    "layers, and that both scans keep the instrument's own time axis.",
    "ripple",
)


class _Cause(NamedTuple):
    misfit_ratio: float  # with it freed, over that as stated
    warnings: list[WarningText]  # none for a small error, which other checks judge


def diagnosed(result: Result, inversion: Inversion) -> Result:
    """With a warning that names what is wrong with the stack, if one thing explains the ripple."""
    if not _can_be_diagnosed(result, inversion):
        return result
    # A matched echo has told its own layer's thickness already, but not what else could delay it.
    is_stray = not inversion.inspection.has_ladder[0] and _ripples(result, inversion)
    causes = [*_thicknesses(result, inversion)] if is_stray else []
    if is_stray or _has_late_echo(inversion):
        causes += _gaps(result)
    best = min(causes, key=lambda cause: cause.misfit_ratio, default=None)
    if best and best.misfit_ratio < 1 / _EXPLAINS:
        return attrs.evolve(result, warnings=[*best.warnings, *result.warnings])
    if is_stray and not result.warnings and _dips_into_gain(result, inversion):
        return attrs.evolve(result, warnings=[_UNEXPLAINED])
    return result


def _can_be_diagnosed(result: Result, inversion: Inversion) -> bool:
    """In reflection an echo measures the unknown, so it has nothing more to tell."""
    stacks, model = inversion.stacks, inversion.model
    is_slow = bool(stacks.spread) and stacks.sums_plane_waves
    is_named = any(text.code == "thickness-unit" for text in result.warnings)
    is_plain = model.echoes.gated and model.terms.one_way and not result.settings.branch
    return is_plain and bool(result.valid.any()) and not (is_slow or is_named)


def _dips_into_gain(result: Result, inversion: Inversion) -> bool:
    """Evenly spaced lines ripple too, but never take k below zero."""
    problem, root = inversion.problem.select(0), root_of(result)
    with np.errstate(all="ignore"):
        gain = (-result.k - NOISE_MARGIN * result.k_std) * np.abs(problem.slope(root))
    return bool((gain > DRIFT_GAIN)[problem.clear].mean() > _GAIN_SHARE)


def _ripples(result: Result, inversion: Inversion) -> bool:
    """The cheap test, which a clean scan passes. A line bends the roots in one place alone."""
    problem, root = inversion.problem.select(0), root_of(result)
    usable = problem.clear[1:-1] & problem.clear[2:] & problem.clear[:-2]
    with np.errstate(all="ignore"):
        bend = np.abs(np.diff(root, 2) * problem.slope(root)[1:-1]) / 2
        rough = bend > np.maximum(_STRAY_RIPPLE, _OVER_NOISE * problem.noise[1:-1])
    return bool(rough[usable].sum() > max(usable.sum(), _LEAST_POINTS) / 2)


def _has_late_echo(inversion: Inversion) -> bool:
    return any(x.mismatch.lag[0] > _STDS * x.lag_std[0] for x in readings_of(inversion))


def _thicknesses(result: Result, inversion: Inversion) -> Iterator[_Cause]:
    """Thickness parameters for the layers whose echo the scan may hold."""
    trips = inversion.model.echoes.round_trips(inversion.stacks, inversion.window)
    both = zip(slabs_of(result.stack), trips, strict=True)
    heard = [x for x, trip in both if _LEAST_TRIP < trip[0] < inversion.window.reach[0] / _SPAN[0]]
    layers = {x.name: x for x in sorted(heard, key=lambda x: -x.thickness)}
    for layer in list(layers.values())[:_MOST_LAYERS]:
        stated = layer.thickness
        low, high = np.clip(np.multiply(_SPAN, stated), stated - _REACH, stated + _REACH).tolist()
        curve = _freed(result, result.stack, layer.name, (low, high))
        if not (curve and curve.estimate):
            continue
        found, std = curve.estimate.values[0, 0], curve.estimate.std()[0, 0]
        if abs(found - stated) > max(_LEAST_SHARE * stated, _STDS * layer.thickness_std):
            text = (
                f"Layer {layer.name!r} is {found:.4g} ± {std:.2g} um, not {stated:.4g}: its echo "
                "says so, and that explains the ripple in n. With the stated thickness the result "
                "is off as a whole. Use that value, or measure the layer again."
            )
            yield _Cause(_ratio(curve, stated), [WarningText(text, "stated-thickness-off")])
        else:
            yield _Cause(_ratio(curve, stated), [])


def _gaps(result: Result) -> Iterator[_Cause]:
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
        if not (curve := _freed(result, stack, _GAP, _GAPS)):
            continue
        if _LEAST_GAP < (found := curve.thicknesses[curve.misfit.argmin()]) < _GAPS[1]:
            text = (
                f"A gap of about {found:.0f} um between {before.name!r} and {after.name!r} "
                "explains the echoes, and the stack without it does not. The result is then off as "
                "a whole. Add that layer, or press the two together."
            )
            yield _Cause(_ratio(curve, _GAPS[0]), [WarningText(text, "layer-missing")])


def _freed(result: Result, stack: Stack, layer: str, span: tuple[float, float]) -> Curve | None:
    """The misfit over that layer's thickness. A prior would hold back what is to be tested."""
    stack = stack.replace(layer, thickness_std=0.0)
    free = {f"{layer}.thickness": {"min": span[0], "max": span[1]}}
    with contextlib.suppress(InputError):  # what cannot be scanned is not named
        scene = Scene.of(0, observation_of(result.scan, stack, result.settings))
        curve = search(Question.of([scene], free, result.settings))
        return curve if np.isfinite(curve.misfit).any() else None
    return None


def _ratio(curve: Curve, stated: float) -> float:
    return float(np.nanmin(curve.misfit) / np.interp(stated, curve.thicknesses, curve.misfit))
