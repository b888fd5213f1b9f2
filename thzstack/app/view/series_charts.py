"""The charts of a series. Each point carries its trace's flat index, for a click to open it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thzstack.app.series_kinds import is_image, is_pump_map
from thzstack.app.view.plotly_parts import (
    LABELS,
    NOT_VALID_GREY,
    Chart,
    chart_of,
    colour_scale,
    escaped,
    json_numbers,
    line,
    set_title,
    set_y_range,
)
from thzstack.arrays import Floats, spread_rows
from thzstack.plots.figures import BLUE, FREQUENCY, TIME
from thzstack.plots.raw_series import waterfall
from thzstack.plots.series_axes import MAX_CURVES, axis_scale
from thzstack.results.base import part_of_series
from thzstack.results.model_fit import ModelFit
from thzstack.results.quantities import parts_of
from thzstack.results.series import SeriesResult
from thzstack.traces.series import Series, describe_coordinates, references_for
from thzstack.traces.trace import Trace, resampled

#: A series' axes: the values along each, by its name.
Axes = Mapping[str, Floats]

# Along each axis of a map, which is about as many as can be clicked apart.
_MAX_CLICKABLE_CELLS = 200
# So many numbers fit beside a colour bar.
_MAX_BAR_TICKS = 8
_FLAGGED_GREY = "#5c6670"


def raw_charts(series: Series, references: Trace | Series) -> list[Chart]:
    """Return a list that holds the one chart of a series' traces, before any fit.

    A series with two axes gives a map of the peak-to-peak field, and one along the pump's delay a
    map of the pump-induced change. Any other gives a waterfall plot of its traces.
    """
    if len(series.shape) == 2:
        rows, columns = _cells_shown(series.shape)
        heights = np.array([np.ptp(series.fields[int(row)][columns], axis=-1) for row in rows])
        return [_map_of_two_axes(series.coordinates, heights, "Peak-to-peak field")]
    if is_pump_map(series.coordinates, differential=series.differential):
        return [_map_of_changes(series, references_for(references, series))]
    rows = spread_rows(math.prod(series.shape), MAX_CURVES)
    shifted, _ = waterfall(series.fields[np.unravel_index(rows, series.shape)])
    axis_name, axis_values = _one_axis(series.coordinates)
    chart = chart_of(_curves(series.coordinates, rows, series.time, shifted), TIME, axis_name)
    chart["layout"]["yaxis"] |= _ticks(axis_values[rows], MAX_CURVES // 2)
    return [chart]


def _map_of_changes(series: Series, references: Trace | Series) -> Chart:
    """Return the map of each pumped trace minus its reference, against time and pump delay."""
    (rows,) = _cells_shown(series.shape)
    unpumped = references.field if isinstance(references, Trace) else references.fields[rows]
    changes = series.fields[rows] - resampled(references.time, np.asarray(unpumped), series.time)
    chart = _map_along_delay(series.coordinates, series.time, TIME, changes, "Change of the field")
    chart["data"][0] |= {"colorscale": "RdBu", "zmid": 0}
    return chart


def result_charts(result: SeriesResult, quantity: str, frequency: float | None) -> list[Chart]:
    """Return the two charts of a series' quantity, such as n and k for "index".

    A series with two axes gives maps at ``frequency`` in THz, or in the middle of the band if that
    is None. One along the pump's delay gives maps against frequency and delay, and any other gives
    curves. Points that are not valid are grey in a map, and dotted in a curve.
    """
    if len(result.shape) == 2:
        return _maps_at_frequency(result, quantity, frequency)
    if not is_pump_map(result.coordinates, differential=result.differential):
        return _curve_charts(result, quantity)
    shown = part_of_series(result, tuple(_cells_shown(result.shape)))
    return [
        _map_along_delay(
            result.coordinates,
            result.frequency,
            FREQUENCY,
            np.where(shown.valid, part.values, np.nan),
            LABELS[part.name],
        )
        for part in parts_of(shown, quantity)
    ]


def _maps_at_frequency(result: SeriesResult, quantity: str, frequency: float | None) -> list[Chart]:
    """Return the two maps of a quantity, such as n and k, over a series' two axes.

    They are at the fitted frequency nearest to ``frequency`` in THz, or to mid-band if it is None.
    """
    wanted = result.frequency[[0, -1]].mean() if frequency is None else frequency
    nearest = int(np.abs(result.frequency - wanted).argmin())
    shown = part_of_series(result, np.ix_(*_cells_shown(result.shape)), slice(nearest, nearest + 1))
    charts = []
    for part in parts_of(shown, quantity):
        values = np.where(shown.valid, part.values, np.nan)[..., 0]
        title = f"{LABELS[part.name]} at {result.frequency[nearest]:.4g} THz"
        charts.append(_map_of_two_axes(result.coordinates, values, title))
    return charts


def _curve_charts(result: SeriesResult, quantity: str) -> list[Chart]:
    """Return a quantity's two charts, such as n and k, with a curve for each of up to 40 traces."""
    rows = spread_rows(math.prod(result.shape), MAX_CURVES)
    shown = part_of_series(result, np.unravel_index(rows, result.shape))
    charts = []
    for part in parts_of(shown, quantity):
        valid_values = np.where(shown.valid, part.values, np.nan)
        lines = _curves(result.coordinates, rows, result.frequency, part.values, "dot")
        lines += _curves(result.coordinates, rows, result.frequency, valid_values)
        chart = chart_of(lines, FREQUENCY, LABELS[part.name])
        set_y_range(chart, valid_values.ravel())
        charts.append(chart)
    axis_name, axis_values = _one_axis(result.coordinates)
    charts[-1]["data"].append(_colour_bar(axis_name, axis_values[rows]))
    return charts


def _colour_bar(title: str, values: Floats) -> Chart:
    """Return a plotly line with no points, which adds a colour bar to a chart of curves.

    The bar is labelled with ``values``, each curve's value on the series' axis.
    """
    colours = colour_scale(max(values.size, 2))
    last = len(colours) - 1
    bar = {"title": {"text": title, "side": "right"}, "thickness": 10}
    marker = {
        "colorscale": [[index / last, colour] for index, colour in enumerate(colours)],
        "color": [0, last],
        "colorbar": bar | _ticks(values, _MAX_BAR_TICKS),
    }
    nowhere = [None, None]
    return {"x": nowhere, "y": nowhere, "mode": "markers", "showlegend": False, "marker": marker}


def _ticks(values: Floats, count: int) -> Chart:
    """Return plotly's settings for up to ``count`` evenly spread ticks on an axis.

    The axis runs over the indices of ``values``, and the tick at position i is labelled
    ``values[i]``.
    """
    positions = spread_rows(values.size, count)
    labels = [f"{value:g}" for value in values[positions]]
    return {"tickvals": positions.tolist(), "ticktext": labels}


def parameter_charts(fit: ModelFit) -> list[Chart]:
    """Return a chart for each fitted parameter that varies along a series.

    It is a map if the series has two axes, and otherwise points with their total errors.
    """
    charts = []
    for name, values in fit.values.items():
        if not np.ndim(values):
            continue
        unit = fit.units[name].replace("um", "µm")
        title = escaped(f"{name} ({unit})" if unit else name)
        if len(fit.shape) != 2:
            charts.append(_parameter_points(fit, name, title))
            continue
        if fit.valid.any():
            values = np.where(fit.valid, values, np.nan)
        else:
            title += ", all flagged"
        shown = values[np.ix_(*_cells_shown(fit.shape))]
        charts.append(_map_of_two_axes(fit.coordinates, shown, title))
    return charts


def _parameter_points(fit: ModelFit, name: str, title: str) -> Chart:
    """Return a chart of the fitted parameter ``name`` along a series of traces.

    Each point has its total error as a bar. One whose fit is not valid is drawn as a grey cross.
    """
    axis_name, axis_values = _one_axis(fit.coordinates)
    styles = (True, BLUE, "circle", ""), (False, _FLAGGED_GREY, "x", "Flagged")
    lines = []
    for is_valid, colour, symbol, label in styles:
        rows = np.flatnonzero(fit.valid == is_valid)
        values = fit.values[name].ravel()[rows]
        errors = json_numbers(fit.total_errors[name].ravel()[rows])
        lines.append(
            line(axis_values[rows], values, colour, label, in_legend=False, may_thin=False)
            | {"mode": "markers", "customdata": rows.tolist()}
            | {"marker": {"color": colour, "symbol": symbol}}
            | {"error_y": {"array": errors, "thickness": 1, "width": 0, "color": colour}}
        )
    chart = chart_of(lines, axis_name, "")
    set_title(chart, title)
    chart["layout"]["margin"] |= {"l": 36, "b": 36}
    return chart


def _one_axis(axes: Axes) -> tuple[str, Floats]:
    """Return the title and the values of one axis along which to plot a series' traces.

    It is the series' own axis if it has only one. With several, the traces are just numbered.
    """
    if len(axes) > 1:
        count = math.prod(values.size for values in axes.values())
        return "Trace", np.arange(count, dtype=float)
    ((name, values),) = axes.items()
    return escaped(name), values


def _curves(axes: Axes, rows: Any, x: Floats, curves: Floats, dash: str = "solid") -> list[Chart]:
    """Return a plotly line against ``x`` for each row of ``curves``, in graded colours.

    ``rows`` gives each curve's trace, as an index into the flattened series with these ``axes``. It
    names the line, and tells which trace a click opens.
    """
    shape = tuple(values.size for values in axes.values())
    lines = []
    for row, curve, colour in zip(rows.tolist(), curves, colour_scale(len(rows)), strict=True):
        index = tuple(map(int, np.unravel_index(row, shape)))
        name = escaped(describe_coordinates(axes, index))
        plain = line(x, curve, colour, name, dash, in_legend=False)
        hover = f"{name}<extra></extra>"
        lines.append(plain | {"customdata": [row] * len(plain["x"]), "hovertemplate": hover})
    return lines


def _cells_shown(shape: tuple[int, ...]) -> list[Any]:
    """Return, for each axis of a series, the evenly spread indices that a map shows."""
    return [spread_rows(size, _MAX_CLICKABLE_CELLS) for size in shape]


def _map_of_two_axes(axes: Axes, values: Floats, title: str) -> Chart:
    """Return a heat map of ``values`` over a series' two axes. An image is drawn to scale.

    ``values`` must be thinned already, to the indices that :func:`_cells_shown` gives.
    """
    (x, x_title), (y, y_title) = (axis_scale(*axis) for axis in axes.items())
    rows, columns = _cells_shown((x.size, y.size))
    flat_indices = rows * y.size + columns[:, None]
    chart = _map((x[rows], x_title), (y[columns], y_title), values.T, flat_indices, title)
    if is_image(axes):
        chart["layout"]["xaxis"]["constrain"] = "domain"
        chart["layout"]["yaxis"] |= {"scaleanchor": "x", "constrain": "domain"}
    return chart


def _map_along_delay(axes: Axes, x: Floats, x_title: str, values: Floats, title: str) -> Chart:
    """Return a heat map of ``values`` against ``x`` and the pump's delay.

    ``axes`` holds the series' one axis, the delay. ``values`` has a row for each delay that
    :func:`_cells_shown` selects. The rows are drawn equally high, since the delays' spacing often
    grows from picoseconds to nanoseconds.
    """
    ((name, delays),) = axes.items()
    (rows,) = _cells_shown((delays.size,))
    flat_indices = np.broadcast_to(rows[:, None], values.shape)
    positions = np.arange(rows.size, dtype=float)
    chart = _map((x, x_title), (positions, name), values, flat_indices, title)
    chart["layout"]["yaxis"] |= _ticks(delays[rows], _MAX_BAR_TICKS)
    labels = [[f"{delay:g}"] * x.size for delay in delays[rows]]
    chart["data"][0] |= {
        "text": labels,
        "hovertemplate": "%{z:.5g} at %{x}, %{text}<extra></extra>",
    }
    return chart


def _map(
    x_axis: tuple[Floats, str],
    y_axis: tuple[Floats, str],
    values: Floats,
    flat_indices: Any,
    title: str,
) -> Chart:
    """Return a heat map, grey where a value is NaN.

    Each axis is given as its values and its title. ``flat_indices`` has each cell's index in the
    flattened series, so that a click can open that trace. It and ``values`` have a row for each y.
    """
    (x, x_title), (y, y_title) = x_axis, y_axis
    cells = {
        "type": "heatmap",
        "x": json_numbers(x),
        "y": json_numbers(y),
        "z": [json_numbers(row) for row in values],
        "customdata": flat_indices.tolist(),
        "colorscale": "Viridis",
        "colorbar": {"thickness": 10, "exponentformat": "power"},
        "hovertemplate": "%{z:.5g} at %{x}, %{y}<extra></extra>",
    }
    chart = chart_of([cells], escaped(x_title), escaped(y_title))
    set_title(chart, title)
    chart["layout"]["plot_bgcolor"] = NOT_VALID_GREY
    return chart
