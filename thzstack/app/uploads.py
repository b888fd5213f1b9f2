"""The files that were dropped into one tab. They are the only ones that its job can name."""

import os
import posixpath
import re
import shutil
import tempfile
from collections.abc import Container, Mapping
from pathlib import Path, PurePosixPath

import attrs

from thzstack.app.limits import MAX_TAB_BYTES, MEGABYTE
from thzstack.errors import InputError, MissingFileError
from thzstack.sample.named import is_material_name, nearest_name

# In characters, which take up to four bytes each of the 255 that a file system allows.
_LONGEST_NAME = 60
_WINDOWS_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)")


def plain_path(text: str) -> str:
    """A path as typed on any system, in one spelling. It is a key, and is never opened."""
    return posixpath.normpath(text.replace("\\", "/"))


def last_name(text: str) -> str:
    return posixpath.basename(plain_path(text))


def safe_name(text: str) -> str:
    """The last part of a path, as a name that any system can store and that leads nowhere else."""
    name = re.sub(r'[\x00-\x1f<>:"|?*\ud800-\udfff]|^~', "_", last_name(text))
    name = name[-_LONGEST_NAME:].strip(". ") or "file"
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name


def unused_name(name: str, taken: Container[str]) -> str:
    """``taken`` holds names in lower case, as some file systems tell no others apart."""
    path, count = PurePosixPath(name), 1
    while name.casefold() in taken:
        count += 1
        name = f"{path.stem} ({count}){path.suffix}"
    return name


@attrs.define
class Uploads:
    """No stored file ever changes, so a copy of ``files`` keeps a result's inputs as they were."""

    root: Path
    files: dict[str, Path] = attrs.Factory(dict)
    _folders: list[Path] = attrs.Factory(list)
    _size: int = 0

    def store(self, name: str, content: bytes) -> Path:
        """Write the content. A job can name it once it is put into ``files``."""
        if self._size + len(content) > MAX_TAB_BYTES:
            raise InputError(
                f"{last_name(name)} does not fit: a tab holds {MAX_TAB_BYTES // MEGABYTE} MB in "
                "all. Download the job, and open it in a new tab."
            )
        try:
            # Side by side, since a series takes its axis from what differs in the paths.
            paths = (folder / safe_name(name) for folder in self._folders)
            if (path := next((x for x in paths if not x.exists()), None)) is None:
                self._folders.append(Path(tempfile.mkdtemp(dir=self.root)))
                path = self._folders[-1] / safe_name(name)
            path.write_bytes(content)
        except OSError as error:
            raise InputError(
                f"Cannot keep a copy of {last_name(name)}: {error.strerror}. Make room in the "
                "folder for temporary files."
            ) from error
        self._size += len(content)
        return path

    def without_folders(self, text: object) -> str:
        """A message, with each file under the name by which the user knows it."""
        return re.sub(rf"{re.escape(str(self.root))}[/\\]\w+[/\\]", "", str(text))

    def remove(self) -> None:
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)


@attrs.define
class Finder:
    """Gives the dropped file for each path in one job, and notes which were asked for."""

    files: Mapping[str, Path]
    found: dict[str, Path] = attrs.Factory(dict)

    def __call__(self, typed: str) -> Path:
        key, name = plain_path(typed), last_name(typed)
        # A browser does not tell the folder of a dropped file, so the last name has to do.
        path = self.files.get(key) or self.files.get(name)
        if path is None and is_material_name(typed):
            return Path(os.devnull, safe_name(typed))  # no file is there, so the name counts
        if path is None:
            hint = "" if "." in name else f" Or is it a material? {nearest_name(name)}"
            raise MissingFileError(
                f"{typed} is not among the dropped files, and the page reads no others. "
                f"Drop {name} here too.{hint}"
            )
        for other, known in self.found.items():
            if known == path and plain_path(other) != key:
                raise InputError(
                    f"{other} and {typed} have the same name, so a dropped file could be either. "
                    "Drop the job's whole folder as a .zip."
                )
        self.found[typed] = path
        return path
