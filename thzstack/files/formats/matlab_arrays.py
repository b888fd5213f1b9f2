"""MATLAB's .mat files up to version 7. Version 7.3 is HDF5."""

import io
import math
import struct
import zlib
from typing import Any, BinaryIO

from thzstack.files.text.decoding import check_size
from thzstack.limits import MAX_FILE_BYTES

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT = 1, 2
_CHARACTERS, _NUMERIC = 4, range(6, 16)
_COMPLEX_FLAG = 0x800


def read_mat(stream: BinaryIO, source: str) -> dict[str, Any]:
    """The file's variables, with structs as dicts. Objects and functions are left unread."""
    from scipy.io import loadmat

    content = stream.read()
    order = "<" if content[126:_HEADER_BYTES] == b"IM" else ">"
    matrices: dict[bytes, bytes] = {}
    size = _HEADER_BYTES
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(body, MAX_FILE_BYTES + 1 - size)
            check_size(size + len(unpacked), source)
            if not unpacker.eof:
                raise ValueError("a variable is cut short")
            ((kind, body),) = _elements(memoryview(unpacked), order)
        if kind != _MATRIX:
            raise ValueError("a variable has no known type")
        if (matrix := _plain_matrix(body, order)) != _placeholder(order):
            # Of two variables with one name scipy also keeps the later, but with a warning.
            matrices[_variable_name(body, order)] = matrix
            size += len(matrix)
    # The eight bytes before the version point at MATLAB's objects, which are left out.
    header = content[:116] + bytes(8) + content[124:_HEADER_BYTES]
    variables = loadmat(io.BytesIO(b"".join([header, *matrices.values()])), simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _variable_name(body: memoryview, order: str) -> bytes:
    """A matrix's name, which follows its flags and its shape."""
    parts = _elements(body, order)
    return bytes(parts[2][1]) if parts else b""


def _elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The type and the bytes of each data element in ``data``."""
    elements, at = [], 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            kind, size, start, stop = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, stop = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(stop, len(data)):
            raise ValueError("a variable is cut short")
        elements.append((kind, data[start : start + size]))
        at = stop
    return elements


def _element(kind: int, body: bytes | memoryview, order: str) -> bytes:
    return struct.pack(f"{order}II", kind, len(body)) + body + bytes(-len(body) % 8)


def _plain_matrix(body: memoryview, order: str) -> bytes:
    """The matrix with its structure checked, since scipy crashes the process on a wrong tag."""
    parts = _elements(body, order)
    if not parts:
        return _element(_MATRIX, b"", order)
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
    pieces = [_element(part_type, data, order) for part_type, data in parts[:plain]]
    pieces += [_plain_matrix(data, order) for _, data in parts[plain:]]
    return _element(_MATRIX, b"".join(pieces), order)


def _placeholder(order: str) -> bytes:
    """An empty, unnamed matrix of doubles, in the place of an object or a sparse matrix."""
    parts = ((6, struct.pack(f"{order}II", 6, 0)), (5, bytes(8)), (1, b""), (9, b""))
    return _element(_MATRIX, b"".join(_element(*part, order) for part in parts), order)
