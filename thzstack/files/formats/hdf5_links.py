"""Links and virtual datasets, followed only as far as they stay inside their HDF5 file.

The HDF5 library would open any file that a path leads to, so paths are walked one name at a time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

#: The HDF5 library's own limit on links in a path. It also ends a circle of links.
_MAX_LINKS = 16
#: Virtual datasets are rarely made of others. This limit ends a circle of them.
_MAX_NESTING = 2


def child(group: Any, *names: str) -> Any:
    """Return the HDF5 group or dataset that a path of names leads to from ``group``.

    It is None if nothing is there, or if a link on the way leads to another file.
    """
    import h5py

    ahead, links = list(reversed(names)), 0
    while ahead:
        name = ahead.pop()
        if not isinstance(group, h5py.Group):
            return None
        if name in ("", "."):
            continue
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.HardLink):
            group = group[name]
        elif isinstance(link, h5py.SoftLink) and links < _MAX_LINKS:
            links += 1
            group = group["/"] if link.path.startswith("/") else group
            ahead += reversed(link.path.split("/"))
        else:
            return None
    return group


def links_in(group: Any) -> Iterator[tuple[str, Any]]:
    """Yield (name, target) for each soft or external link in an HDF5 group.

    The target is None if the link is broken or leads to another file.
    """
    import h5py

    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, child(group, name)


def is_inside(dataset: Any, nesting: int = 0) -> bool:
    """True if all of a dataset's values are stored in its own file.

    ``nesting`` counts the virtual datasets that led to this one.
    """
    import h5py

    if not dataset.is_virtual:
        return dataset.external is None
    settings = dataset.id.get_create_plist()
    sources = {
        (settings.get_virtual_filename(index), settings.get_virtual_dsetname(index))
        for index in range(settings.get_virtual_count())
    }
    # The library reads % as a pattern, and silently fills in for a missing source.
    if nesting >= _MAX_NESTING or any(file != "." or "%" in path for file, path in sources):
        return False
    parts = (child(dataset.file["/"], *path.split("/")) for _, path in sources)
    return all(isinstance(part, h5py.Dataset) and is_inside(part, nesting + 1) for part in parts)


def unmapped_cells(dataset: Any, box: tuple[slice, ...] | None = None) -> Any:
    """Return a mask of the cells of an HDF5 virtual dataset that no source dataset fills.

    They hold only the fill value. ``box``, a slice for each axis, limits the mask to that region.
    The result is None if there are no such cells, or if they cannot be told.
    """
    import h5py

    settings = dataset.id.get_create_plist()
    parts = zip(dataset.shape, box or [slice(None)] * dataset.ndim, strict=True)
    axes = [np.arange(*part.indices(size)) for size, part in parts]
    missing = np.ones([axis.size for axis in axes], bool)
    for index in range(settings.get_virtual_count()):
        space = settings.get_virtual_vspace(index)
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
            return None
        lines = []
        for size, axis, start, stride, count, block in zip(
            dataset.shape, axes, *space.get_regular_hyperslab(), strict=True
        ):
            # The last block that starts at or before each index. An unlimited count is huge.
            step = max(1, min(stride, size))
            last = np.minimum((axis - start) // step, min(count, size) - 1)
            lines.append((last >= 0) & (axis - start - last * step < min(block, size)))
        missing[np.ix_(*lines)] = False
    return missing if missing.any() else None
