"""The numbers that can be fitted, as the library lists them, each with a tick and its bounds."""

import functools
import math
from collections.abc import Callable

from nicegui import ui

from thzstack.app.entries import AIR, FORMULA, TermEntry
from thzstack.app.parameters import TIE, ParameterKey, key_in
from thzstack.app.preview import ListedParameter
from thzstack.app.session import Session
from thzstack.app.view import widgets

_LIMIT_LABELS = {"min": "Min", "max": "Max", TIE: "Tied to"}


class ParametersPanel:
    """A row for each parameter. A row acts on its parameter's key, whatever its name is by then."""

    def __init__(self, session: Session) -> None:
        """Make the empty container for the table of parameters, which :meth:`show` fills."""
        self._session = session
        self._body = widgets.box("column-of parameters")
        self._listed: dict[ParameterKey, ListedParameter] = {}
        self._value_labels: dict[ParameterKey, ui.label] = {}
        self._drawn_state: object = None

    def build(self) -> None:
        """Have the table of parameters redrawn by the next :meth:`show`."""
        self._drawn_state = None

    def show(self) -> None:
        """Redraw the table of parameters if it is out of date, and update its start values.

        Typing in it causes no redrawing, since that would lose the cursor.
        """
        form, preview = self._session.form, self._session.preview
        # A slip in any field empties the library's list, but the rows must stay for editing.
        if preview.parameters or self._drawn_state is None or preview.traces.scan is None:
            self._listed = preview.parameters
        rows = self._rows()
        free = form.free.by_name(form.parameter_names)
        units = [parameter.unit for parameter in self._listed.values()]
        state = list(rows.items()), list(free), units, form.sample.is_series
        if state != self._drawn_state:
            self._drawn_state, self._value_labels = state, {}
            with self._body.clear():
                self._draw_rows(rows, free)
        for key, label in self._value_labels.items():
            label.text = self._start_of(key)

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

    def _draw_rows(self, rows: dict[str, ParameterKey], free: dict[str, ParameterKey]) -> None:
        """Draw the table of parameters: its headings, and a row for each name in ``rows``.

        ``free`` lists the free parameters by name, each with the key that its bounds are under.
        """
        is_series = self._session.form.sample.is_series
        if not rows:
            hint = "They are listed once the traces and the layers are complete."
            ui.label(hint).classes("aside")
        if free:
            with widgets.box("parameter aside"):
                for text in ("", "Start", "", *_LIMIT_LABELS.values(), "Shared" * is_series):
                    ui.label(text)
        model_values = self._model_values()
        for name, key in rows.items():
            with widgets.box("parameter") as row:
                widgets.tick(name, name in free, functools.partial(self._set_free, key))
                if key in model_values:
                    term, value_key = model_values[key]
                    change = self._session.setter(term.values, value_key)
                    _draw_cell(
                        f"Value of {name}",
                        term.values.get(value_key, ""),
                        change,
                        "" if term.model == FORMULA else "find",
                    )
                else:
                    self._value_labels[key] = ui.label()
                unit = self._listed[key].unit if key in self._listed else ""
                ui.label(unit.replace("um", "µm").replace("degrees", "°")).classes("aside")
            if name in free:
                self._draw_limits(row, name, free[name])

    def _draw_limits(self, row: ui.element, name: str, key: ParameterKey) -> None:
        """Add the input fields for a free parameter's constraints to its table row.

        "Min" and "Max" are its bounds, and "Tied to" is an expression that sets it from other
        parameters. A series also gets a checkbox "Shared", for one value common to all traces. Any
        other settings that a loaded job file gave the parameter are listed below the row. ``name``
        is the parameter's displayed name, and ``key`` identifies it in the form.
        """
        form = self._session.form
        names = form.parameter_names
        texts = form.free.limits[key].as_typed(names)
        with row:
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
            ui.label(f"From the job: {others}").classes("aside details")

    def _set_free(self, key: ParameterKey, is_free: bool) -> None:
        """Free or fix a parameter, and have its row drawn anew, with or without its limits."""
        form = self._session.form
        form.free.set_free(key, is_free, form.parameter_names)
        self._drawn_state = ()  # even if it is ticked again at once, its bounds are gone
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
