"""One trace, sample, medium or layer as it was typed, and as a job file has it."""

import re
from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any, Self

import attrs

from thzstack.app.toml_text import inline, parsed
from thzstack.errors import InputError
from thzstack.jobs.dispersion import MODELS
from thzstack.sample.models import Term
from thzstack.sample.named import material_names
from thzstack.sample.published import CRYSTALS
from thzstack.units import MICROMETRES_IN, comma_is_ambiguous, plain_unit

#: The kinds of medium beside the named materials.
UNKNOWN, NUMBER, TABLE, SHEET, AIR = "unknown", "number", "table", "sheet", "air"
MODEL, GRADED = "model", "graded"
ROLES = ("reference", "sample")
#: The models that can be added up.
TERMS = [name for name, kind in MODELS.items() if issubclass(kind, Term)]
_PROFILE = ("surface", "bulk", "depth", "face")
_CHOICES = ("name", "column", "time_column")
_UNCERTAINTIES = ("thickness_std", "mismatch_std")


def value_of(text: str) -> Any:
    """What a field's text means in a job. The library judges text that is no number."""
    text = text.strip()
    if text.startswith(("{", "[")) or text in ("true", "false"):
        return parsed(f"value = {text}", repr(text))["value"]
    if re.fullmatch(r"[-+]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
        return float(text.replace(",", "."))
    return text


def text_of(value: Any) -> str:
    return value if isinstance(value, str) else inline(value)


def typed(texts: Mapping[str, str]) -> dict[str, Any]:
    """The values of the fields that are not blank."""
    return {key: value_of(text) for key, text in texts.items() if text.strip()}


def split_length(text: str) -> tuple[str, str | None]:
    """The number, and the unit if one of the menu's follows it."""
    match = re.fullmatch(r"(.*[\d.])\s*([^\W\d]+)", text.strip())
    if match and plain_unit(match[2]) in MICROMETRES_IN:
        return match[1], plain_unit(match[2])
    return text.strip(), None


@attrs.define
class TraceEntry:
    """Several files are repeats. A choice that is None is left to the reader."""

    files: list[str] = attrs.Factory(list)
    name: Any = None
    column: Any = None
    time_column: Any = None

    @classmethod
    def of(cls, source: Any) -> Self | None:
        """None if the menus cannot show it, as when repeats differ in their columns."""
        listed = source if isinstance(source, list) else [source]
        tables = [dict(x) if isinstance(x, Mapping) else {"file": x} for x in listed]
        files = [table.pop("file", None) for table in tables]
        if not files or not all(isinstance(file, str) for file in files):
            return None
        if any(table != tables[0] for table in tables) or tables[0].keys() - _CHOICES:
            return None
        return cls(files, **tables[0])

    def source(self) -> Any:
        choices = {key: value for key in _CHOICES if (value := getattr(self, key)) is not None}
        sources = [{"file": file, **choices} if choices else file for file in self.files]
        return sources[0] if len(sources) == 1 else sources


@attrs.define
class MediumEntry:
    """By the kind, ``text`` is an index, a file, a conductance, an axis, or what is replaced.

    ``terms`` are those of a model, or of a graded medium's surface, each as a table of texts.
    """

    kind: str = NUMBER
    text: str = ""
    terms: list[dict[str, str]] = attrs.Factory(list)
    profile: dict[str, str] = attrs.Factory(lambda: dict.fromkeys(_PROFILE, ""))

    @classmethod
    def taken_from(cls, keys: dict[str, Any]) -> Self:
        if "conductance" in keys:
            text = text_of(keys.pop("conductance"))
            return cls(SHEET, "" if text.casefold() == UNKNOWN else text)
        index = keys.pop("index", UNKNOWN if UNKNOWN in keys else "")
        if terms := _terms_in(index):
            return cls(MODEL, terms=terms)
        if isinstance(index, Mapping) and {*_PROFILE[:3]} <= index.keys() <= {*_PROFILE}:
            profile = {key: text_of(index.get(key, "")) for key in _PROFILE}
            terms = _terms_in(index["surface"])
            return cls(GRADED, terms=terms, profile=profile | ({"surface": ""} if terms else {}))
        is_cut = isinstance(index, Mapping) and index.keys() == {"material", "axis"}
        if is_cut and str(index["material"]) in CRYSTALS:
            return cls(index["material"], text_of(index["axis"]))
        text = text_of(index)
        word = text.strip().casefold()
        if word in ("1", "1.0"):
            return cls(AIR)
        if word == UNKNOWN:
            return cls(UNKNOWN, text_of(keys.pop("replaces", "")))
        if names := [name for name in material_names() if name.casefold() == word]:
            return cls(names[0])
        return cls(TABLE if re.search(r"\.[a-z]\w+$", word) else NUMBER, text)

    def keys(self) -> dict[str, Any]:
        text = self.text.strip()
        if self.kind == UNKNOWN:
            is_air = text.casefold() in ("", AIR)
            return {"index": UNKNOWN} | ({} if is_air else {"replaces": value_of(text)})
        terms = [typed(term) for term in self.terms]
        if self.kind == GRADED:
            if not (profile := typed(self.profile)).keys() >= {"bulk", "depth"}:
                raise InputError("type the index of its bulk, and the depth.")
            return {"index": profile | {"surface": terms or profile.get("surface", UNKNOWN)}}
        if self.kind == MODEL:
            if not terms:
                raise InputError("add a term to its model.")
            return {"index": terms}
        if self.kind == SHEET:
            return {"conductance": value_of(text or UNKNOWN)}
        if self.kind == AIR:
            return {"index": 1.0}
        if self.kind in CRYSTALS and text:
            return {"index": {"material": self.kind, "axis": value_of(text)}}
        if self.kind not in (NUMBER, TABLE):
            return {"index": self.kind}
        if not text:
            wanted = "type its index, such as 1.95" if self.kind == NUMBER else "choose its table"
            raise InputError(f"{wanted}, or choose a material.")
        return {"index": text if self.kind == TABLE else value_of(text)}

    def model_values(self) -> dict[str, tuple[dict[str, str], str]]:
        """By the library's name for it, the term and the key that hold each value."""
        found = {}
        for number, term in enumerate(self.terms, start=1):
            for key in attrs.fields_dict(MODELS[term["model"]]).keys() - {"background"}:
                found[f"{key}_{number}" if self.terms[1:] else key] = term, key
        for term in sorted(self.terms, key=lambda x: "background" not in x)[:1]:
            found["background"] = term, "background"
        return {name: found[name] for name in sorted(found)}


def _terms_in(index: Any) -> list[dict[str, str]]:
    """The terms of an index that is a plain sum of them; otherwise an empty list."""
    tables = index if isinstance(index, list) else [index]
    if not all(isinstance(x, Mapping) and x.get("model") in TERMS for x in tables):
        return []
    return [{key: text_of(value) for key, value in table.items()} for table in tables]


@attrs.define(eq=False)
class Slab:
    """A blank ``unit`` means um, but counts as unstated, so the library still checks the unit."""

    name: str = ""
    thickness: str = ""
    unit: str = ""

    @property
    def length(self) -> str:
        """The thickness with any unit. One that was typed goes before the menu's."""
        number, unit = split_length(self.thickness)
        return f"{number} {unit or self.unit}".strip()


@attrs.define(eq=False)
class SampleEntry(Slab):
    """A sample's traces. Its own thickness is used only if there are several samples.

    ``recorded`` is a thickness that a file filled in. A series may be ``paired`` with as many
    references. Its ``axes``, each a name and its values, are empty until the user edits them.
    """

    traces: dict[str, TraceEntry] = attrs.Factory(lambda: {role: TraceEntry() for role in ROLES})
    recorded: str = ""
    is_series: bool = False
    paired: bool = False
    axes: list[list[str]] = attrs.Factory(list)

    @property
    def label(self) -> str:
        files = self.traces["sample"].files
        return self.name.strip() or (PurePosixPath(files[0]).stem if files else "sample")

    def choose(self, role: str, entry: TraceEntry) -> None:
        """New samples lose the edited axes. As many references as samples go in pairs."""
        self.traces[role] = entry
        counts = {len(each.files) for each in self.traces.values()}
        self.paired = len(counts) == 1 and counts != {1}
        if role == "sample":
            self.axes = []

    def series(self) -> dict[str, Any]:
        roles = ROLES if self.paired else ROLES[1:]
        table = {role: self.traces[role].source() for role in roles if self.traces[role].files}
        axes = {
            name.strip(): [value_of(x) for x in re.split(r"[\s,;]+", values) if x]
            for name, values in self.axes
        }
        if "" in axes or any(isinstance(x, str) for values in axes.values() for x in values):
            raise InputError("Give each axis a name, and its values as numbers: 10, 20, 40.")
        return table | ({"coordinates": axes} if axes else {})


@attrs.define(eq=False)
class LayerEntry(Slab):
    """``rest`` holds the keys of an opened job that have no field."""

    medium: MediumEntry = attrs.Factory(MediumEntry)
    thickness_std: str = ""
    mismatch_std: str = ""
    echoes: Any = None
    rest: dict[str, Any] = attrs.Factory(dict)

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        keys = dict(table)
        thickness, unit = split_length(text_of(keys.pop("thickness", "")))
        texts = {key: text_of(keys.pop(key, "")) for key in ("name", *_UNCERTAINTIES)}
        return cls(
            thickness=thickness,
            unit=unit or "",
            medium=MediumEntry.taken_from(keys),
            echoes=keys.pop("echoes", None),
            rest=keys,
            **texts,
        )

    def table(self) -> dict[str, Any]:
        name = {"name": self.name} if self.name.strip() else {}
        if self.medium.kind == SHEET:
            return name | self.medium.keys() | self.rest
        if not self.thickness.strip():
            raise InputError("type its thickness.")
        stds = {key: text for key in _UNCERTAINTIES if (text := getattr(self, key).strip())}
        echoes = {} if self.echoes is None else {"echoes": self.echoes}
        # As text, 1,250 is refused by the library, and not taken for 1.25.
        thickness = self.length if comma_is_ambiguous(self.length) else value_of(self.length)
        return name | {"thickness": thickness} | self.medium.keys() | stds | echoes | self.rest
