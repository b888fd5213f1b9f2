"""A converging beam as a sum of plane waves, each with its own drift. Both forward models use it.

    E_sample(f) = Σ_w weight_w · exp(drift_w(f)) · t_w(f) · E_incident(f)

The instrument's delay and gain act on every wave alike. A reflection's offset delays each wave by
2 n cos θ_w · offset / c, with that wave's own angle, and so it defocuses the beam.
"""

from typing import Any, NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.geometry.base import Geometry, angle_of
from thzstack.optics.fresnel import normal_index, wavenumber
from thzstack.optics.stack_optics import Optics


class PlaneWave(NamedTuple):
    """One plane wave of a beam."""

    geometry: Geometry  # with this wave's angle and polarization
    weight: float  # negative for the polarization that is not the beam's, since r_p = −r_s
    drift: Any  # ln of the factor on the sample's spectrum, from the drift and the offset


def drifted_waves(
    stacks: StackPair,
    count: int,
    sample: Optics,
    drift: Complexes | float,
    offset: Floats | float,
    axis: Geometry | None = None,
) -> list[PlaneWave]:
    """Return the beam as plane waves, each with its weight and its log drift factor.

    There are up to ``count`` for each polarization, and a collimated beam is one wave of weight 1.
    ``drift`` is ln of the factor on the sample's spectrum that all waves share. ``offset`` is the
    um by which a reflecting sample lies before the reference's plane, which delays each wave by its
    own angle. ``axis`` is the geometry of the beam's axis; by default that of ``stacks``.
    """
    has_offset = np.any(offset)
    return [
        PlaneWave(wave, weight, drift + offset_log(sample, wave, offset) if has_offset else drift)
        for wave, weight in stacks.plane_waves(count, axis)
    ]


def offset_log(sample: Optics, geometry: Geometry, offset: Floats | float) -> Complexes:
    """Return ln of the factor on a reflection that lies ``offset`` um before the reference's."""
    front = sample.front.real.astype(complex)
    normal = normal_index(front, sample.transverse(angle_of(geometry)))
    return np.asarray(-2j * wavenumber(sample.frequency) * normal * offset)
