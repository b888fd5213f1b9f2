"""What a dispersion fit found."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs

from thzstack.display import html_table, remarks_of
from thzstack.experiment.settings import Settings
from thzstack.results.error_breakdown import Nuisance, as_nuisance
from thzstack.results.fit_errors import MaterialFitErrors
from thzstack.results.fit_problem import FitProblem, Sampled
from thzstack.results.fitted_numbers import FittedNumbers, breakdown_of
from thzstack.results.model_curves import ModelCurves
from thzstack.results.parameter_tables import parameter_columns, parameter_lines, parameter_rows
from thzstack.results.result import Result
from thzstack.results.saveable import Tabular
from thzstack.sample.materials import Material
from thzstack.sample.models import Model, with_values
from thzstack.uncertainty.budget import Budget
from thzstack.warning import WarningText, counted_warnings, distinct, warning_texts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@attrs.frozen(kw_only=True, repr=False, eq=False)
class DispersionFit(MaterialFitErrors, Sampled, Tabular):
    """What :func:`fit_dispersion` found. Its table has a row for each parameter.

    Attributes
    ----------
    values, errors, units
        By the parameter's name. An error is one standard deviation, and zero for a fixed value.
    total_errors
        The errors, with the uncertainties that are assumed and those that the echoes show.
    correlations
        Between the parameters that varied, as ``correlations[first][second]``.
    material
        The model with the fitted values, to use as a known layer; None for a sheet.
    misfit
        The reduced χ², under which name it is printed: near 1 where the model meets the data within
        their noise. It is the ``chi_square`` of a :class:`ModelFit`.
    report
        lmfit's report, with these errors and correlations.
    result
        The answer at each frequency. Its ``stack`` holds any fitted thicknesses.
    warnings, notes
        Reasons for distrust, each with its remedy, and what was assumed on the way.
    """

    values: dict[str, float]
    errors: dict[str, float]
    total_errors: dict[str, float]
    units: dict[str, str]
    correlations: dict[str, dict[str, float]]
    material: Material | None
    misfit: float
    report: str
    result: Result
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    notes: tuple[str, ...] = attrs.field(converter=distinct)
    _curves: ModelCurves
    # The signed errors of the values, in their order. None in a file from before they were kept.
    _signed_budget: Budget | None = None
    _nuisance: Nuisance | None = attrs.field(default=None, converter=as_nuisance, eq=False)
    _problem: FitProblem = attrs.field(factory=FitProblem, eq=False)

    _PARTS = Result, ModelCurves

    def __repr__(self) -> str:
        return f"DispersionFit: {dispersion_summary(self)}"

    def _repr_html_(self) -> str:
        headings, *rows = parameter_rows(self)
        remarks = remarks_of(self.warnings, self.notes)
        return html_table(f"DispersionFit: {_headline(self)}", headings, rows, remarks)

    def plot(
        self, axes: "Sequence[Axes] | None" = None, *, quantity: str | None = None
    ) -> "Figure":
        """Draw the model over the measured quantity, and the residual in time and in frequency.

        Parameters
        ----------
        axes
            Four matplotlib axes; by default those of a new figure.
        quantity
            ``"index"``, ``"absorption"``, ``"permittivity"``, ``"conductivity"``,
            ``"photoconductivity"`` or ``"sheet_conductance"``.
            By default n and k, but a new figure of a model with carriers shows their conductivity,
            without the fitted lattice's.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.dispersion import plot_dispersion

        lattice = None
        if isinstance(self.material, Model) and "S/m" in self.units.values():
            without_carriers = {
                name: 0.0 if self.units[name] == "S/m" else value
                for name, value in self.values.items()
            }
            lattice = with_values(self.material, without_carriers)
        return plot_dispersion(self.result, self._curves, axes, quantity, lattice)

    def _numbers(self) -> FittedNumbers:
        breakdown = breakdown_of(self._signed_budget)
        return FittedNumbers(self.values, self.total_errors, breakdown, self.correlations)

    def _columns(self) -> dict[str, Any]:
        return parameter_columns(self, self.correlations)

    def _inner_settings(self) -> Settings:
        return self.result.settings


def curves_of(fit: DispersionFit) -> ModelCurves:
    """Return the model's curves that a fit keeps for its figure."""
    return fit._curves


def _headline(fit: DispersionFit) -> str:
    """Return one line on how well a model fits, with the number of warnings."""
    return ", ".join([f"reduced chi-squared {fit.misfit:.3g}", *counted_warnings(fit.warnings)])


def dispersion_summary(fit: DispersionFit) -> str:
    """Return a fit as text: how well it fits, and then a line for each parameter."""
    return "\n  ".join([_headline(fit), *parameter_lines(fit)])
