"""Corrects the slips of 2π that phase unwrapping makes where the sample is opaque.

By causality (Kramers-Kronig), ln|TF| gives the minimum phase φ_min. The excess phase is smooth but
for a step at each opaque gap g, and the integers m_g come from a linear least-squares fit:

    φ − φ_min = Σ_g 2π m_g [f > f_g] + Σ_g (phase of the loss hidden in g) + a / f + cubic in f
"""

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, bridged, true_runs, wrapped
from thzstack.traces.fine_transfer import FineTransfer
from thzstack.traces.fourier import cepstrum_size, minimum_phase

_LEAST_STRETCH = 6  # bins; a shorter one between two gaps is part of the gap
# Bounds the size of the linear fit; the phase beyond so many gaps is not corrected.
_MOST_GAPS = 40
# The degree of the smooth background: low, so that it cannot mimic a step.
_BACKGROUND_DEGREE = 3
_LEAST_SCATTER = 0.05  # radians: the smallest rms residual that the fit assumes
_HIDDEN_DEPTH = 5.0  # nepers that a gap is expected to hide below the noise
# A step is sure if its distance to a multiple of 2π, plus two standard deviations, is below this.
_MOST_ROUNDING_RISK = 0.5
# The intercept is fitted to this lower share of the bins; loss above the band bends the top.
_INTERCEPT_SHARE = 0.75
# Each power of frequency in that fit needs this many bins, or it would follow the noise.
_BINS_PER_POWER = 4
# Only a band whose ends differ by this factor can tell a 1/f term from a constant.
_WIDE_BAND = 5
# Passes of reweighting that turn least squares into least absolute deviations.
_INTERCEPT_PASSES = 12
# The prior variance in rad² of the background's curved terms, which keeps them modest.
_CURVATURE_VARIANCE = 9
# The fine grid is padded twofold, so at least this many bins share one independent value.
_BINS_PER_VALUE = 2.0
# The most independent values that a clear stretch counts for, on average.
_VALUES_PER_STRETCH = 8
# Passes of reweighting in the fit of the steps.
_STEP_PASSES = 5
# A point whose residual is this many times the scatter has half the weight.
_OUTLIER_SCATTERS = 2
# The standard deviation over the median absolute residual, as for Gaussian noise.
_STD_PER_MEDIAN = 1.5


@attrs.frozen
class Slip:
    """Plain unwrapping gained 2π × ``cycles`` between ``low`` and ``high`` THz."""

    low: float
    high: float
    cycles: int


@attrs.frozen(eq=False)
class Mended:
    """One row's phase, with its slips corrected."""

    phase: Floats
    blind: Flags  # the gaps in which unwrapping is unreliable
    slips: list[Slip]
    sure_below: float  # THz
    _excess: Floats  # φ − φ_min, which is ideally a straight line
    _usable: Flags

    def intercept(self) -> float:
        """That line's value at zero frequency, in units of 2π."""
        return _intercept(self._excess, self._usable) / (2 * np.pi)


def mend(fine: FineTransfer, first: Integers) -> list[Mended]:
    """The slips of each row, from its bin ``first`` upwards."""
    stretches = [_clear_stretches(*own) for own in zip(fine.suspect, first.tolist(), strict=True)]
    # Rows whose fits have the same size are solved in one batch.
    groups: dict[tuple[int, int], list[int]] = {}
    for row, own in enumerate(stretches):
        groups.setdefault((len(own), cepstrum_size(int(own[-1, 1]))), []).append(row)
    mended: dict[int, Mended] = {}
    for rows in groups.values():
        alike = np.array([stretches[row] for row in rows])
        found = _mend_alike(fine.take(np.array(rows)), first[rows, None], alike)
        mended.update(zip(rows, found, strict=True))
    return [mended[row] for row in range(len(first))]


def _mend_alike(fine: FineTransfer, first: Integers, stretches: Integers) -> list[Mended]:
    """``stretches`` is (rows, stretches, 2)."""
    ends, everywhere = stretches[:, -1, 1:], np.arange(fine.frequency.size)
    bins = everywhere[: ends.max()]
    count = bins.size
    clear = np.asarray(_within(bins, stretches).any(axis=1))
    # The magnitude is interpolated where the reference is noise, and held flat outside the band.
    known = (clear | fine.reference_clear[:, :count]) & (bins >= first) & (bins < ends)
    excess = fine.angle[:, :count] - minimum_phase(bridged(fine.log_magnitude[:, :count], known))
    gaps = np.stack([stretches[:, :-1, 1], stretches[:, 1:, 0]], axis=-1)
    gained, sure = _whole_steps(excess, clear, gaps, ends)
    # A gap with no slip and no bin under the noise keeps its plain unwrapping.
    inside = _within(everywhere, gaps)
    opaque = (gained != 0) | (inside & fine.weak[:, None]).any(axis=-1)
    blind = (inside & opaque[..., None]).any(axis=1)
    shift = -2 * np.pi * (gained[..., None] * (everywhere >= gaps[..., 1:])).sum(axis=1)
    # Inside a gap, take the branch nearest to the causal phase.
    excess += shift[:, :count]
    bridge = bridged(excess, clear)
    in_gap = inside[..., :count].any(axis=1)
    shift[:, :count] += (bridge + wrapped(excess - bridge) - excess) * in_gap
    # Past the last stretch, plain unwrapping holds up to the first unreliable bin.
    lost = fine.lost & (everywhere >= ends)
    lost[:, -1] = True
    unsure = np.where(opaque & ~sure, gaps[..., 0], everywhere.size)
    stops = np.c_[unsure, lost.argmax(axis=1)].min(axis=1)
    phase, usable = fine.angle + shift, clear & (bins < stops[:, None])
    edges, sure_below = fine.frequency[gaps].tolist(), fine.frequency[stops].tolist()
    return [
        Mended(
            phase[row],
            blind[row],
            [Slip(low, high, n) for (low, high), n in zip(edges[row], own, strict=True) if n],
            sure_below[row],
            excess[row],
            usable[row],
        )
        for row, own in enumerate(gained.tolist())
    ]


def _within(bins: Integers, runs: Integers) -> Flags:
    return np.asarray((bins >= runs[..., :1]) & (bins < runs[..., 1:]))


def _intercept(excess: Floats, usable: Flags) -> float:
    """Absorption outside the band adds odd powers of frequency, and no constant.

    The fit is by least absolute deviations, so that neither end of the band can tilt it.
    """
    bins = np.flatnonzero(usable)
    bins = bins[: max(int(_INTERCEPT_SHARE * bins.size), min(bins.size, 2 * _LEAST_STRETCH))]
    powers = [0, 1, 3, 5][: max(1, bins.size // _BINS_PER_POWER)]
    powers += [-1] if bins[-1] > _WIDE_BAND * bins[0] and len(powers) == 4 else []
    design, weight = (bins[:, None] / bins[-1]) ** np.array(powers), np.ones(bins.size)
    for _ in range(_INTERCEPT_PASSES):
        solution = np.linalg.lstsq(design * weight[:, None], excess[bins] * weight)[0]
        weight = np.hypot(excess[bins] - design @ solution, _LEAST_SCATTER) ** -0.5
    return float(solution[0])


def _clear_stretches(suspect: Flags, first: int) -> Integers:
    """The (start, stop) bins of the runs from ``first`` on that are long enough to trust."""
    usable = ~suspect
    usable[:first], usable[first] = False, True
    runs = true_runs(usable)
    kept = runs[:, 1] - runs[:, 0] >= _LEAST_STRETCH
    kept[:1] = True
    return runs[kept][: _MOST_GAPS + 1]


def _whole_steps(
    excess: Floats, clear: Flags, gaps: Integers, ends: Integers
) -> tuple[Integers, Flags]:
    """The step across each gap in units of 2π, and whether the data decide it.

    One linear fit holds a smooth background, the steps, and the phase of the absorption that each
    gap hides.
    """
    rows, count = gaps.shape[:2]
    if not count:
        return np.zeros((rows, 0), np.int64), np.zeros((rows, 0), bool)
    design = _design(clear, gaps, ends)
    curved = np.ones(_BACKGROUND_DEGREE - 1) / _CURVATURE_VARIANCE
    prior = np.diag(
        np.r_[np.zeros(count), np.ones(2 * count + 1) / _HIDDEN_DEPTH**2, 0, 0, curved] + 1e-9
    )
    # The residuals are correlated, so a stretch counts for only a few independent points.
    points = clear.sum(axis=1, keepdims=True)
    per_value = np.maximum(_BINS_PER_VALUE, points / (_VALUES_PER_STRETCH * (count + 1)))
    scatter, residual = np.full((rows, 1), _LEAST_SCATTER), np.zeros(excess.shape)
    for _ in range(_STEP_PASSES):
        # Points far off, as at the ends of the band, count for less.
        weight = clear / ((scatter**2 + residual**2 / _OUTLIER_SCATTERS**2) * per_value)
        weighted = design * weight[:, None]
        covariance = np.linalg.inv(weighted @ design.swapaxes(1, 2) + prior)
        solution = covariance @ (weighted @ excess[..., None])
        residual = excess - (solution.swapaxes(1, 2) @ design)[:, 0]
        ranked = np.sort(np.where(clear, np.abs(residual), np.inf))
        middle = np.take_along_axis(ranked, np.c_[(points - 1) // 2, points // 2], axis=1)
        scatter = np.maximum(_LEAST_SCATTER, _STD_PER_MEDIAN * middle.mean(axis=1, keepdims=True))
    return _rounded(solution[:, :count, 0], np.asarray(covariance[:, :count, :count], np.float64))


def _design(clear: Flags, gaps: Integers, ends: Integers) -> Floats:
    """As (rows, shapes, bins): the steps, the hidden absorption's phases, and the background."""
    bins, starts, stops = np.arange(clear.shape[1]), gaps[..., :1], gaps[..., 1:]
    place = np.clip((2 * bins - starts - stops + 1) / (stops - starts + 1), -1, 1)
    bump = (1 - place**2) ** 2
    hidden = minimum_phase(np.concatenate([bump, bump * place], axis=1))
    # What the magnitude does below the first clear bin adds a phase that falls off as 1/f.
    below = clear.argmax(axis=1)[:, None, None] / np.maximum(bins, 1)
    smooth = np.polynomial.legendre.legvander(2 * bins / (ends - 1) - 1, _BACKGROUND_DEGREE)
    return np.concatenate([2 * np.pi * (bins >= stops), hidden, below, smooth.swapaxes(1, 2)], 1)


def _rounded(steps: Floats, covariance: Floats) -> tuple[Integers, Flags]:
    """Round the steps one by one, the surest first, and condition the others on each."""
    orders, (sure, done) = np.zeros(steps.shape, np.int64), np.zeros((2, *steps.shape), bool)
    rows = np.arange(len(steps))
    for _ in range(steps.shape[1]):
        stds = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
        risks = np.where(done, np.inf, np.abs(steps - np.rint(steps)) + 2 * stds)
        at = rows, risks.argmin(axis=1)
        orders[at], sure[at], done[at] = np.rint(steps[at]), risks[at] < _MOST_ROUNDING_RISK, True
        gain = covariance[at] * (sure[at] / (stds[at] ** 2 + 1e-300))[:, None]
        steps = steps + gain * (orders[at] - steps[at])[:, None]
        covariance = covariance - gain[..., None] * covariance[at][:, None]
    return orders, sure
