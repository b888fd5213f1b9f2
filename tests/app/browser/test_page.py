"""The page in chromium, used as a person would."""

import re
import zipfile

from playwright.sync_api import expect

from tests.app.browser.actions import (
    CUVETTE_CHAIN,
    add_term,
    choose,
    download,
    drop,
    fill,
    layer,
    press,
    table_of_command,
    type_cuvette,
    work_that_never_ends,
)
from tests.app.tools import SAMPLE, SCAN, SLAB_JOB, TABLE, TRACES, text_file
from thzstack.app.limits import MAX_UPLOAD_BYTES


def test_from_two_real_files_to_the_commands_table(page, new_tab, shared, tmp_path):
    case = shared / "cases/core/water-cuvette"
    with page.expect_file_chooser() as dialog:
        page.get_by_text("click to choose").click()
    dialog.value.set_files([case / "sample.txt", case / "reference.txt"])
    expect(page.locator(".charts .scatterlayer .trace")).to_have_count(6)
    type_cuvette(page, "<b>x</b>")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    expect(page.locator(".slab.unknown .strong")).to_have_text("<b>x</b>")
    for label, text in ("Band (THz)", "0.2"), ("End of Band (THz)", "2.2"), ("Step (THz)", "0.1"):
        fill(page, label, text)

    drop(page, ("<i>photo.png", b"\x89PNG\r\n\x1a\n\0\0\0"))
    expect(page.get_by_role("alert")).to_contain_text("photo.png is a binary file")
    expect(layer(page, 2).get_by_label("Name")).to_have_value("<b>x</b>")

    press(page, "Find n and k")
    expect(page.locator(".summary")).to_contain_text("21 of 21 frequencies valid")
    expected = table_of_command(case / "job.toml", tmp_path)
    assert download(page, tmp_path, "Table").read_bytes() == expected
    assert download(page, tmp_path, "Figure", "PNG").read_bytes().startswith(b"\x89PNG")
    saved = download(page, tmp_path, "Job")
    with zipfile.ZipFile(saved) as archive:
        archive.extractall(tmp_path / "job")
    assert table_of_command(tmp_path / "job/job.toml", tmp_path) == expected

    page.get_by_role("tab", name="Thickness").click()
    expect(page.locator(".summary")).to_contain_text("<b>x</b>: ")
    expect(page.locator("b")).to_have_count(0)

    other = new_tab()
    drop(other, (saved.name, saved.read_bytes()))
    expect(layer(other, 2).get_by_label("Name")).to_have_value("<b>x</b>")
    press(other, "Find n and k")
    assert download(other, tmp_path, "Table").read_bytes() == expected


def test_the_demo_and_each_study(page):
    press(page, "Load the demo")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    fill(page, "End of Band (THz)", "5")
    press(page, "Find n and k")
    expect(page.locator(".legendtext", has_text="Not valid")).to_have_count(2)
    choose(page, "Quantity", "n and absorption")
    expect(page.locator(".ytitle").last).to_contain_text("Absorption")

    chart = page.locator(".js-plotly-plot").first
    area = chart.locator(".nsewdrag").bounding_box()
    page.mouse.move(area["x"] + 40, area["y"] + 40)
    page.mouse.down()
    page.mouse.move(area["x"] + 120, area["y"] + 120, steps=4)
    page.mouse.up()
    page.wait_for_function("(x) => x.layout.xaxis.range[1] < 3", arg=chart.element_handle())

    fill(page, "End of Band (THz)", "2.2")
    expect(page.get_by_text("The entries have changed")).to_be_visible()
    page.get_by_role("tab", name="Dispersion").click()
    expect(page.get_by_role("row", name="relaxation_time_1")).to_contain_text(re.compile(r"8\.\d"))
    press(page, "Remove term 2")
    expect(page.get_by_role("row", name=re.compile("^relaxation_time "))).to_be_visible()
    add_term(page, "Lorentz")
    expect(page.get_by_role("row", name="centre_2")).to_be_in_viewport()
    page.get_by_role("tab", name="Branches").click()
    expect(page.locator(".summary")).to_contain_text("The physical branch is m = 0")
    choose(page, "Branch for the result", "m = 1")
    expect(page.get_by_label("Branch", exact=True)).to_have_value("1")


def test_a_result_is_smoothed(page):
    press(page, "Load the demo")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    fill(page, "Smooth (THz)", "200 GHz")
    press(page, "Find n and k")
    expect(page.locator(".summary")).to_contain_text("smoothed to 200 GHz")
    expect(page.locator(".legendtext", has_text="Noise and inputs")).to_have_count(2)


def test_a_thickness_is_found_and_used(page):
    drop(page, ("job.toml", SLAB_JOB.replace("500", "470\ncolour = 1").encode()), *TRACES)
    expect(page.get_by_role("alert")).to_contain_text("unknown key 'colour'")
    press(page, "Remove")
    expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.get_by_label("Thickness", exact=True)).to_have_value("470")
    page.get_by_role("tab", name="Thickness").click()
    page.get_by_role("button", name=re.compile(r"^Use \d")).click()
    expect(page.get_by_label("Thickness", exact=True)).to_have_value(re.compile(r"^(499|500)"))
    expect(page.locator(".summary")).to_contain_text(re.compile(r"median n = (1\.99|2\.00)"))


def test_menus_ask_what_a_file_leaves_open(page):
    time, fields = 1000 * SCAN.sample.time, (SCAN.sample.field, SCAN.reference.field)
    drop(page, ("run.csv", text_file(time, *fields, header="x,<b>one</b>,<b>two</b>")))
    expect(page.locator(".asking")).to_have_count(2)
    choose(page.locator(".pair .reference"), "Column", "3 '<b>two</b>'")
    expect(page.locator(".asking", has_text="Time unit")).to_be_visible()
    choose(page, "Time unit", "fs")
    expect(page.locator(".facts")).to_contain_text("<b>two</b>")
    choose(page.locator(".pair .sample"), "Column", "2 '<b>one</b>'")
    expect(page.get_by_text(f"comes {SCAN.delay:.3g} ps after")).to_be_visible()
    expect(page.locator(".asking, b")).to_have_count(0)
    press(page, "Swap reference and sample")
    expect(page.get_by_text(f"comes {SCAN.delay:.3g} ps before")).to_be_visible()


def test_another_file_replaces_one_unless_repeats_are_asked_for(page):
    drop(page, *TRACES, ("again.txt", SAMPLE))
    row = page.get_by_role("row", name=re.compile("^Sample"))
    choose(page, "Sample", "again.txt")
    expect(row).to_contain_text("again.txt")
    expect(row).not_to_contain_text("averaged")
    choose(page, "Sample", "Several files…")
    page.get_by_label("Samples", exact=True).click()
    page.get_by_role("option", name="sample.txt").click()
    expect(row).to_contain_text("2, averaged")


def test_bad_input_is_told_and_kept_and_warnings_show(page):
    drop(page, TRACES[0], ("sample.txt", TRACES[0][1]))
    expect(page.locator(".warning")).to_contain_text("Check each one's file and column")
    fill(page, "Thickness", "-5")
    expect(page.get_by_role("alert")).to_contain_text("must be positive")
    press(page, "Find n and k")
    expect(page.locator(".output").get_by_role("alert")).to_contain_text("must be positive")
    expect(page.get_by_label("Thickness", exact=True)).to_have_value("-5")
    fill(page, "Thickness", "0.5 mm")
    expect(page.get_by_role("alert")).to_have_count(0)
    press(page, "Find n and k")
    expect(page.locator(".summary")).to_be_visible()
    expect(page.locator(".warning", has_text="same-trace")).to_be_visible()
    expect(page.locator(".slab")).to_contain_text("0.5 mm")
    press(page, "Add layer")
    fill(layer(page, 2), "Thickness", "30")
    choose(layer(page, 2), "Material", "silicon")
    expect(page.locator(".chain")).to_have_text("T01·T1·T12·T2·T23")


def test_a_job_reads_no_path_and_can_be_undone(page, tmp_path):
    (tmp_path / "n.csv").write_bytes(TABLE)
    fill(page, "Thickness", "77")
    expect(page.locator(".slab")).to_contain_text("77 µm")
    job = f"{SLAB_JOB}[[layer]]\nthickness = 5\nindex = '{tmp_path / 'n.csv'}'"
    drop(page, ("job.toml", job.encode()), *TRACES)
    expect(page.get_by_role("alert")).to_contain_text("n.csv is not among the dropped files")
    press(page, "Undo")
    expect(layer(page, 1).get_by_label("Thickness")).to_have_value("77")


def test_one_end_of_a_range_leaves_the_other_at_its_default(page):
    drop(page, ("job.toml", SLAB_JOB.encode()), *TRACES)
    low, high = (page.get_by_label(x, exact=True) for x in ("Band (THz)", "End of Band (THz)"))
    expect(high).to_have_attribute("placeholder", re.compile(r"^\d"))
    default = high.get_attribute("placeholder")
    low.fill("0.5")
    low.press("Tab")
    expect(page.get_by_text("Give both ends of the band")).to_be_visible()
    expect(high).to_have_value("")  # the user may be about to type it
    low.click()
    press(page, "Find n and k")
    expect(high).to_have_value(default)


def test_the_same_file_can_be_dropped_again(page, tmp_path):
    (tmp_path / "notes.txt").write_text("Remember the purge.")
    for _ in range(3):
        page.locator("input[type=file]").set_input_files(tmp_path / "notes.txt")
        expect(page.get_by_role("alert")).to_contain_text("notes.txt")
        press(page, "Hide these messages")
        expect(page.get_by_role("alert")).to_have_count(0)


def test_a_file_past_the_limit_is_refused(page, tmp_path):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(MAX_UPLOAD_BYTES + 1)
    page.locator("input[type=file]").set_input_files(tmp_path / "huge.txt")
    expect(page.get_by_role("alert")).to_contain_text("up to 100 MB")


def test_long_work_leaves_the_page_alive_and_tabs_apart(page, new_tab, server):
    press(page, "Load the demo")
    expect(page.locator(".chain")).to_have_text(CUVETTE_CHAIN)
    other = new_tab()
    expect(other.get_by_label("Name")).to_have_value("sample")
    drop(other, ("job.toml", SLAB_JOB.replace("sample.txt", "demo-sample.txt").encode()), TRACES[0])
    expect(other.get_by_role("alert")).to_contain_text("demo-sample.txt is not among")

    with work_that_never_ends(page, server):
        fill(layer(page, 2), "Name", "still alive")
        expect(page.locator(".slab.unknown")).to_contain_text("still alive")
        expect(other.locator(".progress")).to_be_hidden()
        press(page, "Stop")
        expect(page.locator(".progress")).to_be_hidden()
    fill(page, "Step (THz)", "0.1")
    press(page, "Find n and k")
    expect(page.locator(".summary")).to_contain_text("21 of 21")
    expect(other.locator(".slab")).to_have_count(1)
