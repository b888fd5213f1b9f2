"""Samples on which a wrong branch or a false root is close at hand."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import hard_samples, oracle
from tests.hard_samples import Case, off, through
from tests.helpers import IDEAL, NEWTON, changed, quietly

DOPED = oracle.drude(11.7, 500, 0.2)
PELLET = oracle.lorentz(2.9, [(0.53, 0.025, 0.05), (1.37, 0.05, 0.03), (4, 2, 0.3)])


def codes(result):
    return [text.code for text in result.warnings]


def assert_right(case, result, share=0.5):
    assert not case.wrong(result).any()
    assert result.valid.mean() > share


@pytest.mark.parametrize("kind", hard_samples.KINDS)
def test_no_kind_is_silently_wrong(kind):
    verdicts = [case.verdict() for case in hard_samples.random_cases(kind, 3, seed=1)]
    assert "silently wrong" not in verdicts
    assert "right" in verdicts


def test_a_wafer_that_is_opaque_at_low_frequencies_is_on_its_branch():
    case = through([(500, DOPED)], noise=3e-4)
    result = case.fit()
    assert_right(case, result)
    assert not result.warnings


def test_the_evidence_holds_each_branchs_misfit():
    case = through([(500, DOPED)], noise=3e-4)
    evidence = ts.PhaseBranchExplorer(case.scan, case.stack, instrument=IDEAL).evidence
    assert evidence.physical == 0
    assert evidence.misfits[0] < 2 < 10 < min(evidence.misfits[-1], evidence.misfits[1])


@pytest.mark.parametrize(
    ("thickness", "background", "conductivity", "scattering_time"),
    [(500, 11.7, 500, 0.2), (300, 11.7, 100, 0.15), (80, 13, 1800, 0.4)],
)
def test_drude_values_are_found_with_no_start(thickness, background, conductivity, scattering_time):
    truth = oracle.drude(background, conductivity, scattering_time)
    case = through([(thickness, truth)], noise=3e-4)
    fit = quietly(ts.fit_dispersion, case.scan, case.stack, ts.Drude(), instrument=IDEAL)
    assert fit.values["conductivity"] == pytest.approx(conductivity, rel=0.01)
    assert fit.values["scattering_time"] == pytest.approx(scattering_time, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_jitter_does_not_move_a_pellet_by_a_turn(seed):
    case, random = through([(2000, PELLET)], noise=3e-4), np.random.default_rng(seed)
    traces = (
        oracle.noisy(x, random, jitter=0.002) for x in (case.scan.reference, case.scan.sample)
    )
    result = attrs.evolve(case, scan=ts.Measurement(*traces)).fit((0.25, 0.45), fitter=NEWTON)
    assert result.valid.any()
    assert result.n == pytest.approx(PELLET(result.frequency).real, abs=0.02)


def test_a_loss_that_carries_no_phase_does_not_move_the_curve():
    case = through([(2000, lambda f: 1.79 + 0.04j * np.minimum(f, 3) ** 2)], noise=3e-4)
    assert_right(case, case.fit((0.3, 1.0)), 0.9)


@pytest.mark.parametrize("fitter", [None, NEWTON])
def test_a_slab_whose_echo_dies_keeps_the_root_of_its_front_face(fitter):
    case = off([(1500, oracle.debye(2.6, [(0.8, 0.1)]))], noise=1e-4)
    result = case.fit((0.3, 2.2), fitter=fitter)
    assert_right(case, result, 0.9)
    assert np.median(result.k[result.frequency > 1.6]) == pytest.approx(0.12, abs=0.015)


def test_a_cell_in_reflection_that_ends_in_an_echos_tail():
    case = hard_samples.reflecting_cell(1700, 150, oracle.water, 28, noise=1e-4)
    assert_right(case, case.fit((0.3, 2.5)), 0.9)


def test_no_negative_n_is_valid_in_a_reststrahlen_band():
    crystal = oracle.lorentz(5.0, [(1.2, 0.03, 4.0)])
    scan = oracle.against_mirror([], crystal, 20, offset=1.0, noise=1e-4)
    case = Case(scan, ts.Stack(back=ts.Unknown()), crystal, {"geometry": hard_samples.MIRROR})
    result = case.fit((0.5, 2.2))
    assert result.valid.any()
    assert (result.n > -0.05 * np.abs(result.index) - 4 * result.n_std)[result.valid].all()


def test_paint_does_not_take_the_root_that_grazes():
    coat = oracle.debye(4.0, [(0.5, 0.1)])
    case = off([(40, 1.6), (30, coat), (40, 2.2)], 1, 500 + 600j, noise=1e-4)
    result = case.fit((0.08, 2), step=0.02)
    assert_right(case, result, 0.9)
    assert result.n[result.valid].min() > 1


def test_gain_beyond_doubt_is_not_valid_in_a_series():
    case = through([(30, 2 - 1j), (500, 1.95)], noise=1e-4, after=5)
    series = ts.Series(case.scan.sample.time, [case.scan.sample.field] * 2)
    found = quietly(ts.extract_series, case.scan.reference, series, case.stack, (0.5, 1.5))
    assert not (found.valid & (found.k < -0.5)).any()
    assert len(found.flags) == 2


@pytest.mark.parametrize("share", [0.2, 0.6])
def test_a_beam_beside_the_sample_is_named_and_the_delayed_pulse_followed(share):
    plate, air = (oracle.amplitudes([(2000, n)])[1] for n in (1.6, 1.0))
    scan = oracle.record([air, share * air + (1 - share) * plate], 30, noise=1e-4)
    result = Case(scan, oracle.Sample([(2000, 1.6)]).stack, 1.6).fit((0.4, 2))
    assert codes(result) == ["beam-misses-sample"]
    assert f"{share:.0%}" in result.warnings[0]
    assert result.n == pytest.approx(1.6, abs=2e-3)


def test_thick_water_is_not_upside_down_but_an_inverted_pulse_is():
    case = through([(1000, 1.95), (700, oracle.water), (1000, 1.95)], 1, noise=1e-5)
    result = case.fit((0.2, 0.6))
    assert_right(case, result)
    assert not result.warnings
    plate = through([(500, 1.6)], noise=1e-4)
    inverted = attrs.evolve(plate, scan=changed(plate.scan, field=np.negative, sides=["sample"]))
    assert codes(inverted.fit()) == ["upside-down"]


def test_every_row_of_a_series_gets_the_checks_of_extract():
    lines = [oracle.lorentz(2.9, [(1.0, 0.03, x)]) for x in (0, 0, 0, 0.03)]
    scans = [through([(300, line)], after=7, noise=1e-4).scan for line in lines]
    stack, count = through([(300, 2.0)]).stack, min(scan.sample.time.size for scan in scans)
    series = ts.Series(scans[0].sample.time[:count], [x.sample.field[:count] for x in scans])
    found = quietly(ts.extract_series, scans[0].reference, series, stack, (0.4, 2))
    alone = quietly(ts.extract, ts.Measurement(scans[0].reference, series[3]), stack, (0.4, 2))
    assert "response-cut-off" in codes(alone)
    assert list(found.flags) == [(3,)]
    assert all(text in found.flags[3,] for text in alone.warnings)


def test_ringing_that_the_scan_cuts_off_enters_the_error():
    film = oracle.lorentz(4.0, [(1.3, 0.07, 2.0)])
    short, long = (through([(10, film), (650, 1.95)], after=x, noise=1e-4) for x in (13, 70))
    result = short.fit((0.4, 2), step=0.02)
    assert_right(short, result, 0.9)
    assert result.frequency[result.budget["tail"][0].argmax()] == pytest.approx(1.5, abs=0.4)
    assert "tail" not in long.fit((0.4, 2), step=0.02).budget


def test_a_liquids_dispersion_is_not_taken_for_its_windows_echo():
    case = hard_samples.reflecting_cell(1380, 190, oracle.water, 5, noise=3e-4)
    result = case.fit((0.3, 2))
    assert_right(case, result, 0.9)
    assert not any("matched" in note for note in result.notes)


def test_a_drude_fit_settles_a_branch_that_the_phase_leaves_in_doubt():
    case = through([(520, oracle.drude(11.7, 500, 0.155))], noise=3e-4)
    assert "branch-in-doubt" in codes(case.fit())
    fit = quietly(ts.fit_dispersion, case.scan, case.stack, ts.Drude(), instrument=IDEAL)
    assert fit.values["conductivity"] == pytest.approx(500, rel=0.05)
    assert_right(case, fit.result)


@pytest.mark.parametrize("thickness", [1700, 1800, 1900, 2000])
def test_a_slip_at_a_low_line_does_not_tilt_the_whole_curve(thickness):
    case = through([(thickness, PELLET)], after=13, noise=3e-4)
    result = case.fit((0.3, 0.45), step=0.05, fitter=NEWTON)
    assert result.n == pytest.approx(PELLET(result.frequency).real, abs=0.05)


@pytest.mark.parametrize("fitter", [None, NEWTON])
@pytest.mark.parametrize(
    ("kind", "number"),
    [*(("line in reflection", x) for x in (1, 8, 44, 57)), ("clear cell in reflection", 81)],
)
def test_a_fading_echo_does_not_lead_to_a_false_root(kind, number, fitter):
    *_, case = hard_samples.random_cases(kind, number + 1, seed=2026)
    assert case.verdict(fitter=fitter) == "right"


def test_a_series_through_a_line_equals_its_single_fits(monkeypatch):
    """Its face's pulse is on time, so no trace needs a search for the mirror's offset."""
    monkeypatch.setattr("thzstack.preparation.offset.delay_starts", None)
    lines = (oracle.lorentz(2.6, [(1.2, 0.08, strength)]) for strength in (0.001, 0.02, 0.03))
    cases = [off([(900, line)], noise=1e-4) for line in lines]
    first, samples = cases[0], [case.scan.sample for case in cases]
    arguments = first.stack, (0.3, 2.0), 0.02
    series = ts.extract_series(first.scan.reference, samples, *arguments, **first.keywords)
    for row, case in enumerate(cases):
        scan = ts.Measurement(first.scan.reference, case.scan.sample)
        single = quietly(ts.extract, scan, *arguments, fitter=NEWTON, **first.keywords)
        assert not case.wrong(single).any()
        assert series.index[row] == pytest.approx(single.index, rel=1e-6)
