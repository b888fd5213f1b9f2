"""What a person does on the page."""

import contextlib
import csv
import io
import os
import re
import signal
import tomllib
import zipfile
from pathlib import Path

from playwright.sync_api import expect

from tests.app.tools import PATIENCE
from thzstack.cli import main

DROP = """(files) => {
  const dataTransfer = new DataTransfer();
  for (const [name, data] of files) dataTransfer.items.add(new File([new Uint8Array(data)], name));
  document.querySelector(".right").dispatchEvent(
    new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true })
  );
}"""
CUVETTE_CHAIN = "M01·T1·T12·T2·M23·T3·T34"


def drop(page, *files):
    page.evaluate(DROP, [[name, list(content)] for name, content in files])


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def choose(place, label, entry):
    page = getattr(place, "page", place)
    place.get_by_label(label, exact=True).click()
    page.get_by_role("option", name=entry, exact=True).click()
    expect(page.get_by_role("listbox")).to_have_count(0)


def fill(place, label, text):
    place.get_by_label(label, exact=True).fill(text)


def tick(page, name):
    box = page.get_by_role("checkbox", name=name, exact=True)
    box.click()
    expect(box).to_be_checked()


def add_term(page, name):
    count = page.locator(".term").count()
    press(page, "Add term")
    page.locator(".q-menu").get_by_text(name, exact=True).click()
    expect(page.locator(".term")).to_have_count(count + 1)


def click_chart(page, x, y):
    """At these values of the first chart's axes."""
    chart = page.locator(".js-plotly-plot").first
    area = chart.locator(".nsewdrag").bounding_box()
    dx, dy = chart.evaluate(
        "(c, [x, y]) => [c._fullLayout.xaxis.l2p(x), c._fullLayout.yaxis.l2p(y)]", [x, y]
    )

    def is_hovered():
        page.mouse.move(area["x"] + dx - 1, area["y"] + dy)
        page.mouse.move(area["x"] + dx, area["y"] + dy)
        return chart.locator(".hovertext").count()

    until(page, is_hovered)
    page.mouse.click(area["x"] + dx, area["y"] + dy)


def workers_of(server):
    """The numbers of the server's child processes, on Linux."""
    lists = Path(f"/proc/{server.process.pid}/task").glob("*/children")
    return {pid for each in lists for pid in each.read_text().split()}


@contextlib.contextmanager
def work_that_never_ends(page, server):
    """Start long work and pause the workers, so that it outlasts the test on any machine."""
    fill(page, "Step (THz)", "0.000021")  # 95,000 frequencies on each branch
    page.get_by_role("tab", name="Branches").click()
    expect(page.locator(".progress")).to_contain_text("Solving branch")
    workers = workers_of(server)

    def send(name):
        for pid in workers:
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(pid), getattr(signal, name))

    send("SIGSTOP")
    try:
        yield
    finally:
        send("SIGCONT")


def until(page, holds):
    for _ in range(5 * PATIENCE):
        if holds():
            return
        page.wait_for_timeout(200)
    raise AssertionError("It never came to hold.")


def layer(page, number):
    return page.locator(".layer-row.layer").nth(number - 1)


def download(page, folder, *clicks):
    with page.expect_download() as pending:
        for text in clicks:
            page.get_by_text(text, exact=True).click()
    pending.value.save_as(path := folder / pending.value.suggested_filename)
    return path


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text("utf-8"))))


def saved_jobs(page, folder):
    """The tables of each job that Save the job gives."""
    with zipfile.ZipFile(download(page, folder, "Save the job")) as archive:
        names = [name for name in archive.namelist() if name.endswith(".toml")]
        return [tomllib.loads(archive.read(name).decode()) for name in names]


def expect_n(page, pattern):
    expect(page.locator(".found:not(.faded) .summary")).to_contain_text(re.compile(pattern))


def open_tab(page, name):
    page.get_by_role("tab", name=name).click()


def table_of_command(job, folder, command="extract"):
    assert main([command, str(job), "-o", str(folder / "command.csv")]) == 0
    return (folder / "command.csv").read_bytes()


def type_cuvette(page, middle):
    for count in (2, 3):
        press(page, "Add layer")
        expect(page.locator(".layer-row.layer")).to_have_count(count)
    for number in (1, 3):
        row = layer(page, number)
        fill(row, "Name", "glass")
        fill(row, "Thickness", "1.25")
        choose(row, "Unit", "mm")
        choose(row, "Material", "Known index")
        fill(row, "Index", "2.0")
    fill(layer(page, 2), "Name", middle)
    fill(layer(page, 2), "Thickness", "100")
    choose(layer(page, 2), "Material", "Unknown")
