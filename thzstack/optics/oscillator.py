"""The damped oscillator, from which causal permittivities are built."""

import numpy as np

from thzstack.arrays import Complexes, Floats


def oscillator(
    frequency: Floats, centre: Floats | float, width: Floats | float, weight: Floats | float
) -> Complexes:
    """Return Lorentz's susceptibility, weight / (centre² − f² − i · width · f).

    The weight is in THz², and the other arguments are in THz. A centre of zero gives Drude's term.
    """
    return np.asarray(weight / (centre**2 - frequency**2 - 1j * width * frequency))
