"""From the model to a problem with a seed and bounds.

The seed is the best of some closed-form guesses, which mostly come from the geometry. For the
surface of a graded medium they come from the model near the bulk, in any geometry. A thin conductor
makes the transfer function a Möbius function of ε (Tinkham's formula), a thick one in reflection
makes it one of n (Fresnel's), and in transmission its logarithm is linear in n. Three values of the
model fix each of these, and each is inverted in closed form.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.forward import ForwardModel, check_reach
from thzstack.optics.fresnel import forward_root, wavenumber
from thzstack.optics.single_pass import branch_spacing
from thzstack.roots.problem import Problem, below_one, least_real, mismatch
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.roots.split_pulse import ray_guesses
from thzstack.sample.materials import checked_index
from thzstack.sample.multilayer import (
    excited_thickness,
    has_unknown_sheet,
    has_unknown_surface,
    unknown_indices,
)
from thzstack.traces.phase import Phase

# Added to a guess's residual for each guess before it, so that their order counts.
_RANK_PENALTY = 0.05
# An index under 1 is rare, so such a guess is put this many ranks lower.
_BELOW_ONE_RANKS = 4
# The box reaches at most this many times 1 + abs(seed) either way in n.
_WIDEST_BOX = 10
# It reaches up to this many times the seed's k, which Eq. 12 may have put too low.
_BOX_LOSS_FACTOR = 2
# It reaches this much higher still, in the problem's scale, for a seed with no loss.
_BOX_LOSS_MARGIN = 3
# A graded medium is probed with losses that change its transfer function by about these fractions,
# which stay on the bulk's branch.
_SLIGHT_PROBES = np.array([0.0, 0.05, 0.1])
# These are for a good conductor in oblique p, where the term in 1/ε matters near the bulk but not
# at the root.
_STRONG_PROBES = np.array([0.1, 0.5, 2.0])
# Frequencies on either side in a running median, so that two stray ones in a row are outvoted.
_MEDIAN_REACH = 2


def seed_problem(model: ForwardModel, phase: Phase, constant: Complexes | None) -> Problem:
    """Return the equation for the unknown index, with starting values and bounds.

    The equation sets the modelled transfer function equal to the measured one, whose unwrapped
    phase ``phase`` gives. The starting index comes from closed-form estimates. If there are none it
    is ``constant``, the frequency-independent index that best fits each measurement, as
    (measurements, 1), or 1 if ``constant`` is None.
    """
    check_reach(model)
    spectra = model.spectra
    if model.stacks.split_distance:
        problem = attrs.evolve(_unseeded_problem(model, np.angle(spectra.transfer)), labels="ray")
        return with_seed(problem, ray_guesses(model, phase))
    unwrapped = phase.at(spectra.frequency, spectra.transfer)
    if has_unknown_surface(model.stacks.sample):
        problem = _unseeded_problem(model, unwrapped)
        rivals = _surface_guesses(model, problem)
        seed = _surface_seed(problem, rivals)
        return attrs.evolve(with_seed(problem, [seed]), guesses=tuple(rivals))
    with np.errstate(all="ignore"):
        transfer = spectra.transfer * np.exp(-model.distortion.drift)
        guesses = model.stacks.geometry.guesses(
            *model.optics, transfer, unwrapped - np.asarray(model.distortion.drift).imag
        )
    fallback = np.ones(1, complex) if constant is None else constant
    return with_seed(_unseeded_problem(model, unwrapped), list(guesses) or [fallback])


def _unseeded_problem(model: ForwardModel, phase: Floats) -> Problem:
    """Return the equation for the unknown index, without a starting value yet.

    It equates the modelled and the measured transfer function, whose unwrapped phase is ``phase``.
    The starting index and the search bounds hold 1 as a placeholder.
    """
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
    """Return the problem with a starting index, and bounds in n and k for the search.

    At each frequency the start is the one of ``guesses`` that best fits the measurement, with a
    preference for the earlier ones. The guesses are stored in the problem too.
    """
    shape = problem.transfer.shape
    guesses = [np.broadcast_to(np.where(np.isfinite(guess), guess, 1), shape) for guess in guesses]
    seed = _best_guess(problem, guesses)
    scale = attrs.evolve(problem, seed=seed).scale
    # Eq. 14, about the first guess. Where there are no branches, or it is far wider than any index
    # in sight, the box is a few times the seed.
    half_width = np.minimum(problem.spacing / 2, _WIDEST_BOX * (1 + np.abs(seed)))
    centre = np.where(half_width < problem.spacing / 2, seed.real, guesses[0].real)
    floor = np.where(centre > least_real(problem), least_real(problem), -np.inf)
    # Eq. 12 can be far out, so k reaches from the slight gain that noise gives to well past it.
    lowest_k = -CLEAR_GAIN * scale
    highest_k = _BOX_LOSS_FACTOR * np.abs(seed.imag) + _BOX_LOSS_MARGIN * scale
    lower = np.maximum(centre - half_width, floor) + 1j * lowest_k
    upper = centre + half_width + 1j * highest_k
    return attrs.evolve(problem, seed=seed, lower=lower, upper=upper, guesses=tuple(guesses))


def _best_guess(problem: Problem, guesses: Sequence[Complexes]) -> Complexes:
    """Return, at each point, the guess of the index that best fits the measurement.

    A negative k in a guess is first raised to zero. Among guesses that fit about equally well, the
    earlier ones and those of magnitude at least 1 are preferred.
    """
    # A start with gain tends to end on a root with gain; a true k below zero is reached anyway.
    starts = [guess.real + 1j * np.maximum(guess.imag, 0) for guess in guesses]
    best = starts[0]
    if len(starts) == 1:
        return best
    least_penalty = np.full(best.shape, np.inf)
    for position, start in enumerate(starts):
        rank = position + _BELOW_ONE_RANKS * below_one(problem, start)
        penalty = np.abs(problem.branch_residual(start)) + _RANK_PENALTY * rank
        best = np.where(penalty < least_penalty, start, best)
        least_penalty = np.fmin(penalty, least_penalty)
    return best


def _surface_seed(problem: Problem, guesses: Complexes) -> Complexes:
    """Return a starting value of the refractive index at a graded medium's surface.

    ``guesses`` is (guesses, measurements, frequencies). At each frequency, the guess that best fits
    the data in ``problem`` is chosen, and the running median of these over frequency is returned.
    The median removes isolated choices near a false solution, and does not distort a rising or
    falling curve.
    """
    residuals = np.nan_to_num(np.abs(problem.branch_residual(guesses)), nan=np.inf)
    best = np.take_along_axis(guesses, residuals.argmin(axis=0)[None], axis=0)[0]
    padded = np.pad(best, ((0, 0), (_MEDIAN_REACH, _MEDIAN_REACH)), "edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _MEDIAN_REACH + 1, axis=1)
    return np.asarray(np.median(windows.real, axis=-1) + 1j * np.median(windows.imag, axis=-1))


def _surface_guesses(model: ForwardModel, problem: Problem) -> Complexes:
    """Return closed-form estimates of the complex index at a graded medium's surface.

    The result is (guesses, measurements, frequencies).
    """
    stack, frequency = model.stacks.sample, problem.frequency
    bulk = checked_index(unknown_indices(stack)[0].replaces, frequency)
    # The Im ε that changes the transfer function by about its own size.
    unit_loss = np.abs(bulk) / (wavenumber(frequency) * excited_thickness(stack))

    def probed(fractions: Floats, loss: Floats) -> tuple[Complexes, Complexes]:
        """Return test values for a graded medium's surface index, and the misfit of each.

        Each is the bulk's index with one of the ``fractions`` times ``loss`` added to its Im ε. The
        misfit is ln(modelled / measured transfer function).
        """
        indices = forward_root(bulk**2 + 1j * fractions[:, None, None] * loss)
        return indices, mismatch(problem, indices)

    near, residuals = probed(_SLIGHT_PROBES, np.minimum(unit_loss, np.abs(bulk) ** 2))
    far, far_residuals = probed(_STRONG_PROBES, unit_loss)
    with np.errstate(all="ignore"):
        guesses = [
            forward_root(_moebius_root(near**2, residuals)),
            forward_root(_moebius_root(far**2, far_residuals)),
            _moebius_root(near, residuals),
        ]
        if model.stacks.through_unknown:
            step = residuals[0] * (near[1] - near[0]) / (residuals[1] - residuals[0])
            guesses.insert(0, bulk - step)
        else:  # Seen from its dark side, a strong gradient can reflect as a weak one does.
            guesses.append(far[-1])
    stacked = np.array([np.broadcast_to(guess, problem.transfer.shape) for guess in guesses])
    stacked = np.where(np.isfinite(stacked), stacked, bulk)
    # The model holds n² alone, so no guess may lie beyond n = 0; and gain leads to false roots.
    return np.asarray(np.abs(stacked.real) + 1j * np.maximum(stacked.imag, 0))


def _moebius_root(z: Complexes, residuals: Complexes) -> Complexes:
    """Return the z at which the modelled transfer function equals the measured one.

    The model is taken to be a Möbius function (a z + b) / (c z + d). The first axis of ``z`` holds
    three values, and that of ``residuals`` holds ln(modelled / measured) at each. The answer
    follows from the invariance of the cross-ratio.
    """
    w = np.expm1(residuals)
    ratio = w[1] * (w[2] - w[0]) * (z[2] - z[1]) / (w[0] * (w[2] - w[1]) * (z[2] - z[0]))
    return np.asarray((z[1] - ratio * z[0]) / (1 - ratio))
