"""Reading HDF5 without following links out of the file, or past the limit on size."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from thzstack.files.named_arrays import as_floats
from thzstack.files.text import check_size


def contents(file: Any, source: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The groups, the root among them, and the datasets of real numbers, each under one path."""
    import h5py

    groups, datasets = {"": file}, {}

    def note(path: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            groups[path] = item
        elif _holds_numbers(item):
            datasets[path] = item

    file.visititems(note)  # This visits no soft or external link.
    check_size(sum(item.size * max(item.dtype.itemsize, 4) for item in datasets.values()), source)
    return groups, datasets


def child(group: Any, *names: str) -> Any:
    """The group or dataset at the end of a path inside this file, or None."""
    import h5py

    for name in names:
        if not isinstance(group, h5py.Group):
            return None
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            return None
        group = group[name]
    return group


def numbers_in(group: Any, name: str) -> NDArray[Any] | None:
    """The values of a group's dataset, if it has one of that name."""
    item = child(group, name)
    return values(item) if _holds_numbers(item) else None


def values(dataset: Any) -> NDArray[Any]:
    """A dataset's numbers."""
    return as_floats(np.asarray(dataset[()]))


def attribute(item: Any, name: str) -> str:
    """An attribute as text, whether a scalar or an array; empty if it is missing or null."""
    import h5py

    value = item.attrs.get(name)
    if value is None or isinstance(value, h5py.Empty):
        return ""
    parts = np.ravel(value)[:1000]
    texts = (p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
    # h5py keeps bytes that are not UTF-8 as surrogates, which cannot be printed.
    return ",".join(texts).encode(errors="replace").decode().strip()


def _holds_numbers(item: Any) -> bool:
    import h5py

    return (
        isinstance(item, h5py.Dataset)
        and item.shape is not None
        and item.dtype.kind in "fiu"
        and not item.is_virtual
        and item.external is None
    )
