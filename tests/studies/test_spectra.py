"""A spectrum goes wherever a measurement does. The sweeps come from the oracle's own optics."""

import attrs
import numpy as np
import pytest

import thzstack as ts
from tests import oracle, random_sweeps
from tests.helpers import quietly
from tests.interface import STORED
from tests.oracle import swept

U = ts.Unknown
PLASTIC = oracle.debye(2.4, [(0.2, 0.1)])
LINE = oracle.lorentz(6, [(0.9, 0.06, 0.02)])
STEADY = ts.Instrument(delay_std=0, gain_std=0, convergence=0)


def slab(thickness, index=None, **keywords):
    return ts.Stack([ts.Layer("slab", thickness, U() if index is None else index, **keywords)])


def through(layers, band, **keywords):
    return swept(oracle.transmitted(layers), band, **keywords)


def codes(result):
    return [warning.code for warning in result.warnings]


def miss(result, material):
    """The rms error of the valid points, which must be most of them."""
    assert result.valid.mean() > 0.85
    errors = np.abs(result.index - oracle.at(material, result.frequency))[result.valid]
    return np.sqrt(np.mean(errors**2))


def power_of(spectrum):
    return ts.Spectrum.from_power(spectrum.frequency, spectrum.power)


@pytest.mark.parametrize("band", [(0.075, 0.11), (0.5, 0.75), (0.1, 1.2)])
@pytest.mark.parametrize("material", [PLASTIC, 3.42], ids=["plastic", "silicon"])
def test_the_branch_is_right_far_from_zero(band, material):
    spectrum = through([(4000, material)], band)
    result = ts.extract(spectrum, slab(4000))
    np.testing.assert_array_equal(result.frequency, spectrum.frequency)
    assert miss(result, material) < 1e-3


def test_dispersion_that_misleads_the_slope_does_not_mislead_the_branch():
    phonon = oracle.lorentz(7, [(4.5, 0.05, 3)])
    spectrum = through([(2000, phonon)], (1.6, 2.3))
    middle = np.array([1.95])
    cycles = spectrum.delay * 1.95 - (phonon(middle).real - 1) * 2000 * 1.95 / oracle.C
    assert cycles > 2
    assert miss(ts.extract(spectrum, slab(2000)), phonon) < 1e-3


def test_a_weak_echo_a_rough_thickness_and_standing_waves_leave_the_branch_right():
    frequency = np.linspace(0.27, 0.31, 400)
    phase, reflectance = 2 * np.pi * frequency * 2730 / oracle.C, (2.42 / 4.42) ** 2
    transfer = (1 - reflectance) * np.exp(2.42j * phase)
    transfer /= 1 - 0.87 * reflectance * np.exp(6.84j * phase)
    transfer *= 1 + 0.015 * np.exp(2j * np.pi * frequency * 300)
    assert miss(quietly(ts.extract, ts.Spectrum(frequency, transfer), slab(2700)), 3.447) < 0.06


def test_loss_without_dispersion_is_not_taken_for_another_branch():
    result = quietly(ts.extract, through([(1000, 2 + 0.2j)], (0.9, 1.25)), slab(1000))
    assert codes(result) == ["branch-in-doubt"] or miss(result, 2 + 0.2j) < 0.01


def test_a_plasma_whose_phase_falls_is_not_taken_for_the_other_sign():
    plasma = oracle.drude(15.7, 3000, 0.5)
    spectrum = through([(30, plasma)], (0.3, 1.2), noise=1e-4)
    assert miss(ts.extract(spectrum, slab(30), instrument=STEADY), plasma) < 0.02


def test_a_narrow_band_in_reflection_has_its_order_of_fringes_weighed():
    spectrum = swept(-oracle.amplitudes([(2500, 1.615)])[0], (0.125, 0.16))
    result = ts.extract(spectrum, slab(2500), geometry=ts.Reflection(mirror=True))
    assert miss(result, 1.615) < 3e-3


@pytest.mark.parametrize(("seed", "expected"), [(5079, "wrong, in doubt"), (6043, "right")])
def test_a_narrow_band_does_not_end_on_a_wrong_branch_in_silence(seed, expected):
    """A polar crystal that disperses by a whole cycle, and a wafer seen over about one fringe."""
    sweep = random_sweeps.random_sweep(seed, is_imperfect=True)
    assert quietly(random_sweeps.outcome, *sweep, is_imperfect=True) == expected


def test_a_band_too_narrow_for_its_branch_is_flagged():
    spectrum = through([(5000, PLASTIC)], (0.7, 0.715), noise=0.02)
    result = quietly(ts.extract, spectrum, slab(5000))
    assert codes(result) == ["branch-in-doubt"]
    assert result.warnings[0].details["spacing"] == pytest.approx(oracle.C / 0.707 / 5000, rel=0.02)
    assert not result.valid.any()


@pytest.mark.parametrize(
    ("slip", "code"), [(np.conj, "time-reversed"), (np.reciprocal, "files-swapped")]
)
def test_the_other_sign_and_the_other_way_up_are_named(slip, code):
    spectrum = through([(2000, PLASTIC)], (0.22, 0.33))
    spectrum = attrs.evolve(spectrum, transfer=slip(spectrum.transfer))
    result = quietly(ts.extract, spectrum, slab(2000))
    assert codes(result) == [code]
    assert not result.valid.any()
    assert codes(quietly(ts.fit_model, spectrum, slab(2000, 1.6), ["slab.n"]))[0] == code


def test_the_phase_is_carried_across_an_opaque_line_and_a_gap():
    strong = oracle.lorentz(3, [(0.6, 0.02, 0.04)])
    spectrum = through([(3000, strong)], (0.3, 1.3))
    kept = (spectrum.frequency < 0.9) | (spectrum.frequency > 1.05)
    result = ts.extract(ts.Spectrum(spectrum.frequency[kept], spectrum.transfer[kept]), slab(3000))
    assert not result.valid[np.abs(result.frequency - 0.6) < 0.01].any()
    assert miss(result, strong) < 2e-3


@pytest.mark.parametrize("std", [None, 2e-3])
def test_error_bars_match_the_scatter_despite_fringes_and_spikes(std):
    spectrum = through([(3000, 3.42)], (0.2, 0.8), noise=2e-3)
    spikes = [0, 1, 200, -1]
    transfer = spectrum.transfer.copy()
    transfer[spikes] = [9, -7j, 6, 20]
    result = ts.extract(ts.Spectrum(spectrum.frequency, transfer, std), slab(3000))
    assert not result.valid[spikes].any()
    assert "4 points" in result.notes[0]
    pulls = ((result.n - 3.42) / result.n_std)[result.valid]
    assert pulls.std() == pytest.approx(1, abs=0.2)


def test_uneven_frequencies_are_kept_and_a_step_resamples_them():
    spectrum = through([(800, LINE)], (0.3, 1.5))
    kept = np.random.default_rng(1).random(spectrum.frequency.size) < 0.6
    uneven = ts.Spectrum(spectrum.frequency[kept], spectrum.transfer[kept])
    assert miss(ts.extract(uneven, slab(800)), LINE) < 1e-3
    stepped = ts.extract(uneven, slab(800), (0.2, 1.4), 0.02)
    np.testing.assert_allclose(stepped.frequency, np.linspace(0.2, 1.4, 61))
    assert not stepped.valid[stepped.frequency < 0.3].any()
    assert miss(stepped, LINE) < 1e-3


def test_a_sweep_up_and_down_at_all_but_the_same_frequencies_is_resampled():
    up, down = (through([(800, LINE)], (0.3, 0.8), seed=seed) for seed in (1, 2))
    both = ts.Spectrum(
        np.r_[up.frequency, down.frequency[::-1] + 1e-6], np.r_[up.transfer, down.transfer[::-1]]
    )
    assert both.delay == pytest.approx(up.delay, rel=0.02)
    assert miss(ts.extract(both, slab(800), step=0.01), LINE) < 1e-3


def test_a_layer_without_echoes_is_a_single_pass():
    frequency = np.linspace(0.3, 0.6, 200)
    transfer = 8 / 9 * np.exp(2j * np.pi * frequency * 3000 / oracle.C)
    assert miss(ts.extract(ts.Spectrum(frequency, transfer), slab(3000, echoes=False)), 2) < 1e-8


def test_a_film_on_a_substrate():
    metal = oracle.drude(1, 1e6, 0.03)
    ratio = oracle.transmitted([(0.02, metal), (500, 3.42)]) / oracle.transmitted([(500, 3.42)])
    stack = ts.Stack([ts.Layer("film", 0.02, U()), ts.Layer("wafer", 500, 3.42)])
    result = ts.extract(swept(ratio, (0.5, 0.75), noise=1e-4), stack, instrument=STEADY)
    assert miss(result, metal) < 0.3


@pytest.mark.parametrize(
    ("layers", "back", "stack", "material"),
    [
        ([], oracle.water, ts.Stack(back=U()), oracle.water),
        ([(1500, PLASTIC)], 1.0, slab(1500), PLASTIC),
    ],
    ids=["half-space", "plate"],
)
def test_reflection(layers, back, stack, material):
    spectrum = swept(-oracle.amplitudes(layers, back=back, angle=30)[0], (0.5, 0.75), noise=1e-4)
    geometry = ts.Reflection(30, mirror=True)
    result = ts.extract(spectrum, stack, geometry=geometry, instrument=STEADY)
    assert miss(result, material) < 3e-3


def test_ellipsometry():
    doped = oracle.drude(11.7, 200, 0.2)
    s, p = (oracle.amplitudes([], back=doped, angle=60, polarization=one)[0] for one in "sp")
    spectrum = swept(-p / s, (0.3, 0.6), noise=1e-4)
    geometry = ts.Ellipsometry(60)
    result = ts.extract(spectrum, ts.Stack(back=U()), geometry=geometry, instrument=STEADY)
    assert miss(result, doped) < 5e-3


def test_a_crystal_that_splits_the_wave():
    rays = [oracle.transmitted([(1000, index)]) for index in (2.108, 2.156)]
    spectrum = swept((rays[0] + rays[1]) / 2, (0.5, 0.9), noise=1e-4)
    result = ts.extract(spectrum, slab(1000, ts.Uniaxial(2.108, U(), axis=45)))
    assert miss(result, 2.156) < 1e-3


def test_a_wrong_thickness_is_named_and_found():
    spectrum = through([(1080, 3.42)], (0.3, 0.9))
    result = quietly(ts.extract, spectrum, slab(1000))
    assert codes(result)[0] == "stated-thickness-off"
    assert ts.find_thickness(spectrum, slab(1000)).thickness == pytest.approx(1080, abs=0.5)


def test_the_explorer_names_the_physical_branch():
    explorer = ts.PhaseBranchExplorer(through([(3000, PLASTIC)], (0.5, 0.75)), slab(3000))
    branches = explorer.branches([-1, 0, 1], progress=False)
    assert branches.evidence.physical == 0
    spacing = oracle.C / branches[0].frequency / 3000
    np.testing.assert_allclose(branches[1].n - branches[0].n, spacing, atol=0.01)


def test_fit_dispersion():
    fit = ts.fit_dispersion(through([(800, LINE)], (0.3, 1.5)), slab(800), ts.Lorentz())
    truth = {"centre": 0.9, "width": 0.06, "strength": 0.02, "background": 6}
    assert fit.values == pytest.approx(truth, rel=0.01)
    assert fit.plot().axes[2].get_ylabel() == "Amplitude ratio"


def test_fit_model_finds_index_and_thickness_from_afar():
    spectrum = through([(2130, 3.1)], (0.5, 0.75))
    fit = ts.fit_model(spectrum, slab(2000, 2.5), ["slab.n", "slab.thickness"])
    assert fit.values == pytest.approx({"slab.n": 3.1, "slab.thickness": 2130}, rel=2e-3)
    assert fit.chi_square == pytest.approx(1, abs=0.3)


def test_fit_thicknesses_in_reflection_with_a_misplaced_mirror():
    layers = [(120, 1.6), (640, 2.9)]
    ratio = -oracle.amplitudes(layers)[0] * oracle.drift(-2 * 300 / oracle.C)
    stack = ts.Stack([ts.Layer("paint", 100, 1.6), ts.Layer("ceramic", 600, 2.9)])
    geometry = ts.Reflection(mirror=True)
    fit = ts.fit_thicknesses(
        swept(ratio, (0.2, 1.2)), stack, ["paint", "ceramic"], geometry=geometry
    )
    assert fit.values == pytest.approx({"paint": 120, "ceramic": 640}, abs=1)
    fit.plot()


def test_spectra_beside_traces():
    wafer, film = ts.Layer("wafer", 500, U(name="wafer")), ts.Layer("film", 60, U(name="film"))
    bare = oracle.record([1, oracle.transmitted([(500, 3.42)])], 40)
    coated = through([(60, PLASTIC), (500, 3.42)], (0.4, 0.9), noise=1e-4)
    observations = [
        ts.Observation(bare, ts.Stack([wafer]), instrument=STEADY),
        ts.Observation(coated, ts.Stack([film, wafer]), instrument=STEADY),
    ]
    joint = ts.extract_joint(observations)
    assert miss(joint["wafer"], 3.42) < 1e-3
    assert miss(joint["film"], PLASTIC) < 1e-2
    joint["film"].plot()


def test_traces_a_sweep_and_power_in_one_fit():
    spectrum = through([(520, 3.42)], (0.5, 0.9))
    scans = oracle.record([1, oracle.transmitted([(520, 3.42)])], 40), spectrum, power_of(spectrum)
    observations = [ts.Observation(scan, slab(500, 3.3)) for scan in scans]
    fit = ts.fit_model(observations, free=["slab.n", "slab.thickness"])
    assert fit.values == pytest.approx({"slab.n": 3.42, "slab.thickness": 520}, rel=1e-3)
    labels = [panel.get_ylabel() for panel in fit.plot().axes]
    assert labels[2:] == ["Amplitude ratio", "Phase (rad)", "Power ratio", "Residual"]


@pytest.mark.parametrize("background", [3.0, 5.5, 9.0])
def test_power_alone_is_searched_for_its_order_of_fringes(background):
    spectrum = power_of(through([(800, LINE)], (0.3, 1.5), noise=3e-3))
    fit = ts.fit_model(
        spectrum, slab(800, ts.Lorentz(0.95, 0.1, 0.01, background=background)), ["slab.*"]
    )
    assert list(fit.values.values()) == pytest.approx([0.9, 0.06, 0.02, 6], rel=0.03)


def test_a_line_is_found_in_power_with_no_starting_values():
    line = oracle.lorentz(6, [(0.6, 0.05, 0.03)])
    spectrum = power_of(through([(800, line)], (0.3, 1.5), noise=3e-3))
    fit = ts.fit_model(spectrum, slab(800, ts.Lorentz()), ["slab.*"])
    assert list(fit.values.values()) == pytest.approx([0.6, 0.05, 0.03, 6], rel=0.03)


def test_negative_powers_count_as_the_noise_that_they_are():
    clean = through([(1000, 2 + 0.2j)], (0.3, 1.2), noise=0)
    power = clean.power + np.random.default_rng(0).normal(0, 3e-3, clean.power.size)
    assert (power < 0).mean() > 0.1
    spectrum = ts.Spectrum.from_power(clean.frequency, power)
    fit = ts.fit_model(spectrum, slab(1000, 2 + 0.1j), ["slab.k"])
    assert fit.values["slab.k"] == pytest.approx(0.2, abs=3 * fit.errors["slab.k"])


def test_rival_orders_of_the_fringes_are_reported():
    spectrum = power_of(through([(6000, 1.53)], (0.7, 0.73), noise=0.02))
    fit = quietly(ts.fit_model, spectrum, slab(6000, 1.5), ["slab.n"], instrument=STEADY)
    assert codes(fit) == ["rival-minima"]
    found = [fit.values["slab.n"], *(rival["slab.n"] for rival in fit.rivals)]
    order = oracle.C / (2 * 6000 * 0.715)
    orders_off = np.subtract(found, 1.53) / order
    np.testing.assert_allclose(orders_off, np.rint(orders_off), atol=0.15)
    assert np.abs(orders_off).min() < 0.15


@pytest.mark.parametrize("study", [ts.extract, ts.find_thickness, ts.PhaseBranchExplorer])
def test_power_alone_gives_no_index(study):
    with pytest.raises(ts.InputError, match=r"no phase.*fit_model"):
        study(power_of(through([(800, 2.0)], (0.3, 0.6))), slab(800))


def test_what_a_spectrum_cannot_do_is_refused():
    spectrum = through([(800, 2.0)], (0.3, 0.6))
    with pytest.raises(ts.InputError, match=r"runs from 0\.3.*GHz"):
        ts.extract(spectrum, slab(800), (300, 600))
    window = ts.Stack([ts.Layer("window", 2000, 2.1)], back=U())
    with pytest.raises(ts.InputError, match="Leave out align"):
        ts.extract(spectrum, window, geometry=ts.Reflection(align=True))
    with pytest.raises(ts.InputError, match="takes no Spectrum"):
        ts.calibrate(spectrum, slab(800, 2.0))
    with pytest.raises(ts.InputError, match="Spectrum"):
        ts.extract_series(spectrum, [spectrum, spectrum], slab(800))


def test_results_keep_the_spectrum_and_draw_it(tmp_path):
    spectrum = attrs.evolve(through([(800, 2.0)], (0.3, 0.6)), notes=["Read in GHz."])
    result = ts.extract(spectrum, slab(800))
    result.save(tmp_path / "result.json")
    loaded = ts.Result.load(tmp_path / "result.json")
    assert loaded == result
    assert loaded.scan == spectrum
    assert loaded.notes == ("Read in GHz.",)
    amplitude, phase, *_ = loaded.plot().axes
    np.testing.assert_allclose(amplitude.lines[0].get_ydata(), np.abs(spectrum.transfer))
    assert phase.get_ylabel() == "Phase (rad)"

    fit = ts.fit_model(power_of(spectrum), slab(800, 2.1), ["slab.n"])
    fit.save(tmp_path / "fit.json")
    assert ts.ModelFit.load(tmp_path / "fit.json") == fit


def test_a_stored_result_of_a_spectrum_opens():
    """It is of a simulated plate, 800 um thick, with n = 2."""
    result = ts.Result.load(STORED / "spectrum-result-3.json")
    assert result.scan.delay == pytest.approx(800 / oracle.C, rel=0.2)
    assert miss(result, 2) < 1e-3
    assert ts.extract(result.scan, result.stack).index == pytest.approx(result.index)


def test_a_point_between_two_bands_is_not_valid():
    whole = through([(500, PLASTIC)], (0.2, 1.2))
    kept = np.abs(whole.frequency - 0.7) > 0.2
    two_bands = ts.Spectrum(whole.frequency[kept], whole.transfer[kept])
    result = ts.extract(two_bands, slab(500), fitter="newton")
    edges = result.frequency[np.diff(result.frequency).argmax() + np.arange(2)]
    assert result.at([0.3003, *edges, 1.1003]).valid.all()
    with pytest.warns(ts.ThzstackWarning, match="not valid at 0.7 THz"):
        assert not result.at(0.7).valid


@pytest.mark.parametrize(("thickness", "material"), [(3000, 1.65 + 0.015j), (500, 3.42)])
def test_a_ratio_between_the_faces_is_found_and_its_remedy_works(thickness, material):
    between_faces = swept(oracle.amplitudes([(thickness, material)])[1], (0.3, 0.7))
    result = quietly(ts.extract, between_faces, slab(thickness), fitter="newton")
    (warning,) = result.warnings
    assert warning.code == "ripple"
    assert not result.valid.any()
    frequency = between_faces.frequency
    air = np.exp(2j * np.pi * frequency * warning.details["air_delay"])
    mended = ts.Spectrum(frequency, between_faces.transfer / air)
    assert miss(ts.extract(mended, slab(thickness), fitter="newton"), material) < 1e-3


def test_a_fit_of_power_draws_its_material_alone():
    power = power_of(through([(500, 3.42 + 0.01j)], (0.3, 0.6)))
    fit = ts.fit_model(power, slab(500, 3.4 + 0.01j), ["slab.*"], fitter="newton")
    axes = fit.plot(quantity="index").axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["Model"]
    np.testing.assert_allclose(axes.lines[-1].get_ydata(), 3.42, atol=0.02)


def test_no_curve_is_drawn_between_two_bands():
    whole = through([(500, PLASTIC)], (0.2, 0.6))
    kept = np.abs(whole.frequency - 0.4) > 0.1
    two_bands = ts.Spectrum(whole.frequency[kept], whole.transfer[kept])
    amplitude, _, n, k = ts.extract(two_bands, slab(500), fitter="newton").plot().axes
    for axes in (amplitude, n, k):
        assert np.isnan(np.interp(0.4, *axes.lines[0].get_data()))


def test_a_sweep_and_its_result_give_one_dispersion_fit():
    spectrum = through([(1500, PLASTIC)], (0.3, 0.6))
    model = ts.Debye(0.2, 0.1, background=2.4)
    direct = ts.fit_dispersion(spectrum, slab(1500), model, fitter="newton")
    again = ts.fit_dispersion(ts.extract(spectrum, slab(1500), fitter="newton"), model)
    assert again.total_errors == pytest.approx(direct.total_errors, rel=1e-3)
