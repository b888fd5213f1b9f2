"""A permittivity written as text, so that a job file can hold any model and still run no code."""

import functools
import keyword
import re
import types
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError, located
from thzstack.sample.material_parameters import trial_index
from thzstack.sample.models import FreeForm, Values
from thzstack.solvers.declarations import (
    Component,
    Declaration,
    Quantity,
    declared_by_user,
)
from thzstack.solvers.domain import Domain
from thzstack.solvers.expressions import RESERVED_WORDS, Expression
from thzstack.units import real_number

_FREQUENCY = "f"
_MAX_PARAMETERS = 60  # more than a spectrum can determine; it bounds the work of a fit
# By a name that no parameter may have, what it means already.
_TAKEN_NAMES = {_FREQUENCY: "the frequency", "thickness": "the layer's thickness"}


@attrs.frozen(init=False, repr=False, slots=False)
class Formula(FreeForm):
    """A permittivity written as text, with named parameters that a fit can free.

    It is the whole permittivity, and can be added to other formulas and to terms such as
    :class:`Lorentz`. Fields go as exp(-iωt), so loss is a positive imaginary part. The text is
    never run as code.

    Parameters
    ----------
    text
        Arithmetic on ``f``, the frequency in THz, and on the parameters. It may hold numbers such
        as ``2.5`` and ``1j``, ``+ - * / **``, brackets, ``pi``, and the functions ``sqrt``,
        ``exp``, ``log``, ``sin``, ``cos``, ``tan``, ``arctan``, ``sinh``, ``cosh``, ``tanh``,
        ``abs``, ``real``, ``imag`` and ``conj``.
    **values
        Each parameter's value, a real number, which is where a fit starts. They are kept in the
        mapping ``values``, and as attributes.

    Examples
    --------
    >>> import thzstack as ts
    >>> film = ts.Formula("1 - weight / f**2 + 1j * normal / f", weight=6e3, normal=4e3)
    >>> permittivity = complex(film.index(2.0)) ** 2
    >>> round(permittivity.real), round(permittivity.imag), film.weight
    (-1499, 2000, 6000.0)
    """

    text: str
    # Pairs of a name and its value, which unlike a dict can be hashed.
    _values: tuple[tuple[str, float], ...]

    def __init__(self, text: str, /, **values: float) -> None:
        """Refuse a text that cannot be read, and values that do not match its names."""
        if len(values) > _MAX_PARAMETERS:
            raise InputError(f"A formula has at most {_MAX_PARAMETERS} parameters. Use fewer.")
        for name in values:
            _check_name(name)
        numbers = {name: real_number(value, f"Formula: {name}") for name, value in values.items()}
        self.__attrs_init__(text, tuple(numbers.items()))
        with located("Formula"):
            used = self._expression.names
        if unused := [name for name in values if name not in used]:
            raise InputError(
                f"The formula {text!r:.200} does not use {unused[0]!r}. Check its spelling, or "
                "leave it out."
            )

    @property
    def values(self) -> Mapping[str, float]:
        """Each parameter's value, by its name."""
        return types.MappingProxyType(dict(self._values))

    def __getattr__(self, name: str) -> float:
        """Return the value of the parameter of that name."""
        values: dict[str, float] = dict(vars(self).get("_values", ()))
        if name not in values:
            raise AttributeError(f"A Formula has no attribute or parameter {name!r}.")
        return values[name]

    def __repr__(self) -> str:
        arguments = [repr(self.text), *(f"{name}={value:.6g}" for name, value in self._values)]
        return f"Formula({', '.join(arguments)})"

    @functools.cached_property
    def _expression(self) -> Expression:
        return Expression.of(self.text, [_FREQUENCY, *self.values], "text", is_complex=True)

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """Every named value, without bounds, by its name."""
        named = [
            Declaration(Quantity(name, Component.MATERIAL), value) for name, value in self._values
        ]
        return declared_by_user(Domain(dict(self._values), self._with, trial_index), {}, named)

    def _permittivity(self, frequency: Floats, values: Values) -> Complexes:
        """Return ε at these frequencies in THz, for these values of the parameters."""
        permittivity = self._expression({**values, _FREQUENCY: frequency})
        return np.asarray(permittivity + np.zeros(np.shape(frequency), complex))

    def _with(self, values: Values) -> Self:
        """Return a copy with its parameters set to ``values``, without parsing the text again."""
        copy = object.__new__(type(self))
        new_values = tuple((name, float(values[name])) for name, _ in self._values)
        vars(copy).update(vars(self), _values=new_values)
        return copy


def _check_name(name: str) -> None:
    """Refuse a parameter's name that a formula could not use, or that means something else."""
    if name in _TAKEN_NAMES:
        raise InputError(f"Formula: {name!r} is {_TAKEN_NAMES[name]}. Rename that parameter.")
    is_plain = name.isascii() and name.isidentifier() and not name.startswith("_")
    if not is_plain or name in RESERVED_WORDS or keyword.iskeyword(name):
        raise InputError(
            f"Formula: {name!r} cannot name a parameter. Use Latin letters, digits and _, with a "
            "letter first, and no function's name or word of Python's, such as 'exp' or 'lambda'."
        )


def formula_from_fields(text: str, values: Any) -> Formula:
    """Return the formula whose fields a file holds: its text, and pairs of a name and a value."""
    return Formula(text, **dict(values))


def names_in(text: str) -> list[str]:
    """Return the words of a formula's text that would be its parameters, each once and in order.

    The text need not be complete. A word that a bracket follows is taken for a function.
    """
    words = re.findall(r"(?<![\w.])[A-Za-z]\w*\b(?!\s*\()", text)
    return [word for word in dict.fromkeys(words) if word not in {_FREQUENCY, *RESERVED_WORDS}]
