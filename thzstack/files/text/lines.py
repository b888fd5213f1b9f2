"""The lines of a text, cut out only when they are asked for.

Making a million strings at once costs a third as much as parsing their numbers.
"""

from collections.abc import Sequence
from typing import overload

import numpy as np


class TextLines(Sequence[str]):
    """The lines of a text, like ``text.split("\\n")``, each made only when it is asked for."""

    def __init__(self, text: str) -> None:
        """Find where each line of the text ends."""
        self._text = text
        one_byte_each = np.frombuffer(text.encode("latin-1", "replace"), np.uint8)
        self._breaks = np.r_[-1, np.flatnonzero(one_byte_each == ord("\n")), len(text)]

    def __len__(self) -> int:
        return len(self._breaks) - 1

    @overload
    def __getitem__(self, index: int) -> str: ...

    @overload
    def __getitem__(self, index: slice) -> list[str]: ...

    def __getitem__(self, index: int | slice) -> str | list[str]:
        """Return one line, or a list of them for a slice."""
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self.block(chosen, chosen + 1)
        if chosen and chosen.step == 1:
            return self.block(chosen.start, chosen.stop).split("\n")
        return [self[line] for line in chosen]

    def block(self, start: int, stop: int) -> str:
        """Return the lines from ``start`` to before ``stop`` as one text."""
        return self._text[self._breaks[start] + 1 : self._breaks[stop]]
