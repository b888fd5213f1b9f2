import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.app.tools import PATIENCE

expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="session")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.fail("These tests need chromium on the PATH. On Debian: apt-get install chromium")
    with sync_playwright() as playwright:
        options = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        chromium = playwright.chromium.launch(executable_path=program, args=options)
        yield chromium
        chromium.close()


@pytest.fixture
def new_tab(browser, server):
    """Tabs of one window. Whatever a test does, the page calls only its own server."""
    context = browser.new_context(viewport={"width": 1366, "height": 768})
    context.set_default_timeout(1000 * PATIENCE)
    addresses, complaints = [], []
    context.on("request", lambda request: addresses.append(request.url))
    context.on("console", lambda line: complaints.append(line.text))

    def opened():
        page = context.new_page()
        page.on("websocket", lambda socket: addresses.append(socket.url))
        page.goto(server.address)
        page.wait_for_function("window.takesDrops")
        return page

    yield opened
    context.close()
    own = (f"{server.address}/", f"ws://127.0.0.1:{server.port}/", "data:", "blob:")
    assert addresses
    assert [address for address in addresses if not address.startswith(own)] == []
    assert [line for line in complaints if "Content Security Policy" in line] == []
    assert server.log.read_text() == ""


@pytest.fixture
def page(new_tab):
    return new_tab()
