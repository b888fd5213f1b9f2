"""The stage that chooses the branch by a causal model, where the phase alone is ambiguous.

Every branch fits the measurement exactly, one frequency at a time. But a wrong one holds a term in
1/f that only many oscillators can mimic. So a branch is scored by its χ² plus a penalty on their
number (an information criterion).
"""

from collections.abc import Callable

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.optics.causal_fit import CausalFit
from thzstack.roots.descent import descend
from thzstack.roots.problem import Problem, with_cycles
from thzstack.roots.quality import RootQuality
from thzstack.traces.band import clear_band
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT, NEAR_WHOLE, Phase

_ORDERS = np.arange(-3.0, 4.0)
_MOST_MOVES = 4
#: Fewer say nothing of a curve's shape.
LEAST_CURVE_POINTS = 8
_MOST_POINTS = 80
_NOISIEST = 0.2  # of ln TF; beyond this, noise is no longer linear in the root
_SYSTEMATIC = 0.002  # of ln TF: the gates are no better
_NO_ROOT = 30.0  # standard deviations, which a point counts for on a branch that has no root there
_LEAD = 5.0  # in score, by which the best branch must beat the next
# The best branch must fit within this many radians, or this many times the noise. Scattering and
# apertures take light without a phase to match, and then no causal model says anything.
_FITS_WITHIN, _FITS_NOISE = 0.05, 2.0
# A fit may be so many times looser if the next branch's χ² is far worse, as among many lines.
_LENIENCE, _FAR_WORSE = 3.0, 50.0
_CLEARLY_WORSE = 3.0  # times the best χ², for the next branch, where that best is not noise
_LEAD_IN_NOISE = 25.0  # in log-likelihood; far beyond chance, since no model is exact
_THINNEST = 3.0  # um; through less, the next branch has an index in the hundreds
_MOST_OSCILLATORS = 4  # more could mimic a wrong branch
# The residual is smooth, so it counts as this many independent values; and an oscillator's penalty.
_MISFIT_VALUES, _OSCILLATOR_COST = 20.0, 6.0
_AS_GOOD = 1.3  # a reduced χ² that chance alone may give


#: Makes the seeded problem of one row at some frequencies, given its phase.
ProblemAt = Callable[[int, Floats, Phase], Problem]


@attrs.frozen(eq=False)
class BranchComparison:
    """The reduced χ² of a causal, passive model on each branch, and the branch that it decides."""

    misfits: dict[float, float]
    best: float | None


def settle_branch(problem_at: ProblemAt, pair: TracePair, stacks: StackPair, phase: Phase) -> Phase:
    """The phase with its ambiguous rows decided, or else marked."""
    if (stacks.path.distance or stacks.split_distance) < _THINNEST:
        ambiguous = phase.undecided & (np.abs(phase.intercept) > AMBIGUOUS_INTERCEPT)
        phase = attrs.evolve(phase, unsettled=np.zeros_like(ambiguous), undecided=ambiguous)
    for row in np.flatnonzero(phase.unsettled | np.isfinite(phase.sure_below)).tolist():
        # The phase is always lost in the end. That matters only if it is clear again further up.
        gap = phase.unsure_above(row)
        beyond = np.count_nonzero(phase.strong[row, phase.frequency.searchsorted(gap, "right") :])
        if not phase.unsettled[row] and (beyond < LEAST_CURVE_POINTS or gap > stacks.band[1]):
            continue
        if problem := row_problem(problem_at, pair.rows[row], stacks, phase.row(row), row):
            phase = _settled(phase, row, problem, inverted=bool(pair.inverted[row]))
        elif phase.unsettled[row] and abs(phase.intercept[row]) > NEAR_WHOLE:
            # So little of the spectrum is clear that nothing supports the extrapolation.
            phase = attrs.evolve(phase, undecided=phase.undecided | (np.arange(len(pair)) == row))
    return phase


def row_problem(
    problem_at: ProblemAt, pair: TracePair, stacks: StackPair, phase: Phase, row: int
) -> Problem | None:
    """Over all that is clear of the noise, whatever the band; None if that is too little."""
    band = clear_band(pair, stacks.span, lowest=0.0) if stacks.is_built_in else stacks.band
    if band is None:
        return None
    low, high = band[0], min(band[1], float(phase.frequency[-1]))
    count = int(min((high - low) / pair.resolution + 1, _MOST_POINTS))
    if count < LEAST_CURVE_POINTS:
        return None
    problem = problem_at(row, np.linspace(low, high, count), phase).select(0)
    used = problem.clear & (problem.noise < _NOISIEST) & ~phase.blind_at(problem.frequency)[0]
    return problem.select(used) if used.sum() >= LEAST_CURVE_POINTS else None


def _settled(phase: Phase, row: int, problem: Problem, *, inverted: bool) -> Phase:
    sure = problem.frequency <= (gap := phase.unsure_above(row))
    if phase.unsettled[row]:
        # A pulse that looks upside down may be so, or may only be reshaped.
        orders = np.arange(-2, 2.1, 0.5) if inverted else _ORDERS
        own = problem.select(sure) if sure.sum() >= LEAST_CURVE_POINTS else problem
        if (best := _best_order(own, orders)) is None:
            return phase
        phase = phase.turned(row, best)
        if best % 1:
            return phase
        problem = with_cycles(problem, best)
    if (~sure).sum() < LEAST_CURVE_POINTS / 2:
        return phase
    best = _best_order(problem, _ORDERS, ~sure)
    if best is None:
        return phase
    return phase.bridged(row, gap, int(best), float(problem.frequency[-1]))


def _best_order(problem: Problem, orders: Floats, where: Flags | bool = True) -> float | None:
    """A best order at the end of those tried is followed further."""
    for _ in range(_MOST_MOVES):
        found = compare_branches(problem, orders, where)
        likeliest = (
            min(found.misfits, key=found.misfits.__getitem__) if found.best is None else found.best
        )
        if likeliest not in orders[[0, -1]] or np.isinf(found.misfits[likeliest]):
            return found.best
        orders = orders + 1.5 * (likeliest - orders.mean()) // 1
    return None


def compare_branches(
    problem: Problem, orders: Floats, where: Flags | bool = True
) -> BranchComparison:
    """For one row, with so many multiples of 2π added to the phase ``where`` it is marked."""
    shape = (orders.size, problem.frequency.size)
    rivals = problem.select(np.broadcast_to(np.arange(shape[1]), shape))
    rivals = with_cycles(rivals, orders[:, None] * where)
    roots = descend(rivals, rivals.seed, tolerance=1e-7)
    quality = RootQuality.of(rivals, roots)
    found = (
        (quality.residual_size < 1e-4) & (quality.cycles == 0) & (roots.real > -np.abs(roots.imag))
    )
    std = np.hypot(problem.noise, _SYSTEMATIC)
    with np.errstate(all="ignore"):
        weight = np.nan_to_num(np.abs(quality.slope / (2 * roots)) / std, posinf=0) * found
    if not (usable := (weight > 0).mean(axis=1) > 0.5).any():
        return BranchComparison(dict.fromkeys(orders.tolist(), np.inf), None)
    fits = _causal_fits(problem.frequency, np.where(found, roots**2, 1)[usable], weight[usable])
    misfit, score = np.full((2, orders.size), np.inf)
    lost = (~found[usable]).mean(axis=1)
    misfit[usable] = fits[0] + _NO_ROOT**2 * lost
    score[usable] = fits[1] + _LEAD * np.log1p(_NO_ROOT**2 * lost)
    first, second = np.argsort(score)[:2]
    allowed = max(_FITS_NOISE**2, _FITS_WITHIN**2 * float(np.mean(std**-2)))
    if misfit[second] > _FAR_WORSE * misfit[first]:
        allowed *= _LENIENCE**2
    decided = score[second] - score[first] > _LEAD and misfit[first] < allowed
    # A model that misses by far more than the noise may do so on the right branch too.
    decided &= misfit[first] < _FITS_NOISE**2 or misfit[second] > _CLEARLY_WORSE * misfit[first]
    # Where two branches both fit to about the noise, the misfit is noise, and every point counts.
    least, next_least = np.argsort(misfit)[:2]
    if not decided and misfit[least] < 1 and score[least] <= score[first]:
        first = least
        decided = shape[1] * np.log(misfit[next_least] / misfit[least]) > _LEAD_IN_NOISE
    misfits = dict(zip(orders.tolist(), misfit.tolist(), strict=True))
    return BranchComparison(misfits, float(orders[first]) if decided else None)


def _causal_fits(frequency: Floats, permittivity: Complexes, weight: Floats) -> Floats:
    """Each curve's reduced χ², and its score in like units, at its best number of oscillators."""
    background = (weight**2 * permittivity.real).sum(axis=1) / (weight**2).sum(axis=1)
    starts = np.column_stack([0 * background, np.log(np.maximum(background, 1))])
    fit = CausalFit(frequency, lambda own, _, rows: (own - permittivity[rows]) * weight[rows])
    best = np.full((2, len(weight)), np.inf)
    for count, (_, found) in enumerate(fit.ever_richer(starts)):
        misfit, penalty = np.fmin(found.chi2 / frequency.size, np.inf), _OSCILLATOR_COST * count
        score = _MISFIT_VALUES * np.log(np.maximum(misfit / _AS_GOOD, 1)) + penalty
        best = np.where(score < best[1], [misfit, score], best)
        # Another oscillator's penalty alone would exceed the best score.
        if count == _MOST_OSCILLATORS or best[1].min() <= penalty:
            break
    return best
