"""The panel for the files: where they are dropped, and the menus for what they leave open."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

from nicegui import ui

from thzstack.app.entries import ROLES
from thzstack.app.intake import in_order
from thzstack.app.limits import UPLOAD_LIMIT
from thzstack.app.preview import Traces
from thzstack.app.remedies import worded
from thzstack.app.session import Session
from thzstack.app.view import widgets
from thzstack.app.view.samples import SamplesPanel
from thzstack.units import MICROMETRES_IN, PICOSECONDS_IN

_MENUS = {"name": "Name", "column": "Column", "time_column": "Time column"}
_ASKED = r"(?:[Ss]et|with|and a) (name|column|time_column|time_unit)\b"
_STAGE_UNITS = {unit: f"{unit.replace('u', 'µ')} of a delay stage" for unit in MICROMETRES_IN}


class TracesPanel:
    def __init__(self, session: Session, upload: ui.upload, rebuild: Callable[[], None]) -> None:
        self._session = session
        with ui.element("button").classes("drop") as zone:
            ui.icon("upload_file")
            with widgets.box("words"):
                ui.label("Drop a reference and a sample here, or click to choose").classes("strong")
                ui.label(f"Or a series, or a job. Up to {UPLOAD_LIMIT}.")
        widgets.opens(zone, upload)
        self._news = widgets.box("column-of news")
        self._body = widgets.box("column-of")
        self._samples = SamplesPanel(session, rebuild)
        self._problems = widgets.box("column-of")
        self._menus: dict[str, ui.element] = {}
        self._unit: ui.select | None = None
        self._shown: Traces | None = None

    def report(self, problems: Sequence[str], notes: Sequence[str] = ()) -> ui.element:
        """Show what became of the last drop. Returns the element, for more to be added."""
        with self._news.clear():
            widgets.tell(self._session, problems, "problem")
            widgets.tell(self._session, notes, "note")
            if problems or notes:
                widgets.icon_button("Hide these messages", "close", self._news.clear).classes(
                    "hide"
                )
        if problems:
            script = f"getHtmlElement({self._news.id}).parentElement.scrollTo(0, 0)"
            self._news.client.run_javascript(script)
        return self._news

    def build(self) -> None:
        session, self._menus, self._shown = self._session, {}, None
        form, self._unit = session.form, None
        self._body.clear()
        if not session.uploads.files and not any(entry.files for entry in form.traces.values()):
            return
        with self._body:
            self._samples.draw_list()
            with widgets.box("pair"):
                for role in ROLES:
                    with widgets.box(f"column-of {role}"):
                        self._draw_files(role, widgets.box("column-of"))
                        self._menus[role] = widgets.box("column-of")
                widgets.icon_button("Swap reference and sample", "swap_horiz", self._swap)
            self._samples.draw_grouping()
            with widgets.box("line"):
                units = [(None, "From the file")]
                key = "measurement.time_unit"
                self._unit = widgets.menu(
                    "Time unit",
                    [*units, *((unit, _STAGE_UNITS.get(unit, unit)) for unit in PICOSECONDS_IN)],
                    form.choices[key],
                    session.setter(form.choices, key),
                )
                self._tick("measurement.reverse_time", "Reverse time", "Time runs backwards")
                self._tick("measurement.differential", "Differential", "Sample minus reference")
                widgets.button("Add sample", self._samples.add, "add").classes("fixed-size")

    def _tick(self, key: str, label: str, meaning: str) -> None:
        choices = self._session.form.choices
        change = self._session.setter(choices, key)
        made = widgets.tick(label, choices[key] is True, lambda ticked: change(ticked or None))
        made.tooltip(f"{meaning} in the files")

    def _swap(self) -> None:
        entries = self._session.form.traces
        entries.update(zip(ROLES, [entries[role] for role in reversed(ROLES)], strict=True))
        self._session.form.sample.axes = []
        self.build()
        self._session.edited.set()

    def _draw_files(self, role: str, place: ui.element, *, repeats: bool = False) -> None:
        """A menu of one file, so that choosing another never averages the two by accident."""
        session = self._session
        entry = session.form.traces[role]

        def change(files: list[str]) -> None:
            entry.files = in_order(files)
            session.form.sample.choose(role, entry)
            session.edited.set()

        def choose(file: str | None) -> None:
            if file is None:
                self._draw_files(role, place, repeats=True)
            else:
                change([file] if file else [])

        with place.clear():
            if repeats or len(entry.files) > 1:
                label = f"{role.title()}s"
                widgets.several(label, session.uploads.files, entry.files, change)
                return
            entries: list[tuple[str | None, str]] = [(x, x) for x in session.uploads.files]
            entries += [(None, "Several files…")] * (len(entries) > len(ROLES))
            entries += [("", "Drop its file")] * (not entry.files)
            widgets.menu(role.title(), entries, entry.files[0] if entry.files else "", choose)

    def show(self) -> None:
        traces = self._session.preview.traces
        if traces is self._shown:
            return
        self._shown = traces
        self._samples.show(traces)
        # The readers name the option that settles what they cannot tell.
        asked = set(re.findall(_ASKED, " ".join(traces.problems)))
        is_asking = "time_unit" in asked
        if self._unit is not None:
            self._unit.classes(**{"add" if is_asking else "remove": "asking"})
        for role, place in self._menus.items():
            with place.clear():
                is_asking |= self._draw_menus(role, traces, asked)
        with self._problems.clear():
            heading = "Choose in the marked menus." if is_asking else ""
            for problem in map(self._session.uploads.without_folders, traces.problems):
                widgets.message(worded(problem), "hint" if is_asking else "problem", heading)

    def _draw_menus(self, role: str, traces: Traces, asked: set[str]) -> bool:
        """Returns whether any of the menus waits for a choice."""
        entry, menus = self._session.form.traces[role], traces.menus.get(role, {})
        is_asking = False
        for key, label in _MENUS.items():
            if (value := getattr(entry, key)) is None and key not in menus:
                continue
            if key == "column" and value is None and self._is_whole(role):
                continue
            waits = value is None and key in asked and role not in traces.by_role
            entries = [(None, "Choose…" if waits else "Automatic"), *menus.get(key, [])]
            change = functools.partial(self._choose, role, key)
            widgets.menu(label, entries, value, change).classes("asking" * waits)
            is_asking |= waits
        return is_asking

    def _is_whole(self, role: str) -> bool:
        """Whether each column of its one file is a trace of the series."""
        sample = self._session.form.sample
        is_many = sample.is_series and (role == "sample" or sample.paired)
        is_matrix = len(sample.traces[role].files) == 1
        return is_many and is_matrix and not self._session.preview.traces.has_raster

    def _choose(self, role: str, key: str, value: Any) -> None:
        entries = self._session.form.traces
        # A measurement that holds both traces is chosen for both at once.
        is_pair = key == "name" and value in self._session.preview.traces.pairs
        is_shared = is_pair and entries["reference"] == entries["sample"]
        for each in ROLES if is_shared else [role]:
            self._session.setter(entries[each], key)(value)
