"""Separate pulses in a curve of roots, on curves whose pulses are known in closed form."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from thzstack.instrument.pulses import strongest_pulses

STEP, PER_INDEX = 0.02, 10.0
FREQUENCY = np.arange(0.3, 2.3, STEP)


def pulses_in(change, noise=1e-3, seed=0):
    """``change`` is that of ln TF, which a slab turns into its index."""
    real, imag = np.random.default_rng(seed).normal(0, noise / 2**0.5, (2, FREQUENCY.size))
    root = 2 + (change + real + 1j * imag)[None] / (1j * PER_INDEX)
    blank = np.ones(root.shape)
    found = strongest_pulses(STEP, root, 1j * PER_INDEX * blank, noise * blank, blank > 0)
    return found.delay[0], found.size[0], found.is_comb[0]


def wave(delay, phase=0.0):
    return np.exp(2j * np.pi * FREQUENCY * delay + 1j * phase)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(3, 20), st.floats(0.03, 0.4), st.floats(0, 6.28))
def test_a_lone_pulse_is_measured_and_is_no_ladder(delay, size, phase):
    found = pulses_in(np.log(1 + size * wave(delay, phase)) - 1)
    assert found == (pytest.approx(delay, abs=0.2), pytest.approx(size, rel=0.25), False)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(4, 20), st.floats(0.25, 0.6), st.floats(0.03, 0.15), st.floats(0, 6.28))
def test_evenly_spaced_lines_are_a_ladder(delay, rho, absorption, phase):
    z = rho * wave(delay, phase)
    found, _, is_comb = pulses_in(-absorption * (1 + z) / (1 - z))
    assert is_comb
    assert found == pytest.approx(delay, abs=0.2)


def test_lines_that_would_amplify_are_no_ladder():
    z = 0.4 * wave(10)
    assert not pulses_in(0.3 - 0.3 * (1 + z) / (1 - z))[2]


@pytest.mark.parametrize("seed", range(20))
def test_scattered_lines_and_noise_hold_no_separate_pulse(seed):
    random = np.random.default_rng(seed)
    lines = random.uniform([0.4, 0.03, 0.1], [2.2, 0.15, 1.5], (1 + seed // 3, 3))
    change = sum(-depth / (1 - 2j * (FREQUENCY - f) / width) for f, width, depth in lines)
    assert pulses_in(change, noise=0.01, seed=seed)[1] == 0
