"""Components list their own parameters, and one trial's changes agree with a batch's."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.changes import Address, Position, changed_stacks, gated_stacks
from thzstack.experiment.instrument_parameters import CONVERGENCE, DELAY
from thzstack.geometry.base import ANGLE, geometry_parameters
from thzstack.geometry.reflection import OFFSET
from thzstack.instrument.instrument import spread_of
from thzstack.regression.forward import Forward
from thzstack.sample.crystal import AXIS
from thzstack.sample.graded import DEPTH
from thzstack.sample.layer import THICKNESS, layer_parameters
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import K, N
from thzstack.sample.numeric import chain_of

LINE = ts.Lorentz(1.0, 0.2, 0.1, background=3.0)
CRYSTAL = ts.Uniaxial(3.07, 3.41, axis=30)
PUMPED = ts.Graded(5 + 2j, 3.4, 2.0)
FILM, SECOND_RAY, SET_UP = Position(0, medium=1), Position(0, medium=1, ray=1), Position(0)


def film(index, geometry=None):
    stack = ts.Stack([ts.Layer("film", 100, index)])
    return StackPair(stack, ts.Stack(), geometry or ts.Transmission())


def response(stacks, changes, sets):
    chains = chain_of(stacks.sample), chain_of(stacks.reference)
    return Forward(stacks, chains, np.linspace(0.3, 2.0, 7)).sides(changes, sets)[0]


def test_each_component_lists_its_own_parameters():
    assert list(layer_parameters(ts.Layer("film", 100, 2))) == ["thickness"]
    assert list(parameters_of(ts.Constant(2))) == ["n", "k"]
    assert list(parameters_of(LINE)) == ["centre", "width", "strength", "background"]
    assert list(parameters_of(ts.Bruggeman(2, ts.Debye())))[:2] == [
        "fraction",
        "inclusion_strength",
    ]
    assert list(parameters_of(CRYSTAL)) == ["axis"]
    assert list(parameters_of(PUMPED)) == ["depth"]
    assert not parameters_of(ts.Uniaxial(3.07, 3.41))
    assert not parameters_of(ts.material("silicon"))
    assert list(geometry_parameters(ts.Transmission())) == ["angle"]
    assert list(geometry_parameters(ts.Reflection())) == ["angle", "offset"]


@pytest.mark.parametrize(
    ("stacks", "address"),
    [
        (film(2), Address(FILM, THICKNESS)),
        (film(2), Address(FILM, N)),
        (film(2), Address(FILM, K)),
        (film(LINE), Address(FILM, parameters_of(LINE)["centre"].quantity)),
        (film(CRYSTAL), Address(FILM, AXIS)),
        (film(CRYSTAL), Address(FILM, N)),
        (film(CRYSTAL), Address(SECOND_RAY, N)),
        (film(PUMPED), Address(FILM, DEPTH)),
        (film(PUMPED), Address(FILM, K)),
        (film(PUMPED), Address(SECOND_RAY, N)),
        (film(2, ts.Transmission(20)), Address(SET_UP, ANGLE)),
        (film(2, ts.Reflection(20, mirror=True, offset=3)), Address(SET_UP, OFFSET)),
    ],
)
def test_a_batch_of_trials_agrees_with_each_changed_copy(stacks, address):
    sizes = np.array([0.0, 0.2, 0.5])
    batch = response(stacks, {address: sizes}, sizes.size)
    copies = [response(changed_stacks(stacks, {address: size}), {}, 1)[0] for size in sizes]
    np.testing.assert_allclose(batch, copies, rtol=1e-9)
    assert not np.allclose(batch[0], batch[2], rtol=1e-6, atol=0)


def test_the_gated_models_stacks_take_changes_without_any_trace():
    stacks = attrs.evolve(film(ts.Uniaxial(3.07, 3.41, axis=0)), band=(0.5, 1.5))
    changes = {
        Address(FILM, THICKNESS): 2.0,
        Address(SECOND_RAY, N): 0.09,
        Address(SET_UP, CONVERGENCE): 5.0,
        Address(SET_UP, DELAY): 0.1,
    }
    changed = gated_stacks(stacks, changes)
    assert changed.sample["film"].thickness == 102
    assert changed.sample["film"].index.value == pytest.approx(3.5)
    assert (changed.band, changed.spread) == ((0.5, 1.5), pytest.approx(spread_of(5.0)))
