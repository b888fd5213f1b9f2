"""TOML, with a remedy for each common mistake in typing it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from thzstack.errors import InputError
from thzstack.files.text.decoding import MAX_SMALL_FILE_BYTES, decoded, opened

# What people type that TOML refuses, and the remedy.
_MISTAKES = (
    (r"[\u2018-\u201e]", "Use straight quotes, not curly ones."),
    (r'"[^"]*\\', "In a path, use / or put it in single quotes: TOML reads \\ as an escape."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o)\b", "Write true or false, in lower case."),
    (r"=\s*[-+]?\d+,\d+\s*(#|$)", "Write numbers with a decimal point."),
    (r"[=\[,]\s*\.\d", "Write a zero before the decimal point."),
    (r"^\s*\[layer\]", "Start each layer with [[layer]], in double brackets."),
    (r"=\s*[^\"'\[{#]*[^\W\d]", "Put text, and a number with its unit, in quotes."),
    (r"\xa0", "Replace the no-break space with a plain one."),
)


def read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """Return a TOML file's tables, and a note if their text rests on a guess at the encoding."""
    with opened(path, MAX_SMALL_FILE_BYTES) as stream:
        text, encoding = decoded(stream, str(path))
    try:
        tables = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line_number = re.search(r"line (\d+)", str(error))
        lines = text.split("\n")
        line = (
            lines[min(int(line_number[1]), len(lines)) - 1]
            if line_number
            else text.rstrip().split("\n")[-1]
        )
        remedies = (remedy for pattern, remedy in _MISTAKES if re.search(pattern, line))
        remedy = next(remedies, "Compare it with the file that `thzstack init` writes.")
        raise InputError(
            f"{path} is not valid TOML: {error}: {line.strip()[:80]!r}. {remedy}"
        ) from None
    if encoding.startswith("utf") or re.sub("[µμ]", "", str(tables)).isascii():
        return tables, []
    return tables, [f"{path} was read as {encoding}. If a name looks wrong, save it as UTF-8."]
