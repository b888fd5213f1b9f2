"""Fitted parameters as lines of text, rows of a table, and columns of a file."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np


class HasParameters(Protocol):
    @property
    def values(self) -> Mapping[str, Any]: ...
    @property
    def errors(self) -> Mapping[str, Any]: ...
    @property
    def total_errors(self) -> Mapping[str, Any]: ...
    @property
    def units(self) -> Mapping[str, str]: ...


def parameter_rows(fit: HasParameters) -> list[tuple[str, ...]]:
    """With the headings first. An array gives its range, and its median errors."""
    rows: list[tuple[str, ...]] = [("parameter", "value", "error", "total error", "unit")]
    for name, value in fit.values.items():
        if np.ndim(value):
            text = f"{np.nanmin(value):.4g} to {np.nanmax(value):.4g}"
        else:
            text = f"{value:.6g}"
        error, total = np.nanmedian(fit.errors[name]), np.nanmedian(fit.total_errors[name])
        errors = (f"{error:.2g}", f"{total:.2g}") if total else ("fixed", "fixed")
        rows.append((name, text, *errors, fit.units[name]))
    return rows


def parameter_lines(fit: HasParameters, *, total: bool = False) -> list[str]:
    """With ``total``, in short and with the total error alone."""
    _, *rows = parameter_rows(fit)
    width = 0 if total else max((len(row[0]) for row in rows), default=0)
    lines = []
    for name, value, error, whole, unit in rows:
        rest = f"{unit} (fixed)" if error == "fixed" else f"± {whole if total else error} {unit}"
        more = "" if total or whole == error else f" (total ± {whole})"
        if total and error != "fixed":  # to the error's last digit
            digits = np.log10(abs(float(value)) / float(whole) + 1)
            value = f"{float(value):#.{int(np.clip(digits + 2, 2, 6))}g}".rstrip(".")
        lines.append(f"{name:{width}} = {value} {rest.strip()}{more}")
    return lines


def parameter_columns(
    fit: HasParameters, correlations: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    names = list(fit.values)
    return {
        "parameter": names,
        "value": list(fit.values.values()),
        "error": [fit.errors[name] for name in names],
        "unit": [fit.units[name] for name in names],
        "fixed": [not fit.total_errors[name] for name in names],
        **{
            f"correlation_{x}": [row.get(y, np.nan) for y in names]
            for x, row in correlations.items()
        },
        "total_error": [fit.total_errors[name] for name in names],
    }
