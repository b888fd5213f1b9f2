"""Which traces of a fitted series give values that can be used, although they have warnings.

No model meets a measurement to its noise, so a warning alone does not make a value meaningless. A
trace's values can be used if their errors allow for its warnings, and still say something.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from thzstack.arrays import Flags, Floats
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
# A model that misses more of the sample's effect is another sample's. Sensible fits of measured
# traces miss by up to 17 %.
_MAX_USABLE_MISFIT = 0.2


def errors_hold(warnings: Iterable[WarningText]) -> bool:
    """True if a fit's errors allow for the causes of all its warnings."""
    return all(
        warning.code in _COUNTED_IN_ERRORS
        and warning.details.get("fraction_of_effect", 0.0) <= _MAX_USABLE_MISFIT
        for warning in warnings
    )


def informative_rows(parameters: Sequence[Parameter], values: Floats, errors: Floats) -> Flags:
    """Mark the traces in which the error of every one of these parameters is within its tolerance.

    The arrays are (traces, parameters). A value that is small for its series is judged by the
    series' median, since "zero, within a small error" is a result too.
    """
    if not parameters:
        return np.ones(len(values), bool)
    fractions, floors = np.transpose([parameter.tolerance for parameter in parameters])
    sizes = np.abs(values)
    # A value that the data leave loose may be of any size, and must not set the scale.
    is_determined = errors <= np.maximum(fractions * sizes, floors)
    determined = [column[chosen] for column, chosen in zip(sizes.T, is_determined.T, strict=True)]
    typical = np.array([np.median(column) if column.size else 0.0 for column in determined])
    return np.asarray((is_determined | (errors <= fractions * typical)).all(axis=1))
