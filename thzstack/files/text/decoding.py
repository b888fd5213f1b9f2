"""Opening a file within the size limit, and decoding it as text."""

import codecs
import contextlib
import gzip
import io
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from thzstack.errors import InputError, MissingFileError, PathLike
from thzstack.files.inputs import record_input
from thzstack.limits import MAX_FILE_BYTES

#: No job or instrument file comes near this size, so a larger one is the wrong file.
MAX_SMALL_FILE_BYTES = 16 << 20
#: A file's format and encoding are told from this many bytes at its start.
HEAD_BYTES = 4096
#: In UTF-16 of mostly ASCII text, more than this fraction of the high bytes is zero.
_UTF16_ZERO_FRACTION = 0.7
#: A code page is told from this many bytes, which cover any header.
_CODE_PAGE_BYTES = 16 * HEAD_BYTES

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# A file does not name its code page. Only the micro sign affects the numbers, so look for "µm".
_MICROMETRE_IN = {"cp850": b"\xe6m", "cp932": b"\x83\xcam", "gbk": b"\xa6\xccm", "cp1253": b"\xecm"}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_text(path: PathLike) -> str:
    """Return the text of a small file in any usual encoding, with lines ending in ``\\n``."""
    with opened(path, MAX_SMALL_FILE_BYTES) as stream:
        return decoded(stream, str(path))[0]


@contextlib.contextmanager
def opened(
    path: PathLike, limit: int = MAX_FILE_BYTES, any_size: Callable[[BinaryIO], bool] | None = None
) -> Iterator[BinaryIO]:
    """Open a file as a binary stream, unpacked if it is gzipped, in a ``with`` block.

    A file that is missing, empty, unreadable, a Git LFS pointer, or over ``limit`` bytes is
    refused. If ``any_size`` is given and returns True for the open file, its size is not limited,
    since it will be read in parts. The file is recorded as an input, so that no output overwrites
    it.
    """
    record_input(path)
    try:
        size = _checked_size(path)
        with Path(path).open("rb") as file:
            if not (any_size and any_size(file)):
                check_size(size, path, limit)
            stream = _gunzipped(file, path, limit) if head(file).startswith(b"\x1f\x8b") else file
            if head(stream).startswith(b"version https://git-lfs"):
                raise InputError(
                    f"{path} is a Git LFS pointer, not the data. Fetch the data with: git lfs pull"
                )
            yield stream
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions, "
            "and close any program that has it open."
        ) from error


def head(stream: BinaryIO) -> bytes:
    """Return the first bytes of a stream, which tell its format, and rewind it."""
    start = stream.read(HEAD_BYTES)
    stream.seek(0)
    return start


def check_size(size: int, source: object, limit: int = MAX_FILE_BYTES) -> None:
    """Raise InputError if a file's ``size`` exceeds ``limit``, both in bytes.

    ``source`` names the file in the message.
    """
    if size > limit:
        raise InputError(
            f"{source} is too large: it holds more than the limit of {limit / 2**20:,.0f} MiB. "
            "Check that it is the right file, or split it."
        )


def decoded(stream: BinaryIO, source: str) -> tuple[str, str]:
    """Return a file's text, with uniform line endings, and the name of its encoding.

    Every line ending becomes a line feed. A binary, damaged or empty file raises InputError, whose
    message calls the file ``source``.
    """
    start = head(stream)
    marked = _marked_encoding(start)
    if _CONTROL.search(start.decode(marked or "latin-1", "replace")):
        raise InputError(
            f"{source} is a binary file of a kind that cannot be read here. Check that it is the "
            "right file, or export it as plain text."
        )
    text, encoding = _decode(stream.read(), marked, source)
    if "\0" in text:
        raise InputError(f"{source} is damaged: its text holds zero bytes. Copy or save it again.")
    # CR CR LF comes of writing CR LF through a stream that adds a CR of its own.
    if "\r\r\n" in text[:HEAD_BYTES]:
        text = text.replace("\r\r\n", "\n")
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    # Joined files carry byte-order marks inside, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\x85", "\n").replace("\u2028", "\n").rstrip("\x1a")
    if not text or text.isspace():
        raise _empty_file_error(source)
    return text, encoding


def _empty_file_error(source: object) -> InputError:
    return InputError(f"{source} is empty. Copy or save it again.")


def _checked_size(path: PathLike) -> int:
    """Return a file's size in bytes. Refuse a path that is missing, empty or no ordinary file."""
    try:
        status = Path(path).stat()
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise MissingFileError(f"There is no file {path}. Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not an ordinary file"
        raise InputError(f"{path} is {kind}. Give the path of a file.")
    if status.st_size == 0:
        raise _empty_file_error(path)
    return status.st_size


def _gunzipped(file: BinaryIO, path: PathLike, limit: int) -> BinaryIO:
    """Return the unpacked content of an open gzip file, as a stream in memory.

    InputError is raised if the file is damaged, or unpacks to more than ``limit`` bytes. ``path``
    names the file in that message.
    """
    content = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=file) as packed:
            while piece := packed.read(1 << 22):
                content.write(piece)
                check_size(content.tell(), path, limit)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path} is a damaged or truncated gzip file ({error}). Copy it again."
        ) from error
    content.seek(0)
    return content


def _marked_encoding(start: bytes) -> str | None:
    """Return the Unicode encoding that a file's first bytes reveal, or None if they do not."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte.
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > _UTF16_ZERO_FRACTION * len(high_bytes) > 0:
            return encoding
    return None


def _decode(content: bytes, marked: str | None, source: str) -> tuple[str, str]:
    """Return the bytes as text, and the name of the encoding that was used.

    ``marked`` is the Unicode encoding that the file's first bytes reveal, and content that is not
    valid in it is refused. If it is None, UTF-8 is tried, and then the likeliest code page.
    ``source`` names the file in messages.
    """
    try:
        return content.decode(marked or "utf-8"), marked or "utf-8"
    except UnicodeDecodeError as error:
        if marked:
            raise InputError(
                f"{source} is damaged or truncated: byte {error.start} is not valid {marked}. "
                "Copy or save it again."
            ) from error
    start = content[:_CODE_PAGE_BYTES]
    pages = [
        page
        for page, unit in _MICROMETRE_IN.items()
        if re.search(rb"(?<![A-Za-z])" + unit + rb"(?![A-Za-z])", start)
    ]
    if re.search(rb"[\x81-\x9f]\\", start):
        pages.append("cp932")  # Half of a Japanese character, which would pass for a backslash.
    # Only a header is likely to need the code page, and plain ASCII decodes far faster.
    cut = start.rfind(b"\n") + 1
    cut = cut if content[cut:].isascii() else len(content)
    for page in (*pages, "cp1252"):
        with contextlib.suppress(UnicodeDecodeError):
            return content[:cut].decode(page) + str(memoryview(content)[cut:], "ascii"), page
    return content.decode("latin-1"), "latin-1"
