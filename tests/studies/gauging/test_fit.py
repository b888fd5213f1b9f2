"""Several thicknesses from one scan. A warning that a test does not expect fails it."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, changed, quietly
from tests.studies.gauging.samples import (
    INDICES,
    METAL,
    PLANE_WAVES,
    array,
    coats,
    codes,
    gauged,
    painted,
    three_coat_trials,
    transmitted,
)

TRUTH = np.array([66.0, 42.0, 28.0])
SCAN, GUESS = painted(TRUTH), coats([55, 50, 35])
THROUGH = {"geometry": ts.Transmission(), "instrument": PLANE_WAVES}


def assert_found(fit, truth, within=0.3):
    errors = np.abs(array(fit.values) - truth)
    assert (errors < within).all()
    assert (errors < 4 * array(fit.total_errors)).all()


def test_three_coats_are_found_and_their_errors_cover():
    errors, stds = map(np.array, zip(*three_coat_trials(60), strict=True))
    assert np.mean(np.abs(errors).max(axis=1) < 0.5) >= 0.95
    assert 0.60 <= np.mean(np.abs(errors) < stds) <= 0.78


def test_the_result_describes_the_fit():
    fit = gauged(SCAN, GUESS, ["coat3", "coat1", "coat2"])
    assert_found(fit, TRUTH[[2, 0, 1]])
    assert fit.stack["coat3"].thickness == pytest.approx(fit.values["coat3"])
    squares = sum(array(part) ** 2 for part in fit.budget.values())
    assert np.sqrt(squares) == pytest.approx(array(fit.total_errors))
    assert list(fit.budget) == ["noise", "delay", "gain", "beam"]
    assert np.std(fit.modelled.field - SCAN.sample.field) == pytest.approx(1e-3, rel=0.15)
    assert not fit.rivals


def test_an_ideal_instrument_leaves_noise_alone_and_neighbours_trade_thickness():
    fit = gauged(SCAN, GUESS, instrument=IDEAL)
    assert fit.total_errors == pytest.approx(fit.errors)
    assert (fit.delay, fit.gain) == (0, 1)
    assert np.diag(fit.correlation) == pytest.approx(1)
    assert fit.correlation[1, 2] == fit.correlation[2, 1] < -0.5


@pytest.mark.parametrize("after", [2.5, 12])
def test_a_scan_without_noise_is_matched_even_if_it_cuts_an_echo(after):
    assert_found(gauged(painted(TRUTH, noise=0, after=after), GUESS), TRUTH, 1e-3)


@pytest.mark.parametrize("offset", [-250, 40])
def test_a_sample_may_lie_far_from_the_mirrors_plane(offset):
    scan = changed(painted(TRUTH, offset=offset), field=lambda e: 0.9 * e, sides=["sample"])
    fit = gauged(scan, GUESS)
    assert_found(fit, TRUTH)
    assert fit.delay == pytest.approx(-2 * offset * np.cos(np.radians(30)) / oracle.C, abs=2e-3)
    assert fit.gain == pytest.approx(0.9, abs=3e-3)


def test_the_scans_need_not_share_their_times_or_their_baseline():
    sample = ts.Trace(SCAN.sample.time[40::2] + 30, SCAN.sample.field[40::2] + 0.2)
    scan = ts.Measurement(SCAN.reference.cropped((15, 26)), sample)
    assert_found(gauged(scan, GUESS, instrument=PLANE_WAVES), TRUTH)


def test_thick_coats_are_found_among_many_false_minima():
    truth = np.array([620.0, 310.0])
    assert_found(gauged(painted(truth, after=20), coats(truth * [0.72, 1.3])), truth)


def test_oblique_transmission():
    scan = transmitted([(150, 2.2), (80, 1.5)], angle=50, polarization="p", noise=1e-4)
    fit = gauged(scan, coats([120, 100], [2.2, 1.5], 1), geometry=ts.Transmission(50, "p"))
    assert_found(fit, [150, 80])


@pytest.mark.parametrize("window", [1000, 1012])
def test_coats_behind_a_window_whose_thickness_may_be_in_doubt(window):
    layers = [(window, 2.1), (45, 1.5), (70, 2.6)]
    responses = [oracle.amplitudes(x, 1, 1, 10)[0] for x in (layers[:1], layers)]
    scan = oracle.record(responses, 12, noise=1e-3, before=20)
    glass = ts.Layer("window", 1000, 2.1, thickness_std=10 * (window != 1000))
    fit = gauged(
        changed(scan, time=lambda t: t + 0.2, sides=["sample"]),
        glass + coats([55, 60], [1.5, 2.6], 1),
        ["coat1", "coat2"],
        geometry=ts.Reflection(10, align=True),
        reference=ts.Stack([glass]),
    )
    assert_found(fit, [45, 70])
    assert fit.settings.reference["window"].thickness == pytest.approx(window, abs=2)
    assert np.std(fit.modelled.field - scan.sample.field[: fit.modelled.time.size]) < 2e-3


def test_layers_of_one_name_change_together():
    stack = coats([45, 36], [2.0, 1.4], 1) * 5
    scan = transmitted([(52, 2.0), (31, 1.4)] * 5)
    assert_found(gauged(scan, stack, ["coat1", "coat2"], **THROUGH), [52, 31])


def test_a_stated_beam_is_corrected_and_an_assumed_one_is_fitted():
    scan, stack = oracle.converging_scan([(500, 3.42)], 11, 20, noise=1e-3), coats([480], [3.42], 1)
    stated = ts.Instrument(convergence=11)
    assert_found(gauged(scan, stack, geometry=None, instrument=stated), [500], 0.1)
    assumed = quietly(gauged, scan, stack, geometry=None)
    assert abs(assumed.values["coat1"] - 500) < 2 * assumed.total_errors["coat1"] < 0.3
    assert assumed.budget["beam"]["coat1"] > 0


def test_the_beams_doubt_in_reflection_is_what_slanted_rays_do():
    slant = np.degrees(np.arcsin(np.sqrt(0.03)))
    fit = gauged(painted([80], angle=slant), coats([70]), geometry=ts.Reflection(mirror=True))
    assert 80 - fit.values["coat1"] == pytest.approx(fit.budget["beam"]["coat1"], rel=0.15)


def test_the_total_error_covers_a_drift():
    """Without its echo, a plate's thickness and the delay between the scans are all one."""
    stack, still = coats([950], [1.5], 1), transmitted([(1000, 1.5)], after=4)
    late = changed(still, time=lambda t: t + 0.01, sides=["sample"])
    fit = gauged(late, stack, **THROUGH)
    assert fit.budget["delay"]["coat1"] == pytest.approx(0.01 * oracle.C / 0.5, rel=0.03)
    assert fit.values["coat1"] - 1000 == pytest.approx(fit.total_errors["coat1"], rel=0.1)
    assert fit.errors["coat1"] < 0.5


def test_a_mismatch_between_substrates_enters_the_total():
    """2 um more of n = 2 pass for 2 / 0.6 um of the film, but for what the film's echoes tell."""
    scan = transmitted([(4, 1.6), (502, 2.0)], [(500, 2.0)], after=4, noise=3e-3)
    base = ts.Layer("base", 500, 2.0, mismatch_std=2)
    keywords = {"reference": ts.Stack([base]), "geometry": None, "instrument": IDEAL}
    fit = quietly(gauged, scan, coats([5], [1.6], 1) + base, "coat1", **keywords)
    assert_found(fit, [4], 4)
    assert 0.1 < fit.budget["substrate"]["coat1"] < 2 / 0.6


def pressed(plates, gaps, std=0.0, **recording):
    layers = [(plates[0], 3.6), (gaps[0], 1), (plates[1], 1.96), (gaps[1], 1), (plates[2], 3.42)]
    stated = zip("abc", (410, 1080, 460), (3.6, 1.96, 3.42), strict=True)
    a, b, c = (ts.Layer(*x, thickness_std=std) for x in stated)
    stack = ts.Stack([a, ts.Layer("gap1", 20, 1), b, ts.Layer("gap2", 20, 1), c])
    return gauged(transmitted(layers, **recording), stack, ["gap1", "gap2"], **THROUGH)


def test_gaps_between_plates_whose_echoes_could_change_places():
    fit = pressed([422.2, 1067.8, 440.3], [20.6, 26.4], 8, after=30)
    assert_found(fit, [20.6, 26.4], 1)
    assert fit.stack["c"].thickness == pytest.approx(440.3, abs=1)


def test_no_gap_at_all_is_an_answer():
    assert_found(pressed([410, 1080, 460], [1e-9, 12]), [0, 12])


def test_a_plate_far_beyond_its_stated_doubt_is_named():
    fit = quietly(pressed, [418, 1080, 460], [10, 30], 1)
    assert codes(fit) == ["stated-thickness-off"]
    assert "'a'" in fit.warnings[0]


def test_a_stack_that_is_alike_from_behind_has_a_rival():
    scan = transmitted([(1000, 2.0), (8, 1), (490, 3.6), (30, 1), (1000, 2.0)])
    stack = coats([1000, 20, 490, 20, 1000], [2.0, 1, 3.6, 1, 2.0], 1)
    with pytest.warns(ts.ThzstackWarning, match="Other thicknesses fit"):
        fit = gauged(scan, stack, ["coat2", "coat4"], **THROUGH)
    (rival,) = fit.rivals
    both = sorted(array(x).tolist() for x in (fit.values, rival))
    assert np.array(both) == pytest.approx(np.array([[8, 30], [30, 8]]), abs=0.3)
    assert_found(gauged(scan, stack, ["coat2", "coat4"], {"coat2": (0, 15)}, **THROUGH), [8, 30])


def test_coats_of_one_index_show_only_their_sum():
    fit = quietly(gauged, painted([40, 60], [1.6, 1.6]), coats([55, 55], [1.6, 1.6]))
    assert codes(fit) == ["thickness-not-fixed"]
    assert sum(fit.values.values()) == pytest.approx(100, abs=0.2)
    assert fit.correlation[0, 1] < -0.99


@pytest.mark.parametrize("factor", [1.006, 1.009, 1.012, 1.03])
def test_a_wrong_index_is_flagged_and_widens_the_total(factor):
    stack = GUESS.replace("coat2", index=factor * INDICES[1])
    fit = quietly(gauged, SCAN, stack, instrument=PLANE_WAVES)
    assert codes(fit) == ["stack-misfit"]
    assert_found(fit, TRUTH, 5)
    assert (np.abs(array(fit.values) - TRUTH) > 5 * array(fit.errors)).any()


def noise(field):
    return np.random.default_rng(0).normal(0, 1e-3, field.size)


@pytest.mark.parametrize(
    ("scan", "stack", "spans", "code"),
    [
        (SCAN, coats([60, 60]), None, "stack-misfit"),
        (changed(SCAN, field=np.negative, sides=["sample"]), GUESS, None, "stack-misfit"),
        (SCAN, GUESS, {"coat1": (40, "0.065 mm")}, "thickness-at-limit"),
        (SCAN.cropped((15, 21)), GUESS, None, "thickness-not-fixed"),
        (changed(SCAN, field=lambda e: e / 3, sides=["sample"]), GUESS, None, "drift-needed"),
        (changed(SCAN, field=noise, sides=["sample"]), GUESS, None, "no-signal"),
    ],
)
def test_trouble_is_flagged(scan, stack, spans, code):
    assert code in codes(quietly(gauged, scan, stack, None, spans))


def test_a_delay_in_transmission_is_flagged_until_it_is_stated():
    scan = changed(transmitted([(500, 3.42)]), time=lambda t: t + 0.1, sides=["sample"])
    stack = coats([520], [3.42], 1)
    assert codes(quietly(gauged, scan, stack, **THROUGH)) == ["drift-needed"]
    assert_found(gauged(scan, stack, geometry=None, instrument=ts.Instrument(delay_std=0.1)), [500])


def test_jitter_widens_the_errors_more_than_the_same_added_noise():
    random, quiet = np.random.default_rng(0), painted(TRUTH, noise=1e-4)

    def jittered(field):
        return field + random.normal(0, 2e-3, field.size) * np.gradient(field, oracle.STEP)

    scan = changed(quiet, field=jittered)
    level = np.std(scan.sample.field - quiet.sample.field)
    fit, white = gauged(scan, GUESS), gauged(painted(TRUTH, noise=level), GUESS)
    assert (array(fit.errors) > 1.5 * array(white.errors)).all()
    assert (np.abs(array(fit.values) - TRUTH) < 4 * array(fit.errors)).all()


def test_a_table_sets_the_band_and_is_not_passed():
    stack = GUESS.replace("coat1", index=ts.Tabulated([0.3, 2], [1.5, 1.5], [0.01, 0.01]))
    fit = gauged(SCAN, stack)
    assert_found(fit, TRUTH)
    assert 0.3 <= fit.settings.band[0] < fit.settings.band[1] <= 2
    with pytest.raises(ts.InputError, match="extend the table"):
        gauged(SCAN, stack, band=(0.2, 2))


def test_a_named_material_brings_its_doubt():
    """A plate's echo measures n d, so a doubt in n is the same share of d."""
    plastic = ts.material("HDPE")
    n, std = plastic.index(0.8).real, plastic.std(0.8).real
    scan = transmitted([(700, lambda f: plastic.index(np.clip(f, *plastic.range)))])
    loose = ts.Instrument(delay_std=0.3, convergence=0)
    fit = gauged(scan, coats([650], [plastic], 1), geometry=None, instrument=loose)
    assert_found(fit, [700])
    assert fit.budget["material"]["coat1"] == pytest.approx(700 * std / n, rel=0.3)


@pytest.mark.parametrize(
    ("axis", "geometry", "layers"),
    [
        (0, None, ["coat1", "coat2"]),
        ("normal", ts.Transmission(50, "p"), ["coat1", "coat2"]),
        (40, None, ["coat1", "coat2"]),
    ],
)
def test_a_coat_on_a_crystal(axis, geometry, layers):
    stack = coats([40, 300], [1.6, ts.Uniaxial(3.07, 3.41, axis)], 1)
    scan = ts.simulate(stack, geometry=geometry, noise=1e-3)
    guess = stack.replace("coat1", thickness=50).replace("coat2", thickness=303, thickness_std=3)
    fit = gauged(scan, guess, layers, geometry=geometry)
    assert_found(fit, [40, 300][: len(layers)])
    assert fit.stack["coat2"].index == stack["coat2"].index


def test_an_assumed_cut_is_passed_on():
    stack = coats([300], [ts.material("sapphire")], 1)
    fit = quietly(gauged, quietly(ts.simulate, stack, noise=1e-3), stack, geometry=None)
    assert codes(fit) == ["cut-assumed"]


class TwoAngles(ts.Geometry):
    def responses(self, sample, reference):
        return sample.reflection(60), sample.reflection(10)


def test_a_users_geometry_may_cross_a_layer_at_two_angles():
    layers = [(66, INDICES[0])]
    scan = oracle.record(
        [oracle.amplitudes(layers, 1, METAL, x)[0] for x in (10, 60)], 12, noise=1e-3
    )
    assert_found(gauged(scan, coats([60]), geometry=TwoAngles()), [66])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"layers": []}, "Name the layers"),
        ({"layers": 3}, "Name the layers"),
        ({"layers": ["coat1", "coat1"]}, "twice"),
        ({"layers": list("abcdefghi")}, "over the limit"),
        ({"layers": ["coat 1"]}, "Did you mean 'coat1'"),
        ({"spans": (10, 50)}, "by its name"),
        ({"spans": {"coat2": (10, 50)}}, "not among the layers"),
        ({"spans": {"coat1": (-5, 50)}}, "Layer 'coat1'.*below zero"),
        ({"spans": {"coat1": 50}}, "two numbers"),
        ({"band": (0.5, 0.55)}, "too few frequencies"),
        ({"geometry": ts.Reflection()}, "Set mirror"),
        ({"stack": ts.Stack([ts.Layer("coat1", 5, ts.Unknown())])}, "find_thickness"),
        ({"stack": ts.Stack([ts.Sheet("coat1", 1e-3)], back=METAL)}, "is a sheet"),
        (
            {"stack": coats([5e4], back=1), "geometry": None, "scan": SCAN.cropped((15, 20.3))},
            "unit",
        ),
        ({"scan": SCAN.sample}, "Measurement or a Series"),
        ({"reference": SCAN.reference}, "reference_trace"),
        ({"chunk": 5}, "only with a Series"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ts.InputError, match=message):
        gauged(**{"scan": SCAN, "stack": GUESS, "layers": ["coat1"]} | changes)


def test_the_gaps_of_a_real_pressed_stack(shared):
    """Each plate's thickness and median index are from its own scan, by find_thickness."""
    folder = shared / "field/data/sandwiches"
    scan = quietly(ts.read_measurement, folder / "air.csv", folder / "wafer410-glass-wafer460.csv")
    indices = 3.599 + 0.006j, 1, 1.965 + 0.01j, 1, 3.431 + 0.01j
    stack = coats([410.7, 20, 1073, 20, 468.6], indices, 1)
    fit = quietly(ts.fit_thicknesses, scan, stack, ["coat2", "coat4"])
    assert array(fit.values) == pytest.approx([58, 19], abs=5)
    assert fit.settings.band[1] > 1.2  # the reference's pre-pulses are no noise
    assert fit.misfit < 0.1
    assert codes(fit) == ["stack-misfit"]
