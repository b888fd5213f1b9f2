"""The pulses that a model leaves unexplained, which show as a ripple in the roots."""

from typing import NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, interpolate_rows
from thzstack.extraction.stages import Inversion
from thzstack.fitting.descent import descend
from thzstack.fitting.quality import RootQuality
from thzstack.instrument.pulses import strongest_pulses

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
    inversion: Inversion, root: Complexes, quality: RootQuality, trusted: Flags, error: Floats
) -> StrayPulses:
    """Sought on a grid as fine as the scan resolves, whatever step was asked for."""
    (low, high), asked = inversion.stacks.band, inversion.frequency
    nothing = StrayPulses(*np.zeros((3, len(root))))
    count = min(int((high - low) / inversion.pair.resolution) + 1, _MOST_FREQUENCIES)
    if count > NEARLY_RESOLVED * asked.size:
        # In a series, solving again is worth its cost only if some row is rough as it is.
        if len(root) > 1 and not _is_rough(root, quality.slope, trusted):
            return nothing
        inversion = inversion.at(np.linspace(low, high, count))
        root = descend(inversion.problem, inversion.problem.seed)
        quality = RootQuality.of(inversion.problem, root)
        trusted = (
            inversion.problem.clear & quality.found & inversion.branch_known(inversion.frequency)
        )
        error = interpolate_rows(inversion.frequency, asked, np.fmin(error, 1e30))
    stride = max(int(inversion.pair.resolution / (inversion.settings.step or np.inf) + 1e-6), 1)
    if (frequency := inversion.frequency[::stride]).size < 2:
        return nothing
    # An echo under the noise puts no ripple into the root, only scatter.
    good = (trusted & (quality.sure_slope == quality.slope))[:, ::stride]
    curve = root[:, ::stride], quality.slope[:, ::stride], inversion.problem.noise[:, ::stride]
    found = strongest_pulses(frequency[1] - frequency[0], *curve, good)
    size = found.size * ~(found.is_ladder & inversion.stacks.through_unknown)
    over_error = np.zeros(len(root))
    for row in np.flatnonzero(size > 0):
        errors = np.nan_to_num(found.per_index[row] * error[row, ::stride], nan=np.inf)[good[row]]
        over_error[row] = size[row] / (np.median(errors) + 1e-300)
    # What seems later than the scan's end came before the first arrival.
    delay = found.delay - (found.delay > inversion.window.reach) / (frequency[1] - frequency[0])
    return StrayPulses(delay, size, over_error)


def _is_rough(root: Complexes, slope: Complexes, trusted: Flags) -> bool:
    inner = trusted[:, :-2] & trusted[:, 1:-1] & trusted[:, 2:]
    with np.errstate(all="ignore"):
        rough = inner & (np.abs(np.diff(root, 2) * slope[:, 1:-1]) > CLEAR_PULSE / 2)
    return bool((rough.sum(axis=1) > _ROUGH_SHARE * inner.sum(axis=1)).any())
