"""What the rest of the package may ask about a geometry, so that it need not test the type itself.

Every function takes any geometry. A *plain* geometry is of exactly a built-in class, so its
responses are known in advance. A user's subclass may have written others.
"""

from collections.abc import Callable
from typing import Any, TypeGuard

import attrs

from thzstack.geometry.base import Geometry, angle_of
from thzstack.geometry.ellipsometry import Ellipsometry
from thzstack.geometry.reflection import Reflection, is_offset_stated, stated_offset
from thzstack.geometry.transmission import Transmission
from thzstack.optics.beam import plane_waves

_BUILT_IN = (Transmission, Reflection, Ellipsometry)


def is_transmission(geometry: Geometry) -> TypeGuard[Transmission]:
    """True for :class:`Transmission` and its subclasses: the pulse passes through the stack."""
    return isinstance(geometry, Transmission)


def is_reflection(geometry: Geometry) -> TypeGuard[Reflection]:
    """True if the geometry is a :class:`Reflection` or a subclass of it.

    Ellipsometry does not count.
    """
    return isinstance(geometry, Reflection)


def is_ellipsometry(geometry: Geometry) -> TypeGuard[Ellipsometry]:
    """True for :class:`Ellipsometry` and its subclasses: the sample is its own reference."""
    return isinstance(geometry, Ellipsometry)


def is_plain(geometry: Geometry) -> bool:
    """True for a geometry of exactly a built-in class, and not a user's."""
    return type(geometry) in _BUILT_IN


def is_plain_transmission(geometry: Geometry) -> TypeGuard[Transmission]:
    """True for :class:`Transmission` itself, and not a subclass."""
    return type(geometry) is Transmission


def is_plain_reflection(geometry: Geometry) -> TypeGuard[Reflection]:
    """True for :class:`Reflection` itself, and not a subclass."""
    return type(geometry) is Reflection


def crosses_layers(geometry: Geometry) -> bool | None:
    """True if the recorded pulse passes through the stack, and False if it returns from it.

    None for a user's geometry that derives from no built-in one: only its responses can tell.
    """
    return is_transmission(geometry) if isinstance(geometry, _BUILT_IN) else None


def single_incidence(geometry: Geometry) -> tuple[float, str] | None:
    """Return the angle in degrees and the polarization of a built-in one-beam geometry.

    Those are :class:`Transmission` and :class:`Reflection` themselves. The result is None for
    ellipsometry, which uses both polarizations, and for a user's class, which may use any.
    """
    if is_plain_transmission(geometry) or is_plain_reflection(geometry):
        return geometry.angle, geometry.polarization
    return None


def is_s_reflection(geometry: Geometry) -> bool:
    """True for a reflection in s polarization, or at normal incidence, where p is the same."""
    return is_reflection(geometry) and (geometry.polarization == "s" or not geometry.angle)


def mirror_of(geometry: Geometry) -> Any:
    """Return what the reference's pulse returned from, as ``Reflection.mirror`` states it.

    That is True for a perfect mirror, a mirror's index or material, or False for the reference
    stack. It is None for a geometry that has no such attribute.
    """
    return getattr(geometry, "mirror", None)


def has_mirror(geometry: Geometry) -> bool:
    """True for a reflection whose reference is a mirror, and not the reference stack."""
    return is_reflection(geometry) and geometry.mirror is not False


def reflects_from_reference_stack(geometry: Geometry) -> bool:
    """True for a reflection whose reference is the reference stack, such as a bare prism."""
    return is_reflection(geometry) and geometry.mirror is False


def with_mirror_changed(geometry: Geometry, change: Callable[[Any], Any]) -> Geometry:
    """Return a reflection with ``change`` applied to its mirror, and any other geometry as is."""
    if not is_reflection(geometry):
        return geometry
    mirror = change(geometry.mirror)
    return geometry if mirror is geometry.mirror else attrs.evolve(geometry, mirror=mirror)


def offset_um(geometry: Geometry) -> float:
    """Return the offset in um between sample and reference mirror that the user gave.

    It is zero if none was given, or if the geometry is not a reflection.
    """
    return stated_offset(geometry) if is_reflection(geometry) else 0.0


def offset_std_um(geometry: Geometry) -> float:
    """Return the stated uncertainty of a reflection's offset in um; zero for other geometries."""
    return geometry.offset_std if is_reflection(geometry) else 0.0


def states_offset(geometry: Geometry) -> bool:
    """True for a reflection whose sample-to-mirror offset the user has given.

    Giving only the offset's uncertainty counts too.
    """
    return is_reflection(geometry) and is_offset_stated(geometry)


def leaves_offset_open(geometry: Geometry) -> bool:
    """True for a reflection whose sample-to-mirror offset the user has not given.

    That includes an offset that is to be estimated from the data.
    """
    return is_reflection(geometry) and not is_offset_stated(geometry)


def estimates_offset(geometry: Geometry) -> bool:
    """True for a reflection whose sample-to-mirror offset is estimated from the data.

    The user asks for that with ``offset="estimate"``.
    """
    return is_reflection(geometry) and geometry.offset == "estimate"


def corrects_as_reflection(geometry: Geometry) -> TypeGuard[Reflection]:
    """True for a reflection geometry that uses the built-in ``correction`` method.

    That method gives the drift between the scans, or the delay from the mirror's offset. A subclass
    that overrides it gives False.
    """
    return is_reflection(geometry) and type(geometry).correction is Reflection.correction


def split_off_offset(geometry: Geometry) -> tuple[Geometry, float]:
    """Return a reflection with its mirror's offset set to zero, and that offset in um.

    The caller then applies the offset as a phase factor. Any geometry that is not exactly a
    :class:`Reflection` comes back unchanged, with zero.
    """
    if not is_plain_reflection(geometry):
        return geometry, 0.0
    return attrs.evolve(geometry, offset=0.0), stated_offset(geometry)


def aligns_on_window(geometry: Geometry) -> bool:
    """True if the drift between the scans is to be taken from the echo of a window's front face."""
    return bool(getattr(geometry, "align", False))


def may_correct_gain(geometry: Geometry) -> bool:
    """True if the geometry's ``correction`` might rescale the trace, and not only delay it.

    It is false only for a geometry that has ``align`` turned off.
    """
    return bool(getattr(geometry, "align", True))


def leaves_sign_open(geometry: Geometry) -> TypeGuard[Ellipsometry]:
    """True for ellipsometry if the user has not given the p-polarized trace's sign.

    That sign depends on how the detector is turned, and must then be found from the traces.
    """
    return is_ellipsometry(geometry) and geometry.sign is None


def needs_plane_waves(geometry: Geometry) -> bool:
    """True if a converging beam in this geometry is modelled as a sum of plane waves.

    That holds for the built-in geometries, except transmission at normal incidence, where one
    defocusing factor describes the beam. It holds for a user's geometry at oblique incidence, if
    that can be turned to other angles by its field ``angle``.
    """
    if is_plain(geometry):
        return is_plain_reflection(geometry) or angle_of(geometry) > 0
    kind: type = type(geometry)
    if isinstance(geometry, _BUILT_IN) or not attrs.has(kind):
        return False
    field = attrs.fields_dict(kind).get("angle")
    return field is not None and field.init and angle_of(geometry) > 0


def as_plane_waves(geometry: Any, spread: float, count: int) -> list[tuple[Geometry, float]]:
    """Return the plane waves that make up a converging beam, each as (geometry, weight).

    ``geometry`` must have a field ``angle``. ``spread`` is the beam's mean sin² in the front
    medium, and there are up to ``count`` waves for each polarization. A weight is negative for the
    polarization that is not the beam's own, since r_p = −r_s at normal incidence. In a ratio to the
    same wave's reference, that sign cancels.
    """
    waves: list[tuple[Geometry, float]] = []
    for angle, is_beams_polarization, weight in plane_waves(geometry.angle, spread, count):
        # For ellipsometry and a user's geometry, this leaves out how the polarizations mix.
        if is_beams_polarization or not single_incidence(geometry):
            waves.append((attrs.evolve(geometry, angle=angle), weight))
        else:
            other = "p" if geometry.polarization == "s" else "s"
            waves.append((attrs.evolve(geometry, angle=angle, polarization=other), -weight))
    return waves
