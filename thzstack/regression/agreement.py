"""Whether the measurements agree within their uncertainties, and if not, which is at fault."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.checks.observations import Disagreement, Reconciliation, difference_phrase
from thzstack.checks.registry import warnings_about
from thzstack.experiment.changes import varies
from thzstack.instrument.drift import drift_stds
from thzstack.inversion.joint.assessment import is_cross_checked
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.plan import Plan
from thzstack.inversion.joint.seeds import State
from thzstack.regression.joint_trial import JointTrial, echo_sizes, loose_thickness
from thzstack.regression.projection import reduced_chi2
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS
from thzstack.significance import SIGNIFICANT
from thzstack.solvers.parameters import Parameter, Role
from thzstack.uncertainty.catalogue import Inputs, pieces_of, thickness_prior
from thzstack.uncertainty.echo_lags import explain_echoes
from thzstack.warning import WarningText

#: Up to this reduced χ², a residual is put down to noise, whose estimate is itself only so good.
MOST_MISFIT = 3.0
# The share of a sample's effect that the gates' own approximation may leave unexplained.
_GATE_ERROR = 1e-3
#: Wedge, focus and humidity leave about this share unexplained in real measurements.
TOLERATED_RESIDUAL = 0.03
_MOST_PULL = 4.0  # standard deviations of any one prior
# A wrong thickness is the cause if it divides the reduced χ² by this, or takes that much off the
# priors' own χ².
_EXPLAINS = 9.0
# An explanation is as good as the best if its score is within this: odds of 20 to 1.
_AS_GOOD = 6.0
# Of the thicknesses that divide it by this in the linear model, so many of the likeliest are tried.
_PROMISING, _MOST_TRIED = 1.5, 4
# Once one explains it, those that score this much worse in the linear model are passed over.
_FAR_WORSE = 5 * _AS_GOOD
# A residual under this fraction of the samples' effect is the model's own, and gets no note.
_MIN_NOTED_RESIDUAL = 1e-4


class Agreement(NamedTuple):
    fit: JointTrial  # with every nuisance parameter at its best value
    disagree: bool = False
    suspects: tuple[int, ...] = ()  # each of these observations would explain it alone
    #: Fits in which one more thickness, the last parameter, explains it; the best first.
    mended: Sequence[JointTrial] = ()
    pulled: tuple[Parameter, float] | None = None  # a nuisance that would, at so many of its errors

    @property
    def misfit(self) -> float:
        return self.fit.misfit if self.fit.state.spare.any() else np.nan

    @property
    def chi_square(self) -> Floats:
        state = self.fit.state
        spare = np.where(state.spare > 0, state.spare, np.nan)
        return np.asarray(squared_magnitude(state.residual).sum(axis=1) / spare)


def judge(found: JointTrial) -> Agreement:
    """``found`` has the free values fitted."""
    state, more = found.state, list[Parameter]()
    count = found.projection.count
    if not state.spare.any() or found.misfit < 1 + np.sqrt(2 / count):
        return Agreement(found)
    if not found.parameters.fitted.size:
        # A matched echo has taken up a lag that a drift or a thickness must now explain.
        more += echo_sizes(state.links)
        found = found.with_state(state.with_links([x.unmatched() for x in state.links]))
    start = found.all_fitted(more)
    fit = start.fitted()
    pulled = _pulled(fit)
    if not (pulled or _misses(fit.state, fit.state.residual, _GATE_ERROR)):
        return Agreement(fit)
    plain = pulled or _misses(fit.state, fit.state.residual, TOLERATED_RESIDUAL)
    suspects = tuple(_suspects(start)) if plain else ()
    if mended := _mended(fit, suspects, plain=bool(plain)):
        alone = [observations_of(x.parameters.items[-1]) for x in mended]
        blamed = [own[0] for own in alone] if max(map(len, alone)) == 1 else []
        return Agreement(fit, True, tuple(dict.fromkeys(blamed)), mended)
    if pulled and len(suspects) != 1 and not _misses(fit.state, fit.state.residual, _GATE_ERROR):
        suspects = tuple(observations_of(pulled[0]))
    return Agreement(fit, bool(plain), suspects, pulled=pulled)


def observations_of(parameter: Parameter) -> list[int]:
    return list(dict.fromkeys(target.position.observation for target in parameter.moves))


def residual_share(state: State, residual: Complexes) -> float:
    """The largest rms residual of any observation, over the effect of its sample."""
    equations = state.equations
    unused = np.eye(len(state.links)) * ~equations.used[..., None]
    deviation = np.asarray(
        np.linalg.solve(equations.whitening + unused, residual[..., None])[..., 0]
    )
    # A thin film's effect is what it changes; a slab's is all that comes through.
    effect = np.minimum(np.abs(1 - np.exp(-equations.target)), 1)
    weight = np.where(equations.used, 1 / (equations.variance + _GATE_ERROR**2), 0)
    excess = (weight * (squared_magnitude(deviation) - equations.variance)).sum(axis=0)
    power = (weight * effect**2).sum(axis=0) + 1e-300
    return float(np.sqrt(np.max(np.maximum(excess, 0) / power)))


def _misses(state: State, residual: Complexes, share: float) -> bool:
    return reduced_chi2(state, residual) > MOST_MISFIT and residual_share(state, residual) > share


def _pulled(fit: JointTrial) -> tuple[Parameter, float] | None:
    """The nuisance parameter with the largest pull, (value − mean) / std, if that is too large."""
    pulls = [
        (item, float(pull))
        for item, pull in zip(fit.parameters, fit.pulls, strict=True)
        if abs(pull) > _MOST_PULL
        and item.role is Role.NUISANCE
        and not varies(item, ECHO_SIZE, ECHO_LAG)
    ]
    return max(pulls, key=lambda pull: abs(pull[1]), default=None)


def _suspects(found: JointTrial) -> Iterator[int]:
    """The observations without which the rest agree."""
    state = found.state
    for link in state.links:
        used = state.equations.used.copy()
        used[:, link.number] = False
        equations = attrs.evolve(state.equations, used=used, whitening=state.noise.whitening(used))
        rest = attrs.evolve(state, equations=equations, roots=equations.descend(state.roots))
        if rest.spare.sum() == state.spare.sum():
            continue  # nothing checks it, so it cannot be what disagrees
        fit, left = found.with_state(rest).stepped()
        if not (rest.spare.any() and (_pulled(fit) or _misses(rest, left, TOLERATED_RESIDUAL))):
            yield link.number


def _score(fit: JointTrial, misfit: float) -> float:
    """Twice the negative log-likelihood, for a misfit whose size is not known beforehand."""
    return float(fit.projection.count * np.log(max(misfit, 1)) + fit.pulls @ fit.pulls)


def _mended(fit: JointTrial, suspects: Sequence[int], *, plain: bool) -> list[JointTrial]:
    """The fits in which one more free thickness, in one observation or all, brings agreement."""
    trials, parameters = [], fit.parameters
    free = {
        t.position
        for x in parameters
        if x.role is Role.FREE
        for t in x.moves
        if t.quantity == THICKNESS
    }
    experiments = fit.projection.experiments[: len(fit.state.links)]
    with_unknowns = [Inputs.of_experiment(experiment) for experiment in experiments]
    for layer, places in pieces_of(with_unknowns):
        if not free.isdisjoint(places):
            continue
        numbers = list(dict.fromkeys(x.observation for x in places))
        groups = [[x] for x in numbers if not suspects or x in suspects]
        if len(numbers) > 1:
            groups.append(numbers)
        for where in groups:
            std, low, high = loose_thickness(layer)
            item = thickness_prior(layer, [x for x in places if x.observation in where], std)
            item = attrs.evolve(item, low=low, high=high, role=Role.FREE)
            trial = fit.with_parameters(parameters.extended([item]))
            stepped, left = trial.stepped()
            if plain or fit.misfit > _PROMISING * reduced_chi2(fit.state, left):
                trials.append((_score(stepped, reduced_chi2(fit.state, left)), trial))
    trials, fits = sorted(trials, key=lambda x: x[0])[:_MOST_TRIED], list[JointTrial]()
    for score, trial in trials:
        if fits and score > trials[0][0] + _FAR_WORSE:
            break
        # From the priors' means, since the nuisances may have been pulled far to make up for it.
        is_free = [x.role is Role.FREE for x in trial.parameters]
        start = np.where(is_free, trial.values, trial.parameters.column("value"))
        own = attrs.evolve(trial, values=start).fitted(from_far=True)
        explains = _explains(fit, own) and not _pulled(own)
        if explains and not _misses(own.state, own.state.residual, TOLERATED_RESIDUAL):
            fits.append(own)
    scores = [_score(x, x.misfit) for x in fits]
    return [fits[place] for place in np.argsort(scores) if scores[place] < min(scores) + _AS_GOOD]


def _explains(fit: JointTrial, trial: JointTrial) -> bool:
    before, after = fit.misfit, max(trial.misfit, 1)
    relieved = fit.pulls @ fit.pulls - trial.pulls @ trial.pulls > _EXPLAINS
    return bool(before > _EXPLAINS * after or (relieved and after < max(before, MOST_MISFIT)))


def agreement_remarks(plan: Plan, agreement: Agreement) -> tuple[list[WarningText], list[str]]:
    """Return a warning if the observations disagree, or a note if they differ but tolerably."""
    if not (agreement.disagree or agreement.misfit > MOST_MISFIT):
        return [], []
    state = agreement.fit.state
    fraction = residual_share(state, state.residual)
    if not agreement.disagree:
        difference = difference_phrase(fraction, agreement.misfit)
        note = f"The measurements differ by {difference}; the total errors allow for it."
        return [], [note] if fraction >= _MIN_NOTED_RESIDUAL else []
    names = [observation.name for observation in plan.observations]
    reconciliations = []
    for fit in agreement.mended:
        thickness = fit.parameters.items[-1]
        observations = [names[number] for number in observations_of(thickness)]
        reconciliations.append(
            Reconciliation(thickness.name, observations, fit.values[-1], thickness.value)
        )
    suspects = [names[number] for number in agreement.suspects]
    pulled = (agreement.pulled[0].name, agreement.pulled[1]) if agreement.pulled else None
    subject = Disagreement(suspects, fraction, agreement.misfit, reconciliations, pulled)
    return warnings_about(subject), []


def excused_echoes(fit: JointTrial) -> Flags:
    """Mark the observations whose single fit may find an echo off, although nothing is wrong.

    Such a fit takes the other unknowns for exact, so their errors look to it like a wrong
    thickness. A spare measurement tests that directly. Without one, the uncertainties must account
    for the lags and the ripple that are seen.
    """
    state = fit.state
    excused = np.array([len(link.names) > 1 for link in state.links])
    is_checked = is_cross_checked(state)
    if not (excused & ~is_checked).any() or len(state.roots) <= 2:
        return excused
    unmatched = state.with_links([link.unmatched() for link in state.links])
    held = fit.parameters.having(Role.HELD)
    shifts = unmatched.sensitivity @ fit.projection.changes(unmatched, fit.values, held)
    shifts *= fit.parameters.column("std")[held]
    # Ripple shows in the second differences, which hold six times the variance of noise.
    seen = squared_magnitude(np.diff(unmatched.roots, 2, axis=0))
    expected = squared_magnitude(np.diff(shifts, 2, axis=0)).sum(axis=-1)
    expected += 6 * unmatched.linear.std[1:-1] ** 2
    leads = [state.plan.names.index(link.single.lead) for link in state.links]
    ripple_is_explained = np.median(seen / expected, axis=0)[leads] < SIGNIFICANT**2
    lags_are_explained = np.array([_lags_are_drift(link) for link in state.links])
    return np.asarray(excused & (is_checked | (ripple_is_explained & lags_are_explained)))


def _lags_are_drift(link: Link) -> bool:
    """True if timing drift explains every matched echo's lag within three standard deviations.

    An unknown that is held fixed has taken up another scan's drift, and an echo crosses it twice.
    """
    prepared = link.prepared
    delay_std = drift_stds(prepared.pair, prepared.drift, prepared.settings.instrument)[0].total[0]
    return all(
        abs(echo.mismatch.lag[0])
        < SIGNIFICANT * math.hypot(echo.lag_std[0], echo.beam_lag[0], 2 * math.sqrt(2) * delay_std)
        for echo in explain_echoes(prepared)
    )
