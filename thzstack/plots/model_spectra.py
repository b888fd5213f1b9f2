"""A fitted model over its data: for one trace, several observations, or a whole series."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Floats
from thzstack.plots.figures import FREQUENCY, PALETTE, TIME, literal, panels
from thzstack.plots.model_fit import shown_times
from thzstack.plots.result import labels_for
from thzstack.plots.series_axes import trace_colours, trace_scale, trace_ticks
from thzstack.results.model_curves import ModelAndPoints
from thzstack.results.quantities import parts_of
from thzstack.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The axis follows the curves and all but this fraction of the points at each end.
_STRAY_FRACTION = 0.02
# The margin around those, as a fraction of their range.
_MARGIN = 0.08
# Each trace of a waterfall lies this fraction of the largest peak-to-peak field above the last.
_WATERFALL_STEP = 0.6


def plot_spectra(
    spectra: Mapping[Any, ModelAndPoints],
    quantity: str,
    axes: "Sequence[Axes] | None",
    coordinates: Mapping[str, Floats],
) -> "Figure":
    """Draw the two parts of a ``quantity``: each fitted material as a line over its points.

    ``spectra`` is keyed by each observation's name, or by each trace's flat index in a series that
    has these ``coordinates``. The conductivity of a material with carriers is that of those alone.
    """
    has_carriers = all(spectrum.has_carriers for spectrum in spectra.values())
    drawn = "photoconductivity" if quantity == "conductivity" and has_carriers else quantity
    curves = {
        key: (parts_of(spectrum.model, drawn), parts_of(spectrum.points, drawn))
        for key, spectrum in spectra.items()
    }
    figure, grid = panels(axes, 1, 2, height=3.0)
    colours = _colours(list(spectra), coordinates)
    for side, panel in enumerate(grid):
        heights = []
        for key, (model, points, _) in spectra.items():
            line, dots = (parts[side] for parts in curves[key])
            valid, colour = points.valid, colours[key]
            panel.errorbar(
                points.frequency[valid],
                dots.values[valid],
                dots.std[valid],
                fmt="o",
                color=colour,
                alpha=0.55,
                markersize=3.5,
                markeredgewidth=0,
                elinewidth=0.6,
            )
            label = literal(key) if len(spectra) > 1 and not coordinates else None
            panel.plot(model.frequency, line.values, color=colour, linewidth=1.1, label=label)
            heights += [line.values.min(), line.values.max()]
            if valid.any():
                heights += [
                    *np.quantile(dots.values[valid], [_STRAY_FRACTION, 1 - _STRAY_FRACTION])
                ]
        margin = _MARGIN * np.ptp(heights)
        if 0 < margin < np.inf:
            panel.set_ylim(min(heights) - margin, max(heights) + margin)
        name = line.name.replace(drawn, quantity)
        panel.set(xlabel=FREQUENCY, ylabel=labels_for(points)[name])
    has_points = any(spectrum.points.valid.any() for spectrum in spectra.values())
    dot_style = {"marker": "o", "markersize": 3, "linestyle": ""}
    _explain(grid, list(spectra), coordinates, dot_style if has_points else None)
    if drawn != quantity:
        grid[1].set_title("Carriers alone", loc="right", fontsize="small")
    return figure


def plot_waterfall(
    traces: Mapping[int, tuple[Trace, Trace]],
    axes: "Sequence[Axes] | None",
    coordinates: Mapping[str, Floats],
) -> "Figure":
    """Draw each (measured, modelled) pair of ``traces`` above the last, and beside it the residual.

    The keys are the traces' flat indices in a series that has these ``coordinates``.
    """
    figure, grid = panels(axes, 1, 2, height=3.6)
    colours = _colours(list(traces), coordinates)
    residuals = {
        row: np.interp(modelled.time, measured.time, measured.field) - modelled.field
        for row, (measured, modelled) in traces.items()
    }
    step = _WATERFALL_STEP * max(np.ptp(measured.field) for measured, _ in traces.values())
    residual_step = max(map(np.ptp, residuals.values()))
    for rank, (row, (measured, modelled)) in enumerate(traces.items()):
        colour = colours[row]
        grid[0].plot(measured.time, measured.field + rank * step, color=colour, lw=2.4, alpha=0.4)
        grid[0].plot(modelled.time, modelled.field + rank * step, color=colour, lw=0.8)
        grid[1].plot(modelled.time, residuals[row] + rank * residual_step, color=colour, lw=0.6)
    starts, ends = zip(*(shown_times(*pair) for pair in traces.values()), strict=True)
    for panel, label in zip(grid, ("Field", "Residual"), strict=True):
        panel.set(xlim=(min(starts), max(ends)), xlabel=TIME, ylabel=f"{label}, offset for clarity")
    _explain(grid, list(traces), coordinates, {"linewidth": 2.4, "alpha": 0.4})
    return figure


def _colours(keys: Sequence[Any], coordinates: Mapping[str, Floats]) -> dict[Any, Any]:
    """Return a colour for each trace of a series, or for each observation if there is no series."""
    if not coordinates:
        return {key: PALETTE[rank % len(PALETTE)] for rank, key in enumerate(keys)}
    scale = trace_colours(math.prod(axis.size for axis in coordinates.values()))
    return {row: scale.to_rgba(row) for row in keys}


def _explain(
    grid: "Sequence[Axes]",
    keys: Sequence[Any],
    coordinates: Mapping[str, Floats],
    measured_style: Mapping[str, Any] | None,
) -> None:
    """Add a legend that tells the data from the model, and for a series a bar of its colours.

    ``measured_style`` is None if no data were drawn.
    """
    from matplotlib.lines import Line2D

    colour = "0.3" if len(keys) > 1 else _colours(keys, coordinates)[keys[0]]
    handles = [
        Line2D([], [], color=colour, label="Model", linewidth=1),
        *grid[0].get_legend_handles_labels()[0],
    ]
    if measured_style:
        handles.insert(0, Line2D([], [], color=colour, label="Measured", **measured_style))
    grid[0].legend(handles=handles, fontsize="x-small", edgecolor="none", framealpha=0.7)
    if coordinates:
        along, label = trace_scale(coordinates)
        bar = grid[1].figure.colorbar(trace_colours(along.size), ax=grid[1], label=label)
        rows, texts = trace_ticks(along, ())
        bar.set_ticks(rows, labels=texts)
