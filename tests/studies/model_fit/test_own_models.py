"""Fits of the float fields of a user's material or geometry, and of a formula."""

import dataclasses
import math
import pickle

import attrs
import numpy as np
import pytest
from attrs.validators import ge, gt, le

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.gauging.samples import codes
from tests.studies.model_fit.samples import (
    BAND,
    SIGMAS,
    assert_found,
    doped_series,
    ideal,
    slab,
    slab_scan,
)
from thzstack.testing import GeometryContract, MaterialContract

EPSILON_0 = 8.8541878128e-12
DOPED = slab_scan(index=oracle.drude(11.7, 40, 0.2))
UNKNOWN = slab(400, ts.Unknown())


@attrs.frozen
class Carriers(ts.Material):
    """Drude's model in SI units, written for scalar fields."""

    lattice: float
    density: float = attrs.field(validator=gt(0))  # 1/m³
    _time: float = 2e-13  # s
    terms: int = 1

    def index(self, frequency):
        conductivity = math.fsum([self.density * 2e-19] * self.terms)
        omega = 2e12 * np.pi * frequency
        drude = conductivity / (1 - 1j * omega * self._time)
        return np.sqrt(self.lattice + 1j * drude / (EPSILON_0 * omega))


CARRIERS = {"lattice": 11.7, "density": 2e20, "time": 2e-13}
FORMULA = ts.Formula(
    "lattice + 1j * sigma / (55.6325 * f * (1 - 2j * pi * f * tau))", lattice=9, sigma=10, tau=0.5
)


def on_slab(truth):
    return {f"slab.{name}": value for name, value in truth.items()}


def test_tiny_huge_and_private_fields_from_rough_starts():
    fit = ideal(DOPED, slab(400, Carriers(9, 5e19, 5e-13)), ["slab.*"])
    assert list(fit.values) == list(on_slab(CARRIERS))
    assert_found(fit, on_slab(CARRIERS), 0.01)
    assert attrs.astuple(fit.stack["slab"].index) == pytest.approx(
        [*fit.values.values(), 1], abs=0, rel=1e-12
    )
    assert "noise" in fit.budget["slab.density"]


@pytest.mark.parametrize(
    ("model", "truth"),
    [(Carriers(9, 5e19, 5e-13), CARRIERS), (FORMULA, {"lattice": 11.7, "sigma": 40, "tau": 0.2})],
)
def test_a_dispersion_fit_is_saved_whole(model, truth, tmp_path):
    fit = ts.fit_dispersion(DOPED, UNKNOWN, model, BAND, instrument=IDEAL, fitter="newton")
    assert_found(fit, truth, 0.01)
    assert type(fit.material) is type(model)
    fit.save(tmp_path / "fit.json")
    loaded = ts.DispersionFit.load(tmp_path / "fit.json")
    assert (loaded.values, loaded.budget, loaded.report) == (fit.values, fit.budget, fit.report)
    frequency = fit.result.frequency
    np.testing.assert_allclose(loaded.material.index(frequency), fit.material.index(frequency))
    assert (loaded.material == fit.material) == isinstance(model, ts.Formula)


def test_bounds_priors_and_ties():
    free = {
        "slab.lattice": {"value": 11.5, "std": 0.5},
        "slab.density": {"min": 1e19, "max": 1e21},
        "slab.time": {"expr": "slab.density * 1e-33"},
    }
    assert_found(ideal(DOPED, slab(400, Carriers(9, 5e19)), free), on_slab(CARRIERS), 0.01)


@pytest.mark.parametrize(
    ("model", "name", "truth"),
    [(Carriers(11, 1e20), "density", SIGMAS / 2e-19), (FORMULA, "sigma", SIGMAS)],
)
def test_a_series_with_shared_values(model, name, truth):
    reference, series = doped_series()
    stack = pickle.loads(pickle.dumps(slab(400, model)))  # as a worker gets it
    keywords = {"reference_trace": reference, "shared": ["slab.lattice"], "progress": False}
    fit = ideal(series, stack, ["slab.*"], **keywords)
    assert_found(fit, {f"slab.{name}": truth, "slab.lattice": 11.7}, 0.05)


@attrs.frozen
class Sloped(ts.Material):
    """n + ik = n0 + slope f + i loss, with the slope given in parts per thousand."""

    n0: float = attrs.field(converter=float)
    slope: float = attrs.field(converter=lambda per_thousand: per_thousand / 1000)
    loss: float = attrs.field(default=0.0, validator=[ge(0), le(0.02)])
    offset: complex = attrs.field(init=False)

    def __attrs_post_init__(self):
        object.__setattr__(self, "offset", complex(self.n0, self.loss))

    def index(self, frequency):
        return self.offset + self.slope * frequency


def test_converted_zero_and_negative_fields():
    scan = slab_scan(index=lambda f: 2 - 0.01 * f + 0.005j)
    for start in (0, 20):
        fit = ideal(scan, slab(400, Sloped(2.1, start)), ["slab.*"])
        assert_found(fit, on_slab({"n0": 2, "slope": -0.01, "loss": 0.005}), 0.02)
        assert fit.stack["slab"].index.slope == pytest.approx(fit.values["slab.slope"])


@pytest.mark.parametrize("fitter", ["newton", "population"])
def test_a_validator_is_a_bound(fitter):
    scan = slab_scan(index=2 + 0.03j)
    fit = quietly(ideal, scan, slab(400, Sloped(2, 0)), ["slab.loss"], fitter=fitter)
    assert fit.values["slab.loss"] == pytest.approx(0.02)
    assert "parameter-on-bound" in codes(fit)
    with pytest.raises(ts.InputError, match=r"outside 0 to 0\.02"):
        ideal(scan, slab(400, Sloped(2, 0)), {"slab.loss": 0.5})


@attrs.frozen
class Ordered(ts.Material):
    n: float
    k: float

    def __attrs_post_init__(self):
        assert self.k <= self.n - 1.99

    def index(self, frequency):
        return np.full(frequency.shape, complex(self.n, self.k))


def test_a_limit_between_two_fields_moves_with_them():
    stack = slab(400, Ordered(2.0, 0.005))
    fit = ideal(slab_scan(index=2.05 + 0.03j), stack, ["slab.*"])
    assert_found(fit, {"slab.n": 2.05, "slab.k": 0.03}, 0.01)
    fit = quietly(ideal, slab_scan(index=2.0 + 0.03j), stack, ["slab.*"])
    assert fit.values["slab.k"] <= fit.values["slab.n"] - 1.99
    assert fit.warnings


@attrs.frozen
class Scattering(ts.Drude):
    thickness: float = 0.0  # of a rough skin, which adds loss

    def index(self, frequency):
        return super().index(frequency) + 1e-3j * self.thickness * frequency


def test_a_subclass_keeps_its_own_index_and_the_inherited_parameters():
    scan = slab_scan(index=lambda f: oracle.drude(11.7, 40, 0.2)(f) + 0.01j * f)
    fit = ideal(scan, slab(400, Scattering(background=11)), ["slab.*"])
    truth = {"conductivity": 40, "scattering_time": 0.2, "material_thickness": 10}
    assert_found(fit, on_slab(truth), 0.02)
    assert isinstance(fit.stack["slab"].index, Scattering)


def test_a_class_within_a_mixture_or_a_sum():
    inner = oracle.drude(11.7, 40, 0.2)

    def mixed(f):
        polarizability = 0.3 * (inner(f) ** 2 - 2.25) / (inner(f) ** 2 + 4.5)
        return np.sqrt(2.25 * (1 + 2 * polarizability) / (1 - polarizability))

    mixture = ts.MaxwellGarnett(1.5, Carriers(11.7, 1e20), 0.3)
    fit = ideal(slab_scan(index=mixed), slab(400, mixture), ["slab.inclusion_density"])
    assert_found(fit, {"slab.inclusion_density": 2e20}, 0.02)

    line = oracle.lorentz(0, [(1.0, 0.2, 0.05)])
    scan = slab_scan(index=lambda f: np.sqrt(inner(f) ** 2 + line(f) ** 2))
    fit = ideal(scan, slab(400, Carriers(11, 1e20) + ts.Lorentz()), ["slab.*"])
    assert_found(fit, {"slab.background_density": 2e20, "slab.centre": 1.0}, 0.02)
    fit = ideal(scan, slab(400, ts.Lorentz() + FORMULA), ["slab.*"])
    assert_found(fit, {"slab.sigma": 40, "slab.centre": 1.0, "slab.strength": 0.05}, 0.02)


def test_a_formulas_line_is_found_far_from_its_start():
    text = "base + size * f0**2 / (f0**2 - f**2 - 1j * gamma * f)"
    line = ts.Formula(text, base=2, size=0.01, f0=0.6, gamma=0.05)
    scan = slab_scan(600, oracle.lorentz(2.6, [(1.4, 0.1, 0.02)]))
    assert_found(ideal(scan, slab(600, line), "slab.*"), {"slab.f0": 1.4, "slab.gamma": 0.1}, 0.01)


@dataclasses.dataclass
class NotAttrs(ts.Material):
    n: float

    def index(self, frequency):
        return np.full(frequency.shape, self.n)


def test_a_class_that_is_not_attrs_is_told_what_to_write():
    with pytest.raises(ts.InputError, match=r"NotAttrs.*@attrs\.frozen"):
        ideal(DOPED, slab(400, NotAttrs(3.4)), ["slab.n"])
    with pytest.raises(ts.InputError, match=r"NotAttrs.*@attrs\.frozen"):
        ts.fit_dispersion(DOPED, UNKNOWN, NotAttrs(3.4))
    with pytest.raises(ts.InputError, match="hold a float"):
        ideal(DOPED, slab(400, Carriers(11, 1e20)), ["slab.terms"])


@attrs.frozen
class Leaky(ts.Transmission):
    """A fraction of the field is lost at the sample's holder."""

    leak: float = attrs.field(default=0.0, validator=[ge(0), le(1)])

    def responses(self, sample, reference):
        through, beside = super().responses(sample, reference)
        return (1 - self.leak) * through, beside


def test_a_field_of_a_geometry_is_fitted_and_saved(tmp_path):
    clean = slab_scan(index=2.0)
    field = 0.9 * clean.sample.field
    scan = ts.Measurement(clean.reference, ts.Trace(clean.sample.time, field))
    fit = ideal(scan, slab(400, 2.05), ["geometry.leak", "slab.n"], geometry=Leaky())
    assert_found(fit, {"geometry.leak": 0.1, "slab.n": 2}, 0.01)
    assert fit.observations[0].geometry == Leaky(leak=fit.values["geometry.leak"])
    fit.save(tmp_path / "fit.json")
    loaded = ts.ModelFit.load(tmp_path / "fit.json")
    assert (loaded.values, loaded.budget) == (fit.values, fit.budget)
    with pytest.raises(ts.InputError, match=r"'geometry\.angle', 'geometry\.leak'"):
        ideal(scan, slab(400, 2.0), ["geometry.lek"], geometry=Leaky())
    with pytest.raises(ts.InputError, match="built-in geometry"):
        ideal(scan, slab(400, 2.0), ["geometry.*"])


@pytest.mark.parametrize("material", [Carriers(11.7, 1e26), Sloped(2, 0), FORMULA, NotAttrs(2)])
def test_the_contract_fits_a_material(material):
    contract = MaterialContract()
    contract.material = material
    contract.test_each_float_field_can_be_fitted()


@attrs.frozen
class Stepped(ts.Geometry):
    """Its code fails for any gap but a whole number, although the field is declared a float."""

    gap: float

    def responses(self, sample, reference):
        delay = {100: 0.3}[self.gap]
        return sample.transmission().delayed(delay), reference.transmission()


def test_the_contract_fits_a_geometry():
    contract = GeometryContract()
    contract.geometry = Leaky(leak=0.1)
    contract.test_each_float_field_can_be_fitted()
    contract.geometry = Stepped(100)
    with pytest.raises(KeyError):
        contract.test_each_float_field_can_be_fitted()


@attrs.frozen
class Delayed(ts.Geometry):
    """The sample's beam crosses the stack twice, and a gap that the reference's does not."""

    gap: float

    def responses(self, sample, reference):
        there_and_back = (sample.transmission() ** 2).delayed(2 * self.gap / oracle.C)
        return there_and_back, reference.transmission(span=sample.thickness) ** 2


def test_a_gap_that_starts_far_off_is_found_without_a_false_alarm():
    stack = slab(500, 1.7 + 0.01j)
    scan = ts.simulate(stack, geometry=Delayed(1500), noise=1e-4)
    fit = ideal(scan, stack, ["geometry.*"], geometry=Delayed(2000))
    assert_found(fit, {"geometry.gap": 1500}, 0.001)
