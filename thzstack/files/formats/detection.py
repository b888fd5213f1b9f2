"""Tells a file's format by its content, and hands it to that format's reader."""

import contextlib
import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np

from thzstack import limits
from thzstack.errors import InputError, PathLike
from thzstack.files.formats import hdf5
from thzstack.files.formats.dotthz import dotthz_tables
from thzstack.files.formats.excel import read_workbook
from thzstack.files.formats.hdf5_store import stamp_of
from thzstack.files.formats.matlab_arrays import read_mat
from thzstack.files.formats.named_arrays import tables_of_arrays
from thzstack.files.formats.numpy_arrays import read_npy, read_npz
from thzstack.files.formats.teraview import teraview_tables
from thzstack.files.formats.touchstone import TOUCHSTONE, is_touchstone, touchstone_table
from thzstack.files.tables.table import Document, LargeArrayError, Table, spectrum_error
from thzstack.files.text.cells import table_of_text
from thzstack.files.text.complex_cells import has_complex_cells, table_with_complex_cells
from thzstack.files.text.decoding import check_size, decoded, head, opened

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
Outcome = TypeVar("Outcome")


def with_large_arrays(path: PathLike, use: Callable[[Document], Outcome]) -> Outcome:
    """Read a file's tables, and return what ``use`` returns for them.

    The file is loaded whole if it can be. If it or one of its arrays is too large, ``use`` gets
    tables whose large arrays stay on disk, and so may be called a second time.
    """
    if not _is_over_limit(path):
        with contextlib.suppress(LargeArrayError):
            return use(read_document(path))
    return use(read_document(path, on_disk=True))


def read_document(path: PathLike, *, on_disk: bool = False, as_spectrum: bool = False) -> Document:
    """Return all the tables in a file of any format, which is told by its content.

    With ``on_disk``, large arrays in HDF5 are not loaded but given as ``DiskArray``s. Only with
    ``as_spectrum`` may a column be complex.
    """
    source = str(path)
    with opened(path, any_size=_is_hdf5) as stream:
        start = head(stream)
        if _is_hdf5(stream):
            reader = hdf5.Reader(source)
            if not isinstance(stream, io.BytesIO):
                file = Path(path).resolve(), stamp_of(stream)
                reader = hdf5.Reader(source, file, _is_over_limit(path), on_disk)
            with _refusing_damage(source, "HDF5"):
                return _hdf5_document(
                    stream, reader, as_spectrum=as_spectrum, is_matlab=start.startswith(b"MATLAB")
                )
        if start.startswith(b"MATLAB 5.0"):
            with _refusing_damage(source, "MATLAB"):
                arrays = read_mat(stream, source)
                tables = tables_of_arrays(arrays, source, with_complex=as_spectrum)
                return Document(source, "MATLAB", tables)
        if start.startswith(b"\x93NUMPY"):
            with _refusing_damage(source, "numpy"):
                arrays = {"": read_npy(stream, source)}
                tables = tables_of_arrays(arrays, source, with_complex=as_spectrum)
                return Document(source, "numpy", tables)
        if start.startswith(b"PK\x03\x04"):
            with _refusing_damage(source, ".xlsx or .npz"):
                return _zip_document(stream, source, as_spectrum=as_spectrum)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                f"{source} is an old or password-protected Office file. Save it as .xlsx or CSV."
            )
        text, encoding = decoded(stream, source)
    table, kind = _text_table(text, source, as_spectrum=as_spectrum)
    return Document(source, kind, {"": table}, encoding)


def _text_table(text: str, source: str, *, as_spectrum: bool) -> tuple[Table, str]:
    """Return the table in a file's text, and the name of its format.

    Unless it is read ``as_spectrum``, Touchstone and a table of complex numbers are refused.
    """
    if is_touchstone(text, source):
        if not as_spectrum:
            raise spectrum_error(source, "it is a network analyser's Touchstone file")
        return touchstone_table(text, source), TOUCHSTONE
    is_complex = has_complex_cells(text)
    parse = table_with_complex_cells if is_complex and as_spectrum else table_of_text
    try:
        table, dialect = parse(text, source)
    except InputError:
        if is_complex and not as_spectrum:
            raise spectrum_error(source, "its numbers are complex") from None
        raise
    return table, f"text, {dialect}"


def _is_hdf5(stream: BinaryIO) -> bool:
    """True if a stream holds the HDF5 signature, at its start or after a user block.

    A user block has 512 bytes times any power of two.
    """
    offset = stream.seek(0)
    while (start := stream.read(len(_HDF5_SIGNATURE))) and start != _HDF5_SIGNATURE:
        offset = stream.seek(2 * offset or 512)
    stream.seek(0)
    return bool(start)


def _is_over_limit(path: PathLike) -> bool:
    """True if a file is too large to be loaded whole."""
    with contextlib.suppress(OSError, ValueError):  # The reader says what is wrong with the path.
        return Path(path).stat().st_size > limits.MAX_FILE_BYTES
    return False


@contextlib.contextmanager
def _refusing_damage(source: str, kind: str) -> Iterator[None]:
    """Turn a parser's error within the block into an InputError about a damaged file.

    The message gives ``source`` as the file's name and ``kind`` as its format. Numpy's
    floating-point warnings are silenced in the block.
    """
    try:
        # Numbers that overflow become infinite, and are refused later by their place in the file.
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} is a damaged or truncated {kind} file ({error}). Copy or export it again."
        ) from error


def _hdf5_document(
    stream: BinaryIO, reader: hdf5.Reader, *, as_spectrum: bool, is_matlab: bool
) -> Document:
    """Return the tables of an HDF5 file: TeraView's, dotTHz's, or any named arrays.

    ``reader`` loads the datasets and knows the file's name. ``is_matlab`` says that the file is a
    MATLAB .mat file in HDF5 format. ``as_spectrum`` admits complex arrays.
    """
    import h5py

    if reader.file and reader.is_large:
        hdf5.check_heaps_once(*reader.file)
    else:
        hdf5.check_heaps(stream)
    with h5py.File(stream, "r") as file:
        (groups, datasets), source = hdf5.groups_and_datasets(file), reader.source
        if tables := teraview_tables(file, reader):
            return Document(source, "TeraView", tables)
        if tables := dotthz_tables(groups, reader):
            return Document(source, "dotTHz", tables)
        if as_spectrum:
            groups, datasets = hdf5.groups_and_datasets(file, with_complex=True)
        arrays, notes = hdf5.named_variables(groups, datasets, reader, is_matlab=is_matlab)
    kind = "MATLAB" if is_matlab else "HDF5"
    tables = tables_of_arrays(arrays, source, notes, with_complex=as_spectrum)
    return Document(source, kind, tables)


def _zip_document(stream: BinaryIO, source: str, *, as_spectrum: bool) -> Document:
    """Return the tables of a zip archive, which must be an Excel workbook or numpy's .npz."""
    with zipfile.ZipFile(stream) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), source)
        if "xl/workbook.xml" in archive.namelist():
            return Document(source, "Excel", read_workbook(stream, source))
        if arrays := read_npz(archive, source):
            tables = tables_of_arrays(arrays, source, with_complex=as_spectrum)
            return Document(source, "numpy", tables)
    raise InputError(
        f"{source} is a zip archive, but neither .xlsx nor .npz. Unpack it, or save it as CSV."
    )
