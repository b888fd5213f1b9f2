"""The panel for the band, the window, the geometry, the instrument and the fit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from nicegui import ui

from thzstack.app.remedies import Remedy, mirror_remedies
from thzstack.app.session import Session
from thzstack.app.view import widgets

_GEOMETRIES = [
    (None, "Transmission"),
    ("reflection", "Reflection"),
    ("ellipsometry", "Ellipsometry"),
]
_ECHO_MODELS = [
    (None, "Those recorded (gated)"),
    ("mtmm", "All or none (mtmm)"),
    ("tmm", "All (tmm)"),
    ("spm", "None (spm)"),
]
_POLARISATIONS = [(None, "s"), ("p", "p")]
_MIRRORS = [(None, "The bare stack"), (True, "A mirror")]
_FITTERS = [(None, "The default"), ("population", "Population"), ("newton", "Newton")]
_SIGNS = [(None, "Found from the traces"), (1, "+1: upside down"), (-1, "−1: alike")]
#: For these settings, the value in a job that a menu's default stands for.
_DEFAULTS = {
    "geometry.kind": "transmission",
    "geometry.polarization": "s",
    "geometry.mirror": False,
    "fit.model": "gated",
}
#: The settings whose blank fields show a number in grey, and its significant digits.
_AUTOMATIC_DIGITS = {"fit.band": 3, "fit.step": 3, "measurement.window": 6}
_AUTOMATIC = "automatic"
# Only the browser knows in time whether the user has gone on to type the other end.
_IF_PASSED_OVER = """() => {
  const other = getHtmlElement(%d);
  if (other && !other.value && other !== document.activeElement) emit();
}"""


class SettingsPanel:
    """The fields and menus for the job's keys that concern no file and no layer."""

    def __init__(self, session: Session, rebuild: Callable[[], None]) -> None:
        """Make the panel's empty containers. ``rebuild`` redraws all the page's fields."""
        self._session, self._rebuild = session, rebuild
        self._body = widgets.box("column-of")
        self._problems = widgets.box("column-of")
        self._fields: dict[str, list[ui.input]] = {}

    def build(self) -> None:
        """Redraw the settings from the form. A folding section is open if it has an entry."""
        form = self._session.form
        instrument = [text for key, text in form.texts.items() if key.startswith("instrument.")]
        with self._body.clear():
            with widgets.box("line"):
                self._draw_range("fit.band", "Band (THz)")
                self._draw_text("fit.step", "Step (THz)")
                self._draw_text("fit.smooth", "Smooth (THz)", "none")
            with widgets.box("line"):
                self._draw_range("measurement.window", "Window (ps)")
            with widgets.box("line"):
                self._draw_menu("geometry.kind", "Geometry", _GEOMETRIES, self._draw_geometry)
                self._draw_text("geometry.angle", "Angle (°)", "0")
                self._polarisation = widgets.box("line grow")
            self._reflection = widgets.box("line")
            self._draw_geometry()
            is_stated = any(instrument) or bool(form.choices["instrument.file"])
            with widgets.fold("Instrument", is_open=is_stated):
                self._draw_instrument()
            is_stated = bool(form.other_keys or form.sample.branch)
            with widgets.fold("Echoes, fitter and branch", is_open=is_stated):
                self._draw_fit()

    def _draw_geometry(self) -> None:
        """Draw the controls that only the chosen geometry has."""
        kind = self._session.form.geometry
        with self._polarisation.clear():
            if kind == "ellipsometry":
                self._draw_menu("geometry.sign", "A mirror's p against s", _SIGNS)
            else:
                self._draw_menu("geometry.polarization", "Polarisation", _POLARISATIONS)
        with self._reflection.clear():
            if kind == "ellipsometry":
                ui.label("The reference is the s trace, and the sample the p.").classes("aside")
            if kind == "reflection":
                self._draw_menu("geometry.mirror", "The reference is", _MIRRORS)
                self._draw_text("geometry.offset", "Mirror offset (µm)")
                self._draw_text("geometry.offset_std", "Offset std (µm)", "0")

    def _draw_instrument(self) -> None:
        """Draw the fields for the drift in delay and gain, and for the beam's convergence."""
        with widgets.box("line"):
            self._draw_text("instrument.delay_std", "Delay std (ps)", "assumed")
            self._draw_text("instrument.gain_std", "Gain std (fraction)", "assumed")
            self._draw_text("instrument.convergence", "Convergence (°)", "assumed")
            self._draw_text("instrument.convergence_std", "and its std (°)", "0")
        if self._session.form.choices["instrument.file"] is not None:
            self._draw_menu("instrument.file", "Blank values come from", [(None, "No file")])
        ui.label(
            "What is blank is assumed, and widens the total error; 0 says that there is none. "
            "A file from thzstack calibrate fills these in when you drop it."
        ).classes("aside")

    def _draw_fit(self) -> None:
        """Draw the controls for the settings that say how the fit is done.

        They are the model of echoes, the fitter, the 2π branch, a tick box for matching echoes to
        the scan, and a text area for any further keys of a job file.
        """
        form, setter = self._session.form, self._session.setter
        with widgets.box("line"):
            self._draw_menu("fit.model", "Model of echoes", _ECHO_MODELS).classes("wide")
            self._draw_menu("fit.fitter", "Fitter", _FITTERS)
            label = "This sample's branch" if form.has_several_samples else "Branch"
            widgets.field(label, form.sample.branch, setter(form.sample, "branch"), "0, physical")
        set_matching = setter(form.choices, "fit.match_echoes")
        widgets.tick(
            "Match echoes to the scan",
            form.choices["fit.match_echoes"] is not False,
            lambda ticked: set_matching(None if ticked else False),
        )
        other_keys = ui.textarea("Other keys, as in a job file", value=form.other_keys)
        other_keys.on_value_change(lambda event: setter(form, "other_keys")(event.value or ""))
        other_keys.props("dense outlined stack-label autogrow spellcheck=false").classes("toml")

    def _draw_text(self, setting: str, label: str, placeholder: str = _AUTOMATIC) -> None:
        """Draw the field for a setting such as "fit.step"."""
        texts = self._session.form.texts
        change = self._session.setter(texts, setting)
        self._fields[setting] = [widgets.field(label, texts[setting], change, placeholder)]

    def _draw_range(self, setting: str, label: str) -> None:
        """Draw the fields for the two ends of a setting such as "fit.band"."""
        ends, setter = self._session.form.ranges[setting], self._session.setter
        start = widgets.field(label, ends[0], setter(ends, 0), _AUTOMATIC)
        stop = widgets.field("to", ends[1], setter(ends, 1), _AUTOMATIC)
        stop.props["aria-label"] = f"End of {label}"
        self._fields[setting] = [start, stop]
        for left, other in (start, stop), (stop, start):
            fill = functools.partial(_fill_other_end, left, other)
            left.on("blur", fill, js_handler=_IF_PASSED_OVER % other.id)

    def _draw_menu(
        self,
        setting: str,
        label: str,
        entries: Sequence[tuple[Any, str]],
        then: Callable[[], None] | None = None,
    ) -> ui.select:
        """Draw and return the drop-down menu for a setting such as "fit.fitter".

        ``entries`` are the options, as (value, displayed text). ``then``, if given, is called after
        each choice.
        """
        choices = self._session.form.choices
        value = None if choices[setting] == _DEFAULTS.get(setting) else choices[setting]
        return widgets.menu(label, entries, value, self._session.setter(choices, setting, then))

    def show(self) -> None:
        """Show what is wrong with the settings, and in blank fields the values they stand for."""
        session, form = self._session, self._session.form
        ranges = [ends for setting, ends in form.ranges.items() if setting in self._fields]
        is_half_typed = any(bool(start.strip()) != bool(stop.strip()) for start, stop in ranges)
        with self._problems.clear():
            kind = "hint" if is_half_typed else "problem"
            for words in widgets.library_messages(session, session.preview.setting_problems, kind):
                with words, widgets.box("line remedies"):
                    for remedy in mirror_remedies(form):
                        widgets.button(remedy.label, functools.partial(self._apply, remedy))
        if is_half_typed:
            return  # the other end still needs its grey value
        values = self._automatic_values()
        for setting, digits in _AUTOMATIC_DIGITS.items():
            for index, field in enumerate(self._fields[setting]):
                is_known = setting in values
                text = f"{values[setting][index]:.{digits}g}" if is_known else _AUTOMATIC
                field.props["placeholder"] = text

    def _apply(self, remedy: Remedy) -> None:
        remedy.change(self._session.form)
        self._rebuild()

    def _automatic_values(self) -> dict[str, Sequence[float]]:
        """Return the band and step in THz, and the window in ps, that blank fields stand for."""
        preview = self._session.preview
        values: dict[str, Sequence[float]] = {}
        automatic = preview.automatic
        if automatic and automatic.band:
            values["fit.band"] = automatic.band
        if automatic and automatic.step:  # A spectrum has none, and keeps its own frequencies.
            values["fit.step"] = [automatic.step]
        ends = [end for trace in preview.traces.by_role.values() for end in trace.time[[0, -1]]]
        if ends:
            values["measurement.window"] = [min(ends), max(ends)]
        return values


def _fill_other_end(typed: ui.input, other: ui.input) -> None:
    """If only one end of a range was typed, fill in the other end's default value.

    ``typed`` and ``other`` are the two ends' fields. The default is the number that ``other`` shows
    as its placeholder, if it shows one.
    """
    if typed.value and not other.value and other.props["placeholder"] != _AUTOMATIC:
        other.value = other.props["placeholder"]
