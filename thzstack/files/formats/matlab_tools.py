"""The input files of two MATLAB tools, Nelly and the paper's MTMM, as a job's tables."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs

from thzstack.errors import InputError, PathLike, located
from thzstack.files.text.decoding import read_text
from thzstack.limits import MAX_LAYERS
from thzstack.sample.materials import complex_index

Index = float | str
#: Thicknesses this close, relative to their size, differ only by rounding in a sum.
_SUM_ROUNDING = 1e-9
#: A larger number is a mistake, and could overflow later.
_MAX_NUMBER = 1e100
_UNKNOWN = "unknown"
_STRING = r'"(?:[^"\\\n]|\\.)*"'
_DECIMAL = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"

_NO_COUNTERPART = {
    "a_cut": "every echo that the scan recorded is kept, however weak",
    "fft.windowing_type": "traces are tapered only at their ends; use window to crop them",
    "fft.windowing_width": "traces are tapered only at their ends; use window to crop them",
    "fft.padding": "spectra are exact at the frequencies asked for, without padding",
}


@attrs.frozen
class _Layer:
    """A layer as a MATLAB tool gives it, with its thickness in um."""

    name: str = attrs.field(eq=False)
    thickness: float
    index: Index


@attrs.frozen
class _Stack:
    """A MATLAB tool's layers, between the indices of a front and a back medium."""

    front: Index
    layers: Sequence[_Layer]
    back: Index

    @property
    def thickness(self) -> float:
        return sum(layer.thickness for layer in self.layers)

    def padded(self, thickness: float, index: Index) -> "_Stack":
        """Return the stack with a layer of this thickness and index added at its back."""
        return attrs.evolve(self, layers=[*self.layers, _Layer("padding", thickness, index)])


def read_matlab_job(path: PathLike) -> tuple[dict[str, Any], list[str]]:
    """Return a job's tables for the JSON input file of the MATLAB program Nelly or MTMM.

    There is no ``measurement`` among them. With them come notes on whatever in the file was not
    used.
    """
    text = read_text(path)
    with located(path):
        return _job_tables(_checked_object(_parse_lenient_json(text), "the file"))


def _parse_lenient_json(text: str) -> Any:
    """Return the value of JSON that may have comments, single quotes and trailing commas."""

    def mended(match: re.Match[str]) -> str:
        """Return strict JSON for a matched string, comment or trailing comma.

        A string gets double quotes. The others vanish, but for their line ends.
        """
        token = match[0]
        if token[0] == "'":
            return json.dumps(token[1:-1])
        return token if token[0] == '"' else "\n" * token.count("\n")

    text = re.sub(rf"{_STRING}|'[^'\n]*'|//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)", mended, text)
    text = re.sub(rf"{_STRING}|,(?=\s*[\]}}])", mended, text)
    try:
        return json.loads(text, object_pairs_hook=_with_unique_keys)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno} is not valid JSON ({error.msg}). Mend it there."
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(
            "its JSON is nested too deeply or holds an absurd number. Check the file."
        ) from None


def _with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object's pairs as a dict with lower-case keys, and refuse a repeated key.

    The MATLAB programs differ in the case of their keys.
    """
    content: dict[str, Any] = {}
    for key, value in pairs:
        if content.setdefault(key.strip().casefold(), value) is not value:
            raise InputError(f"the key {key!r} is given twice. Keep one.")
    return content


def _job_tables(content: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return the job's tables for the parsed input of Nelly or MTMM, and notes on unused keys."""
    if "sample" not in content or "settings" not in content:
        raise InputError(
            "this is the input of neither Nelly nor MTMM, which both have 'settings' and "
            "'sample'. Check that it is the right file."
        )
    settings = _flattened_settings(_checked_object(content.pop("settings"), "'settings'"))
    notes: list[str] = []
    reference: _Stack | None = None
    if settings.keys() & {"minthz", "maxthz", "calibration_index"}:
        sample = _read_stack(content.pop("sample"), "Sample", "d_nm", notes)
        fit: dict[str, Any] = {"band": [_pop_number(settings, key) for key in ("minTHz", "maxTHz")]}
        replaces = _read_index(_pop_required(settings, "calibration_index"), "calibration_index")
    else:
        sample = _read_stack(content.pop("sample"), "sample", "d", notes)
        fit = {"band": [_pop_number(settings, key) for key in ("freq_lo", "freq_hi")]}
        fit["step"] = _pop_number(settings, "freq_step")
        # Without a reference, Nelly takes air in the place of the whole sample.
        reference = _Stack(1.0, [_Layer("air", sample.thickness, 1.0)], 1.0)
        if (entries := content.pop("reference", None)) is not None:
            reference = _read_stack(entries, "reference", "d", notes)
        sample, reference = _equally_thick(sample, reference)
        replaces, reference = _replaced_index_and_reference(sample, reference)
    notes += _notes_on_unused(settings, "The setting") + _notes_on_unused(content, "The entry")
    return _stack_tables(sample, replaces, reference) | {"fit": fit}, notes


def _stack_tables(sample: _Stack, replaces: Index, reference: _Stack | None) -> dict[str, Any]:
    """Return the job file's tables for a sample's layers and surrounding media.

    The layers of ``reference`` are included unless it is None. ``replaces`` is the index that the
    reference has where the sample has its unknown material. An InputError is raised if the sample
    has no unknown material, or if ``replaces`` is itself unknown.
    """
    tables: dict[str, Any] = {"layer": [attrs.asdict(layer) for layer in sample.layers]}
    tables |= {"front": {"index": sample.front}, "back": {"index": sample.back}}
    unknowns = [table for table in (*tables["layer"], tables["back"]) if table["index"] == _UNKNOWN]
    if not unknowns or replaces == _UNKNOWN:
        raise InputError(
            "the sample must have an unknown layer, and what it replaces must be known. Mark the "
            'layer with "n": "solve" (Nelly) or "n": NaN (MTMM).'
        )
    for table in unknowns:
        table["replaces"] = replaces
    if reference is not None:
        tables["reference_layer"] = [attrs.asdict(layer) for layer in reference.layers]
    return tables


def _equally_thick(sample: _Stack, reference: _Stack) -> tuple[_Stack, _Stack]:
    """Return both stacks, with the thinner padded to the thickness of the other.

    The padding is of the medium behind the layers, as in the MATLAB program Nelly. If that equals
    the medium in front, nothing is added here, since thzstack later pads with the front medium
    anyway. Padding the reference with the unknown medium raises an InputError.
    """
    if sample.front == sample.back or math.isclose(
        sample.thickness, reference.thickness, rel_tol=_SUM_ROUNDING
    ):
        return sample, reference
    lack = sample.thickness - reference.thickness
    if lack < 0:
        return sample.padded(-lack, reference.back), reference
    if sample.back == _UNKNOWN:
        raise InputError(
            f"the reference is {lack:g} um thinner than the sample, and Nelly would fill that with "
            "the unknown medium. Add a layer of what is really there to the reference."
        )
    return sample, reference.padded(lack, sample.back)


def _replaced_index_and_reference(sample: _Stack, reference: _Stack) -> tuple[Index, _Stack | None]:
    """Return the index that the reference has where the sample has its unknown one.

    The second result is None if the two stacks differ in nothing else. Otherwise it is the
    reference's stack, which the job file must then list in full, and the index is only a guess.
    Stacks that lie between different media raise InputError.
    """
    if reference.front != sample.front or (sample.back not in (reference.back, _UNKNOWN)):
        raise InputError(
            "the sample and the reference lie between different media, which a job cannot "
            "express. Start and end both with the same layers of thickness 0."
        )
    known = [layer.index for layer in reference.layers if layer.index != _UNKNOWN]
    guesses = [reference.back] if sample.back == _UNKNOWN else [*known, sample.front]
    for guess in dict.fromkeys(guesses):
        filled = [
            attrs.evolve(layer, index=guess) if layer.index == _UNKNOWN else layer
            for layer in sample.layers
        ]
        ours, theirs = (_merged_layers(layers, reference) for layers in (filled, reference.layers))
        if len(ours) == len(theirs) and all(
            ours_layer.index == theirs_layer.index
            and math.isclose(ours_layer.thickness, theirs_layer.thickness, rel_tol=_SUM_ROUNDING)
            for ours_layer, theirs_layer in zip(ours, theirs, strict=True)
        ):
            return guess, None
    if not reference.layers:
        medium = _Layer("medium", sample.thickness, reference.front)
        reference = attrs.evolve(reference, layers=[medium])
    return guesses[-1], reference


def _merged_layers(layers: Iterable[_Layer], around: _Stack) -> list[_Layer]:
    """Return the layers with neighbours of equal index joined into one.

    If the stack ``around`` has the same medium in front and behind, a first or last layer of that
    medium is dropped.
    """
    merged: list[_Layer] = []
    for layer in layers:
        if merged and merged[-1].index == layer.index:
            layer = attrs.evolve(layer, thickness=layer.thickness + merged.pop().thickness)
        merged.append(layer)
    if around.front != around.back:
        return merged
    # A reference of another thickness is padded with the medium anyway.
    ends = (0, len(merged) - 1)
    return [
        layer
        for position, layer in enumerate(merged)
        if position not in ends or layer.index != around.front
    ]


def _read_stack(entries: Any, what: str, thickness_key: str, notes: list[str]) -> _Stack:
    """Return the stack in Nelly's or MTMM's list of layers, and add remarks to ``notes``.

    Both programs write the surrounding media as a first and a last layer of thickness 0.
    ``thickness_key`` is the key of each layer's thickness, and ``what`` names the list in messages.
    """
    entries = [entries] if isinstance(entries, dict) else entries
    if not isinstance(entries, list) or not 0 < len(entries) <= MAX_LAYERS:
        raise InputError(f"{what!r} must be a list of 1 to {MAX_LAYERS} layers.")
    layers = []
    for number, entry in enumerate(entries, 1):
        where = f"layer {number} of {what!r}"
        entry = _checked_object(entry, where)
        name = str(entry.pop("name", None) or f"layer {number}")
        per_um = 1e3 if thickness_key == "d_nm" else 1
        thickness = _pop_number(entry, thickness_key, where) / per_um
        index = _read_index(_pop_required(entry, "n", where), f"'n' in {where}")
        layers.append(_Layer(name, thickness, index))
        notes += _notes_on_unused(entry, f"In {where}, the key")
    front = layers.pop(0).index if layers[0].thickness == 0 else 1.0
    back = layers.pop().index if layers and layers[-1].thickness == 0 else 1.0
    empty = [layer.name for layer in layers if not layer.thickness]
    notes += [f"The layer {name!r} has no thickness and was left out." for name in empty]
    return _Stack(front, [layer for layer in layers if layer.thickness], back)


def _read_index(value: Any, what: str) -> Index:
    """Return a refractive index from Nelly's or MTMM's input in the form that a job file has.

    That is a number, a complex number as text, "unknown" or a path. ``what`` names it in errors.
    """
    # MATLAB's own encoder writes NaN as null.
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return _UNKNOWN
    if not isinstance(value, str):
        return _read_number(value, what)
    text = value.strip()
    if text.casefold() in ("solve", "nan", _UNKNOWN):
        return _UNKNOWN
    if not re.fullmatch(r"[-+*.,\s\deEij]*", text):
        return text.replace("\\", "/")
    with located(what):
        index = complex_index(text)
    return f"{index.real!r}+{index.imag!r}j" if index.imag else index.real


def _read_number(value: Any, what: str) -> float:
    """Return a number, or text that spells one, as a float.

    Anything else raises InputError, as does a number that is negative or far too large. ``what``
    names the value in the message.
    """
    if isinstance(value, str) and re.fullmatch(_DECIMAL, value.strip()) and "," not in value:
        value = float(value)
    if type(value) not in (int, float) or not 0 <= value < _MAX_NUMBER:
        raise InputError(f"{what} must be a plain number, zero or above, not {value!r:.60}.")
    return float(value)


def _pop_required(content: dict[str, Any], key: str, where: str = "'settings'") -> Any:
    """Remove ``key`` from a JSON object with lower-case keys, and return its value.

    A missing key raises InputError, whose message calls the object ``where``.
    """
    if key.casefold() not in content:
        raise InputError(f"{where} has no {key!r}. Add it.")
    return content.pop(key.casefold())


def _pop_number(content: dict[str, Any], key: str, where: str = "'settings'") -> float:
    """Remove a required key from a JSON object, and return its value as a float.

    A missing key is an error, as is a value that is not a number or is negative. ``where`` names
    the object in the error message.
    """
    return _read_number(_pop_required(content, key, where), f"{key!r} in {where}")


def _checked_object(value: Any, what: str) -> dict[str, Any]:
    """Return a parsed JSON value if it is a dict, and otherwise raise InputError.

    ``what`` names the value in the error message.
    """
    if not isinstance(value, dict):
        raise InputError(f"{what} must be a JSON object, in braces, not {value!r:.60}.")
    return value


def _flattened_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with those of an inner object under names like ``fft.padding``."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        inner = (
            {f"{key}.{name}": item for name, item in value.items()}
            if isinstance(value, dict)
            else None
        )
        flat |= {key: value} if inner is None else inner
    return flat


def _notes_on_unused(content: Mapping[str, Any], kind: str) -> list[str]:
    """Return a note for each setting in ``content``, saying that it is not used.

    ``kind`` is the text with which each note begins. The note quotes the setting's key and value,
    and adds an explanation if one is known for that key.
    """
    return [
        f"{kind} {key} = {value!r:.60} has no counterpart in thzstack"
        + (f": {_NO_COUNTERPART[key]}." if key in _NO_COUNTERPART else " and was ignored.")
        for key, value in content.items()
    ]
