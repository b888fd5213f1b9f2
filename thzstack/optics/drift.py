"""What a delay and a gain do to a spectrum."""

import numpy as np

from thzstack.arrays import Complexes, Floats


def drift_log(
    frequency: Floats, delay: Floats | float, gain: Complexes | Floats | float = 1.0
) -> Complexes:
    """ln of the factor on a trace that is ``delay`` ps late and ``gain`` times too strong."""
    return np.asarray(2j * np.pi * frequency * delay + np.log(gain))
