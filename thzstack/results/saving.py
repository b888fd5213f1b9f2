"""Which classes a saved result is made of, and what is kept of a user's own."""

from pathlib import Path
from typing import Any, ClassVar, NoReturn, TypeVar

import attrs
import numpy as np

from thzstack.arrays import BY_VALUE, Floats, frozen_floats
from thzstack.errors import InputError, PathLike
from thzstack.experiment.settings import Settings, frequencies_of
from thzstack.files.formats import saved_json
from thzstack.geometry.base import Correction, Geometry
from thzstack.geometry.ellipsometry import Ellipsometry
from thzstack.geometry.reflection import Reflection
from thzstack.geometry.transmission import Transmission
from thzstack.instrument.instrument import Instrument
from thzstack.optics.nodes import (
    Chain,
    GradedPropagation,
    Interface,
    ModifiedInterface,
    Propagation,
    SheetCurrent,
)
from thzstack.roots.newton_fitter import NewtonFitter
from thzstack.roots.population_fitter import PopulationFitter
from thzstack.roots.problem import Fitter
from thzstack.sample.crystal import Uniaxial
from thzstack.sample.dispersion import ColeCole, Debye, Drude, DrudeSmith, Lorentz
from thzstack.sample.formula import Formula, formula_from_fields
from thzstack.sample.graded import Graded
from thzstack.sample.layer import Layer, Sheet
from thzstack.sample.magnetic import ConstantPermeability, Magnetic
from thzstack.sample.materials import Constant, Material, Tabulated, Unknown, checked_index
from thzstack.sample.mixtures import Bruggeman, MaxwellGarnett
from thzstack.sample.models import TermSum
from thzstack.sample.named import CrystalOfUnstatedCut, NamedMaterial
from thzstack.sample.sheet_carriers import SheetDrude, SheetDrudeSmith
from thzstack.sample.stack import Stack
from thzstack.traces.measurement import Measurement
from thzstack.traces.spectrum import Spectrum
from thzstack.traces.trace import Trace
from thzstack.uncertainty.budget import Budget, Scatter, Shifts, Variance

Saved = TypeVar("Saved")
# A user's material is saved at this many points across the band, besides the fitted frequencies.
_TABLE_POINTS = 200


@attrs.frozen
class SavedDescription(Geometry, Fitter):
    """What is saved of a user's geometry or fitter: its description, and none of its code."""

    STORED_AS: ClassVar[str] = "Described"

    description: str

    def responses(self, *_: object, **__: object) -> NoReturn:
        """Raise InputError, since a saved description cannot compute a sample's response.

        It stands in for an object of a user's own class, whose code was not saved with the result.
        """
        raise InputError(f"{self.description} was saved without its code. Pass your own object.")

    solve = responses


@attrs.frozen
class BudgetPart:
    """One source's standard deviations of the root's two parts: all that format version 2 kept."""

    source: str
    real_std: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)
    imag_std: Floats = attrs.field(converter=frozen_floats, eq=BY_VALUE, hash=False)


# These names, and their fields' names, are the file format.
_CLASSES: tuple[type, ...] = (
    *(Trace, Measurement, Spectrum, Settings, SavedDescription),
    *(Constant, Tabulated, Unknown, Layer, Sheet, Stack),
    *(NamedMaterial, Uniaxial, CrystalOfUnstatedCut, Graded, GradedPropagation),
    *(Magnetic, ConstantPermeability),
    *(Drude, DrudeSmith, Lorentz, Debye, ColeCole, Formula, TermSum, MaxwellGarnett, Bruggeman),
    *(SheetDrude, SheetDrudeSmith),
    *(Chain, Interface, ModifiedInterface, Propagation, SheetCurrent),
    *(Transmission, Reflection, Ellipsometry),
    *(Correction, PopulationFitter, NewtonFitter, Instrument, BudgetPart),
    *(Budget, Shifts, Scatter, Variance),
)


def result_suffix(path: PathLike) -> str:
    """Return ".csv" or ".json", whichever a path ends in, and refuse any other."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        raise InputError(
            f"Cannot tell the format of {path}. End the name in .csv for a table, "
            "or .json for the whole result."
        )
    return suffix


def check_csv_name(path: PathLike) -> None:
    """Refuse a path that does not end in .csv, for a result that is saved only as a table."""
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"Cannot write {path}: this is saved as a table. End the name in .csv.")


def encode(value: Any, settings: Settings, *extra: type) -> Any:
    """Return ``value`` as plain JSON data. ``extra`` are further classes that it may hold.

    A user's material becomes a table over the band of the ``settings``, and any other object of a
    user's class becomes its description.
    """

    def stand_in(item: Any) -> Tabulated | SavedDescription:
        """Return a substitute that can be saved for an object of a user-written class.

        A material becomes a table of its index, and any other object the text of its ``repr``.
        """
        if isinstance(item, Material):
            return _as_table(item, settings)
        return SavedDescription(repr(item))

    outermost = () if isinstance(value, list | tuple) else (type(value),)
    return saved_json.encode(value, (*_CLASSES, *outermost, *extra), stand_in)


def _as_table(material: Material, settings: Settings) -> Tabulated:
    """Return a material as a table over the settings' band, exact at the fitted frequencies."""
    assert settings.band
    fitted = frequencies_of(settings) if settings.step else settings.band
    frequency = np.union1d(fitted, np.linspace(*settings.band, _TABLE_POINTS))
    index = checked_index(material, frequency)
    if frequency.size == 1:  # a table needs two rows
        frequency = frequency * [1 - 1e-12, 1 + 1e-12]
        index = index.repeat(2)
    return Tabulated(frequency, np.maximum(index.real, 1e-300), index.imag, source=repr(material))


def decode(content: Any, path: PathLike, *extra: type) -> Any:
    """Return the object that :func:`encode` turned into ``content``, and refuse a damaged one.

    ``path`` names the file in the error. ``extra`` are further classes that it may hold.
    """
    builders: dict[str, Any] = {saved_json.stored_name(kind): kind for kind in (*_CLASSES, *extra)}
    builders[Formula.__name__] = formula_from_fields  # its own keywords are the user's names
    with saved_json.refusing_damage(path):
        return saved_json.decode(content, builders)


def write(path: PathLike, result: Any, *parts: type, settings: Settings | None = None) -> None:
    """Write a result to a JSON file.

    ``parts`` are further classes whose objects the result holds and that are to be saved with it. A
    material of a user's own class is saved as a table over the frequency band of ``settings``,
    which are by default the result's.
    """
    saved_json.write_document(path, encode(result, settings or result.settings, *parts))


def read(path: PathLike, kind: type[Saved], *parts: type) -> Saved:
    """Return the result of class ``kind`` in a JSON file, and refuse a file that holds another.

    ``parts`` are further classes that it may hold.
    """
    if Path(path).suffix.lower() == ".csv":
        raise InputError(
            f"{path} is a table, which holds only part of a result. Save the result as .json, and "
            "give that file."
        )
    content = saved_json.read_document(path)
    held = content.get("type") if isinstance(content, dict) else None
    if held in ("Result", *saved_json.FITS) and held != kind.__name__:
        raise InputError(f"{path} holds a {held}, not a {kind.__name__}. Open it with {held}.load.")
    result = decode(content, path, kind, *parts)
    if not isinstance(result, kind):
        raise InputError(f"{path} holds no {kind.__name__}. Save the result again.")
    return result
