import attrs
import numpy as np
import pytest
from matplotlib import pyplot

import thzstack as ts
from tests.helpers import BAND, SLAB, quietly
from thzstack.results.base import budget_of

DOPED = ts.Drude(30, 0.2, background=9)
SCAN = ts.simulate(SLAB, DOPED, noise=1e-3)
HALF_SPACE = ts.Stack(back=ts.Unknown())
PUMPED = ts.Stack([ts.Layer("film", 5, ts.Unknown(3.0)), ts.Layer("base", "1 mm", 2)])


@pytest.fixture(scope="module")
def result():
    return quietly(ts.extract, SCAN, SLAB, (0.4, 4), 0.2, fitter="newton")


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def half_widths(axes, frequency):
    """Of the inner and the outer band."""
    bands = (np.vstack([x.vertices for x in band.get_paths()]) for band in axes.collections)
    return [np.ptp(band[band[:, 0] == frequency, 1]) / 2 for band in bands]


@pytest.mark.parametrize(
    ("quantity", "scale"),
    [
        ("permittivity", 1),
        ("conductivity", 1),
        ("photoconductivity", 1),
        ("sheet conductance", 1e3),
    ],
)
def test_a_quantity_shows_its_two_parts(result, quantity, scale):
    values = scale * getattr(result, quantity.replace(" ", "_"))
    panels = result.plot(quantity=quantity).axes[2:]
    for axes, part in zip(panels, (values.real, values.imag), strict=True):
        np.testing.assert_allclose(axes.lines[-1].get_ydata()[result.valid], part[result.valid])
        assert quantity in axes.get_ylabel().lower()
    assert legend(panels[0]) == ["Noise and inputs (1σ)", "Total error (1σ)", "Not valid"]


def drawn_indices(result, frequency):
    """Random indices with the covariance of n and k: the stated one, and then the total."""
    column, random = np.abs(result.frequency - frequency).argmin(), np.random.default_rng(0)
    for budget in budget_of(result).stated, budget_of(result):
        real, imag, cross = (x[column] for x in attrs.astuple(budget.variance(), recurse=False))
        n, k = random.multivariate_normal([0, 0], [[real, cross], [cross, imag]], 20_000).T
        yield result.index[column] + n + 1j * k


@pytest.mark.parametrize("quantity", ["absorption", "permittivity", "conductivity"])
def test_both_bands_are_the_scatter_that_the_errors_of_n_and_k_give(result, quantity):
    drawn = half_widths(result.plot(quantity=quantity).axes[3], 1.0)
    for width, index in zip(drawn, drawn_indices(result, 1.0), strict=True):
        second_part = {
            "absorption": 4e12 * np.pi * index.imag / 2.998e10,
            "permittivity": (index**2).imag,
            "conductivity": 2e12 * np.pi * 8.854e-12 * (index**2).real,
        }
        assert width == pytest.approx(second_part[quantity].std(), rel=0.03)


def test_a_quantity_that_the_unknown_lacks_is_refused(result):
    with pytest.raises(ts.InputError, match="Did you mean 'permittivity'"):
        result.plot(quantity="permitivity")
    stack = ts.Stack([ts.Sheet("graphene", ts.Unknown()), ts.Layer("base", 500, 2)])
    sheet = quietly(ts.extract, ts.simulate(stack, 2e-3), stack, BAND, 0.2, fitter="newton")
    assert "(mS)" in sheet.plot().axes[2].get_ylabel()
    with pytest.raises(ts.InputError, match="Ask for 'sheet_conductance'"):
        sheet.plot(quantity="absorption")


def test_log_axes_before_or_after_keep_to_the_valid_points(result):
    _, before = pyplot.subplots(1, 2, subplot_kw={"xscale": "log", "yscale": "log"})
    result.plot(before, quantity="absorption").canvas.draw()
    after = result.plot(quantity="absorption").axes[3]
    after.set_yscale("log")
    shown = result.absorption[result.valid]
    for axes in (before[1], after):
        low, high = axes.get_ylim()
        assert 0 < low < shown[shown > 0].min() < shown.max() < high < 10 * shown.max()


def test_pump_probe_shows_the_change_and_the_photoconductivity():
    scan = ts.simulate(PUMPED, ts.Drude(100, 0.1, background=9), noise=1e-5)
    change = attrs.evolve(scan.sample, field=scan.sample.field - scan.reference.field)
    recorded = ts.Measurement.from_change(scan.reference, change)
    for pair in (scan, recorded):
        result = quietly(ts.extract, pair, PUMPED, BAND, 0.1, fitter="newton")
        traces, _, real, _ = result.plot().axes
        assert legend(traces)[-1] == "Change × 10"
        peak = np.abs(scan.reference.field).max()
        np.testing.assert_allclose(
            traces.lines[-1].get_ydata(), 10 * change.field / peak, atol=1e-9
        )
        assert real.get_ylabel().startswith("Photoconductivity")
    assert result.plot(pyplot.subplots(2)[1]).axes[0].get_ylabel().startswith("Refractive")
    changes = ts.Series.from_change(scan.reference, ts.Series(change.time, [change.field] * 2))
    series = quietly(ts.extract_series, scan.reference, changes, PUMPED, BAND, 0.1)
    assert series.plot().axes[0].get_ylabel().startswith("Photoconductivity")
    assert series.plot(quantity="absorption").axes[1].get_ylabel().startswith("Absorption")


def test_a_drude_fit_shows_the_conductivity():
    fit = quietly(ts.fit_dispersion, SCAN, SLAB, ts.Drude(), band=BAND, fitter="newton")
    real, _, _, residual = fit.plot().axes
    frequency, model = real.lines[-1].get_data()
    np.testing.assert_allclose(model, 30 / (1 + (0.4 * np.pi * frequency) ** 2), rtol=0.05)
    assert "±2 × noise" in legend(residual)
    assert fit.plot(quantity="index").axes[0].get_ylabel().startswith("Refractive")


def test_a_thickness_figure_spells_its_unit_one_way():
    found = quietly(ts.find_thickness, ts.simulate(SLAB, 3.4 + 0.01j, noise=1e-3), SLAB, band=BAND)
    left, right = found.plot(quantity="absorption").axes
    assert all("µm" in text for text in (left.get_title(), left.get_xlabel(), legend(right)[0]))
    assert right.get_ylabel().startswith("Absorption")


def test_scans_and_traces_plot_themselves():
    traces, spectra = SCAN.plot().axes
    assert (legend(traces), spectra.get_yscale()) == (["Reference", "Sample"], "log")
    field, spectrum = SCAN.sample.plot().axes
    np.testing.assert_array_equal(field.lines[0].get_ydata(), SCAN.sample.field)
    assert spectrum.lines[0].get_ydata().max() == 1


@pytest.mark.parametrize("wobble", [0, 0.01])
def test_a_spectrum_is_the_fourier_integral_in_absolute_time(wobble):
    time = np.arange(100, 120, 0.05) + wobble * np.sin(np.arange(400))
    frequency, amplitude = ts.Trace(time, np.exp(-(((time - 107) / 0.3) ** 2))).spectrum()
    omega = 2 * np.pi * frequency
    exact = 0.3 * np.sqrt(np.pi) * np.exp(-((0.15 * omega) ** 2) + 107j * omega)
    np.testing.assert_allclose(amplitude, exact, atol=1e-5)


def test_the_loss_tangent_and_its_bands(result):
    point = result.at(0.6)
    truth = DOPED.index(np.array([0.6]))[0] ** 2
    assert point.loss_tangent == pytest.approx(truth.imag / truth.real, rel=0.03)
    panel = result.plot(quantity="loss tangent").axes[3]
    shown = panel.lines[-1].get_ydata()
    np.testing.assert_allclose(shown[result.valid], result.loss_tangent[result.valid])
    for width, index in zip(half_widths(panel, 0.6), drawn_indices(result, 0.6), strict=True):
        drawn = index**2
        assert width == pytest.approx((drawn.imag / drawn.real).std(), rel=0.03)


@pytest.mark.parametrize(
    ("quantity", "other", "geometry", "stack", "expected"),
    [
        # A plate whose echo comes after the scan: (4n / (n + 1)²)².
        ("transmittance", "reflectance", None, SLAB.replace("slab", thickness=2000), 0.75**2),
        ("reflectance", "transmittance", ts.Reflection(mirror=True), HALF_SPACE, 0.5**2),
    ],
)
def test_the_power_ratios_follow_fresnel(quantity, other, geometry, stack, expected):
    scan = ts.simulate(stack, 3.0, geometry=geometry, noise=1e-5)
    found = quietly(ts.extract, scan, stack, (0.5, 1.5), 0.5, geometry=geometry, fitter="newton")
    first, second = (axes.lines[-1].get_ydata() for axes in found.plot(quantity=quantity).axes[2:])
    np.testing.assert_allclose(first, expected, rtol=1e-3)
    np.testing.assert_allclose(second, 0 if geometry else -np.log10(expected), atol=1e-3)
    with pytest.raises(ts.InputError, match=f"Ask for '{quantity}'"):
        found.plot(quantity=other)
