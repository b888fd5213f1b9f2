"""The error budget: what each source of uncertainty does to an answer.

An answer is an array whose last axis runs over frequencies, or over fitted parameters. A source
acts on it in one of two ways:

- As :class:`Shifts`: one standard deviation of the source moves the whole answer by a signed δ.
  Drift, a thickness and the beam do that.
- As :class:`Scatter`: it moves each frequency independently, as noise does.

Sources are independent, so their variances add. Since shifts keep their signs, a quantity g(ñ, d)
that is derived from the index ñ and the thickness d gets its error by the chain rule,

    δg = (∂g/∂ñ) δñ + (∂g/∂d) δd,

in which the two terms may cancel, as they do in a film's sheet conductance.
"""

from collections.abc import Callable, Iterable
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from thzstack.arrays import BY_VALUE, Complexes, Floats, squared_magnitude
from thzstack.solvers.parameters import Source

#: A function that picks, reshapes or interpolates along the last axes of an array.
ArrayMap = Callable[[NDArray[Any]], NDArray[Any]]


# The options of an attrs field that holds an array or None, and is compared by value.
_ARRAY: dict[str, Any] = {
    "converter": attrs.converters.optional(np.asarray),
    "eq": BY_VALUE,
    "hash": False,
}


@attrs.frozen
class Variance:
    """The variances of a complex number's two parts, and the covariance between them."""

    real: Floats = attrs.field(**_ARRAY)
    imag: Floats = attrs.field(**_ARRAY)
    cross: Floats = attrs.field(default=0.0, **_ARRAY)

    @classmethod
    def circular(cls, mean_square: Floats) -> Self:
        """Return the variance of an error δ of random phase, given the mean of |δ|²."""
        half = mean_square / 2
        return cls(half, half)

    @classmethod
    def from_moments(cls, mean_square: Floats, pseudo_variance: Complexes | None) -> Self:
        """Return the variance of an error δ, given the means of |δ|² and of δ² (None for zero)."""
        if pseudo_variance is None:
            return cls.circular(mean_square)
        return cls(
            (mean_square + pseudo_variance.real) / 2,
            (mean_square - pseudo_variance.real) / 2,
            pseudo_variance.imag / 2,
        )

    def __add__(self, other: "Variance") -> "Variance":
        return Variance(self.real + other.real, self.imag + other.imag, self.cross + other.cross)

    def __sub__(self, other: "Variance") -> "Variance":
        """Return this variance of a complex quantity minus ``other``.

        The variances of the real and the imaginary part are clipped at zero, since rounding could
        make them negative. Their covariance is subtracted without clipping.
        """
        real = np.maximum(self.real - other.real, 0)
        imag = np.maximum(self.imag - other.imag, 0)
        return Variance(real, imag, self.cross - other.cross)

    @property
    def real_std(self) -> Floats:
        """The standard deviation of the real part."""
        return np.sqrt(self.real)

    @property
    def imag_std(self) -> Floats:
        """The standard deviation of the imaginary part."""
        return np.sqrt(self.imag)

    @property
    def rms(self) -> Floats:
        """The root mean square of the complex error's magnitude."""
        return np.sqrt(self.real + self.imag)

    @property
    def correlation(self) -> Floats:
        """The correlation between the errors of the real and the imaginary part.

        It is zero where it is not defined.
        """
        with np.errstate(all="ignore"):
            coefficient = self.cross / np.sqrt(self.real * self.imag)
        return np.where(np.isfinite(coefficient), coefficient, 0.0)

    def times(self, factor: Complexes) -> "Variance":
        """Return the variance of the same error, once it is multiplied by a complex factor."""
        pseudo_variance = self.real - self.imag + 2j * self.cross
        return Variance.from_moments(
            (self.real + self.imag) * squared_magnitude(factor), pseudo_variance * factor**2
        )


@attrs.frozen
class Shifts:
    """Signed changes of the whole answer, each for one standard deviation of an independent cause.

    ``values`` has one such change for each entry of its first axis. ``thickness`` has the same
    shape, and holds the fraction by which each cause also changes the unknown's thickness; it is
    None if none does. A source that is not ``stated`` is assumed, and enters the total error alone.
    """

    source: str
    stated: bool
    values: NDArray[Any] = attrs.field(**_ARRAY)
    thickness: Floats | None = attrs.field(default=None, **_ARRAY)

    @classmethod
    def of(cls, source: Source, shift: NDArray[Any]) -> Self:
        """Return the error term for a single source of error.

        ``shift`` is the signed change of the result when that source changes by one standard
        deviation.
        """
        return cls(source.name, source.stated, shift[None])

    @classmethod
    def from_covariance(cls, source: Source, covariance: Floats) -> Self:
        """Return independent shifts of the parameters that add up to a given covariance.

        ``covariance`` is (traces, parameters, parameters). The shifts lie along the principal axes
        of its correlation matrix.
        """
        # The parameters' units differ by many orders, so it is the correlation that is factored.
        std = np.sqrt(np.abs(np.einsum("rii->ri", covariance)))
        unit = np.where(std > 0, std, 1.0)
        correlation = covariance / unit[:, :, None] / unit[:, None, :]
        variances, axes = np.linalg.eigh(np.nan_to_num(correlation, posinf=0, neginf=0))
        shifts = std[:, :, None] * axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
        shifts = np.moveaxis(shifts, 2, 0)
        return cls(source.name, source.stated, shifts[shifts.any(axis=(1, 2))])

    @property
    def variance(self) -> Variance:
        """The variance that all these shifts give at each point."""
        real, imag = self.values.real, self.values.imag
        if len(self.values) == 1:  # the usual case, which an image should not pay a sum for
            return Variance(real[0] ** 2, imag[0] ** 2, real[0] * imag[0])
        return Variance((real**2).sum(axis=0), (imag**2).sum(axis=0), (real * imag).sum(axis=0))

    def mapped(self, function: ArrayMap, shape: tuple[int, ...]) -> "Shifts":
        """Return this error term with ``function`` applied to each of its shifts.

        The function picks or interpolates points. Each shift is first broadcast to ``shape``, the
        shape of the quantity whose error this is.
        """
        full_shape = (len(self.values), *shape)
        values = function(np.broadcast_to(self.values, full_shape))
        if self.thickness is None:
            return attrs.evolve(self, values=values)
        thickness = function(np.broadcast_to(self.thickness, full_shape))
        return attrs.evolve(self, values=values, thickness=thickness)

    def derived(self, per_root: Complexes, per_thickness: Complexes | float) -> "Shifts":
        """Propagate these shifts of the complex index ñ to an analytic function g(ñ).

        ``per_root`` is ∂g/∂ñ. ``per_thickness`` is the product d × ∂g/∂d, where d is the thickness
        of the unknown layer.
        """
        values = self.values * per_root
        if self.thickness is not None:
            values = values + self.thickness * per_thickness
        return Shifts(self.source, self.stated, values)


@attrs.frozen
class Scatter:
    """An error that is independent from one frequency to the next, such as noise."""

    source: str
    stated: bool
    variance: Variance

    def mapped(self, function: ArrayMap, shape: tuple[int, ...]) -> "Scatter":
        """Return this error term with ``function`` applied to its arrays of variances.

        The function picks or interpolates points. The arrays are first broadcast to ``shape``, the
        shape of the quantity whose error this is.
        """
        arrays = attrs.astuple(self.variance, recurse=False)
        variance = Variance(*(function(np.broadcast_to(array, shape)) for array in arrays))
        return attrs.evolve(self, variance=variance)

    def derived(self, per_root: Complexes, per_thickness: Complexes | float) -> "Scatter":
        """Propagate this random error of the complex index ñ to an analytic function g(ñ).

        ``per_root`` is ∂g/∂ñ. ``per_thickness``, the sensitivity of g to the layer's thickness, is
        ignored, since this error does not change the thickness.
        """
        return attrs.evolve(self, variance=self.variance.times(per_root))


Part = Shifts | Scatter


def _as_parts(parts: Iterable[Part]) -> tuple[Part, ...]:
    return tuple(parts)


def _as_shape(shape: Iterable[int]) -> tuple[int, ...]:
    return tuple(shape)


@attrs.frozen
class Budget:
    """All the errors of an answer of the given ``shape``, as independent parts."""

    shape: tuple[int, ...] = attrs.field(converter=_as_shape)
    parts: tuple[Part, ...] = attrs.field(default=(), converter=_as_parts)

    @property
    def sources(self) -> list[str]:
        """The names of the sources of error, each once, in the order in which they appear."""
        return list(dict.fromkeys(part.source for part in self.parts))

    @property
    def shifts(self) -> list[Shifts]:
        """The error terms that move all points together, each as a signed shift.

        A budget of fitted parameters has no others.
        """
        return [part for part in self.parts if isinstance(part, Shifts)]

    @property
    def stated(self) -> "Budget":
        """The budget of the noise and of the uncertainties that the user stated.

        These make up ``n_std`` and a fit's ``errors``.
        """
        return self.where(lambda part: part.stated)

    @property
    def assumed(self) -> "Budget":
        """The budget of the uncertainties that the package assumes by default.

        They count in the total error, but not in ``n_std`` or a fit's ``errors``.
        """
        return self.where(lambda part: not part.stated)

    def only(self, *sources: str) -> "Budget":
        """Return the budget of the sources with these names."""
        return self.where(lambda part: part.source in sources)

    def without(self, *sources: str) -> "Budget":
        """Return the budget of all but the sources with these names."""
        return self.where(lambda part: part.source not in sources)

    def where(self, is_kept: Callable[[Part], bool]) -> "Budget":
        """Return the budget of the error terms for which ``is_kept`` is true."""
        return Budget(self.shape, filter(is_kept, self.parts))

    def adding(self, *parts: Part) -> "Budget":
        """Return the budget with further independent error terms."""
        return Budget(self.shape, (*self.parts, *parts))

    def variance(self) -> Variance:
        """Return the sum of all error terms' variances, at each point of the budget's shape."""
        total = Variance(*np.zeros((3, *self.shape)))
        with np.errstate(all="ignore"):  # a point without a root has no finite error
            for part in self.parts:
                variance = part.variance
                total.real[...] += variance.real
                total.imag[...] += variance.imag
                total.cross[...] += variance.cross
        return total

    def std(self) -> Floats:
        """Return the standard deviation of each entry of a real quantity.

        It is the quadrature sum of the error terms that are stored as signed shifts, which are the
        only kind that fitted parameters have. Terms stored as a variance at each point are left
        out.
        """
        squares = (np.square(part.values).sum(axis=0) for part in self.shifts)
        return np.sqrt(sum(squares, np.zeros(self.shape)))

    def covariance(self) -> Floats:
        """Return the fitted parameters' covariance, as (traces, parameters, parameters)."""
        products = (np.einsum("s...i,s...j->...ij", *[part.values] * 2) for part in self.shifts)
        return sum(products, np.zeros((*self.shape, self.shape[-1])))

    def correlation(self) -> Floats:
        """Return the correlation between fitted parameters; zero for one that has no error."""
        std = np.maximum(self.std(), 1e-150)
        return np.asarray(np.clip(self.covariance() / (std[..., None] * std[..., None, :]), -1, 1))

    def mapped(self, function: ArrayMap) -> "Budget":
        """Return the budget of ``function(x)``, where this is the budget of the array x.

        The function must only pick, reshape or interpolate along the last axes.
        """
        shape = function(np.broadcast_to(0.0, self.shape)).shape
        return Budget(shape, (part.mapped(function, self.shape) for part in self.parts))

    def row(self, row: int) -> "Budget":
        """Return the error budget of ``x[row]``, where this is that of a 2-D array x.

        The first axis of x runs over traces or unknowns. The result's arrays are copies.
        """
        return self.mapped(lambda array: array[..., row, :].copy())

    def derived(self, per_root: Complexes, per_thickness: Complexes | float = 0.0) -> "Budget":
        """Propagate the error budget of the complex index ñ to an analytic function g(ñ).

        ``per_root`` is ∂g/∂ñ. ``per_thickness`` is the product d × ∂g/∂d, where d is the thickness
        of the unknown layer.
        """
        with np.errstate(all="ignore"):
            parts = [part.derived(per_root, per_thickness) for part in self.parts]
        return Budget(self.shape, parts)

    def transformed(self, jacobian: Floats) -> "Budget":
        """Return the budget of new parameters that are functions of this budget's parameters.

        ``jacobian`` holds their derivatives, as (traces, new parameters, present parameters).
        """
        parts = [
            attrs.evolve(part, values=(jacobian @ part.values[..., None])[..., 0])
            for part in self.shifts
        ]
        rows = np.broadcast_shapes(self.shape[:-1], jacobian.shape[:-2])
        return Budget((*rows, jacobian.shape[-2]), parts)
