"""What a command does as a process: it stops when told to, and may write its table to a pipe."""

import argparse
import contextlib
import errno
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from thzstack.errors import InputError


class Terminated(BaseException):
    """SIGTERM arrived. Like an interrupt, it passes every ``except Exception``."""


@contextlib.contextmanager
def stopping_on_sigterm() -> Iterator[None]:
    """Within the block, turn the first SIGTERM into an exception.

    Workers then stop, and half-written files are removed.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread may handle signals
        return

    def stop(*_: object) -> None:
        """Raise ``Terminated``, and let a second SIGTERM end the process at once."""
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        raise Terminated

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


@contextlib.contextmanager
def flushing_output() -> Iterator[None]:
    """Flush standard output when the block ends, and report a full disk clearly.

    Lack of room for standard output raises an ``InputError``. After that or a broken pipe, further
    output is discarded, so that Python does not report the failure again on exit.
    """
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except OSError as error:
        # The writers of files report their own failures.
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename
        if is_full or isinstance(error, BrokenPipeError):
            # Python flushes again on exit, and would print that failure.
            with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not is_full:
            raise
        raise InputError(
            f"Cannot write to standard output: {error.strerror}. Free some space there, or send it "
            "to another disk."
        ) from error


@contextlib.contextmanager
def piping(options: argparse.Namespace) -> Iterator[None]:
    """Send a command's output file to standard output, if it was given ``-o -``.

    Within the block, ``options.output`` is then a temporary file, which is copied to standard
    output at the end, and all printed text goes to standard error. ``options.piped`` records
    whether this is so.
    """
    options.piped = getattr(options, "output", None) == Path("-")
    if not options.piped:
        yield
        return
    with tempfile.TemporaryDirectory() as folder:
        options.output = Path(folder, f"output{getattr(options, 'piped_suffix', '.csv')}")
        with contextlib.redirect_stdout(sys.stderr):
            yield
        _copy_to_standard_output(options.output)


def _copy_to_standard_output(path: Path) -> None:
    """Copy a UTF-8 file to standard output byte for byte.

    Printing it as text would change its encoding and its line ends on Windows.
    """
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.flush()
        with path.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
    else:  # A notebook's output takes only text.
        sys.stdout.write(path.read_text(encoding="utf-8"))
