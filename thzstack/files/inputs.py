"""The record of the files that were read, which the writer refuses to replace.

Every reader opens its file through ``decoding.opened``, which records it here, and every writer
goes through ``atomic.drafting``, which asks here. In Python the record lasts as long as the
process; a command keeps one of its own.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from pathlib import Path

import attrs

from thzstack.errors import InputError, PathLike
from thzstack.files.own_results import is_own_result


@attrs.define
class _InputRecord:
    """The files that were read, each by its full path and by its identity on the disk.

    The path still finds a file that its instrument has since rewritten, and the identity finds
    it under any other name.
    """

    #: Whether a saved result counts too. It is no raw data, and a script may load and save it.
    protects_results: bool
    paths: set[Path] = attrs.Factory(set)
    identities: set[tuple[int, ...]] = attrs.Factory(set)
    #: The identities of the files that were written here.
    written: set[tuple[int, ...]] = attrs.Factory(set)


_PROCESS_RECORD = _InputRecord(protects_results=False)
_record = contextvars.ContextVar("record", default=_PROCESS_RECORD)


@contextlib.contextmanager
def separate_record() -> Iterator[None]:
    """Use a new, empty record of input files for the length of a ``with`` block.

    Files that are read within the block, including saved results, are protected from being
    overwritten. The earlier record is restored when the block ends.
    """
    token = _record.set(_InputRecord(protects_results=True))
    try:
        yield
    finally:
        _record.reset(token)


def record_input(path: PathLike) -> None:
    """Record a file as an input, so that no output may overwrite it.

    A path that leads nowhere is left for its reader to refuse.
    """
    with contextlib.suppress(OSError, ValueError):
        record = _record.get()
        record.identities.add(_identity(path))
        record.paths.add(Path(path).resolve())


def record_output(path: PathLike) -> None:
    """Record that thzstack wrote the file at ``path``, so that it is not an input.

    Files that count as inputs are protected from being overwritten.
    """
    with contextlib.suppress(OSError):
        record = _record.get()
        record.paths.discard(Path(path).resolve())
        record.written.add(_identity(path))


def release_own_output(path: PathLike) -> None:
    """Allow an input to be overwritten, if thzstack wrote it and it has not changed since.

    So a notebook can run its cells again, in which it converts a file and reads it back.
    """
    with contextlib.suppress(OSError, ValueError):
        record = _record.get()
        if _identity(path) in record.written:
            record.identities.discard(_identity(path))
            record.paths.discard(Path(path).resolve())


def refuse_input(path: PathLike) -> None:
    """Refuse to write to a file that was read, by whatever path or link it is named."""
    record = _record.get()
    if not Path(path).exists():
        return
    was_read = Path(path).resolve() in record.paths or _identity(path) in record.identities
    if was_read and (record.protects_results or not is_own_result(path)):
        raise InputError(
            f"{path} is one of the inputs, and a file that holds the traces or the settings is "
            "never overwritten. Choose another name for the output."
        )


def _identity(path: PathLike) -> tuple[int, ...]:
    """Return a file's device, inode, size and time, which are the same under any of its names.

    The size and the time tell it from a later file that was given the same inode.
    """
    status = Path(path).stat()
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
