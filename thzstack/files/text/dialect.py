"""How a text file separates its cells and spells its numbers."""

import collections
import csv
import itertools
import math
import re
from collections.abc import Iterable, Sequence

import attrs

from thzstack.units import comma_is_ambiguous

#: In order of preference. A comma with a space may stand between decimal commas; None is spaces.
_SEPARATORS = ("\t", ";", "|", ", ", ",", None)
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ", ": "commas", ",": "commas"}

_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_NOT_A_NUMBER = re.compile(r"[-+]?(?:nan(?:\(\w*\))?|inf(?:inity)?|#?n/?a|1[.,]#[a-z]+\d*)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’ \xa0\u202f\u2009])\d{3}(?:\1\d{3})*([.,]\d+)?")  # noqa: RUF001
_DATE_OR_CLOCK = re.compile(r"\d:\d\d|\d{1,4}([-/.])\d{1,2}\1\d{2,4}(?![\d.eE])")
_COMMENT_MARKS = ("#", "%", "//", "!")


def is_comment(line: str) -> bool:
    """True if a line starts with a comment mark, but not an error value like #N/A."""
    line = line.lstrip(' \t"')
    return line.startswith(_COMMENT_MARKS) and not re.match(
        r"#(N/A|[A-Z/0]+[!?]|#{4,}[,;\t])", line
    )


def resembles_number(cell: str) -> bool:
    """True if at least half of a cell's text is digits, and it is no date or time of day."""
    digits = sum(map(str.isdigit, cell))
    return bool(cell) and 2 * digits >= len(cell) and not _DATE_OR_CLOCK.search(cell)


@attrs.frozen
class Dialect:
    """How a file writes a row: the separator of cells, the decimal marks and the thousands mark.

    A ``separator`` of None stands for any run of spaces.
    """

    separator: str | None
    decimal_marks: str = ".,"
    thousands_mark: str = ""

    def __str__(self) -> str:
        commas = ", with decimal commas" if "," in self.decimal_marks else ""
        return f"separated by {_SEPARATOR_NAMES.get(self.separator or '', 'spaces')}{commas}"

    def cells(self, line: str) -> list[str]:
        """Return a line's cells, without quotes or padding."""
        if '"' in line and self.separator != ", ":
            text = line if self.separator else " ".join(line.split())
            try:
                parts = next(
                    csv.reader([text], delimiter=self.separator or " ", skipinitialspace=True)
                )
            except csv.Error:
                parts = [line]
        else:
            parts = line.split(self.separator)
        return [part.strip().strip("\"'").strip() for part in parts]

    def number(self, cell: str) -> float | None:
        """Return a cell's value, or None if it is not a number."""
        cell = cell.replace("−", "-").replace("–", "-")
        if grouped := _GROUPED.fullmatch(cell):
            mark, decimals = grouped[1], grouped[2] or ""
            if mark in decimals:
                return None
            if decimals or mark == self.thousands_mark or mark not in ".,":
                cell = cell.replace(mark, "")
            elif mark not in self.decimal_marks:
                return None
        if _NUMBER.fullmatch(cell):
            return float(cell.replace(",", ".").replace("d", "e").replace("D", "e"))
        return math.nan if _NOT_A_NUMBER.fullmatch(cell) else None

    def pattern(self, line: str) -> str:
        """Return a letter for each cell: n (number), t (text) or _ (blank, dropped at the end)."""
        return "".join(
            "_" if not cell else "t" if self.number(cell) is None else "n"
            for cell in self.cells(line)
        ).rstrip("_")


def detect_dialect(sample: Sequence[str], known_separator: str | None = None) -> Dialect | None:
    """Detect the column separator and the decimal and thousands marks of a text table.

    ``sample`` holds some lines of the file, and the choice that best reads them as numbers wins. If
    ``known_separator`` is given, no other is tried. Returns None if no separator gives rows of
    numbers.
    """
    scores = {
        separator: _dialect_score(Dialect(separator), sample)
        for separator in ([known_separator] if known_separator else _SEPARATORS)
        if separator in (None, known_separator) or any(str(separator) in line for line in sample)
    }
    separator = max(scores, key=scores.__getitem__)
    if not scores[separator]:
        return None
    if separator == "," and scores.get(", ", 0) > scores[","] / 2:
        separator = ", "  # Both fit the rows, and a header line must not tip the score.
    rows = [line for line in sample if row_score(Dialect(separator).pattern(line))]
    if separator == "\t" and _tabs_only_align(rows):
        separator = None
    # Commas at the end of a row stand before empty cells, and have no space after them.
    trimmed = (row.rstrip(", ") for row in rows)
    if separator == ", " and all(row.count(",") == row.count(", ") for row in trimmed):
        separator = ","
    table = [Dialect(separator).cells(line) for line in rows]
    decimal, thousands = _number_marks(itertools.chain.from_iterable(table))
    other = {".": ",", ",": "."}.get(decimal)
    if other and not thousands:
        above = sample[: sample.index(rows[0])]
        if _groups_whole_numbers(other, table, [Dialect(separator).cells(line) for line in above]):
            thousands = other
    return Dialect(separator, decimal, thousands)


def row_score(pattern: str) -> float:
    """Return the fraction of a line's filled cells that are numbers, or 0 if under two are.

    ``pattern`` has a letter for each cell: n for a number, t for text and _ for a blank.
    """
    numbers = pattern.count("n")
    return numbers / (numbers + pattern.count("t")) if numbers >= 2 else 0.0


def _dialect_score(dialect: Dialect, sample: Sequence[str]) -> float:
    """Return a score for how well a separator and number marks turn these lines into numbers.

    It sums each line's fraction of numeric cells. The lines are grouped by their count of text
    cells, and only the best group counts, since a table's rows agree in that.
    """
    scores: dict[int, float] = collections.defaultdict(float)
    for pattern in map(dialect.pattern, sample):
        scores[pattern.count("t")] += row_score(pattern)
    return max(scores.values(), default=0.0)


def commas_may_group(cells: Iterable[str]) -> bool:
    """True if the cells hold commas, and every one of them could stand between thousands."""
    with_comma = [cell for cell in cells if "," in cell]
    return bool(with_comma) and all(map(comma_is_ambiguous, with_comma))


def _groups_whole_numbers(
    mark: str, rows: Sequence[Sequence[str]], headings: Sequence[Sequence[str]]
) -> bool:
    """True if a comma or a point, ``mark``, separates thousands in columns of whole numbers.

    An example is 500, 1,000, 1,500. If every cell of a column has the mark, it could be a decimal
    mark, and so counts only under a heading in GHz or MHz.
    """
    whole = re.compile(rf"[-+]?\d+(?:[{mark}]\d{{3}})*|\D*")
    marked = False
    for column, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        if not any(mark in cell and _GROUPED.fullmatch(cell) for cell in cells):
            continue
        heading = " ".join(cell for line in headings for cell in line[column : column + 1])
        if not all(map(whole.fullmatch, cells)) or not (
            any(cell.isdigit() for cell in cells) or re.search("[GM]Hz", heading, re.I)
        ):
            return False
        marked = True
    return marked


def _tabs_only_align(rows: Sequence[str]) -> bool:
    """True if runs of tabs pad the columns, and so do not mark blank cells."""
    filled = {len(row.split()) for row in rows}
    tabs = {row.count("\t") for row in rows}
    inner_tabs = {row.rstrip().count("\t") for row in rows}
    return len(filled) == 1 and len(tabs) > 1 and len(inner_tabs) > 1


def _number_marks(cells: Iterable[str]) -> tuple[str, str]:
    """Return the decimal marks and the thousands mark that the cells of a table use.

    The first string holds ",", "." or both. The second is empty if no thousands mark is evident. A
    cell like 1,234 is ambiguous: its mark is taken as decimal only if no other cell decides.
    """
    decimal: set[str] = set()
    ambiguous: set[str] = set()
    for cell in cells:
        if grouped := _GROUPED.fullmatch(cell):
            group_mark, decimals = grouped[1], grouped[2]
            if not decimals:
                ambiguous.add(group_mark)
            elif group_mark + decimals[0] in (".,", ",."):
                return decimals[0], group_mark
            else:
                decimal.add(decimals[0])
        elif _NUMBER.fullmatch(cell):
            decimal.update(mark for mark in ".," if mark in cell)
    if decimal:
        return "".join(sorted(decimal)), ""
    return ("," if ambiguous == {","} else "."), ""
