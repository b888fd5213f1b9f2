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

_MAX_TERMS = 50  # far more than a spectrum can determine; it bounds the work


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
        """Return a fit's description of this parameter, with the given name and value.

        It also has the parameter's unit, bounds and typical scale. ``value`` is None if the user
        gave none.
        """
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
    """Return the parameters of a material within a model, each renamed to ``prefix_name``.

    A mixture's host with a "width" gives "host_width". A material that is not a :class:`Model`
    gives none.
    """
    declarations = part._parameters if isinstance(part, Model) else {}
    return {
        f"{prefix}_{name}": declaration.renamed(f"{prefix}_{name}")
        for name, declaration in declarations.items()
    }


def unprefixed(prefix: str, values: Values) -> dict[str, Any]:
    """Return the parameter values whose names start with ``prefix_``, with that removed.

    This picks out those of one material within a model, such as a mixture's host.
    """
    start = f"{prefix}_"
    return {name.removeprefix(start): values[name] for name in values if name.startswith(start)}


def part_permittivity(prefix: str, part: Material, frequency: Floats, values: Values) -> Complexes:
    """Return the permittivity of ``part``, a material within a model, at frequencies in THz.

    ``values`` holds the whole model's parameters by name, and those of ``part`` start with
    ``prefix``, such as "host". A material that is not a :class:`Model` has its stated permittivity.
    """
    if isinstance(part, Model):
        return part._permittivity(frequency, unprefixed(prefix, values))
    return checked_index(part, frequency) ** 2


def part_with(prefix: str, part: Material, values: Values) -> Material:
    """Return ``part``, a material within a model, with new values of its parameters.

    ``values`` holds the whole model's parameters by name, and those of ``part`` start with
    ``prefix``, such as "host". A material that is not a :class:`Model` is returned as it is.
    """
    return part._with(unprefixed(prefix, values)) if isinstance(part, Model) else part


def conductivity_of(susceptibility: Complexes | complex, frequency: Floats) -> Complexes:
    """Return the conductivity σ = −iωε0 χ in S/m, at frequencies in THz."""
    return np.asarray(-2j * np.pi * 1e12 * VACUUM_PERMITTIVITY * frequency * susceptibility)


def permittivity_of(conductivity: Complexes, frequency: Floats) -> Complexes:
    """Return the susceptibility iσ / (ε0 ω) that a conductivity in S/m adds to a permittivity."""
    return np.asarray(conductivity / conductivity_of(1, frequency))


class Model(Material):
    """A material with named parameters, any of which may be left out for a fit to find."""

    @property
    @abc.abstractmethod
    def _parameters(self) -> dict[str, Declaration]:
        """Every number that a fit may change, by name, with those of any materials within."""

    @abc.abstractmethod
    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        """Return ε at these frequencies in THz, for these values of the parameters."""

    @abc.abstractmethod
    def _with(self, values: Values) -> Self:
        """Return a copy with its parameters set to ``values``, which must name every one."""

    def index(self, frequency: Floats) -> Complexes:
        """Return the index by the model's formula, which needs a value for every parameter.

        Parameters
        ----------
        frequency
            In THz, above zero.

        Returns
        -------
        numpy.ndarray
            n + ik, in the shape of ``frequency``.
        """
        check_complete(self)
        values = {name: item.value for name, item in self._parameters.items()}
        with np.errstate(all="ignore"):
            return forward_root(self._permittivity(np.asarray(frequency, float), values))

    def _changed(self, increments: Increments) -> Self:
        """Return a copy with each increment added to the parameter of its name.

        Each parameter is kept in its physical range.
        """
        values = {}
        for name, stated in self._parameters.items():
            value = (stated.value or 0.0) + increments.get(name, 0.0)
            values[name] = min(max(value, stated.low), stated.high)
        return self._with(values)

    def _index_with(self, frequency: Floats, increments: Increments) -> Complexes:
        """Return n + ik with each increment added to the parameter of its name.

        Increments of shape (trials, 1), for many values at once, give (trials, frequencies).
        """
        values = {
            name: stated.value + increments.get(name, 0.0)
            for name, stated in self._parameters.items()
        }
        return forward_root(self._permittivity(frequency.ravel(), values))

    def __repr__(self) -> str:
        """Return the constructor call for this model, omitting arguments that are None."""
        fields = attrs.asdict(self, recurse=False)  # type: ignore[arg-type]
        given = [
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
            for name, value in sorted(fields.items(), key=lambda item: item[0] == "background")
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"


def _background(value: Material | float | None) -> Material | float | None:
    """Check a dispersion model's background permittivity, and return it.

    It may be a material, a real number, or None if it is left out. Anything else is refused.
    """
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
    """A model whose permittivity is a background plus a sum of terms."""

    background: Material | float | None = attrs.field(
        default=None, converter=_background, kw_only=True
    )

    @property
    @abc.abstractmethod
    def _terms(self) -> "tuple[Term, ...]":
        """The dispersion terms that are summed, such as Drude's, each without a background."""

    @property
    def _names(self) -> list[dict[str, str]]:
        """For each dispersion term, a map from its parameters' names to those in the sum.

        If there are several terms, the names are numbered: the second term's "width" is "width_2".
        """
        terms = self._terms
        return [
            {key: f"{key}_{number}" if len(terms) > 1 else key for key in term._PARAMETERS}
            for number, term in enumerate(terms, start=1)
        ]

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The parameters of every dispersion term by name, and then those of the background."""
        parameters = {
            names[key]: parameter.declared(names[key], getattr(term, key))
            for term, names in zip(self._terms, self._names, strict=True)
            for key, parameter in term._PARAMETERS.items()
        }
        if isinstance(self.background, Material):
            return parameters | prefixed("background", self.background)
        return parameters | {"background": _BACKGROUND.declared("background", self.background)}

    @property
    def _span(self) -> tuple[float, float]:
        return span_of(self.background) if isinstance(self.background, Material) else (0.0, np.inf)

    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        """Return ε: the background plus each dispersion term, at frequencies in THz.

        ``values`` holds every parameter by name.
        """
        if isinstance(self.background, Material):
            background = part_permittivity("background", self.background, frequency, values)
        else:
            background = values["background"]
        return background + susceptibility_with(self, frequency, values)

    def _with(self, values: Values) -> Self:
        """Return a copy with new parameters, by name, in its dispersion terms and background."""
        terms = [
            attrs.evolve(term, **{key: values[name] for key, name in names.items()})
            for term, names in zip(self._terms, self._names, strict=True)
        ]
        background = (
            part_with("background", self.background, values)
            if isinstance(self.background, Material)
            else values["background"]
        )
        return _sum_of_terms(terms, background)  # type: ignore[return-value]

    def __add__(self, other: Material) -> "Additive":
        """Return the model that holds the dispersion terms of this one and of ``other``.

        If ``other`` is a material without such terms, it becomes the background permittivity.
        """
        if not isinstance(other, Material):
            raise InputError(
                f"Cannot add {other!r} to a material. Give a permittivity as background=..., or "
                "an index as Constant(index)."
            )
        terms = other._terms if isinstance(other, Additive) else ()
        theirs = other.background if isinstance(other, Additive) else other
        if self.background is not None and theirs is not None and self.background != theirs:
            raise InputError(
                f"The sum has two backgrounds, {self.background!r} and {theirs!r}. It counts one: "
                "give it in one term alone."
            )
        return _sum_of_terms([*self._terms, *terms], self.background if theirs is None else theirs)

    def __radd__(self, other: Material | int) -> "Additive":
        return self if other == 0 else self + other  # type: ignore[operator]  # sum starts at 0

    def __mul__(self, count: int) -> "Additive":
        """Return a sum with that many of each term, as in ``3 * Lorentz()``."""
        count = min(whole_number(count, "The number of terms", 1), _MAX_TERMS + 1)
        return _sum_of_terms(list(self._terms * count), self.background)

    __rmul__ = __mul__


def _sum_of_terms(terms: "list[Term]", background: Material | float | None) -> Additive:
    """Return the model whose permittivity is ``background`` plus these dispersion terms.

    A single term keeps its own class, such as ``Drude``.
    """
    if len(terms) == 1:
        return attrs.evolve(terms[0], background=background)
    return TermSum(tuple(terms), background=background)


@attrs.frozen(repr=False)
class Term(Additive):
    """One term of a permittivity. It is proportional to its parameter ``_AMPLITUDE``.

    A subclass has a field for each entry of ``_PARAMETERS``, and writes ``_formula``.
    """

    _PARAMETERS: ClassVar[dict[str, Parameter]]
    _AMPLITUDE: ClassVar[str] = "strength"

    def __attrs_post_init__(self) -> None:
        """Make each given value a float, and refuse one outside its physical range."""
        for name, parameter in self._PARAMETERS.items():
            value = parameter.checked(getattr(self, name), f"{type(self).__name__} term's {name}")
            object.__setattr__(self, name, value)

    @property
    def _terms(self) -> "tuple[Term, ...]":
        return (self if self.background is None else attrs.evolve(self, background=None),)

    @staticmethod
    @abc.abstractmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return this dispersion term's susceptibility at frequencies in THz.

        ``values`` holds its parameters by name.
        """


def _as_terms(terms: "tuple[Term, ...] | list[Term]") -> tuple[Term, ...]:
    """Return the dispersion terms of a permittivity as a tuple, and refuse too many."""
    if len(terms) > _MAX_TERMS:
        raise InputError(f"A sum holds at most {_MAX_TERMS} terms. Use fewer, or a table.")
    return tuple(terms)


@attrs.frozen(repr=False)
class TermSum(Additive):
    """A sum of several terms on one background, as ``+`` makes it."""

    terms: tuple[Term, ...] = attrs.field(converter=_as_terms)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.terms

    def __repr__(self) -> str:
        first = attrs.evolve(self.terms[0], background=self.background)
        return " + ".join(map(repr, (first, *self.terms[1:])))


def permittivity_with(model: Model, frequency: Floats, values: Values) -> Complexes:
    """Return a model's permittivity at these frequencies in THz, for these parameter values."""
    return model._permittivity(frequency, values)


def with_values(model: Model, values: Values) -> Model:
    """Return a copy of a model with its parameters set to ``values``, which must name every one."""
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
    """Return the summed susceptibility of a model's dispersion terms, without its background.

    The frequencies are in THz, and ``values`` holds the parameters by name.
    """
    parts = (
        term.formula(frequency, {key: values[name] for key, name in term.names.items()})
        for term in terms_of(model)
    )
    return np.asarray(sum(parts))


class NamedTerm(NamedTuple):
    """A term of a sum. ``names`` maps its own names for its parameters to the sum's."""

    names: dict[str, str]
    amplitude: str  # its own name for the parameter to which it is proportional
    formula: Callable[[Floats, Values], Complexes]


def terms_of(model: Additive) -> list[NamedTerm]:
    """Return a model's dispersion terms, each with its formula and its parameters' names."""
    return [
        NamedTerm(names, term._AMPLITUDE, term._formula)
        for term, names in zip(model._terms, model._names, strict=True)
    ]
