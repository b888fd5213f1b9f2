"""One tab: it lays out the panels, takes the drops, and keeps the preview up to date."""

import asyncio
import functools
from collections.abc import Sequence
from pathlib import Path

from nicegui import background_tasks, events, ui

from thzstack.app.demo import demo_files
from thzstack.app.form import Form
from thzstack.app.intake import Intake
from thzstack.app.limits import UPLOAD_LIMIT
from thzstack.app.session import Session, Sessions
from thzstack.app.view import widgets
from thzstack.app.view.layers import LayersPanel
from thzstack.app.view.parameters import ParametersPanel
from thzstack.app.view.results import ResultsPanel
from thzstack.app.view.settings import SettingsPanel
from thzstack.app.view.sketch import draw_sketch
from thzstack.app.view.traces import TracesPanel
from thzstack.app.worker import unexpected
from thzstack.plots.figures import BLUE
from thzstack.version import __version__

_STEPS = (
    "Drop the reference scan and the sample scan anywhere on this page.",
    "Describe the layers, and mark the one to measure as Unknown.",
    "Press Find n and k.",
)
# The preview waits this long after a key, so that a number is not judged digit by digit.
_PAUSE_SECONDS = 0.15
# Without this, a file that misses the drop zone would open in the page's place.
_DROP_ANYWHERE = """
for (const kind of ["dragover", "dragleave", "drop"]) {
  document.addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", kind === "dragover");
    if (kind === "drop") getElement(%d).$refs.qRef.addFiles(event.dataTransfer.files);
  });
}
window.takesDrops = true;
"""


def open_page(sessions: Sessions) -> None:
    """Only the socket tells which tab this is, so the page is laid out once that is there."""
    client, pages = ui.context.client, list[Page]()
    ui.colors(primary=BLUE)
    ui.add_css(Path(__file__).with_name("page.css").read_text(encoding="utf-8"))

    def connected() -> None:
        if pages:
            return
        tab = str(client.tab_id)
        session = sessions.enter(tab)
        pages.append(Page(session))
        client.on_delete(lambda: sessions.leave(tab) if session.page is pages[0] else None)

    client.on_connect(connected)


class Page:
    def __init__(self, session: Session) -> None:
        self._session, self._taking = session, asyncio.Lock()
        if session.page is not None:
            session.page.close()
        self._upload = widgets.uploader(self._uploaded, self._refused)
        with widgets.box("page"):
            self._lay_out_entries()
            with widgets.box("right"):
                self._sketch = widgets.box("sketch")
                self._results = ResultsPanel(session, self._welcome, self._build, self._refresh)
        session.page, session.redraw = self, self._results.show
        self._build()
        self._show()
        self._follower = background_tasks.create(self._follow_edits())
        ui.run_javascript(_DROP_ANYWHERE % self._upload.id)
        ui.on_exception(lambda error: self._traces.report([str(unexpected(error))]))
        ui.context.client.on_delete(self.close)

    def _lay_out_entries(self) -> None:
        with widgets.box("left"):
            with widgets.box("line masthead"):
                ui.label("thzstack").classes("brand")
                ui.label(__version__).classes("aside")
                widgets.button("Load the demo", self._demo, "science").classes("last")
            with widgets.box("scroll column-of entries"):
                _heading("1", "Traces")
                self._traces = TracesPanel(self._session, self._upload, self._build)
                _heading("2", "Layers", "in the order in which the pulse meets them")
                self._layers = LayersPanel(self._session)
                _heading("3", "Settings", "grey values are the defaults")
                self._settings = SettingsPanel(self._session)
                _heading("4", "Parameters", "tick a number to fit it")
                self._parameters = ParametersPanel(self._session)
            with widgets.box("line foot"):
                for label, study in ("Find n and k", "extract"), ("Fit parameters", "parameters"):
                    go = ui.button(label, on_click=functools.partial(self._open, study))
                    go.props("unelevated no-caps icon=play_arrow").classes("go")
                widgets.button("Save the job", lambda: self._results.save_entries(), "download")

    async def _open(self, study: str) -> None:
        await self._results.open(study)

    def _welcome(self) -> None:
        with widgets.box("welcome"):
            ui.label("From two traces to n and k").classes("title")
            for number, step in enumerate(_STEPS, start=1):
                with widgets.box("line"):
                    ui.label(str(number)).classes("number")
                    ui.label(step)
            ui.label(
                "It reads text, CSV, dotTHz, TeraView, MATLAB, HDF5, Excel and numpy files. "
                "They stay on this computer."
            ).classes("aside")
            widgets.button("Try a simulated cuvette of water", self._demo, "science")

    def _build(self) -> None:
        """Lay out the fields anew, for a form that was changed by other means than typing."""
        for panel in (self._traces, self._layers, self._settings, self._parameters):
            panel.build()
        self._session.edited.set()

    def _show(self) -> None:
        with self._sketch.clear():
            draw_sketch(self._session)
        for panel in (self._traces, self._layers, self._settings, self._parameters, self._results):
            panel.show()

    async def _follow_edits(self) -> None:
        session = self._session
        while await session.edited.wait():
            await asyncio.sleep(_PAUSE_SECONDS)
            session.edited.clear()
            try:
                await self._refresh()
            except Exception as error:  # the next edit may well mend it
                self._traces.report([str(unexpected(error))])

    async def _refresh(self) -> None:
        if await self._session.refresh():
            self._build()
            self._traces.report(
                [], ["The thickness is the one that the file records, if it has one."]
            )
        self._show()

    async def _uploaded(self, event: events.MultiUploadEventArguments) -> None:
        await self._take([(file.name, await file.read()) for file in event.files])

    def _refused(self) -> None:
        self._traces.report(
            [
                f"Some files did not arrive. The page takes up to {UPLOAD_LIMIT}, and no folders. "
                "Drop fewer, or use thzstack extract for a larger file."
            ]
        )

    async def _demo(self) -> None:
        await self._take(await asyncio.to_thread(demo_files))

    async def _take(self, dropped: Sequence[tuple[str, bytes]]) -> None:
        session = self._session
        async with self._taking:
            intake, files = Intake(session.form, session.uploads), dict(session.uploads.files)
            await asyncio.to_thread(intake.take, dropped)
            news = self._traces.report(intake.problems, intake.notes)
            if intake.form is not session.form:
                if session.form.has_layers:
                    undo = functools.partial(self._undo, session.form, files)
                    with news, widgets.box("line stale spread"):
                        ui.label("The job has taken the place of your entries.")
                        widgets.button("Undo", undo, "undo")
                self._replace(intake.form)
            elif session.uploads.files != files:
                self._results.reset()
            self._build()
            if session.uploads.files:
                session.worker.start()

    def _replace(self, form: Form) -> None:
        self._session.form = form
        self._session.stop()
        self._session.outcomes.clear()
        self._results.reset()

    def _undo(self, form: Form, files: dict[str, Path]) -> None:
        self._session.uploads.files = files
        self._replace(form)
        self._traces.report([])
        self._build()

    def close(self) -> None:
        self._follower.cancel()


def _heading(number: str, title: str, aside: str = "") -> None:
    with widgets.box("line heading"):
        ui.label(number).classes("number")
        ui.label(title).classes("strong").props("role=heading aria-level=2")
        ui.label(aside).classes("aside")
