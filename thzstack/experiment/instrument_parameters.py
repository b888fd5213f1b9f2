"""The parameters of the instrument: the drift between the two scans, and the beam's convergence."""

import attrs

from thzstack.instrument.instrument import MAX_CONVERGENCE, Instrument, convergence_of, spread_of
from thzstack.solvers.declarations import Component, Declaration, Increments, Quantity, by_name

#: How late the sample's trace is.
DELAY = Quantity("delay", Component.DRIFT, "ps", "delay", multiplies_trace=True, is_described=False)
#: How much too strong the sample's trace is. A change of 0.1 makes it 1.1 times as strong.
GAIN = Quantity("gain", Component.DRIFT, "", "gain", multiplies_trace=True, is_described=False)
#: The beam's rms angle to its axis.
CONVERGENCE = Quantity("convergence", Component.BEAM, "degrees", "beam", is_batched=False)
#: The beam's mean sin². The model is linear in it, and unlike an angle it can go below zero.
SPREAD = Quantity("spread", Component.BEAM, "", "beam", is_batched=False, is_described=False)

_USUAL_CONVERGENCE = 8.0  # degrees; a start at zero would have no slope
_MIN_GAIN = 1e-6  # the model holds its logarithm


def instrument_parameters(instrument: Instrument) -> dict[str, Declaration]:
    """Return, by name, the instrument's parameters that a fit may change.

    They are the delay in ps and the gain by which the sample's scan has drifted from the
    reference's, and the beam's convergence in degrees. Each comes with its uncertainty and any
    bounds.
    """
    return by_name(
        Declaration(DELAY, 0.0, std=instrument.delay_std or 0.0, span=10.0, tolerance=(0.1, 0.1)),
        Declaration(
            GAIN,
            1.0,
            low=_MIN_GAIN,
            std=instrument.gain_std or 0.0,
            span=10.0,
            tolerance=(0.1, 0.0),
        ),
        Declaration(
            CONVERGENCE,
            instrument.convergence or 0.0,
            low=0.0,
            high=MAX_CONVERGENCE,
            std=instrument.convergence_std,
            start=instrument.convergence or _USUAL_CONVERGENCE,
            scale=10.0,
            span=MAX_CONVERGENCE,
            tolerance=(1 / 3, 3.0),
            acts_by_square=True,
        ),
    )


def changed_spread(spread: float, increments: Increments) -> float:
    """Return ``spread``, the mean sin² of the beam's angles to its axis, after a fit's changes.

    ``increments`` may hold "convergence", in degrees added to the beam's rms angle, and "spread",
    which is added to the result.
    """
    wider, more = increments.get(CONVERGENCE.name, 0.0), increments.get(SPREAD.name, 0.0)
    if not (wider or more):
        return spread
    return float(spread_of(convergence_of(spread) + wider) + more)


def changed_instrument(instrument: Instrument, increments: Increments) -> Instrument:
    """Return the instrument with a fit's change to the beam's convergence angle.

    ``increments`` maps parameters' names to their changes, with "convergence" in degrees. The new
    angle is kept within its allowed range. If that change is absent or zero, the instrument is
    returned as it is.
    """
    if not increments.get(CONVERGENCE.name):
        return instrument
    spread = changed_spread(spread_of(instrument.convergence), increments)
    return attrs.evolve(instrument, convergence=min(convergence_of(spread), MAX_CONVERGENCE))
