"""The tabs: the traces, and each study with its options, progress and downloads."""

import asyncio
import contextlib
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath

import attrs
from nicegui import ui

from thzstack.app import downloads
from thzstack.app.entries import SHEET
from thzstack.app.order import Order, reworded
from thzstack.app.studies import Outcome
from thzstack.app.uploads import last_name, safe_name
from thzstack.app.view import findings, widgets
from thzstack.app.view.session import Session
from thzstack.app.worker import StoppedError, unexpected
from thzstack.errors import InputError
from thzstack.plots.result import is_pump_probe
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.quantities import QUANTITIES, chosen_quantity, quantity_name
from thzstack.results.result import Result
from thzstack.results.thickness import ThicknessScan

TRACES = "traces"
_TABS = {
    TRACES: "Traces",
    "extract": "Result",
    "branches": "Branches",
    "thickness": "Thickness",
    "fit": "Dispersion",
}
#: The table of a job that only this study reads.
_OWN_TABLE = {"thickness": "thickness", "fit": "dispersion"}
_MODELS = {
    "drude": "Drude",
    "drude-smith": "Drude-Smith",
    "drude+lorentz": "Drude and Lorentz",
    "lorentz": "One Lorentz line",
    "lorentz+lorentz": "Two Lorentz lines",
    "lorentz+lorentz+lorentz": "Three Lorentz lines",
    "debye": "Debye",
    "debye+debye": "Double Debye",
    "cole-cole": "Cole-Cole",
}
_FIGURES = (".png", ".pdf", ".svg")


class ResultsPanel:
    def __init__(self, session: Session, welcome: Callable[[], None], rebuild: Callable[[], None]):
        """``welcome`` draws the empty page, and ``rebuild`` shows a form that was changed here."""
        self._session, self._welcome, self._rebuild = session, welcome, rebuild
        self._tab, self._quantity = TRACES, ""
        self._outcomes: dict[str, Outcome] = {}
        self._problem = ""
        self._form_at_problem: dict[str, object] = {}
        self._drawn: tuple[object, ...] = ()
        with widgets.box("tab-bar"):
            with ui.tabs().props("dense no-caps align=left") as self._tabs:
                for name, label in _TABS.items():
                    ui.tab(name, label).on("click", functools.partial(self.open, name), args=[])
            self._tabs.value = TRACES
            self._downloads = widgets.box("line downloads")
        self._build_progress()
        with widgets.box("scroll column-of output"):
            self._options = widgets.box("line options")
            self._state = widgets.box("column-of")
            self._body = widgets.box("column-of found")

    def _build_progress(self) -> None:
        with widgets.box("progress") as self._progress:
            self._doing = ui.label()
            self._bar = ui.linear_progress(show_value=False, size="6px").props("rounded")
            self._clock = ui.label().classes("aside")
            widgets.button("Stop", self._stop, "stop")
        self._progress.visible, self._started = False, 0.0
        self._timer = ui.timer(1, self._tick, active=False)

    def reset(self) -> None:
        """Show the traces, as after a drop."""
        self._tabs.value = self._tab = TRACES
        self._problem = ""
        self._draw_options()

    def forget(self) -> None:
        self._stop()
        self._outcomes.clear()
        self._quantity = ""

    async def open(self, tab: str) -> None:
        """Show a tab, and run its study unless that is up to date."""
        self._tabs.value = self._tab = tab
        self._problem = ""
        if tab == "fit" and self._session.form.choices["dispersion.model"] is None:
            self._session.form.choices["dispersion.model"] = next(iter(_MODELS))
        self._draw_options()
        if tab == TRACES or self._is_current():
            self.show()
        else:
            await self._run(tab)

    async def _run(self, study: str) -> None:
        problem, form = "", attrs.asdict(self._session.form)
        try:
            order = self._session.order()
            self._started = time.monotonic()
            self._report("Starting", None)
            self.show()
            self._outcomes[study] = await self._session.worker.run(study, order, self._report)
        except StoppedError:
            return
        except InputError as error:
            problem = reworded(error)
        except Exception as error:
            self._session.worker.stop()
            problem = str(unexpected(error))
        self._progress.visible = self._timer.active = self._session.worker.busy
        if study == self._tab:
            self._problem, self._form_at_problem = problem, form
            self._draw_options()
        self.show()

    def _report(self, doing: str, share: float | None) -> None:
        self._progress.visible = self._timer.active = True
        self._doing.text, self._bar.value = f"{doing}…", share or 0
        self._bar.props["indeterminate"] = share is None
        self._tick()

    def _tick(self) -> None:
        self._clock.text = f"{time.monotonic() - self._started:.0f} s"

    def _stop(self) -> None:
        if self._session.worker.busy:
            self._session.worker.stop()
        self._progress.visible = self._timer.active = False
        self.show()

    def _is_current(self) -> bool:
        if (outcome := self._outcomes.get(self._tab)) is None:
            return False
        try:
            return self._inputs(outcome.order) == self._inputs(self._session.order())
        except InputError:
            return False

    def _inputs(self, order: Order) -> tuple[object, object]:
        others = {table for study, table in _OWN_TABLE.items() if study != self._tab}
        form = self._session.form
        return (
            {key: table for key, table in order.tables.items() if key not in others},
            {name: path for name, path in order.files.items() if form.names_file(last_name(name))},
        )

    def show(self) -> None:
        """The charts are drawn only when they change, so that typing keeps their zoom."""
        session, outcome = self._session, self._outcomes.get(self._tab)
        is_stale = self._tab != TRACES and not self._is_current()
        if self._form_at_problem != attrs.asdict(session.form):
            self._problem = ""
        with self._state.clear():
            session.tell(filter(None, [self._problem]), "problem")
            if is_stale and not self._progress.visible and (outcome or not self._problem):
                with widgets.box("line stale"):
                    text = "The entries have changed since this was found."
                    ui.label(text if outcome else "Nothing is found yet.")
                    widgets.button("Run again" if outcome else "Run", self._again, "refresh")
        self._body.classes(**{"add" if is_stale else "remove": "faded"})
        traces, band = session.preview.traces, session.preview.band
        drawn = (traces, band) if self._tab == TRACES else (outcome, self._quantity)
        if drawn == self._drawn:
            return
        self._drawn = drawn
        with self._downloads.clear():
            if outcome is not None:
                self._draw_downloads(outcome)
        with self._body.clear():
            if outcome is not None:
                findings.draw_found(session, outcome.found, outcome.warnings, self._quantity)
            elif self._tab == TRACES and (traces.by_role or traces.descriptions):
                findings.draw_traces(session)
            elif self._tab == TRACES:
                self._welcome()

    async def _again(self) -> None:
        await self.open(self._tab)

    def _draw_options(self) -> None:
        outcome, form = self._outcomes.get(self._tab), self._session.form
        found = outcome and outcome.found
        with self._options.clear():
            if isinstance(found, Result):
                self._quantity_menu(found)
            elif isinstance(found, Branches):
                orders = [(order, f"m = {order}") for order in found]
                typed = form.texts["fit.branch"].strip() or "0"
                value = next((order for order in found if str(order) == typed), typed)
                widgets.menu("Branch for the result", orders, value, self._use_branch)
            elif self._tab == "thickness":
                self._thickness_options(found if isinstance(found, ThicknessScan) else None)
            elif self._tab == "fit":
                self._choice("dispersion.model", "Model", list(_MODELS.items()))
                layers = [([name], name) for name in self._layer_names()]
                self._choice(
                    "dispersion.thicknesses", "Fit thickness of", [(None, "None"), *layers]
                )
                if isinstance(found, DispersionFit):
                    self._quantity_menu(found.result)
            if found:
                ui.label("Drag to zoom, double-click to go back").classes("aside last")

    def _quantity_menu(self, result: Result) -> None:
        names = []
        for name in QUANTITIES:
            with contextlib.suppress(InputError):
                names.append(quantity_name(name, result.stack))
        if self._quantity not in names:
            usual = "photoconductivity" if is_pump_probe(result.scan, result.stack) else "index"
            self._quantity = chosen_quantity(None, result.stack, usual)
        labels = {"index": "n and k", "absorption": "n and absorption"}
        entries = [(x, labels.get(x, x.replace("_", " ").capitalize())) for x in names]
        widgets.menu("Quantity", entries, self._quantity, self._choose_quantity)

    def _choose_quantity(self, name: str) -> None:
        self._quantity = name
        self.show()

    def _choice(self, key: str, label: str, entries: Sequence[tuple[object, str]]) -> None:
        choices = self._session.form.choices

        async def choose(value: object) -> None:
            choices[key] = value
            await self._again()

        widgets.menu(label, entries, choices[key], choose)

    def _layer_names(self) -> list[str]:
        layers = self._session.form.layer
        return list(dict.fromkeys(x.name for x in layers if x.medium.kind != SHEET and x.name))

    def _thickness_options(self, found: ThicknessScan | None) -> None:
        form, names = self._session.form, self._layer_names()
        self._choice("thickness.layer", "Layer", [(None, "The unknown"), *((x, x) for x in names)])
        ends = form.ranges["thickness.span"]
        for at, (label, blank) in enumerate([("Span (µm)", "−20 %"), ("to", "+20 %")]):
            widgets.field(label, ends[at], self._session.setter(ends, at), blank).classes("narrow")
        if found is not None and found.thickness is not None:
            use = functools.partial(self._use_thickness, found.layer, found.thickness)
            widgets.button(f"Use {found.thickness:.6g} µm", use, "check")

    async def _use_thickness(self, layer: str, thickness: float) -> None:
        form = self._session.form
        for entries in (form.layer, form.reference_layer or []):
            for number, entry in enumerate(entries, start=1):
                if (entry.name if entry.name.strip() else f"layer {number}") == layer:
                    entry.thickness, entry.unit = f"{thickness:.6g}", ""
        self._rebuild()
        await self.open("extract")

    async def _use_branch(self, order: int | str) -> None:
        self._session.form.texts["fit.branch"] = str(order or "")
        self._rebuild()
        await self.open("extract")

    def _draw_downloads(self, outcome: Outcome) -> None:
        found = outcome.found
        files = self._session.form.traces["sample"].files
        stem = PurePosixPath(safe_name(files[0])).stem if files else "thzstack"
        name = f"{stem}-{_TABS[self._tab].lower()}"
        quantity = self._quantity if isinstance(found, Result | DispersionFit) else None

        def saving(file: str, make: Callable[[], bytes]) -> Callable[[], object]:
            return functools.partial(self._download, file, make)

        table = saving(f"{name}.csv", functools.partial(downloads.table_of, found))
        widgets.button("Table", table, "download")
        with widgets.button("Figure", None, "download"), ui.menu():
            for suffix in _FIGURES:
                figure = functools.partial(downloads.figure_of, found, quantity, suffix)
                ui.menu_item(suffix[1:].upper(), saving(name + suffix, figure)).props("dense")
        job = widgets.button("Job", saving(f"{stem}-job.zip", outcome.order.archive), "download")
        job.props["title"] = (
            f"With its traces: thzstack {self._tab} job.toml gives the same numbers"
        )

    async def _download(self, name: str, make: Callable[[], bytes]) -> None:
        try:
            content = await asyncio.to_thread(make)
        except InputError as error:
            self._problem, self._form_at_problem = str(error), attrs.asdict(self._session.form)
            self.show()
        else:
            self._body.client.download(content, name)
