"""A fit's values with their errors, and the errors of quantities that are derived from them.

A quantity g(θ) of the fitted values θ has, to first order, the variance

    σ² = Σ_ij (∂g/∂θ_i) (∂g/∂θ_j) C_ij,

where C is the covariance of their total errors.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from thzstack.arrays import median_of_numbers
from thzstack.errors import InputError
from thzstack.results.error_breakdown import ErrorBreakdown
from thzstack.uncertainty.budget import Budget

# The finite-difference step, as a fraction of a value's error. It is small enough that the slope is
# that at the fitted value, and large enough to stay above rounding.
_STEP_PER_ERROR = 1e-3
#: The error's text where a loaded fit lacks something, which fills the braces.
OLD_FILE_TEXT = (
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
                    np.where(np.isinf(total), np.inf, std) if is_series else median_of_numbers(std)
                )
        return dict(sorted(errors.items(), key=lambda item: -median_of_numbers(item[1])))

    def correlation(self, first: str, second: str) -> Any:
        """Return the correlation between the total errors of two values, given their names."""
        if first == second:
            return 1.0
        if self.breakdown is not None:
            names = list(self.values)
            return self.breakdown.correlation[..., names.index(first), names.index(second)]
        if not self.correlations:
            raise InputError(OLD_FILE_TEXT.format(f"the correlation of {first!r} and {second!r}"))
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
        return (value, error) if np.ndim(value) else (float(value), median_of_numbers(error))


def breakdown_of(budget: Budget | None) -> ErrorBreakdown | None:
    """Return a fit's errors by source and their correlations, or None if it has no budget."""
    return None if budget is None else ErrorBreakdown.of(budget)


def thickness_synonyms(layers: Sequence[str]) -> dict[str, str]:
    """Return a map from each parameter name "LAYER.thickness" to its layer's name."""
    return {f"{layer}.thickness": layer for layer in layers}
