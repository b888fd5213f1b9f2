"""Tables for notebooks, and text that any console can print."""

import html
import sys
import unicodedata
from collections.abc import Iterable, Sequence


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
