"""Which number of which measurement a fitted parameter moves, and how such changes are applied.

An :class:`Address` names the number. Each component applies its own changes, so this module only
hands them out, in one of two ways:

- :func:`changed_stacks` and :func:`gated_stacks` write one trial into new stacks and geometry;
- :func:`with_unbatched_changes` and :func:`varied_optics` put many trials into the arrays at once.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.experiment.instrument_parameters import DELAY, GAIN, changed_spread
from thzstack.geometry.base import changed_geometry
from thzstack.optics.drift import drift_log
from thzstack.optics.media import Medium
from thzstack.optics.stack_optics import Optics
from thzstack.sample.crystal import rays_of, with_rays
from thzstack.sample.layer import Layer, changed_layer, varied_layer
from thzstack.sample.material_errors import PUBLISHED_N, shifted
from thzstack.sample.material_parameters import changed_material, index_with
from thzstack.sample.materials import Material, Unknown, varied_medium
from thzstack.sample.mixtures import Diluted
from thzstack.sample.multilayer import AnyStack, indices_of, slabs_of, with_medium
from thzstack.solvers.declarations import Component, Quantity
from thzstack.solvers.parameters import Parameter


class Position(NamedTuple):
    """Where a component lies: in which observation, which of its two stacks, and which medium.

    Media are numbered from 0 at the front, without the sheets. ``ray`` is 1 for a crystal's
    extraordinary index and for a graded medium's bulk. A geometry or an instrument has only its
    observation.
    """

    observation: int
    in_reference: bool = False
    medium: int = 0
    ray: int = 0

    @property
    def whole_medium(self) -> "Position":
        """The position of the same medium as a whole, without singling out one index.

        A crystal or a graded medium has two indices, and a position may point to either.
        """
        return self._replace(ray=0)


class Address(NamedTuple):
    """One number of the model: a quantity of the component at a position.

    ``key`` picks a component that no position can, such as a named material.
    """

    position: Position
    quantity: Quantity
    key: Any = None


#: What is added to each stated value: a number, or an array with one row for each trial.
Changes = Mapping[Address, Any]


def address_of(parameter: Parameter) -> Address:
    """Return which number of the model a fitted parameter changes: what it is, and where.

    A parameter may change several, such as one layer's thickness in both stacks. They are all the
    same kind of quantity, and the first is returned.
    """
    address: Address = next(iter(parameter.moves))
    return address


def quantity_of(parameter: Parameter) -> Quantity:
    """Return the quantity that a fitted parameter changes, such as a thickness or a delay."""
    return address_of(parameter).quantity


def varies(parameter: Parameter, *kinds: Quantity | Component) -> bool:
    """True if a fitted parameter changes any of ``kinds``.

    Each is a quantity, such as a thickness, or a kind of component, such as the geometry.
    """
    return any(_is_of(address, kinds) for address in parameter.moves)


def positions_varied(parameters: Iterable[Parameter], kind: Quantity | Component) -> list[Position]:
    """Return each place (measurement, stack and medium) at which the parameters change ``kind``.

    ``kind`` is a quantity, such as a thickness, or a kind of component, such as a layer.
    """
    addresses = (address for parameter in parameters for address in parameter.moves)
    return [address.position for address in addresses if _is_of(address, (kind,))]


def _is_of(address: Address, kinds: tuple[Quantity | Component, ...]) -> bool:
    return address.quantity in kinds or address.quantity.component in kinds


def total_change(changes: Changes, quantity: Quantity) -> Any:
    """Return the sum of the ``changes`` to one quantity, such as the delay, or zero."""
    return sum((size for address, size in changes.items() if address.quantity == quantity), 0.0)


def increments_of(changes: Changes, component: Component) -> dict[str, Any]:
    """Return the summed changes to one kind of component, such as the beam, by quantity's name."""
    increments: dict[str, Any] = {}
    for address, size in changes.items():
        if address.quantity.component is component:
            name = address.quantity.name
            increments[name] = increments[name] + size if name in increments else size
    return increments


def drift_factor_log(frequency: Floats, changes: Changes) -> Complexes:
    """Return ln of the factor that the changes in delay and gain put on the sample's spectrum."""
    return drift_log(frequency, total_change(changes, DELAY), 1 + total_change(changes, GAIN))


def layers_in(stacks: StackPair, observation: int = 0) -> Iterator[tuple[Position, Layer]]:
    """Yield each layer of the sample and then of the reference, with its position.

    ``observation`` is the number of the measurement that the stacks belong to, and is recorded in
    each position.
    """
    for in_reference, stack in ((False, stacks.sample), (True, stacks.reference)):
        for medium, layer in enumerate(slabs_of(stack), start=1):
            yield Position(observation, in_reference, medium), layer


def media_in(
    stacks: StackPair, observation: int = 0
) -> Iterator[tuple[str, Position, Material | Unknown]]:
    """Yield the name, position and material of every medium in the two stacks.

    The sample's come first, and then the reference's. The half-spaces are called "front" and
    "back", but both are "front" in a reference that is just the empty beam path. ``observation`` is
    the number of the measurement that the stacks belong to, and is recorded in each position.
    """
    for in_reference, stack in ((False, stacks.sample), (True, stacks.reference)):
        layer_names = [layer.name for layer in slabs_of(stack)]
        is_empty_beam = in_reference and not layer_names and stack.back is stack.front
        names = ["front", *layer_names, "front" if is_empty_beam else "back"]
        for medium, (name, index) in enumerate(zip(names, indices_of(stack), strict=True)):
            yield name, Position(observation, in_reference, medium), index


def described_changes(changes: Changes) -> dict[Address, float]:
    """Return, as floats, the changes to values that describe the sample or the setup.

    Those are the values that a stack, geometry or instrument stores, such as a thickness. Other
    ``changes``, such as a drift between the scans, are left out. Each change must hold a single
    value.
    """
    return {
        address: float(np.ravel(size)[0])
        for address, size in changes.items()
        if address.quantity.is_described
    }


def changed_stacks(stacks: StackPair, changes: Changes) -> StackPair:
    """Return the sample's and the reference's stack and the geometry, with ``changes`` added.

    Each change is a single value. Changes to the beam, the drift and all else that these objects
    have no field for are left out. The changes must all belong to this measurement, since their
    observation's number is not looked at.
    """
    described = described_changes(changes)
    both = list(stacks.both)
    for (in_reference, medium), of_medium in _by_medium(described).items():
        both[in_reference] = _with_changed_medium(both[in_reference], medium, of_medium)
    geometry = changed_geometry(stacks.geometry, increments_of(described, Component.GEOMETRY))
    return attrs.evolve(stacks, sample=both[0], reference=both[1], geometry=geometry)


def gated_stacks(stacks: StackPair, changes: Changes) -> StackPair:
    """Return the stacks with ``changes`` added, ready for modelling a recorded scan.

    The changes to the layers, the geometry, the beam and the published materials are applied. Each
    crystal is made isotropic if the pulse meets only one of its indices. Each change is a single
    value, and its position refers to ``stacks``. A drift between the scans, or a factor on a
    layer's echoes, is no part of the transfer matrices, and is left to the caller.
    """
    changed = changed_stacks(stacks, changes)
    seen = StackPair.of(changed.sample, changed.geometry, changed.reference, stacks.band)
    return _with_beam_and_named_materials(attrs.evolve(seen, spread=stacks.spread), changes)


def with_unbatched_changes(stacks: StackPair, changes: Changes) -> StackPair:
    """Return the stacks with the changes that a fit must try one value at a time.

    Those are the ``changes`` to the beam's convergence, to the published indices of materials given
    by name, and to the angle of incidence. Each is a single number, which is added to the value in
    ``stacks``. If there is no such change, ``stacks`` itself is returned.
    """
    stacks = _with_beam_and_named_materials(stacks, changes)
    unbatched = {key: size for key, size in changes.items() if not key.quantity.is_batched}
    geometry = changed_geometry(stacks.geometry, increments_of(unbatched, Component.GEOMETRY))
    return stacks if geometry is stacks.geometry else attrs.evolve(stacks, geometry=geometry)


def varied_optics(
    stacks: StackPair, changes: Changes, optics: tuple[Optics, Optics]
) -> tuple[Optics, Optics]:
    """Return the sample's and the reference's ``optics`` with their media changed.

    ``optics`` holds the two ``stacks`` as arrays over frequency. Only the ``changes`` to layers and
    materials are applied. A change may be an array of shape (count, 1), to evaluate many values at
    once, and the arrays then gain a first axis of that length.
    """
    media = [list(side.media) for side in optics]
    indices = [indices_of(stack) for stack in stacks.both]
    frequency = optics[0].frequency
    for (side, medium), of_medium in _by_medium(changes).items():
        stated = indices[side][medium]
        media[side][medium] = _varied_medium(media[side][medium], stated, of_medium, frequency)
    sample, reference = (attrs.evolve(optics[side], media=tuple(media[side])) for side in (0, 1))
    return sample, reference


def _by_medium(changes: Changes) -> dict[tuple[bool, int], dict[Address, Any]]:
    """Return the changes to layers and materials, grouped by the medium they act on.

    Each key is a pair: whether the medium is in the reference's stack, and its number in that
    stack.
    """
    groups: dict[tuple[bool, int], dict[Address, Any]] = {}
    for address, size in changes.items():
        if address.quantity.component in (Component.LAYER, Component.MEDIUM, Component.MATERIAL):
            position = address.position
            groups.setdefault((position.in_reference, position.medium), {})[address] = size
    return groups


def _increments_by_ray(changes: Changes) -> dict[int, dict[str, Any]]:
    """Return the changes to one medium's materials, as {index number: {name: change}}.

    The name is that of the changed quantity. A medium may have two refractive indices. The number
    is 1 for a crystal's extraordinary index or a graded medium's bulk index, and otherwise 0.
    """
    by_ray: dict[int, dict[str, Any]] = {}
    for address, size in changes.items():
        if address.quantity.component is Component.MATERIAL:
            by_ray.setdefault(address.position.ray, {})[address.quantity.name] = size
    return by_ray


def _with_changed_medium(stack: AnyStack, medium: int, changes: Changes) -> AnyStack:
    """Return the stack with ``changes``, each a single value, added to one medium.

    Media are numbered from 0 at the front. The changes may be to its thickness or its materials.
    """
    index = indices_of(stack)[medium]
    if by_ray := _increments_by_ray(changes):
        rays = rays_of(index)
        for ray, increments in by_ray.items():
            rays[ray] = changed_material(rays[ray], increments)
        index = with_rays(index, rays)
    index = changed_material(index, increments_of(changes, Component.MEDIUM))
    of_layer = increments_of(changes, Component.LAYER)
    return with_medium(stack, medium, index, lambda layer: changed_layer(layer, of_layer))


def _varied_medium(
    medium: Medium, stated: Material | Unknown, changes: Changes, frequency: Floats
) -> Medium:
    """Return ``medium`` with the ``changes`` to its layer and its materials.

    ``medium`` holds one medium's optical properties as arrays over ``frequency``, in THz.
    ``stated`` is the material, as the user gave it, from which those were computed. A change may be
    an array of shape (count, 1), to evaluate many values at once.
    """
    medium = varied_layer(medium, increments_of(changes, Component.LAYER), frequency)
    if isinstance(stated, Unknown):
        return medium
    rays = rays_of(stated)
    ray_indices = {
        ray: index_with(material, frequency, increments)
        for ray, increments in _increments_by_ray(changes).items()
        if isinstance(material := rays[ray], Material)
    }
    of_medium = increments_of(changes, Component.MEDIUM)
    if isinstance(stated, Diluted):
        index = stated.varied_index(frequency, of_medium, ray_indices.get(0))
        return attrs.evolve(medium, index=index)
    return varied_medium(stated, medium, of_medium, ray_indices)


def _with_beam_and_named_materials(stacks: StackPair, changes: Changes) -> StackPair:
    """Return the stacks with the changes to the beam and to materials given by name.

    The beam changes in its convergence. A named material's published n and k move by multiples of
    their standard deviations. With no such change, ``stacks`` itself is returned.
    """
    sigmas: dict[Any, complex] = {}
    for address, size in changes.items():
        if address.quantity.component is Component.NAMED_MATERIAL:
            direction = 1 if address.quantity == PUBLISHED_N else 1j
            sigmas[address.key] = sigmas.get(address.key, 0) + direction * size
    if sigmas:
        stacks = shifted(stacks, sigmas)
    spread = changed_spread(stacks.spread, increments_of(changes, Component.BEAM))
    return stacks if spread == stacks.spread else attrs.evolve(stacks, spread=spread)
