"""What a delay and a gain do to a spectrum."""

import numpy as np

from thzstack.arrays import Complexes, Floats


def drift_log(
    frequency: Floats, delay: Floats | float, gain: Complexes | Floats | float = 1.0
) -> Complexes:
    """Return ln of the factor by which a delay and a gain multiply a spectrum.

    That is 2πi f delay + ln gain. The trace is ``delay`` ps late and ``gain`` times too strong,
    and ``frequency`` is in THz.
    """
    return np.asarray(2j * np.pi * frequency * delay + np.log(gain))
