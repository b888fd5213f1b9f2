"""The frequencies at which a pair of traces is worth fitting."""

import numpy as np

from thzstack.arrays import Floats
from thzstack.traces.sweep import Pair, Sweep

# Signal-to-noise ratios, in amplitude. The band takes the first that some stretch reaches: errors
# of a tenth, or for a dark sample just clear of the noise.
_MARGINS = (10.0, 4.0)
# So many bins in a row must be above the noise, so that a spike of noise does not count.
_MIN_RUN = 5
# Below its peak, the reference must keep this fraction of its peak amplitude. A trace without
# noise would otherwise run on into the leakage of its own cut ends.
_LOW_END_FRACTION = 0.03
# The same above the peak, where that leakage is weaker.
_HIGH_END_FRACTION = 1e-3
# The band ends by this many times the frequency at which the pulse has fallen to a hundredth.
# Further up, a stage's errors pass for signal.
_PAST_BAND_END = 1.25
# The scan must hold this many periods, since a slower wave cannot be told from the baseline.
_MIN_PERIODS = 2
# In THz. Longer waves cannot be focused through a usual sample holder, so the two beams differ.
# A pulse that peaks under twice this is taken to have optics to match.
_DIFFRACTION_LIMIT = 0.15
#: A terahertz pulse, with its side lobes, lasts this many periods of its mean frequency.
PERIODS_PER_PULSE = 2.0


def band_above_noise(
    pair: Pair, within: tuple[float, float] = (0.0, np.inf), lowest: float = _DIFFRACTION_LIMIT
) -> tuple[float, float] | None:
    """Return the (low, high) THz between which both spectra exceed the noise, or None.

    The spectra are the reference's and the sample's. If ``pair`` holds many measurements, only the
    first is used. The band may include absorption lines in which the signal falls below the noise.
    It is clipped to the range ``within``, in THz. It starts below ``lowest`` THz only if the
    reference's spectrum peaks below twice that frequency, or if no band is found otherwise.
    """
    if isinstance(pair, Sweep):
        clear = pair.frequency[pair.clear & pair.within(within)]
        return (float(clear[0]), float(clear[-1])) if clear.size > _MIN_RUN else None
    reference, frequency = pair.reference, pair.frequency
    sides = zip((reference, pair.sample), pair.variances(), strict=True)
    power_over_noise = np.minimum(*(side.power[0] / noise[0] for side, noise in sides))
    relative_power = reference.power[0] / reference.power[0].max()
    below_peak = np.arange(relative_power.size) < relative_power.argmax()
    usable = relative_power > np.where(below_peak, _LOW_END_FRACTION, _HIGH_END_FRACTION) ** 2
    usable &= (frequency >= _MIN_PERIODS * pair.resolution) & (frequency < pair.nyquist)
    usable &= frequency >= min(lowest, frequency[relative_power.argmax()] / 2)
    usable &= frequency <= _PAST_BAND_END * reference.band_end[0]
    for margin in _MARGINS:
        above_noise = usable & (power_over_noise > margin**2)
        starts = np.flatnonzero(np.convolve(above_noise, np.ones(_MIN_RUN), "valid") == _MIN_RUN)
        if starts.size:
            low = max(float(frequency[starts[0]]), within[0])
            high = min(float(frequency[starts[-1] + _MIN_RUN - 1]), within[1])
            return (low, high) if low < high else None
    # A sample that passes the longest waves alone leaves no choice.
    return band_above_noise(pair, within, 0.0) if lowest else None


def strongest_frequency(pair: Pair) -> float:
    """Return the frequency in THz at which the reference is strongest; a sweep's middle one."""
    if isinstance(pair, Sweep):
        return float(np.median(pair.frequency))
    return float(pair.frequency[pair.reference.power[0].argmax()])


def pulse_period(pair: Pair) -> Floats:
    """Return the period in ps of each measurement's incident pulse; a sweep's at its middle."""
    if isinstance(pair, Sweep):
        return np.array([1 / strongest_frequency(pair)])
    return np.broadcast_to(pair.reference.period, len(pair))


def pulse_length(pair: Pair) -> float:
    """Return how long the first measurement's incident pulse lasts, in ps.

    For a swept spectrum, it is the length of the shortest pulse that its band could form.
    """
    if isinstance(pair, Sweep):
        return float(1 / np.ptp(pair.frequency))
    return float(PERIODS_PER_PULSE * pair.reference.period[0])
