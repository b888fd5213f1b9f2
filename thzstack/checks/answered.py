"""The readers' warnings that a fit answers, by the stacks or the band that it is given."""

from collections.abc import Sequence

import numpy as np

from thzstack.echoes.stack_pair import StackPair
from thzstack.sample.materials import Constant, Tabulated
from thzstack.sample.multilayer import slabs_of
from thzstack.warning import WarningText


def is_answered(warning: WarningText, stacks: StackPair, tables: Sequence[Tabulated]) -> bool:
    """True if the stacks, or their band, do what a reader's warning has asked for.

    ``tables`` are the tabulated materials in those stacks.
    """
    if warning.code == "reference-not-empty":
        return any(layer.index != Constant(1.0) for layer in slabs_of(stacks.reference))
    if warning.code == "material-rows-interpolated" and "frequencies" in warning.details:
        return not any(
            _gaps_meet_band(table, warning.details["frequencies"], stacks.band)
            for table in tables
            if warning in table.warnings
        )
    return False


def _gaps_meet_band(table: Tabulated, missing: Sequence[float], band: tuple[float, float]) -> bool:
    """True if the band meets a gap that a table has for lack of the ``missing`` frequencies."""
    next_row = np.searchsorted(table.frequency, missing)
    starts, ends = table.frequency.take([next_row - 1, next_row], mode="clip")
    return bool(np.any((starts < band[1]) & (ends > band[0])))
