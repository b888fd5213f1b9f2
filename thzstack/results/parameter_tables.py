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
    rows = [("parameter", "value", "error", "total error", "unit")]
    for name, value in fit.values.items():
        text = (
            f"{np.nanmin(value):.4g} to {np.nanmax(value):.4g}"
            if np.ndim(value)
            else f"{value:.6g}"
        )
        errors = [np.nanmedian(own[name]) for own in (fit.errors, fit.total_errors)]
        own, total = (f"{x:.2g}" if errors[1] else "fixed" for x in errors)
        rows.append((name, text, own, total, fit.units[name]))
    return list(rows)


def parameter_lines(fit: HasParameters, *, total: bool = False) -> list[str]:
    """With ``total``, in short and with the total error alone."""
    _, *rows = parameter_rows(fit)
    width, lines = 0 if total else max((len(row[0]) for row in rows), default=0), []
    for name, value, error, whole, unit in rows:
        rest = f"{unit} (fixed)" if error == "fixed" else f"± {whole if total else error} {unit}"
        more = f" (total ± {whole})" * (whole != error and not total)
        value = f"{float(value):.4g}" if total else value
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
