"""Each script in examples/ runs, and the figures that it prints are true.

The truth is a formula of the oracle, or a published value. None of it comes from thzstack.
"""

import re
import runpy
import sys

import numpy as np
import pytest

from tests import oracle
from tests.conftest import ROOT

# Any other example that warns fails.
warns = pytest.mark.filterwarnings("ignore::thzstack.ThzstackWarning")


@pytest.fixture
def run(request, tmp_path, monkeypatch, capsys):
    """Runs the script that the test is named after, and gives what it printed."""
    script = ROOT / "examples" / f"{request.node.name.removeprefix('test_')}.py"

    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")
        assert list(tmp_path.glob("*.png"))
        return capsys.readouterr().out

    return run


def figures(printed, pattern):
    """The numbers at each # of the pattern's first match, which must exist."""
    match = re.search(pattern.replace("#", r" *([-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)"), printed)
    assert match, f"{pattern!r} is not in:\n{printed}"
    return [float(number) for number in match.groups()]


def assert_recovered(printed, index, low, high):
    truth = index(np.arange(low, high + 0.01, 0.02))
    assert f"{truth.size} of {truth.size} frequencies valid" in printed
    medians = [np.median(truth.real), np.median(truth.imag)]
    assert figures(printed, "median n = #, k = #") == pytest.approx(medians, abs=2e-3)
    assert figures(printed, "Largest error: #")[0] < 0.01


def test_each_script_has_a_test():
    scripts = {f"test_{path.stem}" for path in ROOT.glob("examples/*.py")}
    assert scripts
    assert scripts <= globals().keys()


def test_atr_liquid(run):
    assert_recovered(run(), oracle.water, 0.3, 2.2)


def test_paint_gauge(run):
    printed = run()
    assert figures(printed, "top: # um.*\nprimer: # um") == pytest.approx([42, 36], abs=0.3)
    assert figures(printed, "runs from # to # um") == pytest.approx([42, 66], abs=1)
    assert "0 flagged" in printed


def test_sapphire_plate(run):
    printed = run()
    # At 1 THz, from the phonons of Schubert, Tiwald and Herzinger.
    assert figures(printed, "n_o = #") == pytest.approx([3.071], abs=2e-3)
    assert figures(printed, "n_e = #") == pytest.approx([3.416], abs=2e-3)


def test_ellipsometry(run):
    printed = run()
    assert_recovered(printed, oracle.debye(2.6, [(0.3, 0.1)]), 0.4, 2.0)
    assert "The physical branch is m = 0." in printed


def test_own_geometry(run):
    assert_recovered(run(), oracle.debye(2.6, [(0.3, 0.1)]), 0.4, 2.0)


def test_structured_sample(run):
    printed = run()
    assert_recovered(printed, oracle.debye(2.4, [(0.4, 0.1)]), 0.3, 2.0)
    round_trip = figures(printed, r"substrate +3000 +\d+ # +M9,10")
    assert round_trip == pytest.approx([2 * 1.95 * 3000 / oracle.C], abs=0.1)


def test_branch_enumeration(run):
    printed = run()
    found = [figures(printed, re.escape(f"m = {m:+d}") + ": n = #")[0] for m in range(-2, 3)]
    assert found[2] == pytest.approx(1.8, abs=1e-3)
    # Eq. 13. The echoes, which it leaves out, move the other branches a little.
    assert found == pytest.approx(1.8 + np.arange(-2, 3) * oracle.C / (1.5 * 600), abs=0.01)
    assert figures(printed, r"\n +0 +# +# of 10") == [37, 10]  # each run, at each frequency
    assert "The physical branch is m = 0." in printed


@warns
def test_image(run):
    printed = run()
    assert figures(printed, "Plate: median n = #, k = #") == pytest.approx([1.55, 0], abs=1e-3)
    assert figures(printed, "Inclusion: median n = #, k = #") == pytest.approx(
        [1.7, 0.02], abs=1e-3
    )
    assert figures(printed, ", # flagged") == [1]


def test_pump_probe_drude_smith(run):
    printed = run()
    truth = {"conductivity": 2500, "scattering_time": 0.08, "backscattering": -0.7}
    for name, true in truth.items():
        value, error = figures(printed, f"{name} += # ± #")
        assert abs(value - true) < 3 * error < 0.15 * abs(true)


def test_wafer_two_ways(run, shared):
    printed = run(shared / "files")
    assert figures(printed, "offset at #") == pytest.approx([-320], abs=2)
    # Pure silicon has n = 3.4175 and next to no loss. The wafer's thickness is known to about 1 %.
    for name in ("transmission", "reflection, s", "reflection, p"):
        n, k = figures(printed, f"{name} +median n #, k #")
        assert n == pytest.approx(3.4175, abs=0.035)
        assert abs(k) < 0.015
        (total,) = figures(printed, f"{name} .* total error of n #;")
        assert 0.003 < total < 0.03


@warns
def test_paper_comparisons(run, shared):
    sections = {text.partition(":")[0]: text for text in run(shared).strip().split("\n\n")}
    # The paper's Table 1: Δt in fs, n_eff, Δτ in ps, and the unknown's threshold in um.
    for name, layer, published in (
        ("water-cuvette", "water", [367, 2.1, 11, 793]),
        ("pa6-slab", "PA6", [730, 1.47, 7.5, 766]),
        ("sno2 as a full trace", "pumped SnO2", [273, 82, 6.49, 12]),
    ):
        found = figures(sections[name], rf"Δt # fs .* n_eff #, Δτ # ps\n.* {layer} #")
        assert found == pytest.approx(published, rel=0.02)
    # The median of Nelly's own result on the same files, and the handbook index of PTFE.
    truths = {"ptfe-film": ([1.43, 0], 0.05)}
    for name in ("water-cuvette", "quartz-plate"):
        table = np.loadtxt(shared / f"cases/core/{name}/nelly.csv", delimiter=",", skiprows=1)
        truths[name] = np.median(table[:, 1:3], axis=0), 0.02
    for name, (index, within) in truths.items():
        for model in ("gated", "mtmm"):
            found = figures(sections[name], f"{model} +median n #, k #")
            assert found == pytest.approx(index, abs=within), (name, model)


def test_film_and_substrate(run):
    printed = run()
    assert printed.startswith("Measurement 'thick' disagrees")
    assert figures(printed, "thick coat = #")[0] == pytest.approx(70, abs=0.05)
    frequency = np.arange(0.4, 2.01, 0.02)
    for name, index in (("film", (2.4, [(0.3, 0.1)])), ("base", (3.7, [(0.15, 0.05)]))):
        truth = np.median(oracle.debye(*index)(frequency).real)
        assert figures(printed, f"{name}: .* median n = #")[0] == pytest.approx(truth, abs=1e-3)
