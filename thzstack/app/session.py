"""What one tab holds and does. It outlives the page, so that a reload loses nothing."""

import asyncio
import copy
import time
from collections.abc import Callable, Mapping, MutableMapping
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from thzstack.app.dropped import Drop
from thzstack.app.form import Form, unused_label
from thzstack.app.form_to_job import STUDY_TABLES, job_tables
from thzstack.app.intake import Intake
from thzstack.app.order import Order
from thzstack.app.preview import Preview, Traces, preview_of, traces_of
from thzstack.app.studies import AnyResult, Outcome, fit_of_trace
from thzstack.app.uploads import Uploads, last_name
from thzstack.app.wording import without_job_places
from thzstack.app.worker import StoppedError, Worker, unexpected
from thzstack.errors import InputError
from thzstack.jobs.tables import recorded_thickness
from thzstack.results.model_fit import ModelFit
from thzstack.results.series import SeriesResult

#: The tab that shows the traces. The others bear the names of their studies.
TRACES = "traces"
#: These run for every sample, and the others for the one that is chosen.
_STUDIES_OF_ALL_SAMPLES = ("extract", "parameters")
# A browser may put a tab to sleep for hours, which looks the same as closing it.
_KEPT_SECONDS = 12 * 3600
# Each drop that can be undone keeps the results of its time in memory.
_MAX_UNDOS = 20


class Progress(NamedTuple):
    """What is being done, the fraction that is finished if known, and the monotonic start in s."""

    doing: str
    fraction: float | None
    started: float


class News(NamedTuple):
    """What the last drop refused, and what it did."""

    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@attrs.define(eq=False)
class Finding:
    """One study's outcome for the sample with this identity.

    ``opened`` is the index of the trace of a series that is shown in place of the whole. For a
    series' fit, ``trace_fit`` is then that trace's fit, or why there is none, or None until then.
    """

    sample: int
    outcome: Outcome
    opened: tuple[int, ...] | None = None
    trace_fit: ModelFit | str | None = None

    @property
    def shown(self) -> AnyResult:
        """The result on the screen: that of one trace of a series if opened, else the whole."""
        result = self.outcome.result
        if self.opened is not None and isinstance(result, SeriesResult):
            return result[self.opened]
        return self.trace_fit if isinstance(self.trace_fit, ModelFit) else result

    def open(self, index: tuple[int, ...] | None) -> None:
        """Show the trace at this index of the series, or the whole series if it is None."""
        self.opened, self.trace_fit = index, None

    async def fit_opened_trace(self) -> None:
        """If a trace of a series' fit is opened, work out its model."""
        index, fit = self.opened, self.outcome.result
        if index is None or not isinstance(fit, ModelFit):
            return
        trace_fit: ModelFit | str
        try:
            trace_fit = await asyncio.to_thread(fit_of_trace, self.outcome.order, fit, index)
        except InputError as error:
            trace_fit = str(error)
        if self.opened == index:
            self.trace_fit = trace_fit


#: By the study's name and the sample's identity.
Findings = dict[tuple[str, int], Finding]


class Snapshot(NamedTuple):
    """All that Undo brings back."""

    form: Form
    files: dict[str, Path]
    findings: Findings


@attrs.define(eq=False)
class Session:
    """One tab's files, entries and results, and what it shows of them.

    Attributes
    ----------
    edited
        Set whenever the form has changed since ``preview`` and ``traces`` were made.
    traces
        What was read for each sample, by its identity.
    problems
        Why the study of the open tab failed.
    undos, redos
        The states before the drops, and those that Undo has left, each with the latest last.
    tab, quantity, frequency, opened_trace
        What is shown: the last two are an image's typed frequency, and an index in the Traces tab.
    page, redraw
        The page that shows all this, if there is one, and what makes it show a change.
    """

    uploads: Uploads
    form: Form = attrs.Factory(Form)
    edited: asyncio.Event = attrs.Factory(asyncio.Event)
    preview: Preview = attrs.Factory(lambda: Preview(Traces()))
    traces: dict[int, Traces] = attrs.Factory(dict)
    worker: Worker = attrs.Factory(Worker)
    progress: Progress | None = None
    findings: Findings = attrs.Factory(dict)
    problems: list[str] = attrs.Factory(list)
    news: News = attrs.Factory(News)
    undos: list[Snapshot] = attrs.Factory(list)
    redos: list[Snapshot] = attrs.Factory(list)
    tab: str = TRACES
    quantity: str = ""
    frequency: str = ""
    opened_trace: tuple[int, ...] | None = None
    page: Any = None
    redraw: Callable[[], None] = lambda: None
    _reading: asyncio.Lock = attrs.Factory(asyncio.Lock)
    _current_run: object = None
    _form_at_problems: Form | None = None

    # The entries

    def setter(
        self, owner: Any, key: Any, then: Callable[[], object] | None = None
    ) -> Callable[[Any], None]:
        """Return a field's callback, which stores the value, notes the edit, and calls ``then``.

        The value goes to ``owner[key]`` of a dict or a list, and else to the attribute ``key``.
        """

        def change(value: Any) -> None:
            """Store an input field's new value, and signal that the form was edited.

            Any follow-up callback that was given for the field is then called.
            """
            if isinstance(owner, MutableMapping | list):
                owner[key] = value
            else:
                setattr(owner, key, value)
            self.edited.set()
            if then is not None:
                then()

        return change

    async def refresh(self) -> bool:
        """Bring the traces and the preview up to date. True if a file has changed a thickness."""
        async with self._reading:
            entries, files = copy.deepcopy(self.form), dict(self.uploads.files)
            self.traces = await asyncio.to_thread(_traces_of_all, entries, files, self.traces)
            chosen_traces = self.traces[entries.sample.identity]
            self.preview = await asyncio.to_thread(preview_of, entries, files, chosen_traces)
            if self.form == entries:
                known = [parameter.name for parameter in self.preview.parameters.values()]
                self.form.free.spell_out(known, self.form.parameter_names)
            if self.form != self._form_at_problems:
                self.problems = []
            return files == self.uploads.files and self._follow_recorded_thicknesses(entries)

    def _follow_recorded_thicknesses(self, read_from: Form) -> bool:
        """Enter in the form the thicknesses that the samples' files record.

        ``read_from`` is the form as it was when the files were read. A sample whose files the user
        has changed since then is skipped. If any thickness changes, the user gets a note and True
        is returned.
        """
        entries_read = {sample.identity: sample.traces for sample in read_from.samples}
        has_changed = False
        for view in self.form.views():
            if entries_read.get(view.sample.identity) == view.traces:
                scan = self.traces[view.sample.identity].scan
                has_changed |= scan is not None and view.follow_recorded(recorded_thickness(scan))
        if has_changed:
            note = "The thickness is the one that the file records, if it has one."
            self.news = self.news._replace(notes=(*self.news.notes, note))
        return has_changed

    # Drops

    def take(self, drop: Drop) -> None:
        """Enter in the form the files that the user has dropped onto the page.

        Any problems and changes are reported to the user, and the earlier state is kept for Undo.
        If the files replace the whole form, any calculation is stopped and the results are cleared.
        """
        before = self._snapshot()
        intake = Intake(self.form, self.uploads)
        intake.take(drop)
        self.news = News(tuple(intake.problems), tuple(intake.notes))
        if intake.form is not self.form:
            self.stop()
            self.form, self.findings = intake.form, {}
            self.quantity = self.frequency = ""
        if (self.form, self.uploads.files) != (before.form, before.files):
            self.undos = [*self.undos, before][-_MAX_UNDOS:]
            self.redos = []
            self._show_traces()

    def undo(self) -> None:
        """Restore the entries, files and results from before files were last dropped in.

        The present state is kept for Redo.
        """
        if self.undos:
            self.redos.append(self._snapshot())
            self._restore(self.undos.pop())
            self.news = News(notes=("All is as it was before the drop. Redo takes this back.",))

    def redo(self) -> None:
        """Go back to the entries, files and results from just before the last Undo."""
        if self.redos:
            self.undos.append(self._snapshot())
            self._restore(self.redos.pop())
            self.news = News(notes=("All is as it was before Undo.",))

    def _snapshot(self) -> Snapshot:
        return Snapshot(copy.deepcopy(self.form), dict(self.uploads.files), dict(self.findings))

    def _restore(self, snapshot: Snapshot) -> None:
        """Stop any work, and put a snapshot's entries, files and results in place."""
        self.stop()
        self.form, self.uploads.files, self.findings = snapshot
        self._show_traces()

    def _show_traces(self) -> None:
        self.tab, self.opened_trace, self.problems = TRACES, None, []

    # Studies

    def views(self, study: str) -> list[Form]:
        """Return the input form once for each sample that a study is to analyse.

        Each form has that sample selected. The studies "extract" and "parameters" analyse all
        samples, and the others only the one that the user has selected.
        """
        return self.form.views() if study in _STUDIES_OF_ALL_SAMPLES else [self.form]

    def order(self, view: Form, study: str | None = None) -> Order:
        """Return a snapshot of the job's tables and uploaded files, for one sample.

        ``view`` is the app's input form with that sample selected. ``study`` names the analysis,
        such as "thickness", whose table of options is included. None includes those of all
        analyses.
        """
        tables = job_tables(view, STUDY_TABLES if study is None else [study])
        label = view.labels[view.current]
        return Order(copy.deepcopy(tables), dict(self.uploads.files), label, view.sample.name)

    def findings_of(self, study: str) -> dict[str, Finding]:
        """Return the results that a study has found, keyed by their samples' labels.

        If a sample is renamed, its result takes the new label only if it is still up to date. An
        outdated result keeps the label under which it was found.
        """
        labelled: dict[str, Finding] = {}
        for view in self.views(study):
            finding = self.findings.get((study, view.sample.identity))
            if finding is None:
                continue
            if self.is_up_to_date(view, study):
                finding.outcome = attrs.evolve(finding.outcome, order=self.order(view, study))
            labelled[unused_label(finding.outcome.order.label, list(labelled))] = finding
        return labelled

    def pending(self, study: str) -> list[Form]:
        """Return the app's input form for each sample that an analysis has yet to run on.

        These are the samples whose result is missing or outdated, and each form has its sample
        selected. ``study`` names the analysis. "extract" and "parameters" cover all samples, and
        the others only the one that the user has selected.
        """
        return [view for view in self.views(study) if not self.is_up_to_date(view, study)]

    def is_up_to_date(self, view: Form, study: str) -> bool:
        """True if a study's result for the sample chosen in ``view`` exists and is current.

        It is current if the entries and the files that made it have not changed since.
        """

        def inputs_of(order: Order) -> object:
            """Return what a result depends on: the job's tables, and the files they name."""
            files = order.files.items()
            named = {name: path for name, path in files if view.names_file(last_name(name))}
            return order.tables, named

        finding = self.findings.get((study, view.sample.identity))
        try:
            order = self.order(view, study)
        except InputError:
            return False
        return finding is not None and inputs_of(finding.outcome.order) == inputs_of(order)

    async def run(self, study: str) -> None:
        """Run a study for its pending samples, in place of any work under way.

        It uses the entries as they are now, whatever is typed meanwhile. A sample that fails does
        not stop the others.
        """
        self.stop()
        this_run = self._current_run = object()
        entries, views = copy.deepcopy((self.form, self.pending(study)))
        self.problems, self.progress = [], Progress("Starting", None, time.monotonic())
        self.redraw()
        problems = []
        for view in views:
            prefix = f"{view.labels[view.current]}: " if view.has_several_samples else ""
            key = study, view.sample.identity
            try:
                order = self.order(view, study)
                outcome = await self.worker.run(study, order, self._reporter(prefix))
                self.findings[key] = Finding(view.sample.identity, outcome)
            except StoppedError:
                return
            except Exception as error:
                if not isinstance(error, InputError):
                    self.worker.stop()
                    error = unexpected(error)
                self.findings.pop(key, None)
                problems.append(prefix + without_job_places(error))
            if self._current_run is not this_run:
                return
        self.progress = None
        if study == self.tab:
            self.problems, self._form_at_problems = problems, entries
        self.redraw()

    def _reporter(self, prefix: str) -> Callable[[str, float | None], None]:
        """Return a callback that shows a running calculation's progress on the page.

        The callback takes a message, which is shown after ``prefix``, and the fraction that is
        finished, or None if that is unknown.
        """

        def report(doing: str, fraction: float | None) -> None:
            """Show what the worker is doing, and the fraction that is finished if known."""
            if self.progress is not None:
                self.progress = Progress(prefix + doing, fraction, self.progress.started)
            self.redraw()

        return report

    def stop(self) -> None:
        """Stop any calculation that is running, and keep the results obtained so far."""
        if self.worker.busy:
            self.worker.stop()
        self._current_run = self.progress = None


def _traces_of_all(
    form: Form, files: Mapping[str, Path], earlier: Mapping[int, Traces]
) -> dict[int, Traces]:
    """Return the traces of every sample in the form, by the sample's identity number.

    ``files`` has the paths of the uploaded files by name. ``earlier`` is the previous result, whose
    traces are reused unless they have changed.
    """
    traces = {}
    for view in form.views():
        identity = view.sample.identity
        traces[identity] = traces_of(view, files, earlier.get(identity, Traces()))
    return traces


@attrs.define
class Sessions:
    """The sessions of all tabs, by the name that a browser keeps for a tab through its reloads."""

    folder: Path
    _open: dict[str, Session] = attrs.Factory(dict)
    _removals: dict[str, asyncio.TimerHandle] = attrs.Factory(dict)

    def enter(self, tab: str) -> Session:
        """Return a tab's session, which is new unless the tab has been here before."""
        if removal := self._removals.pop(tab, None):
            removal.cancel()
        return self._open.setdefault(tab, Session(Uploads(self.folder)))

    def leave(self, tab: str) -> None:
        """Stop a browser tab's computations, and schedule the removal of its files.

        The files are kept if the tab reconnects in time.
        """
        session = self._open[tab]
        session.stop()
        session.worker.stop()
        session.page, session.redraw = None, lambda: None
        loop = asyncio.get_running_loop()
        self._removals[tab] = loop.call_later(_KEPT_SECONDS, self._remove, tab)

    def _remove(self, tab: str) -> None:
        del self._removals[tab]
        self._open.pop(tab).uploads.remove()
