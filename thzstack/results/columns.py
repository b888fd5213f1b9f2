"""A result as named columns: all of them for a saved table, and the main two for a summary."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import optional_module
from thzstack.results.base import ResultBase
from thzstack.sample.multilayer import has_unknown_sheet

_COMPLEX_COLUMNS = {
    "permittivity": "",
    "conductivity": "_s_per_m",
    "photoconductivity": "_s_per_m",
    "sheet_conductance": "_s",
}
# Columns are only ever added at the end of a table.
_TOTALS = {
    "n_total_std": "n_total_std",
    "k_total_std": "k_total_std",
    "sheet_conductance_total_std_s": "sheet_conductance_total_std",
}


def readers_of(result: ResultBase) -> dict[str, Callable[[], Any]]:
    """The columns of a saved table, each as a function that computes it."""
    sources = {name: name for name in ("n", "k", "n_std", "k_std", "valid", "cost")}
    sources |= {f"{name}_per_cm": name for name in ("absorption", "absorption_limit")}
    for name, unit in _COMPLEX_COLUMNS.items():
        sources |= {f"{name}_{part}{unit}": f"{name}.{part}" for part in ("real", "imag")}
    sources["sheet_conductance_std_s"] = "sheet_conductance_std"
    sources |= _TOTALS
    return {name: functools.partial(operator.attrgetter(x), result) for name, x in sources.items()}


def columns_of(result: ResultBase, labels: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """A table's columns. ``labels`` tell its rows apart, and stand before the total errors."""
    columns = {name: read() for name, read in readers_of(result).items()}
    totals = {name: columns.pop(name) for name in _TOTALS}
    frequency = np.broadcast_to(result.frequency, result.valid.shape)
    return {"frequency_thz": frequency, **columns, **(labels or {}), **totals}


def data_frame(columns: Mapping[str, Any]) -> Any:
    pandas = optional_module("pandas", "pandas", "to_dataframe")
    return pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()})


class Headline(NamedTuple):
    """One real quantity, such as n or k, with its two errors."""

    name: str
    values: Floats
    std: Floats
    total_std: Floats


def conductance_parts(result: ResultBase) -> tuple[Headline, Headline]:
    """The two parts of the sheet conductance, in mS."""
    values = 1e3 * result.sheet_conductance
    stds = 1e3 * result.sheet_conductance_std, 1e3 * result.sheet_conductance_total_std
    return Headline("Re/mS", values.real, *stds), Headline("Im/mS", values.imag, *stds)


def headline(result: ResultBase) -> tuple[Headline, Headline]:
    """n and k, or the two parts of a sheet's conductance in mS."""
    if has_unknown_sheet(result.stack):
        return conductance_parts(result)
    return (
        Headline("n", result.n, result.n_std, result.n_total_std),
        Headline("k", result.k, result.k_std, result.k_total_std),
    )
