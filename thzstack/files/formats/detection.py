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
from thzstack.files.tables.table import Document, LargeArrayError
from thzstack.files.text.cells import table_of_text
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


def read_document(path: PathLike, *, on_disk: bool = False) -> Document:
    """Return all the tables in a file of any format, which is told by its content.

    With ``on_disk``, large arrays in HDF5 are not loaded but given as ``DiskArray``s.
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
                return _hdf5_document(stream, reader, is_matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB 5.0"):
            with _refusing_damage(source, "MATLAB"):
                arrays = read_mat(stream, source)
                return Document(source, "MATLAB", tables_of_arrays(arrays, source))
        if start.startswith(b"\x93NUMPY"):
            with _refusing_damage(source, "numpy"):
                arrays = {"": read_npy(stream, source)}
                return Document(source, "numpy", tables_of_arrays(arrays, source))
        if start.startswith(b"PK\x03\x04"):
            with _refusing_damage(source, ".xlsx or .npz"):
                return _zip_document(stream, source)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(
                f"{source} is an old or password-protected Office file. Save it as .xlsx or CSV."
            )
        text, encoding = decoded(stream, source)
    table, dialect = table_of_text(text, source)
    return Document(source, f"text, {dialect}", {"": table}, encoding)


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


def _hdf5_document(stream: BinaryIO, reader: hdf5.Reader, *, is_matlab: bool) -> Document:
    """Return the tables of an HDF5 file: TeraView's, dotTHz's, or any named arrays.

    ``reader`` loads the datasets and knows the file's name. ``is_matlab`` says that the file is a
    MATLAB .mat file in HDF5 format.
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
        arrays, notes = hdf5.named_variables(groups, datasets, reader, is_matlab=is_matlab)
    kind = "MATLAB" if is_matlab else "HDF5"
    return Document(source, kind, tables_of_arrays(arrays, source, notes))


def _zip_document(stream: BinaryIO, source: str) -> Document:
    """Return the tables of a zip archive, which must be an Excel workbook or numpy's .npz."""
    with zipfile.ZipFile(stream) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), source)
        if "xl/workbook.xml" in archive.namelist():
            return Document(source, "Excel", read_workbook(stream, source))
        if arrays := read_npz(archive, source):
            return Document(source, "numpy", tables_of_arrays(arrays, source))
    raise InputError(
        f"{source} is a zip archive, but neither .xlsx nor .npz. Unpack it, or save it as CSV."
    )
