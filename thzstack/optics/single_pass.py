"""Closed forms for a pulse that crosses a slab once, which give a transmission fit its seed.

For a slab of thickness d in a medium of index n0, with no Fabry-Perot echoes,

    T = 4 n n0 / (n + n0)² · exp(i (n + ik − n0) ω d / c).
"""

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.fresnel import wavenumber
from thzstack.units import LIGHT_SPEED


def single_pass_index(
    frequency: Floats, magnitude: Floats, phase: Floats, thickness: float, replaced: Floats
) -> Complexes:
    """Return a slab's n + ik from the magnitude and unwrapped phase of its transmission.

    With n0 = ``replaced`` and the thickness d in um (the paper's Eqs. 11 and 12),

        n = n0 + c · phase / (ω d),    k = c / (ω d) · ln(4 n n0 / (magnitude · (n + n0)²)).

    This assumes no echoes, n far above k, and a medium of index n0 on both sides and in the
    reference.
    """
    depth = wavenumber(frequency) * thickness
    n = replaced + phase / depth
    with np.errstate(divide="ignore", invalid="ignore"):
        k = np.log(np.abs(4 * n * replaced / (magnitude * (n + replaced) ** 2))) / depth
    return np.asarray(n + 1j * np.nan_to_num(k, posinf=0, neginf=0))


def effective_index(delay: Floats, distance: float, replaced: float = 1.0) -> Floats:
    """Return the index n = n0 + c Δt / d of a slab that delays the pulse by ``delay`` ps.

    The slab is ``distance`` um thick, and takes the place of a medium whose index n0 is
    ``replaced``. This is the paper's Eq. 2.
    """
    return np.asarray(replaced + LIGHT_SPEED * delay / distance)


def branch_spacing(frequency: Floats, distance: float) -> Floats:
    """Return c / (f d), the change in n that adds 2π to the phase across ``distance`` um.

    A measured phase is known only up to 2πm, so the indices that fit it lie this far apart (the
    paper's Eq. 13). It is also the width of the range in which n is sought (its Eq. 14).
    """
    return np.asarray(2 * np.pi / (wavenumber(frequency) * distance))


def thin_film_admittance(transfer: Complexes, surroundings: Complexes | complex) -> Complexes:
    """Return a thin film's Z0 σ from its transmission over the bare substrate's (Tinkham's
    formula).

    ``surroundings`` is the sum of the indices on the film's two sides.
    """
    return np.asarray(surroundings * (1 / transfer - 1))
