"""The distribution from which a Markov chain proposes its points. No physics.

It is a mixture, with one bent Student distribution on each peak of the density that is sampled.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers, spread_rows

# The proposal's tails must be heavier than the density's, or a walker that gets there stays.
_DEGREES_OF_FREEDOM = 6
# A valley bends along no more than this many loose directions, as a rule.
_BENDING_DIMENSIONS = 5
# A shape is fitted only to this many distinct points for each of its coefficients in one dimension.
_POINTS_PER_COEFFICIENT = 4
# More points than these would make a shape no better, and only slower to fit.
_MAX_FITTED_POINTS = 5000
# The least variance, relative to a coordinate's whole, that rounding leaves meaningful.
_MIN_VARIANCE = 1e-14


def principal_axes(covariance: Floats, std: Floats, least_variance: float = 0.0) -> Floats:
    """Return a matrix whose rows, times independent standard normal numbers, have a ``covariance``.

    The coordinates' units may differ by many orders, so each is first divided by its size in
    ``std``. In those units, no direction gets a variance under ``least_variance``.
    """
    unit = np.where(std > 0, std, 1.0)
    variances, directions = np.linalg.eigh(covariance / np.outer(unit, unit))
    return np.asarray((directions * np.sqrt(np.maximum(variances, least_variance))).T * std)


class Peak(NamedTuple):
    """A maximum of a density, and the covariance of the Gaussian that fits it there."""

    centre: Floats
    covariance: Floats

    def steps(self, count: int, random: np.random.Generator) -> Floats:
        """Return random steps from the centre that have this covariance, as (count, dimensions)."""
        std = np.sqrt(np.diag(self.covariance))
        axes = principal_axes(self.covariance, std, _MIN_VARIANCE)
        return np.asarray(random.standard_normal((count, std.size)) @ axes)


def _quadratic_terms(earlier: Floats) -> Floats:
    """Return the terms of a polynomial of second degree in some coordinates, as (points, terms).

    ``earlier`` is (points, dimensions). Only its first few coordinates enter the products.
    """
    first, second = np.tril_indices(min(earlier.shape[1], _BENDING_DIMENSIONS))
    return np.column_stack([np.ones(len(earlier)), earlier, earlier[:, first] * earlier[:, second]])


@attrs.frozen(eq=False)
class _Valley:
    """A Student distribution that is bent to follow a narrow, curved valley.

    Precise data fix some combinations of parameters far better than the priors fix others, so even
    a slight nonlinearity bends their posterior by many times its width. The coordinates are taken
    in an ``order``, less their ``centre`` and over their ``scale``. Each is then a polynomial of
    second degree in the earlier ones, plus its own width times a Student variable.
    """

    centre: Floats
    scale: Floats
    order: Integers
    coefficients: Sequence[Floats]
    widths: Floats

    @classmethod
    def through(cls, points: Floats) -> Self:
        """Return the distribution that fits these points (points, dimensions) by least squares."""
        from scipy.linalg import qr

        centre, scale = points.mean(axis=0), points.std(axis=0)
        # Pivoting puts next whichever coordinate the earlier ones determine least.
        order = qr((points - centre) / scale, mode="r", pivoting=True)[1]
        scaled = ((points - centre) / scale)[:, order]
        coefficients, variances = [], []
        for index, coordinate in enumerate(scaled.T):
            terms = _quadratic_terms(scaled[:, :index])
            coefficients.append(np.linalg.lstsq(terms, coordinate)[0])
            variances.append(np.mean((coordinate - terms @ coefficients[-1]) ** 2))
        return cls(
            centre, scale, order, coefficients, np.sqrt(np.maximum(variances, _MIN_VARIANCE))
        )

    def draws(self, count: int, random: Any) -> Floats:
        """Return ``count`` points from this distribution, as (count, dimensions)."""
        stretch = np.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        scaled = random.standard_normal((count, self.widths.size)) * stretch * self.widths
        for index, coefficients in enumerate(self.coefficients):
            scaled[:, index] += _quadratic_terms(scaled[:, :index]) @ coefficients
        return np.asarray(self.centre + self.scale * scaled[:, self.order.argsort()])

    def log_density(self, points: Floats) -> Floats:
        """Return this distribution's ln p at each of the points, up to a fixed constant."""
        scaled = ((points - self.centre) / self.scale)[:, self.order]
        floor = [
            _quadratic_terms(scaled[:, :index]) @ each
            for index, each in enumerate(self.coefficients)
        ]
        squared_distance = np.square((scaled - np.transpose(floor)) / self.widths).sum(axis=1)
        power = (_DEGREES_OF_FREEDOM + self.widths.size) / 2
        log_volume = np.log(self.widths * self.scale).sum()
        return np.asarray(-power * np.log1p(squared_distance / _DEGREES_OF_FREEDOM) - log_volume)


@attrs.frozen(eq=False)
class Proposal:
    """A distribution for each peak, with the probability of each in ``weights``."""

    valleys: Sequence[_Valley]
    weights: Floats

    @classmethod
    def on(cls, peaks: Sequence[Peak], random: np.random.Generator) -> Self:
        """Return an even mixture of distributions, each shaped like one of the ``peaks``."""
        gaussians = [peak.centre + peak.steps(_MAX_FITTED_POINTS, random) for peak in peaks]
        return cls([*map(_Valley.through, gaussians)], np.full(len(peaks), 1 / len(peaks)))

    def _log_densities(self, points: Floats) -> Floats:
        """Return each component's part of the mixture's density, as ln p (components, points)."""
        of_valleys = np.array([valley.log_density(points) for valley in self.valleys])
        return np.asarray(of_valleys + np.log(self.weights)[:, None])

    def nearest_peak(self, points: Floats) -> Integers:
        return np.asarray(self._log_densities(points).argmax(axis=0))

    def propose(self, points: Floats, random: Any) -> tuple[Floats, Floats]:
        """Return a draw for each point, and ln p(point) − ln p(draw), as emcee's MHMove needs."""
        counts = random.multinomial(len(points), self.weights)
        pairs = zip(self.valleys, counts, strict=True)
        drawn = random.permutation(
            np.vstack([valley.draws(count, random) for valley, count in pairs])
        )
        log_density = np.logaddexp.reduce(self._log_densities(np.vstack([points, drawn])))
        return drawn, log_density[: len(points)] - log_density[len(points) :]

    def fitted_to(self, points: Floats) -> "Proposal":
        """Return the mixture with each component fitted to the ``points`` that lie nearest to it.

        Half of the weight follows the points. The rest is even, so that no peak is lost.
        """
        points = points[spread_rows(len(points), _MAX_FITTED_POINTS)]
        nearest, valleys = self.nearest_peak(points), list(self.valleys)
        needed = _POINTS_PER_COEFFICIENT * _quadratic_terms(points[:1]).size
        for index in range(len(valleys)):
            of_peak = points[nearest == index]
            if min(np.unique(coordinate).size for coordinate in of_peak.T) >= needed:
                valleys[index] = _Valley.through(of_peak)
        fractions = np.bincount(nearest, minlength=len(valleys)) / len(points)
        return Proposal(valleys, (fractions + 1 / len(valleys)) / 2)
