"""A second fit, in which a converging beam at normal incidence is a sum of plane waves.

That sum (``beam_sum.py``) is too slow for a search. So it is evaluated only at the fitted values,
where the beam's mean sin² is s₀. What it adds to the residual, δr, is of second order in the beam.
The fit then goes on with the residual

    r + (s / s₀)² δr.
"""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.experiment.changes import increments_of, varies
from thzstack.experiment.instrument_parameters import SPREAD, changed_spread
from thzstack.geometry import traits
from thzstack.optics.beam import SLIGHT_SPREAD
from thzstack.regression.search import best_and_rivals, solve
from thzstack.regression.trace_objective import TraceModel, TraceObjective
from thzstack.sample.layer import ECHO_LAG
from thzstack.sample.multilayer import crystals_of
from thzstack.significance import PLAUSIBLE, STRONG
from thzstack.solvers.declarations import Component
from thzstack.solvers.levenberg_marquardt import inverse
from thzstack.solvers.objective import Objective, finite_difference_trials, total
from thzstack.solvers.parameters import Parameters
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.estimate import Estimate

# The sum's echoes die away more slowly than those for which the model's time axis was chosen.
_LONGER_AXIS = 2
# A change of the model is negligible if it moves no value by this fraction of its error. In
# quadrature, that adds 3 %.
_NEGLIGIBLE_SHIFT = 0.25
# The sum is evaluated again if the beam's mean sin² has changed by over this fraction.
_MAX_SPREAD_CHANGE = 0.15
_MAX_BEAM_SUMS = 3  # evaluations of the sum in all
# A second start is worth its time if its beam has over this many times the fitted mean sin².
_WIDER = 2.0


def has_head_on_beam(model: TraceModel) -> bool:
    """True for a transmission at normal incidence that can be summed over plane waves.

    A crystal cannot be, since its oblique waves are not modelled.
    """
    stacks = model.forward.stacks
    is_head_on = traits.is_plain_transmission(stacks.geometry) and not stacks.geometry.angle
    return is_head_on and not any(map(crystals_of, stacks.both))


@attrs.frozen(eq=False)
class _SummedBeam(Objective):
    """A trace's objective with the sum over its beam: r + s² ``per_spread_squared``, by row."""

    unsummed: TraceObjective
    per_spread_squared: Floats

    @classmethod
    def at(cls, objective: TraceObjective, values: Floats) -> Self:
        """Return ``objective`` with its converging beam modelled as a sum of plane waves.

        That sum is evaluated once, at ``values``, which has one set for each trace.
        """
        model, parameters = objective.model, objective.parameters
        change = np.zeros_like(objective.spectrum)
        spread = _mean_sines_squared(objective, values)[:, None]
        if spread.any() and has_head_on_beam(model):
            longer = model.lengthened(_LONGER_AXIS)
            frame, forward, pulse = longer.frame, longer.forward, longer.pulse
            changes = model.changes(parameters, values)
            with np.errstate(all="ignore"):
                summed = attrs.evolve(forward, sums_beam=True).sides(changes, len(values))[0]
                unsummed = forward.sides(changes, len(values))[0]
                change = (frame.cut(summed * pulse) - frame.cut(unsummed * pulse)) / spread**2
        change = np.where(np.isfinite(change) & (spread > SLIGHT_SPREAD), change, 0)
        whitened = np.multiply(change, objective.weight, order="C").view(float)
        return cls(parameters, objective, whitened)

    def change(self, values: Floats, rows: Integers) -> Floats:
        """Return what the beam's plane waves add to the residual of each trace in ``rows``."""
        spread = _mean_sines_squared(self.unsummed, values)[:, None]
        return spread**2 * self.per_spread_squared[rows]

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        return self.unsummed.residuals(values, rows) + self.change(values, rows)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the residual and its derivatives, as :meth:`Objective.linearised` does."""
        trials, steps = finite_difference_trials(self.parameters, values, columns)
        spreads = _mean_sines_squared(self.unsummed, trials.reshape(-1, values.shape[1]))
        factors = spreads.reshape(len(trials), -1).T ** 2
        factors[:, 1:] = (factors[:, 1:] - factors[:, :1]) / steps
        added = factors[..., None] * self.per_spread_squared[rows, None]
        return np.asarray(self.unsummed.linearised(values, rows, columns) + added)

    def with_parameters(self, parameters: Parameters) -> Self:
        unsummed = self.unsummed.with_parameters(parameters)
        return attrs.evolve(self, parameters=parameters, unsummed=unsummed)

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        return self.unsummed.extra_noise(values, rows, influence)

    @property
    def count(self) -> float:
        return self.unsummed.count

    @property
    def sets_at_once(self) -> int:
        return self.unsummed.sets_at_once

    @property
    def depends_on(self) -> Flags:
        return self.unsummed.depends_on

    @property
    def addresses(self) -> Sequence[Any]:
        return self.unsummed.addresses


def _mean_sines_squared(objective: TraceObjective, values: Floats) -> Floats:
    """Return the mean sin² of a measurement's beam for each set of parameter ``values``."""
    model = objective.model
    of_beam = increments_of(model.changes(objective.parameters, values), Component.BEAM)
    by_set = ({name: sizes[i] for name, sizes in of_beam.items()} for i in range(len(values)))
    return np.maximum([changed_spread(model.forward.stacks.spread, one) for one in by_set], 0)


def with_summed_beam(objectives: Sequence[TraceObjective], values: Floats) -> Objective:
    """Join several measurements' objectives, with each converging beam as a sum of plane waves.

    Those sums are evaluated once, at the one set of parameter ``values``.
    """
    parts = [_SummedBeam.at(objective, values[None]) for objective in objectives]
    return total([part if part.per_spread_squared.any() else part.unsummed for part in parts])


def refitted_with_summed_beam(
    objectives: Sequence[TraceObjective], estimate: Estimate, held: Budget | None = None
) -> Estimate:
    """Return the fit continued with each beam at normal incidence as a sum of plane waves.

    ``estimate`` is the solution of ``objectives``, and is itself returned if the sum would not
    change it. ``held`` has the errors of the fixed parameters; None takes them from their priors.
    """
    if not any(has_head_on_beam(objective.model) for objective in objectives):
        return estimate
    rows = np.arange(len(estimate.values))
    trial, applied = _with_widest_beam(estimate), np.zeros_like(estimate.residual)
    for _ in range(_MAX_BEAM_SUMS):
        parts = [
            _SummedBeam.at(one.with_parameters(estimate.parameters), trial) for one in objectives
        ]
        objective = total([*parts])
        wanted = np.hstack([part.change(trial, rows) for part in parts])
        if not _changes_fit(estimate, wanted - applied, objective.count).any():
            break
        of_starts, starts = best_and_rivals(estimate)
        is_wider = (trial != estimate.values).any(axis=1)
        with_wider = np.r_[of_starts, rows[is_wider]], np.vstack([starts, trial[is_wider]])
        estimate = solve(objective, with_wider, held=held)
        before, trial = trial, estimate.values
        if all(_is_same_beam(part.unsummed, trial, before) for part in parts):
            break
        applied = np.hstack([part.change(trial, rows) for part in parts])
    return estimate


def _is_same_beam(objective: TraceObjective, values: Floats, earlier: Floats) -> bool:
    """True if two sets of parameter values give a measurement's beam about the same convergence."""
    now, before = (_mean_sines_squared(objective, each) for each in (values, earlier))
    return np.allclose(now, before, rtol=_MAX_SPREAD_CHANGE)


def _with_widest_beam(estimate: Estimate) -> Floats:
    """Return the fitted values, moved to a more convergent beam if the data leave room for one.

    To first order a beam only advances the echoes, as their fitted lags or a thinner layer do. So a
    fit without the sum may rest at a collimated beam that is no minimum with it. The values move
    along their covariance: to where the lags vanish, or if there are none to the widest beam that
    is plausible. The sum's effect grows faster than the beam's square, so less can miss it.
    """
    parameters, values = estimate.parameters, estimate.values
    fitted = [parameters.items[column] for column in parameters.fitted]
    beams = np.flatnonzero([varies(item, SPREAD) for item in fitted])
    lags = np.flatnonzero([varies(item, ECHO_LAG) for item in fitted])
    if not beams.size:
        return values
    covariance, beam_columns = estimate.posterior, parameters.fitted[beams]
    if lags.size:
        leading, change = lags, -values[:, parameters.fitted[lags]]
    else:
        leading, change = beams, PLAUSIBLE * np.sqrt(covariance[:, beams, beams])
    force = inverse(covariance[:, leading[:, None], leading]) @ change[..., None]
    moved = values.copy()
    moved[:, parameters.fitted] += (covariance[..., leading] @ force)[..., 0]
    fitted_beams, widest = values[:, beam_columns], moved[:, beam_columns]
    is_plausible = widest < STRONG * parameters.column("std")[beam_columns]
    is_wider = ((widest > _WIDER * np.abs(fitted_beams)) & is_plausible).all(axis=1, keepdims=True)
    return np.where(is_wider, parameters.clipped(moved), values)


def _changes_fit(estimate: Estimate, change: Floats, count: float) -> Flags:
    """Mark the traces whose values or χ² a ``change`` of the whitened residual would alter.

    χ² counts as altered by more than its own scatter, for ``count`` independent data.
    """
    shift = np.abs(estimate.shift_by(change))
    moves_value = (shift > _NEGLIGIBLE_SHIFT * estimate.total_std).any(axis=1)
    moves_chi2 = np.square(change).sum(axis=1) > estimate.inflation * np.sqrt(2 * count)
    return np.asarray(moves_value | moves_chi2)
