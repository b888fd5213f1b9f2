"""The arithmetic of responses, against the same arithmetic on numbers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import thzstack as ts
from tests.oracle import C
from thzstack.optics.response import as_response, fraction_of
from thzstack.optics.transfer import TransferTerms
from thzstack.sample.multilayer import filled
from thzstack.sample.numeric import chain_of, optics_of

FREQUENCY = np.linspace(0.2, 2.0, 7)
PLATE = ts.Stack([ts.Layer("plate", 300, ts.Unknown())])
STACKS = [
    PLATE,
    ts.Layer("window", 200, 2.1) + PLATE + ts.Sheet("sheet", 1e-3),
    PLATE + ts.Layer("gap", 50, 1) + ts.Layer("other", 120, ts.Unknown()),
    PLATE.replace("plate", index=ts.Magnetic(ts.Unknown(), 1.5 + 0.1j)),
    PLATE.replace("plate", index=ts.Graded(ts.Unknown(), 3.0, 20)),
]
#: Each takes r, t, the first pulse of each, and the mirror's reflection.
FORMULAS = [
    lambda r, t, r0, t0, mirror: r + t**2 * mirror,
    lambda r, t, r0, t0, mirror: r + t**2 * mirror / (1 - r * mirror),
    lambda r, t, r0, t0, mirror: t + t**3 * mirror**2,
    lambda r, t, r0, t0, mirror: r - r0,
    lambda r, t, r0, t0, mirror: (t - t0) / t0,
    lambda r, t, r0, t0, mirror: r - r0 + t**2 * mirror,
    lambda r, t, r0, t0, mirror: 2 / t**-2 + t**0 - np.square(t) * FREQUENCY,
    lambda r, t, r0, t0, mirror: FREQUENCY - FREQUENCY * r + np.float64(2) / (3 + r),
]


def optics(stack):
    """With timed echoes, as the gated model has them."""
    return optics_of(stack, FREQUENCY, chain_of(stack), [2.1] * (len(stack) + 2), 1e4)


def parts(stack, *incidence):
    whole, first = optics(stack), optics(stack).without_echoes()
    return [
        amplitude(side, *incidence)
        for side in (whole, first)
        for amplitude in (ts.Optics.reflection, ts.Optics.transmission)
    ]


def value_at(response, index):
    terms = TransferTerms.of(response, as_response(1, FREQUENCY))
    sums = (
        side.weighted(lambda delays: np.ones((*delays.shape, 1)), np.ones(1))
        for side in (terms.on_reference, terms.on_sample)
    )
    return terms.summed(*sums).transfer(np.full((1, FREQUENCY.size), index))[0]


@settings(max_examples=100)
@given(
    st.sampled_from(STACKS),
    st.sampled_from(FORMULAS),
    st.sampled_from([(0, "s"), (40, "s"), (40, "p")]),
    st.builds(complex, st.floats(1.2, 5), st.floats(0, 0.3)),
)
def test_a_formula_of_responses_equals_that_of_their_values(stack, formula, incidence, index):
    known = [part.values() for part in parts(filled(stack, ts.Constant(index)), *incidence)]
    expected = formula(*known, -np.exp(2j * np.pi * FREQUENCY * 7))
    response = formula(*parts(stack, *incidence), as_response(-1, FREQUENCY).delayed(7))
    assert_allclose(value_at(response, index), expected, rtol=1e-7, atol=1e-10)


def test_without_echoes_leaves_the_first_pulse_of_the_chosen_layers():
    stack = ts.Stack([ts.Layer("coat", 20, 1.5), ts.Layer("window", 900, 2.1)])
    assert_allclose(optics(stack).without_echoes().reflection().values(), -0.2)
    coated = ts.Stack(stack.layers[:1], back=2.1).reflection(FREQUENCY)
    assert_allclose(optics(stack).without_echoes(2).reflection().values(), coated)
    with pytest.raises(ts.InputError, match="no layer 3"):
        optics(stack).without_echoes(3)


def test_a_difference_starts_with_the_first_pulse_that_is_left():
    r, _, front, _ = parts(ts.Stack([ts.Layer("window", 2000, 2.1)], back=ts.Unknown()))
    later = fraction_of(r - front)
    assert later.path.delay == pytest.approx(2 * 2.1 * 2000 / C)
    assert (later.numerator.earliest, later.first_touch) == (0, 0)
    _, t, _, first = parts(PLATE)
    assert fraction_of(t - first).path.distance == pytest.approx(3 * 300)


def test_a_sum_does_not_repeat_the_echoes_that_both_parts_share():
    r, t, *_ = parts(PLATE)
    assert fraction_of(r - t**2).denominator.equals(fraction_of(t**2).denominator)


@pytest.mark.parametrize(
    ("write", "cure"),
    [
        (lambda plate: plate.reflection() + plate.transmission(), r"even number.*\*\* 2"),
        (lambda plate: 0.1 + plate.transmission(), "use fit_model"),
        (lambda plate: plate.transmission(10) + plate.transmission(30), "the same angle"),
        (lambda plate: plate.transmission() ** 0.5, "whole powers"),
        (lambda plate: plate.transmission() ** 10**6, "whole powers up to"),
        (lambda plate: abs(plate.transmission()), "abs cannot be applied"),
        (lambda plate: np.exp(plate.transmission()), r"response\.delayed\(ps\)"),
        (lambda plate: plate.transmission() - "mirror", "must be a Response"),
    ],
)
def test_what_cannot_be_expressed_says_what_to_write(write, cure):
    with pytest.raises(ts.InputError, match=cure):
        write(optics(PLATE))
