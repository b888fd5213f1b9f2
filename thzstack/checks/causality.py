"""Checks of whether a curve of roots can be any material's index.

A wrong stack fits as well as a right one, since n and k are free at each frequency. Causality asks
of the whole curve what no single frequency can.
"""

from collections.abc import Iterator

import numpy as np

from thzstack.arrays import Floats, squared_magnitude
from thzstack.checks.check import Finding, check, failing_rows, findings_where, frequency_details
from thzstack.checks.subjects import ROOT_CODES, Assessment
from thzstack.echoes.window import PULSE_LENGTH
from thzstack.preparation.branch_choice import MIN_CURVE_POINTS
from thzstack.significance import SIGNIFICANT
from thzstack.traces.fourier import fast_size
from thzstack.traces.sweep import Sweep

# The ratio of two frequencies between which the slope of n is taken.
_FREQUENCY_RATIO = 1.3
# The k / n up to which a medium is nearly transparent.
_MAX_TRANSPARENT_LOSS = 0.2
# The steepest d ln n / d ln f that is believed there. Bode's relation gives −0.13 at that loss.
_STEEPEST_FALL = -0.6
# An n above this may be that of air or of a foam, with a slight error in the stack.
_CLEARLY_BELOW_ONE = 0.9
# Without loss, 1 − ε falls at least as 1/f². This exponent lies halfway from that to a constant.
_SLOWEST_RECOVERY = -1.0
# The group delay is at least this fraction of the least phase delay, even in a polar liquid.
_MIN_GROUP_FRACTION = 0.6
# The fraction of the band's energy that may come too soon. An instrument's pre-pulse holds less.
_MAX_EARLY_FRACTION = 0.05
# Added to the reference's power, as a fraction of its peak, so that a water line stays finite.
_POWER_FLOOR = 1e-3


@check(
    "not-a-material",
    Assessment,
    level=_STEEPEST_FALL,
    voids=True,
    explains=ROOT_CODES,
    text="n falls steeply with frequency where there is no loss, which no material does. The fit "
    "has found a false solution, in which the layer is half a wavelength thick at every "
    "frequency, so no point is valid. Check the sign of the sample's trace or pump-induced "
    "change, the stack, and any mirror's offset.",
)
def index_falls_without_loss(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find indices from reflection that fall with frequency where there is no loss.

    No material does that: Bode's relation gives d ln|ñ| / d ln f ≈ −(2/π) arg ñ, while a layer's
    false solution falls as 1/f. A curve fails if it is transparent with d ln n / d ln f under
    ``level`` at most of its valid points.
    """
    is_index = assessment.is_physical and not assessment.is_sheet.any()
    if not is_index or assessment.prepared.stacks.through_unknown:
        return
    frequency, root, std = assessment.frequency, assessment.root, assessment.noise_std
    higher = frequency.searchsorted(_FREQUENCY_RATIO * frequency)
    lower = np.flatnonzero(higher < frequency.size)
    higher = higher[lower]
    both_valid = assessment.valid[:, lower] & assessment.valid[:, higher]
    transparent = np.abs(root.imag) < _MAX_TRANSPARENT_LOSS * root.real
    lowest_n = root.real[:, lower] * (frequency[higher] / frequency[lower]) ** level
    falls = root.real[:, higher] + SIGNIFICANT * (std[:, lower] + std[:, higher]) < lowest_n
    falls &= both_valid & transparent[:, lower] & transparent[:, higher]
    yield from findings_where(
        falls.sum(axis=1) > np.maximum(both_valid.sum(axis=1), MIN_CURVE_POINTS) / 2
    )


@check(
    "index-below-one",
    Assessment,
    level=_SLOWEST_RECOVERY,
    voids=True,
    text="n is about {n:.2g} at {frequencies}, with no loss or plasma edge to explain that. A "
    "pulse would outrun light, so those points are not valid. Check the stack. In reflection, a "
    'misplaced mirror gives such a false solution: state the offset, or set it to "estimate".',
)
def lossless_index_below_one(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find extracted indices that are below 1 with no absorption to explain it.

    By the Kramers-Kronig relations, only absorption at lower frequencies takes the permittivity ε
    under 1. Transparent frequencies with n < 1 are accepted if k exceeds |n| at some lower
    frequency, or if ε returns to 1 so fast that d ln(1 − ε) / d ln f is under ``level``. Any others
    are reported.
    """
    if not assessment.is_physical or assessment.is_sheet.any():
        return
    assessment = assessment.reported
    frequency, n, k = assessment.frequency, assessment.root.real, assessment.root.imag
    highest_n = n + SIGNIFICANT * assessment.total.real_std
    is_low = assessment.valid & (highest_n < _CLEARLY_BELOW_ONE)
    is_transparent = np.abs(k) < _MAX_TRANSPARENT_LOSS * n
    is_metallic = assessment.trusted & (k > np.abs(n))
    is_unexplained = is_low & is_transparent & ~np.logical_or.accumulate(is_metallic, axis=1)
    for row in failing_rows(is_unexplained.any(axis=1)):
        points = is_unexplained[row]
        if _power_law_exponent(frequency[points], 1 - n[row, points] ** 2) > level:
            details = {"n": np.median(n[row, points]), **frequency_details(frequency, points)}
            # The same false root goes on where it is less clear-cut.
            yield Finding(row, details, n[row] < _CLEARLY_BELOW_ONE)


def _power_law_exponent(frequency: Floats, values: Floats) -> float:
    """Return the least-squares slope of ln(values) over ln(frequency); zero for a single point."""
    if frequency.size < 2:
        return 0.0
    return float(np.polyfit(np.log(frequency), np.log(values), 1)[0])


@check(
    "not-a-material",
    Assessment,
    level=_MAX_EARLY_FRACTION,
    voids=True,
    explains=ROOT_CODES,
    text="The signal starts {onset:.2g} ps after the reference's, and {fraction:.0%} of it comes "
    "long before the {expected_delay:.2g} ps that the index would take. It has not all crossed the "
    "sample, so no point is valid. If the sample is nearly opaque, this is stray light: mask the "
    "holder, or use a thinner sample.",
)
def signal_comes_too_soon(assessment: Assessment, level: float) -> Iterator[Finding]:
    """Find transmitted signals that arrive sooner than the extracted index allows.

    A signal fails if over the fraction ``level`` of its energy does so, as with stray light.
    """
    pair, stacks = assessment.prepared.pair, assessment.prepared.stacks
    is_index = assessment.is_physical and not assessment.is_sheet.any()
    if isinstance(pair, Sweep) or not is_index or not stacks.through_unknown or stacks.splits_pulse:
        return
    valid = assessment.valid
    least_n = np.where(valid, assessment.root.real, np.inf).min(axis=1)
    least_n = np.where((valid.sum(axis=1) >= MIN_CURVE_POINTS) & (least_n > 1), least_n, 1)
    in_vacuum, expected = stacks.path.arrival(np.ones(1)), stacks.path.arrival(least_n)
    soonest = stacks.path.arrival(1 + _MIN_GROUP_FRACTION * (least_n - 1))
    onset = pair.sample.scans.onset - pair.reference.scans.onset
    for row in failing_rows((onset < soonest) & (soonest - in_vacuum > PULSE_LENGTH)):
        fraction = _energy_fraction_between(assessment, row, in_vacuum, soonest[row])
        if fraction > level:
            details = {"onset": onset[row], "fraction": fraction, "expected_delay": expected[row]}
            yield Finding(row, details)


def _energy_fraction_between(assessment: Assessment, row: int, start: Floats, stop: float) -> float:
    """Return the fraction of the impulse response's energy between two delays in ps.

    The response is that of the measurement numbered ``row`` in ``assessment``, within the band
    where its extracted index is valid. The delays ``start`` and ``stop`` are both moved earlier by
    2 / bandwidth, since a finite band blurs the response.
    """
    pair = assessment.prepared.pair
    assert not isinstance(pair, Sweep)
    low, high = assessment.frequency[assessment.valid[row]][[0, -1]]
    inside = (low <= pair.frequency) & (pair.frequency <= high)
    # Dividing by the reference's power keeps its own echoes from passing for an early signal.
    power = pair.reference.power[row % len(pair.reference.power), inside]
    transfer = pair.cross_spectrum[row, inside] / (power + _POWER_FLOOR * power.max(initial=0))
    size = fast_size(4 * transfer.size + 1)
    energy = squared_magnitude(np.fft.fft(transfer * np.hanning(transfer.size), size))
    delays = pair.start_lag + np.fft.fftfreq(size, pair.frequency[1])
    blur = 2 / (high - low)
    between = (start - blur < delays) & (delays < stop - blur)
    return float(energy[between].sum() / (energy.sum() + 1e-300))
