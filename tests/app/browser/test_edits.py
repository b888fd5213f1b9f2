"""Ordinary edits and later drops never change what is fitted unseen."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.app.browser.actions import (
    add_term,
    choose,
    download,
    drop,
    expect_n,
    fill,
    layer,
    open_tab,
    press,
    rows_of,
    saved_jobs,
    tick,
)
from tests.app.scans import pairs_at, plate, pump_map_files, sample_file
from tests.app.tools import REFERENCE, SAMPLE, SLAB_JOB, TRACES

COARSE_JOB = SLAB_JOB + "[fit]\nband = [0.4, 1.6]\nstep = 0.1\n"
TWO_LAYERS_JOB = """
measurement = { reference = "reference.txt", sample = "sample.txt" }
layer = [
    { name = "paint", thickness = 50, index = "unknown" },
    { name = "base", thickness = 450, index = 2 },
]
"""


def field(place, label):
    return place.get_by_label(label, exact=True)


def news(page):
    return page.locator(".news")


def start_two_samples(page, job):
    drop(page, ("job.toml", job.encode()), *TRACES, ("wet.txt", SAMPLE))
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Add sample")
    expect(page.locator(".sample-row")).to_have_count(2)
    fill(page.locator(".sample-row").last, "Thickness", "60")
    expect(page.locator(".slab").first).to_contain_text("60 µm")


def test_files_pair_by_value_and_those_without_a_partner_are_named(page, shared):
    lacking = ("_10K__bare.dat", "_300K__film.dat")
    paths = sorted((shared / "field/data/pbte").iterdir())
    page.locator("input[type=file]").set_input_files(
        [path for path in paths if not path.name.endswith(lacking)]
    )
    choose(page, "Time unit", "mm of a delay stage")
    expect(page.get_by_text("14 temperatures.")).to_be_visible()
    expect(page.locator(".grouping .warning")).to_contain_text(
        re.compile(r"partner: \S+_300K__bare\.dat, \S+_10K__film\.dat\.")
    )
    rows = page.locator(".facts tr").all_inner_texts()[1:]
    found = [re.findall(r"_(\d+)K__", row) for row in rows]
    assert found == [[str(kelvin)] * 2 for kelvin in range(20, 281, 20)]


def test_later_files_join_a_series_and_each_drop_can_be_undone_after_a_reload(page):
    values = field(page, "Its values")
    drop(page, *pairs_at(10, 20, 40))
    expect(values).to_have_value("10, 20, 40")
    drop(page, *pairs_at(10, 20, 40, 80))
    expect(values).to_have_value("10, 20, 40, 80")
    drop(page, *pairs_at(30))
    expect(values).to_have_value("10, 20, 30, 40, 80")
    expect(page.get_by_role("row", name="30 film_30K.txt bare_30K.txt")).to_be_visible()

    page.reload()
    expect(news(page)).to_contain_text("film_30K.txt joined the samples of the series.")
    press(page, "Undo")
    expect(values).to_have_value("10, 20, 40, 80")
    press(page, "Undo")
    expect(values).to_have_value("10, 20, 40")
    press(page, "Redo")
    expect(values).to_have_value("10, 20, 40, 80")


def test_a_term_keeps_its_settings_when_others_come_and_go(page, tmp_path):
    job = 'layer = [{ name = "film", thickness = 500, index = { model = "debye" } }]'
    drop(page, ("job.toml", job.encode()))
    expect(page.locator(".term")).to_have_count(1)
    drop(page, *pairs_at(10, 20, 40))
    expect(page.locator(".charts")).to_be_visible()
    expect(page.get_by_role("checkbox", name="film.thickness")).to_be_visible()
    add_term(page, "Lorentz")
    expect(page.get_by_text("THz", exact=True)).to_have_count(2)
    page.get_by_role("checkbox", name="film.width_2", exact=True).click()
    expect(field(page, "Min of film.width_2")).to_have_count(0)
    for label, text in ("Value", "0.5 THz"), ("Min", "0.3"), ("Max", "2"):
        fill(page, f"{label} of film.centre_2", text)
    tick(page, "Share film.centre_2")

    press(page, "Remove term 1")
    expect(field(page, "Max of film.centre")).to_have_value("2")
    add_term(page, "Drude")
    expect(field(page, "Value of film.centre_1")).to_have_value("0.5 THz")
    expect(page.get_by_role("checkbox", name="Share film.centre_1")).to_be_checked()
    expect(page.get_by_role("checkbox", name="film.width_1", exact=True)).not_to_be_checked()
    (saved,) = saved_jobs(page, tmp_path)
    assert saved["layer"][0]["index"][0] == {"model": "lorentz", "centre": 0.5}
    assert saved["parameters"]["shared"] == ["film.centre_1"]
    assert saved["parameters"]["free"] == {
        "film.centre_1": {"min": 0.3, "max": 2},
        "film.strength_1": {},
        "film.conductivity_2": {},
        "film.scattering_time_2": {},
    }


def test_a_name_that_passes_through_anothers_keeps_its_own_bounds_and_ties(page, tmp_path):
    job = f"""{TWO_LAYERS_JOB}[parameters.free]
    "paint.thickness" = {{ max = 70 }}
    "base.thickness" = {{ min = 400 }}
    "base.n" = {{}}"""
    drop(page, ("job.toml", job.encode()), *TRACES)
    expect(page.get_by_role("checkbox", name="base.k")).to_be_visible()
    fill(page, "Tied to of base.n", "base.thickness / paint.thickness")
    name = field(layer(page, 2), "Name")
    name.clear()
    name.press_sequentially("paint")
    expect(page.locator(".slab .strong")).to_have_text(["paint", "paint"])
    name.press_sequentially(" back")
    tie = "paint back.thickness / paint.thickness"
    expect(field(page, "Tied to of paint back.n")).to_have_value(tie)
    (saved,) = saved_jobs(page, tmp_path)
    assert saved["parameters"]["free"] == {
        "paint.thickness": {"max": 70},
        "paint back.thickness": {"min": 400},
        "paint back.n": {"expr": tie},
    }


def test_each_thickness_stays_with_its_layer_when_another_is_the_unknown(page, tmp_path):
    start_two_samples(page, TWO_LAYERS_JOB)
    choose(layer(page, 1), "Material", "silicon")
    expect(page.locator(".slab").first).to_contain_text("silicon")
    choose(layer(page, 2), "Material", "Unknown")
    expect(page.locator(".sample-row").last.locator(".aside")).to_have_text(["paint", "base"])
    jobs = saved_jobs(page, tmp_path)
    assert [[each["thickness"] for each in job["layer"]] for job in jobs] == [[50, 450], [60, 450]]
    assert jobs[1]["layer"][1]["index"] == "unknown"


def test_among_several_samples_a_trace_is_added_and_a_reference_is_for_all(page, tmp_path):
    start_two_samples(page, SLAB_JOB)
    name = field(page, "Sample's name").last
    name.fill("soaked")
    expect(name).to_have_attribute("placeholder", "soaked")
    drop(page, ("oily.txt", SAMPLE))
    expect(news(page)).to_contain_text("oily was added as a sample.")
    fill(page.locator(".sample-row").nth(2), "Thickness", "70")
    expect(page.locator(".slab")).to_contain_text("70 µm")
    drop(page, ("air.txt", REFERENCE))
    expect(news(page)).to_contain_text(
        "For sample, soaked and oily: air.txt is the reference, in place of reference.txt."
    )
    assert [job["measurement"] for job in saved_jobs(page, tmp_path)] == [
        {"reference": "air.txt", "sample": name} for name in ("sample.txt", "wet.txt", "oily.txt")
    ]


def test_a_download_is_named_after_what_made_it(page, tmp_path):
    drop(page, ("job.toml", COARSE_JOB.encode()), *TRACES, ("wet.txt", sample_file(plate(1.6))))
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Find n and k")
    expect_n(page, "13 of 13")
    choose(page, "Sample", "wet.txt")
    expect(page.get_by_text("The entries have changed")).to_be_visible()
    for name, index in ("sample", 2.0), ("wet", 1.6):
        if name == "wet":
            press(page, "Run again")
            expect_n(page, r"median n = 1\.[56]")
        table = download(page, tmp_path, "Table")
        assert table.name == f"{name}-result.csv"
        assert float(rows_of(table)[5]["n"]) == pytest.approx(index, abs=0.01)


def test_a_branch_and_a_found_thickness_do_not_carry_over(page, tmp_path):
    job = COARSE_JOB.replace("500", "470").replace("0.1", "0.02")
    drop(page, ("job.toml", job.encode()), *TRACES)
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Find n and k")
    page.get_by_role("button", name="Open the Thickness tab").first.click()
    page.locator(".options").get_by_role("button", name=re.compile(r"^Use \d")).click()
    expect_n(page, r"median n = (1\.99|2\.00)")
    open_tab(page, "Branches")
    choose(page, "Branch for the result", "m = 1")
    expect(field(page, "Branch")).to_have_value("1")
    expect_n(page, "median n")

    drop(page, ("next.txt", sample_file(plate(1.6, 470))))
    expect(news(page)).to_contain_text(re.compile("branch is 0 again.*the stated one again"))
    expect(field(page, "Thickness")).to_have_value("470")
    (saved,) = saved_jobs(page, tmp_path)
    assert saved["layer"] == [{"thickness": 470, "index": "unknown"}]
    assert "branch" not in saved["fit"]


def test_a_regridded_map_is_shown_as_one_and_its_axis_can_be_renamed(page):
    drop(page, *pump_map_files())
    press(page, "The pump stood still: regrid")
    expect(page.locator(".warning", has_text="fast-transient")).to_have_count(0)
    expect(page.locator(".gtitle")).to_have_text("Change of the field")
    axis = field(page, "Axis")
    axis.clear()
    axis.press_sequentially("wait")
    expect(page.locator(".ytitle")).to_have_text("wait: pump_delay")
    expect(axis).to_be_focused()
    press(page, "Find n and k")
    expect_n(page, r"^\d+ pump delays, ")
    expect(page.locator(".heatmaplayer image")).to_have_count(2)
    expect(page.get_by_role("alert")).to_have_count(0)


@pytest.mark.parametrize("tab", ["Result", "Thickness"])
def test_a_found_thickness_brings_its_uncertainty(page, shared, tmp_path, tab):
    (case,) = shared.glob("cases/*/silicon-many-echoes")
    job = (case / "job.toml").read_text().replace("525 um", "656 um")
    job += "[thickness]\nspan = [480, 580]"
    traces = [(name, (case / name).read_bytes()) for name in ("reference.txt", "sample.txt")]
    drop(page, ("job.toml", job.encode()), *traces)
    expect(page.locator(".charts")).to_be_visible()
    open_tab(page, tab)
    button = page.get_by_role("button", name=re.compile(r"^Use 5[\d.]+ ± [\d.]+ µm"))
    thickness, std = re.findall(r"\d[\d.]*", button.inner_text())
    button.click()
    expect(field(page, "Thickness")).to_have_value(thickness)
    expect(field(page, "Thickness std (µm)")).to_have_value(std)
    expect_n(page, r"median n = 3\.[34]")
    rows = rows_of(download(page, tmp_path, "Table"))
    n, n_std = (np.median([float(row[key]) for row in rows]) for key in ("n", "n_std"))
    assert n_std > 0.9 * (n - 1) * float(std) / float(thickness)
    assert abs(n - 3.4175) < 3 * np.median([float(row["n_total_std"]) for row in rows])


def test_a_tick_leaves_the_other_rows_in_place(page):
    drop(page, ("job.toml", SLAB_JOB.encode()), *TRACES)
    delay = page.get_by_role("checkbox", name="delay", exact=True)
    before = delay.get_attribute("id")
    tick(page, "gain")
    expect(page.get_by_label("Min of gain")).to_be_visible()
    assert delay.get_attribute("id") == before


def test_a_formula_is_typed_and_fitted(page, tmp_path):
    drop(page, ("job.toml", COARSE_JOB.encode()), *TRACES)
    expect(page.locator(".charts")).to_be_visible()
    choose(layer(page, 1), "Material", "Model")
    add_term(page, "Formula")
    fill(page, "Permittivity, with f in THz", "(n0 + 1j * loss^2")
    expect(page.get_by_text("Write a power as **")).to_be_visible()
    fill(page, "Permittivity, with f in THz", "(n0 + 1j * loss)**2")
    for name, start in (("n0", "1.8"), ("loss", "0.1")):
        fill(page, f"Value of layer 1.{name}", start)
        tick(page, f"layer 1.{name}")
    press(page, "Fit parameters")
    expect(page.get_by_role("row", name="layer 1.n0")).to_be_visible()
    (job,) = saved_jobs(page, tmp_path)
    assert job["layer"][0]["index"] == [{"formula": "(n0 + 1j * loss)**2", "n0": 1.8, "loss": 0.1}]
