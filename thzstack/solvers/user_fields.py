"""The float fields of a user's attrs class, and copies of its objects with other values in them.

A field's value is the one that the object holds, after any converter. Its name is that of its
argument, so a private ``_weight`` is "weight".
"""

import contextlib
import functools
import numbers
import re
from collections.abc import Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

Holder = TypeVar("Holder")


def is_users(kind: Any) -> bool:
    """True for a class or a function that was not written as part of thzstack."""
    return not str(kind.__module__).startswith("thzstack.")


def float_fields(holder: object) -> dict[str, float]:
    """Return the values of the float fields that a user's class adds to thzstack's own, by name.

    A whole number counts too, unless its field is declared as an ``int``.
    """
    kind: type = type(holder)
    values = {}
    for field in _added_fields(kind):
        value = getattr(holder, field.name)
        is_whole = isinstance(value, numbers.Integral)
        if is_whole and (isinstance(value, bool) or not _may_be_float(field)):
            continue
        if isinstance(value, numbers.Real) and np.isfinite(float(value)):
            values[field.alias] = float(value)
    return values


def why_no_fields(holder: object) -> str:
    """Return a sentence on what to write so that a fit can vary a user's object.

    It is empty for an object of a built-in class.
    """
    kind = type(holder)
    if not is_users(kind):
        return ""
    if _has_attrs_init(kind):
        return f"Only the fields of {kind.__name__} that hold a float can be fitted."
    return (
        f"To fit the numbers of {kind.__name__}, make it an attrs class: write @attrs.frozen above "
        "it, and a line such as 'weight: float' for each number, in place of its __init__."
    )


def with_fields(holder: Holder, values: Mapping[str, Any]) -> Holder:
    """Return a copy of an attrs object that holds ``values`` in the fields of those names.

    Its validators run, and raise what they will. A value that a user's converter changes, as
    ``abs`` does a negative one, is refused with a ValueError.
    """
    kind: Any = type(holder)
    fields = [field for field in attrs.fields(kind) if field.init]
    arguments = {field.alias: getattr(holder, field.name) for field in fields}
    if not is_users(kind):
        return kind(**{**arguments, **values})  # type: ignore[no-any-return]
    if _survives_init(holder, arguments):
        copy = kind(**{**arguments, **values})
    else:
        copy = _built_without_converting(holder, {**arguments, **values})
    for field in fields:
        if field.alias in values and getattr(copy, field.name) != values[field.alias]:
            raise ValueError(f"{kind.__name__} does not keep the value of {field.alias}.")
    return copy  # type: ignore[no-any-return]


def _has_attrs_init(kind: Any) -> bool:
    """True if attrs wrote the class's ``__init__``, so that its fields are all of its state."""
    code = getattr(kind.__init__, "__code__", None)
    return attrs.has(kind) and code is not None and code.co_filename.startswith("<attrs generated")


@functools.lru_cache(maxsize=256)
def _added_fields(kind: type) -> "list[attrs.Attribute[Any]]":
    """Return the fields of a user's attrs class that are arguments, and not a built-in base's."""
    if not (is_users(kind) and _has_attrs_init(kind)):
        return []
    bases = [base for base in kind.__mro__ if attrs.has(base) and not is_users(base)]
    inherited = {field.name for base in bases for field in attrs.fields(base)}
    return [field for field in attrs.fields(kind) if field.init and field.name not in inherited]


def _may_be_float(field: "attrs.Attribute[Any]") -> bool:
    """True unless a field's annotation or converter says that it holds whole numbers alone."""
    declared = f"{field.type} {field.converter}"
    return "float" in declared or not re.search(r"\b(int|Literal|enum)\b", declared)


def _changes_unit(field: "attrs.Attribute[Any]") -> bool:
    """True if a field's converter would change a number that it has already converted."""
    with contextlib.suppress(Exception):  # the field may hold something else
        convert: Any = field.converter or float
        once = convert(0.5)
        return isinstance(once, float) and convert(once) != once
    return False


def _survives_init(holder: object, arguments: Mapping[str, Any]) -> bool:
    """True if an object's class, called with the values that it holds, keeps them as they are.

    That fails where a converter changes the unit, and so would change it a second time.
    """
    kind: Any = type(holder)
    if any(map(_changes_unit, _added_fields(kind))):  # which a value of zero would not show
        return False
    with contextlib.suppress(Exception):  # a converter may take only what the user gave, as text
        copy = kind(**arguments)
        pairs = (
            (getattr(copy, field.name), arguments[field.alias])
            for field in attrs.fields(kind)
            if field.init
        )
        return all(new is old or np.array_equal(new, old) for new, old in pairs)
    return False


def _built_without_converting(holder: object, arguments: Mapping[str, Any]) -> Any:
    """Return an object like ``holder`` with these values in its fields, as they are.

    All else is done as attrs' ``__init__`` does it: the defaults of the fields that are no
    arguments, the validators, and ``__attrs_post_init__``.
    """
    kind: Any = type(holder)
    copy: Any = object.__new__(kind)
    for field in attrs.fields(kind):
        value = arguments[field.alias] if field.init else field.default
        if not field.init and hasattr(value, "factory"):
            value = value.factory(copy) if value.takes_self else value.factory()
        if value is attrs.NOTHING:
            continue
        if callable(field.converter) and not field.init:
            value = field.converter(value)
        object.__setattr__(copy, field.name, value)
    attrs.validate(copy)
    if hasattr(copy, "__attrs_post_init__"):
        copy.__attrs_post_init__()
    return copy
