"""Tables of numbers, written so that any tool reads them back exactly."""

import csv
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from thzstack.errors import PathLike
from thzstack.files.atomic import remove_abandoned_drafts, replacing


def write_csv(path: PathLike, columns: Mapping[str, Any]) -> None:
    """Write columns as CSV: one line of names, then the rows. Booleans are 1 and 0."""
    write_csv_in_parts(path, [columns])


def write_csv_in_parts(path: PathLike, parts: Iterable[Mapping[str, Any]]) -> None:
    """Write tables with the same columns as one CSV file, with one part in memory at a time."""
    remove_abandoned_drafts(path)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for number, columns in enumerate(parts):
            if not number:
                writer.writerow(map(text_cell, columns))
            arrays = [np.asarray(values).ravel() for values in columns.values()]
            cells = [
                (array.astype(int) if array.dtype == bool else array).tolist() for array in arrays
            ]
            for row in zip(*cells, strict=True):
                writer.writerow(text_cell(cell) if isinstance(cell, str) else cell for cell in row)


def text_cell(cell: str) -> str:
    """Return text for a cell, led by an apostrophe if a spreadsheet would run it as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
