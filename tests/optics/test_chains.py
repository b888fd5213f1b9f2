"""Chains against the `tmm` package and closed forms."""

import numpy as np
import pytest
import sympy
import tmm
from hypothesis import given
from hypothesis import strategies as st

import thzstack as ts
from tests.oracle import C
from thzstack import Interface as T
from thzstack import ModifiedInterface as M
from thzstack import Propagation as P
from thzstack.arrays import complex_exp, complex_log

FREQUENCY = np.array([0.13, 0.9, 2.7])
Z0 = 376.730313412

indices = st.builds(complex, st.floats(1, 4), st.floats(0, 0.3))
layers = st.lists(st.tuples(st.floats(0.01, 150), indices), max_size=8)


def stack_of(parts, front=1.0, back=1.0):
    return ts.Stack([ts.Layer("layer", *part) for part in parts], front, back)


def by_tmm(parts, front, back, angle, polarization):
    thicknesses = [np.inf, *(d for d, _ in parts), np.inf]
    media = [front, *(n for _, n in parts), back]
    found = [
        tmm.coh_tmm(polarization, media, thicknesses, np.radians(angle), C / f) for f in FREQUENCY
    ]
    return np.array([[x["r"], x["t"]] for x in found]).T


@given(layers, indices)
def test_normal_incidence_agrees_with_tmm(parts, back):
    r, t = by_tmm(parts, 1.0, back, 0, "s")
    stack = stack_of(parts, 1.0, back)
    np.testing.assert_allclose(stack.transmission(FREQUENCY), t, rtol=1e-12)
    np.testing.assert_allclose(stack.reflection(FREQUENCY), r, atol=1e-12)


@pytest.mark.parametrize("polarization", "sp")
def test_any_angle_agrees_with_tmm_total_internal_reflection_included(polarization):
    random, evanescent = np.random.default_rng(0), 0
    for _ in range(300):
        lossy = random.random() < 0.6
        n = random.uniform(1, 4, 8) + 1j * lossy * random.uniform(0, 0.3, 8)
        parts = list(zip(random.uniform(0.1, 80, random.integers(7)), n[2:], strict=False))
        front, back, angle = n[0].real, n[1], random.uniform(0, 88)
        evanescent += front * np.sin(np.radians(angle)) > back.real
        r, t = by_tmm(parts, front, back, angle, polarization)
        stack = stack_of(parts, front, back)
        assert np.abs(stack.reflection(FREQUENCY, angle, polarization) - r).max() < 1e-12
        assert np.abs(stack.transmission(FREQUENCY, angle, polarization) - t).max() < 1e-12
    assert evanescent > 50


def test_a_millimetre_of_metal_stays_finite():
    stack = stack_of([(50, 2.0), (1000, 500 + 500j), (50, 2.0)])
    assert (stack.transmission(FREQUENCY) == 0).all()
    r, _ = by_tmm([(50, 2.0)], 1.0, 500 + 500j, 0, "s")
    np.testing.assert_allclose(stack.reflection(FREQUENCY), r, atol=1e-12)


@given(
    st.lists(st.tuples(st.floats(1, 300), st.floats(1, 4)), max_size=12),
    st.floats(0, 85),
    st.sampled_from("sp"),
)
def test_a_lossless_stack_keeps_the_energy(parts, angle, polarization):
    stack = stack_of(parts)
    r, t = (f(FREQUENCY, angle, polarization) for f in (stack.reflection, stack.transmission))
    np.testing.assert_allclose(np.abs(r) ** 2 + np.abs(t) ** 2, 1, rtol=1e-10)


def test_m_leaves_the_single_pass_and_the_front_face():
    n, chain = 2 + 0.1j, M(0, 1) @ P(1) @ T(1, 2)
    slab = stack_of([(300, n)])
    single = 4 * n / (n + 1) ** 2 * np.exp(2j * np.pi * FREQUENCY * n * 300 / C)
    np.testing.assert_allclose(slab.transmission(FREQUENCY, chain=chain), single, rtol=1e-13)
    np.testing.assert_allclose(slab.reflection(FREQUENCY, chain=chain), (1 - n) / (1 + n))


def test_sympy_form_is_the_chain_that_is_evaluated():
    stack = ts.Stack(
        [ts.Layer("a", 40, 1.5 + 0.1j), ts.Sheet("s", 2e-3 + 1e-3j), ts.Layer("b", 700, 2.1)]
    )
    chain = T(0, 1) @ P(1) @ ts.SheetCurrent(1) @ M(1, 2) @ P(2) @ T(2, 3)
    depth = 2 * np.pi * 0.9 / C
    values = {"n_0": 1, "n_1": 1.5 + 0.1j, "n_2": 2.1, "n_3": 1, "Z_0": Z0, "sigma_1": 2e-3 + 1e-3j}
    values |= {"Phi_1": depth * 40 * (1.5 + 0.1j), "Phi_2": depth * 700 * 2.1}
    matrix = chain.to_sympy().doit().subs({sympy.Symbol(name): x for name, x in values.items()})
    forward, backward = complex(matrix[0, 0]), complex(matrix[1, 0])
    assert stack.transmission(0.9, chain=chain) == pytest.approx(1 / forward, rel=1e-12)
    assert stack.reflection(0.9, chain=chain) == pytest.approx(backward / forward, rel=1e-12)


@pytest.mark.parametrize("polarization", "sp")
def test_a_sheet_is_the_limit_of_a_thin_layer(polarization):
    conductance, thickness = 3e-3 + 1e-3j, 1e-7
    stack = ts.Stack([ts.Layer("cap", 20, 1.5), ts.Sheet("sheet", conductance)], back=2.1)
    for column, f in enumerate(FREQUENCY):
        index = np.sqrt(1 + 1j * Z0 * conductance * C / (2 * np.pi * f * thickness))
        r, t = by_tmm([(20, 1.5), (thickness, index)], 1.0, 2.1, 50, polarization)[:, column]
        assert stack.reflection(f, 50, polarization) == pytest.approx(r, abs=1e-7)
        assert stack.transmission(f, 50, polarization) == pytest.approx(t, abs=1e-7)


def test_chain_prints_as_text_and_latex():
    chain = M(0, 1) @ (P(1) @ T(1, 2))
    assert str(chain) == "M01·T1·T12"
    assert chain._repr_latex_() == r"$M_{01} \cdot T_{1} \cdot T_{12}$"
    assert str(T(9, 10) @ P(10)) == "T9,10·T10"
    assert chain == stack_of([(10, 2)]).chain(model="spm") != stack_of([(10, 2)]).chain()


@pytest.mark.parametrize(
    ("compose", "cause"),
    [
        (lambda: T(0, 2), "do not touch"),
        (lambda: T(0, 1) @ P(2), "cannot follow"),
        (lambda: stack_of([(10, 2)]).transmission(1, chain=T(0, 1) @ T(1, 2)), "does not describe"),
        (lambda: stack_of([(10, 2)]).transmission([0.0]), "above zero"),
        (lambda: ts.Stack(back=ts.Unknown()).reflection(1), "holds an unknown"),
    ],
)
def test_a_wrong_chain_is_refused(compose, cause):
    with pytest.raises(ts.InputError, match=cause):
        compose()


@given(st.floats(-700, 50), st.floats(-1e4, 1e4) | st.sampled_from([np.pi, -np.pi, np.pi / 2]))
def test_the_quick_exponential_and_logarithm_are_numpys(real, imaginary):
    value = np.array([complex(real, imaginary)])
    np.testing.assert_allclose(complex_exp(value), np.exp(value), rtol=2e-15, atol=1e-280)
    many = (value + 1j * np.linspace(0, 7, 2000)).reshape(2, -1).T  # which take the table
    np.testing.assert_allclose(complex_exp(many), np.exp(many), rtol=2e-15, atol=1e-280)
    np.testing.assert_allclose(complex_log(np.exp(value)), np.log(np.exp(value)), atol=1e-12)
