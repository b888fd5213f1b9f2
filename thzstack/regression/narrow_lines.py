"""A longer time axis for a fit whose line has become too narrow for the one that it began with.

A line of width γ rings as exp(−π γ t). What is left of that after the axis' period wraps round into
the scan. It gives χ² false minima with tiny errors, wherever the line's centre suits the modelled
frequencies. The axis was chosen for the starting values, and cannot foresee that.
"""

import math
from collections.abc import Sequence

import numpy as np

from thzstack.experiment.changes import quantity_of
from thzstack.regression.frame import MAX_MODELLED_BINS, ComparisonFrame
from thzstack.regression.search import Starts, best_and_rivals
from thzstack.regression.trace_objective import TraceObjective
from thzstack.solvers.parameters import Role
from thzstack.traces.sweep import Pair
from thzstack.uncertainty.estimate import Estimate

# A line has died away once its ringing is down to this fraction, as the last echo has on any axis.
_RINGING_DIED_AWAY = 1e-3
# Bounds the time of the second fit. False minima fade in proportion to the axis' length.
_MAX_LENGTHENING = 8


def longer_axes(
    objectives: Sequence[TraceObjective], estimate: Estimate, pair: Pair | None
) -> tuple[list[TraceObjective], Starts] | None:
    """Return the objectives on longer time axes, with starts, if a fitted line outlasts theirs.

    The result is None if no line does, in the ``estimate`` or in its rivals, or if the axes cannot
    grow. The starts are those minima, with each line as narrow as the old axes could hold at most.
    ``pair`` has the traces of a series, or is None to use each measurement's own.
    """
    frames = [one.model.frame for one in objectives if isinstance(one.model.frame, ComparisonFrame)]
    widths = [
        column
        for column, item in enumerate(estimate.parameters)
        if item.role is Role.FREE and item.unit == "THz" and "width" in quantity_of(item).name
    ]
    if not (frames and widths):
        return None
    rows, values = best_and_rivals(estimate)
    resolved_width = -math.log(_RINGING_DIED_AWAY) / (
        math.pi * min(frame.period for frame in frames)
    )
    narrowest = max(values[:, widths].min(), resolved_width / _MAX_LENGTHENING)
    affordable = MAX_MODELLED_BINS // max(frame.count for frame in frames)
    factor = min(math.ceil(resolved_width / narrowest), affordable)
    if factor < 2:
        return None
    values[:, widths] = np.maximum(values[:, widths], resolved_width)
    longer = [
        TraceObjective.of(
            one.parameters, one.model.lengthened(factor), pair or one.model.experiment.pair
        )
        for one in objectives
    ]
    return longer, (rows, values)
