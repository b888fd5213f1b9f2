"""The multiples of 2π in each phase, chosen so that the observations agree on a branch."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.inversion.joint.link import Link
from thzstack.roots.simultaneous import Equations

_ORDERS = (0, -1, 1, -2, 2)
# In ln TF. Drift and a gauge's error leave this much between real measurements on one branch.
_FLOOR = 0.05
# Within this many such floors, squared, for each observation, a branch fits.
_FITS = 4.0
# The penalties below are logarithms of a cost. A wrong thickness leaves a residual that grows with
# frequency, of which a shift of 2π takes out no more than nine tenths over two octaves.
_MOVING_SURE = np.log(25)
# Only break ties, in favour of what each measurement found alone.
_MOVING_UNSURE, _EACH_CYCLE = 0.3, 0.02
# The best choice is decided if no other comes within this.
_LEAD = np.log(4)
# Fewer frequencies than this may agree by chance, and count for less.
_FULL_EVIDENCE = 5


class Branches(NamedTuple):
    seed: Complexes  # (frequencies, unknowns)
    added: Floats  # to each measured phase, (frequencies, observations)
    undecided: Flags  # (frequencies, unknowns)


def settle(equations: Equations, links: Sequence[Link], seed: Complexes) -> Branches:
    """Unwrapping can slip by 2π only in a gap, so each unbroken stretch is decided whole."""
    base = equations.descend(seed)
    # A doubt about the whole phase can be settled only by another observation.
    sure = [link.sure if len(links) > 1 else link.phase_is_followed for link in links]
    unsure = equations.used & equations.counted & ~np.transpose(sure)
    found = Branches(base.copy(), np.zeros(unsure.shape), np.zeros(base.shape, bool))
    state = np.hstack([equations.used, unsure])
    edges = [0, *(np.flatnonzero((state[1:] != state[:-1]).any(axis=1)) + 1).tolist(), len(state)]
    cost = equations.rough_cost(equations.log_ratio(base), _FLOOR)
    stretches = [
        own
        for own in itertools.starmap(slice, itertools.pairwise(edges))
        if unsure[own].any() or cost[own].mean() > _FITS * len(links)
    ]
    if not stretches:
        return found
    rivals = np.concatenate(
        [base[None], equations.with_wrapped_phase.descend(_starts(links, equations, seed))]
    )
    misses = equations.log_ratio(rivals)
    for own in stretches:
        added = np.rint(np.median(misses[:, own].imag, axis=1) / (2 * np.pi)) * equations.counted
        added[0] = 0
        left = misses[:, own] - 2j * np.pi * added[:, None]
        costs = attrs.evolve(equations, variance=equations.variance[own]).rough_cost(left, _FLOOR)
        scores = _scores(costs, added, unsure[own.start])
        is_negative = (np.median(rivals[:, own].real, axis=1) <= 0) & ~equations.is_sheet
        scores[1:][is_negative[1:].any(axis=1)] = np.inf
        best = int(scores.argmin())
        found.seed[own], found.added[own] = rivals[best, own], added[best]
        close = (scores < scores[best] + _LEAD) & (added != added[best]).any(axis=1)
        apart = np.abs(rivals[close, own] - rivals[best, own]) > equations.scale(rivals[best])[own]
        found.undecided[own] = (apart.mean(axis=1) > 0.5).any(axis=0)
    return found


def _starts(links: Sequence[Link], equations: Equations, seed: Complexes) -> Complexes:
    """Each single fit, and the branches beside it."""
    starts = []
    for link in links:
        place, spacing = equations.names.index(link.single.lead), link.prepared.problem.spacing
        for order in _ORDERS if np.isfinite(spacing).all() else _ORDERS[:1]:
            starts.append(seed.copy())
            root = np.where(
                link.used & np.isfinite(link.single.root), link.single.root, seed[:, place]
            )
            starts[-1][:, place] = root + (order * spacing if order else 0)
    return np.array(starts)


def _scores(costs: Floats, added: Floats, unsure: Flags) -> Floats:
    """Each rival's score, from its costs on one stretch and the multiples of 2π that it adds."""
    cost, moved = costs.mean(axis=1), added != 0
    overruled = (moved & ~unsure).sum(axis=1)
    scores = np.log1p(cost) * min(1, costs.shape[1] / _FULL_EVIDENCE)
    scores += _MOVING_SURE * overruled + _MOVING_UNSURE * (moved & unsure).any(axis=1)
    scores += _EACH_CYCLE * np.abs(added).max(axis=1)
    return np.where((overruled > 0) & (cost > _FITS * unsure.size), np.inf, scores)
