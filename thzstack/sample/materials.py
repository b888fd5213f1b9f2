"""What a layer is made of: a known index against frequency, or the unknown."""

import abc
import cmath
import numbers
import re
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Complexes, Floats, frozen_floats
from thzstack.errors import InputError
from thzstack.optics.media import Medium
from thzstack.solvers.declarations import (
    Component,
    Declaration,
    Increments,
    Quantity,
    as_row,
    by_name,
    with_fields_increased,
)
from thzstack.solvers.user_fields import with_fields
from thzstack.warning import WarningText, warning_texts

# Regularises the slope towards a line through zero, so that a narrow band still has one.
_ORIGIN_PULL = 1e-3
#: In THz. Frequencies this near are one but for rounding, as where a band ends on a limit.
SAME_FREQUENCY = 1e-9
# A table's last value holds for one more of its steps, but for no more than this fraction of its
# span.
_MAX_HELD_FRACTION = 0.1
_INDEX_REACH = 0.25  # the fraction by which a stated n may be out
#: The least n of a material that is fitted or made from roots, since an index must not be zero.
MIN_N = 1e-3

#: The two parts of a constant index.
N, K = Quantity("n", Component.MATERIAL), Quantity("k", Component.MATERIAL)


class Material(abc.ABC):
    """A known complex index. A subclass writes one method, :meth:`index`.

    If the subclass is an attrs class, a fit can free any of its float fields.
    """

    # What comes before the names of the parameters of each index that it holds.
    _RAY_PREFIXES: ClassVar[tuple[str, ...]] = ("",)

    @abc.abstractmethod
    def index(self, frequency: Floats) -> Complexes:
        """The complex index. Fields go as exp(-iωt), so k is positive for loss.

        Parameters
        ----------
        frequency
            In THz, above zero.

        Returns
        -------
        numpy.ndarray
            n + ik, in the shape of ``frequency``.
        """

    @property
    def _span(self) -> tuple[float, float]:
        """The lowest and the highest frequency at which the index is known, in THz."""
        return 0.0, np.inf

    @property
    def _not_one_index(self) -> str:
        """The error message if this material holds two indices where one is needed.

        It is empty for a material with a single index.
        """
        return ""

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change, by name; by default none."""
        return {}

    def _changed(self, increments: Increments) -> "Material":
        """Return a copy with each increment added to the parameter of its name."""
        return with_fields_increased(self, increments)

    def _index_with(self, frequency: Floats, increments: Increments) -> Complexes:
        """Return n + ik with each increment added to the parameter of its name.

        An increment is a number, or an array (trials, 1) if a fit tries many values at once.
        ``frequency`` is in THz, as (frequencies,), or as (1, frequencies) if there is an axis for
        the trials. This base class has no parameters.
        """
        index = checked_index(self, frequency.ravel())
        return as_row(index) if frequency.ndim > 1 else index

    def _varied_medium(
        self, medium: Medium, increments: Increments, ray_indices: Mapping[int, Complexes]
    ) -> Medium:
        """Return ``medium`` with its index replaced by the one that a fit is trying.

        ``medium`` holds this material's optical properties as arrays. The new n + ik is
        ``ray_indices[0]``, and an empty mapping leaves the medium unchanged. ``increments`` is
        ignored here. Subclasses add it to parameters of the medium as a whole, such as the
        direction of a crystal's axis.
        """
        return attrs.evolve(medium, index=ray_indices[0]) if ray_indices else medium


def built_in_parameters(material: Material) -> dict[str, Declaration]:
    """Return the parameters that a material has from the package's own classes, by name."""
    return material._parameters


def with_built_in_changed(material: Material, increments: Increments) -> Material:
    """Return a copy of a material with each increment added to its built-in parameter."""
    return material._changed(increments)


def built_in_index_with(material: Material, frequency: Floats, increments: Increments) -> Complexes:
    """Return a material's n + ik with each increment added to its built-in parameter."""
    return material._index_with(frequency, increments)


def has_one_index(material: Material) -> bool:
    """False for a material that needs two functions of frequency, as a crystal does."""
    return not material._not_one_index


def ray_prefixes(index: "Material | Unknown") -> tuple[str, ...]:
    """Return the prefix on the parameters' names for each of a medium's one or two indices.

    A crystal has "ordinary_" and "extraordinary_". A medium with one index has the empty prefix.
    """
    return index._RAY_PREFIXES if isinstance(index, Material) else ("",)


def varied_medium(
    material: Material, medium: Medium, increments: Increments, ray_indices: Mapping[int, Complexes]
) -> Medium:
    """Return a medium with the changes of parameters that a fit is trying.

    ``medium`` is ``material`` evaluated as arrays over frequency. ``increments`` are added to
    parameters of the medium as a whole, such as a crystal's axis.

    ``ray_indices`` holds each n + ik that has changed. Its key is 1 for a crystal's extraordinary
    index or a graded medium's bulk index, and 0 for any other index. A change may have a first axis
    that holds many values to try at once.
    """
    return material._varied_medium(medium, increments, ray_indices)


def span_of(material: Material) -> tuple[float, float]:
    """Return the lowest and the highest frequency at which a material is known, in THz."""
    return material._span


def shared_span(*parts: object) -> tuple[float, float]:
    """Return the frequency range in THz over which every material's index is known.

    Any of the ``parts`` that is not a ``Material`` is ignored. With no material, the range is from
    0 to infinity.
    """
    spans = [span_of(part) for part in parts if isinstance(part, Material)]
    lows, highs = zip((0.0, np.inf), *spans, strict=True)
    return max(lows), min(highs)


def complex_number(value: object) -> complex:
    """Return a number, or text such as "2,0 + 0,01i", as complex; or else raise ValueError."""
    if isinstance(value, str):
        return complex(re.sub(r"\s|\*", "", value).lower().replace(",", ".").replace("i", "j"))
    if isinstance(value, numbers.Complex) and not isinstance(value, bool):
        return complex(value)
    raise ValueError


def complex_index(value: complex | str) -> complex:
    """Return n + ik from a number, or from text such as ``"2.0+0.01j"`` or ``"2,0 + 0,01i"``.

    An index that is not finite, is zero, or has n or k below zero is refused.
    """
    try:
        index = complex_number(value)
    except ValueError:
        raise InputError(
            f"Cannot read {value!r} as an index. Give a number such as 2.0 or 2.0+0.01j, "
            "a Material such as material('silicon'), or Unknown()."
        ) from None
    if not cmath.isfinite(index) or index.real < 0 or index == 0:
        raise InputError(f"An index must be finite, with n above zero, not {value}.")
    if index.imag < 0:
        raise InputError(
            f"The index {value} has k below zero, which is gain. thzstack writes loss as n + ik "
            "with k above zero: change the sign."
        )
    return index


@attrs.frozen
class Constant(Material):
    """The same index at every frequency. A plain number given as an index becomes one.

    Parameters
    ----------
    value
        n + ik, as a number or as text such as ``"2.0+0.01j"``. k is zero or more.
    """

    value: complex = attrs.field(converter=complex_index)

    def index(self, frequency: Floats) -> Complexes:
        return np.full(np.shape(frequency), self.value)

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change, n and k, by name and with their ranges."""
        n, k = self.value.real, self.value.imag
        near_n = n * (1 - _INDEX_REACH), n * (1 + _INDEX_REACH)
        return by_name(
            Declaration(N, n, low=MIN_N, span=10 * n, searched=near_n, tolerance=(0.1, 0.0)),
            Declaration(K, k, low=0.0, span=10 * (n + k), tolerance=(1 / 3, 0.1)),
        )

    def _changed(self, increments: Increments) -> "Constant":
        """Return a new constant index with the increments "n" and "k" added to this one.

        A k that would become negative is set to zero.
        """
        n = self.value.real + increments.get(N.name, 0.0)
        k = self.value.imag + increments.get(K.name, 0.0)
        return with_fields(self, {"value": complex(n, max(k, 0.0))})

    def _index_with(self, frequency: Floats, increments: Increments) -> Complexes:
        """Return the index with the increments "n" and "k" added.

        Each is a number, or an array (trials, 1) if a fit tries many values at once.
        """
        stated = super()._index_with(frequency, increments)
        return np.asarray(stated + increments.get(N.name, 0.0) + 1j * increments.get(K.name, 0.0))


@attrs.frozen(repr=False)
class Tabulated(Material):
    """An index interpolated linearly in a table, and never extrapolated.

    A result's frequencies stop up to a step short of its band's upper end. So that it can serve
    as a material over that same band, the last value holds for less than one further step.

    Parameters
    ----------
    frequency
        In THz, rising.
    n, k
        One value for each frequency; ``k`` is zero if left out.
    source
        Where the table came from, for messages.
    warnings
        What its reader had to say; results pass these on.
    """

    frequency: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    n: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    k: Floats = attrs.field(
        default=attrs.Factory(lambda self: np.zeros_like(self.n), takes_self=True),
        converter=frozen_floats,
        eq=BY_VALUE,
        hash=False,
    )
    source: str = attrs.field(default="", eq=False, kw_only=True)
    warnings: tuple[WarningText, ...] = attrs.field(
        default=(), converter=warning_texts, eq=False, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        """Refuse a table whose columns differ in length, are not finite, or are out of order."""
        columns = self.frequency, self.n, self.k
        label = self.source or "Material table"
        if any(column.shape != (self.frequency.size,) for column in columns) or self.n.size < 2:
            raise InputError(f"{label}: frequency, n and k need the same two or more rows.")
        if not np.isfinite(columns).all():
            raise InputError(f"{label}: a value is NaN or infinite. Mend or remove its row.")
        if self.frequency[0] < 0 or (np.diff(self.frequency) <= 0).any():
            raise InputError(f"{label}: frequencies must rise from row to row. Sort the table.")
        if (self.n <= 0).any():
            raise InputError(f"{label}: n must be above zero. Check the order: frequency, n, k.")

    def __repr__(self) -> str:
        return f"<Tabulated: {self.frequency[0]:g} to {self.frequency[-1]:g} THz>"

    @property
    def _span(self) -> tuple[float, float]:
        return float(self.frequency[0]), float(self.frequency[-1])

    def index(self, frequency: Floats) -> Complexes:
        """Return the index, interpolated linearly in the table.

        Parameters
        ----------
        frequency
            In THz. Any below the table, or a step or more above it, is refused.

        Returns
        -------
        numpy.ndarray
            n + ik, in the shape of ``frequency``.
        """
        low, high = self._span
        last_step = high - self.frequency[-2]
        held = min(last_step - SAME_FREQUENCY, _MAX_HELD_FRACTION * (high - low))
        highest = high + max(held, SAME_FREQUENCY)
        if np.min(frequency) < low - SAME_FREQUENCY or np.max(frequency) > highest:
            raise InputError(
                f"{self.source or 'A material table'} covers {low:g} to {high:g} THz, but the band "
                f"runs from {np.min(frequency):g} to {np.max(frequency):g} THz. "
                "Narrow the band or extend the table."
            )
        return np.asarray(np.interp(frequency, self.frequency, self.n + 1j * self.k))


@attrs.frozen
class Held(Material):
    """A material with its end values held beyond its range, since a pulse exceeds any table."""

    material: Material

    def index(self, frequency: Floats) -> Complexes:
        return self.material.index(np.clip(frequency, *span_of(self.material)))


def checked_index(material: Material, frequency: Floats) -> Complexes:
    """Return a material's n + ik at these frequencies in THz, in their shape.

    It is refused if a user's subclass gave something unusable: a wrong shape, zero, or not finite.
    """
    values = material.index(frequency)
    culprit = material.material if isinstance(material, Held) else material
    try:
        index = np.broadcast_to(np.asarray(values, complex), frequency.shape)
    except (TypeError, ValueError):
        name = type(culprit).__name__
        raise InputError(f"{name}.index must return one number for each frequency.") from None
    bad = ~np.isfinite(index) | (index == 0)
    if bad.any():
        raise InputError(
            f"The index of {culprit!r:.200} is {index[bad][0]} at {frequency[bad][0]:g} THz. "
            "An index must be finite and not zero: mend the material or narrow the band."
        )
    return index


def group_index(frequency: Floats, n: Floats, weight: Floats | float = 1.0) -> Floats:
    """Return the group index d(nf)/df, by a weighted linear fit along the last axis of ``n``.

    For a band too narrow to have a slope, it tends to n itself.
    """
    weight = np.broadcast_to(weight, n.shape)
    weight = weight / np.maximum(weight.sum(axis=-1, keepdims=True), 1e-300)
    centre = (weight * frequency).sum(axis=-1, keepdims=True)
    lever = frequency - centre + _ORIGIN_PULL * centre
    numerator = (weight * lever * n * frequency).sum(axis=-1)
    denominator = (weight * lever * frequency).sum(axis=-1)
    return np.asarray(numerator / np.maximum(denominator, 1e-300))


def as_material(index: Material | complex | str) -> Material:
    """Return a material as it is, and a number or text as a constant one.

    This is for where a single index is needed, so a crystal or a graded medium is refused.
    """
    if isinstance(index, Material) and index._not_one_index:
        raise InputError(index._not_one_index)
    return index if isinstance(index, Material) else Constant(index)


def _unknown_name(value: str) -> str:
    """Return an unknown's name, and refuse one that is not text."""
    if not isinstance(value, str):
        raise InputError(f"An unknown's name is text, such as 'film', not {value!r}.")
    return value


@attrs.frozen
class Unknown:
    """Marks an index to be found. Unknowns of one name, or of none, are the same material.

    Parameters
    ----------
    replaces
        What fills its place in the reference, as an index n + ik or a :class:`Material`: air, a
        solvent, or the unpumped material.
    name
        Tells it from other unknowns, which :func:`extract_joint` finds together.
    """

    replaces: Material = attrs.field(default=Constant(1.0), converter=as_material)
    name: str = attrs.field(default="", converter=_unknown_name, kw_only=True)


def means_unknown(value: object) -> bool:
    """True for the text "unknown" in any letter case, which may stand for ``Unknown()``."""
    return isinstance(value, str) and value.strip().casefold() == "unknown"


def as_medium(index: Material | Unknown | complex | str) -> Material | Unknown:
    """Return ``index`` as a ``Material`` or an ``Unknown``.

    Those two are returned unchanged. The text "unknown" gives an ``Unknown``, and a number or other
    text gives a material of that constant index.
    """
    if isinstance(index, Material | Unknown):
        return index
    return Unknown() if means_unknown(index) else Constant(index)
