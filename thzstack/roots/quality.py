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
#: For each radian of phase: where the steps of a preliminary solution end, far under any ripple.
ROUGH_TOLERANCE = 1e-5
# In ln TF: such a solution has no root where its residual is larger.
_MAX_ROUGH_RESIDUAL = 1e-3
# Nepers of loss on a round trip, which leave nothing of an echo.
_OPAQUE_LOSS = 6.0
# An echo counts as faint within so many frequencies of a faint one; false roots seldom last longer.
_FAINT_REACH = 3


def gain_beyond_noise(
    roots: Complexes, std: Floats, scale: Floats, lowest_real: Floats | float
) -> Floats:
    """Return how far each index lies outside the passive region, beyond its noise.

    A passive index has k ≥ 0 and n ≥ ``lowest_real``. ``roots`` are the indices n + ik, and ``std``
    is their standard deviation. The result is in units of ``scale``, the change of index that
    changes the transfer function by about its own size. The allowance for noise is a few standard
    deviations, but at most ``CLEAR_GAIN`` of those units.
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
        """Return how well ``index`` matches the model to the data, and if it is physical.

        The record holds, at each point, the size of the residual, the number of 2π cycles from the
        wanted branch, any optical gain beyond the noise, and the derivative of ln(transfer
        function) with respect to the index. For a layer that is measured by its echo, it also marks
        where that echo is under the noise. ``rough`` skips that last test to save time.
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
        """The derivative of ln(modelled transfer function) with respect to n + ik.

        Where the unknown layer's echo is under the noise, the echo's contribution is left out, so
        that the derivative does not overstate how well the index is measured.
        """
        return np.where(self.faint, self.face_slope, self.slope)

    def sure_along_curve(self) -> Complexes:
        """Return the derivative of ln(modelled transfer function) with respect to n + ik.

        The contribution of the unknown layer's echo is left out wherever that echo is under the
        noise, and also within a few frequencies of such a point. A strong echo among faint ones
        indicates a false solution, whose large derivative would overstate how well the index is
        measured.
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
        """Marks where the index makes the model equal the measured transfer function.

        The index must also lie on the wanted 2π branch of the phase.
        """
        return np.asarray((self.residual_size < ROOT_TOLERANCE) & (self.cycles == 0))

    @property
    def is_rough_root(self) -> Flags:
        """Marks the roots on the wanted branch of a solution that ended at ``ROUGH_TOLERANCE``."""
        return np.asarray((self.residual_size < _MAX_ROUGH_RESIDUAL) & (self.cycles == 0))

    @property
    def passive(self) -> Flags:
        """Marks where the index shows no clear optical gain, such as k well below zero."""
        return self.gain < CLEAR_GAIN


def _without_echo(
    problem: Problem, index: Complexes, residual: Complexes, slope: Complexes
) -> tuple[Complexes, Flags]:
    """Return a reflecting layer's echo-free sensitivity, and where its echo is faint.

    The sensitivity is the derivative of ln(modelled transfer function) with respect to n + ik, at
    ``index``. The echo makes it large even where the echo is under the noise, although the front
    face alone then says how well the index is known.

    ``residual`` and ``slope`` are the residual and that derivative with the echo included. Where
    ``slope`` is the smaller of the two derivatives, it is returned instead. The second result marks
    the other points, if their echo is under the noise.
    """
    darker = 1j * _OPAQUE_LOSS * problem.scale
    without = mismatch(problem, index + darker)
    face = problem.slope(index + darker, without)
    echo = residual - without + face * darker
    echo.imag = wrapped(echo.imag)
    gentler = np.abs(face) < np.abs(slope)
    return np.where(gentler, face, slope), gentler & (np.abs(echo) < STRONG * problem.noise)
