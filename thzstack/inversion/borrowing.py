"""Traces that borrow the cuts, noise, branch and seed of a pilot: a like trace, fitted in full.

The equation is the usual TF_mod(ñ) = TF_exp, with the trace's own spectrum, gates and drift. Its
roots stand if they differ from the pilot's by a smooth curve and noise alone:

    |(I − Q Qᴴ) w (ñ − ñ_pilot)|² ≈ the number of points,    w = 1 / (√2 σ),

where σ is what the sample's noise does to a root, and Q spans the smooth curves.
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
from thzstack.inversion.assessment import absorption_limit
from thzstack.optics.fresnel import wavenumber
from thzstack.optics.transfer import TransferFunction
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import ROOT_TOLERANCE, least_real, phase_tells_branch
from thzstack.roots.quality import CLEAR_GAIN
from thzstack.sample.multilayer import slabs_of
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.traces.scans import Scans
from thzstack.uncertainty.condensed import STD_NAMES, condense
from thzstack.uncertainty.scatter import trace_noise_variances

_DEGREE = 4  # of the smooth curves: enough for a delay, a gain and a relaxation together
_LINEAR = 0.1  # of ln TF and of the scale; more noise no longer moves a root in proportion
_CHANCE_STDS = 5.0  # of a sum of squared noise, which chance exceeds once in some 100,000 traces
_OUTLIER = 25.0  # times its expected square, which noise never gives one point
# Of the witnesses' χ² from their pilot: so much of a change may be of a kind that they do not show.
# More is no gradient but something else, such as an edge, which is smooth too behind a window.
_UNWITNESSED = 0.1
_MOST_MOVE = 0.25  # of the branch spacing: half of what would leave the branch uncertain
_MOST_GAIN = 0.025  # of ln TF or of the root: half of what the check for gain allows
_GAIN_SHARE = 0.1  # of the points; half of that check's too
_MOST_LOST = 0.025  # of the points; half of what the check for missing roots allows
_CLOSE_ENOUGH = 0.01  # of the noise: a residual under this is a root
_MOST_STEPS = 14  # a start this near takes three, unless the root is mostly noise
_LONGEST_STEP = 0.3  # of the root: such a one may else be thrown to infinity
_REPACK_SHARE = 0.3  # under this share of open points, picking them costs less than a step of all
_SHORTEST_CHORD = 1e-6  # of the residual; across less, a slope is mostly rounding
_FRONT_SHARE = 0.75  # of the window's round trip: the front face's echo is over by then


class Curves(NamedTuple):
    basis: Complexes  # Q
    leeway: float  # the most χ² that its polynomials may explain


class _Roots(NamedTuple):
    root: Complexes
    residual: Complexes  # TF_mod / TF_exp − 1
    slope: Complexes


@attrs.frozen(eq=False)
class Lenders:
    """Reusable results of fully fitted traces. Arrays are (those traces, frequencies)."""

    prepared: PreparedScan
    found: Assessment
    fields: Floats  # (those traces, points)
    floors: Floats  # one for each trace
    sample_variance: Floats  # of the root, from the sample's noise
    weight: Floats  # w, or zero where the roots are not compared
    allowed: Flags  # where the pilot is valid, or would be with more signal
    errors: dict[str, Any]  # the arrays of the condensed budget
    absorption_limit: Floats

    @classmethod
    def of(cls, prepared: PreparedScan, found: Assessment, fields: Floats) -> Self:
        problem = prepared.problem
        with np.errstate(all="ignore"):
            variance = trace_noise_variances(prepared, found.root)[1]
            variance = variance / squared_magnitude(found.quality.sure_along_curve())
            linear = (found.noise_std < _LINEAR * problem.scale) & (problem.noise < _LINEAR)
            weight = np.where(found.valid & linear, (2 * variance) ** -0.5, 0)
        allowed = prepared.frequency >= prepared.inspection.lowest_good[:, None]
        allowed = allowed & prepared.branch_known(prepared.frequency) & ~problem.clear
        allowed |= found.valid
        errors = condense(found.budget, found.stated, found.total, prepared.stack)
        return cls(
            prepared,
            found,
            fields,
            _floors(fields),
            variance,
            weight,
            allowed,
            errors,
            absorption_limit(prepared, found.root),
        )

    def smooth_curves(self, pilot: int, witnesses: Sequence[int]) -> Curves:
        """How the ``witnesses`` differ, which may be by a line's strength, and then polynomials."""
        weight, root = self.weight[pilot], self.found.root
        changes = np.where(weight > 0, root[list(witnesses)] - root[pilot], 0) * weight
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, weight.size), _DEGREE)
        basis = np.linalg.qr(np.hstack([changes.T, polynomials * weight[:, None]]))[0]
        largest = float(squared_magnitude(changes).sum(axis=1).max(initial=0))
        return Curves(basis, _UNWITNESSED * largest + _OUTLIER * self.prepared.oversampling)

    def is_smooth(self, pilot: int, curves: Curves, root: Complexes) -> Flags:
        weight = self.weight[pilot]
        change = np.where(weight > 0, root - self.found.root[pilot], 0) * weight
        along = change @ curves.basis.conj()
        left = squared_magnitude(change - along @ curves.basis.T)
        count = np.count_nonzero(weight) - along.shape[1]
        most = count + _CHANCE_STDS * np.sqrt(count * self.prepared.oversampling)
        witnessed = squared_magnitude(along[:, -_DEGREE - 1 :]).sum(axis=1) < curves.leeway
        return np.asarray(witnessed & (left.sum(axis=1) < most) & (left.max(axis=1) < _OUTLIER))

    def lend(self, fields: Floats, own: Integers) -> tuple[dict[str, Any], Flags]:
        """The arrays of rows whose pilots are ``own``, and the rows in which nothing is amiss."""
        spectra, found = self.prepared.spectra, self.found
        with np.errstate(all="ignore"):
            gate, equation, drift = self._equation(fields, own)
            transfer = gate.spectrum * pick_rows(1 / spectra.reference.spectrum, own)
            ratio = gate.spectrum * (1 / spectra.sample.spectrum)[own]
            root, residual, slope = self._roots(equation, transfer, ratio * drift, own)
            floors = _floors(fields) / self.floors[own]
            noisier = floors[:, None] / squared_magnitude(ratio)
            steepness, deviation = np.abs(slope), np.abs(residual)
            arrays = self._errors(own, noisier, (np.abs(found.quality.slope)[own] / steepness) ** 2)
            variance = np.maximum(
                pick_rows(spectra.variances[0], own), spectra.variances[1][own] * noisier
            )
            hoped = self.allowed[own] & (variance < NOISE_MARGIN**-2)
            valid, sound = self._judged(own, root, hoped, deviation, steepness, arrays)
            arrays |= {"root": root, "valid": valid, "cost": np.abs(transfer) * deviation}
            arrays["absorption_limit"] = self._absorption_limit(own, root, noisier)
            # Each floor is a mean of a quarter as many powers as there are points.
            sound &= np.abs(np.log(floors)) < _CHANCE_STDS * math.sqrt(2 * 4 / fields.shape[1])
        return arrays, sound

    def _equation(
        self, fields: Floats, own: Integers
    ) -> tuple[Gate, TransferFunction, Complexes | float]:
        """The pilots' model with the rows' own gates and drift, and the factor that undoes that."""
        model, theirs = self.prepared.model, self.prepared.pair.sample.scans
        onsets = theirs.onset_points[own]
        scans = Scans(theirs.time, fields, onsets, theirs.taper).with_onsets(onsets)
        window = model.window
        cut, reach, group = (
            x[own % x.size] for x in (window.sample_cut, window.reach, window.group_index)
        )
        gate = Gate.of(scans, self.prepared.frequency, cut, reach)
        gated = model.terms.polynomial(gate.weigh(model.terms.on_sample, group))
        equation = attrs.evolve(
            attrs.evolve(model.transfer, denominator=()).rows(own), denominator=gated
        )
        if not getattr(model.stacks.geometry, "align", False):
            return gate, equation, 1.0
        drift = self._drift(scans, own)
        return (
            gate,
            attrs.evolve(equation, known_log=equation.known_log + drift),
            complex_exp(-drift),
        )

    def _drift(self, scans: Scans, own: Integers) -> Complexes:
        """For ``align``: ln of the gain and delay that lay the pilot's front echo on the row's."""
        cuts, frequency, theirs = self._front
        change = complex_log(scans.spectra(frequency, cuts[own])[0][:, 0] / theirs[own])
        power = squared_magnitude(theirs)[own]
        gain = (power * change.real).sum(axis=1) / power.sum(axis=1)
        per_terahertz = (power * change.imag) @ frequency / (power @ frequency**2)
        return np.asarray(gain[:, None] + 1j * per_terahertz[:, None] * self.prepared.frequency)

    @functools.cached_property
    def _front(self) -> tuple[Floats, Floats, Complexes]:
        """Where the pilots' front echoes end, and their spectra up to there."""
        pilots, pair = self.prepared, self.prepared.pair
        known = itertools.takewhile(lambda x: not x.is_unknown, slabs_of(pilots.stack))
        trips = pilots.model.echoes.round_trips(pilots.stacks, pilots.window)
        trip = sum(trip for _, trip in zip(known, trips, strict=False))
        cuts = (pair.reference.scans.onset + pilots.drift.delay + _FRONT_SHARE * trip)[:, None]
        step = 1 / (cuts.max() - pair.sample.scans.time[0])
        frequency = np.arange(step, max(pair.reference.band_end[0], 2 * step), step)
        return cuts, frequency, pair.sample.scans.spectra(frequency, cuts)[0][:, 0]

    def _roots(
        self, equation: TransferFunction, transfer: Complexes, ratio: Complexes, own: Integers
    ) -> _Roots:
        """From the pilots' roots, whose TF differs by ``ratio``."""
        problem, slope = self.prepared.problem, self.found.quality.slope[own]
        if phase_tells_branch(problem):
            step = complex_log(ratio) / slope
        else:
            # A reflection passes through zero, where its logarithm is far from linear.
            step, slope = (ratio - 1) / slope, slope / ratio
        root, inverse = self.found.root[own] + step, 1 / transfer
        start = _Roots(root, _residual(equation, inverse, root), slope)
        return _secant(equation, inverse, self._tolerance[own], start, _MOST_STEPS)

    @functools.cached_property
    def _tolerance(self) -> Floats:
        noise = np.fmin(self.prepared.problem.noise, _LINEAR)
        return np.asarray(np.maximum(_CLOSE_ENOUGH * noise, ROOT_TOLERANCE))

    def _errors(self, own: Integers, noisier: Floats, flatter: Floats) -> dict[str, Any]:
        """The sample's noise is scaled to the row. The rest may grow, but never shrinks."""
        noise = self.sample_variance / 2
        errors = {name: array[own] for name, array in self.errors.items() if name not in STD_NAMES}
        scaled, growth = noise[own] * noisier * flatter, np.maximum(flatter, 1)
        for name in STD_NAMES:
            rest = np.maximum(self.errors[name] ** 2 - noise, 0)
            errors[name] = np.sqrt(scaled + rest[own] * growth)
        return errors

    def _judged(
        self,
        own: Integers,
        root: Complexes,
        hoped: Flags,
        deviation: Floats,
        steepness: Floats,
        errors: dict[str, Floats],
    ) -> tuple[Flags, Flags]:
        """The valid points, and the rows that are well clear of what the checks of roots flag."""
        problem, size = self.prepared.problem, np.abs(root)
        valid = hoped & (deviation <= self._tolerance[own]) & (root.real > least_real(problem))
        valid &= np.abs(root.real - self.found.root.real[own]) < _MOST_MOVE * pick_rows(
            problem.spacing, own
        )
        valid &= root.imag > -CLEAR_GAIN * problem.scale[own]
        valid &= root.imag + NOISE_MARGIN * errors["imag_total"] > -_MOST_GAIN * size
        valid &= errors["real_std"] ** 2 + errors["imag_std"] ** 2 < (1 + size) ** 2
        # Noise may take the root from a point, but not from one where the pilot's is sharp.
        lost, count = hoped & ~valid, hoped.sum(axis=1)
        sound = ~(lost & (self.weight > 0)[own]).any(axis=1) & (
            lost.sum(axis=1) <= _MOST_LOST * count
        )
        gain = -(root.imag + NOISE_MARGIN * errors["imag_std"]) * steepness
        return valid, sound & ((valid & (gain > _MOST_GAIN)).sum(axis=1) < _GAIN_SHARE * count)

    def _absorption_limit(self, own: Integers, root: Complexes, noisier: Floats) -> Floats:
        limit, stacks = self.absorption_limit[own], self.prepared.stacks
        if not stacks.through_unknown:
            return limit
        more = wavenumber(self.prepared.frequency) * (root.imag - self.found.root.imag[own])
        return np.asarray(limit + 2e4 * (more - np.log(noisier) / 2 / stacks.path.distance))


def _residual(equation: TransferFunction, inverse: Complexes, index: Complexes) -> Complexes:
    """TF_mod / TF_exp − 1, of which ``inverse`` is 1 / TF_exp."""
    exponent, factor = equation.parts(index)
    return np.asarray(complex_exp(exponent) * inverse * factor - 1)


def _secant(
    equation: TransferFunction, inverse: Complexes, tolerance: Floats, start: _Roots, steps: int
) -> _Roots:
    root, residual, slope = start
    for left in range(steps, 0, -1):
        deviation = np.abs(residual)
        # A point that has arrived stays, so that none depends on how long the others take.
        going = deviation > tolerance
        if np.count_nonzero(going) < _REPACK_SHARE * going.size:
            if going.any():
                own = equation.mapped(functools.partial(_points, going))
                start = _Roots(root[going], residual[going], slope[going])
                found = _secant(own, inverse[going], tolerance[going], start, left)
                root[going], residual[going], slope[going] = found
            break
        step = residual / slope * going
        if (far := deviation > _LINEAR).any():
            step[far] *= np.minimum(1, _LONGEST_STEP * np.abs(root[far] / step[far]))
        root, before = root - step, residual
        residual = _residual(equation, inverse, root)
        slope = np.where(going & (deviation > _SHORTEST_CHORD), (before - residual) / step, slope)
    return _Roots(root, residual, slope)


def _points(chosen: Flags, values: Any) -> Any:
    return np.broadcast_to(values, chosen.shape)[chosen]


def _floors(fields: Floats) -> Floats:
    """The power in the upper half of each spectrum: noise, and any spike, step or clipping."""
    upper = np.fft.rfft(fields)[:, fields.shape[1] // 4 :].view(float)
    return np.asarray(np.einsum("rp,rp->r", upper, upper))
