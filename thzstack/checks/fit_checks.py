"""Signs of trouble in the roots. These checks are cheap, and take all rows at once."""

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.rows import RowWarnings, spoken_range, warn_rows
from thzstack.inversion.assessment import Assessment
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import phase_tells_branch
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.traces.band import clear_band
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT

# Points with more noise than this in ln TF flicker at the noise's edge, and are not counted.
_MOST_NOISE = 0.1
_FRINGE = 0.05  # of the clear points; so few at the top are where any spectrum ends
#: Resolved frequencies on an unsure branch. Fewer are marked as not valid, and that is enough.
LEAST_UNSURE = 3
# The share of the clear points that may lack a root without a warning.
_MOST_UNSOLVED = 0.05
DRIFT_GAIN = 0.05  # what an instrument's drift between two scans can explain
# The share of the trusted points that may show gain without a warning.
_MOST_NEGATIVE = 0.2
_LEAST_AVERAGED = 5  # points, for a step so coarse that it skips through the ripple


def nothing_clear(prepared: PreparedScan) -> RowWarnings:
    silent = ~np.asarray(prepared.problem.clear.any(axis=1))
    clear = clear_band(prepared.pair) if silent.size == 1 and silent[0] else None
    remedy = (
        f"Both spectra are clear from {clear[0]:.2g} to {clear[1]:.2g} THz: set band within that."
        if clear
        else "Check the files and their columns, average more scans, or use a thinner sample."
    )
    text = f"Nothing in the band is above the noise, so no point is valid. {remedy}"
    return warn_rows(silent, "no-signal", text)


def undecided_branch(prepared: PreparedScan, _: Assessment) -> RowWarnings:
    problem, sure_below = prepared.problem, prepared.phase.sure_below
    unsure = problem.clear & (prepared.frequency > sure_below[:, None])
    unsure &= phase_tells_branch(problem)
    strong = unsure & (problem.noise < _MOST_NOISE)
    extent = strong.sum(axis=1) * (prepared.settings.step or 0)
    extent *= unsure.sum(axis=1) > _FRINGE * problem.clear.sum(axis=1)
    all_of_it = unsure.sum(axis=1) >= np.maximum(problem.clear.sum(axis=1), 1)
    return warn_rows(
        (extent >= LEAST_UNSURE * prepared.pair.resolution) | all_of_it,
        "turns-undecided",
        lambda row: (
            f"Above {sure_below[row]:.3g} THz the phase is lost in the noise, and its multiple "
            f"of 2π is not decided, so {spoken_range(prepared.frequency, unsure[row])} cannot be "
            "trusted. Use a thinner sample or more averaging, or compare branches with "
            "PhaseBranchExplorer."
        ),
    )


def ambiguous_branch(prepared: PreparedScan, _: Assessment) -> RowWarnings:
    phase = prepared.phase
    off = np.abs(phase.intercept) > AMBIGUOUS_INTERCEPT

    def text(row: int) -> str:
        why = (
            f"The phase extrapolates to {phase.intercept[row]:+.2f} × 2π at zero frequency, not "
            "to zero"
            if off[row]
            else "The phase is not seen at low frequencies, and no causal model settles it"
        )
        return (
            f"{why}, so the branch is ambiguous. Compare the branches with PhaseBranchExplorer, or "
            "record a scan with more signal at low frequencies."
        )

    rows = (off | phase.undecided) & phase_tells_branch(prepared.problem)
    return warn_rows(rows, "branch-in-doubt", text)


def beam_beside_sample(prepared: PreparedScan, _: Assessment) -> RowWarnings:
    share, removed = prepared.bypass.share, prepared.bypass.removed
    return warn_rows(
        share > 0,
        "beam-misses-sample",
        lambda row: (
            f"About {share[row]:.0%} of the field arrives just when the reference does, so that "
            "much of the beam seems to pass beside the sample. "
            + (
                "It was taken out and the delayed pulse was fitted, but k is uncertain. "
                if removed[row]
                else "No delayed pulse can be told from it, so no point is valid. "
            )
            + "Centre the sample, or put an aperture before it in both scans."
        ),
    )


def no_root(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    clear = prepared.problem.clear
    return of_unsolved(prepared.frequency, clear & ~found.quality.found, clear)


def of_unsolved(frequency: Floats, failed: Flags, clear: Flags) -> RowWarnings:
    return warn_rows(
        failed.sum(axis=1) > _MOST_UNSOLVED * clear.sum(axis=1),
        "no-root",
        lambda row: (
            "No index reproduces the measurement at "
            f"{spoken_range(frequency, failed[row])}; those points are not valid. Check "
            "the stack, its thicknesses and the model."
        ),
    )


def negative_k(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    with np.errstate(invalid="ignore"):
        # Ripple takes k below zero in every period, and gain does so on the whole.
        k = np.maximum(found.root.imag, _mean_over_ripple(prepared, found))
        excess = -k - 3 * found.imag_std
        large = excess * np.abs(found.quality.slope) > DRIFT_GAIN
        large |= excess > DRIFT_GAIN * np.abs(found.root)
        large &= -k > 3 * found.imag_total
    what = "The sheet's conductance" if has_unknown_sheet(prepared.stack) else "k"
    return of_gain(prepared.frequency, large & found.trusted, found.trusted, what)


def of_gain(frequency: Floats, negative: Flags, trusted: Flags, what: str) -> RowWarnings:
    return warn_rows(
        negative.sum(axis=1) > _MOST_NEGATIVE * trusted.sum(axis=1),
        "gain",
        lambda row: (
            f"{what} is clearly negative at {spoken_range(frequency, negative[row])}, "
            "which would be gain. Check the stack, the order of the files, and that the source did "
            "not drift between the scans; in reflection, check the mirror's offset and the "
            "polarization."
        ),
    )


def _mean_over_ripple(prepared: PreparedScan, found: Assessment) -> Floats:
    """The running mean of k over the period of the soonest echo, or a third of the band if less."""
    count, step = found.root.shape[1], prepared.settings.step or np.inf
    trips = prepared.model.echoes.round_trips(prepared.stacks, prepared.window)
    longest = max(_LEAST_AVERAGED, count // 3)
    points = np.full((len(found.root), 1), _LEAST_AVERAGED)
    for trip in trips:
        period = np.ceil(1 / np.maximum(trip[:, None] * step, 1e-9)).astype(int)
        points = np.maximum(points, np.where(period <= longest, period, 0))
    starts = np.clip(np.arange(count) - points // 2, 0, np.maximum(count - points, 0))
    stops = np.minimum(starts + points, count)
    # Weighted by the slope, under which the ripple averages to nothing.
    weight = np.where(found.trusted, np.abs(found.quality.slope), 0)
    sums = np.array([weight * np.where(found.trusted, found.root.imag, 0), weight]).cumsum(axis=2)
    total, cover = (
        np.take_along_axis(x, stops, axis=1) - np.take_along_axis(x, starts, axis=1)
        for x in np.pad(sums, ((0, 0), (0, 0), (1, 0)))
    )
    return np.asarray(total / np.maximum(cover, 1e-300))


def branch_jumps(prepared: PreparedScan, found: Assessment) -> RowWarnings:
    """Where the phase does not tell the branches apart, a jump shows that no one branch fits."""
    return of_jumps(prepared.frequency, found.jumps)


def of_jumps(frequency: Floats, jumps: Flags) -> RowWarnings:
    return warn_rows(
        np.asarray(jumps.any(axis=1)),
        "branch-jump",
        lambda row: (
            f"n jumps between branches at {spoken_range(frequency[1:], jumps[row])}. "
            "Check the thicknesses, the angle and the mirror's offset; for a sharp line, use a "
            "smaller step; and compare the branches with PhaseBranchExplorer."
        ),
    )


def nothing_valid(found: Assessment) -> RowWarnings:
    return warn_rows(
        ~np.asarray(found.valid.any(axis=1)),
        "nothing-valid",
        "No point is valid: the traces say too little of the unknown in this band. Check the "
        "stack and the band, or average more scans.",
    )


ROOT_CHECKS = (
    beam_beside_sample,
    undecided_branch,
    ambiguous_branch,
    no_root,
    branch_jumps,
    negative_k,
)
