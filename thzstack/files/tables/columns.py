"""Which columns of a table make a trace. If that is ambiguous, the error names the option."""

import functools
import itertools
import re
from collections.abc import Sequence

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.frequency_axis import refuse_spectrum_table
from thzstack.files.tables.numbered_names import natural_key
from thzstack.files.tables.table import Column, Table, listed

_NOT_A_FIELD = labels.NORMALISED | labels.SPREAD | labels.SURROUNDINGS
#: A normalised copy of a column correlates with it better than this, despite rounding.
_COPY_CORRELATION = 1 - 1e-6
#: A saved mean differs from the scans' mean by rounding, which is this fraction of the scatter at
#: most.
_MEAN_TOLERANCE = 0.05
#: Repeats differ in height by less than this fraction. More suggests a sample's loss.
_REPEAT_HEIGHT_TOLERANCE = 0.05
#: Noise keeps a repeat within this fraction of the mean pulse. A delayed pulse is further off.
_REPEAT_SHAPE_TOLERANCE = 0.3
#: Gaussian noise stays within this many standard deviations, even over the longest scan.
_MAX_NOISE_SIGMAS = 6
#: The standard deviation of Gaussian noise over its median absolute deviation.
_STD_PER_MAD = 1.4826
#: The noise of an unused channel stays under this fraction of the pulse in the first channel.
_UNUSED_CHANNEL_FRACTION = 0.1
#: Cross-talk into an idle channel stays under this fraction. A TeraFlash's was measured at 1.3e-4.
_CROSS_TALK_FRACTION = 1e-3


@attrs.frozen
class ColumnChooser:
    """Sorts a table's columns into axes and fields."""

    table: Table
    axes: Sequence[Column]
    time_unit: str | None = None
    #: The column that the user chose as time.
    time: Column | None = None

    @classmethod
    def of(
        cls, table: Table, time_column: object = None, time_unit: str | None = None
    ) -> "ColumnChooser":
        """Return the object that picks the time and field columns of a table.

        It finds the columns that may be axes. ``time_column`` and ``time_unit`` are the user's
        choices of the column of times and of its unit. Either is None if it is to be inferred from
        the table. A table that holds only a spectrum is refused.
        """
        time = None if time_column is None else table.column(time_column, "time_column")
        if time is None:
            refuse_spectrum_table(table)
        axes = time_axis.axis_columns(table)
        free = [
            column
            for column in table.columns
            if column.time is None and column.values.ndim == 1 and not column.empty
        ]
        if time is None and table.ordered and all(map(time_axis.counts_rows, axes)):
            # Nothing rises steadily. Take the likeliest column, so that the error names its line.
            rest = [column for column in free if column not in axes]
            if len(rest) > 1:
                axes.append(
                    next(
                        (column for column in rest if labels.has_word(column.label, labels.TIME)),
                        rest[0],
                    )
                )
        if len(axes) == len(free) == 2 and time is None:
            axes.pop()  # Two columns are a time and a field, even if the field only rises.
        return cls(table, axes, time_unit, time)

    def named(self, column: object) -> list[Column]:
        """Return the field columns that the user chose by label or by number.

        ``column`` is one label or number, counted from 1, or a list of them. An empty list, a
        column listed twice, and an axis such as the time are refused.
        """
        keys = list(column) if isinstance(column, list | tuple | range | np.ndarray) else [column]
        chosen = [self.table.column(key) for key in keys]
        if not chosen or len(set(chosen)) < len(chosen):
            raise InputError(f"{self.table.source}: column must list each repeat once, not {keys}.")
        for field in chosen:
            if field is self.time or (field in self.axes and self.time is None):
                raise InputError(
                    f"{self.table.source}: column {field} is an axis, not a field. Columns count "
                    f"from 1; set column to one of: {listed(self.non_axes)}."
                )
        return chosen

    @functools.cached_property
    def non_axes(self) -> list[Column]:
        """Every column that is not an axis."""
        axes = {*self.axes, self.time}
        return [column for column in self.table.columns if column not in axes]

    @functools.cached_property
    def non_spectra(self) -> list[Column]:
        """Every column that is neither an axis nor a spectrum saved beside the traces."""
        candidates = self.non_axes
        if not any(labels.is_frequency(axis.heading) for axis in self.axes):
            return candidates
        named = [
            column for column in candidates if not labels.has_word(column.label, labels.SPECTRUM)
        ]
        for kept in ([column for column in named if not self._follows_frequency(column)], named):
            if not all(column.empty for column in kept):
                return kept
        return candidates

    @functools.cached_property
    def fields(self) -> list[Column]:
        """The columns that may hold a pulse. If there is none, an ``InputError`` is raised.

        Duplicates, constant columns and those labelled as another quantity count only if nothing
        better is left.
        """
        sizes = {axis.values.size for axis in (*self.axes, self.time) if axis is not None}
        candidates = [
            column
            for column in self.non_spectra
            if column.garbled or not column.empty or _is_signal(column)
            if column.time or column.values.shape[-1] in sizes
        ]
        self._refuse_unread_traces(
            sizes | {column.values.shape[-1] for column in candidates}, has_others=bool(candidates)
        )
        candidates = [column for column in candidates if not column.is_duplicate] or candidates
        candidates = [
            column
            for column in candidates
            if _is_signal(column) or column.garbled or _varies(column)
        ] or candidates
        candidates = [
            column for column in candidates if not labels.has_word(column.label, _NOT_A_FIELD)
        ] or candidates
        candidates = _without_idle_channels(candidates)
        if not candidates:
            lengths = listed(
                f"{column} ({column.values.shape[-1]} points)" for column in self.table.columns
            )
            raise InputError(
                f"{self.table.source} holds no time and field of the same length among its "
                f"columns: {lengths}. Check the file, or set time_column and column."
            )
        return candidates

    def time_of(self, field: Column) -> Column:
        """Return the column that holds a field's times."""
        axis = self.time or field.time
        if axis is not None:
            return axis
        axes = [axis for axis in self.axes if axis.values.size == field.values.shape[-1]]
        if not axes:
            self._refuse_unread_traces({field.values.shape[-1]}, has_others=False)
            raise InputError(
                f"{self.table.source}: no column of {field.values.shape[-1]} times goes with "
                f"column {field}. Set time_column to one of: {listed(self.table.columns)}."
            )
        if len(axes) > 1:
            role = _role(field)
            of_same_role = [axis for axis in axes if role and _role(axis) == role]
            axes = of_same_role or self._axes_beside(field, axes)
        return time_axis.best_axis(self.table, axes, self.time_unit)

    def one_trace(self, among: Sequence[Column] | None = None) -> list[Column]:
        """Return the columns that make up a single trace: one field, or its repeated scans.

        They are sought ``among`` the given columns, or among all fields if that is None. Several
        different traces are an error.
        """
        fields = list(self.fields if among is None else among)
        if len(fields) == 1 or (among is None and _only_first_is_used(fields)):
            return fields[:1]
        time_axis.refuse_spectrum(self.table, self.time_of(fields[0]))
        if len({self.time_of(field) for field in fields}) == 1 and (
            scans := _columns_to_average(fields)
        ):
            return scans
        raise InputError(
            f"{self.table.source} holds several traces, in the columns {listed(fields)}. Choose "
            "one with column, or give column a list of repeats."
        )

    def pair(self) -> tuple[list[Column], list[Column]]:
        """Return the columns of the reference and those of the sample, told by their labels."""
        fields = self.fields
        time_axis.refuse_spectrum(self.table, self.time_of(fields[0]))
        references = [column for column in fields if _role(column) == "reference"] or [
            column
            for column in fields
            if labels.has_word(column.label, labels.EMPTY_BEAM) and not _role(column)
        ]
        rest = [column for column in fields if column not in references]
        samples = [column for column in rest if _role(column) == "sample"] or rest
        if (
            references
            and samples
            and (len(samples) == 1 or numbered_alike([column.label for column in samples]))
        ):
            return self.one_trace(references), self.one_trace(samples)
        if len(fields) == 1:
            raise InputError(
                f"{self.table.source} holds one trace, but a measurement needs two. Give the "
                "reference and the sample as a file each."
            )
        raise InputError(
            f"{self.table.source} does not say which of the columns {listed(fields)} is the "
            "reference and which the sample. Give reference and sample each as a file and a column."
        )

    def _refuse_unread_traces(self, sizes: set[int], *, has_others: bool) -> None:
        """Raise the read error of an unreadable array that may be the wanted trace.

        It may be if its label ends in a word such as "sample", if it has two rows or two columns,
        or if one of its axes has a length in ``sizes``. If ``has_others`` is False, the file has no
        readable trace, and any unreadable array counts.
        """
        for label, array in self.table.unread.items():
            shape = array.shape or ()
            is_named = len(shape) < 2 and not labels.ROLES.isdisjoint(labels.words(label)[-1:])
            if not has_others or is_named or sizes & {*shape} or (len(shape) == 2 and 2 in shape):
                other = " To read another trace, set column." if has_others else ""
                raise array.error(other)

    def _follows_frequency(self, column: Column) -> bool:
        """True if a column is a spectrum, since the axis that it belongs to is a frequency.

        That axis is the nearest to its left. In a file of named variables, which have no order,
        every axis of the column's length must be a frequency.
        """
        axes = [axis for axis in self.axes if axis.values.size == column.values.shape[-1]]
        if self.table.ordered:
            axes = [axis for axis in axes if axis.number < column.number][-1:]
        return bool(axes) and all(
            labels.is_frequency(axis.heading) and axis is not self.time for axis in axes
        )

    def _axes_beside(self, field: Column, axes: list[Column]) -> list[Column]:
        """Return those ``axes`` that may hold a field's times, judged by column order.

        In a table of several traces side by side, they are the axis columns just left of ``field``.
        Axis columns after the table's last field are returned instead if they look more like a
        time. All are returned if the order does not tell.
        """
        left = {axis.number: axis for axis in axes if axis.number < field.number}
        first = next(column for column in self.table.columns if not column.empty)
        if not self.table.ordered or not left or first not in axes:
            return axes
        run = itertools.takewhile(left.__contains__, itertools.count(max(left), -1))
        near = [left[number] for number in run][::-1]
        # A better axis may stand after the last field, as in: stage position, field, time.
        last_field = max(column.number for column in self.fields)
        best = max(time_axis.time_rank(axis, self.time_unit) for axis in near)
        after = [axis for axis in axes if axis.number > last_field and len(near) == len(left)]
        better = [axis for axis in after if time_axis.time_rank(axis, self.time_unit) > best]
        return better or (near if best >= time_axis.TimeRank.UNNAMED else axes)


def _role(column: Column) -> str:
    """Return "reference" or "sample" if a column's label names just one of them, or else ""."""
    is_reference = labels.has_word(column.label, labels.REFERENCE)
    is_sample = labels.has_word(column.label, labels.SAMPLE)
    if is_reference == is_sample:
        return ""
    return "reference" if is_reference else "sample"


def _is_signal(column: Column) -> bool:
    """True if a column's label calls it the sample or the signal, not the reference.

    Such a column is taken as a trace even if it is constant or blank.
    """
    return (
        labels.has_word(column.label, labels.SAMPLE | labels.SIGNAL)
        and _role(column) != "reference"
    )


def _varies(column: Column) -> bool:
    """True if a column's values are not all equal. An array on disk is taken to vary."""
    return column.on_disk or bool(np.nanmin(column.values) < np.nanmax(column.values))


def _only_first_is_used(fields: Sequence[Column]) -> bool:
    """True if only the first column holds a pulse, and the others are unused channels.

    It is False if the labels name the first column as the reference, or another as the sample,
    since a sample's trace without a pulse is still a measurement.
    """
    first, *rest = fields
    if _role(first) == "reference" or any(_role(column) == "sample" for column in rest):
        return False
    return all(_is_idle_beside(column, first) for column in rest)


def _without_idle_channels(fields: Sequence[Column]) -> list[Column]:
    """Return the field columns without the detector channels that recorded no pulse.

    Channels have labels such as "Signal 1" and "Signal 2", which differ only in their number. The
    first is always kept. A later one is dropped if the first holds a pulse, and it holds only weak
    noise or cross-talk.
    """
    first_channels: dict[str, Column] = {}
    idle = set()
    for field in sorted(fields, key=lambda field: natural_key(field.label)):
        first = first_channels.setdefault(re.sub(r"\d+", "", field.label), field)
        is_further_channel = first is not field and labels.has_word(field.label, labels.CHANNEL)
        if is_further_channel and _is_idle_beside(field, first, _CROSS_TALK_FRACTION):
            idle.add(field)
    return [field for field in fields if field not in idle]


def _is_idle_beside(column: Column, active: Column, cross_talk: float = 0.0) -> bool:
    """True if ``active`` holds a pulse, and ``column`` holds nothing or only weak noise.

    Anything under the fraction ``cross_talk`` of that pulse counts as nothing too.
    """
    if active.empty or any(each.values.ndim > 1 or each.garbled for each in (column, active)):
        return False
    pulse, active_noise = _peak_and_noise(active)
    if not pulse > _MAX_NOISE_SIGMAS * active_noise:
        return False
    if column.empty:
        return True
    peak, noise = _peak_and_noise(column)
    is_weak_noise = peak <= min(_MAX_NOISE_SIGMAS * noise, _UNUSED_CHANNEL_FRACTION * pulse)
    return is_weak_noise or peak <= cross_talk * pulse


def _peak_and_noise(column: Column) -> tuple[float, float]:
    """Return a column's largest deviation from its median, and its noise's standard deviation.

    The noise is at least the last digit that was written.
    """
    values = column.values[np.isfinite(column.values)]
    with np.errstate(all="ignore"):
        deviation = np.abs(values - np.median(values))
        peak = float(deviation.max())
        last_digit = float(deviation[deviation > 0].min(initial=peak))
        return peak, max(_STD_PER_MAD * float(np.median(deviation)), last_digit)


def _columns_to_average(fields: list[Column]) -> list[Column]:
    """Return the columns to average if ``fields`` are repeated scans, or else [].

    If a column is labelled as the mean but is not the mean of the other columns, it alone is
    returned.
    """
    if any(field.values.ndim > 1 or field.garbled or field.empty for field in fields):
        return []
    means = [field for field in fields if labels.has_word(field.label, labels.MEAN)]
    scans = [field for field in fields if field not in means]
    if not means and not any(field.label for field in fields):
        scans, means = _split_scans_and_mean(scans)
    if len(means) > 1 or not numbered_alike([scan.label for scan in scans]):
        return []
    if means and _is_mean(means[0], scans):
        return scans
    # Two similar columns could be a reference and a thin sample, so they need a label like "scan".
    enough = len(scans) > 2 or all(labels.has_word(scan.label, labels.SCAN) for scan in scans)
    if not enough or not look_alike(_complete_rows(scans + means)):
        return []
    return means or scans


def _split_scans_and_mean(fields: list[Column]) -> tuple[list[Column], list[Column]]:
    """Split a table's columns into (single scans, [the column that is their mean]).

    The mean is recognised by its values, and must follow the scans. A normalised copy after it is
    dropped. If there is no mean, all the columns are scans and the second list is empty.
    """
    for count in (len(fields) - 1, len(fields) - 2):
        if count >= 2 and _is_mean(fields[count], fields[:count]):
            rows = _complete_rows(fields[count:])
            with np.errstate(all="ignore"):
                if len(rows) == 1 or np.min(np.corrcoef(rows)) > _COPY_CORRELATION:
                    return fields[:count], [fields[count]]
    return fields, []


def numbered_alike(names: Sequence[str]) -> bool:
    """True if the labels differ at most by consecutive numbers, as in scan 1, scan 2.

    It is False for labels such as 10K, 20K, 30K, whose numbers rise by more than 1.
    """
    stems = {re.sub(r"\d+", "", name).casefold() for name in names}
    numbers = [[int(text[:9]) for text in re.findall(r"\d+", name)] for name in names]
    if len(stems) != 1 or len({len(row) for row in numbers}) != 1:
        return False
    # HDF5 lists its datasets as 1, 10, 11, 2, and so on.
    return set(np.diff(sorted(numbers), axis=0).sum(axis=1).tolist()) in ({0}, {1}, set())


def _complete_rows(columns: Sequence[Column]) -> Floats:
    """Return the values (columns, points) at those points where every column has a number."""
    values = np.array([column.values for column in columns], dtype=float)
    return values[:, np.isfinite(values).all(axis=0)]


def _is_mean(mean: Column, scans: Sequence[Column]) -> bool:
    """True if a column is, to rounding, the mean of two or more scans."""
    rows = _complete_rows([mean, *scans])
    if len(scans) < 2 or rows.shape[1] < 2:
        return False
    with np.errstate(all="ignore"):
        misfit, scatter = (np.abs(row - rows[1:].mean(axis=0)).mean() for row in rows[:2])
    return bool(misfit <= _MEAN_TOLERANCE * scatter)


def look_alike(rows: Floats) -> bool:
    """True if all traces in an array (traces, points) have about the same shape and height."""
    if rows.shape[1] < 2:
        return False
    with np.errstate(all="ignore"):
        rows = rows - rows.mean(axis=1, keepdims=True)
        mean = rows.mean(axis=0)
        heights = rows @ mean / (mean @ mean)
        misfits = np.linalg.norm(rows - mean, axis=1) / np.linalg.norm(mean)
    return bool(
        np.abs(heights - 1).max() < _REPEAT_HEIGHT_TOLERANCE
        and misfits.max() < _REPEAT_SHAPE_TOLERANCE
    )
