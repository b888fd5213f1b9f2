"""A spectrum puts its points in order, and refuses arrays that make none."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from thzstack.traces.spectrum import sweep_of

FREQUENCY = np.linspace(0.2, 0.4, 41)
TRANSFER = 0.8 * np.exp(2j * np.pi * FREQUENCY * 7)


def test_points_are_sorted_and_zero_frequency_is_left_out():
    order = np.random.default_rng(0).permutation(42)
    shuffled = ts.Spectrum(np.append(FREQUENCY, 0)[order], np.append(TRANSFER, 1)[order])
    assert shuffled == ts.Spectrum(FREQUENCY, TRANSFER)
    assert shuffled.delay == pytest.approx(7)
    assert not shuffled.transfer.flags.writeable


def test_a_sweep_up_and_down_is_averaged_by_its_errors():
    both = ts.Spectrum(
        np.r_[FREQUENCY, FREQUENCY[::-1]],
        np.r_[TRANSFER, TRANSFER[::-1] + 0.05],
        np.repeat([0.01, 0.02], 41),
    )
    np.testing.assert_allclose(both.transfer, TRANSFER + 0.01)
    np.testing.assert_allclose(both.std, 0.02 / np.sqrt(5))


def test_power_keeps_negative_values_and_has_no_phase():
    ratio = np.linspace(-0.01, 0.5, 41)
    spectrum = ts.Spectrum.from_power(FREQUENCY[::-1], ratio, 0.01, notes=["Read as dB."])
    np.testing.assert_array_equal(spectrum.power, ratio[::-1])
    assert spectrum.transfer is None
    assert np.isnan(spectrum.delay)
    assert repr(spectrum) == "<Spectrum of power: 41 points, 0.2 to 0.4 THz>"
    assert attrs.evolve(spectrum, source="sweep.csv") == spectrum


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FREQUENCY[1:], TRANSFER), "one value for each"),
        ((FREQUENCY[:5], TRANSFER[:5]), "5 different frequencies"),
        (([], []), "0 different frequencies"),
        ((np.linspace(0.1, 1, 100_001), np.full(100_001, 1j)), "100,001 different"),
        ((FREQUENCY * 1e3, TRANSFER), "Divide GHz"),
        ((FREQUENCY - 0.3, TRANSFER), "positive ones"),
        ((FREQUENCY, np.r_[1, np.nan, TRANSFER[2:]]), "NaN or infinite at point 2"),
        ((FREQUENCY, TRANSFER.real), "from_power"),
        ((FREQUENCY, 0 * TRANSFER), "zero throughout"),
        ((FREQUENCY, None), "either"),
        ((FREQUENCY, TRANSFER, 0), "positive and finite"),
        ((FREQUENCY, TRANSFER, [0.1, 0.2]), "one number"),
    ],
)
def test_arrays_that_make_no_spectrum_are_refused(arguments, message):
    with pytest.raises(ts.InputError, match=f"sweep.csv: .*{message}"):
        ts.Spectrum(*arguments, source="sweep.csv")


def test_a_complex_power_is_refused():
    with pytest.raises(ts.InputError, match="keeps the phase"):
        ts.Spectrum.from_power(FREQUENCY, TRANSFER)


@pytest.mark.parametrize("has_phase", [True, False])
@pytest.mark.parametrize("points_per_fringe", [5.3, 8, 40])
def test_the_noise_is_told_from_strong_fringes(has_phase, points_per_fringe):
    """Silicon's fringes, with noise that grows threefold along the band."""
    half_trip = np.exp(1j * np.pi * np.arange(1000) / points_per_fringe)
    ratio, std = 0.7 * half_trip / (1 - 0.3 * half_trip**2), np.linspace(1e-3, 3e-3, 1000)
    real, imag = np.random.default_rng(0).normal(0, std, (2, 1000))
    frequency = np.linspace(0.2, 0.4, 1000)
    if has_phase:
        sweep = sweep_of(ts.Spectrum(frequency, ratio + (real + 1j * imag) / np.sqrt(2)))
    else:
        sweep = sweep_of(ts.Spectrum.from_power(frequency, np.abs(ratio) ** 2 + real))
    np.testing.assert_allclose((sweep.noise / std).reshape(4, -1).mean(axis=1), 1, atol=0.25)


def test_a_resolved_line_is_no_spike():
    line = 1 - 0.9 / (1 + ((FREQUENCY - 0.3) / 0.005) ** 2)
    assert not sweep_of(ts.Spectrum.from_power(FREQUENCY, line, 1e-3)).is_stray.any()
    spike = np.where(np.arange(41) == 20, 0.1, 1.0)
    assert sweep_of(ts.Spectrum.from_power(FREQUENCY, spike, 1e-3)).is_stray.nonzero()[0] == [20]
