"""Starting values for a model of a user's own, from the permittivity found at each frequency.

Nothing is known of its form, so all its values are fitted to that permittivity at once. This is
cheap, and has none of the minima that a trace has at each period of delay.
"""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.solvers.declarations import Declaration
from thzstack.solvers.domain import SPAN_OVER_SCALE
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.objective import Objective, residuals_in_blocks
from thzstack.solvers.parameters import Parameter, Parameters

# If the descent from the user's values does not reach the noise, so many others are tried,
_SCATTERED_SETS = 300
# each value within up to this factor of the user's,
_SCATTER_FACTOR = 30.0
# and so many of the best of them descend.
_DESCENTS = 6
# Another minimum is taken only if its χ² is under this fraction of that from the user's values. A
# formula's symmetries, such as two lines that can swap, then leave the user's choice alone.
_CLEARLY_BETTER = 0.7


@attrs.frozen(eq=False)
class _SpectrumObjective(Objective):
    """A function from named columns of values to whitened residuals, as an objective."""

    residual_of: Callable[[Mapping[str, Any]], Floats]
    residual_count: int

    @property
    def count(self) -> float:
        return self.residual_count

    @property
    def sets_at_once(self) -> int:
        return _SCATTERED_SETS

    def residuals(self, values: Floats, rows: Integers) -> Floats:
        columns = dict(zip(self.parameters.names, values.T[..., None], strict=True))
        return np.broadcast_to(self.residual_of(columns), (len(values), self.residual_count))


def refined_start(
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]],
    declared: Mapping[str, Declaration],
    residual_of: Callable[[Mapping[str, Any]], Floats],
) -> dict[str, float]:
    """Return a model's values, by name, with those that have ``bounds`` fitted to a spectrum.

    ``start`` has a value for every parameter, and ``declared`` the model's description of each.
    ``residual_of`` takes all values by name, as numbers or as columns (sets, 1), and returns the
    model minus the spectrum in standard deviations.
    """
    if not bounds:
        return dict(start)
    parameters = Parameters([_parameter(name, *bounds[name], declared[name]) for name in bounds])
    objective = _SpectrumObjective(
        parameters, lambda columns: residual_of({**start, **columns}), residual_of(start).size
    )
    stated = np.array([[start[name] for name in bounds]])
    best = levenberg_marquardt(objective, np.zeros(1, np.int64), stated)
    if not best.chi2[0] <= objective.noise_limit:
        others = _scattered_starts(objective, stated[0])
        other = levenberg_marquardt(objective, np.zeros(len(others), np.int64), others).best()
        best = other if other.cost[0] < _CLEARLY_BETTER * best.cost[0] else best
    return {**start, **dict(zip(bounds, best.values[0].tolist(), strict=True))}


def _parameter(name: str, low: float, high: float, declared: Declaration) -> Parameter:
    """Return a model's ``declared`` number as a fit parameter, bounded by ``low`` and ``high``."""
    scale, span, user_value = declared.scale, declared.span, declared.user_value
    if user_value and not user_value.has_scale:
        scale = user_value.domain.scale(user_value.name)
        span = SPAN_OVER_SCALE * scale
    return Parameter(name, low=low, high=high, scale=scale, span=span, user_value=user_value)


def _scattered_starts(objective: Objective, stated: Floats) -> Floats:
    """Return the few sets of values that fit best, of many drawn around the ``stated`` ones.

    Each value keeps its sign. One that has two bounds is drawn from between them in half the sets.
    """
    parameters, random = objective.parameters, np.random.default_rng(0)
    low, high, scale = (parameters.column(field) for field in ("low", "high", "scale"))
    shape = _SCATTERED_SETS, stated.size
    # Some sets stay close, since a narrow line is lost if its centre moves far.
    reach = np.linspace(0, 1, _SCATTERED_SETS)[:, None] ** 2 * np.log(_SCATTER_FACTOR)
    sets = np.where(stated, stated, scale) * np.exp(reach * random.uniform(-1, 1, shape))
    bounded = np.isfinite(high - low)
    sets[::2, bounded] = random.uniform(low[bounded], high[bounded], sets[::2, bounded].shape)
    sets = parameters.clipped(sets)
    chi2 = np.square(residuals_in_blocks(objective, sets)).sum(axis=1)
    return np.asarray(sets[chi2.argsort()[:_DESCENTS]])
