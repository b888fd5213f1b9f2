"""The budget keeps signed shifts, from which derived quantities get their errors."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import IDEAL, NEWTON, changed, quietly
from thzstack.results.base import budget_of
from thzstack.solvers.parameters import Source
from thzstack.uncertainty.budget import Budget, Scatter, Shifts, Variance

GRID = {"band": (0.5, 1.5), "step": 0.1, "fitter": NEWTON}
DRIFTING = ts.Instrument(delay_std=0.005, gain_std=0, convergence=0)
FILM = oracle.Sample([(0.05, 60 + 60j), (500, 1.95)])


def film_stack(thickness=0.05, std=0.0):
    film = ts.Layer("film", thickness, ts.Unknown(), thickness_std=std)
    return ts.Stack([film, ts.Layer("base", 500, 1.95)])


def extract_film(scan=None, stack=None, instrument=IDEAL):
    scan = scan or FILM.scan(noise=1e-6)
    return quietly(ts.extract, scan, stack or film_stack(), **GRID, instrument=instrument)


@given(st.integers(0, 1000))
def test_a_derived_variance_is_that_of_random_draws(seed):
    random = np.random.default_rng(seed)
    shift, factor, spread = random.standard_normal((3, 2)) @ [1, 1j]
    noise = Variance(*np.array([[spread.real**2], [spread.imag**2], [spread.real * spread.imag]]))
    budget = Budget((1,), [Shifts("a", True, [[shift]]), Scatter("b", True, noise)])
    draws = factor * (random.standard_normal((20_000, 2)) @ [shift, spread])
    derived = budget.derived(np.array([factor])).variance()
    expected = np.cov(draws.real, draws.imag)
    found = [[derived.real[0], derived.cross[0]], [derived.cross[0], derived.imag[0]]]
    assert found == pytest.approx(expected, abs=0.05 * expected.trace())


@given(st.integers(0, 1000))
def test_shifts_give_back_their_covariance_whatever_the_units(seed):
    random = np.random.default_rng(seed)
    columns = random.standard_normal((2, 4, 3)) * np.array([1e-9, 1, 1e7, 0])[:, None]
    covariance = columns @ columns.swapaxes(1, 2)
    budget = Budget((2, 4), [Shifts.from_covariance(Source("noise"), covariance)])
    sizes = budget.std()[:, :, None] * budget.std()[:, None, :]
    assert (np.abs(budget.covariance() - covariance) <= 1e-9 * sizes).all()


def test_a_shift_is_what_that_drift_does_to_the_result_with_its_sign():
    scan = FILM.scan(noise=1e-6)
    result = extract_film(scan, instrument=DRIFTING)
    # The model's pulse coming late is the measured one's coming early.
    early = changed(scan, time=lambda time: time - 0.0005, sides=["sample"])
    moved = 10 * (extract_film(early, instrument=DRIFTING).index - result.index)
    ((shift,),) = (part.values for part in budget_of(result).only("delay").shifts)
    assert np.abs(shift - moved).max() < 0.05 * np.abs(moved).min()


def test_a_delay_moves_the_two_parts_of_a_films_permittivity_by_what_it_really_does():
    scan = FILM.scan(noise=1e-6)
    result = extract_film(scan, instrument=DRIFTING)
    early = changed(scan, time=lambda time: time - 0.0005, sides=["sample"])
    moved = 10 * (extract_film(early).permittivity - result.permittivity)
    variance = budget_of(result).derived(2 * result.index).variance()
    assert variance.real_std == pytest.approx(np.abs(moved.real), rel=0.05)
    assert np.median(variance.imag_std / variance.real_std) < 0.1


def test_a_films_thickness_cancels_in_its_sheet_conductance_by_every_route(tmp_path):
    scan, stack = FILM.scan(noise=1e-6), film_stack(std=0.01)
    result = extract_film(scan, stack)
    assert np.median(result.n_std / result.n) == pytest.approx(0.1, rel=0.05)
    assert np.median(result.sheet_conductance_std / np.abs(result.sheet_conductance)) < 0.005

    series = ts.Series(scan.sample.time, [scan.sample.field] * 2)
    rows = ts.extract_series(scan.reference, series, stack, **GRID, instrument=IDEAL)
    result.save(tmp_path / "result.json")
    rows.save(tmp_path / "series.h5")
    saved = ts.Result.load(tmp_path / "result.json"), ts.SeriesResult.load(tmp_path / "series.h5")
    assert saved[0] == result
    for other in (rows[0], saved[0], saved[1][1]):
        assert other.sheet_conductance_std == pytest.approx(result.sheet_conductance_std, rel=0.01)
    between = result.at(0.95).sheet_conductance_std
    assert between == pytest.approx(result.sheet_conductance_std[4:6].mean(), rel=0.3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_result_that_was_saved_without_signs_keeps_its_errors(version):
    path = ROOT / f"tests/stored/result-{version}.json"
    content, result = json.loads(path.read_text(encoding="utf-8"))["content"], ts.Result.load(path)
    assert result.n_std.tolist() == content["real_std"]
    variance = budget_of(result).variance()
    assert variance.real_std == pytest.approx(result.n_total_std)
    assert not variance.cross.any()


def test_the_stored_result_of_version_3_has_its_signs_and_its_details():
    result = ts.Result.load(ROOT / "tests/stored/result-3.json")
    assert list(result.budget)[:2] == ["noise", "thickness"]
    assert budget_of(result).variance().real_std == pytest.approx(result.n_total_std)
    assert np.median(result.sheet_conductance_std / np.abs(result.sheet_conductance)) < 0.05
    (warning,) = result.warnings
    assert (warning.code, warning.details["source"]) == ("assumed-doubt", "delay")
