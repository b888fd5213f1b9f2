"""``budget``, ``nuisance`` and ``derive`` on every kind of fit."""

import functools

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import IDEAL, quietly
from tests.studies.model_fit.samples import BAND, doped_series, fitted, series_of, slab, slab_scan

UNKNOWN = slab(400, ts.Unknown(name="x"))


def drifted(scan, delay=0.008, gain=1.006):
    return ts.Measurement(
        scan.reference, ts.Trace(scan.sample.time + delay, gain * scan.sample.field)
    )


@functools.cache
def fit_of(kind):
    if kind == "model":
        return fitted(drifted(slab_scan()), slab(420, 3.3), ["slab.thickness", "slab.n"])
    if kind == "dispersion":
        scan = drifted(slab_scan(index=oracle.drude(11.7, 40, 0.2)))
        return ts.fit_dispersion(scan, UNKNOWN, ts.Drude(), BAND, fitter="newton")
    if kind == "thicknesses":
        return ts.fit_thicknesses(drifted(slab_scan()), slab(420), "slab", band=BAND)
    if kind == "scan":
        return ts.find_thickness(slab_scan(410), UNKNOWN, band=BAND)
    if kind == "joint":
        seen = [
            ts.Observation(slab_scan(d), ts.Stack([ts.Layer(name, d + 2, ts.Unknown(name="x"))]))
            for name, d in (("thin", 400), ("thick", 700))
        ]
        return ts.extract_joint(seen, BAND, 0.1, thicknesses=["thin"], drift=True, fitter="newton")
    if kind == "series":
        reference, series = doped_series()
        stack, shared = slab(400, ts.Drude()), "slab.background"
        return fitted(series, stack, "slab.*", reference_trace=reference, shared=shared)
    reference, series = series_of([3.42, 3.42])
    if kind == "map":
        return ts.fit_thicknesses(series, slab(420), "slab", band=BAND, reference_trace=reference)
    free = "slab.thickness"
    return quietly(fitted, series, UNKNOWN, free, reference_trace=reference, shared=free)


KINDS = ["model", "dispersion", "thicknesses", "scan", "joint", "series", "map", "averaged"]


def values_and_errors(fit):
    if isinstance(fit, ts.ThicknessScan):
        return {"slab.thickness": (fit.thickness, fit.thickness_total_std)}
    return {name: (value, fit.total_errors[name]) for name, value in fit.values.items()}


@pytest.mark.parametrize("kind", KINDS)
def test_the_sources_add_up_to_the_total_and_a_function_follows_the_chain_rule(kind):
    fit = fit_of(kind)
    for name, (value, total) in values_and_errors(fit).items():
        errors = fit.budget[name]
        assert "noise" in errors
        assert {np.shape(error) for error in errors.values()} == {np.shape(value)}
        assert np.linalg.norm(list(errors.values()), axis=0) == pytest.approx(total)
        square, error = fit.derive(f"{name} ** 2")
        assert square == pytest.approx(value**2)
        assert error == pytest.approx(2 * np.abs(value) * total, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_they_survive_saving(kind, tmp_path):
    fit = fit_of(kind)
    fit.save(tmp_path / "fit.json")
    loaded, product = type(fit).load(tmp_path / "fit.json"), " * ".join(values_and_errors(fit))
    # The search for a thickness by its echo holds the drift, and does not fit it.
    assert ("delay" in " ".join(fit.nuisance)) == (kind not in ("scan", "averaged"))
    np.testing.assert_equal(loaded.nuisance, fit.nuisance)
    assert list(loaded.budget) == list(fit.budget)
    for name, errors in fit.budget.items():  # a sum of squares rounds by its layout in memory
        assert list(loaded.budget[name]) == list(errors)
        for source, error in errors.items():
            np.testing.assert_allclose(loaded.budget[name][source], error, rtol=1e-14)
    np.testing.assert_equal(loaded.derive(product), fit.derive(product))


@pytest.mark.parametrize("kind", ["model", "dispersion", "thicknesses"])
def test_the_nuisances_hold_the_drift_that_was_put_in(kind):
    nuisance = fit_of(kind).nuisance
    for name, true, prior in (("delay", 0.008, 0.01), ("gain", 1.006, 0.01)):
        value, error = nuisance[name]
        assert abs(value - true) < 3 * error
        assert 0 < error <= prior


def test_stated_and_exact_inputs_are_named_as_they_are_fitted():
    def stack(thickness, **doubts):
        return ts.Stack([ts.Layer("film", 30, 2.0), ts.Layer("base", thickness, 3.42, **doubts)])

    scan = ts.simulate(stack(403), reference=ts.Stack(stack(401).layers[1:]), noise=1e-4)
    stated, exact = stack(400, thickness_std=2, mismatch_std=2), IDEAL
    fit = fitted(scan, stated, "film.n", reference=ts.Stack(stated.layers[1:]), instrument=exact)
    assert set(fit.nuisance) == {"base.thickness", "base.mismatch", "base.echo_size"}
    assert fit.nuisance["base.thickness"][0] == pytest.approx(403, abs=0.05)
    assert fit.nuisance["base.mismatch"][0] == pytest.approx(2, abs=0.05)


def test_each_observation_has_its_own_drift():
    scans = {"late": drifted(slab_scan(), 0.01), "early": drifted(slab_scan(seed=1), -0.01)}
    seen = [ts.Observation(scan, slab(), name=name) for name, scan in scans.items()]
    nuisance = ts.fit_model(seen, free="slab.n", band=BAND, fitter="newton").nuisance
    assert nuisance["late.delay"][0] - nuisance["early.delay"][0] == pytest.approx(0.02, abs=1e-3)


def test_a_thickness_fits_budget_is_read_either_way():
    budget = fit_of("thicknesses").budget
    assert next(iter(budget)) == "noise"
    for source, by_layer in budget.items():
        assert budget["slab.thickness"][source] == budget["slab"][source] == by_layer["slab"]
    assert fit_of("map").derive("slab.thickness - slab")[1].tolist() == [0, 0]


def test_a_series_has_the_carriers_of_its_single_fits():
    (reference, series), stack = doped_series(), slab(400, ts.Drude())
    keywords = {"instrument": ts.Instrument(convergence=0)}
    carriers = fitted(series, stack, "slab.*", reference_trace=reference, **keywords).carriers(0.26)
    alone = fitted(ts.Measurement(reference, series[2]), stack, "slab.*", **keywords)
    for name, (value, error) in alone.carriers(0.26).items():
        assert carriers[name][0][2] == pytest.approx(value, abs=0.1 * error)
        assert carriers[name][1][2] == pytest.approx(error, rel=0.02)


def test_a_stored_series_has_its_budget_nuisances_and_correlations():
    fit = ts.ModelFit.load(ROOT / "tests/stored/model-fit-series-3.json")
    errors = list(fit.budget["slab.n"].values())
    assert np.linalg.norm(errors, axis=0) == pytest.approx(fit.total_errors["slab.n"])
    assert fit.nuisance["gain"][0] == pytest.approx([1, 1], abs=0.01)
    # An echo times the product far better than the scan tells its factors apart.
    value, error = fit.derive("slab.n * slab.thickness")
    assert value == pytest.approx([1320, 1360], rel=1e-3)
    assert (error < 0.2 * 400 * fit.total_errors["slab.n"]).all()


def test_a_trace_without_a_fit_has_no_errors():
    reference, series = series_of([3.3, 3.4, 3.5])
    broken = ts.Series(series.time, series.fields * [[1], [0], [1]])
    fit = quietly(fitted, broken, slab(), "slab.n", reference_trace=reference, chunk=1)
    for numbers in (*fit.budget["slab.n"].values(), *fit.nuisance["gain"], *fit.derive("slab.n")):
        assert np.isnan(numbers).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (ts.ModelFit, "model-fit"),
        (ts.ModelFit, "model-fit-series"),
        (ts.DispersionFit, "dispersion-fit"),
        (ts.ThicknessFit, "thickness-fit"),
        (ts.ThicknessMap, "thickness-map"),
        (ts.ThicknessScan, "thickness-scan"),
        (ts.JointResult, "joint"),
    ],
)
def test_an_old_file_gives_what_it_has_and_says_what_it_lacks(kind, name):
    fit = kind.load(ROOT / f"tests/stored/{name}-2.json")
    for parameter in fit.budget if kind is ts.ThicknessScan else fit.values:
        total = np.linalg.norm(list(fit.budget[parameter].values()), axis=0)
        assert fit.derive(f"2 * {parameter}")[1] == pytest.approx(2 * total, nan_ok=True)
    with pytest.raises(ts.InputError, match=r"earlier thzstack.*Fit the traces again"):
        _ = fit.nuisance
    if name == "model-fit-series":
        with pytest.raises(ts.InputError, match="did not keep the correlation"):
            fit.derive("slab.n * slab.thickness")
