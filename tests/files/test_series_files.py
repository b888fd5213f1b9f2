"""Series, and reading them from lists of files, matrices and arrays."""

import pickle

import numpy as np
import pytest
import scipy.io

from tests.files.pulses import FIELD, LATER, TIME, assert_trace, pulse, rows, save
from tests.files.warning_codes import warns
from thzstack.errors import InputError, MissingFileError
from thzstack.files.reading import read_series
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import ThzstackWarning

FIELDS = np.array([pulse(centre=103 + 0.2 * at, seed=at) for at in range(4)])


def coordinates(series):
    return {name: values.tolist() for name, values in series.coordinates.items()}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_fields_are_a_read_only_view(dtype):
    image = FIELDS.reshape(2, 2, -1).astype(dtype)
    series = Series(TIME, image)
    assert np.shares_memory(series.fields, image)
    assert image.flags.writeable
    assert not series.fields.flags.writeable
    assert series.shape == (2, 2)
    assert coordinates(series) == {"index_0": [0, 1], "index_1": [0, 1]}
    assert series[1, -1] == Trace(TIME, image[1, 1])
    assert pickle.loads(pickle.dumps(series)) == series


def test_a_falling_axis_is_turned_round():
    assert Series(TIME[::-1], FIELDS[:, ::-1]) == Series(TIME, FIELDS)
    assert Series(TIME, FIELDS, {"x": range(4)}) != Series(TIME, FIELDS)


def test_bad_traces_are_held_but_not_handed_out():
    series = Series(TIME, [FIELD, 0 * FIELD, np.nan * FIELD])
    assert_trace(series[0])
    for index, message in ((1, "no pulse"), (2, "NaN"), (1.5, "1 whole number,")):
        with pytest.raises(InputError, match=message):
            series[index]


@pytest.mark.parametrize(
    ("fields", "axes", "message"),
    [
        (FIELD, {}, "time as the last axis"),
        (FIELDS.T, {}, "time as the last axis"),
        (FIELDS * 1j, {}, "they are complex"),
        (FIELDS, {"x": [1]}, "one row of values for each axis"),
        (FIELDS, [1, 2, 3, 4], "coordinates must map"),
    ],
)
def test_shapes_must_fit(fields, axes, message):
    with pytest.raises(InputError, match=message):
        Series(TIME, fields, axes)


def test_from_change_keeps_absolute_time():
    change = Series(TIME, FIELDS, {"delay": [0, 1, 2, 3]})
    shifted = TIME + 0.52
    pumped = Series.from_change(Trace(shifted, pulse(shifted, noise=0)), change)
    np.testing.assert_array_equal(pumped.time, TIME[11:])
    np.testing.assert_allclose(pumped.fields, (FIELDS + pulse(noise=0))[:, 11:], atol=1e-5)
    assert coordinates(pumped) == coordinates(change)


def test_from_change_with_a_reference_for_each():
    reference = Series(TIME, 2 * FIELDS, {"delay": [0, 1, 2, 3]})
    assert Series.from_change(reference, Series(TIME, FIELDS)) == Series(
        TIME, 3 * FIELDS, reference.coordinates
    )
    with pytest.raises(InputError, match="differ in their delay"):
        Series.from_change(reference, Series(TIME, FIELDS, {"delay": [0, 1, 2, 4]}))
    with pytest.raises(InputError, match="shape"):
        Series.from_change(reference, Series(TIME, FIELDS[:2]))


@pytest.fixture
def paths(tmp_path):
    return [save(tmp_path, rows(TIME, field), name=f"{at}.txt") for at, field in enumerate(FIELDS)]


def test_a_list_of_files_folds_to_its_coordinates(paths):
    axes = {"field": [0, 5], "temperature": [10, 20]}
    assert read_series(paths, coordinates=axes) == Series(TIME, FIELDS.reshape(2, 2, -1), axes)
    with pytest.raises(InputError, match="coordinates"):
        read_series(paths, coordinates={"temperature": [10, 20]})


def test_a_damaged_file_becomes_nan(paths):
    paths[1].write_text("")
    with warns("unreadable-trace", r"Trace 2 .*1\.txt is empty"):
        series = read_series(paths)
    assert np.isnan(series.fields[1]).all()
    np.testing.assert_array_equal(series.fields[[0, 2, 3]], FIELDS[[0, 2, 3]])
    with pytest.raises(InputError, match="is empty"):
        read_series([paths[1]])
    with pytest.raises(MissingFileError):
        read_series([paths[0], paths[0].with_name("typo")])


def test_files_on_different_axes_keep_absolute_time(tmp_path):
    axes = [TIME, TIME + 0.12, 99.9 + 0.04 * np.arange(250)]
    files = [
        save(tmp_path, rows(t, pulse(t, noise=0)), name=x) for t, x in zip(axes, "abc", strict=True)
    ]
    series = read_series(files)
    np.testing.assert_allclose(series.fields, [pulse(series.time, noise=0)] * 3, atol=1e-5)


def test_scans_that_follow_their_pulse_are_extended(tmp_path):
    files = [save(tmp_path, rows(TIME + late, pulse(noise=0)), name=str(late)) for late in (0, 12)]
    with warns("scans-extended", "extended with their baseline"):
        series = read_series(files)
    expected = [pulse(series.time, centre, noise=0) for centre in (103, 115)]
    np.testing.assert_allclose(series.fields, expected, atol=1e-5)
    assert series.time[0] == 100
    assert series.time[-1] > 117


def test_a_short_file_that_crops_the_rest_warns(tmp_path, paths):
    short = save(tmp_path, rows(TIME[:150], FIELD[:150]))
    with warns("series-cropped", r"scan\.txt ends at 107\.45"):
        read_series([*paths, short])


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("\t-.5\t0\t.5\t10", {"pump_delay": [-0.5, 0, 0.5, 10]}),
        ("\t0\t0.0001\t0.0002\t0.0003", {"pump_delay": [0, 1e-4, 2e-4, 3e-4]}),
        ("0\t-.5\t0\t.5\t10", {"pump_delay": [-0.5, 0, 0.5, 10]}),
        ("99.95\t5\t0\t-1\t10", {"pump_delay": [5, 0, -1, 10]}),
        ("NaN\t1\t2\t3\t4", {"pump_delay": [1, 2, 3, 4]}),
        ("Time (ps)\t4 K\t10 K\t77 K\t300 K", {"temperature": [4, 10, 77, 300]}),
        ("t\tx=0,5\tx=1\tx=1,5\tx=2", {"x": [0.5, 1, 1.5, 2]}),
        ("t\ta\tb\tc\td", {"index": [0, 1, 2, 3]}),
        ("", {"index": [0, 1, 2, 3]}),
    ],
)
def test_matrix_headings(tmp_path, heading, expected):
    path = save(tmp_path, heading, rows(TIME, *FIELDS))
    assert read_series(path) == Series(TIME, FIELDS, expected)


def test_a_matrix_with_spaces_and_no_corner(tmp_path):
    path = save(tmp_path, "   1 2 5 9", rows(TIME, *FIELDS, separator=" "))
    assert read_series(path, coordinates="bias") == Series(TIME, FIELDS, {"bias": [1, 2, 5, 9]})


def test_a_damaged_column_becomes_nan(tmp_path):
    lines = rows(TIME, *FIELDS[:3], 0 * FIELD)
    lines[30] = lines[30].replace(repr(float(FIELDS[1, 30])), "overload")
    with warns("unreadable-trace", "Trace 2 .* line 32 "):
        series = read_series(save(tmp_path, "\t1\t2\t3\t4", lines))
    np.testing.assert_array_equal(series.fields, FIELDS * [[1], [np.nan], [1], [0]])


def test_a_matrix_obeys_the_options(tmp_path):
    path = save(tmp_path, "\t1\t2\t3\t4", rows(-1e3 * TIME, *FIELDS))
    series = read_series(
        path, column=["2", "4"], time_unit="fs", reverse_time=True, window=(100.99, 200)
    )
    np.testing.assert_allclose(series.time, TIME[20:])
    np.testing.assert_array_equal(series.fields, FIELDS[[1, 3], 20:])
    assert coordinates(series) == {"pump_delay": [2, 4]}


def test_columns_with_their_own_times(tmp_path):
    path = save(tmp_path, "t\t10 K\tt\t20 K", rows(TIME, FIELD, TIME + 0.1, LATER))
    series = read_series(path)
    np.testing.assert_allclose(series.fields, [FIELD[2:], LATER[:-2]], atol=1e-9)
    assert coordinates(series) == {"temperature": [10, 20]}


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[TIME, FIELDS.T])
    assert read_series(tmp_path / "a.npy") == Series(TIME, FIELDS)
    scipy.io.savemat(tmp_path / "a.mat", {"t": TIME, "E": FIELDS.T, "bias": [0, 1, 2, 4]})
    assert read_series(tmp_path / "a.mat") == Series(TIME, FIELDS, {"bias": [0, 1, 2, 4]})
    image = np.arange(1.0, 1 + 20 * 3).reshape(20, 3, 1) * FIELD
    axes = {"x": np.arange(20) / 2, "y": [1, 2, 3]}
    np.savez(tmp_path / "a.npz", time=TIME, fields=image, **axes)
    assert read_series(tmp_path / "a.npz") == Series(TIME, image, axes)


def test_a_scan_that_broke_off_does_not_crop_the_rest(tmp_path, paths):
    short = save(tmp_path, rows(TIME[:70], FIELD[:70]))
    with warns("unreadable-trace", "Trace 5 .* less than half as long"):
        series = read_series([*paths, short])
    np.testing.assert_array_equal(series.fields, [*FIELDS, np.nan * FIELD])


def test_coordinates_settle_a_missing_heading_and_no_other_warning(tmp_path):
    fields = FIELDS * [[1], [np.nan], [1], [1]]
    path = save(tmp_path, "t\t1\t2\t\t4", rows(TIME, *fields), name="these have no heading")
    with pytest.warns(ThzstackWarning):
        codes = [warning.code for warning in read_series(path).warnings]
    assert codes == ["missing-heading", "unreadable-trace"]
    with warns("unreadable-trace", "Trace 2 "):
        read_series(path, coordinates={"delay": [1, 2, 3, 4]})


def test_a_wide_matrix_may_be_transposed(tmp_path):
    path = save(
        tmp_path, "\t" + "\t".join(map(str, range(30))), rows(TIME[:20] * 8, *[FIELD[50:70]] * 30)
    )
    with warns("matrix-orientation-doubt", "more columns than rows"):
        assert read_series(path).shape == (30,)


def test_a_series_keeps_the_codes_of_its_traces(tmp_path, paths):
    with warns("normalised-field", "normalised"):
        read_series([*paths, save(tmp_path, "t\tNorm", rows(TIME, FIELD))])
