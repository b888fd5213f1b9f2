"""Draws from the posterior, against the linear errors and against closed forms."""

import sys

import attrs
import numpy as np
import pytest
from scipy import stats

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.model_fit.samples import BAND, doped_series, fitted, ideal, slab, slab_scan
from thzstack.solvers.markov_chain import run_chain
from thzstack.solvers.proposals import Peak

SCAN = slab_scan(noise=1e-3).cropped((16, 42))


@pytest.fixture(scope="module")
def plate():
    return ideal(SCAN, slab(410, 3.3), ["slab.thickness", "slab.n"])


def assert_as_total_errors(fit, draws):
    assert list(draws) == list(fit.values)
    for name, value in fit.values.items():
        assert np.std(draws[name]) == pytest.approx(fit.total_errors[name], rel=0.12), name
        assert np.mean(draws[name]) == pytest.approx(value, abs=0.2 * fit.total_errors[name])


def test_a_linear_fits_draws_have_its_errors_and_correlation(plate):
    draws = plate.sample(1000)
    assert draws["slab.n"].shape == (1000,)
    assert_as_total_errors(plate, draws)
    correlation = np.corrcoef(list(draws.values()))[0, 1]
    assert correlation == pytest.approx(plate.correlations["slab.n"]["slab.thickness"], abs=0.03)
    assert "1000 draws" in str(draws)
    _, pair, last = draws.plot().axes
    assert (pair.get_xlabel(), last.get_xlabel()) == ("Thickness $d$ (µm)", "Refractive index $n$")
    np.testing.assert_array_equal(pair.collections[0].get_offsets().T, list(draws.values()))


def test_the_seed_alone_decides_the_draws(plate):
    first = plate.sample(50)["slab.n"]
    assert first.tolist() == plate.sample(50)["slab.n"].tolist()
    assert first.tolist() != plate.sample(50, seed=1)["slab.n"].tolist()


def test_a_held_input_a_prior_and_a_tie_count():
    """The named material's index is held, and gives most of the error."""
    stack = ts.Stack([ts.Layer("coat", 60, 1.5), ts.Layer("slab", 400, ts.material("silicon"))])
    free = {
        "slab.thickness": {},
        "coat.thickness": {"std": 1},
        "coat.n": {"expr": "coat.thickness / 40"},
        "coat.k": {"vary": False},
    }
    fit = ideal(ts.simulate(stack, noise=1e-4).cropped((0, 28)), stack, free)
    assert next(iter(fit.budget["slab.thickness"])) == "material"
    draws = fit.sample(1000)
    assert_as_total_errors(fit, draws)
    assert draws["coat.n"] == pytest.approx(draws["coat.thickness"] / 40)
    assert len(draws.plot().axes) == 6


def test_a_trace_of_a_series_allows_for_the_shared_value():
    reference, series = doped_series()
    stack, shared = slab(400, ts.Drude()), "slab.background"
    fit = fitted(series, stack, "slab.*", reference_trace=reference, shared=shared)
    assert_as_total_errors(fit[2], fit[2].sample(1000))
    with pytest.raises(ts.InputError, match=r"as in fit\[0\]"):
        fit.sample()


def test_a_sheets_draws_are_in_siemens():
    stack = ts.Stack([ts.Sheet("film", ts.Unknown()), ts.Layer("base", 1000, 1.95)])
    film = ts.Stack([ts.Layer("film", 0.1, ts.Drude(5e4, 0.08, background=1)), stack.layers[1]])
    scan = ts.simulate(film, reference=film.replace("film", index=1), noise=1e-3).cropped((0, 18))
    fit = ts.fit_dispersion(scan, stack, ts.Drude(), BAND, fitter="newton", instrument=IDEAL)
    draws = fit.sample(1000)
    assert_as_total_errors(fit, draws)
    assert draws.plot().axes[1].get_xlabel().endswith("(S)")


@pytest.mark.parametrize(("index", "past"), [(3.42, -0.5), (3.42, 3), (ts.material("silicon"), 3)])
def test_near_a_bound_the_draws_are_a_truncated_gaussian(index, past):
    """The bound lies ``past`` errors beyond the best value. A named index adds a held input."""
    stack = slab(400, index)
    scan = ts.simulate(stack, noise=1e-3).cropped((0, 16))
    free = ideal(scan, stack, "slab.thickness")
    (value,), (error,) = free.values.values(), free.total_errors.values()
    bounds = {"slab.thickness": {"min": value + past * error, "value": value + 4 * error}}
    draws = quietly(ideal, scan, stack, bounds).sample(1000)["slab.thickness"]
    exact = stats.truncnorm(past, np.inf, value, error)
    assert draws.min() >= value + past * error
    assert draws.mean() == pytest.approx(exact.mean(), abs=0.25 * exact.std())
    assert draws.std() == pytest.approx(exact.std(), rel=0.2)


def test_rivals_get_the_weights_of_their_priors():
    """In transmission the data cannot tell which of two layers has which thickness."""

    def pair(first, second):
        layers = [("a", first, 3.42), ("gap", 300, 1), ("b", second, 3.42)]
        return ts.Stack([ts.Layer(*layer) for layer in layers])

    scan = ts.simulate(pair(200, 260), noise=1e-3).cropped((0, 30))
    free = {"a.thickness": {"value": 220, "std": 25}, "b.thickness": {}}
    fit = quietly(ideal, scan, pair(220, 230), free, match_echoes=False)
    assert fit.rivals
    draws = fit.sample(1000)["a.thickness"]
    likelihoods = stats.norm(220, 25).pdf([200, 260])
    fractions = [np.mean(np.abs(draws - thickness) < 2) for thickness in (200, 260)]
    assert fractions == pytest.approx(likelihoods / likelihoods.sum(), abs=0.06)


def test_a_pixel_of_a_thickness_map_keeps_its_rival_and_draws_both():
    layers = [("a", 200, 3.42), ("gap", 300, 1), ("b", 260, 3.42)]
    stack = ts.Stack([ts.Layer(*layer) for layer in layers])
    scan = ts.simulate(stack, noise=1e-3).cropped((0, 30))
    series = ts.Series(scan.sample.time, [scan.sample.field] * 2)
    keywords = {"band": BAND, "instrument": IDEAL, "reference_trace": scan.reference}
    pixel = quietly(ts.fit_thicknesses, series, stack, ["a", "b"], **keywords)[1]
    assert pixel.rivals[0]["a"] == pytest.approx(pixel.values["b"], abs=0.1)
    draws = pixel.sample(500)
    assert np.mean(draws["a"] > draws["b"]) == pytest.approx(0.5, abs=0.08)


def test_a_users_class_is_asked_only_for_values_that_it_accepts():
    @attrs.frozen
    class Lossy(ts.Material):
        loss: float = attrs.field(validator=attrs.validators.ge(0))

        def index(self, frequency):
            return 3.42 + 1j * self.loss * frequency

    fit = quietly(ideal, SCAN, slab(400, Lossy(0.001)), "slab.loss")
    assert 0 <= fit.sample(100)["slab.loss"].min() < fit.total_errors["slab.loss"]


def test_a_short_chain_warns(plate):
    with pytest.warns(ts.ThzstackWarning, match="not converged after 12 steps"):
        (warning,) = plate.sample(100, steps=12).warnings
    assert (warning.code, warning.details["steps"]) == ("not-converged", 12)


def test_a_value_that_nothing_limits_warns_until_it_has_bounds():
    """Without carriers, their scattering time is whatever its bounds allow."""
    stack, time = slab(400, ts.Drude(0, 0.2, background=3.42**2)), "slab.scattering_time"
    loose = quietly(ideal, SCAN, stack, ["slab.thickness", time])
    with pytest.warns(ts.ThzstackWarning, match=f"do not limit '{time}'"):
        assert loose.sample(100).warnings[0].code == "parameter-undetermined"
    bounded = quietly(ideal, SCAN, stack, {"slab.thickness": {}, time: {"min": 0.1, "max": 5000}})
    assert stats.kstest(bounded.sample(500)[time], stats.uniform(0, 5000).cdf).statistic < 0.08


def test_the_chain_follows_a_narrow_curved_valley():
    def log_density(points):
        along, across = points[:, 0], points[:, 1] - points[:, 0] ** 2
        return -(along**2 + (across / 0.01) ** 2) / 2

    peak, random = Peak(np.zeros(2), np.diag([1, 1e-4])), np.random.default_rng(0)
    along, height = run_chain(log_density, [peak], 2000, 1000, random, lambda *_: None).points.T
    assert stats.kstest(along, "norm").statistic < 0.05
    assert stats.kstest((height - along**2) / 0.01, "norm").statistic < 0.05


def test_what_cannot_be_drawn_is_refused_with_a_remedy(plate, tmp_path, monkeypatch):
    for arguments in ({"count": 0}, {"count": 2.5}, {"seed": -1}, {"steps": 3}):
        with pytest.raises(ts.InputError, match="must be"):
            plate.sample(**arguments)
    plate.save(tmp_path / "fit.json")
    with pytest.raises(ts.InputError, match="Fit the traces again"):
        ts.ModelFit.load(tmp_path / "fit.json").sample()
    scan = slab_scan(index=oracle.drude(11.7, 40, 0.2))
    with pytest.raises(ts.InputError, match="in the place of every Unknown"):
        ideal(scan, slab(405, ts.Unknown()), "slab.thickness").sample()
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(ts.InputError, match=r'pip install "\.\[sample\]"'):
        plate.sample()
