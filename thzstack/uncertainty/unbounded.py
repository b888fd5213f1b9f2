"""Values that neither the data nor a prior hold, and which so have no error to report.

A fit adds a ridge 1 / span² to the precision of every value without a prior, to keep its matrix
invertible. An error that comes from that ridge only repeats the span.
"""

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.solvers.parameters import Parameters
from thzstack.uncertainty.estimate import Estimate

# An error is the ridge's if that gives over this fraction of its variance.
_FROM_RIDGE = 0.5
# A ridge of this many times a value adds nothing to what any data say of it.
_SPAN_OVER_VALUE = 10.0


def with_spans_beyond(parameters: Parameters, values: Floats) -> Parameters:
    """Return the parameters with a wider span for each that has run past its own.

    Its ridge would otherwise fix it to a small fraction of its value, and with it all that trades
    off against it. ``values`` is (measurements, parameters).
    """
    for column, largest in enumerate(np.abs(values).max(axis=0).tolist()):
        item, wider = parameters.items[column], _SPAN_OVER_VALUE * largest
        if item.user_value is not None and not item.user_value.has_scale and not item.searched:
            is_too_narrow = wider > item.span  # which only follows from where the user started it
        else:
            is_too_narrow = largest > item.span and item.low >= 0 and item.high == np.inf
        if is_too_narrow:
            parameters = parameters.changed([column], span=wider)
    return parameters


def reported_std(estimate: Estimate, std: Floats) -> Floats:
    """Return the errors ``std``, with infinity for values the data do not constrain.

    ``std`` is (measurements, parameters).
    """
    return np.where(unbounded_values(estimate), np.inf, std)


def unbounded_values(estimate: Estimate) -> Flags:
    """Mark the values that neither the data nor a prior hold, as (measurements, parameters).

    A fit adds a weak regularising term (a ridge) to keep its matrix invertible. A value counts as
    unbounded if that term gives over half of its variance. So does a value which trades off against
    an unbounded one, or is tied to one.
    """
    parameters, posterior = estimate.parameters, estimate.posterior
    fitted = parameters.fitted[: posterior.shape[-1]]  # any tied parameters follow these
    has_no_prior = np.isinf(parameters.column("std")[fitted])
    from_ridge = posterior**2 @ (has_no_prior / parameters.column("span")[fitted] ** 2)
    is_unbounded = np.zeros(estimate.values.shape, bool)
    is_unbounded[:, fitted] = from_ridge > _FROM_RIDGE * np.einsum("rii->ri", posterior)
    # A tied value is unbounded if it follows one that is.
    tied = parameters.fitted[fitted.size :]
    if tied.size and is_unbounded.any():
        follows = estimate.budget.correlation()[:, tied] ** 2 > _FROM_RIDGE
        is_unbounded[:, tied] = (follows & is_unbounded[:, None]).any(axis=2)
    return is_unbounded
