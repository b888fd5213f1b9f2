"""The table of layers."""

import contextlib
import functools
from collections.abc import Callable

from nicegui import ui

from thzstack.app.entries import (
    AIR,
    FORMULA,
    GRADED,
    MODEL,
    NUMBER,
    SHEET,
    TABLE,
    TERMS,
    UNKNOWN,
    LayerEntry,
    MediumEntry,
    by_period,
)
from thzstack.app.form import unused_label
from thzstack.app.form_to_job import stack_tables
from thzstack.app.session import Session
from thzstack.app.toml_text import inline
from thzstack.app.view import widgets
from thzstack.errors import InputError
from thzstack.sample.named import material_names
from thzstack.sample.published import CRYSTALS

#: The kinds of medium that the Material menu offers in each position, beside the named ones.
_FRONT_KINDS = [(NUMBER, "Known index"), (TABLE, "Table"), (MODEL, "Model")]
_BACK_KINDS = [(UNKNOWN, "Unknown"), *_FRONT_KINDS, (GRADED, "Graded")]
_LAYER_KINDS = [*_BACK_KINDS, (SHEET, "Conducting sheet")]
_ECHOES = [(None, "As recorded"), (True, "All (T)"), (False, "None (M)")]
_REPETITIONS = [("no", "No"), ("first", "Yes"), ("joined", "With the layer above")]
#: The label of a medium's field, and what a blank one stands for or might hold.
_VALUE_FIELDS = {
    UNKNOWN: ("In place of", "air"),
    NUMBER: ("Index", "n + kj"),
    SHEET: ("Siemens", "unknown"),
} | dict.fromkeys(CRYSTALS, ("Axis", "normal, or °"))
#: The same for the fields of a graded medium.
_PROFILE_FIELDS = {
    "surface": ("Surface's index", "unknown"),
    "bulk": ("Bulk's index", "or a name"),
    "depth": ("Depth (µm)", ""),
}
_FORMULA_LABEL = "Permittivity, with f in THz"
_FORMULA_EXAMPLE = "such as 1 - weight / f**2 + 1j * normal / f"
_EMPTY_BEAM = (
    "With no unknown, the reference is the empty beam. If it held a substrate or a cell, list that "
    "under Front, back and reference."
)


class LayersPanel:
    """A row for each layer, for the media in front and behind, and for the reference's layers."""

    def __init__(self, session: Session, rebuild_page: Callable[[], None]) -> None:
        """Make the panel's empty containers. ``rebuild_page`` redraws every panel's fields."""
        self._session, self._rebuild_page = session, rebuild_page
        self._body = widgets.box("column-of")
        self._problems = widgets.box("column-of")
        self._is_unfolded: dict[int, bool] = {}  # by the layer's identity, once the user has said
        self._shows_surroundings = False

    def build(self) -> None:
        """Redraw the table of layers from the form."""
        form = self._session.form
        is_in_air = all(medium.kind == AIR for medium in form.sides.values())
        has_reference = form.reference_layers is not None
        self._shows_surroundings |= has_reference or not is_in_air
        with self._body.clear():
            if self._shows_surroundings:
                self._draw_side("front", "In front", _FRONT_KINDS)
            self._draw_stack(form.layers, "layer")
            if self._shows_surroundings:
                self._draw_side("back", "Behind", _BACK_KINDS)
            with widgets.box("line spread"):
                widgets.button("Add layer", functools.partial(self._add, form.layers), "add")
                if self._shows_surroundings:
                    label = "The reference has other layers"
                    widgets.tick(label, has_reference, self._editing(form.set_reference_layers))
                else:
                    widgets.button("Front, back and reference…", self._unfold_surroundings)
            if form.reference_layers is not None:
                ui.label("In the reference scan").classes("aside")
                self._draw_stack(form.reference_layers, "reference-layer")
                with widgets.box("line"):
                    add = functools.partial(self._add, form.reference_layers)
                    widgets.button("Add reference layer", add, "add")

    def show(self) -> None:
        """Show what is wrong with the layers, or is still to be typed."""
        session, form = self._session, self._session.form
        try:
            stack_tables(form)
            kind = "problem"
        except InputError:
            kind = "hint"  # a field that is still blank is no mistake
        has_unknown = any(medium.kind in (UNKNOWN, GRADED, SHEET) for medium in form.media)
        is_against_empty_beam = form.geometry == "transmission" and form.reference_layers is None
        with self._problems.clear():
            widgets.library_messages(session, session.preview.stack_problems, kind)
            if is_against_empty_beam and len(form.layers) > 1 and not has_unknown:
                widgets.message(_EMPTY_BEAM, "note")

    def _editing(self, edit: Callable[..., object], *first: object) -> Callable[..., None]:
        """Return a control's callback, which calls ``edit(*first, ...)`` and redraws the rows."""

        def on_change(*values: object) -> None:
            edit(*first, *values)
            self._rebuild()

        return on_change

    def _rebuild(self) -> None:
        """Redraw the layers after an edit, and any list of samples, which shows thicknesses."""
        if self._session.form.has_several_samples:
            self._rebuild_page()
        else:
            self.build()
            self._session.edited.set()

    def _draw_side(self, side: str, label: str, kinds: list[tuple[str, str]]) -> None:
        """Draw the table's row for the half-space on the ``side`` "front" or "back".

        The row shows ``label`` and a menu of materials, which offers ``kinds``, each a value and
        its text. The fields of any graded profile or dispersion terms follow it.
        """
        medium = self._session.form.sides[side]
        with widgets.box(f"layer-row side {side}"):
            ui.label(label).classes("side-name")
            self._draw_material(medium, kinds)
        self._draw_profile_and_terms(medium)

    def _draw_stack(self, layers: list[LayerEntry], css_class: str) -> None:
        """Draw the rows of these layers, with a bar and a count beside each repeated group."""
        for period, members in by_period(layers):
            with widgets.box("column-of period") if period else contextlib.nullcontext():
                for layer in members:
                    self._draw_layer(layer, css_class)
                if period:
                    with widgets.box("line"):
                        change = self._session.setter(period, "repeat")
                        widgets.field("Number of periods", period.repeat, change)

    def _draw_layer(self, layer: LayerEntry, css_class: str) -> None:
        """Draw a layer's row in the table, with its name, thickness, material and buttons.

        Below it come any fields of a graded medium, any dispersion terms, and any keys of a loaded
        job file for which the page has no field. If the row is expanded, further controls follow,
        such as that for the thickness's uncertainty.
        """
        session = self._session
        has_uncertainty = (
            bool(layer.mismatch_std or layer.thickness.std) and not layer.is_per_sample
        )
        is_unfolded = self._is_unfolded.get(layer.identity, has_uncertainty)
        with widgets.box(f"layer-row {css_class}"):
            widgets.field("Name", layer.name, session.setter(layer, "name"))
            if layer.is_sheet:
                ui.label("no thickness").classes("no-thickness")
            elif layer.is_per_sample:
                ui.label("each sample's own").classes("no-thickness")
            else:
                widgets.thickness_fields(session, layer.thickness)
            self._draw_material(layer.medium, _LAYER_KINDS)
            fold = functools.partial(self._unfold, layer, not is_unfolded)
            widgets.icon_button("More", "expand_less" if is_unfolded else "expand_more", fold)
            remove = self._editing(session.form.remove_layer, layer)
            widgets.icon_button("Remove layer", "close", remove)
        self._draw_profile_and_terms(layer.medium)
        if layer.other_keys:
            with widgets.box("line details"):
                ui.label(f"From the job: {inline(layer.other_keys)}").classes("aside")
                widgets.button("Remove", self._editing(layer.other_keys.clear))
        if is_unfolded:
            self._draw_details(layer)

    def _draw_material(self, medium: MediumEntry, kinds: list[tuple[str, str]]) -> None:
        """Draw a medium's Material menu, and beside it the field for its index or other value.

        The menu offers ``kinds``, each a value and its label, and then the named materials.
        """
        session = self._session

        def choose(kind: str) -> None:
            """Set a medium's material to ``kind``, the value chosen in its Material menu.

            Only the field beside the menu is redrawn where that is enough, so that the keyboard
            focus is kept. Otherwise the whole table of layers is redrawn.
            """
            changes_rows = not {SHEET, MODEL, GRADED}.isdisjoint((kind, medium.kind))
            session.form.set_material(medium, kind)
            if changes_rows or session.form.has_several_samples:
                self._rebuild()
            else:
                self._draw_value(medium, value_box)
                session.edited.set()

        named = [(name, name) for name in (AIR, *material_names())]
        widgets.menu("Material", [*kinds, *named], medium.kind, choose).classes("material")
        value_box = widgets.box("value")
        self._draw_value(medium, value_box)

    def _draw_value(self, medium: MediumEntry, box: ui.element) -> None:
        """Draw into ``box`` a medium's one field, such as its index or file, if it has one."""
        change = self._session.setter(medium, "text")
        with box.clear():
            if medium.kind == TABLE:
                files = [(name, name) for name in self._session.uploads.files]
                widgets.menu("File", [("", "Drop it here"), *files], medium.text, change)
            elif medium.kind in _VALUE_FIELDS:
                label, placeholder = _VALUE_FIELDS[medium.kind]
                field = widgets.field(label, medium.text, change, placeholder)
                if medium.kind == UNKNOWN:
                    field.props["title"] = "What the reference holds here: an index or a name"

    def _draw_profile_and_terms(self, medium: MediumEntry) -> None:
        """Draw a graded medium's fields, and the dispersion terms of a medium with a model."""
        form, setter, profile = self._session.form, self._session.setter, medium.profile
        if medium.kind == GRADED:
            with widgets.box("line details"):
                for key, (label, placeholder) in _PROFILE_FIELDS.items():
                    if key != "surface" or not medium.terms:
                        widgets.field(label, profile[key], setter(profile, key), placeholder)
                faces = [("", "Front"), ("back", "Back")]
                widgets.menu("Excited face", faces, profile["face"], setter(profile, "face"))
        if medium.kind in (MODEL, GRADED):
            terms = list(medium.terms)
            with widgets.box("line details terms"):
                ui.label("Terms" if medium.kind == MODEL else "Surface's terms").classes("aside")
                widgets.term_chips(
                    [term.model for term in terms],
                    self._editing(form.add_term, medium),
                    self._editing(lambda index: form.remove_term(medium, terms[index])),
                    [*TERMS, FORMULA],
                )
            for number, term in enumerate(terms, start=1):
                if term.model == FORMULA:
                    label = _FORMULA_LABEL + f", term {number}" * (len(terms) > 1)
                    change = setter(term.values, FORMULA)
                    with widgets.box("line details"):
                        widgets.field(label, term.values.get(FORMULA, ""), change, _FORMULA_EXAMPLE)

    def _draw_details(self, layer: LayerEntry) -> None:
        """Draw the extra controls that appear when a layer's row is expanded.

        They set the uncertainties of its thickness, choose whether its echoes are modelled,
        repeat it, and move it up or down. With several samples, a tick box gives each sample its
        own thickness.
        """
        form, setter = self._session.form, self._session.setter
        if not layer.is_sheet:
            with widgets.box("line details"):
                if not layer.is_per_sample:
                    change = setter(layer.thickness, "std")
                    widgets.field("Thickness std (µm)", layer.thickness.std, change, "0")
                change = setter(layer, "mismatch_std")
                widgets.field("Mismatch std (µm)", layer.mismatch_std, change, "0")
                widgets.menu("Echoes", _ECHOES, layer.echoes, setter(layer, "echoes"))
        with widgets.box("line details"):
            change = self._editing(form.set_repetition, layer)
            widgets.menu("Repeated", _REPETITIONS, form.repetition_of(layer), change)
            for way, steps in ("up", -1), ("down", 1):
                move = self._editing(form.move_layer, layer, steps)
                widgets.icon_button(f"Move {way}", f"arrow_{way}ward", move)
        if form.has_several_samples and layer in form.slabs:
            change = self._editing(form.set_per_sample, layer)
            label = "Each sample has its own thickness"
            widgets.tick(label, layer.is_per_sample, change).classes("details")

    def _add(self, stack: list[LayerEntry]) -> None:
        """Add a layer at the back of a stack, under a name that no other layer has.

        Layers of the same name would share their parameters in a fit.
        """
        taken = [named.name for named in self._session.form.named_media]
        stack.append(LayerEntry(unused_label(f"layer {len(stack) + 1}", taken)))
        self._rebuild()

    def _unfold(self, layer: LayerEntry, is_unfolded: bool) -> None:
        self._is_unfolded[layer.identity] = is_unfolded
        self.build()

    def _unfold_surroundings(self) -> None:
        self._shows_surroundings = True
        self.build()
