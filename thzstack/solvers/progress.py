"""A counter that shows that a slow fit is still at work.

A search does not know how many steps it will take, so there is no bar to fill. The solvers count
their steps here, and the count appears once the fit has run for two seconds.
"""

import contextvars
import functools
import sys
import time
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import attrs

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

# In seconds. A quicker fit ends before anyone wonders whether it has hung.
_QUIET_TIME = 2.0


def has_viewer() -> bool:
    """True if progress would be seen: in a terminal or a notebook, and not in a log file."""
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules


@attrs.define
class _StepCounter:
    """The steps of one fit so far, and the line of tqdm that shows them once the fit is slow."""

    began: float = attrs.Factory(lambda: time.monotonic())
    steps: int = 0
    line: Any = None

    def count(self) -> None:
        """Add one step, and show the count if the fit has run for long."""
        self.steps += 1
        if self.line is not None:
            self.line.update()
        elif time.monotonic() - self.began >= _QUIET_TIME:
            from tqdm import tqdm

            layout = "Fitting: {n} steps so far (Ctrl-C stops it)"
            self.line = tqdm(initial=self.steps, bar_format=layout, leave=False)

    def close(self) -> None:
        if self.line is not None:
            self.line.close()


# Each thread has its own, so the workers of a series count nothing.
_COUNTER = contextvars.ContextVar[_StepCounter | None]("step counter", default=None)


def count_step() -> None:
    """Count one step of a solver, if the fit that is running shows its progress."""
    if counter := _COUNTER.get():
        counter.count()


def stop_counting() -> None:
    """Remove the count for the rest of the running fit, which has a progress bar of its own."""
    if counter := _COUNTER.get():
        counter.close()
        _COUNTER.set(None)


def shows_progress(fit: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Decorate a public fit, so that it shows a count of its steps when it is slow.

    It shows none if it is called with ``progress=False``. A fit within a fit adds to the count.
    """

    @functools.wraps(fit)
    def counted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        """Run the fit with a counter of its steps, unless it has one or nobody would see it."""
        if _COUNTER.get() or not (keywords.get("progress", True) and has_viewer()):
            return fit(*arguments, **keywords)
        counter = _StepCounter()
        token = _COUNTER.set(counter)
        try:
            return fit(*arguments, **keywords)
        finally:
            _COUNTER.reset(token)
            counter.close()

    return counted
