"""A job file's dispersion models."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from thzstack.errors import InputError, checked_table, choice, located
from thzstack.sample.dispersion import ColeCole, Debye, Drude, DrudeSmith, Lorentz
from thzstack.sample.materials import Constant, Material
from thzstack.sample.mixtures import Bruggeman, MaxwellGarnett, Mixture
from thzstack.sample.models import Model

#: Reads what is not a model: a number or a table's file.
Plain = Callable[[Any], Material]

MODELS: dict[str, Any] = {
    "drude": Drude,
    "drude-smith": DrudeSmith,
    "lorentz": Lorentz,
    "debye": Debye,
    "cole-cole": ColeCole,
    "maxwell-garnett": MaxwellGarnett,
    "bruggeman": Bruggeman,
}


def is_model(value: object) -> bool:
    return isinstance(value, list) or (isinstance(value, Mapping) and "model" in value)


def model_from(value: Any, plain: Plain) -> Model:
    """From a table, a model's name, names joined by +, or a list of these to add up."""
    if isinstance(value, str):
        value = [{"model": name} for name in value.split("+")]
    if not isinstance(value, list):
        return _single(value, plain)
    parts = [model_from(item, plain) for item in value]
    if not parts or sum(isinstance(part, Mixture) for part in parts) > 1:
        raise InputError("a list of models holds one or more terms, and at most one mixture.")
    return functools.reduce(operator.add, parts)


def _single(table: Any, plain: Plain) -> Model:
    if not is_model(table):
        raise InputError(f'expected a model, such as {{ model = "drude" }}, not {table!r}.')
    spelled = str(table["model"]).strip().replace("_", "-").replace(" ", "-")
    kind = MODELS[choice(spelled, MODELS, "dispersion model")]
    parts = ("host", "inclusion") if issubclass(kind, Mixture) else ()
    keys = checked_table(table, ("model", *attrs.fields_dict(kind)), parts)
    del keys["model"]
    for key in parts:
        with located(key):
            keys[key] = _part(keys[key], plain)
    if isinstance(background := keys.get("background"), str | Mapping | list):
        keys["background"] = _part(background, plain)
        if isinstance(keys["background"], Constant):
            raise InputError("background is a permittivity without quotes, a model, or a table.")
    model: Model = kind(**keys)
    return model


def _part(value: Any, plain: Plain) -> Material:
    return model_from(value, plain) if is_model(value) else plain(value)
