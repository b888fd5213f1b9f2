"""How a converging Gaussian beam couples to the detector once a sample has moved its focus.

The beam is a sum of plane waves, and ``spread`` is the mean of their sin²θ in air. Layers of
thickness d and index n move the focus by z = Σ d (1/n − 1/n_front). The detected field is then
multiplied by

    1 / (1 + r z),    r = i · spread · ω / 2c.

See P. Kužel et al., Opt. Express 18, 15338 (2010).
"""

import functools
import math

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.fresnel import wavenumber

# Points across the beam, each way. The few plane waves match the moments of this fine grid.
_GRID_POINTS = 24
#: Under this mean sin²θ, the first order is enough, which is all that a derivative needs.
SLIGHT_SPREAD = 2e-4
#: The largest sin²θ of any plane wave: the far tail of a beam must still meet the sample.
MAX_SINE_SQUARED = 0.98


def defocus_rate(frequency: Floats, spread: Floats | float) -> Complexes:
    """Return the rate r, in 1/um, at which a moved focus changes the detected field.

    A focus that has moved by z um multiplies the field by 1 / (1 + r z), with r = i · ``spread`` ·
    ω / 2c. ``spread`` is the mean sin²θ of the beam's plane waves in air, and the frequency is in
    THz.
    """
    return np.asarray(0.5j * spread * wavenumber(frequency))


def coupling(
    index: Complexes, rate: Complexes, known_shift: Complexes, distance: Floats | float
) -> Complexes:
    """Return the factor by which defocusing multiplies the directly transmitted field.

      factor = 1 / (1 + rate · (known_shift + distance / index))

    The pulse crosses ``distance`` um of a material of this ``index``. ``known_shift`` is the rest
    of the shift of the focus, in um: the sum of d/n over the other layers, less the air that is
    displaced. ``rate``, in 1/um, is iω/2c times the mean sin²θ of the beam's plane waves in air.
    """
    return np.asarray(1 / (1 + rate * (known_shift + distance / index)))


def mixed_coupling(*arguments: Complexes) -> Complexes:
    """Return the defocusing factor of a pulse that crosses several unknown media.

    It is 1 / (1 + rate · (known_shift + Σ d/n)). The arguments are each unknown's index n, then
    ``rate`` in 1/um, then ``known_shift``, and then the um d that each unknown fills.
    ``known_shift`` is the shift of the focus in um due to the other layers and the displaced air.
    That is the order in which a ``Symbol`` passes them when it is evaluated.
    """
    count = len(arguments) // 2 - 1
    indices = arguments[:count]
    rate, shift, *distances = arguments[count:]
    for distance, index in zip(distances, indices, strict=True):
        shift = shift + distance / index
    return np.asarray(1 / (1 + rate * shift))


def echo_coupling(
    index: Complexes,
    rate: Complexes,
    known_shift: Complexes,
    distance: float,
    round_trip: Floats | float,
) -> Complexes:
    """Return the ratio of the defocusing factors of the first echo and the main pulse.

    The main pulse crosses ``distance`` um of a material of this ``index``, and the echo crosses
    ``round_trip`` um more. The same ratio is used for every later round trip.

    A focus that has moved by z um multiplies the detected field by 1 / (1 + ``rate`` · z). Here z
    is the path divided by ``index``, plus ``known_shift``, the shift in um from the other layers
    and the displaced air.
    """
    first = coupling(index, rate, known_shift, distance)
    echo = coupling(index, rate, known_shift, distance + round_trip)
    return np.asarray(echo / first)


@functools.lru_cache(maxsize=64)
def plane_waves(angle: float, spread: float, count: int) -> list[tuple[float, bool, float]]:
    """Return a few plane waves whose weighted sum stands for a focused beam.

    The beam's axis is incident at ``angle`` degrees, and ``spread`` is the mean sin² of the angle
    between its rays and that axis. Each wave is (angle of incidence in degrees, whether it has the
    beam's polarization, weight).

    A stack's response depends on sin²θ alone, so the sum over the beam is a Gaussian quadrature in
    that. It has ``count`` nodes for each polarization, or just one or two if the spread is slight.
    The other polarization enters because an off-axis wave has a plane of incidence of its own.
    """
    same_count, crossed_count = count, count
    if spread <= SLIGHT_SPREAD:
        # To first order, sin²θ has a variance only in the beam's polarization, and at an angle.
        same_count = 2 if angle else 1
        crossed_count = 1

    # The direction sines of a fine grid of waves, along the plane of incidence and across it.
    nodes, weights = _hermite_rule()
    along, across = np.sqrt(spread) * np.reshape(np.meshgrid(nodes, nodes), (2, -1))
    grid_weights = np.outer(weights, weights).ravel() / np.pi
    sine = math.sin(math.radians(angle))
    cosine = math.cos(math.radians(angle))
    along = along * cosine + sine * np.sqrt(np.maximum(1 - along**2 - across**2, 0))
    sines_squared = np.minimum(along**2 + across**2, MAX_SINE_SQUARED)
    crossed_fraction = (across * cosine) ** 2 / (along**2 + (across * cosine) ** 2)

    waves = []
    for same_polarization, fraction, size in (
        (True, 1 - crossed_fraction, same_count),
        (False, crossed_fraction, crossed_count),
    ):
        quadrature = _gauss_quadrature(sines_squared, grid_weights * fraction, size)
        for sine_squared, weight in zip(*quadrature, strict=True):
            incidence = math.degrees(math.asin(math.sqrt(max(sine_squared, 0))))
            waves.append((incidence, same_polarization, float(weight)))
    return waves


@functools.cache
def _hermite_rule() -> tuple[Floats, Floats]:
    """Return the nodes and weights of Gauss-Hermite quadrature across a beam."""
    return np.polynomial.hermite.hermgauss(_GRID_POINTS)


def _gauss_quadrature(points: Floats, weights: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the ``count`` nodes and weights of Gaussian quadrature for a measure.

    The measure is discrete, with these ``weights`` at these ``points``, and the quadrature
    reproduces its low moments. The nodes are the eigenvalues of the Jacobi matrix of its orthogonal
    polynomials (the method of Golub and Welsch).
    """
    powers = np.vander((points - points.mean()) / points.std(), count, increasing=True)
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh(basis.T * points @ basis)
    return nodes, weights.sum() * vectors[0] ** 2
