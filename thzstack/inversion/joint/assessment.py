"""Hands a joint fit's roots to the same budget and the same checks as those of one measurement.

Each unknown is a row, as each trace is in a series.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags
from thzstack.checks.check import frequency_details, frequency_phrase
from thzstack.checks.observations import MOVED_PHASE_TEXT, MovedPhase
from thzstack.checks.registry import run_checks, void_points, warnings_about, warnings_by_row
from thzstack.checks.subjects import Assessment, Curves
from thzstack.inversion.assessment import curve_fields
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.seeds import Solved, State
from thzstack.optics.transfer import TransferFunction
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.roots.simultaneous import gain_of
from thzstack.sample.multilayer import unknown_names
from thzstack.sample.unknowns import thickness_of
from thzstack.uncertainty.budget import Budget, Variance
from thzstack.uncertainty.propagation import Observed, SolvedEquations
from thzstack.warning import WarningText

# With no measurement to spare, a root's residual is under this fraction of the noise.
_EXACT_RESIDUAL = 0.1
# Others check an observation if they carry this fraction of its weight. Less is only rounding.
_MIN_CHECKED_FRACTION = 1e-3


def is_cross_checked(state: State) -> Flags:
    """Mark the observations that others could stand in for, so that a fault in them would show."""
    leverage = np.where(state.equations.used, state.linear.leverage, 1)
    return np.asarray(leverage.mean(axis=0) < 1 - _MIN_CHECKED_FRACTION)


def main_link(state: State, name: str) -> Link:
    """Return the observation that tells most plainly of an unknown: with the fewest beside it."""
    return min(
        (link for link in state.links if name in link.names),
        key=lambda link: (
            name not in unknown_names(link.stacks.sample),
            not link.used.any(),
            len(link.names),
            -thickness_of(link.stacks.sample, name),
        ),
    )


def noise_moments(state: State) -> tuple[Complexes, Complexes]:
    """Return the means of δ δᴴ and δ δᵀ for the roots' noise, as (frequencies, roots, roots)."""
    sensitivity = state.sensitivity
    pseudo = (sensitivity * state.noise.pseudo_variance[:, None]) @ sensitivity.swapaxes(1, 2)
    # A lost tail weighs in the fit as noise does, but has its own place in the budget.
    weighted = sensitivity * state.noise.lost_tail[:, None]
    covariance = state.linear.covariance - weighted @ sensitivity.conj().swapaxes(1, 2)
    # Where shared noise cancels, so does its square.
    std = np.sqrt(np.abs(np.einsum("fuu->fu", covariance))) + 1e-150
    excess = np.abs(pseudo) / (std[:, :, None] * std[:, None, :])
    return covariance, pseudo / np.maximum(excess, 1).max(axis=(1, 2), keepdims=True)


def solved_equations(state: State) -> SolvedEquations:
    """Return a joint fit's roots with what it takes to carry an error to them."""
    equations = state.equations

    def sensitivity_with(transfers: Sequence[TransferFunction]) -> Complexes:
        """Return the sensitivity under other models, with the true one for what is left."""
        shape = (1, len(state.roots))
        flat = [one.mapped(lambda array: np.broadcast_to(array, shape)[0]) for one in transfers]
        other = attrs.evolve(equations, transfers=tuple(flat))
        sensitivity = other.linear(state.roots).gain @ equations.whitening
        # What the observations then disagree by is still fitted with all their echoes.
        disagreement = np.eye(len(transfers)) - other.slopes(state.roots) @ sensitivity
        return np.asarray((sensitivity + state.sensitivity @ disagreement).T)

    observed = []
    for link in state.links:
        # Beside a second unknown, a drift also changes an echo in ways that no factor follows.
        is_rematched = link.is_matched and len(link.names) == 1
        observed.append(Observed(link.prepared, link.model, link.scatter, is_rematched, link.used))
    covariance, pseudo = (np.einsum("fuu->uf", moment) for moment in noise_moments(state))
    return SolvedEquations(
        observed,
        equations.by_name(state.roots),
        Variance.from_moments(np.abs(covariance), pseudo),
        state.sensitivity.T,
        state.sensitivity.T,
        sensitivity_with,
        holders=[(main_link(state, name).number, name) for name in state.plan.names],
    )


@np.errstate(all="ignore")
def assess_jointly(
    solved: Solved, state: State, budget: Budget, noise: Variance
) -> tuple[Curves, dict[int, list[WarningText]]]:
    """Return the unknowns' curves with their valid points marked, and each one's warnings.

    ``solved`` has the branches that were chosen, and ``state`` the final roots on them.
    """
    equations, roots = state.equations, state.roots
    sees = np.array([[name in link.names for name in state.plan.names] for link in state.links])
    missed = (np.abs(state.residual) > _EXACT_RESIDUAL) & (state.spare == 0)[:, None]
    fields = curve_fields(
        [main_link(state, name).prepared for name in state.plan.names],
        np.ascontiguousarray(roots.T),
        budget,
        noise,
        steepness=1 / np.abs(state.sensitivity).sum(axis=2).T,
        above_noise=state.seen.T,
        solved=~(missed @ sees).T,
        branch_unsure=solved.branches.undecided.T,
        passive=(gain_of(equations, roots, state.linear.std) < CLEAR_GAIN).T,
        is_sheet=equations.is_sheet,
    )
    phase_counts_branches = np.array([link.tells_branch for link in state.links]) @ sees
    fields["echo_spacing"] = np.where(phase_counts_branches[:, None], np.inf, equations.spacing.T)
    curves = Curves(**fields)
    for link, is_checked in zip(state.links, is_cross_checked(state), strict=True):
        if link.single.sound and link.used.any() and not is_checked:
            curves.valid[sees[link.number]] &= ~_voided_by_scan(link.single.assessment)
    screening = void_points(curves.valid, curves)
    return curves, warnings_by_row(run_checks(curves, done=screening))


def _voided_by_scan(assessment: Assessment) -> Flags:
    """Mark the points voided by the checks of a measurement itself, and not of its curve."""
    voided = np.zeros(assessment.frequency.size, bool)
    for check, findings in assessment.screening.items():
        for finding in findings if check.subject is not Curves else ():
            voided[finding.points] = True
    return voided


def moved_phase_remarks(solved: Solved, state: State) -> tuple[list[WarningText], list[str]]:
    """Return the warnings and the notes on phases that were moved by 2πm to agree with the rest."""
    frequency, branches = state.plan.frequency, solved.branches
    warnings, notes = [], []
    for link, observation in zip(state.links, state.plan.observations, strict=True):
        moved = (branches.added[:, link.number] != 0) & link.used & ~branches.undecided.all(axis=1)
        of_link = warnings_about(MovedPhase(observation.name, frequency, moved, link.sure))
        warnings += of_link
        if moved.any() and not of_link:
            where = frequency_phrase(frequency_details(frequency, moved))
            notes.append(MOVED_PHASE_TEXT.format(observation=observation.name, frequencies=where))
    return warnings, notes
