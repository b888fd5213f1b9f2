"""What a fit of any parameters found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE
from thzstack.display import html_table, remarks_of
from thzstack.errors import InputError, suggestion
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.results.error_breakdown import (
    SAME_TABLE,
    ErrorBreakdown,
    Nuisance,
    as_nuisance,
    by_name,
    number_or_array,
)
from thzstack.results.fit_errors import FittedNumbers, MaterialFitErrors, breakdown_of
from thzstack.results.parameter_tables import parameter_columns, parameter_lines, parameter_rows
from thzstack.results.result import Result
from thzstack.results.saveable import Tabular
from thzstack.results.series_places import SeriesPlaces, as_tuple, places_summary, with_axes
from thzstack.sample.stack import Stack
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget
from thzstack.version import __version__
from thzstack.warning import WarningText, counted_warnings, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(kw_only=True, repr=False)
class ModelFit(MaterialFitErrors, SeriesPlaces, Tabular):
    """What :func:`fit_model` found. ``fit["film"]`` is the :class:`Result` of that unknown.

    Its table has a row for each parameter, or for each trace of a series.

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

    values: dict[str, Any] = attrs.field(converter=by_name, eq=SAME_TABLE, hash=False)
    errors: dict[str, Any] = attrs.field(converter=by_name, eq=SAME_TABLE, hash=False)
    total_errors: dict[str, Any] = attrs.field(converter=by_name, eq=SAME_TABLE, hash=False)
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

    def __getitem__(self, name: str) -> Result:
        """Return the extracted spectrum of the unknown material called ``name``."""
        if name not in self._results:
            hint = suggestion(str(name), self._results) if self._results else "It holds none."
            raise InputError(
                f"This fit has no unknown called {name!r}. {hint} A parameter is in values."
            )
        return self._results[name]

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the model over each trace with the residual, and each unknown's n and k.

        For a series, draw each parameter that is not shared against the axis, or as a map.

        Parameters
        ----------
        axes
            Two matplotlib axes for each trace and each unknown, or one for each parameter of a
            series; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.model_fit import plot_maps, plot_models

        if not self.shape:
            pairs = zip(self.observations, self._modelled, strict=True)
            traces = {each.name: (each.scan, model) for each, model in pairs if model}
            return plot_models(traces, parameter_lines(self, total=True), self._results, axes)
        maps = {name: value for name, value in self.values.items() if np.ndim(value)}
        maps = maps or {"misfit": self.misfit}
        units = {name: self.units.get(name, "") for name in maps}
        errors = [
            {name: table.get(name, 0 * maps[name]) for name in maps}
            for table in (self.errors, self.total_errors)
        ]
        return plot_maps(self.coordinates, maps, errors, self.valid, axes, units)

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


def _headline(fit: ModelFit) -> str:
    """Return one line on how well a model fits, with the number of warnings."""
    text = f"misfit {np.nanmedian(fit.misfit):.2%}, reduced χ² {np.nanmedian(fit.chi_square):.3g}"
    if fit.shape:
        text = f"{places_summary(fit)}, median {text}"
    return ", ".join([text, *counted_warnings(fit.warnings)])


def model_summary(fit: ModelFit) -> str:
    """Return a fit as text: how well it fits, and then a line for each parameter."""
    return "\n  ".join([_headline(fit), *parameter_lines(fit)])
