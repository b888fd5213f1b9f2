"""Gaps among the frequencies of a sweep, such as that between two bands of an analyser."""

import numpy as np

from thzstack.arrays import Flags, Floats

#: A step this many times as long as those around it is a gap, in which nothing was measured.
GAP_OVER_STEP = 6.0
# A step is compared with so many around it, among which a few gaps are outvoted.
_NEARBY_STEPS = 13


def local_steps(frequency: Floats) -> Floats:
    """Return the usual step around each step between rising frequencies.

    It is the third longest of those nearby, which is neither a gap nor within a close pair.
    """
    from scipy.ndimage import rank_filter

    return np.asarray(rank_filter(np.diff(frequency), -3, _NEARBY_STEPS, mode="reflect"))


def gap_steps(frequency: Floats) -> Flags:
    """Mark the steps between rising frequencies that are far longer than those around them."""
    return np.asarray(np.diff(frequency) > GAP_OVER_STEP * local_steps(frequency))
