"""What a fit varied without being asked to, such as the drift, under names that a user can read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from thzstack.arrays import Floats
from thzstack.experiment.changes import address_of
from thzstack.experiment.experiment import Experiment
from thzstack.experiment.instrument_parameters import GAIN, SPREAD
from thzstack.geometry.reflection import OFFSET
from thzstack.sample.layer import ECHO_LAG, ECHO_SIZE, THICKNESS
from thzstack.solvers.declarations import Component
from thzstack.solvers.parameters import Parameter, Role
from thzstack.uncertainty.estimate import Estimate


class _Effect(NamedTuple):
    """A number that the user sees: its ``stated`` value, and its ``rate`` with one parameter."""

    name: str
    stated: float
    rate: float = 1.0


def nuisance_values(estimate: Estimate, experiments: Sequence[Experiment]) -> dict[str, Floats]:
    """Return what a fit varied without being asked to, such as the drift, by name.

    Each array is (traces, 2), with its value and its total error. Several parameters may add up to
    one nuisance, as the stated and the assumed drift do to the "delay".
    """
    parameters = estimate.parameters
    stated: dict[str, float] = {}
    rates: dict[str, Floats] = {}
    for column in parameters.having(Role.NUISANCE):
        parameter = parameters.items[column]
        effects = list(_drift_effects(parameter, experiments))
        if not effects:
            name, value, rate = _single_effect(parameter, experiments)
            effects = [_Effect(_unused_name(name, stated), value, rate)]
        for name, value, rate in effects:
            stated[name] = value
            rates.setdefault(name, np.zeros(len(parameters)))[column] = rate
    jacobian = np.reshape([*rates.values()], (len(rates), len(parameters)))
    changes = estimate.values - [parameter.origin for parameter in parameters]
    values = np.array(list(stated.values())) + changes @ jacobian.T
    errors = estimate.budget.transformed(jacobian[None]).std()
    return {name: np.c_[values[:, index], errors[:, index]] for index, name in enumerate(rates)}


def nuisance_of_one_fit(estimate: Estimate, experiments: Sequence[Experiment]) -> dict[str, Floats]:
    """Return (value, total error) of all that one fit varied unasked, such as the drift."""
    return {name: rows[0] for name, rows in nuisance_values(estimate, experiments).items()}


def _drift_effects(parameter: Parameter, experiments: Sequence[Experiment]) -> Iterator[_Effect]:
    """Yield the delay or the gain of each measurement that a parameter moves, if it is a drift.

    The drift of a trace that several measurements share moves them all.
    """
    for address, rate in parameter.moves.items():
        if address.quantity.component is Component.DRIFT:
            prefix = _prefix(experiments, address.position.observation)
            without_drift = 1.0 if address.quantity == GAIN else 0.0
            yield _Effect(prefix + address.quantity.name, without_drift, rate)


def _single_effect(parameter: Parameter, experiments: Sequence[Experiment]) -> _Effect:
    """Return the user's name and the stated value of a nuisance parameter other than a drift."""
    position, quantity, _ = address_of(parameter)
    experiment = experiments[position.observation]
    observations = {address.position.observation for address in parameter.moves}
    prefix = _prefix(experiments, position.observation) if len(observations) == 1 else ""
    if quantity == SPREAD:
        return _Effect(f"{prefix}beam", experiment.stacks.spread)
    if quantity == OFFSET:
        return _Effect(prefix + OFFSET.name, parameter.origin)
    if quantity.component is Component.NAMED_MATERIAL:
        return _Effect(parameter.name, parameter.origin)
    layers = {place: layer.name for place, layer in experiment.layers()}
    if quantity in (ECHO_SIZE, ECHO_LAG):
        # A joint fit addresses an echo by its terms of the chain, and not by its layer.
        layer = f"{layers[position]}." if position in layers else ""
        return _Effect(f"{prefix}{layer}echo_{quantity.name}", parameter.origin)
    medium = next(name for name, place, _ in experiment.media() if place == position.whole_medium)
    if quantity == THICKNESS and parameter.source.name == "substrate":
        return _Effect(f"{prefix}{medium}.mismatch", 0.0, -1.0 if position.in_reference else 1.0)
    return _Effect(f"{medium}.{quantity.name}", parameter.origin)


def _prefix(experiments: Sequence[Experiment], number: int) -> str:
    """Return an observation's name and a dot, or nothing if it is the only one."""
    return f"{experiments[number].observation.name}." if len(experiments) > 1 else ""


def _unused_name(name: str, taken: dict[str, float]) -> str:
    """Return the name, followed by the lowest free number from 2 if it is already ``taken``."""
    candidates = (name, *(f"{name}_{number}" for number in range(2, len(taken) + 2)))
    return next(candidate for candidate in candidates if candidate not in taken)
