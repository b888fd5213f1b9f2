"""From chosen columns to one sweep: complex fields, or powers, against frequency in THz."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.files.tables import frequency_axis, labels
from thzstack.files.tables.rows import without_padding
from thzstack.files.tables.spectrum_columns import Channel, frequency_of, headings_remedy
from thzstack.files.tables.spectrum_headings import LEVELS, Part, Values
from thzstack.files.tables.table import Column, Table, listed
from thzstack.files.tables.to_trace import check_numbers
from thzstack.traces.spectrum import MIN_FREQUENCIES
from thzstack.warning import WarningText

#: An unnamed axis that goes higher, in THz, may well be in 1/cm, as an oscillator's sweep is.
_MAX_UNNAMED_SWEEP_THZ = 5.0
#: A sweep that ends below this, in THz, has the wrong unit, such as Hz for "10^12 Hz".
_MIN_TOP_THZ = 1e-4
#: A wrapped phase spans a turn, to this fraction, which leaves room for rounding.
_TURN_TOLERANCE = 0.01
#: Where it wraps, it jumps by more than this fraction of a turn.
_WRAP_FRACTION = 0.6
#: A fraction that is taken for per cent stays under this.
_MAX_FRACTION_AS_PERCENT = 0.012
_TURNS = {"rad": 2 * math.pi, "deg": 360.0}
_UNIT_NAMES = {"thz": "THz", "hz": "Hz", "rad": "radians", "deg": "degrees"}
#: The fraction by which an amplitude changes for each dB.
_NEPERS_PER_DECIBEL = math.log(10) / 20


@attrs.frozen(eq=False)
class RawSweep:
    """What one channel of a file records, with the phase in the file's own sign.

    The ``values`` are complex fields, or real powers if there is no phase. ``std`` is the error of
    a power, or of a field's real part and equally of its imaginary part.
    """

    source: str
    frequency: Floats
    values: NDArray[Any]
    std: Floats | None
    #: The unit of a detector's signal, such as "nA", or "" if the file names none.
    signal_unit: str = ""
    notes: Sequence[str] = ()
    warnings: Sequence[WarningText] = ()

    @property
    def has_phase(self) -> bool:
        return np.iscomplexobj(self.values)

    def as_power(self) -> "RawSweep":
        """Return the sweep without its phase."""
        if not self.has_phase:
            return self
        amplitude = np.abs(self.values)
        return attrs.evolve(self, values=amplitude**2, std=_std_of_power(amplitude, self.std))

    def at(self, points: NDArray[Any]) -> "RawSweep":
        """Return the points that a mask or a list of indices selects."""
        std = None if self.std is None else self.std[points]
        return attrs.evolve(
            self, frequency=self.frequency[points], values=self.values[points], std=std
        )


def raw_sweep_of(table: Table, channel: Channel, frequency_unit: str | None) -> RawSweep:
    """Read the fields or powers in the columns ``channel`` of a table, against frequency in THz.

    The points keep the file's order, and those at or below zero frequency are left out.

    ``frequency_unit`` is the user's, or None. The sweep's notes say how it was read.
    """
    axis, parts = frequency_of(table, channel), _parts_to_read(table, channel)
    columns = [channel.parts[part].column for part in parts]
    if any(column.values.shape != axis.values.shape for column in columns):
        raise InputError(
            f"{table.source}: the columns {listed([axis, *columns])} differ in length. Export the "
            "file again, or choose others with headings."
        )
    rows, notes = _usable_rows(table, axis, columns)
    scale, unit_notes = _terahertz_per_unit(table, axis, frequency_unit)
    reader = _ChannelReader(table, channel, rows, [*notes, *unit_notes])
    with np.errstate(all="ignore"):  # The spectrum refuses what overflows.
        values, std = reader.values_and_std(parts)
    unit = channel.parts[parts[0]].unit
    held = " and ".join(f"{part} in column {channel.parts[part].column}" for part in parts)
    return RawSweep(
        table.source,
        axis.values[rows].astype(float) * scale,
        values,
        std,
        signal_unit="" if unit in ("db", "%") else unit,
        notes=[f"{table.source}: frequency in column {axis}, {held}.", *reader.notes],
        warnings=table.warnings,
    )


def _parts_to_read(table: Table, channel: Channel) -> list[Part]:
    """Return which of a sweep's columns to read, such as its amplitude and its phase.

    A sweep is refused if one is missing, or if it could hold either an amplitude or a power.
    """
    parts = channel.parts
    if Part.COMPLEX in parts:
        return [Part.COMPLEX]
    if Part.REAL in parts and Part.IMAGINARY in parts:
        return [Part.REAL, Part.IMAGINARY]
    level = next((part for part in LEVELS if part in parts), None)
    if level is None:
        raise InputError(
            f"{table.source} has a spectrum's {' and '.join(parts)} in column "
            f"{listed(channel.columns)}, but not the rest of it. Set headings for the columns "
            f'{listed(table.columns)}, such as "frequency (GHz), amplitude, phase (deg)".'
        )
    column = parts[level].column
    is_percentage_with_phase = (
        Part.PHASE in parts
        and level is Part.POWER
        and parts[level].unit == "%"
        and not labels.has_word(column.label, labels.POWER)
    )
    if level is Part.LEVEL or is_percentage_with_phase:
        unit = " (%)" if parts[level].unit == "%" else ""
        remedy = headings_remedy(table, column, [f"amplitude{unit}", f"power{unit}"])
        raise InputError(
            f"{table.source}: column {column} could be an amplitude or a power, which is its "
            f"square. {remedy}."
        )
    return [level, Part.PHASE] if Part.PHASE in parts else [level]


def _usable_rows(
    table: Table, axis: Column, columns: Sequence[Column]
) -> tuple[list[int], list[str]]:
    """Return the numbers of a table's rows above zero frequency, and a note on any below zero.

    Blank rows at the ends are left out. Any other row that lacks a number is refused.
    """
    sizes = np.array([np.abs(column.values) for column in columns])
    rows = np.arange(axis.values.size)
    rows = rows[without_padding(table, axis.values, sizes, slice(0, rows.size))]
    check_numbers(table, axis, rows.tolist())
    below_zero = np.count_nonzero(axis.values[rows] < 0)
    positive: list[int] = rows[axis.values[rows] > 0].tolist()
    if len(positive) < MIN_FREQUENCIES:
        raise InputError(
            f"{table.source} holds only {len(positive)} frequencies above zero in column {axis}, "
            f"and a spectrum needs {MIN_FREQUENCIES}. Check that it is the right file, and whole."
        )
    for column in columns:
        check_numbers(table, column, positive)
    note = f"{table.source}: {below_zero} points below zero frequency were left out."
    return positive, [note] if below_zero else []


def _terahertz_per_unit(
    table: Table, axis: Column, requested: str | None
) -> tuple[float, list[str]]:
    """Return the factor that takes an axis to THz, with a note unless its unit is plain."""
    stated = frequency_axis.stated_unit_of(table, axis)
    unit = (
        requested or stated or frequency_axis.unit_from_numbers(table, axis, _MAX_UNNAMED_SWEEP_THZ)
    )
    highest = np.nanmax(axis.values)
    if unit not in labels.FREQUENCY_UNITS or highest * labels.FREQUENCY_UNITS[unit] < _MIN_TOP_THZ:
        raise InputError(
            f"{table.source}: the frequency in column {axis} runs from {np.nanmin(axis.values):g} "
            f"to {highest:g}, in no unit that fits. Set frequency_unit to THz, GHz, MHz, "
            "kHz, Hz or 1/cm. Convert an angular frequency, a wavelength or an energy first."
        )
    notes = []
    if not requested and not stated:
        notes = [f"{table.source} names no unit of frequency. Its numbers fit {_UNIT_NAMES[unit]}."]
    elif stated not in (None, unit):
        notes = [f"{table.source}: frequency_unit overrules the unit in column {axis}."]
    return labels.FREQUENCY_UNITS[unit], notes


@attrs.define
class _ChannelReader:
    """Converts these ``rows`` of a channel's columns, and adds to ``notes`` what it decides."""

    table: Table
    channel: Channel
    rows: list[int]
    notes: list[str]

    def values_and_std(self, parts: Sequence[Part]) -> tuple[NDArray[Any], Floats | None]:
        """Return the complex fields or the powers in the columns ``parts``, with any errors."""
        first = parts[0]
        if first not in LEVELS:
            real, *imaginary = (self._numbers(self.channel.parts[part]) for part in parts)
            fields = real + 1j * imaginary[0] if imaginary else real
            return fields, _root_mean_square([self._errors(part) for part in parts])
        if parts == [Part.POWER]:
            return self._level(first), self._errors(first)
        amplitude, std = self._amplitude(first)
        if Part.PHASE not in parts:
            return amplitude**2, _std_of_power(amplitude, std)
        unit = self._phase_unit()
        phase = self._numbers(self.channel.parts[Part.PHASE]) * 2 * np.pi / _TURNS[unit]
        if (sideways := self._errors(Part.PHASE)) is not None:
            turn = _TURNS.get(self.channel.errors[Part.PHASE].unit, _TURNS[unit])
            sideways = sideways * np.abs(amplitude) * 2 * np.pi / turn
        return amplitude * np.exp(1j * phase), _root_mean_square([std, sideways])

    def _numbers(self, values: Values) -> NDArray[Any]:
        """Return a column's numbers, with per cent as a fraction."""
        numbers: NDArray[Any] = values.column.values[self.rows] * np.float64(1)
        return numbers / 100 if values.unit == "%" else numbers

    def _errors(self, part: Part) -> Floats | None:
        """Return the standard deviations of the column ``part``, in its unit; None if unusable."""
        errors, measured = self.channel.errors.get(part), self.channel.parts[part]
        if errors is None or errors.column.values.shape != measured.column.values.shape:
            return None
        where = f"{self.table.source}: column {errors.column}"
        if part is not Part.PHASE and errors.unit not in ("", measured.unit):
            self.notes.append(f"{where} is in another unit than its values, and was left out.")
            return None
        std = self._numbers(attrs.evolve(errors, unit=errors.unit or measured.unit))
        if np.iscomplexobj(std) or not (np.isfinite(std) & (std > 0)).all():
            self.notes.append(f"{where} is not above zero throughout, and was left out.")
            return None
        self.notes.append(f"{where} is the standard deviation of column {measured.column}.")
        return std

    def _level(self, part: Part) -> Floats:
        """Return an amplitude or a power as the file has it, and refuse one that seems in dB."""
        values = self.channel.parts[part]
        level = self._numbers(values)
        if part is not Part.DECIBELS and np.median(level) < 0 and level.mean() < 0:
            remedy = headings_remedy(self.table, values.column, [Part.DECIBELS])
            raise InputError(
                f"{self.table.source}: the {part} in column {values.column} is mostly below zero. "
                f"{remedy} if it is in dB."
            )
        if values.unit == "%" and level.max() < _MAX_FRACTION_AS_PERCENT:
            self.notes.append(
                f"{self.table.source}: column {values.column} stays under {100 * level.max():.2g} "
                "%. If it holds fractions, as cells that Excel shows in per cent do, set headings."
            )
        return level

    def _amplitude(self, part: Part) -> tuple[Floats, Floats | None]:
        """Return the linear amplitude and any errors, from an amplitude, a power or decibels."""
        level, std = self._level(part), self._errors(part)
        if part is Part.DECIBELS:
            amplitude = np.exp(_NEPERS_PER_DECIBEL * level)
            return amplitude, None if std is None else _NEPERS_PER_DECIBEL * amplitude * std
        if part is Part.AMPLITUDE:
            return level, std
        power = np.maximum(level, 0)  # Noise may take it below zero.
        return np.sqrt(power), None if std is None else std / (2 * np.sqrt(np.maximum(power, std)))

    def _phase_unit(self) -> str:
        """Return "rad" or "deg": the heading's unit, or else the one in which the phase wraps."""
        values = self.channel.parts[Part.PHASE]
        if values.unit in _TURNS:
            return values.unit
        phase = self._numbers(values)
        for unit, turn in _TURNS.items():
            is_within_a_turn = np.ptp(phase) < turn * (1 + _TURN_TOLERANCE)
            if is_within_a_turn and np.abs(np.diff(phase)).max() > _WRAP_FRACTION * turn:
                self.notes.append(
                    f"{self.table.source}: the phase is in {_UNIT_NAMES[unit]}, since it wraps "
                    f"by {turn:.3g}."
                )
                return unit
        remedy = headings_remedy(self.table, values.column, ["phase (rad)", "phase (deg)"])
        raise InputError(
            f"{self.table.source}: the phase in column {values.column} runs from {phase.min():g} "
            f"to {phase.max():g}, which could be radians or degrees. {remedy}."
        )


def _std_of_power(amplitude: Floats, std: Floats | None) -> Floats | None:
    """Return the standard deviation of amplitude², from the amplitude's ``std``; None stays None.

    To first order it is 2 ``amplitude`` ``std``. The second order keeps it above zero in the noise.
    """
    return None if std is None else 2 * std * np.hypot(amplitude, std)


def _root_mean_square(errors: Sequence[Floats | None]) -> Floats | None:
    """Return the root mean square of those ``errors`` that are not None, or None if all are."""
    known = [std for std in errors if std is not None]
    return np.sqrt(np.mean(np.square(known), axis=0)) if known else None
