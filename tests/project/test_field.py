"""The shared measurements of real instruments, and what is known of them."""

import runpy

import numpy as np
import pytest

import thzstack as ts
from tests.conftest import ROOT
from tests.helpers import NEWTON, load_case, quietly

FOLDERS = ["instrument", "roots", "everyday", "reflection"]
CASES = [
    f"{folder}/{path.parent.name}"
    for folder in FOLDERS
    for path in sorted(ROOT.parent.glob(f"shared/field/{folder}/*/expect.toml"))
]
BAND = (0.4, 1.5)
WAFER = ts.Stack([ts.Layer("wafer", 468, ts.Unknown())])


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_cases_are_there(shared, folder):
    jobs = {f"{folder}/{path.parent.name}" for path in shared.glob(f"field/{folder}/*/job.toml")}
    assert jobs
    assert jobs <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_case_holds(shared, name, capsys):
    holds = runpy.run_path(str(shared / "check-field"))["run"](shared / "field" / name)
    assert holds, capsys.readouterr().out


def silicon_pairs(shared, repeat=0):
    """Five independent pairs of one wafer, each from one repeat a side."""
    for number in range(1, 6):
        files = (
            shared / f"field/data/silicon-pairs/{number}-{x}.tims" for x in ("reference", "sample")
        )
        scan = ts.read_measurement(*files, reverse_time=True)
        yield ts.Measurement(
            *(ts.Trace(x.time, x.repeats[repeat]) for x in (scan.reference, scan.sample))
        )


def scatter_of_pairs(shared, repeat=0):
    """The scatter of n and of k over their total errors, and then over n_std and k_std."""
    results = [
        quietly(ts.extract, x, WAFER, BAND, 0.02, fitter=NEWTON)
        for x in silicon_pairs(shared, repeat)
    ]

    def ratio(name, error):
        scatter = np.std([getattr(x, name) for x in results], axis=0, ddof=1)
        return np.median(
            scatter / np.sqrt(np.mean([getattr(x, error) ** 2 for x in results], axis=0))
        )

    return [[ratio(name, f"{name}_{kind}") for name in "nk"] for kind in ("total_std", "std")]


def gauged_thicknesses(shared):
    """The name of each wafer's scan, the gauge's thickness, and what the echo gives."""
    scans = {f"pair {i + 1}": (scan, WAFER) for i, scan in enumerate(silicon_pairs(shared))}
    for name in ("toptica-gaas", "silicon-many-echoes"):
        job = load_case(shared, name)
        scans[name] = job.scan, job.stack
    for name, (scan, stack) in scans.items():
        found = quietly(ts.find_thickness, scan, stack, band=BAND, fitter=NEWTON)
        yield name, stack.layers[0].thickness, found


@pytest.mark.parametrize("repeat", range(3))
def test_independent_pairs_scatter_within_their_total_error(shared, repeat):
    of_n, of_k = scatter_of_pairs(shared, repeat)[0]
    assert 0.1 < of_n < 1.5
    assert of_k < 1.5


def test_thicknesses_lie_within_three_total_errors_of_the_gauge(shared):
    for name, gauge, found in gauged_thicknesses(shared):
        assert abs(found.thickness - gauge) < 3 * found.thickness_total_std < 0.1 * gauge, name
