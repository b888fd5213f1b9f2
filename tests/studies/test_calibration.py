"""calibrate, against a sum over plane waves and simulated drift."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import write_scan
from tests.instrument.scans import AIR, SILICON, codes, fit, slab, slab_scan
from thzstack.cli import main
from thzstack.display import with_error

WAFER = slab(520, SILICON)
PLATES = (300, SILICON), (1000, 1.95), (3000, 1.53), (1000, oracle.debye(2.6, [(0.2, 0.1)]))


def wafer_scan(degrees, **recording):
    return oracle.converging_scan([(520, SILICON)], degrees, **{"noise": 1e-4} | recording)


def plate_errors(degrees, instrument):
    """The rms error in n + ik of each of the other plates."""
    errors = []
    for thickness, index in PLATES:
        scan = oracle.converging_scan([(thickness, index)], degrees, noise=1e-4)
        result = fit(scan, slab(thickness), instrument=instrument)
        errors.append(
            np.sqrt(np.mean(np.abs(result.index - oracle.at(index, result.frequency)) ** 2))
        )
    return np.array(errors)


@pytest.mark.parametrize("degrees", [5, 10, 15])
def test_one_wafer_gives_the_angle_and_mends_other_plates(degrees):
    bench = ts.calibrate(wafer_scan(degrees), WAFER)
    assert bench.convergence == pytest.approx(degrees, abs=1)
    assert (bench.delay_std, bench.gain_std) == (None, None)
    assert plate_errors(degrees, bench).max() < 1.5e-3


def test_plane_waves_have_no_convergence():
    for seed in range(4):
        assert ts.calibrate(slab_scan(520, seed=seed), WAFER).convergence < 2


@pytest.mark.parametrize("delay", [-0.015, 0.015])
def test_a_drift_does_not_pass_for_a_beam(delay):
    scan = wafer_scan(10)
    late = ts.Trace(scan.sample.time + delay, 1.01 * scan.sample.field)
    found = ts.calibrate(ts.Measurement(scan.reference, late), WAFER)
    assert found.convergence == pytest.approx(10, abs=1)


@pytest.mark.parametrize("std", [0, 1])
@pytest.mark.parametrize("stated", [519, 519.5, 521])
def test_a_gauges_error_does_not_pass_for_a_beam(stated, std):
    found = ts.calibrate(wafer_scan(10), slab(stated, SILICON, thickness_std=std))
    assert found.convergence == pytest.approx(10, abs=0.5)


@pytest.mark.parametrize("degrees", [5, 10, 15])
def test_the_angles_doubt_covers_a_beam_that_is_not_gaussian(degrees):
    found = ts.calibrate(oracle.cone_scan([(520, SILICON)], degrees, noise=1e-4), WAFER)
    assert 1 < abs(found.convergence - degrees) / found.convergence_std < 3


@pytest.mark.parametrize("stated", [505, 535])
def test_a_wrong_thickness_warns(stated):
    with pytest.warns(ts.ThzstackWarning) as caught:
        ts.calibrate(wafer_scan(10), slab(stated, SILICON))
    assert "No beam makes the sample fit" in str(caught[0].message)


def test_a_thin_sample_says_little():
    with pytest.warns(ts.ThzstackWarning, match="says little"):
        ts.calibrate(
            oracle.converging_scan([(30, 1.5)], 10, noise=1e-3), slab(30, 1.5, thickness_std=1)
        )


def drifting(response, count=8):
    """Scans, and the standard deviations of the difference between two of them."""
    drawn = np.random.default_rng(3).standard_normal((count, 2)) * [0.006, 0.004]
    scans = [
        oracle.record([AIR, response * oracle.drift(t, 1 + g)], 40, noise=1e-4, seed=i)
        for i, (t, g) in enumerate(drawn)
    ]
    return scans, drawn.std(axis=0, ddof=1)


def test_references_or_repeats_give_the_drift():
    scans, stds = drifting(AIR)
    traces = [x.sample for x in scans]
    for found in (ts.calibrate(traces), ts.calibrate([ts.Trace.mean(traces)])):
        assert (found.delay_std, found.gain_std) == pytest.approx(np.sqrt(2) * stds, rel=0.03)
        assert found.convergence is None


def test_several_pairs_give_the_drift_between_their_scans():
    scans, stds = drifting(oracle.off_echoes(520, SILICON)[1], 4)
    found = ts.calibrate(scans, WAFER)
    assert (found.delay_std, found.gain_std) == pytest.approx(stds, rel=0.05)


def test_a_calibrated_instrument_raises_no_alarm():
    bench = ts.calibrate(wafer_scan(12), WAFER)
    result = fit(
        oracle.converging_scan([(1000, SILICON)], 12, noise=1e-4), slab(1000), instrument=bench
    )
    assert not codes(result)


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        (lambda scan: (scan,), "nothing to calibrate"),
        (lambda scan: ([],), "nothing to calibrate"),
        (lambda scan: (scan, slab(520)), "wholly known"),
        (lambda scan: (scan, ts.Stack()), "wholly known"),
        (lambda scan: ([scan.reference], WAFER), "from a sample"),
        (lambda scan: ("reference.txt", WAFER), "The scan"),
        (lambda scan: (scan, "wafer"), "stack"),
        (lambda scan: (scan, WAFER, (1, 1.05)), "Too little"),
        (lambda scan: ([scan.reference, scan.sample],), "differ too much"),
    ],
)
def test_bad_input_is_refused(arguments, match):
    with pytest.raises(ts.InputError, match=match):
        ts.calibrate(*arguments(slab_scan(520)))


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path, scan := wafer_scan(10))
    np.savetxt("later.txt", np.column_stack([scan.reference.time + 0.004, scan.reference.field]))
    files = ["calibrate", "reference.txt", "sample.txt", "-d", "520"]
    assert main([*files, "--index", "3.4175", "--references", "later.txt", "-o", "b.toml"]) == 0
    bench = ts.Instrument.load("b.toml")
    assert (bench.convergence, 1e3 * bench.delay_std) == pytest.approx((10, 4), abs=0.5)
    convergence = with_error(bench.convergence, bench.convergence_std)
    assert f"Convergence: {convergence} degrees" in capsys.readouterr().out
    job = 'measurement = {reference = "reference.txt", sample = "sample.txt"}\n'
    (tmp_path / "job.toml").write_text(job + "layer = [{thickness = 520, index = 3.4175}]")
    assert main(["calibrate", "job.toml", "-o", "b.json"]) == 0
    assert ts.Instrument.load("b.json").convergence == pytest.approx(bench.convergence, abs=0.1)
    for wrong in (
        files,
        [*files, "--index", "unknown"],
        ["calibrate", "job.toml", "-o", "job.toml"],
    ):
        assert main(wrong) == 2
