"""Which echoes each model keeps."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import BAND, CUVETTE, NEWTON, SLAB, quietly
from tests.oracle import C, Sample, relative_error
from thzstack.echoes.forward import build_model
from thzstack.echoes.spectra import spectra_of
from thzstack.experiment.settings import Settings
from thzstack.preparation.stages import prepare_scan


@pytest.fixture(scope="module")
def scan():
    return ts.simulate(SLAB, 2 + 0.01j, noise=1e-4)


@pytest.mark.parametrize("after", np.arange(10.0, 14, 0.4))
def test_an_echo_may_be_cut_anywhere(after):
    wafer = Sample([(500, 3.42)])
    result = ts.extract(wafer.scan(after), wafer.stack, BAND, 0.05, fitter=NEWTON)
    assert relative_error(result, wafer) < 5e-5


def test_each_model_is_right_on_the_scan_that_it_describes():
    wafer = Sample([(500, 3.42)])
    for after, right, wrong in ((8, "spm", "tmm"), (150, "tmm", "spm"), (150, "mtmm", "spm")):
        errors = [
            relative_error(
                quietly(ts.extract, wafer.scan(after), wafer.stack, BAND, 0.02, model=model), wafer
            )
            for model in (right, wrong)
        ]
        assert errors[0] < 1e-4 < 3e-3 < errors[1]


def test_a_hand_composed_chain_is_the_model(scan):
    chain = ts.ModifiedInterface(0, 1) @ ts.Propagation(1) @ ts.Interface(1, 2)
    own, named = (
        quietly(ts.extract, scan, SLAB, BAND, 0.1, model=model) for model in (chain, "spm")
    )
    assert own.chain == chain
    np.testing.assert_array_equal(own.index, named.index)


@pytest.mark.parametrize("after", [11.3, 11.6, 11.9, 12.2])
def test_a_scan_that_ends_on_a_strong_echo_feigns_no_slip(after):
    metal = Sample([(0.045, oracle.drude(1, 6e6, 0.02)), (540, 3.1)])
    result = ts.extract(
        metal.scan(after, incident=oracle.pulse(0.24, 0.03)), metal.stack, BAND, 0.02
    )
    assert (result.valid.all(), result.notes) == (True, ())
    assert relative_error(result, metal) < 2e-3


def test_the_models_choose_their_chains():
    # A round trip in the glass takes 16.7 ps: less than the scan, more than is left of it.
    scan = ts.simulate(CUVETTE, 2.1, ts.gaussian_pulse((0, 20), centre=8))
    chains = {model: str(CUVETTE.chain(scan, model)) for model in ("spm", "tmm", "mtmm", "gated")}
    assert chains == {
        "spm": "M01·T1·M12·T2·M23·T3·T34",
        "tmm": "T01·T1·T12·T2·T23·T3·T34",
        "mtmm": "T01·T1·T12·T2·T23·T3·T34",
        "gated": "M01·T1·T12·T2·M23·T3·T34",
    }
    forced = CUVETTE.replace("glass", echoes=True).replace("water", echoes=False)
    assert str(forced.chain(scan)) == "T01·T1·M12·T2·T23·T3·T34"


def test_a_stack_explains_itself():
    stack = CUVETTE.replace("water", name="<b>")
    scan = ts.simulate(stack, 2.1, ts.gaussian_pulse((0, 15)))
    explanation = stack.explain(scan)
    glass, water, _ = explanation.layers
    assert (glass.round_trip, water.round_trip) == pytest.approx((5000 / C, 420 / C), rel=0.02)
    assert glass.threshold == pytest.approx(C * explanation.window / 4)
    assert (glass.echoes, water.echoes) == (False, True)
    assert "M01: first echo after the scan" in str(explanation)
    assert "&lt;b&gt;" in explanation._repr_html_()
    assert ts.TimeWindow(0, 11.1).threshold_thickness(2.0) == pytest.approx(832, abs=0.1)


@pytest.mark.parametrize("sooner", [1.0, 12.0])
def test_a_model_with_new_gates_equals_one_that_is_built_for_them(sooner):
    stack = ts.Stack([ts.Layer("film", 200, ts.Unknown()), ts.Layer("wafer", 900, 3.42)])
    prepared = prepare_scan(ts.simulate(stack, 2.5, noise=1e-4), stack, Settings(band=(0.3, 2)))
    model, window = prepared.model, prepared.window
    shorter = attrs.evolve(window.cut_sooner(sooner), reach=window.reach - sooner)
    spectra = spectra_of(prepared.pair, shorter, prepared.frequency)
    rebuilt = build_model(model.stacks, model.echoes, shorter, spectra, model.distortion)
    index = prepared.problem.seed
    regated = model.with_gates(shorter, spectra).transfer.transfer(index)
    np.testing.assert_allclose(regated, rebuilt.transfer.transfer(index), rtol=1e-10)
    assert np.abs(regated / model.transfer.transfer(index) - 1).max() > 1e-6
