"""From a stack's objects to the arrays that the optics take."""

import math
from collections.abc import Collection

import attrs
import numpy as np
from numpy.typing import ArrayLike

from thzstack.arrays import Floats, frozen_floats
from thzstack.errors import InputError
from thzstack.optics.graded import Grade
from thzstack.optics.magnetism import Magnetism
from thzstack.optics.media import Medium
from thzstack.optics.nodes import Chain
from thzstack.optics.rays import Ray, Rays
from thzstack.optics.stack_optics import Optics, build_chain
from thzstack.optics.terms import EchoTag
from thzstack.sample.crystal import Uniaxial, azimuth_of, extraordinary_leads, leading_ray, rays_of
from thzstack.sample.graded import Graded
from thzstack.sample.magnetic import Magnetic, typical_known_factor
from thzstack.sample.materials import Constant, Material, Unknown, checked_index, group_index
from thzstack.sample.multilayer import (
    Multilayer,
    graded_media,
    has_unknown,
    indices_of,
    magnetic_media,
    sheets_of,
    slabs_of,
)
from thzstack.sample.resizing import slab_keys
from thzstack.units import VACUUM_IMPEDANCE

_BAND_POINTS = 12  # enough for a group index, which is a mean slope


def band_grid(band: tuple[float, float]) -> Floats:
    """Return a few even frequencies across a band in THz, enough to find a group index.

    They do not depend on the frequency step that the user asked for.
    """
    return np.linspace(*band, _BAND_POINTS)


def band_group_index(material: Material, band: tuple[float, float]) -> float:
    """Return a material's mean group index over a band in THz."""
    if type(material) is Constant:  # the usual case, which a thickness search meets at every trial
        return material.value.real
    frequency = band_grid(band)
    return float(group_index(frequency, checked_index(material, frequency).real))


def chain_of(stack: Multilayer, echoes: list[bool] | None = None) -> Chain:
    """Return the stack's product of transfer matrices, with or without each layer's echoes.

    ``echoes`` has one flag for each layer that is not a sheet, which is true to keep its
    Fabry-Perot echoes. By default all are kept. A layer's own ``echoes`` overrules its flag.
    """
    layers = slabs_of(stack)
    marked = zip(layers, [True] * len(layers) if echoes is None else echoes, strict=True)
    forced = [kept if layer.echoes is None else layer.echoes for layer, kept in marked]
    sheets = [sheet is not None for sheet in sheets_of(stack)]
    return build_chain(forced, sheets, graded_media(stack), magnetic_media(stack))


def check_fits(chain: Chain, stack: Multilayer) -> None:
    """Refuse a user's own product of transfer matrices if it does not describe this stack."""
    expected = chain_of(stack)

    def outline(nodes: Chain) -> list[str]:
        return [str(node).replace("M", "T") for node in nodes]

    if outline(chain) != outline(expected):
        raise InputError(
            f"The chain {chain} does not describe this stack. Write {expected}, with M_ij for "
            "any T_ij."
        )


def optics_of(
    stack: Multilayer,
    frequency: Floats,
    chain: Chain,
    group_indices: list[float] | None = None,
    horizon: float = math.inf,
    *,
    spread: float = 0.0,
    tags: Collection[EchoTag] = (),
    band: tuple[float, float] | None = None,
) -> Optics:
    """Return the stack as arrays at these frequencies in THz, ready to give its t and r.

    ``chain`` is its product of transfer matrices. With a finite ``horizon``, the longest delay to
    keep in ps, echoes carry their delays, so that those beyond the scan's end can be left out.
    ``group_indices`` has one for each medium, to time them. ``spread`` is the mean sin² of the
    beam's angles. ``tags`` mark the layers whose round trips get an extra factor later. A crystal's
    two group indices are taken over ``band``, in THz.
    """
    tag_by_key = {(tag.layer, copy): tag for tag in tags for copy in tag.copies}
    layers = slabs_of(stack)
    gated = math.isfinite(horizon)
    indices = indices_of(stack)
    thicknesses = [None, *(layer.thickness for layer in layers), None]
    timed = [False, *(gated and layer.echoes is None for layer in layers), False]
    echo_tags = [None, *map(tag_by_key.get, slab_keys(stack)), None]
    media = []
    for number, (stated, sheet) in enumerate(zip(indices, [*sheets_of(stack), None], strict=True)):
        index = leading_ray(stated)
        medium = Medium(
            None if isinstance(index, Unknown) else checked_index(index, frequency),
            thicknesses[number],
            has_sheet=sheet is not None,
            group_index=group_indices[number] if group_indices else 1.0,
            timed=timed[number],
            tag=echo_tags[number],
            name=index.name if isinstance(index, Unknown) else "",
            rays=_numeric_rays(stated, frequency, band) if isinstance(stated, Uniaxial) else None,
            grade=_numeric_grade(stated, frequency) if isinstance(stated, Graded) else None,
        )
        if isinstance(stated, Magnetic):
            medium = attrs.evolve(medium, magnetism=_numeric_magnetism(stated, frequency, band))
        conductance = sheet.conductance if sheet else None
        if isinstance(conductance, Unknown):
            medium = attrs.evolve(medium, sheet_name=conductance.name)
        elif isinstance(conductance, complex):
            strength = np.full(frequency.shape, 1j * VACUUM_IMPEDANCE * conductance)
            medium = attrs.evolve(medium, sheet=strength)
        media.append(medium)
    return Optics(frequency, tuple(media), chain, horizon, spread)


def _numeric_ray(
    index: Material | Unknown, frequency: Floats, band: tuple[float, float] | None
) -> Ray:
    """Return a material's n + ik at these frequencies, with its group index over ``band``.

    An unknown has no values, and gives only its name. Without a band, the group index is 1.
    """
    if isinstance(index, Unknown):
        return Ray(None, index.name, 1.0)
    return Ray(checked_index(index, frequency), "", band_group_index(index, band) if band else 1.0)


def _numeric_grade(medium: Graded, frequency: Floats) -> Grade:
    """Return the numbers that describe a medium whose index varies with depth.

    They are the index at its excited surface, at each ``frequency`` in THz, the depth in um at
    which the excitation has fallen to 1/e, and whether the excited face is the back one.
    """
    return Grade(_numeric_ray(medium.surface, frequency, None), medium.depth, medium.face == "back")


def _numeric_magnetism(
    medium: Magnetic, frequency: Floats, band: tuple[float, float] | None
) -> Magnetism:
    """Return a magnetic medium's sqrt(ε) and sqrt(μ) at these frequencies in THz.

    If one is unknown, the other's typical size is taken over ``band`` in THz, or over the
    frequencies if that is None.
    """
    dielectric, permeability = (_numeric_ray(index, frequency, None) for index in rays_of(medium))
    typical = typical_known_factor(medium, band_grid(band) if band else frequency)
    return Magnetism(dielectric, permeability, typical)


def _numeric_rays(crystal: Uniaxial, frequency: Floats, band: tuple[float, float] | None) -> Rays:
    """Return a crystal's ordinary and extraordinary index at these frequencies in THz.

    Each comes with its group index over ``band``, in THz, or with 1 if ``band`` is None. The result
    also holds the azimuth of the optic axis, and says which of the two indices is used to time the
    pulse.
    """
    ordinary, extraordinary = (_numeric_ray(index, frequency, band) for index in rays_of(crystal))
    return Rays(ordinary, extraordinary, azimuth_of(crystal), extraordinary_leads(crystal))


def coherent_optics(stack: Multilayer, frequency: ArrayLike, chain: Chain | None) -> Optics:
    """Return a stack's optical properties as arrays, keeping echoes of any delay.

    ``frequency`` is in THz. ``chain`` is the sequence of transfer matrices to multiply, and None
    means the stack's own. An ``InputError`` is raised for frequencies that are not finite and
    positive, for a stack with an unknown material, and for a chain that does not describe this
    stack.
    """
    row = frozen_floats(frequency).ravel()
    if not row.size or not (np.isfinite(row) & (row > 0)).all():
        raise InputError("Frequencies must be finite numbers of THz above zero.")
    if has_unknown(stack):
        raise InputError(
            "The stack holds an unknown. Give it a value first: stack.replace(name, index=...)."
        )
    chain = chain_of(stack) if chain is None else chain
    check_fits(chain, stack)
    return optics_of(stack, row, chain)
