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
    material: NamedMaterial
    sigmas: complex

    @property
    def _span(self) -> tuple[float, float]:
        return self.material.range

    def index(self, frequency: Floats) -> Complexes:
        std = self.material.std(frequency)
        shift = self.sigmas.real * std.real + 1j * self.sigmas.imag * std.imag
        return self.material.index(frequency) + shift


def _fields(holder: object) -> dict[str, Any]:
    """Of thzstack's own classes alone: a user's may not survive being built again."""
    kind = type(holder)
    if not (kind.__module__.startswith("thzstack.") and attrs.has(kind)):
        return {}
    return {x.alias: getattr(holder, x.name) for x in attrs.fields(kind) if x.init}


def _walk(holder: object) -> Iterator[NamedMaterial]:
    if type(holder) is Constant:  # by far the commonest, and every fit comes this way
        return
    if type(holder) is NamedMaterial:
        yield holder
    for part in holder if isinstance(holder, tuple) else _fields(holder).values():
        yield from _walk(part)


def named_in(*holders: object) -> list[NamedMaterial]:
    """Each once, however deep it lies: in a crystal, a mixture, or as what an unknown replaces."""
    return list(dict.fromkeys(_walk(holders)))


def shifted(holder: Holder, sigmas: Mapping[NamedMaterial, complex]) -> Holder:
    """With each material's n moved by the real part in standard deviations, and k by the other."""

    def moved(item: Any) -> Any:
        if isinstance(item, NamedMaterial):
            return _Shifted(item, sigmas[item]) if item in sigmas else item
        if not any(_walk(item)):
            return item
        if isinstance(item, tuple):
            return tuple(map(moved, item))
        return type(item)(**{name: moved(part) for name, part in _fields(item).items()})

    result: Holder = moved(holder)
    return result
