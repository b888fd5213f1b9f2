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
from thzstack.files.atomic import DRAFT_PREFIX, drafting, refusing_failure, remove_abandoned_drafts
from thzstack.files.formats.hdf5 import check_heaps
from thzstack.files.formats.saved_checksums import add_checksums, check_datasets
from thzstack.files.formats.saved_flags import SPANS, TEXT, SavedFlags, flag_line
from thzstack.files.formats.saved_json import check_version
from thzstack.files.own_results import HDF5_FORMAT
from thzstack.warning import WarningText

FORMAT_VERSION = 4
#: The bytes in a complex number, so that numpy can use a mapped dataset as it lies.
_ALIGNMENT = 16
#: Ample room for what HDF5 itself records of some twenty datasets.
_INDEX_BYTES = 1 << 16
#: Windows lets nobody replace a file while any program maps it.
_MAPPING_LOCKS_FILE = os.name == "nt"


@attrs.define
class RowWriter:
    """Fills a draft with rows in any order.

    The HDF5 library only sets the room aside. It does not recover from a full disk, so the rows
    are written as plain bytes.
    """

    _path: PathLike
    _file: IO[bytes]
    #: Where each dataset starts in the file, and its type.
    _layout: Mapping[str, tuple[int, DTypeLike]]
    _flag_text: IO[bytes]
    #: What the file gets last: its small datasets, and all that is no array.
    datasets: dict[str, Any] = attrs.Factory(dict)
    description: dict[str, Any] = attrs.Factory(dict)

    def put(
        self, rows: Integers, arrays: Mapping[str, NDArray[Any]], flags: Mapping[int, WarningText]
    ) -> None:
        """Write the results and the warnings of some of a series' traces into the file.

        ``rows`` are the traces' flat indices, and each of the ``arrays`` has a row for each.
        ``flags`` has the warnings, by position in ``rows``.
        """
        with refusing_failure(self._path):
            self._put(rows, arrays, flags)

    def _put(
        self, rows: Integers, arrays: Mapping[str, NDArray[Any]], flags: Mapping[int, WarningText]
    ) -> None:
        """Write the results of some of a series' traces into the file, as raw bytes.

        ``rows`` are the traces' flat indices, and each of the ``arrays`` has a row for each.
        ``flags`` has their warnings, by position in ``rows``. Each distinct warning is appended
        once to the text of all warnings, and a trace stores the offsets at which its warning starts
        and ends in that text.
        """
        spans = np.zeros((rows.size, 2), np.int64)
        span_of_line: dict[bytes, tuple[int, int]] = {}
        for position, flag in flags.items():
            line = flag_line(flag)
            if line not in span_of_line:
                start = self._flag_text.tell()
                span_of_line[line] = start, start + self._flag_text.write(line)
            spans[position] = span_of_line[line]
        runs = runs_in(rows)
        for name, (offset, kind) in self._layout.items():
            values = np.ascontiguousarray(spans if name == SPANS else arrays[name], kind)
            for run in runs:
                self._file.seek(offset + run.start * values[0].nbytes)
                self._file.write(values[: len(run)].tobytes())
                values = values[len(run) :]


@contextlib.contextmanager
def writing_hdf5(
    path: PathLike, shape: tuple[int, ...], kinds: Mapping[str, DTypeLike]
) -> Iterator[RowWriter]:
    """Yield a writer that fills an HDF5 file with a series' results, some traces at a time.

    All datasets have this ``shape``, and ``kinds`` gives their names and data types. The file
    appears once the block ends without error.
    """
    datasets = {name: (shape, kind) for name, kind in kinds.items()}
    datasets[SPANS] = (*shape[:-1], 2), np.int64
    remove_abandoned_drafts(path)
    with drafting(path) as draft, contextlib.ExitStack() as files:
        with refusing_failure(path):
            layout = _lay_out(path, draft, datasets)
            stream = draft.open("rb+")
            files.callback(_close_quietly, stream)
            flag_text = tempfile.TemporaryFile(dir=draft.parent)  # noqa: SIM115
            files.callback(_close_quietly, flag_text)
        writer = RowWriter(path, stream, layout, flag_text)
        yield writer
        with refusing_failure(path):
            description = json.dumps(writer.description, allow_nan=False)
            small_bytes = sum(np.asarray(values).nbytes for values in writer.datasets.values())
            _claim_room(stream, small_bytes + len(description) + flag_text.tell() + _INDEX_BYTES)
            stream.close()
            _complete(draft, writer.datasets | {"description": description}, flag_text)


def _lay_out(
    path: PathLike, draft: Path, datasets: Mapping[str, tuple[tuple[int, ...], DTypeLike]]
) -> dict[str, tuple[int, DTypeLike]]:
    """Make the temporary file ``draft`` an HDF5 file with room for the ``datasets``.

    ``datasets`` gives each one's shape and data type by name. Returns the offset in bytes at which
    each starts, and its type. ``path`` is the file's final name, used in the error if the disk has
    too little room.
    """
    import h5py

    size = sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in datasets.values())
    _check_room(path, draft, size)
    os.truncate(draft, size + _INDEX_BYTES)  # meets a limit on size before HDF5 does
    with h5py.File(draft, "w", alignment_threshold=1, alignment_interval=_ALIGNMENT) as file:
        file.attrs.update(format=HDF5_FORMAT, format_version=FORMAT_VERSION)
        return {
            name: (_reserve_dataset(file, name, shape, kind), kind)
            for name, (shape, kind) in datasets.items()
        }


def _complete(draft: Path, datasets: Mapping[str, Any], flag_text: IO[bytes]) -> None:
    """Finish ``draft``, a series' temporary HDF5 file, once all results are in it.

    This adds the small ``datasets``, the text of the traces' warnings from the stream
    ``flag_text``, and the checksums.
    """
    import h5py

    # On Windows, HDF5's lock would keep out the second handle.
    with h5py.File(draft, "r+", locking=False) as file:
        file.update(datasets)
        offset = _reserve_dataset(file, TEXT, (flag_text.tell(),), np.uint8)
        with draft.open("rb+") as stream:
            stream.seek(offset)
            flag_text.seek(0)
            shutil.copyfileobj(flag_text, stream)
        add_checksums(file, FORMAT_VERSION)


def _claim_room(stream: IO[bytes], size: int) -> None:
    """Append at least ``size`` zero bytes to a file, as room that HDF5 will then overwrite.

    A full disk thus fails here, and not in the HDF5 library, which does not recover from that.
    """
    stream.seek(0, os.SEEK_END)
    for _ in range(0, size, _INDEX_BYTES):
        stream.write(bytes(_INDEX_BYTES))


def _close_quietly(stream: IO[bytes]) -> None:
    """Close a file. If a write has failed, closing fails again, and must not hide that error."""
    with contextlib.suppress(OSError):
        stream.close()


def _check_room(path: PathLike, draft: Path, size: int) -> None:
    """Raise InputError if the disk of ``draft`` has under ``size`` bytes free.

    ``draft`` is the temporary file to be written, and ``path`` its final name, for the message. The
    check precedes work that may take hours. Some network disks report no size, and are accepted.
    """
    disk = shutil.disk_usage(draft.parent)
    if disk.total and size > disk.free:
        raise InputError(
            f"Cannot write {path}: it needs {size / 1e6:,.1f} MB, and its disk has "
            f"{disk.free / 1e6:,.1f} MB free. Free some space there, choose another disk, or use "
            "a larger step."
        )


def _reserve_dataset(file: Any, name: str, shape: tuple[int, ...], kind: DTypeLike) -> int:
    """Add a contiguous dataset without writing it, and return the offset at which it starts."""
    import h5py

    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return int(file.create_dataset(name, shape, kind, dcpl=settings).id.get_offset() or 0)


def is_saved_series(path: PathLike) -> bool:
    """True if a file is a series' result that was saved as HDF5."""
    import h5py

    with contextlib.suppress(OSError, KeyError, RuntimeError), h5py.File(path) as file:
        return str(file.attrs.get("format")) == HDF5_FORMAT
    return False


def read_hdf5(
    path: PathLike, *, verify: bool = True
) -> tuple[dict[str, Any], Mapping[Any, WarningText] | None, Any]:
    """Return a saved series' datasets, its warnings by trace, and its JSON description.

    The warnings are None for version 1 of the format, which has them in the description. The
    datasets of a large file are memory-mapped read-only, so they take no memory of their own. With
    ``verify``, all of the file is read and checked for damage.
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
            if str(file.attrs.get("format")) != HDF5_FORMAT:
                raise InputError(f"{path} is not a series' result. Give a file that one has saved.")
            version = file.attrs.get("format_version")
            check_version(version, path, FORMAT_VERSION)
            if verify:
                check_datasets(file, int(version))
            if is_large:
                with _file_to_map(Path(path)) as mapped:
                    datasets = {name: _mapped_values(item, mapped) for name, item in file.items()}
            else:
                datasets = {name: item[()] for name, item in file.items()}
        flags: Mapping[Any, WarningText] | None = None
        if SPANS in datasets:
            flags = SavedFlags(datasets.pop(SPANS), datasets.pop(TEXT), path)
            flags = flags if is_large else dict(flags)
        return datasets, flags, json.loads(datasets.pop("description"))
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise InputError(f"{path} is damaged or is not HDF5 ({error}). Save it again.") from error


@contextlib.contextmanager
def _file_to_map(path: Path) -> Iterator[IO[bytes]]:
    """Yield an open file from which to memory-map a saved result: itself, or a temporary copy.

    The copy is made on systems where a mapping locks its file, so that a later result can still
    replace the original. It lies beside the original, since that disk is likely to be the large
    one, and vanishes with the last array that maps it. If there is no room for a copy, the original
    is used.
    """
    with contextlib.ExitStack() as files:
        mapped: IO[bytes] = files.enter_context(path.open("rb"))
        if _MAPPING_LOCKS_FILE:
            with contextlib.suppress(OSError):
                copy = tempfile.TemporaryFile(prefix=DRAFT_PREFIX, dir=path.parent)  # noqa: SIM115
                files.callback(_close_quietly, copy)
                shutil.copyfileobj(mapped, copy)
                copy.flush()
                mapped = copy
        yield mapped


def _mapped_values(dataset: Any, file: IO[bytes]) -> Any:
    """Return a dataset's values as a read-only mapping of its file.

    A dataset that another program has compressed lies in many pieces, and is read whole.
    """
    offset = dataset.id.get_offset()
    if offset is None or not dataset.shape or dataset.dtype.kind not in "biufc":
        return dataset[()]
    return np.asarray(np.memmap(file, dataset.dtype, "r", offset, dataset.shape))
