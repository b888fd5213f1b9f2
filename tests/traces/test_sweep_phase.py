"""Where the unwrapping of a simulated sweep may have slipped, and so has a break."""

import numpy as np
import pytest

from thzstack.traces.sweep import Sweep
from thzstack.traces.sweep_phase import unwrap_sweep

FREQUENCY = np.linspace(0.5, 1.0, 201)
ABOVE_MIDDLE = FREQUENCY > 0.751


def unwrapped(values, frequency=FREQUENCY):
    delayed = values * np.exp(2j * np.pi * frequency * 10)
    return unwrap_sweep(Sweep(frequency, delayed, np.full(frequency.size, 1e-3)))


@pytest.mark.parametrize(
    ("step", "amplitude", "is_break"), [(2.8, 1, True), (1.5, 1, False), (1.5, 0.1, True)]
)
def test_a_step_is_a_break_if_it_is_nearly_pi_or_steep_in_a_dip(step, amplitude, is_break):
    size = np.where(np.abs(FREQUENCY - 0.751) < 0.005, amplitude, 1)
    breaks = unwrapped(size * np.exp(1j * step * ABOVE_MIDDLE)).breaks
    assert breaks == pytest.approx([0.751] * is_break, abs=0.003)


def test_lone_points_above_the_noise_are_not_followed():
    """Neither side is a dip, so nothing else would break the phase there."""
    is_lone = np.arange(FREQUENCY.size) % 3 == 0
    phase = unwrapped(np.where(ABOVE_MIDDLE, np.where(is_lone, 4e-3, 1e-3), 1.0))
    assert phase.blind[0, FREQUENCY > 0.77].all()


def test_a_sweep_from_next_to_zero_is_not_extrapolated_from_its_first_points_alone():
    """Standing waves and diffraction turn the phase of the longest waves."""
    frequency = np.linspace(0.002, 1.0, 500)
    phase = unwrapped(np.exp(1j * 3.5 * np.exp(-frequency / 0.01)), frequency)
    beyond_delay = phase.remainder[0] + 2 * np.pi * frequency * (phase.delay[0] - 10)
    assert np.abs(beyond_delay[frequency > 0.1]).max() < 0.01
