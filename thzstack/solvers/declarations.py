"""How a part of a measurement declares the numbers that a fit may change.

A layer, a material, a geometry and the instrument each list their own parameters, as a
:class:`Declaration` for each, and each returns a copy of itself with changed values. The code that
fits them asks a parameter's :class:`Quantity` about its nature, and need not know the component.
"""

import enum
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from thzstack.solvers.domain import Domain
from thzstack.solvers.user_fields import with_fields

Holder = TypeVar("Holder")

#: By a parameter's name, what is added to its stated value: a number for one trial, or a column
#: with one row for each of many trials.
Increments = Mapping[str, Any]


class Component(enum.StrEnum):
    """The part of a measurement to which a parameter belongs."""

    LAYER = "a layer, whatever it is made of"
    MEDIUM = "a crystal or a graded medium as a whole"
    MATERIAL = "one index: a plain medium, a crystal's ray, or a graded medium's surface or bulk"
    NAMED_MATERIAL = "a published material, wherever the measurement holds it"
    GEOMETRY = "the geometry"
    BEAM = "the instrument's beam"
    DRIFT = "the instrument's drift between the two scans"


class Quantity(NamedTuple):
    """A kind of number that a fit can change, and how a change in it enters the model."""

    name: str
    component: Component
    unit: str = ""
    #: The entry of the error budget under which a prior on it counts.
    source: str = "prior"
    #: Whether one evaluation of the chain can take a column of trial values of it.
    is_batched: bool = True
    #: Whether it only multiplies the sample's trace, and leaves the chain as it is.
    multiplies_trace: bool = False
    #: Whether the user's stack, geometry or instrument can hold its value. A drift has no field.
    is_described: bool = True
    #: Whether components of one name change by the same factor, and not by the same amount.
    changes_in_proportion: bool = False
    #: Makes one declaration of those of several components that vary together, where the first
    #: one's will not do.
    merge: "Callable[[Sequence[Declaration]], Declaration] | None" = None


class UserValue(NamedTuple):
    """One value of a user's model, by its ``name`` among those that the ``domain`` accepts.

    Trying values takes time, so its bounds and its scale are found only once a fit frees it.
    ``has_scale`` is True for a value that a built-in base class has declared a scale for.
    """

    domain: Domain
    name: str
    has_scale: bool = False


class Declaration(NamedTuple):
    """One parameter of one component: its stated value, its range, and how to search for it.

    All numbers are in the quantity's unit.
    """

    quantity: Quantity
    value: float | None = None  # as stated; None if a model leaves it out
    low: float = -math.inf  # the ends of the physical range
    high: float = math.inf
    std: float = 0.0  # the stated uncertainty; zero for none
    start: float | None = None  # where a fit begins, if not at the stated value
    scale: float = 1.0  # a small change, from which the finite-difference step is taken
    span: float = 1e6  # the longest step, and the error where the data say nothing
    searched: tuple[float, float] | None = None  # where other minima may lie
    #: It counts as determined while its error is under this fraction of it, or under this much.
    tolerance: tuple[float, float] = (1 / 3, 0.0)
    #: For a parameter of a user's model, where to find what the model does not declare.
    user_value: UserValue | None = None
    acts_by_square: bool = False  # whether the model is nearer to linear in its square

    @property
    def unit(self) -> str:
        """The quantity's unit."""
        return self.quantity.unit

    def renamed(self, name: str) -> "Declaration":
        """Return a copy whose quantity has this name."""
        return self.with_quantity(name=name)

    def with_quantity(self, **fields: Any) -> "Declaration":
        """Return a copy whose quantity has these new fields."""
        return self._replace(quantity=self.quantity._replace(**fields))

    def with_std(self, std: float, source: str) -> "Declaration":
        """Return a copy with a stated uncertainty, which counts under ``source`` in a budget."""
        return self._replace(std=std, quantity=self.with_quantity(source=source).quantity)

    def of_user(self, user_value: UserValue) -> "Declaration":
        """Return a copy that stands for this value of a user's model."""
        return self._replace(user_value=user_value)


def by_name(*declarations: Declaration) -> dict[str, Declaration]:
    """Return the declarations, each under the name of its quantity."""
    return {declaration.quantity.name: declaration for declaration in declarations}


def stated_values(declared: Mapping[str, Declaration]) -> dict[str, float]:
    """Return the value of each ``declared`` parameter by name; one that is left out counts as 0."""
    return {name: declaration.value or 0.0 for name, declaration in declared.items()}


def increments_to(
    declared: Mapping[str, Declaration], values: Mapping[str, float]
) -> dict[str, float]:
    """Return what must be added to each ``declared`` parameter to give its entry in ``values``.

    A parameter that has that value already is left out.
    """
    return {
        name: values[name] - (declaration.value or 0.0)
        for name, declaration in declared.items()
        if values[name] != declaration.value
    }


def declared_by_user(
    domain: Domain, inherited: Mapping[str, Declaration], added: Sequence[Declaration]
) -> dict[str, Declaration]:
    """Return the parameters of an object of a user's class, by name.

    ``inherited`` are those that a built-in base class declares, and ``added`` are the class's own.
    Each refers to ``domain``, which tells the values that the class accepts.
    """
    return {
        name: declaration.of_user(UserValue(domain, name, name in inherited))
        if name in domain.stated
        else declaration
        for name, declaration in (dict(inherited) | by_name(*added)).items()
    }


def with_fields_increased(holder: Holder, increments: Increments) -> Holder:
    """Return a copy of an attrs object with each increment added to the field of its name."""
    if not increments:
        return holder
    fields = {name: getattr(holder, name) + amount for name, amount in increments.items()}
    return with_fields(holder, fields)


def as_row(values: Any) -> Any:
    """Return a 1-D array over frequency reshaped to (1, frequencies).

    The new first axis broadcasts against the many sets of parameter values that a fit tries at
    once. A constant array becomes one number, as (1, 1), which spares much work.
    """
    return values[None, :1] if (values == values[0]).all() else values[None]
