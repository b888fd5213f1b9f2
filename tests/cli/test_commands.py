import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import SLAB, local_cluster, write_scan
from thzstack.cli import main
from thzstack.files.spectrum_files import SPECTRUM_KEYS
from thzstack.studies import series as extraction

SLAB_FILES = "reference.txt sample.txt -d 0.5mm --band 0.4 2 --step 0.2"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path, ts.simulate(SLAB, 2 + 0.01j, noise=1e-4))

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


def index_in(name):
    _, n, k = np.loadtxt(name, delimiter=",", skiprows=1, usecols=range(3)).T
    return n + 1j * k


def is_png(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_a_job_or_a_flag_smooths_the_result(run):
    run(f"extract {SLAB_FILES} --fitter newton -o fine.json")
    fine = ts.Result.load("fine.json")
    Path("job.toml").write_text(
        'measurement = { reference = "reference.txt", sample = "sample.txt" }\n'
        'layer = [{ thickness = 500, index = "unknown" }]\n'
        'fit = { band = [0.4, 2], step = 0.2, fitter = "newton", smooth = "0.5 THz" }\n'
    )
    assert ts.Job.load("job.toml").run().index == pytest.approx(fine.smoothed(0.5).index, abs=1e-9)
    for source in (SLAB_FILES, "job.toml"):
        assert "smoothed to 800 GHz" in run(f"extract {source} --smooth 800GHz -o out.csv").out
        assert index_in("out.csv") == pytest.approx(fine.smoothed(0.8).index, abs=1e-7)
    run("series job.toml reference.txt sample.txt sample.txt -o out.h5")
    series = ts.SeriesResult.load("out.h5")
    assert series.index[1] == pytest.approx(fine.smoothed(0.5).index, abs=1e-7)
    assert "write '500 GHz'" in run("extract job.toml --smooth 500", 2).err
    assert "must be positive" in run("series job.toml --smooth 0", 2).err


def test_demo(run):
    printed = run("demo")
    error, expected = map(
        float, re.search(r"answer: (\S+) rms; .* expect (\S+)\.", printed.out).groups()
    )
    assert error < 2 * expected < 0.01
    assert "M01·T1·T12·T2·M23·T3·T34" in printed.out
    assert (printed.err, index_in("thzstack-demo.csv").size) == ("", 101)
    assert is_png("thzstack-demo.png")


def test_init_writes_a_job_that_runs_and_never_overwrites(run):
    run("init")
    run("extract job.toml -o out.csv --plot out.png")
    assert np.median(index_in("out.csv")) == pytest.approx(2 + 0.01j, abs=1e-3)
    assert is_png("out.png")
    assert "exists already" in run("init", 2).err


def test_every_key_of_the_template_is_real(run):
    run("init")
    text = re.sub(r"(?m)^# (?=\[|\w+ = )", "", Path("job.toml").read_text())
    # These files are traces, which refuse the keys that the reader of spectra takes.
    text = re.sub(rf"(?m)^({'|'.join(SPECTRUM_KEYS)}) = .*", "", text)
    Path("job.toml").write_text(text)
    assert [layer.name for layer in ts.Job.load("job.toml").stack] == ["sample", "substrate"]


def test_a_slab_needs_no_job_file(run):
    assert "median n = 2" in run(f"extract {SLAB_FILES} -o out.json").out
    assert ts.Result.load("out.json").stack == SLAB
    run(f"extract {SLAB_FILES} --branch 1 --fitter NEWTON -o up.csv")
    assert index_in("up.csv")[3].real == pytest.approx(2.6, abs=0.02)


def test_columns_are_chosen_on_the_command_line(run):
    (time, reference), (_, sample) = (np.loadtxt(f"{x}.txt").T for x in ("reference", "sample"))
    np.savetxt("both.txt", np.column_stack([time, sample, reference]), header="time wafer open")
    assert "column" in run("extract both.txt -d 500", 2).err
    assert "median n = 2" in run("extract both.txt -d 500 --column open --column 2").out
    np.savetxt("clocks.txt", np.column_stack([2 * time, time, reference, sample]))
    for clock, n in ((1, 3), (2, 2)):
        run(f"extract clocks.txt -d 500 --column 3 --column 4 --time-column {clock} -o o.csv")
        assert np.median(index_in("o.csv").real) == pytest.approx(n, abs=0.05)
    run("series both.txt both.txt both.txt -d 500 --column open --column wafer --band 1 1 -o o.csv")
    np.testing.assert_allclose(index_in("o.csv"), [2 + 0.01j] * 2, atol=1e-3)


def test_one_file_with_its_thickness_is_enough(run):
    scan = ts.read_measurement("reference.txt", "sample.txt")
    ts.write_dotthz("scan.thz", ts.Measurement(scan.reference, scan.sample, thickness=500))
    assert "500 um is the one that the file records" in run("extract scan.thz -o out.csv").out
    assert np.median(index_in("out.csv").real) == pytest.approx(2, abs=1e-3)


def test_a_matlab_job_runs_and_says_what_it_leaves_out(run):
    air = '{"name": "air", "d": 0, "n": 1}'
    layers = f'[{air}, {{"name": "x", "d": 500, "n": "solve"}}, {air}]'
    settings = '{"freq_lo": 0.4, "freq_hi": 2, "freq_step": 0.2, "a_cut": 1e-5}'
    Path("nelly.json").write_text(f'{{"settings": {settings}, "sample": {layers}}}')
    assert "a_cut" in run("extract nelly.json reference.txt sample.txt -o out.csv").out
    np.testing.assert_allclose(index_in("out.csv"), 2 + 0.01j, atol=1e-3)
    assert "names no traces" in run("extract nelly.json", 2).err


def test_warnings_go_to_standard_error(run):
    (line,) = run("extract sample.txt reference.txt -d 500").err.splitlines()
    assert line.startswith("warning: The sample's pulse arrives before")


def test_branches(run):
    printed = run(f"branches {SLAB_FILES} --orders -1 1 -o all.csv --plot all.png").out
    assert "The physical branch is m = 0" in printed
    assert index_in("all.csv").size == 27
    assert (
        "2 runs found"
        in run(f"branches {SLAB_FILES} --runs 2 --workers 2 --cost-map 1 --plot cost.png").out
    )
    assert is_png("all.png")
    assert is_png("cost.png")


def test_inspect(run):
    printed = run("inspect sample.txt --plot trace.png").out
    assert re.search(r"1,?201", printed)
    assert "0.025" in printed
    assert is_png("trace.png")


@pytest.fixture
def temperatures(run):
    for kelvin in (9, 10, 100):
        trace = ts.simulate(SLAB, 2 + kelvin / 1000).sample
        np.savetxt(f"T_{kelvin}.txt", np.column_stack([trace.time, trace.field]))
    Path("job.toml").write_text(
        'measurement.reference = "reference.txt"\n'
        'series = { sample = "T_*.txt", coordinates = { T = [9, 10, 100] } }\n'
        'layer = [{ thickness = 500, index = "unknown" }]\n'
        "fit = { band = [0.4, 2], step = 0.2 }"
    )


@pytest.mark.usefixtures("temperatures")
def test_series(run):
    run("series job.toml -o out.h5 --plot out.png")
    result = ts.SeriesResult.load("out.h5")
    np.testing.assert_allclose(result.n[:, 3], [2.009, 2.01, 2.1], atol=2e-4)
    assert (result.settings.fitter, list(result.coordinates)) == (ts.NewtonFitter(), ["T"])
    run("series reference.txt T_100.txt T_9.txt -d 500 --band 1 1 --workers 2 -o out.csv")
    np.testing.assert_allclose(index_in("out.csv"), [2.1, 2.009], atol=2e-4)
    assert "describes a series" in run("extract job.toml", 2).err
    assert not list(Path().glob("*.chunks"))


@pytest.mark.usefixtures("temperatures")
def test_an_interrupted_series_resumes(run, monkeypatch):
    solved, solve_chunk = [], extraction.solve_chunk

    def interrupted_once(*arguments):
        solved.append(1)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve_chunk(*arguments)

    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 1)  # a fixed order
    monkeypatch.setattr(extraction, "CHUNK_VALUES", 1)
    monkeypatch.setattr(extraction, "solve_chunk", interrupted_once)
    monkeypatch.setattr("thzstack.batch.parallel.usable_cores", lambda: 1)  # chunks in order
    assert "interrupted" in run("series job.toml -o out.h5", 130).err
    run("series job.toml -o out.h5")
    assert (len(solved), ts.SeriesResult.load("out.h5").valid.all()) == (4, True)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.usefixtures("temperatures")
def test_series_on_a_dask_scheduler(run, tmp_path):
    with local_cluster(tmp_path, workers=1) as cluster:
        run(f"series job.toml --scheduler {cluster.scheduler_address} -o out.h5")
        assert cluster.scheduler.n_tasks > 0
    assert ts.SeriesResult.load("out.h5").valid.all()


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("extract nothing.toml", "nothing.toml"),
        ("extract reference.txt nothing.txt -d 5", "nothing.txt"),
        ("extract reference.txt sample.txt", "--thickness"),
        ("extract reference.txt sample.txt -d 0", "must be positive"),
        ("extract reference.txt sample.txt sample.txt -d 5", "one reference and one sample"),
        (f"extract {SLAB_FILES} -o none/out.csv", "no folder"),
        (f"extract {SLAB_FILES} -o out.xlsx", "End the name in .csv"),
        (f"extract {SLAB_FILES} -o out.csv --plot out.doc", "End the name in .png"),
        (f"extract {SLAB_FILES} --band 1 99", "Nyquist"),
        (f"branches {SLAB_FILES} --n-range 1 2", "--runs"),
        (f"branches {SLAB_FILES} --runs 1 --workers 0", "at least 1"),
        ("series reference.txt -d 5", "a reference and its samples"),
        ("series reference.txt T*.txt -d 5", "No file matches"),
        ("inspect .", "folder"),
    ],
)
def test_a_mistake_gives_one_line_and_writes_nothing(run, command, cause):
    (line,) = run(command, 2).err.splitlines()
    assert line.startswith("error: ")
    assert cause in line
    assert sorted(path.name for path in Path().iterdir()) == ["reference.txt", "sample.txt"]


def test_an_input_is_never_overwritten(run):
    before = Path("sample.txt").rename("sample.csv").read_bytes()
    run("init")
    Path("job.toml").write_text(Path("job.toml").read_text().replace("sample.txt", "sample.csv"))
    for command in ("extract reference.txt sample.csv -d 500", "extract job.toml"):
        assert "one of the inputs" in run(f"{command} -o sample.csv", 2).err
    assert Path("sample.csv").read_bytes() == before


@pytest.mark.parametrize(
    "command", ["", "demo", "init", "inspect", "extract", "branches", "thickness", "fit", "series"]
)
def test_help(run, capsys, command):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"] if command else [])
    assert capsys.readouterr().out.startswith(f"usage: thzstack {command}")


@pytest.mark.usefixtures("run")
def test_a_console_without_unicode():
    command = [
        sys.executable,
        "-m",
        "thzstack",
        "extract",
        *SLAB_FILES.split(),
        "--fitter",
        "newton",
    ]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, check=True
    )
    assert b"Chain: T01?T1?T12" in done.stdout
