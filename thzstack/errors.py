"""The error that thzstack raises, and helpers that word it."""

import contextlib
import difflib
import importlib
import os
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

PathLike = str | os.PathLike[str]


class InputError(ValueError):
    """A mistake in a file, a stack or an argument. The message gives the cause and the remedy."""


class MissingFileError(InputError, FileNotFoundError):
    """A path that leads nowhere; either base class catches it."""


class OutOfMemoryError(InputError, MemoryError):
    """Work that does not fit in the memory; either base class catches it."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known word nearest to a misspelt ``word``.

    If none is near, the sentence lists all the known words.
    """
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {', '.join(map(repr, by_folded.values()))}."


def choice(value: object, known: Iterable[str], what: str) -> str:
    """Return the known word that ``value`` spells in any letter case, or raise InputError.

    ``what`` names the kind of word in the message, such as "polarization".
    """
    by_folded = {name.casefold(): name for name in known}
    word = str(value).strip().casefold()
    if word not in by_folded:
        raise InputError(f"Unknown {what} {value!r}. {suggestion(word, by_folded.values())}")
    return by_folded[word]


def expect(value: object, kind: type, name: str) -> None:
    """Refuse a value that is not of that type; ``name`` is what the message calls it."""
    if not isinstance(value, kind):
        is_class = isinstance(value, type) and issubclass(value, kind)
        advice = " Call the class, with brackets after its name." if is_class else ""
        raise InputError(f"{name} must be a {kind.__name__}, not {value!r}.{advice}")


def checked_table(
    table: object, known: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    """Return a mapping of the user's settings as a dict, after checking its keys.

    InputError is raised if ``table`` is not a mapping, has a key that is not in ``known``, or lacks
    one of the ``required`` keys.
    """
    known = list(known)
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table with keys such as {known[0]}, not {table!r}.")
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {key!r}. {suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"the key {key!r} is missing. Add it.")
    return dict(table)


def optional_module(name: str, extra: str, purpose: str) -> ModuleType:
    """Import the module ``name``, or raise an InputError that says how to install it.

    ``extra`` is the pip extra of thzstack that provides the module. ``purpose`` names the feature
    that needs it, and starts the message.
    """
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {name}, which is not installed. "
            f'In your clone of thzstack, run: pip install ".[{extra}]"'
        ) from error


@contextlib.contextmanager
def located(origin: object) -> Iterator[None]:
    """Put ``origin``, such as a file's name, in front of any input error raised within."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{origin}: {error}") from error.__cause__


@contextlib.contextmanager
def enough_memory(remedy: str) -> Iterator[None]:
    """Add ``remedy`` to a ``MemoryError`` raised within, unless an inner step has given its own."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(f"The memory ran out. {remedy}") from error
