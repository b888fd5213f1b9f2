import attrs
import numpy as np
import pytest

import thzstack as ts
from tests.helpers import NEWTON
from tests.oracle import Sample
from tests.roots.test_fitters import WAFER, problem_of
from thzstack.roots import simultaneous
from thzstack.roots.choice import choose, choose_curve
from thzstack.roots.problem import measured_phase, transfer_function
from thzstack.roots.simultaneous import Equations, solve

FITTERS = pytest.mark.parametrize("fitter", [NEWTON, ts.PopulationFitter()])
STD = 1e-3


@pytest.fixture(scope="module")
def thick():
    return problem_of(WAFER)


@pytest.fixture(scope="module")
def thin():
    return problem_of(Sample([(250, 3.42)]))


def equations_of(*problems):
    """Observations of one unknown, each with the noise STD."""
    frequency, count = problems[0].frequency, len(problems)
    (name,) = {name for *_, name in transfer_function(problems[0]).crossings}
    shape = (frequency.size, count)
    return Equations(
        frequency=frequency,
        names=(name,),
        holds=((0,),) * count,
        transfers=tuple(transfer_function(x.select(slice(None))) for x in problems),
        target=np.transpose(
            [np.log(np.abs(x.transfer)) + 1j * measured_phase(x) for x in problems]
        ),
        used=np.ones(shape, bool),
        counted=np.ones(count, bool),
        variance=np.full(shape, STD**2),
        whitening=np.tile(np.eye(count) / STD, (frequency.size, 1, 1)),
        spacing=np.min([x.spacing for x in problems], axis=0)[:, None],
        is_sheet=np.zeros(1, bool),
    )


def partly_among_roots_with_gain(problem):
    seed = problem.seed.copy()
    seed[5:12] -= 3j * problem.scale[5:12]
    return seed


@FITTERS
def test_one_equation_in_one_unknown_has_the_roots_of_a_problem(thick, fitter):
    roots, history = solve(equations_of(thick), thick.seed[:, None], fitter)
    expected = fitter.solve(thick)
    np.testing.assert_allclose(roots[:, 0], expected.index, atol=1e-10)
    assert bool(history.size) == bool(expected.history.size)


def test_the_choice_for_coupled_unknowns_is_that_of_a_problem(thick):
    seed = partly_among_roots_with_gain(thick)
    equations, curve = equations_of(thick), seed[None, :, None]
    assert equations.descend(curve).imag.min() < -0.03
    chosen = choose_curve(simultaneous._EquationsSource(equations, curve), [curve])
    expected = choose(attrs.evolve(thick, seed=seed, guesses=()), [])
    np.testing.assert_allclose(chosen[0, :, 0], expected, atol=1e-9)
    np.testing.assert_allclose(expected, 3.42, atol=1e-3)


@FITTERS
def test_two_observations_give_the_least_squares_root(thick, thin, fitter):
    equations = equations_of(thick, thin)
    noise = np.random.default_rng(0).normal(0, STD / np.sqrt(2), (thick.seed.size, 4)).view(complex)
    equations = attrs.evolve(equations, target=equations.target + noise)
    roots = solve(equations, partly_among_roots_with_gain(thick)[:, None], fitter)[0]
    linear = equations.linear(roots)
    assert 0.7 < np.sqrt(np.mean(np.abs((roots - 3.42) / linear.std) ** 2)) < 1.3
    assert 0.6 < equations.cost(roots).mean() < 1.4
    np.testing.assert_allclose(linear.leverage.sum(axis=1), 1)
    residual = equations.residual(roots)[..., None]
    np.testing.assert_allclose(linear.unexplained(residual), residual, atol=1e-2)


@FITTERS
def test_a_frequency_that_nothing_measures_keeps_its_seed(thick, thin, fitter):
    equations = equations_of(thick, thin)
    equations.used[7] = False
    roots = solve(equations, thick.seed[:, None], fitter)[0]
    assert roots[7, 0] == thick.seed[7]
    assert equations.linear(roots).std[7, 0] > 100
