"""Unwrapping the phase, and counting its whole turns."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, load_case, quietly
from tests.oracle import Sample, wrong_turns
from thzstack.traces.fine_transfer import FineTransfer
from thzstack.traces.measurement import pair_of


def test_the_branch_holds_across_opaque_lines():
    right, plain = [], []
    for sample, scan, line in oracle.opaque_pellets(100, seed=7):
        mended, naive = (
            quietly(
                ts.extract, scan, sample.stack, (0.3, 2.5), 0.02, fitter=NEWTON, causal_unwrap=on
            )
            for on in (True, False)
        )
        beyond = mended.frequency > max(line + 0.4, 2.2)
        assert not wrong_turns(mended, sample)[mended.valid].any()
        right.append(not wrong_turns(mended, sample)[beyond].any() and mended.valid[beyond].any())
        plain.append(not wrong_turns(naive, sample)[beyond].any())
        assert plain[-1] or not right[-1] or "it was corrected" in mended.notes[0]
        assert not any("unwrapping" in note for note in naive.notes)
    assert np.mean(right) >= 0.95
    assert np.mean(plain) < 0.5


def across_a_wide_gap(extra):
    crystal = oracle.lorentz(3, [(1.1, 0.1, 1.5), (1.9, 0.2, 0.3)])
    pellet = Sample([(1500, lambda f: crystal(f) + extra(f))])
    scan = pellet.scan(after=60, noise=3e-4, incident=oracle.pulse(0.15))
    result = quietly(ts.extract, scan, pellet.stack, (0.3, 3.5), 0.02, fitter=NEWTON)
    assert not wrong_turns(result, pellet)[result.valid].any()
    assert result.valid[0]
    return result


def test_a_causal_model_bridges_a_gap_of_many_turns():
    result = across_a_wide_gap(lambda f: 0)
    assert result.valid[-1]
    assert not result.warnings


def test_a_gap_that_no_causal_model_bridges_is_flagged():
    result = across_a_wide_gap(lambda f: 0.02 * np.sin(8 * f) * (f > 2))
    assert not result.valid[-1]
    assert any("multiple of 2 pi is not decided" in warning for warning in result.warnings)


@pytest.mark.parametrize("index", [1.5, 3.42, 6.0, 10.0])
def test_clean_data_is_left_alone_strong_echoes_included(index):
    wafer = Sample([(200, index)])
    scan = wafer.scan(after=40, noise=1e-4)
    on, off = (
        ts.extract(scan, wafer.stack, BAND, 0.02, fitter=NEWTON, causal_unwrap=x)
        for x in (True, False)
    )
    assert on.notes == ()
    assert on.valid.all()
    np.testing.assert_allclose(on.index, off.index, rtol=1e-12)
    np.testing.assert_allclose(on.index, index, rtol=2e-3)


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("lactose-opaque-line", "gains 1 × 2 pi between 1.3"),
        ("pa6-slab", "gains 2 × 2 pi between 8."),
    ],
)
def test_real_slips_are_reported(shared, name, note):
    reported = load_case(shared, name).run(fitter=NEWTON).notes[0]
    assert note in reported


@pytest.mark.parametrize(
    "sample",
    [
        pytest.param(Sample([(450, oracle.drude(11.7, 350, 0.12))]), id="opaque at low frequency"),
        pytest.param(
            Sample([(700, oracle.lorentz(5, [(3.5, 0.3, 35)]))]), id="phonon above the band"
        ),
    ],
)
def test_a_bent_phase_is_still_counted_from_zero(sample):
    scan = sample.scan(after=40, incident=np.gradient(oracle.pulse(0.22)))
    result = ts.extract(scan, sample.stack, BAND, 0.05, fitter=NEWTON)
    assert result.valid.mean() > 0.7
    assert not wrong_turns(result, sample)[result.valid].any()


def test_a_steep_step_within_a_notch_is_not_trusted():
    """Two pulses that nearly cancel turn the phase by almost π, and noise decides which way."""
    scan = oracle.record([oracle.drift(0), 1 + oracle.drift(9.7, 0.9)], 30, noise=1e-4)
    fine = FineTransfer.of(pair_of(scan))
    steps = np.abs(np.diff(fine.angle[0], prepend=0))
    is_steep = (steps > 1.7) & (steps < 2.3) & ~fine.weak[0]
    assert is_steep.any()
    assert fine.lost[0, is_steep].all()


@pytest.mark.parametrize(
    ("centre", "strength"), [(0.22, 2.2), (0.25, 2.6), (0.28, 1.5), (0.28, 2.2)]
)
def test_a_sharp_line_below_the_band_gives_no_valid_point_a_wrong_turn(centre, strength):
    """Its ringing outlasts the scan, and keeps the spectrum above the noise within the line."""
    crystal = Sample([(1600, oracle.lorentz(7.1, [(centre, 0.008, strength)]))])
    result = quietly(ts.extract, crystal.scan(35, noise=1e-4), crystal.stack, BAND, fitter=NEWTON)
    assert not wrong_turns(result, crystal)[result.valid].any()
    assert result.valid.all() or "branch-in-doubt" in [warning.code for warning in result.warnings]
