"""``thzstack fit`` with free parameters, and what it shares with ``thzstack gauge``."""

import re

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import write_scan
from tests.studies.model_fit.samples import BAND, series_of, slab, slab_scan
from thzstack.cli import main
from thzstack.display import with_error

JOB = """
measurement = { reference = "reference.txt", sample = "sample.txt" }
layer = [{ name = "slab", thickness = 420, index = 3.3 }]
fit = { band = [0.3, 2.0], fitter = "newton" }
"""
UNKNOWN = JOB.replace("420, index = 3.3", '400, index = "unknown"')
LINE = JOB.replace("reference.txt", "air.txt").replace("sample.txt", "line.txt")
TASK = '[parameters]\nfree = ["slab.thickness", "slab.n"]\n'
INDICES = [3.3, 3.35, 3.4]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path, slab_scan())
    reference, line = series_of(INDICES)
    np.savetxt("air.txt", np.column_stack([reference.time, reference.field]))
    np.savetxt("line.txt", np.column_stack([line.time, *line.fields]))

    def run(job, words, status=0):
        (tmp_path / "job.toml").write_text(job, encoding="utf-8")
        assert main(words.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (TASK, ""),
        ("", "--free slab.thickness --free slab.n"),
        ('[parameters.free]\nslab.thickness = { max = "0.5 mm" }\n"slab.n" = {}', ""),
    ],
)
def test_a_job_or_the_options_name_the_parameters(run, tmp_path, table, words):
    printed = run(JOB + table, f"fit job.toml {words} -o fit.json --plot fit.png")
    fit = ts.ModelFit.load("fit.json")
    assert fit.values == pytest.approx({"slab.thickness": 400, "slab.n": 3.42}, rel=1e-3)
    thickness = with_error(fit.values["slab.thickness"], fit.errors["slab.thickness"])
    assert f"slab.thickness = {thickness} um" in printed.out
    assert not printed.err
    assert (tmp_path / "fit.png").exists()


def test_an_option_keeps_the_tables_limits(run):
    table = '[parameters.free]\n"slab.thickness" = { min = 425 }\n"slab.n" = {}'
    run(JOB + table, "fit job.toml --free slab.thickness -o fit.json")
    assert ts.ModelFit.load("fit.json").values == pytest.approx({"slab.thickness": 425})


def test_observations(run):
    both = "".join(f'[[observation]]\nname = "{x}"\n' for x in "ab")
    scan = slab_scan(seed=1)
    np.savetxt("weak.txt", np.column_stack([scan.sample.time, 0.9 * scan.sample.field]))
    job = JOB + TASK.replace('"]', '", "b.gain"]') + both + 'measurement = { sample = "weak.txt" }'
    run(job, "fit job.toml -o fit.json")
    values = ts.ModelFit.load("fit.json").values
    assert list(values.values()) == pytest.approx([400, 3.42, 0.9], rel=0.01)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ('shared = ["slab.thickness"]\n[series]\nsample = "line.txt"', ""),
        ("", "--series --shared slab.thickness --workers 2"),
    ],
)
def test_a_series(run, tmp_path, table, words):
    printed = run(LINE + TASK + table, f"fit job.toml {words} -o fit.json")
    values = ts.ModelFit.load("fit.json").values
    assert values["slab.n"] == pytest.approx(INDICES, abs=2e-3)
    assert isinstance(values["slab.thickness"], float)
    assert "0 flagged" in printed.out
    assert not list(tmp_path.glob("*.chunks"))


def test_gauge_takes_the_jobs_own_files_as_a_series(run):
    run(LINE, "gauge job.toml --series --layer slab -o map.json")
    found = ts.ThicknessMap.load("map.json")
    assert found.shape == (3,)
    assert found.values["slab"][0] == pytest.approx(400, abs=0.1)


def test_an_effective_mass_gives_the_carriers(run, tmp_path):
    write_scan(tmp_path, slab_scan(index=oracle.drude(11.7, 40, 0.2)))
    printed = run(UNKNOWN, "fit job.toml --dispersion drude --effective-mass 0.26 -o fit.json")
    found = re.findall(r"(?:density|mobility) = (\S+) ± (\S+)", printed.out)
    values, errors = np.array(found, float).T
    assert values == pytest.approx([1.845e15, 1353], rel=0.01)
    expected = [x[1] for x in ts.DispersionFit.load("fit.json").carriers(0.26).values()]
    assert errors == pytest.approx(expected, rel=0.05)


def test_free_parameters_give_carriers_draws_and_their_figures(run, tmp_path):
    write_scan(tmp_path, slab_scan(index=oracle.drude(11.7, 40, 0.2), noise=1e-3).cropped((16, 32)))
    job = JOB.replace("420, index = 3.3", '400, index = { model = "drude" }')
    words = "--effective-mass 0.26 --sample 200 --corner c.png --plot p.png --quantity conductivity"
    printed = run(job, f"fit job.toml --free slab.* {words}").out
    assert float(re.findall(r"mobility = (\S+)", printed)[0]) == pytest.approx(1353, rel=0.03)
    low, high = re.findall(r"(?s)200 draws.*?slab.conductivity +\S+ +(\S+) to (\S+)", printed)[0]
    assert 39 < float(low) < float(high) < 41
    assert {"c.png", "p.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("name", ["series.h5", "one.json"])
def test_a_series_result_points_to_the_remedy(run, name):
    result = ts.extract_series(*series_of(INDICES), slab(400, ts.Unknown()), BAND)
    (result if name == "series.h5" else result[0]).save(name)
    message = run(JOB, f"fit {name} --dispersion drude", 2).err
    assert "keeps no traces" in message
    assert "--free" in message


@pytest.mark.parametrize(
    ("job", "words", "message"),
    [
        (JOB, "--free slab.thick", "no parameter 'slab.thick'"),
        (JOB + "[parameters]", "", "[parameters]: say what to fit"),
        (JOB + TASK.replace("free", "fre"), "", "Did you mean 'free'"),
        (JOB + "[parameters]\nfree = 3", "", "Name the parameters"),
        (JOB + TASK, "--workers 2", "only with a series"),
        (JOB + TASK, "--shared slab.n", "--series"),
        (LINE + TASK, "--series --shared slab.k", "'slab.k', which is not free"),
        (LINE + TASK, "--series --workers 0", "--workers"),
        (JOB + TASK, "--effective-mass 0.26", "need a Drude"),
        (JOB + TASK, "--sample 0", "--sample must be at least 1"),
        (JOB + TASK, "--corner corner.png", "Add --sample"),
        (JOB + TASK, "--sample 10 --corner corner.txt", "End the name in .png"),
        (LINE + TASK, "--series --sample 10", "fit[3].sample()"),
        (JOB, "--free slab.n --dispersion drude", "--dispersion fits a dispersion model"),
        (UNKNOWN, "--dispersion drude --series", "--series goes with free parameters"),
        (UNKNOWN, "--dispersion drude --workers 2", "--workers goes with free parameters"),
        (JOB + TASK + "[[observation]]\n[[observation]]", "--series", "--series"),
        (JOB, "", "--free"),
        (JOB + TASK, "-o fit.h5", "End the name in .csv"),
    ],
)
def test_a_mistake_is_named(run, job, words, message):
    printed = run(job, f"fit job.toml {words}", status=2)
    assert message in printed.err
    assert "Traceback" not in printed.err
