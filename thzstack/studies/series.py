"""The unknown of every trace of a series or image."""

import contextlib
import functools
import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

from thzstack.batch.gathering import gathered
from thzstack.batch.mapping import CHUNK_VALUES, Findings, RunOptions, SeriesRun
from thzstack.batch.similar import FAST_CHUNK_VALUES
from thzstack.errors import InputError, PathLike, enough_memory
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.files.atomic import check_writable
from thzstack.geometry.base import Geometry
from thzstack.instrument.instrument import Instrument
from thzstack.inversion.fast import fast_chunk_solver
from thzstack.inversion.series import solve_chunk, solve_for_inclusion
from thzstack.inversion.single import invert
from thzstack.limits import MAX_SERIES_VALUES
from thzstack.optics.nodes import Chain
from thzstack.preparation.planning import check_solvable, stacks_of, with_band_and_step
from thzstack.results import saving
from thzstack.results.base import root_of
from thzstack.results.series import SeriesResult, is_hdf5_name
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.problem import Fitter
from thzstack.sample.dilution import mixture_in
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import pair_of
from thzstack.traces.series import Series
from thzstack.traces.trace import Trace
from thzstack.warning import announce

#: If memory is no concern, chunks are this much larger, and threads wait less for each other.
_IN_MEMORY_CHUNK_FACTOR = 2


def extract_series(
    reference: Trace | Series | Sequence[Trace],
    series: Series | Sequence[Trace],
    stack: Stack,
    band: Sequence[float | str] | None = None,
    step: float | str | None = None,
    *,
    model: str | Chain = "gated",
    geometry: Geometry | None = None,
    reference_stack: Stack | None = None,
    fitter: Fitter | str | None = None,
    branch: int = 0,
    causal_unwrap: bool = True,
    instrument: Instrument | None = None,
    match_echoes: bool = True,
    fast: bool = False,
    executor: Executor | None = None,
    chunk: int | None = None,
    checkpoint: PathLike | None = None,
    output: PathLike | None = None,
    progress: bool = True,
) -> SeriesResult:
    """Run :func:`extract` on every trace of a series, by default with :class:`NewtonFitter`.

    A bad trace is flagged and the rest go on. The numbers depend on neither chunks nor workers.

    Parameters
    ----------
    reference
        One trace for all, or a series or list of the same shape with one for each.
    series
        The sample traces: a :class:`Series`, or a list of traces, which is put on one time axis.
    stack
        The sample, with :class:`Unknown` for the index to find.
    band, step
        In THz, as for :func:`extract`. A typical trace sets the default band.
    model, geometry, fitter, branch, causal_unwrap, instrument, match_echoes
        As for :func:`extract`.
    reference_stack
        The stack that the reference passed through, which :func:`extract` calls ``reference``.
        By default it is the sample with the unknown replaced.
    fast
        Whether similar traces share the work of a few full fits: their time windows, noise, branch
        and flags. Each trace's n and k are still its own, and one that differs is fitted in full.
    executor
        Any ``concurrent.futures`` executor, such as a Dask client's ``get_executor()``. By
        default, threads on this machine's cores.
    chunk
        How many traces go through together.
    checkpoint
        A folder that keeps each finished chunk. A later call with the same inputs resumes from it.
    output
        An ``.h5`` file that takes each finished chunk, for a result too large for the memory. It
        appears whole or not at all, and is what :meth:`SeriesResult.save` would write.
    progress
        Whether to show a bar.

    Returns
    -------
    SeriesResult
        n and k with the series' axes first and frequency last, and the flags of bad traces.
        With ``output``, those of a large result stay in that file.

    Examples
    --------
    >>> import thzstack as ts
    >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
    >>> cold, warm = ts.simulate(stack, 1.5), ts.simulate(stack, 1.6)
    >>> series = ts.Series(cold.sample.time, [cold.sample.field, warm.sample.field])
    >>> result = ts.extract_series(cold.reference, series, stack, (0.5, 1.5), 0.5)
    >>> result.n.round(2).tolist()
    [[1.5, 1.5, 1.5], [1.6, 1.6, 1.6]]
    """
    running = RunOptions(executor, chunk, checkpoint, progress, fast)
    mapped = SeriesRun.of(reference, series, running)
    check_solvable(stack)
    if output is not None:
        _check_output(output)
    settings = Settings(
        band=band,
        step=step,
        model=model,
        geometry=geometry,
        reference=reference_stack,
        fitter=fitter or NewtonFitter(),
        branch=branch,
        causal_unwrap=causal_unwrap,
        instrument=instrument,
        match_echoes=match_echoes,
    )
    with enough_memory(
        "Write the result to an .h5 file as it is found (output, or -o), or use a larger step, a "
        "smaller chunk or fewer workers."
    ):
        _, typical_row = mapped.usable_rows()
        scan = mapped.scan(typical_row)
        settings = with_band_and_step(settings, stacks_of(stack, settings), pair_of(scan))
        count, width = mapped.count, frequencies_of(settings).size
        if output is None and count * width > MAX_SERIES_VALUES:
            raise InputError(
                f"{count:,} traces at {width:,} frequencies are over the limit of "
                f"{MAX_SERIES_VALUES:,} values in memory. Write the result to an .h5 file as it "
                "is found (output, or -o), or use a larger step."
            )
        size = (
            CHUNK_VALUES
            * (1 if output else _IN_MEMORY_CHUNK_FACTOR)
            // max(mapped.series.time.size, width)
        )
        work: Callable[..., Findings]
        fast_work = fast_chunk_solver(mapped, stack, settings, typical_row) if fast else None
        if fast_work:
            work = fast_work
            size = size if output else FAST_CHUNK_VALUES // max(mapped.series.time.size, width)
            full_fits = fast_work.full_fits.assessment
            roots, warnings = full_fits.root[0, full_fits.valid[0]], fast_work.warnings
        else:
            work = functools.partial(solve_chunk, stack, settings)
            typical = invert(scan, stack, settings)
            roots, warnings = root_of(typical)[typical.valid], list(typical.warnings)
        if mixture_in(stack):
            work = functools.partial(solve_for_inclusion, work, stack, settings)
        described = checkpoint and json.dumps(saving.encode([stack, settings], settings))
        store = mapped.store(str(described), roots)
        # A user's own class may not be safe to call from several threads.
        threaded = type(settings.fitter) is NewtonFitter
        threaded &= not stacks_of(stack, settings).has_users_classes
        with contextlib.closing(mapped.chunks(work, size, store, threaded=threaded)) as chunks:
            result = gathered(chunks, mapped, stack, settings, warnings, output)
    announce(result.warnings)
    return result


def _check_output(output: PathLike) -> None:
    """Refuse an output that is not named as HDF5, cannot be written, or is one of the inputs."""
    if not isinstance(output, str | os.PathLike) or not is_hdf5_name(output):
        raise InputError(
            f"output must be the path of an .h5 file, not {output!r}. For a table, call save on "
            "the result."
        )
    check_writable(output)
