"""Writes that happen whole or not at all."""

import contextlib
import errno
import os
import re
import secrets
import shutil
import stat
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

from thzstack.errors import InputError, PathLike
from thzstack.files.inputs import record_output, refuse_input

_NO_ROOM = "Free some space there, or choose another disk."
_REMEDIES = {
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: "Choose a disk that allows larger files, or raise the limit on a file's size.",
    errno.EROFS: "Choose a disk that can be written to.",
    errno.ENAMETOOLONG: "Give a shorter name.",
}
_ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH
DRAFT_PREFIX = ".draft-"
_STARTED = time.time()


def check_writable(path: PathLike) -> None:
    """Raise InputError if ``path`` cannot be written, or is one of the input files.

    It is called before a computation starts, so that no work is lost.
    """
    path = Path(path)
    with refusing_failure(path):  # Even a look fails if the name is too long for the system.
        is_folder = path.is_dir()
    if is_folder:
        raise InputError(f"{path} is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Give a file name.")
    refuse_input(path)
    # Renaming a draft needs only the folder's permission, and root passes every test of access.
    if path.exists() and not (
        path.stat().st_mode & _ANY_WRITE_PERMISSION and os.access(path, os.W_OK)
    ):
        raise InputError(f"{path} is read-only. Give another name, or make the file writable.")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file to write, which replaces ``path`` if the block ends without error.

    A failed write inside the block becomes an ``InputError`` that names ``path``.
    """
    with drafting(path) as draft, refusing_failure(path):
        yield draft


@contextlib.contextmanager
def drafting(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file to write, which replaces ``path`` if the block ends without error.

    That file is called the draft. Unlike :func:`replacing`, this lets the block's errors pass as
    they are, so the block may do other work than writing.
    """
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(
        f"{_draft_prefix(target)}{os.getpid()}-{secrets.token_hex(6)}{target.suffix}"
    )
    try:
        with refusing_failure(path):
            # The draft of a file that exists is private until it takes that file's permissions.
            draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield draft
        with refusing_failure(path):
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                _copy_permissions(target, draft)
    except BaseException:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    _put_in_place(draft, target, path)


def _put_in_place(draft: Path, target: Path, path: PathLike) -> None:
    """Rename the finished temporary file ``draft`` to ``target``, as a run's output.

    Windows refuses while any program has the target open. The file may hold hours of work, so on
    failure it is kept with "-unsaved-" in its name, and an InputError says where. ``path`` is the
    target's name in that message.
    """
    try:
        draft.replace(target)
    except OSError as error:
        # Under a draft's name it would be hidden, and the next run would remove it.
        kept = target.with_name(f"{target.stem}-unsaved-{secrets.token_hex(3)}{target.suffix}")
        with contextlib.suppress(OSError):
            draft = draft.rename(kept)
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. The finished file is kept as "
            f"{draft}. Close any program that has {target.name} open, and rename that file."
        ) from error
    record_output(target)


def remove_abandoned_drafts(path: PathLike) -> None:
    """Delete the unfinished temporary files that killed processes left while writing ``path``."""
    target = Path(path).resolve()
    for draft in target.parent.glob(f"{_draft_prefix(target)}*"):
        with contextlib.suppress(OSError, ValueError):
            if _is_abandoned(draft, int(draft.name.split("-")[2])):
                draft.unlink()


def _draft_prefix(target: Path) -> str:
    """Return the prefix in the names of the temporary files that are to become ``target``.

    It holds a hash of the target's name, which may itself be as long as the system allows.
    """
    return f"{DRAFT_PREFIX}{zlib.crc32(os.fsencode(target.name)):08x}-"


def _is_abandoned(draft: Path, process_id: int) -> bool:
    """True if the process that was writing the temporary file ``draft`` has ended.

    On Windows, another process is always taken to have ended, since that system itself refuses to
    delete a file that is still open.
    """
    if process_id == os.getpid():  # In a container, each run may get the same process id.
        return draft.stat().st_mtime < _STARTED
    if os.name == "nt":  # It has no signal 0, but refuses to remove a file that is open.
        return True
    try:
        os.kill(process_id, 0)
    except ProcessLookupError:
        return True
    return False


@contextlib.contextmanager
def refusing_failure(path: PathLike) -> Iterator[None]:
    """Turn a failed write into an ``InputError`` with the file, the cause and the remedy."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        number = _error_number(error)
        if number is None and isinstance(error, RuntimeError):
            raise
        cause = error if number is None else os.strerror(number)
        remedy = _REMEDIES.get(
            number or 0,
            "Check the folder's permissions, close any program that has the file open, or choose "
            "another place.",
        )
        raise InputError(f"Cannot write {path}: {cause}. {remedy}") from error


def _copy_permissions(target: Path, draft: Path) -> None:
    """Give the temporary file ``draft`` the permissions of the file ``target``.

    It gets the target's group too, if the system allows that.
    """
    if (group := target.stat().st_gid) != draft.stat().st_gid:
        with contextlib.suppress(OSError):
            os.chown(draft, -1, group)
    shutil.copymode(target, draft)


def _error_number(error: BaseException | None) -> int | None:
    """Return the system's error number behind an exception or its causes, if there is one.

    HDF5 may give the number only as text, or hide it by failing again on closing the file.
    """
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            return error.errno
        if match := re.search(r"errno = ([1-9]\d{0,3})", str(error)):
            return int(match[1])
        error = error.__context__
    return None
