"""A magnon through each study, on scans from Airy's sum, which is written here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import thzstack as ts
from tests import oracle
from tests.conftest import ROOT
from tests.helpers import NEWTON, extract_ideal, fit_ideal

BAND = (0.3, 1.5)
LINE = {"centre": 0.7, "width": 0.04, "strength": 4e-3}
MAGNON = ts.Lorentz(**LINE, background=1.6)


def permeability(frequency, background=1.6):
    return oracle.lorentz(background, [tuple(LINE.values())])(frequency) ** 2


def plate(dielectric, permeability, thickness=600):
    return ts.Stack([ts.Layer("plate", thickness, ts.Magnetic(dielectric, permeability))])


def scan_of(background=1.6):
    """600 um with sqrt(ε) = 3, at normal incidence."""
    root = np.sqrt(permeability(oracle.FREQUENCY, background))
    face = (root - 3) / (root + 3)
    depth = 2 * np.pi * oracle.FREQUENCY * 600 / oracle.C
    passage = np.exp(1j * depth * 3 * root)
    airy = (1 - face**2) * passage / (1 - face**2 * passage**2)
    return oracle.record([np.exp(1j * depth), airy], 70, noise=1e-4)


def test_either_factor_of_the_index_can_be_extracted():
    scan = scan_of()
    dielectric = extract_ideal(scan, plate(ts.Unknown(), MAGNON), BAND, fitter=NEWTON)
    assert_allclose(dielectric.index, 3, atol=1e-3)
    magnetic = extract_ideal(scan, plate(3, ts.Unknown()), BAND, fitter=NEWTON)
    assert_allclose(magnetic.permittivity, permeability(magnetic.frequency), atol=1e-3)
    assert dielectric.valid.all()
    assert magnetic.valid.all()
    assert "its permittivity alone" in dielectric.notes[0]
    assert "permittivity holds mu" in magnetic.notes[0]


def test_a_weak_line_is_found_without_a_start_beside_an_index_that_is_off():
    free = ["plate.n", *(f"plate.mu_{name}" for name in LINE)]
    weak = plate(4.5, ts.Lorentz(0.5, 0.02, 7e-4), 1200)
    scan = ts.simulate(weak, pulse=ts.gaussian_pulse((0, 100), 0.1), noise=1e-4)
    fit = ts.fit_model(scan, plate(4.4, ts.Lorentz(), 1200), free, BAND)
    assert_allclose([fit.values[name] for name in free], [4.5, 0.5, 0.02, 7e-4], rtol=0.01)


def test_a_constant_permeability_can_be_fitted():
    scan = ts.simulate(plate(3, 1.6 + 0.02j), pulse=ts.gaussian_pulse((0, 50)), noise=1e-4)
    fit = ts.fit_model(scan, plate(3, 1.5), ["plate.mu_real", "plate.mu_imag"], BAND)
    assert_allclose(list(fit.values.values()), [1.6, 0.02], atol=2e-3)


def test_a_dispersion_fit_of_a_permeability_starts_from_one():
    fit = fit_ideal(scan_of(1), plate(3, ts.Unknown()), ts.Lorentz(), BAND)
    assert dict(fit.values) == pytest.approx(LINE | {"background": 1}, rel=0.01)


def test_a_chain_that_the_user_composed_gains_the_permeability():
    chain = ts.Interface(0, 1) @ ts.Propagation(1) @ ts.Interface(1, 2)
    stack = plate(ts.Unknown(), MAGNON)
    result = extract_ideal(scan_of(), stack, BAND, 0.1, model=chain, fitter=NEWTON)
    assert result.chain == stack.chain()


def test_the_stored_result_keeps_its_permeabilities(tmp_path):
    result = ts.Result.load(ROOT / "tests/stored/magnetic-3.json")
    assert [layer.index for layer in result.stack] == [
        ts.Magnetic(ts.Unknown(), MAGNON),
        ts.Magnetic(2, 1.2 + 0.01j),
    ]
    assert result.chain.magnetic == (1, 2)
    result.save(tmp_path / "again.json")
    assert ts.Result.load(tmp_path / "again.json").stack == result.stack
