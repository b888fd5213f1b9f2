"""The flags of a saved series, as two arrays, so that millions of them need no memory.

The text holds one line of JSON, ``[code, text, details]``, for each flag; before format version 4
there are no details. The spans have the series' axes
and give the start and the stop of each trace's line; both are zero where there is no flag.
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
_BLOCK_ROWS = 1 << 16  # half a megabyte of row numbers at a time


def flag_line(flag: WarningText) -> bytes:
    return json.dumps([flag.code, flag, dict(flag.details)]).encode() + b"\n"


class SavedFlags(Mapping[tuple[int, ...], WarningText]):
    """Each flag by its place, decoded only when it is asked for."""

    def __init__(self, spans: NDArray[Any], text: NDArray[Any], path: PathLike) -> None:
        self._spans, self._text, self._path = np.asarray(spans), np.asarray(text), path
        self._shape = self._spans.shape[:-1]

    def __repr__(self) -> str:
        return f"<{len(self):,} flags, on disk in {self._path}>"

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        for rows in self._flagged_rows():
            yield from zip(*(x.tolist() for x in np.unravel_index(rows, self._shape)), strict=True)

    def __getitem__(self, place: tuple[int, ...]) -> WarningText:
        try:
            start, stop = self._spans.reshape(-1, 2)[int(np.ravel_multi_index(place, self._shape))]
        except (TypeError, ValueError):
            raise KeyError(place) from None
        if not stop:
            raise KeyError(place)
        with refusing_damage(self._path):
            code, text, *details = json.loads(self._text[start:stop].tobytes())
            return WarningText(text, code, *details)

    @functools.cached_property
    def _count(self) -> int:
        return sum(rows.size for rows in self._flagged_rows())

    def _flagged_rows(self) -> Iterator[NDArray[np.intp]]:
        stops = self._spans.reshape(-1, 2)[:, 1]
        for first in range(0, stops.size, _BLOCK_ROWS):
            yield first + np.flatnonzero(stops[first : first + _BLOCK_ROWS])
