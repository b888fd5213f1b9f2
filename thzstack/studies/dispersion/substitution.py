"""A model put in an unknown's place, and its parameters under ``fit_dispersion``'s names."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError, located, suggestion
from thzstack.experiment.experiment import Experiment, experiments_of
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.optics.fresnel import forward_root, wavenumber
from thzstack.regression.naming import as_table
from thzstack.regression.specification import FitSpecification
from thzstack.results.base import root_of, root_stds
from thzstack.results.result import Result
from thzstack.sample.crystal import rays_of
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.materials import Constant, Material, Unknown, parameters_of
from thzstack.sample.models import Additive, Model, prefixed, terms_of
from thzstack.sample.multilayer import unknown_indices, unknown_sheets
from thzstack.sample.resizing import stated_thickness
from thzstack.sample.stack import Stack
from thzstack.sample.unknowns import with_unknowns
from thzstack.solvers.parameters import Parameters
from thzstack.studies.thickness import DEFAULT_REACH
from thzstack.uncertainty.estimate import Estimate
from thzstack.units import length, real_number
from thzstack.warning import WarningText

# In um. A sheet is fitted as a layer of air with its carriers, too thin for its thickness to show.
_SHEET = 1e-3
_PER_SIEMENS = 1e6 / _SHEET


@attrs.frozen(eq=False)
class Substitution:
    """``layers`` maps each thickness's name to its layer's."""

    specification: FitSpecification
    names: list[str]
    layers: dict[str, str]
    is_sheet: bool
    notes: list[str]

    def places(self, estimate: Estimate) -> dict[str, int]:
        return {x: estimate.parameters.names.index(_long(x, self.layers)) for x in self.names}

    def units(self, estimate: Estimate) -> dict[str, str]:
        items = estimate.parameters.items
        units = {name: items[x].unit for name, x in self.places(estimate).items()}
        return {name: x.removesuffix("/m") if self.is_sheet else x for name, x in units.items()}

    def named(self, estimate: Estimate, numbers: Floats) -> dict[str, float]:
        return {
            name: float(numbers[x] / _scale(name, self.is_sheet))
            for name, x in self.places(estimate).items()
        }

    def extras(self, estimate: Estimate) -> dict[Any, float]:
        """The um by which each fitted layer is thicker than stated."""
        places, items = self.places(estimate), estimate.parameters.items
        return {
            x: float(estimate.values[0, places[name]] - items[places[name]].origin)
            for name, x in self.layers.items()
        }

    def material(self, estimate: Estimate) -> Material | None:
        return None if self.is_sheet else self._model(estimate.parameters, estimate.values[0])

    def root(self, estimate: Estimate, frequency: Floats) -> Complexes:
        return self.root_at(estimate.parameters, estimate.values[0], frequency)

    def root_at(self, parameters: Parameters, values: Floats, frequency: Floats) -> Complexes:
        """The unknown as a result holds it: the index, or i Z0 σ for a sheet."""
        index = self._model(parameters, values).index(frequency)
        return (index**2 - 1) * wavenumber(frequency) * _SHEET if self.is_sheet else index

    def as_index(self, result: Result) -> tuple[Complexes, Floats]:
        """The inverse of :meth:`root`, with its error."""
        root, std = root_of(result), np.hypot(*root_stds(result))
        if not self.is_sheet:
            return root, std
        depth = wavenumber(result.frequency) * _SHEET
        index = forward_root(1 + root / depth)
        return index, std / np.abs(2 * index * depth)

    def reworded(self, warning: WarningText) -> WarningText:
        text = str(warning)
        for name in self.layers:
            text = text.replace(_long(name, self.layers), name)
        return WarningText(text, warning.code)

    def _model(self, parameters: Parameters, values: Floats) -> Material:
        place = self.specification.owners[""][0]
        model = self.specification.at(parameters, values)[place.observation].material(place)
        assert isinstance(model, Material)
        return model


def _long(name: str, layers: Mapping[str, str]) -> str:
    return f"{layers[name]}.thickness" if name in layers else name


def _scale(name: str, is_sheet: bool) -> float:
    return _PER_SIEMENS if is_sheet and name.startswith("conductivity") else 1.0


def substituted(
    observations: Sequence[Observation],
    name: str,
    model: object,
    settings: Settings,
    thicknesses: object,
    limits: object,
) -> Substitution:
    """With ``model`` for the unknown of that name. Every reference stays as it was."""
    if not isinstance(model, Model):
        raise InputError(
            f"The model to fit is a material such as Drude() or 2 * Lorentz(), not {model!r}. "
            "Give it after the stack, without a keyword: the keyword model chooses the echoes."
        )
    before = experiments_of(observations)
    stacks = [stack for experiment in before for stack in experiment.stacks.both]
    is_sheet = any(x.name == name for stack in stacks for x in unknown_sheets(stack))
    replaced = [x.replaces for stack in stacks for x in unknown_indices(stack) if x.name == name]
    model, held, notes = _with_background(model, None if is_sheet else replaced[0])
    layers = _thickness_names(thicknesses)
    names = [*(x for x in parameters_of(model) if not (is_sheet and x in held)), *layers]
    free: dict[str, dict[str, Any]] = {x: {"vary": x not in held} for x in parameters_of(model)}
    for short, layer in layers.items():
        own = next((x for x in stacks if any(part.name == layer for part in x.layers)), stacks[0])
        free[short] = {"value": stated_thickness(own, layer)}
    _add_limits(free, {} if limits is None else limits, names, layers)
    for key, x in parameters_of(model).items() if is_sheet else ():
        own_limits = {"value": x.value} | free[key]
        free[key] |= {
            k: real_number(v, k) * _scale(key, True)
            for k, v in own_limits.items()
            if k in ("value", "min", "max", "std") and v is not None and v not in (np.inf, -np.inf)
        }

    def as_layer(part: Layer | Sheet) -> Layer | Sheet:
        unknown = part.conductance if isinstance(part, Sheet) else None
        if isinstance(unknown, Unknown) and unknown.name == name:
            return Layer(part.name, _SHEET, unknown)
        return part

    def put(stack: Stack) -> Stack:
        stack = attrs.evolve(stack, layers=[as_layer(part) for part in stack])
        return with_unknowns(stack, lambda x: model if x.name == name else x)

    after = [
        attrs.evolve(x.observation, stack=put(x.stack), reference=put(x.reference)) for x in before
    ]
    experiments = experiments_of(sorted(after, key=lambda x: not Experiment.of(0, x).has_unknown))
    places = [
        place._replace(ray=ray)
        for experiment in experiments
        for _, place, index in experiment.media()
        for ray, material in enumerate(rays_of(index))
        if material is model
    ]
    tables = {_long(key, layers): table for key, table in free.items()}
    return Substitution(
        FitSpecification.of(experiments, tables, settings, {"": places}),
        names,
        layers,
        is_sheet,
        notes,
    )


def _with_background(model: Model, replaced: Material | None) -> tuple[Model, set[str], list[str]]:
    """The model as it is fitted, its fixed parameters, and any note. A sheet replaces nothing."""
    terms = terms_of(model) if isinstance(model, Additive) else ()
    conducts = [x.amplitude == "conductivity" for x in terms]
    if replaced is None:
        if not (isinstance(model, Additive) and all(conducts)) or model.background:
            raise InputError(
                "A sheet has a conductance and no permittivity, so it takes only Drude and "
                "DrudeSmith terms, with no background. For other models, make it a layer with a "
                "thickness."
            )
        return attrs.evolve(model, background=1.0), {"background"}, []
    # A pump or a dopant adds carriers to a material; they do not stand in for it.
    if (
        isinstance(model, Additive)
        and any(conducts)
        and model.background is None
        and replaced != Constant(1.0)
    ):
        note = "The background is what the unknown replaces. To fit one, give it a value."
        held = set(prefixed("background", replaced))
        return attrs.evolve(model, background=replaced), held, [note]
    return attrs.evolve(model), set(), []  # type: ignore[misc]  # a copy, so that no known layer is it


def _thickness_names(layers: object) -> dict[str, str]:
    if not isinstance(layers, str | Sequence):
        raise InputError(f"thicknesses is a list of layers' names, not {layers!r}.")
    names = [layers] if isinstance(layers, str) else list(dict.fromkeys(map(str, layers)))
    if len(names) == 1:
        return {"thickness": names[0]}
    return {f"thickness_{number}": name for number, name in enumerate(names, start=1)}


def _add_limits(
    free: dict[str, dict[str, Any]], limits: object, names: Sequence[str], layers: Mapping[str, str]
) -> None:
    if not isinstance(limits, Mapping):
        raise InputError(
            "parameters is an lmfit.Parameters, or a dict such as {'centre': {'min': 0.5}}, "
            f"not {limits!r}."
        )
    for name, limit in limits.items():
        if name not in free:
            raise InputError(f"The model has no parameter {name!r}. {suggestion(name, names)}")
        with located(f"Parameter {name!r}"):
            free[name] |= as_table(limit)
    for name in layers:
        for key, sign in (("min", -1), ("max", 1)):
            if free[name].get(key, 0) in (0, np.inf, -np.inf):
                free[name][key] = length(free[name]["value"]) * (1 + sign * DEFAULT_REACH)
