"""The corner plot of draws from a posterior."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Floats
from thzstack.plots.figures import BLUE, panels
from thzstack.plots.parameter_labels import parameter_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SQUARE_INCHES = 1.75  # which holds the longest label
_MARGIN_INCHES = 0.9  # for the ticks and labels
# Bars of a histogram: enough to show two peaks, with many draws in each.
_BINS = 40
# An axis leaves out this fraction of the draws at each end, so that no stray one sets its scale.
_LEFT_OUT_FRACTION = 0.001
# So many points, each opaque, would just fill a panel. More are drawn fainter.
_OPAQUE_POINTS = 500


def plot_corner(
    draws: Mapping[str, Floats], units: Mapping[str, str], quantiles: Sequence[float]
) -> "Figure":
    """Draw the histogram of each value's ``draws``, and below those the points of each pair.

    Dashed lines mark the ``quantiles``. Points are drawn, and no contours, since smoothing would
    blur a bound and hide a narrow rival.
    """
    names, labels = list(draws), parameter_labels({name: units.get(name, "") for name in draws})
    count = len(names)
    figure, grid = panels(None, count, count)
    inches = max(count, 1.5) * _SQUARE_INCHES + _MARGIN_INCHES
    figure.set_size_inches(inches, inches)
    limits = {name: _limits(values) for name, values in draws.items()}
    for panel, (row, column) in zip(grid, itertools.product(range(count), repeat=2), strict=True):
        across, upward = names[column], names[row]
        if column > row:
            panel.remove()
            continue
        if column == row:
            panel.hist(draws[across], list(_bin_edges(draws[across])), color=BLUE, alpha=0.6)
            for value in np.quantile(draws[across], quantiles):
                panel.axvline(value, color="0.1", linestyle="--", linewidth=0.7)
            panel.set_yticks([])
        else:
            opacity = float(np.clip(_OPAQUE_POINTS / draws[across].size, 0.02, 1))
            style = {"color": BLUE, "alpha": opacity, "linewidths": 0, "rasterized": True}
            panel.scatter(draws[across], draws[upward], s=3, **style)  # type: ignore[arg-type]
            panel.set_ylim(limits[upward])
        panel.set_xlim(limits[across])
        panel.locator_params(axis="x" if column == row else "both", nbins=4)
        panel.ticklabel_format(useOffset=False, useMathText=True)
        panel.tick_params(labelsize="x-small", labelbottom=row == count - 1, labelleft=not column)
        panel.tick_params(axis="x", labelrotation=45)
        if row == count - 1:
            panel.set_xlabel(labels[across], fontsize="small")
        if row and not column:
            panel.set_ylabel(labels[upward], fontsize="small")
    figure.align_labels()
    return figure


def _bin_edges(values: Floats) -> Floats:
    """Return the edges of a histogram that spans all but the outermost of the values."""
    ends = np.quantile(values, [_LEFT_OUT_FRACTION, 1 - _LEFT_OUT_FRACTION])
    return np.histogram_bin_edges(values, _BINS, (ends[0], ends[1]))


def _limits(values: Floats) -> tuple[float, float]:
    """Return the ends of an axis: those of the values' histogram, and one bin beyond each."""
    edges = _bin_edges(values)
    return 2 * edges[0] - edges[1], 2 * edges[-1] - edges[-2]
