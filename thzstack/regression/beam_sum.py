"""What the defocusing factor leaves out of a converging beam's transmission at normal incidence.

That factor is exact for the main pulse and for one round trip, in the paraxial limit. It misses by
several per cent an echo that makes two, such as a window's echo from the far side of a cuvette's
gap. Let t be a stack's response with the factor, and <t> its mean over the beam's plane waves. Then

    TF = (t_sample / t_reference) (1 + <t_sample> / t_sample − <t_reference> / t_reference)

to first order in what is left out. The exact ratio of the two means would ring without end, since
a refocused echo can be as strong as the pulse.
"""

import functools
import math
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.geometry.base import responses_of
from thzstack.optics.beam import MAX_SINE_SQUARED, defocus_rate
from thzstack.optics.fresnel import normal_index, wavenumber
from thzstack.optics.stack_optics import Optics

_SUM_ERROR = 1e-4  # of the mean over the beam, as a fraction of the incident field
_MAX_NODES = 40  # enough for a focus that moves by five Rayleigh lengths


def beam_correction(
    geometry: Any, sample: Optics, reference: Optics, spread: float, top: float
) -> Complexes:
    """Return the factor that a sum over a beam's plane waves puts on a transfer function.

    ``geometry`` is a transmission at normal incidence, ``spread`` the beam's mean sin² in air, and
    ``top`` the highest frequency in THz at which the sum must be accurate.
    """
    on_axis = responses_of(geometry, sample, reference)
    front, thickness = sample.front, max(sample.thickness, reference.thickness)
    correction: Any = 1.0
    for node, weight in zip(*_laguerre_rule(_node_count(spread, thickness, top)), strict=True):
        sine_squared = min(node * spread / front.real.mean() ** 2, MAX_SINE_SQUARED)
        angle = math.degrees(math.asin(math.sqrt(sine_squared)))
        # The detector is matched to the empty beam, in which this wave has a shorter path.
        shorter = (front - normal_index(front, sample.transverse(angle))) * sample.thickness
        matched = weight / 2 * np.exp(1j * wavenumber(sample.frequency) * shorter)
        for polarization in "sp":
            wave = attrs.evolve(geometry, angle=angle, polarization=polarization)
            both = zip(responses_of(wave, sample, reference), on_axis, strict=True)
            of_sample, of_reference = ((oblique / axial).values() for oblique, axial in both)
            correction = correction + matched * (of_sample - of_reference)
    return np.asarray(correction)


def _node_count(spread: float, thickness: float, top: float) -> int:
    """Return how many angles a sum over a beam needs, up to ``top`` THz.

    The focus moves by about the stack's ``thickness`` in um at most, over the echoes that matter.
    That gives a wave a phase of a x, where x is its sin² over the mean, ``spread``. Gauss-Laguerre
    quadrature of exp(−x − i a x) with n nodes errs by (a² / (4 + a²))ⁿ.
    """
    phase = float(np.abs(defocus_rate(np.array(top), spread))) * thickness
    count = math.log(_SUM_ERROR) / math.log(max(phase**2 / (4 + phase**2), _SUM_ERROR))
    return min(math.ceil(count) + 1, _MAX_NODES)


@functools.cache
def _laguerre_rule(count: int) -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss-Laguerre quadrature, but those of negligible weight."""
    nodes, weights = np.polynomial.laguerre.laggauss(count)
    matters = weights > _SUM_ERROR / 10
    return nodes[matters], weights[matters]
