"""Jobs and commands take spectra."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import thzstack as ts
from tests.files.test_spectrum_files import ANGLE, DB, DEGREES, GHZ, POWER, RATIO, THZ, beam
from thzstack.cli import main

PLATE = '[[layer]]\nname = "plate"\nthickness = 1500\n'
GRID = "--band 0.3 0.9 --fitter newton"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = 1e-3 * np.random.default_rng(0).standard_normal((2, THZ.size))
    for name, field in ("open.txt", beam(THZ)), ("plate.txt", beam(THZ) * (RATIO + noise[0])):
        columns = np.c_[GHZ, abs(field), -np.angle(field)]
        np.savetxt(name, columns, header="Frequency (GHz)\tAmplitude (nA)\tPhase")
    np.savetxt("bare.txt", np.c_[GHZ, DB + noise[0], DEGREES + noise[1]])
    np.savetxt("power.txt", np.c_[THZ, POWER + noise[0]], header="f (THz)\tTransmittance")
    np.savetxt("vague.txt", np.c_[THZ, POWER**0.5, ANGLE], header="f (THz)\tT\tphase (rad)")
    s21 = RATIO.conj() + noise[0] + 1j * noise[1]
    np.savetxt(
        "plate.s2p", np.c_[GHZ, *noise, *[s21.real, s21.imag] * 2, *noise], header="GHz S RI R 50"
    )


def run(line):
    return main(shlex.split(line))


@pytest.mark.parametrize(
    "arguments",
    [
        "open.txt plate.txt",
        "plate.s2p --column S12",
        "bare.txt --headings 'f, dB, deg' --frequency-unit ghz --phase-sign 1",
    ],
)
def test_extract_from_the_files_alone(arguments, capsys):
    assert run(f"extract {arguments} -d 1.5mm {GRID} -o out.json") == 0
    assert "A delay makes the file's phase" in capsys.readouterr().out
    result = ts.Result.load("out.json")
    assert result.index == pytest.approx(2 + 0.005j, abs=1e-3)
    assert run("inspect out.json --plot out.png") == 0
    assert "Spectrum: 401 points" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "pattern"),
    [
        ("thickness", r"1(499|500)[.\d]* ±"),
        ("branches --orders -1 1", "physical"),
        ("fit --dispersion debye", "background"),
    ],
)
def test_the_other_studies(command, pattern, capsys):
    assert run(f"{command} plate.s2p -d 1500 {GRID}") == 0
    out = capsys.readouterr().out
    assert re.search(pattern, out)
    assert out.count("as Touchstone has it") == 1


def test_power_alone_is_fitted_and_not_extracted(capsys):
    job = f'measurement.sample = "power.txt"\n{PLATE}index = "1.99+0.004j"\n'
    Path("job.toml").write_text(job)
    assert run("fit job.toml --free plate.n --free plate.k -o fit.json") == 0
    fit = ts.ModelFit.load("fit.json")
    assert fit.values["plate.k"] == pytest.approx(0.005, abs=5e-5)
    assert fit.values["plate.n"] == pytest.approx(2, abs=3 * fit.errors["plate.n"])
    assert run("extract power.txt -d 1500") == 2
    assert "no phase" in capsys.readouterr().err
    assert run("fit job.toml --free plate.n --plot power.txt") == 2


def test_a_joint_job_and_its_report(capsys):
    Path("job.toml").write_text(
        f'{PLATE}index = "unknown"\n[[observation]]\nmeasurement.file = "plate.s2p"\n'
        '[[observation]]\nmeasurement = { reference = "open.txt", sample = "plate.txt" }\n'
    )
    assert run(f"joint job.toml {GRID} --step 0.1 -o out.csv") == 0
    assert np.genfromtxt("out.csv", delimiter=",", names=True)["n"] == pytest.approx(2, abs=1e-3)
    assert run("inspect job.toml --plot job.png") == 0
    assert capsys.readouterr().out.count("Spectrum: 401 points") == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("plate.s2p --plot a.png", "column 3 'S21': 401 points, 0.2 to 1 THz, with a phase"),
        ("open.txt --plot a.png", "one sweep"),
        ("power.txt --plot a.png", "power alone"),
        ("bare.txt --headings 'GHz, dB, deg'", "--phase-sign 1"),
        ("vague.txt", 'Set --headings "f (THz), amplitude, phase (rad)"'),
    ],
)
def test_inspect(arguments, words, capsys):
    assert run(f"inspect {arguments}") == 0
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("extract plate.txt -d 1500", "Give the reference's file"),
        ("extract plate.s2p -d 1500 --window 0 9", "is for traces"),
        ("extract pulse.txt plate.txt -d 1500", "two traces or two spectra"),
        ("series open.txt plate.txt open.txt -d 1500", "is a spectrum, not a trace"),
        ("calibrate plate.s2p -d 1500 --index 2", "needs a pulse"),
    ],
)
def test_mistakes(line, words, capsys):
    np.savetxt("pulse.txt", np.c_[THZ * 30, np.exp(-900 * (THZ - 0.4) ** 2)], header="Time (ps)\tE")
    assert run(line) == 2
    error = capsys.readouterr().err
    assert words in error
    assert "read_" not in error
