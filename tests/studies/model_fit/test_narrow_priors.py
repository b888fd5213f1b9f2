"""A prior too narrow for double precision holds its value, like any very narrow one."""

import pytest

import thzstack as ts
from tests.helpers import BAND, IDEAL, quietly

STACK = ts.Stack([ts.Layer("slab", 500, 2)])
SCAN = ts.simulate(STACK, noise=1e-3)


@pytest.mark.parametrize("std", [1e-200, 1e-30])
def test_a_parameters_own_prior(std):
    fit = quietly(ts.fit_model, SCAN, STACK, {"slab.n": {"std": std}}, BAND)
    assert fit.values["slab.n"] == pytest.approx(2, abs=1e-10)
    assert fit.total_errors["slab.n"] < 1e-10


def test_the_instruments_and_a_layers_priors():
    steady = ts.Instrument(delay_std=1e-200, gain_std=1e-200, convergence=0)
    stack = ts.Stack([ts.Layer("slab", 500, 2, thickness_std=1e-200)])
    fit = quietly(ts.fit_model, SCAN, stack, ["slab.n"], BAND, instrument=steady)
    exact = quietly(ts.fit_model, SCAN, STACK, ["slab.n"], BAND, instrument=IDEAL)
    assert abs(fit.values["slab.n"] - exact.values["slab.n"]) < 0.1 * exact.errors["slab.n"]
    assert fit.errors["slab.n"] == pytest.approx(exact.errors["slab.n"], rel=0.05)
