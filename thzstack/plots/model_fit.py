"""The figures of fitted parameters: a scan against its model, and a series' curves or maps."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.errors import InputError
from thzstack.plots.figures import (
    BLUE,
    GREY,
    TIME,
    VERMILION,
    add_legend,
    draw_bands,
    literal,
    panels,
)
from thzstack.plots.parameter_labels import parameter_labels, value_lines
from thzstack.plots.result import draw_quantity
from thzstack.plots.series_axes import NOT_VALID, axis_scale, set_picture_aspect, spread_late_delays
from thzstack.plots.spectrum import draw_modelled_spectrum
from thzstack.results.quantities import chosen_quantity
from thzstack.results.result import Result
from thzstack.traces.measurement import Measurement, Scan
from thzstack.traces.spectrum import Spectrum, sweep_of
from thzstack.traces.trace import Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The traces are shown where either exceeds this fraction of the peak.
_SHOWN_LEVEL = 0.02
# And for so many ps around that, to show the baseline.
_SHOWN_MARGIN = 2.0
_TITLE_LENGTH = 24  # letters that fit in a panel's title
_MAX_COLUMNS = 3  # of panels, which then still fit a page
_MAX_VALUE_LINES = 14  # of values beside a panel
_TEXT_INCHES = 0.06  # for each of their characters


def plot_models(
    traces: Mapping[str, tuple[Scan, Trace | Spectrum]],
    listed: tuple[Mapping[str, float], Mapping[str, float], Mapping[str, str]],
    results: Mapping[str, Result],
    axes: "Sequence[Axes] | None",
) -> "Figure":
    """Draw each measured trace with its model and residual, and each fitted unknown.

    ``traces`` holds (measured, modelled) by name. ``results`` holds the unknowns by name, and each
    gets two panels, such as n and k. ``listed`` has the fitted values, their errors and their units
    by name, which are written on the figure. A new figure is made if ``axes`` is None.
    """
    count = len(traces) + len(results)
    if count > 1:
        figure, grid = panels(axes, count, 2, height=2.3)
    else:
        figure, grid = panels(axes, 2, 1, height=2.3)
        if axes is None and traces:
            grid[0].get_gridspec().set_height_ratios([2, 1])  # type: ignore[union-attr]
    pairs = iter(zip(grid[::2], grid[1::2], strict=True))
    for (name, (scan, model)), (top, bottom) in zip(traces.items(), pairs, strict=False):
        top.set_title(literal(name[:_TITLE_LENGTH]), loc="left", fontsize="medium")
        if isinstance(scan, Spectrum) and isinstance(model, Spectrum):
            draw_modelled_spectrum(sweep_of(scan), sweep_of(model), top, bottom)
        elif isinstance(scan, Measurement) and isinstance(model, Trace):
            _draw_traces(scan.sample, model, top, bottom)
        top.set_xlabel(bottom.get_xlabel() if count > 1 else "")
    for (name, result), (real, imaginary) in zip(results.items(), pairs, strict=False):
        real.set_title(literal(name[:_TITLE_LENGTH]), loc="left", fontsize="medium")
        draw_quantity(result, chosen_quantity(None, result.stack, "index"), real, imaginary)
    add_legend(grid[0])
    if lines := value_lines(*listed):
        text = "\n".join(lines[:_MAX_VALUE_LINES])
        where: dict[str, Any] = {"ha": "left", "va": "top", "x": 1.02, "y": 1.0}
        panel = grid[1 if count > 1 else 0]
        if axes is None:
            letters = max(len(re.sub(r"\\[a-zA-Z]+|[$_^{}]", "", line)) for line in lines)
            figure.set_figwidth(figure.get_figwidth() + _TEXT_INCHES * letters)
        else:  # the user's own axes leave no room beside them
            where |= {"ha": "right", "x": 0.98, "y": 0.4}
        panel.text(s=text, transform=panel.transAxes, fontsize="small", **where)
    return figure


def _draw_traces(measured: Trace, modelled: Trace, top: "Axes", bottom: "Axes") -> None:
    """Draw the measured and the modelled trace on ``top``, and their difference on ``bottom``."""
    field = np.interp(modelled.time, measured.time, measured.field)
    top.plot(measured.time, measured.field, color=GREY, linewidth=2.2, label="Measured")
    top.plot(modelled.time, modelled.field, color=BLUE, linewidth=0.9, label="Modelled")
    bottom.plot(modelled.time, field - modelled.field, color=VERMILION, linewidth=0.7)
    for panel in (top, bottom):
        panel.set_xlim(shown_times(measured, modelled))
    top.set_ylabel("Field")
    bottom.set(xlabel=TIME, ylabel="Residual")


def shown_times(measured: Trace, modelled: Trace) -> tuple[float, float]:
    """Return the first and the last time in ps at which to show a trace and its model."""
    field = np.interp(modelled.time, measured.time, measured.field)
    size = np.maximum(*(np.abs(values - np.median(values)) for values in (field, modelled.field)))
    strong = modelled.time[size >= _SHOWN_LEVEL * size.max()]
    first, last = measured.time[[0, -1]]
    return max(strong[0] - _SHOWN_MARGIN, first), min(strong[-1] + _SHOWN_MARGIN, last)


def plot_maps(
    coordinates: Mapping[str, Floats],
    values: Mapping[str, Floats],
    errors: Sequence[Mapping[str, Floats]],
    valid: Flags,
    axes: "Sequence[Axes] | None",
    units: Mapping[str, str],
) -> "Figure":
    """Draw each fitted parameter of a series, as a curve (one axis) or a map (two).

    ``coordinates`` has the series' axes, and ``values`` the parameters, by name. ``errors`` is a
    pair of such mappings, the errors and the total errors, which a curve shows as bands. Traces
    that are not ``valid`` are grey. ``units`` has each parameter's unit. A new figure is made if
    ``axes`` is None. A series with more than two axes is refused.
    """
    if valid.ndim > 2:
        raise InputError(
            f"A map shows one or two axes, and this series has {valid.ndim}. Draw a "
            "slice of its values yourself."
        )
    columns = len(values) if axes is not None else min(len(values), _MAX_COLUMNS)
    figure, grid = panels(axes, math.ceil(len(values) / columns), columns, height=3.0)
    for panel in grid[len(values) :]:
        panel.set_axis_off()
    labels = parameter_labels(units)
    for panel, (name, parameter_values) in zip(grid, values.items(), strict=False):
        # A layer's name is the title, if the parameters have several.
        owner, _, label = labels[name].rpartition("\n")
        panel.set_title(owner, loc="left", fontsize="medium")
        if valid.ndim == 2:
            _draw_map(panel, coordinates, parameter_values, valid, label)
        else:
            _draw_curve(
                panel, coordinates, parameter_values, (errors[0][name], errors[1][name]), valid
            )
            panel.set_ylabel(label)
    if valid.ndim == 1:
        add_legend(grid[0], bands=BLUE)
    return figure


def _draw_map(
    panel: "Axes", coordinates: Mapping[str, Floats], values: Floats, valid: Flags, label: str
) -> None:
    """Draw one parameter's ``values`` as a colour map over a series' two axes.

    ``label`` names the colour bar. Cells that are not ``valid`` are grey. If none is valid, all
    values are shown, under the title "All flagged".
    """
    from matplotlib import colormaps

    (x, x_label), (y, y_label) = (axis_scale(*item) for item in coordinates.items())
    shown = np.where(valid | ~valid.any(), values, np.nan).T
    colours = colormaps["viridis"].with_extremes(bad=NOT_VALID)
    image = panel.pcolormesh(x, y, shown, cmap=colours, shading="nearest", rasterized=True)
    panel.set(xlabel=x_label, ylabel=y_label)
    set_picture_aspect(panel, coordinates)
    if not valid.any():
        panel.set_title("All flagged", loc="right", fontsize="small", color=VERMILION)
    elif not valid.all():
        add_legend(panel, shade=NOT_VALID)
    if legend := panel.get_legend():
        legend.set_loc("upper right")  # finding the best place takes long on a large map
    bar = panel.figure.colorbar(image, cax=panel.inset_axes((1.04, 0, 0.05, 1)), label=label)
    bar.ax.ticklabel_format(useOffset=False)


def _draw_curve(
    panel: "Axes",
    coordinates: Mapping[str, Floats],
    values: Floats,
    stds: tuple[Floats, Floats],
    valid: Flags,
) -> None:
    """Draw one parameter's ``values`` against the only axis of a series.

    ``stds`` holds the errors and the total errors, which are drawn as two bands. Points that are
    not ``valid`` are drawn as grey crosses.
    """
    ((x, label),) = (axis_scale(*item) for item in coordinates.items())
    shown = np.where(valid | ~valid.any(), values, np.nan)
    draw_bands(panel, x, shown, stds, BLUE)
    panel.plot(x, shown, color=BLUE, linewidth=1.2, marker="o", markersize=2.5)
    if not valid.all():
        # A value that is not valid may be anywhere, so it is drawn no further out than the edge.
        low, high = panel.get_ylim()
        heights = np.clip(values[~valid], low, high)
        panel.plot(x[~valid], heights, "x", color=GREY, markersize=4, clip_on=False)
        panel.set_ylim(low, high)
        panel.set_title("× not valid", loc="right", fontsize="small", color=GREY)
    panel.set_xlabel(label)
    panel.ticklabel_format(axis="y", useOffset=False)
    spread_late_delays(panel, coordinates)
