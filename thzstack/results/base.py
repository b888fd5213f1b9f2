"""What a single result and a series' result share: their fields, and what follows from them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Complexes, Flags, Floats, read_only
from thzstack.display import with_error
from thzstack.errors import InputError, choice
from thzstack.experiment.settings import Settings
from thzstack.frequencies import frequency_text, terahertz
from thzstack.optics.fresnel import wavenumber
from thzstack.results.series_places import as_tuple
from thzstack.sample.dilution import Mixing, mixture_in
from thzstack.sample.materials import SAME_FREQUENCY, checked_index
from thzstack.sample.models import conductivity_of
from thzstack.sample.multilayer import excited_thickness, has_unknown_sheet, unknown_indices
from thzstack.sample.stack import Stack
from thzstack.traces.gaps import gap_steps
from thzstack.traces.series import SAME_AXES
from thzstack.uncertainty.budget import Budget, Variance
from thzstack.uncertainty.condensed import ARRAY_NAMES, expand
from thzstack.units import VACUUM_IMPEDANCE
from thzstack.version import __version__
from thzstack.warning import WarningText, announce, warning_texts

# Each quantity that has an error, and which parts of a complex function of the root it is.
_PARTS_OF_QUANTITY = {
    "index": "both",
    "n": "real",
    "k": "imag",
    "permittivity": "both",
    "loss_tangent": "imag",
    "absorption": "imag",
    "conductivity": "both",
    "photoconductivity": "both",
    "sheet_conductance": "both",
}


def conductance_of(root: Complexes) -> Complexes:
    """Return a sheet's conductance σ in siemens, given ``root`` = i Z0 σ.

    That is the variable which the model is solved for. Z0 is the impedance of vacuum.
    """
    return np.asarray(-1j * root / VACUUM_IMPEDANCE)


def _optional(values: Any) -> Any:
    """Return a read-only view of an array, or None for one that a result lacks."""
    return None if values is None else read_only(values)


def _single_precision(values: Any) -> Any:
    """Return a read-only array of 32-bit floats, or None for one that a result lacks."""
    return None if values is None else read_only(np.asarray(values, np.float32))


def _in_shape(values: Any, shape: tuple[int, ...]) -> Any:
    """Return an array in another shape, or as a plain number if that shape has no axes."""
    return values.reshape(shape) if shape else values.item()


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Point:
    """A result's quantities at one frequency: numbers, or for a series arrays of its shape."""

    frequency: Any
    index: Any
    n: Any
    k: Any
    n_std: Any
    k_std: Any
    n_total_std: Any
    k_total_std: Any
    valid: Any
    permittivity: Any
    loss_tangent: Any
    absorption: Any
    conductivity: Any
    photoconductivity: Any
    sheet_conductance: Any
    sheet_conductance_std: Any
    sheet_conductance_total_std: Any
    # The result at these frequencies alone, which holds the errors' signs.
    _result: Any = None

    def uncertainty(self, quantity: str, total: bool = True) -> Any:
        """Return one standard deviation of a quantity, as :meth:`Result.uncertainty` does.

        Parameters
        ----------
        quantity
            The name of an attribute, such as ``"absorption"``.
        total
            Whether the assumed uncertainties count, beside noise and the stated ones.

        Returns
        -------
        float, array or pair of these
            In the quantity's unit and shape. A complex quantity has one for each of its two parts.
        """
        stds = self._result.uncertainty(quantity, total)
        if isinstance(stds, tuple):
            return tuple(_in_shape(std, np.shape(self.n)) for std in stds)
        return _in_shape(stds, np.shape(self.n))

    def __repr__(self) -> str:
        """Return the frequency and the main values with their total errors, as text.

        If the values are arrays, only their shape is given.
        """
        if np.ndim(self.n):
            return f"<Point: {self.frequency} THz, arrays of shape {self.n.shape}>"
        if np.isnan(self.n):  # a sheet has no index
            conductance = 1e3 * self.sheet_conductance
            real_std, imag_std = self.uncertainty("sheet_conductance")
            text = f"Re = {with_error(conductance.real, 1e3 * real_std, 'mS')}, "
            text += f"Im = {with_error(conductance.imag, 1e3 * imag_std, 'mS')}"
        else:
            text = f"n = {with_error(self.n, self.n_total_std)}, "
            text += f"k = {with_error(self.k, self.k_total_std)}"
        return f"<Point: {self.frequency:g} THz, {text}{'' if self.valid else ', not valid'}>"


@attrs.frozen(kw_only=True, repr=False)
class ResultBase:
    """An unknown's root with its errors, and the optical quantities that follow from it.

    The last axis of every array is frequency. An unknown sheet has only its conductance, and NaN
    for n, k and all that rests on them.
    """

    frequency: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    # The index, or i Z0 σ for a sheet.
    _root: Complexes = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    _real_std: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    _imag_std: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    # Format version 1 has no totals.
    _real_total: Floats = attrs.field(
        default=attrs.Factory(lambda self: self._real_std, takes_self=True),
        converter=read_only,
        eq=BY_VALUE,
        hash=False,
    )
    _imag_total: Floats = attrs.field(
        default=attrs.Factory(lambda self: self._imag_std, takes_self=True),
        converter=read_only,
        eq=BY_VALUE,
        hash=False,
    )
    # A single result keeps its whole budget, and a series the condensed arrays of that. Both are
    # None in a file from before the signs of errors were kept.
    _signed_budget: Budget | None = attrs.field(default=None, hash=False)
    _correlation: Floats | None = attrs.field(
        default=None, converter=_optional, eq=BY_VALUE, hash=False
    )
    _total_correlation: Floats | None = attrs.field(
        default=None, converter=_optional, eq=BY_VALUE, hash=False
    )
    _thickness_shift: Complexes | None = attrs.field(
        default=None, converter=_optional, eq=BY_VALUE, hash=False
    )
    _thickness_fraction: Floats | None = attrs.field(
        default=None, converter=_optional, eq=BY_VALUE, hash=False
    )
    # The fields of PointErrors, which smoothing needs. An older file lacks them.
    _point_std: Floats | None = attrs.field(
        default=None, converter=_single_precision, eq=BY_VALUE, hash=False
    )
    _independent_std: Floats | None = attrs.field(
        default=None, converter=_single_precision, eq=BY_VALUE, hash=False
    )
    _noise_resolution: Floats | None = attrs.field(
        default=None, converter=_single_precision, eq=BY_VALUE, hash=False
    )
    # The resolution in THz to which the result was smoothed, if it was.
    _smoothing: float | None = None
    valid: Flags = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    absorption_limit: Floats = attrs.field(converter=read_only, eq=BY_VALUE, hash=False)
    warnings: tuple[WarningText, ...] = attrs.field(converter=warning_texts)
    stack: Stack
    settings: Settings
    version: str = __version__

    @property
    def _is_sheet(self) -> bool:
        return has_unknown_sheet(self.stack)

    @property
    def _transfer(self) -> Complexes | None:
        """The measured transfer function, sample over reference; None if it is not kept."""
        return None

    @property
    def index(self) -> Complexes:
        """The complex index n + ik, with k above zero for loss; NaN for a sheet."""
        if self._is_sheet:
            return np.full(self._root.shape, complex(np.nan, np.nan))
        return self._root

    @property
    def n(self) -> Floats:
        """The refractive index."""
        return self.index.real

    @property
    def k(self) -> Floats:
        """The extinction coefficient."""
        return self.index.imag

    @property
    def n_std(self) -> Floats:
        """One standard deviation of n, from noise and the inputs' stated uncertainties."""
        return self.n if self._is_sheet else self._real_std

    @property
    def k_std(self) -> Floats:
        """One standard deviation of k, from noise and the inputs' stated uncertainties."""
        return self.k if self._is_sheet else self._imag_std

    @property
    def n_total_std(self) -> Floats:
        """The total error of n: ``n_std`` plus assumed uncertainties and unexplained echoes.

        They are added in quadrature.
        """
        return self.n if self._is_sheet else self._real_total

    @property
    def k_total_std(self) -> Floats:
        """The total error of k: ``k_std`` plus assumed uncertainties and unexplained echoes.

        They are added in quadrature.
        """
        return self.k if self._is_sheet else self._imag_total

    @property
    def permittivity(self) -> Complexes:
        """The complex permittivity ε = (n + ik)², relative to vacuum."""
        return self.index**2

    @property
    def loss_tangent(self) -> Floats:
        """tan δ = Im ε / Re ε."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(2 * self.n * self.k / (self.n**2 - self.k**2))

    @property
    def absorption(self) -> Floats:
        """The power absorption coefficient 2ωk/c, in 1/cm."""
        return np.asarray(2e4 * wavenumber(self.frequency) * self.k)

    @property
    def conductivity(self) -> Complexes:
        """The complex conductivity -iωε0 (ε − 1), in S/m.

        Its imaginary part includes the polarization of the lattice as well as the free carriers.
        """
        return conductivity_of(self.permittivity - 1, self.frequency)

    @property
    def photoconductivity(self) -> Complexes:
        """The sample's conductivity less that of the material it replaces, in S/m.

        It is -iωε0 (ε − ε_replaced). The replaced material fills the unknown layer in the reference
        measurement, as the unpumped semiconductor does in a pump-probe experiment.
        """
        unknowns = unknown_indices(self.stack)
        replaced = checked_index(unknowns[0].replaces, self.frequency) if unknowns else 1.0
        return conductivity_of(self.permittivity - replaced**2, self.frequency)

    @property
    def sheet_conductance(self) -> Complexes:
        """The complex sheet conductance, in siemens.

        For a conducting sheet it is the sheet's own. For a layer it is the photoconductivity
        integrated over depth.
        """
        if self._is_sheet:
            return conductance_of(self._root)
        return self.photoconductivity * self._thickness_in_metres

    @property
    def sheet_conductance_std(self) -> Floats:
        """One standard deviation of the sheet conductance, in siemens.

        It is the rms of those of the real and the imaginary part, from noise and the uncertainties
        that the user gave.
        """
        return self._conductance_std(total=False)

    @property
    def sheet_conductance_total_std(self) -> Floats:
        """The total error of the sheet conductance, in siemens.

        It adds the assumed uncertainties and unexplained echoes to ``sheet_conductance_std``.
        """
        return self._conductance_std(total=True)

    def at(self, frequency: float | str | Sequence[float | str] | Floats) -> Point:
        """Return the quantities at a frequency in the band, interpolated between the fitted ones.

        Parameters
        ----------
        frequency
            In THz, or text such as ``"300 GHz"``; or a list of these, which adds a last axis.

        Returns
        -------
        Point
            ``n``, ``k``, their errors, ``valid`` and the derived quantities: numbers, or for a
            series arrays in its shape.

        Warns
        -----
        ThzstackWarning
            If a value is not valid.
        """
        asked = np.array(frequency, dtype=object)
        at_asked = interpolated(
            self, np.array([frequency_in_band(self, one) for one in asked.flat])
        )
        if not at_asked.valid.all():
            announce([_invalid_point_warning(at_asked)])
        quantities = {}
        for name in attrs.fields_dict(Point).keys() - {"_result"}:
            values = getattr(at_asked, name)
            quantities[name] = _in_shape(values, values.shape[:-1] + asked.shape)
        return Point(**quantities, result=at_asked)

    def uncertainty(self, quantity: str, total: bool = True) -> Any:
        """Return one standard deviation of a quantity, at each frequency.

        Each source of error is carried by the chain rule with its sign, so a drift that moves n
        and k together may leave one part of the conductivity alone.

        Parameters
        ----------
        quantity
            ``"n"``, ``"k"``, ``"absorption"`` or ``"loss_tangent"``; or one of the complex
            ``"index"``, ``"permittivity"``, ``"conductivity"``, ``"photoconductivity"`` and
            ``"sheet_conductance"``.
        total
            Whether the assumed uncertainties count, beside noise and the stated ones.

        Returns
        -------
        array, or pair of arrays
            In the quantity's unit and shape. For a complex quantity, the errors of its real and
            its imaginary part.
        """
        name = choice(quantity, tuple(_PARTS_OF_QUANTITY), "quantity")
        variance = self._variance_of(name, total=total)
        stds = {"real": variance.real_std, "imag": variance.imag_std}
        return stds.get(_PARTS_OF_QUANTITY[name], (stds["real"], stds["imag"]))

    def _variance_of(self, quantity: str, *, total: bool) -> Variance:
        """Return the variance of a quantity derived from the index, by error propagation.

        ``quantity`` is its name, such as "permittivity". A real quantity is treated as one part of
        a complex function of the index, and the variance covers both parts. ``total`` includes
        every source of error. Without it, only noise and the uncertainties that the user gave
        count.
        """
        budget = budget_of(self) if total else budget_of(self).stated
        # The conductance G is in proportion to the thickness d, so d ∂G/∂d is G itself.
        per_thickness = self.sheet_conductance if quantity == "sheet_conductance" else 0.0
        return budget.derived(self._per_root(quantity), per_thickness).variance()

    @np.errstate(all="ignore")  # a point without a root has no slope
    def _per_root(self, quantity: str) -> Complexes:
        """Return the derivative of the named quantity by the complex index ñ = n + ik.

        A real quantity is one part of a complex function of ñ, whose derivative is returned: the
        absorption, for example, is the imaginary part of 2ωñ/c. For a conducting sheet the
        derivative is by i Z0 σ, and is NaN for all but "sheet_conductance".
        """
        if self._is_sheet:
            is_defined = quantity == "sheet_conductance"
            return conductance_of(np.full(1, 1.0 if is_defined else np.nan, complex))
        match quantity:
            case "permittivity":
                return 2 * self.index
            case "loss_tangent":
                # δ is Im(2 ln ñ), and d tan δ = (1 + tan² δ) dδ.
                return np.asarray(2 * (1 + self.loss_tangent**2) / self.index)
            case "absorption":
                return np.asarray(2e4 * wavenumber(self.frequency), complex)
            case "conductivity" | "photoconductivity":
                return conductivity_of(2 * self.index, self.frequency)
            case "sheet_conductance":
                return self._per_root("conductivity") * self._thickness_in_metres
        return np.ones(1, complex)

    def _conductance_std(self, *, total: bool) -> Floats:
        """Return the sheet conductance's standard deviation, in siemens.

        It is the rms of those of the real and the imaginary part. ``total`` includes every source
        of error. Without it, only noise and the uncertainties that the user gave count.
        """
        if self._signed_budget is None and self._thickness_shift is None:
            # Nothing can cancel then, which spares a large image the work of a budget.
            stds = (self._real_total, self._imag_total) if total else root_stds(self)
            rms = np.abs(self._per_root("sheet_conductance")) * np.hypot(*stds)
        else:
            rms = self._variance_of("sheet_conductance", total=total).rms
        return np.asarray(rms / np.sqrt(2))

    @property
    def _thickness_in_metres(self) -> float:
        """The thickness of the unknown material, in m; NaN for a uniform half-space."""
        return 1e-6 * excited_thickness(self.stack) or np.nan


def _invalid_point_warning(result: ResultBase) -> WarningText:
    """Return the warning for a result that was read at frequencies where it is not valid."""
    invalid = ~result.valid
    first = float(result.frequency[np.nonzero(invalid)[-1][0]])
    details = {"frequency": first, "points": int(invalid.sum()), "asked": invalid.size}
    how_many = f" ({invalid.sum()} of {invalid.size} values)" if invalid.size > 1 else ""
    text = (
        f"The result is not valid at {first:g} THz{how_many}, so its numbers there cannot be "
        "trusted. Use only those marked valid, or choose another frequency."
    )
    return WarningText(text, "point-not-valid", details)


@attrs.frozen(kw_only=True, repr=False)
class SeriesBase(ResultBase):
    """A result with leading axes. The figures of a series take this base class."""

    coordinates: Mapping[str, Floats] = attrs.field(eq=SAME_AXES, hash=False)
    names: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    differential: bool = attrs.field(default=False, eq=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the series' axes."""
        return self.valid.shape[:-1]


AnySeries = TypeVar("AnySeries", bound=SeriesBase)


def part_of_series(
    result: AnySeries, traces: tuple[Any, ...], band: slice = slice(None)
) -> AnySeries:
    """Return a series' result cut down to some ``traces`` and a ``band``.

    ``traces`` is a numpy index into the leading axes, and ``band`` a slice of the frequencies.
    Quantities that are derived from the part then take little memory. The coordinates and names
    remain those of the whole series, and the warnings about single traces are dropped.
    """
    changes: dict[str, Any] = {"frequency": result.frequency[band]}
    for field in attrs.fields(type(result)):
        values = getattr(result, field.name)
        if isinstance(values, np.ndarray) and field.name != "frequency":
            changes[field.alias] = values[..., band][traces]
        elif field.name == "flags":
            changes[field.alias] = {}
    return attrs.evolve(result, **changes)


def frequency_in_band(result: ResultBase, frequency: object) -> float:
    """Return a user's frequency in THz, and refuse one that lies outside the result's band."""
    wanted = terahertz(frequency, "The frequency")
    low, high = result.frequency[[0, -1]]
    if not low - SAME_FREQUENCY <= wanted <= high + SAME_FREQUENCY:
        raise InputError(
            f"{wanted:g} THz is outside the band, {low:g} to {high:g} THz. Choose a frequency "
            "within it, or extract again with a wider band."
        )
    return wanted


def interpolated(result: ResultBase, frequency: Floats) -> ResultBase:
    """Return the result linearly interpolated to other frequencies, in THz.

    A new point is valid only if the original points on both sides of it are, and if it lies in no
    gap, such as that between two bands of a network analyser.
    """
    known = result.frequency
    left = np.maximum(known.searchsorted(frequency + SAME_FREQUENCY) - 1, 0)
    right = np.minimum(known.searchsorted(frequency - SAME_FREQUENCY), known.size - 1)
    fraction = np.interp(frequency, known, np.arange(known.size)) - left

    def interpolate(values: Any) -> Any:
        """Return an array interpolated linearly along its last axis."""
        below, above = values[..., left], values[..., right]
        with np.errstate(invalid="ignore"):  # an error may be infinite
            return np.where(left == right, below, below * (1 - fraction) + above * fraction)

    fields: dict[str, Any] = {
        str(field.alias): getattr(result, field.name) for field in attrs.fields(ResultBase)
    }
    for name, values in fields.items():
        if isinstance(values, np.ndarray) and values.dtype != bool:
            fields[name] = interpolate(values)
        elif isinstance(values, Budget):
            fields[name] = values.mapped(interpolate)
    in_gap = (right > left) & np.r_[gap_steps(known), False][left]
    valid = result.valid[..., left] & result.valid[..., right] & ~in_gap
    fields.update(frequency=frequency, valid=valid)
    return ResultBase(**fields)


def error_arrays(result: ResultBase) -> dict[str, Any]:
    """Return the arrays that hold a result's errors, by name; None for those it lacks.

    They are the standard deviations of n and k, their correlations, their shift with the
    thickness, and what smoothing needs.
    """
    return {name: getattr(result, f"_{name}") for name in ARRAY_NAMES}


def budget_of(result: ResultBase) -> Budget:
    """Return the error budget of a result's complex index, or of i Z0 σ for a sheet.

    Any derived quantity gets its errors from this.
    """
    return result._signed_budget or expand(error_arrays(result))


def root_of(result: ResultBase) -> Complexes:
    """Return a result's complex index n + ik, or i Z0 σ for a conducting sheet.

    This is the variable that the model is solved for. σ is the sheet's conductance, and Z0 the
    impedance of vacuum.
    """
    return result._root


def layer_root_of(result: ResultBase) -> Complexes:
    """Return the root that the pulse meets: the result's own, or that of the mixture around it."""
    return Mixing.of(mixture_in(result.stack), result.frequency).layer_index(result._root)


def smoothing_of(result: ResultBase) -> float | None:
    """Return the resolution in THz to which a result was smoothed, or None if it was not."""
    return result._smoothing


def band_phrase(result: ResultBase) -> str:
    """Return a result's band as text, with the resolution to which it was smoothed, if any."""
    band = f"{result.frequency[0]:.4g} to {result.frequency[-1]:.4g} THz"
    return f"{band}, smoothed to {frequency_text(result._smoothing)}" if result._smoothing else band


def measured_transfer_of(result: ResultBase) -> Complexes | None:
    """Return the measured transfer function, or None for a result that keeps no traces."""
    return result._transfer


def root_stds(result: ResultBase) -> tuple[Floats, Floats]:
    """Return the standard deviations of n and k, from noise and stated uncertainties.

    For a sheet they are those of the real and the imaginary part of i Z0 σ.
    """
    return result._real_std, result._imag_std
