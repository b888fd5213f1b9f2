import attrs
import numpy as np
import pytest
from matplotlib import pyplot

import thzstack as ts
from tests.helpers import quietly
from tests.studies.gauging.samples import coats, gauged, painted, panel
from thzstack.plots.parameter_labels import parameter_labels


def mapped(shape):
    reference, image, _ = panel(shape)
    fields = image.fields.copy()
    fields[(0,) * len(shape)] *= -1
    series = attrs.evolve(image, fields=fields)
    return quietly(gauged, series, coats([50, 60]), reference_trace=reference)


def test_the_traces_and_their_difference():
    fit = gauged(painted([60, 40]), coats([50, 50]))
    top, bottom = fit.plot().axes
    measured, modelled, difference = (x.get_ydata() for x in (*top.lines[:2], bottom.lines[0]))
    assert difference == pytest.approx(measured - modelled)
    assert measured == pytest.approx(fit.scan.sample.field)
    assert "coat2: $d$ = 40.0" in top.texts[0].get_text()


def test_a_map_has_x_across_and_greys_out_its_flags():
    found, (figure, axes) = mapped((2, 3)), pyplot.subplots(1, 2)
    assert found.plot(axes) is figure
    drawn = axes[1].collections[0].get_array()
    assert drawn[2, 1] == found.values["coat2"][1, 2]
    assert np.argwhere(drawn.mask).tolist() == [[0, 0]]


def test_a_line_is_a_curve_and_three_axes_are_refused():
    found = mapped((3,))
    curve, flagged = found.plot().axes[0].lines
    assert curve.get_ydata()[1:] == pytest.approx(found.values["coat1"][1:])
    assert flagged.get_xdata().tolist() == [0]
    with pytest.raises(ts.InputError, match="one or two axes"):
        mapped((1, 1, 2)).plot()


def test_a_line_in_the_permeability_is_not_labelled_as_a_permittivity():
    labels = parameter_labels({"slab.mu_strength": "", "slab.strength": ""})
    assert labels["slab.mu_strength"].endswith(r"$\Delta\mu$")
    assert labels["slab.strength"].endswith(r"$\Delta\varepsilon$")
