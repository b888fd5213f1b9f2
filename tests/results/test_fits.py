"""Printing, drawing and saving a ModelFit, a DispersionFit and a ThicknessScan."""

import re

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import fit_ideal
from tests.studies.model_fit.samples import BAND, fitted, ideal, series_of, slab, slab_scan
from thzstack.display import with_error

FREE = ["slab.thickness", "slab.n"]
UNKNOWN = slab(400, ts.Unknown())
DOPED = oracle.drude(11.7, 40, 0.2)
CHARGE, MASS = 1.602176634e-19, 9.1093837e-31


@pytest.fixture(scope="module")
def single():
    return fitted(slab_scan(), slab(420, 3.3), FREE)


@pytest.fixture(scope="module")
def series():
    reference, own = series_of([3.3, 3.35, 3.4, 3.45])
    return ideal(own, slab(420, 3.3), FREE, reference_trace=reference, shared=FREE[0])


@pytest.fixture(scope="module")
def with_unknown():
    return ideal(slab_scan(), slab(420, ts.Unknown(name="x")), FREE[0])


@pytest.fixture(scope="module")
def drude():
    return fit_ideal(slab_scan(index=DOPED), UNKNOWN, ts.Drude(), BAND, fitter="newton")


@pytest.fixture(scope="module")
def thickness():
    return ts.find_thickness(slab_scan(410), UNKNOWN, band=BAND)


def drawn(fit):
    figure = fit.plot()
    figure.canvas.draw()
    return [line.get_xydata() for panel in figure.axes for line in panel.lines]


@pytest.mark.parametrize("name", ["single", "series", "with_unknown", "drude", "thickness"])
def test_a_loaded_fit_prints_draws_and_tabulates_alike(name, request, tmp_path):
    pandas, fit = pytest.importorskip("pandas"), request.getfixturevalue(name)
    for suffix in ("json", "csv"):
        fit.save(tmp_path / f"fit.{suffix}")
    loaded = type(fit).load(tmp_path / "fit.json")
    assert (repr(loaded), loaded._repr_html_()) == (repr(fit), fit._repr_html_())
    np.testing.assert_equal(drawn(loaded), drawn(fit))
    pandas.testing.assert_frame_equal(loaded.to_dataframe(), fit.to_dataframe())
    table = pandas.read_csv(tmp_path / "fit.csv").fillna({"unit": ""})
    pandas.testing.assert_frame_equal(table, fit.to_dataframe(), check_dtype=False)
    with pytest.raises(ts.InputError, match=r"fit\.json"):
        ts.Result.load(tmp_path / "fit.json")


def test_the_summary_has_each_value_with_its_errors(single, series):
    value, total = single.values[FREE[0]], single.total_errors[FREE[0]]
    assert f"slab.thickness = {with_error(value, single.errors[FREE[0]])} um" in repr(single)
    assert f"um (total ± {total:#.2g})" in repr(single)
    assert "4 traces along T (K), 0 flagged" in repr(series)
    lowest, highest = re.search(r"= (\S+) to (\S+) ± ", repr(series)).groups()
    assert (float(lowest), float(highest)) == pytest.approx((3.3, 3.45), abs=5e-4)


def test_the_figure_has_the_trace_the_model_and_their_difference(single):
    measured, modelled, residual = (x[:, 1] for x in drawn(single))
    np.testing.assert_array_equal(measured, slab_scan().sample.field)
    assert residual == pytest.approx(measured[: modelled.size] - modelled)
    assert 0.5e-4 < residual.std() < 3e-4


def test_a_series_draws_and_lists_its_own_values_against_the_axis(series):
    pytest.importorskip("pandas")
    (panel,), table = series.plot().axes, series.to_dataframe()
    expected = np.column_stack([[100, 200, 300, 400], series.values["slab.n"]])
    np.testing.assert_array_equal(panel.lines[-1].get_xydata(), expected)
    np.testing.assert_array_equal(table[["T (K)", "slab.n"]], expected)
    assert set(table["slab.thickness"]) == {series.values["slab.thickness"]}


def test_an_image_draws_a_map():
    reference, line = series_of([3.3, 3.35, 3.4, 3.45])
    image = ts.Series(line.time, line.fields.reshape(2, 2, -1))
    fit = ideal(image, slab(), "slab.n", reference_trace=reference)
    shown = fit.plot().axes[0].collections[0].get_array()
    assert shown.ravel().tolist() == pytest.approx([3.3, 3.4, 3.35, 3.45], abs=1e-3)


def test_carriers_and_their_errors_follow_from_the_fit(drude):
    names, mass = ("conductivity", "scattering_time"), 0.26 * MASS
    mean, std = (np.array([own[x] for x in names]) for own in (drude.values, drude.total_errors))
    for correlation in (-0.8, 0.8):
        matrix = np.array([[1, correlation], [correlation, 1]])
        table = {
            a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix, strict=True)
        }
        found = attrs.evolve(drude, correlations=table, signed_budget=None).carriers(0.26)
        draws = np.random.default_rng(0).multivariate_normal(np.zeros(2), matrix, 20_000)
        sigma, tau = (mean + std * draws).T * [[1], [1e-12]]
        own = 1e-6 * sigma * mass / (CHARGE**2 * tau), 1e4 * CHARGE * tau / mass
        for (value, error), draw in zip(found.values(), own, strict=True):
            assert value == pytest.approx(draw.mean(), rel=1e-4)
            assert error == pytest.approx(draw.std(), rel=0.03)
    assert list(found) == ["density", "mobility"]


def test_carriers_need_a_conducting_term_and_a_mass(drude):
    with pytest.raises(ts.InputError, match="mass"):
        drude.carriers(-1)
    scan = slab_scan(600, oracle.lorentz(2.6, [(1.0, 0.2, 0.02)]))
    line = fit_ideal(scan, slab(600, ts.Unknown()), ts.Lorentz(), BAND, fitter="newton")
    with pytest.raises(ts.InputError, match="need a Drude"):
        line.carriers(0.26)


def test_the_drude_figure_leaves_the_lattice_out(drude):
    lines = {x.get_label(): x.get_xydata().T for x in drude.plot().axes[1].lines}
    for label in ("At each frequency", "Model"):
        frequency, shown = lines[label]
        assert shown == pytest.approx((40 / (1 - 2j * np.pi * frequency * 0.2)).imag, abs=0.5)


def test_stored_fits_open():
    def load(kind, name):
        fit = kind.load(ROOT / f"tests/stored/{name}-2.json")
        assert drawn(fit)
        return fit

    single, series = (load(ts.ModelFit, x) for x in ("model-fit", "model-fit-series"))
    assert single.values == pytest.approx({"slab.thickness": 200, "slab.n": 3.42}, rel=0.01)
    assert series.values["slab.n"] == pytest.approx([3.3, 3.4], abs=0.02)
    assert series.coordinates["T (K)"].tolist() == [100, 200]
    drude = load(ts.DispersionFit, "dispersion-fit")
    assert drude.values["conductivity"] == pytest.approx(40, rel=0.05)
    assert load(ts.ThicknessScan, "thickness-scan").thickness == pytest.approx(200, abs=1)
