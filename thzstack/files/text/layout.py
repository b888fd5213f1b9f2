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
from thzstack.files.text.dialect import Dialect, detect, is_comment, resembles_number, row_score

BLANK = ' \t,;|"\xa0\f'
#: This many consecutive rows of one pattern are a table, and not numbers in a header.
_RUN_LENGTH = 8
_SUMMARIES = labels.MEAN | {"std", "stdev", "total", "sum", "min", "max", "median", "peak", "rms"}
#: The dialect is told from a sample, for speed. It has fewer lines if they are long.
_MIN_SAMPLED_LINES, _SAMPLED_LINES, _SAMPLED_CHARACTERS = 12, 160, 100_000
#: A pattern sets the table's width if it has two lines more than a tenth of the usual one's.
#: Anything rarer is a stray line.
_STRAY_LINES, _STRAY_DIVISOR = 2, 10
#: The search for rows beyond a damaged line ends after this many lines, for speed.
_MAX_SEARCHED_LINES = 100_000
#: Steps within this factor of each other are even. An axis has such steps, and a field rarely.
_EVEN_STEP_RATIO = 1.3
#: How many steps an axis may advance in one line, if its steps are even and if they are not.
_EVEN_LEEWAY, _UNEVEN_LEEWAY = 1.0, 10.0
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
        """Whether the line has numbers, and text only where the rows have it."""
        pattern = "" if is_comment(line) else self.dialect.pattern(line)[: self.width]
        return bool(row_score(pattern)) and all(
            self.pattern[at : at + 1] == "t" for at, kind in enumerate(pattern) if kind == "t"
        )

    def is_blank(self, line: str) -> bool:
        """Whether the line is a comment, or holds only separators."""
        return not line.strip(BLANK) or is_comment(line)


def find_layout(lines: Sequence[str], source: str, separator: str | None = None) -> Layout:
    """The dialect and extent of the table that fills most of the lines."""
    sample = _sample(lines)
    dialect = detect(sample, separator)
    patterns = collections.Counter(
        filter(row_score, map(dialect.pattern, sample)) if dialect else ()
    )
    if dialect is None or not patterns:
        raise InputError(
            f"{source} holds no table: no rows with two or more numbers were found. Save one row "
            "a point, with tabs, commas, semicolons or spaces between the columns."
        )
    usual = max(patterns, key=lambda pattern: patterns[pattern] * row_score(pattern) ** 2)
    # Where traces differ in length, a good share of the rows is wider than the usual one.
    common = [
        pattern
        for pattern, count in patterns.items()
        if count > _STRAY_LINES + patterns[usual] / _STRAY_DIVISOR
        and pattern.count("t") == usual.count("t")
    ]
    layout = Layout(dialect, usual, max(map(len, [usual, *common])))
    down = range(len(lines))
    first = _first_run(layout, lines, down, min(_RUN_LENGTH, patterns[usual]))
    layout = attrs.evolve(
        layout, width=max(layout.width, dialect.pattern(lines[first[0]]).rfind("n") + 1)
    )
    rows_upward = (at for at in reversed(down) if layout.is_row(lines[at]))
    last = list(itertools.islice(rows_upward, _RUN_LENGTH))
    start = _table_edge(layout, lines, first, range(first[0] - 1, -1, -1))
    stop = _table_edge(layout, lines, last, range(last[0] + 1, len(lines))) + 1
    ambiguous = [
        at
        for at, edge in ((start - 1, first), (stop, last))
        if 0 <= at < len(lines) and _may_be_row(layout, lines[at], [lines[row] for row in edge])
    ]
    return attrs.evolve(layout, start=start, stop=stop, ambiguous=ambiguous)


def _sample(lines: Sequence[str]) -> list[str]:
    """Lines from all over the file; fewer if they are long."""
    line_length = len(lines[len(lines) // 2]) + 1
    count = min(_SAMPLED_LINES, max(_MIN_SAMPLED_LINES, _SAMPLED_CHARACTERS // line_length))
    if len(lines) <= 2 * count:
        return [line for line in lines if line.strip() and not is_comment(line)]
    # Take the next line in place of a blank one, since every second line may be blank.
    places = np.linspace(0, len(lines) - 2, count).astype(int)
    picked = (lines[at] if lines[at].strip() else lines[at + 1] for at in places)
    return [line for line in picked if line.strip() and not is_comment(line)]


def _filled(layout: Layout, lines: Sequence[str], places: range) -> Iterator[int]:
    return (at for at in places if not layout.is_blank(lines[at]))


def _first_run(layout: Layout, lines: Sequence[str], places: range, length: int) -> list[int]:
    """The first rows that follow one another with the same cells filled."""
    longest: list[int] = []
    for pattern, group in itertools.groupby(
        _filled(layout, lines, places),
        key=lambda at: layout.is_row(lines[at]) and layout.dialect.pattern(lines[at]),
    ):
        run = list(itertools.islice(group, _RUN_LENGTH)) if pattern else []
        longest = max(longest, run, key=len)
        if len(longest) >= length:
            break
    return longest


def _table_edge(layout: Layout, lines: Sequence[str], edge: list[int], outward: range) -> int:
    """The table's first or last line. A row beyond damage belongs if it continues the axis.

    ``edge`` holds the rows known so far, from the outermost inwards.
    """
    rows = [lines[at] for at in edge]
    axes = _axis_trends([_numbers(layout, row) for row in rows])
    end, skipped = edge[0], 0
    for at in itertools.islice(_filled(layout, lines, outward), _MAX_SEARCHED_LINES):
        if skipped == 0 or layout.is_row(lines[at]):
            values = _numbers(layout, lines[at])
            continues_axis = any(
                0 < (values[column] - value) / step <= leeway * (skipped + 1) + _EXTRA_STEPS
                for column, (value, step, leeway) in axes.items()
            )
            if continues_axis or (skipped == 0 and _is_damaged_row(layout, lines[at], rows)):
                end, skipped = at, 0
                for column, (value, step, leeway) in axes.items():
                    reached = values[column] if math.isfinite(values[column]) else value + step
                    axes[column] = reached, step, leeway
                continue
        skipped += 1
    return end


def _numbers(layout: Layout, line: str) -> list[float]:
    values = [layout.dialect.number(cell) for cell in layout.dialect.cells(line)[: layout.width]]
    values += [None] * (layout.width - len(values))
    return [math.nan if value is None else value for value in values]


def _axis_trends(rows: list[list[float]]) -> dict[int, tuple[float, float, float]]:
    """For columns that run one way: the outermost value, the step outwards, and its leeway."""
    if len(rows) < 2:
        return {}
    with np.errstate(all="ignore"):
        steps = -np.diff(rows, axis=0)
        one_way = np.flatnonzero(
            ((steps > 0).all(0) | (steps < 0).all(0)) & np.isfinite(steps).all(0)
        )
        sizes = np.abs(steps).T
        even = [at for at in one_way if sizes[at].max() < _EVEN_STEP_RATIO * sizes[at].min()]
    is_even = bool(even) and len(rows) >= _RUN_LENGTH
    leeway = _EVEN_LEEWAY if is_even else _UNEVEN_LEEWAY
    columns = even if is_even else one_way[:1]
    return {int(at): (rows[0][at], float(steps[0, at]), leeway) for at in columns}


def _is_damaged_row(layout: Layout, line: str, rows: Sequence[str]) -> bool:
    """Whether a line is a row with one cell that is blank, an error or a mangled number."""
    cell = _odd_cell(layout, line)
    if cell is None:
        return False
    is_mangled = re.fullmatch(r"|#.*|.*\d[.,]\d.*|\D+ [-+]?\d+", cell) is not None
    return resembles_number(cell) or (is_mangled and _is_in_range(layout, line, rows))


def _may_be_row(layout: Layout, line: str, rows: Sequence[str]) -> bool:
    """Whether a word stands beside numbers that have the size and the precision of the rows'."""
    cell = _odd_cell(layout, line)
    if cell is None or is_comment(line) or labels.has_word(cell, _SUMMARIES):
        return False
    digits = re.search(r"[.,]\d{3}", layout.dialect.cells(line)[layout.width - 1])
    return digits is not None and _is_in_range(layout, line, rows)


def _odd_cell(layout: Layout, line: str) -> str | None:
    """The one cell that has no number where the rows have one, if there is just one."""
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
    values, usual = np.array(_numbers(layout, line)), np.array([_numbers(layout, r) for r in rows])
    with np.errstate(all="ignore"):
        return not (np.abs(values - usual[0]) > _MAX_RANGES_AWAY * np.ptp(usual, axis=0)).any()
