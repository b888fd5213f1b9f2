"""Tests of a trial root at each frequency: its residual, its branch and its passivity."""

import attrs
import numpy as np

from thzstack.arrays import Complexes, Flags, Floats, wrapped
from thzstack.roots.problem import (
    ROOT_TOLERANCE,
    Problem,
    branch_offset,
    least_real,
    mismatch,
    seen_by_echo,
    transfer_function,
)
from thzstack.significance import SIGNIFICANT, STRONG

#: Gain beyond the noise, in the problem's scale, from which a root is unphysical. Drift and a
#: slightly wrong stack stay well under it, and a wafer's false root lies near 1.2.
CLEAR_GAIN = 0.3
# Nepers of loss on a round trip, which leave nothing of an echo.
_OPAQUE_LOSS = 6.0
# An echo counts as faint within so many frequencies of a faint one; false roots seldom last longer.
_FAINT_REACH = 3


def gain_beyond_noise(
    roots: Complexes, std: Floats, scale: Floats, lowest_real: Floats | float
) -> Floats:
    """Return how far each index lies outside the passive region, beyond its noise.

    A passive index has k ≥ 0 and n ≥ ``lowest_real``. ``std`` is the standard deviation of the
    indices ``roots``, and the result is in units of ``scale``. No noise excuses more than
    ``CLEAR_GAIN``.
    """
    outside = np.maximum(-roots.imag, lowest_real - roots.real) / scale
    excused = np.minimum(SIGNIFICANT * std / scale, CLEAR_GAIN)
    return np.asarray(np.maximum(outside - excused, 0))


@attrs.frozen(eq=False)
class RootQuality:
    """How well trial roots solve a problem, and whether they are physical, point by point."""

    residual_size: Floats  # the magnitude of the residual
    cycles: Floats  # multiples of 2π away from the wanted branch
    gain: Floats  # how far beyond the noise k or n lies below zero, in the problem's scale
    slope: Complexes  # d ln TF_mod / dñ
    face_slope: Complexes  # the slope without the unknown's echo, where that is smaller
    faint: Flags  # where that echo is under the noise

    @classmethod
    def of(cls, problem: Problem, index: Complexes, *, rough: bool = False) -> "RootQuality":
        """Return how well ``index`` solves the problem, and whether it is physical.

        With ``rough``, time is saved by not looking for echoes that are too faint to be measured.
        """
        residual = mismatch(problem, index)
        slope = problem.slope(index, residual)
        with np.errstate(all="ignore"):
            size = np.sqrt(residual.real**2 + wrapped(residual.imag) ** 2)
            offset = branch_offset(problem, index, residual)
            std = problem.noise / np.abs(slope)
            gain = gain_beyond_noise(index, std, problem.scale, least_real(problem))
            face, faint = slope, np.zeros(slope.shape, bool)
            if seen_by_echo(problem):
                if not rough:
                    face, faint = _without_echo(problem, index, residual, slope)
                # At grazing incidence in the layer, any measurement gives 0 = 0.
                size = np.where(transfer_function(problem).grazes(index), np.inf, size)
        return cls(np.where(np.isfinite(size), size, np.inf), offset, gain, slope, face, faint)

    @property
    def sure_slope(self) -> Complexes:
        """The derivative d ln TF_mod / dñ, less the part from an echo under the noise."""
        return np.where(self.faint, self.face_slope, self.slope)

    def sure_along_curve(self) -> Complexes:
        """Return d ln TF_mod / dñ, less the echo's part at and near where the echo is faint.

        It is ``sure_slope`` for whole curves over frequency. A strong echo among faint ones marks a
        false solution, whose steep slope must not be trusted.
        """
        if not self.faint.any():
            return self.slope
        near = self.faint.copy()
        for shift in range(1, _FAINT_REACH + 1):
            near[..., shift:] |= self.faint[..., :-shift]
            near[..., :-shift] |= self.faint[..., shift:]
        return np.where(near, self.face_slope, self.slope)

    @property
    def is_root(self) -> Flags:
        """Marks where the index solves TF_mod = TF_exp, and lies on the wanted 2π branch."""
        return np.asarray((self.residual_size < ROOT_TOLERANCE) & (self.cycles == 0))

    @property
    def passive(self) -> Flags:
        """Marks where the index shows no clear optical gain, such as k well below zero."""
        return self.gain < CLEAR_GAIN


def _without_echo(
    problem: Problem, index: Complexes, residual: Complexes, slope: Complexes
) -> tuple[Complexes, Flags]:
    """Return d ln TF_mod / dñ from the front face alone, and where the echo is faint.

    In reflection, a layer's echo makes that slope steep even where the echo is under the noise.
    There, the front face alone says how well the index is known. Where the full ``slope`` is the
    gentler of the two, it is returned instead.
    """
    darker = 1j * _OPAQUE_LOSS * problem.scale
    without = mismatch(problem, index + darker)
    face = problem.slope(index + darker, without)
    echo = residual - without + face * darker
    echo.imag = wrapped(echo.imag)
    gentler = np.abs(face) < np.abs(slope)
    return np.where(gentler, face, slope), gentler & (np.abs(echo) < STRONG * problem.noise)
