"""A series' result as versioned HDF5: plain datasets, and the rest as JSON in one of them."""

import contextlib
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from thzstack import limits
from thzstack.arrays import Integers
from thzstack.disk_array import runs_in
from thzstack.errors import InputError, MissingFileError, PathLike
from thzstack.files.atomic import drafting, refusing_failure, remove_abandoned_drafts
from thzstack.files.formats.hdf5 import check_heaps
from thzstack.files.formats.saved_checksums import add_checksums, check_datasets
from thzstack.files.formats.saved_flags import SPANS, TEXT, SavedFlags, flag_line
from thzstack.files.formats.saved_json import check_version
from thzstack.warning import WarningText

FORMAT = "thzstack series result"
FORMAT_VERSION = 4
_ALIGNMENT = 16  # bytes in a complex number, so that numpy can use a mapped dataset as it lies
_INDEX_BYTES = 1 << 16  # ample for what HDF5 itself records of some twenty datasets


@attrs.define
class RowWriter:
    """Fills a draft with rows in any order.

    The HDF5 library only sets the room aside. It does not recover from a full disk, so the rows
    are written as plain bytes.
    """

    _path: PathLike
    _file: IO[bytes]
    #: Where each dataset starts in the file, and its type.
    _places: Mapping[str, tuple[int, DTypeLike]]
    _flag_text: IO[bytes]
    #: What the file gets last: its small datasets, and all that is no array.
    datasets: dict[str, Any] = attrs.Factory(dict)
    description: dict[str, Any] = attrs.Factory(dict)

    def put(
        self, rows: Integers, arrays: Mapping[str, NDArray[Any]], flags: Mapping[int, WarningText]
    ) -> None:
        """The keys of ``flags`` count along ``rows``."""
        with refusing_failure(self._path):
            self._put(rows, arrays, flags)

    def _put(
        self, rows: Integers, arrays: Mapping[str, NDArray[Any]], flags: Mapping[int, WarningText]
    ) -> None:
        spans, written = np.zeros((rows.size, 2), np.int64), dict[bytes, tuple[int, int]]()
        for at, flag in flags.items():
            if (line := flag_line(flag)) not in written:
                start = self._flag_text.tell()
                written[line] = start, start + self._flag_text.write(line)
            spans[at] = written[line]
        runs = runs_in(rows)
        for name, (offset, kind) in self._places.items():
            values = np.ascontiguousarray(spans if name == SPANS else arrays[name], kind)
            for run in runs:
                self._file.seek(offset + run.start * values[0].nbytes)
                self._file.write(values[: len(run)].tobytes())
                values = values[len(run) :]


@contextlib.contextmanager
def writing_hdf5(
    path: PathLike, shape: tuple[int, ...], kinds: Mapping[str, DTypeLike]
) -> Iterator[RowWriter]:
    """A writer for datasets of that shape. The file appears once the block ends without error."""
    import h5py

    layout = {name: (shape, kind) for name, kind in kinds.items()}
    layout[SPANS] = (*shape[:-1], 2), np.int64
    remove_abandoned_drafts(path)
    with drafting(path) as draft, contextlib.ExitStack() as files:
        with refusing_failure(path):
            size = sum(math.prod(own) * np.dtype(kind).itemsize for own, kind in layout.values())
            _check_room(path, draft, size)
            os.truncate(draft, size + _INDEX_BYTES)  # meets a limit on size before HDF5 does
            with h5py.File(
                draft, "w", alignment_threshold=1, alignment_interval=_ALIGNMENT
            ) as file:
                file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
                places = {name: (_reserve(file, name, *x), x[1]) for name, x in layout.items()}
            files.callback(_abandon, stream := draft.open("rb+"))
            files.callback(_abandon, flag_text := tempfile.TemporaryFile(dir=draft.parent))  # noqa: SIM115
        yield (writer := RowWriter(path, stream, places, flag_text))
        with refusing_failure(path):
            description = json.dumps(writer.description, allow_nan=False)
            small = sum(np.asarray(values).nbytes for values in writer.datasets.values())
            _claim_room(stream, small + len(description) + flag_text.tell() + _INDEX_BYTES)
            stream.close()
            # On Windows, HDF5's lock would keep out the second handle.
            with h5py.File(draft, "r+", locking=False) as file:
                file.update(writer.datasets | {"description": description})
                offset = _reserve(file, TEXT, (flag_text.tell(),), np.uint8)
                with draft.open("rb+") as stream:
                    stream.seek(offset)
                    flag_text.seek(0)
                    shutil.copyfileobj(flag_text, stream)
                add_checksums(file)


def _claim_room(stream: IO[bytes], size: int) -> None:
    """Append zeros, so that a full disk fails here and not in HDF5, which overwrites them."""
    stream.seek(0, os.SEEK_END)
    for _ in range(0, size, _INDEX_BYTES):
        stream.write(bytes(_INDEX_BYTES))


def _abandon(stream: IO[bytes]) -> None:
    """Closing a file whose write has failed fails again, which would hide the first error."""
    with contextlib.suppress(OSError):
        stream.close()


def _check_room(path: PathLike, draft: Path, size: int) -> None:
    """Before the work, which may take hours. Some network disks give no size."""
    disk = shutil.disk_usage(draft.parent)
    if disk.total and size > disk.free:
        raise InputError(
            f"Cannot write {path}: it needs {size / 1e6:,.1f} MB, and its disk has "
            f"{disk.free / 1e6:,.1f} MB free. Free some space there, choose another disk, or use "
            "a larger step."
        )


def _reserve(file: Any, name: str, shape: tuple[int, ...], kind: DTypeLike) -> int:
    """Add a contiguous dataset without writing it, and say where it starts."""
    import h5py

    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return int(file.create_dataset(name, shape, kind, dcpl=settings).id.get_offset() or 0)


def is_saved_series(path: PathLike) -> bool:
    import h5py

    with contextlib.suppress(OSError, KeyError, RuntimeError), h5py.File(path) as file:
        return str(file.attrs.get("format")) == FORMAT
    return False


def read_hdf5(
    path: PathLike, *, verify: bool = True
) -> tuple[dict[str, Any], Mapping[Any, WarningText] | None, Any]:
    """The datasets, the flags and the description. Version 1 has its flags in the description.

    The datasets of a large file are mapped read-only, so they take no memory of their own. To
    ``verify`` a file, all of it is read.
    """
    import h5py

    if not Path(path).is_file():
        raise MissingFileError(f"There is no file {path}. Check the path.")
    try:
        is_large = Path(path).stat().st_size > limits.LARGE_RESULT_BYTES
        if verify:
            with Path(path).open("rb") as stream:
                check_heaps(stream)
        with h5py.File(path, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{path} is not a series' result. Give a file that one has saved.")
            check_version(version := file.attrs.get("format_version"), path, FORMAT_VERSION)
            if verify:
                check_datasets(file, int(version))
            datasets = {
                name: _mapped(item, path) if is_large else item[()] for name, item in file.items()
            }
        flags: Mapping[Any, WarningText] | None = None
        if SPANS in datasets:
            flags = SavedFlags(datasets.pop(SPANS), datasets.pop(TEXT), path)
            flags = flags if is_large else dict(flags)
        return datasets, flags, json.loads(datasets.pop("description"))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged or is not HDF5 ({error}). Save it again.") from error


def _mapped(dataset: Any, path: PathLike) -> Any:
    """A dataset that another program has compressed has no one place, and is read whole."""
    offset = dataset.id.get_offset()
    if offset is None or not dataset.shape or dataset.dtype.kind not in "biufc":
        return dataset[()]
    return np.asarray(np.memmap(path, dataset.dtype, "r", offset, dataset.shape))
