"""A trace, a thickness, a medium or a layer as it was typed, and as a job file has it.

Layers, media and terms have an ``identity``: a number that stays through every rename, move and
copy of the form. Whatever refers to one of them holds that number, and never a name or a position.
"""

import itertools
import re
from collections.abc import Mapping
from typing import Any, Self

import attrs

from thzstack.app.toml_text import inline, parsed
from thzstack.errors import InputError
from thzstack.frequencies import terahertz
from thzstack.jobs.dispersion import MODELS
from thzstack.sample.formula import Formula, names_in
from thzstack.sample.models import Term, names_in_sum
from thzstack.sample.named import material_names
from thzstack.sample.published import CRYSTALS
from thzstack.units import MICROMETRES_IN, comma_is_ambiguous, plain_unit

#: The kinds of medium beside the named materials.
UNKNOWN, NUMBER, TABLE, SHEET, AIR = "unknown", "number", "table", "sheet", "air"
MODEL, GRADED = "model", "graded"
#: The kinds of medium that a measurement is usually made to find.
SOUGHT = (UNKNOWN, MODEL, GRADED)
ROLES = ("reference", "sample")
#: The models that can be added up.
TERMS = [name for name, kind in MODELS.items() if issubclass(kind, Term)]
#: A term that is typed as text. That is also the key under which its ``values`` hold the text.
FORMULA = "formula"
_REQUIRED_PROFILE_KEYS = ("surface", "bulk", "depth")
_PROFILE_KEYS = (*_REQUIRED_PROFILE_KEYS, "face")
_TRACE_CHOICES = ("name", "column", "time_column")
# The parameters of a term that are in THz.
_FREQUENCY_PARAMETERS = ("centre", "width")
_identities = itertools.count(1)


def new_identity() -> int:
    """Return a fresh number, by which a sample, layer, medium or dispersion term is known.

    It is unique in this process, and stays with its owner when that is renamed or moved.
    """
    return next(_identities)


def value_of(text: str) -> Any:
    """Return the value that text typed into a field stands for in a job file.

    That is a number, a boolean, a TOML list or a TOML table. Any other text is returned as text,
    for the library to judge.
    """
    text = text.strip()
    if text.startswith(("{", "[")) or text in ("true", "false"):
        return parsed(f"value = {text}", repr(text))["value"]
    if re.fullmatch(r"[-+]?\d{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text):
        return float(text.replace(",", "."))
    return text


def parameter_value_of(text: str, parameter: str) -> Any:
    """Return the value in a job file for the text that was typed for a model's parameter.

    A resonance's "centre" or "width" may have a unit, and is converted to THz: "500 GHz" gives 0.5.
    """
    value = value_of(text)
    if parameter in _FREQUENCY_PARAMETERS and isinstance(value, str):
        return terahertz(value, f"The {parameter}")
    return value


def text_of(value: Any) -> str:
    """Return a value from a job file as the text to show in an input field.

    A string is returned as it is, and anything else is written as in TOML.
    """
    return value if isinstance(value, str) else inline(value)


def split_length(text: str) -> tuple[str, str | None]:
    """Return the number in a typed length, and its unit, or None if no known unit follows it."""
    match = re.fullmatch(r"(.*[\d.])\s*([^\W\d]+)", text.strip())
    if match and plain_unit(match[2]) in MICROMETRES_IN:
        return match[1], plain_unit(match[2])
    return text.strip(), None


@attrs.define
class TraceEntry:
    """The files of a reference or a sample, and which measurement and columns to read in them.

    Several files are repeats or a series. A choice that is None is left to the reader.
    """

    files: list[str] = attrs.Factory(list)
    name: Any = None
    column: Any = None
    time_column: Any = None

    @classmethod
    def from_source(cls, source: Any) -> Self | None:
        """Return the entry for a trace as a job file gives it: a path, a table or a list.

        It is None if the page's menus cannot show that trace, as when repeats are read from
        different columns.
        """
        items = source if isinstance(source, list) else [source]
        tables = [dict(item) if isinstance(item, Mapping) else {"file": item} for item in items]
        files = [table.pop("file", None) for table in tables]
        if not files or not all(isinstance(file, str) for file in files):
            return None
        if any(table != tables[0] for table in tables) or tables[0].keys() - _TRACE_CHOICES:
            return None
        return cls(files, **tables[0])

    def source(self) -> Any:
        """Return the trace as a job file gives it: a path, a table, or a list of either.

        A table holds the path with the chosen measurement's name and columns.
        """
        choices = {key: getattr(self, key) for key in _TRACE_CHOICES}
        choices = {key: value for key, value in choices.items() if value is not None}
        sources = [{"file": file, **choices} if choices else file for file in self.files]
        return sources[0] if len(sources) == 1 else sources

    def with_files(self, files: list[str]) -> Self:
        """Return a copy that reads the same measurement and columns from other files."""
        return attrs.evolve(self, files=list(files))


@attrs.define
class ThicknessEntry:
    """A thickness and its standard deviation in um, as they were typed.

    A blank ``unit`` means um, but counts as unstated, so the library still checks the unit.
    If the number was found from a scan, ``stated`` is the entry that it replaced.
    """

    number: str = ""
    unit: str = ""
    std: str = ""
    stated: "ThicknessEntry | None" = None

    @property
    def length(self) -> str:
        """The thickness and any unit, as text. A unit typed in the field overrides the menu."""
        number, unit = split_length(self.number)
        return f"{number} {unit or self.unit}".strip()

    def use_measured(self, number: str, std: str) -> None:
        """Replace the typed thickness by a fitted one, and keep the typed one to restore.

        ``number`` is the fitted thickness and ``std`` its standard deviation, both as text and in
        um.
        """
        self.stated = self.stated or attrs.evolve(self)
        self.number, self.unit, self.std = number, "um", std

    def restore_stated(self) -> None:
        """Restore the thickness that the user typed, if a fitted one has replaced it.

        Its unit and its uncertainty are restored too.
        """
        if self.stated is not None:
            self.number, self.unit, self.std = self.stated.number, self.stated.unit, self.stated.std
            self.stated = None

    def job_keys(self) -> dict[str, Any]:
        """Return the keys ``thickness`` and, if one was typed, ``thickness_std`` of a layer."""
        if not self.number.strip():
            raise InputError("type its thickness.")
        # As text, 1,250 is refused by the library, and not taken for 1.25.
        thickness = self.length if comma_is_ambiguous(self.length) else value_of(self.length)
        std = self.std.strip()
        return {"thickness": thickness} | ({"thickness_std": std} if std else {})


@attrs.define
class TermEntry:
    """One term of a dispersion model, such as "lorentz", with the text typed for each value."""

    model: str
    values: dict[str, str] = attrs.Factory(dict)
    identity: int = attrs.field(factory=new_identity, eq=False)

    @property
    def parameters(self) -> list[str]:
        """The names of this dispersion term's parameters, other than "background".

        All the terms of a model share one background permittivity.
        """
        if self.model == FORMULA:
            return [name for name in names_in(self.values.get(FORMULA, "")) if name != FORMULA]
        return [name for name in attrs.fields_dict(MODELS[self.model]) if name != "background"]

    def table(self) -> dict[str, Any]:
        """Return this dispersion term as a job file's table, without values left blank."""
        if self.model == FORMULA:
            return self._formula_table()
        typed = {key: text for key, text in self.values.items() if text.strip()}
        values = {key: parameter_value_of(text, key) for key, text in typed.items()}
        return {"model": self.model} | values

    def _formula_table(self) -> dict[str, Any]:
        """Return a formula as a job file's table, and refuse one that is not complete."""
        text = self.values.get(FORMULA, "").strip()
        if not text:
            raise InputError("type its formula, such as 1 - weight / f**2.")
        typed = {name: self.values.get(name, "") for name in self.parameters}
        if blank := [name for name in typed if not typed[name].strip()]:
            Formula(text, **dict.fromkeys(typed, 1.0))  # a mistake in the text comes first
            raise InputError(f"under Parameters, type a value for {', '.join(blank)}.")
        return {FORMULA: text} | {name: value_of(value) for name, value in typed.items()}


@attrs.define
class MediumEntry:
    """What a layer or a half-space is made of.

    By the ``kind``, ``text`` is an index, a file, a conductance, a crystal's axis, or what an
    unknown replaces. ``terms`` are those of a model, or of a graded medium's surface, and
    ``profile`` holds a graded medium's other texts.
    """

    kind: str = NUMBER
    text: str = ""
    terms: list[TermEntry] = attrs.Factory(list)
    profile: dict[str, str] = attrs.Factory(lambda: dict.fromkeys(_PROFILE_KEYS, ""))
    identity: int = attrs.field(factory=new_identity, eq=False)

    @classmethod
    def taken_from(cls, keys: dict[str, Any]) -> Self:
        """Return the medium that a job file's table for a layer or a half-space describes.

        The keys that describe it, such as ``index``, are removed from ``keys``.
        """
        if "conductance" in keys:
            text = text_of(keys.pop("conductance"))
            return cls(SHEET, "" if text.casefold() == UNKNOWN else text)
        index = keys.pop("index", UNKNOWN if UNKNOWN in keys else "")
        if terms := _terms_in(index):
            return cls(MODEL, terms=terms)
        if _is_graded(index):
            profile = {key: text_of(index.get(key, "")) for key in _PROFILE_KEYS}
            terms = _terms_in(index["surface"])
            return cls(GRADED, terms=terms, profile=profile | ({"surface": ""} if terms else {}))
        has_axis = isinstance(index, Mapping) and index.keys() == {"material", "axis"}
        if has_axis and str(index["material"]) in CRYSTALS:
            return cls(index["material"], text_of(index["axis"]))
        text = text_of(index)
        word = text.strip().casefold()
        if word in ("1", "1.0"):
            return cls(AIR)
        if word == UNKNOWN:
            return cls(UNKNOWN, text_of(keys.pop("replaces", "")))
        if names := [name for name in material_names() if name.casefold() == word]:
            return cls(names[0])
        is_file_name = re.search(r"\.[a-z]\w+$", word)
        return cls(TABLE if is_file_name else NUMBER, text)

    def job_keys(self) -> dict[str, Any]:
        """Return the keys, such as ``index``, that describe this medium in a job file.

        If a field that they need is still blank, an InputError says which.
        """
        text = self.text.strip()
        if self.kind == UNKNOWN:
            replaces_air = text.casefold() in ("", AIR)
            return {"index": UNKNOWN} | ({} if replaces_air else {"replaces": value_of(text)})
        if self.kind == SHEET:
            return {"conductance": value_of(text or UNKNOWN)}
        return {"index": self._index()}

    def _index(self) -> Any:
        """Return the value of a job file's key ``index`` that describes this medium.

        It is not for a conducting sheet or an unknown. A blank field raises an InputError.
        """
        text = self.text.strip()
        terms = [term.table() for term in self.terms]
        if self.kind == GRADED:
            profile = {key: value_of(typed) for key, typed in self.profile.items() if typed.strip()}
            if not profile.keys() >= {"bulk", "depth"}:
                raise InputError("type the index of its bulk, and the depth.")
            return profile | {"surface": terms or profile.get("surface", UNKNOWN)}
        if self.kind == MODEL:
            if not terms:
                raise InputError("add a term to its model.")
            return terms
        if self.kind == AIR:
            return 1.0
        if self.kind in CRYSTALS and text:
            return {"material": self.kind, "axis": value_of(text)}
        if self.kind not in (NUMBER, TABLE):
            return self.kind
        if not text:
            wanted = "type its index, such as 1.95" if self.kind == NUMBER else "choose its table"
            raise InputError(f"{wanted}, or choose a material.")
        return text if self.kind == TABLE else value_of(text)

    def model_values(self) -> dict[str, tuple[TermEntry, str]]:
        """Return where the text for each parameter of the dispersion model is kept.

        Each name that the library uses maps to a term of the model, and to a key in that term's
        ``values``. The library numbers the names, as in ``centre_2``, if there are several terms.
        """
        built_in = [term for term in self.terms if term.model != FORMULA]
        with_background = [term for term in built_in if term.values.get("background", "").strip()]
        # Beside a formula, which may hold its own constant, a blank background is none at all.
        has_background = bool(with_background or 0 < len(built_in) == len(self.terms))
        names = names_in_sum(
            [term.parameters for term in self.terms],
            [term.model != FORMULA for term in self.terms],
            has_background=has_background,
        )
        holders = {
            name: (term, key)
            for term, of_term in zip(self.terms, names, strict=True)
            for key, name in of_term.items()
        }
        if has_background:
            typed_in = (term for term in built_in if "background" in term.values)
            holders["background"] = next(typed_in, built_in[0]), "background"
        return {name: holders[name] for name in sorted(holders)}

    def texts(self) -> list[str]:
        """Return all that was typed for this medium."""
        of_terms = [text for term in self.terms for text in term.values.values()]
        return [self.text, *self.profile.values(), *of_terms]


def _is_graded(index: Any) -> bool:
    """True if a job file's ``index`` is a graded medium that the page's fields can show."""
    if not isinstance(index, Mapping):
        return False
    return set(_REQUIRED_PROFILE_KEYS) <= index.keys() <= set(_PROFILE_KEYS)


def _terms_in(index: Any) -> list[TermEntry]:
    """Return an entry for each dispersion term in a job file's value for ``index``.

    The list is empty unless that value is one term, such as a Lorentzian, or a list of nothing but
    such terms.
    """
    tables = index if isinstance(index, list) else [index]
    terms = []
    for table in tables:
        if not (isinstance(table, Mapping) and (FORMULA in table or table.get("model") in TERMS)):
            return []
        values = {key: text_of(value) for key, value in table.items()}
        terms.append(TermEntry(FORMULA if FORMULA in table else values.pop("model"), values))
    return terms


@attrs.define
class PeriodEntry:
    """How often a group of layers is repeated, as typed. Its layers all hold this one entry."""

    repeat: str = "2"
    identity: int = attrs.Factory(new_identity)


@attrs.define
class LayerEntry:
    """One row of the table of layers.

    If it ``is_per_sample``, each sample holds its thickness, and ``thickness`` is not in use.
    ``other_keys`` are those of an opened job that have no field. Neighbours with the same
    ``period`` are repeated together.
    """

    name: str = ""
    thickness: ThicknessEntry = attrs.Factory(ThicknessEntry)
    medium: MediumEntry = attrs.Factory(MediumEntry)
    is_per_sample: bool = False
    mismatch_std: str = ""
    echoes: Any = None
    other_keys: dict[str, Any] = attrs.Factory(dict)
    period: PeriodEntry | None = None
    identity: int = attrs.Factory(new_identity)

    @classmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self:
        """Return the entry for a job's ``[[layer]]``."""
        keys = dict(table)
        number, unit = split_length(text_of(keys.pop("thickness", "")))
        std = text_of(keys.pop("thickness_std", ""))
        return cls(
            name=text_of(keys.pop("name", "")),
            thickness=ThicknessEntry(number, unit or "", std),
            medium=MediumEntry.taken_from(keys),
            mismatch_std=text_of(keys.pop("mismatch_std", "")),
            echoes=keys.pop("echoes", None),
            other_keys=keys,
        )

    @property
    def is_sheet(self) -> bool:
        """Whether it is a conducting sheet, which has no thickness."""
        return self.medium.kind == SHEET

    def table(self, thickness: ThicknessEntry) -> dict[str, Any]:
        """Return the job's ``[[layer]]`` for this entry, at the given thickness."""
        keys: dict[str, Any] = {"name": self.name} if self.name.strip() else {}
        if self.is_sheet:
            return keys | self.medium.job_keys() | self.other_keys
        keys |= thickness.job_keys() | self.medium.job_keys()
        if self.mismatch_std.strip():
            keys["mismatch_std"] = self.mismatch_std.strip()
        if self.echoes is not None:
            keys["echoes"] = self.echoes
        return keys | self.other_keys


def by_period(layers: list[LayerEntry]) -> list[tuple[PeriodEntry | None, list[LayerEntry]]]:
    """Return each run of layers that are repeated together, or not at all, with its period."""
    runs = itertools.groupby(layers, key=lambda layer: layer.period)
    return [(period, list(members)) for period, members in runs]


@attrs.frozen
class LayerChoice:
    """A layer that was chosen in a menu. The job gets whatever name that layer has by then."""

    identity: int
