"""A mirror that did not lie in the sample's plane, in every study."""

import re

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import NEWTON, quietly, write_scan
from tests.oracle import against_mirror, water

BAND, STEP = (0.3, 2.0), 0.05
PLASTIC = oracle.debye(2.4, [(0.2, 0.1)])
#: The layers, the back medium, and the unknown's place among the layers.
SAMPLES = {
    "wafer": ([(500, 3.42)], 1, 0),
    "pellet": ([(600, oracle.lorentz(2.6, [(0.8, 0.1, 0.03), (1.4, 0.15, 0.02)]))], 1, 0),
    "coating": ([(80, PLASTIC)], 3.42, 0),
    "paint on metal": ([(100, PLASTIC)], 300 + 300j, 0),
    "under paint": ([(50, 1.6)], 2.5 + 0.1j, None),
    "behind a window": ([(1000, 2.1)], water, None),
    "plastic": ([], PLASTIC, None),
    "water": ([], water, None),
    "doped": ([], oracle.drude(11.7, 400, 0.15), None),
}
WAFER = ts.Stack([ts.Layer("wafer", 500, ts.Unknown())])
KNOWN = ts.Stack([ts.Layer("wafer", 490, 3.42)])


def stack_of(name):
    layers, back, place = SAMPLES[name]
    own = [
        ts.Layer(f"l{i}", d, ts.Unknown() if i == place else n) for i, (d, n) in enumerate(layers)
    ]
    return ts.Stack(own, back=ts.Unknown() if place is None else back)


def truth_of(name, frequency):
    layers, back, place = SAMPLES[name]
    return oracle.at(back if place is None else layers[place][1], frequency)


def scan_of(name, offset, polarization="s", seed=0):
    layers, back, _ = SAMPLES[name]
    return against_mirror(
        layers, back, 30, polarization, offset=offset, noise=2e-4, after=22, seed=seed
    )


def mirror(polarization="s", **offset):
    return ts.Reflection(30, polarization, mirror=True, **offset)


def fit(scan, stack, geometry, **keywords):
    return quietly(ts.extract, scan, stack, BAND, STEP, geometry=geometry, **keywords)


def codes(result):
    return {x.code for x in result.warnings}


def says(result, offset):
    said = re.findall(r"offset at (\S+) ±", " ".join(result.notes))
    return any(abs(float(value) - offset) <= 0.05 for value in said)


def assert_right(result, name):
    error = np.abs(result.index - truth_of(name, result.frequency))
    assert result.valid.mean() > 0.9
    assert (error < 4 * np.hypot(result.n_total_std, result.k_total_std))[result.valid].all()
    assert np.median(error) < 0.02


@pytest.mark.parametrize(("offset", "polarization"), [(-12, "p"), (10, "s"), (730, "s")])
@pytest.mark.parametrize("name", SAMPLES)
def test_an_unstated_offset_is_found(name, offset, polarization):
    result = fit(scan_of(name, offset, polarization), stack_of(name), mirror(polarization))
    assert result.correction.offset == pytest.approx(offset, abs=1)
    assert "mirror's offset" in " ".join([*result.notes, *result.warnings])
    assert_right(result, name)


@pytest.mark.parametrize("name", SAMPLES)
def test_a_usual_drift_is_no_offset(name):
    for geometry in mirror(), mirror(offset=0):
        result = fit(scan_of(name, 1.5), stack_of(name), geometry, fitter=NEWTON)
        assert result.correction is None
        assert not any(code.startswith("offset") for code in codes(result))


@pytest.mark.parametrize("name", ["wafer", "behind a window"])
def test_an_offset_is_estimated_however_small(name):
    result = fit(scan_of(name, 2), stack_of(name), mirror(offset="estimate"))
    assert result.correction.offset == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("name", "stated"), [("coating", 0), ("coating", -60), ("doped", 0)])
def test_a_wrong_offset_is_contradicted(name, stated):
    result = fit(scan_of(name, 60), stack_of(name), mirror(offset=stated), fitter=NEWTON)
    (warning,) = (x for x in result.warnings if x.code == "offset-contradicted")
    assert float(re.search(r"offset of (\+\S+) ±", warning)[1]) == pytest.approx(60, abs=0.05)


@pytest.mark.parametrize(
    ("geometry", "instrument"),
    [(mirror(offset=50, offset_std=10), None), (mirror(offset=50), ts.Instrument(delay_std=0.05))],
)
def test_a_stated_uncertainty_excuses_an_offset(geometry, instrument):
    result = fit(scan_of("coating", 60), stack_of("coating"), geometry, instrument=instrument)
    assert "offset-contradicted" not in codes(result)


def test_a_sheet_and_scans_with_unlike_windows():
    scan = against_mirror([(0.01, oracle.drude(1, 3e5, 0.001)), (500, 1.95)], 1, offset=-90)
    cut = (slice(40, 900), slice(0, 1200))
    traces = [
        ts.Trace(x.time[own], x.field[own])
        for x, own in zip((scan.reference, scan.sample), cut, strict=True)
    ]
    stack = ts.Stack([ts.Sheet("film", ts.Unknown()), ts.Layer("quartz", 500, 1.95)])
    result = fit(ts.Measurement(*traces), stack, mirror())
    assert result.correction.offset == pytest.approx(-90, abs=0.5)
    assert np.median(result.sheet_conductance.real) == pytest.approx(3e-3, rel=0.02)


def test_a_series_equals_its_single_fits():
    def responses(offset):
        return oracle.amplitudes([(80, PLASTIC)], 1, 3.42, 30)[0] * oracle.drift(-offset / 173.085)

    spectrum, kept = np.fft.rfft(oracle.pulse()), slice(600, 1600)
    reference, *samples = (
        ts.Trace(oracle.TIME[kept], np.fft.irfft(spectrum * np.conj(x))[kept] + noise)
        for x, noise in zip(
            (-1, responses(0), responses(40), responses(-150)),
            np.random.default_rng(0).normal(0, 1e-4, (4, 1000)),
            strict=True,
        )
    )
    stack = stack_of("coating")
    found = quietly(ts.extract_series, reference, samples, stack, BAND, STEP, geometry=mirror())
    for row, sample in enumerate(samples):
        single = fit(ts.Measurement(reference, sample), stack, mirror())
        assert_right(single, "coating")
        np.testing.assert_allclose(found.index[row], single.index, rtol=1e-6)
        np.testing.assert_allclose(found.n_total_std[row], single.n_total_std, rtol=1e-4)


@pytest.fixture(scope="module")
def moved():
    return scan_of("wafer", 150)


def test_a_saved_result_leaves_the_offset_unstated(tmp_path):
    scan, stack, path = scan_of("coating", 150), stack_of("coating"), tmp_path / "result.json"
    fit(scan, stack, mirror()).save(path)
    found = quietly(ts.fit_dispersion, ts.Result.load(path), ts.Debye())
    assert found.values["strength"] == pytest.approx(0.2, rel=0.1)
    assert "offset-contradicted" not in codes(found)
    fit(scan, stack, mirror(offset=0), fitter=NEWTON).save(path)
    geometry = ts.Result.load(path).settings.geometry
    assert "offset-contradicted" in codes(fit(scan, stack, geometry, fitter=NEWTON))


def test_fits_of_a_known_stack(moved):
    for study, free in (ts.fit_model, ["wafer.thickness"]), (ts.fit_thicknesses, ["wafer"]):
        found = study(moved, KNOWN, free, band=BAND, geometry=mirror())
        assert found.values[free[0]] == pytest.approx(500, abs=0.1)
        assert says(found, 150)
        wrong = quietly(study, moved, KNOWN, free, band=BAND, geometry=mirror(offset=0))
        assert codes(wrong) == {"offset-contradicted"}


def test_a_thickness_with_an_unknown_index(moved):
    stack = WAFER.replace("wafer", thickness=490)
    found = quietly(ts.find_thickness, moved, stack, band=BAND, geometry=mirror())
    assert found.thickness == pytest.approx(500, abs=1)


def test_a_free_offset_beside_an_unknown_is_the_whole_offset(moved):
    both = [
        ts.Observation(moved, WAFER, geometry=mirror(), name="back"),
        ts.Observation(oracle.WAFER.scan(noise=2e-4), WAFER, name="through"),
    ]
    found = quietly(ts.fit_model, both, free=["back.offset"], band=BAND)
    assert found.values["back.offset"] == pytest.approx(150, abs=0.5)
    assert "offset-contradicted" not in codes(found)


def test_a_joint_fit_and_the_explorer(moved):
    both = [
        ts.Observation(moved, WAFER, geometry=mirror()),
        ts.Observation(oracle.WAFER.scan(noise=2e-4), WAFER),
    ]
    joint = ts.extract_joint(both, BAND, STEP)
    assert says(joint, 150)
    assert np.abs(joint["unknown"].index - 3.42).max() < 3e-3
    explorer = ts.PhaseBranchExplorer(moved, WAFER, band=BAND, step=STEP, geometry=mirror())
    assert "The physical branch is m = 0." in str(explorer.branches(orders=range(-1, 2)))


@pytest.mark.parametrize(("line", "is_right"), [("", True), ("offset = 0", False)])
def test_a_job(tmp_path, line, is_right):
    write_scan(tmp_path, scan_of("coating", 60))
    (tmp_path / "job.toml").write_text(
        'measurement = {reference = "reference.txt", sample = "sample.txt"}\n'
        'layer = [{name = "coat", thickness = 80, index = "unknown"}]\n'
        "back = {index = 3.42}\nfit = {band = [0.3, 2.0], step = 0.05}\n"
        f'[geometry]\nkind = "reflection"\nangle = 30\nmirror = true\n{line}\n'
    )
    result = quietly(ts.Job.load(tmp_path / "job.toml").run)
    assert says(result, 60) == is_right != ("offset-contradicted" in codes(result))


def test_the_gauge_does_not_rest_on_the_echos_size():
    weak = oracle.off_echoes(500, 3.42, size=0.5)[0] * oracle.drift(-2.0)
    scan = oracle.record([-np.ones(weak.size), weak], 25, noise=2e-4)
    geometry = ts.Reflection(mirror=True)
    found = quietly(ts.fit_thicknesses, scan, KNOWN, "wafer", band=BAND, geometry=geometry)
    assert found.values["wafer"] == pytest.approx(500, abs=1)
    assert fit(scan, WAFER, geometry).correction.offset == pytest.approx(300, abs=2)


def test_a_reflection_prints_an_offset_only_if_it_was_stated():
    @attrs.frozen
    class Tilted(ts.Reflection):
        pass

    unstated, stated = ts.Reflection(30, mirror=True), ts.Reflection(30, mirror=True, offset=0)
    assert repr(unstated) == (
        "Reflection(angle=30.0, polarization='s', mirror=True, offset_std=0.0, align=False)"
    )
    assert "offset=" not in repr(attrs.evolve(unstated, angle=40))
    assert "offset=0.0" in repr(stated)
    assert "offset='estimate'" in repr(ts.Reflection(offset="estimate"))
    assert "offset=0" not in repr(Tilted())
    assert "offset=0.0" in repr(Tilted(offset=0))


def test_a_rough_offset_that_hardly_moves_the_index_is_a_note_unless_it_was_asked_for():
    glass = oracle.lorentz(3.4, [(5, 2.8, 2.5)])
    scan = against_mirror([], glass, 30, "s", offset=60, noise=4.5e-3, after=22)
    unasked, asked = (
        quietly(ts.extract, scan, stack_of("plastic"), BAND, STEP, geometry=geometry, fitter=NEWTON)
        for geometry in (mirror(), mirror(offset="estimate"))
    )
    assert "offset-undetermined" in [warning.code for warning in asked.warnings]
    assert "offset-undetermined" not in [warning.code for warning in unasked.warnings]
    assert any("cannot fix the mirror's offset" in note for note in unasked.notes)


def test_a_rough_offset_is_warned_of_where_it_leaves_the_index_loose():
    conductor = oracle.drude(11.7, 5000, 0.1)
    scan = against_mirror([], conductor, 30, "s", offset=60, noise=1e-2, after=22)
    stack = stack_of("doped")
    rough, stated = (
        quietly(ts.extract, scan, stack, BAND, STEP, geometry=geometry, fitter=NEWTON)
        for geometry in (mirror(), mirror(offset=60))
    )
    assert "offset-undetermined" in [warning.code for warning in rough.warnings]
    assert "offset-undetermined" not in [warning.code for warning in stated.warnings]
