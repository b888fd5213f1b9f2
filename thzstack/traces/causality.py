"""Corrects the slips of 2π that phase unwrapping makes where the sample is opaque.

By causality (Kramers-Kronig), ln|TF| gives the minimum phase φ_min. The excess phase is smooth but
for a step at each opaque gap g, and the integers m_g come from a linear least-squares fit:

    φ − φ_min = Σ_g 2π m_g [f > f_g] + Σ_g (phase of the loss hidden in g) + a / f + cubic in f
"""

import attrs
import numpy as np

from thzstack.arrays import Flags, Floats, Integers, bridged, true_runs, wrapped
from thzstack.significance import PLAUSIBLE, STD_OVER_MEDIAN
from thzstack.traces.fine_transfer import FineTransfer
from thzstack.traces.fourier import cepstrum_size, minimum_phase

#: A stretch of fewer points between two gaps says nothing of its branch, and is part of the gap.
MIN_STRETCH = 6
# Bounds the size of the linear fit; the phase beyond so many gaps is not corrected.
_MAX_GAPS = 40
# The degree of the smooth background: low, so that it cannot mimic a step.
_BACKGROUND_DEGREE = 3
_MIN_SCATTER = 0.05  # radians: the smallest rms residual that the fit assumes
_HIDDEN_DEPTH = 5.0  # nepers that a gap is expected to hide below the noise
# A step is sure if its distance to a whole cycle, plus two standard deviations, is below this.
# Beyond it, the next whole cycle is nearer.
_MAX_ROUNDING_RISK = 0.5
# The intercept is fitted to this lower fraction of the bins; loss above the band bends the top.
_INTERCEPT_FRACTION = 0.75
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
# The most independent values that a reliable stretch counts for, on average, since what the fit
# misses is smooth.
_VALUES_PER_STRETCH = 8
# Passes of reweighting in the fit of the steps. Few will do, since the steps are then rounded.
_STEP_PASSES = 5


@attrs.frozen
class Slip:
    """A phase slip: plain unwrapping gained 2π × ``cycles`` between ``low`` and ``high`` THz."""

    low: float
    high: float
    cycles: int


@attrs.frozen(eq=False)
class Mended:
    """One row's phase, with its slips corrected."""

    phase: Floats
    blind: Flags  # the gaps in which unwrapping is unreliable
    slips: list[Slip]
    sure_below: float  # THz; above it, the multiple of 2π is not known
    _excess: Floats  # φ − φ_min, which is ideally a straight line
    _usable: Flags

    def intercept(self) -> float:
        """Return the excess phase extrapolated to zero frequency, in units of 2π.

        The excess is the measured phase less the minimum phase that Kramers-Kronig derives from the
        magnitude.
        """
        return _intercept(self._excess, self._usable) / (2 * np.pi)


def mend(fine: FineTransfer, first: Integers) -> list[Mended]:
    """Return each measurement's unwrapped phase, with its wrong jumps of 2π corrected.

    ``fine`` holds the measured transfer functions on a fine grid of frequencies, and ``first`` each
    one's lowest frequency bin whose phase is used. Unwrapping can slip by 2π where the sample is
    opaque. The slips are found by comparing the phase with that which causality (Kramers-Kronig)
    derives from the magnitude.
    """
    stretches = [
        _reliable_stretches(suspect, start)
        for suspect, start in zip(fine.suspect, first.tolist(), strict=True)
    ]
    # Rows whose fits have the same size are solved in one batch.
    groups: dict[tuple[int, int], list[int]] = {}
    for row, row_stretches in enumerate(stretches):
        groups.setdefault(
            (len(row_stretches), cepstrum_size(int(row_stretches[-1, 1]))), []
        ).append(row)
    mended: dict[int, Mended] = {}
    for rows in groups.values():
        alike = np.array([stretches[row] for row in rows])
        batch = _mend_batch(fine.take(np.array(rows)), first[rows, None], alike)
        mended.update(zip(rows, batch, strict=True))
    return [mended[row] for row in range(len(first))]


def _mend_batch(fine: FineTransfer, first: Integers, stretches: Integers) -> list[Mended]:
    """Correct 2π unwrapping errors in several phases by the Kramers-Kronig relation.

    ``fine`` holds the transfer functions on a fine frequency grid. The errors lie in the gaps
    between stretches of reliable phase, of which all measurements have equally many. ``stretches``
    holds their (start, stop) frequency bins, as (measurements, stretches, 2). ``first`` is each
    measurement's lowest bin whose phase is used, as (measurements, 1).

    Each result holds the corrected phase, the opaque gaps, the corrections made, and the frequency
    up to which the multiple of 2π is known.
    """
    ends = stretches[:, -1, 1:]
    everywhere = np.arange(fine.frequency.size)
    bins = everywhere[: ends.max()]
    count = bins.size
    reliable = np.asarray(_inside_runs(bins, stretches).any(axis=1))
    # The magnitude is interpolated where the reference is noise, and held flat outside the band.
    known = (reliable | fine.reference_above_noise[:, :count]) & (bins >= first) & (bins < ends)
    excess = fine.angle[:, :count] - minimum_phase(bridged(fine.log_magnitude[:, :count], known))
    gaps = np.stack([stretches[:, :-1, 1], stretches[:, 1:, 0]], axis=-1)
    gained, sure = _whole_steps(excess, reliable, gaps, ends)
    # A gap with no slip and no bin under the noise keeps its plain unwrapping.
    inside = _inside_runs(everywhere, gaps)
    opaque = (gained != 0) | (inside & fine.weak[:, None]).any(axis=-1)
    blind = (inside & opaque[..., None]).any(axis=1)
    shift = -2 * np.pi * (gained[..., None] * (everywhere >= gaps[..., 1:])).sum(axis=1)
    # Inside a gap, take the branch nearest to the causal phase.
    excess += shift[:, :count]
    bridge = bridged(excess, reliable)
    in_gap = inside[..., :count].any(axis=1)
    shift[:, :count] += (bridge + wrapped(excess - bridge) - excess) * in_gap
    # Past the last stretch, plain unwrapping holds up to the first unreliable bin.
    lost = fine.lost & (everywhere >= ends)
    lost[:, -1] = True
    unsure = np.where(opaque & ~sure, gaps[..., 0], everywhere.size)
    stops = np.c_[unsure, lost.argmax(axis=1)].min(axis=1)
    phase = fine.angle + shift
    # The first bin is kept even if it is lost, so that there is always a phase to extrapolate.
    usable = (reliable & (bins < stops[:, None])) | (bins == first)
    edges = fine.frequency[gaps].tolist()
    sure_below = fine.frequency[stops].tolist()
    return [
        Mended(
            phase[row],
            blind[row],
            [
                Slip(low, high, slip)
                for (low, high), slip in zip(edges[row], cycles, strict=True)
                if slip
            ],
            sure_below[row],
            excess[row],
            usable[row],
        )
        for row, cycles in enumerate(gained.tolist())
    ]


def _inside_runs(bins: Integers, runs: Integers) -> Flags:
    """True where a bin lies in a (start, stop) run, as (..., runs, bins)."""
    return np.asarray((bins >= runs[..., :1]) & (bins < runs[..., 1:]))


def _intercept(excess: Floats, usable: Flags) -> float:
    """Return the excess phase extrapolated to zero frequency, in radians, from the usable bins.

    The excess is the measured phase less the minimum phase that Kramers-Kronig gives. Absorption
    outside the band adds odd powers of frequency to it, and no constant. The fit is by least
    absolute deviations, so that neither end of the band can tilt it.
    """
    bins = np.flatnonzero(usable)
    bins = bins[: max(int(_INTERCEPT_FRACTION * bins.size), min(bins.size, 2 * MIN_STRETCH))]
    powers = [0, 1, 3, 5][: max(1, bins.size // _BINS_PER_POWER)]
    if bins[-1] > _WIDE_BAND * bins[0] and len(powers) == 4:
        powers.append(-1)
    design = (bins[:, None] / bins[-1]) ** np.array(powers)
    weight = np.ones(bins.size)
    for _ in range(_INTERCEPT_PASSES):
        solution = np.linalg.lstsq(design * weight[:, None], excess[bins] * weight)[0]
        weight = np.hypot(excess[bins] - design @ solution, _MIN_SCATTER) ** -0.5
    return float(solution[0])


def _reliable_stretches(suspect: Flags, first: int) -> Integers:
    """Return the (start, stop) frequency bins of each stretch whose phase can be trusted.

    Those are the long enough runs of bins that are not flagged as ``suspect``. The first run starts
    at bin ``first``, and is kept however short it is.
    """
    usable = ~suspect
    usable[:first], usable[first] = False, True
    runs = true_runs(usable)
    kept = runs[:, 1] - runs[:, 0] >= MIN_STRETCH
    kept[:1] = True
    return runs[kept][: _MAX_GAPS + 1]


def _whole_steps(
    excess: Floats, reliable: Flags, gaps: Integers, ends: Integers
) -> tuple[Integers, Flags]:
    """Return the phase's error in whole cycles across each gap, and if it is certain.

    ``excess`` is the measured phase less the minimum (Kramers-Kronig) phase, and is used in the
    ``reliable`` frequency bins. ``gaps`` holds the (start, stop) bins between the reliable
    stretches, and ``ends`` the bin at which the last stretch stops. One linear least-squares fit
    includes a smooth background, a step at each gap, and the phase due to the unmeasured absorption
    in each gap. Both results are (measurements, gaps).
    """
    rows, count = gaps.shape[:2]
    if not count:
        return np.zeros((rows, 0), np.int64), np.zeros((rows, 0), bool)
    design = _design_matrix(reliable, gaps, ends)
    # The inverse prior variances, in the order of the design matrix's shapes.
    precision = np.r_[
        np.zeros(count),  # the steps
        np.ones(2 * count + 1) / _HIDDEN_DEPTH**2,  # the loss in the gaps and below the band
        np.zeros(2),  # the background's constant and slope
        np.ones(_BACKGROUND_DEGREE - 1) / _CURVATURE_VARIANCE,
    ]
    prior = np.diag(precision + 1e-9)
    # The residuals are correlated, so a stretch counts for only a few independent points.
    points = reliable.sum(axis=1, keepdims=True)
    per_value = np.maximum(_BINS_PER_VALUE, points / (_VALUES_PER_STRETCH * (count + 1)))
    scatter = np.full((rows, 1), _MIN_SCATTER)
    residual = np.zeros(excess.shape)
    for _ in range(_STEP_PASSES):
        # Points far off, as at the ends of the band, count for less.
        weight = reliable / ((scatter**2 + residual**2 / PLAUSIBLE**2) * per_value)
        weighted = design * weight[:, None]
        covariance = np.linalg.inv(weighted @ design.swapaxes(1, 2) + prior)
        solution = covariance @ (weighted @ excess[..., None])
        residual = excess - (solution.swapaxes(1, 2) @ design)[:, 0]
        ranked = np.sort(np.where(reliable, np.abs(residual), np.inf))
        middle = np.take_along_axis(ranked, np.c_[(points - 1) // 2, points // 2], axis=1)
        scatter = np.maximum(_MIN_SCATTER, STD_OVER_MEDIAN * middle.mean(axis=1, keepdims=True))
    return _round_steps(
        solution[:, :count, 0], np.asarray(covariance[:, :count, :count], np.float64)
    )


def _design_matrix(reliable: Flags, gaps: Integers, ends: Integers) -> Floats:
    """Return the basis functions for a fit to the measured less the minimum phase.

    ``reliable`` marks the frequency bins whose phase is trusted, ``gaps`` holds the (start, stop)
    bins between their stretches, and ``ends`` the bin at which the last stretch stops. The
    functions are a step of 2π at each gap, the Kramers-Kronig phases of an even and an odd bump of
    loss in each gap, a 1/f term, and the Legendre polynomials of a smooth background. The result is
    (measurements, functions, bins).
    """
    bins = np.arange(reliable.shape[1])
    # The rows of an image have few different gaps, so each gap's phases are worked out once.
    distinct, which_gap = np.unique(gaps.reshape(-1, 2), axis=0, return_inverse=True)
    low, high = distinct[:, :1], distinct[:, 1:]
    position = np.clip((2 * bins - low - high + 1) / (high - low + 1), -1, 1)
    bump = (1 - position**2) ** 2
    hidden = minimum_phase(np.array([bump, bump * position]))
    even, odd = hidden[:, which_gap.reshape(gaps.shape[:2])]
    # What the magnitude does below the first clear bin adds a phase that falls off as 1/f.
    below = reliable.argmax(axis=1)[:, None, None] / np.maximum(bins, 1)
    smooth = np.polynomial.legendre.legvander(2 * bins / (ends - 1) - 1, _BACKGROUND_DEGREE)
    steps = 2 * np.pi * (bins >= gaps[..., 1:])
    return np.concatenate([steps, even, odd, below, smooth.swapaxes(1, 2)], axis=1)


def _round_steps(steps: Floats, covariance: Floats) -> tuple[Integers, Flags]:
    """Round fitted phase steps to whole cycles, and say which roundings are reliable.

    ``steps`` is (measurements, gaps), in cycles of 2π, with one step across each gap in the
    spectrum. They are rounded one by one, the least ambiguous first. After each reliable rounding,
    the other steps are updated through their ``covariance`` with it.
    """
    orders = np.zeros(steps.shape, np.int64)
    sure = np.zeros(steps.shape, bool)
    done = np.zeros(steps.shape, bool)
    rows = np.arange(len(steps))
    for _ in range(steps.shape[1]):
        stds = np.sqrt(np.abs(covariance.diagonal(axis1=1, axis2=2)))
        risks = np.where(done, np.inf, np.abs(steps - np.rint(steps)) + PLAUSIBLE * stds)
        surest = rows, risks.argmin(axis=1)
        orders[surest] = np.rint(steps[surest])
        sure[surest] = risks[surest] < _MAX_ROUNDING_RISK
        done[surest] = True
        gain = covariance[surest] * (sure[surest] / (stds[surest] ** 2 + 1e-300))[:, None]
        steps = steps + gain * (orders[surest] - steps[surest])[:, None]
        covariance = covariance - gain[..., None] * covariance[surest][:, None]
    return orders, sure
