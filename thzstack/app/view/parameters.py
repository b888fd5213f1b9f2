"""The numbers that can be fitted, as the library lists them, each with a tick and its bounds."""

import functools
import math

from nicegui import ui

from thzstack.app.session import Session
from thzstack.app.view import widgets

_BOUNDS = {"min": "Min", "max": "Max", "expr": "Tied to"}


class ParametersPanel:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._body = widgets.box("column-of parameters")
        self._stated: dict[str, ui.label] = {}
        self._drawn: object = None

    def build(self) -> None:
        self._drawn = None

    def show(self) -> None:
        """The rows are drawn only when they change, so that typing in them keeps the cursor."""
        form, known = self._session.form, self._session.preview.parameters
        self._spell_out()
        values = {
            f"{prefix}.{name}": place
            for prefix, medium in reversed(form.named_media)
            for name, place in medium.model_values().items()
        }
        # A mistake in one of these fields empties the list, but the field must stay for editing.
        if known or self._drawn is None or not self._session.preview.traces.scan:
            airs = tuple(f"{side}." for side, x in form.sides.items() if x.kind == "air")
            listed = sorted((x for x in known if not x.startswith(airs)), key=self._rank)
            names = list(dict.fromkeys([*listed, *values, *form.free]))
            # The fields write into these very tables, so an equal one in its place is a change.
            tables = [*form.free.values(), *(term for term, _ in values.values())]
            state = names, list(form.free), form.sample.is_series, list(map(id, tables))
            if self._drawn != state:
                self._drawn, self._stated = state, {}
                with self._body.clear():
                    self._draw(names, values)
        for name, label in self._stated.items():
            value = known[name].origin if name in known else math.nan
            label.text = form.free.get(name, {}).get("value") or f"{value:.6g}".replace("nan", "")

    def _rank(self, name: str) -> int:
        """Layer by layer, and the set-up last."""
        media = [prefix for prefix, _ in self._session.form.named_media]
        prefix = name.rpartition(".")[0].removesuffix(".bulk")
        return media.index(prefix) if prefix in media else len(media)

    def _spell_out(self) -> None:
        """A job's "film.*" becomes a tick beside each of its numbers."""
        form, known = self._session.form, self._session.preview.parameters

        def named(name: str) -> list[str]:
            own = [x for x in known if f"{x.rpartition('.')[0]}.*" == name]
            return [x for x in own if not x.endswith((".thickness", ".axis", ".depth"))] or [name]

        if any(named(name) != [name] for name in (*form.free, *form.shared)):
            free = form.free
            form.free = {x: free.get(x, dict(free[name])) for name in free for x in named(name)}
            form.shared = [x for name in form.shared for x in named(name)]

    def _draw(self, names: list[str], values: dict[str, tuple[dict[str, str], str]]) -> None:
        session, form = self._session, self._session.form
        if not names:
            ui.label("They are listed once the traces and the layers are complete.").classes(
                "aside"
            )
        if form.free:
            with widgets.box("parameter aside"):
                for text in ("", "Start", "", *_BOUNDS.values(), "Shared" * form.sample.is_series):
                    ui.label(text)
        for name in names:
            with widgets.box("parameter"):
                widgets.tick(name, name in form.free, functools.partial(self._free, name))
                if name in values:
                    self._cell(f"Value of {name}", *values[name], "find")
                else:
                    self._stated[name] = ui.label()
                unit = getattr(session.preview.parameters.get(name), "unit", "")
                ui.label(unit.replace("um", "µm").replace("degrees", "°")).classes("aside")
                if name in form.free:
                    for key, label in _BOUNDS.items():
                        self._cell(f"{label} of {name}", form.free[name], key)
                    if form.sample.is_series:
                        share = functools.partial(self._share, name)
                        made = widgets.tick("", name in form.shared, share)
                        made.props["aria-label"] = f"Share {name}"
            if others := {k: x for k, x in form.free.get(name, {}).items() if k not in _BOUNDS}:
                words = ", ".join(f"{key} = {text}" for key, text in others.items())
                ui.label(f"From the job: {words}").classes("aside details")

    def _cell(self, label: str, texts: dict[str, str], key: str, blank: str = "") -> None:
        made = ui.input(value=texts.get(key, ""), placeholder=blank)
        made.props("dense outlined hide-bottom-space spellcheck=false").props["aria-label"] = label
        made.on_value_change(lambda event: self._session.setter(texts, key)(event.value or ""))

    def _free(self, name: str, is_free: bool) -> None:
        form = self._session.form
        if is_free:
            form.free[name] = {}
        else:
            form.free.pop(name, None)
        self._share(name, False)

    def _share(self, name: str, is_shared: bool) -> None:
        form = self._session.form
        form.shared = [x for x in form.shared if x != name] + [name] * is_shared
        self._session.edited.set()
