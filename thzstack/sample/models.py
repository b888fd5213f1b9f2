"""Materials given by a formula with named parameters, and sums of such terms."""

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root
from thzstack.sample.materials import Material, as_material, checked_index, span_of
from thzstack.solvers.declarations import Component, Declaration, Increments, Quantity
from thzstack.units import VACUUM_PERMITTIVITY, real_number, whole_number

#: Parameters by name. Columns of values give one row of permittivities for each.
Values = Mapping[str, Any]

_MOST_TERMS = 50  # far more than a spectrum can determine; it bounds the work


# By a parameter's unit: a small change of it, and a value beyond any in this field.
_SCALE_AND_SPAN = {"S/m": (1.0, 1e10), "THz": (0.01, 1e2), "ps": (0.01, 1e3), "": (0.01, 1e5)}


@attrs.frozen
class Parameter:
    """A number of a model: its unit, the range in which it is physical, and its value if given."""

    unit: str = ""
    low: float = 0.0
    high: float = math.inf
    value: float | None = None

    def declared(self, name: str, value: float | None) -> Declaration:
        """Return its declaration to a fit, under this name and with this stated value."""
        scale, span = _SCALE_AND_SPAN[self.unit]
        quantity = Quantity(name, Component.MATERIAL, self.unit)
        declaration = Declaration(quantity, value, self.low, self.high, scale=scale, span=span)
        if math.isinf(self.high):
            return declaration
        # A pure number within a range may be near zero, where no fraction of it is a fair test.
        return declaration._replace(tolerance=(0.0, (self.high - self.low) / 3))

    def checked(self, value: object, name: str) -> float | None:
        """Return the value as a float, or None if it is left out; refuse one outside the range.

        ``name`` is what the message calls it.
        """
        if value is None:
            return None
        number = real_number(value, f"The {name}")
        if not self.low <= number <= self.high:
            allowed = (
                f"at least {self.low:g} {self.unit}".rstrip()
                if math.isinf(self.high)
                else f"between {self.low:g} and {self.high:g}"
            )
            raise InputError(f"The {name} is {number:g}. It must be {allowed}.")
        return number


_BACKGROUND = Parameter()
#: The real permittivity to which a model's terms are added.
BACKGROUND = _BACKGROUND.declared("background", None).quantity


def prefixed(prefix: str, part: object) -> dict[str, Declaration]:
    """Return the parameters of a part of a model, such as its host, as the whole names them."""
    declarations = part._parameters if isinstance(part, Model) else {}
    return {
        f"{prefix}_{name}": declaration.renamed(f"{prefix}_{name}")
        for name, declaration in declarations.items()
    }


def unprefixed(prefix: str, values: Values) -> dict[str, Any]:
    start = f"{prefix}_"
    return {name.removeprefix(start): x for name, x in values.items() if name.startswith(start)}


def part_permittivity(prefix: str, part: Material, frequency: Floats, values: Values) -> Complexes:
    if isinstance(part, Model):
        return part._permittivity(frequency, unprefixed(prefix, values))
    return checked_index(part, frequency) ** 2


def part_with(prefix: str, part: Material, values: Values) -> Material:
    return part._with(unprefixed(prefix, values)) if isinstance(part, Model) else part


def conductivity_of(susceptibility: Complexes | complex, frequency: Floats) -> Complexes:
    """σ = -iωε0 χ, in S/m."""
    return np.asarray(-2j * np.pi * 1e12 * VACUUM_PERMITTIVITY * frequency * susceptibility)


def permittivity_of(conductivity: Complexes, frequency: Floats) -> Complexes:
    """iσ / (ε0 ω), the inverse of :func:`conductivity_of`."""
    return np.asarray(conductivity / conductivity_of(1, frequency))


class Model(Material):
    """A material with named parameters, any of which may be left out for a fit to find."""

    @property
    @abc.abstractmethod
    def _parameters(self) -> dict[str, Declaration]: ...

    @abc.abstractmethod
    def _permittivity(self, frequency: Floats, values: Values) -> Complexes: ...

    @abc.abstractmethod
    def _with(self, values: Values) -> Self:
        """A copy with a value for every parameter."""

    def index(self, frequency: Floats) -> Complexes:
        check_complete(self)
        values = {name: item.value for name, item in self._parameters.items()}
        with np.errstate(all="ignore"):
            return forward_root(self._permittivity(np.asarray(frequency, float), values))

    def _changed(self, increments: Increments) -> Self:
        """Return a copy with the increments added, and each value kept in its physical range."""
        values = {}
        for name, stated in self._parameters.items():
            value = (stated.value or 0.0) + increments.get(name, 0.0)
            values[name] = min(max(value, stated.low), stated.high)
        return self._with(values)

    def _index_with(self, frequency: Floats, increments: Increments) -> Complexes:
        """Return the index with increments to its parameters, with a row for each trial."""
        values = {
            name: stated.value + increments.get(name, 0.0)
            for name, stated in self._parameters.items()
        }
        return forward_root(self._permittivity(frequency.ravel(), values))

    def __repr__(self) -> str:
        fields = attrs.asdict(self, recurse=False)  # type: ignore[arg-type]
        given = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in sorted(fields.items(), key=lambda item: item[0] == "background")
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"


def _background(value: Material | float | None) -> Material | float | None:
    if isinstance(value, Material):
        return as_material(value)
    if isinstance(value, complex | str):
        raise InputError(
            f"The background is a real permittivity or a Material, not {value!r}. "
            "For a complex index, give Constant(index)."
        )
    return _BACKGROUND.checked(value, "background permittivity")


@attrs.frozen(repr=False)
class Additive(Model):
    """A background permittivity plus terms."""

    background: Material | float | None = attrs.field(
        default=None, converter=_background, kw_only=True
    )

    @property
    @abc.abstractmethod
    def _terms(self) -> "tuple[Term, ...]":
        """Each without a background."""

    @property
    def _names(self) -> list[dict[str, str]]:
        """For each term, the model's names for its parameters: numbered, if there are several."""
        terms = self._terms
        return [
            {own: f"{own}_{number}" if len(terms) > 1 else own for own in term._KINDS}
            for number, term in enumerate(terms, start=1)
        ]

    @property
    def _parameters(self) -> dict[str, Declaration]:
        parameters = {
            names[own]: kind.declared(names[own], getattr(term, own))
            for term, names in zip(self._terms, self._names, strict=True)
            for own, kind in term._KINDS.items()
        }
        if isinstance(self.background, Material):
            return parameters | prefixed("background", self.background)
        return parameters | {"background": _BACKGROUND.declared("background", self.background)}

    @property
    def _span(self) -> tuple[float, float]:
        return span_of(self.background) if isinstance(self.background, Material) else (0.0, np.inf)

    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        if isinstance(self.background, Material):
            background = part_permittivity("background", self.background, frequency, values)
        else:
            background = values["background"]
        return background + susceptibility_with(self, frequency, values)

    def _with(self, values: Values) -> Self:
        terms = [
            attrs.evolve(term, **{own: values[name] for own, name in names.items()})
            for term, names in zip(self._terms, self._names, strict=True)
        ]
        background = (
            part_with("background", self.background, values)
            if isinstance(self.background, Material)
            else values["background"]
        )
        return _joined(terms, background)  # type: ignore[return-value]

    def __add__(self, other: Material) -> "Additive":
        """The terms of both. Any other material becomes the background."""
        if not isinstance(other, Material):
            raise InputError(
                f"Cannot add {other!r} to a material. Give a permittivity as background=..., or "
                "an index as Constant(index)."
            )
        terms, theirs = (
            (other._terms, other.background) if isinstance(other, Additive) else ((), other)
        )
        if self.background is not None and theirs is not None and self.background != theirs:
            raise InputError(
                f"The sum has two backgrounds, {self.background!r} and {theirs!r}. It counts one: "
                "give it in one term alone."
            )
        return _joined([*self._terms, *terms], self.background if theirs is None else theirs)

    def __radd__(self, other: Material | int) -> "Additive":
        return self if other == 0 else self + other  # type: ignore[operator]  # sum starts at 0

    def __mul__(self, count: int) -> "Additive":
        """That many of each term, such as ``3 * Lorentz()``."""
        count = min(whole_number(count, "The number of terms", 1), _MOST_TERMS + 1)
        return _joined(list(self._terms * count), self.background)

    __rmul__ = __mul__


def _joined(terms: "list[Term]", background: Material | float | None) -> Additive:
    if len(terms) == 1:
        return attrs.evolve(terms[0], background=background)
    return TermSum(tuple(terms), background=background)


@attrs.frozen(repr=False)
class Term(Additive):
    """One term. It is proportional to its parameter ``_AMPLITUDE``."""

    _KINDS: ClassVar[dict[str, Parameter]]
    _AMPLITUDE: ClassVar[str] = "strength"

    def __attrs_post_init__(self) -> None:
        for name, kind in self._KINDS.items():
            value = kind.checked(getattr(self, name), f"{type(self).__name__} term's {name}")
            object.__setattr__(self, name, value)

    @property
    def _terms(self) -> "tuple[Term, ...]":
        return (self if self.background is None else attrs.evolve(self, background=None),)

    @staticmethod
    @abc.abstractmethod
    def _formula(frequency: Floats, values: Values) -> Complexes: ...


def _as_terms(terms: "tuple[Term, ...] | list[Term]") -> tuple[Term, ...]:
    if len(terms) > _MOST_TERMS:
        raise InputError(f"A sum holds at most {_MOST_TERMS} terms. Use fewer, or a table.")
    return tuple(terms)


@attrs.frozen(repr=False)
class TermSum(Additive):
    """What ``+`` makes of terms."""

    terms: tuple[Term, ...] = attrs.field(converter=_as_terms)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.terms

    def __repr__(self) -> str:
        first = attrs.evolve(self.terms[0], background=self.background)
        return " + ".join(map(repr, (first, *self.terms[1:])))


def permittivity_with(model: Model, frequency: Floats, values: Values) -> Complexes:
    """The model's permittivity at these values of its parameters."""
    return model._permittivity(frequency, values)


def with_values(model: Model, values: Values) -> Model:
    """A copy with a value for every parameter."""
    return model._with(values)


def check_complete(model: Model) -> None:
    """Refuse a model that leaves a parameter without a value."""
    if missing := [name for name, item in model._parameters.items() if item.value is None]:
        hint = " (1 for none)" if missing[-1].endswith("background") else ""
        raise InputError(
            f"{model!r} leaves out {', '.join(missing)}{hint}. A known material needs every "
            "value: give them, or free them for fit_model."
        )


def susceptibility_with(model: Additive, frequency: Floats, values: Values) -> Complexes:
    """The susceptibility that the terms add to the background."""
    parts = (
        term.formula(frequency, {own: values[name] for own, name in term.names.items()})
        for term in terms_of(model)
    )
    return np.asarray(sum(parts))


class NamedTerm(NamedTuple):
    """A term of a sum. ``names`` maps its own names for its parameters to the sum's."""

    names: dict[str, str]
    amplitude: str  # its own name for the parameter to which it is proportional
    formula: Callable[[Floats, Values], Complexes]


def terms_of(model: Additive) -> list[NamedTerm]:
    return [
        NamedTerm(names, term._AMPLITUDE, term._formula)
        for term, names in zip(model._terms, model._names, strict=True)
    ]
