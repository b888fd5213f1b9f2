"""p over s, with either sign of the p trace."""

import numpy as np
import pytest
import tmm

import thzstack as ts
from tests import oracle
from tests.geometry.test_offset import BAND, SAMPLES, STEP, assert_right, codes, fit, stack_of
from tests.helpers import changed, quietly, write_scan
from thzstack.testing import GeometryContract

AT_60 = ts.Ellipsometry(60)


def scan_of(layers, back, sign=1):
    s, p = (oracle.amplitudes(layers, 1, back, 60, side)[0] for side in "sp")
    return oracle.record([s, -sign * p], 22, noise=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["wafer", "coating", "under paint", "water", "doped"])
def test_either_sign_is_taken(name, sign):
    result = fit(scan_of(*SAMPLES[name][:2], sign), stack_of(name), AT_60)
    assert_right(result, name)
    assert "sign-undetermined" not in codes(result)
    assert any("turned over" in note for note in result.notes) == (sign < 0)


def test_a_metal_film_is_not_turned_over_for_being_dispersive():
    scan = scan_of([(0.02, oracle.drude(1, 2e5, 0.02))], 1.95)
    stack = ts.Stack([ts.Layer("film", 0.02, ts.Unknown())], back=1.95)
    assert fit(scan, stack, AT_60, fitter="newton").correction.gain == 1


def test_a_sign_that_the_traces_cannot_tell_is_asked_for():
    scan, stack = scan_of([], 2.0, -1), ts.Stack(back=ts.Unknown())
    assert "sign-undetermined" in codes(fit(scan, stack, AT_60))
    result = fit(scan, stack, ts.Ellipsometry(60, sign=-1))
    assert "sign-undetermined" not in codes(result)
    assert np.abs(result.index - 2).max() < 0.01


@pytest.mark.parametrize("sign", [1, -1])
def test_psi_and_delta_are_those_of_tmm(sign, tmp_path):
    stack = ts.Stack([ts.Layer("coat", 80, ts.Unknown())], back=3.42)
    fit(scan_of([(80, 1.6 + 0.05j)], 3.42, sign), stack, AT_60).save(tmp_path / "result.json")
    result = ts.Result.load(tmp_path / "result.json")
    assert result.settings.geometry == AT_60
    for f, psi, delta in zip(result.frequency, result.psi, result.delta, strict=True):
        own = tmm.ellips([1, 1.6 + 0.05j, 3.42], [np.inf, 80, np.inf], np.pi / 3, oracle.C / f)
        assert psi == pytest.approx(np.degrees(own["psi"]), abs=0.3)
        # tmm takes the phase of −ρ with exp(−iωt). Ellipsometers take that of ρ with exp(+iωt).
        assert abs(np.exp(1j * np.radians(delta)) + np.exp(-1j * own["Delta"])) < 0.02
    labels = [axes.get_ylabel() for axes in result.plot(quantity="psi").axes]
    assert labels[-2:] == [r"$\psi$ (degrees)", r"$\Delta$ (degrees)"]


def test_a_series_and_a_joint_fit():
    scan, stack = scan_of(*SAMPLES["coating"][:2], -1), stack_of("coating")
    samples = [scan.sample, changed(scan, field=np.negative).sample]
    found = quietly(ts.extract_series, scan.reference, samples, stack, BAND, STEP, geometry=AT_60)
    np.testing.assert_allclose(found.index, [fit(scan, stack, AT_60).index] * 2, rtol=1e-6)
    mirrored = oracle.against_mirror(*SAMPLES["coating"][:2], noise=1e-4)
    both = [
        ts.Observation(scan, stack, geometry=AT_60),
        ts.Observation(mirrored, stack, geometry=ts.Reflection(30, mirror=True)),
    ]
    assert_right(ts.extract_joint(both, BAND, STEP)["unknown"], "coating")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_delay_and_the_gain_are_fitted(sign):
    scan = changed(
        scan_of([(80, 1.6)], 3.42, sign), lambda t: t + 0.05, lambda e: 0.9 * e, ["sample"]
    )
    stack = ts.Stack([ts.Layer("coat", 70, 1.5)], back=3.42)
    free = ["coat.thickness", "coat.n", "delay", "gain"]
    found = ts.fit_model(scan, stack, free, BAND, geometry=AT_60)
    assert [found.values[x] for x in free] == pytest.approx([80, 1.6, 0.05, 0.9], rel=0.01)


def test_a_job(tmp_path):
    write_scan(tmp_path, scan_of(*SAMPLES["water"][:2], -1))
    text = (
        'measurement = {reference = "reference.txt", sample = "sample.txt"}\n'
        'back = {index = "unknown"}\nfit = {band = [0.3, 2.0], step = 0.05}\n'
        '[geometry]\nkind = "ellipsometry"\n'
    )
    (path := tmp_path / "job.toml").write_text(text + "angle = 60\nsign = -1")
    assert_right(quietly(ts.Job.load(path).run), "water")
    path.write_text(text)
    with pytest.raises(ts.InputError, match="needs the angle"):
        ts.Job.load(path)


@pytest.mark.parametrize("keywords", [{"angle": 0}, {"angle": 60, "sign": 0}])
def test_bad_arguments_are_refused(keywords):
    with pytest.raises(ts.InputError):
        ts.Ellipsometry(**keywords)


class TestEllipsometry(GeometryContract):
    geometry = ts.Ellipsometry(60, sign=-1)
    stack = ts.Stack(back=ts.Unknown())
    index = 3 + 0.5j
