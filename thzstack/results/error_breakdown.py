"""How the total errors of fitted values are made up, in a form that is small enough for images."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Floats, frozen_floats
from thzstack.uncertainty.budget import Budget

#: By name, the value and the total error of each nuisance: numbers, or arrays over a series.
Nuisance = dict[str, tuple[Any, Any]]


def number_or_array(value: Any) -> Any:
    return frozen_floats(value) if np.ndim(value) else float(value)


def numbers_by_name(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: number_or_array(value) for name, value in values.items()}


def _are_equal(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """True if two tables have the same names in the same order, and the same numbers or arrays."""
    return list(first) == list(second) and all(
        np.array_equal(first[name], second[name], equal_nan=True) for name in first
    )


#: For ``attrs.field(eq=...)`` on a table of numbers or arrays by name.
SAME_TABLE = attrs.cmp_using(eq=_are_equal)


def as_nuisance(table: Mapping[str, Any] | None) -> Nuisance | None:
    """Return a fit's nuisance parameters as (value, error) by name; None stays None."""
    if table is None:
        return None
    return {
        name: (number_or_array(value), number_or_array(error))
        for name, (value, error) in table.items()
    }


def nuisance_at(nuisance: Nuisance | None, index: tuple[int, ...]) -> Nuisance | None:
    """Return the nuisances of the one trace at this index of a series; None stays None."""
    if nuisance is None:
        return None
    return {name: (value[index], error[index]) for name, (value, error) in nuisance.items()}


@attrs.frozen
class ErrorBreakdown:
    """The errors of fitted values by their source, and the correlation of their totals.

    Each array in ``sources`` has the shape (*series, values), and ``correlation`` has the shape
    (*series, values, values). A single fit has no axes of a series.
    """

    sources: dict[str, Floats] = attrs.field(converter=numbers_by_name, eq=SAME_TABLE, hash=False)
    correlation: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)

    def __attrs_post_init__(self) -> None:
        """Refuse arrays whose shapes differ, as in a damaged file."""
        if any(np.shape(std) != self.correlation.shape[:-1] for std in self.sources.values()):
            raise ValueError("the errors do not match their correlations")

    @classmethod
    def of(cls, budget: Budget) -> Self:
        """Return the breakdown of the values whose signed errors are in ``budget``."""
        stds = {source: budget.only(source).std() for source in budget.sources}
        return cls(stds, budget.correlation())

    def at(self, index: tuple[int, ...]) -> Self:
        """Return the breakdown of the one trace at this index of a series."""
        stds = {source: std[index] for source, std in self.sources.items()}
        return type(self)(stds, self.correlation[index])

    def check_shape(self, series: tuple[int, ...], count: int) -> None:
        """Raise ValueError unless it is that of ``count`` values over a series of this shape."""
        if self.correlation.shape != (*series, count, count):
            raise ValueError("the errors do not match the values")
