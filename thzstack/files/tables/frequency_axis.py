"""Whether a table is against frequency, and that frequency in THz."""

import numpy as np

from thzstack.errors import choice
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.table import Column, Table, spectrum_error
from thzstack.files.tables.time_axis import TimeRank

#: An unnamed axis that ends between these is in Hz, since no other unit gives such numbers.
_UNNAMED_HZ_RANGE = (1e10, 1e15)
_NOT_IN_CYCLES = {"wavelength", "wl", "omega", "ω", "angular", "energy", "ev", "mev", "rad"}
#: A column with one of these words holds a spectrum's values, even if they only rise.
_VALUE_WORDS = (
    labels.PHASE | labels.AMPLITUDE | labels.POWER | labels.RESPONSE | labels.PARTS | {"group"}
) - labels.TIME


def names_frequency(column: Column) -> bool:
    """True if a column is headed as a frequency, or by nothing but a frequency's unit."""
    return labels.is_frequency(column.heading) or labels.words(column.heading) == ["thz"]


def spectrum_axis(table: Table) -> Column | None:
    """Return a column of frequencies, if the table has one and nothing that could be a time."""
    if any(column.time is not None for column in table.columns):
        return None
    axes = time_axis.axis_columns(table)
    frequency = next((axis for axis in axes if labels.is_frequency(axis.heading)), None)
    if frequency is None:
        return None
    for axis in axes:
        rank = time_axis.time_rank(axis, None)
        follows_frequency = table.ordered and axis.number > frequency.number
        is_value = (
            labels.has_word(axis.label, _VALUE_WORDS)
            or (follows_frequency and rank == TimeRank.UNNAMED)
            or (follows_frequency and axis.label.split(" (")[0] == "T")
        )
        if labels.has_word(axis.label, labels.STAGE) or (rank >= TimeRank.UNNAMED and not is_value):
            return None
    return frequency


def refuse_spectrum_table(table: Table) -> None:
    """Refuse a table that holds a spectrum and no trace."""
    if axis := spectrum_axis(table):
        raise spectrum_error(table.source, f"its axis is {axis.heading!r}")


def checked_frequency_unit(unit: object) -> str | None:
    """Return the short name, such as "ghz", of the unit that the user gave, or None for none."""
    if unit is None:
        return None
    return choice(labels.unit_named(str(unit)) or unit, labels.FREQUENCY_UNITS, "frequency_unit")


def stated_unit_of(table: Table, axis: Column) -> str | None:
    """Return the unit that a file names for its axis of frequencies or wavelengths, or None."""
    label = time_axis.axis_label(table, axis)
    if labels.has_word(label, {"angular"}):  # Its "THz" is 1e12 radians a second.
        return None
    unit = labels.unit_in(label)
    if unit is not None or axis.unit:  # The file may state one that is not known, such as rad/ps.
        return unit
    if labels.has_word(label, {"wavenumber"}):
        return "1/cm"
    is_terahertz = labels.has_word(label, {"thz"}) and not labels.has_word(label, _NOT_IN_CYCLES)
    return "thz" if is_terahertz else None


def unit_from_numbers(table: Table, axis: Column, max_terahertz: float) -> str | None:
    """Return the only unit that fits a frequency whose file names none, or None.

    That is "thz" for an axis that ends by ``max_terahertz``, and "hz" for one of huge numbers.
    """
    if axis.unit or labels.has_word(time_axis.axis_label(table, axis), _NOT_IN_CYCLES):
        return None
    highest = np.nanmax(axis.values)
    if highest <= max_terahertz:
        return "thz"
    return "hz" if _UNNAMED_HZ_RANGE[0] < highest < _UNNAMED_HZ_RANGE[1] else None
