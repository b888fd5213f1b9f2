"""Whether the observations agree within their uncertainties, and if not, which is at fault.

Every nuisance parameter is fitted under its prior. The observations disagree if a residual remains
or a nuisance is pulled too far. The cause is then sought by leaving out each observation in turn,
and by freeing each thickness in turn.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.checks.observations import Disagreement, Reconciliation, difference_phrase
from thzstack.checks.registry import warnings_about
from thzstack.checks.residuals import TOLERATED_MISFIT
from thzstack.experiment.changes import positions_varied, varies
from thzstack.instrument.drift import drift_stds
from thzstack.instrument.matching import GATE_ERROR
from thzstack.inversion.joint.assessment import is_cross_checked
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.inversion.joint.problem import JointProblem
from thzstack.inversion.joint.solution import JointSolution
from thzstack.regression.joint_trial import JointTrial, echo_size_parameters, rough_thickness_prior
from thzstack.regression.projection import reduced_chi2
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS
from thzstack.significance import SIGNIFICANT, STRONG
from thzstack.solvers.parameters import Parameter, Role
from thzstack.uncertainty.catalogue import Inputs, pieces_of, thickness_prior
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.warning import WarningText

#: Up to this reduced χ², a residual is put down to noise, whose estimate is itself only so good.
MAX_NOISE_CHI2 = 3.0
# An explanation is as good as the best if its score is within this: odds of 20 to 1.
_EQUAL_SCORE_MARGIN = 6.0
# Once one has succeeded, those that score this much worse in the linear model are passed over.
_HOPELESS_SCORE_MARGIN = 5 * _EQUAL_SCORE_MARGIN
# For a mild misfit, a thickness is tried only if it divides χ² by this in the linear model.
_PROMISING_FACTOR = 1.5
# Each thickness that is tried costs a whole fit, so only this many of the likeliest are.
_MAX_THICKNESSES_TRIED = 4
# A residual under this fraction of the samples' effect is the model's own, and gets no note.
_MIN_NOTED_RESIDUAL = 1e-4


class Agreement(NamedTuple):
    """The verdict on whether a joint fit's observations agree.

    Attributes
    ----------
    fit
        The fit with every nuisance parameter at its best value.
    disagree
        Whether the observations differ by more than real measurements do.
    suspects
        The numbers of the observations of which each alone would explain that.
    reconciled
        Fits in which one more thickness, the last parameter, explains it; the best first.
    pulled
        A nuisance parameter that would explain it, and at how many of its standard deviations.
    """

    fit: JointTrial
    disagree: bool = False
    suspects: tuple[int, ...] = ()
    reconciled: Sequence[JointTrial] = ()
    pulled: tuple[Parameter, float] | None = None

    @property
    def misfit(self) -> float:
        """The reduced χ² over the whole band; NaN if there is no degree of freedom."""
        return self.fit.reduced_chi2 if self.fit.solution.degrees_of_freedom.any() else np.nan

    @property
    def chi_square(self) -> Floats:
        """The reduced χ² at each frequency; NaN where there is no degree of freedom."""
        solution = self.fit.solution
        count = np.where(solution.degrees_of_freedom > 0, solution.degrees_of_freedom, np.nan)
        return np.asarray(squared_magnitude(solution.residual).sum(axis=1) / count)


def assess_agreement(fit: JointTrial) -> Agreement:
    """Return whether a joint fit's observations agree, and if not, the likely cause.

    They disagree if, once every nuisance parameter is fitted too, a serious residual remains or one
    of those parameters lies too far from its prior's mean. They also disagree if freeing one
    thickness removes a milder residual.
    """
    solution = fit.solution
    chi2_std = np.sqrt(2 / fit.projection.count)
    if not solution.degrees_of_freedom.any() or fit.reduced_chi2 < 1 + chi2_std:
        return Agreement(fit)
    echo_sizes: list[Parameter] = []
    if not fit.parameters.fitted.size:
        # A matched echo has taken up a lag that a drift or a thickness must now explain.
        echo_sizes = echo_size_parameters(solution.equations)
        fit = fit.with_solution(solution.with_echoes_unmatched())
    start = fit.with_nuisances_freed(echo_sizes)
    best = start.fitted()
    pulled = _most_pulled_nuisance(best)
    has_residual = _residual_exceeds(best.solution, GATE_ERROR)
    if not (pulled or has_residual):
        return Agreement(best)

    is_serious = bool(pulled) or _residual_exceeds(best.solution, TOLERATED_MISFIT)
    suspects = tuple(_suspect_observations(start)) if is_serious else ()
    reconciled = _fits_reconciled_by_thickness(best, suspects, is_serious=is_serious)
    if reconciled:
        affected = [_observations_moved_by(one.parameters.items[-1]) for one in reconciled]
        each_blames_one = all(len(numbers) == 1 for numbers in affected)
        blamed = [numbers[0] for numbers in affected] if each_blames_one else []
        return Agreement(best, True, tuple(dict.fromkeys(blamed)), reconciled)
    if pulled and len(suspects) != 1 and not has_residual:
        suspects = tuple(_observations_moved_by(pulled[0]))
    return Agreement(best, is_serious, suspects, pulled=pulled)


def _observations_moved_by(parameter: Parameter) -> list[int]:
    """Return the numbers of the observations whose models a parameter changes."""
    return list(dict.fromkeys(address.position.observation for address in parameter.moves))


def _residual_fraction(solution: JointSolution, residual: Complexes) -> float:
    """Return the largest relative rms residual among the observations of a joint fit.

    Each observation's rms residual, less the share expected from noise, is divided by the rms of
    min(|1 − 1/H|, 1), where H is its measured ratio of sample to reference. That is how much the
    sample changes the spectrum. ``residual`` is in units of the noise, as (frequencies,
    observations).
    """
    system = solution.system
    unused = np.eye(len(solution.equations)) * ~system.used[..., None]
    unwhitened = np.asarray(np.linalg.solve(system.whitening + unused, residual[..., None])[..., 0])
    # A thin film's effect is what it changes; a slab's is all that comes through.
    effect = np.minimum(np.abs(1 - np.exp(-system.target)), 1)
    weight = np.where(system.used, 1 / (system.variance + GATE_ERROR**2), 0)
    excess = (weight * (squared_magnitude(unwhitened) - system.variance)).sum(axis=0)
    power = (weight * effect**2).sum(axis=0) + 1e-300
    return float(np.sqrt(np.max(np.maximum(excess, 0) / power)))


def _residual_exceeds(
    solution: JointSolution, fraction: float, residual: Complexes | None = None
) -> bool:
    """True if a joint fit's residual is both statistically significant and large.

    It is significant if its reduced χ² is more than noise explains. It is large if, in some
    observation, it exceeds ``fraction`` times the relative change that the sample makes to the
    spectrum. ``residual`` is in units of the noise, as (frequencies, observations). If it is None,
    that of ``solution`` is used.
    """
    if residual is None:
        residual = solution.residual
    exceeds_noise = reduced_chi2(solution, residual) > MAX_NOISE_CHI2
    return exceeds_noise and _residual_fraction(solution, residual) > fraction


def _most_pulled_nuisance(fit: JointTrial) -> tuple[Parameter, float] | None:
    """Return the nuisance parameter that lies furthest from its prior, and its pull.

    The pull is (value − mean) / std of that prior. Returns None if every pull is within chance. The
    sizes and lags of echoes do not count.
    """
    too_far = [
        (parameter, float(pull))
        for parameter, pull in zip(fit.parameters, fit.pulls, strict=True)
        if abs(pull) > STRONG
        and parameter.role is Role.NUISANCE
        and not varies(parameter, ECHO_SIZE, ECHO_LAG)
    ]
    return max(too_far, key=lambda pair: abs(pair[1]), default=None)


def _suspect_observations(fit: JointTrial) -> Iterator[int]:
    """Yield the number of each observation without which the rest agree."""
    solution = fit.solution
    for equation in solution.equations:
        used = solution.system.used.copy()
        used[:, equation.number] = False
        system = attrs.evolve(solution.system, used=used, whitening=solution.noise.whitening(used))
        rest = attrs.evolve(solution, system=system, roots=system.descend(solution.roots))
        if rest.degrees_of_freedom.sum() == solution.degrees_of_freedom.sum():
            continue  # nothing checks it, so it cannot be what disagrees
        stepped, residual = fit.with_solution(rest).after_linear_step()
        rest_disagree = rest.degrees_of_freedom.any() and (
            _most_pulled_nuisance(stepped) or _residual_exceeds(rest, TOLERATED_MISFIT, residual)
        )
        if not rest_disagree:
            yield equation.number


def _score(fit: JointTrial, chi2: float) -> float:
    """Return −2 ln(posterior) of a fit whose reduced χ² is ``chi2``; lower is better.

    It is N ln max(chi2, 1) plus the χ² of the priors, where N counts the data. The logarithm
    appears because the scale of the residuals is not known beforehand.
    """
    return float(fit.projection.count * np.log(max(chi2, 1)) + fit.prior_chi2)


def _fits_reconciled_by_thickness(
    fit: JointTrial, suspects: Sequence[int], *, is_serious: bool
) -> list[JointTrial]:
    """Return the fits in which freeing one more thickness makes the observations agree.

    The best comes first, and only those that are about as good as it are returned. ``suspects`` are
    the numbers of the observations that may be at fault. Unless the disagreement ``is_serious``, a
    thickness is tried only if one Gauss-Newton step predicts a clearly lower χ².
    """
    candidates = []
    for thickness in _thicknesses_to_free(fit, suspects):
        trial = fit.with_parameters(fit.parameters.extended([thickness]))
        stepped, residual = trial.after_linear_step()
        predicted_chi2 = reduced_chi2(fit.solution, residual)
        if is_serious or fit.reduced_chi2 > _PROMISING_FACTOR * predicted_chi2:
            candidates.append((_score(stepped, predicted_chi2), trial))
    candidates.sort(key=lambda candidate: candidate[0])

    reconciled: list[JointTrial] = []
    for predicted_score, trial in candidates[:_MAX_THICKNESSES_TRIED]:
        if reconciled and predicted_score > candidates[0][0] + _HOPELESS_SCORE_MARGIN:
            break
        # From the priors' means, since the nuisances may have been pulled far to make up for it.
        is_free = [parameter.role is Role.FREE for parameter in trial.parameters]
        start = np.where(is_free, trial.values, trial.parameters.column("value"))
        refit = attrs.evolve(trial, values=start).fitted(from_far=True)
        if _resolves_disagreement(fit, refit):
            reconciled.append(refit)
    scores = [_score(refit, refit.reduced_chi2) for refit in reconciled]
    limit = min(scores, default=0) + _EQUAL_SCORE_MARGIN
    return [reconciled[index] for index in np.argsort(scores) if scores[index] < limit]


def _thicknesses_to_free(fit: JointTrial, suspects: Sequence[int]) -> Iterator[Parameter]:
    """Yield a free parameter for each thickness that may make the observations disagree.

    A layer that is not free yet gives one parameter for all the observations that hold it, and one
    for each of them alone. If there are ``suspects``, which are numbers of observations, only those
    get one of their own.
    """
    free = [parameter for parameter in fit.parameters if parameter.role is Role.FREE]
    already_free = set(positions_varied(free, THICKNESS))
    experiments = fit.projection.experiments[: len(fit.solution.equations)]
    for layer, positions in pieces_of([Inputs.of_experiment(one) for one in experiments]):
        if not already_free.isdisjoint(positions):
            continue
        numbers = list(dict.fromkeys(position.observation for position in positions))
        groups = [[number] for number in numbers if not suspects or number in suspects]
        if len(numbers) > 1:
            groups.append(numbers)
        std, low, high = rough_thickness_prior(layer)
        for group in groups:
            in_group = [position for position in positions if position.observation in group]
            thickness = thickness_prior(layer, in_group, std)
            yield attrs.evolve(thickness, low=low, high=high, role=Role.FREE)


def _resolves_disagreement(before: JointTrial, after: JointTrial) -> bool:
    """True if ``after`` is a clearly better fit than ``before``, and leaves no conflict.

    It is better if it cuts the rms residual to a third, or if its parameters lie much nearer to
    their priors and it fits the data as well. It leaves no conflict if the observations then agree.
    """
    chi2_before, chi2_after = before.reduced_chi2, max(after.reduced_chi2, 1)
    fits_better = chi2_before > SIGNIFICANT**2 * chi2_after
    fits_as_well = chi2_after < max(chi2_before, MAX_NOISE_CHI2)
    relieves_priors = before.prior_chi2 - after.prior_chi2 > SIGNIFICANT**2
    if not (fits_better or (relieves_priors and fits_as_well)):
        return False
    return not (_most_pulled_nuisance(after) or _residual_exceeds(after.solution, TOLERATED_MISFIT))


def agreement_remarks(
    problem: JointProblem, agreement: Agreement
) -> tuple[list[WarningText], list[str]]:
    """Return a warning if the observations disagree, or a note if they differ but tolerably."""
    if not (agreement.disagree or agreement.misfit > MAX_NOISE_CHI2):
        return [], []
    solution = agreement.fit.solution
    fraction = _residual_fraction(solution, solution.residual)
    if not agreement.disagree:
        difference = difference_phrase(fraction, agreement.misfit)
        note = f"The measurements differ by {difference}; the total errors allow for it."
        return [], [note] if fraction >= _MIN_NOTED_RESIDUAL else []
    names = [observation.name for observation in problem.observations]
    reconciliations = []
    for fit in agreement.reconciled:
        thickness = fit.parameters.items[-1]
        observations = [names[number] for number in _observations_moved_by(thickness)]
        reconciliations.append(
            Reconciliation(thickness.name, observations, fit.values[-1], thickness.value)
        )
    suspects = [names[number] for number in agreement.suspects]
    pulled = (agreement.pulled[0].name, agreement.pulled[1]) if agreement.pulled else None
    subject = Disagreement(suspects, fraction, agreement.misfit, reconciliations, pulled)
    return warnings_about(subject), []


def excused_echoes(fit: JointTrial) -> Flags:
    """Mark the measurements whose echoes may seem wrong only due to other unknowns.

    In a joint fit, a measurement with several unknown indices is first fitted alone for one of
    them. That fit takes the others as exact, so their errors mimic a wrong thickness. Such a
    measurement is marked if a redundant one tests it directly. Otherwise the uncertainties must
    account for its echoes' delays and for the ripple in its extracted index; this test is skipped
    if there are under three frequencies.
    """
    solution = fit.solution
    excused = np.array([len(equation.names) > 1 for equation in solution.equations])
    is_checked = is_cross_checked(solution)
    if not (excused & ~is_checked).any() or len(solution.roots) <= 2:
        return excused
    lags_are_explained = np.array([_lags_are_drift(equation) for equation in solution.equations])
    return np.asarray(excused & (is_checked | (_ripple_is_explained(fit) & lags_are_explained)))


def _ripple_is_explained(fit: JointTrial) -> Flags:
    """Mark a joint fit's measurements whose extracted index ripples only within error.

    The ripple is measured by the index's second differences over frequency. The errors come from
    noise, and from the uncertain parameters that were not fitted.
    """
    solution = fit.solution.with_echoes_unmatched()
    held = fit.parameters.having(Role.HELD)
    shifts = solution.sensitivity @ fit.projection.model_jacobian(solution, fit.values, held)
    shifts *= fit.parameters.column("std")[held]
    # Ripple shows in the second differences, which hold six times the variance of noise.
    seen = squared_magnitude(np.diff(solution.roots, 2, axis=0))
    expected = squared_magnitude(np.diff(shifts, 2, axis=0)).sum(axis=-1)
    expected += 6 * solution.linear.std[1:-1] ** 2
    names = solution.problem.names
    columns = [names.index(equation.single_fit.unknown) for equation in solution.equations]
    return np.asarray(np.median(seen / expected, axis=0)[columns] < SIGNIFICANT**2)


def _lags_are_drift(equation: ObservationEquation) -> bool:
    """True if timing drift between the scans explains why each echo is early or late.

    Each echo's delay against the model must lie within three standard deviations. The drift's share
    of that deviation is 2√2 times the drift of one measurement. The reason is that an index fixed
    from another measurement contains that one's drift too, and an echo crosses the layer twice.
    """
    prepared = equation.prepared
    delay_std = drift_stds(prepared.pair, prepared.drift, prepared.settings.instrument)[0].total[0]
    drift_lag_std = 2 * math.sqrt(2) * delay_std
    return all(
        abs(echo.mismatch.lag[0])
        < SIGNIFICANT * math.hypot(echo.lag_std[0], echo.beam_lag[0], drift_lag_std)
        for echo in explain_echoes(prepared)
    )
