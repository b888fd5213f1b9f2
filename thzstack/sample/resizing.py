"""Changing a layer's thickness in the sample and in the reference together."""

from collections.abc import Iterable, Mapping, Sequence

import attrs

from thzstack.errors import InputError
from thzstack.sample.layer import Layer
from thzstack.sample.multilayer import AnyStack, Multilayer, places_of
from thzstack.units import length, number_range


def stated_thickness(stack: Multilayer, name: str) -> float:
    """The thickness of the layers called ``name``, which must all be alike."""
    parts = [stack.layers[place] for place in places_of(stack, name)]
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
    """The key of each of ``stack.layers``."""
    names = [part.name for part in stack.layers]
    return [(name, names[:place].count(name)) for place, name in enumerate(names)]


def slab_keys(stack: Multilayer) -> list[LayerKey]:
    keyed = zip(layer_keys(stack), stack.layers, strict=True)
    return [key for key, part in keyed if isinstance(part, Layer)]


def thickened(stack: AnyStack, extras: Mapping[LayerKey | str, float]) -> AnyStack:
    """With so many um added to a layer, or by name alone to every layer of that name.

    Apply the same ``extras`` to the reference, and any difference between the two stays. A resized
    layer loses its ``thickness_std``, which was the uncertainty in another thickness.
    """
    parts = list(stack.layers)
    for place, (part, key) in enumerate(zip(parts, layer_keys(stack), strict=True)):
        extra = extras.get(key, extras.get(part.name))
        if isinstance(part, Layer) and extra is not None:
            parts[place] = attrs.evolve(part, thickness=part.thickness + extra, thickness_std=0.0)
    return attrs.evolve(stack, layers=parts)


def extras_for(stack: Multilayer, thicknesses: Mapping[str, float]) -> dict[LayerKey | str, float]:
    """What :func:`thickened` must add to reach these thicknesses."""
    return {name: new - stated_thickness(stack, name) for name, new in thicknesses.items()}
