"""A result as named columns: all of them for a saved table, and the main two for a summary."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import optional_module
from thzstack.results.base import ResultBase
from thzstack.sample.multilayer import has_unknown_sheet

# Each complex quantity has two columns, whose names end in this unit.
_COMPLEX_COLUMNS = {
    "permittivity": "",
    "conductivity": "_s_per_m",
    "photoconductivity": "_s_per_m",
    "sheet_conductance": "_s",
}
# The attribute behind each column of total errors. These follow a table's labels, since columns are
# only ever added at the end.
_TOTAL_ERROR_COLUMNS = {
    "n_total_std": "n_total_std",
    "k_total_std": "k_total_std",
    "sheet_conductance_total_std_s": "sheet_conductance_total_std",
}
# The real quantities whose errors end a table, with the units that end their columns' names.
_REAL_COLUMNS = {"absorption": "_per_cm", "loss_tangent": ""}
# What an error adds to the name of its column, and whether it is the total.
_KINDS_OF_ERROR = {"std": False, "total_std": True}


def column_readers(result: ResultBase) -> dict[str, Callable[[], Any]]:
    """Return, by the name of each column of a saved table, a function that computes it.

    The names can then be had without the work of computing a large series' columns.
    """
    return _first_column_readers(result) | _error_column_readers(result)


def _first_column_readers(result: ResultBase) -> dict[str, Callable[[], Any]]:
    """Return a function for each of the columns that are an attribute of the result, by name."""
    attributes = {name: name for name in ("n", "k", "n_std", "k_std", "valid", "cost")}
    attributes |= {f"{name}_per_cm": name for name in ("absorption", "absorption_limit")}
    for name, unit in _COMPLEX_COLUMNS.items():
        attributes |= {f"{name}_{part}{unit}": f"{name}.{part}" for part in ("real", "imag")}
    attributes["sheet_conductance_std_s"] = "sheet_conductance_std"
    attributes |= _TOTAL_ERROR_COLUMNS
    return {
        column: functools.partial(operator.attrgetter(attribute), result)
        for column, attribute in attributes.items()
    }


def _error_column_readers(result: ResultBase) -> dict[str, Callable[[], Any]]:
    """Return a function for the loss tangent, and for each error of a derived quantity, by name.

    An error's name is that of its value with "_std" or "_total_std" before the unit.
    """
    # Both parts of a complex quantity come from one variance.
    errors = functools.cache(result.uncertainty)

    def of_part(name: str, total: bool, part: int) -> Any:
        return errors(name, total)[part]

    readers: dict[str, Callable[[], Any]] = {"loss_tangent": lambda: result.loss_tangent}
    for name, unit in _REAL_COLUMNS.items():
        for kind, total in _KINDS_OF_ERROR.items():
            readers[f"{name}_{kind}{unit}"] = functools.partial(errors, name, total)
    for name, unit in _COMPLEX_COLUMNS.items():
        for kind, total in _KINDS_OF_ERROR.items():
            for number, part in enumerate(("real", "imag")):
                read = functools.partial(of_part, name, total, number)
                readers[f"{name}_{part}_{kind}{unit}"] = read
    return readers


def columns_of(
    result: ResultBase,
    labels: Mapping[str, Any] | None = None,
    later_labels: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return the columns of a result's table by name, with the frequency in THz first.

    ``labels`` holds any further columns that identify each row, such as a series' coordinates. They
    are placed just before the total errors of n and k, and ``later_labels`` just after those. The
    errors of the derived quantities come last.
    """
    columns = {name: read() for name, read in _first_column_readers(result).items()}
    totals = {name: columns.pop(name) for name in _TOTAL_ERROR_COLUMNS}
    errors = {name: read() for name, read in _error_column_readers(result).items()}
    first = {"frequency_thz": np.broadcast_to(result.frequency, result.valid.shape)}
    return {**first, **columns, **(labels or {}), **totals, **(later_labels or {}), **errors}


def joined_tables(tables: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return tables with the same columns as one, in which their rows follow one another."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def data_frame(columns: Mapping[str, Any]) -> Any:
    """Return named columns as a pandas DataFrame, with each array flattened."""
    pandas = optional_module("pandas", "pandas", "to_dataframe")
    return pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()})


@attrs.frozen(eq=False)
class CurveWithErrors:
    """One real quantity, such as n or k, with its stated and its total standard deviation.

    ``errors(total)`` computes either of those. It is called only when one is needed, since the
    errors of a large map take much memory and are not drawn. Without it they are NaN.
    """

    name: str
    values: Floats
    errors: Callable[[bool], Floats] | None = None

    @functools.cached_property
    def std(self) -> Floats:
        """The standard deviation from noise and the stated uncertainties."""
        return self.errors(False) if self.errors else np.broadcast_to(np.nan, self.values.shape)

    @functools.cached_property
    def total_std(self) -> Floats:
        """The standard deviation from all sources."""
        return self.errors(True) if self.errors else self.std


def real_curve(result: ResultBase, quantity: str) -> CurveWithErrors:
    """Return a result's named real quantity, such as the absorption, with its errors.

    There are two standard deviations: one from noise and the uncertainties that the user gave, and
    one from all sources.
    """
    errors = functools.partial(result.uncertainty, quantity)
    return CurveWithErrors(quantity, getattr(result, quantity), errors)


def complex_curves(
    result: ResultBase, quantity: str, names: tuple[str, str], scale: float = 1.0
) -> tuple[CurveWithErrors, CurveWithErrors]:
    """Return a complex quantity's real and imaginary part under two names, each with its errors.

    The values and errors are multiplied by ``scale``, to change their unit.
    """
    values = scale * getattr(result, quantity)
    errors = functools.cache(functools.partial(result.uncertainty, quantity))
    return (
        CurveWithErrors(names[0], values.real, lambda total: scale * errors(total)[0]),
        CurveWithErrors(names[1], values.imag, lambda total: scale * errors(total)[1]),
    )


def conductance_curves(result: ResultBase) -> tuple[CurveWithErrors, CurveWithErrors]:
    """Return the real and the imaginary part of the sheet conductance, in mS."""
    return complex_curves(result, "sheet_conductance", ("Re/mS", "Im/mS"), scale=1e3)


def headline(result: ResultBase) -> tuple[CurveWithErrors, CurveWithErrors]:
    """Return a result's main curves: n and k, or the two parts of a sheet's conductance in mS."""
    if has_unknown_sheet(result.stack):
        return conductance_curves(result)
    return (
        CurveWithErrors("n", result.n, lambda total: result.n_total_std if total else result.n_std),
        CurveWithErrors("k", result.k, lambda total: result.k_total_std if total else result.k_std),
    )
