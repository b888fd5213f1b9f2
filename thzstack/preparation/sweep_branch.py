"""The stage that chooses the 2π branch of a sweep, whose band may lie far from zero frequency.

The slope of the phase gives the group index n_g = n + f dn/df. So each branch implies a dispersion,

    D = (n_g − n) f d / c,

in cycles, and D changes by 1 from one branch to the next. A branch's cost has three parts, each a
−2 ln p: how unusual its D is, how well few oscillators fit its index (as in ``branch_choice.py``),
and how far its faces' reflection is from the depth of the fringes. The cheapest must lead clearly.
"""

import itertools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.echoes.stack_pair import StackPair
from thzstack.preparation.branch_choice import (
    FITS_WITHIN,
    MAX_MOVES,
    MAX_NOISE,
    MIN_CURVE_POINTS,
    ORDERS,
    ProblemAt,
    causal_scores,
    has_one_branch,
    moved_orders,
    on_orders,
    score_of,
)
from thzstack.preparation.sweep_echo import MatchedEcho, match_echo, unmatched_echo, with_log_factor
from thzstack.roots.newton_fitter import NewtonFitter, solve_rows
from thzstack.roots.problem import MODEL_ERROR, Problem, around
from thzstack.significance import PLAUSIBLE
from thzstack.traces.causality import MIN_STRETCH
from thzstack.traces.sweep import Sweep, scattered_points
from thzstack.traces.sweep_phase import SweepPhase, low_part

# More frequencies than this would only add work.
_MAX_SAMPLED_FREQUENCIES = 160
# Each break costs a comparison. Beyond so many, the phase counts as lost.
_MAX_BREAKS = 6
# The cheapest branch must lead by this much, which is odds of thirty to one.
_MIN_LEAD = 7.0
# In ln TF: the standing waves of a real instrument, which oscillators would otherwise fit.
_STANDING_WAVES = 0.015
# By Kramers-Kronig, a loss k comes with an n_g − n of about this fraction of it, of either sign.
_DISPERSION_BY_LOSS = 0.6
# The cost of a permittivity under 1, as a plasma has. A wrong sign of the phase is commoner.
_COST_OF_PLASMA = 5.0
# A loss without dispersion costs as much as this many oscillators: more than a relaxation does.
_SCATTERING_OSCILLATORS = 1.3
# High indices are rare: their probability density falls as n to this power.
_RARITY_OF_INDEX = 2
# The usual (n_g − n) / n at 1 THz, from phonons above the band. It grows as f².
_USUAL_DISPERSION = 0.004
# The same where phonons give all of the permittivity, as they give most of a polar crystal's.
_POLAR_DISPERSION = 0.012
# The permittivity of a plastic. What a material has beyond it may come from phonons.
_NONPOLAR_PERMITTIVITY = 2.3
# In cycles: what a focus or an aperture adds to any phase.
_MIN_CYCLES_STD = 0.05
# Some crystals disperse thirty times as much as usual, so the priors have the tails of Student's t
# with this many degrees of freedom.
_PRIOR_FREEDOM = 2
# Where no causal model fits, as when light is scattered, its scores count by this fraction.
_WEIGHT_OF_POOR_FIT = 0.25
# They then add no more than this to any cost, so that they cannot decide alone.
_MAX_LEAD_OF_POOR_FIT = 5.0


class _Weighed(NamedTuple):
    """The likeliest multiple of 2π, if it leads clearly, its cost, and each one's reduced χ²."""

    order: float = 0.0
    is_decided: bool = False
    cost: float = np.inf
    misfits: Mapping[float, float] = MappingProxyType({})


def choose_sweep_branch(
    builders: tuple[ProblemAt, ProblemAt], sweep: Sweep, stacks: StackPair, phase: SweepPhase
) -> SweepPhase:
    """Return a sweep's phase with its multiples of 2π decided, or marked as undecided.

    The multiple of the lowest stretch is decided first, and then that above each break in turn. The
    ``builders`` make the equation for the unknown index, with its echoes and without them.
    """
    if has_one_branch(sweep, stacks)[0]:
        return phase
    edges = [0.0, *phase.breaks, np.inf]
    for number, start in enumerate(edges[:-1]):
        # Above a break, all that lies below it is one stretch.
        stretches = _sample_of_stretches(
            sweep, stacks, phase, [0.0, start, edges[number + 1]] if number else edges[:2]
        )
        weighed = _Weighed()
        if stretches and number <= _MAX_BREAKS:
            frequency = np.concatenate(stretches)
            problem, echoless = (build(0, frequency, phase).select(0) for build in builders)
            weighed = _likeliest_order(problem, echoless, stretches[-1][0])
        phase = phase.shifted_above(start, weighed.order)
        if not number:
            misfits = {round(key - weighed.order): chi2 for key, chi2 in weighed.misfits.items()}
            undecided = np.array([not weighed.is_decided])
            phase = attrs.evolve(phase, undecided=undecided, misfits=misfits, cost=weighed.cost)
            if weighed.is_decided:
                phase = attrs.evolve(phase, intercept=np.zeros(1))
        if not weighed.is_decided:
            return attrs.evolve(phase, sure_below=np.array([start])) if number else phase
    return phase


def choose_echo_order(
    problem_at: ProblemAt, sweep: Sweep, stacks: StackPair, phase: SweepPhase, constant: Complexes
) -> tuple[SweepPhase, Complexes]:
    """Decide how many whole wavelengths a layer's echo lags by, in a swept reflection.

    The results are the sweep's phase, and the layer's frequency-independent index. ``constant``
    fits the sweep best as a constant, but in a narrow band it may be a whole order out. It is moved
    to the likeliest branch, and the phase is marked as undecided if that does not lead clearly.
    Nothing changes if the unknown has no echo above the noise.
    """
    everywhere = attrs.evolve(phase, blind=np.zeros_like(phase.blind))
    stretches = _sample_of_stretches(sweep, stacks, everywhere, [0.0, np.inf])
    if not stretches:
        return phase, constant
    problem = problem_at(0, stretches[0], phase)
    roots, quality = solve_rows(NewtonFitter(), problem)
    if np.isinf(problem.spacing).any():
        return phase, constant
    is_seen = quality.is_root & ~quality.faint
    if is_seen.mean() < 0.5 or not np.isfinite(roots).all():
        return phase, constant
    weighed = _likeliest_order(around(problem, roots).select(0), None, 0.0)
    if weighed.order:
        constant = np.median(roots.real + weighed.order * problem.spacing) + 1j * constant.imag
    return attrs.evolve(phase, undecided=np.array([not weighed.is_decided])), constant


def _sample_of_stretches(
    sweep: Sweep, stacks: StackPair, phase: SweepPhase, edges: Sequence[float]
) -> list[Floats]:
    """Return some of a sweep's least noisy frequencies between each two ``edges``, in THz.

    They lie beyond the user's band too if the model is valid there. The list is empty if there are
    too few.
    """
    usable = sweep.within(stacks.span if stacks.is_built_in else stacks.band) & ~phase.blind[0]
    usable &= sweep.noise < MAX_NOISE * np.abs(sweep.values)
    parts: list[Floats] = []
    for low, high in itertools.pairwise(edges):
        frequency = sweep.frequency[usable & (sweep.frequency > low) & (sweep.frequency <= high)]
        parts.append(
            frequency[
                scattered_points(frequency.size, _MAX_SAMPLED_FREQUENCIES // (len(edges) - 1))
            ]
        )
    is_enough = min(map(len, parts)) >= MIN_STRETCH and sum(map(len, parts)) >= MIN_CURVE_POINTS
    return parts if is_enough else []


def _likeliest_order(problem: Problem, echoless: Problem | None, start: float) -> _Weighed:
    """Return the likeliest multiple of 2π to add to a sweep's phase, from ``start`` THz upwards.

    ``echoless`` is the ``problem`` with a model that has no echoes, or None if they are not to be
    matched. If the cheapest lies at an end of those tried, the search goes on in that direction.

    The costs allow for standing waves. If that leaves the lead too small, the cheapest may still be
    confirmed by the finer details of a sweep that has none.
    """
    orders = ORDERS
    for _ in range(MAX_MOVES):
        costs, misfits = _costs(problem, echoless, orders, start, _STANDING_WAVES)
        first, cost = int(costs.argmin()), float(costs.min())
        if not np.isfinite(cost):
            break
        if first not in (0, orders.size - 1):
            if not _leads(costs, first):
                costs, misfits = _costs(problem, echoless, orders, start, MODEL_ERROR)
            by_order = dict(zip(orders.tolist(), misfits.tolist(), strict=True))
            return _Weighed(orders[first], _leads(costs, first), cost, by_order)
        orders = moved_orders(orders, orders[first])
    return _Weighed()


def _leads(costs: Floats, chosen: int) -> bool:
    """True if the cost with the index ``chosen`` is clearly below all the other ``costs``."""
    return bool(np.delete(costs, chosen).min() > costs[chosen] + _MIN_LEAD)


@np.errstate(all="ignore")
def _costs(
    problem: Problem, echoless: Problem | None, orders: Floats, start: float, least_error: float
) -> tuple[Floats, Floats]:
    """Return the −2 ln p and the reduced χ² of adding each of ``orders`` times 2π to a phase.

    It is added from ``start`` THz upwards. ``least_error`` is an error of ln TF beside the noise.
    """
    is_moved = problem.frequency >= start
    rivals = on_orders(problem, orders, is_moved)
    if echoless is None:
        matches = [unmatched_echo(rivals, least_error)]
    else:
        both = rivals, on_orders(echoless, orders, is_moved)
        stretches = [(slice(None), part) for part in (~is_moved, is_moved) if part.any()]
        matches = [
            match_echo(both[0].select(part), both[1].select(part), least_error)
            for part in stretches
        ]
    of_echo = np.hstack([squared_magnitude(match.shifts).sum(axis=1) for match in matches])
    roots = np.hstack([match.roots for match in matches])
    matched = attrs.evolve(
        with_log_factor(rivals, np.hstack([match.log_factor for match in matches])),
        seed=roots if echoless else rivals.seed,
        noise=np.sqrt(rivals.noise**2 + of_echo + least_error**2),
    )
    misfits, scores = causal_scores(matched)
    best = scores.argmin()
    if misfits[best] > max(PLAUSIBLE**2, FITS_WITHIN**2 * np.mean(matched.noise[best] ** -2)):
        behind = np.minimum(_WEIGHT_OF_POOR_FIT * (scores - scores[best]), _MAX_LEAD_OF_POOR_FIT)
        scores = np.where(np.isinf(scores), np.inf, scores[best] + behind)
    with_scattering = np.minimum(scores, _scattering_scores(matched, roots))
    scores = np.where(np.isinf(scores), np.inf, with_scattering)
    costs = scores + _with_heavy_tails(matches[-1].cost)
    if is_moved.all():
        size = np.maximum(np.median(np.nan_to_num(np.abs(roots)), axis=1), 1)
        costs += _dispersion_cost(matched, matches[0]) + 2 * _RARITY_OF_INDEX * np.log(size)
        costs += _COST_OF_PLASMA * (np.median((roots**2).real, axis=1) < 1)
    return np.fmin(costs, np.inf), misfits


def _scattering_scores(rivals: Problem, roots: Complexes) -> Floats:
    """Return how badly a constant n and a parabolic k fit the index on each 2π branch.

    The scores are as −2 ln p. Such an index is not causal. But scattering takes light without a
    phase to match, and oscillators would fit that better on a wrong branch.
    """
    weight = np.nan_to_num(np.abs(rivals.slope(roots)) / rivals.noise, posinf=0)
    position = np.interp(rivals.frequency[0], rivals.frequency[0, [0, -1]], [-1, 1])
    chi2 = np.zeros(len(roots))
    for part, count in ((roots.real, 1), (roots.imag, 3)):
        columns = weight[..., None] * np.vander(position, count)
        target = (weight * np.nan_to_num(part, posinf=0, neginf=0))[..., None]
        chi2 += np.square(target - columns @ (np.linalg.pinv(columns) @ target)).mean(axis=(1, 2))
    is_passive = np.median(roots.imag * weight, axis=1) > 0
    return np.where(is_passive, score_of(chi2, _SCATTERING_OSCILLATORS), np.inf)


def _dispersion_cost(rivals: Problem, match: MatchedEcho) -> Floats:
    """Return how unlikely, as −2 ln p, the slope of n is on each 2π branch of a sweep.

    It is judged at the band's low end by the dispersion D, in cycles. D is minus the value at zero
    frequency of a line through n d f / c. Its spread is that of usual materials, and what the
    scatter and the uncertain echo leave of that line.
    """
    low = low_part(rivals.frequency[0])
    frequency, spacing = rivals.frequency[0, low], rivals.spacing[0, low]
    roots, slope = np.nan_to_num(match.roots[:, low]), rivals.slope(match.roots)[:, low]
    to_zero = np.linalg.pinv(np.vander(frequency, 2))[1] / spacing
    per_log = np.nan_to_num(to_zero / slope, posinf=0, neginf=0)
    of_echo = squared_magnitude((match.shifts[..., low] * per_log[:, None]).sum(axis=2)).sum(axis=1)
    of_scatter = squared_magnitude(match.scatter[:, low] * per_log).sum(axis=1)
    polar_fraction = 1 - _NONPOLAR_PERMITTIVITY / np.maximum(roots.real**2, 1)
    at_1_thz = np.maximum(_POLAR_DISPERSION * polar_fraction, _USUAL_DISPERSION)
    by_phonons = at_1_thz * frequency**2 * roots.real
    # Near a line, n changes as fast as k does.
    k_slope = roots.imag @ np.linalg.pinv(np.vander(frequency, 2))[0]
    loss = np.maximum(np.abs(roots.imag), np.abs(k_slope)[:, None] * frequency)
    usual = np.hypot(by_phonons, _DISPERSION_BY_LOSS * loss) / spacing
    variance = (of_echo + of_scatter) / 2 + usual.mean(axis=1) ** 2 + _MIN_CYCLES_STD**2
    return np.asarray(_with_heavy_tails((roots.real @ to_zero) ** 2 / variance) + np.log(variance))


def _with_heavy_tails(chi2: Floats) -> Floats:
    """Return −2 ln p for Student's t, given what it would be for a normal distribution."""
    return np.asarray((_PRIOR_FREEDOM + 1) * np.log1p(chi2 / _PRIOR_FREEDOM))
