"""``fit[3]``, and a fitted model over its data."""

import pickle

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import quietly
from tests.studies.model_fit.samples import (
    BAND,
    SIGMAS,
    doped_series,
    fitted,
    series_of,
    slab,
    slab_scan,
)


@pytest.fixture(scope="module")
def doped():
    reference, series = doped_series()
    stack, shared = slab(400, ts.Drude()), "slab.background"
    return fitted(series, stack, "slab.*", reference_trace=reference, shared=shared)


@pytest.fixture(scope="module")
def image():
    """Four plates, of which the one at (0, 1) is a flat trace."""
    reference, line = series_of([3.3, 3.35, 3.4, 3.45])
    fields = (line.fields * [[1], [0], [1], [1]]).reshape(2, 2, -1)
    return reference, ts.Series(line.time, fields)


def points_and_model(panel):
    """The (frequency, value) of each set of points, and of each line through them."""
    points = [container.lines[0] for container in panel.containers]
    lines = [line for line in panel.lines if line not in points]
    return [[line.get_xydata().T for line in kind] for kind in (points, lines)]


def test_a_trace_has_the_series_numbers_and_its_own_stack_and_figure(doped):
    one, name = doped[-3], "slab.conductivity"
    assert one.shape == ()
    assert one.values[name] == doped.values[name][1] == one.stack["slab"].index.conductivity
    assert one.values["slab.background"] == doped.values["slab.background"]
    assert one.budget[name]["noise"] == doped.budget[name]["noise"][1]
    assert one.nuisance["gain"] == tuple(part[1] for part in doped.nuisance["gain"])
    assert one.carriers(1)["density"][1] == pytest.approx(doped.carriers(1)["density"][1][1])
    assert one.correlations[name][name] == pytest.approx(1)
    assert "T (K) = 200" in one.notes[0]
    measured, _, residual = (line.get_ydata() for x in one.plot().axes for line in x.lines)
    np.testing.assert_array_equal(measured, doped_series()[1].fields[1])
    assert 0.5e-4 < residual.std() < 3e-4
    assert [each.values[name] for each in doped] == doped.values[name].tolist()


def test_a_trace_is_saved_with_its_figure_and_a_series_can_be_pickled(doped, tmp_path):
    one = pickle.loads(pickle.dumps(doped))[2]
    one.save(tmp_path / "one.json")
    loaded = ts.ModelFit.load(tmp_path / "one.json")
    assert loaded == one
    assert loaded.budget == one.budget
    assert loaded.plot().axes[0].lines


def test_a_loaded_series_gives_each_traces_numbers_and_says_what_it_cannot_do(doped, tmp_path):
    doped.save(tmp_path / "fit.json")
    loaded = ts.ModelFit.load(tmp_path / "fit.json")
    assert (loaded[3].values, loaded[3].budget) == (doped[3].values, doped[3].budget)
    assert loaded[3].stack["slab"].index.conductivity == pytest.approx(SIGMAS[3], rel=0.01)
    for attempt in (loaded[3].plot, loaded[3].sample, lambda: loaded.plot(quantity="index")):
        with pytest.raises(ts.InputError, match=r"loaded fit cannot.*Fit the traces again"):
            attempt()
    old = ts.ModelFit.load(ROOT / "tests/stored/model-fit-series-2.json")
    assert old[1].stack["slab"].index.index(np.ones(1)).real == pytest.approx(3.4, abs=0.02)


def test_a_pixel_takes_a_tuple_and_one_without_a_fit_says_why(image):
    reference, series = image
    fit = quietly(fitted, series, slab(), "slab.n", reference_trace=reference)
    assert fit[1, -1].values["slab.n"] == pytest.approx(3.45, abs=0.01)
    assert (fit[1, 0].warnings, fit[1, 0].valid) == ((), True)
    flat = fit[0, 1]
    assert [warning.code for warning in flat.warnings] == ["flat-trace"]
    assert not flat.valid
    assert "nan" in repr(flat)
    with pytest.raises(ts.InputError, match=r"\[0, 1\] has no fit.*is flat"):
        flat.plot()
    with pytest.raises(ts.InputError, match="2 whole numbers"):
        fit[1]
    with pytest.raises(IndexError, match=r"no trace \[2, 0\]"):
        fit[2, 0]
    with pytest.raises(ts.InputError, match="Only the fit of a series"):
        fit[1, 0][0]
    assert len(fit.plot(quantity="trace").axes[1].lines) == 3


def test_a_pixel_of_a_thickness_map_is_a_thickness_fit(image):
    reference, series = image
    gauged = quietly(ts.fit_thicknesses, series, slab(), "slab", reference_trace=reference)
    one = gauged[1, 0]
    assert one.values["slab"] == gauged.values["slab"][1, 0]
    assert one.total_errors["slab"] == pytest.approx(gauged.total_errors["slab"][1, 0])
    assert one.errors["slab"] == pytest.approx(gauged.errors["slab"][1, 0])
    np.testing.assert_array_equal(one.plot().axes[0].lines[0].get_ydata(), series.fields[1, 0])
    with pytest.raises(ts.InputError, match="is flat"):
        gauged[0, 1]


def test_a_trace_with_an_unknown_has_its_spectrum():
    reference, series = series_of([3.3, 3.4])
    stack = slab(405, ts.Unknown(name="x"))
    fit = quietly(fitted, series, stack, "slab.thickness", reference_trace=reference)
    assert fit[1]["x"].n == pytest.approx(3.4, abs=0.01)
    assert fit[1]["x"].uncertainty("absorption").shape == fit[1]["x"].frequency.shape
    with pytest.raises(ts.InputError, match="pick a trace"):
        fit["x"]


def test_a_series_draws_each_traces_model_over_its_points(doped):
    real, imaginary, _ = doped.plot(quantity="conductivity").axes
    assert real.get_ylabel() == r"Conductivity, Re $\sigma$ (S/m)"
    for panel, part in ((real, np.real), (imaginary, np.imag)):
        for curves in points_and_model(panel):
            for (frequency, shown), true in zip(curves, SIGMAS, strict=True):
                expected = part(true / (1 - 2j * np.pi * frequency * 0.2))
                assert np.median(np.abs(shown - expected)) < 0.15


def test_the_points_lack_the_drift_that_the_model_lacks():
    def coated(film):
        return ts.Stack([ts.Layer("film", 0.1, film), ts.Layer("base", 1000, 1.95)])

    metal, bare = ts.Drude(5e4, 0.08, background=1), coated(1)
    scan = ts.simulate(coated(metal), reference=bare, noise=1e-4)
    late = ts.Trace(scan.sample.time + 0.01, 1.01 * scan.sample.field)
    free = ["film.conductivity", "film.scattering_time"]
    fit = fitted(ts.Measurement(scan.reference, late), coated(metal), free, reference=bare)
    for panel in fit.plot(quantity="conductivity").axes:
        ((frequency, points),), (model,) = points_and_model(panel)
        # The drift alone would move the points by some 5000 S/m.
        assert np.median(np.abs(points - np.interp(frequency, *model))) < 200
    (_, base), _ = (curves[0] for curves in points_and_model(fit.plot(layer="base").axes[0]))
    assert np.median(base) == pytest.approx(1.95, abs=1e-3)
    with pytest.raises(ts.InputError, match="Did you mean 'film'"):
        fit.plot(layer="flim")


def test_each_observation_has_its_points_in_reflection_too():
    line, mirror = ts.Lorentz(1.0, 0.3, 0.1, background=4), ts.Reflection(mirror=True)
    stack = slab(600, line)
    reflected = ts.simulate(stack, geometry=mirror, noise=1e-4)
    seen = [
        ts.Observation(slab_scan(600, oracle.lorentz(4, [(1.0, 0.3, 0.1)])), stack, name="T"),
        ts.Observation(reflected, stack, geometry=mirror, name="R"),
    ]
    panel = ts.fit_model(seen, free="slab.*", band=BAND, fitter="newton").plot(quantity="n").axes[0]
    points, _ = points_and_model(panel)
    assert len(points) == 2
    for frequency, n in points:
        assert np.median(np.abs(n - line.index(frequency).real)) < 0.01


def test_a_spectrum_has_points_and_draws_and_a_power_has_only_draws():
    frequency, random = np.linspace(0.3, 1.5, 120), np.random.default_rng(0)
    trip = np.exp(2j * np.pi * frequency * 400 / oracle.C)
    ratio = 8 / 9 * trip / (1 - trip**4 / 9)  # a plate of n = 2
    ratio += 1e-3 * random.standard_normal((120, 2)) @ [1, 1j]
    fit = ts.fit_model(ts.Spectrum(frequency, ratio), slab(400, 2.01), "slab.n", fitter="newton")
    ((_, n),), _ = points_and_model(fit.plot(quantity="n").axes[0])
    assert np.median(np.abs(n - fit.values["slab.n"])) < 1e-3
    power = ts.Spectrum.from_power(frequency, np.abs(ratio) ** 2)
    exact = {"fitter": "newton", "instrument": ts.Instrument(convergence=0)}
    fit = ts.fit_model(power, slab(400, 2.01), "slab.n", **exact)
    assert fit.sample(300)["slab.n"].std() == pytest.approx(fit.total_errors["slab.n"], rel=0.2)
    (curve,) = (line for line in fit.plot(quantity="n").axes[0].lines if len(line.get_ydata()))
    assert curve.get_ydata() == pytest.approx(fit.values["slab.n"])


def test_figures_name_quantities_and_units(doped):
    labels = [panel.get_ylabel() for panel in doped.plot().axes]
    assert labels == [r"DC conductivity $\sigma_{0}$ (S/m)", r"Scattering time $\tau$ (ps)"]
    (text,) = doped[0].plot().axes[0].texts
    assert "slab." not in text.get_text()
