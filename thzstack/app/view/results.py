"""The tabs: the traces, and each study with its progress and downloads."""

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable, Collection

from nicegui import ui

from thzstack.app import downloads
from thzstack.app.entries import TERMS
from thzstack.app.order import archive_of, file_stem
from thzstack.app.remedies import Remedy, mirror_remedies
from thzstack.app.session import TRACES, Finding, Session
from thzstack.app.view import widgets
from thzstack.app.view.findings import FindingsView, chosen_frequency
from thzstack.app.view.options import OptionsBar
from thzstack.app.wording import without_job_places
from thzstack.errors import InputError

_TAB_LABELS = {
    TRACES: "Traces",
    "extract": "Result",
    "parameters": "Fit",
    "branches": "Branches",
    "thickness": "Thickness",
    "dispersion": "Dispersion",
}
_TABS_WITH_QUANTITY = ("extract", "dispersion")
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
# The time that a study has run is shown in whole seconds.
_CLOCK_SECONDS = 1


class ResultsPanel:
    """The bar of tabs, and below it the open tab's options, state and findings."""

    def __init__(
        self,
        session: Session,
        draw_welcome: Callable[[], None],
        rebuild: Callable[[], None],
        refresh: Callable[[], Awaitable[None]],
    ) -> None:
        """Lay out the tabs for the traces and the results, with their downloads and progress.

        ``draw_welcome`` fills a page that has no traces yet, and ``rebuild`` redraws all fields.
        ``refresh`` brings the traces and the preview up to date with the form.
        """
        self._session, self._draw_welcome = session, draw_welcome
        self._rebuild, self._refresh = rebuild, refresh
        self._findings = FindingsView(session, self._open_trace, self._apply)
        self._drawn_state: object = None
        self._drawn_notices: object = None
        with widgets.box("tab-bar"):
            with ui.tabs().props("dense no-caps align=left") as self._tabs:
                for name, label in _TAB_LABELS.items():
                    ui.tab(name, label).on("click", functools.partial(self.open, name), args=[])
            self._draw_downloads()
        self._draw_progress()
        with widgets.box("scroll column-of output"):
            self._options = OptionsBar(session, self._run_again, self._apply, self.show)
            self._state = widgets.box("column-of")
            self._body = widgets.box("column-of found")

    def _draw_progress(self) -> None:
        """Draw the bar that shows the work under way, with its clock and its Stop button."""
        with widgets.box("progress") as self._progress:
            self._doing = ui.label()
            self._bar = ui.linear_progress(show_value=False, size="6px").props("rounded")
            self._clock = ui.label().classes("aside")
            widgets.button("Stop", self._stop, "stop")
        self._timer = ui.timer(_CLOCK_SECONDS, self._show_progress, active=False)

    def _draw_downloads(self) -> None:
        """Draw the buttons that download what the open tab shows when they are pressed."""
        with widgets.box("line downloads") as self._downloads:
            widgets.button("Table", self._download_table, "download")
            with widgets.button("Figure", None, "download"), ui.menu():
                for suffix in _FIGURE_SUFFIXES:
                    download = functools.partial(self._download_figure, suffix)
                    ui.menu_item(suffix[1:].upper(), download).props("dense")
            job = widgets.button("Job", self._download_job, "download")
            job.props["title"] = "With its traces. The command gives the same numbers from it."

    async def open(self, tab: str) -> None:
        """Show a tab, and run its study unless that is up to date."""
        session = self._session
        session.tab, session.problems = tab, []
        self._options.forget_drawing()
        if tab == "dispersion" and session.form.choices["dispersion.model"] is None:
            session.form.choices["dispersion.model"] = TERMS[0]
        await self._refresh()  # a file that has just come may bring its thickness
        if tab != TRACES and tab == session.tab and session.pending(tab):
            await session.run(tab)

    async def _run_again(self) -> None:
        await self.open(self._session.tab)

    def _stop(self) -> None:
        self._session.stop()
        self.show()

    async def _open_trace(self, finding: Finding | None, index: tuple[int, ...] | None) -> None:
        """Show one trace of a finding's series, or with no finding of the Traces tab's series.

        With None for the index, show the whole series again.
        """
        if finding is None:
            self._session.opened_trace = index
        else:
            finding.open(index)
            self.show()
            await finding.fit_opened_trace()
        self._session.redraw()  # a reload may have put another page in this one's place

    async def _apply(self, remedy: Remedy, sample: int) -> None:
        """Apply a remedy to the sample with this identity, and run again.

        One that comes from a result is dropped if the entries are no longer that result's.
        """
        session = self._session
        views = [view for view in session.form.views() if view.sample.identity == sample]
        if not views:
            return
        is_checked = remedy.needs_result and session.tab != TRACES
        if is_checked and not session.is_up_to_date(views[0], session.tab):
            return
        session.form.current = views[0].current
        remedy.change(session.form)
        self._rebuild()
        await self.open(remedy.study or session.tab)

    def show(self) -> None:
        """Show the open tab. Its charts are drawn only when they change, to keep their zoom."""
        session = self._session
        findings = session.findings_of(session.tab)
        self._tabs.value = session.tab
        self._downloads.visible = bool(findings)
        self._show_progress()
        self._show_state(findings.values())
        self._options.show(findings)
        traces = session.preview.traces
        state: object
        if session.tab == TRACES:
            state = traces, session.preview.band, session.opened_trace
        else:
            shown = [(each, each.opened, each.trace_fit is None) for each in findings.values()]
            state = list(findings), shown, session.quantity, session.frequency
        if state == self._drawn_state:
            return
        with self._body.clear():
            if findings:
                self._findings.draw_findings(findings)
            elif session.tab == TRACES and (traces.scan or traces.by_role or traces.descriptions):
                self._findings.draw_traces()
            elif session.tab == TRACES:
                self._draw_welcome()
        self._drawn_state = state

    def _show_progress(self) -> None:
        """Show or hide the bar for the work under way, and advance its clock."""
        progress = self._session.progress
        self._progress.visible = self._timer.active = progress is not None
        if progress is not None:
            self._doing.text = f"{progress.doing}…"
            self._bar.value = progress.fraction or 0
            self._bar.props["indeterminate"] = progress.fraction is None
            self._clock.text = f"{time.monotonic() - progress.started:.0f} s"

    def _show_state(self, findings: Collection[Finding]) -> None:
        """Show why the open tab's analysis failed, or offer a button to run it.

        The button appears if a sample has no result yet, or if the entries have changed since its
        result was computed. ``findings`` are the results on display, which are faded in the second
        case.
        """
        session = self._session
        pending = [] if session.tab == TRACES else session.pending(session.tab)
        with_finding = {finding.sample for finding in findings}
        is_outdated = any(view.sample.identity in with_finding for view in pending)
        widgets.set_class(self._body, "faded", is_outdated)
        is_idle = session.progress is None
        offer = None
        if is_idle and is_outdated:
            offer = "The entries have changed since this was found.", "Run again"
        elif is_idle and pending and not session.problems:
            labels = ", ".join(view.labels[view.current] for view in pending)
            offer = f"Nothing is found yet for {labels}.", "Run"
        # A button that is drawn anew while it is being pressed would lose the click.
        notices = list(session.problems), offer
        if notices != self._drawn_notices:
            self._drawn_notices = notices
            with self._state.clear():
                self._draw_problems()
                if offer is not None:
                    self._draw_offer(*offer)

    def _draw_problems(self) -> None:
        """Show the error messages that say why the open tab's analysis failed.

        If a reflection measurement has no reference stack, a button lets the user declare that the
        reference is a mirror.
        """
        session = self._session
        for words in widgets.library_messages(session, session.problems, "problem"):
            with words, widgets.box("line remedies"):
                for remedy in mirror_remedies(session.form):
                    apply = functools.partial(self._apply, remedy, session.form.sample.identity)
                    widgets.button(remedy.label, apply)

    def _draw_offer(self, reason: str, label: str) -> None:
        """Draw the sentence ``reason`` beside a button that runs the open tab's analysis.

        ``label`` is the text on the button.
        """
        with widgets.box("line stale"):
            ui.label(reason)
            widgets.button(label, self._run_again, "refresh")

    async def _download_table(self) -> None:
        """Download the CSV of the open tab's results. That of a series has all its traces."""
        findings = self._session.findings_of(self._session.tab)
        results = {label: finding.outcome.result for label, finding in findings.items()}
        await self._download(self._file_name(findings, ".csv"), lambda: downloads.table_of(results))

    async def _download_figure(self, suffix: str) -> None:
        """Download a figure of what is shown: each sample, its opened trace, the frequency."""
        session = self._session
        findings = session.findings_of(session.tab)
        results = {label: finding.shown for label, finding in findings.items()}
        quantity = session.quantity if session.tab in _TABS_WITH_QUANTITY else None
        typed_frequency = session.frequency

        def figure() -> bytes:
            frequency = chosen_frequency(typed_frequency, results.values())
            return downloads.figure_of(results, quantity, frequency, suffix)

        await self._download(self._file_name(findings, suffix), figure)

    async def _download_job(self) -> None:
        """Download the jobs and files that made the open tab's results."""
        findings = self._session.findings_of(self._session.tab)
        orders = [finding.outcome.order for finding in findings.values()]
        await self._download(self._file_name(findings, ".zip"), lambda: archive_of(orders))

    async def save_entries(self) -> None:
        """Download the job as it stands, whether or not anything was fitted."""
        await self._refresh()
        session = self._session
        try:
            orders = [session.order(view) for view in session.form.views()]
        except InputError as error:
            self._show_problem(error)
            return
        await self._download(f"{_stem_of(session.form.labels)}-job.zip", lambda: archive_of(orders))

    def _file_name(self, labels: Collection[str], suffix: str) -> str:
        """Return a download's name from its samples and the open tab, as in "wafer-result.csv"."""
        return f"{_stem_of(labels)}-{_TAB_LABELS[self._session.tab].lower()}{suffix}"

    async def _download(self, name: str, make_content: Callable[[], bytes]) -> None:
        """Make a file's content in a thread and send it to the browser, or say why that failed."""
        try:
            content = await asyncio.to_thread(make_content)
        except InputError as error:
            self._show_problem(error)
        else:
            self._body.client.download(content, name)

    def _show_problem(self, error: InputError) -> None:
        self._session.problems = [without_job_places(error)]
        self.show()


def _stem_of(labels: Collection[str]) -> str:
    """Return the start of a download's name: the only sample's label, or else "samples"."""
    return file_stem(next(iter(labels))) if len(labels) == 1 else "samples"
