"""numpy's .npy and .npz, without pickles."""

import io
import math
import re
import zipfile
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from thzstack.errors import InputError
from thzstack.files.text.decoding import HEAD_BYTES, check_size

#: The magic string, the version and the header's length take at most this many bytes.
_PREAMBLE_BYTES = 12


def read_npy(stream: IO[bytes], source: str) -> NDArray[Any]:
    """Return the array in a .npy file, and refuse one that is pickled or too large.

    ``source`` is the file's name, for error messages.
    """
    stream = _without_python_2_integers(stream)
    npy = np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{source} holds pickled Python objects, which could run code and are never loaded. "
            "Save plain arrays of numbers."
        )
    check_size(math.prod(shape) * max(dtype.itemsize, 1), source)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, source: str) -> dict[str, NDArray[Any]]:
    """Return the arrays of a .npz file by name.

    ``source`` is the file's name, for error messages.
    """
    arrays = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = read_npy(member, source)
    return arrays


def _without_python_2_integers(stream: IO[bytes]) -> IO[bytes]:
    """Return a .npy stream with a shape like ``(200L, 2L)`` in its header respelt without the L.

    Python 2 wrote those, and numpy reads them only with a warning.
    """
    preamble, header = stream.read(_PREAMBLE_BYTES), stream.readline(HEAD_BYTES)
    modern, changes = re.subn(rb"(?<=\d)L(?=[,)])", b" ", header)
    if changes:
        return io.BytesIO(preamble + modern + stream.read())
    stream.seek(0)
    return stream
