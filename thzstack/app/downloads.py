"""The table and the figure of what was found, written as the commands write them."""

import csv
import io
import tempfile
import threading
from collections.abc import Callable, Mapping
from pathlib import Path

from thzstack.app.studies import Found
from thzstack.files.formats.saved_csv import text_cell
from thzstack.plots.comparison import compare
from thzstack.plots.figures import save_figure
from thzstack.results.branches import Branches
from thzstack.results.model_fit import ModelFit
from thzstack.results.result import Result

# pyplot keeps one list of figures for all threads.
_DRAWING = threading.Lock()


def table_of(found: Mapping[str, Found]) -> bytes:
    """The tables of several samples stand below each other, with their names in a last column."""
    tables = {label: _written(each.save, ".csv") for label, each in found.items()}
    if len(tables) == 1:
        return next(iter(tables.values()))
    rows = {x: list(csv.DictReader(io.StringIO(table.decode()))) for x, table in tables.items()}
    headings = dict.fromkeys(heading for own in rows.values() for heading in own[0])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*headings, "sample"])
    for label, own in rows.items():
        writer.writerows([*(row.get(x, "nan") for x in headings), text_cell(label)] for row in own)
    return text.getvalue().encode()


def comparable(found: Mapping[str, Found]) -> dict[str, Result]:
    """All of them, if they are several that go on one chart; or else none."""
    results = {label: x for label, x in found.items() if isinstance(x, Result)}
    return results if 1 < len(found) == len(results) else {}


def figure_of(found: Mapping[str, Found], label: str, quantity: str | None, suffix: str) -> bytes:
    """Of all samples if they go on one chart, or else of this one."""
    with _DRAWING:
        if results := comparable(found):
            figure = compare(results.values(), results, quantity=quantity)
        elif isinstance(own := found[label], Branches | ModelFit):
            figure = own.plot()
        else:
            figure = own.plot(quantity=quantity)
        return _written(lambda path: save_figure(figure, path), suffix)


def _written(save: Callable[[Path], None], suffix: str) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        save(path := Path(folder, f"download{suffix}"))
        return path.read_bytes()
