"""Parameters that many rows share, at a cost that is linear in the rows.

Each row's own parameters touch only its own residuals, so they are eliminated row by row. What is
left is the Schur complement G_oo − G_of G_ff⁻¹ G_fo of the Gram matrix G of (r, J), where f are the
row's fitted columns, and o the residual and the outer columns. These add up over the rows.
"""

from collections.abc import Callable

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.levenberg_marquardt import cost_of, curvature_of, gram, inverse, vectors_of
from thzstack.solvers.objective import Objective, OwnJacobian
from thzstack.solvers.parameters import prior_weight


def reduced_products(
    objective: Objective, values: Floats, variance: Floats, outer: Integers
) -> Floats:
    """For each row at its minimum. A fitted column in ``outer`` stands for a shift of its prior."""
    parameters, fitted = objective.parameters, objective.parameters.fitted
    columns = np.union1d(fitted, outer)
    vectors = np.nan_to_num(vectors_of(objective, values, np.arange(len(values)), columns))
    vectors /= np.sqrt(variance)[:, None, None]
    own, pulls = values[:, fitted], parameters.pulls(values)[:, fitted]
    inside = (parameters.column("low")[fitted] < own) & (own < parameters.column("high")[fitted])
    inner = vectors[:, 1 + columns.searchsorted(fitted)] * inside[..., None]
    kept = vectors[:, np.r_[0, 1 + columns.searchsorted(outer)]]
    products, cross, weight = gram(kept), kept @ inner.swapaxes(1, 2), prior_weight(pulls)
    products[:, 0, 0] = cost_of(parameters, values, products[:, 0, 0])
    cross[:, 0] += weight * pulls / parameters.column("std")[fitted] * inside
    covariance = inverse(curvature_of(parameters, fitted, gram(inner), weight))
    return np.asarray(products - cross @ covariance @ cross.swapaxes(1, 2))


@attrs.frozen(eq=False)
class SharedObjective(OwnJacobian):
    """One row that stands for all: ``products`` gives their sum at a set of outer values."""

    products: Callable[[Floats], Floats]
    values_in_all: float

    @property
    def count(self) -> float:
        return self.values_in_all

    def inflation(self, residual: Floats) -> Floats:
        """Each row's own is in its products already."""
        return np.ones(len(residual))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Any vectors with that Gram matrix will do."""
        products = np.array([self.products(own) for own in values])
        size = np.sqrt(np.abs(np.einsum("nii->ni", products)))[..., None] + 1e-150
        squares, axes = np.linalg.eigh(products / size / size.swapaxes(1, 2))
        vectors = size * axes * np.sqrt(np.maximum(squares, 0))[:, None]
        return np.asarray(vectors[:, np.r_[0, 1 + columns]])
