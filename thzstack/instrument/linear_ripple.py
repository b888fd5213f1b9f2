"""The least squares of echo matching: the ripple as a linear function of the factors' numbers."""

import functools

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude

#: In χ². It is far above chance, because what a fit leaves of real data is not all noise.
SIGNIFICANT_CHI2 = 40.0
#: In ps. Real plates show up to 0.46.
LONGEST_LAG = 0.6
#: Standard deviations of Re a, Im a, Re b and Im b (for each THz), for what the data leave open.
FULL_PRIOR = np.array([0.3, 0.5, 0.3, 2 * np.pi * LONGEST_LAG])
#: The same for a factor that is a size and a lag alone.
PLAIN_PRIOR = FULL_PRIOR * [1, 1e-6, 1e-6, 1]
_MIN_MISMATCH = 0.01  # of ln q; the gates' own approximation may give that much
_LONGEST_LOG_STEP = 0.7  # in ln q, so that each step stays nearly linear


@attrs.frozen(eq=False)
class LinearRipple:
    """The ripple of the roots, linearised in the factors q = exp(a + b f) on the round trips.

    Arrays are (rows, frequencies) or (rows, modes, frequencies). The methods take the coefficients
    a and b as (rows, modes, 2).
    """

    frequency: Floats
    active: Flags  # (rows, modes): the factors that are fitted
    root: Complexes  # with the present factors
    effects: Complexes  # by which a unit of each mode's ln q lowers the root
    ripple: Complexes  # of the root, in units of ln TF
    shapes: Complexes  # the ripple of the effects, in the same units
    weight: Floats  # one over the variance of each part of the ripple
    ripple_fraction: Floats  # (rows, modes): of the power of each mode's effect

    def logs(self, coefficients: Complexes) -> Complexes:
        """Return ln q = a + b f for each echo's correction factor q.

        ``coefficients`` holds a and b. The result is (measurements, factors, frequencies).
        """
        return coefficients[..., :1] + coefficients[..., 1:] * self.frequency

    def predicted_fall_in_chi2(self) -> Floats:
        """Return how far the best corrections of the echoes would lower the ripple's χ².

        This is to first order, with one value for each measurement.
        """
        matrix, gradient = self._normal_equations(FULL_PRIOR)
        return np.asarray((gradient * _solve_each(matrix, gradient)).sum(axis=1))

    def step(self, coefficients: Complexes, prior: Floats) -> Complexes:
        """Return the Gauss-Newton step of a and b in each echo's correction exp(a + b f).

        ``coefficients`` holds the present a and b, and f is the frequency. ``prior`` has the
        standard deviations of Re a, Im a, Re b and Im b about zero. A long step is shortened, so
        that the linearisation remains valid.
        """
        matrix, gradient = self._normal_equations(prior)
        gradient -= np.tile(prior**-2, self.active.shape[1]) * _as_reals(coefficients)
        step = _solve_each(matrix, gradient).reshape(*self.active.shape, 4).view(complex)
        size = np.sqrt(self._weighted_mean(squared_magnitude(self.logs(step)))).max(axis=1)
        return np.asarray(step / np.maximum(size / _LONGEST_LOG_STEP, 1)[:, None, None])

    def significant(self, coefficients: Complexes) -> Flags:
        """True for each echo correction exp(a + b f) that differs significantly from 1.

        ``coefficients`` holds the fitted a and b, and the result is (measurements, factors). A
        factor is marked if it passes a χ² test with the other factors free to vary. Two factors
        that explain the same ripple both fail that test. So if none passes, those are marked that
        pass with the others fixed, provided that all are significant together. A negligibly small
        correction is never marked.
        """
        matrix = self._normal_equations(FULL_PRIOR)[0]
        covariance = np.asarray(np.linalg.inv(matrix), np.float64)
        values = _as_reals(coefficients)
        needed, shows_alone = np.zeros((2, *self.active.shape), bool)
        for mode in range(self.active.shape[1]):
            block = slice(4 * mode, 4 * mode + 4)
            part = values[:, block]
            marginal_chi2 = (part * _solve_each(covariance[:, block, block], part)).sum(axis=1)
            needed[:, mode] = marginal_chi2 > SIGNIFICANT_CHI2
            shows_alone[:, mode] = _quadratic_form(part, matrix[:, block, block]) > SIGNIFICANT_CHI2
        together = _quadratic_form(values, matrix) > SIGNIFICANT_CHI2
        kept = np.where(needed.any(axis=1, keepdims=True), needed, shows_alone & together[:, None])
        mean_square = self._weighted_mean(squared_magnitude(self.logs(coefficients)))
        return np.asarray(kept & (mean_square > _MIN_MISMATCH**2) & self.active)

    def lag_and_size(self, coefficients: Complexes) -> tuple[Floats, Floats, Floats]:
        """Return each echo's lag in ps, the lag's standard deviation, and the echo's size.

        Lag and size are relative to the modelled echo, and follow from the ``coefficients`` a and b
        of its correction factor exp(a + b f). Each result is (measurements, factors).
        """
        logs = self.logs(coefficients)
        angular = 2 * np.pi * self.frequency
        mean_square = np.maximum(self._weighted_mean(angular**2), 1e-300)
        lag = self._weighted_mean(logs.imag * angular) / mean_square
        lag_std = (self._power.sum(axis=-1) * mean_square + 1e-300) ** -0.5
        return lag, lag_std, np.exp(self._weighted_mean(logs.real))

    @functools.cached_property
    def _power(self) -> Floats:
        """The weight of each frequency in the fit of each echo's correction factor."""
        return self.weight[:, None] * squared_magnitude(self.shapes)

    def _weighted_mean(self, values: Floats) -> Floats:
        """Return the weighted mean of ``values`` over frequency, for each echo.

        The weights are those of the least-squares fit of that echo's correction factor. The result
        is (measurements, factors).
        """
        total = np.maximum(self._power.sum(axis=-1), 1e-300)
        return np.asarray((self._power * values).sum(axis=-1) / total)

    def _normal_equations(self, prior: Floats) -> tuple[Floats, Floats]:
        """Return JᵀJ and Jᵀr for the fit of echo corrections to a spectrum's ripple r.

        Each modelled echo is corrected by a factor exp(a + b f) at frequency f. The unknowns of
        this weighted least-squares fit are Re a, Im a, Re b and Im b of each echo in turn, and J is
        its Jacobian. ``prior`` holds the prior standard deviations of those four, and 1 / prior² is
        added to the diagonal of JᵀJ. There is one matrix and one vector for each measurement.
        """
        ones = np.ones(self.frequency.size)
        basis = np.array([ones, 1j * ones, self.frequency, 1j * self.frequency])
        design = np.nan_to_num(self.shapes * self.active[..., None])[:, :, None] * basis
        design = design.reshape(len(design), -1, self.frequency.size)
        weighted = design.conj() * self.weight[:, None]
        matrix = (weighted @ design.swapaxes(1, 2)).real
        matrix += np.diag(np.tile(prior**-2, self.active.shape[1]))
        return matrix, (weighted @ self.ripple[..., None]).real[..., 0]


def _as_reals(coefficients: Complexes) -> Floats:
    """Return the complex a and b of the echoes' factors exp(a + b f) as real numbers.

    The result is (measurements, 4 × factors), with Re a, Im a, Re b and Im b of each in turn.
    """
    return np.ascontiguousarray(coefficients).view(float).reshape(len(coefficients), -1)


def _solve_each(matrix: Floats, values: Floats) -> Floats:
    """Return M⁻¹ v for each matrix M and vector v along the first axis."""
    return np.asarray(np.linalg.solve(matrix, values[..., None])[..., 0])


def _quadratic_form(values: Floats, matrix: Floats) -> Floats:
    """Return vᵀ M v for each vector v and matrix M along the first axis."""
    return np.asarray(np.einsum("ri,rij,rj->r", values, matrix, values))
