"""Maps and waterfalls of a series' result."""

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Floats, spread_rows
from thzstack.errors import InputError, choice
from thzstack.plots.figures import FREQUENCY, LABELS, add_legend, draw_bands, panels
from thzstack.plots.result import labels_for
from thzstack.plots.series_axes import (
    MAX_CURVES,
    NOT_VALID,
    axis_scale,
    draw_cells,
    set_picture_aspect,
    spread_late_delays,
    telling_names,
    trace_colours,
    trace_scale,
    trace_ticks,
)
from thzstack.results.base import SeriesBase, frequency_in_band, part_of_series
from thzstack.results.columns import CurveWithErrors, column_readers, complex_curves
from thzstack.results.quantities import (
    POWER_RATIOS,
    QUANTITIES,
    chosen_quantity,
    main_curve,
    parts_of,
    quantity_name,
)
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.traces.pump_map import delay_axis
from thzstack.units import real_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# What to draw. It is worked out only for the traces and frequencies shown, since a result may be
# larger than the memory.
_Pick = Callable[[SeriesBase], CurveWithErrors]

_MAX_CELLS = 640  # along each axis of a map: about the pixels of a saved panel
# The error bands of more curves would hide the curves.
_MAX_BANDS = 8
# The columns of the table that are a part of a quantity: its name, and which part.
_PARTS = {
    "n": ("index", 0),
    "k": ("index", 1),
    "absorption_per_cm": ("absorption", 1),
    "loss_tangent": ("loss_tangent", 1),
} | {
    f"{name}_{part}{unit}": (name, position)
    for name, unit in (
        ("permittivity", ""),
        ("conductivity", "_s_per_m"),
        ("photoconductivity", "_s_per_m"),
    )
    for position, part in enumerate(("real", "imag"))
}
_LABELS = LABELS | {
    "valid": "Valid (1 or 0)",
    "cost": r"Cost $|TF_\mathrm{exp} - TF_\mathrm{mod}|$",
    "absorption_limit_per_cm": "Largest measurable absorption (1/cm)",
    "sheet_conductance_s": r"Sheet conductance $\sigma_s$ (S)",
    "sheet_conductance_real_s": LABELS["Re/mS"].replace("mS", "S"),
    "sheet_conductance_imag_s": LABELS["Im/mS"].replace("mS", "S"),
}


def _named_part(result: SeriesBase, quantity: str) -> CurveWithErrors:
    """Return the real values to plot for the name ``quantity``, with any errors.

    The name is that of a column of the result's table, or of a physical quantity. A complex
    quantity is represented by its real part. Any other name is refused.
    """
    readers = column_readers(result)
    name = choice(quantity, [*readers, *QUANTITIES, *POWER_RATIOS], "quantity")
    if name not in readers:
        return main_curve(result, quantity_name(name, result.stack))
    if name in _PARTS and not has_unknown_sheet(result.stack):
        return parts_of(result, _PARTS[name][0])[_PARTS[name][1]]
    names = "sheet_conductance_real_s", "sheet_conductance_imag_s"
    if name in names:
        return complex_curves(result, "sheet_conductance", names)[names.index(name)]
    return CurveWithErrors(name, readers[name]())


def _shown_values(result: SeriesBase, part: CurveWithErrors) -> tuple[Floats, str]:
    """Return the values of ``part`` to plot, and their label.

    ``part`` is one real quantity of the result, such as n or k. Its values are NaN where the result
    is not valid, unless the quantity is "valid" itself.
    """
    values = np.where(result.valid | (part.name == "valid"), part.values, np.nan)
    return values, labels_for(result).get(part.name) or _column_label(part.name)


def _column_label(name: str) -> str:
    """Return the label, with its unit, for a curve or a column of the table that has this name."""
    match = re.fullmatch(r"(.+?)(_total)?_std(.*)", name)
    if not match:
        return _LABELS.get(name, name)
    column = match[1] + match[3]
    label = _LABELS.get(column) or _LABELS[column.removesuffix(match[3])]
    return f"{'Total error' if match[2] else 'Error'} of {label[0].lower()}{label[1:]}"


def _axis(result: SeriesBase, number: int) -> tuple[Floats, str]:
    """Return the values and the label of the series' axis of that number."""
    return axis_scale(*list(result.coordinates.items())[number])


def plot_overview(
    result: SeriesBase, axes: "Sequence[Axes] | None", quantity: str | None
) -> "Figure":
    """Draw both parts of a complex quantity for a series, and return the figure.

    A series with two axes, or one of many pump delays, gives two colour maps. Any other gives
    curves. ``axes`` are the two panels; None makes a new figure. If ``quantity`` is None, the
    default is n and k, or the photoconductivity for a pump-probe series in a new figure.
    """
    usual = "photoconductivity" if result.differential and axes is None else "index"
    name = chosen_quantity(quantity, result.stack, usual)
    picks: list[_Pick] = [
        lambda shown: parts_of(shown, name)[0],
        lambda shown: parts_of(shown, name)[1],
    ]
    figure, grid = panels(axes, 1, 2, height=3.0)
    is_pump_map = (
        result.differential
        and len(result.shape) == 1
        and result.shape[0] > _MAX_BANDS
        and delay_axis(result.coordinates)
    )
    for panel, pick in zip(grid, picks, strict=True):
        if len(result.shape) == 2 or is_pump_map:
            _draw_map(result, pick, None, panel)
        else:
            _draw_waterfall(result, pick, 0.0, panel, scale=panel is grid[1] or axes is not None)
    if axes is None and len(result.shape) == 2:  # so that a colour bar is no taller than its map
        figure.set_layout_engine("compressed")
    return figure


def plot_map(
    result: SeriesBase, quantity: str, frequency: float | str | None, axes: "Axes | None"
) -> "Figure":
    """Draw a colour map of the named quantity of a series, and return the figure.

    A series with two axes is shown at ``frequency`` in THz, or in the middle of its band if that is
    None. A series with one axis is shown against frequency. If ``axes`` is None, a new figure is
    made.
    """
    return _draw_map(result, lambda shown: _named_part(shown, quantity), frequency, axes)


def _draw_map(
    result: SeriesBase, pick: _Pick, frequency: float | str | None, axes: "Axes | None"
) -> "Figure":
    """Draw a colour map of one quantity over a series, and return the figure.

    ``pick`` returns that quantity from a result. A series with two axes is shown at ``frequency``,
    or at the middle of the band if that is None. One with a single axis is shown against frequency.
    The data are thinned to about one value for each pixel. If ``axes`` is None, a new figure is
    made.
    """
    if len(result.shape) > 2 or (len(result.shape) == 1 and frequency is not None):
        raise InputError(
            "A map shows two axes at one frequency, or one axis against all frequencies. "
            "For other views use plot_waterfall, or to_xarray."
        )
    middle = result.frequency[[0, -1]].mean()
    wanted = middle if frequency is None else frequency_in_band(result, frequency)
    column = int(np.abs(result.frequency - wanted).argmin())
    cells = tuple(slice(None, None, -(-size // _MAX_CELLS)) for size in result.shape)
    shown = part_of_series(result, cells, slice(column, column + 1) if cells[1:] else slice(None))
    values, label = _shown_values(shown, pick(shown))
    figure, (panel,) = panels(axes, 1, 1, height=3.8)
    names = telling_names(result.coordinates, result.names)
    if len(result.shape) == 1:
        (x, x_label), (y, y_label) = (result.frequency, FREQUENCY), _axis(result, 0)
        y = y[cells[0]]
    else:
        (x, x_label), (y, y_label) = _axis(result, 0), _axis(result, 1)
        x, y, values = x[cells[0]], y[cells[1]], values[..., 0].T
        set_picture_aspect(panel, result.coordinates)
        panel.set_title(f"{result.frequency[column]:.3g} THz", loc="left", fontsize="medium")
    draw_cells(panel, x, y, values, label)
    panel.set(xlabel=x_label, ylabel=y_label)
    if names and len(result.shape) == 1:
        rows, labels = trace_ticks(_axis(result, 0)[0], names)
        panel.set_yticks(rows, labels, fontsize="x-small")
    else:
        spread_late_delays(panel, result.coordinates, "y")
    if np.isnan(values).any():
        add_legend(panel, shade=NOT_VALID)
    if legend := panel.get_legend():
        legend.set_loc("upper right")  # to find the best place, matplotlib makes each cell a path
    return figure


def plot_waterfall(
    result: SeriesBase, quantity: str, offset: float | None, axes: "Axes | None"
) -> "Figure":
    """Draw a quantity against frequency for a series' traces, and return the figure.

    Each curve lies ``offset`` above the one before; None chooses half a typical curve's height. If
    ``axes`` is None, a new figure is made.
    """
    return _draw_waterfall(result, lambda shown: _named_part(shown, quantity), offset, axes)


def _draw_waterfall(
    result: SeriesBase,
    pick: _Pick,
    offset: float | None,
    axes: "Axes | None",
    *,
    scale: bool = True,
) -> "Figure":
    """Draw a waterfall plot of a quantity against frequency, and return the figure.

    ``pick`` takes the quantity's values and errors from the result. There is one curve for each
    trace, or for evenly spaced traces of a long series, and a short series gets error bands. Each
    curve lies ``offset`` above the one before; None chooses half a typical curve's height.
    ``scale`` adds the colour bar that identifies the traces. If ``axes`` is None, a new figure is
    made.
    """
    count = math.prod(result.shape)
    chosen = spread_rows(count, MAX_CURVES)
    shown = part_of_series(result, np.unravel_index(chosen, result.shape))
    part = pick(shown)
    curves, label = _shown_values(shown, part)
    along, along_label = trace_scale(result.coordinates)
    if offset is None:
        heights = [
            np.nanmax(row_values) - np.nanmin(row_values)
            for row_values in curves
            if np.isfinite(row_values).any()
        ]
        offset = float(f"{np.median(heights or [0]) / 2:.1g}")
    if real_number(offset, "The offset"):
        label += f",\noffset by {offset:g} each"
    figure, (panel,) = panels(axes, 1, 1, height=3.8)
    colours = trace_colours(count)
    banded = count <= _MAX_BANDS and np.isfinite(part.std).any()
    for rank, row in enumerate(chosen):
        curve = curves[rank] + rank * offset
        colour = colours.to_rgba(row)
        panel.plot(result.frequency, curve, color=colour, linewidth=1)
        if banded:
            stds = part.std[rank], part.total_std[rank]
            draw_bands(panel, result.frequency, curve, stds, colour)
    panel.set(xlabel=FREQUENCY, ylabel=label)
    if scale:
        if banded:
            add_legend(panel, bands="0.3")
        bar = figure.colorbar(colours, ax=panel, label=along_label)
        names = telling_names(result.coordinates, result.names)
        rows, labels = trace_ticks(along, names)
        bar.set_ticks(rows, labels=labels, fontsize="x-small" if names else "medium")
    return figure
