"""Objects as versioned JSON. Only listed classes are rebuilt, so loading runs nobody's code."""

import contextlib
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from thzstack.errors import InputError, PathLike
from thzstack.files.atomic import replacing
from thzstack.files.own_results import JSON_FORMAT
from thzstack.files.text.decoding import decoded, head, opened
from thzstack.warning import WarningText

FORMAT_VERSION = 3
#: What a file may hold in place of a ``Result``.
FITS = ("JointResult", "ThicknessFit", "ThicknessMap", "ModelFit", "DispersionFit", "ThicknessScan")

_DAMAGE_ERRORS = ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError


def stored_name(kind: type) -> str:
    """Return the name under which objects of the class ``kind`` are saved in a file.

    It is the class's ``STORED_AS`` if it has one, so that old files survive a renaming, and
    otherwise the class's own name.
    """
    return getattr(kind, "STORED_AS", kind.__name__)


def encode(value: Any, classes: Iterable[type], stand_in: Callable[[Any], Any]) -> Any:
    """Return a value as plain JSON, with each object tagged by its class.

    Only the listed ``classes`` are stored. For any other object, ``stand_in`` gives a listed one.
    """

    def plain(item: Any) -> Any:
        """Return one item, and all that it holds, as plain JSON."""
        if isinstance(item, np.ndarray | np.generic) and not np.iscomplexobj(item):
            listed = item.tolist()
            return listed if np.isfinite(item).all() else plain(listed)
        if isinstance(item, complex | np.ndarray):
            return {"real": plain(np.real(item)), "imag": plain(np.imag(item))}
        if isinstance(item, float) and not math.isfinite(item):
            return {"number": repr(item)}
        if isinstance(item, WarningText):
            warning = {"type": "WarningText", "text": str(item), "code": item.code}
            return warning | {"details": plain(dict(item.details))}
        if item is None or isinstance(item, str | int | float):
            return item
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        if isinstance(item, dict):
            return {"type": "dict", "items": plain(list(item.items()))}
        if type(item) not in classes:
            return plain(stand_in(item))
        fields = [field for field in attrs.fields(type(item)) if field.init]
        fields = [
            field for field in fields if getattr(getattr(item, field.name), "IS_STORED", True)
        ]
        return {"type": stored_name(type(item))} | {
            field.alias: plain(getattr(item, field.name)) for field in fields
        }

    return plain(value)


def decode(value: Any, classes: Mapping[str, type]) -> Any:
    """Return the value that :func:`encode` stored, rebuilding ``classes`` by their stored names."""
    if isinstance(value, list):
        return [decode(item, classes) if isinstance(item, dict | list) else item for item in value]
    if not isinstance(value, dict):
        return value
    fields = {key: decode(item, classes) for key, item in value.items()}
    if "type" in fields:
        kind = fields.pop("type")
        if kind == "dict":
            return dict(fields["items"])
        return (WarningText if kind == "WarningText" else classes[kind])(**fields)
    if "number" in fields:
        return float(fields["number"])
    # Adding 1j times the imaginary part would spread an infinity into the real one.
    number = np.array(fields["real"], complex)
    number.imag = fields["imag"]
    return number if number.ndim else complex(number)


def write_document(path: PathLike, content: Any) -> None:
    """Write a result's encoded content as a JSON file, under the format's name and version."""
    document = {"format": JSON_FORMAT, "format_version": FORMAT_VERSION, "content": content}
    with replacing(path) as draft:
        draft.write_text(json.dumps(document, allow_nan=False) + "\n", encoding="utf-8")


def check_version(version: object, path: PathLike, newest: int) -> None:
    """Refuse a file whose format version is no number from 1, or is past the ``newest`` known."""
    if not isinstance(version, int | float | np.integer) or not version >= 1:
        raise InputError(f"{path} is damaged: its format version is {version!r}. Save it again.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this thzstack reads up to {newest}. "
            "Upgrade thzstack."
        )


@contextlib.contextmanager
def refusing_damage(path: PathLike) -> Iterator[None]:
    """Turn any error that an edited or cut document can cause into an ``InputError``."""
    try:
        yield
    except _DAMAGE_ERRORS as error:
        raise InputError(f"{path} is damaged ({error!r}). Save the result again.") from error


def is_saved_result(path: PathLike) -> bool:
    """True if a file is a JSON object that holds the name of thzstack's format for results.

    The name may stand anywhere, since another program may have reordered the keys.
    """
    with opened(path) as stream:
        is_object = head(stream).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")
        return is_object and f'"{JSON_FORMAT}"'.encode() in stream.read().replace(b"\0", b"")


def read_document(path: PathLike) -> Any:
    """Return the content of a saved result, still as plain JSON values."""
    with opened(path) as stream:
        text, _ = decoded(stream, str(path))
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged, or is not a result saved as .json ({error}). Save it again."
        ) from error
    if not isinstance(document, dict) or document.get("format") != JSON_FORMAT:
        raise InputError(f"{path} is not a saved result. Give a file written by Result.save.")
    check_version(document.get("format_version"), path, FORMAT_VERSION)
    return document.get("content")
