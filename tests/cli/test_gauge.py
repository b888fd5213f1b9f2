import re

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import write_scan
from tests.studies.gauging.samples import array, painted, panel
from thzstack.cli import main

JOB = """
measurement = { reference = "reference.txt", sample = "sample.txt" }
layer = [
    { name = "top", thickness = 50, index = "1.5+0.01j" },
    { name = "base", thickness = 55, index = "2.1+0.02j" },
]
back = { index = "500+500j" }
geometry = { kind = "reflection", angle = 30, mirror = true }
"""
TASK = '[gauge]\nlayers = ["top", "base"]\nspans = { base = [20, "0.09 mm"] }\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path, painted([60, 40]))

    def run(job, *words, status=0):
        (tmp_path / "job.toml").write_text(job, encoding="utf-8")
        assert main(["gauge", *words]) == status
        return capsys.readouterr()

    return run


def test_a_job_gives_thicknesses_and_a_figure(run, tmp_path):
    printed = run(JOB + TASK, "job.toml", "-o", "fit.json", "--plot", "fit.png")
    fit = ts.ThicknessFit.load("fit.json")
    assert array(fit.values) == pytest.approx([60, 40], abs=0.3)
    shown = re.search(r"base +([\d.]+) ± ", printed.out)[1]
    assert float(shown) == pytest.approx(fit.values["base"], abs=0.01)
    assert not printed.err
    assert (tmp_path / "fit.png").exists()


@pytest.mark.parametrize("command", ["gauge", "fit --free top.thickness"])
@pytest.mark.parametrize(("key", "flag"), [("fast = true", ""), ("", "--fast"), ("", "")])
def test_fast_comes_from_the_job_or_a_flag(command, key, flag, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reference, line, _ = panel((2,))
    np.savetxt("reference.txt", np.column_stack([reference.time, reference.field]))
    np.savetxt("line.txt", np.column_stack([line.time, *line.fields]))
    (tmp_path / "job.toml").write_text(f'{JOB}{TASK}[series]\nsample = "line.txt"\n{key}')
    asked = []
    monkeypatch.setattr("thzstack.regression.series.fast_rows_fitter", lambda *_: asked.append(1))
    name, *words = command.split()
    assert main([name, "job.toml", *words, *flag.split()]) == 0
    assert bool(asked) == bool(key or flag)


def test_options_overrule_the_job(run):
    words = "--layer top --span top 52 70um --band 0.3 1.5 -o fit.json"
    printed = run(JOB + TASK + '[fit]\nfitter = "newton"', "job.toml", *words.split())
    fit = ts.ThicknessFit.load("fit.json")
    assert (fit.layers, fit.settings.band) == (("top",), (0.3, 1.5))
    assert fit.values["top"] == pytest.approx(52)
    assert "on a bound, at top.thickness = 52 um" in printed.err
    assert "fitter had no effect" in printed.out


@pytest.mark.parametrize(
    ("table", "words"),
    [('[series]\nsample = "line.txt"', ""), ("", "reference.txt line.txt --series")],
)
def test_a_series_gives_a_map(run, table, words):
    reference, line, truth = panel((4,))
    np.savetxt("reference.txt", np.column_stack([reference.time, reference.field]))
    np.savetxt("line.txt", np.column_stack([line.time, *line.fields]))
    printed = run(JOB + TASK + table, "job.toml", *words.split(), "-o", "map.json")
    assert array(ts.ThicknessMap.load("map.json").values) == pytest.approx(truth, abs=0.3)
    assert "0 flagged" in printed.out


@pytest.mark.parametrize(
    ("job", "words", "message"),
    [
        (JOB, "job.toml", "job.toml: [gauge]: say whose thicknesses"),
        (JOB + TASK.replace("layers", "layer"), "job.toml", "Did you mean 'layers'"),
        (JOB + "[gauge]\nspans = [1, 2]", "job.toml", "spans is a table by layer"),
        (JOB, "job.toml --layer topp", "job.toml: The stack has no layer called 'topp'"),
        (JOB.replace('"2.1+0.02j"', '"unknown"') + TASK, "job.toml", "holds an unknown"),
        (JOB + TASK, "reference.txt sample.txt", "reference.txt is not a job file"),
        (JOB + TASK, "job.toml --workers 2", "only with a series"),
        (JOB + TASK, "job.toml -o fit.h5", "End the name in .csv"),
    ],
)
def test_a_mistake_is_named(run, job, words, message):
    assert message in run(job, *words.split(), status=2).err
