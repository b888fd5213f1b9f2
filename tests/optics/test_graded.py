"""Graded media, against many uniform slices."""

import numpy as np
import pytest
import tmm
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import thzstack as ts
from tests import oracle
from tests.helpers import quietly

BAND, BULK, U = (0.3, 2.0), 3.4, ts.Unknown
STEADY = ts.Instrument(delay_std=0, gain_std=0)


def slices(thickness, depth, count):
    """Each slice's thickness, and its mean share of the surface's change."""
    edges = min(thickness, 16 * depth) * np.linspace(0, 1, count + 1) ** 2
    widths = np.diff(edges)
    shares = -np.exp(-edges[:-1] / depth) * np.expm1(-widths / depth) * depth / widths
    return [*zip(widths, shares, strict=True), (thickness - edges[-1], 0.0)]


def drude(conductivity, scattering_time=0.1):
    return ts.Drude(conductivity, scattering_time, background=BULK**2)


def wafer(surface, depth=10, thickness=500, face="front"):
    return ts.Stack([ts.Layer("wafer", thickness, ts.Graded(surface, BULK, depth, face=face))])


def scan_of(conductivity, depth, face="front", geometry=None, after=20):
    """A wafer of 500 um in slices, with none of thzstack's optics."""
    geometry = geometry or ts.Transmission()
    parts = slices(500, depth, 60)[:: 1 if face == "front" else -1]
    pumped = [(d, oracle.drude(BULK**2, conductivity * share, 0.1)) for d, share in parts]
    way = {"angle": geometry.angle, "polarization": geometry.polarization}
    side = isinstance(geometry, ts.Transmission)
    return oracle.record(
        [oracle.amplitudes(x, **way)[side] for x in ([(500, BULK)], pumped)], after
    )


@seed(0)
@settings(max_examples=40, deadline=None)
@given(
    thickness=st.floats(1, 300),
    decades=st.floats(-3, 3),
    strength=st.floats(0.01, 5),
    frequency=st.floats(0.2, 3),
    angle=st.sampled_from([0, 20, 60]),
    polarization=st.sampled_from("sp"),
    face=st.sampled_from(["front", "back"]),
)
def test_a_layer_equals_tmm_at_any_depth(
    thickness, decades, strength, frequency, angle, polarization, face
):
    depth = thickness * 10**decades
    surface = drude(strength / 377e-6 / min(depth, thickness))
    change = surface.index(np.array([frequency]))[0] ** 2 - BULK**2
    parts = slices(thickness, depth, 400)[:: 1 if face == "front" else -1]

    def by_tmm(scale):
        indices = [1, *(np.sqrt(BULK**2 + scale * change * share) for _, share in parts), 1.95]
        widths = [np.inf, *(d for d, _ in parts), np.inf]
        found = tmm.coh_tmm(polarization, indices, widths, np.radians(angle), oracle.C / frequency)
        return np.array([found["r"], found["t"]])

    stack = ts.Stack(wafer(surface, depth, thickness, face).layers, back=1.95)
    ours = [x(frequency, angle, polarization) for x in (stack.reflection, stack.transmission)]
    pumped = by_tmm(1)
    assert np.abs(ours - pumped).max() < 2e-3 * np.abs(pumped - by_tmm(0)).max()


@pytest.mark.parametrize("polarization", "sp")
def test_a_back_medium_is_a_layer_without_an_end(polarization):
    graded, way = ts.Graded(drude(3e3), BULK, 5), ([0.4, 1.7], 40, polarization)
    half, layer = ts.Stack(back=graded), ts.Stack([ts.Layer("a", 200, graded)], back=BULK)
    assert str(half.chain()) == "T01·G1"
    assert half.reflection(*way) == pytest.approx(layer.reflection(*way))
    assert abs(half.transmission(*way)) == pytest.approx(abs(layer.transmission(*way)))


@pytest.mark.parametrize("face", ["front", "back"])
def test_without_echoes_the_gradient_still_reflects(face):
    """A thin excited skin is a sheet, and a deep one a uniform layer, under M as under T."""
    bare = ts.Layer("wafer", 500, BULK, echoes=False)
    sheet = [ts.Sheet("skin", 0.01), bare][:: 1 if face == "front" else -1]
    for depth, surface, like in (
        (1e-3, ts.Drude(1e7, 1e-6, background=BULK**2), ts.Stack(sheet)),
        (1e8, 3.6 + 0.1j, ts.Stack([bare]).replace("wafer", index=3.6 + 0.1j)),
    ):
        stack = wafer(surface, depth, face=face).replace("wafer", echoes=False)
        assert str(stack.chain()) == "M01·G1·T12"
        assert stack.reflection(1.0) == pytest.approx(like.reflection(1.0), abs=1e-3)
        assert stack.transmission(1.0) == pytest.approx(like.transmission(1.0), abs=1e-3)


@pytest.mark.parametrize(
    ("conductivity", "depth", "face", "geometry"),
    [
        (2e3, 10, "front", None),
        (2e4, 0.5, "back", ts.Transmission(45, "p")),
        (50, 300, "front", ts.Transmission(30)),
        (2e3, 10, "front", ts.Reflection(30, "p")),
        (1e3, 3, "back", ts.Reflection()),
    ],
)
def test_extract_finds_the_surface_and_the_sheet(conductivity, depth, face, geometry):
    scan, stack = scan_of(conductivity, depth, face, geometry), wafer(U(), depth, face=face)
    result = ts.extract(scan, stack, BAND, 0.1, geometry=geometry, instrument=STEADY)
    truth = conductivity / (1 - 0.2j * np.pi * result.frequency)
    assert result.valid.all()
    assert result.photoconductivity == pytest.approx(truth, rel=0.02)
    sheet = truth * 1e-6 * depth * (1 - np.exp(-500 / depth))
    assert result.sheet_conductance == pytest.approx(sheet, rel=0.02)


def test_a_scan_too_short_for_the_pumped_face_is_refused():
    scan = scan_of(1e3, 3, "back", ts.Reflection(), after=6)
    with pytest.raises(ts.InputError, match="cannot reach the unknown"):
        ts.extract(scan, wafer(U(), 3, face="back"), BAND, geometry=ts.Reflection())


def test_a_surface_behind_its_own_mirror_is_warned_of():
    scan, stack = scan_of(4e3, 8, "back", ts.Reflection()), wafer(U(), 8, face="back")
    result = quietly(ts.extract, scan, stack, BAND, 0.1, geometry=ts.Reflection())
    assert "second-solution" in {x.code for x in result.warnings}


def test_fit_model_finds_the_depth_and_the_surface():
    free = ["wafer.conductivity", "wafer.scattering_time", "wafer.depth"]
    fit = ts.fit_model(scan_of(2e3, 10), wafer(drude(1e3, 0.2), 20), free, BAND)
    assert list(fit.values.values()) == pytest.approx([2e3, 0.1, 10], rel=0.01)
    assert fit.stack["wafer"].index.depth == fit.values["wafer.depth"]


def test_a_depth_that_the_scan_cannot_tell_is_named():
    scan = ts.simulate(wafer(drude(1e5), 0.1), noise=1e-3)
    fit = quietly(
        ts.fit_model, scan, wafer(drude(1e4), 0.5), ["wafer.conductivity", "wafer.depth"], BAND
    )
    assert "parameter-undetermined" in {x.code for x in fit.warnings}


def test_results_and_series_are_saved_whole(tmp_path):
    stack = ts.Stack(back=ts.Graded(U(), BULK, "2 um"))
    scan, keywords = ts.simulate(stack, 4 + 2j), {"instrument": STEADY, "fitter": "newton"}
    result = ts.extract(scan, stack, BAND, 0.5, **keywords)
    series = ts.extract_series(scan.reference, [scan.sample] * 2, stack, BAND, 0.5, **keywords)
    assert series.index[1] == pytest.approx(result.index)
    assert result.sheet_conductance == pytest.approx(2e-6 * result.photoconductivity)
    for found, name in ((result, "one.json"), (series, "many.h5")):
        found.save(tmp_path / name)
        assert type(found).load(tmp_path / name) == found


def test_the_chain_is_one_that_can_be_written():
    stack = wafer(4 + 1j)
    chain = ts.Interface(0, 1) @ ts.GradedPropagation(1) @ ts.Interface(1, 2)
    assert stack.chain() == chain
    assert "G_1^21" in str(chain.to_sympy())
    with pytest.raises(ts.InputError, match="Write T01·G1·T12"):
        stack.reflection(1, chain=ts.Interface(0, 1) @ ts.Propagation(1) @ ts.Interface(1, 2))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ts.Graded(4, U(), 1), "must be known"),
        (lambda: ts.Graded(4, 3, 0), "above zero"),
        (lambda: ts.Graded(4, 3, 1, face="top"), "front"),
        (lambda: ts.Graded(ts.Uniaxial(3, 4), 3, 1), "single index"),
        (lambda: ts.Uniaxial(ts.Graded(4, 3, 1), 3), "single index"),
        (lambda: ts.Stack(front=ts.Graded(4, 3, 1)), "layer or the back medium"),
        (lambda: ts.Stack(back=ts.Graded(4, 3, 1, face="back")), "no back face"),
    ],
)
def test_what_cannot_be_modelled_is_refused(make, words):
    with pytest.raises(ts.InputError, match=words):
        make()
