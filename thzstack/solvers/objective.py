"""The objective: whitened residuals r(θ) and their Jacobian, for rows of data."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, squared_magnitude
from thzstack.significance import STRONG
from thzstack.solvers.parameters import Parameters
from thzstack.solvers.progress import count_step

#: The relative step of a forward difference, for a model that is smooth to rounding.
FINE_STEP = 1e-8
#: The same for a model that holds its delays in whole ticks.
COARSE_STEP = 1e-6
#: A misfit counts as at least this many independent values: a pulse's worth, in a usual band.
MIN_MISFIT_VALUES = 12.0
#: The sets of values to evaluate together if a model has few points: enough to hide Python's
#: overhead, and few enough for the processor's cache.
MANY_SETS_AT_ONCE = 4096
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

    @property
    def addresses(self) -> Sequence[Any] | None:
        """The keys of the model's quantities that the residuals depend on; None if on all."""
        return None

    def with_parameters(self, parameters: Parameters) -> Self:
        return attrs.evolve(self, parameters=parameters)

    def gram_matrix(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the dot products among the residual and its derivatives, for each set of values.

        The arguments are those of :meth:`linearised`. The result is (sets, 1 + columns, 1 +
        columns), and holds χ², the gradient Jᵀr and the normal matrix JᵀJ.
        """
        return gram(residual_and_jacobian(self, values, rows, columns))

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


def residual_and_jacobian(
    objective: Objective, values: Floats, rows: Integers, columns: Integers
) -> Floats:
    """Return the residual at each set of parameter values, followed by its derivatives.

    Set i of ``values`` is compared with measurement number ``rows[i]``. The derivatives are by the
    parameters whose indices are ``columns``, and the result is (sets, 1 + columns, points). This is
    :meth:`Objective.linearised`, in blocks that stay in the processor's cache.
    """
    size = max(objective.sets_at_once // (1 + columns.size), 1)
    parts = []
    for first in range(0, rows.size, size):
        count_step()
        block = slice(first, first + size)
        with np.errstate(all="ignore"):
            parts.append(objective.linearised(values[block], rows[block], columns))
    return np.concatenate(parts)


def residuals_in_blocks(
    objective: Objective, values: Floats, rows: Integers | None = None
) -> Floats:
    """Return model minus data, over the noise, for many sets of parameter values.

    Set i of ``values`` is compared with measurement number ``rows[i]``, by default the first. The
    result is (sets, points). The sets are evaluated in blocks, which bounds the memory.
    """
    rows = np.zeros(len(values), np.int64) if rows is None else rows
    no_derivatives = np.zeros(0, np.int64)
    return residual_and_jacobian(objective, values, rows, no_derivatives)[:, 0]


def gram(vectors: Floats) -> Floats:
    """Return the Gram matrix: the dot products among ``vectors`` (..., vectors, points)."""
    with np.errstate(all="ignore"):
        return np.asarray(vectors @ vectors.swapaxes(-1, -2))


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


class Summand(NamedTuple):
    """One measurement of a sum, with only the parameters on which it depends."""

    objective: Objective
    columns: Integers  # the indices of its parameters among all

    @classmethod
    def of(cls, objective: Objective) -> "Summand":
        """Return an objective with the parameters that cannot change it left out."""
        if objective.addresses is None:
            return cls(objective, np.arange(len(objective.parameters)))
        columns = np.flatnonzero(objective.depends_on)
        parameters = objective.parameters.restricted(columns, objective.addresses)
        return cls(objective.with_parameters(parameters), columns)

    def linearised(
        self, values: Floats, rows: Integers, columns: Integers
    ) -> tuple[Integers, Floats]:
        """Return this measurement's residual and those of its derivatives that can be nonzero.

        ``values`` and ``columns`` refer to all the parameters, as in :meth:`Objective.linearised`.
        The first result says which of that method's 1 + columns vectors the second one holds.
        """
        matters = np.isin(columns, self.columns)
        within = self.columns.searchsorted(columns[matters])
        vectors = residual_and_jacobian(self.objective, values[:, self.columns], rows, within)
        return np.flatnonzero(np.r_[True, matters]), vectors


@attrs.frozen(eq=False)
class SumObjective(Objective):
    """Several measurements of one row each, with the same parameters and their residuals joined.

    Most parameters, such as a drift, touch one measurement alone. Each measurement is evaluated
    with its own parameters only, so the work grows as the number of measurements.
    """

    parts: tuple[Objective, ...]

    @functools.cached_property
    def summands(self) -> list[Summand]:
        """Each measurement with only the parameters on which it depends."""
        return [Summand.of(part) for part in self.parts]

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return np.hstack(
            [part.residuals(values[:, columns], rows) for part, columns in self.summands]
        )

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

        The result is (sets, 1 + columns, points), as for :meth:`Objective.linearised`. It is mostly
        zeros, so for many measurements use :meth:`gram_matrix` or ``solvers/reduced_sum.py``.
        """
        blocks = []
        for summand in self.summands:
            indices, vectors = summand.linearised(values, rows, columns)
            block = np.zeros((len(values), 1 + columns.size, vectors.shape[2]))
            block[:, indices] = vectors
            blocks.append(block)
        return np.concatenate(blocks, axis=2)

    def gram_matrix(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the dot products among the residual and its derivatives, summed block by block.

        The result is (sets, 1 + columns, 1 + columns), as for :meth:`Objective.gram_matrix`.
        """
        products = np.zeros((len(values), 1 + columns.size, 1 + columns.size))
        for summand in self.summands:
            indices, vectors = summand.linearised(values, rows, columns)
            with np.errstate(invalid="ignore"):  # an undefined model stays undefined
                products[:, indices[:, None], indices] += gram(vectors)
        return products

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
