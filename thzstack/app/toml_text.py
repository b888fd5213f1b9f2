"""A job's tables as the text of a job file."""

import datetime
import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from thzstack.errors import InputError


def job_text(tables: Mapping[str, Any]) -> str:
    """Return a job's tables as TOML. Keys outside tables go first, and empty tables are cut."""
    loose, blocks = {}, []
    for name, value in tables.items():
        if isinstance(value, Mapping):
            blocks += [f"[{_quoted_key(name)}]\n{_key_lines(value)}"] if value else []
        elif isinstance(value, list) and value and all(isinstance(row, Mapping) for row in value):
            blocks += [f"[[{_quoted_key(name)}]]\n{_key_lines(table)}" for table in value]
        else:
            loose[name] = value
    return "\n".join(filter(None, [_key_lines(loose), *blocks]))


def inline(value: Any) -> str:
    """Return any value as TOML on one line."""
    if isinstance(value, Mapping):
        pairs = [f"{_quoted_key(key)} = {inline(item)}" for key, item in value.items()]
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(inline, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float | datetime.date | datetime.time):
        return str(value)
    # TOML's strings are JSON's, except that DEL needs an escape.
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", r"\u007f")


def parsed(text: str, what: str) -> dict[str, Any]:
    """Return the tables in TOML text, or raise an InputError that calls the text ``what``."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid TOML: {error}. Write it as in a job file.") from None


def _key_lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_quoted_key(key)} = {inline(value)}\n" for key, value in table.items())


def _quoted_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else inline(name)
