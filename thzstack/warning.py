"""Warnings: text with a stable code and its numbers, and how they reach the user."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

UNKNOWN_CODE = "unknown"

#: The numbers and names in a warning's text. Each is a number, a text, a flag or a tuple of those.
Details = Mapping[str, Any]


class WarningText(str):
    """A warning, as a ``str`` that also has a ``code`` and ``details``.

    The wording may improve from release to release, so a program tests the code and takes any
    number from the details.

    Parameters
    ----------
    text
        The cause and the remedy.
    code
        The kind of warning, such as ``"echo-mismatch"``. The page on warnings lists them all.
    details
        The numbers and names in the text, unrounded, in um, ps and THz. It is read-only.

    Examples
    --------
    >>> import thzstack as ts
    >>> warning = ts.WarningText("The lid was open for 3 s.", "open-lid", {"seconds": 3})
    >>> warning.code, warning.details["seconds"], warning.upper()
    ('open-lid', 3, 'THE LID WAS OPEN FOR 3 S.')
    """

    code: str
    _details: dict[str, Any]

    def __new__(cls, text: str, code: str = UNKNOWN_CODE, details: Details | None = None) -> Self:
        """Create a warning: a string that carries a ``code`` which names its kind.

        ``details`` holds the numbers and names that the text mentions, which are copied as built-in
        Python types. None means that there are none.
        """
        warning = super().__new__(cls, text)
        warning.code = code
        warning._details = {name: _plain(value) for name, value in (details or {}).items()}
        return warning

    @property
    def details(self) -> Details:
        """The numbers and names in the text, such as ``{"layer": "slab", "thickness": 700.2}``."""
        return MappingProxyType(self._details)


def _plain(value: Any) -> Any:
    """Convert numpy values to Python's built-in types, and lists to tuples.

    Nested lists are converted too. The result is then the same after it is saved and loaded again.
    """
    value = value.tolist() if hasattr(value, "tolist") else value
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


class ThzstackWarning(UserWarning):
    """A reason to distrust a result. The same text stands in the result's ``warnings``."""

    @property
    def code(self) -> str:
        """The kind of warning, as in :class:`WarningText`."""
        return code_of(self.args[0]) if self.args else UNKNOWN_CODE

    @property
    def details(self) -> Details:
        """The numbers and names in the text, as in :class:`WarningText`."""
        return details_of(self.args[0]) if self.args else {}


def code_of(text: str) -> str:
    """Return the code that names a warning's kind; ``UNKNOWN_CODE`` for a user's plain text."""
    return text.code if isinstance(text, WarningText) else UNKNOWN_CODE


def details_of(text: str) -> Details:
    """Return the numbers and names in a warning's text; a user's plain text has none."""
    return text.details if isinstance(text, WarningText) else {}


def as_warning(text: str) -> WarningText:
    """Return the text as a ``WarningText``, a string with a code for its kind.

    One that already is such a string is returned as it is. Any other gets ``UNKNOWN_CODE``.
    """
    return text if isinstance(text, WarningText) else WarningText(text)


def passed_on(prefix: str, warning: str, **origin: Any) -> WarningText:
    """Return a warning with ``prefix``, a few words on its source, before its text.

    It keeps the code that names its kind. The keywords ``origin`` are added to the dict of numbers
    and names that it carries.
    """
    return WarningText(prefix + warning, code_of(warning), {**details_of(warning), **origin})


def counted_warnings(warnings: Sequence[str]) -> list[str]:
    """Return a list of one phrase, such as "2 warnings", or [] if there are none."""
    return [f"{len(warnings)} warning{'s' * (len(warnings) > 1)}"] if warnings else []


def distinct(items: Iterable[str]) -> tuple[str, ...]:
    """Return the items in their order, each once."""
    return tuple(dict.fromkeys(items))


def warning_texts(items: Iterable[str]) -> tuple[WarningText, ...]:
    """Return the distinct warnings, each with a code."""
    return tuple(map(as_warning, distinct(items)))


# The filters of the warnings module belong to the whole process, so changing them is not safe
# with threads. This belongs to one thread alone.
_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collected", default=None
)


def announce(messages: Iterable[str]) -> None:
    """Issue each message as a ``ThzstackWarning``, at the user's line that called the package.

    Within :func:`collecting`, the messages are added to its list instead.
    """
    if (collected := _collected.get()) is not None:
        collected.extend(messages)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "thzstack":
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, ThzstackWarning, stacklevel=level)


def withdraw(messages: Sequence[str]) -> None:
    """Take warnings that no longer apply off the list that :func:`collecting` is gathering.

    A command then does not print them. Those that were issued in Python cannot be taken back.
    """
    if messages and (collected := _collected.get()):
        collected[:] = [message for message in collected if message not in messages]


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield a list that gathers this thread's warnings from :func:`announce`, and issue none."""
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)
