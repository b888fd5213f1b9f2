"""What a layer is made of: a known index against frequency, or the unknown."""

import abc
import cmath
import numbers
import re

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Complexes, Floats, frozen_floats
from thzstack.errors import InputError
from thzstack.warning import WarningText, warning_texts

# Regularises the slope towards a line through zero, so that a narrow band still has one.
_ORIGIN_PULL = 1e-3


class Material(abc.ABC):
    """A known complex index. A subclass writes one method, :meth:`index`."""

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
        return 0.0, np.inf

    @property
    def _not_one_index(self) -> str:
        """Why it cannot stand where a single index is needed; empty if it can."""
        return ""


def span_of(material: Material) -> tuple[float, float]:
    """The frequencies between which the index is known."""
    return material._span


def shared_span(*parts: object) -> tuple[float, float]:
    """The frequencies between which all the materials among these are known."""
    spans = [span_of(part) for part in parts if isinstance(part, Material)]
    lows, highs = zip((0.0, np.inf), *spans, strict=True)
    return max(lows), min(highs)


def complex_index(value: complex | str) -> complex:
    """An index from a number, or from text such as ``"2.0+0.01j"`` or ``"2,0 + 0,01i"``."""
    try:
        if isinstance(value, str):
            index = complex(re.sub(r"\s|\*", "", value).lower().replace(",", ".").replace("i", "j"))
        elif isinstance(value, numbers.Complex) and not isinstance(value, bool):
            index = complex(value)
        else:
            raise ValueError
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


@attrs.frozen(repr=False)
class Tabulated(Material):
    """An index interpolated linearly in a table, and never extrapolated.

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
        columns, label = (self.frequency, self.n, self.k), self.source or "Material table"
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
        low, high = self._span
        if np.min(frequency) < low - 1e-9 or np.max(frequency) > high + 1e-9:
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
    """The material's index, refused if a user's subclass gave something unusable."""
    values = material.index(frequency)
    own = material.material if isinstance(material, Held) else material
    try:
        index = np.broadcast_to(np.asarray(values, complex), frequency.shape)
    except (TypeError, ValueError):
        name = type(own).__name__
        raise InputError(f"{name}.index must return one number for each frequency.") from None
    if (bad := ~np.isfinite(index) | (index == 0)).any():
        raise InputError(
            f"The index of {own!r:.200} is {index[bad][0]} at {frequency[bad][0]:g} THz. "
            "An index must be finite and not zero: mend the material or narrow the band."
        )
    return index


def group_index(frequency: Floats, n: Floats, weight: Floats | float = 1.0) -> Floats:
    """d(nf)/df by a weighted linear fit along the last axis; n itself for a narrow band."""
    weight = np.broadcast_to(weight, n.shape)
    weight = weight / np.maximum(weight.sum(axis=-1, keepdims=True), 1e-300)
    centre = (weight * frequency).sum(axis=-1, keepdims=True)
    offset, pull = frequency - centre, _ORIGIN_PULL * centre
    above = (weight * (offset + pull) * n * frequency).sum(axis=-1)
    below = (weight * (offset + pull) * frequency).sum(axis=-1)
    return np.asarray(above / np.maximum(below, 1e-300))


def as_material(index: Material | complex | str) -> Material:
    """The material itself, or a constant one, where a crystal or a graded medium will not do."""
    if isinstance(index, Material) and index._not_one_index:
        raise InputError(index._not_one_index)
    return index if isinstance(index, Material) else Constant(index)


def _unknown_name(value: str) -> str:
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
    return isinstance(value, str) and value.strip().casefold() == "unknown"


def as_medium(index: Material | Unknown | complex | str) -> Material | Unknown:
    """A material or the unknown, from anything that may stand for an index."""
    if isinstance(index, Material | Unknown):
        return index
    return Unknown() if means_unknown(index) else Constant(index)
