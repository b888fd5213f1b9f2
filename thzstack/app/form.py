"""All that was entered in the page, and the job's tables that it stands for."""

import copy
import re
from collections.abc import Mapping
from typing import Any, Self

import attrs

from thzstack.app.entries import (
    AIR,
    GRADED,
    MODEL,
    ROLES,
    SHEET,
    UNKNOWN,
    LayerEntry,
    MediumEntry,
    SampleEntry,
    Slab,
    TraceEntry,
    text_of,
    typed,
    value_of,
)
from thzstack.app.toml_text import job_text, parsed
from thzstack.app.uploads import unused_name
from thzstack.errors import InputError, located
from thzstack.jobs.modelled import parameters_task
from thzstack.limits import MAX_LAYERS

#: A job's keys, as table.key, that have a field of text, two such fields, or a menu or a tick.
TEXTS = (
    "fit.step",
    "fit.branch",
    "geometry.angle",
    "geometry.offset",
    "geometry.offset_std",
    "instrument.delay_std",
    "instrument.gain_std",
    "instrument.convergence",
    "instrument.convergence_std",
)
RANGES = ("fit.band", "measurement.window", "thickness.span")
CHOICES = (
    "measurement.time_unit",
    "measurement.reverse_time",
    "measurement.differential",
    "series.gate_scanned",
    "geometry.kind",
    "geometry.polarization",
    "geometry.mirror",
    "geometry.sign",
    "instrument.file",
    "fit.model",
    "fit.fitter",
    "fit.match_echoes",
    "thickness.layer",
    "dispersion.model",
    "dispersion.thicknesses",
)
_STACKS = {"layer": "Layer", "reference_layer": "Reference layer"}
#: The keys that the page shows, and puts into the job, only in these geometries.
_ONLY_IN = dict.fromkeys(("mirror", "offset", "offset_std"), ("reflection",)) | {
    "sign": ("ellipsometry",),
    "polarization": ("transmission", "reflection"),
}


@attrs.define(eq=False)
class Form:
    """It keeps text as it was typed, right or wrong. What is blank or None is left out of the job.

    ``rest`` is TOML for the keys that have no field, so that any job opens whole. The tables are
    those of the sample that is ``current``. ``free`` has the bounds of each free parameter.
    """

    samples: list[SampleEntry] = attrs.Factory(lambda: [SampleEntry()])
    current: int = 0
    layer: list[LayerEntry] = attrs.Factory(
        lambda: [LayerEntry("sample", medium=MediumEntry(UNKNOWN))]
    )
    reference_layer: list[LayerEntry] | None = None
    sides: dict[str, MediumEntry] = attrs.Factory(
        lambda: {side: MediumEntry(AIR) for side in ("front", "back")}
    )
    texts: dict[str, str] = attrs.Factory(lambda: dict.fromkeys(TEXTS, ""))
    ranges: dict[str, list[str]] = attrs.Factory(lambda: {key: ["", ""] for key in RANGES})
    choices: dict[str, Any] = attrs.Factory(lambda: dict.fromkeys(CHOICES))
    free: dict[str, dict[str, str]] = attrs.Factory(dict)
    shared: list[str] = attrs.Factory(list)
    rest: str = ""

    @classmethod
    def of(cls, tables: Mapping[str, Any]) -> Self:
        rest, form = copy.deepcopy(dict(tables)), cls(layer=[])
        _check_shape(rest)
        form._take_traces(rest.get("measurement", {}))
        if "series" in rest:
            form._take_series(rest["series"])
        if "parameters" in rest:
            form._take_parameters(parameters_task(rest, {}))
            del rest["parameters"]
        for key in _STACKS.keys() & rest.keys():
            setattr(form, key, [LayerEntry.of(table) for table in rest.pop(key)])
        for side in form.sides.keys() & rest.keys():
            if "index" in rest[side] and "conductance" not in rest[side]:
                form.sides[side] = MediumEntry.taken_from(rest[side])
        for name in (*TEXTS, *RANGES, *CHOICES):
            table, key = name.split(".")
            if key not in rest.get(table, {}):
                continue
            if name in TEXTS:
                form.texts[name] = text_of(rest[table].pop(key))
            elif name in CHOICES:
                form.choices[name] = rest[table].pop(key)
            elif isinstance(rest[table][key], list) and len(rest[table][key]) == 2:
                form.ranges[name] = [text_of(end) for end in rest[table].pop(key)]
        form.rest = job_text(rest)
        return form

    def _take_traces(self, table: dict[str, Any]) -> None:
        for key in (*ROLES, "file"):
            if key in table and (entry := TraceEntry.of(table[key])) is not None:
                del table[key]
                entry.name = table.get("name") if entry.name is None else entry.name
                for role in ROLES if key == "file" else [key]:
                    self.traces[role] = copy.deepcopy(entry)
        if table.keys().isdisjoint((*ROLES, "file")):
            table.pop("name", None)

    def _take_series(self, table: dict[str, Any]) -> None:
        sample = self.sample
        sample.is_series, sample.paired = True, "reference" in table
        for role in ROLES:
            if role in table and (entry := TraceEntry.of(table[role])) is not None:
                self.traces[role] = entry
                del table[role]
        axes = table.get("coordinates")
        if isinstance(axes, Mapping) and all(isinstance(x, list) for x in axes.values()):
            sample.axes = [[name, ", ".join(map(text_of, x))] for name, x in axes.items()]
            del table["coordinates"]

    def _take_parameters(self, task: Mapping[str, Any]) -> None:
        free, shared = (
            [x] if isinstance(x, str) else x for x in (task["free"], task.get("shared"))
        )
        try:
            bounds = free if isinstance(free, Mapping) else {name + "": {} for name in free or []}
            self.free = {x: {k: text_of(v) for k, v in own.items()} for x, own in bounds.items()}
            self.shared = [name + "" for name in shared or []]
        except (TypeError, AttributeError):
            raise InputError("free and shared list names; free may give each a table.") from None

    @property
    def sample(self) -> SampleEntry:
        return self.samples[self.current]

    @property
    def traces(self) -> dict[str, TraceEntry]:
        return self.sample.traces

    @property
    def labels(self) -> list[str]:
        """One for each sample, and no two alike."""
        labels: list[str] = []
        for sample in self.samples:
            labels.append(unused_name(sample.label, set(map(str.casefold, labels))))
        return labels

    def each(self) -> list[Self]:
        """A view for each sample, which shares its entries with this form."""
        return [attrs.evolve(self, current=at) for at in range(len(self.samples))]

    @property
    def measured(self) -> LayerEntry | None:
        """The layer whose thickness each sample has for itself."""
        slabs = [x for x in self.layer if x.medium.kind != SHEET]
        sought = [x for x in slabs if x.medium.kind in (UNKNOWN, MODEL, GRADED)]
        return next(iter(sought or slabs), None)

    def slab(self, layer: LayerEntry) -> Slab:
        """The entry that holds this layer's thickness."""
        return self.sample if self.samples[1:] and layer is self.measured else layer

    def set_samples(self, samples: list[SampleEntry], current: int) -> None:
        """The thickness belongs to the layer if there is one sample, and else to each sample."""
        layer, first = self.measured, self.samples[0]
        if layer and samples[1:] and not self.samples[1:]:
            first.thickness, first.unit = layer.thickness, layer.unit
        elif layer and self.samples[1:] and not samples[1:]:
            layer.thickness, layer.unit = samples[0].thickness, samples[0].unit
        self.samples, self.current = samples, current

    def set_thickness(self, name: str, number: str, unit: str) -> None:
        for entries in (self.layer, self.reference_layer or []):
            for entry in entries:
                if self.name_of(entry) == name:
                    slab = self.slab(entry)
                    slab.thickness, slab.unit = number, unit

    def follow_recorded(self, thickness: float | None) -> bool:
        """Take over a file's thickness, unless one was typed. Returns whether that changed any."""
        sample, text = self.sample, f"{thickness:g}" if thickness else ""
        if (layer := self.measured) is None or text == sample.recorded:
            return False
        slab, before, sample.recorded = self.slab(layer), sample.recorded, text
        if slab.thickness != before or not (before or len(self.layer) == 1):
            return False
        slab.thickness, slab.unit = text, ""
        return True

    def name_of(self, layer: LayerEntry) -> str:
        """As the library calls it."""
        entries = self.layer if layer in self.layer else self.reference_layer or []
        kind = "sheet" if layer.medium.kind == SHEET else "layer"
        return layer.name if layer.name.strip() else f"{kind} {entries.index(layer) + 1}"

    @property
    def named_media(self) -> list[tuple[str, MediumEntry]]:
        layers = [*self.layer, *(self.reference_layer or [])]
        return [*((self.name_of(x), x.medium) for x in layers), *self.sides.items()]

    def rename(self, layer: LayerEntry, name: str) -> None:
        """Rename a layer, and its free parameters with it."""
        old, layer.name = self.name_of(layer), name
        if old not in dict(self.named_media):
            moved = {
                x: self.name_of(layer) + x[len(old) :] for x in self.free if x.startswith(f"{old}.")
            }
            self.free = {moved.get(x, x): bounds for x, bounds in self.free.items()}
            self.shared = [moved.get(x, x) for x in self.shared]

    def fix(self, prefix: str, *, but: tuple[str, ...] = ()) -> None:
        """The parameters of this layer or medium are no longer free."""
        kept = [x for x in self.free if not x.startswith(f"{prefix}.") or x.endswith(but)]
        self.free = {name: self.free[name] for name in kept}
        self.shared = [name for name in self.shared if name in kept]

    @property
    def geometry(self) -> str:
        return str(self.choices["geometry.kind"] or "transmission").strip().casefold()

    @property
    def has_layers(self) -> bool:
        """Whether any were typed."""
        return any(entry.thickness.strip() or entry.medium.text.strip() for entry in self.layer)

    @property
    def media(self) -> list[MediumEntry]:
        return [medium for _, medium in self.named_media]

    def names_file(self, name: str) -> bool:
        """Whether any path in it ends in this name, inside a model or a table too."""
        texts = [file for entry in self.traces.values() for file in entry.files]
        for medium in self.media:
            texts.append(medium.text)
            texts += [x for table in (medium.profile, *medium.terms) for x in table.values()]
        texts += [self.rest, *map(text_of, self.choices.values())]
        return any(re.search(rf"""(^|["'/\\]){re.escape(name)}($|["'])""", x) for x in texts)

    def sources(self) -> dict[str, Any]:
        """The traces' tables alone, so that they show while the layers are still being typed."""
        reference, sample = (self.traces[role] for role in ROLES)
        tables = {"series": self.sample.series()} if self.sample.is_series else {}
        if reference.files and reference == sample and reference.column is None and not tables:
            files = {"file": reference.source()}
        else:
            own = {k: x for k, x in self.traces.items() if k not in tables.get("series", {})}
            files = {role: entry.source() for role, entry in own.items() if entry.files}
        return {
            name: table | {k: x for k, x in self._table(name).items() if k not in table}
            for name, table in ({"measurement": files} | tables).items()
        }

    def stack(self) -> dict[str, Any]:
        """The tables of the layers and of the media around them."""
        tables: dict[str, Any] = {}
        for key, word in _STACKS.items():
            if (entries := getattr(self, key)) is not None:
                tables[key] = []
                for number, entry in enumerate(entries, start=1):
                    slab = self.slab(entry)
                    with located(f"{word} {number}"):
                        own = attrs.evolve(entry, thickness=slab.thickness, unit=slab.unit)
                        tables[key].append(own.table())
        for side, medium in self.sides.items():
            with located(f"The {side} medium"):
                if keys := self._table(side) | (medium.keys() if medium.kind != AIR else {}):
                    tables[side] = keys
        return tables

    def tables(self) -> dict[str, Any]:
        tables = self.sources() | self.stack()
        for name in ("geometry", "instrument", "fit", "thickness", "dispersion"):
            if table := self._table(name):
                tables[name] = table
        if self.free:
            tables["parameters"] = {"free": {name: typed(x) for name, x in self.free.items()}}
            if self.sample.is_series and self.shared:
                tables["parameters"]["shared"] = list(self.shared)
        rest = self._rest()
        rest.pop("series", None)  # sources() has merged it, if this sample is a series
        for key in rest.keys() & tables.keys() & _STACKS.keys():
            raise InputError(f"Other keys: enter each [[{key}]] in the table of layers.")
        return tables | {name: table for name, table in rest.items() if name not in tables}

    def _rest(self) -> dict[str, Any]:
        rest = parsed(self.rest, "The text under Other keys")
        with located("Other keys"):
            _check_shape(rest)
        return rest

    def _table(self, table: str) -> dict[str, Any]:
        keys = {}
        for name in (*CHOICES, *RANGES, *TEXTS):
            place, key = name.split(".")
            is_hidden = self.geometry not in _ONLY_IN.get(key, (self.geometry,))
            if place == table and not is_hidden and (value := self._value(name)) is not None:
                keys[key] = value
        return keys | {k: x for k, x in self._rest().get(table, {}).items() if k not in keys}

    def _value(self, name: str) -> Any:
        if name in CHOICES:
            return self.choices[name]
        if name in TEXTS:
            return value_of(self.texts[name]) if self.texts[name].strip() else None
        ends = [value_of(end) for end in self.ranges[name] if end.strip()]
        if len(ends) == 1:
            raise InputError(f"Give both ends of the {name.split('.')[1]}, or neither.")
        return ends or None


def _check_shape(tables: Mapping[str, Any]) -> None:
    for name, value in tables.items():
        if name not in _STACKS:
            if not isinstance(value, Mapping):
                raise InputError(f"{name} must stand under a heading such as [fit], or be one.")
        elif not isinstance(value, list) or not all(isinstance(x, Mapping) for x in value):
            raise InputError(f"start each layer with [[{name}]], in double brackets.")
        elif len(value) > MAX_LAYERS:
            raise InputError(f"it has over {MAX_LAYERS} layers. Check that it is the right file.")
