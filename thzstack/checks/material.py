"""Whether a curve of roots can be a material's index: passive, and causal.

A wrong stack fits as well as a right one, since n and k are free at each frequency. These tests
ask what no single frequency can.
"""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, squared_magnitude
from thzstack.checks.rows import RowWarnings, warn_rows
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.preparation.stages import PreparedScan
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.traces.fourier import fast_size
from thzstack.traces.noise import NOISE_MARGIN

_SLACK = 0.05  # of the root: what drift or a slightly wrong stack may take n or k below zero
# Near zero, n is set by the drift, as in a superconductor. It must not pass this, errors aside.
_MOST_NEGATIVE_N = 1.0
_SPAN = 1.3  # the ratio of two frequencies between which a slope is taken
_CLEAR = 0.2  # the k / n of a medium that is nearly transparent
_STEEPEST_FALL = -0.6  # of ln n against ln f; Bode's relation gives −0.13 at that loss
# The group delay is at least this share of the least phase delay, even in a polar liquid.
_LEAST_GROUP_SHARE = 0.6
_EARLY_SHARE = 0.05  # of the energy in the band; a pre-pulse of the instrument holds less
_FLOOR = 1e-3  # of the peak power, so that a water line does not blow up the noise
_LEAST_POINTS = 8


def is_passive(
    root: Complexes, least_real: Floats | float, n_std: Floats, k_total: Floats
) -> Flags:
    """Im ε = 2nk must not be negative, so a negative n is gain as much as a negative k is."""
    slack = _SLACK * np.abs(root)
    positive = root.real - least_real > -NOISE_MARGIN * n_std - np.minimum(slack, _MOST_NEGATIVE_N)
    return np.asarray(positive & (root.imag > -NOISE_MARGIN * k_total - slack))


def acausal(prepared: PreparedScan, root: Complexes, std: Floats, valid: Flags) -> RowWarnings:
    if has_unknown_sheet(prepared.stack):
        return {}
    if prepared.stacks.through_unknown:
        return _too_early(prepared, root, valid)
    return _falls_without_loss(prepared.frequency, root, std, valid)


def _falls_without_loss(
    frequency: Floats, root: Complexes, std: Floats, valid: Flags
) -> RowWarnings:
    """Bode's relation: d ln|ñ| / d ln f ≈ −(2/π) arg ñ. A false root of a layer falls as 1 / f."""
    later = frequency.searchsorted(_SPAN * frequency)
    first = np.flatnonzero(later < frequency.size)
    later = later[first]
    both = valid[:, first] & valid[:, later]
    is_clear = np.abs(root.imag) < _CLEAR * root.real
    expected = root.real[:, first] * (frequency[later] / frequency[first]) ** _STEEPEST_FALL
    falls = root.real[:, later] + NOISE_MARGIN * (std[:, first] + std[:, later]) < expected
    falls &= both & is_clear[:, first] & is_clear[:, later]
    return warn_rows(
        falls.sum(axis=1) > np.maximum(both.sum(axis=1), _LEAST_POINTS) / 2,
        "not-a-material",
        "n falls steeply with frequency where there is no loss, which no material does. It is a "
        "false root, at which the layer is half a wave thick, so no point is valid. Check the "
        "sign of the change or of the sample's trace, the stack, and any mirror's offset.",
    )


def _too_early(prepared: PreparedScan, root: Complexes, valid: Flags) -> RowWarnings:
    """Much of the signal comes long before a pulse could, at the least index that was found."""
    pair, path = prepared.pair, prepared.stacks.path
    least = np.where(valid, root.real, np.inf).min(axis=1)
    least = np.where((valid.sum(axis=1) >= _LEAST_POINTS) & (least > 1), least, 1)
    soonest, due = path.arrival(1 + _LEAST_GROUP_SHARE * (least - 1)), path.arrival(least)
    onset, in_vacuum = (
        pair.sample.scans.onset - pair.reference.scans.onset,
        path.arrival(np.ones(1)),
    )
    suspect = (onset < soonest) & (soonest - in_vacuum > PULSE_LENGTH)
    shares = np.zeros(len(root))
    for row in np.flatnonzero(suspect & (not prepared.stacks.splits_pulse)):
        low, high = prepared.frequency[valid[row]][[0, -1]]
        inside = (low <= pair.frequency) & (pair.frequency <= high)
        # Over the reference's power, so that its own echoes do not pass for an early signal.
        power = pair.reference.power[row % len(pair.reference.power), inside]
        transfer = pair.cross_spectrum[row, inside] / (power + _FLOOR * power.max(initial=0))
        size = fast_size(4 * transfer.size + 1)
        energy = squared_magnitude(np.fft.fft(transfer * np.hanning(transfer.size), size))
        lags = pair.start_lag + np.fft.fftfreq(size, pair.frequency[1])
        blur = 2 / (high - low)
        early = (in_vacuum - blur < lags) & (lags < soonest[row] - blur)
        shares[row] = energy[early].sum() / (energy.sum() + 1e-300)
    return warn_rows(
        shares > _EARLY_SHARE,
        "not-a-material",
        lambda row: (
            f"The signal starts {onset[row]:.2g} ps after the reference's, and {shares[row]:.0%} "
            f"of it comes long before the {due[row]:.2g} ps that the index would take. It has not "
            "all crossed the sample, so no point is valid. If the sample is nearly opaque, this is "
            "stray light: mask the holder, or use a thinner sample."
        ),
    )
