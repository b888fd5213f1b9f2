"""A first, rough solution on the scan's own grid, whose ripple shows what the instrument did."""

from collections.abc import Mapping

import attrs
import numpy as np

from thzstack.arrays import (
    Complexes,
    Flags,
    Floats,
    Integers,
    pick_rows,
    squared_magnitude,
    wrapped,
)
from thzstack.instrument.smoothing import Smoother
from thzstack.optics.terms import EchoTag
from thzstack.optics.transfer import TransferFunction

#: No real spectrum is better than this fraction, which therefore bounds the weight of a frequency.
SYSTEMATIC = 0.01
# The finite-difference step of the index, in units of the scale.
_SLOPE_STEP = 1e-6


def weight_of(noise: Floats, good: Flags) -> Floats:
    """Return one over the variance of ln TF, with a systematic floor; zero where not ``good``."""
    return np.where(good, 1 / (noise**2 + SYSTEMATIC**2), 0)


@attrs.frozen(eq=False)
class Trial:
    """The roots of a rough fit with the echoes as modelled, and the equation that they solve.

    Arrays are (rows, frequencies), with frequencies one resolution apart.
    """

    frequency: Floats
    transfer: TransferFunction
    target: Complexes  # ln TF_exp
    noise: Floats  # the standard deviation of the target
    scale: Floats  # a large change of the root
    root: Complexes
    root_slope: Complexes  # d ln TF_mod / dñ there
    good: Flags  # above the noise, with a passive root on a known branch

    @property
    def step(self) -> float:
        """The spacing of the frequencies, in THz."""
        return float(self.frequency[1] - self.frequency[0])

    @property
    def weight(self) -> Floats:
        return weight_of(self.noise, self.good)

    def smoother(self, delay: Floats) -> Smoother:
        """Return a smoother for the extracted index, weighting each point by its precision.

        It counts as ripple what comes ``delay`` ps or more after the pulse.
        """
        return Smoother.of(
            np.where(self.good, self.weight * squared_magnitude(self.root_slope), 0),
            self.step,
            delay,
        )

    def rows(self, rows: Integers) -> "Trial":
        """Return the rough solution for the measurements numbered ``rows`` alone."""
        arrays = (self.target, self.noise, self.scale, self.root, self.root_slope, self.good)
        return Trial(
            self.frequency, self.transfer.rows(rows), *(pick_rows(array, rows) for array in arrays)
        )

    def residual(self, index: Complexes, factors: Mapping[EchoTag, Complexes]) -> Complexes:
        """Return ln(TF_mod / TF_exp) at ``index``, with ``factors`` on layers' round trips.

        The phase is wrapped, and the result is 0 at points that are not ``good``.
        """
        deviation = self.transfer.with_factors(factors).log(index) - self.target
        deviation.imag = wrapped(deviation.imag)
        return np.where(self.good & np.isfinite(deviation), deviation, 0)

    def slope(
        self, index: Complexes, factors: Mapping[EchoTag, Complexes], residual: Complexes
    ) -> Complexes:
        """Return d ln TF_mod / dñ at ``index``, with ``factors`` on layers' round trips.

        ``residual`` is :meth:`residual` for the same arguments. The result is 1 at points that are
        not ``good``.
        """
        step = _SLOPE_STEP * self.scale
        slope = (self.residual(index + step, factors) - residual) / step
        return np.where(slope == 0, 1, slope)
