import numpy as np
import pytest

import thzstack as ts
from tests.helpers import IDEAL
from thzstack.testing import MaterialContract


class TestTabulated(MaterialContract):
    material = ts.Tabulated([0.1, 3], [2, 2.1], [0, 0.1])


def test_a_table_is_interpolated_and_never_extrapolated():
    table = ts.Tabulated([1, 2], [2, 3], [0, 0.2], source="glass.csv")
    assert table.index(np.array([1.5])) == pytest.approx([2.5 + 0.1j])
    with pytest.raises(ts.InputError, match=r"glass\.csv covers 1 to 2 THz"):
        table.index(np.array([0.9]))


def test_an_infinite_index_names_the_terms_of_a_sum():
    lines = ts.Lorentz(1, 0, 0.1, background=2) + ts.Lorentz(2, 0.1, 0.1)
    with pytest.raises(ts.InputError, match=r"The index of Lorentz\(.* \+ Lorentz\(.* at 1 THz"):
        ts.Stack([ts.Layer("film", 10, lines)]).transmission(1.0)


def test_the_last_value_holds_for_under_one_step():
    table = ts.Tabulated(np.linspace(0.5, 2.5, 21), np.linspace(2, 3, 21))
    assert table.index(np.array([2.59])) == pytest.approx([3])
    for material, frequency in (table, 2.6), (table, 0.49), (ts.Tabulated([1, 2], [2, 3]), 2.2):
        with pytest.raises(ts.InputError, match="covers"):
            material.index(np.array([frequency]))


def test_a_substrate_serves_over_the_band_in_which_it_was_measured(tmp_path):
    band, bare = (0.3, 2.05), ts.Stack([ts.Layer("wafer", 500, ts.Unknown())])
    substrate = ts.extract(ts.simulate(bare, 2.0), bare, band, 0.1, fitter="newton")
    assert substrate.frequency[-1] < band[1]
    substrate.save(tmp_path / "wafer.csv")
    film = ts.Layer("film", 20, ts.Unknown())
    scan = ts.simulate(ts.Stack([film, ts.Layer("wafer", 500, 2.0)]), 3.0)
    for material in substrate.material(), ts.read_material(tmp_path / "wafer.csv"):
        stack = ts.Stack([film, ts.Layer("wafer", 500, material)])
        result = ts.extract(scan, stack, band, 0.05, fitter="newton", instrument=IDEAL)
        assert (result.frequency[-1], result.n[-1]) == pytest.approx((2.05, 3), abs=0.01)
