"""Good data that resembles a misread file, or an ambiguous branch, keeps its valid points."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, quietly
from thzstack.checks import traces
from thzstack.preparation import branch_choice


def codes(result):
    return {warning.code for warning in result.warnings}


@pytest.mark.parametrize(
    ("conductance", "scattering_time", "width"), [(2.0, 10.0, 0.4), (1e-3, 0.4, 0.4)]
)
def test_an_inductive_sheet_may_advance_the_pulse(conductance, scattering_time, width, monkeypatch):
    """The first is a grid of wires, and the second graphene. Both stand free."""
    sheet = conductance / (1 - 2j * np.pi * oracle.FREQUENCY * scattering_time)
    scan = oracle.record([1.0, 1 / (1 + 376.73 * sheet / 2)], 25, incident=oracle.pulse(width))
    stack = ts.Stack([ts.Layer("sheet", 0.01, ts.Unknown())])

    def alarms():
        steady = ts.Instrument(delay_std=0, gain_std=0)
        result = quietly(ts.extract, scan, stack, (0.3, 1.2), fitter=NEWTON, instrument=steady)
        return codes(result) & {"time-reversed"}

    assert not alarms()
    monkeypatch.setattr(traces, "_greatest_lead_by_sheet", lambda pair: 0.0)
    assert alarms()


def test_a_chirped_pulse_is_not_upside_down(shared, monkeypatch):
    files = [shared / f"files/teraflash-{name}.csv" for name in ("idle-channel", "with-reference")]
    scan = ts.read_measurement(*files, column=2)
    stack = ts.Stack([ts.Layer("plate", "7 mm", ts.Unknown())])
    assert "upside-down" not in codes(quietly(ts.extract, scan, stack, fitter=NEWTON))
    monkeypatch.setattr(traces, "_MIN_IN_PHASE", 0)
    assert "upside-down" in codes(quietly(ts.extract, scan, stack, fitter=NEWTON))


def test_a_branch_that_the_tests_agree_on_is_settled_despite_a_loss_of_light(monkeypatch):
    sample = oracle.Sample([(1600, oracle.lorentz(7.1, [(0.256, 0.008, 0.73)]))])
    passed = oracle.amplitudes(sample.layers)[1] * oracle.drift(-1600 / oracle.C, gain=0.75)
    scan = oracle.record([1.0, passed], 35, noise=1e-4)
    result = quietly(ts.extract, scan, sample.stack, BAND, fitter=NEWTON)
    assert result.valid.mean() > 0.8
    assert not oracle.wrong_turns(result, sample).any()
    monkeypatch.setattr(branch_choice, "_WORSE_THAN_AGREED", np.inf)
    assert "branch-in-doubt" in codes(quietly(ts.extract, scan, sample.stack, BAND, fitter=NEWTON))
