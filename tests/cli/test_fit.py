import csv

import pytest

from tests.helpers import write_scan
from tests.studies.test_dispersion import DOPED
from thzstack.cli import main

JOB = """\
measurement = { reference = "reference.txt", sample = "sample.txt" }
layer = [{ name = "wafer", thickness = 300, index = "unknown" }]
fit.band = [0.2, 2.0]
"""


def test_the_command(tmp_path, capsys):
    write_scan(tmp_path, DOPED.scan(25, noise=5e-4))
    job = tmp_path / "job.toml"
    job.write_text(JOB)
    table, figure, saved = (str(tmp_path / name) for name in ("fit.csv", "fit.png", "result.json"))
    assert main(["fit", str(job)]) == 2
    assert "Say which model" in capsys.readouterr().err
    job.write_text(
        JOB + '[dispersion]\nmodel = "drude"\nthicknesses = ["wafer"]\n[dispersion.parameters]\n'
        'background = { value = 11.7, vary = false }\nthickness = { max = "0.32 mm" }'
    )
    assert main(["fit", str(job), "-o", table, "--plot", figure]) == 0
    lines = (tmp_path / "fit.csv").read_text().splitlines()
    rows = {row["parameter"]: row for row in csv.DictReader(lines)}
    assert float(rows["thickness"]["value"]) == pytest.approx(300, abs=0.1)
    assert float(rows["conductivity"]["correlation_conductivity"]) == pytest.approx(1)
    assert rows["background"]["fixed"] == "1"
    assert main(["extract", str(job), "-o", saved]) == 0
    assert main(["fit", saved, "--dispersion", "drude", "--report"]) == 0
    assert "[[Correlations]]" in capsys.readouterr().out
    assert main(["fit", saved, "--dispersion", "drude", "--reverse-time"]) == 2


@pytest.mark.parametrize("flag", ["--gate-scanned", "--no-gate-scanned"])
def test_a_slab_refuses_the_flag_of_a_pump_map(tmp_path, capsys, flag):
    write_scan(tmp_path, DOPED.scan(25, noise=5e-4))
    traces = [str(tmp_path / name) for name in ("reference.txt", "sample.txt")]
    assert main(["fit", *traces, "-d", "300", "--dispersion", "drude", flag]) == 2
    assert "gate-scanned" in capsys.readouterr().err.replace("_", "-")
