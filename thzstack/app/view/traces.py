"""The panel for the files: where they are dropped, and the menus for what they leave open."""

import functools
import re
from collections.abc import Callable
from typing import Any

from nicegui import ui

from thzstack.app.entries import ROLES
from thzstack.app.file_names import in_order
from thzstack.app.limits import UPLOAD_LIMIT
from thzstack.app.preview import Traces
from thzstack.app.session import News, Session
from thzstack.app.view import widgets
from thzstack.app.view.grouping import GroupingPanel
from thzstack.app.view.samples import SampleList
from thzstack.app.wording import in_page_words
from thzstack.units import MICROMETRES_IN, PICOSECONDS_IN

_MENU_LABELS = {"name": "Name", "column": "Column", "time_column": "Time column"}
# A reader's error has no code, but it names the option that settles what it cannot tell.
_ASKED_OPTION = re.compile(
    r"(?:[Ss]et|with|and a) "
    r"(name|column|time_column|time_unit|headings|frequency_unit|phase_sign)\b"
)
_FREQUENCY_UNITS = ("THz", "GHz", "MHz", "kHz", "Hz", "1/cm")
_PHASE_SIGNS = [(None, "From the file"), (1, "1: a delay raises it"), (-1, "−1: a delay lowers it")]
_TIME_SETTINGS = ("measurement.time_unit", "measurement.reverse_time", "measurement.differential")
_STAGE_UNITS = {unit: f"{unit.replace('u', 'µ')} of a delay stage" for unit in MICROMETRES_IN}


class TracesPanel:
    """The drop zone, what the last drop did, the samples, and the chosen sample's files."""

    def __init__(self, session: Session, upload: ui.upload, rebuild: Callable[[], None]) -> None:
        """Build the web page's panel for trace files, with an area to drop them on.

        ``session`` holds the page's state, and ``upload`` is the widget that receives the files.
        ``rebuild`` is called to redraw all the page's input fields.
        """
        self._session, self._rebuild = session, rebuild
        with ui.element("button").classes("drop") as zone:
            ui.icon("upload_file")
            with widgets.box("words"):
                ui.label("Drop a reference and a sample here, or click to choose").classes("strong")
                ui.label(f"Or spectra, a series or a job. Up to {UPLOAD_LIMIT}.")
        widgets.open_file_dialog_on_click(zone, upload)
        self._news = widgets.box("column-of news")
        self._body = widgets.box("column-of")
        self._problems = widgets.box("column-of")
        self._samples = SampleList(session, rebuild)
        self._grouping: GroupingPanel | None = None
        self._choice_boxes: dict[str, ui.element] = {}
        self._file_boxes: dict[str, ui.element] = {}
        #: The controls that an error in reading may ask for, by their key in a job.
        self._options: dict[str, ui.element] = {}
        self._time_controls: list[ui.element] = []
        self._spectrum_fold: ui.expansion | None = None
        self._shows_spectrum = False
        self._shown_traces: Traces | None = None
        self._shown_news: News | None = None

    def show_news(self) -> None:
        """Show the problems and notes from the files that the user last dropped in.

        The panel scrolls to the top if there is a problem. Nothing is done if the messages are
        shown already.
        """
        news = self._session.news
        if news is self._shown_news:
            return
        self._shown_news = news
        with self._news.clear():
            widgets.library_messages(self._session, news.problems, "problem")
            if news.notes:
                widgets.library_messages(self._session, [" ".join(news.notes)], "note")
            if news.problems or news.notes:
                widgets.icon_button("Hide these messages", "close", self._hide_news).classes("hide")
        if news.problems:
            script = f"getHtmlElement({self._news.id})?.parentElement.scrollTo(0, 0)"
            self._news.client.run_javascript(script)

    def _hide_news(self) -> None:
        self._session.news = News()
        self.show_news()

    def build(self) -> None:
        """Redraw the controls that choose the trace files and how they are read.

        They show the user's current entries. None is drawn until a file is uploaded or named in a
        job.
        """
        session, form = self._session, self._session.form
        self._choice_boxes, self._file_boxes, self._options, self._time_controls = {}, {}, {}, []
        self._grouping = self._spectrum_fold = self._shown_traces = None
        self._shows_spectrum = False
        self.show_news()
        self._body.clear()
        if not session.uploads.files and not any(entry.files for entry in form.traces.values()):
            return
        with self._body:
            self._samples.draw()
            with widgets.box("pair"):
                for role in ROLES:
                    with widgets.box(f"column-of {role}"):
                        self._file_boxes[role] = widgets.box("column-of")
                        self._draw_file_menu(role, self._file_boxes[role])
                        self._choice_boxes[role] = widgets.box("column-of")
                widgets.icon_button("Swap reference and sample", "swap_horiz", self._swap)
            self._grouping = GroupingPanel(session, self._rebuild)
            with widgets.box("line reading"):
                self._draw_time_unit()
                self._draw_tick("measurement.reverse_time", "Reverse time", "Time runs backwards")
                self._draw_tick(
                    "measurement.differential", "Differential", "Sample minus reference"
                )
                widgets.button("Add sample", self._samples.add, "add").classes("fixed-size")
            self._draw_spectrum_options()

    def _draw_spectrum_options(self) -> None:
        """Draw the folding section with the controls for what a spectrum's files leave open."""
        form, setter = self._session.form, self._session.setter
        units = [(None, "From the file"), *((unit, unit) for unit in _FREQUENCY_UNITS)]
        with widgets.fold("Reading a spectrum", is_open=False) as self._spectrum_fold:
            with widgets.box("line"):
                self._options["headings"] = widgets.field(
                    "Headings",
                    form.texts["measurement.headings"],
                    setter(form.texts, "measurement.headings"),
                    "from the file, or as: frequency (GHz), amplitude (dB), phase (deg)",
                )
            with widgets.box("line"):
                for key, label, entries in (
                    ("frequency_unit", "Frequency unit", units),
                    ("phase_sign", "Phase sign", _PHASE_SIGNS),
                ):
                    setting = f"measurement.{key}"
                    change = setter(form.choices, setting)
                    self._options[key] = widgets.menu(label, entries, form.choices[setting], change)

    def _show_controls_for(self, *, is_spectrum: bool) -> None:
        """Open a spectrum's controls and hide those of time, or the reverse, if the kind changed.

        Controls of time that are set stay, so that they can be cleared.
        """
        if self._spectrum_fold is None or is_spectrum == self._shows_spectrum:
            return
        self._shows_spectrum = is_spectrum
        self._spectrum_fold.value |= is_spectrum
        is_set = any(self._session.form.choices[setting] for setting in _TIME_SETTINGS)
        for control in self._time_controls:
            control.set_visibility(is_set or not is_spectrum)
        self._draw_file_menu("reference", self._file_boxes["reference"])

    def _draw_time_unit(self) -> None:
        """Draw the menu for the unit of the files' first column."""
        choices, setting = self._session.form.choices, "measurement.time_unit"
        units = [(unit, _STAGE_UNITS.get(unit, unit)) for unit in PICOSECONDS_IN]
        change = self._session.setter(choices, setting)
        entries = [(None, "From the file"), *units]
        self._options["time_unit"] = widgets.menu("Time unit", entries, choices[setting], change)
        self._time_controls.append(self._options["time_unit"])

    def _draw_tick(self, setting: str, label: str, meaning: str) -> None:
        """Draw a checkbox that sets the option ``setting`` to True, or to None if cleared.

        ``label`` is the text beside it, and ``meaning`` is the text of its tooltip.
        """
        choices = self._session.form.choices
        change = self._session.setter(choices, setting)
        box = widgets.tick(label, choices[setting] is True, lambda ticked: change(ticked or None))
        box.tooltip(f"{meaning} in the files")
        self._time_controls.append(box)

    async def _swap(self) -> None:
        """Exchange the chosen sample's reference and sample."""
        await self._session.refresh()  # the columns must be those of the files as they are now
        self._session.form.sample.swap(self._session.preview.traces.pair_columns)
        self._rebuild()

    def _draw_file_menu(self, role: str, box: ui.element, *, several: bool = False) -> None:
        """Draw into ``box`` the menu that chooses the "reference" or the "sample" file.

        It allows several files only if several are chosen already, or if ``several`` is True. So
        choosing another file never averages the two by accident.
        """
        names = self._session.uploads.files
        files = self._session.form.traces[role].files

        def choose_one(file: str | None) -> None:
            """Use this file, or, if it is None, redraw the menu to allow several files."""
            if file is None:
                self._draw_file_menu(role, box, several=True)
            else:
                self._use_files(role, [file] if file else [])

        with box.clear():
            if several or len(files) > 1:
                choose_several = functools.partial(self._use_files, role)
                widgets.files_menu(f"{role.title()}s", names, files, choose_several)
                return
            entries: list[tuple[str | None, str]] = [(name, name) for name in names]
            if len(names) > len(ROLES):
                entries.append((None, "Several files…"))
            if role == "reference" and self._shows_spectrum:
                entries.append(("", "None: a ratio"))
            elif not files:
                entries.append(("", "Drop its file"))
            widgets.menu(role.title(), entries, files[0] if files else "", choose_one)

    def _use_files(self, role: str, files: list[str]) -> None:
        """Set the files from which the selected sample's traces are read.

        ``role`` is "reference" or "sample", and says which trace they hold. If all files of the
        sample trace are replaced, the choice of 2π phase branch and the fitted thicknesses are
        reset, and a note says so.
        """
        session, sample = self._session, self._session.form.sample
        entry = sample.traces[role]
        is_another_scan = role == "sample" and entry.files and set(files).isdisjoint(entry.files)
        sample.choose(role, entry.with_files(files if sample.keeps_order else in_order(files)))
        session.edited.set()
        if is_another_scan and (notes := session.form.forget_last_scan()):
            session.news = News(notes=tuple(notes))
            self._rebuild()

    def show(self) -> None:
        """Show the menus of measurements and columns, and any error in reading the files."""
        traces = self._session.preview.traces
        self.show_news()
        self._samples.show()
        if self._grouping is not None:
            self._grouping.show(traces)
        if traces is self._shown_traces:
            return
        self._shown_traces = traces
        asked = set(_ASKED_OPTION.findall(" ".join(traces.problems)))
        self._show_controls_for(is_spectrum=traces.is_spectrum)
        is_asking = not asked.isdisjoint(self._options)
        for key, control in self._options.items():
            widgets.set_class(control, "asking", key in asked)
        for role, box in self._choice_boxes.items():
            with box.clear():
                is_asking |= self._draw_choices(role, traces, asked)
        kind, heading = ("hint", "Choose in the marked menus.") if is_asking else ("problem", "")
        with self._problems.clear():
            for problem in map(self._session.uploads.without_folders, traces.problems):
                widgets.message(in_page_words(problem), kind, heading)

    def _draw_choices(self, role: str, traces: Traces, asked: set[str]) -> bool:
        """Draw the menus that choose which measurement and columns to read from a file.

        ``role`` is "reference" or "sample". ``traces`` holds what was read from the files, with the
        menus' entries. ``asked`` holds the options, such as "column", that an error in reading the
        file asks the user to set. Returns True if the user has yet to choose in one of these menus.
        """
        entry, menus = self._session.form.traces[role], traces.menus.get(role, {})
        is_asking = False
        for key, label in _MENU_LABELS.items():
            value = getattr(entry, key)
            is_needless = key not in menus or (key == "column" and self._uses_all_columns(role))
            if value is None and is_needless:
                continue
            waits = value is None and key in asked and role not in traces.by_role
            entries = [(None, "Choose…" if waits else "Automatic"), *menus.get(key, [])]
            element = widgets.menu(label, entries, value, functools.partial(self._set, role, key))
            widgets.set_class(element, "asking", waits)
            is_asking |= waits
        return is_asking

    def _uses_all_columns(self, role: str) -> bool:
        """True if the "reference" or "sample" is one file whose columns make up the series."""
        sample = self._session.form.sample
        is_many = sample.is_series and (role == "sample" or sample.is_paired)
        is_one_file = len(sample.traces[role].files) == 1
        return is_many and is_one_file and not self._session.preview.traces.has_raster

    def _set(self, role: str, key: str, value: Any) -> None:
        """Store the user's choice of which measurement or column to read from a file.

        ``role`` is "reference" or "sample", and ``key`` is "name" (of the measurement), "column" or
        "time_column". If the reference and the sample come from the same file, and the chosen
        measurement holds both traces, it is chosen for both.
        """
        entries = self._session.form.traces
        traces, is_one_file = (
            self._session.preview.traces,
            entries["reference"] == entries["sample"],
        )
        if is_one_file and traces.is_spectrum and traces.scan is not None:
            # The file holds a ratio, and the choice is of another one.
            self._use_files("reference", [])
            self._session.setter(entries["sample"], key)(value)
            self._rebuild()
            return
        is_for_both = is_one_file and key == "name" and value in traces.pair_names
        for each in ROLES if is_for_both else [role]:
            self._session.setter(entries[each], key)(value)
