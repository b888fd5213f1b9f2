"""Checks of a thickness that is found from a layer's Fabry-Perot echo, beside an unknown index.

Each "no-thickness" check is one ground on which to decline it, which ``details["reason"]`` names.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import attrs

from thzstack.checks.check import Finding, check
from thzstack.significance import DECISIVE, SIGNIFICANT
from thzstack.warning import Details, WarningText

# With fewer independent frequencies than this, an echo cannot be told from dispersion.
_MIN_INDEPENDENT_FREQUENCIES = 8
# Nor can it with fewer cycles of its ripple across the band.
_MIN_CYCLES = 1.0
# A thickness within this fraction of a trial step of the span's end lies at that end, and the true
# minimum may lie beyond.
_END_MARGIN = 0.25
# A thickness is declined if its standard deviation exceeds this fraction of it.
_MAX_RELATIVE_ERROR = 0.05
# It gets a warning from this fraction on, where a gauge would do better.
_LARGE_RELATIVE_ERROR = 0.01


@attrs.frozen(eq=False)
class SearchedScan:
    """A scan in which the thickness of a ``layer`` is to be sought.

    ``misreading`` is any warning that its traces are not what they were taken for, and
    ``frequencies`` the number of independent frequencies above the noise.
    """

    layer: str
    has_signal: bool
    misreading: WarningText | None
    frequencies: float


class RivalThickness(NamedTuple):
    """The second best thickness in um, and by how many standard deviations the best one wins."""

    thickness: float
    lead: float


@attrs.frozen(eq=False, kw_only=True)
class BestThickness:
    """The least misfit of a search over the thickness of a ``layer``.

    Attributes
    ----------
    thickness, std
        The best value and its standard deviation, in um.
    span, trial_step
        The first and the last trial, and the distance between trials, in um.
    round_trip, time_after_pulse
        The echo's delay, and the part of the scan after the pulse that can be used, in ps.
    time_after_echo
        How long a scan must go on after an echo to hold all of it, in ps.
    cycles
        The number of periods of the echo's ripple across the band.
    echo_significance, rival
        Functions that give the standard deviations by which the echo stands out, and any rival.
        They take further fits, so they are called only when needed.
    """

    layer: str
    thickness: float
    std: float
    span: tuple[float, float]
    trial_step: float
    round_trip: float
    time_after_pulse: float
    time_after_echo: float
    cycles: float
    echo_significance: Callable[[], float]
    rival: Callable[[], RivalThickness | None]


@attrs.frozen(eq=False)
class ReportedThickness:
    """The thickness of a ``layer`` as the user gets it, with its standard deviation, in um."""

    layer: str
    thickness: float
    std: float


def _declined(layer: str, reason: str, **numbers: object) -> Finding:
    """Return the finding that no thickness can be given for the named layer.

    ``reason`` is a keyword for the cause, such as "end-of-span". ``numbers`` are the values that
    the warning's text quotes.
    """
    return Finding(0, {"layer": layer, "reason": reason, **numbers})


@check(
    "no-thickness",
    SearchedScan,
    text="Nothing in the band is above the noise, so no thickness can be found. Check the files, "
    "and choose a band in which both spectra are strong.",
)
def no_signal(scan: SearchedScan) -> Iterator[Finding]:
    """Reject a search for a thickness if no frequency of the scan is above the noise."""
    if not scan.has_signal:
        yield _declined(scan.layer, "no-signal")


@check("no-thickness", SearchedScan, text="{explanation}")
def misread_traces(scan: SearchedScan) -> Iterator[Finding]:
    """Reject a search for a thickness if the traces seem misread, such as swapped.

    A finding is yielded if the scan already carries such a warning. It has that warning's code as
    its reason, and repeats its text and details.
    """
    if scan.misreading:
        declined = _declined(scan.layer, scan.misreading.code, explanation=str(scan.misreading))
        yield Finding(0, {**scan.misreading.details, **declined.details})


@check(
    "no-thickness",
    SearchedScan,
    level=_MIN_INDEPENDENT_FREQUENCIES,
    text="The band has too few independent frequencies above the noise ({count:.0f}) to tell an "
    "echo's ripple from the material's own dispersion, so no thickness can be found. Widen the "
    "band, or record a longer scan.",
)
def too_few_frequencies(scan: SearchedScan, level: float) -> Iterator[Finding]:
    """Reject a search for a thickness if the scan has too few usable frequencies.

    A finding is yielded if fewer than ``level`` independent frequencies of the band are above the
    noise.
    """
    if scan.frequencies < level:
        yield _declined(scan.layer, "few-frequencies", count=scan.frequencies)


@check(
    "no-thickness",
    BestThickness,
    text="The scan holds no echo of layer {layer!r}, whose time would give the thickness: it "
    "would come about {round_trip:.3g} ps after the pulse, and only {usable:.3g} ps can be used. "
    "Record both scans for at least {needed:.1f} ps after their pulses, or measure the thickness "
    "with a gauge.",
)
def echo_after_scan(best: BestThickness) -> Iterator[Finding]:
    """Reject a fitted thickness if the layer's echo would come after the scan's end.

    ``best`` describes the best-fitting thickness. The finding that is yielded says how long the
    scan would have to be.
    """
    if best.round_trip >= best.time_after_pulse:
        yield _declined(
            best.layer,
            "echo-too-late",
            round_trip=best.round_trip,
            usable=max(best.time_after_pulse, 0),
            needed=best.round_trip + best.time_after_echo,
        )


@check(
    "no-thickness",
    BestThickness,
    level=_MIN_CYCLES,
    text="The echo of layer {layer!r} comes {round_trip:.2g} ps after the pulse, too soon to tell "
    "from the material's own dispersion, so it gives no thickness. That takes a band of "
    "{bandwidth:.2g} THz or more. Widen the band, or fit the thickness with a model in "
    "fit_dispersion.",
)
def echo_too_soon(best: BestThickness, level: float) -> Iterator[Finding]:
    """Reject a fitted thickness if its echo follows the main pulse too closely.

    A finding is yielded if the echo's ripple in the spectrum has fewer than ``level`` periods
    across the band. ``best`` describes the best-fitting thickness.
    """
    if best.cycles < level:
        bandwidth = level / best.round_trip
        yield _declined(
            best.layer, "echo-too-soon", round_trip=best.round_trip, bandwidth=bandwidth
        )


@check(
    "no-thickness",
    BestThickness,
    level=_END_MARGIN,
    text="The best thickness of layer {layer!r} lies at the end of the span that was searched, "
    "{end:g} um, so the true one may lie beyond. Widen or move the span. If the best value stays "
    "at its end, the scan holds no clear echo of this layer.",
)
def best_at_end_of_span(best: BestThickness, level: float) -> Iterator[Finding]:
    """Find a best thickness that lies at an end of the range that was searched.

    That is within ``level`` steps of the first or the last thickness tried.
    """
    first, last = best.span
    margin = level * best.trial_step
    if not first + margin < best.thickness < last - margin:
        end = first if best.thickness < (first + last) / 2 else last
        yield _declined(best.layer, "end-of-span", end=end)


@check(
    "no-thickness",
    BestThickness,
    level=DECISIVE,
    text="No echo of layer {layer!r} stands out at any thickness in the span, so nothing measures "
    "the thickness. The layer may absorb or scatter its echo, or be wedged, or the echo may "
    "cancel against the reference's. Check the span, average more scans, or measure the thickness "
    "with a gauge.",
)
def echo_not_seen(best: BestThickness, level: float) -> Iterator[Finding]:
    """Reject a fitted thickness if the layer's echo is not significant in the data.

    A finding is yielded unless the echo stands out by over ``level`` standard deviations. ``best``
    describes the best-fitting thickness.
    """
    significance = best.echo_significance()
    if not significance > level:
        yield _declined(best.layer, "echo-not-seen", significance=significance)


@check(
    "no-thickness",
    BestThickness,
    level=_MAX_RELATIVE_ERROR,
    text="The echo of layer {layer!r} does not fix its thickness to within {limit:.0%}, so no "
    "value is given. Widen the band, average more scans, or fit the thickness with a model in "
    "fit_dispersion.",
)
def error_too_large(best: BestThickness, level: float) -> Iterator[Finding]:
    """Reject a fitted thickness if its relative error is not under ``level``.

    ``best`` has the best-fitting thickness and its standard deviation. The rejection is yielded as
    a finding.
    """
    if not best.std < level * best.thickness:
        yield _declined(
            best.layer, "large-error", limit=level, thickness=best.thickness, thickness_std=best.std
        )


@check(
    "no-thickness",
    BestThickness,
    level=SIGNIFICANT,
    text="Thicknesses of {thickness:.4g} and {rival:.4g} um fit the echo of layer {layer!r} about "
    "equally well, so neither is given as the answer. Widen the band, narrow the span to one of "
    "them, or fit the thickness with a model in fit_dispersion.",
)
def rival_thickness(best: BestThickness, level: float) -> Iterator[Finding]:
    """Reject a fitted thickness if a different one fits nearly as well.

    A finding is yielded unless ``best``, the best-fitting thickness, beats the other by over
    ``level`` standard deviations. Over a narrow band, an echo that is a whole period late fits
    nearly as well.
    """
    rival = best.rival()
    if rival and not rival.lead > level:
        yield _declined(best.layer, "rival", thickness=best.thickness, rival=rival.thickness)


@check(
    "thickness-uncertain",
    ReportedThickness,
    level=_LARGE_RELATIVE_ERROR,
    text="The thickness of layer {layer!r} is uncertain by {fraction:.1%}, because its echo is "
    "weak or fits the model badly. That error passes on to the index. Widen the band, or check "
    "the value with a gauge.",
)
def uncertain_thickness(reported: ReportedThickness, level: float) -> Iterator[Finding]:
    """Find a reported thickness whose standard deviation is over the fraction ``level`` of it."""
    fraction = reported.std / reported.thickness
    if fraction > level:
        details: Details = {
            "layer": reported.layer,
            "fraction": fraction,
            "thickness": reported.thickness,
            "thickness_std": reported.std,
        }
        yield Finding(0, details)
