"""Values rounded to their errors, tables, and text that any console can print."""

import html
import math
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

# Numbers whose leading digit is at one of these powers of ten are written without an exponent.
_PLAIN_POWERS = range(-5, 6)
# A value is not written to more digits than these. An error below them is that of arithmetic.
_MOST_DIGITS = 10


def rounded_to_error(value: float, error: float) -> tuple[str, str]:
    """Return a value and its error as text, both rounded at the error's second significant digit.

    Very large and very small numbers share one exponent, and ``float`` reads either text. An error
    that is zero, infinite or NaN says nothing of the digits, so the value keeps up to six.

    >>> from thzstack.display import rounded_to_error
    >>> rounded_to_error(1.76576, 0.0321), rounded_to_error(6.7e-29, 0.042)
    (('1.766', '0.032'), ('0.000', '0.042'))
    >>> rounded_to_error(2.3456e17, 4.1e15)
    ('2.346e17', '0.041e17')
    """
    value, error = float(value) + 0.0, abs(float(error))  # adding zero takes the sign off -0.0
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}", f"{error:.2g}"
    # Decimal numbers keep their trailing zeros, and round without binary artefacts.
    rounded_error = Decimal(f"{error:.1e}")
    last_power = rounded_error.adjusted() - 1
    if value and Decimal(value).adjusted() - last_power >= _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g}", f"{error:.1e}"
    rounded_value = Decimal(value).quantize(Decimal(f"1e{last_power}"))
    rounded_value = rounded_value or abs(rounded_value)
    power = max(abs(rounded_value), rounded_error).adjusted()
    if power in _PLAIN_POWERS:
        return f"{rounded_value:f}", f"{rounded_error:f}"
    return f"{rounded_value.scaleb(-power):f}e{power}", f"{rounded_error.scaleb(-power):f}e{power}"


def with_error(value: float, error: float, unit: str = "", *, signed: bool = False) -> str:
    """Return a value with its error and unit as text, such as "1.766 ± 0.032 um".

    Both are rounded at the error's second significant digit. With ``signed``, a value that is not
    negative has a plus sign.
    """
    value_text, error_text = rounded_to_error(value, error)
    sign = "+" if signed and not value_text.startswith("-") else ""
    return f"{sign}{value_text} ± {error_text} {unit}".rstrip()


def text_table(rows: Iterable[Sequence[str]], alignments: str = "") -> str:
    """Return rows of text as lines whose columns are aligned.

    ``alignments`` has "<" or ">" for each of the first columns. The others are aligned left.
    """
    columns = list(zip(*rows, strict=True))
    padded_columns = [
        [f"{cell:{alignment}{max(map(len, column))}}" for cell in column]
        for column, alignment in zip(columns, alignments.ljust(len(columns), "<"), strict=False)
    ]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded_columns, strict=True))


def printable(text: str) -> str:
    """Return the text with each character that standard output cannot encode spelt out.

    Redirected output on Windows is in a code page such as cp1252. There χ² becomes chi², and a
    character that is no Greek letter becomes a question mark.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(character: str) -> str:
        """Return the character, or a substitute if standard output cannot encode it.

        The substitute is a Greek letter's name, or a question mark for any other character.
        """
        if character.encode(encoding, "ignore"):
            return character
        name = unicodedata.name(character, "")
        return name.split()[-1].lower() if name.startswith("GREEK") else "?"

    return "".join(map(spelt, text))


def html_table(
    caption: str,
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    remarks: Iterable[str] = (),
) -> str:
    """Return the HTML of a table, under a caption and over a list of remarks.

    All text is escaped.
    """

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    table = f"<table><thead><tr>{tagged('th', headings)}</tr></thead><tbody>{body}</tbody></table>"
    listed = tagged("li", remarks)
    # These classes keep a $ in a name from being set as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", [caption])}{table}'
        f"{listed and f'<ul>{listed}</ul>'}</div>"
    )


def remarks_of(warnings: Iterable[str], notes: Iterable[str] = ()) -> list[str]:
    """Return the warnings and the notes as lines of text, each marked as what it is."""
    return [*(f"Warning: {text}" for text in warnings), *(f"Note: {text}" for text in notes)]
