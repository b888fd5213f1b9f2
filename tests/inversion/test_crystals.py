"""Finding a crystal's index, or a film's on a crystal, in scans made by 4 × 4 matrices."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import crystal_oracle, oracle
from tests.crystal_oracle import Crystal
from tests.helpers import BAND, IDEAL, NEWTON, quietly

# Much like sapphire.
ORDINARY = oracle.lorentz(3.08, [(14.5, 0.3, 6.32)])
EXTRAORDINARY = oracle.lorentz(3.07, [(12.5, 0.3, 8.54)])
GRID = np.linspace(0.01, 8, 2000)
KNOWN = [ts.Tabulated(GRID, x(GRID).real, x(GRID).imag) for x in (ORDINARY, EXTRAORDINARY)]
UNKNOWN = ts.Unknown()


def plate(crystal, thickness=500):
    return ts.Stack([ts.Layer("plate", thickness, crystal)])


def seeking(ray, axis):
    return ts.Uniaxial(*(UNKNOWN if place == ray else x for place, x in enumerate(KNOWN)), axis)


def fit(scan, stack, **keywords):
    keywords = {"fitter": NEWTON, "instrument": IDEAL} | keywords
    return quietly(ts.extract, scan, stack, (0.4, 2.2), 0.02, **keywords)


def assert_finds(result, truth, within):
    assert not result.warnings
    assert result.valid.all()
    error = np.abs(result.index - oracle.at(truth, result.frequency))
    assert error.max() < within
    assert 0.4 < np.median(error / np.hypot(result.n_std, result.k_std)) < 1.5


@pytest.mark.parametrize(
    ("thickness", "axis", "angle", "ray", "within"),
    [
        (500, "normal", 0, 0, 1e-4),
        (500, "normal", 50, 0, 1e-4),
        (500, "normal", 50, 1, 2e-3),
        (500, 0, 0, 1, 1e-4),
        (500, 30, 0, 0, 1e-4),
        (500, 30, 0, 1, 1e-4),
        (500, 45, 0, 0, 1e-4),
        (500, 45, 0, 1, 1e-4),
        # So thick that dispersion alone crosses a branch.
        (3000, 30, 0, 1, 1e-4),
        (3000, "normal", 50, 0, 1e-4),
    ],
)
def test_one_ray_of_a_plate(thickness, axis, angle, ray, within):
    layers = [(thickness, Crystal(ORDINARY, EXTRAORDINARY, axis))]
    scan = crystal_oracle.scan(layers, angle=angle, polarization="p")
    stack = plate(seeking(ray, axis), thickness)
    result = fit(scan, stack, geometry=ts.Transmission(angle, "p"))
    assert_finds(result, (ORDINARY, EXTRAORDINARY)[ray], within)


@pytest.mark.parametrize("against_air", [False, True])
@pytest.mark.parametrize(("thickness", "axis", "angle"), [(500, "normal", 50), (3000, 40, 0)])
def test_a_film_on_a_known_crystal(thickness, axis, angle, against_air):
    film, base = oracle.debye(3, [(1, 0.1)]), (thickness, Crystal(ORDINARY, EXTRAORDINARY, axis))
    bare = None if against_air else [(60, 1.0), base]
    scan = crystal_oracle.scan([(60, film), base], bare, angle, "p", before=8)
    stack = ts.Layer("film", 60, UNKNOWN) + plate(ts.Uniaxial(*KNOWN, axis), thickness)
    reference = ts.Stack() if against_air else None
    result = fit(scan, stack, geometry=ts.Transmission(angle, "p"), reference=reference)
    # At 40 degrees the two pulses nearly cancel at some frequencies, where the noise is large.
    assert_finds(result, film, 2e-3 if angle else 5e-3)


@pytest.mark.parametrize(("axis", "angle", "ray"), [("normal", 50, 0), (30, 0, 1)])
def test_a_half_space_in_reflection(axis, angle, ray):
    low, r = oracle.FREQUENCY < 6, np.zeros(oracle.FREQUENCY.size, complex)
    back = Crystal(ORDINARY, EXTRAORDINARY, axis)
    way = (angle, "p")
    r[low] = crystal_oracle.amplitudes([], oracle.FREQUENCY[low], back, *way)[0]
    scan = oracle.record([np.ones(r.size), r], 15)
    geometry = ts.Reflection(*way, mirror=True)
    result = fit(scan, ts.Stack(back=seeking(ray, axis)), geometry=geometry)
    assert_finds(result, (ORDINARY, EXTRAORDINARY)[ray], 5e-3)


def test_a_geometry_of_ones_own_meets_the_crystal_in_each_polarization():
    @attrs.frozen
    class Ellipsometry(ts.Geometry):
        angle: float = 60.0

        def responses(self, sample, reference):
            return sample.reflection(self.angle, "p"), sample.reflection(self.angle, "s")

    back, low = Crystal(2.0 + 0j, 1.5 + 0j), oracle.FREQUENCY < 6
    r = np.zeros((2, low.size), complex)
    for row, side in enumerate("sp"):
        r[row, low] = crystal_oracle.amplitudes([(20, 2.5)], oracle.FREQUENCY[low], back, 60, side)[
            0
        ]
    stack = ts.Stack([ts.Layer("coat", 20, 2.5)], back=ts.Uniaxial(2.0, UNKNOWN))
    result = fit(oracle.record(r, 15), stack, geometry=Ellipsometry())
    assert np.abs(result.index - 1.5).max() < 2e-3


def test_simulate_explain_and_saving(tmp_path):
    stack, theirs = plate(seeking(1, 30)), [(500, Crystal(ORDINARY, EXTRAORDINARY, 30))]
    expected = crystal_oracle.scan(theirs, noise=0)
    scan = ts.simulate(stack, KNOWN[1], expected.reference)
    assert scan.sample.field == pytest.approx(expected.sample.field, abs=1e-5)
    (verdict,) = stack.explain(scan).layers
    assert verdict.round_trip == pytest.approx(2 * 500 * 3.08 / oracle.C, rel=0.02)
    result = ts.extract(ts.simulate(stack, 3.41, noise=1e-4), stack, BAND, 0.2)
    assert result.n == pytest.approx(3.41, abs=1e-3)
    result.save(tmp_path / "plate.json")
    assert ts.Result.load(tmp_path / "plate.json").stack == stack


def test_the_total_error_holds_the_beam_and_the_known_ray():
    stack = plate(ts.Uniaxial(ts.material("sapphire-o"), UNKNOWN, 30))
    budget = fit(ts.simulate(stack, 3.41, noise=1e-4), stack, instrument=None).budget
    assert min(np.median(budget[source][0]) for source in ("beam", "material")) > 1e-3


def test_a_weak_ray_and_a_pulse_near_the_start_are_warned_of():
    weak = plate(seeking(1, 75))
    (warning,) = fit(ts.simulate(weak, 3.41, noise=1e-5), weak).warnings
    assert warning.code == "weak-ray"
    assert "towards 0 degrees" in warning
    base = (3000, Crystal(ORDINARY, EXTRAORDINARY, 10))
    scan = crystal_oracle.scan([(60, 2.0), base], [(60, 1.0), base], before=4.5)
    stack = ts.Layer("film", 60, UNKNOWN) + plate(ts.Uniaxial(*KNOWN, 10), 3000)
    assert {text.code for text in fit(scan, stack).warnings} == {"pulse-cut-off"}


SCAN = ts.simulate(plate(UNKNOWN), 3.0, noise=1e-4)
KNOWN_CRYSTAL, OBLIQUE = ts.Uniaxial(3.07, 3.41), ts.Transmission(20)
ASKEW = plate(seeking(0, 90)) + ts.Layer("second", 100, ts.Uniaxial(2.0, 2.1, 30))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: ts.Uniaxial(3, 3.4, "tilted"), "a tilted axis cannot"),
        (lambda: ts.Uniaxial(3, 3.4, True), "or a number"),
        (lambda: ts.Uniaxial(3, 3.4, np.nan), "or a number"),
        (lambda: ts.Uniaxial(KNOWN_CRYSTAL, 3.4), "cannot be a crystal itself"),
        (lambda: ts.Uniaxial(*[ts.Unknown(name="a")] * 2), "Name them apart"),
        (lambda: ts.Uniaxial(3, 3.4, 30).index(np.ones(1)), "no single known index"),
        (lambda: ts.Stack(front=KNOWN_CRYSTAL), "a single index is needed"),
        (lambda: ts.Unknown(KNOWN_CRYSTAL), "a single index is needed"),
        (lambda: ts.Bruggeman(1, KNOWN_CRYSTAL, 0.1), "a single index is needed"),
        (lambda: ts.Drude(background=KNOWN_CRYSTAL), "a single index is needed"),
        (lambda: ts.Reflection(mirror=KNOWN_CRYSTAL), "A mirror has one index"),
        (lambda: ts.extract(SCAN, plate(seeking(1, 0)), geometry=OBLIQUE), "not at 20 degrees"),
        (lambda: ts.simulate(plate(seeking(1, 30)), 3, geometry=OBLIQUE), "not at 20 degrees"),
        (lambda: ts.extract(SCAN, plate(seeking(1, "normal"))), "does not meet"),
        (lambda: ts.extract(SCAN, plate(seeking(0, 180))), "does not meet"),
        (lambda: ts.extract(SCAN, ASKEW), "parallel or at right angles"),
        (lambda: ts.simulate(ASKEW, 3), "parallel or at right angles"),
        (
            lambda: ts.extract(SCAN, plate(ts.Uniaxial(UNKNOWN, UNKNOWN, 30))),
            "'ordinary', 'extraordinary'.*extract_joint",
        ),
        (lambda: ts.tinkham(SCAN, plate(seeking(1, 30))), "splits it in two"),
        (lambda: ts.single_pass(SCAN, plate(seeking(1, 30))), "splits it in two"),
    ],
)
def test_what_cannot_be_modelled_is_refused(attempt, cause):
    with pytest.raises(ts.InputError, match=cause):
        attempt()
