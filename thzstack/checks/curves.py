"""Checks of n and k over frequency, whether they come from one scan, a series or a joint fit."""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.check import (
    Finding,
    check,
    failing_rows,
    findings_where,
    frequency_details,
    frequency_phrase,
)
from thzstack.checks.subjects import Curves
from thzstack.roots.problem import MAX_RELIABLE_NOISE
from thzstack.significance import DECISIVE, SIGNIFICANT
from thzstack.warning import Details

# So small a fraction of the points above the noise lies where any spectrum ends.
_FRINGE_FRACTION = 0.05
#: Fewer resolved frequencies on an unsure branch are marked as not valid, and that is enough.
MIN_UNSURE_POINTS = 3
# The fraction of the points above the noise that may lack a root without a warning. So few are lone
# failures, which ``valid`` shows.
_MAX_UNSOLVED_FRACTION = 0.05
#: The gain, in ln TF or as a fraction of the root, that drift between two scans can explain.
DRIFT_GAIN = 0.05
#: The fraction of the trusted points that may show gain without a warning. The ripple of an echo
#: takes a clear sample's k below zero at some points.
MAX_GAIN_FRACTION = 0.2
#: The most that assumed uncertainties may move the result without a warning, as a fraction of it.
MAX_ASSUMED_FRACTION = 0.05
# Neighbouring roots further apart than this fraction of the branch spacing have jumped, since they
# are then about as near to the next branch.
_JUMP_FRACTION = 0.4
# Within a resolved line, neighbouring roots differ by less than this many times the lesser k.
_STEP_WITHIN_LINE = 2.0
# From this many jumps on, a curve is ragged. One sharp line may give a jump on either side.
_MANY_JUMPS = 3
# Between such jumps, a stretch longer than this fraction of the roots is taken for the answer.
_SHORT_STRETCH = 0.25

# A result with a smaller fraction of valid points must say why.
_MIN_VALID_FRACTION = 0.5

# Each reason for which a point is not valid: what holds there, and what to do about it.
_REASONS_NOT_VALID = {
    "noise": ("the signal is lost in the noise", "Narrow the band, or average more scans"),
    "no root": ("no index reproduces the measurement", "Check the stack and its thicknesses"),
    "branch": (
        "the phase's multiple of 2 pi is not known, and n depends on it",
        "Use a thinner sample, or average more scans",
    ),
    "error": (
        "the error is larger than the value",
        "Print the result's budget to see which uncertainty to reduce",
    ),
    "unphysical": (
        "the result is not that of a passive material (one that never amplifies)",
        "Check the stack, above all the thicknesses of the known layers, and the reference",
    ),
}
_REPEAT_SCANS = "Record repeats that alternate between reference and sample"
_GIVE_DIFFERENCE = (
    "If these are scans with the pump on and off that were recorded together, they do not drift: "
    "give their difference, with differential = true"
)
# Each assumed source: what is uncertain, and what to do about it.
_ASSUMED_SOURCES = {
    "delay": (
        "the delay between the two scans, from drift or, in reflection, the mirror's position",
        _REPEAT_SCANS,
    ),
    "gain": ("the drift in strength between the two scans", _REPEAT_SCANS),
    "beam": ("the beam's convergence", "Calibrate the beam"),
    "azimuth": ("the crystal's azimuth", "Free the crystal's axis in fit_model"),
    "material": (
        "the index of a named material, which varies from piece to piece",
        "Measure that material itself and give its index, or have the same piece in both scans",
    ),
}
# The argument of Instrument that states each of those, if there is one.
_STATED_BY = {"delay": "delay_std", "gain": "gain_std", "beam": "convergence"}


@check(
    "turns-undecided",
    Curves,
    level=MIN_UNSURE_POINTS,
    text="The phase is lost in the noise on the way to {frequencies}, so its multiple of 2 pi is "
    "not decided there. Each multiple, or branch, gives another n, so those points cannot be "
    "trusted. Use a thinner sample or more averaging, or compare the branches with "
    "PhaseBranchExplorer.",
)
def unsure_branch(curves: Curves, level: float) -> Iterator[Finding]:
    """Find index curves with a strong signal where the phase's 2π branch is ambiguous.

    A curve is reported if that is so at ``level`` or more independent frequencies, unless the
    ambiguous points are only a small fraction of those above the noise. It is also reported if the
    branch is ambiguous at every frequency above the noise.
    """
    unsure = curves.above_noise & curves.branch_unsure
    if not unsure.any():
        return
    unsure_count, count = unsure.sum(axis=1), curves.above_noise.sum(axis=1)
    strong = unsure & (curves.noise_std * curves.steepness < MAX_RELIABLE_NOISE)
    is_wide = strong.sum(axis=1) >= level * curves.resolved_points
    is_wide &= unsure_count > _FRINGE_FRACTION * count
    for row in failing_rows(is_wide | (unsure_count >= np.maximum(count, 1))):
        yield Finding(row, frequency_details(curves.frequency, unsure[row]))


@check(
    "no-root",
    Curves,
    level=_MAX_UNSOLVED_FRACTION,
    text="No index reproduces the measurement at {frequencies}, so those points are not valid. "
    "The sample is probably not as it was described. Check the stack, its thicknesses and the "
    "echo model.",
)
def missing_roots(curves: Curves, level: float) -> Iterator[Finding]:
    """Find index curves with many points at which no index reproduces the measurement.

    A curve is reported if such points exceed the fraction ``level`` of its points above the noise.
    """
    unsolved = curves.above_noise & ~curves.solved
    for row in failing_rows(unsolved.sum(axis=1) > level * curves.above_noise.sum(axis=1)):
        yield Finding(row, frequency_details(curves.frequency, unsolved[row]))


@check(
    "branch-jump",
    Curves,
    level=_JUMP_FRACTION,
    voids=True,
    text="n jumps between branches at {frequencies}. These are solutions whose phases differ by "
    "whole turns, and only one is physical, so part of the curve is wrong. Check the thicknesses, "
    "the angle and the mirror's offset. For a sharp line, use a smaller step. PhaseBranchExplorer "
    "compares the branches.",
)
def jumps_between_branches(curves: Curves, level: float) -> Iterator[Finding]:
    """Find jumps of the index between 2π branches, where only an echo tells those apart.

    A jump is a step of over ``level`` times the branch spacing, and shows that no one branch fits.
    In a curve that jumps again and again, the short stretches are marked as not valid, since
    nothing tells their branch.
    """
    if np.isinf(curves.echo_spacing).all():
        return
    root, std, trusted = curves.root, curves.noise_std, curves.trusted
    spacing = np.broadcast_to(curves.echo_spacing, root.shape)
    by_noise = DECISIVE * (std[:, 1:] + std[:, :-1])
    by_line = _STEP_WITHIN_LINE * np.maximum(np.minimum(root.imag[:, 1:], root.imag[:, :-1]), 0)
    jumps = np.abs(np.diff(root)) > np.maximum(level * spacing[:, 1:], by_line) + by_noise
    jumps &= trusted[:, 1:] & trusted[:, :-1]
    for row in failing_rows(jumps.any(axis=1)):
        sharp = trusted[row] & (DECISIVE * std[row] < spacing[row])
        voided = _short_stretches(jumps[row], sharp) if jumps[row].sum() >= _MANY_JUMPS else False
        yield Finding(row, frequency_details(curves.frequency[1:], jumps[row]), voided)


def _short_stretches(jumps: Flags, sharp: Flags) -> Flags:
    """Mark the points of an index curve that lie in a short stretch between two jumps.

    ``jumps`` marks each step between neighbouring points that is a jump. A stretch's length counts
    only the points marked ``sharp``, which are precise enough to have shown a jump. It is short if
    it holds at most a quarter of all such points.
    """
    stretch = np.r_[0, jumps.cumsum()]
    return np.asarray(np.bincount(stretch, sharp)[stretch] <= _SHORT_STRETCH * sharp.sum())


@check(
    "gain",
    Curves,
    level=SIGNIFICANT,
    text="{quantity} is clearly negative at {frequencies}, which would be gain: the sample would "
    "amplify the pulse. More likely the result is wrong. Check the stack, the order of the files, "
    "and that the source did not drift between the scans. In reflection, also check the mirror's "
    "offset and the polarization.",
)
def negative_loss(curves: Curves, level: float) -> Iterator[Finding]:
    """Yield a finding for each index curve with clear gain (k < 0) at many points.

    A point counts if k lies below zero by over ``level`` total standard deviations, and by more
    than a drift between the scans explains. The same must hold for k averaged over the Fabry-Perot
    ripple. For a sheet, the conductance is tested in place of k. The finding gives the frequencies
    concerned.
    """
    curves = curves.reported
    allowed_count = MAX_GAIN_FRACTION * curves.trusted.sum(axis=1)
    negative = curves.trusted & (-curves.root.imag > level * curves.total.imag_std)
    if not (negative.sum(axis=1) > allowed_count).any():
        return
    # Ripple takes k below zero in every period, and gain does so on the whole.
    k = np.maximum(curves.root.imag, _k_without_ripple(curves))
    excess = -k - level * curves.stated.imag_std
    negative &= -k > level * curves.total.imag_std
    negative &= excess > DRIFT_GAIN * np.minimum(1 / curves.steepness, np.abs(curves.root))
    for row in failing_rows(negative.sum(axis=1) > allowed_count):
        is_sheet = curves.is_sheet[row % len(curves.is_sheet)]
        quantity = "The sheet's conductance" if is_sheet else "k"
        details = frequency_details(curves.frequency, negative[row])
        yield Finding(row, {"quantity": quantity, **details})


def _k_without_ripple(curves: Curves) -> Floats:
    """Return the running mean of k over one period of the Fabry-Perot ripple.

    Only trusted points count. Each is weighted by the transfer function's sensitivity to the index,
    since the ripple then averages to zero.
    """
    count = curves.frequency.size
    width = np.broadcast_to(curves.ripple_points, len(curves.root))[:, None]
    starts = np.clip(np.arange(count) - width // 2, 0, np.maximum(count - width, 0))
    stops = np.minimum(starts + width, count)

    def window_sums(values: Floats) -> Floats:
        sums = np.pad(np.where(curves.trusted, values, 0).cumsum(axis=1), ((0, 0), (1, 0)))
        at_stop, at_start = (np.take_along_axis(sums, end, axis=1) for end in (stops, starts))
        return np.asarray(at_stop - at_start)

    # Under the weight of the slope, the ripple averages to nothing.
    weight = curves.steepness
    return window_sums(weight * curves.root.imag) / np.maximum(window_sums(weight), 1e-300)


def _assumed_text(details: Details) -> str:
    """Return the warning that uncertainties the user did not give cause a large error.

    They are ones that thzstack assumes, such as the usual drift between scans. ``details`` gives
    the relative error and its largest source, for which the text offers a remedy.
    """
    source = details["source"]
    uncertain, remedy = _ASSUMED_SOURCES[source]
    if details["may_be_pumped"] and remedy == _REPEAT_SCANS:
        remedy = _GIVE_DIFFERENCE
    if source in _STATED_BY:
        remedy += f". Or, if you know your Instrument, state its {_STATED_BY[source]}"
    return (
        "Uncertainties that were assumed, since they were not stated, could move the result by "
        f"{details['fraction']:.0%}. The largest is {uncertain}. Only the total error includes "
        f"them, so quote that one. {remedy}."
    )


@check("assumed-doubt", Curves, level=MAX_ASSUMED_FRACTION, text=_assumed_text)
def large_assumed_error(curves: Curves, level: float) -> Iterator[Finding]:
    """Find index curves with a large error from uncertainties that thzstack assumed.

    Those are uncertainties that the user did not give, such as the usual drift between scans. A
    curve is reported, with the largest such source, if its median relative error from them exceeds
    ``level``.
    """
    curves = curves.reported
    assumed = curves.budget.assumed.only(*_ASSUMED_SOURCES)
    if not assumed.parts:
        return
    fraction = curves.median_relative_error(assumed)
    if not (fraction > level).any():
        return
    sizes = [curves.median_relative_error(assumed.only(source)) for source in assumed.sources]
    yield from findings_where(
        fraction > level,
        fraction=fraction,
        source=np.array(assumed.sources)[np.argmax(sizes, axis=0)],
        may_be_pumped=curves.may_be_pumped,
    )


def _few_valid_text(details: Details) -> str:
    """Return the text of the warning that most points of a result are not valid.

    ``details`` gives the fraction that is valid, the commonest reason why the others are not, and
    the frequencies concerned. The text adds a remedy for that reason.
    """
    cause, remedy = _REASONS_NOT_VALID[details["reason"]]
    return (
        f"Only {details['fraction']:.0%} of the points are valid, and the others must not be used. "
        f"At {frequency_phrase(details)}, {cause}. {remedy}."
    )


@check(
    "mostly-not-valid", Curves, level=_MIN_VALID_FRACTION, text=_few_valid_text, last_resort=True
)
def few_valid_points(curves: Curves, level: float) -> Iterator[Finding]:
    """Find index curves whose fraction of valid points is above 0 but under ``level``.

    Each finding gives that fraction, the commonest reason why points are not valid, and the
    frequencies at which that reason holds.
    """
    fraction = curves.valid.mean(axis=1)
    fails = (fraction > 0) & (fraction < level)
    if not fails.any():
        return
    curves = curves.reported
    # A point counts under the first of these that holds.
    failures = {
        "noise": ~curves.above_noise,
        "no root": ~curves.solved,
        "branch": curves.branch_unsure,
        "error": ~(curves.stated.rms < 1 + np.abs(curves.root)),
        "unphysical": curves.trusted,
    }
    # What is left lies within an opaque line, where the phase itself is noise.
    reasons = np.select(list(failures.values()), list(failures), "noise")
    for row in failing_rows(fails):
        not_valid = ~curves.valid[row]
        names, counts = np.unique(reasons[row, not_valid], return_counts=True)
        reason = str(names[counts.argmax()])
        details = frequency_details(curves.frequency, not_valid & (reasons[row] == reason))
        yield Finding(row, {"fraction": fraction[row], "reason": reason, **details})


@check(
    "nothing-valid",
    Curves,
    last_resort=True,
    text="No point is valid: the traces say too little of the unknown in this band. Check the "
    "stack and the band, or average more scans. Several unknowns need measurements that differ in "
    "thickness, angle or polarization.",
)
def no_valid_point(curves: Curves) -> Iterator[Finding]:
    """Find curves without any valid point, which must never go without a warning."""
    return findings_where(~np.asarray(curves.valid.any(axis=1)))
