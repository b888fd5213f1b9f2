"""A birefringent crystal, and which of its rays a pulse meets."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal

import attrs

from thzstack.arrays import Complexes, Floats
from thzstack.errors import InputError
from thzstack.optics.media import Medium, crystal_of
from thzstack.optics.rays import check_incidence, extraordinary_fraction
from thzstack.sample.graded import Graded
from thzstack.sample.magnetic import Magnetic
from thzstack.sample.materials import (
    Constant,
    Material,
    Unknown,
    as_material,
    as_medium,
    shared_span,
)
from thzstack.sample.mixtures import Diluted, Mixture, mixture_of
from thzstack.solvers.declarations import Component, Declaration, Increments, Quantity, by_name

_RAYS = "ordinary", "extraordinary"
_AXIS_TOLERANCE = 10.0  # degrees within which a fitted azimuth counts as determined


def _axis_declaration(azimuths: Sequence[float]) -> Declaration:
    """Return the fit parameter for the optic axes' azimuth in jointly turned crystals.

    Its value is the first of the ``azimuths``, in degrees. One scan cannot tell an azimuth from its
    mirror image, so the range is the quadrant that holds this value. Azimuths that differ by other
    than a multiple of 90° do tell the sign, and the range is then 45° to either side of the value.
    """
    stated = azimuths[0]
    if len({azimuth % 90 for azimuth in azimuths}) > 1:
        low = stated - 45
    elif stated == 0:
        low = 0.0
    else:
        low = 90.0 * (math.ceil(stated / 90) - 1)
    return Declaration(
        AXIS,
        stated,
        low=low,
        high=low + 90,
        scale=10.0,
        span=90.0,
        searched=(low, low + 90),
        tolerance=(0.0, _AXIS_TOLERANCE),
    )


def _merged_axes(copies: Sequence[Declaration]) -> Declaration:
    """Return one fit parameter for the azimuth of several crystals that turn together.

    ``copies`` has each crystal's own parameter for the azimuth of its optic axis.
    """
    return _axis_declaration([copy.value or 0.0 for copy in copies])


#: The azimuth of an optic axis that lies in the plane.
AXIS = Quantity(
    "axis", Component.MEDIUM, "degrees", "azimuth", is_batched=False, merge=_merged_axes
)


def _ray(index: Material | Unknown | complex | str) -> Material | Unknown:
    """Return a crystal's ordinary or extraordinary index as a material or an unknown.

    It is refused if it is a crystal, a graded or magnetic medium, or a mixture with an unknown.
    """
    if isinstance(index, Uniaxial):
        raise InputError(
            "A crystal's ray has one index, and cannot be a crystal itself. Give one of its rays, "
            "such as 'sapphire-o'."
        )
    return as_material(index) if isinstance(index, Material) else as_medium(index)


def _axis(value: str | float) -> float | Literal["normal"]:
    """Return an optic axis as "normal" or as an azimuth in degrees; refuse anything else."""
    if isinstance(value, str) and value.strip().casefold() == "normal":
        return "normal"
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise InputError(
        f'The axis is "normal", or a number: its azimuth in the plane, in degrees from the '
        f"electric field. It cannot be {value!r}, and a tilted axis cannot be modelled."
    )


@attrs.frozen
class Uniaxial(Material):
    """A crystal with one optic axis, as a layer's index or the back medium.

    The detector is taken to record the same polarization as the emitter sends.

    Parameters
    ----------
    ordinary, extraordinary
        The index for a field across the axis, and along it: each a number n + ik, a
        :class:`Material`, or :class:`Unknown`. Two unknowns without names are called
        ``"ordinary"`` and ``"extraordinary"``. If one alone is unknown, what it replaces takes the
        whole crystal's place in the reference.
    axis
        ``"normal"`` for an axis along the surface's normal, at any angle of incidence. Or, for an
        axis in the plane at normal incidence, its azimuth in degrees from the electric field: at 0
        the pulse meets the extraordinary index, at 90 the ordinary one, and in between both.

    Examples
    --------
    >>> import thzstack as ts
    >>> plate = ts.Stack([ts.Layer("plate", 500, ts.Uniaxial(3.07, ts.Unknown(), axis=30))])
    >>> result = ts.extract(ts.simulate(plate, 3.41), plate, band=(0.5, 1.5), step=0.5)
    >>> result.n.round(2).tolist()
    [3.41, 3.41, 3.41]
    """

    _RAY_PREFIXES: ClassVar = "ordinary_", "extraordinary_"

    ordinary: Material | Unknown = attrs.field(converter=_ray)
    extraordinary: Material | Unknown = attrs.field(converter=_ray)
    axis: float | Literal["normal"] = attrs.field(default="normal", converter=_axis)

    def __attrs_post_init__(self) -> None:
        """Call two nameless unknown indices "ordinary" and "extraordinary".

        Two unknown indices that were given the same name are refused.
        """
        unknowns = unknown_rays(self)
        if len(unknowns) < 2 or unknowns[0].name != unknowns[1].name:
            return
        if unknowns[0].name:
            raise InputError(
                f"Both of a crystal's indices are the unknown {unknowns[0].name!r}, which would "
                "make them equal. Name them apart."
            )
        for ray, unknown in zip(_RAYS, unknowns, strict=True):
            object.__setattr__(self, ray, attrs.evolve(unknown, name=ray))

    @property
    def _span(self) -> tuple[float, float]:
        return shared_span(*rays_of(self))

    @property
    def _not_one_index(self) -> str:
        """The message for a crystal that is given where a single index is needed."""
        return (
            "A crystal can be a layer or the back medium, but here a single index is needed. Give "
            "the ray that the pulse meets, such as the material 'sapphire-o' or 'quartz-e'."
        )

    @property
    def _parameters(self) -> dict[str, Declaration]:
        """The numbers that a fit may change: the azimuth, if the axis lies in the plane.

        The materials of the two indices list their own parameters.
        """
        return {} if self.axis == "normal" else by_name(_axis_declaration([self.axis]))

    def _varied_medium(
        self, medium: Medium, increments: Increments, ray_indices: Mapping[int, Complexes]
    ) -> Medium:
        """Return ``medium``, this crystal as arrays, with a changed azimuth and new indices.

        ``increments`` may hold the degrees to add to the azimuth. ``ray_indices`` may hold a new
        ordinary index under 0, and a new extraordinary index under 1.
        """
        rays = crystal_of(medium)
        assert rays is not None
        if rays.azimuth is not None:
            rays = rays._replace(azimuth=rays.azimuth + increments.get(AXIS.name, 0.0))
        if 0 in ray_indices:
            rays = rays._replace(ordinary=rays.ordinary._replace(value=ray_indices[0]))
        if 1 in ray_indices:
            rays = rays._replace(extraordinary=rays.extraordinary._replace(value=ray_indices[1]))
        leading = ray_indices.get(int(extraordinary_leads(self)), medium.index)
        return attrs.evolve(medium, rays=rays, index=leading)

    def index(self, frequency: Floats) -> Complexes:
        """The index that a pulse meets at normal incidence, if it meets one known ray alone.

        Parameters
        ----------
        frequency
            In THz, above zero.

        Returns
        -------
        numpy.ndarray
            n + ik, in the shape of ``frequency``.
        """
        ray = lone_ray(self, 0.0, "s")
        if not isinstance(ray, Material):
            raise InputError(
                "This crystal has no single known index. Ask its ordinary or its extraordinary ray."
            )
        return ray.index(frequency)


def rays_of(index: Material | Unknown) -> list[Material | Unknown]:
    """Return the indices that a medium holds, which this package calls its rays.

    Those are a crystal's ordinary and extraordinary index, a graded medium's surface and bulk, a
    magnetic medium's sqrt(ε) and sqrt(μ), or else the medium's one index.
    """
    return [getattr(index, name) for name in ray_names(index)] or [index]


def ray_names(index: Material | Unknown) -> tuple[str, ...]:
    """Return the names of the attributes that hold a medium's two refractive indices.

    They are the ordinary and the extraordinary index of a crystal, the surface and the bulk
    index of a graded medium, or the two factors of a magnetic medium's index. A mixture
    around an unknown has just its inclusion. Any other medium gives an empty tuple.
    """
    if isinstance(index, Mixture | Diluted):
        return ("inclusion",) if mixture_of(index) else ()
    if isinstance(index, Magnetic):
        return "dielectric", "permeability"
    if isinstance(index, Graded):
        return "surface", "bulk"
    return _RAYS if isinstance(index, Uniaxial) else ()


def with_rays(index: Any, rays: Iterable[Any]) -> Any:
    """Return the medium ``index`` with its refractive indices replaced by ``rays``.

    A crystal takes the ordinary and then the extraordinary index, and a graded medium the surface
    and then the bulk index. For any other medium, the one new index is returned.
    """
    if names := ray_names(index):
        return attrs.evolve(index, **dict(zip(names, rays, strict=True)))
    return next(iter(rays))


def unknown_rays(index: Material | Unknown) -> list[Unknown]:
    """Return those of a medium's one or two indices that are unknown."""
    if type(index) is Constant:  # by far the commonest, and asked about very often
        return []
    return [ray for ray in rays_of(index) if isinstance(ray, Unknown)]


def azimuth_of(crystal: Uniaxial) -> float | None:
    """Return the azimuth of a crystal's axis in degrees, or None if it lies along the normal."""
    return None if crystal.axis == "normal" else crystal.axis


def splits_pulse(index: Material | Unknown) -> bool:
    """True for a crystal that splits the pulse into an ordinary and an extraordinary one.

    That is one whose optic axis lies in the plane, neither along the field nor across it.
    """
    return isinstance(index, Uniaxial) and 0 < extraordinary_fraction(azimuth_of(index)) < 1


def lone_ray(crystal: Uniaxial, angle: float, polarization: str) -> Material | Unknown | None:
    """Return the crystal's ordinary or extraordinary index, if the pulse meets only that one.

    The result is None if the pulse meets both. ``angle`` is that of incidence, in degrees. Oblique
    incidence on a crystal whose axis lies in its plane is refused.
    """
    check_incidence(azimuth_of(crystal), angle)
    if splits_pulse(crystal) or (angle and polarization == "p"):
        return None
    return rays_of(crystal)[round(extraordinary_fraction(azimuth_of(crystal)))]


def axis_is_near_field(crystal: Uniaxial) -> bool:
    """True if a crystal's axis lies in the plane, within 45 degrees of the electric field.

    The range is half open, so that this never holds for both of two crossed crystals.
    """
    return crystal.axis != "normal" and (crystal.axis + 45) % 180 < 90


def extraordinary_leads(crystal: Uniaxial) -> bool:
    """True if a pulse in this crystal is timed by the extraordinary index, not the ordinary.

    That index also sets the phase's multiple of 2π. If the pulse splits and only one index is
    unknown, the known one is taken. Otherwise it is the one that carries more of the field.
    """
    if splits_pulse(crystal) and len(unknown_rays(crystal)) == 1:
        return isinstance(crystal.ordinary, Unknown)
    return axis_is_near_field(crystal)


def leading_ray(index: Material | Unknown) -> Material | Unknown:
    """Return the refractive index that is used for a pulse's delay through a medium.

    For a birefringent crystal it is the ordinary or the extraordinary index: the known one if the
    pulse splits and only one is unknown, and otherwise the one that carries more of the field. For
    a graded medium it is the bulk index, and for a magnetic medium or a mixture that holds an
    unknown it is that unknown. Any other medium has only one index.
    """
    if isinstance(index, Magnetic | Mixture | Diluted):
        return next(iter(unknown_rays(index)), index)
    if isinstance(index, Graded):
        return index.bulk
    return rays_of(index)[extraordinary_leads(index)] if isinstance(index, Uniaxial) else index
