"""A beam's derivative from its weights alone, against differences of the whole sum."""

import numpy as np
import pytest

import thzstack as ts
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import CONVERGENCE
from thzstack.geometry.base import ANGLE
from thzstack.instrument.instrument import spread_of
from thzstack.regression import forward
from thzstack.sample.numeric import chain_of

STACK = ts.Stack([ts.Layer("slab", 450, 3.42)])


@pytest.mark.parametrize("quantity", [ANGLE, CONVERGENCE])
@pytest.mark.parametrize(
    "geometry", [ts.Transmission(20), ts.Reflection(30, "p", mirror=True)], ids=["t", "r"]
)
def test_a_finite_difference_sends_no_wave_through_the_stack_again(geometry, quantity, monkeypatch):
    experiment = Experiment.of(0, ts.Observation(ts.simulate(STACK), STACK, geometry=geometry))
    stacks = StackPair(STACK, experiment.reference, geometry, (0.3, 1.5), spread_of(5.0))
    chains = chain_of(stacks.sample), chain_of(stacks.reference)
    model = forward.Forward(stacks, chains, np.linspace(0.3, 1.5, 40))
    address = experiment.address(quantity)

    def derivative(first, second):
        before, after = model.sides({address: np.array([first, second])}, 2)[0]
        return (after - before) / (second - first)

    central = derivative(1 - 1e-3, 1 + 1e-3)
    waves, responses_of = [], forward.responses_of
    monkeypatch.setattr(forward, "responses_of", lambda *x: waves.append(0) or responses_of(*x))
    np.testing.assert_allclose(derivative(1, 1 + 1e-7), central, atol=0.01 * np.abs(central).max())
    assert len(waves) == 2 * forward.WAVES
