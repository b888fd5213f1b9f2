"""Independent tasks, run here or on any executor, with a progress bar."""

import concurrent.futures
import contextlib
import functools
import itertools
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.solvers.progress import count_step, has_viewer, stop_counting

Key = TypeVar("Key")
Answer = TypeVar("Answer")

#: Enough to keep many workers busy, and few enough that the tasks' data does not pile up.
_MAX_PENDING = 64
#: More threads would mostly wait for the interpreter's lock.
_MAX_THREADS = 4
#: Just under the largest array by which glibc's allocator is guided.
_KEPT_BYTES = 31 << 20
#: While no task ends, a cluster is checked this often for whether it is still there.
_POLL_SECONDS = 1.0


def progress_bar(total: int, unit: str, *, shown: bool, done: int = 0) -> Any:
    """Return a tqdm progress bar, which appears once the work has taken a second.

    It counts ``total`` items called ``unit``, of which ``done`` are finished already. It never
    appears unless ``shown`` is set and the output is a terminal or a notebook.
    """
    from tqdm import tqdm

    stop_counting()
    shown = shown and has_viewer()
    return tqdm(total=total, initial=done, unit=unit, disable=not shown, delay=1.0, leave=False)


@contextlib.contextmanager
def on_all_cores(
    executor: concurrent.futures.Executor | None, tasks: int
) -> Iterator[concurrent.futures.Executor | None]:
    """Yield the user's executor, or else a thread for each core, or None if one thread will do.

    Threads help because numpy lets them run at once. No more are started than there are ``tasks``.
    """
    if executor is not None or (threads := min(usable_cores(), tasks)) < 2:
        yield executor
        return
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        yield pool


@functools.lru_cache(maxsize=1)
def _thread_pool_controller(_modules: int) -> Any:
    """Return threadpoolctl's controller of the loaded BLAS and OpenMP libraries.

    Finding them takes as long as fitting a few traces, so the controller is cached. Only an import
    can add a library, so ``_modules``, the count of imported modules, is the cache's key.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _limit_to_one_thread() -> Any:
    """Limit BLAS and OpenMP to one thread, and return the object that can lift the limit."""
    return _thread_pool_controller(len(sys.modules)).limit(limits=1)


@attrs.define
class _BlasLimit:
    """One BLAS thread in the whole process, from the first task's start to the last one's end.

    threadpoolctl lets only the thread that set such a limit lift it, so one is kept for that.
    """

    _lock: threading.Lock = attrs.Factory(threading.Lock)
    _running: int = 0
    _lifting: contextlib.ExitStack = attrs.Factory(contextlib.ExitStack)

    def __enter__(self) -> None:
        """Count a task as running, and for the first one limit BLAS to one thread."""
        with self._lock:
            if not self._running:
                keeper = self._lifting.enter_context(concurrent.futures.ThreadPoolExecutor(1))
                limits = keeper.submit(_limit_to_one_thread).result()
                self._lifting.callback(keeper.submit, limits.restore_original_limits)
            self._running += 1

    def __exit__(self, *_: object) -> None:
        """Count a task as ended, and after the last one lift BLAS's one-thread limit."""
        with self._lock:
            self._running -= 1
            if not self._running:
                self._lifting.close()


_ONE_BLAS_THREAD = _BlasLimit()


def _in_worker(function: Callable[..., Answer], *arguments: Any) -> Answer:
    """Return the function's result, computed with BLAS and OpenMP limited to one thread.

    More threads would only fight the other workers for the cores. OpenMP keeps a limit for each
    thread, so it is set again in every call.
    """
    with _ONE_BLAS_THREAD, _limit_to_one_thread():
        return function(*arguments)


def keep_freed_memory() -> None:
    """Have the memory that one block of traces frees kept for the next, and not handed back.

    glibc hands back all but twice the largest array that it has yet freed, and each page of that
    then costs a fault when it is used again: a third of a fast image's time. The array that is
    freed here is never written to, so it costs nothing, on any system.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def usable_cores() -> int:
    """Return how many threads to use: one for each core that this process may have, up to four."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


def run_tasks(
    function: Callable[..., Answer],
    tasks: Iterable[tuple[Key, tuple[Any, ...]]],
    executor: concurrent.futures.Executor | None,
) -> Iterator[tuple[Key, Answer]]:
    """Yield each task's key and the function's outcome, in the order in which they finish.

    A task is a key and the function's arguments. Without an executor they run here, one by one.
    """
    if executor is None:
        yield from ((key, function(*arguments)) for key, arguments in tasks)
        return
    if not isinstance(executor, concurrent.futures.Executor):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    try:
        yield from _run_on_executor(function, tasks, executor)
    except Exception as error:
        is_from_dask = type(error).__module__.startswith("distributed.")
        if not (is_from_dask or isinstance(error, concurrent.futures.CancelledError)):
            raise
        raise InputError(
            "The cluster or its workers went away before the work was done "
            f"({type(error).__name__}). Start them again and repeat the run, which resumes from "
            "its checkpoint if it has one."
        ) from error


def map_on_cores(
    function: Callable[[Key], Answer], items: Sequence[Key], *, threaded: bool
) -> list[Answer]:
    """Return the function's outcome for each item in turn, using all cores if ``threaded``."""
    tasks = ((number, (item,)) for number, item in enumerate(items))
    outcomes = {}
    with on_all_cores(None, len(items) if threaded else 0) as pool:
        for number, outcome in run_tasks(function, tasks, pool):
            count_step()  # since the threads count none of their own
            outcomes[number] = outcome
    return [outcomes[number] for number in range(len(items))]


def _has_lost_its_cluster(executor: concurrent.futures.Executor) -> bool:
    """True for a Dask executor whose client has closed.

    A task whose result was on its way at that moment is never reported as ended.
    """
    client = getattr(executor, "_client", None)
    return getattr(client, "status", None) in ("closing", "closed")


def _run_on_executor(
    function: Callable[..., Answer],
    tasks: Iterable[tuple[Key, tuple[Any, ...]]],
    executor: concurrent.futures.Executor,
) -> Iterator[tuple[Key, Answer]]:
    """Yield each task's key and outcome as it finishes, with only a few submitted at a time."""
    waiting = iter(tasks)
    local = isinstance(executor, concurrent.futures.ThreadPoolExecutor)
    max_pending = 2 * usable_cores() if local else _MAX_PENDING
    pending: dict[concurrent.futures.Future[Answer], Key] = {}
    try:
        while True:
            for key, arguments in itertools.islice(waiting, max_pending - len(pending)):
                pending[executor.submit(_in_worker, function, *arguments)] = key
            if not pending:
                return
            done, _ = concurrent.futures.wait(pending, _POLL_SECONDS, "FIRST_COMPLETED")
            if not done and _has_lost_its_cluster(executor):
                raise concurrent.futures.CancelledError
            # Finished work is handed over before any failure is raised.
            for future in sorted(
                done, key=lambda future: future.cancelled() or future.exception() is not None
            ):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()
