"""Patterns such as ``T_*.txt``, in which only * and ? are wildcards."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from thzstack.errors import MissingFileError, PathLike
from thzstack.files.own_results import is_own_result
from thzstack.files.tables.numbered_names import natural_key, numbered_axis
from thzstack.files.tables.table import listed

_WILDCARD = re.compile(r"\*|(?<!\\)\?")  # A long path on Windows starts with \\?\.
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def is_pattern(path: PathLike) -> bool:
    """True if a path has the wildcard * or ?, and is not itself the name of a file."""
    # Path.exists would raise for a name that is too long.
    return any(map(_WILDCARD.search, Path(path).parts)) and not os.path.exists(path)  # noqa: PTH110


def matching_files(pattern: Path) -> list[Path]:
    """Return the files that match a pattern, with their numbers rising: T_9 before T_10."""
    parts = pattern.parts
    first_wild = next(depth for depth, part in enumerate(parts) if _WILDCARD.search(part))
    # To glob, ** would mean any depth of folders, and brackets a choice of characters.
    wild = re.sub(r"\*+", "*", "/".join(parts[first_wild:])).replace("[", "[[]")
    # As in a shell, * skips hidden files, such as the ._ copies that macOS leaves.
    wants_hidden = pattern.name.startswith(".")
    try:
        paths = [
            path
            for path in Path(*parts[:first_wild]).glob(wild)
            if path.is_file() and (wants_hidden or not path.name.startswith("."))
        ]
    except (OSError, ValueError):  # such as a name that is too long for any file
        paths = []
    if not paths:
        raise MissingFileError(f"No file matches {pattern}. Check the folder and the name.")
    return sorted(paths, key=lambda path: natural_key(str(path)))


def matching_traces(pattern: Path, *, keep_order: bool = False) -> tuple[list[Path], list[str]]:
    """Return the files of traces that match a pattern, and a note on any that were skipped.

    Saved results and figures are skipped. The files are sorted by the number in which they differ,
    which may have a sign or an exponent. With ``keep_order``, they stay in the natural order of
    their names.
    """
    paths, notes = without_results(matching_files(pattern))
    if not paths:
        raise MissingFileError(
            f"Only results and figures match {pattern}, and no traces. Check the folder and the "
            "name."
        )
    if not keep_order:
        for numbers in numbered_axis([str(path) for path in paths]).values():
            paths = [paths[index] for index in np.argsort(numbers)]
    return paths, notes


def without_results(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Return the paths that are neither thzstack's results nor figures, and a note on the rest."""
    skipped = [
        path for path in paths if path.suffix.lower() in _FIGURE_SUFFIXES or is_own_result(path)
    ]
    if not skipped:
        return list(paths), []
    names = listed((path.name for path in skipped), most=6)
    note = f"Results and figures hold no traces, so these were skipped: {names}."
    return [path for path in paths if path not in skipped], [note]
