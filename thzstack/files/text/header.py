"""Column names and metadata, from the text around a table."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from thzstack.files.tables import labels
from thzstack.files.text.dialect import Dialect

_COMMENT_MARK = re.compile(r"^\s*(?:[#%!]+|//) ?")
_RULER = re.compile(r"[-=_*+~#|\s,;\"]*")
# A word, with the unit that follows it in brackets or after a slash.
_NAME = re.compile(r"[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\])|\s*/\s*\S+)*|\([^)]*\)|\[[^\]]*\]")
#: In a row of units, a cell that is no known unit is at most this long, like "arb. units".
_MAX_UNIT_LENGTH = 12
#: "THz" counts as a unit only beside cells this short, like "a.u.", and not in a title.
_MAX_BARE_UNIT_LENGTH = 4
#: These make a row of units too, if the axis has none in it.
_UNITS_OF_VALUES = {"%", "db", "deg", "rad"}
#: A longer line of metadata is cut before it is searched, which keeps the patterns fast.
_MAX_METADATA_LINE = 500
#: So is a longer line of names, which in a matrix may have thousands.
_MAX_HEADING_LINE = 100_000


def column_names(header: Sequence[str], dialect: Dialect, width: int) -> tuple[list[str], int]:
    """Return a name for each of ``width`` columns, and how many header lines the names take.

    A name is empty where the header has none. Units in a row of their own are added in brackets.
    """
    rows = [_names_in(line, dialect, width) for line in reversed(header[-3:])]
    last, above, third = [*rows, None, None, None][:3]
    # A row of units stands under the names, and Origin puts a row of comments under that.
    if last and above and _are_units(last):
        return list(itertools.starmap(_name_with_unit, _side_by_side(above, last))), 2
    if last and above and third and _are_units(above):
        names = [f"{name} {comment}".strip() for name, comment in _side_by_side(third, last)]
        return list(itertools.starmap(_name_with_unit, _side_by_side(names, above))), 3
    if last and _are_units(last):
        return [_name_with_unit("", unit) for unit in last], 1
    return (last, 1) if last else ([""] * width, 0)


def meaningful_lines(lines: Iterable[str]) -> list[str]:
    """Return the lines that are neither blank nor a ruler such as "-----"."""
    return [line for line in lines if not _RULER.fullmatch(line)]


def metadata_in(lines: Iterable[str]) -> dict[str, str]:
    """Return lines like ``key: value`` by their key, and other lines as keys without a value."""
    metadata: dict[str, str] = {}
    for line in lines:
        text = _COMMENT_MARK.sub("", line[:_MAX_METADATA_LINE]).replace('"', "").strip(" \t,;")
        key, *value = re.split(r"\s*(?::(?=[\s,;]|$)|[=\t;]|,(?! ))[\s,;]*", text, maxsplit=1)
        if key:
            metadata.setdefault(key, "".join(value))
    return metadata


def _names_in(line: str, dialect: Dialect, width: int) -> list[str] | None:
    """Return the column names in a header line, or None for a title or a setting.

    ``dialect`` is the file's format, such as its separator, and ``width`` the number of columns.
    Several ways to split the line are tried. If none gives ``width`` names, the line is split like
    the rows of data, and missing names are empty.
    """
    line = _COMMENT_MARK.sub("", line)
    splits = list(_ways_to_split(line, dialect))
    cells = dialect.cells(line) if dialect.separator else []
    if len(cells) >= width and any(cells[1:]):
        splits = []  # The separators are there, so spaces inside a name are not separators.
    for split, names in enumerate([*splits, cells]):
        names = list(names)
        while names and not names[-1]:
            names.pop()
        if len(names) > width and not names[width]:
            names = names[:width]  # What follows a blank cell is a note beside the table.
        if len(names) != width and (split < len(splits) or len(cells) < 2):
            continue
        names += [""] * (width - len(names))
        is_setting = re.search(r"[:=]\s*($|[-+.\d])|thickness", names[0], re.I) or (
            sum(map(bool, names)) == 2 and names[0] and dialect.number(names[1]) is not None
        )
        is_title = sum(map(bool, names)) < 2 and not _are_units(names) and bool(names[0])
        if not is_setting and not is_title:
            return names
    return None


def _ways_to_split(line: str, dialect: Dialect) -> Iterator[list[str]]:
    """Yield candidate splittings of a header line into column names.

    ``dialect`` is the format of the file's data rows. A header often uses another separator, so
    tabs, spaces, semicolons and commas are tried as well.
    """
    if dialect.separator:
        yield dialect.cells(line)
    if "\t" in line:
        yield Dialect("\t").cells(line)
    yield re.split(r"[,;]?\s{2,}", line.strip())
    for separator in ";,":
        if separator in line:
            yield Dialect(separator).cells(line)
    if '"' in line:
        yield Dialect(None).cells(line)
    names = _NAME.findall(line[:_MAX_HEADING_LINE])
    yield names
    if dialect.pattern(line).strip("n") == "":
        yield ["", *names]  # Spaces cannot mark the blank corner of a matrix.


def _side_by_side(upper: list[str], lower: list[str]) -> Iterator[tuple[str, str]]:
    """Pair the cells of two header lines by column, filling the shorter with ""."""
    return itertools.zip_longest(upper, lower, fillvalue="")


def _are_units(names: Sequence[str]) -> bool:
    """True if the cells of a header line are units, such as "ps" and "a.u.", and not names."""
    bare = {name.strip("[]() ").casefold() for name in names} - {"", "-"}
    if bare and bare <= _UNITS_OF_VALUES and names[0].strip() in ("", "-"):
        return True
    units = [labels.unit_named(name.strip("[]() ")) for name in names]
    short = all(
        len(name) <= _MAX_UNIT_LENGTH or unit for name, unit in zip(names, units, strict=True)
    )
    # A title such as "THz pulse" splits into two cells as well.
    return short and any(unit and (unit != "thz" or _are_bare_units(names)) for unit in units[:2])


def _are_bare_units(names: Sequence[str]) -> bool:
    """True if every cell, without its brackets, is as short as a unit's symbol."""
    return all(len(name.strip("[]() ")) <= _MAX_BARE_UNIT_LENGTH for name in names)


def _name_with_unit(name: str, unit: str) -> str:
    """Return a column's name with its unit in square brackets, if it has one."""
    unit = unit.strip("[]() ")
    return f"{name} [{unit}]".strip() if unit else name
