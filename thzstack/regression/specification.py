"""What the user asked of a fit, checked before any trace is looked at."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.errors import InputError
from thzstack.experiment.changes import Address, Position, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.settings import Settings
from thzstack.regression.free_parameters import Owners, catalogue, hints_for, material_at, owners_of
from thzstack.regression.naming import Tables, parameters_from, tables_of
from thzstack.sample.layer import THICKNESS
from thzstack.sample.material_parameters import parameters_of
from thzstack.sample.materials import Material
from thzstack.sample.models import Additive, Model, is_model, terms_of, with_values
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Parameters

# What stands for a value that a model leaves out, until it is found: a plain dielectric.
_STAND_INS = {"conductivity": 0.0, "strength": 0.0, "centre": 1.0, "background": 4.0}
_OTHER_STAND_IN = 0.2  # THz or ps, for a width or a time; any will do in a term of no strength


@attrs.frozen(eq=False)
class FitSpecification:
    """The experiments of a fit, what the user has freed, tied or fixed in them, and the settings.

    Every model in ``experiments`` is complete: the parameters that the user ``left_out`` have
    stand-in values there.
    """

    experiments: tuple[Experiment, ...]
    owners: Owners
    tables: Tables
    settings: Settings
    left_out: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        experiments: Sequence[Experiment],
        free: object,
        settings: Settings,
        more: Owners | None = None,
    ) -> Self:
        """Check which parameters the user wants fitted, and return the fit's description.

        ``free`` names those parameters, as the user gave them, or is None if there are none. A
        material's parameters are normally named after its layer, with a prefix such as "film.".
        ``more`` may add other prefixes, each mapped to the positions in the stacks that hold its
        material.
        """
        owners = {**owners_of(experiments), **(more or {})}
        known = catalogue(experiments, owners)
        tables = {} if free is None else tables_of(free, known, hints_for(experiments, owners))
        asked = {item.name: item for item in parameters_from(tables, known).with_tied}
        for name in tables:
            _check_namesakes_alike(experiments, known[name])
        left_out = frozenset(name for name, item in asked.items() if math.isnan(item.value))
        completed = _with_complete_models(experiments, owners, asked)
        return cls(completed, owners, tables, settings, left_out)

    @functools.cached_property
    def asked(self) -> Parameters:
        """The parameters that the user listed for the fit: varied, fixed or tied.

        A tied parameter is computed from the others by a formula. Dispersion terms that can be
        interchanged, such as two free Lorentz lines, are marked as such.
        """
        parameters = parameters_from(self.tables, catalogue(self.experiments, self.owners))
        return attrs.evolve(parameters, exchangeable=tuple(self._exchangeable_terms(parameters)))

    @functools.cached_property
    def targets(self) -> set[Address]:
        """The quantities in the model that the user has freed, tied or fixed.

        Each is given as an ``Address``: a position, and a quantity there, such as a layer's
        thickness.
        """
        named = [item for item in self.asked.with_tied if item.name in self.tables]
        return {address for item in named for address in item.moves}

    def models(self) -> Iterator[tuple[str, Sequence[Position], Material]]:
        """Yield (prefix, positions, model) for each dispersion model being fitted.

        Those are the models with at least one free parameter. The prefix is the text with which the
        names of the model's parameters begin. The positions say where the model occurs in the
        stacks of layers.
        """
        free_names = {
            name
            for name, table in self.tables.items()
            if table.get("vary", True) and not table.get("expr")
        }
        for prefix, positions in self.owners.items():
            model = material_at(self.experiments, positions[0])
            if not is_model(model):
                continue
            if any(prefix + key in free_names for key in parameters_of(model)):
                yield prefix, positions, model

    def at(self, parameters: Parameters, values: Floats) -> list[Experiment]:
        """Return the experiments with one set of values of ``parameters`` written into them."""
        changes = parameters.changes(values[None])
        return [experiment.at(changes) for experiment in self.experiments]

    def _exchangeable_terms(self, asked: Parameters) -> Iterator[Integers]:
        """Yield each group of interchangeable dispersion terms, such as two free lines.

        A group holds indices into ``asked``, as (terms, parameters), with each term's centre
        frequency or time constant first. The fit numbers such terms by rising frequency.
        """
        untied = set(asked.names) - {name for tie in asked.ties for name in tie.formula.names}
        for prefix, _, model in self.models():
            groups: dict[object, list[list[int]]] = {}
            for term in terms_of(model) if isinstance(model, Additive) else ():
                keys = sorted(term.names, key=lambda key: not key.endswith(("centre", "time")))
                names = [prefix + term.names[key] for key in keys]
                if untied.issuperset(names):
                    indices = [asked.names.index(name) for name in names]
                    constraints = tuple(_constraints(asked.items[index]) for index in indices)
                    groups.setdefault((term.formula, constraints), []).append(indices)
            for group in groups.values():
                if len(group) > 1:
                    is_time = asked.items[group[0][0]].unit == "ps"  # falls as frequency rises
                    yield np.array(group[::-1] if is_time else group)


def _constraints(parameter: Parameter) -> tuple[float, float, str]:
    """Return a parameter's bounds, and its name if it has a prior, as a key to compare.

    Like parameters of two dispersion terms can be interchanged only if their keys are equal.
    """
    return parameter.low, parameter.high, parameter.name if parameter.std < math.inf else ""


def _with_complete_models(
    experiments: Sequence[Experiment], owners: Owners, asked: Mapping[str, Parameter]
) -> tuple[Experiment, ...]:
    """Return the experiments with every missing value of a dispersion model filled in.

    Each gets the user's starting value, or else a typical one. ``owners`` maps the prefix of each
    model's parameter names to its positions in the stacks. ``asked`` has the parameters that the
    user has named for the fit, and a missing value that is not among them is refused.
    """
    # A caller's own prefixes come last in ``owners``, and the user's names then use those.
    for prefix, positions in reversed(list(owners.items())):
        model = material_at(experiments, positions[0])
        if isinstance(model, Model):
            values = {
                key: _stand_in(prefix + key, asked) if stated.value is None else stated.value
                for key, stated in parameters_of(model).items()
            }
            complete = with_values(model, values)
            experiments = [each.with_material(positions, complete) for each in experiments]
    return tuple(experiments)


def _stand_in(name: str, asked: Mapping[str, Parameter]) -> float:
    """Return a provisional value for a dispersion model's parameter that has none.

    It is the user's starting value, or else a typical value within the bounds. ``asked`` has the
    parameters that the user has named for the fit, and a ``name`` that is not among them is
    refused.
    """
    if name not in asked:
        raise InputError(
            f"{name!r} has no value and is not free. Give it one in its model, or add "
            f"'{name.rpartition('.')[0]}.*' to free."
        )
    item = asked[name]
    if not math.isnan(item.value):
        return item.value
    unnumbered = name.rstrip("_0123456789")
    matches = (value for ending, value in _STAND_INS.items() if unnumbered.endswith(ending))
    usual = next(matches, _OTHER_STAND_IN)
    if item.low <= usual <= item.high:
        return usual
    return (item.low + item.high) / 2 if item.high < math.inf else 2 * item.low


def _check_namesakes_alike(experiments: Sequence[Experiment], parameter: Parameter) -> None:
    """Refuse a parameter shared by layers of one name if those layers differ.

    InputError is raised if ``parameter`` is a thickness and they have different thicknesses, or if
    it belongs to a material and they have different materials. Layers of the references are
    ignored.
    """
    name = parameter.name.rpartition(".")[0]
    layers = [
        layer
        for experiment in experiments
        for position, layer in experiment.layers()
        if layer.name == name and not position.in_reference
    ]
    thicknesses = sorted({layer.thickness for layer in layers})
    if varies(parameter, THICKNESS) and len(thicknesses) > 1:
        raise InputError(
            f"The layers called {name!r} differ in thickness: they are {thicknesses[0]:g} and "
            f"{thicknesses[-1]:g} um thick, so they cannot vary as one piece. Give them names of "
            "their own."
        )
    positions = [address.position for address in parameter.moves]
    varied_media = {position.whole_medium for position in positions if not position.in_reference}
    if varies(parameter, Component.MATERIAL) and len(varied_media) < len(layers):
        raise InputError(
            f"The layers called {name!r} differ in their material, so they cannot vary as one. "
            "Give them names of their own."
        )
