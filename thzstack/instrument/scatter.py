"""What the ripple of the roots shows, once the echoes are matched: humidity, and a bad low end."""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.instrument.smoothing import Smoother
from thzstack.instrument.trial import Trial
from thzstack.traces.noise import NOISE_MARGIN

#: Whatever comes this many ps after the pulse is its tail. Water vapour rings for far longer.
TAIL = 6.0
# The squared correlation of ripple and tail, over what chance gives, from which they go together.
_MIN_CORRELATION = 6.0
# In THz. Only below this does diffraction part the two beams, and sharp lines are rare there.
_LOW_END = 0.25
# The low end also lies under this fraction of the frequency at which the pulse peaks.
_BELOW_PEAK = 0.5
# Ripple of this fraction of the transfer function makes the low end unusable.
_RAGGED = 0.05


def tail_of(incident: Complexes, smoother: Smoother) -> Complexes:
    """Return the fraction of the ``incident`` spectrum that the pulse's tail causes.

    The spectrum must have the pulse's own delay taken out. The tail is then the spectrum's ripple,
    which ``smoother`` separates from the smooth part.
    """
    return np.asarray(smoother.ripple(incident) / incident)


def humidity_change(trial: Trial, ripple: Complexes, tail: Complexes) -> Floats:
    """Return the fractional change in water vapour's ringing from reference to sample.

    There is one value per measurement, which is 0 if no difference shows. Humid air gives the pulse
    a long tail, which cancels if it is alike in both scans. If it is not, the transfer function's
    ``ripple`` is proportional to ``tail``, the tail's fraction of the spectrum from
    :func:`tail_of`. ``trial`` is a first extraction of the index, which gives the noise and the
    usable frequencies.
    """
    tail = np.where(trial.good & np.isfinite(tail), tail, 0)
    power = squared_magnitude(tail)
    # At the bottom of a deep line the two are no longer in proportion.
    weight = trial.weight / (1 + power)
    products = weight * ripple * tail.conj()
    by_chance = squared_magnitude(products).sum(axis=1)
    is_related = squared_magnitude(products.sum(axis=1)) > _MIN_CORRELATION * by_chance
    beyond_noise = squared_magnitude(ripple) - trial.noise**2 * trial.good
    excess = np.maximum((weight * power * beyond_noise).sum(axis=1), 0)
    fraction = np.sqrt(excess / np.maximum((weight * power**2).sum(axis=1), 1e-300))
    return np.where(is_related, fraction, 0.0)


def in_low_end(frequency: Floats, peak_frequency: Floats) -> Flags:
    """Mark the frequencies so low that diffraction may spoil a measurement.

    The result is (measurements, frequencies). ``peak_frequency`` is where each measurement's
    spectrum peaks. Both arguments are in THz.
    """
    return frequency < np.minimum(_LOW_END, _BELOW_PEAK * peak_frequency)[:, None]


def lowest_good_frequency(trial: Trial, ripple: Complexes, peak_frequency: Floats) -> Floats:
    """Return the frequency in THz below which each index scatters far beyond noise.

    It is zero for a measurement whose refractive index never does. Only low frequencies, where
    diffraction may be the cause, are searched. ``trial`` is a first extraction of the index, with
    its frequencies and noise. ``ripple`` is that index's ripple, expressed as a change of
    ln(transfer function), and ``peak_frequency`` is where each spectrum peaks, in THz.
    """
    ragged = np.abs(ripple) > np.maximum(_RAGGED, NOISE_MARGIN * trial.noise)
    ragged &= trial.good & in_low_end(trial.frequency, peak_frequency)
    return np.asarray(np.where(ragged, trial.frequency + trial.step / 2, 0).max(axis=1))
