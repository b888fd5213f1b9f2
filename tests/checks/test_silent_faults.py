"""Results that are wrong or mostly missing say so, and following the advice mends them."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, quietly

HALF_SPACE = ts.Stack(back=ts.Unknown())
GLASS = oracle.lorentz(3.4, [(5, 2.8, 2.5)])


def extract(scan, stack, band=BAND, **keywords):
    return quietly(ts.extract, scan, stack, band, fitter=NEWTON, **keywords)


def by_code(result):
    return {warning.code: warning for warning in result.warnings}


def slab(thickness):
    return ts.Stack([ts.Layer("slab", thickness, ts.Unknown())])


def misplaced_glass(**offset):
    scan = oracle.against_mirror([], GLASS, 31, "p", offset=8.0, after=35, noise=1e-3)
    return extract(scan, HALF_SPACE, geometry=ts.Reflection(31, "p", mirror=True, **offset))


def test_a_lossless_index_below_one_is_not_valid():
    result = misplaced_glass(offset=0)
    assert by_code(result)["index-below-one"].details["n"] == pytest.approx(0.525, abs=0.01)
    assert not (result.valid & (result.n < 1)).any()


@pytest.mark.parametrize("offset", [8, "estimate"])
def test_the_offset_mends_an_index_below_one(offset):
    result = misplaced_glass(offset=offset)
    assert "index-below-one" not in by_code(result)
    assert result.n == pytest.approx(GLASS(result.frequency).real, rel=0.1)


@pytest.mark.parametrize("band", [(0.3, 2.0), (1.0, 2.0)])
def test_an_index_below_one_is_valid_above_a_plasma_edge(band):
    plasma = oracle.drude(1, 250, 1.0)
    scan = oracle.against_mirror([], plasma, 0, after=35)
    result = extract(scan, HALF_SPACE, band, geometry=ts.Reflection(0, mirror=True, offset=0))
    assert "index-below-one" not in by_code(result)
    assert (result.valid & (result.n < 0.8) & (result.k < 0.2 * result.n)).any()


def test_an_offset_that_is_estimated_and_dropped_stays_in_the_errors():
    dropped = 0
    for seed in range(6):
        scan = oracle.against_mirror([], GLASS, offset=5.0, after=35, noise=1e-3, seed=seed)
        result = extract(scan, HALF_SPACE, geometry=ts.Reflection(30, mirror=True))
        if any("hint at a mirror's offset" in note for note in result.notes):
            dropped += 1
            assert result.correction.delay == 0
            k_error = np.abs(result.k - GLASS(result.frequency).imag)
            assert np.median(k_error / result.k_std) < 2
    assert dropped


@pytest.mark.parametrize("offset", [0, "estimate"])
@pytest.mark.parametrize("is_copy", [True, False])
def test_the_mirror_given_twice_has_no_valid_point(offset, is_copy):
    scan = oracle.record([-1.0, -1.0], 25, noise=1e-4)
    if is_copy:
        scan = ts.Measurement(scan.reference, scan.reference)
    coated = ts.Stack([ts.Layer("coat", 80, ts.Unknown())], back=3.42)
    result = extract(scan, coated, geometry=ts.Reflection(30, mirror=True, offset=offset))
    assert "same-trace" in by_code(result)
    assert not result.valid.any()


def test_a_metal_that_differs_from_the_mirror_is_measured():
    scan = oracle.against_mirror([], 100 + 100j, after=25, noise=1e-4)
    result = extract(scan, HALF_SPACE, geometry=ts.Reflection(30, mirror=True, offset=0))
    assert "same-trace" not in by_code(result)
    assert result.valid.all()


def test_a_band_that_is_mostly_noise_says_so_until_it_is_narrowed():
    scan = oracle.PLATE.scan(after=25, noise=1e-3)
    result = extract(scan, oracle.PLATE.stack, (0.3, 9))
    details = by_code(result)["mostly-not-valid"].details
    assert (details["reason"], details["fraction"]) == ("noise", result.valid.mean())
    assert not extract(scan, oracle.PLATE.stack, (0.3, details["low"])).warnings


def test_a_film_on_a_wafer_that_is_stated_too_thick_says_why_it_is_not_valid(shared):
    folder = shared / "field/data/film-on-gaas"
    bare = ts.read_measurement(folder / "air1.txt", folder / "bare.txt")
    coated = ts.read_measurement(folder / "air2.txt", folder / "coated.txt")
    wafer = ts.Layer("wafer", 529.3, extract(bare, slab(508), (0.2, 2.7)).material())
    stack = ts.Stack([ts.Layer("film", 0.7, ts.Unknown(), thickness_std=0.035), wafer])
    result = extract(coated, stack, (0.3, 2.5), reference=ts.Stack())
    assert by_code(result)["mostly-not-valid"].details["reason"] == "unphysical"


@pytest.mark.parametrize(
    ("model", "thickness", "after"), [("spm", 50, 25), ("tmm", 500, 15), ("mtmm", 500, 15)]
)
def test_a_model_whose_echoes_are_not_the_scans_is_named(model, thickness, after):
    scan = oracle.Sample([(thickness, 3.42)]).scan(after=after, noise=1e-4)
    assert by_code(extract(scan, slab(thickness), model=model))["ripple"].details["model"] == model
    gated = extract(scan, slab(thickness), model="gated")
    assert not gated.warnings
    assert gated.n == pytest.approx(3.42, abs=0.01)


@pytest.mark.parametrize(("model", "thickness"), [("spm", 1500), ("tmm", 100), ("mtmm", 100)])
def test_a_model_whose_echoes_are_the_scans_is_left_alone(model, thickness):
    scan = oracle.Sample([(thickness, 3.42)]).scan(after=25, noise=1e-4)
    assert not extract(scan, slab(thickness), model=model).warnings


def test_a_wafer_taken_for_a_half_space_in_ellipsometry_is_not_put_down_to_humidity(shared):
    folder = shared / "field/data/ellipsometer"
    scan = ts.read_measurement(folder / "s.txt.gz", folder / "p.txt.gz")
    result = extract(scan, HALF_SPACE, None, geometry=ts.Ellipsometry(60))
    assert by_code(result)["ripple"].details["delay"] == pytest.approx(8.6, abs=0.5)
    assert not any("humidity" in note for note in result.notes)


@pytest.mark.parametrize("gain", [1.0, 0.75])
def test_a_strong_line_at_a_low_frequency_does_not_hide_a_wrong_turn(gain):
    sample = oracle.Sample([(1600, oracle.lorentz(7.27, [(0.423, 0.04, 1.89)]))])
    passed = oracle.amplitudes(sample.layers)[1] * oracle.drift(-1600 / oracle.C, gain=gain)
    scan = oracle.record([1.0, passed], 40, noise=1e-4)
    result = quietly(ts.extract, scan, sample.stack, (0.3, 2.0), fitter="newton")
    assert result.valid.mean() > 0.8
    assert not (oracle.wrong_turns(result, sample) & result.valid).any()


@pytest.mark.parametrize(
    ("line", "delay"), [((1.3, 0.15, 0.035), 0.01), ((1.1, 0.08, 0.02), -0.01)]
)
def test_a_drift_is_not_taken_for_the_echo_within_a_dark_line(line, delay):
    index = oracle.lorentz(3.0, [line])
    drift = 1.01 * np.exp(2j * np.pi * oracle.FREQUENCY * delay)
    reflection = oracle.amplitudes([(2000, index)])[0]
    scan = oracle.record([-1, reflection * drift], 60, noise=1e-4)
    geometry = ts.Reflection(mirror=True, offset=0)
    result = extract(scan, slab(2000), (0.3, 2), step=0.02, geometry=geometry)
    miss = result.index - index(result.frequency)
    pulls = np.abs([miss.real / result.n_total_std, miss.imag / result.k_total_std])
    assert result.valid.mean() > 0.8
    assert pulls[:, result.valid].max() < 3
    # Above the line the branch is the right one, and the errors are small again.
    above = result.frequency > 1.8
    assert np.abs(miss[above]).max() < 0.005
    assert result.k_total_std[above].max() < 0.01
