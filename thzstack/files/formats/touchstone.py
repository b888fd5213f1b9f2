"""A network analyser's Touchstone file, parsed by scikit-rf.

Only its ``Touchstone`` class is used, on text. Its ``Network`` would first try to unpickle a file,
which can run code.
"""

import io
import itertools
import math
import re

import numpy as np

from thzstack.errors import InputError, optional_module
from thzstack.files.tables.table import Column, Table
from thzstack.files.text.header import metadata_in

TOUCHSTONE = "Touchstone"
#: The line of options, such as "# GHz S RI R 50", or the first keyword of version 2.
_SIGNATURE = re.compile(r"(?im)^[ \t]*(#[ \t]*[kmg]?hz\s+[syzgh]\s+(ri|ma|db)\b|\[version\] 2)")
_SUFFIX = re.compile(r"(?i)\.s(\d)p(\.gz)?$")
#: The line of options comes within this many characters, even after long comments.
_HEAD_CHARACTERS = 100_000
#: Names such as S21 have one digit for each port.
_MAX_PORTS = 9


def is_touchstone(text: str, source: str) -> bool:
    """True if a file's text starts as Touchstone does, or its name ``source`` ends as in .s2p."""
    return bool(_SIGNATURE.search(text, 0, _HEAD_CHARACTERS) or _SUFFIX.search(source))


def touchstone_table(text: str, source: str) -> Table:
    """Return a Touchstone file's frequencies, and a complex column for each S parameter."""
    parser = optional_module("skrf.io.touchstone", "touchstone", f"Reading {source}")
    # The parser warns of odd impedances in a simulator's comments, which are not needed here.
    stream = io.StringIO(re.sub(r"(?m)^[ \t]*!.*", "!", text))
    try:
        with np.errstate(all="ignore"):
            stream.name = f"network.s{_port_count(text, source)}p"
            frequency, matrices = parser.Touchstone(stream).get_sparameter_arrays()
    except Exception as error:
        raise InputError(
            f"{source} is a damaged or truncated Touchstone file ({error}). Export it again."
        ) from error
    columns = [Column(1, "Frequency (Hz)", frequency)]
    ports = range(min(matrices.shape[-1], _MAX_PORTS))
    for into, out_of in itertools.product(ports, ports):
        label = f"S{out_of + 1}{into + 1}"
        columns.append(Column(len(columns) + 1, label, matrices[:, out_of, into]))
    comments = re.findall(r"(?m)^!.*", text[:_HEAD_CHARACTERS])
    return Table(source, columns, metadata_in(comments))


def _port_count(text: str, source: str) -> int:
    """Return a file's number of ports, from its name or else from its first frequency's lines.

    Those hold the frequency and two numbers for each pair of ports, so only the first has an odd
    count. Version 2 states the number itself.
    """
    if suffix := _SUFFIX.search(source):
        return int(suffix[1])
    rows = re.findall(r"(?m)^[ \t]*[-+.\d][^!\n]*", text[:_HEAD_CHARACTERS])
    first, *later = (len(row.split()) for row in rows)
    numbers = first + sum(itertools.takewhile(lambda count: count % 2 == 0, later))
    return max(math.isqrt(numbers // 2), 1)
