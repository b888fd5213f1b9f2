"""The note that a fitted material rests on a thickness which was stated with no error.

A pulse's delay measures (n − 1) d. Unless an echo checks d, a wrong one changes n and leaves no
residual, so neither the errors nor any warning can show it.
"""

from collections.abc import Iterator

import numpy as np

from thzstack.experiment.changes import Address, positions_varied
from thzstack.regression.single import FinishedFit
from thzstack.sample.layer import THICKNESS
from thzstack.solvers.declarations import Component
from thzstack.solvers.objective import total
from thzstack.solvers.parameters import Parameter, Role

# A nominal thickness is seldom better than this fraction.
_NOMINAL_TOLERANCE = 0.01


def exact_thickness_notes(fit: FinishedFit) -> Iterator[str]:
    """Yield a note for each layer of a fitted material whose unchecked thickness matters.

    It matters if a nominal thickness' tolerance would move a free value by more than its total
    error. Only a fit of whole traces, with no unknown in any stack, gets such notes.
    """
    experiments, estimate = fit.specification.experiments, fit.estimate
    if len(fit.objectives) < len(experiments):
        return
    parameters = fit.objectives[0].parameters
    free = parameters.having(Role.FREE)
    of_material = positions_varied(
        (parameters.items[column] for column in free), Component.MATERIAL
    )
    # A layer whose echo is matched has a parameter for its thickness too, and that echo checks it.
    unchecked = {position.whole_medium for position in of_material}.difference(
        positions_varied(parameters.with_tied, THICKNESS)
    )
    moves_by_layer: dict[str, dict[Address, float]] = {}
    for experiment in experiments:
        for position, layer in experiment.layers():
            if position in unchecked:
                moves = moves_by_layer.setdefault(layer.name, {})
                moves[Address(position, THICKNESS)] = _NOMINAL_TOLERANCE * layer.thickness
    for name, moves in moves_by_layer.items():
        thicker = parameters.extended([Parameter("a thicker layer", moves, scale=100.0)])
        values = np.c_[estimate.values[:, : len(parameters)], 0.0]
        objective = total([one.with_parameters(thicker) for one in fit.objectives])
        slope = objective.linearised(values, np.zeros(1, int), np.array([len(parameters)]))[:, 1]
        with np.errstate(all="ignore"):
            shifts = np.nan_to_num(
                np.abs(estimate.shift_by(slope)[0, free]) / estimate.total_std[0, free]
            )
        if shifts.max() > 1:
            most_moved = parameters.names[free[shifts.argmax()]]
            errors = float(f"{shifts.max():.2g}")
            yield (
                f"The thickness of layer {name!r} was taken as exact. An error of "
                f"{_NOMINAL_TOLERANCE:.0%} in it would move {most_moved} by {errors:g} times its "
                "total error. If it is not known far better, give the layer a thickness_std."
            )
