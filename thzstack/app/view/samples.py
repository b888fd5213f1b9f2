"""The list of samples, and what a sample's many traces are: a series, repeats or more samples."""

import copy
import functools
from collections.abc import Callable

import attrs
from nicegui import ui

from thzstack.app.entries import SampleEntry, TraceEntry
from thzstack.app.preview import Traces
from thzstack.app.session import Session
from thzstack.app.view import widgets
from thzstack.plots.series_axes import MOST_CURVES

_GATE = "series.gate_scanned"
_GATES = [(None, "Not stated"), (True, "Stood still: regrid"), (False, "Moved with it")]


class SamplesPanel:
    def __init__(self, session: Session, rebuild: Callable[[], None]) -> None:
        self._session, self._rebuild = session, rebuild
        self._grouping: ui.element | None = None
        self._drawn: object = None

    def draw_list(self) -> None:
        session, form = self._session, self._session.form
        for at, sample in enumerate(form.samples if form.samples[1:] else []):
            with widgets.box("sample-row"):
                icon = "radio_button_checked" if at == form.current else "radio_button_unchecked"
                show = functools.partial(self._change, form.samples, at)
                widgets.icon_button("Show its files", icon, show).props("color=primary")
                name = session.setter(sample, "name")
                widgets.field("Sample's name", sample.name, name, form.labels[at])
                widgets.thickness(session, sample)
                others = [x for x in form.samples if x is not sample]
                remove = functools.partial(self._change, others, 0)
                widgets.icon_button("Remove sample", "close", remove)

    def _change(self, samples: list[SampleEntry], current: int) -> None:
        self._session.form.set_samples(samples, current)
        self._session.place = None
        self._rebuild()

    def add(self) -> None:
        """It has the same reference, and the first file that is not yet in use."""
        form = self._session.form
        views = form.each()
        spare = [x for x in self._session.uploads.files if not any(y.names_file(x) for y in views)]
        traces = copy.deepcopy(form.traces)
        if traces["reference"] == traces["sample"]:  # each such file holds its own
            traces["reference"].files = spare[:1]
        traces["sample"].files = spare[:1]
        self._change([*form.samples, SampleEntry(traces=traces)], len(form.samples))

    def draw_grouping(self) -> None:
        self._grouping, self._drawn = widgets.box("column-of grouping"), None

    def show(self, traces: Traces) -> None:
        """It is drawn only when it changes, so that typing in it keeps the cursor."""
        sample = self._session.form.sample
        entry, menus = sample.traces["sample"], traces.menus.get("sample", {})
        columns = [] if traces.has_raster else [value for value, _ in menus.get("column", [])]
        is_alone = entry.files != sample.traces["reference"].files or len(columns) > 2
        has_many = entry.files[1:] or traces.has_raster or "name" in menus or (columns and is_alone)
        read = traces.series.coordinates if traces.series and not sample.axes else {}
        axes = sample.axes or [[x, ", ".join(f"{y:.12g}" for y in read[x])] for x in read]
        choices = self._session.form.choices
        is_pumped = choices["measurement.differential"] or choices[_GATE] is not None
        state = sample, list(entry.files), bool(has_many), sample.paired, axes, is_pumped
        if self._grouping is None or self._grouping.is_deleted or self._drawn == state:
            return
        self._drawn = state
        with self._grouping.clear():
            if not has_many and not sample.is_series:
                return
            with widgets.box("line"):
                kinds = {"series": "A series", "repeats": "Repeats"}
                if not entry.files[1:] and not columns:
                    kinds["repeats"] = "One trace"
                if 1 < len(entry.files) <= MOST_CURVES:
                    kinds["samples"] = "Separate samples"
                is_open = len(entry.files) == 1 and columns and not isinstance(entry.column, list)
                value = "series" if sample.is_series else None if is_open else "repeats"
                radio = ui.radio(kinds, value=value).props("dense inline size=sm")
                radio.on_value_change(lambda event: self._regroup(event.value, columns))
                if sample.is_series:
                    change = self._session.setter(sample, "paired")
                    widgets.tick("One reference each", sample.paired, change).classes("last")
            for axis in axes if sample.is_series else []:
                with widgets.box("line"):
                    edit = functools.partial(self._edit, sample, axes, axis)
                    widgets.field("Axis", axis[0], functools.partial(edit, 0))
                    values = widgets.field("Its values", axis[1], functools.partial(edit, 1))
                    values.classes("values")
            if sample.is_series and is_pumped:
                change = self._session.setter(choices, _GATE)
                widgets.menu("While the gate scanned, the pump", _GATES, choices[_GATE], change)

    def _edit(
        self, sample: SampleEntry, axes: list[list[str]], axis: list[str], at: int, text: str
    ) -> None:
        sample.axes = axes
        self._session.setter(axis, at)(text)

    def _regroup(self, kind: str, columns: list[int]) -> None:
        form = self._session.form
        sample, samples = form.sample, list(form.samples)
        reference, entry = sample.traces["reference"], sample.traces["sample"]
        sample.is_series = kind == "series"
        if len(entry.files) == 1 and columns:
            entry.column = None if sample.is_series else columns
        if kind == "samples":
            in_pairs = sample.paired and len(reference.files) == len(entry.files)
            samples[form.current : form.current + 1] = [
                SampleEntry(
                    traces={
                        "reference": _with(reference, at if in_pairs else None),
                        "sample": _with(entry, at),
                    }
                )
                for at in range(len(entry.files))
            ]
        self._change(samples, form.current)


def _with(entry: TraceEntry, at: int | None) -> TraceEntry:
    """A copy with one of its files, or with all."""
    return attrs.evolve(entry, files=list(entry.files) if at is None else [entry.files[at]])
