"""A large HDF5 dataset, read in parts for as long as its file stays as it was."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.disk_array import Box
from thzstack.errors import InputError, MissingFileError
from thzstack.files.formats.hdf5_links import child, is_inside, unmapped_cells

Stamp = tuple[int, ...]


def stamp_of(stream: BinaryIO) -> Stamp:
    """Return a file's inode, size and time, which change if it is replaced or written to."""
    status = os.fstat(stream.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns


@attrs.frozen
class Hdf5Store:
    """A dataset in an HDF5 file, as the storage behind a ``DiskArray``.

    The file is open only during a read, so that a series holds no handle and no lock.
    """

    path: Path
    stamp: Stamp
    name: str
    shape: tuple[int, ...]
    #: Single or double precision, whatever the file holds.
    dtype: np.dtype[Any]

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.path,)

    def read(self, boxes: Sequence[Box]) -> Iterator[NDArray[Any]]:
        """Yield the dataset's values in each box, which is a tuple of slices.

        A file that is gone, changed or damaged is refused.
        """
        try:
            with self.path.open("rb", buffering=0) as stream:
                self._check_unchanged(stream)
                try:
                    yield from self._read_boxes(stream, boxes)
                finally:
                    self._check_unchanged(stream)
        except InputError:
            raise
        except FileNotFoundError as error:
            raise MissingFileError(
                f"{self.path} is gone, and the series reads its traces from there. Put the file "
                "back, or call read_series on its new place."
            ) from error
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot read {self.name.lstrip('/')!r} in {self.path} ({error}). Check the disk "
                "and the file's permissions; if the file is damaged, copy or export it again."
            ) from error

    def _read_boxes(self, stream: BinaryIO, boxes: Sequence[Box]) -> Iterator[NDArray[Any]]:
        """Yield the dataset's values in each box, a tuple of slices, from the open file.

        Cells of a virtual dataset that have no source are NaN.
        """
        import h5py

        with h5py.File(stream, "r") as file:
            dataset = child(file["/"], *self.name.split("/"))
            if not isinstance(dataset, h5py.Dataset) or not is_inside(dataset):
                raise self._changed_error()
            for box in boxes:
                values = np.asarray(dataset[box], self.dtype)
                if dataset.is_virtual and (gaps := unmapped_cells(dataset, box)) is not None:
                    values[gaps] = np.nan
                yield values

    def _check_unchanged(self, stream: BinaryIO) -> None:
        if stamp_of(stream) != self.stamp:
            raise self._changed_error()

    def _changed_error(self) -> InputError:
        """Return the error for a file that has changed since it was first opened."""
        return InputError(
            f"{self.path} has changed since it was opened, and the series reads its traces from "
            "there. Wait until no program writes to it, and read it again."
        )
