"""What the optics need to know of a stack: its layers, sheets, materials and unknowns."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import attrs

from thzstack.errors import InputError, suggestion
from thzstack.limits import MAX_LAYERS
from thzstack.optics.graded import equivalent_thickness
from thzstack.optics.rays import check_axes
from thzstack.sample.crystal import (
    Uniaxial,
    leading_ray,
    lone_ray,
    rays_of,
    unknown_rays,
    with_rays,
)
from thzstack.sample.graded import Graded
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.materials import Constant, Material, Unknown, as_material, as_medium

Part = Layer | Sheet
_AIR = Constant(1.0)


def check_layer_count(count: int) -> None:
    if count > MAX_LAYERS:
        raise InputError(
            f"A stack holds at most {MAX_LAYERS} layers. Merge thin ones into an effective medium."
        )


def _parts(layers: Iterable[Part] | Part) -> tuple[Part, ...]:
    items = layers if isinstance(layers, Iterable) else [layers]
    parts = tuple(itertools.islice(items, MAX_LAYERS + 1))
    check_layer_count(len(parts))
    for part in parts:
        if not isinstance(part, Layer | Sheet):
            raise InputError(f"A stack is a list of Layer and Sheet objects, not of {part!r}.")
    return parts


def _front(index: Material | complex | str) -> Material:
    if isinstance(as_medium(index), Unknown):
        raise InputError("The front medium carries the pulse, so it must be known. Give its index.")
    return as_material(index)


@attrs.frozen
class Multilayer:
    """The fields of a ``Stack``. Code that ``Stack``'s own methods call takes this base class."""

    layers: tuple[Part, ...] = attrs.field(default=(), converter=_parts)
    front: Material = attrs.field(default=_AIR, converter=_front)
    back: Material | Unknown = attrs.field(default=_AIR, converter=as_medium)

    def __attrs_post_init__(self) -> None:
        for first, second in itertools.pairwise(self.layers):
            if isinstance(first, Sheet) and isinstance(second, Sheet):
                raise InputError(
                    f"The sheets {first.name!r} and {second.name!r} touch. "
                    "Make them one sheet, or put a layer between them."
                )
        if isinstance(self.back, Graded) and self.back.face == "back":
            raise InputError(
                "The back medium has no back face for the pump to enter. Leave out face, or make "
                "it a layer."
            )
        if {x.name for x in unknown_sheets(self)} & {x.name for x in unknown_indices(self)}:
            raise InputError(
                "A sheet and an index cannot both be the same unknown. Give one a value, or name "
                "them apart, as in Unknown(name='film'), for extract_joint."
            )


AnyStack = TypeVar("AnyStack", bound=Multilayer)


def slabs_of(stack: Multilayer) -> list[Layer]:
    """The layers that have a thickness, which are all but the sheets."""
    return [part for part in stack.layers if isinstance(part, Layer)]


def sheets_of(stack: Multilayer) -> list[Sheet | None]:
    """The sheet on the back face of the front medium and of each slab."""
    sheets: list[Sheet | None] = [None]
    for part in stack.layers:
        if isinstance(part, Sheet):
            sheets[-1] = part
        else:
            sheets.append(None)
    return sheets


def indices_of(stack: Multilayer) -> list[Material | Unknown]:
    """The indices of the front medium, each slab and the back medium."""
    return [stack.front, *(layer.index for layer in slabs_of(stack)), stack.back]


def _stand_in(index: Material | Unknown) -> Material:
    return index.replaces if isinstance(index, Unknown) else index


def materials_of(stack: Multilayer) -> list[Material]:
    """From front to back. An unknown stands for what it replaces, a crystal for its leading ray."""
    return [_stand_in(leading_ray(index)) for index in indices_of(stack)]


def all_materials_of(stack: Multilayer) -> list[Material]:
    """The same, with both rays of each crystal."""
    return [_stand_in(ray) for index in indices_of(stack) for ray in rays_of(index)]


def places_of(stack: Multilayer, name: str) -> list[int]:
    """Where the layers called ``name`` stand in ``stack.layers``."""
    places = [place for place, part in enumerate(stack.layers) if part.name == name]
    if not places:
        names = [part.name for part in stack.layers]
        hint = suggestion(str(name), names) if names else "It has no layers."
        raise InputError(f"The stack has no layer called {name!r}. {hint}")
    return places


def unknown_indices(stack: Multilayer) -> list[Unknown]:
    """The ``Unknown`` of each slab that has one, and of the back medium."""
    return [ray for index in indices_of(stack) for ray in unknown_rays(index)]


def unknown_slabs(stack: Multilayer) -> list[Layer]:
    """The layers that the unknown fills. Of a graded one it is only the surface."""
    return [x for x in slabs_of(stack) if x.is_unknown and not isinstance(x.index, Graded)]


def graded_media(stack: Multilayer) -> dict[int, Graded]:
    """By their number, from 0 at the front."""
    return {at: index for at, index in enumerate(indices_of(stack)) if isinstance(index, Graded)}


def has_unknown_surface(stack: Multilayer) -> bool:
    return any(map(unknown_rays, graded_media(stack).values()))


def excited_thickness(stack: Multilayer, name: str | None = None) -> float:
    """The um that the unknown fills, or that of one name; if graded, weighted by its profile."""
    media = [*((x.index, x.thickness) for x in slabs_of(stack)), (stack.back, math.inf)]
    own = [x for x in media if any(name in (None, ray.name) for ray in unknown_rays(x[0]))]
    sizes = [equivalent_thickness(x.depth, d) if isinstance(x, Graded) else d for x, d in own]
    return float(sum(size for size in sizes if size < math.inf))


def unknown_sheets(stack: Multilayer) -> list[Unknown]:
    """The ``Unknown`` of each sheet that has one."""
    values = [part.conductance for part in stack.layers if isinstance(part, Sheet)]
    return [value for value in values if isinstance(value, Unknown)]


def unknown_names(stack: Multilayer) -> list[str]:
    """Each once, the indices before the sheets. An unknown without a name has the empty one."""
    return list(dict.fromkeys(x.name for x in unknown_indices(stack) + unknown_sheets(stack)))


def has_unknown_sheet(stack: Multilayer) -> bool:
    return bool(unknown_sheets(stack))


def has_unknown(stack: Multilayer) -> bool:
    return bool(unknown_indices(stack)) or has_unknown_sheet(stack)


def filled(stack: AnyStack, material: Material | None = None) -> AnyStack:
    """With ``material`` for the unknown; by default what it replaces, which gives the reference."""

    def known(index: Material | Unknown) -> Material:
        unknowns = unknown_rays(index)
        if isinstance(index, Graded):  # the reference is taken without the pump
            return index.bulk if material is None else with_rays(index, map(known, rays_of(index)))
        if isinstance(index, Material) and not unknowns:
            return index
        # A crystal with one unknown ray is absent from the reference as a whole.
        if isinstance(index, Uniaxial) and (material is not None or len(unknowns) > 1):
            ordinary, extraordinary = map(known, rays_of(index))
            both = Uniaxial(ordinary, extraordinary, index.axis)
            return ordinary if ordinary == extraordinary else both
        return unknowns[0].replaces if material is None else material

    parts = [
        attrs.evolve(part, index=known(part.index)) if isinstance(part, Layer) else part
        for part in stack.layers
        if isinstance(part, Layer) or not part.is_unknown
    ]
    return attrs.evolve(stack, layers=parts, back=known(stack.back))


def with_indices(
    stack: AnyStack, change: Callable[[Material | Unknown], Material | Unknown]
) -> AnyStack:
    """With ``change`` applied to the index of each medium, or to each of its two."""
    return _with_media(stack, lambda index: with_rays(index, map(change, rays_of(index))))


def with_medium(
    stack: AnyStack,
    medium: int,
    index: Material | Unknown,
    change_layer: Callable[[Layer], Layer] | None = None,
) -> AnyStack:
    """Return the stack with ``index`` in the medium of that number, from 0 at the front.

    If that medium is a layer, ``change_layer`` is applied to it too.
    """
    slab_positions = [i for i, part in enumerate(stack.layers) if isinstance(part, Layer)]
    if medium == 0:
        return attrs.evolve(stack, front=_front(index))  # type: ignore[arg-type]
    if medium > len(slab_positions):
        return attrs.evolve(stack, back=index)
    layer = slabs_of(stack)[medium - 1]
    if index is not layer.index:
        layer = attrs.evolve(layer, index=index)
    parts = list(stack.layers)
    parts[slab_positions[medium - 1]] = change_layer(layer) if change_layer else layer
    return attrs.evolve(stack, layers=parts)


def as_seen(stack: AnyStack, angle: float, polarization: str) -> AnyStack:
    """With each crystal of which the pulse meets one ray alone replaced by that ray."""

    def seen(index: Material | Unknown) -> Material | Unknown:
        ray = lone_ray(index, angle, polarization) if isinstance(index, Uniaxial) else None
        return index if ray is None else ray

    if not (crystals := crystals_of(stack)):
        return stack
    # A crystal that lies along the field still has to be parallel to one that does not.
    check_axes([x.axis for x in crystals if x.axis != "normal"])
    return _with_media(stack, seen)


def crystals_of(stack: Multilayer) -> list[Uniaxial]:
    return [index for index in indices_of(stack) if isinstance(index, Uniaxial)]


def _with_media(
    stack: AnyStack, change: Callable[[Material | Unknown], Material | Unknown]
) -> AnyStack:
    parts = [
        attrs.evolve(part, index=change(part.index)) if isinstance(part, Layer) else part
        for part in stack.layers
    ]
    front: Any = change(stack.front)
    return attrs.evolve(stack, layers=parts, front=front, back=change(stack.back))
