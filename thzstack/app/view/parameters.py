"""The numbers that can be fitted, as the library lists them, each with a tick and its bounds."""

import functools
import math
from collections.abc import Callable

import attrs
from nicegui import ui

from thzstack.app.entries import AIR, FORMULA, TermEntry
from thzstack.app.parameters import TIE, ParameterKey, key_in
from thzstack.app.preview import ListedParameter
from thzstack.app.session import Session
from thzstack.app.view import widgets

_LIMIT_LABELS = {"min": "Min", "max": "Max", TIE: "Tied to"}


@attrs.define(eq=False)
class _Row:
    """The elements that show one parameter. ``box`` holds all the others."""

    box: ui.element
    tick: ui.checkbox
    start: ui.label | None  # None if the start value is typed in the row
    unit: ui.label
    limits: ui.element  # holds the fields of a free parameter
    remark: ui.element  # holds what else a job says of it
    has_limits: bool = False


class ParametersPanel:
    """A row for each parameter. A row acts on its parameter's key, whatever its name is by then."""

    def __init__(self, session: Session) -> None:
        """Make the empty table of parameters, which :meth:`show` fills."""
        self._session = session
        with widgets.box("column-of parameters"):
            hint = "They are listed once the traces and the layers are complete."
            self._hint = ui.label(hint).classes("aside")
            with widgets.box("parameter aside") as self._headings:
                for text in ("", "Start", "", *_LIMIT_LABELS.values()):
                    ui.label(text)
                self._shared_heading = ui.label("Shared")
            self._body = widgets.box("column-of parameters")
        self._listed: dict[ParameterKey, ListedParameter] = {}
        self._drawn: dict[tuple[str, ParameterKey], _Row] = {}
        self._is_new, self._is_series = True, False

    def build(self) -> None:
        """Have the whole table of parameters drawn anew by the next :meth:`show`."""
        self._is_new = True

    def show(self) -> None:
        """Bring the table of parameters up to date.

        Typing, ticking and new parameters leave the other rows on the page. Drawing those anew
        would lose the cursor, or a click that is on its way.
        """
        form, preview = self._session.form, self._session.preview
        # A slip in any field empties the library's list, but the rows must stay for editing.
        if preview.parameters or self._is_new or preview.traces.scan is None:
            self._listed = preview.parameters
        free = form.free.by_name(form.parameter_names)
        model_values = self._model_values()
        rows = list(self._rows().items())
        # A name that has gone may have stood in another row's tie, or passed to another term.
        has_lost_a_name = not self._drawn.keys() <= set(rows)
        has_wrong_tick = any(
            row.tick.value != (name in free) for (name, _), row in self._drawn.items()
        )
        is_series = form.sample.is_series
        if self._is_new or has_lost_a_name or has_wrong_tick or is_series != self._is_series:
            self._body.clear()
            self._drawn = {}
        for position, (name, key) in enumerate(rows):
            if (name, key) not in self._drawn:
                self._drawn[name, key] = self._draw_row(
                    name, key, name in free, model_values.get(key)
                )
            row = self._drawn[name, key]
            if self._body.default_slot.children[position] is not row.box:
                row.box.move(target_index=position)
            self._update_row(row, name, key, free.get(name))
        self._hint.visible = not self._drawn
        self._headings.visible = bool(free)
        self._shared_heading.visible = is_series
        self._is_new, self._is_series = False, is_series

    def _rows(self) -> dict[str, ParameterKey]:
        """Map the displayed name of each parameter in the table to its identifying key.

        They are ordered layer by layer, and those of the set-up, such as "delay", come last.
        """
        form = self._session.form
        names = form.parameter_names
        prefixes = [named.name for named in form.named_media]
        outer_air = [medium.identity for medium in form.sides.values() if medium.kind == AIR]
        keys = [key for key in self._listed if key.owner not in outer_air]
        rows: dict[str, ParameterKey] = {}
        for key in (*keys, *self._model_values(), *form.free.limits):
            if (name := names.name_of(key)) is not None:
                rows.setdefault(name, key)

        def rank(name: str) -> int:
            prefix = name.rpartition(".")[0].removesuffix(".bulk")
            return prefixes.index(prefix) if prefix in prefixes else len(prefixes)

        return {name: rows[name] for name in sorted(rows, key=rank)}

    def _model_values(self) -> dict[ParameterKey, tuple[TermEntry, str]]:
        """Return where the text for each parameter of any medium's dispersion model is kept.

        That is a term of the model, and a key in that term's ``values``.
        """
        return {
            key_in(medium, name): holder
            for medium in self._session.form.media
            for name, holder in medium.model_values().items()
        }

    def _start_of(self, key: ParameterKey) -> str:
        """Return, as text, the value from which a parameter's fit starts.

        It is the one in an opened job's ``[parameters]`` if there is one, and otherwise the one
        stated for the layer or the set-up.
        """
        limits = self._session.form.free.limits.get(key)
        if limits is not None and limits.texts.get("value"):
            return limits.texts["value"]
        value = self._listed[key].value if key in self._listed else math.nan
        return "" if math.isnan(value) else f"{value:.6g}"

    def _draw_row(
        self, name: str, key: ParameterKey, is_free: bool, model_value: tuple[TermEntry, str] | None
    ) -> _Row:
        """Draw a parameter's row at the end of the table, as yet without its unit and limits.

        A parameter of a dispersion model has its start value typed here. ``model_value`` is then
        the model's term and the key under which that term keeps the text.
        """
        start = None
        with self._body, widgets.box("column-of parameters") as box:
            with widgets.box("parameter"):
                tick = widgets.tick(name, is_free, lambda ticked: self._set_free(row, key, ticked))
                if model_value:
                    term, value_key = model_value
                    _draw_cell(
                        f"Value of {name}",
                        term.values.get(value_key, ""),
                        self._session.setter(term.values, value_key),
                        "" if term.model == FORMULA else "find",
                    )
                else:
                    start = ui.label()
                unit = ui.label().classes("aside")
                limits = widgets.box("contents")
            row = _Row(box, tick, start, unit, limits, remark=widgets.box("contents"))
        return row

    def _update_row(
        self, row: _Row, name: str, key: ParameterKey, limits_key: ParameterKey | None
    ) -> None:
        """Show a parameter's present start value and unit in its row, and its limits if it is free.

        ``limits_key`` is the key under which its limits are kept, or None if it is fixed.
        """
        if row.start:
            row.start.text = self._start_of(key)
        unit = self._listed[key].unit if key in self._listed else ""
        row.unit.text = unit.replace("um", "µm").replace("degrees", "°")
        if limits_key is not None and not row.has_limits:
            self._draw_limits(row, name, limits_key)
            row.has_limits = True

    def _draw_limits(self, row: _Row, name: str, key: ParameterKey) -> None:
        """Add the input fields for a free parameter's constraints to its table row.

        "Min" and "Max" are its bounds, and "Tied to" is an expression that sets it from other
        parameters. A series also gets a checkbox "Shared", for one value common to all traces. Any
        other settings that a loaded job file gave the parameter are listed below the row. ``name``
        is the parameter's displayed name, and ``key`` identifies it in the form.
        """
        form = self._session.form
        names = form.parameter_names
        texts = form.free.limits[key].as_typed(names)
        with row.limits:
            for limit, label in _LIMIT_LABELS.items():
                change = functools.partial(self._set_limit, key, limit)
                cell = _draw_cell(f"{label} of {name}", texts.pop(limit, ""), change)
                widgets.set_class(cell, "tie", limit == TIE)
            if form.sample.is_series:
                is_shared = name in form.free.shared_names(names)
                tick = widgets.tick("", is_shared, functools.partial(self._set_shared, key))
                tick.props["aria-label"] = f"Share {name}"
        if texts:
            others = ", ".join(f"{limit} = {text}" for limit, text in texts.items())
            with row.remark:
                ui.label(f"From the job: {others}").classes("aside details")

    def _set_free(self, row: _Row, key: ParameterKey, is_free: bool) -> None:
        """Free or fix the parameter of a row. Either way, the limits that it had are gone."""
        form = self._session.form
        form.free.set_free(key, is_free, form.parameter_names)
        row.limits.clear()
        row.remark.clear()
        row.has_limits = False
        self._session.edited.set()

    def _set_limit(self, key: ParameterKey, limit: str, text: str) -> None:
        """Store the text typed for a free parameter's "min", "max" or "expr"."""
        form = self._session.form
        form.free.set_limit(key, limit, text, form.parameter_names)
        self._session.edited.set()

    def _set_shared(self, key: ParameterKey, is_shared: bool) -> None:
        """Store whether a free parameter has one value for the whole series."""
        form = self._session.form
        form.free.set_shared(key, is_shared, form.parameter_names)
        self._session.edited.set()


def _draw_cell(
    label: str, text: str, on_change: Callable[[str], object], placeholder: str = ""
) -> ui.input:
    """Draw and return a small text field, whose label only a screen reader gives."""
    cell = ui.input(value=text, placeholder=placeholder)
    cell.props("dense outlined hide-bottom-space spellcheck=false").props["aria-label"] = label
    return cell.on_value_change(lambda event: on_change(event.value or ""))
