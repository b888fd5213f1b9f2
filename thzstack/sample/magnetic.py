"""A medium with a permeability beside its permittivity."""

import cmath
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root
from thzstack.optics.media import Medium, magnetism_of
from thzstack.sample.materials import (
    Material,
    Unknown,
    as_medium,
    checked_index,
    complex_number,
    means_unknown,
    shared_span,
)
from thzstack.sample.models import lacks_background
from thzstack.solvers.declarations import (
    Component,
    Declaration,
    Increments,
    Quantity,
    as_row,
    by_name,
)

#: What comes before the names of the permeability's parameters. The dielectric's have nothing.
PERMEABILITY_PREFIX = "mu_"
_REAL, _IMAG = Quantity("real", Component.MATERIAL), Quantity("imag", Component.MATERIAL)


def _permeability_value(value: complex) -> complex:
    """Return a relative permeability as a complex number; refuse zero, infinity and gain."""
    permeability = complex(value)
    if not cmath.isfinite(permeability) or permeability == 0:
        raise InputError(f"A permeability must be finite and not zero, not {value}.")
    if permeability.imag < 0:
        raise InputError(
            f"The permeability {value} has an imaginary part below zero, which is gain. thzstack "
            "writes loss with a plus: change the sign."
        )
    return permeability


@attrs.frozen(repr=False)
class ConstantPermeability(Material):
    """The same relative permeability at every frequency. Its index is the square root of that."""

    value: complex = attrs.field(converter=_permeability_value)

    def __repr__(self) -> str:
        return f"{self.value if self.value.imag else self.value.real:g}"

    def index(self, frequency: Floats) -> Complexes:
        return forward_root(np.full(np.shape(frequency), self.value))

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change, by name: the real and the imaginary part."""
        span = 10 * abs(self.value)
        return by_name(
            Declaration(_REAL, self.value.real, span=span, tolerance=(0.1, 0.0)),
            Declaration(_IMAG, self.value.imag, low=0.0, span=span, tolerance=(1 / 3, 0.1)),
        )

    def _changed(self, increments: Increments) -> "ConstantPermeability":
        """Return a copy with the increments "real" and "imag" added, but without any gain."""
        real = self.value.real + increments.get(_REAL.name, 0.0)
        imag = self.value.imag + increments.get(_IMAG.name, 0.0)
        return ConstantPermeability(complex(real, max(imag, 0.0)))

    def _index_with(self, frequency: Floats, increments: Increments) -> Complexes:
        """Return the permeability's square root, with the increments "real" and "imag" added.

        Each is a number, or an array (trials, 1) if a fit tries many values at once.
        """
        stated = np.full(frequency.size, self.value)
        change = increments.get(_REAL.name, 0.0) + 1j * increments.get(_IMAG.name, 0.0)
        return forward_root((as_row(stated) if frequency.ndim > 1 else stated) + change)


def _dielectric(index: Material | Unknown | complex | str) -> Material | Unknown:
    """Return one index as a material or an unknown; refuse a medium that holds two."""
    medium = as_medium(index)
    if isinstance(medium, Material) and medium._not_one_index:
        raise InputError(
            "A magnetic medium is uniform and isotropic, so it cannot hold a "
            f"{type(medium).__name__} with two indices or an unknown. Give one known index, a "
            "model to fit, or Unknown() itself."
        )
    return medium


def _permeability(value: Material | Unknown | complex | str) -> Material | Unknown:
    """Return a permeability as the material whose permittivity it equals, or as an unknown."""
    if lacks_background(value):
        return attrs.evolve(value, background=1.0)
    if isinstance(value, Material | Unknown) or means_unknown(value):
        return _dielectric(value)
    try:
        number = complex_number(value)
    except ValueError:
        raise InputError(
            f"Cannot read {value!r} as a permeability. Give a number such as 1.2+0.01j, or a model "
            "such as Lorentz(0.5, 0.01, 7e-4)."
        ) from None
    return ConstantPermeability(number)


@attrs.frozen
class Magnetic(Material):
    """A medium with a relative permeability μ, as a layer's index or as a half-space.

    Its refractive index is sqrt(ε μ), and its impedance is sqrt(μ / ε). It is isotropic.

    Parameters
    ----------
    dielectric
        sqrt(ε), the index that it would have if μ were 1: a number n + ik, a :class:`Material`, or
        :class:`Unknown`. What an unknown replaces takes the whole medium's place in the reference.
    permeability
        A number, or a model such as :class:`Lorentz` whose permittivity is read as μ. The model's
        background is 1 if left out, and its parameters are called ``LAYER.mu_centre`` and so on.

    Examples
    --------
    >>> import thzstack as ts
    >>> matched = ts.Stack([ts.Layer("plate", 500, ts.Magnetic(2.0, 4.0))])  # the impedance of air
    >>> float(abs(matched.reflection(1.0)))
    0.0
    >>> print(matched.chain())
    T01(mu1)·T1(mu1)·T12(mu1)
    """

    _RAY_PREFIXES: ClassVar = "", PERMEABILITY_PREFIX

    dielectric: Material | Unknown = attrs.field(converter=_dielectric)
    permeability: Material | Unknown = attrs.field(converter=_permeability)

    def __attrs_post_init__(self) -> None:
        """Refuse a medium whose permittivity and permeability are both unknown."""
        if isinstance(self.dielectric, Unknown) and isinstance(self.permeability, Unknown):
            raise InputError(
                "A magnetic medium's index and its permeability cannot both be unknown. Give one "
                "of them a model, and free its parameters with fit_model."
            )

    @property
    def _span(self) -> tuple[float, float]:
        return shared_span(self.dielectric, self.permeability)

    @property
    def _not_one_index(self) -> str:
        """The message for a magnetic medium that is given where a single index is needed."""
        return (
            "A magnetic medium can be a layer or a half-space, but here a single index is needed. "
            "Put this inside Magnetic(...) instead, or give a reference stack that holds it."
        )

    def _varied_medium(
        self, medium: Medium, increments: Increments, ray_indices: Mapping[int, Complexes]
    ) -> Medium:
        """Return ``medium``, this material as arrays, with the values that a fit is trying.

        ``ray_indices`` may hold a new sqrt(ε) under the key 0, and a new sqrt(μ) under 1.
        """
        magnetism = magnetism_of(medium)
        assert magnetism is not None
        dielectric, permeability = (
            ray._replace(value=ray_indices.get(number, ray.value))
            for number, ray in enumerate((magnetism.dielectric, magnetism.permeability))
        )
        varied = magnetism._replace(dielectric=dielectric, permeability=permeability)
        if dielectric.value is None or permeability.value is None:
            return attrs.evolve(medium, magnetism=varied)
        return attrs.evolve(medium, magnetism=varied, index=dielectric.value * permeability.value)

    def index(self, frequency: Floats) -> Complexes:
        """The refractive index sqrt(ε μ), which sets the phase and the loss but not the reflection.

        Parameters
        ----------
        frequency
            In THz, above zero.

        Returns
        -------
        numpy.ndarray
            n + ik, in the shape of ``frequency``. n is negative where both ε and μ are.
        """
        if isinstance(self.dielectric, Unknown) or isinstance(self.permeability, Unknown):
            raise InputError("This magnetic medium holds an unknown, so it has no index yet.")
        return np.asarray(self.dielectric.index(frequency) * self.permeability.index(frequency))


def typical_known_factor(index: Material | Unknown, frequency: Floats) -> float:
    """Return the factor by which a medium's index typically exceeds the unknown that it holds.

    For a magnetic medium that is the median size of the known one of sqrt(ε) and sqrt(μ), over
    ``frequency`` in THz. A median is not led astray by a resonance. For any other medium it is 1.
    """
    if not isinstance(index, Magnetic):
        return 1.0
    known = [ray for ray in (index.dielectric, index.permeability) if isinstance(ray, Material)]
    if len(known) == 2:
        return 1.0
    return float(np.median(np.abs(checked_index(known[0], frequency))))
