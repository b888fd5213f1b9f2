"""MATLAB's .mat files up to version 7. Version 7.3 is HDF5."""

import io
import math
import struct
import zlib
from typing import Any, BinaryIO

from thzstack.files.text.decoding import check_size
from thzstack.limits import MAX_FILE_BYTES

_HEADER_BYTES = 128
# The codes of the MAT-file format: first for the types of data elements, then for arrays' classes.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT = 1, 2
_CHARACTERS, _NUMERIC = 4, range(6, 16)
_COMPLEX_FLAG = 0x800


def read_mat(stream: BinaryIO, source: str) -> dict[str, Any]:
    """Return the variables of a MATLAB .mat file by name, with structs as dicts.

    Objects, functions and sparse matrices are left unread. ``source`` names the file in errors.
    """
    from scipy.io import loadmat

    content = stream.read()
    order = "<" if content[126:_HEADER_BYTES] == b"IM" else ">"
    matrices: dict[bytes, bytes] = {}
    size = _HEADER_BYTES
    for kind, body in _data_elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(body, MAX_FILE_BYTES + 1 - size)
            check_size(size + len(unpacked), source)
            if not unpacker.eof:
                raise ValueError("a variable is cut short")
            ((kind, body),) = _data_elements(memoryview(unpacked), order)
        if kind != _MATRIX:
            raise ValueError("a variable has no known type")
        if (matrix := _checked_matrix(body, order)) != _placeholder(order):
            # Of two variables with one name scipy also keeps the later, but with a warning.
            matrices[_variable_name(body, order)] = matrix
            size += len(matrix)
    # The eight bytes before the version point at MATLAB's objects, which are left out.
    header = content[:116] + bytes(8) + content[124:_HEADER_BYTES]
    variables = loadmat(io.BytesIO(b"".join([header, *matrices.values()])), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _variable_name(body: memoryview, order: str) -> bytes:
    """Return a variable's name from the bytes of its matrix in a .mat file.

    The name follows the flags and the shape. ``order`` is the byte order, < or >.
    """
    parts = _data_elements(body, order)
    return bytes(parts[2][1]) if parts else b""


def _data_elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """Split bytes of a .mat file into data elements, and return each one's type and bytes.

    ``order`` is the byte order, < or >.
    """
    elements, offset = [], 0
    while offset < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, offset)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            kind, size, start, stop = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
        else:
            start, stop = offset + 8, offset + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(stop, len(data)):
            raise ValueError("a variable is cut short")
        elements.append((kind, data[start : start + size]))
        offset = stop
    return elements


def _encoded_element(kind: int, body: bytes | memoryview, order: str) -> bytes:
    """Return the bytes of a data element: its tag, its body, and padding to eight bytes."""
    return struct.pack(f"{order}II", kind, len(body)) + body + bytes(-len(body) % 8)


def _checked_matrix(body: memoryview, order: str) -> bytes:
    """Check the bytes of a matrix in a .mat file, and return them as a data element for scipy.

    Parts that do not fit together raise ``ValueError``, since scipy crashes the process on a wrong
    tag. An object or a sparse matrix becomes a placeholder. ``order`` is the byte order, < or >.
    """
    parts = _data_elements(body, order)
    if not parts:
        return _encoded_element(_MATRIX, b"", order)
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind = flags & 0xFF
    if kind not in (_CELL, _STRUCT, _CHARACTERS, *_NUMERIC):
        return _placeholder(order)
    count = math.prod(size for (size,) in struct.iter_unpack(f"{order}I", parts[1][1]))
    if kind == _STRUCT:
        (name_length,) = struct.unpack(f"{order}I", parts[3][1])
        plain, nested = 5, count * (len(parts[4][1]) // name_length)
    elif kind == _CELL:
        plain, nested = 3, count
    else:
        plain, nested = 4 + bool(flags & _COMPLEX_FLAG), 0
    kinds = [part_type for part_type, _ in parts]
    if (
        count > len(body)
        or len(parts[0][1]) != 8
        or len(parts[1][1]) < 8
        or len(parts) != plain + nested
        or not _PLAIN_TYPES.issuperset(kinds[:plain])
        or not {_MATRIX}.issuperset(kinds[plain:])
    ):
        raise ValueError("a variable's parts do not fit together")
    pieces = [_encoded_element(part_type, data, order) for part_type, data in parts[:plain]]
    pieces += [_checked_matrix(data, order) for _, data in parts[plain:]]
    return _encoded_element(_MATRIX, b"".join(pieces), order)


def _placeholder(order: str) -> bytes:
    """Return an empty, unnamed matrix of doubles, to stand for an object or a sparse matrix."""
    parts = ((6, struct.pack(f"{order}II", 6, 0)), (5, bytes(8)), (1, b""), (9, b""))
    return _encoded_element(
        _MATRIX, b"".join(_encoded_element(*part, order) for part in parts), order
    )
