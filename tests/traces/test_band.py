"""The default band, and the pulse's period, for simulated pulses that are fast, slow or weak."""

import numpy as np
import pytest

from tests.traces.test_noise_levels import TIME, noisy_pair, pair_with, pulse, white
from thzstack.traces.band import band_above_noise, pulse_period


@pytest.mark.parametrize("width", [0.1, 0.2, 0.8])
def test_the_period_is_one_over_the_mean_frequency(width):
    """The power goes as ω² exp(−ω² w²), whose mean ω is 2 / (w √π)."""
    period = pulse_period(noisy_pair(pulse(width=width), 1e-4))
    assert period == pytest.approx(np.pi**1.5 * width, rel=0.01)


def test_the_band_starts_at_the_diffraction_limit_unless_the_pulse_is_slower():
    usual, slow = (noisy_pair(pulse(width=width), 1e-5) for width in (0.2, 1.0))
    assert 0.15 <= band_above_noise(usual)[0] < 0.17
    assert band_above_noise(slow)[0] < 0.1


def test_a_sample_that_passes_only_the_longest_waves_has_a_band_below_that_limit():
    time = np.arange(0, 150, 0.1)
    noise = (white(1e-4, seed, time.size) for seed in (0, 1))
    pair = pair_with(pulse(time, 30) + next(noise), 0.01 * pulse(time, 32, 4) + next(noise), time)
    assert band_above_noise(pair)[1] < 0.15


def test_the_band_holds_no_wave_that_is_too_slow_for_the_scan():
    time = TIME[:160]
    assert band_above_noise(noisy_pair(pulse(time, 3), 1e-5, time))[0] >= 2 / 8


def test_the_band_of_a_scan_without_noise_ends_with_the_pulse():
    pair = pair_with(pulse(), pulse(centre=12))
    amplitude = np.sqrt(pair.reference.power[0] / pair.reference.power.max())
    assert 1e-3 < np.interp(band_above_noise(pair)[1], pair.frequency, amplitude) < 1e-2


def test_a_weak_sample_still_has_a_band():
    pair = pair_with(pulse() + white(1e-3, 0), 0.02 * pulse(centre=12) + white(1e-3, 1))
    low, high = band_above_noise(pair)
    assert low < 0.8 < high
