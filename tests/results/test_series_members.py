"""One trace's result, taken from a series' result."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests.helpers import BAND, SLAB, quietly

SCANS = [ts.simulate(SLAB, 2 + x / 10 + 0.01j, noise=1e-3, seed=x) for x in range(4)]


@pytest.fixture(scope="module")
def image():
    fields = np.array([scan.sample.field for scan in SCANS]).reshape(2, 2, -1)
    fields[1, 1] = 0
    of_reader = ts.WarningText("The lid was open.", "open-lid")
    series = ts.Series(SCANS[0].sample.time, fields, warnings=[of_reader])
    return quietly(ts.extract_series, SCANS[0].reference, series, SLAB, BAND, 0.2)


def test_it_is_the_result_of_that_trace(image):
    member, scan = image[1, 0], ts.Measurement(SCANS[0].reference, SCANS[2].sample)
    single = quietly(ts.extract, scan, SLAB, BAND, 0.2, fitter="newton")
    assert isinstance(member, ts.Result)
    for name in ("index", "n_std", "k_total_std", "valid", "absorption_limit"):
        np.testing.assert_allclose(getattr(member, name), getattr(single, name), rtol=1e-5)
    np.testing.assert_array_equal(member.cost, image.cost[1, 0])
    np.testing.assert_allclose(sum(n**2 for n, _ in member.budget.values()), member.n_total_std**2)
    assert member.material().n == pytest.approx(member.n[member.valid])
    assert len(member.plot().axes) == 2


def test_it_has_its_own_flag_and_no_others(image):
    assert [text.code for text in image.warnings] == ["open-lid", "flat-trace"]
    assert [text.code for text in image[0, 0].warnings] == ["open-lid"]
    assert image[-1, -1].warnings == ("The lid was open.", image.flags[1, 1])
    assert "0 of" in repr(image[1, 1])


def test_it_is_saved_and_loaded(image, tmp_path):
    image[0, 1].save(tmp_path / "one.json")
    assert ts.Result.load(tmp_path / "one.json") == image[0, 1] != image[0, 0]
    assert attrs.evolve(image[0, 1], notes=["Mine"]).cost.tolist() == image.cost[0, 1].tolist()


def test_what_it_cannot_give_is_refused(image):
    with pytest.raises(ts.InputError, match=r"keeps no traces.*fit_model"):
        _ = image[0, 0].scan
    with pytest.raises(ts.InputError, match="Extract that measurement on its own"):
        image[0, 0].plot(quantity="transmittance")
    with pytest.raises(ts.InputError, match="takes 2 whole numbers"):
        image[0]
    with pytest.raises(IndexError):
        image[2, 0]
