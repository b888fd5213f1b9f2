"""The ``thzstack`` command."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from thzstack.cli.process import Terminated, flushing_output, piping, stopping_on_sigterm
from thzstack.cli.wording import reworded, without_scratch
from thzstack.errors import InputError, enough_memory
from thzstack.files.inputs import separate_record
from thzstack.version import __version__
from thzstack.warning import collecting, distinct

# Each has a module in thzstack.cli, which loads only when it is called for.
_COMMANDS = {
    "demo": "Run the main job on a simulated cuvette of water; it needs no files.",
    "app": "Open a page in your browser that does the main jobs, with no script.",
    "init": "Write a commented job file to edit.",
    "inspect": "Show what was understood of a file: its format, columns, unit and span.",
    "extract": "Find n and k from a job file, or from two traces and a slab's thickness.",
    "branches": "List the solutions that differ by multiples of 2 pi, and name the physical one.",
    "thickness": "Find a layer's thickness from its echoes.",
    "gauge": "Find several thicknesses at once, or map them, in a stack of known materials.",
    "fit": "Fit a dispersion model such as Drude's, or any parameters, to a scan or a series.",
    "joint": "Find one unknown or several from measurements that are fitted together.",
    "series": "Find n and k for every trace of a series or an image.",
    "compare": "Draw several saved results in one figure.",
    "calibrate": "Find the spectrometer's convergence and drift, from a known sample.",
}
_LESS_MEMORY = "Use a larger --step, a shorter --window or fewer --workers, or split the input."


def _build_parser(chosen: str) -> argparse.ArgumentParser:
    """Return the parser of all commands, with the arguments of the ``chosen`` one alone."""
    parser = argparse.ArgumentParser(
        prog="thzstack",
        description="Complex refractive indices from terahertz time-domain spectroscopy.",
        epilog="Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"thzstack {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        # An abbreviation that works today could become ambiguous in a later release.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"thzstack.cli.{name}")
            command.set_defaults(run=module.run, runs_for="each job")
            module.add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0, or 2 for a mistake in the input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console may lack "χ" or a layer's name
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    # Not every command looks into its files for a job, so the file's name decides at first.
    options = argparse.Namespace(has_job=any(word.endswith(".toml") for word in words))
    try:
        with flushing_output():
            _build_parser(words[0]).parse_args(words, options)
        with stopping_on_sigterm(), separate_record():
            return _run_all(options)
    except InputError as mistake:
        status, error = 2, str(mistake)
    except KeyboardInterrupt:
        status, error = 130, "interrupted."
    except Terminated:
        status, error = 143, "terminated."
    except BrokenPipeError:
        return 141
    _report("error", error, options)
    return status


def _run_all(options: argparse.Namespace) -> int:
    """Run the command for each of its jobs, and return the exit status: 2 if any was refused."""
    from thzstack.cli.runs import runs_of  # It loads the physics, which --help does not need.

    status = 0
    with runs_of(options) as runs:
        for run in runs:
            try:
                _run_one(run, is_among_several=len(runs) > 1)
            except InputError as mistake:
                status = 2
                _report("error", str(mistake), run)
    return status


def _run_one(options: argparse.Namespace, *, is_among_several: bool) -> None:
    """Run the command once, under a heading if there are several runs, and print its warnings."""
    with collecting() as warnings:
        try:
            with flushing_output(), enough_memory(_LESS_MEMORY), piping(options):
                if is_among_several:
                    print(f"== {without_scratch(str(options.files[0]))} ==")
                options.run(options)
        finally:
            for message in distinct(warnings):
                _report("warning", message, options)


def _report(kind: str, message: str, options: argparse.Namespace) -> None:
    """Print "kind: message" to standard error, for a warning or an error.

    The message is reworded in the terms of the command line, or of the job file if ``options`` says
    that there is one.
    """
    print(f"{kind}: {reworded(message, has_job=options.has_job)}", file=sys.stderr)
