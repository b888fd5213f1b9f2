"""What a parameter changes in a measurement's stacks, geometry or instrument."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.echoes.stack_pair import StackPair
from thzstack.geometry.base import angle_of
from thzstack.instrument.instrument import convergence_of, spread_of
from thzstack.optics.drift import drift_log
from thzstack.optics.fresnel import forward_root, normal_index, wavenumber
from thzstack.optics.media import Medium, crystal_of, grade_of
from thzstack.optics.stack_optics import Optics
from thzstack.sample.crystal import Uniaxial, extraordinary_leads, rays_of
from thzstack.sample.material_errors import shifted
from thzstack.sample.materials import Material, Unknown, checked_index, span_of
from thzstack.sample.models import Model, parameters_of, permittivity_with
from thzstack.sample.multilayer import indices_of


class Place(NamedTuple):
    """A medium, numbered from 0 at the front, and one ray of it if it is a crystal."""

    observation: int
    in_reference: bool = False
    medium: int = 0
    ray: int = 0


class Target(NamedTuple):
    """A number of the model, which is zero as stated.

    ==========================  ===================================================================
    thickness, depth, offset    In um
    axis, angle, convergence    In degrees
    spread                      The beam's mean sin²
    delay, gain                 Of the sample's trace: in ps, and as a share
    material                    ``key`` is a model's parameter, "n", "k", or "share" of the index
    published                   Errors of the material ``key[0]``, in n or k as ``key[1]`` is 1 or i
    echo                        Of each round trip: ln of its "size", or its "lag" in ps
    ==========================  ===================================================================
    """

    kind: str
    place: Place
    key: Any = None


#: Each is a number, or a column with one for each trial.
Changes = Mapping[Target, Any]
#: The kinds of which one evaluation can take only a single value.
SINGLE_VALUED = ("axis", "angle", "convergence", "spread", "published")
#: The kinds that multiply the sample's trace, and leave the chain as it is.
FACTORS = ("delay", "gain", "offset")


def change(changes: Changes, kind: str) -> Any:
    """The one change of a kind that belongs to a whole measurement."""
    return sum((x for target, x in changes.items() if target.kind == kind), 0.0)


def restated(stacks: StackPair, changes: Changes) -> StackPair:
    """With the changes that come before the stacks are turned into numbers."""
    errors: dict[Any, complex] = {}
    for target, size in changes.items():
        if target.kind == "published":
            errors[target.key[0]] = errors.get(target.key[0], 0) + target.key[1] * size
    stacks = shifted(stacks, errors) if errors else stacks
    if turn := change(changes, "angle"):
        geometry: Any = stacks.geometry
        stacks = attrs.evolve(stacks, geometry=attrs.evolve(geometry, angle=geometry.angle + turn))
    wider, more = change(changes, "convergence"), change(changes, "spread")
    if wider or more:
        spread = spread_of(convergence_of(stacks.spread) + wider) + more
        stacks = attrs.evolve(stacks, spread=spread)
    return stacks


def varied(
    stacks: StackPair, changes: Changes, optics: tuple[Optics, Optics]
) -> tuple[Optics, Optics]:
    """The optics of ``stacks``, with the changes to their media."""
    by_medium: dict[tuple[bool, int], dict[Target, Any]] = {}
    for target, size in changes.items():
        if target.kind in ("thickness", "material", "axis", "depth", "echo"):
            by_medium.setdefault(target.place[1:3], {})[target] = size
    media = [list(side.media) for side in optics]
    for (side, place), own in by_medium.items():
        stated = indices_of(stacks.both[side])[place]
        media[side][place] = _varied(media[side][place], stated, own, optics[0].frequency)
    sample, reference = (attrs.evolve(optics[x], media=tuple(media[x])) for x in (0, 1))
    return sample, reference


def _varied(
    medium: Medium, stated: Material | Unknown, changes: Changes, frequency: Floats
) -> Medium:
    fields: dict[str, Any] = {}
    if np.ndim(extra := change(changes, "thickness")):
        fields["extra"] = extra
    elif extra:
        fields["thickness"] = medium.thickness + extra
    if echo := {target.key: x for target, x in changes.items() if target.kind == "echo"}:
        fields["echo_factor"] = np.exp(
            drift_log(frequency, echo.get("lag", 0)) + echo.get("size", 0)
        )
    rays = crystal_of(medium)
    if rays and rays.azimuth is not None:
        rays = rays._replace(azimuth=rays.azimuth + change(changes, "axis"))
    if grade := grade_of(medium):
        grade = grade._replace(depth=grade.depth + change(changes, "depth"))
    for ray, material in enumerate(rays_of(stated)):
        own = {t.key: x for t, x in changes.items() if t.kind == "material" and t.place.ray == ray}
        if not (own and isinstance(material, Material)):
            continue
        index = _index(material, own, frequency)
        if grade and not ray:
            grade = grade._replace(surface=grade.surface._replace(value=index))
        elif grade or ray == (isinstance(stated, Uniaxial) and extraordinary_leads(stated)):
            fields["index"] = index
        if rays:
            name = rays._fields[ray]
            rays = rays._replace(**{name: getattr(rays, name)._replace(value=index)})
    return attrs.evolve(medium, rays=rays, grade=grade, **fields)


def _index(material: Material, changes: Mapping[str, Any], frequency: Floats) -> Complexes:
    """A pulse reaches beyond any table, so a table's end values hold there."""
    inside = np.clip(frequency.ravel(), *span_of(material))
    if isinstance(material, Model):
        own = parameters_of(material).items()
        values = {name: x.value + changes.get(name, 0.0) for name, x in own}
        index = forward_root(permittivity_with(material, inside, values))
    else:
        index = checked_index(material, inside)
        index = as_row(index) if frequency.ndim > 1 else index
        index = index + changes.get("n", 0.0) + 1j * changes.get("k", 0.0)
    return np.asarray(index * (1 + changes.get("share", 0.0)))


def as_row(values: Any) -> Any:
    """With an axis for the trials first. A constant stays one number, which spares much work."""
    return values[None, :1] if (values == values[0]).all() else values[None]


def drift_factor_log(frequency: Floats, changes: Changes) -> Complexes:
    return drift_log(frequency, change(changes, "delay"), 1 + change(changes, "gain"))


def offset_log(sample: Optics, geometry: Any, offset: Any) -> Complexes:
    """ln of the factor on a reflection whose face lies ``offset`` um before the reference's."""
    normal = normal_index(sample.front.real.astype(complex), sample.transverse(angle_of(geometry)))
    return np.asarray(-2j * wavenumber(sample.frequency) * normal * offset)
