"""What every ``fast`` path shares: which traces are fitted in full, and which start from those.

A few traces, spread over the whole series, are probed before any chunk, so that no row depends on
its chunk. Those that many others resemble become warm starts. Each has two validation traces: the
least similar of the probes near it, which are fitted both ways to test that the answers agree.
"""

import math

import numpy as np

from thzstack.arrays import GOLDEN_FRACTION, Flags, Floats, Integers
from thzstack.batch.mapping import CHUNK_VALUES, SeriesRun

#: Rows times points in a fast chunk. It is large, since its few full fits have a fixed cost.
FAST_CHUNK_VALUES = 4 * CHUNK_VALUES

# Enough probes to meet a region of 2 % of an image three times.
_MAX_PROBES = 256
# Long traces get fewer probes, down to this, so that they take no more memory than a chunk.
_MIN_PROBES = 64
# More warm starts would cost a mid-sized image as much as they save.
_MAX_WARM_STARTS = 32
# A warm start needs this many probes near it: itself and its two validation traces.
_MIN_NEAR_PROBES = 3
# It must serve this many traces of the series, to repay those three full fits.
_MIN_NEAR_TRACES = 12
# Probes leave gaps, so a warm start reaches this many times as far as its validation traces.
_REACH_FACTOR = 1.5
# An error bar is like the full fit's if it is within this factor.
_MAX_ERROR_RATIO = 1.5


def probe_rows(run: SeriesRun) -> Integers:
    """Return the numbers of some traces spread evenly over a series.

    A few of these are later solved from scratch, to give starting values for similar traces.
    """
    count = min(max(CHUNK_VALUES // run.series.time.size, _MIN_PROBES), _MAX_PROBES)
    fractions = np.arange(count) * GOLDEN_FRACTION % 1
    return np.unique((fractions * run.count).astype(np.int64))


def choose_groups(probes: Floats, trace_count: int, near_distance: float) -> list[Integers]:
    """Choose typical traces of a series, whose fits can seed those of similar traces.

    ``probes`` holds the candidates, out of ``trace_count`` traces in all. Each group returned is
    three indices into it: a typical trace, and two of its least similar neighbours, on which its
    use as a starting value is tested. Each typical trace has enough candidates within
    ``near_distance`` to be worth its full fits, and is the one closest to most of those that no
    earlier choice covers.
    """
    distance = relative_distances(probes, probes)
    near = distance < near_distance
    closeness = np.where(near, 1 - (distance / near_distance) ** 2 / 2, 0)
    min_near = max(_MIN_NEAR_PROBES, _MIN_NEAR_TRACES * len(probes) / trace_count)
    is_common = near.sum(axis=1) >= min_near
    unserved = np.ones(len(probes), bool)
    groups: list[Integers] = []
    while (unserved & is_common).any() and len(groups) < _MAX_WARM_STARTS:
        start = int((closeness @ unserved * (unserved & is_common)).argmax())
        unserved &= ~near[start]
        neighbours = np.setdiff1d(np.flatnonzero(near[start]), start)
        furthest = neighbours[distance[start, neighbours].argmax()]
        neighbours = neighbours[neighbours != furthest]
        opposite = neighbours[distance[furthest, neighbours].argmax()]
        groups.append(np.array([start, furthest, opposite]))
    return groups


def finer_groups(
    probes: Floats, trace_count: int, groups: list[Integers], doubtful: list[int]
) -> list[Integers]:
    """Return groups of half the size, for the probes of those ``groups`` that are ``doubtful``.

    The other arguments and the result are as for :func:`choose_groups`. No group is returned whose
    typical trace has one already, nor more than leave the warm starts within their limit.
    """
    if not doubtful:
        return []
    starts = [group[0] for group in groups]
    distance = relative_distances(probes, probes[starts])
    finer = []
    for number in doubtful:
        size = distance[groups[number], number].max()
        members = np.flatnonzero(
            (distance.argmin(axis=1) == number) & (distance[:, number] <= size)
        )
        count = math.ceil(trace_count * members.size / len(probes))
        # Noise keeps even like traces apart, so only what lies beyond it is halved.
        by_noise = np.partition(distance[:, number], 1)[1]
        half = math.sqrt(by_noise**2 + (size**2 - by_noise**2) / 4)
        finer += [members[group] for group in choose_groups(probes[members], count, half)]
    return [group for group in finer if group[0] not in starts][: _MAX_WARM_STARTS - len(groups)]


def validated_reach(distance: Floats, matches: Flags, accepted: Flags) -> float:
    """Return the distance up to which a warm start serves traces, or zero if it is not safe.

    Each argument has one entry for each of its validation traces: that trace's ``distance`` from
    it, whether its quick fit ``matches`` its full fit, and whether that quick fit would have been
    ``accepted``. A warm start is safe if some trace matches, and none is accepted wrongly.
    """
    if (accepted & ~matches).any():
        return 0.0
    return _REACH_FACTOR * float(distance[matches].max(initial=0))


def errors_differ(fast: Floats, full: Floats) -> Flags:
    """Mark the error bars of a quick fit that are too unlike those of the full fit."""
    return (fast > _MAX_ERROR_RATIO * full) | (full > _MAX_ERROR_RATIO * fast)


def within_reach(traces: Floats, starts: Floats, reaches: Floats) -> tuple[Integers, Integers]:
    """Return the indices of the traces that a warm start serves, and the nearest start of each.

    ``starts`` holds the warm starts' traces, and ``reaches`` how far each one serves. The indices
    are sorted by their warm start, so that traces which share their work stand together.
    """
    distance = relative_distances(traces, starts)
    nearest = distance.argmin(axis=1)
    rows = np.flatnonzero(distance.min(axis=1) < reaches[nearest])
    rows = rows[np.argsort(nearest[rows], kind="stable")]
    return rows, nearest[rows]


@np.errstate(all="ignore")
def relative_distances(fields: Floats, others: Floats) -> Floats:
    """Return the rms difference of each trace from each of ``others``, over the rms of the latter.

    The result is (fields, others). Means are taken out first. A trace that is not finite is
    infinitely far away.
    """
    others = others - others.mean(axis=1, keepdims=True)
    power = np.vecdot(fields, fields) - fields.sum(axis=1) ** 2 / fields.shape[1]
    square = 1 + (power[:, None] - fields @ (2 * others.T)) / np.square(others).sum(axis=1)
    return np.where(np.isfinite(square), np.sqrt(np.abs(square)), np.inf)


def blocks(rows: Integers, max_size: int) -> list[Integers]:
    """Split trace numbers into the fewest nearly equal blocks, none over ``max_size``."""
    return np.array_split(rows, math.ceil(rows.size / max(max_size, 1))) if rows.size else []
