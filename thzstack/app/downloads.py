"""The table and the figure of what the page shows, written as the commands write them."""

import csv
import io
import tempfile
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.app.series_kinds import is_image, is_pump_map
from thzstack.app.studies import AnyResult
from thzstack.files.formats.saved_csv import text_cell
from thzstack.plots.comparison import compare
from thzstack.plots.figures import literal, save_figure
from thzstack.results.branches import Branches
from thzstack.results.model_fit import ModelFit
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# pyplot keeps one list of figures for all threads.
_DRAWING = threading.Lock()
# The width and the height of one panel, as in the library's own figures.
_PANEL_INCHES = 3.6, 3.0
#: The two columns of a result's table that show each quantity.
_COLUMNS = {
    "index": ("n", "k"),
    "absorption": ("n", "absorption_per_cm"),
    "permittivity": ("permittivity_real", "permittivity_imag"),
    "loss_tangent": ("permittivity_real", "loss_tangent"),
    "conductivity": ("conductivity_real_s_per_m", "conductivity_imag_s_per_m"),
    "photoconductivity": ("photoconductivity_real_s_per_m", "photoconductivity_imag_s_per_m"),
    "sheet_conductance": ("sheet_conductance_real_s", "sheet_conductance_imag_s"),
}


def table_of(results: Mapping[str, AnyResult]) -> bytes:
    """Return the bytes of a CSV file of these results, which are keyed by sample label.

    Several results are joined into one table, whose last column holds the labels.
    """
    tables = {label: _written_bytes(result.save, ".csv") for label, result in results.items()}
    if len(tables) == 1:
        return next(iter(tables.values()))
    rows_by_label = {
        label: list(csv.DictReader(io.StringIO(table.decode()))) for label, table in tables.items()
    }
    headings = dict.fromkeys(heading for rows in rows_by_label.values() for heading in rows[0])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*headings, "sample"])
    for label, rows in rows_by_label.items():
        for row in rows:
            writer.writerow([*(row.get(heading, "nan") for heading in headings), text_cell(label)])
    return text.getvalue().encode()


def comparable(results: Mapping[str, AnyResult]) -> dict[str, Result]:
    """Return the results if they can be drawn on one chart, and otherwise an empty dict.

    They can if there are several, and each is the n and k of a single scan.
    """
    singles = {label: result for label, result in results.items() if isinstance(result, Result)}
    return singles if 1 < len(results) == len(singles) else {}


def figure_of(
    results: Mapping[str, AnyResult], quantity: str | None, frequency: float | None, suffix: str
) -> bytes:
    """Return the bytes of an image file that plots these results, keyed by sample label.

    ``suffix``, such as ".png", sets the format, and ``quantity``, such as "permittivity", what is
    plotted. A series with two axes is mapped at ``frequency`` in THz, or in the middle of its band
    if that is None.
    """
    with _DRAWING:
        figure = _draw_figure(results, quantity, frequency)
        return _written_bytes(lambda path: save_figure(figure, path), suffix)


def _draw_figure(
    results: Mapping[str, AnyResult], quantity: str | None, frequency: float | None
) -> "Figure":
    """Return a matplotlib figure of these results, which are keyed by sample label.

    Several single scans share their panels. Otherwise each result has its own row. ``quantity``,
    such as "permittivity", is what is plotted; None means the default, usually n and k. A series
    with two axes is mapped at ``frequency`` in THz, or in the middle of its band if that is None.
    """
    from matplotlib import pyplot

    if singles := comparable(results):
        return compare(singles.values(), singles, quantity=quantity)
    first = next(iter(results.values()))
    if len(results) == 1 and not _is_drawn_as_maps(first):
        return _plot(first, None, quantity)
    columns = max(map(_panel_count, results.values()))
    size = _PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * len(results)
    figure = pyplot.figure(figsize=size, layout="constrained")
    rows = figure.subfigures(len(results), 1, squeeze=False)[:, 0]
    for row, (label, result) in zip(rows, results.items(), strict=True):
        panels = list(row.subplots(1, _panel_count(result), squeeze=False)[0])
        if len(results) > 1:
            row.suptitle(literal(label))
        if isinstance(result, SeriesResult) and _is_drawn_as_maps(result):
            for panel, column in zip(panels, _COLUMNS[quantity or "index"], strict=True):
                result.plot_map(column, frequency if len(result.shape) == 2 else None, panel)
                if is_image(result.coordinates):
                    panel.set_aspect("equal")
        else:
            _plot(result, panels, quantity)
    return figure


def _is_drawn_as_maps(result: AnyResult) -> bool:
    """True if a result is drawn as colour maps, not curves.

    That holds for the n and k of a series with two axes, or of one along the pump's delay.
    """
    if not isinstance(result, SeriesResult):
        return False
    is_pumped = is_pump_map(result.coordinates, differential=result.differential)
    return len(result.shape) == 2 or is_pumped


def _panel_count(result: AnyResult) -> int:
    """Return how many panels a result's plot takes.

    That is two, except that a model's fit to a series has one for each parameter that varies.
    """
    if isinstance(result, ModelFit) and result.shape:
        return max(sum(np.ndim(values) > 0 for values in result.values.values()), 1)
    return 2


def _plot(result: AnyResult, panels: list[Any] | None, quantity: str | None) -> "Figure":
    """Draw a result with its ``plot`` method, and return the figure.

    ``panels`` are matplotlib axes; None makes a new figure. ``quantity`` names what is plotted, and
    None means the result's default. It is ignored for a model's fit and for a set of solutions on
    several 2π branches.
    """
    if isinstance(result, Branches | ModelFit):
        return result.plot(panels)
    return result.plot(panels, quantity=quantity)


def _written_bytes(save: Callable[[Path], None], suffix: str) -> bytes:
    """Call ``save`` with a temporary path of this suffix, and return the bytes it wrote."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"download{suffix}")
        save(path)
        return path.read_bytes()
