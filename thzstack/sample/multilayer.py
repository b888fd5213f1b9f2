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
from thzstack.sample.layer import Layer, Sheet, as_stacked
from thzstack.sample.magnetic import Magnetic
from thzstack.sample.materials import Constant, Material, Unknown, as_material, as_medium
from thzstack.sample.mixtures import Diluted, in_reference, mixture_of

Part = Layer | Sheet
_AIR = Constant(1.0)


def check_layer_count(count: int) -> None:
    """Refuse a stack of more layers than the limit."""
    if count > MAX_LAYERS:
        raise InputError(
            f"A stack holds at most {MAX_LAYERS} layers. Merge thin ones into an effective medium."
        )


def _parts(layers: Iterable[Part] | Part) -> tuple[Part, ...]:
    """Return one or more layers and sheets as a tuple; refuse anything else, or too many."""
    items = layers if isinstance(layers, Iterable) else [layers]
    parts = tuple(itertools.islice(items, MAX_LAYERS + 1))
    check_layer_count(len(parts))
    for part in parts:
        if not isinstance(part, Layer | Sheet):
            raise InputError(f"A stack is a list of Layer and Sheet objects, not of {part!r}.")
    return tuple(map(as_stacked, parts))


def _front(index: Material | complex | str) -> Material:
    """Return the front medium as a material, and refuse an unknown."""
    if unknown_rays(as_medium(index)):
        raise InputError("The front medium carries the pulse, so it must be known. Give its index.")
    return index if isinstance(index, Magnetic) else as_material(index)


@attrs.frozen
class Multilayer:
    """Layers and sheets between two half-spaces: the fields of a ``Stack``, without its methods.

    Code that ``Stack``'s own methods call takes this base class.
    """

    layers: tuple[Part, ...] = attrs.field(default=(), converter=_parts)
    front: Material = attrs.field(default=_AIR, converter=_front)
    back: Material | Unknown = attrs.field(default=_AIR, converter=as_medium)

    def __attrs_post_init__(self) -> None:
        """Raise InputError if the stack cannot be modelled.

        That is so if two conducting sheets touch, if the back half-space is to be pumped from
        behind, or if an unknown sheet conductance and an unknown index have the same name.
        """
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
        sheet_names = {unknown.name for unknown in unknown_sheets(self)}
        if any(unknown.name in sheet_names for unknown in unknown_indices(self)):
            raise InputError(
                "A sheet and an index cannot both be the same unknown. Give one a value, or name "
                "them apart, as in Unknown(name='film'), for extract_joint."
            )


AnyStack = TypeVar("AnyStack", bound=Multilayer)


def slabs_of(stack: Multilayer) -> list[Layer]:
    """Return the layers that have a thickness, which are all but the sheets."""
    return [part for part in stack.layers if isinstance(part, Layer)]


def sheets_of(stack: Multilayer) -> list[Sheet | None]:
    """Return the conducting sheet at each interface, from front to back, or None."""
    sheets: list[Sheet | None] = [None]
    for part in stack.layers:
        if isinstance(part, Sheet):
            sheets[-1] = part
        else:
            sheets.append(None)
    return sheets


def indices_of(stack: Multilayer) -> list[Material | Unknown]:
    """Return the indices of the front medium, each slab and the back medium."""
    return [stack.front, *(layer.index for layer in slabs_of(stack)), stack.back]


def _stand_in(medium: Material | Unknown, index: Material | Unknown) -> Material:
    """Return a known material unchanged, or the material that an unknown replaces.

    That is the material, such as air, that fills the unknown's place in the reference measurement.
    ``medium`` is what holds ``index``.
    """
    return in_reference(medium, index) if isinstance(index, Unknown) else index


def materials_of(stack: Multilayer) -> list[Material]:
    """Return one known material for each medium, from front to back.

    A crystal gives the one of its two indices by which the pulse is timed, and a graded medium
    gives its bulk. An unknown gives the material that takes its place in the reference.
    """
    return [_stand_in(index, leading_ray(index)) for index in indices_of(stack)]


def all_materials_of(stack: Multilayer) -> list[Material]:
    """Return the materials of all the stack's media, from front to back.

    A birefringent crystal gives two, one for each index. So does a graded medium: its surface and
    its bulk. An unknown gives the material that takes its place in the reference, and the host of
    any mixture around it comes last.
    """
    indices = indices_of(stack)
    hosts = [mixture.host for mixture in map(mixture_of, indices) if mixture]
    return [*(_stand_in(index, ray) for index in indices for ray in rays_of(index)), *hosts]


def replaced_material(stack: Multilayer) -> Material:
    """Return what fills the place of the first medium with an unknown index in the reference.

    It is air if the stack has no such medium.
    """
    for index in indices_of(stack):
        for unknown in unknown_rays(index):
            return in_reference(index, unknown)
    return _AIR


def positions_of(stack: Multilayer, name: str) -> list[int]:
    """Return where the layers called ``name`` stand in ``stack.layers``; refuse if none is."""
    names = [part.name for part in stack.layers]
    if name not in names:
        hint = suggestion(str(name), names) if names else "It has no layers."
        raise InputError(f"The stack has no layer called {name!r}. {hint}")
    return [position for position, other in enumerate(names) if other == name]


def unknown_indices(stack: Multilayer) -> list[Unknown]:
    """Return every ``Unknown`` among the indices of the slabs and of the back medium."""
    return [ray for index in indices_of(stack) for ray in unknown_rays(index)]


def unknown_slabs(stack: Multilayer) -> list[Layer]:
    """Return the layers whose index is unknown, apart from graded ones.

    In a graded layer only the surface's index is unknown, and it does not fill the layer.
    """
    return [
        slab for slab in slabs_of(stack) if slab.is_unknown and not isinstance(slab.index, Graded)
    ]


def graded_media(stack: Multilayer) -> dict[int, Graded]:
    """Return the stack's graded media by their number, from 0 at the front."""
    numbered = enumerate(indices_of(stack))
    return {number: index for number, index in numbered if isinstance(index, Graded)}


def magnetic_media(stack: Multilayer) -> list[int]:
    """Return the numbers of the stack's magnetic media, from 0 at the front."""
    return [number for number, index in enumerate(indices_of(stack)) if isinstance(index, Magnetic)]


def has_unknown_surface(stack: Multilayer) -> bool:
    """True if the surface of a graded medium in the stack is unknown."""
    return any(map(unknown_rays, graded_media(stack).values()))


def excited_thickness(stack: Multilayer, name: str | None = None) -> float:
    """Return the total thickness in um of the layers whose index is unknown.

    If ``name`` is given, only the unknown of that name counts. A graded medium counts with the
    equivalent thickness of its depth profile, and a uniform half-space does not count.
    """
    media = [(layer.index, layer.thickness) for layer in slabs_of(stack)]
    sizes = []
    for index, thickness in [*media, (stack.back, math.inf)]:
        if any(name in (None, ray.name) for ray in unknown_rays(index)):
            if isinstance(index, Graded):
                sizes.append(equivalent_thickness(index.depth, thickness))
            else:
                sizes.append(thickness)
    return float(sum(size for size in sizes if size < math.inf))


def unknown_sheets(stack: Multilayer) -> list[Unknown]:
    """Return the ``Unknown`` of each sheet that has one."""
    values = [part.conductance for part in stack.layers if isinstance(part, Sheet)]
    return [value for value in values if isinstance(value, Unknown)]


def unknown_names(stack: Multilayer) -> list[str]:
    """Return the names of the stack's unknowns, each once, the indices before the sheets.

    An unknown without a name has the empty one.
    """
    unknowns = unknown_indices(stack) + unknown_sheets(stack)
    return list(dict.fromkeys(unknown.name for unknown in unknowns))


def has_unknown_sheet(stack: Multilayer) -> bool:
    """True if the conductance of a sheet in the stack is unknown."""
    return bool(unknown_sheets(stack))


def has_unknown(stack: Multilayer) -> bool:
    """True if any index or sheet of the stack is unknown."""
    return bool(unknown_indices(stack)) or has_unknown_sheet(stack)


def filled(stack: AnyStack, material: Material | None = None) -> AnyStack:
    """Return the stack with each unknown index set to ``material``.

    Sheets of unknown conductance are removed. If ``material`` is None, the result is the
    reference's stack: each unknown becomes the material that takes its place in the reference, and
    a graded medium becomes its unpumped bulk.
    """

    def known(index: Material | Unknown) -> Material:
        """Return a medium's index with each unknown set to the enclosing ``material``.

        If that is None, an unknown becomes the material that takes its place in the reference, and
        a graded medium becomes its unpumped bulk.
        """
        unknowns = unknown_rays(index)
        if isinstance(index, Graded):  # the reference is taken without the pump
            return index.bulk if material is None else with_rays(index, map(known, rays_of(index)))
        if isinstance(index, Material) and not unknowns:
            return index
        if isinstance(index, Magnetic) and material is not None:
            return Magnetic(*map(known, rays_of(index)))
        # A crystal or a magnetic medium with one unknown is absent from the reference as a whole.
        if isinstance(index, Uniaxial) and (material is not None or len(unknowns) > 1):
            ordinary, extraordinary = map(known, rays_of(index))
            both = Uniaxial(ordinary, extraordinary, index.axis)
            return ordinary if ordinary == extraordinary else both
        if material is None:
            return in_reference(index, unknowns[0])
        return with_rays(index, [material]) if mixture_of(index) else material

    parts = [
        attrs.evolve(part, index=known(part.index)) if isinstance(part, Layer) else part
        for part in stack.layers
        if isinstance(part, Layer) or not part.is_unknown
    ]
    return attrs.evolve(stack, layers=parts, back=known(stack.back))


def with_indices(
    stack: AnyStack, change: Callable[[Material | Unknown], Material | Unknown]
) -> AnyStack:
    """Return the stack with each medium's index replaced by ``change(index)``.

    The two indices of a crystal or of a graded medium are changed one by one.
    """
    return _with_media(stack, lambda index: with_rays(index, map(change, rays_of(index))))


def with_inclusion(stack: AnyStack, name: str, material: Material) -> AnyStack:
    """Return the stack with ``material`` in place of each unknown inclusion called ``name``.

    The material keeps its own names for its parameters, as if it filled the layer.
    """

    def changed(index: Material | Unknown) -> Material | Unknown:
        mixture = mixture_of(index)
        holds_it = mixture and any(unknown.name == name for unknown in unknown_rays(index))
        return Diluted(mixture, material) if mixture and holds_it else index

    return _with_media(stack, changed)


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
    """Return the stack with each crystal made isotropic if the pulse meets only one index of it.

    ``angle`` is that of incidence, in degrees. Crystals whose axes cannot be modelled together are
    refused.
    """

    def seen(index: Material | Unknown) -> Material | Unknown:
        ray = lone_ray(index, angle, polarization) if isinstance(index, Uniaxial) else None
        return index if ray is None else ray

    crystals = crystals_of(stack)
    if not crystals:
        return stack
    # A crystal that lies along the field still has to be parallel to one that does not.
    check_axes([crystal.axis for crystal in crystals if crystal.axis != "normal"])
    return _with_media(stack, seen)


def crystals_of(stack: Multilayer) -> list[Uniaxial]:
    """Return the stack's crystals, from front to back."""
    return [index for index in indices_of(stack) if isinstance(index, Uniaxial)]


def _with_media(
    stack: AnyStack, change: Callable[[Material | Unknown], Material | Unknown]
) -> AnyStack:
    """Return the stack with each medium's material replaced by ``change(material)``.

    A crystal or a graded medium is passed to ``change`` as a whole.
    """
    parts = [
        attrs.evolve(part, index=change(part.index)) if isinstance(part, Layer) else part
        for part in stack.layers
    ]
    front: Any = change(stack.front)
    return attrs.evolve(stack, layers=parts, front=front, back=change(stack.back))
