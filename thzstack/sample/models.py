"""Materials given by a formula with named parameters, and sums of such terms."""

import abc
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeGuard

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.fresnel import forward_root
from thzstack.sample.material_parameters import (
    added_values,
    custom_index,
    has_own_index,
    is_custom,
    nearest_custom,
    parameters_of,
)
from thzstack.sample.materials import Material, as_material, checked_index, span_of
from thzstack.solvers.declarations import Component, Declaration, Increments, Quantity
from thzstack.solvers.user_fields import with_fields
from thzstack.units import VACUUM_PERMITTIVITY, real_number, whole_number

#: Parameters by name. Columns of values give one row of permittivities for each.
Values = Mapping[str, Any]

_MAX_TERMS = 50  # far more than a spectrum can determine; it bounds the work


# By a parameter's unit: a small change of it, and a value beyond any in this field.
_SCALE_AND_SPAN = {
    "S/m": (1.0, 1e10),
    "S": (1e-9, 10.0),
    "THz": (0.01, 1e2),
    "ps": (0.01, 1e3),
    "": (0.01, 1e5),
}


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


def is_model(material: object) -> TypeGuard[Material]:
    """True for a dispersion model: a built-in one, a formula, or a user's class with floats."""
    if not isinstance(material, Material):
        return False
    return isinstance(material, Model) or (is_custom(material) and bool(added_values(material)))


def prefixed(prefix: str, part: object) -> dict[str, Declaration]:
    """Return the parameters of a material within a model, each renamed to ``prefix_name``.

    A mixture's host with a "width" gives "host_width". A material that is no dispersion model
    gives none.
    """
    declarations = parameters_of(part) if is_model(part) else {}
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
    ``prefix``, such as "host". A material that is no dispersion model has its stated permittivity.
    """
    if is_model(part):
        return permittivity_with(part, frequency, unprefixed(prefix, values))
    return checked_index(part, frequency) ** 2


def part_with(prefix: str, part: Material, values: Values) -> Material:
    """Return ``part``, a material within a model, with new values of its parameters.

    ``values`` holds the whole model's parameters by name, and those of ``part`` start with
    ``prefix``, such as "host". A material that is no dispersion model is returned as it is.
    """
    return with_values(part, unprefixed(prefix, values)) if is_model(part) else part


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


class Summable(Model):
    """A model that can be added to others, and to a material that becomes the background."""

    def __add__(self, other: Material) -> "Additive":
        """Return the model that holds the dispersion terms of this one and of ``other``.

        If ``other`` is a material without such terms, it becomes the background permittivity.
        """
        if not isinstance(other, Material):
            raise InputError(
                f"Cannot add {other!r} to a material. Give a permittivity as background=..., or "
                "an index as Constant(index)."
            )
        (terms, ours), (more_terms, theirs) = summands(self), summands(other)
        if ours is not None and theirs is not None and ours != theirs:
            raise InputError(
                f"The sum has two backgrounds, {ours!r} and {theirs!r}. It counts one: "
                "give it in one term alone."
            )
        return _sum_of_terms([*terms, *more_terms], ours if theirs is None else theirs)

    def __radd__(self, other: Material | int) -> "Summable":
        return self if other == 0 else self + other  # type: ignore[operator]  # sum starts at 0

    def __mul__(self, count: int) -> "Additive":
        """Return a sum with that many of each term, as in ``3 * Lorentz()``."""
        count = min(whole_number(count, "The number of terms", 1), _MAX_TERMS + 1)
        terms, background = summands(self)
        return _sum_of_terms(list(terms * count), background)

    __rmul__ = __mul__


class FreeForm(Summable):
    """A whole permittivity of any form. In a sum it is one term, and needs no background."""


def summands(material: Material) -> "tuple[tuple[Term | FreeForm, ...], Material | float | None]":
    """Return the terms and the background that a material brings to a sum.

    A material without terms is all background. So is one whose ``index`` a user has written.
    """
    if isinstance(material, Additive) and not has_own_index(material):
        return material._terms, material.background
    if isinstance(material, FreeForm) and not has_own_index(material):
        return (material,), None
    return (), material


@attrs.frozen(repr=False)
class Additive(Summable):
    """A model whose permittivity is a background plus a sum of terms."""

    background: Material | float | None = attrs.field(
        default=None, converter=_background, kw_only=True
    )

    @property
    @abc.abstractmethod
    def _terms(self) -> "tuple[Term | FreeForm, ...]":
        """The dispersion terms that are summed, such as Drude's, each without a background."""

    @property
    def _names(self) -> list[dict[str, str]]:
        """For each dispersion term, a map from its parameters' names to those in the sum."""
        terms = self._terms
        keys = [term._PARAMETERS if isinstance(term, Term) else term._parameters for term in terms]
        is_built_in = [isinstance(term, Term) for term in terms]
        return names_in_sum(keys, is_built_in, has_background=self._has_constant)

    @property
    def _has_constant(self) -> bool:
        """True if the background is a number, given or left out. A formula needs no background."""
        if self.background is None:
            return not any(isinstance(term, FreeForm) for term in self._terms)
        return not isinstance(self.background, Material)

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The parameters of every dispersion term by name, and then those of the background."""
        parameters = {}
        for term, names in zip(self._terms, self._names, strict=True):
            if isinstance(term, Term):
                for key, parameter in term._PARAMETERS.items():
                    parameters[names[key]] = parameter.declared(names[key], getattr(term, key))
            else:
                for key, declaration in term._parameters.items():
                    parameters[names[key]] = declaration.renamed(names[key])
        if isinstance(self.background, Material) or not self._has_constant:
            return parameters | prefixed("background", self.background)
        return parameters | {"background": _BACKGROUND.declared("background", self.background)}

    @property
    def _span(self) -> tuple[float, float]:
        return span_of(self.background) if isinstance(self.background, Material) else (0.0, np.inf)

    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        """Return ε: the background plus each dispersion term, at frequencies in THz.

        ``values`` holds every parameter by name.
        """
        background: Any
        if isinstance(self.background, Material):
            background = part_permittivity("background", self.background, frequency, values)
        else:
            background = values["background"] if self._has_constant else 0.0
        return np.asarray(background + susceptibility_with(self, frequency, values))

    def _with(self, values: Values) -> Self:
        """Return a copy with new parameters, by name, in its dispersion terms and background."""
        terms = []
        for term, names in zip(self._terms, self._names, strict=True):
            of_term = {key: values[name] for key, name in names.items()}
            terms.append(
                with_fields(term, of_term) if isinstance(term, Term) else term._with(of_term)
            )
        background: Material | float | None
        if isinstance(self.background, Material):
            background = part_with("background", self.background, values)
        else:
            background = values["background"] if self._has_constant else None
        return _sum_of_terms(terms, background)  # type: ignore[return-value]


def names_in_sum(
    keys: Sequence[Collection[str]], is_built_in: Sequence[bool], *, has_background: bool
) -> list[dict[str, str]]:
    """Return, for each term of a sum, a map from its parameters' ``keys`` to the sum's names.

    If there are several built-in terms, theirs are numbered: the second's "width" is "width_2". A
    formula keeps the names that the user chose, and is not counted, unless two names clash.
    """

    def numbered(places: Sequence[int]) -> list[dict[str, str]]:
        """Return each term's names, numbered in turn for the terms at these places."""
        endings = {place: f"_{number}" for number, place in enumerate(places, start=1)}
        return [
            {key: key + endings.get(place, "") for key in of_term}
            for place, of_term in enumerate(keys)
        ]

    built_in = [place for place in range(len(keys)) if is_built_in[place]]
    names = numbered(built_in if len(built_in) > 1 else [])
    taken = [name for of_term in names for name in of_term.values()]
    taken += ["background"] * has_background
    return names if len(set(taken)) == len(taken) else numbered(range(len(keys)))


def _sum_of_terms(
    terms: "Sequence[Term | FreeForm]", background: Material | float | None
) -> Additive:
    """Return the model whose permittivity is ``background`` plus these dispersion terms.

    A single term keeps its own class, such as ``Drude``.
    """
    if not terms:
        raise InputError(f"{background!r} has an index of its own, and so no terms to repeat.")
    if len(terms) == 1 and isinstance(terms[0], Term):
        return with_fields(terms[0], {"background": background})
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
        return (self if self.background is None else with_fields(self, {"background": None}),)

    @staticmethod
    @abc.abstractmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        """Return this dispersion term's susceptibility at frequencies in THz.

        ``values`` holds its parameters by name.
        """


def _as_terms(terms: Sequence[Term | FreeForm]) -> tuple[Term | FreeForm, ...]:
    """Return the dispersion terms of a permittivity as a tuple, and refuse too many."""
    if len(terms) > _MAX_TERMS:
        raise InputError(f"A sum holds at most {_MAX_TERMS} terms. Use fewer, or a table.")
    return tuple(terms)


@attrs.frozen(repr=False)
class TermSum(Additive):
    """A sum of several terms on one background, as ``+`` makes it."""

    terms: tuple[Term | FreeForm, ...] = attrs.field(converter=_as_terms)

    @property
    def _terms(self) -> tuple[Term | FreeForm, ...]:
        return self.terms

    def __repr__(self) -> str:
        """Return the terms joined by +, with the background in the first that can hold one."""
        parts: list[object] = list(self.terms)
        holder = next((term for term in self.terms if isinstance(term, Term)), None)
        if holder is not None:
            parts[parts.index(holder)] = with_fields(holder, {"background": self.background})
        elif self.background is not None:
            parts.append(self.background)
        return " + ".join(map(repr, parts))


def permittivity_with(model: Material, frequency: Floats, values: Values) -> Complexes:
    """Return a model's permittivity at these frequencies in THz, for these parameter values."""
    if is_custom(model):
        of_model = {name: values[name] for name in parameters_of(model)}
        return custom_index(model, frequency, of_model) ** 2
    assert isinstance(model, Model)
    return model._permittivity(frequency, values)


def with_values(model: Material, values: Values) -> Material:
    """Return a copy of a model with its parameters set to ``values``, which must name every one.

    A user's class gets the nearest values that it accepts.
    """
    if is_custom(model):
        return nearest_custom(model, {name: values[name] for name in parameters_of(model)})
    assert isinstance(model, Model)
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
    total: Any = 0
    for term, names in zip(model._terms, model._names, strict=True):
        formula = term._formula if isinstance(term, Term) else term._permittivity
        total = total + formula(frequency, {key: values[name] for key, name in names.items()})
    return np.asarray(total)


def lacks_background(material: object) -> TypeGuard[Additive]:
    """True for a sum of built-in terms whose background permittivity is left out."""
    return isinstance(material, Additive) and material.background is None and material._has_constant


def is_free_form(model: Material) -> bool:
    """True for a model of a user's own form: their class, a formula, or a sum with a formula."""
    if isinstance(model, Additive) and not is_custom(model):
        return any(isinstance(term, FreeForm) for term in model._terms)
    return is_custom(model) or isinstance(model, FreeForm)


def built_in_terms(model: Material) -> tuple[Additive, dict[str, str]] | None:
    """Return the sum of a model's built-in terms alone, or None if it has none.

    With it comes a map from that sum's names for the terms' parameters to the model's.
    """
    if not (isinstance(model, Additive) and terms_of(model)):
        return None
    terms = [term for term in model._terms if isinstance(term, Term)]
    alone = TermSum(tuple(terms))
    pairs = zip(terms_of(alone), terms_of(model), strict=True)
    return alone, {new.names[key]: old.names[key] for new, old in pairs for key in new.names}


class NamedTerm(NamedTuple):
    """A term of a sum. ``names`` maps its own names for its parameters to the sum's."""

    names: dict[str, str]
    amplitude: str  # its own name for the parameter to which it is proportional
    formula: Callable[[Floats, Values], Complexes]


def terms_of(model: Additive) -> list[NamedTerm]:
    """Return a model's built-in terms, each with its formula and its parameters' names."""
    return [
        NamedTerm(names, term._AMPLITUDE, term._formula)
        for term, names in zip(model._terms, model._names, strict=True)
        if isinstance(term, Term)
    ]
