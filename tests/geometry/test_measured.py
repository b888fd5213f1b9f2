"""Measured reflections: two samples against a misplaced mirror, and a gap behind a prism."""

import numpy as np
import pytest

import thzstack as ts
from tests.helpers import quietly


def run(shared, name, **keywords):
    return quietly(ts.Job.load(shared / f"field/reflection/{name}/job.toml").run, **keywords)


@pytest.mark.parametrize(
    ("name", "offset", "n"), [("painted-ceramic", -35, 2.88), ("wafer-and-mirror", -320, 3.4175)]
)
def test_the_total_error_covers_the_ripple(shared, name, offset, n):
    result = run(shared, name)
    assert result.correction.offset == pytest.approx(offset, abs=2)
    scores = (np.abs(result.n - n) / result.n_total_std)[result.valid]
    assert np.mean(scores < 2) > 0.9


def test_no_point_beyond_the_jumps_is_valid(shared):
    """With this beam the ceramic's roots jump above 2.6 THz, and then sink into the noise."""
    result = run(shared, "painted-ceramic", instrument=ts.Instrument(convergence=21.3))
    assert result.valid[(result.frequency > 0.4) & (result.frequency < 1.5)].all()
    assert np.abs(result.n - 2.89)[result.valid].max() < 0.1
    assert not result.valid[result.frequency > 3].any()


@pytest.mark.parametrize("side", "sp")
@pytest.mark.parametrize("gap", [1.4, 8.4])
def test_a_gap_behind_a_prism(shared, gap, side):
    folder = shared / "field/data/prism-gap"
    scan = ts.read_measurement(folder / f"prism_{side}.txt", folder / f"gap{gap}_{side}.txt")
    stack = ts.Stack([ts.Layer("gap", 5, 1.0)], front=3.42, back=500 + 500j)
    found = quietly(
        ts.fit_thicknesses,
        scan,
        stack,
        "gap",
        {"gap": (0, 30)},
        geometry=ts.Reflection(30, side),
        reference=ts.Stack(front=3.42, back=1.0),
    )
    assert found.values["gap"] == pytest.approx(gap, abs=0.7)
