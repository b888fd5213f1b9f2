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
_TRIAL_INDEX_STEP = 1e-6


def weight_of(noise: Floats, good: Flags) -> Floats:
    """Return the least-squares weights 1 / (noise² + systematic²) of a spectrum.

    ``noise`` is the standard deviation of the transfer function's logarithm, and the systematic
    error is a fixed floor. ``good`` marks the usable points; the others get zero.
    """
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
        """Return a filter that smooths the extracted index over frequency.

        Each point is weighted by its precision. The filter removes the ripple of echoes that come
        ``delay`` ps or more after the main pulse.
        """
        return Smoother.of(
            np.where(self.good, self.weight * squared_magnitude(self.root_slope), 0),
            self.step,
            delay,
        )

    def rows(self, rows: Integers) -> "Trial":
        """Return a copy of this preliminary fit with only the measurements at ``rows``."""
        arrays = (self.target, self.noise, self.scale, self.root, self.root_slope, self.good)
        return Trial(
            self.frequency, self.transfer.rows(rows), *(pick_rows(array, rows) for array in arrays)
        )

    def residual(self, index: Complexes, factors: Mapping[EchoTag, Complexes]) -> Complexes:
        """Return ln(modelled / measured transfer function) at the complex ``index``.

        ``factors`` multiply the round-trip terms of the layers' echoes in the model. The phase is
        wrapped. The result is 0 where it is not finite, and at unusable points, such as those in
        the noise.
        """
        deviation = self.transfer.with_factors(factors).log(index) - self.target
        deviation.imag = wrapped(deviation.imag)
        return np.where(self.good & np.isfinite(deviation), deviation, 0)

    def slope(
        self, index: Complexes, factors: Mapping[EchoTag, Complexes], residual: Complexes
    ) -> Complexes:
        """Return the derivative of ln(modelled transfer function) by the complex index.

        It is a finite difference at ``index``. ``factors`` multiply the round-trip terms of the
        layers' echoes, and ``residual`` is ln(modelled / measured) for the same index and factors.
        The result is 1 at unusable points, such as those in the noise.
        """
        step = _TRIAL_INDEX_STEP * self.scale
        slope = (self.residual(index + step, factors) - residual) / step
        return np.where(slope == 0, 1, slope)
