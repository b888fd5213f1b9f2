"""Choosing among exact roots: by branch, passivity, nearness to the seed and continuity.

The chosen curve ñ_f minimises Σ_f penalty(ñ_f) + Σ_f _JUMP |ñ_f − ñ_f−1|, by Viterbi's algorithm.
Where only an echo measures the unknown, nothing labels the branches, and a constant is all the seed
there is. The curve's own trend then takes the seed's place.
"""

from collections.abc import Sequence

import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, interpolate_rows, spread_rows
from thzstack.roots.causal_seed import causal_seed, is_too_steep
from thzstack.roots.descent import descend
from thzstack.roots.problem import ROOT_TOLERANCE, Problem, below_one, seen_by_echo
from thzstack.roots.quality import RootQuality

# The penalties, from the largest down. Distances are in the problem's scale.
_NO_ROOT = 1e3  # any root beats a point that is none
_WRONG_BRANCH = 50.0  # for each multiple of 2π; it outweighs gain and jumps together
_GAIN, _MOST_GAIN = 10.0, 2.0  # for each unit of gain, and the most gain that is counted
_JUMP = 2.0  # for each unit of distance between neighbouring frequencies
_BELOW_ONE = 2.0  # an index under 1 is rare, but it is the usual second root in p reflection
_FROM_SEED = 0.1  # for each unit of distance from the seed; it only breaks ties
_FAR = 4.0  # beyond this, all distances count alike
_LARGE_STEP = 0.1  # of 1 + abs(index), where no branches set one: about that of a strong line
_TREND_KNOTS = 9  # four for each width of the running median
_ROWS_AT_ONCE = 16  # bounds the memory of the causal model's trial lines

_NOISE_JUMP = 2.0  # a jump within this many standard deviations is noise, and costs nothing
_NO_ECHO = 10.0  # nepers of loss on a round trip, which leave no echo
STEPS_FROM_NEAR = 20  # Newton steps from a neighbour's root; a near root needs half as many
_MOST_PASSES = 40  # a good stretch grows by one frequency in each
# The passes end once no clear point moves further than this.
_SETTLED = 1e-3
# Among points that are no root, the smaller residual wins, up to this size.
_MOST_RESIDUAL = 10
# Candidates closer than this are one root.
_SAME_ROOT = 1e-6


def choose(problem: Problem, found: Sequence[Complexes]) -> Complexes:
    """The most physical curve through the roots ``found`` and other candidates, in each row.

    Those are the roots reached from the seeds, and from the choices at neighbouring frequencies,
    which corrects a stray point and lets a good stretch grow.
    """
    if problem.seed.ndim == 1:
        return np.asarray(choose(problem.select(np.newaxis), [x[None] for x in found])[0])
    starts = [*found, problem.seed, *problem.guesses]
    if seen_by_echo(problem):
        # With the echo absorbed, only the root of the front face's reflection is left.
        starts.append(problem.seed + 1j * _NO_ECHO * problem.scale)
    chosen = _best_curve(problem, _descend_all(problem, starts), problem.seed)
    chosen = _grown(problem, chosen)
    steep = np.flatnonzero(seen_by_echo(problem) and is_too_steep(problem, chosen))
    for rows in (steep[at : at + _ROWS_AT_ONCE] for at in range(0, steep.size, _ROWS_AT_ONCE)):
        own = problem.select(rows)
        roots = descend(own, causal_seed(own, chosen[rows]), steps=STEPS_FROM_NEAR)
        quality = RootQuality.of(own, roots)
        chosen[rows] = np.where(quality.found & quality.passive, roots, chosen[rows])
    return chosen


def _grown(problem: Problem, chosen: Complexes) -> Complexes:
    """With the roots that are reached from each one's neighbours, until nothing moves."""
    rows = np.arange(len(chosen))
    for _ in range(_MOST_PASSES if chosen.shape[1] > 1 else 0):
        before = chosen[rows]
        neighbours = [np.c_[before[:, 1], before[:, :-1]], np.c_[before[:, 1:], before[:, -2]]]
        expected = problem.seed
        if seen_by_echo(problem):
            is_usual = problem.clear & ~below_one(problem, before)
            neighbours.append(expected := _trend(np.where(is_usual, before, problem.seed)))
        others = _descend_all(problem, neighbours, steps=STEPS_FROM_NEAR)
        after = _best_curve(problem, np.vstack([before[None], others]), expected)
        chosen[rows] = after
        moved = ((_distance(problem, before, after) > _SETTLED) & problem.clear).any(axis=1)
        if not moved.any():
            break
        problem, rows = problem.select(moved), rows[moved]
    return chosen


def _trend(roots: Complexes) -> Complexes:
    """The running median over half of the band, which a stretch of false roots hardly moves."""
    places = np.arange(roots.shape[1], dtype=float)
    knots = places[spread_rows(places.size, _TREND_KNOTS)]
    near = (roots[:, np.abs(places - knot) <= places.size / 4] for knot in knots)
    medians = [np.median(x.real, axis=1) + 1j * np.median(x.imag, axis=1) for x in near]
    return interpolate_rows(places, knots, np.transpose(medians))


def _descend_all(problem: Problem, starts: Sequence[Complexes], **limits: int) -> Complexes:
    """As (starts, rows, frequencies)."""
    rows, count = problem.seed.shape
    repeated = problem.select(np.tile(np.arange(rows), len(starts)))
    return descend(repeated, np.concatenate(starts), **limits).reshape(-1, rows, count)


def _distance(problem: Problem, first: Complexes, second: Complexes) -> Floats:
    return np.asarray(np.fmin(np.abs(first - second) / problem.scale, _FAR))


def _penalty(quality: RootQuality) -> Floats:
    penalty = _WRONG_BRANCH * np.abs(quality.cycles) + _GAIN * np.minimum(quality.gain, _MOST_GAIN)
    penalty += np.where(
        quality.residual_size < ROOT_TOLERANCE,
        0,
        _NO_ROOT + np.minimum(quality.residual_size, _MOST_RESIDUAL),
    )
    return np.where(np.isfinite(penalty), penalty, 10 * _NO_ROOT)


def _best_curve(problem: Problem, roots: Complexes, expected: Complexes) -> Complexes:
    """The path of least penalty through the candidates (candidates, rows, frequencies)."""
    quality = RootQuality.of(problem, roots)
    penalty = _penalty(quality) + _FROM_SEED * _distance(problem, roots, expected)
    penalty += _BELOW_ONE * below_one(problem, roots)
    # Of candidates that are one root, the first stands for all.
    for later in range(1, len(roots)):
        twins = (_distance(problem, roots[:later], roots[later]) < _SAME_ROOT) & (
            penalty[:later] < _NO_ROOT
        )
        penalty[later, twins.any(axis=0)] = np.inf
    best = penalty.argmin(axis=0)
    # Continuity can overturn only a choice that is won by less than two jumps.
    contested = (penalty < penalty.min(axis=0) + 2 * _JUMP * _FAR).sum(axis=0) > 1
    if (rows := contested.any(axis=1)).any():
        own, clear = roots[:, rows], problem.clear[rows]
        # A root may jump by its own noise, or a false one that noise hardly moves would always win.
        with np.errstate(all="ignore"):
            noise = np.nan_to_num(_NOISE_JUMP * problem.noise / np.abs(quality.sure_slope))[:, rows]
            step = np.abs(own[:, None] - np.roll(own, 1, axis=-1))
            step = np.maximum(step - np.hypot(noise[:, None], np.roll(noise, 1, axis=-1)), 0)
        scale = _scale_of(problem, quality)[:, rows]
        jumps = _JUMP * np.fmin(step / np.sqrt(scale[:, None] * np.roll(scale, 1, axis=-1)), _FAR)
        best[rows] = cheapest_path(penalty[:, rows], jumps * clear * np.roll(clear, 1, axis=-1))
    return np.asarray(np.take_along_axis(roots, best[None], axis=0)[0])


def _scale_of(problem: Problem, quality: RootQuality) -> Floats:
    """A large step for each root. Branches set that only as far as the echo outweighs the face.

    Within an opaque line it does not, and the index moves by many branches.
    """
    scale = np.broadcast_to(problem.scale, quality.slope.shape)
    if not seen_by_echo(problem):
        return scale
    with np.errstate(all="ignore"):
        by_face = np.abs(quality.face_slope / (quality.slope - quality.face_slope))
    largest = _LARGE_STEP * (1 + np.abs(problem.seed))
    return np.asarray(np.maximum(scale, np.fmin(scale * by_face, largest)))


def cheapest_path(penalty: Floats, jumps: Floats) -> Integers:
    """Viterbi's algorithm. ``jumps[to, from, row, f]`` is the price of arriving at frequency f."""
    total, came_from = penalty[..., 0], np.zeros(penalty.shape, np.int64)
    _, rows, count = penalty.shape
    for place in range(1, count):
        routes = jumps[..., place] + total
        came_from[..., place] = routes.argmin(axis=1)
        total = routes.min(axis=1) + penalty[..., place]
    path, each = np.empty((rows, count), np.int64), np.arange(rows)
    path[:, -1] = total.argmin(axis=0)
    for place in range(count - 1, 0, -1):
        path[:, place - 1] = came_from[path[:, place], each, place]
    return path
