"""What an extraction found, how far to trust it, and all that went into it."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Complexes, Floats, read_only, spread_rows
from thzstack.display import html_table, remarks_of, rounded_to_error, with_error
from thzstack.errors import InputError, PathLike
from thzstack.files.material_files import material_of_rows
from thzstack.geometry import traits
from thzstack.geometry.base import Correction
from thzstack.optics.nodes import Chain
from thzstack.results import saving, smoothing
from thzstack.results.base import ResultBase, band_phrase, budget_of, error_arrays, root_stds
from thzstack.results.columns import columns_of, headline
from thzstack.results.saveable import Tabular
from thzstack.results.saving import BudgetPart
from thzstack.results.series_places import as_tuple
from thzstack.sample.materials import Tabulated
from thzstack.sample.multilayer import has_unknown_sheet
from thzstack.traces.measurement import Measurement, pair_of
from thzstack.traces.spectrum import Spectrum
from thzstack.uncertainty.budget import Budget, Scatter, Variance
from thzstack.uncertainty.condensed import POINT_ERROR_NAMES, STD_NAMES
from thzstack.uncertainty.smoothing import PointErrors
from thzstack.uncertainty.sources import largest_source_phrase
from thzstack.units import VACUUM_IMPEDANCE
from thzstack.warning import counted_warnings, distinct, passed_on

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A summary lists this many frequencies, which fit on a screen with the warnings.
_SHOWN_ROWS = 8


@attrs.frozen(kw_only=True, repr=False)
class Result(ResultBase, Tabular):
    """The unknown at each frequency. :func:`extract` makes one, and :meth:`load` reads one.

    Its table has a row for each frequency.

    Attributes
    ----------
    frequency
        In THz.
    index, n, k
        The complex index n + ik, and its two parts. k is above zero for loss.
    n_std, k_std
        One standard deviation, from noise and the inputs' stated uncertainties.
    n_total_std, k_total_std
        The same, with the assumed uncertainties and the echoes' mismatch.
    budget
        The total error by its sources.
    valid
        False where a number is not to be trusted. The number is still given.
    cost
        The magnitude of TF_exp − TF_mod (Eq. 10).
    permittivity, loss_tangent
        (n + ik)², relative to vacuum, and its imaginary part over its real part.
    absorption
        The power absorption coefficient in 1/cm.
    absorption_limit
        The largest measurable absorption in 1/cm, where the pulse passes through the unknown.
    conductivity, photoconductivity
        In S/m: against vacuum, and against what the unknown replaces.
    sheet_conductance, sheet_conductance_std, sheet_conductance_total_std
        In siemens, with its two errors. An unknown :class:`Sheet` has only these; its n, k and
        what follows from them are NaN.
    measured_transfer, modelled_transfer
        TF_exp and TF_mod.
    history
        The search's best cost, summed over frequency, by generation.
    warnings
        Warnings, each with its remedy.
    notes
        What was corrected or forced on the way.
    correction
        What the geometry took out of the sample trace, such as an estimated mirror ``offset``.
    chain, scan, stack, settings, version
        The chain that was evaluated, the inputs, the keywords, and thzstack's version. A result
        taken from a series has no scan and no chain, and its transfer functions are NaN.
    """

    measured_transfer: Complexes = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    modelled_transfer: Complexes = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    history: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    notes: tuple[str, ...] = attrs.field(converter=distinct)
    correction: Correction | None
    chain: Chain | None
    _scan: Measurement | Spectrum | None
    # The sizes of the errors by source, for a result that has no signed budget.
    _parts: tuple[BudgetPart, ...] = attrs.field(default=(), converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        """Refuse arrays that do not match the frequencies, as those of a damaged file may not."""
        for field in attrs.fields(Result):
            value = getattr(self, field.name)
            is_column = isinstance(value, np.ndarray) and field.name != "history"
            if is_column and value.shape != (self.frequency.size,):
                raise InputError(f"A result's {field.alias} needs one value for each frequency.")
        if self._signed_budget and self._signed_budget.variance().real.shape != self.valid.shape:
            raise InputError("A result's budget needs one value for each frequency.")

    def __repr__(self) -> str:
        return f"<Result: {result_summary(self)}>"

    def _repr_html_(self) -> str:
        """Return the table that a notebook shows: a few frequencies, the warnings and the notes."""
        headings, *rows = shown_table(self)
        remarks = remarks_of(self.warnings, self.notes)
        return html_table(f"Result: {result_summary(self)}", headings, rows, remarks)

    @property
    def scan(self) -> Measurement | Spectrum:
        """The traces that were fitted."""
        if self._scan is None:
            raise InputError(
                "This result comes from a series, whose result keeps no traces. Start from the "
                "traces: fit_model takes the whole series, and extract takes one measurement."
            )
        return self._scan

    @property
    def _transfer(self) -> Complexes | None:
        return None if self._scan is None else self.measured_transfer

    @property
    def psi(self) -> Floats:
        """The measured angle ψ of an :class:`Ellipsometry` in degrees: tan ψ = ``|r_p / r_s|``."""
        return np.degrees(np.arctan(np.abs(self._p_over_s)))

    @property
    def delta(self) -> Floats:
        """The measured ellipsometric angle Δ in degrees, from −90 to 270.

        It is 180 for a lossless half-space below Brewster's angle, and loss lowers it. It is NaN
        unless the geometry is an :class:`Ellipsometry`.
        """
        return np.asarray(90 - np.angle(1j * self._p_over_s, deg=True))

    @property
    def _p_over_s(self) -> Complexes:
        """The measured ratio r_p / r_s; NaN unless the geometry is ellipsometry.

        It is multiplied by the sign between the p and s traces, as the user gave it or as
        estimated.
        """
        geometry = self.settings.geometry
        if not traits.is_ellipsometry(geometry):
            return np.full(self.frequency.shape, np.nan + 0j)
        estimated_sign = self.correction.gain if self.correction else 1.0
        return self.measured_transfer * (geometry.sign or estimated_sign)

    @property
    def cost(self) -> Floats:
        """The magnitude of the measured minus the modelled transfer function.

        This is ``|TF_exp − TF_mod|`` at each frequency, the cost of Eq. 10 in the paper that this
        package is based on.
        """
        return np.abs(self.measured_transfer - self.modelled_transfer)

    @property
    def budget(self) -> dict[str, tuple[Floats, Floats]]:
        """The errors by source, as ``{source: (n_std, k_std)}``. Their squares sum to the total's.

        For a sheet they are the errors in siemens of its conductance's real and imaginary parts.
        """
        if self._signed_budget:
            errors = {}
            for source in self._signed_budget.sources:
                variance = self._signed_budget.only(source).variance()
                errors[source] = variance.real_std, variance.imag_std
        else:
            parts = self._parts or (BudgetPart("saved error", *root_stds(self)),)
            errors = {part.source: (part.real_std, part.imag_std) for part in parts}
        if not has_unknown_sheet(self.stack):
            return errors
        # A sheet's root is i Z0 σ, whose parts are those of σ in the other order.
        return {
            source: (imag_std / VACUUM_IMPEDANCE, real_std / VACUUM_IMPEDANCE)
            for source, (real_std, imag_std) in errors.items()
        }

    def smoothed(self, width: float | str) -> "Result":
        """Return the result at a coarser resolution, which has less noise.

        Each point becomes that of a straight line through its valid neighbours, which are weighed
        by their errors, so that water lines count little. Noise shrinks; errors that neighbours
        share, such as the thickness's, stay. Lines narrower than the width are flattened.

        Parameters
        ----------
        width
            The resolution, as the kernel's full width at half maximum: in THz, or as text such as
            ``"100 GHz"``. It must be above the step and within the band.

        Returns
        -------
        Result
            At the same frequencies, with its errors and the same warnings. A gap in the valid
            points is filled if it is under about a third of the width; other points that are not
            valid stay as they were, as do the transfer functions and the cost.

        Examples
        --------
        >>> import thzstack as ts
        >>> stack = ts.Stack([ts.Layer("slab", 500, ts.Unknown())])
        >>> result = ts.extract(ts.simulate(stack, 2.0, noise=1e-3), stack, (0.5, 1.5))
        >>> bool(result.smoothed("200 GHz").at(1.0).n_std < 0.6 * result.at(1.0).n_std)
        True
        """
        width = smoothing.checked_width(self, width)
        errors = point_errors_of_single(self)
        smoother = smoothing.smoother_of(self, width, errors)
        arrays, budget = smoothing.smoothed_arrays(self, smoother, errors)
        if self._signed_budget:
            kept = ("root", "valid", *STD_NAMES, *POINT_ERROR_NAMES)
            arrays = {name: arrays[name] for name in kept} | {"signed_budget": budget}
        parts = [
            BudgetPart(part.source, part.variance.real_std, part.variance.imag_std)
            for part in smoother.budget(_budget_of_sizes(self), errors).parts
        ]
        notes = smoothing.without_smoothing_note(self.notes)
        notes.append(smoothing.smoothing_note(self, width, smoother, errors))
        return attrs.evolve(self, **arrays, parts=parts, notes=notes, smoothing=width)

    def material(self) -> Tabulated:
        """Return the valid points as a material: measure a substrate, then use it under a film.

        Returns
        -------
        Tabulated
            n and k at the valid frequencies. It passes on the result's warnings.
        """
        warnings = [
            passed_on("A material comes from a result with a warning: ", text)
            for text in self.warnings
        ]
        valid = self.valid & (self.n > 0)
        return material_of_rows(self.frequency, self.n, self.k, valid, "The result", warnings)

    def plot(
        self, axes: "Sequence[Axes] | None" = None, *, quantity: str | None = None
    ) -> "Figure":
        """Draw the traces, the spectra, and a quantity with its two error bands.

        Parameters
        ----------
        axes
            Four matplotlib axes, or two for the quantity alone; by default those of a new figure.
            A result taken from a series has the quantity alone.
        quantity
            ``"index"``, ``"absorption"``, ``"permittivity"``, ``"loss_tangent"``,
            ``"conductivity"``, ``"photoconductivity"``, ``"sheet_conductance"``,
            ``"transmittance"``, ``"reflectance"`` or ``"psi"``, which comes with Δ.
            By default n and k, but a new figure of a pump-probe scan shows the photoconductivity.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        from thzstack.plots.result import plot_result

        return plot_result(self, self._scan, axes, quantity)

    def _columns(self) -> dict[str, Any]:
        return columns_of(self)

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a saved result.

        Parameters
        ----------
        path
            A ``.json`` file that :meth:`save` wrote.

        Returns
        -------
        Result
            With its traces, stack and settings.
        """
        return saving.read(path, cls, ResultInSeries)


@attrs.frozen(kw_only=True, repr=False)
class ResultInSeries(Result):
    """One trace's part of a series' result, which keeps the cost but no transfer function."""

    _cost: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)

    @property
    def cost(self) -> Floats:
        return self._cost


def point_errors_of_single(result: Result) -> PointErrors:
    """Return the errors that set each of a single result's frequencies apart from its neighbours.

    An older file lacks them, but may have the size of the noise, which then stands for them.
    """
    noise = (_budget_of_sizes(result) if result._parts else budget_of(result)).only("noise")
    if error_arrays(result)["point_std"] is not None or result._scan is None or not noise.parts:
        return smoothing.point_errors_of(result)
    variance = noise.variance()
    std = np.minimum(variance.real_std, variance.imag_std)
    return PointErrors(std, std, np.full(std.shape, pair_of(result.scan).resolution))


def _budget_of_sizes(result: Result) -> Budget:
    """Return the budget of a result that keeps only the size of each source's error."""
    parts = [
        Scatter(part.source, True, Variance(part.real_std**2, part.imag_std**2))
        for part in result._parts
    ]
    return Budget(result.valid.shape, parts)


def result_in_series(row: ResultBase, cost: Floats, warnings: Iterable[str]) -> Result:
    """Return the :class:`Result` of one trace of a series.

    ``row`` is the series' result reduced to that trace, and ``cost`` is the magnitude of its
    measured minus its modelled transfer function. The transfer functions themselves are not kept,
    and are NaN. The arrays are copied, so that the series' memory can be freed.
    """
    fields: dict[str, Any] = {}
    for field in attrs.fields(ResultBase):
        value = getattr(row, field.name)
        fields[str(field.alias)] = value.copy() if isinstance(value, np.ndarray) else value
    fields["warnings"] = warnings
    with np.errstate(invalid="ignore"):  # an error may be infinite
        assumed = [
            np.sqrt(np.fmax(fields[f"{part}_total"] ** 2 - fields[f"{part}_std"] ** 2, 0))
            for part in ("real", "imag")
        ]
    missing = np.full(cost.shape, complex(np.nan, np.nan))
    return ResultInSeries(
        **fields,
        parts=[
            BudgetPart("noise and stated", *root_stds(row)),
            BudgetPart("what is assumed", *assumed),
        ],
        cost=cost.copy(),
        measured_transfer=missing,
        modelled_transfer=missing,
        history=(),
        notes=(),
        correction=None,
        chain=None,
        scan=None,
    )


def shown_table(result: Result) -> list[list[str]]:
    """Return a table of the main values at a few frequencies as text, with its headings first.

    The values are n and k, or the two parts of a sheet's conductance, with their total errors.
    """
    curves = headline(result)
    rows = [["THz", *(curve.name for curve in curves), ""]]
    for row in spread_rows(result.frequency.size, _SHOWN_ROWS):
        cells = [with_error(curve.values[row], curve.total_std[row]) for curve in curves]
        verdict = "" if result.valid[row] else "not valid"
        rows.append([f"{result.frequency[row]:.3f}", *cells, verdict])
    return rows


def largest_source(result: Result) -> str:
    """Return a phrase that names the largest source of error over the valid points."""
    sizes = {
        source: np.median(np.hypot(*stds)[result.valid]) for source, stds in result.budget.items()
    }
    return largest_source_phrase(sizes)


def result_summary(result: Result) -> str:
    """Return a one-line summary of a result.

    It gives the band and the numbers of valid frequencies and of warnings. If any frequency is
    valid, it adds the median n and k (or a sheet's conductance), their median total errors, and the
    largest source of error.
    """
    valid = result.valid
    phrases = [
        band_phrase(result),
        f"{valid.sum()} of {valid.size} frequencies valid",
    ]
    if valid.any():
        (real, real_std), (imag, imag_std) = (
            rounded_to_error(np.median(curve.values[valid]), np.median(curve.total_std[valid]))
            for curve in headline(result)
        )
        if has_unknown_sheet(result.stack):
            phrases += [f"median {real} mS", f"total error {real_std} mS"]
        else:
            phrases += [f"median n = {real}, k = {imag}", f"total error {real_std} and {imag_std}"]
        phrases.append(largest_source(result))
    return ", ".join([*phrases, *counted_warnings(result.warnings)])
