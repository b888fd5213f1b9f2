"""A drop and a fit in Firefox.

Playwright drives only a patched Firefox of its own, so this speaks the standard WebDriver BiDi.
"""

import contextlib
import itertools
import json
import shutil
import subprocess
import time

import pytest
from websockets.sync.client import connect

from tests.app.browser.actions import DROP
from tests.app.tools import PATIENCE, SLAB_JOB, TRACES

# Firefox then looks up no host, and leaves its own services alone.
PREFERENCES = {
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
}


def wait_for(value_of):
    deadline = time.monotonic() + PATIENCE
    while not (value := value_of()):
        assert time.monotonic() < deadline, "It never came to hold."
        time.sleep(0.2)
    return value


class Firefox:
    """The one tab of a Firefox at the other end of a websocket."""

    def __init__(self, socket):
        self.socket, self.numbers = socket, itertools.count(1)
        self.command("session.new", capabilities={})
        self.tab = self.command("browsingContext.create", type="tab")["context"]

    def command(self, method, **parameters):
        number = next(self.numbers)
        self.socket.send(json.dumps({"id": number, "method": method, "params": parameters}))
        while (answer := json.loads(self.socket.recv(PATIENCE))).get("id") != number:
            pass
        assert answer["type"] == "success", answer
        return answer["result"]

    def evaluate(self, script):
        target = {"context": self.tab}
        outcome = self.command(
            "script.evaluate", expression=script, target=target, awaitPromise=True
        )
        assert outcome["type"] == "success", outcome
        return outcome["result"].get("value")

    def text_of(self, selector):
        return self.evaluate(f"document.querySelector({selector!r})?.textContent") or ""

    def count(self, selector):
        return self.evaluate(f"document.querySelectorAll({selector!r}).length")

    def click(self, selector):
        box = f"document.querySelector({selector!r}).getBoundingClientRect()"
        x = self.evaluate(f"Math.round({box}.x + {box}.width / 2)")
        y = self.evaluate(f"Math.round({box}.y + {box}.height / 2)")
        steps = [{"type": "pointerMove", "x": x, "y": y}]
        steps += [{"type": kind, "button": 0} for kind in ("pointerDown", "pointerUp")]
        mouse = {"type": "pointer", "id": "mouse", "actions": steps}
        self.command("input.performActions", context=self.tab, actions=[mouse])


def address_in(profile):
    """Where Firefox listens on loopback, once it has written that down."""
    with contextlib.suppress(OSError, ValueError):
        port = json.loads((profile / "WebDriverBiDiServer.json").read_text())["ws_port"]
        return f"ws://127.0.0.1:{port}/session"


@pytest.fixture
def firefox(tmp_path):
    if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
        pytest.fail("This test needs Firefox on the PATH. On Debian: apt-get install firefox-esr")
    lines = [f'user_pref("{key}", {json.dumps(value)});' for key, value in PREFERENCES.items()]
    (tmp_path / "user.js").write_text("\n".join(lines))
    options = ["--headless", "--no-remote", "--profile", tmp_path, "--remote-debugging-port", "0"]
    silent = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([program, *options], **silent) as process:
        try:
            address = wait_for(lambda: address_in(tmp_path))
            with connect(address, proxy=None, open_timeout=PATIENCE, ping_interval=None) as socket:
                yield Firefox(socket)
        finally:
            process.kill()


def test_a_drop_and_a_fit(server, firefox):
    firefox.command("browsingContext.navigate", context=firefox.tab, url=server.address)
    wait_for(lambda: firefox.evaluate("window.takesDrops"))
    files = [[name, list(content)] for name, content in [("job.toml", SLAB_JOB.encode()), *TRACES]]
    firefox.evaluate(f"({DROP})({json.dumps(files)})")
    wait_for(lambda: "sample.txt" in firefox.text_of(".facts"))
    firefox.click(".foot .go")
    summary = wait_for(lambda: firefox.text_of(".summary"))
    assert float(summary.partition("median n = ")[2].partition(",")[0]) == pytest.approx(
        2, abs=0.01
    )
    wait_for(lambda: firefox.count(".js-plotly-plot .scatterlayer .points .point") > 10)
    assert server.log.read_text() == ""
