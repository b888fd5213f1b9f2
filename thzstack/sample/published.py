"""Published indices at room temperature. docs/materials.md says what each source gives.

Every uncertainty here is thzstack's own judgement of one standard deviation, from the spread
between sources and grades. So is every range that reaches beyond what its source measured.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.oscillator import oscillator
from thzstack.units import LIGHT_SPEED

Curve = Callable[[Floats], Complexes]
_WAVENUMBERS_PER_THZ = 1e4 / LIGHT_SPEED  # in 1/cm


class Entry(NamedTuple):
    """A published material: n + ik against THz, where and how well it holds, and its source."""

    curve: Curve
    span: tuple[float, float]
    std: Callable[[Floats, Complexes], Complexes]  # of n, plus i times that of k
    source: str


def _flat(index: complex) -> Curve:
    """Return a curve with the same index at every frequency."""
    return lambda frequency: np.full(np.shape(frequency), index, complex)


def _phonon_pairs(static: float, *modes: tuple[float, float, float, float]) -> Curve:
    """Return a crystal's n + ik as a function of frequency in THz, from its phonons.

    The permittivity has the factorised form, with one factor for each pair of a transverse (TO) and
    a longitudinal (LO) optical phonon. Each mode is the centre and width of the TO phonon and then
    of the LO phonon, in 1/cm. Phonons determine the dispersion well but the absolute value poorly,
    so the permittivity at zero frequency is given as ``static``.
    """

    def curve(frequency: Floats) -> Complexes:
        """Return n + ik at these frequencies in THz."""
        nu = frequency * _WAVENUMBERS_PER_THZ
        factors = [
            oscillator(nu, to, to_width, to**2) / oscillator(nu, lo, lo_width, lo**2)
            for to, to_width, lo, lo_width in modes
        ]
        return np.asarray(np.sqrt(static * np.prod(factors, axis=0)))

    return curve


def _oscillators(static: float, *modes: tuple[float, float, float]) -> Curve:
    """Return the index curve of a sum of Lorentz oscillators, with ε = ``static`` at 0 THz.

    Each mode is its centre and width in 1/cm, and its step in permittivity.
    """

    def curve(frequency: Floats) -> Complexes:
        """Return n + ik at these frequencies in THz."""
        nu = frequency * _WAVENUMBERS_PER_THZ
        rise = sum(
            step * (oscillator(nu, centre, width, centre**2) - 1) for centre, width, step in modes
        )
        return np.asarray(np.sqrt(static + rise))

    return curve


def _drude(plasma: float, width: float) -> Curve:
    """Return the index curve of a Drude metal, from its plasma frequency and width in THz."""
    return lambda frequency: np.sqrt(1 + oscillator(frequency, 0.0, width, plasma**2))


def _table(*rows: tuple[float, float, float]) -> Curve:
    """Return a function of frequency in THz that interpolates n + ik in a table.

    Each of the ``rows`` is (wavelength in um, n, k), and the longest wavelength must come first.
    """
    wavelength, n, k = np.array(rows).T
    return lambda frequency: np.asarray(np.interp(frequency, LIGHT_SPEED / wavelength, n + 1j * k))


def _fixed(n_std: float, k_std: float) -> Callable[[Floats, Complexes], Complexes]:
    """Return an uncertainty with the same standard deviations of n and k at every frequency."""
    return lambda frequency, _: np.full(np.shape(frequency), complex(n_std, k_std))


def _rising(n_std: float, k_std_per_thz: float) -> Callable[[Floats, Complexes], Complexes]:
    """Return a function for an index's uncertainty that rises with frequency in k.

    The function takes the frequency f in THz and the index, and returns n_std + i · k_std_per_thz ·
    f. It allows for the loss from pairs of phonons and from disorder, which rises in this way and
    which a model of single phonons omits.
    """
    return lambda frequency, _: n_std + 1j * k_std_per_thz * frequency


def _relative(of_n: float, of_k: float) -> Callable[[Floats, Complexes], Complexes]:
    """Return a function that gives an index's uncertainty as fixed fractions of it.

    The function takes the frequency and n + ik, and returns of_n · n + i · of_k · k.
    """
    return lambda _, index: of_n * index.real + 1j * of_k * index.imag


_ARGYROS = "A. Argyros, ISRN Optics 2013, 785162, table 1"
_SMITH = "D. R. Smith and E. V. Loewenstein, Appl. Opt. 14, 1335 (1975)"
_STATIC = "Dielectric constants of BeO, MgO, and CaO, doi:10.1007/BF00209695"
_QUARTZ = (
    "Optical constants of crystal quartz at 10 K and 300 K, doi:10.1007/BF02678278; phonons of "
    "C. J. Winta, M. Wolf and A. Paarmann, Phys. Rev. B 99, 144308 (2019)"
)
_SAPPHIRE = "M. Schubert, T. E. Tiwald and C. M. Herzinger, Phys. Rev. B 61, 8187 (2000)"
# Well under the lowest phonon, where a few oscillators describe a solid.
_BELOW_PHONONS = 0.1, 3.0

ENTRIES = {
    "silicon": Entry(
        _flat(3.4175),
        (0.1, 10.0),
        _fixed(0.001, 0.0003),
        "D. Grischkowsky et al., J. Opt. Soc. Am. B (1990); D. Franta et al., Appl. Surf. Sci. "
        "421, 405 (2017)",
    ),
    "GaAs": Entry(
        _phonon_pairs(12.85, (268.7, 2.4, 292.1, 2.4)),
        _BELOW_PHONONS,
        _rising(0.01, 0.002),
        "J. S. Blakemore, doi:10.1063/1.331665; phonon of E. D. Palik, Handbook of Optical "
        "Constants of Solids, vol. 1, p. 431",
    ),
    "fused silica": Entry(
        _oscillators(
            3.836,
            *((447, 49, 0.923), (811, 69, 0.082), (1064, 75, 0.663)),
            *((1165, 80, 0.058), (1228, 65, 0.017)),
        ),
        _BELOW_PHONONS,
        _rising(0.013, 0.004),
        f"{_STATIC}; phonons of M. K. Gunde, Physica B 292, 286",
    ),
    "quartz-o": Entry(
        _phonon_pairs(
            2.106**2,
            *((391.5, 1.5, 403.0, 1.5), (454.0, 2.6, 510.5, 1.5), (695.9, 4.9, 698.4, 4.0)),
            *((797.2, 4.8, 810.0, 4.3), (1063.7, 6.1, 1230.7, 8.2), (1157.2, 6.2, 1154.9, 6.1)),
        ),
        _BELOW_PHONONS,
        _rising(0.003, 0.0005),
        _QUARTZ,
    ),
    "quartz-e": Entry(
        _phonon_pairs(
            2.153**2,
            *((360.7, 1.5, 384.8, 1.5), (497.9, 3.1, 553.6, 2.8)),
            *((773.7, 5.4, 789.9, 6.3), (1073.0, 6.2, 1238.7, 12.4)),
        ),
        _BELOW_PHONONS,
        _rising(0.003, 0.0005),
        _QUARTZ,
    ),
    # These two static values follow from the source's own modes and ε∞ of 3.077 and 3.072.
    "sapphire-o": Entry(
        _phonon_pairs(
            9.404,
            *((384.99, 3.3, 387.60, 3.1), (439.10, 3.1, 481.68, 1.9)),
            *((569.00, 4.7, 629.50, 5.9), (633.63, 5.0, 906.6, 14.7)),
        ),
        _BELOW_PHONONS,
        _rising(0.01, 0.005),
        _SAPPHIRE,
    ),
    "sapphire-e": Entry(
        _phonon_pairs(11.612, (397.52, 5.3, 510.87, 1.1), (582.41, 3.0, 881.1, 15.4)),
        _BELOW_PHONONS,
        _rising(0.01, 0.005),
        _SAPPHIRE,
    ),
    "MgO": Entry(
        _oscillators(
            9.90, (413.7, 22.2, (1050.0 / 413.7) ** 2), (652.2, 64.6, (90.0 / 652.2) ** 2)
        ),
        _BELOW_PHONONS,
        _rising(0.03, 0.005),
        f"{_STATIC}; phonons of T. Mayerhöfer, Wave Optics in Infrared Spectroscopy",
    ),
    # A plastic's n is midway between the published values, and its k is the lowest of them.
    "HDPE": Entry(_flat(1.525 + 0.0007j), (0.1, 7.5), _fixed(0.01, 0.002), f"{_ARGYROS}; {_SMITH}"),
    "PTFE": Entry(_flat(1.44 + 0.0007j), (0.1, 3.0), _fixed(0.012, 0.004), _ARGYROS),
    "TPX": Entry(_flat(1.455 + 0.002j), (0.1, 10.0), _fixed(0.01, 0.004), _SMITH),
    "COC": Entry(
        _flat(1.525 + 0.0005j),
        (0.1, 10.0),
        _fixed(0.01, 0.002),
        f"{_ARGYROS}; F. D'Angelo, Z. Mics, M. Bonn and D. Turchinovich, Opt. Express (2014)",
    ),
    "water": Entry(
        _table(
            *((1733, 3.05, 1.393), (1300, 2.70, 1.169), (1041, 2.56, 1.06), (867.3, 2.47, 0.966)),
            *((650.2, 2.35, 0.792), (520.3, 2.27, 0.712), (433.5, 2.22, 0.648)),
            *((347.2, 2.15, 0.586), (289.0, 2.09, 0.543), (247.5, 2.06, 0.512)),
            *((200.0, 2.03, 0.47), (166.7, 2.00, 0.438), (142.9, 1.97, 0.421)),
            *((125.0, 1.96, 0.418), (111.1, 1.94, 0.416), (100.0, 1.93, 0.438)),
            *((90.91, 1.91, 0.463), (76.92, 1.86, 0.506), (66.67, 1.81, 0.523)),
            *((58.82, 1.72, 0.527), (52.63, 1.64, 0.503), (47.62, 1.58, 0.455)),
            *((43.48, 1.54, 0.396), (40.00, 1.53, 0.344), (37.04, 1.53, 0.307)),
            *((34.48, 1.54, 0.288), (32.26, 1.56, 0.28), (30.30, 1.57, 0.279)),
            (28.57, 1.57, 0.293),
        ),
        (0.173, 10.0),
        _relative(0.04, 0.1),
        "M. N. Afsar and J. B. Hasted, J. Opt. Soc. Am. 67, 902 (1977)",
    ),
    # Drude's formula, fitted to the source's table from 1 to 10 THz. Thin films conduct less.
    "gold": Entry(
        _drude(2052.0, 8.77),
        (0.1, 10.0),
        _relative(0.2, 0.2),
        "M. A. Ordal et al., Appl. Opt. 26, 744 (1987)",
    ),
}

#: The birefringent materials, each with the names of its ordinary and extraordinary ray.
CRYSTALS = {"quartz": ("quartz-o", "quartz-e"), "sapphire": ("sapphire-o", "sapphire-e")}

OTHER_NAMES = {
    "Si": "silicon",
    "gallium arsenide": "GaAs",
    "fused quartz": "fused silica",
    "magnesium oxide": "MgO",
    "Teflon": "PTFE",
    "Topas": "COC",
    "H2O": "water",
    "Au": "gold",
}
