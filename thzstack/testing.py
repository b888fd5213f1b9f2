"""Contract tests for your own :class:`Material`, :class:`Geometry` or :class:`Fitter`.

Inherit one in a file that pytest collects, and set its attribute::

    class TestMyGlass(MaterialContract):
        material = MyGlass()
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from thzstack.arrays import Complexes, Floats, frozen_floats
from thzstack.geometry.base import Geometry, geometry_parameters
from thzstack.geometry.reflection import Reflection
from thzstack.instrument.instrument import IDEAL
from thzstack.results.model_fit import ModelFit
from thzstack.results.result import Result
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.problem import Fitter
from thzstack.sample.layer import Layer
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Material, Unknown, as_material
from thzstack.sample.multilayer import filled, has_unknown_sheet
from thzstack.sample.stack import Stack
from thzstack.significance import DECISIVE
from thzstack.solvers.declarations import Declaration
from thzstack.studies.branches.explorer import PhaseBranchExplorer
from thzstack.studies.model_fit import fit_model
from thzstack.studies.series import extract_series
from thzstack.studies.simulation import gaussian_pulse, simulate
from thzstack.studies.single import extract
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series
from thzstack.warning import collecting

__all__ = ["FitterContract", "GeometryContract", "MaterialContract"]

# A fit of a field starts this fraction of its size away, on a scan with this relative noise.
_START_OFFSET = 0.01
# Of the peak: so little that a fit which misses is at fault, and not the noise.
_FIT_NOISE = 1e-6
# In um: |n + ik| times the thickness of a film that even a metal lets a pulse through.
_OPTICAL_THICKNESS = 100.0


def _require(condition: object, message: str) -> None:
    """Fail the test with the message unless the condition holds, even under ``python -O``."""
    if not condition:
        raise AssertionError(message)


def _scan(stack: Stack, index: Material | complex, **keywords: Any) -> Measurement:
    """Return a simulated measurement of 60 ps, in which the unknown has this index."""
    return simulate(stack, index, gaussian_pulse((0, 60)), **keywords)


def _check_recovered(result: Result, index: Material | complex) -> None:
    """Fail unless the result is valid throughout, and within 0.5 % of the true index."""
    truth = as_material(index).index(result.frequency)
    assert_allclose(result.index, truth, rtol=5e-3, err_msg="The simulated index was not found.")
    _require(result.valid.all(), "Some frequencies are not valid, although the data are clean.")


def _starts(declared: Mapping[str, Declaration]) -> dict[str, float]:
    """Return a value near the stated one for each float field that a user's class lets vary."""
    starts = {}
    for name, declaration in declared.items():
        if declaration.user_value and not declaration.user_value.has_scale:
            domain, key, _ = declaration.user_value
            offset = _START_OFFSET * domain.scale(key)
            nearby = (domain.stated[key] + side * offset for side in (1, -1))
            accepted = [value for value in nearby if domain.built({key: value}) is not None]
            if accepted:
                starts[name] = accepted[0]
    return starts


def _fit(
    scan: Measurement, stack: Stack, free: Any, band: tuple[float, float], **keywords: Any
) -> ModelFit:
    """Return the fit of parameters to a simulated scan, without issuing its warnings."""
    with collecting():
        return fit_model(scan, stack, free, band, instrument=IDEAL, fitter="newton", **keywords)


class MaterialContract:
    """The tests that any :class:`Material` must pass.

    Attributes
    ----------
    material
        The material to test. A subclass sets it.
    band
        The lowest and highest frequency to test, in THz; by default 0.3 to 2.
    """

    material: Material
    band: tuple[float, float] = (0.3, 2.0)

    def _frequency(self) -> Floats:
        return frozen_floats(np.linspace(*self.band, 200))

    def test_gives_one_finite_index_for_each_frequency(self) -> None:
        """Check that the index has the shape of the frequencies, and holds no NaN or infinity."""
        _require(isinstance(self.material, Material), "material must be a thzstack.Material.")
        index = self.material.index(self._frequency())
        _require(np.shape(index) == (200,), "index must return the shape that it was given.")
        _require(np.isfinite(index).all(), "index must be finite throughout the band.")

    def test_is_passive(self) -> None:
        """Check that neither n nor k is negative."""
        index = np.asarray(self.material.index(self._frequency()), complex)
        _require((index.real >= 0).all(), "n is negative: take the other square root.")
        _require((index.imag >= -1e-12).all(), "k is negative, which is gain: loss is n + ik.")

    def test_takes_each_frequency_by_itself(self) -> None:
        """Check that the index at one frequency does not depend on which others are asked for."""
        frequency = self._frequency()
        whole = self.material.index(frequency)
        for part in (slice(None), slice(7, 8), slice(None, None, -3)):
            assert_allclose(self.material.index(frequency[part]), whole[part], rtol=1e-12)

    def test_each_float_field_can_be_fitted(self) -> None:
        """Check that a fit of each parameter, started a little off, finds the material again.

        A class without float fields has nothing to fit, and passes.
        """
        frequency = self._frequency()
        truth = self.material.index(frequency)
        thickness = _OPTICAL_THICKNESS / np.abs(truth).max()
        scan = simulate(Stack([Layer("film", thickness, self.material)]), noise=_FIT_NOISE)
        for name, start in _starts(parameters_of(self.material)).items():
            stack = Stack([Layer("film", thickness, self.material)])
            fit = _fit(scan, stack, {f"film.{name}": start}, self.band)
            fitted = fit.stack["film"].index  # type: ignore[union-attr]
            assert isinstance(fitted, Material)
            message = f"A fit of {name} did not find the simulated material."
            assert_allclose(fitted.index(frequency), truth, rtol=1e-3, err_msg=message)


class GeometryContract:
    """The tests that any :class:`Geometry` must pass.

    Simulation and fit share your ``responses``, so they agree even if it is wrong. Write
    :meth:`expected_transfer` from a textbook formula to have the physics checked too.

    Attributes
    ----------
    geometry
        The geometry to test. A subclass sets it.
    stack
        A sample with an unknown that suits the geometry; by default a film of 100 um.
    index
        The unknown's true n + ik, or a :class:`Material`.
    band
        The lowest and highest frequency to test, in THz.
    """

    geometry: Geometry
    stack: Stack = Stack([Layer("film", 100, Unknown())])
    index: Material | complex = 2.2 + 0.1j
    band: tuple[float, float] = (0.4, 1.8)

    def expected_transfer(self, frequency: Floats) -> Complexes | None:
        """Return the transfer function by a formula that does not use the geometry.

        Parameters
        ----------
        frequency
            In THz.

        Returns
        -------
        numpy.ndarray or None
            The sample's spectrum over the reference's, with every echo. None skips this check.
        """
        return None

    def _extract(self, noise: float = 0.0, **keywords: Any) -> Result:
        """Simulate a scan in the geometry under test, and return the index fitted to it.

        ``noise`` is the level of the simulated noise, and ``keywords`` are passed to ``extract``.
        """
        scan = _scan(self.stack, self.index, geometry=self.geometry, noise=noise)
        return extract(
            scan, self.stack, self.band, 0.02, geometry=self.geometry, instrument=IDEAL, **keywords
        )

    def test_recovers_a_simulated_index(self) -> None:
        """Check that a fit to a simulated scan returns the index that was simulated.

        If the test class gives an analytic transfer function in :meth:`expected_transfer`, the
        simulated one must match that too.
        """
        result = self._extract()
        _check_recovered(result, self.index)
        if (expected := self.expected_transfer(result.frequency)) is not None:
            message = "The simulated transfer function is not the expected one."
            assert_allclose(result.measured_transfer, expected, rtol=2e-3, err_msg=message)

    def test_both_fitters_agree(self) -> None:
        """Check that Newton's steps and the population search find the same index."""
        assert_allclose(
            self._extract(fitter=NewtonFitter()).index, self._extract().index, atol=1e-8
        )

    def test_error_bars_cover_the_noise(self) -> None:
        """Check that noise moves n by less than two standard deviations, as an rms over
        the band.
        """
        clean = self._extract()
        noisy = self._extract(noise=1e-4)
        score = np.sqrt(np.mean(((noisy.n - clean.n) / noisy.n_std) ** 2))
        _require(score < 2, f"Noise moves n by {score:.2g} standard deviations, not by about 1.")

    def test_explorer_starts_from_the_same_answer(self) -> None:
        """Check that the branch explorer's solution with no 2π added is that of ``extract``."""
        result = self._extract()
        explorer = PhaseBranchExplorer(
            result.scan, self.stack, self.band, 0.02, geometry=self.geometry, instrument=IDEAL
        )
        assert_array_equal(explorer.branches([0, 1], progress=False)[0].index, result.index)

    def test_each_float_field_can_be_fitted(self) -> None:
        """Check that a fit of each float field, started a little off, finds its value again.

        A class without float fields has nothing to fit, and passes.
        """
        declared = geometry_parameters(self.geometry)
        starts = _starts(declared)
        if not starts or has_unknown_sheet(self.stack):
            return
        scan = _scan(self.stack, self.index, geometry=self.geometry, noise=_FIT_NOISE)
        known = filled(self.stack, as_material(self.index))
        set_up = {"geometry": self.geometry, "reference": filled(self.stack)}
        for name, start in starts.items():
            free, truth = f"geometry.{name}", declared[name].value or 0.0
            fit = _fit(scan, known, {free: start}, self.band, **set_up)
            allowed = max(abs(start - truth) / 10, DECISIVE * fit.total_errors[free])
            message = f"A fit of {name} gives {fit.values[free]:g}, and not {truth:g}."
            _require(abs(fit.values[free] - truth) < allowed, message)

    def test_treats_each_trace_of_a_series_alone(self) -> None:
        """Check that a trace gives the same index in a series as by itself."""
        result = self._extract(noise=1e-4, fitter=NewtonFitter())
        scan, other_scan = result.scan, self._extract().scan
        assert isinstance(scan, Measurement)
        assert isinstance(other_scan, Measurement)
        sample, other = scan.sample, other_scan.sample
        series = Series(sample.time, np.array([other.field, sample.field]))
        # A copy, as another process would get.
        keywords: dict[str, Any] = {
            "geometry": copy.deepcopy(self.geometry),
            "instrument": IDEAL,
            "progress": False,
        }
        both = extract_series(scan.reference, series, self.stack, self.band, 0.02, **keywords)
        assert_allclose(both.index[1], result.index, atol=1e-8)


class FitterContract:
    """The tests that any :class:`Fitter` must pass.

    Attributes
    ----------
    fitter
        The fitter to test. A subclass sets it.
    """

    fitter: Fitter

    def _extract(self, stack: Stack, index: complex, **keywords: Any) -> Result:
        """Simulate a scan of the stack, and extract its index with the fitter under test.

        ``index`` is the true index of the stack's unknown material. ``keywords`` go to both the
        simulation and ``extract``. The extraction's result is returned, and no warnings are issued.
        """
        with collecting():
            scan = _scan(stack, index, **keywords)
            return extract(scan, stack, (0.4, 1.8), 0.05, fitter=self.fitter, **keywords)

    def test_takes_the_passive_root_in_a_wafer_with_echoes(self) -> None:
        """Check that the fitter finds a wafer's true index, not a second exact fit with k < 0."""
        _check_recovered(self._extract(Stack([Layer("wafer", 400, Unknown())]), 3.42), 3.42)

    def test_finds_a_thin_metal_film(self) -> None:
        """Check that the fitter reaches a metal's very large index."""
        stack = Stack([Layer("metal", "20 nm", Unknown()), Layer("substrate", "10 mm", 2.0)])
        _check_recovered(self._extract(stack, 150 + 150j), 150 + 150j)

    def test_solves_a_reflection(self) -> None:
        """Check that the fitter finds a half-space's index, where no 2π ambiguity arises."""
        mirror = Reflection(angle=30, mirror=True)
        _check_recovered(self._extract(Stack(back=Unknown()), 2 + 0.1j, geometry=mirror), 2 + 0.1j)

    def test_gives_the_same_numbers_again(self) -> None:
        """Check that two fits of the same data agree exactly."""
        stack = Stack([Layer("slab", 200, Unknown())])
        assert_array_equal(self._extract(stack, 1.6).index, self._extract(stack, 1.6).index)
