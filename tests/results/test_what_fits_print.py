"""What a fit says where a user could otherwise quote a wrong number."""

import pytest

import thzstack as ts
from tests.helpers import quietly

QUARTZ = ts.Layer("quartz", 1000, 1.95)
FREE = ["film.conductivity", "film.scattering_time"]
KEYWORDS = {"band": (0.3, 2.0), "reference": ts.Stack([QUARTZ]), "fitter": "newton"}


def coated(conductivity):
    film = ts.Drude(conductivity, 0.08, background=4)
    return ts.Stack([ts.Layer("film", 0.1, film, thickness_std=0.01), QUARTZ])


def scan_of(conductivity, seed=0):
    return ts.simulate(coated(conductivity), reference=ts.Stack([QUARTZ]), noise=1e-3, seed=seed)


def test_a_sheet_conductance_needs_the_thickness_free_and_then_loses_its_error():
    formula = "film.conductivity * film.thickness / 1e6"
    with pytest.raises(ts.InputError, match="Name it in fit_model's free"):
        ts.fit_model(scan_of(5e4), coated(4e4), FREE, **KEYWORDS).derive(formula)
    fit = ts.fit_model(scan_of(5e4), coated(4e4), [*FREE, "film.thickness"], **KEYWORDS)
    value, error = fit.derive(formula)
    assert value == pytest.approx(5e-3, abs=2 * error)
    assert error < 0.03 * value  # although the thickness is known to 10 %


def test_a_trace_that_is_not_valid_sets_neither_a_printed_range_nor_a_scale():
    scans = [scan_of(conductivity, seed) for seed, conductivity in enumerate([5e4, 2e4, 1e-3])]
    series = ts.Series(scans[0].sample.time, [x.sample.field for x in scans], {"T": [1, 2, 3]})
    fit = quietly(
        ts.fit_model, series, coated(4e4), FREE, reference_trace=scans[0].reference, **KEYWORDS
    )
    assert fit.valid.tolist() == [True, True, False]
    assert not 0.07 < fit.values["film.scattering_time"][2] < 0.09
    *_, lowest, _, highest = str(fit).splitlines()[-1].partition("±")[0].split()
    for limits in ((float(lowest), float(highest)), fit.plot().axes[1].get_ylim()):
        assert limits == pytest.approx((0.08, 0.08), abs=0.005)


def test_a_drift_that_the_model_measures_is_no_warning_of_its_fit():
    sheet = ts.Stack([ts.Sheet("film", ts.Unknown()), QUARTZ])
    fit = ts.fit_dispersion(scan_of(5e4), sheet, ts.Drude(), band=(0.3, 2.0), fitter="newton")
    assert fit.values["conductivity"] == pytest.approx(5e-3, rel=0.05)
    assert [warning.code for warning in fit.result.warnings] == ["assumed-doubt"]
    with pytest.warns(ts.ThzstackWarning, match="were assumed"):
        ts.fit_dispersion(scan_of(5e3), sheet, ts.Drude(), band=(0.3, 2.0), fitter="newton")


def test_a_thickness_that_its_prior_holds_is_not_said_to_need_more_scans():
    pellet = ts.Stack([ts.Layer("pellet", 2000, ts.Unknown(), thickness_std=2)])
    scan = ts.simulate(pellet, 1.55 + 0.002j, ts.gaussian_pulse((0, 45)), noise=1e-4)
    assert "2 mm ± 2 um" in str(pellet)
    assert "from thickness" in str(
        ts.find_thickness(scan, pellet, "pellet", (1950, 2050), (0.3, 2.0))
    )
