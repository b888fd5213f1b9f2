"""Changing a layer's thickness in the sample and in the reference together."""

from collections.abc import Iterable, Mapping, Sequence

import attrs

from thzstack.errors import InputError
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import AnyStack, Multilayer, positions_of
from thzstack.units import length, number_range


def stated_thickness(stack: Multilayer, name: str) -> float:
    """Return the thickness in um of the layers called ``name``; refuse if they differ."""
    parts = [stack.layers[position] for position in positions_of(stack, name)]
    thicknesses = {part.thickness if isinstance(part, Layer) else None for part in parts}
    thickness = thicknesses.pop()
    if thicknesses:
        raise InputError(
            f"The layers called {name!r} differ in thickness. Give them names of their own."
        )
    if thickness is None:
        raise InputError(f"{name!r} is a sheet, which has no thickness. Name a layer.")
    return thickness


def thickness_span(span: Sequence[float | str]) -> tuple[float, float]:
    """Return the two ends of a range of thicknesses in um, from numbers or text with units."""
    listed = isinstance(span, Iterable) and not isinstance(span, str)
    ends = [length(end) for end in span] if listed else span
    low, high = number_range(ends, "span", "um or with units, such as [400, '0.5 mm']")
    if not 0 <= low < high:
        raise InputError(
            f"The span runs from {low:g} to {high:g} um. Give two different thicknesses, neither "
            "below zero."
        )
    return low, high


#: A layer's name, and which of the layers of that name it is, counted from 0 at the front.
#: A layer of the sample and a layer of the reference with the same key are the same piece.
LayerKey = tuple[str, int]


def layer_keys(stack: Multilayer) -> list[LayerKey]:
    """Return the key of each layer and sheet: its name, and its number among those so named."""
    names = [part.name for part in stack.layers]
    return [(name, names[:position].count(name)) for position, name in enumerate(names)]


def slab_keys(stack: Multilayer) -> list[LayerKey]:
    """Return a key that identifies each layer of a stack, leaving out thin sheets.

    A key is the layer's name and its number among the layers and sheets of that name.
    """
    keyed = zip(layer_keys(stack), stack.layers, strict=True)
    return [key for key, part in keyed if isinstance(part, Layer)]


def thickened(stack: AnyStack, extras: Mapping[LayerKey | str, float]) -> AnyStack:
    """Return the stack with the um in ``extras`` added to its layers' thicknesses.

    A key of ``extras`` is either a name, which means every layer of that name, or (name, number
    among the layers of that name). Applying the same ``extras`` to the reference stack preserves
    any difference between the two stacks. A resized layer loses its ``thickness_std``, which was
    the uncertainty of its old thickness.
    """
    parts = list(stack.layers)
    for position, (part, key) in enumerate(zip(parts, layer_keys(stack), strict=True)):
        extra = extras.get(key, extras.get(part.name))
        if isinstance(part, Layer) and extra is not None:
            parts[position] = attrs.evolve(
                part, thickness=part.thickness + extra, thickness_std=0.0
            )
    return attrs.evolve(stack, layers=parts)


def extras_for(stack: Multilayer, thicknesses: Mapping[str, float]) -> dict[LayerKey | str, float]:
    """Return, by layer name, the um to add to the stack to reach ``thicknesses``.

    Each is the wanted thickness minus the layer's present one. :func:`thickened` applies them.
    """
    return {name: new - stated_thickness(stack, name) for name, new in thicknesses.items()}
