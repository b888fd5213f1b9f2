"""How well a causal, passive permittivity fits each of several curves of roots.

    ε(f) = ε∞ + Σ_j A_j / (f_j² − f² − iγ_j f)

Every branch fits the measurement exactly, one frequency at a time. But a wrong one holds a term in
1/f that only many oscillators can mimic. So oscillators are added one at a time, pygad finding
each, and a curve is scored by its χ² plus a penalty on their number (an information criterion).
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.fitting.evolution import Evolution
from thzstack.optics.oscillator import oscillator

_MOST_OSCILLATORS = 4  # more could mimic a wrong branch
# The residual is smooth, so it counts as this many independent values; and an oscillator's penalty.
_MISFIT_VALUES, _OSCILLATOR_COST = 20.0, 6.0
_AS_GOOD = 1.3  # a reduced χ² that chance alone may give
_MEMBERS, _GENERATIONS = 48, 8  # a short search will do, since the polish finishes it
_POLISH_STEPS = 40
_LARGEST_LOG = 30.0  # keeps the parameters finite


@attrs.frozen(eq=False)
class CurveFits:
    """One entry for each curve. A lower ``score`` is better, in units like those of χ²."""

    misfit: Floats  # the reduced χ²
    score: Floats


def fit_curves(frequency: Floats, permittivity: Complexes, weight: Floats, seed: int) -> CurveFits:
    """``weight`` is one over the standard deviation; both arrays are (curves, frequencies)."""
    fit, random = _Fit(frequency, permittivity, weight), np.random.default_rng(seed)
    background = (weight**2 * permittivity.real).sum(axis=1) / (weight**2).sum(axis=1)
    logs = np.log(np.maximum(background, 1))[:, None]
    best = CurveFits(*np.full((2, len(weight)), np.inf))
    with np.errstate(all="ignore"):
        for count in range(_MOST_OSCILLATORS + 1):
            logs = fit.polished(fit.with_oscillator(logs, random)) if count else logs
            misfit = np.fmin(fit.cost(logs) / frequency.size, np.inf)
            score = _MISFIT_VALUES * np.log(np.maximum(misfit / _AS_GOOD, 1))
            score += _OSCILLATOR_COST * count
            better = score < best.score
            best = CurveFits(np.where(better, misfit, best.misfit), np.fmin(score, best.score))
            # Another oscillator's penalty alone would exceed the best score.
            if best.score.min() < _OSCILLATOR_COST * count + 1e-9:
                break
    return best


@attrs.frozen(eq=False)
class _Fit:
    """``logs`` holds each curve's ln ε∞, and then (ln A, ln f, ln γ) for each oscillator."""

    frequency: Floats
    permittivity: Complexes
    weight: Floats

    def _terms(self, logs: Floats) -> tuple[Complexes, Floats]:
        values = np.exp(logs[:, 1:]).reshape(len(logs), -1, 3, 1)
        return oscillator(self.frequency, values[:, :, 1], values[:, :, 2], values[:, :, 0]), values

    def _residual(self, logs: Floats) -> Floats:
        model = np.exp(logs[:, :1]) + self._terms(logs)[0].sum(axis=1)
        return np.asarray(((model - self.permittivity) * self.weight).view(float))

    def cost(self, logs: Floats) -> Floats:
        return np.asarray(np.square(self._residual(logs)).sum(axis=1))

    def _jacobian(self, logs: Floats) -> Floats:
        """As (curves, parameters, values)."""
        terms, values = self._terms(logs)
        per_detuning = -(terms**2) / values[:, :, 0]
        by_centre = per_detuning * 2 * values[:, :, 1] ** 2
        by_width = per_detuning * -1j * values[:, :, 2] * self.frequency
        own = np.stack([terms, by_centre, by_width], axis=2).reshape(len(logs), -1, terms.shape[2])
        background = np.exp(logs[:, :1, None]) * np.ones(self.frequency.size, complex)
        columns = np.concatenate([background, own], axis=1) * self.weight[:, None]
        return np.asarray(
            np.nan_to_num(np.ascontiguousarray(columns).view(float), posinf=0, neginf=0)
        )

    def with_oscillator(self, logs: Floats, random: np.random.Generator) -> Floats:
        """With the oscillator that lowers χ² most, once the other parameters are projected out."""
        jacobian = self._jacobian(logs)
        basis = np.linalg.qr(jacobian.swapaxes(1, 2))[0]
        residual = -self._residual(logs)

        def amounts(genes: Floats) -> tuple[Floats, Floats]:
            centre, width = np.exp(np.moveaxis(genes, -1, 0))[..., None]
            effect = (oscillator(self.frequency, centre, width, 1.0) * self.weight).view(float)
            effect = effect.swapaxes(0, 1)
            effect = effect - effect @ basis @ basis.swapaxes(1, 2)
            overlap = np.maximum((effect @ residual[..., None])[..., 0].T, 0)
            return overlap / np.square(effect).sum(axis=-1).T, overlap

        def cost(genes: Floats) -> Floats:
            amount, overlap = amounts(genes)
            return np.asarray(np.square(residual).sum(axis=1) - amount * overlap)

        # From free carriers, through lines, to relaxations, which are fast and heavily damped.
        low, high = self.frequency[[0, -1]]
        lower, upper = np.log([[low / 30, high / 300], [10 * high, 300 * high]])
        members = random.uniform(lower, upper, (_MEMBERS, len(logs), 2))
        lines = members[: _MEMBERS // 2]
        lines[..., 0] = np.log(random.uniform(low, 1.3 * high, lines.shape[:2]))
        lines[..., 1] = np.log(high) + random.uniform(-5, -1, lines.shape[:2])
        genes = Evolution(cost, members, lower, upper, random).run(_GENERATIONS)
        amount = np.nan_to_num(amounts(genes[None])[0][0], posinf=0)
        return np.column_stack([logs, np.log(np.maximum(amount, 1e-9)), genes])

    def polished(self, logs: Floats) -> Floats:
        """Levenberg-Marquardt on all curves at once, which lmfit would take one by one."""
        damping, cost = np.full(len(logs), 1e-2), self.cost(logs)
        for _ in range(_POLISH_STEPS):
            jacobian = self._jacobian(logs)
            matrix = jacobian @ jacobian.swapaxes(1, 2)
            size = np.einsum("cii->ci", matrix)
            size += damping[:, None] * (size + 1e-6 * size.max(axis=1, keepdims=True)) + 1e-300
            gradient = jacobian @ np.nan_to_num(self._residual(logs))[..., None]
            step = np.clip(np.linalg.solve(matrix, gradient)[..., 0], -2, 2)
            tried = np.clip(logs - step, -_LARGEST_LOG, _LARGEST_LOG)
            better = (own := self.cost(tried)) < cost
            logs, cost = np.where(better[:, None], tried, logs), np.where(better, own, cost)
            damping = np.clip(damping * np.where(better, 0.2, 5), 1e-9, 1e6)
        return logs
