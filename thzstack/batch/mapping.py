"""The one loop that maps a study over a series, in chunks that may run anywhere and be resumed."""

import hashlib
import math
import re
import reprlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.batch.parallel import on_all_cores, progress_bar, run_tasks
from thzstack.disk_array import DiskArray
from thzstack.errors import InputError, PathLike
from thzstack.files.checkpoint import Checkpoint
from thzstack.files.tables.to_series import series_of_traces
from thzstack.traces.measurement import Measurement
from thzstack.traces.pair import TracePair, taper_for
from thzstack.traces.scans import Scans
from thzstack.traces.series import Series, references_for
from thzstack.traces.trace import Trace
from thzstack.units import whole_number
from thzstack.version import __version__
from thzstack.warning import WarningText, passed_on

#: Rows times points in a chunk: about what stays in the processor's cache.
CHUNK_VALUES = 1 << 18
_LISTED_CHUNKS = 1024  # whose rows are listed at a time, since a list of all would be large
# About this many traces are looked at to choose a typical one.
_PROBES = 64
# The typical trace's rank by strength: above the middle, so that it is no blank pixel.
_TYPICAL_QUANTILE = 0.75


@attrs.frozen(eq=False)
class Rows:
    """Fields (rows, points) on one axis, and the repeats behind a single row."""

    time: Floats
    fields: Floats
    repeats: Floats | None = None
    differential: bool = False

    @classmethod
    def of(cls, traces: Trace | Series, rows: Integers) -> Self:
        if isinstance(traces, Trace):
            return cls(traces.time, traces.field[np.newaxis], traces.repeats)
        fields = np.asarray(traces.fields[np.unravel_index(rows, traces.shape)], float)
        return cls(traces.time, fields, differential=traces.differential)

    def take(self, rows: Integers) -> "Rows":
        whole = len(self.fields) in (1, rows.size)
        return self if whole else attrs.evolve(self, fields=self.fields[rows])

    def defects(self) -> tuple[Flags, Flags]:
        """The rows that hold a NaN or an infinity, and those that are flat."""
        low, high = self.fields.min(axis=1), self.fields.max(axis=1)
        return ~(np.isfinite(low) & np.isfinite(high)), low == high


def pair_of_rows(reference: Rows, sample: Rows) -> TracePair:
    origin, taper = reference.time[0], taper_for(reference.time, sample.time)
    sides = (Scans.of(x.time - origin, x.fields, taper, x.repeats) for x in (reference, sample))
    return TracePair.of(*sides, differential=sample.differential)


@attrs.frozen(eq=False)
class Findings:
    """Arrays with one row for each trace, and the warnings of each flagged row."""

    arrays: dict[str, Any]
    flags: dict[int, list[WarningText]] = attrs.field(factory=dict)

    def put(self, rows: Integers, part: "Findings") -> None:
        for name, values in part.arrays.items():
            self.arrays[name][rows] = values
        self.flags.update({int(rows[row]): texts for row, texts in part.flags.items()})


def row_by_row_on_error(
    solve: Callable[[Integers], Findings | list[Integers]],
    blank: Findings,
    reference: Rows,
    sample: Rows,
) -> Findings:
    """Fill ``blank`` for one chunk. A bad row is flagged, and the rest go on.

    ``solve`` gives the findings of some rows, or else the groups in which it can take them.
    """
    count = len(sample.fields)
    for name, rows in (("reference", reference), ("trace", sample)):
        causes = {"trace-not-finite": "holds NaN or infinite values", "flat-trace": "is flat"}
        for (code, cause), bad in zip(causes.items(), rows.defects(), strict=True):
            text = f"The {name} {cause}, so it was not fitted. Mend it or record it again."
            for row in np.flatnonzero(np.broadcast_to(bad, count)).tolist():
                blank.flags.setdefault(row, []).insert(0, WarningText(text, code, {"side": name}))
    waiting = [np.setdiff1d(np.arange(count), list(blank.flags)).astype(np.int64)]
    while waiting:
        if not (part := waiting.pop()).size:
            continue
        try:
            if isinstance(found := solve(part), list):
                waiting += found
            else:
                blank.put(part, found)
        except InputError as error:
            if part.size > 1:
                waiting += np.array_split(part, 2)
            else:
                blank.flags[int(part[0])] = [
                    WarningText(str(error), "not-fitted", {"reason": str(error)})
                ]
    return blank


class Running(NamedTuple):
    """The user's keywords on where and how a series runs."""

    executor: Executor | None = None
    chunk: int | None = None
    checkpoint: PathLike | None = None
    progress: bool = True


@attrs.frozen(eq=False)
class Mapped:
    """A series with its references, which may be lists of traces."""

    reference: Trace | Series
    series: Series
    running: Running

    @classmethod
    def of(cls, reference: object, series: object, running: Running) -> Self:
        series = _as_series(series, "series")
        reference = (
            reference if isinstance(reference, Trace) else _as_series(reference, "reference")
        )
        reference = references_for(reference, series)
        if isinstance(reference, Series) and reference.shape != series.shape:
            raise InputError(
                f"The references have the shape {reference.shape} and the series {series.shape}. "
                "Give one reference for each trace, or one Trace for all, such as their Trace.mean."
            )
        return cls(reference, series, running)

    @property
    def count(self) -> int:
        return math.prod(self.series.shape)

    @property
    def warnings(self) -> list[WarningText]:
        """The readers'."""
        return [*self.reference.warnings, *self.series.warnings]

    def place_of(self, row: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(row, self.series.shape)))

    def scan(self, row: int) -> Measurement:
        place, series = self.place_of(row), self.series
        own = self.reference if isinstance(self.reference, Trace) else self.reference[place]
        return Measurement(own, series[place], differential=series.differential)

    def sound_rows(self) -> tuple[Integers, int]:
        """Some sound rows across the series, and of those one on the strong side of the middle."""
        stride = -(-self.count // _PROBES)
        for first in range(stride):
            rows = np.arange(first, self.count, stride)
            sample = Rows.of(self.series, rows)
            defects = np.broadcast_arrays(
                *sample.defects(), *Rows.of(self.reference, rows).defects()
            )
            if (sound := np.flatnonzero(~np.any(defects, axis=0))).size:
                ranked = sound[np.argsort(np.ptp(sample.fields[sound], axis=1), kind="stable")]
                return rows[sound], int(rows[ranked[int(_TYPICAL_QUANTILE * ranked.size)]])
        raise InputError(
            f"{self.series.source or 'The series'} has no trace to fit: each one, or its "
            "reference, is flat or holds NaN. Check the files and their columns."
        )

    def store(self, described: str, typical: Any) -> Checkpoint | None:
        """For all that the numbers depend on. A ``typical`` answer stands in for a user's code."""
        if self.running.checkpoint is None:
            return None
        digest = hashlib.sha256(re.sub(r" at 0x\w+", "", f"{__version__}{described}").encode())
        digest.update((np.round(typical, 6) + 0.0).tobytes())
        for traces in (self.reference, self.series):
            digest.update(traces.time.tobytes())
            fields = traces.fields if isinstance(traces, Series) else traces.field[np.newaxis]
            for block in fields.blocks() if isinstance(fields, DiskArray) else fields:
                digest.update(block.tobytes())
        return Checkpoint(Path(self.running.checkpoint), digest.hexdigest())

    def chunks(
        self,
        work: Callable[..., Findings],
        size: int,
        store: Checkpoint | None,
        *,
        threaded: bool,
        extra: Sequence[Floats] = (),
        stage: int = 0,
    ) -> Generator[tuple[Integers, Findings], None, None]:
        """The rows and the findings of each chunk: those of the checkpoint, and then the rest.

        ``work`` takes the reference's and the sample's ``Rows``, and their part of each ``extra``.
        A study that passes over the series several times numbers each ``stage``.
        """
        executor, chunk, _, progress = self.running
        # Equal chunks, so that no core is left waiting for a long last one.
        size = -(-self.count // -(-self.count // max(size, 1)))
        size = size if chunk is None else whole_number(chunk, "chunk", 1)
        done, before = np.zeros(self.count, bool), stage * self.count
        for rows, arrays, flags in store.finished() if store else ():
            # A chunk that was done twice would count its flags twice.
            if rows[0] // self.count == stage and not done[rows - before].any():
                done[rows - before] = True
                yield rows - before, Findings(arrays, flags)
        left = done.size - int(np.count_nonzero(done))
        tasks = (
            (
                rows,
                (
                    Rows.of(self.reference, rows),
                    Rows.of(self.series, rows),
                    *(x[rows] for x in extra),
                ),
            )
            for rows in _rows_to_do(done, size)
        )
        with (
            on_all_cores(executor, -(-left // size) * threaded) as pool,
            progress_bar(done.size, "trace", shown=progress, done=done.size - left) as bar,
        ):
            for rows, part in run_tasks(work, tasks, pool):
                if store:
                    store.keep(rows + before, part.arrays, part.flags)
                yield rows, part
                bar.update(rows.size)


def _rows_to_do(done: Flags, size: int) -> Iterator[Integers]:
    for start in range(0, done.size, size * _LISTED_CHUNKS):
        left = start + np.flatnonzero(~done[start : start + size * _LISTED_CHUNKS])
        yield from (left[first : first + size] for first in range(0, left.size, size))


def _as_series(traces: object, name: str) -> Series:
    if isinstance(traces, Series):
        return traces
    if not (
        isinstance(traces, list | tuple) and traces and all(isinstance(x, Trace) for x in traces)
    ):
        kinds = "a Series" if name == "series" else "a Trace, a Series"
        raise InputError(
            f"{name} must be {kinds} or a list of Trace objects, not {reprlib.repr(traces)}. Read "
            "files with read_trace or read_series; of a Measurement, give its two traces."
        )
    sources = [trace.source for trace in traces]
    series = series_of_traces(traces, f"The {name}")
    return attrs.evolve(series, names=tuple(sources)) if all(sources) else series


@attrs.define
class Tally:
    """Keeps of the rows' warnings only a count and the first of each code."""

    counts: dict[str, int] = attrs.Factory(dict)
    #: By code: the lowest row, the warning's rank within that row, and its text.
    _firsts: dict[str, tuple[int, int, WarningText]] = attrs.Factory(dict)

    def add(self, rows: Integers, flags: Mapping[int, list[WarningText]]) -> dict[int, WarningText]:
        """It gives each row's warnings as one flag."""
        for at, texts in flags.items():
            for code in {text.code for text in texts}:
                self.counts[code] = self.counts.get(code, 0) + 1
            for rank, text in enumerate(texts):
                found = int(rows[at]), rank, text
                self._firsts[text.code] = min(self._firsts.get(text.code, found), found)
        return {at: WarningText(" ".join(x), x[0].code, x[0].details) for at, x in flags.items()}

    def warnings(self, mapped: Mapped) -> Iterator[WarningText]:
        """One for each code: how many traces have it, and the first of them."""
        for row, _, text in sorted(self._firsts.values()):
            share = f"{self.counts[text.code]} of {mapped.count} traces"
            name = f" ({mapped.series.names[row]})" if mapped.series.names else ""
            place = mapped.place_of(row)
            yield passed_on(
                f"{share}, the first at {list(place)}{name}: ",
                text,
                traces=self.counts[text.code],
                total_traces=mapped.count,
                first_trace=place,
            )
