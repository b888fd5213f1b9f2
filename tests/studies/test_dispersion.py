import attrs
import lmfit
import numpy as np
import pytest

import thzstack as ts
from tests import oracle
from tests.helpers import extract_ideal, fit_ideal

BAND = (0.2, 2.0)
DOPED = oracle.Sample([(300.0, oracle.drude(11.7, 40, 0.2))])
DOPED_VALUES = {"conductivity": 40, "scattering_time": 0.2, "background": 11.7}
LINES = [(0.6, 0.1, 0.04), (1.1, 0.15, 0.006), (1.5, 0.12, 0.02)]


def smith(f):
    lag = 1 - 2j * np.pi * f * 0.08
    return np.sqrt(2.2**2 + 2000j / lag * (1 - 0.7 / lag) / (55.6325 * f))


def cole_cole(f):
    return np.sqrt(2.3 + 1 / (1 + (2 * np.pi * f * 0.3) ** 0.75 * np.exp(-0.375j * np.pi)))


def garnett(f):
    grain = oracle.drude(11.56, 900, 0.1)(f) ** 2
    pull = 0.2 * (grain - 2.25) / (grain + 4.5)
    return np.sqrt(2.25 * (1 + 2 * pull) / (1 - pull))


def bruggeman(_):
    return np.sqrt(max(np.roots([2, -(0.05 * 11.56 + 0.95 * 2.25), -11.56 * 2.25])))


CASES = {
    "drude": (DOPED, ts.Drude(), DOPED_VALUES),
    "drude-smith": (
        oracle.Sample([(3.0, smith), (1000.0, 1.95)], replaces=2.2),
        ts.DrudeSmith(),
        {"conductivity": 2000, "scattering_time": 0.08, "backscattering": -0.7},
    ),
    "lorentz": (
        oracle.Sample([(700.0, oracle.lorentz(2.6, LINES))]),
        3 * ts.Lorentz(),
        {"background": 2.6}
        | {
            f"{name}_{number}": value
            for number, line in enumerate(LINES, start=1)
            for name, value in zip(("centre", "width", "strength"), line, strict=True)
        },
    ),
    "debye": (
        oracle.Sample([(1250.0, 2.0), (100.0, oracle.water), (1250.0, 2.0)], 1),
        ts.Debye() + ts.Debye(),
        {"strength_1": 73.5, "relaxation_time_1": 8.2, "background": 3.5}
        | {"strength_2": 1.4, "relaxation_time_2": 0.18},
    ),
    "cole-cole": (
        oracle.Sample([(500.0, cole_cole)]),
        ts.ColeCole(),
        {"strength": 1, "relaxation_time": 0.3, "broadening": 0.25, "background": 2.3},
    ),
    "maxwell-garnett": (
        oracle.Sample([(60.0, garnett)]),
        ts.MaxwellGarnett(1.5, ts.Drude(background=ts.Constant(3.4))),
        {"fraction": 0.2, "inclusion_conductivity": 900, "inclusion_scattering_time": 0.1},
    ),
    "mixture and line": (
        oracle.Sample([(500.0, oracle.lorentz(bruggeman(1) ** 2, [(1.0, 0.2, 0.05)]))]),
        ts.Bruggeman(1.5, 3.4) + ts.Lorentz(),
        {"background_fraction": 0.35, "centre": 1.0, "width": 0.2, "strength": 0.05},
    ),
    "bruggeman": (oracle.Sample([(500.0, bruggeman)]), ts.Bruggeman(1.5, 3.4), {"fraction": 0.35}),
}


@pytest.fixture(scope="module")
def doped_scan():
    return DOPED.scan(25, noise=5e-4)


def scores(fit, truth):
    return np.array([(fit.values[name] - x) / fit.errors[name] for name, x in truth.items()])


@pytest.mark.parametrize("name", CASES)
def test_parameters_come_back_without_starting_values(name):
    sample, model, truth = CASES[name]
    fit = fit_ideal(sample.scan(30, noise=3e-4), sample.stack, model, BAND)
    assert fit.values.keys() == truth.keys()
    assert np.abs(scores(fit, truth)).max() < 3
    assert all(fit.errors[key] < 0.1 * abs(value) for key, value in truth.items())
    assert 0.6 < fit.misfit < 1.5
    frequency = fit.result.frequency
    assert fit.material.index(frequency) == pytest.approx(sample.truth(frequency), rel=0.01)


def test_errors_and_correlations_are_the_scatter_at_a_fine_step():
    newton, found = ts.NewtonFitter(), []
    for seed in range(24):
        scan = DOPED.scan(15, noise=1e-3, seed=seed)
        fit = fit_ideal(scan, DOPED.stack, ts.Drude(), BAND, 0.01, fitter=newton)
        found.append(scores(fit, DOPED_VALUES))
    assert 0.75 < np.sqrt(np.mean(np.square(found))) < 1.3
    stated = [[fit.correlations[a][b] for b in DOPED_VALUES] for a in DOPED_VALUES]
    assert np.corrcoef(np.transpose(found)) == pytest.approx(np.array(stated), abs=0.35)


def test_a_thickness_is_fitted_too(doped_scan):
    stack = DOPED.stack.replace("layer 0", thickness=345)
    fit = fit_ideal(doped_scan, stack, ts.Drude(), BAND, thicknesses=["layer 0"])
    assert np.abs(scores(fit, DOPED_VALUES | {"thickness": 300})).max() < 3
    assert fit.result.stack.thickness == pytest.approx(300, abs=0.3)
    assert fit.correlations["thickness"]["background"] < -0.9


def test_a_thickness_without_an_echo_is_doubted():
    with pytest.warns(ts.ThzstackWarning, match="holds no echo"):
        fit_ideal(DOPED.scan(5), DOPED.stack, ts.Drude(), BAND, thicknesses="layer 0")


def test_an_uncertain_thickness_widens_the_errors_unless_its_echo_fixes_it(doped_scan):
    def fitted(scan=DOPED.scan(5, noise=1e-2), **changes):  # noqa: B008
        stack = DOPED.stack.replace("layer 0", **changes)
        return fit_ideal(scan, stack, ts.Drude(), BAND, match_echoes=False)

    shift = fitted(thickness=300.5).values["background"] - fitted().values["background"]
    assert fitted(thickness_std=0.5).errors["background"] == pytest.approx(abs(shift), rel=0.15)
    assert fitted(doped_scan, thickness_std=0.5).errors["background"] < 0.1 * abs(shift)


def test_an_unknown_sheet_gives_siemens():
    film = oracle.drude(1, 2e-3 / 0.65e-9, 0.05)
    scan = oracle.Sample([(0.65e-3, film), (500.0, 1.95)]).scan(20, noise=1e-4)
    stack = ts.Stack([ts.Sheet("graphene", ts.Unknown()), ts.Layer("quartz", 500, 1.95)])
    fit = fit_ideal(scan, stack, ts.Drude(), BAND)
    assert fit.units == {"conductivity": "S", "scattering_time": "ps"}
    assert np.abs(scores(fit, {"conductivity": 2e-3, "scattering_time": 0.05})).max() < 3
    assert fit.material is None
    figure = fit.plot()
    assert figure.axes[0].lines[-1].get_ydata()[0] == pytest.approx(2, rel=0.01)  # mS
    with pytest.raises(ts.InputError, match="only Drude"):
        fit_ideal(scan, stack, ts.Lorentz())


def test_the_parameters_of_a_replaced_model_stay_fixed():
    sample, model, truth = CASES["drude-smith"]
    lattice = ts.Lorentz(1e3, 0, 1.0, background=2.2**2 - 1)
    stack = sample.stack.replace("layer 0", index=ts.Unknown(lattice))
    fit = fit_ideal(sample.scan(20, noise=3e-4), stack, model, BAND)
    assert fit.correlations.keys() == truth.keys()
    assert fit.material.background == lattice


def test_lmfit_parameters_fix_and_bound(doped_scan):
    limits = lmfit.create_params(background={"value": 11.7, "vary": False})
    limits.add("scattering_time", min=0.01, max=1)
    fit = fit_ideal(doped_scan, DOPED.stack, ts.Drude(), BAND, parameters=limits)
    assert (fit.values["background"], fit.errors["background"]) == (11.7, 0)
    assert fit.values["scattering_time"] == pytest.approx(0.2, rel=0.01)
    assert "11.7 (fixed)" in fit.report
    assert "11.7 (fixed)" in repr(fit)
    stated = fit.report.split("conductivity:")[1].split()[2]
    assert float(stated) == pytest.approx(fit.errors["conductivity"], rel=1e-3)
    assert limits["scattering_time"].value == 0.01
    with pytest.warns(ts.ThzstackWarning, match="on a bound, at scattering_time = 0.19"):
        fit_ideal(
            doped_scan, DOPED.stack, ts.Drude(), BAND, parameters={"scattering_time": {"max": 0.19}}
        )


def test_the_same_seed_gives_the_same_numbers(doped_scan):
    first, second = (fit_ideal(doped_scan, DOPED.stack, ts.Drude(), BAND) for _ in range(2))
    assert first.values == second.values


def test_a_wrong_model_is_warned_of_and_its_residual_trace_is_what_it_misses():
    sample = CASES["drude-smith"][0]
    scan = sample.scan(20, noise=1e-4)
    with pytest.warns(ts.ThzstackWarning) as caught:
        fit = fit_ideal(scan, sample.stack, ts.Drude(), (0.05, 2.8), match_echoes=False)
    assert "misses the measurement" in str(caught[0].message)
    modelled = attrs.evolve(sample, layers=[(3.0, fit.material.index), (1000.0, 1.95)]).scan(25)
    figure = fit.plot()
    line = figure.axes[2].lines[1]
    zoom = float(line.get_label().partition("×")[2] or 1) / np.abs(scan.sample.field).max()
    missed = scan.sample.field - np.interp(
        scan.sample.time, modelled.sample.time, modelled.sample.field
    )
    assert np.abs(line.get_ydata() / zoom - missed).max() < 0.1 * np.abs(missed).max()


def test_parameters_that_act_alike_are_warned_of():
    sample = CASES["bruggeman"][0]
    model = ts.Bruggeman(1.5, ts.Debye(0, 1))
    fixed = {f"inclusion_{name}": {"vary": False} for name in ("strength", "relaxation_time")}
    with pytest.warns(ts.ThzstackWarning, match="not determine fraction .*, inclusion_background"):
        fit_ideal(sample.scan(20), sample.stack, model, BAND, parameters=fixed)


def test_a_line_that_outlasts_the_scan_is_warned_of():
    sample = oracle.Sample([(500.0, oracle.lorentz(2.6, [(1.0, 0.005, 0.002)]))])
    with pytest.warns(ts.ThzstackWarning) as caught:
        fit_ideal(sample.scan(20, noise=1e-4), sample.stack, ts.Lorentz(), BAND)
    assert any("still rings" in str(warning.message) for warning in caught)


class OwnGeometry(ts.Transmission):
    pass


def test_a_saved_result_is_fitted_like_its_scan(doped_scan, tmp_path):
    direct = fit_ideal(doped_scan, DOPED.stack, ts.Drude(), BAND)
    saved = []
    for geometry in (None, OwnGeometry()):
        extract_ideal(doped_scan, DOPED.stack, BAND, geometry=geometry).save(
            tmp_path / "result.json"
        )
        saved.append(ts.Result.load(tmp_path / "result.json"))
    assert fit_ideal(saved[0], ts.Drude()).values == pytest.approx(direct.values)
    narrow = fit_ideal(saved[0], ts.Drude(), band=np.array([0.5, 1.0]))
    assert narrow.result.frequency[0] == 0.5
    by_index = ts.fit_dispersion(saved[1], ts.Drude())
    assert "n and k were fitted" in by_index.notes[0]
    assert np.abs(scores(by_index, direct.values)).max() < 1
    assert by_index.errors == pytest.approx(direct.errors, rel=0.2)
    assert len(by_index.plot().axes[2].lines) == 1  # no residual trace without the geometry
    with pytest.raises(ts.InputError, match="Pass geometry again"):
        fit_ideal(saved[1], ts.Drude(), thicknesses="layer 0")
    again = fit_ideal(saved[1], ts.Drude(), geometry=OwnGeometry())
    assert again.values == pytest.approx(direct.values)


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (ts.Constant(3), {}, "such as Drude"),
        (None, {"model": ts.Drude()}, "without a keyword"),
        (ts.Drude(), {"parameters": {"conductivty": 1}}, "Did you mean 'conductivity'"),
        (ts.Drude(), {"parameters": {"background": {"vary": False}}}, "no value"),
        (ts.Drude(), {"parameters": {"background": {"min": 3, "max": 2}}}, "no room"),
        (ts.Drude(50), {"parameters": {"conductivity": {"max": 2}}}, "outside"),
        (ts.Drude(), {"parameters": {"background": {"fixed": True}}}, "unknown key"),
        (ts.Drude(), {"parameters": ["background"]}, "lmfit.Parameters"),
        (ts.Bruggeman(1, 4, 0.5), {"parameters": {"fraction": {"vary": False}}}, "nothing to fit"),
        (ts.Drude(), {"thicknesses": ["wafer"]}, "no layer called"),
        (4 * ts.Lorentz(), {"band": (1.0, 1.1)}, "too few"),
    ],
)
def test_mistakes_are_named(doped_scan, model, keywords, message):
    with pytest.raises(ts.InputError, match=message):
        fit_ideal(doped_scan, DOPED.stack, model, **keywords)


@pytest.mark.parametrize(("lines", "band"), [(3, (0.3, 1.6)), (5, (0.2, 2.2))])
def test_the_lines_of_measured_lactose(shared, lines, band):
    job = ts.Job.load(shared / "cases/branches/lactose-opaque-line/job.toml")
    with pytest.warns(ts.ThzstackWarning):
        fit = fit_ideal(job.scan, job.stack, lines * ts.Lorentz(), band)
    centres = [fit.values[f"centre_{number}"] for number in (1, 2, 3)]
    assert centres == pytest.approx([0.53, 1.20, 1.37], abs=0.01)
