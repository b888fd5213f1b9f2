import attrs
import numpy as np

from thzstack.solvers.newton import LeastSquares, ScalarEquation, damped_newton
from thzstack.solvers.polish import polish


@attrs.frozen
class Plain:
    target: np.ndarray

    def select(self, where):
        return type(self)(self.target[where])

    def longest_step(self, unknowns):
        return 1 + np.abs(unknowns)

    def tolerance(self, unknowns):
        return 1e-13


class Arctangent(Plain, ScalarEquation):
    """Undamped steps diverge from beyond 1.4."""

    def residual(self, unknowns):
        return np.arctan(unknowns) - self.target

    def slope(self, unknowns, residual=None):
        return 1 / (1 + unknowns**2)


class Product(Plain, LeastSquares):
    """Measurements of a, b and a b."""

    def residual(self, unknowns):
        return np.concatenate([unknowns, unknowns.prod(-1, keepdims=True)], -1) - self.target

    def slope(self, unknowns, residual=None):
        direct = np.broadcast_to(np.eye(2), (*unknowns.shape, 2))
        return np.concatenate([direct, unknowns[..., None, ::-1]], -2)


def test_damping_finds_real_roots_from_afar_and_an_undefined_point_stays():
    target = np.array([[0.0, 0.5, np.nan], [-1.0, 1.2, 0.1]])
    roots = damped_newton(Arctangent(target), np.full((2, 3), 5.0))
    np.testing.assert_allclose(roots, np.nan_to_num(np.tan(target), nan=5.0), atol=1e-11)


def test_gauss_newton_and_the_polish_reach_one_minimum_whose_residual_does_not_vanish():
    noise = np.random.default_rng(0).normal(0, 0.1, (25, 6)).view(complex)
    system, start = Product(np.array([2, 1 + 1j, 2 + 2j]) + noise), np.ones((25, 2), complex)
    minimum = damped_newton(system, start)
    assert system.norm(system.residual(minimum)).min() > 1e-3
    np.testing.assert_allclose(minimum, polish(system, start), atol=1e-3)
    alone = damped_newton(system.select([3]), start[:1])
    np.testing.assert_allclose(alone[0], minimum[3], rtol=1e-14)
