"""The objective: whitened residuals r(θ) and their Jacobian, for rows of data."""

import abc
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, squared_magnitude
from thzstack.significance import STRONG
from thzstack.solvers.parameters import Parameters

#: The relative step of a forward difference, for a model that is smooth to rounding.
FINE_STEP = 1e-8
#: The same for a model that holds its delays in whole ticks.
COARSE_STEP = 1e-6
#: A misfit counts as at least this many independent values: a pulse's worth, in a usual band.
MIN_MISFIT_VALUES = 12.0
# The noise is itself an estimate, so it alone may leave a χ² of this many times its count.
_NOISE_SLACK = 1.2


@attrs.frozen(eq=False)
class Objective(abc.ABC):
    """A model's residuals against rows of data, as a function of its parameters.

    Set i of ``values`` (sets, parameters) is compared with row ``rows[i]`` of the data. Residuals
    are model minus data, over the noise; complex spectra are viewed as real.
    """

    parameters: Parameters

    @abc.abstractmethod
    def residuals(self, values: Floats, rows: Integers) -> Floats:
        """Return model minus data, over the noise, for each set of parameter values.

        Set i of ``values`` (sets, parameters) is compared with measurement number ``rows[i]``. The
        result is (sets, points).
        """

    @property
    @abc.abstractmethod
    def count(self) -> float:
        """The number of independent data in one measurement, and so the χ² that noise gives."""

    @property
    def sets_at_once(self) -> int:
        """How many sets of parameter values to evaluate together; 1 if more save no time."""
        return 1

    @property
    def depends_on(self) -> Flags:
        """For each parameter, whether it can change the residuals."""
        return np.ones(len(self.parameters), bool)

    def with_parameters(self, parameters: Parameters) -> Self:
        return attrs.evolve(self, parameters=parameters)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the residual at each set of parameter values, followed by its derivatives.

        Set i of ``values`` is compared with measurement number ``rows[i]``. The derivatives are
        forward differences by the parameters whose indices are ``columns``. The result is (sets, 1
        + columns, points).
        """
        trials, steps = finite_difference_trials(self.parameters, values, columns)
        residuals = self.residuals(trials.reshape(-1, values.shape[1]), np.tile(rows, len(trials)))
        vectors = residuals.reshape(len(trials), len(values), -1).swapaxes(0, 1).copy()
        vectors[:, 1:] = (vectors[:, 1:] - vectors[:, :1]) / steps[..., None]
        return vectors

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' covariance from non-white noise, which by default is 0.

        Set i of the parameter ``values`` belongs to measurement number ``rows[i]``. A change δr of
        the residuals moves the parameters by ``influence`` · δr.
        """
        return 0.0

    @property
    def noise_limit(self) -> float:
        """The largest χ² that is put down to noise."""
        return float(_NOISE_SLACK * self.count + STRONG * np.sqrt(2 * self.count))

    def inflation(self, residual: Floats) -> Floats:
        """Return the factor that widens the noise's variance where the model does not fit.

        It is 1 + (χ² beyond what noise explains) / K for each measurement of ``residual``, which is
        (measurements, points). K counts the independent values in the misfit. It is the
        participation ratio of the residual's power, in time or in frequency, less what white noise
        of that power would show.
        """
        chi2 = np.square(residual).sum(axis=1)
        excess = np.maximum(chi2 - self.noise_limit, 0)
        if not excess.any():
            return np.ones(len(residual))
        spectrum = np.ascontiguousarray(residual).view(complex)
        both_domains = np.array([spectrum, np.fft.fft(spectrum, norm="ortho")])
        squared_power = np.square(squared_magnitude(both_domains)).sum(axis=2).max(axis=0)
        beyond_white = squared_power - 2 * chi2**2 / spectrum.shape[1]
        inverse_count = beyond_white / (2 * np.maximum(chi2 - self.count, 1) ** 2)
        inverse_count = np.clip(inverse_count, 1 / self.count, 1 / MIN_MISFIT_VALUES)
        return np.asarray(1 + excess * inverse_count)


@attrs.frozen(eq=False)
class AnalyticObjective(Objective):
    """An objective whose residuals come with their derivatives, and not from differences."""

    @abc.abstractmethod
    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats: ...

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return self.linearised(values, rows, rows[:0])[:, 0]


def finite_difference_trials(
    parameters: Parameters, values: Floats, columns: Integers, step: float = FINE_STEP
) -> tuple[Floats, Floats]:
    """Return the parameter values at which to take forward differences, and the step sizes.

    ``values`` is (sets, parameters), and ``columns`` are the indices of the parameters to vary. The
    first result is (1 + columns, sets, parameters): ``values`` itself, and then a copy with each of
    those parameters moved in turn. The steps are (sets, columns), and go backwards at an upper
    bound. ``step`` is their relative size.
    """
    varied = values[:, columns]
    steps = step * np.maximum(np.abs(varied), parameters.column("scale")[columns])
    steps = np.where(varied + steps > parameters.column("high")[columns], -steps, steps)
    trials = np.repeat(values[None], 1 + columns.size, axis=0)
    trials[1 + np.arange(columns.size), :, columns] += steps.T
    return trials, steps


@attrs.frozen(eq=False)
class SumObjective(Objective):
    """Several measurements of one row each, with the same parameters and their residuals joined."""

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
        """Return the residuals and derivatives of all the summed objectives, end to end.

        The result is (sets, 1 + columns, points), as for :meth:`Objective.linearised`. An
        objective's derivative by a parameter on which it does not depend is set to zero, and not
        computed.
        """
        blocks = []
        for part in self.parts:
            matters = part.depends_on[columns]
            vectors = part.linearised(values, rows, columns[matters])
            block = np.zeros((len(values), 1 + columns.size, vectors.shape[2]))
            block[:, np.r_[True, matters]] = vectors
            blocks.append(block)
        return np.concatenate(blocks, axis=2)

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' covariance from non-white noise, summed over objectives.

        Set i of the parameter ``values`` belongs to measurement number ``rows[i]``. A change δr of
        all the objectives' residuals, joined end to end, moves the parameters by ``influence`` ·
        δr.
        """
        ends = np.cumsum([part.residuals(values, rows).shape[1] for part in self.parts])
        blocks = zip(self.parts, np.split(influence, ends[:-1], axis=2), strict=True)
        return sum(part.extra_noise(values, rows, block) for part, block in blocks)


def total(parts: list[Objective]) -> Objective:
    """Return the objective whose χ² is the sum of those of ``parts``, with their parameters."""
    return parts[0] if len(parts) == 1 else SumObjective(parts[0].parameters, tuple(parts))
