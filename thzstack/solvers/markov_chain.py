"""Draws from a probability density whose peaks are known, with emcee. No physics.

Most steps propose a point from a mixture of distributions, one on each peak. Those cross a peak at
once, and jump between peaks so that each gets its true weight. The other steps move along the
difference of two walkers, which explores a shape that the mixture does not yet have.

The chain runs in ever longer blocks, and the mixture is fitted anew to it after each.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.errors import optional_module
from thzstack.solvers.proposals import Peak, Proposal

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
# Each walker starts at a draw from its peak, narrowed by the first of these factors that gives a
# likely point. Where the density is far from Gaussian, that is near the peak's centre.
_START_FRACTIONS = 0.5 ** np.arange(40)
# A start may lie this far below its peak in ln p for each dimension: four times the usual.
_START_FALL = 2.0


def load_emcee() -> ModuleType:
    """Return the module emcee, or raise an InputError that says how to install it."""
    return optional_module("emcee", "sample", "Drawing from the posterior")


class MarkovChain(NamedTuple):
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
) -> MarkovChain:
    """Return ``count`` nearly independent draws from a density that has these ``peaks``.

    The walkers make at most ``max_steps`` steps, whether or not they converge. After each step,
    ``report`` is given the number of steps made, and the number that seem to be needed.
    """
    emcee, dimensions = load_emcee(), peaks[0].centre.size
    walkers = max(_MIN_WALKERS, _WALKERS_PER_DIMENSION * dimensions)
    proposal = Proposal.on(peaks, random)
    moves = [
        (emcee.moves.MHMove(lambda *both: proposal.propose(*both)), 1 - _DIFFERENCE_FRACTION),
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
        proposal, times = proposal.fitted_to(points), _autocorrelation_times(path)
        needed_steps = needed_length * times.max() / (1 - _BURN_IN_FRACTION)
    # They are shuffled, so that any part of the draws will do.
    draws = random.permutation(points[np.arange(count) * len(points) // count])
    return MarkovChain(draws, proposal.nearest_peak(draws), len(path), sampler.iteration, times)


def _starting_points(
    log_density: LogDensity, peaks: Sequence[Peak], walkers: int, random: np.random.Generator
) -> Floats:
    """Return a point of high density at which to start each walker of a Markov chain.

    The walkers take the ``peaks`` in turn. The result is (walkers, dimensions).
    """
    all_walkers = np.arange(walkers)
    peak_of_walker = all_walkers % len(peaks)
    centres = np.array([peak.centre for peak in peaks])[peak_of_walker]
    lowest = log_density(centres) - _START_FALL * centres.shape[1]
    starts, waiting = centres.copy(), all_walkers
    for fraction in _START_FRACTIONS:
        steps_by_peak = np.array([peak.steps(walkers, random) for peak in peaks])
        steps = steps_by_peak[peak_of_walker, all_walkers]
        for sign in (1, -1):  # on a bound, one of the two leads outside
            trials = centres[waiting] + sign * fraction * steps[waiting]
            is_likely = log_density(trials) > lowest[waiting]
            starts[waiting[is_likely]] = trials[is_likely]
            waiting = waiting[~is_likely]
            if not waiting.size:
                return starts
    return starts


def _autocorrelation_times(path: Floats) -> Floats:
    """Return the integrated autocorrelation time τ of a Markov chain, in steps, by dimension.

    ``path`` is (steps, walkers, dimensions). emcee measures τ along each walker, and so misses
    walkers that are stuck in different places. The scatter of their means shows those: its variance
    is τ / steps times that of the density. The larger of the two counts.
    """
    deviations = path - path.mean(axis=(0, 1))
    with np.errstate(all="ignore"):  # a walker may never have moved
        along = load_emcee().autocorr.integrated_time(deviations, tol=0)
        between = len(path) * deviations.mean(axis=0).var(axis=0) / deviations.var(axis=(0, 1))
    return np.asarray(np.fmax(np.nan_to_num(between, nan=len(path)), np.fmax(along, 1)))
