"""A sweep with its Fabry-Perot echo brought into line with the model's, to compare 2π branches.

A real echo is weaker than modelled, and a thickness that is out by a wavelength turns it right
round. The ripple that this leaves would hide what tells the branches apart. With E for the modelled
echo, and a(f) for the measured one over that,

    TF_exp = TF_direct / (1 − a E),    so that    TF_exp (1 − a E) / (1 − E)

is the sweep with its echo as modelled. a is a polynomial near 1, and is fitted by Gauss-Newton
steps, beside an index that is too smooth to ripple. It serves the choice of branch alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from thzstack.arrays import Complexes, Floats, squared_magnitude, wrapped
from thzstack.preparation.branch_choice import COMPARING_TOLERANCE, MISFIT_VALUES
from thzstack.roots.descent import descend
from thzstack.roots.problem import SLOPE_STEP, Problem, mismatch, with_cycles
from thzstack.significance import SIGNIFICANT

# Focus and wedge leave real echoes 0.84 to 1.1 times their modelled size.
_SIZE_STD = 0.12
# The fraction by which a stated thickness is often out.
_THICKNESS_STD = 0.02
# Of the further coefficients of a, since an echo's size changes a little across a band.
_SHAPE_STD = 0.03
# The weight of a prior on the index's coefficients, which only keeps their matrix invertible.
_INDEX_RIDGE = 1e-9
# Bounds the degree of a, and that of the index.
_MAX_LEGENDRE_DEGREE = 12
# Each degree of the index needs this many frequencies, or it would follow the noise.
_FREQUENCIES_PER_DEGREE = 6
# Gauss-Newton steps: enough for silicon's echo when it is upside down.
_ECHO_STEPS = 5


class MatchedEcho(NamedTuple):
    """The matching of the echo on each branch. Arrays have the branches as their first axis."""

    log_factor: Complexes  # ln((1 − a E) / (1 − E)) at each frequency
    roots: Complexes  # of the sweep with that factor
    shifts: Complexes  # (branches, terms, frequencies): independent errors of ln TF that a leaves
    scatter: Floats  # the error of each ln TF, as if they were independent
    cost: Floats  # of a, under its prior


class _EchoFit(NamedTuple):
    """A smooth index and a factor on its echo, fitted from one start on each branch."""

    smooth_index: Complexes
    factor: Complexes
    by_factor: Complexes  # the derivative of ln TF by the factor
    covariance: Complexes  # of the coefficients of both
    missed: Complexes  # in ln TF
    scatter: Floats
    cost: Floats  # of the factor, under its prior


@np.errstate(all="ignore")
def match_echo(rivals: Problem, echoless: Problem, least_error: float) -> MatchedEcho:
    """Fit a factor on the modelled echo, so that a smooth index fits best on each branch.

    ``rivals`` has the equation on several branches, as (branches, frequencies), and ``echoless``
    has the same with a model without echoes. ``least_error`` is a smooth error of ln TF that any
    point may have besides its noise.
    """

    def echo_at(index: Complexes) -> Complexes:
        return _finite(1 - echoless.model(index) / rivals.model(index))

    def missed_at(index: Complexes, factor: Complexes) -> Complexes:
        return mismatch(echoless, index) - np.log(1 - factor * echo_at(index))

    smooth, shapes = _bases(rivals)
    count = smooth.shape[1]
    prior = np.diag(np.r_[np.full(count, _INDEX_RIDGE), np.ones(shapes.shape[1])])

    def fitted_from(start: Problem, echo_size: float) -> _EchoFit:
        """Fit the index and the echo's factor, from the roots of ``start`` and that echo's size."""
        index = _smooth_roots(start, smooth)
        factor = np.full_like(index, echo_size)
        for _ in range(_ECHO_STEPS):
            missed, echo = missed_at(index, factor), echo_at(index)
            step = SLOPE_STEP * rivals.scale
            by_index = (missed_at(np.asarray(index + step, complex), factor) - missed) / step
            by_factor = echo / (1 - factor * echo)
            missed.imag = wrapped(missed.imag)
            columns = np.dstack([by_index[..., None] * smooth, by_factor[..., None] * shapes])
            columns = _finite(columns)
            scatter = _scatter(np.abs(_finite(missed)), rivals.noise, least_error)
            weighted = columns.conj().swapaxes(1, 2) / scatter[:, None] ** 2
            covariance = np.linalg.pinv(weighted @ columns + prior, hermitian=True)
            target = _finite(by_factor * (factor - 1) - missed)
            coefficients = (covariance @ (weighted @ target[..., None]))[..., 0]
            index = index + coefficients[:, :count] @ smooth.T
            factor = 1 + coefficients[:, count:] @ shapes.T
        cost = squared_magnitude(coefficients[:, count:]).sum(axis=1)
        return _EchoFit(index, factor, by_factor, covariance, missed, scatter, cost)

    # Without any echo the roots ripple about the right index, whatever the echo's phase. But in a
    # band of one fringe the index can follow that ripple, and the modelled echo starts better.
    index, factor, by_factor, covariance, _, scatter, cost = _better_fit(
        fitted_from(echoless, 0.0), fitted_from(rivals, 1.0)
    )
    echo = echo_at(index)
    log_factor = _finite(np.log((1 - factor * echo) / (1 - echo)))
    index = descend(with_log_factor(rivals, log_factor), index, tolerance=COMPARING_TOLERANCE)
    variances, directions = np.linalg.eigh(covariance[:, count:, count:])
    errors = shapes @ (directions * np.sqrt(np.maximum(variances, 0))[:, None])
    shifts = _finite(by_factor[:, None] * errors.swapaxes(1, 2))
    return MatchedEcho(log_factor, index, shifts, scatter, cost)


def _better_fit(first: _EchoFit, second: _EchoFit) -> _EchoFit:
    """Return, for each branch, the one of two fits that has the lesser sum of χ² and prior."""
    scatter = np.minimum(first.scatter, second.scatter)
    totals = [
        np.fmin(squared_magnitude(fit.missed / scatter).sum(axis=1) + fit.cost, np.inf)
        for fit in (first, second)
    ]
    choice = np.argmin(totals, axis=0), np.arange(len(scatter))
    return _EchoFit(*(np.stack(pair)[choice] for pair in zip(first, second, strict=True)))


def _finite(values: Complexes) -> Complexes:
    return np.where(np.isfinite(values), values, 0)


def _smooth_roots(problem: Problem, polynomials: Floats) -> Complexes:
    """Return the sum of the columns of ``polynomials`` that is nearest to each row's roots."""
    roots = np.nan_to_num(descend(problem, problem.seed, tolerance=COMPARING_TOLERANCE), nan=1)
    return np.asarray(roots @ np.linalg.pinv(polynomials).T @ polynomials.T, complex)


def _bases(rivals: Problem) -> tuple[Floats, Floats]:
    """Return Legendre polynomials across a band, for the index and for its echo's size.

    The second are scaled so that each coefficient has a prior of one.
    """
    frequency, cycles_per_index = rivals.frequency[0], 1 / rivals.spacing[0]
    position = np.interp(frequency, frequency[[0, -1]], [-1, 1])
    fringes = 2 * np.abs(np.median(rivals.seed.real)) * np.ptp(cycles_per_index)
    degree = min(
        2 + round(fringes), _MAX_LEGENDRE_DEGREE, frequency.size // _FREQUENCIES_PER_DEGREE
    )
    stds = _coefficient_stds(cycles_per_index)
    return legvander(position, degree), legvander(position, stds.size - 1) * stds


def _scatter(missed: Floats, noise: Floats, least_error: float) -> Floats:
    """Return the error of each ln TF as if they were independent, given what a fit has ``missed``.

    Standing waves raise it everywhere, and a line that a smooth index misses does so nearby.
    """
    beyond_noise = np.median(missed**2 - noise**2, axis=1, keepdims=True)
    shared = np.maximum(beyond_noise, least_error**2) * max(noise.shape[1] / MISFIT_VALUES, 1)
    return np.asarray(np.maximum(np.sqrt(noise**2 + shared), missed / SIGNIFICANT))


def unmatched_echo(rivals: Problem, least_error: float) -> MatchedEcho:
    """Return a sweep's index on each 2π branch, with its echo taken to be just as modelled.

    The result has the form of that of :func:`match_echo`. It is for a reflection, whose echo
    measures the unknown and so cannot be matched.
    """
    roots = descend(rivals, rivals.seed, tolerance=COMPARING_TOLERANCE)
    nothing = np.zeros(roots.shape, complex)
    scatter = _scatter(nothing.real, rivals.noise, least_error)
    return MatchedEcho(nothing, roots, nothing[:, None], scatter, np.zeros(len(roots)))


def with_log_factor(problem: Problem, log_factor: Complexes) -> Problem:
    """Return the problem with its measured transfer function multiplied by exp(``log_factor``)."""
    return with_cycles(problem, log_factor / (2j * np.pi))


def _coefficient_stds(cycles_per_index: Floats) -> Floats:
    """Return the standard deviations of the Legendre coefficients of the factor on an echo.

    ``cycles_per_index`` is the layer's thickness in wavelengths, at each frequency. The direct wave
    measures (n − 1) d, so an error δd turns the echo by 2 δd in wavelengths.
    """
    turn = 4 * np.pi * _THICKNESS_STD * cycles_per_index
    half_range = float(np.ptp(turn)) / 2
    count = min(3 + math.ceil(2 * half_range), _MAX_LEGENDRE_DEGREE)
    further = [half_range**power / math.factorial(power) for power in range(1, count)]
    sizes = np.minimum([turn.mean(), *further], 1)
    return np.asarray(np.hypot(sizes, [_SIZE_STD, *[_SHAPE_STD] * len(further)]))
