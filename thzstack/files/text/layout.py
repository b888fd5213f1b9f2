"""Where the table lies in a text file, between header lines and a footer of any kind."""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.files.tables import labels
from thzstack.files.text.dialect import (
    Dialect,
    detect_dialect,
    is_comment,
    resembles_number,
    row_score,
)

BLANK = ' \t,;|"\xa0\f'
#: This many consecutive rows of one pattern are a table, and not numbers in a header.
_RUN_LENGTH = 8
_SUMMARIES = labels.MEAN | {"std", "stdev", "total", "sum", "min", "max", "median", "peak", "rms"}
#: The dialect is told from a sample of this many lines, for speed.
_SAMPLED_LINES = 160
#: If the lines are long, the sample holds only about this many characters.
_SAMPLED_CHARACTERS = 100_000
#: But it has this many lines at least, so that a header cannot outnumber the rows.
_MIN_SAMPLED_LINES = 12
#: This many lines of one pattern may be strays, which do not set the table's width.
_STRAY_LINES = 2
#: So may one more for every so many lines of the usual pattern.
_USUAL_LINES_PER_STRAY = 10
#: The search for rows beyond a damaged line ends after this many lines, for speed.
_MAX_SEARCHED_LINES = 100_000
#: Steps within this factor of each other are even. An axis has such steps, and a field rarely.
_EVEN_STEP_RATIO = 1.3
#: How many steps an axis with even steps may advance in one line.
_EVEN_LEEWAY = 1.0
#: An uneven axis may advance much further, since its last step says little about its next.
_UNEVEN_LEEWAY = 10.0
#: Further steps allowed for one lost row and for rounding.
_EXTRA_STEPS = 1.5
#: A number further from the nearest row than this many times the rows' range is not data.
_MAX_RANGES_AWAY = 5


@attrs.frozen
class Layout:
    """Where a table lies and how it is written. ``lines[start:stop]`` includes damaged rows."""

    dialect: Dialect
    #: The usual row, as :meth:`Dialect.pattern` gives it.
    pattern: str
    width: int
    start: int = 0
    stop: int = 0
    #: Lines next to the table that are either a remark or a damaged row.
    ambiguous: Sequence[int] = ()

    def is_row(self, line: str) -> bool:
        """True if the line has numbers, and text only where the table's rows have it."""
        pattern = "" if is_comment(line) else self.dialect.pattern(line)[: self.width]
        return bool(row_score(pattern)) and all(
            self.pattern[column : column + 1] == "t"
            for column, kind in enumerate(pattern)
            if kind == "t"
        )

    def is_blank(self, line: str) -> bool:
        """True if the line is a comment, or holds only separators."""
        return not line.strip(BLANK) or is_comment(line)


def find_layout(lines: Sequence[str], source: str, separator: str | None = None) -> Layout:
    """Return the dialect and the extent of the table that fills most of the lines.

    ``separator`` is given if it is known, and ``source`` names the file in the error.
    """
    sample = _sample_lines(lines)
    dialect = detect_dialect(sample, separator)
    patterns = collections.Counter(
        filter(row_score, map(dialect.pattern, sample)) if dialect else ()
    )
    if dialect is None or not patterns:
        raise InputError(
            f"{source} holds no table: no rows with two or more numbers were found. Save one row "
            "a point, with tabs, commas, semicolons or spaces between the columns."
        )
    usual = max(patterns, key=lambda pattern: patterns[pattern] * row_score(pattern) ** 2)
    # Where traces differ in length, a good part of the rows is wider than the usual one.
    common = [
        pattern
        for pattern, count in patterns.items()
        if count > _STRAY_LINES + patterns[usual] / _USUAL_LINES_PER_STRAY
        and pattern.count("t") == usual.count("t")
    ]
    layout = Layout(dialect, usual, max(map(len, [usual, *common])))
    downward = range(len(lines))
    first_rows = _first_run(layout, lines, downward, min(_RUN_LENGTH, patterns[usual]))
    layout = attrs.evolve(
        layout, width=max(layout.width, dialect.pattern(lines[first_rows[0]]).rfind("n") + 1)
    )
    rows_upward = (index for index in reversed(downward) if layout.is_row(lines[index]))
    last_rows = list(itertools.islice(rows_upward, _RUN_LENGTH))
    start = _table_edge(layout, lines, first_rows, range(first_rows[0] - 1, -1, -1))
    stop = _table_edge(layout, lines, last_rows, range(last_rows[0] + 1, len(lines))) + 1
    ambiguous = [
        index
        for index, edge in ((start - 1, first_rows), (stop, last_rows))
        if 0 <= index < len(lines)
        and _may_be_row(layout, lines[index], [lines[row] for row in edge])
    ]
    return attrs.evolve(layout, start=start, stop=stop, ambiguous=ambiguous)


def _sample_lines(lines: Sequence[str]) -> list[str]:
    """Return lines from all over the file, without blanks and comments; fewer if they are long."""
    line_length = len(lines[len(lines) // 2]) + 1
    count = min(_SAMPLED_LINES, max(_MIN_SAMPLED_LINES, _SAMPLED_CHARACTERS // line_length))
    if len(lines) <= 2 * count:
        return [line for line in lines if line.strip() and not is_comment(line)]
    # Take the next line in place of a blank one, since every second line may be blank.
    indices = np.linspace(0, len(lines) - 2, count).astype(int)
    picked = (lines[index] if lines[index].strip() else lines[index + 1] for index in indices)
    return [line for line in picked if line.strip() and not is_comment(line)]


def _non_blank_lines(layout: Layout, lines: Sequence[str], line_range: range) -> Iterator[int]:
    """Yield the indices, within the range, of the lines that are neither blank nor a comment."""
    return (index for index in line_range if not layout.is_blank(lines[index]))


def _first_run(layout: Layout, lines: Sequence[str], line_range: range, length: int) -> list[int]:
    """Return the line indices of the first run of at least ``length`` similar rows.

    Rows are similar if they have numbers, text and blanks in the same cells. The lines numbered in
    ``line_range`` are searched in that order, skipping blanks and comments. If no run is that long,
    the longest is returned. Only a run's first eight rows are counted and returned.
    """
    longest: list[int] = []
    for pattern, group in itertools.groupby(
        _non_blank_lines(layout, lines, line_range),
        key=lambda index: layout.is_row(lines[index]) and layout.dialect.pattern(lines[index]),
    ):
        run = list(itertools.islice(group, _RUN_LENGTH)) if pattern else []
        longest = max(longest, run, key=len)
        if len(longest) >= length:
            break
    return longest


def _table_edge(layout: Layout, lines: Sequence[str], known_rows: list[int], outward: range) -> int:
    """Return the index of the first or last line of a table in a text file.

    ``outward`` has the indices of the lines to search, leading away from the table. ``known_rows``
    has those of the rows known so far, from the outermost inwards. A row belongs to the table if it
    continues a steadily rising or falling column, such as time, even after unreadable lines. So
    does an adjoining row with one damaged cell.
    """
    rows = [lines[index] for index in known_rows]
    axes = _axis_trends([_numbers_in_line(layout, row) for row in rows])
    end, skipped = known_rows[0], 0
    for index in itertools.islice(_non_blank_lines(layout, lines, outward), _MAX_SEARCHED_LINES):
        if skipped == 0 or layout.is_row(lines[index]):
            values = _numbers_in_line(layout, lines[index])
            continues_axis = any(
                0 < (values[column] - value) / step <= leeway * (skipped + 1) + _EXTRA_STEPS
                for column, (value, step, leeway) in axes.items()
            )
            if continues_axis or (skipped == 0 and _is_damaged_row(layout, lines[index], rows)):
                end, skipped = index, 0
                for column, (value, step, leeway) in axes.items():
                    reached = values[column] if math.isfinite(values[column]) else value + step
                    axes[column] = reached, step, leeway
                continue
        skipped += 1
    return end


def _numbers_in_line(layout: Layout, line: str) -> list[float]:
    """Return a line's value for each column of the table, with NaN where it has no number."""
    values = [layout.dialect.number(cell) for cell in layout.dialect.cells(line)[: layout.width]]
    values += [None] * (layout.width - len(values))
    return [math.nan if value is None else value for value in values]


def _axis_trends(rows: list[list[float]]) -> dict[int, tuple[float, float, float]]:
    """Return how a table's axis columns, such as time, would continue past its edge.

    This tells whether a further line belongs to the table. ``rows`` run from the table's edge
    inwards. The axes are the evenly spaced columns, or else the first column that only rises or
    only falls. Each one's index maps to its outermost value, its step outwards, and how many such
    steps the next line may advance.
    """
    if len(rows) < 2:
        return {}
    with np.errstate(all="ignore"):
        steps = -np.diff(rows, axis=0)
        one_way = np.flatnonzero(
            ((steps > 0).all(0) | (steps < 0).all(0)) & np.isfinite(steps).all(0)
        )
        sizes = np.abs(steps).T
        even = [
            column
            for column in one_way
            if sizes[column].max() < _EVEN_STEP_RATIO * sizes[column].min()
        ]
    is_even = bool(even) and len(rows) >= _RUN_LENGTH
    leeway = _EVEN_LEEWAY if is_even else _UNEVEN_LEEWAY
    columns = even if is_even else one_way[:1]
    return {int(column): (rows[0][column], float(steps[0, column]), leeway) for column in columns}


def _is_damaged_row(layout: Layout, line: str, rows: Sequence[str]) -> bool:
    """True if a line of text is a row of a numeric table with one corrupted cell.

    That cell must resemble a number. It may also be blank, an error code such as "#N/A", or digits
    mixed with text, if the line's numbers are near those in ``rows``, which are intact lines of the
    table.
    """
    cell = _odd_cell(layout, line)
    if cell is None:
        return False
    is_mangled = re.fullmatch(r"|#.*|.*\d[.,]\d.*|\D+ [-+]?\d+", cell) is not None
    return resembles_number(cell) or (is_mangled and _is_in_range(layout, line, rows))


def _may_be_row(layout: Layout, line: str, rows: Sequence[str]) -> bool:
    """True if a line beside a table could be a lost row, in which one cell has become a word.

    Its other cells must be numbers of about the size of those in ``rows``, and the last must have
    at least three decimals. A comment, or a summary such as a mean, does not count.
    """
    cell = _odd_cell(layout, line)
    if cell is None or is_comment(line) or labels.has_word(cell, _SUMMARIES):
        return False
    digits = re.search(r"[.,]\d{3}", layout.dialect.cells(line)[layout.width - 1])
    return digits is not None and _is_in_range(layout, line, rows)


def _odd_cell(layout: Layout, line: str) -> str | None:
    """Return the text of the only cell in a line that should be a number but is not.

    ``layout`` says which of the table's columns hold numbers. The result is None if there is no
    such cell or more than one, or if the line has the wrong number of cells.
    """
    cells = layout.dialect.cells(line)
    if len(cells) < layout.width or any(cells[layout.width :]):
        return None
    odd = [
        cell
        for cell, kind in zip(cells, layout.pattern, strict=False)
        if kind == "n" and layout.dialect.number(cell) is None
    ]
    return odd[0] if len(odd) == 1 else None


def _is_in_range(layout: Layout, line: str, rows: Sequence[str]) -> bool:
    """True if each number in a line is near that in the first of a table's ``rows``.

    Near means within a fixed multiple of the range that its column spans over those rows.
    """
    values = np.array(_numbers_in_line(layout, line))
    usual = np.array([_numbers_in_line(layout, row) for row in rows])
    with np.errstate(all="ignore"):
        return not (np.abs(values - usual[0]) > _MAX_RANGES_AWAY * np.ptp(usual, axis=0)).any()
