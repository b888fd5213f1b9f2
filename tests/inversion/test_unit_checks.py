import pickle

import attrs
import pytest

import thzstack as ts
from tests.helpers import BAND, SLAB, quietly

WATER = ts.Debye(73.5, 8.2, background=3.5) + ts.Debye(1.4, 0.18)
UNKNOWN = ts.Unknown()


def stack_of(layers):
    return ts.Stack([ts.Layer(f"L{place}", *layer) for place, layer in enumerate(layers)])


def warnings_of(real, index, typed=None):
    scan = ts.simulate(stack_of(real), index, noise=1e-4)
    result = quietly(ts.extract, scan, stack_of(typed or real), BAND, 0.05, fitter="newton")
    return {text.code: text for text in result.warnings}


def cell(wall):
    return [(wall, 2.0), (100, UNKNOWN), (wall, 2.0)]


@pytest.mark.parametrize(
    ("real", "index", "typed", "offer"),
    [
        ([(449, UNKNOWN)], 2.1, [(0.449, UNKNOWN)], "'0.449 mm' would give n near 2.1"),
        ([(2000, UNKNOWN)], 1.5 + 0.02j, [(2, UNKNOWN)], "'2 mm'"),
        ([(100, UNKNOWN)], 1.6, [(0.1, UNKNOWN)], "'0.1 mm'"),
        ([(500, UNKNOWN)], 3.4, [(0.05, UNKNOWN)], "'0.05 cm' would give n near 3.4"),
        ([(449, UNKNOWN)], 2.1, [("449 mm", UNKNOWN)], "'449 um' would give n near 2.1"),
        (cell(1250), WATER, cell(1.25), "'1.25 mm'"),
        (cell(1250), WATER, [(1250, 2), (0.1, UNKNOWN), (1250, 2)], "'0.1 mm'"),
        ([(10, UNKNOWN), (500, 3.4)], 1.6, [(10, UNKNOWN), (0.5, 3.4)], "'0.5 mm'"),
    ],
)
def test_a_forgotten_unit_is_named_and_gain_is_not_blamed(real, index, typed, offer):
    found = warnings_of(real, index, typed)
    assert offer in found["thickness-unit"]
    assert "gain" not in found


@pytest.mark.parametrize(
    ("layers", "index"),
    [
        ([(0.03, UNKNOWN), (500, 3.4)], ts.Drude(1e7, 0.02, background=1)),
        ([(0.5, UNKNOWN), (500, 3.1)], 30 + 3j),
        ([(5, UNKNOWN)], 3.4),
        ([(1, UNKNOWN), (7, 2.2), (1000, 1.95)], 2.5 + 0.1j),
        ([(2, UNKNOWN), (0.5, 2.75)], 2 + 0.1j),
        ([(0.3, 2), (500, UNKNOWN), (0.3, 2)], 3.42),
        (cell("6 um"), WATER),
        ([("300 mm", UNKNOWN)], 1.0005),
    ],
    ids=["metal", "ferroelectric", "free", "pumped", "membrane", "oxide", "foil cell", "gas"],
)
def test_what_is_really_so_thin_or_thick_passes(layers, index):
    assert "thickness-unit" not in warnings_of(layers, index)


def test_a_typed_unit_stays_with_copies_of_the_layer():
    stack = pickle.loads(pickle.dumps(stack_of(cell("6 um")).replace("L0", index=1.9)))
    result = quietly(ts.extract, ts.simulate(stack, WATER), stack, BAND, 0.2, fitter="newton")
    assert "thickness-unit" not in {text.code for text in result.warnings}


def test_a_series_names_the_unit_first():
    scan = ts.simulate(SLAB, 2, noise=1e-4)
    typed = SLAB.replace("slab", thickness=0.5)
    result = quietly(ts.extract_series, scan.reference, [scan.sample] * 2, typed, BAND, 0.05)
    assert result.warnings[0].code == "thickness-unit"


def test_a_whole_trace_read_as_a_change():
    scan = ts.simulate(SLAB, 2, noise=1e-4)
    wrong = ts.Measurement.from_change(scan.reference, scan.sample)
    codes = [text.code for text in quietly(ts.extract, wrong, SLAB, fitter="newton").warnings]
    assert codes[0] == "not-differential"
    assert "gain" not in codes
    change = attrs.evolve(scan.sample, field=scan.sample.field - scan.reference.field)
    right = ts.Measurement.from_change(scan.reference, change)
    assert not ts.extract(right, SLAB, BAND, fitter="newton").warnings


def test_a_step_wider_than_the_band():
    scan = ts.simulate(SLAB, 2, noise=1e-4)
    with pytest.warns(ts.ThzstackWarning, match="write '50 GHz'"):
        ts.extract(scan, SLAB, BAND, 50, fitter="newton")
    assert not ts.extract(scan, SLAB, (1, 1), 0.1, fitter="newton").warnings
    assert not ts.extract(scan, SLAB, (1, 1.01), fitter="newton").warnings


@pytest.mark.parametrize(("real", "warned"), [(1000, True), (1, False)])
def test_a_window_in_reflection_is_told_from_a_coating_by_its_echo(real, warned):
    actual, typed = (ts.Stack([ts.Layer("window", x, 2.1)], back=UNKNOWN) for x in (real, 1))
    geometry = ts.Reflection(10)
    scan = ts.simulate(actual, WATER, geometry=geometry, noise=1e-4)
    result = quietly(ts.extract, scan, typed, BAND, 0.05, geometry=geometry, fitter="newton")
    assert ("thickness-unit" in {text.code for text in result.warnings}) == warned
