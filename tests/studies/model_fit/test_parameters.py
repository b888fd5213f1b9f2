"""Each kind of parameter, and its limits, priors and ties."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.gauging.samples import METAL, MIRROR, coats, codes, painted, transmitted
from tests.studies.model_fit.samples import BAND, assert_found, fitted, ideal, slab, slab_scan

SCAN = slab_scan()


@pytest.mark.parametrize("fitter", ["newton", "population"])
def test_a_thickness_and_a_constant_index_from_rough_starts(fitter):
    scan, free = slab_scan(index=3.42 + 0.01j), ["slab.thickness", "slab.n", "slab.k"]
    fit = ideal(scan, slab(470, 3.0), free, fitter=fitter)
    assert_found(fit, dict(zip(free, (400, 3.42, 0.01), strict=True)), 0.01)
    assert fit.units == dict(zip(free, ("um", "", ""), strict=True))
    assert fit.stack["slab"].thickness == pytest.approx(fit.values["slab.thickness"])
    assert fit.correlations["slab.n"]["slab.thickness"] < -0.9
    assert 0.6 < fit.chi_square < 1.5
    assert fit.misfit < 0.002


def test_one_parameter_of_a_model_leaves_the_rest_as_stated():
    scan = slab_scan(index=oracle.drude(11.7, 40, 0.2))
    fit = ideal(scan, slab(400, ts.Drude(10, 0.2, background=11.7)), "slab.conductivity")
    assert list(fit.values) == ["slab.conductivity"]
    assert_found(fit, {"slab.conductivity": 40}, 0.01)


def test_a_star_finds_the_values_that_are_left_out():
    scan = slab_scan(600, oracle.lorentz(2.6, [(1.4, 0.2, 0.01), (0.8, 0.15, 0.03)]))
    fit = ideal(scan, slab(600, 2 * ts.Lorentz()), ["slab.*"])
    truth = {"centre_1": 0.8, "width_1": 0.15, "strength_1": 0.03, "background": 2.6}
    truth |= {"centre_2": 1.4, "width_2": 0.2, "strength_2": 0.01}
    assert len(fit.values) == len(truth)
    assert_found(fit, {f"slab.{name}": x for name, x in truth.items()}, 0.01)


def test_a_half_space_and_the_mirrors_offset():
    scan = oracle.against_mirror([], oracle.drude(11.7, 500, 0.15), offset=12, noise=1e-4)
    fit = ideal(scan, ts.Stack(back=ts.Drude()), ["back.*", "offset"], geometry=MIRROR)
    assert_found(fit, {"back.conductivity": 500, "back.scattering_time": 0.15, "offset": 12}, 0.01)


def test_a_free_offset_has_no_prior():
    fit = fitted(
        painted([60], offset=250), coats([50]), ["coat1.thickness", "offset"], geometry=MIRROR
    )
    assert list(fit.values.values()) == pytest.approx([60, 250], abs=0.5)


def crystal_scan(axis, thickness=900):
    rays = [oracle.amplitudes([(thickness, n)])[1] for n in (3.07, 3.41)]
    share, air = np.cos(np.radians(axis)) ** 2, oracle.amplitudes([(thickness, 1.0)])[1]
    return oracle.record([air, (1 - share) * rays[0] + share * rays[1]], 25, noise=1e-4)


def test_a_crystals_azimuth():
    fit = ideal(crystal_scan(33), slab(900, ts.Uniaxial(3.07, 3.41, axis=60)), "slab.axis")
    assert_found(fit, {"slab.axis": 33}, 0.01)


def test_a_crystal_that_splits_the_pulse_can_be_gauged():
    stack = slab(960, ts.Uniaxial(3.07, 3.41, axis=33))
    fit = ts.fit_thicknesses(crystal_scan(33), stack, "slab")
    assert fit.values["slab"] == pytest.approx(900, abs=0.1)


@pytest.mark.parametrize("side", "sp")
def test_the_angle(side):
    scan = slab_scan(angle=36, polarization=side)
    assert_found(
        ideal(scan, slab(), "angle", geometry=ts.Transmission(30, side)), {"angle": 36}, 0.01
    )


def test_the_convergence():
    scan = oracle.converging_scan([(520, 3.42)], 7, noise=1e-4)
    fit = ideal(scan, slab(520), "convergence")
    assert fit.values["convergence"] == pytest.approx(7, abs=0.2)


def test_the_delay_and_the_gain():
    air, through = (oracle.amplitudes([(400, n)])[1] for n in (1.0, 3.42))
    scan = oracle.record([air, through * oracle.drift(0.08, 0.93)], 25, noise=1e-4)
    fit = fitted(scan, slab(), ["delay", "gain"], instrument=ts.Instrument(convergence=0))
    assert_found(fit, {"delay": 0.08, "gain": 0.93}, 0.01)


def beam_on_mirror(layers, angle, side, degrees):
    """A Gaussian beam as a grid of plane waves, each split along its own plane of incidence."""
    nodes, weights = np.polynomial.hermite.hermgauss(8)
    sine, cosine, total = np.sin(np.radians(angle)), np.cos(np.radians(angle)), 0
    axis, across = np.array([sine, 0, cosine]), np.array([0, 1.0, 0])
    along, spread = np.cross(across, axis), np.sin(np.radians(degrees))
    for u, first in zip(spread * nodes, weights, strict=True):
        for v, second in zip(spread * nodes[4:], 2 * weights[4:], strict=True):
            ray = u * along + v * across + np.sqrt(1 - u * u - v * v) * axis
            field = across if side == "s" else along
            field = field - (field @ ray) / (1 + axis @ ray) * (ray + axis)  # as a lens turns it
            share = (field @ np.cross([0, 0, 1], ray)) ** 2 / (1 - ray[2] ** 2)
            own = np.degrees(np.arccos(ray[2]))
            s, p = (oracle.amplitudes(layers, 1, METAL, own, x)[0] for x in "sp")
            total = total + first * second / np.pi * (share * s + (1 - share) * p)
    return oracle.record([-1, total], 15, noise=1e-4)


@pytest.mark.parametrize(("angle", "side"), [(0, "s"), (30, "s"), (30, "p")])
def test_a_stated_beam_is_corrected_in_reflection(angle, side):
    scan = beam_on_mirror([(300, 1.5 + 0.01j)], angle, side, 10)
    keywords = {"geometry": ts.Reflection(angle, side, mirror=True)}
    focused, plane = (
        quietly(fitted, scan, coats([280]), "coat1.thickness", instrument=x, **keywords)
        for x in (ts.Instrument(convergence=10, convergence_std=0), IDEAL)
    )
    assert focused.values["coat1.thickness"] == pytest.approx(300, abs=0.1)
    assert plane.values["coat1.thickness"] < 299
    assert focused.misfit < plane.misfit / 3


def test_a_bound_holds_and_is_reported():
    fit = quietly(ideal, SCAN, slab(390), {"slab.thickness": {"min": 350, "max": "0.399 mm"}})
    assert fit.values["slab.thickness"] == pytest.approx(399)
    assert "parameter-on-bound" in codes(fit)


def test_a_prior_and_the_data_are_averaged_by_their_precisions():
    alone = ideal(SCAN, slab(), "slab.thickness")
    value, std = alone.values["slab.thickness"], alone.errors["slab.thickness"]
    asked = ideal(SCAN, slab(), {"slab.thickness": {"value": value + 2 * std, "std": std}})
    stated = ideal(SCAN, slab(value + 2 * std, thickness_std=std), "slab.thickness")
    for fit in (asked, stated):
        assert (fit.values["slab.thickness"] - value) / std == pytest.approx(1, abs=0.15)
        assert fit.errors["slab.thickness"] == pytest.approx(std / np.sqrt(2), rel=0.1)


def test_a_prior_that_the_data_contradict_is_named_and_dropped():
    fit = quietly(ideal, SCAN, slab(), {"slab.n": {"value": 3.3, "std": 0.005}}, match_echoes=False)
    assert codes(fit) == ["prior-contradicted"]
    assert "slab.n" in fit.warnings[0]
    assert fit.values["slab.n"] == pytest.approx(3.42, abs=1e-3)


def test_a_tie_carries_the_value_and_its_error():
    free = {"coat1.thickness": {}, "coat2.thickness": {"expr": "2 * coat1.thickness - 10"}}
    free |= {"coat2.n": {"value": 2.1, "vary": False}}
    stack = coats([50, 50], [1.5 + 0.01j, 1.9 + 0.02j])
    fit = ideal(painted([40, 70]), stack, free, geometry=MIRROR)
    assert_found(fit, {"coat1.thickness": 40, "coat2.thickness": 70}, 0.01)
    assert fit.errors["coat2.thickness"] == pytest.approx(2 * fit.errors["coat1.thickness"])
    assert (fit.values["coat2.n"], fit.errors["coat2.n"]) == (2.1, 0)


def test_a_tie_in_a_dispersion_fit():
    scan = slab_scan(600, oracle.lorentz(2.6, [(1.0, 0.2, 0.02)]))
    tie = {"width": {"expr": "centre / 5"}}
    fit = ts.fit_dispersion(scan, slab(600, ts.Unknown()), ts.Lorentz(), BAND, parameters=tie)
    assert fit.values["width"] == pytest.approx(fit.values["centre"] / 5)
    assert fit.values["centre"] == pytest.approx(1, abs=1e-3)


def test_parameters_that_act_alike_are_named():
    stack, free = coats([40, 50], [1.5, 1.5]), ["coat1.thickness", "coat2.thickness"]
    fit = quietly(ideal, painted([100], [1.5]), stack, free, geometry=MIRROR)
    (text,) = (x for x in fit.warnings if x.code == "parameter-undetermined")
    assert "cannot separate coat1.thickness and coat2.thickness" in text
    assert sum(fit.values.values()) == pytest.approx(100, abs=0.3)


def test_a_stack_that_is_alike_from_behind_has_a_rival():
    indices, free = (3.42, 1, 2.0, 1, 3.42), ["coat2.thickness", "coat4.thickness"]
    scan = transmitted(list(zip((300, 20, 500, 45, 300), indices, strict=True)))
    fit = quietly(ideal, scan, coats([300, 30, 500, 30, 300], indices, 1), free)
    assert codes(fit) == ["rival-minima"]
    both = sorted([*x.values()] for x in (fit.values, *fit.rivals))
    assert np.array(both) == pytest.approx(np.array([[20, 45], [45, 20]]), abs=0.5)


def test_a_model_that_misses_says_so_and_widens_its_errors():
    scan = slab_scan(600, oracle.lorentz(2.6, [(1.0, 0.2, 0.02)]))
    fit, right = (quietly(ideal, x, slab(600, 1.6), "slab.*") for x in (scan, slab_scan(600, 1.6)))
    assert "model-misses" in codes(fit)
    assert fit.errors["slab.n"] > 30 * right.errors["slab.n"]


def test_the_errors_cover():
    truth, pulls = {"slab.thickness": 400, "slab.n": 3.42, "slab.k": 0.01}, []
    free = {name: {"min": 0.98 * x, "max": 1.02 * x} for name, x in truth.items()} | {"slab.k": {}}
    for seed in range(40):
        fit = ideal(slab_scan(index=3.42 + 0.01j, noise=1e-3, seed=seed), slab(403, 3.4), free)
        pulls.append([(fit.values[name] - x) / fit.errors[name] for name, x in truth.items()])
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ([], "Name the parameters to fit"),
        (["slab.thicknes"], "no parameter 'slab.thicknes'.*'slab.thickness'"),
        (["slap.n"], "Did you mean 'slab.n'"),
        (["slab"], "'slab' is a layer"),
        (["offset"], "belongs to a reflection"),
        ({"slab.n": {"minimum": 1}}, "Parameter 'slab.n'.*'minimum'"),
        ({"slab.n": {"min": 3, "max": 2}}, "leave no room"),
        ({"slab.n": {"value": 5, "max": 4}}, "outside"),
        ({"slab.n": {"std": 0}}, "std must be above zero"),
        ({"slab.n": {"vary": False}}, "nothing to fit"),
        ({"slab.n": {}, "slab.k": {"expr": "slab.m"}}, "names 'slab.m', no parameter"),
        (
            {"gain": {}, "slab.n": {"expr": "slab.k"}, "slab.k": {"expr": "slab.n"}},
            "circle: 'slab.[nk]' -> 'slab.[nk]'",
        ),
    ],
)
def test_a_mistake_is_named(free, message):
    with pytest.raises(ts.InputError, match=message):
        fitted(SCAN, slab(), free)


def test_a_value_that_is_left_out_must_be_free():
    with pytest.raises(ts.InputError, match="has no value and is not free"):
        fitted(SCAN, slab(400, ts.Drude()), "slab.conductivity")


@pytest.mark.parametrize("name", ["front", "back", "offset", "delay", "gain", "angle", "pi", "exp"])
def test_a_layer_keeps_a_name_that_means_something_else(name):
    stack = ts.Stack([ts.Layer(name, 400, 3.4)])
    fit = ideal(SCAN, stack, {f"{name}.n": {}, f"{name}.k": {"expr": f"0 * {name}.n"}})
    assert fit.values[f"{name}.n"] == pytest.approx(3.42, abs=1e-3)
    assert fit.stack.front == fit.stack.back == stack.front


def test_the_outer_medium_can_still_be_named_beside_such_a_layer():
    stack = ts.Stack([ts.Layer("back", 400, 3.4)], back=1.2)
    fit = ideal(SCAN, stack, {"back.n": {}, "outer back.n": {"value": 1.0, "vary": False}})
    assert fit.values["back.n"] == pytest.approx(3.42, abs=1e-3)


def test_a_tie_beyond_its_bounds_is_warned_of_until_they_are_widened():
    def tied(most):
        free = {"slab.thickness": {}, "slab.n": {"expr": "slab.thickness * 0.00855", "max": most}}
        return quietly(ideal, SCAN, slab(400, 3.4), free)

    clipped = tied(3.415)
    warning = clipped.warnings[codes(clipped).index("parameter-on-bound")]
    assert warning.details["values"] == (("slab.n", 3.415, ""),)
    assert warning.details["wanted"][0][1] > 3.42
    assert not tied(3.5).warnings


@pytest.mark.parametrize("free", [["film.n"], ["film.n", "slab.thickness"]])
@pytest.mark.parametrize("film", [2, 150])
def test_a_reference_through_the_substrate_is_named_until_it_is_stated(film, free):
    coated = transmitted([(film, 2.0), (400, 3.42)], noise=1e-4)
    bare = transmitted([(film, 1.0), (400, 3.42)], noise=1e-4, seed=1)
    against_bare = ts.Measurement(bare.sample, coated.sample)
    stack = ts.Stack([ts.Layer("film", film, 1.9), *slab()])
    unsaid = quietly(ideal, against_bare, stack, free)
    (warning,) = [text for text in unsaid.warnings if "empty beam" in text]
    assert warning.code == "layers-too-slow"
    assert warning.details["delay"] == pytest.approx(film / oracle.C, abs=0.05)
    for fit in (ideal(against_bare, stack, free, reference=slab()), ideal(coated, stack, free)):
        assert_found(fit, {"film.n": 2.0}, 0.05)


def test_a_poor_fit_with_the_right_delay_does_not_blame_the_reference():
    fit = quietly(ideal, slab_scan(index=3.42 + 0.05j), slab(), "slab.thickness")
    assert fit.warnings
    assert "layers-too-slow" not in codes(fit)


def test_a_value_that_nothing_holds_has_no_error(tmp_path):
    stack = slab(400, ts.Drude(0, 0.2, background=11.7) + ts.Debye(0, 1))
    free = {
        "slab.background": {},
        "slab.scattering_time_1": {},
        "slab.relaxation_time_2": {"expr": "2 * slab.scattering_time_1"},
    }
    fit = quietly(ideal, SCAN, stack, free)
    assert_found(fit, {"slab.background": 3.42**2}, 1e-3)
    assert list(fit.errors.values())[1:] == list(fit.total_errors.values())[1:] == [np.inf] * 2
    assert repr(fit).count("ps (not determined)") == 2
    assert fit.derive("1 / slab.scattering_time_1")[1] == np.inf
    assert fit.budget["slab.scattering_time_1"] == {"total": np.inf}
    fit.plot()
    fit.save(tmp_path / "fit.csv")
    fit.save(tmp_path / "fit.json")
    assert ts.ModelFit.load(tmp_path / "fit.json") == fit


@pytest.mark.parametrize(
    ("width", "after", "warned"), [(0.04, 15, False), (0.012, 15, True), (0.012, 60, False)]
)
def test_a_ringing_line_is_warned_of_only_if_the_scan_is_too_short_for_it(width, after, warned):
    scan = slab_scan(index=oracle.lorentz(2.6, [(1.0, width, 0.002)]), after=after)
    stack = slab(400, ts.Lorentz(1.0, 0.02, 0.002, background=2.6))
    fit = quietly(ideal, scan, stack, ["slab.centre", "slab.width", "slab.strength"])
    assert_found(fit, {"slab.width": width}, 0.1)
    assert codes(fit) == ["line-still-rings"] * warned
