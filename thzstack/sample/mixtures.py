"""Effective media: two materials mixed on a scale far below the wavelength."""

import abc
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root
from thzstack.sample.materials import (
    Constant,
    Held,
    Material,
    Unknown,
    as_material,
    as_medium,
    checked_index,
    shared_span,
)
from thzstack.sample.models import (
    Model,
    Parameter,
    Values,
    part_permittivity,
    part_with,
    prefixed,
)
from thzstack.solvers.declarations import Component, Declaration, Increments
from thzstack.solvers.user_fields import with_fields
from thzstack.units import real_number

_FRACTION = Parameter("", 0.0, 1.0)
_LEAST_FRACTION = 1e-9  # stands for none at all
#: The entry of the error budget under which a stated uncertainty of a volume fraction counts.
FRACTION_SOURCE = "fraction"


def _fraction(value: float | None) -> float | None:
    return _FRACTION.checked(value, "volume fraction")


def _fraction_std(value: float) -> float:
    return _FRACTION.checked(value, "fraction_std") or 0.0


def _host(index: Material | complex | str) -> Material:
    """Return a mixture's host as a material, and refuse an unknown."""
    if isinstance(as_medium(index), Unknown):
        raise InputError(
            "A mixture's host must be known; the unknown can be its inclusion. Bruggeman's rule "
            "treats the two alike, so there you can swap them and give 1 - fraction."
        )
    return as_material(index)


def _inclusion(index: Material | Unknown | complex | str) -> Material | Unknown:
    medium = as_medium(index)
    return medium if isinstance(medium, Unknown) else as_material(medium)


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

    host: Material = attrs.field(converter=_host)
    inclusion: Material | Unknown = attrs.field(converter=_inclusion)
    fraction: float | None = attrs.field(default=None, converter=_fraction)
    depolarization: float = attrs.field(default=1 / 3, converter=_depolarization, kw_only=True)
    fraction_std: float = attrs.field(default=0.0, converter=_fraction_std, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse an unknown inclusion without a volume fraction, since it could not be found."""
        if isinstance(self.inclusion, Unknown) and not self.fraction:
            raise InputError(
                "An unknown inclusion needs its fraction of the volume, above zero. Give it, as in "
                "MaxwellGarnett(host, Unknown(), 0.1)."
            )

    def __repr__(self) -> str:
        return super().__repr__().replace(", fraction_std=0)", ")")

    @abc.abstractmethod
    def _unmixed(self, host: Complexes, mixture: Complexes, fraction: float) -> Complexes:
        """Return the inclusions' permittivity, from those of the host and the whole mixture."""

    @abc.abstractmethod
    def _mixed(self, host: Complexes, inclusion: Complexes, fraction: Floats | float) -> Complexes:
        """Return the mixture's permittivity, from those of the host and the inclusions.

        ``fraction`` is the inclusions' fraction of the volume.
        """

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The volume fraction, and the parameters of the host and of the inclusion, by name.

        Around an unknown, which is a material in its own right, they belong to the whole medium.
        """
        fraction = _FRACTION.declared("fraction", self.fraction)
        if self.fraction_std:
            fraction = fraction.with_std(self.fraction_std, FRACTION_SOURCE)
        parameters = {"fraction": fraction} | prefixed("host", self.host)
        if not isinstance(self.inclusion, Unknown):
            return parameters | prefixed("inclusion", self.inclusion)
        return {
            name: item.with_quantity(component=Component.MEDIUM)
            for name, item in parameters.items()
        }

    @property
    def _not_one_index(self) -> str:
        """The message for a mixture with an unknown that is given where a known index is needed."""
        if not isinstance(self.inclusion, Unknown):
            return ""
        return (
            "A mixture with an unknown inclusion can be a layer or the back medium, but cannot lie "
            "within another material. Put a model such as Lorentz() in the unknown's place, and "
            "use fit_model."
        )

    @property
    def _span(self) -> tuple[float, float]:
        return shared_span(self.host, self.inclusion)

    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        """Return the mixture's permittivity for these values of all its parameters."""
        if isinstance(self.inclusion, Unknown):
            raise InputError("This mixture holds an unknown, so it has no index yet.")
        return self._mixed(
            part_permittivity("host", self.host, frequency, values),
            part_permittivity("inclusion", self.inclusion, frequency, values),
            values["fraction"],
        )

    def _with(self, values: Values) -> Self:
        """Return a copy with new parameters, by name, for the fraction, host and inclusion."""
        parts = {"host": part_with("host", self.host, values), "fraction": values["fraction"]}
        if isinstance(self.inclusion, Unknown):  # which a fraction of zero would hide
            parts["fraction"] = max(values["fraction"], _LEAST_FRACTION)
        else:
            parts["inclusion"] = part_with("inclusion", self.inclusion, values)
        return with_fields(self, parts)


@attrs.frozen(repr=False)
class MaxwellGarnett(Mixture):
    """Separate inclusions in a host: (ε − εh) / (ε + κεh) = f (εi − εh) / (εi + κεh).

    Parameters
    ----------
    host, inclusion
        Each an index or a :class:`Material`, which may have parameters to fit. The inclusion may
        be :class:`Unknown`, and a result is then the inclusion's.
    fraction
        f, the inclusions' fraction of the volume.
    depolarization
        L, along the field, with κ = 1/L − 1. Spheres have 1/3. It is never fitted.
    fraction_std
        The standard deviation of the fraction, which enters the error bars.
    """

    def _mixed(self, host: Complexes, inclusion: Complexes, fraction: Floats | float) -> Complexes:
        """Return the permittivity by Maxwell Garnett's rule, from those of the two parts."""
        contrast = inclusion - host
        screened = host + self.depolarization * (1 - fraction) * contrast
        return np.asarray(host + fraction * host * contrast / screened)

    def _unmixed(self, host: Complexes, mixture: Complexes, fraction: float) -> Complexes:
        """Return the inclusions' permittivity by Maxwell Garnett's rule, from the mixture's."""
        excess = mixture - host
        screened = fraction * host - self.depolarization * (1 - fraction) * excess
        return np.asarray(host + host * excess / screened)


@attrs.frozen(repr=False)
class Bruggeman(Mixture):
    """Two parts on an equal footing: f (εi − ε) / (εi + κε) + (1 − f) (εh − ε) / (εh + κε) = 0.

    Parameters
    ----------
    host, inclusion
        Each an index or a :class:`Material`, which may have parameters to fit. The inclusion may
        be :class:`Unknown`, and a result is then the inclusion's.
    fraction
        f, the inclusions' fraction of the volume, from 0 to 1.
    depolarization
        L, along the field, with κ = 1/L − 1. Spheres have 1/3. It is never fitted.
    fraction_std
        The standard deviation of the fraction, which enters the error bars.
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

    def _unmixed(self, host: Complexes, mixture: Complexes, fraction: float) -> Complexes:
        """Return the inclusions' permittivity by Bruggeman's rule, from the mixture's."""
        screening = 1 / self.depolarization - 1  # κ
        # The inclusions' (εi − ε) / (εi + κε), which must balance the host's.
        polarizability = (1 - 1 / fraction) * (host - mixture) / (host + screening * mixture)
        return np.asarray(mixture * (1 + screening * polarizability) / (1 - polarizability))


@attrs.frozen
class Diluted(Material):
    """A ``mixture`` with an unknown, whose ``inclusion`` stands in the unknown's place for a fit.

    Unlike in a plain mixture, that material keeps its own names for its parameters.
    """

    mixture: Mixture
    inclusion: Material | Unknown

    @property
    def _span(self) -> tuple[float, float]:
        return shared_span(self.mixture, self.inclusion)

    @property
    def _parameters(self) -> dict[str, Declaration]:
        return self.mixture._parameters

    def _changed(self, increments: Increments) -> "Diluted":
        return Diluted(self.mixture._changed(increments), self.inclusion)

    def index(self, frequency: Floats) -> Complexes:
        return self.varied_index(frequency, {}, None)

    def varied_index(
        self, frequency: Floats, increments: Increments, inclusion: Complexes | None
    ) -> Complexes:
        """Return n + ik with ``increments`` added to the fraction and the host's parameters.

        ``inclusion`` is the inclusion's index, or None for the stated one. It and the increments
        may have a first axis for many trials. A table's end values hold outside its range.
        """
        mixture, stated = self.mixture, self.mixture._parameters
        values = {name: item.value + increments.get(name, 0.0) for name, item in stated.items()}
        in_span = np.clip(frequency, *shared_span(mixture.host))
        host = part_permittivity("host", mixture.host, in_span, values)
        if inclusion is None:
            assert isinstance(self.inclusion, Material)
            inclusion = checked_index(Held(self.inclusion), frequency)
        return forward_root(mixture._mixed(host, inclusion**2, values["fraction"]))


def mixture_of(index: object) -> Mixture | None:
    """Return the mixture around an unknown, or around what stands in its place; else None.

    Its inclusion is a plain ``Unknown()``, so that two which mix alike are equal.
    """
    mixture = index.mixture if isinstance(index, Diluted) else index
    if not (isinstance(mixture, Mixture) and isinstance(mixture.inclusion, Unknown)):
        return None
    is_plain = mixture.inclusion == Unknown()
    return mixture if is_plain else with_fields(mixture, {"inclusion": Unknown()})


def in_reference(index: object, unknown: Unknown) -> Material:
    """Return what takes the place of the medium ``index``, which holds ``unknown``, in a reference.

    That is the material which the unknown replaces. In a mixture it takes the inclusion's place
    alone, unless it is air, which stands for no sample at all.
    """
    mixture = mixture_of(index)
    if mixture is None or unknown.replaces in (Constant(1.0), mixture.host):
        return unknown.replaces
    return with_fields(mixture, {"inclusion": unknown.replaces, "fraction_std": 0.0})


def unmixed(rule: Mixture, host: Complexes, mixture: Complexes) -> Complexes:
    """Return the inclusions' permittivity, from those of the ``host`` and the whole ``mixture``.

    ``rule`` supplies the mixing formula and the volume fraction.
    """
    return rule._unmixed(host, mixture, rule.fraction or 0.0)


def mixed(rule: Mixture, host: Complexes, inclusion: Complexes, fraction: float) -> Complexes:
    """Return a mixture's permittivity, from those of its ``host`` and ``inclusion``.

    ``rule`` supplies the mixing formula, and ``fraction`` is the inclusions' fraction of the
    volume.
    """
    return rule._mixed(host, inclusion, fraction)
