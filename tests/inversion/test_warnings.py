"""Each kind of doubtful scan gets its own warning."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, SLAB, changed, load_case, quietly
from tests.oracle import CUVETTE, PLATE, WAFER, Sample


def fit(scan, stack, band=BAND, step=0.02, **keywords):
    return quietly(ts.extract, scan, stack, band, step, fitter=NEWTON, **keywords)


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
        (WAFER, "layer 0", 0.97),
        (WAFER, "layer 0", 1.05),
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
    about_layer = [warning for warning in result.warnings if f"echo in layer '{name}'" in warning]
    assert any("thickness is probably wrong" in warning for warning in about_layer)


def test_a_slightly_wrong_thickness_gives_a_note():
    stack = WAFER.stack.replace("layer 0", thickness=502)
    result = fit(WAFER.scan(after=30), stack, match_echoes=False)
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
