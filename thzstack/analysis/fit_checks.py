"""Faults that show in the solution of a single measurement. Each check gives a message or None."""

import attrs
import numpy as np

from thzstack.analysis.experiment import Experiment
from thzstack.analysis.uncertainty import Assessment
from thzstack.arrays import Flags, Floats
from thzstack.fitting.choice import Merits
from thzstack.fitting.descent import descend

_DRIFT = 0.05  # a gain that an instrument's drift between two scans can explain


def describe(frequency: Floats, marked: Flags) -> str:
    """Such as "12 frequencies from 0.3 to 0.52 THz"."""
    chosen = frequency[marked]
    if chosen.size == 1:
        return f"{chosen[0]:.3g} THz"
    return f"{chosen.size} frequencies from {chosen[0]:.3g} to {chosen[-1]:.3g} THz"


def nothing_clear(experiment: Experiment) -> str:
    clear = experiment.pair.clear_band()
    cure = (
        f"Both spectra are clear from {clear[0]:.2g} to {clear[1]:.2g} THz: set band within that."
        if clear
        else "Check the files and their columns, average more scans, or use a thinner sample."
    )
    return f"Nothing in the band is above the noise, so no point is valid. {cure}"


def unsure_turns(experiment: Experiment) -> str | None:
    if not experiment.setup.through_unknown:
        return None
    phase = experiment.phase
    if abs(phase.intercept[0]) > 0.35:
        return (
            f"The phase extrapolates to {phase.intercept[0]:+.2f} turns at zero frequency, not to "
            "none, so the branch is in doubt. Compare the branches with PhaseBranchExplorer, or "
            "record a scan with more signal at low frequencies."
        )
    # A few points that flicker at the edge of the band are marked as not valid, and that is enough.
    unsure = experiment.problem._clear[0] & (experiment.frequency > phase.sure_below[0])
    if unsure.sum() * (experiment.settings.step or 0) < 3 * experiment.pair.resolution:
        return None
    return (
        f"Above {phase.sure_below[0]:.3g} THz the phase is lost in the noise, and causality does "
        f"not decide how many turns it makes, so {describe(experiment.frequency, unsure)} are not "
        "valid. Use a thinner sample or more averaging, or compare branches with "
        "PhaseBranchExplorer."
    )


def no_root(experiment: Experiment, found: Assessment) -> str | None:
    failed = experiment.problem._clear[0] & ~found.merits.found[0]
    if failed.sum() <= 0.05 * experiment.problem._clear.sum():
        return None
    return (
        f"No index reproduces the measurement at {describe(experiment.frequency, failed)}, which "
        "are marked as not valid. Check the stack, its thicknesses and the model."
    )


def negative_k(experiment: Experiment, found: Assessment) -> str | None:
    root, trusted = found.root[0], found.trusted[0]
    excess = -root.imag - 3 * found.imag_std[0]
    negative = (excess * np.abs(found.merits.slope[0]) > _DRIFT) | (excess > _DRIFT * np.abs(root))
    if (negative & trusted).sum() <= 0.2 * trusted.sum():
        return None
    what = "The sheet's conductance" if experiment.stack._solves_sheet else "k"
    return (
        f"{what} is clearly negative at {describe(experiment.frequency, negative & trusted)}, "
        "which would be gain. Check the stack, the order of the files, and that the source did not "
        "drift between the scans; in reflection, check the mirror's offset and the polarization."
    )


def truncated_ringing(experiment: Experiment, found: Assessment) -> str | None:
    """If ending the scan a little sooner moves the answer, the response outlasts the scan."""
    timing, earlier = experiment.timing, 2 * experiment.pair.sample.scans.taper
    if not experiment.setup.gated or timing.reach[0] < 3 * earlier or not found.valid.any():
        return None
    shorter = attrs.evolve(
        timing,
        reference_cut=timing.reference_cut - earlier,
        sample_cut=timing.sample_cut - earlier,
        reach=timing.reach - earlier,
    )
    posed = experiment.pose(experiment.frequency, shorter)
    if posed.balance.first_touch > shorter.reach[0] - 2 * earlier > 0:
        return None
    change = np.abs(posed.problem(np.angle(posed.spectra.transfer)).residual(found.root))[0]
    # Only the strong part of the spectrum counts: narrow lines, as of humid air, always ring on.
    power = (
        np.abs(posed.spectra.reference.spectrum[0] * posed.spectra.transfer[0]) ** 2
        * found.valid[0]
    )
    excess = np.maximum(change - 3 * experiment.problem._noise[0], 0)
    moved = np.sqrt(np.nansum(power * excess**2) / np.nansum(power))
    if not moved > 0.05:
        return None
    return (
        f"The sample's response is cut off by the end of the scan: ending it {earlier:.2g} ps "
        f"sooner changes the transfer function by {moved:.0%}. Record a longer scan, or widen "
        "window; if an echo falls there, check the thicknesses."
    )


def second_solution(experiment: Experiment, found: Assessment) -> str | None:
    """In p polarisation, two passive half-spaces can reflect exactly alike."""
    valid = found.valid[0]
    if experiment.posed.branch_distance or experiment.stack._solves_sheet or not valid.any():
        return None
    problem, root = experiment.problem._select(0)._select(valid), found.root[0, valid]
    for start in (*problem._guesses, *(np.full(root.shape, n + 0j) for n in (1.05, 1.5, 2.5, 6))):
        other = descend(problem, start)
        merits = Merits.of(problem, other)
        apart = np.abs(other - root) > 0.01 + 3 * found.noise_std[0, valid]
        rival = merits.found & (merits.gain < 0.01) & (other.real >= 1) & apart
        if rival.mean() > 0.5:
            return (
                f"A second passive index, with n near {np.median(other.real[rival]):.3g}, fits the "
                "measurement as well as this one, and the data cannot tell them apart. Measure "
                "again in s polarization, or at another angle."
            )
    return None


ROOT_CHECKS = (no_root, negative_k, truncated_ringing, second_solution)
