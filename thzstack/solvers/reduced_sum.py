"""The Jacobian of many measurements, in a form whose size does not grow with their points.

Measurement i has a residual and a few nonzero derivatives, the rows of a matrix V_i. They span a
small space, with an orthonormal basis Q_i:

    V_i = C_i Q_i.

Errors need only dot products, and those of the coordinates C_i are the same. So the C_i, side by
side, stand in for a Jacobian that would be mostly zeros.
"""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.objective import Objective, SumObjective, residual_and_jacobian


@attrs.frozen(eq=False)
class ReducedSum(Objective):
    """A sum of measurements near one set of values, with its residuals in small bases.

    ``bases`` holds each measurement's orthonormal Q_i, as (coordinates, points).
    """

    whole: SumObjective
    bases: tuple[Floats, ...]

    @property
    def count(self) -> float:
        return self.whole.count

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        """Return the coordinates of the residuals in the bases, as (sets, coordinates)."""
        return in_bases(self.whole.residuals(values, rows), self.bases)

    def inflation(self, residual: Floats) -> Floats:
        return self.whole.inflation(at_points(residual, self.bases))

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' covariance from non-white noise, summed over the measurements.

        ``values`` is the one set of fitted values, and ``rows`` is [0]. A change δr of the
        residual's coordinates moves the parameters by ``influence`` · δr.
        """
        carried = []
        for (part, columns), basis, block in zip(
            self.whole.summands, self.bases, _by_measurement(influence, self.bases), strict=True
        ):
            of_coordinates = part.extra_noise(values[:, columns], rows, basis[None])
            carried.append(block @ of_coordinates if np.ndim(of_coordinates) else 0 * block)
        return np.concatenate(carried, axis=2) @ influence.swapaxes(1, 2)


def in_bases(residual: Floats, bases: Sequence[Floats]) -> Floats:
    """Return the coordinates of a residual (rows, points) in each measurement's basis.

    With no ``bases``, the residual is returned as it is.
    """
    if not bases:
        return residual
    ends = np.cumsum([basis.shape[1] for basis in bases])
    blocks = zip(np.split(residual, ends[:-1], axis=1), bases, strict=True)
    return np.hstack([block @ basis.T for block, basis in blocks])


def at_points(coordinates: Floats, bases: Sequence[Floats]) -> Floats:
    """Return a residual at every point of the data, given its coordinates in the ``bases``.

    With no bases, the coordinates are the points.
    """
    if not bases:
        return coordinates
    blocks = zip(_by_measurement(coordinates, bases), bases, strict=True)
    return np.hstack([block @ basis for block, basis in blocks])


def _by_measurement(array: Floats, bases: Sequence[Floats]) -> list[Floats]:
    """Split an array along its last axis, the coordinates, into one part for each basis."""
    ends = np.cumsum([len(basis) for basis in bases])
    return np.split(array, ends[:-1], axis=-1)


def linearised_for_errors(
    objective: Objective, values: Floats, rows: Integers
) -> tuple[Objective, Floats]:
    """Return the residual and its derivatives by all parameters, and the objective they belong to.

    Set i of ``values`` is compared with measurement number ``rows[i]``. The vectors are (sets, 1 +
    parameters, points), and zero where undefined. A sum of measurements, which has one set, comes
    back as a :class:`ReducedSum`, with coordinates in place of points.
    """
    columns = np.arange(len(objective.parameters))
    if not isinstance(objective, SumObjective):
        vectors = residual_and_jacobian(objective, values, rows, columns)
        return objective, np.nan_to_num(vectors, copy=False)
    bases, blocks = [], []
    for summand in objective.summands:
        indices, (vectors,) = summand.linearised(values, rows, columns)
        basis, coordinates = np.linalg.qr(np.nan_to_num(vectors).T)
        block = np.zeros((1 + columns.size, len(coordinates)))
        block[indices] = coordinates.T
        bases.append(np.ascontiguousarray(basis.T))
        blocks.append(block)
    return ReducedSum(objective.parameters, objective, tuple(bases)), np.hstack(blocks)[None]
