"""Whether the datasets of a saved series are those that were written."""

import json
import math
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_ATTRIBUTE = "checksums"
#: The first version of the format that has checksums.
_VERSION_WITH_CHECKSUMS = 3
#: From this version on they cover the data type too.
_VERSION_WITH_TYPES = 4
#: Half a megabyte is read at a time, since a result may exceed the memory.
_READ_VALUES = 1 << 15


def add_checksums(file: Any, version: int) -> None:
    """Store each dataset's checksum in an attribute, as that version of the format defines it.

    They cover the values and not the file's bytes, so they survive ``h5repack``.
    """
    checksums = {name: _checksum(dataset, version) for name, dataset in file.items()}
    file.attrs[_ATTRIBUTE] = json.dumps(checksums)


def check_datasets(file: Any, version: int) -> None:
    """Raise a ``ValueError`` or a ``KeyError`` if a saved series' data are damaged.

    ``file`` is the open HDF5 file, and ``version`` that of its format. Each dataset must be present
    and match its checksum. A file too old to have checksums is tested for consistency instead.
    """
    if version < _VERSION_WITH_TYPES:
        _check_plain_types(file)
    if version < _VERSION_WITH_CHECKSUMS:
        _check_redundancy(file, version)
        return
    for name, written in json.loads(file.attrs[_ATTRIBUTE]).items():
        if _checksum(file[name], version) != written:
            raise ValueError(f"{name!r} does not match its checksum")


def _checksum(dataset: Any, version: int) -> int:
    """Return the CRC-32 checksum of an HDF5 dataset's shape and values.

    ``version`` is that of the file format. From version 4 on, the checksum covers the data type
    too.
    """
    data_type = dataset.dtype.str if version >= _VERSION_WITH_TYPES else ""
    checksum = zlib.crc32(f"{dataset.shape}{data_type}".encode())
    for block in _blocks(dataset) if dataset.shape else [np.asarray(dataset[()])]:
        checksum = zlib.crc32(block.tobytes(), checksum)
    return checksum


def _check_plain_types(file: Any) -> None:
    """Raise a ``ValueError`` if a saved series has a big-endian or a compound dataset.

    One flipped bit can change the byte order. The checksums of older files do not cover that, but
    those files were all written little-endian.
    """
    for name, dataset in file.items():
        if dataset.dtype.str.startswith(">") or dataset.dtype.names:
            raise ValueError(f"{name!r} has the wrong data type")


def _check_redundancy(file: Any, version: int) -> None:
    """Raise a ``ValueError`` if a saved series without checksums contradicts itself.

    Its complex index must equal its n and k, the errors of the real and the imaginary part must be
    zero only together, and its frequencies must rise. ``file`` is the open HDF5 file, and
    ``version`` is that of its format. The total errors are checked only from version 2 on.
    """

    def together(*names: str) -> Iterator[tuple[NDArray[Any], ...]]:
        return zip(*(_blocks(file[name]) for name in names), strict=True)

    for root, n, k in together("root", "n", "k"):
        # A sheet has NaN for n and k.
        if ((root.real != n) & ~np.isnan(n)).any() or ((root.imag != k) & ~np.isnan(k)).any():
            raise ValueError("its two copies of the index differ")
    for kind in ("std", "total")[:version]:
        if any(
            ((real == 0) != (imag == 0)).any()
            for real, imag in together(f"real_{kind}", f"imag_{kind}")
        ):
            raise ValueError("some of its errors are zeroed")
    if not (np.diff(file["frequency"], prepend=0) > 0).all():
        raise ValueError("its frequencies do not rise")


def _blocks(dataset: Any, index: tuple[int, ...] = ()) -> Iterator[NDArray[Any]]:
    """Yield the values of ``dataset[index]`` in row-major order, in blocks of limited size."""
    length, *inner = dataset.shape[len(index) :]
    step = _READ_VALUES // max(1, math.prod(inner))
    for first in range(0, length, step or 1):
        if step:
            yield dataset[(*index, slice(first, first + step))]
        else:
            yield from _blocks(dataset, (*index, first))
