"""The figure of a thickness scan."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Floats
from thzstack.plots.figures import BLUE, GREY, VERMILION, literal, panels
from thzstack.plots.result import draw_part, label_estimate
from thzstack.results.quantities import chosen_quantity, main_curve
from thzstack.results.result import Result
from thzstack.sample.resizing import stated_thickness

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: What a thickness scan minimises. It is neither a fraction of the trace nor a reduced χ².
THICKNESS_RESIDUAL = "Mean square residual (arb. units)"
# The two curves fill their panel, so it grows by this fraction to make room for the legend.
_LEGEND_ROOM = 0.5


def plot_thickness(
    layer: str,
    verdict: str,
    curve: tuple[Floats, Floats],
    results: tuple[Result, Result | None],
    axes: "Sequence[Axes] | None",
    quantity: str | None,
) -> "Figure":
    """Plot a thickness search's misfit, and the spectra before and after the search.

    ``curve`` is (thicknesses in um, misfits). The title shows the name ``layer`` and the text
    ``verdict``, which states the outcome. ``results`` are those at the user's thickness and at the
    fitted one; the second is None if no thickness was found. ``quantity`` names the spectrum to
    draw, and None means the index, or a sheet's conductance. ``axes`` are the two panels to draw
    in, or None for a new figure.
    """
    name = chosen_quantity(quantity, results[0].stack)
    figure, (left, right) = panels(axes, 1, 2, height=3.0)
    thicknesses, misfit = curve
    left.plot(thicknesses, misfit, color=BLUE, linewidth=1.2)
    if np.isfinite(misfit).any() and np.nanmax(misfit) > 10 * np.nanmin(misfit):
        left.set_yscale("log")
    if results[1] is not None:
        left.axvline(stated_thickness(results[1].stack, layer), color=VERMILION, linewidth=0.9)
    left.set(xlabel="Thickness (µm)", ylabel=THICKNESS_RESIDUAL)
    left.set_title(literal(f"{layer[:24]}: {verdict.replace(' um', ' µm')}"), fontsize="medium")
    for result, colour, kind in zip(results, (GREY, BLUE), ("Stated", "Fitted"), strict=True):
        if result is not None:
            draw_part(right, result, main_curve(result, name), colour)
            right.lines[-1].set_label(f"{kind}, {stated_thickness(result.stack, layer):.4g} µm")
    bottom, top = right.get_ylim()
    if right.get_yscale() == "linear":
        right.set_ylim(bottom, top + _LEGEND_ROOM * (top - bottom))
    label_estimate(right, *filter(None, results))
    return figure
