import csv

import pytest

from tests import oracle
from tests.helpers import write_scan
from thzstack.cli import main

WAFER = oracle.Sample([(450.0, 3.42)])


@pytest.fixture(scope="module")
def wafer_scan():
    return WAFER.scan(25, noise=1e-3)


def test_the_command(wafer_scan, tmp_path, capsys):
    write_scan(tmp_path, wafer_scan)
    job, table, figure = (tmp_path / name for name in ("job.toml", "curve.csv", "curve.png"))
    job.write_text(
        'measurement = { reference = "reference.txt", sample = "sample.txt" }\n'
        'layer = [{ name = "wafer", thickness = 470, index = "unknown" }]\n'
        'fit = { band = [0.3, 1.5], fitter = "newton" }\n'
        'thickness = { layer = "wafer", span = [400, "0.5 mm"] }\n'
    )
    assert main(["thickness", str(job), "-o", str(table), "--plot", str(figure)]) == 0
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert float(rows[-1]["thickness_um"]) == 500
    assert float(rows[0]["found_um"]) == pytest.approx(450, abs=0.3)
    assert figure.stat().st_size > 10_000
    assert "±" in capsys.readouterr().out
    assert main(["thickness", str(job), "--span", "460", "0.5mm"]) == 0
    printed = capsys.readouterr()
    assert "no thickness" in printed.out
    assert "end of the span" in printed.err
    assert main(["thickness", str(job), "-o", str(tmp_path / "curve.txt")]) == 2
