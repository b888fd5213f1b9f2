"""The number in which names such as T_5K.txt and T_10K.txt differ."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Floats

#: What a number with this unit after it measures.
AXIS_OF_UNIT = {"ps": "pump_delay", "k": "temperature", "deg": "angle"}
#: The same for units that stay in the axis's name, where no word says what the number is.
_QUANTITY_OF_UNIT = {"T": "field", "mT": "field", "mK": "temperature"}
# File names often write p for the decimal point, as in 0p5.
_NUMBER = re.compile(r"([-+−]?\d+(?:[.,p]\d+)?(?:[eE][-+]?\d\d?(?!\d))?)")
_LAST_WORD = re.compile(r"(?P<digit>\d?)(?P<word>[^\W\d_]+)(?P<gap>[ _=:-]*)$")
_UNIT = re.compile(r"[^\W\d_]*")


class _Number(NamedTuple):
    """A number in a name as it is written, with all the text before it and the unit after it."""

    before: str
    text: str
    unit: str


def numbered_axis(names: Sequence[str], *, among_others: bool = False) -> dict[str, Floats]:
    """Return one coordinate, as {name: values}, if the names differ in just one number.

    It is empty if they differ in any other way, or if two have the same number. With
    ``among_others`` the names may also differ in words, or in numbers such as a time stamp. The
    coordinate is then the one number with a unit, or of several the one with a known unit.
    """
    if len(names) < 2:
        return {}
    numbers = [_numbers_in(name) for name in names]
    have_same_words = len({tuple(_NUMBER.split(name)[::2]) for name in names}) == 1
    if not (have_same_words or among_others):
        return {}
    alike = list(zip(*numbers, strict=True)) if have_same_words else _grouped_by_unit(numbers)
    varying = [group for group in alike if len({number.text for number in group}) > 1]
    if among_others and len(varying) > 1:
        varying = [group for group in varying if group[0].unit.casefold() in AXIS_OF_UNIT]
    values = _values_of(varying[0]) if len(varying) == 1 else None
    # Where a word changes too, it tells apart two names with the same number.
    if values is None or (have_same_words and np.unique(values).size < values.size):
        return {}
    return {_axis_name(varying[0]): values}


def _numbers_in(name: str) -> list[_Number]:
    """Return each number in a name, from left to right."""
    parts = _NUMBER.split(name)
    return [
        _Number("".join(parts[:position]), parts[position], _leading_unit(parts[position + 1]))
        for position in range(1, len(parts), 2)
    ]


def _grouped_by_unit(numbers: Sequence[Sequence[_Number]]) -> list[tuple[_Number, ...]]:
    """Group the numbers in several files' names by the unit that follows them.

    ``numbers`` lists the numbers in each name. A tuple is returned for each unit that occurs
    exactly once in every name, and it holds that unit's number from each name.
    """
    groups = []
    for unit in dict.fromkeys(number.unit for number in numbers[0] if number.unit):
        with_unit = [[number for number in of_name if number.unit == unit] for of_name in numbers]
        if all(len(matches) == 1 for matches in with_unit):
            groups.append(tuple(matches[0] for matches in with_unit))
    return groups


def _values_of(numbers: Sequence[_Number]) -> Floats | None:
    """Return, as floats, a number that was found at the same place in several files' names.

    It is None if a comma could mark either decimals or thousands, or if a value is not finite.
    """
    texts = [number.text for number in numbers]
    if any(re.search(r",\d{3}$", text) for text in texts):
        return None  # The comma could mark decimals or thousands.
    if numbers[0].before[-1:].isalnum() and all(text.startswith("-") for text in texts):
        texts = [text[1:] for text in texts]  # In scan-1, scan-2 it is a hyphen.
    values = np.array([float(re.sub("[,p]", ".", text).replace("−", "-")) for text in texts])
    return values if np.isfinite(values).all() else None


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


def _word_before(number: _Number) -> str:
    """Return the word that names a number, as y does in x1y2, or "" if there is none."""
    match = _LAST_WORD.search(number.before)
    if match is None:
        return ""
    # In 2K_7T and in 2K7T, the K belongs to the 2.
    is_earlier_unit = match["digit"] and (match["gap"] or number.unit)
    return "" if is_earlier_unit else match["word"]


def _axis_name(numbers: Sequence[_Number]) -> str:
    """Return the name for a series' axis, from the number that varies among its files' names.

    A known unit gives its quantity, as K gives "temperature". Otherwise the name is the word before
    the number, with any unit in brackets.
    """
    unit = numbers[0].unit
    if unit.casefold() in AXIS_OF_UNIT:
        return AXIS_OF_UNIT[unit.casefold()]
    words = set(map(_word_before, numbers))
    shared_word = words.pop() if len(words) == 1 else ""
    name = shared_word or _QUANTITY_OF_UNIT.get(unit, "number")
    return f"{name} ({unit})" if unit else name
