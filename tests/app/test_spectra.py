"""Spectra on the page."""

import numpy as np
import pytest

import thzstack as ts
from tests.app.test_jobs import unpack
from tests.app.tools import TRACES, free, order_of, preview, text_file
from tests.files.test_spectrum_files import GHZ, POWER, RATIO, THZ, beam
from thzstack.app.entries import MediumEntry
from thzstack.app.studies import run_study
from thzstack.app.view import charts
from thzstack.app.view.spectrum_charts import spectrum_charts
from thzstack.app.wording import in_page_words

NOISE = 1e-3 * np.random.default_rng(0).standard_normal((2, THZ.size)).T @ [1, 1j]


def sweep(field, header="f (GHz),real,imag"):
    return text_file(GHZ, field.real, field.imag, header=header)


OPEN, PLATE = sweep(beam(THZ)), sweep(beam(THZ) * (RATIO + NOISE))
ALONE = sweep(RATIO + NOISE)
S21 = (RATIO + NOISE).conj()
TOUCHSTONE = text_file(
    GHZ, NOISE.real, NOISE.imag, *[S21.real, S21.imag] * 3, header="GHz S RI R 50"
).replace(b",", b" ")


def files_of(tab):
    return [[entry.files for entry in each.traces.values()] for each in tab.form.samples]


@pytest.mark.parametrize(
    ("drops", "expected"),
    [
        ([[("a.s2p", TOUCHSTONE)]], [[[], ["a.s2p"]]]),
        ([[("filter.txt", PLATE), ("open.txt", OPEN)]], [[["open.txt"], ["filter.txt"]]]),
        ([[("a.txt", OPEN)], [("b.txt", PLATE)], [("c.txt", PLATE)]], [[["a.txt"], ["c.txt"]]]),
        ([TRACES, [("a.txt", ALONE)], [("b.txt", ALONE)]], [[[], ["b.txt"]]]),
        (
            [[("a.txt", PLATE), ("b.txt", PLATE), ("ref.txt", OPEN)]],
            [[["ref.txt"], ["a.txt"]], [["ref.txt"], ["b.txt"]]],
        ),
        ([[(name, ALONE) for name in "abc"]], [[[], [name]] for name in "abc"]),
    ],
)
def test_dropped_spectra_find_their_places(tab, drops, expected):
    for drop in drops:
        tab.drop(drop)
        assert not tab.news.problems
    assert files_of(tab) == expected
    traces = preview(tab).traces
    assert not traces.problems
    assert traces.scan.transfer == pytest.approx(RATIO, abs=0.01)


def test_traces_go_before_the_spectrum_beside_them(tab):
    tab.drop([("fft.txt", ALONE), *TRACES])
    assert files_of(tab) == [[["reference.txt"], ["sample.txt"]]]
    assert "Not in use: fft.txt" in " ".join(tab.news.notes)


def test_from_touchstone_to_n_and_a_job_that_opens_again(tab, tmp_path):
    tab.drop([("a.s2p", TOUCHSTONE)])
    tab.form.layers[0].thickness.number = "1500"
    tab.form.traces["sample"].column, tab.form.choices["fit.fitter"] = 4, "newton"
    shown = preview(tab)
    assert not shown.setting_problems
    assert [label for _, label in shown.traces.menus["sample"]["column"]][2] == "4 'S12'"
    assert len(spectrum_charts(shown.traces.scan, shown.band)) == 2
    outcome = run_study("extract", tab.order(tab.form, "extract"), lambda *_: None)
    assert outcome.result.n == pytest.approx(2, abs=2e-3)
    job = unpack(outcome.order, tmp_path)
    assert ts.Job.load(job).scan == shown.traces.scan
    tab.drop([("job.toml", job.read_bytes().replace(b"sample = ", b"file = "))])
    assert order_of(tab).job().scan == shown.traces.scan


def test_power_under_typed_headings_is_fitted(tab):
    tab.drop([("a.txt", text_file(GHZ, POWER + NOISE.real, header="f,T"))])
    (problem,) = preview(tab).traces.problems
    assert 'Set Headings to "f, amplitude"' in in_page_words(problem)
    tab.form.texts["measurement.headings"] = "f, power"
    tab.form.choices["measurement.frequency_unit"] = "GHz"
    tab.form.layers[0].thickness.number = "1500"
    tab.form.layers[0].medium = MediumEntry("number", "2+0.004j")
    free(tab.form, "sample.k")
    fit = run_study("parameters", tab.order(tab.form, "parameters"), lambda *_: None).result
    assert fit.values["sample.k"] == pytest.approx(0.005, abs=5e-5)
    assert len(charts.model_charts(fit)) == 2
