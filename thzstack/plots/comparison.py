"""Several results in one figure."""

import math
import reprlib
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.errors import InputError, located
from thzstack.plots.figures import LABELS, PALETTE, draw_estimate, legend_handles, literal, panels
from thzstack.plots.result import unknown_name
from thzstack.plots.series_axes import MAX_CURVES, trace_colours
from thzstack.results.quantities import POWER_RATIOS, chosen_quantity, parts_of, quantity_name
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.traces.series import describe_coordinates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEGEND_ROWS = 16  # that fit beside a panel


def compare(
    results: Iterable[Result] | SeriesResult,
    labels: Iterable[object] | None = None,
    *,
    quantity: str | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "Figure":
    """Draw several results together, each in its own colour and with its two error bands.

    A curve is dotted where it is not valid. The results may differ in band and step.

    Parameters
    ----------
    results
        Up to 40 results, or a series' result with that many traces.
    labels
        One for each. By default a series' coordinates, or the names of the unknown layers.
    quantity
        As for :meth:`Result.plot`. By default n and k, or the sheet conductance if any unknown
        is a sheet.
    axes
        Two matplotlib axes; by default those of a new figure.

    Returns
    -------
    matplotlib.figure.Figure
        The figure that was drawn on.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> dry, wet = (ts.extract(ts.simulate(stack, n), stack, (0.5, 1.5), 0.5) for n in (2, 2.1))
    >>> figure = ts.compare([dry, wet], labels=["dry", "wet"], quantity="absorption")
    """
    members, names = labelled(results)
    if labels is not None:
        if not isinstance(labels, Iterable):
            raise InputError(f"labels must be a list with one for each result, not {labels!r}.")
        names = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(names) != len(members):
        raise InputError(
            f"There are {len(members)} results and {len(names)} labels. Give one each."
        )
    first = max(members, key=lambda result: has_unknown_sheet(result.stack))
    name = chosen_quantity(quantity, first.stack)
    curves = []
    for result, label in zip(members, names, strict=True):
        with located(label):
            curves.append(parts_of(result, quantity_name(name, result.stack)))
    figure, grid = panels(axes, 1, 2, height=3.2)
    count = len(members)
    colours = PALETTE if count <= len(PALETTE) else trace_colours(count).to_rgba(np.arange(count))
    for result, parts, label, colour in zip(members, curves, names, colours, strict=False):
        for panel, part in zip(grid, parts, strict=True):
            stds = part.std, part.total_std
            draw_estimate(
                panel, result.frequency, part.values, stds, result.valid, colour, alone=False
            )
            panel.set_ylabel(LABELS[part.name])
        grid[1].lines[-1].set_label(literal(label))
    handles = legend_handles(grid[1], bands=name not in POWER_RATIOS and "0.3")
    if not all(result.valid.all() for result in members):
        from matplotlib.lines import Line2D

        handles.append(Line2D([], [], color="0.3", linestyle=":", lw=1, label="Not valid"))
    style: dict[str, Any] = {"fontsize": "x-small", "ncols": -(-len(handles) // _LEGEND_ROWS)}
    if axes is None:  # The legend gets room of its own, so that it hides no curve.
        legend = figure.legend(handles=handles, **style, loc="outside right upper", frameon=False)
        figure.set_figwidth(figure.get_figwidth() + legend.get_window_extent().width / figure.dpi)
    else:
        grid[1].legend(handles=handles, **style, edgecolor="none")
    return figure


def labelled(results: Iterable[Result] | SeriesResult) -> tuple[list[Result], list[str]]:
    """Return the single results of a list or a series, and a default label for each."""
    if isinstance(results, SeriesResult):
        _check_count(math.prod(results.shape))
        positions = list(np.ndindex(results.shape))
        return [results[position] for position in positions], [
            describe_coordinates(results.coordinates, position) for position in positions
        ]
    members = list(results) if isinstance(results, Iterable) else []
    if not members or not all(isinstance(result, Result) for result in members):
        raise InputError(
            f"compare takes a list of results, or a series' result, not {reprlib.repr(results)}. "
            "Open a saved one with Result.load; of a fit, give its result."
        )
    _check_count(len(members))
    names = [unknown_name(result.stack) for result in members]
    if len(set(filter(None, names))) < len(names):
        names = [f"Result {number}" for number in range(1, len(names) + 1)]
    return members, names


def _check_count(count: int) -> None:
    """Refuse more results than one figure can tell apart."""
    if count > MAX_CURVES:
        raise InputError(
            f"{count:,} results are too many to tell apart. Compare up to {MAX_CURVES}, or draw a "
            "series' own figure."
        )
