"""The one loop that maps a study over a series, in chunks that may run anywhere and be resumed."""

import hashlib
import math
import os
import re
import reprlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers
from thzstack.batch.parallel import keep_freed_memory, on_all_cores, progress_bar, run_tasks
from thzstack.disk_array import DiskArray
from thzstack.errors import InputError, PathLike, expect
from thzstack.files.checkpoint import Checkpoint
from thzstack.files.tables.to_series import series_of_traces
from thzstack.traces.measurement import Measurement
from thzstack.traces.pair import TracePair, taper_for
from thzstack.traces.scans import Scans
from thzstack.traces.series import Series, references_for
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.units import whole_number
from thzstack.version import __version__
from thzstack.warning import WarningText, passed_on

#: Rows times points in a chunk: about what stays in the processor's cache.
CHUNK_VALUES = 1 << 18
#: The rows of this many chunks are listed at a time, since a list of all would be large.
_LISTED_CHUNKS = 1024
# About this many traces are looked at to choose a typical one: enough for a quantile, and few to
# read from disk.
_SAMPLED_TRACES = 64
#: The typical trace's rank by strength: above the middle, so that it is no blank pixel.
_TYPICAL_QUANTILE = 0.75


@attrs.frozen(eq=False)
class Rows:
    """Some traces of a series as fields (rows, points) on one time axis, in ps.

    A single row, as of one reference for all, may bring the repeats whose mean it is.
    """

    time: Floats
    fields: Floats
    repeats: Floats | None = None
    differential: bool = False

    @classmethod
    def of(cls, traces: Trace | Series, rows: Integers) -> Self:
        """Return the traces with these flat indices in a series; a lone trace gives one row."""
        if isinstance(traces, Trace):
            return cls(traces.time, traces.field[np.newaxis], traces.repeats)
        fields = traces.fields
        if isinstance(fields, np.ndarray) and fields.flags.c_contiguous:
            fields = np.reshape(fields, (-1, traces.time.size))[as_slice(rows)]
        else:
            fields = fields[np.unravel_index(rows, traces.shape)]
        return cls(traces.time, np.asarray(fields, float), differential=traces.differential)

    def take(self, rows: Integers) -> "Rows":
        """Return the traces of this batch that have the indices ``rows``.

        The batch is returned unchanged if ``rows`` has as many entries as it has traces, or if it
        holds only one trace, which all measurements then share.
        """
        whole = len(self.fields) in (1, rows.size)
        return self if whole else attrs.evolve(self, fields=self.fields[rows])

    def defects(self) -> tuple[Flags, Flags]:
        """Return two masks over the traces: those with a NaN or an infinity, and the flat ones."""
        low, high = self.fields.min(axis=1), self.fields.max(axis=1)
        return ~(np.isfinite(low) & np.isfinite(high)), low == high


def as_slice(rows: Integers) -> slice | Integers:
    """Return row numbers as a slice if they are consecutive, since a slice spares a copy."""
    return slice(rows[0], rows[-1] + 1) if rows.size and (np.diff(rows) == 1).all() else rows


def pair_of_rows(reference: Rows, sample: Rows) -> TracePair:
    """Return a batch of sample traces and their references as one pair, ready to be fitted.

    Both get the same taper, and their time counts from the reference's start.
    """
    origin, taper = reference.time[0], taper_for(reference.time, sample.time)
    sides = (
        Scans.of(side.time - origin, side.fields, taper, side.repeats)
        for side in (reference, sample)
    )
    return TracePair.of(*sides, differential=sample.differential)


@attrs.frozen(eq=False)
class Findings:
    """Arrays with one row for each trace, and the warnings of each flagged row."""

    arrays: dict[str, Any]
    flags: dict[int, list[WarningText]] = attrs.field(factory=dict)

    def put(self, rows: Integers, part: "Findings") -> None:
        """Copy the arrays and warnings of some traces, ``part``, to the indices ``rows`` here.

        An array that is not here yet is added, with NaN for all other traces.
        """
        for name, values in part.arrays.items():
            if name not in self.arrays:
                count = len(next(iter(self.arrays.values())))
                self.arrays[name] = np.full((count, *values.shape[1:]), np.nan)
            self.arrays[name][rows] = values
        self.flags.update({int(rows[row]): texts for row, texts in part.flags.items()})

    def take(self, rows: Integers) -> "Findings":
        """Return the arrays and warnings of only the traces with these indices."""
        flags = {new: self.flags[old] for new, old in enumerate(rows.tolist()) if old in self.flags}
        return Findings({name: values[rows] for name, values in self.arrays.items()}, flags)


def solve_isolating_bad_rows(
    solve: Callable[[Integers], Findings | list[Integers]],
    blank: Findings,
    reference: Rows,
    sample: Rows,
) -> Findings:
    """Fit a chunk of traces so that a bad one spoils no other, and return ``blank`` filled in.

    ``solve`` takes the positions of some traces in the chunk. It returns their results, or smaller
    groups of them to be called with instead. If it raises an ``InputError``, the group is halved
    until the bad trace is alone. That trace gets a warning in place of a result, as does any that
    is flat or not finite, or whose reference is.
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
        part = waiting.pop()
        if not part.size:
            continue
        try:
            outcome = solve(part)
            if isinstance(outcome, list):
                waiting += outcome
            else:
                blank.put(part, outcome)
        except InputError as error:
            if part.size > 1:
                waiting += np.array_split(part, 2)
            else:
                blank.flags[int(part[0])] = [
                    WarningText(str(error), "not-fitted", {"reason": str(error)})
                ]
    return blank


class RunOptions(NamedTuple):
    """The user's keywords on where and how a series runs."""

    executor: Executor | None = None
    chunk: int | None = None
    checkpoint: PathLike | None = None
    progress: bool = True
    fast: bool = False


@attrs.frozen(eq=False)
class SeriesRun:
    """A series with its references, and the settings by which a study runs over it."""

    reference: Trace | Series
    series: Series
    running: RunOptions

    @classmethod
    def of(cls, reference: object, series: object, running: RunOptions) -> Self:
        """Check the user's reference and series, and return them with the options for the run.

        Either may be given as a list of traces.
        """
        if not isinstance(running.checkpoint, str | os.PathLike | None):
            raise InputError(
                f"checkpoint must be the path of a folder, not {running.checkpoint!r}. Give one "
                'such as "chunks", or leave it out.'
            )
        expect(running.fast, bool, "fast")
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
        """The number of traces."""
        return math.prod(self.series.shape)

    @property
    def warnings(self) -> list[WarningText]:
        """The warnings from reading the references and the series."""
        return [*self.reference.warnings, *self.series.warnings]

    def index_of_row(self, row: int) -> tuple[int, ...]:
        """Return a trace's index along each of the series' axes, from its flat index."""
        return tuple(map(int, np.unravel_index(row, self.series.shape)))

    def scan(self, row: int) -> Measurement:
        """Return the trace with this flat index, and its reference, as one measurement."""
        index = self.index_of_row(row)
        reference = self.reference if isinstance(self.reference, Trace) else self.reference[index]
        return Measurement(reference, self.series[index], differential=self.series.differential)

    def usable_rows(self) -> tuple[Integers, int]:
        """Return the flat indices of some usable traces of the series, and a typical one.

        The traces are spread evenly over the series. One is usable if neither it nor its reference
        is flat or holds NaN, and an ``InputError`` is raised if none is. The typical one is at the
        upper quartile of their peak-to-peak fields, so that it is not a pixel without signal.
        """
        stride = math.ceil(self.count / _SAMPLED_TRACES)
        for first in range(stride):
            rows = np.arange(first, self.count, stride)
            sample = Rows.of(self.series, rows)
            defects = np.broadcast_arrays(
                *sample.defects(), *Rows.of(self.reference, rows).defects()
            )
            sound = np.flatnonzero(~np.any(defects, axis=0))
            if sound.size:
                ranked = sound[np.argsort(np.ptp(sample.fields[sound], axis=1), kind="stable")]
                return rows[sound], int(rows[ranked[int(_TYPICAL_QUANTILE * ranked.size)]])
        raise InputError(
            f"{self.series.source or 'The series'} has no trace to fit: each one, or its "
            "reference, is flat or holds NaN. Check the files and their columns."
        )

    def store(self, described: str, typical: Any) -> Checkpoint | None:
        """Return the checkpoint that saves this run's chunks, or None if the user wants none.

        Its fingerprint keeps a run with other inputs from using those chunks. It covers thzstack's
        version, the traces, ``fast``, and the settings as the text ``described``. It also covers
        ``typical``, the numbers found for one trace, which reveal a change in a user's own code.
        """
        if self.running.checkpoint is None:
            return None
        if self.running.fast:
            described += "fast"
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
        """Run ``work`` over the series in chunks, and yield each one's flat indices and results.

        Chunks that the checkpoint ``store`` holds come first, and new ones are saved there.
        ``work`` takes a chunk's references and samples as ``Rows``, and then its part of each array
        in ``extra``, which has an entry for each trace. A chunk has at most ``size`` traces, unless
        the user sets another size. If ``threaded``, the work runs on all cores when the user gives
        no executor. A study that passes over the series several times numbers each ``stage``.
        """
        executor, chunk, _, progress, _ = self.running
        if chunk is None:
            # Equal chunks, so that no core is left waiting for a long last one.
            chunk_count = math.ceil(self.count / max(size, 1))
            size = math.ceil(self.count / chunk_count)
        else:
            size = whole_number(chunk, "chunk", 1)
        done = np.zeros(self.count, bool)
        # In the checkpoint, each stage's rows are numbered after those of the stages before it.
        offset = stage * self.count
        for rows, arrays, flags in store.finished() if store else ():
            # A chunk that was done twice would count its flags twice.
            if rows[0] // self.count == stage and not done[rows - offset].any():
                done[rows - offset] = True
                yield rows - offset, Findings(arrays, flags)

        def arguments(rows: Integers) -> tuple[Any, ...]:
            """Return the arguments of ``work`` for the traces with these flat indices."""
            parts = (values[rows] for values in extra)
            return Rows.of(self.reference, rows), Rows.of(self.series, rows), *parts

        # Speed is bought with memory only if there was enough of it to load the series.
        if not isinstance(self.series.fields, DiskArray):
            keep_freed_memory()
        tasks = ((rows, arguments(rows)) for rows in _rows_to_do(done, size))
        left = done.size - int(np.count_nonzero(done))
        with (
            on_all_cores(executor, math.ceil(left / size) if threaded else 0) as pool,
            progress_bar(done.size, "trace", shown=progress, done=done.size - left) as bar,
        ):
            for rows, part in run_tasks(work, tasks, pool):
                if store:
                    store.keep(rows + offset, part.arrays, part.flags)
                yield rows, part
                bar.update(rows.size)


def _rows_to_do(done: Flags, size: int) -> Iterator[Integers]:
    """Yield the flat indices of the traces that are not ``done``, at most ``size`` at a time."""
    for start in range(0, done.size, size * _LISTED_CHUNKS):
        left = start + np.flatnonzero(~done[start : start + size * _LISTED_CHUNKS])
        yield from (left[first : first + size] for first in range(0, left.size, size))


def _as_series(traces: object, name: str) -> Series:
    """Return the argument called ``name`` as a series, if it is one or is a list of traces."""
    if isinstance(traces, Series):
        return traces
    if not (
        isinstance(traces, list | tuple)
        and traces
        and all(isinstance(trace, Trace) for trace in traces)
    ):
        kinds = "a Series" if name == "series" else "a Trace, a Series"
        is_listed = isinstance(traces, list | tuple) and len(traces) > 0
        if isinstance(traces[0] if is_listed else traces, Spectrum):  # type: ignore[index]
            raise InputError(
                f"{name} must be traces, since a series takes no Spectrum. Call extract or "
                "fit_model on each spectrum in turn."
            )
        raise InputError(
            f"{name} must be {kinds} or a list of Trace objects, not {reprlib.repr(traces)}. Read "
            "files with read_trace or read_series; of a Measurement, give its two traces."
        )
    sources = [trace.source for trace in traces]
    series = series_of_traces(traces, f"The {name}")
    return attrs.evolve(series, names=tuple(sources)) if all(sources) else series


@attrs.define
class WarningTally:
    """A count of the traces that have each warning code, and the first warning of each code."""

    counts: dict[str, int] = attrs.Factory(dict)
    #: By code: the lowest row, the warning's rank within that row, and its text.
    _firsts: dict[str, tuple[int, int, WarningText]] = attrs.Factory(dict)

    def add(self, rows: Integers, flags: Mapping[int, list[WarningText]]) -> dict[int, WarningText]:
        """Count the warnings of a chunk of traces, and return each trace's joined into one.

        ``rows`` are the traces' flat indices in the series. ``flags``, which has their warnings,
        and the returned dict are keyed by position in ``rows``.
        """
        for position, texts in flags.items():
            for code in {text.code for text in texts}:
                self.counts[code] = self.counts.get(code, 0) + 1
            for rank, text in enumerate(texts):
                entry = int(rows[position]), rank, text
                self._firsts[text.code] = min(self._firsts.get(text.code, entry), entry)
        return {
            position: WarningText(" ".join(texts), texts[0].code, texts[0].details)
            for position, texts in flags.items()
        }

    def warnings(self, mapped: SeriesRun) -> Iterator[WarningText]:
        """Yield one summary warning for each kind of warning that a series' traces got.

        Each says how many traces are affected, and gives the index, any name and the warning of the
        first. ``mapped`` is the run over the series, which supplies the traces' number, indices and
        names.
        """
        for row, _, text in sorted(self._firsts.values()):
            how_many = f"{self.counts[text.code]} of {mapped.count} traces"
            name = f" ({mapped.series.names[row]})" if mapped.series.names else ""
            index = mapped.index_of_row(row)
            yield passed_on(
                f"{how_many}, the first at {list(index)}{name}: ",
                text,
                traces=self.counts[text.code],
                total_traces=mapped.count,
                first_trace=index,
            )
