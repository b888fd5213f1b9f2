"""The figure of a series before any fit."""

import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.files.pulses import FIELD, TIME, pulse

ARRIVALS = 103 + np.arange(12).reshape(4, 3) * 0.113
HEIGHTS = np.linspace(1, 2, 12).reshape(4, 3)
CUBE = 5 + pulse(TIME, ARRIVALS[..., None], HEIGHTS[..., None], noise=0)


def cells(axes):
    return axes.collections[0].get_array().filled(np.nan).T


def test_one_axis_gives_a_waterfall():
    fields = [FIELD, np.nan * FIELD, 2 * FIELD + 7]
    (axes,) = ts.Series(TIME, fields, {"T (K)": [80, 300, 10]}).plot().axes
    assert [x.get_text() for x in axes.get_yticklabels()] == ["80", "300", "10"]
    low, _, high = (line.get_ydata() for line in axes.lines)
    np.testing.assert_allclose(high - 2, 2 * low, atol=1e-9)
    (axes,) = ts.Series(TIME, [FIELD, FIELD], names=["dry", "wet"]).plot().axes
    assert axes.get_yticklabels()[1].get_text() == "wet"


@pytest.mark.parametrize("shape", [(100,), (1, 100), (5, 5, 4)])
def test_other_shapes_give_at_most_forty_curves(shape):
    assert len(ts.Series(TIME, np.zeros((*shape, TIME.size))).plot().axes[0].lines) == 40


def test_an_image_gives_peak_arrival_and_cross_section():
    cube, lost = CUBE.copy(), np.ones((4, 3))
    cube[0, 0, 9], lost[0, 0] = np.inf, np.nan
    peak, arrival, section = ts.Series(TIME, cube).plot().axes[:3]
    np.testing.assert_allclose(cells(peak), lost * HEIGHTS / np.sqrt(2 * np.e), rtol=0.02)
    np.testing.assert_allclose(cells(arrival), lost * ARRIVALS, atol=0.005)  # a tenth of a step
    np.testing.assert_allclose(cells(section), CUBE[:, 1] - 5, atol=1e-9)


def test_a_large_image_on_disk_is_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr("thzstack.limits.MAX_FILE_BYTES", 10_000)
    monkeypatch.setattr("thzstack.limits.LARGE_ARRAY_BYTES", 5_000)
    monkeypatch.setattr("thzstack.plots.raw_series._MAX_TRACES_PER_AXIS", 2)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(time=TIME, field=CUBE)
    series = ts.read_series(tmp_path / "a.h5")
    assert not isinstance(series.fields, np.ndarray)
    np.testing.assert_allclose(cells(series.plot().axes[1]), ARRIVALS[::2, ::2], atol=0.005)
