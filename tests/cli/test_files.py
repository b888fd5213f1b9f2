"""The files on a command line: patterns, archives, several jobs, and inputs as outputs."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

import thzstack as ts
from tests.cli.test_commands import index_in, run  # noqa: F401
from tests.conftest import ROOT
from tests.helpers import SLAB
from thzstack.files.own_results import is_own_result

# ruff: noqa: F811

FIT = "--band 0.4 2 --step 0.4 --fitter newton"
JOB = """
[measurement]
reference = "reference.txt"
sample = "{sample}"
[[layer]]
name = "slab"
thickness = {thickness}
index = "unknown"
"""


def write_job(name, thickness=500, sample="sample.txt"):
    Path(name).write_text(JOB.format(thickness=thickness, sample=sample))


def pack(name, *files):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file)
            Path(file).unlink()


@pytest.fixture
def temperatures(run):
    for kelvin in (5, 10, 100):
        shutil.copy("sample.txt", f"T_{kelvin}.csv")
    Path("job.toml").write_text(
        'layer = [{ thickness = 500, index = "unknown" }]\n'
        'measurement.reference = "reference.txt"\n'
        'series.sample = { file = "T_*.csv", column = 2 }\n'
    )


SERIES = ["series reference.txt T_*.csv --column 2 -d 500", "series job.toml"]


@pytest.mark.usefixtures("temperatures")
@pytest.mark.parametrize("command", SERIES)
def test_a_file_of_a_pattern_is_never_overwritten(run, command):
    assert "T_5.csv is one of the inputs" in run(f"{command} -o T_5.csv", 2).err
    assert Path("T_5.csv").read_bytes() == Path("sample.txt").read_bytes()


@pytest.mark.usefixtures("temperatures")
@pytest.mark.parametrize("command", SERIES)
def test_a_second_run_skips_the_output_of_the_first(run, command):
    assert "skipped" not in run(f"{command} {FIT} -o T_all.csv").out
    first = Path("T_all.csv").read_text()
    assert "skipped: T_all.csv" in run(f"{command} {FIT} -o T_all.csv").out
    assert Path("T_all.csv").read_text() == first
    by_a_shell = "series reference.txt T_5.csv T_10.csv T_100.csv T_all.csv -d 500"
    assert "skipped: T_all.csv" in run(f"{by_a_shell} {FIT} -o T_all.csv").out


def test_a_command_keeps_a_saved_result_that_it_reads(run):
    run(f"extract reference.txt sample.txt -d 500 {FIT} -o base.json")
    write_job("job.toml")
    with Path("job.toml").open("a") as job:
        job.write('[[layer]]\nthickness = 1\nindex = "base.json"\n')
    for command in ("extract job.toml", "fit base.json --dispersion drude"):
        assert "one of the inputs" in run(f"{command} -o base.json", 2).err


@pytest.mark.parametrize(
    "command",
    [
        "extract {files} -d 500 {fit}",
        "thickness {files} -d 500 {fit}",
        "branches {files} -d 500 {fit} --orders 0 0",
        "fit {files} -d 500 {fit} --dispersion drude",
        "series {files} -d 500 {fit}",
        "fit j*.toml {files} --band 0.4 2 --free slab.n",
        "gauge j*.toml {files} --layer slab",
    ],
)
def test_every_command_expands_patterns_and_knows_its_own_tables(run, command):
    Path("job.toml").write_text('layer = [{ name = "slab", thickness = 500, index = "2+0.01j" }]')
    run(command.format(files="ref*.txt sampl?.txt", fit=FIT) + " -o out.csv")
    assert is_own_result("out.csv")
    assert not is_own_result("sample.txt")


def test_the_other_commands_expand_patterns(run):
    for seed, name in enumerate("abcd", start=1):
        air = ts.simulate(SLAB, 2, noise=1e-4, seed=seed).reference
        np.savetxt(f"air_{name}.dat", np.c_[air.time, air.field])
    for name in "ab":
        run(f"extract *.txt -d 500 {FIT} -o {name}.json")
    assert "b: " in run("compare ?.json --plot both.png").out
    assert run("inspect air_*").out.count("Trace:") == 4
    calibration = "calibrate ref*.txt sample.txt -d 500 --index 2+0.01j --references air_*"
    assert "Drift between two scans" in run(calibration).out
    assert "No file matches c*.json" in run("compare c*.json --plot both.png", 2).err


@pytest.mark.usefixtures("temperatures")
def test_a_pattern_of_references_is_not_taken_for_samples(run):
    for kelvin in (5, 10, 100):
        shutil.copy("reference.txt", f"air_{kelvin}.csv")
    for more in ("", "--many-references", "--many-references --column 2"):
        run(f"series air_*.csv T_*.csv -d 500 {FIT} {more} -o out.h5")
        assert ts.SeriesResult.load("out.h5").names == ("T_5.csv", "T_10.csv", "T_100.csv")


def test_several_jobs_each_run_and_a_bad_one_stops_no_other(run):
    write_job("thin.toml", 500)
    write_job("lost.toml", sample="lost.txt")
    write_job("thick.toml", 505)
    printed = run(f"extract thin.toml lost.toml thick.toml {FIT} -o out.csv", 2)
    assert "== thick.toml ==" in printed.out
    assert "error: lost.toml: [measurement]: There is no file lost.txt" in printed.err
    for name, thickness in (("thin", 500), ("thick", 505)):
        n = np.median(index_in(f"out-{name}.csv").real)
        assert n == pytest.approx(1 + 500 / thickness, abs=3e-3)
    assert "Several jobs cannot" in run("extract th*.toml -o -", 2).err


def test_one_job_does_not_overwrite_the_traces_of_a_later_one(run):
    shutil.copy("sample.txt", "out-a.csv")
    write_job("a.toml")
    write_job("b.toml", sample="out-a.csv")
    assert "out-a.csv is one of the inputs" in run(f"extract ?.toml {FIT} -o out.csv", 2).err
    assert Path("out-a.csv").read_bytes() == Path("sample.txt").read_bytes()


def test_jobs_of_one_name_are_told_apart_by_their_folders(run):
    for folder in ("dry", "wet"):
        Path(folder).mkdir()
        write_job(f"{folder}/job.toml")
    run(f"extract */job.toml reference.txt sample.txt {FIT} -o out.csv")
    assert sorted(map(str, Path().glob("out*"))) == ["out-dry.csv", "out-wet.csv"]


def test_an_archive_gives_the_numbers_of_its_job(run):
    write_job("job.toml")
    ts.Instrument(delay_std=0.001).save("bench.toml")
    run(f"extract job.toml {FIT} -o plain.csv")
    pack("job.zip", "job.toml", "bench.toml", "reference.txt", "sample.txt")
    run(f"extract job.zip {FIT} -o out.csv")
    assert Path("out.csv").read_text() == Path("plain.csv").read_text()
    assert f"Sample:    job.zip{os.sep}sample.txt" in run("inspect job.zip").out


def test_an_archive_of_several_jobs_and_a_damaged_one(run):
    write_job("a.toml")
    write_job("b.toml", sample="lost.txt")
    pack("jobs.zip", "a.toml", "b.toml", "reference.txt", "sample.txt")
    assert f"error: jobs.zip{os.sep}b.toml" in run(f"extract jobs.zip {FIT} -o out.csv", 2).err
    assert Path("out-a.csv").exists()
    content = Path("jobs.zip").read_bytes()
    Path("holed.zip").write_bytes(content[:2000] + bytes(500) + content[2500:])
    Path("cut.zip").write_bytes(content[:2000])
    for name in ("holed.zip", "cut.zip"):
        assert f"error: {name} is a damaged" in run(f"extract {name}", 2).err


@pytest.mark.usefixtures("temperatures")
def test_inspect_takes_jobs_and_saved_results(run):
    write_job("slab.toml")
    printed = run("inspect slab.toml --plot traces.png").out
    for words in ("thzstack extract", "Reference: reference.txt", "slab, 500 um, unknown"):
        assert words in printed
    assert "Series: 3 traces along T" in run("inspect job.toml").out
    assert "--column goes with a file of traces" in run("inspect job.toml --column 2", 2).err
    run(f"extract slab.toml {FIT} -o out.json")
    run(f"series job.toml {FIT} -o out.h5")
    run(f"series job.toml {FIT} -o out.csv")
    printed = run("inspect out.*").out
    for words in ("a saved Result, as JSON", "a saved SeriesResult", "as CSV, with 15 rows"):
        assert words in printed


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/stored/*-[1-9].json")), ids=lambda path: path.name
)
def test_inspect_takes_every_kind_of_result(run, path):
    assert "a saved " in run(f"inspect {shutil.copy(path, 'saved.json')}").out


def test_the_pipe_gets_utf_8_whatever_the_code_page(run):
    for name in ("α_1.txt", "α_2.txt"):
        shutil.copy("sample.txt", name)
    words = f"-m thzstack series reference.txt α_*.txt -d 500 {FIT} -o -".split()
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, *words], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "α_2.txt" in done.stdout.decode("utf-8")
