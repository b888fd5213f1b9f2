"""Jobs and the files that they name, as one .zip."""

import io
import json
import posixpath
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from thzstack.app.limits import MAX_FILES, MAX_UPLOAD_BYTES, UPLOAD_LIMIT
from thzstack.app.toml_text import job_text
from thzstack.app.uploads import last_name, plain_path, safe_name, unused_name
from thzstack.errors import InputError

JOB_NAME = "job.toml"
# Text under these keys may look like a file's name, but is none.
_KEYS_WITHOUT_PATHS = (
    "name",
    "column",
    "columns",
    "time_column",
    "layer",
    "thicknesses",
    "coordinates",
)
# Python unpacks the other methods a whole block at a time, however large that becomes.
_SAFE_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
# A job has no key for the sample's name, and a file's name cannot hold every character. So the
# name is a comment on the first line, which the commands pass over.
_NAME_COMMENT = "# sample: "


class PackedJob(NamedTuple):
    """A job's tables, the file for each path in them, and the name that its sample was given."""

    tables: Mapping[str, Any]
    files: Mapping[str, Path]
    sample_name: str


def packed(jobs: Mapping[str, PackedJob]) -> bytes:
    """Return the bytes of a .zip that holds these jobs and every file that they name.

    ``jobs`` is keyed by each job file's name. All files lie in one folder, and the paths in the
    jobs are rewritten to match.
    """
    member_names: dict[Path, str] = {}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for job_name, job in jobs.items():
            new_paths = []
            for typed, path in job.files.items():
                if path not in member_names:
                    taken = [*jobs, *member_names.values()]
                    member_names[path] = unused_name(safe_name(typed), taken)
                    new_paths.append(path)
            new_names = {typed: member_names[path] for typed, path in job.files.items()}
            tables = {key: _with_new_paths(table, new_names) for key, table in job.tables.items()}
            heading = f"{_NAME_COMMENT}{json.dumps(job.sample_name)}\n"
            archive.writestr(job_name, heading + job_text(tables))
            for path in new_paths:
                archive.write(path, member_names[path])
    return content.getvalue()


def sample_name_in(job: Path) -> str | None:
    """Return the sample's name from a job that the page saved, or None from any other job."""
    first_line = job.read_bytes().partition(b"\n")[0].decode(errors="replace").strip()
    match = re.fullmatch(f'{_NAME_COMMENT}(".*")', first_line)
    try:
        return str(json.loads(match[1])) if match else None
    except ValueError:
        return None


def _with_new_paths(value: Any, new_names: Mapping[str, str]) -> Any:
    """Return a value from a job file with its paths renamed, in nested lists and tables too.

    ``new_names`` gives the new name for each path as the job has it.
    """
    if isinstance(value, Mapping):
        return {
            key: item if key in _KEYS_WITHOUT_PATHS else _with_new_paths(item, new_names)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_with_new_paths(item, new_names) for item in value]
    return new_names.get(value, value) if isinstance(value, str) else value


def unpacked(name: str, content: bytes) -> list[tuple[str, bytes]]:
    """Return the path and the content of each file in the .zip whose bytes are ``content``.

    ``name`` is the archive's name, for error messages. The paths are relative to the folder of the
    job file in the archive, if there is one. They only label the files: nothing is written there.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if _is_users_file(member)]
            size = sum(member.file_size for member in members)
            if len(members) > MAX_FILES or size > MAX_UPLOAD_BYTES:
                raise InputError(
                    f"{name} holds more than the page takes, which is {UPLOAD_LIMIT}. Unpack it, "
                    "and drop only the files that you need."
                )
            files = [(plain_path(each.filename), _content_of(archive, each)) for each in members]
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
    main_job = min(jobs, key=lambda path: last_name(path) != JOB_NAME, default="")
    job_folder = posixpath.dirname(main_job)
    return [(posixpath.relpath(f"/{path}", f"/{job_folder}"), data) for path, data in files]


def _is_users_file(member: zipfile.ZipInfo) -> bool:
    """True unless the member is a folder, or a hidden file such as macOS adds to an archive."""
    return not member.is_dir() and not last_name(member.filename).startswith(".")


def _content_of(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Return the bytes of one file in a .zip, cut off at the size that the archive states.

    The stated sizes are what was checked against the limit on uploads.
    """
    if member.compress_type not in _SAFE_METHODS:
        raise zipfile.BadZipFile("its method of compression is not Deflate")
    with archive.open(member) as stream:
        return stream.read(member.file_size)
