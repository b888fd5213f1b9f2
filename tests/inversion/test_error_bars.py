"""Error bars, and which points are valid."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, SLAB, changed, quietly
from tests.oracle import CUVETTE, PLATE, WAFER, Sample, scores


def fit(scan, stack, band=BAND, step=0.02, **keywords):
    return quietly(ts.extract, scan, stack, band, step, fitter=NEWTON, **keywords)


@pytest.mark.parametrize("sample", [PLATE, WAFER, CUVETTE], ids=["slab", "wafer", "cuvette"])
def test_error_bars_cover_the_truth(sample):
    results = [
        fit(sample.scan(noise=1e-3, seed=seed), sample.stack, (0.2, 3.5), 0.1)
        for seed in range(200)
    ]
    found = np.hstack([scores(result, sample) for result in results])
    assert all(0.60 <= share <= 0.78 for share in np.mean(found < 1, axis=1))
    assert np.mean(found < 3, axis=1).min() >= 0.98
    assert {warning for result in results for warning in result.warnings} == set()


def test_coloured_noise_is_measured_before_the_pulse():
    from scipy.signal import lfilter

    clean, found = PLATE.scan(noise=0, before=15), []
    for seed in range(40):
        random = np.random.default_rng(seed)
        scan = changed(
            clean, field=lambda e, r=random: e + lfilter([1e-4], [1, -0.9], r.normal(size=e.size))
        )
        found.append(scores(fit(scan, PLATE.stack, step=0.1), PLATE))
    assert 0.55 < np.mean(np.hstack(found) < 1) < 0.85


def test_repeats_tell_jitter_from_amplitude_noise():
    clean, random, found = PLATE.scan(noise=0), np.random.default_rng(0), []

    def repeats(trace):
        slope = np.gradient(trace.field, trace.time)
        scans = [
            trace.field + random.normal(0, 2e-3) * slope + random.normal(0, 1e-4, slope.size)
            for _ in range(12)
        ]
        return ts.Trace.mean(ts.Trace(trace.time, field) for field in scans)

    for _ in range(60):
        result = fit(
            ts.Measurement(repeats(clean.reference), repeats(clean.sample)), PLATE.stack, step=0.1
        )
        found.append(scores(result, PLATE))
    assert np.median(result.n_std / result.k_std) > 3
    assert 0.55 < np.mean(np.hstack(found)[0] < 1) < 0.8


def test_the_noise_of_a_reference_cancels_in_a_pump_induced_change():
    pumped = Sample([(5, oracle.drude(2.2**2, 20, 0.1)), (900, 2.0)], replaces=2.2)
    clean, found = pumped.scan(after=20, noise=0), []
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(0, [[1e-3], [1e-5]], (2, clean.sample.time.size))
        reference = ts.Trace(clean.reference.time, clean.reference.field + noise[0])
        change = ts.Trace(clean.sample.time, clean.sample.field - clean.reference.field + noise[1])
        found.append(
            scores(
                fit(ts.Measurement.from_change(reference, change), pumped.stack, step=0.1), pumped
            )
        )
    assert 0.55 < np.mean(np.hstack(found) < 1) < 0.8


@pytest.mark.parametrize(
    ("name", "reference"), [("layer 0", False), ("layer 1", False), ("layer 1", True)]
)
def test_thickness_std_is_what_that_error_would_do(name, reference):
    film = Sample([(80, 2.5), (400, 2.0)])
    scan, thickness = film.scan(noise=1e-7), film.stack[name].thickness

    def refit(**changes):
        stack = film.stack.replace(name, **changes)
        return fit(scan, stack, reference=ts.Stack([stack["layer 1"]]) if reference else None)

    shift = refit(thickness=thickness + 0.1).index - refit().index
    doubted = refit(thickness_std=0.1)
    np.testing.assert_allclose(doubted.n_std, np.abs(shift.real), atol=0.05 * np.abs(shift).max())
    np.testing.assert_allclose(doubted.k_std, np.abs(shift.imag), atol=0.05 * np.abs(shift).max())


def test_points_under_the_noise_are_given_but_not_valid():
    lossy = Sample([(400, oracle.water)])
    result = fit(lossy.scan(noise=1e-3), lossy.stack, (0.2, 3.0))
    true_absorption = 4e4 * np.pi * result.frequency * lossy.truth(result.frequency).imag / oracle.C
    assert np.isfinite(result.index).all()
    assert result.valid[true_absorption < 0.8 * result.absorption_limit].all()
    assert not result.valid[true_absorption > 1.3 * result.absorption_limit].any()
    assert 0.15 < result.valid.mean() < 0.7
    assert (result.absorption <= result.absorption_limit)[result.valid].all()


def test_twenty_scans_of_air_give_an_index_of_one_within_its_error(shared):
    paths = sorted(shared.glob("files/air-repeats/*"))
    result = fit(ts.read_measurement(paths[::2], paths[1::2]), SLAB, (0.3, 1.5), 0.05)
    assert np.mean(scores(result, Sample([(500, 1.0)])) < 3) > 0.95
    assert np.median(result.n_std) < 0.01


def test_a_spectrum_that_never_reaches_the_noise_is_not_taken_for_it():
    since = np.clip(oracle.TIME - oracle.PEAK, 0, None)
    kinked = oracle.pulse() + since * np.exp(-since)
    scans = (PLATE.scan(after=30, seed=seed, incident=kinked) for seed in range(30))
    clean = fit(PLATE.scan(after=30, noise=0, incident=kinked), PLATE.stack, step=0.1)
    results = [fit(scan, PLATE.stack, step=0.1) for scan in scans]
    assert 0.6 < np.mean([np.abs(result.n - clean.n) < result.n_std for result in results]) < 0.8
