"""A saved series that was damaged, or whose writer was killed."""

import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import attrs
import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.conftest import ROOT
from tests.helpers import BAND, SLAB, quietly
from thzstack.files.atomic import replacing
from thzstack.files.formats.saved_checksums import add_checksums

STORED = ROOT / "tests/stored"
# In a process of its own, since a loop inside the HDF5 library cannot be interrupted.
ZERO_EACH_BLOCK = """
import pathlib, sys, numpy as np, thzstack as ts
whole, data = ts.SeriesResult.load(sys.argv[1]), pathlib.Path(sys.argv[1]).read_bytes()
for at in range(0, len(data) - 512, 128):
    pathlib.Path("copy.h5").write_bytes(data[:at] + bytes(512) + data[at + 512:])
    try:
        found = ts.SeriesResult.load("copy.h5")
    except ts.InputError as error:
        print("refused" if "copy.h5" in str(error) else error)
    else:
        same = np.array_equal(found.index[found.valid], whole.index[found.valid])
        print("whole" if found == whole else "harmless" if same else "wrong")
"""
KILLED_WHILE_WRITING = """
import os, sys
from thzstack.files.atomic import replacing
with replacing(sys.argv[1]):
    os._exit(0)
"""


def python(code, argument, folder):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    words = [sys.executable, "-c", code, str(argument)]
    return subprocess.check_output(words, cwd=folder, env=environment, text=True, timeout=300)


@pytest.fixture(scope="module")
def result():
    scans = [ts.simulate(SLAB, 2 + x / 50, noise=1e-3, seed=x) for x in range(6)]
    samples = [scan.sample for scan in scans]
    return quietly(ts.extract_series, scans[0].reference, samples, SLAB, BAND, 0.05)


def test_a_new_file_loads_whole_or_is_refused(result, tmp_path):
    result.save(tmp_path / "new.h5")
    assert set(python(ZERO_EACH_BLOCK, "new.h5", tmp_path).split()) == {"whole", "refused"}


@pytest.mark.parametrize("name", ["series-1.h5", "series-2.h5"])
def test_an_old_file_neither_hangs_nor_gives_a_wrong_index(name, tmp_path):
    outcomes = set(python(ZERO_EACH_BLOCK, STORED / name, tmp_path).split())
    assert outcomes - {"harmless"} == {"whole", "refused"}


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize("name", ["root", "k", "real_std", "imag_total", "frequency"])
def test_one_zeroed_number_is_found_in_a_mapped_file(result, tmp_path, monkeypatch, name, version):
    monkeypatch.setattr("thzstack.limits.LARGE_RESULT_BYTES", 0)
    monkeypatch.setattr("thzstack.files.formats.saved_checksums._READ_VALUES", 7)
    result.save(path := tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = version
        add_checksums(file, version)
    assert ts.SeriesResult.load(path) == result
    with h5py.File(path, "r+") as file:
        file[name][(-1,) * file[name].ndim] = 0
    with pytest.raises(ts.InputError, match=r"a\.h5 is damaged"):
        ts.SeriesResult.load(path)


@pytest.mark.parametrize("name", ["series-3.h5", None])
def test_one_flipped_bit_in_a_data_type_is_found(result, tmp_path, name):
    """It turns the byte order of a dataset, and leaves the bytes of its values as they were."""
    result.save(path := tmp_path / "a.h5")
    content = (STORED / name if name else path).read_bytes()
    # HDF5's description of a little-endian double.
    double = re.escape(b"\x11\x20\x3f\x00\x08\0\0\0")
    starts = [match.start() for match in re.finditer(double, content)]
    assert len(starts) > 8
    for start in starts:
        path.write_bytes(content[: start + 1] + b"\x21" + content[start + 2 :])
        with pytest.raises(ts.InputError, match=r"a\.h5 is damaged"):
            ts.SeriesResult.load(path)


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="lists no mappings")  # noqa: PTH110
@pytest.mark.parametrize("maps_a_copy", [True, False])
def test_a_result_replaces_a_file_that_an_earlier_one_maps(
    result, tmp_path, monkeypatch, maps_a_copy
):
    """As on Windows, which replaces no mapped file. Without the copy, the new result is kept."""
    replace = Path.replace

    def replace_unless_mapped(draft, target):
        if f"{target}\n" in Path("/proc/self/maps").read_text():
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", replace_unless_mapped)
    monkeypatch.setattr("thzstack.limits.LARGE_RESULT_BYTES", 0)
    monkeypatch.setattr("thzstack.files.formats.saved_hdf5._MAPPING_LOCKS_FILE", maps_a_copy)
    result.save(path := tmp_path / "a.h5")
    earlier, later = ts.SeriesResult.load(path), attrs.evolve(result, cost=2 * result.cost)
    if maps_a_copy:
        later.save(path)
    else:
        with pytest.raises(ts.InputError, match="finished file is kept as"):
            later.save(path)
        (path,) = tmp_path.glob("a-unsaved-*.h5")
    assert (earlier, ts.SeriesResult.load(path)) == (result, later)


def test_a_file_that_another_program_compressed_still_opens(result, tmp_path):
    result.save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as old, h5py.File(tmp_path / "b.h5", "w") as new:
        new.attrs.update(old.attrs)
        for name, item in old.items():
            new.create_dataset(name, data=item[()], compression="gzip" if item.ndim > 1 else None)
    assert ts.SeriesResult.load(tmp_path / "b.h5") == result


def test_a_file_of_format_3_opens():
    """Simulated."""
    series = ts.SeriesResult.load(STORED / "series-3.h5")
    assert (series.names, series.flags[1,].code) == (("cold.txt", "warm.txt"), "flat-trace")
    np.testing.assert_allclose(series.n[0], 2.5, atol=0.05)


def test_a_file_of_format_4_opens():
    """Simulated. Its flags and warnings have details."""
    with h5py.File(STORED / "series-4.h5") as file:
        assert file.attrs["format_version"] == 4
    series = ts.SeriesResult.load(STORED / "series-4.h5")
    assert (series.names, series.flags[1,].code) == (("cold.txt", "warm.txt"), "flat-trace")
    assert series.flags[1,].details == {"side": "trace"}
    assert series.warnings[0].details["first_trace"] == (1,)
    assert series.valid.tolist() == [[True] * 5, [False] * 5]
    np.testing.assert_allclose(series.index[0], 2.5 + 0.01j, atol=0.002)
    assert (series.n_std[0] < series.n_total_std[0]).all()


@pytest.mark.parametrize("name", ["out.h5", "out.csv"])
def test_only_the_abandoned_draft_of_the_same_file_is_removed(result, tmp_path, name):
    python(KILLED_WHILE_WRITING, "other.h5", tmp_path)
    others = set(tmp_path.iterdir())
    python(KILLED_WHILE_WRITING, name, tmp_path)
    assert len(list(tmp_path.iterdir())) == 2
    with replacing(tmp_path / name) as in_use:
        result.save(tmp_path / name)
        assert set(tmp_path.iterdir()) == {*others, in_use, tmp_path / name}
