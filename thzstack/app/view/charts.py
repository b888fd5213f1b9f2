"""The charts of one scan and of its results."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from thzstack.app.view.plotly_parts import (
    LABELS,
    NOT_VALID_GREY,
    Chart,
    chart_of,
    colour_scale,
    error_band,
    escaped,
    line,
    set_y_range,
    shade,
    translucent,
)
from thzstack.arrays import Floats, true_runs
from thzstack.display import with_error
from thzstack.plots.figures import (
    BLUE,
    FREQUENCY,
    GREY,
    STATED_ERROR,
    TIME,
    TOTAL_ERROR,
    VERMILION,
    edges_to_show,
)
from thzstack.plots.thickness import THICKNESS_RESIDUAL
from thzstack.results.base import interpolated
from thzstack.results.branches import Branches
from thzstack.results.columns import CurveWithErrors, headline
from thzstack.results.dispersion import DispersionFit, curves_of
from thzstack.results.model_fit import ModelFit
from thzstack.results.quantities import chosen_quantity, parts_of
from thzstack.results.result import Result
from thzstack.results.thickness import ThicknessScan
from thzstack.traces.band import band_above_noise
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace

_ROLE_COLOURS = {"reference": "#404040", "sample": BLUE}
#: Those of a quantity's two parts, such as n and k.
_PART_COLOURS = BLUE, VERMILION
# Okabe and Ito's. Lines beyond these could not be told apart.
_DISTINCT_COLOURS = (BLUE, VERMILION, "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
# Spectra are shown to this multiple of the band's end, so that the noise floor is in view.
_PAST_THE_BAND = 1.6
# In THz, for a spectrum with no band. Few spectrometers reach further; Autoscale shows it all.
_USUAL_REACH = 10.0


def scan_charts(
    traces: Mapping[str, Trace], scan: Measurement | None, band: Sequence[float] | None
) -> list[Chart]:
    """Return the charts of the "reference" and "sample" traces, and of their spectra.

    If ``scan``, the measurement made of the two, is given, the spectra also show their noise, and
    any ``band`` in THz is shaded.
    """
    pulses = [
        line(trace.time, trace.field, _ROLE_COLOURS[role], role.title())
        for role, trace in traces.items()
    ]
    spectra = _bare_spectra(traces) if scan is None else _spectra_with_noise(scan, band)
    return [chart_of(pulses, TIME, "Field"), spectra]


def _bare_spectra(traces: Mapping[str, Trace]) -> Chart:
    """Return the chart of the "reference" and "sample" amplitude spectra, without noise."""
    lines = []
    for role, trace in traces.items():
        frequency, amplitude = trace.spectrum()
        lines.append(line(frequency[1:], np.abs(amplitude[1:]), _ROLE_COLOURS[role], role.title()))
    return _spectrum_chart(lines, min(frequency[-1], _USUAL_REACH), [])


def _spectra_with_noise(scan: Measurement, band: Sequence[float] | None) -> Chart:
    """Return the chart of the reference's and the sample's spectra and their noise.

    Amplitudes are relative to the reference's peak. ``band`` is a range of frequencies in THz to
    shade, or None to shade none.
    """
    pair = pair_of(scan)
    frequency, peak_power = pair.frequency, pair.reference.power.max()
    lines = []
    for role, variance in zip(_ROLE_COLOURS, pair.variances(frequency.size), strict=True):
        amplitude = np.sqrt(getattr(pair, role).power[0] / peak_power)
        noise = np.sqrt(variance[0] / peak_power)
        colour = _ROLE_COLOURS[role]
        lines.append(line(frequency[1:], amplitude[1:], colour, role.title(), in_legend=False))
        lines.append(line(frequency, noise, colour, "Noise", "dot", in_legend=role == "reference"))
    band_ends = [each[1] for each in (band, band_above_noise(pair)) if each]
    reach = _PAST_THE_BAND * max(band_ends) if band_ends else _USUAL_REACH
    shapes = [shade(band[0], band[1], translucent(BLUE, 0.08), "Band")] if band else []
    return _spectrum_chart(lines, min(frequency[-1], reach), shapes)


def _spectrum_chart(lines: Sequence[Chart], reach: float, shapes: Sequence[Chart]) -> Chart:
    """Return a chart of the amplitude spectra in ``lines``, on a logarithmic scale.

    It is zoomed to the frequencies from 0 to ``reach`` THz, and to the amplitudes there. ``shapes``
    are further things to draw, such as a shaded band.
    """
    chart = chart_of(lines, FREQUENCY, "Amplitude", shapes)
    chart["layout"]["xaxis"]["range"] = [0, float(reach)]
    chart["layout"]["yaxis"] |= {"type": "log", "dtick": 1}
    in_view = [
        amplitude
        for each in lines
        for frequency, amplitude in zip(each["x"], each["y"], strict=True)
        if amplitude and frequency <= reach
    ]
    set_y_range(chart, np.log10(in_view))
    return chart


def candidate_chart(traces: Mapping[str, Trace]) -> Chart:
    """Return the chart of a file's first few traces, by label, for the user to choose from."""
    colours = (_ROLE_COLOURS["reference"], *_DISTINCT_COLOURS)
    lines = [
        line(trace.time, trace.field, colour, escaped(label))
        for (label, trace), colour in zip(traces.items(), colours, strict=False)
    ]
    return chart_of(lines, TIME, "Field")


def result_charts(result: Result, quantity: str) -> list[Chart]:
    """Return the two charts of a quantity against frequency, such as n and k for "index"."""
    parts = zip(parts_of(result, quantity), _PART_COLOURS, strict=True)
    return [_chart_with_errors(result, part, colour) for part, colour in parts]


def comparison_charts(results: Mapping[str, Result], quantity: str) -> list[Chart]:
    """Return the two charts of a quantity, such as n and k, that compare several results.

    Each result has its own colour, and is named by its key. Its curve has the band of its total
    error, and is dotted where it is not valid.
    """
    count = len(results)
    colours = _DISTINCT_COLOURS[:count] if count <= len(_DISTINCT_COLOURS) else colour_scale(count)
    charts = []
    for part_index in (0, 1):
        lines, heights = [], list[Floats]()
        for (label, result), colour in zip(results.items(), colours, strict=True):
            part = parts_of(result, quantity)[part_index]
            frequency, name = result.frequency, escaped(label)
            valid_values = np.where(result.valid, part.values, np.nan)
            band = error_band(
                frequency, valid_values, part.total_std, translucent(colour, 0.16), ""
            )
            group = [
                band | {"showlegend": False},
                line(frequency, part.values, colour, f"{name}, not valid", "dot", in_legend=False),
                line(frequency, valid_values, colour, name),
            ]
            lines += [each | {"legendgroup": name} for each in group]
            heights += edges_to_show(valid_values, part.total_std)
        chart = chart_of(lines, FREQUENCY, LABELS[part.name])
        set_y_range(chart, *heights)
        charts.append(chart)
    return charts


def model_charts(fit: ModelFit) -> list[Chart]:
    """Return the charts of the modelled trace over the measured one, and of the residual.

    A stack that still holds an unknown material has no modelled trace. The charts then show that
    material's extracted spectrum instead.
    """
    scan, model = fit.observations[0].scan, fit._modelled[0]
    if model is None:
        result = next(iter(fit._results.values()))
        return result_charts(result, chosen_quantity(None, result.stack))
    if isinstance(scan, Spectrum) and isinstance(model, Spectrum):
        return _modelled_spectrum_charts(scan, model)
    assert isinstance(scan, Measurement)
    assert isinstance(model, Trace)
    sample = scan.sample
    measured = line(sample.time, sample.field, GREY, "Measured")
    measured["line"]["width"] = 3
    residual = np.interp(model.time, sample.time, sample.field) - model.field
    return [
        chart_of([measured, line(model.time, model.field, BLUE, "Modelled")], TIME, "Field"),
        chart_of([line(model.time, residual, VERMILION, "Residual")], TIME, "Field"),
    ]


def _modelled_spectrum_charts(measured: Spectrum, model: Spectrum) -> list[Chart]:
    """Return the charts of the modelled power ratio over the measured one, and of the residual."""
    frequency, label = model.frequency, "Power ratio"
    power = np.interp(frequency, measured.frequency, measured.power)
    both = [
        line(frequency, power, GREY, "Measured"),
        line(frequency, model.power, BLUE, "Modelled"),
    ]
    residual = line(frequency, power - model.power, VERMILION, "Residual")
    return [chart_of(both, FREQUENCY, label), chart_of([residual], FREQUENCY, label)]


def branch_charts(branches: Branches) -> list[Chart]:
    """Return the charts of n and of k on each phase branch, with the physical one in colour."""
    charts = []
    for part_index, colour in enumerate(_PART_COLOURS):
        lines, annotations, heights = [], [], []
        for order, result in branches.items():
            part = headline(result)[part_index]
            values = np.where(result.valid, part.values, np.nan)
            if order == branches.evidence.physical:
                lines.append(line(result.frequency, values, colour, f"m = {order}, physical"))
            else:
                lines.append(line(result.frequency, values, GREY, f"m = {order}", in_legend=False))
            heights.append(values)
            if result.valid.any() and part_index == 0:
                first = np.flatnonzero(result.valid)[0]
                start = {"x": float(result.frequency[first]), "y": float(values[first])}
                style = {"showarrow": False, "xanchor": "right"}
                annotations.append(start | style | {"text": f"m = {order}"})
        chart = chart_of(lines, FREQUENCY, LABELS[part.name])
        chart["layout"]["annotations"] = annotations
        set_y_range(chart, *heights)
        charts.append(chart)
    return charts


def thickness_charts(scan: ThicknessScan) -> list[Chart]:
    """Return the chart of the misfit against thickness, and, if one was found, that of n."""
    curve = line(scan.thicknesses, scan.misfit, BLUE, "Residual", in_legend=False)
    misfit = chart_of([curve], "Thickness (µm)", THICKNESS_RESIDUAL)
    misfit["layout"]["yaxis"] |= {
        "type": "log",
        "nticks": 5,
        "minorloglabels": "complete",
        "tickformat": "~g",
    }
    if scan.thickness is None or scan.result is None:
        return [misfit]
    mark = shade(scan.thickness, scan.thickness, VERMILION, "Found")
    misfit["layout"]["shapes"] = [mark | {"type": "line", "line": {"color": VERMILION, "width": 1}}]
    return [misfit, _chart_with_errors(scan.result, headline(scan.result)[0], BLUE)]


def dispersion_charts(fit: DispersionFit, quantity: str) -> list[Chart]:
    """Return the two charts of a quantity against frequency, such as n and k.

    Each shows the values extracted at each frequency, with the fitted dispersion model as a dashed
    line.
    """
    curves, charts = curves_of(fit), result_charts(fit.result, quantity)
    model = attrs.evolve(interpolated(fit.result, curves.frequency), root=curves.root)
    for chart, part in zip(charts, parts_of(model, quantity), strict=True):
        chart["data"].append(line(curves.frequency, part.values, "#111111", "Model", "dash"))
        set_y_range(chart, part.values, np.array(chart["layout"]["yaxis"].get("range", [])))
    return charts


def _chart_with_errors(result: Result, part: CurveWithErrors, colour: str) -> Chart:
    """Return the chart of one curve, such as n or k, against frequency, with error bands.

    The inner band is the error from noise and stated uncertainties, and the outer one the total
    error. Frequencies at which the result is not valid are grey.
    """
    frequency, valid = result.frequency, result.valid
    values = np.where(valid, part.values, np.nan)
    lines = []
    if not valid.all():
        lines.append(line(frequency, part.values, GREY, "Not valid", in_legend=False))
    lines += [
        error_band(frequency, values, part.total_std, translucent(colour, 0.14), TOTAL_ERROR),
        error_band(frequency, values, part.std, translucent(colour, 0.35), STATED_ERROR),
        line(frequency, values, colour, "", in_legend=False, may_thin=False)
        | {"mode": "lines+markers", "marker": {"size": 3}}
        | {"customdata": list(map(with_error, values, part.total_std))}
        | {"hovertemplate": "%{customdata} at %{x:.4g} THz<extra></extra>"},
    ]
    half_step = (frequency[1] - frequency[0]) / 2 if frequency.size > 1 else 0.0
    shapes: list[Chart] = []
    for start, stop in true_runs(~valid):
        low, high = frequency[start] - half_step, frequency[stop - 1] + half_step
        shapes.append(shade(low, high, NOT_VALID_GREY, "Not valid") | {"showlegend": not shapes})
    chart = chart_of(lines, FREQUENCY, LABELS[part.name], shapes)
    set_y_range(chart, *edges_to_show(values, part.total_std))
    return chart
