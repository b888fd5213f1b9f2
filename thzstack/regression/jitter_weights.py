"""An objective whose residual is weighed for jitter too, where that bears on the parameters.

Weights by frequency treat jitter as white noise, although it lies on the pulse, where a fit is most
sensitive. A fit then trusts the data too far against its priors. Let the rows of Q be an
orthonormal basis of the Jacobian, and S the covariance that jitter adds in that basis. Generalised
least squares within it takes the residual

    r + Qᵀ [(1 + S)^(−1/2) − 1] Q r.
"""

from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.objective import Objective, residual_and_jacobian
from thzstack.solvers.parameters import Parameters
from thzstack.uncertainty.estimate import Estimate


@attrs.frozen(eq=False)
class JitterWeighted(Objective):
    """The objective of one measurement, with its signal-dependent noise made white.

    ``basis`` is Q, and ``change`` is [(1 + S)^(−1/2) − 1] Q. Both are (parameters, points).
    """

    unweighted: Objective
    basis: Floats
    change: Floats

    @classmethod
    def around(cls, objective: Objective, estimate: Estimate) -> Self:
        """Return ``objective`` weighed for jitter and laser noise, at its solution ``estimate``."""
        values, rows, fitted = estimate.values, np.zeros(1, int), objective.parameters.fitted
        jacobian = np.nan_to_num(residual_and_jacobian(objective, values, rows, fitted)[0, 1:])
        basis = np.ascontiguousarray(np.linalg.qr(jacobian.T)[0].T)
        from_jitter = objective.extra_noise(values, rows, basis[None])
        covariance = np.broadcast_to(from_jitter, (1, len(basis), len(basis)))[0]
        variances, axes = np.linalg.eigh(covariance / estimate.inflation[0])
        shrinking = 1 / np.sqrt(1 + np.maximum(variances, 0))
        change = (axes * (shrinking - 1)) @ axes.T @ basis
        return cls(objective.parameters, objective, basis, change)

    def _whitened(self, vectors: Floats) -> Floats:
        return np.asarray(vectors + vectors @ self.basis.T @ self.change)

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return self._whitened(self.unweighted.residuals(values, rows))

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        return self._whitened(self.unweighted.linearised(values, rows, columns))

    def with_parameters(self, parameters: Parameters) -> Self:
        unweighted = self.unweighted.with_parameters(parameters)
        return attrs.evolve(self, parameters=parameters, unweighted=unweighted)

    @property
    def count(self) -> float:
        return self.unweighted.count

    @property
    def sets_at_once(self) -> int:
        return self.unweighted.sets_at_once
