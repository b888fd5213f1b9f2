"""The table of layers."""

import copy
import functools
from typing import Any

from nicegui import ui

from thzstack.app.entries import (
    AIR,
    NUMBER,
    SHEET,
    TABLE,
    UNKNOWN,
    LayerEntry,
    MediumEntry,
    split_length,
)
from thzstack.app.toml_text import inline
from thzstack.app.view import widgets
from thzstack.app.view.session import Session
from thzstack.errors import InputError
from thzstack.sample.named import material_names
from thzstack.sample.published import CRYSTALS

UNITS = {"nm": "nm", "um": "µm", "mm": "mm", "cm": "cm"}
_KINDS = [(UNKNOWN, "Unknown"), (NUMBER, "Known index"), (TABLE, "Table")]
_ECHOES = [(None, "As recorded"), (True, "All (T)"), (False, "None (M)")]
#: The label of a medium's field, and what a blank one stands for or might hold.
_FIELDS = {
    UNKNOWN: ("In place of", "air"),
    NUMBER: ("Index", "n + kj"),
    SHEET: ("Siemens", "unknown"),
} | dict.fromkeys(CRYSTALS, ("Axis", "normal, or °"))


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
            self._session.tell(self._session.preview.stack_problems, kind)

    def _side(self, side: str) -> None:
        with widgets.box(f"layer-row side {side}"):
            ui.label("In front" if side == "front" else "Behind").classes("side-name")
            kinds = _KINDS[side == "front" :]  # only the back can be unknown
            self._medium(self._session.form.sides[side], kinds)

    def _rows(self, entries: list[LayerEntry], kind: str) -> None:
        setter = self._session.setter
        for entry in entries:
            with widgets.box(f"layer-row {kind}"):
                widgets.field("Name", entry.name, setter(entry, "name"))
                if entry.medium.kind == SHEET:
                    ui.label("no thickness").classes("no-thickness")
                else:
                    self._thickness(entry)
                self._medium(entry.medium, [*_KINDS, (SHEET, "Conducting sheet")])
                icon = "expand_less" if entry in self._unfolded else "expand_more"
                widgets.icon_button("More", icon, functools.partial(self._fold, entry))
                remove = functools.partial(self._move, entries, entry, None)
                widgets.icon_button("Remove layer", "close", remove)
            if entry.rest:
                with widgets.box("line details"):
                    ui.label(f"From the job: {inline(entry.rest)}").classes("aside")
                    widgets.button("Remove", functools.partial(self._remove_rest, entry))
            if entry in self._unfolded:
                self._details(entries, entry)

    def _thickness(self, entry: LayerEntry) -> None:
        setter = self._session.setter
        typed = widgets.field("Thickness", entry.thickness, setter(entry, "thickness"))
        unit = widgets.menu("Unit", list(UNITS.items()), entry.unit or "um", setter(entry, "unit"))

        def move_unit_to_menu() -> None:
            number, name = split_length(entry.thickness)
            if name in UNITS:
                typed.value, unit.value = number, list(UNITS).index(name)
                entry.unit = name

        typed.on("blur", move_unit_to_menu, args=[])

    def _medium(self, medium: MediumEntry, kinds: list[tuple[str, str]]) -> None:
        session = self._session

        def draw_value() -> None:
            change = session.setter(medium, "text")
            with place.clear():
                if medium.kind == TABLE:
                    files = [
                        ("", "Drop it here"),
                        *((x, x) for x in session.uploads.files),
                    ]
                    widgets.menu("File", files, medium.text, change)
                elif medium.kind in _FIELDS:
                    label, blank = _FIELDS[medium.kind]
                    made = widgets.field(label, medium.text, change, blank)
                    if medium.kind == UNKNOWN:
                        made.props["title"] = "What the reference holds here: an index or a name"

        def choose(kind: str) -> None:
            changes_row = SHEET in (kind, medium.kind)
            medium.text = ""
            session.setter(medium, "kind", self.build if changes_row else draw_value)(kind)

        named = [(name, name) for name in (AIR, *material_names())]
        widgets.menu("Material", [*kinds, *named], medium.kind, choose).classes("material")
        place = widgets.box("value")
        draw_value()

    def _details(self, entries: list[LayerEntry], entry: LayerEntry) -> None:
        setter = self._session.setter
        with widgets.box("line details"):
            if entry.medium.kind != SHEET:
                for key, label in (
                    ("thickness_std", "Thickness std"),
                    ("mismatch_std", "Mismatch std"),
                ):
                    widgets.field(f"{label} (µm)", getattr(entry, key), setter(entry, key), "0")
                widgets.menu("Echoes", _ECHOES, entry.echoes, setter(entry, "echoes"))
            for label, icon, by in (
                ("Move up", "arrow_upward", -1),
                ("Move down", "arrow_downward", 1),
            ):
                widgets.icon_button(label, icon, functools.partial(self._move, entries, entry, by))

    def _add(self, entries: list[LayerEntry]) -> None:
        entries.append(LayerEntry(f"layer {len(entries) + 1}"))
        self._rebuild()

    def _move(self, entries: list[LayerEntry], entry: LayerEntry, by: int | None) -> None:
        """By so many places, or with None out of the table."""
        place = entries.index(entry)
        del entries[place]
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
        known = [copy.deepcopy(entry) for entry in form.layer if entry.medium.kind != UNKNOWN]
        form.reference_layer = known if wanted else None
        self._rebuild()

    def _rebuild(self) -> None:
        self.build()
        self._session.edited.set()
