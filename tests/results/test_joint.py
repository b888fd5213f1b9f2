import csv
import json

import numpy as np
import pytest
from matplotlib import pyplot

import thzstack as ts
from tests.conftest import ROOT
from tests.studies.joint.samples import BASE, FILM, observed_set


@pytest.fixture(scope="module")
def fit():
    observations = observed_set(noise=1e-4, after=12, stated={"thick coat": 72})
    return ts.extract_joint(observations, (0.5, 1.5), 0.25, thicknesses="thick coat")


@pytest.fixture(scope="module")
def unchecked():
    return ts.extract_joint(observed_set(after=12)[:2], (0.5, 1.5), 0.25)


def test_json_holds_everything(fit, unchecked, tmp_path):
    for own in (fit, unchecked):
        own.save(tmp_path / "fit.json")
        loaded = ts.JointResult.load(tmp_path / "fit.json")
        assert loaded == own
        assert repr(loaded) == repr(own)
        assert np.array_equal(*(x.correlation("film.n", "base.k") for x in (loaded, own)))
    again = ts.extract_joint(loaded.observations, loaded.settings.band, loaded.settings.step)
    assert again == unchecked


def test_smoothing_lowers_the_noise_and_its_part_in_the_correlations(tmp_path):
    fine = ts.extract_joint(observed_set(noise=2e-3, after=12)[:2], (0.5, 1.5), fitter="newton")
    coarse = fine.smoothed("300 GHz")
    assert coarse["film"] == fine["film"].smoothed(0.3)
    assert np.median(coarse["film"].n_std / fine["film"].n_std) < 0.6
    assert "smoothed to 300 GHz" in repr(coarse)
    # Re ε = n² − k², so its error tells the correlation of n and k independently.
    film = coarse["film"]
    from_n, from_k = 2 * film.n * film.n_total_std, 2 * film.k * film.k_total_std
    variance = film.uncertainty("permittivity")[0] ** 2
    expected = (from_n**2 + from_k**2 - variance) / (2 * from_n * from_k)
    assert coarse.correlation("film.n", "film.k") == pytest.approx(expected, abs=0.02)
    coarse.save(tmp_path / "fit.json")
    assert ts.JointResult.load(tmp_path / "fit.json") == coarse


def test_the_stored_file_still_opens():
    path = ROOT / "tests/stored/joint-2.json"
    assert json.loads(path.read_text(encoding="utf-8"))["format_version"] == 2
    fit = ts.JointResult.load(path)
    assert fit["film"].index == pytest.approx(FILM(fit.frequency), abs=5e-3)
    assert fit["base"].index == pytest.approx(BASE(fit.frequency), abs=5e-4)
    assert fit.values["thick coat"] == pytest.approx(70, abs=0.2)
    assert fit.correlation("thick coat", "thick coat") == pytest.approx(1)
    assert [x.name for x in fit.observations] == ["bare", "thin", "thick"]


def test_the_table_has_a_row_for_each_unknown_and_frequency(fit, tmp_path):
    fit.save(tmp_path / "fit.csv")
    rows = list(csv.DictReader((tmp_path / "fit.csv").read_text(encoding="utf-8").splitlines()))
    assert [row["unknown"] for row in rows] == ["base"] * 5 + ["film"] * 5
    assert [float(row["n"]) for row in rows[5:]] == pytest.approx(fit["film"].n)
    assert [float(row["chi_square"]) for row in rows[:5]] == pytest.approx(fit.chi_square)


def test_mistakes_name_their_cure(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    fit["film"].save(tmp_path / "film.json")
    for mistake, message in (
        (lambda: fit["flim"], "Did you mean 'film'"),
        (lambda: fit.correlation("film", "base.n"), "Did you mean 'film.[nk]'"),
        (lambda: ts.JointResult.load(tmp_path / "fit.csv"), "Save the result as .json"),
        (lambda: ts.JointResult.load(tmp_path / "film.json"), "Open it with Result.load"),
        (lambda: ts.Result.load(tmp_path / "fit.json"), "JointResult.load"),
        (lambda: ts.read_material(tmp_path / "fit.json"), "fit.json"),
    ):
        with pytest.raises(ts.InputError, match=message):
            mistake()


def test_the_figure_shows_chi_square_only_if_there_is_one(fit, unchecked):
    figures = fit.plot(), unchecked.plot()
    assert [len(figure.axes) for figure in figures] == [6, 4]
    assert figures[0].axes[2].lines[-1].get_ydata() == pytest.approx(fit["film"].n)
    assert figures[0].axes[4].lines[0].get_ydata() == pytest.approx(fit.chi_square)
    assert [x.get_label() for x in figures[0].axes[5].lines] == ["bare", "thin", "thick"]
    pyplot.close("all")
