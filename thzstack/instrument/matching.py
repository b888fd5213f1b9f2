"""Matching the echoes: the smooth factor on a layer's round trip that leaves the index smoothest.

A real echo is a little late or early, and a little weak or strong. Only an index that ripples can
make up for that, so the factor is fitted to the ripple at the echo's own delay, and to no other.
"""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.instrument.linear_ripple import (
    FULL_PRIOR,
    LONGEST_LAG,
    PLAIN_PRIOR,
    SIGNIFICANT,
    LinearRipple,
)
from thzstack.instrument.mismatch import EchoMode, Mismatch, round_trip_factors
from thzstack.instrument.pulses import strongest_pulses
from thzstack.instrument.smoothing import Smoother
from thzstack.instrument.trial import Trial
from thzstack.optics.terms import EchoTag

_WORTH_TRYING = 25.0  # in χ², which chance gives to a factor's four numbers once in 20,000 tries
_GATE_ERROR = 1e-3  # of ln TF: the ripple that the gates' own approximation may leave
# More free numbers must take about this share off the ripple's power, at the typical frequency.
_WORTHWHILE = 0.2
# At least this share of a factor's effect must be ripple. The rest passes for another index: in
# reflection, the echo is the very thing that measures it.
_LEAST_RIPPLE = 0.1
_TYPICAL_NOISE = 0.82  # of its variance: the power that gives noise its mean logarithm here
_OVER_HARMONIC = 3.0  # a ladder's ripple over its second harmonic, if its lines are well apart
_LAG_STEP = 0.075  # ps: under a radian where most pulses are strong
_STEPS, _STEPS_FROM_NEAR = 5, 2
_NUDGE = 1e-5


@np.errstate(all="ignore")
def match_echoes(
    trial: Trial, round_trips: Mapping[EchoMode, Floats], *, passes_through: bool
) -> tuple[list[Mismatch], Flags]:
    """The significant mismatches, and the rows in which evenly spaced lines hide an echo.

    A round trip is in ps, and NaN in rows that do not resolve it.
    """
    modes, delays = list(round_trips), np.array(list(round_trips.values())).T
    active = np.isfinite(delays)
    shortest = np.where(active, delays, 0.5 / trial.step).min(axis=1)
    fit, has_ladder = _Fit.begun(trial, modes, active, shortest), np.zeros(len(active), bool)
    if not (rows := np.flatnonzero(_ripples(fit))).size:
        return [], has_ladder
    fit = fit.rows(rows)
    own, first = fit.trial, fit.linearised(robust=False)
    fit = attrs.evolve(fit, active=fit.active & (first.ripple_share > _LEAST_RIPPLE))
    worth = attrs.evolve(first, active=fit.active).gain_in_chi_square() > _WORTH_TRYING
    kept, matched = np.zeros_like(fit.active), own.root.copy()
    if (tried := np.flatnonzero(worth)).size:
        fit = _simplest(_pruned(fit.rows(tried).at_best_lags()))
        before, last = first.ripple[tried], fit.linearised()
        kept[tried] = fit.active & _improves(fit.trial, before, last.ripple)
        matched[kept.any(axis=1)] = last.root[kept[tried].any(axis=1)]
    if passes_through:
        hidden = _hidden_by_ladder(own, matched, delays[rows])
        kept[hidden], has_ladder[rows] = False, hidden.any(axis=1)
    if not kept.any():
        return [], has_ladder
    shares = _ambiguous(fit.trial, before, last), _as_delay(fit, before - last.ripple)
    numbers = fit.coefficients, *np.broadcast_arrays(*last.described(fit.coefficients), *shares)
    found = np.zeros_like(active)
    found[rows] = kept
    return [
        Mismatch.where(modes[at], found[:, at], [x[kept[tried, at], at] for x in numbers])
        for at in np.flatnonzero(kept.any(axis=0)).tolist()
    ], has_ladder


def _hidden_by_ladder(trial: Trial, matched: Complexes, delays: Floats) -> Flags:
    """The echoes (rows, modes) that come when evenly spaced lines revive."""
    curve = trial.root, trial.root_slope, trial.noise, trial.good
    pulses = strongest_pulses(trial.step, *curve, matched)
    revival = np.where(pulses.is_ladder, pulses.delay, np.nan)[:, None]
    nearest = revival * np.maximum(np.rint(delays / revival), 1)
    return np.asarray(np.abs(delays - nearest) < PULSE_LENGTH)


def _as_delay(fit: "_Fit", removed: Complexes) -> Floats:
    """A drift moves the root by itself over the slope, and so ripples as the slope does."""
    trial = fit.trial
    slope = np.where(trial.good, trial.root_slope, 1)
    per_ps = 2 * np.pi * trial.frequency * fit.smoother.ripple(slope) / slope
    own, unit = ((trial.weight * squared_magnitude(x)).sum(axis=1) for x in (removed, per_ps))
    return np.asarray(np.sqrt(own / unit))[:, None]


def _ambiguous(trial: Trial, before: Complexes, after: LinearRipple) -> Floats:
    """Evenly spaced lines ripple as an echo does. But they absorb on the whole, and being no pure
    wave, they leave a ripple that no factor removes. Each bounds their share; as a column.
    """

    def typical(values: Floats) -> Floats:
        return np.asarray(np.nanmedian(np.where(trial.good, values, np.nan), axis=1, keepdims=True))

    removed = typical(np.abs(before - after.ripple))
    left = np.sqrt(np.maximum(typical(squared_magnitude(after.ripple) - trial.noise**2), 0))
    absorbed = typical(after.root.imag * np.abs(trial.root_slope))
    return np.clip(np.nan_to_num(np.minimum(_OVER_HARMONIC * left, absorbed) / removed), 0, 1)


def _ripples(fit: "_Fit") -> Flags:
    """The rows with so much more ripple than noise that a factor could be worth having."""
    trial = fit.trial
    floor = trial.noise**2 + _GATE_ERROR**2
    power = squared_magnitude((trial.root - fit.index) * trial.root_slope)
    excess = np.log((floor + power) / (floor + _TYPICAL_NOISE * trial.noise**2))
    total, count = (
        x.sum(axis=1, keepdims=True) for x in (np.where(trial.good, excess, 0), trial.good)
    )
    return np.asarray(total > _WORTHWHILE / 2 * count)


def _pruned(start: "_Fit") -> "_Fit":
    """The best fit with those of the modes that the data call for."""
    fit = start.refined(_STEPS)
    kept = fit.linearised().significant(fit.coefficients)
    changed = np.flatnonzero((kept != fit.active).any(axis=1) & kept.any(axis=1))
    fit = attrs.evolve(fit, active=kept, coefficients=fit.coefficients * kept[..., None])
    if changed.size:
        again = fit.rows(changed).refined(_STEPS)
        fit.coefficients[changed], fit.index[changed] = again.coefficients, again.index
    return fit


def _simplest(full: "_Fit") -> "_Fit":
    """With a plain size and lag in the rows where those do nearly as well."""
    linear = full.linearised()
    lag, _, size = linear.described(full.coefficients)
    start = np.stack([np.log(size), 2j * np.pi * lag], axis=-1) * full.active[..., None]
    plain = attrs.evolve(full, coefficients=start).refined(_STEPS_FROM_NEAR, PLAIN_PRIOR)
    more = _improves(full.trial, plain.linearised().ripple, linear.ripple)
    coefficients = np.where(more[..., None], full.coefficients, plain.coefficients)
    return attrs.evolve(
        full, index=np.where(more, full.index, plain.index), coefficients=coefficients
    )


def _improves(trial: Trial, before: Complexes, after: Complexes) -> Flags:
    """Whether the ripple fell clearly, and by a share that is worth having; as a column."""
    floor = trial.noise**2 + _GATE_ERROR**2
    ratio = (floor + squared_magnitude(before)) / (floor + squared_magnitude(after))
    # The gain in log-likelihood, for ripple whose size at each point is not known.
    gain = np.where(trial.good, np.log(ratio), 0).sum(axis=1, keepdims=True)
    worthwhile = _WORTHWHILE * trial.good.sum(axis=1, keepdims=True)
    return np.asarray(gain > np.maximum(SIGNIFICANT / 2, worthwhile))


@attrs.frozen(eq=False)
class _Fit:
    """A smooth index, and the coefficients (rows, modes, 2) of the ``active`` modes' factors."""

    trial: Trial
    modes: Sequence[EchoMode]
    active: Flags
    smoother: Smoother
    index: Complexes
    coefficients: Complexes

    @classmethod
    def begun(cls, trial: Trial, modes: Sequence[EchoMode], active: Flags, delay: Floats) -> "_Fit":
        smoother, root = trial.smoother(delay), np.where(trial.good, trial.root, 1)
        index = np.where(trial.good, root - smoother.ripple(root), 1)
        return cls(trial, modes, active, smoother, index, np.zeros((*active.shape, 2), complex))

    def rows(self, rows: Integers) -> "_Fit":
        own = self.active[rows], self.smoother.rows(rows), self.index[rows], self.coefficients[rows]
        return _Fit(self.trial.rows(rows), self.modes, *own)

    def _factors(self, coefficients: Complexes) -> dict[EchoTag, Complexes]:
        by_mode = list(coefficients.swapaxes(0, 1))
        return round_trip_factors(self.modes, by_mode, self.trial.frequency)

    def at_best_lags(self) -> "_Fit":
        """A lag may be several periods, so it is scanned before it is refined."""
        trial, best = self.trial, self.coefficients.copy()
        # Closer for a pulse of higher frequencies, and then not so far.
        middle = (trial.weight * trial.frequency).sum(axis=1) / trial.weight.sum(axis=1)
        step, count = _LAG_STEP / np.maximum(middle / 2, 1), round(LONGEST_LAG / _LAG_STEP)

        def cost(coefficients: Complexes) -> Floats:
            ripple = self.smoother.ripple(trial.residual(self.index, self._factors(coefficients)))
            # The logarithm keeps a line, which no lag can mend, from deciding.
            return np.asarray(np.log1p(trial.weight * squared_magnitude(ripple)).sum(axis=1))

        least = cost(best)
        for place in (place for place, mode in enumerate(self.modes) if not mode.relative):
            for steps in np.r_[-count:0, 1 : count + 1]:
                tried = best.copy()
                tried[:, place, 1] = 2j * np.pi * steps * step
                better = ((own := cost(tried)) < least) & self.active[:, place]
                best[better], least[better] = tried[better], own[better]
        return attrs.evolve(self, coefficients=best)

    def refined(self, steps: int, prior: Floats = FULL_PRIOR) -> "_Fit":
        """Gauss-Newton steps, a fixed number of them so that no row depends on another."""
        fit = self
        for _ in range(steps):
            linear = fit.linearised()
            step = linear.step(fit.coefficients, prior)
            root = linear.root - (linear.effects * linear.logs(step)).sum(axis=1)
            index = np.where(fit.trial.good, root - fit.smoother.ripple(root), 1)
            fit = attrs.evolve(fit, index=index, coefficients=fit.coefficients + step)
        return fit

    def linearised(self, *, robust: bool = True) -> LinearRipple:
        trial, factors = self.trial, self._factors(self.coefficients)
        residual = trial.residual(self.index, factors)
        slope = trial.slope(self.index, factors, residual)
        effects = []
        for mode in self.modes:
            nudged = factors | {tag: factors[tag] * (1 + _NUDGE) for tag in mode.tags}
            effects.append((trial.residual(self.index, nudged) - residual) / (_NUDGE * slope))
        root = self.index - residual / slope
        ripple = self.smoother.ripple(np.array([root, *effects])) * slope
        variance = trial.noise**2
        if robust:
            # A line is ripple that no factor explains, so it loses its weight.
            left = squared_magnitude(ripple[0])
            variance = np.maximum(variance, self.smoother.mean(left).real) + left / 4
        weight = np.where(trial.good, 2 / variance, 0)
        whole, shapes = np.stack(effects, axis=1), ripple[1:].swapaxes(0, 1)
        rippling, in_all = (
            (weight[:, None] * squared_magnitude(x)).sum(axis=-1)
            for x in (shapes, whole * slope[:, None])
        )
        share = rippling / np.maximum(in_all, 1e-300)
        return LinearRipple(
            trial.frequency, self.active, root, whole, ripple[0], shapes, weight, share
        )
