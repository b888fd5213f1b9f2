"""The pulses that a model leaves unexplained, which show as a ripple in the roots.

A pulse of relative size a, a time τ after the first arrival, adds a exp(2πi f τ) to ln TF.
"""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, interpolate_rows
from thzstack.instrument.pulses import strongest_pulses
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.descent import descend
from thzstack.roots.quality import RootQuality

#: A ripple in ln TF that is plainly a pulse. Real plates leave less once their echoes are matched.
DISTINCT_PULSE = 0.05
#: A step of this many times the resolution hides only echoes that the scan's very end cuts off.
NEARLY_RESOLVED = 1.1
# Bounds the work of solving again on a finer grid.
_MAX_FINER_FREQUENCIES = 400
# Steps count as even if they differ by less than this fraction.
_EVEN_STEPS = 0.01
# A curve is rough if it bends at this fraction of its points. A few lines bend it at fewer.
_ROUGH_FRACTION = 0.15


class StrayPulses(NamedTuple):
    """The strongest unexplained pulse of each row, of size zero if there is none."""

    delay: Floats  # in ps after the first arrival
    size: Floats  # of its ripple in ln TF
    over_error: Floats  # that ripple over the root's total error, at the typical frequency


def find_stray_pulses(
    prepared: PreparedScan, root: Complexes, quality: RootQuality, trusted: Flags, error: Floats
) -> StrayPulses:
    """Return the unmodelled pulse that causes the strongest ripple in each index.

    ``root`` is the extracted index and ``error`` its rms error, as (measurements, frequencies).
    ``quality`` gives the transfer function's sensitivity to the index. Only the points that
    ``trusted`` marks are used. The search uses a grid as fine as the scan resolves, whatever step
    was asked for.

    For each measurement, the result has the pulse's delay in ps, the size of its ripple in
    ln(transfer function), and that ripple relative to the error. The size is zero if there is no
    such pulse.
    """
    low, high = prepared.stacks.band
    resolution, asked = prepared.pair.resolution, prepared.frequency
    no_pulses = StrayPulses(*np.zeros((3, len(root))))
    count = min(int((high - low) / resolution) + 1, _MAX_FINER_FREQUENCIES)
    # A sweep's own frequencies need not be evenly spaced, as the search needs them to be.
    is_uneven = asked.size > 2 and np.ptp(np.diff(asked)) > _EVEN_STEPS * prepared.step
    if is_uneven:
        count = max(count, asked.size)
    if is_uneven or count > NEARLY_RESOLVED * asked.size:
        # In a series, solving again is worth its cost only if some row is rough as it is.
        if len(root) > 1 and not _is_rough(root, quality.slope, trusted):
            return no_pulses
        prepared = prepared.at(np.linspace(low, high, count))
        problem = prepared.problem
        root = descend(problem, problem.seed)
        quality = RootQuality.of(problem, root)
        trusted = problem.clear & quality.is_root & prepared.branch_known(prepared.frequency)
        error = interpolate_rows(prepared.frequency, asked, np.fmin(error, 1e30))

    stride = max(int(resolution / prepared.step + 1e-6), 1)
    resolved = np.s_[:, ::stride]
    frequency = prepared.frequency[::stride]
    if frequency.size < 2:
        return no_pulses
    step = frequency[1] - frequency[0]
    # An echo under the noise puts no ripple into the root, only scatter.
    usable = (trusted & (quality.sure_slope == quality.slope))[resolved]
    noise = prepared.problem.noise[resolved]
    pulses = strongest_pulses(step, root[resolved], quality.slope[resolved], noise, usable)
    size = pulses.size * ~(pulses.is_comb & prepared.stacks.through_unknown)

    over_error = np.zeros(len(root))
    for row in np.flatnonzero(size > 0):
        errors = np.nan_to_num(pulses.per_index[row] * error[row, ::stride], nan=np.inf)
        over_error[row] = size[row] / (np.median(errors[usable[row]]) + 1e-300)
    # What seems later than the scan's end came before the first arrival.
    latest = np.where(np.isinf(prepared.window.reach), 0.5 / step, prepared.window.reach)
    delay = pulses.delay - (pulses.delay > latest) / step
    return StrayPulses(delay, size, over_error)


def _is_rough(root: Complexes, slope: Complexes, trusted: Flags) -> bool:
    """True if any extracted index is jagged enough to suggest an unmodelled pulse.

    ``root`` is the complex index ñ as (measurements, frequencies), and ``slope`` is d ln(transfer
    function) / dñ. The test is on the index's second differences times ``slope``, at the points
    that ``trusted`` marks.
    """
    inner = trusted[:, :-2] & trusted[:, 1:-1] & trusted[:, 2:]
    with np.errstate(all="ignore"):
        bends = inner & (np.abs(np.diff(root, 2) * slope[:, 1:-1]) > DISTINCT_PULSE / 2)
    return bool((bends.sum(axis=1) > _ROUGH_FRACTION * inner.sum(axis=1)).any())
