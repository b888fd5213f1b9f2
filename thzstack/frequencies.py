"""Frequencies typed as text, such as "300 GHz"."""

import re

from thzstack.errors import InputError, choice
from thzstack.units import LIGHT_SPEED, real_number

_PER_TERAHERTZ = {"THz": 1.0, "GHz": 1e3, "MHz": 1e6, "Hz": 1e12}
_PER_TERAHERTZ |= dict.fromkeys(("1/cm", "cm-1"), 1e4 / LIGHT_SPEED)
_FREQUENCY = re.compile(r"\s*(.*?)\s*(1/cm|cm-1|[a-z]*)\s*", re.IGNORECASE)
# No time-domain spectrometer starts its band this high in THz, and many do in GHz.
_MIN_GIGAHERTZ = 50


def terahertz(value: object, what: str) -> float:
    """Return a frequency in THz, from a number of THz or from text with a unit.

    ``what`` is what an error's message calls the value.
    """
    if not isinstance(value, str):
        return real_number(value, what)
    match = _FREQUENCY.fullmatch(value)
    number, unit = match.groups() if match else ("", "")
    try:
        size = float(number)
    except ValueError:
        raise InputError(
            f"{what} must be a number of THz, or text such as '300 GHz', not {value!r}."
        ) from None
    unit = choice(unit or "THz", _PER_TERAHERTZ, "unit of frequency")
    return real_number(size / _PER_TERAHERTZ[unit], what)


def frequency_text(frequency: float) -> str:
    """Return a frequency in THz as text with a unit, such as "100 GHz" or "1.5 THz"."""
    return f"{1e3 * frequency:.4g} GHz" if frequency < 1 else f"{frequency:.4g} THz"


def gigahertz_remedy(low: float, high: float) -> str | None:
    """Return advice on units if an unusable band in THz looks as if it were meant in GHz.

    The result is None if it does not.
    """
    if low < _MIN_GIGAHERTZ and high < 10 * _MIN_GIGAHERTZ:
        return None
    return (
        f"Plain numbers are THz. For GHz, write {low / 1e3:g} and {high / 1e3:g}, or "
        f"'{low:g} GHz' and '{high:g} GHz'."
    )
