"""A sketch of the stack, with its chain."""

import contextlib
import math

import attrs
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
    split_length,
)
from thzstack.app.session import Session
from thzstack.app.view import widgets
from thzstack.errors import InputError
from thzstack.units import length


def draw_sketch(session: Session) -> None:
    """It is drawn from what was typed, so that it stays while a layer is incomplete."""
    form, preview = session.form, session.preview
    slabs = [entry for entry in form.layer if entry.medium.kind != SHEET]
    verdicts = dict(zip(slabs, preview.verdicts, strict=False))
    reflects = form.geometry != "transmission"
    with widgets.box("stack"):
        _half_space(form.sides["front"], "sync_alt" if reflects else "east")
        for layer in form.layer:
            slab = form.slab(layer)
            entry = attrs.evolve(layer, thickness=slab.thickness, unit=slab.unit)
            with widgets.box(f"slab {_look(entry.medium)}").style(f"flex-grow: {_width(entry)}"):
                ui.label(entry.name).classes("strong")
                ui.label(", ".join(filter(None, [_thickness(entry), _material(entry.medium)])))
                if verdict := verdicts.get(layer):
                    ui.label(verdict.verdict).classes("verdict").props["title"] = (
                        f"{verdict.verdict}. A round trip takes {verdict.round_trip:.3g} ps."
                    )
        _half_space(form.sides["back"], None if reflects else "east")
    with widgets.box("chain-line"):
        ui.label("Chain").classes("aside")
        ui.label(preview.chain or "follows once the entries are complete").classes(
            "chain" if preview.chain else "aside"
        )


def _half_space(medium: MediumEntry, icon: str | None) -> None:
    with widgets.box(f"half-space {_look(medium)}"):
        if icon:
            ui.icon(icon)
        ui.label(_material(medium))


def _look(medium: MediumEntry) -> str:
    if medium.kind == SHEET:
        return "sheet" if medium.text.strip() else "sheet unknown"
    return {UNKNOWN: "unknown", AIR: "air"}.get(medium.kind, "known")


def _width(entry: LayerEntry) -> float:
    """By the logarithm, so that a film still shows beside its substrate."""
    with contextlib.suppress(InputError):
        if entry.medium.kind != SHEET:
            return round(1 + math.log10(1 + abs(length(entry.length))), 2)
    return 1


def _thickness(entry: LayerEntry) -> str:
    if entry.medium.kind == SHEET:
        return "sheet"
    number, unit = split_length(entry.length)
    return f"{number} {unit or 'um'}".replace(" um", " µm") if entry.thickness.strip() else ""


def _material(medium: MediumEntry) -> str:
    text = medium.text.strip()
    if medium.kind == SHEET:
        return f"{text} S" if text else UNKNOWN
    if medium.kind == NUMBER:
        return "a model or table" if text.startswith(("{", "[")) else f"n = {text or '?'}"
    if medium.kind == MODEL:
        return " + ".join(term["model"].title() for term in medium.terms) or MODEL
    return text if medium.kind == TABLE else medium.kind
