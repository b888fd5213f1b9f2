"""A medium whose excitation decays with depth."""

from collections.abc import Mapping
from typing import ClassVar

import attrs

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError, choice
from thzstack.optics.media import Medium, grade_of
from thzstack.sample.materials import Material, Unknown, as_material, as_medium, shared_span
from thzstack.solvers.declarations import Component, Declaration, Increments, Quantity, by_name
from thzstack.units import length

#: In um. A thousandth of an atom is as good as a sheet, and a kilometre as a uniform layer.
DEPTH_RANGE = 1e-7, 1e9
_DEPTH_REACH = 1e3  # the factor by which a stated depth may be out

DEPTH = Quantity("depth", Component.MEDIUM, "um", "thickness", changes_in_proportion=True)
#: What comes before the names of the bulk's parameters. The surface's have nothing.
BULK_PREFIX = "bulk."


def _surface(index: Material | Unknown | complex | str) -> Material | Unknown:
    """Return a surface's index as a material or an unknown; refuse a crystal or a graded one."""
    medium = as_medium(index)
    return medium if isinstance(medium, Unknown) else as_material(medium)


def _bulk(index: Material | complex | str) -> Material:
    """Return a bulk's index as a material, and refuse an unknown."""
    if isinstance(as_medium(index), Unknown):
        raise InputError(
            "The bulk of a graded medium is in the reference too, so it must be known. Extract it "
            "from a scan without the pump, and give that result's material."
        )
    return as_material(index)


def _depth(value: float | str) -> float:
    """Return a penetration depth in um, and refuse one outside ``DEPTH_RANGE``."""
    depth = length(value)
    if not DEPTH_RANGE[0] <= depth <= DEPTH_RANGE[1]:
        raise InputError(
            f"The depth is {depth:g} um. Give the pump's penetration depth, above zero, in um or "
            "as text with a unit such as '750 nm'."
        )
    return depth


def _face(value: str) -> str:
    return choice(value, ("front", "back"), "face")


@attrs.frozen
class Graded(Material):
    """A photoexcited medium: ε(z) = ε_bulk + (ε_surface − ε_bulk) exp(−z / depth).

    It is a layer's index, or the back medium. The reference holds the bulk in its place.

    Parameters
    ----------
    surface
        The index at the pumped face: a number n + ik, a :class:`Material`, or :class:`Unknown`,
        which then replaces the bulk. A model must include the lattice, as its ``background``.
    bulk
        The index without the pump.
    depth
        Where the excitation has fallen to 1/e, in um or as text with a unit.
    face
        Where the pump enters: ``"front"``, as the THz pulse does, or ``"back"``.

    Examples
    --------
    >>> import thzstack as ts
    >>> wafer = ts.Stack([ts.Layer("wafer", 500, ts.Graded(ts.Unknown(), 3.59, "750 nm"))])
    >>> print(wafer.chain())
    T01·G1·T12
    >>> scan, steady = ts.simulate(wafer, 8 + 6j), ts.Instrument(delay_std=0, gain_std=0)
    >>> result = ts.extract(scan, wafer, band=(0.5, 1.5), step=0.5, instrument=steady)
    >>> result.n.round(1).tolist()
    [8.0, 8.0, 8.0]
    """

    _RAY_PREFIXES: ClassVar = "", BULK_PREFIX

    surface: Material | Unknown = attrs.field(converter=_surface)
    bulk: Material = attrs.field(converter=_bulk)
    depth: float = attrs.field(converter=_depth)
    face: str = attrs.field(default="front", converter=_face, kw_only=True)

    def __attrs_post_init__(self) -> None:
        """Let the bulk material stand in for an unknown surface in the reference stack."""
        if isinstance(self.surface, Unknown):
            object.__setattr__(self, "surface", attrs.evolve(self.surface, replaces=self.bulk))

    @property
    def _span(self) -> tuple[float, float]:
        return shared_span(self.surface, self.bulk)

    @property
    def _not_one_index(self) -> str:
        """The message for a graded medium that is given where a single index is needed."""
        return (
            "A graded medium can be a layer or the back medium, but here a single index is needed. "
            "Give its surface or its bulk."
        )

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change, by name: the pump's penetration depth.

        The materials of the surface and the bulk list their own parameters.
        """
        depth = Declaration(
            DEPTH,
            self.depth,
            low=self.depth / _DEPTH_REACH,
            high=self.depth * _DEPTH_REACH,
            scale=self.depth,
            span=10 * self.depth,
        )
        return by_name(depth)

    def _varied_medium(
        self, medium: Medium, increments: Increments, ray_indices: Mapping[int, Complexes]
    ) -> Medium:
        """Return a copy of a graded medium with a changed depth and changed indices.

        ``medium`` is this material, evaluated at the fit's frequencies. ``increments`` may hold the
        um to add to the pump's penetration depth. ``ray_indices`` may hold a new index of the
        surface under the key 0, and of the bulk under the key 1.
        """
        grade = grade_of(medium)
        assert grade is not None
        grade = grade._replace(depth=grade.depth + increments.get(DEPTH.name, 0.0))
        if 0 in ray_indices:
            grade = grade._replace(surface=grade.surface._replace(value=ray_indices[0]))
        return attrs.evolve(medium, grade=grade, index=ray_indices.get(1, medium.index))

    def index(self, frequency: Floats) -> Complexes:
        """The index of the bulk, which the medium has without the pump.

        Parameters
        ----------
        frequency
            In THz, above zero.

        Returns
        -------
        numpy.ndarray
            n + ik, in the shape of ``frequency``.
        """
        return self.bulk.index(frequency)
