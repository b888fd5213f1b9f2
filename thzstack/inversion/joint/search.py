"""The roots at each frequency: a pygad search about the seeds, an lmfit polish, and the choice."""

import numpy as np

from thzstack.arrays import Complexes, Floats, Integers
from thzstack.inversion.joint.equations import Equations
from thzstack.roots.choice import cheapest_path
from thzstack.roots.polish import Function, least_squares
from thzstack.roots.population import PopulationFitter
from thzstack.roots.problem import Fitter
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.solvers.evolution import Evolution
from thzstack.traces.noise import NOISE_MARGIN

# The search reaches a quarter of the way to the next branch, in units of the scale.
_REACH = np.pi / 2
_NEAREST_START = 0.01  # of that reach
# In ln TF: about what the gates' own approximation may leave, which must not choose a root.
_FLOOR = 3e-3
# The penalties: for each e-fold of cost, and for each scale of gain, of a jump between
# neighbouring frequencies, and of distance from the seed, which only breaks ties.
_MISFIT, _GAIN, _JUMP, _FROM_SEED = 2.0, 10.0, 2.0, 0.1
_FAR = 4.0  # scales, beyond which all distances count alike
_MOST_PASSES = 40  # a good stretch grows by one frequency in each
_SAME_ROOT = 1e-3  # of the scale


def solve(equations: Equations, seed: Complexes, fitter: Fitter) -> tuple[Complexes, Floats]:
    """The roots, and the search's history. Any fitter but the population's takes plain steps."""
    candidates, history = [equations.descend(seed)], np.zeros(0)
    if isinstance(fitter, PopulationFitter):
        best, history = _search(equations, seed, fitter)
        candidates.append(equations.descend(_polish(equations, best)))
    chosen = _best_curve(equations, np.array(candidates), seed)
    seen = equations.used.any(axis=1, keepdims=True)
    for _ in range(_MOST_PASSES if len(chosen) > 1 else 0):
        beside = np.array(
            [np.vstack([chosen[1], chosen[:-1]]), np.vstack([chosen[1:], chosen[-2]])]
        )
        rivals = np.where(seen, equations.descend(beside), chosen)
        before, chosen = chosen, _best_curve(equations, np.vstack([[chosen], rivals]), seed)
        if (np.abs(chosen - before) < _SAME_ROOT * equations.scale(chosen)).all():
            break
    return chosen, history


def gain_of(equations: Equations, roots: Complexes, std: Floats) -> Floats:
    """How far beyond its noise each k or n lies below zero, in units of the scale."""
    below = np.maximum(-roots.imag, np.where(equations.is_sheet, -np.inf, -roots.real))
    scale = equations.scale(roots)
    return np.maximum(below / scale - np.minimum(NOISE_MARGIN * std / scale, CLEAR_GAIN), 0)


def _search(
    equations: Equations, seed: Complexes, fitter: PopulationFitter
) -> tuple[Complexes, Floats]:
    random, centre = np.random.default_rng(fitter.seed), np.ascontiguousarray(seed).view(float)
    reach = _REACH * equations.scale(seed).repeat(2, axis=1)
    spread = np.r_[0, np.geomspace(_NEAREST_START, 1, fitter.members - 1)][:, None, None]
    members = centre + spread * reach * random.uniform(-1, 1, (fitter.members, *centre.shape))
    # As for one measurement, the search stops at this residual of the transfer functions.
    good_enough = np.maximum(
        (equations.used * fitter.tolerance**2 / equations.variance).sum(axis=1),
        NOISE_MARGIN * equations.used.sum(axis=1),
    )
    evolution = Evolution(
        lambda genes: equations.cost(np.ascontiguousarray(genes).view(complex)),
        members,
        centre - reach,
        centre + reach,
        random,
        good_enough,
        fitter.mutation_rate,
    )
    best = np.ascontiguousarray(evolution.run(fitter.generations)).view(complex)
    return best, np.array(evolution.history)


def _polish(equations: Equations, start: Complexes) -> Complexes:
    def functions_at(block: Integers) -> tuple[Function, Function]:
        own = equations.select(block)
        return own.residual, lambda roots: own.whitening @ own.slopes(roots)

    enough = equations.used.sum(axis=1) >= len(equations.names)
    polished = least_squares(functions_at, start, enough, calc_covar=False)
    better = equations.cost(polished) <= equations.cost(start)
    return np.where(better[:, None], polished, start)


def _best_curve(equations: Equations, candidates: Complexes, seed: Complexes) -> Complexes:
    """The path through the candidates that fits, is passive and does not jump."""
    scale = equations.scale(seed)
    if (np.abs(candidates - candidates[0]) < _SAME_ROOT * scale).all():
        return np.asarray(candidates[0])
    std = equations.linear(candidates).std
    penalty = _MISFIT * np.log1p(equations.rough_cost(equations.log_ratio(candidates), _FLOOR))
    penalty += _GAIN * np.minimum(gain_of(equations, candidates, std), _FAR / 2).sum(axis=-1)
    penalty += _FROM_SEED * np.minimum(np.abs(candidates - seed) / scale, _FAR).sum(axis=-1)
    step = np.abs(candidates[:, None] - np.roll(candidates, 1, axis=1))
    # A root that is noisy may jump by its noise.
    step = np.maximum(step - 2 * np.hypot(std[:, None], np.roll(std, 1, axis=1)), 0)
    jumps = _JUMP * np.minimum(step / scale, _FAR).sum(axis=-1)
    path = cheapest_path(penalty[:, None], jumps[:, :, None])[0]
    return np.asarray(candidates[path, np.arange(path.size)])
