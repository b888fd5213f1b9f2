"""A table from lines of text. An unreadable cell becomes NaN, and its line is recorded."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.errors import InputError
from thzstack.files.tables import labels
from thzstack.files.tables.table import Column, SourceLines, Table, excerpt, listed
from thzstack.files.text import header
from thzstack.files.text.dialect import Dialect, commas_may_group, resembles_number
from thzstack.files.text.layout import BLANK, Layout, find_layout
from thzstack.files.text.lines import TextLines
from thzstack.files.text.regular_rows import read_regular
from thzstack.limits import MAX_POINTS
from thzstack.traces.trace import MIN_POINTS
from thzstack.warning import WarningText

#: Lines go to numpy in pieces, so that one odd line slows down only its own piece.
_CHUNK_LINES = 4096
#: Room for a blank line after each row, and for a long header.
MAX_LINES = 2 * MAX_POINTS + 10_000
#: Characters: room for a table saved along its rows, with 100,000 numbers to a line.
MAX_LINE_LENGTH = 2_500_000
#: A table saved along its rows has few lines, so only this many are checked for their length.
_LENGTH_CHECKED_LINES = 1000
#: If blank lines separate the rows, one shows within this many lines.
_BLANK_CHECKED_LINES = 8
#: This many rows are enough to tell how a file spells its numbers.
_SAMPLED_ROWS = 200
#: A last value this many times all those before it has lost its exponent.
_LOST_EXPONENT_RATIO = 5
#: If this many rows have equally many digits, the format is fixed and a shorter number is cut.
_FIXED_FORMAT_ROWS = 100


def table_of_text(text: str, source: str) -> tuple[Table, Dialect]:
    """Return the table in a file's text, and its format of separators and decimals.

    ``source`` names the file in messages. A file that is too large or seems truncated is refused.
    """
    has_too_many_lines = len(text) > MAX_LINES and text.count("\n") >= MAX_LINES
    lines = TextLines("" if has_too_many_lines else text)
    has_too_long_line = len(text) > MAX_LINE_LENGTH and any(
        len(line) > MAX_LINE_LENGTH for line in lines[:_LENGTH_CHECKED_LINES]
    )
    if has_too_many_lines or has_too_long_line:
        raise InputError(
            f"{source} is too large: a trace has at most {MAX_POINTS:,} points, and a line "
            f"{MAX_LINE_LENGTH:,} characters. Save one point a line, or crop or thin the scan."
        )
    layout = find_layout(lines, source)
    table = table_of_lines(lines, source, layout)
    _check_last_line(lines, layout, source)
    return table, layout.dialect


def table_of_lines(lines: Sequence[str], source: str, layout: Layout, word: str = "line") -> Table:
    """Parse a text file's lines into a table with column names, metadata and warnings.

    ``layout`` says which lines hold the numbers and how they are written. A table with time along
    its rows is transposed. Messages call the file ``source``, and use ``word`` for one of its
    lines.
    """
    above = header.meaningful_lines(lines[: layout.start])
    names, name_lines = header.column_names(above, layout.dialect, layout.width)
    heading = set(above[len(above) - name_lines :])
    values, line_of_row, damaged = _read_rows(lines, layout, heading)
    if len(values) < MIN_POINTS <= layout.width and not any(names) and word != "column":
        transposed = _transposed([lines[index] for index in line_of_row], layout.dialect)
        return table_of_lines(
            above + transposed, source, find_layout(above + transposed, source), "column"
        )
    first_row = layout.dialect.cells(lines[layout.start]) + [""] * (layout.width + 1)
    columns = []
    for index, name in enumerate(names):
        if index >= layout.width:
            columns.append(Column(index + 1, name, np.broadcast_to(math.nan, len(values))))
            continue
        if layout.pattern[index : index + 2] == "nt" and labels.unit_named(first_row[index + 1]):
            name = f"{name} [{first_row[index + 1]}]".strip()
        garbled = layout.pattern[index : index + 1] == "t" and resembles_number(first_row[index])
        columns.append(Column(index + 1, name, values[:, index], garbled=garbled))
    remarks = above[: len(above) - name_lines]
    return Table(
        source,
        columns,
        metadata=header.metadata_in(remarks + header.meaningful_lines(lines[layout.stop :])),
        header=above,
        lines=SourceLines(lines, line_of_row, frozenset(damaged), word),
        warnings=list(_layout_warnings(lines, layout, source, word, heading)),
    )


def _read_rows(
    lines: Sequence[str], layout: Layout, heading: set[str]
) -> tuple[Floats, Integers, set[int]]:
    """Return a table's values, the line of each row, and the set of damaged rows.

    The values are (rows, columns), and lines and rows count from 0. ``layout`` says which ``lines``
    hold the numbers and how they are written. Lines that repeat the ``heading`` are skipped. A row
    is damaged if it has an unreadable or a surplus cell. A row with too few cells is damaged too,
    and set to NaN, unless it is among the last rows of a table with an explicit separator.
    """
    pieces: list[Floats] = []
    line_indices: list[Integers] = []
    damaged: set[int] = set()
    short: list[int] = []
    for start in range(layout.start, layout.stop, _CHUNK_LINES):
        stop = min(start + _CHUNK_LINES, layout.stop)
        for kept, block in _candidate_rows(lines, range(start, stop), layout, heading):
            row_lines = start + kept
            values = read_regular(block, kept.size, layout.dialect, layout.pattern, layout.width)
            # A line of separators alone comes back as NaN, and is no row.
            if values is not None and not _has_blank_row(values):
                break
        if values is None:
            values = _read_irregular_rows(lines, row_lines.tolist(), layout, damaged, short)
        pieces.append(values)
        line_indices.append(row_lines)
    table = np.concatenate(pieces)
    line_of_row = np.concatenate(line_indices)
    # A short row may have lost any of its cells, unless it only lies past a shorter trace's end.
    short_rows = np.searchsorted(line_of_row, short)
    is_at_end = short_rows == np.arange(len(table) - len(short), len(table))
    shifted = short_rows[~is_at_end] if layout.dialect.separator else short_rows
    table[shifted] = math.nan
    damaged_rows = np.searchsorted(line_of_row, sorted(damaged))
    return table, line_of_row, {*damaged_rows.tolist(), *shifted.tolist()}


def _candidate_rows(
    lines: Sequence[str], line_range: range, layout: Layout, heading: set[str]
) -> Iterator[tuple[Integers, str]]:
    """Yield successive guesses at which lines in a range are a table's rows of numbers.

    Each guess is those lines' offsets into the range, and their joined text. The quickest comes
    first: all lines, then those that are not blank, and then those that are also neither a comment
    nor a repeat of the ``heading``.
    """
    start, stop = line_range.start, line_range.stop
    text_first = layout.pattern.startswith("t")  # numpy would pass over a comment's mark there.
    if all(lines[start : start + _BLANK_CHECKED_LINES]) and not text_first:
        whole = (
            lines.block(start, stop)
            if isinstance(lines, TextLines)
            else "\n".join(lines[start:stop])
        )
        yield np.arange(len(line_range)), whole
    piece = lines[start:stop]
    filled = list(map(bool, map(str.strip, piece, itertools.repeat(BLANK))))
    if not all(filled) and not text_first:
        yield np.flatnonzero(filled), "\n".join(itertools.compress(piece, filled))
    filled = [not (layout.is_blank(line) or line in heading) for line in piece]
    yield np.flatnonzero(filled), "\n".join(itertools.compress(piece, filled))


def _has_blank_row(values: Floats) -> bool:
    """True if any row of the values is NaN throughout."""
    return bool(np.isnan(values).any() and np.isnan(values).all(axis=1).any())


def _read_irregular_rows(
    lines: Sequence[str],
    line_indices: list[int],
    layout: Layout,
    damaged: set[int],
    short: list[int],
) -> Floats:
    """Return the values (rows, columns) of lines that numpy cannot parse, cell by cell.

    The index of each line with an unreadable or a surplus cell is added to ``damaged``, and that of
    each line with too few cells to ``short``.
    """
    dialect, width = layout.dialect, layout.width
    values = np.full((len(line_indices), width), math.nan)
    for row, line_index in enumerate(line_indices):
        cells = dialect.cells(lines[line_index])
        if len(cells) > width and resembles_number(cells[width]):
            damaged.add(line_index)  # One cell too many; notes beside the table are harmless.
            continue
        if len(cells) < width:
            short.append(line_index)
        for column, cell in enumerate(cells[:width]):
            if (value := dialect.number(cell)) is not None:
                values[row, column] = value
            elif cell and layout.pattern[column : column + 1] != "t":
                damaged.add(line_index)
    return values


def _transposed(rows: list[str], dialect: Dialect) -> list[str]:
    """Return the rows of a table as tab-separated lines, with rows and columns exchanged."""
    columns = itertools.zip_longest(*map(dialect.cells, rows), fillvalue="")
    return ["\t".join(cells) for cells in columns]


def _layout_warnings(
    lines: Sequence[str], layout: Layout, source: str, word: str, heading: set[str]
) -> Iterator[WarningText]:
    """Warn of skipped lines that may be data, and of commas that may be misread.

    A comma that was read as a decimal mark might separate thousands. ``layout`` says where the
    table lies among the ``lines``, and ``heading`` holds the lines of column names. Messages call
    the file ``source``, and use ``word`` for one of its lines.
    """
    dialect = layout.dialect
    left_out = [
        index + 1
        for index, line in enumerate(lines[: layout.start])
        if line not in heading and layout.is_row(line) and dialect.pattern(line) == layout.pattern
    ]
    if len(left_out) > bool(heading):
        yield WarningText(
            f"{source}: {word} {listed(left_out)} stands apart above the table and was left "
            "out. If it holds data, mend the lines below it; if not, start it with #.",
            "detached-rows",
            {"source": source, "lines": left_out},
        )
    for index in layout.ambiguous:
        if lines[index] not in heading:
            yield WarningText(
                f"{source}: {word} {index + 1} ({excerpt(lines[index])}) may be a damaged row, and "
                "was left out. Mend it, or start it with # if it is no data.",
                "damaged-row-doubt",
                {"source": source, "line": index + 1},
            )
    rows = lines[layout.start : layout.stop : max(1, (layout.stop - layout.start) // _SAMPLED_ROWS)]
    if dialect.decimal_marks == "," and commas_may_group(
        cell for line in rows for cell in dialect.cells(line)
    ):
        yield WarningText(
            f"{source}: every comma has three digits after it, and was read as a decimal mark. "
            "If they separate thousands, save the file without them.",
            "decimal-comma-doubt",
            {"source": source},
        )


def _check_last_line(lines: Sequence[str], layout: Layout, source: str) -> None:
    """Refuse a text file whose last line seems to have been cut off inside a number.

    A value of 6.6E-4 cut to 6.6 would otherwise be taken for a pulse. ``layout`` says where the
    table lies among the ``lines``, and ``source`` names the file in the error.
    """
    last, dialect = lines[-1], layout.dialect
    if not last.strip() or len(lines) - layout.stop > 1:
        return
    if layout.stop == len(lines) > 1 and dialect.pattern(last) == "n":
        cut = dialect.pattern(lines[-2]) != "n"  # A lone blank row without a line end was cut.
    elif last != last.rstrip():
        return
    elif layout.stop < len(lines):
        cut = re.fullmatch(r"[-+.,\d]+", last.strip()) is not None
    else:
        rows = [
            dialect.cells(line) for line in lines[max(layout.start, layout.stop - _SAMPLED_ROWS) :]
        ]
        *earlier, cell = [row[-1] for row in rows if len(row) == len(rows[-1])]
        cut = _is_truncated_number(cell, earlier, dialect)
    if cut:
        raise InputError(
            f"{source} seems truncated: it stops inside line {len(lines)} ({excerpt(last)}). "
            "Copy it again or remove that line; if the line is whole, put a line end after it."
        )


def _is_truncated_number(cell: str, earlier: list[str], dialect: Dialect) -> bool:
    """True if a column's last cell lacks the exponent or the digits that the earlier ones have."""
    value = dialect.number(cell)
    earlier_sizes = [abs(number) for number in map(dialect.number, earlier) if number]
    if not value or len(earlier_sizes) < MIN_POINTS - 1:
        return False
    # A number's tail is all that follows its whole part: the decimals and the exponent.
    tail_lengths = [len(re.sub(r"^[-+]?\d*", "", text)) for text in (*earlier, cell)]
    last_tail = tail_lengths.pop()
    is_outsized = abs(value) > _LOST_EXPONENT_RATIO * max(earlier_sizes)
    lost_exponent = is_outsized and re.search("[eEdD]", earlier[-1])
    lost_digits = len(tail_lengths) >= _FIXED_FORMAT_ROWS and len(set(tail_lengths)) == 1
    return last_tail < tail_lengths[-1] and bool(lost_exponent or lost_digits)
