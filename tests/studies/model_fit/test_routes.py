"""One quantity by several routes, and what a fit records of how it was asked."""

import json

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.gauging.samples import codes
from tests.studies.model_fit.samples import BAND, fitted, ideal, series_of, slab, slab_scan

UNKNOWN = ts.Unknown()
THICKNESS = "slab.thickness"


class Counting(ts.Fitter):
    def __init__(self):
        self.calls = 0

    def solve(self, problem):
        self.calls += 1
        return ts.NewtonFitter().solve(problem)


def test_a_crystals_thickness_has_one_error_which_holds_its_azimuth():
    def crystal(axis):
        return slab(500, ts.Uniaxial(3.07, 3.41, axis=axis))

    scan = ts.simulate(crystal(30), noise=1e-4)
    gauged = ts.fit_thicknesses(scan, crystal(30), "slab", band=BAND, instrument=IDEAL)
    total = gauged.total_errors["slab"]
    unmatched = ideal(scan, crystal(30), THICKNESS, match_echoes=False)
    assert unmatched.total_errors[THICKNESS] == pytest.approx(total)
    # The assumed 2 degrees move the thickness by what the budget says.
    turned = quietly(ts.fit_thicknesses, scan, crystal(32), "slab", band=BAND, instrument=IDEAL)
    shift = abs(turned.values["slab"] - gauged.values["slab"])
    assert shift == pytest.approx(gauged.budget["azimuth"]["slab"], rel=0.3)
    assert shift > 3 * gauged.errors["slab"]


@pytest.mark.parametrize("stated", [410, 440])
def test_a_thickness_in_reflection_is_the_same_by_both_routes(stated):
    mirror = ts.Reflection(10, mirror=True)
    scan = ts.simulate(slab(400, UNKNOWN), 3.42, geometry=mirror, noise=1e-4)
    fit = fitted(scan, slab(stated, UNKNOWN), THICKNESS, geometry=mirror)
    scanned = ts.find_thickness(scan, slab(stated, UNKNOWN), band=BAND, geometry=mirror)
    assert scanned.thickness == pytest.approx(400, abs=0.1)
    assert fit.values[THICKNESS] == pytest.approx(scanned.thickness, abs=0.01)
    assert fit.errors[THICKNESS] == pytest.approx(scanned.thickness_std, rel=0.05)
    assert fit.total_errors[THICKNESS] == pytest.approx(scanned.thickness_total_std, rel=0.05)


@pytest.mark.parametrize("gauge", [0, 5])
def test_both_routes_say_why_a_scan_does_not_tell_the_thickness(gauge):
    stack = slab(3000, UNKNOWN, thickness_std=gauge)
    scan = ts.simulate(stack, 3.42, noise=1e-4)
    scan = scan.cropped((scan.sample.time[0], scan.sample.time[scan.sample.field.argmax()] + 15))
    fit = quietly(fitted, scan, stack, THICKNESS, band=(0.3, 1.0))
    scanned = quietly(ts.find_thickness, scan, stack, band=(0.3, 1.0))
    (refusal,) = (warning for warning in fit.warnings if warning.code == "no-thickness")
    assert refusal.details["reason"] == scanned.warnings[0].details["reason"] == "echo-too-late"
    assert refusal.details["round_trip"] > refusal.details["usable"]


def test_a_checkpoint_belongs_to_its_step(tmp_path):
    reference, series = series_of([3.4])
    keywords = {"reference_trace": reference, "checkpoint": tmp_path, "progress": False}
    for _ in range(2):
        ideal(series, slab(410, UNKNOWN), THICKNESS, step=0.02, **keywords)
    with pytest.raises(ts.InputError, match="other traces or settings"):
        ideal(series, slab(410, UNKNOWN), THICKNESS, step=0.03, **keywords)


def test_observations_keep_their_order():
    known = ts.Observation(slab_scan(), slab(402), name="known", instrument=IDEAL)
    other = ts.Stack([ts.Layer("other", 300, UNKNOWN)])
    unknown = ts.Observation(slab_scan(300, 2.0), other, name="unknown", instrument=IDEAL)
    fit = fitted([known, unknown], free=THICKNESS)
    assert [observation.name for observation in fit.observations] == ["known", "unknown"]
    assert fit.stack.layers[0].thickness == pytest.approx(400, abs=0.1)
    assert [trace is None for trace in fit._modelled] == [False, True]


def test_a_users_fitter_is_recorded_only_where_it_is_called():
    fitter = Counting()
    known = ideal(slab_scan(), slab(410), THICKNESS, fitter=fitter)
    assert (known.settings.fitter, fitter.calls) == (ts.NewtonFitter(), 0)
    with_unknown = ideal(slab_scan(), slab(410, UNKNOWN), THICKNESS, fitter=fitter)
    assert with_unknown.settings.fitter is fitter
    assert fitter.calls


def test_a_dispersion_fits_warning_names_its_parameters_in_text_and_details():
    scan = slab_scan(400, oracle.drude(11.7, 40, 0.2))
    keywords = {"thicknesses": "slab", "parameters": {"thickness": {"min": 402}}}
    fit = quietly(ts.fit_dispersion, scan, slab(410, UNKNOWN), ts.Drude(), BAND, **keywords)
    warning = fit.warnings[list(codes(fit)).index("parameter-on-bound")]
    assert warning.details["values"][0][:2] == ("thickness", pytest.approx(402))
    assert "at thickness = 402 um" in warning


FITS = {
    "model": lambda: fitted(slab_scan(), slab(410, 3.3), [THICKNESS, "slab.n"]),
    "gauge": lambda: ts.fit_thicknesses(slab_scan(), slab(410), "slab", band=BAND),
    "scan": lambda: ts.find_thickness(slab_scan(), slab(410, UNKNOWN), band=BAND),
    "dispersion": lambda: ts.fit_dispersion(
        slab_scan(400, oracle.drude(11.7, 40, 0.2)),
        slab(400, UNKNOWN),
        ts.Drude(),
        BAND,
        fitter="newton",
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_fit_keeps_its_signed_budget_and_opens_without_one(kind, tmp_path):
    fit, path = FITS[kind](), tmp_path / "fit.json"
    totals = [fit.thickness_total_std] if kind == "scan" else list(fit.total_errors.values())
    np.testing.assert_allclose(fit._signed_budget.std(), totals)
    fit.save(path)
    assert type(fit).load(path)._signed_budget == fit._signed_budget

    document = json.loads(path.read_text(encoding="utf-8"))
    del document["content"]["signed_budget"]
    path.write_text(json.dumps(document), encoding="utf-8")
    older = type(fit).load(path)
    assert (older._signed_budget, repr(older)) == (None, repr(fit))
