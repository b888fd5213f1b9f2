"""Materials by name."""

import difflib
import re

import attrs
import numpy as np
from numpy.typing import ArrayLike

from thzstack.arrays import Complexes
from thzstack.errors import InputError
from thzstack.sample.crystal import Uniaxial
from thzstack.sample.materials import SAME_FREQUENCY, Material
from thzstack.sample.published import CRYSTALS, ENTRIES, OTHER_NAMES


def material_names() -> list[str]:
    """Return the name of each published material once, in alphabetical order, as for a menu."""
    return sorted([*ENTRIES, *CRYSTALS], key=str.casefold)


def _simplified(name: str) -> str:
    """Return a name in lower case, without spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


_SPELLINGS = {
    _simplified(spelled): name
    for spelled, name in ({name: name for name in material_names()} | OTHER_NAMES).items()
}


def is_material_name(text: str) -> bool:
    """True if the text is the name of a published material, in any of its spellings."""
    return _simplified(text) in _SPELLINGS


def nearest_name(text: str) -> str:
    """Return a sentence that suggests the material whose name is nearest to a misspelt one.

    If none is near, the sentence lists all the names.
    """
    if nearest := difflib.get_close_matches(_simplified(text), _SPELLINGS, n=1):
        return f"Did you mean {_SPELLINGS[nearest[0]]!r}?"
    return f"The named materials are {', '.join(material_names())}."


def _known_name(name: str) -> str:
    """Return the usual spelling of a material's name, and refuse a name that is not known."""
    if not (isinstance(name, str) and is_material_name(name)):
        raise InputError(f"No material is called {name!r}. {nearest_name(str(name))}")
    return _SPELLINGS[_simplified(name)]


@attrs.frozen(repr=False)
class NamedMaterial(Material):
    """A published index, which is never extrapolated beyond its ``range``."""

    name: str = attrs.field(validator=attrs.validators.in_(ENTRIES))

    def __repr__(self) -> str:
        return f"material({self.name!r})"

    @property
    def source(self) -> str:
        """The publications that the values come from."""
        return ENTRIES[self.name].source

    @property
    def range(self) -> tuple[float, float]:
        """The lowest and the highest frequency at which the published index holds, in THz."""
        return ENTRIES[self.name].span

    @property
    def _span(self) -> tuple[float, float]:
        return self.range

    def index(self, frequency: ArrayLike) -> Complexes:
        """Return n + ik at these frequencies in THz, and refuse any outside ``range``."""
        low, high = self.range
        asked = np.asarray(frequency, float)
        if ((asked < low - SAME_FREQUENCY) | (asked > high + SAME_FREQUENCY)).any():
            raise InputError(
                f"The material {self.name!r} is known from {low:g} to {high:g} THz, but the band "
                f"runs from {asked.min():g} to {asked.max():g} THz. Narrow the band, or give the "
                "index as a number or a table."
            )
        return ENTRIES[self.name].curve(asked)

    def std(self, frequency: ArrayLike) -> Complexes:
        """Return one standard deviation of n, plus i times one of k, at frequencies in THz."""
        return ENTRIES[self.name].std(np.asarray(frequency, float), self.index(frequency))


@attrs.frozen(repr=False)
class CrystalOfUnstatedCut(Uniaxial):
    """A named crystal that was given no axis. It has the usual cut, and results say so."""

    name: str = attrs.field(kw_only=True)

    def __repr__(self) -> str:
        return f"<{self.name}, with its axis taken to lie along the normal>"


def material(name: str, axis: str | float | None = None) -> Material:
    """A published material at room temperature. Its uncertainty enters a result's total error.

    Parameters
    ----------
    name
        ``"silicon"`` (of high resistivity), ``"GaAs"``, ``"fused silica"``, ``"quartz"``,
        ``"sapphire"``, ``"MgO"``, ``"HDPE"``, ``"PTFE"``, ``"TPX"``, ``"COC"``, ``"water"`` or
        ``"gold"``, in any letter case. One ray of a crystal is ``"quartz-o"``, ``"quartz-e"``,
        ``"sapphire-o"`` or ``"sapphire-e"``.
    axis
        For quartz and sapphire, as for :class:`Uniaxial`. Without it the axis is taken to lie
        along the normal, and results carry a warning that says so.

    Returns
    -------
    Material
        With a ``name``, its ``source``, its ``range`` in THz, and ``std(frequency)``, which is the
        uncertainty in n plus i times that in k. A crystal is a :class:`Uniaxial` of two of these.

    Raises
    ------
    InputError
        For a name that is not known. Any use outside the range raises it too.

    Examples
    --------
    >>> import thzstack as ts
    >>> silicon = ts.material("silicon")
    >>> float(silicon.index(1.0).real), silicon.range
    (3.4175, (0.1, 10.0))
    >>> ts.material("sapphire", axis=30).extraordinary
    material('sapphire-e')
    """
    name = _known_name(name)
    if name in CRYSTALS:
        ordinary, extraordinary = map(NamedMaterial, CRYSTALS[name])
        if axis is None:
            return CrystalOfUnstatedCut(ordinary, extraordinary, name=name)
        return Uniaxial(ordinary, extraordinary, axis)
    if axis is not None:
        raise InputError(
            f"{name!r} has one index, and so no axis. Leave it out: only "
            f"{' and '.join(map(repr, CRYSTALS))} have one."
        )
    return NamedMaterial(name)
