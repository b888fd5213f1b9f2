"""The two stacks of a measurement, and the geometry in which the pulse meets them."""

import functools
import math
from collections.abc import Collection, Mapping

import attrs
import numpy as np

from thzstack.arrays import Floats
from thzstack.geometry import traits
from thzstack.geometry.base import Geometry, angle_of, responses_of
from thzstack.optics.nodes import Chain
from thzstack.optics.rays import p_slant
from thzstack.optics.response import Path
from thzstack.optics.stack_optics import Optics
from thzstack.optics.terms import EchoTag, travel_time
from thzstack.optics.transfer import TransferTerms
from thzstack.sample.crystal import (
    Uniaxial,
    extraordinary_leads,
    leading_ray,
    rays_of,
    splits_pulse,
    unknown_rays,
)
from thzstack.sample.materials import Material, Unknown, checked_index, span_of
from thzstack.sample.multilayer import (
    Multilayer,
    all_materials_of,
    as_seen,
    crystals_of,
    filled,
    materials_of,
    slabs_of,
    unknown_indices,
    unknown_slabs,
)
from thzstack.sample.numeric import band_grid, band_group_index, chain_of, optics_of
from thzstack.sample.resizing import LayerKey, thickened

# Through less of the unknown than this, in um, the pulse delay says little about its group index.
_MIN_TIMED_DISTANCE = 15.0

#: The sample's chain and the reference's.
Chains = tuple[Chain, Chain]


@attrs.frozen(eq=False)
class StackPair:
    """The sample's and the reference's stack, with the geometry and the beam that probe them.

    Group indices are taken over ``band``, in THz.
    """

    sample: Multilayer
    reference: Multilayer
    geometry: Geometry
    band: tuple[float, float] = (1.0, 1.0)
    spread: float = 0.0  # the mean sin² of the beam

    @classmethod
    def of(
        cls,
        sample: Multilayer,
        geometry: Geometry,
        reference: Multilayer | None = None,
        band: tuple[float, float] | None = None,
    ) -> "StackPair":
        """Return the sample's and the reference's stack as a pulse in this geometry sees them.

        A birefringent crystal in which the pulse meets only one ray becomes a plain layer. Unless
        it is given, the reference is the sample with the unknown swapped for the material that it
        replaces.
        """
        reference = filled(sample) if reference is None else reference
        if incidence := traits.single_incidence(geometry):  # most crystals are then a plain layer
            sample, reference = as_seen(sample, *incidence), as_seen(reference, *incidence)
        return cls(sample, reference, geometry, band or (1.0, 1.0))

    @property
    def both(self) -> tuple[Multilayer, Multilayer]:
        """The sample's stack and the reference's."""
        return self.sample, self.reference

    @functools.cached_property
    def materials(self) -> list[Material]:
        """Every material of both stacks, and the mirror's if it has one."""
        mirror = traits.mirror_of(self.geometry) if traits.has_mirror(self.geometry) else None
        in_stacks = [material for stack in self.both for material in all_materials_of(stack)]
        return [*in_stacks, mirror] if isinstance(mirror, Material) else in_stacks

    @functools.cached_property
    def is_built_in(self) -> bool:
        """True for plain transmission through materials of thzstack's own classes alone.

        Such a model may be evaluated beyond the user's band, whereas a class that the user wrote
        may not hold there.
        """
        return traits.is_plain_transmission(self.geometry) and not self.has_users_classes

    @property
    def has_users_classes(self) -> bool:
        """True if the geometry or any material is of a class that the user wrote."""
        return not (traits.is_plain(self.geometry) and all(map(_is_built_in, self.materials)))

    @functools.cached_property
    def span(self) -> tuple[float, float]:
        """The frequencies in THz between which every material is known."""
        lows, highs = zip(*map(span_of, self.materials), strict=True)
        return max(lows), min(highs)

    @functools.cached_property
    def group_indices(self) -> list[list[float]]:
        """Group indices of the media, from front to back, in the sample and in the reference."""
        return [
            [band_group_index(material, self.band) for material in materials_of(stack)]
            for stack in self.both
        ]

    @functools.cached_property
    def replaced_group_index(self) -> float:
        """The group index of what the sample's unknown replaces; 1 if it has none."""
        unknowns = unknown_indices(self.sample)
        return band_group_index(unknowns[0].replaces, self.band) if unknowns else 1.0

    @functools.cached_property
    def first_group_index(self) -> float:
        """A first guess at the unknown's group index, for where no delay measures it.

        A crystal's unknown ray is taken to be like its known one, and any other unknown like what
        it replaces.
        """
        for crystal in filter(unknown_rays, crystals_of(self.sample)):
            if isinstance(known := leading_ray(crystal), Material):
                return band_group_index(known, self.band)
        return self.replaced_group_index

    @functools.cached_property
    def first_arrivals(self) -> TransferTerms:
        """The model without any echo, at the middle of the band."""
        return self.terms(self.first_optics)

    @functools.cached_property
    def first_optics(self) -> tuple[Optics, Optics]:
        """Both stacks' optical properties as arrays, at mid-band and with echoes left out."""
        sample, reference = (chain_of(stack, [False] * len(slabs_of(stack))) for stack in self.both)
        return self.optics(np.array([np.mean(self.band)]), (sample, reference))

    @property
    def delay_per_offset(self) -> float:
        """The ps by which a reflection is delayed, for each um by which its face lies forward."""
        return -float(self.transit(2.0, self._front_index)[0])

    @property
    def mean_obliquity(self) -> float:
        """The mean delay of a converging beam over that of its axis, for a displaced face.

        It is 1 unless the beam is modelled as a sum of plane waves.
        """
        return 1 - self.spread / self._front_index**2 / 2 if self.sums_plane_waves else 1.0

    @property
    def sums_plane_waves(self) -> bool:
        """True if a converging beam is modelled here as a sum of plane waves.

        A crystal with its axis in the plane is known at normal incidence alone, so it rules that
        out.
        """
        has_axis_in_plane = any(crystal.axis != "normal" for crystal in self._crystals)
        return traits.needs_plane_waves(self.geometry) and not has_axis_in_plane

    def plane_waves(
        self, count: int, geometry: Geometry | None = None
    ) -> list[tuple[Geometry, float]]:
        """Return the beam as plane waves, each a geometry and its weight; one if it is collimated.

        There are up to ``count`` for each polarization, around ``geometry``, which is by default
        the pair's. A weight is negative for the polarization that is not the beam's own.
        """
        geometry = geometry or self.geometry
        if self.spread <= 0 or not self.sums_plane_waves:
            return [(geometry, 1.0)]
        return traits.as_plane_waves(geometry, self.spread / self._front_index**2, count)

    @property
    def path(self) -> Path:
        """The path of the sample's first arrival, against that of the reference's."""
        return self.first_arrivals.path

    @property
    def through_unknown(self) -> bool:
        """Whether the first arrival crosses the unknown, so that delay and phase measure it."""
        return self.path.distance > 0

    @functools.cached_property
    def splits_pulse(self) -> bool:
        """Whether a crystal in either stack passes two pulses, one on each ray."""
        return any(map(splits_pulse, self._crystals))

    @functools.cached_property
    def split_distance(self) -> float:
        """The unknown's thickness in um if a split pulse hides its phase, and otherwise zero.

        That happens in transmission, when birefringent crystals split the pulse in two, and do so
        differently in the sample and in the reference.
        """
        if not (self.splits_pulse and traits.is_plain_transmission(self.geometry)):
            return 0.0
        sample, reference = (
            [(slab.thickness, slab.index) for slab in slabs_of(stack) if splits_pulse(slab.index)]
            for stack in self.both
        )
        hidden = unknown_slabs(self.sample) if sample != reference else []
        return sum(layer.thickness for layer in hidden)

    @property
    def delay_gives_group_index(self) -> bool:
        """True if the pulse crosses enough of the unknown for its delay to give the group index."""
        return self.path.distance > _MIN_TIMED_DISTANCE and not self.split_distance

    @property
    def first_arrival_suffices(self) -> bool:
        """Whether the unknown can be found without any echo."""
        seen_at_once = self.first_arrivals.first_touch == 0 and not unknown_slabs(self.sample)
        return self.through_unknown or seen_at_once

    def transit(self, distance: float, index: Floats | float) -> Floats:
        """Return the delay in ps across ``distance`` um of that index, at the geometry's angle."""
        return np.atleast_1d(travel_time(distance, index, self._transverse_index))

    def ray_indices(self, crystal: Uniaxial, unknown: Floats) -> list[Floats]:
        """Return the group indices of a crystal's two rays, given that of the ``unknown``."""
        return [
            unknown if isinstance(ray, Unknown) else np.array([band_group_index(ray, self.band)])
            for ray in rays_of(crystal)
        ]

    def crystal_index(self, crystal: Uniaxial, unknown: Floats) -> Floats:
        """Return the group index that times a birefringent crystal's first echo.

        ``unknown`` is the group index to use for a ray whose index is unknown.
        """
        ordinary, extraordinary = self.ray_indices(crystal, unknown)
        if splits_pulse(crystal):
            return np.minimum(ordinary, extraordinary)
        if extraordinary_leads(crystal):
            return extraordinary
        if isinstance(crystal.extraordinary, Unknown):
            return ordinary
        slant = p_slant(float(extraordinary[0]), self._transverse_index)
        return np.hypot(slant * ordinary, self._transverse_index)

    @property
    def _crystals(self) -> list[Uniaxial]:
        return crystals_of(self.sample) + crystals_of(self.reference)

    @functools.cached_property
    def _front_index(self) -> float:
        """The front medium's mean n over the band."""
        return float(checked_index(self.sample.front, band_grid(self.band)).real.mean())

    @property
    def _transverse_index(self) -> float:
        """n sin θ, which Snell's law keeps the same in every medium."""
        return self._front_index * math.sin(math.radians(angle_of(self.geometry)))

    def optics(
        self,
        frequency: Floats,
        chains: Chains,
        horizon: float = math.inf,
        tags: Collection[EchoTag] = (),
    ) -> tuple[Optics, Optics]:
        """Return the sample's and the reference's optical properties at ``frequency`` THz.

        ``chains`` has their products of transfer matrices, which say whose echoes are kept. With a
        finite ``horizon``, in ps, echoes carry their delays, so that each can be weighted by how
        much of it was recorded. ``tags`` name the layers whose round trips will carry a correction
        factor.
        """
        sample, reference = (
            optics_of(
                self.both[side],
                frequency,
                chains[side],
                self.group_indices[side],
                horizon,
                spread=self.spread,
                tags=[tag for tag in tags if tag.in_reference == side],
                band=self.band,
            )
            for side in (False, True)
        )
        return sample, reference

    def terms(self, optics: tuple[Optics, Optics], horizon: float = math.inf) -> TransferTerms:
        """Return the transfer function, sample over reference, as sums of delayed pulses.

        ``optics`` has the two stacks' optical properties. Delays go up to ``horizon`` ps.
        """
        return TransferTerms.of(*responses_of(self.geometry, *optics), horizon)

    def thickened(self, extras: Mapping[LayerKey | str, float]) -> "StackPair":
        """Return the pair with ``extras`` um added to the named layers in both stacks."""
        sample, reference = (thickened(stack, extras) for stack in self.both)
        return attrs.evolve(self, sample=sample, reference=reference)


def _is_built_in(material: Material) -> bool:
    """True if a material, and every material within it, is of one of thzstack's own classes."""
    if not type(material).__module__.startswith("thzstack."):
        return False
    parts = attrs.astuple(material, recurse=False)  # type: ignore[arg-type]
    return all(_is_built_in(part) for part in parts if isinstance(part, Material))
