"""Warnings: text with a stable code, and how they reach the user."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

UNKNOWN_CODE = "unknown"


class WarningText(str):
    """A warning, as a ``str`` that also has a ``code``.

    The wording may improve from release to release, but the code stays, so test the code.

    Parameters
    ----------
    text
        The cause and the remedy.
    code
        The kind of warning, such as ``"echo-mismatch"``. The page on warnings lists them all.

    Examples
    --------
    >>> import thzstack as ts
    >>> warning = ts.WarningText("The lid was open.", "open-lid")
    >>> warning.code, warning.upper()
    ('open-lid', 'THE LID WAS OPEN.')
    """

    code: str

    def __new__(cls, text: str, code: str = UNKNOWN_CODE) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning


class ThzstackWarning(UserWarning):
    """A reason to distrust a result. The same text stands in the result's ``warnings``."""

    @property
    def code(self) -> str:
        """The kind of warning, as in :class:`WarningText`."""
        return code_of(self.args[0]) if self.args else UNKNOWN_CODE


def code_of(text: str) -> str:
    """The code of a warning, which may be a user's own plain text."""
    return text.code if isinstance(text, WarningText) else UNKNOWN_CODE


def passed_on(prefix: str, warning: str) -> WarningText:
    """The warning with its code kept, after a few words on where it came from."""
    return WarningText(prefix + warning, code_of(warning))


def counted_warnings(warnings: Sequence[str]) -> list[str]:
    """For a summary: a phrase such as "2 warnings", or nothing."""
    return [f"{len(warnings)} warning{'s' * (len(warnings) > 1)}"] if warnings else []


def distinct(items: Iterable[str]) -> tuple[str, ...]:
    """The items in their order, each once."""
    return tuple(dict.fromkeys(items))


def warning_texts(items: Iterable[str]) -> tuple[WarningText, ...]:
    """The distinct warnings, each with a code."""
    return tuple(WarningText(text, code_of(text)) for text in distinct(items))


# The filters of the warnings module belong to the whole process, so changing them is not safe
# with threads. This belongs to one thread alone.
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collected", default=None
)


def announce(messages: Iterable[str]) -> None:
    """Raise each message as a warning at the line that called the public function."""
    if (collected := _collected.get()) is not None:
        collected.extend(messages)
        return
    for message in messages:
        warnings.warn(message, ThzstackWarning, stacklevel=3)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Gather what this thread announces in a list, and raise none of it."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
