"""Magnetic media, against characteristic matrices written here and against closed forms."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import thzstack as ts
from tests.oracle import C
from thzstack.optics.transfer import TransferTerms
from thzstack.sample.multilayer import filled
from thzstack.sample.numeric import chain_of, optics_of

FREQUENCY = np.linspace(0.2, 2.0, 7)
Z0 = 376.730313668


def characteristic(media, thicknesses, angle, polarization, sheet=0.0):
    """r and t as `tmm` defines them, for media given as (ε, μ) or (ε, μ, ε along the normal).

    A sheet of that conductance lies on the back half-space.
    """
    transverse = np.sqrt(media[0][0] * media[0][1]).real * np.sin(np.radians(angle))

    def wave(eps, mu, along_normal=None):
        ratio = eps / along_normal if along_normal and polarization == "p" else 1
        q = np.sqrt(eps * mu - ratio * transverse**2 + 0j)
        q = np.where(q.imag < 0, -q, q)
        return q, q / mu if polarization == "s" else eps / q

    (_, outer), (_, inner) = wave(*media[0]), wave(*media[-1])
    electric, magnetic = 1, inner + Z0 * sheet
    for medium, thickness in zip(media[-2:0:-1], thicknesses[::-1], strict=True):
        q, admittance = wave(*medium)
        phase = 2 * np.pi * FREQUENCY / C * thickness * q
        electric, magnetic = (
            np.cos(phase) * electric - 1j * np.sin(phase) * magnetic / admittance,
            np.cos(phase) * magnetic - 1j * np.sin(phase) * electric * admittance,
        )
    r = (outer * electric - magnetic) / (outer * electric + magnetic)
    t = 2 * outer / (outer * electric + magnetic)
    if polarization == "s":
        return r, t
    impedances = [np.sqrt(mu + 0j) / np.sqrt(eps + 0j) for eps, mu in (media[0], media[-1])]
    return -r, t * inner * impedances[1] / (outer * impedances[0])


def magnetic(eps, mu):
    return ts.Magnetic(np.sqrt(eps + 0j), mu)


lossy = st.builds(complex, st.floats(-6, 12), st.floats(0.05, 2))
incidence = st.tuples(st.sampled_from([0.0, 20.0, 65.0]), st.sampled_from("sp"))


@given(st.lists(st.tuples(lossy, lossy), min_size=1, max_size=4), incidence, st.booleans())
def test_any_stack_agrees_with_characteristic_matrices(media, incidence, magnetic_front):
    front = (2.0, 1.5) if magnetic_front else (1.0, 1.0)
    thicknesses = [11.0, 23.0, 7.0][: len(media) - 1]
    layers = [ts.Layer("layer", d, magnetic(*m)) for d, m in zip(thicknesses, media, strict=False)]
    stack = ts.Stack(
        [*layers, ts.Sheet("sheet", 2e-3)],
        magnetic(*front) if magnetic_front else 1.0,
        magnetic(*media[-1]),
    )
    r, t = characteristic([front, *media], thicknesses, *incidence, sheet=2e-3)
    assert_allclose(stack.reflection(FREQUENCY, *incidence), r, rtol=1e-7)
    assert_allclose(stack.transmission(FREQUENCY, *incidence), t, rtol=1e-7)


@pytest.mark.parametrize("polarization", "sp")
def test_a_magnetic_layer_may_touch_a_crystal(polarization):
    stack = ts.Stack(
        [ts.Layer("magnet", 40, magnetic(9, 1.4 + 0.2j)), ts.Layer("c", 70, ts.Uniaxial(3, 3.4))]
    )
    media = [(1, 1), (9, 1.4 + 0.2j), (9, 1, 3.4**2), (1, 1)]
    r, t = characteristic(media, [40, 70], 50, polarization)
    assert_allclose(stack.reflection(FREQUENCY, 50, polarization), r, rtol=1e-10)
    assert_allclose(stack.transmission(FREQUENCY, 50, polarization), t, rtol=1e-10)


@given(lossy, lossy, st.floats(0, 80))
def test_exchanging_permittivity_and_permeability_exchanges_s_and_p(eps, mu, angle):
    stack, dual = (ts.Stack([ts.Layer("a", 30, magnetic(*m))]) for m in ((eps, mu), (mu, eps)))
    for amplitude in (ts.Stack.reflection, ts.Stack.transmission):
        expected = amplitude(dual, FREQUENCY, angle, "p")
        assert_allclose(amplitude(stack, FREQUENCY, angle, "s"), expected, atol=1e-9)


@pytest.mark.parametrize("index", [3 + 0.1j, -1 + 0j, -2 + 0.1j])
def test_a_layer_with_the_impedance_of_air_only_delays_and_absorbs(index):
    stack = ts.Stack([ts.Layer("matched", 200, magnetic(index, index))])
    assert_allclose(stack.reflection(FREQUENCY), 0, atol=1e-14)
    assert_allclose(stack.transmission(FREQUENCY), np.exp(2j * np.pi * FREQUENCY * 200 * index / C))


def test_an_opaque_layer_of_negative_index_does_not_overflow():
    stack = ts.Stack([ts.Layer("thick", "1 m", magnetic(-4 + 1j, -2 + 1j))])
    assert_allclose(stack.transmission(FREQUENCY, 30, "p"), 0, atol=1e-300)


@settings(max_examples=40)
@given(incidence, st.booleans(), st.booleans(), st.sampled_from([0.0, 0.02]))
def test_an_unknown_within_gives_what_its_value_does(incidence, is_back, is_dielectric, spread):
    value, known = 1.7 + 0.2j, ts.Lorentz(1.0, 0.3, 0.2, background=2.5)
    medium = ts.Magnetic(*[ts.Unknown(), known][:: 1 if is_dielectric else -1])
    layers = [ts.Layer("a", 90, 2 if is_back else medium), ts.Sheet("sheet", 1e-3)]
    stack = ts.Stack(layers, back=medium if is_back else ts.Uniaxial(3, 3.4))
    unknown, given_value = (
        optics_of(each, FREQUENCY, chain_of(each), spread=spread)
        for each in (stack, filled(stack, ts.Constant(value)))
    )
    for amplitude in (ts.Optics.reflection, ts.Optics.transmission):
        expected = amplitude(given_value, *incidence)
        terms = TransferTerms.of(amplitude(unknown, *incidence), expected)
        sums = (
            side.weighted(lambda delays: np.ones((*delays.shape, 1)), np.ones(1))
            for side in (terms.on_reference, terms.on_sample)
        )
        ratio = terms.summed(*sums).transfer(np.full((1, FREQUENCY.size), value))
        # The beam's slight effect takes the known factor at its typical size.
        assert_allclose(ratio, 1, atol=0.25 * spread + 1e-10)


def test_the_chain_shows_the_permeability():
    stack = ts.Stack([ts.Layer("a", 40, 2), ts.Layer("b", 70, magnetic(9, 1.5))])
    chain = stack.chain()
    assert str(chain) == "T01·T1·T12(mu2)·T2(mu2)·T23(mu2)"
    assert r"T_{2}(\mu_{2})" in chain.latex()
    indices = [1, 2, np.sqrt(9 * 1.5), 1]
    values = {f"n_{i}": index for i, index in enumerate(indices)} | {"mu_2": 1.5}
    values |= {f"Phi_{i}": 2 * np.pi * indices[i] * d / C for i, d in ((1, 40), (2, 70))}
    product = chain.to_sympy().doit().subs({sympy.Symbol(k): v for k, v in values.items()})
    assert_allclose(1 / complex(product[0, 0]), stack.transmission(1.0))


def test_a_number_is_the_permeability_itself_and_a_model_starts_from_one():
    assert_allclose(ts.Magnetic(3, 4).index(FREQUENCY), 6)
    assert ts.Magnetic(3, ts.Lorentz(0.5, 0.01, 1e-3)).permeability.background == 1
    whole = ts.Formula("a + 0 * f", a=4.0) + ts.Lorentz(0.5, 0.01, 0.0)  # it has its own constant
    assert_allclose(ts.Magnetic(3, whole).index(FREQUENCY), 6)


MAGNET = ts.Magnetic(3, 1.2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.Magnetic(3, 1 - 0.1j), "change the sign"),
        (lambda: ts.Magnetic(3, 0), "not zero"),
        (lambda: ts.Magnetic(3, "iron"), "as a permeability"),
        (lambda: ts.Magnetic(ts.Uniaxial(3, 3.4), 1.2), "cannot hold a Uniaxial"),
        (lambda: ts.Magnetic(ts.Bruggeman(1, ts.Unknown(), 0.1), 2), "or an unknown"),
        (lambda: ts.Magnetic(ts.Unknown(), ts.Unknown()), "cannot both be unknown"),
        (lambda: ts.Uniaxial(MAGNET, 3), "single index is needed"),
        (lambda: ts.Graded(2, MAGNET, 1), "single index is needed"),
        (lambda: ts.Unknown(MAGNET), "reference stack"),
        (lambda: ts.Lorentz(1, 1, 1) + MAGNET, "single index is needed"),
        (lambda: ts.MaxwellGarnett(1.5, MAGNET, 0.1), "single index is needed"),
        (lambda: ts.Reflection(mirror=MAGNET), "reference stack"),
        (lambda: ts.Stack(front=ts.Magnetic(ts.Unknown(), 2)), "must be known"),
    ],
)
def test_a_permeability_is_refused_where_it_would_be_ignored(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()
