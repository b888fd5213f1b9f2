"""The figure of a joint fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.plots.figures import BLUE, FREQUENCY, PALETTE, literal, panels
from thzstack.plots.result import draw_quantity, label_estimate
from thzstack.results.base import ResultBase
from thzstack.results.quantities import chosen_quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHORT_NAME = 14  # letters, of which a panel holds two side by side


def plot_joint(
    results: Mapping[str, ResultBase],
    chi_square: Floats,
    residuals: Mapping[str, Complexes],
    axes: "Sequence[Axes] | None",
) -> "Figure":
    """Draw each unknown of a joint fit in a row of two panels.

    ``results`` holds the unknowns by name. ``chi_square`` is the reduced χ² at each frequency,
    which is finite only if there are more observations than unknowns. A last row then shows it, and
    each observation's residual from ``residuals`` in percent. A new figure is made if ``axes`` is
    None.
    """
    overdetermined = bool(np.isfinite(chi_square).any())
    figure, drawn = panels(axes, len(results) + overdetermined, 2)
    for row, (name, result) in enumerate(results.items()):
        pair = drawn[2 * row : 2 * row + 2]
        draw_quantity(result, chosen_quantity(None, result.stack), *pair)
        for panel in pair:
            panel.set_title(literal(name), loc="right", fontsize="medium")
    label_estimate(drawn[0], *results.values())
    if not overdetermined:
        return figure
    total, each = drawn[-2:]
    total.semilogy(result.frequency, chi_square, ".-", color=BLUE, linewidth=0.7, markersize=3)
    total.axhline(1, color="0.4", linestyle="--", linewidth=0.8)
    total.set(xlabel=FREQUENCY, ylabel="Reduced χ²")
    each.set_prop_cycle(color=PALETTE)
    for name, residual in residuals.items():
        each.plot(result.frequency, 100 * np.abs(residual), linewidth=0.9, label=literal(name))
    each.set(xlabel=FREQUENCY, ylabel="Residual (%)")
    each.margins(y=0.3)
    each.set_ylim(bottom=0)
    columns = 2 if max(map(len, residuals)) <= _SHORT_NAME else 1
    each.legend(fontsize="x-small", edgecolor="none", framealpha=0.7, ncols=columns)
    return figure
