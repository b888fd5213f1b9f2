"""A spectrum made ready for a fit: its noise, its stray points, and its values at any frequency.

It is to a :class:`Spectrum` what a :class:`TracePair` is to a :class:`Measurement`, and has the
attributes of that class which need no pulse.
"""

import functools
import math
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import GOLDEN_FRACTION, Complexes, Flags, Floats, Integers, squared_magnitude
from thzstack.traces.gaps import GAP_OVER_STEP, gap_steps, local_steps
from thzstack.traces.noise import NOISE_MARGIN
from thzstack.traces.pair import TracePair
from thzstack.traces.sweep_noise import scatter_std, stray_points

# Of the rms value: the least noise, for a simulated spectrum that has none.
_MIN_NOISE = 1e-6
# Of the rms value: no instrument repeats better, so less noise earns a point no more weight.
_REPEATABILITY = 3e-3
# Of a step: a frequency this near to a measured one is that one, but for rounding.
_SAME_POINT = 1e-3
# A value between the points comes from a polynomial through so many of them.
_INTERPOLATED_POINTS = 8
# It has this many coefficients fewer than points, so that what it misses shows its error.
_SPARE_POINTS = 2
# Up to this fraction of the steps may be gaps; more are the sweep's own spacing.
_GAP_FRACTION = 0.03
# The slope of the phase is refined so many times, since steps near ±π wrap round at first.
_DELAY_PASSES = 4
# In the slope of the phase, no point counts for more than this quantile of the power does.
_SPIKELESS_QUANTILE = 0.9


@attrs.frozen(eq=False)
class Sweep:
    """The sample's field over the reference's at rising frequencies in THz, with its noise.

    ``noise`` is the rms of both parts together, and is infinite at a stray point. Without a phase,
    ``values`` hold the ratio of powers.
    """

    frequency: Floats
    values: Complexes
    noise: Floats
    has_phase: bool = True

    #: No step in time limits the band.
    nyquist = math.inf

    @classmethod
    def of(
        cls, frequency: Floats, values: Complexes | Floats, std: Floats | None, *, has_phase: bool
    ) -> Self:
        """Return the sweep of measured ``values``, with its noise and with spikes marked.

        ``std`` is the standard deviation of either part, or None to take it from the scatter.
        """
        ratio = np.asarray(values, complex)
        delay = group_delay(frequency, ratio) if has_phase else 0.0
        slow = ratio * np.exp(-2j * np.pi * frequency * delay)
        if std is not None:
            noise = std * math.sqrt(2 if has_phase else 1)
            is_stray = stray_points(slow, noise)
        else:
            # Noise passes for a spike at a few points, and leaving those out at first does no harm.
            noise = scatter_std(frequency, slow, ~stray_points(slow, np.zeros(1)))
            is_stray = stray_points(slow, noise)
            noise = np.maximum(scatter_std(frequency, slow, ~is_stray), _MIN_NOISE * _rms(ratio))
        if has_phase:  # no field is exactly zero, but a point that was dropped is
            is_stray |= ratio == 0
        return cls(frequency, ratio, np.where(is_stray, np.inf, noise), has_phase)

    def __len__(self) -> int:
        return 1

    @property
    def rows(self) -> "list[Sweep]":
        return [self]

    @property
    def differential(self) -> Flags:
        """False, since the two sweeps of a ratio may have drifted."""
        return np.zeros(1, bool)

    @property
    def band(self) -> tuple[float, float]:
        return float(self.frequency[0]), float(self.frequency[-1])

    @functools.cached_property
    def resolution(self) -> float:
        """The usual step between the frequencies, in THz."""
        return usual_step(self.frequency)

    @property
    def is_stray(self) -> Flags:
        return np.isinf(self.noise)

    @functools.cached_property
    def clear(self) -> Flags:
        """Marks the points that stand above the noise."""
        return np.abs(self.values) > NOISE_MARGIN * self.noise

    @functools.cached_property
    def delay(self) -> Floats:
        """The group delay in ps where the signal is above the noise, as an array of one row."""
        if not self.has_phase or self.clear.sum() < 2:
            return np.zeros(1)
        phasors = np.exp(1j * np.angle(self.values[self.clear]))
        return np.array([group_delay(self.frequency[self.clear], phasors)])

    @property
    def peak_delay(self) -> Floats:
        return self.delay

    @functools.cached_property
    def rms(self) -> float:
        """The rms magnitude of the values, without any spikes."""
        return _rms(self.values[~self.is_stray])

    def strength(self, noise: Floats) -> Floats:
        """Return a weight from 0 to 1 for each point, which falls where its ``noise`` is large.

        It is the spectrum of a source under which white noise would give the ratio that noise. So
        it weights a sweep's points as a pulse's spectrum does a scan's.
        """
        return np.asarray(1 / np.hypot(1, noise / (_REPEATABILITY * self.rms + 1e-300)))

    def within(self, band: tuple[float, float]) -> Flags:
        """Mark the points that lie in a ``band`` of (low, high) THz, ends included."""
        slack = _SAME_POINT * self.resolution
        return (self.frequency >= band[0] - slack) & (self.frequency <= band[1] + slack)

    def take(self, points: Flags | Integers) -> "Sweep":
        """Return the sweep at some of its points."""
        return Sweep(
            self.frequency[points], self.values[points], self.noise[points], self.has_phase
        )

    def conjugate(self) -> "Sweep":
        """Return the sweep with the other sign of its phase."""
        return Sweep(self.frequency, self.values.conj(), self.noise, self.has_phase)

    def nearest(self, frequency: Floats) -> Integers:
        """Return the index of the point that is nearest to each ``frequency``."""
        return nearest_points(self.frequency, frequency)

    def at(self, frequency: Floats) -> tuple[Complexes, Floats]:
        """Return the values and their noise at any frequencies in THz.

        A measured point is returned as it is. Beyond the sweep's ends and in its gaps, the noise is
        infinite.
        """
        nearest = self.nearest(frequency)
        values, noise = self.values[nearest], self.noise[nearest]
        is_apart = np.abs(frequency - self.frequency[nearest]) > 1e-9 * frequency
        noise[is_apart] = np.inf
        slack = _SAME_POINT * self.resolution
        is_between = is_apart & (frequency > self.band[0] - slack)
        is_between &= frequency < self.band[1] + slack
        if is_between.any():
            sound = _merged(self.take(~self.is_stray))
            values[is_between], noise[is_between] = _interpolated(sound, frequency[is_between])
        return values, noise


#: A measurement of either kind, made ready for a fit.
Pair = TracePair | Sweep


def nearest_points(known: Floats, wanted: Floats) -> Integers:
    """Return, for each ``wanted`` frequency, the index of the nearest of the rising ``known``."""
    position = np.interp(wanted, known, np.arange(known.size))
    return np.asarray(np.rint(position).astype(np.int64))


def _rms(values: Complexes) -> float:
    return float(np.sqrt(squared_magnitude(values).mean()))


def usual_step(frequency: Floats) -> float:
    """Return the mean step between rising frequencies, without the longest, which may be gaps.

    A median would not do, since a sweep up and down again has its points in close pairs.
    """
    steps = np.sort(np.diff(frequency))
    return float(steps[: max(int((1 - _GAP_FRACTION) * steps.size), 1)].mean())


def _merged(sweep: Sweep) -> Sweep:
    """Return a sweep in which points that all but share a frequency are averaged."""
    is_apart = np.diff(sweep.frequency) > local_steps(sweep.frequency) / GAP_OVER_STEP
    starts = np.flatnonzero(np.r_[True, is_apart])
    if starts.size < _INTERPOLATED_POINTS:
        return sweep
    counts = np.diff(starts, append=sweep.frequency.size)
    frequency, values, variance = (
        np.add.reduceat(row, starts) / counts
        for row in (sweep.frequency, sweep.values, sweep.noise**2)
    )
    return Sweep(frequency, values.astype(complex), np.sqrt(variance / counts), sweep.has_phase)


def _interpolated(sweep: Sweep, frequency: Floats) -> tuple[Complexes, Floats]:
    """Return a sweep's values and their noise at frequencies between its points.

    A polynomial is fitted to the nearest points, with the delay taken out. The noise includes what
    that polynomial misses, as where the fringes have few points to a period.
    """
    count = min(_INTERPOLATED_POINTS, sweep.frequency.size)
    above = np.clip(sweep.frequency.searchsorted(frequency), 1, sweep.frequency.size - 1)
    first = np.clip(above - count // 2, 0, sweep.frequency.size - count)
    points = first[:, None] + np.arange(count)
    offset = sweep.frequency[points] - frequency[:, None]
    slow = sweep.values[points] * np.exp(-2j * np.pi * offset * sweep.delay)
    position = offset / np.abs(offset).max(axis=1, keepdims=True)
    powers = np.polynomial.polynomial.polyvander(position, count - 1 - _SPARE_POINTS)
    basis, triangle = np.linalg.qr(powers)
    # The polynomial's constant term is its value at the wanted frequency.
    weights = np.einsum("fc,fpc->fp", np.linalg.inv(triangle)[:, 0], basis)
    missed = slow - np.einsum("fpc,fc->fp", basis, np.einsum("fpc,fp->fc", basis, slow))
    variance = np.mean(sweep.noise[points] ** 2, axis=1)
    misfit = squared_magnitude(missed).sum(axis=1) / _SPARE_POINTS
    variance = np.where(misfit > NOISE_MARGIN**2 * variance, misfit, variance)
    # Where the fit averages, neighbours share their noise, so none may count as better for it.
    noise = np.sqrt(variance * np.maximum(np.square(weights).sum(axis=1), 1))
    in_gap = gap_steps(sweep.frequency)[above - 1]
    values = np.where(in_gap, sweep.values[above], (weights * slow).sum(axis=1))
    return values, np.where(in_gap, np.inf, noise)


def group_delay(frequency: Floats, transfer: Complexes) -> float:
    """Return the mean slope in ps of a complex ratio's phase against angular frequency.

    Each step between neighbours counts by the power there, up to a limit, so that neither points in
    the noise nor spikes decide it. Gaps in the sweep are left out.
    """
    steps = np.diff(frequency)
    turns = transfer[1:] * transfer[:-1].conj()
    weight = np.minimum(np.abs(turns), np.quantile(np.abs(turns), _SPIKELESS_QUANTILE))
    weight *= steps < GAP_OVER_STEP * usual_step(frequency)
    delay = 0.0
    for _ in range(_DELAY_PASSES if weight.any() else 0):
        left_over = np.angle(turns * np.exp(-2j * np.pi * steps * delay))
        delay += float(weight @ left_over / (2 * np.pi * (weight @ steps)))
    return delay


def scattered_points(count: int, most: int) -> Integers:
    """Return up to ``most`` indices, spread over an array that has ``count`` entries.

    They lie unevenly, so that no fringes can pass for slower ones, as they may on an even grid.
    """
    if count <= most:
        return np.arange(count)
    cells = np.arange(most)
    return np.unique(((cells + cells**2 * GOLDEN_FRACTION % 1) * count / most).astype(np.int64))
