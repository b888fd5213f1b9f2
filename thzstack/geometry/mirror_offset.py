"""The delay that a half-space's reflection holds beyond its causal phase.

A misplaced mirror multiplies r by exp(iωt). The delay is fitted together with a permittivity that
is causal and passive by its form, and has as many oscillators as the data call for.

A Kramers-Kronig integral would need |r| outside the band, where any change passes for a delay.
"""

import itertools

import numpy as np

from thzstack.arrays import Complexes, Floats, Integers, complex_log
from thzstack.optics import fresnel
from thzstack.optics.causal_fit import CausalFit
from thzstack.optics.drift import drift_log
from thzstack.solvers.parameters import Parameter
from thzstack.uncertainty.estimate import left_by

# Bounds the work, and the freedom of the permittivity to mimic a delay.
_MOST_OSCILLATORS = 8
_LEAST_CHI2_FALL = 20.0  # the fall in χ² that a further oscillator must bring
_LEAST_NOISE = 3e-4  # no instrument repeats better than this
# Loss far above the band cannot be told from a delay. In periods of the band's top frequency, this
# is the delay that a relaxation at twice that frequency mimics if it holds a seventh of ε = 4.
_HIDDEN_DELAY = 0.008
_UNNOTICED = np.array([[10.0, 100.0]])  # the (f, γ) of a relaxation at that frequency, over it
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
    """The delay in ps, and its standard deviation."""
    noise = np.hypot(noise, _LEAST_NOISE)
    outside = fresnel.admittance(front, transverse, p_polarized)

    def compare(permittivity: Complexes, delay: Floats, _: Integers) -> Complexes:
        normal = fresnel.forward_root(permittivity - transverse**2)
        model = fresnel.reflection_into(normal, outside, transverse, p_polarized)
        return complex_log(model * np.exp(drift_log(frequency, delay)) / reflection) / noise

    phase = np.unwrap(np.angle(reflection))
    slope = np.polyfit(frequency, phase, 1, w=1 / noise)[0] / (2 * np.pi)
    starts = np.array([[slope, np.log(constant)] for constant in _START_PERMITTIVITIES])
    each = CausalFit(frequency, compare).ever_richer(starts)
    fits = ((fit, x.take(x.cost.argsort()[:1])) for fit, x in each)
    fit, best = next(fits)
    for richer, its_best in itertools.islice(fits, _MOST_OSCILLATORS):
        scatter = max(1, its_best.chi2[0] / fit.count)
        if not best.chi2[0] - its_best.chi2[0] > _LEAST_CHI2_FALL * scatter:
            break
        fit, best = richer, its_best
    # With room for a relaxation at the band's top that is too weak to have been noticed.
    vectors = np.concatenate(fit.vectors_with(best, frequency[-1] * _UNNOTICED), axis=1)
    wider, values = fit.parameters.extended([Parameter("unnoticed")]), np.c_[best.values, 0]
    variance = fit.inflation(vectors[:, 0])
    std = np.sqrt(left_by(wider, values, vectors, variance, wider.fitted)[2][0, 0, 0])
    return float(best.values[0, 0]), float(np.hypot(std, _HIDDEN_DELAY / frequency[-1]))
