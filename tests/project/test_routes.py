"""Every route to one quantity gives the same value, the same errors and the same warnings."""

import re

import attrs
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import NEWTON, quietly

GRID = {"band": (0.4, 1.8), "step": 0.05}
ERRORS = (
    *("n_std", "k_std", "n_total_std", "k_total_std"),
    *("sheet_conductance_std", "sheet_conductance_total_std"),
)
SCRIPT = ROOT.parent / "shared/check-work"
SOURCE = SCRIPT.read_text(encoding="utf-8") if SCRIPT.exists() else ""
SHARED_TASKS = re.findall(r'@task\("routes"\)\ndef (\w+)', SOURCE)


def examples(count):
    """Each example takes several fits, so a failure is reported as it is, and not shrunk."""
    return settings(max_examples=count, phases=[Phase.generate])


@st.composite
def observations(draw, unknown="sample"):
    """A plate or a coated substrate, with some of what goes wrong in a laboratory."""
    thickness = draw(st.integers(300, 900))
    material = draw(
        st.sampled_from(
            [
                3.42,
                oracle.debye(2.4, [(0.3, 0.1)]),
                oracle.lorentz(3, [(0.003, 1.0, 0.015)]),  # a line that outlasts the scan
            ]
        )
    )
    gauge = draw(st.sampled_from([0.0, 3.0]))
    stated = thickness * draw(st.sampled_from([1.0, 1.0, 1.04]))
    layers, reference = [(thickness, material)], []
    parts = [ts.Layer(unknown, stated, ts.Unknown(name=unknown), thickness_std=gauge)]
    if draw(st.booleans()):
        layers, reference = [*layers, (500, 1.95)], [(500, 1.95)]
        parts.append(ts.Layer(f"{unknown} base", 500, 1.95, mismatch_std=gauge))

    def against_air(layers):
        delay = sum(size for size, _ in layers) / oracle.C
        return oracle.amplitudes(layers)[1] * oracle.drift(-delay)

    # One scan in five is upside down, as from a lock-in's wrong phase.
    drift = oracle.drift(draw(st.sampled_from([0.0, 0.01])), draw(st.sampled_from([1] * 4 + [-1])))
    responses = against_air(reference), against_air(layers) * drift
    scan = oracle.record(responses, 25, noise=1e-4, seed=draw(st.integers(0, 99)))
    instrument = draw(st.sampled_from([None, ts.Instrument(delay_std=0.01, convergence=0)]))
    return ts.Observation(scan, ts.Stack(parts), instrument=instrument, name=unknown)


def alone(observation):
    keywords = {"instrument": observation.instrument, "fitter": NEWTON}
    return quietly(ts.extract, observation.scan, observation.stack, **GRID, **keywords)


def codes(warnings):
    return sorted({warning.code for warning in warnings})


def assert_same(result, expected, error_tolerance):
    valid = expected.valid
    assert np.array_equal(result.valid, valid)
    noise = np.hypot(expected.n_std, expected.k_std)
    assert (np.abs(result.index - expected.index) < 0.1 * noise)[valid].all()
    for name in ERRORS if valid.any() else ():
        ratio = (getattr(result, name) / getattr(expected, name))[valid]
        assert np.median(ratio) == pytest.approx(1, abs=error_tolerance), name


@examples(15)
@given(observations())
def test_one_scan_gives_one_answer_alone_in_a_series_and_as_a_joint_fit(observation):
    expected, scan = alone(observation), observation.scan
    joint = quietly(ts.extract_joint, [observation], **GRID, fitter=NEWTON)
    assert_same(joint["sample"], expected, 0.005)
    assert codes(joint.warnings) == codes(expected.warnings)

    series = ts.Series(scan.sample.time, [scan.sample.field] * 2)
    keywords = {"instrument": observation.instrument, "progress": False}
    rows = quietly(ts.extract_series, scan.reference, series, observation.stack, **GRID, **keywords)
    assert_same(rows[1], expected, 0.005)
    # A series leaves out only the search for a wrong stack, which takes a scan over thickness.
    diagnoses = {"stated-thickness-off", "layer-missing"}
    assert codes(rows.warnings) == sorted(set(codes(expected.warnings)) - diagnoses)


@examples(8)
@given(observations("first"), observations("second"))
def test_unrelated_observations_give_in_a_joint_fit_what_each_gives_alone(first, second):
    # Two references that are drawn alike must not count as one trace.
    reference = second.scan.reference
    scan = ts.Measurement(
        ts.Trace(reference.time, reference.field * (1 + 1e-9)), second.scan.sample
    )
    both = [first, attrs.evolve(second, scan=scan)]
    joint = quietly(ts.extract_joint, both, **GRID, fitter=NEWTON)
    for observation in both:
        name, expected = observation.name, alone(observation)
        assert_same(joint[name], expected, 0.005)
        about_it = [
            warning
            for warning in joint.warnings
            if name in (warning.details.get("observation"), warning.details.get("unknown"))
        ]
        assert codes(about_it) == codes(expected.warnings)


@examples(4)
@given(st.integers(0, 99), st.sampled_from([0.0, 2.0]))
def test_the_fast_path_keeps_the_errors_of_the_full_one(seed, gauge):
    scans = [oracle.PLATE.scan(noise=1e-4, seed=seed + row) for row in range(40)]
    series = ts.Series(scans[0].sample.time, [scan.sample.field for scan in scans])
    stack = ts.Stack([ts.Layer("plate", 500, ts.Unknown(), thickness_std=gauge)])
    full, fast = (
        ts.extract_series(scans[0].reference, series, stack, **GRID, fast=fast, progress=False)
        for fast in (False, True)
    )
    assert not np.array_equal(fast.index, full.index)
    assert np.median(np.abs(fast.index - full.index) / full.n_std) < 0.2
    for name in ERRORS:
        assert np.median(getattr(fast, name) / getattr(full, name)) == pytest.approx(1, abs=0.1)


@examples(4)
@given(st.integers(350, 800), st.floats(0.95, 1.05), st.integers(0, 99))
def test_a_thickness_beside_an_unknown_is_one_by_both_routes(thickness, misstated, seed):
    scan = oracle.Sample([(thickness, 3.42)]).scan(after=35, noise=1e-4, seed=seed)
    stack = ts.Stack([ts.Layer("slab", thickness * misstated, ts.Unknown())])
    search = ts.find_thickness(scan, stack, band=(0.4, 1.8))
    fit = ts.fit_model(scan, stack, ["slab.thickness"], (0.4, 1.8), fitter=NEWTON)
    assert fit.values["slab.thickness"] == pytest.approx(search.thickness, abs=search.thickness_std)
    assert fit.total_errors["slab.thickness"] == pytest.approx(search.thickness_total_std, rel=0.02)
    assert codes(fit.warnings) == codes(search.warnings)


@examples(4)
@given(st.integers(350, 800), st.floats(0.95, 1.05), st.integers(0, 99))
def test_a_known_layers_thickness_is_one_by_both_routes(thickness, misstated, seed):
    scan = oracle.Sample([(thickness, 3.42)]).scan(after=35, noise=1e-4, seed=seed)
    stack = ts.Stack([ts.Layer("slab", thickness * misstated, 3.42)])
    gauged, fit = (
        ts.fit_thicknesses(scan, stack, ["slab"]),
        ts.fit_model(scan, stack, "slab.thickness", match_echoes=False),  # as gauging has it
    )
    error = gauged.total_errors["slab"]
    matched = ts.fit_model(scan, stack, "slab.thickness")
    assert matched.values["slab.thickness"] == pytest.approx(gauged.values["slab"], abs=error)
    assert fit.values["slab.thickness"] == pytest.approx(gauged.values["slab"], abs=0.1 * error)
    assert fit.total_errors["slab.thickness"] == pytest.approx(error, rel=0.05)
    assert codes(fit.warnings) == codes(gauged.warnings)


def test_the_shared_tasks_are_there(work_tasks):
    assert [name for name, (group, _) in work_tasks.items() if group == "routes"] == SHARED_TASKS
    assert SHARED_TASKS


@pytest.mark.parametrize("name", SHARED_TASKS)
def test_the_shared_task_holds(work_tasks, name):
    figure, holds = quietly(work_tasks[name][1], np.random.default_rng(0))
    assert holds, figure
