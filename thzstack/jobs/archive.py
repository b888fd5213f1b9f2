"""A .zip of job files and of the files that they name, as the page saves it."""

import zipfile
from pathlib import Path

from thzstack.errors import InputError
from thzstack.files.atomic import refusing_failure
from thzstack.files.tables.numbered_names import natural_key
from thzstack.files.text.decoding import check_size, opened


def is_job_archive(path: Path) -> bool:
    """True if a file is a zip archive with a job file in it."""
    try:
        if not path.is_file():
            return False
        with zipfile.ZipFile(path) as archive:
            return any(_is_job_name(Path(name)) for name in archive.namelist())
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False  # The reader of traces says what is wrong with it.


def unpack_archive(path: Path, folder: Path) -> list[Path]:
    """Unpack an archive into a folder, and return the TOML files in it, in order of their names."""
    with opened(path) as stream, zipfile.ZipFile(stream) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), path)
        with refusing_failure(f"a temporary copy of {path}"):
            try:
                archive.extractall(folder)  # It keeps every member inside the folder.
            except OSError:
                raise
            except Exception as error:
                raise InputError(
                    f"{path} is a damaged, locked or unusual archive ({error}). Save it again, "
                    "or unpack it and give its job file."
                ) from error
    jobs = (file for file in folder.rglob("*") if file.is_file() and _is_job_name(file))
    return sorted(jobs, key=lambda job: natural_key(str(job)))


def _is_job_name(path: Path) -> bool:
    """True for the name of a TOML file, unless it is the hidden copy that macOS adds."""
    return path.suffix.lower() == ".toml" and not path.name.startswith(".")
