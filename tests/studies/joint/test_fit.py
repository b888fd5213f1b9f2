"""Several unknowns from several measurements, against the independent simulators."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests import crystal_oracle, oracle
from tests.helpers import IDEAL, NEWTON, extract_ideal, quietly
from tests.studies.joint.samples import (
    BASE,
    FILM,
    GRID,
    PLATE,
    PLATES,
    SLABS,
    codes,
    observed,
    observed_set,
    stack_of,
    through,
    worst,
)

SAPPHIRE = {
    "ordinary": oracle.debye(9.3, [(0.1, 0.02)]),
    "extraordinary": oracle.debye(11.5, [(0.12, 0.02)]),
}


@pytest.mark.parametrize("chosen", [slice(3), slice(2), slice(1, 3)], ids=["all", "two", "coated"])
def test_a_film_and_its_substrate(chosen):
    fit = ts.extract_joint(observed_set()[chosen], **GRID)
    assert set(fit) == {"film", "base"}
    assert worst(fit) < 2e-3
    assert all(fit[name].valid.all() for name in fit)
    assert fit["film"].history.size


def reflected(back, polarization, seed):
    scan = oracle.against_mirror([(40, FILM)], back, 50, polarization, seed=seed)
    medium = ts.Unknown(name="base") if back is BASE else back
    stack = stack_of([("coat", 40, "film")], back=medium)
    geometry = ts.Reflection(50, polarization, mirror=True)
    return ts.Observation(scan, stack, geometry=geometry, instrument=IDEAL)


@pytest.mark.parametrize("back", [3.42, 300 + 300j])
def test_a_coating_from_s_and_p(back):
    fit = ts.extract_joint([reflected(back, "s", 0), reflected(back, "p", 1)], **GRID)
    assert worst(fit) < 2e-3
    assert 0.6 < fit.misfit < 1.5


def test_s_and_p_give_the_substrate_too():
    fit = ts.extract_joint([reflected(BASE, "s", 0), reflected(BASE, "p", 1)], (0.6, 2), 0.05)
    assert np.abs(fit["film"].index - FILM(fit.frequency)).max() < 2e-3
    assert (np.abs(fit["base"].n - BASE(fit.frequency).real) < 4 * fit["base"].n_std).all()


def test_transmission_and_reflection_on_their_own_time_axes():
    bare = observed(PLATES["bare"], after=12, before=3, seed=5)
    coarse = ts.Trace(bare.scan.sample.time[::2], bare.scan.sample.field[::2])
    bare = attrs.evolve(bare, scan=ts.Measurement(bare.scan.reference, coarse))
    fit = ts.extract_joint([reflected(BASE, "s", 0), bare], **GRID)
    assert worst(fit) < 2e-3


@pytest.mark.parametrize(
    "ways",
    [
        [("normal", 0, "s"), ("normal", 45, "p")],
        [(0, 0, "s"), (90, 0, "s")],
        [(30, 0, "s"), (60, 0, "s")],
    ],
    ids=["axis along the normal", "axis in the plane", "both rays in both scans"],
)
def test_two_scans_of_sapphire_give_both_rays(ways):
    observations = []
    for seed, (axis, angle, polarization) in enumerate(ways):
        layers = [(500, crystal_oracle.Crystal(*SAPPHIRE.values(), axis))]
        scan = crystal_oracle.scan(layers, angle=angle, polarization=polarization, seed=seed)
        stack = ts.Stack([ts.Layer("plate", 500, ts.Uniaxial(ts.Unknown(), ts.Unknown(), axis))])
        geometry = ts.Transmission(angle, polarization)
        observations.append(ts.Observation(scan, stack, geometry=geometry, instrument=IDEAL))
    fit = ts.extract_joint(observations, **GRID)
    assert set(fit) == set(SAPPHIRE)
    assert worst(fit, SAPPHIRE) < 2e-3


def test_a_sheet_and_the_plate_under_it():
    bare, metal = observed([PLATE]), oracle.drude(1, 3e6, 0.0)
    scan = observed([("metal", 0.003, "film"), PLATE], truth={"film": metal, "base": BASE}).scan
    stack = ts.Sheet("metal", ts.Unknown(name="sheet")) + bare.stack
    fit = ts.extract_joint([bare, ts.Observation(scan, stack, instrument=IDEAL)], **GRID)
    assert fit["sheet"].sheet_conductance == pytest.approx(3e6 * 3e-9, rel=2e-3)
    assert np.abs(fit["base"].index - BASE(fit.frequency)).max() < 1e-4
    assert fit.correlation("sheet.real", "base.k").max() < -0.1


def test_the_reference_may_hold_unknowns():
    thin, _, thick = observed_set(SLABS)
    scan = ts.Measurement(thin.scan.sample, thick.scan.sample)
    one = ts.Observation(scan, thick.stack, reference=thin.stack, instrument=IDEAL)
    assert worst(ts.extract_joint([one], **GRID)) < 1e-4


@pytest.mark.parametrize("drift", [(0, 1), (0.02, 1.01)])
def test_one_observation_gives_what_extract_gives(drift):
    one = observed([PLATE], noise=1e-4, drift=drift, instrument=None)
    alone, joint = ts.extract(one.scan, one.stack, **GRID), ts.extract_joint([one], **GRID)["base"]
    assert joint.index == pytest.approx(alone.index, abs=1e-7)
    assert joint.n_std == pytest.approx(alone.n_std, rel=1e-3)
    # extract's share for the beam ripples with an unmatched echo, and the joint fit's does not.
    assert np.median(joint.n_total_std / alone.n_total_std) == pytest.approx(1, abs=0.05)
    for source in ("delay", "gain"):
        assert np.array(joint.budget[source]) == pytest.approx(np.array(alone.budget[source]), 0.01)


@settings(max_examples=3, deadline=None)
@given(st.permutations(range(3)))
def test_the_order_of_the_observations_does_not_matter(order):
    observations = observed_set(noise=1e-3)
    first, second = (
        ts.extract_joint([observations[i] for i in own], (0.5, 1.5), 0.25, fitter=NEWTON)
        for own in (range(3), order)
    )
    assert second["film"].index == pytest.approx(first["film"].index, abs=1e-5)
    assert second.chi_square == pytest.approx(first.chi_square, rel=1e-2)


def pellets(number):
    """A thick pellet, whose line is opaque, and a thin one of the same material."""
    sample, scan, _ = list(oracle.opaque_pellets(number + 1, 1))[number]
    thickness, index = sample.layers[0]
    thin = observed([("thin", thickness / 9, "base")], truth={"base": index}, noise=3e-4, after=60)
    stack = stack_of([("thick", thickness, "base")])
    return sample, [ts.Observation(scan, stack, instrument=IDEAL, name="thick"), thin]


def test_a_thin_sample_settles_the_turns_that_a_thick_one_loses():
    sample, both = pellets(4)
    keywords = {"band": (0.3, 2.2), "step": 0.02, "causal_unwrap": False}
    alone = quietly(extract_ideal, both[0].scan, both[0].stack, **keywords)
    fit = quietly(ts.extract_joint, both, **keywords)
    assert oracle.wrong_turns(alone, sample).sum() > 30
    assert fit["base"].valid.all()
    assert not oracle.wrong_turns(fit["base"], sample).any()
    assert fit.misfit < 1.5
    # The thick one then gives the high frequencies, which the thin one could not give so well.
    thin = extract_ideal(both[1].scan, both[1].stack, **keywords)
    assert np.median((fit["base"].budget["noise"][0] / thin.budget["noise"][0])[-20:]) < 0.5
    # Its matched echo may have taken some of a line away, which counts here as it does alone.
    assert "echo" in fit["base"].budget.keys() & alone.budget.keys()
    assert codes(fit) == ["branch-in-doubt"]
    assert fit.warnings[0].startswith("thick: its phase was moved")


def test_turns_that_no_measurement_is_sure_of_stay_undecided():
    index = oracle.lorentz(2.5, [(1.1, 0.25, 0.5)])
    scans = [
        observed([("slab", 900, "base")], truth={"base": index}, noise=3e-3, seed=x) for x in (0, 1)
    ]
    fit = quietly(ts.extract_joint, scans, (0.3, 2.6), 0.02, causal_unwrap=True)
    error = (fit["base"].n - index(fit.frequency).real) * fit.frequency * 900 / oracle.C
    assert not fit["base"].valid.all()
    assert (np.abs(error)[fit["base"].valid] < 0.5).all()


def test_a_scan_that_holds_nothing_is_named_and_left_out():
    bare, *coated = observed_set()
    time = bare.scan.sample.time
    empty = ts.Trace(time, np.random.default_rng(1).normal(0, 1e-5, time.size))
    bare = attrs.evolve(bare, scan=ts.Measurement(bare.scan.reference, empty))
    fit = quietly(ts.extract_joint, [bare, *coated], **GRID)
    assert codes(fit) == ["no-signal"]
    assert worst(fit) < 2e-3


@pytest.mark.parametrize("samples", [SLABS, PLATES])
def test_swapped_files_are_named_and_left_out(samples):
    observations = observed_set(samples)
    scan = observations[1].scan
    observations[1] = attrs.evolve(
        observations[1], scan=ts.Measurement(scan.sample, scan.reference)
    )
    fit = quietly(ts.extract_joint, observations, **GRID)
    assert codes(fit) == ["files-swapped"]
    assert fit.warnings[0].startswith(f"{observations[1].name}:")
    assert worst(fit) < 2e-4


def test_measurements_that_say_the_same_give_no_valid_point():
    scan = oracle.record([1, through(PLATES["thick"])], 25)
    stack = stack_of(PLATES["thick"])
    both = [
        ts.Observation(scan, stack, geometry=ts.Transmission(0, x), instrument=IDEAL) for x in "sp"
    ]
    fit = quietly(ts.extract_joint, both, (0.5, 1.5), 0.25)
    assert not fit["film"].valid.any()
    assert "nothing-valid" in codes(fit)


def test_the_band_is_where_enough_measurements_are_clear():
    loud, quiet = (observed([PLATE], noise=x, seed=seed) for seed, x in enumerate((3e-2, 1e-4)))
    alone = [quietly(ts.extract_joint, [x], fitter=NEWTON).frequency[-1] for x in (loud, quiet)]
    both = ts.extract_joint([loud, quiet], fitter=NEWTON)
    assert alone[0] < both.frequency[-1] == pytest.approx(alone[1])
    assert np.isnan(both.chi_square[-1])
