import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, GLASS, NEWTON, SLAB, extract_ideal, quietly
from tests.oracle import Sample, relative_error


@pytest.fixture(scope="module")
def scan():
    return ts.simulate(SLAB, 2 + 0.01j, noise=1e-4)


@pytest.mark.parametrize("seed", [11, 12])
def test_random_samples_are_found_by_default(seed):
    errors = np.array(
        [
            relative_error(quietly(extract_ideal, scan, sample.stack, BAND, 0.04), sample)
            for _, sample, scan in oracle.random_samples(104, seed)
        ]
    )
    assert np.mean(errors < 1e-3) >= 0.85
    assert np.mean(errors < 1e-2) >= 0.97


def test_layers_of_any_thickness_share_the_unknown():
    layers = [(300, 1.9), (50, 1.4), (170, 1.9), (80, 3.0), (300, 1.9)]
    bare = [(d, 1 if n == 1.9 else n) for d, n in layers]
    scan = oracle.record([oracle.amplitudes(x)[1] for x in (bare, layers)], after=20)
    stack = ts.Stack(ts.Layer("x", d, ts.Unknown() if n == 1.9 else n) for d, n in layers)
    assert np.abs(extract_ideal(scan, stack, BAND, 0.05).index - 1.9).max() < 1e-3


def test_a_periodic_stack_of_the_unknown():
    layers = [(20, 2.2 + 0j), (30, 1.5)] * 15
    scan = oracle.record([oracle.amplitudes(x)[1] for x in ([(750, 1.0)], layers)], after=40)
    stack = 15 * ts.Stack([ts.Layer("high", 20, ts.Unknown()), ts.Layer("low", 30, 1.5)])
    result = extract_ideal(scan, stack, (0.4, 1.2), 0.05, reference=ts.Stack())
    assert np.abs(result.index - 2.2).max() < 1e-3


def test_an_explicit_reference_is_padded_with_the_surrounding_medium():
    responses = [oracle.amplitudes(x)[1] for x in ([(480, 2.0), (70, 1)], [(50, 1.6), (500, 2.0)])]
    stack = ts.Stack([ts.Layer("film", 50, ts.Unknown()), ts.Layer("glass", 500, 2.0)])
    thinner = ts.Stack([ts.Layer("glass", 480, 2.0)])
    result = extract_ideal(oracle.record(responses, 20), stack, BAND, 0.05, reference=thinner)
    assert np.abs(result.index - 1.6).max() < 1e-3


def test_a_users_material_and_a_measured_one_serve_as_layers(tmp_path):
    @attrs.frozen
    class Glass(ts.Material):
        def index(self, frequency):
            return oracle.debye(3.6, [(0.4, 0.05)])(frequency)

    glass = oracle.debye(3.6, [(0.4, 0.05)])
    substrate = Sample([(600, glass)])
    measured = extract_ideal(substrate.scan(), substrate.stack, (0.3, 2.2), 0.02)
    for name in ("glass.csv", "glass.json"):
        measured.save(tmp_path / name)
    scan = Sample([(30, 2.6), (600, glass)]).scan()
    for material in (Glass(), measured.material(), *map(ts.read_material, tmp_path.iterdir())):
        stack = ts.Stack([ts.Layer("film", 30, ts.Unknown()), ts.Layer("glass", 600, material)])
        assert (
            np.abs(extract_ideal(scan, stack, BAND, 0.05, fitter=NEWTON).index - 2.6).max() < 2e-3
        )


def test_the_frequencies_follow_band_and_step(scan):
    for band, expected in (
        ((0.2, 0.5), [0.2, 0.3, 0.4, 0.5]),
        ((0.2, 0.39), [0.2, 0.3]),
        ((1, 1), [1]),
    ):
        result = extract_ideal(scan, SLAB, band=band, step=0.1)
        assert result.frequency.tolist() == expected
        np.testing.assert_allclose(result.index, 2 + 0.01j, atol=2e-3)


def test_the_answer_does_not_depend_on_the_step(scan):
    coarse, fine = (extract_ideal(scan, SLAB, BAND, step, fitter=NEWTON) for step in (0.4, 0.01))
    np.testing.assert_allclose(coarse.index, fine.index[::40], atol=1e-11)


def test_the_default_band_stands_clear_of_the_noise_and_inside_the_tables():
    widths = []
    for noise in (1e-4, 1e-2):
        result = extract_ideal(ts.simulate(SLAB, 2.0, noise=noise), SLAB)
        assert result.valid.all()
        assert np.diff(result.frequency) == pytest.approx(1 / 30)
        widths.append(np.ptp(result.frequency))
    assert widths[0] > widths[1] + 0.5 > 1.5
    stack = SLAB + ts.Layer("glass", 100, ts.Tabulated([0.5, 1.5], [2, 2]))
    frequency = extract_ideal(ts.simulate(stack, 1.5, noise=1e-4), stack).frequency
    assert frequency[[0, -1]] == pytest.approx([0.5, 1.5], abs=0.04)


def test_the_same_inputs_give_the_same_result(scan):
    assert extract_ideal(scan, SLAB, BAND, 0.1) == extract_ideal(
        attrs.evolve(scan), SLAB, BAND, 0.1
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"stack": ts.Stack([GLASS])}, "no unknown"),
        ({"stack": [GLASS]}, "must be a Stack"),
        ({"scan": "sample.txt"}, "must be a Measurement"),
        ({"band": (0.2, 25)}, "Nyquist frequency of 20 THz"),
        ({"band": (2, 1)}, "lower end first"),
        ({"band": (0, 1)}, "above zero"),
        ({"band": 2}, "two numbers"),
        ({"step": 0}, "must be positive"),
        ({"step": 1e-9}, "limit of 100,000"),
        ({"model": "gate"}, "Did you mean 'gated'"),
        ({"fitter": 3}, "must be a Fitter"),
        ({"branch": 0.5}, "whole number"),
        ({"reference": SLAB}, "holds an unknown"),
        ({"stack": SLAB + ts.Layer("x", 9, ts.Tabulated([0.5, 1], [2, 2]))}, "covers 0.5 to 1 THz"),
        (
            {
                "stack": ts.Stack(
                    ts.Layer("x", 3 + 1.37**i, ts.Unknown() if i % 2 else 1 + i / 9)
                    for i in range(24)
                )
            },
            "too many layers",
        ),
    ],
)
def test_bad_input_is_refused_before_any_fitting(scan, changes, cause):
    class Untouched(ts.Fitter):
        def solve(self, problem):
            pytest.fail("the fitter ran")

    with pytest.raises(ts.InputError, match=cause):
        extract_ideal(
            **{"scan": scan, "stack": SLAB, "band": BAND, "fitter": Untouched()} | changes
        )


@pytest.mark.parametrize("after", [8, 14, 30])
def test_an_atomic_film_is_the_same_as_a_layer_and_as_a_sheet(after):
    film = Sample([(0.65e-3, oracle.drude(1, 3e6, 0.05)), (1000, 2.0)])
    scan, as_sheet = film.scan(after), film.stack.replace("layer 0", ts.Sheet("film", ts.Unknown()))
    layer, sheet = (extract_ideal(scan, stack, BAND, 0.05) for stack in (film.stack, as_sheet))
    truth = 3e6 * 0.65e-9 / (1 - 2j * np.pi * sheet.frequency * 0.05)
    np.testing.assert_allclose(layer.sheet_conductance, sheet.sheet_conductance, rtol=1e-3)
    np.testing.assert_allclose(sheet.sheet_conductance, truth, rtol=1e-2)
    assert (sheet.sheet_conductance_std > 0).all()  # NaN would pass as equal to NaN
    np.testing.assert_allclose(layer.sheet_conductance_std, sheet.sheet_conductance_std, rtol=0.05)
    assert str(sheet.chain)[:3] == "S0·"
    assert np.isnan(sheet.n).all()
