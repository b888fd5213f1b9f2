"""Fits through thick windows in a converging beam, against the oracle's sum of plane waves."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.studies.model_fit.samples import fitted

WINDOW = (1500.0, 1.95)
LIQUID = 3.0, [(1.5, 0.25)]
TRUTH = {"gap.background": 3.0, "gap.strength": 1.5, "gap.relaxation_time": 0.25}


def cuvette_fit(degrees, **keywords):
    full, empty = (
        oracle.converging_scan([WINDOW, (100.0, index), WINDOW], degrees, noise=1e-4, seed=seed)
        for seed, index in enumerate([oracle.debye(*LIQUID), 1.0])
    )
    window = ts.Layer("window", *WINDOW)
    gap = ts.Layer("gap", 100, ts.Debye(1.4, 0.2, background=3.3), thickness_std=2)
    stack = ts.Stack([window, gap, window])
    scan, reference = ts.Measurement(empty.sample, full.sample), stack.replace("gap", index=1)
    return fitted(scan, stack, ["gap.*"], reference=reference, **keywords)


@pytest.mark.parametrize(
    ("degrees", "is_stated"),
    [(5, False), (11, False), (11, True)],
    ids=["slight", "wide", "stated"],
)
def test_a_liquid_between_thick_windows_is_found_in_a_converging_beam(degrees, is_stated):
    fit = cuvette_fit(degrees, instrument=ts.Instrument(convergence=degrees if is_stated else None))
    for name, true in TRUTH.items():
        assert abs(fit.values[name] - true) < 3 * fit.total_errors[name] < 0.03 * true
    if not is_stated:
        assert fit.nuisance["beam"][0] == pytest.approx(np.sin(np.radians(degrees)) ** 2, rel=0.15)
