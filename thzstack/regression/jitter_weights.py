"""An objective whose residual is weighed for jitter too, where that bears on the parameters.

Weights by frequency treat jitter as white noise, although it lies on the pulse, where a fit is most
sensitive. A fit then trusts the data too far against its priors. Let S be the covariance that
jitter adds to the whitened residual r. Generalised least squares takes the residual

    (1 + S)^(−1/2) r.
"""

from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.objective import Objective
from thzstack.solvers.parameters import Parameters
from thzstack.uncertainty.estimate import Estimate


@attrs.frozen(eq=False)
class JitterWeighted(Objective):
    """The objective of one measurement, with its signal-dependent noise made white.

    ``whitening`` is (1 + S)^(−1/2), as (points, points).
    """

    unweighted: Objective
    whitening: Floats

    @classmethod
    def around(cls, objective: Objective, estimate: Estimate) -> Self:
        """Return ``objective`` weighed for jitter and laser noise, at its solution ``estimate``."""
        each_point = np.eye(estimate.residual.shape[1])[None]
        from_jitter = objective.extra_noise(estimate.values, np.zeros(1, int), each_point)
        covariance = np.broadcast_to(from_jitter, each_point.shape)[0]
        variances, axes = np.linalg.eigh(covariance / estimate.inflation[0])
        shrinking = 1 / np.sqrt(1 + np.maximum(variances, 0))
        return cls(objective.parameters, objective, (axes * shrinking) @ axes.T)

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return self.unweighted.residuals(values, rows) @ self.whitening

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        return self.unweighted.linearised(values, rows, columns) @ self.whitening

    def with_parameters(self, parameters: Parameters) -> Self:
        unweighted = self.unweighted.with_parameters(parameters)
        return attrs.evolve(self, parameters=parameters, unweighted=unweighted)

    @property
    def count(self) -> float:
        return self.unweighted.count

    @property
    def sets_at_once(self) -> int:
        return self.unweighted.sets_at_once
