"""From the user's ``free`` to parameters and ties."""

import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.errors import InputError, checked_table, located, suggestion
from thzstack.experiment.changes import varies
from thzstack.sample.layer import THICKNESS
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Parameters, Tie
from thzstack.solvers.ties import Formula
from thzstack.units import length, real_number

#: By each parameter's name, a table of lmfit's keys and ``std``.
Tables = dict[str, dict[str, Any]]
_LMFIT_KEYS = ("value", "min", "max", "vary", "expr")


def tables_of(free: object, known: Mapping[str, Parameter]) -> Tables:
    """With each ``LAYER.*`` spelled out. A name of its own overrules that."""
    items = [free] if isinstance(free, str) else free
    if not isinstance(items, Iterable) or not (names := list(items)):
        raise InputError(
            f"free is {free!r}. Name the parameters to fit, such as ['film.thickness', 'film.*']."
        )
    tables: Tables = {}
    for name in names:
        with located(f"Parameter {name!r}"):
            table = as_table(items[name]) if isinstance(items, Mapping) else {}
        for own in spelled_out(name, known):
            tables[own] = (
                tables.get(own, {}) | table if own == name else table | tables.get(own, {})
            )
    return tables


def spelled_out(name: object, known: Mapping[str, Parameter]) -> list[str]:
    if isinstance(name, str) and name in known:
        return [name]
    owner, _, what = str(name).rpartition(".")
    own = [x for x in known if x.rpartition(".")[0] == owner]
    if what == "*" and (found := [x for x in own if varies(known[x], Component.MATERIAL)]):
        return found
    if owner and own:
        why = " Only a constant index or a model has parameters." * (what in ("n", "k", "*"))
        listed = ", ".join(map(repr, own))
        raise InputError(f"There is no parameter {name!r}.{why} {owner!r} has {listed}.")
    if f"{name}.thickness" in known:
        raise InputError(f"{name!r} is a layer. Say what of it is free, as in '{name}.thickness'.")
    if name == "offset":
        raise InputError("An offset belongs to a reflection. Give geometry=Reflection(...).")
    raise InputError(f"There is no parameter {name!r}. {suggestion(str(name), known)}")


def as_table(entry: Any) -> dict[str, Any]:
    """From a dict, a plain starting value or an ``lmfit.Parameter``."""
    if isinstance(entry, int | float | str | np.number):
        return {"value": entry}
    if not hasattr(entry, "vary"):
        return {} if entry is None else checked_table(entry, (*_LMFIT_KEYS, "std"))
    if entry.expr:
        return {"expr": entry.expr}
    # lmfit gives a parameter without a value that of its lower bound.
    keys = ("min", "max", "vary") + ("value",) * (not entry.vary or entry.value != entry.min)
    return {key: getattr(entry, key) for key in keys}


def parameters_from(tables: Tables, known: Mapping[str, Parameter]) -> Parameters:
    """A fixed value is a tie to a constant, and so is any other parameter that a tie names."""
    items, ties = [], {}
    for name, table in tables.items():
        with located(f"Parameter {name!r}"):
            item, vary = _limited(known[name], table), table.get("vary", True)
            if not isinstance(vary, bool | np.bool_):
                raise InputError(f"vary is true or false, not {vary!r}.")
            if table.get("expr") is not None:
                if "std" in table:
                    raise InputError("it is tied, so give the std to what its expr names.")
                ties[name] = Tie(item, Formula.of(table["expr"], known))
            elif vary:
                items.append(item)
            else:
                ties[name] = _fixed(item)
    if tables and not items:
        raise InputError("Every parameter is fixed or tied, so there is nothing to fit. Free one.")
    for name in {x for tie in ties.values() for x in tie.formula.names} - tables.keys():
        with located(f"Parameter {name!r}"):
            ties[name] = _fixed(attrs.evolve(known[name], value=known[name].origin))
    try:
        order = graphlib.TopologicalSorter({x: ties[x].formula.names for x in sorted(ties)})
        return Parameters(items, tuple(ties[x] for x in order.static_order() if x in ties))
    except graphlib.CycleError as error:
        circle = " → ".join(map(repr, reversed(error.args[1])))
        raise InputError(f"The ties go in a circle: {circle}. Leave one of them free.") from None


def _fixed(item: Parameter) -> Tie:
    if math.isnan(item.value):
        raise InputError("it is fixed but has no value. Give it one.")
    return Tie(item, Formula.constant(item.value))


def _limited(item: Parameter, table: Mapping[str, Any]) -> Parameter:
    def number(key: str, default: float) -> float:
        value = table.get(key)
        if value is None or (isinstance(value, float) and math.isinf(value) and key != "value"):
            return default
        return length(value) if item.unit == "um" else real_number(value, key)

    # A thickness has no physical upper end, only a default one.
    is_thickness = varies(item, THICKNESS)
    value = number("value", item.value)
    grown = max(1.0, value / item.value, number("min", 0) / item.value) if is_thickness else 1.0
    low, high = max(number("min", item.low), item.low), number("max", item.high * grown)
    high = high if is_thickness else min(high, item.high)
    if low >= high:
        raise InputError(
            f"min and max leave no room within the physical range, {item.low:g} to "
            f"{math.inf if is_thickness else item.high:g}. Widen them, or set vary to false."
        )
    if (value < low or value > high) and ("value" in table or varies(item, Component.MATERIAL)):
        raise InputError(f"its value, {value:g}, is outside {low:g} to {high:g}. Move one of them.")
    if not (std := number("std", item.std)) > 0:
        raise InputError("std must be above zero. To fix the value, set vary to false.")
    if std < math.inf and math.isnan(value):
        raise InputError("a prior needs a mean. Give a value beside the std.")
    searched = item.searched and (
        item.searched[0] + value - item.value,
        item.searched[1] + value - item.value,
    )
    if searched:
        ends = number("min", searched[0]), number("max", searched[1])
        searched = max(ends[0], low), min(ends[1], high)
        searched = searched if searched[0] < searched[1] else (low, min(high, 2 * low + item.span))
    span = searched[1] - searched[0] if searched and is_thickness else item.span
    return attrs.evolve(
        item, value=value, low=low, high=high, std=std, searched=searched, span=span
    )
