"""The noise and the onset that one simulated trace shows, where either is easily misjudged."""

import numpy as np
import pytest

import thzstack as ts
from thzstack.traces.pair import TracePair

STEP = 0.05
TIME = np.arange(0, 40, STEP)


def pulse(time=TIME, centre=10.0, width=0.2):
    position = (time - centre) / width
    return -position * np.exp((1 - position**2) / 2)


def white(size, seed, count=TIME.size):
    return np.random.default_rng(seed).normal(0, size, count)


def pair_with(reference, sample, time=TIME):
    return TracePair.of_traces(ts.Trace(time, reference), ts.Trace(time, sample))


def noisy_pair(field, size, time=TIME):
    return pair_with(*(field + white(size, seed, time.size) for seed in (0, 1)), time)


def judged_noise(pair, frequency):
    """The white noise of one point that would give each spectrum's variance at that frequency."""
    scans = pair.reference.scans
    variances = [np.interp(frequency, pair.frequency, side[0]) for side in pair.variances()]
    return np.sqrt(np.array(variances) / (scans.step * scans.duration))


def test_noise_does_not_pass_for_the_onset():
    assert noisy_pair(pulse(), 0.015).reference.scans.onset[0] == pytest.approx(9.4, abs=0.3)


def test_a_faint_pre_pulse_does_not_pass_for_the_onset():
    pair = noisy_pair(pulse() + 0.005 * pulse(centre=4), 1e-5)
    assert pair.reference.scans.onset[0] == pytest.approx(9.3, abs=0.3)


def test_a_scan_that_starts_on_the_pulse_has_its_onset_on_the_first_lobe():
    field = pulse(centre=0.8) * np.where(TIME < 0.8, 0.5, 1)
    assert noisy_pair(field, 1e-4).reference.scans.onset[0] < 0.6


def test_a_slow_leading_edge_is_no_noise():
    edge = 0.015 * np.exp(-np.abs(TIME - 9.5) / 0.5)
    pair = pair_with(pulse() + edge + white(1e-5, 0), pulse() + white(1e-5, 1))
    assert judged_noise(pair, 0.5).max() < 5e-5


def test_a_spectrum_that_never_sinks_into_the_noise_takes_it_from_before_the_pulse():
    time = np.arange(0, 60, 0.15)
    pair = noisy_pair(pulse(time, 25, 0.14), 1e-4, time)
    assert judged_noise(pair, 1.0) == pytest.approx(1e-4, rel=0.4)


def test_a_second_lobe_of_the_spectrum_is_no_noise():
    lobe = 0.11 * np.cos(2 * np.pi * 5 * (TIME - 10)) * np.exp(-(((TIME - 10) / 0.1) ** 2) / 2)
    assert judged_noise(noisy_pair(pulse() + lobe, 1e-5), 1.0).max() < 3e-5


def test_a_wandering_baseline_is_noisier_still_below_what_the_lead_resolves():
    walks = (np.cumsum(white(1e-4, seed)) + white(1e-5, seed + 2) for seed in (0, 1))
    pair = pair_with(*(pulse(centre=4) + walk for walk in walks))
    assert (judged_noise(pair, 0.08) > 1.3 * judged_noise(pair, 0.25)).all()


def test_a_filtered_reference_does_not_colour_a_far_noisier_sample():
    smooth = np.convolve(white(1e-4, 0), np.hanning(12) / 3, "same") + white(1e-5, 2)
    pair = pair_with(pulse() + smooth, pulse() + white(1e-3, 1))
    assert judged_noise(pair, 0.5)[1] == pytest.approx(1e-3, rel=0.5)


def test_a_sample_that_is_a_delayed_pulse_on_the_same_baseline_is_no_change_of_the_reference():
    baseline = white(1e-4, 0)
    assert pair_with(pulse() + baseline, 0.99 * pulse() + baseline).differential.all()
    assert not pair_with(pulse() + baseline, pulse(centre=14) + baseline).differential.any()


@pytest.mark.parametrize("stretch", [0.2, 1, 4])
def test_pre_pulses_are_told_from_noise_whatever_the_length_of_the_pulse(stretch):
    def with_pre_pulses(centre, width):
        early = (0.01 * pulse(centre=centre - lead, width=width) for lead in (4, 5.7, 7.9))
        return pulse(centre=centre, width=width) + sum(early)

    reference, sample = with_pre_pulses(12, 0.2), 0.6 * with_pre_pulses(13, 0.26)
    pair = pair_with(reference + white(1e-4, 0), sample + white(1e-4, 1), stretch * TIME)
    assert judged_noise(pair, 0.8 / stretch).max() < 2e-4
