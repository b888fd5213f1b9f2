"""The groups of layers that a job repeats, such as the periods of a Bragg mirror."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from thzstack.errors import InputError, checked_table, located
from thzstack.sample.multilayer import check_layer_count
from thzstack.units import whole_number


class WrittenLayer(NamedTuple):
    """One layer's table in a job, without its ``repeat``."""

    table: Any
    #: Its place among the layers as they are written, from 1, which gives its default name.
    number: int
    #: What messages call it, such as "[[layer]] 2: layers 1".
    origin: str


class Period(NamedTuple):
    """Layers that follow each other ``repeat`` times. None means that they are not repeated."""

    layers: list[WrittenLayer]
    repeat: int | None


def periods_in(listed: object, key: str) -> list[Period]:
    """Return one period for each table that a job lists under ``key``, such as "layer".

    A table is a layer, or a group that lists its ``layers``. Either may have a ``repeat``. Repeats
    within a group are written out.
    """
    if not isinstance(listed, list):
        raise InputError(f"start each layer with [[{key}]], in double brackets.")
    return _periods(listed, f"[[{key}]]", itertools.count(1))


def written_out(periods: list[Period]) -> list[WrittenLayer]:
    """Return the layers of these periods from front to back, each as often as it is repeated."""
    counts = [1 if period.repeat is None else period.repeat for period in periods]
    pairs = list(zip(periods, counts, strict=True))
    check_layer_count(sum(len(period.layers) * count for period, count in pairs))
    return [layer for period, count in pairs if period.layers for layer in period.layers * count]


def _periods(tables: list[Any], heading: str, numbers: Iterator[int]) -> list[Period]:
    """Return the period of each table in a list, which messages call ``heading``.

    Each layer takes the next of ``numbers``.
    """
    periods = []
    for position, table in enumerate(tables, start=1):
        origin, repeat = f"{heading} {position}", None
        with located(origin):
            if isinstance(table, Mapping) and "repeat" in table:
                table = dict(table)
                repeat = whole_number(table.pop("repeat"), "repeat", least=0)
            members = _members_of(table)
        if members is None:
            periods.append(Period([WrittenLayer(table, next(numbers), origin)], repeat))
        else:
            inner = _periods(members, f"{origin}: layers", numbers)
            periods.append(Period(written_out(inner), repeat))
    return periods


def _members_of(table: object) -> list[Any] | None:
    """Return the tables that a group lists as its ``layers``, or None if it is a single layer."""
    if not isinstance(table, Mapping) or table.keys().isdisjoint(("layers", "layer")):
        return None
    with located("a group has only repeat and its layers"):
        members = checked_table(table, ("layers", "repeat"), ("layers",))["layers"]
    if not isinstance(members, list) or not members:
        raise InputError(
            "layers lists those of one period, as in "
            'layers = [{ name = "a", thickness = 50, index = 3.4 }, { name = "b", ... }].'
        )
    return members
