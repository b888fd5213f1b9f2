"""Mistakes that raise a warning, each with the way to follow its advice."""

from collections.abc import Callable
from typing import NamedTuple


class Case(NamedTuple):
    code: str
    words: str
    attempt: Callable


CASES = []


def advice(code, words):
    """Register a function that makes the mistake, or with ``follows`` does as ``words`` say.

    It runs in an empty folder, and returns something that has ``warnings``.
    """

    def register(attempt):
        CASES.append(Case(code, words, attempt))
        return attempt

    return register
