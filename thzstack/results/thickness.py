"""What a thickness scan found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np

from thzstack.arrays import Floats, frozen_floats
from thzstack.display import html_table, remarks_of, rounded_to_error, with_error
from thzstack.errors import InputError
from thzstack.experiment.settings import Settings
from thzstack.results.error_breakdown import Nuisance, as_nuisance
from thzstack.results.fit_errors import FitErrors
from thzstack.results.fitted_numbers import FittedNumbers, breakdown_of
from thzstack.results.result import Result
from thzstack.results.saveable import Tabular
from thzstack.uncertainty.budget import Budget
from thzstack.uncertainty.sources import largest_source_phrase
from thzstack.warning import WarningText, counted_warnings, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(kw_only=True, repr=False, eq=False)
class ThicknessScan(FitErrors, Tabular):
    """What :func:`find_thickness` found. Its table has a row for each trial, with the thickness.

    In ``budget`` and ``derive``, the thickness is called ``"LAYER.thickness"`` or ``"thickness"``.

    Attributes
    ----------
    layer
        The layer's name.
    thickness, thickness_std
        In um, with one standard deviation. Both are None if the scan does not tell them.
    thickness_total_std
        The same, with the uncertainties in drift and beam that are assumed.
    thicknesses, misfit
        The scanned curve: each trial in um, and the mean squared weighted residual that it leaves.
    result
        The extraction at the thickness found, which its ``stack`` holds; None if there is none.
    warnings
        Reasons for distrust, each with its remedy. If no thickness was found, the first says why.
    """

    layer: str
    thickness: float | None
    thickness_std: float | None
    thickness_total_std: float | None
    # The standard deviation in um from each source that is assumed.
    _assumed: dict[str, float]
    thicknesses: Floats = attrs.field(converter=frozen_floats)
    misfit: Floats = attrs.field(converter=frozen_floats)
    result: Result | None
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    # The extraction at the stated thickness, for the figure.
    _stated: Result
    # The signed errors of the thickness. None without one, and in an older file.
    _signed_budget: Budget | None = None
    _nuisance: Nuisance | None = attrs.field(default=None, converter=as_nuisance, eq=False)

    _PARTS = (Result,)

    def __repr__(self) -> str:
        parts = [f"layer {self.layer!r}", thickness_summary(self), *counted_warnings(self.warnings)]
        return f"<ThicknessScan: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        """Return the layer, its thickness and the range that was tried, as a notebook's table."""
        tried = f"{self.thicknesses[0]:.6g} to {self.thicknesses[-1]:.6g} um"
        rows = [(self.layer, thickness_summary(self), tried)]
        return html_table(
            "ThicknessScan", ("layer", "thickness", "tried"), rows, remarks_of(self.warnings)
        )

    def plot(
        self, axes: "Sequence[Axes] | None" = None, *, quantity: str | None = None
    ) -> "Figure":
        """Draw the residual against thickness, and n at the stated and at the found thickness.

        Parameters
        ----------
        axes
            Two matplotlib axes; by default those of a new figure.
        quantity
            What to show in place of n, as for :meth:`Result.plot`; of two parts, the real one.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.thickness import plot_thickness

        title = _with_error(self.thickness, self.thickness_total_std)
        curve, results = (self.thicknesses, self.misfit), (self._stated, self.result)
        return plot_thickness(self.layer, title, curve, results, axes, quantity)

    def _numbers(self) -> FittedNumbers:
        """Return the thickness with its errors, and refuse a scan that found none."""
        if self.thickness is None:
            raise InputError(f"No thickness was found, so it has no errors. {self.warnings[0]}")
        name = f"{self.layer}.thickness"
        return FittedNumbers(
            {name: self.thickness},
            {name: self.thickness_total_std},
            breakdown_of(self._signed_budget),
            synonyms={self.layer: name, "thickness": name},
        )

    def _inner_settings(self) -> Settings:
        return self._stated.settings

    def _columns(self) -> dict[str, Floats]:
        """Return a table's columns by name: the thicknesses tried and the misfit at each.

        Three more columns repeat the fitted thickness, its standard deviation and its total
        standard deviation in every row. They are NaN if no thickness was determined. Lengths are in
        um.
        """
        numbers = {
            "found_um": self.thickness,
            "found_std_um": self.thickness_std,
            "found_total_std_um": self.thickness_total_std,
        }
        columns = {
            name: np.full(self.misfit.size, number or np.nan) for name, number in numbers.items()
        }
        return {"thickness_um": self.thicknesses, "misfit": self.misfit} | columns


def _with_error(thickness: float | None, std: float | None) -> str:
    """Return a thickness as text, such as "452.10 ± 0.12 um", or say that none was found."""
    if thickness is None or not std:
        return "no thickness found"
    return with_error(thickness, std, "um")


def thickness_summary(scan: ThicknessScan) -> str:
    """Return the thickness with its error as text, and any total error with its largest source."""
    text = _with_error(scan.thickness, scan.thickness_std)
    if not scan._assumed or scan.thickness_std is None:
        return text
    by_source = {"noise": scan.thickness_std, **scan._assumed}  # all that an older file has
    largest = largest_source_phrase(scan.budget["thickness"] if scan._signed_budget else by_source)
    total = rounded_to_error(0, scan.thickness_total_std or 0)[1]
    return f"{text}, total error {total} um, {largest}"
