"""Draws from the posterior of a fit of whole traces.

The fitted parameters θ, with the nuisances, are drawn from p(θ) ∝ exp(−cost / 2) within their
bounds. The cost is the one that the fit has minimised, with its priors and its allowance for any
misfit. Near a minimum, that density has the covariance A⁻¹ of ``uncertainty/estimate.py``.

The total errors have a larger covariance C. It also holds what the fit does not learn from the
data: the held inputs, the noise that rides on the pulse, and indices that are suspected to be
wrong. Each draw is therefore moved by a Gaussian shift of the covariance C − A⁻¹, which is taken
near the draw's own minimum and kept within the bounds.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.sampling import SampledChain
from thzstack.experiment.experiment import Experiment
from thzstack.regression.specification import FitSpecification
from thzstack.solvers.levenberg_marquardt import (
    Minima,
    cost_of,
    inverse,
    ridge_of,
)
from thzstack.solvers.markov_chain import run_chain
from thzstack.solvers.objective import Objective, residual_and_jacobian, residuals_in_blocks
from thzstack.solvers.parameters import Parameters
from thzstack.solvers.proposals import Peak, principal_axes
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.echo_lags import with_lag_errors
from thzstack.uncertainty.estimate import estimate_at

# A draw for which so many shifts in a row were refused is pressed against a bound, and stays.
_MAX_SHIFT_TRIES = 1000
# The model is linearised at so many points near each minimum, to find a typical one.
_LINEARISED_POINTS = 9


def posterior_draws(
    objective: Objective,
    minima: Floats,
    held: Budget | None,
    specification: FitSpecification,
    *,
    count: int,
    max_steps: int,
    seed: int,
    report: Callable[[int, int], None],
) -> tuple[Floats, SampledChain]:
    """Draw ``count`` sets of a fit's parameters from their posterior distribution.

    The results are the draws, with the tied parameters last, and the statistics from which their
    convergence is checked.

    ``minima`` has the values at the best minimum of ``objective`` and then at its rivals, as
    (minima, parameters). ``held`` has the errors of the parameters that are not fitted; if it is
    None, their priors are used. ``max_steps`` and ``report`` are as for ``run_chain``.
    """
    parameters, random = objective.parameters, np.random.default_rng(seed)
    linearise = functools.partial(_Linearised.near, objective, held, specification.experiments)
    at_minima = [linearise(minimum, minimum[None]) for minimum in minima]
    peaks = [linear.peak() for linear in at_minima]
    density = _Posterior(objective, minima, at_minima[0].inflation)
    chain = run_chain(density.log_density, peaks, count, max_steps, random, report)
    draws = density.with_held(chain.points)
    for index in np.unique(chain.peaks):
        is_near = chain.peaks == index
        linear = linearise(minima[index], draws[is_near][:_LINEARISED_POINTS])
        draws[is_near] = linear.shifted(draws[is_near], len(specification.asked), random)
    names = [parameters.names[column] for column in parameters.fitted]
    checked = SampledChain(
        names,
        chain.steps,
        chain.total_steps,
        chain.autocorrelation,
        density.ridge_costs(chain.points).mean(axis=0),
    )
    return parameters.completed(parameters.ordered(draws)), checked


@attrs.frozen(eq=False)
class _Posterior:
    """The posterior density of a fit's varied parameters, with the others as in its ``minima``.

    ``inflation`` is the factor on the noise's variance that stands for the misfit.
    """

    objective: Objective
    minima: Floats
    inflation: float

    def with_held(self, points: Floats) -> Floats:
        """Return the values of all parameters, given those of the fitted ones in ``points``."""
        values = np.tile(self.minima[0], (len(points), 1))
        values[:, self.objective.parameters.fitted] = points
        return values

    def ridge_costs(self, points: Floats) -> Floats:
        """Return the weak penalty, in −2 ln p, on each of the fitted values in ``points``.

        This quadratic penalty is called the ridge.
        It keeps a value that nothing else holds within about its span of the nearest
        minimum. Without it, the density would have no finite integral. Two bounds make it needless.
        """
        parameters = self.objective.parameters
        fitted = parameters.fitted
        ridge = ridge_of(parameters, fitted, parameters.prior_weights(self.minima[0])[fitted])
        ridge *= np.isinf(parameters.column("high") - parameters.column("low"))[fitted]
        costs = np.square(points - self.minima[:, None, fitted]) * ridge
        return np.asarray(costs[costs.sum(axis=2).argmin(axis=0), np.arange(len(points))])

    @np.errstate(all="ignore")  # the model need not be defined everywhere
    def log_density(self, points: Floats) -> Floats:
        """Return ln p of each set of the fitted parameters' values; −∞ outside their bounds."""
        parameters, values = self.objective.parameters, self.with_held(points)
        log_density, is_allowed = np.full(len(points), -np.inf), _is_allowed(parameters, values)
        if not is_allowed.any():
            return log_density
        values = values[is_allowed]
        residual = residuals_in_blocks(self.objective, values)
        chi2 = np.square(residual).sum(axis=1) / self.inflation
        chi2 += self.ridge_costs(points[is_allowed]).sum(axis=1)
        log_density[is_allowed] = -cost_of(parameters, values, chi2) / 2
        return log_density


def _is_allowed(parameters: Parameters, values: Floats) -> Flags:
    """Mark the sets of values that lie within the bounds, and that users' classes accept."""
    is_inside = (parameters.column("low") <= values) & (values <= parameters.column("high"))
    is_allowed = np.asarray(is_inside.all(axis=1))
    inside = values[is_allowed]
    is_allowed[is_allowed] = (parameters.clipped(inside) == inside).all(axis=1)
    return is_allowed


@attrs.frozen(eq=False)
class _Linearised:
    """A fit's errors at one ``minimum``, as they follow from a linear model.

    Attributes
    ----------
    inflation
        The factor on the noise's variance that stands for the misfit.
    covariance
        The fitted parameters' covariance A⁻¹, from the cost alone.
    total
        The covariance of all parameters from all sources.
    past_bounds
        How far beyond its bound the data would put each value; zero if it is not on one.
    """

    parameters: Parameters
    minimum: Floats
    inflation: float
    covariance: Floats
    total: Floats
    past_bounds: Floats

    @classmethod
    def near(
        cls,
        objective: Objective,
        held: Budget | None,
        experiments: Sequence[Experiment],
        minimum: Floats,
        points: Floats,
    ) -> Self:
        """Return a fit's errors at a ``minimum``, with the Jacobian from one of nearby ``points``.

        Two values may act alike at the very minimum and nowhere else, which makes its errors huge.
        So the point is taken whose errors span the median volume.
        """
        parameters, values = objective.parameters, np.tile(minimum, (len(points), 1))
        rows, columns = np.zeros(len(points), int), np.arange(len(parameters))
        vectors = residual_and_jacobian(objective, points, rows, columns)
        vectors[:, 0] = residuals_in_blocks(objective, minimum[None])
        vectors = np.nan_to_num(vectors)
        ends = Minima(rows, values, np.zeros(rows.size), np.zeros(rows.size), rows == 0)
        estimate, _ = with_lag_errors(estimate_at(objective, ends, vectors, held), experiments)
        typical = np.linalg.slogdet(estimate.posterior)[1].argsort()[rows.size // 2]

        covariance, step = estimate.posterior[typical], estimate.step_past_bounds[typical]
        low, high = parameters.column("low"), parameters.column("high")
        return cls(
            parameters,
            minimum,
            float(estimate.inflation[typical]),
            covariance,
            estimate.budget.covariance()[typical],
            np.abs(step) * np.where(step < 0, minimum <= low, minimum >= high),
        )

    def peak(self) -> Peak:
        """Return the Gaussian that roughly describes the posterior near the minimum.

        It has the linearised covariance, narrowed to the width between two bounds. A value that the
        data press a distance s past its bound falls off within σ² / s of it, and is narrowed too.
        """
        parameters, covariance = self.parameters, self.covariance
        fitted = parameters.fitted
        half_range = (parameters.column("high") - parameters.column("low"))[fitted] / 2
        decay_rate = self.past_bounds[fitted] / np.diag(covariance)
        precision = inverse(covariance) + np.diag(half_range**-2.0 + decay_rate**2)
        return Peak(self.minimum[fitted], inverse(precision))

    def shifted(self, draws: Floats, asked: int, random: np.random.Generator) -> Floats:
        """Return posterior ``draws``, each moved at random by the errors that χ² does not hold.

        Those come from inputs that were held fixed, and from noise that rides on the pulse.

        A shift that crosses a bound is drawn again. So is, by chance, one that moves a value by δ
        away from a bound that the data press it a distance s past: a Gaussian of the width σ has
        fallen by a further exp(−δ s / σ²) there. Only the bounds of the first ``asked`` parameters
        count, which the user named. The total errors take no account of the others'.
        """
        fitted, left_out = self.parameters.fitted, self.total.copy()
        left_out[np.ix_(fitted, fitted)] -= self.covariance
        std = np.sqrt(np.diag(self.total))
        unit = np.where(std > 0, std, 1.0)
        axes = principal_axes(left_out, std)
        decay_rate = self.past_bounds / unit**2 * (np.arange(std.size) < asked)
        bounded = self.parameters.changed(range(asked, std.size), low=-np.inf, high=np.inf)

        shifted, waiting = draws.copy(), np.arange(len(draws))
        for _ in range(_MAX_SHIFT_TRIES):
            shifts = random.standard_normal((waiting.size, len(axes))) @ axes
            trials = draws[waiting] + shifts
            is_taken = random.exponential(size=waiting.size) >= np.abs(shifts) @ decay_rate
            is_taken[is_taken] = _is_allowed(bounded, trials[is_taken])
            shifted[waiting[is_taken]] = trials[is_taken]
            waiting = waiting[~is_taken]
            if not waiting.size:
                break
        return shifted
