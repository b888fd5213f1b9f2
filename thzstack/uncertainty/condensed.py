"""A budget condensed into a few arrays, as a series or an image keeps it.

An image has no room for every source's shift at every pixel. The covariance of n and k, and their
shift with the unknown's thickness, are all that a derived quantity needs at one frequency.
Smoothing also needs each point's own error, and how much of that averages out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thzstack.sample.multilayer import Multilayer, unknown_slabs
from thzstack.uncertainty.budget import Budget, Part, Scatter, Shifts, Variance
from thzstack.uncertainty.smoothing import PointErrors

#: The standard deviations of the root's two parts: from what is stated, and in total.
STD_NAMES = ("real_std", "imag_std", "real_total", "imag_total")
_CORRELATION_TYPES = {"correlation": np.float32, "total_correlation": np.float32}
# One standard deviation of the unknown's thickness: the root's shift, and the fraction itself.
_THICKNESS_TYPES = {"thickness_shift": complex, "thickness_fraction": float}
#: The fields of ``PointErrors``, in their order.
POINT_ERROR_NAMES = ("point_std", "independent_std", "noise_resolution")
_POINT_ERROR_TYPES = dict.fromkeys(POINT_ERROR_NAMES, np.float32)
#: Every array that a condensed budget may have.
ARRAY_NAMES = (*STD_NAMES, *_CORRELATION_TYPES, *_THICKNESS_TYPES, *_POINT_ERROR_TYPES)


def array_types(stack: Multilayer) -> dict[str, type]:
    """Return the name and type of each array that holds the errors of a series.

    They are standard deviations, correlations, and the errors that smoothing needs. If
    the stack's unknown layer has an uncertain thickness, two more hold its relative uncertainty and
    the shift that this causes in the index.
    """
    types: dict[str, type] = {**dict.fromkeys(STD_NAMES, float), **_CORRELATION_TYPES}
    types |= _POINT_ERROR_TYPES
    if any(layer.thickness_std for layer in unknown_slabs(stack)):
        types |= _THICKNESS_TYPES
    return types


def standard_deviations(stated: Variance, total: Variance) -> dict[str, NDArray[Any]]:
    """Return the standard deviations of a complex result's two parts, by name.

    ``stated`` is the variance from noise and the uncertainties that the user gave; it yields
    "real_std" and "imag_std". ``total`` is that from all sources, and yields "real_total" and
    "imag_total".
    """
    stds = stated.real_std, stated.imag_std, total.real_std, total.imag_std
    return dict(zip(STD_NAMES, stds, strict=True))


def point_error_arrays(errors: PointErrors) -> dict[str, NDArray[Any]]:
    """Return the points' own errors as the arrays that a result keeps, by name."""
    return {
        name: array.astype(np.float32)
        for name, array in zip(POINT_ERROR_NAMES, errors, strict=True)
    }


def condense(
    budget: Budget,
    stated: Variance,
    total: Variance,
    point_errors: PointErrors,
    stack: Multilayer,
) -> dict[str, NDArray[Any]]:
    """Return an error budget reduced to the few arrays that a series' result keeps.

    They are the standard deviations of the real and the imaginary part and their correlation, by
    name. These are given both for ``stated``, the variance from noise and the user's uncertainties,
    and for ``total``, that from all sources. The ``point_errors``, which smoothing needs,
    are kept too. If the unknown layer of ``stack`` has an uncertain thickness, its
    relative uncertainty and the shift that this causes are added.
    """
    arrays = standard_deviations(stated, total) | point_error_arrays(point_errors)
    arrays["correlation"] = stated.correlation.astype(np.float32)
    arrays["total_correlation"] = total.correlation.astype(np.float32)
    if "thickness_shift" not in array_types(stack):
        return arrays
    # Several layers of the unknown act as one whose thickness is their sum.
    covariance, variance = np.zeros(budget.shape, complex), np.zeros(budget.shape)
    for part in budget.stated.shifts:
        if part.thickness is not None:
            covariance += (part.values * part.thickness).sum(axis=0)
            variance += np.square(part.thickness).sum(axis=0)
    fraction = np.sqrt(variance)
    arrays["thickness_shift"] = covariance / np.where(fraction > 0, fraction, np.inf)
    arrays["thickness_fraction"] = fraction
    return arrays


@np.errstate(invalid="ignore")  # an error may be infinite
def expand(arrays: Mapping[str, Any]) -> Budget:
    """Return an error budget rebuilt from the arrays that :func:`condense` gives.

    An array that is None counts as zero, since an older file has only the standard deviations.
    """
    stated = _variance(arrays["real_std"], arrays["imag_std"], arrays["correlation"])
    total = _variance(arrays["real_total"], arrays["imag_total"], arrays["total_correlation"])
    parts: list[Part] = [Scatter("what is assumed", False, total - stated)]
    if arrays["thickness_shift"] is not None:
        shifts = Shifts(
            "thickness", True, arrays["thickness_shift"][None], arrays["thickness_fraction"][None]
        )
        parts.append(shifts)
        stated = stated - shifts.variance
    return Budget(stated.real.shape, [Scatter("noise and stated", True, stated), *parts])


def _variance(real_std: Any, imag_std: Any, correlation: Any) -> Variance:
    cross = np.zeros(()) if correlation is None else correlation * real_std * imag_std
    return Variance(real_std**2, imag_std**2, cross)
