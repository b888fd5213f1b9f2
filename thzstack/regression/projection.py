"""The objective of measurements with unknowns that are free at each frequency.

Variable projection: the unknowns take their best values for every trial θ, and the Jacobian is
J⊥ = (I − P) J, where P projects onto what a change of the unknowns can do. So only measurements
beyond those that the unknowns take can tell θ.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.experiment.changes import varies
from thzstack.experiment.experiment import Experiment
from thzstack.inversion.joint.equation import ObservationEquation
from thzstack.inversion.joint.solution import JointSolution
from thzstack.preparation.trial_model import ModelAtRoots
from thzstack.sample.layer import THICKNESS
from thzstack.solvers.objective import AnalyticObjective
from thzstack.traces.sweep import Sweep
from thzstack.uncertainty.propagation import directions_of
from thzstack.uncertainty.signal_noise import signal_noise_covariance, signal_noise_variances

# In repeats of simulated plates, a thickness seems to leave 0.2 to 0.5 of its effect times the
# noise unexplained, whatever that noise is. A real direction of J⊥ must exceed that.
_GATE_NOISE = 0.7
# A direction tells nothing if a whole standard deviation along it changes χ² by less than this.
_NEGLIGIBLE_CHI2 = 0.01
# A parameter without a prior is given a standard deviation of this many times its size, which
# leaves it as good as free.
_WIDEST_PRIOR = 10.0


def reduced_chi2(solution: JointSolution, residual: Complexes) -> float:
    """Return χ² per degree of freedom of a joint fit's residual.

    ``residual`` is in units of the noise, as (frequencies, observations).
    """
    degrees_of_freedom = solution.degrees_of_freedom[residual.any(axis=1)].sum()
    return float(squared_magnitude(residual).sum() / max(degrees_of_freedom, 0.5))


class _EarlierTrial(NamedTuple):
    """Parameter values that were tried, with their solution and the roots' derivatives by them."""

    values: Floats
    solution: JointSolution
    root_jacobian: Complexes  # (frequencies, unknowns, parameters)


@attrs.frozen(eq=False)
class ProjectedObjective(AnalyticObjective):
    """The residual of a joint fit as a function of its parameters, with the roots solved for.

    ``start`` has the roots at or near the first trial. Only the ``included`` frequencies count.
    """

    experiments: Sequence[Experiment]
    start: JointSolution
    included: Flags | bool = True
    _earlier: list[_EarlierTrial] = attrs.field(factory=list)

    @property
    def count(self) -> float:
        """The residual's degrees of freedom after the unknown indices are solved for.

        Real and imaginary parts count separately, and frequencies that are spaced too closely to be
        independent count only in part. It is at least 1.
        """
        complex_count = float((self.start.degrees_of_freedom * self.included).sum())
        return max(2 * complex_count / self.start.noise.oversampling, 1.0)

    def restarted(self, start: JointSolution) -> "ProjectedObjective":
        """Return a copy of this objective that solves for the unknowns from ``start``.

        The solutions that were cached for earlier parameter values are dropped.
        """
        return attrs.evolve(self, start=start, earlier=[])

    def solution_at(self, values: Floats) -> JointSolution:
        """Solve for the unknown indices, with the fit's parameters fixed at ``values``.

        The starting guess is extrapolated from the nearest solution computed so far, so that the
        indices stay on the same 2π branch of the phase.
        """
        nearest, guess, shortest = self.start, self.start.roots, np.inf
        for trial in self._earlier:
            if trial.values.size != values.size:
                continue
            solution = trial.solution
            if (trial.values == values).all():
                return solution
            move = trial.root_jacobian @ (values - trial.values) * solution.above_noise
            distance = np.abs(move / solution.system.scale(solution.roots)).sum()
            if distance <= shortest:
                nearest, guess, shortest = solution, solution.roots + move, distance
        equations = self._equations_at(nearest.equations, values)
        if equations == nearest.equations:
            return nearest
        return nearest.with_equations(equations, guess)

    def model_jacobian(
        self, solution: JointSolution, values: Floats, columns: Integers
    ) -> Complexes:
        """Return the derivatives of ln(modelled transfer function) by some parameters.

        ``columns`` holds the indices of those parameters, and ``values`` the values of all. The
        unknown refractive indices stay fixed at those in ``solution``. The result is (frequencies,
        observations, columns), and zero where a point is not used.
        """
        roots, used = solution.system.by_name(solution.roots), solution.system.used
        directions = directions_of(self.parameters, values)
        jacobian = np.zeros((*used.shape, columns.size), complex)
        for equation in solution.equations:
            at_roots = ModelAtRoots(equation.model, roots)
            for column, index in enumerate(columns):
                if rates := directions[index].within(equation.number):
                    derivative = at_roots.derivative(rates, directions[index].step)
                    jacobian[:, equation.number, column] = np.ravel(derivative)
        return np.where(used[..., None] & np.isfinite(jacobian), jacobian, 0)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the residual and its derivatives for each set of parameter ``values``.

        The result is (sets, 1 + columns, points), with the residual first. The derivatives are by
        the parameters with the indices ``columns``, less the part that a change of the unknown
        refractive indices could absorb. ``rows`` is not used.
        """
        return np.array([self._residual_and_jacobian(one_set, columns) for one_set in values])

    def _residual_and_jacobian(self, values: Floats, columns: Integers) -> Floats:
        """Return a fit's whitened residual and its derivatives, as one real matrix.

        The first row is the residual at the parameter values ``values``. Each further row is its
        derivative by one of the parameters whose indices are ``columns``. The part that a change of
        the unknown refractive indices could absorb is projected out. The indices that were solved
        for are stored, as starting values for nearby parameter values.
        """
        solution = self.solution_at(values)
        jacobian = self.model_jacobian(solution, values, columns)
        whitened = solution.system.whitening @ jacobian
        root_jacobian = np.zeros((*solution.roots.shape, values.size), complex)
        root_jacobian[..., columns] = -solution.linear.gain @ whitened
        self._earlier.append(_EarlierTrial(values.copy(), solution, root_jacobian))

        projected = solution.linear.unexplained(np.dstack([solution.residual, whitened]))
        vectors = _as_real_rows(projected * np.reshape(self.included, (-1, 1, 1)))
        is_fitted = np.isin(columns, self.parameters.fitted)
        fitted_rows = 1 + np.flatnonzero(is_fitted)
        vectors[fitted_rows] = self._without_noise_directions(
            vectors[fitted_rows], values, columns[is_fitted], jacobian[..., is_fitted]
        )
        return np.asarray(vectors / np.sqrt(solution.noise.oversampling))

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' covariance due to the traces' signal-dependent noise.

        ``influence`` is the matrix by which a change δr of the residual moves the parameters: δp =
        ``influence`` · δr. ``values`` and ``rows`` are not used.
        """
        solution = self.start
        whitened = np.ascontiguousarray(influence[0]).view(complex)
        whitened = whitened.reshape(len(whitened), len(solution.equations), len(solution.roots))
        # How the parameters follow each ln TF_exp, as (observations, parameters, frequencies).
        responses = np.einsum("fij,pif->jpf", solution.system.whitening, whitened)
        responses *= np.sqrt(2 / solution.noise.oversampling)
        covariance = np.zeros(1)
        for equation, response in zip(solution.equations, responses, strict=True):
            prepared = equation.prepared
            if isinstance(prepared.pair, Sweep):
                continue
            gates = prepared.spectra.reference, prepared.spectra.sample
            for gate, variance in zip(gates, signal_noise_variances(prepared.pair).T, strict=True):
                per_field = response / np.where(equation.used, gate.spectrum.conj(), 1)
                of_trace = signal_noise_covariance(per_field[None], gate.spectrum, variance)
                covariance = covariance + of_trace
        return covariance

    def as_spectra(self, residual: Floats) -> Complexes:
        """Unpack a fit's flat real residual into complex (frequencies, observations).

        ``residual`` has real and imaginary parts in turn, for one observation after another. The
        result is rescaled to units of the noise.
        """
        spectra = np.ascontiguousarray(residual).view(complex)
        spectra = spectra.reshape(len(self.start.equations), -1)
        return np.asarray(spectra.T * np.sqrt(self.start.noise.oversampling / 2))

    def _without_noise_directions(
        self, projected: Floats, values: Floats, columns: Integers, jacobian: Complexes
    ) -> Floats:
        """Return ``projected`` without the parameter combinations that only noise fixes.

        ``projected`` is the residual's Jacobian less what a change of the unknown indices can
        absorb. It has one row for each parameter whose index is in ``columns``. ``jacobian`` is the
        model's Jacobian at fixed unknowns, and ``values`` are the parameters' values.

        Each echo's weight in the model is computed from the noisy traces, so the derivative by a
        thickness contains some of that noise. Without this step, two repeats of one measurement
        would seem to determine the thickness.
        """
        parameters = [self.parameters.items[index] for index in columns]
        is_thickness = [varies(parameter, THICKNESS) for parameter in parameters]
        if not any(is_thickness):
            return projected
        widths = np.array([min(parameter.std, parameter.span) for parameter in parameters])
        sizes = np.maximum(np.abs(values[columns]), [parameter.scale for parameter in parameters])
        prior_std = np.minimum(widths, _WIDEST_PRIOR * sizes)[:, None]
        spurious = _GATE_NOISE * _as_real_rows(jacobian * is_thickness) * prior_std
        floor = spurious @ spurious.T + _NEGLIGIBLE_CHI2 * np.eye(columns.size)
        # In units of that floor, a real direction has a singular value above 1.
        unit = np.linalg.cholesky(floor)
        scaled = np.linalg.solve(unit, projected * prior_std)
        directions, singular_values, _ = np.linalg.svd(scaled, full_matrices=False)
        kept = directions[:, singular_values > 1]
        return np.asarray(unit @ kept @ (kept.T @ scaled) / prior_std)

    def _equations_at(
        self, equations: Sequence[ObservationEquation], values: Floats
    ) -> tuple[ObservationEquation, ...]:
        """Return each observation's model equation with the parameters at ``values``.

        An equation that does not change is returned as the same object.
        """
        of_sets = self.parameters.changes(values[None])
        changes = {address: float(change[0]) for address, change in of_sets.items()}
        # The experiments without an unknown come last, and have no equation.
        pairs = zip(equations, self.experiments, strict=False)
        return tuple(equation.with_changes(one.select(changes)) for equation, one in pairs)


def _as_real_rows(values: Complexes) -> Floats:
    """Return a complex array as a real matrix, for least-squares fitting.

    ``values`` is (frequencies, observations, vectors). The result is (vectors, 2 × observations ×
    frequencies), with real and imaginary parts alternating. It is multiplied by √2, so that complex
    noise of unit variance has a variance of 1 in each real entry.
    """
    frequencies, observations, vectors = values.shape
    rows = np.ascontiguousarray(values.T).reshape(vectors, frequencies * observations)
    return np.asarray(np.sqrt(2) * rows.view(float))
