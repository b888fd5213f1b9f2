"""One unseeded search for every root in a range of n, without the bounds of Eq. 14."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Integers
from thzstack.errors import InputError
from thzstack.roots.descent import descend
from thzstack.roots.problem import ROOT_TOLERANCE, Problem
from thzstack.solvers.evolution import Evolution, as_genes, as_index

# A small population on each island will do, since Newton's steps finish the search.
_MEMBERS = 8
# For the same reason, few generations will do.
_GENERATIONS = 12
# An island's width over the branch spacing: under 1, so that it holds one branch at most.
_ISLAND_WIDTH = 0.8
# Bounds the memory and the time of one run.
_MAX_ISLANDS = 500_000
# How far below k = 0 to search, in the problem's scale, since other branches may need gain.
_SEARCHED_GAIN = 2.0


def survey(
    problem: Problem, n_range: tuple[float, float], seed: np.random.SeedSequence
) -> tuple[Integers, Complexes]:
    """Find the indices that solve the problem on all 2π branches within ``n_range``.

    Returns two arrays with an entry for each solution that one genetic search (pygad) finds: the
    position of its frequency, and its complex index. ``seed`` seeds the random numbers. A single
    population would converge on one solution, so the range of n is cut into intervals at random
    positions, each with a population of its own. A range that needs too many intervals is refused.
    """
    random = np.random.default_rng(seed)
    low, high = n_range
    width = np.minimum(
        _ISLAND_WIDTH * np.broadcast_to(problem.spacing, problem.seed.shape), high - low
    )
    # The shift is under one width, so the first island is never empty.
    start = low - width * random.random(width.shape)
    counts = np.ceil((high - start) / width)
    if counts.sum() > _MAX_ISLANDS:
        raise InputError(
            f"That range of n holds about {_ISLAND_WIDTH * counts.sum():.2g} roots, over the limit "
            f"of {_ISLAND_WIDTH * _MAX_ISLANDS:,.0f}. Narrow n_range or the band, or use a larger "
            "step."
        )
    columns = np.repeat(np.arange(counts.size), counts.astype(int))
    island_number = np.arange(columns.size) - columns.searchsorted(columns)  # at its frequency
    left = start[columns] + width[columns] * island_number
    islands = attrs.evolve(problem, labels=None).select(columns)
    lowest_k = np.minimum(islands.seed.imag, 0) - _SEARCHED_GAIN * islands.scale
    lower = as_genes(np.maximum(left, low) + 1j * lowest_k)
    upper = as_genes(np.minimum(left + width[columns], high) + 1j * islands.upper.imag)
    members = random.uniform(lower, upper, (_MEMBERS, *lower.shape))
    evolution = Evolution(
        lambda genes: islands.cost(as_index(genes)), members, lower, upper, random
    )
    roots = descend(islands, as_index(evolution.run(_GENERATIONS)))
    inside = (low <= roots.real) & (roots.real <= high) & (roots.imag >= lowest_k)
    kept = inside & (np.abs(islands.residual(roots)) < ROOT_TOLERANCE)
    return columns[kept], roots[kept]
