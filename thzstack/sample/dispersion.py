"""The terms of a permittivity: free carriers, resonances and relaxations."""

from typing import ClassVar

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.oscillator import oscillator
from thzstack.sample.models import Parameter, Term, Values, permittivity_of
from thzstack.solvers.declarations import Component, Quantity
from thzstack.units import ELECTRON_MASS, ELEMENTARY_CHARGE, real_number

_TIME, _FREQUENCY = Parameter("ps"), Parameter("THz")
# Far below any carrier's effective mass, so that a smaller one is a mass in kg.
_LIGHTEST_MASS = 1e-6


@attrs.frozen(repr=False)
class Drude(Term):
    """Free carriers: σ = σ0 / (1 − iωτ), and ε = background + iσ / (ε0 ω).

    Parameters
    ----------
    conductivity
        σ0 in S/m.
    scattering_time
        τ in ps.
    background
        The permittivity without this term: a number, or a :class:`Material`. A sum has one.
    """

    conductivity: float | None = None
    scattering_time: float | None = None

    _PARAMETERS: ClassVar = {"conductivity": Parameter("S/m"), "scattering_time": _TIME}
    _AMPLITUDE: ClassVar = "conductivity"

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return the Drude susceptibility iσ0 / (ε0 ω (1 − iωτ)), at frequencies in THz.

        ``values`` gives σ0 in S/m as "conductivity", and τ in ps as "scattering_time".
        """
        denominator = 1 - 2j * np.pi * frequency * values["scattering_time"]
        return permittivity_of(values["conductivity"] / denominator, frequency)

    def density(self, effective_mass: float) -> float:
        """The carrier density, N = σ0 m* / (e² τ).

        Parameters
        ----------
        effective_mass
            m* in free-electron masses, such as 0.26 for electrons in silicon.

        Returns
        -------
        float
            In 1/cm³.

        Examples
        --------
        >>> import thzstack as ts
        >>> carriers = ts.Drude(100, 0.2)
        >>> print(f"{carriers.density(0.26):.3g} {carriers.mobility(0.26):.0f}")
        4.61e+15 1353
        """
        if self.conductivity is None:
            raise InputError(f"{self!r} leaves out conductivity. Give it, or fit the model first.")
        return 1e-2 * self.conductivity / (ELEMENTARY_CHARGE * self.mobility(effective_mass))

    def mobility(self, effective_mass: float) -> float:
        """The carrier mobility, μ = e τ / m*.

        Parameters
        ----------
        effective_mass
            m* in free-electron masses.

        Returns
        -------
        float
            In cm²/(V s).
        """
        if not self.scattering_time:
            raise InputError(f"{self!r} has no scattering_time. Give it, or fit the model first.")
        if real_number(effective_mass, "The effective mass") < _LIGHTEST_MASS:
            raise InputError(
                f"An effective mass of {effective_mass:g} is too small. Give it in free-electron "
                "masses, such as 0.26."
            )
        seconds = 1e-12 * self.scattering_time
        return 1e4 * ELEMENTARY_CHARGE * seconds / (effective_mass * ELECTRON_MASS)


@attrs.frozen(repr=False)
class DrudeSmith(Term):
    """Confined carriers: σ = σ0 / (1 − iωτ) · [1 + c / (1 − iωτ)].

    Parameters
    ----------
    conductivity
        σ0 in S/m. The conductivity at zero frequency is σ0 (1 + c).
    scattering_time
        τ in ps.
    backscattering
        c, from 0 for free carriers to -1 for wholly confined ones.
    background
        As for :class:`Drude`.
    """

    conductivity: float | None = None
    scattering_time: float | None = None
    backscattering: float | None = None

    _PARAMETERS: ClassVar = Drude._PARAMETERS | {"backscattering": Parameter("", -1.0, 0.0)}
    _AMPLITUDE: ClassVar = "conductivity"

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return the Drude-Smith susceptibility, at frequencies in THz.

        It is Drude's susceptibility times 1 + c / (1 − iωτ), and describes confined carriers.
        ``values`` gives c as "backscattering", τ in ps as "scattering_time", and Drude's σ0 in S/m
        as "conductivity".
        """
        denominator = 1 - 2j * np.pi * frequency * values["scattering_time"]
        return np.asarray(
            Drude._formula(frequency, values) * (1 + values["backscattering"] / denominator)
        )


@attrs.frozen(repr=False)
class Lorentz(Term):
    """A resonance: ε = background + Δε f0² / (f0² − f² − iγf).

    Parameters
    ----------
    centre
        f0 in THz.
    width
        γ in THz: the full width at half maximum.
    strength
        Δε, which the line adds to the permittivity far below it.
    background
        As for :class:`Drude`.

    Examples
    --------
    >>> import thzstack as ts
    >>> line = ts.Lorentz(centre=1.0, width=0.1, strength=0.2, background=4.0)
    >>> permittivity = complex(line.index(1.0)) ** 2
    >>> round(permittivity.real, 3), round(permittivity.imag, 3)
    (4.0, 2.0)
    """

    centre: float | None = None
    width: float | None = None
    strength: float | None = None

    _PARAMETERS: ClassVar = {"centre": _FREQUENCY, "width": _FREQUENCY, "strength": Parameter()}

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return the Lorentz susceptibility Δε f0² / (f0² − f² − iγf), at f in THz.

        ``values`` gives Δε as "strength", and f0 and γ in THz as "centre" and "width".
        """
        centre = values["centre"]
        return oscillator(frequency, centre, values["width"], values["strength"] * centre**2)


@attrs.frozen(repr=False)
class Debye(Term):
    """A relaxation: ε = background + Δε / (1 − iωτ).

    Parameters
    ----------
    strength
        Δε.
    relaxation_time
        τ in ps.
    background
        As for :class:`Drude`.
    """

    strength: float | None = None
    relaxation_time: float | None = None

    _PARAMETERS: ClassVar = {"strength": Parameter(), "relaxation_time": _TIME}

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return the Debye susceptibility Δε / (1 − iωτ), at frequencies in THz.

        ``values`` gives Δε as "strength", and τ in ps as "relaxation_time".
        """
        denominator = 1 - 2j * np.pi * frequency * values["relaxation_time"]
        return np.asarray(values["strength"] / denominator)


@attrs.frozen(repr=False)
class ColeCole(Term):
    """A broadened relaxation: ε = background + Δε / (1 + (−iωτ)^(1 − α)).

    Parameters
    ----------
    strength
        Δε.
    relaxation_time
        τ in ps.
    broadening
        α, from 0 for Debye's term towards 1.
    background
        As for :class:`Drude`.
    """

    strength: float | None = None
    relaxation_time: float | None = None
    broadening: float | None = None

    _PARAMETERS: ClassVar = Debye._PARAMETERS | {"broadening": Parameter("", 0.0, 1.0)}

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return the Cole-Cole susceptibility Δε / (1 + (−iωτ)^(1 − α)).

        ``frequency`` is in THz. ``values`` gives Δε as "strength", τ in ps as "relaxation_time",
        and α as "broadening".
        """
        minus_i_omega_tau = -2j * np.pi * frequency * values["relaxation_time"]
        return np.asarray(
            values["strength"] / (1 + minus_i_omega_tau ** (1 - values["broadening"]))
        )


def is_line_centre(quantity: Quantity) -> bool:
    """True if the quantity is the centre of a Lorentz line, in any sum or mixture."""
    is_frequency = quantity.component is Component.MATERIAL and quantity.unit == "THz"
    return is_frequency and "centre" in quantity.name


def line_width_name(centre: Quantity) -> str:
    """Return the name of the width of the line that has this centre: "width_2" for "centre_2"."""
    return centre.name.replace("centre", "width")
