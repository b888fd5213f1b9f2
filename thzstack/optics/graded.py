"""Waves in a medium whose permittivity is ε(z) = ε_bulk + (ε_surface − ε_bulk) exp(−z / depth).

With k = ω/c and Snell's invariant s, the tangential fields obey

    dE/dz = i k a H,    dH/dz = i k b E,

where a = 1 and b = ε − s² for s polarization, and a = 1 − s²/ε and b = ε for p. They are integrated
by Ixaru's constant perturbation method: each step is a uniform slice, corrected for the slope and
the curvature of ε. Unlike slices alone or Magnus steps, a step may be many wavelengths long.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from thzstack.arrays import Complexes, Floats, complex_exp, complex_log
from thzstack.optics.fresnel import forward_root
from thzstack.optics.rays import Ray

# In depths. Beyond this, under a millionth of the change is left, and the medium is plain bulk.
_REACH = 14.0
# The steps are even in exp(−z / (_STRETCH · depth)), which makes their errors about equal.
_STRETCH = 5.0
# Oblique p needs more, since 1/ε peaks where the real part of ε passes through zero.
_STEPS, _OBLIQUE_P_STEPS = 8, 24
# Gauss's three points in a step, and the weights that give Legendre's first three coefficients.
_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
_LEGENDRE = np.array([[5, 8, 5], [-(15**1.5) / 5, 0, 15**1.5 / 5], [10, -20, 10]]) / 18
# Under this phase, the recurrence for Ixaru's η loses more digits than their series does.
_SMALL = 0.02
# Steps are taken together up to this many values, beyond which they no longer fit the cache.
_AT_ONCE = 4000


class Grade(NamedTuple):
    """How a medium differs from its bulk. ``depth`` may be a column, for many trials at once."""

    surface: Ray
    depth: Floats | float
    from_back: bool


class Scattering(NamedTuple):
    """A graded region, lit from the left. With M its transfer matrix, the last three are over M₁₁.

    On the lit side the waves are the bulk's. On the dark side they are those of the index there, so
    that the far face's echo stays apart from what the gradient reflects at once.
    """

    log: Complexes  # ln t from bulk to bulk, without that echo and with all multiples of 2π
    step: Complexes  # r from the dark side's index into the bulk
    m21: Complexes
    m12: Complexes
    m22: Complexes


def graded_extent(depth: Any, thickness: Any) -> Any:
    """The um that differ from the bulk."""
    return np.minimum(thickness, _REACH * depth)


def equivalent_thickness(depth: Any, thickness: Any) -> Any:
    """∫ exp(−z / depth) dz: the um of the surface's material that hold as many carriers."""
    return -depth * np.expm1(-thickness / depth)


def scattering(
    surface: Complexes,
    bulk: Complexes,
    wavenumber: Floats,
    transverse: Floats,
    depth: Floats | float,
    extent: Floats | float,
    p_polarized: bool,
) -> Scattering:
    """Of the first ``extent`` um. All arguments broadcast."""
    dark, square = bulk * bulk, transverse * transverse
    change, oblique = surface * surface - dark, p_polarized and bool(square.any())
    whole, reach = np.broadcast(change, wavenumber, depth, extent), extent / depth
    count = _OBLIQUE_P_STEPS if oblique else _STEPS
    grid: Any = _kept_grid if isinstance(reach, float) else _grid
    widths, profile, moments, left = grid(reach, count, whole.ndim)

    def admittance(permittivity: Complexes) -> Complexes:
        if oblique:
            return permittivity / forward_root(permittivity - square)
        return forward_root(permittivity - square)

    outer, inner = admittance(dark), admittance(dark + change * left)
    # The fields of a forward and of a backward wave on the dark side, carried to the lit face.
    electric, magnetic = 1, np.array([1, -1]).reshape(-1, *(1,) * whole.ndim) * inner
    log: Any = 0
    per_width, size = 1j * depth * wavenumber, max(_AT_ONCE // max(whole.size, 1), 1)
    for own in (slice(first, first + size) for first in range(0, count, size)):
        length = per_width * widths[own]
        mean, slope, curvature = change * moments[:, own]
        if oblique:
            a, *rest = _moments(1 - square / (dark + change * profile[:, own]))
            b = dark + mean
            slope, curvature = slope - b / a * rest[0], curvature - b / a * rest[1]
            along, phase = length * a, length * forward_root(a * b)
        else:
            b = dark - square + mean
            along, phase = length, length * forward_root(b)
        steps = _steps(phase, along, length * b, length * slope, length * curvature)
        for ee, eh, he, hh in zip(*steps, strict=True):
            electric, magnetic = ee * electric - eh * magnetic, hh * magnetic - he * electric
        log = log + phase.sum(axis=0)
    matched = electric * outer
    (m11, m12), (m21, m22) = matched + magnetic, matched - magnetic
    scale, total = 1 / m11, 1 / (inner + outer)
    log = log + complex_log(4 * outer * inner * total * scale)
    # The chain's p amplitudes are those of H, whose reflections have the other sign.
    flip = -1 if p_polarized else 1
    step = flip * (inner - outer) * total
    return Scattering(log, step, flip * m21 * scale, flip * m12 * scale, m22 * scale)


def _grid(reach: Any, count: int, dimensions: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The steps over ``reach`` depths, from the dark side on: their widths, the profile at their
    points and its moments. Then the profile on the dark side, which is zero if bulk follows.
    """
    axes = (1,) * dimensions
    shares = np.arange(count, -1, -1).reshape(-1, *axes) / count
    edges = -_STRETCH * np.log1p(shares * np.expm1(-reach / _STRETCH))
    widths = edges[:-1] - edges[1:]
    profile = np.exp(-edges[1:] - _POINTS.reshape(-1, 1, *axes) * widths)
    return widths, profile, _moments(profile), np.exp(-reach) - np.exp(-_REACH)


_kept_grid = functools.lru_cache(16)(_grid)


def _moments(values: Any) -> Any:
    return (_LEGENDRE @ values.reshape(3, -1)).reshape(values.shape)


def _steps(
    phase: Complexes, a: Complexes, b: Complexes, slope: Complexes, curvature: Complexes
) -> tuple[Complexes, ...]:
    """Each step's matrix, times exp(``phase``) so that an opaque one cannot overflow.

    The other arguments hold a factor i k times the step's length, so Z = a b = phase².
    """
    once = complex_exp(phase)
    half, inverse = 0.5 * once * once, 1 / np.where(phase == 0, 1, phase)
    xi, eta0 = half + 0.5, (half - 0.5) * inverse
    inverse *= inverse
    eta1 = (xi - eta0) * inverse
    eta2 = (eta0 - 3 * eta1) * inverse
    eta3 = (eta1 - 5 * eta2) * inverse
    if (small := np.abs(phase) < _SMALL).any():
        z, own = phase[small] ** 2, once[small]
        eta0[small] = own * (1 + z * (1 / 6 + z / 120))
        eta1[small] = own * (1 / 3 + z / 30)
        eta2[small], eta3[small] = own / 15, own / 105
    first, bent = a * slope, 0.5 * a * curvature * eta2
    second = first * (1 / 24)
    squared = first * second
    even, odd = xi - squared * eta2, 0.5 * first * eta1
    return (
        even + odd,
        a * (eta0 - bent - squared * eta3),
        b * (eta0 + bent) - slope * second * (eta1 + 7 * eta2),
        even - odd,
    )
