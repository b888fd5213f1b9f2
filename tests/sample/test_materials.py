import numpy as np
import pytest

import thzstack as ts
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
