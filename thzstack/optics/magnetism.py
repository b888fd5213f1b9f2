"""Plane waves in a medium with a permittivity ε and a permeability μ.

With Snell's invariant s = n sin θ, the phase across the medium and the admittance take

    q = sqrt(ε μ − s²),    y = q / μ for s polarization, and q / ε for p,

in place of n cos θ in ``fresnel.py``. ε and μ are passed as their square roots, which are indices.
"""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.rays import Ray


class Magnetism(NamedTuple):
    """The two factors of a magnetic medium's index: sqrt(ε) and sqrt(μ). One may be unknown.

    If one is, ``typical_known`` is the size of the other over the band. The medium then delays a
    pulse as that many times its thickness of the unknown would.
    """

    dielectric: Ray
    permeability: Ray
    typical_known: float = 1.0


def passive_root(square: Complexes, divisor: Complexes) -> Complexes:
    """Return the root q of ``square`` whose wave decays forwards and carries its energy forwards.

    The wave's admittance is q / ``divisor``. In a passive medium neither Im q nor the real part of
    the admittance is negative, so their sum tells the sign even where one of them vanishes. Re q is
    negative where both ε and μ are.
    """
    root = np.sqrt(np.asarray(square, complex))
    forwards = root.imag * np.abs(divisor) + (root * np.conj(divisor)).real
    return np.asarray(np.where(forwards < 0, -root, root))


def magnetic_normal_index(
    transverse: Floats, dielectric: Complexes, permeability: Complexes
) -> Complexes:
    """Return q = sqrt(ε μ − s²), which takes the place of n cos θ in a magnetic medium.

    ``dielectric`` is sqrt(ε), ``permeability`` is sqrt(μ), and ``transverse`` is Snell's s.
    """
    return passive_root((dielectric * permeability) ** 2 - transverse**2, permeability**2)


def s_admittance(transverse: Floats, dielectric: Complexes, permeability: Complexes) -> Complexes:
    """Return q / μ, the admittance of a magnetic medium for s polarization.

    ``dielectric`` is sqrt(ε), ``permeability`` is sqrt(μ), and ``transverse`` is Snell's n sin θ.
    """
    return np.asarray(magnetic_normal_index(transverse, dielectric, permeability) / permeability**2)


def p_admittance(
    transverse: Floats, ordinary: Complexes, extraordinary: Complexes, permeability: Complexes
) -> Complexes:
    """Return q / ε, the admittance for p polarization of a magnetic medium or of its neighbour.

    That neighbour may be a crystal with its axis along the normal, so there are two values of
    sqrt(ε): ``ordinary`` in the plane, and ``extraordinary`` along the normal. ``permeability`` is
    sqrt(μ), and ``transverse`` is Snell's n sin θ.
    """
    in_plane = ordinary**2
    square = in_plane * (permeability**2 - (transverse / extraordinary) ** 2)
    return np.asarray(passive_root(square, in_plane) / in_plane)
