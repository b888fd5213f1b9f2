"""Diagnosis of a wrong stack: one parameter is freed at a time, beside a smooth index.

A material's response starts with the first arrival and decays. A separate pulse is the stack's, and
shows as a ripple in the roots, or as an echo that had to be matched.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from thzstack.checks.echoes import MIN_THICKNESS_ERROR, FreedGap, FreedThickness, unexplained_pulse
from thzstack.checks.registry import warnings_about
from thzstack.checks.subjects import Assessment
from thzstack.errors import InputError
from thzstack.experiment.experiment import Experiment, observation_of
from thzstack.preparation.stages import PreparedScan
from thzstack.regression.specification import FitSpecification
from thzstack.regression.thickness_search import ThicknessCurve, scan_thickness
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import slabs_of
from thzstack.sample.stack import Stack
from thzstack.significance import STRONG
from thzstack.traces.band import strongest_frequency
from thzstack.traces.measurement import Scan
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.warning import WarningText, code_of, details_of

# In ln TF: half the echo of a plastic plate, and more than real plates leave once matched.
_MIN_PULSE = 0.02
# A thickness is sought between these multiples of the stated one.
_SUSPECTED_MULTIPLES = 0.5, 1.7
# In um. It is sought no further than this from the stated one, which bounds the work.
_MAX_THICKNESS_CHANGE = 400.0
# In ps. A sooner echo passes for dispersion.
_MIN_ROUND_TRIP = 1.0
# In um. A gap is sought between these widths; a wider one would show at a glance.
_GAP_WIDTHS = 0.1, 80.0
_GAP_NAME = "a gap"
# A real gap leaves far less than this fraction of the misfit. One that stands in for another piece
# in the reference leaves about 0.4.
_MAX_MISFIT_LEFT_BY_GAP = 0.1
# In um. Beside more of the unknown, a gap hardly moves n.
_MAX_THICKNESS_BESIDE_GAP = 3000.0
# The periods of an echo's ripple that are fitted: four times what tells it from dispersion.
_FITTED_PERIODS = 12.0
# Only so many layers are tried, the thickest first, since each costs a search.
_MAX_TRIED_LAYERS = 2


def diagnose_stack(
    scan: Scan, assessment: Assessment, warnings: Sequence[str]
) -> list[WarningText]:
    """Return a warning if a wrong thickness or a missing gap explains a stray echo.

    Such an echo shows as a ripple in the extracted index, or arrives later than modelled. The list
    holds one warning that names the best explanation, or is empty. ``warnings`` are those that the
    measurement has already.
    """
    prepared = assessment.prepared
    has_wrong_unit = any(code_of(warning) == "thickness-unit" for warning in warnings)
    if has_wrong_unit or not (prepared.has_recorded_echoes and assessment.valid.any()):
        return []
    has_stray_pulse = assessment.stray_pulses.size[0] > _MIN_PULSE
    # A matched echo has told its own layer's thickness already, but not what else could delay it.
    # A crystal's two echoes cannot be matched as one, so a mere drift leaves a pulse there.
    if has_stray_pulse and (prepared.inspection.mismatches or prepared.stacks.splits_pulse):
        has_stray_pulse = bool(unexplained_pulse.findings(assessment))
    has_late_echo = any(
        echo.mismatch.lag[0] > STRONG * echo.lag_std[0] for echo in explain_echoes(prepared)
    )
    explanations: list[FreedThickness | FreedGap] = []
    if has_stray_pulse:
        explanations += _freed_thicknesses(scan, assessment)
    if prepared.model.terms.one_way and (has_stray_pulse or has_late_echo):
        # A gap and another piece in the reference both move an echo against the reference's.
        may_be_piece = any(details_of(warning).get("against_reference") for warning in warnings)
        explanations += [
            gap
            for gap in _freed_gaps(scan, prepared)
            if not may_be_piece or gap.misfit_ratio < _MAX_MISFIT_LEFT_BY_GAP
        ]
    if not explanations:
        return []
    return warnings_about(min(explanations, key=lambda explanation: explanation.misfit_ratio))


def _freed_thicknesses(scan: Scan, assessment: Assessment) -> Iterator[FreedThickness]:
    """Fit the thickness of each of the thickest layers in turn, and yield the results.

    Each holds the layer, its best thickness and that value's error in um, and the misfit relative
    to that at the user's thickness. Only layers whose echo may lie within the scan are tried.
    ``assessment`` is that of the extraction at the user's thicknesses.
    """
    prepared = assessment.prepared
    # The search for a mirror's offset is slow, and would end alike unless the beam is left out.
    is_reusable = not (prepared.stacks.spread or prepared.model.terms.one_way)
    round_trips = prepared.model.echoes.round_trips(prepared.stacks, prepared.window)
    latest = prepared.window.reach[0] / _SUSPECTED_MULTIPLES[0]
    echoing = {
        layer.name: (layer, float(round_trip[0]))
        for layer, round_trip in zip(slabs_of(prepared.stack), round_trips, strict=True)
        if _MIN_ROUND_TRIP < round_trip[0] < latest
    }
    thickest_first = sorted(echoing.values(), key=lambda entry: -entry[0].thickness)
    for layer, round_trip in thickest_first[:_MAX_TRIED_LAYERS]:
        stated = layer.thickness
        low = max(_SUSPECTED_MULTIPLES[0] * stated, stated - _MAX_THICKNESS_CHANGE)
        high = min(_SUSPECTED_MULTIPLES[1] * stated, stated + _MAX_THICKNESS_CHANGE)
        band = _low_band(prepared, round_trip)
        curve = _misfit_over_thickness(
            scan,
            prepared,
            prepared.stack,
            layer.name,
            (low, high),
            band,
            extracted=assessment if is_reusable else None,
            tolerated=MIN_THICKNESS_ERROR * stated,
        )
        if curve and curve.estimate:
            best, std = curve.estimate.values[0, 0], curve.estimate.total_std[0, 0]
            ratio = _misfit_ratio(curve, stated)
            yield FreedThickness(layer, best, std, ratio, prepared.stacks.spread)


def _low_band(prepared: PreparedScan, round_trip: float) -> tuple[float, float]:
    """Return a low range in THz with a strong signal, for fitting an echo's ripple.

    It spans a few periods of the ripple of an echo that is ``round_trip`` ps late. A few are
    enough, and the fit takes longer the higher the range reaches.
    """
    (low, high), width = prepared.stacks.band, _FITTED_PERIODS / round_trip
    peak = strongest_frequency(prepared.pair)
    low = max(low, min(peak / 2, high - width))
    return low, min(high, low + width)


def _freed_gaps(scan: Scan, prepared: PreparedScan) -> Iterator[FreedGap]:
    """Fit a gap between the unknown layer and each neighbouring layer in turn.

    The gap is filled with the front medium. Each outcome that is yielded holds the two layers'
    names, the gap's width in um, and the misfit relative to that without a gap. Nothing is tried if
    the unknown layer is thick or the reference has its own stack.
    """
    stack, settings = prepared.stack, prepared.settings
    parts = list(stack)
    for position, (before, after) in enumerate(itertools.pairwise(parts), start=1):
        if settings.reference or not (isinstance(before, Layer) and isinstance(after, Layer)):
            continue
        unknown = before if before.is_unknown else after
        if before.is_unknown == after.is_unknown or unknown.thickness > _MAX_THICKNESS_BESIDE_GAP:
            continue
        gap = Layer(_GAP_NAME, _GAP_WIDTHS[0], stack.front)
        with_gap = attrs.evolve(stack, layers=[*parts[:position], gap, *parts[position:]])
        curve = _misfit_over_thickness(
            scan, prepared, with_gap, _GAP_NAME, _GAP_WIDTHS, settings.band
        )
        if curve:
            width = curve.thicknesses[curve.misfit.argmin()]
            if width < _GAP_WIDTHS[1]:
                yield FreedGap(before.name, after.name, width, _misfit_ratio(curve, _GAP_WIDTHS[0]))


def _misfit_over_thickness(
    scan: Scan,
    prepared: PreparedScan,
    stack: Stack,
    layer: str,
    span: tuple[float, float],
    band: tuple[float, float] | None,
    extracted: Assessment | None = None,
    tolerated: float = 0.0,
) -> ThicknessCurve | None:
    """Return the misfit to the measurement as a function of one layer's thickness.

    ``layer`` names that layer in ``stack``, and ``span`` is its range of thicknesses in um.
    ``band`` is the range in THz to fit, or None to choose it automatically. The other settings come
    from ``prepared``, but the thickness' prior and the beam's convergence are ignored. Return None
    if no misfit can be computed. ``extracted`` and ``tolerated`` go to :func:`scan_thickness`.
    """
    # A prior would hold back what is to be tested, and a converging beam is slow to model.
    stack = stack.replace(layer, thickness_std=0.0)
    plane_wave = attrs.evolve(prepared.settings.instrument, convergence=None, convergence_std=0.0)
    settings = attrs.evolve(prepared.settings, instrument=plane_wave, band=band, step=None)
    free = {f"{layer}.thickness": {"min": span[0], "max": span[1]}}
    with contextlib.suppress(InputError):
        experiment = Experiment.of(0, observation_of(scan, stack, settings))
        curve = scan_thickness(
            FitSpecification.of([experiment], free, settings), extracted, tolerated
        )
        return curve if np.isfinite(curve.misfit).any() else None
    return None


def _misfit_ratio(curve: ThicknessCurve, stated: float) -> float:
    """Return the curve's least misfit divided by its misfit at a given thickness.

    ``curve`` holds the misfit against a layer's thickness. ``stated`` is the thickness in um to
    compare with, usually the one that the user gave.
    """
    return float(np.nanmin(curve.misfit) / np.interp(stated, curve.thicknesses, curve.misfit))
