"""How a converging Gaussian beam couples to the detector once a sample has moved its focus.

The beam is a sum of plane waves, and ``spread`` is the mean of their sin² in air. See P. Kužel et
al., Opt. Express 18, 15338 (2010).
"""

import functools
import math

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.fresnel import wavenumber

_GRID_POINTS = 24  # across the beam, each way; the few plane waves match the moments of these
#: Under this mean sin², the first order is enough, which is all that a derivative needs.
SLIGHT_SPREAD = 2e-4
_STEEPEST = 0.98  # sin² of any plane wave: the far tail of a beam must still meet the sample


def defocus_rate(frequency: Floats, spread: float) -> Complexes:
    """The r for which a focus that has moved by z um couples by 1 / (1 + r z)."""
    return np.asarray(0.5j * spread * wavenumber(frequency))


def coupling(
    index: Complexes, rate: Complexes, known: Complexes, distance: Floats | float
) -> Complexes:
    """The beam coupling of the first arrival, which crosses ``distance`` um of the unknown.

    ``known`` is the rest of the focus' shift: the sum of d/n, less the air that is displaced.
    """
    return np.asarray(1 / (1 + rate * (known + distance / index)))


def mixed_coupling(*arguments: Complexes) -> Complexes:
    """:func:`coupling` through several unknowns: their indices, rate, known, their distances."""
    count = len(arguments) // 2 - 1
    indices, (rate, known, *distances) = arguments[:count], arguments[count:]
    shift = sum((d / index for d, index in zip(distances, indices, strict=True)), known)
    return np.asarray(1 / (1 + rate * shift))


def echo_coupling(
    index: Complexes, rate: Complexes, known: Complexes, distance: float, round_trip: Floats | float
) -> Complexes:
    """The first echo's coupling over the first arrival's, which stands for every round trip."""
    first, echo = (coupling(index, rate, known, x) for x in (distance, distance + round_trip))
    return np.asarray(echo / first)


@functools.lru_cache(maxsize=64)
def plane_waves(angle: float, spread: float, count: int) -> list[tuple[float, bool, float]]:
    """A beam at ``angle`` degrees as plane waves: each one's angle, polarization and weight.

    A stack's response depends on sin²θ alone, so the sum over the beam is a Gaussian quadrature
    in that, with ``count`` nodes for each polarization. The flag marks the beam's own. The other
    enters because a wave beside the axis has a plane of incidence of its own.
    """
    # To first order, sin²θ has a variance only in the beam's own polarization, and at an angle.
    waves, counts = [], (count, count) if spread > SLIGHT_SPREAD else (2 if angle else 1, 1)
    nodes, weights = np.polynomial.hermite.hermgauss(_GRID_POINTS)
    along, across = np.sqrt(spread) * np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    along = along * cosine + sine * np.sqrt(np.maximum(1 - along**2 - across**2, 0))
    squares = np.minimum(along**2 + across**2, _STEEPEST)
    turned = (across * cosine) ** 2 / (along**2 + (across * cosine) ** 2)
    for own, share, size in zip((True, False), (1 - turned, turned), counts, strict=True):
        mass = np.outer(weights, weights).ravel() / np.pi * share
        # Golub and Welsch: the nodes are the eigenvalues of sin²θ between orthogonal polynomials.
        powers = np.vander((squares - squares.mean()) / squares.std(), size, increasing=True)
        basis = np.linalg.qr(np.sqrt(mass)[:, None] * powers)[0]
        places, vectors = np.linalg.eigh(basis.T * squares @ basis)
        for square, weight in zip(places, mass.sum() * vectors[0] ** 2, strict=True):
            waves.append((math.degrees(math.asin(math.sqrt(max(square, 0)))), own, float(weight)))
    return waves
