"""A job file's graded media."""

from collections.abc import Callable, Mapping
from typing import Any

from thzstack.errors import checked_table, located
from thzstack.sample.graded import Graded
from thzstack.sample.materials import Material, Unknown

_NEEDED = "surface", "bulk", "depth"


def is_graded(value: object) -> bool:
    return isinstance(value, Mapping) and any(key in value for key in _NEEDED)


def graded_from(table: object, index_from: Callable[[Any], Material | Unknown]) -> Graded:
    keys = checked_table(table, (*_NEEDED, "face"), _NEEDED)
    for part in _NEEDED[:2]:
        with located(part):
            keys[part] = index_from(keys[part])
    return Graded(**keys)
