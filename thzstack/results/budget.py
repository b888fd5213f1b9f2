"""The total error by its sources, and the remedy for each."""

from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Floats, frozen_floats

#: Each source's name in a budget, and how to make it smaller.
_REMEDIES = {
    "noise": "average more scans",
    "tail": "record a longer scan",
    "model": "check the indices and the order of the layers",
    "thickness": "measure the thickness better",
    "substrate": "use the same piece in both scans",
    "delay": "alternate reference and sample, and record repeats",
    "gain": "alternate reference and sample, and record repeats",
    "beam": "calibrate the convergence, or use a collimated beam",
    "azimuth": "free the crystal's axis in fit_model",
    "echo": "check the thickness with a gauge",
    "misfit": "find why the measurements differ",
    "material": "measure the known material itself, and give that index",
}


def budget_name(source: str) -> str:
    """Without what follows a colon, which tells apart independent sources of one kind."""
    return source.partition(":")[0]


@attrs.frozen
class BudgetPart:
    """One source's standard deviations of the root's two parts."""

    source: str
    real_std: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    imag_std: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)


def largest_part(sizes: Mapping[str, float]) -> str:
    """A phrase that names the largest source, with its remedy."""
    source = budget_name(max(sizes, key=lambda name: np.nan_to_num(sizes[name])))
    return f"mostly from {source}" + (f" ({_REMEDIES[source]})" if source in _REMEDIES else "")
