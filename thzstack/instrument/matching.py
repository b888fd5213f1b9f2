"""Matching the echoes: the smooth factor on a layer's round trip that leaves the index smoothest.

A real echo is a little late or early, and a little weak or strong. Only an index that ripples can
make up for that, so the factor is fitted to the ripple at the echo's own delay, and to no other.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.instrument.linear_ripple import (
    FULL_PRIOR,
    LONGEST_LAG,
    PLAIN_PRIOR,
    SIGNIFICANT_CHI2,
    LinearRipple,
)
from thzstack.instrument.mismatch import EchoMode, Mismatch, round_trip_factors
from thzstack.instrument.pulses import strongest_pulses
from thzstack.instrument.smoothing import Smoother
from thzstack.instrument.trial import Trial
from thzstack.optics.terms import EchoTag

# In χ², which chance gives to a factor's four numbers once in 20,000 tries.
_WORTH_TRYING = 25.0
#: In ln TF, or of a sample's effect: what the gates' own approximation may leave unexplained.
GATE_ERROR = 1e-3
# More free numbers must take about this fraction off the ripple's power, at the typical frequency.
_WORTHWHILE = 0.2
# At least this fraction of a factor's effect must be ripple. The rest passes for another index: in
# reflection, the echo is the very thing that measures it.
_MIN_RIPPLE_FRACTION = 0.1
# Of its variance: the power that gives noise its mean logarithm here.
_TYPICAL_NOISE = 0.82
# The ripple of a comb of lines over its second harmonic, if the lines are well apart.
_OVER_HARMONIC = 3.0
# In ps, between trial lags: under a radian where most pulses are strong.
_LAG_STEP = 0.075
# Several trial lags are evaluated together, up to this many points, which fit in the cache.
_POINTS_AT_ONCE = 10_000
# Gauss-Newton steps from the best trial lag, which may be half a radian out and of any size.
_STEPS_FROM_TRIAL_LAG = 5
# Gauss-Newton steps from a fit that is nearly right.
_REFINING_STEPS = 2
# The relative finite-difference step of a factor: clear of rounding, and far under any mismatch.
_FACTOR_STEP = 1e-5


@np.errstate(all="ignore")
def match_echoes(
    trial: Trial, round_trips: Mapping[EchoMode, Floats], *, passes_through: bool
) -> tuple[list[Mismatch], Flags]:
    """Fit how the measured echoes differ from the modelled ones, in size and in delay.

    ``trial`` holds a first extraction of the refractive index, with the echoes as modelled. Each
    echo gets the factor that best removes the ripple from that index. ``round_trips`` has each
    echo's delay in ps for each measurement, and NaN in those that do not resolve it.

    Returns the significant differences, and flags for the measurements in which the material's
    evenly spaced absorption lines mimic an echo. Such an echo is left as modelled. The lines are
    sought only with ``passes_through``, which says that the pulse crosses the unknown material.
    """
    delays = np.transpose(list(round_trips.values()))
    resolved = np.isfinite(delays)
    shortest = np.where(resolved, delays, 0.5 / trial.step).min(axis=1)
    fit = _FactorFit.without_factors(trial, list(round_trips), resolved, shortest)
    has_comb = np.zeros(len(delays), bool)
    rippling = np.flatnonzero(_has_ripple(fit))
    if not rippling.size:
        return [], has_comb

    fit = fit.rows(rippling)
    rippling_trial = fit.trial
    unmatched = fit.linearised(robust=False)
    active = fit.active & (unmatched.ripple_fraction > _MIN_RIPPLE_FRACTION)
    promise = attrs.evolve(unmatched, active=active).predicted_fall_in_chi2()
    tried = np.flatnonzero(promise > _WORTH_TRYING)
    kept = np.zeros_like(active)
    matched_root = rippling_trial.root.copy()
    if tried.size:
        fit = attrs.evolve(fit, active=active).rows(tried).at_best_lags()
        fit = _with_plain_factors_if_enough(_with_significant_modes(fit))
        ripple_before = unmatched.ripple[tried]
        matched = fit.linear
        kept[tried] = fit.active & _improves(fit.trial, ripple_before, matched.ripple)
        matched_root[kept.any(axis=1)] = matched.root[kept[tried].any(axis=1)]
    if passes_through:
        hidden = _hidden_by_comb(rippling_trial, matched_root, delays[rippling])
        kept[hidden] = False
        has_comb[rippling] = hidden.any(axis=1)
    if not kept.any():
        return [], has_comb
    differs = np.zeros_like(resolved)
    differs[rippling] = kept
    return _mismatches(fit, ripple_before, matched, differs, rippling[tried]), has_comb


def _mismatches(
    fit: "_FactorFit", before: Complexes, after: LinearRipple, differs: Flags, rows: Integers
) -> list[Mismatch]:
    """Return how each echo differs from the model, if it does in any measurement.

    Each :class:`Mismatch` has the echo's extra delay and relative size in every measurement.
    ``differs`` marks the significant differences, as (measurements, echoes). ``fit`` is the fit of
    the echoes' correction factors, and ``before`` and ``after`` hold the ripple in the refractive
    index without and with those factors. These three cover only the measurements numbered ``rows``.
    """
    lag, lag_std, size = after.lag_and_size(fit.coefficients)
    ambiguous = _fraction_that_may_be_lines(fit.trial, before, after)
    as_delay = _equivalent_drift(fit, before - after.ripple)

    def in_all_rows(values: NDArray[Any], mode: int, elsewhere: float = 0.0) -> NDArray[Any]:
        """Expand ``values`` from the measurements that were fitted to all measurements.

        A value is kept only where the echo numbered ``mode`` differs significantly from the model.
        Every other measurement gets the value ``elsewhere``.
        """
        whole = np.full((len(differs), *values.shape[1:]), elsewhere, values.dtype)
        whole[differs[:, mode]] = values[differs[rows, mode]]
        return whole

    return [
        Mismatch(
            mode=fit.modes[mode],
            is_matched=differs[:, mode],
            coefficients=in_all_rows(fit.coefficients[:, mode], mode),
            lag=in_all_rows(lag[:, mode], mode),
            lag_std=in_all_rows(lag_std[:, mode], mode),
            size=in_all_rows(size[:, mode], mode, elsewhere=1.0),
            ambiguous=in_all_rows(ambiguous, mode),
            as_delay=in_all_rows(as_delay, mode),
        )
        for mode in np.flatnonzero(differs.any(axis=0)).tolist()
    ]


def _hidden_by_comb(trial: Trial, matched: Complexes, delays: Floats) -> Flags:
    """Mark the echoes that coincide with a pulse from evenly spaced absorption lines.

    Such lines emit a pulse at each multiple of 1 / (their spacing in frequency). ``delays`` are the
    echoes' delays in ps, as (measurements, echoes), and the result has the same shape. ``trial``
    holds the refractive index as extracted with the echoes as modelled, and ``matched`` is that
    index after the echoes' amplitudes and delays were fitted.
    """
    pulses = strongest_pulses(
        trial.step, trial.root, trial.root_slope, trial.noise, trial.good, matched
    )
    revival = np.where(pulses.is_comb, pulses.delay, np.nan)[:, None]
    nearest = revival * np.maximum(np.rint(delays / revival), 1)
    return np.asarray(np.abs(delays - nearest) < PULSE_LENGTH)


def _equivalent_drift(fit: "_FactorFit", removed: Complexes) -> Floats:
    """Return the timing drift in ps that would cause as much ripple as ``removed``.

    The drift is between the reference and sample scans. ``removed`` is the ripple that the ``fit``
    of the echoes took out of each measurement's index ñ, expressed as a change of ln T, where T is
    the transfer function. A drift shifts ñ by its change of ln T divided by d ln T / dñ, so ñ takes
    on the ripple of that derivative.
    """
    trial = fit.trial
    slope = np.where(trial.good, trial.root_slope, 1)
    ripple_per_ps = 2 * np.pi * trial.frequency * fit.smoother.ripple(slope) / slope
    removed_power = (trial.weight * squared_magnitude(removed)).sum(axis=1)
    power_of_one_ps = (trial.weight * squared_magnitude(ripple_per_ps)).sum(axis=1)
    return np.asarray(np.sqrt(removed_power / power_of_one_ps))


def _fraction_that_may_be_lines(trial: Trial, before: Complexes, after: LinearRipple) -> Floats:
    """Return the largest fraction of a removed ripple that absorption lines may cause.

    ``before`` and ``after`` hold the ripple in each measurement's refractive index before and after
    its echoes' amplitudes and delays were fitted. ``trial`` is the first extraction of that index,
    which gives the noise and the usable frequencies.

    Evenly spaced absorption lines cause ripple as an echo does. But they also absorb on average,
    and they have harmonics that no correction of an echo removes. The typical absorption and the
    remaining ripple each give an upper limit, and the smaller is returned.
    """
    at_each_frequency = (
        np.abs(before - after.ripple),
        squared_magnitude(after.ripple) - trial.noise**2,
        after.root.imag * np.abs(trial.root_slope),
    )
    medians = np.nanmedian(np.where(trial.good, at_each_frequency, np.nan), axis=-1)
    removed, power_left, absorbed = medians
    left = np.sqrt(np.maximum(power_left, 0))
    fraction = np.minimum(_OVER_HARMONIC * left, absorbed) / removed
    return np.asarray(np.clip(np.nan_to_num(fraction), 0, 1))


def _has_ripple(fit: "_FactorFit") -> Flags:
    """Mark the measurements whose refractive index has ripple well above the noise.

    Only for those is it worth fitting the echoes' amplitudes and delays. ``fit`` holds the
    extracted index and a smoothed copy of it, and the ripple is their difference.
    """
    trial = fit.trial
    floor = trial.noise**2 + GATE_ERROR**2
    power = squared_magnitude((trial.root - fit.index) * trial.root_slope)
    excess = np.log((floor + power) / (floor + _TYPICAL_NOISE * trial.noise**2))
    total = np.where(trial.good, excess, 0).sum(axis=1)
    return np.asarray(total > _WORTHWHILE / 2 * trial.good.sum(axis=1))


def _with_significant_modes(start: "_FactorFit") -> "_FactorFit":
    """Refine the fit ``start`` of the echoes' factors, keeping only significant ones.

    A factor corrects a modelled echo to match the measured one. Those that do not differ
    significantly from 1 are reset to 1, and the others are then fitted again.
    """
    fit = start.refined(_STEPS_FROM_TRIAL_LAG)
    kept = fit.linear.significant(fit.coefficients)
    if np.array_equal(kept, fit.active):
        return fit
    changed = np.flatnonzero((kept != fit.active).any(axis=1) & kept.any(axis=1))
    fit = attrs.evolve(fit, active=kept, coefficients=fit.coefficients * kept[..., None])
    if changed.size:
        again = fit.rows(changed).refined(_STEPS_FROM_TRIAL_LAG)
        fit.coefficients[changed] = again.coefficients
        fit.index[changed] = again.index
    return fit


def _with_plain_factors_if_enough(full: "_FactorFit") -> "_FactorFit":
    """Return the fit with each echo only scaled and delayed, where that suffices.

    ``full`` is the more general fit, which multiplies each modelled echo by exp(a + b f), with
    complex a and b and frequency f. A measurement keeps those factors only if they leave clearly
    less ripple in the refractive index.
    """
    linear = full.linear
    lag, _, size = linear.lag_and_size(full.coefficients)
    start = np.stack([np.log(size), 2j * np.pi * lag], axis=-1) * full.active[..., None]
    plain = attrs.evolve(full, coefficients=start).refined(_REFINING_STEPS, PLAIN_PRIOR)
    needs_full = _improves(full.trial, plain.linear.ripple, linear.ripple)
    # A fit that is kept whole need not be linearised again.
    if needs_full.all():
        return full
    if not needs_full.any():
        return plain
    return attrs.evolve(
        full,
        index=np.where(needs_full, full.index, plain.index),
        coefficients=np.where(needs_full[..., None], full.coefficients, plain.coefficients),
    )


def _improves(trial: Trial, before: Complexes, after: Complexes) -> Flags:
    """Mark the measurements whose ripple is clearly smaller ``after`` than ``before``.

    Both are ripples of the extracted refractive index, expressed as changes of ln(transfer
    function). The fall must be both significant and a worthwhile fraction. ``trial`` is the first
    extraction of the index, which gives the noise and the usable frequencies. The result is
    (measurements, 1).
    """
    floor = trial.noise**2 + GATE_ERROR**2
    ratio = (floor + squared_magnitude(before)) / (floor + squared_magnitude(after))
    # The gain in log-likelihood, for ripple whose size at each point is not known.
    gain = np.where(trial.good, np.log(ratio), 0).sum(axis=1, keepdims=True)
    worthwhile = _WORTHWHILE * trial.good.sum(axis=1, keepdims=True)
    return np.asarray(gain > np.maximum(SIGNIFICANT_CHI2 / 2, worthwhile))


@attrs.frozen(eq=False)
class _FactorFit:
    """The state of the fit of a factor q = exp(a + b f) on each echo, beside a smooth index."""

    trial: Trial
    modes: Sequence[EchoMode]
    active: Flags  # (rows, modes): the factors that are fitted
    smoother: Smoother
    index: Complexes  # (rows, frequencies): the roots without their ripple
    coefficients: Complexes  # (rows, modes, 2): a and b

    @classmethod
    def without_factors(
        cls, trial: Trial, modes: Sequence[EchoMode], active: Flags, delay: Floats
    ) -> "_FactorFit":
        """Return the initial state of a fit of the echoes' correction factors, all 1.

        ``trial`` is a first extraction of the refractive index, with the echoes as modelled.
        ``modes`` lists the echoes, and ``active`` marks those to be fitted, as (measurements,
        echoes). An oscillation of the index counts as ripple if its period is at most 1 /
        ``delay``, with ``delay`` in ps.
        """
        smoother = trial.smoother(delay)
        root = np.where(trial.good, trial.root, 1)
        index = np.where(trial.good, root - smoother.ripple(root), 1)
        return cls(trial, modes, active, smoother, index, np.zeros((*active.shape, 2), complex))

    def rows(self, rows: Integers) -> "_FactorFit":
        """Return the fit for the measurements numbered ``rows`` alone."""
        return _FactorFit(
            self.trial.rows(rows),
            self.modes,
            self.active[rows],
            self.smoother.rows(rows),
            self.index[rows],
            self.coefficients[rows],
        )

    def _factors(self, coefficients: Complexes) -> dict[EchoTag, Complexes]:
        by_mode = list(np.moveaxis(coefficients, -2, 0))
        return round_trip_factors(self.modes, by_mode, self.trial.frequency)

    def at_best_lags(self) -> "_FactorFit":
        """Return the fit with each echo's extra delay set in turn to the best on a grid.

        The extra delay is that of the measured echo against the modelled one, and the best leaves
        the least ripple in the refractive index. A grid is needed because the delay may be several
        periods of the wave, which a local search would miss.
        """
        trial = self.trial
        # Closer for a pulse of higher frequencies, and then not so far.
        mean_frequency = (trial.weight * trial.frequency).sum(axis=1) / trial.weight.sum(axis=1)
        lag_step = _LAG_STEP / np.maximum(mean_frequency / 2, 1)
        count = round(LONGEST_LAG / _LAG_STEP)

        def cost(coefficients: Complexes) -> Floats:
            """Return how much ripple each measurement has with these corrections to echoes.

            ``coefficients`` holds (a, b) of each echo's factor exp(a + b f), as (trials,
            measurements, echoes, 2). The result sums ln(1 + weighted squared ripple) over
            frequency, so that no single absorption line dominates.
            """
            ripple = self.smoother.ripple(trial.residual(self.index, self._factors(coefficients)))
            return np.asarray(np.log1p(trial.weight * squared_magnitude(ripple)).sum(axis=-1))

        # No lag comes first, and so wins a tie.
        lags = np.r_[0, -count:0, 1 : count + 1][:, None] * lag_step
        at_once = max(_POINTS_AT_ONCE // self.index.size, 1)
        best = self.coefficients.copy()
        for column, mode in enumerate(self.modes):
            if mode.relative:
                continue
            tried = np.repeat(best[None], len(lags), axis=0)
            tried[:, :, column, 1] = 2j * np.pi * lags * self.active[:, column]
            costs = [cost(tried[first : first + at_once]) for first in range(0, len(lags), at_once)]
            best = tried[np.concatenate(costs).argmin(axis=0), np.arange(len(best))]
        return attrs.evolve(self, coefficients=best)

    def refined(self, steps: int, prior: Floats = FULL_PRIOR) -> "_FactorFit":
        """Return this fit after ``steps`` more steps of iteratively reweighted least squares.

        Each layer's modelled round trip is multiplied by exp(a + b f), with the complex a and b
        that leave the least ripple in the extracted index. A step updates a, b and the smoothed
        index. ``prior`` has the standard deviations of Re a, Im a, Re b and Im b about zero.
        """
        # This is not left to solvers/newton.py, which needs a fixed cost: here the weights and the
        # smooth index change with every step. Holding them fixed within rounds of that solver makes
        # the matching of an image take half as long again, and it converges less far.
        fit = self
        for _ in range(steps):
            linear = fit.linear
            step = linear.step(fit.coefficients, prior)
            root = linear.root - (linear.effects * linear.logs(step)).sum(axis=1)
            index = np.where(fit.trial.good, root - fit.smoother.ripple(root), 1)
            fit = attrs.evolve(fit, index=index, coefficients=fit.coefficients + step)
        return fit

    @functools.cached_property
    def linear(self) -> LinearRipple:
        """The ripple and its derivatives by the echoes' factors, with robust weights."""
        return self.linearised(robust=True)

    def linearised(self, *, robust: bool) -> LinearRipple:
        """Return the refractive index's ripple, and its derivative by each echo's factor.

        A factor corrects a modelled echo to match the measured one. The result also has a
        least-squares weight for each frequency. With ``robust``, that weight is lowered where the
        ripple is unusually large, since an absorption line is ripple that no factor on an echo
        explains.
        """
        trial = self.trial
        factors = self._factors(self.coefficients)
        residual = trial.residual(self.index, factors)
        slope = trial.slope(self.index, factors, residual)
        by_mode = []
        for mode in self.modes:
            larger = factors | {tag: factors[tag] * (1 + _FACTOR_STEP) for tag in mode.tags}
            by_mode.append((trial.residual(self.index, larger) - residual) / (_FACTOR_STEP * slope))
        root = self.index - residual / slope
        ripples = self.smoother.ripple(np.array([root, *by_mode])) * slope
        ripple = ripples[0]
        shapes = ripples[1:].swapaxes(0, 1)
        effects = np.stack(by_mode, axis=1)
        variance = trial.noise**2
        if robust:
            power = squared_magnitude(ripple)
            variance = np.maximum(variance, self.smoother.mean(power).real) + power / 4
        weight = np.where(trial.good, 2 / variance, 0)
        in_ripple = (weight[:, None] * squared_magnitude(shapes)).sum(axis=-1)
        in_all = (weight[:, None] * squared_magnitude(effects * slope[:, None])).sum(axis=-1)
        ripple_fraction = in_ripple / np.maximum(in_all, 1e-300)
        return LinearRipple(
            trial.frequency, self.active, root, effects, ripple, shapes, weight, ripple_fraction
        )
