"""A table with cells such as (0.5+0.2j) or 0.5-0.2i, as numpy, pandas and MATLAB write them."""

import re

import attrs
import numpy as np

from thzstack.errors import InputError
from thzstack.files.tables.table import Table
from thzstack.files.text.cells import table_of_text
from thzstack.files.text.dialect import Dialect

_DIGITS = r"(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
_COMPLEX = re.compile(rf"(?<![\w.])\(?([-+]?{_DIGITS}) ?\+?([-+]) ?({_DIGITS})[ij]\b\)?")
#: Complex cells are sought in this many characters from the middle of the text, for speed.
_SEARCHED_CHARACTERS = 2000


def has_complex_cells(text: str) -> bool:
    """True if the rows in the middle of a file's text hold complex numbers."""
    middle = len(text) // 2
    return len(_COMPLEX.findall(text, middle, middle + _SEARCHED_CHARACTERS)) > 1


def table_with_complex_cells(text: str, source: str) -> tuple[Table, Dialect]:
    """Return the table in a file's text, with its complex columns, and its dialect.

    The text is read twice: with each complex cell's real part, and with its imaginary part. A
    column that comes out the same both times is real.
    """
    text += "\n"  # Without its closing letter, the last cell might seem cut off.
    table, dialect = table_of_text(_COMPLEX.sub(r"\1", text), source)
    imaginary, _ = table_of_text(_COMPLEX.sub(r"\2\3", text), source)
    columns = []
    for real, other in zip(table.columns, imaginary.columns, strict=False):
        if real.values.shape != other.values.shape:
            raise InputError(
                f"{source} has complex numbers in rows that differ in form. Save the real and the "
                "imaginary part as a column each."
            )
        is_plain = np.array_equal(real.values, other.values, equal_nan=True)
        is_complex = not is_plain and np.nan_to_num(other.values).any()
        values = real.values + 1j * other.values if is_complex else real.values
        columns.append(attrs.evolve(real, values=values))
    return attrs.evolve(table, columns=columns), dialect
