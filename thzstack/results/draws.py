"""Draws from the posterior of a fit."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from thzstack.arrays import Floats
from thzstack.display import printable, rounded_to_error, text_table
from thzstack.warning import counted_warnings, warning_texts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The quantiles at which a Gaussian is one standard deviation low, in its middle, and one high.
ONE_SIGMA = 0.158655, 0.5, 0.841345


class Draws(dict[str, Floats]):
    """What ``fit.sample`` returns: a dict with an array of draws for each of the fit's values.

    Entry i of every array belongs to the same draw, so any function of the arrays has the right
    distribution. It prints as each value's median and the central 68 % of its draws.

    Attributes
    ----------
    units
        By the parameter's name.
    warnings
        Reasons for distrust, such as a chain that has not converged.
    """

    def __init__(
        self, draws: Mapping[str, Floats], units: Mapping[str, str], warnings: Iterable[str]
    ) -> None:
        super().__init__(draws)
        self.units = dict(units)
        self.warnings = warning_texts(warnings)

    def __repr__(self) -> str:
        """Return a table with the median and the central 68 % of each value's draws."""
        rows = [("parameter", "median", "central 68 %", "unit")]
        for name, draws in self.items():
            low, middle, high = np.quantile(draws, ONE_SIGMA)
            texts = [rounded_to_error(value, (high - low) / 2)[0] for value in (middle, low, high)]
            interval = f"{texts[1]} to {texts[2]}" if np.ptp(draws) or draws.size < 2 else "fixed"
            rows.append((name, texts[0], interval, self.units.get(name, "")))
        count = max(map(len, self.values()), default=0)
        headline = ", ".join(
            [f"{count} draws from the posterior", *counted_warnings(self.warnings)]
        )
        return "\n  ".join([headline, *text_table(rows).splitlines()])

    def __str__(self) -> str:
        return printable(repr(self))

    def plot(self) -> "Figure":
        """Draw a corner plot: each value's histogram, and below those the draws of each pair.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure. Fixed values are left out of it.
        """
        from thzstack.plots.corner import plot_corner

        varied = {name: draws for name, draws in self.items() if np.ptp(draws)}
        return plot_corner(varied or self, self.units, ONE_SIGMA)
