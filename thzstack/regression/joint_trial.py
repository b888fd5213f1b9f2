"""A joint fit at some values of its parameters, and the steps that lead on from there."""

import functools
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.experiment.changes import Address, Position, varies
from thzstack.inversion.joint.link import Link
from thzstack.inversion.joint.seeds import State
from thzstack.regression.projection import Projection, reduced_chi2
from thzstack.regression.search import solve
from thzstack.regression.trace_objective import TraceObjective
from thzstack.sample.layer import ECHO_SIZE, THICKNESS, Layer
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.linear_step import linear_step
from thzstack.solvers.objective import Objective, total
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.uncertainty.catalogue import echo_prior

# The band is opened in these shares: a misplaced echo is less than half a period out at low
# frequencies, and would trap the fit at high ones.
_OPENINGS = (0.3, 0.6)
# A free thickness that has no gauge's error is taken to be good to this share, or to so many um if
# that is more, as for a gap. It may move by so many times that.
_LOOSE_SHARE, _LOOSE_THICKNESS, _LOOSE_REACH = 0.1, 15.0, 3.0
_THINNEST = 1e-3  # of the stated thickness, since a layer must keep some
_ONE_ROW = np.zeros(1, int)


def loose_thickness(layer: Layer, std: float = 0.0) -> tuple[float, float, float]:
    """The prior's standard deviation and the bounds of a thickness that is roughly known."""
    loose = max(_LOOSE_SHARE * layer.thickness, _LOOSE_THICKNESS)
    reach = _LOOSE_REACH * max(loose, std)
    least = max(_THINNEST * layer.thickness, 2 * layer.mismatch_std)
    low = min(max(layer.thickness - reach, least), layer.thickness)
    return std or loose, low, layer.thickness + reach


def echo_sizes(links: Sequence[Link]) -> Iterable[Parameter]:
    """Where a single fit found an echo to be off, its size and how that changes with frequency."""
    return [
        echo_prior(x.mode.layer, [Address(Position(link.number), ECHO_SIZE, (x.mode.tags, power))])
        for link in links
        for x in link.prepared.inspection.mismatches
        for power in (0, 1)
    ]


@attrs.frozen(eq=False)
class JointTrial:
    """``others`` are the objectives of any measurements that hold no unknown."""

    projection: Projection
    values: Floats
    others: tuple[TraceObjective, ...] = ()
    settled: bool = True

    @property
    def parameters(self) -> Parameters:
        return self.projection.parameters

    @property
    def objective(self) -> Objective:
        return total([*(x.with_parameters(self.parameters) for x in self.others), self.projection])

    @functools.cached_property
    def state(self) -> State:
        return self.projection.state_at(self.values)

    @property
    def pulls(self) -> Floats:
        return self.parameters.pulls(self.values)

    @property
    def misfit(self) -> float:
        return reduced_chi2(self.state, self.state.residual)

    @property
    def share(self) -> float:
        """The largest rms residual of any observation, as a share of its trace."""
        state = self.state
        power = [squared_magnitude(x.prepared.spectra.sample.spectrum[0]) for x in state.links]
        left = squared_magnitude(state.equations.log_ratio(state.roots)).T
        return float(np.sqrt(np.average(left, axis=1, weights=power).max()))

    def with_state(self, state: State) -> "JointTrial":
        return attrs.evolve(self, projection=self.projection.restarted(state))

    def with_parameters(self, parameters: Parameters) -> "JointTrial":
        """Any new ones start at their priors' means."""
        values = np.r_[self.values, parameters.column("value")[self.values.size :]]
        projection = attrs.evolve(self.projection.restarted(self.state), parameters=parameters)
        return attrs.evolve(self, projection=projection, values=values)

    def all_fitted(self, more: Iterable[Parameter] = ()) -> "JointTrial":
        own = self.parameters.changed(self.parameters.having(Role.HELD), role=Role.NUISANCE)
        return self.with_parameters(own.extended(more))

    def fitted(self, *, from_far: bool = False) -> "JointTrial":
        count, fit = len(self.state.roots), self
        if not (self.parameters.fitted.size and (self.state.spare.any() or self.others)):
            return fit
        for share in _OPENINGS if from_far else ():
            low = attrs.evolve(fit.projection, inside=np.arange(count) < share * count)
            found = levenberg_marquardt(
                attrs.evolve(fit, projection=low).objective, _ONE_ROW, fit.values[None]
            )
            fit = attrs.evolve(fit, values=found.values[0])
        fit = fit._solved()
        if any(varies(self.parameters.items[x], THICKNESS) for x in self.parameters.fitted):
            fit = fit.with_state(fit.state.retimed())._solved()
        return fit

    def _solved(self) -> "JointTrial":
        found = solve(self.objective, (_ONE_ROW, self.values[None]))
        projection = attrs.evolve(self.projection, parameters=found.parameters)
        return JointTrial(projection, found.values[0], self.others, bool(found.converged[0]))

    def stepped(self) -> tuple["JointTrial", Complexes]:
        """The least χ² of the linear model, and the residual that it leaves."""
        projection, values, fitted = self.projection, self.values[None], self.parameters.fitted
        vectors = projection.linearised(values, _ONE_ROW, np.arange(values.size))
        variance = np.ones(1)
        for _ in range(2):  # the weight of the data follows from what the step leaves
            left, step, _ = linear_step(self.parameters, values, vectors, variance, fitted)
            variance = projection.inflation(left)
        moved = self.values.copy()
        moved[fitted] += step[0]
        return attrs.evolve(self, values=moved), projection.as_spectra(left[0])
