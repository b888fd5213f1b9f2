"""The fast path for text: rows respelt by plain replacement, and parsed by numpy."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from thzstack.arrays import Floats
from thzstack.files.text.dialect import Dialect


def read_regular(
    text: str, count: int, dialect: Dialect, pattern: str, width: int
) -> Floats | None:
    """Return ``count`` lines of text as an array (count, width), or None if numpy fails on any.

    ``pattern`` has a letter for each cell of a usual row: n for a number, t for text and _ for a
    blank. The columns of text become NaN.
    """
    skipped = [column for column, kind in enumerate(pattern) if kind == "t"]
    for rows, separator in _spellings_to_try(text, dialect):
        values = _parse_with_numpy(rows, separator, skipped) if any(map(str.strip, rows)) else None
        if values is not None and len(values) == count and values.shape[1] >= width:
            return values[:, :width] if np.isnan(values[:, width:]).all() else None
    return None


def _parse_with_numpy(
    rows: list[str], separator: str | None, skipped: Sequence[int]
) -> Floats | None:
    """Return the rows' values with NaN in the ``skipped`` columns, or None if numpy fails."""
    converters: Any = dict.fromkeys(skipped, lambda _: math.nan) or None
    try:
        return np.loadtxt(rows, delimiter=separator, comments=None, converters=converters, ndmin=2)
    except (ValueError, IndexError):
        return None


def _spellings_to_try(text: str, dialect: Dialect) -> Iterator[tuple[list[str], str | None]]:
    """Yield versions of a table's text for numpy to parse, as (lines, separator).

    The unchanged text comes first, if numpy can read its ``dialect``. The others have decimal
    commas, quotes and the like converted.
    """
    if dialect.decimal_marks == "." and not dialect.thousands_mark and dialect.separator != ", ":
        yield text.split("\n"), dialect.separator
    for respelt, separator in _respellings(text + "\n", dialect):
        yield respelt.split("\n"), separator


def _respellings(text: str, dialect: Dialect) -> Iterator[tuple[str, str | None]]:
    """Yield versions of a table's text for numpy to parse, each with its separator.

    The first has decimal commas, quotes, Fortran exponents and minus signs converted. The second
    also has "nan" in blank cells; there is none if the separator is None, which means whitespace.
    Nothing is yielded if replacing characters could change a number's value.
    """
    if dialect.thousands_mark or ("." not in dialect.decimal_marks and "." in text):
        return
    separator, decimal_comma = dialect.separator, "," in dialect.decimal_marks
    if separator == ", ":
        text, separator = text.replace(", ", ";"), ";"
    elif separator == "," and decimal_comma and _all_quoted(text):
        text, separator = text.replace('","', ";").replace('"', ""), ";"
    if decimal_comma and separator != ",":
        text = text.replace(",", ".")
    if '"' in text:
        parts = text.split('"')
        quoted = '"'.join(parts[1::2])
        quoted = quoted.replace(",", ".") if decimal_comma else quoted
        if "\n" in quoted or (separator or " ") in quoted:
            return
        parts[1::2] = quoted.split('"')
        text = "".join(parts)
    text = text.replace("D", "e").replace("d", "e").replace("−", "-")
    if separator is None:
        yield text, None
        return
    end = separator + "\n"
    yield text.replace(end, "\n") if text.endswith(end) else text, separator
    blank, filled = separator * 2, f"{separator}nan{separator}"
    text = ("\n" + text).replace(blank, filled).replace(blank, filled)
    yield (
        text.replace(end, f"{separator}nan\n").replace("\n" + separator, "\nnan" + separator),
        separator,
    )


def _all_quoted(text: str) -> bool:
    """True if the first line has several cells between commas, each of them in double quotes."""
    first_line = text[: text.index("\n")]
    cells = first_line.count('","') + 1
    return cells > 1 and first_line.count('"') == 2 * cells
