"""A slow fit shows that it is at work, and Ctrl-C stops it wherever it is."""

import itertools
import sys

import attrs
import numpy as np
import pytest

import thzstack as ts
from thzstack.solvers import evolution, newton, objective, polish, progress

BAND = 0.3, 1.5
KNOWN = ts.Stack([ts.Layer("slab", 500, 2.0)])
UNKNOWN = KNOWN.replace("slab", index=ts.Unknown())
SCAN = ts.simulate(KNOWN, noise=1e-4)
FITS = {
    "extract": lambda: ts.extract(SCAN, UNKNOWN, BAND),
    "fit_model": lambda: ts.fit_model(SCAN, KNOWN, ["slab.n"], BAND),
    "find_thickness": lambda: ts.find_thickness(SCAN, UNKNOWN, band=BAND),
    "fit_thicknesses": lambda: ts.fit_thicknesses(SCAN, KNOWN, ["slab"], band=BAND),
    "extract_joint": lambda: ts.extract_joint([ts.Observation(SCAN, UNKNOWN)], BAND),
}


@pytest.fixture
def terminal(monkeypatch):
    """Pretend that someone watches, and that every fit is slow."""
    monkeypatch.setattr(progress, "has_viewer", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_TIME", 0.0)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.usefixtures("terminal")
def test_a_slow_fit_counts_its_steps(name, capsys):
    FITS[name]()
    assert "steps so far" in capsys.readouterr().err


@pytest.mark.usefixtures("terminal")
def test_progress_can_be_switched_off(capsys):
    ts.fit_model(SCAN, KNOWN, ["slab.n"], BAND, progress=False)
    assert not capsys.readouterr().err


def test_a_quick_fit_and_a_log_file_get_no_count(monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # which another test may import
    monkeypatch.setattr(progress, "_QUIET_TIME", 0.0)
    FITS["extract"]()
    monkeypatch.setattr(progress, "has_viewer", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_TIME", np.inf)
    FITS["extract"]()
    assert not capsys.readouterr().err


@pytest.mark.parametrize("solver", [evolution, newton, objective, polish])
def test_ctrl_c_passes_through_each_solver(solver, monkeypatch):
    def press_ctrl_c():
        raise KeyboardInterrupt

    monkeypatch.setattr(solver, "count_step", press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        FITS["fit_model" if solver is objective else "extract"]()


def test_ctrl_c_stops_a_fit_of_a_users_material_at_any_call():
    """Its errors count as out of bounds, and lmfit and pygad have handlers of their own."""
    calls, last_call = itertools.count(), np.inf

    @attrs.frozen
    class Plastic(ts.Material):
        n: float

        def index(self, frequency):
            if next(calls) == last_call:
                raise KeyboardInterrupt
            return np.full(np.shape(frequency), self.n + 0j)

    def fit():
        ts.fit_model(SCAN, KNOWN.replace("slab", index=Plastic(2.001)), ["slab.n"], BAND)

    fit()
    for last_call in np.linspace(0, next(calls) - 1, 8).astype(int):
        calls = itertools.count()
        with pytest.raises(KeyboardInterrupt):
            fit()
        assert next(calls) == last_call + 1
