"""A process for one tab's long work, so that the page stays alive and the work can be stopped."""

import asyncio
import contextlib
import multiprocessing
import signal
import threading
import traceback
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from tqdm import tqdm

from thzstack.app.order import Order
from thzstack.app.studies import Outcome, Report, run_study
from thzstack.errors import InputError

# Too short a wait for anyone to notice.
_UNNOTICED_SECONDS = 0.03


class StoppedError(Exception):
    """The work was stopped, or other work took its place."""


def unexpected(error: Exception) -> InputError:
    """Print the traceback of a bug in thzstack, and return an InputError for the page to show."""
    traceback.print_exception(error)
    return InputError(
        f"That failed in an unforeseen way ({error!r:.200}). The terminal has the details; "
        "please report them."
    )


def _serve(pipe: Connection) -> None:
    """In the worker's process, run each study that arrives, and send its progress and outcome."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the server, which ends this
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed process leaks
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            name, order = pipe.recv()
            try:
                pipe.send(run_study(name, order, lambda *progress: pipe.send(progress)))
            except (InputError, ConnectionError) as error:
                pipe.send(InputError(str(error)))
            except Exception as error:
                pipe.send(unexpected(error))


class Worker:
    """A process that runs one study at a time. ``busy`` says whether one is under way."""

    def __init__(self) -> None:
        self._running: tuple[BaseProcess, Connection] | None = None
        self.busy = False

    def start(self) -> Connection:
        """Start the process unless it runs, and return the pipe to it.

        That takes a second or two, so it can be done ahead of need.
        """
        if self._running is None or not self._running[0].is_alive():
            context = multiprocessing.get_context("spawn")  # a fork would copy held locks
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=[theirs], daemon=True)
            process.start()
            theirs.close()
            self._running = process, ours
        return self._running[1]

    def stop(self) -> None:
        """Kill the process. Whoever waits for its study gets a StoppedError."""
        if self._running is not None:
            process, pipe = self._running
            process.kill()
            process.join()
            pipe.close()
        self._running, self.busy = None, False

    async def run(self, name: str, order: Order, report: Report) -> Outcome:
        """Return the outcome of the study of this name. Any work under way is stopped first."""
        if self.busy:
            self.stop()
        pipe, self.busy = self.start(), True
        try:
            pipe.send((name, order))
            answer = await _next_message(pipe)
            while isinstance(answer, tuple):
                report(*answer)
                answer = await _next_message(pipe)
        except (EOFError, OSError) as error:
            self.stop()
            raise InputError(
                "The work ended early, perhaps for lack of memory. Try a larger step, a narrower "
                "band or a shorter window."
            ) from error
        self.busy = False
        if isinstance(answer, InputError):
            raise answer
        return answer


async def _next_message(pipe: Connection) -> Outcome | InputError | tuple[str, float | None]:
    """Wait for the worker's next message: an outcome, an error, or a report of its progress."""
    while not pipe.closed:
        if pipe.poll():
            answer: Outcome | InputError | tuple[str, float | None] = pipe.recv()
            return answer
        await asyncio.sleep(_UNNOTICED_SECONDS)
    raise StoppedError
