"""The number in which names such as T_5K.txt and T_10K.txt differ."""

import re
from collections.abc import Sequence

import numpy as np

from thzstack.arrays import Floats

#: What a number with this unit after it measures.
AXIS_OF_UNIT = {"ps": "pump_delay", "k": "temperature", "deg": "angle"}
# File names often write p for the decimal point, as in 0p5.
_NUMBER = re.compile(r"([-+−]?\d+(?:[.,p]\d+)?(?:[eE][-+]?\d\d?(?!\d))?)")
_LAST_WORD = re.compile(r"([^\W\d_]+)[ _=:-]*$")
_UNIT = re.compile(r"[^\W\d_]*")


def numbered_axis(names: Sequence[str], *, among_others: bool = False) -> dict[str, Floats]:
    """Return one coordinate, as {name: values}, if the names differ in just one number.

    It is empty if they differ in any other way, or if two have the same number. With
    ``among_others``, further numbers such as a time stamp may differ too, and the coordinate is the
    one with a unit of ``AXIS_OF_UNIT``.
    """
    parts = [_NUMBER.split(name) for name in names]
    if len(names) < 2 or len({tuple(part[::2]) for part in parts}) > 1:
        return {}
    varying = [
        position for position, texts in enumerate(zip(*parts, strict=True)) if len(set(texts)) > 1
    ]
    if among_others and len(varying) > 1:
        varying = [
            position
            for position in varying
            if _leading_unit(parts[0][position + 1]).casefold() in AXIS_OF_UNIT
        ]
    if len(varying) != 1:
        return {}
    position = varying[0]
    before, after, texts = (
        "".join(parts[0][:position]),
        parts[0][position + 1],
        [part[position] for part in parts],
    )
    if any(re.search(r",\d{3}$", text) for text in texts):
        return {}  # The comma could mark decimals or thousands.
    if before[-1:].isalnum() and all(text.startswith("-") for text in texts):
        texts = [text[1:] for text in texts]  # In scan-1, scan-2 it is a hyphen.
    values = np.array([float(re.sub("[,p]", ".", text).replace("−", "-")) for text in texts])
    if np.unique(values).size < values.size or not np.isfinite(values).all():
        return {}
    return {_axis_name(before, after): values}


def natural_key(name: str) -> list[str | float]:
    """Return a key that sorts the numbers in names by value, with spot 9 before spot 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", name)
    return [float(part) if position % 2 else part for position, part in enumerate(parts)]


def is_alphabetical(names: Sequence[str]) -> bool:
    """True if a shell could have sorted the names: by character, or by letters and digits alone."""
    letters = [re.sub(r"[\W_]", "", name).casefold() for name in names]
    return list(names) == sorted(names) or letters == sorted(letters)


def _leading_unit(after: str) -> str:
    """Return the letters with which the text after a number begins."""
    return str(_UNIT.findall(after)[0])


def _axis_name(before: str, after: str) -> str:
    """Return a coordinate's name from the text before and after its number in a file's name."""
    word, unit = _LAST_WORD.search(before), _leading_unit(after)
    if unit.casefold() in AXIS_OF_UNIT:
        return AXIS_OF_UNIT[unit.casefold()]
    return (word[1] if word else "number") + (f" ({unit})" if unit else "")
