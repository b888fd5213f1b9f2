"""Many traces' fits close to their minima, in a few coordinates in place of all their points.

There a trace's residual is r + J δ, for a change δ of its values. Those vectors span as many
dimensions as there are parameters, and one more. With their Gram matrix factored as L Lᵀ, the rows
of L have the same dot products, and so give the same steps and the same errors.
"""

from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.objective import AnalyticObjective, gram

# This fraction of the diagonal is above a Gram matrix's rounding, so that it can be factored even
# if two parameters act alike.
_GRAM_RIDGE = 1e-12


@attrs.frozen(eq=False)
class LinearisedRows(AnalyticObjective):
    """The objective ``exact``, taken as linear around each row's values ``origin``.

    Its residuals and derivatives are coordinates. :meth:`at_points` turns those into spectra.
    """

    exact: TraceObjective
    origin: Floats
    coordinates: Floats  # L, as (rows, 1 + parameters, coordinates)
    vectors: Floats  # the residual and the derivatives, as (entries, 1 + parameters, points)
    entries: Integers  # the index in ``vectors`` of each row

    @classmethod
    def of(cls, exact: TraceObjective, origin: Floats, vectors: Floats) -> Self:
        """Return the linear objective with the residuals and derivatives ``vectors`` at ``origin``.

        A row whose vectors are not finite gets coordinates that are all but zero.
        """
        products = gram(vectors)
        products[~np.isfinite(products).all(axis=(1, 2))] = 0
        size = np.sqrt(np.einsum("rii->ri", products))[..., None] + 1e-100
        scaled = products / size / size.swapaxes(1, 2) + _GRAM_RIDGE * np.eye(size.shape[1])
        coordinates = size * np.linalg.cholesky(scaled)
        return cls(exact.parameters, exact, origin, coordinates, vectors, np.arange(len(origin)))

    def replace_slopes(self, rows: Integers, columns: Integers, slopes: Floats) -> None:
        """Set the derivatives by the parameters ``columns`` in some rows, in place.

        ``slopes`` is (rows, columns, points).
        """
        entries = self.entries[rows]
        self.vectors[np.ix_(entries, 1 + columns)] = slopes
        renewed = self.of(self.exact, self.origin[rows], self.vectors[entries])
        self.coordinates[rows] = renewed.coordinates

    def take(self, rows: Flags) -> Self:
        """Return the objective of only the marked rows."""
        return attrs.evolve(
            self,
            exact=rows_of_objective(self.exact, np.flatnonzero(rows)),
            origin=self.origin[rows],
            coordinates=self.coordinates[rows],
            entries=self.entries[rows],
        )

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the residual and its derivatives, as :meth:`Objective.linearised` does."""
        at_origin = self.coordinates[rows]
        vectors = at_origin[:, np.r_[0, 1 + columns]]
        vectors[:, :1] += (values - self.origin[rows])[:, None] @ at_origin[:, 1:]
        return vectors

    def residual_at(self, values: Floats) -> Floats:
        """Return every row's residual at the data's points, for these ``values``."""
        weights = np.zeros(self.vectors.shape[:2])
        weights[self.entries] = np.c_[np.ones(len(values)), values - self.origin]
        return np.asarray((weights[:, None] @ self.vectors)[self.entries, 0])

    def at_points(self, coordinates: Floats, rows: Integers) -> Floats:
        """Return vectors at the data's points, given (rows, vectors, coordinates) of these rows."""
        weights = np.linalg.solve(self.coordinates[rows].swapaxes(1, 2), coordinates.swapaxes(1, 2))
        return np.asarray(weights.swapaxes(1, 2) @ self.vectors[self.entries[rows]])

    def inflation(self, residual: Floats) -> Floats:
        """Return the factor that widens the noise's variance, given the residual of every row."""
        inflation = np.ones(len(residual))
        rows = np.flatnonzero(np.square(residual).sum(axis=1) > self.noise_limit)
        if rows.size:
            inflation[rows] = self.exact.inflation(self.at_points(residual[rows, None], rows)[:, 0])
        return inflation

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' covariance from noise that depends on the signal."""
        covariance = np.zeros((rows.size, influence.shape[1], influence.shape[1]))
        noisy = self.exact.signal_noise[rows].any(axis=1)
        if noisy.any():
            at_points = self.at_points(influence[noisy], rows[noisy])
            covariance[noisy] = self.exact.extra_noise(values[noisy], rows[noisy], at_points)
        return covariance

    @property
    def count(self) -> float:
        return self.exact.count

    @property
    def sets_at_once(self) -> int:
        return self.origin.size + len(self.origin)  # all rows, each with its derivatives


def rows_of_objective(objective: TraceObjective, rows: Integers) -> TraceObjective:
    """Return the objective of only the traces with these indices.

    Its model must be a plain ratio, in which the measured sample trace plays no part.
    """
    return attrs.evolve(
        objective,
        spectrum=objective.spectrum[rows],
        weight=objective.weight[rows],
        signal_noise=objective.signal_noise[rows],
    )
