"""With fast, similar traces start from a few full fits, and the rest keep their own flags."""

import concurrent.futures
import pickle

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests.studies.images import IMAGES, PULSE, SLAB
from thzstack.cli import main
from thzstack.inversion import fast as fast_path

BAND, STEP = (0.3, 2.0), 0.02
NUMBERS = ("index", "n_std", "k_total_std", "absorption_limit")


@pytest.fixture
def in_full(monkeypatch):
    """The traces that could use no warm start."""
    fields, solve = [], fast_path.solve_chunk

    def counted(stack, settings, reference, sample):
        fields.extend(sample.fields)
        return solve(stack, settings, reference, sample)

    monkeypatch.setattr(fast_path, "solve_chunk", counted)
    return fields


def codes(result):
    return {place: flag.code for place, flag in result.flags.items()}


def assert_same(one, other):
    assert codes(one) == codes(other)
    assert np.array_equal(one.valid, other.valid)
    for name in NUMBERS:
        ours, theirs = (getattr(x, name)[one.valid] for x in (one, other))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("kind", [SLAB, *IMAGES.values()], ids=["a slab", *IMAGES])
def test_it_agrees_with_the_full_path(kind, in_full):
    reference, series = kind.regions((4, 12))
    full, fast = (kind.fit(reference, series, BAND, STEP, fast=x) for x in (False, True))
    assert len(in_full) < 5
    assert not np.array_equal(fast.n_std, full.n_std)
    assert codes(fast) == codes(full)
    close = fast.valid & (np.abs(fast.index - full.index) < full.n_std)
    assert close[full.valid].mean() > 0.98
    for name in NUMBERS[1:3]:
        ratio = (getattr(fast, name) / getattr(full, name))[full.valid]
        assert np.median(ratio) == pytest.approx(1, abs=0.15)


def with_defects(fields):
    """The first rows are spoilt, each in its own way."""
    random, peak = np.random.default_rng(1), np.abs(fields).max()
    thicker = SLAB.stack.replace("slab", thickness=540)
    fields = fields.copy()
    fields[0] = 0
    fields[1, 300] = np.nan
    fields[2] = random.normal(0, 1e-3, fields.shape[1])
    fields[3] = 0.92 * fields[3] + 0.08 * PULSE.field  # an edge
    fields[4] *= 1.12
    fields[5] *= -1
    fields[6] = fields[6].clip(-0.7 * peak, 0.7 * peak)
    fields[7, 700] += 0.1 * peak
    fields[8] += random.normal(0, 1.5e-3, fields.shape[1])
    # As late as its neighbours, so that only its echo differs.
    index = 1 + (SLAB.material(-0.8) - 1) * 500 / 540
    fields[9] = ts.simulate(thicker, index, PULSE, noise=1e-3).sample.field
    return fields, 10


@pytest.fixture(scope="module")
def spoilt():
    reference, series = SLAB.regions((2, 40))
    fields, count = with_defects(series.fields.reshape(80, -1))
    return reference, ts.Series(series.time, fields), count


@pytest.mark.parametrize("step", [STEP, 0.25])
def test_each_defect_takes_the_full_path_and_keeps_its_flag(spoilt, step, in_full):
    reference, series, count = spoilt
    full, fast = (SLAB.fit(reference, series, BAND, step, fast=x) for x in (False, True))
    assert len(full.flags) >= 5
    assert dict(fast.flags) == dict(full.flags)
    assert count <= len(in_full) < count + 5
    np.testing.assert_allclose(fast.n_std[:count], full.n_std[:count], rtol=1e-5)


def test_an_edge_behind_a_window_is_not_taken_for_another_liquid(in_full):
    kind = IMAGES["a window with align"]
    reference, series = kind.regions((2, 20))
    fields = series.fields.copy()
    fields[0, 9] = 0.8 * fields[0, 9] + 0.2 * reference.field
    kind.fit(reference, ts.Series(series.time, fields), BAND, STEP, fast=True)
    assert any(np.array_equal(fields[0, 9], field) for field in in_full)


def test_a_flag_of_the_whole_image_is_passed_on():
    reference, series = SLAB.regions((2, 15))
    wrong = attrs.evolve(SLAB, stack=SLAB.stack.replace("slab", thickness=540))
    full, fast = (wrong.fit(reference, series, BAND, STEP, fast=x) for x in (False, True))
    assert len(full.flags) == 30
    assert codes(fast) == codes(full)
    assert any(flag.startswith("In a like trace") for flag in fast.flags.values())


def test_chunks_workers_and_resuming_change_no_number(spoilt, tmp_path):
    def fit(**keywords):
        return SLAB.fit(*spoilt[:2], BAND, STEP, **{"fast": True} | keywords)

    whole, folder = fit(), tmp_path / "chunks"
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert_same(whole, fit(chunk=13, executor=pool, checkpoint=folder))
    for path in sorted(folder.iterdir())[::2]:
        path.unlink()
    assert_same(whole, fit(chunk=1, checkpoint=folder, output=tmp_path / "image.h5"))
    with pytest.raises(ts.InputError, match="other traces or settings"):
        fit(fast=False, checkpoint=folder)


def test_the_work_can_go_to_another_process(spoilt):
    class Pickling(concurrent.futures.ThreadPoolExecutor):
        def submit(self, *call):
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Pickling(1) as pool:
        ours, theirs = (
            SLAB.fit(*spoilt[:2], BAND, STEP, fast=True, executor=x) for x in (None, pool)
        )
    assert_same(ours, theirs)


@pytest.mark.parametrize("keywords", [{"branch": 1}, {"band": (1.0, 1.1)}, {"many": True}])
def test_what_cannot_borrow_is_fitted_in_full(keywords):
    reference, series = SLAB.regions((2, 12))
    keywords = {"band": BAND, "step": STEP} | keywords
    if keywords.pop("many", False):
        reference = ts.Series(series.time, np.broadcast_to(reference.field, series.fields.shape))
    full, fast = (SLAB.fit(reference, series, **keywords, fast=x) for x in (False, True))
    assert fast == full


def test_fast_must_be_true_or_false(spoilt):
    with pytest.raises(ts.InputError, match="fast must be"):
        SLAB.fit(*spoilt[:2], BAND, STEP, fast="false")


@pytest.mark.parametrize(("flag", "key"), [(["--fast"], ""), ([], "fast = true")])
def test_the_flag_and_the_job_key(flag, key, tmp_path):
    reference, series = SLAB.regions((1, 20))
    np.savetxt(tmp_path / "reference.txt", np.c_[reference.time, reference.field])
    np.savetxt(tmp_path / "image.txt", np.c_[series.time, series.fields[0].T])
    (job := tmp_path / "job.toml").write_text(
        f'[measurement]\nreference = "reference.txt"\n[series]\nsample = "image.txt"\n{key}\n'
        '[[layer]]\nthickness = "500 um"\nindex = "unknown"\n'
    )
    assert main(["series", str(job), *flag, "-o", str(tmp_path / "image.h5")]) == 0
    series = ts.Series(series.time, series.fields[0])
    full, fast = (SLAB.fit(reference, series, None, None, fast=x).n_std for x in (False, True))
    saved = ts.SeriesResult.load(tmp_path / "image.h5").n_std
    assert np.allclose(saved, fast, rtol=1e-5)
    assert not np.allclose(saved, full, rtol=1e-5)


@pytest.mark.parametrize(
    ("thickness", "step", "code"), [(500, 20, "step-too-wide"), (0.5, STEP, "thickness-unit")]
)
def test_a_slip_in_the_input_is_named_as_without_it(thickness, step, code):
    reference, series = SLAB.regions((4, 12))
    stack = SLAB.stack.replace("slab", thickness=thickness)
    for fast in (False, True):
        with pytest.warns(ts.ThzstackWarning):
            result = ts.extract_series(reference, series, stack, BAND, step, fast=fast)
        assert result.warnings[0].code == code
        assert result.warnings[0].startswith("In a typical trace")


def slabs(thicknesses, indices):
    """A reference, and four pixels for each simulated slab."""
    scans = [
        ts.simulate(ts.Stack([ts.Layer("slab", thickness, index)]), pulse=PULSE)
        for thickness, index in zip(thicknesses, indices, strict=True)
    ]
    fields = np.repeat([scan.sample.field for scan in scans], 4, axis=0)
    noisy = np.random.default_rng(0).normal(fields, 1e-3)
    return ts.simulate(SLAB.stack, 2, PULSE, noise=1e-4).reference, ts.Series(PULSE.time, noisy)


@pytest.mark.parametrize(
    ("thicknesses", "indices"),
    [
        ([500] * 60, np.outer([1.5 + 0.01j, 2.2 + 0.05j, 3.4], np.linspace(1, 1.02, 20)).ravel()),
        (np.linspace(499, 503, 60), [1.95 + 0.005j] * 60),
    ],
    ids=["three materials", "a wedge"],
)
def test_the_error_bars_are_those_of_the_full_fit(thicknesses, indices):
    image = slabs(thicknesses, indices)
    fast, full = (SLAB.fit(*image, (0.2, 2.2), 0.02, fast=fast) for fast in (True, False))
    for name in "n_std", "k_std", "n_total_std", "k_total_std":
        ratio = (getattr(fast, name) / getattr(full, name))[full.valid & fast.valid]
        assert np.mean(np.abs(np.log(ratio)) < np.log(1.5)) >= 0.99, name


def test_smoothing_still_knows_the_error_from_the_thickness():
    stack = ts.Stack([ts.Layer("plate", 500, ts.Unknown(), thickness_std=2)])
    scans = [ts.simulate(stack, 2 + 1e-4 * i + 0.01j, noise=1e-3, seed=i) for i in range(120)]
    image = ts.Series(scans[0].sample.time, [scan.sample.field for scan in scans])
    fast, full = (
        ts.extract_series(scans[0].reference, image, stack, BAND, fast=fast).smoothed(0.2)
        for fast in (True, False)
    )
    assert not np.array_equal(fast.k_std, full.k_std)
    assert np.percentile(fast.k_std / full.k_std, [5, 95]) == pytest.approx(1, abs=0.07)
