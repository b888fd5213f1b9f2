"""The files that were dropped into one tab. They are the only ones that its job can name."""

import os
import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePosixPath

import attrs

from thzstack.app.limits import MAX_TAB_BYTES, MEGABYTE
from thzstack.errors import InputError, MissingFileError
from thzstack.sample.named import is_material_name, nearest_name

# In characters, which take up to four bytes each of the 255 that a file system allows.
_MAX_NAME_LENGTH = 60
_WINDOWS_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|com\d|lpt\d)(\.|$)")


def plain_path(text: str) -> str:
    """Return a Windows or POSIX path normalised, with forward slashes.

    It serves only to look up a dropped file, and is never opened.
    """
    return posixpath.normpath(text.replace("\\", "/"))


def last_name(text: str) -> str:
    """Return the last part of a path as typed on any system."""
    return posixpath.basename(plain_path(text))


def safe_name(text: str) -> str:
    """Return a path's last part as a file name that is valid on any operating system.

    The name cannot lead out of the folder that it is stored in.
    """
    name = re.sub(r'[\x00-\x1f<>:"|?*\ud800-\udfff]|^~', "_", last_name(text))
    name = name[-_MAX_NAME_LENGTH:].strip(". ") or "file"
    return f"_{name}" if _WINDOWS_DEVICE.match(name) else name


def unused_name(name: str, taken: Iterable[str]) -> str:
    """Return a file's name as it is, or as "scan (2).txt" and so on if it is taken.

    Case does not count, since some file systems ignore it.
    """
    taken_folded = {each.casefold() for each in taken}
    path, count = PurePosixPath(name), 1
    while name.casefold() in taken_folded:
        count += 1
        name = f"{path.stem} ({count}){path.suffix}"
    return name


@attrs.define
class Uploads:
    """One tab's stored files, in folders of its own under ``root``.

    ``files`` has those that a job may name, by that name. No stored file ever changes, so a copy
    of ``files`` keeps a result's inputs as they were.
    """

    root: Path
    files: dict[str, Path] = attrs.Factory(dict)
    _folders: list[Path] = attrs.Factory(list)
    _stored_bytes: int = 0

    def holds(self, typed: str) -> bool:
        """True if an uploaded file matches the path ``typed`` in a job, or its file name."""
        return plain_path(typed) in self.files or last_name(typed) in self.files

    def store(self, name: str, content: bytes) -> Path:
        """Write an uploaded file to a temporary folder, and return its path.

        The folder is one that holds no file of that name yet. A job can refer to the file only
        after the caller has entered the path in ``self.files``.
        """
        free_folders = (each for each in self._folders if not (each / safe_name(name)).exists())
        return self._write(next(free_folders, None), name, content)

    def put_side_by_side(self, names: Sequence[str]) -> None:
        """Copy the uploaded files with these names into one folder, and use the copies.

        Nothing is done if they already share a folder, or if two have the same file name. A series
        reads its coordinates from the part of the paths that differs, so the temporary folders must
        not differ.
        """
        paths = {name: self.files[name] for name in names if name in self.files}
        is_scattered = len({path.parent for path in paths.values()}) > 1
        names_differ = len({safe_name(name).casefold() for name in paths}) == len(paths)
        if is_scattered and names_differ:
            folder = None
            for name, path in paths.items():
                self.files[name] = self._write(folder, name, path.read_bytes())
                folder = self.files[name].parent

    def _write(self, folder: Path | None, name: str, content: bytes) -> Path:
        """Write an uploaded file into ``folder``, and return its path.

        With None, a new temporary folder is made. The file is refused if it would exceed the
        storage allowed for one browser tab.
        """
        if self._stored_bytes + len(content) > MAX_TAB_BYTES:
            raise InputError(
                f"{last_name(name)} does not fit: a tab holds {MAX_TAB_BYTES // MEGABYTE} MB in "
                "all. Download the job, and open it in a new tab."
            )
        try:
            if folder is None:
                folder = Path(tempfile.mkdtemp(dir=self.root))
                self._folders.append(folder)
            path = folder / safe_name(name)
            path.write_bytes(content)
        except OSError as error:
            raise InputError(
                f"Cannot keep a copy of {last_name(name)}: {error.strerror}. Make room in the "
                "folder for temporary files."
            ) from error
        self._stored_bytes += len(content)
        return path

    def without_folders(self, message: object) -> str:
        """Return a message with each stored file under the name by which the user knows it."""
        return re.sub(rf"{re.escape(str(self.root))}[/\\]\w+[/\\]", "", str(message))

    def remove(self) -> None:
        """Delete all of this tab's files from the disk."""
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)


@attrs.define
class Finder:
    """Gives the dropped file for each path in one job. ``asked`` has those that it gave."""

    files: Mapping[str, Path]
    asked: dict[str, Path] = attrs.Factory(dict)

    def __call__(self, typed: str) -> Path:
        """Return the uploaded file that the path ``typed`` in a job refers to.

        The whole path is matched first, and then the file's name alone. A built-in material's name
        that matches no upload gives a path at which no file exists. Any other missing file raises
        an error, and so do two different paths that lead to the same upload.
        """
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
        for other, other_path in self.asked.items():
            if other_path == path and plain_path(other) != key:
                raise InputError(
                    f"{other} and {typed} have the same name, so a dropped file could be either. "
                    "Drop the job's whole folder as a .zip."
                )
        self.asked[typed] = path
        return path
