"""The stage that chooses the 2π branch by a causal model, where the phase alone is ambiguous.

Every branch fits the measurement exactly, one frequency at a time. But a wrong one holds a term in
1/f that only many oscillators can mimic. So a branch is scored by its reduced χ² plus a penalty on
their number (an information criterion), and the lowest score wins:

    score = 20 ln max(χ² / 1.3, 1) + 6 · oscillators
"""

from collections.abc import Callable

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.optics.causal_fit import CausalFit
from thzstack.roots.descent import descend
from thzstack.roots.problem import MODEL_ERROR, Problem, with_cycles
from thzstack.roots.quality import RootQuality
from thzstack.significance import PLAUSIBLE
from thzstack.traces.band import band_above_noise, pulse_period
from thzstack.traces.pair import TracePair
from thzstack.traces.phase import AMBIGUOUS_INTERCEPT, NEAR_WHOLE, Phase
from thzstack.traces.sweep import Pair
from thzstack.units import LIGHT_SPEED

#: The multiples of 2π that are tried first. The unwrapped phase is seldom out by more.
ORDERS = np.arange(-3.0, 4.0)
# If the best lies at an end of those tried, they are moved along, up to this many times.
MAX_MOVES = 4
#: Fewer frequencies than this say nothing of a curve's shape.
MIN_CURVE_POINTS = 8
# More frequencies than this would only add work.
_MAX_COMPARED_FREQUENCIES = 80
# In the log of the transfer function. Beyond this, noise is no longer linear in the root.
MAX_NOISE = 0.2
#: Roots that are only compared with a model may stop their iteration this early.
COMPARING_TOLERANCE = 1e-7
# A root counts as solved with a residual under this, which is far below any noise.
_MAX_RESIDUAL = 1e-4
# A point counts for this many standard deviations on a branch that has no root there, so that a few
# such points outweigh any misfit of the right branch.
_NO_ROOT_STDS = 30.0
# The best branch must beat the next by this much in score, which is odds of twelve to one.
_MIN_SCORE_LEAD = 5.0
#: The best branch must fit to about the noise, or within this many radians. Scattering and
#: apertures take light without a phase to match, and then no causal model says anything.
FITS_WITHIN = 0.05
# The next branch is far worse if its χ² is this many times the best, as among many lines.
_FAR_WORSE = 50.0
# The best fit may then be this many times looser.
_LENIENCE = 3.0
# Where the best fit misses by more than noise, the next branch's χ² must be this many times larger.
_CLEARLY_WORSE = 3.0
# A branch that the pulse delay and causality both name is settled if every other's χ² is this many
# times larger. Its own may then be far from the noise, as when a cryostat's window takes light.
_WORSE_THAN_AGREED = 10.0
# Branches that lie further apart in n than this need no comparing: only metals have such an index.
_MAX_BRANCH_SPACING = 100.0
# More oscillators could mimic a wrong branch.
_MAX_OSCILLATORS = 4
#: What a smooth model misses is smooth too, so it counts as only this many independent values.
MISFIT_VALUES = 20.0
# The penalty in score for each oscillator: two for each of its three parameters, as in Akaike's.
_OSCILLATOR_COST = 6.0
# Chance alone may give this reduced χ², so a lower one scores no better.
_CHANCE_MISFIT = 1.3


#: Makes the seeded problem of one row at some frequencies, given its phase.
ProblemAt = Callable[[int, Floats, Phase], Problem]


@attrs.frozen(eq=False)
class BranchComparison:
    """The reduced χ² of a causal, passive model on each branch, and the branch that it decides."""

    misfits: dict[float, float]
    best: float | None


def choose_branch(problem_at: ProblemAt, pair: TracePair, stacks: StackPair, phase: Phase) -> Phase:
    """Return the phase with ambiguous multiples of 2π decided by oscillator fits.

    The multiple is chosen for which a causal oscillator model fits the extracted index best. This
    is done for each measurement whose multiple is in doubt over the whole band, or above a band in
    which the sample is opaque. A measurement that the fits cannot decide stays marked as doubtful.

    ``problem_at(number, frequencies, phase)`` builds the equation for one measurement's index.
    """
    is_thin = has_one_branch(pair, stacks)
    if is_thin.any():
        is_plausible = is_thin & (np.abs(phase.intercept) <= AMBIGUOUS_INTERCEPT)
        phase = attrs.evolve(
            phase, unsettled=phase.unsettled & ~is_thin, undecided=phase.undecided & ~is_plausible
        )
    for row in np.flatnonzero(phase.unsettled | np.isfinite(phase.sure_below)).tolist():
        # The phase is always lost in the end. That matters only if it is clear again further up.
        gap = phase.unsure_above(row)
        beyond = np.count_nonzero(phase.strong[row, phase.frequency.searchsorted(gap, "right") :])
        if not phase.unsettled[row] and (beyond < MIN_CURVE_POINTS or gap > stacks.band[1]):
            continue
        problem = row_problem(problem_at, pair.rows[row], stacks, phase.row(row), row)
        if problem:
            phase = _decide_row(phase, row, problem, inverted=bool(pair.inverted[row]))
        elif phase.unsettled[row] and abs(phase.intercept[row]) > NEAR_WHOLE:
            # So little of the spectrum is clear that nothing supports the extrapolation.
            phase = attrs.evolve(phase, undecided=phase.undecided | (np.arange(len(pair)) == row))
    return phase


def has_one_branch(pair: Pair, stacks: StackPair) -> Flags:
    """Mark the measurements whose unknown is so thin that no material lies on another 2π branch.

    The branches are one wavelength of the pulse, over the distance through the unknown, apart in n.
    """
    distance = stacks.path.distance or stacks.split_distance
    return LIGHT_SPEED * pulse_period(pair) > _MAX_BRANCH_SPACING * distance


def row_problem(
    problem_at: ProblemAt, pair: TracePair, stacks: StackPair, phase: Phase, row: int
) -> Problem | None:
    """Return the equation for one measurement's index at all its usable frequencies.

    The equation sets the modelled transfer function equal to the measured one, and is built by
    ``problem_at(row, frequencies, phase)``. The frequencies cover the whole signal, even beyond the
    user's band if the model is valid there. Noisy and opaque ones are left out, and the result is
    None if too few remain. ``pair`` and ``phase`` hold that measurement alone, and ``row`` is its
    number in the series.
    """
    band = band_above_noise(pair, stacks.span, lowest=0.0) if stacks.is_built_in else stacks.band
    if band is None:
        return None
    low = band[0]
    high = min(band[1], float(phase.frequency[-1]))
    count = int(min((high - low) / pair.resolution + 1, _MAX_COMPARED_FREQUENCIES))
    if count < MIN_CURVE_POINTS:
        return None
    problem = problem_at(row, np.linspace(low, high, count), phase).select(0)
    used = problem.clear & (problem.noise < MAX_NOISE) & ~phase.blind_at(problem.frequency)[0]
    return problem.select(used) if used.sum() >= MIN_CURVE_POINTS else None


def _decide_row(phase: Phase, row: int, problem: Problem, *, inverted: bool) -> Phase:
    """Return the phase with one measurement's doubtful multiples of 2π decided.

    ``row`` is the measurement's number, and ``problem`` the equation for its index. Causal
    oscillator fits choose first the multiple for the whole band, and then any further multiple
    above an opaque band. Whatever they cannot decide is left as it is. ``inverted`` says that the
    pulse looks upside down, so that odd multiples of π are tried too.
    """
    gap = phase.unsure_above(row)
    sure = problem.frequency <= gap
    if phase.unsettled[row]:
        # A pulse that looks upside down may be so, or may only be reshaped.
        orders = np.arange(-2, 2.1, 0.5) if inverted else ORDERS
        below_gap = problem.select(sure) if sure.sum() >= MIN_CURVE_POINTS else problem
        best = _best_order(below_gap, orders, agreed=float(phase.agreed_cycles[row]))
        if best is None:
            is_tested = inverted or below_gap is problem or sure.all()
            return phase if is_tested else _with_intercept_retested(phase, row, problem)
        phase = phase.turned(row, best)
        if best % 1:
            return phase
        problem = with_cycles(problem, best)
    if (~sure).sum() < MIN_CURVE_POINTS / 2:
        return phase
    best = _best_order(problem, ORDERS, ~sure)
    if best is None:
        return phase if phase.unsettled[row] else _with_intercept_retested(phase, row, problem)
    return phase.bridged(row, gap, int(best), float(problem.frequency[-1]))


def _with_intercept_retested(phase: Phase, row: int, problem: Problem) -> Phase:
    """Return the phase with its multiple of 2π kept, changed or put in doubt by the whole band.

    This is for a measurement, number ``row``, in which neither side of an opaque line decides. So
    strong a line bends the phase below it, which can mislead all tests of the intercept alike.
    """
    comparison = compare_branches(problem, ORDERS)
    misfits = comparison.misfits
    likeliest = min(misfits, key=misfits.__getitem__)
    if not misfits[0.0] > _CLEARLY_WORSE * misfits[likeliest]:
        return phase
    if likeliest == comparison.best or _fits_far_better(likeliest, misfits):
        return phase.turned(row, likeliest)
    is_row = np.arange(phase.undecided.size) == row
    return attrs.evolve(phase, undecided=phase.undecided | is_row)


def _best_order(
    problem: Problem, orders: Floats, where: Flags | bool = True, agreed: float = np.nan
) -> float | None:
    """Return the multiple of 2π that, added to the phase, gives the most causal index.

    Each multiple in ``orders`` is added at the frequencies that ``where`` marks, and an oscillator
    model is fitted to the resulting index. If the best lies at an end of ``orders``, the search
    continues in that direction. The result is None if there is no clear winner.

    ``agreed`` is the multiple on which the pulse delay and the extrapolated phase agree, or NaN if
    there is none. It also wins if it merely fits far better than all the others.
    """
    for _ in range(MAX_MOVES):
        comparison = compare_branches(problem, orders, where)
        likeliest = (
            min(comparison.misfits, key=comparison.misfits.__getitem__)
            if comparison.best is None
            else comparison.best
        )
        if likeliest not in orders[[0, -1]] or np.isinf(comparison.misfits[likeliest]):
            is_confirmed = likeliest == agreed and _fits_far_better(agreed, comparison.misfits)
            return agreed if is_confirmed else comparison.best
        orders = moved_orders(orders, likeliest)
    return None


def moved_orders(orders: Floats, best: float) -> Floats:
    """Return the multiples of 2π to try next, after the ``best`` lay at one end of the ``orders``.

    Their middle moves past it by half of their reach, so that it stays within them.
    """
    from_middle = best - orders.mean()
    return np.asarray(orders + np.floor(from_middle + from_middle / 2))


def _fits_far_better(order: float, misfits: dict[float, float]) -> bool:
    """True if one 2π branch of the phase has under a tenth of every other one's χ².

    ``misfits`` maps each multiple of 2π that was added to the phase to its reduced χ², and
    ``order`` is the multiple in question.
    """
    next_best = min(misfit for other, misfit in misfits.items() if other != order)
    return next_best > _WORSE_THAN_AGREED * misfits[order]


def compare_branches(
    problem: Problem, orders: Floats, where: Flags | bool = True
) -> BranchComparison:
    """Fit oscillators to one measurement's index on each 2π branch, and compare them.

    ``problem`` is the equation for that index. Each branch has one of ``orders`` times 2π added to
    the phase, at the frequencies that ``where`` marks (True means all). The result has each
    branch's reduced χ², and the order that clearly fits best, or None if none does.
    """
    misfit, score = causal_scores(on_orders(problem, orders, where))
    if np.isinf(misfit).all():
        return BranchComparison(dict.fromkeys(orders.tolist(), np.inf), None)
    std = np.hypot(problem.noise, MODEL_ERROR)
    first, second = np.argsort(score)[:2]
    allowed = max(PLAUSIBLE**2, FITS_WITHIN**2 * float(np.mean(std**-2)))
    if misfit[second] > _FAR_WORSE * misfit[first]:
        allowed *= _LENIENCE**2
    decided = score[second] - score[first] > _MIN_SCORE_LEAD and misfit[first] < allowed
    # A model that misses by far more than the noise may do so on the right branch too.
    decided &= misfit[first] < PLAUSIBLE**2 or misfit[second] > _CLEARLY_WORSE * misfit[first]
    misfits = dict(zip(orders.tolist(), misfit.tolist(), strict=True))
    return BranchComparison(misfits, float(orders[first]) if decided else None)


def on_orders(problem: Problem, orders: Floats, where: Flags | bool = True) -> Problem:
    """Return one measurement's problem once for each of ``orders``, as (orders, frequencies).

    Each has that multiple of 2π added to its phase, at the frequencies that ``where`` marks.
    """
    count = problem.frequency.size
    rivals = problem.select(np.broadcast_to(np.arange(count), (orders.size, count)))
    return with_cycles(rivals, orders[:, None] * where)


def causal_scores(rivals: Problem) -> tuple[Floats, Floats]:
    """Return the reduced χ² and the score of a causal model, for the roots of each row.

    Both are infinite for a row that mostly has no root.
    """
    roots = descend(rivals, rivals.seed, tolerance=COMPARING_TOLERANCE)
    quality = RootQuality.of(rivals, roots)
    solved = (
        (quality.residual_size < _MAX_RESIDUAL)
        & (quality.cycles == 0)
        & (roots.real > -np.abs(roots.imag))
    )
    std = np.hypot(rivals.noise, MODEL_ERROR)
    with np.errstate(all="ignore"):
        weight = np.nan_to_num(np.abs(quality.slope / (2 * roots)) / std, posinf=0) * solved
    usable = (weight > 0).mean(axis=1) > 0.5
    misfit, score = np.full((2, len(roots)), np.inf)
    if not usable.any():
        return misfit, score
    permittivity = np.where(solved, roots**2, 1)
    fitted_misfit, fitted_score = _causal_fits(
        rivals.frequency[0], permittivity[usable], weight[usable]
    )
    no_root_misfit = _NO_ROOT_STDS**2 * (~solved[usable]).mean(axis=1)
    misfit[usable] = fitted_misfit + no_root_misfit
    score[usable] = fitted_score + _MIN_SCORE_LEAD * np.log1p(no_root_misfit)
    return misfit, score


def score_of(misfit: Floats, oscillators: float) -> Floats:
    """Return the score of a model with this reduced χ² and this number of oscillators."""
    of_misfit = MISFIT_VALUES * np.log(np.maximum(misfit / _CHANCE_MISFIT, 1))
    return np.asarray(of_misfit + _OSCILLATOR_COST * oscillators)


def _causal_fits(frequency: Floats, permittivity: Complexes, weight: Floats) -> Floats:
    """Fit ever more oscillators to each permittivity curve, and rate the best fit.

    Returns its reduced χ² and its score, as (2, curves). The score grows with the misfit and with
    the number of oscillators, and the lowest is best. The curves and their weights are (curves,
    frequencies).
    """
    background = (weight**2 * permittivity.real).sum(axis=1) / (weight**2).sum(axis=1)
    starts = np.column_stack([0 * background, np.log(np.maximum(background, 1))])
    fit = CausalFit(
        frequency, lambda modelled, _, rows: (modelled - permittivity[rows]) * weight[rows]
    )
    best = np.full((2, len(weight)), np.inf)
    for count, (_, fitted) in enumerate(fit.fits_with_more_oscillators(starts)):
        misfit = np.fmin(fitted.chi2 / frequency.size, np.inf)
        penalty = _OSCILLATOR_COST * count
        score = score_of(misfit, count)
        best = np.where(score < best[1], [misfit, score], best)
        # Another oscillator's penalty alone would exceed the best score.
        if count == _MAX_OSCILLATORS or best[1].min() <= penalty:
            break
    return best
