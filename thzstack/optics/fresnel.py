"""Fresnel's formulas: plane waves in one medium and at one interface, with `tmm`'s signs.

``transverse`` is Snell's invariant, n sin θ of the front medium. In a medium of index n,

    n cos θ = sqrt(n² − transverse²),
    y = n cos θ for s polarization, and cos θ / n for p,
    r_ij = (y_i − y_j) / (y_i + y_j).

n cos θ is called the normal index here, and y the admittance.
"""

import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp
from thzstack.units import LIGHT_SPEED

# From this many values, real operations beat numpy's complex square root.
_MIN_SIZE_FOR_REAL_ROOT = 500


def wavenumber(frequency: Floats) -> Floats:
    """Return the vacuum wavenumber ω/c in 1/um, for a frequency in THz."""
    return np.asarray(2 * np.pi / LIGHT_SPEED * frequency)


def forward_root(square: Complexes) -> Complexes:
    """Return the square root that belongs to the wave that travels or decays forwards.

    The branch cut lies along the negative imaginary axis of ``square``, which is a permittivity of
    pure gain. So the result is smooth around lossless and evanescent media alike.
    """
    square = np.asarray(square, complex)
    if square.size < _MIN_SIZE_FOR_REAL_ROOT:
        root = np.sqrt(square)
        return np.asarray(np.where(root.real + root.imag < 0, -root, root))
    larger = np.sqrt(0.5 * (np.abs(square) + np.abs(square.real)))
    smaller = square.imag / np.maximum(2 * larger, 1e-300)
    travels = square.real >= 0
    root = np.empty_like(square)
    root.real = np.where(travels, larger, smaller)
    root.imag = np.where(travels, smaller, larger)
    return root


def normal_index(index: Complexes, transverse: Floats) -> Complexes:
    """Return n cos θ in a medium of this index, where ``transverse`` is Snell's n sin θ."""
    return forward_root(index * index - transverse**2) if _is_oblique(transverse) else index


def _is_oblique(transverse: Floats) -> bool:
    """True unless the incidence is normal, where Snell's n sin θ (``transverse``) is zero.

    The front medium's index is nowhere zero, so the value at one frequency tells.
    """
    return bool(np.size(transverse) and np.asarray(transverse).flat[0])


def admittance(index: Complexes, transverse: Floats, p_polarized: bool) -> Complexes:
    """Return a medium's admittance y: n cos θ for s polarization, and cos θ / n for p.

    Fresnel's coefficient is then r_ij = (y_i − y_j) / (y_i + y_j). ``index`` is n, and
    ``transverse`` is Snell's invariant n sin θ.
    """
    normal = normal_index(index, transverse)
    return np.asarray(normal / (index * index)) if p_polarized else normal


def reflection_into(
    normal: Complexes, neighbour: Complexes, transverse: Floats, p_polarized: bool
) -> Complexes:
    """Return Fresnel's r for a wave that enters a medium whose n cos θ is ``normal``.

    ``neighbour`` is the admittance of the medium from which the wave comes: n cos θ for s
    polarization, and cos θ / n for p. ``transverse`` is Snell's invariant n sin θ.
    """
    entered = normal / (normal * normal + transverse**2) if p_polarized else normal
    return np.asarray((neighbour - entered) / (neighbour + entered))


def reflection_between(
    before: Complexes, after: Complexes, transverse: Floats, p_polarized: bool
) -> Complexes:
    """Return Fresnel's r for a wave going from the index ``before`` into ``after``.

    ``transverse`` is Snell's invariant n sin θ.
    """
    neighbour = admittance(before, transverse, p_polarized)
    return reflection_into(normal_index(after, transverse), neighbour, transverse, p_polarized)


def passage(normal: Complexes, depth: Floats) -> Complexes:
    """Return the propagation factor exp(iΦ), where Φ = ``normal`` · ``depth``.

    ``normal`` is n cos θ, and ``depth`` is the distance times ω/c.
    """
    return complex_exp(normal * (1j * depth))


def sheet_coupling(index: Complexes, transverse: Floats, p_polarized: bool) -> Complexes:
    """Return a / (i Z0 σ), where a sets the transfer matrix of a sheet of conductance σ.

    For s polarization that matrix is [[1 + a, a], [−a, 1 − a]], and at normal incidence a = Z0 σ /
    2n. The sheet lies in a medium of this ``index``, and ``transverse`` is Snell's n sin θ.
    """
    host = admittance(index, transverse, p_polarized)
    return np.asarray(-0.5j * (host if p_polarized else 1 / host))


def half_space_indices(
    reflection: Complexes, front: Complexes, transverse: Floats, p_polarized: bool
) -> list[Complexes]:
    """Return the indices at which a half-space has this Fresnel ``reflection``.

    There is one refractive index, except for p polarization at an angle, which has two. ``front``
    is the index of the medium from which the wave comes, and ``transverse`` is Snell's invariant n
    sin θ.
    """
    back_admittance = (
        admittance(front, transverse, p_polarized) * (1 - reflection) / (1 + reflection)
    )
    if not p_polarized:
        return [forward_root(back_admittance**2 + transverse**2)]
    # y = sqrt(ε - s²)/ε is a quadratic in ε.
    larger = 1 + np.sqrt(1 - (2 * back_admittance * transverse) ** 2)
    roots = [larger / (2 * back_admittance**2), 2 * transverse**2 / larger]
    return [forward_root(root) for root in roots[: 2 if np.any(transverse) else 1]]
