"""A series knows what its traces are called, and where each belongs."""

import h5py
import numpy as np
import pytest

from tests.files.pulses import FIELD, TIME, rows, save
from tests.files.test_series_files import coordinates
from tests.files.warning_codes import warns
from thzstack.errors import InputError
from thzstack.files.reading import read_series
from thzstack.traces.series import Series


def files(folder, names):
    """Each file's height is its place in the list, from 1."""
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
    return [save(folder, rows(TIME, at * FIELD), name=name) for at, name in enumerate(names, 1)]


def heights(series):
    return np.round(series.fields.max(axis=-1) / FIELD.max()).tolist()


def kelvins(folder, *numbers):
    return files(folder, [f"T_{number}.txt" for number in numbers])


@pytest.mark.parametrize(
    ("given", "expected"), [((100, 10, 300, 5), [4, 2, 1, 3]), ((10, 100, 300, 5), [4, 1, 2, 3])]
)
def test_a_shells_order_becomes_that_of_the_numbers(tmp_path, given, expected):
    with warns("series-reordered", r"T_5\.txt, T_10\.txt"):
        series = read_series(kelvins(tmp_path, *given))
    assert series.names == ("T_5.txt", "T_10.txt", "T_100.txt", "T_300.txt")
    assert (coordinates(series), heights(series)) == ({"T": [5, 10, 100, 300]}, expected)
    assert "T_300.txt" in series[-1].source


@pytest.mark.parametrize("given", [(5, 10, 100), (100, 20, 5), (300, 5, 10)])
def test_the_users_own_order_stays(tmp_path, given):
    series = read_series(kelvins(tmp_path, *given), coordinates="kelvin")
    assert (coordinates(series), heights(series)) == ({"kelvin": list(given)}, [1, 2, 3])


def test_values_keep_the_order_and_are_checked_against_the_names(tmp_path):
    paths = kelvins(tmp_path, 10, 100, 5)
    assert heights(read_series(paths, coordinates={"T": [10, 100, 5]})) == [1, 2, 3]
    with warns("coordinates-against-names", r"T_10\.txt was given T = 5"):
        read_series(paths, coordinates={"T": [5, 10, 100]})


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Si2_4.2K.txt", "Si2_77K.txt"], {"temperature": [4.2, 77]}),
        (["10K/scan", "20K/scan"], {"temperature": [10, 20]}),
        (["d_-2ps", "d_-1ps"], {"pump_delay": [-2, -1]}),
        (["bias-1V", "bias0p5V"], {"bias (V)": [-1, 0.5]}),
        (["scan-01", "scan-02"], {"scan": [1, 2]}),
        (["n_5e16", "n_1e17"], {"n": [5e16, 1e17]}),
        (["0,25", "0,5"], {"number": [0.25, 0.5]}),
        (["x1_y2", "x2_y3"], {"index": [0, 1]}),
        (["air1", "slab2"], {"index": [0, 1]}),
        (["x1y2", "x1y3"], {"y": [2, 3]}),
        (["crystal_2K_1T_sam.csv", "crystal_2K_7T_sam.csv"], {"field (T)": [1, 7]}),
        (["2K1T", "2K7T"], {"field (T)": [1, 7]}),
        (["2K_B_1T", "2K_B_7T"], {"B (T)": [1, 7]}),
        (["film_99.5K_pumpOFF", "film_101K_pumpON"], {"temperature": [99.5, 101]}),
        (["5K_off_1", "5K_on_2", "9K_off_3"], {"temperature": [5, 5, 9]}),
        (["up_bias1V", "down_bias2V"], {"bias (V)": [1, 2]}),
        (["off_5K_1ps", "on_9K_2ps"], {"index": [0, 1]}),
    ],
)
def test_numbers_in_names(tmp_path, names, expected):
    series = read_series(files(tmp_path, names))
    assert (coordinates(series), series.names) == (expected, tuple(names))


def test_headings_that_are_no_numbers_are_names(tmp_path):
    assert read_series(save(tmp_path, "t\tdry\twet", rows(TIME, FIELD, FIELD))).names == (
        "dry",
        "wet",
    )


@pytest.mark.parametrize("names", [["a"], "ab", [1, 2]])
def test_names_must_fit(names):
    with pytest.raises(InputError, match="for each trace"):
        Series(TIME, [FIELD, FIELD], names=names)


def test_from_change_keeps_names_and_prefers_stated_coordinates(tmp_path):
    references, changes = (files(tmp_path, [f"scan{n}" for n in x]) for x in ((1, 3), (2, 4)))
    pumped = Series.from_change(read_series(references), read_series(changes))
    assert (pumped.names, coordinates(pumped)) == (("scan2", "scan4"), {"scan": [2, 4]})
    stated = read_series(references, coordinates={"delay": [0, 5]})
    assert coordinates(Series.from_change(stated, read_series(changes))) == {"delay": [0, 5]}


@pytest.mark.parametrize("size", [3, 20])
def test_a_square_image_keeps_x_and_y(tmp_path, size):
    x, y, path = np.arange(size) / 2, 5.0 + np.arange(size), tmp_path / "a.npz"
    np.savez(path, time=TIME, y=y, x=x, image=(image := np.ones((size, size, 1)) * FIELD))
    with warns("axis-order-doubt", "in the order x, y"):
        assert read_series(path) == Series(TIME, image, {"x": x, "y": y})
    assert read_series(path, coordinates=["y", "x"]) == Series(TIME, image, {"y": y, "x": x})


def spots(folder, attributes, **datasets):
    with h5py.File(folder / "a.thz", "w") as file:
        for at, own in enumerate(attributes, 1):
            group = file.create_group(f"spot {at}")
            group.attrs.update(own, dsDescription="Sample,Reference")
            group.update(datasets, ds1=np.c_[TIME, at * FIELD])
    return folder / "a.thz"


def test_a_measurement_for_each_position(tmp_path):
    label = "position [mm], Temperature (K)"
    path = spots(
        tmp_path, [{"mdDescription": label, "md1": x / 2, "md2": x % 3} for x in range(12)]
    )
    series = read_series(path)
    assert coordinates(series) == {"position [mm]": [x / 2 for x in range(12)]}
    assert (heights(series), series.names[-1]) == (list(range(1, 13)), "spot 12")


def test_measurements_on_a_grid_make_an_image(tmp_path):
    places = [(0, 5), (1, 5), (2, 5), (2, 6), (1, 6), (0, 6)]
    series = read_series(spots(tmp_path, [{"coordinates": place} for place in places]))
    assert coordinates(series) == {"x": [0, 1, 2], "y": [5, 6]}
    assert (heights(series), series.names[1]) == ([[1, 6], [2, 5], [3, 4]], "spot 6")


def test_measurements_with_two_traces_need_a_column(tmp_path):
    path = spots(tmp_path, [{}] * 11, ds2=np.c_[TIME, 20 * FIELD])
    with pytest.raises(InputError, match="Choose one with column"):
        read_series(path)
    series = read_series(path, column="Sample")
    assert heights(series) == coordinates(series)["spot"] == list(range(1, 12))
    assert heights(read_series(path, column="Reference")) == [20] * 11


def test_measurements_of_different_thickness_warn(tmp_path):
    path = spots(tmp_path, [{"mdDescription": "Thickness (mm)", "md1": d} for d in (0.5, 0.7)])
    with warns("thickness-varies", "from 500 to 700 um"):
        read_series(path)


def test_the_simulated_line_scan(shared):
    series = read_series(shared / "field/data/line-scan.thz")
    np.testing.assert_allclose(series.coordinates["position [mm]"], np.arange(5) / 10)


def test_sorted_references_are_not_paired_with_unsorted_changes(tmp_path):
    paths = kelvins(tmp_path, 10, 100, 5)
    with warns("series-reordered", "sorted"):
        references = read_series(paths)
    with pytest.raises(InputError, match="another order"):
        Series.from_change(references, read_series(paths, coordinates={"T": [10, 100, 5]}))


def test_a_pattern_gives_the_files_by_their_number(tmp_path):
    files(tmp_path, ["d_10ps.txt", "d_-1ps.txt", "d_2ps.txt", "d_-20ps.txt", ".d_3ps.txt", "d.log"])
    for source in (tmp_path / "*.txt", f"{tmp_path}/d_**ps.t?t", {"file": tmp_path / "d_*"}):
        series = read_series(source)
        assert coordinates(series) == {"pump_delay": [-20, -1, 2, 10]}
        assert heights(series) == [4, 2, 3, 1]
    with pytest.raises(FileNotFoundError, match=r"No file matches .*\*\.csv"):
        read_series(tmp_path / "*.csv")


def test_a_pattern_over_folders_and_a_file_named_like_one(tmp_path):
    (folder := tmp_path / "run [2]").mkdir()
    files(folder, ["100K/scan", "20K/scan"])
    assert coordinates(read_series(folder / "*K/scan")) == {"temperature": [20, 100]}
    files(folder, ["why?", "why2"])
    assert read_series(folder / "why?").shape == (1,)


@pytest.mark.parametrize(
    "form",
    ["20231205-16{:02}23__{}RH__{}K.dat", "2023-12-05T16-{:02}-0{}_{}K", "16.{:02}.0{}-{}K.txt"],
)
def test_a_temperature_beside_a_time_stamp(tmp_path, form):
    """The files stay in the order in which they were recorded."""
    kelvin = [147.8, 9.5, 300]
    files(tmp_path, [form.format(5 * at, at, value) for at, value in enumerate(kelvin)])
    series = read_series(tmp_path / "*")
    assert (coordinates(series), heights(series)) == ({"temperature": kelvin}, [1, 2, 3])


def test_a_delay_in_a_heading_keeps_its_unit(tmp_path):
    path = save(tmp_path, "t\tdelay=0 fs\tdelay=500 fs", rows(TIME, FIELD, FIELD))
    assert coordinates(read_series(path)) == {"delay (fs)": [0, 500]}


def test_two_numbers_with_units_give_no_axis(tmp_path):
    assert list(read_series(files(tmp_path, ["5K_1ps", "9K_2ps"])).coordinates) == ["index"]
