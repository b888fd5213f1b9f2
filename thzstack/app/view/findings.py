"""What each tab shows: its values, charts, and warnings with their remedies."""

import functools
from collections.abc import Callable, Iterable, Mapping

import attrs
import numpy as np
from nicegui import events, ui

from thzstack.app.downloads import comparable
from thzstack.app.entries import value_of
from thzstack.app.form import Form
from thzstack.app.remedies import Remedy, remedies_of
from thzstack.app.session import Session
from thzstack.app.studies import Outcome
from thzstack.app.view import charts, series_charts, widgets
from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.model_fit import ModelFit, model_summary
from thzstack.results.parameter_tables import HasParameters, parameter_rows
from thzstack.results.result import Result, result_summary
from thzstack.results.series import SeriesResult, series_summary
from thzstack.results.thickness import ThicknessScan, thickness_summary
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import place_name
from thzstack.traces.trace import Trace

_CLICKED = "(event) => emit(event.points[0].customdata)"
_HEADINGS = ["Parameter", "Value", "Noise and stated", "Total error", "Unit"]


@attrs.frozen
class Findings:
    """``pick`` opens one trace of a series, or with None the whole. ``apply`` takes a remedy."""

    session: Session
    pick: Callable[[tuple[int, ...] | None], None]
    apply: Callable[[Remedy, Form], object]

    def draw_traces(self) -> None:
        session, traces = self.session, self.session.preview.traces
        if (series := traces.series) is None:
            self._draw_scan(traces.by_role, traces.scan)
        elif (place := self._place(series.coordinates)) is None:
            self._draw_charts(series_charts.raw_charts(series), series.shape)
            ui.label(f"{' × '.join(map(str, series.shape))} traces. Click one to open it.")
            if series.names and len(series.shape) == 1:
                ((axis, values),) = series.coordinates.items()
                columns = {axis: [f"{x:g}" for x in values], "Sample": series.names}
                if len(names := getattr(traces.references, "names", ())) == len(values):
                    columns["Reference"] = names
                widgets.table(list(columns), zip(*columns.values(), strict=True))
        else:
            try:
                scan = traces.scan_at(place)
                self._draw_scan({"reference": scan.reference, "sample": scan.sample}, scan)
            except InputError as error:
                widgets.tell(session, [str(error)], "problem")
        self._warn(traces.warnings, session.form)
        for name, description in traces.descriptions.items():
            fold = ui.expansion(f"What was understood of {name}", value=not traces.by_role)
            with fold.props("dense switch-toggle-side").classes("fold"):
                ui.label(session.uploads.without_folders(description)).classes("report")

    def _draw_scan(self, by_role: Mapping[str, Trace], scan: Measurement | None) -> None:
        session = self.session
        if by_role:
            self._draw_charts(charts.scan_charts(by_role, scan, session.preview.band))
            rows = [
                [
                    role.title(),
                    session.uploads.without_folders(trace.source),
                    f"{trace.time.size}",
                    f"{trace.step:.4g}",
                    f"{trace.time[0]:.6g} to {trace.time[-1]:.6g}",
                    "1" if trace.repeats is None else f"{len(trace.repeats)}, averaged",
                ]
                for role, trace in by_role.items()
            ]
            widgets.table(["", "Read from", "Points", "Step (ps)", "Span (ps)", "Scans"], rows)
        elif candidates := session.preview.traces.candidates:
            self._draw_charts([charts.candidate_chart(candidates)])
        if scan is not None:
            when = "after" if scan.delay >= 0 else "before"
            ui.label(f"The sample's pulse comes {abs(scan.delay):.3g} ps {when} the reference's.")

    def draw(self, outcomes: Mapping[str, Outcome]) -> None:
        """Results stand on one chart where they can, and else below each other."""
        session, views = self.session, self.session.views(self.session.tab)
        try:
            if results := comparable({label: x.found for label, x in outcomes.items()}):
                self._draw_charts(charts.comparison_charts(results, session.quantity))
            for label, outcome in outcomes.items():
                name = f"{label}: " if session.form.samples[1:] else ""
                self._draw_one(outcome, views[label], name, has_charts=not results)
        except InputError as error:
            widgets.tell(session, [str(error)], "problem")

    def _draw_one(self, outcome: Outcome, view: Form, name: str, *, has_charts: bool) -> None:
        session, found, warnings = self.session, outcome.found, outcome.warnings
        if isinstance(found, SeriesResult) and (place := self._place(found.coordinates)):
            found = found[place]
            warnings = found.warnings

        def summary(text: str) -> None:
            ui.label(name + text).classes("summary")

        if isinstance(found, Result):
            if has_charts:
                self._draw_charts(charts.result_charts(found, session.quantity))
            summary(result_summary(found))
        elif isinstance(found, SeriesResult):
            figures = series_charts.result_charts(
                found, session.quantity, value_of(session.frequency)
            )
            self._draw_charts(figures, found.shape)
            summary(f"{series_summary(found)}. Click one to open it.")
        elif isinstance(found, ModelFit):
            summary(model_summary(found).split("\n")[0])
            self._draw_fit(found)
        elif isinstance(found, Branches):
            self._draw_charts(charts.branch_charts(found))
            summary(str(found.evidence).split("\n")[0])
        elif isinstance(found, ThicknessScan):
            self._draw_charts(charts.thickness_charts(found))
            summary(f"{found.layer}: {thickness_summary(found)}".replace(" um", " µm"))
        else:
            summary(f"The misfit is {found.misfit:.3g}. It is near 1 where a model meets the data.")
            _draw_values(found)
            self._draw_charts(charts.dispersion_charts(found, session.quantity))
        self._warn(warnings, view)
        if isinstance(found, Branches):
            _draw_evidence(found)
        if isinstance(found, Result | DispersionFit | ModelFit):
            widgets.tell(session, found.notes, "note")

    def _draw_fit(self, fit: ModelFit) -> None:
        if not fit.shape:
            _draw_values(fit)
            self._draw_charts(charts.model_charts(fit))
        elif (place := self._place(fit.coordinates)) is not None:
            _draw_values(_Values.of(fit, list(fit.values), place))
            widgets.tell(self.session, filter(None, [fit.flags.get(place)]), "warning")
        else:
            if shared := [name for name, value in fit.values.items() if not np.ndim(value)]:
                _draw_values(_Values.of(fit, shared, ()))
            figures = series_charts.parameter_charts(fit)
            self._draw_charts(figures, fit.shape).classes("small" * (len(figures) > 2))
            legend = "Bars are total errors, and × is flagged. Click one to open it."
            ui.label(legend).classes("aside")

    def _place(self, axes: Mapping[str, Floats]) -> tuple[int, ...] | None:
        """The trace that was picked, if any. It also draws the button that leads back."""
        place, shape = self.session.place, [x.size for x in axes.values()]
        if place is None or len(place) != len(shape) or np.any(np.array(place) >= shape):
            return None
        with widgets.box("line stale spread"):
            ui.label(place_name(axes, place)).classes("strong place")
            widgets.button("Back to the series", lambda: self.pick(None), "arrow_back")
        return place

    def _warn(self, warnings: Iterable[str], view: Form) -> None:
        for text in warnings:
            with widgets.tell(self.session, [text], "warning")[0], widgets.box("line remedies"):
                for remedy in remedies_of(text, view):
                    widgets.button(remedy.label, functools.partial(self.apply, remedy, view))

    def _draw_charts(
        self, figures: Iterable[charts.Chart], shape: tuple[int, ...] = ()
    ) -> ui.element:
        def clicked(event: events.GenericEventArguments) -> None:
            if isinstance(event.args, int) and 0 <= event.args < np.prod(shape):
                self.pick(tuple(map(int, np.unravel_index(event.args, shape))))

        with widgets.box("charts") as place:
            for figure in figures:
                chart = ui.plotly(figure)
                if shape:
                    chart.on("plotly_click", clicked, js_handler=_CLICKED)
        return place


@attrs.frozen
class _Values:
    """Some parameters of a series' fit, at one trace."""

    values: dict[str, float]
    errors: dict[str, float]
    total_errors: dict[str, float]
    units: dict[str, str]

    @classmethod
    def of(cls, fit: ModelFit, names: list[str], place: tuple[int, ...]) -> "_Values":
        values, errors, totals = (
            {x: own[x][place] if np.ndim(own[x]) else own[x] for x in names}
            for own in (fit.values, fit.errors, fit.total_errors)
        )
        return cls(values, errors, totals, fit.units)


def _draw_values(fit: HasParameters) -> None:
    rows = [
        [name, value, *(x if x == "fixed" else f"± {x}" for x in errors), unit.replace("um", "µm")]
        for name, value, *errors, unit in parameter_rows(fit)[1:]
    ]
    widgets.table(_HEADINGS, rows)


def _draw_evidence(branches: Branches) -> None:
    rows = []
    for finding in branches.evidence.findings:
        allowed = ", ".join(map(str, finding.allows or ())) or "none"
        allows = "does not decide" if finding.allows is None else allowed
        rows.append([finding.test, allows, finding.detail])
    widgets.table(["Test", "Allows m", "Why"], rows)
