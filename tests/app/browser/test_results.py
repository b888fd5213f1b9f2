"""What the tabs show and download, their buttons, and a page that loses its connection."""

import contextlib
import re

import pytest
from playwright.sync_api import expect

import thzstack as ts
from tests.app.browser.actions import (
    add_term,
    click_chart,
    download,
    drop,
    expect_n,
    fill,
    open_tab,
    press,
    until,
)
from tests.app.scans import both_in_one_file, files_of, image_files, plate, sample_file
from tests.app.tools import SCAN, SLAB_JOB, TRACES, zipped

COARSE_JOB = SLAB_JOB + "[fit]\nband = [0.4, 1.6]\nstep = 0.1\n"
# From now on the page gets no message. Once the server has sent the first sample's result, the
# connection closes, and stays closed while the server goes on to the others.
LOSE_CONNECTION = """() => {
  const manager = window.socket.io;
  manager.reconnectionDelay(4000);
  manager.randomizationFactor(0);
  manager.engine.transport.ws.onmessage = (event) => {
    if (event.data.includes("7 of 7")) manager.engine.close();
  };
}"""
# The text of each element that is wider than its box, or reaches past its column.
CUT_OFF = """() => {
  const wanted = ".q-btn, .q-tab, .q-field, .q-checkbox, .message, .facts, .charts > *, .legend";
  const outside = [...document.querySelectorAll(wanted)].filter((element) => {
    const column = element.closest(".left, .right"), box = element.getBoundingClientRect();
    return column && box.width && box.right > column.getBoundingClientRect().right + 1;
  });
  const boxes = ".scroll, .q-tabs__content, .q-field__label, .stack, .slab > *";
  const clipped = [...document.querySelectorAll(boxes)]
    .filter((element) => element.scrollWidth > element.clientWidth + 1);
  return [...outside, ...clipped].map((element) => element.textContent.slice(0, 40));
}"""


def texts_in(figure):
    """Matplotlib puts each text of an SVG into a comment."""
    return re.findall(r"<!-- (.*?) -->", figure.read_text("utf-8"))


def test_an_images_figure_shows_the_chosen_frequency_and_then_the_open_pixel(page, tmp_path):
    drop(page, *image_files())
    expect(page.locator(".gtitle")).to_have_text("Peak-to-peak field")
    press(page, "Find n and k")
    fill(page, "Frequency (THz)", "0.5 THz")
    expect(page.locator(".gtitle")).to_contain_text(["at 0.5 THz"] * 2)
    pixel_width, pixel_height = page.locator(".js-plotly-plot").first.evaluate(
        "(c) => ['xaxis', 'yaxis'].map((x) => c._fullLayout[x].l2p(1) - c._fullLayout[x].l2p(0))"
    )
    assert pixel_width == pytest.approx(-pixel_height, rel=0.02)
    assert texts_in(download(page, tmp_path, "Figure", "SVG")).count("0.5 THz") == 2
    click_chart(page, 2, 5)
    expect(page.locator(".place")).to_have_text("x = 2, y = 5")
    expect_n(page, r"median n = 1\.(90|899)")
    texts = texts_in(download(page, tmp_path, "Figure", "SVG"))
    assert "Frequency (THz)" in texts
    assert "0.5 THz" not in texts


def test_a_point_of_a_series_fit_opens_its_trace_model_and_residual(page):
    job = SLAB_JOB.replace('"unknown"', '1.7\nname = "plate"')
    job += '[series]\nsample = "T_*"\n[parameters]\nfree = ["plate.n"]'
    files = [
        (f"T_{kelvin}K.txt", sample_file(plate(1.5 + kelvin / 100))) for kelvin in (10, 20, 30)
    ]
    drop(page, ("job.toml", job.encode()), TRACES[0], *files)
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Fit parameters")
    expect_n(page, "^3 temperatures, ")
    click_chart(page, 20, 1.7)
    expect(page.locator(".place")).to_have_text("temperature = 20")
    expect(page.locator(".legendtext")).to_have_text(["Measured", "Modelled", "Residual"])
    expect(page.get_by_role("row", name="plate.n")).to_contain_text(re.compile(r"1\.(7|69)"))
    press(page, "Back to the series")
    expect_n(page, "^3 temperatures, ")


def test_one_file_with_both_is_swapped_by_the_arrows_and_back_by_a_warnings_button(page):
    drop(page, ("job.toml", COARSE_JOB[COARSE_JOB.index("[[") :].encode()))
    expect(page.locator(".slab")).to_contain_text("500")
    drop(page, both_in_one_file(SCAN.reference, SCAN.sample))
    expect(page.get_by_text(f"comes {SCAN.delay:.3g} ps after")).to_be_visible()
    press(page, "Swap reference and sample")
    expect(page.get_by_text(f"comes {SCAN.delay:.3g} ps before")).to_be_visible()
    press(page, "Find n and k")
    expect(page.locator(".warning", has_text="files-swapped")).to_contain_text("tick Reverse time")
    press(page, "Swap the two traces")
    expect_n(page, r"median n = (1\.99|2\.00)")


def test_a_mirror_is_offered_where_nothing_else_reflects(page):
    scan = ts.simulate(ts.Stack(back=ts.Unknown()), 3.42, geometry=ts.Reflection(mirror=True))
    job = SLAB_JOB.partition("[[")[0] + '[back]\nindex = "unknown"\n[geometry]\nkind = "reflection"'
    drop(page, ("job.toml", job.encode()), *files_of(scan))
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Find n and k")
    page.locator(".output").get_by_role("button", name="The reference is a mirror").click()
    expect_n(page, r"median n = 3\.4")


def test_the_only_term_is_replaced_and_half_a_span_blocks_only_its_tab(page):
    job = COARSE_JOB + '[thickness]\nspan = ["", 600]\n[dispersion]\nmodel = "debye"'
    drop(page, ("job.toml", job.encode()), *TRACES)
    expect(page.locator(".charts")).to_be_visible()
    open_tab(page, "Thickness")
    expect(page.get_by_role("alert")).to_contain_text("Give both ends of the span")
    press(page, "Find n and k")
    expect_n(page, "13 of 13")
    open_tab(page, "Dispersion")
    expect(page.get_by_role("row", name="relaxation_time")).to_be_visible()
    press(page, "Remove term 1")
    expect(page.get_by_role("alert")).to_contain_text("The model has no term")
    add_term(page, "Drude")
    expect(page.get_by_role("row", name="scattering_time")).to_be_visible()
    expect(page.locator(".term")).to_have_text(re.compile("^Drude"))


def test_a_browser_that_is_busy_for_long_keeps_its_connection(page):
    sockets = []
    page.on("websocket", sockets.append)
    page.evaluate("for (const end = Date.now() + 26_000; Date.now() < end; );")  # a whole heartbeat
    press(page, "Load the demo")
    expect(page.locator(".charts")).to_be_visible()
    assert not sockets


def test_results_that_came_while_the_connection_was_lost_are_all_drawn(page):
    names = ["one", "two", "three"]
    jobs = [(f"{name}.toml", COARSE_JOB) for name in names]
    drop(page, ("jobs.zip", zipped([*jobs, *TRACES])))
    expect(page.locator(".charts")).to_be_visible()
    press(page, "Find n and k")  # once, so that the worker is quick the next time
    expect(page.locator(".summary")).to_have_count(3)
    fill(page, "Step (THz)", "0.2")
    open_tab(page, "Traces")
    expect(page.locator(".facts")).to_be_visible()
    page.evaluate(LOSE_CONNECTION)
    press(page, "Find n and k")
    expect(page.locator(".summary")).to_have_text([re.compile(f"^{x}: .*7 of 7") for x in names])
    expect(page.locator(".progress")).to_be_hidden()


def expect_nothing_cut_off(page):
    """A chart that has just been drawn takes a moment to fit itself in."""
    expect(page.locator(".legend").first).to_be_visible()
    with contextlib.suppress(AssertionError):
        until(page, lambda: not page.evaluate(CUT_OFF))
    assert page.evaluate(CUT_OFF) == []


def test_nothing_is_cut_off_on_a_small_screen(page):
    page.set_viewport_size({"width": 1024, "height": 768})
    job = COARSE_JOB.replace("0.1", "0.04") + '[parameters]\nfree = ["layer 1.thickness"]\n'
    drop(page, ("job.toml", f'{job}[dispersion]\nmodel = "debye"'.encode()), *TRACES)
    expect(page.locator(".charts")).to_be_visible()
    page.get_by_text("Instrument", exact=True).click()
    page.get_by_text("Echoes, fitter and branch").click()
    expect_nothing_cut_off(page)
    summaries = {
        "Result": "median n",
        "Fit": "reduced χ²",
        "Branches": "branch",
        "Thickness": "layer 1: ",
        "Dispersion": "It is near 1",
    }
    for tab, summary in summaries.items():
        open_tab(page, tab)
        expect_n(page, summary)
        expect_nothing_cut_off(page)
