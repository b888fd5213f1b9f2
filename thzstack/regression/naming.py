"""From the user's ``free`` to the parameters of a fit and the ties between them."""

import graphlib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.errors import InputError, checked_table, located, suggestion
from thzstack.experiment.changes import varies
from thzstack.regression.free_parameters import GEOMETRY
from thzstack.sample.layer import THICKNESS
from thzstack.solvers.declarations import Component
from thzstack.solvers.domain import SPAN_OVER_SCALE
from thzstack.solvers.expressions import Expression
from thzstack.solvers.parameters import Parameter, Parameters, Tie
from thzstack.units import length, real_number

#: By each parameter's name, what the user said of it: a table of lmfit's keys and ``std``.
Tables = dict[str, dict[str, Any]]
_LMFIT_KEYS = ("value", "min", "max", "vary", "expr")


def tables_of(free: object, known: Mapping[str, Parameter], hints: Mapping[str, str]) -> Tables:
    """Return, by each parameter's name, a dict of what the user's ``free`` sets for it.

    Such a dict has keys like "value", "min" and "max". ``free`` is a name, a list of names, or a
    mapping from names to values or dicts. ``LAYER.*`` stands for every ``known`` parameter of that
    layer's material, and what is set under a full name overrules what is set under a ``*``.
    ``hints`` are as for :func:`spelled_out`.
    """
    items = [free] if isinstance(free, str) else free
    patterns = list(items) if isinstance(items, Iterable) else []
    if not patterns:
        raise InputError(
            f"free is {free!r}. Name the parameters to fit, such as ['film.thickness', 'film.*']."
        )
    tables: Tables = {}
    for pattern in patterns:
        with located(f"Parameter {pattern!r}"):
            table = as_table(items[pattern]) if isinstance(items, Mapping) else {}
        for name in spelled_out(pattern, known, hints):
            earlier = tables.get(name, {})
            tables[name] = earlier | table if name == pattern else table | earlier
    return tables


def spelled_out(
    name: object, known: Mapping[str, Parameter], hints: Mapping[str, str] | None = None
) -> list[str]:
    """Return the names of the ``known`` parameters that a user's ``name`` stands for.

    That is the name itself, or for ``LAYER.*`` every parameter of that layer's material, or for
    ``geometry.*`` every one of a user's geometry. A name that stands for none is refused, with a
    hint at what was meant. ``hints`` has further advice, by the part of a name before its last dot.
    """
    if isinstance(name, str) and name in known:
        return [name]
    owner, _, last_part = str(name).rpartition(".")
    of_owner = [other for other in known if other.rpartition(".")[0] == owner]
    of_material = [other for other in of_owner if varies(known[other], Component.MATERIAL)]
    of_user = [other for other in of_owner if known[other].user_value]
    if owner.rpartition(".")[2] == GEOMETRY:
        of_material = of_material or of_user
    if last_part == "*" and of_material:
        return of_material
    hint = (hints or {}).get(owner)
    if hint and not of_owner:
        raise InputError(f"There is no parameter {name!r}. {hint}")
    if owner and of_owner:
        means_index = last_part in ("n", "k", "*")
        why = " Only a constant index or a model has parameters." if means_index else ""
        why = f" {hint}" if hint else why
        listed = ", ".join(map(repr, of_owner))
        raise InputError(f"There is no parameter {name!r}.{why} {owner!r} has {listed}.")
    if f"{name}.thickness" in known:
        raise InputError(f"{name!r} is a layer. Say what of it is free, as in '{name}.thickness'.")
    if name == "offset":
        raise InputError("An offset belongs to a reflection. Give geometry=Reflection(...).")
    raise InputError(f"There is no parameter {name!r}. {suggestion(str(name), known)}")


def as_table(entry: Any) -> dict[str, Any]:
    """Return what the user set for one parameter, as a dict with lmfit's keys.

    ``entry`` is such a dict, a plain starting value, an ``lmfit.Parameter`` or None.
    """
    if entry is None:
        return {}
    if isinstance(entry, int | float | str | np.number):
        return {"value": entry}
    if not hasattr(entry, "vary"):
        return checked_table(entry, (*_LMFIT_KEYS, "std"))
    if entry.expr:
        return {"expr": entry.expr}
    table = {"min": entry.min, "max": entry.max, "vary": entry.vary}
    # lmfit gives a parameter without a value that of its lower bound.
    if not entry.vary or entry.value != entry.min:
        table["value"] = entry.value
    return table


def parameters_from(tables: Tables, known: Mapping[str, Parameter]) -> Parameters:
    """Return the parameters that the user has freed, and those tied by formulas.

    ``known`` has all the model's parameters, and ``tables`` the user's settings for some of them,
    both by name. A parameter that the user fixed gets a constant formula, and so does one that
    appears only in another's formula. Invalid settings, or settings that leave nothing free, raise
    InputError.
    """
    free: list[Parameter] = []
    ties: dict[str, Tie] = {}
    for name, table in tables.items():
        with located(f"Parameter {name!r}"):
            parameter = _with_users_settings(_with_tried_range(known[name]), table)
            vary = table.get("vary", True)
            if not isinstance(vary, bool | np.bool_):
                raise InputError(f"vary is true or false, not {vary!r}.")
            if table.get("expr") is not None:
                if "std" in table:
                    raise InputError("it is tied, so give the std to what its expr names.")
                ties[name] = Tie(parameter, Expression.of(table["expr"], known))
            elif vary:
                free.append(parameter)
            else:
                ties[name] = _tie_to_constant(parameter)
    if tables and not free:
        raise InputError("Every parameter is fixed or tied, so there is nothing to fit. Free one.")
    named_by_ties = {name for tie in ties.values() for name in tie.formula.names}
    for name in named_by_ties - tables.keys():
        with located(f"Parameter {name!r}"):
            ties[name] = _tie_to_constant(attrs.evolve(known[name], value=known[name].origin))
    return Parameters(free, _in_order_of_evaluation(ties))


def _in_order_of_evaluation(ties: Mapping[str, Tie]) -> tuple[Tie, ...]:
    """Return the tied parameters, each after those that its formula names.

    Formulas that depend on each other in a circle are refused.
    """
    graph = graphlib.TopologicalSorter({name: ties[name].formula.names for name in sorted(ties)})
    try:
        return tuple(ties[name] for name in graph.static_order() if name in ties)
    except graphlib.CycleError as error:
        circle = " -> ".join(map(repr, reversed(error.args[1])))
        raise InputError(f"The ties go in a circle: {circle}. Leave one of them free.") from None


def _tie_to_constant(parameter: Parameter) -> Tie:
    """Return a constant formula that fixes a parameter at its value, which it must have."""
    if math.isnan(parameter.value):
        raise InputError("it is fixed but has no value. Give it one.")
    return Tie(parameter, Expression.constant(parameter.value))


def _with_tried_range(parameter: Parameter) -> Parameter:
    """Return a parameter of a user's model with the bounds and the scale that trying it shows.

    Any other parameter is returned as it is.
    """
    if parameter.user_value is None:
        return parameter
    domain, name, has_scale = parameter.user_value
    low, high = domain.bounds(name)
    if low == high:
        raise InputError(
            f"its class accepts no value but {low:g} for it, or changes each value that it is "
            "given. To fit it, let it hold any float within a range."
        )
    parameter = attrs.evolve(parameter, low=max(low, parameter.low), high=min(high, parameter.high))
    if has_scale:
        return parameter
    scale = domain.scale(name)
    # A value within a range may be near zero, where no fraction of it is a fair test.
    tolerance = 1 / 3, (high - low) / 3 if high - low < SPAN_OVER_SCALE * scale else 0.0
    return attrs.evolve(parameter, scale=scale, span=SPAN_OVER_SCALE * scale, tolerance=tolerance)


def _with_users_settings(parameter: Parameter, table: Mapping[str, Any]) -> Parameter:
    """Return the parameter with the user's starting value, bounds and prior.

    ``table`` has them under "value", "min", "max" and "std". The range in which to search for
    minima is set from them too. Inconsistent settings, such as a value outside the bounds, raise
    InputError.
    """
    value = _number_in(table, "value", parameter, parameter.value)
    low, high = _bounds(parameter, table, value)
    is_given = "value" in table or varies(parameter, Component.MATERIAL)
    if is_given and (value < low or value > high):
        raise InputError(f"its value, {value:g}, is outside {low:g} to {high:g}. Move one of them.")
    std = _number_in(table, "std", parameter, parameter.std)
    if not std > 0:
        raise InputError("std must be above zero. To fix the value, set vary to false.")
    if std < math.inf and math.isnan(value):
        raise InputError("a prior needs a mean. Give a value beside the std.")
    searched = _searched_range(parameter, table, value, (low, high))
    span = parameter.span
    if searched and varies(parameter, THICKNESS):
        span = searched[1] - searched[0]
    return attrs.evolve(
        parameter, value=value, low=low, high=high, std=std, searched=searched, span=span
    )


def _number_in(table: Mapping[str, Any], key: str, parameter: Parameter, default: float) -> float:
    """Return one of the user's settings for a parameter, in the parameter's unit.

    ``table`` has the settings, and ``key`` is "value", "min", "max" or "std". The result is
    ``default`` if the key is missing. An infinite bound or std counts as missing, since that is
    lmfit's way of giving none.
    """
    value = table.get(key)
    if value is None or (isinstance(value, float) and math.isinf(value) and key != "value"):
        return default
    return length(value) if parameter.unit == "um" else real_number(value, key)


def _bounds(parameter: Parameter, table: Mapping[str, Any], value: float) -> tuple[float, float]:
    """Return a parameter's lower and upper bound, clipped to its physical range.

    They are the user's "min" and "max" in ``table``, or else the parameter's own. The default upper
    bound of a thickness grows in proportion if its starting ``value`` or its lower bound exceeds
    its nominal value. Bounds that leave no room raise InputError.
    """
    low = max(_number_in(table, "min", parameter, parameter.low), parameter.low)
    if varies(parameter, THICKNESS):
        # It has no physical upper end, only a default one that grows with the user's values.
        physical_high = math.inf
        growth = max(1.0, value / parameter.value, low / parameter.value)
        high = _number_in(table, "max", parameter, parameter.high * growth)
    else:
        physical_high = parameter.high
        high = min(_number_in(table, "max", parameter, physical_high), physical_high)
    if low >= high:
        raise InputError(
            f"min and max leave no room within the physical range, {parameter.low:g} to "
            f"{physical_high:g}. Widen them, or set vary to false."
        )
    return low, high


def _searched_range(
    parameter: Parameter, table: Mapping[str, Any], value: float, bounds: tuple[float, float]
) -> tuple[float, float] | None:
    """Return the range of a parameter's values in which to seek the best fit.

    It is None if the parameter needs no search. Each end is the user's "min" or "max" in ``table``,
    or else that of the parameter's default range, shifted to the starting ``value``. The range
    stays within the hard limits ``bounds``, and starts at the lower one if it would otherwise be
    empty.
    """
    if not parameter.searched:
        return None
    low, high = bounds
    first, last = (end + value - parameter.value for end in parameter.searched)
    first = max(_number_in(table, "min", parameter, first), low)
    last = min(_number_in(table, "max", parameter, last), high)
    if first < last:
        return first, last
    return low, min(high, 2 * low + parameter.span)  # a bound lies beyond the usual range
