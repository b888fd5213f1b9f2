"""Smoothing over frequency, and what it does to an error budget.

The smoothed value at the frequency f_i is that of a straight line, fitted to the valid points
around it with the weights

    w_j = cos²(π (f_j − f_i) / 2W) / σ_j²,    |f_j − f_i| < W.

W is the kernel's full width at half maximum, and σ_j the point's own error, such as its noise.
This is local linear regression. Unlike a running mean, it has no bias from a slope where the
weights are lopsided, as at the band's ends or beside a gap.

The result is a sum Σ l_j y_j over the points, whose l_j add up to one. So a shift δ that is common
to all points becomes Σ l_j δ_j, and the variance s_j² of independent noise becomes Σ l_j² s_j² m_j,
where m_j ≥ 1 neighbouring points share one value of it. That cannot exceed (Σ l_j s_j)².
"""

from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import Flags, Floats
from thzstack.uncertainty.budget import Budget, Part, Scatter, Shifts, Variance
from thzstack.uncertainty.window_sums import SlidingWindow

# A point that is not valid is filled in if valid ones hold this fraction of the kernel's area. They
# then lie on both sides of it, and the gap is under a third of the width, as a water line is.
_MIN_VALID_AREA = 2 / 3
# For the weights, no error is under this fraction of the largest that a point has from all sources.
# A simulated trace may have no noise at all.
_MIN_WEIGHTING_ERROR = 1e-4
# A slope is fitted if the points' spread in frequency, as a variance, is over this fraction of
# their mean square distance. Less is rounding: one point then holds all the weight.
_MIN_SPREAD = 1e-9
# The parts of a budget that hold the independent error, in the order in which they are given it.
# The last two are those of a series and of the oldest files, which do not tell sources apart.
_INDEPENDENT_SOURCES = ("tail", "noise", "noise and stated", "saved error")


class PointErrors(NamedTuple):
    """The errors that set one frequency's root apart from its neighbours', such as noise.

    Attributes
    ----------
    point_std
        Their standard deviation in each of the root's two parts, by which a point is weighed.
    independent_std
        The part of that which averages out over frequency.
    noise_resolution
        The distance in THz over which neighbouring frequencies share one value of that part.
    """

    point_std: Floats
    independent_std: Floats
    noise_resolution: Floats


@attrs.frozen(eq=False)
class LineSmoother:
    """The linear map from points to smoothed points. Arrays have frequency as their last axis.

    Point i takes the fraction l_j = kernel_j weight_j (level_i + tilt_i offset_j) of its neighbour
    at ``offset_j`` in the ``window``. A point that is not ``valid`` afterwards keeps its value.
    """

    window: SlidingWindow
    kernel: Floats
    weight: Floats
    level: Floats
    tilt: Floats
    valid: Flags

    @classmethod
    @np.errstate(all="ignore")  # where no point is valid, there is nothing to divide by
    def of(
        cls, width: float, frequency: Floats, usable: Flags, std: Floats, total_std: Floats
    ) -> Self:
        """Return the smoother of a ``width`` in THz, for values at any rising ``frequency``.

        Only the ``usable`` points count, each by the inverse square of its own error
        ``std``. ``total_std``, the error from all sources, stands in where that is next to nothing.
        """
        window = SlidingWindow.along(frequency, width)
        kernel = np.cos(np.pi / 2 * window.offsets * window.cell / width) ** 2
        variance = np.square(std, dtype=float) + (_MIN_WEIGHTING_ERROR * total_std) ** 2
        usable = usable & np.isfinite(variance)
        weight = np.where(usable, 1 / np.where(variance > 0, variance, 1), 0)
        total, first, second = (
            window.sums(weight, kernel * window.offsets**power) for power in range(3)
        )
        centre, mean_square = first / total, second / total
        spread = mean_square - centre**2
        slope = np.where(spread > _MIN_SPREAD * mean_square, -centre / spread, 0)
        valid_area = window.sums(usable * window.coverage / window.cell, kernel / kernel.sum())
        valid = usable | (valid_area >= _MIN_VALID_AREA)
        return cls(window, kernel, weight, (1 - slope * centre) / total, slope / total, valid)

    @np.errstate(all="ignore")
    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the smoothed values. They may be complex, and may have further leading axes."""
        weighted = np.where(self.weight > 0, self.weight * values, 0)
        smoothed = self.level * self.window.sums(weighted, self.kernel)
        smoothed += self.tilt * self.window.sums(weighted, self.kernel * self.window.offsets)
        return np.where(self.valid, smoothed, values)

    def _sum_with_squared_fractions(self, values: Floats | float) -> Floats:
        """Return Σ l_j² values_j for each point, where l_j is the fraction that it takes of j."""
        weighted = np.where(self.weight > 0, self.weight**2 * values, 0)
        sums = [
            self.window.sums(weighted, self.kernel**2 * self.window.offsets**power)
            for power in range(3)
        ]
        total = self.level**2 * sums[0] + 2 * self.level * self.tilt * sums[1]
        return np.asarray(np.abs(total + self.tilt**2 * sums[2]))

    @np.errstate(all="ignore")
    def _independent_variance(self, variance: Floats, resolution: Floats) -> Floats:
        """Return what is left of noise whose values are independent ``resolution`` THz apart."""
        points_per_value = np.maximum(resolution / self.window.coverage, 1)
        if_common = np.maximum(
            self(np.sqrt(variance)) ** 2, self._sum_with_squared_fractions(variance)
        )
        left = np.minimum(self._sum_with_squared_fractions(variance * points_per_value), if_common)
        return np.where(self.valid, left, variance)

    @np.errstate(all="ignore")
    def point_errors(self, errors: PointErrors) -> PointErrors:
        """Return the points' own errors after smoothing."""
        point_std, independent_std, resolution = (np.asarray(array, float) for array in errors)
        independent = self._independent_variance(independent_std**2, resolution)
        common_std = self(np.sqrt(np.fmax(point_std**2 - independent_std**2, 0)))
        # The kernel's equivalent noise bandwidth. Two of those add in quadrature.
        bandwidth = self.window.cell * self.kernel.sum() ** 2 / np.square(self.kernel).sum()
        return PointErrors(
            np.sqrt(independent + common_std**2),
            np.sqrt(independent),
            np.where(self.valid, np.hypot(resolution, bandwidth), resolution),
        )

    @np.errstate(all="ignore")
    def common_error(self, variance: Variance) -> Variance:
        """Return the variance after smoothing of an error of which only the size is known.

        It is taken to move its larger part alike at neighbouring points, so that does not shrink.
        The covariance then tells the sign of what it does to the other part. A ripple there, as an
        echo makes of a delay's error, averages out just as the signed shift's would.
        """
        real_std, imag_std = np.abs(self(variance.real_std)), np.abs(self(variance.imag_std))
        with_real, apart_from_real = self._split_error(variance.imag, variance.real, variance.cross)
        with_imag, apart_from_imag = self._split_error(variance.real, variance.imag, variance.cross)
        real_is_larger = real_std >= imag_std
        return Variance(
            np.where(real_is_larger, real_std**2, with_imag**2 + apart_from_imag**2),
            np.where(real_is_larger, with_real**2 + apart_from_real**2, imag_std**2),
            np.where(real_is_larger, real_std * with_real, imag_std * with_imag),
        )

    def _split_error(
        self, variance: Floats, other_variance: Floats, covariance: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return one part's smoothed error in two: what goes with the other part's, and the rest.

        The first is a signed shift, and the second a standard deviation.
        """
        correlation = np.clip(np.nan_to_num(covariance / np.sqrt(variance * other_variance)), -1, 1)
        std = np.sqrt(np.maximum(variance, 0))
        shift = np.where(correlation == 0, 0, correlation * std)
        return self(shift), self(std * np.sqrt(1 - correlation**2))

    @np.errstate(all="ignore")
    def budget(self, budget: Budget, errors: PointErrors) -> Budget:
        """Return the budget of the smoothed points. ``errors`` says how much of it averages out."""
        unassigned = np.square(errors.independent_std, dtype=float)
        parts: list[Part] = list(budget.mapped(np.asarray).parts)
        independent: dict[int, Floats] = {}
        for source in _INDEPENDENT_SOURCES:
            for number, part in enumerate(parts):
                if isinstance(part, Scatter) and part.source == source:
                    independent[number] = np.fmin(unassigned, _least_variance(part.variance))
                    unassigned = unassigned - independent[number]
        for number, part in enumerate(parts):
            if isinstance(part, Shifts):
                parts[number] = part.mapped(self, budget.shape)
                continue
            if number in independent:
                before = independent[number]
                after = self._independent_variance(before, errors.noise_resolution)
                variance = self.common_error(part.variance - Variance(before, before))
                variance += Variance(after, after)
            else:
                variance = self.common_error(part.variance)
            parts[number] = attrs.evolve(part, variance=variance)
        return Budget(budget.shape, parts)


def _least_variance(variance: Variance) -> Floats:
    """Return a complex error's variance in the direction in which it is smallest."""
    half_difference = np.hypot((variance.real - variance.imag) / 2, variance.cross)
    return np.fmax((variance.real + variance.imag) / 2 - half_difference, 0)
