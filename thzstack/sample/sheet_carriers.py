"""The free carriers of a conducting sheet, as the material of a layer too thin to show.

A sheet of conductance σ_s acts as a layer of air of thickness d and conductivity σ_s / d, to within
about 2π f d / c. These terms keep σ_s in siemens, so a fit reports and bounds it in that unit.
"""

from typing import ClassVar

import attrs

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.sample.dispersion import Drude, DrudeSmith
from thzstack.sample.materials import Constant, Material
from thzstack.sample.models import Parameter, Term, TermSum, Values, summands

#: In um: the thickness of the layer that stands for a sheet.
SHEET_THICKNESS = 1e-3
#: That layer's conductivity in S/m, for each siemens of the sheet's conductance.
CONDUCTIVITY_PER_SIEMENS = 1e6 / SHEET_THICKNESS
_IN_SIEMENS = {"conductivity": Parameter("S")}


@attrs.frozen(repr=False)
class SheetDrude(Term):
    """A ``Drude`` term whose ``conductivity`` is a sheet's conductance in siemens."""

    conductivity: float | None = None
    scattering_time: float | None = None

    _PARAMETERS: ClassVar = Drude._PARAMETERS | _IN_SIEMENS
    _AMPLITUDE: ClassVar = "conductivity"

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        return CONDUCTIVITY_PER_SIEMENS * Drude._formula(frequency, values)


@attrs.frozen(repr=False)
class SheetDrudeSmith(Term):
    """A ``DrudeSmith`` term whose ``conductivity`` is a sheet's conductance in siemens."""

    conductivity: float | None = None
    scattering_time: float | None = None
    backscattering: float | None = None

    _PARAMETERS: ClassVar = DrudeSmith._PARAMETERS | _IN_SIEMENS
    _AMPLITUDE: ClassVar = "conductivity"

    @staticmethod
    def _formula(frequency: Floats, values: Values) -> Complexes:
        return CONDUCTIVITY_PER_SIEMENS * DrudeSmith._formula(frequency, values)


_FOR_SHEET: dict[type, type[Term]] = {Drude: SheetDrude, DrudeSmith: SheetDrudeSmith}


def sheet_material(model: Material) -> Material:
    """Return the material of the thin layer that stands for a sheet with this model of carriers.

    A model with a background, or with any term but Drude's and Drude-Smith's, is refused.
    """
    terms, background = summands(model)
    if background is not None or any(type(term) not in _FOR_SHEET for term in terms):
        raise InputError(
            "A sheet has a conductance and no permittivity, so it takes only Drude and "
            "DrudeSmith terms, with no background. For other models, make it a layer with a "
            "thickness."
        )
    of_sheet = [
        _FOR_SHEET[type(term)](**attrs.asdict(term)) for term in terms if isinstance(term, Term)
    ]
    return TermSum(tuple(of_sheet)) + Constant(1.0)
