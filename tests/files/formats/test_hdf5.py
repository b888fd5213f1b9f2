"""Units, links, virtual datasets and datasets that cannot be read."""

import h5py
import numpy as np
import pytest

from tests.files.pulses import FIELD, LATER, PICOSECONDS_IN, TIME, assert_trace, pulse
from tests.files.warning_codes import warns
from thzstack.errors import InputError
from thzstack.files.reading import read_material, read_measurement, read_trace

STAGE = TIME / PICOSECONDS_IN["mm"]
#: Set aside by the HDF Group for tests, so no plugin has it.
UNKNOWN_FILTER = 301


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.h5"


def write(path, members, **units):
    with h5py.File(path, "a") as file:
        file.update(members)
        for name, unit in units.items():
            file[name].attrs["units"] = unit
    return path


def add_virtual(path, name, *parts, size=200):
    """A dataset of 100 values from each part, which is a file and a path."""
    layout = h5py.VirtualLayout((size,), "f8")
    for at, (file, source) in enumerate(parts):
        layout[100 * at : 100 * at + 100] = h5py.VirtualSource(file, source, (100,))
    with h5py.File(path, "a") as file:
        file.create_virtual_dataset(name, layout)


def add_unreadable(path, name, shape, cause):
    with h5py.File(path, "a") as file:
        if cause == "too large":
            file.create_dataset(name, (10**8, *shape), "f8", chunks=(1, *shape))
            return
        dataset = file.create_dataset(
            name, shape, "f8", chunks=shape, compression=UNKNOWN_FILTER, allow_unknown_filter=True
        )
        dataset.id.write_direct_chunk((0,) * len(shape), b"packed")


@pytest.mark.parametrize("unit", ["mm", np.bytes_("mm"), ["millimetres"], "[mm]"])
def test_the_unit_of_a_vector(path, unit):
    write(path, {"delay": STAGE, "field": FIELD}, delay=unit, field="nA")
    assert_trace(read_trace(path))
    assert_trace(read_trace(path, time_column="delay", column="field"))


@pytest.mark.parametrize("name", ["scan", "ds1"])
@pytest.mark.parametrize(("unit", "axis"), [("mm", STAGE), (["mm", "V"], STAGE), ("V", TIME)])
def test_the_unit_of_a_matrix(path, name, unit, axis):
    assert_trace(read_trace(write(path, {name: np.c_[axis, FIELD]}, **{name: unit})))


def test_units_that_leave_a_doubt(path):
    with warns("time-unit-conflict", "marked mm, .* name says ps"):
        assert_trace(read_trace(write(path, {"t_ps": STAGE, "E": FIELD}, t_ps="mm")))
    with warns("time-unit-doubt", "'ticks', which is no known unit"):
        read_trace(write(path.with_name("b"), {"t": TIME, "E": FIELD}, t="ticks"))
    with pytest.raises(InputError, match=r"'0\.1 mm', which is no plain unit"):
        read_trace(write(path.with_name("c"), {"t": 10 * STAGE, "E": FIELD}, t="0.1 mm"))


def test_the_unit_of_a_frequency(path):
    write(path, {"frequency": [10.0, 20.0], "n": [2.0, 2.1]}, frequency="GHz")
    assert read_material(path).frequency.tolist() == [0.01, 0.02]
    with pytest.raises(InputError, match="frequency_unit"):
        read_material(write(path, {}, frequency="rad/ps"))


def test_a_link_is_a_further_name_and_no_further_trace(path):
    links = {"view": h5py.SoftLink("raw"), "raw/y": h5py.SoftLink("./E"), "o": h5py.SoftLink("o")}
    write(path, {"raw/t": TIME, "raw/E": FIELD} | links)
    for column in (None, "view.E", "raw.y"):
        assert_trace(read_trace(path, column=column))


def test_links_tell_the_reference_from_the_sample(path):
    links = {"reference": h5py.SoftLink("/raw/b"), "sample": h5py.SoftLink("/raw/a")}
    write(path, {"t": TIME, "raw/a": LATER, "raw/b": FIELD} | links)
    assert_trace(read_measurement(path).sample, field=LATER)
    assert_trace(read_trace(path, column="raw.b"))


def test_a_virtual_dataset_inside_the_file(path):
    write(path, {"t": TIME, "a": FIELD[:100], "b": FIELD[100:]})
    add_virtual(path, "E", (".", "a"), (".", "/b"))
    assert_trace(read_trace(path))
    write(path, {"stored": LATER})
    assert_trace(read_trace(path), field=LATER)
    assert_trace(read_trace(path, column="E"))


def test_the_part_of_a_virtual_dataset_without_a_source_is_not_zero(path):
    add_virtual(write(path, {"t": TIME, "a": FIELD[:100]}), "E", (".", "a"))
    assert_trace(read_trace(path), TIME[:100], FIELD[:100])


@pytest.mark.parametrize("source", ["other", "out/b", "soft", "missing", "E"])
def test_nothing_is_followed_out_of_the_file(path, source):
    other = str(write(path.with_name("other.h5"), {"b": FIELD[100:]}))
    links = {"out": h5py.ExternalLink(other, "/"), "soft": h5py.SoftLink("/out/b")}
    write(path, {"t": TIME, "a": FIELD[:100]} | links)
    add_virtual(path, "E", (".", "a"), (other, "b") if source == "other" else (".", source))
    for column in ("E", "soft"):
        with pytest.raises(InputError, match=f"'{column}' points to .* another file"):
            read_trace(path, column=column)


@pytest.mark.parametrize("cause", ["too large", "plugin"])
@pytest.mark.parametrize(
    ("members", "name"),
    [
        ({"t": TIME, "E": FIELD}, "camera"),
        ({"ds1": np.c_[TIME, FIELD]}, "camera"),
        ({"ds1": np.c_[TIME, FIELD]}, "ds2"),
    ],
)
def test_an_unrelated_dataset_need_not_be_readable(path, cause, members, name):
    add_unreadable(write(path, members), name, (30, 40), cause)
    assert_trace(read_trace(path))


@pytest.mark.parametrize("cause", ["too large", "plugin"])
def test_an_unreadable_dataset_that_may_be_the_trace(path, cause):
    add_unreadable(write(path, {"t": TIME, "monitor": FIELD}), "E", (200,), cause)
    for column in (None, "E"):
        with pytest.raises(InputError, match=f"'E', .*{cause}"):
            read_trace(path, column=column)
    assert_trace(read_trace(path, column="monitor"))


@pytest.mark.parametrize("size", [512, 4096, 1 << 20])
def test_a_user_block_of_any_size(tmp_path, size):
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=size) as file:
        file.update(time=TIME, field=FIELD)
    with path.open("r+b") as file:
        file.write(b"Recorded on the second bench\n")
    assert_trace(read_trace(path))


@pytest.mark.parametrize("form", ["{}", "scan{}", "scans/run_{}"])
def test_more_than_ten_repeats(tmp_path, form):
    """The file lists them as 0, 1, 10, 11, 2."""
    repeats = [pulse(seed=seed) for seed in range(12)]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({form.format(number): field for number, field in enumerate(repeats)})
        file["timeaxis"] = TIME
    trace = read_trace(tmp_path / "a.h5")
    assert len(trace.repeats) == 12
    assert_trace(trace, field=np.mean(repeats, axis=0))
