"""The paths that a job file names."""

import contextlib
import contextvars
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from thzstack.errors import InputError

_finder: contextvars.ContextVar[Callable[[str], Path] | None] = contextvars.ContextVar(
    "finder", default=None
)


@contextlib.contextmanager
def only_from(finder: Callable[[str], Path]) -> Iterator[None]:
    """Within the block, let ``finder`` give the file for each path in a job, or refuse it.

    This is for a job that is not trusted to name any file on the machine.
    """
    token = _finder.set(finder)
    try:
        yield
    finally:
        _finder.reset(token)


def job_path(value: object, folder: Path) -> Path:
    """Return the path that ``value``, an entry in a job file, names.

    A relative path starts at ``folder``, "~" is expanded, and the separators of Windows work on any
    system. Within :func:`only_from`, the function given to that finds the file instead. An entry
    that is no path raises an InputError.
    """
    if not isinstance(value, str | Path) or not str(value).strip():
        raise InputError(f"expected a file's path, not {value!r}.")
    if re.search(r"[\x00-\x1f]", str(value)):
        raise InputError(
            f"the path {value!r} holds a backslash that TOML read as an escape. "
            "Use / in paths, or put them in single quotes."
        )
    if (finder := _finder.get()) is not None:
        return finder(str(value))
    # Path.expanduser would raise for a name such as "~$book.xlsx".
    path = folder / os.path.expanduser(value)  # noqa: PTH111
    if "\\" in str(value) and not path.exists():
        return folder / str(value).replace("\\", "/")
    return path
