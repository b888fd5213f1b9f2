"""The parts of a stack: layers, and conducting sheets."""

import cmath
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.errors import InputError
from thzstack.optics.drift import drift_log
from thzstack.optics.media import Medium
from thzstack.sample.crystal import unknown_rays
from thzstack.sample.materials import Material, Unknown, as_medium, means_unknown
from thzstack.sample.models import Model
from thzstack.sample.sheet_carriers import SHEET_THICKNESS, sheet_material
from thzstack.solvers.declarations import Component, Declaration, Increments, Quantity, by_name
from thzstack.units import length

#: In um. Ten metres is more than any sample, so a larger number has the wrong unit.
MAX_THICKNESS = 1e7
THINNEST = 1e-6  # um; it stands for no thickness, which a Layer cannot have
#: A fit searches these multiples of a stated thickness, which hold one that is 30 % out.
SEARCHED_MULTIPLES = 0.6, 1.5
_MIN_REACH = 25.0  # um either side, since a thin layer or a gap is often stated by a mere guess
_BEYOND_SEARCH = 3.0  # the answer may lie at up to so many times the upper end of the search
# A thickness is determined within this fraction or so many um: a gap of 0.2 ± 0.3 um is well known.
_THICKNESS_TOLERANCE = 0.1, 1.5


class _WithUnit(float):
    """A thickness that was typed with its unit. Copies of its layer keep this type."""


def _thickness(value: float | str) -> float:
    """Return a thickness in um, from a number or from text such as "0.5 mm".

    If a unit was typed, the result is of a subclass of float that records this.
    """
    ends_in_unit = isinstance(value, str) and value.strip()[-1:].isalpha()
    if ends_in_unit or isinstance(value, _WithUnit):
        return _WithUnit(length(value))
    return length(value)


def _name(value: str) -> str:
    """Return a layer's name, and refuse one that is not text."""
    if not isinstance(value, str):
        raise InputError(f"A layer starts with its name, as text, not {value!r}.")
    return value


@attrs.frozen
class Layer:
    """A flat layer.

    Parameters
    ----------
    name
        Any text. Layers that share a name are replaced together.
    thickness
        In um, or text with a unit, such as ``"1.25 mm"``.
    index
        A number n + ik, a :class:`Material` such as a :class:`Uniaxial` crystal or a
        :class:`Graded` medium, or :class:`Unknown`.
    thickness_std
        The standard deviation of the thickness, in um or as text with a unit. It enters the error
        bars, but largely cancels for a layer that is in both scans.
    mismatch_std
        For a substrate that is not the same piece in both scans: the standard deviation of the
        difference between the two thicknesses. It enters the error bars, and does not cancel.
    echoes
        True forces T_ij, with every echo kept, and False forces M_ij. None leaves it to the model.

    Examples
    --------
    >>> import thzstack as ts
    >>> wafer = ts.Layer("wafer", "0.5 mm", 3.42)
    >>> wafer.thickness, wafer.is_unknown
    (500.0, False)
    """

    name: str = attrs.field(converter=_name)
    thickness: float = attrs.field(converter=_thickness)
    index: Material | Unknown = attrs.field(converter=as_medium)
    thickness_std: float = attrs.field(default=0.0, converter=length, kw_only=True)
    mismatch_std: float = attrs.field(default=0.0, converter=length, kw_only=True)
    echoes: bool | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Refuse an impossible thickness or uncertainty, and an ``echoes`` that is no flag."""
        if not 0 < self.thickness <= MAX_THICKNESS:
            raise InputError(
                f"Layer {self.name!r} has a thickness of {self.thickness:g} um. It must be "
                "positive and under 10 m: give um, or text with a unit such as '1.25 mm'."
            )
        for name in ("thickness_std", "mismatch_std"):
            if not 0 <= getattr(self, name) < self.thickness:
                raise InputError(
                    f"Layer {self.name!r}: {name} must be zero or more, and below the thickness."
                )
        if not (self.echoes is None or isinstance(self.echoes, bool)):
            raise InputError(f"Layer {self.name!r}: echoes is true or false, not {self.echoes!r}.")

    @property
    def is_unknown(self) -> bool:
        """Whether this layer's index is the one to be found."""
        return bool(unknown_rays(self.index))


def _thickness_declaration(stated: float, std: float, lowest: float = THINNEST) -> Declaration:
    """Return the fit parameter for a thickness of ``stated`` ± ``std`` um, with its range.

    A fit may take it down to ``lowest`` um.
    """
    first = max(min(SEARCHED_MULTIPLES[0] * stated, stated - _MIN_REACH), lowest)
    last = max(SEARCHED_MULTIPLES[1] * stated, stated + _MIN_REACH)
    return Declaration(
        THICKNESS,
        stated,
        low=lowest,
        high=_BEYOND_SEARCH * last,
        std=std,
        scale=min(stated, 1.0),
        span=last - first,
        searched=(first, last),
        tolerance=_THICKNESS_TOLERANCE,
    )


def _merged_thicknesses(copies: Sequence[Declaration]) -> Declaration:
    """Return one fit parameter for the thicknesses of layers that all change by one amount.

    ``copies`` holds each layer's own. The value is the first layer's thickness, and the lower bound
    keeps even the thinnest layer above zero.
    """
    stated = [copy.value or 0.0 for copy in copies]
    lowest = stated[0] - min(stated) + THINNEST
    return _thickness_declaration(stated[0], max(copy.std for copy in copies), lowest)


THICKNESS = Quantity("thickness", Component.LAYER, "um", "thickness", merge=_merged_thicknesses)
#: ln of a factor on each round trip in the layer, as a focus or a wedge gives it.
ECHO_SIZE = Quantity("size", Component.LAYER, "", "echo", is_described=False)
#: A delay of each round trip in the layer.
ECHO_LAG = Quantity("lag", Component.LAYER, "ps", "echo", is_described=False)


def layer_parameters(layer: Layer) -> dict[str, Declaration]:
    """Return the parameters of a layer apart from its material's, by name: its thickness."""
    return by_name(_thickness_declaration(layer.thickness, layer.thickness_std))


def changed_layer(layer: Layer, increments: Increments) -> Layer:
    """Return the layer with ``increments["thickness"]`` um added to its thickness, if given.

    The thickness stays above zero. The layer loses its ``thickness_std``, which was the uncertainty
    of another thickness.
    """
    if THICKNESS.name not in increments:
        return layer
    thickness = max(layer.thickness + increments[THICKNESS.name], THINNEST)
    mismatch_std = min(layer.mismatch_std, thickness / 2)
    return attrs.evolve(layer, thickness=thickness, thickness_std=0.0, mismatch_std=mismatch_std)


def varied_layer(medium: Medium, increments: Increments, frequency: Floats) -> Medium:
    """Return a layer's optical arrays, ``medium``, with changed thickness and echoes.

    ``increments`` may hold "thickness" in um, and for each round trip in the layer "lag", a delay
    in ps, and "size", the logarithm of a factor on the amplitude. Each is a number, or an array of
    shape (count, 1) to evaluate many values at once. ``frequency`` is in THz.
    """
    fields: dict[str, Any] = {}
    extra = increments.get(THICKNESS.name, 0.0)
    if np.ndim(extra):
        fields["extra"] = extra
    elif extra:
        fields["thickness"] = medium.thickness + extra
    if ECHO_SIZE.name in increments or ECHO_LAG.name in increments:
        lag, log_size = increments.get(ECHO_LAG.name, 0), increments.get(ECHO_SIZE.name, 0)
        fields["echo_factor"] = np.exp(drift_log(frequency, lag) + log_size)
    return attrs.evolve(medium, **fields) if fields else medium


def has_unit(layer: Layer) -> bool:
    """True if a layer's thickness was given with an explicit unit, as in "0.5 mm"."""
    return isinstance(layer.thickness, _WithUnit)


def _conductance(value: Unknown | Model | complex | str) -> Unknown | Model | complex:
    """Return a sheet's conductance: complex siemens, an unknown, or a model of its carriers."""
    if isinstance(value, Model):
        sheet_material(value)  # refuses a model that no sheet can have
        return value
    if isinstance(value, Unknown) or means_unknown(value):
        if isinstance(value, Unknown) and value.replaces != Unknown().replaces:
            raise InputError(
                "An unknown sheet is absent from the reference, so it replaces nothing. "
                "For a sheet that conducts there too, give an explicit reference stack."
            )
        return value if isinstance(value, Unknown) else Unknown()
    try:
        conductance = complex(value.replace(" ", "") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        conductance = cmath.nan
    if isinstance(value, bool) or not cmath.isfinite(conductance) or conductance.real < 0:
        raise InputError(
            f"A sheet's conductance is Unknown(), a Drude model, or a number of siemens whose real "
            f"part is not negative, not {value!r}."
        )
    return conductance


@attrs.frozen
class Sheet:
    """A conducting film too thin to have a useful thickness, such as graphene.

    Parameters
    ----------
    name
        Any text.
    conductance
        The complex sheet conductance in siemens, or :class:`Unknown`. Or :class:`Drude` and
        :class:`DrudeSmith` terms, whose ``conductivity`` is then in siemens. A stack holds such a
        sheet as a layer of 1 nm, and :func:`fit_model` can free its parameters.
    """

    name: str = attrs.field(converter=_name)
    conductance: Unknown | Model | complex = attrs.field(converter=_conductance)

    @property
    def is_unknown(self) -> bool:
        """Whether this sheet's conductance is the one to be found."""
        return isinstance(self.conductance, Unknown)


def as_stacked(part: Layer | Sheet) -> Layer | Sheet:
    """Return a part as a stack holds it: a sheet with a model of its carriers is a thin layer."""
    if isinstance(part, Sheet) and isinstance(part.conductance, Model):
        return Layer(part.name, SHEET_THICKNESS, sheet_material(part.conductance))
    return part
