"""Which columns of a table make a spectrum. If that is ambiguous, the error names the option."""

import collections
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.frequency_axis import names_frequency
from thzstack.files.tables.spectrum_headings import (
    LEVELS,
    S_PARAMETER,
    Part,
    Values,
    distinctive_words,
    is_frequency_axis,
    sweep_name,
    values_in,
)
from thzstack.files.tables.table import Column, Table, listed

_ACTUAL_WORDS = {"act", "actual", "measured", "meas", "readback"}
#: A heading that leaves its column out.
_SKIPPED = ("", "-")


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
        return bool(S_PARAMETER.search(self.columns[0].label))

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
        if not names_frequency(column) and values_in(column) is None:
            raise InputError(
                f"{table.source}: {column.label!r} in headings is none of frequency, real, "
                'imaginary, amplitude, power, phase and std. Write "-" to leave a column out.'
            )
    return attrs.evolve(table, columns=columns)


def channels_in(table: Table) -> list[Channel]:
    """Return the sweeps that a table's headings name, from the left. There is at least one."""
    recognised = [values for column in table.columns if (values := values_in(column))]
    measured = [values for values in recognised if not values.is_error]
    # A vague heading beside a plain one is another quantity, such as a photocurrent.
    if any(values.part not in (Part.LEVEL, Part.PHASE) for values in measured):
        measured = [values for values in measured if values.part is not Part.LEVEL]
    if not measured:
        raise _unheaded_error(table)
    names = [sweep_name(values.column) for values in measured]
    repeats_a_part = len({values.part for values in measured}) < len(measured)
    names_several = len({distinctive_words(name) for name in names} - {""}) > 1
    if not (repeats_a_part or names_several):  # so all columns are of one sweep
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
        name = sweep_name(Column(0, str(column), np.empty(0)))
        matches = [channel for channel in channels if name and channel.name == name]
        if len(matches) != 1 and not S_PARAMETER.fullmatch(str(column)):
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
        if is_frequency_axis(column) and column.values.shape == first.values.shape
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
    if any(map(values_in, earlier)):  # Of sweeps side by side, each may have its own.
        axes = left[-1:] or axes
    alike = [axis for axis in axes if channel.name and channel.name in sweep_name(axis)]
    actual = [axis for axis in axes if labels.has_word(axis.label, _ACTUAL_WORDS)]
    return (alike or actual or axes)[0]


def headings_remedy(table: Table, column: Column, options: Sequence[str]) -> str:
    """Return a sentence that tells the user how to relabel a table's ambiguous ``column``.

    It spells out the option ``headings`` with the first of ``options`` for that column, and then
    offers the others.
    """
    headings: list[str] = []
    for other in table.columns:
        headings += ["-"] * (other.number - 1 - len(headings))
        is_used = names_frequency(other) or values_in(other) is not None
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


def _add_errors(errors: Values, channels: Sequence[Channel]) -> None:
    """Enter a column of standard deviations with the values that it belongs to.

    They are those that its heading names, or else the nearest on its left. One column without a
    name after both an amplitude and a phase is the amplitude's.
    """
    name = sweep_name(errors.column)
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
