"""The panel for the band, the window, the geometry, the instrument and the fit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from nicegui import ui

from thzstack.app.session import Session
from thzstack.app.view import widgets

_MODELS = [(None, "Those recorded (gated)"), ("mtmm", "All or none (mtmm)")]
_MODELS += [("tmm", "All (tmm)"), ("spm", "None (spm)")]
_MIRRORS = [(None, "The bare stack"), (True, "A mirror")]
_FITTERS = [(None, "The default"), ("population", "Population"), ("newton", "Newton")]
_SIGNS = [(None, "Found from the traces"), (1, "+1: upside down"), (-1, "−1: alike")]
#: For these keys, the value in a job that a menu's default stands for.
_DEFAULTS = {
    "geometry.kind": "transmission",
    "geometry.polarization": "s",
    "geometry.mirror": False,
    "fit.model": "gated",
}
# Only the browser knows in time whether the user has gone on to type the other end.
_IF_PASSED_OVER = """() => {
  const other = getHtmlElement(%d);
  if (other && !other.value && other !== document.activeElement) emit();
}"""


class SettingsPanel:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._body = widgets.box("column-of")
        self._problems = widgets.box("column-of")
        self._fields: dict[str, list[ui.input]] = {}

    def build(self) -> None:
        form = self._session.form
        with self._body.clear():
            with widgets.box("line"):
                self._range("fit.band", "Band (THz)")
                self._text("fit.step", "Step (THz)")
                self._range("measurement.window", "Window (ps)")
            with widgets.box("line"):
                kinds = [(None, "Transmission"), ("reflection", "Reflection")]
                kinds.append(("ellipsometry", "Ellipsometry"))
                self._menu("geometry.kind", "Geometry", kinds, self._draw_reflection)
                self._text("geometry.angle", "Angle (°)", "0")
                self._polarisation = widgets.box("line grow")
            self._reflection = widgets.box("line")
            self._draw_reflection()
            is_stated = any(x for key, x in form.texts.items() if key.startswith("instrument."))
            with _fold("Instrument", is_open=is_stated or bool(form.choices["instrument.file"])):
                self._instrument()
            with _fold(
                "Echoes, fitter and branch", is_open=bool(form.rest or form.texts["fit.branch"])
            ):
                self._fit()

    def _draw_reflection(self) -> None:
        kind = self._session.form.geometry
        with self._polarisation.clear():
            if kind == "ellipsometry":
                self._menu("geometry.sign", "A mirror's p against s", _SIGNS)
            else:
                self._menu("geometry.polarization", "Polarisation", [(None, "s"), ("p", "p")])
        with self._reflection.clear():
            if kind == "ellipsometry":
                ui.label("The reference is the s trace, and the sample the p.").classes("aside")
            if kind == "reflection":
                self._menu("geometry.mirror", "The reference is", _MIRRORS)
                self._text("geometry.offset", "Mirror offset (µm)", "automatic")
                self._text("geometry.offset_std", "Offset std (µm)", "0")

    def _instrument(self) -> None:
        with widgets.box("line"):
            self._text("instrument.delay_std", "Delay std (ps)", "assumed")
            self._text("instrument.gain_std", "Gain std (share)", "assumed")
            self._text("instrument.convergence", "Convergence (°)", "assumed")
            self._text("instrument.convergence_std", "and its std (°)", "0")
        if self._session.form.choices["instrument.file"] is not None:
            self._menu("instrument.file", "Blank values come from", [(None, "No file")])
        ui.label(
            "What is blank is assumed, and widens the total error; 0 says that there is none. "
            "A file from thzstack calibrate fills these in when you drop it."
        ).classes("aside")

    def _fit(self) -> None:
        session, form = self._session, self._session.form
        with widgets.box("line"):
            self._menu("fit.model", "Model of echoes", _MODELS).classes("wide")
            self._menu("fit.fitter", "Fitter", _FITTERS)
            self._text("fit.branch", "Branch", "0, physical")
        match = session.setter(form.choices, "fit.match_echoes")
        widgets.tick(
            "Match echoes to the scan",
            form.choices["fit.match_echoes"] is not False,
            lambda ticked: match(None if ticked else False),
        )
        rest = ui.textarea("Other keys, as in a job file", value=form.rest)
        rest.on_value_change(lambda event: session.setter(form, "rest")(event.value or ""))
        rest.props("dense outlined stack-label autogrow spellcheck=false").classes("toml")

    def _text(self, key: str, label: str, blank: str = "automatic") -> None:
        texts = self._session.form.texts
        made = widgets.field(label, texts[key], self._session.setter(texts, key), blank)
        self._fields[key] = [made]

    def _range(self, key: str, label: str) -> None:
        ends = self._session.form.ranges[key]
        self._fields[key] = fields = [
            widgets.field(name, ends[at], self._session.setter(ends, at), "automatic")
            for at, name in enumerate((label, "to"))
        ]
        fields[1].props["aria-label"] = f"End of {label}"

        def fill_other(own: ui.input, other: ui.input) -> None:
            """One end alone means that the other stays where it is."""
            if own.value and not other.value and other.props["placeholder"] != "automatic":
                other.value = other.props["placeholder"]

        for own, other in (fields, fields[::-1]):
            fill = functools.partial(fill_other, own, other)
            own.on("blur", fill, js_handler=_IF_PASSED_OVER % other.id)

    def _menu(
        self,
        key: str,
        label: str,
        entries: Sequence[tuple[Any, str]],
        then: Callable[[], None] | None = None,
    ) -> ui.select:
        choices = self._session.form.choices
        value = None if choices[key] == _DEFAULTS.get(key) else choices[key]
        return widgets.menu(label, entries, value, self._session.setter(choices, key, then))

    def show(self) -> None:
        """Blank fields show the values that they stand for."""
        preview, blanks = self._session.preview, dict[str, Sequence[float]]()
        is_half_typed = any(
            sum(bool(end.strip()) for end in ends) == 1
            for ends in self._session.form.ranges.values()
        )
        with self._problems.clear():
            widgets.tell(
                self._session, preview.setting_problems, "hint" if is_half_typed else "problem"
            )
        if is_half_typed:
            return  # the other end still needs its grey value
        if (automatic := preview.automatic) and automatic.band and automatic.step:
            blanks |= {"fit.band": automatic.band, "fit.step": [automatic.step]}
        if traces := preview.traces.by_role.values():
            ends = [end for trace in traces for end in trace.time[[0, -1]]]
            blanks["measurement.window"] = [min(ends), max(ends)]
        for key, digits in ("fit.band", 3), ("fit.step", 3), ("measurement.window", 6):
            for at, made in enumerate(self._fields[key]):
                blank = f"{blanks[key][at]:.{digits}g}" if key in blanks else "automatic"
                made.props["placeholder"] = blank


def _fold(title: str, *, is_open: bool) -> ui.expansion:
    return ui.expansion(title, value=is_open).props("dense switch-toggle-side").classes("fold")
