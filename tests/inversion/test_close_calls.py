"""Simulated measurements that come out right only because of one rule, which each test names."""

import runpy

import numpy as np
import pytest

import thzstack as ts
from tests import hard_samples, oracle, random_sweeps
from tests.hard_samples import Case
from tests.helpers import NEWTON, quietly
from thzstack.echoes.stack_pair import StackPair
from thzstack.preparation.branch_choice import has_one_branch
from thzstack.traces.measurement import pair_of

#: The family and the number of a draw of ``check-lab``, and whether the user gives a band.
LABORATORY_DRAWS = {
    "branches are compared without the opaque points": ("plasma_phonon_slab", 0, False),
    "the search for a branch moves past the first orders": ("plasma_phonon_slab", 1, False),
    "a wide gap leaves the branch above it in doubt": ("plasma_phonon_slab", 5, False),
    "roots with much gain are left out of the trial fit": ("superconductor", 0, False),
    "an echo on the heels of the pulse is not matched": ("oblique", 9, False),
    "a dip in the slope sends Newton's roots to the choice": ("SrTiO3", 5, True),
    "a strong echo among faint ones is not believed": ("lossy_slab_in_reflection", 4, False),
    "the curve's trend breaks ties between roots": ("cell_in_reflection", 2, False),
}


@pytest.fixture(scope="module")
def laboratory(shared):
    return runpy.run_path(str(shared / "check-lab"))


@pytest.mark.parametrize("rule", LABORATORY_DRAWS)
def test_a_draw_of_the_laboratory_is_right(laboratory, rule):
    family, number, has_band = LABORATORY_DRAWS[rule]
    case = laboratory["draw"](family, number)
    if has_band:
        case.options["fitter"] = NEWTON
    verdict, evidence = quietly(laboratory["judge"], case, case.band if has_band else None, False)
    assert verdict == "right", evidence


@pytest.mark.parametrize(
    ("seed", "is_imperfect", "expected"),
    [
        pytest.param(5017, False, "right", id="a negative n is no root of a rival branch"),
        pytest.param(5093, True, "right", id="the search moves past the first orders"),
        pytest.param(5126, False, "right", id="the modelled echo is a start in a narrow band"),
        pytest.param(
            5074, False, "wrong, in doubt", id="a phonon may disperse far more than usual"
        ),
    ],
)
def test_the_branch_of_a_sweep(seed, is_imperfect, expected):
    sweep = random_sweeps.random_sweep(seed, is_imperfect)
    assert quietly(random_sweeps.outcome, *sweep, is_imperfect) in ("right", expected)


def test_a_slab_whose_face_is_on_time_gets_no_offset_from_its_line():
    case = next(hard_samples.random_cases("line in reflection", 1, seed=0))
    result = case.fit()
    assert result.correction is None
    assert not result.warnings


def test_a_wafer_that_hides_the_low_end_is_not_taken_a_turn_too_low(laboratory):
    humid = laboratory["Lab"](np.random.default_rng(0), 1e-3, humid=1.05, before=1.8)
    wafer = laboratory["drude"](11.7, 643, 0.2975)
    case = laboratory["transmit"](humid, [(291, wafer)], after=21)
    assert Case(case.scan, case.stack, wafer).verdict() != "silently wrong"


def ellipsometry(layers, back, angle, sign, delay=0.0):
    s, p = (oracle.amplitudes(layers, 1, back, angle, side)[0] for side in "sp")
    scan = oracle.record([s, -sign * p * oracle.drift(delay)], 22, noise=1.4e-4)
    films = [ts.Layer("film", thickness, ts.Unknown()) for thickness, _ in layers]
    stack = ts.Stack(films, back=back if layers else ts.Unknown())
    return quietly(
        ts.extract, scan, stack, (0.3, 2), geometry=ts.Ellipsometry(angle), fitter=NEWTON
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_that_makes_a_clear_solid_almost_air_is_not_taken(sign):
    result = ellipsometry([], 1.6, 54, sign)
    assert not result.warnings
    assert np.abs(result.index - 1.6).max() < 0.02


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("thickness", "conductivity", "angle", "delay"),
    [(0.0538, 1.1e5, 63.1, 0), (0.035, 3.3e5, 69, 0), (0.0238, 1.21e5, 64, -0.0046)],
)
def test_a_metal_film_that_both_signs_fit_gets_no_wrong_one_unasked(
    thickness, conductivity, angle, delay, sign
):
    film = oracle.drude(1, conductivity, 0.02)
    result = ellipsometry([(thickness, film)], 1.95, angle, sign, delay)
    is_asked_for = "sign-undetermined" in [warning.code for warning in result.warnings]
    assert is_asked_for or (result.correction.gain if result.correction else 1) == sign


@pytest.mark.parametrize(
    ("layers", "back", "angle", "offset"),
    [
        pytest.param([(0.054, oracle.drude(1, 1.1e5, 0.02))], 1.95, 30, 29.5, id="fitted well"),
        pytest.param([], oracle.debye(2.41, [(0.32, 0.054)]), 15, -7.5, id="taken for loss"),
    ],
)
def test_an_offset_is_found_although_an_index_could_mimic_it(layers, back, angle, offset):
    scan = oracle.against_mirror(layers, back, angle, "p", offset=offset, noise=2e-4, after=23)
    films = [ts.Layer("film", thickness, ts.Unknown()) for thickness, _ in layers]
    stack = ts.Stack(films, back=back if layers else ts.Unknown())
    geometry = ts.Reflection(angle, "p", mirror=True)
    result = quietly(ts.extract, scan, stack, (0.3, 2), geometry=geometry, fitter=NEWTON)
    assert result.correction.offset == pytest.approx(offset, abs=3)


@pytest.mark.parametrize(
    ("width", "thickness", "is_thin"),
    [(0.2, 2, True), (0.05, 2, False), (0.2, 8, False), (1, 8, True)],
)
def test_a_film_has_one_branch_if_it_is_thin_against_the_pulses_wavelength(
    width, thickness, is_thin
):
    film = oracle.Sample([(thickness, 2.0)])
    scan = film.scan(incident=oracle.pulse(width))
    stacks = StackPair.of(film.stack, ts.Transmission(), None, None)
    assert has_one_branch(pair_of(scan), stacks)[0] == is_thin
