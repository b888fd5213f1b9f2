"""Array types, and read-only array fields for frozen classes."""

from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from thzstack.errors import InputError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Number = TypeVar("Number", np.float64, np.complex128)

#: Points picked in steps of this fraction fall in line with no raster and no fringe.
GOLDEN_FRACTION = (5**0.5 - 1) / 2

# From this many values on, a table repays its further calls of numpy.
_LARGE_ARRAY = 1000
# exp(iφ) at steps so fine that the series of the rest needs no δ⁴: that term is under 1e-16.
_UNIT_CIRCLE = np.exp(2j * np.pi * np.fft.fftfreq(1 << 14))
_STEP = 2 * np.pi / _UNIT_CIRCLE.size
# That step in two parts: one whose multiples are exact, and the rest with what np.pi lacks of π.
_STEP_HEAD = float(np.float32(_STEP))
_STEP_TAIL = _STEP - _STEP_HEAD + 2 * np.sin(np.pi) / _UNIT_CIRCLE.size
# Adding this rounds a double to a whole number, which its lowest bits then hold.
_ROUNDER = 1.5 * 2.0**52


def _frozen(values: ArrayLike, dtype: DTypeLike) -> NDArray[Any]:
    """Return a read-only copy of that type, and refuse values that are not such numbers."""
    try:
        if dtype is np.float64 and np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=dtype, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"Expected an array of plain numbers ({error}).") from error
    array.flags.writeable = False
    return array


def frozen_floats(values: ArrayLike) -> Floats:
    """Return a read-only copy as an array of floats."""
    return _frozen(values, np.float64)


def frozen_complexes(values: ArrayLike) -> Complexes:
    """Return a read-only copy as an array of complex numbers."""
    return _frozen(values, np.complex128)


def read_only(values: ArrayLike) -> NDArray[Any]:
    """Return a view that cannot be changed. It is no copy, since an image's arrays are large."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def _same(first: Any, second: Any) -> bool:
    """True if both are None, or are equal arrays; NaN equals NaN."""
    if first is None or second is None:
        return first is second
    return bool(np.array_equal(first, second, equal_nan=True))


#: For ``attrs.field(eq=...)``: arrays compare by value, and NaN equals NaN.
BY_VALUE = attrs.cmp_using(eq=_same, require_same_type=False)


def squared_magnitude(values: Complexes) -> Floats:
    """Return ``abs(values) ** 2``, without taking the square root."""
    return np.square(values.real) + np.square(values.imag)


def complex_log(values: Complexes) -> Complexes:
    """Return ``numpy.log(values)`` by real operations, which numpy runs several times as fast."""
    result = np.empty(np.shape(values), np.complex128)
    result.real = np.log(np.abs(values))
    result.imag = np.angle(values)
    return result


def complex_exp(values: Complexes) -> Complexes:
    """Return ``numpy.exp(values)``, to rounding, several times as fast for a large array.

    Most processors work out sines one at a time. Here the angle is split into a whole number of
    small steps, whose exponential is in a table, and a rest δ, for which a short series will do.
    """
    if np.size(values) < _LARGE_ARRAY:
        return np.asarray(np.exp(values, dtype=np.complex128))
    steps = values.imag * (1 / _STEP)
    steps += _ROUNDER
    result = _UNIT_CIRCLE.take(steps.view(np.int64) & (_UNIT_CIRCLE.size - 1))
    steps -= _ROUNDER
    rest = values.imag - steps * _STEP_HEAD
    rest -= steps * _STEP_TAIL
    size, square = np.exp(values.real), np.square(rest)
    series = np.empty_like(result)
    np.multiply(1 - square / 2, size, out=series.real)
    size *= rest
    np.multiply(1 - square * (1 / 6), size, out=series.imag)
    result *= series
    return result


def true_runs(flags: Flags) -> Integers:
    """Return the (start, stop) indices of each run of true values, as (runs, 2)."""
    padded = np.zeros(flags.size + 2, bool)
    padded[1:-1] = flags
    return np.asarray((padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2))


def bridged(values: Floats, known: Flags) -> Floats:
    """Return a 2-D array with its entries that are not ``known`` filled in along each row.

    They are interpolated linearly between the known ones. Before the first and after the last of
    those, the nearest known value holds.
    """
    count = values.shape[1]
    bins = np.arange(count)
    left = np.maximum.accumulate(np.where(known, bins, -1), axis=1)
    right = np.minimum.accumulate(np.where(known, bins, count)[:, ::-1], axis=1)[:, ::-1]
    left, right = np.where(left < 0, right, left), np.where(right == count, left, right)
    low, high = (
        np.take_along_axis(values, neighbour % count, axis=1) for neighbour in (left, right)
    )
    return np.asarray(low + (high - low) * (bins - left) / np.maximum(right - left, 1))


def wrapped(phase: Floats) -> Floats:
    """Return the phase wrapped to the range from -π to π."""
    return np.asarray(phase - 2 * np.pi * np.rint(phase / (2 * np.pi)))


def interpolate_rows(wanted: Floats, known: Floats, rows: NDArray[Number]) -> NDArray[Number]:
    """Return every row interpolated linearly from the points ``known`` to the points ``wanted``."""
    position = np.interp(wanted, known, np.arange(known.size))
    left = position.astype(int)
    right = np.minimum(left + 1, known.size - 1)
    fraction = position - left
    return np.asarray(rows[..., left] * (1 - fraction) + rows[..., right] * fraction)


def pick_rows(values: Any, rows: Integers) -> Any:
    """Return ``values[rows]`` for an array of shape (measurements, frequencies).

    A value that all measurements share, with no such first axis or one of length 1, is returned as
    it is.
    """
    return values[rows] if np.ndim(values) == 2 and len(values) > 1 else values


def spread_rows(count: int, most: int) -> Integers:
    """Return the indices of at most ``most`` of ``count`` rows, evenly spread from
    first to last.
    """
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int64))


def median_of_numbers(values: Any) -> float:
    """Return the median of a number or an array without its NaNs; NaN if it holds no other."""
    numbers = np.ravel(values)[~np.isnan(np.ravel(values))]
    return float(np.median(numbers)) if numbers.size else np.nan
