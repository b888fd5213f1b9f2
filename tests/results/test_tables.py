import csv
import re

import attrs
import numpy as np
import pytest
from matplotlib import pyplot

import thzstack as ts
from tests.helpers import BAND, SLAB, quietly

SCAN = ts.simulate(SLAB, ts.Debye(1, 0.2, background=3), noise=1e-4)


@pytest.fixture(scope="module")
def result():
    return ts.extract(SCAN, SLAB, BAND, 0.2, fitter="newton")


@pytest.fixture(scope="module")
def series():
    fields = [SCAN.sample.field, np.zeros_like(SCAN.sample.field)]
    traces = ts.Series(SCAN.sample.time, fields, {"T": [5, 10]}, names=("a_5.txt", "=b_10.txt"))
    return quietly(ts.extract_series, SCAN.reference, traces, SLAB, BAND, 0.2)


def test_at_gives_the_fitted_numbers_and_those_between(result):
    point = result.at("1000 GHz")
    assert (point.n, point.k_total_std) == (result.n[3], result.k_total_std[3])
    assert (type(point.absorption), point.valid) == (float, True)
    assert point.absorption == pytest.approx(result.absorption[3])
    np.testing.assert_allclose(
        result.at([0.4, 0.45, 2]).k, np.interp([0.4, 0.45, 2], result.frequency, result.k)
    )
    with pytest.raises(ts.InputError, match="outside the band"):
        result.at(2.01)


def test_at_warns_beside_a_point_that_is_not_valid(result):
    holed = attrs.evolve(result, valid=result.frequency != 1.2)
    assert holed.at(1.0).valid
    with pytest.warns(ts.ThzstackWarning, match=r"not valid at 1\.01 THz"):
        assert not holed.at(1.01).valid


def test_at_keeps_a_series_shape(series):
    with pytest.warns(ts.ThzstackWarning, match="1 of 2 values"):
        np.testing.assert_array_equal(series.at(1).n, series.n[:, 3])


@pytest.mark.parametrize("name", ["result", "series"])
def test_the_data_frame_is_the_table(name, request, tmp_path):
    found = request.getfixturevalue(name)
    found.save(tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    frame = found.to_dataframe()
    assert list(frame) == list(rows[0])
    np.testing.assert_array_equal(frame["k"], [float(row["k"]) for row in rows])


def test_a_table_ends_with_the_error_of_every_quantity(result, series):
    columns = list(series.to_dataframe())
    released_end = ["T", "n_total_std", "k_total_std", "sheet_conductance_total_std_s", "file"]
    assert columns[17:24] == ["sheet_conductance_std_s", *released_end, "loss_tangent"]
    units = {"absorption": "_per_cm", "loss_tangent": "", "permittivity": ""}
    units |= {
        "conductivity": "_s_per_m",
        "photoconductivity": "_s_per_m",
        "sheet_conductance": "_s",
    }
    for source, table in ((result, result.to_dataframe()), (series, series.to_xarray())):
        for name, unit in units.items():
            for kind, total in (("std", False), ("total_std", True)):
                errors = source.uncertainty(name, total)
                parts = ("_real", "_imag") if isinstance(errors, tuple) else ("",)
                written = [table[f"{name}{part}_{kind}{unit}"] for part in parts]
                np.testing.assert_array_equal(np.squeeze(written), errors)


def test_a_series_keeps_its_files(series, tmp_path):
    series.save(tmp_path / "out.h5")
    assert ts.SeriesResult.load(tmp_path / "out.h5").names == ("a_5.txt", "=b_10.txt")
    series.save(tmp_path / "out.csv")
    files = [row["file"] for row in csv.DictReader((tmp_path / "out.csv").read_text().splitlines())]
    assert files == [*["a_5.txt"] * 9, *["'=b_10.txt"] * 9]
    assert series.to_xarray()["file"].sel(T=5).item() == "a_5.txt"
    assert "the first at [1] (=b_10.txt)" in series.warnings[0]
    for axes in (series.plot().axes[-1], series.plot_map().axes[0]):
        assert not any("txt" in x.get_text() for x in axes.get_yticklabels())
    counted = attrs.evolve(series, coordinates={"index": np.arange(2.0)})
    for axes in (counted.plot().axes[-1], counted.plot_map().axes[0]):
        assert [x.get_text() for x in axes.get_yticklabels()] == ["a_5", "=b_10"]


def test_every_column_of_a_series_has_a_label_in_words(series):
    for column in series.to_xarray():
        label = series.plot_waterfall(column, 0).axes[0].get_ylabel()
        assert label[0].isupper()
        assert "_" not in re.sub(r"\$.*?\$", "", label)
        pyplot.close("all")
