"""Stores the files of a drop, and tells what each one is. It needs no form, and may take long."""

import contextlib
import enum
import io
import zipfile
from collections.abc import Sequence
from pathlib import Path

import attrs

from thzstack.app.archive import unpacked
from thzstack.app.uploads import Uploads, last_name, unused_name
from thzstack.errors import InputError
from thzstack.files.formats.detection import read_document
from thzstack.files.formats.saved_json import is_saved_result
from thzstack.files.instrument_files import read_instrument
from thzstack.files.tables import labels, time_axis
from thzstack.files.tables.columns import ColumnChooser
from thzstack.files.tables.frequency_axis import spectrum_axis
from thzstack.files.tables.spectrum_columns import channels_in
from thzstack.files.tables.table import Document, SpectrumError, Table
from thzstack.jobs.job import is_job_file, read_tables

#: So many traces in one drop, or in one file, are taken as a series.
MIN_SERIES = 3


class Kind(enum.Enum):
    """What a dropped file holds."""

    JOB = enum.auto()
    INSTRUMENT = enum.auto()
    TRACES = enum.auto()
    SPECTRUM = enum.auto()  # a measured sweep, or a ratio
    TABLE = enum.auto()  # any other table against frequency, or a saved result
    UNREADABLE = enum.auto()


@attrs.frozen
class DroppedFile:
    """A stored file. Traces come with their ``document``, and the unreadable with a ``problem``."""

    name: str
    path: Path
    kind: Kind
    document: Document | None = None
    problem: str = ""


@attrs.frozen
class Drop:
    """The files of one drop, with any archive unpacked, and why others could not be stored."""

    files: list[DroppedFile]
    problems: list[str]


def read_drop(contents: Sequence[tuple[str, bytes]], uploads: Uploads) -> Drop:
    """Store the files dropped on the page, and return what each holds and any problems.

    ``contents`` has each file's name and bytes, and a .zip is unpacked. The files are not yet
    entered in ``uploads.files``, so no job can refer to them.
    """
    paths: dict[str, Path] = {}
    problems = []
    for given_name, content in contents:
        name = last_name(given_name)
        try:
            members = unpacked(name, content) if _is_archive(content) else [(name, content)]
            for member_name, data in members:
                free_name = unused_name(member_name, paths)
                paths[free_name] = uploads.store(free_name, data)
        except InputError as error:
            problems.append(str(error))
    return Drop([_read_file(name, path) for name, path in paths.items()], problems)


def _read_file(name: str, path: Path) -> DroppedFile:
    """Read and classify the file uploaded as ``name`` and stored at ``path``.

    It is an instrument's calibration, a job, traces, a spectrum, a table, or unreadable. The result
    also holds any tables of data that were read, or the reason why the file is unreadable.
    """
    try:
        if _is_instrument(path):
            return DroppedFile(name, path, Kind.INSTRUMENT)
        if is_saved_result(path):
            return DroppedFile(name, path, Kind.TABLE)
        if is_job_file(path):
            return DroppedFile(name, path, Kind.JOB)
        document = read_document(path)
        if _is_against_frequency(document):
            return DroppedFile(name, path, _kind_of_spectrum(path), document)
    except SpectrumError:
        return DroppedFile(name, path, Kind.SPECTRUM)
    except InputError as error:
        return DroppedFile(name, path, Kind.UNREADABLE, problem=str(error))
    return DroppedFile(name, path, Kind.TRACES, document)


def _kind_of_spectrum(path: Path) -> Kind:
    """Return whether a file against frequency is headed as a measured spectrum, or is a table."""
    for table in read_document(path, as_spectrum=True).tables.values():
        with contextlib.suppress(InputError):
            channels_in(table)
            return Kind.SPECTRUM
    return Kind.TABLE


def _is_archive(content: bytes) -> bool:
    """True for a zip file, but not for a workbook or numpy's arrays, which are zip files too."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return False
    is_numpy = bool(names) and all(name.endswith(".npy") for name in names)
    return content.startswith(b"PK") and "xl/workbook.xml" not in names and not is_numpy


def _is_instrument(path: Path) -> bool:
    """True if a file holds an instrument's calibration, and is not a job.

    A job file may have an ``[instrument]`` table too, but it has other tables beside it.
    """
    if not is_job_file(path):
        return False
    try:
        read_instrument(path)
    except InputError:
        return False
    try:
        tables, _ = read_tables(path)
    except InputError:
        return path.suffix.lower() == ".json"
    return list(tables) == ["instrument"]


def _is_against_frequency(document: Document) -> bool:
    """True if a column of the file is headed as a frequency, and none as a time."""
    if all(map(spectrum_axis, document.tables.values())):
        return True
    axes = [axis for table in document.tables.values() for axis in time_axis.axis_columns(table)]
    ranks = [time_axis.time_rank(axis, None) for axis in axes]
    names_frequency = any(labels.is_frequency(axis.heading) for axis in axes)
    return names_frequency and max(ranks) <= time_axis.TimeRank.UNNAMED


def pair_columns(table: Table) -> dict[str, int | list[int]]:
    """Return the column numbers of the "reference" and the "sample", as their labels tell.

    A trace that is repeated in several columns gets a list of numbers. The dict is empty unless the
    labels identify both traces.
    """
    try:
        reference, sample = ColumnChooser.of(table).pair()
    except InputError:
        return {}
    columns: dict[str, int | list[int]] = {}
    for role, repeats in (("reference", reference), ("sample", sample)):
        numbers = [column.number for column in repeats]
        columns[role] = numbers if len(numbers) > 1 else numbers[0]
    return columns


def holds_pair(document: Document) -> bool:
    """True if the column labels in one of a file's tables identify a reference and a sample."""
    return any(map(pair_columns, document.tables.values()))


def holds_one_trace(document: Document) -> bool:
    """True if a file holds a single trace, or repeats of one."""
    try:
        ColumnChooser.of(document.table(None)).one_trace()
    except InputError:
        return False
    return True


def holds_raster(document: Document) -> bool:
    """True if any column of a file holds a whole array of traces."""
    columns = (column for table in document.tables.values() for column in table.columns)
    return any(column.values.ndim > 1 for column in columns)


def holds_series(document: Document) -> bool:
    """True if a file holds a series of traces in its only table.

    That is a raster scan, or three or more columns of field that are not marked as repeats.
    """
    if len(document.tables) != 1:
        return False
    if holds_raster(document):
        return True
    try:
        fields = ColumnChooser.of(document.table(None)).non_axes
    except InputError:
        return False
    return len(fields) >= MIN_SERIES and not holds_one_trace(document)
