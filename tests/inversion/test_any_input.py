"""Whatever traces and stack are put together, there is a result or our own error, never a crash."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import thzstack as ts
from tests.helpers import NEWTON, quietly


@st.composite
def traces(draw):
    count, step = (
        draw(st.sampled_from([16, 17, 40, 301])),
        draw(st.sampled_from([0.004, 0.05, 0.2])),
    )
    time = draw(st.sampled_from([0, 0, 3, -500])) + step * np.arange(count)
    x = (np.arange(count) - draw(st.sampled_from([0, 0.3, 0.5, 1])) * (count - 1)) / 3
    shapes = [
        x * np.exp(-(x**2)),
        x * np.exp(-(x**2)),
        np.abs(x) < 0.2,
        x,
        np.sin(x),
        np.cos(3 * np.pi * x),
    ]
    noise = np.random.default_rng(draw(st.integers(0, 9))).normal(size=count)
    field = draw(st.sampled_from(shapes)) + draw(st.sampled_from([0, 1e-3, 1])) * noise
    return ts.Trace(time, draw(st.sampled_from([1e-9, 1, -1e6])) * field)


STACKS = [
    ts.Stack([ts.Layer("a", 500, ts.Unknown(), thickness_std=1)]),
    ts.Stack([ts.Layer("a", 1e-3, ts.Unknown(2)), ts.Layer("b", 50, 3.4)]),
    ts.Stack([ts.Layer("metal", 1000, 500 + 500j), ts.Layer("a", 10, ts.Unknown())]),
    ts.Stack([ts.Layer("a", 1e5, ts.Unknown())], back=2),
    ts.Stack([ts.Sheet("a", ts.Unknown())], back=2),
    ts.Stack([ts.Layer("window", 300, 2.1)], back=ts.Unknown()),
    ts.Stack(front=3.4, back=ts.Unknown()),
]
GEOMETRIES = [
    ts.Transmission(),
    ts.Transmission(80, "p"),
    ts.Reflection(45, "p", mirror=True),
    ts.Reflection(10, align=True),
    ts.Reflection(10, mirror=True, offset="estimate"),
    ts.Ellipsometry(60),
]


def test_a_valid_point_is_a_finite_root():
    valid = []

    @settings(max_examples=200)
    @given(
        traces(),
        traces(),
        st.sampled_from(STACKS),
        st.sampled_from(GEOMETRIES),
        st.sampled_from([None, (0.5, 2), (0.001, 0.001)]),
        st.sampled_from(["gated", "gated", "mtmm", "tmm"]),
        st.sampled_from([NEWTON, NEWTON, ts.PopulationFitter(generations=2)]),
    )
    def check(reference, sample, stack, geometry, band, model, fitter):
        scan = ts.Measurement(reference, sample)
        try:
            result = quietly(
                ts.extract, scan, stack, band, 0.5, geometry=geometry, model=model, fitter=fitter
            )
        except ts.InputError:
            return
        is_sheet = any(isinstance(part, ts.Sheet) and part.is_unknown for part in stack)
        std = result.sheet_conductance_std if is_sheet else result.n_std
        assert (result.cost <= 1e-7 * np.abs(result.measured_transfer))[result.valid].all()
        assert np.isfinite(std[result.valid]).all()
        assert result.valid.any() or result.warnings
        valid.append(result.valid.any())

    check()
    assert any(valid), "Every input was refused or had no valid point, so nothing was checked."
