"""A material's parameters, and the material or its index with the values that a fit tries.

A built-in material declares its parameters, and gives its index for many trial values at once. The
float fields of a user's class are parameters too, and such a material is built anew for each trial.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.sample.materials import (
    Material,
    Unknown,
    built_in_index_with,
    built_in_parameters,
    checked_index,
    has_one_index,
    span_of,
    with_built_in_changed,
)
from thzstack.solvers.declarations import (
    Component,
    Declaration,
    Increments,
    Quantity,
    declared_by_user,
    increments_to,
    stated_values,
)
from thzstack.solvers.domain import Domain
from thzstack.solvers.user_fields import float_fields, is_users, with_fields

# In THz: where a user's material is tried, to see how large a change in a parameter it feels.
_TRIAL_FREQUENCIES = np.geomspace(0.1, 5.0, 8)
# A layer's own thickness has the plain name, so a material's field of that name gets another.
_RENAMED_FIELDS = {"thickness": "material_thickness"}
#: The fraction by which the whole index of any material is off. It serves to explain a residual.
INDEX_ERROR = Quantity("index error", Component.MATERIAL, is_described=False)


def parameters_of(material: Material | Unknown) -> dict[str, Declaration]:
    """Return a material's parameters by name, with a user's float fields. An unknown has none."""
    if not isinstance(material, Material):
        return {}
    if not is_custom(material):
        return built_in_parameters(material)
    added = [
        Declaration(Quantity(name, Component.MATERIAL), value)
        for name, value in added_values(material).items()
    ]
    return declared_by_user(_domain_of(material), built_in_parameters(material), added)


def changed_material(material: Material | Unknown, increments: Increments) -> Material | Unknown:
    """Return the material with each increment added to the parameter of its name.

    An unknown is returned as it is. A user's class gets the nearest values that it accepts.
    """
    if not (increments and isinstance(material, Material)):
        return material
    if not is_custom(material):
        return with_built_in_changed(material, increments)
    return nearest_custom(material, _increased(material, increments))


def index_with(material: Material, frequency: Floats, increments: Increments) -> Complexes:
    """Return a material's n + ik with each increment added to the parameter of its name.

    Increments of shape (trials, 1), for many values at once, give (trials, frequencies). A pulse's
    spectrum reaches beyond any table, so a table's end values hold outside its range.
    """
    frequency = np.clip(frequency, *span_of(material))
    if is_custom(material):
        index = custom_index(material, frequency.ravel(), _increased(material, increments))
        index = np.atleast_2d(index) if frequency.ndim > 1 else index
    else:
        index = built_in_index_with(material, frequency, increments)
    return np.asarray(index * (1 + increments.get(INDEX_ERROR.name, 0.0)))


def has_own_index(material: Material) -> bool:
    """True if a user wrote the material's ``index``, which a built-in base class cannot know."""
    writer = next(kind for kind in type(material).__mro__ if "index" in vars(kind))
    return is_users(writer)


def is_custom(material: Material) -> bool:
    """True for a user's isotropic material that adds float fields or writes its own ``index``.

    A fit builds such a material anew for each set of values that it tries, and asks for its index.
    """
    if not is_users(type(material)) or not has_one_index(material):
        return False
    return has_own_index(material) or bool(float_fields(material))


def added_values(material: Material) -> dict[str, float]:
    """Return the float fields that a user's class adds to a material, by their names in a fit."""
    fields = float_fields(material)
    return {_RENAMED_FIELDS.get(name, name): value for name, value in fields.items()}


def _domain_of(material: Material) -> Domain:
    """Return the values of its parameters that a material of a user's class accepts."""
    inherited = stated_values(built_in_parameters(material))
    build = functools.partial(_custom_with, material)
    return Domain(added_values(material) | inherited, build, trial_index)


def trial_index(material: Material) -> Complexes:
    """Return a material's index at a few usual frequencies, within its own range."""
    return material.index(np.clip(_TRIAL_FREQUENCIES, *span_of(material)))


def _custom_with(material: Material, values: Mapping[str, float]) -> Material:
    """Return a copy of a user's material with these values of all its parameters.

    Its validators run, and raise what they will.
    """
    increments = increments_to(built_in_parameters(material), values)
    fields = {name: values[_RENAMED_FIELDS.get(name, name)] for name in float_fields(material)}
    changed = with_built_in_changed(material, increments) if increments else material
    return with_fields(changed, fields) if fields else changed


def nearest_custom(material: Material, values: Mapping[str, float]) -> Material:
    """Return a copy of a user's material with these values, or the nearest that it accepts."""
    changed: Material = _domain_of(material).nearest(values)[1]
    return changed


def custom_index(material: Material, frequency: Floats, values: Mapping[str, Any]) -> Complexes:
    """Return the index of a user's material with some parameters set to ``values``.

    Columns (trials, 1) of values give (trials, frequencies). The user's code gets one number for
    each field. Where it fails for values that a fit is only trying, the index is NaN.
    """
    domain = _domain_of(material)

    @functools.cache
    def index_at(numbers: tuple[float, ...]) -> Complexes:
        """Return the index for one set of numbers, in the order of ``values``."""
        named = dict(zip(values, numbers, strict=True))
        if named.items() <= domain.stated.items():
            return checked_index(material, frequency)
        try:
            with np.errstate(all="ignore"):
                index = domain.nearest(named)[1].index(frequency)
        except (ArithmeticError, ValueError):
            index = np.nan
        return np.broadcast_to(np.asarray(index, complex), frequency.shape)

    columns = np.broadcast_arrays(*values.values())
    if not columns or not columns[0].ndim:
        return index_at(tuple(map(float, columns)))
    trials = np.reshape(columns, (len(columns), -1)).T.tolist()
    indices = np.array([index_at(tuple(numbers)) for numbers in trials])
    return indices.reshape(*columns[0].shape[:-1], -1)


def _increased(material: Material, increments: Increments) -> dict[str, Any]:
    """Return the values of a user's material's parameters, by name, with the increments added."""
    stated = _domain_of(material).stated
    return {name: value + increments.get(name, 0.0) for name, value in stated.items()}
