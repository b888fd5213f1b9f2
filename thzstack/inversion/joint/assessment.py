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
from thzstack.checks.subjects import Curves
from thzstack.inversion.assessment import curve_fields
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.inversion.joint.root_search import RootSearch
from thzstack.inversion.joint.solution import JointSolution
from thzstack.optics.transfer import TransferFunction
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.roots.simultaneous import gain_of
from thzstack.sample.multilayer import unknown_names
from thzstack.sample.unknowns import thickness_of
from thzstack.uncertainty.budget import Budget, Variance
from thzstack.uncertainty.propagation import Observed, SolvedEquations
from thzstack.warning import WarningText

# With no measurement beyond the unknowns, a root's residual is under this fraction of the noise.
_EXACT_RESIDUAL = 0.1
# Others check an observation if they carry this fraction of its weight. Less is only rounding.
_MIN_CHECKED_FRACTION = 1e-3


def is_cross_checked(solution: JointSolution) -> Flags:
    """Mark the observations that others could stand in for, so that a fault in them would show."""
    leverage = np.where(solution.system.used, solution.linear.leverage, 1)
    return np.asarray(leverage.mean(axis=0) < 1 - _MIN_CHECKED_FRACTION)


def main_equation(solution: JointSolution, name: str) -> ObservationEquation:
    """Return the equation of the observation that measures an unknown most directly.

    The choice prefers one that has the unknown in its sample and has usable points, then the fewest
    other unknowns, and then the thickest layer of it.
    """
    return min(
        (equation for equation in solution.equations if name in equation.names),
        key=lambda equation: (
            name not in unknown_names(equation.stacks.sample),
            not equation.used.any(),
            len(equation.names),
            -thickness_of(equation.stacks.sample, name),
        ),
    )


def noise_moments(solution: JointSolution) -> tuple[Complexes, Complexes]:
    """Return the covariance ⟨δ δᴴ⟩ and pseudo-covariance ⟨δ δᵀ⟩ of the unknowns' noise δ.

    Each is (frequencies, unknowns, unknowns).
    """
    sensitivity = solution.sensitivity
    pseudo = (sensitivity * solution.noise.pseudo_variance[:, None]) @ sensitivity.swapaxes(1, 2)
    # A lost tail weighs in the fit as noise does, but has its own place in the budget.
    weighted = sensitivity * solution.noise.lost_tail[:, None]
    covariance = solution.linear.covariance - weighted @ sensitivity.conj().swapaxes(1, 2)
    # Where shared noise cancels, so does its square.
    std = np.sqrt(np.abs(np.einsum("fuu->fu", covariance))) + 1e-150
    excess = np.abs(pseudo) / (std[:, :, None] * std[:, None, :])
    return covariance, pseudo / np.maximum(excess, 1).max(axis=(1, 2), keepdims=True)


def solved_equations(solution: JointSolution) -> SolvedEquations:
    """Return a joint fit's solution with what it takes to carry errors to its unknowns.

    That is each observation's model, the unknowns' noise, and their derivatives by each ln TF.
    """
    system = solution.system

    def sensitivity_with(transfers: Sequence[TransferFunction]) -> Complexes:
        """Return the unknowns' derivatives by each ln TF, with ``transfers`` as the models."""
        shape = (1, len(solution.roots))
        flat = [one.mapped(lambda array: np.broadcast_to(array, shape)[0]) for one in transfers]
        other = attrs.evolve(system, transfers=tuple(flat))
        sensitivity = other.linear(solution.roots).gain @ system.whitening
        # What the observations then disagree by is still fitted with all their echoes.
        disagreement = np.eye(len(transfers)) - other.slopes(solution.roots) @ sensitivity
        return np.asarray((sensitivity + solution.sensitivity @ disagreement).T)

    observed = []
    for equation, is_checked in zip(solution.equations, is_cross_checked(solution), strict=True):
        has_one_unknown = len(equation.names) == 1
        # Beside a second unknown, a drift also changes an echo in ways that no factor follows.
        is_rematched = equation.is_matched and has_one_unknown
        scatter = dict(equation.scatter)
        if is_checked and not has_one_unknown:
            # Matching took up the errors of the unknowns that its single fit held fixed, which look
            # like lines. Had it erased a real line, the other observations would disagree.
            scatter.pop("echo", None)
        observed.append(
            Observed(equation.prepared, equation.model, scatter, is_rematched, equation.used)
        )
    covariance, pseudo = (np.einsum("fuu->uf", moment) for moment in noise_moments(solution))
    return SolvedEquations(
        observed,
        system.by_name(solution.roots),
        Variance.from_moments(np.abs(covariance), pseudo),
        solution.sensitivity.T,
        solution.sensitivity.T,
        sensitivity_with,
        holders=[(main_equation(solution, name).number, name) for name in solution.problem.names],
    )


@np.errstate(all="ignore")
def assess_jointly(
    root_search: RootSearch, solution: JointSolution, budget: Budget, noise: Variance
) -> tuple[Curves, dict[int, list[WarningText]]]:
    """Return the unknowns' curves with their valid points marked, and each one's warnings.

    ``root_search`` has the 2π branches that were chosen, and ``solution`` the unknowns' final
    values on them. The warnings are listed under each unknown's number.
    """
    system, roots = solution.system, solution.roots
    names, equations = solution.problem.names, solution.equations
    sees = np.array([[name in equation.names for name in names] for equation in equations])
    must_be_exact = solution.degrees_of_freedom == 0
    missed = (np.abs(solution.residual) > _EXACT_RESIDUAL) & must_be_exact[:, None]
    fields = curve_fields(
        [main_equation(solution, name).prepared for name in names],
        np.ascontiguousarray(roots.T),
        budget,
        noise,
        steepness=1 / np.abs(solution.sensitivity).sum(axis=2).T,
        above_noise=solution.above_noise.T,
        solved=~(missed @ sees).T,
        branch_unsure=root_search.branches.undecided.T,
        passive=(gain_of(system, roots, solution.linear.std) < CLEAR_GAIN).T,
        is_sheet=system.is_sheet,
    )
    phase_counts_branches = np.array([equation.tells_branch for equation in equations]) @ sees
    fields["echo_spacing"] = np.where(phase_counts_branches[:, None], np.inf, system.spacing.T)
    curves = Curves(**fields)
    for equation, is_checked in zip(solution.equations, is_cross_checked(solution), strict=True):
        if equation.single_fit.is_reliable and equation.used.any() and not is_checked:
            curves.valid[sees[equation.number]] &= ~_voided_by_scan(equation)
    screening = void_points(curves.valid, curves)
    return curves, warnings_by_row(run_checks(curves, done=screening))


def _voided_by_scan(equation: ObservationEquation) -> Flags:
    """Mark the frequencies that the checks of one measurement by itself made invalid.

    Checks of the index curve that it gave alone are left out. So is doubt about its 2π branch if it
    has several unknowns, since that branch rests on the values at which the others were held.
    """
    voided = np.zeros(equation.used.size, bool)
    for check, findings in equation.single_fit.assessment.screening.items():
        is_moot = check.code == "branch-in-doubt" and len(equation.names) > 1
        for finding in () if is_moot or check.subject is Curves else findings:
            voided[finding.points] = True
    return voided


def moved_phase_remarks(
    root_search: RootSearch, solution: JointSolution
) -> tuple[list[WarningText], list[str]]:
    """Return the warnings and the notes on phases that were moved by 2πm to agree with the rest."""
    frequency, branches = solution.problem.frequency, root_search.branches
    warnings, notes = [], []
    is_decided = ~branches.undecided.all(axis=1)
    observations = solution.problem.observations
    for equation, observation in zip(solution.equations, observations, strict=True):
        moved = (branches.added_cycles[:, equation.number] != 0) & equation.used & is_decided
        subject = MovedPhase(observation.name, frequency, moved, equation.sure_of_branch)
        of_equation = warnings_about(subject)
        warnings += of_equation
        if moved.any() and not of_equation:
            where = frequency_phrase(frequency_details(frequency, moved))
            notes.append(MOVED_PHASE_TEXT.format(observation=observation.name, frequencies=where))
    return warnings, notes
