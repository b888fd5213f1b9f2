"""One unseeded search for every root in a range of n, without the bounds of Eq. 14."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Integers
from thzstack.errors import InputError
from thzstack.roots.descent import descend
from thzstack.roots.problem import ROOT_TOLERANCE, Problem
from thzstack.solvers.evolution import Evolution, as_genes, as_index

# A small, short search on each island will do, since Newton's steps finish it.
_MEMBERS, _GENERATIONS = 8, 12
# An island's width over the branch spacing: under 1, so that it holds one branch at most.
_ISLAND = 0.8
# Bounds the memory and the time of one run.
_MOST_ISLANDS = 500_000
# How far below k = 0 to search, in the problem's scale, since other branches may need gain.
_MOST_GAIN = 2.0
# The islands are shifted by up to this share of their width, so that the first is never empty.
_MOST_SHIFT = 0.99


def survey(
    problem: Problem, n_range: tuple[float, float], seed: np.random.SeedSequence
) -> tuple[Integers, Complexes]:
    """The roots that one pygad run finds, each with the number of its frequency.

    One population would collapse onto one root, so the range is cut into islands at random places,
    and each island evolves by itself.
    """
    random, (low, high) = np.random.default_rng(seed), n_range
    width = np.minimum(_ISLAND * np.broadcast_to(problem.spacing, problem.seed.shape), high - low)
    start = low - width * random.uniform(0, _MOST_SHIFT, width.shape)
    counts = np.ceil((high - start) / width)
    if counts.sum() > _MOST_ISLANDS:
        raise InputError(
            f"That range of n holds about {_ISLAND * counts.sum():.2g} roots, over the limit of "
            f"{_ISLAND * _MOST_ISLANDS:,.0f}. Narrow n_range or the band, or use a larger step."
        )
    places = np.repeat(np.arange(counts.size), counts.astype(int))
    left = start[places] + width[places] * (np.arange(places.size) - places.searchsorted(places))
    islands = attrs.evolve(problem, labels=None).select(places)
    least_k = np.minimum(islands.seed.imag, 0) - _MOST_GAIN * islands.scale
    lower = as_genes(np.maximum(left, low) + 1j * least_k)
    upper = as_genes(np.minimum(left + width[places], high) + 1j * islands.upper.imag)
    members = random.uniform(lower, upper, (_MEMBERS, *lower.shape))
    evolution = Evolution(
        lambda genes: islands.cost(as_index(genes)), members, lower, upper, random
    )
    roots = descend(islands, as_index(evolution.run(_GENERATIONS)))
    inside = (low <= roots.real) & (roots.real <= high) & (roots.imag >= least_k)
    kept = inside & (np.abs(islands.residual(roots)) < ROOT_TOLERANCE)
    return places[kept], roots[kept]
