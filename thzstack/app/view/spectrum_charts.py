"""The charts of a measured spectrum."""

from collections.abc import Sequence

import numpy as np

from thzstack.app.view.plotly_parts import Chart, chart_of, line, set_y_range, shade, translucent
from thzstack.plots.figures import BLUE, FREQUENCY
from thzstack.traces.spectrum import Spectrum

#: The y axis spans the values up to this percentile, so that a stray spike does not set its scale.
_SHOWN_PERCENTILE = 99


def spectrum_charts(spectrum: Spectrum, band: Sequence[float] | None) -> list[Chart]:
    """Return the charts of a ratio's amplitude and unwrapped phase, or the one of its power.

    A ``band`` in THz is shaded, unless it is the whole sweep.
    """
    frequency = spectrum.frequency
    curves = {"Power ratio": spectrum.power}
    if spectrum.transfer is not None:
        phase = np.unwrap(np.angle(spectrum.transfer))
        curves = {"Amplitude ratio": np.abs(spectrum.transfer), "Phase (rad)": phase}
    shapes = []
    if band and (band[0] > frequency[0] or band[1] < frequency[-1]):
        shapes = [shade(band[0], band[1], translucent(BLUE, 0.08), "Band")]
    charts = []
    for title, values in curves.items():
        chart = chart_of([line(frequency, values, BLUE, "Measured")], FREQUENCY, title, shapes)
        set_y_range(chart, np.percentile(values, [0, _SHOWN_PERCENTILE]))
        charts.append(chart)
    return charts
