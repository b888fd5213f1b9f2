"""Least squares for a permittivity that is causal and passive by its form:

    ε(f) = ε∞ + Σ_j A_j / (f_j² − f² − iγ_j f).

Free carriers and relaxations are limits of such oscillators. They are added one at a time, each
where it explains most of what the others leave.
"""

from collections.abc import Callable, Iterator

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, Integers
from thzstack.optics.oscillator import oscillator
from thzstack.solvers.levenberg_marquardt import (
    Minima,
    curvature_of,
    gram,
    inverse,
    levenberg_marquardt,
    vectors_of,
)
from thzstack.solvers.objective import COARSE_STEP, OwnJacobian
from thzstack.solvers.parameters import Parameter, Parameters

#: The residuals over their errors, for permittivities, a column of delays in ps, and rows of data.
Comparison = Callable[[Complexes, Floats, Integers], Complexes]

_LOGARITHM = Parameter("logarithm", low=-30.0, high=30.0, span=2.0)  # bounded against overflow
_BARE = Parameters([Parameter("delay"), attrs.evolve(_LOGARITHM, low=0.0)])  # ε∞ is at least 1
_LINE_WIDTHS = 0.01, 0.04, 0.16  # of trial lines, over the band's top frequency
# Centres outside the band, over its nearer end, from which a line's tail reaches into it.
_BELOW_BAND, _ABOVE_BAND = np.array([0.4, 0.7]), np.array([1.2, 1.6, 2.5])
_CENTRES, _RATES = 80, 16  # tried within the band, and for relaxations and carriers
_FAR = 1e5  # a frequency that is this far from the band acts as zero or infinity would


@attrs.frozen(eq=False)
class CausalFit(OwnJacobian):
    """The values are a delay, ln ε∞, and then (ln A, ln f, ln γ) for each oscillator."""

    parameters: Parameters = attrs.field(default=_BARE, kw_only=True)
    frequency: Floats
    compare: Comparison
    narrowest: float = 1e-12  # the least γ, in THz

    @property
    def count(self) -> float:
        return 2.0 * self.frequency.size

    @property
    def sets_at_once(self) -> int:
        return 1 << 12

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        sizes = np.exp(values[:, 1:, None])
        weight, centre, width = (sizes[:, first::3] for first in (1, 2, 3))
        terms = oscillator(self.frequency, centre, width, weight)
        permittivity, delay = sizes[:, 0] + terms.sum(axis=1), values[:, :1]
        residual = self.compare(permittivity, delay, rows)
        step = COARSE_STEP * np.abs(permittivity)
        slope = (self.compare(permittivity + step, delay, rows) - residual) / step
        later = (self.compare(permittivity, delay + COARSE_STEP, rows) - residual) / COARSE_STEP
        per_detuning = -(terms**2) / weight
        own = terms, per_detuning * 2 * centre**2, per_detuning * -1j * width * self.frequency
        by_terms = np.stack(own, axis=2).reshape(len(values), -1, self.frequency.size)
        leading = np.stack([residual, later, slope * sizes[:, 0]], axis=1)
        vectors = np.concatenate([leading, slope[:, None] * by_terms], axis=1)
        return np.asarray(vectors.view(float)[:, np.r_[0, 1 + columns]])

    def ever_richer(self, starts: Floats) -> Iterator[tuple["CausalFit", Minima]]:
        """Each row's best fit from its start, with no oscillator, then with one, and so on."""
        fit, rows = self, np.arange(len(starts))
        width = attrs.evolve(_LOGARITHM, low=np.log(self.narrowest))
        while True:
            best = levenberg_marquardt(fit, rows, starts).best()
            yield fit, best
            families = _trial_shapes(self.frequency)
            starts = np.vstack([fit._with_likeliest(best, shapes) for shapes in families])
            rows = np.tile(best.rows, len(families))
            fit = fit.with_parameters(fit.parameters.extended([_LOGARITHM, _LOGARITHM, width]))

    def vectors_with(self, best: Minima, shapes: Floats) -> tuple[Floats, Floats]:
        """The residual and its Jacobian, and its slope by A for each further (f, γ)."""
        vectors = vectors_of(self, best.values, best.rows, self.parameters.fitted)
        vectors = np.ascontiguousarray(np.nan_to_num(vectors, posinf=0, neginf=0))
        slope = vectors[:, 2:3].view(complex) / np.exp(best.values[:, 1, None, None])
        further = slope * oscillator(self.frequency, shapes[:, :1], shapes[:, 1:], 1.0)
        return vectors, further.view(float)

    def _with_likeliest(self, best: Minima, shapes: Floats) -> Floats:
        """With the oscillator that lowers χ² most, once the other parameters are projected out."""
        vectors, further = self.vectors_with(best, shapes)
        slopes, fitted = vectors[:, 1:], self.parameters.fitted
        curvature = curvature_of(self.parameters, fitted, gram(slopes), np.ones(fitted.size))
        further -= further @ slopes.swapaxes(1, 2) @ inverse(curvature) @ slopes
        overlap = np.maximum(-further @ vectors[:, 0, :, None], 0)[..., 0]
        weight = overlap / (np.square(further).sum(axis=2) + 1e-300)
        at = (weight * overlap).argmax(axis=1)
        logs = np.log(np.column_stack([weight[np.arange(at.size), at] + 1e-9, shapes[at]]))
        return np.hstack([best.values, logs])


def permittivity_of(values: Floats, frequency: Floats) -> Complexes:
    sizes = np.exp(values[:, 1:, None])
    terms = oscillator(frequency, sizes[:, 2::3], sizes[:, 3::3], sizes[:, 1::3])
    return np.asarray(sizes[:, 0] + terms.sum(axis=1))


def _trial_shapes(frequency: Floats) -> list[Floats]:
    """Rows of (f, γ): for lines, for relaxations, and for free carriers."""
    low, high = frequency[[0, -1]]
    centres = np.r_[low * _BELOW_BAND, np.linspace(low, high, _CENTRES), high * _ABOVE_BAND]
    rates = np.geomspace(low / 5, 3 * high, _RATES)
    return [
        np.array([(centre, width * high) for centre in centres for width in _LINE_WIDTHS]),
        np.column_stack([np.sqrt(rates * _FAR * high), np.full(_RATES, _FAR * high)]),
        np.column_stack([np.full(_RATES, low / _FAR), rates]),
    ]
