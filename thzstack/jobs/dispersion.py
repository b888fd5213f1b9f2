"""A job file's dispersion models."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from thzstack.errors import InputError, checked_table, choice, located
from thzstack.sample.dispersion import ColeCole, Debye, Drude, DrudeSmith, Lorentz
from thzstack.sample.formula import Formula
from thzstack.sample.materials import Constant, Material, Unknown, means_unknown
from thzstack.sample.mixtures import Bruggeman, MaxwellGarnett, Mixture
from thzstack.sample.models import Model

#: Reads what is not a model: a number or a table's file.
PlainReader = Callable[[Any], Material]

MODELS: dict[str, Any] = {
    "drude": Drude,
    "drude-smith": DrudeSmith,
    "lorentz": Lorentz,
    "debye": Debye,
    "cole-cole": ColeCole,
    "maxwell-garnett": MaxwellGarnett,
    "bruggeman": Bruggeman,
}
# A table describes a model if it has one of these keys.
_NAMING_KEYS = {"model", "formula"}


def is_model(value: object) -> bool:
    """True if a job's value describes a dispersion model, or a list of them to add up."""
    return isinstance(value, list) or (
        isinstance(value, Mapping) and bool(value.keys() & _NAMING_KEYS)
    )


def model_from(value: Any, read_plain: PlainReader) -> Model:
    """Return the dispersion model that a value in a job file describes.

    The value is a table, a model's name, names joined by +, or a list of these to add up.
    ``read_plain`` reads a background or a mixture's component that is no model, such as a file.
    """
    if isinstance(value, str):
        value = [{"model": name} for name in value.split("+")]
    if not isinstance(value, list):
        return _single_model(value, read_plain)
    parts = [model_from(item, read_plain) for item in value]
    if not parts or sum(isinstance(part, Mixture) for part in parts) > 1:
        raise InputError("a list of models holds one or more terms, and at most one mixture.")
    return functools.reduce(operator.add, parts)


def _single_model(table: Any, read_plain: PlainReader) -> Model:
    """Return the model, such as one Drude term or a mixture, in a table with the key "model".

    A table with the key "formula" is that text, and its other keys are the parameters' values.
    ``read_plain`` reads a background or a mixture's component that is no model, such as a file.
    """
    if not is_model(table):
        raise InputError(f'expected a model, such as {{ model = "drude" }}, not {table!r}.')
    if "formula" in table:
        values = {
            key: value for key, value in table.items() if (key, value) != ("model", "formula")
        }
        return Formula(values.pop("formula"), **values)
    spelled = str(table["model"]).strip().replace("_", "-").replace(" ", "-")
    if spelled.casefold() == "formula":
        raise InputError('write a formula as { formula = "4 + a / f", a = 2 }, without model.')
    kind = MODELS[choice(spelled, MODELS, "dispersion model")]
    parts = ("host", "inclusion") if issubclass(kind, Mixture) else ()
    keys = checked_table(table, ("model", *attrs.fields_dict(kind)), parts)
    del keys["model"]
    for key in parts:
        with located(key):
            is_unknown = means_unknown(keys[key])
            keys[key] = Unknown() if is_unknown else _model_or_plain(keys[key], read_plain)
    if isinstance(background := keys.get("background"), str | Mapping | list):
        keys["background"] = _model_or_plain(background, read_plain)
        if isinstance(keys["background"], Constant):
            raise InputError("background is a permittivity without quotes, a model, or a table.")
    model: Model = kind(**keys)
    return model


def _model_or_plain(value: Any, read_plain: PlainReader) -> Material:
    return model_from(value, read_plain) if is_model(value) else read_plain(value)
