"""Figures of branches, of searched roots, and of the cost at one frequency."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.plots.figures import (
    BLUE,
    FREQUENCY,
    GREY,
    K_LABEL,
    N_LABEL,
    VERMILION,
    add_legend,
    draw_bands,
    panels,
)
from thzstack.results.columns import headline
from thzstack.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _label_panels(grid: "Sequence[Axes]", physical: int | None, *, bands: bool = False) -> None:
    """Add axis labels, a legend and a title to the two panels of n and k in ``grid``.

    The title names ``physical``, the order of the physically correct 2π phase branch. If that is
    None, it says that the evidence does not decide. With ``bands``, the legend explains the error
    bands too.
    """
    for axes, label in zip(grid, (N_LABEL, K_LABEL), strict=True):
        axes.set(xlabel=FREQUENCY, ylabel=label)
    title = "The evidence does not decide" if physical is None else f"Physical: m = {physical}"
    grid[0].set_title(title, loc="left", fontsize="medium")
    kinds = {"Branches": GREY} if physical is None else {"Physical": VERMILION, "Others": GREY}
    add_legend(grid[1], lines=kinds, bands=VERMILION if bands else None)


def plot_branches(
    results: Mapping[int, Result], physical: int | None, axes: "Sequence[Axes] | None"
) -> "Figure":
    """Draw n and k against frequency for each 2π branch of the phase.

    ``results`` is keyed by the branch's order. The branch of order ``physical`` is drawn in colour
    with its error bands, and the others in grey. All are grey if ``physical`` is None. A new figure
    is made if ``axes`` is None.
    """
    figure, grid = panels(axes, 1, 2, height=3.2)
    for order, result in results.items():
        for panel, part, colour in zip(grid, headline(result), (BLUE, VERMILION), strict=True):
            shown = np.where(result.valid, part.values, np.nan)
            if order == physical:
                panel.plot(result.frequency, shown, color=colour, linewidth=1.6, zorder=3)
                draw_bands(panel, result.frequency, shown, (part.std, part.total_std), colour)
            else:
                panel.plot(result.frequency, shown, color=GREY, linewidth=0.9)
        if result.valid.any():
            # The branches lie furthest apart at the lowest frequency, which suits the labels.
            start = result.frequency[result.valid][0], result.n[result.valid][0]
            label = f"{order:+d}".replace("+0", "0").replace("-", "−")
            grid[0].annotate(
                label,
                start,
                (-3, 0),
                textcoords="offset points",
                ha="right",
                va="center",
                size="x-small",
            )
    _label_panels(grid, physical, bands=physical in results)
    grid[0].margins(x=0.11)
    return figure


def plot_roots(
    frequency: Floats,
    index: Complexes,
    chosen: Flags,
    physical: int | None,
    axes: "Sequence[Axes] | None",
) -> "Figure":
    """Plot n and k against frequency for every solution that a search found.

    ``frequency`` in THz and ``index``, n + ik, have one entry for each solution. Those marked in
    ``chosen`` are in colour, and the others grey. The title names ``physical``, the order of the
    physically correct 2π phase branch, which is None if that is undecided. A new figure is made if
    ``axes`` is None.
    """
    figure, grid = panels(axes, 1, 2, height=3.2)
    size = float(np.clip(60 / np.sqrt(max(index.size, 1)), 0.8, 4))
    for panel, values, colour in zip(
        grid, (index.real, index.imag), (BLUE, VERMILION), strict=True
    ):
        panel.plot(frequency[~chosen], values[~chosen], ".", color=GREY, markersize=size)
        panel.plot(frequency[chosen], values[chosen], ".", color=colour, markersize=size + 1.5)
    _label_panels(grid, physical)
    return figure


def plot_cost_map(
    n: Floats, k: Floats, cost: Floats, root: complex, frequency: float, axes: "Axes | None"
) -> "Figure":
    """Draw the model's misfit over the plane of n and k, at one frequency in THz.

    ``cost`` is |measured − modelled transfer function|, as (values of k, values of n). A ring marks
    ``root``, the index at which the two agree on the 2π phase branch of order 0. A new figure is
    made if ``axes`` is None.
    """
    from matplotlib.colors import LogNorm

    figure, (panel,) = panels(axes, 1, 1, height=3.4)
    finite = cost[np.isfinite(cost) & (cost > 0)]
    norm = LogNorm(*np.quantile(finite, [0.0002, 0.95]))
    image = panel.pcolormesh(n, k, cost, norm=norm, cmap="viridis", rasterized=True)
    ring: dict[str, Any] = {"color": VERMILION, "markerfacecolor": "none", "markersize": 12}
    panel.plot(root.real, root.imag, "o", label="m = 0", **ring)
    panel.set(xlabel=N_LABEL, ylabel=K_LABEL, xlim=n[[0, -1]], ylim=k[[0, -1]])
    panel.set_title(f"{frequency:g} THz", loc="left", fontsize="medium")
    panel.legend(fontsize="small", loc="upper right")
    figure.colorbar(image, ax=panel, label=r"Cost $|TF_\mathrm{exp} - TF_\mathrm{mod}|$")
    return figure
