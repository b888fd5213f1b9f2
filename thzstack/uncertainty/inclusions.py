"""From a mixture's index and its errors to those of its unknown inclusion."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.optics.fresnel import wavenumber
from thzstack.sample.dilution import Mixing
from thzstack.uncertainty.budget import Budget, Shifts
from thzstack.uncertainty.condensed import ARRAY_NAMES, expand, standard_deviations


@np.errstate(all="ignore")  # a point without a root has no finite error
def inclusion_budget(budget: Budget, slope: Complexes) -> Budget:
    """Convert the error budget of a mixture's index to that of its inclusion's.

    ``slope`` is the derivative of the inclusion's index by the mixture's. Unlike that of a derived
    quantity, it keeps how each source changes the layer's thickness.
    """
    parts = [
        attrs.evolve(part, values=part.values * slope)
        if isinstance(part, Shifts)
        else part.derived(slope, 0.0)
        for part in budget.parts
    ]
    return Budget(budget.shape, parts)


@np.errstate(all="ignore")
def inclusion_fields(
    fields: Mapping[str, Any], mixing: Mixing, frequency: Floats
) -> dict[str, Any]:
    """Return the fields of a result with the inclusion's numbers in place of the mixture's.

    Those are the "root", its errors, and any "absorption_limit". The errors are a "signed_budget"
    for one trace, or the condensed arrays of a series. ``frequency`` is in THz.
    """
    if mixing.mixture is None:
        return dict(fields)
    root, slope = mixing.inclusion_index(fields["root"]), mixing.slope(fields["root"])
    of_mixture = fields.get("signed_budget") or expand(
        {name: fields.get(name) for name in ARRAY_NAMES}
    )
    budget = inclusion_budget(of_mixture, slope)
    stated, total = budget.stated.variance(), budget.variance()
    new: dict[str, Any] = standard_deviations(stated, total) | {
        "root": root,
        "correlation": stated.correlation,
        "total_correlation": total.correlation,
    }
    for name in fields.keys() & {"point_std", "independent_std", "thickness_shift"}:
        new[name] = fields[name] * (slope if np.iscomplexobj(fields[name]) else np.abs(slope))
    if "absorption_limit" in fields:
        limit = fields["absorption_limit"]
        new["absorption_limit"] = inclusion_limit(limit, fields["root"], mixing, frequency)
    new = {name: new[name].astype(fields[name].dtype) for name in new.keys() & fields.keys()}
    return {**fields, **new} | ({"signed_budget": budget} if "signed_budget" in fields else {})


@np.errstate(all="ignore")
def inclusion_limit(limit: Floats, root: Complexes, mixing: Mixing, frequency: Floats) -> Floats:
    """Return the largest measurable absorption of a mixture's inclusion, in 1/cm, to first order.

    ``limit`` is that of the mixture, whose index is ``root`` at ``frequency`` in THz.
    """
    if mixing.mixture is None:
        return limit
    per_k = 2e4 * wavenumber(frequency)  # the absorption 2 k ω / c, from 1/um to 1/cm
    room = np.abs(mixing.slope(root)) * (limit - per_k * root.imag)
    return np.asarray(per_k * mixing.inclusion_index(root).imag + room)
