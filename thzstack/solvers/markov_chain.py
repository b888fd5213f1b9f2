"""Draws from a probability density whose peaks are known, with emcee. No physics.

Most steps propose a point from a mixture of distributions, one on each peak. Those cross a peak at
once, and jump between peaks so that each gets its true weight. The other steps move along the
difference of two walkers, which explores a shape that the mixture does not yet have.

The chain runs in ever longer blocks, and the mixture is fitted anew to it after each.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers, spread_rows
from thzstack.errors import optional_module

#: Gives ln p, up to a constant, of each point of an array (points, dimensions).
LogDensity = Callable[[Floats], Floats]

#: A chain has converged once it is this many autocorrelation times long. emcee asks for 50, since
#: it measures that time along each walker; here the scatter between walkers checks it.
CONVERGED_LENGTH = 20.0
# So many walkers show a stuck minority of a few percent, and are evaluated efficiently at once.
_MIN_WALKERS = 64
# The differences between walkers must span all dimensions with ease.
_WALKERS_PER_DIMENSION = 4
# A block has this fraction of the steps made so far, so that the mixture changes ever more seldom.
_BLOCK_FRACTION = 0.2
_MIN_BLOCK = 15  # steps, in which most walkers have moved a few times
# This fraction of the chain is its burn-in, and is not used.
_BURN_IN_FRACTION = 1 / 3
# The fraction of the steps that move along a difference of walkers.
_DIFFERENCE_FRACTION = 0.25
# The relative scatter of the lengths of those steps. Short ones serve a curved valley.
_STEP_SCATTER = 0.5
# The proposal's tails must be heavier than the density's, or a walker that gets there stays.
_DEGREES_OF_FREEDOM = 6
# A valley bends along no more than this many loose directions, as a rule.
_BENDING_DIMENSIONS = 5
# A shape is fitted only to this many distinct points for each of its coefficients in one dimension.
_POINTS_PER_COEFFICIENT = 4
# More points than these would make a shape no better, and only slower to fit.
_MAX_FITTED_POINTS = 5000
# The least variance, relative to a coordinate's whole, that rounding leaves meaningful.
_MIN_VARIANCE = 1e-14
# Each walker starts at a draw from its peak, narrowed by the first of these factors that gives a
# likely point. Where the density is far from Gaussian, that is near the peak's centre.
_START_FRACTIONS = 0.5 ** np.arange(40)
# A start may lie this far below its peak in ln p for each dimension: four times the usual.
_START_FALL = 2.0


def load_emcee() -> ModuleType:
    """Return the module emcee, or raise an InputError that says how to install it."""
    return optional_module("emcee", "sample", "Drawing from the posterior")


class Peak(NamedTuple):
    """A maximum of a density, and the covariance of the Gaussian that fits it there."""

    centre: Floats
    covariance: Floats

    def steps(self, count: int, random: np.random.Generator) -> Floats:
        """Return draws from the Gaussian less its centre, as (count, dimensions)."""
        # The coordinates' units differ by many orders, so it is the correlation that is factored.
        std = np.sqrt(np.diag(self.covariance))
        variances, directions = np.linalg.eigh(self.covariance / np.outer(std, std))
        axes = (directions * np.sqrt(np.maximum(variances, _MIN_VARIANCE))).T * std
        return np.asarray(random.standard_normal((count, std.size)) @ axes)


def _terms(earlier: Floats) -> Floats:
    """Return 1, the ``earlier`` coordinates (points, dimensions), and the first ones' products."""
    first, second = np.tril_indices(min(earlier.shape[1], _BENDING_DIMENSIONS))
    return np.column_stack([np.ones(len(earlier)), earlier, earlier[:, first] * earlier[:, second]])


@attrs.frozen(eq=False)
class _Valley:
    """A Student distribution that is bent to follow a narrow, curved valley.

    Precise data fix some combinations of parameters far better than the priors fix others, so even
    a slight nonlinearity bends their posterior by many times its width. The coordinates are taken
    in an ``order``, less their ``centre`` and over their ``scale``. Each is then a polynomial of
    second degree in the earlier ones, plus its own width times a Student variable.
    """

    centre: Floats
    scale: Floats
    order: Integers
    coefficients: Sequence[Floats]
    widths: Floats

    @classmethod
    def through(cls, points: Floats) -> Self:
        """Return the distribution that fits these points (points, dimensions) by least squares."""
        from scipy.linalg import qr

        centre, scale = points.mean(axis=0), points.std(axis=0)
        # Pivoting puts next whichever coordinate the earlier ones determine least.
        order = qr((points - centre) / scale, mode="r", pivoting=True)[1]
        scaled = ((points - centre) / scale)[:, order]
        coefficients, variances = [], []
        for index, coordinate in enumerate(scaled.T):
            terms = _terms(scaled[:, :index])
            coefficients.append(np.linalg.lstsq(terms, coordinate)[0])
            variances.append(np.mean((coordinate - terms @ coefficients[-1]) ** 2))
        return cls(
            centre, scale, order, coefficients, np.sqrt(np.maximum(variances, _MIN_VARIANCE))
        )

    def draws(self, count: int, random: Any) -> Floats:
        """Return ``count`` points from this distribution, as (count, dimensions)."""
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        scaled = random.standard_normal((count, self.widths.size)) * stretch * self.widths
        for index, coefficients in enumerate(self.coefficients):
            scaled[:, index] += _terms(scaled[:, :index]) @ coefficients
        return np.asarray(self.centre + self.scale * scaled[:, self.order.argsort()])

    def log_density(self, points: Floats) -> Floats:
        """Return ln p at each of the points, up to a constant that is common to all valleys."""
        scaled = ((points - self.centre) / self.scale)[:, self.order]
        floor = [_terms(scaled[:, :index]) @ each for index, each in enumerate(self.coefficients)]
        squared_distance = np.square((scaled - np.transpose(floor)) / self.widths).sum(axis=1)
        power = (_DEGREES_OF_FREEDOM + self.widths.size) / 2
        log_volume = np.log(self.widths * self.scale).sum()
        return np.asarray(-power * np.log1p(squared_distance / _DEGREES_OF_FREEDOM) - log_volume)


@attrs.frozen(eq=False)
class _Mixture:
    """A distribution for each peak, with the probability of each in ``weights``."""

    valleys: Sequence[_Valley]
    weights: Floats

    def _log_densities(self, points: Floats) -> Floats:
        """Return each valley's part of the density at the points, as ln p (valleys, points)."""
        of_valleys = np.array([valley.log_density(points) for valley in self.valleys])
        return np.asarray(of_valleys + np.log(self.weights)[:, None])

    def nearest_peak(self, points: Floats) -> Integers:
        return np.asarray(self._log_densities(points).argmax(axis=0))

    def propose(self, points: Floats, random: Any) -> tuple[Floats, Floats]:
        """Return a draw for each point, and ln p(point) − ln p(draw), as emcee's MHMove needs."""
        counts = random.multinomial(len(points), self.weights)
        pairs = zip(self.valleys, counts, strict=True)
        drawn = random.permutation(np.vstack([valley.draws(n, random) for valley, n in pairs]))
        log_density = np.logaddexp.reduce(self._log_densities(np.vstack([points, drawn])))
        return drawn, log_density[: len(points)] - log_density[len(points) :]

    def fitted_to(self, points: Floats) -> "_Mixture":
        """Return the mixture with each valley fitted to the points that lie nearest to it.

        Half of the weight follows the points. The rest is even, so that no peak is lost.
        """
        points = points[spread_rows(len(points), _MAX_FITTED_POINTS)]
        nearest, valleys = self.nearest_peak(points), list(self.valleys)
        needed = _POINTS_PER_COEFFICIENT * _terms(points[:1]).size
        for index in range(len(valleys)):
            of_peak = points[nearest == index]
            if min(np.unique(coordinate).size for coordinate in of_peak.T) >= needed:
                valleys[index] = _Valley.through(of_peak)
        fractions = np.bincount(nearest, minlength=len(valleys)) / len(points)
        return _Mixture(valleys, (fractions + 1 / len(valleys)) / 2)


class Chain(NamedTuple):
    """The draws from a Markov chain, as (draws, dimensions), and the index of each one's peak.

    They are spread over the chain's last ``steps``, out of ``total_steps`` in all.
    ``autocorrelation`` is the number of steps after which each dimension has forgotten its value.
    """

    points: Floats
    peaks: Integers
    steps: int
    total_steps: int
    autocorrelation: Floats


def run_chain(
    log_density: LogDensity,
    peaks: Sequence[Peak],
    count: int,
    max_steps: int,
    random: np.random.Generator,
    report: Callable[[int, int], None],
) -> Chain:
    """Return ``count`` nearly independent draws from a density that has these ``peaks``.

    The walkers make at most ``max_steps`` steps, whether or not they converge. After each step,
    ``report`` is given the number of steps made, and the number that seem to be needed.
    """
    emcee, dimensions = load_emcee(), peaks[0].centre.size
    walkers = max(_MIN_WALKERS, _WALKERS_PER_DIMENSION * dimensions)
    gaussians = [peak.centre + peak.steps(_MAX_FITTED_POINTS, random) for peak in peaks]
    mixture = _Mixture([*map(_Valley.through, gaussians)], np.full(len(peaks), 1 / len(peaks)))
    moves = [
        (emcee.moves.MHMove(lambda *both: mixture.propose(*both)), 1 - _DIFFERENCE_FRACTION),
        (emcee.moves.DEMove(sigma=_STEP_SCATTER), _DIFFERENCE_FRACTION),
    ]
    sampler = emcee.EnsembleSampler(walkers, dimensions, log_density, moves=moves, vectorize=True)
    state = emcee.State(
        _starting_points(log_density, peaks, walkers, random),
        random_state=np.random.RandomState(random.integers(2**32)).get_state(),
    )
    needed_length, needed_steps = max(CONVERGED_LENGTH, count / walkers), float(_MIN_BLOCK)
    while sampler.iteration < min(needed_steps, max_steps):
        block = max(int(_BLOCK_FRACTION * sampler.iteration), _MIN_BLOCK)
        end = min(sampler.iteration + block, max_steps)
        for _ in sampler.sample(
            state, iterations=end - sampler.iteration, skip_initial_state_check=True
        ):
            report(sampler.iteration, max(end, int(min(needed_steps, max_steps))))
        state = sampler.get_last_sample()
        path = sampler.get_chain(discard=int(_BURN_IN_FRACTION * end))
        # The points are listed along one walker after another.
        points = path.swapaxes(0, 1).reshape(-1, dimensions)
        mixture, times = mixture.fitted_to(points), _autocorrelation_times(path)
        needed_steps = needed_length * times.max() / (1 - _BURN_IN_FRACTION)
    # They are shuffled, so that any part of the draws will do.
    draws = random.permutation(points[np.arange(count) * len(points) // count])
    return Chain(draws, mixture.nearest_peak(draws), len(path), sampler.iteration, times)


def _starting_points(
    log_density: LogDensity, peaks: Sequence[Peak], walkers: int, random: np.random.Generator
) -> Floats:
    """Return a likely point for each walker, as (walkers, dimensions), from each peak in turn."""
    everyone = np.arange(walkers)
    peak_of_walker = everyone % len(peaks)
    centres = np.array([peak.centre for peak in peaks])[peak_of_walker]
    lowest = log_density(centres) - _START_FALL * centres.shape[1]
    starts, waiting = centres.copy(), everyone
    for fraction in _START_FRACTIONS:
        steps = np.array([peak.steps(walkers, random) for peak in peaks])[peak_of_walker, everyone]
        for sign in (1, -1):  # on a bound, one of the two leads outside
            trials = centres[waiting] + sign * fraction * steps[waiting]
            is_likely = log_density(trials) > lowest[waiting]
            starts[waiting[is_likely]] = trials[is_likely]
            waiting = waiting[~is_likely]
            if not waiting.size:
                return starts
    return starts


def _autocorrelation_times(path: Floats) -> Floats:
    """Return the integrated autocorrelation time τ of each dimension, in steps.

    ``path`` is (steps, walkers, dimensions). emcee measures τ along each walker, and so misses
    walkers that are stuck in different places. The scatter of their means shows those: its variance
    is τ / steps times that of the density. The larger of the two counts.
    """
    deviations = path - path.mean(axis=(0, 1))
    with np.errstate(all="ignore"):  # a walker may never have moved
        along = load_emcee().autocorr.integrated_time(deviations, tol=0)
        between = len(path) * deviations.mean(axis=0).var(axis=0) / deviations.var(axis=(0, 1))
    return np.asarray(np.fmax(np.nan_to_num(between, nan=len(path)), np.fmax(along, 1)))
