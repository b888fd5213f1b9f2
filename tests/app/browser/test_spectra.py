"""Spectra and repeated layers on the page, in chromium."""

from playwright.sync_api import expect

from tests.app.browser.actions import choose, drop, expect_n, fill, layer, press, saved_jobs
from tests.app.test_spectra import TOUCHSTONE, sweep
from tests.files.test_spectrum_files import RATIO


def test_from_a_network_analysers_file_to_n(page, tmp_path):
    drop(page, ("vague.csv", sweep(RATIO, "f,real,imag")))
    expect(page.locator(".asking")).to_have_count(1)
    choose(page, "Frequency unit", "GHz")
    expect(page.locator(".summary")).to_contain_text("A spectrum of 401 points")
    expect(page.get_by_label("Time unit", exact=True)).to_be_hidden()
    choose(page, "Frequency unit", "From the file")

    drop(page, ("plate.s2p", TOUCHSTONE))
    expect(page.get_by_text("as Touchstone has it").first).to_be_visible()
    choose(page, "Column", "4 'S12'")
    fill(layer(page, 1), "Thickness", "1500")
    expect(page.get_by_label("Band (THz)", exact=True)).to_have_attribute("placeholder", "0.2")
    page.screenshot(path=tmp_path / "spectrum.png")
    press(page, "Find n and k")
    expect_n(page, "401 of 401")

    press(page, "More")
    choose(page, "Repeated", "Yes")
    fill(page, "Number of periods", "3")
    expect(page.locator(".slab")).to_contain_text("in each of 3 periods")
    page.screenshot(path=tmp_path / "repeated.png")
    (job,) = saved_jobs(page, tmp_path)
    assert job["measurement"] == {"sample": {"file": "plate.s2p", "column": 4}}
    assert job["layer"][0]["repeat"] == 3
