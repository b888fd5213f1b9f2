"""Reading and writing dotTHz files."""

import h5py
import numpy as np
import pydotthz
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.files.pulses import FIELD, LATER, TIME, assert_trace, pulse
from thzstack.errors import InputError
from thzstack.files.formats.dotthz import write_dotthz
from thzstack.files.reading import read_measurement, read_series, read_trace
from thzstack.traces.measurement import Measurement
from thzstack.traces.trace import Trace

SCAN = Measurement(Trace(TIME, FIELD), Trace(TIME[5:], LATER[5:]), thickness=520.0)


def dotthz(folder, datasets, **attributes):
    with h5py.File(folder / "a.thz", "a") as file:
        group = file.create_group(f"{len(file) + 1}:T=10")
        group.attrs.update(attributes)
        group.update(datasets)
    return folder / "a.thz"


@given(thickness=st.none() | st.floats(1e-3, 1e5), repeats=st.integers(1, 3))
def test_dotthz_reads_back_equal(tmp_path_factory, thickness, repeats):
    reference = Trace.mean(Trace(TIME, pulse(seed=seed)) for seed in range(repeats))
    scan = Measurement(reference, SCAN.sample, thickness=thickness)
    path = tmp_path_factory.getbasetemp() / "round.thz"
    write_dotthz(path, scan, name="µ: 5")
    assert read_measurement(path, name="µ: 5") == scan


def test_dotthz_opens_in_pydotthz(tmp_path):
    write_dotthz(tmp_path / "a.thz", SCAN, name="film")
    with pydotthz.DotthzFile(tmp_path / "a.thz") as file:
        np.testing.assert_array_equal(file["film"].datasets["Reference"], np.c_[TIME, FIELD])
        np.testing.assert_array_equal(file["film"].datasets["Sample"], np.c_[TIME, LATER][5:])
        assert file["film"].metadata["Sample Thickness (mm)"] == 0.52


def test_edits_by_another_program_win_over_our_additions(tmp_path):
    repeated = Trace.mean([Trace(TIME, FIELD), Trace(TIME, pulse(seed=5))])
    write_dotthz(tmp_path / "a.thz", Measurement(repeated, SCAN.sample, thickness=520), name="a")
    with h5py.File(tmp_path / "a.thz", "a") as file:
        file["a"].attrs["md1"] = 0.6
        file["a/ds2"][:, 1] = 2 * FIELD
    scan = read_measurement(tmp_path / "a.thz")
    assert scan.thickness == 600
    assert scan.reference == Trace(TIME, 2 * FIELD)


def test_a_refused_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.thz").write_text("old")
    with pytest.raises(InputError, match="slash"):
        write_dotthz(tmp_path / "a.thz", SCAN, name="a/b")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "wrap", [str, np.bytes_, lambda text: np.array([text], h5py.string_dtype())]
)
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("names", ["Sample,Reference,Baseline", "ds1:Sample, ds3:Ref"])
def test_dotthz_quirks(tmp_path, wrap, turn, names):
    path = dotthz(
        tmp_path,
        {"ds1": turn(np.c_[TIME, LATER]), "ds3": turn(np.c_[TIME, FIELD])},
        dsDescription=wrap(names),
        mdDescription=wrap("Mass (mg), Sample_Thickness(mm)"),
        md1=h5py.Empty("f8"),
        md2=[0.5],
    )
    scan = read_measurement(path)
    assert_trace(scan.reference)
    assert_trace(scan.sample, field=LATER)
    assert scan.thickness == 500
    assert_trace(read_trace(path, column=3))


def test_several_measurements_need_a_name(tmp_path):
    dotthz(tmp_path, {"ds1": np.c_[TIME, FIELD]})
    path = dotthz(tmp_path, {"ds1": np.c_[TIME, LATER].astype("f4")})
    with pytest.raises(InputError, match=r"'1:T=10', '2:T=10'\. Choose one with name"):
        read_trace(path)
    with pytest.raises(InputError, match="nothing with the name"):
        read_trace(path, name="T=10")
    np.testing.assert_allclose(read_trace(path, name="2:T=10").time, TIME, rtol=1e-7)


def test_links_out_of_the_file_are_not_followed(tmp_path):
    write_dotthz(tmp_path / "other.thz", SCAN, name="a")
    path = dotthz(tmp_path, {"ds1": h5py.ExternalLink(tmp_path / "other.thz", "a/ds1")})
    with pytest.raises(InputError, match="another file"):
        read_trace(path)


def test_a_huge_dataset_in_a_small_file(tmp_path):
    with h5py.File(tmp_path / "a.thz", "w") as file:
        file.create_dataset("a/ds1", shape=(10**10, 2), dtype="f8", chunks=(100, 2))
    with pytest.raises(InputError, match="too large"):
        read_trace(tmp_path / "a.thz")


def test_dotthz_raster(tmp_path):
    image = (np.arange(1, 7).reshape(3, 2, 1) * FIELD).astype("f4")
    names = "dx [mm], x_min [mm], dy [mm], y_min [mm]"
    grid = {"md1": 0.5, "md2": -1.0, "md3": 2.0, "md4": 4.0, "mdDescription": names}
    path = dotthz(tmp_path, {"ds1": TIME, "ds2": image}, dsDescription="time, dataset", **grid)
    series = read_series(path)
    assert series.fields.dtype == np.float32
    np.testing.assert_array_equal(series.fields, image)
    assert {k: v.tolist() for k, v in series.coordinates.items()} == {
        "x": [-1, -0.5, 0],
        "y": [4, 6],
    }
    with pytest.raises(InputError, match="read_series"):
        read_trace(path)


def test_raster_positions_that_overflow_are_read_in_silence(tmp_path):
    grid = {"md1": 1e308, "md2": 0.0, "mdDescription": "dx, x_min"}
    image = np.ones((3, 3, 1)) * FIELD
    path = dotthz(tmp_path, {"ds1": TIME, "ds2": image}, dsDescription="time, dataset", **grid)
    assert read_series(path).coordinates["x"].tolist() == [0, 1e308, np.inf]


def test_dotthz_without_a_thickness_opens_in_pydotthz(tmp_path):
    write_dotthz(tmp_path / "a.thz", Measurement(SCAN.reference, SCAN.sample), name="film")
    with pydotthz.DotthzFile(tmp_path / "a.thz") as file:
        metadata = file["film"].metadata
        assert {key: metadata[key] for key in metadata}["mode"] == "THz-TDS"


def test_attributes_on_the_first_measurement_alone_hold_for_all(tmp_path):
    traces = {"ds1": np.c_[TIME, LATER], "ds2": np.c_[TIME, FIELD]}
    dotthz(tmp_path, traces, dsDescription="Sample,Ref", mdDescription="Thickness (mm)", md1=0.5)
    dotthz(tmp_path, traces, md1=0.7)
    path = dotthz(tmp_path, traces, time="noon")
    assert read_measurement(path, name="2:T=10").thickness == 700
    assert read_measurement(path, name="3:T=10") == read_measurement(path, name="1:T=10")
    dotthz(tmp_path, traces, dsDescription="Ref,Sample")
    with pytest.raises(InputError, match="does not say which"):
        read_measurement(path, name="3:T=10")


def test_a_reference_shared_by_a_link(tmp_path):
    dotthz(tmp_path, {"ds1": np.c_[TIME, FIELD]}, dsDescription="Reference")
    traces = {"ds1": np.c_[TIME, LATER], "ds2": h5py.SoftLink("/1:T=10/ds1")}
    path = dotthz(tmp_path, traces, dsDescription="Sample,Reference")
    assert_trace(read_measurement(path, name="2:T=10").reference)


def test_a_sample_in_another_file_is_not_replaced_by_the_next_trace(tmp_path):
    traces = {"ds1": h5py.ExternalLink("b.thz", "a"), "ds2": np.c_[TIME, FIELD]}
    path = dotthz(tmp_path, traces, dsDescription="Sample,Reference")
    with pytest.raises(InputError, match="another file"):
        read_trace(path)
    assert_trace(read_trace(path, column="Reference"))


def test_a_recorded_change_stays_one(tmp_path):
    change = Measurement.from_change(Trace(TIME, FIELD), Trace(TIME, 0.01 * LATER))
    write_dotthz(path := tmp_path / "change.thz", change)
    columns = [{"file": path, "column": name} for name in ("Reference", "Sample")]
    for back in (
        read_measurement(path),
        read_measurement(path, differential=True),  # It must not add the reference again.
        read_measurement(*columns),
    ):
        assert (back, back.differential) == (change, True)
    write_dotthz(other := tmp_path / "other.thz", Measurement(change.reference, change.sample))
    assert not read_measurement(other).differential
    assert not read_measurement({"file": other, "column": "Reference"}, columns[1]).differential
