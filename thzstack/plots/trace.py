"""The figure of one trace."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.plots.figures import BLUE, FREQUENCY, TIME, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The spectrum is shown down to this fraction of its peak; only a simulation's noise lies lower.
_DEPTH = 1e-7
# It is strong where it exceeds this fraction of its peak.
_STRONG_FRACTION = 0.03
# It is shown out to so many times its last strong frequency, to take in the noise.
_SHOWN_OVER_STRONG = 3


def plot_trace(
    time: Floats, field: Floats, spectrum: tuple[Floats, Complexes], axes: "Sequence[Axes] | None"
) -> "Figure":
    """Plot a trace and its amplitude spectrum in two panels, and return the figure.

    ``spectrum`` is (frequencies, complex amplitudes), and is drawn relative to its maximum on a log
    scale. ``axes`` are the two panels, or None for a new figure.
    """
    figure, (left, right) = panels(axes, 1, 2)
    left.plot(time, field, color=BLUE, linewidth=0.9)
    left.set(xlabel=TIME, ylabel="Field (as recorded)")
    left.locator_params(axis="x", nbins=4)
    frequency = spectrum[0][1:]
    level = np.abs(spectrum[1][1:])
    level /= level.max()
    shown = frequency <= _SHOWN_OVER_STRONG * frequency[level > _STRONG_FRACTION][-1]
    frequency, level = frequency[shown], level[shown]
    right.semilogy(frequency, level, color=BLUE, linewidth=0.9)
    right.set(xlabel=FREQUENCY, ylabel="Amplitude (relative)", xlim=(0, frequency[-1]))
    if right.get_ylim()[0] < _DEPTH:
        right.set_ylim(_DEPTH, 2)
    return figure
