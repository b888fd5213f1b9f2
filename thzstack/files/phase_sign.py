"""Which sign a file gives the phase, told from the fact that a response follows its cause.

The response in time is h(t) = Σ T(f) exp(-2πift). If a delay makes the phase of T rise, the main
pulse of h comes after t = 0, and its echoes after that. With the other sign, h is mirrored.
"""

import math
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Floats, squared_magnitude
from thzstack.limits import MAX_FREQUENCIES
from thzstack.significance import DECISIVE, STRONG

#: A conducting film advances the phase, by up to this angle, so a smaller turn shows no delay.
_MAX_FILM_PHASE = math.pi / 2
#: The response is computed at this many times for each frequency, to place its peak.
_TIMES_PER_FREQUENCY = 8
#: In a short sweep, phases that add up to this fraction of their number are not random.
_ALIGNED_FRACTION = 0.8
#: Amplitudes are cut at this percentile, so that stray spikes do not fill the response.
_SPIKE_PERCENTILE = 90
#: The main pulse reaches this many times its half width to each side, under the taper.
_PULSE_HALF_WIDTHS = 3.5
#: An echo's power is over this many times the median, which is that of the noise.
_ECHO_OVER_MEDIAN = 30.0
#: And it is over this fraction of the main pulse's, which keeps the taper's side lobes out.
_MIN_ECHO_POWER = 3e-3
#: The echoes lie on one side if they hold this many times the energy of those on the other.
_ONE_SIDED_RATIO = 10.0


class SignClues(NamedTuple):
    """The sign that the delay asks for and the one that the echoes do: 1, -1, or 0 for neither."""

    of_delay: int
    of_echoes: int
    #: The main pulse's time in ps, for the sign 1.
    delay: float


def sign_clues(frequency: Floats, ratio: Complexes) -> SignClues:
    """Return the sign convention of the phase that a ratio's delay and its echoes each imply.

    ``ratio`` is complex, and ``frequency`` rises, in THz.
    """
    phases = np.exp(1j * np.angle(ratio))
    time, power = _response(frequency, phases)
    delay = _peak_time(time, power)
    aligned = abs(np.mean(phases * np.exp(-2j * np.pi * frequency * delay)))
    aligned = max(aligned, math.sqrt(power.max()))
    # The mean of N random phases has a standard deviation of 1 / √N.
    if aligned < min(DECISIVE / math.sqrt(frequency.size), _ALIGNED_FRACTION):
        return SignClues(0, 0, delay)
    delay_std = _half_width(time, power) * math.sqrt(np.median(power) / power.max())
    least_delay = max(_MAX_FILM_PHASE / (2 * np.pi * frequency[-1]), STRONG * delay_std)
    amplitude = np.minimum(np.abs(ratio), np.percentile(np.abs(ratio), _SPIKE_PERCENTILE))
    _, pulses = _response(frequency, amplitude * phases)
    # Within an absorption line the phase runs backwards, so the amplitudes must tell the same.
    delays = np.array([delay, _peak_time(time, pulses)])
    of_delay = int((delays > least_delay).all()) - int((delays < -least_delay).all())
    # Where they point to another peak, nothing tells the main pulse from its echoes.
    half_width = _half_width(time, pulses)
    of_echoes = _side_of_echoes(time, pulses) if np.ptp(delays) < half_width else 0
    # A line or a stretch of noise can move the main pulse's peak by a part of its full width. That
    # part grows with the power outside the pulse, and a smaller delay cannot decide alone.
    largest_shift = 2 * half_width * (1 - aligned**2) / aligned
    if not of_echoes and np.abs(delays).min() < largest_shift:
        of_delay = 0
    return SignClues(of_delay, of_echoes, delay)


def _response(frequency: Floats, ratio: Complexes) -> tuple[Floats, Floats]:
    """Return rising times in ps, and the power of a ratio's impulse response at those.

    Its peak is 1 for a pure delay of amplitude 1. The band is tapered with a Hann window, and each
    frequency is moved to the nearest even step.
    """
    offset = frequency - frequency[0]
    step = max(float(np.median(np.diff(frequency))), offset[-1] / MAX_FREQUENCIES)
    step = offset[-1] / round(offset[-1] / step)
    taper = np.sin(np.pi * offset / offset[-1]) ** 2
    size = 1 << math.ceil(math.log2(_TIMES_PER_FREQUENCY * offset[-1] / step))
    even = np.zeros(size, complex)
    np.add.at(even, np.rint(offset / step).astype(int), taper * ratio / taper.sum())
    power = squared_magnitude(np.fft.fft(even))
    return np.fft.fftshift(np.fft.fftfreq(size, step)), np.fft.fftshift(power)


def _peak_time(time: Floats, power: Floats) -> float:
    """Return the time of the highest peak, from a parabola through its three top points."""
    peak = int(np.argmax(power))
    before, top, after = power.take([peak - 1, peak, peak + 1], mode="wrap")
    curvature = before - 2 * top + after
    shift = (before - after) / (2 * curvature) if curvature else 0.0
    return float(time[peak] + shift * (time[1] - time[0]))


def _half_width(time: Floats, power: Floats) -> float:
    """Return half the width in ps of the highest peak, at half its height."""
    is_high = np.roll(power, -int(np.argmax(power))) > power.max() / 2
    return float((np.argmin(is_high) + np.argmin(is_high[::-1])) * (time[1] - time[0]) / 2)


def _side_of_echoes(time: Floats, power: Floats) -> int:
    """Return 1 if the echoes follow the main pulse, -1 if they precede it, and else 0."""
    reach = _PULSE_HALF_WIDTHS * _half_width(time, power)
    time, power = time[1:], np.roll(power, power.size // 2 - int(np.argmax(power)))[1:]
    floor = max(_ECHO_OVER_MEDIAN * float(np.median(power)), _MIN_ECHO_POWER * power.max())
    # Side lobes lie on both sides alike, so only the difference between the sides counts.
    one_sided = (np.sqrt(power) - np.sqrt(power[::-1])) ** 2
    is_echo = (one_sided > floor) & (np.abs(time) > reach)
    later, earlier = (power[is_echo & side].sum() for side in (time > 0, time < 0))
    return int(later > _ONE_SIDED_RATIO * earlier) - int(earlier > _ONE_SIDED_RATIO * later)
