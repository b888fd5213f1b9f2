"""Finding the named materials in a stack or a geometry, and shifting them by their uncertainty."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import attrs

from thzstack.arrays import Complexes, Floats
from thzstack.sample.materials import Constant, Material
from thzstack.sample.named import NamedMaterial
from thzstack.solvers.declarations import Component, Quantity

Holder = TypeVar("Holder")

#: By how many of its standard deviations a named material's n is off, at all frequencies alike.
PUBLISHED_N = Quantity(
    "n", Component.NAMED_MATERIAL, source="material", is_batched=False, is_described=False
)
#: The same for its k.
PUBLISHED_K = PUBLISHED_N._replace(name="k")


@attrs.frozen
class _Shifted(Material):
    """A named material with its n and k moved by the two parts of ``sigmas``, in their stds."""

    material: NamedMaterial
    sigmas: complex

    @property
    def _span(self) -> tuple[float, float]:
        return self.material.range

    def index(self, frequency: Floats) -> Complexes:
        """Return the material's n + ik, shifted by a set number of standard deviations.

        ``frequency`` is in THz. n and k each have their own uncertainty and their own multiple of
        it.
        """
        std = self.material.std(frequency)
        shift = self.sigmas.real * std.real + 1j * self.sigmas.imag * std.imag
        return self.material.index(frequency) + shift


def _fields(holder: object) -> dict[str, Any]:
    """Return the arguments that would build an object again, by name.

    That is for thzstack's own attrs classes alone, since a user's may not survive being built
    again. Anything else has none.
    """
    kind = type(holder)
    if not (kind.__module__.startswith("thzstack.") and attrs.has(kind)):
        return {}
    return {field.alias: getattr(holder, field.name) for field in attrs.fields(kind) if field.init}


def _named_materials(holder: object) -> Iterator[NamedMaterial]:
    """Yield every named material that an object holds, at any depth and as often as it occurs."""
    if type(holder) is Constant:  # by far the commonest, and every fit comes this way
        return
    if type(holder) is NamedMaterial:
        yield holder
    for part in holder if isinstance(holder, tuple) else _fields(holder).values():
        yield from _named_materials(part)


def named_in(*holders: object) -> list[NamedMaterial]:
    """Return the built-in materials, chosen by name, that these objects contain.

    Each is listed once. The objects are searched to any depth, including a crystal's indices, a
    mixture's parts, and the medium that an unknown material replaces in the reference.
    """
    return list(dict.fromkeys(_named_materials(holders)))


def shifted(holder: Holder, sigmas: Mapping[NamedMaterial, complex]) -> Holder:
    """Return a copy of a stack or a geometry with its named materials moved by their uncertainty.

    For each material, the real part of ``sigmas`` moves n and the imaginary part moves k, by so
    many standard deviations.
    """

    def with_shifts(item: Any) -> Any:
        """Return ``item`` with n and k of its built-in materials shifted by their errors.

        ``item`` is a stack, a geometry or any part of one. Each material is shifted by the number
        of standard deviations that the enclosing function was given for it. An item without such
        materials is returned as it is.
        """
        if isinstance(item, NamedMaterial):
            return _Shifted(item, sigmas[item]) if item in sigmas else item
        if not any(_named_materials(item)):
            return item
        if isinstance(item, tuple):
            return tuple(map(with_shifts, item))
        return type(item)(**{name: with_shifts(part) for name, part in _fields(item).items()})

    result: Holder = with_shifts(holder)
    return result
