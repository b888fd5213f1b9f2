"""Telling the results that thzstack writes from a user's data, by the start of a file."""

import re
from pathlib import Path

from thzstack.errors import PathLike

#: The marks in a saved result: the key "format" of its JSON, and that attribute of its HDF5.
JSON_FORMAT = "thzstack result"
HDF5_FORMAT = "thzstack series result"
#: Each mark is written before the numbers, so it lies within this many bytes.
_START_BYTES = 1 << 16
#: Every table of results has a column of total errors, or of frequencies and their fit's cost.
_RESULT_HEADING = re.compile(
    rb"[^#\n]*(_total_std|,total_std_um|,total_error|frequency_thz,.*,cost)"
)


def is_own_result(path: PathLike) -> bool:
    """True if a file is a result that thzstack saved, whole or as a table."""
    return own_result_format(path) is not None


def own_result_format(path: PathLike) -> str | None:
    """Return "JSON", "HDF5" or "CSV" for a result that thzstack saved, and None for another file.

    This does not record the file as an input, so a later run may still overwrite it.
    """
    try:
        if not Path(path).is_file():
            return None
        with Path(path).open("rb") as file:
            start = file.read(_START_BYTES)
    except (OSError, ValueError):
        return None  # Its reader says what is wrong with it.
    if start.startswith(b"\x89HDF"):
        return "HDF5" if HDF5_FORMAT.encode() in start else None
    if start.startswith(b"{"):
        return "JSON" if f'"{JSON_FORMAT}"'.encode() in start else None
    return "CSV" if _RESULT_HEADING.match(start) else None
