"""The errors of derived quantities, against the scatter of simulated scans and closed forms."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.studies.model_fit.samples import slab, slab_scan

BAND = (0.5, 1.5)
FILM, BASE = oracle.drude(1, 5e4, 0.08), (1000, 1.95)
STACK = ts.Stack([ts.Layer("film", 0.1, ts.Unknown()), ts.Layer("base", *BASE)])
QUANTITIES = [
    "n",
    "k",
    "index",
    "permittivity",
    "loss_tangent",
    "absorption",
    "conductivity",
    "photoconductivity",
    "sheet_conductance",
]
CHARGE, MASS = 1.602176634e-19, 9.1093837e-31
DELAY_STD = 0.002

# A film so thin is rightly told that the assumed drift matters.
pytestmark = pytest.mark.filterwarnings("ignore:.*Uncertainties that were assumed")


def film_scan(delay=0.0, noise=1e-7):
    bare, coated = (oracle.amplitudes(layers)[1] for layers in ([BASE], [(0.1, FILM), BASE]))
    through_air = np.exp(-2j * np.pi * oracle.FREQUENCY * 0.1 / 299.792458)
    return oracle.record((bare, coated * through_air * oracle.drift(delay)), 12, noise=noise)


def extracted(scan, stack=STACK):
    instrument = ts.Instrument(delay_std=DELAY_STD, gain_std=0, convergence=0)
    return ts.extract(scan, stack, BAND, 0.25, fitter="newton", instrument=instrument)


@pytest.fixture(scope="module")
def result():
    return extracted(film_scan())


@pytest.mark.parametrize("quantity", QUANTITIES)
def test_an_error_is_what_one_standard_deviation_of_drift_does(result, quantity):
    early, late = (extracted(film_scan(sign * DELAY_STD)) for sign in (-1, 1))
    change = (getattr(late, quantity) - getattr(early, quantity)) / 2
    expected = np.abs([change.real, change.imag] if np.iscomplexobj(change) else change)
    assert np.array(result.uncertainty(quantity)) == pytest.approx(
        expected, rel=0.05, abs=0.02 * expected.max()
    )


def test_the_total_adds_what_is_assumed():
    result = ts.extract(film_scan(), STACK, BAND, 0.25, fitter="newton")
    assert result.uncertainty("n") == pytest.approx(result.n_total_std)
    assert result.uncertainty("k", total=False) == pytest.approx(result.k_std)
    assert (result.uncertainty("absorption") > 2 * result.uncertainty("absorption", False)).all()


def test_a_series_and_a_point_have_the_errors_of_the_single_result():
    scan, stack = film_scan(), STACK.replace("film", thickness_std=0.01)
    single = ts.extract(scan, stack, BAND, 0.25, fitter="newton")
    traces = ts.Series(scan.sample.time, np.array([scan.sample.field] * 2))
    series = ts.extract_series(
        scan.reference, traces, stack, BAND, 0.25, fitter="newton", progress=False
    )
    for quantity in "conductivity", "sheet_conductance":
        expected = np.array(single.uncertainty(quantity))
        assert np.array(series.uncertainty(quantity))[:, 1] == pytest.approx(expected, rel=1e-3)
        assert single.at(1.0).uncertainty(quantity) == pytest.approx(tuple(expected[:, 2]))
    assert isinstance(single.at(1.0).uncertainty("absorption"), float)
    assert series.at([0.5, 1.0, 1.1]).uncertainty("absorption").shape == (2, 3)


def test_a_sheet_has_errors_for_its_conductance_alone(result):
    sheet = extracted(film_scan(), ts.Stack([ts.Sheet("film", ts.Unknown()), STACK.layers[1]]))
    assert np.isnan(sheet.uncertainty("n")).all()
    expected = np.array(result.uncertainty("sheet_conductance"))
    assert np.array(sheet.uncertainty("sheet_conductance")) == pytest.approx(
        expected, abs=0.02 * expected.max()
    )


def test_a_file_without_signs_keeps_its_errors():
    old = ts.Result.load(ROOT / "tests/stored/result-2.json")
    real_std, _ = old.uncertainty("permittivity")
    assert real_std == pytest.approx(2 * np.hypot(old.n * old.n_total_std, old.k * old.k_total_std))


def test_a_misspelt_quantity_is_refused(result):
    with pytest.raises(ts.InputError, match="absorption"):
        result.uncertainty("absorbtion")


@pytest.fixture(scope="module")
def wafer():
    scan = slab_scan(index=oracle.drude(11.7, 40, 0.2))
    return ts.fit_model(scan, slab(400, ts.Drude()), ["slab.*"], (0.3, 2.0))


def test_a_fits_budget_adds_up_to_its_total(wafer):
    for name, errors in wafer.budget.items():
        assert "noise" in errors
        assert list(errors.values()) == sorted(errors.values(), reverse=True)
        assert np.linalg.norm(list(errors.values())) == pytest.approx(wafer.total_errors[name])


def test_a_derived_error_allows_for_correlations(wafer):
    names = "slab.conductivity", "slab.scattering_time"
    sigma, tau = (wafer.values[name] for name in names)
    of_sigma, of_tau = (wafer.total_errors[name] / wafer.values[name] for name in names)
    cross = wafer.correlations[names[0]][names[1]] * of_sigma * of_tau
    ratio = sigma / tau, sigma / tau * np.sqrt(of_sigma**2 + of_tau**2 - 2 * cross)
    for fit in wafer, attrs.evolve(wafer, signed_budget=None):
        assert fit.derive("slab.conductivity / slab.scattering_time") == pytest.approx(ratio, 1e-4)
    assert wafer.derive("slab.conductivity - slab.conductivity") == (0, 0)
    density = 1e6 * 0.26 * MASS / CHARGE**2 * np.array(ratio)
    assert wafer.carriers(0.26)["density"] == pytest.approx(tuple(density), rel=1e-4)
    with pytest.raises(ts.InputError, match="no parameter"):
        wafer.derive("2 * slab.mobility")


def test_a_sheets_carriers_are_counted_per_area():
    stack = ts.Stack([ts.Sheet("film", ts.Unknown()), STACK.layers[1]])
    fit = ts.fit_dispersion(film_scan(), stack, ts.Drude(), BAND, fitter="newton")
    per_cubic_metre = 5e4 * MASS / (CHARGE**2 * 0.08e-12)
    assert fit.carriers(1)["density"][0] == pytest.approx(per_cubic_metre * 0.1e-6 * 1e-4, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "name"), [(ts.ModelFit, "model-fit"), (ts.DispersionFit, "dispersion-fit")]
)
def test_a_stored_fit_has_its_budget_from_version_3(kind, name):
    old, new = (kind.load(ROOT / f"tests/stored/{name}-{version}.json") for version in (2, 3))
    for parameter, error in new.total_errors.items():
        assert old.budget[parameter] == {"total": old.total_errors[parameter]}
        assert "noise" in new.budget[parameter]
        assert np.linalg.norm(list(new.budget[parameter].values())) == pytest.approx(error)
