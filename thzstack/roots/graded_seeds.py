"""Seeds for the surface of a graded medium, in any geometry, from the model near the bulk.

A thin conductor makes the transfer function a Möbius function of ε (Tinkham's formula), a thick one
in reflection makes it one of n (Fresnel's), and in transmission its logarithm is linear in n. Three
values of the model fix each of these, and each is inverted in closed form.
"""

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.forward import ForwardModel
from thzstack.optics.fresnel import forward_root, wavenumber
from thzstack.roots.problem import Problem, mismatch
from thzstack.sample.materials import checked_index
from thzstack.sample.multilayer import excited_thickness, unknown_indices

# The model is evaluated with losses that change it by about these shares. The slight ones stay on
# the bulk's branch. The strong ones are for a good conductor in oblique p, where the term in 1/ε
# matters near the bulk but not at the root.
_SLIGHT, _STRONG = np.array([0.0, 0.05, 0.1]), np.array([0.1, 0.5, 2.0])
_NEIGHBOURS = 2  # on either side, so that two stray frequencies in a row are outvoted


def surface_guesses(model: ForwardModel, problem: Problem) -> tuple[Complexes, list[Complexes]]:
    """The seed, and the guesses from which it was chosen."""
    guesses = np.array(np.broadcast_arrays(*_guesses(model, problem), problem.transfer)[:-1])
    residuals = np.nan_to_num(np.abs(problem.branch_residual(guesses)), nan=np.inf)
    best = np.take_along_axis(guesses, residuals.argmin(axis=0)[None], axis=0)[0]
    # Here and there the best lies near another root. A running median takes those out, and leaves
    # a curve that rises or falls as it is.
    padded = np.pad(best, ((0, 0), (_NEIGHBOURS, _NEIGHBOURS)), "edge")
    runs = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1, axis=1)
    return np.median(runs.real, axis=-1) + 1j * np.median(runs.imag, axis=-1), list(guesses)


def _guesses(model: ForwardModel, problem: Problem) -> list[Complexes]:
    stack, frequency = model.stacks.sample, problem.frequency
    bulk = checked_index(unknown_indices(stack)[0].replaces, frequency)
    size = np.abs(bulk)
    per_share = size / (wavenumber(frequency) * excited_thickness(stack))

    def probed(shares: Floats, loss: Floats) -> tuple[Complexes, Complexes]:
        indices = forward_root(bulk**2 + 1j * shares[:, None, None] * loss)
        return indices, mismatch(problem, indices)

    near, residuals = probed(_SLIGHT, np.minimum(per_share, size**2))
    far, far_residuals = probed(_STRONG, per_share)
    with np.errstate(all="ignore"):
        squares = _moebius(near**2, residuals), _moebius(far**2, far_residuals)
        guesses = [*map(forward_root, squares), _moebius(near, residuals)]
        if model.stacks.through_unknown:
            step = residuals[0] * (near[1] - near[0]) / (residuals[1] - residuals[0])
            guesses.insert(0, bulk - step)
        else:  # Seen from its dark side, a strong gradient can reflect as a weak one does.
            guesses.append(far[-1])
    # The model holds n² alone, so no guess may lie beyond n = 0; and gain leads to false roots.
    guesses = [np.where(np.isfinite(x), x, bulk) for x in guesses]
    return [np.abs(x.real) + 1j * np.maximum(x.imag, 0) for x in guesses]


def _moebius(x: Complexes, residuals: Complexes) -> Complexes:
    """Where the residual in ln TF vanishes, by the invariance of the cross-ratio."""
    y = np.expm1(residuals)
    ratio = y[1] * (y[2] - y[0]) * (x[2] - x[1]) / (y[0] * (y[2] - y[1]) * (x[2] - x[0]))
    return np.asarray((x[1] - ratio * x[0]) / (1 - ratio))
