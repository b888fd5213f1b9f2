"""A sketch of the stack, with its chain of transfer matrices."""

import contextlib
import math
from collections.abc import Sequence

from nicegui import ui

from thzstack.app.entries import (
    AIR,
    MODEL,
    NUMBER,
    SHEET,
    TABLE,
    UNKNOWN,
    LayerEntry,
    MediumEntry,
    ThicknessEntry,
    by_period,
    split_length,
    value_of,
)
from thzstack.app.session import Session
from thzstack.app.view import widgets
from thzstack.echoes.explanation import Verdict
from thzstack.errors import InputError
from thzstack.units import length


def draw_sketch(session: Session) -> None:
    """Draw a sketch of the stack of layers, and below it its product of transfer matrices.

    The sketch is made from what was typed, so that it stays while a layer is incomplete.
    """
    form, preview = session.form, session.preview
    verdicts = _verdicts_by_layer(form.layers, preview.verdicts)
    reflects = form.geometry != "transmission"
    with widgets.box("stack"):
        _draw_half_space(form.sides["front"], "sync_alt" if reflects else "east")
        for layer in form.layers:
            _draw_layer(layer, form.thickness_of(layer), verdicts.get(layer.identity))
        _draw_half_space(form.sides["back"], None if reflects else "east")
    with widgets.box("chain-line"):
        ui.label("Chain").classes("aside")
        if preview.chain:
            ui.label(preview.chain).classes("chain")
        else:
            ui.label("follows once the entries are complete").classes("aside")


def _verdicts_by_layer(layers: list[LayerEntry], verdicts: Sequence[Verdict]) -> dict[int, Verdict]:
    """Return the verdict on each layer's echo, by the layer's identity.

    ``verdicts`` has one for each slab of the stack. A repeated layer takes its first.
    """
    by_layer: dict[int, Verdict] = {}
    start = 0
    for period, members in by_period(layers):
        identities = [layer.identity for layer in members if not layer.is_sheet]
        repeat = value_of(period.repeat) if period else 1
        if isinstance(repeat, int) and repeat > 0:
            by_layer |= zip(identities, verdicts[start:], strict=False)
            start += repeat * len(identities)
    return by_layer


def _draw_layer(layer: LayerEntry, thickness: ThicknessEntry, verdict: Verdict | None) -> None:
    """Draw one layer of the sketch, with its name, thickness and material.

    ``verdict`` says whether the scan records the layer's echo, and how long a round trip takes. If
    it is None, nothing is said of the echo.
    """
    width = 1 if layer.is_sheet else _relative_width(thickness)
    size = "sheet" if layer.is_sheet else _thickness_words(thickness)
    with widgets.box(f"slab {_css_classes(layer.medium)}").style(f"flex-grow: {width}"):
        ui.label(layer.name).classes("strong")
        ui.label(", ".join(filter(None, [size, _material_words(layer.medium)])))
        if layer.period:
            ui.label(f"in each of {layer.period.repeat} periods")
        if verdict:
            label = ui.label(verdict.verdict).classes("verdict")
            round_trip = f"A round trip takes {verdict.round_trip:.3g} ps."
            label.props["title"] = f"{verdict.verdict}. {round_trip}"


def _draw_half_space(medium: MediumEntry, icon: str | None) -> None:
    """Draw the medium in front of or behind the layers as a box with its material.

    ``icon`` names the arrow that shows the beam in it, and is None for no arrow.
    """
    with widgets.box(f"half-space {_css_classes(medium)}"):
        if icon:
            ui.icon(icon)
        ui.label(_material_words(medium))


def _css_classes(medium: MediumEntry) -> str:
    """Return the CSS classes that style a medium as unknown, known, air or a sheet."""
    if medium.kind == SHEET:
        return "sheet" if medium.text.strip() else "sheet unknown"
    return {UNKNOWN: "unknown", AIR: "air"}.get(medium.kind, "known")


def _relative_width(thickness: ThicknessEntry) -> float:
    """Return a layer's relative width in the sketch: 1 + log10(1 + thickness in um).

    The logarithm keeps a thin film visible beside its substrate. The width is 1 if the typed
    thickness cannot be read.
    """
    with contextlib.suppress(InputError):
        return round(1 + math.log10(1 + abs(length(thickness.length))), 2)
    return 1


def _thickness_words(thickness: ThicknessEntry) -> str:
    """Return a typed thickness with its unit, such as "100 µm", or nothing if it is blank."""
    if not thickness.number.strip():
        return ""
    number, unit = split_length(thickness.length)
    return f"{number} {unit or 'um'}".replace(" um", " µm")


def _material_words(medium: MediumEntry) -> str:
    """Return a medium in a few words, such as "n = 1.95" or "Drude + Lorentz"."""
    text = medium.text.strip()
    if medium.kind == SHEET:
        return f"{text} S" if text else UNKNOWN
    if medium.kind == NUMBER:
        return "a model or table" if text.startswith(("{", "[")) else f"n = {text or '?'}"
    if medium.kind == MODEL:
        return " + ".join(term.model.title() for term in medium.terms) or MODEL
    return text if medium.kind == TABLE else medium.kind
