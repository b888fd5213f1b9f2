"""The pulses that a model leaves unexplained, which show as a ripple in the roots."""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, interpolate_rows
from thzstack.instrument.pulses import strongest_pulses
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.descent import descend
from thzstack.roots.quality import RootQuality

#: Of ln TF. Real plates leave less once their echoes are matched, and so does a drift.
CLEAR_PULSE = 0.05
#: Times the resolution: such a step hides only the echoes that the scan's very end cuts off.
NEARLY_RESOLVED = 1.1
_MOST_FREQUENCIES = 400
_ROUGH_SHARE = 0.15  # of the points; a few lines bend the curve at fewer


class StrayPulses(NamedTuple):
    """One for each row, of size zero if there is none."""

    delay: Floats  # in ps after the first arrival
    size: Floats  # of its ripple in ln TF
    over_error: Floats  # that ripple over the root's total error, at the typical frequency


def stray_pulses(
    prepared: PreparedScan, root: Complexes, quality: RootQuality, trusted: Flags, error: Floats
) -> StrayPulses:
    """Sought on a grid as fine as the scan resolves, whatever step was asked for."""
    (low, high), asked = prepared.stacks.band, prepared.frequency
    nothing = StrayPulses(*np.zeros((3, len(root))))
    count = min(int((high - low) / prepared.pair.resolution) + 1, _MOST_FREQUENCIES)
    if count > NEARLY_RESOLVED * asked.size:
        # In a series, solving again is worth its cost only if some row is rough as it is.
        if len(root) > 1 and not _is_rough(root, quality.slope, trusted):
            return nothing
        prepared = prepared.at(np.linspace(low, high, count))
        root = descend(prepared.problem, prepared.problem.seed)
        quality = RootQuality.of(prepared.problem, root)
        trusted = prepared.problem.clear & quality.found & prepared.branch_known(prepared.frequency)
        error = interpolate_rows(prepared.frequency, asked, np.fmin(error, 1e30))
    stride = max(int(prepared.pair.resolution / (prepared.settings.step or np.inf) + 1e-6), 1)
    if (frequency := prepared.frequency[::stride]).size < 2:
        return nothing
    # An echo under the noise puts no ripple into the root, only scatter.
    good = (trusted & (quality.sure_slope == quality.slope))[:, ::stride]
    curve = root[:, ::stride], quality.slope[:, ::stride], prepared.problem.noise[:, ::stride]
    found = strongest_pulses(frequency[1] - frequency[0], *curve, good)
    size = found.size * ~(found.is_ladder & prepared.stacks.through_unknown)
    over_error = np.zeros(len(root))
    for row in np.flatnonzero(size > 0):
        errors = np.nan_to_num(found.per_index[row] * error[row, ::stride], nan=np.inf)[good[row]]
        over_error[row] = size[row] / (np.median(errors) + 1e-300)
    # What seems later than the scan's end came before the first arrival.
    delay = found.delay - (found.delay > prepared.window.reach) / (frequency[1] - frequency[0])
    return StrayPulses(delay, size, over_error)


def _is_rough(root: Complexes, slope: Complexes, trusted: Flags) -> bool:
    inner = trusted[:, :-2] & trusted[:, 1:-1] & trusted[:, 2:]
    with np.errstate(all="ignore"):
        rough = inner & (np.abs(np.diff(root, 2) * slope[:, 1:-1]) > CLEAR_PULSE / 2)
    return bool((rough.sum(axis=1) > _ROUGH_SHARE * inner.sum(axis=1)).any())
