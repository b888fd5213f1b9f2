"""An instrument's values as a file: the ``[instrument]`` table of a job, in TOML or JSON."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thzstack.errors import InputError, PathLike
from thzstack.files.atomic import replacing
from thzstack.files.formats.toml_tables import read_toml
from thzstack.files.inputs import separate_record
from thzstack.files.text.decoding import read_text


def instrument_suffix(path: PathLike) -> str:
    """Return ".toml" or ".json" by the name of an instrument's file, and refuse any other."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".toml", ".json"):
        raise InputError(f"Cannot tell the format of {path}. End the name in .toml or .json.")
    return suffix


def write_instrument(path: PathLike, values: Mapping[str, float]) -> None:
    """Write an instrument's values as an ``[instrument]`` table, in TOML or JSON by suffix."""
    if instrument_suffix(path) == ".json":
        text = json.dumps({"instrument": values}, indent=2)
    else:
        text = "\n".join(["[instrument]", *(f"{key} = {value!r}" for key, value in values.items())])
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def read_instrument(path: PathLike) -> Any:
    """Return the ``[instrument]`` table of a TOML or JSON file, without checking its keys."""
    # It holds no raw data, so a script may load it and save it again.
    with separate_record():
        text = read_text(path)
        is_json = text.lstrip().startswith("{")
        tables = {} if is_json else read_toml(Path(path))[0]
    if is_json:
        try:
            tables = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is damaged ({error}). Save the instrument again.") from error
    if "instrument" not in tables:
        raise InputError(
            f"{path} has no [instrument] table. Give a file that `thzstack calibrate` wrote."
        )
    return tables["instrument"]
