"""Excel workbooks. Each sheet is read by the rules for text.

``openpyxl.load_workbook`` also parses styles, print settings, charts and extensions, and warns
about each one that it does not support. Silencing that would change the warning filters of the
whole process. So openpyxl reads only the list of sheets, the shared strings and the date formats,
and the cells are taken from each sheet's XML here. Those parts of openpyxl are not documented, so
pyproject.toml pins its minor version.
"""

import zipfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, BinaryIO

import attrs

from thzstack.errors import InputError, optional_module
from thzstack.files.tables.table import Table
from thzstack.files.text.cells import table_of_lines
from thzstack.files.text.decoding import check_size
from thzstack.files.text.layout import find_layout

_NAMESPACE = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"
_STRICT_NAMESPACE = b"http://purl.oclc.org/ooxml/spreadsheetml/main"
_STYLES = "xl/styles.xml"
#: About what a cell takes in memory. A small file can claim a huge number of empty cells.
_BYTES_PER_CELL = 32


def read_workbook(stream: BinaryIO, source: str) -> dict[str, Table]:
    """Return the table of each sheet that has one. A formula gives the value saved with it."""
    optional_module("openpyxl", "excel", f"Reading the workbook {source}")
    tables = {}
    for title, lines in _sheets_as_lines(stream, source).items():
        where = f"{source}, sheet {title!r}"
        try:
            layout = find_layout(lines, where, separator="\t")
        except InputError:
            continue  # A sheet of notes.
        tables[title] = table_of_lines(lines, where, layout, "row")
    if not tables:
        raise InputError(
            f"{source} has no sheet with two columns of numbers. If they are formulas, open and "
            "save the workbook once, so that it stores their values."
        )
    return tables


def _sheets_as_lines(stream: BinaryIO, source: str) -> dict[str, list[str]]:
    """Return each worksheet by its title, as lines with tabs between the cells."""
    from openpyxl.reader.excel import ExcelReader

    reader = ExcelReader(stream, read_only=True, data_only=True, keep_links=False)
    with reader.archive as archive:
        if _STRICT_NAMESPACE in archive.read("xl/workbook.xml"):
            raise InputError(
                f"{source} is a Strict Open XML Spreadsheet, which cannot be read here. In Excel, "
                "save it as the type 'Excel Workbook (.xlsx)', or as CSV."
            )
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        cells = _CellReader(reader.shared_strings, reader.wb.epoch, *_date_styles(archive))
        links = {
            sheet.name: reader.parser.rels[sheet.id] for sheet in reader.parser.sheets if sheet.id
        }
        return {
            title: _tab_separated_lines(_rows_of_sheet(archive, link.target, cells), source)
            for title, link in links.items()
            if link.target in reader.valid_files and "chartsheet" not in link.Type
        }


def _date_styles(archive: zipfile.ZipFile) -> tuple[set[int], set[int]]:
    """Return the cell styles that show a number as a date or time, and those for a duration."""
    from openpyxl.styles.stylesheet import Stylesheet
    from openpyxl.xml.functions import fromstring

    if _STYLES not in archive.namelist():
        return set(), set()
    styles = Stylesheet.from_tree(fromstring(archive.read(_STYLES)))
    return styles.date_formats, styles.timedelta_formats


@attrs.frozen
class _CellReader:
    """Turns a cell's XML into its value, with what all sheets of a workbook share."""

    shared_strings: Sequence[str]
    epoch: datetime
    date_styles: set[int]
    duration_styles: set[int]

    def value(self, cell: Any) -> object:
        """Return a cell's number, text, truth value or date. An empty cell gives ""."""
        kind, text = cell.get("t", "n"), cell.findtext(f"{_NAMESPACE}v")
        if kind == "inlineStr":
            parts = (f"{_NAMESPACE}is/{run}{_NAMESPACE}t" for run in ("", f"{_NAMESPACE}r/"))
            return "".join(piece.text or "" for part in parts for piece in cell.iterfind(part))
        if not text:
            return ""
        if kind == "n":
            number = int(text) if set(text).isdisjoint(".eE") else float(text)
            style = int(cell.get("s") or 0)
            return self._date(number, style) if style in self.date_styles else number
        if kind == "s":
            return self.shared_strings[int(text)]
        if kind == "d":
            from openpyxl.utils.datetime import from_ISO8601

            return from_ISO8601(text)
        return bool(int(text)) if kind == "b" else text

    def _date(self, days: float, style: int) -> object:
        """Convert Excel's count of days to a date, or to a duration.

        ``style`` is the number of the cell's format, which says which of the two is meant. A count
        that is out of range gives "#VALUE!".
        """
        from openpyxl.utils.datetime import from_excel

        try:
            return from_excel(days, self.epoch, timedelta=style in self.duration_styles)
        except (OverflowError, ValueError):
            return "#VALUE!"


def _rows_of_sheet(
    archive: zipfile.ZipFile, member: str, cells: _CellReader
) -> Iterator[list[str]]:
    """Yield the text of each row's cells. Empty rows and cells, which Excel omits, are added."""
    from openpyxl.utils import coordinate_to_tuple
    from openpyxl.xml.functions import iterparse

    row_number = rows_done = 0
    with archive.open(member) as sheet:
        for _, row in iterparse(sheet):
            if row.tag != f"{_NAMESPACE}row":
                continue
            row_number = int(float(row.get("r", row_number + 1)))
            texts, column = {}, 0
            for cell in row:
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                texts[column] = " ".join(str(cells.value(cell)).split())
            row.clear()
            if row_number > rows_done:
                yield from ([] for _ in range(rows_done + 1, row_number))
                yield [texts.get(number, "") for number in range(1, column + 1)]
                rows_done = row_number


def _tab_separated_lines(sheet: Iterator[list[str]], source: str) -> list[str]:
    """Return the rows as lines with equally many cells, and refuse a sheet that is too large."""
    rows, cell_count = [], 0
    for row in sheet:
        cell_count += len(row) + 1
        check_size(_BYTES_PER_CELL * cell_count, source)
        rows.append(row)
    width = max(map(len, rows), default=0)
    check_size(width * len(rows), source)
    return ["\t".join(row) + "\t" * (width - len(row)) for row in rows] or [""]
