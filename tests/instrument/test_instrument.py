"""The Instrument: its input, its files, and its way into jobs and commands."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import NEWTON, quietly, write_scan
from tests.instrument.scans import GRID, SILICON, errors_over, fit, matched, slab, slab_scan
from thzstack.cli import main

BENCH = ts.Instrument(delay_std=0.002, gain_std=0.005, convergence=11, convergence_std=0.5)
JOB = """measurement = {reference = "reference.txt", sample = "sample.txt"}
layer = [{thickness = 500, index = "unknown"}]
fit = {band = [0.4, 2], fitter = "newton"}
"""


@pytest.mark.parametrize("name", ["delay_std", "gain_std", "convergence", "convergence_std"])
@pytest.mark.parametrize("value", [-0.01, 50, math.nan, math.inf, "much", True, [0.01], 0.01j])
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ts.InputError, match=name):
        ts.Instrument(**{"convergence": 5} | {name: value})


def test_slips_are_refused():
    with pytest.raises(ts.InputError, match="5 fs"):
        ts.Instrument(delay_std=5)
    with pytest.raises(ts.InputError, match="needs a convergence"):
        ts.Instrument(convergence_std=1)
    for keywords in ({"instrument": "bench.toml"}, {"match_echoes": "no"}):
        with pytest.raises(ts.InputError, match=next(iter(keywords))):
            fit(slab_scan(), slab(500), **keywords)


@given(
    *(st.none() | st.floats(0, x) for x in (0.5, 0.3, 30)),
    st.sampled_from(["toml", "json", "TOML"]),
)
def test_it_saves_and_loads(tmp_path_factory, delay, gain, angle, suffix):
    bench = ts.Instrument(delay_std=delay, gain_std=gain, convergence=angle)
    bench.save(path := tmp_path_factory.getbasetemp() / f"bench.{suffix}")
    assert ts.Instrument.load(path) == bench


@pytest.mark.parametrize(
    ("text", "match"),
    [
        ("[instrument]\ndelay = 0.01", "delay_std"),
        ("[instrument]\ndelay_std = 10", "bench.toml"),
        ("instrument = 3", "bench.toml"),
        ("[instrument]\nfile = 3", "path of a saved"),
        ("[instrument]\nfile = 'lost.toml'", "lost.toml"),
        ("[fit]", "no .instrument. table"),
        ('{"instrument": ', "damaged"),
        ("[instrument", "bench.toml"),
        ("", "bench.toml"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, match):
    (tmp_path / "bench.toml").write_text(text)
    with pytest.raises(ts.InputError, match=match):
        ts.Instrument.load(tmp_path / "bench.toml")


def test_another_suffix_is_refused(tmp_path):
    with pytest.raises(ts.InputError, match="toml or"):
        BENCH.save(tmp_path / "bench.csv")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path, slab_scan(lag=0.03))
    BENCH.save("bench.toml")
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path


def test_a_jobs_own_keys_override_its_file(folder):
    (folder / "job.toml").write_text(JOB + '[instrument]\nfile = "bench.toml"\ndelay_std = 0')
    found = ts.Job.load("job.toml").settings.instrument
    assert (found.delay_std, found.gain_std, found.convergence) == (0, 0.005, 11)


def test_load_reads_a_job_that_names_a_file(folder):
    (folder / "job.toml").write_text(JOB + '[instrument]\nfile = "bench.toml"\ndelay_std = 0')
    assert ts.Instrument.load("job.toml") == ts.Job.load("job.toml").settings.instrument


def test_the_flags_reach_the_fit(folder):
    for flags, bench, matching in (
        ([], ts.Instrument(), True),
        (["--instrument", "bench.toml", "--no-match-echoes"], BENCH, False),
    ):
        for files in (
            ["job.toml"],
            ["reference.txt", "sample.txt", "-d", "500", "--fitter", "newton"],
        ):
            assert main(["extract", *files, *flags, "-o", "n.json"]) == 0
            result = ts.Result.load("n.json")
            assert (result.settings.instrument, bool(matched(result))) == (bench, matching)


def test_the_instruments_file_is_never_written_over(folder):
    BENCH.save("bench.json")
    assert main(["extract", "job.toml", "--instrument", "bench.json", "-o", "bench.json"]) == 2
    assert ts.Instrument.load("bench.json") == BENCH


def test_every_study_corrects_the_beam():
    scan = oracle.converging_scan([(500, SILICON)], 11)
    keywords = {"band": GRID[0], "fitter": NEWTON, "instrument": ts.Instrument(convergence=11)}
    assert np.median(fit(scan, slab(500)).n) > SILICON + 0.01
    series = ts.Series(scan.sample.time, [scan.sample.field])
    thickness = quietly(ts.find_thickness, scan, slab(510), **keywords)
    # A fitted drift of one standard deviation would move n by half of what the beam does.
    steady = keywords | {"instrument": ts.Instrument(convergence=11, delay_std=0)}
    dispersion = quietly(ts.fit_dispersion, scan, slab(500), ts.Debye(), **steady)
    found = [
        ts.extract(scan, slab(500), **keywords).n,
        ts.extract_series(scan.reference, series, slab(500), **keywords).n,
        ts.PhaseBranchExplorer(scan, slab(500), **keywords).branches([0], progress=False)[0].n,
        dispersion.material.index([1.0]).real,
    ]
    assert [np.median(n) for n in found] == pytest.approx([SILICON] * 4, abs=1e-3)
    assert thickness.thickness == pytest.approx(500, abs=0.5)


def test_the_assumed_beam_covers_a_real_one():
    result = fit(oracle.converging_scan([(3000, 1.53)], 10), slab(3000))
    assert 0.5 < np.median(errors_over(result, 1.53, total=True)[0]) < 1.5


def test_a_users_oblique_beam_is_not_corrected_and_says_so():
    class Tilted(ts.Transmission):
        pass

    scan, tilted = oracle.WAFER.scan(angle=20), Tilted(20)
    result = fit(scan, oracle.WAFER.stack, geometry=tilted, instrument=BENCH)
    assert np.abs(result.index - 3.42).max() < 1e-4
    assert "convergence is not corrected for" in " ".join(result.notes)


def test_files_of_version_1_open_whole(tmp_path):
    path = ROOT / "tests/stored/result-1.json"
    assert json.loads(path.read_text(encoding="utf-8"))["format_version"] == 1
    result, series = ts.Result.load(path), ts.SeriesResult.load(path.with_name("series-1.h5"))
    np.testing.assert_array_equal(list(result.budget.values()), [(result.n_std, result.k_std)])
    for old, name in ((result, "again.json"), (series, "again.h5")):
        np.testing.assert_array_equal([old.n_total_std, old.k_total_std], [old.n_std, old.k_std])
        old.save(tmp_path / name)
        old.save(tmp_path / "table.csv")
        assert type(old).load(tmp_path / name) == old
    assert "total error" in str(result)
    assert result.plot().axes
