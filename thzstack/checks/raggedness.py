"""What a curve of roots shows of a model that misses, where only echoes measure the unknown."""

import numpy as np

from thzstack.arrays import Complexes, Flags, Floats
from thzstack.preparation.stages import PreparedScan
from thzstack.roots.problem import phase_tells_branch

# Neighbouring roots further apart than this share of the branch spacing have jumped.
_JUMP = 0.4
# A jump must exceed that by this many standard deviations, so that noise is not taken for one.
_JUMP_STDS = 6
# Within a resolved line, neighbouring roots differ by less than this many times the lesser k.
_WITHIN_LINE = 2.0
_MANY_JUMPS = 3  # one sharp line may give a jump on either side
_SHORT_STRETCH = 0.25  # of the roots; between such jumps, a longer one is taken for the answer
_LEAST_PERIOD = 5  # points, for a step so coarse that it skips through the ripple
_PERIODS = 3  # over which the ripple's size is taken, so that one real line does not count
_STD_OVER_MEDIAN = 1.48  # of a normal distribution's absolute values


def _rests_on_echoes(prepared: PreparedScan) -> bool:
    return bool(prepared.model.branch_distance) and not phase_tells_branch(prepared.problem)


def jumps_of(prepared: PreparedScan, root: Complexes, noise_std: Floats, trusted: Flags) -> Flags:
    """Between each root and the next."""
    if not _rests_on_echoes(prepared):
        return np.zeros(root[:, 1:].shape, bool)
    return jumps_between(root, noise_std, prepared.problem.spacing, trusted)


def jumps_between(root: Complexes, noise_std: Floats, spacing: Floats, trusted: Flags) -> Flags:
    with np.errstate(invalid="ignore"):
        noise = _JUMP_STDS * (noise_std[:, 1:] + noise_std[:, :-1])
        line = _WITHIN_LINE * np.maximum(np.minimum(root.imag[:, 1:], root.imag[:, :-1]), 0)
        jumps = np.abs(np.diff(root)) > np.maximum(_JUMP * spacing[..., 1:], line) + noise
    return np.asarray(jumps & trusted[:, 1:] & trusted[:, :-1])


def amid_jumps(prepared: PreparedScan, jumps: Flags, noise_std: Floats, trusted: Flags) -> Flags:
    """The short stretches of a curve that jumps again and again, whose branch nothing tells.

    A stretch's length counts only the roots that are sharp enough to have shown a jump.
    """
    amid = np.zeros(trusted.shape, bool)
    for row in np.flatnonzero(jumps.sum(axis=1) >= _MANY_JUMPS):
        sharp = trusted[row] & (_JUMP_STDS * noise_std[row] < prepared.problem.spacing)
        stretch = np.r_[0, jumps[row].cumsum()]
        amid[row] = np.bincount(stretch, sharp)[stretch] <= _SHORT_STRETCH * sharp.sum()
    return amid


def ripple_variance(prepared: PreparedScan, root: Complexes, noise: Floats) -> Floats | None:
    """Variance of n and k about their mean over the echo's period, in excess of ``noise``.

    In reflection an echo cannot be matched, since it measures the unknown. What the model misses of
    it stays in the roots as a ripple.
    """
    if not _rests_on_echoes(prepared) or prepared.model.terms.one_way:
        return None
    # Only now, since scipy's own BLAS takes memory that a streamed image cannot spare.
    from scipy.ndimage import median_filter, uniform_filter1d

    trips = prepared.stacks.transit(prepared.model.branch_distance, prepared.window.group_index)
    periods = np.rint(1 / np.maximum(trips * (prepared.settings.step or np.inf), 1e-9))
    periods = np.broadcast_to(np.maximum(periods, _LEAST_PERIOD).astype(int), len(root))
    if not (resolved := _PERIODS * periods <= root.shape[1]).any():
        return None
    parts, variance = np.nan_to_num([root.real, root.imag]), np.zeros(noise.shape)
    for period in np.unique(periods[resolved]):
        own = parts[:, periods == period]
        size = np.abs(own - uniform_filter1d(own, period))
        size = _STD_OVER_MEDIAN * median_filter(size, (1, 1, _PERIODS * period))
        variance[:, periods == period] = size**2
    # Noise alone gives such an estimate up to about twice its own variance.
    return np.fmax(variance - 2 * noise, 0)
