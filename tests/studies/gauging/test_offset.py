"""A mirror's offset is a parameter of its own, and the drift beside it stays within its prior."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.geometry.test_beam import beam_scan
from tests.helpers import quietly
from tests.studies.gauging.samples import MIRROR, array, coats, codes, gauged, painted

TRUTH = [42, 63]
GUESS = coats([50, 55])
PS_PER_UM = -2 * np.cos(np.radians(30)) / oracle.C


@pytest.mark.parametrize("offset", [-250, 12])
def test_a_displacement_is_put_down_to_the_offset_and_not_to_the_drift(offset):
    fit = gauged(painted(TRUTH, offset=offset), GUESS)
    value, error = fit.nuisance["offset"]
    assert value == pytest.approx(offset, abs=0.3)
    assert error >= 0.010 / abs(PS_PER_UM)  # an assumed drift looks the same
    assert fit.nuisance["delay"] == pytest.approx((0, 0.010), abs=1e-3)
    assert fit.delay == pytest.approx(offset * PS_PER_UM, abs=2e-3)
    assert fit.settings.geometry == MIRROR


@pytest.mark.parametrize("offset", [3, 8])
def test_a_displacement_that_a_drift_explains_is_no_offset_and_no_alarm(offset):
    fit = gauged(painted(TRUTH, offset=offset), GUESS)
    assert fit.nuisance["offset"][0] == pytest.approx(0, abs=0.01)
    assert fit.nuisance["delay"][0] == pytest.approx(offset * PS_PER_UM, abs=2e-3)


def test_the_offset_is_found_with_an_instrument_that_hardly_drifts():
    steady = ts.Instrument(delay_std=1e-4, gain_std=0)
    fit = gauged(painted(TRUTH, offset=40), GUESS, instrument=steady)
    assert array(fit.values) == pytest.approx(TRUTH, abs=0.2)
    assert fit.nuisance["offset"][0] == pytest.approx(40, abs=0.2)


def test_a_stated_offset_is_refined_within_its_error_and_contradicted_beyond_it():
    geometry = ts.Reflection(30, mirror=True, offset=100, offset_std=20)
    near = gauged(painted(TRUTH, offset=130), GUESS, geometry=geometry)
    assert near.nuisance["offset"][0] == pytest.approx(130, abs=0.5)
    far = quietly(gauged, painted(TRUTH, offset=-60), GUESS, geometry=geometry)
    assert codes(far) == ["offset-contradicted"]
    assert far.warnings[0].details["offset"] == pytest.approx(-60, abs=0.5)


def test_an_offset_that_was_not_stated_defocuses_a_converging_beam():
    scan, wafer = beam_scan(10, 30, "s", offset=300), ts.Stack([ts.Layer("wafer", 490, 3.42)])
    fit = gauged(scan, wafer, band=(0.2, 2), instrument=ts.Instrument(convergence=10))
    assert fit.values["wafer"] == pytest.approx(500, abs=0.1)
    assert fit.nuisance["offset"][0] == pytest.approx(300, abs=0.5)
    assert fit.misfit < 1e-3


def test_the_points_of_a_displaced_sample_lie_on_the_fitted_curve():
    scan = painted([120], offset=60, noise=1e-4)
    fit = ts.fit_model(scan, coats([120], [1.6 + 0.02j]), ["coat1.*"], (0.4, 1.6), geometry=MIRROR)
    lines = fit.plot(quantity="index").axes[0].lines
    assert len(lines) >= 2
    for line in lines:
        assert line.get_ydata() == pytest.approx(1.5, abs=0.01)
