"""A matrix that holds no time."""

import numpy as np
import pytest

from tests.files.pulses import FIELD, PICOSECONDS_IN, TIME, pulse, rows, save
from thzstack.errors import InputError
from thzstack.files.reading import read_series
from thzstack.jobs.series import series_from
from thzstack.traces.series import Series


def traces(count):
    """They grow steadily, so that the matrix's columns near the pulse run one way like a time."""
    return np.array([pulse(height=x, seed=at) for at, x in enumerate(np.linspace(1, 2, count))])


@pytest.mark.parametrize("count", [3, 20, TIME.size, 300])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("form", ["csv", "npy", "memory"])
def test_traces_in_rows_or_in_columns(tmp_path, count, turn, form):
    matrix = turn(traces(count))
    np.savetxt(tmp_path / "a.csv", matrix, delimiter=",")
    np.save(tmp_path / "a.npy", matrix)
    series = read_series(matrix if form == "memory" else tmp_path / f"a.{form}", time=TIME)
    assert series == Series(TIME, traces(count))


def test_headings_and_the_options_for_time_still_count(tmp_path):
    path = save(tmp_path, "10 K\t20 K", rows(*traces(2)))
    stage = -TIME / PICOSECONDS_IN["mm"]
    series = read_series(path, time=stage, time_unit="mm", reverse_time=True, window=(100.99, 200))
    assert series.coordinates["temperature"].tolist() == [10, 20]
    np.testing.assert_allclose(series.time, TIME[20:])
    np.testing.assert_array_equal(series.fields, traces(2)[:, 20:])


def test_a_raster(tmp_path):
    np.save(tmp_path / "a.npy", cube := traces(6).reshape(2, 3, -1))
    assert read_series(tmp_path / "a.npy", time=TIME) == Series(TIME, cube)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, r"scan\.txt has no column or row of times\. Give the times with time="),
        ({"time": TIME[1:]}, r"scan\.txt holds values of shape \(200, 3\), but there are 199"),
        ({"time": TIME, "time_column": 1}, "Give only one"),
        ({"time": 0.05}, "time"),
        ({"time": np.roll(TIME, 50)}, "turns back"),
    ],
)
def test_a_time_that_is_missing_or_does_not_fit(tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        read_series(save(tmp_path, rows(*traces(3))), **options)


@pytest.mark.parametrize("count", [3, 20])
@pytest.mark.parametrize("reverse", [False, True])
def test_a_job_pairs_the_matrix_with_the_references_rows(tmp_path, count, reverse):
    """The reference's stage runs down, so its trace is in another order than its file."""
    save(tmp_path, rows(-TIME / PICOSECONDS_IN["mm"], FIELD), name="air.txt")
    np.savetxt(tmp_path / "rows.txt", traces(count))
    window = (101.01, 108.01) if reverse else (-108.01, -101.01)
    keys = {"reference": "air.txt", "time_unit": "mm", "reverse_time": reverse, "window": window}
    tables = {"measurement": keys, "series": {"sample": "rows.txt"}}
    reference, series, _ = series_from(tables, tmp_path, [], {})
    assert series.shape == (count,)
    np.testing.assert_array_equal(series.time, reference.time)
    np.testing.assert_allclose(series.fields[-1], 2 * reference.field, atol=0.01)


def test_a_job_does_not_overrule_a_matrixs_own_time(tmp_path):
    save(tmp_path, rows(TIME, FIELD), name="air.txt")
    save(tmp_path, rows(1000 * TIME, *traces(3)), name="fs.txt")
    tables = {"measurement": {"reference": "air.txt"}, "series": {"sample": "fs.txt"}}
    with pytest.raises(InputError, match=r"fs\.txt.*time_unit"):
        series_from(tables, tmp_path, [], {})
