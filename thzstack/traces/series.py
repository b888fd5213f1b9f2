"""Many traces on one time axis: a temperature series, a pump-delay scan, an image."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, overload

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from thzstack.arrays import BY_VALUE, Floats, frozen_floats, read_only
from thzstack.disk_array import Box, DiskArray
from thzstack.errors import InputError
from thzstack.traces import pump_map
from thzstack.traces.coordinates import only_counts
from thzstack.traces.trace import MIN_POINTS, Trace, check_time_axis, resampled
from thzstack.warning import WarningText, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Coordinates that differ by under this fraction of the largest differ only by rounding.
_SAME_COORDINATE = 1e-6
#: A time within this fraction of a step past a scan's end is rounding, and counts as inside.
END_SLACK = 0.25


def _read_only_view(values: ArrayLike) -> NDArray[np.floating[Any]] | DiskArray:
    """Return the fields as a read-only array of floats, with NaN for any masked value.

    Single or double precision numbers are not copied, since images are large.
    """
    if isinstance(values, DiskArray):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    if not isinstance(values, np.ndarray) or values.dtype not in (np.float32, np.float64):
        return frozen_floats(values)
    return read_only(values)


def _frozen_axes(coordinates: Mapping[str, ArrayLike] | None) -> Mapping[str, Floats]:
    """Return the coordinates with each axis's values as a read-only array of floats."""
    if coordinates is None:
        return {}
    if not isinstance(coordinates, Mapping) or not all(
        isinstance(name, str) for name in coordinates
    ):
        raise InputError("coordinates must map each axis's name to its values, like {'x': [0, 1]}.")
    return {name: frozen_floats(values) for name, values in coordinates.items()}


def _checked_names(names: Iterable[str]) -> tuple[str, ...]:
    """Return the traces' names as a tuple, and refuse anything but a list of texts."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        items = tuple(names)
        if all(isinstance(name, str) for name in items):
            return tuple(map(str, items))
    raise InputError(f"names must be a list with a text for each trace, not {names!r:.80}.")


def _same_axes(first: Mapping[str, Floats], second: Mapping[str, Floats]) -> bool:
    """True if two sets of coordinates have the same names, in order, and the same values."""
    return list(first) == list(second) and all(
        np.array_equal(first[name], second[name], equal_nan=True) for name in first
    )


#: For ``attrs.field(eq=...)`` on coordinates.
SAME_AXES = attrs.cmp_using(eq=_same_axes)


def axes_summary(coordinates: Mapping[str, Floats]) -> str:
    """Return the length and the name of each axis, as "20 x × 30 y" or "5 traces along T"."""
    if len(coordinates) == 1:
        ((name, values),) = coordinates.items()
        along = "" if only_counts(name, values) else f" along {name}"
        return f"{values.size} trace{'s' * (values.size != 1)}{along}"
    return " × ".join(f"{values.size} {name}" for name, values in coordinates.items())


def describe_coordinates(coordinates: Mapping[str, Floats], index: tuple[int, ...]) -> str:
    """Return the coordinates of the trace at an index as text, such as "x = 1.5, y = 2"."""
    axes = zip(coordinates.items(), index, strict=True)
    return ", ".join(f"{name} = {values[position]:g}" for (name, values), position in axes)


@attrs.frozen(repr=False)
class Series:
    """Traces that share one time axis, along any number of other axes.

    ``series[3]`` is one :class:`Trace`. A slice, as in ``series[::3]`` or ``image[2, :]``, is a
    series with its part of the coordinates and names.

    Parameters
    ----------
    time
        In ps. A falling axis is put in rising order, fields and all.
    fields
        The leading axes first and time last. A trace may be NaN or flat; a fit flags it. An array
        of floats is not copied, so leave it unchanged while the series is in use. Fields that
        :func:`read_series` left on disk are read by their index, or whole by ``numpy.asarray``.
    coordinates
        The name and the values of each leading axis, in order. By default the axes are
        ``index``, or ``index_0``, ``index_1``, ..., and count from zero.
    names
        What each trace is called, such as its file, in flat order with the last axis running
        fastest. By default there are none.
    differential
        Whether each trace was recorded as a change to its reference, as :meth:`from_change` sets.
        No drift between the two is then assumed.
    source
        Where the series came from, for messages.
    warnings
        What its reader had to say; results pass these on.
    notes
        What was done to it that needs no warning, such as delays that were dropped.

    Examples
    --------
    >>> import thzstack as ts
    >>> pulse = ts.gaussian_pulse()
    >>> series = ts.Series(pulse.time, [pulse.field, pulse.field / 2], {"kelvin": [10, 300]})
    >>> series.shape
    (2,)
    >>> print(series[1].field.max().round(2))
    0.5
    """

    time: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    fields: NDArray[np.floating[Any]] | DiskArray = attrs.field(
        converter=_read_only_view, eq=BY_VALUE, hash=False
    )
    coordinates: Mapping[str, Floats] = attrs.field(
        default=None, converter=_frozen_axes, eq=SAME_AXES, hash=False
    )
    names: tuple[str, ...] = attrs.field(
        default=(), converter=_checked_names, eq=False, kw_only=True
    )
    differential: bool = attrs.field(default=False, eq=False, kw_only=True)
    source: str = attrs.field(default="", eq=False, kw_only=True)
    warnings: tuple[WarningText, ...] = attrs.field(
        default=(), converter=warning_texts, eq=False, kw_only=True
    )
    notes: tuple[str, ...] = attrs.field(default=(), converter=distinct, eq=False, kw_only=True)
    #: What ``from_change`` added the changes to, and the index of the traces that it kept.
    _origin: "tuple[Trace | Series, tuple[Any, ...]] | None" = attrs.field(
        default=None, eq=False, kw_only=True
    )
    #: Whether a reader took the coordinates from numbers in the names, which may only count files.
    _numbered: bool = attrs.field(default=False, eq=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Put the time in rising order, fill in default coordinates, and check the shapes."""
        label = self.source or "Series"
        if self.time.ndim == 1 and self.time.size and self.time[0] > self.time[-1]:
            object.__setattr__(self, "time", frozen_floats(self.time[::-1]))
            if self.fields.ndim:
                object.__setattr__(self, "fields", self.fields[..., ::-1])
        check_time_axis(self.time, label)
        if self.fields.ndim < 2 or self.fields.shape[-1] != self.time.size or not self.fields.size:
            raise InputError(
                f"{label}: there are {self.time.size} times, and the fields have shape "
                f"{self.fields.shape}. Give one or more traces, with time as the last axis."
            )
        if not self.coordinates:
            names = [f"index_{axis}" for axis in range(len(self.shape))]
            counts = zip(names if len(names) > 1 else ["index"], self.shape, strict=True)
            object.__setattr__(
                self,
                "coordinates",
                _frozen_axes({name: np.arange(count) for name, count in counts}),
            )
        shapes = {name: values.shape for name, values in self.coordinates.items()}
        if list(shapes.values()) != [(size,) for size in self.shape]:
            raise InputError(
                f"{label}: the traces lie along axes of shape {self.shape}, but the coordinates "
                f"have the shapes {shapes}. Give one row of values for each axis, in order."
            )
        if self.names and len(self.names) != math.prod(self.shape):
            raise InputError(
                f"{label}: there are {math.prod(self.shape)} traces and {len(self.names)} names. "
                "Give one name for each trace, or none."
            )

    def __repr__(self) -> str:
        span = f"{self.time[0]:g} to {self.time[-1]:g} ps"
        return f"<Series: {axes_summary(self.coordinates)}, {self.time.size} points, {span}>"

    @overload
    def __getitem__(self, index: int | tuple[int, ...]) -> Trace: ...

    @overload
    def __getitem__(self, index: slice | tuple[int | slice, ...]) -> "Trace | Series": ...

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> "Trace | Series":
        """Return one trace, by a whole number for each leading axis, or a series for any slice."""
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, slice) for part in parts):
            return self._sliced(parts)
        position = checked_trace_index(index, self.shape, "axes, as in series[::3] or image[2, :]")
        source = f"{self.source or 'Series'}[{', '.join(map(str, position))}]"
        field = self.fields[position]
        if self.names:
            source += f" ({self.names[np.ravel_multi_index(position, self.shape, mode='wrap')]})"
        return Trace(self.time, field, source=source)

    def _sliced(self, parts: tuple[int | slice, ...]) -> "Series":
        """Return the traces that slices of the leading axes pick. A whole number drops its axis."""
        _check_slices(parts, self.shape)
        parts = (*parts, *[slice(None)] * (len(self.shape) - len(parts)))
        coordinates = {
            name: values[part]
            for (name, values), part in zip(self.coordinates.items(), parts, strict=True)
            if isinstance(part, slice)
        }
        names = np.reshape(self.names, self.shape)[parts].ravel().tolist() if self.names else ()
        origin = None
        if self._origin:
            reference = references_for(self._origin[0], self)
            origin = (reference._sliced(parts) if isinstance(reference, Series) else reference, ())
        fields = self.fields[parts]
        return attrs.evolve(
            self, fields=fields, coordinates=coordinates, names=names, origin=origin
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of traces: the lengths of all axes but time."""
        return self.fields.shape[:-1]

    def plot(self, axes: "Sequence[Axes] | Axes | None" = None) -> "Figure":
        """Draw the raw traces: a waterfall, or for an image two maps and a cross-section.

        The maps show each trace's peak and its arrival time. Changes along a pump delay, from
        :meth:`from_change`, show as a map of ΔE/E, and as its value at the pulse's peak.

        Parameters
        ----------
        axes
            One matplotlib axes, three for an image, or two for changes along a pump delay; by
            default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.raw_series import plot_changes, plot_raw_series

        is_map = len(self.shape) == 1 < self.shape[0] and pump_map.delay_axis(self.coordinates)
        if self._origin and is_map and (axes is None or np.size(np.array(axes, object)) == 2):
            reference = references_for(self._origin[0], self)
            base = resampled(reference.time, np.asarray(_fields_of(reference)), self.time)
            return plot_changes(self.time, base, np.asarray(self.fields), self.coordinates, axes)
        return plot_raw_series(self.time, self.fields, self.coordinates, self.names, axes)

    @classmethod
    def from_change(
        cls, reference: "Trace | Series", change: "Series", *, gate_scanned: bool | None = None
    ) -> Self:
        """Return the pumped traces, from their references and the changes that the pump induces.

        Parameters
        ----------
        reference
            One trace for all, or a series of the same shape, which also supplies the coordinates
            that ``change`` lacks.
        change
            Each pumped trace minus its reference, in the same unit.
        gate_scanned
            True if each trace was taken at a fixed delay from the pump to the THz pulse. The map is
            then regridded to fixed delays from pump to gate, and those that it does not cover are
            dropped, with a note. It needs an axis such as ``pump_delay`` in ps or ``delay (fs)``,
            which rises as the pump comes earlier. False if the pump moved with the gate. By
            default nothing is regridded, and ``fast-transient`` warns where that would matter.

        Returns
        -------
        Series
            The sums, over the times that both share, under the names of the changes.
        """
        if not isinstance(change, Series) or not isinstance(reference, Trace | Series):
            raise InputError("from_change takes a Trace or a Series, and then a Series of changes.")
        if not (gate_scanned is None or isinstance(gate_scanned, bool | np.bool_)):
            raise InputError(f"gate_scanned is true or false, not {gate_scanned!r}.")
        label = change.source or "The change"
        coordinates = change.coordinates
        if isinstance(reference, Series):
            coordinates = _coordinates_of_sums(reference, change, label)
        slack = END_SLACK * float(np.median(np.diff(change.time)))
        inside = (change.time >= reference.time[0] - slack) & (
            change.time <= reference.time[-1] + slack
        )
        if inside.sum() < max(MIN_POINTS, change.time.size // 2):
            raise InputError(
                f"{label} shares less than half of its times with the reference. Check that the "
                "files belong together."
            )
        base = _fields_of(reference)
        first, last = np.flatnonzero(inside)[[0, -1]]
        time = change.time[first : last + 1]
        changes = change.fields[..., first : last + 1]
        names = change.names
        notes = []
        warnings = [*reference.warnings, *change.warnings]
        axis = pump_map.delay_axis(coordinates)
        kept: tuple[Any, ...] = ()
        if gate_scanned and not axis:
            raise InputError(
                f"{label} has no axis of pump delay, only {', '.join(coordinates)}. For "
                "gate_scanned, give the delays in ps as the coordinates 'pump_delay'."
            )
        if axis and (gate_scanned or gate_scanned is None):
            pulse = resampled(reference.time, pump_map.mean_pulse(base), time)
            lag = time - time[np.abs(pulse).argmax()]
            if not gate_scanned:
                warnings += pump_map.fast_transient(lag, changes, axis)
            else:
                changes, covered, coarse = pump_map.regridded(lag, pulse, np.asarray(changes), axis)
                warnings += coarse
                kept = (*[slice(None)] * axis.number, covered)
                coordinates = {**coordinates, axis.name: coordinates[axis.name][covered]}
                names = tuple(np.reshape(names, change.shape)[kept].flat) if names else ()
                base = np.asarray(base)[kept] if base.ndim > 1 else base
                notes.append(pump_map.regridding_note(axis, covered))
        if isinstance(base, DiskArray) or isinstance(changes, DiskArray):
            sums: Any = DiskArray.of(_LazySums(reference.time, base, time, changes))
        else:
            sums = resampled(reference.time, base, time) + changes
        return cls(
            time,
            sums,
            coordinates,
            names=names,
            differential=True,
            source=change.source,
            warnings=warnings,
            notes=[*change.notes, *notes],
            origin=(reference, kept),
        )


def _check_slices(parts: tuple[Any, ...], shape: tuple[int, ...]) -> None:
    """Refuse an index of slices and whole numbers that picks no trace from axes of this shape."""
    try:
        is_plain = all(isinstance(part, slice | numbers.Integral) for part in parts)
        picks_traces = is_plain and np.broadcast_to(0, shape)[parts].size > 0
    except (IndexError, TypeError, ValueError):
        picks_traces = False
    if not picks_traces:
        raise InputError(
            f"{parts!r} picks no traces from a series of shape {shape}. Give each axis a slice "
            "of positions, as in series[::3], or one position."
        )


def _fields_of(traces: Trace | Series) -> NDArray[Any] | DiskArray:
    return traces.fields if isinstance(traces, Series) else traces.field


def references_for(reference: Trace | Series, series: Series) -> Trace | Series:
    """Return the references that match a pump-probe series from which delays were dropped.

    :meth:`Series.from_change` drops the pump delays that regridding cannot cover, and the
    references at those delays are dropped here. A single trace, or references of another shape than
    those that the series was made from, are returned as they are.
    """
    whole, kept = series._origin or (None, ())
    if not (kept and isinstance(reference, Series) and isinstance(whole, Series)):
        return reference
    if reference.shape != whole.shape:
        return reference
    fields = np.asarray(reference.fields)[kept]
    return attrs.evolve(reference, fields=fields, coordinates=series.coordinates, names=())


@attrs.frozen(eq=False)
class _LazySums:
    """References plus changes, of which some lie on disk. They are added as they are read."""

    base_time: Floats
    base: NDArray[Any] | DiskArray
    time: Floats
    changes: NDArray[Any] | DiskArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.changes.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The data type of the traces formed as reference plus pump-induced change.

        It is double precision if the references must be resampled in time.
        """
        base = self.base.dtype if np.array_equal(self.base_time, self.time) else np.float64
        return np.result_type(base, self.changes.dtype)

    @property
    def paths(self) -> tuple[Path, ...]:
        return (*_files_behind(self.base), *_files_behind(self.changes))

    def read(self, boxes: Sequence[Box]) -> Iterator[NDArray[Any]]:
        """Yield the reference plus the pump-induced change, for each part of a series.

        Each of ``boxes`` selects one part, with a slice for every axis including time. The
        reference is first resampled to the series' time axis.
        """
        for box in boxes:
            base = np.asarray(self.base[box[:-1]] if self.base.ndim > 1 else self.base)
            changes = np.asarray(self.changes[box])
            yield resampled(self.base_time, base, self.time)[..., box[-1]] + changes


def checked_trace_index(index: Any, shape: tuple[int, ...], arrays: str) -> tuple[int, ...]:
    """Return the index of one trace as a whole number for each axis, or refuse it.

    ``shape`` is that of the series without its time axis. ``arrays`` is used only in the error
    message, where it names the arrays that the user should slice to get a part of the series.
    """
    position = index if isinstance(index, tuple) else (index,)
    if len(position) != len(shape) or not all(
        isinstance(part, numbers.Integral) for part in position
    ):
        raise InputError(
            f"A trace of this series takes {len(shape)} whole number{'s' * (len(shape) != 1)}, "
            f"not {index!r}. "
            f"For a part of the series, slice its {arrays}."
        )
    return tuple(map(int, position))


def _files_behind(fields: NDArray[Any] | DiskArray) -> tuple[Path, ...]:
    """Return the files that the fields are read from; none if they are in memory."""
    return fields.store.paths if isinstance(fields, DiskArray) else ()


def _coordinates_of_sums(reference: Series, change: Series, label: str) -> dict[str, Floats]:
    """Return the coordinates of the pumped traces, ``reference`` plus ``change``.

    Each axis is taken from ``change``, unless it merely numbers the traces or files there and the
    reference's axis is more informative. Series whose shapes or coordinates disagree are refused,
    and ``label`` is what the error calls ``change``.
    """
    if reference.shape != change.shape:
        raise InputError(
            f"{label} has shape {change.shape} and the reference {reference.shape}. Give one "
            "reference for each change, or a single Trace for all."
        )
    axes = {}
    was_sorted = any(warning.code == "series-reordered" for warning in reference.warnings)
    pairs = zip(change.coordinates.items(), reference.coordinates.items(), strict=True)
    for (name, of_change), (other_name, of_reference) in pairs:
        is_stated = not (reference._numbered or only_counts(other_name, of_reference))
        if (
            was_sorted
            and np.array_equal(np.sort(of_change), of_reference)
            and (of_change != of_reference).any()
        ):
            raise InputError(
                f"The references were sorted by their numbers, but {label} has the same numbers in "
                "another order. List both by number, or give both the same coordinates."
            )
        if only_counts(name, of_change) or (change._numbered and is_stated):
            axes[other_name] = of_reference
        elif name != other_name or change._numbered or reference._numbered:
            axes[name] = of_change
        elif (
            np.abs(of_change - of_reference) > _SAME_COORDINATE * np.fmax.reduce(np.abs(of_change))
        ).any():
            raise InputError(
                f"{label} and the reference differ in their {name}. Check that the files belong "
                "together, or give both the same coordinates."
            )
        else:
            axes[name] = np.where(np.isnan(of_change), of_reference, of_change)
    return axes
