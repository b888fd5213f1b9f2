"""How a caller says where a trace is, and the options for its time axis."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from thzstack.errors import InputError, PathLike, suggestion
from thzstack.files.tables.table import ColumnKey
from thzstack.files.tables.time_axis import checked_unit
from thzstack.traces.trace import Trace
from thzstack.traces.window import TimeWindow, as_window

OneSource: TypeAlias = PathLike | Mapping[str, Any]
Source: TypeAlias = OneSource | Sequence[OneSource]
Columns: TypeAlias = ColumnKey | Sequence[ColumnKey] | None
Window: TypeAlias = TimeWindow | Sequence[float] | None


@attrs.frozen
class TraceLocation:
    """A file, and the table and columns in it that hold a trace."""

    file: PathLike
    column: Columns = None
    time_column: ColumnKey | None = None
    name: str | None = None

    @classmethod
    def of(cls, source: object, **defaults: Any) -> Self:
        """Return the file, table and columns from which a trace is to be read.

        ``source`` is a path, or a mapping with the key "file" and optionally "name" (the table),
        "column" and "time_column". ``defaults`` supply the entries that it lacks or sets to None.
        Any other key is refused.
        """
        entries: dict[str, Any] = dict(source) if isinstance(source, Mapping) else {"file": source}
        known = attrs.fields_dict(cls)
        for key in entries:
            if key not in known:
                raise InputError(
                    f"Unknown key {key!r} in {source!r}. {suggestion(str(key), known)}"
                )
        if not isinstance(entries.get("file"), str | os.PathLike):
            raise InputError(
                f"Cannot read a trace from {source!r:.80}. Give a path, a mapping with the key "
                "'file', or a list of those."
            )
        return cls(**defaults | {key: value for key, value in entries.items() if value is not None})


def is_list(source: object) -> bool:
    """True if a source is a list or a tuple, and so names several traces."""
    return isinstance(source, Sequence) and not isinstance(source, str | bytes)


def trace_locations(source: Any, **defaults: Any) -> list[TraceLocation]:
    """Return the file and columns of each trace that ``source`` names.

    ``source`` is a path, a mapping with a path and options, or a list of either for repeated scans.
    ``defaults`` fill in the options that an entry leaves out.
    """
    entries = source if is_list(source) else [source]
    if not entries:
        raise InputError("The list of files is empty. Give at least one path.")
    return [TraceLocation.of(entry, **defaults) for entry in entries]


def checked_boolean(value: object, option: str) -> bool:
    """Return an option's value if it is a boolean, and refuse any other, like the text "false"."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be true or false, not {value!r}.")
    return bool(value)


def _checked_reversal(value: bool) -> bool:
    return checked_boolean(value, "reverse_time")


def _optional_window(value: Window) -> TimeWindow | None:
    return None if value is None else as_window(value)


@attrs.frozen
class TimeOptions:
    """The unit, direction and window to apply to each file's time axis."""

    unit: str | None = attrs.field(default=None, converter=checked_unit)
    reverse: bool = attrs.field(default=False, converter=_checked_reversal)
    window: TimeWindow | None = attrs.field(default=None, converter=_optional_window)

    @property
    def file_window(self) -> TimeWindow | None:
        """The time window before any reversal of time, as it applies to the file's numbers."""
        if self.window is None or not self.reverse:
            return self.window
        return TimeWindow(-self.window.stop, -self.window.start)

    def apply(self, trace: Trace) -> Trace:
        """Return the trace reversed and then cropped, as far as the options ask."""
        trace = trace.reversed() if self.reverse else trace
        return trace if self.window is None else trace.cropped(self.window)
