"""A job and the files that it names, as one .zip."""

import io
import posixpath
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thzstack.app.limits import MAX_FILES, MAX_UPLOAD_BYTES, UPLOAD_LIMIT
from thzstack.app.toml_text import job_text
from thzstack.app.uploads import last_name, plain_path, unused_name
from thzstack.errors import InputError

JOB_NAME = "job.toml"
# Text under these keys may look like a file's name, but is none.
_NO_PATHS = ("name", "column", "columns", "time_column", "layer", "thicknesses", "coordinates")
# Python unpacks the other methods a whole block at a time, however large that becomes.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def packed(jobs: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Path]]]) -> bytes:
    """By its name, each job's tables and the file for each path in them. All lie side by side."""
    names: dict[Path, str] = {}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for job, (tables, files) in jobs.items():
            new = [path for path in dict.fromkeys(files.values()) if path not in names]
            for path in new:
                names[path] = unused_name(
                    path.name, {x.casefold() for x in (*jobs, *names.values())}
                )
            own = {typed: names[path] for typed, path in files.items()}
            renamed = {key: _renamed(table, own) for key, table in tables.items()}
            archive.writestr(job, job_text(renamed))
            for path in new:
                archive.write(path, names[path])
    return content.getvalue()


def _renamed(value: Any, names: Mapping[str, str]) -> Any:
    if isinstance(value, Mapping):
        return {key: x if key in _NO_PATHS else _renamed(x, names) for key, x in value.items()}
    if isinstance(value, list):
        return [_renamed(item, names) for item in value]
    return names.get(value, value) if isinstance(value, str) else value


def unpacked(name: str, content: bytes) -> list[tuple[str, bytes]]:
    """The members, by their paths from the job. Nothing is written under such a path."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if _is_wanted(member)]
            if len(members) > MAX_FILES or sum(x.file_size for x in members) > MAX_UPLOAD_BYTES:
                raise InputError(
                    f"{name} holds more than the page takes, which is {UPLOAD_LIMIT}. Unpack it, "
                    "and drop only the files that you need."
                )
            files = [(plain_path(x.filename), _content(archive, x)) for x in members]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} is a damaged, locked or unusual archive ({error}). Unpack it, and drop its "
            "files."
        ) from error
    if not files:
        raise InputError(f"{name} is an empty archive. Check that it is the right file.")
    jobs = [path for path, _ in files if path.lower().endswith(".toml")]
    home = posixpath.dirname(min(jobs, key=lambda x: last_name(x) != JOB_NAME, default=""))
    return [(posixpath.relpath(f"/{path}", f"/{home}"), data) for path, data in files]


def _is_wanted(member: zipfile.ZipInfo) -> bool:
    """Not a folder, nor what macOS adds to an archive."""
    return not member.is_dir() and not last_name(member.filename).startswith(".")


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    if member.compress_type not in _METHODS:
        raise zipfile.BadZipFile("its method of compression is not Deflate")
    with archive.open(member) as stream:
        return stream.read(member.file_size)  # no more than was counted, whatever it holds
