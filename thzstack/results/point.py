"""A result read at a chosen frequency."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.frequencies import terahertz
from thzstack.results.base import ResultBase
from thzstack.warning import WarningText

# In THz. A frequency this near to a fitted one is that one, but for rounding.
_SAME_FREQUENCY = 1e-9


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Point:
    """A result's quantities at one frequency: numbers, or for a series arrays of its shape."""

    frequency: Any
    index: Any
    n: Any
    k: Any
    n_std: Any
    k_std: Any
    n_total_std: Any
    k_total_std: Any
    valid: Any
    permittivity: Any
    loss_tangent: Any
    absorption: Any
    conductivity: Any
    photoconductivity: Any
    sheet_conductance: Any
    sheet_conductance_std: Any
    sheet_conductance_total_std: Any

    def __repr__(self) -> str:
        if np.ndim(self.n):
            return f"<Point: {self.frequency} THz, arrays of shape {self.n.shape}>"
        text = (
            f"n = {self.n:.5g} ± {self.n_total_std:.2g}, k = {self.k:.3g} ± {self.k_total_std:.2g}"
        )
        if np.isnan(self.n):
            text = f"{self.sheet_conductance:.4g} ± {self.sheet_conductance_total_std:.2g} S"
        return f"<Point: {self.frequency:g} THz, {text}{'' if self.valid else ', not valid'}>"


def inside_band(result: ResultBase, frequency: object) -> float:
    """The frequency in THz, refused if it lies outside those that were fitted."""
    wanted, (low, high) = terahertz(frequency, "The frequency"), result.frequency[[0, -1]]
    if not low - _SAME_FREQUENCY <= wanted <= high + _SAME_FREQUENCY:
        raise InputError(
            f"{wanted:g} THz is outside the band, {low:g} to {high:g} THz. Choose a frequency "
            "within it, or extract again with a wider band."
        )
    return wanted


def interpolated(result: ResultBase, frequency: Floats) -> ResultBase:
    """On straight lines between the fitted points, and valid only between two valid ones."""
    known = result.frequency
    left = np.maximum(known.searchsorted(frequency + _SAME_FREQUENCY) - 1, 0)
    right = np.minimum(known.searchsorted(frequency - _SAME_FREQUENCY), known.size - 1)
    share = np.interp(frequency, known, np.arange(known.size)) - left
    fields: dict[str, Any] = {
        str(x.alias): getattr(result, x.name) for x in attrs.fields(ResultBase)
    }
    for name, values in fields.items():
        if isinstance(values, np.ndarray) and values.dtype != bool:
            below, above = values[..., left], values[..., right]
            with np.errstate(invalid="ignore"):  # an error may be infinite
                fields[name] = np.where(left == right, below, below * (1 - share) + above * share)
    fields.update(frequency=frequency, valid=result.valid[..., left] & result.valid[..., right])
    return ResultBase(**fields)


def point_at(
    result: ResultBase, frequency: float | str | Sequence[float | str] | Floats
) -> tuple[Point, list[WarningText]]:
    """The point, and a warning if it is not valid."""
    asked = np.array(frequency, dtype=object)
    there = interpolated(result, np.array([inside_band(result, x) for x in asked.flat]))
    values = {name: getattr(there, name) for name in attrs.fields_dict(Point)}
    values = {name: x.reshape(x.shape[:-1] + asked.shape) for name, x in values.items()}
    point = Point(**{name: x if x.ndim else x.item() for name, x in values.items()})
    if there.valid.all():
        return point, []
    bad = there.frequency[np.nonzero(~there.valid)[-1][0]]
    count = f" ({np.sum(~there.valid)} of {there.valid.size} values)" * (there.valid.size > 1)
    text = (
        f"The result is not valid at {bad:g} THz{count}, so its numbers there cannot be trusted. "
        "Use only those marked valid, or choose another frequency."
    )
    return point, [WarningText(text, "point-not-valid")]
