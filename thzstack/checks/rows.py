"""What the checks share. Each maps the rows of traces that fail it to their warning."""

from collections.abc import Callable

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.warning import WarningText

RowWarnings = dict[int, WarningText]


def warn_rows(rows: Flags, code: str, text: str | Callable[[int], str]) -> RowWarnings:
    """The same text for each marked row, or one that a function words for it."""
    return {
        row: WarningText(text if isinstance(text, str) else text(row), code)
        for row in np.flatnonzero(rows).tolist()
    }


def spoken_range(frequency: Floats, marked: Flags) -> str:
    """The marked frequencies, in words."""
    chosen = frequency[marked]
    if chosen.size == 1:
        return f"{chosen[0]:.3g} THz"
    return f"{chosen.size} frequencies from {chosen[0]:.3g} to {chosen[-1]:.3g} THz"
