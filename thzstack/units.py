"""Physical constants in thzstack's units (THz, ps, um), and numbers typed as text."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable

from thzstack.errors import InputError, choice

LIGHT_SPEED = 299.792458  # um/ps
VACUUM_PERMITTIVITY = 8.8541878188e-12  # F/m
VACUUM_IMPEDANCE = 376.730313412  # ohm
ELEMENTARY_CHARGE = 1.602176634e-19  # C
ELECTRON_MASS = 9.1093837139e-31  # kg

MICROMETRES_IN = {"nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}

#: In ps.
TIME_UNITS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6, "ms": 1e9, "s": 1e12}
# A delay stage folds the beam, so it adds twice its travel.
PICOSECONDS_IN = {
    "fs": 1e-3,
    "ps": 1.0,
    "ns": 1e3,
    "s": 1e12,
    "um": 2 / LIGHT_SPEED,
    "mm": 2e3 / LIGHT_SPEED,
    "cm": 2e4 / LIGHT_SPEED,
    "m": 2e6 / LIGHT_SPEED,
}

_QUANTITY = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)")


def plain_unit(unit: str) -> str:
    """Return a unit's name in lower case, with µ written as "u" and "micron" as "um"."""
    folded = unicodedata.normalize("NFKC", unit).strip().casefold().replace("μ", "u")
    return "um" if folded in ("micron", "microns") else folded


def comma_is_ambiguous(number: str) -> bool:
    """True if the number's comma could mark either decimals or thousands, as in 1,250."""
    return re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number) is not None


def real_number(value: object, what: str) -> float:
    """Return the value as a finite float, or raise an error that calls it ``what``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{what} must be a number, not {value!r}.")
    if not math.isfinite(value):
        raise InputError(f"{what} must be finite, not {value}.")
    return float(value)


def whole_number(value: object, what: str, least: int | None = None) -> int:
    """Return the value as an int of at least ``least``, or raise an error that calls it
    ``what``.
    """
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{what} must be a whole number, not {value!r}.")
    if least is not None and int(value) < least:
        raise InputError(f"{what} must be at least {least}, not {value}.")
    return int(value)


def length(value: float | str) -> float:
    """Return a length in um, from a number of um or from text such as "1.25 mm" or "1,25mm"."""
    if not isinstance(value, str):
        return real_number(value, "A length")
    match = _QUANTITY.fullmatch(plain_unit(value))
    if match is None:
        raise InputError(f"Cannot read {value!r} as a length. Write it like '1.25 mm' or '100 um'.")
    number, unit = match.groups()
    if comma_is_ambiguous(number):
        raise InputError(
            f"The comma in {value!r} could mark decimals or thousands. "
            f"Write {number.replace(',', '.')} or {number.replace(',', '')}."
        )
    scale = MICROMETRES_IN[choice(plain_unit(unit) or "um", MICROMETRES_IN, "unit of length")]
    return real_number(float(number.replace(",", ".")) * scale, "A length")


def number_range(ends: object, what: str, example: str) -> tuple[float, float]:
    """Return ``ends`` as (low, high), and refuse anything but two numbers in order.

    ``what`` names the range in the error's message. ``example`` completes the phrase "is two
    numbers in ..." there, usually with a unit and an example.
    """
    values = list(ends) if isinstance(ends, Iterable) and not isinstance(ends, str) else []
    if len(values) != 2:
        raise InputError(f"The {what} is two numbers in {example}, not {ends!r}.")
    low, high = (real_number(value, f"An end of the {what}") for value in values)
    if high < low:
        raise InputError(
            f"The {what} runs from {low:g} down to {high:g}. Give the lower end first."
        )
    return low, high
