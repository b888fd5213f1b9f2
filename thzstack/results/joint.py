"""The result of a joint fit: a curve for each unknown, and the values common to all of them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Complexes, Floats, read_only
from thzstack.display import with_error
from thzstack.errors import InputError, suggestion
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.results.base import band_phrase
from thzstack.results.columns import columns_of, headline, joined_tables
from thzstack.results.error_breakdown import Nuisance, as_nuisance
from thzstack.results.fit_errors import FitErrors
from thzstack.results.fitted_numbers import FittedNumbers, breakdown_of, thickness_synonyms
from thzstack.results.parameter_tables import parameter_lines
from thzstack.results.result import Result, largest_source
from thzstack.results.saveable import Saveable
from thzstack.results.series_places import as_tuple
from thzstack.results.smoothing import correlations_after_smoothing, without_smoothing_note
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.uncertainty.budget import Budget
from thzstack.warning import WarningText, counted_warnings, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen
class CommonValue:
    """A fitted value that holds at all frequencies, with its stated and its total error."""

    name: str
    value: float
    error: float
    total_error: float
    unit: str


@attrs.frozen(kw_only=True, repr=False)
class JointResult(FitErrors, Saveable):
    """What :func:`extract_joint` found. ``fit["film"]`` is the :class:`Result` for one unknown.

    Each of those holds the scan and the stack of one observation that sees its unknown.
    The table has a row for each unknown and frequency.

    Attributes
    ----------
    names
        The unknowns' names, which iterating gives too.
    frequency
        In THz.
    chi_square
        The reduced χ² at each frequency, once drift and the other nuisance parameters are
        fitted. It is near 1 where the measurements agree, and NaN where none is redundant.
    misfit
        The same over the whole band.
    disagreeing
        The names of the observations that disagree with the rest, where that can be told.
    values, errors, total_errors, units
        Of the thicknesses that varied, by the layer's name, and of the drifts, as
        ``"bare delay"`` and ``"bare gain"`` for the observation ``"bare"``.
    warnings, notes
        Reasons for distrust, each with its remedy, and what was corrected on the way.
    observations, settings
        The inputs, with any fitted thicknesses, and the keywords that they share.
    """

    names: tuple[str, ...] = attrs.field(converter=as_tuple)
    _results: tuple[Result, ...] = attrs.field(converter=as_tuple)
    chi_square: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    misfit: float = attrs.field(eq=BY_VALUE, hash=False)
    disagreeing: tuple[str, ...] = attrs.field(converter=as_tuple)
    _common: tuple[CommonValue, ...] = attrs.field(converter=as_tuple)
    # (frequencies, parts, parts and then values), with two parts for each unknown.
    _part_correlations: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    _value_correlations: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    # The residuals ln(TF_mod / TF_exp), as (frequencies, observations); NaN where a point had no
    # weight. The field's name is part of the file format.
    _misses: Complexes = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    notes: tuple[str, ...] = attrs.field(converter=distinct)
    observations: tuple[Observation, ...] = attrs.field(converter=as_tuple)
    settings: Settings
    # The signed errors of the values, in their order. None in a file from before they were kept.
    _signed_budget: Budget | None = attrs.field(default=None, hash=False)
    _nuisance: Nuisance | None = attrs.field(default=None, converter=as_nuisance, eq=False)

    _PARTS = Result, Observation, CommonValue

    def __attrs_post_init__(self) -> None:
        if len(self.names) != len(self._results) or self.chi_square.shape != self.frequency.shape:
            raise InputError("A joint result needs a result for each name, and a chi² a frequency.")

    def __repr__(self) -> str:
        return f"JointResult: {joint_summary(self)}"

    def __getitem__(self, name: str) -> Result:
        """Return the result of the unknown with this name."""
        if name not in self.names:
            raise InputError(f"No unknown is called {name!r}. {suggestion(str(name), self.names)}")
        return self._results[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    @property
    def frequency(self) -> Floats:
        """The frequencies in THz."""
        return self._results[0].frequency

    @property
    def values(self) -> dict[str, float]:
        """The thicknesses, delays and gains that the joint fit adjusted, by name."""
        return {common.name: common.value for common in self._common}

    @property
    def errors(self) -> dict[str, float]:
        """One standard deviation of each fitted thickness, delay and gain, by name.

        It comes from noise and from the uncertainties that the user gave.
        """
        return {common.name: common.error for common in self._common}

    @property
    def total_errors(self) -> dict[str, float]:
        """The total standard deviation of each fitted thickness, delay and gain, by name.

        Besides noise and the uncertainties that the user gave, it includes those that thzstack
        assumes, and any misfit beyond the noise.
        """
        return {common.name: common.total_error for common in self._common}

    @property
    def units(self) -> dict[str, str]:
        """Each value's unit: "um", "ps", or "" for a gain, which is a factor."""
        return {common.name: common.unit for common in self._common}

    def correlation(self, first: str, second: str) -> Floats | float:
        """Return the correlation coefficient between the total errors of two fitted numbers.

        Parameters
        ----------
        first, second
            Each a part of an unknown, such as ``"film.n"`` or ``"film.k"``, or the name of one of
            the ``values``. The parts of a sheet's conductance end in ``.real`` and ``.imag``.

        Returns
        -------
        numpy.ndarray or float
            From -1 to 1: at each frequency, or a single number between two values.
        """
        parts = [
            f"{name}.{part}"
            for name, result in zip(self.names, self._results, strict=True)
            for part in (("real", "imag") if has_unknown_sheet(result.stack) else "nk")
        ]
        known = [*parts, *self.values]
        for name in (first, second):
            if name not in known:
                hint = suggestion(str(name), known)
                raise InputError(f"Nothing called {name!r} was fitted. {hint}")
        row, column = sorted((known.index(first), known.index(second)))
        if row < len(parts):
            return self._part_correlations[:, row, column]
        return float(self._value_correlations[row - len(parts), column - len(parts)])

    def smoothed(self, width: float | str) -> "JointResult":
        """Return every unknown at a coarser resolution, as :meth:`Result.smoothed` does.

        Parameters
        ----------
        width
            The resolution in THz, or as text such as ``"100 GHz"``.

        Returns
        -------
        JointResult
            With the same ``values``, ``chi_square`` and warnings.
        """
        results = [result.smoothed(width) for result in self._results]
        correlations = correlations_after_smoothing(self._part_correlations, self._results, results)
        notes = [*without_smoothing_note(self.notes), results[0].notes[-1]]
        return attrs.evolve(self, results=results, part_correlations=correlations, notes=notes)

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw each unknown's n and k, and with redundant measurements χ² and their residuals.

        Parameters
        ----------
        axes
            Two matplotlib axes for each unknown, and two more if a measurement is redundant; by
            default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.joint import plot_joint

        names = [observation.name for observation in self.observations]
        residuals = {name: self._misses[:, column] for column, name in enumerate(names)}
        return plot_joint({name: self[name] for name in self}, self.chi_square, residuals, axes)

    def _numbers(self) -> FittedNumbers:
        """Return the fitted thicknesses and drifts, with all that is known of their errors."""
        names = list(self.values)
        correlations = {
            first: dict(zip(names, row, strict=True))
            for first, row in zip(names, self._value_correlations.tolist(), strict=True)
        }
        synonyms = thickness_synonyms([name for name in names if self.units[name] == "um"])
        breakdown = breakdown_of(self._signed_budget)
        return FittedNumbers(self.values, self.total_errors, breakdown, correlations, synonyms)

    def _columns(self) -> dict[str, Any]:
        """Return a joint fit's results as table columns, by heading.

        There is one row for each unknown material and frequency, grouped by material. A row holds
        the material's name, its results, and the fit's χ² at that frequency.
        """
        tables = [
            {"unknown": [name] * self.frequency.size}
            | columns_of(self[name], later_labels={"chi_square": self.chi_square})
            for name in self
        ]
        return joined_tables(tables)


def joint_summary(fit: JointResult) -> str:
    """Return a heading for a joint fit, and then a line for each unknown and each fitted value."""
    count = len(fit.observations)
    heading = [
        f"{count} observations" if count > 1 else f"{count} observation",
        band_phrase(fit[fit.names[0]]),
        "none to spare" if np.isnan(fit.misfit) else f"reduced chi-squared {fit.misfit:.3g}",
        *counted_warnings(fit.warnings),
    ]
    lines = [", ".join(heading)]
    lines += [f"  {name}: {_unknown_summary(fit[name])}" for name in fit]
    lines += [f"  {line}" for line in parameter_lines(fit)]
    return "\n".join(lines)


def _unknown_summary(result: Result) -> str:
    """Return one unknown's count of valid points, its medians, and its largest source of error."""
    valid = result.valid
    count = f"{valid.sum()} of {valid.size} valid"
    if not valid.any():
        return count
    medians = []
    for curve in headline(result):
        value, std = np.median(curve.values[valid]), np.median(curve.total_std[valid])
        medians.append(f"{curve.name} = {with_error(value, std)}")
    return f"{count}, median {' and '.join(medians)}, {largest_source(result)}"
