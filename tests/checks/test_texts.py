"""A warning's text must be right for the case that raises it."""

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import BAND, NEWTON, SLAB, quietly
from thzstack.checks import curves, echoes, parameters, residuals


def test_the_owner_of_a_sheet_is_not_told_about_n():
    stack = ts.Stack([ts.Sheet("film", ts.Unknown()), ts.Layer("base", 500, 1.95)])
    scan = ts.simulate(stack, 2e-4, noise=1e-5)
    (warning,) = quietly(ts.extract, scan, stack, BAND, fitter=NEWTON).warnings
    assert warning.code == "assumed-doubt"
    assert "total error" in warning
    assert "n_std" not in warning


@pytest.mark.parametrize("source", ["delay", "gain", "beam"])
def test_the_argument_that_a_remedy_names_is_one_of_the_instrument(source):
    details = {"source": source, "fraction": 0.1, "may_be_pumped": False}
    argument = curves.large_assumed_error.warning(details).rstrip(".").split()[-1]
    assert getattr(ts.Instrument(**{argument: 0.01}), argument) == 0.01


@pytest.mark.parametrize(
    ("of_trace", "of_effect", "phrases"),
    [
        (0.05, 0.05, ["by 5% of the trace, beyond its noise.", "errors were widened"]),
        (1.0, 1.0, ["by 100% of the trace", "trust neither the values nor their errors"]),
        (0.0004, 0.5, ["by 0.04% of the trace", "50% of what the sample does", "trust neither"]),
    ],
)
def test_a_misfit_is_excused_only_while_it_is_small(of_trace, of_effect, phrases):
    details = {"fraction": of_trace, "fraction_of_effect": of_effect}
    text = residuals.model_misses_trace.warning(details)
    assert all(phrase in text for phrase in phrases)


def test_values_are_rounded_to_their_errors():
    thickness = {"layer": "a", "thickness": 300.04, "thickness_std": 1.32, "stated": 350.0}
    assert "300.0 ± 1.3 um" in echoes.wrong_thickness.warning(thickness)
    errors = [("a.n", 0.51234, ""), ("a.thickness", np.inf, "um")]
    text = parameters.undetermined_values.warning(
        {"errors": errors, "alike": (), "rests_on_start": False}
    )
    assert "a.n (± 0.51), a.thickness (no limit to its error)" in text


@pytest.mark.parametrize(("lag", "words"), [(0.1, "late, as if"), (-0.1, "4.4 um thinner")])
def test_an_echos_lag_says_which_way_the_thickness_is_out(lag, words):
    details = {"layer": "a", "lag": lag, "thickness_error": 44 * lag}
    assert words in residuals.lagging_echo.warning(details)


def test_the_evidence_gives_a_difference_of_n_in_branches_and_not_in_radians():
    explorer = ts.PhaseBranchExplorer(ts.simulate(SLAB, 1.8, noise=1e-4), SLAB, BAND, step=0.2)
    evidence = str(explorer.branches(orders=[0]).evidence)
    assert "of the distance between branches" in evidence
    assert "2 pi" not in evidence
