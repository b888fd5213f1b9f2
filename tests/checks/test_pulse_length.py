"""Times that the checks take from the measured pulse, so that they suit any spectrometer."""

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import NEWTON, quietly


def pulse_and_band(width, after):
    """A pulse of this width in ps, recorded for ``after`` ps more, and the band that it covers."""
    pulse = ts.gaussian_pulse((0, 25 * width + after), width / 8, centre=25 * width, width=width)
    return pulse, tuple(np.array([0.06, 0.4]) / width)


@pytest.mark.parametrize(
    ("width", "typed", "real", "warned"), [(0.05, 0.15, 150, True), (1.2, 0.3, 0.3, False)]
)
def test_a_window_is_told_from_a_coating_if_its_echo_clears_the_pulse(width, typed, real, warned):
    actual, stated = (
        ts.Stack([ts.Layer("window", thickness, 1.5)], back=ts.Unknown())
        for thickness in (real, typed)
    )
    (pulse, band), geometry = pulse_and_band(width, 100 * width), ts.Reflection(10)
    scan = ts.simulate(actual, 2.5 + 0.5j, pulse, geometry=geometry, noise=1e-4)
    result = quietly(ts.extract, scan, stated, band, geometry=geometry, fitter=NEWTON)
    assert ("thickness-unit" in {warning.code for warning in result.warnings}) == warned


@pytest.mark.parametrize("width", [0.1, 0.8])
def test_the_scan_that_is_advised_for_an_echo_is_long_enough(width):
    thickness = 2250 * width
    wafer = ts.Stack([ts.Layer("wafer", thickness, ts.Unknown())])
    delay = 2.42 * thickness / 299.79

    def search(after):
        pulse, band = pulse_and_band(width, delay + after)
        scan = ts.simulate(wafer, 3.42, pulse, noise=1e-4)
        return quietly(ts.find_thickness, scan, wafer, band=band)

    details = search(40 * width).warnings[0].details
    assert details["reason"] == "echo-too-late"
    assert 5 * width < details["needed"] - details["round_trip"] < 20 * width
    assert search(details["needed"]).thickness == pytest.approx(thickness, rel=2e-3)
