"""The charts, as plotly.js takes them. Plotly reads tags, so a file's text is escaped."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from matplotlib.colors import to_hex

from thzstack.arrays import Floats, true_runs
from thzstack.plots.figures import BLUE, FREQUENCY, GREY, TIME, VERMILION
from thzstack.plots.series_axes import trace_colours
from thzstack.results.base import interpolated
from thzstack.results.branches import Branches
from thzstack.results.columns import Headline, headline
from thzstack.results.dispersion import DispersionFit, curves_of
from thzstack.results.model_fit import ModelFit
from thzstack.results.quantities import chosen_quantity, parts_of
from thzstack.results.result import Result
from thzstack.results.thickness import ThicknessScan
from thzstack.traces.band import clear_band
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.trace import Trace

Chart = dict[str, Any]

_COLOURS = {"reference": "#404040", "sample": BLUE}
# Okabe and Ito's. Traces beyond these could not be told apart, and are not drawn.
_MANY_COLOURS = ("#404040", BLUE, VERMILION, "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
LABELS = {
    "n": "Refractive index <i>n</i>",
    "k": "Extinction coefficient <i>k</i>",
    "absorption": "Absorption α (1/cm)",
    "permittivity_real": "Permittivity, Re ε",
    "permittivity_imag": "Permittivity, Im ε",
    "loss_tangent": "Loss tangent, tan δ",
    "conductivity_real": "Conductivity, Re σ (S/m)",
    "conductivity_imag": "Conductivity, Im σ (S/m)",
    "photoconductivity_real": "Photoconductivity, Re Δσ (S/m)",
    "photoconductivity_imag": "Photoconductivity, Im Δσ (S/m)",
    "Re/mS": "Sheet conductance, Re σ (mS)",
    "Im/mS": "Sheet conductance, Im σ (mS)",
}
# A longer curve is thinned. This is several points to a pixel, which leaves room to zoom.
_MOST_POINTS = 8000
# Spectra are shown to this multiple of the band's end, so that the noise floor is in view.
_PAST_THE_BAND = 1.6
# In THz, for a spectrum with no band. Few spectrometers reach further; Autoscale shows it all.
_USUAL_REACH = 10.0
# The share of a curve's height that is left free above and below it.
_MARGIN = 0.1
_NOT_VALID = "#e9e9e9"


def scan_charts(
    traces: Mapping[str, Trace], scan: Measurement | None, band: Sequence[float] | None
) -> list[Chart]:
    in_time = [line(x.time, x.field, _COLOURS[role], role.title()) for role, x in traces.items()]
    spectra, shapes = [], []
    if scan is None:
        for role, trace in traces.items():
            frequency, amplitude = trace.spectrum()
            spectra.append(line(frequency[1:], np.abs(amplitude[1:]), _COLOURS[role], role.title()))
        reach = min(frequency[-1], _USUAL_REACH)
    else:
        pair = pair_of(scan)
        frequency, peak = pair.frequency, pair.reference.power.max()
        for role, variance in zip(_COLOURS, pair.variances(frequency.size), strict=True):
            level, noise = (np.sqrt(x[0] / peak) for x in (getattr(pair, role).power, variance))
            spectra.append(line(frequency[1:], level[1:], _COLOURS[role], role.title(), key=False))
            spectra.append(
                line(frequency, noise, _COLOURS[role], "Noise", "dot", key=role == "reference")
            )
        ends = [each[1] for each in (band, clear_band(pair)) if each]
        reach = min(frequency[-1], _PAST_THE_BAND * max(ends) if ends else _USUAL_REACH)
        shapes = [_shade(band[0], band[1], _faint(BLUE, 0.08), "Band")] if band else []
    right = chart_of(spectra, FREQUENCY, "Amplitude", shapes)
    right["layout"]["xaxis"]["range"] = [0, float(reach)]
    right["layout"]["yaxis"] |= {"type": "log", "dtick": 1}
    in_view = [y for x in spectra for f, y in zip(x["x"], x["y"], strict=True) if y and f <= reach]
    frame(right, np.log10(in_view))
    return [chart_of(in_time, TIME, "Field"), right]


def candidate_chart(traces: Mapping[str, Trace]) -> Chart:
    """The traces of a file that does not say which to use."""
    lines = [
        line(trace.time, trace.field, colour, escaped(label))
        for (label, trace), colour in zip(traces.items(), _MANY_COLOURS, strict=False)
    ]
    return chart_of(lines, TIME, "Field")


def result_charts(result: Result, quantity: str) -> list[Chart]:
    parts = parts_of(result, quantity)
    return [_estimate(result, *each) for each in zip(parts, (BLUE, VERMILION), strict=True)]


def comparison_charts(results: Mapping[str, Result], quantity: str) -> list[Chart]:
    """Each sample in its colour, with its total error. It is dotted where it is not valid."""
    charts = []
    colours = colours_of(len(results))
    for place in (0, 1):
        lines, heights = [], []
        for (label, result), colour in zip(results.items(), colours, strict=True):
            part, x, name = parts_of(result, quantity)[place], result.frequency, escaped(label)
            shown = np.where(result.valid, part.values, np.nan)
            group = [
                _band(x, shown, part.total_std, _faint(colour, 0.16), "") | {"showlegend": False},
                line(x, part.values, colour, f"{name}, not valid", "dot", key=False),
                line(x, shown, colour, name),
            ]
            lines += [each | {"legendgroup": name} for each in group]
            heights += [shown, shown - part.total_std, shown + part.total_std]
        charts.append(chart_of(lines, FREQUENCY, LABELS[part.name]))
        frame(charts[-1], *heights)
    return charts


def model_charts(fit: ModelFit) -> list[Chart]:
    """The model over the trace, and the residual; or else the unknown that was left free."""
    scan = fit.observations[0].scan
    if (model := fit._modelled[0]) is None:
        result = next(iter(fit._results.values()))
        return result_charts(result, chosen_quantity(None, result.stack))
    measured = line(scan.sample.time, scan.sample.field, GREY, "Measured")
    measured["line"]["width"] = 3
    residual = np.interp(model.time, scan.sample.time, scan.sample.field) - model.field
    return [
        chart_of([measured, line(model.time, model.field, BLUE, "Modelled")], TIME, "Field"),
        chart_of([line(model.time, residual, VERMILION, "Residual")], TIME, "Field"),
    ]


def colours_of(count: int) -> list[str]:
    """Distinct ones for a few, and a scale for many."""
    if count < len(_MANY_COLOURS):
        return list(_MANY_COLOURS[1 : count + 1])
    return scale_of(count)


def scale_of(count: int) -> list[str]:
    return [to_hex(each) for each in trace_colours(count).to_rgba(np.arange(count))]


def escaped(text: str) -> str:
    return html.escape(text, quote=False)


def branch_charts(branches: Branches) -> list[Chart]:
    charts = []
    for place, colour in enumerate((BLUE, VERMILION)):
        lines, labels, upper = [], [], []
        for order, result in branches.items():
            part, is_physical = headline(result)[place], order == branches.evidence.physical
            shown = np.where(result.valid, part.values, np.nan)
            name = f"m = {order}" + ", physical" * is_physical
            own = colour if is_physical else GREY
            lines.append(line(result.frequency, shown, own, name, key=is_physical))
            # Branches diverge towards zero frequency, so the band's upper part sets the scale.
            upper.append(shown if is_physical else shown[shown.size // 3 :])
            if result.valid.any() and not place:
                x, y = (float(each[result.valid][-1]) for each in (result.frequency, shown))
                text = f"m = {order}"
                labels.append({"x": x, "y": y, "text": text, "showarrow": False, "xanchor": "left"})
        charts.append(chart_of(lines, FREQUENCY, LABELS[part.name]))
        charts[-1]["layout"]["annotations"] = labels
        frame(charts[-1], *upper)
    return charts


def thickness_charts(found: ThicknessScan) -> list[Chart]:
    curve = line(found.thicknesses, found.misfit, BLUE, "Misfit", key=False)
    left = chart_of([curve], "Thickness (µm)", "Misfit of a smooth index")
    left["layout"]["yaxis"] |= {
        "type": "log",
        "nticks": 5,
        "minorloglabels": "complete",
        "tickformat": "~g",
    }
    if found.thickness is None or found.result is None:
        return [left]
    mark = _shade(found.thickness, found.thickness, VERMILION, "Found")
    left["layout"]["shapes"] = [mark | {"type": "line", "line": {"color": VERMILION, "width": 1}}]
    return [left, _estimate(found.result, headline(found.result)[0], BLUE)]


def dispersion_charts(fit: DispersionFit, quantity: str) -> list[Chart]:
    curves, charts = curves_of(fit), result_charts(fit.result, quantity)
    model = attrs.evolve(interpolated(fit.result, curves.frequency), root=curves.root)
    for chart, (_, values, *_) in zip(charts, parts_of(model, quantity), strict=True):
        chart["data"].append(line(curves.frequency, values, "#111111", "Model", "dash"))
        frame(chart, values, np.array(chart["layout"]["yaxis"].get("range", [])))
    return charts


def _estimate(result: Result, part: Headline, colour: str) -> Chart:
    """A curve with both error bands, grey where it is not valid."""
    frequency, valid = result.frequency, result.valid
    shown = np.where(valid, part.values, np.nan)
    lines = [] if valid.all() else [line(frequency, part.values, GREY, "Not valid", key=False)]
    bands = (part.total_std, 0.14, "Total error"), (part.std, 0.35, "Noise and stated")
    lines += [_band(frequency, shown, std, _faint(colour, x), name) for std, x, name in bands]
    lines.append(
        line(frequency, shown, colour, "", key=False, thin=False)
        | {"mode": "lines+markers", "marker": {"size": 3}, "customdata": numbers(part.total_std)}
        | {"hovertemplate": "%{y:.5g} ± %{customdata:.2g} at %{x:.4g} THz<extra></extra>"}
    )
    half = (frequency[1] - frequency[0]) / 2 if frequency.size > 1 else 0.0
    shapes = [
        _shade(frequency[start] - half, frequency[stop - 1] + half, _NOT_VALID, "Not valid")
        | {"showlegend": not number}
        for number, (start, stop) in enumerate(true_runs(~valid))
    ]
    chart = chart_of(lines, FREQUENCY, LABELS[part.name], shapes)
    frame(chart, shown, shown - part.total_std, shown + part.total_std)
    return chart


def _band(along: Floats, shown: Floats, std: Floats, colour: str, name: str) -> Chart:
    """One outline for each valid stretch, with a gap between them."""
    runs = [slice(*run) for run in true_runs(np.isfinite(shown + std))]
    x = [np.r_[along[r], along[r][::-1], np.nan] for r in runs]
    y = [np.r_[(shown + std)[r], (shown - std)[r][::-1], np.nan] for r in runs]
    outline = {"x": numbers(np.concatenate([[], *x])), "y": numbers(np.concatenate([[], *y]))}
    style = {"fill": "toself", "fillcolor": colour, "mode": "none"}
    return outline | style | {"name": name, "hoverinfo": "skip"}


def chart_of(
    lines: Sequence[Chart], x_title: str, y_title: str, shapes: Sequence[Chart] = ()
) -> Chart:
    axis = {
        "showline": True,
        "linecolor": "#8a94a0",
        "gridcolor": "#eef1f4",
        "zeroline": False,
        "ticks": "outside",
        "automargin": True,
        "exponentformat": "power",
    }
    return {
        "data": list(lines),
        "layout": {
            "xaxis": axis | {"title": {"text": x_title, "standoff": 6}},
            "yaxis": axis | {"title": {"text": y_title, "standoff": 8}},
            "shapes": list(shapes),
            "margin": {"l": 56, "r": 10, "t": 28, "b": 42},
            "font": {"family": "Roboto, sans-serif", "size": 12, "color": "#27313b"},
            "showlegend": True,
            "legend": {
                "orientation": "h",
                "x": 0,
                "y": 1,
                "yanchor": "bottom",
                "traceorder": "normal",
                "font": {"size": 11},
            },
            "modebar": {"orientation": "v"},
        },
        "config": {
            "displaylogo": False,
            "showTips": False,
            "doubleClick": "reset",
            "modeBarButtons": [["zoom2d", "pan2d", "autoScale2d", "resetScale2d"]],
        },
    }


def frame(chart: Chart, *curves: Floats) -> None:
    """Let these curves alone set the height, so that wild values do not flatten them."""
    values = np.concatenate(curves)
    if (values := values[np.isfinite(values)]).size and (margin := _MARGIN * np.ptp(values)):
        ends = values.min() - margin, values.max() + margin
        chart["layout"]["yaxis"]["range"] = [float(end) for end in ends]


def line(
    x: Floats,
    y: Floats,
    colour: str,
    name: str,
    dash: str = "solid",
    *,
    key: bool = True,
    thin: bool = True,
) -> Chart:
    """``key`` says whether it stands in the legend."""
    kept = _kept_points(y) if thin else slice(None)
    return {
        "x": numbers(x[kept]),
        "y": numbers(y[kept]),
        "mode": "lines",
        "name": name,
        "showlegend": key,
        "line": {"color": colour, "width": 1.5 if dash == "solid" else 1.2, "dash": dash},
    }


def _kept_points(values: Floats) -> Any:
    """The first points, which hold a spectrum's signal, and then each stretch's two extremes."""
    if values.size <= _MOST_POINTS:
        return slice(None)
    size = -(-2 * values.size // _MOST_POINTS)
    starts = np.arange(0, values.size, size)
    blocks = np.pad(values, (0, -values.size % size), mode="edge").reshape(-1, size)
    ends = [np.arange(_MOST_POINTS // 2), starts + blocks.argmin(1), starts + blocks.argmax(1)]
    return np.unique(np.concatenate(ends))


def _shade(low: float, high: float, colour: str, name: str) -> Chart:
    place = {"type": "rect", "x0": float(low), "x1": float(high), "yref": "paper", "y0": 0, "y1": 1}
    style = {"fillcolor": colour, "line": {"width": 0}, "layer": "below"}
    return place | style | {"name": name, "showlegend": True}


def _faint(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"


def numbers(values: Floats) -> list[float | None]:
    """JSON has no NaN, and plotly leaves a gap for null."""
    return [value if np.isfinite(value) else None for value in values.tolist()]
