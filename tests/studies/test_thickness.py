import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from thzstack.instrument.instrument import IDEAL

WAFER = oracle.Sample([(450.0, 3.42)])
BAND = (0.3, 1.5)


def slab(thickness, **keywords):
    return ts.Stack([ts.Layer("slab", thickness, ts.Unknown(), **keywords)])


@pytest.fixture(scope="module")
def wafer_scan():
    return WAFER.scan(25, noise=1e-3)


def declined(reason, *arguments, **keywords):
    with pytest.warns(ts.ThzstackWarning, match=reason):
        found = ts.find_thickness(*arguments, **keywords)
    assert found.thickness is found.thickness_std is found.result is None
    assert "no thickness" in repr(found)
    assert found.misfit.size == found.thicknesses.size > 10
    return found


def assert_found(found, thickness):
    assert found.thickness == pytest.approx(thickness, rel=0.002)
    assert abs(found.thickness - thickness) < 3 * found.thickness_std


@pytest.mark.parametrize(
    ("thickness", "index", "after"),
    [
        (120.0, 3.42, 15),
        (450.0, 3.42, 11.7),  # the scan ends just after the first echo
        (2000.0, 1.53, 30),
        (800.0, oracle.debye(2.3, [(0.3, 0.1)]), 20),
    ],
)
def test_a_slab_is_found_from_a_guess_that_is_a_tenth_out(thickness, index, after):
    scan = oracle.Sample([(thickness, index)]).scan(after, noise=2e-4)
    assert_found(ts.find_thickness(scan, slab(1.1 * thickness), band=BAND), thickness)


def test_lines_that_ring_until_the_echo_need_a_model():
    lines = oracle.lorentz(2.6, [(0.8, 0.08, 0.02), (1.2, 0.1, 0.01)])
    scan = oracle.Sample([(600.0, lines)]).scan(35, noise=2e-4)
    declined("equally well.*fit_dispersion", scan, slab(660), band=BAND)
    arguments = scan, slab(660), 2 * ts.Lorentz(), BAND
    steady = ts.Instrument(delay_std=0, gain_std=0, convergence=0)
    fit = ts.fit_dispersion(*arguments, thicknesses="slab", instrument=steady)
    assert fit.values["thickness"] == pytest.approx(600, rel=0.002)
    # By default the drift and the beam are unknown, and 10 fs of drift is worth 3 um.
    fit = ts.fit_dispersion(*arguments, thicknesses="slab")
    assert abs(fit.values["thickness"] - 600) < fit.total_errors["thickness"] < 10


def test_the_stated_error_is_the_scatter_whatever_the_step():
    scores = []
    for seed in range(8):
        scan = WAFER.scan(25, noise=2e-3, seed=seed)
        found = ts.find_thickness(scan, slab(450), band=BAND, step=(0.008, 0.1)[seed % 2])
        scores.append((found.thickness - 450) / found.thickness_std)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_wide_span_with_units(wafer_scan):
    found = ts.find_thickness(wafer_scan, slab(900), span=("0.1 mm", 1500), band=BAND)
    assert_found(found, 450)
    assert (found.thicknesses[0], found.thicknesses[-1]) == (100, 1500)
    assert found.thicknesses[found.misfit.argmin()] == pytest.approx(450, abs=15)
    assert found.result.stack["slab"].thickness_std == found.thickness_std
    assert np.median(found.result.n) == pytest.approx(3.42, abs=0.002)


def test_a_known_layer_whose_twin_in_the_reference_follows():
    bare, coated = [(503, 3.42), (17, 1.0)], [(20, 1.8), (500, 3.42)]
    scan = oracle.record([oracle.amplitudes(x)[1] for x in (bare, coated)], 25, noise=3e-4)
    stack = ts.Stack([ts.Layer("film", 20, ts.Unknown()), ts.Layer("wafer", 480, 3.42)])
    reference = ts.Stack([ts.Layer("wafer", 483, 3.42)])
    found = ts.find_thickness(
        scan, stack, "wafer", band=BAND, reference=reference, instrument=IDEAL
    )
    assert_found(found, 500)
    assert found.result.settings.reference.thickness == pytest.approx(found.thickness + 3)


def test_in_reflection():
    mirror = -np.ones(oracle.FREQUENCY.size)
    scan = oracle.record([mirror, oracle.amplitudes([(450, 1.6)])[0]], 20, noise=3e-4)
    geometry = ts.Reflection(0, "s", mirror=True)
    assert_found(ts.find_thickness(scan, slab(490), band=BAND, geometry=geometry), 450)


def test_it_declines_without_an_echo_in_the_scan():
    found = declined("holds no echo", WAFER.scan(8, noise=1e-3), slab(450), band=(0.2, 2.0))
    assert np.isfinite(found.misfit).all()
    assert "no thickness" in found.plot().axes[0].get_title()


@pytest.mark.parametrize(
    ("span", "reason"),
    [
        ((455, 520), "end of the span"),
        ((380, 445), "end of the span"),
        # These hold side minima, where the echo is a whole turn out in part of the band.
        ((500, 560), "No echo"),
        ((340, 410), "No echo"),
    ],
)
def test_it_declines_a_span_that_misses_the_truth(wafer_scan, span, reason):
    declined(reason, wafer_scan, slab(450), span=span)


def test_it_declines_a_wedge_that_sends_its_echo_elsewhere():
    single_pass = 0.7 * np.exp(2j * np.pi * oracle.FREQUENCY * 2.42 * 450 / oracle.C)
    scan = oracle.record([np.ones(single_pass.size), single_pass], 25, noise=1e-3)
    declined("no clear echo|No echo", scan, slab(450), band=BAND)


def test_it_declines_a_thin_film_and_a_narrow_band(wafer_scan):
    declined("too soon", oracle.Sample([(20, 1.6)]).scan(15, noise=1e-3), slab(20), band=BAND)
    declined("too few", wafer_scan, slab(450), band=(0.9, 1.0))


def test_it_declines_swapped_files(wafer_scan):
    swapped = ts.Measurement(wafer_scan.sample, wafer_scan.reference)
    declined("swapped", swapped, slab(450), band=BAND)


@pytest.mark.parametrize(
    ("stack", "keywords", "message"),
    [
        (slab(450), {"layer": "slap"}, "Did you mean 'slab'"),
        (slab(450), {"span": (500, 400)}, "lower end first"),
        (slab(450), {"span": (0, 400)}, "positive"),
        (slab(450), {"span": "400"}, "two numbers"),
        (slab(450), {"span": (1, 1e6)}, "Narrow the span"),
        (slab(450), {"model": "spm"}, "leaves out"),
        (slab(450, echoes=False), {}, "leaves out"),
        (slab(450) + slab(20), {}, "differ in thickness"),
        (slab(450) + ts.Layer("other", 5, ts.Unknown()), {}, "Say whose"),
        (slab(450) + ts.Sheet("gold", 0.01), {"layer": "gold"}, "is a sheet"),
        (ts.Stack([], back=ts.Unknown()), {}, "no layer"),
        (ts.Stack([ts.Layer("slab", 450, 3.42)]), {}, "no unknown"),
    ],
)
def test_mistakes_are_named(wafer_scan, stack, keywords, message):
    with pytest.raises(ts.InputError, match=message):
        ts.find_thickness(wafer_scan, stack, **keywords)


def test_measured_quartz_agrees_with_teralyzer(shared):
    job = ts.Job.load(shared / "cases/core/quartz-teralyzer/job.toml")
    found = ts.find_thickness(job.scan, job.stack, layer="quartz", span=(400, 500), band=(0.3, 1.0))
    assert found.thickness == pytest.approx(449, abs=2)
    assert found.thickness_std < 2


def test_measured_silicon_without_an_echo_is_declined(shared):
    job = ts.Job.load(shared / "cases/core/silicon-offset-scans/job.toml")
    declined("holds no echo", job.scan, job.stack, span=(400, 500), band=job.settings.band)
