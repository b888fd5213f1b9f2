"""The engine with no physics, against the closed forms of linear least squares."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts
from thzstack.regression.search import solve
from thzstack.solvers.expressions import Expression
from thzstack.solvers.objective import Objective
from thzstack.solvers.parameters import Parameter, Parameters, Role, Source

POINTS = 60


@attrs.frozen(eq=False)
class Linear(Objective):
    """r = A θ − y, with one y for each row."""

    design: np.ndarray
    data: np.ndarray
    count = POINTS

    def residuals(self, values, rows):
        return values @ self.design.T - self.data[rows]


class Even(Linear):
    """r = A θ² − y, which cannot tell the sign of θ."""

    def residuals(self, values, rows):
        return super().residuals(values**2, rows)


def problem(truth, seed=0, rows=1):
    """The noise is a little under its stated size, so that no draw counts as a misfit."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(POINTS, len(truth)))
    return design, design @ truth + 0.7 * random.normal(size=(rows, POINTS))


def solved(items, design, data):
    parameters = Parameters(items)
    starts = np.arange(len(data)), np.tile(parameters.column("value"), (len(data), 1))
    return solve(Linear(parameters, design, data), starts)


@given(
    st.lists(st.sampled_from([np.inf, 0.05, 0.3, 10.0]), min_size=1, max_size=5),
    st.integers(0, 10_000),
    st.integers(1, 3),
)
def test_a_linear_fit_with_priors_is_the_gaussian_posterior(stds, seed, rows):
    random, stds = np.random.default_rng(seed + 1), np.array(stds)
    means = random.uniform(-3, 3, stds.size)
    truth = means + random.uniform(-1, 1, stds.size) * np.minimum(stds, 5)
    design, data = problem(truth, seed, rows)
    items = [Parameter(f"p{i}", origin=means[i], std=std) for i, std in enumerate(stds)]
    found = solved(items, design, data)
    covariance = np.linalg.inv(design.T @ design + np.diag(stds**-2))
    assert found.values == pytest.approx((data @ design + means / stds**2) @ covariance, abs=3e-3)
    for own in found.budget.covariance():
        assert own == pytest.approx(covariance, abs=0.01 * covariance.diagonal().min())


def test_a_held_parameter_moves_nothing_and_widens_the_error_by_its_effect():
    design, data = problem([2.0, 0.0])
    design[:, 1] += design[:, 0]
    held = Parameter("b", std=0.5, role=Role.HELD, source=Source("held"))
    found, (first, second) = solved([Parameter("a"), held], design, data), design.T
    assert found.values[0] == pytest.approx([first @ data[0] / (first @ first), 0], abs=1e-3)
    effect = 0.5 * first @ second / (first @ first)
    assert found.budget.only("held").std()[0, 0] == pytest.approx(effect, rel=1e-3)
    assert found.total_std[0, 0] == pytest.approx(
        np.hypot(effect, (first @ first) ** -0.5), rel=1e-3
    )


def test_the_rest_make_up_for_a_value_on_its_bound():
    design, data = problem([2.0, 1.0])
    found = solved([Parameter("a", high=1.5), Parameter("b")], design, data)
    first, second = design.T
    best = second @ (data[0] - 1.5 * first) / (second @ second)
    assert found.values[0] == pytest.approx([1.5, best], abs=2e-3)


def test_a_prior_that_is_simply_wrong_stops_pulling():
    design, data = problem([5.0])
    found = solved([Parameter("a", std=0.2)], design, data)
    assert found.values[0] == pytest.approx(np.linalg.lstsq(design, data[0])[0], abs=2e-3)


def test_a_second_minimum_is_a_rival():
    objective = Even(Parameters([Parameter("a")]), *problem([9.0]))
    found = solve(objective, (np.zeros(3, int), np.array([[2.0], [4.0], [-1.0]])))
    assert sorted([*found.values[0], *found.rivals[0].ravel()]) == pytest.approx([-3, 3], abs=0.1)


def test_a_formula_takes_names_with_spaces():
    formula = Expression.of("-sqrt(top coat.n) * 2 + a.n ** 2 / pi", ["top coat.n", "a.n", "a.k"])
    assert formula({"top coat.n": 9.0, "a.n": 2.0}) == pytest.approx(-6 + 4 / np.pi)


@pytest.mark.parametrize("text", ["a.n +", "a.n.real", "open(a.n)", "[a.n]", "a.n < 2", "", 3])
def test_a_formula_is_arithmetic_alone(text):
    with pytest.raises(ts.InputError, match="expr"):
        Expression.of(text, ["a.n"])
