"""Samples that are not what was stated are named as such, and those that are raise no alarm."""

import runpy

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.gauging.samples import transmitted
from tests.studies.model_fit.samples import BAND, slab, slab_scan

TRUST = "jitter-default-band pumped-half-wave slides-too-slow stray-light unlike-repeats"


def extracted(scan, stack, band=BAND, **keywords):
    return quietly(ts.extract, scan, stack, band, fitter="newton", **keywords)


def by_code(result):
    return {text.code: text for text in result.warnings}


@pytest.mark.parametrize("name", TRUST.split())
def test_the_shared_case_holds(shared, name):
    assert runpy.run_path(str(shared / "check-field"))["run"](shared / "field/trust" / name)


def test_a_film_with_gain_is_not_valid(shared):
    task = runpy.run_path(str(shared / "check-tasks"))["TASKS"]["real_film_with_gain"][1]
    figure, holds = quietly(task, np.random.default_rng(0))
    assert holds, figure


@pytest.mark.parametrize(
    "draw",
    [
        pytest.param(("tablet", 5, 1), id="a wrong index under jitter"),
        pytest.param(("paint_indices_off", 15, 4), id="a mere hint of wrong indices"),
        pytest.param(("paint_jitter", 1, 4), id="jitter that passes for the pulse's band"),
        pytest.param(("joint_film", 0, 3), id="a drift that a film passes on to an echo"),
        pytest.param(("joint_s_and_p", 5, 3), id="a drift's ripple in reflection"),
        pytest.param(("cuvette_spacer", 9, 13), id="a spacer that changes a window's faint echo"),
        pytest.param(("gas_strong", 15, 4), id="a window's echo on a gas's second revival"),
    ],
)
def test_the_simulated_study_is_right(shared, draw):
    verdict, found, _ = runpy.run_path(str(shared / "check-studies"))["judge"](*draw)
    assert verdict == "right", found.text


def test_a_thickness_that_is_far_out_is_named_with_its_value():
    result = extracted(slab_scan(700, after=30), slab(960, ts.Unknown()))
    assert result.warnings[0].code == "stated-thickness-off"
    assert float(result.warnings[0].split()[3]) == pytest.approx(700, abs=2)


def test_a_gap_is_named_with_its_width():
    scan = transmitted([(120, 1.55), (28, 1.0), (500, 3.42)], [(500, 3.42)], noise=1e-4)
    stack = ts.Stack([ts.Layer("sheet", 120, ts.Unknown()), ts.Layer("base", 500, 3.42)])
    text = by_code(extracted(scan, stack))["layer-missing"]
    assert float(text.split()[4]) == pytest.approx(28, abs=3)


def test_a_clean_scan_is_not_searched(monkeypatch):
    monkeypatch.setattr("thzstack.regression.diagnosis.scan_thickness", None)
    assert not extracted(slab_scan(), slab(400, ts.Unknown())).warnings


def ladder(detuning, width):
    """Lines as far apart as the fringes of a slab of 490 um; both as shares of that spacing."""
    spacing, f = detuning * 299.79 / (2 * 490 * 2.0), oracle.FREQUENCY
    lines = (x / (x**2 - f**2 - 1j * width * spacing * f) for x in spacing * np.arange(1, 20))
    permittivity = 4 + 0.04 * width * spacing * sum(lines)
    return lambda frequency: np.sqrt(np.interp(frequency, f, permittivity))


@pytest.mark.parametrize("detuning", [0.95, 1.0, 1.08])
def test_lines_as_far_apart_as_the_fringes_are_kept(detuning):
    index = ladder(detuning, 0.4)
    result = extracted(slab_scan(490, index, after=60), slab(490, ts.Unknown()))
    assert not result.warnings
    assert any("evenly spaced" in note for note in result.notes)
    true = index(result.frequency).imag
    assert np.abs(result.k - true).max() < 0.05 * np.ptp(true)


def test_a_lossy_wafer_with_a_weak_echo_is_matched_and_not_taken_for_lines():
    wafer = oracle.drude(11.7, 15, 0.2)
    wedge = np.mean([oracle.amplitudes([(400 + x, wafer)])[1] for x in (-3, 0, 3)], axis=0)
    scan = oracle.record([oracle.amplitudes([(400, 1.0)])[1], wedge], 40, noise=1e-4)
    notes = extracted(scan, slab(400, ts.Unknown())).notes
    assert any("was matched" in note for note in notes)
    assert not any("evenly spaced" in note for note in notes)


def test_a_pulse_that_no_layer_explains_is_given_with_its_delay():
    air, plate = (oracle.amplitudes([(1000, n)])[1] for n in (1.0, 1.5))
    late = 0.15 * np.exp(2j * np.pi * oracle.FREQUENCY * 4.0)
    result = extracted(oracle.record([air, plate * (1 + late)], 30), slab(1000, ts.Unknown()))
    assert float(by_code(result)["ripple"].split(" at ")[1].split()[0]) == pytest.approx(4, abs=0.1)


def test_a_coat_in_reflection_is_given_its_thickness():
    scan = oracle.against_mirror([(300, 1.7 + 0.02j)], 400 + 400j, noise=1e-4)
    stack = ts.Stack([ts.Layer("coat", 350, ts.Unknown())], back=400 + 400j)
    text = by_code(extracted(scan, stack, geometry=ts.Reflection(30, mirror=True)))
    assert float(text["stated-thickness-off"].split()[3]) == pytest.approx(300, abs=5)


def test_a_weak_echo_tells_a_thickness_that_is_far_out():
    result = extracted(slab_scan(1000, 1.5, after=30), slab(1200, ts.Unknown()))
    assert float(by_code(result)["stated-thickness-off"].split()[3]) == pytest.approx(1000, abs=5)


def test_a_drift_is_not_blamed_on_the_substrate_of_a_metal_film():
    """This film reflects nothing, so a drift changes its echo many times over."""
    film, base = (0.02, oracle.drude(1, 3.2e5, 0.01)), (500, 3.42)
    bare, coated = (oracle.amplitudes([x, base])[1] for x in ((0.02, 1.0), film))
    scan = oracle.record([bare, coated * np.exp(2j * np.pi * oracle.FREQUENCY * 0.015)], 30)
    stack = ts.Stack([ts.Layer("film", 0.02, ts.Unknown()), ts.Layer("base", *base)])
    assert "echo-mismatch" not in by_code(extracted(scan, stack))
    steady = ts.Instrument(delay_std=0.001, gain_std=0.001)
    assert "echo-mismatch" in by_code(extracted(scan, stack, instrument=steady))


def test_a_clear_plate_keeps_its_error_bars_when_matched():
    result = extracted(slab_scan(403), slab(400, ts.Unknown()))
    assert any("was matched" in note for note in result.notes)
    assert np.median(result.n_std) < 1.5 * np.median(result.budget["noise"][0])


def test_a_revival_is_not_taken_for_a_delayed_pulse():
    f, centres = oracle.FREQUENCY, 0.1153 * np.arange(1, 25)
    lines = sum(0.012j * f * np.exp(-((x - 1) ** 2)) / (x**2 - f**2 - 0.02j * f) for x in centres)
    scan = oracle.record([1.0, np.exp(lines)], 70, noise=1e-4)
    result = extracted(scan, slab(50_000, ts.Unknown()))
    assert "beam-misses-sample" not in by_code(result)
    assert np.abs(result.n - 1).max() < 1e-3


def test_the_azimuth_enters_the_total_error():
    def plate(axis, extraordinary):
        return slab(500, ts.Uniaxial(3.07, extraordinary, axis))

    scan = ts.simulate(plate(32.0, 3.41), noise=1e-5)
    result = extracted(scan, plate(30.0, ts.Unknown()), instrument=IDEAL, match_echoes=False)
    ratio = np.abs(result.index - 3.41) / np.hypot(*result.budget["azimuth"])
    assert np.median(ratio) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("spread", "is_series"), [(0.01, False), (0.15, True)])
def test_repeats_that_differ_look_like_a_series(spread, is_series):
    scans = [slab_scan(seed=seed) for seed in range(4)]
    gains = 1 + spread * np.linspace(-1, 1, 4)
    repeats = [
        ts.Trace(x.sample.time, g * x.sample.field) for x, g in zip(scans, gains, strict=True)
    ]
    scan = attrs.evolve(scans[0], sample=ts.Trace.mean(repeats))
    assert ("repeats-differ" in by_code(extracted(scan, slab(400, ts.Unknown())))) == is_series


def test_scans_with_the_pump_on_and_off_hear_of_differential():
    stack = ts.Stack([ts.Layer("pumped", 1, ts.Unknown(3.6))], back=3.6)
    result = extracted(ts.simulate(stack, 3.7 + 0.2j, noise=1e-5), stack)
    assert "differential" in by_code(result)["assumed-doubt"]


def test_a_pulse_that_nothing_explains_is_a_warning():
    scan = slab_scan(600, after=30)
    early = attrs.evolve(scan, sample=ts.Trace(scan.sample.time - 2.0, scan.sample.field))
    assert "time axis" in by_code(extracted(early, slab(600, ts.Unknown())))["ripple"]
