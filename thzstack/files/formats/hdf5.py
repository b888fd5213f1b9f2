"""Reading HDF5 without following links out of the file, or past the limit on size."""

import functools
import io
import re
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, cast

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack import limits
from thzstack.disk_array import DiskArray
from thzstack.errors import InputError
from thzstack.files.formats.hdf5_links import child, is_inside, links_in, unmapped_cells
from thzstack.files.formats.hdf5_store import Hdf5Store, Stamp
from thzstack.files.formats.named_arrays import Annotations, as_floats
from thzstack.files.tables import labels
from thzstack.files.tables.table import Unread
from thzstack.files.text.decoding import check_size

_HEAP_SIGNATURE = b"GCOL\x01"
_HEAP_ENTRY = struct.Struct("<H6xQ")
#: A file is searched for heaps this many bytes at a time, since it may exceed the memory.
_CHUNK_BYTES = 1 << 22
#: An attribute is a label or a setting, so a longer array is cut off here.
_MAX_ATTRIBUTE_VALUES = 1000
#: A matrix this narrow is one trace or a material's table, and no series.
_NARROW_MATRIX = 3


def check_heaps(stream: BinaryIO) -> None:
    """Raise ``ValueError`` for a damaged heap of strings, in which HDF5 would loop for ever."""
    file_size = stream.seek(0, io.SEEK_END)
    overlap = len(_HEAP_SIGNATURE)
    for start in range(0, file_size, _CHUNK_BYTES):
        piece = _bytes_at(stream, start, _CHUNK_BYTES + overlap)
        for match in re.finditer(_HEAP_SIGNATURE, piece):
            heap_start = start + match.start()
            size = int.from_bytes(_bytes_at(stream, heap_start + 8, 8), "little")
            # Data can hold the signature by chance, but rarely with a size that fits the file.
            if heap_start + size <= file_size:
                _check_heap_entries(_bytes_at(stream, heap_start, min(size, _CHUNK_BYTES)), size)
    stream.seek(0)


def _check_heap_entries(heap: bytes, size: int) -> None:
    """Raise ``ValueError`` if an entry in an HDF5 heap of strings has a bad length.

    ``heap`` holds the heap's bytes, and ``size`` is its declared size in bytes. Each entry must
    have a positive length and end within that size.
    """
    offset = _HEAP_ENTRY.size
    while offset + _HEAP_ENTRY.size <= len(heap):
        index, length = _HEAP_ENTRY.unpack_from(heap, offset)
        # Entry 0 is the free space, whose length counts its own header.
        step = _HEAP_ENTRY.size + length + -length % 8 if index else length
        if not 0 < step <= size - offset:
            raise ValueError("its table of strings is broken")
        offset += step


@functools.lru_cache(maxsize=8)
def check_heaps_once(path: Path, stamp: Stamp) -> None:
    """Raise ``ValueError`` if a large HDF5 file has a damaged heap of strings.

    The search reads all of the file, which may be opened again and again. So it is done only once
    for each ``stamp``, which is the file's inode, size and time of change.
    """
    with path.open("rb") as stream:
        check_heaps(stream)


def _bytes_at(stream: BinaryIO, start: int, count: int) -> bytes:
    stream.seek(start)
    return stream.read(count)


def groups_and_datasets(
    file: Any, *, with_complex: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the groups, including the root, and the datasets of real numbers, by their paths.

    ``with_complex`` adds the datasets of complex numbers.
    """
    import h5py

    groups, datasets = {"": file}, {}

    def note(path: str, item: Any) -> None:
        """File an item under the groups or the datasets, if it is either."""
        if isinstance(item, h5py.Group):
            groups[path] = item
        elif _holds_numbers(item, "fiuc" if with_complex else "fiu"):
            datasets[path] = item

    file.visititems(note)  # This visits no soft or external link.
    return groups, datasets


@attrs.define
class Reader:
    """Reads a file's datasets, each once, until together they reach the limit on size."""

    source: str
    #: The file's full path and its stamp, unless it was unpacked into memory.
    file: tuple[Path, Stamp] | None = None
    #: Whether the file is itself over the limit, so that no large array of traces is loaded.
    is_large: bool = False
    #: Whether such an array is given as a ``DiskArray``, and not refused.
    on_disk: bool = False
    _bytes: int = 0
    _arrays: dict[Any, NDArray[Any] | Unread] = attrs.Factory(dict)

    def member(self, group: Any, name: str) -> NDArray[Any] | Unread | None:
        """Return the numbers in a group's dataset, or an Unread that says why they are unreadable.

        It is None if the group has no dataset of numbers by that name.
        """
        import h5py

        item = child(group, name)
        if item is None and isinstance(group, h5py.Group) and group.get(name, getlink=True):
            return self.external_link(f"{group.name}/{name}")
        return self.values(item) if _holds_numbers(item) else None

    def values(self, dataset: Any) -> NDArray[Any] | Unread:
        """Return a dataset's numbers, or why they cannot be read."""
        if dataset.id not in self._arrays:
            self._arrays[dataset.id] = self._read_dataset(dataset)
        return self._arrays[dataset.id]

    def external_link(self, path: str) -> Unread:
        """Return a placeholder for the values behind a broken or external HDF5 link.

        It holds an error message that names the link's ``path``. Other files are never opened.
        """
        return Unread(
            None,
            f"{self.source}: {path.lstrip('/')!r} points to values that are missing or lie in "
            "another file, which is never opened. Copy them into this file, or read that one.",
        )

    def _read_dataset(self, dataset: Any) -> NDArray[Any] | Unread:
        """Return a dataset's values, in memory or on disk, or why they cannot be read."""
        if not is_inside(dataset):
            return self.external_link(dataset.name)
        if dataset.shape is None:
            return np.empty(0)
        where = f"{self.source}, with {dataset.name.lstrip('/')!r},"
        dataset_bytes = dataset.size * max(dataset.dtype.itemsize, 4)
        total_bytes, may_stay = (
            self._bytes + dataset_bytes,
            self.file is not None and _may_be_traces(dataset.shape),
        )
        if (
            may_stay
            and (self.is_large or self.on_disk)
            and dataset_bytes > limits.LARGE_ARRAY_BYTES
        ):
            return self._left_on_disk(dataset, where)
        try:
            check_size(total_bytes, where, limits.MAX_FILE_BYTES)
            values = as_floats(np.asarray(dataset[()]))
        except (InputError, MemoryError) as error:
            if may_stay:
                return self._left_on_disk(dataset, where)
            if isinstance(error, MemoryError):
                raise
            if self.is_large and dataset_bytes <= limits.LARGE_ARRAY_BYTES:
                raise InputError(
                    f"{self.source} is too large to load, and its traces lie in many small "
                    "datasets. Save them as one array, which can stay on disk, or split the file."
                ) from error
            return Unread(dataset.shape, str(error))
        except OSError:
            if not _missing_filters(dataset):
                raise
            return _needs_plugin(dataset, where)
        self._bytes = total_bytes
        if dataset.is_virtual and (gaps := unmapped_cells(dataset)) is not None:
            values[gaps] = np.nan
        return values

    def _left_on_disk(self, dataset: Any, where: str) -> NDArray[Any] | Unread:
        """Return a dataset that is too large to load as a ``DiskArray``, which reads on demand.

        If the caller cannot use one, or a plugin is missing, an Unread says so instead. ``where``
        names the dataset in that message.
        """
        if not self.on_disk or self.file is None:
            reason = f"{where} is too large to load. Read it as a series (read_series)."
            return Unread(dataset.shape, reason, is_large=True)
        if _missing_filters(dataset):
            return _needs_plugin(dataset, where)
        kind = as_floats(np.empty(0, dataset.dtype)).dtype
        store = Hdf5Store(*self.file, dataset.name, dataset.shape, kind)
        # It has all that the formats ask of an array of traces.
        return cast("NDArray[Any]", DiskArray.of(store))


def _may_be_traces(shape: tuple[int, ...]) -> bool:
    """True if an array of this shape could be many traces, and not one trace or a material."""
    lengths = [length for length in shape if length > 1]
    return len(lengths) > 2 or (len(lengths) == 2 and min(lengths) > _NARROW_MATRIX)


def _needs_plugin(dataset: Any, where: str) -> Unread:
    """Return an Unread which says that a dataset needs a missing compression plugin.

    ``where`` names the dataset in that message.
    """
    return Unread(
        dataset.shape,
        f"{where} needs a plugin that is not here (HDF5 filter {_missing_filters(dataset)[0]}). "
        "Install hdf5plugin and import it first, or save the file with gzip or no compression.",
    )


def named_variables(
    groups: Mapping[str, Any], datasets: Mapping[str, Any], reader: Reader, *, is_matlab: bool
) -> tuple[dict[str, NDArray[Any]], Annotations]:
    """Return the arrays of a plain HDF5 or MATLAB file by name, and annotations on them.

    The annotations hold their units, their other names, which of them are duplicates, and why any
    could not be read.
    """
    wanted = {
        path: item
        for path, item in datasets.items()
        if not path.startswith("#") and attribute(item, "MATLAB_class") != "char"
    }
    # Small ones first, so that it is the largest that the limit on size leaves out.
    for item in sorted(filter(is_inside, wanted.values()), key=lambda item: item.size or 0):
        reader.values(item)
    arrays, notes = {}, Annotations()
    links = _link_names(groups, wanted, reader, notes)
    for path, item in wanted.items():
        names = [name.replace("/", ".") for name in (path, *links.get(path, ()))]
        # A link may say what its target is, as "sample" does for "raw/0002".
        name = next(
            (
                candidate
                for candidate in names
                if labels.has_word(candidate, labels.ROLES | labels.TIME)
            ),
            names[0],
        )
        notes.aliases |= {other: name for other in names if other != name}
        if isinstance(values := reader.values(item), Unread):
            notes.unread[name] = values
            continue
        # MATLAB stores arrays with their axes reversed, and text as numbers.
        arrays[name], notes.units[name] = values.T if is_matlab else values, unit(item)
        if item.is_virtual and not labels.has_word(name, labels.ROLES):
            notes.duplicates.add(name)
    return arrays, notes


def _link_names(
    groups: Mapping[str, Any], datasets: Mapping[str, Any], reader: Reader, notes: Annotations
) -> dict[str, list[str]]:
    """Return the further paths by which links reach each dataset.

    A link that leaves the file is added to ``notes`` as unread.
    """
    paths = {item.id: path for path, item in (*groups.items(), *datasets.items())}
    further: dict[str, list[str]] = {}
    for parent, group in groups.items():
        for name, target in links_in(group):
            link = f"{parent}/{name}".lstrip("/")
            if target is None:
                notes.unread[link.replace("/", ".")] = reader.external_link(link)
            elif start := paths.get(target.id):
                for path in datasets if start in groups else [start]:
                    if f"{path}/".startswith(f"{start}/"):
                        further.setdefault(path, []).append(link + path.removeprefix(start))
    return further


def unit(dataset: Any) -> str:
    """Return the text of a dataset's attribute "unit" or "units", or "" if it has none.

    Several units are separated by commas.
    """
    names = (name for name in dataset.attrs if str(name).casefold() in ("units", "unit"))
    return next(filter(None, (attribute(dataset, name) for name in names)), "")


def _missing_filters(dataset: Any) -> list[int]:
    """Return the numbers of the HDF5 filters that a dataset needs and that are not installed."""
    import h5py

    settings = dataset.id.get_create_plist()
    codes = (settings.get_filter(index)[0] for index in range(settings.get_nfilters()))
    return [code for code in codes if not h5py.h5z.filter_avail(code)]


def attribute(item: Any, name: str) -> str:
    """Return an attribute as text, whether a scalar or an array; "" if it is missing or null."""
    import h5py

    if name not in item.attrs:
        return ""
    # The HDF5 library crashes the process when it converts a damaged type of another class.
    kind = item.attrs.get_id(name).get_type().get_class()
    if kind not in (h5py.h5t.STRING, h5py.h5t.INTEGER, h5py.h5t.FLOAT):
        return ""
    value = item.attrs[name]
    if isinstance(value, h5py.Empty):
        return ""
    parts = np.ravel(value)[:_MAX_ATTRIBUTE_VALUES]
    texts = (
        part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in parts
    )
    # h5py keeps bytes that are not UTF-8 as surrogates, which cannot be printed.
    return ",".join(texts).encode(errors="replace").decode().strip()


def _holds_numbers(item: Any, kinds: str = "fiu") -> bool:
    """True if an item of an HDF5 file is a dataset of numpy's ``kinds``, by default real ones."""
    import h5py

    # Asking a virtual dataset for its shape can open its sources, so that is not done here.
    return isinstance(item, h5py.Dataset) and item.dtype.kind in kinds
