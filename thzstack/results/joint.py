"""What a joint fit found."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Complexes, Floats, read_only
from thzstack.errors import InputError, suggestion
from thzstack.experiment.observation import Observation
from thzstack.experiment.settings import Settings
from thzstack.results.columns import columns_of, headline
from thzstack.results.parameter_tables import parameter_lines
from thzstack.results.result import Result, largest_source
from thzstack.results.saveable import Saveable
from thzstack.results.series_places import as_tuple
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.warning import WarningText, counted_warnings, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen
class CommonValue:
    """A fitted value that holds at all frequencies."""

    name: str
    value: float
    error: float
    total_error: float
    unit: str


@attrs.frozen(kw_only=True, repr=False)
class JointResult(Saveable):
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
        fitted. It is near 1 where the measurements agree, and NaN where none is to spare.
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

    _PARTS = Result, Observation, CommonValue

    def __attrs_post_init__(self) -> None:
        if len(self.names) != len(self._results) or self.chi_square.shape != self.frequency.shape:
            raise InputError("A joint result needs a result for each name, and a χ² a frequency.")

    def __repr__(self) -> str:
        return f"JointResult: {joint_summary(self)}"

    def __getitem__(self, name: str) -> Result:
        if name not in self.names:
            raise InputError(f"No unknown is called {name!r}. {suggestion(str(name), self.names)}")
        return self._results[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    @property
    def frequency(self) -> Floats:
        """In THz."""
        return self._results[0].frequency

    @property
    def values(self) -> dict[str, float]:
        """The thicknesses and drifts that varied."""
        return {x.name: x.value for x in self._common}

    @property
    def errors(self) -> dict[str, float]:
        """One standard deviation of each value, from noise and from the stated uncertainties."""
        return {x.name: x.error for x in self._common}

    @property
    def total_errors(self) -> dict[str, float]:
        """The same, with the uncertainties that are assumed and any misfit beyond the noise."""
        return {x.name: x.total_error for x in self._common}

    @property
    def units(self) -> dict[str, str]:
        """Each value's unit: "um", "ps", or "" for a gain, which is a factor."""
        return {x.name: x.unit for x in self._common}

    def correlation(self, first: str, second: str) -> Floats | float:
        """How the total errors of two fitted numbers go together.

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
        for name in {first, second} - set(known):
            raise InputError(f"Nothing called {name!r} was fitted. {suggestion(str(name), known)}")
        row, column = sorted((known.index(first), known.index(second)))
        if row < len(parts):
            return self._part_correlations[:, row, column]
        return float(self._value_correlations[row - len(parts), column - len(parts)])

    def plot(self, axes: "Sequence[Axes] | None" = None) -> "Figure":
        """Draw each unknown's n and k, and with spare measurements χ² and their residuals.

        Parameters
        ----------
        axes
            Two matplotlib axes for each unknown, and two more if a measurement is to spare; by
            default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.joint import plot_joint

        residuals = {x.name: self._misses[:, i] for i, x in enumerate(self.observations)}
        return plot_joint({x: self[x] for x in self}, self.chi_square, residuals, axes)

    def _columns(self) -> dict[str, Any]:
        tables = [
            {"unknown": [name] * self.frequency.size}
            | columns_of(self[name])
            | {"chi_square": self.chi_square}
            for name in self
        ]
        return {key: np.concatenate([x[key] for x in tables]) for key in tables[0]}


def joint_summary(fit: JointResult) -> str:
    count, frequency = len(fit.observations), fit.frequency
    head = [
        f"{count} observation{'s' * (count > 1)}",
        f"{frequency[0]:.4g} to {frequency[-1]:.4g} THz",
        "none to spare" if np.isnan(fit.misfit) else f"misfit {fit.misfit:.3g}",
        *counted_warnings(fit.warnings),
    ]
    lines = [", ".join(head), *(f"  {name}: {_medians(fit[name])}" for name in fit)]
    lines += [f"  {line}" for line in parameter_lines(fit)]
    return "\n".join(lines)


def _medians(result: Result) -> str:
    valid = result.valid
    count = f"{valid.sum()} of {valid.size} valid"
    if not valid.any():
        return count
    parts = [
        f"{x.name} = {np.median(x.values[valid]):.5g} ± {np.median(x.total_std[valid]):.2g}"
        for x in headline(result)
    ]
    return f"{count}, median {' and '.join(parts)}, {largest_source(result)}"
