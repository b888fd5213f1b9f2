"""What the coordinates of a series say about its traces."""

import numpy as np

from thzstack.arrays import Floats


def only_counts(name: str, values: Floats) -> bool:
    """True if an axis is the default one, which only numbers the traces from zero."""
    return name.startswith("index") and np.array_equal(values, range(values.size))
