"""A joint fit at some values of its parameters, and the steps that lead on from there."""

import functools
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.experiment.changes import Address, Position, varies
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.inversion.joint.solution import JointSolution
from thzstack.regression.projection import ProjectedObjective, reduced_chi2
from thzstack.regression.search import solve
from thzstack.regression.trace_objective import TraceObjective
from thzstack.sample.layer import ECHO_SIZE, THICKNESS, Layer
from thzstack.significance import SIGNIFICANT
from thzstack.solvers.levenberg_marquardt import levenberg_marquardt
from thzstack.solvers.linear_step import linear_step
from thzstack.solvers.objective import Objective, total
from thzstack.solvers.parameters import Parameter, Parameters, Role
from thzstack.uncertainty.catalogue import echo_prior

# A fit from far away takes in these fractions of the band first. A misplaced echo is less than half
# a period out at low frequencies, and would trap the fit at high ones.
_BAND_FRACTIONS = (0.3, 0.6)
# A free thickness that has no gauge's error is taken to be good to this fraction.
_ROUGH_THICKNESS_FRACTION = 0.1
# It is never taken to be better than this many um, since a gap may be stated as next to nothing.
_MIN_ROUGH_THICKNESS_STD = 15.0
# A layer must keep this fraction of its stated thickness, since it cannot have none.
_MIN_THICKNESS_FRACTION = 1e-3
# The solvers take many rows of data at once, and a joint fit is one.
_ONE_ROW = np.zeros(1, int)


def rough_thickness_prior(layer: Layer, gauge_std: float = 0.0) -> tuple[float, float, float]:
    """Return the prior (std, lower bound, upper bound) of a layer's thickness, in um.

    ``gauge_std`` is the error of the user's own measurement of the thickness. If it is 0, a broad
    default is used, which is a fraction of the thickness.
    """
    rough_std = max(_ROUGH_THICKNESS_FRACTION * layer.thickness, _MIN_ROUGH_THICKNESS_STD)
    reach = SIGNIFICANT * max(rough_std, gauge_std)
    thinnest = max(_MIN_THICKNESS_FRACTION * layer.thickness, 2 * layer.mismatch_std)
    low = min(max(layer.thickness - reach, thinnest), layer.thickness)
    return gauge_std or rough_std, low, layer.thickness + reach


def echo_size_parameters(equations: Sequence[ObservationEquation]) -> list[Parameter]:
    """Return nuisance parameters for the amplitudes of echoes that the model misses.

    Each such echo gets two: a correction to its amplitude, and that correction's slope with
    frequency. The echoes are those that differed from the modelled ones when each observation was
    fitted alone.
    """
    parameters = []
    for equation in equations:
        for mismatch in equation.prepared.inspection.mismatches:
            for power in (0, 1):
                address = Address(Position(equation.number), ECHO_SIZE, (mismatch.mode.tags, power))
                parameters.append(echo_prior(mismatch.mode.layer, [address]))
    return parameters


@attrs.frozen(eq=False)
class JointTrial:
    """A joint fit with its parameters at ``values``, and the roots solved for there.

    ``projection`` is the objective of the measurements with unknowns, and ``others`` those of any
    that hold none. ``converged`` is False if the search that led here ran out of steps.
    """

    projection: ProjectedObjective
    values: Floats
    others: tuple[TraceObjective, ...] = ()
    converged: bool = True

    @property
    def parameters(self) -> Parameters:
        return self.projection.parameters

    @property
    def objective(self) -> Objective:
        """The least-squares problem for the parameters, combining all the measurements."""
        others = [objective.with_parameters(self.parameters) for objective in self.others]
        return total([*others, self.projection])

    @functools.cached_property
    def solution(self) -> JointSolution:
        """Each observation's equation and the solved unknowns, at the present parameters."""
        return self.projection.solution_at(self.values)

    @property
    def pulls(self) -> Floats:
        """Each value's distance from its prior's mean, in that prior's standard deviations."""
        return self.parameters.pulls(self.values)

    @property
    def prior_chi2(self) -> float:
        """The χ² of the parameters' values against their Gaussian priors."""
        return float(self.pulls @ self.pulls)

    @property
    def reduced_chi2(self) -> float:
        """The χ² per degree of freedom of the measurements that hold an unknown material."""
        return reduced_chi2(self.solution, self.solution.residual)

    @property
    def share(self) -> float:
        """The largest rms residual of any observation, as a fraction of its sample trace."""
        solution = self.solution
        spectra = [equation.prepared.spectra.sample.spectrum[0] for equation in solution.equations]
        power = [squared_magnitude(spectrum) for spectrum in spectra]
        squares = squared_magnitude(solution.system.log_ratio(solution.roots)).T
        return float(np.sqrt(np.average(squares, axis=1, weights=power).max()))

    def with_solution(self, solution: JointSolution) -> "JointTrial":
        """Return a copy of the fit that takes its unknown indices from ``solution``.

        The values of its parameters, such as thicknesses, stay the same.
        """
        return attrs.evolve(self, projection=self.projection.restarted(solution))

    def with_parameters(self, parameters: Parameters) -> "JointTrial":
        """Return a copy of the fit that uses ``parameters`` as its list of parameters.

        The existing parameters must come first, and keep their current values. Any added ones start
        at their priors' means.
        """
        values = np.r_[self.values, parameters.column("value")[self.values.size :]]
        projection = attrs.evolve(self.projection.restarted(self.solution), parameters=parameters)
        return attrs.evolve(self, projection=projection, values=values)

    def with_nuisances_freed(self, further: Iterable[Parameter] = ()) -> "JointTrial":
        """Return a copy of the fit in which the uncertain inputs are varied too.

        These inputs, such as a measured thickness, were fixed so far. They become nuisance
        parameters, constrained by their Gaussian priors. Any ``further`` parameters are added as
        well.
        """
        freed = self.parameters.changed(self.parameters.having(Role.HELD), role=Role.NUISANCE)
        return self.with_parameters(freed.extended(further))

    def fitted(self, *, from_far: bool = False) -> "JointTrial":
        """Return a copy of the fit with its parameters at the minimum of χ².

        It is returned unchanged if no parameter is varied, or if the data have no degree of freedom
        to spare. With ``from_far``, the lowest frequencies are fitted first, which copes with poor
        starting values. If a thickness is varied, the time windows are then placed anew and χ² is
        minimised again.
        """
        has_evidence = self.solution.degrees_of_freedom.any() or self.others
        if not (self.parameters.fitted.size and has_evidence):
            return self
        fit, frequency_count = self, len(self.solution.roots)
        for fraction in _BAND_FRACTIONS if from_far else ():
            is_low = np.arange(frequency_count) < fraction * frequency_count
            low_band = attrs.evolve(fit, projection=attrs.evolve(fit.projection, included=is_low))
            minimum = levenberg_marquardt(low_band.objective, _ONE_ROW, fit.values[None])
            fit = attrs.evolve(fit, values=minimum.values[0])
        fit = fit._minimised()
        if any(varies(self.parameters.items[index], THICKNESS) for index in self.parameters.fitted):
            fit = fit.with_solution(fit.solution.with_gates_retimed())._minimised()
        return fit

    def _minimised(self) -> "JointTrial":
        """Return the fit at the minimum of χ² that a search from its present values reaches."""
        minimum = solve(self.objective, (_ONE_ROW, self.values[None]))
        projection = attrs.evolve(self.projection, parameters=minimum.parameters)
        return JointTrial(projection, minimum.values[0], self.others, bool(minimum.converged[0]))

    def after_linear_step(self) -> tuple["JointTrial", Complexes]:
        """Return the fit after one Gauss-Newton step, and the residual that the step predicts.

        That residual is in units of the noise, as (frequencies, observations).
        """
        values, fitted = self.values[None], self.parameters.fitted
        vectors = self.projection.linearised(values, _ONE_ROW, np.arange(values.size))
        variance = np.ones(1)
        for _ in range(2):  # the weight of the data follows from what the step leaves
            residual, step, _ = linear_step(self.parameters, values, vectors, variance, fitted)
            variance = self.projection.inflation(residual)
        moved = self.values.copy()
        moved[fitted] += step[0]
        return attrs.evolve(self, values=moved), self.projection.as_spectra(residual[0])
