"""Each exemption in a check spares a sample from a false alarm, which it gets without the rule."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, quietly
from thzstack.checks import registry, traces, units
from thzstack.traces import band


def codes(scan, stack, **keywords):
    result = quietly(ts.extract, scan, stack, BAND, fitter=NEWTON, **keywords)
    return {warning.code for warning in result.warnings}


def evacuated_cell():
    """A path of 30 cm, whose pulse comes a quarter of a ps sooner than through air."""
    scan = oracle.record([1.0, oracle.drift(-2.7e-4 * 3e5 / oracle.C)], 20, noise=1e-4)
    return codes(scan, ts.Stack([ts.Layer("gas", "300 mm", ts.Unknown())]))


def conducting_coat_on_a_membrane():
    sample = oracle.Sample([(0.2, 30 + 30j), (20, 1.7)], place=1)
    return codes(sample.scan(after=8, noise=1e-4), sample.stack)


def thin_coat_on_an_unknown_half_space():
    coat = ts.Layer("coat", 0.1, 1.5)
    responses = [oracle.amplitudes([(0.1, 1.5)], back=back)[0] for back in (3.42, 3.0)]
    scan = oracle.record(responses, 10, noise=1e-4, incident=oracle.pulse(width=0.5))
    return codes(scan, ts.Stack([coat], back=ts.Unknown(3.42)), geometry=ts.Reflection(0))


@pytest.mark.parametrize(
    ("sample", "module", "name", "switched_off", "alarms"),
    [
        (evacuated_cell, traces, "_MAX_THICKNESS_ERROR", 0, {"files-swapped", "time-reversed"}),
        (conducting_coat_on_a_membrane, units, "_MAX_WALL_LOSS", np.inf, {"thickness-unit"}),
        (thin_coat_on_an_unknown_half_space, band, "PERIODS_PER_PULSE", 0, {"thickness-unit"}),
    ],
)
def test_the_exemption_spares_a_false_alarm(
    sample, module, name, switched_off, alarms, monkeypatch
):
    assert not sample() & alarms
    monkeypatch.setattr(module, name, switched_off)
    assert sample() & alarms


def test_a_small_change_that_shows_gain_is_not_taken_for_a_whole_trace(monkeypatch):
    """Pumped graphene conducts less than before, so its change has the sign of gain."""
    pair = oracle.record([1.0, 0.07], 15, noise=1e-5)
    scan = ts.Measurement.from_change(pair.reference, pair.sample)
    stack = ts.Stack([ts.Sheet("graphene", ts.Unknown())])
    assert codes(scan, stack) == {"gain"}
    always = attrs.evolve(units.trace_taken_for_change, level=0)
    entries = [always if one is units.trace_taken_for_change else one for one in registry.CHECKS]
    monkeypatch.setattr(registry, "CHECKS", entries)
    assert codes(scan, stack) == {"not-differential"}
