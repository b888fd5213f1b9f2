"""The least squares of echo matching: the ripple as a linear function of the factors' numbers."""

import functools

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude

#: In χ². It is far above chance, because what a fit leaves of real data is not all noise.
SIGNIFICANT = 40.0
#: In ps. Real plates show up to 0.46.
LONGEST_LAG = 0.6
#: Standard deviations of Re a, Im a, Re b and Im b (for each THz), for what the data leave open.
FULL_PRIOR = np.array([0.3, 0.5, 0.3, 2 * np.pi * LONGEST_LAG])
#: The same for a factor that is a size and a lag alone.
PLAIN_PRIOR = FULL_PRIOR * [1, 1e-6, 1e-6, 1]
_LEAST_MISMATCH = 0.01  # of ln q; the gates' own approximation may give that much
_LONGEST_STEP = 0.7  # in ln q, so that each step stays nearly linear


@attrs.frozen(eq=False)
class LinearRipple:
    """Arrays are (rows, frequencies) or (rows, modes, frequencies)."""

    frequency: Floats
    active: Flags
    root: Complexes
    effects: Complexes  # by which a unit of each mode's ln q lowers the root
    ripple: Complexes  # of the root, in units of ln TF
    shapes: Complexes  # the ripple of the effects, in the same units
    weight: Floats
    ripple_share: Floats  # of each mode's effect

    def logs(self, coefficients: Complexes) -> Complexes:
        """Each mode's ln q."""
        return coefficients[..., :1] + coefficients[..., 1:] * self.frequency

    def gain_in_chi_square(self) -> Floats:
        matrix, pull = self._normal_equations(FULL_PRIOR)
        return np.asarray((pull * _solved(matrix, pull)).sum(axis=1))

    def step(self, coefficients: Complexes, prior: Floats) -> Complexes:
        matrix, pull = self._normal_equations(prior)
        pull -= np.tile(prior**-2, self.active.shape[1]) * _as_reals(coefficients)
        step = _solved(matrix, pull).reshape(*self.active.shape, 4).view(complex)
        size = np.sqrt(self._mean(squared_magnitude(self.logs(step)))).max(axis=1)
        return np.asarray(step / np.maximum(size / _LONGEST_STEP, 1)[:, None, None])

    def significant(self, coefficients: Complexes) -> Flags:
        """The modes to keep. Of two that explain the same ripple, neither is needed by itself."""
        matrix, values = self._normal_equations(FULL_PRIOR)[0], _as_reals(coefficients)
        covariance, tests = np.asarray(np.linalg.inv(matrix), np.float64), []
        for first in range(0, values.shape[1], 4):
            own, block = values[:, first : first + 4], slice(first, first + 4)
            given_others = (own * _solved(covariance[:, block, block], own)).sum(axis=1)
            tests.append((given_others, _form(own, matrix[:, block, block])))
        needed, visible = np.transpose(tests, (1, 2, 0)) > SIGNIFICANT
        together = _form(values, matrix) > SIGNIFICANT
        kept = np.where(needed.any(axis=1, keepdims=True), needed, visible & together[:, None])
        large = self._mean(squared_magnitude(self.logs(coefficients))) > _LEAST_MISMATCH**2
        return np.asarray(kept & large & self.active)

    def described(self, coefficients: Complexes) -> tuple[Floats, Floats, Floats]:
        """Each mode's lag in ps, its standard deviation, and the echo's size."""
        logs, angular = self.logs(coefficients), 2 * np.pi * self.frequency
        leverage = np.maximum(self._mean(angular**2), 1e-300)
        lag_std = (self._power.sum(axis=-1) * leverage + 1e-300) ** -0.5
        return self._mean(logs.imag * angular) / leverage, lag_std, np.exp(self._mean(logs.real))

    @functools.cached_property
    def _power(self) -> Floats:
        """The weight of each frequency in each mode."""
        return self.weight[:, None] * squared_magnitude(self.shapes)

    def _mean(self, values: Floats) -> Floats:
        total = np.maximum(self._power.sum(axis=-1), 1e-300)
        return np.asarray((self._power * values).sum(axis=-1) / total)

    def _normal_equations(self, prior: Floats) -> tuple[Floats, Floats]:
        """For Re a, Im a, Re b and Im b of each mode in turn."""
        ones = np.ones(self.frequency.size)
        basis = np.array([ones, 1j * ones, self.frequency, 1j * self.frequency])
        design = np.nan_to_num(self.shapes * self.active[..., None])[:, :, None] * basis
        design = design.reshape(len(design), -1, self.frequency.size)
        weighted = design.conj() * self.weight[:, None]
        matrix = (weighted @ design.swapaxes(1, 2)).real
        matrix += np.diag(np.tile(prior**-2, self.active.shape[1]))
        return matrix, (weighted @ self.ripple[..., None]).real[..., 0]


def _as_reals(coefficients: Complexes) -> Floats:
    return np.ascontiguousarray(coefficients).view(float).reshape(len(coefficients), -1)


def _solved(matrix: Floats, values: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrix, values[..., None])[..., 0])


def _form(values: Floats, matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ri,rij,rj->r", values, matrix, values))
