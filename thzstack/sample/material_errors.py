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
        """Return the shifted n + ik at these frequencies in THz."""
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
    """Return the named materials that these objects hold, each once.

    One may lie at any depth: in a crystal, in a mixture, or as what an unknown replaces.
    """
    return list(dict.fromkeys(_named_materials(holders)))


def shifted(holder: Holder, sigmas: Mapping[NamedMaterial, complex]) -> Holder:
    """Return a copy of a stack or a geometry with its named materials moved by their uncertainty.

    For each material, the real part of ``sigmas`` moves n and the imaginary part moves k, by so
    many standard deviations.
    """

    def with_shifts(item: Any) -> Any:
        """Return the item rebuilt with its named materials shifted; itself if it holds none."""
        if isinstance(item, NamedMaterial):
            return _Shifted(item, sigmas[item]) if item in sigmas else item
        if not any(_named_materials(item)):
            return item
        if isinstance(item, tuple):
            return tuple(map(with_shifts, item))
        return type(item)(**{name: with_shifts(part) for name, part in _fields(item).items()})

    result: Holder = with_shifts(holder)
    return result
