"""Which traces of a fitted series give values that can be used, although they have warnings.

No model meets a measurement to its noise, so a warning alone does not make a value meaningless. A
trace's values can be used if their errors allow for its warnings, and still say something.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from thzstack.arrays import Flags, Floats
from thzstack.checks.residuals import MAX_USABLE_MISFIT
from thzstack.significance import PLAUSIBLE, SIGNIFICANT
from thzstack.solvers.parameters import Parameter
from thzstack.warning import WarningText

# The warnings whose causes are counted in the errors.
_COUNTED_IN_ERRORS = frozenset(
    {
        "model-misses",
        "parameter-undetermined",
        "line-still-rings",
        "echo-mismatch",
        "assumed-doubt",
    }
)


def errors_hold(warnings: Iterable[WarningText]) -> bool:
    """True if a fit's error bars can be trusted despite these warnings.

    Each warning must be of a kind whose cause is included in the errors, and any misfit that it
    reports must be small beside the measured effect.
    """
    return all(
        warning.code in _COUNTED_IN_ERRORS
        and warning.details.get("fraction_of_effect", 0.0) <= MAX_USABLE_MISFIT
        for warning in warnings
    )


def informative_rows(parameters: Sequence[Parameter], values: Floats, errors: Floats) -> Flags:
    """Mark the traces of a series whose fit says something about each of these parameters.

    ``values`` and ``errors`` are (traces, parameters). A value that just misses its parameter's
    ``tolerance`` gets a warning, but is not meaningless. For most parameters that warning comes
    within three standard deviations of zero, and the value says nothing only within two. An error
    that would do for the series' median magnitude passes too, since "zero, within a small error" is
    also a result.
    """
    if not parameters:
        return np.ones(len(values), bool)
    fractions, floors = np.transpose([parameter.tolerance for parameter in parameters])
    sizes = np.abs(values)
    # A value that the data leave loose may be of any size, and must not set the scale.
    is_determined = errors <= np.maximum(fractions * sizes, floors)
    determined = [column[chosen] for column, chosen in zip(sizes.T, is_determined.T, strict=True)]
    typical = np.array([np.median(column) if column.size else 0.0 for column in determined])
    tolerated = np.maximum(fractions * np.maximum(sizes, typical), floors)
    return np.asarray((PLAUSIBLE * errors <= SIGNIFICANT * tolerated).all(axis=1))
