"""The table of layers."""

import copy
import functools
from typing import Any

from nicegui import ui

from thzstack.app.entries import (
    AIR,
    GRADED,
    MODEL,
    NUMBER,
    SHEET,
    TABLE,
    UNKNOWN,
    LayerEntry,
    MediumEntry,
)
from thzstack.app.session import Session
from thzstack.app.toml_text import inline
from thzstack.app.view import widgets
from thzstack.errors import InputError
from thzstack.sample.named import material_names
from thzstack.sample.published import CRYSTALS

_KINDS = [(UNKNOWN, "Unknown"), (NUMBER, "Known index"), (TABLE, "Table"), (MODEL, "Model")]
_ECHOES = [(None, "As recorded"), (True, "All (T)"), (False, "None (M)")]
#: The label of a medium's field, and what a blank one stands for or might hold.
_FIELDS = {
    UNKNOWN: ("In place of", "air"),
    NUMBER: ("Index", "n + kj"),
    SHEET: ("Siemens", "unknown"),
} | dict.fromkeys(CRYSTALS, ("Axis", "normal, or °"))
_EMPTY_BEAM = (
    "With no unknown, the reference is the empty beam. If it held a substrate or a cell, list that "
    "under Front, back and reference."
)
_PROFILE = {
    "surface": ("Surface's index", "unknown"),
    "bulk": ("Bulk's index", "or a name"),
    "depth": ("Depth (µm)", ""),
}


class LayersPanel:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._body = widgets.box("column-of")
        self._problems = widgets.box("column-of")
        self._unfolded: set[LayerEntry] = set()
        self._has_surroundings = False

    def build(self) -> None:
        form = self._session.form
        is_plain = form.reference_layer is None and all(x.kind == AIR for x in form.sides.values())
        self._has_surroundings |= not is_plain
        with self._body.clear():
            if self._has_surroundings:
                self._side("front")
            self._rows(form.layer, "layer")
            if self._has_surroundings:
                self._side("back")
            with widgets.box("line spread"):
                widgets.button("Add layer", lambda: self._add(form.layer), "add")
                if self._has_surroundings:
                    is_own = form.reference_layer is not None
                    widgets.tick("The reference has other layers", is_own, self._own_reference)
                else:
                    widgets.button("Front, back and reference…", self._unfold_surroundings)
            if (layers := form.reference_layer) is not None:
                ui.label("In the reference scan").classes("aside")
                self._rows(layers, "reference-layer")
                with widgets.box("line"):
                    widgets.button("Add reference layer", lambda: self._add(layers), "add")

    def show(self) -> None:
        with self._problems.clear():
            # A field that is still blank is no mistake.
            try:
                self._session.form.stack()
                kind = "problem"
            except InputError:
                kind = "hint"
            widgets.tell(self._session, self._session.preview.stack_problems, kind)
            form = self._session.form
            kinds = {medium.kind for medium in form.media}
            is_through = form.geometry == "transmission" and form.reference_layer is None
            if is_through and form.layer[1:] and kinds.isdisjoint((UNKNOWN, GRADED, SHEET)):
                widgets.message(_EMPTY_BEAM, "note")

    def _side(self, side: str) -> None:
        with widgets.box(f"layer-row side {side}"):
            ui.label("In front" if side == "front" else "Behind").classes("side-name")
            kinds = _KINDS[1:] if side == "front" else [*_KINDS, (GRADED, "Graded")]
            medium = self._session.form.sides[side]
            self._medium(medium, kinds)
        self._parts(medium)

    def _rows(self, entries: list[LayerEntry], kind: str) -> None:
        form = self._session.form
        for entry in entries:
            with widgets.box(f"layer-row {kind}"):
                widgets.field("Name", entry.name, functools.partial(self._rename, entry))
                if entry.medium.kind == SHEET:
                    ui.label("no thickness").classes("no-thickness")
                elif form.slab(entry) is not entry:
                    ui.label("each sample's own").classes("no-thickness")
                else:
                    widgets.thickness(self._session, entry)
                kinds = [*_KINDS, (GRADED, "Graded"), (SHEET, "Conducting sheet")]
                self._medium(entry.medium, kinds)
                icon = "expand_less" if entry in self._unfolded else "expand_more"
                widgets.icon_button("More", icon, functools.partial(self._fold, entry))
                remove = functools.partial(self._move, entries, entry, None)
                widgets.icon_button("Remove layer", "close", remove)
            self._parts(entry.medium)
            if entry.rest:
                with widgets.box("line details"):
                    ui.label(f"From the job: {inline(entry.rest)}").classes("aside")
                    widgets.button("Remove", functools.partial(self._remove_rest, entry))
            if entry in self._unfolded:
                self._details(entries, entry)

    def _rename(self, entry: LayerEntry, name: str) -> None:
        self._session.form.rename(entry, name)
        self._session.edited.set()

    def _parts(self, medium: MediumEntry) -> None:
        """Below its row: a graded medium's profile, and the terms of a model."""
        profile, setter = medium.profile, self._session.setter
        if medium.kind == GRADED:
            with widgets.box("line details"):
                for key, (label, blank) in _PROFILE.items():
                    if key != "surface" or not medium.terms:
                        widgets.field(label, profile[key], setter(profile, key), blank)
                faces = [("", "Front"), ("back", "Back")]
                widgets.menu("Excited face", faces, profile["face"], setter(profile, "face"))
        if medium.kind in (MODEL, GRADED):

            def change(terms: list[dict[str, str]]) -> None:
                medium.terms = terms
                self._free_blanks(medium)
                self._rebuild()

            with widgets.box("line details terms"):
                ui.label("Terms" if medium.kind == MODEL else "Surface's terms").classes("aside")
                widgets.terms(
                    [term["model"] for term in medium.terms],
                    lambda name: change([*medium.terms, {"model": name}]),
                    lambda at: change(medium.terms[:at] + medium.terms[at + 1 :]),
                )

    def _free_blanks(self, medium: MediumEntry) -> None:
        """Its parameters have new names. Those with no value become free."""
        form = self._session.form
        prefix = next(name for name, x in form.named_media if x is medium)
        form.fix(prefix, but=(".thickness", ".depth"))
        for name, (term, key) in medium.model_values().items():
            if not term.get(key, "").strip():
                form.free[f"{prefix}.{name}"] = {}

    def _medium(self, medium: MediumEntry, kinds: list[tuple[str, str]]) -> None:
        session = self._session

        def draw_value() -> None:
            change = session.setter(medium, "text")
            with place.clear():
                if medium.kind == TABLE:
                    files = [("", "Drop it here"), *((x, x) for x in session.uploads.files)]
                    widgets.menu("File", files, medium.text, change)
                elif medium.kind in _FIELDS:
                    label, blank = _FIELDS[medium.kind]
                    made = widgets.field(label, medium.text, change, blank)
                    if medium.kind == UNKNOWN:
                        made.props["title"] = "What the reference holds here: an index or a name"

        def choose(kind: str) -> None:
            redraws = {SHEET, MODEL, GRADED} & {kind, medium.kind} or session.form.samples[1:]
            medium.text, medium.terms = "", []
            self._free_blanks(medium)
            session.setter(medium, "kind", self.build if redraws else draw_value)(kind)

        named = [(name, name) for name in (AIR, *material_names())]
        widgets.menu("Material", [*kinds, *named], medium.kind, choose).classes("material")
        place = widgets.box("value")
        draw_value()

    def _details(self, entries: list[LayerEntry], entry: LayerEntry) -> None:
        setter = self._session.setter
        with widgets.box("line details"):
            if entry.medium.kind != SHEET:
                for key in ("thickness_std", "mismatch_std"):
                    label = f"{key.replace('_', ' ').capitalize()} (µm)"
                    widgets.field(label, getattr(entry, key), setter(entry, key), "0")
                widgets.menu("Echoes", _ECHOES, entry.echoes, setter(entry, "echoes"))
            for way, by in ("up", -1), ("down", 1):
                move = functools.partial(self._move, entries, entry, by)
                widgets.icon_button(f"Move {way}", f"arrow_{way}ward", move)

    def _add(self, entries: list[LayerEntry]) -> None:
        entries.append(LayerEntry(f"layer {len(entries) + 1}"))
        self._rebuild()

    def _move(self, entries: list[LayerEntry], entry: LayerEntry, by: int | None) -> None:
        """Move it by so many places; with None, remove it."""
        place = entries.index(entry)
        form = self._session.form
        name = form.name_of(entries[place])
        del entries[place]
        if by is None and name not in dict(form.named_media):
            form.fix(name)
        if by is not None:
            entries.insert(max(place + by, 0), entry)
        self._rebuild()

    def _remove_rest(self, entry: LayerEntry) -> None:
        entry.rest.clear()
        self._rebuild()

    def _fold(self, entry: LayerEntry) -> None:
        self._unfolded ^= {entry}
        self.build()

    def _unfold_surroundings(self) -> None:
        self._has_surroundings = True
        self.build()

    def _own_reference(self, wanted: Any) -> None:
        form = self._session.form
        sought = (UNKNOWN, MODEL, GRADED)
        known = [copy.deepcopy(entry) for entry in form.layer if entry.medium.kind not in sought]
        form.reference_layer = known if wanted else None
        self._rebuild()

    def _rebuild(self) -> None:
        self.build()
        self._session.edited.set()
