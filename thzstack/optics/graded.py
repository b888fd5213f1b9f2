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
# The steps across the graded region. Each is corrected to second order, so a few are enough.
_GRADED_STEPS = 8
# Oblique p needs more, since 1/ε peaks where the real part of ε passes through zero.
_OBLIQUE_P_STEPS = 24
# Gauss's three points in a step, as fractions of its width.
_GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1, 0, 1])
# The weights that turn values at those points into Legendre's first three coefficients.
_LEGENDRE = np.array([[5, 8, 5], [-(15**1.5) / 5, 0, 15**1.5 / 5], [10, -20, 10]]) / 18
# Under this phase, the recurrence for Ixaru's η loses more digits than their series does.
_SMALL_PHASE = 0.02
# Steps are taken together up to this many values, beyond which they no longer fit the cache.
_MAX_BLOCK_VALUES = 4000


class Grade(NamedTuple):
    """The exponential profile by which a graded medium differs from its bulk.

    ``surface`` is the index at the excited face, which is the back one if ``from_back``. ``depth``
    is the 1/e depth in um. It may be a column, for many trials at once.
    """

    surface: Ray
    depth: Floats | float
    from_back: bool


class Scattering(NamedTuple):
    """How a graded region transmits and reflects, when its excited face is on the left.

    With M its transfer matrix, ``m21``, ``m12`` and ``m22`` are those elements over M₁₁. On the lit
    (excited) side the waves are the bulk's. On the dark side they are those of the index there, so
    that the far face's echo stays apart from what the gradient reflects at once.
    """

    log: Complexes  # ln t from bulk to bulk, without that echo and with all multiples of 2π
    step: Complexes  # r from the dark side's index into the bulk
    m21: Complexes
    m12: Complexes
    m22: Complexes


def graded_extent(depth: Any, thickness: Any) -> Any:
    """Return the depth in um to which a graded layer's index differs from its bulk's.

    That is a fixed multiple of the profile's 1/e ``depth``, but at most the layer's ``thickness``.
    Both are in um.
    """
    return np.minimum(thickness, _REACH * depth)


def equivalent_thickness(depth: Any, thickness: Any) -> Any:
    """Return the thickness of a uniform layer with as many carriers as a graded one.

    The uniform layer has the carrier density of the graded layer's surface. The result is ∫ exp(−z
    / depth) dz from 0 to ``thickness``, where ``depth`` is the density's 1/e depth. All lengths are
    in um.
    """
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
    """Return the transmission and reflections of the first ``extent`` um of a graded medium.

    ``surface`` and ``bulk`` are the indices n + ik at the excited face and far from it, ``depth``
    is the profile's 1/e depth in um, ``wavenumber`` is ω/c in 1/um, and ``transverse`` is Snell's n
    sin θ. All arguments broadcast.
    """
    bulk_permittivity = bulk * bulk
    transverse_squared = transverse * transverse
    change = surface * surface - bulk_permittivity
    oblique_p = p_polarized and bool(transverse_squared.any())
    broadcast = np.broadcast(change, wavenumber, depth, extent)
    reach = extent / depth
    count = _OBLIQUE_P_STEPS if oblique_p else _GRADED_STEPS
    make_grid: Any = _cached_step_grid if isinstance(reach, float) else _step_grid
    widths, profile, moments, remainder = make_grid(reach, count, broadcast.ndim)

    def admittance(permittivity: Complexes) -> Complexes:
        """Return H / E of a forward wave in a uniform medium."""
        if oblique_p:
            return permittivity / forward_root(permittivity - transverse_squared)
        return forward_root(permittivity - transverse_squared)

    outer = admittance(bulk_permittivity)
    inner = admittance(bulk_permittivity + change * remainder)
    # The fields of a forward and of a backward wave on the dark side, carried to the lit face.
    electric = 1
    magnetic = np.array([1, -1]).reshape(-1, *(1,) * broadcast.ndim) * inner
    log: Any = 0
    per_width = 1j * depth * wavenumber
    block_size = max(_MAX_BLOCK_VALUES // max(broadcast.size, 1), 1)
    for first in range(0, count, block_size):
        block = slice(first, first + block_size)
        length = per_width * widths[block]
        mean, slope, curvature = change * moments[:, block]
        if oblique_p:
            a, a_slope, a_curvature = _legendre_moments(
                1 - transverse_squared / (bulk_permittivity + change * profile[:, block])
            )
            b = bulk_permittivity + mean
            slope = slope - b / a * a_slope
            curvature = curvature - b / a * a_curvature
            a_length = length * a
            phase = length * forward_root(a * b)
        else:
            b = bulk_permittivity - transverse_squared + mean
            a_length = length
            phase = length * forward_root(b)
        matrices = _step_matrices(phase, a_length, length * b, length * slope, length * curvature)
        for ee, eh, he, hh in zip(*matrices, strict=True):
            electric, magnetic = ee * electric - eh * magnetic, hh * magnetic - he * electric
        log = log + phase.sum(axis=0)

    # Split the fields at the lit face into the bulk's forward and backward waves.
    matched = electric * outer
    m11, m12 = matched + magnetic
    m21, m22 = matched - magnetic
    over_m11 = 1 / m11
    over_sum = 1 / (inner + outer)
    log = log + complex_log(4 * outer * inner * over_sum * over_m11)
    # The chain's p amplitudes are those of H, whose reflections have the other sign.
    sign = -1 if p_polarized else 1
    step = sign * (inner - outer) * over_sum
    return Scattering(log, step, sign * m21 * over_m11, sign * m12 * over_m11, m22 * over_m11)


def _step_grid(reach: Any, count: int, dimensions: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Divide a graded layer with the profile exp(−z / depth) into ``count`` steps.

    They cover z from 0 to ``reach`` times the 1/e depth, and the deepest comes first. Returns four
    arrays: the steps' widths in units of that depth, the profile at their Gauss points, its
    Legendre moments in each step, and the profile's remainder at the deep end, which is zero if
    bulk material follows. Each gets ``dimensions`` trailing axes, to broadcast against the
    frequencies and the sets of parameter values.
    """
    axes = (1,) * dimensions
    fractions = np.arange(count, -1, -1).reshape(-1, *axes) / count
    edges = -_STRETCH * np.log1p(fractions * np.expm1(-reach / _STRETCH))
    widths = edges[:-1] - edges[1:]
    profile = np.exp(-edges[1:] - _GAUSS_POINTS.reshape(-1, 1, *axes) * widths)
    return widths, profile, _legendre_moments(profile), np.exp(-reach) - np.exp(-_REACH)


_cached_step_grid = functools.lru_cache(16)(_step_grid)


def _legendre_moments(values: Any) -> Any:
    """Return each step's mean, slope and curvature, from values at its three Gauss points."""
    return (_LEGENDRE @ values.reshape(3, -1)).reshape(values.shape)


def _step_matrices(
    phase: Complexes, a: Complexes, b: Complexes, slope: Complexes, curvature: Complexes
) -> tuple[Complexes, ...]:
    """Return the elements 11, 12, 21 and 22 of each step's matrix for (E, H), by Ixaru's method.

    They are multiplied by exp(``phase``), so that an opaque step cannot overflow. ``a`` and ``b``
    are the step's means in dE/dz = i k a H and dH/dz = i k b E, and ``slope`` and ``curvature`` are
    the next Legendre moments of b. All four hold a factor i k times the step's length, so a b =
    phase².
    """
    single_pass = complex_exp(phase)
    half = 0.5 * single_pass * single_pass
    inverse = 1 / np.where(phase == 0, 1, phase)
    # Ixaru's ξ = cosh(phase) and η0 = sinh(phase) / phase, and then his recurrence.
    xi = half + 0.5
    eta0 = (half - 0.5) * inverse
    inverse *= inverse
    eta1 = (xi - eta0) * inverse
    eta2 = (eta0 - 3 * eta1) * inverse
    eta3 = (eta1 - 5 * eta2) * inverse
    small = np.abs(phase) < _SMALL_PHASE
    if small.any():
        z = phase[small] ** 2
        scale = single_pass[small]
        eta0[small] = scale * (1 + z * (1 / 6 + z / 120))
        eta1[small] = scale * (1 / 3 + z / 30)
        eta2[small] = scale / 15
        eta3[small] = scale / 105
    first = a * slope
    bent = 0.5 * a * curvature * eta2
    second = first * (1 / 24)
    squared = first * second
    even = xi - squared * eta2
    odd = 0.5 * first * eta1
    return (
        even + odd,
        a * (eta0 - bent - squared * eta3),
        b * (eta0 + bent) - slope * second * (eta1 + 7 * eta2),
        even - odd,
    )
