"""From the model to a problem with a seed and bounds."""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.forward import ForwardModel, check_reach
from thzstack.optics.single_pass import branch_spacing
from thzstack.roots.graded_seeds import surface_guesses
from thzstack.roots.problem import Problem, below_one, least_real
from thzstack.roots.split_pulse import ray_guesses
from thzstack.sample.multilayer import has_unknown_sheet, has_unknown_surface
from thzstack.traces.phase import Phase

_PREFERENCE = 0.05  # added to a guess's residual for each guess before it, so that order counts
# An index under 1 is rare, so such a guess is ranked this many places lower.
_BELOW_ONE_RANKS = 4
# The box reaches at most this many times 1 + abs(seed) either way in n.
_WIDEST_BOX = 10
# It reaches this far below k = 0, in the problem's scale, since noise can make k negative.
_BOX_GAIN = 0.3
# It reaches up to this many times the seed's k, which Eq. 12 may have put too low.
_BOX_LOSS_FACTOR = 2
# It reaches this much higher still, in the problem's scale, for a seed with no loss.
_BOX_LOSS_MARGIN = 3


def seed_problem(model: ForwardModel, phase: Phase, constant: Complexes | None) -> Problem:
    """Seeded by the geometry's guesses, or else by each row's best ``constant`` index."""
    check_reach(model)
    spectra = model.spectra
    if model.stacks.split_distance:
        problem = attrs.evolve(unseeded_problem(model, np.angle(spectra.transfer)), labels="ray")
        return with_seed(problem, ray_guesses(model, phase))
    unwrapped = phase.at(spectra.frequency, spectra.transfer)
    if has_unknown_surface(model.stacks.sample):
        problem = unseeded_problem(model, unwrapped)
        seed, rivals = surface_guesses(model, problem)
        return attrs.evolve(with_seed(problem, [seed]), guesses=tuple(rivals))
    with np.errstate(all="ignore"):
        transfer = spectra.transfer * np.exp(-model.distortion.drift)
        guesses = model.stacks.geometry.guesses(
            *model.optics, transfer, unwrapped - np.asarray(model.distortion.drift).imag
        )
    fallback = np.ones(1, complex) if constant is None else constant
    return with_seed(unseeded_problem(model, unwrapped), list(guesses) or [fallback])


def unseeded_problem(model: ForwardModel, phase: Floats) -> Problem:
    spectra, distance = model.spectra, model.branch_distance
    spacing = branch_spacing(spectra.frequency, distance) if distance else np.array(np.inf)
    blank = np.ones_like(spectra.transfer)
    with np.errstate(all="ignore"):
        target = np.log(np.abs(spectra.transfer)) + 1j * phase
    return Problem(
        frequency=spectra.frequency,
        transfer=spectra.transfer,
        seed=blank,
        lower=blank,
        upper=blank,
        equation=model.transfer,
        target=target,
        noise=spectra.noise,
        clear=spectra.clear,
        spacing=spacing,
        labels="phase" if model.stacks.through_unknown else None,
        least_real=-np.inf if has_unknown_sheet(model.stacks.sample) else 0.0,
    )


def with_seed(problem: Problem, guesses: Sequence[Complexes]) -> Problem:
    """The problem with bounds, and with the guess of the smallest residual as its seed."""
    shape = problem.transfer.shape
    guesses = [np.broadcast_to(np.where(np.isfinite(guess), guess, 1), shape) for guess in guesses]
    # A start with gain tends to end on a root with gain; a true k below zero is reached anyway.
    starts = [guess.real + 1j * np.maximum(guess.imag, 0) for guess in guesses]
    seed, best = starts[0], np.full(shape, np.inf)
    for rank, start in enumerate(starts if len(starts) > 1 else []):
        penalty = np.abs(problem.branch_residual(start)) + _PREFERENCE * (
            rank + _BELOW_ONE_RANKS * below_one(problem, start)
        )
        seed, best = np.where(penalty < best, start, seed), np.fmin(penalty, best)
    scale = attrs.evolve(problem, seed=seed).scale
    # Eq. 14, about the first guess. Where there are no branches, or it is far wider than any index
    # in sight, the box is a few times the seed.
    half = np.minimum(problem.spacing / 2, _WIDEST_BOX * (1 + np.abs(seed)))
    centre = np.where(half < problem.spacing / 2, seed.real, guesses[0].real)
    floor = np.where(centre > least_real(problem), least_real(problem), -np.inf)
    # Eq. 12 can be far out, so the bounds on k reach from slight gain to well past it.
    lower = np.maximum(centre - half, floor) - 1j * _BOX_GAIN * scale
    upper = centre + half + 1j * (_BOX_LOSS_FACTOR * np.abs(seed.imag) + _BOX_LOSS_MARGIN * scale)
    return attrs.evolve(problem, seed=seed, lower=lower, upper=upper, guesses=tuple(guesses))
