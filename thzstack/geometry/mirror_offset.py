"""The delay that a half-space's reflection holds beyond its causal phase.

A misplaced mirror multiplies r by exp(iωt). The delay is fitted together with a permittivity that
is causal and passive by its form, and has as many oscillators as the data call for.

A Kramers-Kronig integral would need |r| outside the band, where any change passes for a delay.
"""

import itertools
import math

import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, complex_log
from thzstack.optics import fresnel
from thzstack.optics.causal_fit import CausalFit
from thzstack.optics.drift import drift_log
from thzstack.significance import PLAUSIBLE, SIGNIFICANT
from thzstack.solvers.levenberg_marquardt import Minima, curvature_of, inverse
from thzstack.solvers.objective import gram
from thzstack.solvers.parameters import Parameter, prior_weight

# Bounds the work, and the freedom of the permittivity to mimic a delay.
_MAX_HALF_SPACE_OSCILLATORS = 8
# The fall in χ² that a further oscillator must bring. Its three parameters gain far less from
# noise.
_MIN_CHI2_FALL = 20.0
#: No instrument repeats a reflection better than this fraction, so less noise earns no weight.
BEST_REPEATABILITY = 3e-4
# Loss far above the band cannot be told from a delay. In periods of the band's top frequency, this
# is the delay that a relaxation at twice that frequency mimics if it holds a seventh of ε = 4.
_HIDDEN_DELAY = 0.008
# The centre and width of an oscillator that acts as a relaxation at the band's top, over that top.
_UNNOTICED = np.array([[10.0, 100.0]])
# Values of ε∞ from which the fit starts, so that one lies near the sample's.
_START_PERMITTIVITIES = (1.3, 3, 10, 50)


def causal_delay(
    frequency: Floats,
    reflection: Complexes,
    noise: Floats,
    front: Complexes,
    transverse: Floats,
    p_polarized: bool,
) -> tuple[float, float]:
    """Return the extra delay in a half-space's reflection, and its standard deviation.

    Both are in ps. The delay is fitted together with a causal permittivity, a sum of oscillators,
    so it is the linear phase that no such material explains.

    ``reflection`` is the measured r at each ``frequency`` in THz, and ``noise`` is its relative
    standard deviation. ``front`` is the front medium's index, and ``transverse`` is n sin θ.
    """
    noise = np.hypot(noise, BEST_REPEATABILITY)
    outside = fresnel.admittance(front, transverse, p_polarized)

    def weighted_residual(permittivity: Complexes, delay: Floats, _: Integers) -> Complexes:
        """Return ln(modelled r / measured r), divided by its standard deviation.

        The modelled r is the reflection coefficient of a half-space of this ``permittivity``,
        delayed by ``delay`` ps.
        """
        normal = fresnel.forward_root(permittivity - transverse**2)
        model = fresnel.reflection_into(normal, outside, transverse, p_polarized)
        return complex_log(model * np.exp(drift_log(frequency, delay)) / reflection) / noise

    phase = np.unwrap(np.angle(reflection))
    slope = np.polyfit(frequency, phase, 1, w=1 / noise)[0] / (2 * np.pi)
    starts = np.array([[slope, np.log(constant)] for constant in _START_PERMITTIVITIES])
    fits = _fits_with_more_oscillators(CausalFit(frequency, weighted_residual), starts)
    # Jitter is smooth in frequency, so oscillators beyond those that reach the noise may fit only
    # that. They may also be real, so the delay that they give is kept within the error.
    noise_limit = frequency.size + SIGNIFICANT * np.sqrt(frequency.size)
    fit, best = next((one for one in fits if one[1].chi2[0] < noise_limit), fits[-1])
    delay, richest_delay = best.values[0, 0], fits[-1][1].values[0, 0]
    std = math.hypot(
        _delay_std(fit, best, frequency[-1]),
        (richest_delay - delay) / PLAUSIBLE,
        _HIDDEN_DELAY / frequency[-1],
    )
    return float(delay), std


def _fits_with_more_oscillators(
    simplest: CausalFit, starts: Floats
) -> list[tuple[CausalFit, Minima]]:
    """Fit a permittivity, adding Lorentz oscillators while each lowers χ² clearly.

    ``simplest`` is the least-squares problem with the fewest oscillators. It is solved first, from
    each set of starting values in ``starts``, as (sets, parameters). Each problem that was
    accepted is returned with its lowest minimum.
    """
    fits = (
        (fit, minima.take(minima.cost.argsort()[:1]))
        for fit, minima in simplest.fits_with_more_oscillators(starts)
    )
    accepted = [next(fits)]
    for richer, its_best in itertools.islice(fits, _MAX_HALF_SPACE_OSCILLATORS):
        scatter = max(1, its_best.chi2[0] / richer.count)
        if not accepted[-1][1].chi2[0] - its_best.chi2[0] > _MIN_CHI2_FALL * scatter:
            break
        accepted.append((richer, its_best))
    return accepted


def _delay_std(fit: CausalFit, best: Minima, top: float) -> float:
    """Return the standard deviation in ps of the delay that ``fit`` determined.

    It comes from the curvature of χ² at the minimum ``best``. It includes the error from a possible
    relaxation that is too weak to be noticed, near ``top``, the band's highest frequency in THz.
    """
    vectors = np.concatenate(fit.vectors_with(best, top * _UNNOTICED), axis=1)
    wider = fit.parameters.extended([Parameter("unnoticed")])
    values, columns = np.c_[best.values, 0], wider.fitted
    of_data = gram(vectors[:, 1 + columns]) / fit.inflation(vectors[:, 0])[:, None, None]
    of_priors = prior_weight(wider.pulls(values)[:, columns])
    covariance = inverse(curvature_of(wider, columns, of_data, of_priors))
    return float(np.sqrt(covariance[0, 0, 0]))
