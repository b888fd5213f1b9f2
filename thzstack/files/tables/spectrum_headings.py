"""What the heading of a spectrum's column says: which quantity, in which unit, of which sweep."""

import enum
import re
import unicodedata

import attrs
import numpy as np

from thzstack.files.tables import labels
from thzstack.files.tables.frequency_axis import names_frequency
from thzstack.files.tables.table import Column


class Part(enum.StrEnum):
    """What a column of a spectrum holds. Of two forms of one thing, the earlier is preferred."""

    COMPLEX = "complex field"
    REAL = "real part"
    IMAGINARY = "imaginary part"
    AMPLITUDE = "amplitude"
    POWER = "power"
    #: In dB, which is the same number for an amplitude and for its power.
    DECIBELS = "amplitude (dB)"
    #: An amplitude or a power: a heading such as "Transmission" does not say which.
    LEVEL = "level"
    PHASE = "phase"


#: The forms in which a file may give a wave's size.
LEVELS = (Part.AMPLITUDE, Part.POWER, Part.DECIBELS, Part.LEVEL)
#: A network analyser's name for a ratio, such as S21 or S(2,1).
S_PARAMETER = re.compile(
    r"(?<![A-Za-z])[Ss]_?[(\[]?([1-9]), ?([1-9])|(?<![A-Za-z])[Ss]_?([1-9])([1-9])"
)
_SQUARED = re.compile(r"(\^|\*\*|\|) ?2|squared")
_UNITS = {
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("deg", "degree", "degrees", "degs", "°"), "deg"),
    **dict.fromkeys(("%", "percent", "pct"), "%"),
    **{unit: unit for unit in ("db", "dbm", "dbv")},
}
#: The units of a detector's signal, which a ratio does not have.
_SIGNAL_UNIT = re.compile(r"(?:[(\[]|/) ?([pnuμm]?[AVW])(?:[)\]]|$)")
_ERROR_WORDS = (labels.SPREAD - {"variance"}) | {"uncertainty", "unc", "errors", "stderr"}
#: A column with one of these words holds something else, even if it is a real part or in dB.
_OTHER_WORDS = {
    *("eps", "epsilon", "ε", "permittivity", "dielectric", "index", "refractive", "n", "k"),
    *("conductivity", "conductance", "sigma", "σ", "impedance", "mu", "μ", "delay", "variance"),
    *("loss", "attenuation", "absorption", "absorbance", "noise", "snr", "range", "velocity"),
    *labels.SURROUNDINGS,
    *("incidence", "polarizer", "polariser", "rotation"),
}
_PART_WORDS = labels.PHASE | labels.AMPLITUDE | labels.POWER | labels.PARTS | _ERROR_WORDS
#: These words do not tell one sweep from another.
_FILLER_WORDS = {*("a", "u", "arb", "au", "units", "unit", "in", "of", "part", "log", "lin")} | {
    *("linear", "wrapped", "unwrapped", "shift", "squared", "ratio"),
}


@attrs.frozen
class Values:
    """A column of a spectrum, with what its heading says of it."""

    column: Column
    #: None for errors whose heading does not say of what.
    part: Part | None
    #: "rad", "deg", "%", "db", a signal's unit such as "dbm" or "nA", or "".
    unit: str
    is_error: bool


def is_frequency_axis(column: Column) -> bool:
    """True if a column is headed as a frequency, and not as a function of it, such as "Re t(f)"."""
    is_function = labels.has_word(column.label, _PART_WORDS | labels.RESPONSE)
    return names_frequency(column) and (bool(labels.unit_in(column.heading)) or not is_function)


def values_in(column: Column) -> Values | None:
    """Return a column with the quantity and unit that its heading names, such as a phase in rad.

    The result is None for a frequency, and for any column that is no part of a spectrum.
    """
    label = unicodedata.normalize("NFKC", f"{column.label} {column.unit}".strip())
    words = {*labels.words(label), *re.findall("[%°]", label)}
    if words & _OTHER_WORDS or column.values.ndim != 1 or not column.values.size:
        return None
    unit = next((unit for word, unit in _UNITS.items() if word in words), "")
    if signal_unit := _SIGNAL_UNIT.search(label):
        unit = signal_unit[1]
    part = _part_named(label, words, unit)
    if words & {"pi", "π"}:
        unit = ""  # Multiples of π are not radians, even as "π rad".
    if np.iscomplexobj(column.values):
        part = Part.COMPLEX
    elif is_frequency_axis(column):
        return None
    is_error = bool(words & _ERROR_WORDS)
    # An empty phase is kept, to be refused by its line, or the sweep would pass for power alone.
    if column.empty and not column.garbled and (is_error or part is not Part.PHASE):
        return None
    is_setting = "phase" not in words and (column.values == column.values[0]).all()
    if part is Part.PHASE and is_setting and not is_error:
        return None  # such as the angle of incidence
    return Values(column, part, unit, is_error) if part or is_error else None


def _part_named(label: str, words: set[str], unit: str) -> Part | None:
    """Return the quantity, such as amplitude or phase, that a column's heading names, or None.

    ``label`` is the heading, and ``words`` and ``unit`` are taken from it.
    """
    is_response = bool(words & labels.RESPONSE or S_PARAMETER.search(label))
    evidence = (
        (Part.PHASE, words & labels.PHASE or unit in ("rad", "deg")),
        (Part.DECIBELS, unit.startswith("db")),
        (Part.REAL, words & labels.REAL),
        (Part.IMAGINARY, words & labels.IMAGINARY),
        (Part.POWER, _SQUARED.search(label) or words & {"power", "intensity"}),
        (Part.AMPLITUDE, words & labels.AMPLITUDE or label.count("|") == 2),
        (Part.POWER, words & labels.POWER or (is_response and unit == "%")),
        (Part.LEVEL, is_response),
    )
    return next((part for part, is_named in evidence if is_named), None)


def sweep_name(column: Column) -> str:
    """Return the name of the sweep to which a column belongs, such as "S21", "ref" or "sample 2".

    That is its heading without the quantity and the unit.
    """
    if match := S_PARAMETER.search(column.label):
        name = "S" + "".join(filter(None, match.groups()))
        roles = [word for word in labels.words(column.label) if word in labels.ROLES]
        return " ".join([name, *roles])
    label = _SQUARED.sub(" ", _SIGNAL_UNIT.sub(" ", unicodedata.normalize("NFKC", column.label)))
    words = [word for word in labels.words(label) if word not in _PART_WORDS | _FILLER_WORDS]
    return " ".join([word for word in words if word not in _UNITS] + re.findall(r"\d+", label))


def distinctive_words(name: str) -> str:
    """Return the words that surely tell a sweep's name from another's: as "ref", or a number."""
    return " ".join(word for word in name.split() if word in labels.ROLES or re.search(r"\d", word))
