"""The tabs: the traces, and each study with its options, progress and downloads."""

import asyncio
import contextlib
import copy
import functools
import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence

from nicegui import ui

from thzstack.app import downloads
from thzstack.app.entries import SHEET, TERMS
from thzstack.app.form import Form
from thzstack.app.order import archive_of, reworded
from thzstack.app.remedies import Remedy
from thzstack.app.session import TRACES, Session
from thzstack.app.studies import Outcome
from thzstack.app.uploads import safe_name
from thzstack.app.view import widgets
from thzstack.app.view.findings import Findings
from thzstack.errors import InputError
from thzstack.plots.result import is_pump_probe
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.quantities import QUANTITIES, chosen_quantity, quantity_name
from thzstack.results.result import Result
from thzstack.results.series import SeriesResult
from thzstack.results.thickness import ThicknessScan

_TABS = {
    TRACES: "Traces",
    "extract": "Result",
    "parameters": "Fit",
    "branches": "Branches",
    "thickness": "Thickness",
    "dispersion": "Dispersion",
}
_FIGURES = (".png", ".pdf", ".svg")
_TICK_SECONDS = 1


class ResultsPanel:
    def __init__(
        self,
        session: Session,
        welcome: Callable[[], None],
        rebuild: Callable[[], None],
        refresh: Callable[[], Awaitable[None]],
    ) -> None:
        """The callbacks draw the empty page, redraw the form's fields, and read the form anew."""
        self._session, self._welcome = session, welcome
        self._rebuild, self._refresh = rebuild, refresh
        self._findings = Findings(session, self._pick, self._apply)
        self._drawn: object = None
        self._offered: object = None
        with widgets.box("tab-bar"):
            with ui.tabs().props("dense no-caps align=left") as self._tabs:
                for name, label in _TABS.items():
                    ui.tab(name, label).on("click", functools.partial(self.open, name), args=[])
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
        self._timer = ui.timer(_TICK_SECONDS, self._show_progress, active=False)

    def reset(self) -> None:
        """Show the traces, as after a drop."""
        session = self._session
        session.tab, session.place, session.problems = TRACES, None, []

    async def open(self, tab: str) -> None:
        """Show a tab, and run its study unless that is up to date."""
        session = self._session
        session.tab, session.problems, self._offered = tab, [], None
        if tab == "dispersion" and session.form.choices["dispersion.model"] is None:
            session.form.choices["dispersion.model"] = TERMS[0]
        await self._refresh()  # a file that has just come may bring its thickness
        if tab == session.tab != TRACES and session.stale(tab):
            await session.run(tab)

    async def _again(self) -> None:
        await self.open(self._session.tab)

    def _stop(self) -> None:
        self._session.stop()
        self.show()

    def _pick(self, place: tuple[int, ...] | None) -> None:
        self._session.place = place
        self.show()

    async def _apply(self, remedy: Remedy, view: Form) -> None:
        session = self._session
        if view.sample in session.form.samples and session.doing is None:
            session.form.current = session.form.samples.index(view.sample)
            remedy.change(session.form)
            self._rebuild()
            await self.open(remedy.study or session.tab)

    def _show_progress(self) -> None:
        self._progress.visible = self._timer.active = self._session.doing is not None
        if self._session.doing is not None:
            doing, share, started = self._session.doing
            self._doing.text, self._bar.value = f"{doing}…", share or 0
            self._bar.props["indeterminate"] = share is None
            self._clock.text = f"{time.monotonic() - started:.0f} s"

    def show(self) -> None:
        """The charts are drawn only when they change, so that typing keeps their zoom."""
        session = self._session
        tab, outcomes = session.tab, session.found(session.tab)
        self._tabs.value = tab
        self._show_progress()
        stale = session.stale(tab) if tab != TRACES else {}
        is_outdated = bool(stale.keys() & outcomes.keys())
        with self._state.clear():
            widgets.tell(session, session.problems, "problem")
            if stale and session.doing is None and (is_outdated or not session.problems):
                with widgets.box("line stale"):
                    lacking = f"Nothing is found yet for {', '.join(stale)}."
                    ui.label(
                        "The entries have changed since this was found." if is_outdated else lacking
                    )
                    widgets.button("Run again" if is_outdated else "Run", self._again, "refresh")
        self._body.classes(**{"add" if is_outdated else "remove": "faded"})
        if self._offered != (offered := (tab, outcomes, session.form.current)):
            self._offered = offered
            self._draw_options(outcomes)
            with self._downloads.clear():
                if outcomes:
                    self._draw_downloads(outcomes)
        traces = session.preview.traces
        shown = (traces, session.preview.band) if tab == TRACES else (offered, session.quantity)
        if self._drawn == (drawn := (shown, session.place, session.frequency)):
            return
        self._drawn = drawn
        with self._body.clear():
            if outcomes:
                self._findings.draw(outcomes)
            elif tab == TRACES and (traces.by_role or traces.descriptions):
                self._findings.draw_traces()
            elif tab == TRACES:
                self._welcome()

    def _draw_options(self, outcomes: Mapping[str, Outcome]) -> None:
        session, form = self._session, self._session.form
        found = next((outcome.found for outcome in outcomes.values()), None)
        with self._options.clear():
            if isinstance(found, Result | SeriesResult):
                self._quantity_menu(found)
                if isinstance(found, SeriesResult) and found.valid.ndim == 3:
                    change = session.setter(session, "frequency")
                    widgets.field("Frequency (THz)", session.frequency, change, "mid-band")
            elif isinstance(found, Branches):
                orders = [(order, f"m = {order}") for order in found]
                typed = form.texts["fit.branch"].strip() or "0"
                value = next((order for order in found if str(order) == typed), typed)
                widgets.menu("Branch for the result", orders, value, self._use_branch)
            elif session.tab == "thickness":
                self._thickness_options(found if isinstance(found, ThicknessScan) else None)
            elif session.tab == "dispersion":
                self._model_options()
                if isinstance(found, DispersionFit):
                    self._quantity_menu(found.result)
            if isinstance(found, Result | Branches):
                ui.label("Drag to zoom, double-click to go back").classes("aside last")

    def _model_options(self) -> None:
        choices = self._session.form.choices
        model = choices["dispersion.model"]
        # A job's own table has values, and stays whole until it is removed.
        names = model.split("+") if isinstance(model, str) else ["the job's"] * bool(model)

        async def change(terms: list[str]) -> None:
            choices["dispersion.model"] = "+".join(terms) or None
            await self._again()

        widgets.terms(
            names,
            lambda name: change([*(names if isinstance(model, str) else []), name]),
            lambda at: change(names[:at] + names[at + 1 :]),
        )
        layers = [([name], name) for name in self._layer_names()]
        self._choice("dispersion.thicknesses", "Fit thickness of", [(None, "None"), *layers])

    def _quantity_menu(self, result: Result | SeriesResult) -> None:
        session, names = self._session, []
        for name in QUANTITIES:
            with contextlib.suppress(InputError):
                names.append(quantity_name(name, result.stack))
        if session.quantity not in names:
            if isinstance(result, Result):
                is_pumped = is_pump_probe(result.scan, result.stack)
            else:
                is_pumped = result.differential
            usual = "photoconductivity" if is_pumped else "index"
            session.quantity = chosen_quantity(None, result.stack, usual)
        labels = {"index": "n and k", "absorption": "n and absorption"}
        entries = [(x, labels.get(x, x.replace("_", " ").capitalize())) for x in names]
        change = session.setter(session, "quantity", self.show)
        widgets.menu("Quantity", entries, session.quantity, change)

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
        self._session.form.set_thickness(layer, f"{thickness:.6g}", "")
        self._rebuild()
        await self.open("extract")

    async def _use_branch(self, order: int | str) -> None:
        self._session.form.texts["fit.branch"] = str(order or "")
        self._rebuild()
        await self.open("extract")

    def _draw_downloads(self, outcomes: Mapping[str, Outcome]) -> None:
        session = self._session
        found = {label: outcome.found for label, outcome in outcomes.items()}
        label = session.form.labels[session.form.current]
        label = label if label in found else next(iter(found))
        name = f"{_stem(found)}-{_TABS[session.tab].lower()}"

        def saving(file: str, make: Callable[[], bytes]) -> Callable[[], object]:
            return functools.partial(self._download, file, make)

        def figure(suffix: str) -> bytes:
            has_quantity = session.tab in ("extract", "dispersion")
            return downloads.figure_of(
                found, label, session.quantity if has_quantity else None, suffix
            )

        widgets.button(
            "Table", saving(f"{name}.csv", lambda: downloads.table_of(found)), "download"
        )
        with widgets.button("Figure", None, "download"), ui.menu():
            for suffix in _FIGURES:
                save = saving(name + suffix, functools.partial(figure, suffix))
                ui.menu_item(suffix[1:].upper(), save).props("dense")
        orders = {label: outcome.order for label, outcome in outcomes.items()}
        job = widgets.button("Job", saving(f"{name}.zip", lambda: archive_of(orders)), "download")
        job.props["title"] = "With its traces. The command gives the same numbers from it."

    async def save_entries(self) -> None:
        """The job as it stands, whether or not anything was fitted."""
        await self._refresh()
        session, views = self._session, copy.deepcopy(self._session.views(""))

        def archive() -> bytes:
            return archive_of({label: session.order(view, "") for label, view in views.items()})

        await self._download(f"{_stem(views)}-job.zip", archive)

    async def _download(self, name: str, make: Callable[[], bytes]) -> None:
        try:
            content = await asyncio.to_thread(make)
        except InputError as error:
            self._session.problems = [reworded(error)]
            self.show()
        else:
            self._body.client.download(content, name)


def _stem(labels: Collection[str]) -> str:
    return safe_name(next(iter(labels))) if len(labels) == 1 else "samples"
