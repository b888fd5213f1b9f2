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
    """Return the beam as plane waves, each with its weight and ln of its drift factor.

    There are up to ``count`` for each polarization, and a collimated beam is one wave of weight 1.
    ``drift`` is ln of the factor, shared by all waves, by which a drift in delay and gain
    multiplies the sample's spectrum. ``offset`` is the distance in um by which a reflecting sample
    lies in front of the reference's surface. It adds a phase that depends on each wave's angle, in
    the front medium of ``sample``. ``axis`` is the geometry of the beam's central ray; None means
    that of ``stacks``.
    """
    has_offset = np.any(offset)
    return [
        PlaneWave(wave, weight, drift + offset_log(sample, wave, offset) if has_offset else drift)
        for wave, weight in stacks.plane_waves(count, axis)
    ]


def offset_log(sample: Optics, geometry: Geometry, offset: Floats | float) -> Complexes:
    """Return ln of the phase factor that displacing a sample puts on its reflection.

    That is −2i (ω/c) n cos θ · ``offset``, where ``offset`` is the distance in um by which the
    sample lies in front of the reference's surface. n is the real index of the front medium of
    ``sample``, and θ is the angle of incidence in ``geometry``.
    """
    front = sample.front.real.astype(complex)
    normal = normal_index(front, sample.transverse(angle_of(geometry)))
    return np.asarray(-2j * wavenumber(sample.frequency) * normal * offset)
