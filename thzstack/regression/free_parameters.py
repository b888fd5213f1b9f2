"""Every parameter that can be named in ``free``, gathered from the components that declare them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from thzstack.experiment.changes import Address, Position
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import instrument_parameters
from thzstack.geometry.base import ANGLE, geometry_parameters
from thzstack.geometry.reflection import OFFSET
from thzstack.sample.crystal import rays_of
from thzstack.sample.graded import BULK_PREFIX, Graded
from thzstack.sample.layer import layer_parameters
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Material, Unknown, ray_prefixes
from thzstack.solvers.declarations import Component, Declaration
from thzstack.solvers.parameters import Parameter, Source
from thzstack.solvers.user_fields import is_users, why_no_fields

#: What comes before the dot in the name of a field of a user's geometry.
GEOMETRY = "geometry"
#: By the prefix of its parameters' names, such as "film.", the positions that hold each material.
Owners = Mapping[str, Sequence[Position]]
#: A parameter's full name, the position of a component, and that component's declaration of it.
_Entry = tuple[str, Position, Declaration]


def _named_media(
    experiments: Sequence[Experiment],
) -> Iterator[tuple[str, Position, Material | Unknown]]:
    """Yield the name, position and material of every medium of the experiments.

    The half-spaces around a stack are named "front" and "back". If a layer already has such a name,
    the half-space is named "outer front" or "outer back" instead.
    """
    layers = dict(item for experiment in experiments for item in experiment.layers())
    layer_names = {layer.name for layer in layers.values()}
    for experiment in experiments:
        for name, position, index in experiment.media():
            while position not in layers and name in layer_names:
                name = f"outer {name}"
            yield name, position, index


def owners_of(experiments: Sequence[Experiment]) -> dict[str, list[Position]]:
    """Map each material's parameter prefix, such as "film.", to its stack positions.

    Media that have the same name count as one material if their indices are equal too. If they
    differ, the name goes to the first of them, and samples come before references.
    """
    owners: dict[str, list[Position]] = {}
    media = list(_named_media(experiments))
    graded_names = {name for name, _, index in media if isinstance(index, Graded)}
    # The sample's come first, so that a name means the reference's only if no sample has it.
    for name, position, index in sorted(media, key=lambda medium: medium[1].in_reference):
        prefixes = ray_prefixes(index)
        if name in graded_names and position.in_reference and not isinstance(index, Graded):
            prefixes = (BULK_PREFIX,) * len(prefixes)  # it is the same medium without the pump
        for ray, (prefix, material) in enumerate(zip(prefixes, rays_of(index), strict=True)):
            positions = owners.setdefault(f"{name}.{prefix}", [])
            if not positions or material == material_at(experiments, positions[0]):
                positions.append(position._replace(ray=ray))
    return owners


def catalogue(experiments: Sequence[Experiment], owners: Owners) -> dict[str, Parameter]:
    """Return every parameter that the user may set free, by its full name.

    ``owners`` maps the prefix of each material's parameter names to its positions in the stacks.
    Numbers that have the same full name, such as "film.thickness", form one parameter and vary
    together. A parameter to which a dispersion model gives no value has the value NaN.
    """
    entries = [
        *_layer_entries(experiments),
        *_medium_entries(experiments),
        *_material_entries(experiments, owners),
        *_set_up_entries(experiments),
    ]
    copies: dict[str, dict[Position, Declaration]] = {}
    for name, position, declaration in entries:
        # A user's field may have the name of something else, such as a graded medium's depth.
        first = next(iter(copies.setdefault(name, {}).values()), declaration)
        if first.quantity.component is declaration.quantity.component:
            copies[name][position] = declaration
    return {name: fit_parameter(name, declarations) for name, declarations in copies.items()}


def hints_for(experiments: Sequence[Experiment], owners: Owners) -> dict[str, str]:
    """Return what to tell a user who names a parameter that a class of their own does not offer.

    Each key is the part of such a name before its last dot, such as "film" or "geometry".
    """
    hints = {
        prefix.rpartition(".")[0]: hint
        for prefix, positions in owners.items()
        if (hint := why_no_fields(material_at(experiments, positions[0])))
    }
    for observation in (experiment.observation for experiment in experiments):
        hint = why_no_fields(observation.geometry)
        hint = hint or "A built-in geometry's parameters are 'angle' and a reflection's 'offset'."
        hints = dict.fromkeys((GEOMETRY, f"{observation.name}.{GEOMETRY}"), hint) | hints
    return hints


def fit_parameter(name: str, copies: Mapping[Position, Declaration]) -> Parameter:
    """Return a single fit parameter for a number that occurs in several stack parts.

    ``copies`` maps each position where the number occurs, such as a layer, to its value and bounds
    there. The parameter's value is that at the first position. The others change by the same
    amount, which preserves their differences, or by the same factor if the quantity has
    ``changes_in_proportion`` set.
    """
    declarations = list(copies.values())
    quantity = declarations[0].quantity
    merged = quantity.merge(declarations) if quantity.merge else declarations[0]
    stated = math.nan if merged.value is None else merged.value
    moves = {}
    for position, copy in copies.items():
        weight = (copy.value or 0.0) / stated if quantity.changes_in_proportion else 1.0
        moves[Address(position, quantity)] = weight
    return Parameter(
        name,
        moves,
        origin=stated,
        value=stated if merged.start is None else merged.start,
        unit=quantity.unit,
        low=merged.low,
        high=merged.high,
        std=merged.std or math.inf,
        source=Source(quantity.source),
        scale=merged.scale,
        span=merged.span,
        searched=merged.searched,
        tolerance=merged.tolerance,
        user_value=merged.user_value,
        acts_by_square=merged.acts_by_square,
    )


def material_at(experiments: Sequence[Experiment], position: Position) -> Material | Unknown:
    """Return the material at a position, from whichever experiment that lies in."""
    return experiments[position.observation].material(position)


def _entries(
    prefix: str, positions: Iterable[Position], declarations: Mapping[str, Declaration]
) -> Iterator[_Entry]:
    """Yield (full name, position, declaration) for each parameter at each position.

    A position identifies a part of an experiment, such as a layer. A declaration holds a
    parameter's value and bounds. The full name is ``prefix`` followed by the parameter's key in
    ``declarations``.
    """
    for position in positions:
        for name, declaration in declarations.items():
            yield prefix + name, position, declaration


def _layer_entries(experiments: Sequence[Experiment]) -> Iterator[_Entry]:
    """Yield (full name, position, declaration) for each layer's thickness.

    The samples' layers come before the references'. If both have a layer of the same name, the
    parameter thus takes its value from the sample's.
    """
    layers = [item for experiment in experiments for item in experiment.layers()]
    for position, layer in sorted(layers, key=lambda item: item[0].in_reference):
        yield from _entries(f"{layer.name}.", [position], layer_parameters(layer))


def _medium_entries(experiments: Sequence[Experiment]) -> Iterator[_Entry]:
    """Yield the parameters of whole media: a crystal's axis, and a graded medium's depth."""
    for medium_name, position, index in _named_media(experiments):
        for name, declaration in parameters_of(index).items():
            if declaration.quantity.component is Component.MEDIUM:
                yield f"{medium_name}.{name}", position, declaration


def _material_entries(experiments: Sequence[Experiment], owners: Owners) -> Iterator[_Entry]:
    """Yield (full name, position, declaration) for each parameter of each material.

    ``owners`` maps the prefix of a material's parameter names to the positions in the stacks that
    hold it. A parameter is yielded once for each of those positions.
    """
    for prefix, positions in owners.items():
        yield from _entries(
            prefix, positions, parameters_of(material_at(experiments, positions[0]))
        )


def _set_up_entries(experiments: Sequence[Experiment]) -> Iterator[_Entry]:
    """Yield (full name, position, declaration) for instrument and geometry parameters.

    Each is yielded under its bare name, which stands for one value common to all measurements. If
    its measurement has a name, it is also yielded with that name as a prefix, which stands for that
    measurement's own value. The bare name of a field of a user's geometry is "geometry.FIELD".
    """
    for_all: list[_Entry] = []
    for experiment in experiments:
        observation, positions = experiment.observation, [Position(experiment.number)]
        declarations = instrument_parameters(observation.instrument)
        for name, declaration in geometry_parameters(observation.geometry).items():
            if declaration.quantity in (ANGLE, OFFSET):
                declarations[name] = declaration
            if is_users(type(observation.geometry)):
                declarations[f"{GEOMETRY}.{name}"] = declaration
        for_all += _entries("", positions, declarations)
        if observation.name:
            yield from _entries(f"{observation.name}.", positions, declarations)
    yield from for_all
