"""What one tab holds and does. It outlives the page, so that a reload loses nothing."""

import asyncio
import copy
import time
from collections.abc import Callable, MutableMapping
from pathlib import Path
from typing import Any

import attrs

from thzstack.app.entries import SampleEntry
from thzstack.app.form import Form
from thzstack.app.order import Order, reworded
from thzstack.app.preview import Preview, Traces, preview_of, traces_of
from thzstack.app.studies import STUDIES, Outcome
from thzstack.app.uploads import Uploads, last_name
from thzstack.app.worker import StoppedError, Worker, unexpected
from thzstack.errors import InputError

TRACES = "traces"
#: These run for every sample, and the others for the one that is chosen.
_FOR_ALL = ("extract", "parameters")
# A browser may put a tab to sleep for hours, which looks the same as closing it.
_KEPT_SECONDS = 12 * 3600


@attrs.define(eq=False)
class Session:
    """``edited`` is set whenever the form has changed since ``preview`` was made.

    ``tab``, ``quantity``, ``frequency`` and ``place`` say what is shown. ``doing`` is the work
    under way, with its share and its start. ``page`` shows all this, and has ``redraw`` called.
    """

    uploads: Uploads
    form: Form = attrs.Factory(Form)
    preview: Preview = attrs.Factory(lambda: Preview(Traces()))
    worker: Worker = attrs.Factory(Worker)
    edited: asyncio.Event = attrs.Factory(asyncio.Event)
    outcomes: dict[tuple[str, SampleEntry], Outcome] = attrs.Factory(dict)
    problems: list[str] = attrs.Factory(list)
    tab: str = TRACES
    quantity: str = ""
    frequency: str = ""
    place: tuple[int, ...] | None = None
    doing: tuple[str, float | None, float] | None = None
    page: Any = None
    redraw: Callable[[], None] = lambda: None
    traces: dict[SampleEntry, Traces] = attrs.Factory(dict)
    _reading: asyncio.Lock = attrs.Factory(asyncio.Lock)
    _run: object = None
    _form_at_problems: dict[str, Any] = attrs.Factory(dict)

    def setter(
        self, owner: Any, key: Any, then: Callable[[], object] | None = None
    ) -> Callable[[Any], None]:
        """For a field: it puts the value into an entry's attribute, a dict or a list."""

        def change(value: Any) -> None:
            if isinstance(owner, MutableMapping | list):
                owner[key] = value
            else:
                setattr(owner, key, value)
            self.edited.set()
            if then is not None:
                then()

        return change

    async def refresh(self) -> bool:
        """Read what has changed. Returns whether a file's thickness has changed the form."""
        async with self._reading:
            files, known, changed = dict(self.uploads.files), {}, False
            for view in self.form.each():
                before = self.traces.get(view.sample, Traces())
                traces = await asyncio.to_thread(traces_of, copy.deepcopy(view), files, before)
                known[view.sample] = traces
                if traces.scan is not None:
                    changed |= view.follow_recorded(traces.scan.thickness)
            self.traces, before = known, known.get(self.form.sample, Traces())
            self.preview = await asyncio.to_thread(
                preview_of, copy.deepcopy(self.form), files, before
            )
            if self._form_at_problems != attrs.asdict(self.form):
                self.problems = []
            return changed

    def views(self, study: str) -> dict[str, Form]:
        """By its label, the form of each sample that this study concerns."""
        both = zip(self.form.labels, self.form.each(), strict=True)
        is_for_all = study not in STUDIES or study in _FOR_ALL
        return {label: x for label, x in both if is_for_all or x.current == self.form.current}

    def order(self, view: Form, study: str) -> Order:
        """Without the tables of the other studies. With no study, it is whole."""
        others = STUDIES.keys() - {study} if study in STUDIES else ()
        tables = {name: x for name, x in view.tables().items() if name not in others}
        return Order(tables, dict(self.uploads.files))

    def found(self, study: str) -> dict[str, Outcome]:
        keys = {label: (study, view.sample) for label, view in self.views(study).items()}
        return {label: self.outcomes[key] for label, key in keys.items() if key in self.outcomes}

    def stale(self, study: str) -> dict[str, Form]:
        """The samples whose entries have no outcome yet."""
        return {x: view for x, view in self.views(study).items() if not self._holds(view, study)}

    def _holds(self, view: Form, study: str) -> bool:
        def inputs(order: Order) -> object:
            files = {x: path for x, path in order.files.items() if view.names_file(last_name(x))}
            return order.tables, files

        try:
            outcome = self.outcomes[study, view.sample]
            return inputs(outcome.order) == inputs(self.order(view, study))
        except (KeyError, InputError):
            return False

    async def run(self, study: str) -> None:
        """Run a study in place of any under way. A sample that fails does not stop the others."""
        self.stop()
        self._run = token = object()
        form, problems, started = attrs.asdict(self.form), [], time.monotonic()
        self.problems, self.doing = [], ("Starting", None, started)
        self.redraw()
        for label, view in self.stale(study).items():
            name = f"{label}: " if self.form.samples[1:] else ""

            def report(doing: str, share: float | None, name: str = name) -> None:
                self.doing = name + doing, share, started
                self.redraw()

            try:
                outcome = await self.worker.run(study, self.order(view, study), report)
                self.outcomes[study, view.sample] = outcome
            except StoppedError:
                return
            except Exception as error:
                if not isinstance(error, InputError):
                    self.worker.stop()
                    error = unexpected(error)
                self.outcomes.pop((study, view.sample), None)
                problems.append(name + reworded(error))
            if self._run is not token:
                return
        self.doing = None
        if study == self.tab:
            self.problems, self._form_at_problems = problems, form
        self.redraw()

    def stop(self) -> None:
        if self.worker.busy:
            self.worker.stop()
        self._run = self.doing = None


@attrs.define
class Sessions:
    """By the name that a browser keeps for a tab through its reloads."""

    folder: Path
    _open: dict[str, Session] = attrs.Factory(dict)
    _ends: dict[str, asyncio.TimerHandle] = attrs.Factory(dict)

    def enter(self, tab: str) -> Session:
        if end := self._ends.pop(tab, None):
            end.cancel()
        return self._open.setdefault(tab, Session(Uploads(self.folder)))

    def leave(self, tab: str) -> None:
        """Its work ends now, and its files go unless it comes back."""
        session = self._open[tab]
        session.stop()
        session.worker.stop()
        session.page, session.redraw = None, lambda: None
        self._ends[tab] = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._remove, tab)

    def _remove(self, tab: str) -> None:
        del self._ends[tab]
        self._open.pop(tab).uploads.remove()
