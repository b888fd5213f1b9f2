"""Choosing among roots: by fit, branch, passivity, nearness to the seed and continuity.

The chosen curve ñ_f minimises Σ_f penalty(ñ_f) + Σ_f _JUMP |ñ_f − ñ_f−1|, by Viterbi's algorithm.
Where only an echo measures the unknown, nothing labels the branches, and a constant is all the seed
there is. The curve's own trend then takes the seed's place.

:func:`choose_curve` serves any :class:`RootSource`, with one unknown or several coupled ones, and
:func:`choose` applies it to a :class:`Problem`. Curves are (rows, frequencies, unknowns), and
candidates are (candidates, rows, frequencies, unknowns).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, interpolate_rows, spread_rows
from thzstack.roots.causal_seed import causal_seed, is_too_steep
from thzstack.roots.descent import descend
from thzstack.roots.problem import ROOT_TOLERANCE, Problem, below_one, seen_by_echo
from thzstack.roots.quality import RootQuality
from thzstack.significance import PLAUSIBLE
from thzstack.solvers.newton import MAX_STEPS

# The penalties, from the largest down. Gains and distances are in units of the scale.
_NO_ROOT = 1e3  # any root beats a point that is none
_WRONG_BRANCH = 50.0  # for each multiple of 2π; it outweighs gain and jumps together
# For each unit of gain: it outweighs the largest jump, so that a passive root wins.
_GAIN = 10.0
_MISFIT = 2.0  # for each e-fold of χ², where there are more equations than unknowns
_JUMP = 2.0  # for each unit of distance between neighbouring frequencies
_BELOW_ONE = 2.0  # an index under 1 is rare, but it is the usual second root in p reflection
_FROM_SEED = 0.1  # for each unit of distance from the seed; it only breaks ties

_MAX_COUNTED_GAIN = 2.0  # so that no gain outweighs a wrong branch
# Beyond this all distances count alike, so that one false root cannot drag its neighbours along.
_MAX_COUNTED_DISTANCE = 4.0
_MAX_COUNTED_RESIDUAL = 10  # among points that are no root, the smaller residual wins, up to this
#: Roots closer than this, in the problem's scale, are one: they differ only by the iteration.
SAME_ROOT = 1e-6
_NEGLIGIBLE_MOVE = 1e-3  # growth ends once no point above the noise moves further than this
_MAX_GROWTH_PASSES = 40  # a good stretch grows by one frequency in each

#: Newton steps from a neighbour's root; a near root needs half as many.
STEPS_FROM_NEAR = 20
_NO_ECHO_LOSS = 10.0  # nepers on a round trip: a start so lossy that no echo draws it to a branch
_LARGE_STEP = 0.1  # of 1 + abs(index), where no branches set one: about that of a strong line
_TREND_KNOTS = 9  # four for each width of the running median
_ROWS_AT_ONCE = 16  # bounds the memory of the causal model's trial lines


class Merits(NamedTuple):
    """What speaks for and against each candidate.

    The first three are (candidates, rows, frequencies). The rest have a last axis of unknowns too.
    """

    missed_by: Floats  # the size of a residual that ought to vanish; zero at a root
    chi2: Floats | float  # of the equations beyond those that fix the unknowns
    cycles: Floats | float  # multiples of 2π away from the wanted branch
    gain: Floats  # from gain_beyond_noise
    is_below_one: Flags  # it is an index, and its magnitude is under 1
    std: Floats  # the standard deviation from noise
    large_step: Floats  # a change between neighbouring frequencies that counts as one unit


class RootSource(Protocol):
    """Equations whose roots can be found and judged, for some rows of data."""

    @property
    def seed(self) -> Complexes:
        """The unknowns' expected values at each frequency, before any search."""

    @property
    def scale(self) -> Floats:
        """The change in each unknown that alters ln(transfer function) by about 1.

        It is the unit in which distances between solutions are measured.
        """

    @property
    def above_noise(self) -> Flags:
        """Marks the (measurements, frequencies) with enough signal to be worth solving."""

    def select_rows(self, rows: Flags) -> Self:
        """Return these equations for only the measurements at which ``rows`` is True."""

    def roots_from(self, starts: Sequence[Complexes], max_steps: int) -> Complexes:
        """Return the solutions that Newton's method reaches from each curve in ``starts``.

        The result is (starts, measurements, frequencies, unknowns).
        """

    def merits(self, candidates: Complexes) -> Merits:
        """Return the quantities by which candidate solutions are ranked.

        They are each one's misfit, its number of 2π branches from the expected one, its unphysical
        optical gain, whether it is an index of magnitude below 1, its standard deviation from
        noise, and the change between adjacent frequencies that counts as a jump.
        """

    def trend(self, curve: Complexes) -> Complexes | None:
        """Return a smoothed ``curve`` to serve as a better starting estimate, or None.

        ``curve`` is the present solution for the unknowns at each frequency. None means that the
        original starting estimate is to be kept.
        """


def choose_curve(source: RootSource, starts: Sequence[Complexes]) -> Complexes:
    """Return the most physical solution of the equations ``source`` at each frequency.

    The result is (measurements, frequencies, unknowns). The equations are first solved from each
    spectrum of starting values in ``starts``, and the solutions are chosen that fit, show no
    optical gain, and vary smoothly. Each frequency is then solved repeatedly from its neighbours'
    values. This corrects isolated false solutions, and extends a range of good ones.
    """
    curve = _cheapest_curve(source, source.roots_from(starts, MAX_STEPS), source.seed)
    if curve.shape[1] == 1:
        return curve
    rows = np.arange(len(curve))
    for _ in range(_MAX_GROWTH_PASSES):
        before = curve[rows]
        after = _grown_from_neighbours(source, before)
        curve[rows] = after
        has_moved = (_distance(before, after, source.scale) > _NEGLIGIBLE_MOVE) & source.above_noise
        is_growing = np.asarray(has_moved.any(axis=1))
        if not is_growing.any():
            break
        source, rows = source.select_rows(is_growing), rows[is_growing]
    return curve


def _grown_from_neighbours(source: RootSource, curve: Complexes) -> Complexes:
    """Return ``curve`` improved by solving each frequency from its neighbours' values.

    ``curve`` is the present solution of the equations ``source``, as (measurements, frequencies,
    unknowns). They are also solved from a smoothed version of it, if ``source`` offers one. Among
    the present and the new solutions, those are chosen that fit, are physical, and vary smoothly.
    """
    from_below = np.concatenate([curve[:, 1:2], curve[:, :-1]], axis=1)
    from_above = np.concatenate([curve[:, 1:], curve[:, -2:-1]], axis=1)
    starts = [from_below, from_above]
    expected = source.trend(curve)
    if expected is None:
        expected = source.seed
    else:
        starts.append(expected)
    rivals = source.roots_from(starts, STEPS_FROM_NEAR)
    return _cheapest_curve(source, np.concatenate([curve[None], rivals]), expected)


def _distance(first: Complexes, second: Complexes, scale: Floats) -> Floats:
    """Return |first − second| / scale, capped at 4 and summed over the last axis.

    That axis runs over the unknowns.
    """
    return np.asarray(np.fmin(np.abs(first - second) / scale, _MAX_COUNTED_DISTANCE).sum(axis=-1))


def _cheapest_curve(source: RootSource, candidates: Complexes, expected: Complexes) -> Complexes:
    """Choose one candidate solution at each frequency, for the least total penalty.

    The penalty counts misfit, unphysical values and jumps between frequencies. Ties go to the
    candidate nearest ``expected``. The result is (measurements, frequencies, unknowns).
    """
    merits = source.merits(candidates)
    penalty = _penalty(merits) + _FROM_SEED * _distance(candidates, expected, source.scale)
    # Of candidates that are one root, the first stands for all.
    for later in range(1, len(candidates)):
        is_same = _distance(candidates[:later], candidates[later], source.scale) < SAME_ROOT
        is_repeat = (is_same & (penalty[:later] < _NO_ROOT)).any(axis=0)
        penalty[later, is_repeat] = np.inf
    best = penalty.argmin(axis=0)
    # Continuity can overturn only a choice that is won by less than two jumps.
    largest_jump = _JUMP * _MAX_COUNTED_DISTANCE * candidates.shape[-1]
    contenders = (penalty < penalty.min(axis=0) + 2 * largest_jump).sum(axis=0)
    rows = (contenders > 1).any(axis=1)
    if rows.any():
        jumps = _jump_penalty(candidates[:, rows], merits.std[:, rows], merits.large_step[:, rows])
        above_noise = source.above_noise[rows]
        jumps *= above_noise & np.roll(above_noise, 1, axis=-1)
        best[rows] = cheapest_path(penalty[:, rows], jumps)
    return np.asarray(np.take_along_axis(candidates, best[None, ..., None], axis=0)[0])


def _penalty(merits: Merits) -> Floats:
    """Return each candidate solution's penalty, which is lowest for a physical one.

    It counts misfit, a wrong 2π branch, optical gain, and an index of magnitude under 1.
    """
    no_root = _NO_ROOT + np.minimum(merits.missed_by, _MAX_COUNTED_RESIDUAL)
    penalty = (
        np.where(merits.missed_by == 0, 0, no_root)
        + _MISFIT * np.log1p(merits.chi2)
        + _WRONG_BRANCH * np.abs(merits.cycles)
        + _GAIN * np.minimum(merits.gain, _MAX_COUNTED_GAIN).sum(axis=-1)
        + _BELOW_ONE * merits.is_below_one.sum(axis=-1)
    )
    # A candidate at which the model has no value is worse than any other.
    return np.where(np.isfinite(penalty), penalty, 10 * _NO_ROOT)


def _jump_penalty(candidates: Complexes, std: Floats, large_step: Floats) -> Floats:
    """Return the penalty for the jump between candidate solutions at adjacent frequencies.

    It is indexed [to, from, measurement, f], for going from f − 1 to f, and grows with the jump in
    units of ``large_step``. A solution may jump by its own noise ``std`` for free; otherwise a
    false one that noise hardly moves would win.
    """

    def previous(values: Floats | Complexes) -> Floats | Complexes:
        return np.roll(values, 1, axis=-2)

    with np.errstate(all="ignore"):
        noise = np.nan_to_num(PLAUSIBLE * std)
        jump = np.abs(candidates[:, None] - previous(candidates))
        beyond_noise = np.maximum(jump - np.hypot(noise[:, None], previous(noise)), 0)
        distance = beyond_noise / np.sqrt(large_step[:, None] * previous(large_step))
    return np.asarray(_JUMP * np.fmin(distance, _MAX_COUNTED_DISTANCE).sum(axis=-1))


def cheapest_path(penalty: Floats, jumps: Floats) -> Integers:
    """Return the sequence of candidates with the least total cost (Viterbi).

    The result holds the number of the candidate chosen at each (measurement, frequency).
    ``penalty[candidate, measurement, f]`` is the cost of choosing a candidate at frequency f.
    ``jumps[to, from, measurement, f]`` is the cost of going from one candidate at f − 1 to another
    at f.
    """
    _, row_count, frequency_count = penalty.shape
    total = penalty[..., 0]
    came_from = np.zeros(penalty.shape, np.int64)
    for column in range(1, frequency_count):
        routes = jumps[..., column] + total
        came_from[..., column] = routes.argmin(axis=1)
        total = routes.min(axis=1) + penalty[..., column]
    rows = np.arange(row_count)
    path = np.empty((row_count, frequency_count), np.int64)
    path[:, -1] = total.argmin(axis=0)
    for column in range(frequency_count - 1, 0, -1):
        path[:, column - 1] = came_from[path[:, column], rows, column]
    return path


def choose(problem: Problem, roots: Sequence[Complexes]) -> Complexes:
    """Return the most physical index that solves the problem at each frequency.

    The equation is solved from each index spectrum in ``roots``, from the problem's own starting
    estimates, and from the solutions at neighbouring frequencies. Solutions without optical gain
    that vary smoothly are preferred. The result has the shape of ``problem.seed``.

    For a layer that only its echo measures, an index that changes too fast to be followed from one
    frequency to the next is solved again from a causal oscillator fit.
    """
    if problem.seed.ndim == 1:
        return np.asarray(choose(problem.select(np.newaxis), [curve[None] for curve in roots])[0])
    starts = [*roots, problem.seed, *problem.guesses]
    if seen_by_echo(problem):
        # With the echo absorbed, only the root of the front face's reflection is left.
        starts.append(problem.seed + 1j * _NO_ECHO_LOSS * problem.scale)
    curve = choose_curve(_ProblemSource(problem), [start[..., None] for start in starts])[..., 0]
    return _with_causal_roots(problem, curve) if seen_by_echo(problem) else curve


def _with_causal_roots(problem: Problem, curve: Complexes) -> Complexes:
    """Return the index spectra ``curve``, with those that vary steeply solved again.

    Where a measurement's index changes too fast to be followed from one frequency to the next, a
    causal oscillator model is fitted, and its index gives new starting values for solving
    ``problem``. A point is replaced only by a solution without optical gain.
    """
    curve = curve.copy()
    steep_rows = np.flatnonzero(is_too_steep(problem, curve))
    for first in range(0, steep_rows.size, _ROWS_AT_ONCE):
        rows = steep_rows[first : first + _ROWS_AT_ONCE]
        steep = problem.select(rows)
        roots = descend(steep, causal_seed(steep, curve[rows]), steps=STEPS_FROM_NEAR)
        quality = RootQuality.of(steep, roots)
        curve[rows] = np.where(quality.is_root & quality.passive, roots, curve[rows])
    return curve


@attrs.frozen(eq=False)
class _ProblemSource:
    """A :class:`Problem` of the shape (rows, frequencies), as a :class:`RootSource`."""

    problem: Problem

    @property
    def seed(self) -> Complexes:
        return self.problem.seed[..., None]

    @property
    def scale(self) -> Floats:
        return self.problem.scale[..., None]

    @property
    def above_noise(self) -> Flags:
        return self.problem.clear

    def select_rows(self, rows: Flags) -> "_ProblemSource":
        return _ProblemSource(self.problem.select(rows))

    def roots_from(self, starts: Sequence[Complexes], max_steps: int) -> Complexes:
        """Return the refractive indices that Newton's method finds from each first guess.

        Each of ``starts`` is a guess of n + ik, as (measurements, frequencies, 1). The result is
        (guesses, measurements, frequencies, 1).
        """
        row_count = len(self.problem.seed)
        repeated = self.problem.select(np.tile(np.arange(row_count), len(starts)))
        roots = descend(repeated, np.concatenate(starts)[..., 0], steps=max_steps)
        return roots.reshape(len(starts), *self.seed.shape)

    def merits(self, candidates: Complexes) -> Merits:
        """Return the quantities by which candidate solutions for the index are ranked.

        They are each one's residual, its number of 2π branches from the expected one, its
        unphysical optical gain, whether its magnitude is below 1, its standard deviation from
        noise, and the change between adjacent frequencies that counts as a jump.
        """
        index = candidates[..., 0]
        quality = RootQuality.of(self.problem, index)
        with np.errstate(all="ignore"):
            std = self.problem.noise / np.abs(quality.sure_slope)
        return Merits(
            missed_by=np.where(quality.residual_size < ROOT_TOLERANCE, 0, quality.residual_size),
            chi2=0.0,
            cycles=quality.cycles,
            gain=quality.gain[..., None],
            is_below_one=below_one(self.problem, candidates),
            std=std[..., None],
            large_step=_large_step(self.problem, quality)[..., None],
        )

    def trend(self, curve: Complexes) -> Complexes | None:
        """Return the running median of the index ``curve``, as a better starting estimate.

        This applies to a layer in reflection that only its echo measures. In any other case the
        result is None, and the original starting estimate is kept.
        """
        if not seen_by_echo(self.problem):
            return None
        index = curve[..., 0]
        is_usual = self.problem.clear & ~below_one(self.problem, index)
        return _running_median(np.where(is_usual, index, self.problem.seed))[..., None]


def _running_median(roots: Complexes) -> Complexes:
    """Return the running median of each index curve, over a window of half the band.

    False solutions here and there hardly move it.
    """
    columns = np.arange(roots.shape[1], dtype=float)
    knots = columns[spread_rows(columns.size, _TREND_KNOTS)]
    medians = []
    for knot in knots:
        window = roots[:, np.abs(columns - knot) <= columns.size / 4]
        medians.append(np.median(window.real, axis=1) + 1j * np.median(window.imag, axis=1))
    return interpolate_rows(columns, knots, np.transpose(medians))


def _large_step(problem: Problem, quality: RootQuality) -> Floats:
    """Return the change of index between adjacent frequencies that counts as a jump.

    There is one value for each candidate index that ``quality`` describes. It is normally
    ``problem.scale``, which the spacing of the 2π branches sets. For a layer that only its echo
    measures, it is enlarged where the front face's reflection outweighs that echo. This happens in
    a strong absorption line, where the true index moves by many branch spacings.
    """
    scale = np.broadcast_to(problem.scale, quality.slope.shape)
    if not seen_by_echo(problem):
        return scale
    with np.errstate(all="ignore"):
        face_over_echo = np.abs(quality.face_slope / (quality.slope - quality.face_slope))
    largest = _LARGE_STEP * (1 + np.abs(problem.seed))
    return np.asarray(np.maximum(scale, np.fmin(scale * face_over_echo, largest)))
