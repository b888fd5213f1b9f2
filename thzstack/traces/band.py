"""The frequencies at which a pair of traces is worth fitting."""

import numpy as np

from thzstack.traces.pair import TracePair

# Signal-to-noise ratios, in amplitude. The band takes the first that some stretch reaches.
_MARGINS = (10.0, 4.0)
_RUN = 5  # bins in a row, so that a spike of noise does not count
# Shares of the reference's peak amplitude, below and above it. Beyond them, traces without noise
# would run on into the leakage of their own cut ends.
_LOW_END_SHARE, _HIGH_END_SHARE = 0.03, 1e-3
_PAST_BAND_END = 1.25  # times the frequency at which the pulse has fallen to a hundredth
_LEAST_PERIODS = 2  # in the scan; a slower wave cannot be told from the baseline
# In THz. Longer waves cannot be focused through a usual sample holder, so the two beams differ.
# A pulse that peaks under twice this is taken to have optics to match.
_DIFFRACTION = 0.15


def clear_band(
    pair: TracePair, within: tuple[float, float] = (0.0, np.inf), lowest: float = _DIFFRACTION
) -> tuple[float, float] | None:
    """The band where both spectra of the first row exceed the noise. It may hold opaque lines."""
    reference, frequency = pair.reference, pair.frequency
    sides = zip((reference, pair.sample), pair.variances(), strict=True)
    ratio = np.minimum(*(side.power[0] / noise[0] for side, noise in sides))
    share = reference.power[0] / reference.power[0].max()
    below_peak = np.arange(share.size) < share.argmax()
    usable = share > np.where(below_peak, _LOW_END_SHARE, _HIGH_END_SHARE) ** 2
    usable &= (frequency >= _LEAST_PERIODS * pair.resolution) & (frequency < pair.nyquist)
    usable &= frequency >= min(lowest, frequency[share.argmax()] / 2)
    usable &= frequency <= _PAST_BAND_END * reference.band_end[0]
    for margin in _MARGINS:
        clear = usable & (ratio > margin**2)
        starts = np.flatnonzero(np.convolve(clear, np.ones(_RUN), "valid") == _RUN)
        if starts.size:
            low = max(float(frequency[starts[0]]), within[0])
            high = min(float(frequency[starts[-1] + _RUN - 1]), within[1])
            return (low, high) if low < high else None
    # A sample that passes the longest waves alone leaves no choice.
    return clear_band(pair, within, 0.0) if lowest else None
