"""The delay that a half-space's reflection holds beyond its causal phase.

A misplaced mirror multiplies r by exp(iωt). The delay is fitted together with a permittivity that
is causal and passive by its form: a constant plus damped oscillators, which include free carriers
and relaxations as limits. Oscillators are added one at a time, while the data call for more.

A Kramers-Kronig integral would need |r| outside the band, where any change passes for a delay.
"""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_log
from thzstack.optics import fresnel
from thzstack.optics.drift import drift_log
from thzstack.optics.oscillator import oscillator

# Bounds the work, and the freedom of the permittivity to mimic a delay.
_MOST_OSCILLATORS = 8
_LEAST_CHI2_FALL = 20.0  # the fall in χ² that a further oscillator must bring
_LEAST_NOISE = 3e-4  # no instrument repeats better than this
# Loss far above the band cannot be told from a delay. In periods of the band's top frequency, this
# is the delay that a relaxation at twice that frequency mimics if it holds a seventh of ε = 4.
_HIDDEN_DELAY = 0.008
# Values of ε∞ from which the fit starts, so that one lies near the sample's.
_START_PERMITTIVITIES = (1.3, 3, 10, 50)
# Bounds the logarithm of each parameter, so that a wild step cannot overflow.
_MOST_LOG = 25
# Trial lines above the band, over its top frequency: their tails reach into it.
_CENTRES_ABOVE_BAND = [1.2, 1.6, 2.5]
# The widths of trial lines, from sharp to broad, over the band's top frequency.
_LINE_WIDTHS = (0.01, 0.04, 0.16)
# A reduced χ² up to this is put down to noise.
_NOISE_CHI2 = 1.5
# A systematic misfit counts as this many independent values across the band.
_INDEPENDENT_MISFITS = 8


def causal_delay(
    frequency: Floats,
    reflection: Complexes,
    noise: Floats,
    front: Complexes,
    transverse: Floats,
    p_polarized: bool,
) -> tuple[float, float]:
    """The delay in ps, and its standard deviation."""
    noise = np.hypot(noise, _LEAST_NOISE)
    fit = _Fit(frequency, reflection, noise, front, transverse, p_polarized)
    phase = np.unwrap(np.angle(reflection))
    slope = np.polyfit(frequency, phase, 1, w=1 / noise)[0] / (2 * np.pi)
    starts = [np.array([slope, np.log(constant)]) for constant in _START_PERMITTIVITIES]
    best = min(map(fit.refined, starts), key=fit.misfit)
    for _ in range(_MOST_OSCILLATORS):
        richer = min(map(fit.refined, fit.enriched(best)), key=fit.misfit, default=best)
        scatter = max(1, fit.misfit(richer) / (2 * frequency.size))
        if fit.misfit(best) - fit.misfit(richer) < _LEAST_CHI2_FALL * scatter:
            break
        best = richer
    return float(best[0]), float(np.hypot(fit.delay_std(best), _HIDDEN_DELAY / frequency[-1]))


def _oscillators(frequency: Floats, shapes: Floats) -> Complexes:
    """Susceptibilities, a column for each row of (centre, width), of about 1 in mid-band."""
    centre, width = shapes.T
    middle = frequency.mean()
    return oscillator(frequency[:, None], centre, width, centre**2 + middle * width + middle**2)


def _parts(values: Complexes) -> Floats:
    return np.concatenate([values.real, values.imag])


@attrs.frozen(eq=False)
class _Fit:
    """Parameters are the delay, then the logarithms of ε∞ and of each (strength, centre, width)."""

    frequency: Floats
    reflection: Complexes
    noise: Floats
    front: Complexes
    transverse: Floats
    p_polarized: bool

    def _log_ratio(self, parameters: Floats, extra: float = 0.0) -> Complexes:
        values = np.exp(np.clip(parameters[1:], -_MOST_LOG, _MOST_LOG))
        terms = values[1:].reshape(-1, 3)
        permittivity = values[0] + extra + _oscillators(self.frequency, terms[:, 1:]) @ terms[:, 0]
        wave = self.transverse, self.p_polarized
        outside = fresnel.admittance(self.front, *wave)
        model = fresnel.reflection_into(
            fresnel.forward_root(permittivity - self.transverse**2), outside, *wave
        )
        delayed = model * np.exp(drift_log(self.frequency, parameters[0]))
        return np.asarray(complex_log(delayed / self.reflection) / self.noise)

    def _residual(self, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                _parts(self._log_ratio(parameters)), nan=1e6, posinf=1e6, neginf=-1e6
            )

    def misfit(self, parameters: Floats) -> float:
        return float(np.sum(self._residual(parameters) ** 2))

    def refined(self, parameters: Floats) -> Floats:
        from scipy.optimize import least_squares

        scale = np.r_[0.01, np.ones(parameters.size - 1)]
        return np.asarray(
            least_squares(self._residual, parameters, x_scale=scale, ftol=1e-5, max_nfev=80).x
        )

    def _jacobian(self, parameters: Floats) -> Floats:
        steps = 1e-6 * np.eye(parameters.size)
        return (
            np.column_stack(
                [self._residual(parameters + s) - self._residual(parameters - s) for s in steps]
            )
            / 2e-6
        )

    def _effects(self, parameters: Floats, shapes: Floats) -> Floats:
        """The residual's derivative by the strength of each further oscillator."""
        per_unit = (self._log_ratio(parameters, 1e-6) - self._log_ratio(parameters)) / 1e-6
        return _parts(per_unit[:, None] * _oscillators(self.frequency, shapes))

    def enriched(self, parameters: Floats) -> list[Floats]:
        """Starts with one more oscillator: the likeliest line, relaxation, and free carriers."""
        low, high = self.frequency[[0, -1]]
        rates = np.geomspace(low / 5, 3 * high, 16)
        centres = np.r_[np.linspace(low, high, 80), high * np.array(_CENTRES_ABOVE_BAND)]
        families = (
            np.array([(centre, width * high) for centre in centres for width in _LINE_WIDTHS]),
            np.column_stack([np.sqrt(rates * 100 * high), np.full(rates.size, 100 * high)]),
            np.column_stack([np.full(rates.size, low / 100), rates]),
        )
        known, residual, starts = self._jacobian(parameters), self._residual(parameters), []
        for shapes in families:
            effects = _orthogonal_part(known, self._effects(parameters, shapes))
            strengths = -residual @ effects / np.maximum((effects**2).sum(axis=0), 1e-300)
            gains = np.where(strengths > 0, strengths * (-residual @ effects), 0)
            if gains.any():
                strength = min(strengths[gains.argmax()], np.exp(parameters[1]))
                starts.append(np.r_[parameters, np.log([strength, *shapes[gains.argmax()]])])
        return starts

    def delay_std(self, parameters: Floats) -> float:
        """With room for a relaxation at the band's top that is too weak to have been noticed."""
        known, high = self._jacobian(parameters), self.frequency[-1]
        unnoticed = self._effects(parameters, np.array([[10 * high, 100 * high]]))
        own = np.linalg.norm(_orthogonal_part(np.hstack([known[:, 1:], unnoticed]), known[:, :1]))
        count = 2 * self.frequency.size
        scatter = self.misfit(parameters) / max(count - parameters.size, 1)
        # A misfit beyond the noise is systematic, and hardly averages out over frequency.
        inflation = 1 + max(scatter - _NOISE_CHI2, 0) * count / _INDEPENDENT_MISFITS
        return float(np.sqrt(inflation) / max(own, 1e-12))


def _orthogonal_part(known: Floats, columns: Floats) -> Floats:
    """The part of each column that the known ones cannot imitate."""
    return np.asarray(columns - known @ np.linalg.lstsq(known, columns, rcond=1e-8)[0])
