"""Tables of frequency, n and k."""

from pathlib import Path

import numpy as np
import pytest

from tests.files.pulses import LIGHT_SPEED, rows, save
from tests.files.warning_codes import warns
from thzstack.errors import InputError
from thzstack.files.formats import saved_json
from thzstack.files.reading import read_material

F = np.array([0.25, 0.5, 1.0, 2.0, 2.5])
N = 1.95 + F / 100
K = F / 50
ALPHA = 4 * np.pi * F * K / LIGHT_SPEED * 1e4
SAVED = "frequency_thz,n,k,n_std,k_std,absorption_per_cm,permittivity_real,valid"


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ([], (F, N, K)),
        ([], (F[::-1], N[::-1], K[::-1])),
        ([], (F * 1e12, N, K)),
        (["Freq (GHz)\tn\tk"], (F * 1e3, N, K)),
        (["Wavenumber\tRe(n)\tIm(n)"], (F / LIGHT_SPEED * 1e4, N, K)),
        (["Wavelength [µm]\tn\tk"], (LIGHT_SPEED / F, N, K)),
        (["f\tk\tn"], (F, K, N)),
        (["\tTHz\tn\tk"], (range(5), F, N, K)),
        (["f/THz\tRefractive index\talpha (cm^-1)"], (F, N, ALPHA)),
        (["Frequency\tn\tk", "GHz\t\t"], (F * 1e3, N, K)),
    ],
)
def test_layouts_and_units(tmp_path, header, columns):
    table = read_material(save(tmp_path, header, rows(*columns)))
    np.testing.assert_allclose([table.frequency, table.n, table.k], [F, N, K], rtol=1e-12)


def test_two_rows_without_k(tmp_path):
    table = read_material(save(tmp_path, "Quartz", "f;n", "0,2;1,95", "3;1,97"))
    assert table.index(np.array([1.6])) == pytest.approx(1.96)


def saved(folder, valid, n=N):
    return save(folder, SAVED, rows(F, n, K, F * np.nan, K, ALPHA, N**2, valid, separator=","))


def test_rows_that_are_not_valid_narrow_the_table(tmp_path):
    table = read_material(saved(tmp_path, [0, 1, 1, 1, 0], n=np.r_[np.nan, N[1:]]))
    np.testing.assert_array_equal([table.frequency, table.n, table.k], [F[1:4], N[1:4], K[1:4]])
    with pytest.raises(InputError, match=r"valid rows\) covers 0\.5 to 2 THz"):
        table.index(F)


def test_rows_that_are_not_valid_inside_the_table_warn(tmp_path):
    with warns("material-rows-interpolated", "rows at 1 THz are marked as not valid"):
        table = read_material(saved(tmp_path, [1, 1, 0, 1, 1], n=N * [1, 1, 9, 1, 1]))
    np.testing.assert_allclose(table.index(F), N + 1j * K)


def test_too_few_valid_rows(tmp_path):
    with pytest.raises(InputError, match="1 usable rows"):
        read_material(saved(tmp_path, [0, 0, 1, 0, 0]))


@pytest.mark.parametrize("row", range(5))
@pytest.mark.parametrize(
    "spoilt", ["{f},nan,0.1", "{f},,0.1", "{f},2.0", "{f},2.o,0.1", "{f}x,2.0,0.1"]
)
def test_a_damaged_row_is_named(tmp_path, row, spoilt):
    lines = rows(F, N, K, separator=",")
    lines[row] = spoilt.format(f=F[row])
    with pytest.raises(InputError, match=f"line {row + 2} "):
        read_material(save(tmp_path, "f,n,k", lines))


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ([], (F * 1e3, N, K), "frequency_unit"),
        (["Energy (meV)\tn"], (F * 4.136, N), "frequency_unit"),
        ([], (F, N, K, K), "which of its columns"),
        (["f\teps_real\teps_imag"], (F, N, K), "which of its columns"),
        (["f\te'\te''"], (F, N, K), "which of its columns"),
        (["Time (ps)\tE"], (F, N), "which of its columns"),
        (["f\tn\talpha"], (F, N, ALPHA), "1/cm"),
        ([], (F[[0, 2, 1, 3, 4]], N, K), "turns back at line 3"),
    ],
)
def test_open_tables_are_refused(tmp_path, header, columns, message):
    with pytest.raises(InputError, match=message):
        read_material(save(tmp_path, header, rows(*columns)))


def test_options_settle_an_open_table(tmp_path):
    path = save(tmp_path, rows(F * 1e3, ALPHA, K, N))
    table = read_material(path, columns=[1, 4, 3], frequency_unit="GHz")
    np.testing.assert_allclose([table.frequency, table.n, table.k], [F, N, K])


def test_the_other_sign_of_k_warns(tmp_path):
    with warns("material-gain", "change the sign"):
        read_material(save(tmp_path, rows(F, N, -K)))


@pytest.mark.parametrize(
    ("warning", "code"),
    [
        ("The lid was open.", "unknown"),
        ({"type": "WarningText", "text": "The lid was open.", "code": "open-lid"}, "open-lid"),
    ],
)
def test_a_saved_result_passes_on_its_warnings(tmp_path, warning, code):
    content = {
        "frequency": F.tolist(),
        "root": {"real": N.tolist(), "imag": K.tolist()},
        "valid": [True] * F.size,
        "stack": {"layers": []},
        "warnings": [warning],
    }
    saved_json.write_document(path := tmp_path / "result.json", content)
    with warns(code, r"was saved with a warning: The lid was open\.$"):
        assert [text.code for text in read_material(path).warnings] == [code]


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize(
    ("row", "marks"),
    [('"{:,.0f}",{},{}', ",."), ("{:,.0f}\t{}\t{}", ",."), ("{:,.0f};{};{}", ".,")],
)
def test_gigahertz_with_thousands_marks(tmp_path, row, marks, first):
    respelt = str.maketrans(",.", marks)
    lines = [row.format(*x).translate(respelt) for x in zip(F * 1e3, N, K, strict=True)]
    heading = row.replace(":,.0f", "").format("f (GHz)", "n", "k")
    table = read_material(save(tmp_path, heading, lines[first:]))
    np.testing.assert_allclose([table.frequency, table.n], [F[first:], N[first:]])


def test_a_comma_that_may_be_a_decimal_mark_is_not_taken_for_thousands(tmp_path):
    with pytest.raises(InputError, match=r"line 2 .*thousands"):
        read_material(save(tmp_path, "f;n;k", "1,000;1.95;0", "1,500;1.96;0", "2,000;1.97;0"))


def test_a_saved_fit_is_not_called_damaged():
    with pytest.raises(InputError, match="holds a JointResult, not one index"):
        read_material(Path(__file__).parents[1] / "stored" / "joint-2.json")
