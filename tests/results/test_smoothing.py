"""Smoothed results, against the scatter of simulated scans and a weighted straight line."""

import re

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import IDEAL, quietly
from thzstack.uncertainty.smoothing import LineSmoother, PointErrors
from thzstack.uncertainty.window_sums import SlidingWindow

BAND = (0.5, 1.5)
INDEX = 1.6 + 0.02j
SLAB = ts.Stack([ts.Layer("slab", 300, ts.Unknown())])
DRAWS = 60


def slab_scan(humidity=(0, 0), **recording):
    responses = (oracle.amplitudes([(300, index)])[1] for index in (1.0, INDEX))
    humid = [one * oracle.vapour(depth) for one, depth in zip(responses, humidity, strict=True)]
    return oracle.record(humid, **{"after": 55, "noise": 1e-3} | recording)


def extracted(scan, stack=SLAB, **keywords):
    return quietly(ts.extract, scan, stack, BAND, fitter="newton", **keywords)


@pytest.fixture(scope="module")
def result():
    return extracted(slab_scan(), SLAB.replace("slab", thickness_std=3))


@settings(derandomize=True, max_examples=30)
@given(st.integers(0, 2**32 - 1), st.floats(2.5, 12))
def test_a_point_is_that_of_a_weighted_line_through_its_valid_neighbours(seed, width):
    random = np.random.default_rng(seed)
    values, std = random.normal(size=40), random.lognormal(size=40)
    usable, position = random.random(40) < 0.8, np.arange(40)
    smoother = LineSmoother.of(width, position.astype(float), usable, std, np.zeros(40))
    smoothed = smoother(np.where(usable, values, np.nan))
    for point in np.flatnonzero(smoother.valid):
        near = usable & (np.abs(position - point) < 0.999 * width)
        offsets = position[near] - point
        weights = np.cos(np.pi * offsets / (2 * width)) / std[near]
        line = np.polyfit(offsets, values[near], min(1, near.sum() - 1), w=weights)
        assert smoothed[point] == pytest.approx(line[-1], abs=1e-4)


UNEVEN = {
    "two bands": np.r_[np.linspace(0.2, 0.6, 150), np.linspace(1.1, 1.5, 150)],
    "logarithmic": np.geomspace(0.2, 1.5, 300),
    "up and down": np.sort(np.linspace(0.2, 1.5, 150)[:, None] + [0, 1e-5], axis=None),
}


@pytest.mark.parametrize("frequency", UNEVEN.values(), ids=UNEVEN)
def test_at_uneven_frequencies_a_point_and_its_noise_are_those_of_a_weighted_line(frequency):
    random, width = np.random.default_rng(0), 0.1
    std = random.lognormal(sigma=0.3, size=frequency.size)
    values = 300 * frequency**2 + std * random.normal(size=frequency.size)
    smoother = LineSmoother.of(width, frequency, np.ones(frequency.size, bool), std, 0 * std)
    smoothed, errors = smoother(values), smoother.point_errors(PointErrors(std, std, 0 * std))
    for point in range(frequency.size):
        offsets = frequency - frequency[point]
        weights = np.cos(np.pi * offsets / (2 * width)) / std * (np.abs(offsets) < width)
        fractions = np.linalg.pinv(np.vander(offsets, 2) * weights[:, None])[1] * weights
        noise = np.linalg.norm(fractions * std)
        assert smoothed[point] == pytest.approx(fractions @ values, abs=0.05 * noise)
        assert errors.point_std[point] == pytest.approx(noise, rel=0.01)


def test_a_spectrum_is_not_smoothed_across_its_gap():
    whole = oracle.swept(oracle.transmitted([(300, oracle.debye(2.4, [(1, 0.1)]))]), (0.2, 1.2))
    kept = np.abs(whole.frequency - 0.7) > 0.2
    two_bands = ts.Spectrum(whole.frequency[kept], whole.transfer[kept])
    plain = ts.extract(two_bands, SLAB, fitter="newton")
    smoothed = plain.smoothed(0.05)
    assert (np.abs(smoothed.n - plain.n) < 5 * plain.n_std).all()
    assert np.median(smoothed.n_std / plain.n_std) < 0.6
    assert smoothed.notes[-1].endswith("share their noise.")


@pytest.mark.parametrize(
    ("step", "noise", "reference_end"),
    [
        (None, {"white": 1e-3}, None),
        (0.004, {"white": 1e-3}, None),
        (None, {"white": 1e-3}, 40),
        (None, {"white": 1e-4, "laser": 1e-2, "jitter": 2e-3}, None),
    ],
    ids=["white", "a step finer than the resolution", "a short reference", "riding on the pulse"],
)
def test_the_error_is_the_scatter_between_scans(step, noise, reference_end):
    clean, random = slab_scan(noise=0), np.random.default_rng(1)
    reference = clean.reference
    if reference_end:
        reference = reference.cropped((reference.time[0], reference_end))
    series = [
        ts.Series(
            trace.time,
            [oracle.noisy(trace, random, **noise).field for _ in range(DRAWS)],
            {"draw": np.arange(DRAWS)},
        )
        for trace in (reference, clean.sample)
    ]
    fine = quietly(ts.extract_series, *series, SLAB, BAND, step, instrument=IDEAL)

    def scatter_over_error(result):
        scatter = np.hypot(result.n.std(axis=0), result.k.std(axis=0))
        return scatter / np.median(np.hypot(result.n_std, result.k_std), axis=0)

    # Noise on the pulse has few degrees of freedom, so these draws' own size is divided out.
    before = np.median(scatter_over_error(fine))
    assert before == pytest.approx(1, abs=0.2)
    for coarse in (fine.smoothed(0.15), fine.smoothed(0.08).smoothed(0.15)):
        ratio = scatter_over_error(coarse) / before
        assert np.median(ratio) == pytest.approx(1, abs=0.2)
        assert ratio.max() < 1.4


def test_noise_shrinks_and_common_errors_stay(result):
    coarse = result.smoothed("150 GHz")
    ratios = {
        source: np.median(coarse.budget[source][0] / errors[0])
        for source, errors in result.budget.items()
    }
    assert ratios.pop("noise") == pytest.approx((1 / 60 / (0.15 * 4 / 3)) ** 0.5, rel=0.15)
    assert ratios["thickness"] == pytest.approx(1, abs=0.03)
    assert ratios["delay"] == pytest.approx(1, abs=0.03)
    squares = sum(errors[0] ** 2 for errors in coarse.budget.values())
    assert coarse.n_total_std == pytest.approx(np.sqrt(squares))
    assert (coarse.warnings, coarse.scan) == (result.warnings, result.scan)
    assert "smoothed to 150 GHz" in repr(coarse)


def test_a_slope_is_kept_at_the_ends_and_beside_a_gap(result):
    frequency = result.frequency
    line = 2 + (0.5 + 0.1j) * frequency
    wide_gap, narrow_gap = np.abs(frequency - 0.9) < 0.1, np.arange(frequency.size) == 48
    valid = ~(wide_gap | narrow_gap)
    coarse = attrs.evolve(result, root=np.where(valid, line, 99), valid=valid).smoothed(0.1)
    assert np.array_equal(coarse.valid, ~wide_gap)
    assert coarse.index[~wide_gap] == pytest.approx(line[~wide_gap], abs=1e-12)
    assert (coarse.n[wide_gap] == 99).all()


def test_an_opaque_line_is_not_filled_in_but_a_water_line_is():
    line = ts.Lorentz(1.0, 0.03, 0.3, background=2.5)
    opaque = extracted(ts.simulate(SLAB, line, ts.gaussian_pulse((0, 100)), noise=1e-3))
    assert 0 < np.ptp(opaque.frequency[~opaque.valid]) < 0.5 / 3
    assert np.array_equal(opaque.smoothed(0.5).valid, opaque.valid)
    humid = extracted(slab_scan(humidity=(12, 12), noise=1e-2))
    assert not humid.valid.all()
    assert humid.smoothed(0.1).valid.all()


def test_water_lines_count_little():
    fine = extracted(slab_scan(humidity=(2.0, 2.6), noise=1e-4), instrument=IDEAL)
    kernel = np.hanning(13) / np.hanning(13).sum()
    unweighted = np.convolve(fine.index, kernel, "valid")
    coarse = fine.smoothed(0.1)
    miss = np.abs(coarse.index - INDEX)
    # What is left is the lines' wings, which do not average out and so stay in the error.
    assert miss.max() < 0.6 * np.abs(unweighted - INDEX).max()
    assert np.median(coarse.k_std / fine.k_std) > 0.8


def test_a_trace_of_a_series_equals_its_single_fit(result, tmp_path):
    scan = result.scan
    series = ts.Series(scan.sample.time, [scan.sample.field] * 2, {"T (K)": [4, 8]})
    fine = quietly(ts.extract_series, scan.reference, series, result.stack, BAND)
    coarse, single = fine.smoothed(0.1), result.smoothed(0.1)
    for member in (coarse[1], fine[1].smoothed(0.1)):
        assert member.index == pytest.approx(single.index, abs=1e-6)
        assert np.hypot(*(errors[0] for errors in member.budget.values())) == pytest.approx(
            member.n_total_std, rel=0.01
        )
        for quantity in ("index", "sheet_conductance"):
            expected = np.array(single.uncertainty(quantity))
            assert np.array(member.uncertainty(quantity)) == pytest.approx(expected, rel=0.1)
    coarse.save(tmp_path / "series.h5")
    assert ts.SeriesResult.load(tmp_path / "series.h5") == coarse


def test_a_spectrum_is_smoothed_with_errors_that_match_its_scatter():
    frequency, random = np.linspace(0.3, 1.5, 601), np.random.default_rng(2)
    exact = SLAB.replace("slab", index=INDEX).transmission(frequency)
    exact = exact / SLAB.replace("slab", index=1.0).transmission(frequency)
    noise = 3e-3 * random.normal(size=(frequency.size, 2)) @ [1, 1j]
    spectrum = ts.Spectrum(frequency, exact + noise)
    coarse = ts.extract(spectrum, SLAB, fitter="newton", instrument=IDEAL).smoothed("20 GHz")
    assert np.median(coarse.n_std) < 2e-4
    assert np.std((coarse.n - INDEX.real) / coarse.n_std) == pytest.approx(1, abs=0.2)


def test_a_smoothed_sheet_is_saved_and_drawn(tmp_path):
    stack = ts.Stack([ts.Sheet("film", ts.Unknown())])
    fine = extracted(ts.simulate(stack, 5e-3, noise=3e-3), stack, instrument=IDEAL)
    coarse = fine.smoothed(0.3)
    assert np.std(coarse.sheet_conductance) < 0.6 * np.std(fine.sheet_conductance)
    coarse.save(tmp_path / "sheet.json")
    assert ts.Result.load(tmp_path / "sheet.json") == coarse
    drawn = coarse.plot().axes[2].lines[-1].get_ydata()
    assert drawn == pytest.approx(1e3 * coarse.sheet_conductance.real)


@pytest.mark.parametrize("name", ["result-1.json", "result-2.json", "series-2.h5", "series-4.h5"])
def test_an_older_file_keeps_the_errors_that_it_cannot_tell_from_noise(name):
    kind = ts.SeriesResult if name.endswith("h5") else ts.Result
    old = kind.load(ROOT / "tests/stored" / name)
    coarse = old.smoothed(np.ptp(old.frequency))
    assert np.nanmedian(coarse.k_total_std / old.k_total_std) > 0.9
    if name == "result-2.json":
        assert np.median(coarse.budget["noise"][1] / old.budget["noise"][1]) < 0.8
    if name == "result-1.json":
        assert "did not shrink" in coarse.notes[-1]


@pytest.mark.parametrize(
    ("width", "message"),
    [
        (0, "must be positive"),
        ("-5 GHz", "must be positive"),
        (float("nan"), "width for smoothing"),
        (None, "width for smoothing"),
        ("wide", "such as '300 GHz'"),
        (100, "write '100 GHz'"),
        (2, "Give a smaller width"),
        ("1 GHz", "nothing to average"),
    ],
)
def test_a_bad_width_is_refused(result, width, message):
    with pytest.raises(ts.InputError, match=message):
        result.smoothed(width)


def test_smoothing_cannot_be_undone_and_is_not_repeated(result):
    coarse = result.smoothed(0.2)
    assert coarse.smoothed(0.2).index == pytest.approx(coarse.index)
    assert coarse.smoothed(0.2).k_std == pytest.approx(coarse.k_std, rel=1e-4)
    with pytest.raises(ts.InputError, match="smooth the original"):
        coarse.smoothed(0.1)


def test_a_note_names_a_line_that_was_flattened(result):
    line = ts.Lorentz(1.0, 0.04, 0.01, background=2.5)
    note = extracted(ts.simulate(SLAB, line, noise=1e-4)).smoothed(0.2).notes[-1]
    assert float(re.search(r"At (\S+) THz it moved", note)[1]) == pytest.approx(1, abs=0.04)
    assert "moved" not in result.smoothed(0.2).notes[-1]


def test_a_note_tells_that_a_coarse_step_left_points_out(result):
    assert "default step" not in result.smoothed(0.2).notes[-1]
    assert "default step" in extracted(result.scan, step=0.05).smoothed(0.2).notes[-1]


def test_the_work_for_each_point_does_not_grow_with_a_dense_sweep():
    frequency = np.linspace(0.2, 1.2, 100_000)
    window = SlidingWindow.along(frequency, 0.1)
    assert window.offsets.size < 1100
    kernel = np.cos(np.pi / 2 * window.offsets * window.cell / 0.1) ** 2
    values, distance = 2 + np.sin(30 * frequency), frequency - frequency[40_000]
    direct = (values * np.cos(np.pi / 2 * distance / 0.1) ** 2)[np.abs(distance) < 0.1].sum()
    assert window.sums(values, kernel)[40_000] == pytest.approx(direct, rel=2e-4)


def test_the_ripple_of_a_drifts_error_averages_out_in_a_series_too():
    pellet = oracle.Sample([(1000, oracle.lorentz(2.9, [(1.2, 0.1, 0.02)]))])
    scan = pellet.scan(after=25, noise=1e-3)
    series = ts.Series(scan.sample.time, [scan.sample.field] * 2)
    single = ts.extract(scan, pellet.stack, BAND, fitter="newton").smoothed(0.15)
    member = ts.extract_series(scan.reference, series, pellet.stack, BAND).smoothed(0.15)[0]
    assert member.n_total_std == pytest.approx(single.n_total_std, rel=0.01)
    assert member.k_total_std == pytest.approx(single.k_total_std, rel=0.1)
