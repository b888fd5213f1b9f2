"""Serves the page on loopback."""

import socket
import tempfile
import threading
import webbrowser
from pathlib import Path

import matplotlib
import uvicorn
from fastapi import FastAPI
from nicegui import app, core, ui

from thzstack.app.guard import Guard
from thzstack.app.session import Sessions
from thzstack.app.view.page import open_page
from thzstack.errors import InputError

_LOOPBACK = "127.0.0.1"
# After this long with no connection, a tab's fit is stopped.
_RECONNECT_SECONDS = 20
# A browser that is busy drawing answers the heartbeat late. If it were cut off for that, it would
# lose the clicks and keys of that time. A closed tab is seen at once, without the heartbeat.
_HEARTBEAT_PATIENCE_SECONDS = 120
# A first page loads many modules, which takes a while on a busy machine.
_PAGE_SECONDS = 60
# An open tab must not hold up Ctrl-C for longer than this.
_SHUTDOWN_SECONDS = 2
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 32 32"><path fill="none" '
    'stroke="#0072B2" stroke-width="3" d="M1 19h7c4 0 3-15 6-15s2 24 5 24 2-9 5-9h7"/></svg>'
)


def serve(port: int, *, open_browser: bool) -> None:
    """Serve the page until interrupted. With port 0, the system picks a free port."""
    matplotlib.use("Agg")
    with _listener(port) as listener, tempfile.TemporaryDirectory(prefix="thzstack-") as folder:
        address = f"http://{_LOOPBACK}:{listener.getsockname()[1]}"

        sessions = Sessions(Path(folder))

        @ui.page("/", response_timeout=_PAGE_SECONDS)
        def page() -> None:
            open_page(sessions)

        def announce() -> None:
            """Print the page's address, and open it if that was asked for."""
            print(f"The page is at {address}\nPress Ctrl-C to stop it.", flush=True)
            if open_browser:
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

        app.on_startup(_wait_longer_for_heartbeats)
        app.on_startup(announce)
        site = FastAPI(openapi_url=None)
        ui.run_with(
            site,
            title="thzstack",
            favicon=_ICON,
            language="en-US",
            reconnect_timeout=_RECONNECT_SECONDS,
            binding_refresh_interval=None,
            gzip_middleware_factory=None,
            tailwind=False,
            show_welcome_message=False,
        )
        config = uvicorn.Config(
            Guard(site),
            interface="asgi3",
            log_level="warning",
            proxy_headers=False,
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        uvicorn.Server(config).run([listener])


def _wait_longer_for_heartbeats() -> None:
    """Lengthen the wait for a browser's heartbeat, which NiceGUI has just set to a few seconds."""
    core.sio.eio.ping_timeout = _HEARTBEAT_PATIENCE_SECONDS


def _listener(port: int) -> socket.socket:
    """Return a socket that listens on this port of the loopback interface.

    InputError is raised if the port is out of range, in use or not allowed.
    """
    try:
        return socket.create_server((_LOOPBACK, port))
    except OverflowError:
        raise InputError(f"There is no port {port}. Give one from 1024 to 65535.") from None
    except OSError as error:
        raise InputError(
            f"Port {port} is in use or not allowed. Give another, or leave out --port."
        ) from error
