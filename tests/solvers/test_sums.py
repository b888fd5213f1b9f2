"""A sum of measurements, evaluated block by block, against its whole Jacobian."""

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import quietly
from thzstack.regression import trace_fit
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.objective import Objective, gram
from thzstack.solvers.reduced_sum import linearised_for_errors
from thzstack.uncertainty.estimate import estimate_at

ONE_ROW = np.zeros(1, int)


def observation(number, thickness):
    """A slab whose scan has jitter, which is the noise that is not white."""
    stack = ts.Stack([ts.Layer(f"slab{number}", thickness, 2.0, thickness_std=2)])
    scan = ts.simulate(stack, noise=1e-4, seed=number)
    slope = np.gradient(scan.sample.field, scan.sample.time)
    jitter = np.random.default_rng(number).normal(0, 1e-3, (4, slope.size))
    repeats = [ts.Trace(scan.sample.time, scan.sample.field + slope * one) for one in jitter]
    return ts.Observation(ts.Measurement(scan.reference, ts.Trace.mean(repeats)), stack)


@pytest.fixture(scope="module")
def summed():
    """The objective and the best values of three slabs, whose indices are tied."""
    seen, solve = [], trace_fit.solve

    def spy(objective, *arguments):
        estimate = solve(objective, *arguments)
        seen.append((objective, estimate.values))
        return estimate

    free = {"slab0.n": {}, "slab1.n": {"expr": "slab0.n"}, "slab2.n": {}}
    observations = [observation(*pair) for pair in enumerate((300, 400, 500))]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trace_fit, "solve", spy)
        quietly(ts.fit_model, observations, free=free, band=(0.3, 1.5))
    return seen[0]


def whole_jacobian(objective, values):
    """Each measurement's derivatives by every parameter, with no use of what it depends on."""
    columns = np.arange(values.shape[1])
    parts = [Objective.linearised(part, values, ONE_ROW, columns) for part in objective.parts]
    return np.concatenate(parts, axis=2)


def test_the_blocks_add_up_to_the_whole_normal_matrix(summed):
    objective, values = summed
    whole = gram(whole_jacobian(objective, values))[0]
    by_blocks = objective.gram_matrix(values, ONE_ROW, np.arange(values.shape[1]))[0]
    size = np.sqrt(np.outer(whole.diagonal(), whole.diagonal())) + 1e-300
    np.testing.assert_allclose(by_blocks / size, whole / size, atol=1e-4)


def test_a_measurement_does_not_carry_the_drifts_of_the_others(summed):
    objective, _ = summed
    delays = [part.parameters.names.count("the delay") for part, _ in objective.summands]
    assert sum(delays) == objective.parameters.names.count("the delay") >= 3


def test_the_reduced_jacobian_gives_the_errors_of_the_whole_one(summed):
    objective, values = summed
    best = levenberg_marquardt(objective, ONE_ROW, values)
    vectors = objective.linearised(best.values, ONE_ROW, np.arange(values.shape[1]))
    whole = estimate_at(objective, best, vectors)
    reduced_objective, coordinates = linearised_for_errors(objective, best.values, ONE_ROW)
    reduced = estimate_at(reduced_objective, best, coordinates)
    assert coordinates.shape[2] < vectors.shape[2] / 5
    assert all(part.signal_noise.any() for part in objective.parts)
    np.testing.assert_allclose(reduced.residual, whole.residual, atol=1e-8)
    for source in whole.budget.sources:
        of_whole = whole.budget.only(source).std()
        np.testing.assert_allclose(
            reduced.budget.only(source).std() / whole.total_std,
            of_whole / whole.total_std,
            atol=1e-5,
        )
    change = np.random.default_rng(0).normal(size=whole.residual.shape)
    difference = reduced.shift_by(change) - whole.shift_by(change)
    assert (np.abs(difference) <= 1e-5 * whole.total_std).all()
