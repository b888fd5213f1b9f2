"""The figure of a result: traces, spectra, and the two parts of a quantity."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thzstack.plots.figures import (
    BLUE,
    LABELS,
    PERMEABILITY_LABELS,
    SHADE,
    VERMILION,
    add_legend,
    draw_estimate,
    literal,
    panels,
)
from thzstack.plots.scan import change_of, draw_spectra, draw_traces
from thzstack.plots.spectrum import draw_phase, draw_size
from thzstack.results.base import ResultBase
from thzstack.results.columns import CurveWithErrors
from thzstack.results.quantities import POWER_RATIOS, chosen_quantity, parts_of, replaces_material
from thzstack.sample.mixtures import mixture_of
from thzstack.sample.multilayer import indices_of
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import unknown_permeabilities
from thzstack.traces.measurement import Measurement, Scan, pair_of
from thzstack.traces.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_result(
    result: ResultBase,
    scan: Scan | None,
    axes: "Sequence[Axes] | None",
    quantity: str | None,
) -> "Figure":
    """Plot a result's two curves, such as n and k, below its traces and spectra.

    ``quantity`` names what is plotted, and None picks the usual one for the sample, such as the
    index, or the photoconductivity of a pumped layer. If ``scan`` is None, or just two ``axes`` are
    given, the traces and spectra are left out. If ``axes`` is None, a new figure is made. The
    figure is returned.
    """
    pumped = axes is None and scan is not None and is_pump_probe(scan, result.stack)
    name = chosen_quantity(quantity, result.stack, "photoconductivity" if pumped else "index")
    parts_of(result, name)  # A refusal must leave no empty figure behind.
    alone = scan is None or np.size(np.array(axes, dtype=object)) == 2
    figure, grid = panels(axes, 1 if alone else 2, 2, height=2.9)
    if isinstance(scan, Spectrum) and not alone:
        draw_size(grid[0], pair_of(scan), (result.frequency[0], result.frequency[-1]))
        draw_phase(grid[1], pair_of(scan))
    elif isinstance(scan, Measurement) and not alone:
        draw_traces(grid[0], scan.reference, scan.sample, pair_of(scan))
        draw_spectra(grid[1], pair_of(scan), (result.frequency[0], result.frequency[-1]))
    draw_quantity(result, name, *grid[-2:])
    label_estimate(grid[-2], result, bands=name not in POWER_RATIOS)
    if axes is None:
        for letter, panel in zip("abcd", grid, strict=False):
            panel.set_title(f"({letter})", loc="left", fontsize="medium")
        for panel in grid[-2:]:
            panel.set_title(literal(unknown_name(result.stack)), loc="right", fontsize="medium")
    return figure


def is_pump_probe(scan: Scan, stack: Stack) -> bool:
    """True if a measurement looks like a pump-probe one.

    Either it was recorded as a change of the field, or its traces differ little and the reference
    holds a material other than air in the unknown's place.
    """
    if isinstance(scan, Spectrum):
        return False
    if scan.differential:
        return True
    change = change_of(scan.reference, scan.sample, pair_of(scan))
    return replaces_material(stack) and change is not None


def unknown_name(stack: Stack) -> str:
    """Return the names of the unknown layers, cut to fit a title."""
    names = ", ".join(dict.fromkeys(part.name for part in stack if part.is_unknown))
    names = f"inclusion of {names}" if names and any(map(mixture_of, indices_of(stack))) else names
    return names if len(names) <= 32 else f"{names[:31]}…"


def draw_quantity(result: ResultBase, name: str, first: "Axes", second: "Axes") -> None:
    """Plot the two parts of a result's quantity, such as n and k, against frequency.

    ``name`` names the quantity. One part goes on the axes ``first`` and the other on ``second``,
    each with its error bands.
    """
    parts = parts_of(result, name)
    for axes, part, colour in zip((first, second), parts, (BLUE, VERMILION), strict=True):
        draw_part(axes, result, part, colour)


def draw_part(axes: "Axes", result: ResultBase, part: CurveWithErrors, colour: str) -> None:
    """Plot one real curve of a result, such as n, with its error bands and axis label.

    ``part`` holds the curve's values and errors, and ``result`` its frequencies and which are
    valid.
    """
    draw_estimate(
        axes, result.frequency, part.values, (part.std, part.total_std), result.valid, colour
    )
    axes.set_ylabel(labels_for(result)[part.name])


def labels_for(*results: ResultBase) -> dict[str, str]:
    """Return the axis label of each quantity's part, in terms of μ if the results are of that."""
    is_permeability = all(unknown_permeabilities(result.stack) for result in results)
    return LABELS | PERMEABILITY_LABELS if results and is_permeability else LABELS


def label_estimate(axes: "Axes", *results: ResultBase, bands: bool = True) -> None:
    """Add a legend for a plot's error bands and for its shading of invalid points.

    The error bands are listed only if ``bands`` is true. The shading is listed only if one of the
    ``results`` has a frequency at which it is not valid.
    """
    shade = None if all(result.valid.all() for result in results) else SHADE
    add_legend(axes, bands=bands and BLUE, shade=shade)
