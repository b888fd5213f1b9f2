"""Plane waves in one medium and at one interface, with the `tmm` package's signs.

``transverse`` is Snell's invariant, n sin θ of the front medium.
"""

import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.units import LIGHT_SPEED

_MANY = 500  # from this many values, real operations beat numpy's complex root


def wavenumber(frequency: Floats) -> Floats:
    """ω/c in 1/um."""
    return np.asarray(2 * np.pi / LIGHT_SPEED * frequency)


def forward_root(square: Complexes) -> Complexes:
    """The square root of the wave that travels or decays forwards.

    The cut lies along pure gain, so the root is smooth around lossless and evanescent media alike.
    """
    square = np.asarray(square, complex)
    if square.size < _MANY:
        root = np.sqrt(square)
        return np.asarray(np.where(root.real + root.imag < 0, -root, root))
    larger = np.sqrt(0.5 * (np.abs(square) + np.abs(square.real)))
    smaller = square.imag / np.maximum(2 * larger, 1e-300)
    root, travels = np.empty_like(square), square.real >= 0
    root.real, root.imag = np.where(travels, larger, smaller), np.where(travels, smaller, larger)
    return root


def normal_index(index: Complexes, transverse: Floats) -> Complexes:
    """n cos θ."""
    return forward_root(index * index - transverse**2) if _is_oblique(transverse) else index


def _is_oblique(transverse: Floats) -> bool:
    """The front medium's index is nowhere zero, so one value tells."""
    return bool(np.size(transverse) and np.asarray(transverse).flat[0])


def admittance(index: Complexes, transverse: Floats, p_polarized: bool) -> Complexes:
    """The y for which r_ij = (y_i - y_j) / (y_i + y_j)."""
    normal = normal_index(index, transverse)
    return np.asarray(normal / (index * index)) if p_polarized else normal


def reflection_into(
    normal: Complexes, neighbour: Complexes, transverse: Floats, p_polarized: bool
) -> Complexes:
    """r for a wave from a medium of admittance ``neighbour``, into one whose n cos θ is given."""
    own = normal / (normal * normal + transverse**2) if p_polarized else normal
    return np.asarray((neighbour - own) / (neighbour + own))


def reflection_between(
    before: Complexes, after: Complexes, transverse: Floats, p_polarized: bool
) -> Complexes:
    """r for a wave that passes from the first index into the second."""
    neighbour = admittance(before, transverse, p_polarized)
    return reflection_into(normal_index(after, transverse), neighbour, transverse, p_polarized)


def passage(normal: Complexes, depth: Floats) -> Complexes:
    """exp(iΦ) for that n cos θ, across ``depth``: the distance times ω/c."""
    return complex_exp(normal * (1j * depth))


def sheet_coupling(index: Complexes, transverse: Floats, p_polarized: bool) -> Complexes:
    """The a in a sheet's matrix, for each unit of i Z0 σ."""
    own = admittance(index, transverse, p_polarized)
    return np.asarray(-0.5j * (own if p_polarized else 1 / own))


def half_space_indices(
    reflection: Complexes, front: Complexes, transverse: Floats, p_polarized: bool
) -> list[Complexes]:
    """The indices of a half-space that reflects so: one for s, and two for oblique p."""
    own = admittance(front, transverse, p_polarized) * (1 - reflection) / (1 + reflection)
    if not p_polarized:
        return [forward_root(own**2 + transverse**2)]
    # y = sqrt(ε - s²)/ε is a quadratic in ε.
    larger = 1 + np.sqrt(1 - (2 * own * transverse) ** 2)
    roots = [larger / (2 * own**2), 2 * transverse**2 / larger]
    return [forward_root(root) for root in roots[: 2 if np.any(transverse) else 1]]
