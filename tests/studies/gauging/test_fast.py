"""``fast`` fits of parameters, beside the full ones."""

from concurrent.futures import ProcessPoolExecutor

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.studies.gauging.samples import INDICES, METAL, array, coats, gauged, transmitted
from thzstack.regression import expansion
from thzstack.regression.rows import TraceRowsFitter
from thzstack.warning import collecting

WINDOW = 17, 31
NOISE = 1e-3


def reflected(thicknesses, indices=INDICES, delay=0.0, **recording):
    reflection = oracle.amplitudes(list(zip(thicknesses, indices, strict=False)), 1, METAL, 30)[0]
    late = np.exp(2j * np.pi * oracle.FREQUENCY * delay)
    return oracle.record([-1, reflection * late], 12, **recording).cropped(WINDOW)


def noisy(scans, repeats, noise=NOISE):
    """Each scan's sample so many times over, with noise of its own."""
    fields = np.repeat([scan.sample.field for scan in scans], repeats, axis=0)
    return fields + np.random.default_rng(0).normal(0, noise, fields.shape)


@pytest.fixture(scope="module")
def panel():
    """A reference, 120 traces of two coats at all heights, and their true thicknesses."""
    random = np.random.default_rng(1)
    truth = random.uniform([47, 57], [53, 63], (30, 2))
    scans = [reflected(one, delay=random.uniform(-0.4, 0.4), noise=0) for one in truth]
    return reflected([50, 60], noise=1e-4).reference, noisy(scans, 4), truth.repeat(4, axis=0)


@pytest.fixture
def fitted_in_full(monkeypatch):
    """The fields of each trace that takes the full path, in a list that grows."""
    fields, fit = [], TraceRowsFitter.__call__

    def counted(fitter, reference, sample, *more):
        fields.extend(sample.fields)
        return fit(fitter, reference, sample, *more)

    monkeypatch.setattr(TraceRowsFitter, "__call__", counted)
    return fields


def mapped(reference, fields, stack=None, **keywords):
    series = ts.Series(reference.time, fields)
    with collecting():
        return gauged(series, stack or coats([50, 60]), reference_trace=reference, **keywords)


def assert_agree(fast, full, errors="errors"):
    assert {place: flag.code for place, flag in fast.flags.items()} == {
        place: flag.code for place, flag in full.flags.items()
    }
    shift = np.abs(array(fast.values) - array(full.values))
    assert np.array_equal(np.isnan(shift), np.isnan(array(full.values)))
    assert np.nanmax(shift / array(getattr(full, errors))) < 0.5
    for name in ("errors", "total_errors"):
        ratio = array(getattr(fast, name)) / array(getattr(full, name))
        assert (np.abs(np.log(ratio)) > np.log(1.5)).mean() <= 0.01


def test_a_map_agrees_with_the_full_fit_and_the_truth(panel, fitted_in_full):
    reference, fields, truth = panel
    fast = mapped(reference, fields, fast=True)
    assert len(fitted_in_full) < 6
    assert_agree(fast, mapped(reference, fields))
    pulls = (array(fast.values) - truth.T) / array(fast.errors)
    assert 0.7 < np.sqrt(np.mean(pulls**2)) < 1.3


def test_spoilt_pixels_are_fitted_in_full_and_keep_their_flags(panel, fitted_in_full):
    reference, fields, _ = panel
    fields, random = fields.copy(), np.random.default_rng(2)
    fields[3] = 0
    fields[10, 40] = np.nan
    fields[20] = random.normal(0, NOISE, fields.shape[1])
    fields[30] = 0.8 * fields[30] + 0.2 * reference.field
    fields[40, 200] += 0.2
    fields[50] += random.normal(0, 5 * NOISE, fields.shape[1])
    fields[60] = reflected([50, 60], (1.5, 2.3 + 0.1j), noise=NOISE).sample.field
    fields[70] = 0.97 * fields[70] + 0.03 * np.roll(fields[70], 30)
    fast = mapped(reference, fields, fast=True)
    in_full = np.array(fitted_in_full)
    assert len(in_full) < 14
    for row in range(20, 80, 10):
        assert (in_full == fields[row]).all(axis=1).any(), row
    assert {(3,), (10,), (20,), (30,), (60,)} <= fast.flags.keys()
    assert_agree(fast, mapped(reference, fields))


def test_a_model_that_misses_every_pixel_is_still_fast(panel, fitted_in_full):
    reference, fields, _ = panel
    stack = coats([50, 60], (1.5 + 0.01j, 2.1 + 0.05j))
    fast = mapped(reference, fields[:48], stack, fast=True)
    assert len(fitted_in_full) < 10
    assert fast.misfit.min() > 0.01
    assert_agree(fast, mapped(reference, fields[:48], stack), "total_errors")


def test_rival_thicknesses_are_not_lost():
    index = 1.8 + 0.01j
    scans = [transmitted([(d, index), (100, 1.0), (160, index)], noise=0) for d in (130, 131)]
    stack = ts.Stack(
        [ts.Layer("a", 140, index), ts.Layer("gap", 100, 1), ts.Layer("b", 150, index)]
    )
    keywords = {"layers": ["a", "b"], "geometry": ts.Transmission()}
    both = [
        mapped(scans[0].reference, noisy(scans, 8), stack, fast=x, **keywords)
        for x in (True, False)
    ]
    assert "rival-thicknesses" in {flag.code for flag in both[1].flags.values()}
    assert_agree(*both)


def test_a_dispersion_model_in_transmission_agrees(fitted_in_full):
    wafer = ts.Stack([ts.Layer("wafer", 400, ts.Unknown())])
    pulse = ts.gaussian_pulse((0, 25.55), 0.05)
    scans = [
        ts.simulate(wafer, ts.Drude(x, 0.2, background=11.7), pulse)
        for x in np.linspace(30, 45, 20)
    ]
    series = ts.Series(pulse.time, noisy(scans, 3, 3e-4))
    reference = ts.simulate(wafer, 3.42, pulse, noise=3e-4).reference
    stack = ts.Stack([ts.Layer("wafer", 400, ts.Drude())])

    def fit(fast):
        return ts.fit_model(
            series, stack, "wafer.*", (0.2, 2.2), reference_trace=reference, fast=fast
        )

    fast = fit(True)
    assert len(fitted_in_full) < 6
    assert_agree(fast, fit(False))


def test_slopes_that_are_too_rough_give_way_to_exact_ones(panel, fitted_in_full, monkeypatch):
    reference, fields, _ = panel
    monkeypatch.setattr(expansion, "_MAX_NONLINEAR_TERMS", 0)
    fast = mapped(reference, fields[:40], fast=True)
    assert len(fitted_in_full) < 6
    assert_agree(fast, mapped(reference, fields[:40]))


def test_a_wandering_laser_needs_no_full_fits(panel, fitted_in_full):
    reference, fields, _ = panel
    fields = fields[:40] * np.random.default_rng(2).uniform(0.98, 1.02, (40, 1))
    fast = mapped(reference, fields, fast=True)
    assert len(fitted_in_full) < 6
    assert_agree(fast, mapped(reference, fields))


def test_chunks_and_workers_do_not_matter(panel):
    reference, fields, _ = panel
    whole = mapped(reference, fields[:40], fast=True)
    with ProcessPoolExecutor(1) as pool:
        in_parts = mapped(reference, fields[:40], fast=True, chunk=3, executor=pool)
    for name in ("values", "errors", "total_errors"):
        assert array(getattr(in_parts, name)) == pytest.approx(array(getattr(whole, name)), 1e-6)


def test_a_checkpoint_knows_whether_it_was_fast(panel, tmp_path):
    reference, fields, _ = panel
    first = mapped(reference, fields[:20], fast=True, checkpoint=tmp_path)
    resumed = mapped(reference, fields[:20], fast=True, checkpoint=tmp_path)
    assert np.array_equal(array(resumed.values), array(first.values))
    with pytest.raises(ts.InputError, match="other"):
        mapped(reference, fields[:20], checkpoint=tmp_path)


def test_too_few_traces_or_a_reference_for_each_take_the_full_path(panel, fitted_in_full):
    reference, fields, _ = panel
    mapped(reference, fields[:3], fast=True)
    references = ts.Series(reference.time, np.tile(reference.field, (2, 1)))
    series = attrs.evolve(references, fields=fields[:2])
    gauged(series, coats([50, 60]), reference_trace=references, fast=True)
    assert len(fitted_in_full) == 5


def test_fast_needs_a_series_and_a_boolean(panel):
    with pytest.raises(ts.InputError, match=r"fast, .* only with a Series"):
        gauged(reflected([50, 60]), coats([50, 60]), fast=True)
    with pytest.raises(ts.InputError, match="fast"):
        mapped(*panel[:2], fast="yes")
