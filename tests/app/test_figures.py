"""The figure that is downloaded, the charts and the summaries show what the page shows."""

import numpy as np
import pytest

from tests.app.scans import PUMP_DELAYS, image_files, plate, pump_map_files, sample_file
from tests.app.tools import TRACES, free, layer_of, order_of, preview
from thzstack.app import downloads
from thzstack.app.entries import MediumEntry
from thzstack.app.series_kinds import series_size
from thzstack.app.studies import fit_of_trace, run_study
from thzstack.app.view import charts, series_charts
from thzstack.results.quantities import QUANTITIES


def result_of(tab, study="extract"):
    return run_study(study, order_of(tab), lambda *_: None).result


@pytest.fixture
def figure_of(monkeypatch):
    """Gives the matplotlib figure in place of its file."""
    figures, save = [], downloads.save_figure

    def saving(figure, path):
        figures.append(figure)
        save(figure, path)

    def drawn(results, quantity="index", frequency=None):
        downloads.figure_of(results, quantity, frequency, ".svg")
        return figures.pop()

    monkeypatch.setattr(downloads, "save_figure", saving)
    return drawn


def maps_in(figure):
    return [panel for panel in figure.get_axes() if panel.get_label() != "<colorbar>"]


def test_an_images_figure_has_the_charts_frequency_and_numbers(tab, figure_of):
    tab.drop(image_files())
    result = result_of(tab)
    for quantity in QUANTITIES:
        panels = maps_in(figure_of({"": result}, quantity, 0.5))
        shown = series_charts.result_charts(result, quantity, 0.5)
        scale = 1e3 if quantity == "sheet_conductance" else 1  # the chart is in mS
        for panel, chart in zip(panels, shown, strict=True):
            assert (panel.get_title("left"), panel.get_aspect()) == ("0.5 THz", 1)
            assert chart["layout"]["title"]["text"].endswith("at 0.5 THz")
            drawn = scale * np.array(panel.collections[0].get_array())
            assert drawn == pytest.approx(np.array(chart["data"][0]["z"]))


def test_a_pump_probe_map_is_a_map(tab, figure_of):
    tab.drop(pump_map_files())
    traces, result = preview(tab).traces, result_of(tab)
    (raw,) = series_charts.raw_charts(traces.series, traces.references)
    changes = np.array(raw["data"][0]["z"])
    assert changes.shape == (PUMP_DELAYS.size, traces.series.time.size)
    assert np.abs(changes).max() < 0.03 * np.abs(traces.references.field).max()
    for chart in series_charts.result_charts(result, "photoconductivity", None):
        assert np.shape(chart["data"][0]["z"]) == result.n.shape
    for panel in maps_in(figure_of({"": result}, "photoconductivity")):
        assert panel.collections[0].get_array().shape == result.n.shape


@pytest.fixture
def series_fit(tab):
    scans = {f"T_{kelvin}K.txt": plate(1.5 + kelvin / 100) for kelvin in (10, 20, 30)}
    tab.drop([TRACES[0], *((name, sample_file(scan)) for name, scan in scans.items())])
    tab.form.layers = [layer_of("plate", "490", MediumEntry(text="1.7"))]
    for name in ("plate.n", "plate.k", "plate.thickness"):
        free(tab.form, name)
    names = tab.form.parameter_names
    tab.form.free.set_shared(names.keys_of("plate.thickness")[0], True, names)
    return result_of(tab, "parameters")


def test_one_trace_of_a_series_fit_has_that_fits_model(tab, series_fit, figure_of):
    fit = fit_of_trace(order_of(tab), series_fit, (2,))
    assert fit.values["plate.n"] == series_fit.values["plate.n"][2] == pytest.approx(1.8, abs=0.01)
    assert fit.total_errors["plate.thickness"] == series_fit.total_errors["plate.thickness"]
    assert fit.stack.thickness == pytest.approx(series_fit.values["plate.thickness"], rel=2e-5)
    assert fit.misfit == pytest.approx(series_fit.misfit[2], rel=0.1)
    traces, residual = charts.model_charts(fit)
    measured, _ = traces["data"]
    assert measured["y"] == pytest.approx(preview(tab).traces.series[2].field)
    assert np.abs(residual["data"][0]["y"]).max() < 0.01 * np.abs(measured["y"]).max()

    rows = figure_of({"whole": series_fit, "one": fit}, None).subfigs
    assert [row.get_suptitle() for row in rows] == ["whole", "one"]
    assert [len(row.get_axes()) for row in rows] == [2, 2]


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ({"temperature": 16}, "16 temperatures"),
        ({"temperature": 1}, "1 temperature"),
        ({"pump_delay": 12}, "12 pump delays"),
        ({"index": 5}, "5 traces"),
        ({"T (K)": 3}, "3 values of T (K)"),
        ({"x": 30, "y": 30}, "30 × 30 pixels"),
        ({"x (mm)": 3, "y (mm)": 2}, "3 × 2 pixels"),
        ({"angle": 4, "temperature": 2}, "4 angles at each of 2 temperatures"),
    ],
)
def test_the_size_of_a_series_is_english(sizes, words):
    assert series_size({name: np.arange(size) for name, size in sizes.items()}) == words
