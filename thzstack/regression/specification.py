"""What the user asked of a fit, checked before any trace is looked at."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Self

import attrs
import numpy as np

from thzstack.arrays import Floats, Integers
from thzstack.errors import InputError
from thzstack.experiment.changes import Address, Position, varies
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.settings import Settings
from thzstack.regression.free_parameters import Owners, catalogue, owners_of
from thzstack.regression.naming import Tables, parameters_from, tables_of
from thzstack.sample.layer import THICKNESS
from thzstack.sample.materials import parameters_of
from thzstack.sample.models import Additive, Model, terms_of, with_values
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Parameters

# What stands for a value that a model leaves out, until it is found: a plain dielectric.
_STAND_INS = {"conductivity": 0.0, "strength": 0.0, "centre": 1.0, "background": 4.0}
_ANY_SHAPE = 0.2  # THz or ps


@attrs.frozen(eq=False)
class FitSpecification:
    """The scenes' models are complete: the values that were ``left_out`` have stand-ins."""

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
        """``free`` may be None for nothing. ``more`` names materials other than by their layers."""
        owners = {**owners_of(experiments), **(more or {})}
        known = catalogue(experiments, owners)
        tables = {} if free is None else tables_of(free, known)
        asked = {x.name: x for x in parameters_from(tables, known).with_tied}
        for name in tables:
            _check_one_piece(experiments, known[name])
        left_out = frozenset(name for name, x in asked.items() if math.isnan(x.value))
        for prefix, places in reversed(owners.items()):
            if isinstance(model := experiments[places[0].observation].material(places[0]), Model):
                values = {
                    key: _stand_in(prefix + key, asked) if x.value is None else x.value
                    for key, x in parameters_of(model).items()
                }
                experiments = [
                    x.with_material(places, with_values(model, values)) for x in experiments
                ]
        return cls(tuple(experiments), owners, tables, settings, left_out)

    @functools.cached_property
    def asked(self) -> Parameters:
        """The free parameters and the ties."""
        own = parameters_from(self.tables, catalogue(self.experiments, self.owners))
        return attrs.evolve(own, exchangeable=tuple(self._like_terms(own)))

    @functools.cached_property
    def targets(self) -> set[Address]:
        """The targets that the user has freed, tied or fixed."""
        return {t for x in self.asked.with_tied if x.name in self.tables for t in x.moves}

    def models(self) -> Iterator[tuple[str, Sequence[Position], Model]]:
        """Each that has a free parameter, with its prefix and its places."""
        for prefix, places in self.owners.items():
            model = self.experiments[places[0].observation].material(places[0])
            names = {prefix + key for key in parameters_of(model)}
            if isinstance(model, Model) and names & (self.tables.keys() - self._tied):
                yield prefix, places, model

    def at(self, parameters: Parameters, values: Floats) -> list[Experiment]:
        changes = parameters.changes(values[None])
        return [experiment.at(changes) for experiment in self.experiments]

    @property
    def _tied(self) -> set[str]:
        return {x for x, own in self.tables.items() if own.get("expr") or not own.get("vary", True)}

    def _like_terms(self, asked: Parameters) -> Iterator[Integers]:
        """Terms that nothing tells apart are numbered by rising frequency."""
        named = {name for tie in asked.ties for name in tie.formula.names}
        for prefix, _, model in self.models():
            alike: dict[object, list[list[int]]] = {}
            for term in terms_of(model) if isinstance(model, Additive) else ():
                keys = sorted(term.names, key=lambda key: not key.endswith(("centre", "time")))
                names = [prefix + term.names[key] for key in keys]
                if set(names) <= set(asked.names) - named:
                    own = [asked.items[asked.names.index(name)] for name in names]
                    limits = tuple((x.low, x.high, x.std < math.inf and x.name) for x in own)
                    alike.setdefault((term.formula, limits), []).append(
                        [*map(asked.names.index, names)]
                    )
            for group in (np.array(x) for x in alike.values() if len(x) > 1):
                yield group[::-1] if asked.items[group[0, 0]].unit == "ps" else group


def _stand_in(name: str, asked: dict[str, Parameter]) -> float:
    if name not in asked:
        raise InputError(
            f"{name!r} has no value and is not free. Give it one in its model, or add "
            f"'{name.rpartition('.')[0]}.*' to free."
        )
    item = asked[name]
    if not math.isnan(item.value):
        return item.value
    key = name.rstrip("_0123456789")
    usual = next((x for end, x in _STAND_INS.items() if key.endswith(end)), _ANY_SHAPE)
    if item.low <= usual <= item.high:
        return usual
    return (item.low + item.high) / 2 if item.high < math.inf else 2 * item.low


def _check_one_piece(experiments: Sequence[Experiment], parameter: Parameter) -> None:
    """Layers of one name vary together, which makes sense only if the samples state them alike."""
    name = parameter.name.rpartition(".")[0]
    layers = [
        x
        for experiment in experiments
        for at, x in experiment.layers()
        if x.name == name and not at.in_reference
    ]
    if varies(parameter, THICKNESS) and len(stated := sorted({x.thickness for x in layers})) > 1:
        raise InputError(
            f"The layers called {name!r} differ in thickness: they are {stated[0]:g} and "
            f"{stated[-1]:g} um thick, so they cannot vary as one piece. Give them names of their "
            "own."
        )
    held = {target.position[:3] for target in parameter.moves if not target.position.in_reference}
    if varies(parameter, Component.MATERIAL) and len(held) < len(layers):
        raise InputError(
            f"The layers called {name!r} differ in their material, so they cannot vary as one. "
            "Give them names of their own."
        )
