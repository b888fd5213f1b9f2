"""The charts of a series. Each point carries its trace's flat index, for a click to open it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thzstack.app.view.charts import (
    LABELS,
    Chart,
    chart_of,
    escaped,
    frame,
    line,
    numbers,
    scale_of,
)
from thzstack.arrays import Floats, spread_rows
from thzstack.plots.figures import BLUE, FREQUENCY, TIME
from thzstack.plots.raw_series import waterfall
from thzstack.plots.series_axes import MOST_CURVES, axis_scale
from thzstack.results.base import part_of
from thzstack.results.model_fit import ModelFit
from thzstack.results.quantities import parts_of
from thzstack.results.series import SeriesResult
from thzstack.traces.series import Series, place_name

Axes = Mapping[str, Floats]

# Along each axis of a map, which is about as many as can be clicked apart.
_MOST_CELLS = 200
_FLAGGED = "#5c6670"


def raw_charts(series: Series) -> list[Chart]:
    """A waterfall, or for an image a map of the peak-to-peak field."""
    if len(series.shape) == 2:
        rows, columns = _cells(series.shape)
        heights = np.array([np.ptp(series.fields[int(at)][columns], axis=-1) for at in rows])
        return [_map(series.coordinates, heights, "Peak-to-peak field")]
    rows = spread_rows(math.prod(series.shape), MOST_CURVES)
    shifted, _ = waterfall(series.fields[np.unravel_index(rows, series.shape)])
    name, along = _along(series.coordinates)
    chart = chart_of(_curves(series.coordinates, rows, series.time, shifted), TIME, name)
    ticks = spread_rows(rows.size, MOST_CURVES // 2)
    chart["layout"]["yaxis"] |= {
        "tickvals": ticks.tolist(),
        "ticktext": [f"{x:g}" for x in along[rows[ticks]]],
    }
    return [chart]


def result_charts(result: SeriesResult, quantity: str, frequency: object) -> list[Chart]:
    """Curves, or for an image maps at the nearest frequency. What is not valid is left out."""
    if len(result.shape) == 2:
        at = result.frequency.size // 2
        if isinstance(frequency, int | float):
            at = int(np.abs(result.frequency - frequency).argmin())
        part = part_of(result, np.ix_(*_cells(result.shape)), slice(at, at + 1))
        return [
            _map(
                result.coordinates,
                np.where(part.valid, x.values, np.nan)[..., 0],
                f"{LABELS[x.name]} at {result.frequency[at]:.4g} THz",
            )
            for x in parts_of(part, quantity)
        ]
    rows = spread_rows(math.prod(result.shape), MOST_CURVES)
    part, charts = part_of(result, np.unravel_index(rows, result.shape)), []
    for x in parts_of(part, quantity):
        shown = np.where(part.valid, x.values, np.nan)
        lines = _curves(result.coordinates, rows, result.frequency, x.values, "dot")
        lines += _curves(result.coordinates, rows, result.frequency, shown)
        charts.append(chart_of(lines, FREQUENCY, LABELS[x.name]))
        frame(charts[-1], shown.ravel())
    name, along = _along(result.coordinates)
    ticks, colours = spread_rows(rows.size, 8), scale_of(max(rows.size, 2))
    bar = {"tickvals": ticks.tolist(), "ticktext": [f"{x:g}" for x in along[rows[ticks]]]}
    scale = {
        "colorscale": [[at / (len(colours) - 1), x] for at, x in enumerate(colours)],
        "color": [0, len(colours) - 1],
        "colorbar": bar | {"title": {"text": name, "side": "right"}, "thickness": 10},
    }
    key = {"x": [None] * 2, "y": [None] * 2, "mode": "markers", "showlegend": False}
    charts[-1]["data"].append(key | {"marker": scale})
    return charts


def parameter_charts(fit: ModelFit) -> list[Chart]:
    """Each value that is not shared, with its total error. A flagged trace is grey."""
    charts = []
    for name, values in fit.values.items():
        if not np.ndim(values):
            continue
        unit = fit.units[name].replace("um", "µm")
        title = escaped(name + f" ({unit})" * bool(unit))
        if len(fit.shape) == 2:
            shown = np.where(fit.valid | ~fit.valid.any(), values, np.nan)
            title += "" if fit.valid.any() else ", all flagged"
            charts.append(_map(fit.coordinates, shown[np.ix_(*_cells(fit.shape))], title))
            continue
        (label, along), lines = _along(fit.coordinates), []
        for is_valid, colour, word in (True, BLUE, ""), (False, _FLAGGED, "Flagged"):
            rows = np.flatnonzero(fit.valid == is_valid)
            errors = numbers(fit.total_errors[name].ravel()[rows])
            lines.append(
                line(along[rows], values.ravel()[rows], colour, word, key=False, thin=False)
                | {"mode": "markers", "customdata": rows.tolist()}
                | {"marker": {"color": colour, "symbol": "circle" if is_valid else "x"}}
                | {"error_y": {"array": errors, "thickness": 1, "width": 0, "color": colour}}
            )
        charts.append(_titled(chart_of(lines, label, ""), title))
        charts[-1]["layout"]["margin"] |= {"l": 36, "b": 36}
    return charts


def _along(axes: Axes) -> tuple[str, Floats]:
    """The only axis, or else a count."""
    if len(axes) > 1:
        return "Trace", np.arange(math.prod(x.size for x in axes.values()), dtype=float)
    ((name, values),) = axes.items()
    return escaped(name), values


def _curves(axes: Axes, rows: Any, x: Floats, curves: Floats, dash: str = "solid") -> list[Chart]:
    shape, lines = tuple(values.size for values in axes.values()), []
    for row, curve, colour in zip(rows.tolist(), curves, scale_of(len(rows)), strict=True):
        name = escaped(place_name(axes, tuple(map(int, np.unravel_index(row, shape)))))
        made = line(x, curve, colour, name, dash, key=False)
        hover = f"{name}<extra></extra>"
        lines.append(made | {"customdata": [row] * len(made["x"]), "hovertemplate": hover})
    return lines


def _cells(shape: tuple[int, ...]) -> list[Any]:
    return [spread_rows(size, _MOST_CELLS) for size in shape]


def _map(axes: Axes, values: Floats, title: str) -> Chart:
    """``values`` are those of :func:`_cells`. Where there is none, it is grey."""
    shape = tuple(x.size for x in axes.values())
    (x, x_name), (y, y_name) = (axis_scale(*item) for item in axes.items())
    rows, columns = _cells(shape)
    cells = {
        "type": "heatmap",
        "x": numbers(x[rows]),
        "y": numbers(y[columns]),
        "z": [numbers(row) for row in values.T],
        "customdata": (rows * shape[1] + columns[:, None]).tolist(),
        "colorscale": "Viridis",
        "colorbar": {"thickness": 10, "exponentformat": "power"},
        "hovertemplate": "%{z:.5g} at %{x}, %{y}<extra></extra>",
    }
    chart = _titled(chart_of([cells], escaped(x_name), escaped(y_name)), title)
    chart["layout"]["plot_bgcolor"] = "#e9e9e9"
    return chart


def _titled(chart: Chart, title: str) -> Chart:
    chart["layout"]["title"] = {"text": title, "font": {"size": 12}, "x": 0, "xref": "paper"}
    return chart
