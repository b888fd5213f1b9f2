"""The parts of a chart, as plotly.js takes them. Plotly reads tags, so users' text is escaped."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_hex

from thzstack.arrays import Floats, true_runs
from thzstack.plots.series_axes import trace_colours

#: A whole chart, or one of its lines or shapes.
Chart = dict[str, Any]

#: The axis' title for each part of a quantity.
LABELS = {
    "n": "Refractive index <i>n</i>",
    "k": "Extinction coefficient <i>k</i>",
    "absorption": "Absorption α (1/cm)",
    "permittivity_real": "Permittivity, Re ε",
    "permittivity_imag": "Permittivity, Im ε",
    "loss_tangent": "Loss tangent, tan δ",
    "conductivity_real": "Conductivity, Re σ (S/m)",
    "conductivity_imag": "Conductivity, Im σ (S/m)",
    "photoconductivity_real": "Photoconductivity, Re Δσ (S/m)",
    "photoconductivity_imag": "Photoconductivity, Im Δσ (S/m)",
    "Re/mS": "Sheet conductance, Re σ (mS)",
    "Im/mS": "Sheet conductance, Im σ (mS)",
}
NOT_VALID_GREY = "#e9e9e9"
# A longer curve is thinned. This is several points to a pixel, which leaves room to zoom.
_MAX_DRAWN_POINTS = 8000
# The fraction of a curve's height that is left free above and below it.
_MARGIN_FRACTION = 0.1


def chart_of(
    lines: Sequence[Chart], x_title: str, y_title: str, shapes: Sequence[Chart] = ()
) -> Chart:
    """Return a chart of these lines over these shapes, in the page's style."""
    axis = {
        "showline": True,
        "linecolor": "#8a94a0",
        "gridcolor": "#eef1f4",
        "zeroline": False,
        "ticks": "outside",
        "automargin": True,
        "exponentformat": "power",
    }
    return {
        "data": list(lines),
        "layout": {
            "xaxis": axis | {"title": {"text": x_title, "standoff": 6, "font": {"size": 13}}},
            "yaxis": axis | {"title": {"text": y_title, "standoff": 8, "font": {"size": 13}}},
            "shapes": list(shapes),
            "margin": {"l": 56, "r": 10, "t": 28, "b": 42},
            "font": {"family": "Roboto, sans-serif", "size": 12, "color": "#27313b"},
            "showlegend": True,
            "legend": {
                "orientation": "h",
                "x": 0,
                "y": 1,
                "yanchor": "bottom",
                "traceorder": "normal",
                "font": {"size": 11},
            },
            "modebar": {"orientation": "v"},
        },
        "config": {
            "displaylogo": False,
            "showTips": False,
            "doubleClick": "reset",
            "modeBarButtons": [["zoom2d", "pan2d", "autoScale2d", "resetScale2d"]],
        },
    }


def set_title(chart: Chart, title: str) -> None:
    """Give a chart a small title at its upper left."""
    chart["layout"]["title"] = {"text": title, "font": {"size": 12}, "x": 0, "xref": "paper"}


def set_y_range(chart: Chart, *curves: Floats) -> None:
    """Fit a chart's y axis to these curves alone, so that wild values elsewhere do not set it."""
    values = np.concatenate(curves)
    values = values[np.isfinite(values)]
    margin = _MARGIN_FRACTION * np.ptp(values) if values.size else 0
    if margin:
        low, high = values.min() - margin, values.max() + margin
        chart["layout"]["yaxis"]["range"] = [float(low), float(high)]


def line(
    x: Floats,
    y: Floats,
    colour: str,
    name: str,
    dash: str = "solid",
    *,
    in_legend: bool = True,
    may_thin: bool = True,
) -> Chart:
    """Return one curve of y against x for a plotly chart.

    If ``may_thin``, a very long curve is drawn from fewer points, which keep its peaks.
    """
    kept = _points_to_keep(y) if may_thin else slice(None)
    return {
        "x": json_numbers(x[kept]),
        "y": json_numbers(y[kept]),
        "mode": "lines",
        "name": name,
        "showlegend": in_legend,
        "line": {"color": colour, "width": 1.5 if dash == "solid" else 1.2, "dash": dash},
    }


def _points_to_keep(values: Floats) -> Any:
    """Return an index that thins a long curve for plotting, and keeps a short one whole.

    It keeps the first points, which hold a spectrum's signal, and the minimum and the maximum of
    each short stretch, so that no peak is lost.
    """
    if values.size <= _MAX_DRAWN_POINTS:
        return slice(None)
    stretch_size = int(np.ceil(2 * values.size / _MAX_DRAWN_POINTS))
    starts = np.arange(0, values.size, stretch_size)
    padded = np.pad(values, (0, -values.size % stretch_size), mode="edge")
    stretches = padded.reshape(-1, stretch_size)
    extremes = starts + stretches.argmin(axis=1), starts + stretches.argmax(axis=1)
    return np.unique(np.concatenate([np.arange(_MAX_DRAWN_POINTS // 2), *extremes]))


def error_band(x: Floats, y: Floats, std: Floats, colour: str, name: str) -> Chart:
    """Return the filled band from y − std to y + std, with a gap wherever either is NaN."""
    outline_x: list[Any] = [[]]
    outline_y: list[Any] = [[]]
    for start, stop in true_runs(np.isfinite(y + std)):
        run = slice(start, stop)
        outline_x += [x[run], x[run][::-1], [np.nan]]
        outline_y += [(y + std)[run], (y - std)[run][::-1], [np.nan]]
    return {
        "x": json_numbers(np.concatenate(outline_x)),
        "y": json_numbers(np.concatenate(outline_y)),
        "fill": "toself",
        "fillcolor": colour,
        "mode": "none",
        "name": name,
        "hoverinfo": "skip",
    }


def shade(low: float, high: float, colour: str, name: str) -> Chart:
    """Return a shape that colours a chart's whole height between two values of x."""
    area = {"type": "rect", "x0": float(low), "x1": float(high), "yref": "paper", "y0": 0, "y1": 1}
    style = {"fillcolor": colour, "line": {"width": 0}, "layer": "below"}
    return area | style | {"name": name, "showlegend": True}


def translucent(colour: str, opacity: float) -> str:
    """Return a colour such as "#0072B2" at an opacity from 0 to 1."""
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def colour_scale(count: int) -> list[str]:
    """Return ``count`` hex colours, evenly spaced along thzstack's colour map."""
    return [to_hex(colour) for colour in trace_colours(count).to_rgba(np.arange(count))]


def escaped(text: str) -> str:
    """Return text with its HTML characters escaped, so that plotly reads no tags in it."""
    return html.escape(text, quote=False)


def json_numbers(values: Floats) -> list[float | None]:
    """Return an array as a list with None for NaN, which JSON lacks. Plotly leaves a gap there."""
    return [value if np.isfinite(value) else None for value in values.tolist()]
