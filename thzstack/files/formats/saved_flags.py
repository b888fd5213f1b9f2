"""The flags of a saved series, as two arrays, so that millions of them need no memory.

The text holds one line of JSON, ``[code, text, details]``, for each flag; before format version 4
there are no details. The spans have the series' axes, and give the start and the stop of each
trace's line. Both are zero where there is no flag.
"""

import functools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thzstack.errors import PathLike
from thzstack.files.formats.saved_json import refusing_damage
from thzstack.warning import WarningText

SPANS, TEXT = "flag_spans", "flag_text"
#: Half a megabyte of row numbers is searched at a time, since a result may exceed the memory.
_BLOCK_ROWS = 1 << 16


def flag_line(flag: WarningText) -> bytes:
    return json.dumps([flag.code, flag, dict(flag.details)]).encode() + b"\n"


class SavedFlags(Mapping[tuple[int, ...], WarningText]):
    """The flags of a saved series by their trace's index, each decoded only when asked for."""

    def __init__(self, spans: NDArray[Any], text: NDArray[Any], path: PathLike) -> None:
        self._spans, self._text, self._path = np.asarray(spans), np.asarray(text), path
        self._shape = self._spans.shape[:-1]

    def __repr__(self) -> str:
        return f"<{len(self):,} flags, on disk in {self._path}>"

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        """Yield the index of each trace that has a warning, in row-major order."""
        for rows in self._flagged_rows():
            yield from zip(
                *(axis.tolist() for axis in np.unravel_index(rows, self._shape)), strict=True
            )

    def __getitem__(self, index: tuple[int, ...]) -> WarningText:
        """Return the warning on the trace at an index, or raise ``KeyError`` if it has none."""
        try:
            start, stop = self._spans.reshape(-1, 2)[int(np.ravel_multi_index(index, self._shape))]
        except (TypeError, ValueError):
            raise KeyError(index) from None
        if not stop:
            raise KeyError(index)
        with refusing_damage(self._path):
            code, text, *details = json.loads(self._text[start:stop].tobytes())
            return WarningText(text, code, *details)

    @functools.cached_property
    def _count(self) -> int:
        return sum(rows.size for rows in self._flagged_rows())

    def _flagged_rows(self) -> Iterator[NDArray[np.intp]]:
        """Yield the flat indices of the traces that have a warning, a block at a time."""
        stops = self._spans.reshape(-1, 2)[:, 1]
        for first in range(0, stops.size, _BLOCK_ROWS):
            yield first + np.flatnonzero(stops[first : first + _BLOCK_ROWS])
