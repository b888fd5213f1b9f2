"""What follows from fitted values and their errors: the budget, and quantities derived from them.

A quantity g(θ) of the fitted values θ has, to first order, the variance

    σ² = Σ_ij (∂g/∂θ_i) (∂g/∂θ_j) C_ij,

where C is the covariance of their total errors.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from thzstack.errors import InputError
from thzstack.sample.dispersion import Drude
from thzstack.solvers.ties import Formula
from thzstack.uncertainty.budget import Budget

# The finite-difference step, as a fraction of a value's error. It is small enough that the slope is
# that at the fitted value, and large enough to stay above rounding.
_STEP_PER_ERROR = 1e-3
# By the unit of a Drude term's σ0, the factor that makes ``Drude.density`` give carriers per cm³
# for a layer, and per cm² for a sheet.
_DENSITY_FACTORS = {"S/m": 1.0, "S": 100.0}


class FitErrors:
    """The methods that a fit of named parameters has for their errors."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def values(self) -> dict[str, Any]: ...
        @property
        def total_errors(self) -> dict[str, Any]: ...
        @property
        def units(self) -> dict[str, str]: ...
        @property
        def correlations(self) -> dict[str, dict[str, float]]: ...
        @property
        def _signed_budget(self) -> Budget | None: ...

    @property
    def budget(self) -> dict[str, dict[str, Any]]:
        """Each value's errors, as ``budget[name][source]``. Their squares sum to the total's.

        The largest source comes first. The fit of a series, and one from a file of format version
        2, have only ``"total"``, and so has a value whose error is infinite.
        """
        if self._signed_budget is None:
            return {name: {"total": error} for name, error in self.total_errors.items()}
        signed = self._signed_budget
        stds = {source: signed.only(source).std() for source in signed.sources}
        budget = {}
        for column, name in enumerate(self.values):
            errors = {source: float(std[column]) for source, std in stds.items() if std[column]}
            if np.isinf(self.total_errors[name]):
                errors = {"total": np.inf}
            budget[name] = dict(sorted(errors.items(), key=lambda item: -item[1]))
        return budget

    def derive(self, expression: str) -> tuple[Any, Any]:
        """Return a quantity that follows from the fitted values, with its total error.

        Parameters
        ----------
        expression
            Arithmetic on the names in ``values``, such as ``"1 / film.scattering_time"``. It may
            hold ``+ - * / **``, brackets, pi, sqrt, exp, log, sin, cos, tan and abs. The fit of a
            series keeps no correlations, so there it may name one parameter only.

        Returns
        -------
        value, error
            Numbers, or arrays over a series. The error allows for the values' correlations.
        """
        formula = Formula.of(expression, self.values)
        return self._with_error(formula, formula.names)

    def carriers(self, effective_mass: float) -> dict[str, tuple[float, float]]:
        """Return the density N = σ0 m* / (e² τ) and mobility μ = e τ / m* of each conducting term.

        Parameters
        ----------
        effective_mass
            m* in free-electron masses, such as 0.26 for electrons in silicon. It is taken as exact.

        Returns
        -------
        dict
            ``"density"`` in 1/cm³ (1/cm² for a sheet) and ``"mobility"`` in cm²/(V s), each as
            (value, total error). Several terms are numbered as their parameters are, and those of
            several layers begin with the layer's name.
        """
        # The name of each conducting term's scattering time, by the name of its σ0.
        times = {
            name: "scattering_time".join(name.rsplit("conductivity", 1))
            for name, unit in self.units.items()
            if unit in _DENSITY_FACTORS
        }
        if not times or not set(times.values()) <= set(self.values):
            raise InputError(
                "Density and mobility need a Drude or Drude-Smith term, with both its conductivity "
                "and its scattering_time among the fit's values."
            )
        has_one_layer = len({name.rpartition(".")[0] for name in times}) == 1
        carriers = {}
        for name, time in times.items():
            label = name.rpartition(".")[2] if has_one_layer else name
            for quantity, pair in self._carriers_of_term(name, time, effective_mass).items():
                carriers[quantity.join(label.rsplit("conductivity", 1))] = pair
        return carriers

    def _carriers_of_term(
        self, conductivity: str, time: str, effective_mass: float
    ) -> dict[str, tuple[float, float]]:
        """Return a Drude term's carrier "density" and "mobility", each as (value, error).

        ``conductivity`` and ``time`` are the names of its fitted σ0 and τ. ``effective_mass`` is in
        free-electron masses. The density is in 1/cm³ (1/cm² for a sheet), and the mobility in
        cm²/(V s).
        """
        # N is in proportion to σ0 / τ and μ to τ, so a term with both equal to 1 gives the factors.
        unit_term = Drude(_DENSITY_FACTORS[self.units[conductivity]], 1.0)
        density, mobility = unit_term.density(effective_mass), unit_term.mobility(effective_mass)
        return {
            "density": self._with_error(
                lambda values: density * values[conductivity] / values[time], [conductivity, time]
            ),
            "mobility": self._with_error(lambda values: mobility * values[time], [time]),
        }

    @np.errstate(all="ignore")  # a trace of a series may have no fit
    def _with_error(
        self, function: Callable[[Mapping[str, Any]], Any], names: Sequence[str]
    ) -> tuple[Any, Any]:
        """Return a function of the fitted values, and its total error from those in ``names``."""
        values = {name: np.asarray(value) for name, value in self.values.items()}
        # How far one standard deviation of each value alone moves the result.
        shifts = {}
        for name in names:
            step = _STEP_PER_ERROR * self.total_errors[name]
            above = function({**values, name: values[name] + step})
            below = function({**values, name: values[name] - step})
            shifts[name] = (above - below) / (2 * _STEP_PER_ERROR)
        variance = sum(
            shifts[first] * shifts[second] * self._correlation(first, second)
            for first, second in itertools.product(names, repeat=2)
        )
        value, error = function(values), np.sqrt(np.maximum(variance, 0))
        for name in names:  # an infinite step gives no slope
            error = np.where(np.isinf(self.total_errors[name]), np.inf, error)
        return (value, error) if np.ndim(value) else (float(value), float(error))

    def _correlation(self, first: str, second: str) -> float:
        """Return the correlation between the total errors of two values, given their names."""
        if first == second:
            return 1.0
        if self._signed_budget is not None:
            names = list(self.values)
            return float(self._signed_budget.correlation()[names.index(first), names.index(second)])
        if any(np.ndim(value) for value in self.values.values()) or not self.correlations:
            raise InputError(
                f"The error needs the correlation of {first!r} and {second!r}, which the fit of a "
                "series does not keep. Fit the traces one at a time to get it."
            )
        # A value that was tied or fixed has no row of its own.
        row_of_first, row_of_second = (self.correlations.get(name, {}) for name in (first, second))
        return row_of_first.get(second, row_of_second.get(first, 0.0))
