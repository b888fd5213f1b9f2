"""No writer replaces a file that a reader opened, and patterns pass over results."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import thzstack as ts
from tests.helpers import BAND, SLAB, quietly


@pytest.fixture(scope="module")
def scan():
    return ts.simulate(SLAB, 2 + 0.01j, noise=1e-4)


@pytest.fixture(scope="module")
def result(scan):
    return quietly(ts.extract, scan, SLAB, BAND, 0.4, fitter="newton")


@pytest.fixture(autouse=True)
def raw(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("T_5.csv", "T_10.csv"):
        np.savetxt(name, np.c_[scan.sample.time, scan.sample.field], delimiter=",")
    return Path("T_5.csv")


def by_symbolic_link(path):
    Path("link.csv").symlink_to(path)
    return "link.csv"


def by_hard_link(path):
    os.link(path, "link.csv")
    return "link.csv"


@pytest.mark.parametrize(
    "spelt",
    [
        str,
        Path.resolve,
        lambda path: f"../{Path.cwd().name}/{path}",
        lambda path: path.rename("moved.csv"),
        by_hard_link,
        pytest.param(by_symbolic_link, marks=pytest.mark.skipif(os.name == "nt", reason="rights")),
    ],
)
def test_a_file_that_was_read_is_refused_under_any_name(raw, result, spelt):
    before = raw.read_bytes()
    ts.read_series({"file": "T_*.csv", "column": 2})
    output = spelt(raw)
    with pytest.raises(ts.InputError, match=r"\.csv is one of the inputs.*Choose another name"):
        result.save(output)
    assert Path(output).read_bytes() == before


def test_it_stays_protected_when_its_instrument_writes_it_again(raw, result):
    ts.read_trace(raw)
    raw.write_text(raw.read_text() + "\n")
    with pytest.raises(ts.InputError, match="one of the inputs"):
        result.save(raw)


def test_a_small_series_is_not_replaced_by_its_result(scan):
    with h5py.File("in.h5", "w") as file:
        file["time"], file["fields"] = scan.sample.time, [scan.sample.field] * 2
    before = Path("in.h5").read_bytes()
    series = ts.read_series("in.h5")
    with pytest.raises(ts.InputError, match=r"in\.h5 is one of the inputs"):
        ts.extract_series(scan.reference, series, SLAB, BAND, output="in.h5")
    with pytest.raises(ts.InputError, match=r"in\.h5 is one of the inputs"):
        ts.write_dotthz("in.h5", scan)
    assert Path("in.h5").read_bytes() == before


def test_a_script_may_replace_what_is_no_raw_data(raw, scan, result):
    """Its own results and conversions, a file that it never read, and one that is gone."""
    ts.read_trace(raw)
    raw.unlink()
    for _ in range(2):
        for name in ("a.json", "a.csv", "T_10.csv", raw):
            result.save(name)
            ts.read_material(name)
        ts.Result.load("a.json").save("a.json")
        ts.Instrument(delay_std=0.001).save("bench.toml")
        ts.Instrument.load("bench.toml").save("bench.toml")
        ts.write_dotthz("a.thz", scan)
        assert ts.read_measurement("a.thz") == scan


def test_a_pattern_skips_results_with_a_note(scan, result):
    series = ts.read_series("T_*")
    fitted = quietly(ts.extract_series, scan.reference, series, SLAB, BAND, 0.4)
    fitted.save("T_all.csv")
    fitted.save("T_all.h5")
    result.save("T_7.json")
    Path("T_all.png").write_bytes(b"\x89PNG")
    again = ts.read_series("T_*")
    assert (again, series.notes) == (series, ())
    assert "skipped: T_7.json, T_all.csv, T_all.h5, T_all.png" in again.notes[0]
    with pytest.raises(ts.InputError, match=r"Only results and figures match T_all\.\*"):
        ts.read_series("T_all.*")


def test_brackets_are_no_wildcards(raw):
    for name in ("a[1]_5.csv", "a[1]_6.csv", "a1_7.csv"):
        Path(name).write_bytes(raw.read_bytes())
    assert ts.read_series("a[1]_?.csv").names == ("a[1]_5.csv", "a[1]_6.csv")
