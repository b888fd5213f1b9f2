"""The figure of a dispersion fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from thzstack.plots.figures import BLUE, FREQUENCY, LABELS, SHADE, VERMILION, panels
from thzstack.plots.result import draw_quantity, is_pump_probe, label_estimate
from thzstack.plots.scan import change_of, draw_enlarged, finish_traces
from thzstack.plots.spectrum import draw_size
from thzstack.results.base import ResultBase, interpolated
from thzstack.results.model_curves import ModelCurves
from thzstack.results.quantities import chosen_quantity, parts_of, replaces_material
from thzstack.results.result import Result
from thzstack.sample.materials import Material, Unknown
from thzstack.sample.multilayer import with_indices
from thzstack.traces.measurement import pair_of
from thzstack.traces.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MODEL_COLOUR = "0.1"


def plot_dispersion(
    result: Result,
    curves: ModelCurves,
    axes: "Sequence[Axes] | None",
    quantity: str | None,
    lattice: Material | None,
) -> "Figure":
    """Plot a fitted dispersion model over the values extracted at each frequency.

    ``result`` has those values, and ``curves`` the model and its residuals, which are shown below
    in time and in frequency. ``quantity`` names what is plotted, and None picks the usual one for
    the sample. If ``axes`` is None, a new figure is made. The figure is returned.

    ``lattice`` is the model without its free carriers, or None if it has no carriers. If it is
    given, the plotted conductivity is that of the carriers alone.
    """
    scan, usual = result.scan, "index"
    pumped = is_pump_probe(scan, result.stack)
    if axes is None and (lattice or pumped):
        usual = "photoconductivity" if replaces_material(result.stack) else "conductivity"
    name = chosen_quantity(quantity, result.stack, usual)
    figure, (real, imaginary, trace, spectrum) = panels(axes, 2, 2, height=2.9)
    shown: ResultBase = result
    drawn = name
    if lattice and name == "conductivity":  # as the change against the lattice
        stack = with_indices(
            result.stack,
            lambda index: (
                attrs.evolve(index, replaces=lattice) if isinstance(index, Unknown) else index
            ),
        )
        shown = attrs.evolve(result, stack=stack)
        drawn = "photoconductivity"
    if curves.points is not None:
        shown = attrs.evolve(interpolated(shown, shown.frequency), root=curves.points)
    draw_quantity(shown, drawn, real, imaginary)
    model = attrs.evolve(interpolated(shown, curves.frequency), root=curves.root)
    for panel, part in zip((real, imaginary), parts_of(model, drawn), strict=True):
        panel.lines[-1].set_label("At each frequency")
        panel.plot(curves.frequency, part.values, "--", color=_MODEL_COLOUR, lw=0.9, label="Model")
    label_estimate(real, result)
    if curves.points is not None:
        real.set_title("Less the fitted drift", loc="right", fontsize="small")
    if name == "conductivity":
        real.set_ylabel(LABELS["conductivity_real"])
        imaginary.set_ylabel(LABELS["conductivity_imag"])
        title = "Carriers alone" if lattice else "Carriers and lattice"
        imaginary.set_title(title, loc="right", fontsize="small")
    if isinstance(scan, Spectrum):
        draw_size(trace, pair_of(scan), (result.frequency[0], result.frequency[-1]))
    else:
        change = change_of(scan.reference, scan.sample, pair_of(scan)) if pumped else None
        time, field = change or (scan.sample.time, scan.sample.field)
        peak = np.abs(field).max() or 1.0
        trace.plot(time, field / peak, color=BLUE, lw=0.9, label="Change" if change else "Sample")
        if curves.trace is not None:
            residual = draw_enlarged(trace, (curves.trace[0], curves.trace[1]), peak, "Residual")
            residual.set_zorder(1.5)  # under the trace, which enlarged noise would hide
        finish_traces(trace)
    spectrum.axhspan(-2, 2, color=SHADE, zorder=0, label="±2 × noise")
    halves = -curves.residual.real, -curves.residual.imag
    for half, colour, label in zip(halves, (BLUE, VERMILION), ("Real", "Imaginary"), strict=True):
        spectrum.plot(curves.residual_frequency, half, color=colour, lw=0.8, label=label)
    spectrum.set(xlabel=FREQUENCY, ylabel="Residual / noise")
    spectrum.margins(y=0.18)
    spectrum.legend(
        frameon=False,
        fontsize="small",
        ncols=3,
        columnspacing=1,
        handlelength=1.2,
        loc="upper right",
    )
    return figure
