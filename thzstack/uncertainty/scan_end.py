"""What the end of the scan takes from a sample that still rings, judged by ending it sooner."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats, complex_log
from thzstack.preparation.stages import PreparedScan

#: Tapers by which the trial cuts come sooner. One of them may fall on an echo, and prove nothing.
SOONER = (2.0, 3.5)
#: Times that, after the unknown's first effect, or the cut takes the pulse.
LEAST_ROOM = 2.5
_RINGS = 2.0  # times the noise, which a stretch of noise alone stays well under


def change_by_cut(prepared: PreparedScan, root: Complexes, sooner: float) -> Floats:
    """By how much the root misses ln TF_exp once both scans end ``sooner`` ps sooner."""
    window = prepared.window
    shorter = attrs.evolve(window.cut_sooner(sooner), reach=window.reach - sooner)
    model = prepared.model_at(prepared.frequency, shorter)
    with np.errstate(all="ignore"):
        return np.abs(complex_log(model.transfer.transfer(root) / model.spectra.transfer))


def lost_tail(prepared: PreparedScan, root: Complexes) -> tuple[Floats | float, Floats | None]:
    """The variance of ln TF that the lost ringing stands for, and the change that shows it.

    What follows the end of a decaying line is about as large as what came just before it.
    """
    window, pair = prepared.window, prepared.pair
    sooner = SOONER[0] * pair.sample.scans.taper
    cut = window.sample_cut[:, None]
    rings = pair.sample.scans.level(cut - sooner, cut)[:, 0] > _RINGS * pair.sample.noise_level
    rings &= window.reach - prepared.model.terms.first_touch >= LEAST_ROOM * sooner
    if not (prepared.model.echoes.gated and rings.any()):
        return 0.0, None
    change = change_by_cut(prepared, root, sooner)
    beyond_noise = np.nan_to_num(np.minimum(change, 1) ** 2 - prepared.problem.noise**2)
    return np.maximum(beyond_noise, 0) * rings[:, None], change
