"""Unknowns beside the parameters, and several measurements at once."""

import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.gauging.samples import MIRROR, coats, codes, painted, transmitted
from tests.studies.model_fit.samples import assert_found, fitted, ideal, slab, slab_scan

LOSSY = oracle.debye(9, [(0.3, 0.1)])


def test_one_scan_gives_a_thickness_beside_an_unknown():
    fit = ideal(slab_scan(index=LOSSY), slab(420, ts.Unknown(name="x")), "slab.thickness")
    assert fit.values["slab.thickness"] == pytest.approx(400, abs=0.1)
    assert fit["x"].index == pytest.approx(LOSSY(fit["x"].frequency), abs=2e-3)
    with pytest.raises(ts.InputError, match="no unknown called 'y'"):
        fit["y"]


def test_one_scan_cannot_fix_a_gain_beside_an_unknown():
    fit = quietly(ideal, slab_scan(index=LOSSY), slab(400, ts.Unknown()), "gain")
    assert "parameter-undetermined" in codes(fit)


def test_observations_give_a_thickness_beside_an_unknown():
    film, base = ts.Unknown(name="film"), ts.Layer("base", 500, 2.0)
    observations = [
        ts.Observation(
            transmitted([(true, LOSSY), (500, 2.0)], noise=1e-4, seed=true),
            ts.Stack([ts.Layer(name, stated, film), base]),
            reference=ts.Stack(),
            instrument=IDEAL,
        )
        for name, true, stated in (("thin", 60, 66), ("thick", 150, 150))
    ]
    fit = fitted(observations, free="thin.thickness")
    assert fit.values["thin.thickness"] == pytest.approx(60, abs=0.1)
    assert fit["film"].index == pytest.approx(LOSSY(fit["film"].frequency), abs=3e-3)


def test_each_observation_has_its_own_offset():
    observations = [
        ts.Observation(
            painted([60], offset=offset, angle=angle, seed=angle),
            coats([50], [1.6 + 0.01j]),
            geometry=ts.Reflection(angle, mirror=True),
            instrument=IDEAL,
            name=name,
        )
        for name, angle, offset in (("steep", 10, 40), ("flat", 50, -25))
    ]
    truth = {"coat1.thickness": 60, "coat1.n": 1.5, "steep.offset": 40, "flat.offset": -25}
    fit = fitted(observations, free=list(truth))
    assert_found(fit, truth, 0.02)
    assert [x.geometry.offset for x in fit.observations] == pytest.approx([40, -25], abs=0.5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"stack": slab()}, "Observations hold their stacks"),
        ({"geometry": MIRROR}, "Give it to each Observation"),
        ({"shared": ["slab.n"]}, "only with a Series"),
        ({"free": "slab.thickness"}, "differ in thickness"),
    ],
)
def test_a_mistake_is_named(keywords, message):
    observations = [ts.Observation(slab_scan(x), slab(x)) for x in (300, 400)]
    with pytest.raises(ts.InputError, match=message):
        fitted(observations, **{"free": "slab.n"} | keywords)
