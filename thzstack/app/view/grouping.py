"""What a sample's many traces are: a series with its axes and references, repeats, or samples."""

import functools
from collections.abc import Callable

from nicegui import ui

from thzstack.app.preview import Traces
from thzstack.app.samples import AxisEntry, SampleEntry
from thzstack.app.session import Session
from thzstack.app.view import widgets
from thzstack.plots.series_axes import MAX_CURVES

_GATE = "series.gate_scanned"
_GATE_CHOICES = [(None, "Not stated"), (True, "Stood still: regrid"), (False, "Moved with it")]


class GroupingPanel:
    """The controls for the chosen sample's many traces. It stays empty if there is only one."""

    def __init__(self, session: Session, rebuild: Callable[[], None]) -> None:
        """Make the panel's empty container. ``rebuild`` redraws all the page's fields."""
        self._session, self._rebuild = session, rebuild
        self._body = widgets.box("column-of grouping")
        self._axes: list[AxisEntry] = []
        self._drawn_state: object = None
        self._drawn_axes: dict[str, str] = {}

    def show(self, traces: Traces) -> None:
        """Redraw the controls that group a sample's many traces, if they are out of date.

        Typing in them causes no redrawing, since that would lose the cursor.
        """
        sample, choices = self._session.form.sample, self._session.form.choices
        is_shown = sample.is_series or (not traces.is_spectrum and _has_many_traces(sample, traces))
        is_pumped = bool(choices["measurement.differential"]) or choices[_GATE] is not None
        files = [list(entry.files) for entry in sample.traces.values()]
        state = files, is_shown, sample.is_series, sample.is_paired, is_pumped
        recorded = {
            name: ", ".join(f"{value:.12g}" for value in values)
            for name, values in traces.recorded_axes.items()
        }
        is_being_edited = sample.axes is self._axes and any(self._drawn_axes.values())
        if state == self._drawn_state and (is_being_edited or recorded == self._drawn_axes):
            return
        self._drawn_state, self._drawn_axes = state, recorded
        with self._body.clear():
            if is_shown:
                self._draw_kinds(sample, traces)
            if sample.is_series:
                self._draw_axes(sample, recorded)
                if is_pumped:
                    label = "Regridding: while the gate scanned, the pump"
                    change = self._session.setter(choices, _GATE)
                    widgets.menu(label, _GATE_CHOICES, choices[_GATE], change)
                _draw_pairing(sample)

    def _draw_kinds(self, sample: SampleEntry, traces: Traces) -> None:
        """Draw the choice of treating traces as a series, repeats or separate samples.

        A series also gets a tick box that pairs each trace with its own reference.
        """
        entry, columns = sample.traces["sample"], _matrix_columns(traces)
        has_repeats = len(entry.files) > 1 or columns
        kinds = {"series": "A series", "repeats": "Repeats" if has_repeats else "One trace"}
        if 1 < len(entry.files) <= MAX_CURVES:
            kinds["samples"] = "Separate samples"
        is_undecided = len(entry.files) == 1 and columns and not isinstance(entry.column, list)
        kind = None if is_undecided else "repeats"
        with widgets.box("line"):
            radio = ui.radio(kinds, value="series" if sample.is_series else kind)
            radio.props("dense inline size=sm")
            radio.on_value_change(lambda event: self._regroup(event.value))
            if sample.is_series:
                tick = widgets.tick("One reference each", sample.is_paired, self._set_paired)
                tick.classes("last")

    def _set_paired(self, is_paired: bool) -> None:
        self._session.form.sample.set_paired(is_paired)
        self._session.edited.set()

    def _regroup(self, kind: str) -> None:
        """Set how the selected sample's traces are grouped, and redraw the page.

        ``kind`` is "series" for one series, "repeats" for repeated scans of one measurement, or
        "samples" to split them into separate samples.
        """
        form = self._session.form
        entry, columns = form.traces["sample"], _matrix_columns(self._session.preview.traces)
        if kind == "samples":
            form.split_sample()
        else:
            form.sample.is_series = kind == "series"
            if len(entry.files) == 1 and columns:
                entry.column = None if kind == "series" else columns
        self._session.opened_trace = None
        self._rebuild()

    def _draw_axes(self, sample: SampleEntry, recorded: dict[str, str]) -> None:
        """Draw the fields for the name and the values of each axis of a series.

        ``recorded`` has, as text and by the axis' name, the values that the files give.
        """
        self._axes = sample.axes or [AxisEntry(name, name) for name in recorded]
        recorded_values = list(recorded.values())
        for index, axis in enumerate(self._axes):
            read = recorded_values[index] if index < len(recorded_values) else ""
            with widgets.box("line"):
                rename = functools.partial(self._rename_axis, axis)
                widgets.field("Axis", axis.name, rename, axis.read_name)
                retype = functools.partial(self._retype_values, axis)
                values = read if axis.values is None else axis.values
                widgets.field("Its values", values, retype).classes("values")

    def _rename_axis(self, axis: AxisEntry, name: str) -> None:
        self._session.form.sample.axes = self._axes
        self._session.setter(axis, "name")(name)

    def _retype_values(self, axis: AxisEntry, values: str) -> None:
        """Store the values that the user typed for one axis of a series.

        A job must give values for all axes or for none. So any other axis without typed values gets
        those that were read from the files.
        """
        self._session.form.sample.axes = self._axes
        for other, read in zip(self._axes, self._drawn_axes.values(), strict=False):
            other.values = read if other.values is None else other.values
        self._session.setter(axis, "values")(values)


def _matrix_columns(traces: Traces) -> list[int]:
    """Return the numbers of the sample file's columns that could hold a field, if several.

    They are read from the page's menu of columns, which ``traces`` holds, and are numbered as
    there. The list is empty for a raster scan, in which one column holds many traces.
    """
    menu = [] if traces.has_raster else traces.menus.get("sample", {}).get("column", [])
    return [number for number, _ in menu]


def _has_many_traces(sample: SampleEntry, traces: Traces) -> bool:
    """True if a sample's files hold several sample traces, not counting references.

    They may be separate files, columns, named measurements or the pixels of a raster scan.
    """
    files = sample.traces["sample"].files
    holds_reference = files == sample.traces["reference"].files
    has_columns = len(_matrix_columns(traces)) > (2 if holds_reference else 0)
    has_measurements = "name" in traces.menus.get("sample", {})
    return len(files) > 1 or traces.has_raster or has_measurements or has_columns


def _draw_pairing(sample: SampleEntry) -> None:
    """Show on the page how a series' several reference files are used.

    The text says that they are averaged, or that they are paired with the sample files in order, or
    it names the files left out for want of a partner. Nothing is shown for a single reference.
    """
    if len(sample.traces["reference"].files) < 2:
        return
    if not sample.is_paired:
        ui.label("The references are averaged.").classes("aside")
    elif not sample.partners:
        ui.label("References and samples are paired in their order.").classes("aside")
    elif unpaired := sample.unpaired_files:
        widgets.message(f"Left out for want of a partner: {', '.join(unpaired)}.", "warning")
