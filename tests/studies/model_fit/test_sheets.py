"""A sheet with a model of its carriers, against Tinkham's formula."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import BAND, IDEAL

SUBSTRATE, MASS = 1.95, 0.05
CONDUCTANCES, TIMES = np.array([1e-3, 2e-3, 4e-3]), np.array([0.15, 0.1, 0.06])
BARE = ts.Stack(back=SUBSTRATE)


def scan_of(conductance, time, backscattering=0.0, seed=0):
    denominator = 1 - 2j * np.pi * oracle.FREQUENCY * time
    sheet = conductance / denominator * (1 + backscattering / denominator)
    ratio = (1 + SUBSTRATE) / (1 + SUBSTRATE + 376.730 * sheet)
    return oracle.record([1, ratio], 12, noise=1e-4, seed=seed).cropped((16.01, 30.01))


def fit(scan, model, free="film.*", **keywords):
    stack = ts.Stack([ts.Sheet("film", model)], back=SUBSTRATE)
    return ts.fit_model(scan, stack, free, BAND, reference=BARE, instrument=IDEAL, **keywords)


@pytest.fixture(scope="module")
def series_fit():
    scans = [scan_of(*values) for values in zip(CONDUCTANCES, TIMES, strict=True)]
    series = ts.Series(scans[0].sample.time, [scan.sample.field for scan in scans])
    return fit(series, ts.Drude(), reference_trace=scans[0].reference, progress=False)


def test_a_series_of_sheets_has_carriers_per_square_centimetre(series_fit):
    assert series_fit.units == {"film.conductivity": "S", "film.scattering_time": "ps"}
    mobility = 1.602177e-19 * 1e-12 * TIMES / (MASS * 9.109384e-31)
    expected = {
        "mobility": 1e4 * mobility,
        "density": 1e-4 * CONDUCTANCES / (1.602177e-19 * mobility),
    }
    for name, (value, error) in series_fit.carriers(MASS).items():
        assert value == pytest.approx(expected[name], rel=0.01)
        assert (np.abs(value - expected[name]) < 4 * error).all()


def test_a_trace_of_it_agrees_with_the_fit_of_an_unknown_sheet(series_fit):
    stack = ts.Stack([ts.Sheet("film", ts.Unknown())], back=SUBSTRATE)
    scan = scan_of(CONDUCTANCES[0], TIMES[0])
    alone = ts.fit_dispersion(scan, stack, ts.Drude(), BAND, instrument=IDEAL).carriers(MASS)
    for name, pair in series_fit[0].carriers(MASS).items():
        assert pair == pytest.approx(alone[name], rel=0.05)


def test_it_is_drawn_as_a_sheet(series_fit):
    figure = series_fit.plot(quantity="sheet_conductance")
    assert "S)" in figure.axes[0].get_ylabel()
    with pytest.raises(ts.InputError, match="sheet_conductance"):
        series_fit.plot(quantity="index")


def test_confined_carriers_are_bounded_in_siemens_and_saved(tmp_path):
    free = {"film.*": {}, "film.conductivity": {"min": 1e-3, "max": 5e-3}}
    fitted = fit(scan_of(2e-3, 0.1, -0.6), ts.DrudeSmith(), free)
    assert list(fitted.values.values()) == pytest.approx([2e-3, 0.1, -0.6], rel=0.01)
    fitted.save(tmp_path / "fit.json")
    assert ts.ModelFit.load(tmp_path / "fit.json").stack == fitted.stack


def test_the_stored_file_opens():
    stored = ts.ModelFit.load(ROOT / "tests/stored/sheet-fit-3.json")
    assert stored.carriers(MASS)["density_1"][0] == pytest.approx(1.183e12, rel=0.01)


@pytest.mark.parametrize("model", [ts.Lorentz(), ts.Drude(background=4), ts.Drude() + ts.Debye()])
def test_a_permittivity_is_refused(model):
    with pytest.raises(ts.InputError, match="only Drude and DrudeSmith"):
        ts.Sheet("film", model)
