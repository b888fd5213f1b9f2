"""A slice of a series is a series."""

import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.helpers import BAND, SLAB, lower_the_limits, quietly

PULSE = ts.gaussian_pulse()
FIELDS = np.arange(1, 13).reshape(3, 4, 1) * PULSE.field
IMAGE = ts.Series(
    PULSE.time, FIELDS, {"x": [0, 1, 2], "y": [5, 6, 7, 8]}, names=list("abcdefghijkl")
)


@pytest.mark.parametrize(
    ("index", "axes", "names"),
    [
        (np.s_[::2], {"x": [0, 2], "y": [5, 6, 7, 8]}, "abcdijkl"),
        (np.s_[1, :], {"y": [5, 6, 7, 8]}, "efgh"),
        (np.s_[::-1, -1], {"x": [2, 1, 0]}, "lhd"),
        (np.s_[2:, ::3], {"x": [2], "y": [5, 8]}, "il"),
    ],
)
def test_a_slice_keeps_its_coordinates_and_names(index, axes, names):
    part = IMAGE[index]
    assert part == ts.Series(PULSE.time, FIELDS[index], axes)
    assert part.names == tuple(names)


@pytest.mark.parametrize("index", [np.s_[3:], np.s_[:, :, :], np.s_[9, :], np.s_[:0.5], np.s_[::0]])
def test_a_slice_of_nothing_is_refused(index):
    with pytest.raises(ts.InputError, match=r"picks no traces from a series of shape \(3, 4\)"):
        IMAGE[index]


def test_a_slice_of_traces_on_disk_stays_there(tmp_path, monkeypatch):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["time"], file["fields"] = PULSE.time, FIELDS
    lower_the_limits(monkeypatch)
    part = ts.read_series(tmp_path / "a.h5")[::2, 1:]
    assert "on disk" in repr(part.fields)
    np.testing.assert_array_equal(part.fields, FIELDS[::2, 1:])


def test_a_slice_is_fitted_like_those_traces_of_the_whole():
    scans = [ts.simulate(SLAB, 2 + step / 50) for step in range(4)]
    reference = scans[0].reference
    series = ts.Series(scans[0].sample.time, [scan.sample.field for scan in scans])
    result = quietly(ts.extract_series, reference, series[::3], SLAB, BAND, 0.4)
    np.testing.assert_allclose(np.median(result.n, axis=1), [2, 2.06], atol=1e-3)


def test_a_slice_of_changes_keeps_its_references():
    axis = {"pump_delay": np.arange(4.0)}
    references = ts.Series(PULSE.time, FIELDS[0], axis)
    changes = ts.Series(PULSE.time, 0.01 * FIELDS[0], axis)
    part = ts.Series.from_change(references, changes, gate_scanned=False)[::2]
    assert part.differential
    assert part.plot().axes
