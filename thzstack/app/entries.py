"""One trace, medium or layer as it was typed, and as a job file has it."""

import re
from collections.abc import Mapping
from typing import Any, Self

import attrs

from thzstack.app.toml_text import inline, parsed
from thzstack.errors import InputError
from thzstack.sample.named import material_names
from thzstack.sample.published import CRYSTALS
from thzstack.units import MICROMETRES_IN, plain_unit

#: The kinds of medium beside the named materials.
UNKNOWN, NUMBER, TABLE, SHEET, AIR = "unknown", "number", "table", "sheet", "air"
_CHOICES = ("name", "column", "time_column")
_DOUBTS = ("thickness_std", "mismatch_std")


def value_of(text: str) -> Any:
    """What a field's text means in a job. The library judges text that is no number."""
    text = text.strip()
    if text.startswith(("{", "[")):
        return parsed(f"value = {text}", repr(text))["value"]
    if re.fullmatch(r"[-+]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
        return float(text.replace(",", "."))
    return text


def text_of(value: Any) -> str:
    return value if isinstance(value, str) else inline(value)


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
    """By the kind, ``text`` is an index, a file, a conductance, an axis, or what is replaced."""

    kind: str = NUMBER
    text: str = ""

    @classmethod
    def taken_from(cls, keys: dict[str, Any]) -> Self:
        if "conductance" in keys:
            text = text_of(keys.pop("conductance"))
            return cls(SHEET, "" if text.casefold() == UNKNOWN else text)
        index = keys.pop("index", UNKNOWN if UNKNOWN in keys else "")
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


@attrs.define(eq=False)
class Slab:
    """A ``unit`` left blank is um, but is not stated, so the library still looks for a slip."""

    name: str = ""
    thickness: str = ""
    unit: str = ""

    @property
    def length(self) -> str:
        """The thickness with any unit. One that was typed goes before the menu's."""
        number, unit = split_length(self.thickness)
        return f"{number} {unit or self.unit}".strip()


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
        texts = {key: text_of(keys.pop(key, "")) for key in ("name", *_DOUBTS)}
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
        doubts = {key: text for key in _DOUBTS if (text := getattr(self, key).strip())}
        echoes = {} if self.echoes is None else {"echoes": self.echoes}
        thickness = {"thickness": value_of(self.length)}
        return name | thickness | self.medium.keys() | doubts | echoes | self.rest
