"""Which columns of a table make a spectrum. If that is ambiguous, the error names the option."""

import collections
import enum
import re
import unicodedata
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.frequency_axis import names_frequency
from thzstack.files.tables.table import Column, Table, listed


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


LEVELS = (Part.AMPLITUDE, Part.POWER, Part.DECIBELS, Part.LEVEL)
_S_PARAMETER = re.compile(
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
_ACTUAL_WORDS = {"act", "actual", "measured", "meas", "readback"}
_PART_WORDS = labels.PHASE | labels.AMPLITUDE | labels.POWER | labels.PARTS | _ERROR_WORDS
#: These words do not tell one sweep from another.
_FILLER_WORDS = {*("a", "u", "arb", "au", "units", "unit", "in", "of", "part", "log", "lin")} | {
    *("linear", "wrapped", "unwrapped", "shift", "squared", "ratio"),
}
#: A heading that leaves its column out.
_SKIPPED = ("", "-")


@attrs.frozen
class Values:
    """A column of a spectrum, with what its heading says of it."""

    column: Column
    #: None for errors whose heading does not say of what.
    part: Part | None
    #: "rad", "deg", "%", "db", a signal's unit such as "dbm" or "nA", or "".
    unit: str
    is_error: bool


@attrs.define
class Channel:
    """The columns of one sweep, such as S21 or a reference, and the columns of their errors."""

    name: str
    parts: dict[Part, Values] = attrs.Factory(dict)
    errors: dict[Part, Values] = attrs.Factory(dict)

    @property
    def columns(self) -> list[Column]:
        return [values.column for values in self.parts.values()]

    @property
    def is_s_parameter(self) -> bool:
        """True if it is headed as a network analyser's S21 or the like."""
        return bool(_S_PARAMETER.search(self.columns[0].label))

    @property
    def is_reference(self) -> bool:
        """True if it is headed as the reference or the empty beam."""
        words = labels.REFERENCE | labels.EMPTY_BEAM
        return labels.has_word(self.name, words) and not labels.has_word(self.name, labels.SAMPLE)


def checked_headings(headings: object) -> tuple[str, ...] | None:
    """Return the option ``headings``, which is a list or has commas between, as a tuple."""
    if headings is None:
        return None
    names = headings.split(",") if isinstance(headings, str) else headings
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            'headings says what each column holds, as in "frequency (GHz), amplitude, phase '
            f'(deg)", and cannot be {headings!r}.'
        )
    return tuple(name.strip() for name in names)


def with_headings(table: Table, headings: Sequence[str]) -> Table:
    """Return a table with the user's headings in place of its own, and only those columns."""
    if len(headings) > len(table.columns):
        raise InputError(
            f"{table.source} has {len(table.columns)} columns, and headings names {len(headings)}. "
            "Give one heading for each column, from the left."
        )
    columns = [
        attrs.evolve(column, label=heading, unit="")
        for column, heading in zip(table.columns, headings, strict=False)
        if heading not in _SKIPPED
    ]
    for column in columns:
        if not names_frequency(column) and _values_in(column) is None:
            raise InputError(
                f"{table.source}: {column.label!r} in headings is none of frequency, real, "
                'imaginary, amplitude, power, phase and std. Write "-" to leave a column out.'
            )
    return attrs.evolve(table, columns=columns)


def channels_in(table: Table) -> list[Channel]:
    """Return the sweeps that a table's headings name, from the left. There is at least one."""
    recognised = [values for column in table.columns if (values := _values_in(column))]
    measured = [values for values in recognised if not values.is_error]
    # A vague heading beside a plain one is another quantity, such as a photocurrent.
    if any(values.part not in (Part.LEVEL, Part.PHASE) for values in measured):
        measured = [values for values in measured if values.part is not Part.LEVEL]
    if not measured:
        raise _unheaded_error(table)
    names = [_channel_name(values.column) for values in measured]
    is_one_sweep = len({values.part for values in measured}) == len(measured) and not (
        len({_identity(name) for name in names} - {""}) > 1
    )
    if is_one_sweep:
        names = [max(names, key=len)] * len(names)
    channels: dict[tuple[str, int], Channel] = {}
    seen = collections.Counter[tuple[str, str]]()
    for name, values in zip(names, measured, strict=True):
        # Sweeps side by side may repeat their headings.
        seen[name, values.column.label] += 1
        channel = channels.setdefault((name, seen[name, values.column.label]), Channel(name))
        assert values.part is not None
        channel.parts.setdefault(values.part, values)
    for values in recognised:
        if values.is_error:
            _add_errors(values, list(channels.values()))
    return list(channels.values())


def chosen_channel(table: Table, channels: Sequence[Channel], column: object) -> Channel:
    """Return the one sweep to read: that which ``column`` names, or else the obvious one.

    ``column`` is a sweep's name, such as "S11", or the name or number of one of its columns.
    """
    if column is None:
        preferred = [channel for channel in channels if channel.name == "S21"]
        others = [channel for channel in channels if not channel.is_reference]
        if not preferred and len(others) == 1 and labels.has_word(others[0].name, {"signal"}):
            preferred = others
        matches = list(channels) if len(channels) == 1 else preferred
    else:
        name = _channel_name(Column(0, str(column), np.empty(0)))
        matches = [channel for channel in channels if name and channel.name == name]
        if len(matches) != 1 and not _S_PARAMETER.fullmatch(str(column)):
            wanted = table.column(column)
            matches = [channel for channel in channels if wanted in channel.columns]
    if len(matches) == 1:
        return matches[0]
    choices = listed(
        f"{channel.columns[0].number} ({channel.name or 'no name'})" for channel in channels
    )
    holds = "holds several spectra" if column is None else f"has no spectrum {column!r}"
    raise InputError(f"{table.source} {holds}. Choose one with column, among: {choices}.")


def frequency_of(table: Table, channel: Channel) -> Column:
    """Return the column of a sweep's frequencies.

    Of several, it is the nearest on the left, and the actual frequency before the one that was set.
    """
    first = channel.columns[0]
    axes = [
        column
        for column in table.columns
        if _is_frequency(column) and column.values.shape == first.values.shape
    ]
    axes = [axis for axis in axes if time_axis.runs_one_way(axis.values.real)] or axes
    if not axes and table.ordered:
        # pandas writes its index, here the frequency, under no heading.
        corner = table.columns[0]
        is_unheaded = not corner.label and first.label and np.isrealobj(corner.values)
        axes = [corner] if is_unheaded and not time_axis.counts_rows(corner) else []
    if not axes:
        raise _unheaded_error(table)
    left = [axis for axis in axes if axis.number < first.number and table.ordered]
    earlier = [column for column in table.columns if column.number < first.number]
    if any(map(_values_in, earlier)):  # Of sweeps side by side, each may have its own.
        axes = left[-1:] or axes
    alike = [axis for axis in axes if channel.name and channel.name in _channel_name(axis)]
    actual = [axis for axis in axes if labels.has_word(axis.label, _ACTUAL_WORDS)]
    return (alike or actual or axes)[0]


def headings_remedy(table: Table, column: Column, options: Sequence[str]) -> str:
    """Return the advice to give ``headings``, in which one column has the first of ``options``."""
    headings: list[str] = []
    for other in table.columns:
        headings += ["-"] * (other.number - 1 - len(headings))
        is_used = names_frequency(other) or _values_in(other) is not None
        heading = other.heading.replace(",", "") if is_used else "-"
        headings.append(options[0] if other.number == column.number else heading)
    alternatives = "".join(f', or with "{option}"' for option in options[1:])
    return f'Set headings = "{", ".join(headings).rstrip(", -")}"{alternatives}'


def _unheaded_error(table: Table) -> InputError:
    """Return the error for a table whose headings name no spectrum. It may be a trace."""
    real = attrs.evolve(
        table, columns=[column for column in table.columns if np.isrealobj(column.values)]
    )
    axes = time_axis.axis_columns(real)
    is_against_time = any(column.time for column in table.columns) or any(
        labels.has_word(label, labels.TIME | labels.STAGE)
        or (labels.unit_in(label) in ("ps", "fs") and not labels.has_word(label, {"rad"}))
        for label in (time_axis.axis_label(table, axis) for axis in axes)
    )
    has_frequency = any(map(names_frequency, table.columns))
    if is_against_time and not has_frequency:
        return InputError(
            f"{table.source} is a trace, not a spectrum: its axis is a time. Read a reference's "
            "and a sample's trace with read_measurement."
        )
    other = "If it is a trace, read it with read_measurement"
    if has_frequency:
        other = "If it was saved beside time-domain files, give those instead"
    return InputError(
        f"{table.source} does not say which of its columns {listed(table.columns)} hold the "
        'frequency and the values of a spectrum. Set headings, such as "frequency (GHz), '
        'amplitude, phase (deg)", "frequency (THz), real, imaginary" or "frequency (1/cm), power '
        f'(%)". {other}.'
    )


def _is_frequency(column: Column) -> bool:
    """True if a column is headed as a frequency, and not as a function of it, such as "Re t(f)"."""
    is_function = labels.has_word(column.label, _PART_WORDS | labels.RESPONSE)
    return names_frequency(column) and (bool(labels.unit_in(column.heading)) or not is_function)


def _values_in(column: Column) -> Values | None:
    """Return what a column holds by its heading, or None if that is no part of a spectrum."""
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
    elif _is_frequency(column):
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
    """Return the part that a heading names, given also as its ``words`` and its ``unit``."""
    is_response = bool(words & labels.RESPONSE or _S_PARAMETER.search(label))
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


def _channel_name(column: Column) -> str:
    """Return what a heading says beyond its part and unit, such as "S21", "ref" or "sample 2"."""
    if match := _S_PARAMETER.search(column.label):
        name = "S" + "".join(filter(None, match.groups()))
        roles = [word for word in labels.words(column.label) if word in labels.ROLES]
        return " ".join([name, *roles])
    label = _SQUARED.sub(" ", _SIGNAL_UNIT.sub(" ", unicodedata.normalize("NFKC", column.label)))
    words = [word for word in labels.words(label) if word not in _PART_WORDS | _FILLER_WORDS]
    return " ".join([word for word in words if word not in _UNITS] + re.findall(r"\d+", label))


def _identity(name: str) -> str:
    """Return the words of a sweep's name that surely set it apart: a role, or a number."""
    return " ".join(word for word in name.split() if word in labels.ROLES or re.search(r"\d", word))


def _add_errors(errors: Values, channels: Sequence[Channel]) -> None:
    """Enter a column of standard deviations with the values that it belongs to.

    They are those that its heading names, or else the nearest on its left. One column without a
    name after both an amplitude and a phase is the amplitude's.
    """
    name = _channel_name(errors.column)
    named = [channel for channel in channels if name and channel.name == name] or channels
    candidates = [(channel, part) for channel in named for part in channel.parts]
    if errors.part not in (None, Part.LEVEL):
        wanted = LEVELS if errors.part in LEVELS else (errors.part,)
        candidates = [(channel, part) for channel, part in candidates if part in wanted]
        candidates = [pair for pair in candidates if pair[1] is errors.part] or candidates
    if not candidates:
        return

    def distance(pair: tuple[Channel, Part]) -> tuple[bool, int]:
        """Return a key that sorts the columns on the left first, and the nearest of them first."""
        offset = errors.column.number - pair[0].parts[pair[1]].column.number
        return offset < 0, abs(offset)

    channel, part = min(candidates, key=distance)
    level = next((level for level in LEVELS if level in channel.parts), None)
    if part is Part.PHASE and errors.part is not Part.PHASE and level and not channel.errors:
        part = level
    channel.errors.setdefault(part, errors)
