"""An array that stays on disk, and is read a few rows at a time."""

import math
import numbers
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, Self

import attrs
import numpy as np
from numpy.typing import DTypeLike, NDArray

from thzstack.errors import InputError

#: Rows in sequence are read this far ahead, since a file may store each row in many pieces.
_READ_AHEAD_BYTES = 8 << 20

#: A slice with a start and a stop for each axis.
Box = tuple[slice, ...]


class Store(Protocol):
    """The storage behind a ``DiskArray``, which reads rectangular blocks of it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def paths(self) -> tuple[Path, ...]: ...

    def read(self, boxes: Sequence[Box]) -> Iterator[NDArray[Any]]: ...


@attrs.frozen(eq=False, repr=False)
class DiskArray:
    """A read-only view of a store. A row is all that lies along the last axis.

    Slices alone give another view. Whole numbers or arrays as an index give a numpy array, and
    ``numpy.asarray`` reads everything.
    """

    store: Store
    #: The part of each of the store's axes that is in view.
    _ranges: tuple[range, ...]
    #: The store's axes in the order of the view. Any other has the length 1.
    _order: tuple[int, ...]
    #: The lengths of those axes, unless the leading ones were reshaped.
    shape: tuple[int, ...]
    #: The first row and the values of the latest read ahead.
    _read_ahead: list[tuple[int, NDArray[Any]]] = attrs.field(init=False, factory=list)

    @classmethod
    def of(cls, store: Store) -> Self:
        """Return an array that shows all the data of ``store``, and reads them only on demand."""
        shape = store.shape
        return cls(store, tuple(map(range, shape)), tuple(range(len(shape))), shape)

    def __repr__(self) -> str:
        files = ", ".join(map(str, self.store.paths))
        return f"<{self.dtype} values of shape {self.shape}, on disk in {files}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        """Read all values into memory."""
        whole = self._read_runs([range(math.prod(self.shape[:-1]))])
        return np.asarray(whole.reshape(self.shape), dtype)

    def __getitem__(self, key: Any) -> Any:
        """Return another view on disk if the key holds only slices; otherwise read the values."""
        *leading, last = _index_for_each_axis(key, self.ndim)
        if isinstance(last, numbers.Integral):
            point = range(self.shape[-1])[int(last)]
            return np.asarray(self[(*leading, slice(point, point + 1))])[..., 0]
        if not isinstance(last, slice):
            raise InputError("Traces on disk take a slice or a whole number for the time's index.")
        view = self._sliced_view({self._order[-1]: last})
        view = view.reshape(*self.shape[:-1], view.shape[-1])
        if all(isinstance(part, slice) for part in leading):
            if all(part == slice(None) for part in leading):
                return view
            if self.shape == self._lengths:
                return view._sliced_view(dict(zip(self._order, leading, strict=False)))
        grids = np.broadcast_arrays(*np.indices(self.shape[:-1], sparse=True))
        rows = np.ravel_multi_index([grid[tuple(leading)] for grid in grids], self.shape[:-1])
        return (self if last == slice(None) else view).rows(np.asarray(rows))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.store.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> Self:
        return self.transpose(range(self.ndim)[::-1])

    def transpose(self, axes: Sequence[int]) -> Self:
        """Return the view with its axes in the given order."""
        if self.shape != self._lengths:
            raise InputError("Traces on disk cannot be transposed once reshaped. Transpose first.")
        order = tuple(self._order[axis] for axis in axes)
        shape = tuple(self.shape[axis] for axis in axes)
        return attrs.evolve(self, order=order, shape=shape)

    def squeeze(self) -> Self:
        """Return the view without its axes of length 1."""
        order = tuple(axis for axis in self._order if len(self._ranges[axis]) != 1)
        return attrs.evolve(
            self, order=order, shape=tuple(length for length in self.shape if length != 1)
        )

    def reshape(self, *shape: int) -> Self:
        """Return a view of the same data in another shape, which must keep the last axis."""
        shape = np.broadcast_to(0, self.shape).reshape(*shape).shape
        if shape[-1:] != self.shape[-1:]:
            raise InputError("Traces on disk keep their last axis, the time. Reshape the others.")
        return attrs.evolve(self, shape=shape)

    def rows(self, wanted: NDArray[np.integer[Any]]) -> NDArray[Any]:
        """Read the traces at these flat indices, which count over all axes but the last.

        They count in C order. The result has the shape of ``wanted``, and then the time axis.
        """
        runs = runs_in(wanted.ravel())
        is_sequence = len(runs) == 1 and wanted.size > 1
        values = self._read_with_lookahead(runs[0]) if is_sequence else self._read_runs(runs)
        return values.reshape(*wanted.shape, self.shape[-1])

    def blocks(self) -> Iterator[NDArray[Any]]:
        """Yield all traces in order, as arrays (traces, points) that fit in memory."""
        count, size = math.prod(self.shape[:-1]), self._rows_ahead
        for first in range(0, count, size):
            yield self._read_runs([range(first, min(first + size, count))])

    @property
    def _lengths(self) -> tuple[int, ...]:
        """The shape of this view after slicing and transposing, but before any reshaping."""
        return tuple(len(self._ranges[axis]) for axis in self._order)

    @property
    def _rows_ahead(self) -> int:
        """How many traces are read from disk at a time."""
        return max(1, _READ_AHEAD_BYTES // (self.dtype.itemsize * max(1, self.shape[-1])))

    def _sliced_view(self, slices: dict[int, slice]) -> Self:
        """Return a sliced view of this array, without reading any data from disk.

        ``slices`` maps the number of an axis, as it is ordered on disk, to the slice to apply.
        Other axes stay as they are.
        """
        ranges = tuple(
            span[slices.get(axis, slice(None))] for axis, span in enumerate(self._ranges)
        )
        shape = tuple(len(ranges[axis]) for axis in self._order)
        return attrs.evolve(self, ranges=ranges, shape=shape)

    def _read_with_lookahead(self, run: range) -> NDArray[Any]:
        """Return the traces at a range of flat indices, and keep the next ones in memory.

        A later call for those then need not read the disk.
        """
        if (held := self._already_read(run)) is not None:
            return held
        stop = min(max(run.stop, run.start + self._rows_ahead), math.prod(self.shape[:-1]))
        if stop > run.stop:
            self._read_ahead.clear()  # so that two blocks are never held at once
        values = self._read_runs([range(run.start, stop)])
        if stop == run.stop:
            return values
        self._read_ahead[:] = [(run.start, values)]
        return values[: len(run)].copy()

    def _already_read(self, run: range) -> NDArray[Any] | None:
        """Return a copy of the traces at a range of flat indices, or None if not read ahead."""
        for first, values in self._read_ahead[:]:
            if first <= run.start and run.stop <= first + len(values):
                return values[run.start - first : run.stop - first].copy()
        return None

    def _read_runs(self, runs: Sequence[range]) -> NDArray[Any]:
        """Read the traces at these ranges of flat indices, as one array (traces, points)."""
        values = np.empty((sum(map(len, runs)), self.shape[-1]), self.dtype)
        if not values.size:
            return values
        views = [
            self._sliced_view(dict(zip(self._order, box, strict=False)))._ranges
            for run in runs
            for box in _boxes_covering(run.start, run.stop, self._lengths[:-1])
        ]
        # A store reads forwards only, so a falling range is reversed afterwards.
        boxes = [
            tuple(
                slice(min(span[0], span[-1]), max(span[0], span[-1]) + 1, abs(span.step))
                for span in view
            )
            for view in views
        ]
        flips = tuple(slice(None, None, 1 if span.step > 0 else -1) for span in self._ranges)
        hidden = [axis for axis in range(len(self._ranges)) if axis not in self._order]
        filled = 0
        for stored in self.store.read(boxes):
            part = stored[flips].transpose(*hidden, *self._order)
            count = part.size // self.shape[-1]
            values[filled : filled + count].reshape(part.shape)[...] = part
            filled += count
        return values


def runs_in(rows: NDArray[np.integer[Any]]) -> list[range]:
    """Return the numbers as ranges that each count up by one: 3, 4, 7 gives 3-4 and 7."""
    parts = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
    return [range(int(part[0]), int(part[-1]) + 1) for part in parts if part.size]


def _index_for_each_axis(key: Any, axes: int) -> list[Any]:
    """Return a numpy index as a list, with full slices for ``...`` and for omitted axes."""
    parts = list(key) if isinstance(key, tuple) else [key]
    gap = next((position for position, part in enumerate(parts) if part is Ellipsis), len(parts))
    parts[gap : gap + 1] = []
    # A mask stands for as many axes as it has.
    masks = [
        np.ndim(part) - 1 for part in parts if isinstance(part, np.ndarray) and part.dtype == bool
    ]
    missing = axes - len(parts) - sum(masks)
    if missing < 0:
        raise IndexError(f"too many indices for an array of {axes} axes")
    return [*parts[:gap], *[slice(None)] * missing, *parts[gap:]]


def _boxes_covering(start: int, stop: int, shape: tuple[int, ...]) -> Iterator[Box]:
    """Yield, in order, the few rectangular blocks that cover the flat indices ``start:stop``.

    Each block is a tuple of slices into an array of this ``shape``.
    """
    if not shape:
        yield ()
        return
    inner = math.prod(shape[1:])
    while start < stop:
        line, offset = divmod(start, inner)
        lines = 0 if offset else (stop - start) // inner
        if lines:
            yield (slice(line, line + lines),)
            start += lines * inner
            continue
        end = min(inner, offset + stop - start)
        yield from (
            (slice(line, line + 1), *box) for box in _boxes_covering(offset, end, shape[1:])
        )
        start += end - offset
