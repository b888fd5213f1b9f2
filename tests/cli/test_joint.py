import numpy as np
import pytest

import thzstack as ts
from tests.studies.joint.samples import observed_set, worst
from thzstack.cli import main
from thzstack.jobs.tables import stacks_from

JOB = """
measurement = { reference = "air.txt" }
instrument = { delay_std = 0, gain_std = 0, convergence = 0 }
fit = { band = [0.4, 2.0], step = 0.1, fitter = "newton" }
joint = { thicknesses = ["thick coat"] }
dispersion = { model = "debye", unknown = "base" }

[[observation]]
name = "bare"
measurement = { sample = "bare.txt" }
layer = [{ name = "plate", thickness = 500, unknown = "base" }]

[[observation]]
measurement = { sample = "thin.txt" }
layer = [
    { name = "thin coat", thickness = 30, index = "unknown", unknown = "film" },
    { name = "plate", thickness = 500, unknown = "base" },
]

[[observation]]
measurement = { sample = "thick.txt" }
layer = [
    { name = "thick coat", thickness = 70, unknown = "film" },
    { name = "plate", thickness = 500, unknown = "base" },
]
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    observations = observed_set(after=12)
    traces = {x.name: x.scan.sample for x in observations}
    for name, trace in (traces | {"air": observations[-1].scan.reference}).items():
        np.savetxt(f"{name}.txt", np.column_stack([trace.time, trace.field]))
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def test_a_joint_job_is_smoothed(job, capsys):
    job.write_text(JOB.replace("step = 0.1,", 'step = 0.1, smooth = "400 GHz",'))
    assert main(["joint", "job.toml"]) == 0
    assert "smoothed to 400 GHz" in capsys.readouterr().out


def test_a_joint_job(job, capsys):
    job.write_text(JOB.replace("thickness = 70", "thickness = 66"))
    assert main(["joint", "job.toml", "--step", "0.2", "-o", "fit.json", "--plot", "a.png"]) == 0
    printed, fit = capsys.readouterr(), ts.JointResult.load("fit.json")
    assert not printed.err
    assert "Layers of observation 2" in printed.out
    assert "unknown 'film'" in printed.out
    assert fit.values["thick coat"] == pytest.approx(70, abs=0.02)
    assert fit.frequency.size == 9
    assert worst(fit) < 2e-3
    assert job.with_name("a.png").exists()


def test_a_model_through_a_joint_job(job, capsys):
    assert main(["fit", "job.toml"]) == 0
    background = capsys.readouterr().out.split("background")[1].split()[1]
    assert float(background) == pytest.approx(3.7, abs=1e-3)


@pytest.mark.parametrize(
    ("command", "old", "new", "message"),
    [
        ("extract", "", "", "Run `thzstack joint`"),
        ("fit air.txt", "", "", "describes several observations"),
        ("joint -o job.csv --plot air.txt", "", "", "air.txt"),
        ("joint", '"thin.txt"', '"thn.txt"', "[[observation]] 2: measurement: "),
        ("joint", "thicknesses =", "thickness =", "[joint]: unknown key 'thickness'"),
        ("joint", 'index = "unknown"', "index = 2", 'goes only with "unknown"'),
        ("joint", 'unknown = "film" }', "unknown = 3 }", "name is text"),
        ("joint", '{ sample = "bare.txt" }', '"bare.txt"', "measurement is a table"),
        ("joint", "step = 0.1", "branch = 1", "Remove branch"),
        ("joint", '["thick coat"]', '["coat"]', "job.toml: No stack has a layer called 'coat'"),
        ("joint", JOB[JOB.index("[[observation]]") :], "", "takes an [[observation]] table"),
    ],
)
def test_mistakes_give_a_message(job, capsys, command, old, new, message):
    job.write_text(JOB.replace(old, new))
    name, *rest = command.split()
    assert main([name, "job.toml", *rest]) == 2
    assert message in capsys.readouterr().err


def test_sheets_crystals_and_the_back_medium_can_be_named(tmp_path):
    crystal = {"ordinary": "unknown", "extraordinary": "unknown", "axis": 0}
    layers = [
        {"conductance": "unknown", "unknown": "metal"},
        {"thickness": 500, "index": crystal, "unknown": "sapphire"},
    ]
    stack, _ = stacks_from({"layer": layers, "back": {"unknown": "liquid"}}, tmp_path)
    assert stack[0].conductance.name == "metal"
    assert stack[1].index.extraordinary.name == "sapphire extraordinary"
    assert stack.back == ts.Unknown(name="liquid")
