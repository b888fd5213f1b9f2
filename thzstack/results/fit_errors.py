"""What follows from fitted values and their errors: the budget, and quantities derived from them.

A quantity g(θ) of the fitted values θ has, to first order, the variance

    σ² = Σ_ij (∂g/∂θ_i) (∂g/∂θ_j) C_ij,

where C is the covariance of their total errors.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from thzstack.errors import InputError
from thzstack.results.error_breakdown import ErrorBreakdown, Nuisance
from thzstack.sample.dispersion import Drude
from thzstack.solvers.ties import Expression
from thzstack.uncertainty.budget import Budget

# The finite-difference step, as a fraction of a value's error. It is small enough that the slope is
# that at the fitted value, and large enough to stay above rounding.
_STEP_PER_ERROR = 1e-3
# By the unit of a Drude term's σ0, the factor that makes ``Drude.density`` give carriers per cm³
# for a layer, and per cm² for a sheet.
_DENSITY_FACTORS = {"S/m": 1.0, "S": 100.0}
_OLD_FILE = (
    "This fit was saved by an earlier thzstack, which did not keep {}. Fit the traces again."
)


class FittedNumbers(NamedTuple):
    """A fit's values by name, with all that it knows of their total errors.

    ``breakdown`` is None for a file from before that was kept. Its ``correlations``, as
    ``[first][second]``, then stand in for it, if it has those. ``synonyms`` maps further names,
    such as "paint.thickness" for "paint", to those in ``values``.
    """

    values: Mapping[str, Any]
    total_errors: Mapping[str, Any]
    breakdown: ErrorBreakdown | None
    correlations: Mapping[str, Mapping[str, float]] = {}
    synonyms: Mapping[str, str] = {}

    def errors_by_source(self, name: str) -> dict[str, Any]:
        """Return the errors of one value by their source, with the largest first."""
        total = self.total_errors[name]
        if self.breakdown is None or not (np.ndim(total) or np.isfinite(total)):
            return {"total": total}
        column, errors = list(self.values).index(name), {}
        for source, stds in self.breakdown.sources.items():
            std = stds[..., column]
            if np.nan_to_num(std).any():
                # A value that a series shares has the same errors in every trace.
                is_series = np.ndim(total)
                errors[source] = (
                    np.where(np.isinf(total), np.inf, std) if is_series else median(std)
                )
        return dict(sorted(errors.items(), key=lambda item: -median(item[1])))

    def correlation(self, first: str, second: str) -> Any:
        """Return the correlation between the total errors of two values, given their names."""
        if first == second:
            return 1.0
        if self.breakdown is not None:
            names = list(self.values)
            return self.breakdown.correlation[..., names.index(first), names.index(second)]
        if not self.correlations:
            raise InputError(_OLD_FILE.format(f"the correlation of {first!r} and {second!r}"))
        # A value that was tied or fixed has no row of its own.
        row_of_first, row_of_second = (self.correlations.get(name, {}) for name in (first, second))
        return row_of_first.get(second, row_of_second.get(first, 0.0))

    @np.errstate(all="ignore")  # a trace of a series may have no fit
    def propagated(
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
            shifts[first] * shifts[second] * self.correlation(first, second)
            for first, second in itertools.product(names, repeat=2)
        )
        value, error = function(values), np.sqrt(np.maximum(variance, 0))
        for name in names:  # an infinite step gives no slope
            error = np.where(np.isinf(self.total_errors[name]), np.inf, error)
        return (value, error) if np.ndim(value) else (float(value), median(error))


def median(values: Any) -> float:
    """Return the median of a number or an array without its NaNs; NaN if it holds no other."""
    numbers = np.ravel(values)[~np.isnan(np.ravel(values))]
    return float(np.median(numbers)) if numbers.size else np.nan


def breakdown_of(budget: Budget | None) -> ErrorBreakdown | None:
    """Return the breakdown of a fit's signed errors, or None if an old file did not keep those."""
    return None if budget is None else ErrorBreakdown.of(budget)


def thickness_synonyms(layers: Sequence[str]) -> dict[str, str]:
    """Return each layer's name under that of its thickness in ``fit_model``: "LAYER.thickness"."""
    return {f"{layer}.thickness": layer for layer in layers}


class TableWithSynonyms(dict[str, dict[str, Any]]):
    """A dict that also answers to the keys of ``further``, without listing them."""

    def __init__(
        self, listed: Mapping[str, dict[str, Any]], further: Mapping[str, dict[str, Any]]
    ) -> None:
        super().__init__(listed)
        self._further = further

    def __missing__(self, key: str) -> dict[str, Any]:
        return self._further[key]


class FitErrors:
    """The methods that every fit of parameters has for their errors."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def _nuisance(self) -> Nuisance | None: ...

    def _numbers(self) -> FittedNumbers:
        """Return the fit's values, with all that it knows of their errors."""
        raise NotImplementedError

    @property
    def budget(self) -> dict[str, dict[str, Any]]:
        """Each value's errors, as ``budget[name][source]``. Their squares sum to the total's.

        The largest source comes first. Over a series, each is an array like the value. A fit that
        an earlier release saved has only ``"total"``, and so has a value whose error is infinite.
        """
        numbers = self._numbers()
        budget = {name: numbers.errors_by_source(name) for name in numbers.values}
        further = {synonym: budget[name] for synonym, name in numbers.synonyms.items()}
        return TableWithSynonyms(budget, further)

    @property
    def nuisance(self) -> Nuisance:
        """The (value, total error) of all that was fitted and not asked for, by name.

        ``"delay"`` is how many ps late the sample's trace is, ``"gain"`` the factor by which it is
        too strong, and ``"beam"`` the mean sin² of the rays' angles. A layer may have
        ``"LAYER.thickness"`` and ``"LAYER.mismatch"`` in um, ``"LAYER.echo_lag"`` in ps, and
        ``"LAYER.echo_size"``, the logarithm of a factor on its echo. What belongs to one of several
        observations begins with its name. What is stated as exact is not fitted, and not listed.
        """
        if self._nuisance is None:
            raise InputError(_OLD_FILE.format("its nuisance parameters"))
        return dict(self._nuisance)

    def derive(self, expression: str) -> tuple[Any, Any]:
        """Return a quantity that follows from the fitted values, with its total error.

        Parameters
        ----------
        expression
            Arithmetic on the names of the fitted values, such as ``"1 / film.scattering_time"``.
            It may hold ``+ - * / **``, brackets, pi, sqrt, exp, log, sin, cos, tan and abs.

        Returns
        -------
        value, error
            Numbers, or arrays over a series. The error allows for the values' correlations.
        """
        numbers = self._numbers()
        meanings = {**numbers.synonyms, **{name: name for name in numbers.values}}
        formula = Expression.of(expression, meanings)
        return numbers.propagated(
            lambda values: formula({name: values[meanings[name]] for name in formula.names}),
            list(dict.fromkeys(meanings[name] for name in formula.names)),
        )


class MaterialFitErrors(FitErrors):
    """The further methods of a fit whose values may be those of a dispersion model."""

    __slots__ = ()

    if TYPE_CHECKING:

        @property
        def units(self) -> dict[str, str]: ...

    def carriers(self, effective_mass: float) -> dict[str, tuple[Any, Any]]:
        """Return the density N = σ0 m* / (e² τ) and mobility μ = e τ / m* of each conducting term.

        Parameters
        ----------
        effective_mass
            m* in free-electron masses, such as 0.26 for electrons in silicon. It is taken as exact.

        Returns
        -------
        dict
            ``"density"`` in 1/cm³ (1/cm² for a sheet) and ``"mobility"`` in cm²/(V s), each as
            (value, total error), which are arrays over a series. Several terms are numbered as
            their parameters are, and those of several layers begin with the layer's name.
        """
        # The name of each conducting term's scattering time, by the name of its σ0.
        times = {
            name: "scattering_time".join(name.rsplit("conductivity", 1))
            for name, unit in self.units.items()
            if unit in _DENSITY_FACTORS
        }
        if not times or not set(times.values()) <= set(self.units):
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
    ) -> dict[str, tuple[Any, Any]]:
        """Return a Drude term's carrier "density" and "mobility", each as (value, error).

        ``conductivity`` and ``time`` are the names of its fitted σ0 and τ. ``effective_mass`` is in
        free-electron masses. The density is in 1/cm³ (1/cm² for a sheet), and the mobility in
        cm²/(V s).
        """
        # N is in proportion to σ0 / τ and μ to τ, so a term with both equal to 1 gives the factors.
        unit_term = Drude(_DENSITY_FACTORS[self.units[conductivity]], 1.0)
        density, mobility = unit_term.density(effective_mass), unit_term.mobility(effective_mass)
        numbers = self._numbers()
        return {
            "density": numbers.propagated(
                lambda values: density * values[conductivity] / values[time], [conductivity, time]
            ),
            "mobility": numbers.propagated(lambda values: mobility * values[time], [time]),
        }
