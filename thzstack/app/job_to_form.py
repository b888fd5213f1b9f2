"""The form that stands for a job, or for the jobs that the page saved of several samples."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from thzstack.app.entries import (
    ROLES,
    LayerChoice,
    LayerEntry,
    MediumEntry,
    PeriodEntry,
    TraceEntry,
    text_of,
)
from thzstack.app.form import CHOICES, LAYER_CHOICES, RANGES, TEXTS, Form
from thzstack.app.form_to_job import check_shape, job_tables
from thzstack.app.parameters import Limits
from thzstack.app.samples import AxisEntry, SampleEntry
from thzstack.app.toml_text import job_text
from thzstack.errors import InputError
from thzstack.jobs.modelled import parameters_task
from thzstack.jobs.periods import periods_in
from thzstack.sample.multilayer import check_layer_count


def form_of(tables: Mapping[str, Any]) -> Form:
    """Return the page's form, filled from a job file's tables.

    Keys for which the page has no field are kept as TOML in its "Other keys" field.
    """
    remaining = copy.deepcopy(dict(tables))
    check_shape(remaining)
    form = Form(layers=_layer_entries(remaining.pop("layer", []), "layer"))
    if "reference_layer" in remaining:
        form.reference_layers = _layer_entries(remaining.pop("reference_layer"), "reference_layer")
    for side in form.sides.keys() & remaining.keys():
        if "index" in remaining[side] and "conductance" not in remaining[side]:
            form.sides[side] = MediumEntry.taken_from(remaining[side])
    _take_traces(form.sample, remaining.get("measurement", {}))
    if "series" in remaining:
        _take_series(form.sample, remaining["series"])
    if "parameters" in remaining:
        _take_parameters(form, parameters_task(remaining, {}))
        del remaining["parameters"]
    _take_settings(form, remaining)
    form.other_keys = job_text(remaining)
    return form


def joined_as_samples(singles: Sequence[Form]) -> Form | None:
    """Merge forms of one sample each into one form with all those samples, and return it.

    Returns None if they differ in anything but what each sample may have of its own: its traces,
    its phase branch and the thicknesses of layers.
    """
    # Only a series' job says which parameters are shared, and whether to regrid.
    form = copy.deepcopy(max(singles, key=lambda single: single.sample.is_series))
    if any(len(single.layers) != len(form.layers) for single in singles):
        return None
    form.set_samples([copy.deepcopy(single.sample) for single in singles], 0)
    for position, layer in enumerate(form.layers):
        thicknesses = [single.layers[position].thickness for single in singles]
        if layer.is_per_sample or any(each != thicknesses[0] for each in thicknesses):
            form.set_per_sample(layer, True)
            for sample, thickness in zip(form.samples, thicknesses, strict=True):
                sample.thicknesses[layer.identity] = copy.copy(thickness)
    try:
        is_faithful = list(map(job_tables, form.views())) == list(map(job_tables, singles))
    except InputError:
        return None
    return form if is_faithful else None


def _layer_entries(listed: list[Any], key: str) -> list[LayerEntry]:
    """Return a row for each layer that a job lists under ``key``, with its group's ``repeat``.

    Repeats within a group become rows of their own.
    """
    entries: list[LayerEntry] = []
    for layers, repeat in periods_in(listed, key):
        period = None if repeat is None else PeriodEntry(str(repeat))
        check_layer_count(len(entries) + len(layers))
        for table, number, origin in layers:
            if not isinstance(table, Mapping):
                raise InputError(f"{origin} is {table!r}, and no layer's table. Remove it.")
            entry = attrs.evolve(LayerEntry.from_table(table), period=period)
            entries.append(entry)
            if not entry.name and number != len(entries):  # its row would give it another name
                entry.name = f"{'sheet' if entry.is_sheet else 'layer'} {number}"
    return entries


def _take_traces(sample: SampleEntry, measurement: dict[str, Any]) -> None:
    """Move the traces' files and columns from a job's table to a form's sample entry.

    ``measurement`` is the job's ``[measurement]`` table, and the keys that are moved are deleted
    from it. A trace that the web form's menus cannot show stays there.
    """
    file_keys = (*ROLES, "file")
    for key in file_keys:
        entry = TraceEntry.from_source(measurement[key]) if key in measurement else None
        if entry is None:
            continue
        del measurement[key]
        if entry.name is None:
            entry.name = measurement.get("name")
        # One file with one column chosen is a spectrum's ratio, which has no reference.
        of_one_file = ROLES if entry.column is None else ("sample",)
        for role in of_one_file if key == "file" else [key]:
            sample.traces[role] = copy.deepcopy(entry)
    if measurement.keys().isdisjoint(file_keys):
        measurement.pop("name", None)


def _take_series(sample: SampleEntry, series: dict[str, Any]) -> None:
    """Move the traces and the axes of a job's ``[series]`` table into a web form.

    ``sample`` is the form's entry for one sample. It is marked as a series, and records whether it
    has references and whether their files pair with the sample's in the listed order. The keys that
    are moved are deleted from ``series``.
    """
    sample.is_series, sample.wants_pairs = True, "reference" in series
    for role in ROLES:
        entry = TraceEntry.from_source(series[role]) if role in series else None
        if entry is not None:
            sample.traces[role] = entry
            del series[role]
    references, samples = (sample.traces[role].files for role in ROLES)
    pairs_by_value = list(sample.partners), list(sample.partners.values())
    sample.keeps_order = len(references) > 1 and pairs_by_value != (samples, references)
    axes = series.get("coordinates")
    if isinstance(axes, Mapping) and all(isinstance(values, list) for values in axes.values()):
        for name, values in series.pop("coordinates").items():
            sample.axes.append(AxisEntry(name, name, ", ".join(map(text_of, values))))
    elif isinstance(axes, list) and all(isinstance(name, str) for name in axes):
        sample.axes = [AxisEntry(name, name) for name in series.pop("coordinates")]


def _take_parameters(form: Form, task: Mapping[str, Any]) -> None:
    """Enter the ``[parameters]`` table of a job file into the web form.

    ``task`` is that table. It lists the free parameters with their bounds, and those that have one
    value for all traces of a series.
    """
    free, shared = task["free"], _as_names(task.get("shared"))
    tables = free if isinstance(free, Mapping) else {name: {} for name in _as_names(free)}
    names = form.parameter_names
    for name, table in tables.items():
        if not isinstance(table, Mapping):
            raise InputError("free and shared list names; free may give each a table.")
        limits = Limits()
        for key, value in table.items():
            limits = limits.with_text(key, text_of(value), names)
        form.free.limits |= dict.fromkeys(names.keys_of(name), limits)
    form.free.shared = [key for name in shared for key in names.keys_of(name)]


def _as_names(value: Any) -> list[str]:
    """Return a job's one name, list of names, or None as a list of names."""
    names = [value] if isinstance(value, str) else value or []
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError("free and shared list names; free may give each a table.")
    return names


def _take_settings(form: Form, tables: dict[str, Any]) -> None:
    """Move each setting for which the web form has a control from ``tables`` to it.

    ``tables`` holds a job file's tables, and the keys that are moved are deleted from them.
    """
    form.sample.branch = text_of(tables.get("fit", {}).pop("branch", ""))
    for setting in (*TEXTS, *RANGES, *CHOICES):
        table_name, key = setting.split(".")
        table = tables.get(table_name, {})
        if key not in table:
            continue
        if setting in TEXTS:
            form.texts[setting] = text_of(table.pop(key))
        elif setting in LAYER_CHOICES:
            form.choices[setting] = _with_layer_choices(form, table.pop(key))
        elif setting in CHOICES:
            form.choices[setting] = table.pop(key)
        elif isinstance(table[key], list) and len(table[key]) == 2:
            form.ranges[setting] = [text_of(end) for end in table.pop(key)]


def _with_layer_choices(form: Form, value: Any) -> Any:
    """Replace each layer's name in ``value`` by a reference to that layer of the form.

    ``value`` is one name or a list of them, from a job file. Each reference is a ``LayerChoice``.
    Anything that names no layer is returned as it is.
    """
    if isinstance(value, list):
        return [_with_layer_choices(form, item) for item in value]
    named = (layer for layer in form.layers if form.name_of(layer) == value)
    return next((LayerChoice(layer.identity) for layer in named), value)
