"""The order and coordinates of a file's measurements, from what each records of itself."""

import contextlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from thzstack.arrays import Floats
from thzstack.files.tables import labels
from thzstack.files.tables.numbered_names import natural_key, numbered_axis
from thzstack.files.tables.table import Table

_POSITION_WORDS = labels.STAGE | {"x", "y", "z"}
_CLOCK_WORDS = frozenset({"time", "date", "timestamp"})


def order_and_coordinates(tables: Mapping[str, Table]) -> tuple[list[str], dict[str, Floats]]:
    """Return the names of a file's measurements in order, and the series' axes among them.

    The axes come from the metadata. One quantity that differs in every measurement, such as a
    temperature, gives one axis. Two that fill a grid, such as x and y, give an image. Otherwise the
    dict of axes is empty.
    """
    names = sorted(tables, key=natural_key)
    for numbers in numbered_axis(names).values():
        names = [names[index] for index in np.argsort(numbers)]
    varying = _varying_entries([_numeric_metadata(tables[name].metadata) for name in names])
    varying = {
        key: values for key, values in varying.items() if labels.has_word(key, _POSITION_WORDS)
    } or varying
    axes = {key: np.unique(values) for key, values in varying.items()}
    positions = set(zip(*varying.values(), strict=True))
    if not len(positions) == len(names) == math.prod(axis.size for axis in axes.values()):
        return names, {}
    return [names[index] for index in np.lexsort(list(varying.values())[::-1])], axes


def _numeric_metadata(metadata: Mapping[str, str]) -> dict[str, float]:
    """Return the entries that are finite numbers, other than dates and times of day.

    An entry "coordinates" is split into x, y and z.
    """
    entries = dict(metadata)
    entries |= zip("xyz", entries.pop("coordinates", "").split(","), strict=False)
    numbers = {}
    for key, text in {**entries, **metadata}.items():
        with contextlib.suppress(ValueError):
            if key.casefold() not in _CLOCK_WORDS | {"coordinates"} and math.isfinite(float(text)):
                numbers[key] = float(text)
    return numbers


def _varying_entries(records: Sequence[Mapping[str, float]]) -> dict[str, Floats]:
    """Return each key that all records have but do not agree on, with its value in each."""
    shared = [key for key in sorted(records[0]) if all(key in record for record in records)]
    columns = {key: np.array([record[key] for record in records]) for key in shared}
    return {key: values for key, values in columns.items() if values.min() < values.max()}
