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
    """Mark the measurements of a joint fit that the other measurements can check.

    Such a measurement is partly redundant: its mean leverage on the solution is below 1. A fault in
    it would therefore show as a disagreement.
    """
    leverage = np.where(solution.system.used, solution.linear.leverage, 1)
    return np.asarray(leverage.mean(axis=0) < 1 - _MIN_CHECKED_FRACTION)


def main_equation(solution: JointSolution, name: str) -> ObservationEquation:
    """Return the equation of the measurement that best shows the unknown ``name``.

    The choice prefers, in this order, a measurement that has that material in its sample, one with
    usable frequencies, one with the fewest other unknowns, and one with the thickest layer of it.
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
    """Return a joint fit's solution with what is needed to propagate errors to it.

    That is each measurement's model and its scatter beyond the noise, the unknown indices with
    their variance from noise, and their derivatives by the logarithm of each measured transfer
    function.
    """
    system = solution.system

    def sensitivity_with(transfers: Sequence[TransferFunction]) -> Complexes:
        """Return the unknown indices' derivatives by each measured log transfer function.

        ``transfers`` take the place of the measurements' modelled transfer functions. Any
        disagreement that they leave between the measurements is still fitted with the original
        models.
        """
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
    """Check a joint fit's index curves, and return them with their warnings.

    There is a curve for each unknown material, with its valid points marked, and its warnings are
    listed under its number. ``root_search`` has the 2π branches that were chosen, and ``solution``
    the final indices on them. ``budget`` has the indices' errors by source, and ``noise`` their
    variance from noise.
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
        mixtures=[solution.problem.variables[name] for name in names],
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
    """Mark the frequencies found invalid when one measurement was analysed by itself.

    Checks of the index curve from that analysis are ignored. So is doubt about the phase's 2π
    branch if the measurement has several unknowns, since that branch depends on the values at which
    the other unknowns were fixed.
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
    """Return warnings and notes on phases that a joint fit shifted by multiples of 2π.

    A measurement's phase is shifted to agree with the other measurements, and ``root_search``
    records by how many cycles. The shift gets a warning if it overrules a phase that seemed
    reliably unwrapped, and otherwise a note.
    """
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
