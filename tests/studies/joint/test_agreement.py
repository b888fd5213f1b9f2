"""Naming the measurement that disagrees."""

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, NEWTON, quietly
from tests.studies.joint.samples import (
    BASE,
    GRID,
    PLATES,
    SLABS,
    codes,
    error_of,
    observed_set,
    stack_of,
)


def fitted(observations):
    return quietly(ts.extract_joint, observations, **GRID, fitter=NEWTON)


@pytest.mark.parametrize(
    ("samples", "name", "share", "noise", "instrument"),
    [
        (PLATES, "bare", 1.05, 1e-3, None),
        (PLATES, "thin", 1.05, 1e-5, None),
        (PLATES, "thick", 0.95, 1e-3, IDEAL),
        (SLABS, "slab 520", 0.95, 1e-3, None),
    ],
)
def test_a_thickness_that_is_five_percent_out_is_named(samples, name, share, noise, instrument):
    layer, true, _ = samples[name][0]
    changes = {name: {"stated": {layer: share * true}}}
    fit = fitted(observed_set(samples, changes=changes, noise=noise, instrument=instrument))
    assert fit.disagreeing == (name,)
    assert codes(fit) == ["observations-disagree"]
    assert fit.warnings[0].startswith(f"Measurement {name!r} disagrees")
    offered = fit.warnings[0].split(f"layer {layer!r} in {name!r} were ")[1].split()[0]
    assert float(offered) == pytest.approx(true, rel=0.005)
    assert all(np.median(np.abs(error_of(fit, x).real) / fit[x].n_total_std) < 1.5 for x in fit)


def test_a_piece_that_is_wrong_everywhere_blames_no_measurement():
    fit = fitted(observed_set(stated={"plate": 525}, noise=1e-4))
    assert fit.disagreeing == ()
    assert "layer 'plate' in 'bare', 'thin' and 'thick' were 500 um" in fit.warnings[0]


def test_another_material_is_named_if_two_others_agree():
    changes = {"slab 300": {"truth": {"base": 2.1 + 0.03j}}}
    observations = observed_set(SLABS, changes=changes, noise=1e-3, instrument=None)
    assert fitted(observations).disagreeing == ("slab 300",)
    two = fitted(observations[:2])
    assert two.disagreeing == ("slab 300", "slab 520")
    assert "any of 'slab 300' and 'slab 520'" in two.warnings[0]


def test_a_drift_far_beyond_its_doubt_is_named():
    changes = {"slab 520": {"drift": (0.08, 1)}}
    fit = fitted(observed_set(SLABS, changes=changes, noise=1e-4, instrument=None))
    assert fit.disagreeing == ("slab 520",)
    assert "the delay would have to be" in fit.warnings[0]


def test_chi_square_shows_where_they_differ():
    line = oracle.lorentz(0, [(1.2, 0.05, 0.002)])
    changes = {"slab 910": {"truth": {"base": lambda f: np.sqrt(BASE(f) ** 2 + line(f) ** 2)}}}
    fit = fitted(observed_set(SLABS, changes=changes, noise=1e-3))
    assert fit.frequency[fit.chi_square.argmax()] == pytest.approx(1.2)
    assert fit.chi_square.max() > 30 * np.median(fit.chi_square)
    assert fit["base"].budget["misfit"][0].argmax() in range(12, 21)


def test_with_none_to_spare_the_echo_still_tells_of_a_wrong_plate():
    changes = {"thick": {"stated": {"plate": 525}}}
    fit = fitted(observed_set(changes=changes, noise=1e-4, instrument=None)[::2])
    assert np.isnan(fit.misfit)
    assert "echo-mismatch" in codes(fit)


def test_a_converging_beam_is_no_disagreement():
    observations = [
        ts.Observation(
            oracle.converging_scan([(d, 3.42)], 10, noise=1e-4, seed=d),
            stack_of([(f"wafer {d}", d, "base")]),
        )
        for d in (300, 520)
    ]
    fit = ts.extract_joint(observations, **GRID, fitter=NEWTON)
    assert (np.abs(fit["base"].n - 3.42) < 2 * fit["base"].n_total_std).all()
