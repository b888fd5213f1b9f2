"""Which column is time, and in what unit."""

import enum
import math
import re
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError, choice
from thzstack.files.tables import labels
from thzstack.files.tables.table import Column, Table, listed, spectrum_error
from thzstack.units import LIGHT_SPEED, MICROMETRES_IN, PICOSECONDS_IN, TIME_UNITS, plain_unit
from thzstack.warning import WarningText

#: One of each unit that a file may name, in ps. A length is a stage's travel, with t = 2x/c.
_PICOSECONDS_IN = (
    TIME_UNITS
    | {unit: 2 * micrometres / LIGHT_SPEED for unit, micrometres in MICROMETRES_IN.items()}
    | PICOSECONDS_IN
)
#: The time steps, in ps, that a THz scan can have at all.
_POSSIBLE_STEPS = (2e-5, 5.0)
#: The time steps, in ps, of ordinary scans. An error offers the units that give such a step.
_USUAL_STEPS = (1e-3, 1.0)
#: An unnamed axis in ns is rare. If its step would be finer than this, in ps, it is a stage in m.
_MIN_STEP_FROM_NS = 0.01
#: An axis without a unit is not taken for ps if its step is 1 or more, as that of fs or um is.
_MAX_ASSUMED_STEP = 0.99
#: Nor if its step would be under 1 fs, less rounding, unless the scan is long enough.
_MIN_ASSUMED_STEP = 9e-4
#: A scan shorter than this, in ps, is too short to hold a pulse.
_MIN_ASSUMED_SPAN = 2.0
#: Steps may be uneven, but one that differs from the median by this factor is a jump.
_MAX_STEP_RATIO = 30
#: This fraction of an axis's nonzero steps must go forward, which leaves room for damaged rows.
_MIN_FORWARD_FRACTION = 0.9
#: And this fraction of all its steps, so that an axis with each time written twice still counts.
_MIN_MOVING_FRACTION = 0.4
#: A time worked out from a stage position matches it this closely, even with c = 3e8 m/s.
_STAGE_TOLERANCE = 2e-3
#: A step in the header is rounded, so it need match the column's step only this closely.
_HEADER_STEP_TOLERANCE = 1e-3
#: A long axis is judged by two stretches of this many points, for speed.
_SAMPLED_POINTS = 5000
#: A larger step is damage, and would overflow in the median.
_MAX_FINITE_STEP = 1e300


class TimeRank(enum.IntEnum):
    """The evidence that an axis is the delay, from the weakest to the strongest."""

    NOT_TIME = 0
    IMPOSSIBLE_STEP = 1
    UNNAMED = 2
    NAMED_AS_TIME = 3
    LENGTH_UNIT = 4
    TIME_UNIT = 5
    REQUESTED_UNIT = 6


@attrs.frozen
class TimeUnit:
    """The unit of a time column, and the reason to think so."""

    name: str
    reason: str
    #: The stage's unit whose numbers look the same, if the file does not rule that out.
    lookalike: str | None = None
    warnings: Sequence[WarningText] = ()

    @property
    def picoseconds(self) -> float:
        """The time in ps that one of these units stands for.

        For a unit of length, which measures a delay stage's travel x, that time is 2x/c.
        """
        return _PICOSECONDS_IN[self.name]


def checked_unit(time_unit: object) -> str | None:
    """Return the short name, such as "ps", of the time unit that the user gave.

    None, for no unit given, is returned as it is. An unknown unit is refused.
    """
    if time_unit is None:
        return None
    word = str(time_unit)
    return choice(labels.unit_named(word) or plain_unit(word), PICOSECONDS_IN, "time_unit")


def step_of(values: Floats) -> float:
    """Return the median step between the values, with its sign, or zero if they never change."""
    steps = _sampled_steps(values)
    steps = steps[steps != 0]
    return float(np.median(steps)) if steps.size else 0.0


def runs_one_way(values: Floats) -> bool:
    """True if the values rise or fall steadily, like an axis. A few bad rows are allowed."""
    step = step_of(values) if values.ndim == 1 else 0.0
    if not step:
        return False
    with np.errstate(all="ignore"):
        ratios = _sampled_steps(values) / step
    forward = np.count_nonzero((ratios > 1 / _MAX_STEP_RATIO) & (ratios < _MAX_STEP_RATIO))
    return bool(
        forward > _MIN_FORWARD_FRACTION * np.count_nonzero(ratios)
        and forward > _MIN_MOVING_FRACTION * ratios.size
    )


def counts_rows(column: Column) -> bool:
    """True if the column only numbers the rows."""
    if labels.unit_in(column.heading) or labels.has_word(column.label, labels.TIME | labels.STAGE):
        return False
    numbered = column.values[0] in (0, 1) or labels.has_word(column.label, labels.ROW_NUMBER)
    return bool(numbered and abs(step_of(column.values)) == 1)


def axis_columns(table: Table) -> list[Column]:
    """Return the columns that could be an axis: times, positions, frequencies, row numbers."""
    return [
        column
        for column in table.columns
        if column.time is None
        and column.values.ndim == 1
        and (runs_one_way(column.values) or _named_as_time(column))
    ]


def best_axis(table: Table, candidates: Sequence[Column], time_unit: str | None) -> Column:
    """Return the column among ``candidates`` that is most likely the time axis.

    ``time_unit`` is the unit that the user gave, or None. Of a stage position and the time computed
    from it, the time is chosen, unless ``time_unit`` is the stage's unit. Any other tie between
    columns with different values raises InputError.
    """
    ranks = [time_rank(column, time_unit) for column in candidates]
    best = [column for column, rank in zip(candidates, ranks, strict=True) if rank == max(ranks)]
    if all(np.array_equal(column.values, best[0].values, equal_nan=True) for column in best):
        return best[0]
    if len(best) == 2 and not any(labels.unit_in(column.heading) for column in best):
        # A stage position beside the time worked out from it.
        for stage, time in (best, best[::-1]):
            for unit in ("mm", "um", "cm", "m"):
                expected = abs(step_of(stage.values)) * PICOSECONDS_IN[unit]
                if math.isclose(abs(step_of(time.values)), expected, rel_tol=_STAGE_TOLERANCE):
                    return stage if time_unit == unit else time
    raise InputError(
        f"{table.source}: each of the columns {listed(best)} could be the time. "
        "Choose one with time_column."
    )


def time_rank(column: Column, time_unit: str | None) -> TimeRank:
    """Return a rank that is higher the more likely a column is the THz time axis.

    A column of frequencies or of row numbers ranks lowest. One whose step no THz scan could have,
    such as the time of day, ranks low too. ``time_unit`` is the unit that the user gave, or None,
    and a column in that unit is preferred.
    """
    unit = labels.unit_in(column.heading)
    if labels.is_frequency(column.heading) or counts_rows(column):
        return TimeRank.NOT_TIME
    if unit in _PICOSECONDS_IN:
        if not _is_possible_step(step_of(column.values), unit):
            return TimeRank.IMPOSSIBLE_STEP
        if unit == time_unit:
            return TimeRank.REQUESTED_UNIT
        return TimeRank.TIME_UNIT if unit in TIME_UNITS else TimeRank.LENGTH_UNIT
    is_named = labels.has_word(column.label, labels.TIME)
    return TimeRank.NAMED_AS_TIME if is_named else TimeRank.UNNAMED


def refuse_spectrum(table: Table, axis: Column) -> None:
    """Raise InputError if the label of the table's ``axis`` names a frequency.

    The table is then a spectrum, whereas a time-domain trace is needed.
    """
    label = axis_label(table, axis)
    if labels.is_frequency(label):
        raise spectrum_error(table.source, f"its axis is {label!r}")


def unit_of(table: Table, axis: Column, time_unit: str | None) -> TimeUnit:
    """Return the unit of a time axis, with how it was decided and any warnings.

    ``time_unit`` is the unit that the user set. If it is None, the unit named in the file is used.
    If the file names none, seconds or ps are inferred from the size of the step. A unit that stays
    ambiguous, or a file's unit that does not fit a THz scan, raises an InputError.
    """
    step, label = abs(step_of(axis.values)), axis_label(table, axis)
    named = labels.unit_in(label) or _unit_of_step(table.header, step)
    where = _describe_steps(table, axis, step)
    if time_unit is not None:
        lookalike = "m" if time_unit == "ns" and named is None else None
        warnings = _requested_unit_warnings(table, axis, step, named, time_unit)
        return TimeUnit(time_unit, "set by time_unit", lookalike, warnings)
    if labels.scales_unit(label):
        named = None
    if named in MICROMETRES_IN and labels.has_word(label, {"optical", "path"}):
        raise InputError(
            f"{where} {named}, which could be the stage's travel (t = 2x/c) or the light's path "
            f'(t = x/c). For the travel set time_unit = "{named}"; convert a path to ps first.'
        )
    if named is not None:
        if named in _PICOSECONDS_IN and _is_possible_step(step, named):
            warnings = _conflicting_label_warnings(table, axis, step, named)
            return TimeUnit(named, "named in the file", None, warnings)
        raise InputError(
            f"{where} and is marked {named}, which does not fit a THz scan. "
            f"{_suggested_units(step, label)}, or choose another time_column."
        )
    if axis.unit and re.search(r"\d", axis.unit):
        raise InputError(
            f"{where} and is marked {axis.unit!r}, which is no plain unit. "
            f"{_suggested_units(step, label)}, or convert the time to ps first."
        )
    if _is_possible_step(step, "s"):
        return TimeUnit("s", "not named; only seconds fit the step")
    span = step * np.count_nonzero(np.isfinite(axis.values))
    is_stage = _names_stage(label)
    fits_ps = step < _MAX_ASSUMED_STEP and (step > _MIN_ASSUMED_STEP or span > _MIN_ASSUMED_SPAN)
    if fits_ps and not is_stage and not labels.scales_unit(label):
        return TimeUnit("ps", "not named; assumed", "mm", _unknown_unit_warnings(table, axis, step))
    reason = "may be a stage position" if is_stage else "does not look like ps"
    raise InputError(f"{where} in no plain unit, and {reason}. {_suggested_units(step, label)}.")


def _sampled_steps(values: Floats) -> Floats:
    """Return the finite differences between successive values of an axis.

    Of a long axis, only a stretch at the start and one in the middle are taken, for speed.
    """
    if values.size > 4 * _SAMPLED_POINTS:
        middle = values.size // 2
        return np.concatenate(
            [_sampled_steps(values[start : start + _SAMPLED_POINTS]) for start in (0, middle)]
        )
    with np.errstate(all="ignore"):
        steps = np.diff(values.astype(float))
    return steps[np.abs(steps) < _MAX_FINITE_STEP]


def _named_as_time(column: Column) -> bool:
    """True if a column is labelled as a time in fs or ps, and is not constant."""
    return (
        labels.has_word(column.label, labels.TIME)
        and labels.unit_in(column.heading) in ("fs", "ps")
        and step_of(column.values) != 0
    )


def axis_label(table: Table, axis: Column) -> str:
    """Return an axis's label. If it names no unit, what the header says of the axis is added."""
    if labels.unit_in(axis.heading):
        return axis.heading
    return f"{axis.label} {labels.axis_label_in(table.header)}".strip()


def _unit_of_step(header: Sequence[str], step: float) -> str | None:
    """Return the unit in a header line like ``Step size (mm): 0.005``, if it gives this step."""
    for line in header:
        line = line[: labels.MAX_HEADER_LINE]
        numbers = re.findall(r"\d*[.,]?\d+(?:[eE][-+]?\d+)?", line.replace(":,", ": "))
        if len(numbers) == 1 and labels.has_word(
            line, {"step", "stepsize", "increment", "spacing"}
        ):
            unit = labels.unit_in(line.replace(numbers[0], " "))
            matches = math.isclose(
                float(numbers[0].replace(",", ".")), step, rel_tol=_HEADER_STEP_TOLERANCE
            )
            if matches and unit in _PICOSECONDS_IN and _is_possible_step(step, unit):
                return unit
    return None


def _is_possible_step(step: float, unit: str) -> bool:
    """True if a THz scan can have a time step of this size in this unit."""
    return _POSSIBLE_STEPS[0] <= abs(step) * _PICOSECONDS_IN[unit] <= _POSSIBLE_STEPS[1]


def _names_stage(label: str) -> bool:
    """True if a label names the position of a stage, and not a time."""
    return labels.has_word(label, labels.STAGE) and not labels.has_word(label, {"time"})


def _suggested_units(step: float, label: str) -> str:
    """Return the advice to set time_unit, with the units that make ``step`` plausible.

    ``step`` is the time axis's step as the file writes it. ``label`` is the axis's label, which
    helps to tell a stage position in m from a time in ns. If no unit fits, all are listed.
    """
    steps = {
        unit: step * scale
        for unit, scale in PICOSECONDS_IN.items()
        if _USUAL_STEPS[0] <= step * scale <= _USUAL_STEPS[1]
    }
    is_fine = steps.get("ns", 0) < _MIN_STEP_FROM_NS and not labels.has_word(label, {"time"})
    if "m" in steps and (is_fine or _names_stage(label)):
        steps.pop("ns", None)
    fitting = []
    for unit, size in steps.items():
        stage = "a stage, with " if unit in MICROMETRES_IN else ""
        fitting.append(f'"{unit}" ({stage}steps of {size:.3g} ps)')
    return f"Set time_unit to {' or '.join(fitting) or 'one of ' + ', '.join(PICOSECONDS_IN)}"


def _describe_steps(table: Table, axis: Column, step: float) -> str:
    """Return the opening of a message about a time axis: its file, its column and its step."""
    return f"{table.source}: the time in column {axis} has steps of {step:g}"


def _axis_details(table: Table, axis: Column, step: float, unit: str) -> dict[str, object]:
    """Return the facts that are attached to every warning about a time axis.

    They are the file, the axis's column, its ``step`` as the file writes it, and the ``unit`` in
    which that step was read.
    """
    return {"source": table.source, **axis.details, "step_in_file": step, "unit": unit}


def _conflicting_label_warnings(
    table: Table, axis: Column, step: float, stated: str
) -> list[WarningText]:
    """Return a warning if a file gives its time axis two different units.

    ``stated`` is the unit that the file records for the axis, which is compared with any unit in
    the axis's name. ``step`` is the time step as the file writes it, for the message. The list is
    empty if there is no conflict.
    """
    in_name = labels.unit_in(axis.label)
    if not labels.stated_unit(axis.unit) or in_name in (None, stated):
        return []
    text = (
        f"{_describe_steps(table, axis, step)} and is marked {stated}, which was used, but its "
        f"name says {in_name}. Set time_unit to the right one, and mend the file's label."
    )
    details = _axis_details(table, axis, step, stated) | {"other_unit": in_name}
    return [WarningText(text, "time-unit-conflict", details)]


def _unknown_unit_warnings(table: Table, axis: Column, step: float) -> list[WarningText]:
    """Return a warning that a time axis was read as ps since its unit is unrecognised.

    The list is empty if the axis is marked with no unit at all. ``step`` is the time step as the
    file writes it, for the message.
    """
    if not axis.unit:
        return []
    text = (
        f"{_describe_steps(table, axis, step)} and is marked {axis.unit!r}, which is no known "
        "unit, so it was read as ps. Set time_unit to say what it is."
    )
    details = _axis_details(table, axis, step, "ps") | {"other_unit": axis.unit}
    return [WarningText(text, "time-unit-doubt", details)]


def _requested_unit_warnings(
    table: Table, axis: Column, step: float, named: str | None, requested: str
) -> list[WarningText]:
    """Return a warning if the unit of time that the user ``requested`` seems wrong.

    It seems wrong if it gives a step that no THz scan could have, or if the file states another
    unit that gives a possible step. Otherwise the list is empty. ``named`` is the file's unit, or
    None if it states none. ``step`` is the time step as the file writes it.
    """
    where = _describe_steps(table, axis, step)
    details = _axis_details(table, axis, step, requested)
    if not _is_possible_step(step, requested):
        step_in_ps = step * _PICOSECONDS_IN[requested]
        text = (
            f"{where} {requested}, or {step_in_ps:.3g} ps, which does not fit a THz scan. "
            "Check time_unit."
        )
        return [WarningText(text, "time-unit-implausible", details | {"step": step_in_ps})]
    # Of a file that names two units, the user may choose either.
    is_in_file = requested in (named, labels.unit_in(axis.label))
    if named in _PICOSECONDS_IN and not is_in_file and _is_possible_step(step, named):
        text = (
            f"{where} and is marked {named}, but was read as {requested}. Leave out time_unit "
            "unless the file's label is wrong."
        )
        return [WarningText(text, "time-unit-conflict", details | {"other_unit": named})]
    return []
