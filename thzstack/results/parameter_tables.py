"""Fitted parameters as a result keeps them: their budget, lines of text, and tables."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from thzstack.arrays import Floats, median_of_numbers
from thzstack.display import rounded_to_error
from thzstack.uncertainty.budget import Budget

# What stands in place of the errors of a value that was not fitted.
_FIXED = "fixed"


class HasParameters(Protocol):
    """A fit that has each parameter's value, errors and unit, by its name."""

    @property
    def values(self) -> Mapping[str, Any]: ...
    @property
    def errors(self) -> Mapping[str, Any]: ...
    @property
    def total_errors(self) -> Mapping[str, Any]: ...
    @property
    def units(self) -> Mapping[str, str]: ...


def budget_of_values(budget: Budget, columns: Sequence[int], scale: Floats | float = 1.0) -> Budget:
    """Return the error budget of only those parameters that a fit reports.

    ``budget`` holds the signed shift that each source of error causes in every parameter of a fit
    of one trace. ``columns`` are the indices of the reported parameters, whose shifts are
    multiplied by ``scale``. The result has the shape (values,). A source that moves none of them is
    left out.
    """
    chosen = budget.mapped(lambda shifts: shifts[..., 0, list(columns)] * scale)
    return Budget(chosen.shape, [part for part in chosen.shifts if part.values.any()])


def parameter_rows(fit: HasParameters) -> list[tuple[str, ...]]:
    """Return a table of the parameters as text, with its headings first.

    A value is rounded to its first error. A parameter that varies over a series is given as its
    range over the valid traces, with their median errors.
    """
    rows: list[tuple[str, ...]] = [("parameter", "value", "error", "total error", "unit")]
    for name in fit.values:
        values = _of_valid_traces(fit, fit.values[name])
        error, total = (
            median_of_numbers(_of_valid_traces(fit, table[name]))
            for table in (fit.errors, fit.total_errors)
        )
        value_text, error_text = rounded_range(values, error or total)
        if total:
            errors = (error_text if error else "0", rounded_range(values, total)[1])
        else:
            errors = (_FIXED, _FIXED)
        rows.append((name, value_text, *errors, fit.units[name]))
    return rows


def _of_valid_traces(fit: HasParameters, numbers: Any) -> Any:
    """Return an array over a series without the traces that are not valid, unless none is."""
    valid = np.asarray(getattr(fit, "valid", False))
    return numbers[valid] if np.ndim(numbers) and valid.any() else numbers


def parameter_lines(fit: HasParameters, *, total: bool = False) -> list[str]:
    """Return a line for each parameter, such as "centre = 1.0021 ± 0.0012 THz (total ± 0.0020)".

    With ``total``, the lines are short enough for a figure, and give the total error alone.
    """
    _, *rows = parameter_rows(fit)
    width = 0 if total else max((len(row[0]) for row in rows), default=0)
    lines = []
    for name, value, error, total_error, unit in rows:
        if error == _FIXED:
            text = f"{value} " + f"{unit} (fixed)".strip()
        elif error == "inf":
            text = f"{value} " + f"{unit} (not determined)".strip()
        elif total or error == "0":
            value, error = rounded_range(
                fit.values[name], median_of_numbers(fit.total_errors[name])
            )
            text = f"{value} ± {error} {unit}".strip()
        else:
            text = f"{value} ± {error} {unit}".strip()
            if total_error != error:
                text += f" (total ± {total_error})"
        lines.append(f"{name:{width}} = {text}")
    return lines


def rounded_range(values: float | Floats, error: float) -> tuple[str, str]:
    """Return a value, or the range of an array of them, and its error as rounded texts."""
    if not np.ndim(values):
        return rounded_to_error(float(values), error)
    highest, error_text = rounded_to_error(np.nanmax(values), error)
    return f"{rounded_to_error(np.nanmin(values), error)[0]} to {highest}", error_text


def parameter_columns(
    fit: HasParameters, correlations: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    """Return, by heading, the columns of a table with one row for each fit parameter.

    They hold its name, value, error, unit, whether it was fixed, its correlation with each
    parameter, and its total error.
    """
    names = list(fit.values)
    return {
        "parameter": names,
        "value": list(fit.values.values()),
        "error": [fit.errors[name] for name in names],
        "unit": [fit.units[name] for name in names],
        "fixed": [not fit.total_errors[name] for name in names],
        **{
            f"correlation_{first}": [row.get(second, np.nan) for second in names]
            for first, row in correlations.items()
        },
        "total_error": [fit.total_errors[name] for name in names],
    }
