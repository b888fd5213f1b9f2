"""Where a command's work runs: here, in local processes, or on a Dask cluster."""

import argparse
import concurrent.futures
import contextlib
import logging
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from thzstack.errors import InputError, optional_module
from thzstack.files.checkpoint import discard
from thzstack.traces.series import Series
from thzstack.units import whole_number

#: A scheduler that is there answers well within this time.
_CONNECT_SECONDS = 10
#: On Windows, Python can wait for no more processes than this.
_MAX_WINDOWS_WORKERS = 61
_MAX_WORKERS = 1024  # more than any one machine has cores, so more is a typing error


class _Pool(concurrent.futures.ProcessPoolExecutor):
    """A pool of processes whose tasks cannot be cancelled.

    Python 3.11 hangs if a worker ends while a task is being cancelled.
    """

    def submit(self, *arguments: Any, **keywords: Any) -> concurrent.futures.Future[Any]:
        """Start a task, and return a future that ignores ``cancel``."""
        future = super().submit(*arguments, **keywords)
        vars(future)["cancel"] = lambda: False
        return future

    def drop_unsent(self) -> None:
        """Give up the tasks that are still on their way to workers which have ended.

        Before 3.11.5, Python waits for ever to send a large one.
        """
        if sys.version_info[:3] < (3, 11, 5):
            vars(self)["_call_queue"]._reader.close()


def _end_with_parent() -> None:
    """Make this worker process end as soon as its parent does, even if that is killed outright."""

    def wait_and_exit() -> None:
        """Wait for the parent to end, and then drop whatever the worker is doing."""
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=wait_and_exit, daemon=True).start()


@contextlib.contextmanager
def _without_logged_errors() -> Iterator[None]:
    """Silence logging within the block. Dask logs a lost connection with pages of tracebacks."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(before)


def _usable_workers(requested: int) -> int:
    """Return how many of the requested worker processes to start, with a note if fewer."""
    if sys.platform != "win32" or requested <= _MAX_WINDOWS_WORKERS:
        return requested
    print(f"note: Windows allows {_MAX_WINDOWS_WORKERS} workers, so that many are used.")
    return _MAX_WINDOWS_WORKERS


def add_series_arguments(
    parser: argparse.ArgumentParser, title: str, *, optional: bool = True
) -> None:
    """Add the command-line options for a series, under the heading ``title``.

    They say that each trace has its own reference, that a pump-probe map must be regridded, that
    similar traces may share their work, and which workers to use. If ``optional`` is true, the
    command also takes a single scan, and gets the flag ``--series``.
    """
    group = parser.add_argument_group(title)
    if optional:
        group.add_argument(
            "--series", action="store_true", help="the sample's file holds a matrix or a raster"
        )
    group.add_argument(
        "--many-references", action="store_true", help="the reference file holds one for each trace"
    )
    group.add_argument(
        "--gate-scanned",
        action=argparse.BooleanOptionalAction,
        help="with --differential: the pump's delay was held against the pulse, so regrid the map",
    )
    group.add_argument(
        "--fast", action="store_true", help="let similar traces share the work of a few full fits"
    )
    add_arguments(group)


def add_arguments(parser: "argparse._ActionsContainer") -> None:
    """Add ``--workers`` and ``--scheduler``, of which only one may be given."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="use this many local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's cluster")


@contextlib.contextmanager
def running(options: argparse.Namespace, scan: object) -> Iterator[dict[str, Any]]:
    """Yield the keyword arguments with which a command processes a series.

    They are ``executor``, the workers that the options ask for, and ``checkpoint``, where finished
    parts are saved. The checkpoint lies beside the output file, and is removed if the block ends
    without error. If ``scan`` is no series, the dict is empty and options for workers are refused.
    """
    if not isinstance(scan, Series):
        if options.workers is not None or options.scheduler:
            raise InputError("--workers and --scheduler go only with a series. Leave them out.")
        if options.fast:
            raise InputError("--fast goes only with a series. Leave it out, or add --series.")
        yield {}
        return
    keeps = options.output and not options.piped
    chunks = options.output.with_name(f"{options.output.name}.chunks") if keeps else None
    with executor(options) as pool:
        yield {"executor": pool, "checkpoint": chunks}
    if chunks:
        discard(chunks)


@contextlib.contextmanager
def executor(options: argparse.Namespace) -> Iterator[concurrent.futures.Executor | None]:
    """Yield the Dask cluster or the local processes that the options ask for, or else None."""
    if options.scheduler:
        distributed = optional_module("distributed", "dask", "--scheduler")
        try:
            client = distributed.Client(options.scheduler, timeout=_CONNECT_SECONDS)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {options.scheduler} ({error}). Check the "
                "address."
            ) from error
        # The executor is not shut down, since that would wait for a cluster that may be gone.
        with _without_logged_errors(), client:
            yield client.get_executor()
    elif options.workers is None or whole_number(options.workers, "--workers", 1) == 1:
        yield None
    elif options.workers > _MAX_WORKERS:
        raise InputError(f"--workers is at most {_MAX_WORKERS}. Use about one for each core.")
    else:
        # Forking a process that has threads can deadlock.
        context = multiprocessing.get_context("spawn")
        try:
            with _Pool(_usable_workers(options.workers), context, _end_with_parent) as pool:
                others = set(multiprocessing.active_children())
                try:
                    yield pool
                except BaseException:
                    # Leaving the pool would wait for work whose outcome nobody will take.
                    for worker in set(multiprocessing.active_children()) - others:
                        worker.terminate()
                    pool.drop_unsent()
                    raise
        except concurrent.futures.BrokenExecutor as error:
            raise InputError(
                "A worker process died, perhaps for want of memory. Run again with fewer workers."
            ) from error
