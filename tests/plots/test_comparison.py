"""Several results in one figure."""

import attrs
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex

import thzstack as ts
from tests.helpers import BAND, SLAB, quietly
from tests.plots.test_quantities import half_widths

SCANS = [ts.simulate(SLAB, 2 + x / 10 + 0.01j, noise=1e-3, seed=x) for x in range(9)]


@pytest.fixture(scope="module")
def pair():
    bands = (0.4, 4.0), BAND
    return [
        quietly(ts.extract, scan, SLAB, band, 0.1, fitter="newton")
        for scan, band in zip(SCANS, bands, strict=False)
    ]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_each_result_has_its_colour_label_bands_and_invalid_part(pair):
    figure = ts.compare(pair, ["$5 film", "wet"], quantity="absorption")
    assert legend(figure) == [
        r"\$5 film",
        "wet",
        "Noise and inputs (1σ)",
        "Total error (1σ)",
        "Not valid",
    ]
    dotted, *curves = figure.axes[1].lines
    for result, curve in zip(pair, curves, strict=True):
        expected = np.where(result.valid, result.absorption, np.nan)
        np.testing.assert_array_equal(curve.get_ydata(), expected)
    assert dotted.get_linestyle() == ":"
    assert dotted.get_color() == curves[0].get_color() != curves[1].get_color()
    assert figure.axes[1].get_xlim()[1] >= 4
    errors = [error for x in pair for error in (x.at(1).n_std, x.at(1).n_total_std)]
    assert half_widths(figure.axes[0], 1.0) == pytest.approx(errors)


def test_a_series_is_labelled_by_its_coordinate():
    series = ts.Series(SCANS[0].sample.time, [x.sample.field for x in SCANS], {"T": range(9)})
    found = quietly(ts.extract_series, SCANS[0].reference, series, SLAB, (0.5, 1.5), 0.5)
    figure = ts.compare(found)
    assert legend(figure)[:9] == [f"T = {x}" for x in range(9)]
    assert len({to_hex(line.get_color()) for line in figure.axes[0].lines}) == 9
    drawn = found.plot_waterfall("loss_tangent", 0).axes[0].lines[3].get_ydata()
    np.testing.assert_allclose(drawn, found[3].loss_tangent)


def test_own_axes_and_default_labels(pair):
    figure, axes = pyplot.subplots(1, 2)
    assert ts.compare(iter(pair), axes=axes) is figure
    assert [x.get_text() for x in axes[1].get_legend().get_texts()][:2] == ["Result 1", "Result 2"]


def fitted(stack=SLAB, **keywords):
    return quietly(ts.extract, SCANS[0], stack, (0.5, 1.5), 0.1, fitter="newton", **keywords)


def diluted(rule):
    return SLAB.replace("slab", index=rule(1.5, ts.Unknown(), 0.8))


def test_an_unknown_permeability_is_labelled_as_one():
    result = fitted(SLAB.replace("slab", index=ts.Magnetic(1.5, ts.Unknown())))
    assert ts.compare([result], quantity="permittivity").axes[0].get_ylabel().startswith("Permeab")
    assert r"Re $\sqrt{\mu}$" in [panel.get_ylabel() for panel in result.plot().axes]


def test_results_are_labelled_by_what_differs():
    plain, thicker = fitted(), SLAB.replace("slab", thickness=510)
    for results, labels in [
        ([plain, fitted(model="spm")], ["gated", "spm"]),
        ([plain, fitted(thicker)], ["slab 500 µm", "slab 510 µm"]),
        ([plain, plain.smoothed(0.3)], ["not smoothed", "smoothed to 300 GHz"]),
        (
            [plain, fitted(branch=-1), fitted(model="tmm")],
            ["gated, m = 0", "gated, m = −1", "tmm, m = 0"],
        ),
        (
            [fitted(diluted(rule)) for rule in (ts.MaxwellGarnett, ts.Bruggeman)],
            ["slab: MaxwellGarnett", "slab: Bruggeman"],
        ),
        ([plain, plain], ["Result 1", "Result 2"]),
        ({"dry": plain, "wet": plain}, ["dry", "wet"]),
    ]:
        assert legend(ts.compare(results))[: len(labels)] == labels


def test_a_single_pass_estimate_joins_the_branches_and_none_is_cropped():
    explorer = ts.PhaseBranchExplorer(SCANS[0], SLAB, (0.4, 1.5), 0.1, fitter="newton")
    branches = quietly(explorer.branches, range(-1, 2))
    estimate = ts.single_pass(SCANS[0], SLAB, (0.4, 1.5), 0.1)
    figure = ts.compare([*branches.values(), estimate], quantity="absorption")
    assert legend(figure)[:4] == ["m = −1", "m = 0", "m = +1", "single pass"]
    expected = 4e4 * np.pi * estimate.frequency * estimate.k / 299.792458
    assert figure.axes[1].lines[-1].get_ydata() == pytest.approx(expected)
    n = np.concatenate([result.n[result.valid] for result in branches.values()])
    for drawn in (figure, branches.plot(), ts.compare(branches)):
        bottom, top = drawn.axes[0].get_ylim()
        assert bottom < n.min() < n.max() < top
    assert legend(ts.compare([estimate])) == ["single pass"]
    with pytest.raises(ts.InputError, match=r"single pass: .*only n and k"):
        ts.compare([branches[0], estimate], quantity="sheet_conductance")


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_a_few_wide_error_bars_do_not_set_the_scale(scale):
    result = fitted()
    std = np.where(np.arange(result.frequency.size) == 4, 1.5, 0.01)
    wide = attrs.evolve(result, real_std=std, real_total=std)
    _, axes = pyplot.subplots(1, 2, subplot_kw={"yscale": scale})
    bottom, top = wide.plot(axes).axes[0].get_ylim()
    assert 1.95 < bottom < result.n.min() - 0.01
    assert result.n.max() + 0.01 < top < 2.05


def test_mistakes_are_refused(pair):
    for results, options, cause in [
        (pair, {"labels": "ab"}, "2 results and 1 labels"),
        (pair[0], {}, "a list of results"),
        (["a.json"], {}, "Result.load"),
        (pair * 21, {}, "too many"),
        (pair, {"quantity": "reflectance"}, "Result 1: .*Ask for 'transmittance'"),
    ]:
        with pytest.raises(ts.InputError, match=cause):
            ts.compare(results, **options)
    assert not pyplot.get_fignums()


def test_labels_must_be_a_list():
    stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    result = ts.extract(ts.simulate(stack, 2.0), stack, (0.5, 1.5), 0.5, fitter="newton")
    with pytest.raises(ts.InputError, match="labels must be a list with one for each result"):
        ts.compare([result], labels=5)
