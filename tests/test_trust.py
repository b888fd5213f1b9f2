"""Error bars, validity and warnings."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, SLAB, changed, load_case, quietly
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


def only_warning(result):
    (warning,) = result.warnings
    return warning


def test_time_that_runs_backwards():
    for sample in (PLATE, WAFER, Sample([(2, 2.5), (500, 3.42)])):
        result = fit(changed(sample.scan(), time=np.negative), sample.stack)
        assert "Time seems to run backwards" in only_warning(result)
        assert "reverse_time" in only_warning(result)
        assert not result.valid.any()


@pytest.mark.parametrize("sample", [PLATE, WAFER, CUVETTE, Sample([(30, 1.45)])])
def test_swapped_files(sample):
    scan = sample.scan()
    result = fit(ts.Measurement(scan.sample, scan.reference), sample.stack)
    assert "exchange reference and sample" in only_warning(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pump_induced_change_read_as_a_trace(sign):
    pumped = Sample([(5, oracle.drude(2.2**2, 50, 0.1)), (900, 2.0)], replaces=2.2)
    scan = pumped.scan()
    change = ts.Trace(scan.sample.time, sign * (scan.sample.field - scan.reference.field))
    result = fit(ts.Measurement(scan.reference, change), pumped.stack)
    assert "differential = true" in only_warning(result)


def test_an_inverted_sample():
    scan = changed(PLATE.scan(), field=np.negative, sides=["sample"])
    assert "upside down" in only_warning(fit(scan, PLATE.stack))


def test_clearly_negative_k():
    scan = changed(WAFER.scan(after=8), field=lambda field: 1.2 * field, sides=["sample"])
    assert "k is clearly negative" in only_warning(fit(scan, WAFER.stack))


@pytest.mark.parametrize(
    ("sample", "name", "factor"),
    [
        (WAFER, "layer 0", 1.03),
        (WAFER, "layer 0", 0.9),
        (WAFER, "layer 0", 1.25),
        (PLATE, "layer 0", 0.95),
        (Sample([(1000, 1.5)]), "layer 0", 1.05),
        (Sample([(40, 2.5), (500, 3.42)]), "layer 1", 1.05),
    ],
)
def test_a_wrong_thickness_ripples(sample, name, factor):
    stack = sample.stack.replace(name, thickness=factor * sample.stack[name].thickness)
    result = fit(sample.scan(after=30), stack)
    assert any(f"echo in layer '{name}'. Its thickness" in warning for warning in result.warnings)


def test_a_slightly_wrong_thickness_gives_a_note():
    result = fit(WAFER.scan(after=30), WAFER.stack.replace("layer 0", thickness=506))
    assert result.warnings == ()
    assert "though slightly" in result.notes[0]


@pytest.mark.parametrize(("window", "end"), [((0, 23.5), "end"), ((21.4, 99), "start")])
def test_a_pulse_cut_off_by_the_scan(window, end):
    result = fit(PLATE.scan().cropped(window), PLATE.stack)
    assert any(f"cut off by the {end} of the scan" in warning for warning in result.warnings)


def test_ringing_cut_off_by_the_scan():
    pellet = Sample([(1000, oracle.lorentz(3, [(0.9, 0.02, 0.03)]))])
    assert any("cut off by the end" in w for w in fit(pellet.scan(after=7), pellet.stack).warnings)
    assert fit(pellet.scan(after=120), pellet.stack).warnings == ()


def test_nothing_above_the_noise():
    result = fit(PLATE.scan(noise=1e-3), PLATE.stack, band=(8, 9), step=0.1)
    assert "Nothing in the band is above the noise" in only_warning(result)
    assert not result.valid.any()


@pytest.mark.parametrize("seed", range(6))
def test_a_sample_that_is_only_noise(seed):
    scan, random = PLATE.scan(noise=1e-3), np.random.default_rng(seed)
    blocked = attrs.evolve(
        scan, sample=ts.Trace(scan.sample.time, random.normal(0, 1e-3, scan.sample.time.size))
    )
    result = quietly(ts.extract, blocked, PLATE.stack, (0.2, 3), 0.005)
    assert not result.valid.any()
    assert "Nothing in the band is above the noise" in only_warning(result)
    with pytest.raises(ts.InputError, match="No band can be chosen"):
        ts.extract(blocked, PLATE.stack)


def test_warnings_are_raised_at_the_callers_line():
    scan = ts.simulate(SLAB, 2)
    with pytest.warns(ts.ThzstackWarning, match="swapped") as caught:
        ts.extract(ts.Measurement(scan.sample, scan.reference), SLAB, BAND, 0.2)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("name", "key"), [("sno2-pumped", "differential"), ("lactose-opaque-line", "reverse_time")]
)
def test_real_scans_name_their_missing_key(shared, name, key):
    (path,) = shared.glob(f"cases/*/{name}/job.toml")
    assert f"{key} = true" in only_warning(quietly(ts.Job.load(path, **{key: False}).run))


def test_real_scans_that_are_swapped_or_reversed_all_warn(shared):
    for path in shared.glob("cases/core/*/job.toml"):
        job = load_case(shared, path.parent.name)
        for scan in (
            ts.Measurement(job.scan.sample, job.scan.reference),
            changed(job.scan, time=np.negative),
        ):
            assert quietly(attrs.evolve(job, scan=scan).run, fitter=NEWTON).warnings, (
                path.parent.name
            )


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
