"""A day's work in chromium: several samples, series, fits, reloads and slips."""

import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import thzstack as ts
from tests.app.browser.actions import (
    CUVETTE_CHAIN,
    add_term,
    choose,
    click_chart,
    download,
    drop,
    expect_n,
    fill,
    layer,
    press,
    rows_of,
    table_of_command,
    tick,
    until,
    work_that_never_ends,
    workers_of,
)
from tests.app.scans import files_of, plate, sample_file
from tests.app.tools import SLAB_JOB, TRACES, text_file

PBTE_JOB = """
measurement = { time_unit = "mm" }
series = { reference = BARE, sample = FILM, coordinates = { "T (K)" = [80, 200, 300] } }
layer = [
    { name = "film", thickness = 1.6, index = { model = "lorentz" } },
    { name = "base", thickness = 420, index = 2.7 },
]
reference_layer = [{ name = "bare", thickness = 335, index = 2.7 }]
fit = { band = [0.2, 1.3] }

[parameters]
shared = ["base.thickness"]

[parameters.free]
"film.background" = {}
"film.centre" = { max = 2 }
"film.strength" = {}
"film.width" = {}
"base.thickness" = {}
"""


def test_a_folder_of_temperatures_gives_the_commands_table(page, shared, tmp_path):
    folder = shared / "field/data/pbte"
    files = {
        side: [next(folder.glob(f"*__{kelvin}K__{side}.dat")) for kelvin in (80, 200, 300)]
        for side in ("bare", "film")
    }
    page.locator("input[type=file]").set_input_files(sorted([*files["bare"], *files["film"]]))
    expect(page.locator(".asking")).to_contain_text("Time unit")
    choose(page, "Time unit", "mm of a delay stage")
    expect(page.get_by_label("Its values")).to_have_value("80, 200, 300")
    expect(page.get_by_role("row", name=re.compile("^80 .*_80K__film.*_80K__bare"))).to_be_visible()
    fill(page, "Axis", "T (K)")

    fill(layer(page, 1), "Name", "film")
    fill(layer(page, 1), "Thickness", "1.6")
    choose(layer(page, 1), "Material", "Model")
    add_term(page, "Lorentz")
    press(page, "Add layer")
    expect(page.locator(".layer-row.layer")).to_have_count(2)
    for label, text in ("Name", "base"), ("Thickness", "420"), ("Index", "2.7"):
        fill(layer(page, 2), label, text)
    expect(page.get_by_text("the reference is the empty beam")).to_be_visible()
    press(page, "Front, back and reference…")
    tick(page, "The reference has other layers")
    bare = page.locator(".reference-layer")
    expect(bare).to_have_count(1)
    fill(bare, "Name", "bare")
    fill(bare, "Thickness", "335")
    fill(page, "Band (THz)", "0.2")
    fill(page, "End of Band (THz)", "1.3")
    expect(page.get_by_role("checkbox", name="bare.thickness")).to_be_visible()
    tick(page, "base.thickness")
    tick(page, "Share base.thickness")
    fill(page, "Max of film.centre", "2")
    press(page, "Fit parameters")
    expect(page.get_by_role("row", name="base.thickness")).to_be_in_viewport()
    expect(page.locator(".gtitle", has_text="film.centre (THz)")).to_be_in_viewport()
    table = download(page, tmp_path, "Table")

    names = {side: str([str(path) for path in own]) for side, own in files.items()}
    job = tmp_path / "job.toml"
    job.write_text(PBTE_JOB.replace("BARE", names["bare"]).replace("FILM", names["film"]))
    assert table.read_bytes() == table_of_command(job, tmp_path, "fit")
    centres = {float(row["T (K)"]): float(row["film.centre"]) for row in rows_of(table)}
    assert centres[80] < centres[200] < centres[300] == pytest.approx(1.0, abs=0.1)


def test_two_samples_stand_on_one_chart_and_in_one_table(page, new_tab, tmp_path):
    drop(page, *TRACES, ("wet.txt", sample_file(plate(1.6, 800))))
    expect(page.locator(".charts")).to_be_visible()
    fill(page, "Thickness", "500")
    press(page, "Add sample")
    first, second = (page.locator(".sample-row").nth(at) for at in (0, 1))
    fill(first, "Sample's name", "<b>dry</b>")
    press(page, "Find n and k")
    expect(page.locator(".output").get_by_role("alert")).to_contain_text("wet: Layer 1: type its")
    fill(second, "Thickness", "0.8 mm")
    press(page, "Find n and k")
    expect(page.locator(".js-plotly-plot").first.locator(".legendtext")).to_have_text(
        ["<b>dry</b>", "wet"]
    )
    rows = rows_of(download(page, tmp_path, "Table"))
    for name, index in ("<b>dry</b>", 2.0), ("wet", 1.6):
        found = [float(row["n"]) for row in rows if row["sample"] == name]
        assert np.median(found) == pytest.approx(index, abs=0.002)
    assert download(page, tmp_path, "Figure", "PNG").read_bytes().startswith(b"\x89PNG")

    saved, other = download(page, tmp_path, "Job"), new_tab()
    drop(other, (saved.name, saved.read_bytes()))
    expect(other.locator(".sample-row").last.get_by_label("Thickness")).to_have_value("0.8")


def test_many_files_are_a_series_or_repeats_or_samples(page):
    scans = {kelvin: plate(1.5 + kelvin / 1000) for kelvin in (100, 20, 300)}
    drop(page, TRACES[0], *((f"T_{x}K.txt", sample_file(scan)) for x, scan in scans.items()))
    expect(page.get_by_label("Its values")).to_have_value("20, 100, 300")
    fill(page, "Its values", "21, 101, 301")
    fill(page, "Thickness", "500")
    press(page, "Find n and k")
    expect_n(page, "^3 temperatures, ")
    click_chart(page, 1.0, 1.6)
    expect(page.locator(".place")).to_have_text("temperature = 101")
    expect_n(page, r"median n = 1\.(60|599)")
    page.get_by_role("tab", name="Traces").click()
    page.get_by_role("radio", name="Repeats").click()
    expect(page.get_by_role("row", name=re.compile("^Sample"))).to_contain_text("3, averaged")
    page.get_by_role("radio", name="Separate samples").click()
    expect(page.locator(".sample-row")).to_have_count(3)


def test_a_click_on_a_pixel_opens_its_result(page, tmp_path):
    indices = 1.5 + 0.1 * np.arange(6).reshape(3, 2)
    fields = np.array([[plate(n).sample.field for n in row] for row in indices])
    matrix = text_file(plate(2).sample.time, *fields.reshape(6, -1))
    job = SLAB_JOB + "[series]\ncoordinates = { x = [0, 1, 2], y = [5, 6] }"
    drop(page, ("job.toml", job.encode()), TRACES[0], ("sample.txt", matrix))
    expect(page.locator(".gtitle")).to_have_text("Peak-to-peak field")
    press(page, "Find n and k")
    expect_n(page, "^3 × 2 pixels, ")
    click_chart(page, 2, 5)
    expect(page.locator(".place")).to_have_text("x = 2, y = 5")
    expect_n(page, r"median n = 1\.(90|899)")


def test_a_reload_keeps_entries_files_results_and_running_work(page, new_tab, tmp_path, server):
    press(page, "Load the demo")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    fill(layer(page, 2), "Name", "brine")
    with zipfile.ZipFile(download(page, tmp_path, "Save the job")) as archive:
        archive.extractall(tmp_path / "job")
    press(page, "Find n and k")
    expect_n(page, "101 of 101")
    page.reload()
    expect(layer(page, 2).get_by_label("Name")).to_have_value("brine")
    expect_n(page, "101 of 101")
    expected = table_of_command(tmp_path / "job/job.toml", tmp_path)
    assert download(page, tmp_path, "Table").read_bytes() == expected
    expect(new_tab().get_by_label("Name")).to_have_value("sample")

    with work_that_never_ends(page, server):
        page.reload()
        expect(page.locator(".progress")).to_contain_text("Solving branch")
        press(page, "Stop")
        expect(page.locator(".progress")).to_be_hidden()


@pytest.mark.skipif(not Path("/proc/thread-self/children").exists(), reason="needs Linux")
def test_a_fit_ends_with_its_tab(page, new_tab, server):
    other = new_tab()
    drop(page, *TRACES)  # the first worker of all brings a helper process, which stays
    expect(page.locator(".charts")).to_be_visible()
    before = workers_of(server)
    press(other, "Load the demo")
    expect(other.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    fill(other, "Step (THz)", "0.000021")
    other.get_by_role("tab", name="Branches").click()
    expect(other.locator(".progress")).to_contain_text("Solving branch")
    (worker,) = workers_of(server) - before
    other.close()
    until(page, lambda: not Path("/proc", worker).exists())


def test_walls_left_in_um_are_warned_of_and_mended_by_a_click(page):
    press(page, "Load the demo")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    for count in (2, 1):
        layer(page, 3 if count == 2 else 1).get_by_role("button", name="Remove layer").click()
        expect(page.locator(".layer-row.layer")).to_have_count(count)
    for number in (2, 3):
        press(page, "Add layer")
        expect(page.locator(".layer-row.layer")).to_have_count(number)
        for label, text in ("Name", "glass"), ("Thickness", "1.25"), ("Index", "2"):
            fill(layer(page, number), label, text)
    layer(page, 2).get_by_role("button", name="More").click()
    press(page, "Move up")
    expect(layer(page, 1).get_by_label("Name")).to_have_value("glass")
    press(page, "Find n and k")
    expect(page.locator(".warning", has_text="thickness-unit")).to_be_visible()
    press(page, "Use 1.25 mm")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    expect_n(page, "101 of 101")
    expect(page.locator(".warning", has_text="thickness-unit")).to_have_count(0)


def test_each_dotthz_file_brings_its_own_thickness(page, tmp_path):
    def recorded(name, index, thickness):
        scan = plate(index, thickness)
        scan = ts.Measurement(scan.reference, scan.sample, thickness=thickness)
        ts.write_dotthz(tmp_path / name, scan)
        return name, (tmp_path / name).read_bytes()

    thickness = page.get_by_label("Thickness", exact=True)
    drop(page, recorded("thin.thz", 2.0, 400))
    expect(thickness).to_have_value("400")
    drop(page, recorded("thick.thz", 1.465, 2040))
    expect(thickness).to_have_value("2040")
    press(page, "Find n and k")
    expect_n(page, r"median n = 1\.46")

    thickness.fill("2041")  # what was typed stays, but not in silence
    expect(page.locator(".slab")).to_contain_text("2041")
    drop(page, recorded("third.thz", 1.7, 953))
    expect(page.locator(".facts")).to_contain_text("third.thz")
    press(page, "Find n and k")
    page.locator(".warning", has_text="thickness-recorded").get_by_text("Use 953 µm").click()
    expect_n(page, r"median n = 1\.(70|699)")


def test_a_contradicted_offset_is_mended_by_a_click(page):
    geometry = ts.Reflection(mirror=True, offset=-320)
    scan = ts.simulate(ts.Stack(back=ts.Unknown()), 3.42, geometry=geometry, noise=1e-4)
    job = SLAB_JOB.partition("[[")[0] + '[back]\nindex = "unknown"\n'
    job += '[geometry]\nkind = "reflection"\nmirror = true\noffset = 10'
    drop(page, ("job.toml", job.encode()), *files_of(scan))
    expect(page.get_by_label("Mirror offset")).to_have_value("10")
    press(page, "Find n and k")
    page.get_by_role("button", name=re.compile("^Use an offset of −3(20|19)")).click()
    expect_n(page, r"median n = 3\.4")


def test_ellipsometry(page):
    scan = ts.simulate(ts.Stack(back=ts.Unknown()), 3 + 1j, geometry=ts.Ellipsometry(60))
    drop(page, *files_of(scan))
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Remove layer")
    expect(page.locator(".layer-row.layer")).to_have_count(0)
    press(page, "Front, back and reference…")
    choose(page.locator(".side.back"), "Material", "Unknown")
    choose(page, "Geometry", "Ellipsometry")
    fill(page, "Angle (°)", "60")
    press(page, "Find n and k")
    expect_n(page, r"median n = (3\.00|2\.99)")


def test_a_graded_layer(page):
    stack = ts.Stack([ts.Layer("wafer", 400, ts.Graded(ts.Unknown(), 3.4, 5))])
    carriers = ts.Drude(500, 0.1, background=3.4**2)
    drop(page, *files_of(ts.simulate(stack, carriers, noise=1e-5)))
    expect(page.locator(".charts")).to_be_visible()
    fill(page, "Thickness", "400")
    choose(page, "Material", "Graded")
    fill(page, "Bulk's index", "3.4")
    fill(page, "Depth (µm)", "5")
    expect(page.get_by_role("checkbox", name="sample.depth")).to_be_visible()
    add_term(page, "Drude")
    expect(page.get_by_role("checkbox", name="sample.scattering_time")).to_be_checked()
    fill(page, "Value of sample.background", "11.56")
    page.get_by_role("checkbox", name="sample.background").click()
    press(page, "Fit parameters")
    row = page.get_by_role("row", name="sample.conductivity")
    expect(row).to_contain_text(re.compile(r"conductivity\s*(499|500)"))
    expect(page.get_by_role("row", name="sample.background")).to_have_count(0)


def test_ticked_numbers_are_fitted_and_come_first(page):
    drop(page, *TRACES)
    expect(page.locator(".charts")).to_be_visible()
    fill(page, "Thickness", "470")
    choose(page, "Material", "Known index")
    fill(page, "Index", "2.1")
    expect(page.get_by_role("checkbox", name="sample.k")).to_be_visible()
    for name in ("thickness", "n", "k"):
        tick(page, f"sample.{name}")
        expect(page.get_by_label(f"Min of sample.{name}")).to_be_visible()
    fill(page, "Name", "plate")
    press(page, "Fit parameters")
    row = page.get_by_role("row", name="plate.thickness")
    expect(row).to_contain_text(re.compile(r"499\.[7-9]|500\b"))  # its error is 0.3 um
    expect(row).to_be_in_viewport()
