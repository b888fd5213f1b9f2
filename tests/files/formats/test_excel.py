"""Excel workbooks."""

import datetime
import re
import sys
import tomllib
import zipfile

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.chart import ScatterChart

from tests.conftest import ROOT
from tests.files.pulses import FIELD, LATER, TIME, assert_trace
from thzstack.errors import InputError
from thzstack.files.formats.detection import read_document
from thzstack.files.reading import read_trace


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    for title, field in (("air", FIELD), ("wafer", LATER)):
        sheet = book.create_sheet(title)
        for row in (["Run 4"], [], [None, "Time (fs)", "E"]):
            sheet.append(row)
        for time, value in zip(TIME * 1e3, field, strict=True):
            sheet.append([None, time, value])
    book["air"]["C9"] = str(FIELD[5])
    book["wafer"]["C9"] = "#VALUE!"
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_excel(workbook):
    assert_trace(read_trace(workbook, name="Air"))
    with pytest.raises(InputError, match=r"'air', 'wafer'\. Choose one with name"):
        read_trace(workbook)
    with pytest.raises(InputError, match="sheet 'wafer': row 9 "):
        read_trace(workbook, name="wafer")


def test_excel_without_its_extra(workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"pip install .*\[excel\]"):
        read_trace(workbook)


def edited(path, member, pattern, replacement):
    """A copy of the workbook with one part changed, as another program would write it."""
    copy = path.with_name("edited.xlsx")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            if name == member:
                content, changes = re.subn(pattern, replacement, content)
                assert changes
            new.writestr(name, content)
    return copy


AIR, BOOK, STYLES = "xl/worksheets/sheet2.xml", "xl/workbook.xml", "xl/styles.xml"
VALIDATION = '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst>'
ODD_HEADER = "<headerFooter><oddHeader>Run 4</oddHeader></headerFooter>"
LOST_NAME = '<definedNames><definedName name="a" localSheetId="9">A1</definedName></definedNames>'


@pytest.mark.parametrize(
    ("member", "pattern", "replacement"),
    [
        (AIR, "</worksheet>", VALIDATION + "</worksheet>"),
        (AIR, "</worksheet>", ODD_HEADER + "</worksheet>"),
        (STYLES, "<cellStyles.*</cellStyles>", ""),
        (STYLES, "<cellXfs.*</cellXfs>", ""),
        (BOOK, "<definedNames ?/>", LOST_NAME),
        (BOOK, "</sheets>", '<sheet name="Macro" sheetId="9"/></sheets>'),
    ],
    ids=["extension", "page header", "no default style", "no styles", "lost name", "lost sheet"],
)
def test_what_openpyxl_warns_about_is_read_in_silence(workbook, member, pattern, replacement):
    path = edited(workbook, member, pattern, replacement)
    with pytest.warns(UserWarning, match="."):
        openpyxl.load_workbook(path)
    assert_trace(read_trace(path, name="air"))


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [(r' r="\w+"', ""), (r'<dimension ref="[^"]*"', '<dimension ref="A1:B2"')],
    ids=["no addresses", "wrong size"],
)
def test_sheets_from_careless_writers(workbook, pattern, replacement):
    assert_trace(read_trace(edited(workbook, AIR, pattern, replacement), name="air"))


@pytest.mark.parametrize("iso_dates", [False, True])
def test_cells_have_the_values_that_openpyxl_gives(tmp_path, iso_dates):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    notes = {
        "Date": datetime.datetime(2024, 5, 1, 12, 30),
        "Start": datetime.time(9, 15),
        "Length": datetime.timedelta(hours=30),
        "Purged": True,
        "Scans": 12,
        "Gain": 1.5e-7,
        "Operator": CellRichText("Zoë ", TextBlock(InlineFont(b=True), "N.")),
        "Ratio": "#DIV/0!",
    }
    for row in (*notes.items(), ("t", "E"), *zip(TIME, FIELD, strict=True)):
        book.active.append(row)
    book.create_chartsheet().add_chart(ScatterChart())
    book.save(path := tmp_path / "a.xlsx")
    expected = openpyxl.load_workbook(path).active.iter_rows(max_row=len(notes), values_only=True)
    assert read_document(path).table(None).metadata == {key: str(value) for key, value in expected}


@pytest.mark.parametrize(("value", "shown"), [(45413, "2024-05-01"), (1e12, "#VALUE!")])
def test_a_date_is_not_taken_for_a_number(workbook, value, shown):
    book = openpyxl.load_workbook(workbook)
    book["air"]["C20"] = value
    book["air"]["C20"].number_format = "yyyy-mm-dd"
    book.save(workbook)
    with pytest.raises(InputError, match=f"row 20 .*{shown}"):
        read_trace(workbook, name="air")


def test_text_in_the_shared_table_as_excel_saves_it(workbook):
    path = edited(workbook, AIR, r't="inlineStr"><is><t>Time \(fs\)</t></is>', 't="s"><v>1</v>')
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/xl/text.xml" ContentType="{kind}"/>'
    path = edited(path.replace(workbook), "[Content_Types].xml", "(<Types[^>]*>)", rf"\1{entry}")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(
            "xl/text.xml",
            '<sst xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">'
            "<si><t>Time (ps)</t></si><si><t>Time (fs)</t></si></sst>",
        )
    assert_trace(read_trace(path, name="air"))


def test_a_strict_workbook_is_not_called_damaged(workbook):
    usual, strict = (
        "schemas.openxmlformats.org/spreadsheetml/2006",
        "purl.oclc.org/ooxml/spreadsheetml",
    )
    with zipfile.ZipFile(workbook) as old, zipfile.ZipFile(workbook.with_stem("b"), "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(usual.encode(), strict.encode()))
    with pytest.raises(InputError, match=r"b\.xlsx is a Strict Open XML.* 'Excel Workbook"):
        read_trace(workbook.with_stem("b"))


def test_the_openpyxl_that_is_tested_is_the_only_one_allowed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    major, minor = map(int, openpyxl.__version__.split(".")[:2])
    assert project["optional-dependencies"]["excel"][0].endswith(f",<{major}.{minor + 1}")
