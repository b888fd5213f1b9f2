"""A global search for complex unknowns at many points: pygad's evolution, then lmfit's polish."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.solvers.evolution import Evolution
from thzstack.solvers.newton import System
from thzstack.solvers.polish import refine_and_polish

# The spread of the members that start nearest to the seed, in units of the region's scale.
_SPREAD_NEAR_SEED = 0.01
# A long sweep is searched in blocks of this many points, which fit in the processor's cache.
_POINTS_PER_RUN = 1000

#: Maps candidate unknowns (members, points[, unknowns]) to their costs (members, points).
Cost = Callable[[Complexes], Floats]


class SearchSettings(Protocol):
    """The seed of the random numbers and the size of a search, as in ``PopulationFitter``."""

    @property
    def seed(self) -> int: ...
    @property
    def members(self) -> int: ...
    @property
    def generations(self) -> int: ...
    @property
    def mutation_rate(self) -> float: ...


class SearchRegion(NamedTuple):
    """Where to search. Each array is (points,) or (points, unknowns)."""

    seed: Complexes  # the best estimate before the search
    scale: Floats  # how far from the seed the answer is likely to lie
    lower: Complexes  # one corner of the box in the complex plane
    upper: Complexes  # the opposite corner

    def select(self, points: slice) -> "SearchRegion":
        """Return the region at some of its points."""
        seed, scale, lower, upper = self
        return SearchRegion(seed[points], scale[points], lower[points], upper[points])


def search_and_polish(
    system: System,
    cost_at: Callable[[slice], Cost],
    region: SearchRegion,
    settings: SearchSettings,
    good_enough: Floats,
    where: Flags | bool = True,
) -> tuple[Complexes, Floats]:
    """Solve many independent problems by differential evolution, and refine the answers.

    Returns the best unknowns at each point (one problem), and the best cost after each generation,
    summed over the points. ``cost_at`` gives the cost function of a slice of the points. The search
    stops early once each point's cost is at most ``good_enough``. Newton's steps and lmfit then
    lower the residual of ``system`` at the points at which ``where`` is true.
    """
    random = np.random.default_rng(settings.seed)
    best = np.empty(region.seed.shape, complex)
    histories = []
    for first in range(0, len(best), _POINTS_PER_RUN):
        block = slice(first, first + _POINTS_PER_RUN)
        best[block], history = _evolve(
            cost_at(block), region.select(block), settings, good_enough[block], random
        )
        histories.append(history)
    # A block that has stopped early keeps its last cost.
    length = max(map(len, histories))
    padded = [history + history[-1:] * (length - len(history)) for history in histories]
    return refine_and_polish(system, best, where), np.sum(padded, axis=0)


def _evolve(
    cost: Cost,
    region: SearchRegion,
    settings: SearchSettings,
    good_enough: Floats,
    random: np.random.Generator,
) -> tuple[Complexes, list[float]]:
    """Search ``region`` for the complex unknowns of least ``cost``, in one run of pygad.

    Returns them, and the best cost after each generation, summed over the region's points. The run
    stops early once each point's cost is at most ``good_enough``.
    """

    def unknowns_of(genes: Floats) -> Complexes:
        unknowns = np.ascontiguousarray(genes).view(complex)
        return unknowns.reshape(*genes.shape[:-2], *region.seed.shape)

    evolution = Evolution(
        lambda genes: cost(unknowns_of(genes)),
        _first_members(region, settings.members, random),
        _genes_of(region.lower),
        _genes_of(region.upper),
        random,
        good_enough,
        settings.mutation_rate,
    )
    return unknowns_of(evolution.run(settings.generations)), evolution.history


def _genes_of(unknowns: Complexes) -> Floats:
    """Return complex unknowns as the real numbers that the search varies: (points, genes).

    The last axis holds the real and the imaginary part of each unknown in turn.
    """
    return np.ascontiguousarray(unknowns, complex).view(float).reshape(len(unknowns), -1)


def _first_members(region: SearchRegion, count: int, random: np.random.Generator) -> Floats:
    """Return the ``count`` candidate solutions that begin an evolutionary search.

    Their shape is (candidates, independent problems, real and imaginary parts of the unknowns). The
    first candidate is ``region.seed``, the best estimate so far. Half of them are scattered around
    it, with widths from 0.01 to 1 times ``region.scale``. The rest are drawn uniformly within the
    region's bounds.
    """
    seed, lower, upper = _genes_of(region.seed), _genes_of(region.lower), _genes_of(region.upper)
    members = random.uniform(lower, upper, (count, *seed.shape))
    near_count = count // 2
    scale = np.repeat(region.scale.reshape(len(seed), -1), 2, axis=1)
    spread = np.geomspace(_SPREAD_NEAR_SEED, 1, near_count)[:, None, None] * scale
    near = seed + spread * random.standard_normal(spread.shape)
    members[:near_count] = np.clip(near, lower, upper)
    members[0] = seed
    return members
