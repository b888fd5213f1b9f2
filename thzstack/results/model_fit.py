"""What a fit of any parameters found."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, overload

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, median_of_numbers, spread_rows
from thzstack.display import html_table, remarks_of
from thzstack.errors import InputError, choice, suggestion
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.results.error_breakdown import (
    SAME_TABLE,
    ErrorBreakdown,
    Nuisance,
    as_nuisance,
    nuisance_at,
    number_or_array,
    numbers_by_name,
)
from thzstack.results.fit_errors import MaterialFitErrors
from thzstack.results.fit_problem import FitProblem, FittedModel, Sampled
from thzstack.results.fitted_numbers import FittedNumbers, breakdown_of
from thzstack.results.model_curves import ModelAndPoints
from thzstack.results.parameter_tables import parameter_columns, parameter_lines, parameter_rows
from thzstack.results.quantities import QUANTITIES
from thzstack.results.result import Result
from thzstack.results.saveable import Tabular
from thzstack.results.series_places import (
    SeriesPlaces,
    as_tuple,
    place_of,
    places_summary,
    remarks_at,
    with_axes,
)
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement, Scan
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget
from thzstack.version import __version__
from thzstack.warning import WarningText, counted_warnings, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The curves of more traces could not be told apart in one panel, and each takes an extraction.
_MAX_DRAWN_TRACES = 24


@attrs.frozen(kw_only=True, repr=False)
class ModelFit(MaterialFitErrors, Sampled, SeriesPlaces, Tabular):
    """What :func:`fit_model` found. ``fit["film"]`` is the :class:`Result` of that unknown.

    For a series, ``fit[3]`` is the ModelFit of one trace, and ``fit[2, 5]`` that of a pixel. Its
    table has a row for each parameter, or for each trace of a series.

    Attributes
    ----------
    values, errors, total_errors, units
        By the parameter's name: numbers, or arrays over a series unless they are shared. An error
        is one standard deviation from noise, the misfit and the stated uncertainties. The total
        adds those that are assumed, and those that the residual points to. Both are infinite for a
        value that neither the data nor a prior hold.
    misfit
        The rms residual in the band, as a fraction of the trace; of several observations, the
        largest.
    chi_square
        The reduced χ²: near 1 where the model meets the data within their noise.
    correlations, rivals
        Between the total errors, as ``correlations[first][second]``; and the values at any other
        minima that the data cannot rule out. Over a series, each trace has its own.
    stack
        The sample with the fitted values: the first observation's, or a series' medians.
    observations
        Each measurement with its fitted stack, geometry and instrument, in the order given; none
        for a series.
    valid, flags, coordinates, shape, names
        Of a series: the traces whose values can be used, the flags by place, its axes, and its
        traces' names. A flagged trace is valid if its errors allow for what was flagged.
    warnings, notes
        Reasons for distrust, each with its remedy, and what was assumed on the way.
    settings, version
        The keywords, with the band that was used, and thzstack's version.
    """

    values: dict[str, Any] = attrs.field(converter=numbers_by_name, eq=SAME_TABLE, hash=False)
    errors: dict[str, Any] = attrs.field(converter=numbers_by_name, eq=SAME_TABLE, hash=False)
    total_errors: dict[str, Any] = attrs.field(converter=numbers_by_name, eq=SAME_TABLE, hash=False)
    units: dict[str, str]
    misfit: Any = attrs.field(converter=number_or_array, eq=BY_VALUE, hash=False)
    chi_square: Any = attrs.field(converter=number_or_array, eq=BY_VALUE, hash=False)
    correlations: dict[str, dict[str, float]] = attrs.Factory(dict)
    rivals: list[dict[str, float]] = attrs.Factory(list)
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    notes: tuple[str, ...] = attrs.field(default=(), converter=distinct)
    stack: Stack
    observations: tuple[Observation, ...] = attrs.field(default=(), converter=as_tuple)
    # The model's trace for each observation; None for one that holds an unknown.
    _modelled: tuple[Trace | Spectrum | None, ...] = attrs.field(default=(), converter=as_tuple)
    _results: dict[str, Result] = attrs.Factory(dict)
    # The signed errors of the values, in their order. None for a series, and in an older file.
    _signed_budget: Budget | None = attrs.field(default=None, hash=False)
    # What a series, and one trace of it, keeps in their place.
    _breakdown: ErrorBreakdown | None = attrs.field(default=None, hash=False)
    _nuisance: Nuisance | None = attrs.field(default=None, converter=as_nuisance, eq=False)
    _problem: FitProblem = attrs.field(factory=FitProblem, eq=False)
    settings: Settings
    version: str = __version__

    _PARTS = Result, Observation, ErrorBreakdown

    def __attrs_post_init__(self) -> None:
        """Refuse arrays that do not have the shape of the series, as in a damaged file."""
        tables = self.values, self.errors, self.total_errors
        shapes = {np.shape(table[name]) for table in tables for name in self.units}
        of_traces = {np.shape(self.misfit), np.shape(self.chi_square)}
        if shapes - {(), self.shape} or of_traces != {self.shape}:
            raise ValueError("the numbers do not match the axes")
        if self._breakdown is not None:
            self._breakdown.check_shape(self.shape, len(self.values))

    def __repr__(self) -> str:
        return f"ModelFit: {model_summary(self)}"

    def _repr_html_(self) -> str:
        headings, *rows = parameter_rows(self)
        remarks = remarks_of(self.warnings, self.notes)
        return html_table(f"ModelFit: {_headline(self)}", headings, rows, remarks)

    @overload
    def __getitem__(self, name: str) -> Result: ...

    @overload
    def __getitem__(self, name: int | tuple[int, ...]) -> "ModelFit": ...

    def __getitem__(self, name: str | int | tuple[int, ...]) -> "Result | ModelFit":
        """Return the spectrum of the unknown called ``name``, or the fit of a series' trace."""
        if self.shape and not isinstance(name, str):
            return self._of_trace(place_of(self, name))
        if not isinstance(name, str) or name not in self._results:
            hint = suggestion(str(name), self._results) if self._results else "It holds none."
            if self.shape:
                hint = "A series keeps none; pick a trace by its number, and ask the fit of that."
            elif not isinstance(name, str):
                hint = "Only the fit of a series takes the number of a trace."
            raise InputError(
                f"This fit has no unknown called {name!r}. {hint} A parameter is in values."
            )
        return self._results[name]

    def _of_trace(self, place: tuple[int, ...]) -> "ModelFit":
        """Return the fit of the trace at this place in the series, with the series' own numbers."""

        def at_place(table: dict[str, Any]) -> dict[str, Any]:
            return {name: each[place] if np.ndim(each) else each for name, each in table.items()}

        values, total_errors = at_place(self.values), at_place(self.total_errors)
        warnings, notes = remarks_at(self, self.warnings, place)
        breakdown = self._breakdown and self._breakdown.at(place)
        correlations = {
            name: dict(zip(values, row.tolist(), strict=True))
            for name, row in zip(values, breakdown.correlation if breakdown else (), strict=False)
            if total_errors[name] > 0
        }
        stack, settings = self.stack, self.settings
        model = self._problem.of_trace(int(np.ravel_multi_index(place, self.shape)))
        if model is not None:
            stack, settings = model.observations[0].stack, model.settings
        elif np.isfinite(self.misfit[place]):  # in a fit that was loaded
            from thzstack.regression.named_values import with_named_values

            stack, settings, lacking = with_named_values(stack, settings, values)
            if lacking:
                notes.append(f"The stack has the series' median of {', '.join(lacking)}.")
        model = model or FittedModel((), (), {}, [], settings, self._problem_without_model(place))
        return ModelFit(
            values=values,
            errors=at_place(self.errors),
            total_errors=total_errors,
            units=self.units,
            misfit=self.misfit[place],
            chi_square=self.chi_square[place],
            correlations=correlations,
            rivals=model.rivals,
            breakdown=breakdown,
            nuisance=nuisance_at(self._nuisance, place),
            warnings=warnings,
            notes=[*notes, *self.notes],
            flags=[((), flag) for index, flag in self._flags if index == place],
            axes=(),
            stack=stack,
            observations=model.observations,
            modelled=model.modelled,
            results=dict(model.results),
            problem=model.problem,
            settings=settings,
            version=self.version,
        )

    def _problem_without_model(self, place: tuple[int, ...]) -> FitProblem:
        """Return a problem that says why the trace at this place has no model to draw or sample."""
        if np.isfinite(self.misfit[place]):
            return FitProblem()
        return FitProblem(f"Trace {list(place)} has no fit, so it", self.flags.get(place, ""))

    def plot(
        self,
        axes: "Sequence[Axes] | None" = None,
        *,
        quantity: str | None = None,
        layer: str | None = None,
    ) -> "Figure":
        """Draw the model over each trace with the residual, and each unknown's n and k.

        For a series, draw each parameter that is not shared against the axis, or as a map.

        Parameters
        ----------
        axes
            Two matplotlib axes for each trace and each unknown, one for each parameter of a series,
            or two for a ``quantity``; by default those of a new figure.
        quantity
            ``"index"``, ``"absorption"``, ``"permittivity"``, ``"conductivity"`` and the like draw
            the fitted material over the points that the trace gives at each frequency, once the
            fitted drift is taken out. ``"trace"`` draws the model over the trace. A series shows
            either for each of its traces, or for 24 that are evenly spread.
        layer
            Whose material a ``quantity`` shows; by default the first that was fitted.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.model_fit import plot_maps, plot_models
        from thzstack.plots.model_spectra import plot_spectra, plot_waterfall

        quantity = _checked_quantity(quantity, layer)
        if quantity not in (None, "trace"):
            _check_quantity_of_sheet(quantity, layer, self.units)
            return plot_spectra(self._spectra(layer), quantity, axes, self.coordinates)
        if not self.shape:
            traces = self._traces()
            return plot_models(
                traces, (self.values, self.total_errors, self.units), self._results, axes
            )
        if quantity:
            fits = self._drawn_fits("show its model over the traces").items()
            pairs = {
                row: (scan.sample, model)
                for row, fit in fits
                for scan, model in fit._traces().values()
                if isinstance(scan, Measurement) and isinstance(model, Trace)
            }
            if not pairs:
                raise InputError(
                    "An unknown meets every trace exactly. Draw fit[0] for its n and k."
                )
            return plot_waterfall(pairs, axes, self.coordinates)
        maps = {name: value for name, value in self.values.items() if np.ndim(value)}
        maps = maps or {"misfit": self.misfit}
        units = {name: self.units.get(name, "") for name in maps}
        errors = [
            {name: table.get(name, 0 * maps[name]) for name in maps}
            for table in (self.errors, self.total_errors)
        ]
        return plot_maps(self.coordinates, maps, errors, self.valid, axes, units)

    def _traces(self) -> dict[str, tuple[Scan, Trace | Spectrum]]:
        """Return each observation's scan and its modelled trace, by the observation's name.

        One whose stack holds an Unknown has no modelled trace, and is left out. A fit that kept no
        observations raises InputError.
        """
        if not self.observations:
            raise self._problem.refusal("show its model over the trace")
        pairs = zip(self.observations, self._modelled, strict=True)
        return {each.name: (each.scan, model) for each, model in pairs if model}

    def _spectra(self, layer: str | None) -> dict[Any, ModelAndPoints]:
        """Return a layer's material and points, by observation or by a trace's flat index."""
        if not self.shape:
            return self._problem.spectra(layer)
        fits = self._drawn_fits("show its material over the points").items()
        return {row: each for row, fit in fits for each in fit._spectra(layer).values()}

    def _drawn_fits(self, wish: str) -> dict[int, "ModelFit"]:
        """Return the fits of the traces that a figure has room for, by their flat indices.

        ``wish`` says what they are for, in case a loaded series has to refuse it.
        """
        rows = np.flatnonzero(np.isfinite(self.misfit))
        fits = {}
        for row in rows[spread_rows(rows.size, _MAX_DRAWN_TRACES)].tolist():
            fits[row] = self._of_trace(tuple(map(int, np.unravel_index(row, self.shape))))
            if not fits[row].observations:
                raise self._problem.refusal(wish)
        return fits

    def _numbers(self) -> FittedNumbers:
        breakdown = self._breakdown or breakdown_of(self._signed_budget)
        return FittedNumbers(self.values, self.total_errors, breakdown, self.correlations)

    def _columns(self) -> dict[str, Any]:
        """Return the fitted values and their errors as the named columns of a table.

        A single fit has a row for each parameter, with its correlations. A series has a row for
        each trace, with its coordinates, misfit, χ², validity and any name.
        """
        if not self.shape:
            return parameter_columns(self, self.correlations)
        tables = {"": self.values, "_std": self.errors, "_total_std": self.total_errors}
        columns = {
            name + suffix: table[name] for name in self.values for suffix, table in tables.items()
        }
        columns |= {"misfit": self.misfit, "chi_square": self.chi_square, "valid": self.valid}
        return with_axes(self, columns) | ({"name": self.names} if self.names else {})


def _check_quantity_of_sheet(quantity: str, layer: str | None, units: dict[str, str]) -> None:
    """Refuse to draw a fitted sheet as anything but its conductance.

    ``layer`` is the one to be drawn, or None if any may be. ``units`` are the fitted parameters'.
    """
    sheets = {name.rpartition(".")[0] for name, unit in units.items() if unit == "S"}
    if quantity != "sheet_conductance" and (layer in sheets if layer else sheets):
        raise InputError(
            f"A sheet has no thickness, and so no {quantity}. Draw its 'sheet_conductance', or "
            "name another layer."
        )


def _checked_quantity(quantity: str | None, layer: str | None) -> str | None:
    """Return the standard name of what a fit's figure is to show, or None for the usual figure."""
    if quantity in ("n", "k") or (quantity is None and layer is not None):
        return "index"
    if quantity is None:
        return None
    return choice(re.sub("[ -]", "_", str(quantity).strip()), ("trace", *QUANTITIES), "quantity")


def _headline(fit: ModelFit) -> str:
    """Return one line on how well a model fits, with the number of warnings."""
    misfit, chi_square = median_of_numbers(fit.misfit), median_of_numbers(fit.chi_square)
    text = f"misfit {misfit:.2%}, reduced chi-squared {chi_square:.3g}"
    if fit.shape:
        text = f"{places_summary(fit)}, median {text}"
    return ", ".join([text, *counted_warnings(fit.warnings)])


def model_summary(fit: ModelFit) -> str:
    """Return a fit as text: how well it fits, and then a line for each parameter."""
    return "\n  ".join([_headline(fit), *parameter_lines(fit)])
