"""Oscillators are found one at a time, with no start given."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from thzstack.optics.causal_fit import CausalFit

FREQUENCY, ERROR = np.linspace(0.2, 2.5, 80), 1e-3
TERMS = {
    "line": lambda size, rate: size / (rate**2 - FREQUENCY**2 - 0.1j * FREQUENCY),
    "relaxation": lambda size, rate: 5 * size / (1 - 1j * FREQUENCY / rate),
    "carriers": lambda size, rate: -5 * size / (FREQUENCY**2 + 1j * rate * FREQUENCY),
}


def reduced_chi2(permittivity, oscillators):
    fit = CausalFit(FREQUENCY, lambda own, *_: (own - permittivity) / ERROR)
    _, best = next(
        itertools.islice(fit.fits_with_more_oscillators(np.array([[0.0, 1.0]])), oscillators, None)
    )
    return best.chi2[0] / fit.count


@settings(max_examples=20)
@given(st.sampled_from(list(TERMS)), st.floats(0.05, 1), st.floats(0.4, 2))
def test_one_oscillator_fits_each_kind_of_term(kind, size, rate):
    permittivity = 4 + TERMS[kind](size, rate)
    assert reduced_chi2(permittivity, 0) > 10
    assert reduced_chi2(permittivity, 1) < 0.1


def test_no_oscillators_fit_a_line_that_rings_before_the_pulse():
    line = TERMS["line"](0.1, 1.0)
    assert reduced_chi2(4 + line, 3) < 0.1
    assert reduced_chi2(4 + 1j * line.imag - line.real, 3) > 100
