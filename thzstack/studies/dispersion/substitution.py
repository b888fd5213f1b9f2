"""A model put in an unknown's place, and its parameters under ``fit_dispersion``'s names."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.checks.parameters import FittedValues
from thzstack.checks.registry import CHECKS
from thzstack.errors import InputError, located, suggestion
from thzstack.experiment.changes import Position
from thzstack.experiment.experiment import Experiment, experiments_of
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.geometry.base import Geometry
from thzstack.optics.fresnel import forward_root, wavenumber
from thzstack.regression.free_parameters import GEOMETRY
from thzstack.regression.naming import as_table
from thzstack.regression.specification import FitSpecification
from thzstack.results.base import root_of, root_stds
from thzstack.results.parameter_tables import budget_of_values
from thzstack.results.result import Result
from thzstack.sample.crystal import rays_of
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Constant, Material, Unknown
from thzstack.sample.models import (
    Additive,
    is_free_form,
    is_model,
    lacks_background,
    prefixed,
    terms_of,
)
from thzstack.sample.multilayer import Multilayer, unknown_indices, unknown_sheets, with_inclusion
from thzstack.sample.resizing import stated_thickness
from thzstack.sample.sheet_carriers import CONDUCTIVITY_PER_SIEMENS, SHEET_THICKNESS
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import unknown_permeabilities, with_unknowns
from thzstack.solvers.parameters import Parameters
from thzstack.solvers.user_fields import why_no_fields, with_fields
from thzstack.studies.thickness import DEFAULT_REACH
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.estimate import Estimate
from thzstack.units import length, real_number
from thzstack.warning import WarningText


class FitRequest(NamedTuple):
    """The user's ``model``, ``thicknesses`` and ``parameters`` of ``fit_dispersion``, unchecked."""

    model: object
    thicknesses: object
    parameters: object


@attrs.frozen(eq=False)
class Substitution:
    """A fit with a model in an unknown's place, and the way back to what the user sees of it.

    ``names`` are the reported parameters, as ``fit_dispersion`` calls them. ``layers`` maps each
    of those that is a thickness, such as "thickness_2", to its layer's name. ``is_sheet`` says
    that the unknown is a sheet, whose conductances are reported in siemens.
    """

    specification: FitSpecification
    names: list[str]
    layers: dict[str, str]
    is_sheet: bool
    notes: list[str]

    @property
    def fits_geometry(self) -> bool:
        """Whether a field of the user's own geometry is among the parameters."""
        return any(map(_is_of_geometry, self.names))

    def columns(self, estimate: Estimate) -> dict[str, int]:
        """Return the position in ``estimate`` of each parameter that the user is shown.

        Those are the dispersion model's parameters and the fitted thicknesses, keyed by name.
        """
        fitted_names = estimate.parameters.names
        return {name: fitted_names.index(_full_name(name, self.layers)) for name in self.names}

    def units(self, estimate: Estimate) -> dict[str, str]:
        """Return the unit of each model parameter and fitted thickness, by its name."""
        units = {}
        for name, column in self.columns(estimate).items():
            unit = estimate.parameters.items[column].unit
            units[name] = unit.removesuffix("/m") if self.is_sheet else unit
        return units

    def reported(self, estimate: Estimate, numbers: Floats) -> dict[str, float]:
        """Return values or errors of a fit by parameter name, in the user's units.

        ``numbers`` has one entry for each parameter of ``estimate``. Only those of the dispersion
        model and of the fitted thicknesses are returned.
        """
        return {
            name: float(numbers[column] / _fitted_per_reported(name, self.is_sheet))
            for name, column in self.columns(estimate).items()
        }

    def budget(self, estimate: Estimate) -> Budget:
        """Return each error source's signed contribution to each parameter's error.

        It covers the dispersion model's parameters and the fitted thicknesses, in the user's units.
        """
        scale = np.array([1 / _fitted_per_reported(name, self.is_sheet) for name in self.names])
        return budget_of_values(estimate.budget, list(self.columns(estimate).values()), scale)

    def thickness_changes(self, estimate: Estimate) -> dict[Any, float]:
        """Return the fitted minus the user's thickness in um, by each fitted layer's name."""
        columns, changes = self.columns(estimate), {}
        for name, layer in self.layers.items():
            stated = estimate.parameters.items[columns[name]].origin
            changes[layer] = float(estimate.values[0, columns[name]] - stated)
        return changes

    def geometries(self, estimate: Estimate) -> dict[str, Geometry]:
        """Return each observation's fitted geometry by its name, or none if no field was freed."""
        if not self.fits_geometry:
            return {}
        asked = self.specification.asked
        fitted = self.specification.at(asked, estimate.values[0, : len(asked)])
        return {each.observation.name: each.observation.geometry for each in fitted}

    def material(self, estimate: Estimate) -> Material | None:
        """Return the model with its fitted values; None for a sheet, which is no material."""
        return None if self.is_sheet else self._model_at(estimate.parameters, estimate.values[0])

    def root(self, estimate: Estimate, frequency: Floats) -> Complexes:
        """Return the fitted dispersion model's index n + ik at each frequency in THz.

        For a conducting sheet of conductance σ, it returns i Z0 σ instead.
        """
        return self.root_at(estimate.parameters, estimate.values[0], frequency)

    def root_at(self, parameters: Parameters, values: Floats, frequency: Floats) -> Complexes:
        """Return the dispersion model's n + ik with its ``parameters`` set to ``values``.

        The frequencies are in THz. For a conducting sheet of conductance σ, it returns i Z0 σ
        instead.
        """
        index = self._model_at(parameters, values).index(frequency)
        if self.is_sheet:
            return (index**2 - 1) * wavenumber(frequency) * SHEET_THICKNESS
        return index

    def as_index(self, result: Result) -> tuple[Complexes, Floats]:
        """Return a result's complex index at each frequency, and its rms error.

        A conducting sheet has no index of its own. For one, the index of a very thin layer with the
        same sheet conductance is returned.
        """
        root, std = root_of(result), np.hypot(*root_stds(result))
        if not self.is_sheet:
            return root, std
        phase_depth = wavenumber(result.frequency) * SHEET_THICKNESS
        index = forward_root(1 + root / phase_depth)
        return index, std / np.abs(2 * index * phase_depth)

    def with_reported_names(self, warning: WarningText) -> WarningText:
        """Return a warning reworded to call each thickness as ``fit_dispersion`` does.

        So "film.thickness" becomes "thickness". The names are changed in the warning's details,
        from which its text is made anew. A warning that is not about fitted values is returned as
        it is.
        """
        new_names = {_full_name(name, self.layers): name for name in self.layers}
        details = {key: _renamed(value, new_names) for key, value in warning.details.items()}
        if details != warning.details:
            for check in CHECKS:
                if check.subject is FittedValues and check.code == warning.code:
                    return check.warning(details)
        return warning

    def _model_at(self, parameters: Parameters, values: Floats) -> Material:
        """Return the model with one set of values of the parameters written into it."""
        position = self.specification.owners[""][0]
        experiment = self.specification.at(parameters, values)[position.observation]
        model = experiment.material(position)
        assert isinstance(model, Material)
        return model


def _renamed(detail: Any, new_names: Mapping[str, str]) -> Any:
    """Return a value quoted in a warning, with old parameter names replaced by new.

    A string that is a key of ``new_names`` is replaced, also inside nested tuples. Anything else is
    returned unchanged.
    """
    if isinstance(detail, tuple):
        return tuple(_renamed(item, new_names) for item in detail)
    return new_names.get(detail, detail) if isinstance(detail, str) else detail


def _full_name(name: str, layers: Mapping[str, str]) -> str:
    """Return a parameter's full name, such as "film.thickness" for "thickness".

    ``layers`` maps the short names of thicknesses, as ``fit_dispersion`` has them, to their layers'
    names. The full name is the one in ``fit_model``. Any other name is returned unchanged.
    """
    return f"{layers[name]}.thickness" if name in layers else name


def _is_of_geometry(name: object) -> bool:
    """True for the name of a geometry's field, such as "geometry.gap" or "wet.geometry.gap"."""
    return str(name).split(".")[-2:-1] == [GEOMETRY]


def _fitted_per_reported(name: str, is_sheet: bool) -> float:
    """Return the factor from the reported to the fitted unit of a parameter.

    It is 1, except for a parameter named "conductivity..." of a conducting sheet. That is reported
    as a sheet conductance in siemens, but fitted as the conductivity of a very thin layer, in S/m.
    """
    return CONDUCTIVITY_PER_SIEMENS if is_sheet and name.startswith("conductivity") else 1.0


def substituted(
    observations: Sequence[Observation], name: str, request: FitRequest, settings: Settings
) -> Substitution:
    """Set up a fit in which a dispersion model replaces the unknown called ``name``.

    ``request`` has the user's model, the layers whose thicknesses are fitted, and the parameters'
    starting values, bounds and ties. Each observation keeps the reference stack that it had before
    the replacement. An unknown sheet becomes a very thin layer. The fit is not run.
    """
    if not is_model(request.model):
        if isinstance(request.model, Material) and (hint := why_no_fields(request.model)):
            raise InputError(f"The model {request.model!r:.100} has no parameters. {hint}")
        raise InputError(
            "The model to fit is a material such as Drude() or 2 * Lorentz(), not "
            f"{request.model!r}. Give it after the stack, without a keyword: the keyword model "
            "chooses the echoes."
        )
    stated = experiments_of(observations)
    stacks = [stack for experiment in stated for stack in experiment.stacks.both]
    is_sheet = any(sheet.name == name for stack in stacks for sheet in unknown_sheets(stack))
    if is_sheet:
        model, fixed, notes = _sheet_model(request.model)
    elif any(each.name == name for stack in stacks for each in unknown_permeabilities(stack)):
        model, fixed, notes = _permeability_model(request.model)
    else:
        unknowns = (unknown for stack in stacks for unknown in unknown_indices(stack))
        replaced = next(unknown.replaces for unknown in unknowns if unknown.name == name)
        model, fixed, notes = _layer_model(request.model, replaced)

    layers = _thickness_names(request.thicknesses)
    of_model = [key for key in parameters_of(model) if not (is_sheet and key in fixed)]
    names = [*of_model, *layers]
    tables: dict[str, dict[str, Any]] = {
        key: {"vary": key not in fixed} for key in parameters_of(model)
    }
    tables |= {key: {"value": _thickness_in(stacks, layer)} for key, layer in layers.items()}
    _add_users_tables(tables, request.parameters, names)
    for key in layers:
        _add_default_bounds(tables[key])
    if is_sheet:
        _convert_to_conductivities(tables, model)

    with_model = [
        attrs.evolve(
            experiment.observation,
            stack=_with_model(experiment.stack, name, model),
            reference=_with_model(experiment.reference, name, model),
        )
        for experiment in stated
    ]
    # A fit takes the experiments that still hold an unknown first.
    with_model.sort(key=lambda observation: not Experiment.of(0, observation).has_unknown)
    experiments = experiments_of(with_model)
    free = {_full_name(key, layers): table for key, table in tables.items()}
    owners = {"": _positions_of(model, experiments)}
    specification = FitSpecification.of(experiments, free, settings, owners)
    names += filter(_is_of_geometry, specification.tables)
    return Substitution(specification, names, layers, is_sheet, notes)


def _with_model(stack: Stack, name: str, model: Material) -> Stack:
    """Return the stack with the unknown called ``name`` replaced by ``model``.

    If that unknown is a conducting sheet, it becomes a very thin layer of the dispersion model.
    """

    def as_layer(part: Layer | Sheet) -> Layer | Sheet:
        """Return a very thin layer in place of the sheet whose conductance is fitted.

        Any other part of the stack is returned unchanged.
        """
        unknown = part.conductance if isinstance(part, Sheet) else None
        if isinstance(unknown, Unknown) and unknown.name == name:
            return Layer(part.name, SHEET_THICKNESS, unknown)
        return part

    stack = attrs.evolve(stack, layers=[as_layer(part) for part in stack])
    stack = with_inclusion(stack, name, model)
    return with_unknowns(stack, lambda unknown: model if unknown.name == name else unknown)


def _positions_of(model: Material, experiments: Sequence[Experiment]) -> list[Position]:
    """Return each place in the experiments' stacks whose material is ``model``.

    It must be the same object, and not merely an equal one.
    """
    return [
        position._replace(ray=ray)
        for experiment in experiments
        for _, position, index in experiment.media()
        for ray, material in enumerate(rays_of(index))
        if material is model
    ]


class _ModelToFit(NamedTuple):
    """A copy of the user's model as it is fitted, the names that stay fixed in it, and any note."""

    model: Material
    fixed: set[str]
    notes: list[str]


def _conducting_terms(model: Material) -> list[bool]:
    """Return whether each dispersion term of a model describes free carriers.

    The list is empty for a model that is not a sum of terms.
    """
    terms = terms_of(model) if isinstance(model, Additive) else ()
    return [term.amplitude == "conductivity" for term in terms]


def _sheet_model(model: Material) -> _ModelToFit:
    """Return the dispersion model with which to fit a conducting sheet.

    It is ``model`` with a background of air, which is listed as fixed. A model that has a
    background of its own, or any term other than free carriers (Drude or Drude-Smith), is refused.
    """
    is_built_in = isinstance(model, Additive) and not is_free_form(model)
    if not (is_built_in and all(_conducting_terms(model))) or getattr(model, "background", None):
        raise InputError(
            "A sheet has a conductance and no permittivity, so it takes only Drude and "
            "DrudeSmith terms, with no background. For other models, make it a layer with a "
            "thickness."
        )
    return _ModelToFit(with_fields(model, {"background": 1.0}), {"background"}, [])


def _permeability_model(model: Material) -> _ModelToFit:
    """Return the model with which to fit a permeability. A background left out is fixed at 1."""
    if not lacks_background(model):
        return _ModelToFit(copy.copy(model), set(), [])
    note = "The permeability's background is 1. To fit one, give it a value."
    return _ModelToFit(with_fields(model, {"background": 1.0}), {"background"}, [note])


def _layer_model(model: Material, replaced: Material) -> _ModelToFit:
    """Return the dispersion model to fit for an unknown layer or half-space.

    The result also holds the names of the parameters that stay fixed, and notes for the user.
    ``replaced`` is the material that the reference has in the unknown's place. If ``model`` has a
    free-carrier term but no background permittivity, ``replaced`` becomes its fixed background,
    unless it is air. This is because a pump or a dopant adds carriers to an existing material.
    """
    adds_carriers = any(_conducting_terms(model)) and replaced != Constant(1.0)
    if adds_carriers and lacks_background(model):
        note = "The background is what the unknown replaces. To fit one, give it a value."
        fixed = set(prefixed("background", replaced))
        return _ModelToFit(with_fields(model, {"background": replaced}), fixed, [note])
    # A copy, so that a known layer which holds the same object is not fitted with it.
    return _ModelToFit(copy.copy(model), set(), [])


def _thickness_names(layers: object) -> dict[str, str]:
    """Return a mapping from parameter name to layer name for the thicknesses to fit.

    ``layers`` is a layer's name or a list of them. A single parameter is called "thickness", and
    several are "thickness_1", "thickness_2" and so on.
    """
    if not isinstance(layers, str | Sequence):
        raise InputError(f"thicknesses is a list of layers' names, not {layers!r}.")
    names = [layers] if isinstance(layers, str) else list(dict.fromkeys(map(str, layers)))
    if len(names) == 1:
        return {"thickness": names[0]}
    return {f"thickness_{number}": name for number, name in enumerate(names, start=1)}


def _thickness_in(stacks: Sequence[Multilayer], layer: str) -> float:
    """Return the named layer's thickness in um, from the first stack that has it.

    An error is raised if no stack has that layer.
    """
    holders = (stack for stack in stacks if any(part.name == layer for part in stack.layers))
    return stated_thickness(next(holders, stacks[0]), layer)


def _add_users_tables(
    tables: dict[str, dict[str, Any]], parameters: object, names: Sequence[str]
) -> None:
    """Copy the user's starting values, bounds and formulas into ``tables``.

    ``parameters`` has them by parameter name, or is None if there are none. ``tables`` has a dict
    of settings for each parameter, and is changed in place. A geometry's field is added to it. Any
    other name that it lacks is refused, with the nearest of ``names`` as a hint.
    """
    if parameters is None:
        return
    if not isinstance(parameters, Mapping):
        raise InputError(
            "parameters is an lmfit.Parameters, or a dict such as {'centre': {'min': 0.5}}, "
            f"not {parameters!r}."
        )
    for name, entry in parameters.items():
        if _is_of_geometry(name):
            tables[name] = {}
        if name not in tables:
            raise InputError(f"The model has no parameter {name!r}. {suggestion(name, names)}")
        with located(f"Parameter {name!r}"):
            tables[name] |= as_table(entry)


def _add_default_bounds(table: dict[str, Any]) -> None:
    """Give a thickness the bounds ±20% around its start, unless the user set others.

    ``table`` has the thickness's settings "value", "min" and "max", and is changed in place. A
    bound of zero or infinity counts as not set.
    """
    for key, factor in (("min", 1 - DEFAULT_REACH), ("max", 1 + DEFAULT_REACH)):
        if table.get(key, 0) in (0, np.inf, -np.inf):
            table[key] = length(table["value"]) * factor


def _convert_to_conductivities(tables: dict[str, dict[str, Any]], model: Material) -> None:
    """Convert a sheet's conductances in ``tables`` from siemens to S/m, in place.

    ``tables`` has each parameter's start, bounds and prior. The sheet is fitted as a very thin
    layer, and these become that layer's conductivities.
    """
    for name, stated in parameters_of(model).items():
        numbers = {"value": stated.value} | tables[name]
        for key in ("value", "min", "max", "std"):
            number = numbers.get(key)
            if number is not None and number not in (np.inf, -np.inf):
                tables[name][key] = real_number(number, key) * _fitted_per_reported(name, True)
