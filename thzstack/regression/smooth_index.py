"""The objective of one measurement whose unknown is smooth: a polynomial ñ(f), too stiff to ripple.

    r(θ) = min over ñ of  w(f) ln(TF_mod(ñ(f), θ) / TF_exp)

A wrong thickness misplaces the layer's Fabry-Perot echo, and only an index that ripples can make up
for that. The polynomial is eliminated by variable projection: at each θ, Gauss-Newton steps find
its coefficients, which are complex since the model is analytic in ñ.
"""

import functools
from typing import Any, Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude, wrapped
from thzstack.echoes.forward import Distortion, build_model
from thzstack.echoes.models import AllEchoes, ComposedEchoes
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import drift_factor_log
from thzstack.experiment.experiment import Experiment
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import Problem, transfer_function
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import excited_thickness
from thzstack.solvers.newton import Iterate, LeastSquares, Values, damped_newton
from thzstack.solvers.objective import (
    COARSE_STEP,
    AnalyticObjective,
    finite_difference_trials,
    gram,
)
from thzstack.traces.fourier import fast_size

# Ends a fit of the polynomial that does not converge, as at a thickness far from the right one.
_MAX_POLYNOMIAL_STEPS = 16
# Bounds the polynomial's degree, however many cycles the echo's ripple has.
_MAX_DEGREE = 30
# Each degree needs this many frequencies, or the polynomial would follow the noise.
_POINTS_PER_DEGREE = 4
# This fraction of their trace keeps the normal equations regular where a stretch has no weight.
_POLYNOMIAL_RIDGE = 1e-14
# The fit of the polynomial ends once a step promises to lower the cost by less than this fraction.
_MIN_RELATIVE_FALL = 1e-3
# The finite-difference step in the index, for the derivative of the first arrival.
_INDEX_STEP = 1e-3
# The local misfit is averaged over a half-width of at least this many periods of the ripple, since
# over less it would follow the ripple itself.
_LOCAL_PERIODS = 0.5
# That half-width also holds at least this many resolved frequencies, for a steady mean.
_LOCAL_RESOLUTIONS = 3
# A half-width of more points, as a dense sweep has, is averaged over by Fourier transforms.
_MAX_DIRECT_POINTS = 200
# How many times the weights and the smooth index are found from each other.
_WEIGHT_PASSES = 3
# The residual's level is averaged over this many resolved delays either side of the echo's.
_NEARBY_DELAYS = 3


@attrs.frozen(eq=False)
class SmoothFit:
    """The best smooth index at one set of ``values``, and the weighted residual that it leaves."""

    values: Floats
    index: Complexes
    residual: Complexes

    @property
    def cost(self) -> float:
        """The sum of the squared residuals; infinite if any is undefined."""
        return float(np.fmin(squared_magnitude(self.residual).sum(), np.inf))


@attrs.frozen(eq=False)
class _PolynomialEquations(LeastSquares):
    """The weighted residual as a function of the coefficients of a polynomial added to ``start``.

    To the Newton solver this is one point, with an equation for each frequency. ``basis`` is
    (frequencies, coefficients).
    """

    problem: Problem
    weight: Floats
    basis: Floats
    start: Complexes

    def index(self, coefficients: Values) -> Complexes:
        """Return the refractive index at each frequency: a first guess plus a polynomial.

        ``coefficients`` are the polynomial's, with the shape (1, coefficients).
        """
        return np.asarray(self.start + self.basis @ coefficients[0])

    def residual(self, unknowns: Values) -> Values:
        return np.asarray(self.weight * self.problem.branch_residual(self.index(unknowns)))[None]

    def slope(self, unknowns: Values, residual: Values | None = None) -> Values:
        """Return the weighted residual's Jacobian by the index polynomial's coefficients.

        ``unknowns`` are those coefficients. ``residual`` is the weighted residual there, or None if
        it has not been computed. The result is (1, frequencies, coefficients). If any part is
        undefined, all of it is zero, which stops the solver.
        """
        unweighted = None if residual is None else residual[0] / self.weight
        per_index = self.weight * self.problem.slope(self.index(unknowns), unweighted)
        if not np.isfinite(per_index).all():
            per_index = np.zeros_like(per_index)
        return np.asarray(per_index[:, None] * self.basis)[None]

    def select(self, where: Any) -> Self:
        return self

    def longest_step(self, unknowns: Values) -> float:
        return np.inf

    def tolerance(self, unknowns: Values) -> float:
        return 0.0

    def has_converged(self, state: Iterate, full_step: Values) -> Flags:
        """True if one more Gauss-Newton step would lower the cost by only a small fraction.

        The test is loose, since a search for a thickness makes hundreds of these fits.
        """
        removed = state.slope[0] @ full_step[0]
        predicted_fall = squared_magnitude(removed).sum()
        return np.asarray(~(predicted_fall > _MIN_RELATIVE_FALL * state.norm**2))


@attrs.frozen(eq=False)
class SmoothIndexObjective(AnalyticObjective):
    """The residual of one measurement, with its unknown fitted as a polynomial in frequency.

    Attributes
    ----------
    experiment, prepared
        The measurement as stated, and its spectra and gates.
    base_problem
        The inversion's equation, on the branch that was asked for.
    used
        Marks the frequencies that count. All other arrays hold only those.
    round_trip
        The delay in ps of the echo of the layer whose thickness is sought.
    weight
        The factor on the residual at each frequency.
    current
        The fit from whose index the polynomial starts at other values.
    stacks_cache
        The stacks at each set of values, which all objectives of one search share.
    extra_degree
        By how much the polynomial's degree exceeds the usual one.
    holds_echo
        Whether, in reflection, the fit has met the unknown layer's echo. At another thickness d,
        its index n then keeps n d, and so the echo's delay.
    """

    experiment: Experiment
    prepared: PreparedScan
    base_problem: Problem
    used: Flags
    round_trip: float
    weight: Floats
    current: SmoothFit
    stacks_cache: dict[bytes, StackPair]
    extra_degree: int = 0
    holds_echo: bool = False
    _problems_cache: dict[tuple[bytes, str | None], Problem] = attrs.field(factory=dict)

    @property
    def frequency(self) -> Floats:
        """The frequencies in THz that are used in the fit."""
        return self.prepared.frequency[self.used]

    @property
    def noise(self) -> Floats:
        """The noise (one σ) of ln(measured transfer function) at each fitted frequency."""
        return self.prepared.problem.noise[0, self.used]

    @property
    def cycles(self) -> float:
        """The number of periods of the echo's ripple across the band."""
        return self.round_trip * float(np.ptp(self.frequency))

    @property
    def count(self) -> float:
        """The number of real degrees of freedom left after fitting a polynomial index.

        It is twice the excess of independent frequencies over complex coefficients, and at least 2.
        """
        return 2 * max(self.used.sum() / self.prepared.oversampling - self._basis.shape[1], 1)

    @functools.cached_property
    def _basis(self) -> Floats:
        """Legendre polynomials over the band, as (frequencies, coefficients)."""
        # To follow the ripple would take a degree of π times its cycles.
        max_degree = min(_MAX_DEGREE, self.frequency.size // _POINTS_PER_DEGREE)
        degree = min(round(1 + self.cycles), max_degree) + self.extra_degree
        position = np.interp(self.frequency, self.frequency[[0, -1]], [-1, 1])
        return np.asarray(np.polynomial.legendre.legvander(position, degree), float)

    def problem_at(self, values: Floats, without_echo: str | None = None) -> Problem:
        """Return the equation for the unknown index, with the parameters at ``values``.

        It equates the modelled and the measured transfer function at the used frequencies.
        ``without_echo`` names layers that are modelled as sending back no echo.
        """
        key = values.tobytes(), without_echo
        if key not in self._problems_cache:
            transfer = self._transfer_at(values, without_echo)
            problem = attrs.evolve(self.base_problem, equation=transfer)
            self._problems_cache[key] = problem.select((0, self.used))
        return self._problems_cache[key]

    def _transfer_at(self, values: Floats, without_echo: str | None) -> Any:
        """Return the modelled transfer function with the fit's parameters at ``values``.

        It remains a function of the unknown index. Layers named ``without_echo`` are modelled
        without their echoes, and None switches off no echoes.
        """
        model = self.prepared.model
        changes = {
            address: sizes[0].item()
            for address, sizes in self.parameters.changes(values[None]).items()
        }
        key = values.tobytes()
        if key not in self.stacks_cache:
            self.stacks_cache[key] = self.experiment.stacks_at(changes, model.stacks.band)
        stacks, window, echoes = self.stacks_cache[key], model.window, model.echoes
        # The pulse's delay was measured, so the unknown's group index changes to keep it.
        is_timed = model.stacks.delay_gives_group_index
        arrival = model.stacks.path.arrival(window.group_index) if is_timed else None
        if without_echo is not None:
            sample, reference = (_without_echoes(stack, without_echo) for stack in stacks.both)
            stacks = attrs.evolve(stacks, sample=sample, reference=reference)
            echoes = AllEchoes() if isinstance(echoes, ComposedEchoes) else echoes
        drift = model.distortion.drift + drift_factor_log(self.prepared.frequency, changes)
        distortion = Distortion(drift, offset=model.distortion.offset)
        return build_model(
            stacks, echoes, window, model.spectra, distortion, None, arrival
        ).transfer

    def nearest_polynomial(self, curve: Complexes, weight: Floats | Complexes) -> Complexes:
        """Fit a polynomial in frequency to ``curve``; return its value at each frequency.

        The fit is by least squares, with each residual multiplied by the magnitude of ``weight``.
        """
        weighted = self._basis.T * np.abs(weight) ** 2
        matrix = weighted @ self._basis
        matrix += (_POLYNOMIAL_RIDGE * matrix.trace() + 1e-300) * np.eye(len(matrix))
        return np.asarray(self._basis @ np.linalg.solve(matrix, weighted @ curve))

    def fit_index(
        self, values: Floats, start: Complexes, without_echo: str | None = None
    ) -> SmoothFit:
        """Fit the unknown index as ``start`` plus a polynomial in frequency.

        The other parameters, such as a thickness, are fixed at ``values``. ``start`` is a smooth
        first guess of the index at each frequency, from which Gauss-Newton steps are taken. Layers
        named ``without_echo``, if it is given, are modelled without their echoes. The result holds
        ``values``, the index and its weighted residual.
        """
        problem = self.problem_at(values, without_echo)
        equations = _PolynomialEquations(problem, self.weight, self._basis, start)
        no_change = np.zeros((1, self._basis.shape[1]), complex)
        coefficients = damped_newton(equations, no_change, _MAX_POLYNOMIAL_STEPS)
        with np.errstate(all="ignore"):
            residual = equations.residual(coefficients)[0]
        return SmoothFit(values, equations.index(coefficients), residual)

    def continued(self, fit: SmoothFit, values: Floats) -> SmoothFit:
        """Refit the index, a polynomial in frequency, at new parameter ``values``.

        ``fit`` is an earlier fit at nearby values, such as a slightly different thickness. If the
        main pulse crosses the unknown material, the search starts from the index that leaves that
        pulse as it was in ``fit``. In reflection, it tries both the index n of ``fit`` and the one
        that keeps n times the thickness.
        """
        if np.array_equal(values, fit.values):
            return self.fit_index(values, fit.index)
        old = transfer_function(self.problem_at(fit.values))
        new = transfer_function(self.problem_at(values))
        if not new.crossings:
            return self._continued_in_reflection(fit, values)
        with np.errstate(all="ignore"):
            arrival = new.parts(fit.index)[0]
            per_index = (new.parts(fit.index + _INDEX_STEP)[0] - arrival) / _INDEX_STEP
            shift = np.nan_to_num((old.parts(fit.index)[0] - arrival) / per_index)
        return self.fit_index(values, fit.index + self.nearest_polynomial(shift, self.weight))

    def _continued_in_reflection(self, fit: SmoothFit, values: Floats) -> SmoothFit:
        """Refit a reflecting layer's polynomial index at new parameter ``values``.

        ``fit`` is an earlier fit at a nearby thickness d. Two starting indices are tried, and the
        better fit is returned: one keeps the earlier index n, and the other keeps the product n d.
        The front face's reflection measures n, and the echo's delay measures n d. A new thickness
        cannot keep both, and a search from one does not reliably reach the other's minimum.
        Once the echo has been met, only the second is needed.
        """
        old, new = (
            excited_thickness(self.stacks_cache[one_set.tobytes()].sample)
            for one_set in (fit.values, values)
        )
        if new == old:
            return self.fit_index(values, fit.index)
        same_echo = self.fit_index(values, fit.index * old / new)
        if self.holds_echo:
            return same_echo
        same_index = self.fit_index(values, fit.index)
        return min(same_index, same_echo, key=lambda candidate: candidate.cost)

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the whitened residual and its derivatives for each set of parameters.

        ``values`` is (sets, parameters), and ``columns`` has the numbers of the parameters to
        differentiate by. ``rows`` is not used. What a refit of the polynomial index would absorb is
        projected out. The result is (sets, 1 + columns, points), with the residual first.
        """
        vectors = np.array([self._projected_vectors(one_set, columns) for one_set in values])
        return np.asarray(vectors * np.sqrt(2 / self.prepared.oversampling))

    def _projected_vectors(self, values: Floats, columns: Integers) -> Floats:
        """Return the residual and its derivatives, less what refitting the index removes.

        The index is a polynomial in frequency, and the part that its coefficients can absorb is
        projected out. ``values`` is one set of the other parameters' values. The first row is the
        weighted residual, and each further row is its derivative by a parameter whose number is in
        ``columns``. Real and imaginary parts alternate along a row.
        """
        index = self.continued(self.current, values.copy()).index
        trials, steps = finite_difference_trials(
            self.parameters, values[None], columns, COARSE_STEP
        )
        logs = np.array([self.problem_at(trial).branch_residual(index) for trial in trials[:, 0]])
        differences = logs[1:] - logs[0]
        derivatives = (differences.real + 1j * wrapped(differences.imag)) / steps.T
        vectors = np.nan_to_num(self.weight * np.vstack([logs[:1], derivatives]))
        per_index = np.nan_to_num(self.weight * self.problem_at(values).slope(index))
        reachable = np.linalg.qr(self._basis * per_index[:, None])[0]
        return np.asarray(vectors - vectors @ reachable.conj() @ reachable.T).view(float)

    def extra_noise(self, values: Floats, rows: Integers, influence: Floats) -> Any:
        """Return the parameters' extra covariance from a residual that resembles the echo.

        It counts the residual in excess of the noise, at delays around the echo's. ``values`` has
        the fitted parameters, as (1, parameters), and ``rows`` is not used. A change δr of the
        residual moves the parameters by ``influence`` · δr.
        """
        pattern = np.ascontiguousarray(influence[0, self.parameters.fitted[0]]).view(complex)
        level = self.residual_level(self.continued(self.current, values[0]), pattern)
        return max(np.nan_to_num(level / self.prepared.oversampling) - 1, 0) * gram(influence)

    def residual_level(self, fit: SmoothFit, pattern: Complexes) -> float:
        """Return the mean square of a fit's residual, projected onto ripples like ``pattern``.

        ``pattern`` is an echo's ripple over frequency, in any scale. The mean is over that ripple
        and its copies at a few delays on either side.
        """
        power = squared_magnitude(pattern)
        if not 0 < power.sum() < np.inf:
            return 0.0
        # The width of a flat band with the same variance, whose inverse is one resolved delay.
        width = float(np.sqrt(12 * np.cov(self.frequency, aweights=power, ddof=0)))
        width = max(width, self.prepared.pair.resolution)
        delays = np.arange(-_NEARBY_DELAYS, _NEARBY_DELAYS + 1) / width
        shifted = pattern * np.exp(2j * np.pi * np.outer(delays, self.frequency))
        return float(squared_magnitude(shifted.conj() @ fit.residual).mean() / power.sum())

    def reweighted(self, fit: SmoothFit, impartial_to: str | None = None) -> Self:
        """Return a copy with lower weights where the residual exceeds the noise.

        That lowers the weight around an absorption line. The index, a polynomial in frequency, is
        refitted with the new weights and the parameter values of ``fit``.

        A fit's residual is least where its echo happens to be in phase, so such weights favour that
        fit's thickness. If ``impartial_to`` names a layer, the weights depend on the sizes of that
        layer's measured and modelled echoes instead, and so favour no thickness of it.
        """
        min_excess = np.ones(1)
        if impartial_to is not None:
            with_echo = self.problem_at(fit.values).model(fit.index)
            without_echo = self.problem_at(fit.values, impartial_to).model(fit.index)
            with np.errstate(all="ignore"):
                min_excess = self._local_excess(np.log(with_echo / without_echo))
        objective = self
        for _ in range(_WEIGHT_PASSES):
            refitted = objective.fit_index(fit.values, fit.index, impartial_to)
            excess = self._local_excess(refitted.residual / objective.weight)
            weight = 1 / (self.noise * np.sqrt(np.maximum(excess, min_excess)))
            objective = attrs.evolve(objective, weight=weight)
        return attrs.evolve(objective, current=objective.fit_index(fit.values, fit.index))

    def _local_excess(self, residual: Complexes | Floats) -> Floats:
        """Return a residual's mean square around each frequency, over the noise's; at least 1."""
        resolution = self.prepared.pair.resolution
        width = max(_LOCAL_PERIODS / self.round_trip, _LOCAL_RESOLUTIONS * resolution)
        step = self.prepared.step
        indices = np.flatnonzero(self.used)
        half = min(int(2 * width / step), indices[-1]) + 1
        window = np.hanning(2 * half + 1)
        squares = np.zeros(self.used.size)
        squares[indices] = np.nan_to_num(np.abs(residual / self.noise) ** 2, posinf=0)
        convolve = np.convolve if half < _MAX_DIRECT_POINTS else _convolved_by_fft
        total = convolve(squares, window)[half + indices]
        coverage = convolve(self.used.astype(float), window)[half + indices]
        return np.asarray(np.maximum(total / coverage, 1))


def _convolved_by_fft(values: Floats, window: Floats) -> Floats:
    """Return ``numpy.convolve(values, window)``, in a time that hardly grows with the window."""
    size = fast_size(values.size + window.size)
    return np.fft.irfft(np.fft.rfft(values, size) * np.fft.rfft(window, size), size)


def _without_echoes(stack: Any, name: str) -> Any:
    """Return the stack with the echoes of the layers of that name switched off."""
    parts = [
        attrs.evolve(part, echoes=False) if isinstance(part, Layer) and part.name == name else part
        for part in stack.layers
    ]
    return attrs.evolve(stack, layers=parts)
