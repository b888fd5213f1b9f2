"""What a fit of several thicknesses found, for one scan and for a series."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Floats, frozen_floats
from thzstack.display import html_table, remarks_of, rounded_to_error, with_error
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings
from thzstack.results.error_breakdown import ErrorBreakdown, Nuisance, as_nuisance, nuisance_at
from thzstack.results.fit_errors import FitErrors, TableWithSynonyms
from thzstack.results.fit_problem import FitProblem, Sampled
from thzstack.results.fitted_numbers import FittedNumbers, thickness_synonyms
from thzstack.results.saveable import Saveable
from thzstack.results.series_places import (
    SeriesPlaces,
    as_tuple,
    place_of,
    places_summary,
    remarks_at,
    with_axes,
)
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.sources import REMEDIES, largest_source_phrase
from thzstack.version import __version__
from thzstack.warning import WarningText, counted_warnings, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(kw_only=True, repr=False)
class ThicknessFit(FitErrors, Sampled, Saveable):
    """What :func:`fit_thicknesses` found in one scan. Its table has a row for each layer.

    Attributes
    ----------
    layers
        The names of the layers, in the order in which they were asked for.
    values, errors, total_errors
        In um, by each layer's name: the thickness, its standard deviation from noise, and that from
        every source in the ``budget``.
    budget
        By source and then by layer, the standard deviations whose squares sum to the total's. As
        for any other fit, ``budget["LAYER.thickness"]`` gives one layer's by source.
    correlation
        Between the total errors, as a matrix in the order of ``layers``.
    rivals
        Other sets of thicknesses that the scan cannot rule out, the likeliest first.
    delay, gain
        How many ps late the sample's trace was found to be, and by what factor too strong. The
        delay includes that from an offset of the mirror which was not stated.
    misfit
        The rms residual beyond the noise, as a fraction of the sample's trace.
    modelled
        The model's trace, on the part of the sample's scan that was fitted.
    warnings
        Reasons for distrust, each with its remedy.
    notes
        What was found on the way, such as a mirror's offset.
    stack
        The sample, with the thicknesses found.
    scan, settings, version
        The measurement, the keywords with the band that was used, and thzstack's version.
    """

    layers: tuple[str, ...] = attrs.field(converter=as_tuple)
    _values: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    _sources: tuple[str, ...] = attrs.field(converter=as_tuple)
    # Standard deviations as (sources, layers); the first source is the noise.
    _budget: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    correlation: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    _rivals: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    delay: float
    gain: float
    misfit: float
    modelled: Trace | Spectrum
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    stack: Stack
    scan: Measurement | Spectrum
    settings: Settings
    version: str = __version__
    notes: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    # The signed errors of the thicknesses. None in a file from before they were kept.
    _signed_budget: Budget | None = attrs.field(default=None, hash=False)
    _nuisance: Nuisance | None = attrs.field(default=None, converter=as_nuisance, eq=False)
    _problem: FitProblem = attrs.field(factory=FitProblem, eq=False)

    def __attrs_post_init__(self) -> None:
        """Refuse arrays that do not have one entry for each layer, as in a damaged file."""
        count = len(self.layers)
        shapes = self._values.shape, self._budget.shape, self.correlation.shape
        if shapes != ((count,), (len(self._sources), count), (count, count)):
            raise ValueError("the numbers do not match the layers")

    def __repr__(self) -> str:
        parts = [f"{name!r} {_with_error(self, name)}" for name in self.layers]
        return f"<ThicknessFit: {', '.join(parts + counted_warnings(self.warnings))}>"

    def _repr_html_(self) -> str:
        headings, *rows = fit_rows(self)
        caption = f"ThicknessFit: {fit_summary(self)}"
        return html_table(caption, headings, rows, remarks_of(self.warnings, self.notes))

    @property
    def values(self) -> dict[str, float]:
        return self._by_layer(self._values)

    @property
    def errors(self) -> dict[str, float]:
        return self._by_layer(self._budget[0])

    @property
    def total_errors(self) -> dict[str, float]:
        return self._by_layer(np.linalg.norm(self._budget, axis=0))

    @property
    def budget(self) -> dict[str, dict[str, float]]:
        """The errors as ``budget[source][layer]``, and as ``budget["LAYER.thickness"][source]``."""
        numbers = self._numbers()
        by_source = dict(zip(self._sources, map(self._by_layer, self._budget), strict=True))
        names = {**numbers.synonyms, **{layer: layer for layer in self.layers}}
        by_layer = {name: numbers.errors_by_source(layer) for name, layer in names.items()}
        return TableWithSynonyms(by_source, by_layer)

    @property
    def rivals(self) -> list[dict[str, float]]:
        return [self._by_layer(rival) for rival in self._rivals]

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw the measured and the modelled trace, and below them their difference.

        Parameters
        ----------
        axes
            Two matplotlib axes; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.model_fit import plot_models

        units = dict.fromkeys(thickness_synonyms(self.layers), "um")
        listed = _by_full_name(self.values), _by_full_name(self.total_errors), units
        return plot_models({"": (self.scan, self.modelled)}, listed, {}, axes)

    def _columns(self) -> dict[str, Any]:
        """Return the columns of a thickness fit's table by name, with a row per layer.

        They are the layer's name, its thickness with its errors in um, and its correlation with
        each layer's thickness.
        """
        columns = {
            "layer": self.layers,
            "thickness_um": self._values,
            "std_um": self._budget[0],
            "total_std_um": list(self.total_errors.values()),
        }
        rows = zip(self.layers, self.correlation, strict=True)
        return columns | {f"correlation_{name}": row for name, row in rows}

    def _numbers(self) -> FittedNumbers:
        """Return the thicknesses, with all that is known of their errors."""
        sources = dict(zip(self._sources, self._budget, strict=True))
        breakdown = ErrorBreakdown(sources, self.correlation)
        synonyms = thickness_synonyms(self.layers)
        return FittedNumbers(self.values, self.total_errors, breakdown, synonyms=synonyms)

    def _by_layer(self, values: Floats) -> dict[str, float]:
        return dict(zip(self.layers, values.tolist(), strict=True))


@attrs.frozen(kw_only=True, repr=False)
class ThicknessMap(FitErrors, Sampled, SeriesPlaces, Saveable):
    """What :func:`fit_thicknesses` found in a series. Each array has the series' shape.

    ``fit[2, 5]`` is the :class:`ThicknessFit` of one trace. Its table has a row for each trace.

    Attributes
    ----------
    layers
        The names of the layers, in the order in which they were asked for.
    values, errors, total_errors
        In um, by each layer's name: the thickness, its standard deviation from noise, and its total
        error. A trace that could not be fitted holds NaN.
    delay, gain, misfit
        As in :class:`ThicknessFit`. In reflection, the delay maps the height of the surface.
    valid
        False where a trace has a flag. Its numbers are still given.
    flags
        What is wrong with a trace, by its place.
    coordinates, shape, names
        The name and the values of each axis, the lengths of those axes, and the traces' names.
    warnings
        One for each kind of flag, and those of the reader.
    stack, settings, version
        The sample as it was stated, the keywords, and thzstack's version.
    """

    layers: tuple[str, ...] = attrs.field(converter=as_tuple)
    # These three have the layers first, and then the series' axes.
    _values: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    _errors: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    _total_errors: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    delay: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    gain: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    misfit: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    stack: Stack
    settings: Settings
    version: str = __version__
    # Both are None in a file from before they were kept.
    _breakdown: ErrorBreakdown | None = attrs.field(default=None, hash=False)
    _nuisance: Nuisance | None = attrs.field(default=None, converter=as_nuisance, eq=False)
    _problem: FitProblem = attrs.field(factory=FitProblem, eq=False)

    _PARTS = (ErrorBreakdown,)

    def __attrs_post_init__(self) -> None:
        """Refuse arrays that do not match the layers and the axes, as in a damaged file."""
        layered = {array.shape for array in (self._values, self._errors, self._total_errors)}
        plain = {array.shape for array in (self.delay, self.gain, self.misfit)}
        if layered != {(len(self.layers), *self.shape)} or plain != {self.shape}:
            raise ValueError("the numbers do not match the layers and the axes")
        if self._breakdown is not None:
            self._breakdown.check_shape(self.shape, len(self.layers))

    def __repr__(self) -> str:
        return f"<ThicknessMap: {', '.join(map(repr, self.layers))}, {places_summary(self)}>"

    def _repr_html_(self) -> str:
        headings, *rows = map_rows(self)
        caption = f"ThicknessMap: {places_summary(self)}"
        return html_table(caption, headings, rows, remarks_of(self.warnings))

    def __getitem__(self, index: int | tuple[int, ...]) -> ThicknessFit:
        """Return the fit of the trace at this index of the series, with the map's own numbers."""
        place = place_of(self, index)
        if np.isnan(self.misfit[place]):
            raise InputError(f"Trace {list(place)} has no fit. {self.flags.get(place, '')}")
        model = self._problem.of_trace(int(np.ravel_multi_index(place, self.shape)))
        if model is None or self._breakdown is None:
            raise self._problem.refusal("give the fit of one trace")
        (observation,), (modelled,) = model.observations, model.modelled
        assert modelled is not None
        breakdown = self._breakdown.at(place)
        sources = in_usual_order(name for name, std in breakdown.sources.items() if std.any())
        # The map's errors from noise are infinite where nothing holds a thickness.
        from_noise = np.array([errors[place] for errors in self._errors])
        warnings, notes = remarks_at(self, self.warnings, place)
        return ThicknessFit(
            layers=self.layers,
            values=[values[place] for values in self._values],
            sources=sources,
            budget=[from_noise, *(breakdown.sources[source] for source in sources[1:])],
            correlation=breakdown.correlation,
            rivals=[list(rival.values()) for rival in model.rivals],
            delay=float(self.delay[place]),
            gain=float(self.gain[place]),
            misfit=float(self.misfit[place]),
            modelled=modelled,
            warnings=warnings,
            notes=notes,
            stack=observation.stack,
            scan=observation.scan,
            settings=model.settings,
            nuisance=nuisance_at(self._nuisance, place),
            problem=model.problem,
        )

    @property
    def values(self) -> dict[str, Floats]:
        return dict(zip(self.layers, self._values, strict=True))

    @property
    def errors(self) -> dict[str, Floats]:
        return dict(zip(self.layers, self._errors, strict=True))

    @property
    def total_errors(self) -> dict[str, Floats]:
        return dict(zip(self.layers, self._total_errors, strict=True))

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw each layer's thickness: as a map over two axes, or as a curve along one.

        Parameters
        ----------
        axes
            One matplotlib axes for each layer; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.model_fit import plot_maps

        values, *errors = map(_by_full_name, (self.values, self.errors, self.total_errors))
        units = dict.fromkeys(values, "um")
        return plot_maps(self.coordinates, values, errors, self.valid, axes, units)

    def _numbers(self) -> FittedNumbers:
        synonyms = thickness_synonyms(self.layers)
        return FittedNumbers(self.values, self.total_errors, self._breakdown, synonyms=synonyms)

    def _columns(self) -> dict[str, Any]:
        """Return the columns of a thickness map's table by name, with a row per trace.

        They are the map's coordinates, each layer's thickness with its errors in um, and the fit's
        delay in ps, gain, misfit and validity.
        """
        kinds = {"thickness": self.values, "std": self.errors, "total_std": self.total_errors}
        columns: dict[str, Any] = {
            f"{kind}_um_{name}": table[name]
            for name in self.layers
            for kind, table in kinds.items()
        }
        columns |= {"delay_ps": self.delay, "gain": self.gain}
        columns |= {"misfit": self.misfit, "valid": self.valid}
        return with_axes(self, columns)


def _with_error(fit: ThicknessFit, name: str) -> str:
    """Return a layer's thickness with its total error as text, such as "42.00 ± 0.12 um"."""
    return with_error(fit.values[name], fit.total_errors[name], "um")


def in_usual_order(sources: Iterable[str]) -> list[str]:
    """Return the names of some sources of error as a budget lists them, with the noise first."""
    given = ["noise", *sources]
    return list(dict.fromkeys([*(source for source in REMEDIES if source in given), *given]))


def _by_full_name(by_layer: Mapping[str, Any]) -> dict[str, Any]:
    """Return a table by layer with its keys as ``fit_model`` has them: "LAYER.thickness"."""
    return {name: by_layer[layer] for name, layer in thickness_synonyms(list(by_layer)).items()}


def fit_rows(fit: ThicknessFit) -> list[tuple[str, ...]]:
    """Return a table of the fitted thicknesses as text, with its headings first.

    Each row gives a layer's name, its thickness with the total error, the error from noise alone,
    and the largest source of error.
    """
    rows: list[tuple[str, ...]] = [("layer", "thickness", "from noise", "its error is")]
    for name in fit.layers:
        by_source = {source: errors[name] for source, errors in fit.budget.items()}
        largest = largest_source_phrase(by_source)
        from_noise = rounded_to_error(0, fit.errors[name])[1]
        rows.append((name, _with_error(fit, name), f"{from_noise} um", largest))
    return rows


def fit_summary(fit: ThicknessFit) -> str:
    """Return one line with a fit's frequency band, misfit, and fitted delay and gain."""
    assert fit.settings.band is not None
    low, high = fit.settings.band
    return (
        f"{low:.3g} to {high:.3g} THz, misfit {fit.misfit:.2%} beyond the noise, "
        f"delay {1e3 * fit.delay:+.1f} fs, gain {fit.gain:.4f}"
    )


def map_rows(fit: ThicknessMap) -> list[tuple[str, ...]]:
    """Return a table of each layer's median and range over a map as text, with its headings first.

    It covers the valid traces; or all that were fitted, if none is valid.
    """
    rows: list[tuple[str, ...]] = [("layer", "median", "least", "greatest", "median total error")]
    shown = fit.valid if fit.valid.any() else np.isfinite(fit.misfit)
    for name, values in fit.values.items():
        std = float(np.median(fit.total_errors[name][shown]))
        sizes = *np.quantile(values[shown], [0.5, 0, 1]), std
        rows.append((name, *(f"{rounded_to_error(size, std)[0]} um" for size in sizes)))
    return rows
