"""A stack's unknowns, one by one: their values put in, and what fills them."""

from collections.abc import Callable
from typing import Any

import attrs

from thzstack.sample.crystal import Uniaxial, rays_of, unknown_rays, with_rays
from thzstack.sample.graded import Graded
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.magnetic import Magnetic
from thzstack.sample.materials import Material, Unknown
from thzstack.sample.mixtures import mixture_of
from thzstack.sample.multilayer import AnyStack, Multilayer, excited_thickness, indices_of
from thzstack.warning import WarningText


def with_unknowns(
    stack: AnyStack, change: Callable[[Unknown], Unknown | Material | complex]
) -> AnyStack:
    """Return the stack with each unknown replaced by what ``change`` returns for it.

    An unknown may be a refractive index or a sheet's conductance. A birefringent crystal whose
    ordinary and extraordinary indices become the same unknown turns into that isotropic unknown.
    """

    def changed(value: Any) -> Any:
        """Return a medium's index or a sheet's conductance with its unknowns replaced.

        Each unknown is replaced by what the enclosing function's ``change`` returns for it. A
        birefringent crystal whose two indices become the same unknown turns into that isotropic
        unknown.
        """
        if isinstance(value, Graded):
            return attrs.evolve(value, surface=changed(value.surface))
        if isinstance(value, Magnetic) or mixture_of(value):
            return with_rays(value, map(changed, rays_of(value)))
        if not (isinstance(value, Uniaxial) and unknown_rays(value)):
            return change(value) if isinstance(value, Unknown) else value
        ordinary, extraordinary = changed(value.ordinary), changed(value.extraordinary)
        both_unknown = isinstance(ordinary, Unknown) and isinstance(extraordinary, Unknown)
        if both_unknown and ordinary.name == extraordinary.name:
            return ordinary
        return Uniaxial(ordinary, extraordinary, value.axis)

    parts = [
        attrs.evolve(part, index=changed(part.index))
        if isinstance(part, Layer)
        else attrs.evolve(part, conductance=changed(part.conductance))
        for part in stack.layers
    ]
    return attrs.evolve(stack, layers=parts, back=changed(stack.back))


def unknown_permeabilities(stack: Multilayer) -> list[Unknown]:
    """Return the unknowns that stand for a magnetic medium's permeability, and not for an index."""
    parts = (index.permeability for index in indices_of(stack) if isinstance(index, Magnetic))
    return [part for part in parts if isinstance(part, Unknown)]


def thickness_of(stack: Multilayer, name: str) -> float:
    """Return the total thickness in um of the layers made of the unknown ``name``.

    A graded medium counts with the weight of its profile, and a uniform half-space not at all.
    """
    return excited_thickness(stack, name)


def unnamed_unknowns(stack: Multilayer) -> list[WarningText]:
    """Warn if several parts of the stack hold an unknown without a name, and so count as one.

    Layers of different names may well be meant as different materials.
    """
    parts = {part.name: part for part in stack.layers}
    layer_names = [name for name, part in parts.items() if _has_unnamed_unknown(part)]
    unnamed_in_back = [ray for ray in unknown_rays(stack.back) if not ray.name]
    holders = [*map(repr, layer_names), *["the back medium"] * len(unnamed_in_back)]
    if len(holders) < 2:
        return []
    text = (
        f"The unknowns of {', '.join(holders[:-1])} and {holders[-1]} have no names, so they were "
        "taken for one material. If that is meant, give them one name, as in Unknown(name='film'), "
        'or unknown = "film" in a job file. If not, name them apart and use extract_joint.'
    )
    details = {"layers": layer_names, "back": bool(unnamed_in_back)}
    return [WarningText(text, "unnamed-unknowns", details)]


def _has_unnamed_unknown(part: Layer | Sheet) -> bool:
    """True if a layer's index or a sheet's conductance holds an unknown without a name."""
    values = unknown_rays(part.index) if isinstance(part, Layer) else [part.conductance]
    return any(isinstance(value, Unknown) and not value.name for value in values)
