"""The model turned round near known roots: the index as a polynomial in the transfer function.

Let x be the change of the transfer function from its value at a root ñ₀: ln(TF / TF₀), or else
TF / TF₀ − 1. The index at which the model has changed by x is

    ñ = ñ₀ + a₁ x + a₂ x² + ...,    a_m = ⟨δ / x(ñ₀ + δ)^m⟩ / m.

That is Lagrange's inversion formula, in which ⟨ ⟩ is the mean over a small circle of δ.
"""

from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Complexes, Integers, complex_log
from thzstack.optics.transfer import TransferFunction

# With this many terms, most roots of a similar trace are found to well within its noise.
_SERIES_TERMS = 3
# The mean over the circle is taken at this many points.
_CIRCLE_POINTS = 12
# The circle's radius changes the transfer function, and the index, by at most this fraction.
_RELATIVE_RADIUS = 0.05


@attrs.frozen(eq=False)
class LocalInverse:
    """The index as a polynomial in the transfer function's change, about each of some roots.

    ``root`` is (measurements, frequencies), and ``coefficients`` has a₁, a₂, ... on a further first
    axis. ``is_logarithmic`` says whether x is ln(TF / TF₀).
    """

    root: Complexes
    coefficients: Complexes
    is_logarithmic: bool

    @classmethod
    @np.errstate(all="ignore")  # a point may have no root
    def about(
        cls, model: TransferFunction, root: Complexes, slope: Complexes, *, is_logarithmic: bool
    ) -> Self:
        """Return the inverse of a model near the indices ``root``, where d ln TF / dñ is ``slope``.

        The logarithm suits a pulse that crosses the unknown. A reflection passes through zero,
        where its logarithm is far from linear.
        """
        turns = np.exp(2j * np.pi * np.arange(_CIRCLE_POINTS) / _CIRCLE_POINTS)
        size = np.maximum(np.abs(root), 1)  # a sheet's root may be zero
        circle = turns[:, None, None] * _RELATIVE_RADIUS * np.minimum(size, 1 / np.abs(slope))
        (exponent, factor), (exponent_at_root, factor_at_root) = map(
            model.parts, (root + circle, root)
        )
        ratio = np.exp(exponent - exponent_at_root) * factor / factor_at_root
        change = complex_log(ratio) if is_logarithmic else ratio - 1
        terms = [
            (circle / change**power).mean(axis=0) / power for power in range(1, _SERIES_TERMS + 1)
        ]
        return cls(root, np.array(terms), is_logarithmic)

    def at(self, ratio: Complexes, rows: Integers) -> tuple[Complexes, Complexes]:
        """Return the index at which TF / TF₀ is ``ratio``, and dñ / d ln TF there.

        ``ratio`` is (traces, frequencies), and ``rows`` numbers each trace's measurement here. Far
        from the root, where the series does not converge, its first term is used alone.
        """
        change = complex_log(ratio) if self.is_logarithmic else ratio - 1
        # Horner's rule, for the mean slope (ñ − ñ₀) / x and for the slope at x together.
        mean_slope = self.coefficients[-1][rows]
        slope = mean_slope.copy()
        for coefficient in self.coefficients[-2::-1]:
            first = coefficient[rows]
            mean_slope *= change
            mean_slope += first
            slope *= change
            slope += mean_slope
        diverges = ~(np.abs(slope - first) < np.abs(first))
        mean_slope[diverges] = slope[diverges] = first[diverges]
        if not self.is_logarithmic:
            slope *= ratio
        return self.root[rows] + mean_slope * change, slope
