import csv
import os
import re
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

import thzstack as ts
from tests.cli.test_commands import SLAB_FILES, index_in, run  # noqa: F401
from tests.conftest import ROOT
from tests.helpers import SLAB
from thzstack.cli import common, extract

# ruff: noqa: F811

FAST = f"{SLAB_FILES} --fitter newton"


def write_matrix(name, source, count):
    times, field = np.loadtxt(source).T
    np.savetxt(name, np.column_stack([times, *(field * (1 + 1e-5 * x) for x in range(count))]))


@pytest.mark.parametrize(
    "command",
    [
        f"extract {FAST}",
        f"branches {FAST} --orders 0 0",
        f"thickness {FAST}",
        f"fit {FAST} --dispersion drude",
        f"series {FAST}",
        "calibrate reference.txt sample.txt -d 0.5mm --index 2+0.01j",
    ],
)
def test_every_command_prints_its_layers_and_can_write_to_a_pipe(run, command):
    printed = run(f"{command} -o -")
    assert re.search(r"slab +500 um +(unknown|n = 2, k = 0.01)", printed.err)
    if command.startswith("calibrate"):
        assert "convergence" in str(tomllib.loads(printed.out))
    else:
        (width,) = {len(row) for row in csv.reader(printed.out.splitlines())}
        assert width > 2
    assert sorted(path.name for path in Path().iterdir()) == ["reference.txt", "sample.txt"]


def test_the_pipe_gets_the_table_that_a_file_would(run):
    assert "500 um" in run(f"extract {FAST} -o out.csv").out
    spelt = "reference.txt sample.txt -d 500 --band 400GHz 2 --step 200GHz --fitter newton"
    assert run(f"extract {spelt} -o -").out == Path("out.csv").read_text()
    assert not run(f"extract {FAST} --band 400 2000 -o -", 2).out


@pytest.mark.parametrize("command", ["extract", "series", "thickness", "fit --dispersion drude"])
def test_the_figure_shows_the_quantity(run, command, monkeypatch):
    figures = []
    monkeypatch.setattr(common, "save_figure", lambda figure, _: figures.append(figure))
    run(f"{command} {FAST} --plot out.png --quantity permittivity")
    assert any(axes.get_ylabel().startswith("Permittivity") for axes in figures[0].axes)
    assert "Add --plot" in run(f"{command} {FAST} --quantity permittivity", 2).err
    assert "Did you mean" in run(f"{command} {FAST} --plot out.png --quantity absorbtion", 2).err


def test_thickness_saves_n_and_k_at_the_thickness_found(run):
    run("thickness reference.txt sample.txt -d 520 --band 0.4 2 --result nk.csv")
    assert np.median(index_in("nk.csv")) == pytest.approx(2 + 0.01j, abs=5e-3)
    failed = run("thickness reference.txt sample.txt -d 520 --span 510 530 --result no.csv", 2)
    assert "no.csv was not written" in failed.err
    assert "same file" in run(f"thickness {FAST} -o a.csv --result a.csv", 2).err


def test_a_series_names_its_files_and_says_when_it_saves_nothing(run):
    command = "series reference.txt sample.txt sample.txt -d 500"
    printed = run(command).out
    assert "not saved" in printed
    assert printed.count("sample.txt") == 2
    assert "not saved" not in run(f"{command} -o out.h5").out
    assert ts.SeriesResult.load("out.h5").names == ("sample.txt", "sample.txt")


@pytest.mark.parametrize(("heading", "status"), [("", 0), ("time 5K 10K 20K\n", 2)])
def test_a_matrix_of_references_gets_the_flag_as_its_cure(run, heading, status):
    write_matrix("samples.txt", "sample.txt", 3)
    write_matrix("references.txt", "reference.txt", 3)
    Path("references.txt").write_text(heading + Path("references.txt").read_text())
    command = "series references.txt samples.txt -d 500 --band 0.4 2"
    assert "add --many-references" in run(command, status).err
    assert "--many-references" not in run(f"{command} --many-references").err


def test_running_out_of_memory_gives_one_line(run, monkeypatch):
    def greedy(_):
        raise MemoryError

    monkeypatch.setattr(extract, "report", greedy)
    (line,) = run(f"extract {FAST}", 2).err.splitlines()
    assert line.startswith("error: The memory ran out. Use a larger --step")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_sigterm_stops_the_workers_and_keeps_the_chunks(run):
    write_matrix("samples.txt", "sample.txt", 200)
    start = (
        "import sys; from thzstack.cli import main; "
        "from thzstack.studies import series as extraction;"
        "extraction.CHUNK_VALUES = 1; sys.exit(main())"
    )
    words = "series reference.txt samples.txt -d 500 --fitter population --workers 2 -o out.h5"
    with subprocess.Popen(
        [sys.executable, "-c", start, *words.split()],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while process.poll() is None and not list(Path().glob("out.h5.chunks/thzstack-*")):
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        # The workers share this pipe, so it closes only once they have all gone.
        try:
            _, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    assert (process.returncode, errors) == (143, "error: terminated.\n")
    assert 0 < len(list(Path().glob("out.h5.chunks/*"))) < 200
    assert not Path("out.h5").exists()


def test_an_interrupt_does_not_wait_for_tasks_that_are_still_being_sent():
    program = """
import argparse, time
from thzstack.cli.workers import executor
with executor(argparse.Namespace(scheduler=None, workers=2)) as pool:
    busy = [pool.submit(time.sleep, 100) for _ in range(2)]
    large = pool.submit(len, bytes(1 << 20))
    while not large.running():
        time.sleep(0.01)
    raise SystemExit(7)
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, timeout=60, check=False)
    assert done.returncode == 7


def test_references_keep_their_places_beside_samples_with_coordinates(run):
    for kelvin in (10, 100, 5):
        scan = ts.simulate(SLAB, 2, ts.gaussian_pulse(centre=5 + kelvin / 100))
        for name, trace in (("r", scan.reference), ("s", scan.sample)):
            np.savetxt(f"{name}_{kelvin}.txt", np.column_stack([trace.time, trace.field]))
    Path("job.toml").write_text(
        'layer = [{ thickness = 500, index = "unknown" }]\n'
        'series.reference = ["r_10.txt", "r_100.txt", "r_5.txt"]\n'
        'series.sample = ["s_10.txt", "s_100.txt", "s_5.txt"]\n'
        "series.coordinates = { T = [10, 100, 5] }\n"
    )
    run("series job.toml --band 1 1 -o out.csv")
    np.testing.assert_allclose(index_in("out.csv"), [2] * 3, atol=1e-3)


def test_saved_results_are_compared(run, monkeypatch):
    run(f"extract {FAST} -o dry.json")
    run(f"extract {FAST} -o dry.csv")
    write_matrix("matrix.txt", "sample.txt", 2)
    run("series reference.txt matrix.txt -d 500 -o scan.h5")
    run("compare dry.json scan.h5 --plot real.png")
    assert Path("real.png").read_bytes().startswith(b"\x89PNG")
    figures = []
    monkeypatch.setattr(common, "save_figure", lambda figure, _: figures.append(figure))
    run("compare dry.json scan.h5 --plot a.png --quantity loss-tangent")
    run("compare scan.h5 --label cold --label warm --plot a.png")
    first, second = ([x.get_text() for x in figure.legends[0].get_texts()] for figure in figures)
    assert first[:3] == ["dry", "scan, Trace 0", "scan, Trace 1"]
    assert second[:2] == ["cold", "warm"]
    assert "tan" in figures[0].axes[1].get_ylabel()
    run(f"extract {FAST} --model spm -o other.json")
    assert "smoothed to 1 THz" in run("compare dry.json other.json --smooth 1 --plot a.png").out
    assert [x.get_text() for x in figures[-1].legends[0].get_texts()][:2] == ["gated", "spm"]
    assert "dry.csv is a table" in run("compare dry.json dry.csv --plot a.png", 2).err


def test_a_finished_series_leaves_no_draft_of_a_chunk(run):
    Path("out.h5.chunks").mkdir()
    Path("out.h5.chunks/.draft-0123abcd-7-0123456789ab.npz").touch()
    run(f"series {FAST} -o out.h5")
    assert not Path("out.h5.chunks").exists()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
@pytest.mark.parametrize("command", [f"extract {FAST} -o -", "inspect sample.txt", "--version"])
def test_a_full_standard_output_gives_a_message(run, command):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": ""}
    with Path("/dev/full").open("w") as full:
        words = [sys.executable, "-m", "thzstack", *command.split()]
        done = subprocess.run(
            words, stdout=full, stderr=subprocess.PIPE, text=True, env=environment
        )
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].startswith(
        "error: Cannot write to standard output: No space"
    )
    assert "Traceback" not in done.stderr
