"""The words, symbols and units by which figures call fitted parameters."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from thzstack.display import rounded_to_error
from thzstack.plots.figures import literal

# By the end of a parameter's name: its words, and its symbol as the manual has it.
_QUANTITIES = {
    "thickness": ("Thickness", "d"),
    "n": ("Refractive index", "n"),
    "k": ("Extinction coefficient", "k"),
    "conductivity": ("DC conductivity", r"\sigma_0"),
    "scattering_time": ("Scattering time", r"\tau"),
    "backscattering": ("Backscattering", "c"),
    "centre": ("Line centre", "f_0"),
    "width": ("Line width", r"\gamma"),
    "strength": ("Strength", r"\Delta\varepsilon"),
    "relaxation_time": ("Relaxation time", r"\tau"),
    "broadening": ("Broadening", r"\alpha"),
    "background": ("Background", r"\varepsilon_\infty"),
    "axis": ("Azimuth of the axis", ""),
    "offset": ("Offset of the mirror", ""),
    "angle": ("Angle of incidence", r"\theta"),
}
#: A shorter word is a symbol, such as eps or pH, whose case has a meaning.
SHORTEST_WORD = 4
_NAME_LENGTH = 24  # letters of a layer's name that fit beside a label


class _Name(NamedTuple):
    """A parameter's name in parts: whose it is, its quantity, and the number of its term."""

    owner: str
    words: str
    symbol: str
    number: str


def _parts_of(name: str, names: Collection[str]) -> _Name:
    """Split a name such as "film.centre_2". Its layer is left out if all ``names`` have it."""
    layer, _, last = name.rpartition(".")
    if all(other.rpartition(".")[0] == layer for other in names):
        layer = ""
    stem, number = re.fullmatch(r"(.*?)(?:_(\d+))?", last).groups("")  # type: ignore[union-attr]
    known = next((key for key in _QUANTITIES if f"_{stem}".endswith(f"_{key}")), None)
    if known is None:
        words, symbol, part = literal(stem.replace("_", " ").strip()), "", ""
        if len(words.partition(" ")[0]) >= SHORTEST_WORD:
            words = words[:1].upper() + words[1:]
    else:
        (words, symbol), part = _QUANTITIES[known], stem.removesuffix(known).replace("_", " ")
        if "mu" in part.split():  # a line in the permeability
            symbol = symbol.replace(r"\varepsilon", r"\mu")
    owner = ", ".join(filter(None, [layer[:_NAME_LENGTH], part.strip()]))
    return _Name(literal(owner), words, symbol, number)


def _short_name(name: _Name) -> str:
    """Return a quantity's symbol as mathtext, or its words if it has none, with any number."""
    if not name.symbol:
        return f"{name.words} {name.number}".strip()
    base, _, subscript = name.symbol.partition("_")
    subscript = ",".join(filter(None, [subscript, name.number]))
    return f"${base}_{{{subscript}}}$" if subscript else f"${base}$"


def _unit_text(unit: str) -> str:
    return "µm" if unit == "um" else unit


def parameter_labels(units: Mapping[str, str]) -> dict[str, str]:
    """Return an axis label, such as "Scattering time $τ$ (ps)", for each name in ``units``.

    If the parameters belong to several layers, the layer's name stands on a line above.
    """
    labels = {}
    for name, unit in units.items():
        parts = _parts_of(name, units)
        words = "DC conductance" if unit == "S" else parts.words
        label = f"{words} {_short_name(parts)}" if parts.symbol else _short_name(parts)
        label += f" ({_unit_text(unit)})" if unit else ""
        labels[name] = f"{parts.owner}\n{label}".lstrip("\n")
    return labels


def value_lines(
    values: Mapping[str, float], errors: Mapping[str, float], units: Mapping[str, str]
) -> list[str]:
    """Return a line such as "film: $τ$ = 0.0801 ± 0.0023 ps" for each of the ``values``."""
    lines = []
    for name, value in values.items():
        parts, unit, error = _parts_of(name, values), _unit_text(units[name]), errors[name]
        if 0 < error < np.inf:
            text = f"{_typeset(*rounded_to_error(value, error))} {unit}"
        else:
            text = f"{value:.4g} " + f"{unit} ({'not determined' if error else 'fixed'})".strip()
        owner = f"{parts.owner}: " if parts.owner else ""
        lines.append(f"{owner}{_short_name(parts)} = {text}".strip())
    return lines


def _typeset(value: str, error: str) -> str:
    """Return a rounded value and its error, with the power of ten that they share written once."""
    (digits, _, power), (error_digits, _, error_power) = value.partition("e"), error.partition("e")
    if not power or power != error_power:
        return f"{value} ± {error}"
    return f"({digits} ± {error_digits}) × $10^{{{int(power)}}}$"
