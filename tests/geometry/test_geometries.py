"""Reflection, oblique incidence, and users' own geometries."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, NEWTON, changed, extract_ideal, quietly
from tests.oracle import Sample, against_mirror, amplitudes, record, water
from thzstack.testing import GeometryContract, MaterialContract

HALF_SPACE = ts.Stack(back=ts.Unknown())
WINDOW = ts.Stack([ts.Layer("window", 1000, 2.1)], back=ts.Unknown())
DOPED = oracle.drude(11.7, 400, 0.15)


def error(result, index):
    return np.abs(result.index - oracle.at(index, result.frequency)).max()


@pytest.mark.parametrize("polarization", "sp")
@pytest.mark.parametrize("angle", [20, 65])
def test_oblique_transmission(angle, polarization):
    geometry = ts.Transmission(angle, polarization)
    for sample in (Sample([(500, 3.42)]), Sample([(700, 2.0), (100, water), (700, 2.0)], 1)):
        scan = sample.scan(18, angle, polarization)
        result = quietly(extract_ideal, scan, sample.stack, BAND, 0.05, geometry=geometry)
        assert oracle.relative_error(result, sample) < 3e-4
        # Near grazing in s, the empty cuvette's own notches leave its turns in doubt.
        assert not result.warnings or (angle, polarization, sample.place) == (65, "s", 1)
    # Against an empty beam, the reference crosses the air that the sample displaces.
    wafer = Sample([(500, 3.42)])
    scan = wafer.scan(18, angle, polarization)
    assert (
        error(
            extract_ideal(scan, wafer.stack, BAND, 0.05, geometry=geometry, reference=ts.Stack()),
            3.42,
        )
        < 1e-3
    )


@pytest.mark.parametrize("polarization", "sp")
@pytest.mark.parametrize("angle", [0, 30, 70])
@pytest.mark.parametrize("mirror", [None, 60 + 60j])
def test_a_half_space_against_a_mirror(angle, polarization, mirror):
    scan = against_mirror([], water, angle, polarization, mirror)
    geometry = ts.Reflection(angle, polarization, mirror or True)
    assert error(extract_ideal(scan, HALF_SPACE, BAND, 0.05, geometry=geometry), water) < 5e-3


@pytest.mark.parametrize("polarization", "sp")
def test_attenuated_total_reflection(polarization):
    scan = record([amplitudes([], 3.42, back, 51.6, polarization)[0] for back in (1, water)], 35)
    prism = attrs.evolve(HALF_SPACE, front=3.42)
    result = extract_ideal(scan, prism, BAND, 0.05, geometry=ts.Reflection(51.6, polarization))
    assert error(result, water) < 0.01


@pytest.mark.parametrize("seed", range(12))
def test_a_layer_in_reflection_is_found_with_no_closed_form(seed):
    random = np.random.default_rng(seed)
    thickness, back = 10 ** random.uniform(1.3, 3), random.choice([1.0, 3.42, 200 + 200j])
    index = oracle.debye(random.uniform(2, 8), [(random.uniform(0, 0.4), 0.1)])
    angle, polarization = random.uniform(0, 45), random.choice(["s", "p"])
    scan = against_mirror([(thickness, index)], back, angle, polarization)
    stack = ts.Stack([ts.Layer("coating", thickness, ts.Unknown())], back=back)
    geometry = ts.Reflection(angle, polarization, mirror=True)
    for fitter in (ts.PopulationFitter(seed), NEWTON):
        assert (
            error(extract_ideal(scan, stack, BAND, 0.02, geometry=geometry, fitter=fitter), index)
            < 0.01
        )


def test_a_plate_whose_echo_misses_the_scan_shows_m_and_only_its_face():
    stack, geometry = (
        ts.Stack([ts.Layer("plate", 3000, ts.Unknown())]),
        ts.Reflection(30, mirror=True),
    )
    result = extract_ideal(
        against_mirror([(3000, 2.5)], 1, after=20), stack, BAND, 0.05, geometry=geometry
    )
    assert str(result.chain) == "M01·T1·T12"
    assert error(result, 2.5) < 2e-3


def test_a_sheet_in_reflection():
    film = oracle.drude(1, 2e6, 0.05)
    scan = record([amplitudes(x, 1, 3.42, 40, "p")[0] for x in ([], [(1e-3, film)])], 20)
    stack = ts.Stack([ts.Sheet("film", ts.Unknown())], back=3.42)
    result = extract_ideal(scan, stack, BAND, 0.1, geometry=ts.Reflection(40, "p"))
    np.testing.assert_allclose(
        result.sheet_conductance, 2e-3 / (1 - 0.1j * np.pi * result.frequency), rtol=3e-3
    )


def behind_window(after=22):
    scan = record([amplitudes([(1000, 2.1)], 1, back, 10)[0] for back in (1, water)], 60)
    return scan.cropped((0, oracle.PEAK + after))


def test_the_front_echo_corrects_the_drift_between_scans():
    drifted = changed(behind_window(), lambda t: t + 0.037, lambda e: 1.03 * e, sides=["sample"])
    plain, aligned = (
        quietly(extract_ideal, drifted, WINDOW, BAND, 0.05, geometry=ts.Reflection(10, align=align))
        for align in (False, True)
    )
    assert error(aligned, water) < 5e-3 < 0.1 < error(plain, water)
    assert aligned.notes == ("The front face's echo shows a drift of +37.0 fs and +3.00%.",)


@pytest.mark.parametrize("after", [13.6, 14.0, 14.4, 14.8])
def test_an_unknown_whose_echo_is_cut_off_is_not_passed_as_good(after):
    result = quietly(
        extract_ideal, behind_window(after), WINDOW, BAND, 0.05, geometry=ts.Reflection(10)
    )
    assert any("cut off" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ts.Reflection(90), "less than 90"),
        (lambda: ts.Transmission(-1), "at least 0"),
        (lambda: ts.Reflection(10, "te"), "Unknown polarization"),
        (lambda: ts.Reflection(mirror="gold"), "mirror is true"),
        (lambda: ts.Reflection(mirror=True, align=True), "bare window"),
        (
            lambda: extract_ideal(behind_window(10), WINDOW, BAND, geometry=ts.Reflection(10)),
            "cannot reach the unknown",
        ),
        (
            lambda: extract_ideal(
                behind_window(), WINDOW, BAND, geometry=ts.Reflection(10), model="spm"
            ),
            "cannot reach",
        ),
        (
            lambda: extract_ideal(behind_window(), HALF_SPACE, BAND, geometry=ts.Reflection(10)),
            "Set mirror to true",
        ),
        (
            lambda: extract_ideal(
                behind_window(), WINDOW, BAND, geometry=ts.Reflection(10), branch=1
            ),
            "no branch but 0",
        ),
    ],
)
def test_bad_geometries_are_refused(call, cause):
    with pytest.raises(ts.InputError, match=cause):
        call()


def test_a_stated_offset_is_taken_out_and_its_doubt_enters_the_error_bars():
    scan = against_mirror([], DOPED, offset=8)
    ignored, stated, off_by_one = (
        quietly(
            extract_ideal, scan, HALF_SPACE, BAND, 0.1, geometry=ts.Reflection(30, mirror=True, **x)
        )
        for x in ({"offset": 0}, {"offset": "8 um", "offset_std": 0.1}, {"offset": 8.1})
    )
    assert error(stated, DOPED) < 0.01 < 0.5 < error(ignored, DOPED)
    np.testing.assert_allclose(stated.k_std, np.abs(off_by_one.k - stated.k), rtol=0.1, atol=2e-3)


HALF_SPACES = {
    "water": water,
    "doped silicon": DOPED,
    "silicon": 3.42,
    "crystal": oracle.lorentz(4, [(1.3, 0.1, 0.1), (7, 0.5, 2)]),
    "fast relaxation": oracle.debye(2.5, [(1.5, 0.02)]),
}


@pytest.mark.parametrize(
    ("offset", "polarization", "noise"), [(-20, "s", 1e-5), (3, "p", 1e-4), (20, "s", 3e-3)]
)
@pytest.mark.parametrize("name", HALF_SPACES)
def test_an_offset_is_recovered_or_the_result_warns(name, offset, polarization, noise):
    scan = against_mirror([], HALF_SPACES[name], 30, polarization, offset=offset, noise=noise)
    geometry = ts.Reflection(30, polarization, mirror=True, offset="estimate")
    result = quietly(extract_ideal, scan, HALF_SPACE, BAND, 0.1, geometry=geometry, fitter=NEWTON)
    found, doubt = result.correction.offset, result.correction.offset_std
    warned = any("cannot fix the mirror's offset" in warning for warning in result.warnings)
    assert abs(found - offset) <= 1 or warned
    assert abs(found - offset) <= 3 * doubt
    assert not warned or noise > 1e-3 or name == "fast relaxation"


def test_two_passive_solutions_in_p_polarisation_are_reported():
    scan, geometry = against_mirror([], 1.5, 70, "p"), ts.Reflection(70, "p", mirror=True)
    (warning,) = quietly(extract_ideal, scan, HALF_SPACE, BAND, 0.1, geometry=geometry).warnings
    assert "A second passive index" in warning


def test_of_two_solutions_the_one_below_one_is_not_chosen_for_a_small_drift():
    for offset in (-0.3, 0.3):
        scan = against_mirror([], 3.42, 10, "p", offset=offset)
        result = quietly(
            extract_ideal, scan, HALF_SPACE, BAND, 0.1, geometry=ts.Reflection(10, "p", True)
        )
        assert np.abs(result.n - 3.42).max() < 0.05


def test_a_plate_far_from_its_stated_plane_warns_of_jumps_and_is_not_valid():
    stack, scan = (
        ts.Stack([ts.Layer("plate", 620, ts.Unknown())]),
        against_mirror([(620, 3.42)], 1, offset=-300, after=90),
    )
    result = quietly(
        extract_ideal, scan, stack, BAND, 0.02, geometry=ts.Reflection(30, mirror=True, offset=0)
    )
    assert any("jumps between branches" in warning for warning in result.warnings)
    assert not result.valid.any()


class TestTransmission(GeometryContract):
    geometry = ts.Transmission(40, "p")


class TestReflection(GeometryContract):
    geometry = ts.Reflection(20, mirror=True)
    stack = HALF_SPACE

    def expected_transfer(self, frequency):
        outside, inside = (
            np.cos(np.radians(20)),
            np.sqrt(self.index**2 - np.sin(np.radians(20)) ** 2),
        )
        return np.full(frequency.shape, (inside - outside) / (inside + outside))


class Polariser(ts.Geometry):
    """Transmission with the field at 45 degrees to the plane of incidence."""

    angle = 50

    def responses(self, sample, reference):
        s, p, bare = (
            x.transmission(self.angle, side)
            for x, side in ((sample, "s"), (sample, "p"), (reference, "s"))
        )
        return (s + p) / 2, bare


class TestASumOfResponses(GeometryContract):
    geometry = Polariser()

    def expected_transfer(self, frequency):
        s, p = (amplitudes([(100, self.index)], angle=50, polarization=side)[1] for side in "sp")
        return np.interp(
            frequency, oracle.FREQUENCY, (s + p) / 2 / amplitudes([(100, 1)], angle=50)[1]
        )


class DoublePass(ts.Geometry):
    def responses(self, sample, reference):
        there, bare = sample.transmission(), reference.transmission()
        return there * there, bare * bare


class TestAProductOfResponses(GeometryContract):
    geometry = DoublePass()


def test_the_contracts_catch_mistakes():
    class Gain(ts.Material):
        def index(self, frequency):
            return 2 - 0.01j * frequency

    class WrongSign(MaterialContract):
        material = Gain()

    class WrongAngle(TestReflection):
        geometry = ts.Reflection(30, mirror=True)

    with pytest.raises(AssertionError, match="which is gain"):
        WrongSign().test_is_passive()
    with pytest.raises(AssertionError, match="not the expected one"):
        WrongAngle().test_recovers_a_simulated_index()
