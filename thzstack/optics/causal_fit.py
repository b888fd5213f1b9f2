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
from thzstack.solvers.levenberg_marquardt import Minima, curvature_of, inverse, levenberg_marquardt
from thzstack.solvers.objective import (
    COARSE_STEP,
    MANY_SETS_AT_ONCE,
    AnalyticObjective,
    gram,
    residual_and_jacobian,
)
from thzstack.solvers.parameters import Parameter, Parameters

#: The residuals over their errors, for permittivities, a column of delays in ps, and rows of data.
Comparison = Callable[[Complexes, Floats, Integers], Complexes]

_LOGARITHM = Parameter("logarithm", low=-30.0, high=30.0, span=2.0)  # bounded against overflow
# The delay and ln ε∞, where ε∞ is at least 1.
_WITHOUT_OSCILLATORS = Parameters([Parameter("delay"), attrs.evolve(_LOGARITHM, low=0.0)])
# The widths of trial lines, over the band's top frequency: from sharp to broad.
_LINE_WIDTHS = 0.01, 0.04, 0.16
# Trial centres below the band, over its lowest frequency, from which a line's tail reaches into it.
_CENTRES_BELOW_BAND = np.array([0.4, 0.7])
# The same above the band, over its highest frequency.
_TRIAL_CENTRES_ABOVE_BAND = np.array([1.2, 1.6, 2.5])
# Trial centres within the band, which then lie about as close as the narrowest line is wide.
_CENTRE_COUNT = 80
# Trial rates for relaxations and for free carriers, whose broad shapes need few.
_RATE_COUNT = 16
# A frequency that is this factor away from the band acts as zero or infinity would.
_FAR_FROM_BAND = 1e5


@attrs.frozen(eq=False)
class CausalFit(AnalyticObjective):
    """The fit of a sum of oscillators, at ``frequency`` in THz, to whatever ``compare`` holds.

    The values are a delay in ps, ln ε∞, and then (ln A, ln f, ln γ) for each oscillator.
    """

    parameters: Parameters = attrs.field(default=_WITHOUT_OSCILLATORS, kw_only=True)
    frequency: Floats
    compare: Comparison
    narrowest: float = 1e-12  # the least γ, in THz

    @property
    def count(self) -> float:
        return 2.0 * self.frequency.size

    @property
    def sets_at_once(self) -> int:
        return MANY_SETS_AT_ONCE

    def linearised(self, values: Floats, rows: Integers, columns: Integers) -> Floats:
        """Return the residual at each set of parameter values, and then its derivatives.

        Set i of ``values`` is compared with spectrum number ``rows[i]``. The result is (sets, 1 +
        columns, points), where ``columns`` are the indices of the parameters to differentiate by.
        The residual's derivatives by the permittivity and by the delay are finite differences, and
        those of the permittivity by the oscillators' parameters are analytic.
        """
        background, strength, centre, width = _unpacked(values)
        terms = oscillator(self.frequency, centre, width, strength)
        permittivity = background + terms.sum(axis=1)
        delay = values[:, :1]
        residual = self.compare(permittivity, delay, rows)
        step = COARSE_STEP * np.abs(permittivity)
        slope = (self.compare(permittivity + step, delay, rows) - residual) / step
        by_delay = (self.compare(permittivity, delay + COARSE_STEP, rows) - residual) / COARSE_STEP
        # Each term's derivative by its denominator, and from that by ln f and ln γ.
        by_denominator = -(terms**2) / strength
        by_centre = by_denominator * 2 * centre**2
        by_width = by_denominator * -1j * width * self.frequency
        by_terms = np.stack([terms, by_centre, by_width], axis=2)
        by_terms = by_terms.reshape(len(values), -1, self.frequency.size)
        leading = np.stack([residual, by_delay, slope * background], axis=1)
        vectors = np.concatenate([leading, slope[:, None] * by_terms], axis=1)
        return np.asarray(vectors.view(float)[:, np.r_[0, 1 + columns]])

    def fits_with_more_oscillators(self, starts: Floats) -> Iterator[tuple["CausalFit", Minima]]:
        """Yield fits of the permittivity, each with one more oscillator than the last.

        Each item is the least-squares objective, and its best minimum for each spectrum. The first
        has the present Lorentz oscillators, and begins at the parameter values ``starts``, which
        are (spectra, parameters). The caller must stop the iteration.
        """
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
        """Return a fit's residual and Jacobian, and its derivatives for new oscillators.

        ``best`` is the best fit so far of each spectrum. The first result is the residual there
        followed by its derivatives, as (spectra, 1 + parameters, points). ``shapes`` has the centre
        and width (f, γ) in THz of each oscillator that might be added. The second result is the
        residual's derivative by the strength A of each, as (spectra, shapes, points).
        """
        vectors = residual_and_jacobian(self, best.values, best.rows, self.parameters.fitted)
        vectors = np.ascontiguousarray(np.nan_to_num(vectors, posinf=0, neginf=0))
        slope = vectors[:, 2:3].view(complex) / np.exp(best.values[:, 1, None, None])
        further = slope * oscillator(self.frequency, shapes[:, :1], shapes[:, 1:], 1.0)
        return vectors, further.view(float)

    def _with_likeliest(self, best: Minima, shapes: Floats) -> Floats:
        """Return a fit's parameters extended by the new oscillator that lowers χ² most.

        ``best`` is the best fit so far of each spectrum, and ``shapes`` holds the candidates'
        centres and widths (f, γ) in THz. Any effect of a candidate that the present parameters
        could produce as well is projected out first. The values appended are (ln A, ln f, ln γ),
        where the strength A is a linear estimate.
        """
        vectors, further = self.vectors_with(best, shapes)
        slopes, fitted = vectors[:, 1:], self.parameters.fitted
        curvature = curvature_of(self.parameters, fitted, gram(slopes), np.ones(fitted.size))
        further -= further @ slopes.swapaxes(1, 2) @ inverse(curvature) @ slopes
        overlap = np.maximum(-further @ vectors[:, 0, :, None], 0)[..., 0]
        strength = overlap / (np.square(further).sum(axis=2) + 1e-300)
        chosen = (strength * overlap).argmax(axis=1)
        # The logarithm needs a positive strength, even where no oscillator helps.
        chosen_strength = strength[np.arange(chosen.size), chosen] + 1e-9
        logs = np.log(np.column_stack([chosen_strength, shapes[chosen]]))
        return np.hstack([best.values, logs])


def permittivity_of(values: Floats, frequency: Floats) -> Complexes:
    """Return ε = ε∞ + Σ A / (f0² − f² − iγf), as (sets, frequencies), at f in THz.

    Each set of ``values`` holds a :class:`CausalFit`'s parameters: a delay, which is not used, ln
    ε∞, and then (ln A, ln f0, ln γ) for each oscillator.
    """
    background, strength, centre, width = _unpacked(values)
    return np.asarray(background + oscillator(frequency, centre, width, strength).sum(axis=1))


def _unpacked(values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return ε∞ and each oscillator's strength, centre and width, from a fit's logarithms.

    ``values`` holds sets of a :class:`CausalFit`'s parameters. ε∞ is (sets, 1), and the others are
    (sets, oscillators, 1).
    """
    sizes = np.exp(values[:, 1:, None])
    return sizes[:, 0], sizes[:, 1::3], sizes[:, 2::3], sizes[:, 3::3]


def _trial_shapes(frequency: Floats) -> list[Floats]:
    """Return the candidates for a further oscillator, as its centre and width (f, γ) in THz.

    There are three arrays of shape (candidates, 2), suited to the band of ``frequency``: for
    resonance lines, for relaxations, and for free carriers.
    """
    low, high = frequency[[0, -1]]
    centres = np.r_[
        low * _CENTRES_BELOW_BAND,
        np.linspace(low, high, _CENTRE_COUNT),
        high * _TRIAL_CENTRES_ABOVE_BAND,
    ]
    rates = np.geomspace(low / 5, 3 * high, _RATE_COUNT)
    return [
        np.array([(centre, width * high) for centre in centres for width in _LINE_WIDTHS]),
        np.column_stack(
            [np.sqrt(rates * _FAR_FROM_BAND * high), np.full(_RATE_COUNT, _FAR_FROM_BAND * high)]
        ),
        np.column_stack([np.full(_RATE_COUNT, low / _FAR_FROM_BAND), rates]),
    ]
