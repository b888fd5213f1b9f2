"""The ``thzstack`` command."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from thzstack.commands import branches, demo, extract, fit, init, inspect, thickness
from thzstack.errors import InputError, ThzstackWarning
from thzstack.version import __version__

_COMMANDS = {
    "demo": demo,
    "init": init,
    "inspect": inspect,
    "extract": extract,
    "branches": branches,
    "thickness": thickness,
    "fit": fit,
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="thzstack",
        description="Complex refractive indices from terahertz time-domain spectroscopy.",
        epilog="Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"thzstack {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        # An abbreviation that works today could become ambiguous in a later release.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, or 2 for a mistake in the input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console may lack "·" or a layer's name
    parser, arguments = _parser(), sys.argv[1:] if arguments is None else arguments
    options = parser.parse_args(arguments or ["--help"])
    status, error = 0, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ThzstackWarning)
        try:
            options.run(options)
        except InputError as mistake:
            status, error = 2, str(mistake)
        except KeyboardInterrupt:
            status, error = 130, "interrupted."
        except BrokenPipeError:
            return 141
    sys.stdout.flush()
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)
    if error:
        print(f"error: {error}", file=sys.stderr)
    return status
