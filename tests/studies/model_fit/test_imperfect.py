"""Fits of data that no model meets to the noise: the nuisance parameters, and the wider search."""

import subprocess
import sys

import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import IDEAL, quietly
from tests.studies.gauging.samples import codes
from tests.studies.model_fit.samples import BAND, assert_found, fitted, ideal, slab, slab_scan
from thzstack.experiment.experiment import Experiment, observation_of
from thzstack.experiment.settings import Settings
from thzstack.regression.specification import FitSpecification
from thzstack.regression.trace_fit import TraceFit
from thzstack.solvers.levenberg_marquardt import Minima


def drifted(scan, delay=0.0, gain=1.0):
    sample = ts.Trace(scan.sample.time + delay, scan.sample.field * gain)
    return ts.Measurement(scan.reference, sample)


def drift_warnings(fit):
    return [warning for warning in fit.warnings if warning.code == "drift-needed"]


def test_the_beam_cancels_in_a_measured_pump_induced_change(shared):
    folder = shared / "field/data/pumped-cdte"
    scan = ts.read_measurement(folder / "reference.txt", folder / "change.txt", differential=True)
    stack = ts.Stack(back=ts.Graded(ts.Unknown(), ts.Lorentz(4.2, 0.2, 3.1, background=7.1), 1.3))
    fit = quietly(ts.fit_dispersion, scan, stack, ts.Drude(), geometry=ts.Reflection(0))
    assert fit.total_errors["conductivity"] < 1.1 * fit.errors["conductivity"]


def test_a_gain_that_would_explain_the_residual_is_given_and_can_be_freed():
    """The model lacks a weak line, so the data cannot force the gain from its prior."""
    index = oracle.lorentz(4.0, [(1.0, 0.1, 0.003)])
    scan, stack = drifted(slab_scan(index=index), gain=0.75), slab(400, 2.0 + 0.001j)
    free = ["slab.n", "slab.k"]
    held = quietly(fitted, scan, stack, free)
    (warning,) = drift_warnings(held)
    assert warning.details["quantity"] == "gain"
    assert warning.details["difference"] == pytest.approx(-0.25, abs=0.03)
    assert warning.details["residual_left"] < 0.5
    assert "Instrument(gain_std=0.2" in warning

    stated = quietly(fitted, scan, stack, free, instrument=ts.Instrument(gain_std=0.25))
    freed = quietly(fitted, scan, stack, [*free, "gain"])
    for fit in (stated, freed):
        assert not drift_warnings(fit)
        assert fit.misfit < held.misfit / 2
    assert freed.values["gain"] == pytest.approx(0.75, abs=0.03)


def test_a_misfit_that_no_drift_explains_is_not_put_down_to_one():
    scan = slab_scan(index=oracle.lorentz(4.0, [(1.0, 0.1, 0.02)]))
    fit = quietly(fitted, scan, slab(400, 2.0 + 0.001j), ["slab.n", "slab.k"])
    assert "model-misses" in codes(fit)
    assert not drift_warnings(fit)


@pytest.mark.parametrize("thickness", [350, 380, 420])
def test_an_ellipsometers_sample_does_not_vanish(thickness):
    geometry = ts.Ellipsometry(60)
    scan = ts.simulate(slab(380, 3.42), geometry=geometry, noise=3e-3)
    fit = ideal(scan, slab(thickness, 3.3), ["slab.n", "slab.thickness"], geometry=geometry)
    assert_found(fit, {"slab.n": 3.42, "slab.thickness": 380}, 0.03)


def test_a_pumps_depth_does_not_trade_places_with_its_scattering_time():
    def pumped(conductivity, time, depth):
        carriers = ts.Drude(conductivity, time, background=3.42**2)
        return ts.Stack(back=ts.Graded(carriers, 3.42, depth))

    setup = {"geometry": ts.Reflection(0), "reference": ts.Stack(back=3.42)}
    scan = ts.simulate(pumped(300, 0.1, 20), noise=1e-5, **setup)
    truth = {"back.conductivity": 300, "back.scattering_time": 0.1, "back.depth": 20}
    fit = fitted(scan, pumped(1400, 0.45, 4.4), list(truth), instrument=IDEAL, **setup)
    assert_found(fit, truth, 0.05)


@pytest.mark.parametrize("geometry", [ts.Transmission(), ts.Reflection(20, mirror=True)])
def test_a_fitted_curve_goes_through_the_plotted_points(geometry, tmp_path):
    stack = slab(30, ts.Unknown())
    scan = ts.simulate(
        stack, ts.Lorentz(1.2, 0.3, 0.2, background=4), geometry=geometry, noise=1e-5
    )
    scan = drifted(scan, delay=0.02, gain=1.02)
    fit = quietly(ts.fit_dispersion, scan, stack, ts.Lorentz(), (0.3, 2), geometry=geometry)
    fit.save(tmp_path / "fit.json")
    figure = ts.DispersionFit.load(tmp_path / "fit.json").plot()
    lines = {line.get_label(): line.get_xydata().T for line in figure.axes[0].lines}
    frequency, n = lines["At each frequency"]
    assert n == pytest.approx(fit.material.index(frequency).real, abs=0.01)
    assert np.median(np.abs(fit.result.n - n)) > 0.02


def liquid_fit(relaxation_time, noise, seed=0):
    """A Debye liquid whose relaxation lies far below the band."""
    index = oracle.debye(3.5, [(8 * relaxation_time, relaxation_time)])
    scan = slab_scan(100, index, noise=noise, seed=seed)
    return quietly(ideal, scan, slab(100, ts.Debye(70, 8, background=3.5)), ["slab.*"])


def test_a_strength_that_follows_an_unbounded_relaxation_time_has_no_error():
    fit = liquid_fit(1e5, 1e-4, seed=1)
    assert fit.errors["slab.relaxation_time"] == fit.errors["slab.strength"] == np.inf
    assert fit.errors["slab.background"] < 0.05


def test_a_slow_relaxation_time_has_the_error_of_its_longer_side():
    """The data measure 1/τ, so the Jacobian's error of τ is τ² times that of 1/τ at any noise."""
    quiet, noisy = liquid_fit(10, 1e-4), liquid_fit(10, 3e-3)
    quiet_error, noisy_error = (
        fit.errors["slab.relaxation_time"] / fit.values["slab.relaxation_time"] ** 2
        for fit in (quiet, noisy)
    )
    from_jacobian = 30 * quiet_error
    at_three_errors = 1 + 3 * from_jacobian * noisy.values["slab.relaxation_time"]
    assert at_three_errors > 1.2
    assert noisy_error == pytest.approx(from_jacobian * at_three_errors, rel=0.12)


def test_layers_that_cannot_be_told_apart_have_no_error_of_thickness():
    stack = ts.Stack([ts.Layer("a", 200, 3.42), ts.Layer("b", 200, 3.42)])
    fit = quietly(ts.fit_thicknesses, slab_scan(), stack, ["a", "b"], instrument=IDEAL)
    assert [*fit.errors.values(), *fit.total_errors.values()] == [np.inf] * 4


def sheet_scan(reference_thickness, jitter=0.0):
    film = 0.001, oracle.drude(1, 2e6, 0.1)
    bare = [(reference_thickness, 3.42), (1000 - reference_thickness, 1.0)]
    responses = [oracle.amplitudes(x)[1] for x in (bare, [film, (900, 3.42), (100, 1.0)])]
    scan, random = oracle.record(responses, 25, noise=1e-4), np.random.default_rng(0)
    traces = (oracle.noisy(one, random, jitter=jitter) for one in (scan.reference, scan.sample))
    return ts.Measurement(*traces)


def sheet_fit(scan):
    base = ts.Layer("base", 900, 3.42, thickness_std=1, mismatch_std=5)
    stack = ts.Stack([ts.Sheet("sheet", ts.Unknown()), base])
    instrument = ts.Instrument(delay_std=0.01, gain_std=0.01, convergence=0)
    return ts.fit_dispersion(
        scan, stack, ts.Drude(), (0.3, 2), instrument=instrument, fitter="newton"
    )


def test_a_mismatch_belongs_to_the_references_piece():
    fit = sheet_fit(sheet_scan(910))
    assert fit.nuisance["base.thickness"][0] == pytest.approx(900, abs=0.5)
    assert fit.nuisance["base.mismatch"][0] == pytest.approx(-10, abs=0.5)


def test_jitter_does_not_leave_the_gain_less_certain_than_its_prior():
    fit = sheet_fit(sheet_scan(900, jitter=0.003))
    assert fit.nuisance["gain"][1] < 0.0101
    assert abs(fit.values["conductivity"] - 2e-3) < 3 * fit.errors["conductivity"] < 1e-3


def test_a_jittery_trace_gets_the_same_fit_in_a_chunk_as_alone():
    scan = sheet_scan(900, jitter=0.003)
    steady = sheet_scan(900).sample
    series = ts.Series(steady.time, [scan.sample.field, steady.field, scan.sample.field])
    base = ts.Layer("base", 900, 3.42, thickness_std=1, mismatch_std=5)
    stack = ts.Stack([ts.Layer("film", 0.001, ts.Drude(2e6, 0.1, background=1)), base])
    alone, together = (
        quietly(
            ts.fit_model,
            series,
            stack,
            ["film.conductivity", "film.scattering_time"],
            (0.3, 2),
            reference_trace=scan.reference,
            reference=ts.Stack([base]),
            instrument=ts.Instrument(delay_std=0.01, gain_std=0.01, convergence=0),
            chunk=chunk,
        )
        for chunk in (1, 3)
    )
    assert (together.nuisance["gain"][1] < 0.0101).all()
    for name, errors in alone.errors.items():
        assert together.errors[name] == pytest.approx(errors, rel=1e-3)
        assert (np.abs(together.values[name] - alone.values[name]) < 0.01 * errors).all()


def test_the_references_jitter_cancels_in_a_pump_induced_change():
    """The change is a small part of the pulse, so the same jitter moves it far less."""
    dark, lit = (
        oracle.amplitudes([(5, n)], back=3.42)[1] for n in (3.42, oracle.drude(11.7, 60, 0.1))
    )
    scan, random = oracle.record([dark, lit - dark], 10, noise=1e-6), np.random.default_rng(1)
    change = ts.Measurement.from_change(
        oracle.noisy(scan.reference, random, white=1e-4, jitter=0.002),
        oracle.noisy(scan.sample, random, jitter=0.002),
    )
    stack = ts.Stack([ts.Layer("lit", 5, ts.Drude(50, 0.12, background=3.42**2))], back=3.42)
    free = ["lit.conductivity", "lit.scattering_time"]
    fit = fitted(change, stack, free, reference=stack.replace("lit", index=3.42))
    assert abs(fit.values["lit.conductivity"] - 60) < 4 * fit.errors["lit.conductivity"] < 3


def test_a_badly_fitted_trace_is_tried_again_without_matched_echoes():
    """In a wrong minimum the modelled echo is switched off, which leaves no slope to follow."""
    settings = Settings(band=BAND, fitter="newton", instrument=IDEAL)
    scan, stack = slab_scan(400, 3.42), slab(420, 3.42)
    experiments = [Experiment.of(0, observation_of(scan, stack, settings))]
    trace_fit = TraceFit.of(FitSpecification.of(experiments, ["slab.thickness"], settings))
    (objective,), names = trace_fit.objectives(), trace_fit.parameters.names
    size = names.index("the size of the echo of 'slab'")
    lost = np.zeros((1, len(names)))
    lost[0, [0, size]] = 400, -10
    chi2 = np.square(objective.residuals(lost, np.zeros(1, int))).sum(axis=1)
    best = Minima(np.zeros(1, int), lost, chi2, chi2, np.ones(1, bool))

    _, (start,) = trace_fit._starts_without_matched_echoes([objective], best)
    assert start[0] == pytest.approx(400, abs=0.01)
    assert start[size] == 0
    well_fitted = best._replace(chi2=np.full(1, objective.count))
    assert not trace_fit._starts_without_matched_echoes([objective], well_fitted)[0].size


def verdict_of_simulated_fit(shared, family, seed, number):
    """What ``check-fits`` makes of one of its draws, with the codes of the fit's warnings."""
    script = (
        "from importlib.machinery import SourceFileLoader as Loader\n"
        f"fits = Loader('fits', {str(shared / 'check-fits')!r}).load_module()\n"
        "fits.OPTIONS['fitter'] = 'newton'\n"
        f"verdict, _, codes = fits.judge({family!r}, {number}, {seed})\n"
        "print(verdict, *sorted(codes))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return run.stdout.split()


def test_a_scattering_time_does_not_collapse_into_the_substrates_thickness(shared):
    """No scattering time, on a substrate that is 5 um too thin, is a false minimum here."""
    assert verdict_of_simulated_fit(shared, "fit_drude_film", 102, 5) == ["right"]


def test_jitter_does_not_choose_between_two_minima(shared):
    """Weighed by frequency, the exchanged depth and time fit better here, by 41 in χ²."""
    # An "alarm" is a right answer with a warning.
    assert verdict_of_simulated_fit(shared, "fit_pump_depth", 102, 19) == ["alarm", "rival-minima"]


def test_weights_for_jitter_can_rule_a_rival_out(shared):
    assert verdict_of_simulated_fit(shared, "fit_pump_depth", 107, 11) == ["right"]


def test_a_note_says_that_an_index_rests_on_a_thickness_which_no_echo_checks():
    def notes(after, **layer):
        scan = oracle.record([1, oracle.transmitted([(1000, 3.42)])], after, noise=1e-4)
        stack = ts.Stack([ts.Layer("wafer", 1000, 3.4, **layer)])
        return " ".join(ts.fit_model(scan, stack, "wafer.n", (0.3, 2), fitter="newton").notes)

    assert "layer 'wafer' was taken as exact. An error of 1% in it would move wafer.n" in notes(20)
    assert "exact" not in notes(20, thickness_std=2)
    assert "exact" not in notes(45)


def test_a_line_that_outlasts_the_first_time_axis_gives_no_false_minimum(shared):
    """Measured PbTe at 20 K. Wrapped ringing once gave a width of 0.0001 ± 0.0001 THz."""
    bare, film = (
        ts.read_trace(next(shared.glob(f"field/data/pbte/*_20K*{side}.dat")), time_unit="mm")
        for side in ("bare", "film")
    )
    model = ts.Drude(1.1e5, 0.8, background=67) + ts.Lorentz(0.51, 0.03, 2490)
    stack = ts.Stack([ts.Layer("film", 1.6, model), ts.Layer("base", 422.6, 2.665 + 0.008j)])
    fit = quietly(
        ts.fit_model,
        ts.Measurement(bare, film),
        stack,
        {"film.*": {}, "film.background": {"vary": False}},
        (0.2, 1.3),
        reference=ts.Stack([ts.Layer("bare", 332.3, 2.665 + 0.008j)]),
        fitter="newton",
    )
    assert not fit.rivals
    assert fit.values["film.width_2"] == pytest.approx(0.017, abs=0.01)
    assert fit.errors["film.centre_2"] > 1e-3
