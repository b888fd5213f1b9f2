"""One tab: it lays out the panels, takes the drops, and keeps the preview up to date."""

import asyncio
import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from nicegui import Client, background_tasks, events, ui

from thzstack.app.demo import demo_files
from thzstack.app.dropped import read_drop
from thzstack.app.limits import UPLOAD_LIMIT
from thzstack.app.session import News, Session, Sessions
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
# A browser that has not answered in this time has lost its connection once more.
_ANSWER_SECONDS = 30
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
    """Answer a browser's request with a page that is laid out once its socket has connected.

    Only the socket tells which tab this is, and so which session to show.
    """
    client = ui.context.client
    page: Page | None = None
    ui.colors(primary=BLUE)
    ui.add_css(Path(__file__).with_name("page.css").read_text(encoding="utf-8"))

    async def on_connect() -> None:
        """Lay out the page the first time, and send it again after a lost connection."""
        nonlocal page
        if page is not None:
            await _send_again(client)
            return
        tab = str(client.tab_id)
        session = sessions.enter(tab)
        page = Page(session)
        client.on_delete(lambda: sessions.leave(tab) if session.page is page else None)

    client.on_connect(on_connect)


async def _send_again(client: Client) -> None:
    """Send every element anew to a browser that has reconnected, once it has caught up.

    NiceGUI replays the updates that the browser missed, but after those that were still waiting to
    be sent. The older ones then overwrite the newer, and the page would stay in the past.
    """
    with contextlib.suppress(TimeoutError):
        await client.run_javascript("true", timeout=_ANSWER_SECONDS)
    for element in list(client.elements.values()):
        element.update()


class Page:
    """The whole page of one tab: the entries on the left, and the sketch and results on the right.

    Each panel of entries has ``build``, which draws its fields anew from the form, and ``show``,
    which updates what follows from them and leaves the fields and the cursor alone.
    """

    def __init__(self, session: Session) -> None:
        """Lay out the page, and take the session over from any page that showed it before."""
        self._session = session
        self._taking = asyncio.Lock()
        if session.page is not None:
            session.page.close()
        self._upload = widgets.uploader(self._on_upload, self._on_refusal)
        with widgets.box("page"):
            self._lay_out_entries()
            with widgets.box("right"):
                self._sketch = widgets.box("sketch")
                self._results = ResultsPanel(
                    session, self._draw_welcome, self._build, self._refresh
                )
        session.page, session.redraw = self, self._results.show
        self._build()
        self._show()
        self._follower = background_tasks.create(self._follow_edits())
        ui.run_javascript(_DROP_ANYWHERE % self._upload.id)
        ui.on_exception(lambda error: self._report(str(unexpected(error))))
        ui.context.client.on_delete(self.close)

    def _lay_out_entries(self) -> None:
        """Draw the left column: the four numbered panels, and the buttons that start a fit."""
        session = self._session
        with widgets.box("left"):
            with widgets.box("line masthead"):
                ui.label("thzstack").classes("brand")
                ui.label(__version__).classes("aside")
                with widgets.box("line last"):
                    self._undo = widgets.button("Undo", self._then_build(session.undo), "undo")
                    self._undo.props["title"] = "Go back to just before the last drop"
                    self._redo = widgets.button("Redo", self._then_build(session.redo), "redo")
                    widgets.button("Load the demo", self._load_demo, "science")
            with widgets.box("scroll column-of entries"):
                _draw_heading("1", "Traces")
                self._traces = TracesPanel(session, self._upload, self._build)
                _draw_heading("2", "Layers", "in the order in which the pulse meets them")
                self._layers = LayersPanel(session, self._build)
                _draw_heading("3", "Settings", "grey values are the defaults")
                self._settings = SettingsPanel(session, self._build)
                _draw_heading("4", "Parameters", "tick a number to fit it")
                self._parameters = ParametersPanel(session)
            with widgets.box("line foot"):
                for label, study in ("Find n and k", "extract"), ("Fit parameters", "parameters"):
                    start = ui.button(label, on_click=functools.partial(self._open_tab, study))
                    start.props("unelevated no-caps icon=play_arrow").classes("go")
                widgets.button("Save the job", lambda: self._results.save_entries(), "download")

    def _then_build(self, change: Callable[[], None]) -> Callable[[], None]:
        """Return a button's callback, which makes this change and draws the fields anew."""

        def on_click() -> None:
            change()
            self._build()

        return on_click

    async def _open_tab(self, study: str) -> None:
        await self._results.open(study)

    def _draw_welcome(self) -> None:
        """Draw the instructions for a new user, and a button that loads a demonstration.

        They fill the space that the charts take later.
        """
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
            widgets.button("Try a simulated cuvette of water", self._load_demo, "science")

    def _build(self) -> None:
        """Draw all fields anew, for a form that was changed by other means than typing."""
        for panel in (self._traces, self._layers, self._settings, self._parameters):
            panel.build()
        self._undo.visible = bool(self._session.undos)
        self._redo.visible = bool(self._session.redos)
        self._session.edited.set()

    def _show(self) -> None:
        """Update the page's sketch, messages and results from what the user has entered."""
        with self._sketch.clear():
            draw_sketch(self._session)
        for panel in (self._traces, self._layers, self._settings, self._parameters, self._results):
            panel.show()

    async def _follow_edits(self) -> None:
        """Refresh the page shortly after each edit, until the page is closed."""
        session = self._session
        while await session.edited.wait():
            await asyncio.sleep(_PAUSE_SECONDS)
            session.edited.clear()
            try:
                await self._refresh()
            except Exception as error:  # the next edit may well mend it
                self._report(str(unexpected(error)))

    async def _refresh(self) -> None:
        """Read what has changed in the entries, and show what follows."""
        has_new_thickness = await self._session.refresh()
        if has_new_thickness:
            self._build()
        self._show()

    def _report(self, problem: str) -> None:
        """Show a problem below the drop zone."""
        self._session.news = News(problems=(problem,))
        self._traces.show_news()

    async def _on_upload(self, event: events.MultiUploadEventArguments) -> None:
        await self._take([(file.name, await file.read()) for file in event.files])

    def _on_refusal(self) -> None:
        """Say that the browser would not send some files."""
        self._report(
            f"Some files did not arrive. The page takes up to {UPLOAD_LIMIT}, and no folders. "
            "Drop fewer, or use thzstack extract for a larger file."
        )

    async def _load_demo(self) -> None:
        await self._take(await asyncio.to_thread(demo_files))

    async def _take(self, contents: Sequence[tuple[str, bytes]]) -> None:
        """Take in dropped files, given by name and content.

        They are read in a thread. The form then changes in one step, between two keys of the user.
        """
        session = self._session
        async with self._taking:
            drop = await asyncio.to_thread(read_drop, contents, session.uploads)
            session.take(drop)
            self._build()
            if session.uploads.files:
                session.worker.start()

    def close(self) -> None:
        """Cancel the background task that updates this page after each edit of the form.

        This is for when the page is gone, or another page has taken over the user's session.
        """
        self._follower.cancel()


def _draw_heading(number: str, title: str, aside: str = "") -> None:
    """Draw a panel's numbered heading, with a remark in grey."""
    with widgets.box("line heading"):
        ui.label(number).classes("number")
        ui.label(title).classes("strong").props("role=heading aria-level=2")
        ui.label(aside).classes("aside")
