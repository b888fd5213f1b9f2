"""A Gauss-Newton step from each trace's exact residual, along slopes that similar traces share.

Errors δJ of those slopes move the values by A⁻¹ δJᵀ r, where A⁻¹ is their covariance and r the
residual. For white noise that adds A⁻¹ δJᵀδJ A⁻¹ to the variance A⁻¹ JᵀJ A⁻¹ that noise gives them
anyway. The shared slopes are good enough where the first is small beside the second.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.regression.expansion import Expansion, expanded_vectors
from thzstack.regression.linearised_rows import LinearisedRows
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.linear_step import linear_step
from thzstack.solvers.objective import finite_difference_trials, residuals_in_blocks
from thzstack.solvers.parameters import Role

# A polynomial that misses more of a trace than this fraction is too rough for the budget.
_MAX_MISSED_FRACTION = 5e-3
# The slopes' errors may scatter a value by this fraction of what noise does. In quadrature, that
# adds 1 %.
_MAX_SCATTER = 0.15
# They may change a value's total error by this fraction, rms. Simulated maps then kept every
# error within a factor of 1.3, even with polynomials of few terms.
_MAX_ERROR_DOUBT = 0.2
# A step is short enough if the model's curvature changes the residual by under so many standard
# deviations. No value can then be off by more than that fraction of its error.
_MAX_CURVATURE = 0.3


@attrs.frozen(eq=False)
class SharedStep:
    """The linear ``objective`` of some traces, whose slopes come from polynomials.

    ``numbers`` says which of the ``expansions`` serves each trace. ``correction`` is the exact
    residual less the polynomial's, as (traces, points).
    """

    objective: LinearisedRows
    expansions: Sequence[Expansion]
    numbers: Integers
    correction: Floats

    @classmethod
    def from_values(
        cls,
        exact: TraceObjective,
        expansions: Sequence[Expansion],
        numbers: Integers,
        start: Floats,
    ) -> Self:
        """Linearise each trace's fit at its values ``start``, with derivatives from a polynomial.

        The residuals are those of ``exact``. Trace i takes ``expansions[numbers[i]]``.
        """
        start, rows = exact.parameters.clipped(start), np.arange(len(start))
        vectors = expanded_vectors(exact, expansions, numbers, start, with_slopes=True)
        residual = residuals_in_blocks(exact, start, rows)
        correction = residual - vectors[:, 0]
        vectors[:, 0] = residual
        return cls(LinearisedRows.of(exact, start, vectors), expansions, numbers, correction)

    def take(self, rows: Flags) -> "SharedStep":
        """Return the step of only the marked traces."""
        objective = self.objective.take(rows)
        return SharedStep(objective, self.expansions, self.numbers[rows], self.correction[rows])

    @property
    def _missed(self) -> Floats:
        """What the polynomial misses of each trace's model, in standard deviations of the noise."""
        return np.asarray(np.sqrt(np.einsum("rp,rp->r", self.correction, self.correction)))

    def judge_slopes(self, signal_to_noise: Floats) -> tuple[Flags, Flags]:
        """Mark the traces whose approximate derivatives are good enough, in two ways.

        The first mask is for the fitted parameters' derivatives, which give the values. The second
        is for the held ones', which only add to the errors. ``signal_to_noise`` is the size of each
        trace's whitened spectrum.
        """
        linear, parameters, missed = self.objective, self.objective.parameters, self._missed
        fitted = parameters.fitted
        errors = np.array([expansion.error_products for expansion in self.expansions])[self.numbers]
        # Where a polynomial misses more of the spectrum than usual, it misses more of the slopes.
        scale = np.maximum(signal_to_noise**2, missed**2 / (errors[:, 0, 0] + 1e-300))
        ones = np.ones(missed.size)
        covariance = linear_step(
            parameters, linear.origin, linear.coordinates, ones, fitted
        ).covariance
        of_free = covariance[:, np.isin(fitted, parameters.having(Role.FREE))]
        influence = of_free @ linear.coordinates[:, 1 + fitted]
        from_noise = np.square(influence).sum(axis=2)
        of_slopes = errors[:, 1 + fitted[:, None], 1 + fitted]
        from_slopes = ((of_free @ of_slopes) * of_free).sum(axis=2) * scale[:, None]
        scatters_little = (from_slopes < _MAX_SCATTER**2 * from_noise).all(axis=1)
        # The held parameters' slopes give their part of the errors. What a polynomial misses of
        # those counts as far as it would move the values.
        held = parameters.having(Role.HELD)
        variances = parameters.column("std")[held] ** 2
        from_held = (
            np.square(influence @ linear.coordinates[:, 1 + held].swapaxes(1, 2)) @ variances
        )
        of_held = np.array([each.held_error_products for each in self.expansions])[self.numbers]
        doubt = ((of_free @ of_held) * of_free).sum(axis=2) * (scale * signal_to_noise**2)[:, None]
        has_sure_errors = (doubt <= _MAX_ERROR_DOUBT**2 * (from_noise + from_held)).all(axis=1)
        is_close = missed < _MAX_MISSED_FRACTION * signal_to_noise
        return scatters_little & is_close, has_sure_errors

    def make_held_slopes_exact(self, rows: Integers) -> None:
        """Give these traces exact derivatives by the held parameters, in place."""
        if not rows.size:
            return
        linear, held = self.objective, self.objective.parameters.having(Role.HELD)
        trials, steps = finite_difference_trials(linear.parameters, linear.origin[rows], held)
        stepped = [residuals_in_blocks(linear.exact, trial, rows) for trial in trials[1:]]
        residual = linear.vectors[linear.entries[rows], :1]  # which is exact already
        linear.replace_slopes(rows, held, (np.stack(stepped, axis=1) - residual) / steps[..., None])

    def is_linear_up_to(self, values: Floats, chi2: Floats) -> Flags:
        """Mark the traces for which a step to ``values`` is short enough to be taken as linear.

        ``chi2`` is each one's χ² there, since a misfit widens the errors and so allows more.
        """
        linear = self.objective
        curved = expanded_vectors(
            linear.exact, self.expansions, self.numbers, values, with_slopes=False
        )[:, 0]
        curvature = np.linalg.norm(curved + self.correction - linear.residual_at(values), axis=1)
        # What the polynomial misses changes too, by about itself across the polynomial's range.
        scales = np.array([expansion.variables.shaping_widths for expansion in self.expansions])
        change = (values - linear.origin)[:, linear.parameters.fitted] / scales[self.numbers]
        curvature += self._missed * np.minimum(np.abs(change).max(axis=1), 1)
        inflation = 1 + np.maximum(chi2 - linear.noise_limit, 0) / linear.count
        return np.asarray(curvature < _MAX_CURVATURE * np.sqrt(inflation))
