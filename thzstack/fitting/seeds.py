"""From a geometry's guesses to a seed and bounds."""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes
from thzstack.fitting.problem import Problem

_PREFERENCE = 0.05  # the handicap of each guess against the one before it


def seeded(problem: Problem, guesses: Sequence[Complexes]) -> Problem:
    """The problem with the guess that the full model likes best as its seed, and with bounds."""
    shape = problem.transfer.shape
    guesses = [np.broadcast_to(np.where(np.isfinite(guess), guess, 1), shape) for guess in guesses]
    # A start with gain tends to end on a root with gain; a true k below zero is reached anyway.
    starts = [guess.real + 1j * np.maximum(guess.imag, 0) for guess in guesses]
    seed, best = starts[0], np.full(shape, np.inf)
    for rank, start in enumerate(starts if len(starts) > 1 else []):
        demerit = np.abs(problem._miss(start)) + _PREFERENCE * (
            rank + 4 * problem._below_one(start)
        )
        seed, best = np.where(demerit < best, start, seed), np.fmin(demerit, best)
    scale = attrs.evolve(problem, seed=seed)._scale
    # Eq. 14, about the first guess. Where there are no branches, or it is far wider than any index
    # in sight, the box is a few times the seed.
    half = np.minimum(problem._spacing / 2, 10 * (1 + np.abs(seed)))
    centre = np.where(half < problem._spacing / 2, seed.real, guesses[0].real)
    floor = np.where(centre > problem._least_real, problem._least_real, -np.inf)
    # Eq. 12 can be far out, so the bounds on k reach from slight gain to well past it.
    return attrs.evolve(
        problem,
        seed=seed,
        lower=np.maximum(centre - half, floor) - 0.3j * scale,
        upper=centre + half + 1j * (2 * np.abs(seed.imag) + 3 * scale),
        guesses=tuple(guesses),
    )
