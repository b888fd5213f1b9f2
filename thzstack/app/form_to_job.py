"""The tables of the job that the form stands for, for its chosen sample."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

from thzstack.app.entries import AIR, ROLES, LayerChoice, LayerEntry, by_period, value_of
from thzstack.app.form import CHOICES, RANGES, TEXTS, Form
from thzstack.app.toml_text import parsed
from thzstack.errors import InputError, located
from thzstack.limits import MAX_LAYERS

#: The tables that only one study reads. Each bears its study's name.
STUDY_TABLES = ("thickness", "dispersion", "parameters")
_STACK_TABLES = ("layer", "reference_layer")
#: The keys that the page shows, and puts into the job, only in these geometries.
_GEOMETRIES_OF_KEY = {
    "geometry.mirror": ("reflection",),
    "geometry.offset": ("reflection",),
    "geometry.offset_std": ("reflection",),
    "geometry.sign": ("ellipsometry",),
    "geometry.polarization": ("transmission", "reflection"),
}


def job_tables(form: Form, studies: Collection[str] = STUDY_TABLES) -> dict[str, Any]:
    """Return the tables of the job file that the form stands for, for its chosen sample.

    An incomplete entry raises an InputError. Of ``[thickness]``, ``[dispersion]`` and
    ``[parameters]``, only those named in ``studies`` are included, so that a mistake in one tab
    does not block the others.
    """
    left_out = {"series", *STUDY_TABLES} - set(studies)
    tables = trace_tables(form) | stack_tables(form)
    for name in ("geometry", "instrument", "fit", "thickness", "dispersion"):
        if name not in left_out and (table := _settings_table(form, name)):
            tables[name] = table
    if "parameters" in studies:
        parameters = form.free.table(form.parameter_names, is_series=form.sample.is_series)
        if parameters:
            tables["parameters"] = parameters
    for name, table in _other_tables(form).items():
        if name in _STACK_TABLES and name in tables:
            raise InputError(f"Other keys: enter each [[{name}]] in the table of layers.")
        if name not in left_out:
            tables.setdefault(name, table)
    return tables


def trace_tables(form: Form) -> dict[str, Any]:
    """Return the job's ``[measurement]`` and any ``[series]``, even if a layer is incomplete."""
    reference, sample = (form.traces[role] for role in ROLES)
    series = {}
    if form.sample.is_series:
        series = form.sample.series_table(is_regridded=form.choices["series.gate_scanned"] is True)
    is_one_file = reference.files and reference == sample and reference.column is None
    if is_one_file and not form.sample.is_series:
        files = {"file": reference.source()}
    else:
        entries = {role: entry for role, entry in form.traces.items() if role not in series}
        files = {role: entry.source() for role, entry in entries.items() if entry.files}
    tables = {"measurement": _with_defaults(files, _settings_table(form, "measurement"))}
    if form.sample.is_series:
        tables["series"] = _with_defaults(series, _settings_table(form, "series"))
    return tables


def stack_tables(form: Form) -> dict[str, Any]:
    """Return the job's tables for the layers and for the media around them."""
    tables: dict[str, Any] = {}
    stacks = (
        ("layer", "Layer", form.layers),
        ("reference_layer", "Reference layer", form.reference_layers),
    )
    for name, word, layers in stacks:
        if layers is not None:
            tables[name] = _layer_tables(form, layers, word)
    for side, medium in form.sides.items():
        with located(f"The {side} medium"):
            keys = _settings_table(form, side) | ({} if medium.kind == AIR else medium.job_keys())
        if keys:
            tables[side] = keys
    return tables


def _layer_tables(form: Form, layers: list[LayerEntry], word: str) -> list[dict[str, Any]]:
    """Return the job's table for each of these layers, or for each group that is repeated.

    Messages call a layer ``word`` and its number.
    """
    tables = []
    numbers = itertools.count(1)
    for period, members in by_period(layers):
        of_members = []
        for layer in members:
            with located(f"{word} {next(numbers)}"):
                of_members.append(layer.table(form.thickness_of(layer)))
        if period is None:
            tables += of_members
        else:
            repeat = {"repeat": value_of(period.repeat)}
            tables.append(
                repeat | {"layers": of_members} if members[1:] else of_members[0] | repeat
            )
    return tables


def check_shape(tables: Mapping[str, Any]) -> None:
    """Raise an InputError unless a job's top level holds only tables and lists of layers.

    A list of more than ``MAX_LAYERS`` layers is refused too.
    """
    for name, value in tables.items():
        if name not in _STACK_TABLES:
            if not isinstance(value, Mapping):
                raise InputError(f"{name} must stand under a heading such as [fit], or be one.")
        elif not isinstance(value, list) or not all(isinstance(item, Mapping) for item in value):
            raise InputError(f"start each layer with [[{name}]], in double brackets.")
        elif len(value) > MAX_LAYERS:
            raise InputError(f"it has over {MAX_LAYERS} layers. Check that it is the right file.")


def _other_tables(form: Form) -> dict[str, Any]:
    """Return the job's tables that were typed as TOML into the page's "Other keys" field."""
    tables = parsed(form.other_keys, "The text under Other keys")
    with located("Other keys"):
        check_shape(tables)
    return tables


def _settings_table(form: Form, table_name: str) -> dict[str, Any]:
    """Return one table of the job, such as ``[fit]``, from the fields that the page shows.

    Keys that those fields do not set are added from the TOML typed under "Other keys".
    """
    keys = {}
    for setting in (*CHOICES, *RANGES, *TEXTS):
        setting_table, key = setting.split(".")
        is_shown = form.geometry in _GEOMETRIES_OF_KEY.get(setting, (form.geometry,))
        if setting_table == table_name and is_shown:
            value = _setting_value(form, setting)
            if value is not None:
                keys[key] = value
    if table_name == "fit" and form.sample.branch.strip():
        keys["branch"] = value_of(form.sample.branch)
    return _with_defaults(keys, _other_tables(form).get(table_name, {}))


def _setting_value(form: Form, setting: str) -> Any:
    """Return the job's value for a setting such as "fit.band", or None if it is blank."""
    if setting in CHOICES:
        choice = form.choices[setting]
        return None if choice == "" else _with_layer_names(form, choice)
    if setting in TEXTS:
        return value_of(form.texts[setting]) if form.texts[setting].strip() else None
    ends = [value_of(end) for end in form.ranges[setting] if end.strip()]
    if len(ends) == 1:
        raise InputError(f"Give both ends of the {setting.split('.')[1]}, or neither.")
    return ends or None


def _with_layer_names(form: Form, choice: Any) -> Any:
    """Return a menu's choice with each reference to a layer replaced by its name.

    The name is the one that the layer now has in ``form``. A list is treated item by item, and any
    other value is returned unchanged.
    """
    if isinstance(choice, list):
        return [_with_layer_names(form, item) for item in choice]
    if isinstance(choice, LayerChoice):
        (layer,) = (layer for layer in form.layers if layer.identity == choice.identity)
        return form.name_of(layer)
    return choice


def _with_defaults(keys: dict[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys, followed by those defaults that they lack."""
    return keys | {key: value for key, value in defaults.items() if key not in keys}
