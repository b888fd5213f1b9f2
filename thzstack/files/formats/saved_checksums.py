"""Whether the datasets of a saved series are those that were written."""

import json
import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ATTRIBUTE = "checksums"
_FIRST_VERSION = 3  # of the format, to have checksums
_BLOCK_VALUES = 1 << 15  # half a megabyte at a time, since a result may exceed the memory


def add_checksums(file: Any) -> None:
    """They cover the values and not the file's bytes, so they survive ``h5repack``."""
    file.attrs[_ATTRIBUTE] = json.dumps({name: _checksum(item) for name, item in file.items()})


def check_datasets(file: Any, version: int) -> None:
    """Raise a ``ValueError`` or a ``KeyError`` if a dataset has changed or is missing."""
    if version < _FIRST_VERSION:
        _check_redundancy(file, version)
        return
    for name, written in json.loads(file.attrs[_ATTRIBUTE]).items():
        if _checksum(file[name]) != written:
            raise ValueError(f"{name!r} does not match its checksum")


def _checksum(dataset: Any) -> int:
    """CRC-32 of the shape and the values."""
    checksum = zlib.crc32(str(dataset.shape).encode())
    for block in _blocks(dataset) if dataset.shape else [np.asarray(dataset[()])]:
        checksum = zlib.crc32(block.tobytes(), checksum)
    return checksum


def _check_redundancy(file: Any, version: int) -> None:
    """Older files hold the index twice, and its two parts' errors are zero only together."""

    def together(*names: str) -> Iterator[tuple[NDArray[Any], ...]]:
        return zip(*(_blocks(file[name]) for name in names), strict=True)

    for root, n, k in together("root", "n", "k"):
        # A sheet has NaN for n and k.
        if ((root.real != n) & ~np.isnan(n)).any() or ((root.imag != k) & ~np.isnan(k)).any():
            raise ValueError("its two copies of the index differ")
    for kind in ("std", "total")[:version]:
        if any(((x == 0) != (y == 0)).any() for x, y in together(f"real_{kind}", f"imag_{kind}")):
            raise ValueError("some of its errors are zeroed")
    if not (np.diff(file["frequency"], prepend=0) > 0).all():
        raise ValueError("its frequencies do not rise")


def _blocks(dataset: Any, place: tuple[int, ...] = ()) -> Iterator[NDArray[Any]]:
    """All values in flat order."""
    length, *inner = dataset.shape[len(place) :]
    step = _BLOCK_VALUES // max(1, math.prod(inner))
    for first in range(0, length, step or 1):
        if step:
            yield dataset[(*place, slice(first, first + step))]
        else:
            yield from _blocks(dataset, (*place, first))
