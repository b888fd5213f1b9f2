"""What every format is read into: named tables of labelled columns."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Floats, Integers
from thzstack.disk_array import DiskArray
from thzstack.errors import InputError, suggestion
from thzstack.files.tables import labels
from thzstack.warning import WarningText

ColumnKey = str | int


class LargeArrayError(InputError):
    """The wanted array is too large for the memory, but a series can leave it on disk."""


class SpectrumError(InputError):
    """A file that was to be read as a trace holds a spectrum."""


def spectrum_error(source: str, evidence: str) -> SpectrumError:
    """Return the error for a spectrum in place of a trace; ``evidence`` says how that shows."""
    return SpectrumError(
        f"{source} is a spectrum, not a trace: {evidence}. Read it with read_spectrum, or give the "
        "time-domain file if one was saved with it."
    )


@attrs.frozen(eq=False)
class Column:
    """Numbers under a label. NaN stands where the file has no number."""

    number: int
    label: str
    #: One row of values, or in formats that hold arrays a block of traces with time last.
    #: Such a block may be a ``DiskArray``, which only a series reads.
    values: NDArray[Any]
    #: The column's own time axis, in formats that store one with each trace.
    time: "Column | None" = None
    #: Whether the cells resemble numbers but cannot be read. It may still be the wanted field.
    garbled: bool = False
    #: The single scans whose mean the values are.
    repeats: NDArray[Any] | None = None
    #: The unit as the file states it apart from the label, as an HDF5 attribute does.
    unit: str = ""
    #: Whether it only repeats other columns, and so is read only by name or if there is no other.
    is_duplicate: bool = False

    def __str__(self) -> str:
        return f"{self.number} {self.label!r}" if self.label else str(self.number)

    @property
    def details(self) -> dict[str, object]:
        """The column's number (from 1) and label, as a dict to attach to a warning."""
        return {"column": self.number, "label": self.label}

    @property
    def heading(self) -> str:
        """The column's label, preceded by its unit in brackets, as in "[ps] Time".

        It is the label alone if the file gives the column no recognised unit.
        """
        unit = labels.stated_unit(self.unit)
        return f"[{unit}] {self.label}".strip() if unit else self.label

    @property
    def empty(self) -> bool:
        """Whether there is no number at all. An array on disk is not searched."""
        return not (self.on_disk or np.isfinite(self.values).any())

    @property
    def on_disk(self) -> bool:
        """True if the column's values stay in their file and are not loaded into memory."""
        return isinstance(self.values, DiskArray)


@attrs.frozen
class Unread:
    """An array that cannot be read. That is an error only if it may be the one wanted."""

    #: None if it lies in another file.
    shape: tuple[int, ...] | None
    #: The message, with the cause and the remedy.
    reason: str
    #: Whether it could be left on disk.
    is_large: bool = False

    def error(self, more: str = "") -> InputError:
        """Return the error to raise when an array that could not be read is asked for.

        Its message is the reason why the array was not read, followed by the text ``more``.
        """
        return (LargeArrayError if self.is_large else InputError)(self.reason + more)


@attrs.frozen(eq=False)
class SourceLines:
    """Where the rows of a table stand in a text file or a sheet."""

    text: Sequence[str]
    #: The index into ``text`` of each row.
    line_of_row: Integers
    #: The rows with a cell that is neither a number nor blank.
    damaged: frozenset[int] = frozenset()
    #: What messages call a line: "line", "row" or "column".
    word: str = "line"


@attrs.frozen(eq=False)
class Table:
    """One measurement, sheet or text table."""

    source: str
    columns: Sequence[Column]
    metadata: Mapping[str, str] = attrs.Factory(dict)
    #: The text above the numbers, which may name the unit of the axis.
    header: Sequence[str] = ()
    lines: SourceLines | None = None
    #: Whether neighbouring columns belong together. Variables in a file have no order.
    ordered: bool = True
    #: The leading axes of a raster.
    coordinates: Mapping[str, Floats] = attrs.Factory(dict)
    #: Whether the coordinates are equally long, so that the shape does not tell their order.
    axes_ambiguous: bool = False
    warnings: Sequence[WarningText] = ()
    unread: Mapping[str, Unread] = attrs.Factory(dict)
    #: Further names of columns and tables, from links in the file.
    aliases: Mapping[str, str] = attrs.Factory(dict)

    def column(self, key: object, option: str = "column") -> Column:
        """Return the column that ``key`` names, or whose number from 1 it is.

        A name may be given with or without its unit. InputError is raised unless exactly one column
        matches. ``option`` is the name of the user's option that supplied the key, for that
        message.
        """
        matches = self._columns_named(self.aliases.get(key, key)) if isinstance(key, str) else []
        if isinstance(key, str) and not matches and key.strip().isdecimal():
            key = int(key)
        if isinstance(key, numbers.Integral) and not isinstance(key, bool):
            matches = [column for column in self.columns if column.number == int(key)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{self.source}: {key!r} names the columns {listed(matches)}. "
                f"Give {option} as a number."
            )
        self.refuse_unread(key)
        raise InputError(
            f"{self.source} has no column {key!r}. Set {option} to a name, or a number from 1, "
            f"among: {listed(self.columns)}."
        )

    def refuse_unread(self, name: object) -> None:
        """Raise the error of the array with that name, if it is one that could not be read."""
        wanted = self.aliases.get(str(name), str(name)).strip().casefold()
        for label, array in self.unread.items():
            if label.casefold() == wanted:
                raise array.error()

    def describe_row(self, row: int) -> str:
        """Return a phrase that locates a table's row (from 0) in its file, for messages.

        It gives the line's number and an excerpt of its text. For a table without lines of text it
        is "point N", counted from 1.
        """
        if self.lines is None:
            return f"point {row + 1}"
        index = int(self.lines.line_of_row[row])
        return f"{self.lines.word} {index + 1} ({excerpt(self.lines.text[index])})"

    def row_details(self, row: int) -> dict[str, object]:
        """Return where a table's row (from 0) is in its file, as a dict for a warning.

        It holds the file as "source", and the "line" number from 1. A table without lines of text
        gives the row's number from 1 as "point" instead.
        """
        if self.lines is None:
            return {"source": self.source, "point": row + 1}
        return {"source": self.source, "line": int(self.lines.line_of_row[row]) + 1}

    def _columns_named(self, name: str) -> list[Column]:
        """Return the columns whose label is ``name``.

        If none matches exactly, case is ignored, and if none matches then, so is a label's unit.
        """
        exact = [column for column in self.columns if column.label and column.label == name]
        wanted = name.strip().casefold()
        folded = [(column, column.label.casefold()) for column in self.columns if column.label]
        return (
            exact
            or [column for column, label in folded if label == wanted]
            or [column for column, label in folded if _without_unit(label) == wanted]
        )


@attrs.frozen(eq=False)
class Document:
    """A file's content. A format with one table gives it the empty name."""

    source: str
    format: str
    tables: Mapping[str, Table]
    encoding: str | None = None

    def table(self, name: object) -> Table:
        """Return the table of that name. If ``name`` is None, the file must hold only one."""
        if name is None:
            originals = [
                table
                for table in self.tables.values()
                if {column.is_duplicate for column in table.columns} != {True}
            ]
            tables = originals or list(self.tables.values())
            if len(tables) == 1:
                return tables[0]
            raise InputError(
                f"{self.source} holds {len(self.tables)} measurements or sheets: "
                f"{listed(map(repr, self.tables))}. Choose one with name."
            )
        for table in self.tables.values():
            if str(name) not in self.tables:
                table.refuse_unread(name)
                name = table.aliases.get(str(name), name)
        if list(self.tables) == [""]:
            raise InputError(
                f"{self.source} holds one table, so there is no {name!r} to choose. Leave out "
                "name; to choose a trace, use column."
            )
        wanted = str(name)
        if wanted in self.tables:
            return self.tables[wanted]
        # Converters put a running number in front: "1:PVDF".
        matches = [
            table
            for key, table in self.tables.items()
            if wanted.strip().casefold() in (key.casefold(), key.partition(":")[2].casefold())
        ]
        if len(matches) == 1:
            return matches[0]
        raise InputError(
            f"{self.source} holds nothing with the name {name!r}. {suggestion(wanted, self.tables)}"
        )


def listed(items: Iterable[object], most: int = 24) -> str:
    """Return the items with commas between, and only a count of those beyond the first ``most``."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def excerpt(text: str) -> str:
    """Return the text in quotes, cut short enough for a message."""
    text = " ".join(text[:400].split())
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _without_unit(label: str) -> str:
    """Return a label without the unit that follows it in brackets or after a slash."""
    for opening in "[(/":
        label = label.partition(opening)[0]
    return label.strip()
