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

#: No real spectrum is better than this share, so no frequency gets more weight than this gives it.
SYSTEMATIC = 0.01
_NUDGE = 1e-6


def weight_of(noise: Floats, good: Flags) -> Floats:
    return np.where(good, 1 / (noise**2 + SYSTEMATIC**2), 0)


@attrs.frozen(eq=False)
class Trial:
    """Arrays are (rows, frequencies), with frequencies one resolution apart."""

    frequency: Floats
    transfer: TransferFunction
    target: Complexes  # ln TF_exp
    noise: Floats  # of that
    scale: Floats  # a large change of the root
    root: Complexes
    root_slope: Complexes
    good: Flags  # clear of the noise, with a passive root on a known branch

    @property
    def step(self) -> float:
        return float(self.frequency[1] - self.frequency[0])

    @property
    def weight(self) -> Floats:
        return weight_of(self.noise, self.good)

    def smoother(self, delay: Floats) -> Smoother:
        """For roots, each weighted by how well it is measured."""
        return Smoother.of(
            np.where(self.good, self.weight * squared_magnitude(self.root_slope), 0),
            self.step,
            delay,
        )

    def rows(self, rows: Integers) -> "Trial":
        arrays = (self.target, self.noise, self.scale, self.root, self.root_slope, self.good)
        return Trial(
            self.frequency, self.transfer.rows(rows), *(pick_rows(x, rows) for x in arrays)
        )

    def residual(self, index: Complexes, factors: Mapping[EchoTag, Complexes]) -> Complexes:
        """ln(TF_mod / TF_exp) with these factors on the round trips; zero at the bad points."""
        deviation = self.transfer.with_factors(factors).log(index) - self.target
        deviation.imag = wrapped(deviation.imag)
        return np.where(self.good & np.isfinite(deviation), deviation, 0)

    def slope(
        self, index: Complexes, factors: Mapping[EchoTag, Complexes], residual: Complexes
    ) -> Complexes:
        """The residual's derivative by the index; one at the bad points."""
        step = _NUDGE * self.scale
        slope = (self.residual(index + step, factors) - residual) / step
        return np.where(slope == 0, 1, slope)
