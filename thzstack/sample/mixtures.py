"""Effective media: two materials mixed on a scale far below the wavelength."""

import abc
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root
from thzstack.sample.materials import Material, as_material, shared_span
from thzstack.sample.models import (
    Model,
    Parameter,
    Values,
    part_permittivity,
    part_with,
    prefixed,
)
from thzstack.solvers.declarations import Declaration
from thzstack.units import real_number

_FRACTION = Parameter("", 0.0, 1.0)


def _fraction(value: float | None) -> float | None:
    return _FRACTION.checked(value, "volume fraction")


def _depolarization(value: float) -> float:
    """Return a depolarization factor as a float, and refuse one outside 0 to 1."""
    if not 0 < real_number(value, "The depolarization") < 1:
        raise InputError(
            f"The depolarization is {value:g}. It must lie between 0 and 1: spheres have 1/3."
        )
    return float(value)


@attrs.frozen(repr=False)
class Mixture(Model):
    """Inclusions in a host. A subclass writes the mixing rule."""

    host: Material = attrs.field(converter=as_material)
    inclusion: Material = attrs.field(converter=as_material)
    fraction: float | None = attrs.field(default=None, converter=_fraction)
    depolarization: float = attrs.field(default=1 / 3, converter=_depolarization, kw_only=True)

    @abc.abstractmethod
    def _mixed(self, host: Complexes, inclusion: Complexes, fraction: Floats | float) -> Complexes:
        """Return the mixture's permittivity, from those of the host and the inclusions.

        ``fraction`` is the inclusions' fraction of the volume.
        """

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The volume fraction, and the parameters of the host and of the inclusion, by name."""
        fraction = {"fraction": _FRACTION.declared("fraction", self.fraction)}
        return fraction | prefixed("host", self.host) | prefixed("inclusion", self.inclusion)

    @property
    def _span(self) -> tuple[float, float]:
        return shared_span(self.host, self.inclusion)

    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        """Return the mixture's permittivity for these values of all its parameters."""
        return self._mixed(
            part_permittivity("host", self.host, frequency, values),
            part_permittivity("inclusion", self.inclusion, frequency, values),
            values["fraction"],
        )

    def _with(self, values: Values) -> Self:
        """Return a copy with new parameters, by name, for the fraction, host and inclusion."""
        return attrs.evolve(
            self,
            host=part_with("host", self.host, values),
            inclusion=part_with("inclusion", self.inclusion, values),
            fraction=values["fraction"],
        )


@attrs.frozen(repr=False)
class MaxwellGarnett(Mixture):
    """Separate inclusions in a host: (ε − εh) / (ε + κεh) = f (εi − εh) / (εi + κεh).

    Parameters
    ----------
    host, inclusion
        Each an index or a :class:`Material`, which may have parameters to fit.
    fraction
        f, the inclusions' fraction of the volume.
    depolarization
        L, along the field, with κ = 1/L − 1. Spheres have 1/3. It is never fitted.
    """

    def _mixed(self, host: Complexes, inclusion: Complexes, fraction: Floats | float) -> Complexes:
        """Return the permittivity by Maxwell Garnett's rule, from those of the two parts."""
        contrast = inclusion - host
        screened = host + self.depolarization * (1 - fraction) * contrast
        return np.asarray(host + fraction * host * contrast / screened)


@attrs.frozen(repr=False)
class Bruggeman(Mixture):
    """Two parts on an equal footing: f (εi − ε) / (εi + κε) + (1 − f) (εh − ε) / (εh + κε) = 0.

    Parameters
    ----------
    host, inclusion
        Each an index or a :class:`Material`, which may have parameters to fit.
    fraction
        f, the inclusions' fraction of the volume, from 0 to 1.
    depolarization
        L, along the field, with κ = 1/L − 1. Spheres have 1/3. It is never fitted.
    """

    def _mixed(self, host: Complexes, inclusion: Complexes, fraction: Floats | float) -> Complexes:
        """Return the permittivity by Bruggeman's rule, from those of the two parts."""
        screening = 1 / self.depolarization - 1  # κ
        # The rule is the quadratic κε² − bε − εi εh = 0.
        scaled_fraction = fraction / self.depolarization
        b = (scaled_fraction - 1) * inclusion + (screening - scaled_fraction) * host
        root = np.sqrt(b**2 + 4 * screening * inclusion * host)
        # The physical solution lies between the two parts in the complex plane, the other opposite.
        between = forward_root(host) * forward_root(inclusion)
        root = np.where((root * between.conj()).real < 0, -root, root)
        return np.asarray((b + root) / (2 * screening))


def mixed(rule: Mixture, host: Complexes, inclusion: Complexes, fraction: float) -> Complexes:
    """Return a mixture's permittivity, from those of its ``host`` and ``inclusion``.

    ``rule`` supplies the mixing formula, and ``fraction`` is the inclusions' fraction of the
    volume.
    """
    return rule._mixed(host, inclusion, fraction)
