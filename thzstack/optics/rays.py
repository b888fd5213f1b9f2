"""The two indices of a uniaxial crystal as numbers, and the plane waves that they allow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root

# Fractions of the field are rounded to this many digits, so that 90 degrees leaves exactly none.
_FRACTION_DIGITS = 12


class Ray(NamedTuple):
    """One refractive index: its values or the name of the unknown, and its group index."""

    value: Complexes | None  # n + ik, or None for an unknown
    name: str  # that unknown's
    group_index: float


class Rays(NamedTuple):
    """The ordinary and extraordinary indices of a uniaxial crystal, and how its axis lies."""

    ordinary: Ray
    extraordinary: Ray
    azimuth: float | None  # in degrees from the field; None for an axis along the normal
    extraordinary_leads: bool  # whether that ray, and not the ordinary, is the first arrival

    @property
    def unknowns(self) -> int:
        """How many of the ordinary and the extraordinary index are unknown: 0, 1 or 2."""
        return (self.ordinary.value is None) + (self.extraordinary.value is None)


def extraordinary_fraction(azimuth: float | None) -> float:
    """Return the extraordinary ray's fraction of the recorded field at normal incidence.

    That is cos² of ``azimuth``, the degrees between the axis and the field. It is 0 for None, which
    stands for an axis along the normal.
    """
    return 0.0 if azimuth is None else round(math.cos(math.radians(azimuth)) ** 2, _FRACTION_DIGITS)


def check_incidence(azimuth: float | None, angle: float) -> None:
    """Refuse oblique incidence on a crystal whose optic axis lies in its surface.

    ``azimuth`` is the direction of that axis within the surface, or None for an axis along the
    normal. ``angle`` is the angle of incidence in degrees.
    """
    if azimuth is not None and angle:
        raise InputError(
            f"A crystal whose axis lies in its plane can be modelled at normal incidence alone, "
            f'not at {angle:g} degrees. Measure at 0 degrees, or give axis = "normal" if it is cut '
            "that way."
        )


def check_axes(azimuths: Sequence[float]) -> None:
    """Refuse crystals whose in-plane axes, in degrees, are neither parallel nor at right angles."""
    for other in azimuths:
        if 0 < extraordinary_fraction(other - azimuths[0]) < 1:
            raise InputError(
                f"Two crystals have their axes at {azimuths[0]:g} and {other:g} degrees. Only axes "
                "that are parallel or at right angles can be modelled. Align them, or measure the "
                "crystals apart."
            )


def p_normal_index(ordinary: Complexes, extraordinary: Complexes, transverse: Floats) -> Complexes:
    """Return the equivalent of n cos θ for a p-polarised wave in a uniaxial crystal.

    The optic axis lies along the surface normal. ``ordinary`` and ``extraordinary`` are the indices
    n_o and n_e, and ``transverse`` is Snell's invariant n sin θ. The result is n_o sqrt(1 − (n sin
    θ / n_e)²).
    """
    return forward_root(ordinary**2 * (1 - (transverse / extraordinary) ** 2))


def p_admittance(ordinary: Complexes, extraordinary: Complexes, transverse: Floats) -> Complexes:
    """Return the Fresnel admittance of a uniaxial crystal for a p-polarised wave.

    The optic axis lies along the surface normal. ``ordinary`` and ``extraordinary`` are the indices
    n_o and n_e, and ``transverse`` is Snell's invariant n sin θ. The result is sqrt(1 − (n sin θ /
    n_e)²) / n_o.
    """
    return np.asarray(p_normal_index(ordinary, extraordinary, transverse) / ordinary**2)


def p_slant(extraordinary: float, transverse: float) -> float:
    """Return sqrt(1 − (n sin θ / n_e)²), the factor by which a p wave's phase shrinks.

    The crystal's optic axis is along the normal. ``extraordinary`` is its index n_e, and
    ``transverse`` is Snell's n sin θ. The wave gains the phase that the ordinary ray would gain at
    normal incidence in this fraction of the layer's thickness.
    """
    return math.sqrt(max(1 - (transverse / extraordinary) ** 2, 0.0))
