"""The figure of a series before any fit: a waterfall, or an image's maps and cross-section."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Floats, spread_rows
from thzstack.plots import series_axes
from thzstack.plots.figures import BLUE, GREY, TIME, VERMILION, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Along each axis of a map. Each cell costs a whole trace, which may have to come from disk.
_MAX_TRACES_PER_AXIS = 256
# Neighbouring curves lie this fraction of the median peak-to-peak field apart.
_SPACING = 0.6
# A map's colours span these percentiles, so that a few blank pixels do not set the scale.
_COLOUR_RANGE = (1, 99)


def plot_raw_series(
    time: Floats,
    fields: Any,
    coordinates: Mapping[str, Floats],
    names: Sequence[str],
    axes: "Sequence[Axes] | Axes | None",
) -> "Figure":
    """Draw a series' traces as a waterfall, or an image's as two maps and a section.

    ``fields`` has ``time`` in ps on its last axis, and ``coordinates`` gives the values along each
    other axis by name. Two such axes make an image, whose maps show the peak field and the arrival
    time. ``names`` are those of the traces' files, if they have any. A new figure is made if
    ``axes`` is None.
    """
    if len(coordinates) == 2 and min(fields.shape) > 1:
        figure, grid = panels(axes, 1, 3, height=3.0)
        _draw_image(grid, time, fields, coordinates)
        return figure
    figure, (panel,) = panels(axes, 1, 1, height=4.4)
    count = math.prod(fields.shape[:-1])
    rows = spread_rows(count, series_axes.MAX_CURVES)
    curves, spacing = waterfall(fields[np.unravel_index(rows, fields.shape[:-1])])
    colours = series_axes.trace_colours(count)
    for curve, row in zip(curves, rows, strict=True):
        panel.plot(time, curve, color=colours.to_rgba(row), linewidth=0.8)
    along, label = series_axes.trace_scale(coordinates)
    if len(coordinates) == 1:  # The curves lie evenly, so their values need not be in order.
        ((name, along),) = coordinates.items()
        label = series_axes.axis_label(name)
    names = series_axes.telling_names(coordinates, names)
    ticks = series_axes.trace_ticks(along[rows], [names[row] for row in rows] if names else ())
    panel.set_yticks(*ticks, fontsize="x-small" if names else "medium")
    panel.set(xlabel=TIME, ylabel=label)
    panel.set_title(f"Field, offset by {spacing:.2g} each", loc="left", fontsize="medium")
    return figure


def waterfall(fields: Any) -> tuple[Floats, float]:
    """Return the traces stacked for a waterfall plot, and their spacing in field.

    ``fields`` is (traces, times). Each trace has its median removed, is divided by the second
    result, and is raised by its own number: 0, 1, 2 and so on.
    """
    curves = _without_baseline(fields)
    heights = np.ptp(curves, axis=1)
    spacing = _SPACING * float(np.median(heights[heights > 0])) if (heights > 0).any() else 1.0
    return curves / spacing + np.arange(len(curves))[:, None], spacing


def plot_changes(
    time: Floats,
    references: Floats,
    sums: Floats,
    coordinates: Mapping[str, Floats],
    axes: "Sequence[Axes] | Axes | None",
) -> "Figure":
    """Draw a pump-induced change of the field, in percent of the reference's peak.

    One panel maps it over time and pump delay. The other shows it against pump delay, at the time
    of that peak. ``sums`` holds the reference plus the change, as (delays, times), and
    ``coordinates`` holds the pump delays under their axis' name. A new figure is made if ``axes``
    is None. Returns the figure.
    """
    pulses = np.broadcast_to(_without_baseline(np.atleast_2d(references)), sums.shape)
    peak = np.arange(len(sums)), np.nan_to_num(np.abs(pulses)).argmax(axis=1)
    with np.errstate(all="ignore"):
        change = 100 * (sums - references) / pulses[peak][:, None]
    delays, label = series_axes.axis_scale(*next(iter(coordinates.items())))
    figure, (whole, at_peak) = panels(axes, 1, 2, height=3.0)
    limit = np.abs(change[np.isfinite(change)]).max(initial=0) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    series_axes.draw_cells(whole, time, delays, change, "ΔE / peak of E (%)", **style)
    whole.set(xlabel=TIME, ylabel=label)
    at_peak.axhline(0, color=GREY, linewidth=0.6)
    at_peak.plot(delays, change[peak], color=BLUE, linewidth=1.2, marker="o", markersize=2.5)
    at_peak.set(xlabel=label, ylabel="ΔE/E at the peak (%)")
    series_axes.spread_late_delays(whole, coordinates, "y")
    series_axes.spread_late_delays(at_peak, coordinates)
    return figure


def _draw_image(
    grid: "Sequence[Axes]", time: Floats, fields: Any, coordinates: Mapping[str, Floats]
) -> None:
    """Draw an image's peak field, its arrival time, and its middle line's traces.

    ``grid`` holds the three panels to draw in. ``fields`` is (x, y, times), ``time`` is in ps, and
    ``coordinates`` gives the x and y positions by the name of each axis.
    """
    (x, x_label), (y, y_label) = (series_axes.axis_scale(*item) for item in coordinates.items())
    x_step, y_step = (-(-axis.size // _MAX_TRACES_PER_AXIS) for axis in (x, y))
    x, y = x[::x_step], y[::y_step]
    middle = y.size // 2
    peak, arrival = np.empty((2, y.size, x.size))
    section = np.empty((time.size, x.size))
    for column in range(x.size):
        line = _without_baseline(fields[column * x_step, ::y_step])
        peak[:, column], arrival[:, column] = _peaks(time, line)
        section[:, column] = line[middle]
    maps = {"Peak field": peak, "Arrival time (ps)": arrival}
    for panel, (label, values) in zip(grid, maps.items(), strict=False):
        finite = values[np.isfinite(values)]
        low, high = np.percentile(finite, _COLOUR_RANGE) if finite.size else (0, 1)
        series_axes.draw_cells(panel, x, y, values, label, vmin=low, vmax=high)
        series_axes.set_picture_aspect(panel, coordinates)
        panel.axhline(y[middle], color=VERMILION, linewidth=0.8, linestyle="--")
        panel.set(xlabel=x_label, ylabel=y_label)
    limit = np.nan_to_num(np.abs(section)).max() or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    series_axes.draw_cells(grid[2], x, time, section, "Field", **style)
    grid[2].set(xlabel=x_label, ylabel=TIME)
    position = series_axes.trace_label({list(coordinates)[1]: y}, (middle,))
    grid[2].set_title(literal(position), loc="left", fontsize="medium")


def _without_baseline(fields: Any) -> Floats:
    """Return each trace less its median; a trace with any non-finite point is all NaN."""
    rows = np.asarray(fields, float)
    rows = np.where(np.isfinite(rows), rows, np.nan)
    return np.asarray(rows - np.median(rows, axis=1, keepdims=True))


def _peaks(time: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """Return each trace's largest |field|, and the time at which its envelope peaks.

    That time is interpolated by a parabola. The field's own peak would jump between the two lobes
    of a bipolar pulse.
    """
    from scipy.signal import hilbert

    envelope = np.abs(hilbert(rows))
    peak = np.abs(rows).max(axis=1)
    top = np.clip(envelope.argmax(axis=1), 1, time.size - 2)
    before, centre, after = (envelope[np.arange(len(rows)), top + step] for step in (-1, 0, 1))
    with np.errstate(all="ignore"):  # A flat trace has no arrival time.
        shift = np.clip((before - after) / (2 * (before - 2 * centre + after)), -1, 1)
    return peak, np.interp(top + shift, np.arange(time.size), time)
