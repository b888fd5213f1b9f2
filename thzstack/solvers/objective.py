"""The objective: whitened residuals r(θ) and their Jacobian, for rows of data."""

import abc
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, squared_magnitude
from thzstack.solvers.parameters import Parameters

#: The step of a forward difference, as a share of the parameter's size: for a model that is smooth
#: to rounding, and for one that holds its delays in whole ticks.
FINE_STEP, COARSE_STEP = 1e-8, 1e-6
# Noise alone leaves a χ² within this factor of its count, since the noise is itself an estimate,
# and within so many standard deviations more.
_NOISE_SLACK, _CHI2_STDS = 1.2, 4.0
#: A misfit counts as at least this many independent values: a pulse's worth, in a usual band.
LEAST_MISFIT_VALUES = 12.0


@attrs.frozen(eq=False)
class Objective(abc.ABC):
    """Set i of ``values`` (sets, parameters) is compared with row ``rows[i]`` of the data.

    Residuals are complex spectra viewed as real, model minus data, over the noise.
    """

    parameters: Parameters

    @abc.abstractmethod
    def residuals(self, values: Floats, rows: Integers) -> Floats:
        """(sets, points)."""

    @property
    @abc.abstractmethod
    def count(self) -> float:
        """The independent values in a row, and so the χ² that noise gives."""

    @property
    def sets_at_once(self) -> int:
        """How many sets are best evaluated together; 1 where more would save nothing."""
        return 1

    @property
    def depends_on(self) -> Flags:
        return np.ones(len(self.parameters), bool)

    def with_parameters(self, parameters: Parameters) -> Self:
        return attrs.evolve(self, parameters=parameters)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """The residual, and then its derivative by each of ``columns``: (sets, vectors, points)."""
        trials, steps = nudged(self.parameters, values, columns)
        found = self.residuals(trials.reshape(-1, values.shape[1]), np.tile(rows, len(trials)))
        vectors = found.reshape(len(trials), len(values), -1).swapaxes(0, 1).copy()
        vectors[:, 1:] = (vectors[:, 1:] - vectors[:, :1]) / steps[..., None]
        return vectors

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """The covariance that noise which is not white adds, for δθ = ``influence`` · δr."""
        return 0.0

    @property
    def noise_limit(self) -> float:
        """The largest χ² that is put down to noise."""
        return float(_NOISE_SLACK * self.count + _CHI2_STDS * np.sqrt(2 * self.count))

    def inflation(self, residual: Floats) -> Floats:
        """The factor on the noise's variance that stands for a misfit: 1 + excess χ² / K.

        K counts the misfit's independent values. It is the participation ratio of the residual's
        power, in time or in frequency, less what white noise of that power would show.
        """
        spectrum = np.ascontiguousarray(residual).view(complex)
        chi2, cells = np.square(residual).sum(axis=1), spectrum.shape[1]
        if not (excess := np.maximum(chi2 - self.noise_limit, 0)).any():
            return np.ones(len(residual))
        domains = np.array([spectrum, np.fft.fft(spectrum, norm="ortho")])
        peaked = np.square(squared_magnitude(domains)).sum(axis=2).max(axis=0) - 2 * chi2**2 / cells
        share = peaked / (2 * np.maximum(chi2 - self.count, 1) ** 2)
        return np.asarray(1 + excess * np.clip(share, 1 / self.count, 1 / LEAST_MISFIT_VALUES))


@attrs.frozen(eq=False)
class OwnJacobian(Objective):
    """An objective whose residuals come with their derivatives, and not from differences."""

    @abc.abstractmethod
    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats: ...

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return self.linearised(values, rows, rows[:0])[:, 0]


def nudged(
    parameters: Parameters, values: Floats, columns: Integers, step: float = FINE_STEP
) -> tuple[Floats, Floats]:
    """The sets as they are and with each column moved in turn, and the steps (sets, columns)."""
    own = values[:, columns]
    steps = step * np.maximum(np.abs(own), parameters.column("scale")[columns])
    steps = np.where(own + steps > parameters.column("high")[columns], -steps, steps)
    trials = np.repeat(values[None], 1 + columns.size, axis=0)
    trials[1 + np.arange(columns.size), :, columns] += steps.T
    return trials, steps


@attrs.frozen(eq=False)
class SumObjective(Objective):
    """Several measurements with the same parameters. Each part is one row."""

    parts: tuple[Objective, ...]

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return np.hstack([part.residuals(values, rows) for part in self.parts])

    @property
    def count(self) -> float:
        return sum(part.count for part in self.parts)

    @property
    def sets_at_once(self) -> int:
        return min(part.sets_at_once for part in self.parts)

    def with_parameters(self, parameters: Parameters) -> Self:
        parts = tuple(part.with_parameters(parameters) for part in self.parts)
        return attrs.evolve(self, parameters=parameters, parts=parts)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        blocks = []
        for part in self.parts:
            own = part.depends_on[columns]
            vectors = part.linearised(values, rows, columns[own])
            blocks.append(np.zeros((len(values), 1 + columns.size, vectors.shape[2])))
            blocks[-1][:, np.r_[True, own]] = vectors
        return np.concatenate(blocks, axis=2)

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        ends = np.cumsum([part.residuals(values, rows).shape[1] for part in self.parts])
        shares = zip(self.parts, np.split(influence, ends[:-1], axis=2), strict=True)
        return sum(part.extra_noise(values, rows, own) for part, own in shares)


def total(parts: list[Objective]) -> Objective:
    return parts[0] if len(parts) == 1 else SumObjective(parts[0].parameters, tuple(parts))
