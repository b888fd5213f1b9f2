"""Where each trace of a series lies, and which are flagged: for the results that hold numbers."""

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, frozen_floats
from thzstack.traces.series import axes_summary, checked_trace_index, describe_coordinates
from thzstack.warning import WarningText, as_warning


def as_tuple(items: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(items)


def _frozen_flags(flags: Iterable[Any]) -> tuple[tuple[tuple[int, ...], WarningText], ...]:
    return tuple((tuple(index), as_warning(text)) for index, text in flags)


def _frozen_axes(axes: Iterable[Any]) -> tuple[tuple[str, tuple[float, ...]], ...]:
    return tuple((str(name), tuple(map(float, values))) for name, values in axes)


@attrs.frozen(kw_only=True, repr=False)
class SeriesPlaces:
    """The axes, names and flags of the traces, as a base for fits of a scan or a series.

    For a single scan there are no axes, and the shape is ().
    """

    _flags: tuple[tuple[tuple[int, ...], WarningText], ...] = attrs.field(converter=_frozen_flags)
    _axes: tuple[tuple[str, tuple[float, ...]], ...] = attrs.field(converter=_frozen_axes)
    names: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)

    @property
    def flags(self) -> dict[tuple[int, ...], WarningText]:
        """The warning of each trace that has a problem, keyed by its index in the series."""
        return dict(self._flags)

    @property
    def valid(self) -> Flags:
        """True for each trace of the series whose fitted values can be used.

        A trace with a warning is valid only if the warning's details say that it is ``"usable"``.
        The values of invalid traces are still reported.
        """
        valid = np.ones(self.shape, bool)
        for index, flag in self._flags:
            valid[index] = flag.details.get("usable", False)
        return valid

    @property
    def coordinates(self) -> Mapping[str, Floats]:
        """The values along each axis of the series, such as temperature, by axis name."""
        return {name: frozen_floats(values) for name, values in self._axes}

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of traces along each axis of the series, such as x and y of an image."""
        return tuple(len(values) for _, values in self._axes)


def place_of(fit: SeriesPlaces, index: Any) -> tuple[int, ...]:
    """Return the user's index of one trace as a number from 0 for each of the series' axes.

    An index beyond the series raises IndexError, which also ends a loop over the traces.
    """
    place = checked_trace_index(index, fit.shape, "arrays, such as those in values")
    if not all(-size <= part < size for part, size in zip(place, fit.shape, strict=True)):
        raise IndexError(f"There is no trace {list(place)} in a series of the shape {fit.shape}.")
    return tuple(part % size for part, size in zip(place, fit.shape, strict=True))


def remarks_at(
    fit: SeriesPlaces, warnings: Iterable[WarningText], place: tuple[int, ...]
) -> tuple[list[WarningText], list[str]]:
    """Return the warnings and the notes of the one trace at a ``place`` in a series.

    It gets its flag, those of the series' ``warnings`` that concern all traces, and a note that
    says which trace it is.
    """
    general = [warning for warning in warnings if "traces" not in warning.details]
    flag = [flag for index, flag in fit._flags if index == place]
    name = f" ({fit.names[np.ravel_multi_index(place, fit.shape)]})" if fit.names else ""
    where = describe_coordinates(fit.coordinates, place)
    return [*general, *flag], [f"This is trace {list(place)}{name} of a series, at {where}."]


def marked_usable(flag: WarningText) -> WarningText:
    """Return a trace's warning, marked to say that its fitted values are still usable.

    The mark is the entry ``"usable": True`` in the warning's details.
    """
    return WarningText(flag, flag.code, {**flag.details, "usable": True})


def with_axes(fit: SeriesPlaces, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return a series' table with one row for each trace, and its coordinates put first.

    Each of ``columns`` is broadcast to the series' shape and flattened.
    """
    grids = np.meshgrid(*fit.coordinates.values(), indexing="ij")
    names = [f"{name}_axis" if name in columns else name for name in fit.coordinates]
    both = dict(zip(names, grids, strict=True)) | dict(columns)
    return {name: np.broadcast_to(values, fit.shape).ravel() for name, values in both.items()}


def places_summary(fit: SeriesPlaces) -> str:
    """Return a series' axes and its count of flagged traces, as in "20 x × 30 y, 2 flagged"."""
    return f"{axes_summary(fit.coordinates)}, {len(fit.flags)} flagged"
