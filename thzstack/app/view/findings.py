"""What each tab shows: its values, charts, and warnings with their remedies."""

import functools
from collections.abc import Awaitable, Callable, Iterable, Mapping

import attrs
import numpy as np
from nicegui import events, ui

from thzstack.app.downloads import comparable
from thzstack.app.entries import value_of
from thzstack.app.preview import Traces
from thzstack.app.remedies import Remedy, remedies_of
from thzstack.app.series_kinds import series_size
from thzstack.app.session import Finding, Session
from thzstack.app.studies import AnyResult
from thzstack.app.view import charts, series_charts, widgets
from thzstack.app.view.plotly_parts import Chart
from thzstack.app.view.spectrum_charts import spectrum_charts
from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.results.base import band_phrase, frequency_in_band
from thzstack.results.branches import Branches
from thzstack.results.dispersion import DispersionFit
from thzstack.results.model_fit import ModelFit
from thzstack.results.parameter_tables import HasParameters, parameter_rows
from thzstack.results.result import Result, result_summary
from thzstack.results.series import SeriesResult
from thzstack.results.thickness import ThicknessScan, thickness_summary
from thzstack.traces.measurement import Measurement
from thzstack.traces.series import Series, describe_coordinates
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace

_EMIT_CLICKED_TRACE = "(event) => emit(event.points[0].customdata)"
_PARAMETER_HEADINGS = ["Parameter", "Value", "Noise and inputs", "Total error", "Unit"]
_TRACE_HEADINGS = ["", "Read from", "Points", "Step (ps)", "Span (ps)", "Scans"]


@attrs.frozen
class FindingsView:
    """Draws the body of a tab.

    ``open_trace`` shows the trace at an index of a finding's series, or with None the whole; with
    no finding it means the Traces tab. ``apply`` takes a remedy and a sample's identity.
    """

    session: Session
    open_trace: Callable[[Finding | None, tuple[int, ...] | None], Awaitable[None]]
    apply: Callable[[Remedy, int], Awaitable[None]]

    def draw_traces(self) -> None:
        """Draw the Traces tab: the chosen sample's scan or series, and its warnings.

        If the user has opened one trace of a series, that trace is drawn instead. Below come
        descriptions of how each file was interpreted.
        """
        session, traces = self.session, self.session.preview.traces
        index = session.opened_trace
        if isinstance(traces.scan, Spectrum):
            self._draw_spectrum(traces.scan)
        elif traces.series is None or traces.references is None:
            self._draw_scan(traces.by_role, traces.scan)
        elif index is None or not _is_inside(index, traces.series.shape):
            self._draw_raw_series(traces.series, traces.references)
        else:
            self._draw_way_back(None, traces.series.coordinates, index)
            try:
                scan = traces.scan_at(index)
                self._draw_scan({"reference": scan.reference, "sample": scan.sample}, scan)
            except InputError as error:
                widgets.library_messages(session, [str(error)], "problem")
        self._draw_warnings(traces.warnings, session.form.sample.identity)
        for name, description in traces.descriptions.items():
            is_open = traces.scan is None and not traces.by_role
            with widgets.fold(f"What was understood of {name}", is_open=is_open):
                ui.label(session.uploads.without_folders(description)).classes("report")

    def _draw_spectrum(self, spectrum: Spectrum) -> None:
        """Draw a spectrum's ratio, a line on its points, and the notes on how it was read."""
        self._draw_charts(spectrum_charts(spectrum, self.session.preview.band))
        low, high = spectrum.frequency[[0, -1]]
        summary = (
            f"A spectrum of {spectrum.frequency.size} points, from {low:.4g} to {high:.4g} THz."
        )
        if spectrum.transfer is None:
            summary += " It has no phase, so give each layer an index or a model, and fit those."
        ui.label(summary).classes("summary")
        widgets.library_messages(self.session, [" ".join(spectrum.notes)], "note")

    def _draw_raw_series(self, series: Series, references: Trace | Series) -> None:
        """Draw the unprocessed traces of a series and their references.

        For a series of named traces along one axis, a table also lists each trace's value on that
        axis, its name, and its reference if it has its own.
        """
        self._draw_charts(series_charts.raw_charts(series, references), None, series.shape)
        ui.label(f"{series_size(series.coordinates)}. Click one to open it.")
        if series.names and len(series.shape) == 1:
            ((axis, values),) = series.coordinates.items()
            headings = [axis, "Sample"]
            columns = [[f"{value:g}" for value in values], list(series.names)]
            if isinstance(references, Series) and len(references.names) == len(values):
                headings.append("Reference")
                columns.append(list(references.names))
            widgets.table(headings, zip(*columns, strict=True))

    def _draw_scan(self, by_role: Mapping[str, Trace], scan: Measurement | None) -> None:
        """Draw a scan's traces and spectra, a table of their sampling, and their delay.

        ``by_role`` has the traces under "reference" and "sample". If it is empty, the traces in the
        file that the user may choose from are drawn instead. ``scan`` is the measurement that the
        two make. If it is None, no delay is shown.
        """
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
            widgets.table(_TRACE_HEADINGS, rows)
        elif candidates := session.preview.traces.candidates:
            self._draw_charts([charts.candidate_chart(candidates)])
        if scan is not None:
            when = "after" if scan.delay >= 0 else "before"
            ui.label(f"The sample's pulse comes {abs(scan.delay):.3g} ps {when} the reference's.")

    def draw_findings(self, findings: Mapping[str, Finding]) -> None:
        """Draw the samples' results, which are keyed by label, with their warnings.

        The n and k of several single scans share their charts. Others stand below each other.
        """
        session = self.session
        results = comparable({label: each.outcome.result for label, each in findings.items()})
        try:
            if results:
                self._draw_charts(charts.comparison_charts(results, session.quantity))
            for label, finding in findings.items():
                prefix = f"{label}: " if session.form.has_several_samples else ""
                self._draw_finding(finding, prefix, has_charts=not results)
        except InputError as error:
            widgets.library_messages(session, [str(error)], "problem")

    def _draw_finding(self, finding: Finding, prefix: str, *, has_charts: bool) -> None:
        """Draw one sample's result: its charts, tables, summary line, warnings and notes.

        If the user has picked one trace of a series, that trace's result is drawn. ``prefix`` is
        put before the summary. ``has_charts`` is False if a chart shared with other samples shows
        the result already.
        """
        whole, shown = finding.outcome.result, finding.shown
        warnings = finding.outcome.warnings
        if isinstance(whole, SeriesResult | ModelFit) and finding.opened is not None:
            self._draw_way_back(finding, whole.coordinates, finding.opened)
            if isinstance(whole, ModelFit) and shown is whole:
                self._draw_missing_model(finding)
                return
            warnings = shown.warnings if isinstance(shown, Result | ModelFit) else ()
        # Tables of values come first, and so does their summary.
        is_table = isinstance(shown, ModelFit | DispersionFit)
        if has_charts and not is_table:
            self._draw_result_charts(finding, shown)
        ui.label(prefix + summary_of(shown)).classes("summary")
        if isinstance(shown, ModelFit):
            self._draw_model_fit(finding, shown)
        elif isinstance(shown, DispersionFit):
            _draw_values(shown)
            self._draw_charts(charts.dispersion_charts(shown, self.session.quantity))
        self._draw_warnings(warnings, finding.sample)
        if isinstance(shown, Branches):
            _draw_evidence(shown)
        if isinstance(shown, Result | DispersionFit | ModelFit):
            widgets.library_messages(self.session, shown.notes, "note")

    def _draw_result_charts(self, finding: Finding, shown: AnyResult) -> None:
        """Draw the charts that suit the kind of result that ``shown`` is.

        It may be one scan's result, a series' result, the solutions on several 2π branches, or a
        scan over thicknesses. For a series, a click on a chart opens that trace of ``finding``, the
        sample's whole result.
        """
        quantity = self.session.quantity
        if isinstance(shown, Result):
            self._draw_charts(charts.result_charts(shown, quantity))
        elif isinstance(shown, SeriesResult):
            frequency = chosen_frequency(self.session.frequency, [shown])
            figures = series_charts.result_charts(shown, quantity, frequency)
            self._draw_charts(figures, finding, shown.shape)
        elif isinstance(shown, Branches):
            self._draw_charts(charts.branch_charts(shown))
        elif isinstance(shown, ThicknessScan):
            self._draw_charts(charts.thickness_charts(shown))

    def _draw_model_fit(self, finding: Finding, fit: ModelFit) -> None:
        """Draw a parametric model's fit to one trace or to a series.

        One trace gets its table of parameters, its modelled trace and its residual. A series gets a
        table of the shared parameters, and a chart of each other parameter along the series. A
        click on such a chart opens that trace of ``finding``, the sample's result.
        """
        if not fit.shape:
            _draw_values(fit)
            self._draw_charts(charts.model_charts(fit))
            return
        shared = [name for name, value in fit.values.items() if not np.ndim(value)]
        if shared:
            _draw_values(_SharedValues.of(fit, shared))
        figures = series_charts.parameter_charts(fit)
        widgets.set_class(self._draw_charts(figures, finding, fit.shape), "small", len(figures) > 2)
        ui.label("Bars are total errors, and × is not valid. Click one to open it.").classes(
            "aside"
        )

    def _draw_missing_model(self, finding: Finding) -> None:
        """Show why the model curve of the trace picked from a series is not drawn.

        Either it is still being computed, or computing it failed with a message.
        """
        if isinstance(finding.trace_fit, str):
            widgets.library_messages(self.session, [finding.trace_fit], "problem")
        else:
            ui.label("Working out this trace's model…").classes("aside")

    def _draw_way_back(
        self, finding: Finding | None, axes: Mapping[str, Floats], index: tuple[int, ...]
    ) -> None:
        """Show the coordinates of the opened trace, and a "Back to the series" button.

        ``axes`` has the series' coordinates by name, and ``index`` is the trace's position along
        them. ``finding`` is the result of the whole series.
        """
        with widgets.box("line stale spread"):
            ui.label(describe_coordinates(axes, index)).classes("strong place")
            back = functools.partial(self.open_trace, finding, None)
            widgets.button("Back to the series", back, "arrow_back")

    def _draw_warnings(self, warnings: Iterable[str], sample: int) -> None:
        """Draw warnings about one sample, each with the buttons that would mend its cause.

        ``sample`` is the number by which the form knows that sample.
        """
        session = self.session
        (view,) = (view for view in session.form.views() if view.sample.identity == sample)
        traces = session.traces.get(sample, Traces())
        for warning in warnings:
            (words,) = widgets.library_messages(session, [warning], "warning")
            with words, widgets.box("line remedies"):
                for remedy in remedies_of(warning, view, traces):
                    widgets.button(remedy.label, functools.partial(self.apply, remedy, sample))

    def _draw_charts(
        self, figures: Iterable[Chart], finding: Finding | None = None, shape: tuple[int, ...] = ()
    ) -> ui.element:
        """Draw charts side by side, and return their box.

        With the ``shape`` of a series, a click on a point opens that trace of the ``finding``.
        """

        async def on_click(event: events.GenericEventArguments) -> None:
            """Open the trace whose flat index the browser has sent."""
            if isinstance(event.args, int) and 0 <= event.args < np.prod(shape):
                await self.open_trace(finding, tuple(map(int, np.unravel_index(event.args, shape))))

        with widgets.box("charts") as box:
            for figure in figures:
                chart = ui.plotly(figure)
                if shape:
                    chart.on("plotly_click", on_click, js_handler=_EMIT_CLICKED_TRACE)
        return box


def chosen_frequency(typed: str, results: Iterable[AnyResult]) -> float | None:
    """Return the frequency in THz, typed by the user, at which to draw 2-D series.

    A series with two axes, such as a raster scan, is drawn as a map at one frequency. The result is
    None if ``typed`` is blank or none of the ``results`` has two axes. A frequency outside the band
    of such a result raises an InputError.
    """
    frequency = None
    for result in results:
        if isinstance(result, SeriesResult) and len(result.shape) == 2 and typed.strip():
            frequency = frequency_in_band(result, value_of(typed))
    return frequency


def summary_of(result: AnyResult) -> str:
    """Return the one line that sums up a study's result."""
    if isinstance(result, Result):
        return result_summary(result)
    if isinstance(result, SeriesResult):
        band = band_phrase(result)
        counts = f"{result.valid.mean():.1%} valid, {len(result.flags)} flagged"
        return f"{series_size(result.coordinates)}, {band}, {counts}. Click one to open it."
    if isinstance(result, ModelFit):
        misfit, chi_square = np.nanmedian(result.misfit), np.nanmedian(result.chi_square)
        quality = f"misfit is {misfit:.2%}, and the reduced χ² {chi_square:.3g}."
        if not result.shape:
            return f"The {quality}"
        flagged = f"{len(result.flags)} flagged"
        return f"{series_size(result.coordinates)}, {flagged}. The median {quality}"
    if isinstance(result, Branches):
        return str(result.evidence).split("\n")[0]
    if isinstance(result, ThicknessScan):
        return f"{result.layer}: {thickness_summary(result)}".replace(" um", " µm")
    return f"The reduced χ² is {result.misfit:.3g}. It is near 1 where a model meets the data."


def _is_inside(index: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """True if a series of this shape has a trace at this index."""
    return len(index) == len(shape) and bool(np.all(np.less(index, shape)))


@attrs.frozen
class _SharedValues:
    """The parameters of a series' fit that have one value for all its traces, by name."""

    values: dict[str, float]
    errors: dict[str, float]
    total_errors: dict[str, float]
    units: dict[str, str]

    @classmethod
    def of(cls, fit: ModelFit, names: list[str]) -> "_SharedValues":
        """Return the values, errors and units of the named parameters of a series' fit."""
        return cls(
            values={name: fit.values[name] for name in names},
            errors={name: fit.errors[name] for name in names},
            total_errors={name: fit.total_errors[name] for name in names},
            units=fit.units,
        )


def _draw_values(fit: HasParameters) -> None:
    """Draw the table of a fit's parameters, with their values, errors and units.

    Each has its error from noise and stated uncertainties, and its total error.
    """
    rows = []
    for name, value, *errors, unit in parameter_rows(fit)[1:]:
        signed = [error if error == "fixed" else f"± {error}" for error in errors]
        rows.append([name, value, *signed, unit.replace("um", "µm")])
    widgets.table(_PARAMETER_HEADINGS, rows)


def _draw_evidence(branches: Branches) -> None:
    """Draw a table of the tests that decide which 2π branch of the phase is physical.

    Each line has a test's name, the branch numbers m that it allows, and the reason.
    """
    rows = []
    for finding in branches.evidence.findings:
        allowed = ", ".join(map(str, finding.allows or ())) or "none"
        verdict = "does not decide" if finding.allows is None else allowed
        rows.append([finding.test, verdict, finding.detail])
    widgets.table(["Test", "Allows m", "Why"], rows)
