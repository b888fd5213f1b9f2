"""One model through several observations."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import quietly
from tests.studies.joint.samples import SLABS, codes, observed_set

BAND = (0.4, 2.0)
OF_BASE = {"strength": 0.15, "relaxation_time": 0.05, "background": 3.7}
OF_FILM = {"strength": 0.3, "relaxation_time": 0.1, "background": 2.4}


def assert_found(fit, truth):
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 4 * fit.errors[name] < 0.1 * value, name
    assert 0.6 < fit.misfit < 1.4


def test_three_slabs_are_better_than_the_best_of_them():
    slabs = observed_set(SLABS, noise=1e-3)
    fit, last = ts.fit_dispersion(slabs, ts.Debye(), band=BAND), slabs[-1]
    alone = ts.fit_dispersion(last.scan, last.stack, ts.Debye(), BAND, instrument=last.instrument)
    assert_found(fit, OF_BASE)
    assert 0.5 < fit.errors["strength"] / alone.errors["strength"] < 0.95


def test_the_other_unknowns_stay_free_and_a_thickness_may_vary():
    two = observed_set(noise=1e-4, stated={"thick coat": 75})[::2]
    fit = ts.fit_dispersion(two, ts.Debye(), band=BAND, unknown="film", thicknesses="thick coat")
    assert_found(fit, OF_FILM | {"thickness": 70})


@pytest.mark.parametrize("base", [3.42, "base"], ids=["known plate", "unknown plate"])
def test_the_curve_goes_through_the_points_of_scans_that_drifted(base):
    plate, usual = ("plate", 500, base), ts.Instrument(convergence=0)
    samples = {f"coat {d}": [(f"coat {d}", d, "film"), plate] for d in (30, 70)}
    drifts = {"coat 30": {"drift": (0.012, 1.01)}, "coat 70": {"drift": (-0.015, 0.985)}}
    seen = observed_set(samples, changes=drifts, instrument=usual)
    seen = [attrs.evolve(each, reference=ts.Stack()) for each in seen]
    if base == "base":
        seen += observed_set({"bare": [plate]}, seed=1, instrument=usual)
    fit = quietly(ts.fit_dispersion, seen, ts.Debye(), band=BAND, unknown="film")
    lines = {line.get_label(): line for line in fit.plot(quantity="index").axes[0].lines}
    frequency, points = lines["At each frequency"].get_data()
    curve = np.interp(frequency, *lines["Model"].get_data())
    assert np.abs(points - curve).max() < 0.1 * np.abs(fit.result.n - curve).max()
    assert np.abs(points - curve).max() < 2e-3


def test_a_wrong_model_misses():
    slabs = observed_set(SLABS, noise=1e-3, truth={"base": oracle.lorentz(3, [(1, 0.2, 0.02)])})
    assert "model-misses" in codes(quietly(ts.fit_dispersion, slabs, ts.Debye(), band=BAND))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Say which one the model describes"),
        ({"unknown": "flim"}, "Did you mean 'film'"),
        ({"unknown": "film", "geometry": ts.Transmission()}, "Give it to each Observation"),
    ],
)
def test_mistakes_are_refused(keywords, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit_dispersion(observed_set(), ts.Debye(), **keywords)
