"""Tables for notebooks."""

import html
from collections.abc import Iterable, Sequence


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
