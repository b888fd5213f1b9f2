"""Fits that take their cuts, noise, branch and first guess from the full fit of a similar trace.

That full fit is the trace's warm start. The equation is the usual TF_mod(ñ) = TF_exp, with the
trace's own spectrum, gates and drift. The first guess, from ``local_inverse.py``, is so near that
one evaluation of the model confirms most roots. The roots are accepted if they differ from the
warm start's, ñ₀, by a smooth curve and noise alone:

    |(I − Q Qᴴ) w (ñ − ñ₀)|² ≈ the number of points,    w = 1 / (√2 σ),

where σ is what the sample's noise does to a root, and Q spans the smooth curves.

Throughout, ``starts`` holds the row of each trace's warm start among the :class:`FullFits`.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import (
    Complexes,
    Flags,
    Floats,
    Integers,
    complex_exp,
    complex_log,
    pick_rows,
    squared_magnitude,
)
from thzstack.checks.subjects import Assessment
from thzstack.echoes.gates import Gate
from thzstack.geometry import traits
from thzstack.inversion.assessment import absorption_limit
from thzstack.inversion.local_inverse import LocalInverse
from thzstack.inversion.warm_errors import WarmErrors
from thzstack.optics.fresnel import wavenumber
from thzstack.optics.transfer import TransferFunction, evaluate
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import ROOT_TOLERANCE, least_real, phase_tells_branch
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.sample.multilayer import slabs_of
from thzstack.significance import DECISIVE
from thzstack.traces.fourier import fourier_kernel
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.traces.pair import TracePair
from thzstack.traces.scans import Scans
from thzstack.uncertainty.scatter import trace_noise_variances

# The degree of the smooth curves: enough for a delay, a gain and a relaxation together.
_SMOOTH_DEGREE = 4
# Beyond this change of ln TF, or this fraction of its scale, a root no longer moves in proportion.
_LINEAR_RANGE = 0.1
# A change may be of a kind that no validation trace shows, up to this fraction of their χ² from the
# warm start. More is no gradient but something else, such as an edge, which is smooth too behind a
# window.
_UNVALIDATED_FRACTION = 0.1
# A root may move by this fraction of the branch spacing: half of what leaves the branch uncertain.
_MAX_MOVE = 0.25
# Gain, in ln TF or as a fraction of the root: half of what the check for gain allows.
_MAX_GAIN = 0.025
# The fraction of the points that may show more gain: half of that check's too.
_ACCEPTED_GAIN_FRACTION = 0.1
# The fraction of the points that may have no root: half of what the check for missing roots allows.
_MAX_LOST_FRACTION = 0.025
# From a residual under this fraction of the noise, one last step needs no check.
_TOLERANCE_OVER_NOISE = 0.1
# A guess this near needs a step or two, unless the root is mostly noise.
_MAX_SECANT_STEPS = 14
# The longest step, as a fraction of the root. One that is mostly noise may else run to infinity.
_MAX_STEP_FRACTION = 0.3
# Under this fraction of unfinished points, picking them out costs less than a step of all.
_PICK_OUT_FRACTION = 0.3
# For this many points, a step costs less than picking any out.
_FEW_POINTS = 1000
# Across a smaller residual than this, a secant's slope is mostly rounding.
_MIN_SECANT_RESIDUAL = 1e-6
# The echo of a window's front face is over by this fraction of the window's round trip.
_FRONT_ECHO_FRACTION = 0.75


class SmoothChanges(NamedTuple):
    """The ways in which a trace's roots may differ from those of its warm start.

    ``basis`` is Q, with the polynomials in its last columns. ``max_polynomial_chi2`` is the most
    that those may explain.
    """

    basis: Complexes
    max_polynomial_chi2: float


class _Roots(NamedTuple):
    """Roots, with the residual TF_mod / TF_exp − 1 at each, and dñ over that residual's change."""

    root: Complexes
    residual: Complexes
    sensitivity: Complexes


@attrs.frozen(eq=False)
class FullFits:
    """The full fits of a few traces, from which similar traces are fitted quickly.

    Arrays are (those traces, frequencies), unless another shape is given.

    Attributes
    ----------
    fields
        The traces themselves, as (traces, points in time).
    noise_floors
        Each trace's power at high frequencies, as one number.
    weight
        w, or zero where roots are too noisy to be compared.
    may_be_valid
        Where the full fit is valid, or would be with more signal.
    errors
        Their errors, ready to be carried over.
    inverse
        Their models turned round, which give a similar trace its first guess.
    """

    prepared: PreparedScan
    assessment: Assessment
    fields: Floats
    noise_floors: Floats
    weight: Floats
    may_be_valid: Flags
    errors: WarmErrors
    absorption_limit: Floats
    inverse: LocalInverse

    @classmethod
    def of(cls, assessment: Assessment, fields: Floats) -> Self:
        """Collect solved traces, from which similar traces can then be fitted quickly.

        ``fields`` holds the solved sample traces, as (traces, points in time), and ``assessment``
        has their extracted refractive indices and errors.
        """
        prepared, problem = assessment.prepared, assessment.prepared.problem
        with np.errstate(all="ignore"):
            variance = trace_noise_variances(prepared, assessment.root)[1]
            variance = variance / squared_magnitude(assessment.quality.sure_along_curve())
            is_linear = assessment.noise_std < _LINEAR_RANGE * problem.scale
            is_linear &= problem.noise < _LINEAR_RANGE
            weight = np.where(assessment.valid & is_linear, (2 * variance) ** -0.5, 0)
        is_usable = prepared.frequency >= prepared.inspection.lowest_good[:, None]
        lacks_only_signal = is_usable & prepared.branch_known(prepared.frequency) & ~problem.clear
        return cls(
            prepared,
            # The checks are done with, and could not be pickled for another process.
            attrs.evolve(assessment, screening={}),
            fields,
            _noise_floors(fields),
            weight,
            assessment.valid | lacks_only_signal,
            WarmErrors.of(assessment, variance),
            absorption_limit(prepared, assessment.root),
            LocalInverse.about(
                prepared.model.transfer,
                assessment.root,
                assessment.quality.slope,
                is_logarithmic=phase_tells_branch(problem),
            ),
        )

    def smooth_changes(self, start: int, validation_rows: Sequence[int]) -> SmoothChanges:
        """Return the ways in which a trace's index may differ from a solved trace's.

        ``start`` numbers that solved trace, and ``validation_rows`` other solved traces. The result
        has a basis of spectral shapes: those traces' differences from it, such as in a line's
        strength, and polynomials of low degree in frequency. It also has a limit on the χ² of the
        polynomial part.
        """
        weight, root = self.weight[start], self.assessment.root
        changes = np.where(weight > 0, root[list(validation_rows)] - root[start], 0) * weight
        band = np.linspace(-1, 1, weight.size)
        polynomials = np.polynomial.legendre.legvander(band, _SMOOTH_DEGREE)
        basis = np.linalg.qr(np.hstack([changes.T, polynomials * weight[:, None]]))[0]
        largest_chi2 = float(squared_magnitude(changes).sum(axis=1).max(initial=0))
        chi2_by_chance = DECISIVE**2 * self.prepared.oversampling
        return SmoothChanges(basis, _UNVALIDATED_FRACTION * largest_chi2 + chi2_by_chance)

    def differs_smoothly(self, start: int, allowed: SmoothChanges, root: Complexes) -> Flags:
        """Mark the traces whose index differs from a solved trace's only as allowed.

        ``root`` has the traces' complex refractive indices, as (traces, frequencies), and ``start``
        numbers the solved trace. ``allowed`` holds the spectral shapes that the difference may
        have, and a limit on the size of its polynomial part. What those shapes leave over must be
        no more than noise.
        """
        weight = self.weight[start]
        change = np.where(weight > 0, root - self.assessment.root[start], 0) * weight
        coefficients = change @ allowed.basis.conj()
        squares = squared_magnitude(change - coefficients @ allowed.basis.T)
        degrees_of_freedom = np.count_nonzero(weight) - coefficients.shape[1]
        chi2_std = np.sqrt(degrees_of_freedom * self.prepared.oversampling)
        polynomial_chi2 = squared_magnitude(coefficients[:, -_SMOOTH_DEGREE - 1 :]).sum(axis=1)
        return np.asarray(
            (polynomial_chi2 < allowed.max_polynomial_chi2)
            & (squares.sum(axis=1) < degrees_of_freedom + DECISIVE * chi2_std)
            & (squares.max(axis=1) < DECISIVE**2)
        )

    @np.errstate(all="ignore")
    def fit_similar(self, fields: Floats, starts: Integers) -> tuple[dict[str, Any], Flags]:
        """Extract each trace's index quickly, starting from a similar trace's solution.

        ``fields`` holds the sample traces, as (traces, points in time), and ``starts`` numbers the
        already solved trace that each starts from. The first result has arrays by name: the complex
        index, its errors and validity, the misfit, and the largest measurable absorption. The
        second marks the traces whose index and noise are plausible. Those must still pass
        :meth:`differs_smoothly`.
        """
        spectra = self.prepared.spectra
        gate = self._gate(fields, starts)
        spectrum_ratio = gate.spectrum * (1 / spectra.sample.spectrum)[starts]
        roots = self._find_roots(gate, spectrum_ratio, starts)
        residual_size = np.abs(roots.residual)

        floor_ratio = _noise_floors(fields) / self.noise_floors[starts]
        size_ratio = np.abs(spectrum_ratio)
        noise_ratio = floor_ratio[:, None] / size_ratio**2
        slope_ratio = self.assessment.quality.slope[starts] * roots.sensitivity
        errors = self.errors.carried(starts, noise_ratio, slope_ratio)

        reference_variance = pick_rows(spectra.variances[0], starts)
        variance = np.maximum(reference_variance, spectra.variances[1][starts] * noise_ratio)
        expected = self.may_be_valid[starts] & (variance < NOISE_MARGIN**-2)
        valid = expected & (residual_size <= self._tolerance[starts])
        valid &= self._is_plausible(starts, roots.root, errors)

        accepted = self._loses_few_points(starts, expected, valid)
        gain = -(roots.root.imag + NOISE_MARGIN * errors["imag_std"]) / np.abs(roots.sensitivity)
        gain_count = (valid & (gain > _MAX_GAIN)).sum(axis=1)
        accepted &= gain_count < _ACCEPTED_GAIN_FRACTION * expected.sum(axis=1)
        # Each of the two floors is a mean of a quarter as many powers as there are points.
        log_ratio_std = math.sqrt(2 * 4 / fields.shape[1])
        accepted &= np.abs(np.log(floor_ratio)) < DECISIVE * log_ratio_std
        arrays = {
            **errors,
            "root": roots.root,
            "valid": valid,
            "cost": np.abs(self._measured_transfer)[starts] * size_ratio * residual_size,
            "absorption_limit": self._shifted_absorption_limit(starts, roots.root, noise_ratio),
        }
        return arrays, accepted

    @functools.cached_property
    def _measured_transfer(self) -> Complexes:
        """Each solved trace's spectrum over its reference's."""
        return self.prepared.spectra.sample.spectrum / self.prepared.spectra.reference.spectrum

    def _gate(self, fields: Floats, starts: Integers) -> Gate:
        """Return sample traces with their spectra, cut off where similar solved traces were.

        ``fields`` is (traces, points in time), and ``starts`` numbers each one's solved trace.
        """
        assert isinstance(self.prepared.pair, TracePair)
        window, start_scans = self.prepared.model.window, self.prepared.pair.sample.scans
        onsets = start_scans.onset_points[starts]
        scans = Scans(start_scans.time, fields, onsets, start_scans.taper).with_onsets(onsets)
        cut, reach = (_of_starts(values, starts) for values in (window.sample_cut, window.reach))
        return Gate.of(scans, self.prepared.frequency, cut, reach)

    def _drift_correction(self, scans: Scans, starts: Integers) -> Complexes:
        """Return the factor on each trace's spectrum that undoes its drift from a solved trace.

        ``starts`` numbers that solved trace for each of the ``scans``. The drift is a gain and a
        delay, fitted by comparing the two traces' reflections from the front face of the sample's
        window. The result is (traces, frequencies).
        """
        cuts, frequency, start_spectra = self._front_echoes
        spectra = scans.spectra(frequency, cuts[starts])[0][:, 0]
        change = complex_log(spectra / start_spectra[starts])
        power = squared_magnitude(start_spectra)[starts]
        log_gain = (power * change.real).sum(axis=1) / power.sum(axis=1)
        delay = (power * change.imag) @ frequency / (2 * np.pi * (power @ frequency**2))
        advance = fourier_kernel(-delay, self.prepared.frequency)
        return np.asarray(np.exp(-log_gain)[:, None] * advance)

    @functools.cached_property
    def _front_echoes(self) -> tuple[Floats, Floats, Complexes]:
        """The reflection from the sample window's front face, in each solved trace.

        The three items are the time in ps by which each reflection is over, a grid of frequencies
        in THz, and each reflection's spectrum on that grid.
        """
        prepared, pair = self.prepared, self.prepared.pair
        assert isinstance(pair, TracePair)
        window = itertools.takewhile(lambda layer: not layer.is_unknown, slabs_of(prepared.stack))
        round_trips = prepared.model.echoes.round_trips(prepared.stacks, prepared.window)
        window_round_trip = sum(trip for _, trip in zip(window, round_trips, strict=False))
        arrival = pair.reference.scans.onset + prepared.drift.delay
        cuts = (arrival + _FRONT_ECHO_FRACTION * window_round_trip)[:, None]
        step = 1 / (cuts.max() - pair.sample.scans.time[0])
        frequency = np.arange(step, max(pair.reference.band_end[0], 2 * step), step)
        return cuts, frequency, pair.sample.scans.spectra(frequency, cuts)[0][:, 0]

    def _find_roots(self, gate: Gate, spectrum_ratio: Complexes, starts: Integers) -> _Roots:
        """Solve for the index at which the modelled transfer function is the measured one.

        ``gate`` holds the traces. For each, ``starts`` numbers a similar trace that was already
        solved, and ``spectrum_ratio`` is its spectrum over that one's. The solved trace supplies
        the model and the first guess. The recorded fraction of each echo is each trace's own, and
        so is its drift, if the geometry aligns traces on a window's reflection.

        The last step is too small to need a check, so the result has the residual before it.
        """
        model = self.prepared.model
        if traits.aligns_on_window(model.stacks.geometry):
            spectrum_ratio = spectrum_ratio * self._drift_correction(gate.scans, starts)
        # The known part of the exponent is moved to the measured side, once for each solved trace.
        known_over_measured = np.exp(model.transfer.known_log) / self._measured_transfer
        inverse_transfer = known_over_measured[starts] / spectrum_ratio
        equation = attrs.evolve(model.transfer, known_log=np.zeros(1, complex), denominator=())
        echoes = gate.weigh(model.terms.on_sample, _of_starts(model.window.group_index, starts))
        equation = attrs.evolve(equation.rows(starts), denominator=model.terms.polynomial(echoes))

        # The inverse has the solved trace's gates, so the change in those is put into the ratio.
        symbols, start_echoes = self._model_at_roots
        gated_echoes = evaluate(equation.denominator, [pick_rows(each, starts) for each in symbols])
        gate_ratio = gated_echoes * pick_rows(1 / start_echoes, starts)
        root, sensitivity = self.inverse.at(spectrum_ratio * gate_ratio, starts)
        guess = _Roots(root, _residual(equation, inverse_transfer, root), sensitivity)
        tolerance = self._tolerance[starts]
        root, residual, sensitivity = _secant_method(equation, inverse_transfer, tolerance, guess)
        last_step = residual * sensitivity
        last_step[~(np.abs(residual) <= tolerance)] = 0
        return _Roots(root - last_step, residual, sensitivity)

    @functools.cached_property
    def _model_at_roots(self) -> tuple[list[Complexes], Complexes]:
        """The model's factors that depend on the index, and its denominator, at the roots."""
        transfer = self.prepared.model.transfer
        symbols = transfer.symbol_values(self.assessment.root)
        return symbols, evaluate(transfer.denominator, symbols)

    @functools.cached_property
    def _tolerance(self) -> Floats:
        """The largest relative misfit of the transfer function that counts as a solution.

        It follows the noise of the already solved traces, and is (those traces, frequencies).
        """
        noise = np.fmin(self.prepared.problem.noise, _LINEAR_RANGE)
        return np.asarray(np.maximum(_TOLERANCE_OVER_NOISE * noise, ROOT_TOLERANCE))

    def _is_plausible(self, starts: Integers, root: Complexes, errors: dict[str, Floats]) -> Flags:
        """Mark the points where the complex index ``root`` is passive and not mere noise.

        ``errors`` holds its standard deviations by name. ``starts`` numbers the already solved
        trace from which each trace's fit began, and the index must also lie on the same 2π phase
        branch as that trace's.
        """
        problem, size = self.prepared.problem, np.abs(root)
        move = np.abs(root.real - self.assessment.root.real[starts])
        plausible = move < _MAX_MOVE * pick_rows(problem.spacing, starts)
        plausible &= root.real > least_real(problem)
        plausible &= root.imag > -CLEAR_GAIN * problem.scale[starts]
        plausible &= root.imag + NOISE_MARGIN * errors["imag_total"] > -_MAX_GAIN * size
        plausible &= errors["real_std"] ** 2 + errors["imag_std"] ** 2 < (1 + size) ** 2
        return np.asarray(plausible)

    def _loses_few_points(self, starts: Integers, expected: Flags, valid: Flags) -> Flags:
        """Mark the traces that are ``valid`` at nearly all frequencies ``expected`` to be.

        Both masks are (traces, frequencies). ``starts`` numbers the similar, already solved trace
        from which each was fitted. A trace also fails if it is invalid at any expected frequency
        where that solved trace's index is precise.
        """
        lost = expected & ~valid
        lost_precise = (lost & (self.weight > 0)[starts]).any(axis=1)
        lost_many = lost.sum(axis=1) > _MAX_LOST_FRACTION * expected.sum(axis=1)
        return np.asarray(~(lost_precise | lost_many))

    def _shifted_absorption_limit(
        self, starts: Integers, root: Complexes, noise_ratio: Floats
    ) -> Floats:
        """Return the largest measurable absorption in 1/cm, for each trace's k and noise.

        It is adjusted from the limit of a similar trace that was already solved, whose number is in
        ``starts``. ``root`` is each trace's n + ik. ``noise_ratio`` is the noise variance of its
        ln(transfer function), over that of the solved trace. The limit is left unadjusted if the
        pulse does not cross the unknown material.
        """
        limit, stacks = self.absorption_limit[starts], self.prepared.stacks
        if not stacks.through_unknown:
            return limit
        extra_k = root.imag - self.assessment.root.imag[starts]
        extra_loss = wavenumber(self.prepared.frequency) * extra_k
        lost_range = np.log(noise_ratio, dtype=np.float32) / (2 * stacks.path.distance)
        return np.asarray(limit + 2e4 * (extra_loss - lost_range))


def _of_starts(values: Floats, starts: Integers) -> Floats:
    """Return the values of the solved traces ``starts``; a single value stands for them all."""
    return values[starts % values.size]


def _residual(
    equation: TransferFunction, inverse_transfer: Complexes, index: Complexes
) -> Complexes:
    """Return TF_mod / TF_exp − 1 at ``index``, given TF_mod as ``equation`` and 1 / TF_exp."""
    exponent, factor = equation.parts(index)
    return np.asarray(complex_exp(exponent) * inverse_transfer * factor - 1)


def _secant_method(
    equation: TransferFunction,
    inverse_transfer: Complexes,
    tolerance: Floats,
    guess: _Roots,
    max_steps: int = _MAX_SECANT_STEPS,
) -> _Roots:
    """Solve TF_mod / TF_exp − 1 = 0 for the index by secant steps from a close ``guess``.

    ``equation`` is TF_mod, and ``inverse_transfer`` is 1 / TF_exp. The result also holds the
    residual and the sensitivity. A point that has not come within ``tolerance`` after
    ``max_steps`` is returned as it stands.
    """
    # This is not solvers.newton.damped_newton, which makes a whole image 15 to 40 % slower. From
    # so close a guess no step needs its test for success, and the last residual and slope, which
    # give the errors, come for nothing here but would cost more evaluations there.
    root, residual, sensitivity = guess
    for steps_left in range(max_steps, 0, -1):
        residual_size = np.abs(residual)
        # A point that has arrived stays, so that none depends on how long the others take.
        active = residual_size > tolerance
        count = np.count_nonzero(active)
        if not count:
            break
        if count < _PICK_OUT_FRACTION * active.size and active.size > _FEW_POINTS:
            points = np.unravel_index(np.flatnonzero(active), active.shape)
            root[points], residual[points], sensitivity[points] = _secant_method(
                equation.mapped(functools.partial(_pick_points, active.shape, points)),
                inverse_transfer[points],
                tolerance[points],
                _Roots(root[points], residual[points], sensitivity[points]),
                steps_left,
            )
            break
        step = residual * sensitivity * active
        far = residual_size > _LINEAR_RANGE
        if far.any():
            step[far] *= np.minimum(1, _MAX_STEP_FRACTION * np.abs(root[far] / step[far]))
        root = root - step
        previous_residual = residual
        residual = _residual(equation, inverse_transfer, root)
        has_secant = active & (residual_size > _MIN_SECANT_RESIDUAL)
        sensitivity = np.where(has_secant, step / (previous_residual - residual), sensitivity)
    return _Roots(root, residual, sensitivity)


def _pick_points(shape: tuple[int, ...], points: tuple[Integers, ...], values: Any) -> Any:
    """Return the entries at the indices ``points`` of an array that broadcasts to ``shape``."""
    return np.broadcast_to(values, shape)[points]


def _noise_floors(fields: Floats) -> Floats:
    """Return each trace's summed power above half the Nyquist frequency.

    That power comes from noise, and from any spike, step or clipping. ``fields`` is (traces, points
    in time).
    """
    upper = np.fft.rfft(fields)[:, fields.shape[1] // 4 :].view(float)
    return np.asarray(np.vecdot(upper, upper))
