"""``thzstack app``."""

import argparse
import contextlib

from thzstack.errors import optional_module


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for the page's port and browser."""
    parser.add_argument("--port", type=int, default=0, help="on 127.0.0.1 (default: a free one)")
    parser.add_argument(
        "--no-browser", action="store_true", help="print the address, and open no browser"
    )


def run(options: argparse.Namespace) -> None:
    """Run the server of thzstack's browser interface until the user interrupts it."""
    optional_module("nicegui", "app", "The page")
    from thzstack.app.server import serve

    with contextlib.suppress(KeyboardInterrupt):  # the usual way to end it
        serve(options.port, open_browser=not options.no_browser)
