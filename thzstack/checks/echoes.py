"""Checks of the Fabry-Perot echoes, which show a wrong stack where a single frequency cannot."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes
from thzstack.checks.check import Finding, check, failing_rows
from thzstack.checks.stray_pulses import DISTINCT_PULSE
from thzstack.checks.subjects import Assessment
from thzstack.display import with_error
from thzstack.echoes.forward import build_model
from thzstack.echoes.models import GatedEchoes
from thzstack.instrument.drift import drift_stds
from thzstack.preparation.stages import PreparedScan, distortion_at
from thzstack.roots.descent import descend
from thzstack.roots.problem import with_model
from thzstack.roots.quality import RootQuality
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import slabs_of, unknown_slabs
from thzstack.significance import PLAUSIBLE, SIGNIFICANT, STRONG
from thzstack.uncertainty.echo_lags import ExplainedEcho, explain_echoes
from thzstack.warning import Details

# Real echoes have 0.84 to 1.1 times their modelled size. This range allows twice the worst of that.
_ECHO_SIZES = 0.7, 1.4
# A ripple under this many times the total error is what the known uncertainties would give.
_RIPPLE_OVER_ERROR = 0.5
# Where echoes measure the unknown, all of a drift's error is ripple, so there this limit holds.
_RIPPLE_OVER_ERROR_BY_ECHO = 2.5
# A ripple reaches its size at this fraction of the points at least. A few lines do not.
_RIPPLING_FRACTION = 0.25
# A pulse within this fraction of a layer's round trip is taken for that layer's echo.
_SAME_DELAY = 0.25
#: A freed parameter explains the ripple if it divides the misfit by this. Any freedom lowers the
#: misfit a little.
EXPLAINING_FACTOR = 2.0
#: A thickness is named only if it is out by this fraction, which is more than a drift mimics.
MIN_THICKNESS_ERROR = 0.05


def echo_details(echo: ExplainedEcho, row: int) -> dict[str, Any]:
    """Return a dict of how a fitted echo differs from the model's, for a warning.

    It holds the name of the "layer", the "lag" in ps and the amplitude ratio "size", for the
    measurement numbered ``row``. "against_reference" is true if these are relative to the
    reference's echo instead.
    """
    return {
        "layer": echo.layer.name,
        "lag": echo.mismatch.lag[row],
        "size": echo.mismatch.size[row],
        "against_reference": echo.mismatch.mode.relative,
    }


def echo_phrase(details: Details) -> str:
    """Return words on an echo's lag and amplitude, to follow "Each echo" in a warning.

    ``details`` holds the "lag" in ps and the amplitude ratio "size". Both are relative to the
    model's echo, or to the reference's if "against_reference" is true.
    """
    lag = details["lag"]
    against = "the reference's" if details["against_reference"] else "the model's"
    return (
        f"comes {1e3 * abs(lag):.0f} fs {'earlier' if lag < 0 else 'later'} than {against}, and is "
        f"{details['size']:.2f} times as strong"
    )


def _mismatch_text(details: Details) -> str:
    """Return the warning that a layer's echo differs too much from the modelled one.

    The echo's delay or size is off by more than the uncertainties allow. ``details`` gives the
    layer, that delay and size, and the suspected causes, which select the remedy offered.
    """
    if details["against_reference"]:
        remedy = "If the two scans used different pieces, give that layer a mismatch_std."
    elif details["thickness_suspected"]:
        remedy = "The layer's thickness is probably wrong: check it or run find_thickness."
        remedy += " If it is right, calibrate the beam." * details["beam_suspected"]
    else:
        remedy = "Check whether the layer is wedged, tilted or rough, or the stack lacks a layer."
        remedy += " Or the laser's power changed between the scans." * details["drift_suspected"]
    return (
        f"Each echo in layer {details['layer']!r} {echo_phrase(details)}, which is more than the "
        "uncertainties allow. The modelled echo was matched to it, so that n does not ripple, but "
        f"the whole curve may still be off. {remedy}"
    )


@check("echo-mismatch", Assessment, level=SIGNIFICANT, text=_mismatch_text)
def mismatched_echo(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Yield a finding for each echo whose fitted delay or amplitude is implausible.

    A delay is implausible if it differs from the model's by over ``level`` standard deviations.
    Each finding gives the measurement's number, the echo's layer, lag and relative amplitude, and
    whether the thickness, the beam's convergence or a drift is suspected.
    """
    prepared = assessment.prepared
    echoes = explain_echoes(prepared)
    if not echoes:
        return
    delay_std = drift_stds(prepared.pair, prepared.drift, prepared.settings.instrument)[0].total
    unknown_has_gauge = any(layer.thickness_std for layer in unknown_slabs(prepared.stack))
    for echo in echoes:
        mismatch, layer, lag = echo.mismatch, echo.layer, np.abs(echo.mismatch.lag)
        # A beam wider than is plausible is rarer than a wrong thickness.
        is_late = lag > np.hypot(level * echo.lag_std, PLAUSIBLE * echo.beam_lag)
        has_odd_size = (mismatch.size < _ECHO_SIZES[0]) | (mismatch.size > _ECHO_SIZES[1])
        # A spacer's error moves the liquid's index, and so the faint echo from a window beside it.
        has_odd_size &= layer.is_unknown or not unknown_has_gauge
        # A thin film takes up a drift, which may change its neighbour's echo out of proportion.
        is_beyond_drift = (mismatch.as_delay > level * delay_std) | layer.is_unknown
        for row in failing_rows(mismatch.is_matched & is_beyond_drift & (is_late | has_odd_size)):
            suspects = {
                "thickness_suspected": is_late[row] and not mismatch.mode.relative,
                "beam_suspected": is_late[row] and echo.beam_lag[row] != 0,
                "drift_suspected": not is_late[row] and echo.per_drift != 0,
            }
            suspects = {name: bool(value) for name, value in suspects.items()}
            yield Finding(row, echo_details(echo, row) | suspects)


def ripple_details(prepared: PreparedScan, delay: float, row: int) -> dict[str, Any]:
    """Return a dict that describes the ripple which a stray pulse causes in the index.

    The pulse comes ``delay`` ps after the main one. The dict holds the numbers for a warning: that
    "delay" and the ripple's "period" in THz. If a layer's echo has about that delay in the
    measurement numbered ``row``, its name is under "layer".
    """
    details: dict[str, Any] = {"delay": delay, "period": 1 / abs(delay)}
    round_trips = prepared.model.echoes.round_trips(prepared.stacks, prepared.window)
    differences = [abs(trip[row % trip.size] / abs(delay) - 1) for trip in round_trips]
    if min(differences, default=np.inf) < _SAME_DELAY:
        details["layer"] = slabs_of(prepared.stack)[int(np.argmin(differences))].name
    return details


def ripple_phrase(details: Details) -> str:
    """Return the start of a warning that gives the period and source of a ripple in n.

    ``details`` holds the "period" in THz, the "delay" in ps of the pulse that causes the ripple,
    and the name of the "layer" if that pulse is a layer's echo.
    """
    ripple = f"n ripples with a period of {details['period']:.3g} THz"
    if "layer" in details:
        return f"{ripple}, that of the echo in layer {details['layer']!r}"
    return f"{ripple}: the trace holds a pulse at {details['delay']:+.3g} ps that the stack lacks"


def _ripple_text(details: Details) -> str:
    """Return the text of the warning that the extracted n ripples with frequency.

    If ``details`` say that the ripple has the period of a layer's echo, the text blames that
    layer's thickness. Otherwise it lists the likely causes.
    """
    if details["thickness_suspected"]:
        model = "" if details["gated"] else ', and use the model "gated"'
        return (
            f"{ripple_phrase(details)}. The model has that echo wrong, so the ripple is false and "
            "the whole curve may be off. The layer's thickness is probably wrong: check it or run "
            f"find_thickness{model}."
        )
    return (
        f"{ripple_phrase(details)}, so the ripple is false and the whole curve may be off. Check "
        "the thicknesses, and look for a missing layer or gap, for birefringence, or for scans "
        "that do not share one time axis."
    )


@check("ripple", Assessment, level=DISTINCT_PULSE, text=_ripple_text)
def unexplained_pulse(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Yield a finding for each measurement whose index ripples with a regular period.

    Such a ripple shows a pulse that the model lacks or puts at the wrong time. Its amplitude in
    ln(transfer function) must exceed ``level``, and be more than the index's uncertainty explains.
    The finding gives the ripple's period, and any layer whose echo has that period.
    """
    prepared, pulses = assessment.prepared, assessment.stray_pulses
    excused = _RIPPLE_OVER_ERROR if prepared.model.passes_through else _RIPPLE_OVER_ERROR_BY_ECHO
    for row in failing_rows((pulses.size > level) & (pulses.over_error > excused)):
        details = ripple_details(prepared, pulses.delay[row], row)
        advice = {"thickness_suspected": "layer" in details, "gated": prepared.has_recorded_echoes}
        yield Finding(row, details | advice)


@check(
    "ripple",
    Assessment,
    level=DISTINCT_PULSE,
    explains={"ripple"},
    text="The echoes of the model {model!r} are not those that the scan holds, which leaves a "
    'false ripple of {ripple:.2g} in the result. Use the model "gated", which counts just the '
    "recorded echoes.",
)
def echoes_of_another_model(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Yield a finding for each index curve that ripples because of its echo model.

    The index is solved again with the model "gated", which weights each echo by how much of it the
    scan recorded. A curve is reported if the new one is far smoother, and if at over a quarter of
    the points they differ significantly and by more than ``level`` in ln(transfer function). The
    finding's ``ripple`` is the difference in index that a quarter of the points exceed.

    Nothing is yielded if that model was used already, or if the index is not on the physical 2π
    branch.
    """
    prepared, root = assessment.prepared, assessment.root
    if prepared.has_recorded_echoes or not assessment.is_physical:
        return
    gated_root = _roots_with_gated_echoes(prepared, root)
    difference = np.abs(root - gated_root)
    usable = assessment.trusted & np.isfinite(difference)
    is_distinct = usable & (difference * assessment.steepness > level)
    is_distinct &= difference > SIGNIFICANT * assessment.noise_std
    neighbours = usable[:, 1:] & usable[:, :-1]
    is_widespread = is_distinct.sum(axis=1) > _RIPPLING_FRACTION * usable.sum(axis=1)
    for row in failing_rows(is_widespread & neighbours.any(axis=1)):
        usual_step, gated_step = (
            np.median(np.abs(np.diff(curve[row]))[neighbours[row]]) for curve in (root, gated_root)
        )
        if usual_step > EXPLAINING_FACTOR * gated_step:
            ripple = np.quantile(difference[row, usable[row]], 1 - _RIPPLING_FRACTION)
            yield Finding(row, {"model": prepared.model.echoes.name, "ripple": ripple})


def _roots_with_gated_echoes(prepared: PreparedScan, start: Complexes) -> Complexes:
    """Return n + ik solved again with each echo weighted by how much was recorded.

    The iteration begins at the indices ``start``. The result is NaN wherever it finds no solution
    on the wanted 2π branch.
    """
    distortion = distortion_at(prepared.frequency, prepared.drift, prepared.inspection)
    echoes = GatedEchoes(stop_short=False)
    model = build_model(prepared.stacks, echoes, prepared.window, prepared.spectra, distortion)
    problem = with_model(prepared.problem, model.transfer)
    root = descend(problem, start)
    return np.where(RootQuality.of(problem, root, rough=True).is_root, root, np.nan)


@attrs.frozen
class FreedThickness:
    """The best thickness of a ``layer``, in um, once it is free beside a smooth index.

    ``misfit_ratio`` is the misfit there over that at the stated thickness. ``spread`` is the mean
    sin² of a stated beam, which that search leaves out.
    """

    layer: Layer
    thickness: float
    thickness_std: float
    misfit_ratio: float
    spread: float


def _wrong_thickness_text(details: Details) -> str:
    """Return the warning that a layer's echo shows another thickness than the stated one."""
    measured = with_error(details["thickness"], details["thickness_std"], "um")
    return (
        f"Layer {details['layer']!r} is {measured} thick by the time of its echo, and not "
        f"{details['stated']:g} um. That explains the ripple in n, and with the stated thickness "
        "the whole curve is off. Use the new value, or measure the layer again."
    )


@check(
    "stated-thickness-off",
    FreedThickness,
    level=STRONG,
    text=_wrong_thickness_text,
)
def wrong_thickness(freed: FreedThickness, level: float) -> Iterator[Finding]:
    """Yield a finding if the data contradict the thickness given for a layer.

    ``freed`` is the outcome of a fit in which that thickness was varied. It is reported if it
    clearly reduces the misfit, and if it differs from the user's value by more than ``level``
    standard deviations and by more than a drift or the beam's convergence could mimic.
    """
    stated = freed.layer.thickness
    allowed = max(
        (MIN_THICKNESS_ERROR + freed.spread) * stated,
        level * np.hypot(freed.thickness_std, freed.layer.thickness_std),
    )
    if freed.misfit_ratio < 1 / EXPLAINING_FACTOR and abs(freed.thickness - stated) > allowed:
        best = {"thickness": freed.thickness, "thickness_std": freed.thickness_std}
        yield Finding(0, {"layer": freed.layer.name, **best, "stated": stated})


@attrs.frozen
class FreedGap:
    """The best width in um of a gap that is tried between two layers.

    ``misfit_ratio`` is the misfit there over that without a gap.
    """

    before: str
    after: str
    thickness: float
    misfit_ratio: float


@check(
    "layer-missing",
    FreedGap,
    level=EXPLAINING_FACTOR,
    text="A gap of about {thickness:.0f} um between {before!r} and {after!r} explains the echoes, "
    "and the stack without it does not. Without the gap, the whole curve is off. Add that layer "
    "to the stack, or press the two together and measure again.",
)
def missing_gap(gap: FreedGap, level: float) -> Iterator[Finding]:
    """Yield a finding if the data show a gap between two layers that the stack lacks.

    ``gap`` is the outcome of a fit with such a gap added. It is reported, with its width and its
    two neighbours, if it reduces the misfit by more than the factor ``level``.
    """
    if gap.misfit_ratio < 1 / level:
        yield Finding(0, {"thickness": gap.thickness, "before": gap.before, "after": gap.after})
